"""Site effects before and after harmonization."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dashboard.charts.people import people_traces
from dashboard.charts.theme import ACCENT, BAD, CONTRAST, INK, MUTED, Spec, site_names, translucent, unchecked_figure

STEPS = {"before": "Before", "after": "After"}
_CLASSIFIERS = {"linear": "Linear\n(means)", "forest": "Forest\n(also SD, shape)"}


def site_distributions(people: pd.DataFrame, site_colours: Mapping[str, str], title: str) -> go.Figure:
    """A box for each site in ``people``, from its ``before`` and ``after`` values."""
    codes, found = pd.factorize(site_names(people))
    members = {site: np.flatnonzero(codes == code) for code, site in enumerate(found)}
    sites = [site for site in site_colours if site in members]
    unadjusted = set(site_names(people[people["site_adjustment"] == "unadjusted"]))
    sizes = {site: len(rows) for site, rows in members.items()}
    names = [f"{site} ({sizes[site]:,}{', unadjusted' if site in unadjusted else ''})" for site in sites]
    panels = []
    for step in STEPS:
        quantiles = [_quantiles(people[step].to_numpy(float)[members[site]]) for site in sites]
        panels.append([_box(names[at], quantiles[at], site_colours[site]) for at, site in enumerate(sites)])
    x = {"title": {"text": title}}
    y = {"autorange": "reversed", "type": "category"}
    middle = people["after"].median()
    line = {"type": "line", "x0": middle, "x1": middle, "y0": 0, "y1": 1, "yref": "paper", "layer": "below"}
    shapes = [line | {"xref": axis, "line": {"dash": "dot", "width": 1, "color": MUTED}} for axis in ("x", "x2")]
    return _side_by_side(panels, (x, x), (y, y), height=max(290, 110 + 26 * len(sites)), shapes=shapes)


def site_shares(people: pd.DataFrame, site_colours: Mapping[str, str]) -> go.Figure:
    """A bar for each site in ``people``: the share whose ``before`` is not zero."""
    counts = (people["before"] != 0).groupby(site_names(people)).agg(["sum", "size"])
    counts = counts.loc[[site for site in site_colours if site in counts.index]]
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": (counts["sum"] / counts["size"]).to_numpy(),
        "y": [f"{site} ({size:,})" for site, size in counts["size"].items()],
        "text": [f"{present:,}" for present in counts["sum"]],
        "textangle": 0,
        "marker": {"color": [site_colours[site] for site in counts.index]},
        "hovertemplate": "%{y}: %{x:.0%}<extra></extra>",
    }
    layout = {
        "xaxis": {"range": [0, 1], "tickformat": ".0%", "title": {"text": "People with a value"}},
        "yaxis": {"autorange": "reversed", "type": "category"},
        "showlegend": False,
        "height": 90 + 26 * len(counts),
    }
    return unchecked_figure([bars], layout)


def age_trends(people: pd.DataFrame, trends: pd.DataFrame, site_colours: Mapping[str, str], title: str) -> go.Figure:
    """``before`` and ``after`` against age. ``trends`` has a curve for each, indexed by age."""
    panels, ages = [], trends.index.to_numpy()
    for step in STEPS:
        points = people_traces(people, "age", step, site_colours, "Age (years)", title, legend=step == "before")
        curve = {"type": "scatter", "mode": "lines", "x": ages, "y": trends[step].to_numpy(), "hoverinfo": "skip"}
        panels.append([*points, curve | {"line": {"color": INK, "width": 2.5}, "showlegend": False}])
    x = {"title": {"text": "Age (years)"}}
    return _side_by_side(panels, (x, x), ({"title": {"text": title}}, {}))


def components(scores: pd.DataFrame, shares: pd.DataFrame, site_colours: Mapping[str, str]) -> go.Figure:
    """People on the first two principal components. ``shares`` is indexed by step."""
    panels = []
    for step in STEPS:
        rows = scores[scores["step"] == step]
        points = people_traces(rows, "pc1", "pc2", site_colours, "First", "Second", legend=step == "before")
        means = rows.groupby(site_names(rows))[["pc1", "pc2"]].mean()
        panels.append([*points, *(_site_mean(trace, *means.loc[trace.name]) for trace in points)])
    x, y = (
        [{"title": {"text": f"{name} component ({shares.loc[step, column]:.0%} of variance)"}} for step in STEPS]
        for name, column in (("First", "pc1"), ("Second", "pc2"))
    )
    return _side_by_side(panels, x, y, shared=False)


def effect_before_after(effects: pd.DataFrame, remains: pd.Series, chosen: str) -> go.Figure:
    """Each feature's share of variance due to site. ``remains`` marks those still significant."""
    effects = effects.assign(before=100 * effects["before"], after=100 * effects["after"])
    top = 1.05 * max(effects[["before", "after"]].max().max(), 1)
    size = 9 if len(effects) < 100 else 5
    groups = (
        ("No site effect left", ~remains, {"color": translucent(ACCENT, 0.6), "size": size}),
        ("Site effect left", remains, {"color": BAD, "size": size, "symbol": "diamond"}),
        ("Chosen", effects["feature"] == chosen, {"color": INK, "size": 15, "symbol": "circle-open"}),
    )
    traces = [
        {"type": "scatter", "mode": "markers", "name": name, "marker": marker, "cliponaxis": False}
        | {"x": effects.loc[rows, "before"], "y": effects.loc[rows, "after"], "text": effects.loc[rows, "label"]}
        | {"hovertemplate": "%{text}<br>%{x:.1f}% before, %{y:.2f}% after<extra></extra>"}
        for name, rows, marker in groups
        if rows.any()
    ]
    axis = {"range": [0, top], "ticksuffix": "%"}
    layout = {
        "xaxis": axis | {"title": {"text": "Variance due to site, before"}},
        "yaxis": axis | {"title": {"text": "Variance due to site, after"}},
        "shapes": [{"type": "line", "x0": 0, "y0": 0, "x1": top, "y1": top, "line": {"color": MUTED, "dash": "dot"}}],
        "annotations": [_note("No change", 0.85 * top, 0.85 * top, xanchor="right", yanchor="bottom")],
        "height": 380,
    }
    return go.Figure(traces, layout)


def classifier_accuracy(scores: pd.DataFrame) -> go.Figure:
    """The ``site_classifiers`` table, against chance."""
    traces = []
    for (step, name), colour in zip(STEPS.items(), (CONTRAST, ACCENT), strict=True):
        rows = scores[scores["step"] == step]
        errors = {"array": rows["high"] - rows["accuracy"], "arrayminus": rows["accuracy"] - rows["low"], "color": INK}
        traces.append(
            {"type": "bar", "name": name, "x": rows["classifier"].map(_CLASSIFIERS), "y": rows["accuracy"]}
            | {"marker": {"color": colour}, "error_y": errors, "hovertemplate": "%{y:.0%}<extra></extra>"}
        )
    chance = scores["chance"].iloc[0]
    line = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": chance, "y1": chance}
    layout = {
        "yaxis": {"range": [0, 1.02], "tickformat": ".0%", "title": {"text": "Held-out people whose site is named"}},
        "shapes": [line | {"line": {"color": INK, "dash": "dot", "width": 1.5}}],
        "annotations": [_note("Chance", 0.5, chance, xref="paper", yanchor="bottom")],
        "bargap": 0.35,
        "height": 380,
    }
    return go.Figure(traces, layout)


def _note(text: str, x: float, y: float, **placing: str) -> Spec:
    return {"text": text, "x": x, "y": y, "showarrow": False, **placing}


def _site_mean(points: go.Scatter, x: float, y: float) -> Spec:
    marker = {"color": points.marker.color, "symbol": points.marker.symbol, "size": 15}
    trace = {"type": "scatter", "mode": "markers", "x": [x], "y": [y], "hoverinfo": "skip", "showlegend": False}
    return trace | {"legendgroup": points.legendgroup, "marker": marker | {"line": {"color": INK, "width": 2}}}


def _quantiles(values: np.ndarray) -> np.ndarray:
    known = values[~np.isnan(values)]
    return np.quantile(known if len(known) else [np.nan], [0.05, 0.25, 0.5, 0.75, 0.95])


def _box(name: str, quantiles: np.ndarray, colour: str) -> Spec:
    parts = {
        part: [value] for part, value in zip(("lowerfence", "q1", "median", "q3", "upperfence"), quantiles, strict=True)
    }
    style = {"line": {"color": colour, "width": 1.5}, "fillcolor": translucent(colour, 0.35), "width": 0.65}
    return {"type": "box", "orientation": "h", "y": [name], "showlegend": False, "hoverinfo": "x", **parts, **style}


def _side_by_side(
    panels: Sequence[Sequence[Any]], x: Sequence[Spec], y: Sequence[Spec], shared: bool = True, **layout: Any
) -> go.Figure:
    """A before and an after panel, on the same scales if ``shared``."""
    gap = 0.015 if shared else 0.05
    domains = ([0, 0.5 - gap], [0.5 + gap, 1])
    for trace in panels[1]:
        trace["xaxis"], trace["yaxis"] = "x2", "y2"
    layout |= {
        "xaxis": x[0] | {"domain": domains[0]},
        "yaxis": y[0],
        "xaxis2": x[1] | {"domain": domains[1], "anchor": "y2"} | ({"matches": "x"} if shared else {}),
        "yaxis2": y[1] | {"anchor": "x2"} | ({"matches": "y", "showticklabels": False} if shared else {}),
        "annotations": [
            _note(name, sum(domain) / 2, 1, xref="paper", yref="paper", xanchor="center", yanchor="bottom")
            | {"font": {"weight": 600}}
            for name, domain in zip(STEPS.values(), domains, strict=True)
        ],
    }
    return unchecked_figure([*panels[0], *panels[1]], layout)
