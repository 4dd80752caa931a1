"""Quality's tab on the acquisition: every raw spectrum, the batches, and the balance of each measure."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort.comparison.balance import balance
from eegcohort.core.acquisition import ONE_BATCH
from eegcohort.core.study_design import first_visits
from eegcohort.selection import is_acquisition
from eegcohort.store.queries import PREFIX
from eegcohort_dashboard.view.page import Page
from eegcohort_dashboard.view.theme import (
    MUTED,
    PALETTE,
    Spec,
    category_colours,
    category_names,
    panel_axes,
    panel_layout,
    translucent,
    unchecked_figure,
)
from eegcohort_dashboard.widgets.curves import POWER_TITLES, spectrum_axes

ACQUISITION_KEYS = ("split",)
_WAYS = {"group": "subject_group", "batch": "batch", "site": "site", "visit": "when"}
_MOST_PANELS, _MOST_LINES = 8, 240
_LOWEST_HZ = 0.25
_UNDIVIDED = "Sites of one batch"
_BATCH_COLOURS = (PALETTE[2], PALETTE[9], *PALETTE[4:9], *PALETTE[10:])  # not those of the first groups


def draw_acquisition(page: Page, rows: pd.DataFrame) -> None:
    """A panel for each group, batch, site or visit."""
    batches = page.store.table("acquisition", ["recording_id", "batch"]).dropna()
    rows = rows.merge(batches, on="recording_id").assign(when=lambda own: "Visit " + own["visit"].astype(str))
    if rows["site"].nunique() > 1:
        rows["batch"] = (rows["site"] + ", " + rows["batch"]).mask(rows["batch"] == ONE_BATCH, _UNDIVIDED)
    ways = {way: way.capitalize() for way, column in _WAYS.items() if rows[column].nunique() > 1}
    way = page.row().choose("split", "By", ways) if len(ways) > 1 else next(iter(ways), "batch")
    rows = rows.assign(panel=category_names(rows, _WAYS[way]) if ways else "")
    _draw_spectra(page, rows, by_group=way == "batch" or rows["batch"].nunique() == 1)
    if ways:
        page.heading(f"Balance by {way}", "filter")
        people = first_visits(rows, "panel")
        draw_balance(
            page,
            people,
            people["panel"],
            [key for key in rows if is_acquisition(key) and key != f"{PREFIX}batch"] + ["batch"],
            "acquisition-balance",
        )


def _draw_spectra(page: Page, rows: pd.DataFrame, by_group: bool) -> None:
    panels = rows["panel"].value_counts().index[:_MOST_PANELS].sort_values()
    shown = rows[rows["panel"].isin(panels)].sample(frac=1, random_state=0)
    shown = shown.groupby("panel").head(_MOST_LINES // len(panels))
    shown = shown.merge(page.store.table("raw_spectra", recording_id=shown["recording_id"]), on="recording_id")
    if shown.empty:
        return
    if by_group:
        shown["colour"], colours = category_names(shown), category_colours(page.everyone, "subject_group")
    else:
        shown["colour"], colours = shown["batch"], dict(zip(sorted(rows["batch"].unique()), cycle(_BATCH_COLOURS)))
    sizes = rows["panel"].value_counts()
    page.figure(
        raw_spectra(shown, {name: f"{name} ({sizes[name]:,})" if name else "" for name in panels}, colours),
        "raw-spectra",
    )
    sample = f" These are {len(shown):,} of {len(rows):,}, drawn at random." if len(shown) < len(rows) else ""
    page.text(
        f"A line is one recording before any preprocessing, coloured by {'group' if by_group else 'batch'}. A filter "
        f"bends an end of it down, and interference is a thin spike.{sample}",
        "caption",
    )


def draw_balance(page: Page, people: pd.DataFrame, levels: pd.Series, keys: list[str], name: str) -> None:
    """The table of `balance`, where any of the variables ``keys`` varies."""
    if (table := balance(people, levels, keys)).empty:
        return
    table = (
        table.round(dict.fromkeys(table, 1) | {"smd": 2})
        .replace(np.inf, np.nan)
        .rename(columns={"smd": "Largest difference (SD)"})
    )
    page.table(table.rename_axis("Variable").reset_index(allow_duplicates=True), name)
    page.text(
        "Numbers are means, and the most uneven come first. A blank difference means that there is no overlap.",
        "caption",
    )


def raw_spectra(rows: pd.DataFrame, titles: Mapping[str, str], colours: Mapping[str, str]) -> go.Figure:
    """A line for each of ``rows`` of ``raw_spectra``, in its ``panel`` and its ``colour``."""
    traces: list[Spec] = []
    opacity = float(np.clip(20 * len(titles) / len(rows), 0.3, 0.8))
    for row in rows.sort_values("colour").itertuples():
        line = {"color": translucent(colours.get(row.colour, MUTED), opacity), "width": 1.2}
        traces.append(
            {"type": "scatter", "mode": "lines", "x0": row.step_hz, "dx": row.step_hz, "line": line}
            | {"y": (10 ** (row.millibels / 1000)).astype(np.float32), "name": row.recording_id, "showlegend": False}
            | {"legendgroup": row.colour, "hovertemplate": "%{fullData.name}<br>%{x:.3~g} Hz<extra></extra>"}
            | panel_axes(list(titles).index(row.panel))
        )
    for name in sorted(rows["colour"].unique()) if rows["colour"].nunique() > 1 else ():
        key = {"type": "scatter", "mode": "lines", "x": [None], "y": [None], "name": name, "legendgroup": name}
        traces.append(key | {"line": {"color": colours.get(name, MUTED), "width": 3}})
    axes = spectrum_axes(
        _LOWEST_HZ, (rows["step_hz"] * rows["millibels"].map(len)).max(), POWER_TITLES["absolute"], True
    )
    top = float(np.quantile(rows["millibels"].map(np.max), 0.95)) / 1000 + 0.3
    y_axis = axes["yaxis"] | {"range": [top - 6.5, top], "tickvals": axes["yaxis"]["tickvals"][::2]}
    return unchecked_figure(
        traces, panel_layout(list(titles.values()), axes["xaxis"], y_axis, 380) | {"showlegend": True}
    )
