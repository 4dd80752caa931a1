"""Writing an export's tables as CSV, Parquet or an Excel workbook."""

import codecs
import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from analysis.errors import SettingsError
from analysis.exports.sheets import Sheet
from analysis.exports.spreadsheet import defused

_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_LETTERS = 1_048_575, 16_384, 32_767
_NOT_IN_XML = re.compile(r"[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_ARROW_TYPES = {
    "text": pa.string(),
    "number": pa.float64(),
    "integer": pa.int64(),
    "true or false": pa.bool_(),
    "date": pa.date32(),
}


def write_csv(sheet: Sheet, file: IO[bytes]) -> None:
    """UTF-8, with the byte-order mark that Excel needs and with formulas defused."""
    from pyarrow import csv

    file.write(codecs.BOM_UTF8)
    for at, block in enumerate(sheet.blocks()):
        safe = defused(block)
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
