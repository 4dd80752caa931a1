"""The tabs that list or map a comparison: clusters, connections, the norms, every feature, and the people."""

from collections.abc import Callable

import pandas as pd

from analysis.comparisons.contrast import LEVEL
from analysis.comparisons.groups import Comparison
from analysis.comparisons.pairs import across_conditions
from analysis.comparisons.topomaps import shares_beyond
from analysis.core.catalog import measure_label
from analysis.core.lookup import is_among
from analysis.core.wording import Caution, count
from analysis.stats.two_part import PRESENCE
from analysis.store.queries.published import published_name
from dashboard.charts.comparison import effect_limits, volcano
from dashboard.charts.connections import connection_matrix, strongest_connections
from dashboard.charts.scalp import topomap_grid
from dashboard.page import Page
from dashboard.views.compare.choices import Sides
from dashboard.views.compare.lead import colour_key, draw_clearest

Drawer = Callable[[Page, Comparison, Sides], None]

_MOST_EDGES = 30
_HEADERS = {"label": "Feature", "difference": "Difference", "low": "95% low", "high": "95% high", "unit": "Unit"}
_HEADERS |= {"g": "Hedges’ g", "p": "p", "q": "q", "cluster": "Cluster", "cluster_p": "Cluster p"}
_HEADERS |= {"n_a": "n, A", "n_b": "n, B", "scale": "Tested as"}


def draw_clusters(page: Page, result: Comparison, sides: Sides) -> None:
    """Every cluster, whether or not it passes."""
    found = result.clusters
    if found is None or found.empty:
        page.text(f"No channel has p < {LEVEL}, so no cluster forms.", "info")
        return
    rows = {
        "Cluster": found.index + 1,
        "Measure": found["title"],
        "Higher in": (found["mass"] > 0).map({True: sides.names[0], False: sides.names[1]}),
        "Sum of t": found["mass"].round(1),
        "Corrected p": found["p"],
        "p within the measure": found["p_map"],
        "Channels": found["channels"].map(" ".join),
    }
    page.table(pd.DataFrame(rows), "clusters")
    page.text(
        "A cluster shows that a measure differs somewhere, not that each of its channels does. Use p within the "
        "measure only for a measure that was chosen beforehand.",
        "caption",
    )


def draw_connections(page: Page, result: Comparison, sides: Sides) -> None:
    """One measure's connections, as a matrix and on the head."""
    rows = result.described[result.described["connection"]].dropna(subset="q")
    passed = (rows["q"] < LEVEL).groupby(rows["kind"]).sum()
    titles = _titles(result, rows)
    differ = {kind: f" ({n:,} {'differs' if n == 1 else 'differ'})" for kind, n in passed.items() if n}
    options = {kind: title + differ.get(kind, "") for kind, title in titles.items()}
    rows = rows[rows["kind"] == page.choose("network", "Measure", options, rows["kind"].iloc[0])]
    edges = rows[["channel", "channel_b"]].assign(weight=rows["g"], marked=rows["q"] < LEVEL)
    channels, found = page.scene.study.channels, edges[edges["marked"]]
    left, right = page.columns(2)
    left.heading("Every connection", "filter")
    left.figure(connection_matrix(edges, channels, "Hedges’ g", True, effect_limits(rows["g"])), "connection-matrix")
    if found[["channel", "channel_b"]].isin(channels["channel"].tolist()).all(axis=1).any():
        right.heading(
            f"The {_MOST_EDGES} that differ most" if len(found) > _MOST_EDGES else "Those that differ", "filter"
        )
        right.figure(strongest_connections(found, channels, "Hedges’ g", True, _MOST_EDGES), "connections-on-head")
    elif found.empty:
        right.heading("Those that differ", "filter")
        right.text(f"None of these {count(len(edges), 'connection')} has q < {LEVEL}.", "info")
    page.text(f"{colour_key(result, sides)} White dots mark q < {LEVEL}.", "caption")


def has_norm_maps(page: Page, result: Comparison) -> bool:
    """Each condition has its own norms, so shares beyond them do not compare conditions; nor do they show a change."""
    contrast = result.contrast
    if contrast.within and (contrast.b or across_conditions(contrast.within)):
        return False
    return page.store.stage("norms").done and not _with_norms(page, result).empty


def _with_norms(page: Page, result: Comparison) -> pd.DataFrame:
    """The rows that lie on a topomap, of the measures that have a norm at some channel."""
    rows = result.described[result.described["mapped"] & (result.described["part"] != PRESENCE)]
    normed = page.store.table("norm_fits", ["feature"], reason=None)["feature"]
    return rows[rows["kind"].isin(rows.loc[is_among(rows["feature"], normed), "kind"])]


def draw_beyond(page: Page, result: Comparison, sides: Sides) -> None:
    """The share of each side outside the norms, at each channel."""
    rows, people = _with_norms(page, result), result.people
    rows = rows[rows["kind"] == page.choose("beyond", "Measure", _titles(result, rows), rows["kind"].iloc[0])]
    if result.contrast.within:
        members = [people["first_id"], people["second_id"]]
    else:
        members = [people.loc[people["in_a"] == side, "recording_id"] for side in (True, False)]
    shares = [shares_beyond(page.store, ids.tolist(), rows["feature"].tolist()) for ids in members]
    maps = {
        f"{name}: {side}": 100 * own[side].to_numpy()
        for side in ("above", "below")
        for name, own in zip(sides.names, shares, strict=True)
    }
    values = pd.DataFrame(maps, rows["channel"])
    page.heading("The share of each group beyond the norms", "filter")
    if values.isna().all(axis=None):
        page.text("These people have no z for this measure.", "info")
        return
    limits = (0, max(float(values.max(axis=None)), 10))
    page.figure(topomap_grid(values, page.scene.study.channels, "People (%)", limits=limits, per_row=4), "beyond-norms")
    healthy = (
        "Against published norms, a healthy group at an unadjusted site can have far more than 2.5% in each."
        if published_name(page.store)
        else "In a healthy group, each is about 2.5%; it can be less among the people who formed the norms."
    )
    page.text(
        f"Above the 97.5th centile, and below the 2.5th. {healthy}",
        "caption",
    )


def draw_table(page: Page, result: Comparison, sides: Sides) -> None:
    """Every feature's result, or one measure's."""
    rows = result.described
    if (tested := rows.dropna(subset="q"))["mapped"].any():
        left, right = page.columns([3, 2])
        draw_clearest(left, result, sides)
        right.heading("Size against evidence", "filter")
        right.figure(volcano(tested, 368), "size-against-evidence")
    measures = {measure: measure_label(measure) for measure in result.features["measure"].dropna().unique()}
    if measure := page.search("measure", "Only one measure", measures):
        rows = rows[rows["measure"] == measure]
    table = rows[[name for name in _HEADERS if name in rows]].rename(columns=_HEADERS)
    page.table(table.dropna(axis="columns", how="all"), "group-comparison")
    page.text(f"A is {sides.names[0]}, and B is {sides.names[1]}. q is corrected over all features.", "caption")


def draw_people(page: Page, result: Comparison, sides: Sides) -> None:
    """A row for each group."""
    contrast, people, options = result.contrast, result.people, page.scene.study.options
    groups = [("With both", contrast.a, people)]
    if contrast.b:
        groups = [
            (sides.names[0], contrast.a, people[people["in_a"]]),
            (sides.names[1], contrast.b, people[~people["in_a"]]),
        ]
    rows = [
        {
            "Group": name,
            "Who": "; ".join(chosen.describe(options)) or ("Everyone else" if contrast.b else "Everyone"),
            "People": len(own),
            "Mean age": round(own["age"].mean(), 1),
            "SD of age": round(own["age"].std(), 1),
            **{label: (own["sex"] == sex).sum() for sex, label in options["sex"].items() if sex in ("F", "M")},
            "Sites": own["site"].nunique(dropna=False),
        }
        for name, chosen, own in groups
    ]
    page.table(pd.DataFrame(rows).dropna(axis="columns", how="all"), "compared-groups")
    page.text(" ".join(note for note in result.design.notes if not isinstance(note, Caution)), "caption")


def _titles(result: Comparison, rows: pd.DataFrame) -> dict[str, str]:
    """The kinds among ``rows``, in the store's order."""
    kinds = result.features[is_among(result.features["feature"], rows["feature"])].drop_duplicates("kind")
    kinds = kinds[is_among(kinds["kind"], rows["kind"])]
    return dict(zip(kinds["kind"], kinds["title"], strict=True))
