"""People as points: coloured by site, or one quantity against another as a scatter, boxes or shares."""

import math
import textwrap
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort.comparison.association import Quantity
from eegcohort.core.arrays import AnyArray, FloatArray, IntArray
from eegcohort.stats.curves import trend_line
from eegcohort_dashboard.view.theme import (
    ACCENT,
    MUTED,
    PAPER,
    Spec,
    axis_title,
    panel_axes,
    panel_layout,
    site_names,
    translucent,
    unchecked_figure,
)

MOST_POINTS = 2000
FEWEST_FOR_BOX = 5
_GRID = 24
# Colour alone cannot tell a dozen sites apart, so the shape changes after every six.
_SYMBOLS = ("circle", "diamond", "square", "triangle-up", "cross", "x")
_MOST_BANDS = 4  # more would hide the points, and more casings each other's lines


def people_scatter(
    people: pd.DataFrame,
    x: str,
    y: str,
    site_colours: Mapping[str, str],
    x_title: str,
    y_title: str,
    hover: Mapping[str, str] | None = None,
) -> go.Figure:
    """`people_traces` on titled axes."""
    traces = people_traces(people, x, y, site_colours, x_title, y_title, hover)
    return go.Figure(traces, {"xaxis": {"title": {"text": x_title}}, "yaxis": {"title": {"text": y_title}}})


def people_traces(
    people: pd.DataFrame,
    x: str,
    y: str,
    site_colours: Mapping[str, str],
    x_title: str,
    y_title: str,
    hover: Mapping[str, str] | None = None,
    legend: bool = True,
) -> list[go.Scatter]:
    """A trace for each site in ``people``, which has ``recording_id``, ``site`` and the columns ``x`` and ``y``.

    ``hover`` maps further labels to columns. A big cohort is thinned where it is dense, and the page says so.
    """
    known = np.flatnonzero(people[x].notna() & people[y].notna())
    total = len(known)
    people = people.iloc[known[thin(people[x].iloc[known], people[y].iloc[known])]]
    lines = [(x_title, x), (y_title, y), *(hover or {}).items()]
    details = np.column_stack(
        [people["recording_id"].to_numpy(object), *(readable(people[column]) for _, column in lines)]
    ).astype(str)  # Plotly copies objects one by one
    template = "".join(f"<br>%{{meta.labels[{at}]}}: %{{customdata[{at + 1}]}}" for at in range(len(lines)))
    size, opacity = (8, 0.85) if len(people) < 150 else (6, 0.7) if len(people) < 1000 else (4.5, 0.6)
    sites = site_names(people).to_numpy(object)
    ranks = {site: rank for rank, site in enumerate(site_colours)}
    meta = {"labels": [label for label, _ in lines], "shown": len(people), "total": total}
    xs, ys = people[x].to_numpy(), people[y].to_numpy()
    return [
        go.Scatter(
            _validate=False,  # checking every property would take most of the figure's time
            x=xs[sites == site],
            y=ys[sites == site],
            customdata=details[sites == site],
            name=site,
            legendgroup=site,
            showlegend=legend and len(site_colours) > 1,
            mode="markers",
            marker={
                "color": site_colours.get(site, MUTED),
                "symbol": _SYMBOLS[ranks.get(site, 0) // 6 % len(_SYMBOLS)],
                "size": size,
                "opacity": opacity,
            },
            meta=meta,
            hovertemplate=f"<b>%{{customdata[0]}}</b> · %{{fullData.name}}{template}<extra></extra>",
        )
        for site in sorted(set(sites), key=lambda site: ranks.get(site, len(ranks)))
    ]


def blurred(people: pd.DataFrame, column: str, outside: AnyArray) -> pd.DataFrame:
    """One box's ``people``, where those ``outside`` a report shape the box but give away no value.

    They lose their ``recording_id``, and ``column`` is spread over their 10th to 90th centiles, as estimated by
    Harrell and Davis's weighted means of all values. Too few for a box are dropped.
    """
    if outside.sum() < FEWEST_FOR_BOX:
        return people[~outside]
    from scipy.stats.mstats import hdquantiles

    values, shares = people[column].to_numpy(float, copy=True), (0.1, 0.25, 0.5, 0.75, 0.9)
    values[outside] = np.interp(np.linspace(0, 1, outside.sum()), shares, hdquantiles(values[outside], shares))
    return people.assign(**{column: values}, recording_id=people["recording_id"].mask(outside))


def thin(x: pd.Series, y: pd.Series, most: int = MOST_POINTS) -> AnyArray:
    """Which points to draw: all of them up to ``most``, else a random sample plus the points that lie apart.

    The sample keeps the cloud's density in proportion, and no outlier is lost to it.
    """
    if len(x) <= most:
        return np.ones(len(x), dtype=bool)
    cells = _cell(x) * _GRID + _cell(y)
    crowding = np.bincount(cells)[cells]
    keep = np.zeros(len(x), dtype=bool)
    lonely = np.flatnonzero(crowding <= len(x) / most)
    keep[lonely[np.argsort(crowding[lonely], kind="stable")[: most // 5]]] = True
    others = np.random.default_rng(0).permutation(np.flatnonzero(~keep))
    keep[others[: most - keep.sum()]] = True
    return keep


def _cell(values: pd.Series) -> AnyArray:
    numbers = values.to_numpy(float) if pd.api.types.is_numeric_dtype(values) else pd.factorize(values)[0]
    finite = numbers[np.isfinite(numbers)]
    return np.digitize(numbers, np.linspace(finite.min(), finite.max(), _GRID + 1)[1:-1])


def readable(values: pd.Series) -> AnyArray:
    """Values as text for a hover label."""
    if pd.api.types.is_float_dtype(values):
        return np.array(["–" if math.isnan(n) else f"{n:.4g}" for n in values.to_numpy(float).tolist()], dtype=object)
    return values.astype("str").fillna("–").to_numpy(object)


class Plot(NamedTuple):
    """What is drawn. ``rows`` has ``recording_id``, ``x``, ``y``, the names ``colour`` and ``panel``, and ``first``:
    whether it is the person's first recording among those drawn together. A row without an ID has no point.
    """

    rows: pd.DataFrame
    x: Quantity
    y: Quantity
    colours: Mapping[str, str]
    panels: list[str]
    legend: bool


def quantity_plot(plot: Plot) -> go.Figure:
    """A panel for each of ``plot.panels``, on shared axes."""
    if plot.x.levels and plot.y.levels:
        return _shares(plot)
    (x, x_axis), (y, y_axis) = _axis(plot.rows["x"], plot.x), _axis(plot.rows["y"], plot.y)
    rows = plot.rows.assign(at_x=x, at_y=y)
    across = "x" if plot.x.levels else "y" if plot.y.levels else None
    if across:
        rows = _dodged(rows, f"at_{across}", list(plot.colours))
    logs = {name: axis.get("type") == "log" for name, axis in (("x", x_axis), ("y", y_axis))}
    named, first = rows["recording_id"].notna().to_numpy(), rows["first"].to_numpy()
    drawn = named & thin(rows["at_x"], rows["at_y"])
    meta = {"labels": [plot.x.label, plot.y.label], "shown": int(drawn.sum()), "total": int(named.sum())}
    behind: list[Spec] = []
    points: list[Spec] = []
    lines: list[Spec] = []
    dots, place = _dots(rows[drawn], across), np.cumsum(drawn) - 1
    cells = rows.groupby(["colour", "panel"]).indices
    for name, colour in plot.colours.items():
        panels = [(at, panel) for at, panel in enumerate(plot.panels) if (name, panel) in cells]
        for at, panel in panels:
            own, common = cells[name, panel], panel_axes(at) | {"legendgroup": name, "showlegend": False}
            shown = {"showlegend": plot.legend and at == panels[0][0], "name": name, "meta": meta}
            points.append(_points(dots, place[own[drawn[own]]], colour) | common | shown)
            people = own[first[own]]
            if across:
                behind += [box | common for box in _boxes(rows.iloc[people], colour, across)]
            elif trend := _trend(x[people], y[people], colour, logs):
                behind += [trend[0] | common] * (
                    len(plot.colours) <= _MOST_BANDS or len(panels) == 1 < len(plot.panels)
                )
                lines += [line | common for line in trend[1 if len(plot.colours) <= _MOST_BANDS else 2 :]]
    layout = panel_layout(plot.panels, x_axis, y_axis) | {"showlegend": plot.legend, "boxmode": "overlay"}
    return unchecked_figure(behind + points + lines, layout)


def drawn_levels(values: pd.Series) -> list[str]:
    """The categories along an axis, at 0, 1, 2..."""
    return values.cat.remove_unused_categories().cat.categories.tolist()


def _axis(values: pd.Series, quantity: Quantity) -> tuple[FloatArray, Spec]:
    """Where each value lies along its axis, in log10 on a log axis, and that axis."""
    title = axis_title(quantity.label + (", harmonized" if quantity.kind == "harmonized" else ""), quantity.unit)
    if quantity.levels:
        names = drawn_levels(values)
        ticks = {"tickvals": list(range(len(names))), "ticktext": [textwrap.fill(name, 18) for name in names]}
        axis = {"title": {"text": title}, "range": [-0.6, len(names) - 0.4], "showgrid": False, "zeroline": False}
        return values.cat.remove_unused_categories().cat.codes.to_numpy(float), axis | ticks
    numbers = values.to_numpy(float)
    if quantity.key == "age" or not _suits_log(values):
        return numbers, {"title": {"text": title}, "range": _span(numbers), "zeroline": quantity.kind == "z"}
    logs = np.log10(numbers)
    digits = (1, 2, 5) if np.ptp(logs) < 2.5 else (1, 3) if np.ptp(logs) < 4 else (1,)
    powers = range(math.floor(logs.min()), math.ceil(logs.max()) + 1, 1 + int(np.ptp(logs) // 10))
    marks = [float(f"{digit}e{power}") for power in powers for digit in digits]
    axis = {"title": {"text": f"{title}, log scale"}, "type": "log", "range": _span(logs)}
    return logs, axis | {"tickvals": marks, "tickformat": "~g"}


def _span(places: FloatArray) -> list[float]:
    """Plotly loses its own range when it redraws panels that share an axis."""
    margin = 0.05 * (np.ptp(places) or abs(places[0]) or 1)
    return [float(places.min() - margin), float(places.max() + margin)]


def _suits_log(values: pd.Series) -> bool:
    """Positive values that span a decade, with a long upper tail that the logarithm shortens."""
    if len(values) < 8 or values.min() <= 0 or values.max() < 10 * values.min():
        return False
    return bool(values.skew() > max(1, 1.5 * abs(np.log(values).skew())))


def _dodged(rows: pd.DataFrame, column: str, colours: list[str]) -> pd.DataFrame:
    """Each colour gets a lane of its own in a category, at ``lane`` and ``width`` wide, and its points are jittered."""
    order = rows["colour"].map({name: at for at, name in enumerate(colours)}).groupby(rows[column])
    lanes = order.transform("nunique")
    width = np.minimum(0.84 / lanes, 0.5)
    lane = rows[column] + (order.rank(method="dense") - (lanes + 1) / 2) * width
    jitter = np.random.default_rng(0).uniform(-0.28, 0.28, len(rows))
    return rows.assign(**{column: lane + jitter * width}, lane=lane, width=width)


def _dots(rows: pd.DataFrame, across: str | None) -> dict[str, AnyArray]:
    """Each point's ``x``, ``y`` and ``customdata``, and whether it is a ``first`` recording."""
    details = np.column_stack([rows["recording_id"].to_numpy(object), readable(rows["x"]), readable(rows["y"])])
    places = {name: rows[f"at_{name}" if name == across else name].to_numpy(float) for name in "xy"}
    return places | {"customdata": details.astype(str), "first": rows["first"].to_numpy()}


def _points(dots: Mapping[str, AnyArray], at: IntArray, colour: str) -> Spec:
    total, own = len(dots["x"]), {name: values[at] for name, values in dots.items()}
    size, opacity = (9, 0.9) if total < 150 else (7, 0.75) if total < 1000 else (4.5, 0.6)
    marker: Spec = {"color": colour, "size": size, "opacity": opacity}
    if not (first := own.pop("first")).all():
        marker["symbol"] = np.where(first, 0, 100).tolist()  # Plotly's circle and open circle
    hover = "<b>%{customdata[0]}</b> %{fullData.name}<br>%{meta.labels[0]}: %{customdata[1]}"
    hover += "<br>%{meta.labels[1]}: %{customdata[2]}<extra></extra>"
    return {"type": "scatter", "mode": "markers", "marker": marker, "hovertemplate": hover, **own}


def _boxes(rows: pd.DataFrame, colour: str, across: str) -> list[Spec]:
    along = "y" if across == "x" else "x"
    boxes = []
    for (lane, width), own in rows.groupby(["lane", "width"])[along]:
        if len(own) >= FEWEST_FOR_BOX:
            low, middle, high = np.quantile(own, [0.25, 0.5, 0.75])
            inside = own[own.between(low - 1.5 * (high - low), high + 1.5 * (high - low))]
            marks = {"q1": low, "median": middle, "q3": high, across: lane}
            marks |= {"lowerfence": min(inside.min(), low), "upperfence": max(inside.max(), high)}
            box: Spec = {"type": "box", "orientation": "v" if across == "x" else "h", "width": 0.8 * width}
            box |= {"line": {"color": colour, "width": 1.6}, "fillcolor": translucent(colour, 0.12), "whiskerwidth": 0}
            boxes.append(box | {"hoverinfo": "skip"} | {name: [float(value)] for name, value in marks.items()})
    return boxes


def _trend(at_x: FloatArray, at_y: FloatArray, colour: str, logs: Mapping[str, bool]) -> list[Spec]:
    """The band, then the line on a casing that sets it off from the points."""
    line = trend_line(at_x, at_y)
    if line is None:
        return []
    x, *curves = line[["x", "mean", "low", "high"]].to_numpy().T
    x, (mean, low, high) = 10**x if logs["x"] else x, np.power(10, curves) if logs["y"] else curves
    common = {"type": "scatter", "mode": "lines", "hoverinfo": "skip"}
    band = {"x": np.concatenate([x, x[::-1]]), "y": np.concatenate([low, high[::-1]]), "line": {"width": 0}}
    return [
        common | band | {"fill": "toself", "fillcolor": translucent(colour, 0.15)},
        common | {"x": x, "y": mean, "line": {"color": PAPER, "width": 5}, "opacity": 0.7},
        common | {"x": x, "y": mean, "line": {"color": colour, "width": 2.6}},
    ]


def _shares(plot: Plot) -> go.Figure:
    """For each value of x, the share of its people with each value of y. ``plot.colours`` are those of y."""
    places, x_axis = _axis(plot.rows["x"], plot.x)
    rows = plot.rows.assign(place=places)[plot.rows["first"]]
    traces: list[Spec] = []
    named: set[str] = set()
    for at, panel in enumerate(plot.panels):
        own = rows[rows["panel"] == panel]
        counts = pd.crosstab(own["place"], own["y"].astype("str"))
        for name in [name for name in plot.y.levels if name in counts]:
            bar: Spec = {"type": "bar", "name": name, "legendgroup": name, "showlegend": name not in named}
            bar |= {"x": counts.index.to_numpy(), "y": (counts[name] / counts.sum(axis=1)).to_numpy(), "width": 0.6}
            bar |= {"text": [f"{n:,}" if n else "" for n in counts[name]], "insidetextanchor": "middle"}
            bar |= {"marker": {"color": plot.colours.get(name, MUTED if named else ACCENT)}, "textposition": "inside"}
            traces.append(bar | panel_axes(at) | {"hovertemplate": "%{fullData.name}: %{y:.0%}<extra></extra>"})
            named.add(name)
    y_axis = {"title": {"text": f"{plot.y.label}, share of people"}, "tickformat": ".0%", "range": [0, 1]}
    layout = panel_layout(plot.panels, x_axis, y_axis) | {"barmode": "stack", "showlegend": True}
    return unchecked_figure(traces, layout | {"legend": {"traceorder": "normal"}})
