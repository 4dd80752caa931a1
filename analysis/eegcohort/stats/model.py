"""One model for any design: every feature on a scale that suits it, with tests and sizes of its contrasts.

Two groups of unrelated people are its simplest case, in which the test is Welch's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc, stdtrit

from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import group_moments, median_of, ratio
from eegcohort.stats.mixed import Repeats
from eegcohort.stats.regression import Fit, RobustModel
from eegcohort.stats.scales import LOG, RAW, SCORES, normal_scores, skew_kurtosis

# Residuals within these limits count as normal: skewness, excess kurtosis, and robust SDs from a site's median.
_MOST_SKEW, _MOST_KURTOSIS, _FARTHEST = 0.4, 1.0, 12
_TIED_SHARE = 0.1
_MOST_SAMPLED = 1000
_LOG_EVIDENCE = 2  # in log likelihood, for the logarithm where ranks are no choice
_DECIBELS = 10 / np.log(10)


@dataclass(frozen=True, eq=False)
class ModelDesign:
    """The recordings of a model, one a row. It keeps what they alone determine, for the next block of features.

    Attributes
    ----------
    columns : array of shape (rows, terms)
        All that is fitted, sites included.
    term : array of shape (contrasts, terms)
        The hypothesis that is tested: these sums of the coefficients are all zero.
    sites : array of shape (rows,)
        Numbered from 0; all 0 where site is not adjusted for.
    strata, clusters, repeats
        As for `RobustModel`.
    may_rank : bool
        Whether the term keeps its meaning on ranks. An interaction does not.
    """

    columns: FloatArray
    term: FloatArray
    sites: IntArray
    strata: IntArray
    clusters: IntArray | None = None
    repeats: Repeats | None = None
    may_rank: bool = True

    @cached_property
    def unweighted(self) -> RobustModel:
        """Each contrast of the term by ordinary least squares, which is enough to choose a scale by."""
        return RobustModel(self.columns, list(self.term[:, None]), self.strata, self.clusters)

    @cached_property
    def sample(self) -> IntArray:
        """The rows that suffice to tell the size of a unit: all, or an even sample of each large stratum."""
        return np.sort(np.concatenate([_thinned(rows) for rows in _rows_of(self.strata)]))

    @cached_property
    def by_site(self) -> list[IntArray]:
        """Each site's rows."""
        return _rows_of(self.sites)


class ModelFit:
    """A model of many features.

    Parameters
    ----------
    values : array of shape (rows, features)
        NaN where missing.
    design : ModelDesign
    scale : {"raw", "log", "normal scores"}, optional
        By default, each feature as measured if its residuals are near normal, else its logarithm if those are, else
        its ranks. A feature that is not all positive has no logarithm, and is then not tested.

    Attributes
    ----------
    values, working : arrays of shape (rows, features)
        The values that are used, as measured and on each feature's scale.
    scales : array of shape (features,)
    tied : array of shape (features,)
        The features of which many values tie.
    """

    def __init__(self, values: FloatArray, design: ModelDesign, scale: str | None = None) -> None:
        survey = _survey(values, design.by_site)
        self._design, self.values, self.tied = design, survey.values, survey.tied
        self.working = _on_scale(self.values, design, scale or RAW)
        self.scales: AnyArray = np.full(len(self.tied), scale or RAW, dtype=object)
        self._plain = design.unweighted.fit(self.working)
        if scale is None:
            self._choose_scales(survey.marks)

    def tests(
        self,
        hypotheses: Sequence[FloatArray] | None = None,
        z: FloatArray | None = None,
        reference_size: float = np.inf,
        shared_variance: float = 0,
    ) -> list[pd.DataFrame]:
        """A table for each hypothesis, by default the design's term, with a row a feature.

        Parameters
        ----------
        hypotheses : sequence of arrays of shape (contrasts, terms), optional
        z : array of shape (len(design.sample), features), optional
            The values in the norms, which give the unit of ``z``.
        reference_size : float
            The people on whom the z rest. The interval counts the error of their SD.
        shared_variance : float
            That of any error that a whole group shares, over the residual variance.

        Returns
        -------
        list of DataFrame
            The F ``statistic``, on ``df`` and ``df_error`` degrees of freedom, with its ``p`` and ``scale``. One
            contrast also has its standard ``error`` and its size, each with a 95% interval: ``estimate`` in the
            feature's unit, ``db`` where the scale is the logarithm, Hedges' ``g``, and, if given, ``z``. Unless
            ``in_z``, that is in residual SDs.
        """
        fit, tables = self._fit(hypotheses), []
        rows, observed = self._design.sample, ~np.isnan(self.values)
        cells = ((self._design.strata.max() + 1) * self._design.sites + self._design.strata)[rows]
        repeats, unit, bent = self._design.repeats, np.ones(len(self.scales)), self.scales != RAW
        people = observed.sum(axis=0) if repeats is None else (group_moments(self.values, repeats.people).n > 0).sum(0)
        unit[bent] = _unit_ratio(self.values[rows][:, bent], self.working[rows][:, bent], cells)
        z_unit = np.zeros(len(unit)) if z is None else _unit_ratio(z, fit.residuals[rows], cells)
        in_z = z_unit > 0
        for at, size in enumerate(map(len, hypotheses or [self._design.term])):
            # A small group that happens to tie has no variance of its own, which says little about its error.
            wald = np.where(self.tied, np.minimum(fit.wald[at], fit.classical_wald[at]), fit.wald[at])
            error = np.where(self.tied, np.maximum(fit.error[at], fit.classical_error[at]), fit.error[at])
            estimate, error = fit.estimate[at], np.sqrt(error**2 + shared_variance * fit.sd**2)
            df = np.where(fit.df[at] > size - 1, fit.df[at] - size + 1, np.nan)
            f = ratio(estimate, error) ** 2 if size == 1 else wald * df / (size * fit.df[at])
            table = {"statistic": f, "df": size, "df_error": df, "p": fdtrc(size, df, f), "n": people}
            if size == 1:
                effect = np.array([estimate, error * stdtrit(df, 0.975)])
                table |= _interval("estimate", unit * effect) | {"error": unit * error}
                table |= _interval("db", np.where(self.scales == LOG, _DECIBELS, np.nan) * effect)
                table |= _interval("g", effect / fit.sd * (1 - 3 / (4 * people - 9)), people)
                if z is not None:
                    in_units = effect * np.where(in_z, z_unit, 1 / fit.sd)
                    table |= _interval("z", in_units, np.where(in_z, reference_size, people))
            tables.append(pd.DataFrame({**table, "scale": self.scales, "in_z": in_z}))
        return tables

    def means(self, points: FloatArray) -> list[pd.DataFrame]:
        """The ``mean`` at each row of ``points``, with its 95% interval. On the logarithm, it is the geometric one."""
        fit, logged = self._fit(list(points[:, None])), self.scales == LOG
        limits = fit.estimate + np.array([0, -1, 1])[:, None, None] * fit.error * stdtrit(fit.df, 0.975)
        with np.errstate(over="ignore"):
            limits[..., logged] = np.exp(limits[..., logged])
        limits[..., self.scales == SCORES] = np.nan
        return [
            pd.DataFrame(own, columns=["mean", "low", "high"]).assign(scale=self.scales)
            for own in limits.T.swapaxes(0, 1)
        ]

    def _fit(self, hypotheses: Sequence[FloatArray] | None) -> Fit:
        design = self._design
        if hypotheses is None and design.repeats is None and len(design.term) == 1:
            return self._plain
        wanted = hypotheses or [design.term]
        return RobustModel(design.columns, wanted, design.strata, design.clusters, design.repeats).fit(self.working)

    def _choose_scales(self, marks: FloatArray) -> None:
        design, fit = self._design, self._plain
        misfit = np.maximum(_misfit(fit, design.strata), _reach(marks) / _FARTHEST)
        doubtful = (misfit > 1) | (_least_effect(fit) > 0.5) | (not design.may_rank)
        if len(tried := np.flatnonzero(doubtful & (np.fmin.reduce(self.values, axis=0) > 0))):
            logs = np.log(self.values.T[tried]).T
            other = design.unweighted.fit(logs)
            theirs = np.maximum(_misfit(other, design.strata), _reach(np.log(marks[..., tried])) / _FARTHEST)
            if design.may_rank:
                # A large ratio between the groups can pass for unequal variance, so the likelihood has a say too.
                likelier = other.sd * np.exp(np.mean(logs, axis=0, where=~np.isnan(logs))) < 0.9 * fit.sd[tried]
                better = np.where(misfit[tried] > 1, theirs < misfit[tried], likelier & (theirs <= 1))
            else:
                gain = _log_likelihood(other.residuals, design.strata) - np.nansum(logs, axis=0)
                better = gain > _log_likelihood(fit.residuals[:, tried], design.strata) + _LOG_EVIDENCE
            self._adopt(tried, logs, other, better, LOG)
            misfit[tried[better]] = theirs[better]
        # Ranks would compress a large difference, and one that large is beyond doubt with somewhat uneven tails too.
        if design.may_rank and len(ranked := np.flatnonzero(misfit > np.maximum(1, 2 * _least_effect(fit) ** 2))):
            scores = _on_scale(self.values[:, ranked], design, SCORES)
            self._adopt(ranked, scores, design.unweighted.fit(scores), np.ones(len(ranked), dtype=bool), SCORES)

    def _adopt(self, features: IntArray, values: FloatArray, fit: Fit, better: BoolArray, scale: str) -> None:
        self.scales[features[better]] = scale
        for ours, theirs in zip((self.working, *self._plain), (values, *fit), strict=True):
            ours.T[features[better]] = theirs.T[better]


def holm(p: pd.Series, families: pd.Index | None = None) -> pd.Series:
    """Holm's correction of ``p``, among all or within each of ``families``. A NaN does not count as a test."""
    rows = pd.DataFrame({"p": p.to_numpy(float), "family": 0 if families is None else families}).sort_values("p")
    own = rows.groupby("family")["p"]
    steps = rows["p"] * (own.transform("count") - own.cumcount())
    return steps.groupby(rows["family"]).cummax().clip(upper=1).sort_index().set_axis(p.index)


def _interval(name: str, effect: FloatArray, unit_people: FloatArray | float = np.inf) -> dict[str, FloatArray]:
    """An estimate and its margin as Fieller's interval, for a unit that is itself the SD of so many people.

    It holds zero exactly when p is over 0.05.
    """
    (estimate, margin), prefix = effect, "" if name == "estimate" else f"{name}_"
    shrunk = 1 - 1.96**2 / (2 * np.maximum(unit_people, 4))
    margin = np.sqrt(margin**2 * shrunk + (1 - shrunk) * estimate**2)
    return {name: estimate, f"{prefix}low": (estimate - margin) / shrunk, f"{prefix}high": (estimate + margin) / shrunk}


def _on_scale(values: FloatArray, design: ModelDesign, scale: str) -> FloatArray:
    if scale == LOG:
        return np.log(np.where(np.fmin.reduce(values, axis=0) > 0, values, np.nan))
    working = values.copy(order="F")
    for rows in design.by_site if scale == SCORES else ():
        working[rows] = normal_scores(working[rows])
    return working


def _rows_of(codes: IntArray) -> list[IntArray]:
    return [np.flatnonzero(codes == code) for code in np.unique(codes)]


class _Survey(NamedTuple):
    """What each feature's values look like within sites."""

    values: FloatArray  # without sites at which the feature is constant
    marks: FloatArray  # (5, sites, features): the least value, the quartiles and the greatest
    tied: BoolArray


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


def _least_effect(fit: Fit) -> FloatArray:
    """The size that the largest contrast surely has, in residual SDs."""
    return np.nan_to_num((np.abs(fit.estimate) - 2 * fit.error) / fit.sd).max(axis=0, initial=0)


def _misfit(fit: Fit, strata: IntArray) -> FloatArray:
    """How far the residuals are from normal, where 1 is the limit. Each stratum may have a variance of its own."""
    skew, kurtosis = np.zeros((2, len(fit.sd)))
    for rows in _rows_of(strata):
        own = np.nan_to_num(skew_kurtosis(fit.residuals.T.take(rows, axis=1).T)) * len(rows) / len(strata)
        skew, kurtosis = skew + own[0], kurtosis + own[1]
    return np.where(np.isnan(fit.sd), 0, np.maximum(np.abs(skew) / _MOST_SKEW, kurtosis / _MOST_KURTOSIS))


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _log_likelihood(residuals: FloatArray, strata: IntArray) -> FloatArray:
    """That of normal residuals with a variance in each stratum, but for a constant."""
    moments = group_moments(residuals, strata)
    return -np.sum(moments.n * np.log(moments.variance), axis=0) / 2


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
