"""Writing a store: into a new file, which replaces only its like, and only once it is whole."""

import logging
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import TypeVar

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from eegcohort.cohort import Cohort, Fitted, Models
from eegcohort.core.catalog import channel_table
from eegcohort.core.conditions import opposite, schema_name
from eegcohort.core.errors import StoreError
from eegcohort.core.notes import as_note, is_warning
from eegcohort.core.runtime import code_version, release
from eegcohort.settings.file import stored_form
from eegcohort.settings.study import Settings
from eegcohort.store.connection import attach, is_duckdb, is_locked, literal, log_of
from eegcohort.store.layout import LAYOUT, LAYOUT_TABLES, conform, value_rows
from eegcohort.store.migrations import FORMAT_VERSION
from eegcohort.store.outputs import OutputKind, check_output, real_path, replacing, unwritable
from eegcohort.store.reader import Store
from eegcohort.store.schema import TABLES

T = TypeVar("T")
_NAMES = {"built": "a built store", "scored": "a store of scored people", "norms": "a norms file"}
_ANONYMOUS = "an anonymous copy"


class Writer:
    """A store being filled."""

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self.connection = connection
        self._build = {"built_at": datetime.now(UTC).isoformat(timespec="seconds"), "build_id": uuid.uuid4().hex[:12]}
        self._both = False
        self._create_tables()

    def each(self, by_condition: Mapping[str, T]) -> Iterator[T]:
        """Each condition's item, while rows go to that condition's schema. The first is the default one."""
        self._both = len(by_condition) > 1
        for number, (condition, item) in enumerate(by_condition.items()):
            if number:
                schema = f"store.{schema_name(condition)}"
                self.connection.execute(f"CREATE SCHEMA {schema}; USE {schema}")
                self._create_tables()
            yield item

    def _create_tables(self) -> None:
        connection = self.connection
        connection.execute(LAYOUT)
        for table in TABLES.values():
            kind = "VIEW" if table.name == "feature_values" else "TABLE"
            if kind == "TABLE":
                columns = ", ".join(f'"{name}" {column.type}' for name, column in table.columns.items())
                connection.execute(f"CREATE TABLE {table.name} ({columns})")
            connection.execute(f"COMMENT ON {kind} {table.name} IS {literal(table.meaning)}")

    def add(self, name: str, rows: pd.DataFrame | pa.Table) -> None:
        """Append rows to a table."""
        if len(rows):
            self.connection.from_arrow(conform(name, rows) if isinstance(rows, pd.DataFrame) else rows).insert_into(
                name
            )

    def add_notes(self, stage: str, texts: Sequence[str]) -> None:
        """Append a stage's notes, with the features and people that each concerns."""
        notes = list(map(as_note, texts))
        rows = [(stage, str(note), is_warning(note), note.code or None) for note in notes]
        self.add("notes", pd.DataFrame(rows, columns=["stage", "note", "is_warning", "code"]))
        features = [(str(note), feature) for note in notes for feature in note.features]
        self.add("note_features", pd.DataFrame(features, columns=["note", "feature"]))
        people = [(str(note), person) for note in notes for person in note.people]
        self.add("note_people", pd.DataFrame(people, columns=["note", "subject_id"]))

    def add_cohort(self, cohort: Cohort) -> None:
        """Write the recordings, the features, their values and the fitted models."""
        self.add("recordings", cohort.recordings)
        self.add("features", cohort.features)
        channels = pd.concat([cohort.features["channel"], cohort.features["channel_b"]]).dropna()
        if len(channels):
            self.add("channels", channel_table(channels))
        for name, rows in value_rows(cohort):
            self.add(name, rows)
        self.add("fitted_models", model_rows(cohort.models))

    def add_info(self, settings: Settings, facts: Mapping[str, str]) -> None:
        """Write ``store_info``, with this file's build id. ``facts`` add to the defaults or replace them."""
        info = {
            "kind": "built",
            "simulated": "false",
            "anonymous": "false",
            "built_at": self._build["built_at"],
            "version": release(),
            **facts,
            "format_version": str(FORMAT_VERSION),
            "build_id": self._build["build_id"],
            "condition": settings.cohort.condition,
            **({"other_condition": opposite(settings.cohort.condition)} if self._both else {}),
            "settings": stored_form(settings),
        }
        self.add("store_info", pd.DataFrame(list(info.items()), columns=["key", "value"]))


def _store_kind(name: str, also: Callable[[Mapping[str, str]], bool] = lambda info: True) -> OutputKind:
    def recognises(path: Path) -> bool:
        info = _inspect(path)[0]
        found = _ANONYMOUS if info.get("anonymous") == "true" else _NAMES.get(info.get("kind", ""))
        if found is None:
            raise StoreError(f"{path} exists and is not an eegcohort store. Choose another name, or remove it first.")
        if found != name or not also(info):
            whose = " of your own" if found == name else ""
            raise StoreError(f"{path} is {found}{whose}, which this would replace. Choose another name.")
        return True

    return OutputKind(name, recognises, StoreError)


BUILT, SCORED, NORMS = map(_store_kind, _NAMES.values())


@contextmanager
def writing(path: Path, kind: OutputKind = BUILT, scratch: Path | None = None) -> Iterator[Writer]:
    """Fill a new store, which replaces ``path`` if nothing goes wrong. ``scratch`` is on the same file system."""
    try:
        # DuckDB 1.4 clients cannot open the default format of later versions.
        with (
            replacing(path, kind, scratch, keep_changes) as partial,
            attach(partial, "STORAGE_VERSION 'v1.4.0'") as connection,
        ):
            connection.execute(f"SET memory_limit = '1GB'; SET temp_directory = {literal(partial.parent)}; BEGIN")
            yield Writer(connection)
            connection.execute("COMMIT; CHECKPOINT store")
    except (duckdb.IOException, duckdb.TransactionException, duckdb.FatalException) as error:
        raise unwritable(path, error, kind) from error


ANONYMOUS = _store_kind(_ANONYMOUS)
DEMO = _store_kind(BUILT.name, lambda info: info.get("simulated") == "true")


def keep_changes(path: Path) -> None:
    """Before a store is replaced, keep under another name what some other program put into it.

    That is a table or a column of the user's own, or the write-ahead log that a killed program leaves. DuckDB would
    replay such a log into the new file, and it is of use only beside the old one.
    """
    target = real_path(path)
    logs = [log for log in dict.fromkeys([log_of(target), log_of(path.parent.resolve() / path.name)]) if log.exists()]
    present = target.exists() and target.stat().st_size > 0
    if not logs and not (present and _inspect(target)[1]):
        return
    names = (target.with_name(f"{target.stem}.changed-{number}{target.suffix}") for number in count(1))
    free = (name for name in names if not name.exists() and not log_of(name).exists())
    each: Sequence[Path | None] = [*logs] or [None]
    for log in each:
        kept = next(free)
        if present:
            _duplicate(target, kept)
        if log:
            shutil.move(log, log_of(kept))
        logging.getLogger("eegcohort").warning(
            "Another program changed %s. Those changes are kept in %s; delete it if you do not need them.",
            path,
            kept if present else log_of(kept),
        )


def _inspect(path: Path) -> tuple[dict[str, str], bool]:
    """A file's ``store_info``, empty if it has none, and whether it holds tables or columns that are not ours."""
    if not is_duckdb(path):
        return {}, False
    try:
        try:
            return _read(path)
        except duckdb.Error as error:
            if is_locked(error) or not (log_of(path).exists() or log_of(real_path(path)).exists()):
                raise
        # The log may belong to an earlier file of this name, so the file is judged without it.
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=real_path(path).parent) as folder:
            return _read(_duplicate(real_path(path), Path(folder) / "alone.duckdb"))
    except duckdb.Error as error:
        if is_locked(error):
            raise StoreError(
                f"{path} is open in another program, so it cannot be told what this would replace. Close it there, or "
                "choose another name."
            ) from error
        raise StoreError(
            f"{path} is a damaged DuckDB file, so it cannot be told what this would replace. Remove it if you do not "
            "need it, or choose another name."
        ) from error


def _read(path: Path) -> tuple[dict[str, str], bool]:
    with attach(path) as connection:
        listing = "SELECT table_name, column_name FROM duckdb_columns() WHERE database_name = 'store'"
        columns = set(connection.execute(listing).fetchall())
        if not {("store_info", "key"), ("store_info", "value")} <= columns:
            return {}, False
        info = dict(connection.execute("SELECT key::VARCHAR, value::VARCHAR FROM store_info").fetchall())
    ours = {(name, column) for name, table in TABLES.items() for column in table.columns}
    added = any(table not in LAYOUT_TABLES for table, _ in columns - ours)
    return info if {"format_version", "build_id"} <= info.keys() else {}, added


def _duplicate(source: Path, copy: Path) -> Path:
    try:
        copy.hardlink_to(source)
    except OSError:
        copy.touch(0o600)
        shutil.copy2(source, copy)
    return copy


def model_rows(models: Mapping[str, Models]) -> pd.DataFrame:
    """One row an array, for the models of each stage."""
    rows = []
    for stage, by_name in models.items():
        for model, fitted in by_name.items():
            for name, values in fitted.arrays.items():
                array = np.asarray(values)
                is_text = array.dtype.kind in "OUT"
                rows.append(
                    {
                        "stage": stage,
                        "model": model,
                        "personal": fitted.personal,
                        "array": name,
                        "dtype": "str" if is_text else array.dtype.name,
                        "shape": list(array.shape),
                        "numbers": None if is_text else array.astype(float).ravel(),
                        "texts": [str(text) for text in array.ravel()] if is_text else None,
                    }
                )
    return pd.DataFrame(rows)


def read_models(store: Store) -> dict[str, Models]:
    """The models of each stage, as they were fitted."""
    models: dict[str, Models] = {}
    for row in store.table("fitted_models").itertuples():
        is_text = row.dtype == "str"
        values: ArrayLike = list(row.texts) if is_text else np.ma.filled(np.ma.asarray(row.numbers, float), np.nan)
        fitted = models.setdefault(row.stage, {}).setdefault(row.model, Fitted({}, bool(row.personal)))
        fitted.arrays[row.array] = np.array(values, dtype=row.dtype).reshape(tuple(row.shape))
    return models


def demo_is_ready(path: Path) -> bool:
    """Whether ``path`` holds the demo as this code builds it. A store of real people is never replaced."""
    check_output(path, DEMO)
    try:
        with Store(path) as store:
            return store.info.get("code_version") == code_version()
    except StoreError:
        return False
