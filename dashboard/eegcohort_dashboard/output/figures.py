"""A page's figures on their own, for notebooks."""

import html
import json
import re
from typing import Self

from plotly.graph_objects import Figure

from eegcohort.core.errors import SettingsError
from eegcohort.core.pages import PAGES
from eegcohort.selection import Link
from eegcohort.store.reader import Store
from eegcohort_dashboard.output.report import HtmlPage
from eegcohort_dashboard.view.frame import draw_view
from eegcohort_dashboard.view.page import Opens
from eegcohort_dashboard.view.scene import Study, ViewState
from eegcohort_dashboard.view.theme import INK, PALETTE

_AXIS = {"automargin": True, "gridcolor": "#ECEDEF", "linecolor": "#BCBFC2", "zerolinecolor": "#C7C9CC"}
# The light look that a page's script gives a figure as it draws it.
_TEMPLATE = {
    "layout": {
        "font": {"color": INK, "size": 14},
        "colorway": PALETTE,
        "autotypenumbers": "strict",
        "margin": {"l": 10, "r": 16, "t": 50, "b": 10},
        "xaxis": _AXIS | {"showline": True, "zeroline": False},
        "yaxis": _AXIS,
        "hovermode": "closest",
    }
}


class _Collector(HtmlPage):
    """Keeps each figure's JSON by its name, in place of embedding it."""

    def __init__(self, scene: ViewState, figures: dict[str, str]) -> None:
        super().__init__(scene)
        self._figures = figures

    def _area(self) -> Self:
        return type(self)(self.scene, self._figures)

    def _exhibit(self, kind: str, name: str, spec: str, opens: Opens | None, height: int | None) -> None:
        if kind == "figure":
            data = self._exhibit_data(kind, name, spec, height)
            self._figures[data["name"]] = data["spec"]


def page_figure(store: Store, url: str, name: str | None = None, condition: str | None = None) -> Figure:
    """The figure called ``name`` of the view at ``url``, or its first."""
    try:
        link = Link.parse(url).changed(build=None)
    except ValueError:
        link = Link(url)
    if link.page not in PAGES:
        raise SettingsError(f'"{url}" names no page. Start it with one of {", ".join(PAGES)}.')
    scene = ViewState(Study(store.on(condition or link.get("condition"))), link.changed(condition=None))
    figures: dict[str, str] = {}
    page = _Collector(scene, figures)
    draw_view(page)
    if problems := scene.problems():
        # A page goes on with a default and says so; here the figure would pass for the one asked for.
        causes = " ".join(problem.partition(" This shows ")[0] for problem in problems)
        raise SettingsError(f'"{url}" does not apply to {store.path.name}. {causes}')
    if not figures:
        text = " ".join(html.unescape(re.sub("<[^>]*>", " ", page.html())).split())
        raise SettingsError(f'"{url}" has no figure in {store.path.name}. {text[:500]}')
    if name is not None and name not in figures:
        raise SettingsError(f'"{url}" has no figure "{name}". It has: {", ".join(figures)}.')
    spec = json.loads(figures[name or next(iter(figures))])
    figure = Figure(spec["data"], spec["layout"] | {"template": _TEMPLATE})
    if scene.study.flag("simulated"):
        corner = {"xref": "paper", "yref": "paper", "x": 1, "y": 1, "yanchor": "bottom", "showarrow": False}
        figure.add_annotation(text="Simulated data", **corner)
    return figure
