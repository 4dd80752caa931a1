"""What quality control and a reviewer get of one recording: its metrics, PaLOSi, timeline, spectra and short traces.

A cohort holds thousands of recordings, so each table takes a row or two.

MNE's inverse needs a forward solution, which takes seconds to set up in each worker. The tests compare the two.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from eegcohort.cohort import Measurement, Segment, Signal
from eegcohort.core.arrays import ComplexArray, FloatArray, IntArray
from eegcohort.core.catalog import flatten, standard_directions
from eegcohort.features.quality_metrics import (
    NETWORK_BANDS,
    amplitude_ratios,
    network_similarity,
    pair_coherence,
    palosi,
    skewness,
)
from eegcohort.preprocessing.filters import (
    FREQUENCIES,
    SFREQ,
    average_reference,
    band_bins,
    band_stop,
    cross_spectra,
    filter_stretches,
    short_time_fourier,
)
from eegcohort.preprocessing.reference import dipole_potentials, lead_field, recorded_at, target_directions
from eegcohort.preprocessing.segments import KEPT, blinks, centred, join, length, rows
from eegcohort.preprocessing.steps import Cleaning
from eegcohort.settings.study import Settings

_RHYTHMS = (4.0, 13.0)

Metrics = dict[str, float]
_LEAST_BINS = 5
_LEAST_FOR_SOURCES = 12
REGIONS = 79
_SOURCES = 800
_RADIUS = 0.8  # of the head's; the brain ends at 0.87
_FLOOR = -0.35  # the height of the lowest source, on a unit sphere
_REGULARIZATION = 1 / 9  # for a signal-to-noise ratio of 3
_TOP_HZ = 65
_TRACE_BAD_CHANNELS = 8
TRACE_SECONDS, TRACE_STEP = 4, 2
_MOST_BINS = 600
_REJECTED_SHOWN = 2
_UNREMARKABLE = (KEPT, "too short", "flat or missing")


def signal_metrics(signal: Signal, cleaning: Cleaning, final: ComplexArray) -> pd.DataFrame:
    """Metrics after each step. ``final`` holds the average-referenced cross-spectra of the clean signal."""
    raw = rows(signal.data, np.isfinite(cleaning.screening.power[:, 0]))
    filtered, calm = rows(cleaning.filtered, cleaning.good), cleaning.calm
    before = cross_spectra(filtered, SFREQ, calm)
    steps = {
        "raw": _raw_metrics(raw, signal.sfreq, cleaning.screening.stretches),
        "filtered": {"palosi": palosi(before), **amplitude_ratios(join(filtered, calm))},
    }
    if cleaning.after_ica is not None:
        steps["ica"] = {
            "palosi": palosi(cross_spectra(cleaning.after_ica, SFREQ, calm)),
            **amplitude_ratios(join(cleaning.after_ica, calm)),
            "components_removed": len(cleaning.components),
        }
    on_targets = average_reference(cleaning.operator @ before @ cleaning.operator.T)
    steps["clean"] = _clean_metrics(cleaning) | network_metrics(final, FREQUENCIES, on_targets)
    left = steps["clean"]["blinks"]
    steps["filtered"]["blinks"] = _blink_rate(cleaning.operator @ filtered, cleaning) if cleaning.components else left
    if cleaning.line_frequencies:
        steps["filtered"]["mains"] = cleaning.line_frequencies[0]
    clipped = join(cleaning.screening.clipping[None], signal.stretches).mean()
    shared = {"rbc": 1 - cleaning.good.mean(), "clipped": clipped}
    return quality_rows({step: values | shared for step, values in steps.items()})


def network_metrics(matrices: ComplexArray, frequencies: FloatArray, before: ComplexArray | None = None) -> Metrics:
    """PaLOSi and each band's coherence weights, and how like the network ``before`` preprocessing they are."""
    metrics = {"palosi": palosi(matrices)}
    coherence = pair_coherence(matrices)
    earlier = None if before is None else pair_coherence(before)
    for band, edges in NETWORK_BANDS.items():
        if (bins := band_bins(frequencies, *edges)) is None:
            continue
        weights = coherence[bins].mean(axis=0)
        metrics[f"coherence_mean_{band}"] = float(weights.mean())
        metrics[f"coherence_skewness_{band}"] = skewness(weights)
        if earlier is not None:
            metrics[f"similarity_{band}"] = network_similarity(weights, earlier[bins].mean(axis=0))
    return metrics


def quality_rows(steps: Mapping[str, Metrics]) -> pd.DataFrame:
    """Metrics by step as rows."""
    rows = [(step, metric, float(value)) for step, metrics in steps.items() for metric, value in metrics.items()]
    return pd.DataFrame(rows, columns=["step", "metric", "value"])


def _raw_metrics(data: FloatArray, sfreq: float, stretches: tuple[Segment, ...]) -> Metrics:
    data, stretches = centred(data, stretches)
    data -= data.mean(axis=0)
    matrices = cross_spectra(data, sfreq, stretches)
    return {"palosi": palosi(matrices), **amplitude_ratios(data)}


def _clean_metrics(cleaning: Cleaning) -> Metrics:
    """The ratios leave out only the largest artifacts: one would condemn a recording, and without any all pass."""
    data = cleaning.signal.data.astype(np.float32)
    data -= data.mean(axis=0)
    nonrhythmic, _ = filter_stretches(data, SFREQ, cleaning.calm, band_stop(*_RHYTHMS))
    return {
        **amplitude_ratios(join(data, cleaning.calm)),
        **{f"{name}_nonrhythmic": value for name, value in amplitude_ratios(nonrhythmic).items()},
        "rejected": cleaning.rejection.share,
        "artifacts_kept": cleaning.rejection.waived,
        "blinks": _blink_rate(data, cleaning),
        "seconds": length(cleaning.signal.stretches) / SFREQ,
    }


def _blink_rate(data: FloatArray, cleaning: Cleaning) -> float:
    return blinks(data, cleaning.signal.channels)[0] * 60 * SFREQ / data.shape[1]


def measure_palosi(
    matrices: ComplexArray, frequencies: FloatArray, channels: tuple[str, ...], settings: Settings
) -> Measurement:
    """Rows of the ``quality`` table, from average-referenced cross-spectra within 1.17-19.14 Hz."""
    power = np.einsum("fii->f", matrices).real
    metrics = {"channels": len(channels), "strongest_hz": frequencies[power.argmax()]}
    outside = ((frequencies < _RHYTHMS[0]) | (frequencies > _RHYTHMS[1])) & (power > 0)
    if outside.sum() >= _LEAST_BINS:
        # Each frequency counts alike, so that slow waves decide no more than alpha does.
        metrics["palosi_nonrhythmic"] = palosi(matrices[outside] / power[outside, None, None])
    placed = all(name in standard_directions() for name in channels)
    if placed:
        metrics["palosi_layout"] = _layout_palosi(channels)
    notes = []
    if settings.spectral.source_palosi and placed and len(channels) >= _LEAST_FOR_SOURCES:
        metrics["palosi_source"] = source_palosi(matrices, _inverse(channels), cortex()[1])
    elif settings.spectral.source_palosi:
        notes.append(f"No source PaLOSi: it needs {_LEAST_FOR_SOURCES} electrodes with 10-05 names.")
    return Measurement(tables={"quality": quality_rows({"clean": metrics})}, notes=notes)


@lru_cache(maxsize=64)
def _layout_palosi(channels: tuple[str, ...]) -> float:
    """The PaLOSi that volume conduction alone gives these electrodes, from independent sources all over the brain."""
    field = lead_field(_directions(channels))
    field = field - field.mean(axis=0)
    variances = np.linalg.eigvalsh(field @ field.T)
    return float(variances[-1] / variances.sum())


@lru_cache(maxsize=16)
def _inverse(channels: tuple[str, ...]) -> FloatArray:
    return sloreta(dipole_potentials(_directions(channels), cortex()[0]))


def _directions(channels: tuple[str, ...]) -> FloatArray:
    return np.array([standard_directions()[name] for name in channels])


def cortex() -> tuple[FloatArray, IntArray]:
    """Source positions on a shell inside a head of radius 1, (sources, 3), and the region of each."""
    outward = _spiral(_SOURCES)
    return _RADIUS * outward, (outward @ _spiral(REGIONS).T).argmax(axis=1)


def sloreta(field: FloatArray) -> FloatArray:
    """The inverse, (sources, 3, electrodes), of a lead field (electrodes, sources, 3), for any reference."""
    electrodes = len(field)
    gain = (field - field.mean(axis=0)).reshape(electrodes, -1)
    gram = gain @ gain.T
    ridge = _REGULARIZATION * np.trace(gram) / (electrodes - 1) * np.eye(electrodes)
    minimum_norm = np.linalg.solve(gram + ridge, gain)
    resolution = (minimum_norm * gain).sum(axis=0).reshape(-1, 3).sum(axis=1)
    return minimum_norm.T.reshape(-1, 3, electrodes) / np.sqrt(resolution)[:, None, None]


def source_palosi(matrices: ComplexArray, inverse: FloatArray, regions: IntArray) -> float:
    """PaLOSi across regions, each being the first principal component of its sources, at their mean power."""
    covariance = matrices.sum(axis=0).real
    filters = []
    for region in np.unique(regions):
        rows = inverse[regions == region].reshape(-1, len(covariance))
        filters.append(np.linalg.eigh(rows @ covariance @ rows.T)[1][:, -1] @ rows / np.sqrt(len(rows)))
    # The regions span no more dimensions than the electrodes, and PaLOSi is the same in any orthonormal basis.
    reduced = np.linalg.qr(np.array(filters)).R
    return palosi(reduced @ matrices @ reduced.T)


def _spiral(count: int) -> FloatArray:
    """Unit vectors spread evenly from the vertex down to `_FLOOR`."""
    steps = np.arange(count) + 0.5
    height, angle = 1 - (1 - _FLOOR) * steps / count, np.pi * (1 + 5**0.5) * steps
    across = np.sqrt(1 - height**2)
    return np.column_stack([across * np.cos(angle), across * np.sin(angle), height])


def signal_evidence(signal: Signal, cleaning: Cleaning) -> dict[str, pd.DataFrame]:
    """The tables of spectra, traces, the timeline, channels and removed components."""
    clean = cleaning.signal
    sources = recorded_at(signal.channels, signal.directions, clean.channels)
    after = np.square(np.abs(short_time_fourier(clean.data, SFREQ, clean.stretches))).mean(axis=1)
    top = min(_TOP_HZ, cleaning.screening.power.shape[1] - 2)
    hertz = np.arange(1.0, top + 1)
    views = [
        spectra_row("before", cleaning.screening.power[:, 1 : top + 1], hertz, signal.channels),
        spectra_row("after", after[:, 1 : top + 1], hertz, clean.channels),
    ]
    first, size = _most_changed(cleaning)
    tables = {
        "recording_spectra": pd.DataFrame(views),
        "recording_traces": _traces(signal, cleaning, sources, first, size),
        "recording_excerpts": excerpt_rows(signal, cleaning, first),
        "recording_timelines": timeline_row(signal, cleaning),
        "recording_channels": _channels(signal, cleaning, sources),
    }
    if cleaning.components:
        tables["removed_components"] = _components(cleaning)
    return tables


def spectra_row(step: str, power: FloatArray, frequencies: FloatArray, channels: Sequence[str]) -> dict[str, object]:
    """A row of ``recording_spectra``, without channels that have no power."""
    shown = power.min(axis=1) > 0
    return {
        "step": step,
        "channels": [name for name, show in zip(channels, shown, strict=True) if show],
        "frequencies": frequencies.astype(np.float32),
        "log_power": np.log10(power[shown]).round(2).astype(np.float32).ravel(),
    }


def _most_changed(cleaning: Cleaning) -> tuple[int, int]:
    """The start and length of the kept part that ICA changed most, or else of the middle one."""
    size, starts = kept_windows(cleaning)
    if not cleaning.components:
        return starts[len(starts) // 2], size
    activity = np.abs(np.array([c.weights for c in cleaning.components]) @ cleaning.filtered[cleaning.good])
    return max(starts, key=lambda at: activity[:, at : at + size].sum()), size


def _traces(signal: Signal, cleaning: Cleaning, sources: IntArray, first: int, size: int) -> pd.DataFrame:
    """The same samples before and after."""
    clean = cleaning.signal
    nearest = (target_directions(clean.channels) @ signal.directions.T).argmax(axis=1)
    picks = np.where(sources >= 0, sources, nearest).tolist()
    picks = list(dict.fromkeys([*picks, *sorted(cleaning.faults)[:_TRACE_BAD_CHANNELS]]))
    after = clean.data[:, first : first + size]
    views = {
        "before": ([signal.channels[i] for i in picks], cleaning.filtered[picks, first : first + size]),
        "after": (list(clean.channels), after - after.mean(axis=0)),
    }
    return pd.DataFrame(
        {"step": step, "channels": names, "sfreq": SFREQ / TRACE_STEP, "microvolts": whole(data[:, ::TRACE_STEP])}
        for step, (names, data) in views.items()
    ).assign(start=file_seconds(signal, cleaning, np.array([first]))[0])


def _channels(signal: Signal, cleaning: Cleaning, sources: IntArray) -> pd.DataFrame:
    targets = cleaning.signal.channels
    estimated = tuple(name for name, i in zip(targets, sources, strict=True) if i < 0 or not cleaning.good[i])
    x, y = flatten(np.vstack([signal.directions, *target_directions(estimated)])).astype(np.float32).T
    states = [cleaning.faults.get(i, "good") for i in range(len(signal.channels))] + ["estimated"] * len(estimated)
    return pd.DataFrame([{"channels": [*signal.channels, *estimated], "states": states, "x": x.copy(), "y": y.copy()}])


def _components(cleaning: Cleaning) -> pd.DataFrame:
    covariance = np.cov(cleaning.filtered[cleaning.good])
    rows = []
    for component in cleaning.components:
        pattern = cleaning.operator @ component.pattern
        variance = component.weights @ covariance @ component.weights * (component.pattern**2).sum()
        rows.append(
            {
                "label": component.label,
                "probability": component.probability,
                "variance": variance / np.trace(covariance),
                "channels": list(cleaning.signal.channels),
                "pattern": (pattern / pattern[np.abs(pattern).argmax()]).astype(np.float32),
            }
        )
    return pd.DataFrame(rows)


def timeline_row(signal: Signal, cleaning: Cleaning) -> pd.DataFrame:
    """The row of ``recording_timelines``."""
    starts, stops, reasons = (np.array(column) for column in zip(*cleaning.timeline, strict=True))
    shifts = _shifts(signal, starts)
    spans = [(*span, True) for span in zip(starts + shifts, stops + shifts, reasons.tolist(), strict=True)]
    spans = sorted([*spans, *((*span, False) for span in signal.unused)])
    end = max(stop for _, stop, _, _ in spans)
    step = max(1.0, np.ceil(end / _MOST_BINS))
    peaks = np.zeros(int(end / step) + 1)
    bins = (file_seconds(signal, cleaning, np.arange(cleaning.signal.data.shape[1])) / step).astype(int)
    np.maximum.at(peaks, bins, _peaks(cleaning))
    row = dict(zip(["starts", "stops", "reasons", "selected"], map(list, zip(*spans, strict=True)), strict=True))
    return pd.DataFrame(
        [row | {"peak_seconds": step, "peaks": whole(np.ceil(peaks)), "file_reference": list(signal.reference)}]
    )


def excerpt_rows(signal: Signal, cleaning: Cleaning, shown: int) -> pd.DataFrame:
    """Rows of ``recording_excerpts``: the first and last seconds kept, and the worst of the commonest artifacts.

    The trace that starts at the sample ``shown`` is not repeated.
    """
    size, starts = kept_windows(cleaning)
    starts = [start for start in starts if start != shown] or starts
    seconds, peaks = cleaning.recorded_samples / signal.sfreq, _peaks(cleaning)
    spans = pd.DataFrame(cleaning.timeline)
    reasons = spans["reason"].to_numpy()[np.searchsorted(spans["start"], seconds, side="right") - 1]
    places = {start: (size, reasons[start + size // 2]) for start in (starts[0], starts[-1])}
    lost = (spans["stop"] - spans["start"]).groupby(spans["reason"]).sum().drop(list(_UNREMARKABLE), errors="ignore")
    for reason in lost.nlargest(_REJECTED_SHOWN).index:
        worst = int(np.where(reasons == reason, peaks, -1).argmax())
        first, last = next(stretch for stretch in cleaning.stretches if worst < stretch[1])
        length = min(round(TRACE_SECONDS * SFREQ), last - first)
        places[int(np.clip(worst - length // 2, first, last - length))] = (length, reason)
    rows = []
    for start, (length, reason) in sorted(places.items()):
        data = cleaning.signal.data[:, start : start + length : TRACE_STEP]
        onset = float(file_seconds(signal, cleaning, np.array([start]))[0])
        rows.append({"start": onset, "reason": reason, "microvolts": whole(data - data.mean(axis=0))})
    return pd.DataFrame(rows).assign(channels=[list(cleaning.signal.channels)] * len(rows), sfreq=SFREQ / TRACE_STEP)


def kept_windows(cleaning: Cleaning) -> tuple[int, list[int]]:
    """The length of a trace, and each sample at which one fits into the time that was measured."""
    stretches = cleaning.signal.stretches
    size = min(round(TRACE_SECONDS * SFREQ), max(stop - start for start, stop in stretches))
    return size, [at for start, stop in stretches for at in range(start, stop - size + 1, size)]


def file_seconds(signal: Signal, cleaning: Cleaning, samples: IntArray) -> FloatArray:
    """Where samples of the preprocessed signal lie in the file."""
    seconds = cleaning.recorded_samples[samples] / signal.sfreq
    return seconds + _shifts(signal, seconds)


def whole(microvolts: FloatArray) -> IntArray:
    """Whole µV in two bytes, one channel after another."""
    return np.clip(microvolts, -32767, 32767).round().astype(np.int16).ravel()


def _shifts(signal: Signal, seconds: FloatArray) -> FloatArray:
    """What turns each time along the loaded samples into the file's time."""
    starts = np.array([start for start, _ in signal.stretches]) / signal.sfreq
    onsets = np.array(signal.onsets) if signal.onsets else starts
    return (onsets - starts)[np.searchsorted(starts, seconds, side="right") - 1]


def _peaks(cleaning: Cleaning) -> FloatArray:
    return np.abs(cleaning.signal.data).max(axis=0)
