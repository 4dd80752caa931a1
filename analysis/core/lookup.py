"""Matching IDs in columns of text. pandas takes those one by one in `isin` and `map`, which is ten times slower."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from analysis.core.arrays import BoolArray, IntArray


def positions(names: Iterable[str], among: Iterable[str]) -> IntArray:
    """Where each of ``names`` first stands in ``among``, or -1."""
    return pc.index_in(_texts(names), _texts(among)).fill_null(-1).to_numpy()


def is_among(names: Iterable[str], among: Iterable[str]) -> BoolArray:
    """Which of ``names`` stand in ``among``."""
    return positions(names, among) >= 0


def looked_up(names: pd.Series, numbers: pd.Series) -> pd.Series:
    """Like ``names.map(numbers)``."""
    return pd.Series(np.append(numbers.to_numpy(float), np.nan)[positions(names, numbers.index)], names.index)


def _texts(names: Iterable[str]) -> pa.Array:
    return pa.array(
        pd.array(names if isinstance(names, pd.Series | pd.Index) else list(names), "str"), pa.large_string()
    )
