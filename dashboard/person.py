"""Whom a link opens. The page, its report and the switch of condition all ask here, so they mean the same person."""

from typing import NamedTuple

import pandas as pd

from analysis.core.pages import PAGES
from analysis.selection.links import Link
from analysis.store.queries.subject import unusualness
from dashboard.scene import Scene, Study


class Opened(NamedTuple):
    """A person, and the recording of theirs that is shown: None if they have only the other condition."""

    subject_id: str
    recording_id: str | None


def opened_person(scene: Scene) -> Opened | None:
    """The person whom ``subject`` names, or else the owner of ``recording``; on Subject, or else the most unusual."""
    everyone, keys = scene.study.recordings, PAGES[scene.link.page].person_keys
    if not keys:
        return None
    subject = scene.link.get("subject") if "subject" in keys else None
    wanted = everyone[everyone["recording_id"] == scene.link.get("recording")]
    own = everyone[everyone["subject_id"] == subject].sort_values("visit", kind="stable")
    if len(own):
        choices = wanted[wanted["subject_id"] == subject], own[own["status"] == "included"], own
        wanted = next(rows for rows in choices if len(rows))
    elif subject and (other := scene.study.sibling) and (other.recordings["subject_id"] == subject).any():
        return Opened(subject, None)
    elif wanted.empty and scene.link.page == "subject":
        wanted = most_unusual(scene, 1)
    return Opened(*wanted[["subject_id", "recording_id"]].iloc[-1]) if len(wanted) else None


def person_link(scene: Scene, page: str) -> Link:
    """Where a click on a person leads, less their ``recording``. It keeps the feature or the tab in sight."""
    here = scene.link
    if page == "quality":
        return here.to(page).changed(from_tab=here.get("tab") if here.page == page else None)
    if here.page == page:
        return here.changed(subject=None, recording=None, hide=None, tab=scene.tab or here.get("tab"))
    features = scene.study.features["feature"]
    if feature := next((name for name in scene.picked if (features == name).any()), None):
        return here.to(page, tab="feature", feature=feature)
    return here.to(page).changed(tab="change" if scene.tab == "change" else PAGES[here.page].subject_tab)


def most_unusual(scene: Scene, most: int) -> pd.DataFrame:
    """The filter's ``most`` most unusual recordings, with their `unusualness`. Excluded ones come last."""
    ranking = scene.study.derive(_ranking)
    first = ranking["rank"].loc[scene.recordings.index].nsmallest(most).index
    return scene.study.recordings.loc[first].join(ranking.loc[first])


def _ranking(study: Study) -> pd.DataFrame:
    """Everyone's `unusualness` and ``rank``, row for row with the study's recordings."""
    people = study.recordings[["recording_id", "status"]].merge(unusualness(study.store), on="recording_id", how="left")
    # Below 1% a p is an extrapolation, so the share of extreme features orders the people there.
    keys = pd.DataFrame(
        {"out": people["status"] != "included", "p": people["p"].clip(lower=0.01), "share": -people["share"]}
    )
    order = keys.sort_values(list(keys), kind="stable").index
    return people[["p", "families", "share"]].assign(rank=order.argsort()).set_axis(study.recordings.index)
