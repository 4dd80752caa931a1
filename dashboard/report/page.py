"""The page as static HTML."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Self

from analysis.store.unnamed import UNNAMED_ID
from dashboard import markup
from dashboard.markup import Html, tag
from dashboard.page import Drawer, Opens, Page
from dashboard.scene import Scene


class HtmlPage(Page):
    """Collects what a view draws. Controls become statements of their value, and links are left out."""

    navigable = False

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        # Columns and folds are filled after they are placed, so each part is rendered at the end.
        self._parts: list[Callable[[], Html]] = []

    def html(self) -> Html:
        """Everything drawn so far."""
        return markup.join(part() for part in self._parts)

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
