import numpy as np
import pytest

from eegcohort.brain_age.network import (
    best_epoch,
    damped_steps,
    initial_weights,
    jacobian,
    layers,
    network_output,
    train_network,
)

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 7))
WEIGHTS = 2 * initial_weights(7, RNG)


def test_the_network_is_three_layers_of_ten_tanh_units_and_a_linear_output():
    first, second, third, last = layers(WEIGHTS, 7)
    assert [layer.shape for layer in (first, second, third, last)] == [(8, 10), (11, 10), (11, 10), (11, 1)]
    values = X[0]
    for layer in (first, second, third):
        values = np.tanh(np.append(values, 1) @ layer)
    assert network_output(WEIGHTS, X)[0] == pytest.approx((np.append(values, 1) @ last)[0])


def test_the_jacobian_matches_finite_differences():
    nudges = 1e-6 * np.eye(len(WEIGHTS))
    differences = [(network_output(WEIGHTS + h, X) - network_output(WEIGHTS - h, X)) / 2e-6 for h in nudges]
    np.testing.assert_allclose(jacobian(WEIGHTS, X), np.transpose(differences), atol=1e-7)


@pytest.mark.parametrize("input_gram", [None, X @ X.T + 1], ids=["weights", "rows"])
def test_both_forms_give_the_levenberg_marquardt_step(input_gram):
    residual, j = np.sin(np.arange(len(X))), jacobian(WEIGHTS, X)
    expected = np.linalg.solve(j.T @ j + 0.3 * np.eye(len(WEIGHTS)), j.T @ residual)
    np.testing.assert_allclose(damped_steps(WEIGHTS, X, residual, input_gram)(0.3), expected, atol=1e-9)


def held_out_error(target, rows):
    rng = np.random.default_rng(1)
    train, check, test = rng.normal(size=(3, rows, 3))
    y_train, y_check, y_test = (target(x, rng) for x in (train, check, test))
    weights = best_epoch(train_network(train, y_train, check, y_check, rng), check, y_check)
    return np.mean((network_output(weights, test) - y_test) ** 2) / y_test.var()


@pytest.mark.parametrize("rows", [200, 600])
def test_training_learns_a_curve_that_no_line_fits(rows):
    assert held_out_error(lambda x, _: np.sin(1.5 * x[:, 0]) + 0.5 * x[:, 1] * x[:, 2], rows) < 0.1


def test_early_stopping_keeps_noise_from_being_learned():
    assert 0.95 < held_out_error(lambda x, rng: rng.normal(size=len(x)), 200) < 1.1
