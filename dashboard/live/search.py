"""A list of thousands of options, which the browser searches."""

import json
from collections.abc import Callable, Mapping
from typing import Literal

import streamlit as st
from streamlit.components import v2
from streamlit.delta_generator import DeltaGenerator

from dashboard import markup

_search = v2.component("search", js=(markup.ASSETS / "search.js").read_text("utf-8"), isolate_styles=False)


def options_json(labels: Mapping[str, str]) -> str:
    """Values and their labels, as the list takes them."""
    values, names = list(labels), list(labels.values())
    return json.dumps({"values": values} | ({} if names == values else {"labels": names}), separators=(",", ":"))


def search_list(
    area: DeltaGenerator,
    name: str,
    label: str,
    options: str,
    on_pick: Callable[[str], None],
    *,
    chosen: str | None = None,
    clearable: bool = False,
    placeholder: str = "Type to search",
    width: int | Literal["stretch"] = "stretch",
) -> None:
    """A list of `options_json` that shows the label ``chosen``. ``on_pick`` gets a value, or "" once it is cleared."""
    key = f"search-{name.encode().hex()}"
    data = {"id": key, "label": label, "options": options, "placeholder": placeholder, "clearable": clearable}

    def picked() -> None:
        if isinstance(value := st.session_state[key].get("picked"), str):
            on_pick(value)

    with area:
        _search(key=key, data=data | {"chosen": chosen}, width=width, on_picked_change=picked)
