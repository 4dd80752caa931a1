"""A list of thousands of options, which the browser searches."""

import json
from collections.abc import Callable, Mapping
from typing import Literal

import streamlit as st
from streamlit.components import v2
from streamlit.delta_generator import DeltaGenerator

from dashboard import markup

_search = v2.component("search", js=(markup.ASSETS / "search.js").read_text("utf-8"), isolate_styles=False)


def search_list(
    area: DeltaGenerator,
    name: str,
    label: str,
    labels: Mapping[str, str],
    on_pick: Callable[[str], None],
    *,
    value: str | None = None,
    clearable: bool = False,
    placeholder: str = "Type to search",
    width: int | Literal["stretch"] = "stretch",
) -> None:
    """``on_pick`` is given the value that was chosen, or an empty one where the choice was cleared."""
    key, values, names = f"search-{name.encode().hex()}", list(labels), list(labels.values())
    options = json.dumps({"values": values} | ({} if names == values else {"labels": names}), separators=(",", ":"))
    data = {"id": key, "label": label, "options": options, "placeholder": placeholder, "clearable": clearable}

    def picked() -> None:
        if isinstance(chosen := st.session_state[key].get("picked"), str):
            on_pick(chosen)

    with area:
        _search(key=key, data=data | {"chosen": labels.get(value or "")}, width=width, on_picked_change=picked)
