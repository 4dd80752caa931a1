"""A whole report: which build and filter it shows, its views, and its methods."""

from collections.abc import Sequence
from contextlib import ExitStack

from plotly.offline import get_plotlyjs

from analysis.core.pages import PAGES
from analysis.errors import SettingsError
from analysis.selection.links import Link, is_filter_key
from analysis.store.queries.published import published_name
from dashboard import frame, markup
from dashboard.markup import Html, tag
from dashboard.person import opened_person
from dashboard.report.page import HtmlPage
from dashboard.report.people import as_reported, reported_people, wrong_people
from dashboard.scene import Scene, Study


def view_report(study: Study, link: Link, strict: bool = False) -> str:
    """The report of one view. With ``strict``, a link that would show other people than it asks for is refused."""
    study, link = study.under(link), link.current()
    named, own = reported_people(study, link)
    if strict and own != link:
        _section(asked := Scene(study, link))
        _refuse_wrong_people(asked)
    return _report(study, [own], named, strict)


def cohort_report(study: Study, link: Link) -> str:
    """The report of every cohort page, under the link's filter and condition."""
    study = study.under(link)
    named, link = reported_people(study, link.to("overview"))
    parameters = {key: values for key, values in link.parameters.items() if is_filter_key(key) or key == "condition"}
    pages = [page for page, info in PAGES.items() if info.in_report or (info.published and published_name(study.store))]
    return _report(study, [Link(page, parameters) for page in pages], named, strict=False)


def _report(whole: Study, links: Sequence[Link], named: set[str], strict: bool) -> str:
    scenes, sections = [], []
    with ExitStack() as opened:
        study = opened.enter_context(as_reported(whole, links[0], named))
        for link in links:
            section = _section(scene := Scene(study, link))
            if scene.compares and study is not whole:
                # A comparison allows for age, and must give the dashboard's numbers.
                exact = opened.enter_context(as_reported(whole, link, named, pool_ages=False))
                section = _section(scene := Scene(exact, link))
            if strict:
                _refuse_wrong_people(scene)
            scenes.append(scene)
            sections.append(section)
        return _document(scenes, sections)


def _refuse_wrong_people(scene: Scene) -> None:
    if problems := wrong_people(scene):
        raise SettingsError(f"The view {scene.link.href} does not apply, so no report was written. {problems}")


def _document(scenes: Sequence[Scene], sections: list[Html]) -> str:
    study = scenes[0].study
    paragraph = markup.paragraph(study.methods)
    sections.append(
        tag("section", tag("div", tag("h1", "Methods"), class_="ec-header"), paragraph, id="methods", class_="ec-stack")
    )
    return markup.document(
        study.title if len(scenes) > 1 else f"{PAGES[scenes[0].link.page].title} · {study.title}",
        tag("main", _masthead(scenes), *sections, frame.footer(study), class_="ec-report"),
        tag("script", Html(get_plotlyjs())),
        tag("script", Html(markup.script()), type="module"),
    )


def _masthead(scenes: Sequence[Scene]) -> Html:
    scene, study = scenes[0], scenes[0].study
    facts = {"Condition": study.condition_shown} if study.condition_shown else {}
    if opened := opened_person(scene):
        facts["Person"] = opened.subject_id
    facts |= {
        "Filter": scene.filter_in_words or "None",
        "Shown": frame.headcount(scene),
        "Build": study.store.info["build_id"],
    }
    if study.outsiders:
        facts["Everyone else"] = "Only in curves, bands and summaries"
    if len(scenes) == 1:
        link = scene.exact_link().changed(build=None, present=None)
        facts["View"] = f"/{(link.changed(sql=None) if study.outsiders else link).href}"  # a query can name anyone
    parts = [
        tag("p", study.title, class_="ec-title"),
        tag("dl", *(tag(name, text) for fact in facts.items() for name, text in zip(("dt", "dd"), fact, strict=True))),
        *frame.cautions(study),
        tag(
            "noscript", markup.paragraph("Figures and tables need JavaScript. Open this file in a browser.", "warning")
        ),
    ]
    if study.flag("simulated"):
        parts.append(markup.paragraph("Simulated data: no real person was recorded.", "warning"))
    if len(scenes) > 1:
        titles = {scene.link.page: PAGES[scene.link.page].title for scene in scenes} | {"methods": "Methods"}
        parts.append(tag("nav", *(tag("a", title, href=f"#{name}") for name, title in titles.items())))
    return tag("header", *parts, class_="ec-stack")


def _section(scene: Scene) -> Html:
    page = HtmlPage(scene)
    frame.draw_view(page)
    problems = markup.misfits(scene.problems()) if scene.problems() else ""
    return tag("section", frame.header(scene), problems, page.html(), id=scene.link.page, class_="ec-stack")
