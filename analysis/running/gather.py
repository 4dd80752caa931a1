"""From an inventory to a cohort: everyone's values, measured or read from tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from analysis.core.arrays import FloatArray
from analysis.core.catalog import feature_table
from analysis.core.cohort import Cohort, Inventory
from analysis.core.conditions import spoken
from analysis.core.design import mark_own_sites
from analysis.core.reference import mark_reference
from analysis.core.visits import number_visits
from analysis.exports.derivatives_folder import DerivativesFolder
from analysis.extraction.descriptions import describe
from analysis.inputs.missing_codes import code_notes, recording_code_notes, screen_values
from analysis.inputs.two_conditions import confirm
from analysis.running.cache import Cache, Shelved, digest
from analysis.running.layouts import separate
from analysis.running.measuring import MARKS_OTHER, content_keys, load_or_measure
from analysis.running.parallel import Runner
from analysis.settings import Settings
from analysis.store.rows import conform

_BATCH = 250  # recordings whose rows are written together


@dataclass
class Gathered:
    """One condition's cohort before any stage, and the way back to each recording's rows in the cache."""

    inventory: Inventory  # as the files' events have confirmed it
    settings: Settings
    cohort: Cohort
    entries: dict[str, Shelved]
    key: str  # changes when anything that a stage can see does
    processed: int
    reused: int
    layouts: pd.DataFrame
    fingerprints: dict[str, str]  # the measured recordings in words, by their data
    coded: pd.DataFrame  # the ``coded_values`` table

    def recording_rows(self) -> Iterator[tuple[str, pa.Table]]:
        """Every measured recording's rows for the store, as (table, rows)."""
        yield "layouts", conform("layouts", self.layouts)
        yield "coded_values", conform("coded_values", self.coded)
        yield "recording_notes", conform("recording_notes", recording_code_notes(self.coded))
        ids = list(self.entries)
        for start in range(0, len(ids), _BATCH):
            batch: dict[str, list[pa.Table]] = {}
            for recording_id in ids[start : start + _BATCH]:
                for name, rows in self.entries[recording_id].tables().items():
                    batch.setdefault(name, []).append(_owned_by(rows, recording_id))
            yield from ((name, pa.concat_tables(parts).combine_chunks()) for name, parts in batch.items())


def gather(
    inventory: Inventory, settings: Settings, cache: Cache, runner: Runner, counted: Mapping[str, str] | None = None
) -> Gathered:
    """Measure what has to be measured. A recording that fails, or repeats another, is marked and has no values.

    ``counted`` are the other condition's fingerprints. Notes on the electrode layouts are added to the inventory's.
    """
    recordings = inventory.recordings
    wanted = recordings.loc[recordings["status"] == "included", "recording_id"]
    sources = {name: inventory.sources[name] for name in wanted if name in inventory.sources}
    derivatives = DerivativesFolder(settings.derivatives.folder) if settings.derivatives.folder else None
    keys, failures = content_keys(sources, settings)
    outcomes, missing = load_or_measure({key: sources[name] for name, key in keys.items()}, settings, cache, runner)

    first_with, marking = dict(counted or {}), []
    measured: dict[str, tuple[tuple[str, ...], FloatArray]] = {}
    quality: dict[str, pa.Table] = {}
    sparse: dict[str, str] = {}
    for name, key in keys.items():
        outcome = outcomes[key]
        marking += [name] * outcome.facts.get(MARKS_OTHER, False)
        if "failure" in outcome.facts:
            failures[name] = outcome.facts["failure"]
        elif (twin := first_with.setdefault(outcome.facts["fingerprint"] or key, name)) != name:
            failures[name] = ["duplicate", f"It holds the same data as {twin}, which is counted. Remove one of them."]
        else:
            measured[name] = (outcome.features, outcome.values)
            if outcome.quality is not None:
                quality[name] = _owned_by(outcome.quality, name)
            if outcome.layout:
                sparse[name] = outcome.layout

    inventory = confirm(inventory, marking, {name: kind for name, (kind, _) in failures.items()})
    recordings = _exclude(inventory.recordings, failures)
    apart = separate(recordings, sparse, settings.harmonization.min_site_people, inventory.reference_layouts)
    inventory.notes += apart.notes
    recordings = _exclude(recordings.assign(site=apart.sites), apart.failures)
    measured = {name: values for name, values in measured.items() if name not in apart.failures}
    metrics = [rows for name, rows in quality.items() if name in measured]
    recordings = number_visits(recordings, settings.cohort.visit_order)
    recordings = mark_reference(recordings, settings.cohort.reference_groups)
    recordings = mark_own_sites(recordings, settings.harmonization.min_site_people)
    features, raw = _collect(inventory, measured, settings)
    features, raw, coded = screen_values(recordings, features, raw, inventory.reference_features)
    inventory.notes += code_notes(coded)
    kept = {name: keys[name] for name in measured}
    entries = {name: outcomes[key].shelved for name, key in kept.items()}
    if derivatives and (kept or not sources):
        from analysis.running.derivatives import save_derivatives  # it loads the preprocessing libraries

        signals = {name: key for name, key in kept.items() if "preprocessing" in entries[name].table_names}
        inventory.notes += save_derivatives(derivatives, recordings, sources, signals, settings, runner)
    cohort = Cohort(
        recordings=recordings,
        features=features,
        raw=raw,
        attributes=inventory.attributes,
        quality=(pa.concat_tables(metrics) if metrics else conform("quality", pd.DataFrame())).to_pandas(),
        arrays=entries,
        condition=settings.cohort.condition,
    )
    key = digest(cohort.condition, recordings, inventory.attributes, features, raw, kept)
    listed = {keys[name] for name in recordings["recording_id"] if name in keys}
    processed, reused = len(listed & missing), len(listed - missing)
    fingerprints = {data: f"{name} with {spoken(cohort.condition)}" for data, name in first_with.items()}
    return Gathered(inventory, settings, cohort, entries, key, processed, reused, apart.table, fingerprints, coded)


def _owned_by(rows: pa.Table, recording_id: str) -> pa.Table:
    position = rows.schema.get_field_index("recording_id")
    return rows.set_column(position, "recording_id", pa.repeat(recording_id, len(rows)))


def _exclude(recordings: pd.DataFrame, failures: dict[str, list[str]]) -> pd.DataFrame:
    recordings = recordings.astype({"reason_kind": "str", "reason": "str"})
    failed = recordings["recording_id"].isin(failures)
    if failed.any():
        rows = [["excluded", *failures[name]] for name in recordings.loc[failed, "recording_id"]]
        recordings.loc[failed, ["status", "reason_kind", "reason"]] = rows
    return recordings


def _collect(
    inventory: Inventory, measured: dict[str, tuple[tuple[str, ...], FloatArray]], settings: Settings
) -> tuple[pd.DataFrame, FloatArray]:
    """The features and the matrix of values: the tables' columns first, then what was measured."""
    given = feature_table([]) if inventory.table_features is None else inventory.table_features
    if not measured and inventory.table_values is not None:
        return given, inventory.table_values
    name_lists = list({id(names): names for names, _ in measured.values()}.values())
    known = set(given["feature"])
    new = describe(dict.fromkeys(name for names in name_lists for name in names if name not in known), settings)
    features = feature_table([*given.itertuples(index=False), *new])
    raw = np.full((len(inventory.recordings), len(features)), np.nan, order="F")
    if inventory.table_values is not None:
        raw[:, : len(given)] = inventory.table_values
    columns = {id(names): pd.Index(features["feature"]).get_indexer(names) for names in name_lists}
    rows = pd.Index(inventory.recordings["recording_id"]).get_indexer(list(measured))
    for row, (names, values) in zip(rows, measured.values(), strict=True):
        raw[row, columns[id(names)]] = values
    return features, raw
