"""Fitted norms: plain arrays that give a z for any value and the value at any centile, with a monotone correction of z.

It is piecewise linear. Its *knots* are the fitted z below which the shares of a standard normal at `KNOTS` really lie.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.harmonization.site_terms import SiteAllowance
from eegcohort.norms.families import BOX_COX_T, FAMILIES, Family
from eegcohort.norms.fisher import INTERCEPT, MU, SEX, AgeBasis, parameters
from eegcohort.stats.scales import WorkingScale
from eegcohort.stats.validation import chance_mace, mean_centile_error

Z_LIMIT = 7.0
"""No z is more extreme. A value that the fitted distribution rules out gets this one."""
_SMALL_FROM_ERROR = 0.04  # the `fit_error` of up to about 150 people
KNOTS = np.linspace(-2, 2, 17)
RECALIBRATED_FROM = 150  # people, so that three lie beyond each outer knot

_LEAST_MACE = 0.02
_LEAST_SD = 0.5
_LEAST_STEP = 0.005


@dataclass(frozen=True)
class People:
    """Ages in years, NaN where unknown; and sexes as -1 (female), 1 (male) or 0 (unknown)."""

    age: FloatArray
    sex: FloatArray

    def __getitem__(self, rows: IntArray | BoolArray) -> "People":
        return People(self.age[rows], self.sex[rows])


@dataclass(frozen=True)
class Norms:
    """A row for each feature. Values and results are (people, features); a feature without a norm gives NaN."""

    family: AnyArray  # a key of `FAMILIES`, or "" for no norm
    coefficients: FloatArray  # (features, 4, WIDTH), for the standardised values
    centre: FloatArray  # of the linked values
    scale: FloatArray
    zero_share: FloatArray  # the probability of an exact zero, where zeros are modelled apart; else 0
    knots: FloatArray  # (features, len(KNOTS)): the correction of z, which is `KNOTS` itself where there is none
    ages: FloatArray  # (features, 2): the range in which the norm holds; NaN for one that ignores age
    basis_ages: FloatArray  # (features, 2): the range of the basis, the same in every row
    origin: FloatArray  # with ``width``, the `WorkingScale` whose values follow the family
    width: FloatArray
    fit_error: FloatArray  # the share by which the fit's own error raises the variance; sigma includes it

    @classmethod
    def join(cls, parts: Sequence["Norms"]) -> "Norms":
        """The features of several fits, one after another."""
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})

    def __getitem__(self, features: IntArray | slice) -> "Norms":
        return replace(self, **{name: array[features] for name, array in vars(self).items()})

    @property
    def has_sex_term(self) -> BoolArray:
        """Whether each feature's curves differ by sex."""
        return self.coefficients[:, MU, SEX] != 0

    @property
    def is_recalibrated(self) -> BoolArray:
        """Whether each feature's z is corrected for a shape that its family lacks."""
        return (self.knots != KNOTS).any(axis=1)

    @property
    def scale_of_values(self) -> WorkingScale:
        """The scale on which each feature follows its family."""
        return WorkingScale(self.origin, self.width)

    def covers(self, age: FloatArray) -> BoolArray:
        """Whether each age lies in the range of each feature's norm. One that ignores age covers everyone."""
        return (age[:, None] >= self.ages[:, 0]) & (age[:, None] <= self.ages[:, 1]) | np.isnan(self.ages[:, 0])

    def z(
        self, people: People, values: FloatArray, raw: FloatArray | None = None, sites: SiteAllowance | None = None
    ) -> FloatArray:
        """The normal quantile of each value's centile. ``raw`` shows the zeros that harmonization moved."""
        raw = values if raw is None else raw
        z, working = np.full(values.shape, np.nan), self.scale_of_values.forward(values)
        for family, columns, fitted in self._by_family(people):
            z[:, columns] = family.z(working[:, columns], *fitted)
            # A small reference can be all positive by chance. A negative value shows that zero is no bound.
            negative = (working[:, columns] < 0) & (self.fit_error[columns] > _SMALL_FROM_ERROR)
            if family is BOX_COX_T and negative.any():
                own = [np.broadcast_to(part, negative.shape)[negative] for part in (working[:, columns], *fitted)]
                low, median, high = (
                    family.quantile(np.full(len(own[0]), p), *own[1:]) for p in special.ndtr([-1, 0, 1])
                )
                rows, at = np.nonzero(negative)
                z[rows, columns[at]] = 2 * (own[0] - median) / (high - low)
        for column in np.flatnonzero(self.is_recalibrated):
            z[:, column] = bend(z[:, column], self.knots[column], KNOTS)
        if sites:
            # A calibration measures the site's people against the fitted curves, and so takes in their error.
            z /= np.sqrt((1 + sites.error) / (1 + self.fit_error * sites.calibrated))
        for column in np.flatnonzero(self.zero_share):
            local = sites.zero_share[:, column] if sites else np.full(len(z), np.nan)
            share = np.where(np.isnan(local), self.zero_share[column], local)
            above = -special.ndtri((1 - share) * special.ndtr(-z[:, column]))
            # Tied people share the middle of the centiles that they span.
            z[:, column] = np.where(raw[:, column] <= 0, special.ndtri(share / 2), above)
        scored = self.covers(people.age) & ~np.isnan(values)
        return np.where(scored, np.clip(z, -Z_LIMIT, Z_LIMIT), np.nan)

    def quantiles(self, people: People, shares: FloatArray) -> FloatArray:
        """The values below which ``shares`` of such people lie, (shares, people, features)."""
        values = np.full((len(shares), len(people.age), len(self.family)), np.nan)
        beyond_zero = (shares[:, None, None] - self.zero_share) / (1 - self.zero_share)
        for column in np.flatnonzero(self.is_recalibrated):
            nominal = special.ndtri(np.maximum(beyond_zero[:, 0, column], 0))
            beyond_zero[:, 0, column] = special.ndtr(bend(nominal, KNOTS, self.knots[column]))
        for family, columns, fitted in self._by_family(people):
            p = beyond_zero[:, :, columns]
            values[:, :, columns] = family.quantile(np.where(p > 0, p, 0.5), *fitted)
        values = np.where(beyond_zero > 0, self.scale_of_values.inverse(values), 0)
        return np.where(self.covers(people.age), values, np.nan)

    def log_density(self, people: People, values: FloatArray) -> FloatArray:
        """The log density of each value, zeros that are modelled apart aside."""
        density, working = np.full(values.shape, np.nan), self.scale_of_values.forward(values)
        for family, columns, fitted in self._by_family(people):
            density[:, columns] = family.log_density(working[:, columns], *fitted)
        density += self.scale_of_values.log_slope(values)
        for column in np.flatnonzero(self.is_recalibrated):
            plain = replace(self[column : column + 1], knots=KNOTS[None], zero_share=np.zeros(1))
            density[:, column] += log_density_ratio(plain.z(people, values[:, [column]])[:, 0], self.knots[column])
        return np.where(self.covers(people.age), density + np.log1p(-self.zero_share), np.nan)

    def _by_family(self, people: People) -> Iterator[tuple[Family, IntArray, list[FloatArray]]]:
        """Each family in use, its features, and their mu, sigma, nu and tau on their working scales."""
        for name, family in FAMILIES.items():
            columns = np.flatnonzero(self.family == name)
            if not columns.size:
                continue
            design = AgeBasis(*self.basis_ages[columns[0]]).design(np.nan_to_num(people.age), people.sex)
            terms = self.coefficients[columns].transpose(1, 2, 0)
            location, sigma, nu, tau = parameters(
                [design @ term if term[INTERCEPT + 1 :].any() else term[:1] for term in terms]
            )
            centre, scale = self.centre[columns], self.scale[columns]
            mu = family.unlink(centre + scale * location)
            yield family, columns, [mu, scale * sigma, nu / family.skew_unit(scale), tau]


def is_misshapen(z: FloatArray) -> BoolArray:
    """Whether each column of fitted z departs from the normal by more than matters, and more than chance explains.

    A column that hardly varies is a function of age, and stretching it would only magnify rounding errors.
    """
    n = np.isfinite(z).sum(axis=0)
    sd = np.sqrt(np.nansum(z**2, axis=0) / np.maximum(n, 1))
    return (mean_centile_error(z) > np.maximum(_LEAST_MACE, 2 * chance_mace(n))) & (sd > _LEAST_SD)


def fit_knots(z: FloatArray, wider: float = 1) -> FloatArray:
    """The knots of one feature's fitted z, for new people whose SD is so much ``wider``."""
    ramp = _LEAST_STEP * np.arange(len(KNOTS))
    quantiles = np.nanquantile(z, special.ndtr(wider * KNOTS), method="median_unbiased")
    return (np.maximum.accumulate(quantiles - ramp) + ramp).round(3)


def bend(z: FloatArray, source: FloatArray, target: FloatArray) -> FloatArray:
    """``z`` under the map that takes ``source`` to ``target``. Past the ends it is a plain shift."""
    return z + np.interp(z, source, target - source)


def log_density_ratio(z: FloatArray, knots: FloatArray) -> FloatArray:
    """What the correction adds to the log density of a value whose fitted z is ``z``."""
    slopes = np.r_[1, np.diff(KNOTS) / np.diff(knots), 1]
    return np.log(slopes[np.digitize(z, knots)]) + (z**2 - bend(z, knots, KNOTS) ** 2) / 2
