"""What every chart shares: colours that read on a light and on a dark page, panels, and estimates with intervals."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import plotly.io
from numpy.typing import ArrayLike
from plotly.colors import hex_to_rgb

from eegcohort.cohort import levels_of
from eegcohort.core.study_design import natural_key

Spec = dict[str, Any]

# The page styles a figure as it draws it, and copying a template into each new figure is slow.
plotly.io.templates.default = "none"

# Six of Okabe and Ito's colours. Each later one is the farthest from those before it under simulated protanopia,
# deuteranopia and tritanopia, among colours of middle lightness.
PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7E512D", "#9087FC"),
    *("#C6C67E", "#AB0975", "#F3B4AB", "#E13F5A", "#00D8D8", "#99D85A", "#BD9048", "#99365A"),
)
ACCENT, CONTRAST, MUTED = "#2B7BBA", "#D55E00", "#8A939E"
GOOD, WARN, BAD = "#009E73", "#E69F00", "#D1412C"

# The page swaps these two for the viewer's text and background colours.
INK, PAPER = "#1f2934", "#fffffe"

SEQUENTIAL = "Viridis"
DIVERGING = [[0, "#2166AC"], [0.25, "#7FB6D6"], [0.5, "#F1F1F1"], [0.75, "#F09B7A"], [1, "#B2182B"]]

NO_SITE = "Unknown site"
NO_VALUE = "Unknown"
_GAP = 0.025
_ROW_HEIGHT, _ROW_GAP = 270, 64  # in pixels
DASHED = {"color": MUTED, "dash": "dash", "width": 1.5}


def translucent(colour: str, alpha: float) -> str:
    """A hexadecimal colour with an opacity from 0 to 1."""
    return "rgba({}, {}, {}, {})".format(*hex_to_rgb(colour), alpha)


def axis_title(label: str, unit: str | None) -> str:
    """A label with its unit, where it has one."""
    return f"{label} ({unit})" if isinstance(unit, str) and unit else label


def site_names(recordings: pd.DataFrame) -> pd.Series:
    """Each recording's site, as the key of its colour."""
    return recordings["site"].astype("str").fillna(NO_SITE)


def category_names(recordings: pd.DataFrame, column: str = "subject_group") -> pd.Series:
    """Each recording's group, or its value of another category, as the key of its colour."""
    return site_names(recordings) if column == "site" else recordings[column].astype("str").fillna(NO_VALUE)


def category_colours(recordings: pd.DataFrame, column: str) -> dict[str, str]:
    """A colour for each of `category_names`, in their order. The reference's groups come first; unknown is grey."""
    if column == "site":
        return colours_of(sorted(site_names(recordings).unique(), key=natural_key))
    return colours_of(levels_of(recordings, column)) | ({NO_VALUE: MUTED} if recordings[column].hasnans else {})


def colours_of(names: Iterable[str]) -> dict[str, str]:
    """A colour for each name, in the order given."""
    return dict(zip(names, cycle(PALETTE)))


def unchecked_figure(traces: Sequence[Any], layout: Spec) -> go.Figure:
    """A figure without Plotly's check of every property, which takes most of its time.

    Text must come as strings, lists or NumPy arrays: a page does not look inside a pandas object to escape it.
    """
    return go.Figure(list(traces), layout, _validate=False)


def panel_axes(at: int) -> Spec:
    """What puts a trace in a panel, numbered from 0."""
    number = at + 1 if at else ""
    return {"xaxis": f"x{number}", "yaxis": f"y{number}"}


def panel_layout(titles: Sequence[str], x_axis: Spec, y_axis: Spec, height: int = 430) -> Spec:
    """The axes of each panel, with its title above it. Only the outer panels carry the axes' titles."""
    rows = math.ceil(len(titles) / 4) if len(titles) > 3 else 1
    rows = max(rows, 2) if len(titles) == 4 else rows
    across = math.ceil(len(titles) / rows)
    height = height if rows == 1 else 70 + rows * _ROW_HEIGHT
    width, gap = (1 - _GAP * (across - 1)) / across, _ROW_GAP / height
    tall = (1 - gap * (rows - 1)) / rows
    layout: Spec = {"height": height, "annotations": []}
    for at, title in enumerate(titles):
        row, column = divmod(at, across)
        left, top, ids = column * (width + _GAP), 1 - row * (tall + gap), panel_axes(at)
        x = x_axis | {"domain": [left, min(left + width, 1)], "anchor": ids["yaxis"]}
        y = y_axis | {"domain": [max(top - tall, 0), top], "anchor": ids["xaxis"], "showticklabels": not column}
        x["title"] = _title(x_axis, 120 // across if at + across >= len(titles) else 0)
        y["title"] = _title(y_axis, 0 if column else 50 if rows == 1 else 30)
        if at:
            x, y = x | {"matches": "x"}, y | {"matches": "y"}
        layout |= {f"xaxis{ids['xaxis'][1:]}": x, f"yaxis{ids['yaxis'][1:]}": y}
        if title:
            place = {"xref": "paper", "yref": "paper", "x": left, "y": top, "xanchor": "left", "yanchor": "bottom"}
            text = textwrap.shorten(title, 130 // across, placeholder="…") if " " in title else title
            layout["annotations"].append(place | {"text": text, "showarrow": False, "font": {"weight": 600}})
    return layout


def _title(axis: Spec, letters: int) -> Spec:
    return {"text": textwrap.fill(axis["title"]["text"], letters) if letters else ""}


def dots(rows: pd.DataFrame, places: ArrayLike, colour: str | list[str], hover: str) -> Spec:
    """A dot at each ``value``, with a whisker from ``low`` to ``high``. With a colour for each, whiskers are grey."""
    value, low, high = (rows[column].to_numpy(float) for column in ("value", "low", "high"))
    whiskers = {"array": high - value, "arrayminus": value - low, "width": 0}
    return {
        "type": "scatter",
        "mode": "markers",
        "x": value,
        "y": np.asarray(places),
        "marker": {"color": colour, "size": 10},
        "error_x": whiskers | {"color": colour if isinstance(colour, str) else MUTED},
        "hovertemplate": f"{hover}<extra></extra>",
    }


def rows_layout(labels: Sequence[str], title: str, row_height: int) -> Spec:
    """A row for each label, from the top, at the places 0, 1, 2 and so on."""
    rows = {"tickvals": np.arange(len(labels)), "ticktext": list(labels), "range": [len(labels) - 0.4, -0.6]}
    return {
        "xaxis": {"title": {"text": title}},
        "yaxis": rows | {"zeroline": False, "showgrid": False},
        "height": 120 + row_height * len(labels),
    }


def upright(x: float, colour: str = MUTED) -> Spec:
    """A dashed line over the whole height."""
    return {"type": "line", "x0": x, "x1": x, "yref": "paper", "y0": 0, "y1": 1, "line": DASHED | {"color": colour}}


def equality_layout(values: pd.DataFrame, x_title: str, y_title: str) -> Spec:
    """Two axes of one range that fits ``values``, with the line on which they are equal."""
    low, high = np.nanmin(values), np.nanmax(values)
    margin = (high - low) / 25 or 1
    start, end = float(low - margin), float(high + margin)
    return {
        "xaxis": {"title": {"text": x_title}, "range": [start, end], "zeroline": False},
        "yaxis": {"title": {"text": y_title}, "range": [start, end], "zeroline": False},
        "shapes": [{"type": "line", "x0": start, "y0": start, "x1": end, "y1": end, "layer": "below", "line": DASHED}],
        "height": 420,
    }
