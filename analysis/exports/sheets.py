"""The tables of an export, each as blocks of rows so that memory stays bounded, and their data dictionary."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis.core.arrays import FloatArray
from analysis.store.queries.data import Value, value_matrices
from analysis.store.reader import Store
from analysis.store.schema import TABLES

DICTIONARY_COLUMNS = ("table", "column", "type", "meaning", "unit")
_BLOCK_CELLS = 4_000_000
_IDENTITY = (
    "recording_id",
    "subject_id",
    "session",
    "site",
    "age",
    "sex",
    "subject_group",
    "status",
    "site_adjustment",
)
_TYPES = {
    "VARCHAR": "text",
    "DOUBLE": "number",
    "FLOAT": "number",
    "INTEGER": "integer",
    "BOOLEAN": "true or false",
    "DATE": "date",
}

Entry = tuple[str, str, str | None]
"""A column's type, meaning and unit."""


@dataclass(frozen=True)
class Sheet:
    """One file, or one sheet of a workbook."""

    name: str
    meaning: str
    columns: Mapping[str, Entry]
    most_rows: int
    blocks: Callable[[], Iterable[pd.DataFrame]]  # at least one, so that an empty table keeps its header


def stored_sheet(name: str, rows: pd.DataFrame) -> Sheet:
    """Rows of a table of the store."""
    columns = _entries(name, [column for column in TABLES[name].columns if column in rows])
    return Sheet(name, TABLES[name].meaning, columns, len(rows), lambda: [rows[list(columns)]])


def wide_sheet(store: Store, recordings: pd.DataFrame, features: pd.DataFrame, value: Value) -> Sheet:
    """A row for each recording and a column for each feature."""
    columns = _entries("recordings", _IDENTITY)
    names, labels, units = (features[column].tolist() for column in ("feature", "label", "unit"))
    taken = {*columns, *names}
    for feature, label, unit in zip(names, labels, units, strict=True):
        name = feature
        while name in columns or (name != feature and name in taken):
            name += "_feature"
        columns[name] = ("number", label, unit if value in ("raw", "harmonized") else None)

    def blocks() -> Iterator[pd.DataFrame]:
        for block in _split(recordings, len(features)):
            matrix = _values(store, block, features, [value])[value]
            numbers = pd.DataFrame(matrix, block.index, list(columns)[len(_IDENTITY) :])
            yield pd.concat([block[list(_IDENTITY)], numbers], axis="columns")

    meaning = (
        f"A row for each recording. Each feature's column holds: {TABLES['feature_values'].columns[value].meaning}"
    )
    return Sheet(f"values_{value}", meaning, columns, len(recordings), blocks)


def long_sheet(store: Store, recordings: pd.DataFrame, features: pd.DataFrame) -> Sheet:
    """A row for each recording and feature that has a value."""

    def blocks() -> Iterator[pd.DataFrame]:
        for block in _split(recordings, 4 * len(features)):
            ids, names = block["recording_id"], features["feature"]
            matrices = _values(store, block, features, ["raw", "harmonized", "centile", "z"])
            cells = np.nonzero(~np.isnan(matrices["raw"]))
            keys = {"recording_id": ids.array.take(cells[0]), "feature": names.array.take(cells[1])}
            yield pd.DataFrame(keys | {value: matrix[cells] for value, matrix in matrices.items()})

    table = TABLES["feature_values"]
    return Sheet(
        table.name, table.meaning, _entries(table.name, table.columns), len(recordings) * len(features), blocks
    )


def dictionary_sheet(sheets: Sequence[Sheet]) -> Sheet:
    """What each table and column of ``sheets`` holds."""
    rows: list[tuple[str | None, ...]] = []
    for sheet in sheets:
        rows.append((sheet.name, None, None, sheet.meaning, None))
        rows += [(sheet.name, column, *entry) for column, entry in sheet.columns.items()]
    columns = dict.fromkeys(DICTIONARY_COLUMNS, ("text", "", None))
    frame = pd.DataFrame(rows, columns=list(columns))
    return Sheet("dictionary", "The data dictionary.", columns, len(frame), lambda: [frame])


def store_dictionary() -> pd.DataFrame:
    """Every column of every table of the store."""
    return pd.DataFrame(
        [
            (name, column, *entry[:2])
            for name, table in TABLES.items()
            for column, entry in _entries(name, table.columns).items()
        ],
        columns=["table", "column", "type", "meaning"],
    )


def _values(
    store: Store, recordings: pd.DataFrame, features: pd.DataFrame, values: Sequence[Value]
) -> Mapping[Value, FloatArray]:
    if recordings.empty:  # a norms file has features, and no values to look them up in
        return dict.fromkeys(values, np.empty((0, len(features))))
    return value_matrices(store, recordings["recording_id"].tolist(), features["feature"].tolist(), values)


def _entries(table: str, names: Iterable[str]) -> dict[str, Entry]:
    columns = TABLES[table].columns
    return {name: (_TYPES.get(columns[name].type, "list"), columns[name].meaning, None) for name in names}


def _split(recordings: pd.DataFrame, cells_a_row: int) -> Iterator[pd.DataFrame]:
    size = max(1, _BLOCK_CELLS // max(1, cells_a_row))
    for start in range(0, max(1, len(recordings)), size):
        yield recordings.iloc[start : start + size]
