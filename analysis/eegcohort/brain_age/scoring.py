"""Saved brain age models, and each recording's brain age from them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegcohort.brain_age.inputs import EXTRA_MISSING, AgeInputs, FamilyComponents, Preparation, blocks, read_inputs
from eegcohort.brain_age.regressions import AgeEstimate, Stack
from eegcohort.brain_age.training import ControlSplit, calibrate, scoring_splits
from eegcohort.cohort import Cohort, Fitted, Models, StageResult, StageSkipped
from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray, from_arrays, to_arrays
from eegcohort.core.notes import some, warning
from eegcohort.core.study_design import may_be_patients
from eegcohort.parallel.runner import Runner
from eegcohort.settings.analysis import MIN_CONTROLS
from eegcohort.settings.study import Settings

_WHICH_MODEL = {
    "default": "Brain age comes from the reference's default model.",
    "exportable": "Brain age comes from the exportable model, a blend of ridge regression and networks with its own "
    "bias correction and interval. The default model also has a kernel, which holds people's data and so stays out of "
    "a norms file; score against the store to use it.",
}
_YEARS_BEYOND_CONTROLS = 5


def score_brain_age(cohort: Cohort, models: Models, settings: Settings, runner: Runner) -> StageResult:
    """A new site is calibrated on its own controls. With too few, each of its recordings is scored by itself."""
    intake, name, stack = load_models(models)
    missing = intake.layout.missing(cohort.raw)
    positions = np.flatnonzero(has_enough_inputs(intake.layout, missing))
    if not len(positions):
        raise StageSkipped(
            f"Every recording lacks at least {missing.min():.0%} of the {len(intake.layout.columns):,} features that "
            "the brain age model needs. Supply input of the same kind as the reference's, with the same channels."
        )
    recordings, age_range = cohort.recordings.iloc[positions], stack.members.age_range
    age, sites = recordings["age"].to_numpy(float), recordings["site"].fillna("").to_numpy(str)
    x = read_inputs(intake.layout, intake.projection, cohort.raw, positions)
    labels = intake.preparation.terms.sites
    z, with_terms = intake.preparation.apply(x, sites if len(labels) > 1 else labels.repeat(len(x)))
    plain = stack.estimate(z, with_terms, age)
    known = with_terms if len(labels) > 1 else _at_home(intake, recordings, sites)

    people, is_control = recordings["subject_id"].to_numpy(str), np.isin(positions, cohort.reference_rows())
    usable = (age >= age_range[0]) & (age <= age_range[1])
    fewest = max(MIN_CONTROLS, settings.harmonization.min_calibration_people)
    splits: dict[str, list[ControlSplit]] = {}
    for site in np.unique(sites[~known & (sites != "")]):
        rows = np.flatnonzero(sites == site)
        splits[site] = scoring_splits(people, rows, rows[is_control[rows]], usable, fewest, settings.seed)
    every_split = [split for own in splits.values() for split in own]
    calibrated, baseline = calibrate(intake.preparation, {name: stack}, x, age, every_split)
    controls = np.full(len(x), np.nan)
    for split in every_split:
        controls[split.scored] = len(split.controls)
    estimate = AgeEstimate(*np.where(np.isfinite(controls), calibrated[name], plain))

    tables = person_tables(cohort, positions, name, estimate, known, age_range, missing)
    tables["brain_age"]["n_controls"] = pd.array(controls, "Int64")
    key = {"target": "age", "feature_set": str(intake.feature_set), "validation": "scored"}
    tables["predictions"] = tables["brain_age"][["model", "recording_id", "predicted"]].assign(observed=age, **key)
    notes = [_WHICH_MODEL[name], *_missing_feature_notes(cohort, intake, len(missing) - len(positions))]
    for site in filter(splits.get, splits):
        here = sites == site
        notes += _calibration_notes(
            site, age[here], (is_control & usable)[here], estimate.predicted[here], baseline[here]
        )
        if may_be_patients(cohort.recordings, recordings[here & is_control]):
            notes.append(
                warning(
                    "unlabelled_controls",
                    f"People without a control label calibrate brain age at {site}, so their mean gap is 0 whether or "
                    "not they are healthy. If they are patients, label them so in a group column.",
                )
            )
    notes += _uncalibrated_notes(sites[~known & np.isnan(controls)], age_range, fewest, several_sites=len(labels) > 1)
    return StageResult(tables, notes=notes)


class Intake(NamedTuple):
    """The way from raw features to prepared inputs, which both models share."""

    layout: AgeInputs
    projection: FamilyComponents | None
    preparation: Preparation
    feature_set: AnyArray
    home_sites: AnyArray | None  # what a model that tells no sites apart was trained at; format 1 has none


def _at_home(intake: Intake, recordings: pd.DataFrame, sites: AnyArray) -> BoolArray:
    """Who comes from the site of a model that tells no sites apart. Format 1 kept its name only in the store."""
    if intake.home_sites is None:
        return ~recordings["site_adjustment"].isin(["unadjusted", "calibrated"]).to_numpy()
    return np.isin(sites, intake.home_sites)


def _missing_feature_notes(cohort: Cohort, intake: Intake, left_out: int) -> Iterator[str]:
    seen = np.any([np.isfinite(part[:, intake.layout.columns]).any(axis=0) for part in blocks(cohort.raw)], axis=0)
    if not seen.all():
        yield (
            warning(
                "features_absent",
                f"{(~seen).sum():,} of the brain age model's {len(seen):,} features have no value in this input, and "
                "take the reference's mean. The interval may be too narrow.",
            )
        )
    if left_out:
        yield f"Recordings that lack too many features for a brain age: {left_out:,}."


def _calibration_notes(
    site: str, age: FloatArray, controls: BoolArray, predicted: FloatArray, baseline: FloatArray
) -> Iterator[str]:
    error, guessing = (np.abs(values - age)[controls].mean() for values in (predicted, baseline))
    found = (
        f"Brain age at {site} is calibrated on its {controls.sum():,} reference people. Each left out in turn, they "
        f"are off by {error:.1f} years, against {guessing:.1f} for a guess of their median age"
    )
    yield f"{found}." if error < guessing else warning("guess_wins", f"{found}: the guess wins there.")
    low, high = age[controls].min(), age[controls].max()
    if beyond := (np.abs(age - np.clip(age, low, high)) > _YEARS_BEYOND_CONTROLS).sum():
        yield warning(
            "beyond_controls",
            f"Recordings at {site} that lie over {_YEARS_BEYOND_CONTROLS} years outside its controls' ages, so that "
            f"their brain age intervals and gaps may not hold: {beyond:,}. Add controls of their ages.",
        )


def _uncalibrated_notes(sites: AnyArray, age_range: FloatArray, fewest: int, several_sites: bool) -> Iterator[str]:
    if len(sites):
        names = some([site or "no site" for site in np.unique(sites)])
        intervals = "rest on the errors at held-out sites" if several_sites else "make no allowance for it"
        yield warning(
            "site_untrained",
            f"Recordings from a site that the brain age model was not trained at ({names}): {len(sites):,}. Their gaps "
            f"include the site's offset, and their intervals {intervals}. To calibrate a site, score it with "
            f"{fewest} reference people aged {age_range[0]:g}-{age_range[1]:g}.",
        )


def has_enough_inputs(layout: AgeInputs, missing: FloatArray) -> BoolArray:
    """Filling in more would pull a prediction to the mean age, and its interval would not hold."""
    return missing <= layout.usual_missing + EXTRA_MISSING


def person_tables(
    cohort: Cohort,
    rows: IntArray,
    model: str,
    estimate: AgeEstimate,
    known_site: BoolArray,
    age_range: FloatArray,
    missing: FloatArray,
) -> dict[str, pd.DataFrame]:
    """``brain_age`` for the cohort's ``rows``, and ``recording_notes``. ``missing`` covers every recording."""
    ids = cohort.recordings["recording_id"].to_numpy()
    age = cohort.recordings["age"].to_numpy(float)[rows]
    outside = (age < age_range[0]) | (age > age_range[1])
    table = pd.DataFrame({"recording_id": ids[rows], "model": model, **estimate._asdict(), "known_site": known_site})
    table["gap"] = estimate.predicted - age
    table.loc[outside, ["corrected_gap", "gap_limit"]] = np.nan

    beyond = f"The age is outside the {age_range[0]:g}-{age_range[1]:g} years that the brain age model was trained on"
    notes = [(name, f"{beyond}, so the gap is not corrected.") for name in ids[rows[outside]]]
    notes += [
        (ids[row], f"No brain age: {missing[row]:.0%} of the model's features are missing.")
        for row in np.setdiff1d(np.arange(len(ids)), rows)
        if missing[row] < 1 or cohort.recordings["status"].iat[row] == "included"
    ]
    return {
        "brain_age": table,
        "recording_notes": pd.DataFrame(notes, columns=["recording_id", "note"]).assign(stage="brain_age"),
    }


def save_models(intake: Intake, stacks: Mapping[str, Stack]) -> Models:
    """A stack with a kernel holds its landmark people's inputs."""
    models = {"inputs": Fitted(to_arrays(intake))}
    for name, stack in stacks.items():
        models[f"{name} model"] = Fitted(to_arrays(stack), personal=stack.members.kernel is not None)
    return models


def load_models(models: Models) -> tuple[Intake, str, Stack]:
    """The intake, and the best model that is there with its name."""
    name = "default" if "default model" in models else "exportable"
    return from_arrays(Intake, models["inputs"].arrays), name, from_arrays(Stack, models[f"{name} model"].arrays)
