"""Bad channels, by the criteria of the PREP pipeline, and by whether a signal belongs where its electrode lies.

``coefficients`` are a short-time Fourier transform of 1 s windows, (channels, windows, 0, 1, 2... Hz). One transform
serves every detector, and no detector's answer depends on the reference that the signal was saved against.

RANSAC has pyprep's subsets and splines. It is written here for the median of the predictions, which takes most of
pyprep's time: a sort of contiguous single-precision values is several times faster.

A dead or loose electrode records the amplifier's reference. Once the file is saved against another, that is a lively
signal which correlates well with others, and only its place gives it away: a sound channel follows near channels more
than far ones.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from eegcohort.core.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from eegcohort.core.catalog import degrees_between, standard_directions
from eegcohort.preprocessing.filters import SFREQ, near_line_noise
from eegcohort.preprocessing.reference import interpolation_operator
from eegcohort.stats.blocks import median_of, robust_sd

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
_SUBSETS = 50
_SUBSET_SHARE = 0.25
_LEAST_CHANNELS = 10
_LEAST_FIT = 0.47  # between sound and failed electrodes of real recordings: see docs/validation/preprocessing.md
_PLAIN_MISFIT = 0.3
_PARTS, _LEAST_WINDOWS = 5, 20
_LAPSE = 0.5  # a fall in fit from one part of a recording to another
_ONE_PATTERN = 0.7
_USUAL_FIT = 0.65  # the median channel of real recordings has 0.8 or more
_VERTEX_HEIGHT = 0.99
_USUAL_REFERENCES = ("Fpz", "AFz", "Fz", "FCz", "Cz", "CPz", "Pz", "POz", "M1", "M2")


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
    median = median_of(coefficients.real, 0) + 1j * median_of(coefficients.imag, 0)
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
    poor = correlations(part, directions, round(_RANSAC_WINDOW_SECONDS * SFREQ / 2), seed) < _RANSAC_CORRELATION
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
    sd = robust_sd(values - centre)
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


def correlations(data: FloatArray, directions: FloatArray, window: int, seed: int) -> FloatArray:
    """(windows, channels): the correlation with the prediction in each stretch of ``window`` samples."""
    from pyprep.ransac import _get_random_subset, _make_interpolation_matrices

    count, rng = len(data), np.random.RandomState(seed)
    subsets = [_get_random_subset(np.arange(count), round(_SUBSET_SHARE * count), rng) for _ in range(_SUBSETS)]
    splines = np.array(_make_interpolation_matrices(subsets, directions), np.float32).T.reshape(count, -1)
    found = []
    for start in range(0, data.shape[1] - window, window):
        actual = data[:, start : start + window].T
        ranked = (actual.astype(np.float32) @ splines).reshape(window, count, _SUBSETS)
        ranked.sort()
        predicted = ranked[..., _SUBSETS // 2 - 1] + ranked[..., _SUBSETS // 2]
        one, other = actual - actual.mean(axis=0), predicted - predicted.mean(axis=0)
        found.append((one * other).sum(axis=0) / np.linalg.norm(one, axis=0) / np.linalg.norm(other, axis=0))
    return np.reshape(found, (-1, count))


def misplaced_channels(coefficients: ComplexArray, directions: FloatArray) -> list[int] | None:
    """Channels that do not fit their place, the worst first. None where most fit so poorly that none can be judged."""
    covariance, degrees = _covariance(coefficients), degrees_between(directions, directions)
    sds = np.sqrt(np.maximum(covariance.diagonal(), 1e-20))
    if np.linalg.eigvalsh(covariance / np.outer(sds, sds))[-1] > _ONE_PATTERN * len(sds):
        return []  # one scalp pattern is all there is, as after too much cleaning: no channel is to blame
    left = list(range(len(directions)))
    found: list[int] = []
    limits = np.full(len(left), _LEAST_FIT)
    while len(left) >= _LEAST_CHANNELS:
        fits = _fits(covariance[np.ix_(left, left)], degrees[np.ix_(left, left)])
        if not found and np.median(fits) < _USUAL_FIT:
            return None
        if not (suspect := fits < limits[left]).any():
            break
        # Each channel that goes leaves less to judge the rest by, so one that has passed must then fail plainly.
        limits[np.array(left)[~suspect]] = _PLAIN_MISFIT
        found.append(left.pop(int(np.where(suspect, fits, np.inf).argmin())))
    return found + [left[row] for row in _lapsing(coefficients[left, :, :31], degrees[np.ix_(left, left)])]


def _lapsing(coefficients: ComplexArray, degrees: FloatArray) -> list[int]:
    """Channels that fit their place in one part of the recording and not in another, as one that comes off does."""
    count = min(_PARTS, coefficients.shape[1] // _LEAST_WINDOWS)
    if count < 2 or len(coefficients) < _LEAST_CHANNELS:
        return []
    fits = np.array([_fits(_covariance(part), degrees) for part in np.array_split(coefficients, count, axis=1)])
    fits = fits[np.median(fits, axis=1) >= _USUAL_FIT]
    return np.flatnonzero((fits < np.minimum(_LEAST_FIT, fits.max(axis=0, initial=-1) - _LAPSE)).any(axis=0)).tolist()


def is_reference(place: FloatArray, coefficients: ComplexArray, directions: FloatArray) -> bool:
    """Whether a constant channel at ``place`` is the reference of the good channels, which are given as recorded.

    On the midline it is enough that they predict little signal there, and at the vertex that a signal of zeros fits
    the place. Elsewhere references are rare, so both must hold, and no usual reference may fit better.
    """
    band = coefficients[..., 1:36]
    predicted = np.tensordot(interpolation_operator(directions, place[None])[0], band, 1)
    little = np.median(np.linalg.norm(predicted, axis=1)) < np.median(np.linalg.norm(band.mean(axis=0), axis=1))
    if little and abs(place[0]) <= 0.1:
        return True
    if len(directions) + 1 < _LEAST_CHANNELS:
        return False
    places = np.array([place, *(standard_directions()[name] for name in _USUAL_REFERENCES)])
    covariance = _covariance(np.concatenate([np.zeros_like(coefficients[:1]), coefficients]))
    fits = _fit(covariance, 0, degrees_between(places, directions))
    if place[2] > _VERTEX_HEIGHT:
        return bool(fits[0] >= _LEAST_FIT)
    return bool(little and fits.argmax() == 0 and fits[0] >= _USUAL_FIT)


def _covariance(coefficients: ComplexArray) -> FloatArray:
    """At 2-30 Hz. Every frequency and every window weighs the same, so that neither alpha nor a burst decides."""
    band = coefficients[..., 2:31] - coefficients[..., 2:31].mean(axis=0)
    band /= np.maximum(np.sqrt(np.median(median_of(np.abs(band) ** 2, 1), axis=0)), 1e-10)
    band /= np.maximum(np.sqrt((np.abs(band) ** 2).mean(axis=(0, 2), keepdims=True)), 1e-10)
    rows = band.reshape(len(band), -1)
    return (rows @ rows.conj().T).real.astype(np.float64)


def _fits(covariance: FloatArray, degrees: FloatArray) -> FloatArray:
    """Each channel's `_fit` at its own place."""
    return np.array([_fit(covariance, i, np.delete(row, i)[None])[0] for i, row in enumerate(degrees)])


def _fit(covariance: FloatArray, channel: int, degrees: FloatArray) -> FloatArray:
    """For each of (places, other channels), how closely the channel's correlation with the others follows nearness.

    The others' average is the reference, so the channel's own noise changes nothing.
    """
    others = np.arange(len(covariance)) != channel
    centred = covariance - covariance[others].mean(axis=0)
    centred -= centred[:, others].mean(axis=1, keepdims=True)
    follows = centred[channel, others] / np.sqrt(np.maximum(centred.diagonal()[others], 1e-20))
    follows -= follows.mean()
    near = degrees.mean(axis=1, keepdims=True) - degrees
    return near @ follows / np.maximum(np.linalg.norm(near, axis=1) * np.linalg.norm(follows), 1e-20)
