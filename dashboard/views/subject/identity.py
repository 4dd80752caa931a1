"""Which person and recording the page shows, and what is known about them."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from analysis.core.conditions import spoken
from analysis.selection.links import RESERVED_KEYS
from analysis.store.queries.published import published_name
from dashboard.page import Page
from dashboard.person import opened_person

_SEXES = {"F": "Female", "M": "Male"}


@dataclass(frozen=True)
class Person:
    """A person's recordings in order, each with a ``name`` for its visit. One of them is ``shown``."""

    visits: pd.DataFrame

    @cached_property
    def recording(self) -> pd.Series:
        """The recording that is shown."""
        return self.visits[self.visits["shown"]].iloc[0]

    @property
    def recording_id(self) -> str:
        """Its ID."""
        return str(self.recording["recording_id"])

    def marked(self, title: str) -> str:
        """``title``, with a warning where the site's effect is still in the values."""
        return f"{title}, unadjusted" if self.recording["site_adjustment"] == "unadjusted" else title


def choose_person(page: Page) -> Person | None:
    """The controls for the `opened_person`. The filter limits only the search."""
    everyone, wanted, opened = page.everyone, page.parameter("recording"), opened_person(page.scene)
    if wanted is not None and not (everyone["recording_id"] == wanted).any():
        page.stale(f"There is no recording “{wanted}” here.")
    people = [*page.recordings["subject_id"].tolist(), *([opened.subject_id] if opened else [])]
    left, right = page.columns(2)
    left.search("subject", "Person", {name: name for name in people}, opened.subject_id if opened else None)
    shown = opened.recording_id if opened else None
    visits = everyone[everyone["subject_id"] == (opened and opened.subject_id)]
    visits = visits.sort_values("visit", kind="stable").reset_index(drop=True)
    visits["name"] = _visit_names(visits)
    if len(visits) > 1:
        labels = visits["name"].where(visits["status"] == "included", visits["name"] + " (excluded)")
        right.choose("recording", "Visit", dict(zip(visits["recording_id"], labels, strict=True)), shown)
    page.scene.settle("recording", shown)
    if wanted not in (None, shown):
        # A search for somebody else leaves the last person's recording in the link, which is no fault of the link.
        page.scene.rejected["recording"] = ""
    return Person(visits.assign(shown=visits["recording_id"] == shown)) if shown else None


def absence(page: Page) -> str | None:
    """A sentence for a person who has only the other condition. Their tab and feature apply again there."""
    if (opened := opened_person(page.scene)) is None or opened.recording_id:
        return None
    page.scene.waiting |= page.scene.link.parameters.keys() - set(RESERVED_KEYS)
    return f"{opened.subject_id} has no recording with {spoken(page.store.condition)}."


def _visit_names(visits: pd.DataFrame) -> pd.Series:
    names = visits["session"].astype("str").fillna("Visit " + visits["visit"].astype("str"))
    return names.where(~names.duplicated(keep=False), visits["recording_id"]).fillna(visits["recording_id"])


def draw_identity(page: Page, person: Person) -> None:
    """Demographics and quality."""
    recording = person.recording
    verdict = page.store.table("verdicts", ["outlier"], recording_id=person.recording_id)
    facts = {
        "Age": None if pd.isna(recording["age"]) else f"{round(recording['age'], 1):g} years",
        "Sex": _SEXES.get(recording["sex"]),
        "Site": recording["site"],
        "Group": recording["subject_group"],
        "Amplitude quality": recording["verdict"],
    }
    page.metrics({name: str(value) for name, value in facts.items() if pd.notna(value)})
    if recording["status"] != "included":
        reason = next(iter(recording[["reason", "reason_kind"]].dropna()), "")
        page.text(f"This recording is excluded from every fit, so read it with care. {reason}".strip(), "warning")
    if pd.notna(recording["looks_swapped"]) and recording["looks_swapped"]:
        page.text(
            "Eyes closed and eyes open look swapped at this visit: posterior alpha is at least twice as strong with "
            "eyes open. Check the labels before reading this page; drowsiness can do the same.",
            "warning",
        )
    if verdict["outlier"].eq(True).any():
        page.text("Its spectrum is an outlier in its age group.", "info")
    if pd.isna(recording["age"]) and page.store.table("norm_fits", ["age_low"])["age_low"].notna().any():
        page.text("Without an age there are no centiles. Supply one in a participants table.", "info")
    if not (page.recordings["recording_id"] == person.recording_id).any():
        page.text("The cohort filter leaves this recording out. It is shown because the link asks for it.", "info")
    if published_name(page.store):
        page.link("See this recording's qEEG maps", "qeeg", recording=person.recording_id)
    if len(verdict):
        page.link("Inspect this recording's quality", "quality", recording=person.recording_id)


def draw_notes(page: Page, person: Person) -> None:
    """Where the recording came from, and what the build had to say about it."""
    notes = page.store.table("recording_notes", ["note"], recording_id=person.recording_id)["note"]
    fold = page.fold(f"Source and notes ({len(notes)})" if len(notes) else "Source")
    # A file's path may hold a name, so it stays out of reports.
    source = person.recording["source"] if page.navigable else None
    date = "" if pd.isna(day := person.recording["date"]) else f" of {day:%Y-%m-%d}"
    fold.text(f"Recording {person.recording_id}{date}{f', from {source}' if pd.notna(source) else ''}.")
    for note in notes:
        fold.text(note)
