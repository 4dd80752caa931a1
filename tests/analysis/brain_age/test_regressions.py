import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.svm import SVR

from eegcohort.brain_age import regressions as comparisons
from eegcohort.brain_age.regressions import fit_kernel_ridge, fit_ridge


def problem(inputs, rows=40):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, inputs))
    return x, 40 + 8 * x[:, 0] + rng.normal(size=rows), rng.normal(size=(5, inputs))


@pytest.mark.parametrize("inputs", [6, 90])
def test_ridge_and_its_left_out_predictions_match_refitting_with_scikit_learn(inputs):
    x, age, new = problem(inputs)
    model, left_out = fit_ridge(x, age[:, None], np.zeros(len(x), int), np.array([0.5]))
    theirs = Ridge(0.5 * x.var(axis=0).sum())
    assert model.predict(new)[:, 0] == pytest.approx(theirs.fit(x, age).predict(new))
    refitted = [theirs.fit(np.delete(x, row, 0), np.delete(age, row)).predict(x[[row]])[0] for row in range(len(x))]
    in_the_intercept = (age - age.mean()) / (len(age) - 1)
    assert left_out[:, 0] - in_the_intercept == pytest.approx(refitted)


def test_ridge_learns_nothing_from_differences_between_sites():
    x, age, _ = problem(6)
    site = np.arange(len(x)) % 2
    shifted = fit_ridge(x + 5 * site[:, None], (age + 30 * site)[:, None], site)[0]
    assert shifted.weights == pytest.approx(fit_ridge(x, age[:, None], site)[0].weights)


def test_kernel_ridge_fits_a_curve_and_a_third_of_the_landmarks_do_nearly_as_well():
    x, _, _ = problem(3, 400)
    age, groups = (40 + 10 * x[:, 0] ** 2)[:, None], np.zeros(300, int)
    exact, _ = fit_kernel_ridge(x[:300], age[:300], groups, np.arange(300))
    sampled, _ = fit_kernel_ridge(x[:300], age[:300], groups, np.arange(100))
    expected = np.exp(-cdist(x[300:], x[:300]) / exact.width) @ exact.weights + exact.intercept
    assert exact.predict(x[300:]) == pytest.approx(expected)
    for model in (exact, sampled):
        assert np.abs(model.predict(x[300:]) - age[300:]).mean() < 0.2 * age.std()


@pytest.mark.parametrize("inputs", [6, 90])
def test_linear_regression_matches_scikit_learn(inputs):
    x, age, new = problem(inputs)
    x[:, -1], x[:, -2] = 0, x[:, 0]
    assert comparisons.linear(x, age, new) == pytest.approx(LinearRegression().fit(x, age).predict(new))


def test_svr_matches_the_default_kernel_of_scikit_learn():
    x, age, new = problem(6)
    expected = age.mean() + age.std() * SVR().fit(x, (age - age.mean()) / age.std()).predict(new)
    assert comparisons.svr(x, age, new) == pytest.approx(expected, abs=0.01)


def test_working_in_blocks_of_rows_changes_no_result(monkeypatch):
    rng = np.random.default_rng(0)
    x, site = rng.standard_normal((200, 12)), rng.integers(3, size=200)
    x[:, -1] = x[:, 0]  # fewer components than columns
    age, given = x[:, :2] + rng.standard_normal((200, 2)), x.copy()
    whole = fit_ridge(x, age, site)[1]
    monkeypatch.setattr("eegcohort.brain_age.regressions._BLOCK_ROWS", 30)
    np.testing.assert_allclose(fit_ridge(x, age, site)[1], whole, atol=1e-10)
    np.testing.assert_array_equal(x, given)
