"""How two groups, visits or conditions differ."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort.comparison.design import LEVEL
from eegcohort.comparison.groups import Comparison
from eegcohort.core.arrays import is_among
from eegcohort_dashboard.view.theme import ACCENT, BAD, DASHED, INK, MUTED, Spec, translucent, unchecked_figure
from eegcohort_dashboard.widgets.curves import spectra_by_group
from eegcohort_dashboard.widgets.people import thin

_MOST_LINES = 300
_RATIOS = (0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 1, 1.1, 1.25, 1.5, 2, 3, 5, 10)


def effect_title(names: tuple[str, str], unit: str) -> str:
    """The axis of a difference."""
    return f"{names[0]} minus {names[1]} ({unit})"


def effect_limits(effects: pd.Series) -> tuple[float, float]:
    """A colour scale of at least ±1, so that small effects look small."""
    reach = max(float(effects.abs().max()), 1)
    return -reach, reach


def summary_kinds(kinds: pd.DataFrame, clearest: list[str], most: int) -> list[str]:
    """The classical bands, whatever they show, and then the clearest of the other measures."""
    powers = (list(kinds.index[kinds["measure"] == measure]) for measure in ("relative_power", "power"))
    bands = next(filter(None, powers), [])[: most - 2]
    return [*bands, *(kind for kind in clearest if kind not in bands)][:most]


def kind_titles(result: Comparison, rows: pd.DataFrame) -> dict[str, str]:
    """The kinds among ``rows``, in the store's order."""
    kinds = result.features[is_among(result.features["feature"], rows["feature"])].drop_duplicates("kind")
    kinds = kinds[is_among(kinds["kind"], rows["kind"])]
    return dict(zip(kinds["kind"], kinds["title"], strict=True))


def change_spectra(
    curves: pd.DataFrame, colours: Mapping[str, str], sides: tuple[str, str], log_frequency: bool, height: int
) -> go.Figure:
    """Each group's ratio of power between two visits or conditions."""
    layout = (figure := spectra_by_group(curves, colours, log_frequency=log_frequency, height=height).to_dict())[
        "layout"
    ]
    wide = curves["high"].max() - curves["low"].min() > 0.5
    layout["yaxis"] |= {"title": {"text": f"Power, {sides[0]} over {sides[1]}"}}
    layout["yaxis"]["tickvals"] = [tick for tick in _RATIOS if tick == 1 or not (wide and 0.7 < tick < 1.5)]
    layout["shapes"].append({"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": 1, "y1": 1, "line": DASHED})
    return unchecked_figure(figure["data"], layout)


def paired_lines(rows: pd.DataFrame, colours: Mapping[str, str], title: str) -> go.Figure:
    """A line for each ``recording_id`` from its ``second`` value to its ``first``, and one between the medians."""
    values = rows[["second", "first"]].to_numpy(float)
    drawn = thin(rows["second"], rows["first"], _MOST_LINES)
    x, y = np.arange(2) + np.random.default_rng(0).uniform(-0.04, 0.04, (drawn.sum(), 1)), values[drawn]
    gaps, quiet = np.full((len(x), 1), np.nan), {"type": "scatter", "mode": "lines", "hoverinfo": "skip"}
    traces: list[Spec] = [
        quiet | {"x": np.hstack([x, gaps]).ravel(), "y": np.hstack([y, gaps]).ravel()},
        quiet | {"x": [0, 1], "y": np.median(values, axis=0), "name": "Median", "showlegend": True},
    ]
    traces[0] |= {"line": {"color": translucent(MUTED, 0.45), "width": 1}, "showlegend": False}
    traces[1] |= {"line": {"color": INK, "width": 3}}
    for at, (name, colour) in enumerate(colours.items()):
        points: Spec = {"type": "scatter", "mode": "markers", "x": x[:, at], "y": y[:, at], "name": name}
        points |= {"marker": {"color": colour, "size": 9 if len(x) < 60 else 6}, "showlegend": False}
        points |= {"customdata": rows[["recording_id"]].to_numpy(object)[drawn]}
        points |= {"meta": {"shown": len(x), "total": len(rows)}}
        traces.append(points | {"hovertemplate": "<b>%{customdata[0]}</b><br>%{y:.4~g}<extra></extra>"})
    skewed = values.min() > 0 and values.max() > 20 * values.min()
    xaxis = {"tickvals": [0, 1], "ticktext": list(colours), "range": [-0.5, 1.5], "showgrid": False, "zeroline": False}
    yaxis = {"title": {"text": title}} | ({"type": "log", "dtick": "D2", "tickformat": "~g"} if skewed else {})
    return unchecked_figure(traces, {"xaxis": xaxis, "yaxis": yaxis, "showlegend": True})


def means_over_people(
    means: pd.DataFrame, people: pd.DataFrame, levels: list[str], colours: Mapping[str, str], title: str
) -> go.Figure:
    """Each ``colour``'s ``mean`` and interval at the ``levels`` of ``x``, over each person's ``y``."""
    one_each, traces = bool((means["x"] == means["colour"]).all()), list[Spec]()

    def placed(rows: pd.DataFrame) -> pd.DataFrame:
        side = (pd.Index(list(colours)).get_indexer(rows["colour"]) + 0.5) / len(colours) - 0.5
        return rows.assign(x=pd.Index(levels).get_indexer(rows["x"]) + (0 if one_each else side / 2))

    (person, names), rng = pd.factorize(people["subject_id"]), np.random.default_rng(0)
    means, people, drawn = placed(means), placed(people), rng.permutation(len(names))[person] < _MOST_LINES
    people = people.assign(x=people["x"] + rng.uniform(-0.05, 0.05, len(names))[person])
    for name, colour in colours.items():
        own, rows = means[means["colour"] == name], people[drawn & (people["colour"] == name)]
        dots: Spec = {"type": "scatter", "mode": "markers", "x": rows["x"].to_numpy(), "y": rows["y"].to_numpy()}
        dots |= {"marker": {"color": translucent(colour, 0.45), "size": 6}, "showlegend": False, "name": name}
        dots |= {"customdata": rows[["recording_id"]].to_numpy(object)}
        dots |= {"meta": {"shown": int(drawn.sum()), "total": len(people)}}
        traces.append(dots | {"hovertemplate": "<b>%{customdata[0]}</b><br>%{y:.4~g}<extra></extra>"})
        bars = {"array": (own["high"] - own["mean"]).to_numpy(), "arrayminus": (own["mean"] - own["low"]).to_numpy()}
        mean: Spec = {"type": "scatter", "mode": "lines+markers", "x": own["x"].to_numpy(), "y": own["mean"].to_numpy()}
        mean |= {"name": name, "line": {"color": colour, "width": 3}, "error_y": bars | {"color": INK}}
        traces.append(mean | {"marker": {"size": 12, "line": {"color": INK, "width": 1}}})
    # A row without a value ends each person's line.
    path = pd.concat([people[drawn], pd.DataFrame({"subject_id": people["subject_id"][drawn].unique()})])
    path = path.sort_values(["subject_id", "x"])
    lines: Spec = {"type": "scatter", "mode": "lines", "x": path["x"].to_numpy(), "y": path["y"].to_numpy()}
    lines |= {"line": {"color": translucent(MUTED, 0.25), "width": 1}, "hoverinfo": "skip", "showlegend": False}
    xaxis = {"tickvals": list(range(len(levels))), "ticktext": levels, "range": [-0.5, len(levels) - 0.5]}
    layout = {"xaxis": xaxis | {"showgrid": False, "zeroline": False}, "yaxis": {"title": {"text": title}}}
    return unchecked_figure([lines, *traces[::2], *traces[1::2]], layout | {"showlegend": not one_each})


def _colours(results: pd.DataFrame) -> pd.Series:
    colours = pd.Series(np.where(results["difference"] > 0, BAD, ACCENT), results.index)
    return colours.where(results["q"] < LEVEL, MUTED)


def largest_differences(results: pd.DataFrame, value_title: str, in_z: bool) -> go.Figure:
    """A row for each of ``results``: the difference in z, or else the effect size, with its 95% interval."""
    shown = results["difference" if in_z else "g"]
    rows, scale = np.arange(len(results)), shown / results["difference"]
    traces = [
        go.Scatter(
            x=shown[these].to_numpy(),
            y=rows[these],
            mode="markers",
            marker={"color": colour, "size": 9},
            error_x={
                "array": (scale * results["high"] - shown)[these].to_numpy(),
                "arrayminus": (shown - scale * results["low"])[these].to_numpy(),
                "width": 0,
                "color": colour,
            },
            text=results["label"][these].tolist(),
            customdata=results["q"][these].to_numpy(),
            hovertemplate="%{text}<br>%{x:.2f}, q = %{customdata:.2~g}<extra></extra>",
        )
        for colour in (MUTED, ACCENT, BAD)
        if (these := (_colours(results) == colour).to_numpy()).any()
    ]
    labels = [label if len(label) <= 48 else f"{label[:47]}…" for label in results["label"]]
    layout = {
        "showlegend": False,
        "height": max(300, 80 + 24 * len(results)),
        "xaxis": {"title": {"text": textwrap.fill(value_title, 48)}, "zeroline": True, "rangemode": "tozero"},
        "yaxis": {"tickvals": rows, "ticktext": labels, "range": [len(rows) - 0.5, -0.5], "zeroline": False},
    }
    return go.Figure(traces, layout)


def volcano(results: pd.DataFrame, height: int) -> go.Figure:
    """Each feature's effect size against the evidence for it."""
    results = results.assign(evidence=-np.log10(results["q"].clip(lower=1e-300)))
    results = results[thin(results["g"], results["evidence"])]
    traces = [
        go.Scatter(
            x=these["g"].to_numpy(),
            y=these["evidence"].to_numpy(),
            mode="markers",
            marker={"color": colour, "size": 6, "opacity": 0.7},
            text=these["label"].tolist(),
            customdata=these["q"].to_numpy(),
            hovertemplate="%{text}<br>g = %{x:.2f}, q = %{customdata:.2~g}<extra></extra>",
        )
        for colour, these in results.groupby(_colours(results))
    ]
    cut = -np.log10(LEVEL)
    line = {
        "type": "line",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "y0": cut,
        "y1": cut,
        "line": {"dash": "dot", "width": 1},
    }
    layout = {
        "showlegend": False,
        "height": height,
        "shapes": [line | {"label": {"text": f"q = {LEVEL}", "textposition": "middle", "yanchor": "bottom"}}],
        "xaxis": {"title": {"text": "Effect size (Hedges’ g)"}, "zeroline": True},
        "yaxis": {
            "title": {"text": "Evidence (−log₁₀ q)"},
            "range": [0, 1.08 * max(1.5 * cut, results["evidence"].max())],
        },
    }
    return go.Figure(traces, layout)
