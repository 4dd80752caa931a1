import numpy as np
import pytest

from eegcohort.brain_age.results import age_trajectories
from tests.cohorts import make_cohort


def test_the_curves_follow_a_planted_mean_over_electrodes_through_confounded_sites():
    rng = np.random.default_rng(0)
    site = np.arange(600) % 2
    age = rng.uniform(5, 50, 600) + 30 * site
    mean = 2 - 0.3 * np.log(age) + rng.normal(0, 0.1, 600) + 0.4 * (site - 0.5)
    values = np.column_stack([mean - 0.5, mean, mean + 0.5, rng.normal(size=600)])
    cohort = make_cohort(values, ["exponent_O1", "exponent_Cz", "exponent_Fz", "height"], age=age)

    def misses(sites):
        curves = age_trajectories(cohort, np.arange(600), sites)
        assert set(curves["label"]) == {"Aperiodic exponent"}
        wide = curves.pivot(index="age", columns="centile", values="value").loc[8:75]
        return wide.sub(2 - 0.3 * np.log(wide.index), axis=0)

    found = misses(site.astype(str))
    assert found[50].abs().max() < 0.04
    assert found[[5, 95]].mean().tolist() == pytest.approx([-0.164, 0.164], abs=0.03)
    assert misses(None)[50].abs().max() > 0.15


def test_peaks_that_grow_rarer_with_age_do_not_seem_to_shrink():
    rng = np.random.default_rng(0)
    age = rng.uniform(10, 80, 400)
    values = rng.normal(1, 0.1, (400, 3)) * (rng.random((400, 3)) > age[:, None] / 120)
    cohort = make_cohort(values, [f"peak_power_{channel}" for channel in ("O1", "Cz", "Fz")], age=age)
    medians = age_trajectories(cohort, np.arange(400), None).query("centile == 50")["value"]
    assert (medians - 1).abs().max() < 0.05
