"""Coupling between every pair of channels, from each band's analytic signal, in a recording and in its parts."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft

from eegcohort.cohort import CleanSignal, Measurement
from eegcohort.core.arrays import ComplexArray, FloatArray
from eegcohort.core.catalog import CONNECTIVITY_BANDS, feature_name
from eegcohort.preprocessing.filters import earliest
from eegcohort.settings.analysis import ConnectivitySettings
from eegcohort.settings.study import Settings

PARTS = 5
PARTS_ARRAY = "connectivity_parts"
"""The first metric in each part: (parts, features), the features being `pair_features` of every band in turn."""
CHANNELS_ARRAY = "connectivity_channels"

_LEAST_STRETCH_SECONDS = 1.0  # one cycle of the slowest band
BAND_EDGES = CONNECTIVITY_BANDS

_FLANK = 1.0  # Hz, centred on a band's edge
_PAD_SECONDS = 1.5
_OVERSAMPLING = 2  # a phase varies faster than the band is wide
_LARGEST_STEP = 32
# A lag of less than this many radians may be rounding error where the amplitude dips: its sign means nothing.
_LEAST_LAG = 1e-4
Metric = Callable[[ComplexArray], FloatArray]


def measure_connectivity(clean: CleanSignal, settings: Settings) -> Measurement:
    """Each chosen metric for every pair and band, from windows whose length is the same for everyone."""
    options = settings.connectivity
    result = Measurement()
    if not options.metrics:
        return result
    stretches = [
        (start, stop) for start, stop in clean.stretches if stop - start >= _LEAST_STRETCH_SECONDS * clean.sfreq
    ]
    available = sum(stop - start for start, stop in stretches) / clean.sfreq
    if available < options.seconds:
        result.notes.append(
            f"No connectivity: there are {np.floor(available * 10) / 10:g} s of clean signal in stretches of a second "
            f"or more, and connectivity.seconds asks for {options.seconds:g} s from everyone."
        )
        return result
    edges = _within_passband(clean.passband, result.notes)
    most = available if settings.cleaning.max_seconds == "all" else max(settings.cleaning.max_seconds, options.seconds)
    span = min(available, most, options.windows * options.seconds)
    retest_span = (PARTS + 1) / 2 * options.part_seconds
    has_parts = available >= retest_span
    needed = int(np.ceil(max(span, retest_span if has_parts else 0) * clean.sfreq))
    bands = analytic_bands(clean.data, clean.sfreq, earliest(stretches, needed), edges)
    for metric in options.metrics:
        for name, band in bands.items():
            values = windowed(METRICS[metric], band, (0, span), options.seconds)
            result.features.update(zip(pair_features(metric, name, clean.channels), values.tolist(), strict=True))
    if undefined := np.isnan(list(result.features.values())).sum():
        result.notes.append(f"{undefined} connectivity values are missing, because a channel is flat or not finite.")
    if has_parts:
        result.arrays = {
            PARTS_ARRAY: _parts(bands, len(clean.channels), options),
            CHANNELS_ARRAY: np.array(clean.channels),
        }
    lengths = {"window_seconds": options.seconds, "windows": window_count(span, options.seconds), "seconds": span}
    result.tables["connectivity_lengths"] = pd.DataFrame([lengths | {"clean_seconds": available}])
    return result


@cache
def pair_features(metric: str, band: str, channels: tuple[str, ...]) -> tuple[str, ...]:
    """The names of one metric's features in one band."""
    return tuple(feature_name(metric, band, *pair) for pair in combinations(channels, 2))


def _within_passband(passband: tuple[float, float], notes: list[str]) -> dict[str, tuple[float, float]]:
    held = {name: (low, high) for name, (low, high) in BAND_EDGES.items() if passband[0] <= low and high <= passband[1]}
    notes += [
        f"No {name.replace('_', ' ')} connectivity: it needs {low:g}-{high:g} Hz, and the recording holds only "
        f"{passband[0]:.3g}-{passband[1]:.3g} Hz."
        for name, (low, high) in BAND_EDGES.items()
        if name not in held
    ]
    return held


class Band(NamedTuple):
    """The analytic signal of a band, moved down to 0 Hz. The move is the same in every channel, so pairs ignore it."""

    analytic: ComplexArray  # (channels, samples)
    sfreq: float


def _parts(bands: dict[str, Band], channels: int, options: ConnectivitySettings) -> FloatArray:
    values = np.full((PARTS, len(BAND_EDGES), channels * (channels - 1) // 2), np.nan, dtype=np.float32)
    for part in range(PARTS):
        span = (part / 2 * options.part_seconds, (part / 2 + 1) * options.part_seconds)
        for position, name in enumerate(BAND_EDGES):
            if name in bands:
                values[part, position] = windowed(METRICS[options.metrics[0]], bands[name], span, options.seconds)
    return values.reshape(PARTS, -1)


def analytic_bands(
    data: FloatArray, sfreq: float, stretches: Iterable[tuple[int, int]], bands: Mapping[str, tuple[float, float]]
) -> dict[str, Band]:
    """Each band of ``data`` (channels, samples), decimated. Stretches are filtered apart, then laid end to end."""
    steps = {name: _step(sfreq, edges) for name, edges in bands.items()}
    lead = _LARGEST_STEP * int(np.ceil(_PAD_SECONDS * sfreq / _LARGEST_STEP))
    pieces: dict[str, list[ComplexArray]] = {name: [] for name in bands}
    for start, stop in stretches:
        samples = stop - start
        length = _LARGEST_STEP * fft.next_fast_len(-(-(samples + 2 * lead) // _LARGEST_STEP), real=True)
        padding = ((0, 0), (lead, length - lead - samples))
        spectrum = fft.rfft(np.pad(data[:, start:stop].astype(np.float32), padding, mode="reflect"), norm="forward")
        for name, step in steps.items():
            shifted = fft.ifft(_passed(spectrum, sfreq / length, bands[name]), length // step, norm="forward")
            pieces[name].append(shifted[:, lead // step : -(-(lead + samples) // step)])
    return {name: Band(np.concatenate(pieces[name], axis=1), sfreq / step) for name, step in steps.items()}


def phase_synchrony(analytic: ComplexArray) -> FloatArray:
    """Phase synchronization index of every channel pair, from 0 to 1. ``analytic`` is (channels, samples)."""
    unit = _phases(analytic)
    return np.minimum(np.abs(unit @ unit.conj().T) / unit.shape[1], 1)


def phase_lag_index(analytic: ComplexArray) -> FloatArray:
    """How consistently one channel of each pair leads the other, from 0 to 1. Coupling without a lag gives 0."""
    unit = _phases(analytic)
    cosine, sine = np.ascontiguousarray(unit.real), np.ascontiguousarray(unit.imag)
    index = np.zeros((len(unit), len(unit)))
    for row in range(len(unit) - 1):
        lag = sine[row] * cosine[row + 1 :] - cosine[row] * sine[row + 1 :]
        index[row, row + 1 :] = np.abs(np.mean(np.sign(lag) * (np.abs(lag) > _LEAST_LAG), axis=1))
    return index + index.T


def weighted_phase_lag_index(analytic: ComplexArray) -> FloatArray:
    """The phase lag index with each sample weighted by its imaginary cross-spectrum (Vinck et al. 2011), 0 to 1."""
    index, amplitude = np.zeros((len(analytic), len(analytic))), np.abs(analytic)
    for row, lagged in enumerate(_orthogonal_parts(analytic)):
        cross = lagged * amplitude[row]
        index[row] = _share(np.abs(cross.sum(axis=1)), np.abs(cross).sum(axis=1))
    return np.minimum(index, 1)


def envelope_correlation(analytic: ComplexArray) -> FloatArray:
    """Correlation of one channel's envelope with that of the other's part at right angles to it (Hipp et al. 2012).

    It is the mean of the two directions, from -1 to 1. Coupling without a lag gives 0.
    """
    index, amplitude = np.zeros((len(analytic), len(analytic))), np.abs(analytic)
    amplitude -= amplitude.mean(axis=1, keepdims=True)
    for row, lagged in enumerate(_orthogonal_parts(analytic)):
        others = np.abs(lagged)
        others -= others.mean(axis=1, keepdims=True)
        index[row] = _share(others @ amplitude[row], np.linalg.norm(others, axis=1) * np.linalg.norm(amplitude[row]))
    return np.clip((index + index.T) / 2, -1, 1)


def coherence(analytic: ComplexArray) -> FloatArray:
    """Magnitude (not squared) of each pair's coherency over the whole band, from 0 to 1."""
    return np.minimum(np.abs(_coherency(analytic)), 1)


def correlation(analytic: ComplexArray) -> FloatArray:
    """Pearson correlation of each pair's band-passed signals, which is the real part of their coherency."""
    return np.clip(_coherency(analytic).real, -1, 1)


METRICS: dict[str, Metric] = {
    "psi": phase_synchrony,
    "pli": phase_lag_index,
    "wpli": weighted_phase_lag_index,
    "aec": envelope_correlation,
    "coherence": coherence,
    "correlation": correlation,
}


def windowed(metric: Metric, band: Band, span: tuple[float, float], seconds: float) -> FloatArray:
    """The mean of ``metric`` over the fewest evenly spaced windows of ``seconds`` that cover ``span``, in seconds.

    A metric's bias depends on the window's length alone, so spans of any length can be compared. One value a pair, in
    the order (0, 1), (0, 2)... (1, 2)...
    """
    length = int(seconds * band.sfreq)
    starts = np.linspace(span[0], span[1] - seconds, window_count(span[1] - span[0], seconds)) * band.sfreq
    matrices = [metric(band.analytic[:, start : start + length]) for start in starts.astype(int)]
    return np.mean(matrices, axis=0, dtype=float)[np.triu_indices(len(band.analytic), 1)]


def window_count(span: float, seconds: float) -> int:
    """How many windows of ``seconds`` it takes to cover ``span`` seconds."""
    return int(np.ceil(round(span / seconds, 6)))


def _step(sfreq: float, edges: tuple[float, float]) -> int:
    """The decimation: a power of two, so that every band's samples fall on the padded stretch's grid."""
    most = sfreq / (_OVERSAMPLING * (edges[1] - edges[0] + _FLANK))
    return int(np.clip(2 ** np.floor(np.log2(most)), 1, _LARGEST_STEP))


def _passed(spectrum: ComplexArray, resolution: float, edges: tuple[float, float]) -> ComplexArray:
    """The bins of one band, doubled as an analytic signal's are, under raised-cosine flanks."""
    low, high = edges[0] - _FLANK / 2, edges[1] + _FLANK / 2
    first, stop = int(np.ceil(low / resolution)), min(int(high / resolution) + 1, spectrum.shape[1])
    frequencies = np.arange(first, stop) * resolution
    inside = np.minimum(frequencies - low, high - frequencies) / _FLANK
    return spectrum[:, first:stop] * (2 * np.sin(np.pi / 2 * np.minimum(inside, 1)) ** 2).astype(np.float32)


def _phases(analytic: ComplexArray) -> ComplexArray:
    with np.errstate(divide="ignore", invalid="ignore"):  # a flat channel has no phase, and its pairs are NaN
        return analytic * (1 / np.abs(analytic))


def _orthogonal_parts(analytic: ComplexArray) -> Iterator[FloatArray]:
    """For each channel in turn, the signed part of every channel that is at right angles to its phase."""
    unit, amplitude = _phases(analytic), np.abs(analytic)
    cosine, sine = np.ascontiguousarray(unit.real), np.ascontiguousarray(unit.imag)
    for row in range(len(unit)):
        lag = sine * cosine[row] - cosine * sine[row]
        yield lag * (np.abs(lag) > _LEAST_LAG) * amplitude


def _share(part: FloatArray, whole: FloatArray) -> FloatArray:
    return part / np.where(whole == 0, 1, whole)


def _coherency(analytic: ComplexArray) -> ComplexArray:
    cross = analytic @ analytic.conj().T
    amplitude = np.sqrt(cross.diagonal().real)
    with np.errstate(divide="ignore", invalid="ignore"):
        return cross / np.outer(amplitude, amplitude)
