import numpy as np
import pytest
from scipy import stats

from eegcohort.stats.multiplicity import chance_table, count_extremes, share_as_extreme, usual_most


def test_missing_values_are_neither_judged_nor_extreme():
    counts = count_extremes(np.array([[0, 2, -2, np.nan], [np.nan] * 4]))
    assert counts.to_dict("list") == {"judged": [3, 0], "extreme": [2, 0]}


def test_independent_features_give_the_binomial_counts():
    chance = chance_table(count_extremes(np.random.default_rng(0).normal(size=(20_000, 100))))
    assert usual_most(chance, 100) == stats.binom.ppf(0.95, 100, 0.05)
    assert share_as_extreme(chance, 8, 100) == pytest.approx(stats.binom.sf(7, 100, 0.05), abs=0.01)


def test_correlated_features_widen_the_usual_range_so_that_it_still_holds_95_percent():
    rng = np.random.default_rng(0)
    z = np.sqrt(0.5) * (rng.normal(size=(8000, 1)) + rng.normal(size=(8000, 200)))
    most = usual_most(chance_table(count_extremes(z[:4000])), 200)
    assert most > 2 * stats.binom.ppf(0.95, 200, 0.05)
    assert (count_extremes(z[4000:])["extreme"] > most).mean() == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("features", [20, 30, 40])
def test_coarse_counts_still_call_about_one_newcomer_in_twenty_unusual(features):
    rng = np.random.default_rng(0)
    most = [usual_most(chance_table(count_extremes(rng.normal(size=(180, features)))), features) for _ in range(100)]
    assert stats.binom.sf(most, features, 0.05).mean() == pytest.approx(0.05, abs=0.015)
