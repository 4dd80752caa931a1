"""Grouping features for work: in blocks of bounded size, or by the rows that they miss."""

from collections.abc import Iterator

import numpy as np

from analysis.core.arrays import BoolArray, IntArray

_VALUES_PER_BLOCK = 2_000_000
_FEWEST_FEATURES = 12


def feature_blocks(rows: int, features: int, values: int | None = None) -> list[slice]:
    """Runs of features that hold about 16 MB each, or so many ``values``. They depend on the table's shape alone."""
    most = max(_VALUES_PER_BLOCK // max(rows, 1), 1)
    # Every block has work to do for each row, which too few features would not repay.
    width = most if values is None else min(max(values // max(rows, 1), _FEWEST_FEATURES), most)
    return [slice(start, start + width) for start in range(0, features, width)]


def shared_gaps(observed: BoolArray) -> Iterator[tuple[BoolArray, IntArray]]:
    """For each distinct column of ``observed`` (rows, features): that column, and the features that share it."""
    groups: dict[bytes, list[int]] = {}
    for feature, pattern in enumerate(np.packbits(np.ascontiguousarray(observed.T), axis=1)):
        groups.setdefault(pattern.tobytes(), []).append(feature)
    for features in groups.values():
        yield np.ascontiguousarray(observed[:, features[0]]), np.array(features)
