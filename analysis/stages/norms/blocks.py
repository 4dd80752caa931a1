"""One worker's job: fit a block of features, check it on held-out people, and score everyone."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from analysis.core.arrays import BoolArray, FloatArray, IntArray
from analysis.models.gamlss.fitting import Choice, NormFit, Rules
from analysis.models.gamlss.norms import Norms, People, SiteAllowance
from analysis.models.screening import crosses_zero
from analysis.stages.harmonization.learning import signed_features
from analysis.stages.harmonization.terms import Adjustment
from analysis.stages.norms.curves import curve_rows
from analysis.stats import calibration
from analysis.stats.concordance import loses_order
from analysis.stats.extremes import count_extremes

# With this many held-out people a share is known to under 0.01, and the curves hardly depend on any of them.
_ENOUGH_HELD_OUT = 4000
LOST_ORDER = "Among people of like site, age and sex, its z would not follow the measured value."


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
    fit = NormFit(people, values, block.rules, raw, signed, _spent(whole, reference))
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
            values = adjustment[reference].harmonize(block.raw[reference]) if adjustment else None
            norms = fit.refit(kept, values, _spent(adjustment, reference[kept]))
        values = adjustment[test].harmonize(block.raw[test]) if adjustment else block.values[test]
        z[test] = norms.z(block.people[test], values, block.raw[test], _allowance(adjustment, test))
    return refitted


def _allowance(adjustment: Adjustment | None, rows: IntArray) -> SiteAllowance | None:
    return adjustment[rows].allowance() if adjustment else None


def _spent(adjustment: Adjustment | None, rows: IntArray) -> FloatArray | float:
    return allowance.spent if (allowance := _allowance(adjustment, rows)) else 0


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
    observed, mace, sex_term = calibration.shares_below(held_out), calibration.mace(held_out), norms.has_sex_term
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
                "worm": calibration.worm(held_out[:, index]).round(3).tolist(),
            }
        rows.append(row)
    return pd.DataFrame(rows)
