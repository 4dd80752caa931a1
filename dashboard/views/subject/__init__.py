"""One person: their verdict, spectrum and topomaps; then their deviations, visits and what the models predict."""

from collections.abc import Callable
from functools import partial

from analysis.store.queries.subject import described_values
from dashboard.page import Page, PageTab
from dashboard.person import most_unusual
from dashboard.views.attention import draw_person
from dashboard.views.phenotypes.person import draw_phenotype
from dashboard.views.subject import brain_age, centiles, change, deviations, identity, people, spectrum, topomaps
from dashboard.views.subject.identity import Person
from dashboard.views.subject.verdict import Verdict, draw_verdict, finding


def draw(page: Page) -> None:
    (opening,) = page.columns(1)
    person = identity.choose_person(page)
    if person is None:
        opening.finding(identity.absence(page) or "There is nobody to show here.")
        return
    verdict = Verdict.of(page, person, described_values(page.store, person.recording_id))
    values, found = verdict.values, verdict.families
    opening.finding(finding(page, person, verdict))
    is_first = person.recording_id in most_unusual(page.scene, 1)["recording_id"].tolist()
    if is_first and len(verdict.unusual) and len(page.recordings) > 1:
        opening.text(
            f"This is the most unusual of {len(page.recordings):,} recordings; its p does not allow for that choice.",
            "caption",
        )
    identity.draw_identity(page, person)
    measured, placed = values["harmonized"].notna().any(), values["z"].notna().any()
    parts = [partial(spectrum.draw_spectrum, values=values)] * spectrum.has_spectrum(page, person)
    parts += [partial(draw_verdict, verdict=verdict)] * bool(len(found))

    def lead(page: Page) -> None:
        for area, part in zip(page.columns([3, 2]) if len(parts) > 1 else [page], parts, strict=False):
            part(area, person)
        if measured:
            topomaps.draw_deviations(page, person, verdict)

    page.part(f"lead {person.recording_id}", lead, (), ("channel", "maps"))
    tabs: list[tuple[object, str, str, Callable[..., None], tuple[str, ...]]] = [
        (placed, "deviations", "Deviations", partial(deviations.draw, verdict=verdict), ()),
        (measured, "feature", "One feature", partial(centiles.draw_feature, verdict=verdict), ("feature",)),
        (change.has_change(page, person), "change", "Change", partial(change.draw, values=values), ("changes",)),
        (measured and _models(page), "models", ", ".join(_models(page)).capitalize(), _draw_models, ()),
    ]
    with_others = len(page.recordings) and not page.scene.study.outsiders
    page.tabs(
        *(PageTab(name, title, partial(part, person=person), keys) for show, name, title, part, keys in tabs if show),
        PageTab("people", "Other people", people.draw_people) if with_others else None,
    )
    identity.draw_notes(page, person)


def _models(page: Page) -> list[str]:
    titles = {"brain_age": "brain age", "attention": "predicted scores", "phenotypes": "phenotype"}
    return [title for stage, title in titles.items() if page.store.stage(stage).done]


def _draw_models(page: Page, person: Person) -> None:
    if page.store.stage("brain_age").done:
        brain_age.draw_brain_age(page, person)
    if page.store.stage("attention").done:
        draw_person(page, person.recording_id)
    if page.store.stage("phenotypes").done:
        draw_phenotype(page, person.recording_id)
