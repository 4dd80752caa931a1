"""From an inventory to a cohort: everyone's values, with electrode layouts kept apart and conditions paired."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from eegcohort.cohort import Cohort, Inventory
from eegcohort.core.arrays import FloatArray, IntArray
from eegcohort.core.catalog import MEASURES, Feature, describe_measured, feature_name, feature_table, kind_label, region
from eegcohort.core.conditions import CLOSED, REACTIVITY, spoken, swap_note
from eegcohort.core.notes import count, some, warning
from eegcohort.core.study_design import mark_own_sites, mark_reference, number_visits
from eegcohort.features.band_power import decibels, looks_swapped
from eegcohort.features.fingerprints import find_copies
from eegcohort.features.summaries import describe
from eegcohort.io.conditions import without_state
from eegcohort.io.inventory import confirm
from eegcohort.io.variables import code_notes, recording_code_notes, screen_values
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.cache import Cache, CacheEntry, digest
from eegcohort.pipeline.derivatives_folder import DerivativesFolder
from eegcohort.pipeline.measuring import MARKS_OTHER, Outcome, content_keys, load_or_measure
from eegcohort.pipeline.same_people import find_same_people
from eegcohort.quality.batches import assign_batches, equipment_of
from eegcohort.settings.study import Settings
from eegcohort.store.layout import conform

_BATCH = 250  # recordings whose rows are written together
_CAP = ""  # the layout of caps that give the target montage, and of values that were measured elsewhere
_KIND = "other layout"


@dataclass
class Gathered:
    """One condition's cohort before any stage, and the way back to each recording's rows in the cache."""

    inventory: Inventory  # as the files' events have confirmed it
    settings: Settings
    cohort: Cohort
    entries: dict[str, CacheEntry]
    key: str  # changes when anything that a stage can see does
    processed: int
    reused: int
    layouts: pd.DataFrame
    fingerprints: dict[str, IntArray]  # by the measured recordings in words
    batches: dict[str, pd.DataFrame]  # the tables of equipment and batches
    coded: pd.DataFrame  # the ``coded_values`` table

    def recording_rows(self) -> Iterator[tuple[str, pa.Table]]:
        """Every measured recording's rows for the store, as (table, rows)."""
        yield "layouts", conform("layouts", self.layouts)
        yield "acquisition", conform("acquisition", self.cohort.acquisition.dropna(subset="recording_id"))
        yield from ((name, conform(name, rows)) for name, rows in self.batches.items())
        yield "coded_values", conform("coded_values", self.coded)
        yield "recording_notes", conform("recording_notes", recording_code_notes(self.coded))
        ids = list(self.entries)
        for start in range(0, len(ids), _BATCH):
            batch: dict[str, list[pa.Table]] = {}
            for recording_id in ids[start : start + _BATCH]:
                for name, rows in self.entries[recording_id].tables().items():
                    batch.setdefault(name, []).append(_owned_by(rows, recording_id))
            batch.pop("acquisition", None)  # written above, with each one's batch
            yield from ((name, pa.concat_tables(parts).combine_chunks()) for name, parts in batch.items())


def gather(
    inventory: Inventory,
    settings: Settings,
    cache: Cache,
    runner: Runner,
    counted: Mapping[str, IntArray] | None = None,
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

    prints = {name: _fingerprint(outcomes[key], key) for name, key in keys.items()}
    copies, marking = find_copies({**(counted or {}), **prints}), []
    measured: dict[str, tuple[tuple[str, ...], FloatArray]] = {}
    quality: dict[str, pa.Table] = {}
    sparse: dict[str, str] = {}
    for name, key in keys.items():
        outcome = outcomes[key]
        marking += [name] * outcome.facts.get(MARKS_OTHER, False)
        if "failure" in outcome.facts:
            failures[name] = outcome.facts["failure"]
        elif twin := copies.get(name):
            failures[name] = ["duplicate", f"It holds the same data as {twin}, which is counted. Remove one of them."]
        else:
            measured[name] = (outcome.features, outcome.values)
            if outcome.quality is not None:
                quality[name] = _owned_by(outcome.quality, name)
            if outcome.layout:
                sparse[name] = outcome.layout

    inventory = confirm(inventory, marking, {name: kind for name, (kind, _) in failures.items()})
    same = find_same_people(inventory)
    inventory.notes += same.notes
    recordings = _exclude(inventory.recordings.assign(family_id=same.families), failures | same.copies)
    apart = separate(recordings, sparse, settings.harmonization.min_site_people, inventory.reference_layouts)
    inventory.notes += apart.notes
    recordings = _exclude(recordings.assign(site=apart.sites), apart.failures)
    measured = {name: values for name, values in measured.items() if name not in apart.failures}
    inventory.notes += _warnings({name: outcomes[keys[name]] for name in measured})
    metrics = [rows for name, rows in quality.items() if name in measured]
    recordings = number_visits(recordings, settings.cohort.visit_order)
    recordings = mark_reference(recordings, settings.cohort.reference_groups)
    fewest, equipment = (
        settings.harmonization.min_site_people,
        equipment_of(inventory.attributes, settings.quality.batch_columns),
    )
    acquisition = _acquisition(recordings, {name: outcomes[keys[name]] for name in measured})
    batches = assign_batches(recordings, acquisition, equipment, fewest, inventory.reference_batches)
    inventory.notes += batches.notes
    adjustment = mark_own_sites(recordings.assign(site=batches.site_terms), fewest)["site_adjustment"]
    recordings = recordings.assign(site_term=batches.site_terms, site_adjustment=adjustment)
    features, raw = _collect(inventory, measured, settings)
    given = settings.tables.missing_codes
    features, raw, coded = screen_values(recordings, features, raw, inventory.reference_features, given)
    inventory.notes += code_notes(coded, given)
    kept = {name: keys[name] for name in measured}
    entries = {name: outcomes[key].shelved for name, key in kept.items()}
    if derivatives and (kept or not sources):
        from eegcohort.pipeline.derivatives import save_derivatives  # it loads the preprocessing libraries

        signals = {name: key for name, key in kept.items() if "preprocessing" in entries[name].table_names}
        inventory.notes += save_derivatives(derivatives, recordings, sources, signals, settings, runner)
    cohort = Cohort(
        recordings=recordings,
        features=features,
        raw=raw,
        attributes=inventory.attributes,
        quality=(pa.concat_tables(metrics) if metrics else conform("quality", pd.DataFrame())).to_pandas(),
        acquisition=batches.acquisition,
        arrays=entries,
        condition=settings.cohort.condition,
    )
    key = digest(cohort.condition, recordings, inventory.attributes, features, raw, kept)
    listed = {keys[name] for name in recordings["recording_id"] if name in keys}
    processed, reused = len(listed & missing), len(listed - missing)
    prints = {f"{name} with {spoken(cohort.condition)}": prints[name] for name in measured}
    return Gathered(
        inventory, settings, cohort, entries, key, processed, reused, apart.table, prints, batches.tables, coded
    )


def _fingerprint(outcome: Outcome, key: str) -> IntArray:
    """A signal without landmarks is known by its files' content."""
    return (
        outcome.fingerprint if len(outcome.fingerprint) or "failure" in outcome.facts else np.array([int(key[:14], 16)])
    )


def _acquisition(recordings: pd.DataFrame, outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    """What each recording's signal says of its acquisition, row for row, and empty for one that has none."""
    rows = [_owned_by(own.acquisition, name) for name, own in outcomes.items() if own.acquisition is not None]
    table = pa.concat_tables([conform("acquisition", pd.DataFrame()), *rows]).to_pandas()
    return table.set_axis(pd.Index(recordings["recording_id"]).get_indexer(table["recording_id"])).reindex(
        recordings.index
    )


def _warnings(outcomes: Mapping[str, Outcome]) -> Iterator[str]:
    """One warning for each kind that reading the files gave. Each recording's notes have its own."""
    kinds: dict[str, dict[str, str]] = {}
    for name, outcome in outcomes.items():
        for code, text in outcome.facts.get("warnings", ()):
            kinds.setdefault(code, {}).setdefault(name, text)
    for code, texts in kinds.items():
        yield warning(code, f"For {count(len(texts), 'recording')} ({some(texts, 3)}): {next(iter(texts.values()))}")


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


class Separation(NamedTuple):
    """How a cohort's layouts are kept apart."""

    sites: pd.Series  # row for row with the recordings
    failures: dict[str, list[str]]  # the kind and the reason, for recordings that compare with nothing
    table: pd.DataFrame  # new rows of ``layouts``
    notes: list[str]


def separate(
    recordings: pd.DataFrame, sparse: Mapping[str, str], fewest: int, reference: pd.DataFrame | None
) -> Separation:
    """Make each layout but the commonest a site of its own, or leave it out where no site effect can be fitted.

    ``sparse`` gives the layout of each recording that has one. A site effect takes ``fewest`` people. When scoring,
    ``reference`` is the norms' ``layouts`` table, and a layout that it lacks is left out.
    """
    if not sparse and (reference is None or reference.empty):
        return Separation(recordings["site"], {}, pd.DataFrame(columns=["layout", "site_suffix"]), [])
    included = recordings[recordings["status"] == "included"]
    layouts = included["recording_id"].map(sparse).fillna(_CAP)
    if reference is None:
        people = included.groupby(layouts)["subject_id"].nunique().sort_values(ascending=False, kind="stable")
        suffixes = _suffixes(people, fewest)
        problem = f"fewer than {fewest} people have it, too few to tell its effect from theirs"
        remedy = "Build this layout into a store of its own."
    else:
        suffixes = dict(zip(reference["layout"].fillna(_CAP), reference["site_suffix"].fillna(""), strict=True))
        suffixes = suffixes or {_CAP: ""}
        problem, remedy = "nobody in the norms has it", "Score it against norms of its own layout."

    usual = _describe(next((layout for layout, suffix in suffixes.items() if not suffix), _CAP))
    apart = ~layouts.isin(list(suffixes))
    failures = {
        name: [_KIND, f"Its layout is {_describe(layout)}, not {usual}, and {problem}. {remedy}"]
        for name, layout in zip(included.loc[apart, "recording_id"], layouts[apart], strict=True)
    }
    sites = recordings["site"].copy()
    moved = [row for row, layout in layouts.items() if suffixes.get(layout)]
    for row in moved:
        sites[row] = f"{'' if pd.isna(sites[row]) else sites[row]} ({suffixes[layouts[row]]})".strip()

    notes: list[str] = []
    if moved:
        notes.append(
            warning(
                "layouts_differ",
                f"Electrode layouts differ, and with them the reference, so each counts as a site of its own: "
                f"{some(sites[moved].unique())}. Compare layouts only by harmonized values, never by raw ones.",
            )
        )
    if failures:
        notes.append(
            warning(
                "layout_excluded",
                f"Left out for another electrode layout: {count(len(failures), 'recording')}. {remedy}",
            )
        )
    if set(suffixes) - {_CAP} and len(suffixes) == 1:
        notes.append(f"The layout is {usual}: values are against these electrodes' average, and unlike a full cap's.")
    rows = [(layout or None, suffix or None) for layout, suffix in suffixes.items()]
    table = pd.DataFrame(rows if reference is None else [], columns=["layout", "site_suffix"])
    return Separation(sites, failures, table, notes)


def _suffixes(people: pd.Series, fewest: int) -> dict[str, str]:
    """What each layout that stays adds to its sites' names. In a cohort too small to fit anything, all stay."""
    suffixes: dict[str, str] = {}
    for layout in people.index[(people >= fewest) | (people.max() < fewest)]:
        name = f"{len(layout.split())} channels" if layout else "full cap"
        if name in suffixes.values():
            name += f", layout {len(suffixes) + 1}"
        suffixes[layout] = name if suffixes else ""
    return suffixes


def _describe(layout: str) -> str:
    return f"{len(layout.split())} electrodes ({some(layout.split(), 16)})" if layout else "a full cap"


class Paired(NamedTuple):
    """One condition's cohort, which can see the other's, and what is to be said of the pairs."""

    cohort: Cohort
    notes: list[str]
    recording_notes: pd.DataFrame


def pair_conditions(first: Cohort, second: Cohort) -> list[Paired]:
    """Both cohorts with ``condition_pair`` and ``looks_swapped``, and the eyes-closed one with alpha reactivity."""
    closed, opened = (first, second) if first.condition == CLOSED else (second, first)
    closed, opened = _numbered(closed, opened), _numbered(opened, closed)
    partners = replace(closed, other=opened).partner_rows()
    both = np.flatnonzero((partners >= 0) & (closed.recordings["status"] == "included"))
    rows = both, partners[both]

    change = {band: _change(closed, opened, rows, band) for band in ("alpha", "beta")}
    posterior = {band: _posterior(table, closed.features) for band, table in change.items()}
    swapped = looks_swapped(posterior["alpha"], posterior["beta"])
    judged, ratios = np.isfinite(posterior["alpha"]), 10 ** (-posterior["alpha"][swapped] / 10)
    people = closed.recordings["subject_id"].to_numpy()[both]
    notes: list[str] = [swap_note(people[swapped], swapped.sum() > judged.sum() / 2)] if swapped.any() else []
    if not len(both):
        notes.append(
            "No visit has an included recording of each condition, so there is no alpha reactivity. The two must agree "
            "in the person's ID, and in the visit's label or date."
        )

    flagged = []
    for cohort, own in zip((_with_reactivity(closed, both, change["alpha"]), opened), rows, strict=True):
        flags = pd.Series(swapped[judged], own[judged], dtype="boolean").reindex(cohort.recordings.index)
        remarks = {
            "recording_id": cohort.recordings["recording_id"].to_numpy()[own[swapped]],
            "stage": "conditions",
            "note": [
                f"Posterior alpha is {ratio:.1f} times as strong with eyes open as with eyes closed, so this visit's "
                "conditions look swapped."
                for ratio in ratios
            ],
        }
        cohort = replace(cohort, recordings=cohort.recordings.assign(looks_swapped=flags), other=None)
        flagged.append(Paired(cohort, notes, pd.DataFrame(remarks)))
    if first.condition != CLOSED:
        flagged.reverse()
    return [
        one._replace(cohort=replace(one.cohort, other=other.cohort))
        for one, other in zip(flagged, reversed(flagged), strict=True)
    ]


def _numbered(cohort: Cohort, other: Cohort) -> Cohort:
    """Number each person's pairs. Of several runs in a visit, blocks of one file pair first, then the rest in order."""
    ours, theirs = _visits(cohort, other), _visits(other, cohort)
    keys = ["subject_id", "label", "run"]
    pairs = ours.reset_index().merge(theirs, on=keys, suffixes=("", "_other"))
    pairs = pairs.assign(order=pairs["visit"] + pairs["visit_other"]).sort_values(["order", *keys])
    numbers = (pairs.groupby("subject_id").cumcount() + 1).set_axis(pairs["index"]).astype("Int64")
    return replace(cohort, recordings=cohort.recordings.assign(condition_pair=numbers))


def _visits(cohort: Cohort, other: Cohort) -> pd.DataFrame:
    rows = _measured(cohort)
    session = rows["session"].astype("str").map(without_state, na_action="ignore").astype("str")
    shared = rows["source"].isin(_measured(other)["source"])
    rows = rows.assign(label=session.fillna(rows["date"].dt.strftime("%Y-%m-%d")).fillna(""), apart=~shared)
    rows = rows.sort_values(["apart", "source", "recording_id"])
    return rows[["subject_id", "label", "visit"]].assign(run=rows.groupby(["subject_id", "label"]).cumcount())


def _measured(cohort: Cohort) -> pd.DataFrame:
    return cohort.recordings[~np.isnan(np.fmax.reduce(cohort.raw, axis=1))]


def _powers(cohort: Cohort, band: str) -> pd.DataFrame:
    """The rows of ``features`` that hold the band's power at a channel, or its mean over a region."""
    features = cohort.features
    # A table's column of this name has no unit where its values show it to be on another scale.
    is_power = (features["measure"] == "power") & (features["unit"] == MEASURES["power"].unit)
    return features[is_power & (features["band"] == band) & (features["summary"].fillna("mean") == "mean")]


def _change(closed: Cohort, opened: Cohort, rows: tuple[IntArray, IntArray], band: str) -> pd.DataFrame:
    """Closed over open in dB: a row a pair, and a column for each of the band's powers that both have."""
    shared = _powers(closed, band).reset_index().merge(_powers(opened, band).reset_index(), on="feature")
    powers = closed.raw[np.ix_(rows[0], shared["index_x"])], opened.raw[np.ix_(rows[1], shared["index_y"])]
    return pd.DataFrame(decibels(*powers), columns=shared["feature"])


def _posterior(change: pd.DataFrame, features: pd.DataFrame) -> FloatArray:
    """The mean over the occipital channels, or where a pair has none, over the parietal ones."""
    own = features[features["feature"].isin(change.columns) & features["summary"].isna()].dropna(subset="channel")
    lobes = own["channel"].map(region)
    occipital, parietal = (change[own.loc[lobes == lobe, "feature"]].mean(axis=1) for lobe in ("occipital", "parietal"))
    return occipital.fillna(parietal).to_numpy(float)


def _with_reactivity(cohort: Cohort, rows: IntArray, change: pd.DataFrame) -> Cohort:
    powers = _powers(cohort, "alpha")
    powers = powers[powers["feature"].isin(change.columns[change.notna().any()])]
    new = {row.feature: _as_reactivity(Feature(*row)) for row in powers.itertuples(index=False)}
    # A table may bring its own.
    new = {power: row for power, row in new.items() if not (cohort.features["feature"] == row.feature).any()}
    if not new:
        return cohort
    known = len(cohort.features)
    raw = np.full((len(cohort.raw), known + len(new)), np.nan, order="F")
    raw[:, :known], raw[rows, known:] = cohort.raw, change[list(new)].to_numpy()
    return replace(cohort, features=feature_table([*cohort.features.itertuples(index=False), *new.values()]), raw=raw)


def _as_reactivity(power: Feature) -> Feature:
    """The feature at the place, and with the edges, of an alpha power."""
    described = describe_measured(power.feature.replace(feature_name("power", "alpha"), REACTIVITY, 1))
    label = power.label.replace(kind_label(power), MEASURES[REACTIVITY].label, 1)
    own = {key: getattr(described, key) for key in ("feature", "measure", "band", "unit", "family", "lower", "upper")}
    own |= {key: getattr(described, key) for key in ("two_part", "low_code", "high_code", "zero_is_code")}
    return power._replace(**own, label=label)
