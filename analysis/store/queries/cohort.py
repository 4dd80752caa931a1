"""Recordings, and feature values by feature or by recording."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from analysis.core.lookup import is_among
from analysis.store.queries.variables import PREFIX, variable_matrix
from analysis.store.reader import Store


def recordings_with_verdicts(store: Store) -> pd.DataFrame:
    """The ``recordings`` table with each one's ``verdict`` and a ``var.NAME`` a variable: all that a filter sees."""
    recordings = store.table("recordings")
    verdicts = store.table("verdicts", ["recording_id", "verdict"]).set_index("recording_id")["verdict"]
    recordings = recordings.assign(verdict=recordings["recording_id"].map(verdicts).astype("str"))
    # A column of text without any comes as objects, which are slow to filter.
    recordings = recordings.astype(dict.fromkeys(recordings.columns[recordings.dtypes == "object"], "str"))
    return recordings.join(variable_matrix(store).add_prefix(PREFIX), on="recording_id")


def recordings_of_both(store: Store) -> pd.DataFrame:
    """The ``recordings`` of every condition, the default one's first. An ID may stand once for each."""
    return pd.concat([own.table("recordings") for own in store.by_condition().values()], ignore_index=True)


def feature_values(store: Store, features: Iterable[str]) -> pd.DataFrame:
    """Rows of ``feature_values`` for everyone on the given features."""
    return _values(store, "feature", features)


def recording_values(store: Store, recording_ids: Iterable[str]) -> pd.DataFrame:
    """Rows of ``feature_values`` for every feature of the given recordings."""
    return _values(store, "recording", recording_ids)


def _values(store: Store, side: str, names: Iterable[str]) -> pd.DataFrame:
    # Keys written into the statement let DuckDB skip row groups. It joins and sorts text more slowly than is done here.
    named = {each: store.query(f"FROM {each}_keys ORDER BY 1") for each in ("recording", "feature")}
    keys, known = (column for _, column in named[side].items())
    wanted = ", ".join(map(str, keys[is_among(known, names)].tolist())) or "NULL"
    rows = store.query(f"FROM value_tiles WHERE {side}_key IN ({wanted})")
    rows = rows.iloc[np.lexsort([rows["recording_key"], rows["feature_key"]])].reset_index(drop=True)
    for place, table in enumerate(named.values()):
        key, name = table.columns
        rows.insert(place, name, table[name].array.take(np.searchsorted(table[key], rows.pop(key))))
    return rows
