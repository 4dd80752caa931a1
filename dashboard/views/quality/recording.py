"""The part of the Quality page that shows one recording."""

from collections.abc import Iterable

import pandas as pd

from analysis.core.wording import count
from analysis.measures.quality import HIGH_PALOSI, RATIOS
from dashboard.charts import recording as charts
from dashboard.charts.scalp import topomap_grid
from dashboard.page import Page, PageTab
from dashboard.views.quality.signal import draw_change, draw_excerpts, draw_timeline, time_used

_MOST_MAPS = 12
_BY_STEP = {"palosi": "PaLOSi", **{name: f"{ratio.label} %" for name, ratio in RATIOS.items()}}
_REFERENCES = {"REST": "infinity (REST)", "average": "the average of its own electrodes, since the layout is sparse"}


def recording_finding(page: Page, recording_id: str) -> str:
    """Whether the recording is in the fits, and how much of it is clean."""
    recording = _recording(page, recording_id)
    kind = f": {recording['reason_kind']}" * pd.notna(recording["reason_kind"])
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
        ("seconds", "Signal measured", "{:.0f} s"),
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
    from dashboard.live.review import mark

    pair = next(iter(page.scene.study.pairs([recording_id])), None)
    mark(page.store, recording_id, page.everyone["recording_id"], pair)


def _paragraphs(page: Page, texts: Iterable[str]) -> None:
    for text in texts:
        page.text(text)


def _spectra(page: Page, spectra: pd.DataFrame, bad: set[str], quality: pd.Series) -> None:
    page.figure(charts.log_spectra(spectra, bad), "recording-spectra")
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
    left.figure(charts.channel_states(channels), "recording-channels")
    _paragraphs(right, facts)


def _steps(page: Page, recording_id: str, quality: pd.Series) -> None:
    limits = page.store.table("verdicts", ["palosi_limit"], recording_id=recording_id)["palosi_limit"].dropna()
    limit = limits.iloc[0] if len(limits) else page.store.settings.quality.max_palosi or HIGH_PALOSI
    page.figure(charts.palosi_steps(quality.xs("palosi", level="metric"), limit), "recording-palosi")
    outside = quality.get(("clean", "palosi_nonrhythmic"))
    page.text(
        f"The shaded range is over the limit of {limit:g}." * bool(limit < 1)
        + (f" Outside 4-13 Hz the final PaLOSi is {outside:.2f}." if outside is not None else ""),
        "caption",
    )
    table = quality.unstack().reindex(index=list(charts.STEPS), columns=list(_BY_STEP)).dropna(how="all")
    table[list(RATIOS)] = (100 * table[list(RATIOS)]).round(1)
    table = table.dropna(axis="columns", how="all").rename(index=charts.STEPS, columns=_BY_STEP)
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
