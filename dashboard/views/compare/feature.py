"""One feature's values, person by person."""

import pandas as pd

from analysis.comparisons.design import GroupDesign
from analysis.comparisons.groups import Comparison
from analysis.comparisons.pairs import across_conditions, side_names, side_stores
from analysis.core.lookup import is_among
from analysis.core.wording import listed
from analysis.exploration.quantities import Quantity
from analysis.selection.measured import value_kinds
from analysis.stats.scales import LOG, SCORES
from analysis.stats.two_part import PRESENCE, SIZE, WHOLE
from analysis.store.queries.data import VALUES, PartReader
from analysis.store.reader import Store
from dashboard.charts.comparison import paired_lines
from dashboard.charts.explore import Plot, quantity_plot
from dashboard.charts.people import blurred
from dashboard.charts.theme import axis_title
from dashboard.page import Page
from dashboard.views.compare.choices import Sides

_VALUES = {"raw": "Raw", "harmonized": "Harmonized", "z": "z"}
_SCALES = {LOG: "logarithms", SCORES: "ranks"}
_HINT = "Click a point to open that person."


def draw_feature(page: Page, result: Comparison, sides: Sides) -> None:
    """Groups as boxes; visits and conditions as a line a person."""
    described, features = result.features, page.scene.study.features
    offered = features[is_among(features["feature"], described["feature"])]
    feature = page.pick_feature(offered, result.table["feature"].iloc[0])
    name, within, people = feature["feature"], result.contrast.within, result.people
    tests = result.table[result.table["feature"] == name].set_index("part")
    kind = "raw" if within else _choose_values(page, result)
    page.heading(feature["label"], "filter")
    part = SIZE if SIZE in tests.index else WHOLE
    if part == SIZE:
        page.text(f"Whether there is a value. {_result(tests.loc[PRESENCE], result, sides)}")
        page.table(_shares(page, result, sides, name), "compared-presence")
        page.text(f"Its size, where there is one. {_result(tests.loc[SIZE], result, sides)}")
    else:
        page.text(_result(tests.loc[WHOLE], result, sides))
    feature = described[described["feature"] == name].iloc[0]
    unit = "z" if kind == "z" else feature["unit"]
    if within:
        stores = side_stores(page.store, within)
        first, second = (
            _values(stores[0], people["first_id"], name, part),
            _values(stores[1], people["second_id"], name, part),
        )
        values, label = first - second, "Change, {} minus {}".format(*side_names(within))
    else:
        values, label = _values(page.store, people["recording_id"], name, part, kind), feature["title"]
    if values.isna().all():
        page.text("None of these people has such a value.", "info")
        return
    if within and not result.contrast.b:
        rows = people[["recording_id"]].assign(first=first, second=second).dropna()
        figure = paired_lines(rows, sides.legend, axis_title(feature["title"], unit))
    else:
        groups = people["in_a"].map({True: sides.names[0], False: sides.names[1]})
        x = Quantity("group", "Group", groups.astype(pd.CategoricalDtype(list(sides.legend))))
        y = Quantity(name, label, values, unit if isinstance(unit, str) else None)
        rows = people[["recording_id"]].assign(x=x.values, y=values, colour=groups, panel="", first=True).dropna()
        rows = pd.concat(blurred(own, "y", page.is_outside(own["recording_id"])) for _, own in rows.groupby("colour"))
        if rows.empty:
            return
        figure = quantity_plot(Plot(rows, x, y, sides.legend, [""], legend=False))
    page.figure(figure, "compared-feature", opens="subject")
    why = "Values are raw, as each condition has norms of its own." if across_conditions(within) else ""
    if kind == "z" and (hidden := _norms_hide(result)):
        why = f"A z allows for {listed(hidden)}, so it does not show this difference."
    page.text(why, "caption", _HINT)


def _choose_values(page: Page, result: Comparison) -> str:
    """Raw values would show the differences in age and site that the test takes out."""
    kinds = value_kinds(page.store)
    telling = [kind for kind in kinds if kind != "z" or not _norms_hide(result)]
    default = telling[-1] if {"site", "age"} & set(result.design.adjusted_for) else "raw"
    return page.choose("values", "Values", {kind: _VALUES[kind] for kind in kinds}, default) if kinds[1:] else "raw"


def _norms_hide(result: Comparison) -> list[str]:
    """What sets the groups apart, and a z has had taken out."""
    return sorted(result.design.defined_by) if isinstance(result.design, GroupDesign) else []


def _values(store: Store, ids: pd.Series, feature: str, part: str, kind: str = "raw") -> pd.Series:
    reader = PartReader(store, ids, pd.DataFrame({"feature": [feature], "part": part}))
    return pd.Series(reader.read(next(value for value in VALUES if value == kind))[:, 0], ids.index)


def _shares(page: Page, result: Comparison, sides: Sides, feature: str) -> pd.DataFrame:
    """How many of the people in the test of presence have a value, in each group and at each visit or condition."""
    contrast, people = result.contrast, result.people
    if contrast.within:
        sources = zip(
            side_names(contrast.within),
            side_stores(page.store, contrast.within),
            ("first_id", "second_id"),
            strict=True,
        )
        present = pd.DataFrame({when: _values(own, people[ids], feature, PRESENCE) for when, own, ids in sources})
    else:
        present = _values(page.store, people["recording_id"], feature, PRESENCE).to_frame("")
    present = present.dropna()
    groups = {sides.names[0]: people["in_a"], sides.names[1]: ~people["in_a"]} if contrast.b else {"": people["in_a"]}
    rows = [
        (", ".join(filter(None, [group, str(when)])), len(own), int(own.sum()), round(100 * own.mean(), 1))
        for group, members in groups.items()
        for when, own in present[members.loc[present.index]].items()
    ]
    return pd.DataFrame(rows, columns=["Among", "People", "With a value", "Share (%)"])


def _result(row: pd.Series, result: Comparison, sides: Sides) -> str:
    if pd.isna(row["q"]):
        return "This feature is constant, or has too few values, so it is not tested."
    unit = f" {row['unit']}" if isinstance(row["unit"], str) and row["unit"] != "fraction" else ""
    if row.name == PRESENCE:
        row, unit = row.copy(), " percentage points"
        row[["difference", "low", "high"]] *= 100
    people = f"{row['n_a']:,} and {row['n_b']:,}" if result.contrast.b else f"{row['n_a']:,}"
    what = (
        "The change in {} minus that in {}"
        if result.contrast.within and result.contrast.b
        else "The difference, {} minus {},"
    )
    difference, low, high, g = (f"{row[name]:.3g}".replace("-", "−") for name in ("difference", "low", "high", "g"))
    p, q = (f"{name} < 0.0001" if row[name] < 1e-4 else f"{name} = {row[name]:.2g}" for name in "pq")
    figures = f"95% interval {low} to {high}; g = {g}, {p}, {q}; {people} people"
    text = f"{what.format(*sides.names)} is {difference}{unit} ({figures})."
    if row["scale"] not in _SCALES:
        return text
    return f"{text} It is tested on {_SCALES[row['scale']]}, so this is a typical difference, not that of plain means."
