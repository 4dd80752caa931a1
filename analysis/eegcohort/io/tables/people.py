"""Who each row of a table is about: its identity columns, read into the store's terms."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegcohort.core.errors import InputError
from eegcohort.core.notes import count, some, warning
from eegcohort.io.channels import standard_name
from eegcohort.io.conditions import named_states
from eegcohort.io.names import is_visit
from eegcohort.io.paths import require_fetched
from eegcohort.io.tables.cells import (
    NumberReader,
    age_unit,
    code_of,
    decoded,
    is_coded,
    levels_of,
    means_no_answer,
    one_case,
    read_ages,
    read_dates,
    read_sexes,
    tidy_labels,
)
from eegcohort.io.tables.columns import (
    SPECTRUM_NAMES,
    assign_roles,
    find_column,
    is_band,
    is_unnamed,
    names_an_age,
    plain_name,
)
from eegcohort.io.tables.files import SHEET, Key, NamedFrame, TableFile, open_table, read_json
from eegcohort.settings.study import Settings

# The store's column for each role, and its type.
FIELDS = {
    "participant": "subject_id",
    "session": "session",
    "date": "date",
    "site": "site",
    "age": "age",
    "sex": "sex",
    "group": "subject_group",
}
TYPES = dict.fromkeys(FIELDS.values(), "str") | {"date": "datetime64[s]", "age": "float64"}
_ROW = "the number of the row"
_LONGEST_LABEL = 40  # in a BIDS key, a longer meaning of a code is a description, not a name


@dataclass
class Described:
    """A table with its columns understood."""

    table: TableFile
    roles: dict[str, str]  # role -> column
    others: list[str]  # the columns that have no role and are not ignored
    numbers: NumberReader
    key: Key  # the BIDS sidecar and the file's own labels, by column
    columns: list[str]  # as the file has them
    codes: dict[str, pd.Series] = field(default_factory=dict)  # the columns whose codes gave way to their meanings
    numbered: bool = False  # its IDs may be no more than the numbers of its rows
    varying: list[str] = field(default_factory=list)  # where many rows repeat a visit, the columns in which they differ
    measured: list[str] | None = None  # the features of a long table

    def holds_numbers(self, column: str) -> bool:
        """Whether most of the column's cells are numbers, and not codes."""
        values, unread = self.numbers.attempt(column)
        return column not in self.codes and len(unread) < int(np.count_nonzero(~np.isnan(values)))

    def summary(self) -> str:
        """The columns that have a role, in words."""
        return ", ".join(f'{role} from "{column}"' for role, column in self.roles.items())


def open_described(path: Path | NamedFrame, settings: Settings, needs_ids: bool = True) -> Described:
    """Open a table. Unless it ``needs_ids``, one without them has a person a row."""
    key: Key = {}
    if isinstance(path, Path):
        for file in (path, path.with_suffix(".json")):
            require_fetched(file)
        key = read_json(file) if file.is_file() else {}
    table = open_table(path, settings.tables)
    described = describe(table, settings, key)
    if "participant" not in described.roles:
        if needs_ids or _may_repeat_people(described):
            signal = " If it is a recording, it needs plain numbers for four or more electrodes."
            raise InputError(
                f"{table.name} has no column of IDs among {some(table.cells.columns, 8)}. "
                'Call it participant_id, or name it with [columns] participant = "...".'
                + (signal if not needs_ids and any(map(standard_name, described.others)) else "")
            )
        table.cells[_ROW], described.roles["participant"] = (
            [f"row {row} of {table.name}" for row in table.cells.index],
            _ROW,
        )
        described.numbered = True
        text = f"{table.name} has no column of IDs, so each row counts as a person. If one column tells who is who"
        table.notes.append(warning("ids_guessed", f'{text}, name it with [columns] participant = "...".'))
    if table.stacked and SHEET in described.others:
        _give_sheets_a_role(described)
    if "age" not in described.roles and (ages := list(filter(names_an_age, described.others))):
        table.notes.append(f'{table.name}: if "{ages[0]}" is the age at the EEG, set [columns] age = "{ages[0]}".')
    if table.cells.empty:
        raise InputError(f"{table.name} has column names but no rows. Check that it is the right file, and whole.")
    if is_unnamed(column := described.roles["participant"]) and _counts_rows(table.text(column)):
        described.numbered = True
        table.notes.append(
            warning(
                "ids_guessed",
                f"{table.name}: its unnamed first column was taken for the IDs, but may only number the rows. "
                'If another column holds them, name it with [columns] participant = "...".',
            )
        )
    return described


def _may_repeat_people(described: Described) -> bool:
    """Whether a table without IDs names visits, bands or channels, or has text that could be IDs."""
    others = [column for column in described.others if column != SHEET and "date" not in column.lower()]
    texts = [described.table.cells[column] for column in others if not described.holds_numbers(column)]
    is_long = any(plain_name(str(cells.name)) in (*SPECTRUM_NAMES["channel"], "band", "condition") for cells in texts)
    return "session" in described.roles or is_long or any(cells.nunique() > min(20, len(cells) / 4) for cells in texts)


def _give_sheets_a_role(described: Described) -> None:
    """Sheets are groups, unless their names are those of conditions, bands or visits."""
    table, titles = described.table, described.table.cells[SHEET].unique()
    role = "session" if all(map(is_visit, titles)) else "group"
    text = f"{table.name}: the sheets {some(titles)} have the same columns, and were read as one table"
    if all(map(named_states, titles)) or all(map(is_band, titles)):
        table.notes.append(f"{text}.")
        return
    if role not in described.roles and not any(
        re.fullmatch(r"(?i)(?:sheet|tabelle|feuil|hoja) ?\d", own) for own in titles
    ):
        described.roles[role], text = SHEET, f"{text}, with a {role} a sheet"
        described.others.remove(SHEET)
        ids = table.cells[described.roles["participant"]]
        if role == "group" and table.cells[SHEET].groupby(ids).nunique().max() > 1:
            table.cells[ids.name], text = table.cells[SHEET] + "_" + ids, f"{text}. An ID on two sheets is two people"
    remedy = f'Say what they are with [columns] group, session or site = "{SHEET}", or choose one with tables.sheet.'
    table.notes.append(warning("sheets_guessed", f"{text}. {remedy}"))


def describe(table: TableFile, settings: Settings, key: Mapping[str, Any]) -> Described:
    """Give the table's columns their roles."""
    every = list(table.cells.columns)
    ignored = {find_column(name, every) for name in settings.columns.ignore}
    columns = [column for column in every if column not in ignored]
    roles = assign_roles(columns, settings.columns)
    others = [column for column in columns if column not in roles.values()]
    if unnamed := [column for column in others if is_unnamed(column) and not column.startswith("__index")]:
        table.notes.append(f"{table.name}: not read, for lack of a name: {count(len(unnamed), 'column')}.")
    others = [column for column in others if not is_unnamed(column)]
    listed = {name.casefold(): entry for name, entry in key.items() if isinstance(entry, dict)}
    entries = {column: table.key.get(column, {}) | listed.get(column.casefold(), {}) for column in columns}
    entries = {column: entry for column, entry in entries.items() if entry}
    described = Described(table, roles, others, NumberReader(table, settings.tables.decimal), entries, every)
    _decode(described, settings)
    return described


def variable_names(settings: Settings) -> set[str]:
    """The columns, in lower case, that the settings name as scores, covariates or other variables."""
    named = (*settings.attention.scores, *settings.harmonization.covariates, *settings.columns.variables)
    return {name.casefold() for name in named}


def _decode(described: Described, settings: Settings) -> None:
    """Put meanings in the place of codes. Sex and group keep theirs for now, as settings may name them."""
    table, role_of = described.table, {column: role for role, column in described.roles.items()}
    numeric = {name.casefold() for name in (*settings.attention.scores, *settings.columns.features)}
    covariates = {name.casefold() for name in settings.harmonization.covariates}
    emptied = []
    for column, entry in described.key.items():
        if not (levels := levels_of(entry)) or role_of.get(column) in ("sex", "group"):
            continue
        cells = table.text(column)
        blank = {code_of(code) for code, meaning in levels.items() if means_no_answer(meaning)}
        if (unanswered := cells.isin([cell for cell in cells.dropna().unique() if code_of(cell) in blank])).any():
            emptied.append(f"{cells[unanswered].iloc[0]} in {column}")
            table.cells[column], cells = table.cells[column].mask(unanswered), cells.mask(unanswered)
        levels = {code: meaning for code, meaning in levels.items() if code_of(code) not in blank}
        # In BIDS, file names and saved norms know a site, a session or a covariate by its code.
        own = "Levels" in table.key.get(column, {})
        if column.casefold() in numeric or (not own and (column in role_of or column.casefold() in covariates)):
            continue
        if role_of.get(column) in ("site", "session") or is_coded(cells, levels):
            described.codes[column] = cells
            table.cells[column] = decoded(cells, levels) if own or _are_names(levels) else cells
    if emptied:
        table.notes.append(f"{table.name}: codes whose label says that there is no value are missing: {some(emptied)}.")


def _are_names(levels: dict[str, str]) -> bool:
    return all(len(meaning) <= _LONGEST_LABEL for meaning in levels.values())


def read_people(described: Described, settings: Settings) -> pd.DataFrame:
    """The columns of `TYPES` for each row, NaN where the table does not say."""
    table, roles = described.table, described.roles
    people = {FIELDS[role]: table.text(column) for role, column in roles.items()}
    for name in ("subject_id", "session", "site", "subject_group"):
        if name in people:
            people[name] = tidy_labels(people[name])
    for name in ("site", "subject_group", "session"):
        if name in people:
            people[name] = one_case(people[name])
    if column := roles.get("age"):
        unit = settings.columns.age_unit or age_unit(column, described.key.get(column, {}), table.name, table.notes)
        decimal = "." if table.cells[column].dtype.kind == "f" else _age_mark(people["age"])
        people["age"] = read_ages(people["age"], table.name, decimal, unit, table.notes)
    if column := roles.get("sex"):
        key = levels_of(described.key.get(column, {})) | settings.columns.sex_codes
        people["sex"] = read_sexes(people["sex"], table.name, key, table.notes)
    if column := roles.get("date"):
        people["date"] = read_dates(people["date"], table.name, settings.tables.date_order)
    if column := roles.get("group"):
        people["subject_group"] = _group_names(people["subject_group"], described, column, settings)
    return pd.DataFrame(people, index=table.cells.index).reindex(columns=list(TYPES)).astype(TYPES)


def read_attributes(described: Described, columns: list[str], settings: Settings) -> pd.DataFrame:
    """Scores and covariates: floats where a column holds only numbers, else text."""
    scores = {name.casefold() for name in settings.attention.scores}
    covariates = {name.casefold() for name in settings.harmonization.covariates}
    attributes = {}
    for column in columns:
        try:
            values = None if column in described.codes else described.numbers.column(column)
        except InputError:
            if column.casefold() in scores:
                raise
            if column.casefold() in covariates:
                described.table.notes.append(
                    warning(
                        "covariate_not_numeric",
                        f'{described.table.name}: "{column}" has cells that are not plain numbers, so each of its '
                        "values counts as a category. To protect it as a number, mend or empty those cells.",
                    )
                )
            values = None
        attributes[column] = described.table.text(column) if values is None else values
    return pd.DataFrame(attributes, index=described.table.cells.index)


def _counts_rows(cells: pd.Series) -> bool:
    return any(cells.tolist() == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def _age_mark(cells: pd.Series) -> str:
    """No age has a thousands separator, so a comma is a decimal mark."""
    return "," if cells.str.contains(",", regex=False).any() and not cells.str.contains(r"\d\.\d").any() else "."


def _group_names(groups: pd.Series, described: Described, column: str, settings: Settings) -> pd.Series:
    """Groups by their meanings, unless the settings call them by their codes."""
    levels = levels_of(described.key.get(column, {}))
    meanings = {code_of(code): meaning for code, meaning in levels.items()}
    by_code = any(code_of(group) in meanings for group in settings.cohort.reference_groups or ())
    if by_code or not (_are_names(levels) or "Levels" in described.table.key.get(column, {})):
        return groups
    return decoded(groups, levels)
