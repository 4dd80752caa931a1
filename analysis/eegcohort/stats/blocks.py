"""Many features at once: blocks of bounded size, patterns of missing values, and summaries within groups of rows.

Groups are numbered from 0, and a NaN is a missing value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray

_VALUES_PER_BLOCK = 2_000_000
_FEWEST_FEATURES = 12

# Variation under this share of a feature's size is rounding error.
ROUNDING = 1e-10
SD_PER_MAD = 1.4826


def feature_blocks(rows: int, features: int, values: int | None = None) -> list[slice]:
    """Runs of features that hold about 16 MB each, or so many ``values``. They depend on the table's shape alone."""
    most = max(_VALUES_PER_BLOCK // max(rows, 1), 1)
    # Every block has work to do for each row, which too few features would not repay.
    width = most if values is None else min(max(values // max(rows, 1), _FEWEST_FEATURES), most)
    return [slice(start, start + width) for start in range(0, features, width)]


def group_by_missing_pattern(observed: BoolArray) -> Iterator[tuple[BoolArray, IntArray]]:
    """For each distinct column of ``observed`` (rows, features): that column, and the features that share it."""
    groups: dict[bytes, list[int]] = {}
    for feature, pattern in enumerate(np.packbits(np.ascontiguousarray(observed.T), axis=1)):
        groups.setdefault(pattern.tobytes(), []).append(feature)
    for features in groups.values():
        yield np.ascontiguousarray(observed[:, features[0]]), np.array(features)


class Moments(NamedTuple):
    """Each is (groups, features). The mean of no values is NaN."""

    n: FloatArray
    mean: FloatArray
    squares: FloatArray  # summed squared departures from the mean

    @property
    def variance(self) -> FloatArray:
        """The sample variance; NaN for fewer than two values."""
        return ratio(self.squares, self.n - 1)


def ratio(numerator: AnyArray | float, denominator: AnyArray) -> FloatArray:
    """The quotient, NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def group_sums(values: FloatArray, groups: IntArray) -> FloatArray:
    """Sums of the rows of ``values`` by group."""
    rows = np.arange(len(groups))
    members = sparse.csr_array((np.ones(len(groups)), (groups, rows)), shape=(groups.max() + 1, len(groups)))
    return members @ values


def group_moments(values: FloatArray, groups: IntArray) -> Moments:
    """Count, mean and sum of squares of ``values`` (rows, features) by group."""
    observed = ~np.isnan(values)
    count = group_sums(observed.astype(float), groups)
    mean = ratio(group_sums(np.where(observed, values, 0), groups), count)
    return Moments(count, mean, group_sums(np.where(observed, values - mean[groups], 0) ** 2, groups))


def row_blocks(values: AnyArray, most: int) -> list[AnyArray]:
    """Views of ``values`` with at most ``most`` rows each, so that no step holds another copy of a large cohort."""
    return np.array_split(values, 1 + len(values) // most)


def median_of(values: FloatArray, axis: int = 0) -> FloatArray:
    """Like ``np.nanmedian``, which is many times slower and warns where there is no value.

    NumPy's sort uses vector instructions, and its selection does not.
    """
    ordered = np.array(np.moveaxis(values, axis, -1), order="C")
    ordered.sort()
    count = np.full((*ordered.shape[:-1], 1), ordered.shape[-1])
    if np.isnan(ordered[..., -1]).any():
        count -= np.isnan(ordered).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, -1)[..., 0] for at in ((count - 1) // 2, count // 2))
    return (low + high) / 2


def robust_sd(deviations: FloatArray, axis: int = 0) -> FloatArray:
    """The SD of normal values that these ``deviations`` from their centre suggest, by the median absolute one (MAD)."""
    return SD_PER_MAD * median_of(np.abs(deviations), axis)


def without_outliers(z: FloatArray, limit: float) -> FloatArray:
    """``z`` (rows, features) with NaN where the robust z is beyond ``limit``. An SD under 1 counts as 1."""
    deviations = z - median_of(z)
    return np.where(np.abs(deviations) > limit * np.maximum(robust_sd(deviations), 1), np.nan, z)
