"""Which channels and segments hold EEG: not flat, not missing, and free of large artifacts and blinks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from eegcohort.cohort import Segment, Signal
from eegcohort.core.arrays import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray
from eegcohort.core.catalog import degrees_between, nearest_channels
from eegcohort.core.errors import RecordingError
from eegcohort.core.notes import some
from eegcohort.preprocessing.bad_channels import (
    LOST_SHARE,
    bridged_channels,
    dead_channels,
    is_reference,
    misplaced_channels,
    noisy_channels,
)
from eegcohort.preprocessing.filters import SFREQ, short_time_fourier
from eegcohort.preprocessing.reference import require_channels, target_directions
from eegcohort.settings.analysis import CleaningSettings
from eegcohort.stats.blocks import median_of, robust_sd

SHORTEST_SECONDS = 1.0
_BURST_POWER = 25  # times that of the usual second
_DEAD_SECONDS = 0.2
_FLAT_MICROVOLTS = 1e-3
_COARSE_MICROVOLTS = 1.5
_ROBUST_SDS = 6
_MARGIN_SECONDS = 0.3
_BLINK_MICROVOLTS = 50
_BLINK_DEGREES = 30
_CLIPPED_SAMPLES = 10
_BURST_RATIO = 8
KEPT = "kept"


@dataclass(frozen=True)
class Screening:
    """What is known of a recording before it is filtered. Samples are the recording's own."""

    stretches: tuple[Segment, ...]
    faults: dict[int, str]  # by channel
    power: FloatArray  # (channels, 0, 1, 2... Hz), µV²/Hz, as recorded, without bursts; NaN for a dead channel
    good_power: FloatArray  # the same of the good channels, against their average
    bridged: tuple[tuple[str, ...], ...]
    clipped: dict[str, float]  # each clipped channel's share of the time
    clipping: BoolArray  # the samples at which a channel that is not bad is clipped
    notes: list[str]


def screen(signal: Signal, settings: CleaningSettings) -> Screening:
    """Set aside dead time and bad channels, or raise `RecordingError` where too little is left."""
    count, names = len(signal.channels), signal.channels
    _require_seconds(signal.stretches, signal.sfreq, settings, "The recording holds")
    dead = dead_samples(signal.data, signal.sfreq)
    clipped = clipped_samples(signal.data, signal.sfreq)
    marked = {i: "marked bad" for i, name in enumerate(names) if name in signal.marked_bad}
    inside = join(dead & ~clipped, signal.stretches)
    faults = dead_channels(signal.data, inside)
    alive = without(faults, count)
    constant = [i for i, fault in faults.items() if fault == "flat" and inside[i].all() and i not in marked]
    # A bad channel is still shown, unless its dropouts would cost the others their time.
    alive[[i for i in marked if (inside[i] & (inside.mean(axis=0) <= 0.5)).any()]] = False
    shares = join(clipped, signal.stretches).mean(axis=1)
    # Where most channels clip, it is the time that is bad.
    if (often := shares > LOST_SHARE).mean() <= 0.3:
        faults |= dict.fromkeys(np.flatnonzero(often).tolist(), "clipped")
    faults |= marked
    require_channels(count - len(faults) + bool(constant), len(faults) - bool(constant))

    lost = widen(np.logical_or.reduce((dead & ~clipped)[alive]), signal.sfreq)
    stretches = keep(signal.stretches, lost, round(SHORTEST_SECONDS * signal.sfreq))
    _require_seconds(stretches, signal.sfreq, settings, "Without its flat and missing parts the recording holds")
    coefficients = short_time_fourier(
        signal.data if alive.all() else np.where(alive[:, None], signal.data, 0), signal.sfreq, stretches
    )

    notes = []
    if (reference := _reference(signal, constant, coefficients, faults)) is not None:
        if names[reference] != signal.restored:
            notes.append(f"{names[reference]} is constant because it is the reference, so it counts as recorded.")
        del faults[reference]
        alive[reference] = True
    faults, bridged = _find_faults(signal, coefficients, faults, notes)
    good = without(faults, count)
    require_channels(good.sum(), len(faults))
    power, good_power = _power(coefficients, good)
    power[~alive] = np.nan
    found = {name: float(share) for name, share in zip(names, shares, strict=True) if share}
    if found:
        notes.append(f"The signal is clipped at {some(found)}, for up to {shares.max():.1%} of the time.")
    if (step := np.median([_step(signal.data[i]) for i in np.flatnonzero(good)])) > _COARSE_MICROVOLTS:
        notes.append(
            f"Its amplitude is saved in steps of {step:.2g} µV, which adds noise at high frequencies. Export it with a "
            "narrower range, or as BDF."
        )
    notes += [f"{', '.join(group)} are bridged: they carry one signal, and count as bad." for group in bridged]
    clipping = np.logical_or.reduce(clipped[good])
    return Screening(stretches, faults, power, good_power, bridged, found, clipping, notes)


def without(faults: dict[int, str], count: int) -> BoolArray:
    """Which of ``count`` channels have no fault."""
    return ~np.isin(np.arange(count), list(faults))


def _reference(signal: Signal, constant: list[int], coefficients: ComplexArray, faults: dict[int, str]) -> int | None:
    """The ``constant`` channel that is the reference, by the file's word or else by the other channels."""
    stated = [i for i in constant if signal.channels[i] == signal.restored or (signal.channels[i],) == signal.reference]
    if stated or not constant:
        return next(iter(stated), None)
    good = without(_find_faults(signal, coefficients, faults, [])[0], len(coefficients))
    if good.sum() < 3:
        return None
    others = coefficients[good], signal.directions[good]
    from_vertex = sorted(constant, key=lambda i: -signal.directions[i, 2])
    return next((i for i in from_vertex if is_reference(signal.directions[i], *others)), None)


def _find_faults(
    signal: Signal, coefficients: ComplexArray, known: dict[int, str], notes: list[str]
) -> tuple[dict[int, str], tuple[tuple[str, ...], ...]]:
    """``known`` with the faults of the other channels, and the groups of bridged ones."""
    faults = dict(known)
    left = np.flatnonzero(without(faults, len(coefficients)))
    if np.abs(coefficients[left, :, 1:20] - coefficients[left[0], :, 1:20]).max() < 1e-3:
        raise RecordingError(
            "no signal",
            "All channels carry the same signal, so nothing is left against their average. Check the export.",
        )
    groups = [left[group].tolist() for group in bridged_channels(coefficients[left], signal.directions[left])]
    faults |= {i: "bridged" for group in groups for i in group}
    if len(left := np.flatnonzero(without(faults, len(coefficients)))) > 2:
        faults |= {int(left[i]): fault for i, fault in noisy_channels(coefficients[left]).items()}
    if len(left := np.flatnonzero(without(faults, len(coefficients)))) > 2:
        misplaced = misplaced_channels(coefficients[left], signal.directions[left])
        faults |= {int(left[i]): "unlike its neighbours" for i in misplaced or ()}
        if misplaced is None:
            notes.append("Near channels are hardly more alike than far ones. Check the channels' names and positions.")
    return faults, tuple(tuple(signal.channels[i] for i in group) for group in groups)


def _power(coefficients: ComplexArray, good: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Mean power as recorded, and of the good channels against their average. A burst would pass for a filter."""
    referenced = np.abs(coefficients[good] - coefficients[good].mean(axis=0)) ** 2
    level = referenced[..., 2:].sum(axis=(0, 2))
    quiet = level <= _BURST_POWER * np.median(level)
    return (np.abs(coefficients[:, quiet]) ** 2).mean(axis=1, dtype=np.float64), referenced[:, quiet].mean(axis=1)


def _require_seconds(stretches: tuple[Segment, ...], sfreq: float, settings: CleaningSettings, opening: str) -> None:
    shortest = round(SHORTEST_SECONDS * sfreq)
    seconds = sum(stop - start for start, stop in stretches if stop - start >= shortest) / sfreq
    if seconds < settings.min_seconds:
        raise RecordingError(
            "too short",
            f"{opening} {seconds:.1f} s of signal in pieces of at least {SHORTEST_SECONDS:g} s, and "
            f"{settings.min_seconds:g} s are needed. Supply a longer one, or lower cleaning.min_seconds.",
        )


def keep(stretches: Sequence[Segment], dropped: BoolArray, shortest: int) -> tuple[Segment, ...]:
    """What is left of ``stretches`` without the ``dropped`` samples, in pieces of at least ``shortest`` samples."""
    return tuple(
        (start + int(first), start + int(last))
        for start, stop in stretches
        for first, last in _runs(~dropped[start:stop])
        if last - first >= shortest
    )


def length(stretches: Sequence[Segment]) -> int:
    """Samples in all."""
    return sum(stop - start for start, stop in stretches)


def join(data: AnyArray, stretches: Sequence[Segment]) -> AnyArray:
    """The stretches' samples end to end, for statistics that ignore their order. It may be a view of ``data``."""
    parts = [data[:, start:stop] for start, stop in stretches]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def rows(data: FloatArray, chosen: BoolArray) -> FloatArray:
    """The ``chosen`` channels, without a copy where that is all of them."""
    return data if chosen.all() else data[chosen]


def centred(data: FloatArray, stretches: Sequence[Segment]) -> tuple[FloatArray, tuple[Segment, ...]]:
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

    Samples pile up at such an end: more have exactly that value than lie within 2% of the range beside it, or at
    the next two values where the steps are coarser. Padding piles up too, but only at the start or the end.
    """
    at_end = np.zeros(data.shape, bool)
    for row, found in zip(data, at_end, strict=True):
        low, high = np.fmin.reduce(row), np.fmax.reduce(row)
        for end in (low, high) if _FLAT_MICROVOLTS < high - low < np.inf else ():
            if (piled := np.count_nonzero(there := row == end)) < _CLIPPED_SAMPLES:
                continue
            beside = np.count_nonzero(np.abs(row - end) < max(0.02 * (high - low), 2.5 * _step(row))) - piled
            if piled > beside and len(_runs(there)) > 2 and (there[1:] & there[:-1]).any():
                found |= there
    starts = _blocks(data.shape[1], sfreq)
    return np.repeat(np.logical_or.reduceat(at_end, starts, axis=1), np.diff(starts, append=data.shape[1]), axis=1)


def _step(row: FloatArray) -> float:
    """The least difference between two of a channel's values; 0 where it has too few to tell."""
    values = np.unique(row[:: 1 + len(row) // 5000])
    return float(np.diff(values).min()) if len(values := values[np.isfinite(values)]) > 3 else 0.0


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
    size = uniform_filter1d(median_of(np.abs(data[:, ::step]), 0), round(0.2 * SFREQ / step))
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
    return robust_sd(data[:, ::7], 1)


def _runs(mask: BoolArray) -> IntArray:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


class Span(NamedTuple):
    """Seconds along a signal's samples, and `KEPT` or the reason why they were rejected."""

    start: float
    stop: float
    reason: str


def recorded_samples(screened: Sequence[Segment], resampled: Sequence[Segment], sfreq: float) -> IntArray:
    """For each sample at `SFREQ`, the recording's own sample at that time."""
    return np.concatenate(
        [
            start + (np.arange(last - first) * sfreq / SFREQ).astype(int)
            for (start, _), (first, last) in zip(screened, resampled, strict=True)
        ]
    )


def spans(
    signal: Signal,
    screened: Sequence[Segment],
    resampled: Sequence[Segment],
    kept: Sequence[Segment],
    artifacts: Mapping[str, BoolArray],
) -> tuple[Span, ...]:
    """Spans that tile the signal's stretches. Where ``artifacts`` overlap, the first gives the reason."""
    reasons = ["flat or missing", "too short", KEPT, *artifacts]
    codes = np.ones(resampled[-1][1], int)
    for start, stop in kept:
        codes[start:stop] = reasons.index(KEPT)
    for reason in reversed(list(artifacts)):
        codes[artifacts[reason]] = reasons.index(reason)
    own = np.zeros(signal.data.shape[1], int)
    for start, stop in signal.stretches:
        own[start:stop] = stop - start < signal.sfreq
    for (start, stop), (first, last) in zip(screened, resampled, strict=True):
        own[start:stop] = codes[first + np.arange(stop - start) * (last - first) // (stop - start)]
    found = [
        Span(start / signal.sfreq, stop / signal.sfreq, reason)
        for code, reason in enumerate(reasons)
        for start, stop in keep(signal.stretches, own != code, 1)
    ]
    return tuple(sorted(found))
