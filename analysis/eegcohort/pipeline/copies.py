"""Copies for outsiders: the anonymous copy, and the norms file, which holds no person.

A model that saw an age over 89 passes it on to everyone's results, so to hide the age itself is not enough.
"""

import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from duckdb import DuckDBPyConnection

from eegcohort.cohort import Cohort, Fitted
from eegcohort.core.conditions import spoken
from eegcohort.core.errors import SettingsError, StoreError
from eegcohort.core.notes import some
from eegcohort.core.text import name_words
from eegcohort.harmonization.fitting import check_covariates
from eegcohort.phenotypes.fitting import ADJUSTED
from eegcohort.pipeline.run import Run, reference_counts, start_run
from eegcohort.pipeline.stages import STAGES, StageReport, run_stages, stage_rows
from eegcohort.quality.batches import as_harmonized, as_recorded, withhold
from eegcohort.settings.inputs import Section
from eegcohort.settings.study import Settings
from eegcohort.store.connection import literal
from eegcohort.store.layout import BLOCK
from eegcohort.store.outputs import check_output
from eegcohort.store.queries import (
    acquisition_of,
    predicted_scores,
    recordings_of_both,
    value_matrices,
    variable_matrix,
)
from eegcohort.store.reader import Store
from eegcohort.store.schema import STAGE_TABLES, TABLES
from eegcohort.store.tables import Table
from eegcohort.store.unnamed import (
    OLDEST,
    POOLED_AGE,
    VISIT_LABEL,
    draw_people,
    id_columns,
    name_recordings,
    private_features,
    renamed_site,
    site_pseudonyms,
)
from eegcohort.store.writer import ANONYMOUS, NORMS, Writer, model_rows, read_models, writing

_FEATURE_COLUMNS = ("feature", "input")
_VARIABLE_TABLES = ("variables", "variable_values")
_TELLS_AGE = 0.9  # the rank correlation with age from which a variable would give a pooled age back
_LABS_OWN = ("title", "views", "hypotheses", "columns", "tables", "recordings")

# These need signals, which a store lacks. Quality's last age group is "over 60", and phenotypes lose what used age.
_KEPT = ("quality", "phenotypes")
_REFITTED = [name for name in STAGES if name not in _KEPT]
_NOT_CARRIED = {
    *("recordings", "features", "channels", "feature_values", "build_stages", "reference_counts"),
    *("predictions", "model_scores", "published_fit"),
    *(table.name for name in _REFITTED for table in STAGE_TABLES[name]),
}
_UNSCORED = f"Its results rest on an age over {OLDEST}, and a scored store holds no models to score again with."
OLD_REFERENCE = "old_reference"  # in ``store_info``: whether the norms of a scored store or norms file rest on one


def export_anonymous(store: Store, path: Path, variables: Collection[str] = (), jobs: int | None = None) -> list[str]:
    """Write the copy, with the ``variables`` named. Returns notes on what it holds and lacks.

    The new IDs are random, a person's is the same in both conditions, and no key to them is kept.
    """
    if store.info["kind"] == "norms":
        raise StoreError(f"{store.path} is a norms file, which holds no person already. Share it as it is.")
    check_output(path, ANONYMOUS)
    everyone, withheld, named = recordings_of_both(store), private_features(store), named_variables(store, variables)
    people, sites = draw_people(everyone["subject_id"], "anon"), site_pseudonyms(everyone)
    with with_pooled_ages(store, jobs) as (source, pooling), writing(path, ANONYMOUS) as writer:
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


def named_variables(store: Store, asked: Collection[str]) -> list[str]:
    """The variables that are ``asked`` for, and the scores and covariates of the store's settings."""
    stored = store.table("variables", ["variable"])["variable"].tolist()
    if absent := [name for name in asked if name.casefold() not in map(str.casefold, stored)]:
        choice = f"Its variables are: {some(stored, 20)}." if stored else "It holds none."
        raise SettingsError(f'--keep-variable: {store.path.name} has no variable "{absent[0]}". {choice}')
    named = (*asked, *store.settings.attention.scores, *store.settings.harmonization.covariates)
    return [name for name in stored if name.casefold() in map(str.casefold, named)]


def telling_age(store: Store) -> list[str]:
    """The variables that follow age so closely that they would give a pooled one back."""
    numbers = variable_matrix(store).select_dtypes("number")
    ages = store.table("recordings", ["recording_id", "age"]).set_index("recording_id")["age"]
    with np.errstate(invalid="ignore", divide="ignore"):
        ranks = {name: column.rank().corr(ages.rank(), min_periods=2) for name, column in numbers.items()}
    return [name for name in numbers if "age" in name_words(name) or abs(ranks[name]) >= _TELLS_AGE]


def export_norms(store: Store, path: Path, jobs: int | None = None) -> list[str]:
    """Write the norms file of ``store``. Returns notes on what it leaves out."""
    check_reference(store)
    if private := private_features(store):
        raise StoreError(
            f"{store.path} has norms of what look like identifiers, dates or ages: {some(private)}. Build it again, "
            "which keeps such columns out of the features, and export that."
        )
    check_output(path, NORMS)
    sites, notes = site_pseudonyms(recordings_of_both(store)), []
    facts = {"kind": "norms", "simulated": store.info["simulated"], "reference_build_id": store.info["build_id"]}
    facts |= {"measured_in_format": str(store.measured_in_format), OLD_REFERENCE: "false"}
    with with_pooled_ages(store, jobs) as (source, pooling), writing(path, NORMS) as writer:
        for own in writer.each(source.by_condition()):
            notes += [_in_condition(own, note) for note in _write_norms(own, writer, sites)]
            writer.add_notes("export", pooling)
            writer.add_info(impersonal(own.settings), facts)
    return notes + pooling


def _in_condition(store: Store, note: str) -> str:
    """The note, after the name of its condition where the store has two."""
    return f"{spoken(store.condition).capitalize()}: {note}" if store.sibling else note


def _write_norms(store: Store, writer: Writer, sites: Mapping[str, str]) -> list[str]:
    models = read_models(store)
    notes = [
        f'The {stage.replace("_", " ")} model "{name}" is left out, because it cannot be stored without people\'s data.'
        for stage, by_name in models.items()
        for name, fitted in by_name.items()
        if fitted.personal
    ]
    shareable = {
        stage: {name: _shareable_model(fitted, sites) for name, fitted in by_name.items() if not fitted.personal}
        for stage, by_name in models.items()
    }
    for table in TABLES.values():
        if table.reach == "norms":
            writer.add(table.name, _shareable_rows(store, table, sites))
    writer.add("fitted_models", model_rows(shareable))
    writer.add("build_stages", store.table("build_stages"))
    writer.add_notes("export", notes)
    return notes


def _shareable_model(fitted: Fitted, sites: Mapping[str, str]) -> Fitted:
    renamed = {
        name: np.array([sites.get(site, site) for site in array.ravel()], dtype=str).reshape(array.shape)
        for name, array in fitted.arrays.items()
        if "site" in name and array.dtype.kind == "U"
    }
    return replace(fitted, arrays=fitted.arrays | renamed)


def _shareable_rows(store: Store, table: Table, sites: Mapping[str, str]) -> pd.DataFrame:
    values = [
        renamed_site(name, f'original."{name}"', sites) + f' AS "{name}"'
        for name, column in table.columns.items()
        if not column.private
    ]
    return store.query(f"SELECT {', '.join(values)} FROM {table.name} AS original")


def check_reference(store: Store) -> None:
    """Refuse a store that nobody can be scored against."""
    if store.info["kind"] == "scored":
        raise StoreError(
            f"{store.path} holds scored people, not norms. Use the store or norms file they were scored on."
        )
    if all(own.table("fitted_models", ["stage"]).empty for own in store.by_condition().values()):
        reason = store.stage("norms").reason or "An anonymous copy holds no models; use the store it was made from."
        raise StoreError(f"{store.path} holds no norms or models. {reason}")


def copy_reference(store: Store, writer: Writer) -> None:
    """Copy what the stages found about the reference as a whole, into the tables that are still empty."""
    for table in TABLES.values():
        if table.reach == "norms" and not writer.connection.execute(f"FROM {table.name} LIMIT 1").fetchall():
            writer.add(table.name, store.table(table.name))


def impersonal(settings: Settings) -> Settings:
    """``settings`` without the lab's own words, where a file, a date or a person may be named.

    What stays says how the EEG was measured and modelled.
    """
    defaults = Settings()
    changes = {key: getattr(defaults, key) for key in _LABS_OWN}
    for key, section in settings:
        if key not in changes and isinstance(section, Section):
            own = [name for name, value in section if _is_labs_own(f"{key}.{name}", value)]
            changes[key] = section.model_copy(update={name: getattr(getattr(defaults, key), name) for name in own})
    return settings.model_copy(update=changes)


def _is_labs_own(key: str, value: object) -> bool:
    """Any file, the batch columns, and any list of labels in ``cohort`` but the reference's."""
    is_labels = key.startswith("cohort.") and isinstance(value, tuple | dict) and key != "cohort.reference_groups"
    return isinstance(value, Path) or is_labels or key in ("quality.batch_columns", "attention.features")


@contextmanager
def with_pooled_ages(store: Store, jobs: int | None = None) -> Iterator[tuple[Store, list[str]]]:
    """A store in which nothing depends on an age over 89, and notes on how it differs from ``store``."""
    if not rests_on_old_ages(store):
        yield store, []
        return
    if store.info["kind"] == "norms":
        raise StoreError(f"{store.path} may rest on an age over {OLDEST}. Export it again from the reference's store.")
    stores = store.by_condition()
    ageing = [name for own in stores.values() for name in telling_age(own)]
    with tempfile.TemporaryDirectory(prefix="eegcohort-") as folder:
        path = Path(folder) / "pooled.duckdb"
        with start_run(path, store.settings, jobs, None, None) as run, writing(path) as writer:
            cohorts = {name: _pooled_cohort(own, private_features(store), ageing) for name, own in stores.items()}
            writer.connection.execute(f"ATTACH {literal(store.current_path.absolute())} AS source (READ_ONLY)")
            for own in writer.each(stores):
                other = cohorts[own.sibling.condition] if own.sibling else None
                _refit(own, replace(cohorts[own.condition], other=other), run, writer)
                _carry_over(own, writer, ageing)
        with Store(path) as pooled:
            yield pooled, _differences(store, pooled)


def _pooled_cohort(store: Store, withheld: Sequence[str], ageing: Sequence[str]) -> Cohort:
    """The cohort as quality control left it, with ages over 89 as 90 and without what would give them back."""
    recordings, features = store.table("recordings"), store.table("features")
    features = features[~features["feature"].isin(withheld)].reset_index(drop=True)
    ids, settings = recordings["recording_id"], store.settings
    old = ids.isin(old_recordings(recordings)).to_numpy()
    named = [*settings.attention.scores, *settings.harmonization.covariates]
    variables = variable_matrix(store, named)
    variables = variables.astype(dict.fromkeys(variables.select_dtypes("category"), "str"))
    variables = variables.join(predicted_scores(store).drop(columns=variables.columns, errors="ignore"))
    variables.loc[old, variables.columns.isin(ageing)] = np.nan
    phenotypes = read_models(store).get("phenotypes", {})
    phenotypes.pop(ADJUSTED, None)
    return Cohort(
        recordings.assign(
            age=recordings["age"].mask(recordings["age"] > OLDEST, POOLED_AGE),
            day=recordings["day"].astype(float).mask(old),
            site_adjustment=recordings["site_adjustment"].astype("str").where(pd.isna, "unadjusted"),
        ),
        features,
        np.asfortranarray(value_matrices(store, ids, features["feature"], ["raw"])["raw"]),
        variables.reset_index(drop=True),
        acquisition=acquisition_of(store, ids),
        models={"phenotypes": phenotypes} if phenotypes else {},
        condition=store.condition,
    )


def _refit(store: Store, cohort: Cohort, run: Run, writer: Writer) -> None:
    """Write the cohort, and the results of each stage that the build did not leave out."""
    reports = [StageReport(name, 0, _UNSCORED) for name in _REFITTED]
    if store.info["kind"] == "built":
        reasons = store.table("build_stages").set_index("stage")["reason"]
        skip = [name for name in _REFITTED if name not in reasons or "--skip" in str(reasons[name])]
        try:
            if "harmonization" not in skip:
                check_covariates(cohort.attributes, store.settings)
        except SettingsError as error:
            raise StoreError(
                f"{store.path} holds an age over {OLDEST}, and lacks the covariates with which to fit it afresh. "
                "Build it again, and export that."
            ) from error
        fitted, _, reports = run_stages(
            withhold(as_harmonized(cohort))[0],
            cohort.condition,
            _REFITTED,
            lambda stage, given, settings: stage.run(given, settings, run.runner),
            store.settings,
            skip,
            run.cache,
        )
        writer.add("reference_counts", reference_counts(fitted))
        cohort = as_recorded(fitted, cohort.recordings, cohort.raw)
    writer.add_cohort(cohort)
    for report in reports:
        for name, rows in report.tables.items():
            writer.add(name, rows)
    stages = store.table("build_stages").set_index("stage")
    stages.loc[[name for name in _REFITTED if name in stages.index]] = stage_rows(reports).set_index("stage")
    writer.add("build_stages", stages.reset_index().assign(seconds=np.nan, reused=False))
    writer.add_info(store.settings, {key: store.info[key] for key in ("kind", "simulated")})


def _carry_over(store: Store, writer: Writer, ageing: Sequence[str]) -> None:
    """Copy the tables that no age went into."""
    source, run = f"source.{store.schema}", writer.connection.execute
    for name, table in TABLES.items():
        if name not in _NOT_CARRIED and (table.reach != "private" or name in ("variables", "variable_values")):
            columns = ", ".join(f'"{column}"' for column in table.columns)
            rows = f"basis IS DISTINCT FROM '{ADJUSTED}'" if "basis" in table.columns else "true"
            run(f"INSERT INTO {name} SELECT {columns} FROM {source}.{name} WHERE {rows}")
    run("UPDATE phenotype_fits SET age_eta2 = NULL, age_p = NULL")
    run(
        "DELETE FROM variable_values WHERE variable IN ?::VARCHAR[] AND recording_id IN ?::VARCHAR[]",
        [ageing, old_recordings(store.table("recordings")).tolist()],
    )


def _differences(store: Store, pooled: Store) -> list[str]:
    if store.info["kind"] == "scored":
        return [
            f"The scores rest on an age over {OLDEST}, so only what was measured is kept. To share scores, score the "
            f"people up to {OLDEST} alone, against a norms file that this version exported."
        ]
    notes = [
        f"Ages over {OLDEST} are given as {POOLED_AGE}, and the stages are fitted afresh on that, so results differ "
        "a little from the store's. Age-adjusted phenotypes and the retest of a score's model need the signals, and "
        "are left out."
    ]
    if lost := [name for name in _REFITTED if store.stage(name).done and not pooled.stage(name).done]:
        notes.append(f"These stages could not be fitted afresh: {some(lost)}. {pooled.stage(lost[0]).reason}")
    return notes


def old_recordings(recordings: pd.DataFrame) -> pd.Series:
    """The IDs of those made over 89: by their own age, or by that at an earlier visit and the days between."""
    years = recordings["day"].astype(float) / 365.25
    ages = recordings["age"].clip(upper=OLDEST)
    at_first_visit = (ages - years).groupby(recordings["subject_id"]).transform("max")
    by_days = (at_first_visit + years).round(6) > OLDEST
    return recordings.loc[(recordings["age"] > OLDEST) | by_days, "recording_id"]


def rests_on_old_ages(store: Store) -> bool:
    """Whether anyone in the file, or in the reference that it describes, is over 89.

    A stage can read the other condition, so that one counts even where ``store`` leaves it out.
    """
    with Store(store.current_path) as whole:
        return any(
            len(old_recordings(own.table("recordings"))) or _has_old_reference(own)
            for own in whole.by_condition().values()
        )


def _has_old_reference(store: Store) -> bool:
    if store.info["kind"] == "built" or len(store.table("published_norms")):
        return False
    if OLD_REFERENCE in store.info:
        return store.info[OLD_REFERENCE] == "true"
    # Files of formats 1 and 2 do not say, but their curves show how far the ages go.
    ends = store.query("SELECT age_high AS age FROM norm_fits UNION SELECT age FROM age_trajectories")["age"]
    return bool((ends > OLDEST).any()) or not store.table("reference_counts", grouping="age", level="90+").empty
