"""Linear models for many features at once.

statsmodels fits one feature at a time and has no small-sample degrees of freedom for robust errors.

It works on sums within sites, so its cost does not grow with their number. No library batches over weights.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import ROUNDING, column_medians, ratio, shared_gaps

_NOTHING = 1e-9


class Coefficient(NamedTuple):
    """One entry a feature; NaN where the design or the values do not determine it."""

    estimate: FloatArray
    error: FloatArray  # the HC2 standard error
    df: FloatArray
    sd: FloatArray  # of the residuals
    classical_error: FloatArray  # under equal variance
    residuals: FloatArray  # (rows, features), each over the root of one minus its leverage


class Regression(NamedTuple):
    """The arguments of `regress`, with each feature on the scale on which it is tested."""

    values: FloatArray
    term: FloatArray
    covariates: FloatArray
    strata: IntArray
    tied: BoolArray  # the features whose standard error is at least the classical one


class Solution(NamedTuple):
    """What the coefficient owes to the design alone."""

    basis: FloatArray  # orthonormal columns that span the design; the last is the term's own
    weights: FloatArray  # the coefficient is this sum of the values
    stretch: FloatArray  # gives a residual the variance of an error
    df: float
    stratum_df: FloatArray


def regress(values: FloatArray, term: FloatArray, covariates: FloatArray, strata: IntArray) -> Coefficient:
    """The coefficient of ``term`` in each column of ``values``, given ``covariates``.

    Each feature uses the rows that have it. The degrees of freedom are Bell and McCaffrey's (2002), or Satterthwaite's
    for a variance of its own in each of ``strata`` (numbered from 0) where those are fewer.
    """
    return Regressor(term, covariates, strata).fit(values)


class Regressor:
    """`regress` on one design, for block after block of features."""

    def __init__(self, term: FloatArray, covariates: FloatArray, strata: IntArray) -> None:
        self._term, self._covariates = term, covariates
        self._members = strata == np.arange(strata.max() + 1)[:, None]

    @cached_property
    def _of_everyone(self) -> Solution | None:
        return solve(self._term, self._covariates, self._members)

    def fit(self, values: FloatArray) -> Coefficient:
        """It is quickest where each column of ``values`` lies together in memory."""
        missing = np.isnan(values)
        if not missing.any() and self._of_everyone:
            return _fit(values.T, self._of_everyone, self._members)
        found = Coefficient._make([*np.full((5, values.shape[1]), np.nan), np.full(values.shape, np.nan, order="F")])
        for rows, features in shared_gaps(~missing):
            members = self._members[:, rows]
            solution = self._of_everyone if rows.all() else solve(self._term[rows], self._covariates[rows], members)
            if solution:
                *numbers, residuals = _fit(values.T[features][:, rows], solution, members)
                found.residuals[np.ix_(rows, features)] = residuals
                for whole, part in zip(found[:-1], numbers, strict=True):
                    whole[features] = part
        return found


def _fit(values: FloatArray, solution: Solution, members: BoolArray) -> Coefficient:
    """``values`` is (features, rows), and complete."""
    basis, weights = solution.basis, solution.weights
    along = values @ basis
    left = along @ basis.T
    np.subtract(values, left, out=left)
    squares = np.vecdot(left, left)
    varies = np.where(squares > ROUNDING**2 * (squares + np.vecdot(along, along)), 1, np.nan)
    left *= solution.stretch
    parts = (members * weights**2) @ np.square(left).T
    variance = parts.sum(axis=0) * varies
    df = np.minimum(solution.df, ratio(1, (1 / solution.stratum_df) @ ratio(parts, variance) ** 2))
    sd = np.sqrt(squares * varies / (len(basis) - basis.shape[1]))
    return Coefficient(values @ weights, np.sqrt(variance), df, sd, sd * np.linalg.norm(weights), left.T)


def free_share(terms: FloatArray, covariates: FloatArray) -> FloatArray:
    """The share of the variance of a term, or of each column of ``terms``, that ``covariates`` leave unexplained."""
    whitening, left = _whitening(covariates), terms
    for _ in range(2):  # the second round removes what squaring the columns cost in precision
        left = left - covariates @ (whitening @ (whitening.T @ (covariates.T @ left)))
    return np.var(left, axis=0) / np.var(terms, axis=0)


def _whitening(columns: FloatArray) -> FloatArray:
    strengths, axes = np.linalg.eigh(columns.T @ columns)
    kept = strengths > _NOTHING * strengths[-1]
    return axes[:, kept] / np.sqrt(strengths[kept])


def _orthonormal(columns: FloatArray) -> FloatArray:
    basis = columns @ _whitening(columns)
    # One step of refinement removes what squaring the columns cost in precision.
    return basis @ (1.5 * np.eye(basis.shape[1]) - 0.5 * (basis.T @ basis))


def solve(term: FloatArray, covariates: FloatArray, members: BoolArray) -> Solution | None:
    """None where the design does not determine the coefficient. ``members`` is (strata, rows)."""
    if members.sum(axis=1).min() < 2:
        return None
    others = _orthonormal(covariates)
    own = term - others @ (others.T @ term)
    if (size := own @ own) <= _NOTHING * (term @ term):
        return None
    basis, weights = np.column_stack([others, own / np.sqrt(size)]), own / size
    leverage = np.einsum("ij,ij->i", basis, basis)
    free = leverage < 1 - 1e-7
    if np.sum(weights[~free] ** 2) * size > _NOTHING:
        return None  # it rests on a value that has no residual to tell its error
    stretch = np.where(free, 1 / np.sqrt(np.where(free, 1 - leverage, 1)), 0)
    shares = (weights * stretch) ** 2
    weighted = (weights * stretch)[:, None] * basis
    crossed = np.array([part.T @ part for part in (weighted if rows.all() else weighted[rows] for rows in members)])
    means, diagonal = members @ weights**2, members @ (shares**2 * (1 - 2 * leverage))
    df = means.sum() ** 2 / (diagonal.sum() + np.sum(crossed.sum(axis=0) ** 2))
    return Solution(basis, weights, stretch, df, ratio(means**2, diagonal + np.sum(crossed**2, axis=(1, 2))))


class SiteSums(NamedTuple):
    """All that a regression needs of the rows. Features are on the last axis."""

    weight: FloatArray  # (sites, features)
    x_mean: FloatArray  # (sites, terms, features)
    y_mean: FloatArray
    gram: FloatArray  # (terms, terms, features), within sites
    cross: FloatArray  # (terms, features), within sites

    def covariance(self, precision: FloatArray) -> FloatArray:
        """That of the slopes, (features, terms, terms), under a prior ``precision`` that broadcasts to it."""
        return np.linalg.inv(self.gram.transpose(2, 0, 1) + precision)

    def slopes(self, covariance: FloatArray) -> FloatArray:
        """(terms, features)."""
        return np.einsum("fab,bf->af", covariance, self.cross)

    def levels(self, slopes: FloatArray) -> FloatArray:
        """Each site's intercept, (sites, features)."""
        return self.y_mean - np.einsum("saf,af->sf", self.x_mean, slopes)


class SiteRows:
    """Rows that are sorted by site number, and their covariate columns."""

    def __init__(self, sites: IntArray, design: FloatArray, count: int) -> None:
        self.sites, self.design = sites, design
        self.spans = [slice(*ends) for ends in pairwise(np.searchsorted(sites, np.arange(count + 1)))]
        self._ones = np.ones(len(sites))
        self._products = (design[:, :, None] * design[:, None, :]).reshape(len(design), design.shape[1] ** 2)

    def totals(self, values: FloatArray) -> FloatArray:
        """Sums by site, (sites, features)."""
        return np.array([self._ones[span] @ values[span] for span in self.spans])  # `sum` is slow on few columns

    def medians(self, values: FloatArray) -> FloatArray:
        """Medians by site, NaN where it has no value."""
        none = np.full(values.shape[1], np.nan)
        return np.array([column_medians(values[span]) if span.stop > span.start else none for span in self.spans])

    def sums(self, values: FloatArray, weights: FloatArray) -> SiteSums:
        """The sums of finite ``values`` (rows, features). A missing one has a weight of 0."""
        terms, weighted, weight = self.design.shape[1], weights * values, self.totals(weights)
        divisor = np.where(weight > 0, weight, 1)
        x_sum = np.array([self.design[span].T @ weights[span] for span in self.spans])
        x_mean, y_mean = x_sum / divisor[:, None], self.totals(weighted) / divisor
        gram = (self._products.T @ weights).reshape(terms, terms, values.shape[1])
        gram -= np.einsum("saf,sbf->abf", x_sum, x_mean)
        return SiteSums(weight, x_mean, y_mean, gram, self.design.T @ weighted - np.einsum("saf,sf->af", x_sum, y_mean))

    def fitted(self, sums: SiteSums, slopes: FloatArray) -> FloatArray:
        """What the regression predicts for each row."""
        return self.design @ slopes + sums.levels(slopes)[self.sites]
