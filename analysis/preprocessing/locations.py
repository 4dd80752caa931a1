"""Whether a channel's signal belongs where its electrode lies.

A dead or loose electrode records the amplifier's reference. Once the file is saved against another, that is a lively
signal which correlates well with others, and only its place gives it away: a sound channel follows near channels more
than far ones. ``coefficients`` are as in `channels`.
"""

import numpy as np

from analysis.core.arrays import ComplexArray, FloatArray
from analysis.core.montage import degrees_between, standard_directions
from analysis.preprocessing.rest import interpolation_operator
from analysis.stats.groups import sorted_median

_LEAST_CHANNELS = 10
_LEAST_FIT = 0.47  # between sound and failed electrodes of real recordings: see docs/validation/preprocessing.md
_PLAIN_MISFIT = 0.3
_PARTS, _LEAST_WINDOWS = 5, 20
_LAPSE = 0.5  # a fall in fit from one part of a recording to another
_ONE_PATTERN = 0.7
_USUAL_FIT = 0.65  # the median channel of real recordings has 0.8 or more
_VERTEX_HEIGHT = 0.99
_USUAL_REFERENCES = ("Fpz", "AFz", "Fz", "FCz", "Cz", "CPz", "Pz", "POz", "M1", "M2")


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
    band /= np.maximum(np.sqrt(np.median(sorted_median(np.abs(band) ** 2, 1), axis=0)), 1e-10)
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
