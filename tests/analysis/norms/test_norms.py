from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

from eegcohort.cohort import StageSkipped
from eegcohort.norms import fitting
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.stats.multiplicity import usual_most
from tests.cohorts import make_cohort

norms = STAGES["norms"]

QUICK = Settings(norms={"subsample_draws": 0})
N = 400


def run(cohort, settings=QUICK):
    return norms.run(cohort, settings, Runner())


def apply(cohort, result):
    return norms.apply(cohort, result.models, QUICK, Runner())


def notes_by_row(result):
    rows = result.tables["recording_notes"]
    return rows.groupby(rows["recording_id"].str[1:].astype(int))["note"].agg(" ".join).to_dict()


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    age, male, noise = rng.uniform(6, 80, N), rng.random(N) < 0.5, rng.standard_normal((7, N))
    columns = {
        "alpha_peak_O1": np.log(age) + 6 + 0.5 * male + 0.5 * noise[0],
        "offset_O1": 5 + 0.3 * noise[1],
        "psi_alpha_F3_P4": np.minimum(0.9 + 0.07 * noise[2], 1),
        "no_peak": (10 + noise[3]) * (rng.random(N) > 0.2),
        "floor": np.maximum(0, 1.5 + noise[4]),
        "adults": np.where(age > 18, noise[5], np.nan),
        "rating": rng.integers(1, 4, N),
        "constant": np.ones(N),
    }
    return make_cohort(pd.DataFrame(columns), list(columns), age=age, sex=np.where(male, "M", "F"))


@pytest.fixture(scope="module")
def result(cohort):
    return run(cohort, Settings())


@pytest.fixture(scope="module")
def fits(result):
    return result.tables["norm_fits"].set_index("feature")


def test_every_value_of_a_normed_feature_gets_a_z(cohort, result, fits):
    assert fits.index[fits["reason"].notna()].tolist() == ["constant"]
    assert (np.isfinite(result.z) == (np.isfinite(cohort.raw) & fits["reason"].isna().to_numpy())).all()
    assert (fits["n_held_out"] == fits["n"]).drop("constant").all()


def test_a_measure_that_can_be_negative_gets_the_real_line_though_no_value_is(fits):
    assert fits.loc[["alpha_peak_O1", "offset_O1"], "distribution"].tolist() == ["Box-Cox t", "sinh-arcsinh t"]


def test_held_out_calibration_passes_good_norms_and_names_poor_ones(result, fits):
    assert fits.loc[["alpha_peak_O1", "offset_O1", "no_peak", "adults"], "mace"].max() < 0.02
    assert any("poorly calibrated" in note and "rating" in note for note in result.notes)


def test_a_value_on_a_curve_gets_that_curves_centile(result):
    curves = result.tables["centile_curves"].query("feature == 'alpha_peak_O1'")
    on_curves = make_cohort(curves[["value"]], ["alpha_peak_O1"], age=curves["age"], sex=curves["sex"])
    assert set(curves["sex"].fillna("unknown")) == {"F", "M", "unknown"}
    np.testing.assert_allclose(100 * special.ndtr(apply(on_curves, result).z[:, 0]), curves["centile"], atol=0.02)


def test_curves_never_cross_and_stay_in_bounds(result):
    curves = result.tables["centile_curves"]
    assert curves.groupby(["feature", "sex", "age"], dropna=False)["value"].is_monotonic_increasing.all()
    values = curves.groupby("feature")["value"]
    assert values.max()["psi_alpha_F3_P4"] <= 1
    assert values.min()[["floor", "no_peak"]].tolist() == [0, 0]


def test_saved_norms_give_the_same_z_alone_and_with_features_reordered(cohort, result):
    whole = apply(cohort, result).z
    one = replace(cohort, recordings=cohort.recordings[:1], features=cohort.features[::-2], raw=cohort.raw[:1, ::-2])
    np.testing.assert_allclose(apply(one, result).z, whole[:1, ::-2], atol=1e-12)


def test_the_saved_model_holds_no_persons_value_or_age(cohort, result):
    arrays = [array for model in result.models.values() for array in model.arrays.values()]
    numbers = np.concatenate([array.ravel() for array in arrays if array.dtype.kind == "f"])
    personal = np.r_[cohort.raw[:, :2].ravel(), np.log(cohort.raw[:, 0]), cohort.recordings["age"]]
    assert not any(model.personal for model in result.models.values())
    assert not np.isin(personal, numbers).any()


def test_zeros_that_harmonization_moved_stay_tied(cohort):
    zero = cohort.raw[:, 3] == 0
    z = run(replace(cohort, harmonized=cohort.raw + np.resize([0.1, -0.2], (N, 1)))).z[:, 3]
    np.testing.assert_allclose(special.ndtr(z[zero]), zero.mean() / 2)


def test_patients_repeat_visits_and_excluded_recordings_are_scored_but_shape_no_norm(cohort, result):
    rows, first = cohort.recordings, np.arange(N) < 60
    extra = pd.concat([rows[first]] * 3, ignore_index=True)
    ids = [f"x{row}" for row in range(180)]
    extra = extra.assign(recording_id=ids, subject_id=[*ids[:120], *rows["subject_id"][first]])
    extra.loc[:59, "in_reference"], extra.loc[60:119, "status"], extra.loc[120:, "visit"] = False, "excluded", 2
    raw = np.vstack([cohort.raw, *[cohort.raw[first] + 2] * 3])
    z = run(replace(cohort, recordings=pd.concat([rows, extra], ignore_index=True), raw=raw)).z
    np.testing.assert_allclose(z[:N], result.z, atol=1e-12)
    assert z[N:, 0].mean() > 3


def test_people_who_cannot_be_scored_as_usual_are_told_why(result):
    values = [[9, 0]] * 5 + [[-1.5, 0], [9, 0]]
    ages, sexes = [np.nan, 3, 95, 10, 40, 40, 40], ["F", "F", "F", "F", None, "F", "F"]
    scored = apply(make_cohort(values, ["alpha_peak_O1", "adults"], age=ages, sex=sexes), result)
    expected = ["age is missing", "age 3 is outside", "6 to 80 years", "for 1 of the features", "midway", "held at ±7"]
    notes = notes_by_row(scored)
    assert list(notes) == list(range(6))
    assert all(words in notes[row] for row, words in enumerate(expected))
    assert np.isfinite(scored.z).sum(axis=1).tolist() == [0, 0, 0, 1, 2, 2, 2]


def test_an_age_in_a_gap_and_a_sex_that_the_reference_lacks_are_named():
    age = np.r_[np.linspace(20, 30, 50), np.linspace(60, 75, 50)]
    fitted = run(make_cohort(np.random.default_rng(0).standard_normal((100, 1)), age=age, sex="F"))
    notes = notes_by_row(apply(make_cohort([[0]] * 3, age=[25, 44, 70], sex=["F", "F", "M"]), fitted))
    assert list(notes) == [1, 2]
    assert "under 5 reference people" in notes[1]
    assert "no one known to be male" in notes[2]


def test_one_new_person_in_twenty_has_more_extreme_features_than_usual_though_they_are_correlated():
    rng = np.random.default_rng(0)
    values, age = rng.standard_normal((2400, 1)) + rng.standard_normal((2400, 60)), np.resize(np.arange(20, 60), 2400)
    fitted = run(make_cohort(values[:N], age=age[:N]))
    counts = apply(make_cohort(values[N:], age=age[N:]), fitted).tables["extreme_counts"]
    assert (counts["judged"] == 60).all()
    assert (counts["extreme"] > usual_most(fitted.tables["norm_extremes"], 60)).mean() == pytest.approx(0.05, abs=0.02)


def test_age_bands_count_everyone_and_larger_subsamples_agree_better(cohort, result):
    bands = result.tables["norm_ages"]
    assert bands["n"].sum() == N
    assert bands.query("age_low == 20")["n"].sum() == cohort.recordings["age"].between(20, 25).sum()
    by_size = result.tables["norm_subsamples"].groupby("n")[["centile_gap", "agreement"]].mean()
    assert by_size.index.tolist() == [25, 50, 100, 200]
    assert by_size["centile_gap"].is_monotonic_decreasing
    assert by_size.loc[200, "agreement"] > 0.95


@pytest.mark.parametrize(
    ("values", "age", "words"),
    [
        (np.arange(9), np.nan, "need 10 included reference people"),
        (np.arange(14), np.arange(20, 34), "need 15 included reference people"),
        (np.ones(40), np.arange(20, 60), "No feature has enough distinct values"),
    ],
)
def test_the_stage_says_why_it_cannot_run(values, age, words):
    with pytest.raises(StageSkipped, match=words):
        run(make_cohort(values[:, None], age=age))


def test_blocks_of_features_do_not_change_the_norms(cohort, result, monkeypatch):
    monkeypatch.setattr(fitting, "feature_spans", lambda rows, features: (slice(at, at + 1) for at in range(features)))
    single = run(cohort)
    np.testing.assert_allclose(single.z, result.z, atol=1e-6)
    pd.testing.assert_frame_equal(single.tables["centile_curves"], result.tables["centile_curves"], atol=1e-3)
