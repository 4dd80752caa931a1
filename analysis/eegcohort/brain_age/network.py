"""The NEOBA network, trained by Levenberg-Marquardt, and its layer-wise relevance propagation (Bach et al. 2015).

A network is one flat vector of weights. Inputs and target are expected to be standardised.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from eegcohort.core.arrays import FloatArray

HIDDEN = (10, 10, 10)
_MAX_EPOCHS = 40
_PATIENCE = 3
_DAMPING_FACTOR = 3.0
_MAX_RETRIES = 12


def layers(weights: FloatArray, inputs: int) -> list[FloatArray]:
    """Each layer as a view of shape (inputs + 1, outputs), whose last row is the bias."""
    views, end = [], 0
    for fan_in, fan_out in pairwise((inputs, *HIDDEN, 1)):
        start, end = end, end + (fan_in + 1) * fan_out
        views.append(weights[start:end].reshape(-1, fan_out))
    return views


def initial_weights(inputs: int, rng: np.random.Generator) -> FloatArray:
    """Random weights. The first layer starts small, so that what it holds after training is learned, not drawn."""
    parts = []
    for depth, (fan_in, fan_out) in enumerate(pairwise((inputs, *HIDDEN, 1))):
        sd = (0.2 if depth == 0 else 1.0) / np.sqrt(fan_in)
        parts += [rng.normal(0, sd, fan_in * fan_out), rng.normal(0, 0.3 if fan_out > 1 else 0, fan_out)]
    return np.concatenate(parts)


def activations(weights: FloatArray, x: FloatArray) -> list[FloatArray]:
    """The input, each hidden layer's output, and the network's output."""
    *hidden, last = layers(weights, x.shape[1])
    outputs = [x]
    for layer in hidden:
        outputs.append(np.tanh(outputs[-1] @ layer[:-1] + layer[-1]))
    return [*outputs, outputs[-1] @ last[:-1] + last[-1]]


def network_output(weights: FloatArray, x: FloatArray) -> FloatArray:
    """The prediction for each row of ``x``."""
    return activations(weights, x)[-1][:, 0]


def _layer_factors(weights: FloatArray, x: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
    """For each layer, its input with a column of ones, and the output's derivative by its weighted sums."""
    outputs = activations(weights, x)
    ones = np.ones((len(x), 1), x.dtype)
    slopes: list[FloatArray] = [ones]
    for layer, output in zip(layers(weights, x.shape[1])[:0:-1], outputs[-2:0:-1], strict=True):
        slopes.insert(0, (slopes[0] @ layer[:-1].T) * (1 - output**2))
    return [(np.hstack([output, ones]), slope) for output, slope in zip(outputs[:-1], slopes, strict=True)]


def jacobian(weights: FloatArray, x: FloatArray) -> FloatArray:
    """The derivative of each row's output by each weight, (rows, weights)."""
    return np.hstack([np.einsum("ni,no->nio", a, d).reshape(len(x), -1) for a, d in _layer_factors(weights, x)])


def damped_steps(
    weights: FloatArray, x: FloatArray, residual: FloatArray, input_gram: FloatArray | None
) -> Callable[[float], FloatArray]:
    """The step ``(JᵀJ + damping·I)⁻¹ Jᵀ residual`` as a function of the damping.

    Given ``input_gram``, which is ``x·xᵀ + 1``, it is solved in its rows × rows form without building J: a layer's
    share of ``J·Jᵀ`` is the elementwise product of the Gram matrices of its two factors.
    """
    if input_gram is None:
        derivative = jacobian(weights, x)
        curvature, gradient = derivative.T @ derivative, derivative.T @ residual
        return lambda damping: _solve(curvature, damping, gradient)

    factors = _layer_factors(weights, x)
    gram = factors[0][1] @ factors[0][1].T.copy()
    gram *= input_gram
    # The later layers have few weights, so one product of their Jacobian is cheaper than the elementwise form.
    later = np.hstack([np.einsum("ni,no->nio", a, d).reshape(len(x), -1) for a, d in factors[1:]])
    gram += later @ later.T

    def step(damping: float) -> FloatArray:
        dual = _solve(gram, damping, residual)
        return np.concatenate([(a.T @ (d * dual[:, None])).ravel() for a, d in factors])

    return step


def _solve(matrix: FloatArray, damping: float, right: FloatArray) -> FloatArray:
    damped = matrix.copy()
    damped.flat[:: len(damped) + 1] += damping
    return cho_solve(cho_factor(damped.T, lower=True, overwrite_a=True, check_finite=False), right, check_finite=False)


def train_network(
    x: FloatArray, y: FloatArray, x_check: FloatArray, y_check: FloatArray, rng: np.random.Generator
) -> list[FloatArray]:
    """A fresh network's weights after each epoch, until it stops improving on the rows kept aside to check it.

    Damping starts high. The first steps then take in the broad trends only, and early stopping can halt before the
    network interpolates; with low damping a single step does that.
    """
    x, y, x_check = (np.asarray(values, dtype=np.float32) for values in (x, y, x_check))
    weights: FloatArray = initial_weights(x.shape[1], rng).astype(np.float32)
    input_gram = x @ x.T + 1 if len(x) < len(weights) else None
    residual = y - network_output(weights, x)
    damping = len(x) * np.sqrt(x.shape[1]) / 2
    epochs: list[FloatArray] = []
    best_error, waited = np.inf, 0
    for _ in range(_MAX_EPOCHS):
        step = damped_steps(weights, x, residual, input_gram)
        for _ in range(_MAX_RETRIES):
            try:
                trial = weights + step(damping)
                trial_residual = y - network_output(trial, x)
                if trial_residual @ trial_residual < residual @ residual:
                    break
            except LinAlgError:  # Too little damping for single precision: more of it mends that too.
                pass
            damping *= _DAMPING_FACTOR
        else:
            break
        weights, residual, damping = trial, trial_residual, damping / _DAMPING_FACTOR
        error = float(np.mean((y_check - network_output(weights, x_check)) ** 2))
        waited = 0 if error < 0.998 * best_error else waited + 1
        best_error = min(best_error, error)
        epochs.append(weights)
        if waited == _PATIENCE:
            break
    return epochs or [weights]


def best_epoch(epochs: list[FloatArray], x: FloatArray, y: FloatArray) -> FloatArray:
    """The weights with the least squared error on these rows."""
    x = np.asarray(x, dtype=np.float32)
    return epochs[np.argmin([np.sum((y - network_output(weights, x)) ** 2) for weights in epochs])].astype(float)


def input_relevance(weights: FloatArray, x: FloatArray) -> FloatArray:
    """Each input's share of each row's output, (rows, inputs).

    A unit hands half of its relevance to its positive contributions and half to its negative ones, each in proportion
    to size; where it has one kind only, that kind gets all. A row's relevance sums to its output, less what the
    biases take as contributions of their own.
    """
    *inputs, relevance = activations(weights, x)
    for layer, values in zip(layers(weights, x.shape[1])[::-1], inputs[::-1], strict=True):
        up, down = np.maximum(values, 0), np.maximum(-values, 0)
        excite, inhibit = np.maximum(layer, 0), np.maximum(-layer, 0)
        positive = up @ excite[:-1] + down @ inhibit[:-1] + excite[-1]
        negative = up @ inhibit[:-1] + down @ excite[:-1] + inhibit[-1]
        share = relevance / np.where((positive > 0) & (negative > 0), 2, 1)
        per_positive, per_negative = (
            np.divide(share, total, out=np.zeros_like(share), where=total > 0) for total in (positive, negative)
        )
        relevance = up * (per_positive @ excite[:-1].T + per_negative @ inhibit[:-1].T) + down * (
            per_positive @ inhibit[:-1].T + per_negative @ excite[:-1].T
        )
    return relevance
