"""Opening a DuckDB file."""

import re
from pathlib import Path

import duckdb


def literal(text: object) -> str:
    """A SQL string, for the few statements that take no parameters."""
    return "'" + str(text).replace("'", "''") + "'"


def attach(path: Path, options: str = "READ_ONLY") -> duckdb.DuckDBPyConnection:
    """A private in-memory database with ``path`` attached as ``store`` and in use.

    ``duckdb.connect(path)`` would go through the instance cache, which can serve a file that was since replaced.
    """
    connection = duckdb.connect(config={"autoinstall_known_extensions": False, "autoload_known_extensions": False})
    try:
        connection.execute("SET enable_progress_bar = false")
        connection.execute(f"ATTACH {literal(path.absolute())} AS store (TYPE duckdb, {options})")
        connection.execute("USE store")
    except duckdb.Error:
        connection.close()
        raise
    return connection


def is_duckdb(path: Path) -> bool:
    """Whether the file starts as a DuckDB database does."""
    with path.open("rb") as file:
        return file.read(12)[8:] == b"DUCK"


def is_locked(error: duckdb.Error) -> bool:
    """Whether opening a file failed because a program has it open for writing."""
    return (
        re.search(r"set lock|conflicting lock|handle conflict|already open|another process", str(error), re.I)
        is not None
    )


def log_of(path: Path) -> Path:
    """Where DuckDB keeps the changes that it has not yet written into ``path``."""
    return path.with_name(f"{path.name}.wal")
