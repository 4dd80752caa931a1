"""Topomaps, and connections on the head or as a matrix."""

import math
import textwrap
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import scipy

from eegcohort.core.arrays import FloatArray
from eegcohort_dashboard.view.theme import ACCENT, BAD, DIVERGING, INK, MUTED, PAPER, SEQUENTIAL, Spec, unchecked_figure

_HEAD = 1.15  # radius of the outline; Fpz and Oz lie at 1
_CELL_WIDTH, _CELL_HEIGHT = 2.8, 3.5
_PIXELS = 36
_FEWEST_TO_INTERPOLATE = 6
_REACH = 0.45  # a map stays blank farther than this from any channel; the 19 of 10-20 just cover the head
_HALO = "rgba(255, 255, 255, 0.55)"  # shows a channel on the dark end of a scale
_DISC = 22  # pixels across a channel that is coloured itself
_EDGE_WIDTHS = (1.1, 2.0, 3.2, 4.6)
_MIDLINE = 0.08


def topomap_grid(
    values: pd.DataFrame,
    channels: pd.DataFrame,
    unit: str | None = "",
    diverging: bool = False,
    limits: tuple[float, float] | list[tuple[float, float]] | None = None,
    shared: bool = True,
    per_row: int | None = None,
    marked: pd.DataFrame | None = None,
    row_height: int = 230,
) -> go.Figure:
    """A topomap for each column of ``values``, which is indexed by channel. ``channels`` is the store's table.

    A diverging scale is centred on zero. Unless ``shared``, each map has its own range, written under it,
    as it has where ``limits`` lists one for each.
    With too few channels to interpolate, the channels themselves are coloured. ``marked`` is shaped like ``values``,
    and true at the channels to single out. A row that is no electrode, such as a region, is left out.
    """
    places = _places(channels, values.index)
    values = values.loc[places.index].astype(float).replace([np.inf, -np.inf], np.nan)
    centres = _centres(values.shape[1], per_row or 5)
    scale = DIVERGING if diverging else SEQUENTIAL
    each = limits if isinstance(limits, list) else [limits] * len(centres)
    common = None if isinstance(limits, list) else limits
    shared = shared and not isinstance(limits, list)
    traces: list[Spec] = []
    notes: list[Spec] = []
    masks: list[Spec] = []
    has_blank = False
    for at, ((_, column), centre) in enumerate(zip(values.items(), centres, strict=True)):
        known = column.dropna()
        if known.empty:
            notes.append(_label("No values", centre))
            continue
        low, high = each[at] or colour_range(values if shared else known, diverging)
        points = places.loc[known.index].to_numpy()
        traces += _map(known, points, centre, scale, low, high)
        if _can_interpolate(points):
            masks.append(_mask(centre, points))
            has_blank |= _within_reach(points.tobytes()) is not None
        if marked is not None and (chosen := marked.iloc[:, at].reindex(known.index).eq(True).to_numpy(bool)).any():
            traces.append(_marks(points[chosen] + centre, _can_interpolate(points)))
        if not shared and not common:
            notes.append(_label(f"{low:.3g} to {high:.3g}", centre - [0, _HEAD + 0.22], MUTED))
    if traces:
        traces.append(_colour_bar(scale, unit, common or (colour_range(values, diverging) if shared else None)))
    figure = _panels(traces, [str(title) for title in values.columns], centres, masks, notes, row_height)
    figure.layout.meta |= {"blank": has_blank}
    return figure


def scalp_network(
    edges: pd.DataFrame, channels: pd.DataFrame, unit: str | None = "", signed: bool = False, per_row: int | None = None
) -> go.Figure:
    """Lines from ``channel`` to ``channel_b``, thicker with ``weight``; if ``signed``, red above zero and blue below.

    With a ``panel`` column, each of its values gets a panel, and all share one scale of widths.
    """
    places = _places(channels, channels["channel"])
    edges = edges if "panel" in edges else edges.assign(panel="")
    titles = list(dict.fromkeys(edges["panel"])) or [""]
    edges = edges[edges["channel"].isin(places.index) & edges["channel_b"].isin(places.index) & edges["weight"].notna()]
    strength = edges["weight"].abs() if signed else edges["weight"]
    bounds = np.linspace(0 if signed else strength.min(), strength.max(), len(_EDGE_WIDTHS) + 1)
    edges = edges.assign(level=np.digitize(strength, bounds[1:-1]), negative=signed & (edges["weight"] < 0))
    centres = _centres(len(titles), per_row or 4)
    traces: list[Spec] = []
    for title, centre in zip(titles, centres, strict=True):
        traces += _network(edges[edges["panel"] == title], places + centre, signed)
        traces.append(_nodes(places + centre, named=len(titles) <= 2 and len(places) <= 32))
    traces += _edge_legend(edges, bounds, signed)
    figure = _panels(traces, [str(title) for title in titles], centres, [], [], 440 if len(titles) <= 2 else 300)
    legend = {"orientation": "v", "y": 0.5, "yanchor": "middle", "itemclick": False, "itemdoubleclick": False}
    figure.layout.legend = legend | {"title": {"text": _wrap(unit, 16)}}
    return figure


def _places(channels: pd.DataFrame, wanted: pd.Index | pd.Series) -> pd.DataFrame:
    """Positions of the wanted channels that have one, drawn in where the lowest would fall outside the head."""
    places = channels.set_index("channel")[["x", "y"]].astype(float)
    farthest = np.hypot(places["x"], places["y"]).to_numpy().max(initial=1)
    return places[places.index.isin(wanted)] * min(1, (_HEAD - 0.07) / farthest)


def _centres(count: int, per_row: int) -> FloatArray:
    across = math.ceil(count / math.ceil(count / per_row)) if count else 1
    rows, columns = np.divmod(np.arange(count), across)
    return np.column_stack([columns * _CELL_WIDTH, -rows * _CELL_HEIGHT])


def colour_range(values: pd.DataFrame | pd.Series, diverging: bool) -> tuple[float, float]:
    """The ends of a colour scale that holds ``values``."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if diverging:
        extreme = max(-low, high) or 1.0
        return -extreme, extreme
    return (low, high) if high > low else (low - (abs(low) or 1) / 20, high + (abs(high) or 1) / 20)


def _map(values: pd.Series, places: FloatArray, centre: FloatArray, scale: Any, low: float, high: float) -> list[Spec]:
    dots: Spec = {
        "type": "scatter",
        "mode": "markers",
        "x": places[:, 0] + centre[0],
        "y": places[:, 1] + centre[1],
        "text": list(values.index),
        "customdata": values.to_numpy(),
        "hovertemplate": "%{text}: %{customdata:.3~g}<extra></extra>",
        "showlegend": False,
        "marker": {"size": 4, "color": "rgba(20, 20, 20, 0.7)", "line": {"color": _HALO, "width": 0.7}},
    }
    if not _can_interpolate(places):
        colours = {"color": values.to_numpy(), "colorscale": scale, "cmin": low, "cmax": high}
        return [dots | {"marker": {"size": _DISC, "line": {"color": MUTED, "width": 1}, **colours}}]
    surface: Spec = {"type": "heatmap", "z": _interpolate(places, values.to_numpy()), "zsmooth": "fast"}
    step = 2 * _HEAD / (_PIXELS - 1)
    surface |= {"x0": centre[0] - _HEAD, "dx": step, "y0": centre[1] - _HEAD, "dy": step}
    surface |= {"colorscale": scale, "zmin": low, "zmax": high, "showscale": False, "hoverinfo": "skip"}
    return [surface, dots]


def _can_interpolate(places: FloatArray) -> bool:
    """A thin-plate spline needs distinct points that are not all in line."""
    distinct = len(np.unique(places, axis=0)) == len(places) >= _FEWEST_TO_INTERPOLATE
    return distinct and np.linalg.matrix_rank(places - places.mean(axis=0), tol=0.1) == 2


def _marks(places: FloatArray, on_surface: bool) -> Spec:
    """White dots, as MNE marks significant channels."""
    marker = {"size": 8 if on_surface else 9, "color": "#FFFFFF", "line": {"color": "#141414", "width": 1.4}}
    dots = {"type": "scatter", "mode": "markers", "name": "marked", "hoverinfo": "skip", "showlegend": False}
    return dots | {"x": places[:, 0], "y": places[:, 1], "marker": marker}


def _interpolate(places: FloatArray, values: FloatArray) -> FloatArray:
    """A thin-plate spline on a square grid, kept within the range of the values."""
    axis = np.linspace(-_HEAD, _HEAD, _PIXELS)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    surface = np.clip(scipy.interpolate.RBFInterpolator(places, values)(grid), values.min(), values.max())
    return surface.reshape(_PIXELS, _PIXELS).astype(np.float32)


def _colour_bar(scale: Any, unit: str | None, limits: tuple[float, float] | None) -> Spec:
    bar: Spec = {"title": {"text": _wrap(unit, 26), "side": "right"}, "len": 170, "lenmode": "pixels"}
    if limits is None:
        bar |= {"tickvals": [0, 1], "ticktext": ["low", "high"]}
    low, high = limits or (0, 1)
    marker = {"color": [low], "colorscale": scale, "cmin": low, "cmax": high, "showscale": True, "colorbar": bar}
    return {"type": "scatter", "mode": "markers", "x": [None], "y": [None], "marker": marker, "showlegend": False}


def _network(edges: pd.DataFrame, places: pd.DataFrame, signed: bool) -> list[Spec]:
    # One trace for each width and colour, since a trace for each edge is slow to draw.
    traces: list[Spec] = []
    for (level, negative), group in edges.groupby(["level", "negative"]):
        start, end = (places.loc[group[side]].to_numpy() for side in ("channel", "channel_b"))
        path = np.stack([start, end, np.full_like(start, np.nan)], axis=1).reshape(-1, 2)
        traces.append(_edge_style(level, negative, signed) | {"x": path[:, 0], "y": path[:, 1], "showlegend": False})
    middles = (places.loc[edges["channel"]].to_numpy() + places.loc[edges["channel_b"]].to_numpy()) / 2
    hover: Spec = {"type": "scatter", "mode": "markers", "x": middles[:, 0], "y": middles[:, 1], "showlegend": False}
    hover |= {"marker": {"opacity": 0, "color": MUTED}, "customdata": edges["weight"].to_numpy(float)}
    hover |= {"text": [f"{a}–{b}" for a, b in zip(edges["channel"], edges["channel_b"], strict=True)]}
    return [*traces, hover | {"hovertemplate": "%{text}: %{customdata:.3~g}<extra></extra>"}]


def _edge_style(level: int, negative: bool, signed: bool) -> Spec:
    line = {"width": _EDGE_WIDTHS[level], "color": BAD if signed and not negative else ACCENT}
    return {"type": "scatter", "mode": "lines", "line": line, "opacity": 0.5 + 0.14 * level, "hoverinfo": "skip"}


def _edge_legend(edges: pd.DataFrame, bounds: FloatArray, signed: bool) -> list[Spec]:
    entries = []
    for level, negative in set(zip(edges["level"], edges["negative"], strict=True)):
        low, high = sorted(bounds[level : level + 2] * (-1 if negative else 1) + 0.0)
        name = _span(low, high).replace("-", "−")
        entries.append((-low, _edge_style(level, negative, signed) | {"x": [None], "y": [None], "name": name}))
    return [entry | {"showlegend": True} for _, entry in sorted(entries, key=lambda pair: pair[0])]


def _span(low: float, high: float) -> str:
    """A range, with no more decimals than its width calls for."""
    if high <= low:
        return f"{low:.3g}"
    decimals = max(0, -math.floor(math.log10((high - low) / 3)))
    form = f"z.{decimals}f" if decimals <= 5 and high - low < 1e6 else ".3g"
    return f"{low:{form}} to {high:{form}}"


def _nodes(places: pd.DataFrame, named: bool) -> Spec:
    return {
        "type": "scatter",
        "mode": "markers+text" if named else "markers",
        "x": places["x"].to_numpy(),
        "y": places["y"].to_numpy(),
        "text": list(places.index),
        "textfont": {"size": 11, "color": INK},
        "marker": {"size": 27, "color": PAPER, "line": {"color": MUTED, "width": 1}}
        if named
        else {"size": 5, "color": INK},
        "hoverinfo": "text",
        "showlegend": False,
    }


def _path(points: FloatArray) -> str:
    return "M" + "L".join(f"{x:.3f},{y:.3f}" for x, y in points)


def _arc(start: float, stop: float, steps: int) -> FloatArray:
    angles = np.linspace(start, stop, steps)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _mask(centre: FloatArray, places: FloatArray) -> Spec:
    """Covers all of a square map that is outside the head or out of every channel's reach."""
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * (_HEAD + 0.08)
    whole = _arc(0, 2 * np.pi, 61) * _HEAD
    path = "".join(f"{_path(ring + centre)}Z" for ring in (square, *(_within_reach(places.tobytes()) or [whole])))
    return {"type": "path", "path": path, "fillcolor": PAPER, "fillrule": "evenodd", "line": {"width": 0}}


@lru_cache(maxsize=32)
def _within_reach(places: bytes) -> list[FloatArray] | None:
    """The outlines of what a map shows, for an array of positions; None where that is the whole head."""
    from contourpy import contour_generator
    from scipy.ndimage import gaussian_filter

    axis = np.linspace(-_HEAD - 0.05, _HEAD + 0.05, 61)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1)
    spare = _REACH - np.linalg.norm(grid[:, :, None] - np.frombuffer(places).reshape(-1, 2), axis=-1).min(axis=-1)
    inside = _HEAD - np.linalg.norm(grid, axis=-1)
    if spare[inside > 0].min() > 0:
        return None
    spare = gaussian_filter(spare, 3, mode="nearest")  # rounds the cusps between neighbours
    return [np.asarray(ring) for ring in contour_generator(axis, axis, np.minimum(spare, inside)).lines(0)]


def _outline(centre: FloatArray) -> Spec:
    nose = np.array([[-0.14, 0.99], [0, 1.13], [0.14, 0.99]])
    ear = _arc(-np.pi / 2, np.pi / 2, 9) * [0.09, 0.19] + [0.985, 0]
    parts = (_arc(0, 2 * np.pi, 61), nose, ear, ear * [-1, 1])
    path = "".join(_path(part * _HEAD + centre) for part in parts)
    return {"type": "path", "path": path, "fillcolor": "rgba(0,0,0,0)", "line": {"color": MUTED, "width": 1.5}}


def _wrap(text: str | None, width: int) -> str:
    lines = text.splitlines() if isinstance(text, str) else []
    return "\n".join(textwrap.fill(line, width) for line in lines)


def _label(text: str, place: FloatArray, colour: str = INK, anchor: str = "middle") -> Spec:
    font = {"color": colour}
    return {"text": text, "x": place[0], "y": place[1], "yanchor": anchor, "showarrow": False, "font": font}


def _panels(
    traces: list[Spec],
    titles: Sequence[str],
    centres: FloatArray,
    masks: list[Spec],
    notes: list[Spec],
    row_height: int,
) -> go.Figure:
    """Lay all panels on one pair of axes, which draws far faster than a subplot each."""
    right, bottom = centres[:, 0].max(initial=0), centres[:, 1].min(initial=0)
    across, rows = round(right / _CELL_WIDTH) + 1, round(-bottom / _CELL_HEIGHT) + 1
    names = [
        _label(_wrap(title, 20 if across > 2 else 32), centre + np.array([0, _HEAD + 0.15]), anchor="bottom")
        for title, centre in zip(titles, centres, strict=True)
        if title
    ]
    lines = [note["text"].splitlines() for note in names + notes]
    longest = max((len(line) for note in lines for line in note), default=1)
    top = _HEAD + 0.25 + 0.32 * max(map(len, lines[: len(names)]), default=0)
    hidden = {"visible": False, "fixedrange": True, "constrain": "domain"}
    layout = {
        "xaxis": hidden | {"range": [-_CELL_WIDTH / 2, right + _CELL_WIDTH / 2]},
        "yaxis": hidden | {"range": [bottom + _HEAD + 0.85 - _CELL_HEIGHT, top], "scaleanchor": "x"},
        "shapes": masks + [_outline(centre) for centre in centres],
        "annotations": names + notes,
        "height": max(rows * row_height, 300 if across <= 3 else 0),
        "margin": {"l": 0, "r": 0, "t": 8, "b": 0},
        "meta": {"aspect": rows * _CELL_HEIGHT / (across * _CELL_WIDTH), "letters": across * longest},
    }
    # Checking every property of two dozen traces would take most of the figure's time.
    return unchecked_figure(traces, layout)


def connection_matrix(
    edges: pd.DataFrame,
    channels: pd.DataFrame,
    unit: str | None = "",
    signed: bool = False,
    limits: tuple[float, float] | None = None,
) -> go.Figure:
    """The ``weight`` of each ``channel`` and ``channel_b``, with a dot where an optional ``marked`` is true.

    Channels run from front to back on the left, the midline and the right; those without a position come last.
    """
    edges = edges[np.isfinite(edges["weight"].to_numpy(float))]
    sides = _sides(channels, pd.Index(pd.concat([edges["channel"], edges["channel_b"]]).unique()))
    names, size = sides.index, len(sides)
    first, second = names.get_indexer(edges["channel"]), names.get_indexer(edges["channel_b"])
    matrix = np.full((size, size), np.nan, np.float32)
    # The mirror image is written first, so that a directed measure keeps both of its values.
    matrix[second, first] = edges["weight"]
    matrix[first, second] = edges["weight"]
    low, high = limits or (colour_range(edges["weight"], signed) if size else (0, 1))
    cells: Spec = {"type": "heatmap", "z": matrix, "x": list(names), "y": list(names), "zmin": low, "zmax": high}
    cells |= {"colorscale": DIVERGING if signed else SEQUENTIAL, "hoverongaps": False}
    cells |= {"hovertemplate": "%{y}–%{x}: %{z:.3~g}<extra></extra>"}
    traces = [cells | {"colorbar": {"title": {"text": unit or ""}, "len": 0.7}}]
    if "marked" in edges and len(marked := edges[edges["marked"].to_numpy(bool)]):
        ends = marked["channel"].tolist(), marked["channel_b"].tolist()
        dot = {"size": 6 if size <= 20 else 4, "color": "#FFFFFF", "line": {"color": "#141414", "width": 1}}
        dots = {"type": "scatter", "mode": "markers", "marker": dot, "hoverinfo": "skip", "showlegend": False}
        traces.append(dots | {"x": ends[0] + ends[1], "y": ends[1] + ends[0]})
    gap = {"type": "line", "line": {"color": PAPER, "width": 3}}
    borders, span = np.flatnonzero(np.diff(sides.to_numpy())) + 0.5, [-0.5, size - 0.5]
    axis = {"type": "category", "showgrid": False, "showline": False, "constrain": "domain", "fixedrange": True}
    axis |= {"dtick": 1 + size // 40, "tickfont": {"size": 12 if size <= 20 else 10}}
    layout = {
        "xaxis": axis | {"range": span, "tickangle": -90 if size > 8 else 0},
        "yaxis": axis | {"range": span[::-1], "scaleanchor": "x"},
        "shapes": [
            gap | {f"{one}0": at, f"{one}1": at, f"{other}0": span[0], f"{other}1": span[1]}
            for at in borders.tolist()
            for one, other in ("xy", "yx")
        ],
        "height": 440,
    }
    return unchecked_figure(traces, layout)


def strongest_connections(
    edges: pd.DataFrame, channels: pd.DataFrame, unit: str | None = "", signed: bool = False, most: int = 30
) -> go.Figure:
    """`scalp_network` of the ``most`` largest weights, in each ``panel`` if there are any. All would hide the head."""
    strength = edges["weight"].abs() if signed else edges["weight"]
    ranks = strength.groupby(edges["panel"]) if "panel" in edges else strength
    kept = edges["weight"].where(ranks.rank(method="first", ascending=False) <= most)
    return scalp_network(edges.assign(weight=kept), channels, unit, signed)


def _sides(channels: pd.DataFrame, names: pd.Index) -> pd.Series:
    """-1, 0 or 1 for left, midline and right, and 2 for no position, in the order of drawing."""
    places = channels.set_index("channel")[["x", "y"]].astype(float).reindex(names)
    places["side"] = (np.sign(places["x"]) * (places["x"].abs() > _MIDLINE)).fillna(2)
    return places.sort_values(["side", "y"], ascending=[True, False], kind="stable")["side"]
