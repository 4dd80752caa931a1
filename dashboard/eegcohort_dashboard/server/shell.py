"""One run of the dashboard: sign-in, the sidebar, the link's view, and the ways to share it."""

import gc
import json
import os
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import streamlit as st
from streamlit.components import v2

from eegcohort.core.conditions import CONDITIONS, spoken
from eegcohort.core.errors import EegCohortError, SettingsError, StoreError
from eegcohort.core.notes import count, listed
from eegcohort.core.pages import PAGES, QUESTIONS
from eegcohort.norms.queries import published_name
from eegcohort.selection import ONLY, Link, is_filter_key
from eegcohort.store.queries import spectrum_kind
from eegcohort.store.reader import Store
from eegcohort_dashboard.access import EMAILS, PASSWORD, read_secrets, signed_in_lately, user_allowed
from eegcohort_dashboard.output.report import cohort_report, view_report
from eegcohort_dashboard.server.gate import ROUTE, Gate, stamp
from eegcohort_dashboard.view.frame import cautions, draw_view, footer, header, view_module
from eegcohort_dashboard.view.markup import ASSETS, Html, anchor, join, link_warnings, paragraph, style, tag
from eegcohort_dashboard.view.scene import Study, ViewState, download_name, opened_person
from eegcohort_dashboard.widgets.controls import TOUCHED, edit_filter, keep_until_fetched
from eegcohort_dashboard.widgets.live_page import EXHIBITS, LivePage, PresentedPage, mount_script

_watch = v2.component("watch", js=(ASSETS / "watch.js").read_text("utf-8"), isolate_styles=False)
_LAZY_LIBRARIES = ("scipy.interpolate", "scipy.signal", "scipy.stats", "pygam")
# Two threads that import one package's modules at once can each be handed the other's half-loaded module.
_loading = threading.Lock()


class StoreFile:
    """The latest build at a path. A run that holds an earlier one finishes on it, and its file is then released."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._opened: tuple[str, Study] | None = None

    def study(self) -> Study:
        """The store as it is now."""
        with self._lock:
            current = stamp(self._path)
            if self._opened is None or self._opened[0] != current:
                self._opened = (current, Study(Store(self._path), served=True))
            return self._opened[1]


_store_file = st.cache_resource(show_spinner=False)(StoreFile)


def run(store: Path) -> None:
    """Show the page that the URL names."""
    started = time.perf_counter()
    file = _store_file(store)
    keep_until_fetched()
    st.session_state[EXHIBITS] = {}
    # Streamlit serves its default page at / alone, so the overview stands twice.
    pages = [st.Page(partial(_show, file, "overview"), title="Overview", url_path="home", default=True)]
    pages += [st.Page(partial(_show, file, name), title=info.title, url_path=name) for name, info in PAGES.items()]
    current = st.navigation(pages, position="hidden")
    link = _link(current.url_path or "overview")
    st.html(style("page.css", "app.css", *["talk.css"] * (link.get("present") == "1")))
    with st.container(key="machinery"):
        mount_script()
        mount(stamp(store))
    try:
        sidebar(ViewState(file.study(), link))
        current.run()
    except StoreError as error:
        st.html(paragraph(str(error), "warning"))
    except Exception:
        _mark_end(started)
        raise
    _mark_end(started)
    if st.session_state["run"] == 1:
        start(after_seconds=2.5)  # by then the browser has drawn the first page


def _mark_end(started: float) -> None:
    """Tell tests and benchmarks that the run is over, how long it took, and what the browser has yet to draw for it."""
    run = st.session_state["run"] = st.session_state.get("run", 0) + 1
    seconds, exhibits = f"{time.perf_counter() - started:.4f}", json.dumps(st.session_state[EXHIBITS])
    st.html(tag("span", class_="ec-end", data_run=str(run), data_seconds=seconds, data_exhibits=exhibits))


def _link(page: str) -> Link:
    return Link(page).changed(**{key: list(filter(None, st.query_params.get_all(key))) for key in st.query_params})


def _show(file: StoreFile, name: str) -> None:
    scene = ViewState(file.study(), _link(name))
    presenting = scene.link.get("present") == "1"
    st.set_page_config(page_title=f"{PAGES[scene.link.page].title} · {scene.study.title}")
    if st.session_state.setdefault("build", scene.study.build) != scene.study.build:
        st.session_state["build"] = scene.study.build
        st.toast("The store was rebuilt. This is the new build.")
    top = st.container(gap="xsmall")
    if bar := talk_bar(scene):
        top.html(bar)
    title = top.container(horizontal=True, vertical_alignment="center")
    title.html(header(scene))
    actions = None if presenting else title.container(key="actions", horizontal=True, width="content", gap="xsmall")
    for caution in cautions(scene.study):
        top.html(caution)
    page = (PresentedPage if presenting else LivePage)(scene, st.container(key=f"view-{name}"))
    if name != "overview":
        finish()
    try:
        draw_view(page)
    except EegCohortError as error:
        page.text(str(error), "warning")
    if problems := _problems(scene):
        top.html(link_warnings(problems))
    if actions is not None:
        with actions:
            _share(scene)
    st.html(footer(scene.study))


def _problems(scene: ViewState) -> list[str]:
    """What to say about the link. One control can change another's options, and that is no fault of a link."""
    if not st.session_state.pop(TOUCHED, False):
        return scene.problems()
    for key in [*scene.rejected, "build"]:
        st.query_params.pop(key, None)
    return scene.link_warnings


def _share(scene: ViewState) -> None:
    link = scene.exact_link()
    copy = tag("button", "Copy link", class_="ec-button", data_copy=link.href)
    present = anchor("Present", scene.link.changed(present="1").href, "button")
    st.html(tag("div", copy, present, class_="ec-actions"), width="content")
    scene.facts.pop("Filter", None)
    own = download_name(scene, f"{link.page}-report"), partial(view_report, scene.study, link)
    whole = download_name(ViewState(scene.study, link), "cohort-report"), partial(cohort_report, scene.study, link)
    reports = {"This person" if link.page == "subject" else "This view": own, "The whole cohort": whole}
    with st.popover("Report"):
        st.caption("One HTML file, under the current filter, that opens offline.")
        for label, (name, write) in reports.items():
            st.download_button(label, write, f"{name}.html", "text/html", on_click="ignore", width="stretch")


def admitted() -> bool:
    """Whether this viewer may see the store. If not, shows the way in."""
    try:
        secrets = read_secrets()
    except SettingsError:
        st.error("The server's `secrets.toml` cannot be read, so nobody is let in until it is corrected.")
        return False
    if os.environ.get(PASSWORD) and not Gate.locked:
        st.error(f"`{PASSWORD}` is set, but this server does not check it. Start it afresh with `eegcohort serve`.")
        return False
    if "auth" not in secrets:
        return True
    claims = st.user.to_dict()
    if not (claims.get("is_logged_in") and signed_in_lately(claims)):
        st.title("eegcohort")
        named = [name for name, own in secrets["auth"].items() if isinstance(own, Mapping) and "client_id" in own]
        if "client_id" in secrets["auth"] or not named:
            st.button("Sign in", on_click=st.login, type="primary")
        for name in named:
            st.button(f"Sign in with {name.capitalize()}", on_click=st.login, args=[name], type="primary")
        remember_view()
        return False
    if not user_allowed(claims):
        st.warning(
            "Your account has no access. Your provider must report its address as verified, and whoever runs this "
            f"dashboard must list it in `{EMAILS}`."
        )
        st.button("Sign out", on_click=st.logout)
        return False
    return True


def mount(stamp: str) -> None:
    """Run again after an outage, or once the store's stamp is another. A hosting service's server gives no stamps."""
    _watch(
        key="watch", data={"stamp": stamp, "route": ROUTE if Gate.standing else None}, on_rebuilt_change=lambda: None
    )


def remember_view() -> None:
    """Have this tab come back to its view after Streamlit's sign-in."""
    _watch(key="remember", data={"signingIn": True})


def start(after_seconds: float) -> None:
    """Load everything in a while, without holding up the caller."""
    timer = threading.Timer(after_seconds, finish)
    timer.daemon = True
    timer.start()


def finish() -> None:
    """Return once everything is loaded."""
    with _loading:
        _load()


@cache
def _load() -> None:
    for name in (*map(view_module, PAGES), *_LAZY_LIBRARIES):
        with suppress(ImportError):  # the page that needs it will say so
            import_module(name)
    gc.freeze()  # the collector need never walk the libraries' objects again


def sidebar(scene: ViewState) -> None:
    """The condition, the pages, the cohort filter and the named views."""
    area = st.sidebar.container(gap="xsmall")
    parts = dict.fromkeys(filter(is_filter_key, scene.link.parameters))
    clear = anchor("Clear", scene.link.changed(**parts).href, "clear") if parts else ""
    label = tag("p", "Cohort filter", clear, class_="ec-label")
    area.html(
        join(
            [
                tag("p", scene.study.title, class_="ec-brand"),
                condition_switch(scene),
                menu_of_pages(scene),
                label,
                *_feature_limits(scene),
            ]
        )
    )
    edit_filter(area, scene.study, scene.filter)
    if views := scene.study.store.settings.views:
        here = _step(scene)
        links = [
            anchor(view.name, _view_link(scene, step).href, "view", aria_current="true" if step == here else None)
            for step, view in enumerate(views, 1)
        ]
        start = anchor("Start the talk", _view_link(scene, 1).changed(present="1").href, "start")
        menu = tag("nav", *links, class_="ec-nav", aria_label="Named views")
        area.html(join([tag("p", "Named views", start, class_="ec-label"), menu]))


def talk_bar(scene: ViewState) -> Html | None:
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
        buttons.append(anchor("Previous", stops[step - 2].href, "button", data_key="prev" if presenting else None))
    if step < len(stops):
        buttons.append(anchor("Next", stops[step].href, "button", data_key="next" if presenting else None))
    if presenting:
        buttons.append(anchor("Exit", scene.link.changed(present=None).href, "button", data_key="exit"))
    return tag("div", tag("b", title), *buttons, class_="ec-talk")


def menu_of_pages(scene: ViewState) -> Html:
    """The pages under the questions that they answer, and one line for all whose stage did not run."""
    offered, parts = _offered(scene), []
    for question in QUESTIONS:
        if links := [_page_link(scene, page) for page in offered if PAGES[page].question == question]:
            parts += [tag("p", question, class_="ec-question"), tag("div", *links, class_="ec-pages")]
    if idle := [page for page, info in PAGES.items() if page not in offered and not info.published]:
        href = scene.link.to("overview", tab="stages").changed(step=None).href
        titles = ", ".join(PAGES[page].title for page in idle)
        parts.append(anchor(_what_to_supply(scene.study, idle), href, "idle", title=titles))
    return tag("nav", *parts, class_="ec-nav", aria_label="Pages")


def _offered(scene: ViewState) -> list[str]:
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
    return f"Add {listed(wanted, 'or')} for {('up to ' if len(wanted) > 1 else '')}{pages}"


def _page_link(scene: ViewState, page: str) -> Html:
    href = scene.link.to(page).changed(step=None).href
    return anchor(PAGES[page].title, href, "page", aria_current="page" if page == scene.link.page else None)


def _feature_limits(scene: ViewState) -> list[Html]:
    """The ranges or the list that a selection of points has set. They have no control, only a way to remove each."""
    return [
        tag(
            "p",
            scene.filter.describe_part(key, scene.study.options),
            anchor("Remove", scene.link.changed(**{key: None}).href, "remove"),
            class_="ec-limit",
        )
        for key in scene.filter.chosen
        if key in scene.filter.measured or key == ONLY
    ]


def _step(scene: ViewState) -> int | None:
    """Which named view the link is at, from 1."""
    steps = {str(step): step for step in range(1, len(scene.study.store.settings.views) + 1)}
    return steps.get(scene.link.get("step") or "")


def _view_link(scene: ViewState, step: int) -> Link:
    link = Link.parse(scene.study.store.settings.views[step - 1].url)
    condition = link.get("condition") or scene.link.get("condition")
    return link.changed(condition=condition, step=str(step), present=scene.link.get("present"), build=None)


def condition_switch(scene: ViewState) -> Html:
    """A link to the same view in each condition; nothing where the store has one."""
    if (other := scene.study.sibling) is None:
        return Html()
    here = scene.study.store.condition
    links = [
        anchor(
            spoken(condition).capitalize(),
            (scene.link if condition == here else _same_view(scene, other)).href,
            "condition",
            aria_current="true" if condition == here else None,
        )
        for condition in CONDITIONS
    ]
    return tag("nav", *links, class_="ec-switch", aria_label="Condition")


def _same_view(scene: ViewState, other: Study) -> Link:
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
