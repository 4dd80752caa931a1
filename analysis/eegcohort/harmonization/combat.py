"""ComBat as published: site shifts and scales by empirical Bayes, and CovBat's alignment of covariances.

neuroHarmonize does the least squares and neuroCombat the priors and posteriors. They are called step by step, as
``harmonizationLearn`` needs every feature in memory at once and turns one missing value into NaN everywhere.

CovBat (Chen et al. 2022) aligns the variance of each component. This aligns their whole covariance matrix, shrunk
toward everyone's, by the linear map that moves people least.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import digamma, expit, polygamma

from eegcohort.core.arrays import AnyArray, FloatArray, IntArray
from eegcohort.stats.blocks import ROUNDING, group_by_missing_pattern, group_moments, group_sums, without_outliers
from eegcohort.stats.design import separable_columns

# A site's terms for a feature need this many values; with fewer they are the prior's.
FEWEST_VALUES = 3
OUTLIER_THRESHOLD = 6  # robust SDs from the median
_MOST_ON_BOUND = 0.05
_MOST_COMPONENTS = 60
_PEOPLE_A_COMPONENT = 10
_FARTHEST = 4  # SDs: an outlier in one feature moves a person's others no more than this would


@dataclass(frozen=True)
class ComBat:
    """``value = mean + design @ slopes + sd * (shift[site] + sqrt(variance[site]) * noise)``, on the `unbound` scale.

    Methods take ``values`` (rows, features), each row's position in ``sites`` (-1 for another site), and its
    covariate columns. A row's result depends on no other row.
    """

    sites: AnyArray
    bounds: FloatArray  # (2, features): lower and upper
    mean: FloatArray
    slopes: FloatArray  # (terms, features)
    sd: FloatArray  # NaN for a feature that cannot be adjusted
    n: FloatArray  # (sites, features): the reference values behind each term
    shift: FloatArray
    variance: FloatArray

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The features of several models of the same sites, one after another."""
        names = [name for name in vars(parts[0]) if name != "sites"]
        return replace(parts[0], **{name: np.concatenate([vars(part)[name] for part in parts], -1) for name in names})

    def select(self, features: slice | IntArray) -> Self:
        """The model of some features."""
        return replace(self, **{name: array[..., features] for name, array in vars(self).items() if name != "sites"})

    def standardize(self, values: FloatArray, design: FloatArray) -> FloatArray:
        """Departures from what the covariates predict, in within-site SDs."""
        return (unbound(values, self.bounds) - self.mean - design @ self.slopes) / self.sd

    def transform(
        self, values: FloatArray, sites: IntArray, design: FloatArray, nudge: FloatArray | float = 0
    ) -> FloatArray:
        """``values`` without their site's terms, and moved by ``nudge`` SDs.

        Rows of another site, and values on a bound, stay as they are.
        """
        standard = (self.standardize(values, design) - self.shift[sites]) / np.sqrt(self.variance)[sites] + nudge
        adjusted = _rebound(standard * self.sd + self.mean + design @ self.slopes, self.bounds)
        return np.where(np.isnan(adjusted) | (sites < 0)[:, None], values, adjusted)

    def with_site(self, name: str, values: FloatArray, design: FloatArray) -> Self:
        """The model with one more site, calibrated on that site's reference people. No other term changes.

        Each feature's shift and log variance are shrunk toward no effect: more with few people, and more where the
        known sites agree. The variance is the predictive one, which allows for the error of both, so that the
        site's next people are not extreme too often. A feature with too few values keeps no effect.
        """
        # Among few people, one artifact would widen the site's scale and hide every deviation.
        standard = without_outliers(self.standardize(values, design), OUTLIER_THRESHOLD)
        moments = group_moments(standard, np.zeros(len(values), dtype=int))
        count = np.where(moments.n[0] >= FEWEST_VALUES, moments.n[0], np.nan)
        # Tied values say nothing about the variance.
        log_variance = np.log(np.where(moments.variance[0] > ROUNDING, moments.variance[0], np.nan))
        half_df = (count - 1) / 2
        unbiased = log_variance + np.log(half_df) - digamma(half_df)
        log_variance, log_error = _toward_zero(unbiased, polygamma(1, half_df), np.log(self.variance))
        variance = np.exp(log_variance + log_error / 2)
        shift, error = _toward_zero(moments.mean[0], variance / count, self.shift)
        return replace(
            self,
            sites=np.append(self.sites, name),
            n=np.vstack([self.n, np.nan_to_num(count)]),
            shift=np.vstack([self.shift, shift]),
            variance=np.vstack([self.variance, variance + error]),
        )


def _toward_zero(estimate: FloatArray, noise: FloatArray, known: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The posterior mean and variance of an effect with sampling variance ``noise``, given the ``known`` sites'."""
    # Counting the mean over features as two more sites steadies the prior of a reference with few sites.
    prior = ((known**2).sum(axis=0) + 2 * np.mean(known**2)) / (len(known) + 1)
    # A site that differs more than the known ones do widens the prior, or much of its effect would stay: for all
    # features by their mean, and for one where its effect is beyond four standard errors.
    excess = np.nansum(estimate**2 - noise) / max(np.isfinite(estimate + noise).sum(), 1) - prior.mean()
    prior = np.maximum(prior + max(excess, 0), estimate**2 - 16 * noise)
    weight = prior / (prior + noise)
    return np.nan_to_num(weight * estimate), np.nan_to_num(weight * noise)


def unbound(values: FloatArray, bounds: FloatArray) -> FloatArray:
    """Values on the whole real line: log above a lower bound, logit between two. NaN on or past a bound."""
    lower, upper = bounds
    if np.isinf(lower).all():
        return values
    above = np.where((values > lower) & (values < upper), values - np.where(np.isfinite(lower), lower, 0), np.nan)
    below = np.where(np.isfinite(upper), upper - values, 1)
    return np.log(above / below, out=np.array(values, dtype=float), where=np.isfinite(lower))


def _rebound(values: FloatArray, bounds: FloatArray) -> FloatArray:
    """The inverse of `unbound`, in place."""
    lower, upper = bounds
    between, above = np.isfinite(upper), np.isfinite(lower) & np.isinf(upper)
    values[:, between] = lower[between] + (upper - lower)[between] * expit(values[:, between])
    values[:, above] = lower[above] + np.exp(values[:, above])
    return values


class Estimates(NamedTuple):
    """Least-squares terms, as in `ComBat` but not yet shrunk. Features are on the last axis."""

    bounds: FloatArray
    mean: FloatArray
    slopes: FloatArray
    sd: FloatArray
    n: FloatArray  # (sites, features): the values behind each shift and variance
    shift: FloatArray
    variance: FloatArray


def estimate_combat(values: FloatArray, sites: IntArray, design: FloatArray, bounds: FloatArray) -> Estimates:
    """Terms for ``values`` (people, features), given site numbers, covariate columns and bounds (2, features).

    Each feature uses the people who have it, and no feature affects another.
    """
    bounds = _usable_bounds(values, bounds)
    values = unbound(values, bounds)
    observed = ~np.isnan(values)
    observed &= (group_sums(observed.astype(float), sites) >= FEWEST_VALUES)[sites]
    mean, sd = np.full((2, values.shape[1]), np.nan)
    slopes = np.zeros((design.shape[1], values.shape[1]))
    standard = np.full(values.shape[::-1], np.nan)
    for rows, features in group_by_missing_pattern(observed):
        if rows.any():
            terms = separable_columns(design[rows], sites[rows])
            cells = np.ix_(features, np.flatnonzero(rows))
            fit = _regress(values.T[cells], sites[rows], design[np.ix_(rows, terms)])
            standard[cells], mean[features], sd[features], slopes[np.ix_(terms, features)] = fit
    constant = ~(sd > ROUNDING * np.sqrt(np.mean(np.where(observed, values, 0) ** 2, axis=0)))
    sd[constant], standard[constant] = np.nan, np.nan
    moments = group_moments(standard.T, sites)
    return Estimates(bounds, mean, slopes, sd, moments.n, moments.mean, moments.variance)


def pool_combat(blocks: Sequence[Estimates], sites: AnyArray) -> ComBat:
    """Shrink each site's terms toward their mean over the features of all ``blocks``. ``sites`` are the names."""
    terms = Estimates(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))
    # A feature of one site alone has nothing to be aligned with, and says nothing about site effects.
    shared = (terms.n > 0).sum(axis=0) > 1
    shift, variance = np.zeros(terms.n.shape), np.ones(terms.n.shape)
    for site in range(len(sites)):
        shift[site, shared], variance[site, shared] = _shrink(
            terms.n[site, shared], terms.shift[site, shared], terms.variance[site, shared]
        )
    return ComBat(sites, terms.bounds, terms.mean, terms.slopes, terms.sd, terms.n, shift, variance)


def _usable_bounds(values: FloatArray, bounds: FloatArray) -> FloatArray:
    """The bounds, or none for a feature whose values pass them or pile up on them."""
    lower, upper = bounds
    on_bound = ((values == lower) | (values == upper)).sum(axis=0)
    usable = ~((values < lower) | (values > upper)).any(axis=0) & np.isfinite(lower)
    usable &= on_bound <= _MOST_ON_BOUND * (~np.isnan(values)).sum(axis=0)
    return np.where(usable, bounds, [[-np.inf], [np.inf]])


def _regress(values: FloatArray, sites: IntArray, design: FloatArray) -> tuple[FloatArray, ...]:
    """Standardised values, mean, pooled SD and slopes for complete ``values`` (features, people)."""
    from neuroHarmonize.harmonizationLearn import standardizeAcrossFeatures

    counts = np.bincount(sites)
    members = np.eye(len(counts))[:, counts > 0][sites]
    batches = {"n_batch": members.shape[1], "n_sample": len(sites), "sample_per_batch": counts[counts > 0]}
    # Centring keeps the normal equations exact for a feature that is large beside its SD.
    centre = values.mean(axis=1)
    # A constant feature divides zero by zero; the caller finds it by its SD.
    with np.errstate(divide="ignore", invalid="ignore"):
        standard, mean, variance, _, coefficients = standardizeAcrossFeatures(
            values - centre[:, None],
            np.hstack([members, design]),
            {**batches, "batch_info": None, "ref_level": None},
            {"perform_smoothing": False},
        )
    return standard, centre + mean[:, 0], np.sqrt(variance[:, 0]), coefficients[members.shape[1] :]


def _shrink(count: FloatArray, shift: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """One site's posterior shift and variance for each feature (Johnson et al. 2007)."""
    from neuroCombat.neuroCombat import aprior, bprior, postmean, postvar

    seen = count > 0
    if seen.sum() < 2 or min(shift[seen].std(), variance[seen].std()) < ROUNDING:
        # One feature, or copies of one, gives no prior.
        return np.nan_to_num(shift), np.where(variance > ROUNDING, variance, 1)
    centre, prior_variance = shift[seen].mean(), shift[seen].var(ddof=1)
    shape, rate = aprior(variance[seen]), bprior(variance[seen])
    shift, variance = np.where(seen, shift, 0), np.where(seen, variance, 1)
    squares = np.maximum(count - 1, 0) * variance
    for _ in range(1000):
        posterior = postmean(shift, centre, count, np.maximum(variance, ROUNDING), prior_variance)
        previous, variance = variance, postvar(squares + count * (shift - posterior) ** 2, count, shape, rate)
        if np.allclose(variance, previous, rtol=1e-12, atol=0):
            break
    return posterior, variance


@dataclass(frozen=True)
class SiteCovariances:
    """Works on standardised residuals (rows, features) that have lost their site's shift and scale."""

    axes: FloatArray  # (components, features), orthonormal
    sd: FloatArray  # (components,)
    moves: FloatArray  # (sites, components, components): each site's map, less the identity

    @classmethod
    def fit(cls, standard: FloatArray, sites: IntArray, count: int, seed: int) -> Self:
        """The maps of ``count`` sites."""
        from sklearn.utils.extmath import randomized_svd

        standard = _filled(standard)
        size = max(min(_MOST_COMPONENTS, standard.shape[1], len(standard) // _PEOPLE_A_COMPONENT), 1)
        _, strengths, axes = randomized_svd(standard, size, random_state=seed)
        kept = strengths > 1e-6 * strengths[0]
        axes, sd = axes[kept], strengths[kept] / np.sqrt(len(standard))
        return cls(axes, sd, np.array([_move(standard[sites == site] @ axes.T, sd) for site in range(count)]))

    def scores(self, standard: FloatArray, features: IntArray | slice = slice(None)) -> FloatArray:
        """What these ``features`` add to each row's components."""
        return _filled(standard) @ self.axes[:, features].T

    def steps(self, scores: FloatArray, sites: IntArray) -> FloatArray:
        """How far each row moves along each of `axes`. A site without a map stays."""
        steps = np.zeros(scores.shape)
        for site, move in enumerate(self.moves):
            steps[sites == site] = scores[sites == site] @ move
        return steps

    def with_site(self, standard: FloatArray) -> Self:
        """The model with one more site."""
        return replace(self, moves=np.concatenate([self.moves, [_move(self.scores(standard), self.sd)]]))


def _move(scores: FloatArray, sd: FloatArray) -> FloatArray:
    """The optimal transport map from one site's ``scores`` to uncorrelated ones of this ``sd``, less the identity."""
    n, identity = len(scores), np.eye(len(sd))
    if n < 2:
        return 0 * identity
    white = scores / sd
    covariance = white.T @ white / n
    # Ledoit and Wolf's intensity: the share of the site's distance from everyone that sampling explains.
    sampling = (((white**2).sum(axis=1) ** 2).mean() - (covariance**2).sum()) / (n - 1)
    intensity = np.clip(sampling / max(((covariance - identity) ** 2).sum(), 1e-12), len(sd) / (len(sd) + 10 * n), 1)
    own = ((1 - intensity) * covariance + intensity * identity) * np.outer(sd, sd)
    strengths, axes = np.linalg.eigh(own * np.outer(sd, sd))
    return (axes / np.sqrt(np.maximum(strengths, 1e-14 * strengths[-1]))) @ axes.T * np.outer(sd, sd) - identity


def _filled(standard: FloatArray) -> FloatArray:
    return np.clip(np.nan_to_num(standard), -_FARTHEST, _FARTHEST)
