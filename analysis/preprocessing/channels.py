"""Bad channels, by the criteria of the PREP pipeline, against a robust reference.

``coefficients`` are a short-time Fourier transform of 1 s windows, (channels, windows, 0, 1, 2... Hz). One transform
serves every detector, and no detector's answer depends on the reference that the signal was saved against.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from analysis.core.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from analysis.core.montage import degrees_between
from analysis.preprocessing import ransac
from analysis.preprocessing.filters import SFREQ, near_line_noise
from analysis.stats.groups import sorted_median

RANSAC_CHANNELS = 48
"""RANSAC predicts from a quarter of the channels. With fewer than this it rejects sound ones at the rim."""

LOST_SHARE = 0.1
"""A channel that would cost the others more of their time than this is bad."""

_RANSAC_SECONDS = 120
_RANSAC_WINDOW_SECONDS = 5
_RANSAC_CORRELATION = 0.75
_RANSAC_POOR_SHARE = 0.4  # of the windows
_ROBUST_Z = 5
_CORRELATION_WINDOWS = 8
_LEAST_CORRELATION = 0.25  # about twice what an unrelated channel reaches by chance
_BRIDGE_SHARE = 0.004  # of the usual electrical distance between neighbours
_BRIDGE_DEGREES = 60


def dead_channels(data: FloatArray, dead: BoolArray) -> dict[int, str]:
    """Channels without signal for over a tenth of the time in which most others have one, each with its fault."""
    live = ~dead.all(axis=1)
    running = 2 * np.count_nonzero(dead[live], axis=0) <= live.sum()
    lost = np.count_nonzero(dead & running, axis=1) > LOST_SHARE * running.sum()
    return {int(i): "flat" if np.isfinite(data[i]).all() else "missing samples" for i in np.flatnonzero(lost)}


def noisy_channels(coefficients: ComplexArray) -> dict[int, str]:
    """Channels that stand out from the rest, each with its fault.

    As in PREP, they are sought against the median channel, and again against the mean of those that passed.
    """
    coefficients = coefficients[..., :100]
    median = sorted_median(coefficients.real, 0) + 1j * sorted_median(coefficients.imag, 0)
    passed = ~np.isin(np.arange(len(coefficients)), list(_outliers(coefficients, median)))
    return _outliers(coefficients, coefficients[passed].mean(axis=0) if passed.sum() > 2 else median)


def bridged_channels(coefficients: ComplexArray, directions: FloatArray) -> list[list[int]]:
    """Groups of nearby channels that carry one signal: the power of their difference is next to nothing."""
    parts = np.ascontiguousarray(coefficients[..., 2:31], np.complex128).view(np.float64).transpose(1, 0, 2)
    products = parts @ parts.transpose(0, 2, 1)
    power = np.einsum("wii->wi", products)
    distance = np.median(power[:, :, None] + power[:, None] - 2 * products, axis=0)
    degrees = degrees_between(directions, directions) + np.diag(np.full(len(directions), np.inf))
    usual = np.median(np.take_along_axis(distance, np.argsort(degrees)[:, : min(4, len(degrees) - 1)], axis=1))
    _, labels = connected_components((distance < _BRIDGE_SHARE * usual) & (degrees < _BRIDGE_DEGREES))
    return [np.flatnonzero(labels == label).tolist() for label in np.flatnonzero(np.bincount(labels) > 1)]


def unpredictable_channels(data: FloatArray, directions: FloatArray, seed: int) -> list[int]:
    """Channels that random subsets of the others fail to predict, by pyprep's RANSAC. ``data`` is filtered."""
    part = data[:, : round(_RANSAC_SECONDS * SFREQ) : 2]
    poor = ransac.correlations(part, directions, round(_RANSAC_WINDOW_SECONDS * SFREQ / 2), seed) < _RANSAC_CORRELATION
    return np.flatnonzero(poor.sum(axis=0) > _RANSAC_POOR_SHARE * len(poor)).tolist()


def _outliers(coefficients: ComplexArray, reference: ComplexArray) -> dict[int, str]:
    """Each test also asks for a large ratio to the median channel: a robust z alone picks out alpha and blinks."""
    referenced = coefficients - reference
    power = referenced.real**2 + referenced.imag**2
    amplitude = np.sqrt(power[..., 2:36].sum(axis=2))
    usual = np.median(amplitude, axis=1)
    correlation = _best_correlation(referenced[..., 2:21])
    if np.median(correlation) < 2 * _LEAST_CORRELATION:
        # Electrodes far apart share little but their reference.
        correlation = np.maximum(correlation, _best_correlation(coefficients[..., 2:21]))

    loud = amplitude > 3 * np.median(amplitude, axis=0)
    beta = _band_amplitude(power, np.r_[14:36])
    above = np.arange(36, power.shape[2])
    at_line = near_line_noise(above)
    fast, line = _band_amplitude(power, above[~at_line]), _band_amplitude(power, above[at_line])
    faults = {
        "high amplitude": (_stands_out(usual, 4) & _stands_out(beta, 4))
        | ((loud & (correlation < 0.7)).mean(axis=1) > 0.2),
        "high-frequency noise": _stands_out(fast, 4) & (fast > 0.5 * usual),
        "line noise": _stands_out(line, 5) & (line > 2 * usual),
        # A quiet channel may simply be near the average, and so be left with little but its own noise.
        "low correlation": ((correlation < _LEAST_CORRELATION).mean(axis=1) > 0.3) & (usual >= np.median(usual)),
    }
    return {int(i): fault for fault, found in reversed(faults.items()) for i in np.flatnonzero(found)}


def _band_amplitude(power: FloatArray, bins: IntArray) -> FloatArray:
    return np.sqrt(np.median(power[..., bins].sum(axis=2), axis=1))


def _stands_out(values: FloatArray, ratio: float) -> BoolArray:
    centre = np.median(values)
    sd = 1.4826 * np.median(np.abs(values - centre))
    return (values > centre + _ROBUST_Z * sd) & (values > ratio * centre)


def _best_correlation(coefficients: ComplexArray) -> FloatArray:
    """Each channel's largest absolute correlation with another around each window, (channels, windows).

    Unrelated channels with one strong rhythm often correlate by chance for a second, so the spectrum is whitened and
    each correlation spans several windows.
    """
    level = np.median(np.abs(coefficients).mean(axis=1), axis=0)
    parts = np.ascontiguousarray(coefficients / np.maximum(level, 1e-20)).view(level.dtype)
    others = ~np.eye(len(parts), dtype=bool)
    best = np.empty(parts.shape[:2])
    for span in np.array_split(np.arange(parts.shape[1]), max(1, parts.shape[1] // _CORRELATION_WINDOWS)):
        rows = parts[:, span].reshape(len(parts), -1)
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-20)
        best[:, span] = (np.abs(rows @ rows.T) * others).max(axis=1, keepdims=True)
    return best
