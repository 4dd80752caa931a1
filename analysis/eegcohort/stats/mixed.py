"""The covariance of a person's repeated measures, by REML, for many features at once.

This is the mixed model for repeated measures (MMRM). Weighting by that covariance keeps estimates unbiased when dropout
depends on earlier values. statsmodels' MixedLM has random effects only, and fits one feature at a time.
"""

from typing import NamedTuple

import numpy as np

from eegcohort.core.arrays import FloatArray, IntArray
from eegcohort.stats.blocks import group_by_missing_pattern

_MOST_OCCASIONS = 8
_SPARE_PEOPLE = 4  # with every occasion, beyond one for each occasion and mean
_TOLERANCE, _MOST_STEPS, _HALVINGS = 1e-6, 60, 6
_LEAST_VARIANCE = 1e-8  # of the residual variance, in any direction
UNSTRUCTURED, BY_GROUP, EXCHANGEABLE = "unstructured", "unstructured in each group", "compound symmetric"


class Repeats(NamedTuple):
    """Whose each row is, and when. Each is numbered from 0, and nobody has two rows on one occasion."""

    people: IntArray
    occasions: IntArray
    groups: IntArray  # people who may share a covariance; that of a person's first row counts

    def take(self, rows: IntArray) -> "Repeats":
        """Those of some rows, numbered afresh."""
        return Repeats._make(np.unique(codes[rows], return_inverse=True)[1] for codes in self)

    def layout(self) -> tuple[IntArray, IntArray, str]:
        """Each person's row on each occasion, or -1; their groups; and the freest covariance that they can bear."""
        size = self.occasions.max() + 1
        rows = np.full((self.people.max() + 1, size), -1)
        rows[self.people, self.occasions] = np.arange(len(self.people))
        groups = np.unique(self.groups[np.unique(self.people, return_index=True)[1]], return_inverse=True)[1]
        complete = np.bincount(groups, (rows >= 0).all(axis=1))
        if size > _MOST_OCCASIONS or complete.sum() < size + len(complete) + _SPARE_PEOPLE:
            packed = -np.sort(-rows, axis=1)  # the order of a person's rows no longer matters
            return packed[:, (packed >= 0).any(axis=0)], 0 * groups, EXCHANGEABLE
        if len(complete) > 1 and complete.min() >= size + 1 + _SPARE_PEOPLE:
            return rows, groups, BY_GROUP
        return rows, 0 * groups, UNSTRUCTURED


class _Pattern(NamedTuple):
    """People of one group who have the same occasions."""

    rows: IntArray  # (people, occasions)
    own: slice  # their group's parameters
    pieces: FloatArray  # (parameters, occasions, occasions): the covariance is the parameters' sum of these
    basis: FloatArray  # (people × occasions, rank)
    products: FloatArray  # (occasions², rank²): the basis's products, summed over people

    def covariance(self, parameters: FloatArray) -> FloatArray:
        return np.tensordot(parameters[:, self.own], self.pieces, 1)


class Whitened(NamedTuple):
    """Each feature's regression, with its rows made independent and of variance 1."""

    basis: FloatArray  # (features, rows, rank), orthonormal
    coefficients: FloatArray  # (features, rank)
    residuals: FloatArray  # (features, rows)
    to_given: FloatArray  # (features, rank, rank): from coefficients of ``basis`` to those of the basis given
    uncertainty: FloatArray  # (features, rank, rank): what estimating the covariance adds to that of the former


class RepeatedMeasures:
    """Generalised least squares on the orthonormal ``basis``, (rows, rank), with each feature's own covariance."""

    def __init__(self, basis: FloatArray, repeats: Repeats) -> None:
        rows, groups, structure = repeats.layout()
        size = rows.shape[1]
        if structure == EXCHANGEABLE:
            self._pieces = np.array([np.eye(size), 1 - np.eye(size)])
        else:
            cells = np.eye(size * size).reshape(size, size, size, size)[np.triu_indices(size)]
            self._pieces = np.maximum(cells, cells.mT)
        self._basis, self._patterns, count = basis, [], len(self._pieces)
        self._start = np.tile(self._pieces.trace(axis1=1, axis2=2) > 0, groups.max() + 1).astype(float)
        for group in range(groups.max() + 1):
            for seen, people in group_by_missing_pattern((rows[groups == group] >= 0).T):
                own = rows[groups == group][np.ix_(people, seen)]
                products = np.einsum("nsa,ntb->stab", basis[own], basis[own], optimize=True)
                pieces, place = self._pieces[:, seen][:, :, seen], slice(group * count, (group + 1) * count)
                self._patterns.append(
                    _Pattern(own, place, pieces, basis[own.ravel()], products.reshape(seen.sum() ** 2, -1))
                )

    def whiten(self, residuals: FloatArray) -> Whitened:
        """``residuals`` is (features, rows): those of ordinary least squares, scaled to a variance of 1."""
        parameters, information = self._reml(residuals)
        basis, values = np.empty((len(residuals), *self._basis.shape)), np.empty_like(residuals)
        roots = [np.linalg.inv(np.linalg.cholesky(pattern.covariance(parameters))) for pattern in self._patterns]
        gram = self._gram([root.mT @ root for root in roots])
        to_given = np.linalg.inv(np.linalg.cholesky(gram)).mT
        for pattern, root in zip(self._patterns, roots, strict=True):
            values[:, pattern.rows] = residuals[:, pattern.rows] @ root.mT
            basis[:, pattern.rows] = np.tensordot(root, self._basis[pattern.rows], (2, 1)).swapaxes(1, 2)
        basis = basis @ to_given
        along = basis.mT @ values[..., None]
        left = values - (basis @ along)[..., 0]
        # The coefficients' slopes in the parameters. They vanish with complete data, and grow with selective dropout.
        slopes = np.zeros((*to_given.shape[:2], len(self._start)))
        for pattern, root in zip(self._patterns, roots, strict=True):
            cross = left[:, pattern.rows].mT @ basis[:, pattern.rows].reshape(len(left), len(pattern.rows), -1)
            pieces = (root[:, None] @ pattern.pieces @ root[:, None].mT).reshape(len(left), len(pattern.pieces), -1)
            slopes[..., pattern.own] += (pieces @ cross.reshape(len(left), pieces.shape[-1], -1)).mT
        delta = slopes @ np.linalg.solve(information / 2, slopes.mT)
        # The square turns expected into observed information, which dropout calls for (Kenward and Molenberghs 1998).
        # All is doubled, as in Kenward and Roger (1997), since the residuals have shrunk by as much again.
        uncertainty = 2 * (delta + delta @ delta)
        return Whitened(basis, along[..., 0], left, to_given, uncertainty)

    def _gram(self, precisions: list[FloatArray]) -> FloatArray:
        parts = zip(self._patterns, precisions, strict=True)
        gram = np.sum([precision.reshape(len(precision), -1) @ own.products for own, precision in parts], axis=0)
        return gram.reshape(len(gram), self._basis.shape[1], -1)

    def _reml(self, residuals: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The parameters and twice their information, by Fisher scoring with steps that keep the covariance sound."""
        parameters = np.tile(self._start, (len(residuals), 1))
        information, active = np.empty((*parameters.shape, len(self._start))), np.arange(len(residuals))
        for _ in range(_MOST_STEPS):
            now = parameters[active]
            target, information[active] = self._scoring_target(now, residuals[active])
            step, floor = target - now, np.maximum(self._least_variance(now) / 10, _LEAST_VARIANCE)
            unsound = np.arange(len(now))
            for _ in range(_HALVINGS):
                unsound = unsound[self._least_variance(now[unsound] + step[unsound]) < floor[unsound]]
                step[unsound] /= 2
            step[unsound] = 0
            parameters[active] += step
            if not len(active := active[np.abs(step).max(axis=1) > _TOLERANCE]):
                break
        return parameters, information

    def _scoring_target(self, parameters: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Where one step of restricted iterative generalised least squares leads (Goldstein 1989)."""
        features, size = parameters.shape
        precisions = [np.linalg.inv(pattern.covariance(parameters)) for pattern in self._patterns]
        inverse, moments = np.linalg.inv(self._gram(precisions)), np.zeros((features, self._basis.shape[1]))
        for pattern, precision in zip(self._patterns, precisions, strict=True):
            moments += (values[:, pattern.rows] @ precision).reshape(features, -1) @ pattern.basis
        left = values - (inverse @ moments[..., None])[..., 0] @ self._basis.T
        score, information = np.zeros((features, size)), np.zeros((features, size, size))
        for (rows, own, pieces, _, products), precision in zip(self._patterns, precisions, strict=True):
            squares = left[:, rows].mT @ left[:, rows] + (inverse.reshape(features, -1) @ products.T).reshape(
                precision.shape
            )
            score[:, own] += np.tensordot(precision @ squares @ precision, pieces, ((1, 2), (1, 2)))
            weighted = np.tensordot(precision, pieces, (2, 1)).swapaxes(1, 2)
            flat, turned = (each.reshape(features, len(pieces), -1) for each in (weighted, weighted.mT))
            information[:, own, own] += len(rows) * flat @ turned.mT
        information += 1e-12 * information * np.eye(size)  # visits that repeat exactly leave it singular
        return np.linalg.solve(information, score[..., None])[..., 0], information

    def _least_variance(self, parameters: FloatArray) -> FloatArray:
        by_group = parameters.reshape(len(parameters), len(self._start) // len(self._pieces), len(self._pieces))
        return np.linalg.eigvalsh(np.tensordot(by_group, self._pieces, 1)).min(axis=(1, 2))
