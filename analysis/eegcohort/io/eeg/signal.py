"""From a file to the scalp EEG of the chosen condition. Workers read it through a handle on the file."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from pathlib import Path
from statistics import mode
from typing import TypeVar

import numpy as np
from mne.io import BaseRaw

from eegcohort.cohort import AVERAGE, CrossSpectra, Signal, UnusedSpan
from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import standard_directions
from eegcohort.core.errors import RecordingError
from eegcohort.core.notes import count, some, warning
from eegcohort.io.channels import Placement, place
from eegcohort.io.eeg.bids import apply_sidecars
from eegcohort.io.eeg.events import (
    OTHER_CONDITION,
    Event,
    TimeUsed,
    annotated_events,
    choose_stretches,
    marks_other_condition,
    trigger_events,
)
from eegcohort.io.eeg.formats.arrays import CROSS_SPECTRA, read_cross_spectra
from eegcohort.io.eeg.readers import Context, FileFormat, Passband, all_formats, narrowest, reading
from eegcohort.io.eeg.reference import RecordedReference, recorded_reference, sums_to_zero, unit_factor
from eegcohort.settings.study import Settings

MAX_HOURS = 6
MAX_VALUES = 500_000_000
_MIN_SFREQ = 50
T = TypeVar("T")


@dataclass(frozen=True)
class SignalFile:
    """A recording, with what its name and the settings say of it."""

    path: Path
    format: str  # the title of its `FileFormat`
    condition: frozenset[str]  # the states of the eyes that its name or sidecar gives; empty where they give none
    scale: float | None = None
    sidecars: Mapping[str, Sequence[Path]] = field(default_factory=dict)  # by kind, the most general first

    def content_key(self) -> str:
        """A digest of its files and sidecars."""
        known = (self.format, sorted(self.condition), self.scale, list(self.sidecars))
        sidecars = [path for paths in self.sidecars.values() for path in paths]
        return _digest([self.path, *self._declared.companions(self.path), *sidecars], known)

    def read(self, settings: Settings) -> Signal:
        """The scalp EEG of the chosen condition."""
        with self.opened(settings) as (raw, context):
            return signal_from_raw(raw, settings, context)

    def marks_other_condition(self, settings: Settings) -> bool:
        """What `read` would say of it, for a file in which the chosen condition cannot be used."""
        try:
            with self.opened(settings) as (raw, context):
                return marks_other_condition(all_events(raw, settings, context), settings)
        except RecordingError:
            return False

    @contextmanager
    def opened(self, settings: Settings) -> Iterator[tuple[BaseRaw, Context]]:
        """The header and the sidecars, and where the format allows no signals yet. Failures are `RecordingError`."""
        declared = self._declared
        assert declared.reader is not None
        with reading(self.path, declared) as notes:
            context = Context(self.condition, self.scale, notes=notes)
            with context.cleanup:
                raw = declared.reader(self.path, context, settings.recordings)
                if context.events is None:
                    context.events = annotated_events(raw.annotations, raw.first_time)
                apply_sidecars(raw, self.sidecars, context)
                yield raw, context

    @property
    def _declared(self) -> FileFormat:
        return next(declared for declared in all_formats() if declared.title == self.format)


@dataclass(frozen=True)
class PooledRuns:
    """The runs of one visit, as one recording. No measure reads across two."""

    runs: tuple[SignalFile, ...]

    def content_key(self) -> str:
        """A digest of all the runs."""
        return _digest([], [run.content_key() for run in self.runs])

    def read(self, settings: Settings) -> Signal:
        """The runs that hold the condition and were recorded as the longest of them was, end to end."""
        signals, notes = self.each(lambda run: run.read(settings), lambda signal: signal.condition_assumed)
        longest = max(signals.values(), key=lambda signal: signal.data.shape[1])
        kept: list[Signal] = []
        for number, signal in signals.items():
            if set(signal.channels) == set(longest.channels):
                rows = [signal.channels.index(name) for name in longest.channels]
                signal = replace(signal, data=signal.data[rows], channels=longest.channels)
            if any(getattr(signal, key) != getattr(longest, key) for key in ("sfreq", "channels", "reference")):
                why = "Its rate, channels or reference differ from the longest run's"
                notes.append(warning("run_unused", f'Run {number} is not used. {why}; set recordings.runs = "apart".'))
            elif not any(np.array_equal(signal.data, other.data) for other in kept):
                kept.append(signal)
        samples = list(accumulate((signal.data.shape[1] for signal in kept), initial=0))
        spans = (sum(span.stop - span.start for span in own.unused) + own.data.shape[1] / own.sfreq for own in kept)
        placed = list(zip(kept, samples, accumulate(spans, initial=0.0), strict=False))
        return replace(
            longest,
            data=np.hstack([signal.data for signal in kept]),
            stretches=tuple((at + start, at + stop) for own, at, _ in placed for start, stop in own.stretches),
            onsets=tuple(time + onset for own, _, time in placed for onset in own.onsets),
            unused=tuple(UnusedSpan(time + a, time + b, why) for own, _, time in placed for a, b, why in own.unused),
            passband=narrowest(Passband(*signal.passband) for signal in kept),
            marked_bad=tuple(dict.fromkeys(name for signal in kept for name in signal.marked_bad)),
            notes=(f"It pools {count(len(kept), 'run')}.", *notes, *dict.fromkeys(n for s in kept for n in s.notes)),
            marks_other_condition=any(signal.marks_other_condition for signal in kept)
            or (len(kept) < len(self.runs) and self.marks_other_condition(settings)),
        )

    def each(self, attempt: Callable[[SignalFile], T], assumed: Callable[[T], bool]) -> tuple[dict[int, T], list[str]]:
        """What ``attempt`` gives for each run that holds the condition, by its number; and notes on the others.

        A run whose condition is ``assumed`` counts only where no run's is known. If none is left, the first failure
        is raised.
        """
        results, failures = {}, {}
        for number, run in enumerate(self.runs, 1):
            try:
                results[number] = attempt(run)
            except RecordingError as error:
                if error.__cause__:  # out of reach for now, so nothing may be kept of the others either
                    raise
                failures[number] = error
        if not results:
            raise min(failures.values(), key=lambda error: error.kind == OTHER_CONDITION)
        known = {number: result for number, result in results.items() if not assumed(result)} or results
        reasons = {number: error.reason for number, error in failures.items() if error.kind != OTHER_CONDITION}
        reasons |= dict.fromkeys(results.keys() - known.keys(), "Unlike the others, it does not give its condition.")
        return known, [warning("run_unused", f"Run {number} is not used. {why}") for number, why in reasons.items()]

    def marks_other_condition(self, settings: Settings) -> bool:
        """Whether any run does."""
        return any(run.marks_other_condition(settings) for run in self.runs)


@dataclass(frozen=True)
class CrossSpectraFile:
    """A MATLAB file of cross-spectra."""

    path: Path

    def content_key(self) -> str:
        """A digest of the file."""
        return _digest([self.path], "cross-spectra")

    def read(self, settings: Settings) -> CrossSpectra:
        """The matrices of its scalp channels."""
        with reading(self.path, CROSS_SPECTRA) as notes:
            spectra = read_cross_spectra(self.path, settings.recordings)
        return CrossSpectra(spectra.matrices, spectra.frequencies, spectra.channels, (*notes, *spectra.notes))


def _digest(files: Iterable[Path], known: object) -> str:
    whole = hashlib.sha256(repr(known).encode())
    for path in files:
        if path.is_file():
            with path.open("rb") as file:
                whole.update(hashlib.file_digest(file, "sha256").digest())
        whole.update(b"\0")
    return whole.hexdigest()


@dataclass(frozen=True)
class Selection:
    """The channels and samples to load, and how they were recorded."""

    placement: Placement
    time: TimeUsed
    reference: RecordedReference
    passband: tuple[float, float]
    notes: list[str]  # on the channels
    marks_other_condition: bool


def signal_from_raw(raw: "BaseRaw", settings: Settings, context: Context | None = None) -> Signal:
    """Load the chosen stretches of the scalp channels, end to end and in µV, or raise `RecordingError`."""
    context = context or Context()
    selection = select(raw, settings, context)
    channels, time, sfreq = selection.placement.channels, selection.time, float(raw.info["sfreq"])
    corrections = selection.reference.corrections
    labels = list(dict.fromkeys([*channels, *(link for weights in corrections.values() for link in weights)]))
    picks = [raw.ch_names.index(label) for label in labels]
    gains = np.array([[1e6 * context.gains.get(label, 1.0)] for label in labels])
    stretches = tuple(pairwise(accumulate((stop - start for start, stop in time.stretches), initial=0)))
    data: FloatArray = np.empty((len(picks), stretches[-1][1]))
    for (start, stop), (first, last) in zip(time.stretches, stretches, strict=True):
        np.multiply(raw.get_data(picks, start, stop), gains, out=data[:, first:last])
    data = _against_one_reference(data, labels, corrections)[: len(channels)]
    if context.scale is None:
        factor, notes = unit_factor(data, sfreq, mode(context.units.get(label) for label in channels))
    else:
        factor, notes = context.scale, [f"Amplitudes were multiplied by {context.scale:g}, as recordings.scale says."]
    data *= factor
    signal = Signal(
        data=data,
        sfreq=sfreq,
        channels=tuple(channels.values()),
        directions=selection.placement.directions,
        stretches=stretches,
        passband=selection.passband,
        marked_bad=tuple(name for label, name in channels.items() if label in raw.info["bads"]),
        notes=(*context.notes, *selection.notes, *time.notes, *notes),
        reference=selection.reference.electrodes,
        onsets=tuple(start / sfreq for start, _ in time.stretches),
        unused=time.unused,
        condition_assumed=time.basis == "assumed",
        marks_other_condition=selection.marks_other_condition,
    )
    return _without_unconnected(_with_reference(signal, selection.reference.absent))


def select(raw: "BaseRaw", settings: Settings, context: Context) -> Selection:
    """Choose from the header and the events alone, or raise `RecordingError`."""
    placement = place(raw.info, settings.recordings, context.unusable)
    sfreq = float(raw.info["sfreq"])
    if not _MIN_SFREQ <= sfreq < np.inf:
        raise RecordingError(
            "low sampling rate",
            f"It has {sfreq:g} samples a second, and {_MIN_SFREQ} are needed. Export it at its original rate.",
        )
    events = all_events(raw, settings, context)
    condition = frozenset([settings.cohort.condition]) if context.condition is None else context.condition
    time = choose_stretches(events, int(raw.n_times), sfreq, condition, settings)
    if time.basis == "assumed" and context.unread_events:
        raise RecordingError(
            "condition unclear",
            f"Its name gives no condition, and {context.unread_events}, or put the condition in its name.",
        )
    if context.unread_events and not (time.basis == "events" and "".join(time.unknown).isascii()):
        text = f"It counts as its {'name says' if time.basis == 'name' else 'other events say'}, but"
        context.notes.append(warning("events_unread", f"{text} {context.unread_events}."))
    samples = sum(stop - start for start, stop in time.stretches)
    if samples / sfreq > MAX_HOURS * 3600 or samples * len(placement.channels) > MAX_VALUES:
        raise RecordingError(
            "too long",
            f"It holds {samples / sfreq / 3600:.1f} hours and {samples * len(placement.channels):,} values; the limits "
            f"are {MAX_HOURS} hours and {MAX_VALUES:,}. Export the resting part alone, or mark it with events.",
        )
    unwanted = {
        *context.unusable,
        *raw.info["bads"],
        *(old for old, new in settings.recordings.rename.items() if not new),
    }
    usable = [label for label in raw.ch_names if label not in unwanted]
    reference = recorded_reference(placement, context.references, usable, settings.recordings)
    passband, notes = _passband(raw, [label for label in placement.channels if label not in raw.info["bads"]], context)
    notes = [*placement.notes, *reference.notes, *notes]
    return Selection(placement, time, reference, passband, notes, marks_other_condition(events, settings))


def all_events(raw: "BaseRaw", settings: Settings, context: Context) -> list[Event]:
    """The recording's events. Trigger channels are read where the settings name codes, or the name gives nothing."""
    events = annotated_events(raw.annotations, raw.first_time) if context.events is None else context.events
    chosen = settings.recordings
    named = chosen.start_events or chosen.stop_events or chosen.other_start_events
    return [*events, *trigger_events(raw)] if named or context.condition == frozenset() else events


def _passband(raw: "BaseRaw", labels: list[str], context: Context) -> tuple[tuple[float, float], list[str]]:
    """What all the scalp channels hold."""
    nyquist = raw.info["sfreq"] / 2
    whole = Passband(float(raw.info["highpass"]), float(raw.info["lowpass"]))
    bands = {(low, min(high, nyquist)) for low, high in (context.passbands.get(label, whole) for label in labels)}
    low, high = narrowest([Passband(0.0, nyquist), *map(Passband._make, bands)])
    if not low < high:
        return (0.0, nyquist), [f"Its stated filters pass nothing ({low:g} to {high:g} Hz), so they were ignored."]
    note = f"The scalp channels are filtered differently. Only {low:.3g} to {high:.3g} Hz, which all hold, is measured."
    return (low, high), [note] * (len(bands) > 1)


def _against_one_reference(
    data: FloatArray, labels: list[str], corrections: Mapping[str, Mapping[str, float]]
) -> FloatArray:
    """``data``, changed in place. A flat channel stays flat, so that it is still seen to be dead."""
    links = {link: data[labels.index(link)].copy() for weights in corrections.values() for link in weights}
    for label, weights in corrections.items():
        if np.ptp(row := data[labels.index(label)]) == 0:
            continue
        difference = np.sum([weight * links[link] for link, weight in weights.items()], axis=0)
        if not np.fmax.reduce(difference) > np.fmin.reduce(difference):
            raise RecordingError(
                "mixed references",
                f"The channels have different references, and {some(weights)}, which should hold the difference, is "
                "flat. Export it against one reference.",
            )
        row += difference
    return data


def _with_reference(signal: Signal, absent: str | None) -> Signal:
    """Against itself an electrode is zero, so an absent one is known exactly. The samples overrule the statement."""
    if absent and sums_to_zero(signal.data):
        note = f"Its reference is stated as {absent}, but its channels are against their average."
        return replace(signal, reference=(AVERAGE,), notes=(*signal.notes, note))
    if absent:
        return replace(
            signal,
            data=np.vstack([signal.data, np.zeros(signal.data.shape[1])]),
            channels=(*signal.channels, absent),
            directions=np.vstack([signal.directions, standard_directions()[absent]]),
            restored=absent,
        )
    if len(signal.reference) != 1 or (name := signal.reference[0]) not in signal.channels:
        return signal
    if np.ptp(signal.data[signal.channels.index(name)]) > 0:  # it was re-referenced after the statement was written
        return replace(signal, reference=(AVERAGE,) if sums_to_zero(signal.data) else ())
    return replace(signal, marked_bad=tuple(bad for bad in signal.marked_bad if bad != name))


def _without_unconnected(signal: Signal) -> Signal:
    """A few bad channels are failed electrodes. Most of a cap, or a flat quarter of it, is a part that was not used."""
    unconnected = np.isin(signal.channels, signal.marked_bad)
    if unconnected.mean() <= 0.5:
        unconnected[unconnected] = ~(np.ptp(signal.data[unconnected], axis=1) > 0)
    if unconnected.sum() < max(2, len(unconnected) / 4) or unconnected.all():
        return signal
    kept = tuple(name for name, dropped in zip(signal.channels, unconnected, strict=True) if not dropped)
    dropped = [name for name in signal.channels if name not in kept]
    note = f"{count(len(dropped), 'channel')} marked bad count as an unused part of the cap: {some(dropped)}."
    return replace(
        signal,
        data=signal.data[~unconnected],
        channels=kept,
        directions=signal.directions[~unconnected],
        marked_bad=tuple(name for name in signal.marked_bad if name in kept),
        notes=(*signal.notes, note),
    )
