from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from eegcohort.brain_age import fitting
from eegcohort.brain_age import training as penalties
from eegcohort.brain_age.inputs import choose_layout, describe_inputs
from eegcohort.brain_age.scoring import load_models
from eegcohort.cohort import StageSkipped
from eegcohort.core.catalog import MONTAGES
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.store.reader import Store
from tests.aging import aging_cohort, oscillatory_names
from tests.cohorts import run_stages

brain_age = STAGES["brain_age"]
harmonization = STAGES["harmonization"]

QUICK = {"folds": 2, "networks": 3}


def run(cohort, **options):
    return brain_age.run(cohort, Settings(brain_age=QUICK | options), Runner())


def scores(result, metric, validation="kfold"):
    rows = result.tables["model_scores"].query("metric == @metric and validation == @validation")
    return rows.set_index(["model", "feature_set"])["value"]


def with_ages(cohort, ages):
    return replace(cohort, recordings=cohort.recordings.assign(age=ages))


@pytest.fixture(scope="module")
def trained():
    """200 people at two sites. The last 30 are patients, and are 15 years younger than their EEG."""
    patient = np.arange(200) >= 170
    cohort = aging_cohort(200, oscillatory_names(), sites=2, in_reference=~patient)
    cohort = with_ages(cohort, cohort.recordings["age"] - 15 * (patient & (cohort.recordings["age"] > 25)))
    return cohort, run(cohort, folds=3)


def test_every_model_and_set_of_the_paper_is_scored_beside_the_baselines(trained):
    _, result = trained
    design, errors = result.tables["brain_age_design"].iloc[0], scores(result, "mae")
    assert (design["n_people"], design["n_inputs"]) == (170, 13 * 18 + 13 * 12)
    sets = {"ratio", "relative", "periodic", "aperiodic", "oscillatory", "odc", "oscillatory+odc"}
    assert set(errors["network"].index) == sets
    for validation, baselines in (("kfold", {"baseline_median", "baseline_site"}), ("site_out", {"baseline_median"})):
        found = scores(result, "mae", validation).groupby("model").min()
        assert {model for model in found.index if model.startswith("baseline_")} == baselines
        for model in ("default", "exportable", "network", "linear", "ridge", "svr", "forest"):
            assert found[model] < 0.8 * found["baseline_median"]
    rows = result.tables["model_scores"]
    assert set(rows["metric"]) >= {"mae", "r2", "rmse", "mape"}
    assert rows["value"].between(rows["low"], rows["high"]).all()
    assert set(result.tables["brain_age_site_terms"]["removed"]) == {True, False}


def test_a_calibrated_site_beats_its_baseline_and_follows_age_within_sites(trained):
    cohort, result = trained
    errors = scores(result, "mae", "site_calibrated").groupby("model").min()
    assert errors["default"] < 0.5 * errors["baseline_median"]
    rows = result.tables["predictions"].query("validation == 'site_calibrated' and model == 'default'")
    rows = rows.merge(cohort.recordings.query("in_reference")).set_index("site")[["predicted", "age"]]
    within = (rows - rows.groupby("site").transform("mean")).corr().iloc[0, 1]
    assert scores(result, "r_within_sites", "site_calibrated")["default"].item() == pytest.approx(within)
    by_site = result.tables["brain_age_calibrated_sites"].query("model == 'default'")
    assert by_site["r"].tolist() == pytest.approx([own.corr().iloc[0, 1] for _, own in rows.groupby("site")])


def test_scores_are_those_of_the_stored_predictions_for_the_reference(trained):
    cohort, result = trained
    rows = result.tables["predictions"].merge(cohort.recordings.query("in_reference")).query("validation == 'kfold'")
    errors = (rows["predicted"] - rows["age"]).abs().groupby([rows["model"], rows["feature_set"]]).mean()
    assert errors.to_dict() == pytest.approx(scores(result, "mae").to_dict())


def test_the_corrected_gap_loses_the_age_bias_and_keeps_the_planted_years(trained):
    cohort, result = trained
    people = result.tables["brain_age"].merge(cohort.recordings)
    reference, patients = people[people["in_reference"]], people[~people["in_reference"]]
    assert len(people) == 200
    assert abs(reference["corrected_gap"].corr(reference["age"])) < 0.15 < -reference["gap"].corr(reference["age"])
    assert reference["corrected_gap"].mean() == pytest.approx(0, abs=1.5)
    assert 7 < patients["corrected_gap"].mean() < 15


def test_correlations_with_age_match_pandas(trained):
    cohort, result = trained
    people = cohort.recordings.iloc[:170]
    values = pd.DataFrame(cohort.raw[:170]).assign(age=people["age"])
    within = values - values.groupby(people["site"]).transform("mean")
    for column, table in (("r", values), ("r_within_sites", within)):
        expected = table.corrwith(table["age"]).drop("age").to_numpy()
        assert result.tables["age_correlations"][column].to_numpy() == pytest.approx(expected)
    assert result.tables["brain_age_relevance"]["relevance"].sum() == pytest.approx(1)


@pytest.mark.parametrize("confounded", [False, True], ids=["like sites", "sites differ in age"])
def test_noise_predicts_nothing_with_harmonization_on(confounded):
    cohort = aging_cohort(240, 60, sites=4, signal=0, site_effect=1, confounded=confounded)
    stages = {"harmonization": harmonization, "brain_age": brain_age}
    _, results = run_stages(cohort, stages, Settings(brain_age=QUICK | {"folds": 4}))
    assert results["harmonization"].harmonized is not None
    for validation in ("kfold", "site_out"):
        explained = scores(results["brain_age"], "r2", validation)
        assert explained.drop(["baseline_median", "baseline_site"], level="model", errors="ignore").max() <= 0.05
    errors = scores(results["brain_age"], "mae", "site_calibrated").groupby("model").min()
    assert errors["default"] > 0.95 * errors["baseline_median"]
    for validation in ("kfold", "site_out", "site_calibrated"):
        assert scores(results["brain_age"], "r_within_sites", validation).max() < 0.13  # 2 standard errors
    if confounded:
        assert scores(results["brain_age"], "r2")["baseline_site"].item() > 0.5
        left_in = results["brain_age"].tables["brain_age_site_terms"].query("metric == 'r2' and not removed")
        assert left_in["value"].item() > 0.4


@pytest.mark.parametrize("large", [False, True], ids=["with the penalty grid", "as a large cohort"])
def test_changing_a_person_s_age_changes_none_of_their_predictions(large, monkeypatch):
    monkeypatch.setattr(penalties, "GRID", penalties.GRID[[1, 48, 95]])
    if large:
        for name, value in {"MAX_SQUARE": 40, "MAX_PEOPLE": 40, "SAMPLED_PEOPLE": 25}.items():
            monkeypatch.setattr(fitting, name, value)
        monkeypatch.setattr("eegcohort.brain_age.inputs.COMPONENTS", 20)
    # The last recording is the first person's second visit, at the other site.
    people = [f"p{row % 61}" for row in range(62)]
    cohort = aging_cohort(62, oscillatory_names(MONTAGES[19][:8]), 2, confounded=True, subject_id=people)
    own = cohort.recordings.loc[cohort.recordings["subject_id"] == "p0", "recording_id"]
    changed = with_ages(cohort, cohort.recordings["age"].mask(cohort.recordings["subject_id"] == "p0", 110))
    stages, settings = (
        {"harmonization": harmonization, "brain_age": brain_age},
        Settings(brain_age=QUICK | {"lambda_grid": True}),
    )
    before, after = (run_stages(each, stages, settings)[1]["brain_age"].tables for each in (cohort, changed))

    for table, columns in (("predictions", ["predicted"]), ("brain_age", ["predicted", "low", "high"])):
        theirs = before[table]["recording_id"].isin(own)
        assert before[table][theirs][columns].equals(after[table][theirs][columns])
        assert not before[table][~theirs][columns].equals(after[table][~theirs][columns])
    if large:
        assert before["brain_age_design"][["components", "sampled_people"]].notna().all(axis=None)
        assert len(before["brain_age_relevance"]) == 13 * 8 + 13 * 12
    else:
        assert before["dependency_penalties"]["folds"].sum() == 2


@pytest.mark.parametrize(("inputs", "others"), [("oscillatory", 0), ("channels", 2), ("all", 4)])
def test_settings_choose_the_features_beyond_the_paper_s(inputs, others):
    extra = ["alpha_peak_O1", "power_theta_Cz", "psi_alpha_F3_P4", "height"]
    cohort = aging_cohort(20, oscillatory_names(MONTAGES[19][:8]) + extra)
    layout = choose_layout(cohort, cohort.reference_rows(), Settings(brain_age={"inputs": inputs}).brain_age)
    described = describe_inputs(layout, cohort.features)
    assert described.loc[described["family"] == "other", "input"].tolist() == extra[:others]
    assert len(described) == 13 * 8 + 13 * 12 + others


def test_the_demo_s_default_inputs_are_the_measures_of_single_electrodes(demo_store):
    with Store(demo_store) as store:
        inputs = store.table("brain_age_relevance")
    # The paper's; the alpha peak, four band powers and three measures of complexity; and one matrix profile.
    assert len(inputs) == 390 + 8 * 19 + 1
    assert set(inputs["channel"].dropna()) == set(MONTAGES[19])


def test_unscaled_maps_are_used_in_training_and_in_scoring():
    cohort = aging_cohort(20, oscillatory_names(MONTAGES[19][:8]))
    layout = load_models(run(cohort, scale_maps=False).models)[0].layout
    plain = choose_layout(cohort, np.arange(20), Settings().brain_age)
    first = np.arange(1)
    assert not np.allclose(layout.dependencies(cohort.raw, first), plain.dependencies(cohort.raw, first), atol=0.01)


def test_only_the_reference_trains():
    cohort = aging_cohort(50, 5, in_reference=np.arange(50) < 40)
    other = with_ages(cohort, cohort.recordings["age"].where(cohort.recordings["in_reference"]))
    other = replace(other, raw=np.vstack([cohort.raw[:40], -cohort.raw[40:]]))
    before, after = (run(each).tables["brain_age"] for each in (cohort, other))
    assert before[:40].equals(after[:40])
    assert after["predicted"].notna().all()
    assert after["gap"][40:].isna().all()


def test_the_intervals_hold_nine_in_ten_held_out_people():
    cohort = aging_cohort(250, 40)
    result = run(cohort, folds=4)
    people = result.tables["brain_age"].merge(cohort.recordings)
    covered = people["age"].between(people["low"], people["high"]).mean()
    assert 0.85 <= covered <= 0.95
    stored = result.tables["brain_age_coverage"].set_index(["model", "validation"])["coverage"]
    assert stored["default", "kfold"] == pytest.approx(covered)
    assert 0.85 <= stored["exportable", "kfold"] <= 0.95


def test_gaps_in_the_data_and_tiny_sites_are_survived_and_reported():
    cohort = aging_cohort(44, 8, site=["A"] * 20 + ["B"] * 21 + ["C", "C", None])
    cohort.raw[:, 0], cohort.raw[:, 1], cohort.raw[3, 2], cohort.raw[5, 2:] = np.nan, 1.0, np.inf, np.nan
    result = run(cohort)
    people = result.tables["brain_age"].set_index("recording_id")
    assert len(people) == 43
    assert people[["predicted", "low", "high", "corrected_gap"]].notna().all(axis=None)
    assert list(people.index[~people["known_site"]]) == ["p0041", "p0042", "p0043"]
    assert result.tables["recording_notes"].set_index("recording_id")["note"]["p0005"].startswith("No brain age: 86%")
    assert any("lack too many features" in note for note in result.notes)


@pytest.mark.parametrize(
    "ages",
    [np.arange(20) % 2 + 9.0, np.arange(20) / 20, [30.0] * 19 + [31.0]],
    ids=["two ages", "infants", "one off"],
)
def test_the_smallest_cohorts_give_finite_ages(ages):
    people = run(aging_cohort(20, 1, age=ages), folds=3).tables["brain_age"]
    assert np.isfinite(people[["predicted", "low", "high", "corrected_gap"]]).all(axis=None)


@pytest.mark.parametrize(
    ("people", "columns", "reason"),
    [(19, {}, "at least 20"), (30, {"age": np.nan}, "Supply ages"), (30, {"age": 40.0}, "same age")],
)
def test_a_cohort_that_cannot_train_is_skipped_with_a_remedy(people, columns, reason):
    with pytest.raises(StageSkipped, match=reason):
        run(aging_cohort(people, 4, **columns))
