"""Data: an export of the filtered cohort, and SQL. The link holds the query, so a report can show its result."""

from functools import partial

import pandas as pd

from eegcohort.core.catalog import measure_label
from eegcohort.core.conditions import spoken
from eegcohort.core.notes import count
from eegcohort.store.exports import cohort_sheets, store_dictionary, stored_values
from eegcohort.store.queries import VALUES, Value
from eegcohort.store.sandbox import MOST_ROWS, QueryError, run_query
from eegcohort_dashboard.view.page import Page
from eegcohort_dashboard.view.scene import download_labels, download_name
from eegcohort_dashboard.widgets.controls import edit_query, offer_tables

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


def draw_sql(page: Page) -> None:
    """The editor, the query that was run with its result, and the data dictionary."""
    sql = page.parameter("sql")
    page.state("Filter", "None, whole store")
    page.live(lambda _: edit_query(sql))
    if other := page.store.sibling:
        here, there = spoken(page.store.condition), spoken(other.condition)
        text = f"A table's name alone means {here}. For {there}, put its schema first, as in {other.schema}.recordings."
        page.text(f"{text} A visit's two recordings share subject_id and condition_pair.", "caption")
    if page.scene.study.outsiders:
        page.text("A query reads everyone, so a report on a filter leaves it out. Clear the filter to keep it.", "info")
    elif sql:
        page.uncached(partial(_draw_result, sql=sql))
    page.state("Query", None)
    page.fold("Tables and columns").table(store_dictionary().rename(columns=str.capitalize), "data-dictionary")


def _draw_result(page: Page, sql: str) -> None:
    store = page.store
    try:
        answer = page.scene.study.memory.recall(
            ("sql", sql), lambda: run_query(store.current_path, sql, schema=store.schema)
        )
    except QueryError as error:
        page.text(str(error), "warning")
        return
    page.state("Query", sql)
    page.text(f"The result of: {sql}", "caption")
    if answer.cut_short:
        page.text(f"These are the first {MOST_ROWS:,} rows; the result has more.", "info")
    page.table(pd.DataFrame(answer.rows, columns=answer.columns), "query")
    if page.scene.filter_in_words:
        page.text("", "caption", hint="A query reads everyone, so a report under this filter leaves it out.")
