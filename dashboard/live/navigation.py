"""The sidebar, and the named views that a talk steps through."""

import streamlit as st

from analysis.core.pages import PAGES, QUESTIONS
from analysis.core.wording import count, listed
from analysis.selection.links import ONLY, Link, is_filter_key
from analysis.store.queries.published import published_name
from analysis.store.queries.spectra import spectrum_kind
from dashboard import markup
from dashboard.live import controls
from dashboard.live.condition_switch import condition_switch
from dashboard.markup import Html, tag
from dashboard.scene import Scene, Study


def sidebar(scene: Scene) -> None:
    """The condition, the pages, the cohort filter and the named views."""
    area = st.sidebar.container(gap="xsmall")
    parts = dict.fromkeys(filter(is_filter_key, scene.link.parameters))
    clear = markup.anchor("Clear", scene.link.changed(**parts).href, "clear") if parts else ""
    label = tag("p", "Cohort filter", clear, class_="ec-label")
    area.html(
        markup.join(
            [
                tag("p", scene.study.title, class_="ec-brand"),
                condition_switch(scene),
                menu_of_pages(scene),
                label,
                *_feature_limits(scene),
            ]
        )
    )
    controls.edit_filter(area, scene.study, scene.filter)
    if views := scene.study.store.settings.views:
        here = _step(scene)
        links = [
            markup.anchor(
                view.name, _view_link(scene, step).href, "view", aria_current="true" if step == here else None
            )
            for step, view in enumerate(views, 1)
        ]
        start = markup.anchor("Start the talk", _view_link(scene, 1).changed(present="1").href, "start")
        menu = tag("nav", *links, class_="ec-nav", aria_label="Named views")
        area.html(markup.join([tag("p", "Named views", start, class_="ec-label"), menu]))


def talk_bar(scene: Scene) -> Html | None:
    """The named view in sight and the way to its neighbours. Without one, a presentation steps through the pages."""
    presenting = scene.link.get("present") == "1"
    views = scene.study.store.settings.views
    if step := _step(scene):
        title = f"{views[step - 1].name} ({step} of {len(views)})"
        stops = [_view_link(scene, number) for number in range(1, len(views) + 1)]
    elif presenting:
        title, step = scene.study.title, _offered(scene).index(scene.link.page) + 1
        stops = [scene.link.to(page) for page in _offered(scene)]
    else:
        return None
    buttons = []
    if step > 1:
        buttons.append(
            markup.anchor("Previous", stops[step - 2].href, "button", data_key="prev" if presenting else None)
        )
    if step < len(stops):
        buttons.append(markup.anchor("Next", stops[step].href, "button", data_key="next" if presenting else None))
    if presenting:
        buttons.append(markup.anchor("Exit", scene.link.changed(present=None).href, "button", data_key="exit"))
    return tag("div", tag("b", title), *buttons, class_="ec-talk")


def menu_of_pages(scene: Scene) -> Html:
    """The pages under the questions that they answer, and one line for all whose stage did not run."""
    offered, parts = _offered(scene), []
    for question in QUESTIONS:
        if links := [_page_link(scene, page) for page in offered if PAGES[page].question == question]:
            parts += [tag("p", question, class_="ec-question"), tag("div", *links, class_="ec-pages")]
    if idle := [page for page, info in PAGES.items() if page not in offered and not info.published]:
        href = scene.link.to("overview", tab="stages").changed(step=None).href
        titles = ", ".join(PAGES[page].title for page in idle)
        parts.append(markup.anchor(_what_to_supply(scene.study, idle), href, "idle", title=titles))
    return tag("nav", *parts, class_="ec-nav", aria_label="Pages")


def _offered(scene: Scene) -> list[str]:
    """The pages that have something to show, and the one in sight."""
    ran, published = scene.study.store.stage, bool(published_name(scene.study.store))
    return [
        page
        for page, info in PAGES.items()
        if page == scene.link.page or ((not info.stage or ran(info.stage).done) and (published or not info.published))
    ]


def _what_to_supply(study: Study, idle: list[str]) -> str:
    store, recordings = study.store, study.recordings
    lacks = {
        "recordings": (("quality", "phenotypes"), spectrum_kind(store) is None),
        "a second site": (("harmonization",), len(study.site_colours) < 2),
        "ages": (("norms", "brain_age"), not study.has_ages),
        "scores": (("attention",), not store.settings.attention.scores),
        "repeat visits": (("stability",), not (recordings["visit"] > 1).any()),
    }
    stages = {PAGES[page].stage for page in idle}
    wanted = {name: stages & set(users) for name, (users, lacking) in lacks.items() if lacking and stages & set(users)}
    if not wanted or recordings.empty or published_name(store):
        return f"{count(len(idle), 'page')} did not run: see why"
    pages = count(sum(map(len, wanted.values())), "more page")
    return f"Add {listed(wanted, 'or')} for {'up to ' * (len(wanted) > 1)}{pages}"


def _page_link(scene: Scene, page: str) -> Html:
    href = scene.link.to(page).changed(step=None).href
    return markup.anchor(PAGES[page].title, href, "page", aria_current="page" if page == scene.link.page else None)


def _feature_limits(scene: Scene) -> list[Html]:
    """The ranges or the list that a selection of points has set. They have no control, only a way to remove each."""
    return [
        tag(
            "p",
            scene.filter.describe_part(key, scene.study.options),
            markup.anchor("Remove", scene.link.changed(**{key: None}).href, "remove"),
            class_="ec-limit",
        )
        for key in scene.filter.chosen
        if key in scene.filter.measured or key == ONLY
    ]


def _step(scene: Scene) -> int | None:
    """Which named view the link is at, from 1."""
    steps = {str(step): step for step in range(1, len(scene.study.store.settings.views) + 1)}
    return steps.get(scene.link.get("step") or "")


def _view_link(scene: Scene, step: int) -> Link:
    link = Link.parse(scene.study.store.settings.views[step - 1].url)
    condition = link.get("condition") or scene.link.get("condition")
    return link.changed(condition=condition, step=str(step), present=scene.link.get("present"), build=None)
