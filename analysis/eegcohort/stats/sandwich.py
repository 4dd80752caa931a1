"""Robust errors for small samples: the CR2 sandwich and the degrees of freedom of its tests.

CR2 is Bell and McCaffrey's (2002), and is HC2 where each row is a cluster. A hypothesis of several contrasts gets the
approximate Hotelling test of Pustejovsky and Tipton (2018). Every array starts with an axis of designs: one that all
features share, or one for each feature.
"""

from typing import NamedTuple

import numpy as np

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import ratio

_NOTHING = 1e-7


class Hypothesis(NamedTuple):
    """What some orthonormal contrasts owe to the design alone."""

    adjusted: FloatArray  # (designs, contrasts, rows): a cluster's score is this sum of its residuals
    df: FloatArray  # Bell and McCaffrey's; NaN where a contrast rests on values that leave no residual
    stratum_df: FloatArray  # (designs, strata)
    shortfall: FloatArray  # (designs, strata): what a stratum's part must be multiplied by if it has all the variance


class Sandwich:
    """The covariance of contrasts, from the residuals of independent clusters.

    Parameters
    ----------
    basis : array of shape (designs, rows, rank)
        Orthonormal columns that span each design.
    strata : array of shape (rows,)
        Groups that may differ in variance, numbered from 0. A cluster belongs to that of its first row.
    clusters : array of shape (rows,)
        Rows with one number may be correlated.
    """

    def __init__(self, basis: FloatArray, strata: IntArray, clusters: IntArray) -> None:
        self._blocks = rows_by_size(clusters)
        self._parts = [basis[:, rows] for rows in self._blocks]
        self._roots = [_inverse_root(part) for part in self._parts]
        own = np.concatenate([strata[rows[:, 0]] for rows in self._blocks])
        self._members: BoolArray = own == np.unique(own)[:, None]
        members = np.split(self._members, np.cumsum([len(rows) for rows in self._blocks])[:-1], axis=1)
        rows = (
            np.concatenate([block[own[at]].ravel() for block, own in zip(self._blocks, members, strict=True)])
            for at in range(len(self._members))
        )
        self._grams = np.stack([part.mT @ part for part in (basis[:, own] for own in rows)], axis=1)

    def hypothesis(self, weights: FloatArray) -> Hypothesis:
        """For the contrasts that are these orthonormal sums of the values, (designs, contrasts, rows)."""
        designs, size = weights.shape[:2]
        adjusted, own, spread = np.empty_like(weights), [], []
        for rows, part, root in zip(self._blocks, self._parts, self._roots, strict=True):
            block = np.einsum("dqcm,dcmn->dcqn", weights[:, :, rows], root)
            adjusted[:, :, rows] = block.swapaxes(1, 2)
            own.append(np.einsum("dcqm,dcrm->dcqr", block, block))
            spread.append(block * part if rows.shape[1] == 1 else block @ part)
        lost = np.concatenate(spread, axis=1)  # what each cluster's score shares with the fit
        shared = np.einsum("dcqp,dcrp->dcqr", lost, lost)
        expected = np.concatenate(own, axis=1) - shared
        diagonal = (_variance(expected) - _variance(shared)) @ self._members.T
        flat = lost.reshape(designs, lost.shape[1], -1)
        crossed = np.stack([part.mT @ part for part in (flat[:, rows] for rows in self._members)], axis=1)
        crossed = crossed.reshape(*crossed.shape[:2], size, -1, size, lost.shape[-1])
        means = np.einsum("sc,dcqr->dsqr", self._members, expected)
        df = ratio(size * (size + 1), diagonal.sum(axis=1) + _crossed_variance(crossed.sum(axis=1)))
        whole = np.einsum("dsqq->d", means) > size * (1 - 1e-6)
        stratum_df = ratio(_variance(means), diagonal + _crossed_variance(crossed))
        # Covariates carry a noisy stratum's errors into the others' residuals, where they have less weight.
        carried = np.einsum("dsqaqb,dkab->dsk", crossed, self._grams)
        wanted = np.einsum("dsqq->ds", means)
        kept = wanted - np.einsum("dsqaqa->ds", crossed)
        missed = ratio(wanted - kept - carried.sum(axis=1), kept + np.einsum("dss->ds", carried))
        return Hypothesis(adjusted, np.where(whole, df, np.nan), stratum_df, 1 + np.fmax(missed, 0))

    def covariances(self, hypothesis: Hypothesis, residuals: FloatArray) -> FloatArray:
        """Each stratum's part of the covariance, (designs, features, strata, contrasts, contrasts).

        ``residuals`` is (designs, features, rows).
        """
        adjusted, members = hypothesis.adjusted, self._members
        if members.shape[1] == residuals.shape[-1] and len(adjusted) == 1:
            products = np.einsum("sn,qn,rn->sqrn", members, adjusted[0], adjusted[0])
            return np.tensordot(np.square(residuals), products, (-1, -1))
        scores = np.concatenate(
            [np.einsum("dqcm,dfcm->dfqc", adjusted[..., rows], residuals[..., rows]) for rows in self._blocks], axis=-1
        )
        return np.stack([part @ part.mT for part in (scores[..., rows] for rows in members)], axis=2)


def satterthwaite_df(hypothesis: Hypothesis, parts: FloatArray, precision: FloatArray) -> FloatArray:
    """Bell and McCaffrey's degrees of freedom, or those for a variance in each stratum where they are fewer.

    ``parts`` are `Sandwich.covariances`, and ``precision`` is the inverse of the whole covariance. Any share of that
    which is not from the sandwich is a noisy multiple of it, and the degrees of freedom shrink by that share.
    """
    size, shares = parts.shape[-1], precision[:, :, None] @ parts
    noise = np.nan_to_num(ratio(_variance(shares), hypothesis.stratum_df[:, None])).sum(axis=-1)
    whole = np.einsum("dfsqq->df", shares) / size
    return whole * np.minimum(hypothesis.df[:, None], ratio(size * (size + 1) * whole**2, noise))


def directed_df(hypothesis: Hypothesis, parts: FloatArray, direction: FloatArray, variance: FloatArray) -> FloatArray:
    """`satterthwaite_df` of the one contrast ``direction``, (designs, features, contrasts), which has that variance."""
    along = np.einsum("dfq,dfsqr,dfr->dfs", direction, parts, direction)[..., None, None]
    return satterthwaite_df(hypothesis, along, ratio(1, variance)[..., None, None])


def rows_by_size(clusters: IntArray) -> list[IntArray]:
    """For each size of cluster, the rows of those that have it: (clusters, size)."""
    _, codes, counts = np.unique(clusters, return_inverse=True, return_counts=True)
    if len(counts) == len(clusters):
        return [np.arange(len(clusters))[:, None]]
    order = np.argsort(codes, kind="stable")
    return [order[counts[codes[order]] == size].reshape(-1, size) for size in np.unique(counts)]


def hc2_factor(leverage: FloatArray) -> FloatArray:
    """What gives a residual the variance of an error; 0 for a row that its own value fits."""
    free = leverage < 1 - _NOTHING
    return free / np.sqrt(np.where(free, 1 - leverage, 1))


def _inverse_root(part: FloatArray) -> FloatArray:
    """The symmetric root of the pseudo-inverse of I - H, for each cluster's block of the hat matrix."""
    if part.shape[2] == 1:
        return hc2_factor(np.vecdot(part, part))[..., None]
    leverage, axes = np.linalg.eigh(part @ part.mT)
    return (axes * hc2_factor(leverage)[..., None, :]) @ axes.mT


def _variance(matrices: FloatArray) -> FloatArray:
    """The summed variance of the entries of a Wishart matrix with this mean and one degree of freedom."""
    return np.einsum("...qr,...rq->...", matrices, matrices) + np.einsum("...qq->...", matrices) ** 2


def _crossed_variance(crossed: FloatArray) -> FloatArray:
    """The sum of `_variance` over all pairs of clusters, from the summed outer products of their scores."""
    return np.einsum("...qarb,...qarb->...", crossed, crossed + crossed.swapaxes(-4, -2))
