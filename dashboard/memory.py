"""Results that all visitors share, within a bound on their memory."""

import sys
import threading
from collections.abc import Callable, Hashable, Mapping
from dataclasses import is_dataclass
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from cachetools import LRUCache, cached

MOST_BYTES = 256 * 1024**2
_SAMPLED = 200  # items of a longer collection, whose others are taken to be as large

_Result = TypeVar("_Result")


class Memory:
    """Keeps what was used most recently. Visitors who ask at once wait for one computation; an error is not kept."""

    def __init__(self, most_bytes: int = MOST_BYTES) -> None:
        self._kept: LRUCache[Hashable, Any] = LRUCache(most_bytes, size_of)
        keep = cached(self._kept, key=lambda key, _: key, condition=threading.Condition())
        self._recall = keep(lambda key, compute: (compute(), key))  # a key can be long, so its size counts too

    def recall(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        """What ``compute`` gives, or gave under this ``key``. A table is the caller's own; change nothing else."""
        result, _ = self._recall(key, compute)
        if isinstance(result, pd.DataFrame | pd.Series):
            result = result.copy(deep=False)
            # An index fills its lookup table on first use, which is not safe between threads.
            result.index = result.index.copy(deep=True)
        return result

    @property
    def used_bytes(self) -> int:
        """About how much it holds."""
        return int(self._kept.currsize)


def size_of(value: object) -> int:
    """About how many bytes ``value`` holds. What it shares with others is counted too."""
    if isinstance(value, pd.DataFrame):
        return size_of([column for _, column in value.items()])
    if isinstance(value, pd.Series):
        return size_of(value.to_numpy()) if value.dtype == object else value.nbytes
    if isinstance(value, np.ndarray):
        return value.nbytes + (_total(value.flat, value.size) if value.dtype == object else 0)
    if isinstance(value, Mapping):
        return sys.getsizeof(value) + _total(value.items(), len(value))
    if isinstance(value, list | tuple | set):
        return sys.getsizeof(value) + _total(value, len(value))
    return size_of(vars(value)) if is_dataclass(value) else sys.getsizeof(value)


def _total(items: Any, number: int) -> int:
    sizes = [size_of(item) for item in islice(items, 0, None, 1 + number // _SAMPLED)]
    return sum(sizes) * number // max(len(sizes), 1)
