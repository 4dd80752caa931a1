import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from eegcohort import cli
from eegcohort.comparison.groups import compare
from eegcohort.core.errors import SettingsError
from eegcohort.core.notes import is_warning
from eegcohort.pipeline.stages import STAGES
from tests.cohorts import make_cohort, run_stages, store_of

PATIENTS, CONTROLS = "group=patient", "group=control"
CELLS = {("A", "control"): 80, ("C", "control"): 15, ("C", "patient"): 60, ("D", "APOE4+"): 20}
NAMES = ["planted", "by_age", "by_sex", "=flat", *(f"noise{at}" for at in range(20))]


def study(**changes):
    rng = np.random.default_rng(0)
    people = pd.DataFrame([cell for cell, n in CELLS.items() for _ in range(n)], columns=["site", "subject_group"])
    people = people.assign(age=rng.uniform(20, 70, len(people)), sex=rng.choice(["F", "M"], len(people)))
    values = (
        rng.normal(size=(len(people), len(NAMES))) + rng.normal(size=(3, len(NAMES)))[people["site"].factorize()[0]]
    )
    values[:, :3] += np.column_stack(
        [2 * (people["subject_group"] == "patient"), people["age"] / 10, 2 * (people["sex"] == "M")]
    )
    values[:, 3] = 1
    people = people.assign(in_reference=people["subject_group"] == "control", **changes)
    return make_cohort(10 * values, NAMES, **people)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    cohort = study()
    results = run_stages(cohort, {name: STAGES[name] for name in ("harmonization", "norms")})[1]
    counts = pd.DataFrame({"grouping": "site", "level": ["A", "C"], "n": [80, 15]})
    path = tmp_path_factory.mktemp("compare") / "store.duckdb"
    return store_of(path, cohort, results, tables={"reference_counts": counts})


def found(result):
    return set(result.table.query("q < 0.05")["feature"])


def test_with_few_local_controls_only_the_planted_difference_is_found_and_it_is_in_z(store):
    result = compare(store, PATIENTS, CONTROLS)
    assert result.finding.startswith("1 of 23 features differs between group A (60 people) and group B (15)")
    first = result.table.iloc[0]
    assert (first["feature"], first["unit"]) == ("planted", "z")
    assert first["low"] < 2 < first["high"] < first["low"] + 1.8
    assert "leaves out 80 people" in " ".join(result.notes)
    assert "not tested: =flat" in " ".join(result.notes)


def test_without_norms_the_difference_is_that_of_statsmodels_in_the_features_own_unit(tmp_path):
    cohort = study(age=np.nan)
    result = compare(store_of(tmp_path / "x.duckdb", cohort), PATIENTS, CONTROLS)
    rows = cohort.recordings.assign(value=cohort.raw[:, 0]).query("site == 'C'")
    theirs = smf.ols("value ~ subject_group + sex", rows).fit()
    assert result.table["difference"][0] == pytest.approx(theirs.params["subject_group[T.patient]"])
    assert is_warning(result.notes[0])
    assert "no ages" in result.notes[0]


@pytest.mark.parametrize(
    ("a", "b", "term"),
    [
        ("group=APOE4+", CONTROLS, "site"),
        ("group=patient&site=C", "group=control&site=A", "site"),
        ("group=patient&sex=F", "group=control&sex=M", "sex"),
    ],
)
def test_a_confounded_design_says_so_and_gives_no_test(store, a, b, term):
    result = compare(store, a, b)
    assert f"cannot tell group from {term}" in result.finding
    assert is_warning(result.notes[0])
    assert result.table[["low", "high", "p", "q"]].isna().all(axis=None)
    assert result.table["difference"].notna().any()


@pytest.mark.parametrize(
    ("a", "b", "term", "differ"),
    [
        ("sex=M", "sex=F", "sex", {"by_sex"}),
        ("age=50-70", "age=20-40", "age", {"by_age"}),
        ("group=control&site=A", "group=control&site=C", "site", set()),
    ],
)
def test_what_defines_the_groups_is_not_adjusted_away(store, a, b, term, differ):
    result = compare(store, a, b)
    assert found(result) == differ
    assert f"The groups are defined by {term}, so {term} is not adjusted for." in result.notes


def test_ages_that_do_not_overlap_are_a_caution(store):
    assert "ages do not overlap" in compare(store, "group=patient&age=45-70", "group=control&age=20-44").notes[0]


def test_a_person_counts_once_however_many_visits_and_filters_they_are_in(store, tmp_path):
    overlap = compare(store, "site=C", PATIENTS)
    assert overlap.people["in_a"].value_counts().to_dict() == {True: 15, False: 60}
    assert "pass both filters (60)" in " ".join(overlap.notes)
    once = study()
    twice = pd.concat([once.recordings.assign(session=label) for label in ("post", "pre")], ignore_index=True)
    twice = twice.assign(recording_id=twice.index.astype(str), session=twice["session"].map({"pre": "1", "post": "2"}))
    repeated = make_cohort(np.vstack([-once.raw, once.raw]), NAMES, **twice.drop(columns=["visit", "day"]))
    tables = [
        compare(store_of(tmp_path / f"{at}.duckdb", cohort), PATIENTS).table
        for at, cohort in enumerate([once, repeated])
    ]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("group=patients", "no group “patients”.*control, patient"),
        ("grop=patient", "cannot be read at “grop=patient”"),
        ("patient", "cannot be read"),
        ("group=", "cannot be read"),
        ("age=old", "not a range"),
        ("age=20-30&age=40-50", "age twice"),
        ("age=90-99", "group A has 0"),
        (CONTROLS, "pass both filters"),
    ],
)
def test_a_filter_that_does_not_apply_is_refused(store, text, named):
    with pytest.raises(SettingsError, match=named):
        compare(store, text, CONTROLS)


def test_the_command_writes_a_safe_table_and_replaces_only_its_own(store, tmp_path, monkeypatch, capsys):
    def run(a, out):
        arguments = ["compare", str(store.path), "--a", a, "--b", CONTROLS, "--out", str(out)]
        monkeypatch.setattr(sys, "argv", ["eegcohort", *arguments])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code

    out, foreign = tmp_path / "out.csv", tmp_path / "people.csv"
    foreign.write_text("participant_id,age\n")
    assert [run(PATIENTS, out), run(PATIENTS, out), run("group=nobody", out), run(PATIENTS, foreign)] == [0, 0, 2, 2]
    assert "1 of 23 features differs" in capsys.readouterr().out
    assert foreign.read_text() == "participant_id,age\n"
    table = pd.read_csv(out)
    assert list(table)[:6] == ["feature", "difference", "low", "high", "p", "q"]
    assert set(table["contrast"]) == {f"({PATIENTS}) minus (group=control)"}
    assert set(table["condition"]) == {"eyes closed"}
    assert table["feature"].iloc[[0, -1]].tolist() == ["planted", "'=flat"]
