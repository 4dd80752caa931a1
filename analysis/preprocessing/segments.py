"""Which parts of a recording hold EEG: not flat, not missing, and free of large artifacts and blinks."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from analysis.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from analysis.core.montage import degrees_between, nearest_channels
from analysis.core.recording import Stretch
from analysis.preprocessing.filters import SFREQ
from analysis.preprocessing.rest import target_directions
from analysis.stats.groups import sorted_median

_DEAD_SECONDS = 0.2
_FLAT_MICROVOLTS = 1e-3
_ROBUST_SDS = 6
_MARGIN_SECONDS = 0.3
_BLINK_MICROVOLTS = 50
_BLINK_DEGREES = 30
_CLIPPED_SAMPLES = 10
_BURST_RATIO = 8


def keep(stretches: Sequence[Stretch], dropped: BoolArray, shortest: int) -> tuple[Stretch, ...]:
    """What is left of ``stretches`` without the ``dropped`` samples, in pieces of at least ``shortest`` samples."""
    return tuple(
        (start + int(first), start + int(last))
        for start, stop in stretches
        for first, last in _runs(~dropped[start:stop])
        if last - first >= shortest
    )


def length(stretches: Sequence[Stretch]) -> int:
    """Samples in all."""
    return sum(stop - start for start, stop in stretches)


def join(data: AnyArray, stretches: Sequence[Stretch]) -> AnyArray:
    """The stretches' samples end to end, for statistics that ignore their order. It may be a view of ``data``."""
    parts = [data[:, start:stop] for start, stop in stretches]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def rows(data: FloatArray, chosen: BoolArray) -> FloatArray:
    """The ``chosen`` channels, without a copy where that is all of them."""
    return data if chosen.all() else data[chosen]


def centred(data: FloatArray, stretches: Sequence[Stretch]) -> tuple[FloatArray, tuple[Stretch, ...]]:
    """The stretches end to end, each less its mean, in single precision; and where each now lies."""
    places = tuple(pairwise(accumulate((stop - start for start, stop in stretches), initial=0)))
    joined = np.empty((len(data), length(stretches)), np.float32)
    for (start, stop), (first, last) in zip(stretches, places, strict=True):
        part = data[:, start:stop]
        np.subtract(part, part.mean(axis=1, keepdims=True), out=joined[:, first:last])
    return joined, places


def dead_samples(data: FloatArray, sfreq: float) -> BoolArray:
    """Where each channel is constant or not a number, to the nearest 0.2 s: (channels, samples)."""
    starts = _blocks(data.shape[1], sfreq)
    with np.errstate(invalid="ignore"):
        spans = np.maximum.reduceat(data, starts, axis=1) - np.minimum.reduceat(data, starts, axis=1)
    dead = ~np.isfinite(spans) | (spans < _FLAT_MICROVOLTS)
    return np.repeat(dead, np.diff(starts, append=data.shape[1]), axis=1)


def clipped_samples(data: FloatArray, sfreq: float) -> BoolArray:
    """Where each channel meets the end of its range, to the nearest 0.2 s: (channels, samples).

    Samples pile up at such an end: more have exactly that value than lie within 2% of the range beside it. Padding
    piles up too, but only at the start or the end.
    """
    at_end = np.zeros(data.shape, bool)
    for row, found in zip(data, at_end, strict=True):
        low, high = np.fmin.reduce(row), np.fmax.reduce(row)
        for end in (low, high) if _FLAT_MICROVOLTS < high - low < np.inf else ():
            if (piled := np.count_nonzero(there := row == end)) < _CLIPPED_SAMPLES:
                continue
            beside = np.count_nonzero(np.abs(row - end) < 0.02 * (high - low)) - piled
            if piled > beside and len(_runs(there)) > 2 and (there[1:] & there[:-1]).any():
                found |= there
    starts = _blocks(data.shape[1], sfreq)
    return np.repeat(np.logical_or.reduceat(at_end, starts, axis=1), np.diff(starts, append=data.shape[1]), axis=1)


def widen(samples: BoolArray, sfreq: float) -> BoolArray:
    """``samples`` and a margin on each side, which takes in an artifact's flanks."""
    return maximum_filter1d(samples, 2 * round(_MARGIN_SECONDS * sfreq) + 1)


def high_amplitude(data: FloatArray, microvolts: float) -> BoolArray:
    """Samples at which a channel is beyond both ``microvolts`` and its own usual range, which strong alpha widens."""
    limits = np.maximum(microvolts, _ROBUST_SDS * _robust_sd(data))
    return np.logical_or.reduce(np.abs(data) > limits[:, None])


def bursts(data: FloatArray, microvolts: float) -> BoolArray:
    """Samples around which the median channel is beyond both ``microvolts`` and eight times its usual size."""
    step = 4
    size = uniform_filter1d(sorted_median(np.abs(data[:, ::step]), 0), round(0.2 * SFREQ / step))
    return np.repeat(size > max(microvolts, _BURST_RATIO * float(np.median(size))), step)[: data.shape[1]]


def blinks(data: FloatArray, channels: tuple[str, ...]) -> tuple[float, BoolArray]:
    """The number of blinks and their samples: slow deflections at both frontal poles, far larger than behind them.

    A sparse layout's nearest electrodes stand in. Where it has none at the poles, the number is NaN.
    """
    front = nearest_channels(("Fp1", "Fp2"), channels)
    gaps = degrees_between(target_directions(("Fp1", "Fp2")), target_directions(tuple(front))).diagonal()
    if gaps.max() > _BLINK_DEGREES:
        return np.nan, np.zeros(data.shape[1], bool)
    others = [name for name in channels if name not in front]

    def slow(names: Sequence[str]) -> FloatArray:
        return uniform_filter1d(data[[channels.index(name) for name in names]].mean(axis=0), round(0.1 * SFREQ))

    behind = slow(nearest_channels(("C3", "C4", "Cz"), others))
    poles = np.stack([slow([name]) for name in front]) - behind
    # Four SDs of the same contrast at the back of the head keep a child's slow waves from counting.
    back = slow(nearest_channels(("O1", "O2"), others)) - behind
    found = poles.min(axis=0) > max(_BLINK_MICROVOLTS, 4 * float(_robust_sd(back[None])[0]))
    return len(_runs(maximum_filter1d(found, round(0.2 * SFREQ)))), found


def _blocks(samples: int, sfreq: float) -> IntArray:
    """The first sample of each 0.2 s. The last block takes in the remainder."""
    size = max(2, round(_DEAD_SECONDS * sfreq))
    return np.arange(0, samples, size)[: max(1, samples // size)]


def _robust_sd(data: FloatArray) -> FloatArray:
    return 1.4826 * sorted_median(np.abs(data[:, ::7]), 1)


def _runs(mask: BoolArray) -> IntArray:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
