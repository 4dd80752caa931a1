import numpy as np
import pytest

from eegcohort.core.notes import as_note
from eegcohort.core.study_design import stray_ages
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from tests.cohorts import make_cohort, run_stages

SETTINGS = Settings(harmonization={"covariates": ["sex", "caffeine"]}, norms={"subsample_draws": 0})
BOTH = {name: STAGES[name] for name in ("harmonization", "norms")}


def drinkers(seed, sites):
    """A fifth have had caffeine, which adds 1.5 SD. Half of the features are skewed."""
    rng = np.random.default_rng(seed)
    age, caffeine = rng.uniform(20, 70, 300), rng.random(300) < 0.2
    values = rng.normal(size=(300, 20)) + (age / 30 + 1.5 * caffeine)[:, None]
    values[:, :10] = np.exp(values[:, :10] / 2)
    attributes = {"caffeine": np.where(caffeine, "yes", "no")}
    return make_cohort(values, attributes=attributes, age=age, site=rng.choice(sites, 300)), caffeine


@pytest.mark.parametrize("sites", [["A"], ["A", "B"]])
def test_carriers_of_a_protected_covariate_are_extreme_as_often_as_others(sites):
    (cohort, carriers), (new, new_carriers) = drinkers(0, sites), drinkers(1, sites)
    cohort, results = run_stages(cohort, BOTH, SETTINGS)
    for name in list(BOTH)[len(sites) == 1 :]:
        new = new.after(name, BOTH[name].apply(new, results[name].models, SETTINGS, Runner()))
    for z in (cohort.z[carriers], cohort.z[~carriers], new.z[new_carriers], new.z[~new_carriers]):
        assert 0.03 < np.mean(np.abs(z) > 1.96) < 0.07
        assert abs(z.mean()) < 0.1


def test_a_mistyped_age_moves_others_no_more_than_a_missing_one():
    rng = np.random.default_rng(2)
    age = rng.uniform(20, 70, 60)
    values = 3 * np.log(age)[:, None] + rng.normal(size=(60, 4))
    mistyped, missing = (
        STAGES["norms"].run(make_cohort(values, age=np.r_[first, age[1:]]), SETTINGS, Runner())
        for first in (3.5, np.nan)
    )
    np.testing.assert_allclose(mistyped.z[1:], missing.z[1:])
    assert [as_note(note).people for note in mistyped.notes if as_note(note).code == "stray_ages"] == [("p0000",)]


@pytest.mark.parametrize(("low", "high"), [(5, 80), (20, 70), (20, 22)])
def test_evenly_drawn_ages_are_seldom_stray(low, high):
    drawn = np.random.default_rng(0).uniform(low, high, (300, 40))
    assert np.mean([stray_ages(ages).any() for ages in drawn]) < 0.03
