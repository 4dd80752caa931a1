"""Array type names, fitted models as plain arrays, and quick matching of IDs.

pandas' `isin` and `map` take IDs one by one, at ten times the cost.
"""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, get_args, get_type_hints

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
Model = TypeVar("Model")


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


def to_arrays(model: Any, prefix: str = "") -> dict[str, AnyArray]:
    """A fitted model as plain arrays, by the names of its fields after ``prefix``.

    ``model`` is a dataclass or a named tuple. A named tuple within it goes by a dotted path, and None leaves no trace.
    """
    arrays: dict[str, AnyArray] = {}
    for name in get_type_hints(type(model)):
        if isinstance(part := getattr(model, name), tuple):
            arrays |= to_arrays(part, f"{prefix}{name}.")
        elif part is not None:
            arrays[prefix + name] = np.asarray(part)
    return arrays


def from_arrays(kind: type[Model], arrays: Mapping[str, AnyArray], prefix: str = "") -> Model:
    """The inverse of `to_arrays`, for the class ``kind``. Other arrays are ignored."""
    parts = {}
    for name, hint in get_type_hints(kind).items():
        path = prefix + name
        nested = any(key.startswith(f"{path}.") for key in arrays)
        parts[name] = from_arrays((get_args(hint) or [hint])[0], arrays, f"{path}.") if nested else arrays.get(path)
    return kind(**parts)
