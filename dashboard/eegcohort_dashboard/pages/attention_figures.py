"""Predicted scores, how the models compare, and how features were selected."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort_dashboard.view.theme import (
    ACCENT,
    BAD,
    CONTRAST,
    DASHED,
    MUTED,
    WARN,
    Spec,
    dots,
    equality_layout,
    rows_layout,
    site_names,
    translucent,
    unchecked_figure,
    upright,
)
from eegcohort_dashboard.widgets.people import people_traces
from eegcohort_dashboard.widgets.scalp import scalp_network

_KINDS = {"main": CONTRAST, "model": ACCENT, "baseline": MUTED, "optimistic": WARN}
_FIFTHS = {"Bottom fifth": ACCENT, "Top fifth": CONTRAST}
_FEWEST_SPOKES = 3
_MOST_LINES = 40


def predicted_against_observed(people: pd.DataFrame, site_colours: Mapping[str, str], score: str) -> go.Figure:
    """``predicted`` against ``observed``, with the line on which they are equal. Unadjusted sites have open marks."""
    traces = people_traces(people, "observed", "predicted", site_colours, "Observed", "Predicted")
    unadjusted = set(site_names(people[people["site_adjustment"] == "unadjusted"]))
    for trace in (trace for trace in traces if trace.name in unadjusted):
        trace.update(name=f"{trace.name} (unadjusted)", marker_symbol=f"{trace.marker.symbol}-open", showlegend=True)
    layout = equality_layout(people[["observed", "predicted"]], f"Observed {score}", f"Predicted {score}")
    return unchecked_figure(traces, layout)


def fifths_boxes(fifths: Mapping[str, pd.DataFrame], score: str, mean: float, sd: float) -> go.Figure:
    """The ``predicted`` scores of "Bottom fifth" and "Top fifth", on an axis of at least the ``mean`` ± ``sd``."""
    traces: list[Spec] = []
    for name, people in fifths.items():
        box = {"type": "box", "name": name, "showlegend": False}
        marker, named = {"color": _FIFTHS[name], "size": 5, "opacity": 0.6}, people.dropna(subset="recording_id")
        traces += [
            box
            | {"y": people["predicted"], "boxpoints": False, "hoverinfo": "skip"}
            | {"marker": marker, "fillcolor": translucent(_FIFTHS[name], 0.1)},
            # Only a box spreads its points out, so they lie in one that is not seen.
            box
            | {"y": named["predicted"], "customdata": named[["recording_id"]].to_numpy(), "marker": marker}
            | {"boxpoints": "all", "pointpos": 0, "jitter": 0.6, "hoveron": "points"}
            | {"line": {"width": 0}, "fillcolor": translucent(_FIFTHS[name], 0)}
            | {"hovertemplate": "<b>%{customdata[0]}</b><br>Predicted: %{y:.4~g}<extra></extra>"},
        ]
    y_axis: Spec = {"title": {"text": f"Predicted {score}"}, "zeroline": False}
    y_axis["autorangeoptions"] = {"include": [mean - sd, mean + sd]}
    return go.Figure(traces, {"xaxis": {"title": {"text": "By observed score"}}, "yaxis": y_axis, "height": 420})


def profile(means: pd.DataFrame) -> go.Figure:
    """A spoke for each score of the index and a line for each fifth of the columns, in SDs. Few scores get bars."""
    labels = [textwrap.fill(label, 11, break_long_words=False) for label in means.index]
    reach = 1.15 * np.nanmax(np.abs(means), initial=0.2)  # differences of next to nothing should look it
    if len(means) < _FEWEST_SPOKES:
        bars = [
            {"type": "bar", "name": name, "x": labels, "y": means[name], "marker": {"color": _FIFTHS[name]}}
            | {"hovertemplate": "%{x}: %{y:+.2f} SD<extra></extra>"}
            for name in means
        ]
        y_axis = {"title": {"text": "Mean prediction (SDs from the mean)"}, "range": [-reach, reach]}
        return go.Figure(bars, {"xaxis": {"type": "category"}, "yaxis": y_axis, "height": 380})
    closed = [*range(len(means)), 0]
    spokes = {"type": "scatterpolar", "theta": [labels[at] for at in closed]}
    traces = [spokes | {"name": "Mean", "r": np.zeros(len(closed)), "mode": "lines", "line": DASHED}]
    traces += [
        spokes
        | {"name": name, "r": means[name].to_numpy()[closed], "line": {"color": _FIFTHS[name]}, "fill": "toself"}
        | {"fillcolor": translucent(_FIFTHS[name], 0.12), "hovertemplate": "%{theta}: %{r:+.2f} SD<extra></extra>"}
        for name in means
    ]
    radial = {"range": [-reach, reach], "nticks": 4, "ticks": "", "angle": 45, "tickangle": 45, "showline": False}
    polar = {"radialaxis": radial, "angularaxis": {"type": "category", "rotation": 90, "direction": "clockwise"}}
    polar["domain"] = {"x": [0.14, 0.86], "y": [0.13, 0.85]}
    return go.Figure(traces, {"polar": polar, "height": 520})


def model_ranking(models: pd.DataFrame, row_height: int = 30) -> go.Figure:
    """The r, ``value`` between ``low`` and ``high``, of each ``label``, coloured by ``kind``."""
    trace = dots(models, np.arange(len(models)), models["kind"].map(_KINDS).tolist(), "r = %{x:.2f}")
    layout = rows_layout(models["label"].tolist(), "Held-out correlation with the score (r)", row_height)
    layout["xaxis"]["rangemode"] = "tozero"
    layout["shapes"] = [upright(value) for value in models.loc[models["kind"] == "baseline", "value"]]
    return unchecked_figure([trace | {"showlegend": False}], layout)


def connections(edges: pd.DataFrame, channels: pd.DataFrame) -> go.Figure:
    """`scalp_network` with a legend that says what the sign of a ``weight`` means."""
    figure = scalp_network(edges, channels, "Stronger coupling goes with", signed=True, per_row=5)
    key = {"type": "scatter", "mode": "lines", "x": [None], "y": [None], "showlegend": True}
    figure.data = [trace for trace in figure.data if not trace.showlegend]
    for trace in figure.select_traces({"mode": "lines"}):
        trace.opacity = 1  # thin lines would fade into a dark page
    return figure.add_traces(
        [
            key | {"name": name, "line": {"color": colour, "width": 3}}
            for name, colour in (("a higher score", BAD), ("a lower score", ACCENT))
        ]
    )


def threshold_sweep(sweep: pd.DataFrame, used: float | None) -> go.Figure:
    """``npog`` and ``selected`` against ``sds``, with a line at the threshold that was ``used``."""
    line = {"type": "scatter", "mode": "lines+markers", "x": sweep["sds"], "customdata": sweep["threshold"]}
    line |= {"hovertemplate": "|r| over %{customdata:.3f}: %{y:.3~g}<extra></extra>", "marker": {"size": 5}}
    traces = [
        line | {"name": "Stability", "y": sweep["npog"], "line": {"color": CONTRAST}},
        line | {"name": "Features selected", "y": sweep["selected"], "line": {"color": ACCENT}, "yaxis": "y2"},
    ]
    counts = {"title": {"text": "Features selected"}, "overlaying": "y", "side": "right", "showgrid": False}
    layout = {
        "xaxis": {"title": {"text": "Threshold (SDs from the mean absolute correlation)"}, "zeroline": False},
        "yaxis": {"title": {"text": "Stability (nPOG)"}, "range": [0, 1.03]},
        "yaxis2": counts
        | {"range": [0, 1.03 * max(sweep["selected"].max(), 1)], "automargin": True, "tickmode": "auto"},
        "shapes": [] if used is None else [upright(used)],
        "height": 380,
    }
    return go.Figure(traces, layout)


def part_lines(parts: pd.DataFrame, score: str) -> go.Figure:
    """A line for each recording of the index, over the parts of the columns. Many are thinned evenly by their mean."""
    ranked = parts.loc[parts.mean(axis=1).sort_values().index]
    shown = ranked.iloc[np.unique(np.linspace(0, len(ranked) - 1, _MOST_LINES).round().astype(int))]
    rows = shown.assign(gap=np.nan)
    trace: Spec = {"type": "scatter", "mode": "lines+markers", "showlegend": False, "y": rows.to_numpy(float).ravel()}
    trace |= {"x": np.tile([*shown.columns, np.nan], len(rows)), "marker": {"size": 5, "color": ACCENT}}
    trace |= {"customdata": np.repeat(rows.index.to_numpy(object), rows.shape[1])[:, None]}
    trace |= {"line": {"color": translucent(ACCENT, 0.35), "width": 1.2}}
    trace["hovertemplate"] = "<b>%{customdata[0]}</b><br>Part %{x}: %{y:.4~g}<extra></extra>"
    x_axis = {"title": {"text": "Part of the recording"}, "dtick": 1}
    y_axis = {"title": {"text": f"Predicted {score}"}, "zeroline": False}
    return go.Figure([trace], {"xaxis": x_axis, "yaxis": y_axis, "height": 380})
