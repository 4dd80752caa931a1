import numpy as np
import pytest
from scipy.spatial.distance import cdist

from eegcohort.phenotypes.clustering import Spread, limit_of, within_the_others
from eegcohort.stats.validation import splits

CHANNELS = 0.7 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
BANDS = np.array([[1, 0.5, 0, 0], [0.5, 1, 0.6, 0], [0, 0.6, 9, 0], [0, 0, 0, 2]])
COVARIANCE = np.kron(CHANNELS, BANDS)


def people(count, rng):
    return rng.multivariate_normal(np.ones(32), COVARIANCE, count).reshape(-1, 8, 4)


def test_the_distance_is_scipy_s_mahalanobis_distance():
    values = people(4000, np.random.default_rng(0))
    expected = cdist(values.reshape(-1, 32), np.ones((1, 32)), "mahalanobis", VI=np.linalg.inv(COVARIANCE))[:, 0]
    assert Spread.fit(values).distance(values) == pytest.approx(expected / np.sqrt(32), rel=0.04)


@pytest.mark.parametrize("size", [19, 60])
def test_about_one_new_healthy_person_in_twenty_is_outside_though_the_tails_are_heavy(size):
    rng, outside = np.random.default_rng(size), []
    for _ in range(60):
        values = 1 + (people(size + 100, rng) - 1) * rng.lognormal(0, 0.3, (size + 100, 1, 1))
        folds = splits(np.arange(size) % (size if size <= 50 else 10))  # as the stage does
        held_out = np.concatenate([Spread.fit(values[train]).distance(values[test]) for train, test in folds])
        outside.append(Spread.fit(values[:size]).distance(values[size:]) > limit_of(held_out))
    assert (0.02 if size < 39 else 0.03) < np.mean(outside) < 0.07  # a small reference errs towards "within"


def test_nobody_sets_their_own_limit():
    assert within_the_others(np.arange(10.0)).tolist() == [True] * 9 + [False]
    assert (~within_the_others(np.arange(100.0))).sum() == 5
