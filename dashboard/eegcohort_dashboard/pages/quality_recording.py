"""Quality, for one recording: its timeline, traces and spectra, and what preprocessing did to it."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort.core.notes import count
from eegcohort.features.quality_metrics import HIGH_PALOSI, RATIOS
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.theme import (
    ACCENT,
    BAD,
    GOOD,
    INK,
    MUTED,
    PALETTE,
    WARN,
    Spec,
    translucent,
    unchecked_figure,
)
from eegcohort_dashboard.widgets.scalp import scalp_network, topomap_grid

_MOST_MAPS = 12
_BY_STEP = {"palosi": "PaLOSi", **{name: f"{ratio.label} %" for name, ratio in RATIOS.items()}}
_REFERENCES = {"REST": "infinity (REST)", "average": "the average of its own electrodes, since the layout is sparse"}
_LETTERS, _CHANGE = "ABCD", "X"  # the marks of the excerpts, and of the pair before and after
STEPS = {"raw": "As recorded", "filtered": "Filtered", "ica": "After ICA", "clean": "Clean"}
_SIDES = {"before": "As recorded", "after": "Preprocessed"}
_SPACINGS = (20, 30, 50, 70, 100, 150, 200, 300, 500, 1000)
_GAP = 0.08
KEPT = "kept"
_COLOURS = {KEPT: GOOD, "blink": PALETTE[0], "high amplitude": WARN, "gross artifact": BAD, "clipped": PALETTE[3]}
_UNSELECTED_SHADES = (0.3, 0.6, 0.9, 0.45, 0.75)
_TICKS = (1, 3, 10, 30, 100, 300, 1000, 3000, 10000)
_LEAST_RANGE = (25, 330)  # µV, so that quiet recordings share one scale


def recording_finding(page: Page, recording_id: str) -> str:
    """Whether the recording is in the fits, and how much of it is clean."""
    recording = _recording(page, recording_id)
    kind = f": {recording['reason_kind']}" if pd.notna(recording["reason_kind"]) else ""
    fate = "included" if recording["status"] == "included" else f"left out{kind}"
    timelines = page.store.table("recording_timelines", recording_id=recording_id)
    waived = not page.store.table("verdicts", ["verdict"], recording_id=recording_id, artifacts_kept=True).empty
    used = [time_used(row, waived) for _, row in timelines.iterrows()]
    return " ".join([f"Recording {recording_id} is {fate}.", *used])


def draw_recording(page: Page, recording_id: str) -> None:
    """Its status and the reviewer's mark, its timeline, then what preprocessing did to it."""

    def own(table: str) -> pd.DataFrame:
        return page.store.table(table, recording_id=recording_id)

    quality = own("quality").set_index(["step", "metric"])["value"]
    notes, timelines, excerpts = own("recording_notes"), own("recording_timelines"), own("recording_excerpts")
    spectra, traces = (own(f"recording_{name}").sort_values("step", ascending=False) for name in ("spectra", "traces"))
    channels = _channels(own("recording_channels"))
    bad = channels[~channels["state"].isin(["good", "estimated"])]
    names = set(bad["channel"])

    _status(page, _recording(page, recording_id), quality, notes.loc[notes["stage"] == "quality", "note"], len(bad))
    for note in notes.loc[notes["stage"] == "conditions", "note"]:
        page.text(note, "warning")
    if len(timelines):
        draw_timeline(page, timelines.iloc[0], traces, excerpts, bool(quality.get(("clean", "artifacts_kept"))))
    if page.scene.study.flag("anonymous"):
        page.text("An anonymous copy holds no spectra or traces of single channels.", "info")
    others = notes.loc[~notes["stage"].isin(["quality", "conditions"]), "note"]
    facts = _electrode_facts(bad, own("preprocessing"), timelines)
    tabs = [
        (len(excerpts), PageTab("traces", "Traces", lambda tab: draw_excerpts(tab, excerpts, traces))),
        (len(traces), PageTab("change", "Before and after", lambda tab: draw_change(tab, traces, names))),
        (len(spectra), PageTab("spectra", "Spectra", lambda tab: _spectra(tab, spectra, names, quality))),
        (len(channels), PageTab("channels", "Channels and reference", lambda tab: _electrodes(tab, channels, facts))),
        ("filtered" in quality.index, PageTab("steps", "Steps", lambda tab: _steps(tab, recording_id, quality))),
        (len(others), PageTab("notes", f"Notes ({len(others)})", lambda tab: _paragraphs(tab, others))),
    ]
    page.tabs(*(tab for filled, tab in tabs if filled))


def _recording(page: Page, recording_id: str) -> pd.Series:
    return page.everyone[page.everyone["recording_id"] == recording_id].iloc[0]


def _status(page: Page, recording: pd.Series, quality: pd.Series, remarks: pd.Series, bad: int) -> None:
    name, included = recording["recording_id"], recording["status"] == "included"
    facts = {"Site": recording["site"], "Verdict": recording["verdict"]}
    for metric, label, form in (
        ("palosi", "PaLOSi", "{:.2f}"),
        ("palosi_source", "Source PaLOSi", "{:.2f}"),
        ("seconds", "Clean signal", "{:.0f} s"),
        ("blinks", "Blinks a minute", "{:.0f}"),
    ):
        if pd.notna(value := quality.get(("clean", metric))):
            facts[label] = form.format(value)
    if ("ica", "components_removed") in quality.index and "Blinks a minute" in facts:
        before, after = quality["filtered", "blinks"], facts.pop("Blinks a minute")
        facts["Blinks a minute, before → after ICA"] = f"{before:.0f} → {after}"
    if bad:
        facts["Bad channels"] = str(bad)
    page.metrics({label: value for label, value in facts.items() if pd.notna(value)})
    judged = page.store.table("verdicts", ["outlier"], recording_id=name)
    if not included and pd.notna(recording["reason"]):
        page.text(recording["reason"], "warning")
    elif judged["outlier"].eq(True).any():
        page.text("Its spectra lie apart from those of its age group on the cohort's map.", "info")
    for remark in remarks:
        page.text(remark, "info")
    # A decision cannot bring back a recording that was never measured.
    if included or len(judged) or recording["reason_kind"] == "reviewer's decision":
        for note in page.store.table("review_decisions", ["note"], recording_id=name, decision="include")["note"]:
            page.text(f"The reviewer marked it to include{f': {note}' if pd.notna(note) and note else '.'}", "info")
        page.live(lambda area: _mark(area, name))


def _mark(page: Page, recording_id: str) -> None:
    from eegcohort_dashboard.widgets.review import mark

    pair = next(iter(page.scene.study.pairs([recording_id])), None)
    mark(page.store, recording_id, page.everyone["recording_id"], pair)


def _paragraphs(page: Page, texts: Iterable[str]) -> None:
    for text in texts:
        page.text(text)


def _spectra(page: Page, spectra: pd.DataFrame, bad: set[str], quality: pd.Series) -> None:
    page.figure(log_spectra(spectra, bad), "recording-spectra")
    red = " Bad channels are red; a flat one has no line." if bad else ""
    parallel = " Lines that run parallel make a high PaLOSi (parallel log spectra index)."
    page.text(f"A line for each channel.{parallel * (('clean', 'palosi') in quality.index)}{red}", "caption")


def _channels(lists: pd.DataFrame) -> pd.DataFrame:
    columns = ["channels", "states", "x", "y"]
    rows = lists[columns].explode(columns).set_axis(["channel", "state", "x", "y"], axis="columns")
    return rows.astype({"channel": "str", "state": "str", "x": float, "y": float}).reset_index(drop=True)


def _electrode_facts(bad: pd.DataFrame, preprocessing: pd.DataFrame, timelines: pd.DataFrame) -> list[str]:
    faults = "; ".join(f"{fault}: {', '.join(names)}" for fault, names in bad.groupby("state")["channel"])
    facts = [f"Bad channels, {faults}." if faults else "No channel is bad."]
    for stated in timelines["file_reference"]:
        known = len(stated) > 0
        facts.append(f"The file's reference is {' and '.join(stated)}." if known else "The file names no reference.")
    for row in preprocessing.to_dict("records"):
        facts.append(f"It is measured against {_REFERENCES.get(row['reference'], row['reference'])}.")
        lists = {"Bridged": row["bridged"], "Clipped at times": row["clipped"], "Not measured": row["left_out"]}
        facts += [f"{label}: {', '.join(names)}." for label, names in lists.items() if len(names)]
    return facts


def _electrodes(page: Page, channels: pd.DataFrame, facts: list[str]) -> None:
    left, right = page.columns(2)
    left.figure(channel_states(channels), "recording-channels")
    _paragraphs(right, facts)


def _steps(page: Page, recording_id: str, quality: pd.Series) -> None:
    limits = page.store.table("verdicts", ["palosi_limit"], recording_id=recording_id)["palosi_limit"].dropna()
    limit = limits.iloc[0] if len(limits) else page.store.settings.quality.max_palosi or HIGH_PALOSI
    page.figure(palosi_steps(quality.xs("palosi", level="metric"), limit), "recording-palosi")
    outside = quality.get(("clean", "palosi_nonrhythmic"))
    page.text(
        (f"The shaded range is over the limit of {limit:g}." if limit < 1 else "")
        + (f" Outside 4-13 Hz the final PaLOSi is {outside:.2f}." if outside is not None else ""),
        "caption",
    )
    table = quality.unstack().reindex(index=list(STEPS), columns=list(_BY_STEP)).dropna(how="all")
    table[list(RATIOS)] = (100 * table[list(RATIOS)]).round(1)
    table = table.dropna(axis="columns", how="all").rename(index=STEPS, columns=_BY_STEP)
    page.table(table.rename_axis("Step").reset_index(), "recording-steps")
    if page.store.settings.quality.ratios == "nonrhythmic":
        page.text("These are of the whole signal. The verdict takes the first three outside 4-13 Hz.", "caption")
    _components(page, recording_id, quality)


def _components(page: Page, recording_id: str, quality: pd.Series) -> None:
    page.heading("Removed components")
    if ("ica", "components_removed") not in quality.index:
        page.text("ICA was not run on this recording, so no component was removed.", "caption")
        return
    total = int(quality["ica", "components_removed"])
    removed = page.store.table("removed_components", recording_id=recording_id).nlargest(_MOST_MAPS, "variance")
    text = f"ICA removed {count(total, 'component') if total else 'no component'}."
    if len(removed):
        maps = {
            _map_title(at, row): pd.Series(row["pattern"], row["channels"])
            for at, (_, row) in enumerate(removed.iterrows(), 1)
        }
        figure = topomap_grid(pd.DataFrame(maps), page.store.table("channels"), "Relative weight", diverging=True)
        page.figure(figure, "recording-components")
        text += " p is ICLabel's probability of an artifact."
        text += f" The {len(removed)} largest are shown." if total > len(removed) else ""
    page.text(text, "caption")


def _map_title(number: int, component: pd.Series) -> str:
    label = f"{number}. {component['label'].capitalize()}, p = {component['probability']:.2f}"
    return f"{label}\n{component['variance']:.1%} of variance"


def read_spans(row: pd.Series) -> pd.DataFrame:
    """A row of ``recording_timelines`` as a row for each span."""
    columns = {"start": row["starts"], "stop": row["stops"], "reason": row["reasons"], "selected": row["selected"]}
    return pd.DataFrame({name: list(values) for name, values in columns.items()})


def time_used(row: pd.Series, waived: bool) -> str:
    """How much of the file is free of artifacts, and what cost the most."""
    if waived:
        return "Too little lies in clean pieces long enough to measure, so its artifacts were kept in."
    spans = read_spans(row)
    spans = spans.assign(seconds=spans["stop"] - spans["start"])
    lost = spans[spans["selected"]].groupby("reason")["seconds"].sum()
    selected, kept, lost = lost.sum(), lost.get(KEPT, 0), lost.drop(KEPT, errors="ignore")
    cause = f"; the largest loss is “{lost.idxmax()}”" if lost.sum() > 0.1 * selected else ""
    return f"{duration(kept)} of the {duration(selected)} selected are clean{cause}."


def draw_timeline(page: Page, row: pd.Series, traces: pd.DataFrame, excerpts: pd.DataFrame, waived: bool) -> None:
    """What became of each second, with the places of the traces."""
    peaks = np.asarray(row["peaks"], float)
    places = dict(zip(_CHANGE, traces["start"].dropna(), strict=False))
    places |= dict(zip(_LETTERS, excerpts["start"], strict=False))
    centres = (np.arange(len(peaks)) + 0.5) * row["peak_seconds"]
    page.figure(timeline(read_spans(row), pd.Series(peaks, centres), places), "recording-timeline")
    page.text(
        "The line is the largest amplitude on any channel, after preprocessing. Letters mark the traces."
        + (
            " “Too short” is a clean piece that cannot hold a spectral window."
            if "too short" in list(row["reasons"])
            else ""
        )
        + (" The artifacts are marked, but were measured too." if waived else ""),
        "caption",
    )


def draw_excerpts(page: Page, excerpts: pd.DataFrame, traces: pd.DataFrame) -> None:
    """Preprocessed traces from several places, on the scale of ``traces``."""
    places = zip(_LETTERS, excerpts["start"], excerpts["reason"], strict=False)
    views = excerpts.assign(title=[f"{letter}, {at:.0f} s: {why}" for letter, at, why in places], step="after")
    spacing = trace_spacing(traces.iloc[-1])
    page.figure(trace_figure(views, set(), spacing), "recording-excerpts")
    page.text(
        "The first and last seconds that were kept, and the worst moment of the commonest artifacts, all after "
        f"preprocessing. Channels are {spacing} µV apart.",
        "caption",
    )


def draw_change(page: Page, traces: pd.DataFrame, bad: set[str]) -> None:
    """The same seconds before and after preprocessing."""
    titles = traces["step"].map({"before": "Before ICA and interpolation", "after": "Preprocessed"})
    spacing = trace_spacing(traces.iloc[-1])
    page.figure(trace_figure(traces.assign(title=titles), bad, spacing), "recording-traces")
    marked = f", marked {_CHANGE} on the timeline," if traces["start"].notna().any() else ""
    red = " Bad channels are red." if bad else ""
    page.text(
        f"The same seconds{marked} against the average reference. Channels are {spacing} µV apart.{red}", "caption"
    )


def log_spectra(views: pd.DataFrame, bad: Collection[str]) -> go.Figure:
    """Every channel's spectrum, side by side for each row of ``recording_spectra``, with ``bad`` ones marked."""
    traces = []
    for panel, view in enumerate(views.to_dict("records"), 1):
        names, hertz = np.array(view["channels"]), np.asarray(view["frequencies"])
        power = np.reshape(view["log_power"], (len(names), -1))
        is_bad = np.isin(names, list(bad)) & (view["step"] == "before")
        for chosen, colour in ((~is_bad, translucent(ACCENT, 0.5)), (is_bad, BAD)):
            # One trace with breaks draws far faster than a trace for each channel.
            traces.append(
                go.Scatter(
                    x=np.tile(np.append(hertz, np.nan), chosen.sum()),
                    y=np.pad(power[chosen], ((0, 0), (0, 1)), constant_values=np.nan).ravel(),
                    text=np.repeat(names[chosen], len(hertz) + 1),
                    mode="lines",
                    line={"color": colour, "width": 1},
                    xaxis=f"x{panel}",
                    showlegend=False,
                    hovertemplate="%{text}, %{x:.3~g} Hz: %{y:.2f}<extra></extra>",
                )
            )
    titles = [_SIDES[step] for step in views["step"]] if len(views) > 1 else ["As supplied"]
    # Spectra that came as a table are in whatever unit it had.
    axis = {"title": {"text": "log₁₀ power (µV²/Hz)" if len(views) > 1 else "log₁₀ power"}, "zeroline": False}
    return go.Figure(traces, _panels(titles, "Frequency (Hz)") | {"yaxis": axis, "height": 380})


def trace_spacing(view: pd.Series) -> int:
    """The µV from one channel to the next that suit a row of ``recording_traces``."""
    typical = 6 * np.median(np.reshape(view["microvolts"], (len(view["channels"]), -1)).std(axis=1))
    return next((step for step in _SPACINGS if step >= typical), _SPACINGS[-1])


def trace_figure(views: pd.DataFrame, bad: Collection[str], spacing: int) -> go.Figure:
    """Rows of traces side by side, each under its ``title``, with channels ``spacing`` µV apart."""
    layout = _panels(views["title"].tolist(), "Time (s)", _GAP if len(views) < 3 else _GAP / 4)
    rows = max(map(len, views["channels"]))
    lines = []
    for panel, view in enumerate(views.to_dict("records"), 1):
        signal = np.reshape(view["microvolts"], (len(view["channels"]), -1))
        axis = "" if panel == 1 else panel
        place = {"xaxis": f"x{axis}", "yaxis": f"y{axis}", "x0": np.nan_to_num(view["start"]), "dx": 1 / view["sfreq"]}
        for row, name in enumerate(view["channels"]):
            line = {"color": BAD if name in bad and view["step"] == "before" else INK, "width": 0.9}
            height = (signal[row] / spacing - row).astype(np.float32)
            style = {"type": "scatter", "mode": "lines", "line": line, "showlegend": False, "hoverinfo": "skip"}
            lines.append(style | place | {"y": height})
        ticks = {"tickvals": -np.arange(len(signal)), "ticktext": list(view["channels"]), "ticksuffix": " "}
        ticks["showticklabels"] = panel == 1 or len(views) < 3
        layout[f"yaxis{panel}"] = ticks | {"range": [-rows, 1.5], "anchor": f"x{axis}", "zeroline": False}
    return go.Figure(lines, layout | {"height": 110 + 20 * rows})


def channel_states(channels: pd.DataFrame) -> go.Figure:
    """Electrodes on the scalp, from ``channel``, ``state``, ``x`` and ``y``: good, bad, and interpolated."""
    places = channels[["x", "y"]] / max(1, np.hypot(channels["x"], channels["y"]).max())
    channels = channels.assign(x=places["x"], y=places["y"])
    figure = scalp_network(pd.DataFrame({"channel": [], "channel_b": [], "weight": []}), channels.iloc[:0])
    figure.data = ()
    kinds = channels["state"].where(channels["state"].isin(["good", "estimated"]), "bad")
    named_twice = channels["channel"].duplicated(keep=False)  # bad, and estimated in its place
    markers = {
        "good": {"size": 7, "color": MUTED},
        "bad": {"size": 11, "color": BAD, "symbol": "x"},
        "estimated": {"size": 17, "color": WARN, "symbol": "circle-open", "line": {"width": 2}},
    }
    for kind, marker in markers.items():
        rows = channels[kinds == kind]
        figure.add_scatter(
            x=rows["x"],
            y=rows["y"],
            text=rows["channel"],
            texttemplate=np.where(named_twice[rows.index] & (kind == "bad"), " ", "%{text}"),
            hovertext=rows["channel"] + ": " + rows["state"].replace("estimated", "interpolated"),
            hoverinfo="text",
            mode="markers+text" if len(channels) <= 40 or kind != "good" else "markers",
            textposition="bottom center",
            textfont={"size": 11},
            marker=marker,
            name=f"{'Interpolated' if kind == 'estimated' else kind.capitalize()} ({len(rows)})",
        )
    return figure.update_layout(height=360, showlegend=True, meta=None)


def palosi_steps(values: pd.Series, limit: float) -> go.Figure:
    """PaLOSi, indexed by step, against its limit."""
    values = values.reindex(list(STEPS)).dropna()
    line = go.Scatter(
        x=[STEPS[step] for step in values.index],
        y=values.to_numpy(),
        mode="lines+markers+text",
        texttemplate="%{y:.2f}",
        textposition=["bottom center" if value > 0.9 else "top right" for value in values],
        line={"color": ACCENT},
        marker={"size": 11, "color": [BAD if value > limit else ACCENT for value in values]},
        hoverinfo="skip",
    )
    high = {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "y0": limit, "y1": 1.04, "layer": "below"}
    layout = {
        "xaxis": {"range": [-0.5, len(values) - 0.5], "showgrid": False},
        "yaxis": {"title": {"text": "PaLOSi"}, "range": [0, 1.04]},
        "shapes": [high | {"fillcolor": translucent(BAD, 0.1), "line": {"width": 0}}],
        "height": 280,
    }
    return go.Figure([line], layout)


def _panels(titles: list[str], x_title: str, gap: float = _GAP) -> dict[str, object]:
    width = (1 + gap) / len(titles)
    layout: dict[str, object] = {
        f"xaxis{at + 1}": {"domain": [at * width, min(1, (at + 1) * width - gap)], "title": {"text": x_title}}
        for at in range(len(titles))
    }
    above = {"xref": "paper", "yref": "paper", "y": 1, "xanchor": "left", "yanchor": "bottom", "showarrow": False}
    return layout | {"annotations": [above | {"text": title, "x": at * width} for at, title in enumerate(titles)]}


_COLOURS |= {"too short": PALETTE[8], "flat or missing": PALETTE[6]}


def timeline(spans: pd.DataFrame, peaks: pd.Series, places: Mapping[str, float]) -> go.Figure:
    """A strip of ``spans`` (start, stop, reason, selected) above the ``peaks`` in µV, indexed by second.

    ``places`` are the seconds from which traces are shown, by label.
    """
    traces: list[Spec] = []
    spans = spans.assign(seconds=spans["stop"] - spans["start"], lost=spans["reason"] != KEPT)
    others = spans.loc[~spans["selected"], "reason"].unique().tolist()
    ordered = spans.sort_values(["selected", "lost", "reason"], ascending=[False, True, True])
    for (selected, reason), rows in ordered.groupby(["selected", "reason"], sort=False):
        if selected:
            name, colour = reason.capitalize(), _COLOURS.get(reason, INK)
        else:
            shade = _UNSELECTED_SHADES[others.index(reason) % len(_UNSELECTED_SHADES)]
            name, colour = f"Not used: {reason}", translucent(MUTED, shade)
        bars = {"base": rows["start"].to_numpy(), "x": rows["seconds"].to_numpy(), "y": np.zeros(len(rows))}
        traces.append(
            bars
            | {"type": "bar", "orientation": "h", "width": 1, "yaxis": "y2", "customdata": rows["stop"].to_numpy()}
            | {"name": f"{name} ({duration(rows['seconds'].sum())})", "marker": {"color": colour, "line": {"width": 0}}}
            | {"hovertemplate": "%{fullData.name}<br>%{base:.1f} to %{customdata:.1f} s<extra></extra>"}
        )
    line = {"x": peaks.index.to_numpy(), "y": peaks.where(peaks > 0).to_numpy(float), "mode": "lines"}
    traces.append(
        line
        | {"type": "scatter", "line": {"color": INK, "width": 1, "shape": "hvh"}, "showlegend": False}
        | {"hovertemplate": "%{x:.0f} s: %{y:.0f} µV<extra></extra>"}
    )
    end = spans["stop"].max()
    pointer = {"yref": "y2", "y": -0.5, "ax": 0, "ay": 22, "arrowhead": 2, "arrowwidth": 1.2, "arrowcolor": INK}
    heights = np.log10([*peaks[peaks > 0], *_LEAST_RANGE])
    scale = {"type": "log", "tickvals": _TICKS, "range": [heights.min() - 0.05, heights.max() + 0.05]}
    layout = {
        "barmode": "overlay",
        "xaxis": {"title": {"text": "Time in the file (s)"}, "range": [0, end], "showgrid": False},
        "yaxis": scale | {"title": {"text": "Peak (µV)"}, "domain": [0, 0.6]},
        "yaxis2": {"domain": [0.82, 1], "visible": False, "fixedrange": True, "range": [-0.5, 0.5]},
        "annotations": [pointer | {"text": label, "x": second} for label, second in _gathered(places, end / 50)],
        "legend": {"traceorder": "normal"},
        "showlegend": True,
        "height": 300,
    }
    return unchecked_figure(traces, layout)


def _gathered(places: Mapping[str, float], apart: float) -> list[tuple[str, float]]:
    """Labels that would overlap share one."""
    gathered: list[tuple[str, float]] = []
    for label, second in sorted(places.items(), key=lambda place: place[1]):
        if gathered and second - gathered[-1][1] < apart:
            gathered[-1] = (f"{gathered[-1][0]}, {label}", gathered[-1][1])
        else:
            gathered.append((label, second))
    return gathered


def duration(seconds: float) -> str:
    """Whole seconds, or tenths where there are few."""
    return f"{seconds:,.0f} s" if seconds >= 9.95 else f"{seconds:.1f} s"
