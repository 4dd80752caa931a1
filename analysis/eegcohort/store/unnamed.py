"""Random IDs in place of real ones, and a store as a report may see it: whole, but with only some people named."""

import json
import re
import secrets
import uuid
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import PurePath
from typing import Any

import pandas as pd
from duckdb import DuckDBPyConnection

from eegcohort.store.connection import literal
from eegcohort.store.migrations import PRIVATE_FEATURES
from eegcohort.store.queries import recordings_of_both
from eegcohort.store.reader import Store
from eegcohort.store.schema import TABLES
from eegcohort.store.tables import Table

WITHHELD = "[withheld]"
UNNAMED_ID = re.compile(r"unnamed-\d+")
_PROSE = ("note", "reason")
_PIECES = re.compile(r"\d+(?:[.,]\d+)+(?![^\W_])|[^\W_]+|.", re.DOTALL)  # a decimal number, a word, or one character
_TABLE_FILE = re.compile(r"""[^\s"'(]+\.(?:[ct]sv|txt|xlsx?|parquet|feather|sav|dta)\b""", re.IGNORECASE)
# The private rows that comparisons and filters need of everyone.
_SEEN_OF_ALL = ("variable_values",)
# Files that were passed over, and most notes on the inputs, are about people whom no filter can take in.
_KEPT_ROWS = {"passed_over": "false", "notes": "stage != 'inputs' OR is_warning"}

# A session's label can be a date or a name.
VISIT_LABEL = "CASE WHEN original.session IS NOT NULL THEN 'visit-' || original.visit END"

OLDEST, POOLED_AGE = 89, 90


class PartlyNamedStore(Store):
    """``store`` with a random ID for everyone but the people ``named``, and without those others' private rows.

    The recordings ``pooled`` have an age of 90. Every query meets these tables in place of the file's, so no page can
    show what they lack. Its sibling hides the same people, under the same new IDs.
    """

    def __init__(
        self, store: Store, named: Collection[str], pooled: Collection[str] = (), people: pd.DataFrame | None = None
    ) -> None:
        self.path, self.current_path, self.format_version = store.path, store.current_path, store.format_version
        self.info, self.schema, self._has_sibling = store.info, store.schema, store._has_sibling
        self._whole, self._named, self._pooled = store, named, pooled
        # The file may since have been rebuilt, so this goes through the connection that holds the old one.
        self._connection, self._catalog = store._connection.cursor(), f"unnamed_{uuid.uuid4().hex}"
        self._source = store._search_path
        self._made: list[PartlyNamedStore] = [self]  # those whose tables are to be dropped
        everyone, recordings = recordings_of_both(store), store.table("recordings")
        is_named = everyone["subject_id"].isin(named)
        self._people = draw_people(everyone.loc[~is_named, "subject_id"], "unnamed") if people is None else people
        self._shown = _names(everyone[is_named])
        self._hidden = (_names(everyone[~is_named]) | _files(store.table("passed_over")["source"])) - self._shown
        self._longest = max(map(len, self._shown | self._hidden), default=0)
        self._connection.execute(f"ATTACH ':memory:' AS {self._catalog} (READ_WRITE)")
        unnamed = recordings[~recordings["subject_id"].isin(named)]
        name_recordings(self._connection, unnamed, self._people, pooled, self._catalog)
        self._replace_tables()
        title = store.settings.title and self.redact(store.settings.title)
        self.settings = store.settings.model_copy(update={"title": title, "views": (), "hypotheses": ()})

    @cached_property
    def sibling(self) -> "PartlyNamedStore | None":
        if (whole := self._whole.sibling) is None:
            return None
        ours, theirs = (store.table("recordings").query(f"age > {OLDEST}") for store in (self._whole, whole))
        exact = ours.loc[~ours["recording_id"].isin(self._pooled), "subject_id"]
        pooled = theirs.loc[~theirs["subject_id"].isin(exact), "recording_id"].tolist()
        other = PartlyNamedStore(whole, self._named, pooled, self._people)
        other.sibling, other._made = self, self._made
        self._made.append(other)
        return other

    def query(self, sql: str, parameters: Sequence[Any] | Mapping[str, Any] = ()) -> pd.DataFrame:
        rows = super().query(sql, parameters)
        for name in rows.columns.intersection(_PROSE):
            texts = rows[name].dropna().unique()
            rows[name] = rows[name].replace({text: safe for text in texts if (safe := self.redact(text)) != text})
        return rows

    @property
    def unnamed(self) -> frozenset[str]:
        """The random IDs of the people who are not named."""
        return frozenset(self._people["new"])

    def redact(self, text: str) -> str:
        """``text`` without the unnamed's IDs, files and dates, or tables' files. Of two names, the longer counts."""
        pieces, start, parts = _PIECES.findall(text), 0, []
        while start < len(pieces):
            found, end, run = pieces[start], start + 1, ""
            for stop, piece in enumerate(pieces[start : start + self._longest], start + 1):
                if (run := run + piece) in self._hidden or run in self._shown:
                    found, end = WITHHELD if run in self._hidden else run, stop
            parts.append(found)
            start = end
        return _TABLE_FILE.sub(WITHHELD, "".join(parts))

    def close(self) -> None:
        """Drop the tables. The store beneath stays open."""
        while self._made:
            made = self._made.pop()
            made._connection.execute(f"DETACH {made._catalog}").close()

    @property
    def _search_path(self) -> str:
        return f"{self._catalog}.main,{self._source}"

    def _replace_tables(self) -> None:
        execute, own, source = self._connection.execute, self._catalog, self._source
        for table in TABLES.values():
            if table.name != "feature_values" and (id_columns(table) or table.name in _KEPT_ROWS):
                is_private = table.reach == "private" and table.name not in (*_SEEN_OF_ALL, *_KEPT_ROWS)
                kind, rows = ("VIEW", self._named_rows) if is_private else ("TABLE", self._renamed_rows)
                execute(f"CREATE {kind} {own}.{table.name} AS {rows(table)}")
        execute(
            f"""
            CREATE TABLE {own}.recording_keys AS SELECT recording_key, coalesce(new, recording_id) AS recording_id
            FROM {source}.recording_keys LEFT JOIN {own}.recording_ids ON old = recording_id ORDER BY recording_key;
            CREATE VIEW {own}.feature_values AS SELECT {", ".join(TABLES["feature_values"].columns)}
            FROM {source}.value_tiles JOIN {own}.recording_keys USING (recording_key)
            JOIN {source}.feature_keys USING (feature_key)
            """
        )

    def _named_rows(self, table: Table) -> str:
        named = [
            f'"{name}" IN (SELECT {ids.removesuffix("s")} FROM {self._source}.recordings '
            f"EXCEPT SELECT old FROM {self._catalog}.{ids})"
            for name, ids in id_columns(table).items()
        ]
        return f"FROM {self._source}.{table.name} WHERE {' AND '.join(named)} ORDER BY rowid"

    def _renamed_rows(self, table: Table) -> str:
        """The rows keep their order, on which a permutation test's random draws depend."""
        ids = id_columns(table)
        joins = [
            f'LEFT JOIN {self._catalog}.{ids[name]} "{name}s" ON "{name}s".old = original."{name}"' for name in ids
        ]
        unnamed = " OR ".join(f'"{name}s".old IS NOT NULL' for name in ids) or "false"
        values = []
        for name, column in table.columns.items():
            value = f'original."{name}"'
            if name in ids:
                value = f'coalesce("{name}s".new, {value})'
            elif column.private or (table.name, name) == ("recordings", "session"):
                value = f"CASE WHEN {unnamed} THEN {'NULL' if column.private else VISIT_LABEL} ELSE {value} END"
            elif column.age == "age" and "recording_id" in ids:
                value = f"CASE WHEN recording_ids.pooled THEN {POOLED_AGE} ELSE {value} END"
            values.append(f'{value} AS "{name}"')
        return f"""
            SELECT {", ".join(values)} FROM {self._source}.{table.name} AS original {" ".join(joins)}
            WHERE {_KEPT_ROWS.get(table.name, "true")}
            ORDER BY original.rowid
        """


def _names(recordings: pd.DataFrame) -> set[str]:
    """All by which a note could point at these recordings. A bare number as a session's label points at nobody."""
    sessions = {label for label in recordings["session"].dropna() if len(label) > 2}
    dates = pd.to_datetime(recordings["date"]).dropna().dt.strftime("%Y-%m-%d")
    # Where sites share an ID, the site stands before it, but notes on the inputs give it bare.
    ids = {
        part
        for name in (*recordings["recording_id"], *recordings["subject_id"])
        for part in (name, name.split("/")[-1])
    }
    return {*ids, *sessions, *dates, *_files(recordings["source"].dropna().unique())}


def _files(sources: Iterable[str]) -> set[str]:
    return {name for source in sources for name in (source, PurePath(source).name)}


def draw_people(people: Iterable[str], prefix: str) -> pd.DataFrame:
    """A ``new`` ID and a random ``key`` for each ``old`` one. One drawing serves both conditions."""
    old = list(dict.fromkeys(people))
    numbers = secrets.SystemRandom().sample(range(10**6, 10**7), len(old))
    drawn = pd.DataFrame({"old": old, "new": [f"{prefix}-{number}" for number in numbers], "key": numbers})
    return drawn.astype({"old": "str", "new": "str", "key": int})


def name_recordings(
    connection: DuckDBPyConnection,
    recordings: pd.DataFrame,
    people: pd.DataFrame,
    pooled: Collection[str],
    catalog: str,
) -> None:
    """Make ``subject_ids`` and ``recording_ids`` in ``catalog``, with the columns of `draw_people`.

    The second also says whether the recording is among those whose age is ``pooled``.
    """
    rows = recordings.assign(person=recordings["subject_id"].map(people.set_index("old")["new"]).astype("str"))
    rows = rows.sort_values(["person", "visit"], kind="stable", ignore_index=True)
    by_person = rows.groupby("person")
    suffix = ("_" + (by_person.cumcount() + 1).astype(str)).where(by_person["person"].transform("size") > 1, "")
    ids = {
        "old": rows["recording_id"],
        "new": rows["person"] + suffix,
        "key": rows.index,
        "pooled": rows["recording_id"].isin(pooled),
    }
    for name, drawn in (("subject_ids", people), ("recording_ids", pd.DataFrame(ids))):
        connection.register("drawn", drawn)
        connection.execute(
            f"CREATE OR REPLACE {('TEMP' if catalog == 'temp' else '')} TABLE {catalog}.{name} AS FROM drawn"
        )
        connection.unregister("drawn")


def id_columns(table: Table) -> dict[str, str]:
    """The columns that hold IDs, each with the name of its table of new ones."""
    return {
        name: f"{kind}s" for name in table.columns for kind in ("recording_id", "subject_id") if name.startswith(kind)
    }


def site_pseudonyms(recordings: pd.DataFrame) -> dict[str, str]:
    """A name for each site that has only that of its file or folder, which is a piece of a path.

    A batch's term is renamed too, since it can hold what a table says of the equipment.
    """
    rows = recordings[recordings["site_from_file"].fillna(False).to_numpy(bool)]
    names = {site: f"unnamed site {number}" for number, site in enumerate(rows["site"].unique(), 1)}
    terms = recordings.loc[recordings["site_term"] != recordings["site"], ["site", "site_term"]].dropna(
        subset="site_term"
    )
    terms = terms.fillna("").drop_duplicates().to_numpy()
    return names | {term: f"{names.get(site, site)} (batch {at})".strip() for at, (site, term) in enumerate(terms, 2)}


def renamed_site(name: str, value: str, sites: Mapping[str, str]) -> str:
    """The SQL ``value`` of column ``name``, with the new names of ``sites`` if it is a column that holds sites."""
    cases = " ".join(f"WHEN {literal(old)} THEN {literal(new)}" for old, new in sites.items())
    return f"CASE {value} {cases} ELSE {value} END" if cases and name in ("site", "site_term", "level") else value


def private_features(store: Store) -> list[str]:
    """The features that may go into no copy. A build screens a table's columns, so only a migration finds any."""
    return json.loads(store.info.get(PRIVATE_FEATURES, "[]"))
