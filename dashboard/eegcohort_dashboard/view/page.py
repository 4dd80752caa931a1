"""What a view draws on. The browser and the HTML report each implement it, so both show the same thing."""

import copy
import hashlib
import io
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure

from eegcohort.core.notes import count
from eegcohort.selection import CohortFilter
from eegcohort.store.queries import warnings_on
from eegcohort_dashboard.view.markup import (
    Html,
    choice,
    figure_json,
    heading,
    metrics,
    paragraph,
    table_json,
    thinning_note,
    with_hidden,
)
from eegcohort_dashboard.view.methods import stage_method
from eegcohort_dashboard.view.scene import LinkState, ViewState, download_labels, download_name

Scope = Literal["filter", "reference"]
"""Whether a figure follows the cohort filter or comes from the fit on the whole reference."""
Opens = Literal["subject", "quality"]
Drawer = Callable[["Page"], None]

_FIGURE_HEIGHT = 420


class PageTab(NamedTuple):
    """One tab of a page. Its ``name`` stands in the URL. ``draw`` and ``keys`` are as for `Page.part`."""

    name: str
    title: str
    draw: Drawer
    keys: tuple[str, ...] = ()


class Page(ABC):
    """Every string given to a page is plain text: it is escaped here, never read as Markdown or HTML.

    That holds inside figures too, where a newline breaks a line. Only ``hovertemplate`` may hold markup, so users'
    text reaches it through ``customdata``. A control's ``key`` is its URL parameter, and its value is validated here.
    """

    navigable = True
    """Whether a click on a point or a row can open another page."""

    def __init__(self, scene: ViewState) -> None:
        self.scene = scene
        self.store = scene.study.store
        self.site_colours: Mapping[str, str] = scene.study.site_colours
        self.group_colours: Mapping[str, str] = scene.study.group_colours

    @cached_property
    def recordings(self) -> pd.DataFrame:
        """The ``recordings`` table with each one's ``verdict`` and variables, under the filter."""
        return self.scene.recordings.copy(deep=False)

    @cached_property
    def everyone(self) -> pd.DataFrame:
        """The same without the filter."""
        return self.scene.study.recordings.copy(deep=False)

    def is_outside(self, recording_ids: pd.Series | pd.Index) -> np.ndarray:
        """Which recordings are of people whom this report is not about. No row or point may show one of them."""
        if not self.scene.study.outsiders:
            return np.zeros(len(recording_ids), dtype=bool)
        outside = self.everyone.loc[self.everyone["subject_id"].isin(self.scene.study.outsiders), "recording_id"]
        return np.asarray(recording_ids.isin(outside))

    def state(self, label: str, value: str | None) -> None:
        """Record something about the figures and tables from here on, which their downloads then say."""
        self.scene.facts[label] = value

    def finding(self, text: str) -> None:
        """The page's opening sentence."""
        self.add(paragraph(text, "finding"))

    def heading(self, text: str, scope: Scope | None = None) -> None:
        """Start a section."""
        self.state("Filter", "None, whole reference" if scope == "reference" else None)
        self.add(heading(text, scope))

    def text(self, text: str, kind: Literal["body", "caption", "info", "warning"] = "body", hint: str = "") -> None:
        """A paragraph. ``hint`` ends it with what a click does, and is left out where clicks open nothing."""
        if sentences := " ".join(filter(None, [text, hint if self.navigable else ""])):
            self.add(paragraph(sentences, kind))

    def metrics(self, values: Mapping[str, str]) -> None:
        """A row of labelled numbers."""
        self.add(metrics(values))

    def figure(self, figure: Figure, name: str, opens: Opens | None = None) -> None:
        """A figure that downloads as ``name``.

        With ``opens``, a click on a point opens that page, with ``recording`` set to the point's first ``customdata``.
        """
        height = figure.layout.height or _FIGURE_HEIGHT
        self._exhibit("figure", name, figure_json(figure), opens, height)
        if note := thinning_note(figure):
            self.text(note, "caption")
        if isinstance(figure.layout.meta, dict) and figure.layout.meta.get("blank"):
            self.text("A topomap is blank where it is too far from every electrode.", "caption")

    def table(self, rows: pd.DataFrame, name: str, opens: Opens | None = None) -> None:
        """A sortable table that downloads as ``name``. With ``opens``, its index is the recording."""
        self._exhibit("table", name, table_json(rows, opens is not None), opens, None)
        for column in rows.columns.intersection(["Feature", "feature"]):
            self.warn_of(rows[column].dropna().astype(str).tolist())

    def warn_of(self, features: Collection[str] = (), people: Collection[str] = ()) -> None:
        """The build's warnings on these features, by name or label, and people. Tables and pickers add their own."""
        if found := warnings_on(self.store, features, people):
            what = "this person" if len(people) else "this feature" if len(features) == 1 else "some of these features"
            area = self.fold(f"{count(len(found), 'warning')} about {what}")
            for note in found:
                area.text(note, "warning")

    def choose(self, key: str, label: str, options: Mapping[str, str], default: str | None = None) -> str:
        """One key of ``options``, which maps values to labels; the first by default. A long list can be searched."""
        default = default if default is not None and default in options else next(iter(options))
        value = self.scene.option(key, label, options, default) or default
        self.state(label, options[value])
        self._select(key, label, options, value, clearable=False)
        return value

    def search(self, key: str, label: str, options: Mapping[str, str], default: str | None = None) -> str | None:
        """Like `choose`, but nothing need be chosen and the choice can be cleared."""
        value = self.scene.option(key, label, options, default if default in options else None)
        self.state(label, value and options[value])
        self._select(key, label, options, value, clearable=True)
        return value

    def several(self, key: str, label: str, options: Mapping[str, str]) -> tuple[str, ...]:
        """Any keys of ``options``; none by default. Without options there is no control."""
        values = self.scene.several(key, label, options)
        if options:
            self.state(label, ", ".join(options[value] for value in values))
            self._select_several(key, label, options, values)
        return values

    def slider(self, key: str, label: str, low: float, high: float, default: float, step: float = 1) -> float:
        """A number in a range."""
        value = self.scene.number(key, label, low, high, min(max(default, low), high))
        self.state(label, f"{value:g}")
        self._slide(key, label, low, high, value, step)
        return value

    def pick_feature(
        self, features: pd.DataFrame, default: str | None = None, key: str = "feature", label: str = "Feature"
    ) -> pd.Series:
        """One row of ``features``, picked by measure, band and channels, or by search."""
        labels = dict(zip(features["feature"].tolist(), features["label"].tolist(), strict=True))
        name = self.scene.option(key, label, labels, default if default in labels else next(iter(labels)))
        chosen = features[features["feature"] == name].iloc[0]
        self.state(label, chosen["label"])
        self._note_pick(chosen["feature"])
        self._pick(key, label, features, chosen)
        self.warn_of([chosen["feature"]])
        return chosen

    def second_filter(self, prefix: str) -> CohortFilter:
        """Another cohort filter, whose parameters start with ``prefix``."""
        chosen = self.scene.read_filter(prefix)
        self._edit_filter(chosen, prefix)
        return chosen

    def parameter(self, key: str) -> str | None:
        """A value of the URL that has no control. It is not validated: report one that does not fit with `stale`."""
        return self.scene.parameter(key)

    def stale(self, text: str) -> None:
        """Say which part of the link does not fit the store."""
        self.scene.link_warnings.append(text)

    def part(self, draw: Drawer, keys: Sequence[str] = ()) -> None:
        """A part that is built once for the same arguments and controls, whoever the visitor.

        ``draw`` is a module's function or a `partial` of one; a closure is drawn at every change. ``keys`` are the
        parameters of its own controls. If it looks at the filter or the link, those count too.
        """
        scene, before = self.scene, set(self.scene.asked)
        if digest := _digest(draw):
            self._keep((digest, tuple(map(scene.given, keys))), draw)
        else:
            draw(self)
        if undeclared := scene.asked - before - set(keys):
            raise ValueError(f"The part {draw} reads {sorted(undeclared)}, which its keys must list.")

    def whole(self, draw: Drawer) -> None:
        """All of a view. It is built once for all who open the same link."""
        self._keep(self.scene.link.changed(hide=None).href, draw)

    def tabs(self, *tabs: PageTab | None) -> None:
        """The page's one row of tabs, less those that are None. A browser gets only the tab in sight; a report, all.

        A link without ``tab`` opens the first tab for whose controls it has a value.
        """
        offered = {tab.name: tab for tab in tabs if tab}
        if not offered:
            return
        given = self.scene.link.parameters.keys() - self.scene.asked
        first = next((name for name, tab in offered.items() if given & set(tab.keys)), next(iter(offered)))
        chosen = self.scene.option("tab", "Tab", {name: tab.title for name, tab in offered.items()}, first) or first
        elsewhere = {key for tab in offered.values() for key in tab.keys} & given - set(offered[chosen].keys)
        self.scene.waiting |= elsewhere
        areas = self._open_tabs({name: tab.title for name, tab in offered.items()}, chosen)
        for tab, area in zip(sorted(offered.values(), key=lambda tab: tab.name != chosen), areas, strict=False):
            area._enter_tab(tab.name)
            area.part(tab.draw, tab.keys)

    def uncached(self, draw: Drawer) -> None:
        """A part that is drawn at every run, on every kind of page, since it can fail and succeed on the same link."""
        draw(self)

    def method(self, stage: str, *explanations: str, notes: bool = True, said: Collection[str] = ()) -> None:
        """Folded away: what the stage did, as the methods paragraph says it, then ``explanations``.

        The stage's ``notes`` follow, less those that the page has ``said``.
        """
        found = [note for note in self.store.table("notes", stage=stage)["note"] if notes and note not in said]
        folded = self.fold("Method and notes" if found else "Method")
        for text in (stage_method(self.store, stage), *explanations, *found):
            folded.text(text)

    def require(self, stage: str) -> bool:
        """Whether ``stage`` ran. If not, says why and what to supply."""
        status = self.store.stage(stage)
        if not status.done:
            self.text(f"The {stage.replace('_', ' ')} stage did not run. {status.reason or ''}".strip(), "info")
        return status.done

    @abstractmethod
    def add(self, html: Html) -> None:
        """Markup from `markup`."""

    @abstractmethod
    def columns(self, widths: int | Sequence[float]) -> Sequence["Page"]:
        """Side-by-side areas."""

    @abstractmethod
    def row(self) -> "Page":
        """An area whose controls stand side by side, and wrap."""

    @abstractmethod
    def fold(self, title: str) -> "Page":
        """An area that starts folded away."""

    @abstractmethod
    def link(self, label: str, page: str, **parameters: str) -> None:
        """A link to another page that keeps the filter, where links lead anywhere."""

    @abstractmethod
    def live(self, draw: Drawer) -> None:
        """Run a Streamlit-only part from `widgets` here, on the page that it is handed, anew for each visitor.

        Reports and presentation mode leave it out.
        """

    @abstractmethod
    def _open_tabs(self, titles: Mapping[str, str], chosen: str) -> Sequence["Page"]:
        """Show the row of tabs. Returns an area for the chosen one, and for each other if those are drawn too."""

    @abstractmethod
    def _exhibit(self, kind: str, name: str, spec: str, opens: Opens | None, height: int | None) -> None:
        """Hand a figure's or a table's `_exhibit_data` to the script."""

    def _exhibit_data(self, kind: str, name: str, spec: str, height: int | None) -> dict[str, Any]:
        """What the script needs to draw an exhibit as the link has it, and to label its downloads."""
        name = self.scene.unique(name)
        entries = (text.partition(":") for text in self.scene.link.parameters.get("hide", ()))
        if kind == "figure" and (hidden := {entry for figure, _, entry in entries if figure == name}):
            spec = with_hidden(spec, hidden)
        labels, file = download_labels(self.scene), download_name(self.scene, name)
        return {"kind": kind, "name": name, "spec": spec, "height": height, "labels": labels, "file": file}

    def _note_pick(self, feature: str) -> None:
        self.scene.picked.append(feature)

    def _enter_tab(self, name: str) -> None:
        self.scene.enter_tab(name)

    def _keep(self, key: Hashable, draw: Drawer) -> None:
        """Draw what is the same wherever ``key`` is. A page that is drawn only once keeps nothing."""
        draw(self)

    # Without controls, as in a report or a talk, a page states what each is set to.

    def _select(self, key: str, label: str, options: Mapping[str, str], value: str | None, clearable: bool) -> None:
        if value is not None:
            self.add(choice(label, options[value]))

    def _select_several(self, key: str, label: str, options: Mapping[str, str], values: Sequence[str]) -> None:
        if values:
            self.add(choice(label, ", ".join(options[value] for value in values)))

    def _slide(self, key: str, label: str, low: float, high: float, value: float, step: float) -> None:
        self.add(choice(label, f"{value:g}"))

    def _pick(self, key: str, label: str, features: pd.DataFrame, chosen: pd.Series) -> None:
        self.add(choice(label, chosen["label"]))

    def _edit_filter(self, chosen: CohortFilter, prefix: str) -> None:
        self.add(choice("Second filter", "; ".join(chosen.describe(self.scene.study.options)) or "not set"))


class _ArgumentPickler(pickle.Pickler):
    """Writes a large result that has a ``cache_key`` as that key."""

    def persistent_id(self, value: object) -> Hashable:
        return getattr(value, "cache_key", None) if is_dataclass(value) else None


def _digest(draw: Drawer) -> bytes | None:
    """The same for the same function and arguments; None for a closure, whose arguments are unknown."""
    if "<locals>" in getattr(draw, "func", draw).__qualname__:
        return None
    pickler = _ArgumentPickler(written := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
    pickler.fast = True  # or equal arguments would differ by which of their parts are one object
    pickler.dump(draw)
    return hashlib.blake2b(written.getbuffer()).digest()


class _Step(NamedTuple):
    """A call of a page's method. Areas are numbered as they are made, from 0 for the part's own."""

    area: int
    method: str
    arguments: tuple[Any, ...]
    keywords: dict[str, str]


@dataclass
class _Drawing:
    reading: LinkState = field(default_factory=LinkState)
    steps: list[_Step] = field(default_factory=list)
    context: tuple[str, str] = ("", "")


def draw_or_replay(page: Page, key: Hashable, draw: Drawer) -> None:
    """Call ``draw``, unless the study has kept its steps under ``key``. Either way they reach ``page`` one by one."""
    own = _Drawing()

    def record() -> _Drawing:
        scene = page.scene.afresh()
        try:
            draw(_Recorder(scene, own.steps, [page], 0))
        finally:
            page.scene.add(scene)
        own.reading.add(scene)
        own.context = context(scene.followed)
        return own

    recall, context = page.scene.study.memory.recall, copy.copy(page.scene).context
    drawing = recall(("drawing", key), record)
    while drawing.context != (ours := context(drawing.reading.followed)):  # it was drawn under another filter
        drawing = recall(("drawing", key := (key, ours)), record)
    if drawing is not own:
        page.scene.add(drawing.reading)
        areas = [page]
        for step in drawing.steps:
            _take(step, areas)


def _take(step: _Step, areas: list[Page]) -> range:
    """Returns the numbers of the areas that the step has added."""
    made, before = getattr(areas[step.area], step.method)(*step.arguments, **step.keywords), len(areas)
    areas += [made] if isinstance(made, Page) else made or ()
    return range(before, len(areas))


class _Recorder(Page):
    """Passes every step on to a page, and notes it."""

    def __init__(self, scene: ViewState, steps: list[_Step], areas: list[Page], number: int) -> None:
        super().__init__(scene)
        self._steps, self._areas, self._number = steps, areas, number

    def _do(self, method: str, /, *arguments: Any, **keywords: str) -> list[Page]:
        self._steps.append(step := _Step(self._number, method, arguments, keywords))
        return [_Recorder(self.scene, self._steps, self._areas, number) for number in _take(step, self._areas)]

    def _keep(self, key: Hashable, draw: Drawer) -> None:
        draw_or_replay(self, key, draw)

    def add(self, html: Html) -> None:
        self._do("add", html)

    def columns(self, widths: int | Sequence[float]) -> Sequence[Page]:
        return self._do("columns", widths)

    def row(self) -> Page:
        return self._do("row")[0]

    def fold(self, title: str) -> Page:
        return self._do("fold", title)[0]

    def live(self, draw: Drawer) -> None:
        self._do("live", draw)

    def uncached(self, draw: Drawer) -> None:
        self._do("uncached", draw)

    def state(self, label: str, value: str | None) -> None:
        self._do("state", label, value)

    def _note_pick(self, feature: str) -> None:
        self._do("_note_pick", feature)

    def _enter_tab(self, name: str) -> None:
        self._do("_enter_tab", name)

    def link(self, label: str, page: str, **parameters: str) -> None:
        self._do("link", label, page, **parameters)

    def _open_tabs(self, titles: Mapping[str, str], chosen: str) -> Sequence[Page]:
        return self._do("_open_tabs", titles, chosen)

    def _exhibit(self, kind: str, name: str, spec: str, opens: Opens | None, height: int | None) -> None:
        self._do("_exhibit", kind, name, spec, opens, height)

    def _select(self, key: str, label: str, options: Mapping[str, str], value: str | None, clearable: bool) -> None:
        self._do("_select", key, label, options, value, clearable)

    def _select_several(self, key: str, label: str, options: Mapping[str, str], values: Sequence[str]) -> None:
        self._do("_select_several", key, label, options, values)

    def _slide(self, key: str, label: str, low: float, high: float, value: float, step: float) -> None:
        self._do("_slide", key, label, low, high, value, step)

    def _pick(self, key: str, label: str, features: pd.DataFrame, chosen: pd.Series) -> None:
        self._do("_pick", key, label, features, chosen)

    def _edit_filter(self, chosen: CohortFilter, prefix: str) -> None:
        self._do("_edit_filter", chosen, prefix)
