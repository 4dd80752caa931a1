"""Everyone under the filter, the most unusual first."""

import pandas as pd

from analysis.store.queries.subject import unusualness
from dashboard.findings import p_cell
from dashboard.page import Page
from dashboard.scene import Study

_MOST_LISTED = 200


def _ranking(study: Study) -> pd.DataFrame:
    """Everyone's `unusualness` and ``rank``, row for row with the study's recordings."""
    people = study.recordings[["recording_id", "status"]].merge(unusualness(study.store), on="recording_id", how="left")
    # Below 1% a p is an extrapolation, so the share of extreme features orders the people there.
    keys = pd.DataFrame(
        {"out": people["status"] != "included", "p": people["p"].clip(lower=0.01), "share": -people["share"]}
    )
    order = keys.sort_values(list(keys), kind="stable").index
    return people[["p", "families", "share"]].assign(rank=order.argsort()).set_axis(study.recordings.index)


def _most_unusual(page: Page, most: int) -> pd.DataFrame:
    ranking = page.scene.study.derive(_ranking)
    first = ranking["rank"].loc[page.recordings.index].nsmallest(most).index
    return page.everyone.loc[first].join(ranking.loc[first])


def first_choice(page: Page) -> str | None:
    """The recording that the page opens on, where the link names nobody."""
    return next(iter(_most_unusual(page, 1)["recording_id"]), None)


def draw_people(page: Page) -> None:
    """A table whose rows open a person."""
    page.heading("People", "filter")
    people = page.recordings
    listed = _most_unusual(page, _MOST_LISTED).set_index("recording_id").round({"age": 1, "share": 1})
    listed["p"] = listed["p"].map(p_cell, na_action="ignore")
    headers = {"subject_id": "Person", "session": "Visit", "site": "Site", "age": "Age", "sex": "Sex"}
    headers |= {"subject_group": "Group", "verdict": "Quality", "status": "Status"}
    headers |= {"p": "p", "families": "Unusual in", "share": "Extreme features (%)"}
    page.table(listed[list(headers)].dropna(axis="columns", how="all").rename(columns=headers), "people", "subject")
    notes = [f"{len(listed)} of {len(people):,} recordings are listed."] if len(people) > len(listed) else []
    notes += ["The most unusual come first, and excluded recordings last."] * bool(
        page.scene.study.derive(_ranking)["share"].loc[people.index].notna().any()
    )
    page.text(" ".join(notes), "caption", hint="Click a row to open that person.")
