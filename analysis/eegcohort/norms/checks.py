"""Checking the norms: leaving reference people out of both models, and whether the reference is large enough."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from eegcohort.cohort import Cohort
from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.core.families import family_labels
from eegcohort.harmonization.robust_combat import RobustComBat
from eegcohort.harmonization.site_terms import Adjustment, Sample, Terms, calibrating_rows, relearn
from eegcohort.norms.gamlss import NormFit, Rules, age_range
from eegcohort.norms.model import Norms, People
from eegcohort.parallel.runner import Runner
from eegcohort.settings.study import Settings
from eegcohort.stats.design import curve_end
from eegcohort.stats.validation import person_folds

# Without a fifth of its people, a small reference is a much poorer one than newcomers are scored by.
_SMALL, _SMALL_FOLDS = 100, 10
FEW_NEAR, NEAR = 5, 0.2  # an age is thinly covered with fewer people than this within this share of it

_SIZES = 25 * 2 ** np.arange(8)
_FEATURES, _COMPARED = 16, 500
_POOLED_FROM = 90  # older ages can identify a person
LOST_ORDER = "Among people of like site, age and sex, its z would not follow the measured value."


def reference_folds(cohort: Cohort, rows: IntArray, folds: int, seed: int) -> IntArray:
    """Each recording's fold, or -1 if none of its family is among ``rows``. Every site is dealt evenly."""
    people = cohort.recordings.iloc[rows]
    folds = max(folds, _SMALL_FOLDS) if len(rows) < _SMALL else folds
    families = family_labels(cohort.recordings)
    order = np.lexsort([person_folds(families[rows], len(rows), seed), pd.factorize(people["site"], sort=True)[0]])
    dealt = pd.unique(families[rows][order])
    return pd.Series(np.arange(len(dealt)) % folds, dealt).reindex(families, fill_value=-1).to_numpy()


def site_terms(cohort: Cohort) -> Terms | None:
    """The terms that the cohort's values were harmonized with."""
    models = cohort.models.get("harmonization")
    return Terms.load(models) if models and cohort.harmonized is not None else None


def adjustments(cohort: Cohort, folds: IntArray, seed: int, runner: Runner) -> list[Adjustment]:
    """Harmonization as it was fitted, and then refitted without each fold; none where it did not run."""
    if (terms := site_terms(cohort)) is None:
        return []
    sites, design = terms.site_numbers(cohort.recordings), terms.covariate_columns(cohort.recordings, cohort.attributes)
    rows = cohort.reference_rows()
    rows = rows[sites[rows] >= 0]
    samples = (Sample(cohort.raw, sites, design, rows[folds[rows] != fold]) for fold in range(folds.max() + 1))
    fits = [terms, *(relearn(terms, sample, seed, runner) for sample in samples)]
    return [fit.adjustment(cohort.raw, sites, design) for fit in fits]


def recalibrations(cohort: Cohort, terms: Terms, folds: int, seed: int) -> list[tuple[IntArray, Adjustment]]:
    """Recordings of the people who calibrated a new site, fold by fold, and the site's terms without them."""
    if not isinstance(terms.combat, RobustComBat):
        return []
    covariances = terms.covariances
    if covariances:
        covariances = replace(covariances, moves=covariances.moves[~terms.combat.calibrated])
    saved = replace(terms, combat=terms.combat.without_calibrated(), covariances=covariances)
    design = terms.covariate_columns(cohort.recordings, cohort.attributes)
    found: list[tuple[IntArray, Adjustment]] = []
    for site in terms.combat.sites[terms.combat.calibrated]:
        people = calibrating_rows(cohort, saved, site, seed)
        fold_of = np.where(cohort.recordings["site"].isin([site]), reference_folds(cohort, people, folds, seed), -1)
        for fold in range(fold_of.max() + 1):
            kept, rows = people[fold_of[people] != fold], np.flatnonzero(fold_of == fold)
            refitted = saved.with_site(site, cohort.raw[kept], design[kept])
            sites = np.full(len(rows), len(saved.combat.sites))
            found.append((rows, refitted.adjustment(cohort.raw[rows], sites, design[rows])))
    return found


class _Draw(NamedTuple):
    """A subsample in the first ``size`` rows, then the people on whom its norms are compared with the whole's."""

    size: int
    people: People
    values: FloatArray
    raw: FloatArray
    z: FloatArray
    signed: BoolArray
    rules: Rules


def age_counts(reference: pd.DataFrame) -> pd.DataFrame:
    """The ``norm_ages`` table, in at most about twenty bands."""
    age = reference["age"].to_numpy(dtype=float)
    if np.isnan(age).any():
        return reference.groupby("sex", dropna=False).size().reset_index(name="n")
    low, high = age_range(age)
    span = curve_end(high) - low
    width = 1 if span <= 20 else 2 if span <= 40 else 5
    # The oldest age that the norms cover joins the band below, in place of opening one of its own.
    start = np.minimum(np.minimum(age // width, np.ceil(high / width) - 1) * width, _POOLED_FROM)
    end = np.where(start == _POOLED_FROM, high, np.minimum(start + width, high))
    bands = pd.DataFrame({"age_low": np.maximum(start, low), "age_high": end, "sex": reference["sex"].to_numpy()})
    return bands.groupby(list(bands), dropna=False).size().reset_index(name="n")


def thin_years(age: FloatArray) -> FloatArray:
    """The whole years within the range of ``age`` that have few people near them, as in a gap between two groups."""
    if np.isnan(age).any():
        return np.empty(0)
    years, ordered = np.arange(np.floor(age.min()), np.ceil(age.max()) + 1), np.sort(age)
    near = np.searchsorted(ordered, (years + 1) * (1 + NEAR)) - np.searchsorted(ordered, years * (1 - NEAR))
    return years[near < FEW_NEAR]


def subsample_agreement(
    cohort: Cohort,
    reference: IntArray,
    people: People,
    norms: Norms,
    signed: BoolArray,
    rules: Rules,
    settings: Settings,
    runner: Runner,
) -> pd.DataFrame:
    """The ``norm_subsamples`` table, for subsamples of up to half the reference and evenly spaced features."""
    fitted = np.flatnonzero(norms.family != "")
    columns = fitted[np.unique(np.linspace(0, len(fitted) - 1, _FEATURES).astype(int))]
    sizes = np.repeat(_SIZES[len(reference) >= 2 * _SIZES], settings.norms.subsample_draws)
    generator = np.random.default_rng(settings.seed)

    def draw(size: int) -> _Draw:
        rows = generator.permutation(reference)[: size + _COMPARED]
        cells = np.ix_(rows, columns)
        values, raw = cohort.values[cells], cohort.raw[cells]
        return _Draw(
            size, people[rows], values, raw, norms[columns].z(people[rows], values, raw), signed[columns], rules
        )

    results = list(runner.map(_compare, map(draw, sizes.tolist()), "Norms from subsamples", len(sizes)))
    table = pd.DataFrame(np.concatenate([np.empty((0, 2)), *results]), columns=["centile_gap", "agreement"])
    table["feature"] = np.tile(cohort.features["feature"].to_numpy()[columns], len(sizes))
    table["n"] = np.repeat(sizes, len(columns))
    return table.dropna().groupby(["feature", "n"], as_index=False, sort=False).mean()


def _compare(draw: _Draw) -> FloatArray:
    """The mean centile gap and the share of like verdicts, (features, 2)."""
    inside = np.arange(len(draw.values)) < draw.size
    norms = NormFit(draw.people[inside], draw.values[inside], draw.rules, draw.raw[inside], draw.signed).norms
    ours = 100 * special.ndtr(norms.z(draw.people[~inside], draw.values[~inside], draw.raw[~inside]))
    whole = 100 * special.ndtr(draw.z[~inside])
    gap = np.ma.masked_invalid(np.abs(ours - whole))
    alike = np.ma.array(np.digitize(ours, [5, 95]) == np.digitize(whole, [5, 95]), mask=gap.mask)
    return np.column_stack([np.ma.filled(part.mean(axis=0), np.nan) for part in (gap, alike)])
