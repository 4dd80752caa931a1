"""A view as a URL: a page and its parameters. Both are a public contract, since people save links."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import parse_qs, urlencode, urlsplit

from analysis.settings.views import page_of
from analysis.store.queries.variables import PREFIX

ONLY = "only"  # the part of the filter that lists recordings by ID
FILTER_KEYS = ("site", "age", "sex", "group", "quality", ONLY)
RESERVED_KEYS = (*FILTER_KEYS, "present", "step", "build", "condition", "hide")
VALUE_KINDS = ("raw", "harmonized", "z")


def is_filter_key(key: str) -> bool:
    """Whether a parameter is the cohort filter's. All that start with ``var.``, or limit a feature, are."""
    return key in FILTER_KEYS or key.startswith(PREFIX) or limits_feature(key)


def limits_feature(key: str) -> bool:
    """Whether a parameter is a range of a feature's values, such as ``z.alpha_peak_O1``."""
    kind, dot, _ = key.partition(".")
    return bool(dot) and kind in VALUE_KINDS


@dataclass(frozen=True)
class Link:
    """A page and its parameters. A parameter may be given several times."""

    page: str = "overview"
    parameters: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def parse(cls, url: str) -> Self:
        """Read a whole URL, or just its end, such as ``lifespan?sex=F``."""
        query = parse_qs(urlsplit(url.strip()).query)
        return cls(page_of(url), {key: tuple(values) for key, values in query.items()})

    @property
    def href(self) -> str:
        """The URL relative to any page, which holds behind a proxy's path prefix too."""
        query = urlencode(self.parameters, doseq=True)
        return f"{self.page}?{query}" if query else self.page

    def current(self) -> "Link":
        """The same view at its own address. ``data?task=compare`` is Compare, with the filter as group A."""
        if self.page != "data" or self.get("task") != "compare":
            return self
        by = self.get("by") or ("filters" if any(map(is_filter_key, self.parameters)) else None)
        return Link("compare", self.parameters).changed(task=None, by=by)

    def get(self, key: str) -> str | None:
        """The parameter's last value."""
        return values[-1] if (values := self.parameters.get(key)) else None

    def changed(self, /, **changes: str | Iterable[str] | None) -> "Link":
        """The same page with parameters set, or removed by None or by empty text."""
        new = {
            key: (value,) if value and isinstance(value, str) else tuple(value or ()) for key, value in changes.items()
        }
        return Link(self.page, {key: values for key, values in {**self.parameters, **new}.items() if values})

    def to(self, page: str, /, **parameters: str) -> "Link":
        """Another page under the same filter and condition. A page may be named as its module is."""
        held = ("present", "step", "condition")
        kept = {key: values for key, values in self.parameters.items() if is_filter_key(key) or key in held}
        return Link(page.replace("_", "-"), kept).changed(**parameters)
