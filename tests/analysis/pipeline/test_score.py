import numpy as np
import pandas as pd
import pytest

from eegcohort.core.errors import InputError, SettingsError, StoreError
from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import export_norms
from eegcohort.pipeline.score import score
from eegcohort.simulate.demo import simulate
from eegcohort.simulate.truth import planted_recordings
from eegcohort.store.reader import Store
from tests.studies import MODELS, feature_rows, info, settings_of, table, write


def exported(store, path):
    with Store(store) as reference:
        export_norms(reference, path)
    return path


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    build([write(feature_rows(300), folder / "f.csv")], folder / "store.duckdb", skip=MODELS, jobs=1)
    return folder / "store.duckdb"


@pytest.fixture
def scored(reference, tmp_path):
    norms = exported(reference, tmp_path / "norms.duckdb")

    def run(rows, settings=""):
        new = write(rows, tmp_path / "new.csv")
        score([new], norms, tmp_path / "out.duckdb", settings=settings_of(settings), jobs=1, replace=True)
        return tmp_path / "out.duckdb"

    return run


def centiles(store):
    return table(store, "feature_values").pivot(index="recording_id", columns="feature", values="centile")


def notes(store):
    return " ".join([*table(store, "notes")["note"], *table(store, "recording_notes")["note"]])


def test_the_reference_scored_on_its_own_norms_keeps_its_values_and_is_less_extreme_than_held_out(reference, scored):
    again, built = (table(store, "feature_values") for store in (scored(feature_rows(300)), reference))
    np.testing.assert_allclose(again["harmonized"], built["harmonized"], rtol=1e-12)
    assert np.corrcoef(again["z"], built["z"])[0, 1] > 0.99
    assert again["z"].std() < built["z"].std()


def test_one_person_alone_gets_what_they_get_in_a_batch(scored):
    rows = feature_rows(20, seed=1)
    batch = centiles(scored(rows))
    pd.testing.assert_frame_equal(centiles(scored(rows[3:4])), batch[3:4], rtol=0, atol=1e-9)


def test_missing_extra_and_reordered_features_are_matched_by_name_and_named(scored):
    rows = feature_rows(5, seed=1)
    whole = centiles(scored(rows))
    store = scored(rows.drop(columns="x2").assign(novel=1.5).iloc[:, ::-1])
    pd.testing.assert_frame_equal(centiles(store), whole.drop(columns="x2"))
    for named in ("x2", "novel", "another order"):
        assert named in notes(store)


def test_an_age_out_of_range_and_another_sex_coding_are_named(scored):
    store = scored(feature_rows(2, seed=1).assign(age=[3, 40], sex=[1, 2]))
    assert centiles(store).notna().all(axis=1).tolist() == [False, True]
    assert "sex_codes" in notes(store)
    assert "age" in table(store, "recording_notes", recording_id="person-0000")["note"].str.cat().lower()


@pytest.mark.parametrize(("people", "adjustment"), [(3, "unadjusted"), (40, "calibrated")])
def test_a_new_site_is_calibrated_or_marked(scored, people, adjustment):
    store = scored(feature_rows(people, sites=["west"], seed=1))
    assert set(table(store, "recordings")["site_adjustment"]) == {adjustment}


def test_a_reference_site_is_known_in_any_letter_case(scored):
    rows = feature_rows(6, seed=1)
    expected = centiles(scored(rows))
    pd.testing.assert_frame_equal(centiles(scored(rows.assign(site=rows["site"].str.upper()))), expected)


def test_a_site_named_only_by_its_file_is_never_the_references(reference, tmp_path):
    rows = feature_rows(3, seed=1).drop(columns="site")
    score([write(rows, tmp_path / "North.csv")], reference, tmp_path / "out.duckdb", jobs=1)
    recordings = table(tmp_path / "out.duckdb", "recordings")
    assert set(zip(recordings["site"], recordings["site_adjustment"], strict=True)) == {("new North", "unadjusted")}
    assert "name it in a site column" in notes(tmp_path / "out.duckdb")


def test_only_controls_calibrate_a_new_site_unless_the_settings_say_everyone(scored):
    rows = feature_rows(60, sites=["west"], seed=1).assign(group=["HC", "MCI"] * 30)
    expected = centiles(scored(rows[::2]))
    store = scored(rows)
    pd.testing.assert_frame_equal(centiles(store)[::2], expected)
    assert "The controls (HC: 30 people) calibrate" in notes(store)
    assert table(scored(rows, "[cohort]\nreference_groups = []"), "recordings")["in_reference"].all()


def test_other_features_or_another_condition_are_refused(scored):
    with pytest.raises(InputError, match="none of the features"):
        scored(feature_rows(2).rename(columns=lambda name: name.replace("x", "y") if name[0] == "x" else name))
    with pytest.raises(SettingsError, match=r"cohort\.condition"):
        scored(feature_rows(2), '[cohort]\ncondition = "eyes-open"')


def test_scoring_never_replaces_a_reference(reference, tmp_path):
    with pytest.raises(StoreError, match="would replace"):
        score([write(feature_rows(2), tmp_path / "new.csv")], reference, reference)


def test_a_recording_scored_on_the_demos_norms_gets_every_result(demo_store, tmp_path):
    # A reference person's z in the store is held out, so only someone outside the fit has the same z when scored.
    planted = planted_recordings().query("fault == '' and subject_group == 'clinical' and 30 < age < 60").iloc[0]
    name = planted["recording_id"]
    simulate(planted.to_dict()).save(tmp_path / f"{name}_raw.fif", fmt="double", verbose="error")
    people = write(planted.to_frame().T[["subject_id", "site", "age", "sex"]], tmp_path / "people.csv")
    store = tmp_path / "out.duckdb"
    norms = exported(demo_store, tmp_path / "norms.duckdb")
    score([tmp_path / f"{name}_raw.fif"], norms, store, participants=[people], jobs=1)

    done = set(table(store, "build_stages", status="done")["stage"])
    assert done >= {"quality", "harmonization", "norms", "brain_age", "attention", "phenotypes"}
    assert info(store)["simulated"] == "true"
    expected = table(demo_store, "feature_values", recording_id=name).set_index("feature")["centile"]
    np.testing.assert_allclose(centiles(store).iloc[0][expected.index], expected, atol=1e-3)


def test_a_clinic_with_a_diagnosis_for_a_label_is_not_calibrated_away(scored, tmp_path):
    clinic = feature_rows(30, sites=["clinic"], seed=1).assign(group="epilepsy")
    clinic["x0"] *= 2
    build(feature_rows(100).assign(group="HC"), tmp_path / "hc.duckdb", skip=MODELS, jobs=1)
    score(clinic, exported(tmp_path / "hc.duckdb", tmp_path / "hc-norms.duckdb"), tmp_path / "new.duckdb", jobs=1)
    assert set(table(tmp_path / "new.duckdb", "recordings")["site_adjustment"]) == {"unadjusted"}
    assert centiles(tmp_path / "new.duckdb")["x0"].median() > 95
    # Where the reference had no labels, nothing says that this one is a diagnosis.
    said = table(scored(clinic), "notes")
    assert said.loc[said["note"].str.contains("must be typical people"), "is_warning"].tolist() == [True]
