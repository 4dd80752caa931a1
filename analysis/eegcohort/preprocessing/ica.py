"""Artifact components: extended infomax by Picard (Ablin, Cardoso and Gramfort 2018), classified by ICLabel.

Both are written here, as they are most of a recording's time. ``benchmarks.rewrites`` times them beside the libraries.

`unmix` takes the steps of python-picard with ``ortho=False, extended=True``, from the same start. That library makes a
dozen passes over all samples for each step. Here the samples are summed in blocks that stay in the processor's cache.

`class_probabilities` runs mne-icalabel's network on features that are computed here. That library interpolates each
topomap pixel by pixel, cuts out its windows one by one, and loads the network anew for each recording.
"""

from collections import deque
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.util import find_spec
from math import factorial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.linalg.blas import daxpy
from scipy.signal import resample_poly
from scipy.special import xlogy

from eegcohort.core.arrays import FloatArray
from eegcohort.core.compiled import compiled
from eegcohort.preprocessing.filters import SFREQ

# ICLabel's classes, between its first (brain) and its last (other).
_ARTIFACTS = ("muscle", "eye", "heart", "line noise", "channel noise")
_MIN_COMPONENTS = 5
_MIN_SECONDS = 5
_MAX_COMPONENTS = 40
_SAMPLES_PER_WEIGHT = 20
_FIT_SAMPLES = 60_000
_RANK_TOLERANCE = 1e-6
_PIXELS = 32
_HEAD_RADIUS = 0.5
_SCALE = 0.99
_TOP_HZ = 100
_NOTCH_DEPTH = 5
TOLERANCE = 1e-4  # of the relative gradient
MAX_STEPS = 200  # the last, nearly Gaussian components may still be turning then; artifacts settle long before
_MEMORY = 7
_HALVINGS = 10
_LEAST_CURVATURE = 0.01
_BLOCK = 512  # samples; a product of so many factors of at most 2 stays finite
_TAYLOR = tuple(1 / factorial(order) for order in range(12, -1, -1))


@dataclass(frozen=True)
class Component:
    """An artifact. Its part of average-referenced data is ``outer(pattern, weights @ data)``."""

    label: str
    probability: float
    pattern: FloatArray
    weights: FloatArray


def artifact_components(
    data: FloatArray,
    directions: FloatArray,
    probability: float,
    seed: int,
    recorded: tuple[FloatArray, float] | None = None,
) -> tuple[list[Component], int]:
    """The components that are artifacts with more than ``probability``, and how many were fitted.

    ``data`` is average-referenced, 1-100 Hz, in µV. None are fitted where it has too few dimensions or samples.
    ``recorded`` is the same signal at its own rate, and that rate, where it is under 200 Hz. ICLabel is given that,
    as ``data`` holds only noise of resampling above its Nyquist frequency.
    """
    count = component_count(data) if data.shape[1] > _MIN_SECONDS * SFREQ else 0
    if count < _MIN_COMPONENTS:
        return [], 0
    patterns, weights = decompose(data, count, seed)
    samples, sfreq = recorded or (data, SFREQ)
    artifact = class_probabilities(patterns, weights @ samples, directions, sfreq)[:, 1:-1]
    found = [
        Component(_ARTIFACTS[artifact[i].argmax()], float(artifact[i].sum()), patterns[:, i], weights[i])
        for i in np.flatnonzero(artifact.sum(axis=1) > probability)
    ]
    return found, count


def remove(data: FloatArray, components: list[Component]) -> FloatArray:
    """``data`` less the components. What the decomposition did not span stays in."""
    if not components:
        return data
    patterns, weights = np.array([c.pattern for c in components]), np.array([c.weights for c in components])
    return data - patterns.T @ (weights @ data)


def component_count(data: FloatArray) -> int:
    """As many components as the rank and the length of ``data`` allow, up to 40."""
    variances = np.linalg.eigvalsh(data @ data.T)
    rank = int((variances > _RANK_TOLERANCE * variances[-1]).sum())
    return min(rank, _MAX_COMPONENTS, int(np.sqrt(data.shape[1] / _SAMPLES_PER_WEIGHT)))


def decompose(data: FloatArray, count: int, seed: int) -> tuple[FloatArray, FloatArray]:
    """Patterns (channels, count) and weights (count, channels), in the order, signs and scale of MNE's ``ICA``.

    The scale counts, since ICLabel reads spectra in decibels.
    """
    fitted = data[:, :: -(-data.shape[1] // _FIT_SAMPLES)]
    mean = fitted.mean(axis=1, keepdims=True)
    centred = fitted - mean
    variances, axes = np.linalg.eigh(centred @ centred.T / (centred.shape[1] - 1))
    whitening = (axes[:, -count:] / np.sqrt(variances[-count:])).T[::-1]
    white = whitening @ centred
    signs = np.sign(np.take_along_axis(white, np.abs(white).argmax(axis=1, keepdims=True), axis=1))
    weights = fitted.std() * unmix(signs * white, seed) @ (signs * whitening)
    patterns, sources = np.linalg.pinv(weights), weights @ (data - mean)
    order = np.argsort(-(patterns**2).sum(axis=0) * np.einsum("ij,ij->i", sources, sources))
    return patterns[:, order], weights[order]


def class_probabilities(
    patterns: FloatArray, sources: FloatArray, directions: FloatArray, sfreq: float = SFREQ
) -> FloatArray:
    """(components, 7): brain, muscle, eye, heart, line noise, channel noise and other.

    ``patterns`` is (channels, components). ``sources`` is (components, samples), in µV, and lasts over 5 s. ``sfreq``
    is at most 200 Hz.
    """
    images = _topomap_operator(np.asarray(directions, dtype=np.float64).tobytes()) @ patterns
    images = (images / np.abs(images).max(axis=0)).T.reshape(-1, 1, _PIXELS, _PIXELS)
    sources, rate = sources.astype(np.float32), round(sfreq)
    # The network averages over each topomap, its negative and their mirror images.
    features = {
        "topo": np.concatenate([images, -images, images[..., ::-1], -images[..., ::-1]]),
        "psds": np.tile(_spectra(sources, rate)[:, None, None], (4, 1, 1, 1)),
        "autocorr": np.tile(_autocorrelations(sources, rate)[:, None, None], (4, 1, 1, 1)),
    }
    return _network().run(None, {name: (_SCALE * values).astype(np.float32) for name, values in features.items()})[0]


def _windows(sources: FloatArray, size: int) -> FloatArray:
    """(components, windows, size), overlapping by half."""
    starts = np.ceil(np.arange(2 * (sources.shape[1] // size) - 1) * size / 2).astype(int)
    return sliding_window_view(sources, size, axis=1)[:, starts]


def _spectra(sources: FloatArray, rate: int) -> FloatArray:
    """The median power at 1 to 100 Hz on a log scale, with notches filled, as a share of its largest size.

    Above the Nyquist frequency the last bin is repeated.
    """
    taper = np.hamming(rate).astype(np.float32)
    amplitude = np.abs(fft.rfft(_windows(sources, rate) * taper)[..., 1:])
    ranked = np.sort(np.ascontiguousarray(amplitude.swapaxes(1, 2)))  # several times faster than np.median
    middle = ranked[..., [(ranked.shape[2] - 1) // 2, ranked.shape[2] // 2]].astype(np.float64)
    power = (middle**2).mean(axis=2) * 2 / (rate * taper @ taper)
    power[:, -1] /= 2  # the Nyquist frequency has no negative twin
    level = np.pad(20 * np.log10(power), [(0, 0), (0, _TOP_HZ - power.shape[1])], "edge")
    for line in (49, 59):
        sides = level[:, [line - 1, line + 1]]
        level[:, line] = np.where(sides.min(axis=1) - level[:, line] > _NOTCH_DEPTH, sides.mean(axis=1), level[:, line])
    return level / np.abs(level).max(axis=1, keepdims=True)


def _autocorrelations(sources: FloatArray, rate: int) -> FloatArray:
    """At lags of 0.01 to 1 s, from windows of 3 s."""
    size, lags = 3 * rate, np.arange(rate + 1)
    length = fft.next_fast_len(size + rate, real=True)
    power = (np.abs(fft.rfft(_windows(sources, size), length)) ** 2).mean(axis=1, dtype=np.float64)
    products = fft.irfft(power, length)[:, lags] / (size - lags)
    return resample_poly(products / products[:, :1], 100, rate, axis=1)[:, 1:]


@lru_cache(maxsize=16)
def _topomap_operator(directions: bytes) -> FloatArray:
    """(pixels, channels): EEGLAB's biharmonic spline, zero outside the head."""
    right, forward, up = np.frombuffer(directions).reshape(-1, 3).T
    radius = np.arccos(np.clip(up, -1, 1)) / np.pi
    radius *= _HEAD_RADIUS / np.clip(1.02 * radius.max(), _HEAD_RADIUS, 1)
    places = radius * np.exp(1j * np.arctan2(right, forward))
    axis = np.linspace(-_HEAD_RADIUS, _HEAD_RADIUS, _PIXELS)
    pixels = (axis[:, None] + 1j * axis).ravel()

    def green(points: Any) -> FloatArray:
        distance = np.abs(points[:, None] - places)
        return xlogy(distance**2, distance) - distance**2

    return green(pixels) @ np.linalg.pinv(green(places)) * (np.abs(pixels) <= _HEAD_RADIUS)[:, None]


@cache
def _network() -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # each worker has one core
    package = find_spec("mne_icalabel")  # importing it would load much of MNE in every worker
    if package is None or package.origin is None:
        raise ImportError("mne-icalabel is not installed")
    path = Path(package.origin).parent / "iclabel" / "network" / "assets" / "ICLabelNet.onnx"
    return onnxruntime.InferenceSession(str(path), options)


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
