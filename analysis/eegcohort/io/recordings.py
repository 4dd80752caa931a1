"""Finding the recordings of an input, and whose each is."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath

import pandas as pd

from eegcohort.cohort import Source
from eegcohort.core.conditions import CLOSED, OPEN, spoken
from eegcohort.core.errors import InputError, RecordingError
from eegcohort.core.notes import count, some, warning
from eegcohort.io.conditions import is_bare, named_states
from eegcohort.io.eeg.bids import Metadata, bids_modality, entities, root_of
from eegcohort.io.eeg.files import (
    PassOver,
    bids_condition,
    format_of,
    in_either_condition,
    list_files,
    matches,
    plain_condition,
    suffixes,
    why_not_read,
)
from eegcohort.io.eeg.formats.arrays import CROSS_SPECTRA, read_facts
from eegcohort.io.eeg.readers import FileFormat, reading, refusal
from eegcohort.io.eeg.signal import CrossSpectraFile, PooledRuns, SignalFile
from eegcohort.io.names import Name, pattern_advice, read_names
from eegcohort.io.paths import split_name
from eegcohort.io.tables.files import Key, TableFile, is_table
from eegcohort.io.tables.identities import Holds, Part
from eegcohort.io.tables.people import TYPES, Described, describe, read_attributes, read_people
from eegcohort.settings.study import Settings

_CUBAN_NAME = re.compile(r"(?<![^/])([ABC])_?([^/]+)_cross\.\w+$")
_CUBAN_STATES = {"A": "EC", "B": "EO", "C": "hyperventilation"}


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
    run: str | None = None
    series: str = ""  # what the runs of one recording share


@dataclass(frozen=True)
class Found:
    """What one input holds."""

    kind: str  # "BIDS", "recordings" or "cross-spectra"
    recordings: list[FoundRecording]
    passed_over: list[tuple[str, str]]  # (file, reason)
    participants: list[Path]  # the participants table, and those of phenotype/
    notes: list[str]
    key: Key  # what sidecars say of the facts' columns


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
    # Beside other recordings, text and arrays are more often their exports or results.
    if not (settings.recordings.sampling_rate or settings.recordings.pattern):
        generic = [file for file, declared in files.items() if declared.is_generic]
        for file in generic if len(generic) < len(files) else ():
            passed.append((file, "It lies beside other recordings. If it holds signals, set recordings.sampling_rate."))
            del files[file]
    bids = {file for file, declared in files.items() if bids_modality(split_name(file.name)[0]) and declared.reader}
    paths = {file: _as_named(file, relatives[file], files[file], settings) for file in files if file not in bids}
    names, notes = read_names(list(paths.values()), settings.recordings)
    metadata, in_bids, plain = Metadata(), [], []
    for file, declared in files.items():
        try:
            if file in bids:
                in_bids.append(_bids_recording(file, relatives[file], declared, metadata, settings))
            elif name := names.get(paths[file]):
                plain.append(_plain_recording(file, relatives[file], declared, name, base.name, settings))
            else:
                raise PassOver("Its name does not fit recordings.pattern.")
        except PassOver as reason:
            passed.append((file, str(reason)))

    roots = sorted({root for found in in_bids if (root := root_of(base / found.file))})
    if len(roots) > 1:
        raise InputError(
            f"{path.name} holds {len(roots)} BIDS data sets ({some(os.path.relpath(root, base) for root in roots)}), "
            "whose IDs may clash. Name each as an input of its own."
        )
    recordings = _with_runs(in_bids + plain, settings.recordings.runs == "pooled")
    notes += dict.fromkeys(metadata.notes)
    notes += _doubts(recordings, names, settings)
    root = roots[0] if roots else path
    tables = [root / "participants.tsv", *sorted(root.glob("phenotype/[!.]*.tsv"))]
    spectra = plain and not in_bids and all(files[base / found.file] is CROSS_SPECTRA for found in plain)
    return Found(
        kind="BIDS" if in_bids and not plain else "cross-spectra" if spectra else "recordings",
        recordings=_uniquely_named(recordings),
        passed_over=[(file.relative_to(base).as_posix(), reason) for file, reason in sorted(passed)],
        participants=[table for table in tables if os.path.lexists(table)],
        notes=notes,
        key=metadata.key,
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
        run=pairs.get("run"),
        series=re.sub(r"_run-[^_]+", "", relative),
    )


def _as_named(file: Path, relative: str, declared: FileFormat, settings: Settings) -> str:
    """The path with as many folders as the pattern has, and a Cuban file's letter for the condition spelled out."""
    path = "/".join(file.parts[-1 - max(relative.count("/"), (settings.recordings.pattern or "").count("/")) :])
    cuban = declared is CROSS_SPECTRA
    return _CUBAN_NAME.sub(lambda name: f"{name[2]}_{_CUBAN_STATES[name[1]]}.mat", path) if cuban else path


def _plain_recording(
    file: Path, relative: str, declared: FileFormat, name: Name, top: str, settings: Settings
) -> FoundRecording:
    facts = dict(name.fields)
    person, session, run, stated = (facts.pop(key, None) for key in ("subject", "session", "run", "condition"))
    condition, holds = in_either_condition(partial(plain_condition, name.rest, top, stated), settings)
    stem = split_name(file.name)[0]
    found = FoundRecording(stem, str(person), session, relative, None, facts, None, holds, run, name.series)
    if trouble := refusal(file, declared):
        return replace(found, refusal=trouble)
    if declared.reader:
        return replace(found, source=SignalFile(file, declared.title, condition, _scale(relative, settings)))
    try:
        with reading(file, declared):
            return replace(found, source=CrossSpectraFile(file), facts=read_facts(file) | facts)
    except RecordingError as error:
        return replace(found, refusal=error)


def _with_runs(recordings: list[FoundRecording], pooled: bool) -> list[FoundRecording]:
    """The runs of one visit, day and condition as one recording; or else each as a visit."""
    if not pooled:
        return [
            replace(found, session=f"{found.session or ''} run-{found.run}".strip()) if found.run else found
            for found in recordings
        ]
    series = defaultdict(list)
    for found in recordings:
        stated = found.source.condition if found.run and isinstance(found.source, SignalFile) else found.file
        series[found.series, stated, found.holds, found.facts.get("date", "")[:10]].append(found)
    joined = []
    for first, *others in series.values():
        runs = tuple(found.source for found in (first, *others) if isinstance(found.source, SignalFile))
        name = re.sub(r"([ _.-])[ _.-]+", r"\1", split_name(PurePosixPath(first.series).name)[0]).strip(" _.-")
        whole = replace(first, name=name.removesuffix("_eeg") or first.person, source=PooledRuns(runs))
        joined.append(whole if others else first)
    return joined


def _doubts(recordings: list[FoundRecording], names: Mapping[str, Name], settings: Settings) -> Iterator[str]:
    """Warnings on what the names leave open."""
    if pooled := [found.name for found in recordings if isinstance(found.source, PooledRuns)]:
        yield f'The runs of a visit are pooled: {some(pooled, 3)}. recordings.runs = "apart" makes each a visit.'
    visits = defaultdict(list)
    for found in recordings:
        if found.source and (found.file in names or found.holds == Holds.PERHAPS_BOTH):
            visits[found.person, found.session, found.holds == Holds.OTHER].append(found.name)
    if repeated := [name for files in visits.values() if len(files) > 1 for name in files]:
        yield warning(
            "repeated_recordings",
            f"Some files count as recordings of one person, visit and condition ({some(repeated, 4)}), of which most "
            "analyses use one. If their conditions differ, name them in recordings.tasks and other_tasks. "
            + (pattern_advice(list(names)) if names else ""),
        )
    bare = {file: named_states(name.rest) for file, name in names.items() if is_bare(name.rest)}
    if bare and not settings.recordings.tasks and frozenset().union(*bare.values()) != {CLOSED, OPEN}:
        file, states = next(iter(bare.items()))
        meant = f"as {spoken(min(states))}" if states else "to say nothing of the eyes"
        yield warning(
            "condition_guessed", f'"Open" or "closed" in {file} was taken {meant}. {pattern_advice(list(names))}'
        )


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
    described = describe(table, settings, found.key)
    try:
        people = read_people(described, settings)
    except InputError:
        people = pd.concat([_person(described, row, files[row].file, settings) for row in facts.index])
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
        key=described.key,
    )


def _person(described: Described, row: int, file: str, settings: Settings) -> pd.DataFrame:
    """One recording's facts, less those that cannot be read: a bad age in one file costs only that age."""
    facts, notes, key = described.table.cells.loc[[row]], described.table.notes, described.key
    for column in facts.columns:
        try:
            read_people(describe(TableFile(file, facts[[column]]), settings, key), settings)
        except InputError:
            notes.append(f'{file}: its {column} "{facts[column].iloc[0]}" cannot be read, and counts as unknown.')
            facts = facts.drop(columns=column)
    return read_people(describe(TableFile(file, facts), settings, key), settings)


def _nothing_found(path: Path, passed_over: list[tuple[str, str]]) -> str:
    tables = sorted(file.name for file in path.iterdir() if is_table(file)) if path.is_dir() else []
    lines = [f"{path} holds no recording to use."]
    lines += [f"  {file}: {reason}" for reason, file in list({why: file for file, why in passed_over}.items())[:5]]
    if tables:
        lines.append(f"To build from a feature or spectra table, name the file itself: {some(tables)}.")
    elif not passed_over:
        lines.append("Give a BIDS root, a folder of EEG recordings, cross-spectra, a spectra table or a feature table.")
    return "\n".join(lines)
