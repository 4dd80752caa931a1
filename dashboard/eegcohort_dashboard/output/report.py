"""Reports: a view or the whole cohort as one HTML file, which shows single people only where it is about them."""

import difflib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from plotly.offline import get_plotlyjs

from eegcohort.core.conditions import spoken
from eegcohort.core.errors import SettingsError
from eegcohort.core.pages import PAGES
from eegcohort.norms.queries import published_name
from eegcohort.selection import ONLY, UNKNOWN, Link, is_filter_key, parse_filter
from eegcohort.store.outputs import OutputKind, check_output, replacing
from eegcohort.store.queries import recordings_with_verdicts
from eegcohort.store.reader import Store
from eegcohort.store.unnamed import OLDEST, POOLED_AGE, UNNAMED_ID, PartlyNamedStore
from eegcohort_dashboard.view.frame import cautions, draw_view, footer, headcount, header
from eegcohort_dashboard.view.markup import Html, document, join, link_warnings, paragraph, script, tag
from eegcohort_dashboard.view.page import Drawer, Opens, Page
from eegcohort_dashboard.view.scene import OTHER_BUILD, Study, ViewState, opened_person

_PERSON_KEYS = ("subject", "recording")


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1 << 20)  # the style sheets come first
    return start.startswith(b"<!doctype html>") and b'<body><main class="ec-report">' in start


_REPORT = OutputKind("an eegcohort report", _is_report)


def write_report(store: Path, out: Path, subject: str | None, view: str | None, condition: str | None = None) -> None:
    """Write the report on the cohort, a view, or a person. With both, the person is shown under the view's filter."""
    if out.exists() and store.exists() and out.samefile(store):
        raise SettingsError(f"--out {out} is the store itself. Name an HTML file, such as report.html.")
    with Store(store, condition) as opened:
        check_output(out, _REPORT)
        link = _view_link(opened, view) if view else Link()
        study = Study(opened.on(link.get("condition")))
        if condition and study.store is not opened:
            raise SettingsError(f"--condition {condition} contradicts the condition in --view. Leave one of them out.")
        if subject is not None:
            link = _person_link(study, link, subject)
        html = view_report(study, link, strict=True) if view or subject is not None else cohort_report(study, link)
    with replacing(out, _REPORT) as partial:
        partial.write_text(html, "utf-8")


def _view_link(store: Store, view: str) -> Link:
    named = {view.name: view.url for view in store.settings.views}
    try:
        link = Link.parse(named.get(view, view))
    except ValueError:
        link = Link(view)
    if link.page not in PAGES:
        known = ", ".join([*PAGES, *named])
        raise SettingsError(f"--view {view} names no page. Give a link copied from the dashboard, or one of: {known}.")
    # A link drops a part that is empty, and takes the last of two. Either would widen the filter unseen.
    parts = urlsplit(named.get(view, view).strip()).query.split("&")
    store = store.on(link.get("condition"))
    chosen = "&".join(part for part in parts if is_filter_key(part.partition("=")[0]))
    parse_filter(chosen, recordings_with_verdicts(store), store)
    return link


def _person_link(study: Study, link: Link, subject: str) -> Link:
    link = link.changed(subject=None, recording=None) if link.page == "subject" else link.to("subject")
    people = study.recordings["subject_id"].unique().tolist()
    if subject in people:
        return link.changed(subject=subject)
    if (study.recordings["recording_id"] == subject).any():
        return link.changed(recording=subject)
    if (other := study.store.sibling) and other.table("recordings", ["subject_id", "recording_id"]).eq(subject).any(
        axis=None
    ):
        raise SettingsError(
            f"--subject {subject} has {spoken(other.condition)} only. Use --condition {other.condition}."
        )
    like = difflib.get_close_matches(subject, people) or people[:3]
    raise SettingsError(
        f"--subject {subject}: {study.store.path} has no such person. Its IDs include {', '.join(like)}."
    )


def view_report(study: Study, link: Link, strict: bool = False) -> str:
    """The report of one view. With ``strict``, a link that would show other people than it asks for is refused."""
    study = study.under(link)
    named, own = reported_people(study, link)
    if strict and own != link:
        _section(asked := ViewState(study, link))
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
            section = _section(scene := ViewState(study, link))
            if scene.compares and study is not whole:
                # A comparison allows for age, and must give the dashboard's numbers.
                exact = opened.enter_context(as_reported(whole, link, named, pool_ages=False))
                section = _section(scene := ViewState(exact, link))
            if strict:
                _refuse_wrong_people(scene)
            scenes.append(scene)
            sections.append(section)
        return _document(scenes, sections)


def _refuse_wrong_people(scene: ViewState) -> None:
    if problems := wrong_people(scene):
        raise SettingsError(f"The view {scene.link.href} does not apply, so no report was written. {problems}")


def _document(scenes: Sequence[ViewState], sections: list[Html]) -> str:
    study = scenes[0].study
    methods = paragraph(study.methods)
    sections.append(
        tag("section", tag("div", tag("h1", "Methods"), class_="ec-header"), methods, id="methods", class_="ec-stack")
    )
    return document(
        study.title if len(scenes) > 1 else f"{PAGES[scenes[0].link.page].title} · {study.title}",
        tag("main", _masthead(scenes), *sections, footer(study), class_="ec-report"),
        tag("script", Html(get_plotlyjs())),
        tag("script", Html(script()), type="module"),
    )


def _masthead(scenes: Sequence[ViewState]) -> Html:
    scene, study = scenes[0], scenes[0].study
    facts = {"Condition": study.condition_shown} if study.condition_shown else {}
    if opened := opened_person(scene):
        facts["Person"] = opened.subject_id
    facts |= {
        "Filter": scene.filter_in_words or "None",
        "Shown": headcount(scene),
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
        *cautions(study),
        tag("noscript", paragraph("Figures and tables need JavaScript. Open this file in a browser.", "warning")),
    ]
    if study.flag("simulated"):
        parts.append(paragraph("Simulated data: no real person was recorded.", "warning"))
    if len(scenes) > 1:
        titles = {scene.link.page: PAGES[scene.link.page].title for scene in scenes} | {"methods": "Methods"}
        parts.append(tag("nav", *(tag("a", title, href=f"#{name}") for name, title in titles.items())))
    return tag("header", *parts, class_="ec-stack")


def _section(scene: ViewState) -> Html:
    page = HtmlPage(scene)
    draw_view(page)
    problems = link_warnings(scene.problems()) if scene.problems() else ""
    return tag("section", header(scene), problems, page.html(), id=scene.link.page, class_="ec-stack")


def reported_people(study: Study, link: Link) -> tuple[set[str], Link]:
    """The people whom the report on ``link`` is about, and that link without anyone else's ID."""
    scene = ViewState(study, link)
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
    chosen, others = ViewState(study, link).filter, study.recordings[~study.recordings["subject_id"].isin(named)]
    old = others[(others["age"] > OLDEST) & pool_ages]
    # Pooling must move nobody out of the filter, or into it.
    old = old.drop(chosen.apply(old, with_excluded=True).index)
    old = old.drop(chosen.apply(old.assign(age=POOLED_AGE), with_excluded=True).index)
    with PartlyNamedStore(study.store, named, old["recording_id"].tolist()) as store:
        yield Study(store)


def wrong_people(scene: ViewState) -> str:
    """What of a drawn link may have been meant to choose people, and did not; empty if nothing."""
    harmless = {OTHER_BUILD, *(text for key, text in scene.rejected.items() if key not in _PERSON_KEYS)}
    problems = [problem for problem in scene.problems() if problem not in harmless]
    return " ".join([*problems, "Correct that part of the link, or leave it out."]) if problems else ""


class HtmlPage(Page):
    """Collects what a view draws. Controls become statements of their value, and links are left out."""

    navigable = False

    def __init__(self, scene: ViewState) -> None:
        super().__init__(scene)
        # Columns and folds are filled after they are placed, so each part is rendered at the end.
        self._parts: list[Callable[[], Html]] = []

    def html(self) -> Html:
        """Everything drawn so far."""
        return join(part() for part in self._parts)

    def add(self, html: Html) -> None:
        self._parts.append(lambda: html)

    def columns(self, widths: int | Sequence[float]) -> Sequence[Page]:
        shares = [1.0] * widths if isinstance(widths, int) else widths
        areas = [self._area() for _ in shares]

        def row() -> Html:
            filled = [(area.html(), share / sum(shares)) for area, share in zip(areas, shares, strict=True)]
            cells = [
                tag("div", html, class_="ec-stack", style=f"flex-grow: {100 * share:.0f}")
                for html, share in filled
                if html
            ]
            return tag("div", *cells, class_="ec-columns") if cells else Html()

        self._parts.append(row)
        return areas

    def row(self) -> Page:
        area = self._area()
        self._parts.append(lambda: tag("div", area.html(), class_="ec-row"))
        return area

    def fold(self, title: str) -> Page:
        area = self._area()

        def folded() -> Html:
            html = area.html()
            return tag("details", tag("summary", title), tag("div", html, class_="ec-stack")) if html else Html()

        self._parts.append(folded)
        return area

    def link(self, label: str, page: str, **parameters: str) -> None:
        pass

    def live(self, draw: Drawer) -> None:
        pass

    def _open_tabs(self, titles: Mapping[str, str], chosen: str) -> Sequence[Page]:
        areas = {name: self._area() for name in (chosen, *titles)}
        for name, area in areas.items():
            if len(titles) > 1:
                self.add(tag("p", titles[name], class_="ec-tab-title"))
            self._parts.append(area.html)
        return list(areas.values())

    def _area(self) -> Self:
        return type(self)(self.scene)

    def _exhibit(self, kind: str, name: str, spec: str, opens: Opens | None, height: int | None) -> None:
        # Views leave out whoever `is_outside`. Should one forget to, the report fails closed.
        if self.scene.study.outsiders.intersection(UNNAMED_ID.findall(spec)):
            self.text(f"A {kind} is left out here, since it shows people outside this report one by one.", "info")
            return
        data = self._exhibit_data(kind, name, spec, height)
        style = f"height: {height}px" if height else None
        self.add(tag("div", class_=f"ec-{kind}", data_name=data["name"], style=style))
        # No "<" is left, so nothing in the data can end the script element.
        text = Html(json.dumps(data).replace("<", "\\u003c"))
        self.add(tag("script", text, type="application/json", class_="ec-exhibit"))
