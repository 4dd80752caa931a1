"""Which files under an input are recordings, and in which condition each is by its name."""

import os
import re
from collections.abc import Callable
from fnmatch import fnmatchcase
from pathlib import Path

from eegcohort.core.conditions import spoken
from eegcohort.io.conditions import (
    event_states,
    is_rest,
    named_states,
    other_task,
    words,
)
from eegcohort.io.eeg.bids import Metadata, bids_modality, entities
from eegcohort.io.eeg.readers import FileFormat, all_formats, first_bytes
from eegcohort.io.paths import absence, split_name
from eegcohort.io.tables.identities import Holds
from eegcohort.settings.study import Settings

_UNREAD = {
    ".trc": "Micromed", ".nedf": "Neuroelectrics", ".e": "Nicolet", ".lay": "Persyst", ".nwb": "NWB", ".mefd": "MEF",
    ".gdf": "GDF",
}  # fmt: skip
_ARCHIVES = (".zip", ".7z", ".rar", ".tar", ".tgz", ".tar.gz", ".edf.gz", ".bdf.gz")
_NOT_RAW = ("derivatives", "sourcedata", "code", "stimuli", "phenotype")
DERIVATIVES_LEDGER = ".eegcohort-derivatives.jsonl"


def format_of(path: Path) -> FileFormat | None:
    """The format that a file's suffix promises. Where formats share it, the content chooses."""
    suffix = split_name(path.name)[1]
    named = [found for found in all_formats() if suffix in found.suffixes and found.claims(path)]
    named = [found for found in named if found.is_folder or not path.is_dir()]
    if len(named) > 1:
        start = first_bytes(path)
        named.sort(key=lambda found: not (found.signature and re.match(found.signature, start)))
    return named[0] if named else None


def suffixes() -> list[str]:
    """Those of all formats."""
    return sorted({suffix for found in all_formats() for suffix in found.suffixes})


def why_not_read(path: Path, beside: set[str]) -> str | None:
    """Why a file that may hold EEG is not read as a recording. ``beside`` has its folder's names in lower case."""
    stem, suffix = split_name(path.name.lower())
    for found in all_formats():
        if (reason := found.passes_over(stem, suffix, beside)) and format_of(path) in (None, found):
            return reason
    if suffix in _UNREAD and not format_of(path):
        return f"{_UNREAD[suffix]} files are not read. Export it as EDF or BrainVision."
    return "It is an archive. Unpack it, if it holds recordings." if suffix in _ARCHIVES else None


def list_files(folder: Path) -> tuple[dict[Path, FileFormat], list[tuple[Path, str]]]:
    """Recordings in their natural order with their formats, and what was passed over with the reason."""
    files: dict[Path, FileFormat] = {}
    passed: list[tuple[Path, str]] = []
    seen: set[str] = set()

    def unreadable(error: OSError) -> None:
        passed.append((Path(error.filename), f"The folder cannot be read: {error.strerror}. Check its permissions."))

    for place, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        here, real = Path(place), os.path.realpath(place)
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        if DERIVATIVES_LEDGER in names and here != folder:
            passed.append((here, "It holds the preprocessed EEG that an earlier build saved."))
            folders.clear()
            continue
        is_bids = "dataset_description.json" in names
        for name in _NOT_RAW if is_bids else _NOT_RAW[:1]:
            if name in folders:
                folders.remove(name)
                if name in _NOT_RAW[:2]:
                    passed.append((here / name, f"The {name} folder is not searched. Name it as an input to use it."))
        names += [name for name in folders if (found := format_of(here / name)) and found.is_folder]
        hidden = {name for name in folders if name.startswith(".") or name.endswith(".duckdb.cache")}
        folders[:] = sorted(set(folders) - set(names) - {"__MACOSX"} - hidden)
        visible = [name for name in names if not name.startswith(".")]
        beside = {name.lower() for name in visible}
        formats = {name: format_of(here / name) for name in visible}
        with_signals = {split_name(name)[1] for name, found in formats.items() if found and found.is_generic}
        for name, found in formats.items():
            if reason := why_not_read(here / name, beside):
                passed.append((here / name, reason))
            elif found:
                files[here / name] = found
            elif split_name(name)[1] in with_signals and name != "participants.tsv" and here.name != "eeg":
                why = absence(here / name, "The file") or "It is a table or too short: no signals were found in it."
                passed.append((here / name, str(why)))
            elif here.name == "eeg" and name.endswith("_eeg.json") and not any(formats.values()):
                passed.append((here / name, "This sidecar has no recording beside it. Download the signals too."))
    return {file: files[file] for file in sorted(files, key=_natural)}, sorted(passed)


def _natural(path: Path) -> list[str | int]:
    """Run 2 comes before run 10, and "pre" before "post"."""
    text = re.sub(r"(?<![a-z])pre(?![a-z])", "p", str(path).casefold())
    return [int(part) if number % 2 else part for number, part in enumerate(re.split(r"([0-9]{1,18})", text))]


class PassOver(Exception):
    """The file is sound, but not what the store is to hold."""


class NamedOtherwise(PassOver):
    """The file is named for another condition."""


def in_either_condition(
    states: Callable[[Settings], frozenset[str]], settings: Settings
) -> tuple[frozenset[str], Holds]:
    """A file's states of the eyes and the conditions in which it is listed, or `PassOver`.

    ``states`` gives the former, or passes the file over, for the one condition of the settings that it is given.
    """
    if not settings.cohort.both_conditions:
        return states(settings), Holds.CHOSEN
    theirs, chosen = settings.for_other_condition(), settings.recordings
    try:
        own = states(settings)
    except PassOver as reason:
        try:
            if theirs.cohort.condition in (other := states(theirs)):
                return other, Holds.OTHER
        except PassOver as second:
            if isinstance(reason, NamedOtherwise) and not isinstance(second, NamedOtherwise):
                raise PassOver(str(second).replace("recordings.tasks", "recordings.other_tasks")) from None
        raise
    try:
        other = states(theirs)
    except PassOver:
        return own, Holds.CHOSEN
    # What the settings say of a file overrules its description.
    if theirs.cohort.condition not in other or (chosen.tasks and not chosen.other_tasks):
        return own, Holds.PERHAPS_BOTH
    if chosen.other_tasks and not chosen.tasks and len(own) < 2:
        return other, Holds.OTHER
    return own | other, Holds.BOTH


def bids_condition(file: Path, metadata: Metadata, settings: Settings) -> frozenset[str]:
    """The states of the eyes in a BIDS recording's name or description, or `PassOver`."""
    stem = split_name(file.name)[0]
    if (modality := bids_modality(stem)) != "eeg":
        raise PassOver(f"It is {str(modality).upper()}, not scalp EEG.")
    pairs = entities(stem)
    task, tasks = pairs.get("task", "rest"), settings.recordings.tasks
    condition = frozenset().union(*(named_states(pairs.get(key, "")) for key in ("task", "acq", "run", "ses", "desc")))
    require_chosen(condition, settings)
    if any(matches(task, name.removeprefix("task-")) for name in tasks):
        return frozenset([settings.cohort.condition])
    if tasks:
        raise PassOver(f'Its task, "{task}", is not among recordings.tasks.')
    if not (is_rest(task) or task.casefold() == "baseline" or (named_states(task) and not other_task(task))):
        raise PassOver(f'Its task, "{task}", is not rest. If it is, name it in recordings.tasks.')
    if not condition:
        condition = metadata.described(file)
        if "events.tsv" not in metadata.sidecars(file):
            require_chosen(condition, settings, "The description of its task")
    return condition


def plain_condition(file: str, top: str, stated: str | None, settings: Settings) -> frozenset[str]:
    """The states of the eyes in a path relative to the folder ``top``, or `PassOver`.

    ``stated`` is the path's ``{condition}``, where a pattern gives one.
    """
    *folders, stem = names = split_name(file)[0].split("/")
    if condition := named_states(stated or stem):
        require_chosen(condition, settings)
    else:
        condition = next(filter(None, map(named_states, reversed(folders))), event_states(top))
        require_chosen(condition, settings, "Its folder's name")
    if tasks := settings.recordings.tasks:
        if not any(matches(text, f"*{task}*") for task in tasks for text in (file, stated or "")):
            raise PassOver("Its name holds none of recordings.tasks.")
        return frozenset([settings.cohort.condition])
    if stated and not (named_states(stated) or is_rest(stated)):
        raise PassOver(
            f'Its condition, "{stated}", is not rest. If it is, label it "eyes closed" or "eyes open" in '
            "recordings.codes."
        )
    if not (condition or is_rest(stated or stem)):
        for name in reversed(names):
            # HV is also a healthy volunteer, and P300 the person after P299, unless they follow an ID.
            if task := other_task(re.sub(r"^(\D*)\b(?:hv|p 300)\b|\bhv \d\d", r"\1", words(name))):
                raise PassOver(f'Its name says "{task}", not rest. If it is rest, name it in recordings.tasks.')
    return condition


def require_chosen(condition: frozenset[str], settings: Settings, where: str = "Its name") -> None:
    """Pass over a file that is named for another condition."""
    if condition and (wanted := settings.cohort.condition) not in condition:
        raise NamedOtherwise(f"{where} says {spoken(min(condition))}, and the store holds {spoken(wanted)}.")


def matches(relative: str, pattern: str) -> bool:
    """Whether a pattern of the settings matches a relative path, or its last part."""
    return any(fnmatchcase(text.casefold(), pattern.casefold()) for text in (relative, relative.rpartition("/")[2]))
