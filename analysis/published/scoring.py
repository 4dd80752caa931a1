"""``eegcohort score`` against published norms."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from rich.console import Console

from analysis.core.cohort import Cohort, Inventory, StageResult
from analysis.core.conditions import Condition, spoken
from analysis.core.design import mark_unadjusted
from analysis.core.reference import check_reference_groups, control_labels, on_reference
from analysis.core.stage import Stage
from analysis.core.visits import check_visit_order
from analysis.core.wording import Caution, count, some
from analysis.errors import InputError, SettingsError, StageSkipped
from analysis.inputs.inventory import Input
from analysis.inputs.tables.files import is_table
from analysis.inputs.tables.spectra import SpectraSource
from analysis.inputs.two_conditions import together
from analysis.published import cuban
from analysis.published.cuban import Remeasured
from analysis.published.cuban_files import CubanFiles, read_folder
from analysis.published.curves import PublishedNorms
from analysis.published.stage import apply_published
from analysis.published.table import read_norms_table
from analysis.running.cache import digest
from analysis.running.run import start_run
from analysis.settings import Settings
from analysis.store.connection import is_duckdb
from analysis.store.kinds import SCORED
from analysis.store.writer import Writer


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
    """Score people against the norms at ``path``. The arguments are those of `analysis.score.score`."""
    files: dict[Condition, CubanFiles] = {}
    if is_table(path):
        given = read_norms_table(path, settings.tables)
    else:
        files = read_folder(path if path.is_dir() else path.parent)
        given = {condition: cuban.cuban_norms(own) for condition, own in files.items()}
        _check_montage(settings)

    with start_run(store, settings, jobs, scheduler, console, SCORED, may_lose) as run:
        inventory = run.find(inputs, participants)
        if files and not any(own.sources for own in inventory.both()):
            raise InputError(
                f"The input is a feature table, and {cuban.NAME} are of spectra. Supply recordings, cross-spectra or "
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
                notes += on_reference(everyone, settings.cohort.reference_groups, "can calibrate their site")
            if files:
                measured[condition] = cuban.measure_cohort(cohort, files[condition], inventories[condition].sources)
                notes += _on_spectra_tables(inventories[condition])
            else:
                measured[condition] = Remeasured(_on_shared_features(cohort, norms[condition], path, notes), None, {})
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
            f"cleaning.montage is {settings.cleaning.montage}, but {cuban.NAME} are against the average of 19 "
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
            inventories[first].notes.append(Caution(note))
        return {first: given[None]}
    if not (found := {condition: given[condition] for condition in inventories if condition in given}):
        wanted = " or ".join(map(spoken, inventories))
        raise InputError(f"{path.name} has no norms for {wanted}, which the input holds. Add them, or use other norms.")
    return found


def _on_spectra_tables(inventory: Inventory) -> list[str]:
    note = (
        "A spectra table cannot be re-referenced, so it is taken to be against the average, as the norms are. Against "
        "the ears or Cz, its z are wrong: score the recordings instead."
    )
    return [Caution(note)] * any(isinstance(source, SpectraSource) for source in inventory.sources.values())


def _on_shared_features(cohort: Cohort, norms: PublishedNorms, path: Path, notes: list[str]) -> Cohort:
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
