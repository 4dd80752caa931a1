"""How ``feature_values`` is laid out, and data frames as Arrow tables of a declared table's types.

``feature_values`` is a view of ``value_tiles``, whose rows run through blocks of `BLOCK` features and, within a block,
recording by recording. DuckDB keeps the least and greatest key of every row group, so a query for one feature or for
one person skips nearly all of the file.
"""

from collections.abc import Iterator
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa

from eegcohort.cohort import Cohort
from eegcohort.store.schema import TABLES


def conform(name: str, rows: pd.DataFrame) -> pa.Table:
    """``rows`` with the columns and types of table ``name``. NaN and absent columns become NULL."""
    schema = _arrow_schema(name)
    if unknown := set(rows.columns) - set(schema.names):
        raise KeyError(f"{name} has no column {sorted(unknown)}; it has {schema.names}")
    columns = []
    for field in schema:
        column = pa.array(rows[field.name], from_pandas=True) if field.name in rows else pa.nulls(len(rows))
        empty = column.null_count == len(column)
        columns.append(pa.nulls(len(rows), field.type) if empty else column.cast(field.type, safe=False))
    return pa.Table.from_arrays(columns, schema=schema)


@cache
def _arrow_schema(name: str) -> pa.Schema:
    columns = ", ".join(f'NULL::{column.type} AS "{key}"' for key, column in TABLES[name].columns.items())
    with _in_memory().cursor() as connection:
        return connection.sql(f"SELECT {columns}").to_arrow_table().schema


_in_memory = cache(duckdb.connect)  # opening a database costs far more than asking it for a schema


def value_rows(cohort: Cohort) -> Iterator[tuple[str, pa.Table]]:
    """The rows behind ``feature_values``, as (table, rows), one block at a time."""
    from scipy.special import ndtr

    for table, key, names in (
        ("recording_keys", "recording_key", cohort.recordings["recording_id"]),
        ("feature_keys", "feature_key", cohort.features["feature"]),
    ):
        yield table, pa.table({key: np.arange(len(names)), str(names.name): pa.array(names, pa.string())})
    for start in range(0, cohort.raw.shape[1], BLOCK):
        block = np.s_[:, start : start + BLOCK]
        present = ~np.isnan(cohort.raw[block])
        rows, columns = np.nonzero(present)
        z = np.full(len(rows), np.nan) if cohort.z is None else cohort.z[block][present]
        values = {
            "recording_key": rows.astype(np.int32),
            "feature_key": (columns + start).astype(np.int32),
            "raw": cohort.raw[block][present],
            "harmonized": cohort.values[block][present],
            "centile": 100 * ndtr(z),
            "z": z,
        }
        yield "value_tiles", pa.table({name: pa.array(column, from_pandas=True) for name, column in values.items()})


LAYOUT = """
CREATE TABLE recording_keys (recording_key INTEGER, recording_id VARCHAR);
CREATE TABLE feature_keys (feature_key INTEGER, feature VARCHAR);
CREATE TABLE value_tiles (
    recording_key INTEGER, feature_key INTEGER, raw DOUBLE, harmonized DOUBLE, centile DOUBLE, z DOUBLE
);
CREATE VIEW feature_values AS
    SELECT recording_id, feature, raw, harmonized, centile, z
    FROM value_tiles JOIN recording_keys USING (recording_key) JOIN feature_keys USING (feature_key);
"""
LAYOUT_TABLES = ("recording_keys", "feature_keys", "value_tiles")
BLOCK = 32
