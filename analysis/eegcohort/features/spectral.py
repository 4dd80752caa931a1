"""Features of a recording's spectra: the 13 oscillatory ones, the alpha peak, and power in the lab's own bands."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from eegcohort.cohort import CleanSignal, Measurement
from eegcohort.core.arrays import BoolArray, FloatArray
from eegcohort.core.catalog import MEASURES, RELATIVE_BANDS, STEP_HZ, Edges, feature_name, of_family
from eegcohort.core.errors import RecordingError
from eegcohort.features.band_power import band_powers
from eegcohort.features.spectral_fit import SpectralFit, fit_spectra
from eegcohort.features.summaries import lobes
from eegcohort.preprocessing.filters import (
    FREQUENCIES,
    LOG_SPECTRA,
    SPECTRA_CHANNELS,
    band_bins,
    in_range,
    scaled_log_power,
    welch,
)
from eegcohort.settings.analysis import BandSettings, SpectralSettings

_LEAST_BINS = 8
_TOP_HZ = 100


def oscillatory(
    power: FloatArray,
    frequencies: FloatArray,
    channels: tuple[str, ...],
    settings: SpectralSettings,
    wide: tuple[FloatArray, FloatArray] | None = None,
    passband: Edges = (0, np.inf),
) -> Measurement:
    """The 13 oscillatory features and the alpha peak of each channel, from the bins between 1.17 and 19.14 Hz.

    A fit over another range takes it from ``wide``, power and its frequencies, or else from ``power``. The
    ``passband`` decides whether a feature has a value, and never on which bins it rests.
    """
    wide = wide or (power, frequencies)
    inside = in_range(frequencies) & (np.clip(frequencies, *passband) == frequencies)
    if inside.sum() < _LEAST_BINS:
        raise RecordingError(
            "too narrow a band",
            f"Only {inside.sum()} frequency bins hold signal between 1.17 and 19.14 Hz, and {_LEAST_BINS} are needed. "
            "Supply data that covers this range in steps of 2 Hz or less.",
        )
    held, log_power = frequencies[inside], scaled_log_power(power[:, inside])
    defined = inside if settings.trim_to_passband else in_range(frequencies)
    values = band_features(power[:, defined], frequencies[defined], held)
    result = Measurement(
        features={
            feature_name(measure, band, channel): float(value)
            for (measure, band), column in values.items()
            for channel, value in zip(channels, column, strict=True)
        },
        tables={"mean_spectra": pd.DataFrame({"frequency": held, "log_power": log_power.mean(axis=0)})},
        arrays={
            LOG_SPECTRA: _on_common_bins(log_power, held),
            SPECTRA_CHANNELS: np.array(channels),
        },
        notes=_range_notes(held, frequencies[defined]),
    )
    fitted = inside if _lost_bands(held) else defined
    log_scale = float(np.log10(power[:, fitted]).mean())
    if settings.fit_range:
        result.add(_fit_in_range(*wide, settings.fit_range, log_scale, channels, settings))
    else:
        fit = _fit(np.log10(power[:, fitted]) - log_scale, frequencies[fitted], log_scale, channels, settings)
        if (fitted != defined).any():
            fit.features = {
                name: value if name.startswith("alpha_peak") else np.nan for name, value in fit.features.items()
            }
            fit.notes.append("Of the spectral fit only the alpha peak has a value: the rest depend on its range.")
        result.add(fit)
    return result


def _fit_in_range(
    power: FloatArray,
    frequencies: FloatArray,
    edges: Edges,
    log_scale: float,
    channels: tuple[str, ...],
    settings: SpectralSettings,
) -> Measurement:
    """A fit over part of the range would give other values, so there is none."""
    inside = np.clip(frequencies, *edges) == frequencies
    held = frequencies[inside]
    if len(held) < _LEAST_BINS or max(held[0] - edges[0], edges[1] - held[-1]) >= np.median(np.diff(held)):
        note = (
            f"No spectral fit: spectral.fit_range needs {edges[0]:g}-{edges[1]:g} Hz in {_LEAST_BINS} bins or more, "
            f"and the recording holds {frequencies[0]:.3g}-{frequencies[-1]:.3g} Hz, with {len(held)} bins in it."
        )
        return Measurement(notes=[note])
    usable = np.where(np.isfinite(power) & (power > 0), power, np.nan)[:, inside]
    return _fit(np.log10(usable) - log_scale, held, log_scale, channels, settings)


def _fit(
    log_power: FloatArray,
    frequencies: FloatArray,
    log_scale: float,
    channels: tuple[str, ...],
    settings: SpectralSettings,
) -> Measurement:
    most = len(frequencies) if settings.max_peaks == "all" else settings.max_peaks
    fit = fit_spectra(log_power, frequencies, most, settings.min_peak_height, settings.peak_width, settings.knee)
    fitted = fit_features(fit, settings.alpha_range)
    if settings.knee:
        fitted["knee_frequency"] = knee_frequency(fit)
    poor = ~(fit.r_squared >= settings.min_r_squared)
    rows = {"r_squared": fit.r_squared, "mean_error": fit.mean_error, "poor": poor, "knee": fit.knee}
    peaks = [own[np.isfinite(own).all(axis=1)].ravel().tolist() for own in fit.peaks]
    return Measurement(
        features={
            feature_name(measure, None, channel): float(value)
            for measure, column in fitted.items()
            for channel, value in zip(channels, column, strict=True)
        },
        tables={"spectral_fits": pd.DataFrame({"channel": channels, **rows, "log_scale": log_scale, "peaks": peaks})},
        notes=_fit_notes(fitted, poor, channels, settings.min_r_squared),
    )


def _on_common_bins(log_power: FloatArray, frequencies: FloatArray) -> FloatArray:
    rows = [np.interp(FREQUENCIES, frequencies, row) for row in log_power]
    beyond = np.abs(np.clip(FREQUENCIES, frequencies[0], frequencies[-1]) - FREQUENCIES) > 0.02
    return np.where(beyond, np.nan, rows).astype(np.float32)


def _lost_bands(held: FloatArray) -> list[str]:
    return [band for band, edges in RELATIVE_BANDS.items() if band_bins(held, *edges) is None]


def _range_notes(held: FloatArray, frequencies: FloatArray) -> list[str]:
    span = f"The oscillatory features rest on {held[0]:.3g}-{held[-1]:.3g} Hz"
    if lost := _lost_bands(held):
        return [f"{span}, which lacks {' and '.join(lost)}: relative powers and the ratios that need it are missing."]
    if frequencies[0] > 1.6 or frequencies[-1] < 18:
        return [f"{span}, not the full 1.17-19.14 Hz, so they differ from those of recordings that cover it."]
    return []


def _fit_notes(fitted: dict[str, FloatArray], poor: BoolArray, channels: tuple[str, ...], least: float) -> list[str]:
    failed, no_peak = np.isnan(fitted["exponent"]), np.isnan(fitted["peak_frequency"])
    no_knee = np.isnan(fitted.get("knee_frequency", np.zeros(len(channels))))
    lacking = {
        "The spectrum could not be fitted at {}, so the fit's features are missing there.": failed,
        f"The spectral fit is poor (R² under {least:g}) at {{}}: its exponent and peaks are uncertain there.": poor
        & ~failed,
        "The spectrum has no knee at {}.": no_knee & ~failed,
        "No spectral peak was found at {}, so the peak features are missing there.": no_peak & ~failed,
        "No alpha peak was found at {}.": np.isnan(fitted["alpha_peak"]) & ~no_peak,
    }
    return [text.format(", ".join(np.array(channels)[where])) for text, where in lacking.items() if where.any()]


def measure_custom_bands(clean: CleanSignal, features: Mapping[str, float], settings: BandSettings) -> Measurement:
    """From Welch's spectrum, in the reference that band power has. ``features`` hold the alpha peaks."""
    if not (settings.fixed or settings.anchored):
        return Measurement()
    density = welch(clean.data, clean.sfreq, clean.stretches)
    frequencies = STEP_HZ * np.arange(density.shape[1])
    return custom_bands_of_spectra(density, frequencies, clean.channels, clean.passband, features, settings)


def custom_bands_of_spectra(
    density: FloatArray,
    frequencies: FloatArray,
    channels: Sequence[str],
    passband: Edges,
    features: Mapping[str, float],
    settings: BandSettings,
) -> Measurement:
    """Absolute power in each band within ``passband``, and relative power in each within the total."""
    result, bands = Measurement(), dict(settings.fixed)
    if settings.anchored and np.isnan(peak := individual_alpha_peak(features, channels)):
        result.notes.append("No power in the anchored bands: there is no posterior alpha peak to anchor them on.")
    elif settings.anchored:
        bands |= {name: (peak + low, peak + high) for name, (low, high) in settings.anchored.items()}
        result.notes.append(f"The anchored bands follow an alpha peak of {peak:.2f} Hz.")

    def power_in(edges: Edges, what: str) -> FloatArray | None:
        if _within(edges, passband) and (found := band_powers(density, frequencies, {what: edges})):
            return found[what]
        result.notes.append(
            f"No {what}: it needs {edges[0]:.3g}-{edges[1]:.3g} Hz, and the recording holds only "
            f"{passband[0]:.3g}-{passband[1]:.3g} Hz."
        )
        return None

    total = power_in(settings.total, "custom relative power") if bands else None
    for band, edges in bands.items():
        if (power := power_in(edges, f"power in the band {band}")) is None:
            continue
        values = {"custom_power": power}
        if total is not None and _within(edges, settings.total):
            values["custom_relative_power"] = power / total
        elif total is not None and band in settings.anchored:
            result.notes.append(f"No relative power in the band {band}: it reaches beyond bands.total.")
        for key, column in values.items():
            result.features |= {feature_name(key, band, c): float(v) for c, v in zip(channels, column, strict=True)}
    return result


def individual_alpha_peak(features: Mapping[str, float], channels: Sequence[str]) -> float:
    """The median alpha peak of the parietal and occipital channels, or of all in a layout that has none of those."""
    regions = lobes(channels)
    posterior = [*regions.get("parietal", ()), *regions.get("occipital", ())] or channels
    peaks = np.array([features.get(feature_name("alpha_peak", None, channel), np.nan) for channel in posterior])
    return float(np.nanmedian(peaks)) if np.isfinite(peaks).any() else np.nan


def _within(inner: Edges, outer: Edges) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]


def passband_spectra(clean: CleanSignal) -> tuple[FloatArray, FloatArray]:
    """Power within the passband and its frequencies. Like cross-spectra, it is against the average."""
    power = welch(clean.data - clean.data.mean(axis=0), clean.sfreq, clean.stretches)
    frequencies = STEP_HZ * np.arange(power.shape[1])
    passed = np.clip(frequencies, *clean.passband) == frequencies
    return power[:, passed], frequencies[passed]


def measure_channel_spectra(power: FloatArray, frequencies: FloatArray, channels: Sequence[str]) -> Measurement:
    """The row of ``channel_spectra``: finer bins are averaged, and coarser ones interpolated."""
    usable = (frequencies > 0) & (frequencies <= _TOP_HZ) & (np.isfinite(power) & (power > 0)).all(axis=0)
    if usable.sum() < 2:
        return Measurement()
    power, frequencies = power[:, usable], frequencies[usable]
    steps = STEP_HZ * np.arange(np.ceil(frequencies[0] / STEP_HZ), np.floor(frequencies[-1] / STEP_HZ) + 1)
    if not len(steps):
        return Measurement()
    logs = np.array([np.interp(steps, frequencies, row) for row in np.log10(power)])
    # A bin on the border of two steps counts half in each.
    weights = (1 + np.sign(np.round(STEP_HZ / 2 - np.abs(frequencies[:, None] - steps), 6))) / 2
    fine = (weights.sum(axis=0) >= 2) & (np.median(np.diff(frequencies)) <= STEP_HZ / 2)
    logs[:, fine] = np.log10(power @ weights[:, fine] / weights[:, fine].sum(axis=0))
    row = {
        "channels": list(channels),
        "low_hz": steps[0],
        "millibels": _millibels(logs).ravel(),
        "mean_millibels": _millibels(logs.mean(axis=0)),
    }
    return Measurement(tables={"channel_spectra": pd.DataFrame([row])})


def _millibels(logs: FloatArray) -> np.ndarray:
    return np.round(1000 * np.clip(logs, -32, 32)).astype(np.int16)


def fit_features(fit: SpectralFit, alpha_range: tuple[float, float]) -> dict[str, FloatArray]:
    """Offset, exponent, the means over the peaks, and the frequency of the highest peak in ``alpha_range``."""
    centres, heights = fit.peaks[..., 0], fit.peaks[..., 1]
    counts = np.isfinite(centres).sum(axis=1)
    frequency, power, bandwidth = np.nansum(fit.peaks, axis=1).T / np.where(counts, counts, np.nan)
    alpha = (centres >= alpha_range[0]) & (centres <= alpha_range[1])
    highest = centres[np.arange(len(centres)), np.where(alpha, heights, -1).argmax(axis=1)]
    return {
        "offset": fit.offset,
        "exponent": fit.exponent,
        "peak_frequency": frequency,
        "peak_power": power,
        "peak_bandwidth": bandwidth,
        "alpha_peak": np.where(alpha.any(axis=1), highest, np.nan),
    }


def knee_frequency(fit: SpectralFit) -> FloatArray:
    """Where the aperiodic part has fallen to half its plateau; NaN for a curve that does not bend downward."""
    bends = (fit.knee > 0) & (fit.exponent > 0)
    with np.errstate(over="ignore"):
        hertz = np.where(bends, fit.knee, np.nan) ** (1 / np.where(bends, fit.exponent, 1))
    return np.where(np.isfinite(hertz), hertz, np.nan)


def band_features(
    power: FloatArray, frequencies: FloatArray, held: FloatArray
) -> dict[tuple[str, str | None], FloatArray]:
    """Power ratios and relative powers of each channel, by (measure, band); NaN where ``held`` bins lack a band."""

    def summed(edges: Edges | None) -> FloatArray:
        bins = band_bins(frequencies, *edges) if edges and band_bins(held, *edges) is not None else None
        return np.full(len(power), np.nan) if bins is None else power[:, bins].sum(axis=1)

    sums = {band: summed(edges) for band, edges in RELATIVE_BANDS.items()}
    total = np.sum(list(sums.values()), axis=0)
    return {
        **{(key, None): summed(MEASURES[key].span) / summed(MEASURES[key].divisor) for key in of_family("ratio")},
        **{("relative_power", band): part / total for band, part in sums.items()},
    }
