"""The preprocessing steps in their order, from a recording as read to the channels that are measured."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eegcohort.cohort import CleanSignal, Segment, Signal
from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.core.notes import some
from eegcohort.preprocessing.bad_channels import RANSAC_CHANNELS, unpredictable_channels
from eegcohort.preprocessing.filters import (
    SFREQ,
    WINDOW_SECONDS,
    RawSpectrum,
    band_pass,
    filter_stretches,
    line_frequencies,
    raw_spectrum,
)
from eegcohort.preprocessing.ica import Component, artifact_components, remove
from eegcohort.preprocessing.interference import Line, remove_lines
from eegcohort.preprocessing.passband import Passband, measure_passband
from eegcohort.preprocessing.reference import Projection, project
from eegcohort.preprocessing.segments import (
    SHORTEST_SECONDS,
    Screening,
    Span,
    blinks,
    bursts,
    high_amplitude,
    keep,
    length,
    recorded_samples,
    rows,
    screen,
    spans,
    widen,
    without,
)
from eegcohort.settings.analysis import CleaningSettings

_ICLABEL_BAND = (1.0, 90.0)  # its flank ends at 100 Hz
_GROSS = 5  # times the rejection limit: beyond any blink
_LARGE = 2  # times the rejection limit: enough for a few seconds to raise a channel's SD
_AS_RECORDED = ("flat", "missing samples", "clipped", "marked bad", "bridged")  # faults that no line causes
_MOST_OF_DELTA = 2.0  # Hz: a high-pass under this leaves two thirds of the band
_ESTIMATE_MARGIN = 1.1  # an edge that is found costs a band its value only beyond the estimate's error


class Rejection(NamedTuple):
    """What artifacts and blinks cost."""

    share: float  # of the time
    waived: bool  # too little would be left, so the signal keeps them


@dataclass(frozen=True)
class Cleaning:
    """A preprocessed recording and the steps on its way. Arrays at `SFREQ` share their samples with ``signal``."""

    signal: CleanSignal
    screening: Screening
    faults: dict[int, str]  # of every bad channel
    good: BoolArray
    filtered: FloatArray  # every channel against the average of the good ones; zero where dead
    after_ica: FloatArray | None  # the good channels
    stretches: tuple[Segment, ...]  # before artifacts are dropped
    calm: tuple[Segment, ...]  # without the largest artifacts only: what the quality ratios are taken on
    operator: FloatArray  # from the good channels to those of ``signal``
    layout: tuple[str, ...]  # a sparse layout's electrodes; empty for the target montage
    components: list[Component]
    line_frequencies: tuple[float, ...]
    spectrum: RawSpectrum  # of the good channels
    filters: Passband  # as the signal shows them
    lines: list[Line]
    rejection: Rejection
    timeline: tuple[Span, ...]
    recorded_samples: IntArray
    recorded_sfreq: float
    notes: list[str]

    def recorded_seconds(self, sample: int) -> float:
        """The place on the timeline of a sample at `SFREQ`."""
        return float(self.recorded_samples[min(sample, len(self.recorded_samples) - 1)] / self.recorded_sfreq)


def clean(signal: Signal, settings: CleaningSettings, seed: int) -> Cleaning:
    """Preprocess a recording, or raise `RecordingError` where too few channels or seconds are left."""
    screening, spectrum, lines, recorded = _without_interference(signal, settings)
    notes = [*screening.notes, *_line_notes(lines)]
    alive = np.isfinite(screening.power[:, 0])
    line = line_frequencies(screening.good_power) if settings.mains == "auto" else (float(settings.mains),)

    def band_passed(low: float, high: float) -> tuple[FloatArray, tuple[Segment, ...]]:
        return filter_stretches(recorded, signal.sfreq, screening.stretches, band_pass(low, high, line))

    filtered, stretches = band_passed(settings.highpass, settings.lowpass)
    faults = _with_ransac(signal, screening.faults, filtered, settings, seed, notes)
    good = without(faults, len(alive))
    projection = project(signal, good, settings)
    np.subtract(filtered, good / good.sum() @ filtered, out=filtered, where=alive[:, None])
    data = rows(filtered, good)

    limit = settings.reject_microvolts
    samples = recorded_samples(screening.stretches, stretches, signal.sfreq)
    clipping = widen(screening.clipping[samples], SFREQ)
    gross = widen(high_amplitude(data, _GROSS * limit) | bursts(data, limit / 2), SFREQ)
    components: list[Component] = []
    after_ica = None
    if settings.ica:
        wide = band_passed(*_ICLABEL_BAND)[0][good][:, ~(gross | clipping)]
        slow = None
        if signal.sfreq < SFREQ and settings.iclabel_rate == "recorded":
            response = band_pass(*_ICLABEL_BAND, line)
            own = filter_stretches(recorded[good], signal.sfreq, screening.stretches, response, signal.sfreq)[0]
            places = np.concatenate([np.arange(start, stop) for start, stop in screening.stretches])
            own = own[:, np.isin(places, samples[~(gross | clipping)])]
            slow = own - own.mean(axis=0), signal.sfreq
        components, fitted = artifact_components(
            wide - wide.mean(axis=0), signal.directions[good], settings.artifact_probability, seed, slow
        )
        if fitted:
            data = after_ica = remove(data, components)
        else:
            notes.append("ICA was not run: the signal has fewer than five dimensions, or too little of it is quiet.")

    data = projection.operator @ data
    artifacts = {
        "clipped": clipping,
        "gross artifact": gross,
        "blink": widen(blinks(data, projection.channels)[1], SFREQ),
        "high amplitude": widen(high_amplitude(data, limit), SFREQ),
    }
    kept, rejection = _reject(np.logical_or.reduce(list(artifacts.values())), stretches, settings, notes)
    large = gross | widen(high_amplitude(data, _LARGE * limit), SFREQ)
    calm = keep(stretches, large, round(SHORTEST_SECONDS * SFREQ))
    filters = measure_passband(spectrum)
    passband = _passband(signal, filters, settings, notes)
    return Cleaning(
        signal=CleanSignal(data, SFREQ, projection.channels, kept, passband, projection.reference),
        screening=screening,
        faults=faults,
        good=good,
        filtered=filtered,
        after_ica=after_ica,
        stretches=stretches,
        calm=calm if 2 * length(calm) > length(stretches) else stretches,
        operator=projection.operator,
        layout=projection.layout,
        components=components,
        line_frequencies=line,
        spectrum=spectrum,
        filters=filters,
        lines=lines,
        rejection=rejection,
        timeline=spans(signal, screening.stretches, stretches, kept, artifacts),
        recorded_samples=samples,
        recorded_sfreq=signal.sfreq,
        notes=notes + _layout_notes(projection),
    )


def _without_interference(
    signal: Signal, settings: CleaningSettings
) -> tuple[Screening, RawSpectrum, list[Line], FloatArray]:
    """The screening, the raw spectrum and its lines, and the samples without them, with zeros for a dead channel."""
    screening = screen(signal, settings)
    alive, good = np.isfinite(screening.power[:, 0]), without(screening.faults, len(signal.channels))
    spectrum = raw_spectrum(rows(signal.data, good), signal.sfreq, screening.stretches)
    live = rows(signal.data, alive)
    data, lines = remove_lines(live, signal.sfreq, screening.stretches, spectrum, settings.remove_interference)
    recorded = data
    if not alive.all():
        recorded = np.zeros_like(signal.data)
        recorded[alive] = data
    if data is not live and (judged := {i for i, fault in screening.faults.items() if fault not in _AS_RECORDED}):
        # A strong line can make a sound electrode look bad.
        again = screen(replace(signal, data=np.where(alive[:, None], recorded, signal.data)), settings)
        cleared = judged - again.faults.keys()
        screening = replace(screening, faults={i: fault for i, fault in screening.faults.items() if i not in cleared})
    return screening, spectrum, lines, recorded


def _line_notes(lines: list[Line]) -> list[str]:
    def listed(removed: bool) -> str:
        return some(f"{line.hertz:.1f}" for line in sorted(lines) if line.removed == removed)

    notes = {"Interference at {} Hz was removed.": listed(True), "A steady line at {} Hz was left in.": listed(False)}
    return [text.format(hertz) for text, hertz in notes.items() if hertz]


def _with_ransac(
    signal: Signal,
    faults: dict[int, str],
    filtered: FloatArray,
    settings: CleaningSettings,
    seed: int,
    notes: list[str],
) -> dict[int, str]:
    good = without(faults, len(filtered))
    if settings.ransac and good.sum() >= RANSAC_CHANNELS:
        referenced = filtered[good] - filtered[good].mean(axis=0)
        found = unpredictable_channels(referenced, signal.directions[good], seed)
        return faults | dict.fromkeys(np.flatnonzero(good)[found].tolist(), "unlike its neighbours")
    if settings.ransac:
        notes.append(f"Bad channels were sought without RANSAC, which needs {RANSAC_CHANNELS} good channels.")
    return faults


def _reject(
    artifacts: BoolArray, stretches: tuple[Segment, ...], settings: CleaningSettings, notes: list[str]
) -> tuple[tuple[Segment, ...], Rejection]:
    """The stretches without the ``artifacts``, and what this costs."""
    # Epochs shorter than the spectral window are kept whole or not at all.
    shortest = min(round(WINDOW_SECONDS * SFREQ), int(np.median([stop - start for start, stop in stretches])))
    usable = keep(stretches, np.zeros_like(artifacts), shortest)
    kept = keep(usable, artifacts, shortest)
    share = 1 - length(kept) / length(usable)
    if length(kept) >= min(settings.min_seconds * SFREQ, length(usable)):
        return kept, Rejection(share, waived=False)
    notes.append(
        f"Only {length(kept) / SFREQ:.0f} s are free of artifacts, under the {settings.min_seconds:g} s "
        "needed, so the recording was measured with its artifacts in."
    )
    return usable, Rejection(share, waived=True)


def _passband(signal: Signal, found: Passband, settings: CleaningSettings, notes: list[str]) -> tuple[float, float]:
    """The frequencies that hold signal, by the settings, the header and the filters ``found`` in the signal."""
    low, high = max(settings.highpass, signal.passband[0]), min(settings.lowpass, signal.passband[1], signal.sfreq / 2)
    if found.low > max(low, _MOST_OF_DELTA):
        low = found.low
        notes.append(f"Its spectrum starts at about {low:.1f} Hz, as after a high-pass filter that its header omits.")
    if (end := round(_ESTIMATE_MARGIN * found.high, 0)) < high:
        high = end
        notes.append(
            f"Its spectrum ends at about {found.high:.0f} Hz, as after a low-pass filter that its header omits."
        )
    return low, high


def _layout_notes(projection: Projection) -> list[str]:
    if not projection.layout:
        return []
    notes = [
        f"Its {len(projection.layout)} electrodes do not cover the head, so it is measured on them alone, against "
        "their average and not REST. Its values compare only with those of the same layout."
    ]
    if far := [name for name in projection.layout if name not in projection.channels]:
        notes.append(f"There are no features at {', '.join(far)}: bad, and too far from a good electrode.")
    return notes
