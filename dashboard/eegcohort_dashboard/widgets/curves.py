"""Curves that several pages draw: centiles by age, trends, and spectra."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import scipy
from numpy.typing import ArrayLike
from plotly.colors import sample_colorscale

from eegcohort.core.notes import listed
from eegcohort.store.queries import SpectrumKind
from eegcohort_dashboard.view.theme import (
    ACCENT,
    CONTRAST,
    INK,
    MUTED,
    SEQUENTIAL,
    Spec,
    panel_axes,
    panel_layout,
    translucent,
    unchecked_figure,
)
from eegcohort_dashboard.widgets.people import people_traces

AGE_TITLE = "Age (years)"

_BANDS = ((2.5, 97.5, 0.07), (5, 95, 0.11), (25, 75, 0.17))
_MOST_SITES_ABOVE, _FINE_STEPS = 6, 4
_LABELLED = {5: "5th", 25: "25th", 50: "Median", 75: "75th", 95: "95th"}
_LOG_TICKS = (0.1, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30, 40, 50, 60, 80, 100)
_FEW_LOG_TICKS = (0.25, 1, 2.5, 5, 10, 20, 40, 80)
_PLAIN_LINE = {"type": "scatter", "mode": "lines", "hoverinfo": "skip", "showlegend": False}
POWER_TITLES = {"absolute": "Power (µV²/Hz)", "scaled": "Scaled power"}
_SHADED_BANDS = {"δ": (1, 4), "θ": (4, 8), "α": (8, 13), "β": (13, 30), "γ": (30, 100)}
_ROLL_OFF_HZ = 40
_TICKS = (0.5, 1, 2, 4, 8, 13, 20, 30, 45, 70, 100)


def centile_fan(
    curves: pd.DataFrame,
    y_title: str,
    log_age: bool = False,
    people: Sequence[go.Scatter] = (),
    medians: Mapping[str, pd.DataFrame] | None = None,
) -> go.Figure:
    """Centile bands from rows of ``centile_curves`` for one feature and sex, with ``people`` under the lines.

    ``medians`` names each sex's curves, whose medians are drawn where they stand clear of the main one.
    A caller may add its own traces on top.
    """
    wide = _wide(curves, log_age, _FINE_STEPS)
    lines = [_line(wide.index, wide[centile], translucent(ACCENT, 0.55), 1) for centile in (5, 25, 75, 95)]
    for (name, rows), dash in zip((medians or {}).items(), ("dot", "dash"), strict=False):
        median = _wide(rows, log_age, _FINE_STEPS)[50]
        if (median - wide[50]).abs().max() > np.ptp(wide.to_numpy()) / 50:
            lines.append(_line(median.index, median, INK, 1.3, dash) | {"name": name, "showlegend": True})
    ages = np.concatenate([wide.index, *(trace.x for trace in people)])
    xaxis = _age_axis(ages.min(), ages.max(), log_age, _LOG_TICKS) | {"title": {"text": AGE_TITLE}}
    if people:
        ends = np.array([ages.min(), ages.max()])
        ends = np.log10(ends) if log_age else ends
        xaxis["range"] = (ends + np.ptp(ends) * np.array([-0.012, 0.008])).tolist()
    dashed = any(line["showlegend"] for line in lines)  # a legend of one size would hide the dashes
    legend: Spec = {"traceorder": "normal", "itemsizing": "trace" if dashed and len(ages) < 1000 else "constant"}
    if len(people) > _MOST_SITES_ABOVE:
        legend |= {"orientation": "v", "x": 1.075, "xanchor": "left"}  # beyond the centiles' names
    else:
        legend["orientation"] = "h"
    layout = {
        "xaxis": xaxis,
        "yaxis": {"title": {"text": y_title}, "zeroline": False},
        "annotations": _centile_labels(wide, log_age),
        "margin": {"r": 64},
        "legend": legend,
    }
    return unchecked_figure([*_bands(wide), *people, *lines, _line(wide.index, wide[50], INK, 2.6)], layout)


def frame_values(figure: go.Figure, curves: pd.DataFrame, values: pd.Series) -> int:
    """Keep far outliers from flattening the fan. Returns how many of ``values`` then lie out of sight."""
    low, high = curves["value"].min(), curves["value"].max()
    near = values[values.between(low - (high - low) / 2, high + (high - low) / 2)]
    if len(near) < max(len(values) * 0.98, 1) or len(near) == len(values):
        return 0
    low, high = min(low, near.min()), max(high, near.max())
    figure.layout.yaxis.range = [low - (high - low) / 30, high + (high - low) / 30]
    return len(values) - len(near)


def small_fans(curves: pd.DataFrame, titles: Mapping[str, str], log_age: bool) -> go.Figure:
    """A small fan for each feature of ``titles``, each on its own scale."""
    across = math.ceil(len(titles) / math.ceil(len(titles) / 5))
    rows = math.ceil(len(titles) / across)
    by_feature = dict(list(curves.groupby("feature")))
    traces: list[Spec] = []
    layout: Spec = {"height": 200 * rows + 20, "annotations": [], "margin": {"t": 4}}
    for index, (feature, title) in enumerate(titles.items()):
        row, column = divmod(index, across)
        number = str(index + 1) if index else ""
        wide = _wide(by_feature[feature], log_age)
        parts = [*_bands(wide), _line(wide.index, wide[50], ACCENT, 2.2) | _hover("Median %{y:.3~g} at %{x} years")]
        traces += [part | {"xaxis": f"x{number}", "yaxis": f"y{number}"} for part in parts]
        left, right, top = (column + 0.2) / across, (column + 1) / across, 1 - (row + 0.24) / rows
        small = {"tickfont": {"size": 12}, "fixedrange": True, "zeroline": False}
        axis = small | _age_axis(wide.index[0], wide.index[-1], log_age) | {"showline": True, "tickangle": 0}
        if index + across >= len(titles):
            axis["title"] = {"text": AGE_TITLE, "font": {"size": 12}, "standoff": 4}
        layout[f"xaxis{number}"] = axis | {"domain": [left, right], "anchor": f"y{number}"}
        domain = [max(1 - (row + 0.86) / rows, 0), top]
        layout[f"yaxis{number}"] = small | {"domain": domain, "anchor": f"x{number}", "nticks": 5}
        place = {"x": (left + right) / 2, "y": top, "xref": "paper", "yref": "paper", "xanchor": "center"}
        text = textwrap.fill(title, 26, max_lines=2, placeholder="…")
        layout["annotations"].append(
            place | {"text": text, "yanchor": "bottom", "showarrow": False, "font": {"size": 13}}
        )
    return unchecked_figure(traces, layout)


def trend_figure(trends: Mapping[str, pd.DataFrame], y_title: str, log_age: bool) -> go.Figure:
    """Each named mean with its band. The last one stands out."""
    traces: list[Spec] = []
    for (name, trend), colour in zip(trends.items(), (MUTED, CONTRAST)[-len(trends) :], strict=True):
        ages, low, high = trend[["age", "low", "high"]].to_numpy().T
        traces.append(band(ages, low, high, translucent(colour, 0.2)))
        mean = _line(trend["age"], trend["mean"], colour, 2.6) | _hover("Mean %{y:.3~g} at %{x:.3~g} years")
        traces.append(mean | {"name": name, "showlegend": True})
    ages = pd.concat(trends.values())["age"]
    xaxis = _age_axis(ages.min(), ages.max(), log_age) | {"title": {"text": AGE_TITLE}}
    yaxis = {"title": {"text": textwrap.fill(y_title, 38)}, "zeroline": False}
    return unchecked_figure(traces, {"xaxis": xaxis, "yaxis": yaxis, "height": 360, "legend": {"traceorder": "normal"}})


def spectra_by_age(spectra: pd.DataFrame, names: Mapping[int, str]) -> go.Figure:
    """A mean spectrum for each ``age_group``, from dark for the youngest to light for the oldest."""
    groups = list(spectra.groupby("age_group"))
    colours = sample_colorscale(SEQUENTIAL, np.linspace(0.22, 0.9, len(groups)).tolist())
    traces = [
        _line(rows["frequency"], rows["log_power"], colour, 2.4)
        | _hover("%{fullData.name}<br>%{y:.2f} at %{x:.1f} Hz")
        | {"name": names[group], "showlegend": True}
        for (group, rows), colour in zip(groups, colours, strict=True)
    ]
    layout = {
        "xaxis": {"title": {"text": "Frequency (Hz)"}},
        "yaxis": {"title": {"text": "Scaled power (log₁₀)"}, "zeroline": False},
        "legend": {"orientation": "v", "title": {"text": "Age in years (recordings)"}},
        "height": 380,
    }
    return unchecked_figure(traces, layout)


def band(x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> Spec:
    """The area between two curves."""
    outline = {"x": np.r_[x, np.flip(x)], "y": np.r_[low, np.flip(high)], "line": {"width": 0}}
    return _PLAIN_LINE | outline | {"fill": "toself", "fillcolor": colour}


def _age_axis(low: float, high: float, log_age: bool, ticks: Sequence[float] = _FEW_LOG_TICKS) -> Spec:
    """A linear axis, or a log one whose ticks are round ages."""
    axis: Spec = {"type": "log" if log_age else "linear", "showgrid": False}
    if log_age:
        inside = [tick for tick in ticks if low <= tick <= high]
        axis["tickvals"] = inside if len(inside) >= 3 else np.unique(np.geomspace(low, high, 4).round(int(high < 5)))
    return axis


def _wide(curves: pd.DataFrame, log_age: bool, steps: int = 1) -> pd.DataFrame:
    """A row for each age and a column for each centile. With ``steps``, ages in between round off the corners."""
    ages, row = np.unique(curves["age"].to_numpy(), return_inverse=True)
    centiles, column = np.unique(curves["centile"].to_numpy(), return_inverse=True)
    values = np.full((len(ages), len(centiles)), np.nan)
    values[row, column] = curves["value"].to_numpy()
    if steps > 1:
        finer = np.interp(np.arange((len(ages) - 1) * steps + 1) / steps, np.arange(len(ages)), ages)
        ages, values = finer, scipy.interpolate.PchipInterpolator(ages, values)(finer)
    shown = ages > 0 if log_age else slice(None)
    return pd.DataFrame(values[shown], index=ages[shown], columns=centiles)


def _line(x: pd.Index | pd.Series, y: pd.Series, colour: str, width: float, dash: str = "solid") -> Spec:
    return _PLAIN_LINE | {"x": x.to_numpy(), "y": y.to_numpy(), "line": {"color": colour, "width": width, "dash": dash}}


def _hover(template: str) -> Spec:
    return {"hoverinfo": "all", "hovertemplate": f"{template}<extra></extra>"}


def _bands(wide: pd.DataFrame) -> list[Spec]:
    ages, curves = wide.index.to_numpy(), dict(zip(wide.columns, wide.to_numpy().T, strict=True))
    return [
        band(ages, curves[low], curves[high], translucent(ACCENT, alpha))
        for low, high, alpha in _BANDS
        if low in curves
    ]


def _centile_labels(wide: pd.DataFrame, log_age: bool) -> list[Spec]:
    """Names at the curves' old ends, leaving out those that would overlap."""
    ends, room = wide.iloc[-1], np.ptp(wide.to_numpy()) / 16
    placed: dict[int, float] = {}
    for centile in (50, 5, 95, 25, 75):
        if all(abs(ends[centile] - other) > room for other in placed.values()):
            placed[centile] = ends[centile]
    place = {"x": math.log10(ends.name) if log_age else ends.name, "xanchor": "left", "xshift": 6, "showarrow": False}
    return [
        place | {"y": value, "text": _LABELLED[centile], "font": {"size": 13}, "opacity": 1 if centile == 50 else 0.75}
        for centile, value in placed.items()
    ]


def centile_strip(curves: pd.DataFrame, y_title: str, columns: list[str]) -> go.Figure:
    """The bands of one feature's ``centile_curves``, behind named ``columns`` at x = 1, 2 and so on."""
    ends = (0.5, len(columns) + 0.5)
    figure = centile_fan(pd.concat(curves.assign(age=end) for end in ends), y_title)
    ticks = {"tickmode": "array", "tickvals": list(range(1, len(columns) + 1)), "ticktext": columns}
    return figure.update_layout(xaxis={"title": {"text": ""}, "range": ends, "showgrid": False, **ticks})


def people_on_strip(
    curves: pd.DataFrame, people: pd.DataFrame, site_colours: Mapping[str, str], y_title: str, hover: Mapping[str, str]
) -> go.Figure:
    """``people``'s harmonized values on the bands, by group."""
    place, groups = pd.factorize(people["subject_group"].fillna("No group"), sort=True)
    figure = centile_strip(curves, y_title, list(groups) if people["subject_group"].notna().any() else ["Everyone"])
    # Steps of the golden ratio spread a column's points evenly.
    across = people.assign(column=place + 0.75 + 0.5 * (np.arange(len(people)) * 0.618 % 1))
    traces = people_traces(across, "column", "harmonized", site_colours, "Column", y_title, hover)
    for trace in traces:
        trace.hovertemplate = trace.hovertemplate.replace("<br>%{meta.labels[0]}: %{customdata[1]}", "")
    return figure.add_traces(traces)


def spectra_by_group(
    curves: pd.DataFrame,
    colours: Mapping[str, str],
    kind: SpectrumKind = "absolute",
    log_frequency: bool = False,
    height: int = 400,
) -> go.Figure:
    """A line and a band for each group of `mean_curves` of log10 power, in the order of ``colours``.

    With a ``panel`` column, each of its values gets a panel.
    """
    panels = dict(list(curves.groupby("panel", sort=False))) if "panel" in curves and len(curves) else {"": curves}
    traces: list[Spec] = []
    named: set[str] = set()
    marks = spectrum_axes(curves["frequency"].min(), curves["frequency"].max(), POWER_TITLES[kind], log_frequency)
    y_axis = marks["yaxis"] | {"range": _power_range(curves)}
    layout = panel_layout([str(name) for name in panels], marks["xaxis"], y_axis, height)
    layout["shapes"] = []
    for at, rows in enumerate(panels.values()):
        axes = panel_axes(at)
        for trace in _traces(rows, colours, with_counts=len(panels) == 1):
            traces.append(trace | axes | {"showlegend": "name" in trace and trace["name"] not in named})
            named.add(trace.get("name", ""))
        for part in ("shapes", "annotations"):
            layout[part] += [mark | {"xref": axes["xaxis"], "yref": f"{axes['yaxis']} domain"} for mark in marks[part]]
    return unchecked_figure(traces, layout | {"showlegend": True})


def notch_note(notches: Sequence[int]) -> str:
    """The end of a caption, for curves `without_notches`."""
    return (
        f" Line noise was filtered out at {listed(map(str, notches))} Hz, and the lines pass over that."
        if notches
        else ""
    )


def _power_range(curves: pd.DataFrame) -> list[float] | None:
    """Room for the lines. A filter's roll-off or a tiny group's band may leave the frame, or it would flatten them."""
    if curves.empty:
        return None
    mean, low, high = (curves[name].astype(float) for name in ("mean", "low", "high"))
    floor = mean[curves["frequency"] <= max(_ROLL_OFF_HZ, curves["frequency"].min())].min() - 0.7
    return [max(np.fmin(low, mean).min(), floor) - 0.05, np.fmin(high, mean + 0.4).fillna(mean).max() + 0.15]


def _traces(curves: pd.DataFrame, colours: Mapping[str, str], with_counts: bool) -> list[Spec]:
    bands: list[Spec] = []
    lines: list[Spec] = []
    groups = dict(list(curves.groupby(curves["group"].astype("str"), sort=False)))
    for group in [name for name in dict.fromkeys([*colours, *groups]) if name in groups]:
        rows, colour = groups[group], colours.get(group, MUTED)
        if len(known := rows.dropna(subset=["low", "high"])):
            bands.append(spectrum_band(known, colour, 0.2 if len(groups) <= 4 else 0.1) | {"legendgroup": group})
        line: Spec = {"type": "scatter", "mode": "lines", "line": {"color": colour, "width": 2.4}}
        line |= {"x": rows["frequency"].to_numpy(float), "y": 10 ** rows["mean"].to_numpy(float)}
        line |= {"name": group + (f" ({rows['n'].max():,})" if with_counts else ""), "legendgroup": group}
        line |= {"customdata": rows["n"].to_numpy(int)}
        hover = "%{fullData.legendgroup}<br>%{x:.3~g} Hz: %{y:.3~g}, n = %{customdata}<extra></extra>"
        lines.append(line | {"hovertemplate": hover})
    return bands + lines


def spectrum_band(rows: pd.DataFrame, colour: str, opacity: float = 0.2) -> Spec:
    """The area from ``low`` to ``high``, which are log10 power, along ``frequency``."""
    frequency = rows["frequency"].to_numpy(float)
    edge = np.concatenate([rows["low"].to_numpy(float), rows["high"].to_numpy(float)[::-1]])
    band: Spec = {"type": "scatter", "mode": "lines", "x": np.concatenate([frequency, frequency[::-1]]), "y": 10**edge}
    band |= {"fill": "toself", "fillcolor": translucent(colour, opacity), "line": {"width": 0}}
    return band | {"hoverinfo": "skip", "showlegend": False}


def spectrum_axes(low: float, high: float, power_title: str, log_frequency: bool = False) -> Spec:
    """A layout for linear power on a log axis from ``low`` to ``high`` Hz, with the classical bands marked."""
    place = np.log10 if log_frequency else float
    spans = {name: (max(start, low), min(stop, high)) for name, (start, stop) in _SHADED_BANDS.items()}
    spans = {name: span for name, span in spans.items() if span[1] - span[0] >= 1}
    stripe = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "layer": "below", "line": {"width": 0}}
    stripe |= {"fillcolor": translucent(MUTED, 0.08)}
    letter = {"yref": "paper", "y": 0.995, "yanchor": "top", "showarrow": False, "font": {"color": MUTED}}
    xaxis: Spec = {"title": {"text": "Frequency (Hz)"}, "range": [place(low), place(high)], "showgrid": False}
    xaxis |= {"ticks": "outside", "tickcolor": MUTED} | ({"type": "log", "tickvals": _TICKS} if log_frequency else {})
    ticks = [float(f"{digit}e{power}") for power in range(-30, 30) for digit in (1, 3)]
    return {
        "xaxis": xaxis,
        "yaxis": {"title": {"text": power_title}, "type": "log", "tickvals": ticks, "tickformat": "~g"},
        "shapes": [stripe | {"x0": start, "x1": stop} for start, stop in list(spans.values())[::2]],
        "annotations": [letter | {"text": name, "x": (place(a) + place(b)) / 2} for name, (a, b) in spans.items()],
    }
