"""The tree of people, its clusters, and how far each person is from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort_dashboard.view.theme import (
    ACCENT,
    BAD,
    INK,
    MUTED,
    PALETTE,
    Spec,
    site_names,
    translucent,
    unchecked_figure,
)
from eegcohort_dashboard.widgets.people import people_traces

DISTANCE = "Bhattacharyya distance"
# From the palette's far end, since its first colours stand for sites on the same page.
_COLOURS = [PALETTE[place] for place in (7, 11, 14, 12, 13, 9, 6, 10, 15, 8)]


def dendrogram(merges: pd.DataFrame, people: pd.DataFrame, cut: float, site_colours: Mapping[str, str]) -> go.Figure:
    """The merges, over ``people`` at their ``leaf``. A branch whose merges are left out runs straight down."""
    floor = max(merges["height"].min(), cut / 300) / 1.5
    traces: list[Any] = []
    for cluster, rows in merges.groupby("cluster"):
        left, right = (rows[f"{side}_height"] for side in ("left", "right"))
        left, right = (end.where(end >= merges["height"].min(), 0) for end in (left, right))
        gap = np.full(len(rows), np.nan)
        x = np.column_stack([rows["left_place"], rows["left_place"], rows["right_place"], rows["right_place"], gap])
        y = np.maximum(np.column_stack([left, rows["height"], rows["height"], right, gap]), floor)
        line = {"color": _colour(cluster), "width": 1.5}
        traces.append(_line(x.ravel(), y.ravel(), cluster, line=line, hoverinfo="skip", showlegend=bool(cluster)))
    traces += _points(people.assign(x=people["leaf"], y=floor / 1.1), site_colours, "", legend=False)
    title = "Reference people" + (", coloured by site" if len(site_colours) > 1 else "")
    layout = {
        "xaxis": _axis(title, showticklabels=False, showgrid=False, ticks="", zeroline=False),
        "yaxis": _log_axis(DISTANCE, floor / 1.25, max(merges["height"].max(), cut) * 1.3),
        **_cut_line(cut),
    }
    return unchecked_figure(traces, layout)


def knee(curve: pd.DataFrame, branches: int, cut: float) -> go.Figure:
    """The greatest distance inside a branch against the number of branches, with the chosen number ringed."""
    chosen = curve[curve["branches"] == branches]
    hover = "%{x} branches: %{y:.3g}<extra></extra>"
    ring = {"size": 16, "symbol": "circle-open", "color": BAD, "line": {"width": 2}}
    traces = [
        go.Scatter(x=curve["branches"], y=curve["distance"], line={"color": ACCENT}, hovertemplate=hover),
        go.Scatter(x=chosen["branches"], y=chosen["distance"], mode="markers", marker=ring, hoverinfo="skip"),
    ]
    layout = {"xaxis": _axis("Branches"), "yaxis": _axis("Greatest distance inside a branch", rangemode="tozero")}
    return unchecked_figure(traces, layout | _cut_line(cut, log=False) | {"showlegend": False})


def spectra(rows: pd.DataFrame) -> go.Figure:
    """Each cluster's geometric mean spectrum, within one geometric SD."""
    bands, lines = [], []
    for cluster, own in rows.sort_values("frequency").groupby("cluster"):
        x, power, geometric_sd = (own[name].to_numpy() for name in ("frequency", "power", "spread"))
        band = {"fill": "toself", "fillcolor": translucent(_colour(cluster), 0.14), "line": {"width": 0}}
        edge = np.r_[power * geometric_sd, (power / geometric_sd)[::-1]]
        bands.append(_line(np.r_[x, x[::-1]], edge, cluster, **band, hoverinfo="skip", showlegend=False))
        hover = "%{x} Hz: %{y:.3g} µV²/Hz"
        lines.append(_line(x, power, cluster, line={"color": _colour(cluster), "width": 2.5}, hovertemplate=hover))
    power = _log_axis("Power (µV²/Hz)", (rows["power"] / rows["spread"]).min(), (rows["power"] * rows["spread"]).max())
    return unchecked_figure(bands + lines, {"xaxis": _axis("Frequency (Hz)"), "yaxis": power, "height": 360})


def by_site(people: pd.DataFrame) -> go.Figure:
    """The share of each site's recordings that lie nearest each cluster."""
    counts = people.groupby([site_names(people), "cluster"]).size().unstack(fill_value=0)
    shares = counts.div(counts.sum(axis=1), axis=0)
    sites = [f"{site} ({total:,})" for site, total in counts.sum(axis=1).items()]
    hover = "%{y}: %{customdata} (%{x:.0%})"
    bars = [
        go.Bar(x=shares[each], y=sites, customdata=counts[each], hovertemplate=hover, orientation="h", **_marked(each))
        for each in counts
    ]
    layout = {
        "xaxis": _axis("Share of the site's recordings", tickformat=".0%", range=[0, 1]),
        "yaxis": {"type": "category", "autorange": "reversed"},
        "legend": {"traceorder": "normal"},
    }
    return unchecked_figure(
        bars, layout | {"barmode": "stack", "height": max(min(140 + 45 * len(sites), 320), 120 + 24 * len(sites))}
    )


def by_age(people: pd.DataFrame) -> go.Figure:
    """The range, quartiles and median of age in each cluster."""
    boxes = []
    for cluster, ages in people.groupby("cluster")["age"]:
        five = ages.quantile([0, 0.25, 0.5, 0.75, 1]).to_numpy()[:, None]
        marks = dict(zip(("lowerfence", "q1", "median", "q3", "upperfence"), five, strict=True))
        boxes.append(go.Box(x=[_name(cluster)], **marks, **_marked(cluster)))
    return unchecked_figure(boxes, {"yaxis": _axis("Age (years)"), "showlegend": False, "height": 320})


def confusion(moves: pd.DataFrame) -> go.Figure:
    """Where each cluster's people go when they are held out."""
    counts = moves.pivot(index="cluster", columns="held_out_cluster", values="n")
    counts = counts.reindex(columns=[*counts.index, 0]).fillna(0).astype(int)
    shares = counts.div(counts.sum(axis=1), axis=0).to_numpy()
    cells = go.Heatmap(
        z=shares,
        x=[str(cluster or "Outside") for cluster in counts.columns],
        y=[str(cluster) for cluster in counts.index],
        text=counts.astype(str).to_numpy().tolist(),
        texttemplate="%{z:.0%}" + (" (%{text})" if len(counts) < 5 else ""),
        textfont={"color": INK},
        hovertemplate="From %{y} to %{x}: %{text} (%{z:.0%})<extra></extra>",
        colorscale=[[0, translucent(ACCENT, 0.04)], [1, translucent(ACCENT, 0.7)]],
        zmin=0,
        zmax=1,
        showscale=False,
        xgap=2,
        ygap=2,
    )
    plain = {"type": "category", "showgrid": False}
    axes = {
        "xaxis": _axis("Cluster when held out", **plain),
        "yaxis": _axis("Cluster in the tree", autorange="reversed", **plain),
    }
    return unchecked_figure([cells], axes | {"height": max(300, 90 + 36 * len(counts))})


def distances(people: pd.DataFrame, cut: float, name: str, site_colours: Mapping[str, str]) -> go.Figure:
    """Each recording's distance, over its nearest cluster."""
    # The scatter comes from the ID, so that a point stays put when the filter changes.
    scatter = pd.util.hash_array(people["recording_id"].to_numpy(object), categorize=False) % 1000 / 1000 - 0.5
    people = people.assign(x=people["cluster"] + 0.6 * scatter, y=people["distance"])
    points = _points(people, site_colours, "<br>Distance: %{y:.3g}")
    clusters = sorted(people["cluster"].unique())
    low, high = min(people["distance"].min(), cut), max(people["distance"].max(), cut)
    layout = {
        "xaxis": _axis(
            "Nearest cluster", tickvals=clusters, showgrid=False, range=[clusters[0] - 0.5, clusters[-1] + 0.5]
        ),
        "yaxis": _log_axis(name, low / 1.2, high * 1.3),
    }
    return unchecked_figure(points, layout | _cut_line(cut))


def _points(people: pd.DataFrame, site_colours: Mapping[str, str], details: str, legend: bool = True) -> list[Spec]:
    """People at their ``x`` and ``y``, thinned on the log scale at which they are shown."""
    hover = "<b>%{customdata[0]}</b> · %{fullData.name}" + details + "<extra></extra>"
    traces = people_traces(people.assign(y=np.log(people["y"])), "x", "y", site_colours, "", "", legend=legend)
    for trace in traces:
        trace.customdata = trace.customdata[:, :1]
    return [trace.to_plotly_json() | {"y": np.exp(trace.y), "hovertemplate": hover} for trace in traces]


def _colour(cluster: int) -> str:
    return _COLOURS[(cluster - 1) % len(_COLOURS)] if cluster else MUTED


def _name(cluster: int) -> str:
    return f"Cluster {cluster}"


def _marked(cluster: int) -> Spec:
    return {"name": _name(cluster), "marker": {"color": _colour(cluster)}, "showlegend": True}


def _line(x: np.ndarray, y: np.ndarray, cluster: int, **style: Any) -> Spec:
    return {
        "type": "scatter",
        "x": x,
        "y": y,
        "mode": "lines",
        "name": _name(cluster),
        "legendgroup": _name(cluster),
    } | style


def _axis(title: str, **options: Any) -> Spec:
    return {"title": {"text": title}, **options}


def _log_axis(title: str, low: float, high: float) -> Spec:
    """Plotly's own ticks on a short log axis are bare digits."""
    ends = np.log10([low, high])
    steps = [1] if np.ptp(ends) > 3 else [1, 2, 5] if np.ptp(ends) > 1 else [1, 1.5, 2, 3, 5, 7]
    ticks = np.outer(10 ** np.arange(np.floor(ends[0]), ends[1]), steps).ravel()
    return _axis(title, type="log", range=ends, tickvals=ticks, ticktext=[f"{tick:g}" for tick in ticks])


def _cut_line(cut: float, log: bool = True) -> Spec:
    line = {"color": INK, "dash": "dash", "width": 1.5}
    label = {"text": f"Cut: {cut:.3g}", "xanchor": "right", "yanchor": "bottom", "showarrow": False}
    return {
        "shapes": [{"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": cut, "y1": cut, "line": line}],
        "annotations": [label | {"xref": "paper", "x": 1, "y": np.log10(cut) if log else cut}],
    }
