"""One recording from its source to its numbers: a pure step, which the build caches and runs in parallel."""

import math

import numpy as np
import pandas as pd

from analysis.core.catalog import MEASURES, of_family
from analysis.core.recording import Measurement, Signal, Source, Spectra
from analysis.extraction import (
    channel_spectra,
    connectivity,
    custom_bands,
    epochs,
    evidence,
    metrics,
    palosi,
    ready_spectra,
    single_channel,
    spectral,
    summaries,
)
from analysis.measures import spectra
from analysis.measures.fingerprint import signal_fingerprint
from analysis.preprocessing import segments
from analysis.preprocessing.pipeline import Cleaning, clean
from analysis.settings import Settings


def measure_recording(source: Source, settings: Settings) -> Measurement:
    """Read, preprocess and measure a recording, or raise `RecordingError`."""
    recording = source.read(settings)
    if isinstance(recording, Signal):
        result = measure_signal(recording, settings)
    elif isinstance(recording, Spectra):
        result = ready_spectra.measure_spectra(recording, settings)
    else:
        result = ready_spectra.measure_cross_spectra(recording, settings)
    result.notes[:0] = recording.notes
    result.marks_other_condition = isinstance(recording, Signal) and recording.marks_other_condition
    return result


def measure_signal(signal: Signal, settings: Settings) -> Measurement:
    """Every feature and quality metric of a signal."""
    cleaning = clean(signal, settings.cleaning, settings.seed)
    cleaned = cleaning.signal
    matrices = spectra.average_reference(spectra.cross_spectra(cleaned.data, cleaned.sfreq, cleaned.stretches))
    power = spectra.auto_spectra(matrices)
    passed = np.clip(spectra.FREQUENCIES, *cleaned.passband) == spectra.FREQUENCIES
    result = Measurement(
        tables={
            "quality": metrics.signal_metrics(signal, cleaning, matrices),
            **evidence.signal_evidence(signal, cleaning),
        },
        notes=list(cleaning.notes),
        fingerprint=signal_fingerprint(segments.join(signal.data, signal.stretches), signal.sfreq),
    )
    wide = channel_spectra.passband_spectra(cleaned)
    narrow = (power[:, passed], spectra.FREQUENCIES[passed])
    result.add(spectral.oscillatory(*narrow, cleaned.channels, settings.spectral, wide))
    result.add(palosi.measure(matrices, spectra.FREQUENCIES, cleaned.channels, settings))
    result.add(channel_spectra.measure_spectra(*wide, cleaned.channels))
    for part in (connectivity, single_channel, epochs):
        result.add(part.measure(cleaned, settings))
    result.add(custom_bands.measure(cleaned, result.features, settings.bands))
    result.tables["preprocessing"] = _summary(cleaning, _left_out(result, settings))
    result.add(summaries.measure(result.features, cleaned.channels, settings))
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
