"""Everyone under the filter, the most unusual first."""

from dashboard.findings import p_cell
from dashboard.page import Page
from dashboard.person import most_unusual

_MOST_LISTED = 200


def draw_people(page: Page) -> None:
    """A table whose rows open a person."""
    page.heading("People", "filter")
    people = page.recordings
    listed = most_unusual(page.scene, _MOST_LISTED).set_index("recording_id").round({"age": 1, "share": 1})
    listed["p"] = listed["p"].map(p_cell, na_action="ignore")
    headers = {"subject_id": "Person", "session": "Visit", "site": "Site", "age": "Age", "sex": "Sex"}
    headers |= {"subject_group": "Group", "verdict": "Quality", "status": "Status"}
    headers |= {"p": "p", "families": "Unusual in", "share": "Extreme features (%)"}
    page.table(listed[list(headers)].dropna(axis="columns", how="all").rename(columns=headers), "people", "subject")
    notes = [f"{len(listed)} of {len(people):,} recordings are listed."] if len(people) > len(listed) else []
    if listed["share"].notna().any():
        notes.append("The most unusual come first, and excluded recordings last.")
    page.text(" ".join(notes), "caption", hint="Click a row to open that person.")
