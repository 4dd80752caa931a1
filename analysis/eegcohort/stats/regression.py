"""Linear models for many features at once, with errors that hold under unequal variance.

statsmodels fits one feature at a time and has no small-sample degrees of freedom for robust errors.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import ROUNDING, group_by_missing_pattern, median_of, ratio

_NOTHING = 1e-9
_LARGE = 16  # a column's root mean square, beyond which it is rescaled


class LinearModel:
    """Ordinary least squares on one design, for any number of features.

    Parameters
    ----------
    design : array of shape (rows, terms)
        Columns may be redundant; the coefficients are then the shortest that fit. A column that is some 30,000 times
        smaller than the rest counts as rounding, so give small measurements a unit of their own size.

    Attributes
    ----------
    basis : array of shape (rows, rank)
        Orthonormal columns that span the design.
    """

    def __init__(self, design: FloatArray) -> None:
        gram = design.T @ design
        size = np.sqrt(np.diag(gram) / max(len(design), 1))
        size = np.where(size > _LARGE, size, 1)  # a column of years or counts must not drown the others
        strengths, axes = np.linalg.eigh(gram / np.outer(size, size))
        kept = strengths > _NOTHING * strengths[-1]
        whitening = axes[:, kept] / np.sqrt(strengths[kept]) / size[:, None]
        rough = design @ whitening
        # One step of refinement removes what squaring the columns cost in precision.
        refinement = 1.5 * np.eye(rough.shape[1]) - 0.5 * (rough.T @ rough)
        self.basis, self._to_terms = rough @ refinement, whitening @ refinement

    @property
    def rank(self) -> int:
        """How many terms can be estimated."""
        return self.basis.shape[1]

    @property
    def inverse_gram(self) -> FloatArray:
        """The covariance of the coefficients for errors of variance 1, (terms, terms)."""
        return self._to_terms @ self._to_terms.T

    @cached_property
    def leverage(self) -> FloatArray:
        """Each row's weight in its own fitted value."""
        return np.einsum("ij,ij->i", self.basis, self.basis)

    def coefficients(self, values: FloatArray) -> FloatArray:
        """(terms, features), for complete ``values`` of shape (rows, features) or (rows,)."""
        return self._to_terms @ (self.basis.T @ values)

    def residuals(self, values: FloatArray) -> FloatArray:
        """Complete ``values`` less their fit."""
        return values - self.basis @ (self.basis.T @ values)

    def residuals_with_gaps(self, values: FloatArray) -> tuple[FloatArray, IntArray]:
        """The residuals of ``values`` (rows, features) that hold NaN, and the design's rank on each feature's rows."""
        observed = ~np.isnan(values)
        weights, rank = self.basis.T @ np.where(observed, values, 0), np.full(values.shape[1], self.rank)
        for rows, features in group_by_missing_pattern(observed):
            if not rows.all():
                # The basis is orthonormal, so only the missing rows are needed to correct the normal equations.
                missing = self.basis[~rows]
                strengths, axes = np.linalg.eigh(np.eye(self.rank) - missing.T @ missing)
                kept = strengths > _NOTHING
                weights[:, features] = (axes[:, kept] / strengths[kept]) @ (axes[:, kept].T @ weights[:, features])
                rank[features] = kept.sum()
        return values - self.basis @ weights, rank

    def contrasts(self, values: FloatArray, contrasts: FloatArray, hc: int = 2) -> tuple[FloatArray, FloatArray]:
        """Weighted sums of the coefficients, and their heteroscedasticity-consistent standard errors.

        Parameters
        ----------
        values : array of shape (rows, features)
            Without NaN.
        contrasts : array of shape (contrasts, terms)
            A row of the design gives the fitted mean there.
        hc : {2, 3}
            The HC2 or HC3 estimator (MacKinnon and White 1985).

        Returns
        -------
        estimate, error : arrays of shape (contrasts, features)
        """
        weights = (contrasts @ self._to_terms) @ self.basis.T
        squares = self.residuals(values) ** 2 / np.maximum(1 - self.leverage, 1e-7)[:, None] ** (hc - 1)
        return weights @ values, np.sqrt(weights**2 @ squares)

    def tolerance(self, terms: FloatArray) -> FloatArray:
        """The share of the variance of a term, or of each column of ``terms``, that the design leaves unexplained."""
        return np.var(self.residuals(terms), axis=0) / np.var(terms, axis=0)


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
    hc2_factor: FloatArray  # gives a residual the variance of an error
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
        for rows, features in group_by_missing_pattern(~missing):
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
    left *= solution.hc2_factor
    parts = (members * weights**2) @ np.square(left).T
    variance = parts.sum(axis=0) * varies
    df = np.minimum(solution.df, ratio(1, (1 / solution.stratum_df) @ ratio(parts, variance) ** 2))
    sd = np.sqrt(squares * varies / (len(basis) - basis.shape[1]))
    return Coefficient(values @ weights, np.sqrt(variance), df, sd, sd * np.linalg.norm(weights), left.T)


def solve(term: FloatArray, covariates: FloatArray, members: BoolArray) -> Solution | None:
    """None where the design does not determine the coefficient. ``members`` is (strata, rows)."""
    if members.sum(axis=1).min() < 2:
        return None
    others = LinearModel(covariates)
    own = others.residuals(term)
    if (size := own @ own) <= _NOTHING * (term @ term):
        return None
    basis, weights = np.column_stack([others.basis, own / np.sqrt(size)]), own / size
    leverage = np.einsum("ij,ij->i", basis, basis)
    free = leverage < 1 - 1e-7
    if np.sum(weights[~free] ** 2) * size > _NOTHING:
        return None  # it rests on a value that has no residual to tell its error
    hc2_factor = np.where(free, 1 / np.sqrt(np.where(free, 1 - leverage, 1)), 0)
    shares = (weights * hc2_factor) ** 2
    weighted = (weights * hc2_factor)[:, None] * basis
    crossed = np.array([part.T @ part for part in (weighted if rows.all() else weighted[rows] for rows in members)])
    means, diagonal = members @ weights**2, members @ (shares**2 * (1 - 2 * leverage))
    df = means.sum() ** 2 / (diagonal.sum() + np.sum(crossed.sum(axis=0) ** 2))
    return Solution(basis, weights, hc2_factor, df, ratio(means**2, diagonal + np.sum(crossed**2, axis=(1, 2))))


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
        return np.array([median_of(values[span]) if span.stop > span.start else none for span in self.spans])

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
