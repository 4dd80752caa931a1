"""Compare: where groups, visits or conditions differ. Spectra and topomaps come first, then the detail."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from eegcohort.comparison.association import Quantity
from eegcohort.comparison.classifier import FEWEST_CLASSIFIED
from eegcohort.comparison.design import LEVEL, Contrast, GroupDesign, Grouping, groupings
from eegcohort.comparison.groups import (
    Comparison,
    clusters_refusal,
    compared_spectra,
    run_contrast,
    shares_beyond,
    with_clusters,
)
from eegcohort.comparison.pairs import across_conditions, between_sites, shared_visits, side_names, side_stores
from eegcohort.comparison.sentences import clearest
from eegcohort.core.arrays import is_among
from eegcohort.core.catalog import measure_label
from eegcohort.core.conditions import CONDITIONS
from eegcohort.core.errors import EegCohortError
from eegcohort.core.notes import as_note, count, format_p, is_warning, listed
from eegcohort.norms.queries import published_name
from eegcohort.selection import COLUMNS, is_acquisition, value_kinds
from eegcohort.stats.comparison import PRESENCE, SIZE, WHOLE
from eegcohort.stats.curves import without_notches
from eegcohort.stats.scales import LOG, SCORES
from eegcohort.store.queries import PREFIX, VALUES, PartReader, SpectrumKind, spectrum_kind
from eegcohort.store.reader import Store
from eegcohort_dashboard.pages.compare_classifier import draw_classifier, is_wanted
from eegcohort_dashboard.pages.compare_figures import (
    change_spectra,
    effect_limits,
    effect_title,
    kind_titles,
    largest_differences,
    paired_lines,
    summary_kinds,
    volcano,
)
from eegcohort_dashboard.pages.compare_model import choose_covariates, draw_hypotheses, draw_model, most_return
from eegcohort_dashboard.pages.quality_acquisition import draw_balance
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.theme import PALETTE, axis_title, category_colours
from eegcohort_dashboard.widgets.curves import notch_note, spectra_by_group
from eegcohort_dashboard.widgets.people import Plot, blurred, quantity_plot
from eegcohort_dashboard.widgets.scalp import connection_matrix, strongest_connections, topomap_grid

_TESTS = {"fdr": "By feature", "clusters": "By cluster"}
_KINDS = {"groups": "Groups", "conditions": "Conditions", "visits": "Visits", "change": "Change", "all": "All at once"}
_KEYS = {"by", "a", "b", "over", "visit", "baseline", "adjust", "test", "maps", "region", "at", "scale", "tell", "from"}
_OF_TWO = {"a", "b", "visit", "baseline", "test", "maps", "region", "network", "beyond", "values"}
_FILTERS, _REST, _SECOND = "filters", "(others)", "vs_"
_COLOURS = (PALETTE[7], PALETTE[2])  # not those of the first two groups
_MAPS, _CLEAREST, _HEIGHT = 6, 12, 410
_ON_PARTS = "Presence is whether a person has a value, such as a peak; size is among those who have."
_WIDEST_LINEAR_HZ = 30  # beyond it, a linear axis leaves theta and alpha no room
_MOST_EDGES = 30
_HEADERS = {"label": "Feature", "difference": "Difference", "low": "95% low", "high": "95% high", "unit": "Unit"}
_VALUES = {"raw": "Raw", "harmonized": "Harmonized", "z": "z"}
_SCALES = {LOG: "logarithms", SCORES: "ranks"}
_IN_THE_FINDING = "acquisition_confounded"
_HINT = "Click a point to open that person."


def draw(page: Page) -> None:
    if page.store.settings.hypotheses and not page.everyone.empty:
        page.part(draw_hypotheses)
    [top] = page.columns(1)
    if page.everyone.empty:
        top.finding("This file holds no people to compare.")
        return
    controls = page.row()
    ways, visits = page.scene.study.memory.recall(
        ("contrasts", page.scene.filter.key),
        lambda: (groupings(page.recordings, page.everyone), shared_visits(page.recordings)),
    )
    if (kind := _choose_kind(page, controls, ways, visits)) == "all":
        draw_model(page, top, controls, ways, visits)
        return
    contrast, sides = choose_contrast(page, controls, kind, ways, visits)
    try:
        result = compared(page, contrast)
    except EegCohortError as error:
        top.finding(str(error))
        return
    page.state("Contrast", result.direction())
    if page.scene.study.condition_shown:
        page.state("Condition", result.condition.capitalize())
    can_cluster = clusters_refusal(contrast, result.design, result.features) is None
    if can_cluster and controls.choose("test", "Test", _TESTS) == "clusters":
        result = clustered(page, result)
    top.part(partial(_draw_opening, result=result))
    tested = bool(result.table["q"].notna().any())
    if tested:
        page.part(partial(draw_lead, result=result, sides=sides), ("maps", "region"))
    _draw_tabs(page, result, sides, tested)
    folded = page.fold("Method and notes")
    folded.text(result.method)
    for note in result.notes:
        if not is_warning(note) or as_note(note).code == _IN_THE_FINDING:
            folded.text(note, "caption")


def _draw_opening(page: Page, result: Comparison) -> None:
    page.finding(" ".join(filter(None, [result.finding, clearest(result.described, result.contrast)])))
    for note in result.notes:
        if is_warning(note) and as_note(note).code != _IN_THE_FINDING:
            page.text(note, "warning")


class Sides(NamedTuple):
    """The two groups, or else the two visits or conditions. Differences are the first minus the second."""

    names: tuple[str, str]
    colours: tuple[str, str] = _COLOURS

    @property
    def legend(self) -> dict[str, str]:
        """The baseline comes first."""
        return dict(zip(self.names[::-1], self.colours[::-1], strict=True))


def _draw_tabs(page: Page, result: Comparison, sides: Sides, tested: bool) -> None:
    def tab(name: str, title: str, draw: Callable[..., None], *keys: str) -> PageTab:
        return PageTab(name, title, partial(draw, result=result, sides=sides), keys)

    connected = (result.described["connection"] & result.described["q"].notna()).any()
    with_norms = tested and has_norm_maps(page, result)
    contrast, wanted = result.contrast, is_wanted(page)
    classified = wanted and not contrast.within and min(result.people["in_a"].value_counts()) >= FEWEST_CLASSIFIED
    page.tabs(
        tab("clusters", "Clusters", draw_clusters) if result.clusters is not None else None,
        tab("connections", "Connections", draw_connections, "network") if connected else None,
        tab("feature", "One feature", draw_feature, "feature", "values") if tested else None,
        tab("norms", "Beyond the norms", draw_beyond, "beyond") if with_norms else None,
        PageTab("classifier", "Classifier", partial(draw_classifier, contrast=contrast)) if classified else None,
        tab("table", "Every feature", draw_table, "measure"),
        tab("people", "Who is compared", draw_people),
    )


def _within(page: Page, visits: list[str]) -> list[str]:
    return [kind for kind, can in (("conditions", len(page.store.conditions) > 1), ("visits", visits)) if can]


def _by_filters(page: Page) -> bool:
    return any(key.startswith(_SECOND) for key in page.scene.link.parameters)


def _choose_kind(page: Page, controls: Page, ways: dict[str, Grouping], visits: list[str]) -> str:
    """Three groups, or three visits that most people return for, open on the omnibus test, unless a link names two."""
    link, within, by_filters = page.scene.link, _within(page, visits), _by_filters(page)
    page.scene.waiting |= _KEYS & link.parameters.keys()  # a choice is kept while its control is out of sight
    obvious = "groups" if "group" in ways or by_filters or link.get("by") or not within else within[0]
    many = ("group" in ways and len(ways["group"].levels) > 2) or (len(visits) > 2 and most_return(page.recordings))
    if many and not by_filters and not link.parameters.keys() & _OF_TWO:
        obvious = "all"
    kinds = ["groups", *within, *["change"] * bool(within and ways), *["all"] * bool(ways or visits)]
    return _choose(controls, "contrast", "Compare", {kind: _KINDS[kind] for kind in kinds}, obvious)


def choose_contrast(
    page: Page, controls: Page, kind: str, ways: dict[str, Grouping], visits: list[str]
) -> tuple[Contrast, Sides]:
    """The cohort filter says whom to compare among; with two filters, it is group A."""
    within, by_filters = _within(page, visits), _by_filters(page)
    over = _choose(controls, "over", "Between", {kind: _KINDS[kind] for kind in within}) if kind == "change" else kind
    pair = CONDITIONS[:2] if over == "conditions" else _choose_visits(controls, visits) if over == "visits" else None
    if pair and kind != "change":
        contrast, sides = Contrast(page.scene.filter, None), Sides(side_names((pair[0], pair[1])))
    else:
        options = {key: way.title for key, way in ways.items()} | {_FILTERS: "Two filters"}
        usual = next(key for key in options if not is_acquisition(key))
        by = _choose(controls, "by", "Groups by", options, _FILTERS if by_filters else usual)
        contrast, sides = _two_filters(page) if by == _FILTERS else _choose_levels(page, controls, ways[by])
    adjust = choose_covariates(page, controls)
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


def compared(page: Page, contrast: Contrast) -> Comparison:
    """The contrast's result, which must not be changed."""
    return page.scene.study.memory.recall(contrast.key, lambda: run_contrast(page.store, page.everyone, contrast))


def clustered(page: Page, result: Comparison) -> Comparison:
    """The same with its clusters."""
    return page.scene.study.memory.recall((result.contrast.key, "clusters"), lambda: with_clusters(page.store, result))


def draw_lead(page: Page, result: Comparison, sides: Sides) -> None:
    """Without channels, the clearest differences take the topomaps' place."""
    tested = result.described.dropna(subset="q")
    area = page
    if kind := spectrum_kind(page.store):
        left, area = page.columns([2, 3])
        _draw_spectra(left, result, sides, kind)
    if tested["mapped"].any():
        _draw_maps(area, result, sides, tested[tested["mapped"]], beside=bool(kind))
    else:
        draw_clearest(area, result, sides)


def draw_clearest(page: Page, result: Comparison, sides: Sides) -> None:
    """The features with the least q."""
    rows = result.table.dropna(subset="q").head(_CLEAREST)
    page.heading("The clearest differences", "filter")
    in_z = result.in_z and not (rows["part"] == PRESENCE).any()
    title = effect_title(sides.names, "z" if in_z else "Hedges’ g")
    page.figure(largest_differences(rows, title, in_z), "clearest-differences")
    page.text(f"Whiskers are the difference's 95% interval. Red and blue have q < {LEVEL}.", "caption")


def _draw_spectra(page: Page, result: Comparison, sides: Sides, kind: SpectrumKind) -> None:
    contrast, design, channels = result.contrast, result.design, page.scene.study.channels
    changes = contrast.within if contrast.b else None
    page.heading("Change in the spectrum" if changes else "Spectra", "filter")
    regions = {name: name.capitalize() for name in channels["region"].dropna().unique()} if kind == "absolute" else {}
    region = page.row().choose("region", "Channels", {"all": "All channels"} | regions) if len(regions) > 1 else "all"
    names = None if region == "all" else channels.loc[channels["region"] == region, "channel"].tolist()
    curves = page.scene.study.memory.recall(
        (contrast.key, "spectra", region), lambda: compared_spectra(page.store, contrast, design, names)
    )
    curves, notches = (curves, []) if changes else without_notches(curves)
    wide = bool(curves["frequency"].max() > _WIDEST_LINEAR_HZ)
    if curves.empty:
        page.text("Too few of these people have a spectrum here.", "info")
    elif changes:
        page.figure(change_spectra(curves, sides.legend, side_names(changes), wide, _HEIGHT), "compared-spectra")
    else:
        page.figure(spectra_by_group(curves, sides.legend, kind, wide, _HEIGHT), "compared-spectra")
    adjusted = f", adjusted for {listed(design.adjusted_for)}" if design.adjusted_for and contrast.b else ""
    unlike = " Unlike the features, spectra are not harmonized." if between_sites(contrast, design) else ""
    if uneven := [own.name for own in design.confounders if own.uneven]:
        unlike += f" They are not adjusted for the acquisition, which differs in {listed(dict.fromkeys(uneven))}."
    if not curves.empty:
        page.text(
            f"Geometric means with 95% intervals{adjusted}, at the frequencies that everyone has."
            f"{unlike}{notch_note(notches)}",
            "caption",
        )


def _draw_maps(page: Page, result: Comparison, sides: Sides, rows: pd.DataFrame, beside: bool) -> None:
    page.heading("Effect size over the head", "filter")
    clearest = list(rows["kind"].unique())
    kinds = result.features[result.features["kind"].isin(clearest)].drop_duplicates("kind").set_index("kind")
    sets = {"summary": summary_kinds(kinds, clearest, _MAPS)}
    if len(kinds) > _MAPS:
        sets |= {
            name: list(own) for name, own in kinds.groupby(kinds["family"].fillna("other"), sort=False).groups.items()
        }
        sets["all"] = list(kinds.index)
    options = {name: name.capitalize() for name in sets} | {"summary": "Bands, and the clearest"}
    shown = sets[page.row().choose("maps", "Measures", options) if len(sets) > 1 else "summary"]
    rows = rows[rows["kind"].isin(shown)]
    passed = rows["q" if result.clusters is None else "cluster_p"] < LEVEL
    grid = rows.assign(passed=passed).pivot(index="channel", columns="kind", values=["g", "passed"])
    values, marked = (grid[name][shown].set_axis(kinds["title"][shown], axis="columns") for name in ("g", "passed"))
    per_row = _MAPS if not beside else 2 if len(shown) == 4 else 3 if len(shown) <= _MAPS else 4
    channels, limits = page.scene.study.channels, effect_limits(rows["g"])
    figure = topomap_grid(values, channels, "Hedges’ g", True, limits, per_row=per_row, marked=marked)
    if beside and len(shown) <= _MAPS:
        figure.layout.height = _HEIGHT
    page.figure(figure, "effect-topomaps")
    rule = f"q < {LEVEL}" if result.clusters is None else f"a corrected cluster p < {LEVEL}"
    dots = f"White dots mark {rule}." if passed.any() else f"No channel here has {rule}, so any pattern may be chance."
    parts = _ON_PARTS if (rows["part"] != WHOLE).any() else ""
    page.text(f"{colour_key(result, sides)} {dots} {parts}".strip(), "caption")


def colour_key(result: Comparison, sides: Sides) -> str:
    """What red and blue mean."""
    if result.contrast.within and result.contrast.b:
        return f"Red is more rise, or less fall, in {sides.names[0]}, and blue in {sides.names[1]}."
    return f"Red is higher in {sides.names[0]}, and blue in {sides.names[1]}."


_HEADERS |= {"g": "Hedges’ g", "p": "p", "q": "q", "cluster": "Cluster", "cluster_p": "Cluster p"}
_HEADERS |= {"n_a": "n, A", "n_b": "n, B", "scale": "Tested as", "confounded_by": "Confounded by"}
_HEADERS |= {"q_unadjusted": "Unadjusted q"}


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
    titles = kind_titles(result, rows)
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
    rows = rows[rows["kind"] == page.choose("beyond", "Measure", kind_titles(result, rows), rows["kind"].iloc[0])]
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
    rows = rows if rows["confounded_by"].notna().any() else rows.drop(columns="q_unadjusted")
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
    page.text(" ".join(note for note in result.design.notes if not is_warning(note)), "caption")
    if contrast.b:
        groups_of = people["in_a"].map({True: sides.names[0], False: sides.names[1]})
        own, acquired = (
            [key for key in people if key.startswith(PREFIX) and is_acquisition(key) == kind] for kind in (False, True)
        )
        for title, keys, name in (
            ("The lab's variables", own, "variable"),
            ("The acquisition", acquired, "acquisition"),
        ):
            if keys:
                page.heading(title, "filter")
                draw_balance(page, people, groups_of, keys, f"{name}-balance")
        if own:
            page.text(
                "The lab's variables may be the disease itself, so they are adjusted for only on request.", "caption"
            )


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
    if pd.isna(row["q"]) and pd.notna(row["confounded_by"]):
        return f"This feature is not tested, as the acquisition could explain a difference: {row['confounded_by']}."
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
    p, q = (format_p(row[name], name) for name in "pq")
    figures = f"95% interval {low} to {high}; g = {g}, {p}, {q}; {people} people"
    text = f"{what.format(*sides.names)} is {difference}{unit} ({figures})."
    if pd.notna(row["confounded_by"]):
        text += f" It is adjusted for {row['confounded_by']}; without that, {format_p(row['q_unadjusted'], 'q')}."
    if row["scale"] not in _SCALES:
        return text
    return f"{text} It is tested on {_SCALES[row['scale']]}, so this is a typical difference, not that of plain means."
