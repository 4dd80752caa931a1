"""The controls that say what is compared. Untouched, they give the obvious contrast."""

from dataclasses import replace
from typing import NamedTuple

from analysis.comparisons.contrast import Contrast, Grouping, groupings
from analysis.comparisons.pairs import shared_visits, side_names
from analysis.core.conditions import CONDITIONS
from analysis.selection.cohort_filter import COLUMNS, part_title
from analysis.store.queries.variables import PREFIX
from dashboard.charts.theme import PALETTE, category_colours
from dashboard.page import Page

_KINDS = {"groups": "Groups", "conditions": "Conditions", "visits": "Visits", "change": "Change"}
_KEYS = {"by", "a", "b", "over", "visit", "baseline", "adjust", "test", "maps", "region"}
_FILTERS, _REST, _SECOND = "filters", "(others)", "vs_"
_COLOURS = (PALETTE[7], PALETTE[2])  # not those of the first two groups


class Sides(NamedTuple):
    """The two groups, or else the two visits or conditions. Differences are the first minus the second."""

    names: tuple[str, str]
    colours: tuple[str, str] = _COLOURS

    @property
    def legend(self) -> dict[str, str]:
        """The baseline comes first."""
        return dict(zip(self.names[::-1], self.colours[::-1], strict=True))


def choose_contrast(page: Page, controls: Page) -> tuple[Contrast, Sides]:
    """The cohort filter says whom to compare among; with two filters, it is group A."""
    link = page.scene.link
    page.scene.waiting |= _KEYS & link.parameters.keys()  # a choice is kept while its control is out of sight
    ways, visits = page.scene.study.memory.recall(
        ("contrasts", page.scene.filter.key),
        lambda: (groupings(page.recordings, page.everyone), shared_visits(page.recordings)),
    )
    within = [kind for kind, can in (("conditions", len(page.store.conditions) > 1), ("visits", visits)) if can]
    by_filters = any(key.startswith(_SECOND) for key in link.parameters)
    obvious = "groups" if "group" in ways or by_filters or link.get("by") or not within else within[0]
    kinds = ["groups", *within, *["change"] * bool(within and ways)]
    kind = _choose(controls, "contrast", "Compare", {kind: _KINDS[kind] for kind in kinds}, obvious)
    over = _choose(controls, "over", "Between", {kind: _KINDS[kind] for kind in within}) if kind == "change" else kind
    pair = CONDITIONS[:2] if over == "conditions" else _choose_visits(controls, visits) if over == "visits" else None
    if pair and kind != "change":
        contrast, sides = Contrast(page.scene.filter, None), Sides(side_names((pair[0], pair[1])))
    else:
        options = {key: way.title for key, way in ways.items()} | {_FILTERS: "Two filters"}
        by = _choose(controls, "by", "Groups by", options, _FILTERS if by_filters else None)
        contrast, sides = _two_filters(page) if by == _FILTERS else _choose_levels(page, controls, ways[by])
    variables = {
        key.removeprefix(PREFIX): part_title(key) for key in page.scene.study.options if key.startswith(PREFIX)
    }
    adjust = controls.several("adjust", "Also adjust for", variables)
    within_pair = (pair[0], pair[1]) if pair else None
    return replace(contrast, within=within_pair, adjust=tuple(PREFIX + name for name in adjust)), sides


def _choose(controls: Page, key: str, label: str, options: dict[str, str], default: str | None = None) -> str:
    """A choice of one needs no control, but a link that asks for another must be told."""
    if len(options) > 1:
        return controls.choose(key, label, options, default)
    [only] = options
    return controls.scene.option(key, label, options, only) or only


def _choose_visits(controls: Page, visits: list[str]) -> tuple[str, str]:
    later = controls.choose("visit", "Visit", {name: name for name in visits}, visits[1])
    return later, _choose(controls, "baseline", "Against visit", {name: name for name in visits if name != later})


def _choose_levels(page: Page, controls: Page, way: Grouping) -> tuple[Contrast, Sides]:
    for key in "ab":  # older links name a half by its range
        if way.ranges and (half := way.half_of(page.scene.link.get(key) or "", page.everyone[way.key])):
            page.scene.link = page.scene.link.changed(**{key: half})
    a = controls.choose("a", "Group A", way.levels)
    others = {level: name for level, name in way.levels.items() if level != a}
    offered = others | ({_REST: "the other groups"} if len(others) > 1 else {})
    b = _choose(controls, "b", "Against", offered, list(others)[-1])
    names, everyone = (way.levels[a], offered[b]), page.scene.filter
    known = category_colours(page.everyone, COLUMNS.get(way.key, way.key)) if page.scene.study.options[way.key] else {}
    colours = (known[a], known[b]) if a in known and b in known else _COLOURS
    contrast = Contrast(way.among(everyone, a), way.among(everyone, *(others if b == _REST else [b])), names=names)
    return contrast, Sides(names, colours)


def _two_filters(page: Page) -> tuple[Contrast, Sides]:
    page.text(
        "Group A is the cohort filter, in the sidebar, and group B the filter below. Leave either empty to compare the "
        "other with everyone else.",
        "caption",
    )
    contrast = Contrast(page.scene.filter, page.second_filter(_SECOND))
    return contrast, Sides(contrast.names)
