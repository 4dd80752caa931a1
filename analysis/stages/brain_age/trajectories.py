"""Centile curves of each measure's mean over the electrodes: the paper's figures 4 and 5."""

import numpy as np
import pandas as pd

from analysis.core.arrays import AnyArray, FloatArray, IntArray
from analysis.core.catalog import OSCILLATORY, measure_label
from analysis.core.cohort import Cohort
from analysis.models.age.preparation import fit_scaling, fit_site_terms
from analysis.models.ages import age_grid
from analysis.models.gamlss.fitting import NormFit
from analysis.models.gamlss.norms import People
from analysis.stages.brain_age.inputs import of_one_electrode
from analysis.stats.two_part import sizes

CENTILES = np.array([2.5, 5, 25, 50, 75, 95, 97.5])
_MOST_MEASURES = 15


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
