"""What a feature's values are before any model: its usual range, its missing-value codes, and what a zero means."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import feature_blocks

_OF_EITHER_SIGN = (99, 777, 888, 997, 998, 999, 7777, 8888, 9997, 9998, 9999, 99999, 999999, 9999999)
MISSING_CODES = np.array(
    [-1, -9, -77, -88, -99.9, -999.9, -999.99, 999.9, 999.99, -32768, 32767, 65535]
    + [sign * code for sign in (-1, 1) for code in _OF_EITHER_SIGN]
)
CANDIDATE_CODES = np.append(MISSING_CODES, [9, 0])
"""Every number that can be a code. 9 and 0 are so often values that each has a rule of its own."""
CODE_COLUMNS = ["low_code", "high_code", "zero_is_code"]
"""The columns of the ``features`` table that hold the rows of `code_limits`."""

NO_CODES = np.array([-np.inf, np.inf, 0])
_ZEROS_APART_FROM = 0.02  # of the values, and at least three
_FENCE = 6  # times the distance from the median to the 10th or 90th centile
_LOG_FENCE = 4  # the same on a log scale
_NEAR_FENCE = 2.5  # likewise, about 3 SD
_FRACTIONAL = 0.25  # of the values, at most, are whole
_PILED = 3  # times as common as its neighbours
_LEVELS_OF_A_COUNT = 5
_LEVELS_OF_A_SCORE = 12  # no rating of so many steps starts at -1
_GAP, _STEPS = 3, 10  # zero stands apart by this many times the mean of the first steps between values
_FEWEST_ALIKE = 3
_FEWEST_AGAINST_NINE = 10
_NEAR_ZERO = 6  # SDs
_MISSED_BY_CHANCE = 5  # negative values, that a normal sample should have had


class Ordered:
    """The sorted values of each column of (people, features). NaN is a missing value."""

    def __init__(self, values: FloatArray) -> None:
        self.values = np.sort(np.ascontiguousarray(values.T), axis=1)
        self.n = (~np.isnan(self.values)).sum(axis=1)

    def quantile(self, share: float) -> FloatArray:
        """The mean of two neighbouring values, so that it is no one person's. It is rounded toward the median."""
        inward = np.ceil(min(share, 1 - share) * np.maximum(self.n - 2, 0)).astype(int)
        first = np.maximum(inward if share <= 0.5 else self.n - 2 - inward, 0)
        features = np.arange(len(self.values))
        return self.values[features, first] / 2 + self.values[features, np.minimum(first + 1, self.n - 1)] / 2

    def distinct(self) -> IntArray:
        """The number of different values."""
        return (self.values[:, 1:] > self.values[:, :-1]).sum(axis=1) + (self.n > 0)

    def tie_share(self) -> FloatArray:
        """The share of the commonest value."""
        position = np.arange(1, self.values.shape[1])
        starts = np.maximum.accumulate(np.where(self.values[:, 1:] != self.values[:, :-1], position, 0), axis=1)
        return ((position - starts).max(axis=1, initial=0) + 1) / np.maximum(self.n, 1)


def usual_range(values: FloatArray) -> FloatArray:
    """Limits (2, features) past which a value is far out on a linear scale and on a logarithmic one alike."""
    ordered = Ordered(values)
    least, low, median, high, most = (ordered.quantile(share) for share in (0.02, 0.1, 0.5, 0.9, 0.98))
    below, above = median - low, high - median
    return np.array([median - _reach(below, above, most - median), median + _reach(above, below, median - least)])


def _reach(near: FloatArray, opposite: FloatArray, to_far_end: FloatArray) -> FloatArray:
    """The distance from the median to one fence. The log scale starts at the far end of the values."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        logarithmic = np.where(to_far_end > 0, to_far_end * ((1 + near / to_far_end) ** _LOG_FENCE - 1), 0)
    reach = np.maximum(_FENCE * np.where(near > 0, near, opposite), logarithmic)
    return np.where(reach > 0, reach, np.inf)


def many_zeros(zeros: FloatArray | int, n: FloatArray | int) -> BoolArray:
    """Whether so many exact zeros among ``n`` values are a kind of their own."""
    return zeros >= np.maximum(3, _ZEROS_APART_FROM * n)


@np.errstate(over="ignore")  # some programs write the largest float for a gap
def code_limits(values: FloatArray) -> FloatArray:
    """Where each feature's missing-value codes begin: from row 0 down and from row 1 up. Row 2 is 1 where zero is one.

    Such a number is a code where the feature's other values rule it out: it lies far from them, is negative where
    they are not, or is rounder or commoner than their rounding explains.
    """
    zero = values == 0
    others = np.where(np.isin(values, MISSING_CODES) | zero, np.nan, values)
    ordered = Ordered(others)
    n, zeros, distinct = ordered.n, zero.sum(axis=0), ordered.distinct()
    whole = (others == np.round(others)).sum(axis=0) / np.maximum(n, 1)
    low, high = usual_range(others)
    signed, fractional = (others < 0).any(axis=0), whole < _FRACTIONAL
    # Among values that cannot be negative, zero is a finding, such as "no peak". Rounding gives zeros too.
    piled = many_zeros(zeros, n) & (zeros >= _PILED * np.round(ordered.tie_share() * n))
    zero_is_code = signed & fractional & ((high < 0) | piled)
    # Among fractions a round number is suspect as soon as it is unusual, but for -1 and a rounded -9.
    tenth, median, ninetieth = (ordered.quantile(share) for share in (0.1, 0.5, 0.9))
    near = np.array([median - _NEAR_FENCE * (median - tenth), median + _NEAR_FENCE * (ninetieth - median)])
    tight = fractional & (tenth < median) & (median < ninetieth)
    unrounded = (whole < 0.01) & (distinct >= 0.99 * n)
    near[0] = np.minimum(near[0], np.where(unrounded, -1.5, -9.5))
    low, high = np.where(tight, [np.maximum(low, near[0]), np.minimum(high, near[1])], [low, high])
    low, high = np.where(unrounded, [np.maximum(low, -998.5), np.minimum(high, 998.5)], [low, high])
    # A rating may reach -1, but then it passes through zero on the way.
    skips_zero = ((values == -1).sum(axis=0) >= _PILED * (zeros + 1)) | ((zeros == 0) & (ordered.values[:, 0] > 2))
    long_scale = (distinct >= _LEVELS_OF_A_SCORE) & ((values == -1).sum(axis=0) >= _FEWEST_ALIKE)
    rating = (whole > 0.9) & ~(skips_zero & (distinct >= _LEVELS_OF_A_COUNT)) & ~long_scale
    low = np.where(signed, np.where(whole > 0.9, np.minimum(low, -76), low), np.where(rating, -1.5, 0))
    # Whole numbers that go on just beyond 99 or 999 pass through it.
    for code in (99, 999):
        passed = ~fractional & ((others > code) & (others <= 1.1 * code)).any(axis=0)
        high = np.where(passed, np.maximum(high, 1.1 * code), high)
    limits = nearest_codes(np.array([low, high, zero_is_code]))
    alone = _isolated_codes(values, others, median, n >= _FEWEST_AGAINST_NINE)
    limits[:2] = np.fmax(limits[0], alone[0]), np.fmin(limits[1], alone[1])
    rest = np.where(others == 9, np.nan, others)
    least, most = np.fmin.reduce(rest), np.fmax.reduce(rest)
    count = (~np.isnan(rest)).sum(axis=0)
    fractions = ((rest == np.round(rest)).sum(axis=0) < _FRACTIONAL * count) & (count >= _FEWEST_AGAINST_NINE)
    limits[1] = np.where(fractions & (2 * most - least < 9), np.minimum(limits[1], 9), limits[1])
    return np.where(n >= 3, limits, NO_CODES[:, None])


def _isolated_codes(values: FloatArray, others: FloatArray, median: FloatArray, enough: BoolArray) -> FloatArray:
    """The nearest code below and above each feature that is twice as far from its median as any other value.

    A long tail can reach 99 once, so a code of two digits must be repeated. -1 has its own rule. NaN is none.
    """
    found = np.full((2, values.shape[1]), np.nan)
    least, most = 2 * np.fmin.reduce(others) - median, 2 * np.fmax.reduce(others) - median
    for code in np.intersect1d(MISSING_CODES[1:], values[(values < least) | (values > most)]):
        present = enough & ((values == code).sum(axis=0) >= (2 if abs(code) < 100 else 1))
        found[0] = np.fmax(found[0], np.where(present & (code < np.minimum(least, 0)), code, np.nan))
        found[1] = np.fmin(found[1], np.where(present & (code > np.maximum(most, 0)), code, np.nan))
    return found


def nearest_codes(fences: FloatArray) -> FloatArray:
    """`code_limits` from fences: the first of `MISSING_CODES` beyond each, which shows nothing of anyone's value."""
    codes = np.concatenate([[-np.inf], np.sort(MISSING_CODES), [np.inf]])
    most = np.finfo(float).max
    low, high = np.nan_to_num(fences[0], nan=-most), np.nan_to_num(fences[1], nan=most)
    return np.array([codes[np.searchsorted(codes, low) - 1], codes[np.searchsorted(codes, high, "right")], fences[2]])


def has_two_parts(values: FloatArray) -> BoolArray:
    """The semicontinuous features, where zero says that there is no value, as for "no peak", and is not a size.

    Their other values are positive, and zero lies apart from them or is commoner than their rounding explains. The
    zero of a count or a rating is a size.
    """
    zeros = (values == 0).sum(axis=0)
    found = np.array((zeros > 0) & ~(values < 0).any(axis=0))
    for column in np.flatnonzero(found):
        sizes, ties = np.unique(values[values[:, column] > 0, column], return_counts=True)
        if len(sizes) < 2 or (sizes[0] == 1 and (sizes == np.round(sizes)).all()):
            found[column] = False
        else:
            apart = sizes[0] > _GAP * np.diff(sizes[: _STEPS + 1]).mean()
            found[column] = apart or zeros[column] >= _PILED * ties.max()
    return found


def screen_features(values: FloatArray, sites: IntArray, known: pd.DataFrame) -> pd.DataFrame:
    """Each feature's `CODE_COLUMNS` and ``two_part``: as in its row of ``known``, or from ``values`` where that is NaN.

    A site that has one number throughout has no say, as that number may only fill the gap.
    """
    decided = known[[*CODE_COLUMNS, "two_part"]].to_numpy(float, na_value=np.nan, copy=True).T
    members = [np.flatnonzero(sites == site) for site in np.unique(sites)]
    undecided = np.flatnonzero(np.isnan(decided).any(axis=0))
    for block in feature_blocks(len(values), len(undecided)):
        at = undecided[block]
        own = values[:, at]
        own[np.isinf(own)] = np.nan
        for rows in members:
            here = own[rows]
            alike = (np.fmin.reduce(here) == np.fmax.reduce(here)) & ((~np.isnan(here)).sum(axis=0) >= _FEWEST_ALIKE)
            own[np.ix_(rows, alike)] = np.nan
        limits = np.where(np.isnan(decided[:3, at]).any(axis=0), code_limits(own), decided[:3, at])
        two_part = has_two_parts(np.where(is_code(own, limits), np.nan, own))
        decided[:, at] = *limits, np.where(np.isnan(decided[3, at]), two_part, decided[3, at])
    table = pd.DataFrame(decided.T, known.index, [*CODE_COLUMNS, "two_part"])
    return table.astype({"zero_is_code": bool, "two_part": bool})


def is_coded_score(values: FloatArray) -> BoolArray:
    """Which values of one of the lab's own numbers are missing-value codes. A score of zero is always a value."""
    limits = code_limits(values[:, None])
    return is_code(values[:, None], limits)[:, 0] & (values != 0)


def crosses_zero(values: FloatArray, reference: IntArray) -> BoolArray:
    """The features that are positive in the ``reference`` rows by chance: zero is near, and others lie below it."""
    below = values < 0
    found = np.array(below.any(axis=0) & ~below[reference].any(axis=0))
    values = values[:, found]
    ordered = Ordered(values[reference])
    median, sd = ordered.quantile(0.5), (ordered.quantile(0.9) - ordered.quantile(0.1)) / 2.56
    plausible = (values < 0) & (values > median - _NEAR_ZERO * sd)
    expected = ordered.n * ndtr(-median / np.where(sd > 0, sd, np.nan))
    found[found] = plausible.any(axis=0) & (expected < _MISSED_BY_CHANCE)
    return found


def is_code(values: FloatArray, limits: FloatArray) -> BoolArray:
    """Which of ``values`` (people, features) stand for a missing value, given their `code_limits`."""
    low, high, zero_is_code = limits
    found = ((values <= low) | (values >= high)) & (values != 0)
    found[found] = np.isin(values[found], CANDIDATE_CODES)
    return found | ((values == 0) & (zero_is_code > 0))
