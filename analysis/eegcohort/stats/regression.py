"""Linear models for many features at once, with errors that hold under unequal variance.

statsmodels fits one feature at a time and has no small-sample degrees of freedom for robust errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import ROUNDING, feature_blocks, group_by_missing_pattern, median_of, ratio
from eegcohort.stats.mixed import RepeatedMeasures, Repeats
from eegcohort.stats.sandwich import Hypothesis, Sandwich, directed_df, hc2_factor, satterthwaite_df

_NOTHING = 1e-9
_ESTIMABLE = 1e-4  # the share of a contrast that may lie outside the design, as rounding does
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
        self._unknown = axes[:, ~kept] / size[:, None]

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

    def on_basis(self, contrasts: FloatArray) -> FloatArray | None:
        """Sums of the coefficients, (contrasts, terms), as sums of those of `basis`; None unless all are estimable."""
        lost = np.abs(contrasts @ self._unknown) / np.linalg.norm(self._unknown, axis=0)
        return None if lost.max(initial=0) > _ESTIMABLE * np.abs(contrasts).max() else contrasts @ self._to_terms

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


def regress(
    values: FloatArray, term: FloatArray, covariates: FloatArray, strata: IntArray, clusters: IntArray | None = None
) -> Coefficient:
    """The coefficient of ``term`` in each column of ``values``, given ``covariates``.

    Each feature uses the rows that have it. The degrees of freedom are Bell and McCaffrey's (2002), or Satterthwaite's
    for a variance of its own in each of ``strata`` (numbered from 0) where those are fewer. Rows with one number
    in ``clusters`` may be correlated.
    """
    return Regressor(term, covariates, strata, clusters).fit(values)


class Regressor:
    """`regress` on one design, for block after block of features."""

    def __init__(
        self, term: FloatArray, covariates: FloatArray, strata: IntArray, clusters: IntArray | None = None
    ) -> None:
        design = np.column_stack([covariates, term])
        self._model = RobustModel(design, [np.eye(design.shape[1])[-1:]], strata, clusters, by_strata=False)

    def fit(self, values: FloatArray) -> Coefficient:
        """It is quickest where each column of ``values`` lies together in memory."""
        fit = self._model.fit(values)
        return Coefficient(fit.estimate[0], fit.error[0], fit.df[0], fit.sd, fit.classical_error[0], fit.residuals)


class Fit(NamedTuple):
    """All but the last two are (hypotheses, features); NaN where the design or the values do not determine one."""

    estimate: FloatArray  # this and its errors are NaN for a hypothesis of several contrasts
    error: FloatArray
    classical_error: FloatArray  # under equal variance
    wald: FloatArray  # the squared distance from zero, in robust errors
    classical_wald: FloatArray
    df: FloatArray  # of the robust covariance
    sd: FloatArray  # of the ordinary residuals
    residuals: FloatArray  # (rows, features): the ordinary ones, each over the root of one minus its leverage


@dataclass(frozen=True, eq=False)
class RobustModel:
    """Tests of contrasts in a linear model, whatever the variances and the correlations within clusters.

    Each feature uses the rows that have it.

    Parameters
    ----------
    design : array of shape (rows, terms)
        As for `LinearModel`.
    hypotheses : sequence of arrays of shape (contrasts, terms)
        Each says that these independent sums of the coefficients are all zero.
    strata : array of shape (rows,)
        Groups that may differ in variance, numbered from 0. Each needs two rows.
    clusters : array of shape (rows,), optional
        Rows with one number may be correlated, as a person's or a family's are.
    repeats : Repeats, optional
        With these, the rows are weighted by each feature's covariance between occasions. ``clusters`` must keep each
        person's rows together.
    by_strata : bool
        Also undo the sandwich's bias where strata differ in variance. Otherwise the errors are plain HC2 or CR2.
    """

    design: FloatArray
    hypotheses: Sequence[FloatArray]
    strata: IntArray
    clusters: IntArray | None = None
    repeats: Repeats | None = None
    by_strata: bool = True

    @cached_property
    def _of_everyone(self) -> "_Fitter":
        return _Fitter(self, np.arange(len(self.design)))

    def fit(self, values: FloatArray) -> Fit:
        """``values`` is (rows, features), with NaN where missing."""
        missing, sizes = np.isnan(values), np.bincount(self.strata)
        if not missing.any() and sizes.min() >= 2 and self.repeats is None:
            return self._of_everyone.fit(values.T)
        tests = np.full((6, len(self.hypotheses), values.shape[1]), np.nan)
        found = Fit._make([*tests, np.full(values.shape[1], np.nan), np.full(values.shape, np.nan, order="F")])
        for rows, features in group_by_missing_pattern(~missing):
            if np.bincount(self.strata[rows], minlength=len(sizes)).min() < 2:
                continue
            fitter = self._of_everyone if rows.all() else _Fitter(self, np.flatnonzero(rows))
            for block in feature_blocks(self.design.size if self.repeats else 1, len(features)):
                *numbers, residuals = fitter.fit(values.T[features[block]][:, rows])
                found.residuals[np.ix_(rows, features[block])] = residuals
                for whole, part in zip(found[:-1], numbers, strict=True):
                    whole[..., features[block]] = part
        return found


class _Fitter:
    """A `RobustModel` on some of its rows. Arrays start with an axis of designs, as in `Sandwich`."""

    def __init__(self, model: RobustModel, rows: IntArray) -> None:
        self._plain, self._count = LinearModel(model.design[rows]), len(model.hypotheses)
        self._rows = model.strata[rows], rows if model.clusters is None else model.clusters[rows]
        self._df, self._by_strata = len(rows) - self._plain.rank, model.by_strata
        found = (self._plain.on_basis(contrasts) for contrasts in model.hypotheses)
        self._contrasts = {at: own[None] for at, own in enumerate(found) if own is not None and self._df > 0}
        repeats = model.repeats and model.repeats.take(rows)
        repeated = repeats and self._contrasts and repeats.people.max() + 1 < len(rows)
        self._repeated = RepeatedMeasures(self._plain.basis, repeats) if repeats and repeated else None

    @cached_property
    def _shared(self) -> "_Prepared":
        return self._prepare(self._plain.basis[None], np.eye(self._plain.rank)[None])

    def _prepare(self, basis: FloatArray, to_plain: FloatArray) -> "_Prepared":
        """Each hypothesis as orthonormal contrasts of the coefficients of ``basis``, and the root that undoes that."""
        sandwich, found = Sandwich(basis, *self._rows), {}
        for at, given in self._contrasts.items():
            axes, root = np.linalg.qr((given @ to_plain).mT)
            found[at] = axes, root, sandwich.hypothesis((basis @ axes).mT)
        return sandwich, found

    def fit(self, values: FloatArray) -> Fit:
        """``values`` is (features, rows), and complete."""
        along = values @ self._plain.basis
        left = along @ self._plain.basis.T
        np.subtract(values, left, out=left)
        squares = np.vecdot(left, left)
        varies = (squares > ROUNDING**2 * (squares + np.vecdot(along, along))) & (self._df > 0)
        sd = np.sqrt(np.where(varies, squares, np.nan) / max(self._df, 1))
        unit, tests = np.where(varies, sd, 1), np.full((6, self._count, len(values)), np.nan)
        if self._repeated:
            white = self._repeated.whiten(np.where(varies[:, None], left / unit[:, None], 0))
            start = np.linalg.solve(white.to_given, (along / unit[:, None])[..., None])[..., 0]
            coefficients, residuals = (start + white.coefficients)[:, None], white.residuals[:, None]
            sandwich, hypotheses = self._prepare(white.basis, white.to_given)
            size, variance = unit[:, None], np.vecdot(residuals, residuals) / self._df
        else:
            coefficients, residuals, (sandwich, hypotheses) = along[None], left[None], self._shared
            size, variance = np.ones((1, 1)), unit[None] ** 2
        for at, (axes, root, hypothesis) in hypotheses.items():
            added = (axes.mT @ white.uncertainty @ axes)[:, None] if self._repeated else 0
            parts, estimates = sandwich.covariances(hypothesis, residuals), coefficients @ axes
            parts *= hypothesis.shortfall[:, None, :, None, None] if self._by_strata else 1
            spread, turn = np.linalg.eigh(np.nan_to_num(parts.sum(axis=2) + added))
            # With more contrasts than clusters to tell their errors, some directions have no variance but rounding.
            least = np.maximum(ROUNDING**2 * variance[..., None], _NOTHING * spread[..., -1:])
            spread = np.where(spread > least, spread, np.nan)
            precision = (turn / spread[..., None, :]) @ turn.mT
            direction = (precision @ estimates[..., None])[..., 0]
            df = satterthwaite_df(hypothesis, parts, precision)
            walds = np.vecdot(estimates, direction), ratio(np.vecdot(estimates, estimates), variance)
            if axes.shape[-1] > 1:
                df = np.fmin(df, directed_df(hypothesis, parts, direction, walds[0]) + axes.shape[-1] - 1)
            tests[3:, at] = np.reshape([*walds, df], (3, -1))
            if axes.shape[-1] == 1:
                errors = np.abs(root[:, 0]) * np.sqrt([spread[..., 0], variance])
                tests[:3, at] = (size * np.array([root[:, 0] * estimates[..., 0], *errors])).reshape(3, -1)
            tests[:, at] *= np.where(np.isnan(hypothesis.df), np.nan, 1)
        tests[1:] *= np.where(varies, 1, np.nan)
        left *= hc2_factor(self._plain.leverage)
        return Fit._make([*tests, sd, left.T])


_Prepared = tuple[Sandwich, dict[int, tuple[FloatArray, FloatArray, Hypothesis]]]


def solve(term: FloatArray, covariates: FloatArray, members: BoolArray) -> Solution | None:
    """None where the design does not determine the coefficient. ``members`` is (strata, rows)."""
    if members.sum(axis=1).min() < 2:
        return None
    others = LinearModel(covariates)
    own = others.residuals(term)
    if (size := own @ own) <= _NOTHING * (term @ term):
        return None
    basis, weights = np.column_stack([others.basis, own / np.sqrt(size)]), own / size
    factor = hc2_factor(np.vecdot(basis, basis))
    if np.sum(weights[factor == 0] ** 2) * size > _NOTHING:
        return None  # it rests on a value that has no residual to tell its error
    return Solution(basis, weights, factor)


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
