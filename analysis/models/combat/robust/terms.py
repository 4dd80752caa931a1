"""A fitted robust model: removing a site's terms from any rows, and learning those of a new site."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from analysis.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from analysis.models.combat.robust import oddities
from analysis.models.combat.robust.estimation import estimate_sites
from analysis.models.combat.robust.normal_scores import from_scores, to_scores
from analysis.models.combat.robust.shrinkage import shared_error, shrink_new_site
from analysis.models.site_regression import SiteRows
from analysis.models.working_scale import WorkingScale

_SHARED = ("sites", "calibrated", "protected", "sd_prior")  # the arrays that have no axis of features
_BY_SITE = ("sites", "calibrated", "unit", "constant", "zero_share", "n", "shift", "variance", "error")
_ZERO_STRENGTH = 10  # people's worth of the reference's share of zeros, at a new site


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
    def from_arrays(cls, arrays: Mapping[str, AnyArray]) -> Self:
        """The inverse of ``vars(model)``."""
        return cls(**{field.name: arrays[field.name] for field in fields(cls)})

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
        constant = oddities.constant(values, self.tie_share)
        values = np.where(values == constant, np.nan, values)
        unit = oddities.unit_factor(oddities.magnitudes(values), self.magnitudes, oddities.shows_tenfold(values))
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
