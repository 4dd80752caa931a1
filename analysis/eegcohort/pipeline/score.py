"""``eegcohort score``: new people against saved norms or published ones."""

import dataclasses
import difflib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
from rich.console import Console

from eegcohort.cohort import Cohort, Inventory, StageResult, StageSkipped
from eegcohort.core.conditions import Condition, spoken
from eegcohort.core.errors import InputError, SettingsError
from eegcohort.core.notes import count, some, warning
from eegcohort.core.study_design import (
    calibration_groups,
    check_reference_groups,
    check_visit_order,
    control_labels,
    home_site,
    mark_unadjusted,
    reference_notes,
)
from eegcohort.io.inventory import Input, together
from eegcohort.io.tables.features import SpectraSource
from eegcohort.io.tables.files import is_table
from eegcohort.io.tables.identities import UNKNOWN_SITE
from eegcohort.norms.cuban import NAME, CubanFiles, Remeasured, cuban_norms, measure_cohort, read_folder
from eegcohort.norms.published import PublishedNorms, apply_published, read_norms_table
from eegcohort.pipeline.cache import digest
from eegcohort.pipeline.copies import OLD_REFERENCE, check_reference, copy_reference, impersonal, rests_on_old_ages
from eegcohort.pipeline.run import Given, PathName, as_inputs, as_path, start_run
from eegcohort.pipeline.stages import Stage
from eegcohort.settings.file import SettingsLike, load_settings, restrict_condition
from eegcohort.settings.inputs import Section
from eegcohort.settings.study import Settings
from eegcohort.store.connection import is_duckdb
from eegcohort.store.reader import Store
from eegcohort.store.writer import SCORED, Writer, read_models

# These describe the new files, or say what to do with new people. Every other setting is the reference's.
_OWN_SETTINGS = (
    *("title", "views", "hypotheses", "columns", "tables", "recordings", "stability", "derivatives"),
    *("cohort.reference_groups", "cohort.visit_order", "cohort.advance_age", "cohort.both_conditions"),
    *("quality.decisions", "quality.marks", "quality.batch_columns"),
)

S = TypeVar("S", bound=Section)


def score(
    inputs: Given,
    norms: PathName,
    store: PathName,
    *,
    participants: Given = (),
    settings: SettingsLike = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    console: Console | None = None,
    condition: str | None = None,
    replace: bool = False,
) -> None:
    """Score new people against saved or published norms, as ``eegcohort score`` does.

    Parameters
    ----------
    inputs : path, DataFrame, or a list of them
        The new people's recordings, spectra or features, of the kind that the reference had.
    norms : path
        A norms file or the reference's store; or published norms: the Cuban qEEG norms' folder, or a table.
    store : path
        The store to write, which holds the new people's z and centiles.
    participants, settings, jobs, scheduler, console, replace
        As for `build`. Settings that shape the measures are the reference's, and may not be changed.
    condition : {"eyes-closed", "eyes-open"}, optional
        Score this condition alone. By default, each that the norms hold is scored against its own.

    Raises
    ------
    EegCohortError
        For input, norms or settings that cannot be used.

    Examples
    --------
    >>> eegcohort.score("new.csv", "study.duckdb", "new.duckdb")
    >>> with eegcohort.open_store("new.duckdb") as new:
    ...     new.values("centile").shape
    (5, 3)
    """
    inputs, participants = as_inputs(inputs, "inputs"), as_inputs(participants, "participants")
    store, settings = as_path(store, "store"), restrict_condition(load_settings(settings), condition)
    if is_published(norms := as_path(norms, "norms")):
        score_published(inputs, norms, store, participants, settings, jobs, scheduler, console, replace)
        return
    with Store(norms, condition) as opened:
        reference = _chosen_reference(opened, settings)
        check_reference(reference)
        chosen = _merge(impersonal(reference.settings), settings, reference.path.name)
        both = chosen.cohort.model_copy(update={"both_conditions": reference.sibling is not None})
        chosen = chosen.model_copy(update={"cohort": both})
        models = {name: read_models(own) for name, own in reference.by_condition().items()}

        with start_run(store, chosen, jobs, scheduler, console, SCORED, replace) as run:

            def step(stage: Stage, cohort: Cohort, visible: Settings) -> StageResult:
                if stage.scoring == "nothing":
                    raise StageSkipped("It has no way to score new people. Build them into a store of their own.")
                if "saved models" in stage.scoring and stage.name in models[cohort.condition]:
                    return stage.apply(cohort, models[cohort.condition][stage.name], visible, run.runner)
                if "own data" in stage.scoring:
                    return stage.run(cohort, visible, run.runner)
                if not (status := reference.on(cohort.condition).stage(stage.name)).done:
                    raise StageSkipped(f"The reference was built without it: {status.reason}")
                raise StageSkipped("Its models hold people's data, so score against the reference's store.")

            def prepare(cohort: Cohort, notes: list[str]) -> Cohort:
                own = reference.on(cohort.condition)
                cohort = _align(cohort, own, notes)
                home = home_site(_site_sizes(own), chosen.harmonization.min_site_people)
                cohort = dataclasses.replace(cohort, recordings=mark_unadjusted(cohort.recordings, home))
                if "harmonization" not in models[cohort.condition]:
                    notes += _unadjusted_notes(cohort.recordings)
                return cohort

            inventory = run.find(inputs, participants)
            everyone = together(inventory.both())
            check_visit_order(everyone.recordings, chosen.cohort.visit_order)
            named = settings.cohort.reference_groups is not None
            run.settings, notes = _with_reference_groups(chosen, named, everyone, reference)
            facts = {
                "kind": "scored",
                "reference_build_id": reference.info.get("reference_build_id", reference.info["build_id"]),
                OLD_REFERENCE: str(rests_on_old_ages(reference)).lower(),
            }
            if reference.info["simulated"] == "true":
                facts["simulated"] = "true"
                notes.append(
                    warning(
                        "simulated_norms",
                        "The norms come from a simulated cohort, so these scores say nothing about anyone.",
                    )
                )
            if inventory.sources and reference.measured_in_format == 1:
                notes.append(
                    "The norms are of format 1, so its definitions of the measures are used. Failed electrodes and "
                    "artifacts are sought by today's rules, so a faulty recording can score otherwise than it did then."
                )
            known = pd.concat(map(_site_sizes, reference.by_condition().values())).index
            for new, own in zip(inventory.both(), (reference, reference.sibling or reference), strict=False):
                new.notes += notes
                new.reference_layouts = own.table("layouts")
                new.reference_features = own.table("features")
                new.reference_batches = own.table("batches")
                _match_sites(new, known)
            conditions = [
                (dataclasses.replace(gathered, key=digest(gathered.key, reference.info["build_id"])), measuring)
                for gathered, measuring in run.measure(inventory)
            ]
            run.complete(
                conditions,
                step,
                describe_reference=lambda writer, cohort: copy_reference(reference.on(cohort.condition), writer),
                facts=facts,
                prepare=prepare,
            )


def _chosen_reference(opened: Store, settings: Settings) -> Store:
    """The norms on the condition that the settings name, and without the other unless they allow both."""
    named = "condition" in settings.cohort.model_fields_set and settings.cohort.condition in opened.conditions
    reference = opened.on(settings.cohort.condition) if named else opened
    return reference if settings.cohort.both_conditions else reference.alone()


def _site_sizes(reference: Store) -> pd.Series:
    return reference.table("reference_counts", grouping="site").groupby("level")["n"].sum()


def _merge(theirs: S, ours: S, name: str, prefix: str = "") -> S:
    """The reference's settings, with those of ours that may differ from them."""
    changes = {}
    for key in sorted(ours.model_fields_set):
        mine, kept = getattr(ours, key), getattr(theirs, key)
        if prefix + key in _OWN_SETTINGS:
            changes[key] = mine
        elif isinstance(mine, Section):
            changes[key] = _merge(kept, mine, name, f"{prefix}{key}.")
        elif mine != kept:
            raise SettingsError(
                f"The settings give {prefix}{key} = {mine!r}, but {name} was built with {kept!r}. New people must be "
                "recorded and measured as the reference was: remove the setting, or score against other norms."
            )
    return theirs.model_copy(update=changes)


def _align(cohort: Cohort, reference: Store, notes: list[str]) -> Cohort:
    """The cohort with the reference's features, in its order. Adds notes on how they differed."""
    features = reference.table("features")
    wanted, given = pd.Index(features["feature"]), pd.Index(cohort.features["feature"])
    position = given.get_indexer(wanted)
    found = position >= 0
    if not found.any():
        raise InputError(
            f"The input has none of the features of {reference.path.name}: it has {some(given)}, and the norms are "
            f"for {some(wanted)}. Give the same kind of input as the reference had, with the same column names."
        )
    if not found.all():
        notes.append(
            f"The input lacks {(~found).sum()} of the reference's features, so they get no z: {some(wanted[~found])}."
        )
    if len(extra := given.difference(wanted, sort=False)):
        notes.append(f"The reference lacks {len(extra)} of the input's features, which are left out: {some(extra)}.")
    if (np.diff(position[found]) < 0).any():
        notes.append("The features are in another order than the reference's, and were matched by name.")
    raw = np.full((len(cohort.raw), len(wanted)), np.nan, order="F")
    for column in np.flatnonzero(found):
        raw[:, column] = cohort.raw[:, position[column]]
    return dataclasses.replace(cohort, features=features, raw=raw)


def _with_reference_groups(
    chosen: Settings, named: bool, inventory: Inventory, reference: Store
) -> tuple[Settings, list[str]]:
    """The settings, with the groups that may calibrate a new site unless the user ``named`` them; and notes."""
    recordings, groups = inventory.recordings, chosen.cohort.reference_groups
    of_controls = not reference.table("reference_counts", grouping="label").empty
    groups = groups if named else calibration_groups(recordings, groups, of_controls)
    cohort = chosen.cohort.model_copy(update={"reference_groups": groups})
    return chosen.model_copy(update={"cohort": cohort}), [
        *reference_notes(recordings, groups, "calibrate any new site")
    ]


def _match_sites(inventory: Inventory, known: pd.Index) -> None:
    """Spell a reference site as the reference does, and rename a site that only shares the name of its file."""
    recordings, spellings = inventory.recordings, {site.casefold(): site for site in known}
    # A site that was split by its electrode layouts has a name that starts with its own.
    taken = {*spellings, *(name.rpartition(" (")[0] for name in spellings)}
    names = {}
    for site, from_file in recordings.groupby("site")["site_from_file"].any().items():
        if not from_file and site != UNKNOWN_SITE:
            names[site] = spellings.get(site.casefold(), site)
        elif site.casefold() in taken:
            names[site] = site
            while names[site].casefold() in taken:
                names[site] = f"new {names[site]}"
            inventory.notes.append(
                warning(
                    "site_unknown",
                    f'No table gives a site for "{site}", so it counts as a new site, "{names[site]}", though the '
                    "reference has one of that name. If it is the same site, name it in a site column.",
                )
            )
    inventory.recordings = recordings.assign(site=recordings["site"].replace(names))


def _unadjusted_notes(recordings: pd.DataFrame) -> Iterator[str]:
    if len(sites := recordings.loc[recordings["site_adjustment"] == "unadjusted", "site"].unique()):
        yield warning(
            "site_unadjusted",
            f"The reference was not harmonized, so values from these sites are unadjusted: {some(sites)}.",
        )


def is_published(norms: Path) -> bool:
    """Whether the path is that of the Cuban norms or of a table, and not of a store."""
    is_cuban = norms.is_dir() or norms.suffix.lower() == ".nrm"
    return is_cuban or (is_table(norms) and not (norms.is_file() and is_duckdb(norms)))


def score_published(
    inputs: Sequence[Input],
    path: Path,
    store: Path,
    participants: Sequence[Input],
    settings: Settings,
    jobs: int | None,
    scheduler: str | None,
    console: Console | None,
    may_lose: bool,
) -> None:
    """Score people against the norms at ``path``. The arguments are those of `score`."""
    files: dict[Condition, CubanFiles] = {}
    if is_table(path):
        given = read_norms_table(path, settings.tables)
    else:
        files = read_folder(path if path.is_dir() else path.parent)
        given = {condition: cuban_norms(own) for condition, own in files.items()}
        _check_montage(settings)

    with start_run(store, settings, jobs, scheduler, console, SCORED, may_lose) as run:
        inventory = run.find(inputs, participants)
        if files and not any(own.sources for own in inventory.both()):
            raise InputError(
                f"The input is a feature table, and {NAME} are of spectra. Supply recordings, cross-spectra or "
                "a spectra table."
            )
        everyone = together(inventory.both()).recordings
        check_visit_order(everyone, settings.cohort.visit_order)
        run.settings = _with_controls(settings, everyone)
        key = digest(*(part for own in given.items() for part in _key_parts(*own)))
        conditions = [(replace(own, key=digest(own.key, key)), report) for own, report in run.measure(inventory)]
        inventories = {own.cohort.condition: own.inventory for own, _ in conditions}
        norms = _by_condition(given, inventories, path)
        measured: dict[str, Remeasured] = {}

        def prepare(cohort: Cohort, notes: list[str]) -> Cohort:
            condition = cohort.condition
            cohort = replace(cohort, recordings=mark_unadjusted(cohort.recordings, None))
            if condition not in norms:
                return cohort
            if control_labels(everyone):
                notes += reference_notes(everyone, settings.cohort.reference_groups, "can calibrate their site")
            if files:
                measured[condition] = measure_cohort(cohort, files[condition], inventories[condition].sources)
                notes += _spectra_table_notes(inventories[condition])
            else:
                measured[condition] = Remeasured(_keep_shared_features(cohort, norms[condition], path, notes), None, {})
            return measured[condition].cohort

        def step(stage: Stage, cohort: Cohort, visible: Settings) -> StageResult:
            if "own data" in stage.scoring:
                return stage.run(cohort, visible, run.runner)
            if stage.name != "norms":
                raise StageSkipped("Published norms have no model for it. Use `eegcohort build`, or a norms file.")
            if cohort.condition not in norms:
                raise StageSkipped(f"{path.name} has no norms for {spoken(cohort.condition)}. Add them, to get a z.")
            _, shift, reasons = measured[cohort.condition]
            fewest = visible.harmonization.min_calibration_people
            return apply_published(cohort, norms[cohort.condition], shift, reasons, fewest)

        def describe(writer: Writer, cohort: Cohort) -> None:
            own = norms.get(cohort.condition) or next(iter(norms.values()))
            ages = dict(zip(("age_low", "age_high"), own.age_range, strict=True))
            writer.add("published_norms", pd.DataFrame([{"name": own.name, "description": own.description, **ages}]))

        run.complete(conditions, step, describe, facts={"kind": "scored"}, prepare=prepare)


def _key_parts(condition: Condition | None, norms: PublishedNorms) -> list[object]:
    parts = (part for own in norms.curves for part in (own.features, own.sex, own.ages, *own.moments))
    return [condition, norms.name, *parts]


def _check_montage(settings: Settings) -> None:
    if settings.cleaning.montage != 19:
        raise SettingsError(
            f"cleaning.montage is {settings.cleaning.montage}, but {NAME} are against the average of 19 "
            "channels. Remove the setting."
        )


def _with_controls(settings: Settings, recordings: pd.DataFrame) -> Settings:
    """Only people named or labelled as controls count as such: patients would calibrate their deviations away."""
    check_reference_groups(recordings, settings.cohort.reference_groups)
    if settings.cohort.reference_groups is not None or control_labels(recordings):
        return settings
    cohort = settings.cohort.model_copy(update={"reference_groups": ("control",)})
    return settings.model_copy(update={"cohort": cohort})


def _by_condition(
    given: Mapping[Condition | None, PublishedNorms], inventories: Mapping[Condition, Inventory], path: Path
) -> dict[Condition, PublishedNorms]:
    """A table that names no condition holds for the default one alone."""
    if None in given:
        first, *others = inventories
        if others:
            note = f"{path.name} has no condition column, so it is taken to be of {spoken(first)}."
            inventories[first].notes.append(warning("condition_assumed", note))
        return {first: given[None]}
    if not (found := {condition: given[condition] for condition in inventories if condition in given}):
        wanted = " or ".join(map(spoken, inventories))
        raise InputError(f"{path.name} has no norms for {wanted}, which the input holds. Add them, or use other norms.")
    return found


def _spectra_table_notes(inventory: Inventory) -> list[str]:
    note = (
        "A spectra table cannot be re-referenced, so it is taken to be against the average, as the norms are. Against "
        "the ears or Cz, its z are wrong: score the recordings instead."
    )
    return [warning("reference_assumed", note)] * any(
        isinstance(source, SpectraSource) for source in inventory.sources.values()
    )


def _keep_shared_features(cohort: Cohort, norms: PublishedNorms, path: Path, notes: list[str]) -> Cohort:
    """The cohort on the features that have a norm. Adds notes on the others."""
    names, normed = pd.Index(cohort.features["feature"]), pd.Index(norms.features)
    kept, absent = names.isin(normed), normed.difference(names, sort=False)
    if not kept.any():
        like = difflib.get_close_matches(normed[0], names.tolist()) or names
        raise InputError(
            f"The input has none of the features of {path.name}: it has {some(like, 3)}, and the norms are for "
            f"{some(normed, 3)}. Spell them in the feature column as the input does."
        )
    if len(absent):
        notes.append(f"The input lacks {count(len(absent), 'feature')} of the norms: {some(absent)}.")
    if not kept.all():
        notes.append(
            f"The norms lack {(~kept).sum():,} of the input's features, which are left out: {some(names[~kept])}."
        )
    features = cohort.features[kept].reset_index(drop=True)
    return replace(cohort, features=features, raw=np.asfortranarray(cohort.raw[:, kept]))
