"""``eegcohort export --tables`` and the Data page's download: tables in blocks of rows, as CSV, Parquet or xlsx."""

import codecs
import io
import math
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from eegcohort.core.arrays import FloatArray
from eegcohort.core.conditions import CONDITIONS, schema_name
from eegcohort.core.errors import SettingsError
from eegcohort.core.text import escape_formulas
from eegcohort.store.outputs import OutputKind, csv_header, replacing, unwritable
from eegcohort.store.queries import Value, value_matrices
from eegcohort.store.reader import Store
from eegcohort.store.schema import TABLES

_WITH_A_LIST = ("norm_fits", "spectral_fits")  # tables of results, written without their columns of lists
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
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_LETTERS = 1_048_575, 16_384, 32_767
_NOT_IN_XML = re.compile(r"[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_ARROW_TYPES = {
    "text": pa.string(),
    "number": pa.float64(),
    "integer": pa.int64(),
    "true or false": pa.bool_(),
    "date": pa.date32(),
}
WORKBOOK = "eegcohort.xlsx"
_WIDE = ("values_raw", "values_harmonized", "values_centile", "values_z")
_WIDE_START = ["recording_id", "subject_id", "session"]
_NAMES = (*TABLES, *_WIDE, "dictionary")


def stored_values(store: Store) -> list[Value]:
    """The kinds of value that the store's stages produced."""
    values: list[Value] = ["raw"]
    if store.stage("harmonization").done:
        values.append("harmonized")
    if store.stage("norms").done:
        values += ["centile", "z"]
    return values


def export_tables(store: Store, folder: Path, format: str, layout: str) -> None:
    """Write every recording's values and every table of results into ``folder``, with a data dictionary.

    ``format`` is csv, parquet or xlsx; ``layout`` is wide or long. Traces and models, which are arrays, are left out.
    A second condition's go into a folder inside it, which is named as its schema is.
    """
    default, *others = store.by_condition().values()
    files, inner = _files(_all_sheets(default, layout), format), {}
    for own in others:
        inner[own.condition] = _files(_all_sheets(own, layout), format)
    replace_export(folder, files)
    for condition in CONDITIONS:
        # Without files, this removes what an earlier export left of a condition that this one lacks.
        replace_export(folder / schema_name(condition), inner.get(condition, {}))


@dataclass(frozen=True)
class Sheet:
    """One file, or one sheet of a workbook."""

    name: str
    meaning: str
    columns: Mapping[str, Entry]
    most_rows: int
    blocks: Callable[[], Iterable[pd.DataFrame]]  # at least one, so that an empty table keeps its header


def _all_sheets(store: Store, layout: str) -> list[Sheet]:
    sheets = cohort_sheets(store, store.table("recordings"), store.table("features"), layout, stored_values(store))
    for name, table in TABLES.items():
        flat = [key for key, column in table.columns.items() if not column.type.endswith("]")]
        is_results = len(flat) == len(table.columns) or name in _WITH_A_LIST
        if is_results and name not in ("feature_values", *(sheet.name for sheet in sheets)):
            rows = store.table(name, flat)
            sheets += [] if rows.empty else [stored_sheet(name, rows)]
    return sheets


def cohort_sheets(
    store: Store,
    recordings: pd.DataFrame,
    features: pd.DataFrame,
    layout: str,
    values: Sequence[Value],
    chosen_by: str = "None",
) -> list[Sheet]:
    """Some recordings' values on some features, and the tables that describe them. The long layout has every kind.

    ``store_info`` gains the condition, and the filter that the recordings were ``chosen_by``.
    """
    about = pd.DataFrame({"key": ["export_condition", "export_filter"], "value": [store.condition, chosen_by]})
    info = pd.concat([store.table("store_info"), about], ignore_index=True)
    if layout == "wide":
        sheets = [wide_sheet(store, recordings, features, value) for value in values]
    else:
        sheets = [long_sheet(store, recordings, features)]
    described = {"recordings": recordings, "features": features, "store_info": info}
    own = store.table("variable_values", recording_id=recordings["recording_id"])
    described |= {"variables": store.table("variables"), "variable_values": own} if len(own) else {}
    return sheets + [stored_sheet(name, rows) for name, rows in described.items()]


def bundle(sheets: Sequence[Sheet], format: str) -> bytes:
    """The sheets and their dictionary as one download: a workbook, or else a zip archive."""
    files, buffer = _files(sheets, format), io.BytesIO()
    if format == "xlsx":
        files[WORKBOOK](buffer)
        return buffer.getvalue()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, write in files.items():
            with archive.open(name, "w") as file:
                write(file)
    return buffer.getvalue()


def _files(sheets: Sequence[Sheet], format: str) -> dict[str, Callable[[IO[bytes]], None]]:
    if format == "xlsx":
        check_fits_excel(sheets)
        explained = [
            replace(sheet, meaning=f'{sheet.meaning} Rows that do not fit go on in "{names[1]}" and after.')
            if len(names := sheet_names(sheet)) > 1
            else sheet
            for sheet in sheets
        ]
        return {WORKBOOK: partial(write_workbook, [*sheets, dictionary_sheet(explained)])}
    sheets = [*sheets, dictionary_sheet(sheets)]
    write = {"csv": write_csv, "parquet": write_parquet}[format]
    return {f"{sheet.name}.{format}": partial(write, sheet) for sheet in sheets}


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


def write_csv(sheet: Sheet, file: IO[bytes]) -> None:
    """UTF-8, with the byte-order mark that Excel needs and with formulas escape_formulas."""
    from pyarrow import csv

    file.write(codecs.BOM_UTF8)
    for at, block in enumerate(sheet.blocks()):
        safe = escape_formulas(block)
        csv.write_csv(
            _typed(sheet, safe).rename_columns(list(safe.columns)), file, csv.WriteOptions(include_header=not at)
        )


def write_parquet(sheet: Sheet, file: IO[bytes]) -> None:
    """Typed columns, with all text exactly as stored."""
    from pyarrow import parquet

    with parquet.ParquetWriter(file, _schema(sheet), compression="zstd") as writer:
        for block in sheet.blocks():
            writer.write_table(_typed(sheet, block))


def check_fits_excel(sheets: Sequence[Sheet]) -> None:
    """Refuse a table that is wider than a sheet. A long one goes on over further sheets."""
    for sheet in sheets:
        if len(sheet.columns) > _EXCEL_COLUMNS:
            raise SettingsError(
                f"{sheet.name} has {len(sheet.columns):,} columns, and an Excel sheet holds {_EXCEL_COLUMNS:,}. "
                "Choose CSV, Parquet or the long layout."
            )


def sheet_names(sheet: Sheet) -> list[str]:
    """The sheets of a workbook over which a table may run, such as ``centile_curves`` and ``centile_curves (2)``."""
    further = range(2, math.ceil(sheet.most_rows / _EXCEL_ROWS) + 1)
    return [sheet.name, *(f"{sheet.name} ({number})" for number in further)]


def write_workbook(sheets: Sequence[Sheet], file: IO[bytes]) -> None:
    """A sheet for each table. Text is stored as text, so none of it runs as a formula."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import WriteOnlyCell

    def cell(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            value = str(value)
        if not isinstance(value, str):
            return value
        if len(value) > _EXCEL_LETTERS:  # openpyxl would cut it short without a word
            raise SettingsError(f"{sheet.name} has a text that is too long for a cell. Choose CSV or Parquet.")
        text = WriteOnlyCell(page, _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", value))
        if text.data_type != "s":
            text.data_type, text.quotePrefix = "s", True
        return text

    book = Workbook(write_only=True)
    for sheet in sheets:
        rows = _rows(sheet)
        for number, name in enumerate(sheet_names(sheet)):
            first = list(islice(rows, 1))
            if number and not first:
                break
            page = book.create_sheet(name)
            page.freeze_panes = "A2"
            for row in chain([list(sheet.columns)], first, islice(rows, _EXCEL_ROWS - 1)):
                page.append([cell(value) for value in row])
    book.save(file)


def _rows(sheet: Sheet) -> Iterator[Sequence[Any]]:
    for block in sheet.blocks():
        yield from zip(*(column.to_pylist() for column in _typed(sheet, block).columns), strict=True)


def _schema(sheet: Sheet) -> pa.Schema:
    return pa.schema([(name, _ARROW_TYPES[kind]) for name, (kind, *_) in sheet.columns.items()])


def _typed(sheet: Sheet, block: pd.DataFrame) -> pa.Table:
    """The block with its declared types, which pandas loses where a column has gaps."""
    schema = _schema(sheet)
    columns = [pa.array(column, from_pandas=True) for _, column in block.items()]
    typed = [
        pa.nulls(len(column), kind) if column.null_count == len(column) else column.cast(kind)
        for column, kind in zip(columns, schema.types, strict=True)
    ]
    return pa.Table.from_arrays(typed, schema=schema)


def replace_export(folder: Path, files: Mapping[str, Callable[[IO[bytes]], None]]) -> None:
    """Write ``files``, by name, and remove what is left of earlier exports, in any format or layout."""
    kind = OutputKind("a table of an earlier export", _is_exported)
    try:
        earlier = [path for path in _candidates(folder) if path.is_file()]
        for path in earlier:
            # An exported table that was since edited may be neither deleted nor left to pass as part of the new export.
            if (path.name in files or _has_dictionary(path)) and not _is_exported(path):
                raise SettingsError(
                    f"{folder} already holds {path.name}, which is not as an export wrote it. Move it away, or choose "
                    "another folder."
                )
        stale = [path for path in earlier if path.name not in files and _is_exported(path)]
        # Files move into place only once all are whole. The dictionary, by which the rest are known, moves first.
        with ExitStack() as moves:
            for name, write in files.items():
                with moves.enter_context(replacing(folder / name, kind)).open("wb") as file:
                    write(file)
        for path in stale:
            path.unlink()
    except OSError as error:
        raise unwritable(folder, error, kind) from error


def _candidates(folder: Path) -> list[Path]:
    return [folder / WORKBOOK, *(folder / f"{name}.{suffix}" for name in _NAMES for suffix in ("csv", "parquet"))]


def _is_exported(path: Path) -> bool:
    """A name alone does not tell: features.csv may be the build's input."""
    if path.suffix == ".xlsx":
        sheets = {re.sub(r" \(\d+\)$", "", name) for name in _sheet_names(path)}
        return {"dictionary", "store_info"} <= sheets <= set(_NAMES)
    if not _has_dictionary(path):
        return False
    columns = _columns(path)
    if path.stem in _WIDE:
        return columns[: len(_WIDE_START)] == _WIDE_START
    return path.stem == "dictionary" or (len(columns) > 1 and set(columns) <= TABLES[path.stem].columns.keys())


def _has_dictionary(path: Path) -> bool:
    dictionary = path.with_stem("dictionary")
    return dictionary.is_file() and _columns(dictionary) == list(DICTIONARY_COLUMNS)


def _columns(path: Path) -> list[str]:
    from pyarrow import parquet

    try:
        return csv_header(path) if path.suffix == ".csv" else parquet.read_schema(path).names
    except pa.ArrowInvalid:
        return []


def _sheet_names(path: Path) -> set[str]:
    from openpyxl import load_workbook

    with path.open("rb") as file:
        try:
            return set(load_workbook(file, read_only=True).sheetnames)
        except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError):
            return set()
