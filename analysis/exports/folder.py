"""An export's folder. A new export takes the place of the whole earlier one, and of nothing else."""

import re
import zipfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import pyarrow as pa

from analysis.errors import SettingsError
from analysis.exports.sheets import DICTIONARY_COLUMNS
from analysis.store.outputs import OutputKind, csv_header, replacing, unwritable
from analysis.store.schema import TABLES

WORKBOOK = "eegcohort.xlsx"
_WIDE = ("values_raw", "values_harmonized", "values_centile", "values_z")
_WIDE_START = ["recording_id", "subject_id", "session"]
_NAMES = (*TABLES, *_WIDE, "dictionary")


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
