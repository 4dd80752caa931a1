import numpy as np
import pandas as pd
import pytest

from eegcohort.cohort import StageSkipped
from eegcohort.core.errors import SettingsError
from eegcohort.harmonization import fitting as evidence
from eegcohort.harmonization.site_terms import Terms
from eegcohort.harmonization.site_terms import harmonize as harmonized_values
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.stats import blocks
from tests.cohorts import make_cohort

harmonization = STAGES["harmonization"]


@pytest.fixture(autouse=True)
def _without_classifiers(monkeypatch, request):
    """They take most of the stage's time, so only the tests about them run them."""
    if "classifier" not in request.node.name:
        monkeypatch.setattr(evidence, "classifiers", lambda *_: pd.DataFrame())


def study(sizes=(60, 50, 40), features=12, effect=1.0, seed=0):
    """Values with a curved age trend, the same values without site effects, and the people."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    age = np.exp(rng.uniform(np.log(6), np.log(50), len(site)) + 0.15 * site)
    sex = rng.choice(["F", "M"], len(site))
    trend = (3 * np.log(age / 25) ** 2 + (sex == "F"))[:, None]
    noise = rng.normal(size=(len(site), features))
    shift, log_scale = effect * rng.normal(size=(2, len(sizes), features))
    values = trend + shift[site] + np.exp(0.3 * log_scale[site]) * noise
    return values, trend + noise, pd.DataFrame({"site": np.array(list("ABCDEFG"))[site], "age": age, "sex": sex})


def run(values, people, features=None, attributes=None, **options):
    cohort = make_cohort(values, features, attributes, **people)
    return harmonization.run(cohort, Settings(harmonization=options), Runner())


def score(models, values, people):
    return harmonization.apply(make_cohort(values, **people), models, Settings(), Runner())


def significant(result, test="adjusted"):
    effects = result.tables["site_effects"].query("test == @test")
    return (effects["q"] < 0.05).groupby(effects["step"]).sum().to_dict()


def said(result, *words):
    return any(all(word in note for word in words) for note in result.notes)


def test_the_result_matches_neuroharmonize():
    from neuroHarmonize import harmonizationLearn

    values, _, people = study()
    covariates = pd.DataFrame({"SITE": people["site"], "age": people["age"], "sex": people["sex"] == "F"})
    _, theirs = harmonizationLearn(values, covariates, seed=0)
    np.testing.assert_allclose(run(values, people, age="linear", method="combat").harmonized, theirs, atol=1e-4)


def test_planted_site_effects_go_and_the_age_trend_stays():
    values, truth, people = study((200, 150, 150))
    result = run(values, people)
    assert significant(result) == {"before": 12, "after": 0}
    trend = 3 * np.log(people["age"] / 25) ** 2 + (people["sex"] == "F")
    np.testing.assert_allclose(np.polyfit(trend, result.harmonized, 1)[0], np.polyfit(trend, truth, 1)[0], atol=0.06)
    variances = result.tables["site_variances"]
    assert (variances["q"] < 0.05).groupby(variances["step"]).sum().to_dict() == {
        "before": pytest.approx(10, abs=2),
        "after": 0,
    }


def test_classifiers_tell_sites_apart_before_but_not_after():
    values, _, people = study()
    table = run(values, people).tables["site_classifiers"].set_index("step")
    assert (table.loc["before", "accuracy"] > 0.8).all()
    assert (table.loc["after", "low"] < 1 / 3).all()


def test_without_site_effects_neither_tests_nor_classifiers_find_any():
    values, _, people = study(effect=0)
    result = run(values, people)
    assert significant(result) == {"before": 0, "after": 0}
    assert (result.tables["site_classifiers"]["low"] < 1 / 3).all()


def test_the_forest_classifier_finds_a_site_effect_that_combat_cannot_remove():
    values, _, people = study((100, 100), effect=0)
    values[:100] = np.random.default_rng(1).choice([-3, 3], (100, 12)) + values[:100] / 100
    values[100:] = 3 * np.random.default_rng(2).normal(size=(100, 12))
    table = run(values, people[["site"]]).tables["site_classifiers"].set_index(["classifier", "step"])
    assert table.loc[("forest", "after"), "low"] > 0.8


def test_blocks_of_features_do_not_change_the_result(monkeypatch):
    values, _, people = study()
    values[::9, 3] = np.nan
    whole = run(values, people)
    monkeypatch.setattr(blocks, "_VALUES_PER_BLOCK", 5 * len(values))
    split = run(values, people)
    np.testing.assert_allclose(split.harmonized, whole.harmonized, atol=1e-11)
    pd.testing.assert_frame_equal(split.tables["site_effects"], whole.tables["site_effects"])


def test_the_unit_of_a_feature_does_not_matter():
    values, _, people = study()
    np.testing.assert_allclose(run(values * 1e-14, people).harmonized * 1e14, run(values, people).harmonized, atol=1e-9)


def test_missing_values_stay_missing_and_spoil_nothing():
    values, _, people = study()
    whole = run(values, people).harmonized
    values[np.random.default_rng(1).random(values.shape) < 0.03] = np.nan
    harmonized = run(values, people).harmonized
    np.testing.assert_array_equal(np.isnan(harmonized), np.isnan(values))
    assert np.nanmean(np.abs(harmonized - whole)) < 0.05


def test_constant_empty_and_one_site_features_are_left_alone_named_and_shift_no_other():
    values, _, people = study()
    at_a = people["site"] == "A"
    odd = np.column_stack([np.zeros(150), np.full(150, 0.1), at_a * 2.0, np.full(150, np.nan)])
    odd = np.column_stack([odd, np.where(at_a, values[:, 0], np.nan)])
    result = run(np.hstack([values, odd]), people)
    np.testing.assert_allclose(result.harmonized, np.hstack([run(values, people).harmonized, odd]), atol=1e-11)
    assert said(result, "constant", "f12, f13, f14, f15")
    assert said(result, "one site only", "f16")


def test_a_feature_missing_at_a_whole_site_is_harmonized_at_the_others():
    values, _, people = study()
    values[people["site"] == "C", 0] = np.nan
    result = run(values, people)
    assert significant(result)["after"] == 0
    assert result.tables["site_effects"]["p"].notna().all()
    assert said(result, "other sites", "f0")


@pytest.mark.parametrize("copies", [1, 2])
def test_a_single_feature_is_harmonized_without_shrinkage(copies):
    values, _, people = study(features=1, effect=2)
    assert significant(run(np.tile(values, copies), people)) == {"before": copies, "after": 0}


@pytest.mark.parametrize("size", [1, 2])
def test_a_tiny_site_is_marked_unadjusted_and_changes_no_other(size):
    values, _, people = study((60, 50, size))
    result = run(values, people)
    np.testing.assert_allclose(result.harmonized, np.vstack([run(values[:110], people[:110]).harmonized, values[110:]]))
    assert result.recordings["site_adjustment"].tolist() == ["fitted"] * 110 + ["unadjusted"] * size
    assert said(result, "fewer than 5", ": C.")


def test_a_recording_without_a_site_is_marked_unadjusted():
    values, _, people = study()
    people.loc[0, "site"] = None
    result = run(values, people)
    np.testing.assert_array_equal(result.harmonized[0], values[0])
    assert said(result, "without a site")


@pytest.mark.parametrize("ageless", [[3], range(0, 150, 10), range(110, 150), range(150)], ids=len)
def test_people_without_an_age_are_harmonized_and_named(ageless):
    values, _, people = study()
    people.loc[list(ageless), "age"] = np.nan
    result = run(values, people)
    assert (np.abs(result.harmonized - values) > 0).all()
    assert significant(result)["after"] == 0
    assert said(result, " age", "known")


def test_a_covariate_confounded_with_site_is_named_and_left_out():
    values, _, people = study()
    people["sex"] = np.where(people["site"] == "A", "F", "M")
    result = run(values, people)
    np.testing.assert_allclose(result.harmonized, run(values, people, covariates=[]).harmonized)
    assert said(result, "sex is confounded with site")


def test_a_protected_group_keeps_its_effect_where_it_goes_with_site():
    values, _, people = study((150, 150), effect=0)
    ill = np.arange(300) % 150 < np.repeat([120, 30], 150)
    values[ill] += 2
    attributes = {"illness": np.where(ill, "yes", "no")}
    protected = run(values, people, attributes=attributes, covariates=["sex", "illness"])
    assert (
        np.abs(protected.harmonized - values).mean()
        < 0.1
        < 0.5
        < np.abs(run(values, people).harmonized - values).mean()
    )


def test_an_unknown_covariate_is_refused_with_a_suggestion():
    values, _, people = study()
    with pytest.raises(SettingsError, match='Did you mean "education"'):
        run(values, people, attributes={"education": np.arange(150)}, covariates=["educaton"])


def test_only_one_recording_of_each_included_reference_person_shapes_the_fit():
    values, _, people = study()
    more = pd.concat([people, people[:3]], ignore_index=True).assign(
        subject_id=[*map(str, range(150)), "0", "ill", "bad"],
        session=["1"] * 150 + ["2", "1", "1"],
        in_reference=[True] * 151 + [False, True],
        status=["included"] * 152 + ["excluded"],
    )
    harmonized = run(np.vstack([values, values[:3] + 100]), more).harmonized
    np.testing.assert_allclose(harmonized[:150], run(values, people).harmonized)
    assert (harmonized[150:] != values[:3] + 100).all()


def test_bounded_measures_stay_in_bounds_unless_that_is_turned_off():
    values, _, people = study(features=4, effect=1.5)
    values = np.column_stack([np.exp(values[:, :2]), 1 / (1 + np.exp(2 - values[:, 2:]))])
    values[0, 2] = 0
    names = ["power_alpha_O1", "power_alpha_O2", "pli_alpha_O1_O2", "psi_alpha_O1_O2"]
    harmonized = run(values, people, names).harmonized
    assert harmonized[0, 2] == 0
    assert (harmonized[1:] > 0).all()
    assert (harmonized[:, 2:] < 1).all()
    assert (run(values, people, names, keep_in_bounds=False).harmonized < 0).any()


@pytest.mark.parametrize(("sizes", "reason"), [((50,), "only one site"), ((50, 2), "Fewer than two sites")])
def test_without_two_usable_sites_the_stage_says_why(sizes, reason):
    values, _, people = study(sizes)
    with pytest.raises(StageSkipped, match=reason):
        run(values, people)


def test_any_rows_and_features_get_what_they_get_in_the_whole():
    values, _, people = study()
    result = run(values, people)
    rows, names = [140, 3], ["f7", "unheard of", "f2"]
    part = values[np.ix_(rows, [7, 0, 2])]
    ours = harmonized_values(result.models, result.recordings.iloc[rows], pd.DataFrame(index=rows), names, part)
    np.testing.assert_allclose(ours[:, [0, 2]], result.harmonized[np.ix_(rows, [7, 2])])
    np.testing.assert_array_equal(ours[:, 1], part[:, 1])


def test_one_person_from_a_known_site_is_scored_with_its_terms():
    values, _, people = study()
    result = run(values, people)
    alone = score(result.models, values[70:71], people[70:71])
    np.testing.assert_allclose(alone.harmonized[0], result.harmonized[70])
    assert alone.recordings["site_adjustment"].tolist() == ["fitted"]


@pytest.mark.parametrize("gain", [1, 20])
def test_a_new_site_is_calibrated_on_its_reference_people_alone(gain):
    values, truth, people = study((80, 80, 80, 140), features=30)
    models = run(values[:240], people[:240]).models
    new, patients = values[240:] + gain - 1, np.arange(140) >= 40
    new[patients] += 2
    result = score(models, new, people[240:].assign(in_reference=~patients))
    offsets = (result.harmonized - truth[240:] - (values - truth)[:240].mean(axis=0)).T
    assert np.abs(offsets[:, ~patients].mean(axis=1)).mean() < 0.25
    assert offsets[:, patients].mean() == pytest.approx(2, abs=0.3)
    assert set(result.recordings["site_adjustment"]) == {"calibrated"}


def test_calibration_shrinks_away_most_noise_where_sites_agree():
    values, _, people = study((200, 200, 200, 15), features=50, effect=0)
    result = score(run(values[:600], people[:600]).models, values[600:], people[600:])
    assert set(result.recordings["site_adjustment"]) == {"calibrated"}
    # The plain mean of 15 people is off by 0.2 SD on average.
    assert np.abs((result.harmonized - values[600:]).mean(axis=0)).mean() < 0.05


def test_a_new_site_with_too_few_people_is_unadjusted_and_told_the_number():
    values, _, people = study((60, 50, 9))
    result = score(run(values[:110], people[:110]).models, values[110:], people[110:])
    np.testing.assert_array_equal(result.harmonized, values[110:])
    assert set(result.recordings["site_adjustment"]) == {"unadjusted"}
    assert said(result, "Site C is new", "needs 10")


def test_saved_terms_hold_nothing_a_person_long_and_no_persons_age():
    values, _, people = study()
    for model in run(values, people).models.values():
        assert not model.personal
        assert all(150 not in array.shape and array.dtype != object for array in model.arrays.values())
        assert not np.isclose(np.exp(model.arrays.get("knots", np.empty(0)))[:, None], people["age"], rtol=1e-9).any()


@pytest.mark.parametrize("calibrated_on", [10, 30])
@pytest.mark.parametrize("method", ["robust", "combat"])
def test_a_calibrated_sites_next_people_are_extreme_at_the_nominal_rate(calibrated_on, method):
    values, _, people = study((150,) * 7, features=300)
    new = people["site"] == "D"
    models = run(values[~new], people[~new], method=method).models
    result = score(models, values[new], people[new].assign(in_reference=np.arange(150) < calibrated_on))
    terms = Terms.load(models)
    z = terms.combat.standardize(result.harmonized, terms.covariate_columns(result.recordings, pd.DataFrame()))
    if method == "robust":
        z /= np.sqrt(1 + Terms.load(result.models).combat.error[-1])
    assert (np.abs(z[calibrated_on:]) > 1.96).mean() == pytest.approx(0.05, abs=0.01)


def test_one_outlier_does_not_spoil_a_calibration():
    values, _, people = study((80, 80, 30))
    models = run(values[:160], people[:160]).models
    clean = score(models, values[160:], people[160:]).harmonized
    values[160, 0] = 1000
    spoiled = score(models, values[160:], people[160:])
    assert np.abs(spoiled.harmonized - clean)[1:, 0].mean() < 0.1
    assert spoiled.harmonized[0, 0] > 100
    assert said(spoiled, "do not count", "in f0.")


def test_a_new_site_that_lacks_a_feature_is_calibrated_on_the_others():
    values, _, people = study((80, 80, 30))
    values[162:, 0] = np.nan
    result = score(run(values[:160], people[:160]).models, values[160:], people[160:])
    np.testing.assert_allclose(result.harmonized[:, 0], values[160:, 0])
    assert (result.harmonized[:, 1:] != values[160:, 1:]).all()
    assert said(result, "unadjusted: f0.")


def test_a_value_that_sets_its_sites_scale_is_named_with_its_recording():
    values, _, people = study()
    assert not said(run(values, people, method="combat"), "one value")
    values[70, 4] = 200
    assert said(run(values, people, method="combat"), "one value", "f4 (p0070)")


def test_positive_features_that_are_pushed_below_zero_are_named():
    values, _, people = study(effect=1.5)
    assert not said(run(values, people, method="combat"), "below zero")
    assert said(run(np.exp(values), people, method="combat"), "below zero", "logarithm")
    assert (run(np.exp(values), people).harmonized > 0).all()


def test_a_young_site_and_an_old_one_get_no_invented_difference_and_a_warning():
    values, _, people = study((100, 100), features=50, effect=0)
    people["age"] = np.concatenate([np.linspace(18, 28, 100), np.linspace(55, 80, 100)])
    values = np.log(people[["age"]].to_numpy()) + np.random.default_rng(1).normal(size=values.shape)
    result = run(values, people)
    assert np.abs(result.harmonized - values).mean() < 0.4
    assert said(result, "overlap little")


@pytest.mark.parametrize("age", ["spline", "linear"])
def test_an_age_that_hardly_varies_inside_sites_is_named_as_confounded(age):
    values, _, people = study((50, 50), effect=0)
    people["age"] = np.repeat([20, 70], 50) + np.linspace(0, 1, 100)
    result = run(values, people, age=age)
    np.testing.assert_allclose(result.harmonized, run(values, people.assign(age=np.nan)).harmonized)
    assert said(result, "age is confounded with site")
