"""Extended infomax by the Picard algorithm (Ablin, Cardoso and Gramfort 2018).

It takes the steps of python-picard with ``ortho=False, extended=True``, from the same start. That library makes a dozen
passes over all samples for each step, which would be most of a recording's time. Here the samples are summed in blocks
that stay in the processor's cache.
"""

from collections import deque
from math import factorial

import numpy as np
from scipy.linalg.blas import daxpy

from analysis.core.arrays import FloatArray
from analysis.core.compiled import compiled

TOLERANCE = 1e-4  # of the relative gradient
MAX_STEPS = 200  # the last, nearly Gaussian components may still be turning then; artifacts settle long before
_MEMORY = 7
_HALVINGS = 10
_LEAST_CURVATURE = 0.01
_BLOCK = 512  # samples; a product of so many factors of at most 2 stays finite
_TAYLOR = tuple(1 / factorial(order) for order in range(12, -1, -1))


class _Sources:
    """The sources so far, in blocks. Zeros fill the last one."""

    def __init__(self, white: FloatArray, unmixing: FloatArray) -> None:
        self.unmixing = unmixing
        self._count, self._filling = white.shape[1], -white.shape[1] % _BLOCK
        self._white_covariance = white @ white.T / self._count
        padded = np.pad(white, ((0, 0), (0, self._filling))).reshape(len(white), -1, _BLOCK)
        self._blocks = np.ascontiguousarray(unmixing @ padded.swapaxes(0, 1))
        self._change = np.zeros_like(self._blocks)
        self._try(unmixing, 0.0)

    def loss(self, signs: FloatArray) -> float:
        """The negative log likelihood at the last place tried. A sub-Gaussian source has the sign -1."""
        return signs @ self._log_cosh + np.trace(self._covariance) / 2 - self._log_determinant

    def backtrack(self, step: FloatArray, signs: FloatArray, loss: float) -> tuple[FloatArray, bool]:
        """Halve ``step`` until it leads below ``loss``, and say whether it does. One product serves every try."""
        np.matmul(step, self._blocks, out=self._change)
        for length in 0.5 ** np.arange(_HALVINGS):
            self._try(self.unmixing + length * step @ self.unmixing, length)
            if self.loss(signs) < loss:
                return length * step, True
        return length / 2 * step, False

    def accept(self) -> None:
        """Move to the last place tried."""
        daxpy(self._change.ravel(), self._blocks.ravel(), a=self._length)  # in place
        self.unmixing = self._tried

    def derivatives(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The relative gradient, the approximate Hessian and the signs."""
        size = len(self.unmixing)
        first, second = np.zeros((2, size + 2, size + 2))
        slopes = np.full(size, -float(self._filling))
        _add_derivatives(self._blocks, first, second, slopes)
        first, second = first[:size, :size], second[:size, :size]
        variances = np.diag(self._covariance)
        signs = np.sign(slopes * variances - np.diag(first))
        gradient = signs[:, None] * first / self._count + self._covariance - np.eye(size)
        hessian = signs[:, None] * second / self._count + variances
        least = (hessian + hessian.T - np.hypot(hessian - hessian.T, 2)) / 2  # eigenvalue of each pair's 2 × 2 block
        return gradient, hessian + np.maximum(_LEAST_CURVATURE - least, 0) * (1 - np.eye(size)), signs

    def _try(self, unmixing: FloatArray, length: float) -> None:
        self._tried, self._length = unmixing, length
        total = np.full(len(unmixing), -self._filling * np.log(2))
        _add_log_cosh(self._blocks, self._change, length, total)
        self._log_cosh = total / self._count
        self._covariance = unmixing @ self._white_covariance @ unmixing.T
        self._log_determinant = np.linalg.slogdet(unmixing)[1]


def unmix(white: FloatArray, seed: int) -> FloatArray:
    """The square matrix that turns centred, white data of shape (dimensions, samples) into independent sources."""
    left, _, right = np.linalg.svd(np.random.RandomState(seed).normal(size=(len(white), len(white))))
    sources = _Sources(white, left @ right)
    gradient, hessian, signs = sources.derivatives()
    loss = sources.loss(np.ones(len(white)))
    history: deque[tuple[FloatArray, FloatArray]] = deque(maxlen=_MEMORY)
    for _ in range(MAX_STEPS):
        if np.abs(gradient).max() < TOLERANCE:
            break
        step, lower = sources.backtrack(_direction(gradient, hessian, history), signs, loss)
        if not lower:
            history.clear()
            step, _ = sources.backtrack(-gradient, signs, loss)
        sources.accept()
        new_gradient, hessian, new_signs = sources.derivatives()
        history.append((step, new_gradient - gradient))
        if (new_signs != signs).any():
            history.clear()
        gradient, signs, loss = new_gradient, new_signs, sources.loss(new_signs)
    return sources.unmixing


def _direction(gradient: FloatArray, hessian: FloatArray, history: deque[tuple[FloatArray, FloatArray]]) -> FloatArray:
    """L-BFGS from the past steps and their changes of gradient, with ``hessian`` as its first guess."""
    shares = []
    for step, change in reversed(history):
        shares.append(np.vdot(step, gradient) / np.vdot(step, change))
        gradient = gradient - shares[-1] * change
    ascent = (hessian.T * gradient - gradient.T) / (hessian * hessian.T - 1)
    for step, change in history:
        ascent += (shares.pop() - np.vdot(change, ascent) / np.vdot(step, change)) * step
    return -ascent


@compiled(fastmath=True, inline="always")
def _decay(size: float) -> float:
    """exp(-2 size) to 1e-14, as a 128th power. A call of ``exp`` would keep the loops from being vectorized."""
    small, value = min(size, 20.0) / -64, 0.0
    for coefficient in _TAYLOR:
        value = value * small + coefficient
    for _ in range(7):
        value *= value
    return value


@compiled(fastmath=True)
def _add_log_cosh(blocks: FloatArray, change: FloatArray, length: float, total: FloatArray) -> None:
    """Add each source's sum of log(2 cosh), after a step of this ``length``, to ``total``."""
    for block in range(len(blocks)):
        for row in range(len(total)):
            sizes, product = 0.0, 1.0
            for column in range(blocks.shape[2]):
                size = abs(blocks[block, row, column] + length * change[block, row, column])
                sizes += size
                product *= 1 + _decay(size)
            total[row] += sizes + np.log(product)


@compiled()
def _add_derivatives(blocks: FloatArray, first: FloatArray, second: FloatArray, slopes: FloatArray) -> None:
    """Add the sums behind the gradient, the Hessian and the signs."""
    score, slope, square = np.empty_like(blocks[0]), np.empty_like(blocks[0]), np.empty_like(blocks[0])
    for number in range(len(blocks)):
        block = blocks[number]  # unlike an item of a loop over the array, this is known to be contiguous
        _fill_scores(block, score, slope, square, slopes)
        _add_products(score, block, first)
        _add_products(slope, square, second)


@compiled(fastmath=True, error_model="numpy")
def _fill_scores(
    sources: FloatArray, score: FloatArray, slope: FloatArray, square: FloatArray, slopes: FloatArray
) -> None:
    """Write the sources' tanh, its derivative and their squares, and add each row's derivatives to ``slopes``."""
    for row in range(len(sources)):
        total = 0.0
        for column in range(sources.shape[1]):
            value = sources[row, column]
            decay = _decay(abs(value))
            tanh = (1 - decay) / (1 + decay)
            score[row, column] = tanh if value > 0 else -tanh
            slope[row, column] = 1 - tanh * tanh
            square[row, column] = value * value
            total += 1 - tanh * tanh
        slopes[row] += total


@compiled(fastmath=True)
def _add_products(left: FloatArray, right: FloatArray, total: FloatArray) -> None:
    """Add ``left @ right.T`` to ``total``, which has two spare rows and columns. BLAS is slow at so few rows."""
    last = len(left) - 1
    for i in range(0, len(left), 3):
        a, b, c = left[i], left[min(i + 1, last)], left[min(i + 2, last)]
        for j in range(0, len(right), 3):
            x, y, z = right[j], right[min(j + 1, last)], right[min(j + 2, last)]
            ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
            for t in range(len(a)):
                ax, ay, az = ax + a[t] * x[t], ay + a[t] * y[t], az + a[t] * z[t]
                bx, by, bz = bx + b[t] * x[t], by + b[t] * y[t], bz + b[t] * z[t]
                cx, cy, cz = cx + c[t] * x[t], cy + c[t] * y[t], cz + c[t] * z[t]
            for place, value in enumerate((ax, ay, az, bx, by, bz, cx, cy, cz)):
                total[i + place // 3, j + place % 3] += value
