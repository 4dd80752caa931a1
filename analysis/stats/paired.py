"""Two measurements of the same people: whether they differ, and whether two groups change alike."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from analysis.core.arrays import BoolArray, FloatArray
from analysis.stats.comparison import Layout, compare_groups, group_regression, without_constants
from analysis.stats.groups import ROUNDING, ratio
from analysis.stats.regression import Regression, regress
from analysis.stats.scales import LOG, RAW, SCORES, normal_scores, shape

_MOST_KURTOSIS = 1.0
_LOG_GAIN = 0.95  # the logarithm is taken where it shrinks the differences to this share, in like units


class _Changes(NamedTuple):
    values: FloatArray  # first minus second, of the values or of their logarithms
    logged: BoolArray
    unit: FloatArray  # what a change of 1 is in the feature's own unit, for a typical person


def compare_pairs(first: FloatArray, second: FloatArray, covariates: FloatArray | None = None) -> pd.DataFrame:
    """``first`` minus ``second`` in each column, by the paired t test. The columns are those of `compare_groups`.

    ``covariates`` are differences too. The result is in the feature's unit, and ``g`` in SDs of the differences.
    """
    changes = _changes(first, second, centred=False)
    model, ranked = _one_sample(changes.values, covariates)
    fit = regress(*model[:4])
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


def compare_changes(first: FloatArray, second: FloatArray, layout: Layout) -> pd.DataFrame:
    """`compare_groups` on ``first`` minus ``second``, in the feature's unit."""
    changes = _changes(first, second, centred=True)
    table = compare_groups(changes.values, layout)
    table[["difference", "low", "high"]] *= changes.unit[:, None]
    return table.assign(scale=table["scale"].mask(changes.logged & (table["scale"] == RAW), LOG))


def paired_regression(first: FloatArray, second: FloatArray, covariates: FloatArray | None = None) -> Regression:
    """What `compare_pairs` fits."""
    return _one_sample(_changes(first, second, centred=False).values, covariates)[0]


def change_regression(first: FloatArray, second: FloatArray, layout: Layout) -> Regression:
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
    ranked = (shape(changes)[1] > _MOST_KURTOSIS) & (covariates is None)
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
