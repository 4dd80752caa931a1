"""The scale on which a feature is tested or modelled: raw values, a logarithm or power, or normal scores of ranks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import ratio
from eegcohort.stats.regression import SiteRows
from eegcohort.stats.screening import Ordered, usual_range

RAW, LOG, SCORES = "raw", "log", "normal scores"
NEARLY_ZERO = 1e-9  # of the median: a zero often arrives as a rounding error
_LOG_WIDTH = 1e-30  # of the median
_WIDTHS = 7
_ROWS, _ROWS_A_SITE = 500, 20
_TAILS = 6  # degrees of freedom of the t likelihood, so that no single value decides
# In log likelihood: what the best of the scales gains by chance, and, over n, more among few people.
_CHANCE_GAIN, _FEW_PEOPLE_GAIN = 4, 60
_SYMMETRIC_GAIN = 0.1  # a person; less is what a variance that follows age gives
_POOLED_PEOPLE = 10  # steady a small site's spread


def normal_scores(values: FloatArray) -> FloatArray:
    """Blom's normal scores of the ranks in each column. Ties share their mean rank, and a NaN stays NaN."""
    # SciPy's rankdata sorts stably and along strided columns, which takes several times as long.
    columns = np.ascontiguousarray(values.T)
    missing = np.isnan(columns)
    order = np.argsort(np.where(missing, np.inf, columns), axis=1)
    ordered, place = np.take_along_axis(columns, order, axis=1), np.arange(len(values))
    starts = np.ones((len(columns), len(values) + 1), dtype=bool)
    starts[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.where(starts[:, :-1], place, 0), axis=1)
    last = np.minimum.accumulate(np.where(starts[:, 1:], place, len(values))[:, ::-1], axis=1)[:, ::-1]
    counts, scores = len(values) - missing.sum(axis=1), np.empty(columns.shape)
    for size in np.unique(counts):
        table = ndtri((np.arange(2 * len(values)) / 2 + 0.625) / (size + 0.25))
        scores[counts == size] = table[(first + last)[counts == size]]
    result = np.empty(columns.shape)
    np.put_along_axis(result, order, scores, axis=1)
    result[missing] = np.nan
    return result.T


def skew_kurtosis(deviations: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The skewness and excess kurtosis about zero of each column, without its NaNs."""
    missing = np.isnan(deviations)
    known, count = deviations, np.array(len(deviations))
    if missing.any():
        known, count = np.where(missing, 0, deviations), count - missing.sum(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = known * known
        variance = ratio(squares.sum(axis=0), count)
        third, fourth = (ratio(np.vecdot(squares.T, other.T), count) for other in (known, squares))
        return ratio(third, variance**1.5), ratio(fourth, variance**2) - 3


class WorkingScale(NamedTuple):
    """``arcsinh((value - origin) / width)``, or the value itself where the width is 0.

    It is linear within about a width of the origin and logarithmic beyond, and is defined for every number.
    """

    origin: FloatArray
    width: FloatArray

    def forward(self, values: FloatArray) -> FloatArray:
        """``values`` (..., features) on this scale."""
        result, bent = np.array(values, dtype=float), self.width > 0
        with np.errstate(over="ignore"):
            result[..., bent] = np.arcsinh((result[..., bent] - self.origin[bent]) / self.width[bent])
        return result

    def inverse(self, working: FloatArray) -> FloatArray:
        """Back in the features' own units."""
        result, bent = np.array(working, dtype=float), self.width > 0
        with np.errstate(over="ignore"):
            result[..., bent] = self.origin[bent] + self.width[bent] * np.sinh(result[..., bent])
        return result

    def log_slope(self, values: FloatArray) -> FloatArray:
        """The log derivative of `forward`."""
        bent = self.width > 0
        return -np.log(np.where(bent, np.hypot(values - self.origin, self.width), 1))


class ScaleChoice(NamedTuple):
    """Each feature's scale, and what its values showed."""

    scale: WorkingScale
    positive: BoolArray  # its values are, a few far outliers aside
    logarithm: BoolArray  # the scale is the plain logarithm


def choose_scale(
    values: FloatArray,
    sites: IntArray,
    design: FloatArray,
    signed: BoolArray,
    least_gain: tuple[float, float] = (0.01, 0.01),
) -> ScaleChoice:
    """The scale under which a regression on ``sites`` and ``design`` best explains ``values`` (people, features).

    The plain values and, if they are positive, their logarithm compete on equal terms. Any other scale must add
    ``least_gain`` to each person's log likelihood: the first for a feature of any sign, the second for a positive one.
    ``signed`` marks the features that can be negative even if none of these values is.
    """
    low, high = usual_range(values)
    usual = np.where((values >= low) & (values <= high), values, np.nan)
    ordered = Ordered(usual)
    median = ordered.quantile(0.5)
    positive = ~signed & (ordered.values[:, 0] > NEARLY_ZERO * np.abs(median))
    positive &= (values <= 0).sum(axis=0) <= np.maximum(0.02 * ordered.n, 1)
    spread = ordered.quantile(0.9) - ordered.quantile(0.1)
    varies = (spread > 0) & (ordered.n >= 8)
    unit, centre = np.where(varies, spread, 1), np.where(varies, median, 0)

    rows = sample_rows(sites, design)
    judge = ScaleLikelihood(np.where(varies, (usual[rows] - centre) / unit, np.nan), sites[rows], design[rows])
    best, skew = judge.plain()
    origin, width = np.zeros((2, values.shape[1]))
    logarithm = np.zeros(values.shape[1], dtype=bool)
    needed = np.where(positive, least_gain[1], least_gain[0]) * judge.n
    needed += _CHANCE_GAIN + _FEW_PEOPLE_GAIN / np.maximum(judge.n, 1)

    def offer(start: FloatArray, size: FloatArray, cost: FloatArray | float) -> BoolArray:
        usable = varies & (size > 0)
        score = judge.bent(np.where(usable, (start - centre) / unit, 0), np.where(usable, size / unit, 1)) - cost
        wins = usable & (score > best)
        best[wins], origin[wins], width[wins] = score[wins], start[wins], size[wins]
        return wins

    logarithm |= offer(np.zeros_like(median), np.where(positive, _LOG_WIDTH * median, 0), 1e-6)
    for start, size in _one_sided(ordered, skew >= 0):
        logarithm &= ~offer(start, size, needed)
    for start, size in _two_sided(ordered, Ordered(np.abs(usual))):
        logarithm &= ~offer(start, size, needed + _SYMMETRIC_GAIN * judge.n)
    return ScaleChoice(WorkingScale(origin, width), positive, logarithm)


def sample_rows(sites: IntArray, design: FloatArray) -> IntArray:
    """Rows enough to choose a scale by, sorted by site and spread over the covariates."""
    step = -(-len(sites) // max(_ROWS, _ROWS_A_SITE * (sites.max() + 1)))
    return np.lexsort([*design.T[::-1], sites])[::step]


def _one_sided(ordered: Ordered, right_tail: BoolArray) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Logarithms that start ever closer to the values' short end."""
    end, near = (np.where(right_tail, ordered.quantile(p), ordered.quantile(1 - p)) for p in (0.01, 0.15))
    half = np.abs(ordered.quantile(0.5) - end)
    # Tied values at the end would reward a scale for stretching it without limit.
    finest = np.where(near == end, 1 / 4, np.clip(np.abs(near - end) / np.where(half > 0, half, 1) / 16, 1e-4, 1 / 4))
    for step in np.linspace(0, 1, _WIDTHS):
        width = half * 3 ** (1 - step) * finest**step
        yield end - np.where(right_tail, width, -width), width


def _two_sided(ordered: Ordered, sizes: Ordered) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Scales that draw in both tails: about the median, and about zero."""
    median = ordered.quantile(0.5)
    yield median, (ordered.quantile(0.75) - ordered.quantile(0.25)) / 2
    for share in (0.3, 0.05):
        yield np.zeros_like(median), sizes.quantile(share)


class ScaleLikelihood:
    """That of values of about unit spread, after a regression in which each site has its own level and spread."""

    def __init__(self, values: FloatArray, sites: IntArray, design: FloatArray) -> None:
        self._rows = SiteRows(sites, design, sites.max() + 1)
        self._seen = (~np.isnan(values)).astype(float)
        self._values = np.nan_to_num(values)
        sums = self._rows.sums(self._values, self._seen)
        self._covariance, self._counts = sums.covariance(0.01 * np.eye(design.shape[1])), sums.weight
        self.n = self._counts.sum(axis=0)

    def plain(self) -> tuple[FloatArray, FloatArray]:
        """The log likelihood of the values as they are, and a number with the sign of their skew."""
        score, standard = self.of(self._values)
        clipped = np.clip(standard, -3, 3)
        return score, (clipped * clipped * clipped).sum(axis=0)

    def bent(self, origin: FloatArray, width: FloatArray) -> FloatArray:
        """The log likelihood on a `WorkingScale`."""
        offset = self._values - origin
        log_slope = -(self._seen * np.log(offset * offset + width * width)).sum(axis=0) / 2
        return self.of(np.arcsinh(offset / width))[0] + log_slope

    def of(self, working: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log likelihood of ``working`` values, without the map's own slope, and their standardised residuals."""
        rows = self._rows
        sums = rows.sums(working, self._seen)
        residuals = (working - rows.fitted(sums, sums.slopes(self._covariance))) * self._seen
        sizes = rows.totals(np.abs(residuals))
        pooled = np.maximum(sizes.sum(axis=0) / np.maximum(self.n, 1), 1e-12)
        spread = 1.1 * (sizes + _POOLED_PEOPLE * pooled) / (self._counts + _POOLED_PEOPLE)
        standard = residuals / spread[rows.sites]
        kernel = -(_TAILS + 1) / 2 * np.log(1 + standard * standard / _TAILS).sum(axis=0)
        return kernel - (self._counts * np.log(spread)).sum(axis=0), standard
