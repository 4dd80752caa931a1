"""The editor of the Data page's SQL box."""

import streamlit as st

from analysis.store.queries.data import EXAMPLES
from analysis.store.sandbox import MOST_ROWS, SECONDS
from dashboard.live.controls import rewrite_link

_TEXT, _EXAMPLE, _OF_LINK = "sql-text", "sql-example", "sql-of-link"


def edit_query(sql: str | None) -> None:
    """The link's query, or else the first example. Run puts the text in the link; another example takes it out."""
    state = st.session_state
    if _TEXT not in state or state.get(_OF_LINK) != sql:
        state[_OF_LINK], state[_TEXT] = sql, sql or next(iter(EXAMPLES.values()))

    def start_from_example() -> None:
        if state[_EXAMPLE]:
            state[_OF_LINK], state[_TEXT] = None, EXAMPLES[state[_EXAMPLE]]
            rewrite_link("sql", None)

    st.selectbox("Start from an example", list(EXAMPLES), None, key=_EXAMPLE, on_change=start_from_example, width=480)
    with st.form("sql", border=False):
        st.text_area("Query", height=200, key=_TEXT)
        row = st.container(horizontal=True, vertical_alignment="center")
        row.form_submit_button("Run", type="primary", on_click=lambda: rewrite_link("sql", state[_TEXT]))
        row.caption(f"DuckDB SQL, for up to {SECONDS:g} seconds and {MOST_ROWS:,} rows.")
