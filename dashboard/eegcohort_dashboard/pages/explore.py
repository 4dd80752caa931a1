"""Explore: one quantity against another, with their association. A box drawn around points becomes the filter."""

import math
from collections.abc import Sequence

import pandas as pd

from eegcohort.comparison.association import Association, Quantity, association, feature_quantity
from eegcohort.core.notes import listed, warning
from eegcohort.core.study_design import is_first_visit
from eegcohort.selection import UNKNOWN, is_acquisition, read_range
from eegcohort.store.queries import spectrum_kind
from eegcohort_dashboard.pages.explore_maps import (
    NONE,
    choose_colour,
    choose_covariates,
    choose_part,
    choose_split,
    choose_values,
    colours_for,
    draw_cautions,
    draw_connections,
    draw_spectra,
    draw_topomaps,
    mapped_features,
    names_of,
    paired_features,
    present,
)
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.scene import Study
from eegcohort_dashboard.view.theme import NO_VALUE, Spec, panel_axes
from eegcohort_dashboard.widgets.people import Plot, drawn_levels, quantity_plot

_OF_MAPS = ("score", "by", "values", "adjust")
_FAVOURITES = ("relative_power_alpha_O1", "power_alpha_O1", "alpha_peak_O1")
_MOST_CONTRASTS_BY_SUBGROUP = 3
_MOST_SUBGROUPS_UNASKED = 6  # each is a regression of its own


def draw(page: Page) -> None:
    if page.everyone.empty:
        text = "There are no people to explore here. Open the store that this file was made from, or score people."
        page.text(text, "info")
        return
    if page.recordings.empty:
        page.scene.waiting |= page.scene.link.parameters.keys()  # they apply again once the filter is wider
        return
    has = {
        "spectra": spectrum_kind(page.store) is not None,
        "topomaps": not page.scene.study.derive(mapped_features).empty,
        "connections": not page.scene.study.derive(paired_features).empty,
    }
    page.tabs(
        PageTab("plot", "Plot", draw_plot, ("x", "y", "colour", "split", "values", "adjust", "part", "subgroups")),
        PageTab("spectra", "Spectra", draw_spectra, ("colour", "split", "channels", "axis"))
        if has["spectra"]
        else None,
        PageTab("topomaps", "Topomaps", draw_topomaps, ("measure", *_OF_MAPS)) if has["topomaps"] else None,
        PageTab("connections", "Connections", draw_connections, ("metric", *_OF_MAPS)) if has["connections"] else None,
    )
    if lacking := [name for name, there in has.items() if not there]:
        columns = {"topomaps": "alpha_power_O1", "connections": "coherence_alpha_F3_P4"}
        like = listed([columns[name] for name in lacking if name in columns])
        remedy = "Build from recordings" + (f", or name a table’s columns like {like}" if like else " or spectra")
        page.text(f"This store has no {listed(lacking, 'or')}. {remedy}.", "caption")


def draw_plot(page: Page) -> None:
    study = page.scene.study
    [top] = page.columns(1)
    offered = study.derive(_offered)
    if offered.empty:
        top.text("This store has no feature or variable to plot.", "info")
        return
    defaults = study.derive(_defaults)
    keys = [
        area.pick_feature(offered, default, key, f"{key.upper()} axis")["feature"]
        for area, key, default in zip(page.columns(2), "yx", defaults, strict=True)
    ]
    own = [study.quantities[key] for key in keys if key in study.quantities]
    row, has_number = page.row(), sum(bool(quantity.levels) for quantity in own) < 2
    colour, split = choose_colour(row, has_number), choose_split(row)
    kind, covariates = choose_values(row, len(own) < 2), choose_covariates(row, has_number)
    y, x = (study.quantities.get(key) or feature_quantity(page.store, study.recordings, key, kind) for key in keys)
    assert x is not None and y is not None  # both were offered
    people, tested = page.recordings[["recording_id", "subject_id", "visit"]], (x, y)
    part = choose_part(row, bool(x.presence or y.presence))
    x, y = x.as_drawn(part), y.as_drawn(part)
    known = people[(x.values.notna() & y.values.notna()).loc[people.index]]
    if known.empty:
        remedy = "Choose raw values, other axes or a wider filter." if kind == "z" else "Change an axis or the filter."
        top.text(f"Nobody here has both {y.label} and {x.label}. {remedy}", "info")
        return
    colour = y if x.levels and y.levels else colour
    plot = _plot(page, known, x, y, colour, split)
    figure = quantity_plot(plot)
    if selection := page.navigable and _selection(page, plot, colour, split):
        figure.layout.meta, figure.layout.dragmode = {"selection": selection}, "select"
    page.figure(figure, "explore-plot", opens=None if x.levels and y.levels else "subject")
    result = association(people, *tested, covariates)  # the browser draws the figure meanwhile
    top.finding(result.finding)
    remarks = draw_cautions(top, [*result.notes, *_filter_notes(page, x, y)])
    hint = "Click a point to open the person." + (" Drag a box around points to filter by them." if selection else "")
    page.text(f"{_caption(plot)} {remarks}".strip(), "caption", hint="" if x.levels and y.levels else hint)
    if not result.table.empty:
        _draw_table(page, people, result, tested, [colour, split], covariates)


def _offered(study: Study) -> pd.DataFrame:
    """The features, after the other quantities as measures of their own."""
    own, features = study.quantities, study.features
    labels = [quantity.label for quantity in own.values()]
    rows = pd.DataFrame({"feature": list(own), "measure": labels, "label": labels}, dtype="str")
    columns = ["feature", "measure", "band", "channel", "channel_b", "label"]
    return pd.concat([rows, features.loc[~features["feature"].isin(list(own)), columns]], ignore_index=True)


def _defaults(study: Study) -> tuple[str, str]:
    """Occipital alpha, or the first feature, against the first of age, group, a score and site that the store has."""
    own, features, offered = study.quantities, study.features, study.derive(_offered)
    alpha = features[features["label"].str.contains("alpha", case=False) & features["channel"].isin(["O1", "Oz", "O2"])]
    names = offered["feature"].tolist()
    y = next(name for name in (*_FAVOURITES, *alpha["feature"], *features["feature"][:1], names[0]) if name in names)
    scores = [key for key, quantity in own.items() if not (quantity.levels or is_acquisition(key))]
    wanted = (*(key for key in ("age", "group", *scores, "site") if key in own), *features["feature"][:2], *names[:2])
    return y, next((name for name in wanted if name != y), y)


def _plot(
    page: Page, known: pd.DataFrame, x: Quantity, y: Quantity, colour: Quantity | None, split: Quantity | None
) -> Plot:
    rows = known.assign(
        x=x.values, y=y.values, colour=names_of(colour, known.index), panel=names_of(split, known.index)
    )
    rows["first"] = is_first_visit(
        rows, "colour", "panel", *(name for name, axis in (("x", x), ("y", y)) if axis.levels)
    )
    colours, names = colours_for(page, colour), present(colour, rows["colour"])
    legend = colour is not None and colour not in (x, y, split)
    return Plot(rows, x, y, {name: colours[name] for name in names}, present(split, rows["panel"]), legend)


def _filter_notes(page: Page, x: Quantity, y: Quantity) -> list[str]:
    limited = {key.partition(".")[2] for key in page.scene.filter.measured}
    if not (names := [axis.label for axis in (y, x) if axis.kind and axis.key in limited]):
        return []
    return [
        warning("chosen_by_feature", f"The filter picks people by {names[0]}, which itself changes this association.")
    ]


def _caption(plot: Plot) -> str:
    if plot.x.levels and plot.y.levels:
        return "Each person counts once in a bar."
    marks = (
        "Boxes hold the middle half, with the median."
        if plot.x.levels or plot.y.levels
        else "Lines are unadjusted trends, and any shading is a line’s 95% band."
    )
    if plot.x.presence or plot.y.presence:
        marks += " People without a value, such as a peak, are not drawn."
    return marks + (
        " Open points are later recordings; each person counts once." if not plot.rows["first"].all() else ""
    )


def _selection(page: Page, plot: Plot, colour: Quantity | None, split: Quantity | None) -> Spec | None:
    """What the page's script needs to write a box as a filter; None for bars. A ``key`` that is None limits nothing."""
    if plot.x.levels and plot.y.levels:
        return None

    def code(quantity: Quantity, name: str) -> str:
        return UNKNOWN if name == NO_VALUE and name not in quantity.levels else quantity.codes.get(name, name)

    def axis(quantity: Quantity, values: pd.Series) -> Spec:
        if quantity.levels:
            return {"key": quantity.filter_key, "levels": [code(quantity, name) for name in drawn_levels(values)]}
        # A box may reach beyond the present filter, where there are people who are not drawn.
        current = page.scene.filter
        spans = [span for text in current.chosen.get(quantity.filter_key or "", ()) if (span := read_range(text))]
        spans = [current.ages or (0, math.inf)] if quantity.key == "age" else spans or [(-math.inf, math.inf)]
        # One range cannot leave out a gap in the filter, or the zeros of a two-part feature.
        key = quantity.filter_key if len(spans) == 1 and plot.x.key != plot.y.key and not quantity.presence else None
        return {"key": key, "within": [end if math.isfinite(end) else None for end in spans[0]]}

    selection = {"x": axis(plot.x, plot.rows["x"]), "y": axis(plot.y, plot.rows["y"])}
    if split:
        panels = [[panel_axes(at)["xaxis"], code(split, name)] for at, name in enumerate(plot.panels)]
        selection["panels"] = {"key": split.filter_key, "values": panels}
    if colour and plot.legend:
        selection["colours"] = {
            "key": colour.filter_key,
            "values": [[name, code(colour, name)] for name in plot.colours],
        }
    return selection


def _draw_table(
    page: Page,
    known: pd.DataFrame,
    result: Association,
    axes: tuple[Quantity, Quantity],
    categories: Sequence[Quantity | None],
    covariates: Sequence[Quantity],
) -> None:
    tables = [result.table.assign(among="Everyone shown")]
    few = len(result.table) <= _MOST_CONTRASTS_BY_SUBGROUP
    ways = list(dict.fromkeys(by for by in categories if by and by not in axes and few))
    page.heading("The association", "filter")
    if many := [by for by in ways if len(by.levels) > _MOST_SUBGROUPS_UNASKED]:
        options = {NONE: "Together", "each": f"By {listed([by.label.lower() for by in many])}"}
        if page.choose("subgroups", "Test", options) == NONE:
            ways = [by for by in ways if by not in many]
    for by in ways:
        subgroups = known[["subject_id", "visit"]].groupby(by.values.loc[known.index], observed=True)
        for name, rows in subgroups if subgroups.ngroups > 1 else ():
            if not (table := association(rows, *axes, covariates).table).empty:
                tables.append(table.assign(among=f"{by.label}: {name}"))
    titles = {"among": "Among", "statistic": "Statistic", "estimate": "Estimate", "low": "95% CI from", "high": "to"}
    titles |= {"p": "p", "n": "People"}
    titles |= {"part": "Part", "scale": "Tested as"} if any(axis.presence for axis in axes) else {}
    rows = pd.concat(tables)[list(titles)].dropna(axis="columns", how="all").rename(columns=titles)
    page.table(rows, "association")
    text = "No p here is corrected for the other subgroups, or for the other plots that you have tried."
    curved = " A rank correlation sees only a steady rise or fall, and misses a hump."
    page.text(text + curved * (not any(axis.levels for axis in axes)), "caption")
