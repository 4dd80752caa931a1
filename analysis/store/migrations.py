"""The store's format version, and the steps that bring an older file up to it."""

import json
from collections.abc import Callable
from typing import Any

from duckdb import DuckDBPyConnection

from analysis.core.conditions import CONDITIONS, schema_name
from analysis.store.former_edges import fill_edges
from analysis.store.schema import TABLES

FORMAT_VERSION = 3

# What format 1 did, for each setting that it lacked or whose default has changed since, by table and key.
_FORMAT_1_SETTINGS: dict[str, dict[str, Any]] = {
    "cleaning": {"rest_from": "all"},
    "harmonization": {"method": "combat"},
    "summaries": {"means": [], "asymmetry": []},
    "single_channel": {"unbroken_share": 0},
}
_FORMAT_2_SETTINGS: dict[str, dict[str, Any]] = {"cleaning": {"rest_method": "smoothed", "iclabel_rate": "resampled"}}


def _with_former_settings(connection: DuckDBPyConnection, behaviour: dict[str, dict[str, Any]]) -> dict[str, Any]:
    [(stored,)] = connection.execute("SELECT value FROM store_info WHERE key = 'settings'").fetchall()
    settings = json.loads(stored)
    for table, former in behaviour.items():
        settings[table] = former | settings.get(table, {})
    connection.execute("UPDATE store_info SET value = ? WHERE key = 'settings'", [json.dumps(settings)])
    return settings


def _from_format_1(connection: DuckDBPyConnection) -> None:
    fill_edges(connection, _with_former_settings(connection, _FORMAT_1_SETTINGS))


def _from_format_2(connection: DuckDBPyConnection) -> None:
    from analysis.store.former_values import screen_stored_values  # it loads SciPy

    _with_former_settings(connection, _FORMAT_2_SETTINGS)
    screen_stored_values(connection)


# MIGRATIONS[n] turns format n into n + 1. Any change to the schema, or to the arrays of a fitted model, raises
# FORMAT_VERSION and adds a step here. Steps run on a temporary copy, so the user's file is never altered.
MIGRATIONS: dict[int, Callable[[DuckDBPyConnection], None]] = {1: _from_format_1, 2: _from_format_2}


def migrate(connection: DuckDBPyConnection, version: int) -> None:
    """Bring each condition's schema in the attached store from ``version`` to `FORMAT_VERSION`."""
    other = connection.execute("SELECT value FROM store_info WHERE key = 'other_condition'").fetchall()
    for schema in ("main", *(schema_name(name) for name in CONDITIONS if (name,) in other)):
        connection.execute(f"USE store.{schema}")
        _add_what_is_new(connection)
        for step in range(version, FORMAT_VERSION):
            MIGRATIONS[step](connection)
        connection.execute("UPDATE store_info SET value = ? WHERE key = 'format_version'", [str(FORMAT_VERSION)])


def _add_what_is_new(connection: DuckDBPyConnection) -> None:
    """Tables and columns that the file lacks start empty, for the steps to fill where they can."""
    listing = """
        SELECT table_name, list(column_name) FROM duckdb_columns()
        WHERE database_name = 'store' AND schema_name = current_schema() GROUP BY 1
    """
    present = dict(connection.execute(listing).fetchall())
    for name, table in TABLES.items():
        new = [f'"{key}" {column.type}' for key, column in table.columns.items() if key not in present.get(name, ())]
        if name not in present:
            connection.execute(f"CREATE TABLE {name} ({', '.join(new)})")
            continue
        for column in new:
            connection.execute(f"ALTER TABLE {name} ADD COLUMN {column}")
