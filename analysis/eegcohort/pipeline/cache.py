"""Results kept beside a store between builds, named by a digest of all that they depend on.

An entry is a zip of JSON, NumPy arrays and Arrow tables. It holds no pickle, so opening a folder that someone else
sent runs no code. It appears whole or not at all, and a damaged one counts as absent.
"""

import hashlib
import json
import shutil
import stat
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from filelock import FileLock, Timeout

from eegcohort.core.arrays import AnyArray
from eegcohort.core.errors import StoreError
from eegcohort.core.runtime import code_version
from eegcohort.store.outputs import real_path, unwritable
from eegcohort.store.writer import BUILT

_KEEP_UNUSED_DAYS = 30
_ENTRIES = "[0-9a-f]" * 32 + ".zip"  # nothing else in a shelf is ever deleted


@dataclass
class Entry:
    """Facts that JSON can hold, with named arrays and tables."""

    facts: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, AnyArray] = field(default_factory=dict)
    tables: dict[str, pa.Table] = field(default_factory=dict)


def digest(*parts: object) -> str:
    """A key for ``parts`` under this version of the code."""
    hasher = hashlib.sha256(code_version().encode())
    for part in parts:
        if isinstance(part, pd.DataFrame):
            hasher.update(repr(list(part.columns)).encode())
            part = pd.util.hash_pandas_object(part).to_numpy()
        hasher.update(part.ravel(order="K").data if isinstance(part, np.ndarray) else repr(part).encode())
        hasher.update(b"\0")
    return hasher.hexdigest()[:32]


class Cache:
    """The folder ``STORE.cache``. Deleting it costs only time."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.scratch = folder / "partial"

    def path(self, shelf: str, key: str) -> Path:
        """Where an entry lies."""
        return self.folder / shelf / f"{key}.zip"

    def load(self, shelf: str, key: str) -> Entry | None:
        """The entry, if all of it is sound."""
        path = self.path(shelf, key)
        try:
            with zipfile.ZipFile(path) as archive:
                index = json.loads(archive.read("index.json"))
                entry = Entry(
                    index["facts"],
                    {name: _read_array(archive, number) for number, name in enumerate(index["arrays"])},
                    {name: _read_table(archive, number) for number, name in enumerate(index["tables"])},
                )
            path.touch()
        except Exception:  # zipfile, zlib, NumPy and Arrow each raise their own kinds on damaged bytes
            return None
        return entry

    def save(self, shelf: str, key: str, entry: Entry, alone: bool = False) -> None:
        """Keep an entry; with ``alone``, in place of all others on its shelf."""
        partial = self.scratch / f"{key}.zip"
        with zipfile.ZipFile(partial, "w") as archive:
            index = {"facts": entry.facts, "arrays": list(entry.arrays), "tables": list(entry.tables)}
            archive.writestr("index.json", json.dumps(index))
            for number, array in enumerate(map(np.asarray, entry.arrays.values())):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, array.astype(str) if array.dtype == object else array)
            for number, table in enumerate(entry.tables.values()):
                with (
                    archive.open(f"{number}.arrow", "w", force_zip64=True) as file,
                    pa.ipc.new_stream(file, table.schema) as stream,
                ):
                    stream.write_table(table)
        for other in (self.folder / shelf).glob(_ENTRIES) if alone else ():
            other.unlink()
        (self.folder / shelf).mkdir(exist_ok=True)
        partial.replace(self.path(shelf, key))

    def prune(self) -> None:
        """Drop entries that no build has used for a month."""
        for path in self.folder.glob(f"*/{_ENTRIES}"):
            if path.stat().st_mtime < time.time() - _KEEP_UNUSED_DAYS * 86400:
                path.unlink()


class CacheEntry(Mapping[str, AnyArray]):
    """An entry that was found whole. Each of its arrays and tables is read when it is asked for, and none is kept."""

    def __init__(self, cache: Cache, shelf: str, key: str, entry: Entry) -> None:
        self._path = cache.path(shelf, key)
        self._arrays, self.table_names = tuple(entry.arrays), tuple(entry.tables)

    def __getitem__(self, name: str) -> AnyArray:
        if name not in self._arrays:
            raise KeyError(name)
        with self._opened() as archive:
            return _read_array(archive, self._arrays.index(name))

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def tables(self) -> dict[str, pa.Table]:
        """All of its tables."""
        with self._opened() as archive:
            return {name: _read_table(archive, number) for number, name in enumerate(self.table_names)}

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker is sent the arrays themselves, since it need not see the cache."""
        return dict, (dict(self),)

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self._path) as archive:
                yield archive
        except MemoryError:
            raise
        except Exception:
            raise StoreError(f"{self._path.parents[1]} was changed during the build. Run the command again.") from None


def _read_array(archive: zipfile.ZipFile, number: int) -> AnyArray:
    with archive.open(f"{number}.npy") as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        file.read()  # the checksum is tested at the end, of which a damaged shape stops short
        return array


def _read_table(archive: zipfile.ZipFile, number: int) -> pa.Table:
    return pa.ipc.open_stream(archive.read(f"{number}.arrow")).read_all()


@contextmanager
def claim(store: Path) -> Iterator[Cache]:
    """The cache of ``store``, for this build alone. The system releases the claim if the build is killed."""
    target = real_path(store)
    cache = Cache(target.with_name(f"{target.name}.cache"))
    try:
        cache.folder.mkdir(parents=True, exist_ok=True)
        allowed = _allowed_access(target, cache.folder)
        _restrict(cache.folder, allowed)
        with FileLock(cache.folder / "lock", timeout=0):
            shutil.rmtree(cache.scratch, ignore_errors=True)
            cache.scratch.mkdir()
            try:
                yield cache
            finally:
                shutil.rmtree(cache.scratch, ignore_errors=True)
                for path in cache.folder.rglob("*"):
                    _restrict(path, allowed)
    except Timeout as error:
        raise StoreError(
            f"{store} is being built by another process. Wait for it to end, or choose another --store."
        ) from error
    except OSError as error:
        raise unwritable(store, error, BUILT) from error


def _allowed_access(store: Path, folder: Path) -> int:
    """The cache is its owner's alone, unless a group may read and rebuild the store. Readers have no use for it."""
    model = (store if store.exists() else folder).stat()
    shared = model.st_mode & 0o060 == 0o060 and model.st_gid == folder.stat().st_gid
    return 0o7770 if shared else 0o7700


def _restrict(path: Path, allowed: int) -> None:
    mode = stat.S_IMODE(path.lstat().st_mode)
    if mode & ~allowed and not path.is_symlink():
        with suppress(PermissionError):  # it is a colleague's, or on a drive without permissions
            path.chmod(mode & allowed)
