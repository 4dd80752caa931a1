import numpy as np
import pytest
from scipy import stats

from eegcohort.phenotypes.distributions import (
    CRITICAL,
    EpochSubsets,
    KeptEpochs,
    anderson_darling,
    box_cox,
    consistency,
    likeliest_lambdas,
    select_epochs,
)


def normal(epochs=180, distributions=76):
    return np.random.default_rng(0).standard_normal((epochs, distributions))


def direct_statistic(column):
    n, cdf = len(column), stats.norm.cdf(np.sort(stats.zscore(column, ddof=1)))
    squared = -n - np.mean((2 * np.arange(1, n + 1) - 1) * np.log(cdf * (1 - cdf[::-1])))
    return squared * (1 + 0.75 / n + 2.25 / n**2)


def test_box_cox_matches_scipy():
    rng = np.random.default_rng(0)
    values = np.column_stack([rng.gamma(2, 9, 200), rng.lognormal(3, 1, 200), 1 / rng.gamma(3, 1, 200)])
    lambdas = likeliest_lambdas(values)
    np.testing.assert_allclose(lambdas, [stats.boxcox(column)[1] for column in values.T], atol=1e-3)
    for power in (0, -0.4, 1):
        np.testing.assert_allclose(box_cox(values[:, 0], power), stats.boxcox(values[:, 0], power))


def test_the_statistic_of_a_subset_matches_the_formula():
    values = normal(90, 6) + np.linspace(0, 0.3, 6) * normal(90, 6) ** 2
    kept = np.random.default_rng(1).random((3, 90)) < 0.7
    expected = [[direct_statistic(column) for column in values[rows].T] for rows in kept]
    np.testing.assert_allclose(EpochSubsets(values).test(kept)[0], expected, atol=0.005)


def test_one_gaussian_sample_in_twenty_is_rejected():
    assert (anderson_darling(normal(60, 8000)) > CRITICAL).mean() == pytest.approx(0.05, abs=0.008)


def test_the_search_drops_planted_artifacts_and_leaves_every_distribution_gaussian():
    values = normal()
    values[:15, :30] += 6
    kept, failing = select_epochs(EpochSubsets(values), 90, 100, [0])
    assert failing == 0
    assert max(direct_statistic(column) for column in values[kept].T) < CRITICAL + 0.005
    assert not kept[:15].any()
    assert kept[15:].mean() > 0.8


def test_the_search_is_seeded():
    subsets = EpochSubsets(normal())
    first, again, other = (select_epochs(subsets, 90, 100, [seed]).kept for seed in (0, 0, 1))
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.parametrize("fewest", [40, 60])
def test_a_search_that_cannot_converge_says_so_and_keeps_enough_epochs(fewest):
    values = normal(60, 5)
    values[::2, 0] += 50
    values[:, 1] = 1
    kept, failing = select_epochs(EpochSubsets(values), fewest, 20, [0])
    assert failing >= 2
    assert kept.sum() >= fewest


def test_consistency_tells_like_subsets_from_unlike():
    values = normal(200, 3)
    subsets = EpochSubsets(values)
    assert consistency(subsets, [KeptEpochs(values[:, 0] < 9, 0)] * 2) == (1, 1)
    low, high = values[:, 0] < 0.5, values[:, 0] > -0.5
    expected = max(stats.ks_2samp(column[low], column[high]).statistic for column in values.T)
    assert subsets.largest_gaps(low, high).max() == pytest.approx(expected)
    p, overlap = consistency(subsets, [KeptEpochs(low, 0), KeptEpochs(high, 0)])
    assert p < 1e-6
    assert overlap == (low & high).mean()
