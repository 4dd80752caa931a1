"""How one recording was acquired, from its own signal, and what preprocessing did to it."""

from typing import Any

import numpy as np
import pandas as pd

from eegcohort.cohort import CleanSignal, Measurement, Signal
from eegcohort.core.acquisition import ICA_BANDS, STRONG_LINE_DB
from eegcohort.core.arrays import BoolArray, FloatArray
from eegcohort.core.catalog import STEP_HZ, Edges, degrees_between
from eegcohort.features.review import quality_rows
from eegcohort.preprocessing.filters import SFREQ, RawSpectrum, raw_spectrum, welch
from eegcohort.preprocessing.interference import prominence
from eegcohort.preprocessing.reference import recorded_at, target_directions
from eegcohort.preprocessing.segments import join, length, rows
from eegcohort.preprocessing.steps import Cleaning

_NEAR_DEGREES = 22  # within this of an electrode, as in a dense cap, a channel counts as measured
_MUSCLE_BAND = (36.0, 48.0)
_NOTHING_LEFT_DB = 40
_SHOWN_HZ = 65


def interpolated_channels(signal: Signal, cleaning: Cleaning) -> tuple[str, ...]:
    """The channels whose electrode is bad, or that lie far from any electrode."""
    targets = cleaning.signal.channels
    sources = recorded_at(signal.channels, signal.directions, targets)
    gaps = degrees_between(target_directions(targets), signal.directions[cleaning.good]).min(axis=1)
    lacking = np.where(sources >= 0, ~cleaning.good[sources], gaps > _NEAR_DEGREES)
    return tuple(name for name, lacks in zip(targets, lacking, strict=True) if lacks)


def measure_acquisition(
    signal: Signal, cleaning: Cleaning, measured: CleanSignal, interpolated: tuple[str, ...], poor_fits: list[str]
) -> Measurement:
    """Rows of ``acquisition``, ``raw_spectra`` and ``quality``. The features come from the signal ``measured``."""
    raw, filters = cleaning.spectrum, cleaning.filters
    before_ica = welch(rows(cleaning.filtered, cleaning.good), SFREQ, measured.stretches)
    row: dict[str, Any] = {
        "highpass_hz": max(filters.low, signal.passband[0]),
        "lowpass_hz": min(filters.high, signal.passband[1], signal.sfreq / 2),
        "stated_highpass_hz": signal.passband[0],
        "stated_lowpass_hz": signal.passband[1],
        "highpass_loss_db": filters.low_loss,
        "lowpass_loss_db": filters.high_loss,
        **_lines(cleaning, measured),
        **_mains(raw, cleaning.line_frequencies),
        "muscle_db": _muscle(before_ica, signal.directions[cleaning.good])
        if filters.high_loss < _NOTHING_LEFT_DB
        else np.nan,
        "gain_db": float(np.median(_decibels(raw.usual[:, (raw.frequencies >= 3) & (raw.frequencies <= 20)]))),
        "step_microvolts": _amplitude_step(signal.data[:, : cleaning.screening.stretches[0][1]], cleaning.good),
        "sampling_rate": signal.sfreq,
        "electrodes": len(signal.channels),
        "interpolated": len(interpolated),
        "interpolated_channels": list(interpolated),
        "poor_fits": poor_fits,
        **_removed_by_ica(cleaning, measured, before_ica),
        "seconds_used": length(measured.stretches) / SFREQ,
        "drowsiness_db": _drowsiness(measured),
    }
    # Each pair of bins becomes its larger one, so that a line keeps its height.
    mean = raw.power.mean(axis=0)[1 : round(_SHOWN_HZ / raw.step)]
    shown = mean[: len(mean) // 2 * 2].reshape(-1, 2).max(axis=1)
    spectrum = {"step_hz": 2 * raw.step, "millibels": np.round(100 * _decibels(shown)).astype(np.int16)}
    ratios = {"removed": row["variance_removed"], "line": row.pop("line_share", 0.0)}
    tables = {"acquisition": pd.DataFrame([row]), "raw_spectra": pd.DataFrame([spectrum])}
    return Measurement(tables=tables | {"quality": quality_rows({"clean": ratios})})


def _decibels(power: FloatArray) -> FloatArray:
    return 10 * np.log10(np.maximum(power, 1e-20))


def _band(power: FloatArray, edges: Edges) -> FloatArray:
    return power[..., round(edges[0] / STEP_HZ) : round(edges[1] / STEP_HZ)].sum(axis=-1)


def _lines(cleaning: Cleaning, measured: CleanSignal) -> dict[str, float]:
    """The line with the most power, and the one that stands highest in the clean signal."""
    raw, found = cleaning.spectrum, {"line_db": 0.0, "line_left_db": 0.0}
    if not (lines := [line for line in cleaning.lines if line.hertz < measured.passband[1]]):
        return found
    strongest = max(lines, key=lambda line: raw.power[:, round(line.hertz / raw.step)].sum())
    clean = raw_spectrum(measured.data, SFREQ, measured.stretches)
    heights = prominence(clean)
    left, hertz = max((heights[round(line.hertz / clean.step)], line.hertz) for line in lines)
    share = clean.power[:, np.abs(clean.frequencies - hertz) <= 0.25].sum() / clean.power.sum()
    found = {"line_hz": strongest.hertz, "line_db": strongest.decibels, "line_left_hz": hertz}
    return found | {"line_left_db": max(left, 0), "line_share": share if left > STRONG_LINE_DB else 0}


def _mains(raw: RawSpectrum, frequencies: tuple[float, ...]) -> dict[str, float]:
    heights = [(prominence(raw)[np.abs(raw.frequencies - hertz) < 0.6].max(initial=0), hertz) for hertz in frequencies]
    return dict(zip(("mains_db", "mains_hz"), max(heights, default=(0.0, np.nan)), strict=True))


def _muscle(power: FloatArray, directions: FloatArray) -> float:
    """Fast activity at the rim over that near the vertex. No filter, gain or slower rhythm changes that."""
    fast = _band(power, _MUSCLE_BAND)[np.argsort(directions[:, 2])]
    return float(_decibels(fast[: len(fast) // 2].mean() / np.median(fast[-max(len(fast) // 3, 1) :])))


def _amplitude_step(data: FloatArray, good: BoolArray) -> float:
    """The smallest difference between two samples of the usual channel."""
    steps = np.diff(np.sort(data[good, -5000:], axis=1), axis=1)
    least = np.min(steps, axis=1, where=steps > 1e-6, initial=np.inf)
    return float(np.median(least[np.isfinite(least)])) if np.isfinite(least).any() else np.nan


def _removed_by_ica(cleaning: Cleaning, measured: CleanSignal, before: FloatArray) -> dict[str, float]:
    """In the time that was measured, whose power was ``before``."""
    found = {"components_removed": len(cleaning.components), "variance_removed": 0.0}
    if not cleaning.components or cleaning.after_ica is None:
        return found | {f"ica_{band}_db": 0.0 for band in ICA_BANDS}
    after = welch(cleaning.after_ica, SFREQ, measured.stretches)
    losses = {
        band: _decibels(_band(before, edges)) - _decibels(_band(after, edges)) for band, edges in ICA_BANDS.items()
    }
    found["variance_removed"] = max(1 - after.sum() / before.sum(), 0)
    return found | {f"ica_{band}_db": float(loss.mean()) for band, loss in losses.items()}


def _drowsiness(measured: CleanSignal) -> float:
    """The rise in theta over alpha from the first third of the time to the last."""
    data = join(measured.data, measured.stretches)
    third = data.shape[1] // 3
    first, last = (welch(data, SFREQ, [span]).mean(axis=0) for span in ((0, third), (2 * third, 3 * third)))
    return float(np.diff([_decibels(_band(part, (4, 8)) / _band(part, (8, 13))) for part in (first, last)])[0])
