"""Figures and tables as the JSON that the page's script draws."""

import json
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from _plotly_utils.utils import convert_to_base64
from plotly.graph_objects import Figure
from plotly.io.json import to_json_plotly

_MARKUP = re.compile(r"[&<>\n]")
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\n": "<br>"})
_TEMPLATES = ("hovertemplate", "texttemplate")
_OTHER_TAGS = re.compile(r"<(?!/?(?:b|br|i|sub|sup|extra)>)")


def figure_json(figure: Figure) -> str:
    """The figure with all its text escaped, since Plotly reads tags and links in any label."""
    # Escaping makes a copy, so the deep one of `Figure.to_dict`, which goes cell by cell, is spared.
    layout = {key: part for key, part in figure._layout.items() if key != "template"}
    spec = _escaped({"data": figure._data, "layout": layout})
    convert_to_base64(spec)
    return to_json_plotly(spec)


def with_hidden(spec: str, entries: Collection[str]) -> str:
    """A `figure_json` as it is after a click on each of these ``entries`` of its legend."""
    figure = json.loads(spec)
    for trace in figure["data"]:
        if (trace.get("legendgroup") or trace.get("name")) in entries:
            trace["visible"] = "legendonly"
    return json.dumps(figure, separators=(",", ":"))


def thinning_note(figure: Figure) -> str | None:
    """A sentence for a figure whose people were thinned by `dashboard.charts.people`."""
    for trace in figure.data:
        if isinstance(trace.meta, dict) and trace.meta.get("shown", 0) < trace.meta.get("total", 0):
            return (
                f"{trace.meta['shown']:,} of {trace.meta['total']:,} points are drawn: a random sample that keeps "
                "their density, and the outliers. Statistics use them all. Narrow the filter to see everyone."
            )
    return None


def table_json(rows: pd.DataFrame, with_recordings: bool) -> str:
    """The table's headers and cells. The script sets each as text."""
    cells = rows.set_axis(range(rows.shape[1]), axis="columns")
    for at, column in cells.items():
        if pd.api.types.is_datetime64_any_dtype(column):
            cells[at] = column.dt.strftime("%Y-%m-%d")
        elif pd.api.types.is_float_dtype(column) and np.isinf(column).any():
            cells[at] = column.astype(object).replace({np.inf: "∞", -np.inf: "-∞"})
    spec = {
        "headers": [str(header) for header in rows.columns],
        "rows": cells.astype(object).where(cells.notna(), None).to_numpy().tolist(),
        "recordings": rows.index.astype(str).tolist() if with_recordings else None,
    }
    return json.dumps(spec, default=_plain, separators=(",", ":"))


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _escaped(value: Any) -> Any:
    if isinstance(value, str):
        return value.translate(_ESCAPES) if _MARKUP.search(value) else value
    if isinstance(value, dict):
        return {key: _escaped_entry(key, item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return _escaped(value.tolist()) if _MARKUP.search("".join(map(str, value.ravel().tolist()))) else value.tolist()
    if isinstance(value, list | tuple):
        return [_escaped(item) for item in value]
    return value


def _escaped_entry(key: str, value: Any) -> Any:
    if key in _TEMPLATES and isinstance(value, str):
        return _OTHER_TAGS.sub("&lt;", value)
    return value if key == "bdata" else _escaped(value)
