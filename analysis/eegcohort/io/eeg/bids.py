"""BIDS: names, tables of sessions and scans, and what sidecars say of channels, filters, reference and events."""

import math
import os
import re
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from eegcohort.core.errors import InputError, RecordingError
from eegcohort.core.notes import count, some, warning
from eegcohort.io.channels import name_channels, standard_name
from eegcohort.io.conditions import described_states, event_states, words
from eegcohort.io.eeg.events import BOUNDARY, Event, as_code, is_boundary, is_end_word
from eegcohort.io.eeg.readers import CODE_PAGES, Context, Passband, between, cutoff, narrowest, stated_in_json
from eegcohort.io.eeg.reference import electrodes_in, volts
from eegcohort.io.paths import absence, require_fetched
from eegcohort.io.tables.cells import levels_of
from eegcohort.io.tables.files import Key, delimited_rows, file_encoding, read_json

if TYPE_CHECKING:
    from mne.io import BaseRaw

_NAME = re.compile(r"sub-[^_]+(?:_[A-Za-z]+-[^_]+)*_(eeg|ieeg|meg|emg|nirs)")
_ENTITY = re.compile(r"(?:^|_)([A-Za-z]+)-([^_]+)")

T = TypeVar("T")
Entities = dict[str, str]
KINDS = ("eeg.json", "channels.tsv", "events.tsv", "events.json", "electrodes.tsv", "coordsystem.json")
DESCRIPTIONS = ("TaskName", "TaskDescription", "Instructions")
_FILTERS = ("SoftwareFilters", "HardwareFilters")
_TYPES = {"eeg": "eeg", "ecg": "ecg", "eog": "eog", "heog": "eog", "veog": "eog", "emg": "emg", "trig": "stim"}
_LABEL_COLUMNS = ("trial_type", "value", "type", "event_type", "condition", "description", "label", "marker")
_CHANNEL_COLUMNS = ("units", "status", "low_cutoff", "high_cutoff", "reference")
_COLUMNS = (*_LABEL_COLUMNS, *_CHANNEL_COLUMNS, "duration", "acq_time", "participant_id")
_MOST_HIGH_PASS, _LEAST_LOW_PASS = 2, 30  # Hz, for a cutoff that stands alone
_MISSING = ("", "n/a", "na", "nan", "#n/a", "null")
_NOSE_ALONG_X = ("ctf", "eeglab", "eeglab-hj", "4dbti", "kityokogawa", "als")
_NOSE_ALONG_Y = ("captrak", "elektaneuromag", "neuromagelektamegin", "chietiitab", "acpc", "fsaverage", "mni", "ras")

Cells = dict[str, str]
"""A row by column, without its empty cells."""


def bids_modality(stem: str) -> str | None:
    """The end of a BIDS recording's name, such as "eeg". None where the name is no such."""
    match = _NAME.fullmatch(stem)
    return match[1] if match else None


def entities(name: str) -> Entities:
    """The pairs of a name: {"sub": "01", "task": "rest"}."""
    return dict(_ENTITY.findall(name))


def root_of(file: Path) -> Path | None:
    """The folder above the person's."""
    person = f"sub-{entities(file.name)['sub']}"
    return next((folder.parent for folder in file.parents[:3] if folder.name == person), None)


@lru_cache(maxsize=1)
def _levels(file: Path) -> Sequence[Path]:
    """The folders from the root down to the file's own."""
    root = root_of(file) or file.parent
    return file.parents[: len(file.parents) - len(root.parents)][::-1]


class Metadata:
    """The sidecars of BIDS recordings. Each folder and table is read once."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.key: Key = {}  # what sessions.json and scans.json say of the columns of `facts`
        self._folders: dict[Path, dict[str, list[tuple[Entities, Path]]]] = {}
        self._tables: dict[Path, dict[str, dict[str, str]]] = {}

    def sidecars(self, file: Path) -> dict[str, list[Path]]:
        """The sidecars that affect the signal, by kind. JSON files add to those above them; a table replaces them."""
        found = {kind: self._inherited(file, kind) for kind in KINDS}
        return {kind: paths if kind.endswith(".json") else paths[-1:] for kind, paths in found.items() if paths}

    def described(self, file: Path) -> frozenset[str]:
        """The states of the eyes in the description of its task."""
        entries: dict[str, object] = {}
        for path in self._inherited(file, "eeg.json"):
            with suppress(InputError):  # reading the recording refuses it
                entries |= read_json(path, *CODE_PAGES)
        return frozenset().union(*(described_states(str(entries.get(key, ""))) for key in DESCRIPTIONS))

    def facts(self, file: Path) -> dict[str, str]:
        """Its cells in sessions.tsv and scans.tsv."""
        facts: dict[str, str] = {}
        session = entities(file.name).get("ses", "")
        for kind, column, key in (("sessions.tsv", "session_id", session), ("scans.tsv", "filename", file.stem)):
            for path in self._inherited(file, kind):
                if path not in self._tables:
                    for key_file in self._inherited(file, kind.replace(".tsv", ".json")):
                        require_fetched(key_file)
                        self.key |= read_json(key_file, *CODE_PAGES)
                rows = self._rows(path, column)
                facts |= rows.get(f"{entities(file.name)['sub']} {key}", rows.get(key, {}))
        return {"date" if column == "acq_time" else column: cell for column, cell in facts.items()}

    def _inherited(self, file: Path, kind: str) -> list[Path]:
        """The sidecars that apply, the most general first."""
        return [
            path
            for folder in _levels(file)
            for pairs, path in self._listing(folder).get(kind, [])
            if pairs.items() <= entities(file.name).items()
        ]

    def _listing(self, folder: Path) -> dict[str, list[tuple[Entities, Path]]]:
        if folder not in self._folders:
            kinds: dict[str, list[tuple[Entities, Path]]] = {}
            names = [path.name for path in folder.iterdir()] if os.access(folder, os.R_OK) else []
            for name in sorted(names, key=lambda name: (name.count("_"), name)):
                if name.endswith((".tsv", ".json")) and not name.startswith("."):
                    pairs = {key: value for key, value in entities(name).items() if key != "space"}
                    kinds.setdefault(name.rpartition("_")[2], []).append((pairs, folder / name))
            self._folders[folder] = kinds
        return self._folders[folder]

    def _rows(self, path: Path, column: str) -> dict[str, dict[str, str]]:
        """Rows by session label or by file stem; after the person's label, where the table has everyone's."""
        if path not in self._tables:
            rows = self._tables[path] = {}
            try:
                require_fetched(path)
                table = read_sidecar(path, column)
            except InputError as error:
                self.notes.append(warning("table_unused", f"{error} Its rows were not used."))
                return rows
            for cells in table:
                key = cells.pop(column, "").replace("\\", "/")
                key = Path(key).stem if column == "filename" else key.removeprefix("ses-")
                person = cells.pop("participant_id", "").removeprefix("sub-")
                rows[f"{person} {key}".strip()] = cells
        return self._tables[path]


def apply_sidecars(raw: "BaseRaw", sidecars: Mapping[str, Sequence[Path]], context: Context) -> None:
    """Put what the sidecars say into ``raw`` and ``context``."""
    if not sidecars:
        return
    stated = _entries(sidecars.get("eeg.json", ()))
    filters = [stated_in_json(stated.get(key)) for key in _FILTERS]
    whole = Passband(raw.info["highpass"], raw.info["lowpass"])
    context.passbands = {label: narrowest([context.passbands.get(label, whole), *filters]) for label in raw.ch_names}
    if electrodes_in(reference := str(stated.get("EEGReference", ""))):
        context.references = dict.fromkeys(raw.ch_names, reference)
    for path in sidecars.get("channels.tsv", ()):
        _apply_channels(raw, _rows(path, "name"), context)
    tables = [_rows(path, "onset") for path in sidecars.get("events.tsv", ())]
    key = _entries(sidecars.get("events.json", ()))
    for rows in tables:
        listed, own = _events(rows, key), context.events or []
        if untimed := sum(bool(row) and not math.isfinite(_number(row, "onset")) for row in rows):
            context.notes.append(f"Not used, having no onset: {count(untimed, 'row')} of its events.tsv.")
            if not listed and not context.condition:
                context.unread_events = "no row of its events.tsv has an onset. Give them in seconds"
        if any(event_states(event.label) for event in listed):  # the table may correct the file's times
            own = [event for event in own if not event_states(event.label)]
        context.events = own + listed
    if str(stated.get("RecordingType")).lower() == "epoched":
        _divide_into_epochs(raw, str(stated.get("EpochLength", "")), context)
    axes = _entries(sidecars.get("coordsystem.json", ()))
    system = str(axes.get("EEGCoordinateSystem", "")).lower()
    for path in sidecars.get("electrodes.tsv", ()):
        if system in _NOSE_ALONG_X or system.startswith(_NOSE_ALONG_Y):
            _apply_positions(raw, _rows(path, "name", "x", "y", "z"), system in _NOSE_ALONG_X)


def _divide_into_epochs(raw: "BaseRaw", length: str, context: Context) -> None:
    """A format without epochs holds them end to end."""
    events, sfreq = context.events or [], raw.info["sfreq"]
    if sum(is_boundary(event.label) for event in events) > 1:
        return
    if not (seconds := cutoff(length)) or seconds * sfreq < 1:
        raise RecordingError("bad sidecar", "Its eeg.json says that it is epoched, but gives no EpochLength. Add it.")
    # Some writers give the time from an epoch's first sample to its last.
    size = min(round(seconds * sfreq), round(seconds * sfreq) + 1, key=lambda size: raw.n_times % size > 0)
    context.events = [*events, *(Event(start / sfreq, 0.0, BOUNDARY) for start in range(size, raw.n_times, size))]
    context.notes.append(f"Its eeg.json says that it holds epochs of {seconds:g} s; no measure reads across two.")


def read_sidecar(path: Path, *needed: str) -> list[Cells]:
    """The rows of a TSV sidecar, or `InputError`. There are thousands of these, so no data frame is made."""
    try:
        lines = list(delimited_rows(path, file_encoding(path)))
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}. Check the file.") from error
    rows = [[cell.strip() for cell in cells] for _, cells in lines if "".join(cells).strip()]
    top = next((number for number, cells in enumerate(rows) if set(needed) <= set(map(_as_in_bids, cells))), None)
    if top is None:
        raise InputError(f"{path.name} has no column {' or '.join(needed)}, which BIDS requires. Add it.")
    names = [_as_in_bids(name) if _as_in_bids(name) in (*needed, *_COLUMNS) else name for name in rows[top]]
    return [
        {name: cell for name, cell in zip(names, cells, strict=False) if name and cell.lower() not in _MISSING}
        for cells in rows[top + 1 :]
        if cells != rows[top]
    ]


def _as_in_bids(column: str) -> str:
    return words(column).replace(" ", "_")


def _attached(path: Path, read: Callable[[Path], T], empty: T) -> T:
    """What ``read`` gives for a recording's sidecar, or `RecordingError`."""
    called = f"Its {path.name.rpartition('_')[2]}"  # a reason is cached by content, so it must fit under another name
    if trouble := absence(path, called):
        if trouble.kind == "empty file":
            return empty
        raise trouble
    try:
        return read(path)
    except InputError as error:
        cause = error.__cause__ if isinstance(error.__cause__, OSError) else None
        raise RecordingError("bad sidecar", str(error).replace(path.name, called)) from cause


def _rows(path: Path, *needed: str) -> list[Cells]:
    return _attached(path, lambda file: read_sidecar(file, *needed), [])


def _entries(paths: Sequence[Path]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for path in paths:
        entries |= _attached(path, lambda file: read_json(file, *CODE_PAGES), dict[str, Any]())
    return entries


def _number(row: Cells, column: str) -> float:
    try:
        return float(row.get(column, "nan").replace(",", ".").replace("−", "-"))
    except ValueError:
        raise RecordingError(
            "bad sidecar", f'A sidecar has "{row[column][:30]}" as {column}, which is no number. Correct it.'
        ) from None


def _apply_channels(raw: "BaseRaw", rows: list[Cells], context: Context) -> None:
    listed = {row["name"]: {column: cell.lower() for column, cell in row.items()} for row in rows if "name" in row}
    if unnamed := sum("name" not in row for row in rows):
        context.notes.append(f"Not used, having no name: {count(unnamed, 'row')} of its channels.tsv.")
    held = context.all_labels or raw.ch_names
    # The file's EEG T3-REF is the table's T7.
    labels = {key: label for label in reversed(held) for key in (standard_name(label), label.casefold()) if key}
    own = {name: labels.get(name.casefold()) or labels.get(standard_name(name) or "") for name in listed}
    absent, naming = [name for name in listed if not own[name]], name_channels(held)
    # A table may omit the status channel, or all that is no scalp EEG.
    choices = (
        held,
        [label for label in held if naming.set_aside.get(label) != "status channel"],
        [label for label in held if label not in naming.set_aside],
    )
    orders = [(choice, list(listed)) for choice in choices]
    orders.append((choices[-1], [name for name, row in listed.items() if row.get("type") == "eeg"]))
    ordered = next((dict(zip(*order, strict=True)) for order in orders if len(order[0]) == len(order[1])), None)
    if len(absent) > len(listed) / 2 and ordered:
        _take_names_in_order(raw, ordered, naming.electrodes, context)
    elif len(absent) > len(listed) / 2 and len(naming.names.keys() - naming.electrodes.keys()) < len(held) / 2:
        raise RecordingError(
            "bad sidecar",
            f"Its channels.tsv names {count(len(listed), 'channel')} that the file, with {len(held)}, only numbers, so "
            "they cannot be matched. List every channel there, in the file's order.",
        )
    else:
        listed = {label: listed[name] for name, label in own.items() if label}
        if absent:
            context.notes.append(f"channels.tsv lists {some(absent)}, which the file does not hold.")
    listed = {label: row for label, row in listed.items() if label in raw.ch_names}
    types = {label: row["type"].rstrip(".") for label, row in listed.items() if row.get("type", "ref") != "ref"}
    if "eeg" in types.values():
        raw.set_channel_types({label: _TYPES.get(kind, "misc") for label, kind in types.items()})
    raw.info["bads"] = sorted(
        {*raw.info["bads"], *(name for name, row in listed.items() if row.get("status") == "bad")}
    )
    for label, row in listed.items():
        if unit := volts(row.get("units", "")):
            context.units[label] = unit
        if electrodes_in(row.get("reference", "")):
            context.references[label] = row["reference"]
        context.passbands[label] = _with_cutoffs(context.passbands[label], row)


def _with_cutoffs(known: Passband, row: Cells) -> Passband:
    low, high = cutoff(row.get("low_cutoff", "")), cutoff(row.get("high_cutoff", ""))
    # Early versions of BIDS read as if low_cutoff were the low-pass filter's.
    if low and (low > high if high else low >= _LEAST_LOW_PASS):
        low, high = high, low
    elif high and not low and high <= _MOST_HIGH_PASS:
        low, high = high, None
    if low and math.isclose(1 / (2 * math.pi * low), known.low, rel_tol=0.02):  # the header's time constant, copied
        low = None
    return narrowest([known, between(low, high)])


def _take_names_in_order(raw: "BaseRaw", pairs: dict[str, str], numbered: Container[str], context: Context) -> None:
    """BIDS lists channels in the file's order. Labels that are understood must bear that out."""
    for label, name in pairs.items():
        if label not in numbered and len({standard_name(label), standard_name(name)} - {None}) > 1:
            raise RecordingError(
                "bad sidecar",
                f"Its channels.tsv has {name} where the file has {label}. List the file's own labels, in their order.",
            )
    raw.rename_channels({label: pairs.get(label, label) for label in raw.ch_names})
    for by_label in (context.gains, context.passbands, context.references, context.unusable):
        _rename_keys(by_label, pairs)
    context.notes.append("The file's labels differ from those of channels.tsv, which were taken in their order.")


def _rename_keys(by_label: dict[str, Any], names: dict[str, str]) -> None:
    by_label.update({names.get(label, label): by_label.pop(label) for label in list(by_label)})


def _events(rows: list[Cells], key: dict[str, Any]) -> list[Event]:
    """An event for each label of each row. Where one cell is a word such as "end", the others name what ends."""
    events = []
    for row in rows:
        cells = {column: cell for column, cell in row.items() if column not in ("onset", "duration", "sample", "HED")}
        # "off" in a column of its own is the state of a light or a device.
        ends = [
            cell
            for column, cell in cells.items()
            if is_end_word(cell) and (cell.lower() != "off" or column in _LABEL_COLUMNS)
        ]
        labels = [
            label
            for column, cell in cells.items()
            if cell not in ends
            for label in _labels(column, cell, key.get(column))
        ]
        if ends:
            worded = [label for label in labels if not as_code(label).isdigit()]
            labels = [f"{label}/{ends[0]}" for label in labels] or ends[:1]
            if worded:  # a code beside "movement" and "end" is the movement's, and no end of its own
                labels = [re.sub(r"^([\d.]+)/.*", r"\1", label) for label in labels]
        if "onset" in row:
            events += [Event(_number(row, "onset"), max(0.0, _number(row, "duration")), label) for label in labels]
    return events


def _labels(column: str, cell: str, entry: object) -> list[str]:
    """A cell of a usual column; and of any, what it or its level in events.json says of the eyes."""
    levels = levels_of(entry) if isinstance(entry, dict) else {}
    meaning = levels.get(cell) or next((text for code, text in levels.items() if as_code(code) == as_code(cell)), "")
    if column in _LABEL_COLUMNS:
        return [cell, meaning] if described_states(meaning) and not event_states(cell) else [cell]
    spelled = [f"eyes {cell}" if "eye" in column.lower() else cell, meaning]
    return [text for text in spelled if described_states(text)][:1]


def _apply_positions(raw: "BaseRaw", rows: list[Cells], nose_along_x: bool) -> None:
    given = {}
    for row in rows:
        x, y, z = (_number(row, axis) for axis in "xyz")
        given[row.get("name", "").casefold()] = (-y, x, z) if nose_along_x else (x, y, z)
    if np.isfinite(list(given.values())).any():
        for channel in raw.info["chs"]:
            channel["loc"][:3] = given.get(channel["ch_name"].casefold(), np.nan)
