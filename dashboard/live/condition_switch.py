"""The sidebar's switch between eyes closed and eyes open."""

from analysis.core.conditions import CONDITIONS, spoken
from analysis.core.pages import PAGES
from analysis.selection.links import ONLY, Link
from dashboard import markup
from dashboard.markup import Html, tag
from dashboard.person import opened_person
from dashboard.scene import Scene, Study


def condition_switch(scene: Scene) -> Html:
    """A link to the same view in each condition; nothing where the store has one."""
    if (other := scene.study.sibling) is None:
        return Html()
    here = scene.study.store.condition
    links = [
        markup.anchor(
            spoken(condition).capitalize(),
            (scene.link if condition == here else _same_view(scene, other)).href,
            "condition",
            aria_current="true" if condition == here else None,
        )
        for condition in CONDITIONS
    ]
    return tag("nav", *links, class_="ec-switch", aria_label="Condition")


def _same_view(scene: Scene, other: Study) -> Link:
    """The link in the other condition, on the same people. A recording gives way to its pair, or to its person."""
    link, theirs = scene.link.changed(condition=other.store.condition), other.recordings
    if selected := scene.filter.chosen.get(ONLY):
        link = link.changed(**{ONLY: dict.fromkeys([*selected, *scene.study.pairs(selected)])})
    if (opened := opened_person(scene)) is None:
        return link
    own = theirs.loc[theirs["subject_id"] == opened.subject_id, "recording_id"]
    if candidates := [*scene.study.pairs([opened.recording_id]), *own]:
        return link.changed(subject=None, recording=candidates[0])
    named = "subject" in PAGES[link.page].person_keys
    return link.changed(subject=opened.subject_id, recording=None) if named else link
