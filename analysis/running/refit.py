"""A store with its stages fitted afresh on top-coded ages, from which the copies for outsiders are made.

A model that saw an age over 89 passes it on to everyone's results, so to hide the age itself is not enough.
"""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from analysis.core.cohort import Cohort
from analysis.core.wording import some
from analysis.errors import SettingsError, StoreError
from analysis.running.pipeline import StageReport, run_stages, stage_rows
from analysis.running.run import Run, reference_counts, start_run
from analysis.stages import STAGES
from analysis.stages.harmonization.fitting import check_covariates
from analysis.stages.phenotypes.adjustment import ADJUSTED
from analysis.store.anonymous_variables import telling_age
from analysis.store.connection import literal
from analysis.store.fitted import read_models
from analysis.store.old_ages import OLDEST, POOLED_AGE, old_recordings, rests_on_old_ages
from analysis.store.private_features import private_features
from analysis.store.queries.data import value_matrices
from analysis.store.queries.variables import predicted_scores, variable_matrix
from analysis.store.reader import Store
from analysis.store.schema import TABLES
from analysis.store.writer import Writer, writing

# These need signals, which a store lacks. Quality's last age group is "over 60", and phenotypes lose what used age.
_KEPT = ("quality", "phenotypes")
_REFITTED = [name for name in STAGES if name not in _KEPT]
_NOT_CARRIED = {
    *("recordings", "features", "channels", "feature_values", "build_stages", "reference_counts"),
    *("predictions", "model_scores", "published_fit"),
    *(table.name for name in _REFITTED for table in STAGES[name].tables),
}
_UNSCORED = f"Its results rest on an age over {OLDEST}, and a scored store holds no models to score again with."


@contextmanager
def on_pooled_ages(store: Store, jobs: int | None = None) -> Iterator[tuple[Store, list[str]]]:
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
        cohort, _, reports = run_stages(
            cohort,
            cohort.condition,
            _REFITTED,
            lambda stage, given, settings: stage.run(given, settings, run.runner),
            store.settings,
            skip,
            run.cache,
        )
        writer.add("reference_counts", reference_counts(cohort))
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
