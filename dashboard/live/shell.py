"""One run of the dashboard: read the link, draw its view, and offer the ways to share it."""

import json
import threading
import time
from functools import partial
from pathlib import Path

import streamlit as st

from analysis.core.pages import PAGES
from analysis.errors import EegCohortError, StoreError
from analysis.selection.links import Link
from analysis.store.reader import Store
from dashboard import frame, markup
from dashboard.downloads import download_name
from dashboard.live import download, navigation, warm_up, watch
from dashboard.live.controls import TOUCHED
from dashboard.live.page import EXHIBITS, LivePage, PresentedPage, mount_script
from dashboard.markup import tag
from dashboard.report.document import cohort_report, view_report
from dashboard.scene import Scene, Study
from dashboard.serving.stamp import stamp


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
    download.keep_until_fetched()
    st.session_state[EXHIBITS] = {}
    # Streamlit serves its default page at / alone, so the overview stands twice.
    pages = [st.Page(partial(_show, file, "overview"), title="Overview", url_path="home", default=True)]
    pages += [st.Page(partial(_show, file, name), title=info.title, url_path=name) for name, info in PAGES.items()]
    current = st.navigation(pages, position="hidden")
    link = _link(current.url_path or "overview")
    st.html(markup.style("page.css", "app.css", *["talk.css"] * (link.get("present") == "1")))
    with st.container(key="machinery"):
        mount_script()
        watch.mount(stamp(store))
    try:
        navigation.sidebar(Scene(file.study(), link))
        current.run()
    except StoreError as error:
        st.html(markup.paragraph(str(error), "warning"))
    except Exception:
        _mark_end(started)
        raise
    _mark_end(started)
    if st.session_state["run"] == 1:
        warm_up.start(after_seconds=2.5)  # by then the browser has drawn the first page


def _mark_end(started: float) -> None:
    """Tell tests and benchmarks that the run is over, how long it took, and what the browser has yet to draw for it."""
    run = st.session_state["run"] = st.session_state.get("run", 0) + 1
    seconds, exhibits = f"{time.perf_counter() - started:.4f}", json.dumps(st.session_state[EXHIBITS])
    st.html(tag("span", class_="ec-end", data_run=str(run), data_seconds=seconds, data_exhibits=exhibits))


def _link(page: str) -> Link:
    return Link(page).changed(**{key: list(filter(None, st.query_params.get_all(key))) for key in st.query_params})


def _show(file: StoreFile, name: str) -> None:
    scene = Scene(file.study(), _link(name))
    presenting = scene.link.get("present") == "1"
    st.set_page_config(page_title=f"{PAGES[scene.link.page].title} · {scene.study.title}")
    if st.session_state.setdefault("build", scene.study.build) != scene.study.build:
        st.session_state["build"] = scene.study.build
        st.toast("The store was rebuilt. This is the new build.")
    top = st.container(gap="xsmall")
    if bar := navigation.talk_bar(scene):
        top.html(bar)
    title = top.container(horizontal=True, vertical_alignment="center")
    title.html(frame.header(scene))
    actions = None if presenting else title.container(key="actions", horizontal=True, width="content", gap="xsmall")
    for caution in frame.cautions(scene.study):
        top.html(caution)
    page = (PresentedPage if presenting else LivePage)(scene, st.container(key=f"view-{name}"))
    if name != "overview":
        warm_up.finish()
    try:
        frame.draw_view(page)
    except EegCohortError as error:
        page.text(str(error), "warning")
    if problems := _problems(scene):
        top.html(markup.misfits(problems))
    if actions is not None:
        with actions:
            _share(scene)
    st.html(frame.footer(scene.study))


def _problems(scene: Scene) -> list[str]:
    """What to say about the link. One control can change another's options, and that is no fault of a link."""
    if not st.session_state.pop(TOUCHED, False):
        return scene.problems()
    for key in [*scene.rejected, "build"]:
        st.query_params.pop(key, None)
    return scene.misfits


def _share(scene: Scene) -> None:
    link = scene.exact_link()
    copy = tag("button", "Copy link", class_="ec-button", data_copy=link.href)
    present = markup.anchor("Present", scene.link.changed(present="1").href, "button")
    st.html(tag("div", copy, present, class_="ec-actions"), width="content")
    scene.facts.pop("Filter", None)
    own = download_name(scene, f"{link.page}-report"), partial(view_report, scene.study, link)
    whole = download_name(Scene(scene.study, link), "cohort-report"), partial(cohort_report, scene.study, link)
    reports = {"This person" if link.page == "subject" else "This view": own, "The whole cohort": whole}
    with st.popover("Report"):
        st.caption("One HTML file, under the current filter, that opens offline.")
        for label, (name, write) in reports.items():
            st.download_button(label, write, f"{name}.html", "text/html", on_click="ignore", width="stretch")
