"""Which files under an input are recordings, whose each is by its name, and in which condition.

In doubt, two files are two people.
"""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from eegcohort.core.conditions import spoken
from eegcohort.io.conditions import (
    described_states,
    event_states,
    is_rest,
    named_states,
    other_task,
    without_state,
    words,
)
from eegcohort.io.eeg.bids import Metadata, bids_modality, entities
from eegcohort.io.eeg.readers import FileFormat, all_formats, first_bytes, split_name
from eegcohort.io.tables.identities import Holds
from eegcohort.settings.study import Settings

_UNREAD = {
    ".trc": "Micromed", ".nedf": "Neuroelectrics", ".e": "Nicolet", ".lay": "Persyst", ".nwb": "NWB", ".mefd": "MEF",
    ".gdf": "GDF",
}  # fmt: skip
_ARCHIVES = (".zip", ".7z", ".rar", ".tar", ".tgz", ".tar.gz", ".edf.gz", ".bdf.gz")
_NOT_RAW = ("derivatives", "sourcedata", "code", "stimuli")
DERIVATIVES_LEDGER = ".eegcohort-derivatives.jsonl"
_START, _END = r"(?<![^\W_])", r"(?![^\W_])"
_SESSION = re.compile(
    rf"(?i){_START}ses-([^\W_]+)|(?:{_START}|(?<=\d))((?:session|sess|ses|visit|timepoint|wave)[ _-]?\d+){_END}"
    rf"|{_START}(baseline|follow[ _-]?up\d*|retest){_END}"
)
# At the start of a name, these could be an ID.
_LATER_SESSION = re.compile(
    rf"(?i)(?<=[ _-])((?:[tv]|tp|day|week|month|year)\d\d?|pre|post|test|(?:19|20)\d\d-[01]\d-[0-3]\d){_END}"
)
_SESSION_FOLDER = re.compile(r"(?i)(?:[tv]|tp|time|day|week|month|year)[ _-]?\d|pre|post|test")
_NOISE = re.compile(
    rf"(?i)(?:{_START}|(?<=\d))(?:(?:task-)?(?:(?:rest(?:ing)?(?:[ _-]?state)?|rs)[ _-]?)?"
    r"(?:eyes?[ _-]?(?:closed?|open(?:ed)?|c|o)|closed?|open|ec|eo)|(?:task-)?rest(?:ing)?(?:[ _-]?state)?|rs"
    rf"|(?:run|block|rec|part)[ _-]?\d|run-?\d+|eeg|raw|epo|cross|clean(?:ed)?|preprocessed|recordings?|data){_END}"
)
_EXPLICIT = re.compile(rf"(?i){_START}(?:sub-[^\W_]+|(?:sub|subj|subject|participant|patient)[ _-]?\d[^\W_]*)")
_RUN = re.compile(r"(?<=\d\d)R\d\d$")
_SEPARATORS = " _-."
_OF_REST = re.compile(r"\b(?:rest|resting|state|rs|eyes?|closed?|open|ec|eo|eeg|raw)\b")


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
        with_signals = {split_name(name)[1] for name, found in formats.items() if found and found.needs_rate}
        for name, found in formats.items():
            if reason := why_not_read(here / name, beside):
                passed.append((here / name, reason))
            elif found:
                files[here / name] = found
            elif split_name(name)[1] in with_signals and name != "participants.tsv" and here.name != "eeg":
                passed.append(
                    (here / name, "It is a table or too short, or cannot be read: no signals were found in it.")
                )
            elif here.name == "eeg" and name.endswith("_eeg.json") and not any(formats.values()):
                passed.append((here / name, "This sidecar has no recording beside it. Download the signals too."))
    return {file: files[file] for file in sorted(files, key=_natural)}, sorted(passed)


def _natural(path: Path) -> list[str | int]:
    """Run 2 comes before run 10, and "pre" before "post"."""
    text = re.sub(r"(?<![a-z])pre(?![a-z])", "p", str(path).casefold())
    return [int(part) if number % 2 else part for number, part in enumerate(re.split(r"([0-9]{1,18})", text))]


class Identity(NamedTuple):
    """A person and a visit."""

    person: str
    session: str | None


def identify(files: Sequence[str]) -> tuple[list[Identity], list[str]]:
    """For relative paths without their suffixes; and the IDs that several folders have, which are kept apart."""
    read = [_read(PurePosixPath(file)) for file in files]
    homes = defaultdict(set)
    for person, _, folders in read:
        homes[person].add(folders)
    shared = sorted(person for person, folders in homes.items() if len(folders) > 1)
    return [
        Identity("_".join([*folders, person]) if len(homes[person]) > 1 else person, session)
        for person, session, folders in read
    ], shared


def _read(path: PurePosixPath) -> tuple[str, str | None, tuple[str, ...]]:
    """The ID, the visit, and the folders that are neither."""
    session, folders = None, []
    for folder in path.parts[:-1]:
        rest, found = ("", folder) if _SESSION_FOLDER.fullmatch(folder) else _strip(folder)
        session = found or session
        rest = without_state(rest) if described_states(rest) else rest  # in another language, as "Augen zu"
        folders += [rest] if rest else []
    person, found = _strip(path.name)
    folder = folders[-1] if folders else ""
    if match := _EXPLICIT.search(person):
        person = person[: match.end()]
    elif _EXPLICIT.fullmatch(folder) or (folder and not person):
        person = folders.pop()
    elif _has_digit(folder) and not _has_digit(person):  # either could be the person
        person = f"{folders.pop()}_{person}"
    else:
        person = _RUN.sub("", person)
    return person or path.name, found or session, tuple(folder for folder in folders if folder != person)


def _strip(name: str) -> tuple[str, str | None]:
    """A name less its words for the visit, the condition and the run; and the visit."""
    session = None
    if match := _SESSION.search(name) or _LATER_SESSION.search(name):
        rest = name[: match.start()] + name[match.end() :]
        # In "site_T01" nothing else could be the ID.
        if match.re is _SESSION or _has_digit(rest):
            name, session = rest, match[match.lastindex or 0]
    return re.sub(r"([ _.-])[ _.-]+", r"\1", _NOISE.sub("", name)).strip(_SEPARATORS), session


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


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
    if task.casefold() in {name.casefold().removeprefix("task-") for name in tasks}:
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


class PlainNames:
    """The names in a folder that is not BIDS. What one of them means can depend on those beside it."""

    def __init__(self, top: str, files: Iterable[str]) -> None:
        self._top = top
        self._resting: dict[tuple[str, ...], set[str]] = defaultdict(set)  # by folder: names of rest, less that word
        self._numbered_people: set[tuple[str, ...]] = set()  # folders with a P299 or the like
        for file in files:
            names = _names(file)
            for depth, name in enumerate(names):
                if is_rest(name) or named_states(name):
                    self._resting[names[:depth]].add(_less_rest(words(name)))
                if re.search(r"\bp (?!300\b)\d{3}\b", words(name)):
                    self._numbered_people.add(names[:depth])

    def condition(self, file: str, settings: Settings, stated: frozenset[str] = frozenset()) -> frozenset[str]:
        """The states of the eyes in a relative path, or `PassOver`. ``stated`` stands in for those of its stem."""
        *folders, stem = names = _names(file)
        if condition := stated or named_states(stem):
            require_chosen(condition, settings)
        else:
            condition = next(filter(None, map(named_states, reversed(folders))), event_states(self._top))
            require_chosen(condition, settings, "Its folder's name")
        if tasks := settings.recordings.tasks:
            if not any(matches(file, f"*{task}*") for task in tasks):
                raise PassOver("Its name holds none of recordings.tasks.")
            return frozenset([settings.cohort.condition])
        if not (condition or is_rest(stem)):
            for depth in reversed(range(len(names))):
                if task := self._task(names[depth], names[:depth]):
                    raise PassOver(f'Its name says "{task}", not rest. If it is rest, name it in recordings.tasks.')
        return condition

    def _task(self, name: str, folder: tuple[str, ...]) -> str | None:
        """HV is also a healthy volunteer, and P300 the person after P299."""
        text = words(name)
        if folder in self._numbered_people:
            text = re.sub(r"\bp 300\b", "", text)
        follows_id = re.search(r"\d.* hv\b(?! \d\d)", text)
        others = {_less_rest(re.sub(pattern, "", text)) for pattern in (r"\bhv\b", r"\bhv \d+")}
        if not (follows_id or others & self._resting[folder]):
            text = re.sub(r"\bhv\b", "", text)
        return other_task(text)


def require_chosen(condition: frozenset[str], settings: Settings, where: str = "Its name") -> None:
    """Pass over a file that is named for another condition."""
    if condition and (wanted := settings.cohort.condition) not in condition:
        raise NamedOtherwise(f"{where} says {spoken(min(condition))}, and the store holds {spoken(wanted)}.")


def matches(relative: str, pattern: str) -> bool:
    """Whether a pattern of the settings matches a relative path, or its last part."""
    return any(fnmatchcase(text.casefold(), pattern.casefold()) for text in (relative, relative.rpartition("/")[2]))


def _names(file: str) -> tuple[str, ...]:
    *folders, name = file.split("/")
    return (*folders, split_name(name)[0])


def _less_rest(text: str) -> str:
    return " ".join(_OF_REST.sub("", text).split())
