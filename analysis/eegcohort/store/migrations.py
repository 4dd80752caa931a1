"""The store's format version, and the steps that bring an older file up to it. Old formats live only here."""

import json
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
from duckdb import DuckDBPyConnection

from eegcohort.core.arrays import FloatArray
from eegcohort.core.conditions import CONDITIONS, schema_name
from eegcohort.core.study_design import first_visits
from eegcohort.core.text import holds_identifiers_or_dates, names_identifier_or_date
from eegcohort.stats.anova import named, presence_tests, with_q
from eegcohort.stats.blocks import feature_blocks, row_blocks
from eegcohort.stats.design import Design
from eegcohort.stats.scan import apply_scan, fit_scan
from eegcohort.stats.screening import (
    CANDIDATE_CODES,
    CODE_COLUMNS,
    is_code,
    is_coded_score,
    nearest_codes,
    screen_features,
)
from eegcohort.store.schema import TABLES

FORMAT_VERSION = 3
# Keys of ``store_info`` that only a migration writes.
PRIVATE_FEATURES = "private_features"  # a JSON list of the features that hold identifiers, dates or the age
IN_SAMPLE = "in_sample"  # present where a reference person's z is from a fit that included them

# What format 1 did, for each setting that it lacked or whose default has changed since, by table and key.
_FORMAT_1_SETTINGS: dict[str, dict[str, Any]] = {
    "cleaning": {"rest_from": "all"},
    "harmonization": {"method": "combat"},
    "summaries": {"means": [], "asymmetry": []},
    "single_channel": {"unbroken_share": 0},
}
_FORMAT_2_SETTINGS: dict[str, dict[str, Any]] = {
    "cleaning": {"rest_method": "smoothed", "iclabel_rate": "resampled", "max_seconds": "all"},
    "spectral": {"trim_to_passband": True},
}

# The names and edges are format 1's own, whatever becomes of the catalog's. Values from a feature table belong to
# recordings without a spectrum, and claim no edges.
_FILL = """
    WITH relative(band, low, high) AS (VALUES ('delta', 1, 4), ('theta', 4, 8), ('alpha', 8, 12), ('beta', 12, 20)),
    former(measure, band, low, high, divisor_low, divisor_high) AS (
        SELECT 'relative_power', band, low, high, 1, 20 FROM relative
        UNION ALL SELECT concat_ws('_', a.band, b.band, 'ratio'), NULL, a.low, a.high, b.low, b.high
            FROM relative a, relative b
        UNION ALL SELECT unnest(['offset', 'exponent', 'peak_frequency', 'peak_power', 'peak_bandwidth']),
            NULL, 1.17, 19.14, NULL, NULL
        UNION ALL SELECT 'alpha_peak', NULL, ?::DOUBLE, ?::DOUBLE, NULL, NULL
        UNION ALL SELECT unnest(['hfd', 'lzc', 'dfa', 'pmp']), NULL, 2, 47, NULL, NULL
        UNION ALL SELECT 'power', *, NULL, NULL
            FROM (VALUES ('theta', 4, 8), ('alpha', 8, 13), ('beta', 13, 30), ('gamma', 30, 47))
        UNION ALL SELECT unnest(['psi', 'pli', 'coherence', 'correlation']), *, NULL, NULL FROM (
            VALUES ('delta', 1, 4), ('theta', 4, 8), ('alpha', 8, 12.5), ('beta', 12.5, 25), ('high_beta', 25, 30),
                ('gamma1', 30, 40), ('gamma2', 40, 60)
        )
    )
    UPDATE features SET low_hz = low, high_hz = high, divisor_low_hz = divisor_low, divisor_high_hz = divisor_high
    FROM former
    WHERE features.measure = former.measure AND features.band IS NOT DISTINCT FROM former.band
        AND feature = concat_ws('_', features.measure, features.band, channel, channel_b)
        AND feature NOT IN (
            SELECT feature FROM feature_values WHERE recording_id NOT IN (SELECT recording_id FROM mean_spectra)
        )
"""
_NO_WORKING_SCALE = """
    INSERT INTO fitted_models BY NAME
    SELECT stage, model, personal, unnest(['origin', 'width', 'fit_error']) AS "array", 'float64' AS dtype, shape,
        list_resize([]::DOUBLE[], shape[1], 0) AS numbers
    FROM fitted_models AS own WHERE stage = 'norms' AND "array" = 'family'
        AND NOT EXISTS (FROM fitted_models WHERE stage = own.stage AND model = own.model AND "array" = 'origin')
"""
_SUSPECTS = """
    SELECT feature, count(age) >= 10 AND abs(nullif(corr(raw, age), 'NaN')) > 0.995 AS repeats_age
    FROM feature_values JOIN recordings USING (recording_id)
    WHERE list_contains(?::VARCHAR[], feature) AND isfinite(raw)
    GROUP BY feature HAVING repeats_age OR min(raw) >= 1000
"""
_FEWEST_SEARCHED, _MOST_SEARCHED = 100, 400  # from the first on, a z in sample is much like a newcomer's
_CANDIDATES = ", ".join(f"{code}::DOUBLE" for code in CANDIDATE_CODES)


def _with_former_settings(connection: DuckDBPyConnection, behaviour: dict[str, dict[str, Any]]) -> dict[str, Any]:
    [(stored,)] = connection.execute("SELECT value FROM store_info WHERE key = 'settings'").fetchall()
    settings = json.loads(stored)
    for table, former in behaviour.items():
        settings[table] = former | settings.get(table, {})
    connection.execute("UPDATE store_info SET value = ? WHERE key = 'settings'", [json.dumps(settings)])
    return settings


def _from_format_1(connection: DuckDBPyConnection) -> None:
    fill_edges(connection, _with_former_settings(connection, _FORMAT_1_SETTINGS))
    connection.execute(_NO_WORKING_SCALE)
    _mark_sites_from_files(connection)
    connection.execute("INSERT INTO store_info VALUES (?, 'true')", [IN_SAMPLE])


def _from_format_2(connection: DuckDBPyConnection) -> None:
    _with_former_settings(connection, _FORMAT_2_SETTINGS)
    connection.execute("UPDATE recordings SET site_term = site")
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
        if version == 1:  # last, since a missing-value code among the values would hide what these look for
            private = json.dumps(_private_features(connection))
            connection.execute("INSERT INTO store_info VALUES (?, ?)", [PRIVATE_FEATURES, private])
            _search_deviations(connection)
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


def fill_edges(connection: DuckDBPyConnection, settings: dict[str, Any]) -> None:
    """Give the features that were measured their edges. Their labels stay as they were."""
    if connection.execute("FROM build_stages WHERE stage = 'recordings' AND status = 'done'").fetchall():
        connection.execute(_FILL, list(settings.get("spectral", {}).get("alpha_range", (7, 13))))


def _mark_sites_from_files(connection: DuckDBPyConnection) -> None:
    """The name of a table stands in ``source``."""
    for site, source in connection.execute("SELECT DISTINCT site, source FROM recordings").fetchall():
        if source is not None and site == PurePath(source).stem:
            connection.execute(
                "UPDATE recordings SET site_from_file = true WHERE site = ? AND source = ?", [site, source]
            )


def _private_features(connection: DuckDBPyConnection) -> list[str]:
    """Format 1 took any numeric column of a table for a feature."""
    unknown = connection.execute("SELECT feature FROM features WHERE family IS NULL ORDER BY rowid").df()["feature"]
    found = set(filter(names_identifier_or_date, unknown))
    firsts = connection.execute("SELECT recording_id FROM recordings WHERE visit = 1").df()["recording_id"]
    for name, repeats_age in connection.execute(_SUSPECTS, [unknown.tolist()]).fetchall():
        values = _values(connection, firsts, pd.Series([name]), "raw")
        if repeats_age or holds_identifiers_or_dates(values[np.isfinite(values)]):
            found.add(name)
    return [name for name in unknown if name in found]


def _search_deviations(connection: DuckDBPyConnection) -> None:
    """Fill ``deviations`` from the stored z, where the reference is large enough."""
    judged = connection.execute("FROM recordings SEMI JOIN (FROM extreme_counts WHERE judged > 0) USING (recording_id)")
    people = judged.df().sort_values("recording_id")
    ids = first_visits(people[people["in_reference"].fillna(False) & (people["status"] == "included")])["recording_id"]
    if len(ids) < _FEWEST_SEARCHED or connection.execute("FROM store_info WHERE value = 'scored'").fetchall():
        return
    ids, features = ids.iloc[:: -(-len(ids) // _MOST_SEARCHED)], connection.execute("FROM features").df()
    names = features["feature"]
    if not (fitted := fit_scan(_values(connection, ids, names, "z"), features, ids.to_numpy(), np.arange(len(ids)))):
        return
    found = [(ids.to_numpy(), fitted[1])]
    for block in filter(len, row_blocks(np.setdiff1d(people["recording_id"], ids), _MOST_SEARCHED)):
        z = _values(connection, pd.Series(block), names, "z")
        found.append((block, apply_scan(fitted[0], z, names.tolist())))
    for own, rows in found:
        _add_rows(connection, "deviations", rows.drop(columns="row").assign(recording_id=own[rows["row"]]))


def screen_stored_values(connection: DuckDBPyConnection) -> None:
    """Decide as a build does, and move the codes to ``coded_values``. What the saved models took for a code stays one.

    Only features that hold a zero or a possible code are read. A norms file, which has no values, goes by its models.
    """
    features = connection.execute("SELECT feature FROM features ORDER BY rowid").df()["feature"]
    decided = pd.DataFrame(_saved_limits(connection, len(features)).T, features, CODE_COLUMNS).assign(two_part=False)
    if connection.execute("FROM store_info WHERE key = 'kind' AND value IN ('norms', 'scored')").fetchall():
        modelled = connection.execute("SELECT feature FROM norm_fits WHERE zero_share > 0").df()["feature"]
        decided["two_part"] = features.isin(modelled).to_numpy()
    suspects = f"SELECT DISTINCT feature FROM feature_values WHERE raw IN ({_CANDIDATES}) ORDER BY 1"
    names = connection.execute(suspects).df()["feature"]
    recordings = connection.execute("SELECT recording_id, site FROM recordings").df()
    ids, sites = recordings["recording_id"], pd.factorize(recordings["site"])[0]
    for block in feature_blocks(len(ids), len(names)):
        saved, raw = decided.loc[names[block]], _values(connection, ids, names[block], "raw")
        own = screen_features(raw, sites, saved * np.nan)
        own["low_code"] = np.fmax(own["low_code"], saved["low_code"])
        own["high_code"] = np.fmin(own["high_code"], saved["high_code"])
        own["two_part"] = (own["two_part"] | saved["two_part"]) & ~(own["zero_is_code"] | (saved["zero_is_code"] > 0))
        own["zero_is_code"] = (own["zero_is_code"] | (saved["zero_is_code"] > 0)).astype(float)
        decided.loc[own.index] = own
        rows, columns = np.nonzero(is_code(raw, own[CODE_COLUMNS].to_numpy(float).T))
        cells = {"recording_id": ids.to_numpy()[rows], "feature": own.index[columns], "code": raw[rows, columns]}
        _add_rows(connection, "coded_values", pd.DataFrame(cells))
    _screen_variables(connection)
    connection.register("decided", decided.reset_index())
    connection.execute(
        """
        UPDATE features SET two_part = decided.two_part, low_code = decided.low_code, high_code = decided.high_code,
            zero_is_code = coalesce(decided.zero_is_code > 0, false)
        FROM decided WHERE features.feature = decided.feature;
        DELETE FROM value_tiles USING (
            FROM coded_values JOIN recording_keys USING (recording_id) JOIN feature_keys USING (feature)
        ) AS coded
        WHERE value_tiles.recording_key = coded.recording_key AND value_tiles.feature_key = coded.feature_key;
        DELETE FROM variable_values USING coded_values
        WHERE variable_values.recording_id = coded_values.recording_id
            AND variable_values.variable = coded_values.variable;
        """
    )
    connection.unregister("decided")
    if len(two_part := features[decided["two_part"].to_numpy(bool)]):
        _test_presence(connection, two_part)
        connection.execute(
            """
            INSERT INTO notes (stage, note, is_warning) SELECT 'stability', ?, true
            FROM reliability WHERE feature IN (SELECT feature FROM features WHERE two_part) LIMIT 1
            """,
            ["This store's reliabilities count a zero that means no value as a size. Build it again to correct them."],
        )


def _test_presence(connection: DuckDBPyConnection, features: pd.Series) -> None:
    """Fill ``site_presence``, where the file has the people of the fit and all that was protected."""
    info = dict(connection.execute("SELECT key, value FROM store_info").fetchall())
    options = json.loads(info["settings"]).get("harmonization", {})
    people = connection.execute(
        """
        SELECT recording_id, site, age, sex, subject_group AS "group" FROM recordings
        WHERE in_reference AND status = 'included' AND EXISTS (FROM site_effects)
        QUALIFY row_number() OVER (PARTITION BY subject_id ORDER BY visit, rowid) = 1 AND site_adjustment = 'fitted'
        ORDER BY rowid
        """
    ).df()
    names = list(dict.fromkeys(["age", *options.get("covariates", ["sex"])]))
    for name in set(names) - set(people):
        own = connection.execute("FROM variable_values WHERE variable = ?", [name]).df().set_index("recording_id")
        if own.empty:
            return
        people[name] = people["recording_id"].map(own["number" if own["number"].notna().any() else "category"])
    if info.get("kind") == "scored" or people.empty:
        return
    ids, sites = people["recording_id"], pd.factorize(people["site"], sort=True)[0]
    design = Design.across_sites(people[names], sites, options.get("age") != "linear").matrix(people[names])
    tests = []
    for block in feature_blocks(len(ids), len(features)):
        raw, harmonized = (_values(connection, ids, features.iloc[block], kind) for kind in ("raw", "harmonized"))
        tests.append(named(presence_tests(raw, harmonized, sites, design), features.to_numpy()[block]))
    _add_rows(connection, "site_presence", with_q(tests))


def _saved_limits(connection: DuckDBPyConnection, features: int) -> FloatArray:
    """The `code_limits` of harmonization and the norms together; NaN where neither had any."""
    limits = np.full((3, features), np.nan)
    saved = """SELECT stage, numbers FROM fitted_models WHERE "array" = 'codes' AND len(numbers) = ?"""
    for stage, numbers in connection.execute(saved, [3 * features]).fetchall():
        fences = np.array(numbers, dtype=float)
        low, high, zero = nearest_codes(fences.reshape(-1, 3).T if stage == "norms" else fences.reshape(3, -1))
        limits = np.array([np.fmax(limits[0], low), np.fmin(limits[1], high), np.fmax(limits[2], zero)])
    return limits


def _values(connection: DuckDBPyConnection, ids: pd.Series, features: pd.Series, kind: str) -> FloatArray:
    wanted = "feature IN (SELECT unnest(?)) AND recording_id IN (SELECT unnest(?))"
    listing = f"SELECT recording_id, feature, {kind} FROM feature_values WHERE {wanted}"
    cells = connection.execute(listing, [features.tolist(), ids.tolist()]).df()
    return (
        cells.pivot(index="recording_id", columns="feature", values=kind).reindex(ids, columns=features).to_numpy(float)
    )


def _screen_variables(connection: DuckDBPyConnection) -> None:
    numbers = "SELECT recording_id, variable, number AS code FROM variable_values WHERE number IS NOT NULL"
    for _, own in connection.execute(numbers).df().groupby("variable"):
        _add_rows(connection, "coded_values", own[is_coded_score(own["code"].to_numpy(float))])


def _add_rows(connection: DuckDBPyConnection, table: str, rows: pd.DataFrame) -> None:
    if len(rows):
        connection.register("new_rows", rows)
        connection.execute(f"INSERT INTO {table} BY NAME FROM new_rows")
        connection.unregister("new_rows")
