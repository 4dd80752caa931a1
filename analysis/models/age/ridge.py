"""Ridge and kernel ridge regression, tuned by exact leave-one-out errors within sites."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular

from analysis.core.arrays import FloatArray, IntArray

PENALTIES = np.logspace(-2, 5, 15)
"""In units of a row's mean squared length."""
_BLOCK_ROWS = 2000


class Ridge(NamedTuple):
    """A column of weights and an intercept for each target."""

    weights: FloatArray
    intercept: FloatArray

    def predict(self, x: FloatArray) -> FloatArray:
        """(rows, targets)."""
        return x @ self.weights + self.intercept


def fit_ridge(
    x: FloatArray, targets: FloatArray, groups: IntArray, penalties: FloatArray = PENALTIES
) -> tuple[Ridge, FloatArray]:
    """The model, and each row's prediction as if it had been left out. ``targets`` is (rows, targets).

    Weights are learned from differences within ``groups``, the sites, and predictions do not use the group. Site terms
    make a site's rows sum to a known value, so a plain leave-one-out would read each row off the others. Only the
    intercept keeps the row, since a mean that leaves it out runs against it.
    """
    member = np.equal.outer(groups, np.unique(groups)).astype(float)
    averaging = (member / member.sum(axis=0)).T
    size = (member @ member.sum(axis=0))[:, None]
    site_x = averaging @ x
    y = targets - member @ (averaging @ targets)
    centred = member @ site_x
    variances, axes, scores = _principal_components(np.subtract(x, centred, out=centred))
    unit = variances.sum() / len(x) or 1.0
    gains = 1 / (variances[:, None] + unit * penalties)
    freedom = 1 - 1 / size - np.vstack([block**2 @ gains for block in _row_blocks(scores)])
    weights, errors = [], []
    for target in y.T:
        coefficients = (scores.T @ target)[:, None] * gains
        left_out = (target[:, None] - scores @ coefficients) / freedom
        best = np.argmin((left_out**2).sum(axis=0))
        weights.append(axes @ coefficients[:, best])
        errors.append(left_out[:, best])
    slopes = np.column_stack(weights)
    model = Ridge(slopes, targets.mean(axis=0) - x.mean(axis=0) @ slopes)
    return model, member @ model.predict(site_x) + y * size / (size - 1) - np.column_stack(errors)


def _principal_components(x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The non-zero eigenvalues of ``xᵀx``, their axes and the rows' scores, from the smaller Gram matrix.

    The scores may overwrite ``x``.
    """
    tall = len(x) > x.shape[1]
    values, vectors = eigh(x.T @ x if tall else x @ x.T, driver="evd", check_finite=False)
    kept = values > max(1e-10 * values[-1], 1e-20)
    values, vectors = values[kept], vectors[:, kept]
    if tall:
        for block in _row_blocks(x):
            block[:, : len(values)] = block @ vectors
        return values, vectors, x[:, : len(values)]
    return values, x.T @ (vectors / np.sqrt(values)), vectors * np.sqrt(values)


def _row_blocks(x: FloatArray) -> list[FloatArray]:
    """Views of ``x``, so that no step holds another copy of a large cohort."""
    return np.array_split(x, 1 + len(x) // _BLOCK_ROWS)


class KernelRidge(NamedTuple):
    """Ridge regression on ``exp(-distance / width)`` to each landmark. Landmarks are people's rows."""

    landmarks: FloatArray
    width: FloatArray
    weights: FloatArray
    intercept: FloatArray

    def predict(self, x: FloatArray) -> FloatArray:
        """(rows, targets)."""
        return _kernel(x, self.landmarks, self.width) @ self.weights + self.intercept


def fit_kernel_ridge(
    x: FloatArray, targets: FloatArray, groups: IntArray, landmarks: IntArray
) -> tuple[KernelRidge, FloatArray]:
    """Like `fit_ridge`. Exact where ``landmarks`` lists every row, else the Nyström approximation on those listed."""
    width = np.array(np.sqrt(2 * x.var(axis=0).sum()) or 1.0)
    similarity = _kernel(x, x[landmarks], width)
    root = cholesky(similarity[landmarks] + 1e-6 * np.eye(len(landmarks)), lower=True, check_finite=False)
    embedded = solve_triangular(root, similarity.T, lower=True, overwrite_b=True, check_finite=False).T
    ridge, left_out = fit_ridge(embedded, targets, groups)
    weights = solve_triangular(root, ridge.weights, lower=True, trans="T")
    return KernelRidge(x[landmarks], width, weights, ridge.intercept), left_out


def squared_distances(a: FloatArray, b: FloatArray) -> FloatArray:
    """Between each row of ``a`` and each row of ``b``."""
    squared = a @ (-2 * b.T)
    squared += np.einsum("ij,ij->i", a, a)[:, None]
    squared += np.einsum("ij,ij->i", b, b)
    return np.maximum(squared, 0, out=squared)


def _kernel(x: FloatArray, landmarks: FloatArray, width: FloatArray) -> FloatArray:
    values = squared_distances(x, landmarks)
    np.sqrt(values, out=values)
    values /= -width
    return np.exp(values, out=values)
