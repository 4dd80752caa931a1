"""`eegcohort export --tables`, and the Data page's download of the filtered cohort."""

import io
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import pandas as pd

from analysis.core.conditions import CONDITIONS, schema_name
from analysis.exports.folder import WORKBOOK, replace_export
from analysis.exports.formats import check_fits_excel, sheet_names, write_csv, write_parquet, write_workbook
from analysis.exports.sheets import Sheet, dictionary_sheet, long_sheet, stored_sheet, wide_sheet
from analysis.store.queries.data import Value
from analysis.store.reader import Store
from analysis.store.schema import TABLES

_WITH_A_LIST = ("norm_fits", "spectral_fits")  # tables of results, written without their columns of lists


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
