"""The controls that the tabs share. Each offers the same under every filter and in every tab."""

from collections.abc import Iterable, Mapping

import pandas as pd

from analysis.core.wording import Caution, listed
from analysis.exploration.adjustment import USUAL
from analysis.exploration.quantities import Quantity
from analysis.selection.measured import value_kinds
from analysis.stats.two_part import PRESENCE, SIZE
from analysis.store.queries.data import VALUES, Value
from dashboard.charts.theme import ACCENT, MUTED, NO_VALUE, PALETTE, colours_of
from dashboard.page import Page

NONE = "none"
_KINDS = {"raw": "Raw", "harmonized": "Harmonized", "z": "z"}
_MOST_PANELS = 16


def choose_category(
    page: Page, key: str, label: str, most: int, default: str = NONE, shown: bool = True
) -> Quantity | None:
    """One of the categories that have at most ``most`` values, or none."""
    own = page.scene.study.quantities
    options = {name: quantity.label for name, quantity in own.items() if 0 < len(quantity.levels) <= most}
    return own.get(_choose(page, key, label, {NONE: "Nothing"} | options, default, shown))


def choose_colour(page: Page, shown: bool = True) -> Quantity | None:
    """By group where there are groups, else by site."""
    default = "group" if "group" in page.scene.study.quantities else "site"
    return choose_category(page, "colour", "Colour by", 3 * len(PALETTE), default, shown)


def choose_split(page: Page) -> Quantity | None:
    return choose_category(page, "split", "Split by", _MOST_PANELS)


def choose_score(page: Page) -> Quantity | None:
    """A number to correlate with, or none."""
    own = page.scene.study.quantities
    options = {name: f"Correlation with {quantity.label}" for name, quantity in own.items() if not quantity.levels}
    return own.get(_choose(page, "score", "Show", {NONE: "The median"} | options, NONE))


def choose_values(page: Page, shown: bool = True) -> Value:
    """Harmonized values where there are any."""
    kinds = {kind: _KINDS[kind] for kind in value_kinds(page.store)}
    chosen = _choose(page, "values", "Values", kinds, "harmonized", shown)
    return next(value for value in VALUES if value == chosen)


def choose_part(page: Page, shown: bool) -> str:
    """Which part of a two-part feature to draw."""
    return _choose(page, "part", "Draw", {SIZE: "Size", PRESENCE: "Presence"}, SIZE, shown)


def choose_covariates(page: Page, shown: bool = True) -> list[Quantity]:
    """Site, age and sex where they vary, with one more if wanted; or nothing."""
    own = page.scene.study.quantities
    usual = [key for key in USUAL if key in own]
    options = ({"usual": listed(usual).capitalize()} if usual else {}) | {NONE: "Nothing"}
    others = [quantity for key, quantity in own.items() if key not in (*USUAL, "visit")]
    options |= {other.key: f"{other.label}, {listed(usual)}" if usual else other.label for other in others}
    chosen = _choose(page, "adjust", "Adjust for", options, "usual", shown)
    return [] if chosen == NONE else [own[key] for key in (*usual, chosen) if key in own]


def names_of(quantity: Quantity | None, index: pd.Index) -> pd.Series:
    """The level of each recording at ``index``, as the key of its colour or panel."""
    if quantity is None:
        return pd.Series("", index)
    return quantity.values.loc[index].astype("str").fillna(NO_VALUE)


def colours_for(page: Page, quantity: Quantity | None) -> Mapping[str, str]:
    """A colour for each of `names_of`. Sites and groups have those of every page."""
    if quantity is None:
        return {"": ACCENT}
    shared = {"site": page.site_colours, "group": page.group_colours}.get(quantity.key) or colours_of(quantity.levels)
    return {name: shared.get(name, MUTED) for name in (*quantity.levels, NO_VALUE)}


def present(quantity: Quantity | None, names: pd.Series) -> list[str]:
    """Those of a category's levels that are among ``names``, in order."""
    found = set(names.unique())
    return [name for name in dict.fromkeys([*(quantity.levels if quantity else [""]), NO_VALUE]) if name in found]


def draw_cautions(page: Page, notes: Iterable[str]) -> str:
    """Show the notes that can change the conclusion, and return the others for a caption."""
    notes = list(notes)
    page.text(" ".join(note for note in notes if isinstance(note, Caution)), "warning")
    return " ".join(note for note in notes if not isinstance(note, Caution))


def _choose(page: Page, key: str, label: str, options: Mapping[str, str], default: str, shown: bool = True) -> str:
    """A control only where there is a choice. The link's value is checked either way."""
    default = default if default in options else next(iter(options))
    if shown and len(options) > 1:
        return page.choose(key, label, options, default)
    return page.scene.option(key, label, options, default) or default
