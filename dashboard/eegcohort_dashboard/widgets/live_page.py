"""The page in a browser."""

import zlib
from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from pathlib import Path

import pandas as pd
import plotly
import streamlit as st
from streamlit.components import v1, v2
from streamlit.delta_generator import DeltaGenerator

from eegcohort.selection import CohortFilter
from eegcohort_dashboard.view.markup import ASSETS, Html, anchor, script, tab_row
from eegcohort_dashboard.view.page import Drawer, Opens, Page, draw_or_replay
from eegcohort_dashboard.view.scene import ViewState, person_link
from eegcohort_dashboard.widgets.controls import edit_filter, pick_feature, plain, select, select_several, slide

EXHIBITS = "exhibits"  # the session's record of what this run has sent: a digest of each figure and table

# Figures and tables are drawn by the script that reports use too. Unlike st.plotly_chart, it updates a figure in
# place and draws those in sight first, and unlike st.dataframe, it writes CSV that is safe in a spreadsheet.
_exhibit = v2.component("exhibit", js=(ASSETS / "exhibit.js").read_text("utf-8"), isolate_styles=False)
_script = v2.component("script", js=script(), isolate_styles=False)


def mount_script() -> None:
    """Start the page's script, and load Plotly from this server."""
    _script(key="script", data={"plotly": _plotly_url()})


@cache
def _plotly_url() -> str:
    folder = v1.declare_component("plotly", path=Path(plotly.__file__).parent / "package_data")
    return f"component/{folder.name}/plotly.min.js?v={plotly.__version__}"


class PresentedPage(Page):
    """A page in presentation mode, which has no controls."""

    def __init__(self, scene: ViewState, area: DeltaGenerator, in_row: bool = False) -> None:
        super().__init__(scene)
        self._area, self._in_row = area, in_row

    def add(self, html: Html) -> None:
        self._area.html(html, width="content" if self._in_row else "stretch")

    def columns(self, widths: int | Sequence[float]) -> Sequence[Page]:
        return [type(self)(self.scene, column) for column in self._area.columns(widths, gap="medium")]

    def row(self) -> Page:
        return type(self)(self.scene, self._area.container(horizontal=True), in_row=True)

    def fold(self, title: str) -> Page:
        return type(self)(self.scene, self._area.expander(plain(title)))

    def link(self, label: str, page: str, **parameters: str) -> None:
        pass

    def live(self, draw: Drawer) -> None:
        pass

    def _keep(self, key: Hashable, draw: Drawer) -> None:
        draw_or_replay(self, key, draw)

    def _open_tabs(self, titles: Mapping[str, str], chosen: str) -> Sequence[Page]:
        if len(titles) > 1:
            links = {title: self.scene.link.changed(tab=name).href for name, title in titles.items()}
            self.add(tab_row(links, titles[chosen]))
        return [type(self)(self.scene, self._area.container(key=f"tab-{chosen}"))]

    def _exhibit(self, kind: str, name: str, spec: str, opens: Opens | None, height: int | None) -> None:
        data = self._exhibit_data(kind, name, spec, height)
        # Streamlit keeps double underscores in a component's key for itself.
        key = f"{kind}-{data['name'].encode().hex()}"
        digest = st.session_state[EXHIBITS][key] = f"{zlib.crc32(data['spec'].encode()):x}"
        href = person_link(self.scene, opens).href if opens else None
        with self._area:
            _exhibit(key=key, data=data | {"digest": digest, "opens": href})


class LivePage(PresentedPage):
    """A page with its controls."""

    def link(self, label: str, page: str, **parameters: str) -> None:
        self.add(anchor(label, self.scene.link.to(page, **parameters).href))

    def live(self, draw: Drawer) -> None:
        with self._area:
            draw(self)

    def _select(self, key: str, label: str, options: Mapping[str, str], value: str | None, clearable: bool) -> None:
        select(self._area, key, label, options, value, clearable, self._in_row)

    def _select_several(self, key: str, label: str, options: Mapping[str, str], values: Sequence[str]) -> None:
        select_several(self._area, key, label, options, values)

    def _slide(self, key: str, label: str, low: float, high: float, value: float, step: float) -> None:
        if low < high:
            slide(self._area, key, label, low, high, value, step)
        else:
            super()._slide(key, label, low, high, value, step)

    def _pick(self, key: str, label: str, features: pd.DataFrame, chosen: pd.Series) -> None:
        pick_feature(self._area, self.scene.study, key, label, features, chosen)

    def _edit_filter(self, chosen: CohortFilter, prefix: str) -> None:
        edit_filter(self._area.container(horizontal=True, gap="medium"), self.scene.study, chosen, prefix)
