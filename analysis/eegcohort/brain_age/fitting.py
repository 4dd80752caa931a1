"""Fitting the brain age models on a cohort, and validating them on held-out people and sites."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from eegcohort.brain_age.inputs import (
    AgeInputs,
    FamilyComponents,
    choose_layout,
    describe_inputs,
    feature_sets,
    fit_projection,
    large_sites,
    read_inputs,
)
from eegcohort.brain_age.regressions import AgeEstimate, Stack
from eegcohort.brain_age.results import (
    age_correlations,
    age_trajectories,
    dependency_matrix,
    relevance_table,
    score_tables,
)
from eegcohort.brain_age.scoring import Intake, has_enough_inputs, person_tables, save_models
from eegcohort.brain_age.training import (
    MAX_SITE_SPLITS,
    AgeRecipe,
    AgeSplit,
    HeldOut,
    Job,
    Rows,
    default_estimate,
    kfold_splits,
    run_job,
    search_penalties,
    site_labels,
    site_splits,
    validation_splits,
)
from eegcohort.cohort import Cohort, StageResult, StageSkipped
from eegcohort.core.arrays import AnyArray, FloatArray, IntArray
from eegcohort.core.conditions import CLOSED, OPEN
from eegcohort.core.families import family_labels, one_of_each_family
from eegcohort.core.study_design import first_visits
from eegcohort.parallel.runner import Runner
from eegcohort.settings.analysis import MAX_SQUARE, MIN_PEOPLE, MIN_SITE_PEOPLE, BrainAgeSettings
from eegcohort.settings.study import Settings
from eegcohort.stats.validation import score_predictions

MAX_PEOPLE, SAMPLED_PEOPLE = 2500, 1000
"""Past the first number, the comparison models whose cost grows with its cube train on a sample of the second."""
_CONTROLS_SEED = 2
_MOST_FOLDS = 5  # there are three models to fit in each


def fit_brain_age(cohort: Cohort, settings: Settings, runner: Runner) -> StageResult:
    """Models see ``cohort.raw`` only: harmonized values and centiles are computed with each person's own age."""
    options, seed = settings.brain_age, settings.seed
    layout, missing, positions, reference = _choose_rows(cohort, options)
    recordings = cohort.recordings.iloc[positions]
    inputs = describe_inputs(layout, cohort.features)
    families = inputs["family"].to_numpy(str)
    projection = None
    if min(len(reference), len(inputs)) > MAX_SQUARE:
        projection = fit_projection(layout, cohort.raw, positions[reference], families, seed)
        families = families[np.abs(projection.loadings).argmax(axis=0)]
    sample = SAMPLED_PEOPLE if len(reference) > MAX_PEOPLE else None
    # Every job carries a copy of the inputs, so a large cohort's travel in single precision.
    x = read_inputs(layout, projection, cohort.raw, positions).astype(np.float32 if sample else float, copy=False)
    sites = recordings["site"].fillna("").to_numpy(str)
    rows = Rows(x, recordings["age"].to_numpy(float), site_labels(sites, reference))
    recipe = AgeRecipe(
        feature_sets(families), projection is not None, options.remove_site_terms, options.networks, sample
    )
    person_ids = family_labels(recordings)
    splits = _plan_splits(person_ids, rows.site, reference, options.folds, seed)

    tables, searched = {}, None
    if options.lambda_grid and layout.has_dependencies and projection is None:
        searched, tables["dependency_penalties"] = search_penalties(
            layout, cohort.raw, positions, rows, splits, options.remove_site_terms, runner
        )
        layout = layout._replace(penalties=searched[-1])

    def jobs() -> Iterator[Job]:
        for number, split in enumerate(splits):
            own = rows
            if searched is not None:
                own = rows._replace(x=layout._replace(penalties=searched[number]).read(cohort.raw, positions))
            test, controls = own.take(split.test), []
            if split.validation == "site_out":
                rng = np.random.default_rng([seed, number, _CONTROLS_SEED])
                controls = validation_splits(person_ids[split.test], test.site, np.isin(split.test, reference), rng)
            yield Job(split.validation, own.take(split.train), test, recipe, (seed, number), controls)

    *parts, (_, final) = zip(splits, runner.map(run_job, jobs(), "Brain age", len(splits)), strict=True)
    held_out = {
        kind: HeldOut(len(positions), [part for part in parts if part[0].validation == kind])
        for kind in dict.fromkeys(split.validation for split, _ in parts)
    }
    stacks = final.stacks
    if site_out := held_out.get("site_out"):
        stacks = _allow_for_new_sites(stacks, site_out, rows, reference)
        if (calibrated := site_out.calibrated()).parts:
            held_out["site_calibrated"] = calibrated
    kfold, people = held_out["kfold"], positions[reference]
    estimate = AgeEstimate(*(kfold.estimate("default", part) for part in AgeEstimate._fields))
    home_sites = _home_sites(sites[reference])
    known_site = (kfold.gather(lambda outcome: outcome.known_site) == 1) & np.isin(sites, home_sites)
    age_range = final.stacks["default"].members.age_range
    design = _design(rows, reference, len(inputs), recipe, splits, projection)
    tables |= person_tables(cohort, positions, "default", estimate, known_site, age_range, missing)
    tables |= score_tables(
        held_out, rows, reference, recordings["recording_id"].to_numpy(), recipe.remove_site_terms, seed
    )
    tables["brain_age_design"] = pd.DataFrame([design])
    tables["brain_age_relevance"] = relevance_table(kfold, reference, inputs, projection)
    tables["age_correlations"] = age_correlations(cohort, people, rows.site[reference])
    tables["age_trajectories"] = age_trajectories(
        cohort, people, rows.site[reference] if design["site_terms_removed"] else None
    )
    if layout.has_dependencies:
        tables["dependency_matrix"] = dependency_matrix(layout, cohort.raw, people)
    tables |= compare_conditions(cohort, settings, runner)

    assert final.preparation is not None
    intake = Intake(layout, projection, final.preparation, np.array(design["feature_set"]), home_sites)
    left_out = len(np.setdiff1d(cohort.included_rows(), positions))
    notes = _notes(design, layout, left_out, int((~known_site).sum()), options.lambda_grid and searched is None)
    return StageResult(tables, save_models(intake, stacks), notes)


def _choose_rows(cohort: Cohort, options: BrainAgeSettings) -> tuple[AgeInputs, FloatArray, IntArray, IntArray]:
    """The layout, the share of it that each recording lacks, the rows that get a brain age, and those that train."""
    candidates = cohort.reference_rows(needs_age=True)
    if len(candidates) < MIN_PEOPLE:
        raise StageSkipped(
            f"Brain age needs at least {MIN_PEOPLE} reference people with an age, and this cohort has "
            f"{len(candidates)}. Supply ages in a participants table, or more people."
        )
    layout = choose_layout(cohort, candidates, options)
    if not len(layout.columns):
        raise StageSkipped("No feature has values for half of the reference. Supply features that people share.")
    missing = layout.missing(cohort.raw)
    positions = np.flatnonzero(has_enough_inputs(layout, missing))
    reference = np.flatnonzero(np.isin(positions, candidates))
    if len(reference) < MIN_PEOPLE:
        raise StageSkipped(
            f"Only {len(reference)} reference people have most of the features, and brain age needs {MIN_PEOPLE}. "
            "Supply more people, or features that they share."
        )
    if cohort.recordings["age"].iloc[positions[reference]].nunique() < 2:
        raise StageSkipped("Everyone in the reference has the same age. Supply people of different ages.")
    return layout, missing, positions, reference


def _home_sites(sites: AnyArray) -> AnyArray:
    """The reference's large sites, or all of its sites where it pools small ones."""
    return large if len(large := large_sites(sites)) else np.unique(sites)


def _plan_splits(people: AnyArray, sites: AnyArray, reference: IntArray, folds: int, seed: int) -> list[AgeSplit]:
    by_site = site_splits(people, sites, reference, seed)
    if not any(np.isin(split.test, reference).any() for split in by_site):
        by_site = []
    return [*kfold_splits(people, reference, folds, seed), *by_site, AgeSplit("final", reference, reference[:0])]


def _allow_for_new_sites(
    stacks: dict[str, Stack], site_out: HeldOut, rows: Rows, reference: IntArray
) -> dict[str, Stack]:
    """Give the saved models, for a site that they do not know, the bounds that held-out sites needed.

    Each held-out site's own intervals are widened likewise, by the others, so that their coverage is a fair test.
    """
    allowed = {}
    for name, stack in stacks.items():
        predicted = site_out.prediction(name)
        tested = reference[np.isfinite(predicted[reference])]
        at_new_site = stack.at_new_site.for_new_sites(rows.age[tested], predicted[tested], rows.site[tested])
        allowed[name] = stack._replace(at_new_site=at_new_site)
        for (_, _, test), outcome in site_out.parts:
            if len(others := np.setdiff1d(tested, test)):
                wider = outcome.at_new_site[name].for_new_sites(rows.age[others], predicted[others], rows.site[others])
                outcome.estimates[name] = AgeEstimate.of(
                    predicted[test], *wider.around(predicted[test], rows.age[test])
                )
    return allowed


def _design(
    rows: Rows,
    reference: IntArray,
    inputs: int,
    recipe: AgeRecipe,
    splits: list[AgeSplit],
    projection: FamilyComponents | None,
) -> dict[str, Any]:
    sites = len(large_sites(rows.site[reference]))
    return {
        "n_people": len(reference),
        "n_sites": sites,
        "n_inputs": inputs,
        "feature_set": list(recipe.feature_sets)[-1],
        "folds": sum(split.validation == "kfold" for split in splits),
        "site_terms_removed": recipe.remove_site_terms and sites > 1,
        "components": None if projection is None else projection.loadings.shape[1],
        "sampled_people": recipe.sample,
        "site_groups": MAX_SITE_SPLITS if len(np.unique(rows.site)) > MAX_SITE_SPLITS else None,
    }


def _notes(design: dict[str, Any], layout: AgeInputs, left_out: int, unknown_site: int, grid_unused: bool) -> list[str]:
    notes = []
    if not layout.has_dependencies:
        notes.append(
            f"Brain age uses {design['n_inputs']:,} of the cohort's own features and no dependency coefficients, which "
            "need the 13 oscillatory features on eight or more channels."
        )
    if design["components"]:
        notes.append(
            f"To keep brain age quick at this size, {design['components']} principal components, computed without "
            f"ages, stand in for its {design['n_inputs']:,} inputs."
        )
    if design["sampled_people"]:
        notes.append(
            f"To keep brain age quick at this size, the single network, SVR and forest train on {SAMPLED_PEOPLE:,} "
            "people of each training fold."
        )
    if design["site_groups"]:
        notes.append(
            f"Brain age holds out sites in {MAX_SITE_SPLITS} groups, as there are too many to take one by one."
        )
    if grid_unused:
        notes.append(
            "brain_age.lambda_grid was not searched: it needs dependency coefficients, and a cohort small enough to "
            "use them directly."
        )
    if left_out:
        notes.append(f"Included recordings that lack too many features for a brain age: {left_out:,}.")
    if unknown_site:
        notes.append(
            f"Recordings whose brain age has no site terms removed, as fewer than {MIN_SITE_PEOPLE} training people "
            f"share their site: {unknown_site:,}."
        )
    return notes


def compare_conditions(closed: Cohort, settings: Settings, runner: Runner) -> dict[str, pd.DataFrame]:
    """The tables of both conditions. There are none without `MIN_PEOPLE` reference people who have both."""
    if closed.other is None or closed.condition != CLOSED:
        return {}
    partners = closed.partner_rows()
    rows = np.intersect1d(closed.included_rows(), np.flatnonzero(partners >= 0))
    if len(_reference(closed.recordings.iloc[rows])) < MIN_PEOPLE:
        return {}
    x, widths, kept, projected = _read_both(closed, closed.other, rows, partners[rows], settings)
    recordings = closed.recordings.iloc[rows[kept]]
    reference, age = _reference(recordings), recordings["age"].to_numpy(float)
    if len(reference) < MIN_PEOPLE or np.ptp(age[reference]) == 0:
        return {}

    options, sites = settings.brain_age, site_labels(recordings["site"].fillna("").to_numpy(str), reference)
    recipe = AgeRecipe({}, projected, options.remove_site_terms, options.networks, None)
    folds = min(options.folds, _MOST_FOLDS)
    splits = kfold_splits(family_labels(recordings), reference, folds, settings.seed)
    inputs = {CLOSED: x[:, : widths[0]], OPEN: x[:, widths[0] :], "both": x}

    def jobs() -> Iterator[Job]:
        for values in inputs.values():
            own = Rows(values, age, sites)
            for number, split in enumerate(splits):
                yield Job("kfold", own.take(split.train), own.take(split.test), recipe, (settings.seed, number), [])

    results = list(runner.map(default_estimate, jobs(), "Brain age from both conditions", len(inputs) * len(splits)))
    order = np.argsort(np.concatenate([split.test for split in splits]))
    estimates = {
        name: AgeEstimate(*np.hstack(results[at * len(splits) : (at + 1) * len(splits)])[:, order])
        for at, name in enumerate(inputs)
    }
    baseline = np.concatenate([np.full(len(split.test), np.median(age[split.train])) for split in splits])[order]
    predictions = {name: estimate.predicted for name, estimate in estimates.items()} | {"none": baseline}
    scores = pd.concat(
        score_predictions(age[reference], predicted[reference], settings.seed).assign(conditions=name)
        for name, predicted in predictions.items()
    )
    people = pd.DataFrame({"recording_id": recordings["recording_id"].to_numpy(), **estimates["both"]._asdict()})
    outside = (age < np.floor(age[reference].min())) | (age > np.ceil(age[reference].max()))
    people.loc[outside, ["corrected_gap", "gap_limit"]] = np.nan
    return {"brain_age_conditions": scores.assign(n=len(reference), folds=folds), "brain_age_both": people}


def _reference(recordings: pd.DataFrame) -> IntArray:
    """The position of each reference person's earliest row that has an age, for one person a family."""
    rows = recordings.reset_index(drop=True)
    people = first_visits(rows[rows["in_reference"] & rows["age"].notna()])
    return people.index.to_numpy()[one_of_each_family(people)]


def _read_both(
    closed: Cohort, opened: Cohort, rows: IntArray, partners: IntArray, settings: Settings
) -> tuple[FloatArray, list[int], IntArray, bool]:
    """The pairs' inputs side by side, how many each condition gives, the pairs kept, and whether they are projected."""
    reference = _reference(closed.recordings.iloc[rows])
    sides = [
        (cohort, own, choose_layout(cohort, own[reference], settings.brain_age))
        for cohort, own in ((closed, rows), (opened, partners))
    ]
    if not all(len(layout.columns) for _, _, layout in sides):
        return np.empty((0, 0)), [0, 0], rows[:0], False
    complete = [has_enough_inputs(layout, layout.missing(cohort.raw))[own] for cohort, own, layout in sides]
    kept = np.flatnonzero(np.all(complete, axis=0))
    families = [describe_inputs(layout, cohort.features)["family"].to_numpy(str) for cohort, _, layout in sides]
    projected = min(len(reference), sum(map(len, families))) > MAX_SQUARE
    parts = []
    for (cohort, own, layout), family in zip(sides, families, strict=True):
        reduce = fit_projection(layout, cohort.raw, own[reference], family, settings.seed) if projected else None
        parts.append(read_inputs(layout, reduce, cohort.raw, own[kept]))
    return np.hstack(parts), [part.shape[1] for part in parts], kept, projected
