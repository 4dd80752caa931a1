"""Robust ComBat's estimates: each site's level and SD by Huber's M-estimator, then empirical Bayes across features.

As in ComBat, a site's effects share a normal prior. Correlated features share part of their sampling error, which no
prior can average away, so that part is not shrunk and counts in full.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, ndtr, polygamma

from eegcohort.core.arrays import FloatArray
from eegcohort.harmonization.combat import FEWEST_VALUES, OUTLIER_THRESHOLD
from eegcohort.stats.blocks import ROUNDING, SD_PER_MAD, median_of, robust_sd
from eegcohort.stats.regression import SiteRows, SiteSums
from eegcohort.stats.screening import Ordered

_HUBER = 2.5  # SDs, beyond which a value pulls no harder
_STEPS, _STEPS_WITH_EVERYONE = 5, 2
_VARIANCE_OF_SQUARES = 1.7  # of normal values, clipped at `_HUBER`
_UNSEEN_VARIANCE = 0.25  # of the effects of a site that has no values at all
_STEADYING_SITES = 4
_BEYOND_PRIOR = 16  # an effect of over four standard errors widens its own prior
_BEYOND_COMMON = 9  # likewise three, for what all features of a new site share


class SiteEstimates(NamedTuple):
    """The sums behind two regressions: of the values, in units of ``sd``, and of their log SD about ``log(sd)``."""

    sd: FloatArray  # NaN for a feature that does not vary within sites
    n: FloatArray  # (sites, features), without outliers
    ridge: FloatArray  # the prior precision of a feature's slopes
    means: SiteSums
    sigmas: SiteSums
    by_person: FloatArray  # (3, rows): sums over features of what a row adds to each regression, and their number


def estimate_sites(
    values: FloatArray, rows: SiteRows, sd_precision: FloatArray, known_sd: FloatArray | None = None
) -> SiteEstimates:
    """Estimates from ``values`` (rows, features) on their working scale.

    ``sd_precision`` is the prior precision of the log SD's slopes. ``known_sd`` is each value's SD but for a factor
    for its site, where that is not to be estimated.
    """
    seen = np.isfinite(values)
    seen &= (rows.totals(seen) >= FEWEST_VALUES)[rows.sites]
    values = np.where(seen, values, np.nan)
    medians = rows.medians(values)
    unit = _first_sigma(values - medians[rows.sites], np.fmax.reduce(np.abs(medians)))
    seen &= ~np.isnan(unit)
    values = np.where(seen, np.clip((values - medians[rows.sites]) / unit, -1e6, 1e6), 0)
    count, terms = rows.totals(seen), rows.design.shape[1]
    ridge = np.where(count.sum(axis=0) - (count > 0).sum(axis=0) < 4 * terms, 2, 0.01)

    log_trend: FloatArray = np.zeros(values.shape) if known_sd is None else np.log(known_sd / known_sd.mean(axis=0))
    site_mad = SD_PER_MAD * np.nan_to_num(rows.medians(np.where(seen, np.abs(values), np.nan)))
    site_sd, typical = _steadied(site_mad, 1.0, count), np.ones(len(unit))
    sd_slopes: FloatArray = np.zeros((terms, len(unit)))
    trend, residuals = np.exp(log_trend), values
    for step in range(_STEPS):
        # A site that is narrower than the rest is judged by their SD, or a second peak would count as outliers.
        wide = np.maximum(site_sd, typical)
        reach = trend * wide[rows.sites]
        size = np.abs(residuals) / reach
        # At first outliers keep a bounded pull, so that the curve can reach a few people at an outlying age.
        used = seen if step < _STEPS_WITH_EVERYONE else seen & (size < OUTLIER_THRESHOLD)
        weights = used * _HUBER / np.maximum(size, _HUBER) / (trend * site_sd[rows.sites]) ** 2
        means = rows.sums(values, weights)
        covariance = means.covariance(ridge[:, None, None] * np.eye(terms))
        residuals = values - rows.fitted(means, means.slopes(covariance))

        standard = residuals / reach
        used = seen & (np.abs(standard) < OUTLIER_THRESHOLD)
        standard = np.clip(standard, -_HUBER, _HUBER) * used
        count, squares = rows.totals(used), standard * standard
        spent = np.einsum("fab,abf->f", covariance, means.gram) / np.maximum(count.sum(axis=0), 1)
        degrees = np.maximum(count * (1 - spent) - 1, (count - 1) / 2).clip(0)
        total = rows.totals(squares)
        variance = wide**2 * total / np.maximum(degrees, 0.5) / _kept_variance(_HUBER * wide / site_sd)
        degrees = np.where(variance > ROUNDING, degrees, 0)
        excess = squares * (count / np.maximum(total, ROUNDING**2))[rows.sites] - used
        sigmas = rows.sums(excess / 2 + (log_trend if known_sd is None else 0), 2.0 * used)
        log_sd = np.log(np.maximum(variance, ROUNDING)) / 2
        sigmas = sigmas._replace(y_mean=log_sd + np.einsum("saf,af->sf", sigmas.x_mean, sd_slopes))
        if known_sd is None:
            sd_slopes = sigmas.slopes(sigmas.covariance(sd_precision))
            log_trend = np.clip(rows.design @ sd_slopes, -4, 4)
            trend = np.exp(log_trend)
        levels = sigmas.levels(sd_slopes)
        typical = np.exp((degrees * levels).sum(axis=0) / np.maximum(degrees.sum(axis=0), ROUNDING))
        weighted_sd, site_sd = site_sd, _steadied(np.exp(levels), typical, degrees)

    # Heavy tails make a variance less certain than its degrees of freedom say.
    tails = np.maximum((excess * excess).sum(axis=0) / np.maximum(count.sum(axis=0), 1) / _VARIANCE_OF_SQUARES, 0.8)
    half = np.maximum(degrees, 0.5) / 2
    sigmas = SiteSums(
        np.where(degrees > 0, 4 / (polygamma(1, half) * tails), 0),
        sigmas.x_mean,
        sigmas.y_mean + (np.log(half) - digamma(half)) / 2 - np.log(typical),
        sigmas.gram / tails,
        sigmas.cross / tails,
    )
    # A small site's own SD is too rough to say how well its mean is known.
    precision = (weighted_sd / _steadied(site_sd, typical, degrees, 8)) ** 2 * typical**2
    means = SiteSums(
        means.weight * precision * (count > 0),
        means.x_mean,
        (means.y_mean + np.nan_to_num(medians / unit)) / typical,
        means.gram * typical**2,
        means.cross * typical,
    )
    sd = np.where(degrees.sum(axis=0) > 0, unit * typical, np.nan)
    own = standard * np.sqrt(count / np.maximum(total, ROUNDING**2))[rows.sites]
    # A feature of one site among several takes no part in the shrinkage.
    shared = (count > 0).sum(axis=0) >= min(len(count), 2)
    by_person = np.array([part @ shared for part in (own, excess / np.sqrt(_VARIANCE_OF_SQUARES * tails), 1.0 * used)])
    return SiteEstimates(sd, count, ridge, means, sigmas, by_person)


def _first_sigma(residuals: FloatArray, size: FloatArray) -> FloatArray:
    """A rough SD that neither outliers, ties nor a second peak mislead; NaN where the values do not vary."""
    ordered = Ordered(residuals)
    broad = (ordered.quantile(0.9) - ordered.quantile(0.1)) / 2.56
    mad = robust_sd(residuals)
    sigma = np.where(mad > ROUNDING * size, np.clip(broad, mad, 4 * mad), broad)
    return np.where(sigma > ROUNDING * size, sigma, np.nan)


def _steadied(sd: FloatArray, typical: FloatArray | float, degrees: FloatArray, people: int = 2) -> FloatArray:
    """Each site's SD, as if it had a few more ``people`` of the ``typical`` one."""
    return np.sqrt((degrees * sd**2 + people * typical**2) / (degrees + people))


def _kept_variance(limit: FloatArray) -> FloatArray:
    """The mean square of standard normal values that are clipped at ``limit``."""
    tail = ndtr(-limit)
    return 1 - 2 * tail - limit * np.sqrt(2 / np.pi) * np.exp(-(limit**2) / 2) + 2 * limit**2 * tail


class SiteEffects(NamedTuple):
    """A regression whose site effects are shrunk, and average to 0 over the people."""

    intercept: FloatArray
    slopes: FloatArray
    effects: FloatArray  # (sites, features)
    error: FloatArray  # their posterior variance


def shared_error(totals: FloatArray, counts: FloatArray) -> float:
    """The mean correlation of the features, from each person's ``totals`` over ``counts`` standardised ones."""
    return float(np.clip((totals**2).sum() / max((counts**2).sum(), 1), 0, 1))


def shrink_sites(sums: SiteSums, n: FloatArray, precision: FloatArray, correlation: float) -> SiteEffects:
    """The posterior of sites that are fitted together. ``precision`` is the slopes' prior, and ``n`` weighs the sites.

    Where sites' covariates overlap little, their differences inform the slopes as far as the prior allows.
    """
    seen = sums.weight > 0
    noise = 1 / np.where(seen, sums.weight, 1)
    share = n * seen / np.maximum((n * seen).sum(axis=0), 1)
    covariance = sums.covariance(precision)
    levels = sums.levels(sums.slopes(covariance))
    apart = sums.x_mean - np.einsum("sf,saf->af", share, sums.x_mean)
    variance = noise * (1 - 2 * share) + (share**2 * noise).sum(axis=0)
    variance += (np.einsum("saf,fab->sbf", apart, covariance) * apart).sum(axis=1)
    # A feature of one site alone has nothing to be aligned with, and says nothing about site effects.
    departures = np.where(seen & (share < 1), levels - (share * levels).sum(axis=0), np.nan)
    centre, prior = _prior(departures, variance, correlation)
    prior /= np.where(share < 1, 1 - share, 1)

    weight = seen / (noise + prior)
    portion = weight / np.maximum(weight.sum(axis=0), 1e-300)
    x, y = sums.x_mean - np.einsum("sf,saf->af", portion, sums.x_mean), sums.y_mean - centre
    y = y - (portion * y).sum(axis=0)
    joint = sums._replace(
        gram=sums.gram + np.einsum("sf,saf,sbf->abf", weight, x, x),
        cross=sums.cross + np.einsum("sf,saf->af", weight * y, x),
    )
    slopes = joint.slopes(joint.covariance(precision))
    left = y - np.einsum("saf,af->sf", x, slopes)
    kept, error = _posterior(prior, noise, correlation)
    levels = joint.levels(slopes) - (1 - kept) * left
    intercept = (share * levels).sum(axis=0)
    effects = np.where(seen & (share < 1), levels - intercept, 0)
    return SiteEffects(intercept, slopes, effects, np.where(seen, error * (1 - share), prior + centre**2))


def shrink_new_site(
    estimate: FloatArray, weight: FloatArray, correlation: float, known: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The posterior mean and variance of one more site's effects. ``known`` holds the other sites'."""
    noise = 1 / np.where(weight > 0, weight, 1)
    centre, prior = _prior(np.where(weight > 0, estimate, np.nan)[None], noise[None], correlation, known)
    kept, error = _posterior(prior[0], noise, correlation)
    effects = centre[0] + kept * (estimate - centre[0])
    return np.where(weight > 0, effects, 0), np.where(weight > 0, error, prior[0] + centre[0] ** 2)


def _posterior(prior: FloatArray, noise: FloatArray, correlation: float) -> tuple[FloatArray, FloatArray]:
    """The share of a departure from the prior's centre that is kept, and the variance of the result."""
    kept = prior / (prior + noise * (1 - correlation))
    return kept, noise * (correlation + kept * (1 - correlation))


def _prior(
    departures: FloatArray, noise: FloatArray, correlation: float, known: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Each site's mean effect (sites, 1) and the variance about it (sites, features). NaN is no estimate."""
    seen = ~np.isnan(departures)
    count = seen.sum(axis=1, keepdims=True)

    def mean(values: FloatArray) -> FloatArray:
        return np.where(seen, values, 0).sum(axis=1, keepdims=True) / np.maximum(count, 1)

    # One odd feature must not set the prior of the others.
    middle = median_of(departures.T)[:, None]
    reach = 4 * np.maximum(robust_sd(departures - middle, 1)[:, None], np.sqrt(noise))
    usual = np.clip(departures, middle - reach, middle + reach)
    centre, own_noise = mean(usual), mean(noise) * (1 - correlation)
    # A variance that is estimated from few features may be far from the 0 that it seems.
    least = mean(noise) * np.sqrt(0.5 / np.maximum(count, 1))
    by_site = mean((usual - centre) ** 2) - own_noise
    if known is not None and known.any():
        # A new site is like the known ones, as far as its own values allow.
        by_site, least = np.clip(np.mean(known**2), by_site - 2 * least, by_site + 2 * least), least / 4
        common_noise = mean(noise) * correlation
        common = np.maximum(np.mean(known.mean(axis=1) ** 2), centre**2 - _BEYOND_COMMON * common_noise)
        centre = centre * common / np.maximum(common + common_noise, 1e-300)
    by_site = np.where(count > 0, np.maximum(by_site, least), _UNSEEN_VARIANCE)

    # Some features are prone to site effects, as absolute power is, and others are not.
    sizes = np.where(seen, (usual - centre) ** 2 / (by_site + own_noise), 1)
    if known is not None:
        squares = known[known.any(axis=1)] ** 2
        sizes = np.vstack([sizes, np.minimum(squares / squares.mean(axis=1, keepdims=True), 16)])
    proneness = (sizes.sum(axis=0) + _STEADYING_SITES) / (len(sizes) + _STEADYING_SITES)
    return centre, np.fmax(by_site * proneness, (departures - centre) ** 2 - _BEYOND_PRIOR * noise)
