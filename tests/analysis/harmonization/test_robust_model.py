"""Harmonization and norms together, against planted z."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from eegcohort.cohort import StageSkipped
from eegcohort.harmonization import fitting as evidence
from eegcohort.norms.checks import LOST_ORDER
from eegcohort.norms.scoring import z_scores
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from tests.cohorts import make_cohort, run_stages, store_of
from tests.pages import render

harmonization = STAGES["harmonization"]
norms = STAGES["norms"]

STAGES = {"harmonization": harmonization, "norms": norms}


@pytest.fixture(autouse=True)
def _without_classifiers(monkeypatch):
    monkeypatch.setattr(evidence, "classifiers", lambda *_: pd.DataFrame())


def study(sites=3, controls=80, others=80, features=8, seed=0):
    """People, their true z, and each one's site shift."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(sites), controls + others)
    people = pd.DataFrame({"site": np.array(list("ABCDEFGH"))[site], "age": 8 * 8 ** rng.random(len(site))})
    people["in_reference"] = np.arange(len(site)) % (controls + others) < controls
    people["sex"] = rng.choice(["F", "M"], len(site))
    return people, rng.normal(size=(len(site), features)), rng.normal(0, 0.6, (sites, features))[site]


def fit(values, people, features=None, **options):
    settings = Settings(harmonization=options, norms={"subsample_draws": 0})
    return run_stages(make_cohort(values, features, **people), STAGES, settings)


def error(z, truth, people):
    """The root mean square gap of the newcomers at the worst site."""
    new = ~people["in_reference"]
    return pd.DataFrame((z - truth)[new] ** 2).groupby(people["site"][new].to_numpy()).mean().mean(axis=1).max() ** 0.5


def noted(results, *words):
    notes = [note for result in results.values() for note in getattr(result, "notes", [])]
    return any(all(word in note for word in words) for note in notes)


@pytest.mark.parametrize("sites", [1, 3])
@pytest.mark.parametrize(
    "measure", [lambda x: x, lambda x: np.exp(2 * x) - 5, lambda x: -np.exp(-x), lambda x: np.sinh(2 * x)]
)
def test_z_is_true_on_any_scale_beside_failed_fits(measure, sites):
    people, z, shift = study(sites, 240 // sites)
    values = measure(z + shift + np.log(people[["age"]].to_numpy() / 20) / 2)
    values[::50] = 1e20
    found = fit(values, people)[0].z
    assert found[::50].min() > 4
    z[::50] = np.nan
    assert error(found, z, people) < 0.35


@pytest.mark.parametrize("sites", [1, 3])
def test_missing_value_codes_get_no_z_and_move_no_one(sites):
    people, z, shift = study(sites)
    values = 10 + z + shift
    values[[1, 2, 100], 3] = np.nan
    clean = fit(values, people)[0].z
    cohort, _ = fit(np.nan_to_num(values, nan=-999), people)
    np.testing.assert_allclose(cohort.z, clean, atol=1e-9)


def test_a_site_in_other_units_is_named_and_gets_the_same_z():
    people, z, shift = study()
    values = z + shift
    cohort, results = fit(values * np.where(people[["site"]] == "C", 1e6, 1), people)
    np.testing.assert_allclose(cohort.z, fit(values, people)[0].z, atol=1e-6)
    assert noted(results, "Site C", "other units", "1e-06")


@pytest.mark.parametrize("factor", [10, 0.1])
def test_decibels_at_one_site_and_log10_at_the_others_give_the_same_z(factor):
    people, z, shift = study()
    values = z + shift - np.log(people[["age"]].to_numpy() / 20)
    cohort, results = fit(values * np.where(people[["site"]] == "C", factor, 1), people)
    np.testing.assert_allclose(cohort.z, fit(values, people)[0].z, atol=1e-6)
    assert noted(results, "Site C", "other units")


def test_a_gain_on_skewed_values_that_barely_reach_below_zero_is_no_other_unit():
    people, z, _ = study()
    assert not noted(fit(np.exp(3 + 2.5 * z) * np.where(people[["site"]] == "C", 0.1, 1) - 1, people)[1], "other units")


@pytest.mark.parametrize(("sites", "controls"), [(1, 16), (2, 10)])
def test_a_small_reference_that_is_positive_by_chance_rules_out_no_negative_value(sites, controls):
    people, z, shift = study(sites, controls, 30, 60)
    found = fit(2 + z + shift / 2, people)[0].z[~people["in_reference"]]
    assert not (found == -7).any()
    assert (found < -3.29).mean() < 0.005


def test_a_negative_newcomer_to_a_small_positive_reference_is_placed_by_its_distance():
    people = study(1, 20, 0, 1)[0]
    values = 2 + norm.ppf((np.arange(20) * 7 % 20 + 0.5) / 20)[:, None]
    models = fit(values, people)[1]["norms"].models
    found = z_scores(models, people.iloc[:2].assign(age=20, sex=None), ["f0"], np.array([[-0.5], [-30]]))
    assert -3 < found[0, 0] < -1.8
    assert found[1, 0] == -7


def test_a_site_that_is_constant_counts_as_missing():
    people, z, shift = study()
    values = 10 + z + shift
    values[people["site"] == "B", 0] = np.nan
    cohort, results = fit(np.nan_to_num(values), people)
    np.testing.assert_allclose(cohort.z, fit(values, people)[0].z, atol=1e-9)
    assert noted(results, "site B", "constant", "f0")


def test_zeros_stay_and_each_site_has_its_own_share():
    people, z, shift = study()
    values = np.where((people[["site"]] == "A").to_numpy() & (z < 0), 0, 10 + z + shift)
    cohort = fit(values, people)[0]
    np.testing.assert_array_equal(cohort.harmonized == 0, values == 0)
    assert pd.DataFrame(cohort.z).groupby(people["site"]).mean().mean(axis=1).abs().max() < 0.15


def test_a_columns_name_changes_no_z():
    people, z, shift = study(features=2)
    values = np.exp(z + shift)
    np.testing.assert_allclose(fit(values, people, ["power_alpha_O1", "power_alpha_O2"])[0].z, fit(values, people)[0].z)


def test_a_variance_that_follows_age_is_no_site_effect():
    people, z, _ = study(controls=150)
    people["age"] = np.select([people["site"] == "A", people["site"] == "B"], [5, 28], 0) * (people["age"] / 8) ** 0.45
    people["age"] = people["age"].where(people["site"] != "C", np.resize(np.geomspace(5, 70, 23), len(people)))
    values = z / np.sqrt(people[["age"]].to_numpy())
    assert error(fit(values, people)[0].z, z, people) < 0.25


def test_a_site_without_sex_is_centred():
    people, z, shift = study()
    people["sex"] = np.resize(["F", "M"], len(people))
    values = z + shift + 2 * (people[["sex"]] == "M").to_numpy()
    people["sex"] = people["sex"].where(people["site"] != "B")
    assert abs(fit(values, people)[0].z[people["site"] == "B"].mean()) < 0.1


def test_at_small_sites_controls_and_newcomers_are_extreme_alike_and_at_the_nominal_rate():
    people, z, shift = study(8, 12, 30, 150)
    extreme = np.abs(fit(z + shift, people)[0].z) > 1.96
    assert [extreme[people["in_reference"]].mean(), extreme[~people["in_reference"]].mean()] == pytest.approx(
        [0.05, 0.05], abs=0.01
    )


def test_aligning_covariances_gives_the_sites_one_correlation():
    people, z, shift = study(2, 300, 300, 2)
    z[:, 1] = np.where(people["site"] == "A", 0.7, -0.7) * z[:, 0] + 0.7 * z[:, 1]
    new = ~people["in_reference"]
    aligned = pd.DataFrame(fit(z + shift, people, covariance=True)[0].z)[new].groupby(people["site"][new]).corr()
    assert abs(aligned.loc[("A", 0), 1] - aligned.loc[("B", 0), 1]) < 0.25


def test_a_z_that_does_not_follow_the_value_is_withheld_with_a_reason():
    people, z, shift = study(features=2)
    values = z + shift
    values[5, 0] = 1e20
    cohort, results = fit(values, people, method="combat")
    assert results["norms"].tables["norm_fits"]["reason"].fillna("").tolist() == [LOST_ORDER, ""]
    assert np.isfinite(cohort.z).any(axis=0).tolist() == [False, True]


def test_a_one_site_reference_calibrates_a_new_site():
    people, z, shift = study(2, 120)
    home, values = (people["site"] == "A").to_numpy(), z + 3 * shift
    results = fit(values[home], people[home])[1]
    assert isinstance(results["harmonization"], StageSkipped)
    new = make_cohort(values[~home], **people[~home])
    for name, stage in STAGES.items():
        new = new.after(name, stage.apply(new, results[name].models, Settings(), Runner()))
    assert set(new.recordings["site_adjustment"]) == {"calibrated"}
    assert error(new.z, z[~home], people[~home]) < 0.35


def test_without_ages_people_are_placed_without_an_age_term_and_the_pages_say_so(tmp_path):
    people, z, _ = study(1, 12, 200, 40)
    cohort, results = fit(z, people.assign(age=np.nan))
    assert results["norms"].tables["norm_fits"]["age_free"].all()
    assert (np.abs(cohort.z[12:]) > 1.96).mean() == pytest.approx(0.05, abs=0.02)
    store = store_of(tmp_path / "x.duckdb", make_cohort(z, **people.assign(age=np.nan)), results)
    assert "without an age term" in render(store, "lifespan").text
    assert "without an age term" in render(store, "subject", subject="p0020").text
