"""One recording from its source to its features: a pure step, which the build caches and runs in parallel."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from eegcohort.cohort import CleanSignal, CrossSpectra, Measurement, Signal, Source, Spectra
from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import MEASURES, MONTAGES, of_family
from eegcohort.core.errors import RecordingError
from eegcohort.features.acquisition import interpolated_channels, measure_acquisition
from eegcohort.features.band_power import measure_epochs
from eegcohort.features.connectivity import BAND_EDGES, measure_connectivity, pair_features
from eegcohort.features.fingerprints import signal_fingerprint, spectra_fingerprint
from eegcohort.features.quality_metrics import pair_coherence
from eegcohort.features.review import (
    measure_palosi,
    network_metrics,
    quality_rows,
    signal_evidence,
    signal_metrics,
    spectra_row,
)
from eegcohort.features.single_channel import band_power_of_spectra, measure_single_channels
from eegcohort.features.spectral import (
    custom_bands_of_spectra,
    measure_channel_spectra,
    measure_custom_bands,
    oscillatory,
    passband_spectra,
)
from eegcohort.features.summaries import measure_summaries
from eegcohort.preprocessing.filters import (
    FREQUENCIES,
    WINDOW_SECONDS,
    auto_spectra,
    average_reference,
    band_bins,
    cross_spectra,
    earliest,
    in_range,
)
from eegcohort.preprocessing.segments import rows
from eegcohort.preprocessing.steps import Cleaning, clean
from eegcohort.settings.study import Settings

_SHOWN_HZ = 65


def measure_recording(source: Source, settings: Settings) -> Measurement:
    """Read, preprocess and measure a recording, or raise `RecordingError`."""
    recording = source.read(settings)
    if isinstance(recording, Signal):
        result = measure_signal(recording, settings)
    elif isinstance(recording, Spectra):
        result = measure_spectra(recording, settings)
    else:
        result = measure_cross_spectra(recording, settings)
    result.notes[:0] = recording.notes
    result.marks_other_condition = isinstance(recording, Signal) and recording.marks_other_condition
    return result


def measure_signal(signal: Signal, settings: Settings) -> Measurement:
    """Every feature and quality metric of a signal."""
    cleaning = clean(signal, settings.cleaning, settings.seed)
    cleaned = _first_seconds(cleaning.signal, settings.cleaning.max_seconds)
    matrices = average_reference(cross_spectra(cleaned.data, cleaned.sfreq, cleaned.stretches))
    power = auto_spectra(matrices)
    result = Measurement(
        tables={
            "quality": signal_metrics(signal, cleaning, matrices),
            **signal_evidence(signal, cleaning),
        },
        notes=list(cleaning.notes),
        fingerprint=signal_fingerprint(rows(cleaning.filtered, cleaning.good), cleaning.stretches),
    )
    wide = passband_spectra(cleaned)
    result.add(oscillatory(power, FREQUENCIES, cleaned.channels, settings.spectral, wide, cleaned.passband))
    result.add(measure_palosi(matrices, FREQUENCIES, cleaned.channels, settings))
    result.add(measure_channel_spectra(*wide, cleaned.channels))
    result.add(measure_connectivity(cleaning.signal, settings))  # its retest parts reach beyond the first minutes
    for measure in (measure_single_channels, measure_epochs):
        result.add(measure(cleaned, settings))
    result.add(measure_custom_bands(cleaned, result.features, settings.bands))
    result.tables["preprocessing"] = _summary(cleaning, _left_out(result, settings))
    estimated = interpolated_channels(signal, cleaning)
    result.add(measure_summaries(result.features, cleaned.channels, settings, estimated))
    fits = result.tables.get("spectral_fits")
    poor = [] if fits is None else fits.loc[fits["poor"], "channel"].tolist()
    result.add(measure_acquisition(signal, cleaning, cleaned, estimated, poor))
    if estimated:
        # Channel names stand between underscores in a feature's name, and in no measure's or band's.
        result.features |= {name: np.nan for name in result.features if not set(estimated).isdisjoint(name.split("_"))}
        result.notes.append(f"There are no features at {', '.join(estimated)}, since the signal there is interpolated.")
    return result


def _first_seconds(signal: CleanSignal, seconds: float | str) -> CleanSignal:
    """The signal with its clean segments cut short, but for a last piece that is too short to measure."""
    if isinstance(seconds, str):
        return signal
    *whole, last = earliest(signal.stretches, round(seconds * signal.sfreq))
    is_stub = last not in signal.stretches and last[1] - last[0] < WINDOW_SECONDS * signal.sfreq
    return replace(signal, stretches=(*whole,) if is_stub else (*whole, last))


def _summary(cleaning: Cleaning, left_out: list[str]) -> pd.DataFrame:
    row = {
        "layout": " ".join(cleaning.layout) or None,
        "reference": cleaning.signal.reference,
        "bridged": [name for group in cleaning.screening.bridged for name in group],
        "clipped": list(cleaning.screening.clipped),
        "left_out": left_out,
    }
    return pd.DataFrame([row])


def _left_out(result: Measurement, settings: Settings) -> list[str]:
    """The labels of the measures that the settings ask for and that have no value at any channel."""
    optional = ("connectivity", "reactivity", "asymmetry", "graph", "custom band")
    unasked = {key for family in optional for key in of_family(family)}
    unasked -= {"custom_power"} if settings.bands.fixed or settings.bands.anchored else set()
    unasked |= set() if settings.spectral.knee else {"knee_frequency"}
    unasked -= set(settings.connectivity.metrics)
    unasked |= set() if settings.single_channel.pmp_channels else {"pmp"}
    given = "".join(f"\n{name}" for name, value in result.features.items() if not math.isnan(value))
    return [measure.label for key, measure in MEASURES.items() if key not in unasked and f"\n{key}_" not in given]


def measure_spectra(given: Spectra, settings: Settings) -> Measurement:
    """Oscillatory features and band powers, in the table's own reference."""
    picks, notes = _pick_channels(given.channels, given.power[:, in_range(given.frequencies)], settings)
    channels = tuple(given.channels[i] for i in picks)
    result = _measure_power(given.power[picks], given.frequencies, channels, settings)
    result.add(measure_summaries(result.features, channels, settings))
    result.notes += notes
    return result


def measure_cross_spectra(given: CrossSpectra, settings: Settings) -> Measurement:
    """The same against the average reference, with PaLOSi and each pair's coherence."""
    inside = in_range(given.frequencies)
    if not np.isfinite(given.matrices[inside]).all():
        raise RecordingError("unusable spectra", "The cross-spectra hold missing values. Compute them again.")
    # The reference channel has no power until the matrices are re-referenced.
    referenced = auto_spectra(average_reference(given.matrices[inside]))
    picks, notes = _pick_channels(given.channels, referenced, settings)
    if len(picks) < 3:
        raise RecordingError(
            "too few channels", "The cross-spectra hold under three channels. Supply the full montage."
        )
    channels = tuple(given.channels[i] for i in picks)
    matrices = average_reference(given.matrices[:, picks][:, :, picks])
    result = _measure_power(auto_spectra(matrices), given.frequencies, channels, settings)
    network = network_metrics(matrices[inside], given.frequencies[inside])
    result.tables["quality"] = quality_rows({"raw": {"palosi": network["palosi"]}, "clean": network})
    result.add(measure_palosi(matrices[inside], given.frequencies[inside], channels, settings))
    for band, edges in BAND_EDGES.items():
        if (bins := band_bins(given.frequencies, *edges)) is not None:
            # The magnitude over the whole band, as for signals.
            values = np.sqrt(pair_coherence(matrices[bins].sum(axis=0, keepdims=True))[0])
            result.features |= dict(zip(pair_features("coherence", band, channels), values.tolist(), strict=True))
    result.add(measure_summaries(result.features, channels, settings))
    result.notes += notes
    return result


def _measure_power(
    power: FloatArray, frequencies: FloatArray, channels: tuple[str, ...], settings: Settings
) -> Measurement:
    result = oscillatory(power, frequencies, channels, settings.spectral)
    result.add(band_power_of_spectra(power, frequencies, channels))
    held = (frequencies[0], frequencies[-1])
    result.add(custom_bands_of_spectra(power, frequencies, channels, held, result.features, settings.bands))
    result.add(measure_channel_spectra(power, frequencies, channels))
    shown = (frequencies > 0) & (frequencies <= _SHOWN_HZ) & (power > 0).all(axis=0)
    view = spectra_row("after", power[:, shown], frequencies[shown], channels)
    result.tables["recording_spectra"] = pd.DataFrame([view])
    result.tables["acquisition"] = pd.DataFrame([{"highpass_hz": held[0], "lowpass_hz": held[1]}])
    result.fingerprint = spectra_fingerprint(power)
    return result


def _pick_channels(channels: tuple[str, ...], power: FloatArray, settings: Settings) -> tuple[list[int], list[str]]:
    """The channels of the target montage that have power, or all of them where the data has under half of it."""
    targets = MONTAGES[settings.cleaning.montage]
    picks = [channels.index(name) for name in targets if name in channels]
    if 2 * len(picks) < min(len(targets), len(MONTAGES[19])):
        picks = list(range(len(channels)))
    usable = np.logical_and.reduce(np.isfinite(power) & (power > 0), axis=1)
    if not usable[picks].any():
        raise RecordingError(
            "unusable spectra",
            "Every channel has zero, negative or missing power between 1.17 and 19.14 Hz. "
            "Supply linear power, not logarithms or decibels.",
        )
    lost = ", ".join(channels[i] for i in picks if not usable[i])
    notes = [f"Power is zero, negative or missing at {lost}, so there are no features there."] if lost else []
    return [i for i in picks if usable[i]], notes
