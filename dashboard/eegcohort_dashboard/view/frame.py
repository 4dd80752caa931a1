"""What surrounds every view, in the browser and in a report: its title, whom it shows, and the cautions."""

from importlib import import_module

import pandas as pd

from eegcohort.core.notes import count
from eegcohort.core.pages import PAGES
from eegcohort.norms.queries import published_name
from eegcohort_dashboard.view.markup import Html, paragraph, tag
from eegcohort_dashboard.view.methods import calibrated_sites
from eegcohort_dashboard.view.page import Page
from eegcohort_dashboard.view.scene import Study, ViewState

DISCLAIMER = "For research, not diagnosis"


def view_module(page: str) -> str:
    """The name of the module that draws a page."""
    return f"eegcohort_dashboard.pages.{page.replace('-', '_')}"


def draw_view(page: Page) -> None:
    """Draw the view that the page's link names. Views load on first use, which keeps the start quick."""
    if page.recordings.empty and not page.everyone.empty:
        page.text("No recording passes the filter. Widen it to see people here.", "warning")
    page.whole(import_module(view_module(page.scene.link.page)).draw)


def headcount(scene: ViewState) -> str:
    """How many recordings pass the filter, of how many."""
    key = ("headcount", scene.filter.key, PAGES[scene.link.page].with_excluded)
    return scene.study.memory.recall(key, lambda: _headcount(scene.recordings, scene.study.recordings))


def _headcount(shown: pd.DataFrame, everyone: pd.DataFrame) -> str:
    text = f"{len(shown):,} of {len(everyone):,} recordings"
    if (people := shown["subject_id"].nunique()) != len(shown):
        text += f", {count(people, 'person', 'people')}"
    excluded = (shown["status"] == "excluded").sum()
    return f"{text} ({excluded:,} excluded)" if excluded else text


def header(scene: ViewState) -> Html:
    """The page's title, its condition, its filter and what kind of store this is."""
    study = scene.study
    chips = [tag("span", headcount(scene), class_="ec-chip ec-count")]
    if condition := study.condition_shown:
        chips.insert(0, tag("span", condition, class_="ec-chip ec-condition"))
    chips += [tag("span", part, class_="ec-chip") for part in scene.filter.describe(study.options)]
    if study.flag("simulated"):
        chips.append(tag("span", "Simulated data", class_="ec-chip ec-flag"))
    if study.flag("anonymous"):
        chips.append(tag("span", "Anonymous copy", class_="ec-chip ec-flag"))
    return tag("div", tag("h1", PAGES[scene.link.page].title), *chips, class_="ec-header")


def cautions(study: Study) -> list[Html]:
    """What a reader must know before any number of this store."""
    notes = []
    if norms := published_name(study.store):
        return [_published_note(study, norms)]
    if study.store.info.get("kind") == "scored":
        text = "These people were scored against saved norms. Curves and model scores describe that reference."
        notes.append(paragraph(text, "info"))
    if study.store.info.get("kind") == "norms":
        notes.append(paragraph("This is a norms file: it holds curves and models, and no person.", "info"))
    if sites := study.unadjusted_sites:
        text = f"Not adjusted for site: {', '.join(sites)}. A deviation there may come from the site, not the person."
        notes.append(paragraph(text, "warning"))
    return notes


def _published_note(study: Study, norms: str) -> Html:
    text = f"Scored against {norms}."
    if calibrated := calibrated_sites(study.store):
        text += f" Calibrated on local controls: {calibrated}."
    if sites := study.unadjusted_sites:
        text += f" Not adjusted for site: {', '.join(sites)}. A deviation may come from the site, not the person."
    return paragraph(text, "warning" if sites else "info")


def footer(study: Study) -> Html:
    """The disclaimer, and which build this is."""
    info = study.store.info
    parts = [
        DISCLAIMER,
        study.title,
        f"build {study.build}",
        info.get("built_at", "")[:10],
        f"eegcohort {info['version']}",
    ]
    return tag("p", " · ".join(filter(None, parts)), class_="ec-text ec-caption ec-footer")
