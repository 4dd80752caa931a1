"""Draws a page without a browser, and keeps what it drew."""

import html
import re
from dataclasses import dataclass, field
from pathlib import Path

from eegcohort.selection import Link
from eegcohort.store.reader import Store
from eegcohort_dashboard.output.report import HtmlPage
from eegcohort_dashboard.view import frame
from eegcohort_dashboard.view.scene import Study, ViewState


@dataclass
class Drawn:
    """What a view drew. ``text`` is all its prose, the frame's included; ``controls`` maps a key to its options."""

    finding: str | None = None
    text: str = ""
    html: str = ""
    headings: list = field(default_factory=list)
    metrics: dict = field(default_factory=dict)
    figures: dict = field(default_factory=dict)
    tables: dict = field(default_factory=dict)
    controls: dict = field(default_factory=dict)
    links: list = field(default_factory=list)
    problems: list = field(default_factory=list)


class RecordingPage(HtmlPage):
    navigable = True

    def __init__(self, scene, drawn):
        super().__init__(scene)
        self.drawn = drawn

    def _area(self):
        return RecordingPage(self.scene, self.drawn)

    def finding(self, text):
        self.drawn.finding = self.drawn.finding or text
        super().finding(text)

    def heading(self, text, scope=None):
        self.drawn.headings.append(text)
        super().heading(text, scope)

    def metrics(self, values):
        self.drawn.metrics |= values
        super().metrics(values)

    def figure(self, figure, name, opens=None):
        self.drawn.figures[name] = figure
        super().figure(figure, name, opens)

    def table(self, rows, name, opens=None):
        self.drawn.tables[name] = rows
        super().table(rows, name, opens)

    def _select(self, key, label, options, value, clearable):
        self.drawn.controls[key] = dict(options)
        super()._select(key, label, options, value, clearable)

    def link(self, label, page, **parameters):
        self.drawn.links.append(self.scene.link.to(page, **parameters).href)


def render(store, page, /, draw=frame.draw_view, **parameters):
    """Draw ``page`` ("brain-age", or a link's end) from a `Study`, a `Store` or its path. Keywords are parameters."""
    study = store if isinstance(store, Study) else Study(Store(store) if isinstance(store, str | Path) else store)
    link = Link.parse(page)
    given = {key: value if isinstance(value, list | tuple) else str(value) for key, value in parameters.items()}
    scene = ViewState(study, Link(link.page.replace("_", "-"), link.parameters).changed(**given))
    drawn = Drawn()
    canvas = RecordingPage(scene, drawn)
    draw(canvas)
    drawn.problems = scene.problems()
    drawn.html = "".join([frame.header(scene), *frame.cautions(study), canvas.html()])
    prose = re.sub(r"<script.*?</script>|<[^>]*>", "\n", re.sub("</?b>", "", drawn.html), flags=re.DOTALL)
    drawn.text = html.unescape(re.sub("\n+", "\n", prose)).strip()
    return drawn
