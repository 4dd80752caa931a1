"""The HTML of pages and reports, and the JSON of their figures and tables. All text is escaped here."""

import json
import math
import re
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _plotly_utils.utils import convert_to_base64
from plotly.graph_objects import Figure
from plotly.io.json import to_json_plotly

ASSETS = Path(__file__).parents[1] / "assets"
_MOST_METRICS_ACROSS = 6
_SCOPES = {
    "filter": ("Follows the filter", "This section shows the recordings that pass the cohort filter."),
    "reference": ("Whole reference", "This section comes from the fit on the whole reference, whatever the filter."),
}
_MARKUP = re.compile(r"[&<>\n]")
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\n": "<br>"})
_TEMPLATES = ("hovertemplate", "texttemplate")
_OTHER_TAGS = re.compile(r"<(?!/?(?:b|br|i|sub|sup|extra)>)")


class Html(str):
    """Markup, as opposed to text that still needs escaping."""


def tag(name: str, *content: str, **attributes: str | None) -> Html:
    """An element. ``class_`` stands for class, and other underscores for hyphens."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{written}>{join(content)}</{name}>")


def join(parts: Iterable[str]) -> Html:
    """Text and markup, one after the other."""
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def paragraph(text: str, kind: str = "body") -> Html:
    """Text of a kind that the style sheet knows: finding, body, caption, info or warning."""
    return tag("p", text, class_=f"ec-text ec-{kind}")


def heading(text: str, scope: str | None = None) -> Html:
    """A section's title, and whom it shows."""
    badge = tag("span", _SCOPES[scope][0], class_=f"ec-scope ec-{scope}", title=_SCOPES[scope][1]) if scope else ""
    return tag("div", tag("h2", text), badge, class_="ec-heading")


def metrics(values: Mapping[str, str]) -> Html:
    """A row of labelled numbers, or rows of even length where one would not hold them."""
    cards = [tag("div", tag("dt", label), tag("dd", value)) for label, value in values.items()]
    rows = math.ceil(len(cards) / _MOST_METRICS_ACROSS) or 1
    return tag("dl", *cards, class_="ec-metrics", style=f"--across: {math.ceil(len(cards) / rows)}")


def choice(label: str, value: str) -> Html:
    """What a control is set to, where the control itself is not shown."""
    return tag("p", f"{label}: ", tag("b", value), class_="ec-text ec-choice")


def anchor(label: str, href: str, kind: str = "link", **attributes: str | None) -> Html:
    """A link within the dashboard, which its script follows without loading the page anew."""
    return tag("a", label, href=href, class_=f"ec-{kind}", data_view="", **attributes)


def tab_row(links: Mapping[str, str], chosen: str) -> Html:
    """A link for each tab, by its title."""
    tabs = [
        anchor(title, href, "tab", aria_current="true" if title == chosen else None) for title, href in links.items()
    ]
    return tag("nav", *tabs, class_="ec-tabs", aria_label="Tabs")


def link_warnings(sentences: Iterable[str]) -> Html:
    """The parts of a link that no longer apply."""
    items = tag("ul", *(tag("li", sentence) for sentence in sentences))
    return tag(
        "div", tag("b", "Part of this link does not apply."), items, class_="ec-text ec-warning ec-link_warnings"
    )


def script() -> str:
    """The JavaScript of pages and reports, as one module."""
    return "\n".join(
        (ASSETS / name).read_text("utf-8") for name in ("figure.js", "selection.js", "table.js", "save.js", "page.js")
    )


@cache
def style(*names: str) -> Html:
    """Style sheets of the assets folder."""
    return tag("style", *(Html((ASSETS / name).read_text("utf-8")) for name in names))


def document(title: str, *body: str) -> str:
    """A page that stands alone. Its policy keeps the browser from fetching anything for it."""
    policy = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
    head = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}"><link rel="icon" href="data:,">'
    )
    parts = tag("head", head, tag("title", title), style("page.css", "report.css")), tag("body", *body)
    return f"<!doctype html>\n{tag('html', *parts, lang='en')}\n"


def figure_json(figure: Figure) -> str:
    """The figure with all its text escaped, since Plotly reads tags and links in any label."""
    # Escaping makes a copy, so the deep one of `Figure.to_dict`, which goes cell by cell, is spared.
    layout = {key: part for key, part in figure._layout.items() if key != "template"}
    spec = _escaped({"data": figure._data, "layout": layout})
    convert_to_base64(spec)
    return to_json_plotly(spec)


def with_hidden(spec: str, entries: Collection[str]) -> str:
    """A `figure_json` as it is after a click on each of these ``entries`` of its legend."""
    figure = json.loads(spec)
    for trace in figure["data"]:
        if (trace.get("legendgroup") or trace.get("name")) in entries:
            trace["visible"] = "legendonly"
    return json.dumps(figure, separators=(",", ":"))


def thinning_note(figure: Figure) -> str | None:
    """A sentence for a figure whose people were thinned by `widgets.people.thin`."""
    for trace in figure.data:
        if isinstance(trace.meta, dict) and trace.meta.get("shown", 0) < trace.meta.get("total", 0):
            return (
                f"{trace.meta['shown']:,} of {trace.meta['total']:,} points are drawn: a random sample that keeps "
                "their density, and the outliers. Statistics use them all. Narrow the filter to see everyone."
            )
    return None


def table_json(rows: pd.DataFrame, with_recordings: bool) -> str:
    """The table's headers and cells. The script sets each as text."""
    cells = rows.set_axis(range(rows.shape[1]), axis="columns")
    for at, column in cells.items():
        if pd.api.types.is_datetime64_any_dtype(column):
            cells[at] = column.dt.strftime("%Y-%m-%d")
        elif pd.api.types.is_float_dtype(column) and np.isinf(column).any():
            cells[at] = column.astype(object).replace({np.inf: "∞", -np.inf: "-∞"})
    spec = {
        "headers": [str(header) for header in rows.columns],
        "rows": cells.astype(object).where(cells.notna(), None).to_numpy().tolist(),
        "recordings": rows.index.astype(str).tolist() if with_recordings else None,
    }
    return json.dumps(spec, default=_plain, separators=(",", ":"))


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _escaped(value: Any) -> Any:
    if isinstance(value, str):
        return value.translate(_ESCAPES) if _MARKUP.search(value) else value
    if isinstance(value, dict):
        return {key: _escaped_entry(key, item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return _escaped(value.tolist()) if _MARKUP.search("".join(map(str, value.ravel().tolist()))) else value.tolist()
    if isinstance(value, list | tuple):
        return [_escaped(item) for item in value]
    return value


def _escaped_entry(key: str, value: Any) -> Any:
    if key in _TEMPLATES and isinstance(value, str):
        return _OTHER_TAGS.sub("&lt;", value)
    return value if key == "bdata" else _escaped(value)
