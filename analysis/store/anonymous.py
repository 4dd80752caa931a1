"""An anonymous copy of a store. It is written afresh from the rows that may travel, so nothing else is in its bytes."""

from collections.abc import Collection, Mapping
from pathlib import Path

from duckdb import DuckDBPyConnection

from analysis.core.table import Table
from analysis.core.wording import some
from analysis.errors import StoreError
from analysis.running.refit import on_pooled_ages
from analysis.store.anonymous_variables import named_variables
from analysis.store.connection import literal
from analysis.store.kinds import ANONYMOUS
from analysis.store.norms_file import impersonal
from analysis.store.outputs import check_output
from analysis.store.private_features import private_features
from analysis.store.pseudonyms import (
    VISIT_LABEL,
    draw_people,
    id_columns,
    name_recordings,
    renamed_site,
    site_pseudonyms,
)
from analysis.store.queries.cohort import recordings_of_both
from analysis.store.reader import Store
from analysis.store.schema import TABLES
from analysis.store.values import BLOCK
from analysis.store.writer import writing

_FEATURE_COLUMNS = ("feature", "input")
_VARIABLE_TABLES = ("variables", "variable_values")


def export_anonymous(store: Store, path: Path, variables: Collection[str] = (), jobs: int | None = None) -> list[str]:
    """Write the copy, with the ``variables`` named. Returns notes on what it holds and lacks.

    The new IDs are random, a person's is the same in both conditions, and no key to them is kept.
    """
    if store.info["kind"] == "norms":
        raise StoreError(f"{store.path} is a norms file, which holds no person already. Share it as it is.")
    check_output(path, ANONYMOUS)
    everyone, withheld, named = recordings_of_both(store), private_features(store), named_variables(store, variables)
    people, sites = draw_people(everyone["subject_id"], "anon"), site_pseudonyms(everyone)
    with on_pooled_ages(store, jobs) as (source, pooling), writing(path, ANONYMOUS) as writer:
        copy = writer.connection
        copy.execute(f"ATTACH {literal(source.current_path.absolute())} AS source (READ_ONLY)")
        copy.execute("CREATE TEMP TABLE withheld AS SELECT unnest(?::VARCHAR[]) AS feature", [withheld])
        copy.execute("CREATE TEMP TABLE named AS SELECT unnest(?::VARCHAR[]) AS variable", [named])
        for own in writer.each(source.by_condition()):
            name_recordings(copy, own.table("recordings"), people, (), "temp")
            for table in TABLES.values():
                if table.name in _VARIABLE_TABLES or (table.reach != "private" and table.name != "feature_values"):
                    _copy_table(copy, f"source.{own.schema}", table, sites)
            _copy_values(copy, f"source.{own.schema}")
            facts = {key: own.info[key] for key in ("kind", "simulated")}
            writer.add_info(impersonal(own.settings), facts | {"anonymous": "true"})
            writer.add_notes("export", pooling)
    notes = ["The copy still holds each person's site, age, sex, group, scores, named variables and EEG features."]
    if sites:
        notes.append(f"Sites that have only the name of a file or folder are numbered: {some(sites)}.")
    if withheld:
        notes.append(f"These look like identifiers, dates or ages, and are left out: {some(withheld, 20)}.")
    return notes + pooling


def _copy_table(copy: DuckDBPyConnection, source: str, table: Table, sites: Mapping[str, str]) -> None:
    ids, values, order = id_columns(table), [], []
    for position, (name, column) in enumerate(table.columns.items(), start=1):
        if name in ids:
            values.append(f'(SELECT new FROM temp.{ids[name]} WHERE old = original."{name}")')
            order.append(str(position))
        elif (table.name, name) == ("recordings", "session"):
            values.append(VISIT_LABEL)
        else:
            values.append("NULL" if column.private else renamed_site(name, f'original."{name}"', sites))
    kept = ["original.variable IN (FROM named)" if table.name in _VARIABLE_TABLES else "true"]
    kept += [f"(original.{name} IN (FROM withheld)) IS NOT true" for name in _FEATURE_COLUMNS if name in table.columns]
    # The original order of rows would give away the original order of IDs.
    copy.execute(
        f"""
        INSERT INTO {table.name} SELECT {", ".join(values)} FROM {source}.{table.name} AS original
        WHERE {" AND ".join(kept)} ORDER BY {", ".join([*order, "original.rowid"])}
        """
    )


def _copy_values(copy: DuckDBPyConnection, source: str) -> None:
    copy.execute("INSERT INTO recording_keys SELECT key, new FROM temp.recording_ids ORDER BY key")
    copy.execute(f"INSERT INTO feature_keys FROM {source}.feature_keys WHERE feature NOT IN (FROM withheld) ORDER BY 1")
    values = list(TABLES["feature_values"].columns)[2:]
    [(features,)] = copy.execute(f"SELECT count(*) FROM {source}.feature_keys").fetchall()
    for start in range(0, features, BLOCK):
        copy.execute(
            f"""
            INSERT INTO value_tiles SELECT key, feature_key, {", ".join(values)}
            FROM {source}.value_tiles AS original JOIN {source}.recording_keys USING (recording_key)
            JOIN temp.recording_ids ON old = recording_id SEMI JOIN feature_keys USING (feature_key)
            WHERE feature_key BETWEEN {start} AND {start + BLOCK - 1} ORDER BY key, feature_key
            """
        )
