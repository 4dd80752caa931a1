"""The one way in which a command writes a file: whole or not at all, and never over a file of another kind."""

import csv
import os
import secrets
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from eegcohort.core.errors import EegCohortError, SettingsError
from eegcohort.core.text import csv_bytes


@dataclass(frozen=True)
class OutputKind:
    """A kind of file that a command writes, and how to know an earlier one."""

    name: str  # with its article, as in "a report"
    recognises: Callable[[Path], bool]  # it may raise an `EegCohortError` that says more than False would
    error: type[EegCohortError] = SettingsError


def csv_kind(name: str, columns: Collection[str]) -> OutputKind:
    """A CSV file that is known by having ``columns`` in its header."""
    return OutputKind(name, lambda path: set(columns) <= set(csv_header(path)))


def write_table(rows: pd.DataFrame, path: Path, kind: OutputKind) -> None:
    """Write a CSV that is safe to open in a spreadsheet. Only an earlier file of its ``kind`` is ever replaced."""
    with replacing(path, kind) as partial:
        partial.write_bytes(csv_bytes(rows))


def csv_header(path: Path) -> list[str]:
    """The cells of a file's first line; none if it is no CSV."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file, suppress(csv.Error):
        return next(csv.reader([file.readline(1 << 24)]), [])
    return []


def real_path(path: Path) -> Path:
    """Where ``path`` leads. A link is kept, and the file behind it is written."""
    return Path(os.path.realpath(path))


def check_output(path: Path, kind: OutputKind) -> None:
    """Refuse ``path`` unless nothing is there, or an empty file, or an earlier output of this kind."""
    try:
        if path.is_dir():
            raise kind.error(f"{path} is a folder. Name a file in it.")
        if path.exists() and not (path.is_file() and (not path.stat().st_size or kind.recognises(path))):
            raise kind.error(
                f"{path} exists and is not {kind.name}, so this would replace something else. "
                "Choose another name, or remove it first."
            )
    except OSError as error:
        raise unwritable(path, error, kind) from error


@contextmanager
def replacing(
    path: Path,
    kind: OutputKind,
    scratch: Path | None = None,
    make_way: Callable[[Path], None] = lambda path: None,
) -> Iterator[Path]:
    """A private place to write the file, which moves to ``path`` if nothing goes wrong.

    It takes the owner and permissions of the file that it replaces. ``scratch`` is on the same file system, and
    ``make_way(path)`` is called just before the move.
    """
    check_output(path, kind)
    target = real_path(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with _private_folder(scratch or target.parent) as folder:
            partial = folder / f"partial{target.suffix}"
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            check_output(path, kind)  # the writing may have taken long
            if target.exists():
                copy_access(target, partial)
            make_way(path)
            _move_over(partial, target)
    except OSError as error:
        raise unwritable(path, error, kind) from error


@contextmanager
def _private_folder(parent: Path) -> Iterator[Path]:
    folder = parent / f".partial-{secrets.token_hex(4)}"
    # For exactly 0o700, as in mkdtemp, Windows makes every file inside the owner's alone, even after it has moved out.
    folder.mkdir(0o1700)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _move_over(partial: Path, target: Path) -> None:
    try:
        partial.replace(target)
    except PermissionError:
        if not target.exists():
            raise
        # Windows replaces no open file, but lets one that DuckDB has open be renamed and deleted.
        aside = target.rename(target.with_name(f"{partial.parent.name}-earlier{target.suffix}"))
        try:
            partial.rename(target)
        except BaseException:
            aside.rename(target)
            raise
        with suppress(OSError):
            aside.unlink()


def unwritable(path: Path, error: Exception, kind: OutputKind) -> EegCohortError:
    """The error for a full disk, a folder that is read-only, and the like."""
    cause = getattr(error, "strerror", None) or str(error).rpartition(": ")[2]
    return kind.error(
        f"{path} cannot be written: {cause}. Free some disk space, check the folder's permissions and close "
        "programs that hold the file, then run the command again. Any earlier file of that name is untouched."
    )


def copy_access(old: Path, new: Path) -> None:
    """What this user may not set is left, but the old group's rights never pass to another group."""
    before = old.stat()
    if hasattr(os, "chown"):
        for owner in (-1, before.st_uid):
            with suppress(OSError):
                os.chown(new, owner, before.st_gid)
    with suppress(PermissionError):  # some network drives have no permissions to set
        shutil.copystat(old, new)  # unlike copymode, it brings access control lists
        os.utime(new)
        if new.stat().st_gid != before.st_gid:
            new.chmod(before.st_mode & 0o707)
