"""Tables that lie in or beside the inputs, and what ``open``, ``check`` and ``build`` find for themselves."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from rich.console import Console

from eegcohort.cohort import Inventory
from eegcohort.core.errors import EegCohortError
from eegcohort.core.notes import count, quoted, warning
from eegcohort.io.inventory import Input, take_inventory, together
from eegcohort.io.tables.features import spectrum_columns
from eegcohort.io.tables.files import is_table
from eegcohort.io.tables.identities import match_ids
from eegcohort.io.tables.people import open_described
from eegcohort.parallel.runner import plain, print_wrapped
from eegcohort.settings.study import Settings

_NAME = re.compile(r"(?i)participants?|subjects|subject.?info|demograph|covariates|people|patients|metadata")
_LARGEST = 5_000_000  # bytes
_MOST_OPENED = 12  # a folder may hold a table for each recording


class NearbyTable(NamedTuple):
    """A table that may describe the people."""

    path: Path
    finding: str  # what it has to do with them, as the end of a sentence
    likely: bool  # it lists most of them, and its name or its columns are a participants table's

    def advice(self) -> str:
        """That it is not used, and how to use it."""
        note = f"{self.path.name} lies beside the input and is not used. It {self.finding}."
        flag = f"add --participants {quoted(self.path)}"
        if self.likely or _is_named_so(self.path):
            return warning("table_unused", f"{note} To use it, {flag}")
        return f"{note} If it holds their scores or other variables, {flag}"


def nearby_tables(inputs: Sequence[Path | pd.DataFrame], inventory: Inventory, settings: Settings) -> list[NearbyTable]:
    """The unused tables in each input folder, or beside each input file, that list its people or are named so."""
    paths = [path for path in inputs if isinstance(path, Path)]
    seen = {path.resolve() for path in (*paths, *inventory.participants)}
    recordings, found = together(inventory.both()).recordings, []
    files = {Path(source).name for source in recordings["source"].unique()}
    for given in paths:
        beside = _tables_in(given if given.is_dir() else given.parent)
        small = (path for path in beside if path.stat().st_size < _LARGEST)
        fresh = [path for path in small if path.resolve() not in seen and path.name not in files]
        for path in sorted(fresh, key=lambda path: not _is_named_so(path))[:_MOST_OPENED]:
            seen.add(path.resolve())
            if table := _judge(path, recordings, inventory, settings, beside_table=is_table(given)):
                found.append(table)
    return sorted(found, key=lambda table: not table.likely)


def evident_table(tables: Sequence[NearbyTable], inventory: Inventory) -> NearbyTable | None:
    """The only likely one, unless the input came with a table of its own."""
    likely = [table for table in tables if table.likely]
    return likely[0] if len(likely) == 1 and not inventory.participants else None


def table_for_folder(folder: Path) -> Path | None:
    """In a folder without recordings, the one table that is named for features or spectra."""
    from eegcohort.io.eeg.files import list_files

    tables = [path for path in _tables_in(folder) if re.search(r"(?i)features|spectra", path.stem)]
    return tables[0] if len(tables) == 1 and not list_files(folder)[0] else None


def _tables_in(folder: Path) -> Iterator[Path]:
    with suppress(OSError):
        for path in sorted(folder.iterdir()):
            # Excel marks an open workbook with a file whose name starts with ~$.
            if is_table(path) and path.name[0] not in ".~" and path.is_file():
                yield path


def _is_named_so(path: Path) -> bool:
    return _NAME.search(path.stem) is not None


def _judge(
    path: Path, recordings: pd.DataFrame, inventory: Inventory, settings: Settings, beside_table: bool
) -> NearbyTable | None:
    named = _is_named_so(path)
    try:
        described = open_described(path, settings)
        if spectrum_columns(described) or len(described.columns) < 2:
            return None
    except EegCohortError as error:
        return NearbyTable(path, f"cannot be read as it is ({str(error).rstrip('.')})", False) if named else None
    if inventory.table_features is not None and inventory.table_features["feature"].isin(described.others).any():
        return None  # another version of the feature table
    ids = described.table.text(described.roles["participant"]).dropna()
    people = recordings["subject_id"]
    has_row = people.isin(match_ids(people, ids))
    matched, everyone = people[has_row].nunique(), people.nunique()
    if not matched:
        return NearbyTable(path, "has none of the input's IDs, as they are spelled", False) if named else None
    # Feature tables have ages and groups too, so beside one of them only the name tells.
    describes = named or (not beside_table and bool(described.roles.keys() & {"age", "sex", "group", "site"}))
    likely = describes and 2 * matched >= everyone and not described.numbered
    return NearbyTable(path, f"lists {matched:,} of the {count(everyone, 'person', 'people')}", likely)


class Found(NamedTuple):
    """The inputs and participants tables in use, and what they hold."""

    inputs: list[Input]
    participants: list[Input]
    inventory: Inventory
    taken: list[str]  # a note on the table that was found
    advice: list[str]  # notes on those that lie beside the inputs unused


def find_inputs(
    given: Sequence[Input], participants: Sequence[Input], settings: Settings, console: Console, find_participants: bool
) -> Found:
    """Take the inventory. Where no table is named and ``find_participants`` is set, an evident one is used."""
    inputs, tables, taken = [_meant(each, console) for each in given], list(participants), []
    seeking = find_participants and not tables
    unsettled = seeking and bool(settings.columns.model_fields_set)  # they may name a column of the table to be found
    inventory = take_inventory(inputs, tables, settings, more_tables=unsettled)
    nearby = [] if tables or (console.quiet and not seeking) else nearby_tables(inputs, inventory, settings)
    if evident := evident_table(nearby, inventory) if seeking else None:
        taken = [f"{evident.path.name}, beside the input, is used as the participants table: it {evident.finding}."]
        print_wrapped(console, plain(f"{taken[0]} To go without it, add --no-find-participants.", "bold"))
        tables = [evident.path]
    if evident or unsettled:
        del inventory  # a large table's values need not be held twice
        inventory = take_inventory(inputs, tables, settings)
    return Found(inputs, tables, inventory, taken, [table.advice() for table in nearby if table is not evident])


def _meant(given: Input, console: Console) -> Input:
    if isinstance(given, Path) and (table := table_for_folder(given)):
        print_wrapped(console, plain(f"{given} holds no recordings, so {table.name} is the input.", "bold"))
        return table
    return given
