"""Queries that all topics share: recordings, variables, spectra, and feature values one by one or in bulk."""

from collections.abc import Iterable, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from eegcohort.core.acquisition import VARIABLES
from eegcohort.core.arrays import FloatArray, IntArray, is_among, positions
from eegcohort.core.catalog import STEP_HZ
from eegcohort.core.notes import Note, warning
from eegcohort.stats.comparison import PRESENCE, SIZE, WHOLE, presence, sizes
from eegcohort.store.layout import BLOCK
from eegcohort.store.reader import Store

PREFIX = "var."
"""Stands before a variable's name in a link, and beside the columns of ``recordings``."""
EQUIPMENT = "equipment."
SpectrumKind = Literal["absolute", "scaled"]

# One joined string binds many times faster than a list of thousands.
_WANTED = "recording_id IN (SELECT unnest(string_split($ids, chr(0))))"
Value = Literal["raw", "harmonized", "centile", "z"]
VALUES: tuple[Value, ...] = get_args(Value)
_VALUES_A_BLOCK, _BATCH = 2_700_000, 65_536

# Shown beside the SQL box.
EXAMPLES = {
    "People and ages by site": """\
SELECT site, count(DISTINCT subject_id) AS people, median(age) AS median_age
FROM recordings
WHERE status = 'included'
GROUP BY site
ORDER BY people DESC""",
    "The largest deviations from the norm": """\
SELECT recording_id, feature, harmonized, centile, z
FROM feature_values
WHERE abs(z) > 3
ORDER BY abs(z) DESC
LIMIT 50""",
    "The largest site effects": """\
SELECT feature,
       max(eta2) FILTER (step = 'before') AS eta2_before,
       max(eta2) FILTER (step = 'after') AS eta2_after
FROM site_effects
WHERE test = 'adjusted'
GROUP BY feature
ORDER BY eta2_before DESC
LIMIT 50""",
    "Age models beside their baselines": """\
SELECT validation, model, feature_set, value AS mae, low, high
FROM model_scores
WHERE target = 'age' AND metric = 'mae'
ORDER BY validation, mae""",
    "The most reliable features": """\
SELECT label, icc, low, high, n_subjects
FROM reliability JOIN features USING (feature)
WHERE form = 'ICC(A,1)'
ORDER BY icc DESC
LIMIT 50""",
}


def recordings_with_verdicts(store: Store) -> pd.DataFrame:
    """The ``recordings`` table with each one's ``verdict`` and a ``var.NAME`` a variable: all that a filter sees.

    The measures of acquisition that vary are variables too, unless the lab has one of the same name.
    """
    recordings = store.table("recordings")
    verdicts = store.table("verdicts", ["recording_id", "verdict"]).set_index("recording_id")["verdict"]
    recordings = recordings.assign(verdict=recordings["recording_id"].map(verdicts).astype("str"))
    # A column of text without any comes as objects, which are slow to filter.
    recordings = recordings.astype(dict.fromkeys(recordings.columns[recordings.dtypes == "object"], "str"))
    own = variable_matrix(store)
    measured = store.table("acquisition", ["recording_id", "batch", *VARIABLES]).set_index("recording_id")
    measured = measured.loc[:, (measured.nunique() > 1) & ~measured.columns.isin(own.columns)]
    measured = measured.astype({name: "category" if name == "batch" else float for name in measured})
    return recordings.join(own.join(measured).add_prefix(PREFIX), on="recording_id")


def acquisition_of(store: Store, recording_ids: pd.Series) -> pd.DataFrame:
    """These recordings' rows of ``acquisition``, with their site and equipment. Empty where the store has neither."""
    rows, equipment = store.table("acquisition").set_index("recording_id"), store.table("equipment")
    if rows.empty and equipment.empty:
        return rows
    levels = equipment.pivot(index="recording_id", columns="variable", values="value_rank").add_prefix(EQUIPMENT)
    sites = store.table("recordings", ["recording_id", "site"]).set_index("recording_id")
    rows = sites.join(rows).join(levels).astype({"site": "str", "batch": "str"})
    return rows.loc[recording_ids.to_numpy()].set_axis(recording_ids.index)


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


def variable_matrix(store: Store, names: Iterable[str] | None = None) -> pd.DataFrame:
    """A row a recording, by ID, and a column a variable: floats, or categories in their order."""
    wanted = {} if names is None else {"variable": list(names)}
    ids = pd.Index(store.table("recordings", ["recording_id"])["recording_id"])
    values = store.table("variable_values", **wanted).set_index("recording_id")
    rows = values.groupby("variable").indices
    columns = {}
    for name, kind in store.table("variables", ["variable", "kind"], **wanted).itertuples(index=False):
        own = values.iloc[rows.get(name, [])]
        if kind == "number":
            columns[name] = own["number"].astype(float)
        else:
            order = own.sort_values("category_rank")["category"].unique()
            columns[name] = own["category"].astype(pd.CategoricalDtype(list(order)))
    return pd.DataFrame(columns, index=ids)


def predicted_scores(store: Store) -> pd.DataFrame:
    """The observed values of the scores that were predicted, a column each. A format 1 store has them nowhere else."""
    rows = store.query(
        "SELECT recording_id, target, min(observed) AS score FROM predictions WHERE target != 'age' GROUP BY ALL"
    )
    return rows.pivot(index="recording_id", columns="target", values="score")


def spectrum_kind(store: Store) -> SpectrumKind | None:
    """What `spectra` gives. A format 1 store has only the scaled mean over channels; feature tables give none."""
    if not store.query("SELECT 1 FROM channel_spectra LIMIT 1").empty:
        return "absolute"
    return None if store.query("SELECT 1 FROM mean_spectra LIMIT 1").empty else "scaled"


def spectrum_channels(store: Store) -> list[str]:
    """The channels at which any recording has a spectrum of its own."""
    lists = store.query("SELECT channels FROM channel_spectra GROUP BY 1 ORDER BY count(*) DESC, 1")["channels"]
    return list(dict.fromkeys(name for names in lists for name in names))


def spectra(store: Store, recording_ids: Iterable[str], channels: Sequence[str] | None = None) -> pd.DataFrame:
    """log10 power, with a row for each recording that has a spectrum and a column a frequency; NaN beyond its own.

    It is the mean over all of a recording's channels, or over those of ``channels`` that it has.
    """
    recording_ids = list(recording_ids)
    ids = {"ids": "\0".join(recording_ids)}
    if channels is not None:
        rows = store.query(
            f"""
            SELECT recording_id, low_hz, millibels[(place - 1) * steps + 1 : place * steps] AS millibels
            FROM (
                SELECT *, len(mean_millibels) AS steps,
                    unnest([list_position(channels, name) FOR name IN $channels::VARCHAR[]]) AS place
                FROM channel_spectra WHERE {_WANTED}
            ) WHERE place IS NOT NULL
            """,
            ids | {"channels": list(channels)},
        )
        return _aligned(rows).groupby(level=0).mean()
    if spectrum_kind(store) == "absolute":
        columns = "recording_id, low_hz, mean_millibels AS millibels"
        return _aligned(store.query(f"SELECT {columns} FROM channel_spectra WHERE {_WANTED}", ids))
    return scaled_spectra(store, recording_ids)


def channel_spectra(store: Store, recording_id: str) -> pd.DataFrame:
    """One recording's log10 power, with a row a channel and a column a frequency. Empty on a format 1 store."""
    rows = store.table("channel_spectra", recording_id=recording_id)
    if rows.empty:
        return pd.DataFrame()
    row = rows.iloc[0]
    values = np.reshape(row["millibels"], (len(row["channels"]), -1)) / 1000
    return pd.DataFrame(values, list(row["channels"]), row["low_hz"] + STEP_HZ * np.arange(values.shape[1]))


def _aligned(rows: pd.DataFrame) -> pd.DataFrame:
    if rows.empty:
        return pd.DataFrame(index=pd.Index([], dtype="str", name="recording_id"))
    lowest = rows["low_hz"].min()
    starts = np.round((rows["low_hz"].to_numpy() - lowest) / STEP_HZ)
    stops = starts + rows["millibels"].map(len).to_numpy()
    steps = np.arange(stops.max())
    values = np.full((len(rows), len(steps)), np.nan)
    values[(steps >= starts[:, None]) & (steps < stops[:, None])] = np.concatenate(rows["millibels"].tolist()) / 1000
    return pd.DataFrame(values, pd.Index(rows["recording_id"]), lowest + STEP_HZ * steps)


def scaled_spectra(store: Store, recording_ids: Iterable[str]) -> pd.DataFrame:
    """Like `spectra`, from ``mean_spectra``, interpolated to the commonest frequency bins."""
    rows = store.query(
        f"""
        SELECT recording_id, list(frequency ORDER BY frequency) AS bins, list(log_power ORDER BY frequency) AS logs
        FROM mean_spectra WHERE {_WANTED} GROUP BY 1 ORDER BY 1
        """,
        {"ids": "\0".join(recording_ids)},
    )
    if rows.empty:
        return _aligned(rows)
    common = np.frombuffer(rows["bins"].map(np.ndarray.tobytes).mode().iloc[0])
    values = [np.interp(common, *own, np.nan, np.nan) for own in zip(rows["bins"], rows["logs"], strict=True)]
    return pd.DataFrame(np.array(values), pd.Index(rows["recording_id"]), common)


class ValueReader:
    """Some recordings' values, read for any run of some features. Threads may share it."""

    def __init__(self, store: Store, recording_ids: Iterable[str], features: Iterable[str]) -> None:
        self._store = store
        self._rows, self._columns = keys_of(store, "recording", recording_ids), keys_of(store, "feature", features)
        self._places, self._of_rows = _places(self._rows), _among("recording_key", self._rows)

    def read(self, value: Value, block: slice = slice(None)) -> FloatArray:
        """One kind of value as (recordings, features) in the order given, NaN where there is none."""
        return self.read_each([value], block)[value]

    def read_each(self, values: Sequence[Value], block: slice = slice(None)) -> dict[Value, FloatArray]:
        """Like `read`, for several kinds."""
        rows, columns = len(self._rows), self._columns[block]
        # A last row and column take the cells that the scan brings without being asked.
        matrices = {value: np.full((len(columns) + 1, rows + 1), np.nan) for value in values}
        if rows and len(columns):
            found = self._store.scan(
                f"""
                SELECT recording_key, feature_key, {", ".join(map(_checked, values))} FROM value_tiles
                WHERE {self._of_rows} AND {_among("feature_key", columns)}
                """
            )
            starts = _places(columns) * (rows + 1)
            for batch in found.to_batches(_BATCH):
                cells = starts.take(batch["feature_key"].to_numpy())
                cells += self._places.take(batch["recording_key"].to_numpy())
                for value, matrix in matrices.items():
                    matrix.ravel()[cells] = batch[value].to_numpy(zero_copy_only=False)
        return {value: matrix[:-1, :-1].T for value, matrix in matrices.items()}


class PartReader:
    """Like `ValueReader`, for rows of `with_parts` that name each feature once."""

    def __init__(self, store: Store, recording_ids: Iterable[str], parts: pd.DataFrame) -> None:
        self._values, self._parts = ValueReader(store, recording_ids, parts["feature"]), parts["part"].to_numpy(str)

    def read(self, value: Value, block: slice = slice(None)) -> FloatArray:
        """A size is NaN where there is none, and presence is 1 or 0."""
        parts = self._parts[block]
        if (parts == WHOLE).all():
            return self._values.read(value, block)
        found = self._values.read_each([value] if value == "raw" else [value, "raw"], block)
        values, raw = found[value], found["raw"]
        return np.where(parts == PRESENCE, presence(values, raw), sizes(values, raw, parts == SIZE))


def value_matrices(
    store: Store, recording_ids: Iterable[str], features: Iterable[str], values: Sequence[Value]
) -> dict[Value, FloatArray]:
    """Each kind of value as (recordings, features) in the order given, NaN where there is none."""
    return ValueReader(store, recording_ids, features).read_each(values)


def tile_blocks(rows: int, features: int) -> list[slice]:
    """Runs of features that are quick to read and to work on: one tile of the store, or more for fewer rows."""
    width = BLOCK * max(_VALUES_A_BLOCK // BLOCK // max(rows, 1), 1)
    return [slice(start, start + width) for start in range(0, features, width)]


def keys_of(store: Store, side: Literal["recording", "feature"], names: Iterable[str]) -> IntArray:
    """The keys in ``value_tiles`` of recordings or features. Raises `KeyError` for one that the store lacks."""
    names, keys = names if isinstance(names, pd.Series) else list(names), store.query(f"FROM {side}_keys")
    if ((at := positions(names, keys.iloc[:, 1])) < 0).any():
        raise KeyError(list(names)[at.argmin()])
    return keys.iloc[:, 0].to_numpy()[at]


def _places(keys: IntArray) -> IntArray:
    """For each number up to the largest key, its position among ``keys``, or the one after their last."""
    places = np.full(keys.max(initial=0) + 1, len(keys))
    places[keys] = np.arange(len(keys))
    return places


def _among(column: str, keys: IntArray) -> str:
    """A condition that ``keys`` pass, and at most three times as many others. The range lets DuckDB skip row groups."""
    if not len(keys):
        return "false"
    span = f"{column} BETWEEN {keys.min()} AND {keys.max()}"
    if np.ptp(keys) < 4 * len(keys):
        return span
    return f"{span} AND {column} IN (SELECT unnest('{keys.tolist()}'::INTEGER[]))"


def _checked(value: Value) -> str:
    if value not in VALUES:
        raise KeyError(value)
    return value


def warnings_on(store: Store, features: Iterable[str] = (), people: Iterable[str] = ()) -> list[Note]:
    """The build's warnings that concern any of ``features``, by name or label, or any of ``people``."""
    rows = store.query(
        """
        SELECT DISTINCT note, code FROM notes WHERE note IN (
            SELECT note FROM note_features JOIN features USING (feature),
                unnest([feature, label]) AS names(name) WHERE name IN (SELECT unnest(string_split($1, chr(0))))
            UNION SELECT note FROM note_people WHERE subject_id IN (SELECT unnest(string_split($2, chr(0))))
        ) ORDER BY note
        """,
        ["\0".join(features), "\0".join(people)],
    )
    return [warning(code, note) for note, code in rows.to_numpy()]
