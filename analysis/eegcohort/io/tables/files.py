"""Any table as named columns: CSV and TSV, workbooks, Parquet, Feather, SPSS, Stata or a DataFrame. All open here."""

import csv
import datetime
import itertools
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.feather as feather
import pyarrow.parquet as pq
from pydantic_core import from_json

from eegcohort.core.errors import InputError
from eegcohort.core.notes import count, some, warning
from eegcohort.core.text import decode_text, separator_of, text_encoding
from eegcohort.io.tables.columns import is_unnamed, is_usual
from eegcohort.settings.inputs import TableSettings

# Typed formats: the first bytes of such a file, and its suffixes.
_TYPED = {
    "Parquet": ((b"PAR1",), (".parquet", ".pq")),
    "Feather": ((b"ARROW1", b"FEA1"), (".feather", ".arrow")),
    "SPSS": ((b"$FL2", b"$FL3"), (".sav", ".zsav")),
    "Stata": ((b"<stata_dta>",), (".dta",)),
}
SUFFIXES: tuple[str, ...] = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".xls", ".ods")
SUFFIXES += tuple(suffix for _, suffixes in _TYPED.values() for suffix in suffixes)
MAX_BYTES = 8 * 1024**3
MAX_CELLS = 400_000_000
MAX_COLUMNS = 100_000

_EMPTY = ("", "n/a", "na", "nan", "null", "#n/a", "<na>", "n.a.", "nat", "\\n")
_MISSING = pa.array(sorted({form for word in _EMPTY for form in (word, word.upper(), word.title())} | {"NaN", "NaT"}))
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_HEADER_WITHIN = 30  # rows
_CHUNK_CELLS = 2_000_000

Row = tuple[int, list[str]]
"""A row's number as an editor shows it, and its cells."""

_AS_TEXT = "Save it as CSV in UTF-8, xlsx or Parquet, or set [tables] encoding."
_SAMPLE_LINES = 60
_MAX_LINE = 20_000_000  # characters

Key = dict[str, dict[str, Any]]
"""What a file says of each column, in the form of a BIDS sidecar: ``Description``, ``Units`` and ``Levels``."""
MAX_EXPANDED_BYTES = 2 * 1024**3
SHEET = "sheet"  # the column that names each row's sheet, where several were read
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|(?:in )?(?:years?|yrs?|y|months?|weeks?|days?)|%|a\.?u\.?|points?|scores?|ratio|m/f|[-–]"
    r"|(?:log\S* ?)?(?:[uµμm]?v|microvolts?|db|hz|ms|s|min|[kmµ]?g|[cm]m)(?:\^?2|²)?(?:/\w+)?"
)
_UNCALCULATED = re.compile(rb"</f>\s*(<v\s*/>|<v></v>|</c>)")


@dataclass
class TableFile:
    """A table file's cells, indexed by row number. They are text, but for a typed file's floats."""

    name: str
    cells: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    key: Key = field(default_factory=dict)  # an SPSS or Stata file's labels, or a row of units
    stacked: bool = False  # its rows are those of several sheets

    def text(self, column: str) -> pd.Series:
        """A column as text, NaN where it is empty."""
        cells = self.cells[column]
        if cells.dtype.kind == "f":
            return cells.map({number: f"{number:.15g}" for number in cells.dropna().unique()}).astype("str")
        return cells


def is_table(path: Path) -> bool:
    """Whether the name is a table's."""
    return path.suffix.lower() in SUFFIXES and not path.is_dir()


def read_table(path: Path) -> pd.DataFrame:
    """A small table as stripped text, NaN where a cell is empty. The index holds the file's row numbers."""
    table = open_table(path, TableSettings())
    return pd.DataFrame({column: table.text(column) for column in table.cells})


@dataclass(frozen=True, eq=False)
class NamedFrame:
    """A DataFrame that stands where a table's path would, with what messages call it."""

    name: str
    frame: pd.DataFrame


def open_table(path: Path | NamedFrame, settings: TableSettings) -> TableFile:
    """Read a DataFrame, or a CSV, TSV, workbook, Parquet, Feather, SPSS or Stata file. Its first bytes tell which."""
    if isinstance(path, NamedFrame):
        check_size(path.name, *path.frame.shape)
        return _from_columns(path.name, frame_columns(path.frame))
    try:
        if (size := path.stat().st_size) > MAX_BYTES:
            raise _too_large(path.name, f"{size / 1024**3:.1f} GB", f"{MAX_BYTES // 1024**3} GB")
        with path.open("rb") as file:
            head = file.read(16)
        marked = [kind for kind, (marks, _) in _TYPED.items() if head.startswith(marks)]
        if kinds := marked or [kind for kind, (_, suffixes) in _TYPED.items() if path.suffix.lower() in suffixes]:
            return _from_typed(path, kinds[0], settings)
        if head.startswith((b"\xd0\xcf\x11\xe0", b"PK\x03\x04")):
            return _from_workbook(path, settings.sheet)
        return _from_text(path, settings.encoding)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}. Check the path.") from error


def _from_text(path: Path, code_page: str | None) -> TableFile:
    encoding, notes = file_encoding(path, code_page), []
    if encoding == "cp1252" and not code_page:
        notes.append(
            f"{path.name} is not UTF-8, and was read as Western European text (cp1252). "
            'If names look wrong, set [tables] encoding, such as "cp1250" or "cp1251".'
        )
    return _from_rows(path.name, delimited_rows(path, encoding), notes)


def file_encoding(path: Path, code_page: str | None = None) -> str:
    """The `text_encoding` of a table. Raises `InputError` where it has none."""
    if encoding := text_encoding(path.read_bytes(), code_page or "cp1252"):
        return encoding
    raise InputError(f"{path.name} is not a text table in UTF-8 or {code_page or 'cp1252'}. {_AS_TEXT}")


def _from_typed(path: Path, kind: str, settings: TableSettings) -> TableFile:
    try:
        if kind == "Parquet":
            with pq.ParquetFile(path) as file:
                check_size(path.name, file.metadata.num_rows, file.metadata.num_columns)
                return _from_columns(path.name, with_named_range(file.read()))
        if kind == "Feather":
            return _from_columns(path.name, with_named_range(feather.read_table(path, memory_map=False)))
        columns, key = labelled_columns(path, kind, settings.encoding)
        return replace(_from_columns(path.name, columns), key=key)
    except (pa.ArrowException, UnicodeError) as error:
        raise InputError(f"{path.name} is damaged, or not a flat {kind} table. Write it again.") from error


def _from_columns(name: str, table: pa.Table) -> TableFile:
    check_size(name, *table.shape)
    columns = dict(zip(_column_names(name, table.column_names), map(_typed, table.columns), strict=True))
    # pandas writes its index last.
    ordered = sorted(columns, key=lambda column: not is_unnamed(column))
    return TableFile(name, _frame({column: columns[column] for column in ordered}, np.arange(1, len(table) + 1)))


def _typed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(pa.float64()) if pa.types.is_floating(column.type) else _tidy(column.cast(pa.large_string()))


def _tidy(text: pa.Array) -> pa.Array:
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(text, _MISSING), None, text)


def _from_rows(name: str, every_row: Iterator[Row], notes: list[str]) -> TableFile:
    rows = ((number, cells) for number, cells in every_row if any(cell.strip() for cell in cells))
    top = list(itertools.islice(rows, _HEADER_WITHIN))
    if not top:
        raise InputError(f"{name} is empty. It needs a row of column names, then the data.")
    position = _header_position([cells for _, cells in top])
    (number, header), first = top[position], top[position + 1 :]
    if position:
        notes.append(f"{name}: the column names are in row {number}; the text above them was not read.")
    # R leaves out the header of its row names.
    if first and all(len(cells) == len(header) + 1 and cells[-1].strip() for _, cells in first):
        header = ["", *header]
    names, width, key = _column_names(name, header), len(header), {}
    if len(first) > 1 and _are_units(first[0][1], first[1][1]):
        number, units = first.pop(0)
        key = {
            own: {"Units": unit.strip(" ()[]")} for own, unit in zip(names, units, strict=False) if unit.strip(" -–")
        }
        notes.append(f"{name}: row {number} holds units.")

    numbers: list[int] = []
    parts: list[list[pa.Array]] = [[] for _ in names]
    body = _fitted(name, itertools.chain(first, rows), header, notes)
    while chunk := list(itertools.islice(body, max(1, _CHUNK_CELLS // width))):
        numbers += [number for number, _ in chunk]
        check_size(name, len(numbers), width)
        flat = _tidy(pa.array([cell for _, cells in chunk for cell in cells], pa.large_string()))
        by_column = flat.take(np.arange(len(flat)).reshape(-1, width).T.ravel())
        for column, part in enumerate(parts):
            part.append(by_column.slice(column * len(chunk), len(chunk)))
    columns = {own: pa.chunked_array(part, pa.large_string()) for own, part in zip(names, parts, strict=True)}
    kept = {own: cells for own, cells in columns.items() if not is_unnamed(own) or cells.null_count < len(numbers)}
    return TableFile(name, _frame(kept, np.array(numbers, dtype=int)), notes, key)


def _are_units(row: list[str], below: list[str]) -> bool:
    """Whether a row has no number, and mostly units above the numbers of the next."""
    cells = [cell.strip() for cell, under in zip(row, below, strict=False) if _NUMBER.fullmatch(under.strip())]
    units = [bool(_UNIT.fullmatch(cell)) for cell in cells if cell]
    # A person's row of dashes has an ID.
    is_blank = not "".join(cells).strip("-–") and row[0].strip(" -–")
    return not (is_blank or any(_NUMBER.fullmatch(cell.strip()) for cell in row)) and sum(units) >= max(
        1, len(units) / 2
    )


def _frame(columns: dict[str, pa.ChunkedArray], numbers: np.ndarray) -> pd.DataFrame:
    cells = pa.table(columns).to_pandas(split_blocks=True)
    return cells.set_axis(numbers[: len(cells)])


def _header_position(rows: list[list[str]]) -> int:
    """The row of column names: above the numbers, and with most of the usual names, else the first full one."""
    filled = [[cell.strip() for cell in cells if cell.strip()] for cells in rows]
    widest = max(map(len, filled))
    full = [position for position, cells in enumerate(filled) if len(cells) > widest / 2]
    wordy = list(itertools.takewhile(lambda position: not any(map(_NUMBER.fullmatch, filled[position])), full))
    usual = {position: sum(map(is_usual, filled[position])) for position in wordy}
    if any(usual.values()):
        return max(wordy, key=usual.__getitem__)
    # Half of the names may be blank, as beside an unnamed ID column.
    above = full[0] - 1
    return above if above >= 0 and not wordy and len(rows[above]) == widest and not rows[above][0].strip() else full[0]


def _fitted(name: str, rows: Iterator[Row], header: list[str], notes: list[str]) -> Iterator[Row]:
    """Rows of the header's width, less repeats of the header."""
    width, short = len(header), []
    for number, cells in rows:
        if len(cells) != width:
            if any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"{name}, row {number}: it has {len(cells)} cells, but there are {width} column names. "
                    "Name every column, and put quotation marks around a cell that holds the separator."
                )
            if any(cell.strip() for cell in header[len(cells) :]):
                short.append(number)
            cells = (cells + [""] * width)[:width]
        if cells != header:
            yield number, cells
    if short:
        notes.append(
            warning(
                "short_rows",
                f"{name}: cells are absent at the end of {count(len(short), 'row')}, first in row {short[0]}, and "
                "count as empty. Check that the file is whole.",
            )
        )


def _column_names(table: str, header: list[str]) -> list[str]:
    check_size(table, 1, len(header))
    names = [" ".join(name.split()) or f"Unnamed: {position}" for position, name in enumerate(header)]
    for name, times in Counter(names).items():
        if times > 1:
            raise InputError(f'{table} has {times} columns named "{name}". Give each column its own name.')
    return names


def check_size(table: str, rows: int, columns: int) -> None:
    """Refuse a table that would not fit in memory."""
    if columns > MAX_COLUMNS:
        raise _too_large(table, f"{columns:,} columns", f"{MAX_COLUMNS:,}")
    if rows * columns > MAX_CELLS:
        raise _too_large(table, f"at least {rows * columns:,} cells", f"{MAX_CELLS:,}")


def _too_large(table: str, size: str, limit: str) -> InputError:
    return InputError(f"{table} holds {size}, over the limit of {limit} for a table. Split it, or drop columns.")


def delimited_rows(path: Path, encoding: str) -> Iterator[Row]:
    """Every row of a CSV or TSV file."""
    with path.open(encoding=encoding) as file:
        lines = (_checked(line, path) for line in iter(lambda: file.readline(_MAX_LINE), ""))
        sample = list(itertools.islice(lines, _SAMPLE_LINES))
        if sample and len(hint := sample[0].strip('\r\n"')) == 5 and hint.startswith("sep="):
            separator, sample[0] = hint[4], "\n"
        else:
            separator = separator_of(sample)
        reader = csv.reader(itertools.chain(sample, lines), delimiter=separator, skipinitialspace=True)
        number, widest = 1, 0
        try:
            for cells in reader:
                # An open quote swallows the rows after it without an error.
                if reader.line_num > number and any(_holds_a_row(cell, separator, widest) for cell in cells):
                    raise csv.Error
                yield number, cells
                number, widest = reader.line_num + 1, max(widest, len(cells))
        except csv.Error as error:
            raise InputError(
                f"{path.name}, row {number}: a quotation mark is opened and not closed, or a cell is huge. "
                "Close or remove the mark."
            ) from error


def _checked(line: str, path: Path) -> str:
    if len(line) >= _MAX_LINE:
        raise InputError(f"{path.name} has a line of over {_MAX_LINE:,} characters. Check that it is a table.")
    if line.count("\0") > 1:
        raise InputError(f"{path.name} is not a text table. {_AS_TEXT}")
    return line.replace("\x1a", "").replace("\ufeff", "").replace("\0", "\ufffd")


def _holds_a_row(cell: str, separator: str, width: int) -> bool:
    return width > 1 and any(line.count(separator) >= width - 1 for line in cell.split("\n")[1:])


def frame_columns(frame: pd.DataFrame) -> pa.Table:
    """The columns that a Parquet file of the frame would hold. Those of mixed types become text."""
    names = [_flat_name(name) for name in frame.columns]
    columns = [_arrow(cells) for _, cells in frame.items()]
    for level, name in enumerate(frame.index.names):
        if (name is None and isinstance(frame.index, pd.RangeIndex)) or (name is not None and str(name) in names):
            continue
        names.append(f"__index_level_{level}__" if name is None else str(name))
        columns.append(_arrow(frame.index.get_level_values(level).to_series()))
    return pa.Table.from_arrays(columns, names)


def _flat_name(name: object) -> str:
    return "_".join(str(part) for part in name if part != "") if isinstance(name, tuple) else str(name)


def _arrow(cells: pd.Series) -> pa.Array:
    if isinstance(cells.dtype, pd.SparseDtype):
        cells = cells.sparse.to_dense()
    try:
        column = pa.array(cells, from_pandas=True)
        values = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if not (pa.types.is_nested(values) or pa.types.is_binary(values) or isinstance(values, pa.BaseExtensionType)):
            return column
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    return pa.array([None if empty else str(cell) for cell, empty in zip(cells, cells.isna(), strict=True)], "str")


def with_named_range(table: pa.Table) -> pa.Table:
    """pandas saves an index of evenly spaced numbers as a description. One with a name is a column all the same."""
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("name") not in (None, *table.column_names):
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == len(table):
                table = table.append_column(str(index["name"]), pa.array(numbers, pa.int64()))
    return table


def labelled_columns(path: Path, program: str, encoding: str | None) -> tuple[pa.Table, Key]:
    """The columns of an SPSS or Stata file, and its labels. Values that it declares missing are empty."""
    import pyreadstat

    read = {"SPSS": pyreadstat.read_sav, "Stata": pyreadstat.read_dta}[program]
    try:
        try:
            frame, about = read(path)
        except (pyreadstat.ReadstatError, UnicodeError):
            if not encoding:
                raise
            frame, about = read(path, encoding=encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path.name} cannot be read as a file of {program}: {str(error).rstrip('.')}. Save it again, or as CSV. "
            "If its text is in an old code page, set [tables] encoding."
        ) from error
    key: Key = {name: {} for name in frame.columns}
    for name, description in about.column_names_to_labels.items():
        if description and description != name:
            key[name]["Description"] = description
    for name, labels in about.variable_value_labels.items():
        codes = [f"{code:.15g}" if isinstance(code, float) else str(code) for code in labels]
        key[name]["Levels"] = dict(zip(codes, labels.values(), strict=True))
    return frame_columns(frame), key


def _from_workbook(path: Path, wanted: str | None) -> TableFile:
    """The named sheet; or the first that holds a table, with those that have most of its columns below it."""
    notes: list[str] = []
    sheets = _read_sheets(path, wanted, notes)
    filled = [title for title, rows in sheets.items() if sum(sum(map(bool, row)) > 1 for row in rows[:50]) > 1]
    first, *others = sorted(filled or sheets, key=lambda title: _is_legend(sheets[title]))
    tables = {first: _from_rows(path.name, enumerate(sheets[first], 1), notes)}
    own = {column.casefold(): column for column in tables[first].cells}
    for title in others:
        with suppress(InputError):  # a sheet of remarks need not be a table
            table = _from_rows(path.name, enumerate(sheets[title], 1), [])
            theirs = {column.casefold() for column in table.cells}
            if len(theirs & own.keys()) > 0.6 * len(theirs | own.keys()) and SHEET not in theirs | own.keys():
                tables[title] = replace(
                    table, cells=table.cells.rename(columns=lambda name: own.get(name.casefold(), name))
                )
    if unread := [title for title in others if title not in tables]:
        text = f'{path.name}: the sheet "{first}" was read, not {some(unread)}. tables.sheet names another.'
        notes.append(warning("sheets_unread", text))
    if len(tables) == 1:
        return tables[first]
    parts = [
        table.cells.assign(**{SHEET: title}).set_axis([f'{row} of "{title}"' for row in table.cells.index])
        for title, table in tables.items()
    ]
    notes = [note for table in tables.values() for note in table.notes]
    return TableFile(path.name, pd.concat(parts).astype("str"), notes, tables[first].key, stacked=True)


def _is_legend(rows: list[list[str]]) -> bool:
    """A sheet that explains the columns has no numbers, and no usual name in its first row."""
    return not any(
        _NUMBER.fullmatch(cell) or (not at and is_usual(cell)) for at, row in enumerate(rows) for cell in row
    )


def _read_sheets(path: Path, wanted: str | None, notes: list[str]) -> dict[str, list[list[str]]]:
    """The rows of the ``wanted`` sheet, or of each visible one, as text."""
    import python_calamine as calamine

    try:
        if zipfile.is_zipfile(path):
            _check_archive(path, notes)
        with path.open("rb") as file, calamine.load_workbook(file) as book:
            titles = [own.name for own in book.sheets_metadata if own.visible == calamine.SheetVisibleEnum.Visible]
            if wanted and len(book.sheet_names) > 1:
                if wanted not in book.sheet_names:
                    raise InputError(f'{path.name} has no sheet "{wanted}". Set tables.sheet to: {", ".join(titles)}.')
                titles = [wanted]
            sheets = {
                title: book.get_sheet_by_name(title, load_merged_cells=False) for title in titles or book.sheet_names
            }
            return {
                title: [[*map(_text, row)] for row in sheet.to_python(skip_empty_area=False, preserve_errors=True)]
                for title, sheet in sheets.items()
            }
    except calamine.PasswordError:
        raise InputError(f"{path.name} has a password. Save it as xlsx or CSV without one.") from None
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"{path.name} is damaged, or no xlsx, xls or ods workbook. Save it as xlsx or CSV.") from error


def _check_archive(path: Path, notes: list[str]) -> None:
    with zipfile.ZipFile(path) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_EXPANDED_BYTES:
            raise InputError(
                f"{path.name} expands to {size / 1024**3:.1f} GB, over the limit of {MAX_EXPANDED_BYTES / 1024**3:g} "
                "GB for a workbook. Save it as CSV or Parquet."
            )
        unsaved = False
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            with archive.open(name) as member:
                content = member.read(50_000_000)
            unsaved |= _UNCALCULATED.search(content) is not None
            # The library holds every cell up to the last, filled or not.
            if last := re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', content):
                check_size(path.name, int(last[2]), reduce(lambda size, letter: 26 * size + letter - 64, last[1], 0))
    if unsaved:
        text = f"{path.name} has formulas with no saved result, which read as empty cells."
        notes.append(
            warning("formulas_unsaved", f"{text} Open and save it in a spreadsheet program to calculate them.")
        )


def _text(cell: object) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return str(getattr(cell, "value", cell))  # an error, such as #DIV/0!, has a value


def read_json(path: Path, *code_pages: str) -> dict[str, Any]:
    """The entries of a JSON sidecar. Raises `InputError` where it is damaged, or nested beyond reason."""
    try:
        found = from_json(decode_text(path.read_bytes(), *code_pages))
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}. Check the file.") from error
    except ValueError as error:
        raise InputError(f"{path.name} is not valid JSON: {error}. Correct it.") from None
    if not isinstance(found, dict):
        raise InputError(f"{path.name} is not valid JSON for a sidecar, whose entries stand in braces. Correct it.")
    return found
