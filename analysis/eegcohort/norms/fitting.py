"""Fitting centile curves on the reference, a block of features at a time, and scoring everyone by them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from eegcohort.cohort import Cohort, Fitted, StageResult, StageSkipped
from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.core.notes import some, warning
from eegcohort.harmonization.site_terms import Adjustment, SiteAllowance, signed_features
from eegcohort.norms.checks import LOST_ORDER, adjustments, age_counts, reference_folds, subsample_agreement, thin_years
from eegcohort.norms.covariates import CovariateShifts, covariate_notes, covariate_shifts, fit_covariates
from eegcohort.norms.gamlss import Choice, NormFit, Rules
from eegcohort.norms.model import Norms, People
from eegcohort.norms.scoring import NORMS_MODEL, about_fits, feature_spans, learn_verdicts, people_of, scored
from eegcohort.parallel.runner import Runner
from eegcohort.settings.study import Settings
from eegcohort.stats.correlation import loses_order
from eegcohort.stats.design import age_grid
from eegcohort.stats.multiplicity import chance_table, count_extremes
from eegcohort.stats.screening import crosses_zero
from eegcohort.stats.validation import mean_centile_error, shares_below, worm

# With this many held-out people a share is known to under 0.01, and the curves hardly depend on any of them.
_ENOUGH_HELD_OUT = 4000
_MOST_SPENT = 0.4
CENTILES = np.array([2.5, 5, 25, 50, 75, 95, 97.5])

_SEXES = {"F": -1.0, "M": 1.0, None: 0.0}


def fit_norms(cohort: Cohort, settings: Settings, runner: Runner) -> StageResult:
    """Fit on one recording of each reference person, and score every recording. Reference people are held out."""
    reference, people, fewest = _who(cohort, settings.norms.min_people)
    rules = Rules(fewest, settings.norms.smooth_shape, settings.norms.recalibrate)
    # A stray age is still dealt, so that correcting it leaves everyone in their fold.
    folds = reference_folds(
        cohort, np.union1d(cohort.reference_rows(), cohort.stray_age_rows()), settings.norms.folds, settings.seed
    )
    harmonizations = adjustments(cohort, folds, settings.seed, runner)
    strata = 3 * pd.factorize(cohort.recordings["site"])[0] + people.sex.astype(int)
    models = fit_covariates(cohort, reference, settings.harmonization.covariates)
    shifts = covariate_shifts(models, cohort.recordings, cohort.attributes, cohort.features["feature"].tolist())
    adjusted = replace(cohort, harmonized=shifts.remove(cohort.values)) if models else cohort
    spans = list(feature_spans(*cohort.raw.shape))

    def block(span: slice, seed: int) -> Block:
        values, raw, terms = (
            adjusted.values[:, span],
            cohort.raw[:, span],
            [each.select(span) for each in harmonizations],
        )
        own = shifts.take(features=span)
        return Block(cohort.features[span], people, values, raw, reference, strata, folds, terms, own, rules, seed)

    blocks = (block(span, seed) for seed, span in enumerate(spans, settings.seed))
    z = np.empty(cohort.raw.shape)
    parts, fits, curves = [], [], []
    extremes = pd.DataFrame(0, index=range(len(reference)), columns=["judged", "extreme"])
    for span, done in zip(spans, runner.map(fit_block, blocks, "Norms", len(spans)), strict=True):
        z[:, span] = done.z
        parts.append(done.norms)
        fits.append(done.fits)
        curves.append(done.curves)
        extremes += done.held_out_extremes
    if not any((part.family != "").any() for part in parts):
        example = f" For one: {fits[0]['reason'].iloc[0]}" if fits else ""
        raise StageSkipped(
            f"No feature has enough distinct values for a norm.{example} Supply more people with values."
        )

    norms, fit_rows = Norms.join(parts), pd.concat(fits, ignore_index=True)
    names = cohort.features["feature"].to_numpy(dtype=str)
    sexes = np.array([(people.sex[reference] == sex).any() for sex in (-1, 0, 1)])
    thin = thin_years(people.age[reference])
    models |= {NORMS_MODEL: Fitted({**vars(norms), "feature": names, "sexes": sexes, "thin_years": thin})}
    result = scored(cohort, models, z)
    result.models = models
    result.notes = [*about_fits(fit_rows), *result.notes, *covariate_notes(models), *_stray_age_notes(cohort)]
    signed = signed_features(cohort.features)
    result.tables |= {
        "centile_curves": pd.concat(curves, ignore_index=True),
        "norm_fits": fit_rows,
        "norm_extremes": chance_table(extremes),
        "norm_ages": age_counts(cohort.recordings.iloc[reference]),
        "norm_subsamples": subsample_agreement(adjusted, reference, people, norms, signed, rules, settings, runner),
    }
    return learn_verdicts(cohort, result)


def _who(cohort: Cohort, fewest: int) -> tuple[IntArray, People, int]:
    """The reference rows, everyone as the norms see them, and the people that a feature needs."""
    people, aged, everyone = people_of(cohort.recordings), cohort.reference_rows(True), cohort.reference_rows()
    if len(aged) >= fewest:
        return aged, people, fewest
    without_ages = 2 * fewest // 3
    # Where most ages are known, too few people is the fault, and ignoring age would only hide it.
    few_ages = 2 * len(aged) < len(everyone)
    if few_ages and len(everyone) >= without_ages:
        return everyone, People(np.full(len(people.age), np.nan), people.sex), without_ages
    needed = (
        f"{without_ages} included reference people" if few_ages else f"{fewest} included reference people with an age"
    )
    raise StageSkipped(
        f"Norms need {needed}, and this cohort has {len(everyone if few_ages else aged)}. "
        "Add people, or use `eegcohort score --norms` with a larger cohort's norms or the published Cuban qEEG norms."
    )


def _stray_age_notes(cohort: Cohort) -> list[str]:
    strays = cohort.recordings.iloc[cohort.stray_age_rows()]
    who = some(f"{row.subject_id}, {row.age:g}" for row in strays.itertuples())
    text = f"These ages lie far from all others in the reference ({who}), so those people are in no fit. Check them."
    return [warning("stray_ages", text, people=strays["subject_id"])] if len(strays) else []


@dataclass(frozen=True)
class Block:
    """Some features of every recording."""

    features: pd.DataFrame
    people: People
    values: FloatArray
    raw: FloatArray
    reference: IntArray
    strata: IntArray  # each recording's site and sex, as one number
    folds: IntArray  # each recording's, or -1
    adjustments: list[Adjustment]  # as fitted, and without each fold; none without harmonization
    shifts: CovariateShifts  # already removed from ``values``
    rules: Rules
    seed: int


class BlockResult(NamedTuple):
    """A block's part of the model, of the z matrix, and of ``norm_fits`` and ``centile_curves``."""

    norms: Norms
    z: FloatArray
    fits: pd.DataFrame
    curves: pd.DataFrame
    held_out_extremes: pd.DataFrame  # `count_extremes` of each reference person


def fit_block(block: Block) -> BlockResult:
    """Everything that the stage needs of these features."""
    reference, names = block.reference, block.features["feature"].tolist()
    people, values, raw = block.people[reference], block.values[reference], block.raw[reference]
    whole = block.adjustments[0] if block.adjustments else None
    signed = signed_features(block.features) | crosses_zero(block.values, reference)
    fit = NormFit(people, values, block.rules, raw, signed, _spent(block, whole, reference))
    z = fit.norms.z(block.people, block.values, block.raw, _allowance(whole, np.arange(len(block.raw))))
    lost = loses_order(raw, z[reference], block.strata[reference], people.age)
    norms = replace(fit.norms, family=np.where(lost, "", fit.norms.family))
    for index in np.flatnonzero(lost):
        fit.choices[index] = Choice(fit.choices[index].n, LOST_ORDER)
    refitted = _hold_out(z, fit, block)
    z[:, lost] = np.nan
    held_out = np.where(refitted[reference, None], z[reference], np.nan)
    extremes = count_extremes(held_out)
    _spread_zeros(held_out, raw, norms.zero_share, np.random.default_rng(block.seed))
    return BlockResult(
        norms,
        z,
        _fit_rows(names, fit, held_out),
        curve_rows(norms, names, *_bounds(block.features, raw)),
        extremes,
    )


def _hold_out(z: FloatArray, fit: NormFit, block: Block) -> BoolArray:
    """Replace the z of each reference person's recordings by that of models fitted without their fold.

    Returns the recordings for which the curves were refitted, and not only harmonization.
    """
    refitted, reference = np.zeros(len(z), dtype=bool), block.reference
    for fold in range(block.folds.max() + 1):
        test, kept = np.flatnonzero(block.folds == fold), block.folds[reference] != fold
        adjustment = block.adjustments[1 + fold] if block.adjustments else None
        norms = fit.norms
        if refitted[reference].sum() < _ENOUGH_HELD_OUT:
            refitted[test] = True
            values = _harmonized(block, adjustment, reference) if adjustment else None
            norms = fit.refit(kept, values, _spent(block, adjustment, reference[kept]))
        values = _harmonized(block, adjustment, test) if adjustment else block.values[test]
        z[test] = norms.z(block.people[test], values, block.raw[test], _allowance(adjustment, test))
    return refitted


def _allowance(adjustment: Adjustment | None, rows: IntArray) -> SiteAllowance | None:
    return adjustment[rows].allowance() if adjustment else None


def _harmonized(block: Block, adjustment: Adjustment, rows: IntArray) -> FloatArray:
    return block.shifts.take(rows).remove(adjustment[rows].harmonize(block.raw[rows]))


def _spent(block: Block, adjustment: Adjustment | None, rows: IntArray) -> FloatArray | float:
    """A covariate's slope takes its share from the residuals' variance, and adds as much to a new person's."""
    by_covariates = min(2 * len(block.shifts.slopes) / len(rows), _MOST_SPENT)
    return by_covariates + (allowance.spent if (allowance := _allowance(adjustment, rows)) else 0)


def _spread_zeros(z: FloatArray, raw: FloatArray, zero_share: FloatArray, generator: np.random.Generator) -> None:
    """Give tied zeros random centiles within their span, so that a right model yields normal z (Dunn and Smyth)."""
    for column in np.flatnonzero(zero_share):
        tied = (raw[:, column] == 0) & ~np.isnan(z[:, column])
        z[tied, column] = special.ndtri(2 * special.ndtr(z[tied, column]) * (1 - generator.random(tied.sum())))


def _bounds(features: pd.DataFrame, raw: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The bounds of the curves. A column that is not a known measure keeps to 0, or to ±1, where all its values do."""
    unknown = features["family"].isna().to_numpy()
    positive, fraction = unknown & ~(raw < 0).any(axis=0), unknown & ~(np.abs(raw) > 1).any(axis=0)
    lower = np.select([positive, fraction], [0, -1], features["lower"].to_numpy(dtype=float))
    return lower, np.where(fraction, 1, features["upper"].to_numpy(dtype=float))


def _fit_rows(names: list[str], fit: NormFit, held_out: FloatArray) -> pd.DataFrame:
    norms, degrees, recalibrated = fit.norms, fit.degrees, fit.norms.is_recalibrated
    observed, mace, sex_term = shares_below(held_out), mean_centile_error(held_out), norms.has_sex_term
    rows = []
    for index, (name, choice) in enumerate(zip(names, fit.choices, strict=True)):
        row = {"feature": name, "n": choice.n, "reason": choice.reason}
        if choice.family:
            row |= {parameter: term.by_age for parameter, term in choice.form._asdict().items()}
            row |= {
                "distribution": choice.family.name,
                "sex_term": sex_term[index],
                "age_free": np.isnan(norms.ages[index, 0]),
                "working_scale": "arcsinh" if norms.width[index] else "plain",
                "age_low": norms.ages[index, 0],
                "age_high": norms.ages[index, 1],
                "zero_share": norms.zero_share[index],
                "recalibrated": recalibrated[index],
                "far_values": choice.far_values,
                "degrees": degrees[index],
                "converged": fit.converged[index],
                "n_held_out": np.isfinite(held_out[:, index]).sum(),
                "mace": mace[index],
                "observed": observed[index].tolist(),
                "worm": worm(held_out[:, index]).round(3).tolist(),
            }
        rows.append(row)
    return pd.DataFrame(rows)


def curve_rows(norms: Norms, names: list[str], lower: FloatArray, upper: FloatArray) -> pd.DataFrame:
    """Rows in the order feature, sex, age, centile. The curves are held within ``lower`` and ``upper``."""
    fitted = np.flatnonzero(norms.family != "")
    parts: list[tuple[AnyArray, ...]] = [(np.empty(0, dtype=int),) * 2 + (np.empty(0),) * 3]
    ranges = np.nan_to_num(norms.ages[fitted], nan=-1)
    for low, high in np.unique(ranges, axis=0):
        columns = fitted[(ranges == (low, high)).all(axis=1)]
        ages = age_grid(low, high) if high > 0 else np.array([np.nan])
        for code, sex in enumerate(_SEXES.values()):
            shown = columns[norms.has_sex_term[columns]] if sex else columns
            values = norms[shown].quantiles(People(ages, np.full(len(ages), sex)), CENTILES / 100).T
            values = np.clip(_rounded(values), lower[shown, None, None], upper[shown, None, None])
            keys = np.meshgrid(shown, code, ages, CENTILES, indexing="ij")
            parts.append(tuple(array.ravel() for array in (*keys, values)))
    feature, sex_code, age, centile, value = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(feature, kind="stable")
    return pd.DataFrame(
        {
            "feature": pd.array(names, dtype="str").take(feature[order]),
            "sex": pd.array(list(_SEXES), dtype="str").take(sex_code[order]),
            "age": age[order],
            "centile": centile[order],
            "value": value[order],
        }
    )


def _rounded(values: FloatArray) -> FloatArray:
    """Rounded to about a thousandth of the closest two curves' distance, which lets the store compress them well."""
    gaps = np.diff(values, axis=2)
    closest = np.min(gaps, axis=(1, 2), where=gaps > 0, initial=np.finfo(float).max, keepdims=True)
    factor = 10.0 ** (3 - np.floor(np.log10(closest)))
    return np.round(values * factor) / factor
