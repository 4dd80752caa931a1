"""Quality: which recordings can be trusted."""

from collections.abc import Mapping, Sequence
from functools import partial

import pandas as pd
import plotly.graph_objects as go

from eegcohort.comparison.balance import threats
from eegcohort.core.conditions import swap_note
from eegcohort.core.notes import count, format_p, some
from eegcohort.features.quality_metrics import HIGH_PALOSI, NETWORK_BANDS, RATIOS, VERDICTS
from eegcohort.quality.exclusions import UNEVEN, ExclusionRates, exclusion_rates
from eegcohort.store.queries import PREFIX
from eegcohort_dashboard.pages.quality_acquisition import ACQUISITION_KEYS, draw_acquisition
from eegcohort_dashboard.pages.quality_recording import draw_recording, recording_finding
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.theme import BAD, GOOD, INK, MUTED, WARN, site_names, translucent
from eegcohort_dashboard.widgets.people import people_traces, thin

_MOST_LINKS = 5
_TABLE_ROWS = 1000
_BATCH = f"{PREFIX}batch"
_NETWORK = {
    "coherence_mean": "Mean coherence",
    "coherence_skewness": "Skewness of coherence",
    "similarity": "Network similarity before and after preprocessing",
}
NO_VERDICT, NOT_MEASURED, ALL_AGES = "No verdict", "Not measured", "All ages"
_VERDICT_COLOURS = {"Good": GOOD, "OK": WARN, "Bad": BAD, NO_VERDICT: translucent(MUTED, 0.5), NOT_MEASURED: MUTED}
# Ordered shades, which cannot be taken for the sites' colours.
AGE_COLOURS = {"Up to 18": "#A5CF2C", "19-45": "#22A884", "46-60": "#31688E", "Over 60": "#8E2F9E", ALL_AGES: MUTED}
_DASHED = {"type": "line", "line": {"color": MUTED, "dash": "dash", "width": 1}}
_SEVERITY = "Worst ratio, against its Bad limit"
_WORST_SHOWN = 2.0
_PANEL_GAP = 1.5  # in rows of bars
_PALOSI_AXIS = {"title": {"text": "PaLOSi after preprocessing"}, "range": [0, 1.04]}


def draw(page: Page) -> None:
    """The cohort's quality, or that of the one recording that is open."""
    if not page.require("quality"):
        return
    rows = _worst_first(page)
    names = page.everyone["recording_id"].tolist()
    found: list[str] = []
    if (wanted := page.parameter("recording")) and wanted in names:
        page.finding(recording_finding(page, wanted))
    elif len(rows):
        found = threats(page.store, page.recordings)
        page.finding(" ".join(found[:2]) or _finding(rows, palosi_limit(page)))
        page.text(_finding(rows, palosi_limit(page)) if found else "")
    if opened := page.search("recording", "Recording", dict(zip(names, names, strict=True))):
        _onward(page, opened, rows["recording_id"].tolist())
        draw_recording(page, opened)
        return
    page.scene.waiting |= {"from_tab"} & page.scene.link.parameters.keys()
    page.live(_progress)
    if rows.empty:
        return
    _swapped(page, rows)
    rates = exclusion_rates(rows)
    for rate in rates:
        page.text(rate.warning() if rate.uneven else "", "warning")
    for threat in found[2:]:
        page.text(threat, "warning")
    _figures(page, rows, rates, bool(found))
    for note in page.store.table("notes", ["note"], stage="quality")["note"]:
        if not note.startswith(UNEVEN):  # said above, for the filter
            page.text(note, "info")
    _draw_method(page)


def _figures(page: Page, rows: pd.DataFrame, rates: list[ExclusionRates], threatened: bool) -> None:
    """The first figure that the input allows leads, and the rest lie in tabs. The acquisition leads if it threatens."""
    figures = {
        "severity": ("verdicts", "PaLOSi against the amplitude verdict", _draw_verdicts, ()),
        "palosi": ("coherence", "PaLOSi and coherence", _draw_network, ("network", "band")),
        "palosi_source": ("sources", "Source PaLOSi", _draw_sources, ()),
        "umap_x": ("outliers", "Spectral outliers", _draw_outliers, ("colour_by",)),
    }
    tabs = [
        PageTab(name, title, partial(figure, rows=rows), keys)
        for column, (name, title, figure, keys) in figures.items()
        if rows[column].notna().any()
    ]
    measured = page.store.table("acquisition", ["recording_id", "batch"]).dropna()["recording_id"]
    acquisition = PageTab("acquisition", "Acquisition", partial(draw_acquisition, rows=rows), ACQUISITION_KEYS)
    offered = acquisition if rows["recording_id"].isin(measured).any() else None
    leading = offered if threatened else None
    if tabs and not leading:
        main = tabs.pop(0)
        page.heading(main.title, "filter")
        main.draw(page)
    signals, losses = rows["verdict"].notna().any(), bool(rates) and (rows["status"] != "included").any()
    if not signals:
        page.text("No recording here has a verdict: that takes the signal in time, not spectra or features.", "caption")
    exclusions = PageTab("exclusions", "Exclusions", partial(_draw_exclusions, rows=rows, rates=rates))
    electrodes = PageTab("electrodes", "Electrodes", partial(_draw_electrodes, rows=rows))
    page.tabs(
        leading,
        PageTab("recordings", "Recordings", partial(_draw_recordings, rows=rows)),
        None if leading else offered,
        exclusions if signals or losses else None,
        electrodes if signals and not page.scene.study.flag("anonymous") else None,
        *tabs,
    )


def _swapped(page: Page, rows: pd.DataFrame) -> None:
    flagged = rows[rows["looks_swapped"].eq(True).fillna(False)].drop_duplicates("subject_id")
    if len(flagged):
        page.text(swap_note(flagged["subject_id"], rows["looks_swapped"].mean() > 0.5), "warning")
        for area, row in zip(page.columns(_MOST_LINKS), flagged.itertuples(), strict=False):
            area.link(f"Open {row.recording_id}", "quality", recording=row.recording_id)


def _worst_first(page: Page) -> pd.DataFrame:
    """The filter's recordings with their verdicts, in the order in which to review them."""
    verdicts = page.store.table("verdicts").drop(columns="verdict")
    rows = page.recordings.merge(verdicts.assign(measured=True), on="recording_id", how="left")
    rows = rows.assign(outlier=rows["outlier"].eq(True).fillna(False).astype(bool), measured=rows["measured"].notna())
    return rows.sort_values(["status", "severity", "palosi", "distance"], ascending=[True, False, False, False])


def _onward(page: Page, opened: str, queue: list[str]) -> None:
    back, person, onward = page.columns(3)
    came_from = page.parameter("from_tab") or ""
    back.link("All recordings", "quality", tab=came_from)
    person.link("This person's features", "subject", recording=opened)
    if opened in queue[:-1]:
        at = queue.index(opened) + 1
        kept = {"from_tab": came_from, "tab": page.scene.link.get("tab") or ""}
        onward.link(f"Next, worst first ({at + 1:,} of {len(queue):,})", "quality", recording=queue[at], **kept)


def _progress(page: Page) -> None:
    from eegcohort_dashboard.widgets.review import show_progress

    show_progress(page.store, page.everyone["recording_id"])


def _finding(rows: pd.DataFrame, limit: float) -> str:
    excluded = rows.loc[rows["status"] != "included", "reason_kind"].fillna("other").value_counts()
    text = f"{len(rows) - excluded.sum():,} of {len(rows):,} recordings are included"
    if len(excluded):
        counts = [f"{kind} ({count:,})" for kind, count in excluded.head(4).items()]
        rest = [f"other reasons ({excluded.iloc[4:].sum():,})"] if len(excluded) > 4 else []
        text += f"; left out: {', '.join(counts + rest)}"
    high = rows[(rows["verdict"] != VERDICTS[-1]) & (rows["palosi"] > limit)]
    if hidden := high["verdict"].count():
        text += f". PaLOSi is over {limit:g} in {hidden:,} that look{'s' if hidden == 1 else ''} good by amplitude"
    if len(causes := high.loc[high["status"] == "included", "palosi_cause"].value_counts()):
        text += f". Kept despite a high PaLOSi: {', '.join(f'{cause} ({n:,})' for cause, n in causes.items())}"
    batches = rows.groupby("site", dropna=False)[_BATCH].nunique() if _BATCH in rows else pd.Series()
    if len(split := batches[batches > 1]):
        where = f" at {some(split.index, 3)}" if len(batches) > 1 else ""
        text += f". The recordings{where} fall into {count(split.sum(), 'batch', 'batches')}"
    return f"{text}."


def _draw_method(page: Page) -> None:
    rules = page.store.settings.quality
    limits = "; ".join(f"{ratio.label}: {ratio.ok:.0%} and {ratio.bad:.0%}" for ratio in RATIOS.values())
    page.method(
        "quality",
        f"The worst ratio gives the verdict. Each turns OK and then Bad above these limits. {limits}.",
        "A sample is high over 30 µV; a time point or a channel is high when its standard deviation (SD) is over "
        "30 µV. These three ratios are taken after ICA and interpolation, before segments are dropped"
        + (", outside 4-13 Hz so that strong rhythms do not count." if rules.ratios == "nonrhythmic" else "."),
        "PaLOSi is the share of power from 1.17 to 19.14 Hz in the first common principal component of the "
        "cross-spectra. A rhythm explains a high one if it is lower outside 4-13 Hz and ICA did not raise it. Outliers "
        f"lie beyond the {rules.outlier_quantile:g} quantile of robust distance from their age group both on the UMAP "
        "of z-scored log spectra and on their leading principal components.",
        notes=False,
    )


def palosi_limit(page: Page) -> float:
    """The PaLOSi above which the page calls one high."""
    return page.store.settings.quality.max_palosi or HIGH_PALOSI


def _draw_verdicts(page: Page, rows: pd.DataFrame) -> None:
    """PaLOSi against the amplitude verdict."""
    figure = palosi_by_verdict(rows.dropna(subset="severity"), page.site_colours, palosi_limit(page))
    page.figure(figure, "palosi-by-verdict", opens="quality")
    page.text(
        "PaLOSi, the parallel log spectra index, nears 1 when one scalp pattern carries all frequencies, as after too "
        "much cleaning, which amplitudes cannot show. A strong rhythm or a sparse layout raises it too. The verdict "
        "comes from the worst ratio of high amplitudes, bad channels and lost time.",
        "caption",
        hint="Click a point to open that recording.",
    )


def _draw_exclusions(page: Page, rows: pd.DataFrame, rates: list[ExclusionRates]) -> None:
    """Who is left out, and each site's verdicts."""
    lost, judged = bool(rates) and (rows["status"] != "included").any(), rows["verdict"].notna().any()
    left, right = page.columns(2) if lost and judged else (page, page)
    if lost:
        left.heading("People left out", "filter")
        left.figure(exclusion_shares(rates), "exclusions")
        even = (
            " No difference is beyond chance, which in a small cohort is wide."
            if all(not r.uneven for r in rates)
            else ""
        )
        left.text(
            f"A person counts once, by their first visit. Each p is Fisher's, corrected for the panels.{even}",
            "caption",
        )
    if judged:
        right.heading("Verdicts by site", "filter")
        usable = rows["measured"] | (rows["status"] == "included")
        lacking = usable.map({True: NO_VERDICT, False: NOT_MEASURED})
        right.figure(verdicts_by_site(rows.assign(verdict=rows["verdict"].fillna(lacking))), "verdicts-by-site")


def _draw_network(page: Page, rows: pd.DataFrame) -> None:
    """PaLOSi against a measure of the coherence network."""
    left, right = page.columns(2)
    measure = left.choose("network", "Network measure", _NETWORK)
    band = right.choose("band", "Band", {band: band.capitalize() for band in NETWORK_BANDS}, "alpha")
    values = page.store.table("quality", ["recording_id", "value"], step="clean", metric=f"{measure}_{band}")
    rows = rows.dropna(subset="palosi").merge(values.dropna().rename(columns={"value": "coherence"}), on="recording_id")
    if rows.empty:
        page.text(f"These recordings have no {_NETWORK[measure].lower()} in the {band} band.", "info")
        return
    limit = palosi_limit(page)
    figure = palosi_against(rows, "coherence", page.site_colours, f"{_NETWORK[measure]}, {band}", limit)
    page.figure(figure, "palosi-by-coherence", opens="quality")
    if len(rows) >= 10 and rows[["palosi", "coherence"]].nunique().min() > 1:
        r = rows["palosi"].corr(rows["coherence"])
        page.text(
            f"Pearson r = {r:.2f}. Over-cleaning raises coherence and turns its skewness negative. The dashed line is "
            f"a PaLOSi of {limit:g}.",
            "caption",
        )


def _draw_sources(page: Page, rows: pd.DataFrame) -> None:
    """PaLOSi at the scalp against that at the sources."""
    figure = palosi_against(rows, "palosi_source", page.site_colours, "Source PaLOSi", palosi_limit(page))
    page.figure(figure, "palosi-by-source", opens="quality")
    page.text(
        "Source PaLOSi is that of sLORETA's estimate in a spherical head. It undoes part of the volume "
        "conduction that adds to PaLOSi at the scalp. It excludes no recording.",
        "caption",
    )


def _draw_outliers(page: Page, rows: pd.DataFrame) -> None:
    """The map of the spectra."""
    rows = rows.dropna(subset="umap_x")
    colour_by = page.choose("colour_by", "Colour by", {"age_group": "Age group", "site": "Site"})
    colours = page.site_colours if colour_by == "site" else AGE_COLOURS
    page.figure(embedding(rows, colour_by, colours), "spectra-umap", opens="quality")
    fate = "excluded" if page.store.settings.quality.exclude_outliers else "flagged but not excluded for it"
    found = rows["outlier"].sum()
    pooled = f" “{ALL_AGES}” are those whose age is unknown or whose age group is too small to judge alone."
    page.text(
        "This map (UMAP) places recordings with similar log spectra close together. It is made from everyone; the "
        "points follow the filter. An outlier lies far from its age group both here and in the spectra themselves: "
        + (f"{found:,} of {len(rows):,} recordings, {fate}." if found else "there is none.")
        + pooled * bool((rows["age_group"] == ALL_AGES).any()),
        "caption",
    )


def _draw_recordings(page: Page, rows: pd.DataFrame) -> None:
    """A row for each recording, the worst first."""
    worst = rows.head(_TABLE_ROWS)
    columns = {
        "Recording": worst["recording_id"],
        "Site": site_names(worst),
        "Status": worst["status"].str.capitalize(),
        "Left out for": worst["reason_kind"],
        "Verdict": worst["verdict"],
        "PaLOSi": worst["palosi"].round(3),
        "Why high": worst["palosi_cause"],
        **{f"{ratio.label.split(' (')[0]} (%)": (100 * worst[name]).round(1) for name, ratio in RATIOS.items()},
        "Outlier": worst["outlier"].map({True: "yes", False: "no"}).where(worst["distance"].notna()),
    }
    shown = pd.DataFrame(columns).set_axis(worst["recording_id"]).dropna(axis="columns", how="all")
    page.table(shown, "quality", opens="quality")
    cut = f"These are the worst {len(worst):,} of {len(rows):,}. Narrow the filter to see others."
    order = cut if len(rows) > len(worst) else "The worst come first."
    high = " “High” is an amplitude or SD over 30 µV." if worst["verdict"].notna().any() else ""
    page.text(f"{order}{high}", "caption", hint="Click a row to open it.")


def _draw_electrodes(page: Page, rows: pd.DataFrame) -> None:
    """The references used, and the electrodes that fail, bridge or clip."""
    names = rows["recording_id"]
    measured = page.store.table("preprocessing", recording_id=names)
    uses = [f"{name} in {count(total, 'recording')}" for name, total in measured["reference"].value_counts().items()]
    if uses:
        sparse = " A sparse layout is measured against its own average." if measured["layout"].notna().any() else ""
        page.text(f"Reference used: {', '.join(uses)}.{sparse}")
    states = page.store.table("recording_channels", ["recording_id", "channels", "states"], recording_id=names)
    states = states.explode(["channels", "states"])
    faults = [states[~states["states"].isin(["good", "estimated"])]]
    faults += [
        measured[["recording_id", fault]]
        .explode(fault)
        .dropna()
        .rename(columns={fault: "channels"})
        .assign(states=fault)
        for fault in ("bridged", "clipped")
    ]
    found = pd.concat(faults).drop_duplicates().groupby(["channels", "states"])["recording_id"].agg(["size", some])
    if found.empty:
        page.text("No electrode is bad, bridged or clipped in these recordings.")
        return
    found = found.sort_values("size", ascending=False, kind="stable").reset_index()
    page.table(found.set_axis(["Electrode", "Fault", "Recordings", "Which"], axis="columns"), "electrode-faults")
    page.text("An electrode that fails in many recordings may need repair.", "caption")


def verdicts_by_site(rows: pd.DataFrame) -> go.Figure:
    """Each site's share of each ``verdict``."""
    counts = pd.crosstab(site_names(rows), rows["verdict"])
    totals = counts.sum(axis=1)
    bars = [
        go.Bar(
            x=100 * counts[verdict] / totals,
            y=[f"{site} ({total:,})" for site, total in totals.items()],
            text=[f"{count:,}" if count else "" for count in counts[verdict]],
            name=verdict,
            orientation="h",
            marker={"color": colour},
            textposition="inside",
            textangle=0,
            insidetextanchor="middle",
            hovertemplate="%{y}<br>%{fullData.name}: %{text} (%{x:.0f}%)<extra></extra>",
        )
        for verdict, colour in _VERDICT_COLOURS.items()
        if verdict in counts
    ]
    layout = {
        "barmode": "stack",
        "uniformtext": {"mode": "hide", "minsize": 11},
        "xaxis": {"title": {"text": "Share of recordings (%)"}, "range": [0, 100]},
        "yaxis": {"autorange": "reversed", "ticksuffix": " "},
        "legend": {"traceorder": "normal"},
        "showlegend": True,
        "height": 130 + 34 * len(counts),
    }
    return go.Figure(bars, layout)


def exclusion_shares(rates: Sequence[ExclusionRates]) -> go.Figure:
    """A panel for each factor, with the share of each level's people who are left out."""
    bars, layout = [], dict[str, object]()
    shares = [100 * rate.counts["excluded"] / rate.counts["people"] for rate in rates]
    rows = [len(share) + _PANEL_GAP for share in shares]
    titles, top = [], 1.0
    for panel, (rate, share, height) in enumerate(zip(rates, shares, rows, strict=True), 1):
        bars.append(
            go.Bar(
                x=share.to_numpy(),
                y=[str(level) for level in share.index],
                text=[f" {lost:,} of {people:,}" for people, lost in rate.counts.itertuples(index=False)],
                textposition="outside",
                orientation="h",
                marker={"color": BAD if rate.uneven else MUTED},
                yaxis=f"y{panel}",
                hovertemplate="%{y}:%{text} (%{x:.0f}%)<extra></extra>",
            )
        )
        domain = [max(0, top - height / sum(rows)), top - _PANEL_GAP / sum(rows)]
        layout[f"yaxis{panel}"] = {"domain": domain, "type": "category", "autorange": "reversed", "ticksuffix": " "}
        above = {"xref": "paper", "yref": "paper", "x": 0, "y": domain[1], "xanchor": "left", "yanchor": "bottom"}
        titles.append(above | {"text": f"By {rate.factor} ({format_p(rate.p)})", "showarrow": False})
        top = domain[0]
    widest = 1.35 * max(5, *(share.max() for share in shares))
    layout["xaxis"] = {"title": {"text": "People left out (%)"}, "range": [0, widest], "anchor": f"y{len(rates)}"}
    return go.Figure(bars, layout | {"annotations": titles, "showlegend": False, "height": 90 + round(24 * sum(rows))})


def palosi_by_verdict(rows: pd.DataFrame, site_colours: Mapping[str, str], limit: float) -> go.Figure:
    """PaLOSi against the ratio that decides the verdict, ringing what looks good but has a high PaLOSi."""
    # Most recordings lie near zero, so the axis is a square root, with the worst gathered at its end.
    rows = rows.assign(position=rows["severity"].clip(upper=_WORST_SHOWN) ** 0.5)
    hidden = rows[(rows["verdict"] != "Bad") & (rows["palosi"] > limit)]
    rows["cause"] = rows["worst"].map({name: ratio.label for name, ratio in RATIOS.items()})
    hover = {"Worst ratio": "cause", "Verdict": "verdict"}
    traces = people_traces(rows, "severity", "palosi", site_colours, "Share of the Bad limit", "PaLOSi", hover)
    for trace in traces:
        trace.x = trace.x.clip(max=_WORST_SHOWN) ** 0.5
    ticks, zones = [0, 0.1, 0.25, 0.5, 1, _WORST_SHOWN], {"Good": 0.35, "OK": 0.85, "Bad": 1.22}
    corner = {"type": "rect", "x0": -0.04, "x1": 1, "y0": limit, "y1": 1.04, "layer": "below", "line": {"width": 0}}
    layout = {
        "xaxis": {
            "title": {"text": _SEVERITY},
            "range": [-0.04, _WORST_SHOWN**0.5 + 0.04],
            "tickvals": [tick**0.5 for tick in ticks],
            "ticktext": [f"{tick:.0%}" for tick in ticks[:-1]] + [f"≥{_WORST_SHOWN:.0%}"],
            "showgrid": False,
        },
        "yaxis": _PALOSI_AXIS,
        "shapes": [
            corner | {"fillcolor": translucent(BAD, 0.1)},
            _across(limit),
            *(_DASHED | {"x0": x, "x1": x, "y0": 0, "y1": top} for x, top in ((0.5**0.5, limit), (1, 1.04))),
        ],
        "annotations": [
            {"text": f"Looks good, but PaLOSi is high: {len(hidden):,}", "x": 0.99, "y": limit, "showarrow": False}
            | {"xanchor": "right", "yanchor": "bottom", "font": {"color": BAD, "weight": 600}},
            *({"text": name, "x": x, "y": 0, "yanchor": "bottom", "showarrow": False} for name, x in zones.items()),
        ],
        "height": 400,
    }
    kept = hidden["status"] == "included"
    rings = [
        _rings(hidden[which], "position", "palosi", colour).update(name=name, showlegend=True)
        for name, which, colour in (("High PaLOSi, left out", ~kept, BAD), ("High PaLOSi, kept", kept, INK))
        if which.any()
    ]
    return go.Figure([*rings, *traces], layout)


def palosi_against(rows: pd.DataFrame, x: str, site_colours: Mapping[str, str], title: str, limit: float) -> go.Figure:
    """PaLOSi against the column ``x``."""
    traces = people_traces(rows, x, "palosi", site_colours, title, "PaLOSi")
    return go.Figure(traces, {"xaxis": {"title": {"text": title}}, "yaxis": _PALOSI_AXIS, "shapes": [_across(limit)]})


def embedding(rows: pd.DataFrame, colour_by: str, colours: Mapping[str, str]) -> go.Figure:
    """The UMAP of the spectra, coloured by the column ``colour_by``, with the outliers ringed."""
    hover = {"Age": "age", "Robust distance": "distance"}
    traces = people_traces(rows.assign(site=rows[colour_by]), "umap_x", "umap_y", colours, "UMAP 1", "UMAP 2", hover)
    rings = _rings(rows[rows["outlier"]], "umap_x", "umap_y", INK).update(name="Outlier", showlegend=True)
    bare = {"showticklabels": False, "showgrid": False, "zeroline": False, "showline": True}
    axes = {f"{axis}axis": bare | {"title": {"text": f"UMAP {at}"}} for at, axis in enumerate("xy", 1)}
    return go.Figure([*traces, rings], axes | {"showlegend": True})


def _across(level: float) -> dict[str, object]:
    return _DASHED | {"xref": "paper", "x0": 0, "x1": 1, "y0": level, "y1": level}


def _rings(rows: pd.DataFrame, x: str, y: str, colour: str) -> go.Scatter:
    rows = rows[thin(rows[x], rows[y], 500)]
    marker = {"symbol": "circle-open", "size": 14, "color": colour, "line": {"width": 1.2}}
    return go.Scatter(x=rows[x], y=rows[y], mode="markers", marker=marker, hoverinfo="skip", showlegend=False)
