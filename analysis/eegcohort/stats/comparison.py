"""Tests of two groups, of paired measurements and of change, on every feature and on a scale that suits it.

The test sees measured values only. Harmonized values and z would not do: the reference helped to fit them and others
did not, so their errors are neither independent nor alike.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import ROUNDING, group_by_missing_pattern, group_sums, ratio
from eegcohort.stats.model import ModelDesign, ModelFit, without_constants
from eegcohort.stats.regression import Regression, regress, solve
from eegcohort.stats.scales import LOG, RAW, SCORES, normal_scores, skew_kurtosis

_MOST_PAIRED_KURTOSIS = 1.0
_LOG_GAIN = 0.95  # the logarithm is taken where it shrinks the differences to this share, in like units
WHOLE, SIZE, PRESENCE = "whole", "size", "presence"
SHARE = "share"
"""The scale on which presence is tested: 1 for a value and 0 for none, whose mean is the share of people with one."""

_NOTHING = 1e-9


@dataclass(frozen=True, eq=False)
class TwoGroupDesign:
    """The people compared, one a row. It keeps what they alone determine, for the next block of features."""

    in_a: BoolArray
    sites: IntArray  # numbered from 0; all 0 where site is not adjusted for
    covariates: FloatArray  # all that is adjusted for, sites included
    families: IntArray | None = None  # relatives have one number

    @cached_property
    def model(self) -> ModelDesign:
        """The model whose term is A minus B."""
        columns = np.column_stack([self.covariates, self.in_a])
        return ModelDesign(columns, np.eye(columns.shape[1])[-1:], self.sites, self.in_a.astype(int), self.families)

    @property
    def sample(self) -> IntArray:
        """The rows that suffice to tell the size of a unit."""
        return self.model.sample


def compare_groups(
    values: FloatArray,
    layout: TwoGroupDesign,
    z: FloatArray | None = None,
    reference_size: float = np.inf,
    shared_variance: float = 0,
) -> pd.DataFrame:
    """Group A minus group B in each feature, by a linear model with HC2 errors on a scale that suits the feature.

    Parameters
    ----------
    values : array of shape (people, features)
        NaN where missing.
    layout : TwoGroupDesign
        The groups, and what is adjusted for.
    z : array of shape (len(layout.sample), features), optional
        Given these, differences are in z, or in residual SDs for a feature without z. Otherwise they keep its unit.
    reference_size : float
        The people on whom the z rest. The interval counts the error of their SD.
    shared_variance : float
        That of any error that a whole group shares, over the residual variance.

    Returns
    -------
    DataFrame
        A row a feature: ``difference`` with its 95% interval ``low`` to ``high``, ``p``, Hedges' ``g``, ``n_a``,
        ``n_b``, the ``scale`` of the test, and whether the difference is ``in_z``.
    """
    fitted = ModelFit(values, layout.model)
    [table] = fitted.tests(z=z, reference_size=reference_size, shared_variance=shared_variance)
    observed = ~np.isnan(fitted.values.T)
    n_a, n_b = (np.array([np.count_nonzero(row) for row in observed & group]) for group in (layout.in_a, ~layout.in_a))
    shown = ("estimate", "low", "high") if z is None else ("z", "z_low", "z_high")
    columns = dict(zip(("difference", "low", "high"), (table[name] for name in shown), strict=True))
    columns |= {name: table[name] for name in ("p", "g", "scale", "in_z")}
    return pd.DataFrame({**columns, "n_a": n_a, "n_b": n_b})


def group_regression(values: FloatArray, layout: TwoGroupDesign) -> Regression:
    """What `compare_groups` fits."""
    fit = ModelFit(values, layout.model)
    return Regression(fit.working, layout.in_a.astype(float), layout.covariates, layout.in_a.astype(int), fit.tied)


class _Changes(NamedTuple):
    values: FloatArray  # first minus second, of the values or of their logarithms
    logged: BoolArray
    unit: FloatArray  # what a change of 1 is in the feature's own unit, for a typical person


def compare_pairs(
    first: FloatArray, second: FloatArray, covariates: FloatArray | None = None, families: IntArray | None = None
) -> pd.DataFrame:
    """``first`` minus ``second`` in each feature, by the paired t test.

    Parameters
    ----------
    first, second : arrays of shape (people, features)
        NaN where missing.
    covariates : array of shape (people, terms), optional
        Each person's differences in what is adjusted for.
    families : array of shape (people,), optional
        Relatives have one number.

    Returns
    -------
    DataFrame
        As from `compare_groups`, in the feature's unit, with ``g`` in SDs of the differences.
    """
    changes = _changes(first, second, centred=False)
    model, ranked = _one_sample(changes.values, covariates)
    fit = regress(*model[:4], families)
    unit = changes.unit.copy()
    unit[ranked] *= ratio(_usual_size(changes.values[:, ranked]), _usual_size(model.values[:, ranked]))
    n = (~np.isnan(changes.values)).sum(axis=0)
    difference, margin = unit * fit.estimate, unit * fit.error * stdtrit(fit.df, 0.975)
    return pd.DataFrame(
        {
            "difference": difference,
            "low": difference - margin,
            "high": difference + margin,
            "p": 2 * stdtr(fit.df, -np.abs(ratio(fit.estimate, fit.error))),
            "g": fit.estimate / fit.sd * (1 - 3 / (4 * n - 5)),
            "n_a": n,
            "n_b": n,
            "scale": np.select([ranked, changes.logged], [SCORES, LOG], RAW),
            "in_z": False,
        }
    )


def compare_changes(first: FloatArray, second: FloatArray, layout: TwoGroupDesign) -> pd.DataFrame:
    """`compare_groups` on ``first`` minus ``second``, in the feature's unit."""
    changes = _changes(first, second, centred=True)
    table = compare_groups(changes.values, layout)
    table[["difference", "low", "high"]] *= changes.unit[:, None]
    return table.assign(scale=table["scale"].mask(changes.logged & (table["scale"] == RAW), LOG))


def paired_regression(first: FloatArray, second: FloatArray, covariates: FloatArray | None = None) -> Regression:
    """What `compare_pairs` fits."""
    return _one_sample(_changes(first, second, centred=False).values, covariates)[0]


def change_regression(first: FloatArray, second: FloatArray, layout: TwoGroupDesign) -> Regression:
    """What `compare_changes` fits."""
    return group_regression(_changes(first, second, centred=True).values, layout)


def _changes(first: FloatArray, second: FloatArray, centred: bool) -> _Changes:
    """Differences, or log ratios where change goes with a person's level.

    Unless ``centred``, the choice is the same if any person's two values are swapped, so it cannot bias a paired test.
    """
    both = without_constants(np.vstack([first, second]))
    first, second = np.split(both, 2)
    values = first - second
    # What is left of two equal values after rounding is no change.
    values[np.abs(values) <= ROUNDING * np.abs(first)] = 0
    logged, unit = np.zeros(both.shape[1], dtype=bool), np.ones(both.shape[1])
    if len(positive := np.flatnonzero(np.fmin.reduce(both, axis=0) > 0)):
        logs = np.log(first[:, positive]), np.log(second[:, positive])
        ratios, level = np.where(values[:, positive] == 0, 0, logs[0] - logs[1]), np.exp(_mean(logs[0] + logs[1]) / 2)
        better = level * _size(ratios, centred) < _LOG_GAIN * _size(values[:, positive], centred)
        if not centred:
            # The estimate then becomes the difference of the two geometric means.
            half = np.maximum(np.abs(_mean(ratios)) / 2, ROUNDING)
            level *= np.sinh(half) / half
        chosen = positive[better]
        values[:, chosen], logged[chosen], unit[chosen] = ratios[:, better], True, level[better]
    return _Changes(values, logged, unit)


def _one_sample(changes: FloatArray, covariates: FloatArray | None) -> tuple[Regression, BoolArray]:
    """Heavy-tailed differences become signed normal scores, unless that would bend their relation to covariates."""
    people, features = changes.shape
    ranked = (skew_kurtosis(changes)[1] > _MOST_PAIRED_KURTOSIS) & (covariates is None)
    values = changes.copy(order="F")
    if ranked.any():
        values[:, ranked] = normal_scores(np.vstack([changes[:, ranked], -changes[:, ranked]]))[:people]
    covariates = np.zeros((people, 1)) if covariates is None else covariates
    return Regression(values, np.ones(people), covariates, np.zeros(people, int), np.zeros(features, bool)), ranked


def _mean(values: FloatArray) -> FloatArray:
    return ratio(np.nansum(values, axis=0), (~np.isnan(values)).sum(axis=0))


def _size(values: FloatArray, centred: bool) -> FloatArray:
    return np.sqrt(_mean((values - _mean(values) if centred else values) ** 2))


def _usual_size(values: FloatArray) -> FloatArray:
    """The summed size of all but the largest tenth of the values that are not zero."""
    ordered = np.sort(np.where(values == 0, np.nan, np.abs(values)), axis=0)
    kept = np.maximum(np.floor(0.9 * (~np.isnan(ordered)).sum(axis=0)), 1)
    return ordered.sum(axis=0, where=np.arange(len(values))[:, None] < kept)


def sizes(values: FloatArray, raw: FloatArray, two_part: BoolArray) -> FloatArray:
    """``values`` of any kind, with NaN where the ``raw`` value of a two-part feature is zero."""
    return np.where(two_part & (raw == 0), np.nan, values) if two_part.any() else values


def presence(values: FloatArray, raw: FloatArray) -> FloatArray:
    """1 where there is a value, 0 where ``raw`` is zero, and NaN where ``values`` is missing."""
    return np.where(np.isnan(values), np.nan, raw != 0)


def with_parts(features: pd.DataFrame) -> pd.DataFrame:
    """A row of the ``features`` table for each ``part``: whole, or size and then presence. Labels name the part."""
    two_part = features["two_part"].fillna(False).to_numpy(bool)
    rows = features.assign(part=np.where(two_part, SIZE, WHOLE))
    if not two_part.any():
        return rows.reset_index(drop=True)
    rows = pd.concat([rows, features[two_part].assign(part=PRESENCE, unit=SHARE)], ignore_index=True)
    return rows.assign(label=part_labels(rows["label"], rows["part"]))


def part_label(label: str, part: str) -> str:
    """Such as "Theta peak (presence)"."""
    return label if part == WHOLE else f"{label} ({part})"


def part_labels(labels: pd.Series | list[str], parts: pd.Series | AnyArray) -> list[str]:
    """`part_label` of each."""
    return [part_label(*pair) for pair in zip(list(labels), list(parts), strict=True)]


def compare_shares(
    present: FloatArray, term: FloatArray, covariates: FloatArray, strata: IntArray, families: IntArray | None = None
) -> pd.DataFrame:
    """The score test of ``term`` in a linear probability model, for each column of 0s and 1s or of changes in them.

    The columns are those of `compare_groups`, with the ``difference`` as a share. The variance is that under the null
    hypothesis, the larger of the robust and the pooled one, so rare values and groups that do not overlap are tested
    soundly. For pairs without covariates it is McNemar's test. ``strata`` is 1 in group A, or 0 throughout for pairs.
    Relatives have one number in ``families``.
    """
    estimate, error, sd = np.full((3, present.shape[1]), np.nan)
    known, members = ~np.isnan(present), strata == np.arange(strata.max() + 1)[:, None]
    for rows, features in group_by_missing_pattern(known):
        if (solution := solve(term[rows], covariates[rows], members[:, rows])) is None:
            continue
        values, weights, others = present[np.ix_(rows, features)], solution.weights, solution.basis[:, :-1]
        left = values - others @ (others.T @ values)
        squares = left**2
        total = np.where(squares.sum(axis=0) > _NOTHING, squares.sum(axis=0), np.nan)
        free, df = np.maximum(1 - np.sum(others**2, axis=1), _NOTHING), len(values) - others.shape[1]
        estimate[features] = weights @ values
        scores = (weights / np.sqrt(free))[:, None] * left
        robust = np.sum((scores if families is None else group_sums(scores, families[rows])) ** 2, axis=0)
        error[features] = np.sqrt(np.maximum(robust, weights @ weights * total / df))
        # Groups that do not overlap leave no residual. They get the least that one exception could leave.
        left = np.maximum(total - estimate[features] ** 2 / (weights @ weights), 0.5)
        sd[features] = np.sqrt(left / max(df - 1, 1))
    n_a, n_b = (known[members[side]].sum(axis=0) for side in (-1, 0))
    margin, df_of_g = ndtri(0.975) * error, known.sum(axis=0) - len(members)
    return pd.DataFrame(
        {
            "difference": estimate,
            "low": estimate - margin,
            "high": estimate + margin,
            "p": 2 * ndtr(-np.abs(ratio(estimate, error))),
            "g": estimate / sd * (1 - 3 / (4 * df_of_g - 1)),
            "n_a": n_a,
            "n_b": n_b,
            "scale": SHARE,
            "in_z": False,
        }
    )
