"""One SELECT on the store. The link holds the query, so it can be sent on, and a report shows its result."""

from functools import partial

import pandas as pd

from analysis.core.conditions import spoken
from analysis.exports.sheets import store_dictionary
from analysis.store.sandbox import MOST_ROWS, QueryError, run_query
from dashboard.live.sql_box import edit_query
from dashboard.page import Page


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
