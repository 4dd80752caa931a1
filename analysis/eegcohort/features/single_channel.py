"""Measures of single channels: band power, Higuchi dimension, Lempel-Ziv complexity, DFA and the matrix profile.

Each takes (segments, samples) and gives a value a segment, NaN for one that is flat or not finite.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from eegcohort.cohort import CleanSignal, Measurement, Segment
from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.core.catalog import MEASURES, NONLINEAR_RANGE, POWER_BANDS, feature_name
from eegcohort.core.compiled import compiled
from eegcohort.core.notes import count
from eegcohort.features.band_power import band_powers, segment_powers
from eegcohort.preprocessing.filters import band_limited, pooled_segments, segment_starts
from eegcohort.settings.study import Settings

_SECONDS = 20.48
_SHORTEST_SECONDS = 1.0
_SAMPLES = 4096
# The nonlinear measures bear a passband somewhat narrower than `NONLINEAR_RANGE`, but none narrower than this.
_LEAST_BAND = (4.0, 30.0)
_WORD = 32
_BLOCK = 64
_UNIT = 2**29  # a correlation of 1, in fixed point


def measure_single_channels(clean: CleanSignal, settings: Settings) -> Measurement:
    """Each measure's median over the earliest clean segments, for every channel."""
    options = settings.single_channel
    length = round(_SECONDS * clean.sfreq)
    unbroken = [[(start, start + length)] for start in segment_starts(clean.stretches, length)[: options.segments]]
    pooled = pooled_segments(clean.stretches, length, round(_SHORTEST_SECONDS * clean.sfreq))[: options.segments]
    has_unbroken = len(unbroken) >= options.min_segments
    broken = not has_unbroken or len(unbroken) < options.unbroken_share * len(pooled)
    result = Measurement()
    if broken and len(pooled) < options.min_segments:
        result.notes.append(
            f"No band power or nonlinear measures: there are {len(pooled)} clean segments of {_SECONDS} s, "
            f"and single_channel.min_segments asks for {options.min_segments}."
        )
        return result
    chosen = pooled if broken else unbroken
    powers = _over_pieces(clean, chosen, lambda data: np.array([*segment_powers(data, clean.sfreq).values()]))
    # The bands rise, so any that the sampling rate does not cover are the last.
    by_band = zip(POWER_BANDS, powers, strict=False)
    held = {band: power for band, power in by_band if _holds(clean.passband, POWER_BANDS[band])}
    _add_powers(result, held, clean.channels, clean.passband)
    if broken:
        lacking = "" if has_unbroken else " The other nonlinear measures need unbroken segments, and are missing."
        result.notes.append(
            f"It has {count(len(unbroken), 'unbroken clean segment')} of {_SECONDS} s, so band power and the Higuchi "
            f"dimension come from shorter stretches.{lacking}"
        )
    if _suits_nonlinear(clean.passband, result.notes):
        lengths = _over_pieces(clean, chosen, lambda data: curve_lengths(_limited(data, clean.sfreq)))
        _add_medians(result, "hfd", None, clean.channels, np.array([dimension_of(channel.T) for channel in lengths]))
        if has_unbroken:
            segments = np.stack([clean.data[:, a:b] for [(a, b)] in unbroken], axis=1, dtype=np.float32)
            pmp_channels = clean.channels if options.pmp_channels == "all" else options.pmp_channels
            _add_nonlinear(result, _limited(segments, clean.sfreq), clean.channels, pmp_channels)
    return result


def band_power_of_spectra(density: FloatArray, frequencies: FloatArray, channels: Sequence[str]) -> Measurement:
    """The band powers that a spectrum, (channels, frequencies), covers, in its own reference and unit."""
    result = Measurement()
    powers = {band: power[:, None] for band, power in band_powers(density, frequencies).items()}
    _add_powers(result, powers, channels, (frequencies[0], frequencies[-1]))
    return result


def _over_pieces(
    clean: CleanSignal, segments: list[list[Segment]], function: Callable[[FloatArray], FloatArray]
) -> FloatArray:
    """Each segment's mean of ``function`` over its pieces, by their length. Segments are the last axis."""
    means = []
    for pieces in segments:
        values = [function(clean.data[:, start:stop].astype(np.float32)) for start, stop in pieces]
        means.append(np.average(values, axis=0, weights=[stop - start for start, stop in pieces]))
    return np.stack(means, axis=-1)


def _limited(data: FloatArray, sfreq: float) -> FloatArray:
    samples = round(data.shape[-1] * _SAMPLES / round(_SECONDS * sfreq))
    return band_limited(data, sfreq, NONLINEAR_RANGE, samples)


def _suits_nonlinear(passband: tuple[float, float], notes: list[str]) -> bool:
    held = f"the recording holds only {_hertz(passband)}"
    if not _holds(passband, _LEAST_BAND):
        notes.append(f"No nonlinear measures: they need at least {_hertz(_LEAST_BAND)}, and {held}.")
        return False
    if not _holds(passband, NONLINEAR_RANGE):
        notes.append(
            f"The nonlinear measures are defined on {_hertz(NONLINEAR_RANGE)}, and {held}: "
            "compare them only with recordings that were filtered alike."
        )
    return True


def _add_powers(
    result: Measurement, powers: dict[str, FloatArray], channels: Sequence[str], passband: tuple[float, float]
) -> None:
    for band, edges in POWER_BANDS.items():
        if band in powers:
            _add_medians(result, "power", band, channels, powers[band])
        else:
            result.notes.append(
                f"No {band} band power: it needs {_hertz(edges)}, and the recording holds only {_hertz(passband)}."
            )


def _add_nonlinear(
    result: Measurement, segments: FloatArray, channels: Sequence[str], pmp_channels: Sequence[str]
) -> None:
    for name, function in SEGMENT_MEASURES.items():
        _add_medians(result, name, None, channels, np.array([function(channel) for channel in segments]))
    if rows := [row for row, channel in enumerate(channels) if channel in pmp_channels]:
        values = np.array([in_phase_matrix_profile(segments[row]) for row in rows])
        _add_medians(result, "pmp", None, [channels[row] for row in rows], values)
    if absent := [channel for channel in pmp_channels if channel not in channels]:
        result.notes.append(f"No in-phase matrix profile at {', '.join(absent)}: not among the channels measured.")


def _add_medians(
    result: Measurement, measure: str, band: str | None, channels: Sequence[str], values: FloatArray
) -> None:
    """``values`` is (channels, segments)."""
    medians = dict(zip(channels, np.median(values, axis=1).tolist(), strict=True))
    result.features |= {feature_name(measure, band, channel): value for channel, value in medians.items()}
    if undefined := [channel for channel, value in medians.items() if np.isnan(value)]:
        result.notes.append(
            f"{MEASURES[measure].label} is missing at {', '.join(undefined)}: the signal is flat or not finite there."
        )


def _holds(passband: tuple[float, float], band: tuple[float, float]) -> bool:
    return passband[0] <= band[0] and band[1] <= passband[1]


def _hertz(band: tuple[float, float]) -> str:
    return f"{band[0]:.3g}-{band[1]:.3g} Hz"


def higuchi_dimension(segments: FloatArray, kmax: int = 8) -> FloatArray:
    """Fractal dimension: 1 for a smooth curve, 2 for white noise."""
    return dimension_of(curve_lengths(segments, kmax))


def curve_lengths(segments: FloatArray, kmax: int = 8) -> FloatArray:
    """Higuchi's length of the curve for each sample, at lags 1 to ``kmax``. Those of several pieces can be averaged."""
    n = segments.shape[1]
    lags = np.arange(1, kmax + 1)
    lengths = np.empty((len(segments), kmax))
    for k in lags:
        # Step i belongs to the curve that starts at i mod k, and each curve is scaled by its own number of steps.
        steps = (n - 1 - np.arange(k)) // k
        weights = np.tile(1 / (steps * k**3), n // k)[: n - k].astype(segments.dtype)
        lengths[:, k - 1] = np.abs(segments[:, k:] - segments[:, :-k]) @ weights
    return lengths


def dimension_of(lengths: FloatArray) -> FloatArray:
    """The fractal dimension of each row of `curve_lengths`."""
    return -_log_slope(np.arange(1, lengths.shape[1] + 1), lengths)


def lempel_ziv_complexity(segments: FloatArray) -> FloatArray:
    """Phrases in the sequence of samples below and not below the median, over ``n / log2 n``: near 1 for noise."""
    n = segments.shape[1]
    # With an even count, no sample lies between the median and the upper middle value.
    middle = np.partition(segments, n // 2, axis=1)[:, [n // 2]]
    bits = np.ascontiguousarray(segments >= middle).view(np.uint8)
    phrases = np.array([_count_phrases(row, np.zeros(n + 1, np.uint32)) for row in bits])
    return np.where(varies(segments), phrases * np.log2(n) / n, np.nan)


def detrended_fluctuation(segments: FloatArray, shortest: int = 4, longest: int = 200) -> FloatArray:
    """Scaling exponent over every window length in the range: 0.5 for white noise, 1.5 for Brownian noise."""
    windows = np.arange(shortest, longest + 1)
    variances = np.zeros((len(segments), len(windows)))
    sums = np.zeros((segments.shape[1] + 1, 3))
    for row in np.flatnonzero(varies(segments)):
        centred = segments[row].astype(np.float64)
        centred -= centred.mean()
        _residual_variances(centred, windows, sums, variances[row])
    return _log_slope(windows, variances) / 2


SEGMENT_MEASURES = {"lzc": lempel_ziv_complexity, "dfa": detrended_fluctuation}
"""By their key in the catalog, the measures that every channel gets from its unbroken segments."""


def varies(segments: FloatArray) -> BoolArray:
    """Whether each segment is finite and not flat."""
    low, high = segments.min(axis=1), segments.max(axis=1)
    return np.isfinite(low) & np.isfinite(high) & (low < high)


def _log_slope(scales: IntArray, values: FloatArray) -> FloatArray:
    """Least-squares slope of each row on log-log axes."""
    x = np.log(scales) - np.log(scales).mean()
    return np.log(np.where(np.isfinite(values) & (values > 0), values, np.nan)) @ x / (x @ x)


@compiled()
def _count_phrases(bits: IntArray, words: IntArray) -> int:
    """The 1976 parsing: a phrase is the longest copy of earlier text, and one more bit.

    ``words[i]`` is filled with the 32 bits from ``i`` on, the first on top. The least XOR with an earlier word then
    belongs to the longest copy, which a vector loop finds without a branch.
    """
    n = len(bits)
    for i in range(n - 1, -1, -1):
        words[i] = (words[i + 1] >> 1) | (bits[i] << (_WORD - 1))
    phrases, start = 1, 1
    while start < n:
        word, least = words[start], np.uint32(0xFFFFFFFF)
        for earlier in range(start):
            least = min(least, np.uint32(words[earlier] ^ word))
        longest = 0
        while longest < _WORD and not least >> (_WORD - 1 - longest):
            longest += 1
        if longest == _WORD:
            for earlier in range(start):
                if words[earlier] == word:
                    length = _WORD
                    while start + length < n and bits[earlier + length] == bits[start + length]:
                        length += 1
                    longest = max(longest, length)
        phrases += 1
        start += longest + 1
    return phrases


@compiled()
def _residual_variances(centred: FloatArray, windows: IntArray, sums: FloatArray, variances: FloatArray) -> None:
    """Mean squared residual of the integrated signal y about each window's line.

    ``sums`` is filled with running sums of y, t·y and y², so that a window costs the same whatever its length.
    """
    n = len(centred)
    y = 0.0
    for t in range(n):
        y += centred[t]
        sums[t + 1, 0] = sums[t, 0] + y
        sums[t + 1, 1] = sums[t, 1] + t * y
        sums[t + 1, 2] = sums[t, 2] + y * y
    for index in range(len(windows)):
        width = windows[index]
        covered = n // width * width
        levels, trends = 0.0, 0.0
        for start in range(0, covered, width):
            level = sums[start + width, 0] - sums[start, 0]
            trend = sums[start + width, 1] - sums[start, 1] - (start + (width - 1) / 2) * level
            levels += level * level
            trends += trend * trend
        explained = levels / width + trends * 12 / (width * (width * width - 1))
        variances[index] = (sums[covered, 2] - explained) / covered


def in_phase_matrix_profile(segments: FloatArray, window: int = 200) -> FloatArray:
    """pMP of each of (segments, samples): 0 for a periodic signal, and toward ``sqrt(2 · window)`` for noise.

    A window's z-normalised distance to every window has a local minimum wherever the two are in phase. pMP is the
    mean over windows of the median of those minima, the window itself left out. NaN where no window has any.
    """
    values = np.full(len(segments), np.nan)
    for row in np.flatnonzero(varies(segments)):
        correlations = _middle_correlations(segments[row].astype(np.float64), window)
        distances = np.sqrt(2 * window * np.maximum(1 - correlations, 0)).mean(axis=1)
        if np.isfinite(distances).any():
            values[row] = np.nanmean(distances)
    return values


def _middle_correlations(signal: FloatArray, window: int) -> FloatArray:
    """The two middle values of each window's in-phase correlations, (windows, 2). Distance falls as these rise."""
    signal = (signal - signal.mean()) / signal.std()
    sums = np.cumsum([np.r_[0, signal], np.r_[0, signal**2]], axis=1)
    means, squares = (sums[:, window:] - sums[:, :-window]) / window
    variances = squares - means**2
    # A flat window has no z-score: it counts as uncorrelated with all others.
    scales = np.where(variances > 1e-10, 1 / np.sqrt(window * np.maximum(variances, 1e-10)), 0)
    # covariance[i, j] = covariance[i - 1, j - 1] + change[i] · level[j] + change[j] · level[i]
    change = np.r_[0, (signal[window:] - signal[:-window]) / 2]
    level = np.r_[0, signal[window:] - means[1:] + signal[:-window] - means[:-1]]
    first = np.correlate(signal, signal[:window] - means[0])
    count = len(means)
    diagonals = np.r_[first[:0:-1], first]
    middles = np.full((count, 2), np.nan)
    # The padding keeps rising, so neither it nor the last window counts as a peak.
    profile = np.arange(count + _BLOCK + 1, dtype=np.float32) * np.float32(1e30)
    _scan_profiles(diagonals, change, level, scales, profile, np.empty(count, np.int32), middles)
    middles[scales == 0] = np.nan
    return middles / _UNIT


@intrinsic
def _rises(_: Any, values: Any, start: Any) -> Any:
    """A mask whose bit k says whether ``values[start + k + 1] > values[start + k]``, for 64 values of k.

    The compiler does not find this compare-and-pack by itself, and it is most of the work. The IR is portable.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        vector = ir.VectorType(context.get_value_type(values.dtype), _BLOCK)
        before, after = (
            builder.load(builder.bitcast(builder.gep(data, [index]), vector.as_pointer()), align=1)
            for index in (arguments[1], builder.add(arguments[1], arguments[1].type(1)))
        )
        return builder.bitcast(builder.fcmp_ordered(">", after, before), ir.IntType(_BLOCK))

    return types.uint64(values, start), build


@compiled(fastmath={"contract"})
def _scan_profiles(
    diagonals: FloatArray,
    change: FloatArray,
    level: FloatArray,
    scales: FloatArray,
    profile: FloatArray,
    peaks: IntArray,
    middles: FloatArray,
) -> None:
    """Walk down the covariance matrix a row at a time, holding one running value for each diagonal."""
    count, one = len(scales), np.uint64(1)
    for i in range(count):
        row = diagonals[count - 1 - i :]
        own_change, own_level, own_scale, edge = change[i], level[i], np.float32(scales[i] * _UNIT), row[0]
        for j in range(count):
            covariance = row[j] + own_change * level[j] + own_level * change[j]
            row[j] = covariance
            profile[j] = covariance * scales[j]
        row[0], profile[0] = edge, edge * scales[0]
        # A peak is a rise followed by none. Jumping between the set bits avoids a mispredicted branch at each.
        found, carry = np.uint64(0), np.uint64(0)
        for start in range(0, count, _BLOCK):
            rises: np.uint64 = _rises(profile, start)  # type: ignore[call-arg]
            mask = (rises << one | carry) & ~rises
            carry = rises >> np.uint64(_BLOCK - 1)
            if start <= i < start + _BLOCK:
                mask &= ~(one << np.uint64(i - start))
            while mask:
                peaks[found] = profile[np.uint64(start) + trailing_zeros(mask)] * own_scale
                found += one
                mask &= mask - one
        if found:
            middles[i, 0], middles[i, 1] = _middle_pair(peaks[:found])


@compiled()
def _middle_pair(values: IntArray) -> tuple[int, int]:
    """The two middle values, by bisecting their range. Counting integers vectorises, and so beats a quickselect."""
    rank, floor, ceiling = len(values) // 2, np.int32(-2 * _UNIT), np.int32(2 * _UNIT)
    low, high = ceiling, floor
    for index in range(len(values)):
        low, high = min(low, values[index]), max(high, values[index])
    while True:
        pivot = np.int32((low + high + 1) >> 1)
        count, under, over = np.int32(0), floor, ceiling
        for index in range(len(values)):
            value = values[index]
            count = np.int32(count + (value < pivot))
            under = max(under, value if value < pivot else floor)
            over = min(over, ceiling if value < pivot else value)
        if count == rank or low == high:
            return int(under if count == rank and len(values) % 2 == 0 else over), int(over)
        low, high = (over, high) if count < rank else (low, under)
