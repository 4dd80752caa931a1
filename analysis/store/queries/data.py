"""Values in bulk: for exports, and for comparing two groups."""

from collections.abc import Iterable, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from analysis.core.arrays import FloatArray, IntArray
from analysis.core.lookup import positions
from analysis.stats.two_part import PRESENCE, SIZE, WHOLE, presence, sizes
from analysis.store.reader import Store
from analysis.store.values import BLOCK

Value = Literal["raw", "harmonized", "centile", "z"]
VALUES: tuple[Value, ...] = get_args(Value)
_VALUES_A_BLOCK, _BATCH = 2_700_000, 65_536

# Shown beside the SQL box.
EXAMPLES = {
    "People and ages by site": """\
SELECT site, count(DISTINCT subject_id) AS people, median(age) AS median_age
FROM recordings
WHERE status = 'included'
GROUP BY site
ORDER BY people DESC""",
    "The largest deviations from the norm": """\
SELECT recording_id, feature, harmonized, centile, z
FROM feature_values
WHERE abs(z) > 3
ORDER BY abs(z) DESC
LIMIT 50""",
    "The largest site effects": """\
SELECT feature,
       max(eta2) FILTER (step = 'before') AS eta2_before,
       max(eta2) FILTER (step = 'after') AS eta2_after
FROM site_effects
WHERE test = 'adjusted'
GROUP BY feature
ORDER BY eta2_before DESC
LIMIT 50""",
    "Age models beside their baselines": """\
SELECT validation, model, feature_set, value AS mae, low, high
FROM model_scores
WHERE target = 'age' AND metric = 'mae'
ORDER BY validation, mae""",
    "The most reliable features": """\
SELECT label, icc, low, high, n_subjects
FROM reliability JOIN features USING (feature)
WHERE form = 'ICC(A,1)'
ORDER BY icc DESC
LIMIT 50""",
}


class ValueReader:
    """Some recordings' values, read for any run of some features. Threads may share it."""

    def __init__(self, store: Store, recording_ids: Iterable[str], features: Iterable[str]) -> None:
        self._store = store
        self._rows, self._columns = keys_of(store, "recording", recording_ids), keys_of(store, "feature", features)
        self._places, self._of_rows = _places(self._rows), _among("recording_key", self._rows)

    def read(self, value: Value, block: slice = slice(None)) -> FloatArray:
        """One kind of value as (recordings, features) in the order given, NaN where there is none."""
        return self.read_each([value], block)[value]

    def read_each(self, values: Sequence[Value], block: slice = slice(None)) -> dict[Value, FloatArray]:
        """Like `read`, for several kinds."""
        rows, columns = len(self._rows), self._columns[block]
        # A last row and column take the cells that the scan brings without being asked.
        matrices = {value: np.full((len(columns) + 1, rows + 1), np.nan) for value in values}
        if rows and len(columns):
            found = self._store.scan(
                f"""
                SELECT recording_key, feature_key, {", ".join(map(_checked, values))} FROM value_tiles
                WHERE {self._of_rows} AND {_among("feature_key", columns)}
                """
            )
            starts = _places(columns) * (rows + 1)
            for batch in found.to_batches(_BATCH):
                cells = starts.take(batch["feature_key"].to_numpy())
                cells += self._places.take(batch["recording_key"].to_numpy())
                for value, matrix in matrices.items():
                    matrix.ravel()[cells] = batch[value].to_numpy(zero_copy_only=False)
        return {value: matrix[:-1, :-1].T for value, matrix in matrices.items()}


class PartReader:
    """Like `ValueReader`, for rows of `with_parts` that name each feature once."""

    def __init__(self, store: Store, recording_ids: Iterable[str], parts: pd.DataFrame) -> None:
        self._values, self._parts = ValueReader(store, recording_ids, parts["feature"]), parts["part"].to_numpy(str)

    def read(self, value: Value, block: slice = slice(None)) -> FloatArray:
        """A size is NaN where there is none, and presence is 1 or 0."""
        parts = self._parts[block]
        if (parts == WHOLE).all():
            return self._values.read(value, block)
        found = self._values.read_each([value] if value == "raw" else [value, "raw"], block)
        values, raw = found[value], found["raw"]
        return np.where(parts == PRESENCE, presence(values, raw), sizes(values, raw, parts == SIZE))


def value_matrices(
    store: Store, recording_ids: Iterable[str], features: Iterable[str], values: Sequence[Value]
) -> dict[Value, FloatArray]:
    """Each kind of value as (recordings, features) in the order given, NaN where there is none."""
    return ValueReader(store, recording_ids, features).read_each(values)


def tile_blocks(rows: int, features: int) -> list[slice]:
    """Runs of features that are quick to read and to work on: one tile of the store, or more for fewer rows."""
    width = BLOCK * max(_VALUES_A_BLOCK // BLOCK // max(rows, 1), 1)
    return [slice(start, start + width) for start in range(0, features, width)]


def keys_of(store: Store, side: Literal["recording", "feature"], names: Iterable[str]) -> IntArray:
    """The keys in ``value_tiles`` of recordings or features. Raises `KeyError` for one that the store lacks."""
    names, keys = names if isinstance(names, pd.Series) else list(names), store.query(f"FROM {side}_keys")
    if ((at := positions(names, keys.iloc[:, 1])) < 0).any():
        raise KeyError(list(names)[at.argmin()])
    return keys.iloc[:, 0].to_numpy()[at]


def _places(keys: IntArray) -> IntArray:
    """For each number up to the largest key, its position among ``keys``, or the one after their last."""
    places = np.full(keys.max(initial=0) + 1, len(keys))
    places[keys] = np.arange(len(keys))
    return places


def _among(column: str, keys: IntArray) -> str:
    """A condition that ``keys`` pass, and at most three times as many others. The range lets DuckDB skip row groups."""
    if not len(keys):
        return "false"
    span = f"{column} BETWEEN {keys.min()} AND {keys.max()}"
    if np.ptp(keys) < 4 * len(keys):
        return span
    return f"{span} AND {column} IN (SELECT unnest('{keys.tolist()}'::INTEGER[]))"


def _checked(value: Value) -> str:
    if value not in VALUES:
        raise KeyError(value)
    return value
