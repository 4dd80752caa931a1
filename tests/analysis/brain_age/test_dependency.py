import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import zscore
from sklearn.linear_model import Lasso

from benchmarks.brain_age import simulated_maps
from eegcohort.brain_age.inputs import dependency_coefficients

GROUPS = np.repeat(np.arange(4), [2, 3, 4, 4])
MAPS = simulated_maps(3)


def regression(maps, target):
    scaled = zscore(maps, axis=1)
    return np.delete(scaled, target, axis=0).T, scaled[target], np.delete(GROUPS, target)


def sparse_group_lasso(a, y, groups, lambda1, lambda2):
    """The paper's equation 6 by Newton's method in a trust region, each norm smoothed less and less."""
    members = [groups == group for group in np.unique(groups)]
    weights = [sum(abs(np.corrcoef(column, y)[0, 1]) for column in a.T[member]) for member in members]
    l1 = lambda1 * np.abs(a.T @ y).max()
    soft = np.maximum(np.abs(a.T @ y) - l1, 0)
    l2 = lambda2 * max(np.linalg.norm(soft[member]) / weight for member, weight in zip(members, weights, strict=True))
    masks = np.vstack([np.eye(len(groups)), members])
    costs = np.array([l1] * len(groups) + [l2 * weight for weight in weights])

    def objective(w, smoothing):
        norms = np.sqrt(masks @ w**2 + smoothing**2)
        return np.sum((y - a @ w) ** 2) / 2 + costs @ norms, a.T @ (a @ w - y) + costs / norms @ masks * w

    def curvature(w, smoothing):
        norms = np.sqrt(masks @ w**2 + smoothing**2)
        return a.T @ a + np.diag(costs / norms @ masks) - (masks * w).T * (costs / norms**3) @ (masks * w)

    w = np.zeros(len(groups))
    for smoothing in np.logspace(-1, -8, 8):
        w = minimize(objective, w, (smoothing,), method="trust-exact", jac=True, hess=curvature, tol=1e-7).x
    return w


@pytest.mark.parametrize(("person", "lambda1", "lambda2"), [(0, 2**-6, 0.1), (1, 2**-2, 0.6), (2, 2**-10, 0.1)])
def test_coefficients_match_an_independent_solver(person, lambda1, lambda2):
    ours = dependency_coefficients(MAPS, GROUPS, lambda1, lambda2)[person]
    for target in range(person, 13, 3):
        theirs = sparse_group_lasso(*regression(MAPS[person], target), lambda1, lambda2)
        assert ours[target] == pytest.approx(np.insert(theirs, target, 0), abs=1e-4)


def test_unscaled_coefficients_match_an_independent_solver():
    ours = dependency_coefficients(MAPS, GROUPS, 2**-6, 0.1, scale=False)[0]
    for target in range(0, 13, 3):
        a, y, groups = np.delete(MAPS[0], target, axis=0).T, MAPS[0, target], np.delete(GROUPS, target)
        assert ours[target] == pytest.approx(
            np.insert(sparse_group_lasso(a, y, groups, 2**-6, 0.1), target, 0), abs=1e-4
        )


@pytest.mark.parametrize("lambda1", [2**-6, 2**-10])
def test_without_the_group_penalty_they_match_scikit_learn(lambda1):
    ours = dependency_coefficients(MAPS, GROUPS, lambda1, 0)[0]
    for target in range(13):
        a, y, _ = regression(MAPS[0], target)
        lasso = Lasso(lambda1 * np.abs(a.T @ y).max() / len(y), fit_intercept=False, tol=1e-12, max_iter=10**6)
        assert ours[target] == pytest.approx(np.insert(lasso.fit(a, y).coef_, target, 0), abs=1e-4)


@pytest.mark.parametrize("penalty", [0, 1])
def test_each_penalty_is_a_fraction_of_the_one_that_zeroes_everything(penalty):
    def largest(fraction):
        penalties = [fraction, 0] if penalty == 0 else [0.1, fraction]
        return np.abs(dependency_coefficients(MAPS, GROUPS, *penalties)).max(axis=2)

    assert largest(1).max() < 1e-12
    assert largest(0.99).min() > 1e-4


def test_units_and_other_people_change_nothing():
    together = dependency_coefficients(MAPS, GROUPS, 2**-6, 0.1)
    rescaled = MAPS[1:2] * np.logspace(-12, 6, 13)[:, None]
    assert dependency_coefficients(rescaled, GROUPS, 2**-6, 0.1)[0] == pytest.approx(together[1], abs=1e-6)


def test_a_flat_or_missing_map_predicts_nothing_and_has_no_row():
    maps = MAPS[:1].copy()
    maps[0, 2], maps[0, 7], maps[0, 3, :4] = 0.1, np.nan, np.nan
    (coefficients,) = dependency_coefficients(maps, GROUPS, 2**-6, 0.1)
    others = np.delete(coefficients, [2, 7], axis=0)
    assert np.isnan(coefficients[[2, 7]]).all()
    assert np.isfinite(others).all()
    assert not others[:, [2, 7]].any()
