"""Rank correlations of many features at once: Spearman's partial correlation, and whether a z keeps people's order.

pingouin's ``partial_corr`` takes one pair at a time, and assumes one variance for everyone.
"""

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import group_by_missing_pattern, ratio
from eegcohort.stats.regression import regress

FEWEST_CORRELATED = 6
_LEAST_DF = 3
_ALMOST_ONE = 1 - 1e-12
_MOST_DISCORDANT = 0.25  # a Kendall's tau of 0.5


def partial_spearman(values: FloatArray, other: FloatArray, covariates: FloatArray) -> pd.DataFrame:
    """Spearman's partial correlation of each feature with ``other``.

    Both are ranked among the rows that have both, and the covariates are regressed out of the ranks. The test is that
    of the slope in `regress`, with the larger of its robust and classical errors.

    Parameters
    ----------
    values : array of shape (people, features)
    other : array of shape (people,)
    covariates : array of shape (people, terms)
        They span a constant.

    Returns
    -------
    DataFrame
        A row a feature: ``rho``, its 95% interval ``low`` to ``high``, ``p`` and ``n``. With too few rows, or no
        variation, all but ``n`` are NaN.
    """
    result = np.full((values.shape[1], 5), np.nan)
    for rows, features in group_by_missing_pattern(np.isfinite(values) & np.isfinite(other)[:, None]):
        result[features, 4] = rows.sum()
        if rows.sum() >= FEWEST_CORRELATED:
            result[features, :4] = _complete(values[np.ix_(rows, features)], other[rows], covariates[rows])
    return pd.DataFrame(result, columns=["rho", "low", "high", "p", "n"]).astype({"n": int})


def centred_ranks(values: FloatArray) -> FloatArray:
    """Ranks from -0.5 to 0.5, where ties share their mean. SciPy's ``rankdata`` sorts stably, at thrice the cost."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / len(values) - 0.5)[places]


def _complete(values: FloatArray, other: FloatArray, covariates: FloatArray) -> FloatArray:
    ranks, term = np.array([centred_ranks(column) for column in values.T]).T, centred_ranks(other)
    df = len(other) - np.linalg.matrix_rank(covariates.T @ covariates, hermitian=True) - 1
    if df < _LEAST_DF:
        return np.full((values.shape[1], 4), np.nan)
    fit = regress(ranks, term, covariates, np.zeros(len(other), dtype=int))
    # Among few people, or many who tie, the robust error is often too small by chance.
    error = np.maximum(fit.error, fit.classical_error)
    z = np.arcsinh(ratio(fit.estimate, fit.classical_error) / np.sqrt(df))  # Fisher's z of the partial correlation
    margin = stdtrit(fit.df, 0.975) * ratio(error, fit.classical_error) / np.sqrt(df)
    ends = []
    for sign in (-1, 1):
        # The variance of Bonett and Wright (2000), taken at the interval's end, so that it leaves out 0 just if p < 5%.
        end = z
        for _ in range(12):
            end = z + sign * np.arcsinh(margin * np.sqrt(1 + np.tanh(end) ** 2 / 2))
        ends.append(np.tanh(end))
    found = np.column_stack([np.tanh(z), *ends, 2 * stdtr(fit.df, -np.abs(ratio(fit.estimate, error)))])
    # Ranks in the very same order leave no residual to test against.
    same = ratio(term @ ranks - len(term) * term.mean() ** 2, len(term) * term.std() * ranks.std(axis=0))
    exact = (np.abs(same) > _ALMOST_ONE) & np.isfinite(fit.estimate)
    found[exact] = np.column_stack([np.sign(same), np.full((len(same), 3), np.nan)])[exact]
    return found


def loses_order(raw: FloatArray, z: FloatArray, strata: IntArray, age: FloatArray) -> BoolArray:
    """Whether each feature's z clearly fails to follow ``raw``, between people of one stratum who are next in age.

    Of two such people with different values, the higher should have the higher z. Equal z count as half a failure.
    """
    order = np.lexsort([age, strata])
    failed = np.zeros(raw.shape[1], dtype=bool)
    for feature, (values, scores) in enumerate(zip(raw[order].T, z[order].T, strict=True)):
        seen = np.isfinite(values) & np.isfinite(scores)
        steps = np.sign(np.diff(values[seen])) * (np.diff(strata[order][seen]) == 0)
        if pairs := np.count_nonzero(steps):
            discordant = (1 - (steps * np.sign(np.diff(scores[seen]))).sum() / pairs) / 2
            failed[feature] = discordant > _MOST_DISCORDANT + 1 / np.sqrt(pairs)
    return failed
