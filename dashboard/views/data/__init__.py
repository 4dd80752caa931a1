"""Taking data away: an export of the filtered cohort, and SQL."""

import pandas as pd

from analysis.core.catalog import measure_label
from analysis.core.wording import count
from analysis.exports.tables import cohort_sheets, stored_values
from analysis.store.queries.data import VALUES, Value
from dashboard.downloads import download_labels, download_name
from dashboard.live.download import offer_tables
from dashboard.page import Page
from dashboard.views.data.sql import draw_sql

_TASKS = {"export": "Export", "sql": "SQL"}
_VALUES = {"raw": "Raw", "harmonized": "Harmonized", "centile": "Centile", "z": "z"}
_LAYOUTS = {"wide": "Wide", "long": "Long"}
_FORMATS = {"csv": "CSV", "parquet": "Parquet", "xlsx": "Excel"}
_PREVIEW_ROWS, _PREVIEW_FEATURES = 8, 4


def draw(page: Page) -> None:
    [top] = page.columns(1)
    left, right = page.columns(2)
    task = left.choose("task", "Task", _TASKS)
    if task == "sql":
        top.finding("Query the whole store with one SELECT. It is read-only, and the cohort filter does not apply.")
        draw_sql(page)
    else:
        page.scene.waiting |= {"sql"} & page.scene.link.parameters.keys()
        _draw_export(top, page, _choose_features(right))


def _choose_features(page: Page) -> pd.DataFrame:
    features = page.store.table("features")
    measures = {measure: measure_label(measure) for measure in features["measure"].dropna().unique()}
    measure = page.search("measure", "Only one measure", measures)
    return features if measure is None else features[features["measure"] == measure]


def _draw_export(top: Page, page: Page, features: pd.DataFrame) -> None:
    recordings = page.recordings
    size = f"{count(len(recordings), 'recording')} by {count(len(features), 'feature')}"
    top.finding(f"The export holds {size}, with a data dictionary.")
    first, second, third = page.columns([1, 1.4, 2.5])
    layout = first.choose("layout", "Layout", _LAYOUTS)
    format = second.choose("format", "Format", _FORMATS)
    values = stored_values(page.store)
    if layout == "wide":
        chosen = third.choose("values", "Values", {value: _VALUES[value] for value in values}, "harmonized")
        values = [value for value in VALUES if value == chosen]
    if recordings.empty or features.empty:
        return

    def offer(area: Page) -> None:
        sheets = cohort_sheets(
            area.store, area.recordings, features, layout, values, download_labels(area.scene)["Filter"]
        )
        offer_tables(sheets, format, download_name(area.scene, "cohort"))

    page.live(offer)
    page.text(
        "Wide has a row for each recording and a column for each feature. Long has a row for each recording and "
        "feature, with every kind of value. For all tables of results too, run: eegcohort export STORE --tables DIR",
        "caption",
    )
    page.heading("The first rows and columns", "filter")
    page.table(_preview(page, features.head(_PREVIEW_FEATURES), layout, values), "export-preview")


def _preview(page: Page, features: pd.DataFrame, layout: str, values: list[Value]) -> pd.DataFrame:
    sheet = cohort_sheets(page.store, page.recordings.head(_PREVIEW_ROWS), features, layout, values)[0]
    return next(iter(sheet.blocks())).head(_PREVIEW_ROWS).dropna(axis="columns", how="all")
