"""Widgets whose state is the URL: each shows what the link says, and a change rewrites the link.

Streamlit's own binding keeps labels in the URL and drops a stale value in silence, so it is not used.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import streamlit as st
from streamlit.delta_generator import DeltaGenerator

from analysis.selection.cohort_filter import COLUMNS, CohortFilter, part_title
from analysis.selection.ranges import read_range, write_range
from analysis.store.queries.variables import PREFIX
from dashboard.live.search import options_json, search_list
from dashboard.live.text import plain
from dashboard.scene import Study

TOUCHED = "touched"  # the session's flag for a run that a control started
_MOST_BUTTONS, _MOST_BUTTON_LETTERS = 4, 36
_MOST_LISTED = 200  # Streamlit's own list slows every redrawing of the page by its length


def bound(key: str, value: Any, write: Callable[[Any], str | Sequence[str] | None], widget: str = "") -> dict[str, Any]:
    """Arguments that make a widget show ``value``, and put ``write(new value)`` in the URL under ``key``."""
    name = f"url-{widget or key}"
    # On a new page the browser has lost the state, even if the same key had the same value on the last. After a
    # control's change it has not, and setting it again would undo a further choice that is under way.
    if not st.session_state.get(TOUCHED) or name not in st.session_state or st.session_state[name] != value:
        st.session_state[name] = value
    return {"key": name, "on_change": lambda: rewrite_link(key, write(st.session_state[name]))}


def rewrite_link(key: str, written: str | Sequence[str] | None) -> None:
    """Set a parameter of the URL, or remove it, as a control does."""
    st.session_state[TOUCHED] = True
    if written:
        st.query_params[key] = written
    elif key in st.query_params:
        del st.query_params[key]


def select(
    area: DeltaGenerator,
    key: str,
    label: str,
    options: Mapping[str, str],
    value: str | None,
    clearable: bool,
    narrow: bool = False,
) -> None:
    """Buttons for a few short options, else a list that can be searched."""
    labels = distinct(options)
    width = fitting_width(labels, value) if narrow else 480
    if len(labels) > _MOST_LISTED:
        shown, pick = labels.get(value or ""), partial(rewrite_link, key)
        search_list(area, key, label, options_json(labels), pick, chosen=shown, clearable=clearable, width=width)
        return
    few = not clearable and len(labels) <= _MOST_BUTTONS and sum(map(len, labels.values())) <= _MOST_BUTTON_LETTERS
    # Buttons that took over a list's state, where the options change, would show no choice.
    link = bound(key, value, lambda chosen: chosen, widget=f"{key}-buttons" if few else key)
    if few:
        area.segmented_control(
            plain(label), list(labels), format_func=lambda option: plain(labels[option]), required=True, **link
        )
    else:
        area.selectbox(
            plain(label),
            list(labels),
            index=None if clearable else 0,
            format_func=labels.__getitem__,
            placeholder="Type to search",
            width=width,
            **link,
        )


def fitting_width(labels: Mapping[str, str], value: str | None) -> int:
    """Pixels for the chosen label, and for the start of the longest."""
    letters = max(len(labels.get(value or "", "")), min(max(map(len, labels.values()), default=0), 16))
    return min(60 + round(6.5 * letters), 340)


def select_several(
    area: DeltaGenerator, key: str, label: str, options: Mapping[str, str], values: Sequence[str]
) -> None:
    """A list from which any number can be picked."""
    labels, link = distinct(options), bound(key, list(values), list)
    area.multiselect(
        plain(label),
        list(labels),
        format_func=labels.__getitem__,
        placeholder="Nothing",
        select_all=False,
        width=200,
        **link,
    )


def slide(area: DeltaGenerator, key: str, label: str, low: float, high: float, value: float, step: float) -> None:
    """A slider."""
    link = bound(key, float(value), "{:.10g}".format)
    area.slider(plain(label), float(low), float(high), step=float(step), format="%g", width=480, **link)


def edit_filter(area: DeltaGenerator, study: Study, chosen: CohortFilter, prefix: str = "") -> None:
    """A control for each part of the filter on which the store's recordings differ."""
    _choose_several(area, study, chosen, "site", prefix)
    _choose_ages(area, study, chosen, prefix)
    _choose_several(area, study, chosen, "sex", prefix)
    _choose_several(area, study, chosen, "group", prefix)
    options = study.options["quality"]
    variables = [key for key in study.options if key.startswith(PREFIX)]
    if chosen.quality or study.recordings["verdict"].notna().any() or (study.recordings["status"] != "included").any():
        area.selectbox(
            "Quality",
            list(options),
            index=None,
            format_func=options.__getitem__,
            placeholder="Default",
            help="By default pages show included recordings; Quality and Subject show excluded ones too.",
            **bound(f"{prefix}quality", chosen.quality, lambda value: value),
        )
    elif not (study.has_ages or variables) and all(len(study.options[key]) <= 1 for key in COLUMNS):
        area.caption("The recordings do not differ in site, age, sex, group or quality.")
    if variables:
        _choose_variables(area, study, chosen, variables, prefix)


def _choose_variables(area: DeltaGenerator, study: Study, chosen: CohortFilter, keys: list[str], prefix: str) -> None:
    """A lab may have hundreds, so only those in use, and the one just picked, get a control."""
    picked = area.selectbox(
        "Other variables", keys, index=None, format_func=part_title, placeholder="Add one", key=f"{prefix}variable"
    )
    for key in keys:
        if key == picked or key in chosen.chosen:
            (_choose_several if study.options[key] else _choose_range)(area, study, chosen, key, prefix)


def _choose_range(area: DeltaGenerator, study: Study, chosen: CohortFilter, key: str, prefix: str) -> None:
    values = study.recordings[key].dropna()
    if values.nunique() < 2:
        area.caption(plain(f"{part_title(key)} has one value at most."))
        return
    step = 10.0 ** (math.floor(math.log10(values.max() - values.min())) - 2)
    step = max(step, 1.0) if (values % 1 == 0).all() else step
    least, most = (
        float(f"{end * step:.12g}") for end in (math.floor(values.min() / step), math.ceil(values.max() / step))
    )
    ends = [end for text in chosen.chosen.get(key, ()) for end in read_range(text) or ()] or [least, most]
    shown = tuple(min(max(end, least), most) for end in (min(ends), max(ends)))
    link = bound(prefix + key, shown, lambda span: None if span == (least, most) else write_range(*span))
    area.slider(plain(part_title(key)), least, most, step=step, format="%g", **link)


def _choose_several(area: DeltaGenerator, study: Study, chosen: CohortFilter, key: str, prefix: str) -> None:
    labels = distinct(study.options[key])
    if len(labels) > 1 or key in chosen.chosen or key not in COLUMNS:
        link = bound(prefix + key, list(chosen.chosen.get(key, ())), list)
        area.multiselect(
            plain(part_title(key)),
            list(labels),
            format_func=labels.__getitem__,
            placeholder="All",
            select_all=False,
            **link,
        )


def _choose_ages(area: DeltaGenerator, study: Study, chosen: CohortFilter, prefix: str) -> None:
    if not study.has_ages:
        return
    ages = study.recordings["age"]
    whole = (float(math.floor(ages.min())), float(max(math.ceil(ages.max()), math.floor(ages.min()) + 1)))
    low, high = chosen.ages or whole
    link = bound(f"{prefix}age", (low, high), lambda span: None if span == whole else "{:g}-{:g}".format(*span))
    step = 1.0 if whole[1] - whole[0] > 5 else 0.1
    area.slider("Age (years)", min(whole[0], low), max(whole[1], high), step=step, format="%g", **link)


def distinct(options: Mapping[str, str]) -> dict[str, str]:
    """Streamlit tells options apart by their labels."""
    if len(set(options.values())) == len(options):
        return dict(options)
    counts = Counter(options.values())
    return {value: str(label) if counts[label] == 1 else f"{label} ({value})" for value, label in options.items()}
