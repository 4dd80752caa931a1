"""The scales on which a feature can be tested: raw values, their logarithm, or normal scores of their ranks."""

import numpy as np
from scipy.special import ndtri

from analysis.core.arrays import FloatArray
from analysis.stats.groups import ratio

RAW, LOG, SCORES = "raw", "log", "normal scores"


def normal_scores(values: FloatArray) -> FloatArray:
    """Blom's normal scores of the ranks in each column. Ties share their mean rank, and a NaN stays NaN."""
    # SciPy's rankdata sorts stably and along strided columns, which takes several times as long.
    columns = np.ascontiguousarray(values.T)
    missing = np.isnan(columns)
    order = np.argsort(np.where(missing, np.inf, columns), axis=1)
    ordered, place = np.take_along_axis(columns, order, axis=1), np.arange(len(values))
    starts = np.ones((len(columns), len(values) + 1), dtype=bool)
    starts[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.where(starts[:, :-1], place, 0), axis=1)
    last = np.minimum.accumulate(np.where(starts[:, 1:], place, len(values))[:, ::-1], axis=1)[:, ::-1]
    counts, scores = len(values) - missing.sum(axis=1), np.empty(columns.shape)
    for size in np.unique(counts):
        table = ndtri((np.arange(2 * len(values)) / 2 + 0.625) / (size + 0.25))
        scores[counts == size] = table[(first + last)[counts == size]]
    result = np.empty(columns.shape)
    np.put_along_axis(result, order, scores, axis=1)
    result[missing] = np.nan
    return result.T


def shape(deviations: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The skewness and excess kurtosis about zero of each column, without its NaNs."""
    missing = np.isnan(deviations)
    known, count = deviations, np.array(len(deviations))
    if missing.any():
        known, count = np.where(missing, 0, deviations), count - missing.sum(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = known * known
        variance = ratio(squares.sum(axis=0), count)
        third, fourth = (ratio(np.vecdot(squares.T, other.T), count) for other in (known, squares))
        return ratio(third, variance**1.5), ratio(fourth, variance**2) - 3
