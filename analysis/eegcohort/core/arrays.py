"""Array type names, and quick matching of IDs, which pandas' `isin` and `map` take one by one at ten times the cost."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complexfloating[Any, Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
AnyArray = NDArray[Any]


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
