"""Runs a viewer's SQL in a process of its own, which can read the store and nothing else.

DuckDB's limits do not cover every allocation or loop, so only a separate process keeps a runaway query from the server.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from eegcohort.core.errors import EegCohortError
from eegcohort.store.connection import attach

MOST_ROWS = 10_000
SECONDS = 10.0
_MOST_BYTES = 20_000_000
_PROCESS_BYTES = 3 * 2**30
_START_SECONDS = 10.0
_turns = threading.BoundedSemaphore(2)

# Others read files, or change settings from inside a SELECT.
_TABLE_FUNCTIONS = {"range", "generate_series", "unnest", "duckdb_tables", "duckdb_columns", "duckdb_views"}
_LOCKS = {
    "threads": "1",
    "memory_limit": "'1GB'",
    "temp_directory": "''",
    "python_enable_replacements": "false",
    "enable_external_access": "false",
}


class QueryError(EegCohortError):
    """A typed query that was refused, failed or ran too long."""


class Answer(NamedTuple):
    """The first `MOST_ROWS` rows of a result, and whether there were more."""

    columns: list[str]
    rows: list[list[Any]]
    cut_short: bool


def run_query(store: Path, sql: str, seconds: float = SECONDS, schema: str = "main") -> Answer:
    """The result of one SELECT on the store at that path. A table's bare name means the one in ``schema``."""
    if not _turns.acquire(timeout=seconds):
        raise QueryError("Other viewers' queries are running. Try again in a moment.")
    # -P keeps a lab's own folder named eegcohort off the path, and the server's secrets stay out of the environment.
    environment = {
        key: os.environ[key] for key in ("PATH", "SYSTEMROOT", "LD_LIBRARY_PATH", "HOME") if key in os.environ
    }
    try:
        worker = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=json.dumps(
                {"store": str(store.absolute()), "sql": sql, "seconds": seconds, "schema": schema}
            ).encode(),
            capture_output=True,
            timeout=seconds + _START_SECONDS,
            env=environment | {"PYTHONPATH": str(Path(__file__).parents[2]), "OPENBLAS_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired:
        raise QueryError(_too_long(seconds)) from None
    finally:
        _turns.release()
    if worker.returncode:
        raise QueryError("The query ended without a result, most likely for lack of memory. Ask for less.")
    reply = json.loads(worker.stdout)
    if "error" in reply:
        raise QueryError(reply["error"])
    return Answer(**reply)


def _too_long(seconds: float) -> str:
    return f"The query was stopped after {seconds:g} seconds. Narrow it, or open the store in DuckDB yourself."


def _reply(store: str, sql: str, seconds: float, schema: str = "main") -> str:
    try:
        with attach(Path(store)) as connection:
            connection.execute(f"USE store.{schema}")
            for name, value in (
                _LOCKS | {"max_execution_time": round(1000 * seconds), "lock_configuration": True}
            ).items():
                connection.execute(f"SET {name} = {value}")
            reply = json.dumps(_answer(connection, sql)._asdict(), default=float)
        if len(reply) > _MOST_BYTES:
            raise QueryError(f"The result is over {_MOST_BYTES // 10**6} MB. Ask for fewer rows or columns.")
    except duckdb.InterruptException:
        return json.dumps({"error": _too_long(seconds)})
    except (duckdb.OutOfMemoryException, MemoryError):
        return json.dumps({"error": "The query needs more memory than this box allows. Ask for less."})
    except RecursionError:
        return json.dumps({"error": "The query is nested too deeply for this box. Write it with fewer levels."})
    except (duckdb.Error, QueryError) as error:
        return json.dumps({"error": str(error)[:2000]})
    return reply


def _answer(connection: duckdb.DuckDBPyConnection, sql: str) -> Answer:
    _check(connection, sql)
    result = connection.sql(sql)
    # Python would need further packages for some types, such as a time with a zone.
    shown = [f"#{at}" if _is_plain(str(kind)) else f"#{at}::VARCHAR" for at, kind in enumerate(result.types, 1)]
    rows = connection.execute(f"SELECT {', '.join(shown)} FROM query(?) LIMIT {MOST_ROWS + 1}", [sql]).fetchall()
    return Answer(result.columns, [list(row) for row in rows[:MOST_ROWS]], len(rows) > MOST_ROWS)


def _check(connection: duckdb.DuckDBPyConnection, sql: str) -> None:
    [(tree,)] = connection.execute("SELECT json_serialize_sql(?::VARCHAR)", [sql]).fetchall()
    parsed = json.loads(tree)
    if parsed.get("error_type") == "parser":
        raise QueryError(f"That is not valid SQL: {parsed['error_message']}")
    if len(parsed.get("statements", ())) != 1:
        raise QueryError("This box runs exactly one SELECT statement.")
    for node in _nodes(parsed):
        if node.get("type") == "TABLE_FUNCTION":
            name = node["function"].get("function_name", "").lower()
            if name not in _TABLE_FUNCTIONS:
                raise QueryError(f"{name}() is not allowed here. This box reads the store's tables and nothing else.")


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
    for branch in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _nodes(branch)


def _is_plain(kind: str) -> bool:
    return (
        kind.endswith("INT")
        or kind in ("INTEGER", "UINTEGER", "DOUBLE", "FLOAT", "BOOLEAN")
        or (kind.startswith("DECIMAL") and kind.endswith(")"))
    )


def _work() -> None:
    if sys.platform != "win32":
        import resource

        os.nice(10)
        with suppress(ValueError, OSError):  # the system's own limit may be lower
            resource.setrlimit(resource.RLIMIT_DATA, (_PROCESS_BYTES, _PROCESS_BYTES))
    sys.stdout.write(_reply(**json.load(sys.stdin)))


if __name__ == "__main__":
    _work()
