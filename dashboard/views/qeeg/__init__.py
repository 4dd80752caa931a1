"""A person or a group against published norms: z over channel and frequency, and topomaps."""

from typing import NamedTuple

import pandas as pd

from analysis.core.qeeg import BAND_POWER, SPECTRUM
from analysis.core.wording import count
from analysis.store.queries.published import mean_z, published_name
from dashboard.charts.qeeg import z_spectrum
from dashboard.charts.theme import category_names
from dashboard.page import Page, PageTab
from dashboard.report.published import published_methods
from dashboard.views.qeeg import maps
from dashboard.views.qeeg.fit import draw_fit
from dashboard.views.subject.identity import Person, absence, choose_person

_EVERYONE = "*"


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
    placed = maps.on_scalp(page, rows[rows["measure"] != SPECTRUM])
    page.tabs(
        PageTab("bands", "Topomaps by band", lambda area: maps.by_band(area, placed, unit, limit), ("measure",))
        if len(placed)
        else None,
        PageTab("frequency", "At one frequency", lambda area: maps.at_frequency(area, spectrum, unit, limit), ("hz",))
        if len(spectrum)
        else None,
        PageTab("largest", "Largest z", lambda area: maps.largest(area, rows, unit)) if len(rows) else None,
        PageTab("controls", "Local controls", draw_fit),
    )
    page.fold("Method").text(" ".join(published_methods(page.store)))


def _choose(page: Page, person: Person | None) -> _Shown:
    """The person who is searched for, or else a group: by default the first that is not the controls."""
    if person:
        excluded = " (excluded)" * (person.recording["status"] != "included")
        return _Shown(f"{person.recording['subject_id']}{excluded}", [person.recording_id], is_group=False)
    judged = page.store.table("extreme_counts").query("judged > 0")["recording_id"]
    people = page.recordings[page.recordings["recording_id"].isin(judged)]
    people = people.sort_values("visit", kind="stable").drop_duplicates("subject_id")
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
    z = f"{'mean ' * shown.is_group}z = {top['z']:+z.1f}".replace("-", "−")
    return f"{shown.name} against {norms}: the largest {'band ' * (not bands.empty)}deviation is in {what} ({z})."
