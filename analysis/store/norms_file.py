"""The norms file: a store that describes the reference as a whole and holds no person."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from analysis.core.cohort import Fitted
from analysis.core.conditions import spoken
from analysis.core.section import Section
from analysis.core.table import Table
from analysis.core.wording import some
from analysis.errors import StoreError
from analysis.running.refit import on_pooled_ages
from analysis.settings import Settings
from analysis.store.fitted import model_rows, read_models
from analysis.store.kinds import NORMS
from analysis.store.old_ages import OLD_REFERENCE
from analysis.store.outputs import check_output
from analysis.store.private_features import private_features
from analysis.store.pseudonyms import renamed_site, site_pseudonyms
from analysis.store.queries.cohort import recordings_of_both
from analysis.store.reader import Store
from analysis.store.schema import TABLES
from analysis.store.writer import Writer, writing

_LABS_OWN = ("title", "views", "columns", "tables", "recordings")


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
    with on_pooled_ages(store, jobs) as (source, pooling), writing(path, NORMS) as writer:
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
    """Any file; and any list in ``cohort``, which holds labels such as those of visits, but for the reference's."""
    is_labels = key.startswith("cohort.") and isinstance(value, tuple | dict) and key != "cohort.reference_groups"
    return isinstance(value, Path) or is_labels
