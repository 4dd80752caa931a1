"""Spectra of groups."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from analysis.core.wording import listed
from analysis.store.queries.spectra import SpectrumKind
from dashboard.charts.panels import panel_axes, panel_layout
from dashboard.charts.theme import MUTED, Spec, translucent, unchecked_figure

POWER_TITLES = {"absolute": "Power (µV²/Hz)", "scaled": "Scaled power"}
_BANDS = {"δ": (1, 4), "θ": (4, 8), "α": (8, 13), "β": (13, 30), "γ": (30, 100)}
_ROLL_OFF_HZ = 40
_TICKS = (0.5, 1, 2, 4, 8, 13, 20, 30, 45, 70, 100)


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
    return f" Line noise was filtered out at {listed(map(str, notches))} Hz, and the lines pass over that." * bool(
        notches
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
        line |= {"name": group + f" ({rows['n'].max():,})" * with_counts, "legendgroup": group}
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
    spans = {name: (max(start, low), min(stop, high)) for name, (start, stop) in _BANDS.items()}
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
