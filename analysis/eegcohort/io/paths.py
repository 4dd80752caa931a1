"""A file's suffix, and why a file has no content to read."""

import re
from pathlib import Path

from eegcohort.core.errors import InputError, RecordingError

_POINTER = re.compile(rb"version https://git-lfs|/annex/objects/|(?:\.\./)*\.git/annex/")
_FETCH = 'Fetch its content, with "datalad get", "git annex get" or "git lfs pull".'


def split_name(name: str) -> tuple[str, str]:
    """A file's stem, and its suffix in lower case."""
    match = re.fullmatch(r"(?is)(.+?)((?:\.[a-z]{3}(?=\.gz$))?\.[^.]+)", name)
    return (match[1], match[2].lower()) if match else (name, "")


def absence(path: Path, what: str) -> RecordingError | None:
    """Why a file has no content to read. ``what`` names it. One that is out of reach has the `OSError` as cause."""
    try:
        if path.exists() and not path.is_file():
            raise FileNotFoundError
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        if not isinstance(error, FileNotFoundError):
            trouble = RecordingError("unreadable", f"{what} cannot be read: {error.strerror}. Check its permissions.")
        elif path.is_symlink():
            trouble = RecordingError("not downloaded", f"{what} is a link to nothing. {_FETCH}")
        else:
            trouble = RecordingError("missing file", f"{what} is missing. Put it in the recording's folder.")
        trouble.__cause__ = error
        return trouble
    if not start:
        return RecordingError("empty file", f"{what} is empty. Copy or export it again.")
    if _POINTER.match(start):
        return RecordingError("not downloaded", f"{what} is only a placeholder. {_FETCH}")
    return None


def require_content(path: Path, what: str) -> None:
    """Raise what `absence` finds."""
    if trouble := absence(path, what):
        raise trouble


def require_fetched(path: Path) -> None:
    """Refuse a table or an input that is only git-annex's or Git LFS's stand-in for one."""
    if (trouble := absence(path, path.name)) and trouble.kind == "not downloaded":
        raise InputError(trouble.reason)
