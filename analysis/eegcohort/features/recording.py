"""One recording from its source to its features: a pure step, which the build caches and runs in parallel."""

import hashlib
import math

import numpy as np
import pandas as pd

from eegcohort.cohort import CrossSpectra, Measurement, Signal, Source, Spectra
from eegcohort.core.arrays import AnyArray, FloatArray
from eegcohort.core.catalog import MEASURES, MONTAGES, of_family
from eegcohort.core.errors import RecordingError
from eegcohort.features.band_power import measure_epochs
from eegcohort.features.connectivity import BAND_EDGES, measure_connectivity, pair_features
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
    auto_spectra,
    average_reference,
    band_bins,
    cross_spectra,
    in_range,
)
from eegcohort.preprocessing.segments import join
from eegcohort.preprocessing.steps import Cleaning, clean
from eegcohort.settings.study import Settings

_SHOWN_HZ = 65
_STEP_SECONDS = 0.1
_BITS = 96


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
    cleaned = cleaning.signal
    matrices = average_reference(cross_spectra(cleaned.data, cleaned.sfreq, cleaned.stretches))
    power = auto_spectra(matrices)
    passed = np.clip(FREQUENCIES, *cleaned.passband) == FREQUENCIES
    result = Measurement(
        tables={
            "quality": signal_metrics(signal, cleaning, matrices),
            **signal_evidence(signal, cleaning),
        },
        notes=list(cleaning.notes),
        fingerprint=signal_fingerprint(join(signal.data, signal.stretches), signal.sfreq),
    )
    wide = passband_spectra(cleaned)
    narrow = (power[:, passed], FREQUENCIES[passed])
    result.add(oscillatory(*narrow, cleaned.channels, settings.spectral, wide))
    result.add(measure_palosi(matrices, FREQUENCIES, cleaned.channels, settings))
    result.add(measure_channel_spectra(*wide, cleaned.channels))
    for measure in (measure_connectivity, measure_single_channels, measure_epochs):
        result.add(measure(cleaned, settings))
    result.add(measure_custom_bands(cleaned, result.features, settings.bands))
    result.tables["preprocessing"] = _summary(cleaning, _left_out(result, settings))
    result.add(measure_summaries(result.features, cleaned.channels, settings))
    return result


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


def signal_fingerprint(data: FloatArray, sfreq: float) -> str | None:
    """A digest that ignores channel order, offsets and flat padding, and nearly always the rounding of a file format.

    It records the overall amplitude to 2%, and whether the signal's energy rises or falls at moments spread over its
    length. There is none for a signal too short to be told from others.
    """
    size = round(_STEP_SECONDS * sfreq)
    means = data[:, : data.shape[1] // size * size].reshape(len(data), -1, size).mean(axis=2)
    energy = np.square(np.diff(np.where(np.isfinite(means), means, 0))).sum(axis=0)
    energy = energy[energy > 1e-6]
    # Ending on a 5 s mark makes the span the same with or without a format's padding to whole seconds.
    span = (len(energy) - 25) // 50 * 50
    if span < _BITS + 2:
        return None
    moments = np.linspace(0, span - 3, _BITS).astype(int)
    rises = energy[moments + 2] > energy[moments]
    level = round(25 * float(np.log(energy[:span]).mean()))
    return hashlib.sha256(repr((len(data), span, level, rises.tolist())).encode()).hexdigest()


def spectra_fingerprint(power: AnyArray) -> str:
    """A digest of (channels, frequencies) power in single precision that ignores channel order."""
    return hashlib.sha256(np.sort(power.astype(np.float32), axis=0).tobytes()).hexdigest()
