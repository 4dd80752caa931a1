"""Whom a report is about: the one person whom its link opens, or else the people of its filter."""

from collections.abc import Iterator
from contextlib import contextmanager

from analysis.core.pages import PAGES
from analysis.selection.cohort_filter import UNKNOWN
from analysis.selection.links import ONLY, Link
from analysis.store.old_ages import OLDEST, POOLED_AGE
from analysis.store.unnamed import PartlyNamedStore
from dashboard.person import opened_person
from dashboard.scene import OTHER_BUILD, Scene, Study

_PERSON_KEYS = ("subject", "recording")


def reported_people(study: Study, link: Link) -> tuple[set[str], Link]:
    """The people whom the report on ``link`` is about, and that link without anyone else's ID."""
    scene = Scene(study, link)
    if opened := opened_person(scene):
        ids = dict(zip(_PERSON_KEYS, opened, strict=True))
        kept = {key: ids[key] if key in PAGES[link.page].person_keys else None for key in ids}
        return {opened.subject_id}, link.changed(**kept, **{ONLY: None})
    # Notes speak of both conditions, and a page may draw on both.
    inside = scene.filter.apply(study.recordings, with_excluded=True)
    elsewhere = scene.filter.apply(study.sibling.recordings, with_excluded=True) if study.sibling else inside[:0]
    named = {*inside["subject_id"], *set(elsewhere["subject_id"]).difference(study.recordings["subject_id"])}
    if ONLY in link.parameters:
        own = [*inside["recording_id"], *elsewhere.loc[elsewhere["subject_id"].isin(named), "recording_id"]]
        link = link.changed(**{ONLY: dict.fromkeys(own) or UNKNOWN}) if ONLY in scene.filter.chosen else link
    return named, link.changed(subject=None, recording=None)


@contextmanager
def as_reported(study: Study, link: Link, named: set[str], pool_ages: bool = True) -> Iterator[Study]:
    """The study with only the people ``named``. With ``pool_ages``, an age over 89 outside the filter becomes 90."""
    if all(own.recordings["subject_id"].isin(named).all() for own in (study, study.sibling or study)):
        yield study
        return
    chosen, others = Scene(study, link).filter, study.recordings[~study.recordings["subject_id"].isin(named)]
    old = others[(others["age"] > OLDEST) & pool_ages]
    # Pooling must move nobody out of the filter, or into it.
    old = old.drop(chosen.apply(old, with_excluded=True).index)
    old = old.drop(chosen.apply(old.assign(age=POOLED_AGE), with_excluded=True).index)
    with PartlyNamedStore(study.store, named, old["recording_id"].tolist()) as store:
        yield Study(store)


def wrong_people(scene: Scene) -> str:
    """What of a drawn link may have been meant to choose people, and did not; empty if nothing."""
    harmless = {OTHER_BUILD, *(text for key, text in scene.rejected.items() if key not in _PERSON_KEYS)}
    problems = [problem for problem in scene.problems() if problem not in harmless]
    return " ".join([*problems, "Correct that part of the link, or leave it out."]) if problems else ""
