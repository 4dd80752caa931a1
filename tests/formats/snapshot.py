"""The schema of each store format, as a file beside this one.

`python -m tests.formats.snapshot` renews that of the format under development. To release a format, add its number to
`RELEASED`, and keep files that it wrote, with write_files.py.
"""

import json
import sys
import tempfile
from pathlib import Path

from eegcohort.store.connection import attach
from eegcohort.store.migrations import FORMAT_VERSION
from eegcohort.store.writer import writing

RELEASED = (1, 2)


def schema_of(path):
    """The SQL type of each column of each table and view in a file."""
    tables = {}
    with attach(path) as connection:
        for table, column, kind in connection.execute(
            "SELECT table_name, column_name, data_type FROM duckdb_columns() "
            "WHERE database_name = 'store' AND schema_name = 'main' ORDER BY table_name, column_index"
        ).fetchall():
            tables.setdefault(table, {})[column] = kind
    return tables


def current_schema():
    with tempfile.TemporaryDirectory() as folder:
        with writing(Path(folder, "empty.duckdb")):
            pass
        return schema_of(Path(folder, "empty.duckdb"))


def snapshot_path(version):
    return Path(__file__).with_name(f"schema_{version}.json")


def read_snapshot(version):
    return json.loads(snapshot_path(version).read_text("utf-8"))


def write_snapshot(version, schema):
    lines = [f"  {json.dumps(name)}: {json.dumps(columns)}" for name, columns in schema.items()]
    snapshot_path(version).write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def renew(version):
    if version in RELEASED:
        sys.exit(f"Format {version} is released. Raise FORMAT_VERSION and add a step in store/migrations.py.")
    write_snapshot(version, current_schema())


if __name__ == "__main__":
    renew(FORMAT_VERSION)
