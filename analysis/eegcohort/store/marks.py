"""A reviewer's marks, in a CSV file beside the store. The dashboard writes it; a build uses it only when told to."""

import csv
import io
import os
import stat
import tempfile
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from filelock import FileLock

from eegcohort.core.conditions import CONDITIONS, read_condition
from eegcohort.core.errors import InputError, StoreError
from eegcohort.core.notes import count, some, warning
from eegcohort.core.text import csv_bytes, decode_text, separator_of, undefused
from eegcohort.store.outputs import copy_access

SUFFIX = ".review.csv"
_COLUMNS = ["recording_id", "decision", "note", "marked_at", "replaced"]
_PATIENCE_SECONDS = 5


class Mark(NamedTuple):
    """A reviewer's word on one recording. An empty ``decision`` leaves it to the rules."""

    decision: str = ""
    note: str = ""

    def __str__(self) -> str:
        return (self.decision or "follow the rules") + (f" ({self.note})" if self.note else "")


def marks_path(store: Path) -> Path:
    """Where the marks of ``store`` lie: beside the file itself, whichever link leads to it."""
    return Path(f"{store.resolve()}{SUFFIX}")


def as_marks(rows: pd.DataFrame) -> dict[str, Mark]:
    """A table of ``recording_id``, ``decision`` and ``note``, by recording."""
    cells = rows[_COLUMNS[:3]].fillna("").itertuples(index=False)
    return {name: Mark(decision, note) for name, decision, note in cells}


def as_decisions(marks: Mapping[str, Mark]) -> pd.DataFrame:
    """The marks that override the rules, as a table of decisions."""
    rows = [(name, *mark) for name, mark in marks.items() if mark.decision]
    return pd.DataFrame(rows, columns=_COLUMNS[:3], dtype="str")


def conditions_of(rows: pd.DataFrame, name: str) -> pd.Series:
    """Each row's condition, in the file ``name``. It is empty for a row that holds for the recording in either."""
    cells = rows.reindex(columns=["condition"])["condition"].astype("str").fillna("").str.strip()
    if unknown := [cell for cell in cells.unique() if cell and not read_condition(cell)]:
        raise InputError(
            f'{name} has the condition "{unknown[0]}". Write {" or ".join(CONDITIONS)}, or leave the cell empty.'
        )
    return cells.map(lambda cell: read_condition(cell) or "").astype("str")


def marks_in(rows: pd.DataFrame, condition: str) -> dict[str, Mark]:
    """The marks that hold in a condition: those without one and, over them, its own."""
    given = rows.get("condition", pd.Series("", rows.index))
    return as_marks(rows[given == ""]) | as_marks(rows[given == condition])


def read_marks(path: Path, condition: str = "") -> dict[str, Mark]:
    """The marks by recording; none where there is no file. Raises `InputError` for one that cannot be understood."""
    return marks_in(_rows(path), condition)


def save_mark(store: Path, recording_id: str, mark: Mark, seen: Mark, condition: str = "") -> Mark | None:
    """Write one mark among the others, or raise an `EegCohortError` and leave the file as it was.

    ``seen`` is the mark that the reviewer was shown. If someone has changed it since, theirs moves to the column
    ``replaced`` and is returned. With a ``condition``, the mark holds in that one alone.
    """
    path = marks_path(store)
    try:
        mode = stat.S_IMODE(store.stat().st_mode) | 0o600
        with FileLock(path.with_name(f".{path.name}.lock"), _PATIENCE_SECONDS, mode):
            rows = _rows(path)
            found = marks_in(rows, condition).get(recording_id, seen)
            overruled = None if found in (seen, mark) else found
            if condition and "condition" not in rows:
                rows["condition"] = ""
            own = rows.index[(rows["recording_id"] == recording_id) & (rows.get("condition", "") == condition)]
            at = own[0] if len(own) else len(rows)
            if not len(own):
                rows.loc[at] = ""
            now = datetime.now(UTC).isoformat(timespec="seconds")
            rows.loc[at, _COLUMNS[:4]] = [recording_id, *mark, now]
            if condition:
                rows.at[at, "condition"] = condition
            if overruled:
                rows.at[at, "replaced"] = "; ".join(filter(None, [rows.at[at, "replaced"], str(overruled)]))
            _replace(path, csv_bytes(rows), store)
    except OSError as error:  # a lock's timeout is one too
        cause = error.strerror or "another program holds its lock"
        raise StoreError(f"{path.name} cannot be written beside the store: {cause}.") from error
    return overruled


def unapplied(marks: Mapping[str, Mark], applied: Mapping[str, Mark], recordings: Iterable[str]) -> list[str]:
    """Those of ``recordings`` whose mark differs from the decision that a build was given."""
    return [name for name in recordings if name in marks and marks[name].decision != applied.get(name, Mark()).decision]


def offer_marks(path: Path, condition: str, applied: Mapping[str, Mark], recordings: Iterable[str]) -> list[str]:
    """A note on the marks at ``path`` that a build leaves unused, with how to use them."""
    try:
        waiting = unapplied(read_marks(path, condition), applied, recordings)
    except InputError as error:
        return [warning("marks_unapplied", f"Review marks are not applied. {error}")]
    if not waiting:
        return []
    return [
        warning(
            "marks_unapplied",
            f"{path.name} holds review marks that are not applied, for {count(len(waiting), 'recording')}: "
            f"{some(waiting)}. To apply them, add --use-marks to the build or score command, or name that file as "
            "marks under [quality] in the settings. No recording is processed again.",
        )
    ]


def _rows(path: Path) -> pd.DataFrame:
    """Every cell as text, also after a spreadsheet has saved the file with its own separator."""
    remedy = "Correct it and save it as CSV in UTF-8, or move it away to start afresh."
    try:
        text = decode_text(path.read_bytes())
        separator = separator_of(text.splitlines()[:1])
        header, *lines = csv.reader(io.StringIO(text, newline=""), delimiter=separator, strict=True)
        rows = pd.DataFrame([line + [""] * (len(header) - len(line)) for line in lines if any(line)], columns=header)
    except FileNotFoundError:
        return pd.DataFrame(columns=_COLUMNS, dtype="str")
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}. Check its permissions.") from error
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path.name} is not a table of marks. {remedy}") from error
    if not {*_COLUMNS[:2]} <= {*header} or rows.columns.has_duplicates:
        raise InputError(f"{path.name} needs one column recording_id and one column decision. {remedy}")
    rows = undefused(rows.reindex(columns=list(dict.fromkeys([*_COLUMNS, *header])), fill_value="").astype("str"))
    rows["decision"] = rows["decision"].str.strip().str.lower()
    if "condition" in rows:
        rows["condition"] = conditions_of(rows, path.name)
    repeated = rows.filter(["recording_id", "condition"]).duplicated()
    wrong = ~rows["decision"].isin(["include", "exclude", ""]) | repeated
    if wrong.any():
        raise InputError(
            f"{path.name}: {some(rows.loc[wrong, 'recording_id'])} must have one row, with the decision include, "
            f"exclude or none. {remedy}"
        )
    return rows


def _replace(path: Path, content: bytes, store: Path) -> None:
    """Put a whole new file in place, open to nobody who cannot open the store."""
    handle, name = tempfile.mkstemp(prefix=".partial-", dir=path.parent)
    partial = Path(name)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        copy_access(store, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
