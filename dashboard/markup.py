"""The HTML of pages and reports. All text is escaped here."""

import math
from collections.abc import Iterable, Mapping
from functools import cache
from html import escape
from pathlib import Path

ASSETS = Path(__file__).parent / "assets"
_MOST_METRICS_ACROSS = 6
_SCOPES = {
    "filter": ("Follows the filter", "This section shows the recordings that pass the cohort filter."),
    "reference": ("Whole reference", "This section comes from the fit on the whole reference, whatever the filter."),
}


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


def misfits(sentences: Iterable[str]) -> Html:
    """The parts of a link that no longer apply."""
    items = tag("ul", *(tag("li", sentence) for sentence in sentences))
    return tag("div", tag("b", "Part of this link does not apply."), items, class_="ec-text ec-warning ec-misfits")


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
