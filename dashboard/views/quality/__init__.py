"""Which recordings can be trusted."""

from functools import partial

import pandas as pd

from analysis.core.conditions import swap_note
from analysis.measures.quality import HIGH_PALOSI, RATIOS, VERDICTS
from analysis.stats.exclusions import UNEVEN, ExclusionRates, exclusion_rates
from dashboard.page import Page, PageTab
from dashboard.views.quality import cohort
from dashboard.views.quality.recording import draw_recording, recording_finding

_MOST_LINKS = 5


def draw(page: Page) -> None:
    """The cohort's quality, or that of the one recording that is open."""
    if not page.require("quality"):
        return
    rows = _worst_first(page)
    names = page.everyone["recording_id"].tolist()
    if (wanted := page.parameter("recording")) and wanted in names:
        page.finding(recording_finding(page, wanted))
    elif len(rows):
        page.finding(_finding(rows, cohort.palosi_limit(page)))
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
    _figures(page, rows, rates)
    for note in page.store.table("notes", ["note"], stage="quality")["note"]:
        if not note.startswith(UNEVEN):  # said above, for the filter
            page.text(note, "info")
    _method(page.fold("Method"))


def _figures(page: Page, rows: pd.DataFrame, rates: list[ExclusionRates]) -> None:
    """The first figure that the input allows leads, and the rest lie in tabs."""
    figures = {
        "severity": ("verdicts", "PaLOSi against the amplitude verdict", cohort.verdicts, ()),
        "palosi": ("coherence", "PaLOSi and coherence", cohort.network, ("network", "band")),
        "palosi_source": ("sources", "Source PaLOSi", cohort.sources, ()),
        "umap_x": ("outliers", "Spectral outliers", cohort.outliers, ("colour_by",)),
    }
    tabs = [
        PageTab(name, title, partial(figure, rows=rows), keys)
        for column, (name, title, figure, keys) in figures.items()
        if rows[column].notna().any()
    ]
    if tabs:
        main = tabs.pop(0)
        page.heading(main.title, "filter")
        main.draw(page)
    signals, losses = rows["verdict"].notna().any(), bool(rates) and (rows["status"] != "included").any()
    if not signals:
        page.text("No recording here has a verdict: that takes the signal in time, not spectra or features.", "caption")
    exclusions = PageTab("exclusions", "Exclusions", partial(cohort.exclusions, rows=rows, rates=rates))
    electrodes = PageTab("electrodes", "Electrodes", partial(cohort.electrodes, rows=rows))
    page.tabs(
        PageTab("recordings", "Recordings", partial(cohort.table, rows=rows)),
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
    from dashboard.live.review import show_progress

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
    return f"{text}."


def _method(page: Page) -> None:
    rules = page.store.settings.quality
    limits = "; ".join(f"{ratio.label}: {ratio.bad / 2:.0%} and {ratio.bad:.0%}" for ratio in RATIOS.values())
    page.text(f"The worst ratio gives the verdict. Each turns OK and then Bad above these limits. {limits}.")
    page.text(
        "A sample is high over 30 µV; a time point or a channel is high when its standard deviation (SD) is over "
        "30 µV. These three ratios are taken after ICA and interpolation, before segments are dropped"
        + (", outside 4-13 Hz so that strong rhythms do not count." if rules.ratios == "nonrhythmic" else ".")
    )
    page.text(
        "PaLOSi is the share of power from 1.17 to 19.14 Hz in the first common principal component of the "
        f"cross-spectra. Outliers lie beyond the {rules.outlier_quantile:g} quantile of robust distance from their age "
        "group both on the UMAP of z-scored log spectra and on their leading principal components."
    )
    verdicts = f"a verdict of {' or '.join(rules.exclude_verdicts)}, and " if rules.exclude_verdicts else ""
    palosi = f"a PaLOSi over {rules.max_palosi or HIGH_PALOSI:g}"
    if rules.max_palosi is None:
        palosi += " that is as high outside 4-13 Hz or that ICA raised, with a higher limit for sparse layouts"
    page.text(f"Unless a reviewer decides otherwise, this build excludes {verdicts}{palosi}.")
