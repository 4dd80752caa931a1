"""Streamlit's controls. Their state is the URL: each shows what the link says, and a change rewrites the link.

Streamlit's own binding keeps labels in the URL and drops a stale value in silence, so it is not used.
"""

import json
import math
import re
import secrets
import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import streamlit as st
from streamlit.components import v2
from streamlit.delta_generator import DeltaGenerator
from streamlit.runtime.media_file_storage import MediaFileKind
from streamlit.runtime.memory_media_file_storage import MemoryMediaFileStorage

from eegcohort.core.arrays import AnyArray
from eegcohort.core.catalog import BANDS, measure_label
from eegcohort.selection import COLUMNS, CohortFilter, part_title, read_range, write_range
from eegcohort.store.exports import Sheet, bundle, check_fits_excel
from eegcohort.store.queries import EXAMPLES, PREFIX
from eegcohort.store.sandbox import MOST_ROWS, SECONDS
from eegcohort_dashboard.view.markup import ASSETS, paragraph
from eegcohort_dashboard.view.scene import Study

TOUCHED = "touched"  # the session's flag for a run that a control started
_MOST_BUTTONS, _MOST_BUTTON_LETTERS = 4, 36
_MOST_LISTED = 200  # Streamlit's own list slows every redrawing of the page by its length
_search = v2.component("search", js=(ASSETS / "search.js").read_text("utf-8"), isolate_styles=False)
_PUNCTUATION = re.compile(r"([!-/:-@\[-`{-~])")
# Streamlit turns these into links, icons or arrows even when they are escaped.
_REWRITTEN = re.compile(r":[\w/+-]+[:\[]|://|www\.|@|<-|->|--|[<>~]=")
_FEW_FEATURES = 30
_SHORT_OPTION = 7  # letters; a region or a pair of electrodes has more
_PARTS = {"measure": "Measure", "band": "Band", "channel": "Channel", "channel_b": "Second channel"}
_TEXT, _EXAMPLE, _OF_LINK = "sql-text", "sql-example", "sql-of-link"

# A download is made in the server's memory while its viewer waits.
_MOST_CELLS = {"csv": 30_000_000, "parquet": 30_000_000, "xlsx": 3_000_000}
_KEEP_SECONDS = 60
_store, _delete = MemoryMediaFileStorage.load_and_get_id, MemoryMediaFileStorage.delete_file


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


def plain(text: str) -> str:
    """Markdown that shows ``text`` as it is."""
    text = " ".join(text.split())
    if not _REWRITTEN.search(text):
        return _PUNCTUATION.sub(r"\\\1", text)
    fence = "`" * (max(map(len, re.findall("`+", text)), default=0) + 1)
    return f"{fence} {text} {fence}"


class _Offer(NamedTuple):
    """Some features, as every run needs them."""

    labels: dict[str, str]
    searched: str
    names: AnyArray
    parts: AnyArray  # (features, parts); empty where a feature lacks one
    is_plain: bool  # one list serves better than one for each part


def pick_feature(
    area: DeltaGenerator, study: Study, key: str, label: str, features: pd.DataFrame, chosen: pd.Series
) -> None:
    """A list for each part of a feature's name that offers a choice, and a search over all features.

    Under another key than ``feature`` it is one of several on the page, so it is narrow and carries its ``label``.
    """
    narrow, listed = key != "feature", "\0".join(features["feature"].to_numpy(object))
    offer = study.memory.recall(("features", listed), lambda: _offer(features))
    if offer.is_plain:
        select(area, key, label, offer.labels, chosen["feature"], clearable=False)
        return
    row = area.container(horizontal=True, gap="xsmall" if narrow else "small", key=f"narrow-{key}" if narrow else None)
    names, parts = offer.names, offer.parts
    current = parts[names == chosen["feature"]][0]
    for at, (part, title) in enumerate(_PARTS.items()):
        options = _part_labels(part, pd.unique(parts[:, at]).tolist())
        if len(options) > 1:
            link = bound(key, current[at], _nearest(names, parts, current, at), widget=f"{key}-{part}")
            width = (260, 150)[narrow] if part == "measure" else (130, 92)[narrow]
            if len(options[current[at]]) > _SHORT_OPTION:
                width = max(width, fitting_width(options, current[at]))
            title = {"measure": label, "channel_b": "With"}.get(part, title) if narrow else title
            row.selectbox(title, list(options), format_func=options.__getitem__, width=width, **link)
        alike = parts[:, at] == current[at]
        names, parts = names[alike], parts[alike]
    title, hint = ("Search", "All") if narrow else ("Search all features", "Type a name")
    search_list(row, f"{key}-search", title, offer.searched, partial(rewrite_link, key), placeholder=hint)


def _offer(features: pd.DataFrame) -> _Offer:
    names = features["feature"].to_numpy(object)
    labels = dict(zip(names, features["label"].tolist(), strict=True))
    parts = features[list(_PARTS)].astype("str").fillna("").to_numpy(object)
    is_plain = len(features) <= _FEW_FEATURES or not features["measure"].duplicated().any()
    return _Offer(labels, options_json(distinct(labels)), names, parts, is_plain)


def _part_labels(part: str, values: list[str]) -> dict[str, str]:
    if part == "measure":
        return distinct({value: measure_label(value) for value in values})
    if part == "band":
        values = sorted(values, key=lambda band: BANDS.index(band) if band in BANDS else len(BANDS))
    return distinct({value: value.replace("_", " ") or "None" for value in values})


def _nearest(names: AnyArray, parts: AnyArray, current: AnyArray, at: int) -> Callable[[str], str]:
    """Finds the feature that has a new value for one part and is otherwise most like the current one."""
    return lambda value: names[np.where(parts[:, at] == value, (parts == current).sum(axis=1), -1).argmax()]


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


def offer_tables(sheets: Sequence[Sheet], format: str, stem: str) -> None:
    """A button that writes the tables when it is clicked."""
    cells = sum(sheet.most_rows * len(sheet.columns) for sheet in sheets)
    if cells > _MOST_CELLS[format]:
        text = (
            f"That is {cells:,} cells, and a download in this format holds up to {_MOST_CELLS[format]:,}. Narrow the "
            "filter, choose one measure, or use the command below."
        )
        st.html(paragraph(text, "info"))
        return
    if format == "xlsx":
        check_fits_excel(sheets)
    name = f"{stem}.xlsx" if format == "xlsx" else f"{stem}_{format}.zip"
    st.download_button("Download the tables", partial(bundle, sheets, format), name, on_click="ignore", type="primary")


def keep_until_fetched() -> None:
    """Keep each download apart from all others, and give its browser a minute to fetch it.

    This wraps two methods of Streamlit's storage interface. Were either gone, this module would not load.
    """
    MemoryMediaFileStorage.load_and_get_id = _store_apart  # type: ignore[method-assign]
    MemoryMediaFileStorage.delete_file = _delete_later  # type: ignore[method-assign]


def _store_apart(
    self: MemoryMediaFileStorage,
    path_or_data: str | bytes,
    mimetype: str,
    kind: MediaFileKind,
    filename: str | None = None,
) -> str:
    """Streamlit knows a large file by its type, name, length and three samples, which two people's reports share."""
    if kind is MediaFileKind.DOWNLOADABLE:
        mimetype = f"{mimetype}; download={secrets.token_hex(16)}"
    return _store(self, path_or_data, mimetype, kind, filename)


def _delete_later(self: MemoryMediaFileStorage, file_id: str) -> None:
    """Streamlit drops a download as soon as two more runs have ended, whoever's they are."""
    if self.get_file(file_id).kind is MediaFileKind.DOWNLOADABLE:
        timer = threading.Timer(_KEEP_SECONDS, _delete, [self, file_id])
        timer.daemon = True
        timer.start()
    else:
        _delete(self, file_id)
