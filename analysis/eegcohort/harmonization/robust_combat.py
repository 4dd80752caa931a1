"""Robust ComBat: fitting it on each feature's own scale, applying it, and checking a site's units and constants.

Shifting such a feature as it is would move each site's peaks to a place of their own, and so mark the site.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.harmonization.combat import FEWEST_VALUES
from eegcohort.harmonization.estimation import (
    SiteEstimates,
    estimate_sites,
    shared_error,
    shrink_new_site,
    shrink_sites,
)
from eegcohort.stats.design import separable_columns
from eegcohort.stats.regression import SiteRows, SiteSums
from eegcohort.stats.scales import ScaleLikelihood, WorkingScale, choose_scale, sample_rows
from eegcohort.stats.screening import Ordered, usual_range

_SHARED = ("sites", "calibrated", "protected", "sd_prior")  # the arrays that have no axis of features
_BY_SITE = ("sites", "calibrated", "unit", "constant", "zero_share", "n", "shift", "variance", "error")
_ZERO_STRENGTH = 10  # people's worth of the reference's share of zeros, at a new site
_BY_CHANCE = 1e-5
_OTHER_UNITS = 10**1.5  # a smaller factor is a gain, which the site's terms remove
_FEWEST_FOR_TENFOLD = 20
_TENFOLD_WITHIN = 0.35  # in log10
SCORES = np.linspace(-2, 2, 21)
_FEWEST_PEOPLE = 150
_LEAST_GAIN = 0.1  # in each person's log likelihood, beyond one for each knot
_LEAST_STEP = 1e-3  # of the knots' range; closer ones are tied values


@dataclass(frozen=True)
class RobustComBat:
    """On the working scale, ``value = mean + design @ slopes + sd * (shift[site] + sigma * noise)``.

    Sigma is ``exp(design @ sd_slopes) * sqrt(variance[site])``. Methods take what those of `ComBat` take.
    """

    sites: AnyArray
    calibrated: BoolArray  # (sites,): added to a finished model
    protected: BoolArray  # (terms,): the columns that can be told from site
    sd_prior: FloatArray  # (terms, terms): the prior covariance of ``sd_slopes``
    bounds: FloatArray  # (2, features), which harmonized values keep to
    keeps_zeros: BoolArray  # the feature is never negative, so a zero is a finding that no site term moves
    logarithm: BoolArray
    origin: FloatArray
    width: FloatArray
    score_knots: FloatArray  # (knots, features): of the map to normal scores that follows, or NaN
    magnitudes: FloatArray
    tie_share: FloatArray
    mean: FloatArray
    slopes: FloatArray
    sd: FloatArray  # NaN for a feature that cannot be adjusted
    sd_slopes: FloatArray
    unit: FloatArray  # (sites, features): the factor that brings a site to the others' units
    constant: FloatArray  # the one value that a site has in place of measurements, or NaN
    zero_share: FloatArray
    n: FloatArray
    shift: FloatArray
    variance: FloatArray
    error: FloatArray  # the share by which the terms' own error raises the variance of a new person's value

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The features of several models of the same sites, one after another."""
        names = [name for name in vars(parts[0]) if name not in _SHARED]
        return replace(parts[0], **{name: np.concatenate([vars(part)[name] for part in parts], -1) for name in names})

    @property
    def scale(self) -> WorkingScale:
        """Each feature's working scale."""
        return WorkingScale(self.origin, self.width)

    def select(self, features: slice | IntArray) -> Self:
        """The model of some features."""
        return replace(self, **{name: part[..., features] for name, part in vars(self).items() if name not in _SHARED})

    def without_calibrated(self) -> Self:
        """The model as it was before any `with_site`."""
        return replace(self, **{name: vars(self)[name][~self.calibrated] for name in _BY_SITE})

    def measured(self, values: FloatArray, sites: IntArray) -> FloatArray:
        """``values`` in common units, and NaN for those that are no measurement."""
        known = (sites >= 0)[:, None]
        void = known & (values == self.constant[sites])
        return np.where(void, np.nan, values * np.where(known, self.unit[sites], 1))

    def working(self, values: FloatArray) -> FloatArray:
        """``values`` on the working scale, and NaN for those that no site term moves."""
        fixed = (self.keeps_zeros & (values == 0)) | (self.logarithm & (values <= 0)) | np.isinf(values)
        return to_scores(self.scale.forward(np.where(fixed, np.nan, values)), self.score_knots)

    def standardize(self, values: FloatArray, design: FloatArray) -> FloatArray:
        """Departures from what the covariates predict, in within-site SDs."""
        return (self.working(values) - self.mean - design @ self.slopes) / self._sigma(design)

    def transform(
        self, values: FloatArray, sites: IntArray, design: FloatArray, nudge: FloatArray | float = 0
    ) -> FloatArray:
        """``values`` without their site's terms, and moved by ``nudge`` SDs. Rows of another site keep their size."""
        values = self.measured(values, sites)
        expected, shift = self.mean + design @ self.slopes, (self.sd * self.shift)[sites]
        residuals = (self.working(values) - expected - shift) / np.sqrt(self.variance)[sites]
        if np.ndim(nudge):
            residuals += nudge * self._sigma(design)
        # An outlier that a narrow site stretches must stay a number.
        adjusted = np.clip(self._in_units(expected + residuals), -1e300, 1e300)
        adjusted = self._within_bounds(adjusted, values, expected, shift)
        unmoved = (sites < 0)[:, None] | ((self.shift == 0) & (self.variance == 1))[sites]
        return np.where(np.isnan(adjusted) | unmoved, values, adjusted)

    def with_site(self, name: str, values: FloatArray, design: FloatArray) -> Self:
        """The model with one more site, calibrated on that site's reference people. No other term changes."""
        constant = is_constant(values, self.tie_share)
        values = np.where(values == constant, np.nan, values)
        unit = unit_factor(magnitudes(values), self.magnitudes, shows_tenfold(values))
        sigma = np.nan_to_num(self._sigma(design) / self.sd, nan=1)
        residuals = (self.working(values * unit) - self.mean - design @ self.slopes) / self.sd
        rows = SiteRows(np.zeros(len(values), dtype=int), design[:, :0], 1)
        found = estimate_sites(residuals, rows, np.empty((0, 0)), sigma)
        sd, (n,) = np.nan_to_num(found.sd, nan=1), found.n * ~np.isnan(found.sd)
        totals, excess, counts = found.by_person
        log_sd, log_error = shrink_new_site(
            found.sigmas.y_mean[0] + np.log(sd / sigma.mean(axis=0)),
            found.sigmas.weight[0],
            shared_error(excess, counts),
            np.log(self.variance),
        )
        weight = (n > 0) * found.means.weight[0] / (np.exp(log_sd) * sigma.mean(axis=0)) ** 2
        shift, error = shrink_new_site(found.means.y_mean[0] * sd, weight, shared_error(totals, counts), self.shift)
        usual_zeros = (self.zero_share * (self.n + 1)).sum(axis=0) / (self.n + 1).sum(axis=0)
        zeros, present = (values == 0).sum(axis=0), (~np.isnan(values)).sum(axis=0)
        site = {
            "sites": name,
            "calibrated": True,
            "unit": unit,
            "constant": constant,
            "zero_share": (zeros + _ZERO_STRENGTH * usual_zeros) / (present + _ZERO_STRENGTH),
            "n": n,
            "shift": shift,
            "variance": np.exp(2 * log_sd),
            "error": added_variance(error, log_error, weight, n),
        }
        return replace(self, **{key: np.concatenate([vars(self)[key], [row]]) for key, row in site.items()})

    def _in_units(self, working: FloatArray) -> FloatArray:
        return self.scale.inverse(from_scores(working, self.score_knots))

    def _sigma(self, design: FloatArray) -> FloatArray:
        return self.sd * np.exp(np.clip(design @ self.sd_slopes, -4, 4))

    def _within_bounds(
        self, adjusted: FloatArray, values: FloatArray, expected: FloatArray, shift: FloatArray
    ) -> FloatArray:
        """Near a bound a shift gives way to a factor, which keeps the values in order and on their side of it."""
        for bound, side in zip(self.bounds, (1, -1), strict=True):
            at = np.flatnonzero(np.isfinite(bound) & ~(self.logarithm & (side > 0)))
            room, left = side * (values[:, at] - bound[at]), side * (adjusted[:, at] - bound[at])
            part = self.select(at)
            after, before = (side * (part._in_units(expected[:, at] + by) - bound[at]) for by in (0, shift[:, at]))
            factor = np.clip(after / np.where(before > 0, before, np.inf), 0.1, 1) / 4
            adjusted[:, at] = np.where(
                (room >= 0) & (left < room * factor), bound[at] + side * room * factor, adjusted[:, at]
            )
        return adjusted


def added_variance(shift_error: FloatArray, log_sd_error: FloatArray, weight: FloatArray, n: FloatArray) -> FloatArray:
    """`RobustComBat.error`, from the posterior variances of a site's terms and the ``weight`` of its ``n`` values."""
    return (1 + shift_error * np.where(n > 0, weight / np.maximum(n, 1), 1)) * np.exp(2 * log_sd_error.clip(0, 0.5)) - 1


def prepare_robust(
    values: FloatArray,
    sites: IntArray,
    design: FloatArray,
    names: AnyArray,
    sd_prior: FloatArray,
    bounds: FloatArray,
    signed: BoolArray,
    crossing: BoolArray,
) -> RobustComBat:
    """A model without terms, which knows each feature's units and working scale.

    ``names`` are the sites'. ``signed`` marks the features that can be negative even if none of these values is,
    and ``crossing`` those that are so in other people.
    """
    members = [sites == site for site in range(len(names))]
    single = np.array([single_value(values[rows]) for rows in members])
    varying = np.where(values == single[sites], np.nan, values)
    tie_share = Ordered(varying).tie_share()
    constant = np.array([is_constant(values[rows], tie_share) for rows in members])
    values = np.where(values == constant[sites], np.nan, values)
    present, zeros = (
        np.array([cells[rows].sum(axis=0) for rows in members]) for cells in (~np.isnan(values), values == 0)
    )
    sizes = np.array([magnitudes(values[rows]) for rows in members])
    unit = unit_factors(sizes, present, np.array([shows_tenfold(values[rows]) for rows in members]))
    values *= unit[sites]
    negative = values < 0
    usually_negative = (negative & (values >= usual_range(values)[0])).any(axis=0)
    signed = signed | crossing
    keeps_zeros = ~signed & ~usually_negative & (negative.sum(axis=0) <= np.maximum(0.02 * present.sum(axis=0), 1))
    protected = np.isin(np.arange(design.shape[1]), separable_columns(design, sites))
    moved = np.where(keeps_zeros & (values == 0), np.nan, values)
    choice = choose_scale(moved, sites, design[:, protected], crossing)
    slopes, terms = np.zeros((design.shape[1], len(signed))), np.zeros(unit.shape)
    return RobustComBat(
        sites=names,
        calibrated=np.zeros(len(names), dtype=bool),
        protected=protected,
        sd_prior=sd_prior,
        bounds=np.array([np.where(keeps_zeros, np.maximum(bounds[0], 0), bounds[0]), bounds[1]]),
        keeps_zeros=keeps_zeros,
        logarithm=choice.logarithm,
        origin=choice.scale.origin,
        width=choice.scale.width,
        score_knots=choose_knots(choice.scale.forward(moved), sites, design[:, protected]),
        magnitudes=magnitudes(values),
        tie_share=tie_share,
        mean=np.zeros(len(signed)),
        slopes=slopes,
        sd=np.full(len(signed), np.nan),
        sd_slopes=slopes,
        unit=unit,
        constant=constant,
        zero_share=zero_shares(zeros, present),
        n=terms,
        shift=terms,
        variance=terms + 1,
        error=terms,
    )


def estimate_robust(model: RobustComBat, values: FloatArray, sites: IntArray, design: FloatArray) -> SiteEstimates:
    """The sites' terms in these rows, on the ``model``'s working scales and not yet shrunk."""
    order = np.argsort(sites, kind="stable")
    rows = SiteRows(sites[order], design[np.ix_(order, model.protected)], len(model.sites))
    return estimate_sites(model.working(model.measured(values[order], rows.sites)), rows, _sd_precision(model))


def pool_robust(model: RobustComBat, blocks: Sequence[SiteEstimates]) -> RobustComBat:
    """The ``model`` with the shrunken terms of ``blocks``, which hold all its features in order."""
    sd, n, ridge = (np.concatenate([block[part] for block in blocks], axis=-1) for part in range(3))
    means = _joined([block.means for block in blocks], ~np.isnan(sd))
    sigmas = _joined([block.sigmas for block in blocks], ~np.isnan(sd))
    totals, excess, counts = np.sum([block.by_person for block in blocks], axis=0)
    precision = ridge[:, None, None] * np.eye(model.protected.sum())
    location = shrink_sites(means, n, precision, shared_error(totals, counts))
    sigma = shrink_sites(sigmas, n, _sd_precision(model), shared_error(excess, counts))
    slopes, sd_slopes = np.zeros((2, *model.slopes.shape))
    slopes[model.protected], sd_slopes[model.protected] = location.slopes * np.nan_to_num(sd), sigma.slopes
    return replace(
        model,
        mean=location.intercept * sd,
        slopes=slopes,
        sd=sd * np.exp(sigma.intercept),
        sd_slopes=sd_slopes,
        n=n * ~np.isnan(sd),
        shift=location.effects / np.exp(sigma.intercept),
        variance=np.exp(2 * sigma.effects),
        error=np.where(np.isnan(sd), 0, added_variance(location.error, sigma.error, means.weight, n)),
    )


def _joined(blocks: Sequence[SiteSums], adjustable: BoolArray) -> SiteSums:
    sums = SiteSums(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))
    return sums._replace(weight=sums.weight * adjustable)


def _sd_precision(model: RobustComBat) -> FloatArray:
    return np.linalg.inv(model.sd_prior[np.ix_(model.protected, model.protected)])


def single_value(values: FloatArray) -> FloatArray:
    """The one value that a site's people (rows) all have, or NaN."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return np.where((low == high) & ((~np.isnan(values)).sum(axis=0) >= FEWEST_VALUES), low, np.nan)


def is_constant(values: FloatArray, tie_share: FloatArray) -> FloatArray:
    """The `single_value`, where the ``tie_share`` at other sites cannot explain it."""
    return np.where(tie_share ** (~np.isnan(values)).sum(axis=0) < _BY_CHANCE, single_value(values), np.nan)


def magnitudes(values: FloatArray) -> FloatArray:
    """The 10th, 50th and 90th centile of the values' size, and their IQR, (4, features). Zeros have no unit."""
    values = np.where(values == 0, np.nan, values)
    sizes, ordered = Ordered(np.abs(values)), Ordered(values)
    found = [*(sizes.quantile(share) for share in (0.1, 0.5, 0.9)), ordered.quantile(0.75) - ordered.quantile(0.25)]
    # They are saved with the model, and a centile in full is often one person's value.
    fraction, exponent = np.frexp(np.where(sizes.n >= FEWEST_VALUES, found, np.nan))
    return np.ldexp(np.round(fraction * 64) / 64, exponent)


def shows_tenfold(values: FloatArray) -> BoolArray:
    """Where a factor of ten matters and can be seen at a site: no logarithm absorbs it, and there are people enough."""
    ordered = Ordered(values)
    # Skewed values that barely reach below zero are absorbed by a shifted logarithm.
    well_below = ordered.quantile(0.1) < -(ordered.quantile(0.75) - ordered.quantile(0.25)) / 4
    return well_below & (ordered.n >= _FEWEST_FOR_TENFOLD)


def unit_factor(own: FloatArray, usual: FloatArray, tenfold: BoolArray) -> FloatArray:
    """The power of ten that takes a site with the `magnitudes` ``own`` to the ``usual`` ones; 1 in the same units.

    Other units change the size and the IQR alike, and leave hardly any overlap. Decibels and log10 may overlap,
    so ``tenfold`` marks where a factor of ten is looked for as well.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.log10(usual[1:] / own[1:])
        size, iqr = ratios[0], ratios[2]
        other = (np.abs(size) > np.log10(_OTHER_UNITS)) & (np.abs(size - iqr) < 1)
        by_ten = tenfold & (np.abs(ratios - np.sign(iqr)) < _TENFOLD_WITHIN).all(axis=0) & (iqr != 0)
    other &= (own[2] < usual[0]) | (own[0] > usual[2])
    return 10.0 ** np.select([other, by_ten], [np.round(size), np.sign(iqr)], 0)


def unit_factors(by_site: FloatArray, people: FloatArray, tenfold: BoolArray) -> FloatArray:
    """Each site's `unit_factor` (sites, features) to the units that most ``people`` have."""
    sites = by_site.swapaxes(0, 1)
    agree = [((unit_factor(sites, own[:, None], tenfold) == 1) * people).sum(axis=0) for own in by_site]
    # Among sites that as many people agree with, the largest is the surest measure.
    usual = np.where(np.isnan(by_site[:, 1]), -1, agree + people / (people.sum(axis=0) + 1)).argmax(axis=0)
    return unit_factor(sites, by_site[usual, :, np.arange(len(usual))].T[:, None], tenfold)


def zero_shares(zeros: FloatArray, n: FloatArray) -> FloatArray:
    """Each site's share of zeros, shrunk toward everyone's as far as the sites agree (a beta-binomial model)."""
    total, sites = np.maximum(n.sum(axis=0), 1), (n > 0).sum(axis=0)
    pooled = (zeros.sum(axis=0) + 0.5) / (total + 1)
    chi_square = ((zeros - n * pooled) ** 2 / np.maximum(n, 1)).sum(axis=0) / (pooled * (1 - pooled))
    between = (chi_square - (sites - 1)) / np.maximum(total - (n**2).sum(axis=0) / total - (sites - 1), 1)
    strength = 1 / np.clip(between, 0.005, 0.5) - 1
    return (zeros + strength * pooled) / (n + strength)


def choose_knots(working: FloatArray, sites: IntArray, design: FloatArray) -> FloatArray:
    """The values (knots, features) that map to `SCORES`; NaN where that does not suit the regression clearly better."""
    ordered = Ordered(working)
    knots = np.array([ordered.quantile(share) for share in ndtr(SCORES)])
    steps, width = np.diff(knots, axis=0), knots[-1] - knots[0]
    at = np.flatnonzero((ordered.n >= _FEWEST_PEOPLE) & (steps.min(axis=0) > _LEAST_STEP * width))
    rows = sample_rows(sites, design)
    values = (working[np.ix_(rows, at)] - knots[0, at]) / width[at]
    # Outliers would favour any map that draws them in.
    values[np.abs(values - 0.5) > 1] = np.nan
    judge, unit_knots = ScaleLikelihood(values, sites[rows], design[rows]), (knots[:, at] - knots[0, at]) / width[at]
    scores = to_scores(values, unit_knots)
    log_slope = np.nansum(np.log((to_scores(values + 1e-7, unit_knots) - scores) / 1e-7), axis=0)
    gain = judge.of(np.nan_to_num(scores))[0] + log_slope - judge.plain()[0]
    return np.where(np.isin(np.arange(len(width)), at[gain > len(SCORES) + _LEAST_GAIN * judge.n]), knots, np.nan)


def to_scores(working: FloatArray, knots: FloatArray) -> FloatArray:
    """``working`` (rows, features) under each feature's map."""
    result = working.copy()
    for feature in np.flatnonzero(~np.isnan(knots[0])):
        result[:, feature] = _through(working[:, feature], knots[:, feature], SCORES)
    return result


def from_scores(scores: FloatArray, knots: FloatArray) -> FloatArray:
    """The inverse of `to_scores`."""
    result = scores.copy()
    for feature in np.flatnonzero(~np.isnan(knots[0])):
        result[:, feature] = _through(scores[:, feature], SCORES, knots[:, feature])
    return result


def _through(values: FloatArray, source: FloatArray, target: FloatArray) -> FloatArray:
    """Piecewise linear, and past the ends with the slope from end to end."""
    beyond = values - np.clip(values, source[0], source[-1])
    return np.interp(values, source, target) + beyond * np.ptp(target) / np.ptp(source)
