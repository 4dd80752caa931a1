"""Finding the recordings of an input, and whose each is."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath

import pandas as pd

from eegcohort.cohort import Source
from eegcohort.core.conditions import CLOSED, OPEN, spoken
from eegcohort.core.errors import InputError, RecordingError
from eegcohort.core.notes import count, some, warning
from eegcohort.io.eeg.bids import Metadata, bids_modality, entities, root_of
from eegcohort.io.eeg.files import (
    PassOver,
    PlainNames,
    bids_condition,
    format_of,
    identify,
    in_either_condition,
    list_files,
    matches,
    suffixes,
    why_not_read,
)
from eegcohort.io.eeg.formats.others import read_facts
from eegcohort.io.eeg.readers import FileFormat, reading, refusal, split_name
from eegcohort.io.eeg.signal import CrossSpectraFile, SignalFile
from eegcohort.io.tables.files import TableFile, is_table
from eegcohort.io.tables.identities import Holds, Part
from eegcohort.io.tables.people import TYPES, describe, read_attributes, read_people
from eegcohort.settings.study import Settings

_CUBAN_NAME = re.compile(r"([ABC])_?(.+)_cross")
_CUBAN_STATES = {"A": CLOSED, "B": OPEN, "C": "hyperventilation"}


@dataclass(frozen=True)
class FoundRecording:
    """One file to use, or to leave out with a reason."""

    name: str  # unique within its input and condition; from the file's name, never from a header
    person: str
    session: str | None
    file: str  # relative to the input
    source: Source | None
    facts: Mapping[str, str] = field(default_factory=dict)  # cells of text, by column
    refusal: RecordingError | None = None
    holds: Holds = Holds.CHOSEN


@dataclass(frozen=True)
class Found:
    """What one input holds."""

    kind: str  # "BIDS", "recordings" or "cross-spectra"
    recordings: list[FoundRecording]
    passed_over: list[tuple[str, str]]  # (file, reason)
    participants: Path | None
    notes: list[str]


def find_recordings(path: Path, settings: Settings) -> Found:
    """The recordings in a BIDS root or a folder, or the one that ``path`` is. No signal is read."""
    path = path.resolve() if path.is_dir() else path.parent.resolve() / path.name  # an annexed file is a link
    passed: list[tuple[Path, str]]
    if declared := format_of(path):
        files, passed = {path: declared}, []
    elif path.is_dir():
        files, passed = list_files(path)
    else:
        unknown = f"it is no table and no recording. Recordings end in {', '.join(suffixes())}."
        raise InputError(f"{path.name}: {why_not_read(path, set()) or unknown}")
    base = path.parent if declared else path
    relatives = {file: file.relative_to(base).as_posix() for file in files}
    metadata, names = Metadata(), PlainNames(base.name, relatives.values())
    # Beside other recordings, numbers as text are more often their exports or results.
    without_text = settings.recordings.sampling_rate is None and not all(found.needs_rate for found in files.values())
    in_bids, plain = [], []
    for file, declared in files.items():
        try:
            if declared.needs_rate and without_text:
                raise PassOver("It may hold signals as text. If so, give their rate in recordings.sampling_rate.")
            if bids_modality(split_name(file.name)[0]) and declared.reader:
                in_bids.append(_bids_recording(file, relatives[file], declared, metadata, settings))
            else:
                plain.append(_plain_recording(file, relatives[file], declared, names, settings))
        except PassOver as reason:
            passed.append((file, str(reason)))

    roots = sorted({root for found in in_bids if (root := root_of(base / found.file))})
    if len(roots) > 1:
        raise InputError(
            f"{path.name} holds {len(roots)} BIDS data sets ({some(os.path.relpath(root, base) for root in roots)}), "
            "whose IDs may clash. Name each as an input of its own."
        )
    notes = list(dict.fromkeys(metadata.notes))
    identities, shared = identify([found.person for found in plain])
    plain = [replace(found, **who._asdict()) for found, who in zip(plain, identities, strict=True)]
    if shared:
        notes.append(
            f"Several folders hold files named for {some(shared)}. They count as different people, with the folder "
            "in their IDs. If they are visits, name the folders ses-1, ses-2 and so on."
        )
    notes += _unstated_condition(in_bids + plain, settings)
    table = (roots[0] if roots else path) / "participants.tsv"
    spectra = plain and not in_bids and all(found.file.lower().endswith(".mat") for found in plain)
    return Found(
        kind="BIDS" if in_bids and not plain else "cross-spectra" if spectra else "recordings",
        recordings=_uniquely_named(in_bids + plain),
        passed_over=[(file.relative_to(base).as_posix(), reason) for file, reason in sorted(passed)],
        participants=table if table.is_file() else None,
        notes=notes,
    )


def _bids_recording(
    file: Path, relative: str, declared: FileFormat, metadata: Metadata, settings: Settings
) -> FoundRecording:
    stem = split_name(file.name)[0]
    condition, holds = in_either_condition(partial(bids_condition, file, metadata), settings)
    pairs, trouble = entities(stem), refusal(file, declared)
    source = SignalFile(file, declared.title, condition, _scale(relative, settings), metadata.sidecars(file))
    return FoundRecording(
        name=stem.removesuffix("_eeg"),
        person=f"sub-{pairs['sub']}",
        session=pairs.get("ses"),
        file=relative,
        source=None if trouble else source,
        facts=metadata.facts(file),
        refusal=trouble,
        holds=holds,
    )


def _plain_recording(
    file: Path, relative: str, declared: FileFormat, names: PlainNames, settings: Settings
) -> FoundRecording:
    """Its ``person`` is the path from which `identify` takes the ID."""
    stem, folders = split_name(file.name)[0], PurePosixPath(relative).parts[:-1]
    cuban = None if declared.reader else _CUBAN_NAME.fullmatch(stem)
    stated = frozenset([_CUBAN_STATES[cuban[1]]] if cuban else [])
    condition, holds = in_either_condition(partial(names.condition, relative, stated=stated), settings)
    found = FoundRecording(stem, "/".join([*folders, cuban[2] if cuban else stem]), None, relative, None, holds=holds)
    if trouble := refusal(file, declared):
        return replace(found, refusal=trouble)
    if declared.reader:
        return replace(found, source=SignalFile(file, declared.title, condition, _scale(relative, settings)))
    try:
        with reading(file, declared):
            facts = read_facts(file)
    except RecordingError as error:
        return replace(found, refusal=error)
    if facts is None:
        raise PassOver("It holds neither data_struct nor MCross, so no cross-spectra.")
    return replace(found, source=CrossSpectraFile(file), facts=facts)


def _unstated_condition(recordings: list[FoundRecording], settings: Settings) -> list[str]:
    """Two such files of one visit are often one with the eyes open and one with them closed."""
    silent = [
        found
        for found in recordings
        if isinstance(found.source, SignalFile)
        and not found.source.condition
        and "events.tsv" not in found.source.sidecars
    ]
    if not silent:
        return []
    note = (
        f"No condition is in the name of {count(len(silent), 'file')}. Events inside decide, and a file without such "
        f"events counts as {spoken(settings.cohort.condition)}."
    )
    visits = Counter((found.person, found.session) for found in silent)
    if repeated := [found.name for found in silent if visits[found.person, found.session] > 1]:
        remedy = "if their conditions differ, name them in recordings.tasks and other_tasks."
        return [warning("repeated_recordings", f"{note} Some are of one visit ({some(repeated, 4)}): {remedy}")]
    return [note]


def _scale(relative: str, settings: Settings) -> float | None:
    return next((factor for pattern, factor in settings.recordings.scale.items() if matches(relative, pattern)), None)


def _uniquely_named(recordings: list[FoundRecording]) -> list[FoundRecording]:
    """Where stems repeat within a condition, the folders join the name, and then the suffix."""
    for longer in (lambda file: split_name(file)[0].replace("/", "_"), lambda file: file):
        chosen = Counter(found.name for found in recordings if found.holds != Holds.OTHER)
        other = Counter(found.name for found in recordings if found.holds != Holds.CHOSEN)
        recordings = [
            replace(found, name=longer(found.file))
            if (other if found.holds == Holds.OTHER else chosen)[found.name] > 1
            else found
            for found in recordings
        ]
    return recordings


def holds_signals(path: Path, settings: Settings) -> bool:
    """Whether a file that is named like a table is one recording. In doubt it is a table, unless a rate is set."""
    from eegcohort.io.eeg.formats.text import SUFFIXES, signal_layout

    layout = signal_layout(path) if path.name.lower().endswith(SUFFIXES) else None
    if layout is None or settings.recordings.sampling_rate is not None:
        return layout is not None
    return layout.smooth and settings.columns == Settings().columns


def read_recording_files(path: Path, settings: Settings) -> Part:
    """A BIDS root, a folder, one recording or cross-spectra, with what their sidecars say of each person."""

    found = find_recordings(path, settings)
    if not found.recordings:
        raise InputError(_nothing_found(path, found.passed_over))
    files = found.recordings
    facts = pd.DataFrame([dict(file.facts) for file in files], index=range(len(files)), dtype="str")
    table = TableFile(path.name, facts)
    described = describe(table, settings, {})
    try:
        people = read_people(described, settings)
    except InputError:
        people = pd.concat([_person(facts.loc[[row]], files[row].file, settings, table.notes) for row in facts.index])
    rows = people.assign(
        subject_id=[file.person for file in files],
        session=[file.session for file in files],
        name=[file.name for file in files],
        source=[file.file for file in files],
    )
    return Part(
        path,
        understood=f"{found.kind}, {count(len(files), 'file')}; {described.summary()}".removesuffix("; "),
        rows=rows.astype(TYPES),
        attributes=read_attributes(described, described.others, settings),
        sources={row: file.source for row, file in enumerate(files) if file.source is not None},
        refusals={row: file.refusal for row, file in enumerate(files) if file.refusal is not None},
        holds={row: file.holds for row, file in enumerate(files)},
        passed_over=found.passed_over,
        notes=[*found.notes, *table.notes],
        columns=list(facts.columns),
        participants=found.participants,
        ids_from_names=found.kind != "BIDS",
    )


def _person(facts: pd.DataFrame, file: str, settings: Settings, notes: list[str]) -> pd.DataFrame:
    """One recording's facts, less those that cannot be read: a bad age in one file costs only that age."""
    for column in facts.columns:
        try:
            read_people(describe(TableFile(file, facts[[column]]), settings, {}), settings)
        except InputError:
            notes.append(f'{file}: its {column} "{facts[column].iloc[0]}" cannot be read, and counts as unknown.')
            facts = facts.drop(columns=column)
    return read_people(describe(TableFile(file, facts), settings, {}), settings)


def _nothing_found(path: Path, passed_over: list[tuple[str, str]]) -> str:
    tables = sorted(file.name for file in path.iterdir() if is_table(file)) if path.is_dir() else []
    lines = [f"{path} holds no recording to use."]
    lines += [f"  {file}: {reason}" for reason, file in list({why: file for file, why in passed_over}.items())[:5]]
    if tables:
        lines.append(f"To build from a feature or spectra table, name the file itself: {some(tables)}.")
    elif not passed_over:
        lines.append("Give a BIDS root, a folder of EEG recordings, cross-spectra, a spectra table or a feature table.")
    return "\n".join(lines)
