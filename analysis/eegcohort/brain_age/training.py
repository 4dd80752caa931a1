"""Who trains, calibrates and is tested in each split, and all that is fitted on one training set, on a worker."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegcohort.brain_age.calibration import Calibration, fit_age_curves, fit_centring
from eegcohort.brain_age.inputs import (
    AgeInputs,
    Preparation,
    fit_common_scaling,
    fit_scaling,
    fit_site_terms,
    large_sites,
    neutral_site_terms,
)
from eegcohort.brain_age.network import input_relevance
from eegcohort.brain_age.regressions import (
    MEMBERS,
    AgeEstimate,
    Stack,
    fit_members,
    fit_network,
    fit_ridge,
    fit_site_model,
    fit_stack,
    forest,
    linear,
    ridge,
    svr,
)
from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.parallel.runner import Runner
from eegcohort.settings.analysis import MIN_SITE_PEOPLE, VALIDATION_CONTROLS
from eegcohort.stats.validation import person_folds, splits

AGE_GROUPS = ("18 and under", "19-45", "46-60", "over 60")
MIN_GROUP_PEOPLE = 20
_OTHER_SEED = 1
GRID = np.array([(2.0**-power, tenth / 10) for power in range(1, 11) for tenth in range(10)])
MAX_SITE_SPLITS = 20
_MIN_TRAINING_PEOPLE = 10
_FOLDS = 20
_MOST_CONTROLS = 500


def age_group(age: FloatArray) -> IntArray:
    """The position in `AGE_GROUPS` of each age, by completed years."""
    return np.digitize(age, [19, 46, 61])


def site_labels(sites: AnyArray, reference: IntArray) -> AnyArray:
    """Sites by name, or one label for all where there are not two sites large enough to tell apart."""
    return sites if len(large_sites(sites[reference])) > 1 else np.full(len(sites), "")


class Rows(NamedTuple):
    """Recordings as the models see them."""

    x: FloatArray
    age: FloatArray
    site: AnyArray

    def take(self, positions: IntArray) -> "Rows":
        """Some of the rows."""
        return Rows(self.x[positions], self.age[positions], self.site[positions])


class AgeRecipe(NamedTuple):
    """What is the same for every training set."""

    feature_sets: dict[str, IntArray]
    projected: bool
    remove_site_terms: bool
    networks: int
    sample: int | None  # the most people that the network, SVR and forest are trained on


class ControlSplit(NamedTuple):
    """The rows of one site's ``controls``, and the rows of other people there whom they calibrate."""

    controls: IntArray
    scored: IntArray


class Job(NamedTuple):
    """One training set and its test rows. ``validation`` is kfold, site_out, or final for the model that is saved."""

    validation: str
    train: Rows
    test: Rows
    recipe: AgeRecipe
    seed: tuple[int, ...]
    control_splits: list[ControlSplit]  # of the test rows, where whole sites are held out


@dataclass
class JobResult:
    """What one job found. Arrays have a row for each test row."""

    preparation: Preparation | None = None
    stacks: dict[str, Stack] = field(default_factory=dict)
    known_site: BoolArray = field(default_factory=lambda: np.empty(0, bool))
    estimates: dict[str, AgeEstimate] = field(default_factory=dict)
    predictions: dict[tuple[str, str], FloatArray] = field(default_factory=dict)  # by model and feature set
    asides: dict[str, FloatArray] = field(default_factory=dict)  # predictions for the side tables
    blend: FloatArray = field(default_factory=lambda: np.empty(0))
    relevance: FloatArray = field(default_factory=lambda: np.empty(0))
    at_new_site: dict[str, Calibration] = field(default_factory=dict)  # by model
    calibrated: "JobResult | None" = None  # the same rows, with each site calibrated on its controls


def run_job(job: Job) -> JobResult:
    """Fit every model afresh on the job's training rows, and predict its test rows."""
    rng = np.random.default_rng(job.seed)
    # This goes first, so that its copy of the inputs is freed before the next is made.
    asides = _with_other_site_treatment(job) if job.validation == "kfold" else {}
    preparation, z, stacks = _fit_default(job, ("default", "exportable"))
    preparation = preparation._replace(age_curves=fit_age_curves(z, job.train.age))
    if job.validation == "final":
        return JobResult(preparation, stacks)
    z_test, known = preparation.apply(job.test.x, job.test.site)
    age, everything = job.train.age, list(job.recipe.feature_sets)[-1]
    outcome = JobResult(known_site=known, blend=stacks["default"].blend.weights)
    outcome.estimates = {name: stack.estimate(z_test, known, job.test.age) for name, stack in stacks.items()}
    predicted = {name: estimate.predicted for name, estimate in outcome.estimates.items()}
    predicted |= dict(zip(MEMBERS, stacks["default"].members.predict(z_test).T, strict=True))

    sample = rng.permutation(len(z))[: job.recipe.sample]
    network = fit_network(z[sample], age[sample], rng)
    predicted |= {
        "network": network.predict(z_test),
        "linear": linear(z, age, z_test),
        "ridge": ridge(z, age, z_test),
        "svr": svr(z[sample], age[sample], z_test),
        "forest": forest(z[sample], age[sample], z_test, rng),
    }
    by_set = {(model, everything): values for model, values in predicted.items()}
    by_set["baseline_median", "none"] = np.full(len(z_test), np.median(age))
    if job.validation == "kfold":
        by_set["baseline_site", "site"] = _median_by(job.train.site, age, job.test.site, float(np.median(age)))
        for name, columns in list(job.recipe.feature_sets.items())[:-1]:
            fitted = fit_network(z[np.ix_(sample, columns)], age[sample], rng)
            by_set["network", name] = fitted.predict(z_test[:, columns])
        outcome.relevance = np.abs(input_relevance(network.weights[0], z_test)).astype(np.float32)
        outcome.asides = asides | _within_age_groups(job, z, z_test, rng)
    outcome.predictions = {key: np.clip(values, *stacks["default"].members.age_range) for key, values in by_set.items()}
    outcome.at_new_site = {name: stack.at_new_site for name, stack in stacks.items()}
    if job.control_splits:
        estimates, baseline = calibrate(preparation, stacks, job.test.x, job.test.age, job.control_splits)
        by_set = {(name, everything): estimate.predicted for name, estimate in estimates.items()}
        outcome.calibrated = JobResult(
            estimates=estimates, predictions=by_set | {("baseline_median", "none"): baseline}
        )
    return outcome


def default_estimate(job: Job) -> AgeEstimate:
    """The test rows' brain age by the default model alone."""
    preparation, _, stacks = _fit_default(job, ("default",))
    z, known = preparation.apply(job.test.x, job.test.site)
    return stacks["default"].estimate(z, known, job.test.age)


def _prepare(train: Rows, projected: bool, remove_site_terms: bool) -> tuple[Preparation, FloatArray, IntArray]:
    """The preparation, the prepared training rows, and the groups within which ridge regression learns."""
    scaling = (fit_common_scaling if projected else fit_scaling)(train.x)
    z = scaling.apply(train.x)
    if not remove_site_terms:
        return Preparation(scaling, neutral_site_terms(train.site, z.shape[1])), z, np.zeros(len(z), int)
    terms = fit_site_terms(z, train.age, train.site)
    groups = terms.positions(train.site)
    # A site too small for terms joins the largest one: a group of one person has no differences to learn from.
    groups[groups < 0] = np.bincount(groups[groups >= 0], minlength=1).argmax()
    return Preparation(scaling, terms), terms.remove(z, train.site), groups


def _fit_default(job: Job, names: tuple[str, ...]) -> tuple[Preparation, FloatArray, dict[str, Stack]]:
    preparation, z, groups = _prepare(job.train, job.recipe.projected, job.recipe.remove_site_terms)
    rng = np.random.default_rng([*job.seed, _OTHER_SEED])
    members, left_out = fit_members(z, job.train.age, groups, job.recipe.networks, rng)
    stacks = {name: fit_stack(members, left_out, job.train.age, name == "default") for name in names}
    return preparation, z, stacks


def _with_other_site_treatment(job: Job) -> dict[str, FloatArray]:
    """The default model's prediction with site terms left in, if they were removed, and the other way round."""
    if len(large_sites(job.train.site)) < 2:
        return {}
    other = job.recipe._replace(remove_site_terms=not job.recipe.remove_site_terms)
    return {"other_site_treatment": default_estimate(job._replace(recipe=other)).predicted}


def _within_age_groups(job: Job, z: FloatArray, z_test: FloatArray, rng: np.random.Generator) -> dict[str, FloatArray]:
    """Models told the test person's age group, as in the paper's table of age ranges. They are not brain ages."""
    age, group, test_group = job.train.age, age_group(job.train.age), age_group(job.test.age)
    predicted = np.full(len(z_test), np.nan)
    for label in np.flatnonzero(np.bincount(group) >= MIN_GROUP_PEOPLE):
        rows = rng.permutation(np.flatnonzero(group == label))[: job.recipe.sample]
        everyone = fit_network(z[rows], age[rows], rng).predict(z_test)
        predicted[test_group == label] = everyone[test_group == label]
    return {"network_within": predicted, "median_within": _median_by(group, age, test_group, np.nan)}


def _median_by(labels: AnyArray, age: FloatArray, test_labels: AnyArray, otherwise: float) -> FloatArray:
    medians = {label: np.median(age[labels == label]) for label in np.unique(labels)}
    return np.array([medians.get(label, otherwise) for label in test_labels])


def left_out_errors(item: tuple[Rows, list[IntArray], bool]) -> FloatArray:
    """For each training set, ridge regression's mean absolute leave-one-out error on it, in years."""
    rows, training_sets, remove_site_terms = item
    errors = []
    for positions in training_sets:
        train = rows.take(positions)
        _, z, groups = _prepare(train, False, remove_site_terms)
        errors.append(np.abs(fit_ridge(z, train.age[:, None], groups)[1][:, 0] - train.age).mean())
    return np.array(errors)


class AgeSplit(NamedTuple):
    """Positions among the recordings that get a brain age."""

    validation: str
    train: IntArray
    test: IntArray


def search_penalties(
    layout: AgeInputs,
    raw: FloatArray,
    positions: IntArray,
    rows: Rows,
    splits: list[AgeSplit],
    remove_site_terms: bool,
    runner: Runner,
) -> tuple[FloatArray, pd.DataFrame]:
    """The best pair for each split's training rows, and the ``dependency_penalties`` table.

    ``positions`` places ``rows`` in ``raw``. The last split is the one that trains on the whole reference.
    """
    training_sets = [split.train for split in splits]
    items = (
        (rows._replace(x=layout._replace(penalties=pair).read(raw, positions)), training_sets, remove_site_terms)
        for pair in GRID
    )
    errors = np.array(list(runner.map(left_out_errors, items, "Dependency penalties", len(GRID))))
    best = errors.argmin(axis=0)
    by_folds = np.bincount(best[[split.validation == "kfold" for split in splits]], minlength=len(GRID))
    table = pd.DataFrame({"lambda1": GRID[:, 0], "lambda2": GRID[:, 1], "mae": errors[:, -1], "folds": by_folds})
    return GRID[best], table


def kfold_splits(people: AnyArray, reference: IntArray, folds: int, seed: int) -> list[AgeSplit]:
    """Only ``reference`` rows train. Every row is tested once, by a model that has seen none of that person's visits.

    People outside the reference are dealt to the folds too, so that their gaps come from the same models.
    """
    trains = np.isin(people, people[reference])
    labels = np.empty(len(people), int)
    for part in (trains, ~trains):
        labels[part] = person_folds(people[part], min(folds, len(reference)), seed)
    return [AgeSplit("kfold", np.intersect1d(others, reference), held_out) for others, held_out in splits(labels)]


def site_splits(people: AnyArray, sites: AnyArray, reference: IntArray, seed: int) -> list[AgeSplit]:
    """Each site held out in turn, or each of `MAX_SITE_SPLITS` groups of sites where there are more."""
    found = []
    for _, held_out in splits(person_folds(sites, MAX_SITE_SPLITS, seed)):
        train = reference[~np.isin(people[reference], people[held_out])]
        if len(train) >= _MIN_TRAINING_PEOPLE:
            found.append(AgeSplit("site_out", train, held_out))
    return found


class HeldOut:
    """The outcomes of one kind of validation, read as arrays over all rows."""

    def __init__(self, rows: int, parts: list[tuple[AgeSplit, JobResult]]) -> None:
        self.rows = rows
        self.parts = parts

    def gather(self, pick: Callable[[JobResult], AnyArray | None]) -> FloatArray:
        """One value a row; NaN where no split gave one."""
        values = np.full(self.rows, np.nan)
        for split, outcome in self.parts:
            if (part := pick(outcome)) is not None:
                values[split.test] = part
        return values

    def calibrated(self) -> "HeldOut":
        """The outcomes of those splits in which a held-out site was also calibrated."""
        return HeldOut(self.rows, [(split, own.calibrated) for split, own in self.parts if own.calibrated])

    def predictions(self) -> dict[tuple[str, str], FloatArray]:
        """By model and feature set."""
        return {key: self._prediction(key) for key in self.parts[0][1].predictions}

    def _prediction(self, key: tuple[str, str]) -> FloatArray:
        return self.gather(lambda outcome: outcome.predictions[key])

    def prediction(self, model: str) -> FloatArray:
        """A model's prediction from all the inputs."""
        return self._prediction(next(key for key in self.parts[0][1].predictions if key[0] == model))

    def estimate(self, model: str, part: str) -> FloatArray:
        """One field of a model's `Estimate`."""
        return self.gather(lambda outcome: getattr(outcome.estimates[model], part))

    def aside(self, name: str) -> FloatArray:
        """A prediction that was made for a side table."""
        return self.gather(lambda outcome: outcome.asides.get(name))


def validation_splits(
    people: AnyArray, sites: AnyArray, is_control: BoolArray, rng: np.random.Generator
) -> list[ControlSplit]:
    """Everyone at a large enough site is scored once, by `VALIDATION_CONTROLS` others.

    Each fold draws its controls afresh, so that the error does not rest on one lucky draw.
    """
    found = []
    for site in np.unique(sites):
        controls = rng.permutation(np.flatnonzero((sites == site) & is_control))
        if len(controls) >= VALIDATION_CONTROLS + MIN_SITE_PEOPLE:
            rows = np.flatnonzero(sites == site)
            folds = pd.Index([*people[controls], *people[rows]]).unique().get_indexer(people) % _FOLDS
            for fold in np.unique(folds[rows]):
                drawn = rng.permutation(controls[folds[controls] != fold])[:VALIDATION_CONTROLS]
                found.append(ControlSplit(drawn, rows[folds[rows] == fold]))
    return found


def scoring_splits(
    people: AnyArray, rows: IntArray, controls: IntArray, usable: BoolArray, fewest: int, seed: int
) -> list[ControlSplit]:
    """One site's ``rows``; none if under ``fewest`` of its ``controls`` have a ``usable`` age.

    Controls, with all their visits, are calibrated by the other folds, and everyone else by all controls. Folds follow
    neither the order of the rows nor anyone's age.
    """
    if usable[controls].sum() < fewest:
        return []
    controls = np.random.default_rng(seed).permutation(controls[np.argsort(people[controls])])
    place = pd.Index(people[controls]).get_indexer(pd.Index(people))
    folds = np.where(place < 0, -1, place % _FOLDS)
    controls = controls[usable[controls]]
    return [
        ControlSplit(controls[folds[controls] != fold][:_MOST_CONTROLS], rows[folds[rows] == fold])
        for fold in np.unique(folds[rows])
    ]


def calibrate(
    preparation: Preparation, stacks: Mapping[str, Stack], x: FloatArray, age: FloatArray, splits: list[ControlSplit]
) -> tuple[dict[str, AgeEstimate], FloatArray]:
    """Each stack's estimates, and the baseline: the controls' median age. Rows that no split scores are NaN."""
    estimates = {name: np.full((len(AgeEstimate._fields), len(x)), np.nan) for name in stacks}
    baseline, trained_ages = np.full(len(x), np.nan), next(iter(stacks.values())).members.age_range
    for controls, scored in splits:
        ages = np.clip(age[controls], *trained_ages)
        centring = fit_centring(preparation.scaling, preparation.age_curves, x[controls], ages)
        z_controls, z = centring.apply(x[controls]), centring.apply(x[scored])
        for name, stack in stacks.items():
            estimates[name][:, scored] = fit_site_model(stack, z_controls, age[controls]).estimate(z, age[scored])
        baseline[scored] = np.median(age[controls])
    return {name: AgeEstimate(*values) for name, values in estimates.items()}, baseline
