"""qEEG: a person or a group against published norms, as z over channel and frequency, and as topomaps."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort.core.catalog import BAND_POWER, SPECTRUM, TEN_TWENTY, hertz, measure_label
from eegcohort.core.notes import count
from eegcohort.core.study_design import first_visits
from eegcohort.norms.queries import mean_z, published_name
from eegcohort_dashboard.pages.subject_person import Person, absence, choose_person
from eegcohort_dashboard.view.methods import published_methods
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.theme import DIVERGING, INK, Spec, category_names, unchecked_figure
from eegcohort_dashboard.widgets.scalp import topomap_grid

_EVERYONE = "*"
_MOST_HEADS, _MOST_LISTED = 15, 25
_NEIGHBOURS = 2
_STEPS = {"before": "As published", "after": "Calibrated, held out"}


class _Shown(NamedTuple):
    """Whose z the page shows."""

    name: str
    recording_ids: list[str]
    is_group: bool


def draw(page: Page) -> None:
    if (norms := published_name(page.store)) is None:
        page.finding("These people were not scored against published norms.")
        page.text("The score command's --norms takes the Cuban qEEG norms, or a table of norms from any paper.", "info")
        return
    if not page.require("norms"):
        return
    (opening,) = page.columns(1)
    person = choose_person(page)
    if sentence := absence(page):
        opening.finding(sentence)
        return
    shown = _choose(page, person)
    rows = mean_z(page.store, shown.recording_ids)
    unit, limit = ("Mean z", 2) if shown.is_group else ("z score", 3)
    spectrum = rows[rows["measure"] == SPECTRUM]
    opening.finding(_finding(shown, rows, norms))
    if len(spectrum):
        bands = page.store.table("features", measure=BAND_POWER).query("band != 'total'")
        edges = bands.drop_duplicates("band").set_index("band")[["low_hz", "high_hz"]]
        page.figure(z_spectrum(spectrum, edges, unit, limit), "z-spectrum")
        page.text(
            "Red is more power than the norm for this age, and blue less. Power is scale-corrected, so more at one "
            "place means less at the others. Nothing here is a test: healthy people have some extreme z too.",
            "caption",
        )
    if not shown.is_group:
        [recording] = shown.recording_ids
        for note in page.store.table("recording_notes", ["note"], recording_id=recording, stage="norms")["note"]:
            page.text(note, "info")
        page.link("Open this person", "subject", recording=recording)
    placed = on_scalp(page, rows[rows["measure"] != SPECTRUM])
    page.tabs(
        PageTab("bands", "Topomaps by band", lambda area: by_band(area, placed, unit, limit), ("measure",))
        if len(placed)
        else None,
        PageTab("frequency", "At one frequency", lambda area: at_frequency(area, spectrum, unit, limit), ("hz",))
        if len(spectrum)
        else None,
        PageTab("largest", "Largest z", lambda area: largest(area, rows, unit)) if len(rows) else None,
        PageTab("controls", "Local controls", draw_fit),
    )
    page.fold("Method").text(" ".join(published_methods(page.store)))


def _choose(page: Page, person: Person | None) -> _Shown:
    """The person who is searched for, or else a group: by default the first that is not the controls."""
    if person:
        excluded = " (excluded)" if person.recording["status"] != "included" else ""
        return _Shown(f"{person.recording['subject_id']}{excluded}", [person.recording_id], is_group=False)
    judged = page.store.table("extreme_counts").query("judged > 0")["recording_id"]
    people = page.recordings[page.recordings["recording_id"].isin(judged)]
    people = first_visits(people)
    groups, chosen = category_names(people), _EVERYONE
    if len(page.group_colours) > 1:
        others = [name for name in page.group_colours if (~people["in_reference"] & (groups == name)).any()]
        options = {_EVERYONE: "Everyone"} | {name: name for name in page.group_colours}
        chosen = page.columns(2)[0].choose("of", "Or the mean of", options, next(iter(others), _EVERYONE))
    people = people if chosen == _EVERYONE else people[groups == chosen]
    size = count(len(people), "person", "people")
    return _Shown(
        size if chosen == _EVERYONE else f"The group {chosen} ({size})", people["recording_id"].tolist(), is_group=True
    )


def _finding(shown: _Shown, rows: pd.DataFrame, norms: str) -> str:
    if rows.empty:
        return f"Nobody here has a z against {norms}." if shown.is_group else f"{shown.name} has no z against {norms}."
    # A band of power says more to a reader than one of its bins, or a shift in mean frequency.
    bands = rows[rows["measure"] == BAND_POWER]
    among = rows if bands.empty else bands
    top = among.loc[among["z"].abs().idxmax()]
    what = top["label"] if bands.empty else f"{top['band']} power at {top['channel']}"
    z = f"{('mean ' if shown.is_group else '')}z = {top['z']:+z.1f}".replace("-", "−")
    return (
        f"{shown.name} against {norms}: the largest {('band ' if not bands.empty else '')}deviation is in {what} ({z})."
    )


def on_scalp(page: Page, rows: pd.DataFrame) -> pd.DataFrame:
    """The features of single electrodes."""
    return rows[rows["channel"].isin(page.scene.study.channels["channel"]) & rows["channel_b"].isna()]


def by_band(page: Page, rows: pd.DataFrame, unit: str, limit: float) -> None:
    """A topomap for each band of one measure."""
    measures = {measure: measure_label(measure) for measure in rows["measure"].unique()}
    measure = page.columns(2)[0].choose("measure", "Measure", measures)
    rows = rows[rows["measure"] == measure]
    titles = [
        f"{band.capitalize()}{(f' {hertz((round(low, 1), round(high, 1)))}' if pd.notna(low) else '')}"
        if isinstance(band, str)
        else measures[measure]
        for band, low, high in rows[["band", "low_hz", "high_hz"]].to_numpy()
    ]
    _draw(page, rows.assign(title=titles), unit, limit, "z-by-band")


def at_frequency(page: Page, spectrum: pd.DataFrame, unit: str, limit: float) -> None:
    """The topomap of the chosen bin, among those of its neighbours. It starts at the largest z."""
    bins = spectrum["low_hz"].unique().tolist()
    strongest = spectrum.loc[spectrum["z"].abs().idxmax(), "low_hz"]
    wanted = page.slider("hz", "Frequency (Hz)", 1.5, 19.2, round(strongest, 1), 0.1)
    at = min(range(len(bins)), key=lambda index: abs(bins[index] - wanted))
    rows = spectrum[spectrum["low_hz"].isin(bins[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS + 1])]
    _draw(page, rows.assign(title=rows["band"]), unit, limit, "z-at-frequency")
    page.text(f"The nearest bin with a z is {bins[at]:.2f} Hz. Its neighbours stand beside it.", "caption")


def largest(page: Page, rows: pd.DataFrame, unit: str) -> None:
    """The features with the largest z in size."""
    top = rows.loc[rows["z"].abs().nlargest(_MOST_LISTED).index]
    table = pd.DataFrame({"Feature": top["label"], unit: top["z"].round(2)})
    page.table(table.assign(People=top["n"]) if rows["n"].max() > 1 else table, "largest-z")
    page.text(f"The largest of {len(rows):,}. Picked from so many, they are large by chance too.", "caption")


def _draw(page: Page, rows: pd.DataFrame, unit: str, limit: float, name: str) -> None:
    heads = rows.groupby(["channel", "title"], sort=False)["z"].mean().unstack(sort=False)
    figure = topomap_grid(heads.iloc[:, :_MOST_HEADS], page.scene.study.channels, unit, True, (-limit, limit))
    page.figure(figure, name)
    if heads.shape[1] > _MOST_HEADS:
        page.text(f"The first {_MOST_HEADS} of {heads.shape[1]} bands are shown.", "caption")


def draw_fit(page: Page) -> None:
    """Each site's controls before and after calibration."""
    fit, fewest = page.store.table("published_fit"), page.store.settings.harmonization.min_calibration_people
    if page.scene.study.unadjusted_sites:
        page.text(
            f"A site is calibrated on {fewest} or more of its own healthy controls. Label them “control” in a group "
            "column, or name their groups in cohort.reference_groups, and score again. Nobody else counts as one.",
            "info",
        )
    if fit.empty:
        return
    for site, rows in fit[fit["family"].isna()].groupby("site", sort=False, dropna=False):
        outside = rows.set_index("step")["outside"]
        after = f", and {outside['after']:.0%} after calibration" if "after" in outside else ""
        page.text(
            f"{site}, {count(rows['n'].max(), 'control')}: {outside['before']:.0%} of their z lie beyond ±1.96 against "
            f"the norms as published{after}. A perfect fit gives 5% on average."
        )
    table = {
        "Site": fit["site"],
        "Measures": fit["family"].astype("str").fillna("all").str.capitalize(),
        "Norms": fit["step"].map(_STEPS),
        "Controls": fit["n"],
        "Mean z": fit["mean_z"].round(2) + 0,
        "SD of z": fit["sd_z"].round(2),
        "Typical offset (z)": fit["offset_rms"].round(2),
        "Beyond ±1.96 (%)": (100 * fit["outside"]).round(1),
    }
    page.table(pd.DataFrame(table).sort_values(["Site", "Measures"], kind="stable"), "controls-fit")
    page.text(
        "The typical offset is the root mean square, over features, of the controls' mean z; chance alone gives 1/√n. "
        + (
            "Calibration removes it by construction, and cannot show that the controls are otherwise like the "
            "patients. "
            if (fit["step"] == "after").any()
            else ""
        )
        + "The table does not follow the filter.",
        "caption",
    )


def z_spectrum(rows: pd.DataFrame, bands: pd.DataFrame, unit: str, limit: float) -> go.Figure:
    """The ``z`` of each ``channel`` and ``low_hz``, from front to back, under the names of ``bands``."""
    cells = rows.pivot(index="channel", columns="low_hz", values="z").reindex(TEN_TWENTY)
    trace: Spec = {
        "type": "heatmap",
        "z": cells.to_numpy(np.float32),
        "x": cells.columns.to_numpy(),
        "y": list(cells.index),
    }
    trace |= {"zmin": -limit, "zmax": limit, "colorscale": DIVERGING, "hoverongaps": False}
    trace |= {"hovertemplate": "%{y}, %{x:.2f} Hz: z = %{z:.2f}<extra></extra>", "colorbar": {"title": {"text": unit}}}
    bands = bands.clip(cells.columns[0], cells.columns[-1]).query("low_hz < high_hz")
    borders = (bands["high_hz"].to_numpy()[:-1] + bands["low_hz"].to_numpy()[1:]) / 2
    line = {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "line": {"color": INK, "width": 1, "dash": "dot"}}
    title = {"yref": "paper", "y": 1, "yanchor": "bottom", "showarrow": False}
    layout = {
        "height": 450,
        "margin": {"t": 28},
        "xaxis": {"title": {"text": "Frequency (Hz)"}, "showgrid": False, "dtick": 2},
        "yaxis": {"type": "category", "autorange": "reversed", "showgrid": False, "dtick": 1, "fixedrange": True},
        "shapes": [line | {"x0": x, "x1": x} for x in borders],
        "annotations": [title | {"x": x, "text": str(band).capitalize()} for band, x in bands.mean(axis=1).items()],
    }
    return unchecked_figure([trace], layout)
