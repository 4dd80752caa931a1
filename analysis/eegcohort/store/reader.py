"""Reading a store."""

import pickle
import shutil
import tempfile
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import duckdb
import pandas as pd
import pyarrow as pa
from pydantic_core import from_json

from eegcohort.core.conditions import CONDITIONS, Condition, opposite, read_condition, schema_name, spoken
from eegcohort.core.errors import StoreError
from eegcohort.settings.study import Settings
from eegcohort.store.connection import attach, is_duckdb, is_locked, log_of
from eegcohort.store.migrations import FORMAT_VERSION, migrate
from eegcohort.store.schema import TABLES

_REBUILD = "Copy it again from its source, or remove it and rebuild it with `eegcohort build`."
# All that an open store holds, but for what it has cached of one condition.
_STATE = ("path", "current_path", "format_version", "schema", "info", "_scratch", "_connection", "_has_sibling")


class StageStatus(NamedTuple):
    """Whether a stage ran, and if not, why."""

    done: bool
    reason: str | None


class Store:
    """A store or norms file, opened read-only. Threads may share it, and it outlives a rebuild of its file.

    It answers every query from one condition's schema: the one named, or else the default.
    """

    recall: Callable[[Hashable, Callable[[], pd.DataFrame]], pd.DataFrame] | None = None
    """If set, a `query` goes through it, by a key, so that it can answer one that was asked before."""

    def __init__(self, path: str | Path, condition: str | None = None) -> None:
        self.schema = "main"
        self.path = Path(path)
        self.current_path = self.path  # the migrated copy, where the file is of an older format
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._check_file()
        try:
            self._connection = attach(self.path)
            self.info = self._read_info()
            self.format_version = int(self.info["format_version"])  # the file's own
            self._bring_up_to_date()
        except duckdb.Error as error:
            raise self._unreadable(error) from error
        self._has_sibling = "other_condition" in self.info
        try:
            if condition is not None and (named := self.on(condition)) is not self:
                self.__dict__ = {key: vars(named)[key] for key in _STATE}
        except StoreError:
            self.close()
            raise

    @property
    def condition(self) -> Condition:
        """The condition that this answers from."""
        return self.settings.cohort.condition

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """Those that the file holds, the default one first."""
        if not self._has_sibling:
            return (self.condition,)
        both = (self.condition, opposite(self.condition))
        return both if self.schema == "main" else both[::-1]

    @cached_property
    def sibling(self) -> "Store | None":
        """The same file on its other condition, if it has one. To close either closes both."""
        if not self._has_sibling:
            return None
        other = self._view(schema_name(opposite(self.condition)) if self.schema == "main" else "main")
        other.sibling = self
        return other

    def on(self, condition: str | None) -> "Store":
        """This store or its sibling, whichever holds ``condition``; this one for None. Else raises `StoreError`."""
        if condition is None or (wanted := read_condition(condition)) == self.condition:
            return self
        if wanted is None:
            raise StoreError(f'There is no condition "{condition}". Choose {" or ".join(CONDITIONS)}.')
        if self.sibling is None:
            raise StoreError(
                f"{self.path.name} holds {spoken(self.condition)} only. Leave the condition out, or use a store that "
                f"was built from {spoken(wanted)} recordings without cohort.condition in its settings."
            )
        return self.sibling

    def alone(self) -> "Store":
        """This condition as if the file held no other."""
        view = self._view(self.schema)
        view._has_sibling = False
        return view

    def by_condition(self) -> "dict[str, Store]":
        """This store and its sibling, the default one first."""
        return {condition: self.on(condition) for condition in self.conditions}

    def query(self, sql: str, parameters: Sequence[Any] | Mapping[str, Any] = ()) -> pd.DataFrame:
        """The result of one statement."""

        def run() -> pd.DataFrame:
            with self._cursor() as cursor:
                return cursor.execute(sql, parameters or None).df()

        return self.recall((sql, pickle.dumps(parameters)), run) if self.recall else run()

    def scan(self, sql: str) -> pa.Table:
        """Like `query`, for millions of numbers, at a third of the cost. It is never recalled."""
        with self._cursor() as cursor:
            return cursor.sql(sql).to_arrow_table()

    def table(self, name: str, columns: Sequence[str] | None = None, /, **equals: Any) -> pd.DataFrame:
        """Rows of a table, in stored order. Each keyword limits a column to one value, a list of values, or None."""
        declared = TABLES[name].columns
        if unknown := {*(columns or ()), *equals} - declared.keys():
            raise KeyError(f"{name} has no column {sorted(unknown)}; it has {list(declared)}")
        conditions, parameters = ["true"], []
        for column, wanted in equals.items():
            if wanted is None:
                conditions.append(f'"{column}" IS NULL')
            elif pd.api.types.is_list_like(wanted):
                conditions.append(f'list_contains(?::{declared[column].type}[], "{column}")')
                parameters.append((wanted if isinstance(wanted, pd.Series) else pd.Series(list(wanted))).tolist())
            else:
                conditions.append(f'"{column}" = ?')
                parameters.append(wanted.item() if hasattr(wanted, "item") else wanted)
        selected = ", ".join(f'"{column}"' for column in columns or declared)
        return self.query(f"SELECT {selected} FROM {name} WHERE {' AND '.join(conditions)}", parameters)

    @cached_property
    def settings(self) -> Settings:
        """The settings that the build used."""
        try:
            return Settings.model_validate_json(self.info["settings"])
        except ValueError as error:
            raise StoreError(f"{self.path} has settings from a newer eegcohort. Upgrade eegcohort.") from error

    @property
    def measured_in_format(self) -> int:
        """The format of the build that measured the people; a norms file made from it can be of a later one."""
        return int(self.info.get("measured_in_format", self.format_version))

    def stage(self, name: str) -> StageStatus:
        """Whether the stage ran."""
        return self._stages.get(name, StageStatus(False, "It was not part of this build."))

    def close(self) -> None:
        """Release the file."""
        self._connection.close()
        if self._scratch:
            self._scratch.cleanup()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _search_path(self) -> str:
        """The schemas in which a query finds its tables."""
        return f"store.{self.schema}"

    @contextmanager
    def _cursor(self) -> Iterator[duckdb.DuckDBPyConnection]:
        with self._connection.cursor() as cursor:
            try:
                yield cursor.execute(f"SET search_path = '{self._search_path}'")
            except (duckdb.IOException, duckdb.SerializationException, duckdb.FatalException) as error:
                raise self._unreadable(error) from error
            except duckdb.Error as error:
                if "corrupt" in str(error).lower():
                    raise self._unreadable(error) from error
                raise

    def _view(self, schema: str) -> "Store":
        view = Store.__new__(Store)
        view.__dict__ = {key: vars(self)[key] for key in _STATE} | {"schema": schema}
        try:
            view.info = dict(view.query("SELECT key, value FROM store_info").to_numpy())
        except duckdb.Error as error:
            raise self._unreadable(error) from error
        return view

    @cached_property
    def _stages(self) -> dict[str, StageStatus]:
        return {
            row.stage: StageStatus(row.status == "done", None if pd.isna(row.reason) else row.reason)
            for row in self.table("build_stages").itertuples()
        }

    def _check_file(self) -> None:
        if not self.path.is_file():
            raise StoreError(f"{self.path}: no such file. Check the path, or make a store with `eegcohort build`.")
        try:
            if not is_duckdb(self.path):
                raise StoreError(f"{self.path} is not an eegcohort store, or is damaged. {_REBUILD}")
        except OSError as error:
            raise StoreError(f"{self.path} cannot be read: {error.strerror}. Check its permissions.") from error

    def _read_info(self) -> dict[str, str]:
        try:
            info = dict(self._connection.execute("SELECT key, value FROM store_info").fetchall())
        except (duckdb.CatalogException, duckdb.BinderException):
            info = {}
        if not str(info.get("format_version")).isdecimal():
            raise StoreError(
                f"{self.path} is a DuckDB file but not an eegcohort store. Make one with `eegcohort build`."
            )
        return info

    def _bring_up_to_date(self) -> None:
        version = self.format_version
        if version > FORMAT_VERSION:
            raise StoreError(
                f"{self.path} has format {version}, from a newer eegcohort; this one reads up to format "
                f"{FORMAT_VERSION}. Upgrade eegcohort to open it."
            )
        try:
            sound = isinstance(from_json(self.info.get("settings") or ""), dict)
        except ValueError:  # unlike the json module, this parser has a limit on nesting
            sound = False
        if not sound:
            self._connection.close()
            raise StoreError(f"{self.path} is damaged: its settings cannot be read. {_REBUILD}")
        if version == FORMAT_VERSION:
            return
        self._connection.close()
        self._scratch = tempfile.TemporaryDirectory(prefix="eegcohort-")
        self.current_path = Path(shutil.copyfile(self.path, Path(self._scratch.name) / "migrated.duckdb"))
        with attach(self.current_path, "READ_WRITE") as connection:
            migrate(connection, version)
        self._connection = attach(self.current_path)
        self.info = self._read_info()

    def _unreadable(self, error: duckdb.Error) -> StoreError:
        if is_locked(error):
            return StoreError(f"{self.path} is open for writing in another program. Close it there and try again.")
        if (log := log_of(self.path.resolve())).exists():
            return StoreError(
                f"{self.path} cannot be opened together with {log.name}, which holds another program's unsaved "
                "changes, perhaps to an earlier file of this name. Move that file away and try again."
            )
        return StoreError(f"{self.path} is damaged or incomplete. {_REBUILD}")
