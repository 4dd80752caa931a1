"""Scoring new people against saved norms."""

import dataclasses
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
import pandas as pd
from rich.console import Console

from analysis.core.cohort import Cohort, Inventory, StageResult
from analysis.core.design import home_site, mark_unadjusted
from analysis.core.reference import calibration_groups, on_reference
from analysis.core.section import Section
from analysis.core.stage import Stage
from analysis.core.visits import check_visit_order
from analysis.core.wording import Caution, some
from analysis.errors import InputError, SettingsError, StageSkipped
from analysis.inputs.identities import UNKNOWN_SITE
from analysis.inputs.two_conditions import together
from analysis.published.scoring import is_published, score_published
from analysis.running.arguments import Given, PathName, as_inputs, as_path
from analysis.running.cache import digest
from analysis.running.run import start_run
from analysis.settings import Settings
from analysis.settings.file import SettingsLike, kept_to, load_settings
from analysis.store.fitted import read_models
from analysis.store.kinds import SCORED
from analysis.store.norms_file import check_reference, copy_reference, impersonal
from analysis.store.old_ages import OLD_REFERENCE, rests_on_old_ages
from analysis.store.reader import Store

# These describe the new files, or say what to do with new people. Every other setting is the reference's.
_OWN_SETTINGS = (
    *("title", "views", "columns", "tables", "recordings", "stability", "derivatives"),
    *("cohort.reference_groups", "cohort.visit_order", "cohort.advance_age", "cohort.both_conditions"),
    *("quality.decisions", "quality.marks"),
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
    store, settings = as_path(store, "store"), kept_to(load_settings(settings), condition)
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
                    notes += _on_unadjusted(cohort.recordings)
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
                    Caution("The norms come from a simulated cohort, so these scores say nothing about anyone.")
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
    return chosen.model_copy(update={"cohort": cohort}), [*on_reference(recordings, groups, "calibrate any new site")]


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
                Caution(
                    f'No table gives a site for "{site}", so it counts as a new site, "{names[site]}", though the '
                    "reference has one of that name. If it is the same site, name it in a site column."
                )
            )
    inventory.recordings = recordings.assign(site=recordings["site"].replace(names))


def _on_unadjusted(recordings: pd.DataFrame) -> Iterator[str]:
    if len(sites := recordings.loc[recordings["site_adjustment"] == "unadjusted", "site"].unique()):
        yield Caution(f"The reference was not harmonized, so values from these sites are unadjusted: {some(sites)}.")
