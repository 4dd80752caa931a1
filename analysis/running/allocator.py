"""A worker's memory allocator."""

import ctypes
import platform
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these options


@cache
def keep_freed_memory() -> None:
    """Have this process keep up to 256 MB of freed arrays for the next ones.

    glibc would hand each back to the system, the more eagerly as Dask sets it, and fault its pages in again.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 2**28)
        mallopt(_MMAP_THRESHOLD, 2**25)
