"""BIDS derivatives: a cohort's preprocessed EEG as BrainVision files with their sidecars."""

import csv
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegcohort.cohort import REST, Signal, Source
from eegcohort.core.arrays import FloatArray
from eegcohort.core.errors import RecordingError
from eegcohort.core.notes import count, some
from eegcohort.core.runtime import release
from eegcohort.features.review import file_seconds
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.derivatives_folder import DerivativesFolder
from eegcohort.preprocessing.filters import SFREQ
from eegcohort.preprocessing.reference import recorded_at
from eegcohort.preprocessing.segments import KEPT
from eegcohort.preprocessing.steps import Cleaning, clean
from eegcohort.settings.study import Settings

SUFFIXES = ("eeg.eeg", "eeg.vmrk", "eeg.vhdr", "eeg.json", "channels.tsv", "events.tsv")

Row = tuple[object, ...]


@dataclass(frozen=True)
class Preprocessed:
    """The signal that was measured, with the time that was rejected still in it."""

    microvolts: FloatArray
    channels: list[Row]  # name, status, description
    events: list[Row]  # onset, duration, kind, onset in the file
    about: dict[str, Any]


def preprocess(source: Source, settings: Settings) -> Preprocessed | str:
    """The recording as extraction had it, or why there is none."""
    try:
        signal = source.read(settings)
        if not isinstance(signal, Signal):
            return "it holds no signals"
        cleaning = clean(signal, settings.cleaning, settings.seed)
    except (RecordingError, OSError):
        return "it could not be read again"
    cleaned = cleaning.signal
    about = {
        "SamplingFrequency": SFREQ,
        "EEGReference": "infinity (REST)" if cleaned.reference == REST else f"average of {', '.join(cleaning.layout)}",
        "PowerLineFrequency": next(iter(cleaning.line_frequencies), "n/a"),
        "SoftwareFilters": {
            "BandPass": {"LowHz": settings.cleaning.highpass, "HighHz": settings.cleaning.lowpass},
            "Notch": {"Hz": list(cleaning.line_frequencies)},
        },
        "EEGChannelCount": len(cleaned.channels),
        "RecordingDuration": cleaned.data.shape[1] / SFREQ,
        "RecordingType": "continuous" if len(cleaning.stretches) == 1 else "discontinuous",
        "Passband": list(map(float, cleaned.passband)),
        "BadElectrodes": {signal.channels[row]: fault for row, fault in cleaning.faults.items()},
        "RemovedComponents": [component.label for component in cleaning.components],
        "ArtifactsKept": cleaning.rejection.waived,
    }
    events = sorted(_events(signal, cleaning))
    return Preprocessed(cleaned.data.astype(np.float32), list(_channels(signal, cleaning)), events, about)


def write_files(recording: Preprocessed, folder: Path, stem: str, task: str) -> None:
    """Write ``stem`` with each of `SUFFIXES` into an empty folder."""
    from pybv import write_brainvision

    write_brainvision(
        data=recording.microvolts.astype(float) * 1e-6,
        sfreq=float(SFREQ),
        ch_names=[row[0] for row in recording.channels],
        fname_base=f"{stem}_eeg",
        folder_out=folder,
        resolution=1.0,
    )
    write_json(folder / f"{stem}_eeg.json", {"TaskName": task} | recording.about)
    channels = [(name, "EEG", "µV", *state) for name, *state in recording.channels]
    write_tsv(folder / f"{stem}_channels.tsv", ["name", "type", "units", "status", "status_description"], channels)
    write_tsv(folder / f"{stem}_events.tsv", ["onset", "duration", "trial_type", "file_onset"], recording.events)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """A sidecar."""
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def write_tsv(path: Path, header: Sequence[str], rows: Iterable[Row]) -> None:
    """A table as BIDS has it."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter="\t", lineterminator="\n").writerows([header, *rows])


def _channels(signal: Signal, cleaning: Cleaning) -> Iterator[Row]:
    names = cleaning.signal.channels
    for name, row in zip(names, recorded_at(signal.channels, signal.directions, names), strict=True):
        if row in cleaning.faults:
            yield name, "bad", f"{cleaning.faults[row]}; interpolated"
        else:
            yield name, "good", "not recorded; interpolated" if row < 0 else "n/a"


def _events(signal: Signal, cleaning: Cleaning) -> Iterator[Row]:
    """Each continuous stretch, the joins between them, and all time that no measure used."""

    def event(start: int, stop: int, kind: str) -> Row:
        in_file = float(file_seconds(signal, cleaning, np.array([start]))[0])
        return start / SFREQ, (stop - start) / SFREQ, kind, round(in_file, 4)

    for start, stop in cleaning.stretches:
        yield event(start, stop, "segment")
        if start:
            yield from (event(start, start, kind) for kind in ("BAD boundary", "EDGE boundary"))
    starts, _, reasons = (np.array(column) for column in zip(*cleaning.timeline, strict=True))
    reason = reasons[np.searchsorted(starts, cleaning.recorded_samples / signal.sfreq, side="right") - 1]
    # The timeline is at the file's rate, so its ends can be a sample off those of the kept stretches.
    reason = np.where(reason == KEPT, "too short", reason)
    for start, stop in cleaning.signal.stretches:
        reason[start:stop] = KEPT
    changes = [0, *(np.flatnonzero(reason[1:] != reason[:-1]) + 1).tolist(), len(reason)]
    for start, stop in pairwise(changes):
        if reason[start] != KEPT:
            yield event(start, stop, f"BAD_{reason[start].replace(' ', '_')}")


def save_derivatives(
    folder: DerivativesFolder,
    recordings: pd.DataFrame,
    sources: Mapping[str, Source],
    keys: Mapping[str, str],
    settings: Settings,
    runner: Runner,
) -> list[str]:
    """Save the recordings whose cache ``keys`` are given, by ``recording_id``. Returns notes on those not saved."""
    if not keys:
        return ["No BIDS derivatives were saved: no recording holds signals."]
    task = settings.cohort.condition.replace("-", "")
    stems = _stems(folder, recordings[recordings["recording_id"].isin(list(keys))], task)
    unsaved: dict[str, list[str]] = {}
    wanted = []
    for name, stem in stems.items():
        files = [stem.with_name(f"{stem.name}_{suffix}") for suffix in SUFFIXES]
        if folder.keys.get(stem.name) == keys[name] and all((folder.path / file).exists() for file in files):
            continue
        if folder.foreign(files):
            unsaved.setdefault("its files there were changed by another program; remove them", []).append(name)
        else:
            wanted.append(name)
    lost: Preprocessed | str = "the process crashed or ran out of memory; try fewer --jobs"
    work = partial(preprocess, settings=settings)
    for index, result in runner.map_unordered(work, [sources[name] for name in wanted], "Derivatives", if_lost=lost):
        name = wanted[index]
        if isinstance(result, str):
            unsaved.setdefault(result, []).append(name)
        else:
            write = partial(write_files, result, stem=stems[name].name, task=task)
            folder.save(stems[name].parent, write, {stems[name].name: keys[name]})
    notes = [
        f"Not saved as BIDS derivatives: {count(len(names), 'recording')} ({some(names)}). For each, {reason}."
        for reason, names in unsaved.items()
    ]
    return notes + _describe_dataset(folder)


def _stems(folder: DerivativesFolder, recordings: pd.DataFrame, task: str) -> dict[str, Path]:
    """Each recording's place and the start of its files' names. Where a visit has several, each is a run."""
    # With recordings.runs = "apart", a visit's label ends in its run.
    visits = recordings["session"].astype("str").str.replace(r"(?:^| )run-\w+$", "", regex=True).replace("", np.nan)
    people, sessions = folder.label("sub", recordings["subject_id"]), folder.label("ses", visits.dropna())
    runs = {}
    for name, person, visit in zip(recordings["recording_id"], recordings["subject_id"], visits, strict=True):
        parts = [f"sub-{people[person]}", *([f"ses-{sessions[visit]}"] if pd.notna(visit) else [])]
        start = "_".join([*parts, f"task-{task}"])
        runs[name] = Path(*parts, "eeg"), start, folder.number(start, name)
    return {
        name: place / f"{start}{f'_run-{run}' if len(folder.labels[start]) > 1 else ''}_desc-preproc"
        for name, (place, start, run) in runs.items()
    }


def _describe_dataset(folder: DerivativesFolder) -> list[str]:
    about = {
        "Name": "Preprocessed resting EEG",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "eegcohort", "Version": release()}],
    }
    people = sorted((f"sub-{label}", " ".join(name.split())) for name, label in folder.labels["sub"].items())
    kept = folder.foreign([Path("dataset_description.json"), Path("participants.tsv")])

    def write(scratch: Path) -> None:
        write_json(scratch / "dataset_description.json", about)
        write_tsv(scratch / "participants.tsv", ["participant_id", "subject_id"], people)
        for file in kept:
            (scratch / file).unlink()

    folder.save(Path(), write)
    return [f"The derivatives' {file} was changed by another program, so it was not updated." for file in kept]
