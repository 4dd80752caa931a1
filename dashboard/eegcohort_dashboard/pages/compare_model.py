"""Compare, for all groups and visits at once: the omnibus test, then one feature's means and contrasts."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from eegcohort.comparison.design import LEVEL, Grouping
from eegcohort.comparison.hypotheses import stated_hypotheses
from eegcohort.comparison.model import Model, fit_model, marginal_means, model_spectra, model_values, pairwise_contrasts
from eegcohort.comparison.model_design import BASELINE
from eegcohort.core.arrays import is_among
from eegcohort.core.errors import EegCohortError
from eegcohort.core.notes import count, format_p, is_warning
from eegcohort.selection import COLUMNS, part_title
from eegcohort.stats.comparison import PRESENCE
from eegcohort.stats.curves import without_notches
from eegcohort.stats.formula import written
from eegcohort.store.queries import PREFIX, spectrum_kind
from eegcohort_dashboard.pages.compare_classifier import draw_chosen_classifier, is_wanted
from eegcohort_dashboard.pages.compare_figures import means_over_people
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.theme import axis_title, category_colours, colours_of
from eegcohort_dashboard.widgets.curves import notch_note, spectra_by_group
from eegcohort_dashboard.widgets.scalp import topomap_grid

_NOBODY, _CHANGE, _MAPS, _HEIGHT = "nothing", "change", 6, 410
_SCALES = {"auto": "To suit each feature", "raw": "As measured", "log": "Logarithm (dB)", "ranks": "Ranks"}
_HEADERS = {"label": "Feature", "contrast": "Contrast", "direction": "Expected", "p_holm": "Holm’s p", "q": "q"}
_HEADERS |= {"result": "Result", "estimate": "Estimate", "low": "95% low", "high": "95% high"}
_HEADERS |= {"unit": "Unit", "db": "dB", "db_low": "dB, low", "db_high": "dB, high", "z": "z", "g": "Hedges’ g"}
_HEADERS |= {"statistic": "F", "df": "df", "df_error": "Error df", "p": "p"}
_HEADERS |= {"n": "People", "scale": "Tested as", "confounded_by": "Confounded by"}


def draw_hypotheses(page: Page) -> None:
    """The outcomes that the study named beforehand. They follow no filter."""
    rows = page.scene.study.memory.recall("hypotheses", lambda: stated_hypotheses(page.store))
    supported, labels = (rows["p_holm"] < LEVEL).sum(), page.scene.study.features.set_index("feature")["label"]
    stated = count(len(rows), "hypothesis", "hypotheses")
    page.finding(f"{supported} of the study’s {stated} {'is' if supported == 1 else 'are'} supported.")
    for caution in rows["caution"].dropna().unique():
        page.text(caution, "warning")
    _table(page, rows.assign(label=rows["feature"].map(labels).fillna(rows["feature"])), "hypotheses")
    page.text("They follow no filter, and are corrected among themselves. Everything below is exploratory.", "caption")
    page.heading("Exploratory")


def draw_model(page: Page, top: Page, controls: Page, ways: Mapping[str, Grouping], visits: list[str]) -> None:
    """The whole page, from the controls that follow the kind of comparison. The finding goes in ``top``."""
    options = {key: way.title for key, way in ways.items()} | ({_NOBODY: "Nothing"} if visits else {})
    by = controls.choose("by", "Groups by", options, _NOBODY if visits and "group" not in ways else None)
    formula, term, at = _choose_model(page, controls, by, visits)
    scale, chosen = controls.choose("scale", "Scale", _SCALES), page.scene.filter
    try:
        model = page.scene.study.memory.recall(
            ("model", chosen.key, formula, term, repr(at), scale),
            lambda: fit_model(page.store, formula, term, chosen, at=at, scale=scale, complete=True),
        )
    except EegCohortError as error:
        top.finding(str(error))
        return
    page.state("Model", model.design.formula)
    top.finding(model.finding)
    for note in filter(is_warning, model.notes):
        top.text(note, "warning")
    page.text(f"Formula: {model.design.formula}. The term tested is {written(model.design.term)}.", "caption")
    if tested := bool(model.table["q"].notna().any()):
        page.part(partial(_draw_lead, model=model))
    page.tabs(
        PageTab("feature", "One feature", partial(_draw_feature, model=model), ("feature",)) if tested else None,
        PageTab("classifier", "Classifier", partial(draw_chosen_classifier, way=ways[by]), ("tell", "from"))
        if by in ways and is_wanted(page)
        else None,
        PageTab("table", "Every feature", partial(_draw_table, model=model)),
    )
    folded = page.fold("Method and notes")
    folded.text(model.method)
    for note in model.notes:
        if not is_warning(note):
            folded.text(note, "caption")


def most_return(recordings: pd.DataFrame) -> bool:
    """Whether most people have several visits. Otherwise a study is about their first."""
    return bool(recordings.groupby("subject_id")["visit"].nunique().gt(1).mean() > 0.5)


def choose_covariates(page: Page, controls: Page, first_visit: bool = False) -> tuple[str, ...]:
    """The lab's variables to adjust for, and the ``first_visit``, a choice that lapses where it does not apply."""
    scene = page.scene
    options = {BASELINE: "The first visit"} if first_visit else {}
    options |= {key.removeprefix(PREFIX): part_title(key) for key in scene.study.options if key.startswith(PREFIX)}
    if BASELINE in (given := scene.given("adjust")) and BASELINE not in options:
        scene.link = scene.link.changed(adjust=[name for name in given if name != BASELINE])
    return controls.several("adjust", "Also adjust for", options)


def _choose_model(page: Page, controls: Page, by: str, visits: list[str]) -> tuple[str, str, dict[str, str]]:
    """The formula, the term, and the visit at which it is tested."""
    tested, at = ["visit" if by == _NOBODY else by], dict[str, str]()
    crossed = ["visit"] if visits and by != _NOBODY and most_return(page.recordings) else []
    if crossed:
        times = {_CHANGE: "Change over the visits"} | {name: f"At {name}" for name in visits}
        when = controls.choose("at", "Compare groups’", times)
        tested, at = (tested + crossed, {}) if when == _CHANGE else (tested, {"visit": when})
    adjust = choose_covariates(page, controls, bool(crossed) and at.get("visit") != visits[0])
    names = [name if name == BASELINE else PREFIX + name for name in adjust]
    terms = [tuple(dict.fromkeys(tested + crossed)), *((name,) for name in names)]
    return " + ".join(map(written, terms)), written(tuple(tested)), at


def _colours(page: Page, model: Model) -> dict[str, str]:
    """Those of the term's first category; none for a slope."""
    name = model.design.term[0]
    levels, column = model.design.coding.levels.get(name, []), COLUMNS.get(name, PREFIX + name)
    known = category_colours(page.everyone, column) if levels and column in page.everyone else colours_of(levels)
    return {level: known[level] for level in levels}


def _draw_lead(page: Page, model: Model) -> None:
    area, kind = page, spectrum_kind(page.store)
    if kind and not (curves := model_spectra(page.store, model)).empty:
        left, area = page.columns(2)
        curves, notches = without_notches(curves)
        left.heading("Spectra", "filter")
        left.figure(spectra_by_group(curves, _colours(page, model), kind, True, _HEIGHT), "model-spectra")
        raw = " They are not adjusted for the acquisition." if model.design.confounders else ""
        left.text(f"The model's geometric means, with 95% intervals.{raw}{notch_note(notches)}", "caption")
    rows = model.table.dropna(subset="q").merge(
        model.features[["feature", "part", "kind", "title", "channel", "mapped"]]
    )
    if (rows := rows[rows["mapped"]]).empty:
        return
    titles = rows.drop_duplicates("kind").set_index("kind")["title"].head(_MAPS)
    grid = rows.assign(passed=rows["q"] < LEVEL).pivot(index="channel", columns="kind", values=["statistic", "passed"])
    values, marked = (grid[name][titles.index].set_axis(titles, axis="columns") for name in ("statistic", "passed"))
    limits, channels = (0, max(float(values.max(axis=None)), 10)), page.scene.study.channels
    area.heading("The clearest measures over the head", "filter")
    area.figure(
        topomap_grid(values, channels, "F", False, limits, per_row=_MAPS if area is page else 3, marked=marked),
        "model-topomaps",
    )
    area.text(f"F says how clearly they differ, and not which way. White dots mark q < {LEVEL}.", "caption")


def _draw_feature(page: Page, model: Model) -> None:
    features, design = page.scene.study.features, model.design
    feature = page.pick_feature(
        features[is_among(features["feature"], model.features["feature"])], model.table["feature"].iloc[0]
    )
    name, colours = feature["feature"], _colours(page, model)
    page.heading(feature["label"], "filter")
    for _, row in model.table[model.table["feature"] == name].dropna(subset="q").iterrows():
        evidence = f"{format_p(row['p'])}, {format_p(row['q'], 'q')}"
        page.text(f"{row['label']}: F({row['df']:.0f}, {row['df_error']:.0f}) = {row['statistic']:.1f}, {evidence}.")
    if colours:
        part = model.features[(model.features["feature"] == name) & (model.features["part"] != PRESENCE)]
        means = marginal_means(page.store, model, name).query("part != @PRESENCE")
        along, by = design.term[-1], design.term[0]
        people = design.people[["recording_id", "subject_id"]].assign(
            x=design.data[along], colour=design.data[by], y=model_values(page.store, design, part)[:, 0]
        )
        people = people[
            np.all([people["y"].notna(), *(design.data[key] == level for key, level in design.at.items())], axis=0)
        ]
        means = means.assign(x=means[along], colour=means[by])
        title = axis_title(part["title"].iloc[0], feature["unit"])
        figure = means_over_people(means, people, design.coding.levels[along], colours, title)
        page.figure(figure, "model-means", opens="subject")
        page.text(
            "The model's means with 95% intervals, over each person's measured values.",
            "caption",
            "Click a point to open that person.",
        )
    _table(
        page,
        pairwise_contrasts(page.store, model, name).drop(columns=["q", "statistic", "df", "df_error"]),
        "model-contrasts",
    )
    page.text("Holm’s p is corrected for these contrasts, and not for the choice of the feature.", "caption")


def _draw_table(page: Page, model: Model) -> None:
    _table(page, model.table, "model-tests")


def _table(page: Page, rows: pd.DataFrame, name: str) -> None:
    page.table(rows.filter(list(_HEADERS)).rename(columns=_HEADERS).dropna(axis="columns", how="all"), name)
