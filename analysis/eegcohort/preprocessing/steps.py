"""The preprocessing steps in their order, from a recording as read to the channels that are measured."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eegcohort.cohort import CleanSignal, Segment, Signal
from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.preprocessing.bad_channels import RANSAC_CHANNELS, unpredictable_channels
from eegcohort.preprocessing.filters import (
    SFREQ,
    WINDOW_SECONDS,
    band_pass,
    earlier_lowpass,
    filter_stretches,
    line_frequencies,
)
from eegcohort.preprocessing.ica import Component, artifact_components, remove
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
    screening = screen(signal, settings)
    notes = list(screening.notes)
    alive = np.isfinite(screening.power[:, 0])
    recorded = signal.data if alive.all() else np.where(alive[:, None], signal.data, 0)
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
    passband = _passband(signal, screening.good_power, settings, notes)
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
        rejection=rejection,
        timeline=spans(signal, screening.stretches, stretches, kept, artifacts),
        recorded_samples=samples,
        recorded_sfreq=signal.sfreq,
        notes=notes + _layout_notes(projection),
    )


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


def _passband(signal: Signal, power: FloatArray, settings: CleaningSettings, notes: list[str]) -> tuple[float, float]:
    """The frequencies that hold signal, by the settings, the header and the good channels' ``power``."""
    high = min(settings.lowpass, signal.passband[1], signal.sfreq / 2)
    if (found := earlier_lowpass(power)) < high:
        notes.append(f"Its spectrum ends at about {found:g} Hz, as after a low-pass filter that its header omits.")
    return max(settings.highpass, signal.passband[0]), min(high, found)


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
