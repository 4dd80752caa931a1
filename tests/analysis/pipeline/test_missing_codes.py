"""A code is decided at the build, so that every stage, page and function has the same values."""

import numpy as np
import pandas as pd
import pytest

from eegcohort.comparison.association import associate
from eegcohort.comparison.groups import compare
from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import export_norms
from eegcohort.pipeline.score import score
from eegcohort.store.reader import Store

CODES = dict(zip("abcdef", (-999, -99.9, -1, 997, 9999, 888), strict=True))
SKIP = ["brain_age", "attention", "phenotypes"]


def people():
    """Noise. Twenty of sixty patients have codes, and ``signed`` has real values of -1."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(10, 1, (120, 6)), columns=list(CODES))
    table.loc[100:, list(CODES)] = list(CODES.values())
    table["signed"] = rng.normal(0, 1, 120).round(1)
    ids, groups = [f"p{row:03}" for row in range(120)], np.repeat(["control", "patient"], 60)
    return table.assign(participant_id=ids, age=rng.uniform(20, 70, 120), group=groups)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path, table = tmp_path_factory.mktemp("codes") / "study.duckdb", people()
    memory = np.where(table.index < 110, np.random.default_rng(1).integers(15, 31, 120), 997)
    scores = table[["participant_id"]].assign(memory=memory)
    build(table, path, participants=scores, settings={"norms": {"subsample_draws": 0}}, skip=SKIP, jobs=1)
    with Store(path) as opened:
        yield opened


def test_codes_give_no_discovery_and_the_same_n_everywhere(store):
    result = compare(store, "group=patient", "group=control")
    table, values = result.table.set_index("feature"), store.table("feature_values").groupby("feature")
    assert (table.loc[list(CODES), "n_a"] == 40).all()
    assert not (table["q"] < 0.05).any()
    assert (values[["raw", "harmonized", "z"]].count().loc[list(CODES)] == 100).all(axis=None)
    assert [associate(store, "age", name).table["n"].item() for name in CODES] == [100] * 6
    assert any("codes such as -999 (120)" in note for note in result.notes)


def test_the_cells_are_kept_and_named(store):
    coded = store.table("coded_values", variable=None)
    assert coded.groupby("feature")["code"].agg(list).to_dict() == {name: [code] * 20 for name, code in CODES.items()}
    assert store.table("notes")["note"].str.contains("in 120 cells.*p100").any()
    assert store.table("recording_notes", recording_id="p100")["note"].str.contains("-999.* in a, b, c").any()


def test_a_real_minus_one_stays_a_value(store):
    real = (people()["signed"] == -1).sum()
    assert real
    assert (store.table("feature_values", feature="signed")["raw"] == -1).sum() == real


def test_a_code_in_a_score_is_missing_too(store):
    assert associate(store, "var.memory", "signed").table["n"].item() == 110


def test_one_new_person_is_screened_as_the_reference_was(store, tmp_path):
    export_norms(store, tmp_path / "norms.duckdb")
    score(people().tail(1).assign(signed=-1.0, age=40), tmp_path / "norms.duckdb", tmp_path / "new.duckdb", jobs=1)
    with Store(tmp_path / "new.duckdb") as new:
        assert new.table("feature_values").dropna(subset="z")["feature"].tolist() == ["signed"]
        assert len(new.table("feature_values")) == 1


@pytest.mark.parametrize(("given", "blanked"), [(None, {"c": -1, "mood": -1}), ([-5], {"a": -5}), ([], {})])
def test_the_settings_overrule_the_codes_that_are_found_and_left_handers_stay(tmp_path, given, blanked):
    rng, first = np.random.default_rng(0), np.arange(40) < 4
    table = people()[:40][["participant_id", "a", "c"]]
    table.loc[first, ["a", "c"]] = -5, -1
    scores = table[["participant_id"]].assign(
        handedness=np.where(first, -1, rng.uniform(0.4, 1.2, 40).clip(max=1).round(2)),
        mood=np.where(first, -1, rng.uniform(3, 9, 40).round(2)),
    )
    settings = {"tables": {"missing_codes": given}} if given is not None else {}
    build(table, tmp_path / "s.duckdb", participants=scores, settings=settings, skip=[*SKIP, "norms"], jobs=1)
    with Store(tmp_path / "s.duckdb") as store:
        coded, notes = store.table("coded_values"), store.table("notes", is_warning=True)["note"]
    assert dict(zip(coded["feature"].fillna(coded["variable"]), coded["code"], strict=True)) == blanked
    assert any("mood, of p000, p001, p002, p003." in note for note in notes) == (given is None)
