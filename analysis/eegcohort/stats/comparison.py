"""Tests of two groups, of paired measurements and of change, on every feature and on a scale that suits it.

The test sees measured values only. Harmonized values and z would not do: the reference helped to fit them and others
did not, so their errors are neither independent nor alike.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import ROUNDING, group_by_missing_pattern, median_of, ratio
from eegcohort.stats.regression import Coefficient, Regression, Regressor, regress, solve
from eegcohort.stats.scales import LOG, RAW, SCORES, normal_scores, skew_kurtosis

# Residuals within these limits count as normal: skewness, excess kurtosis, and robust SDs from a site's median.
_MOST_SKEW, _MOST_KURTOSIS, _FARTHEST = 0.4, 1.0, 12
_TIED_SHARE = 0.1
_MOST_SAMPLED = 1000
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

    @cached_property
    def regressor(self) -> Regressor:
        """The test of A minus B."""
        return Regressor(self.in_a.astype(float), self.covariates, self.in_a.astype(int))

    @cached_property
    def sample(self) -> IntArray:
        """The rows that suffice to tell the size of a unit: all, or an even sample of each large group."""
        return np.sort(np.concatenate([_thinned(np.flatnonzero(group)) for group in (self.in_a, ~self.in_a)]))

    @cached_property
    def by_site(self) -> list[IntArray]:
        """Each site's rows."""
        return [np.flatnonzero(self.sites == site) for site in range(self.sites.max() + 1)]


class _Survey(NamedTuple):
    """What each feature's values look like within sites."""

    values: FloatArray  # without sites at which the feature is constant
    marks: FloatArray  # (5, sites, features): the least value, the quartiles and the greatest
    tied: BoolArray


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
    survey = _survey(values, layout.by_site)
    working, scales, fit = _fit_on_best_scale(survey, layout)
    # A small group that happens to tie has no variance of its own, which says little about its error.
    error = np.where(survey.tied, np.maximum(fit.error, fit.classical_error), fit.error)
    error = np.sqrt(error**2 + shared_variance * fit.sd**2)
    rows = layout.sample
    cells = (2 * layout.sites + layout.in_a)[rows]
    if z is None:
        unit = np.where(scales == RAW, 1, _unit_ratio(survey.values[rows], working[rows], cells))
        in_z = np.zeros(len(unit), dtype=bool)
    else:
        unit = _unit_ratio(z, fit.residuals[rows], cells)
        in_z = unit > 0
        unit = np.where(in_z, unit, 1 / fit.sd)
    observed = ~np.isnan(survey.values.T)
    n_a, n_b = (np.array([np.count_nonzero(row) for row in observed & group]) for group in (layout.in_a, ~layout.in_a))
    difference, margin = unit * fit.estimate, unit * error * stdtrit(fit.df, 0.975)
    unit_people = np.inf if z is None else np.where(in_z, reference_size, n_a + n_b)
    # Fieller's interval for a ratio. It holds zero exactly when p is over 0.05.
    stretch = 1.96**2 / (2 * np.maximum(unit_people, 4))
    margin = np.sqrt(margin**2 * (1 - stretch) + stretch * difference**2)
    return pd.DataFrame(
        {
            "difference": difference,
            "low": (difference - margin) / (1 - stretch),
            "high": (difference + margin) / (1 - stretch),
            "p": 2 * stdtr(fit.df, -np.abs(ratio(fit.estimate, error))),
            "g": fit.estimate / fit.sd * (1 - 3 / (4 * (n_a + n_b) - 9)),
            "n_a": n_a,
            "n_b": n_b,
            "scale": scales,
            "in_z": in_z,
        }
    )


def group_regression(values: FloatArray, layout: TwoGroupDesign) -> Regression:
    """What `compare_groups` fits."""
    survey = _survey(values, layout.by_site)
    working = _fit_on_best_scale(survey, layout)[0]
    return Regression(working, layout.in_a.astype(float), layout.covariates, layout.in_a.astype(int), survey.tied)


def without_constants(values: FloatArray) -> FloatArray:
    """``values`` with NaN for what is infinite, and for constant features."""
    return _survey(values, [np.arange(len(values))]).values


def _thinned(rows: IntArray) -> IntArray:
    return rows if len(rows) <= _MOST_SAMPLED else rows[_sampled(len(rows))]


@lru_cache(maxsize=256)
def _sampled(rows: int) -> IntArray:
    return np.random.default_rng(0).choice(rows, _MOST_SAMPLED, replace=False)


def _survey(values: FloatArray, by_site: list[IntArray]) -> _Survey:
    values = np.array(values, order="F")
    values[np.isinf(values)] = np.nan
    marks, ties = np.empty((5, len(by_site), values.shape[1])), np.zeros(values.shape[1])
    features, sampled = np.arange(values.shape[1]), 0
    for site, rows in enumerate(by_site):
        own = values.T.take(rows, axis=1)
        least, most = np.fmin.reduce(own, axis=1), np.fmax.reduce(own, axis=1)
        ordered = np.sort(own.take(_thinned(np.arange(len(rows))), axis=1), axis=1)
        count = (~np.isnan(ordered)).sum(axis=1)
        if (constant := (least == most) & (count > 2)).any():
            values[np.ix_(rows, constant)] = np.nan
        quartiles = ordered[features, np.maximum(count - 1, 0) * np.array([[1], [2], [3]]) // 4]
        # The quartiles of a handful of values are no measure of what is far.
        marks[:, site] = np.where((count >= 8) & ~constant, [least, *quartiles, most], np.nan)
        run = max(int(_TIED_SHARE * ordered.shape[1]), 2)
        ties += count * ((ordered[:, run:] == ordered[:, :-run]).any(axis=1) & ~constant)
        sampled += count
    return _Survey(values, marks, ties > _TIED_SHARE * sampled)


def _reach(marks: FloatArray) -> FloatArray:
    """The farthest value from its site's median, in robust SDs."""
    least, low, median, high, most = marks
    return np.fmax.reduce(ratio(np.maximum(most - median, median - least), (high - low) / 1.349), axis=0, initial=0)


def _fit_on_best_scale(survey: _Survey, layout: TwoGroupDesign) -> tuple[FloatArray, AnyArray, Coefficient]:
    """Each feature as measured if its residuals are near normal, else its logarithm if those are, else its ranks."""
    fitted = layout.regressor.fit

    def adopt(features: IntArray, values: FloatArray, other: Coefficient, better: BoolArray, scale: str) -> None:
        scales[features[better]] = scale
        for ours, theirs in zip((working, *fit), (values, *other), strict=True):
            ours.T[features[better]] = theirs.T[better]

    working, scales = survey.values.copy(order="F"), np.full(len(survey.tied), RAW, dtype=object)
    fit = fitted(working)
    misfit = np.maximum(_misfit(fit, layout.in_a), _reach(survey.marks) / _FARTHEST)
    doubtful = (misfit > 1) | (_least_effect(fit) > 0.5)
    if len(tried := np.flatnonzero(doubtful & (np.fmin.reduce(working, axis=0) > 0))):
        logs = np.log(working.T[tried]).T
        other = fitted(logs)
        theirs = np.maximum(_misfit(other, layout.in_a), _reach(np.log(survey.marks[..., tried])) / _FARTHEST)
        # A large ratio between the groups can pass for unequal variance, so the likelihood has a say too.
        likelier = other.sd * np.exp(np.mean(logs, axis=0, where=~np.isnan(logs))) < 0.9 * fit.sd[tried]
        better = np.where(misfit[tried] > 1, theirs < misfit[tried], likelier & (theirs <= 1))
        adopt(tried, logs, other, better, LOG)
        misfit[tried[better]] = theirs[better]
    # Ranks would compress a large difference, and one that large is beyond doubt with somewhat uneven tails too.
    if len(ranked := np.flatnonzero(misfit > np.maximum(1, 2 * _least_effect(fit) ** 2))):
        scores = survey.values[:, ranked]
        for rows in layout.by_site:
            scores[rows] = normal_scores(scores[rows])
        adopt(ranked, scores, fitted(scores), np.ones(len(ranked), dtype=bool), SCORES)
    return working, scales, fit


def _least_effect(fit: Coefficient) -> FloatArray:
    """The size that the difference surely has, in residual SDs."""
    return np.nan_to_num((np.abs(fit.estimate) - 2 * fit.error) / fit.sd).clip(min=0)


def _misfit(fit: Coefficient, in_a: BoolArray) -> FloatArray:
    """How far the residuals are from normal, where 1 is the limit. Each group may have a variance of its own."""
    skew, kurtosis = np.zeros((2, len(fit.sd)))
    for rows in (in_a, ~in_a):
        own = np.nan_to_num(skew_kurtosis(fit.residuals.T.take(np.flatnonzero(rows), axis=1).T))
        skew, kurtosis = skew + rows.mean() * own[0], kurtosis + rows.mean() * own[1]
    return np.where(np.isnan(fit.sd), 0, np.maximum(np.abs(skew) / _MOST_SKEW, kurtosis / _MOST_KURTOSIS))


def _unit_ratio(wanted: FloatArray, given: FloatArray, cells: IntArray) -> FloatArray:
    """The size in ``wanted`` of one unit of ``given``: the ratio of their trimmed spreads within ``cells``."""
    both = np.isfinite(wanted) & np.isfinite(given)
    trimmed, whole = [], []
    for values in (wanted, given):
        values = np.where(both, values, np.nan)
        for cell in np.unique(cells):
            values[cells == cell] -= median_of(values[cells == cell])
        ordered = np.sort(np.abs(values.T, order="C"), axis=1)
        trimmed.append(ordered.sum(axis=1, where=np.arange(len(values)) < 0.9 * both.sum(axis=0)[:, None]))
        whole.append(np.nansum(ordered, axis=1))
    usable = np.minimum(*trimmed) > 0
    return ratio(np.where(usable, trimmed[0], whole[0]), np.where(usable, trimmed[1], whole[1]))


class _Changes(NamedTuple):
    values: FloatArray  # first minus second, of the values or of their logarithms
    logged: BoolArray
    unit: FloatArray  # what a change of 1 is in the feature's own unit, for a typical person


def compare_pairs(first: FloatArray, second: FloatArray, covariates: FloatArray | None = None) -> pd.DataFrame:
    """``first`` minus ``second`` in each feature, by the paired t test.

    Parameters
    ----------
    first, second : arrays of shape (people, features)
        NaN where missing.
    covariates : array of shape (people, terms), optional
        Each person's differences in what is adjusted for.

    Returns
    -------
    DataFrame
        As from `compare_groups`, in the feature's unit, with ``g`` in SDs of the differences.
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


def compare_shares(present: FloatArray, term: FloatArray, covariates: FloatArray, strata: IntArray) -> pd.DataFrame:
    """The score test of ``term`` in a linear probability model, for each column of 0s and 1s or of changes in them.

    The columns are those of `compare_groups`, with the ``difference`` as a share. The variance is that under the null
    hypothesis, the larger of the robust and the pooled one, so rare values and groups that do not overlap are tested
    soundly. For pairs without covariates it is McNemar's test. ``strata`` is 1 in group A, or 0 throughout for pairs.
    """
    estimate, error, sd = np.full((3, present.shape[1]), np.nan)
    known, members = ~np.isnan(present), strata == np.arange(strata.max() + 1)[:, None]
    for rows, features in group_by_missing_pattern(known):
        if (solution := solve(term[rows], covariates[rows], members[:, rows])) is None:
            continue
        values, weights, others = present[np.ix_(rows, features)], solution.weights, solution.basis[:, :-1]
        squares = (values - others @ (others.T @ values)) ** 2
        total = np.where(squares.sum(axis=0) > _NOTHING, squares.sum(axis=0), np.nan)
        free, df = np.maximum(1 - np.sum(others**2, axis=1), _NOTHING), len(values) - others.shape[1]
        estimate[features] = weights @ values
        error[features] = np.sqrt(np.maximum((weights**2 / free) @ squares, weights @ weights * total / df))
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
