"""The tables of brain age: held-out predictions and their scores, where the age signal lies, and trajectories."""

import numpy as np
import pandas as pd

from eegcohort.brain_age.inputs import (
    OSCILLATORY_LABELS,
    AgeInputs,
    FamilyComponents,
    blocks,
    fit_scaling,
    fit_site_terms,
    large_sites,
    of_one_electrode,
)
from eegcohort.brain_age.regressions import MEMBERS
from eegcohort.brain_age.training import AGE_GROUPS, MIN_GROUP_PEOPLE, HeldOut, Rows, age_group
from eegcohort.cohort import Cohort
from eegcohort.core.arrays import AnyArray, FloatArray, IntArray
from eegcohort.core.catalog import OSCILLATORY, measure_label
from eegcohort.norms.gamlss import NormFit
from eegcohort.norms.model import People
from eegcohort.settings.analysis import MIN_SITE_PEOPLE
from eegcohort.stats.comparison import sizes
from eegcohort.stats.design import age_grid
from eegcohort.stats.validation import prediction_metrics, score_predictions

_MANY_PEOPLE = 2500
_BLENDS = ("default", "exportable")
CENTILES = np.array([2.5, 5, 25, 50, 75, 95, 97.5])
_MOST_MEASURES = 15


def score_tables(
    held_out: dict[str, HeldOut], rows: Rows, reference: IntArray, ids: AnyArray, removed: bool, seed: int
) -> dict[str, pd.DataFrame]:
    """``held_out`` is by validation, and ``removed`` says whether site terms were."""
    age, kfold = rows.age, held_out["kfold"]
    predictions, scores = [], []
    for validation, results in held_out.items():
        for (model, feature_set), predicted in results.predictions().items():
            key = {"target": "age", "model": model, "feature_set": feature_set, "validation": validation}
            made = pd.DataFrame({"recording_id": ids, "observed": age, "predicted": predicted})
            predictions.append(made[np.isfinite(predicted)].assign(**key))
            scores.append(_score(age, predicted, reference, seed).assign(**key))
            if model in _BLENDS and "site_out" in held_out:
                scores.append(_within_sites(rows, predicted, reference, seed).assign(**key))
    weights = np.mean([outcome.blend for _, outcome in kfold.parts], axis=0)
    tables = {
        "predictions": pd.concat(predictions, ignore_index=True),
        "model_scores": pd.concat(scores, ignore_index=True),
        "brain_age_coverage": _coverage(held_out, age, reference),
        "brain_age_groups": _by_age_group(kfold, age, reference, seed),
        "brain_age_blend": pd.DataFrame({"member": MEMBERS, "weight": weights}),
    }
    if "site_calibrated" in held_out:
        tables["brain_age_calibrated_sites"] = _by_site(held_out["site_calibrated"], rows, reference)
    if "site_out" in held_out:
        tables["brain_age_sites"] = _by_site(held_out["site_out"], rows, reference)
        used, other = kfold.prediction("default"), kfold.aside("other_site_treatment")
        # A fold that trains on one site has no terms to remove, so both ways are the same there.
        both = {removed: used, not removed: np.where(np.isfinite(other), other, used)}
        tables["brain_age_site_terms"] = pd.concat(
            _score(age, predicted, reference, seed).assign(removed=flag) for flag, predicted in both.items()
        )
    return tables


def _score(age: FloatArray, predicted: FloatArray, people: IntArray, seed: int) -> pd.DataFrame:
    people = people[np.isfinite(predicted[people])]
    if not len(people):
        return pd.DataFrame()
    return score_predictions(age[people], predicted[people], seed, 1000 if len(people) < _MANY_PEOPLE else 250)


def _within_sites(rows: Rows, predicted: FloatArray, people: IntArray, seed: int) -> pd.DataFrame:
    """The correlation that is left when each site's means are taken from the predictions and from the ages."""
    people = people[np.isfinite(predicted[people])]
    both = pd.DataFrame({"age": rows.age[people], "predicted": predicted[people]})
    age, within = (both - both.groupby(rows.site[people]).transform("mean")).round(9).to_numpy().T
    found = _score(age, within, np.arange(len(people)), seed)
    return found[found["metric"] == "r"].assign(metric="r_within_sites") if len(found) else found


def _coverage(held_out: dict[str, HeldOut], age: FloatArray, reference: IntArray) -> pd.DataFrame:
    found = []
    for validation, results in held_out.items():
        for model in _BLENDS:
            low, predicted, high = (results.estimate(model, part) for part in ("low", "predicted", "high"))
            people = reference[np.isfinite(predicted[reference])]
            covered = (low <= age) & (age <= high)
            found.append((model, validation, covered[people].mean(), (high - predicted)[people].mean()))
    return pd.DataFrame(found, columns=["model", "validation", "coverage", "half_width"])


def _by_age_group(kfold: HeldOut, age: FloatArray, reference: IntArray, seed: int) -> pd.DataFrame:
    models = {name: kfold.prediction(name) for name in ("default", "network")}
    models |= {name: kfold.aside(name) for name in ("network_within", "median_within")}
    found = [pd.DataFrame()]
    for position, label in enumerate(AGE_GROUPS):
        people = reference[age_group(age[reference]) == position]
        for model, predicted in models.items():
            if len(people) >= MIN_GROUP_PEOPLE and np.isfinite(predicted[people]).all():
                found.append(_score(age, predicted, people, seed).assign(age_group=label, model=model, n=len(people)))
    return pd.concat(found, ignore_index=True)


def _by_site(results: HeldOut, rows: Rows, reference: IntArray) -> pd.DataFrame:
    found = []
    for model in ("default", "baseline_median"):
        predicted = results.prediction(model)
        tested = reference[np.isfinite(predicted[reference])]
        for site in large_sites(rows.site[tested]):
            people = tested[rows.site[tested] == site]
            metrics = prediction_metrics(rows.age[people], predicted[people])
            bias, r = np.mean(predicted[people] - rows.age[people]), metrics["r"] if model == "default" else np.nan
            found.append((str(site) or None, model, len(people), float(metrics["mae"]), bias, float(r)))
    return pd.DataFrame(found, columns=["site", "model", "n", "mae", "bias", "r"])


def age_correlations(cohort: Cohort, people: IntArray, sites: AnyArray) -> pd.DataFrame:
    """Every feature's correlation with age among ``people``, whose sites are ``sites``."""
    age = cohort.recordings["age"].to_numpy(float)[people]
    by_site = [np.flatnonzero(sites == site) for site in np.unique(sites)]
    overall, within = [], []
    for columns in blocks(np.arange(len(cohort.features))):
        values = cohort.raw[np.ix_(people, columns)]
        overall.append(_pearson(_centred_sums(values, age)))
        within.append(_pearson(np.sum([_centred_sums(values[rows], age[rows]) for rows in by_site], axis=0)))
    return pd.DataFrame(
        {"feature": cohort.features["feature"], "r": np.concatenate(overall), "r_within_sites": np.concatenate(within)}
    )


def _centred_sums(values: FloatArray, age: FloatArray) -> FloatArray:
    """For each column, over the rows where it is known: their count, and the sums xy, xx and yy about the means."""
    known = np.isfinite(values)
    count = known.sum(axis=0)
    # Counting from a value that occurs keeps a constant exactly constant.
    x = np.where(known, values - np.max(values, axis=0, where=known, initial=np.finfo(np.float32).min), 0)
    y = age - age[0]
    sum_x, sum_y, n = x.sum(axis=0), y @ known, np.maximum(count, 1)
    return np.array([count, y @ x - sum_x * sum_y / n, (x**2).sum(axis=0) - sum_x**2 / n, y**2 @ known - sum_y**2 / n])


def _pearson(sums: FloatArray) -> FloatArray:
    count, xy, xx, yy = sums
    return xy / np.sqrt(np.where((count >= MIN_SITE_PEOPLE) & (xx > 0) & (yy > 1e-9), xx * yy, np.nan))


def relevance_table(
    kfold: HeldOut, reference: IntArray, inputs: pd.DataFrame, projection: FamilyComponents | None
) -> pd.DataFrame:
    """Each input's share of the absolute relevance. A component's is spread over its inputs by squared loading."""
    total = np.sum(
        [outcome.relevance[np.isin(split.test, reference)].sum(axis=0, dtype=float) for split, outcome in kfold.parts],
        axis=0,
    )
    if projection is not None:
        total = projection.loadings**2 @ total
    return inputs.assign(relevance=total / (total.sum() or 1))


def dependency_matrix(layout: AgeInputs, raw: FloatArray, people: IntArray) -> pd.DataFrame:
    """The mean coefficient of each target on each predictor."""
    coefficients = np.concatenate([layout.dependencies(raw, rows) for rows in blocks(people)])
    count = np.isfinite(coefficients).sum(axis=0).astype(float)
    count[count < MIN_SITE_PEOPLE] = np.nan
    pairs = pd.MultiIndex.from_product([OSCILLATORY_LABELS] * 2, names=["target", "predictor"]).to_frame(index=False)
    pairs["mean"] = (np.nansum(coefficients, axis=0) / count).ravel()
    pairs["nonzero"] = ((np.abs(coefficients) > 0).sum(axis=0) / count).ravel()
    return pairs[pairs["target"] != pairs["predictor"]]


def age_trajectories(cohort: Cohort, people: IntArray, sites: AnyArray | None) -> pd.DataFrame:
    """The ``age_trajectories`` table. With ``sites``, those of ``people``, site terms are removed first."""
    measures = _measures(cohort.features)
    if not measures:
        return pd.DataFrame()
    age = cohort.recordings["age"].to_numpy(float)[people]
    parts = [(cohort.raw[np.ix_(people, rows.index)], cohort.two_part[rows.index]) for rows in measures]
    means = np.column_stack([_mean(sizes(raw, raw, two_part)) for raw, two_part in parts])
    values = means if sites is None else _without_sites(means, age, sites)
    norms = NormFit(People(age, np.zeros(len(age))), values).norms
    found = [pd.DataFrame()]
    for column in np.flatnonzero(norms.family != ""):
        first, ages = measures[column].iloc[0], age_grid(*norms.ages[column])
        curves = norms[column : column + 1].quantiles(People(ages, np.zeros(len(ages))), CENTILES / 100)
        rows = pd.MultiIndex.from_product([CENTILES, ages], names=["centile", "age"]).to_frame(index=False)
        # Site terms can take a value below zero where none was measured.
        lower = first["lower"] if (means[:, column] < 0).any() or first["family"] == "aperiodic" else 0
        rows["value"] = np.clip(curves.ravel(), lower, first["upper"])
        label = measure_label(first["measure"], first["band"])
        found.append(rows.assign(measure=first["measure"], band=first["band"], label=label, unit=first["unit"]))
    return pd.concat(found, ignore_index=True)


def _measures(features: pd.DataFrame) -> list[pd.DataFrame]:
    """The features of each of the paper's 13 measures; without those, of the first that several channels have."""
    single = features[of_one_electrode(features)]
    groups = dict(list(single.groupby([single["measure"], single["band"].fillna("")], sort=False)))
    papers = [(measure, band or "") for measure, band in OSCILLATORY]
    if set(papers) <= set(groups):
        return [groups[key] for key in papers]
    return [rows for rows in groups.values() if len(rows) > 1][:_MOST_MEASURES]


def _mean(values: FloatArray) -> FloatArray:
    known = np.isfinite(values)
    return values.sum(axis=1, where=known) / np.where(known.any(axis=1), known.sum(axis=1), np.nan)


def _without_sites(means: FloatArray, age: FloatArray, sites: AnyArray) -> FloatArray:
    scaling = fit_scaling(means)
    z = scaling.apply(means)
    values = fit_site_terms(z, age, sites).remove(z, sites) * scaling.spread + scaling.mean
    values[:, scaling.logged] = np.exp(values[:, scaling.logged])
    return np.where(np.isfinite(means) & (scaling.limit > 0), values, means)
