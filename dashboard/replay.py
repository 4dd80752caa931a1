"""Drawing a part of a page once, and repeating its steps for every visitor who asks for the same."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from analysis.selection.cohort_filter import CohortFilter
from dashboard import markup
from dashboard.page import Drawer, Opens, Page
from dashboard.scene import Reading, Scene


class _Step(NamedTuple):
    """A call of a page's method. Areas are numbered as they are made, from 0 for the part's own."""

    area: int
    method: str
    arguments: tuple[Any, ...]
    keywords: dict[str, str]


@dataclass
class _Drawing:
    reading: Reading = field(default_factory=Reading)
    steps: list[_Step] = field(default_factory=list)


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
        return own

    if (drawing := page.scene.study.memory.recall(("drawing", key), record)) is not own:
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

    def __init__(self, scene: Scene, steps: list[_Step], areas: list[Page], number: int) -> None:
        super().__init__(scene)
        self._steps, self._areas, self._number = steps, areas, number

    def _do(self, method: str, /, *arguments: Any, **keywords: str) -> list[Page]:
        self._steps.append(step := _Step(self._number, method, arguments, keywords))
        return [_Recorder(self.scene, self._steps, self._areas, number) for number in _take(step, self._areas)]

    def _keep(self, key: Hashable, draw: Drawer) -> None:
        draw_or_replay(self, key, draw)

    def add(self, html: markup.Html) -> None:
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
