"""Analyses of variance for many features. Values are (rows, features); each uses the rows that it has."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtrc

from analysis.core.arrays import FloatArray, IntArray
from analysis.stats.blocks import shared_gaps
from analysis.stats.groups import ROUNDING, column_medians, group_moments, ratio


class Anova(NamedTuple):
    """One entry a feature; NaN where it is constant or has values in a single group."""

    f: FloatArray
    p: FloatArray
    eta2: FloatArray  # the groups' share of the variance that the covariates leave


def one_way(values: FloatArray, groups: IntArray) -> Anova:
    """Whether the groups' means differ."""
    count, mean, squares = group_moments(values, groups)
    total, present = count.sum(axis=0), (count > 0).sum(axis=0)
    grand = ratio(np.nansum(count * mean, axis=0), total)
    between = np.nansum(count * (mean - grand) ** 2, axis=0)
    return _f_test(between, present - 1, squares.sum(axis=0), total - present, total * grand**2)


def adjusted(values: FloatArray, groups: IntArray, covariates: FloatArray) -> tuple[Anova, Anova]:
    """Whether the groups differ once ``covariates`` (rows, terms) are allowed for: in mean, and in variance.

    The first is the F test of adding the groups to a regression on the covariates. The second is the Brown-Forsythe
    test on the full regression's residuals.
    """
    without, rank_without = residuals(values, np.column_stack([np.ones(len(values)), covariates]))
    full, rank = residuals(values, np.column_stack([np.eye(groups.max() + 1)[groups], covariates]))
    size, left = np.nansum(values**2, axis=0), np.nansum(full**2, axis=0)
    explained = np.maximum(np.nansum(without**2, axis=0) - left, 0)
    means = _f_test(explained, rank - rank_without, left, (~np.isnan(values)).sum(axis=0) - rank, size)
    full[:, left <= ROUNDING**2 * size] = np.nan
    for group in np.unique(groups):
        own = full[groups == group]
        full[groups == group] = np.abs(own - column_medians(own))
    return means, one_way(full, groups)


def residuals(values: FloatArray, design: FloatArray) -> tuple[FloatArray, IntArray]:
    """Each feature's least-squares residuals, and the rank of the design on its rows."""
    basis = orth(design, rcond=1e-9)
    observed = ~np.isnan(values)
    weights = basis.T @ np.where(observed, values, 0)
    rank = np.full(values.shape[1], basis.shape[1])
    for rows, features in shared_gaps(observed):
        if rows.all():
            continue
        # The basis is orthonormal, so only the missing rows are needed to correct the normal equations.
        missing = basis[~rows]
        strengths, axes = np.linalg.eigh(np.eye(basis.shape[1]) - missing.T @ missing)
        kept = strengths > 1e-9
        weights[:, features] = (axes[:, kept] / strengths[kept]) @ (axes[:, kept].T @ weights[:, features])
        rank[features] = kept.sum()
    return values - basis @ weights, rank


def _f_test(between: FloatArray, df: IntArray, within: FloatArray, df_within: IntArray, size: FloatArray) -> Anova:
    testable = (df > 0) & (df_within > 0) & (between + within > ROUNDING**2 * size)
    total = np.where(testable, between + within, np.nan)
    # Groups that differ and have no variance inside them give a huge F, not an infinite one.
    f = ratio(between, df) / ratio(np.maximum(within, np.finfo(float).eps * total), df_within)
    return Anova(f, fdtrc(df, df_within, f), between / total)
