"""Which code is running, and how its numerical libraries are kept to one thread a process."""

import hashlib
import re
from functools import cache
from importlib import metadata
from pathlib import Path

# These draw, serve or carry results and compute none. Every other dependency counts, so a new one needs no entry.
_INERT = {
    "cachetools",
    "distributed",
    "filelock",
    "itsdangerous",
    "plotly",
    "rich",
    "starlette",
    "streamlit",
    "typer",
    "uvicorn",
}

__version__ = metadata.version("eegcohort")
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)


def release() -> str:
    """The installed version of eegcohort."""
    return __version__


def library_versions() -> dict[str, str | None]:
    """The version of each declared dependency that can shape a result; None for an extra that is not installed."""
    declared = [line for line in metadata.requires("eegcohort") or () if not re.search(r"extra == .dev\b", line)]
    names = {re.split(r"[^\w.-]", line)[0] for line in declared} - _INERT
    return {name: _version(name) for name in sorted(names)}


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


@cache
def code_version() -> str:
    """A digest of the package's source and its libraries' versions. Cached results are valid for one."""
    digest = hashlib.sha256(repr(library_versions()).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*")):
        if path.suffix in (".py", ".toml"):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
