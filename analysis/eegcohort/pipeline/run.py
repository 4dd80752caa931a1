"""One build or score, from its arguments and the claim on its store to the written file."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from rich.console import Console

from eegcohort.cohort import Cohort, Inventory, StageResult
from eegcohort.core.arrays import IntArray
from eegcohort.core.conditions import opposite, spoken
from eegcohort.core.errors import InputError, StoreError
from eegcohort.core.notes import count, some
from eegcohort.core.runtime import code_version
from eegcohort.core.study_design import are_controls, control_labels, design_notes, reference_notes
from eegcohort.io.inventory import Input, take_inventory, together, without_condition
from eegcohort.parallel.runner import BuildProgress, Runner
from eegcohort.parallel.workers import start_workers
from eegcohort.pipeline.cache import Cache, claim, digest
from eegcohort.pipeline.gather import Gathered, Paired, gather, pair_conditions
from eegcohort.pipeline.stages import STAGES, Stage, StageReport, Step, check_names, run_stages, stage_rows
from eegcohort.quality.batches import as_harmonized, as_recorded, withhold
from eegcohort.quality.verdicts import given_decisions
from eegcohort.settings.study import Settings
from eegcohort.store.marks import marks_path, offer_marks
from eegcohort.store.outputs import OutputKind, check_output
from eegcohort.store.reader import Store
from eegcohort.store.writer import BUILT, Writer, writing

PathName = str | PathLike[str]
Given: TypeAlias = PathName | pd.DataFrame | Iterable[PathName | pd.DataFrame]
"""One path or table, or several."""


@dataclass(frozen=True)
class EarlierStore:
    """Each condition's recordings, by ID, and those on which a reviewer decided."""

    path: Path
    recordings: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    decided: Mapping[str, pd.Index] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "EarlierStore":
        """What ``path`` holds; nothing where there is no store that can be read."""
        try:
            with Store(path) as store:
                each = store.by_condition().items()
                return cls(
                    path,
                    {name: own.table("recordings").set_index("recording_id") for name, own in each},
                    {name: pd.Index(own.table("review_decisions")["recording_id"]) for name, own in each},
                )
        except StoreError:
            return cls(path)

    def refuse_losses(self, recordings: Mapping[str, pd.DataFrame], decided: Mapping[str, Collection[str]]) -> None:
        """Stop a build, with these ``recordings`` and decisions by condition, that would lose much of the store."""
        losses = [
            loss + (f" ({spoken(condition)})" if len(self.recordings) > 1 else "") + f". {remedy}"
            for condition in self.recordings
            for loss, remedy in self._losses(condition, recordings.get(condition), decided.get(condition, ()))
        ]
        if losses:
            lines = [f"{self.path} is left as it is, because the new store would lose:", *(f"  {x}" for x in losses)]
            raise StoreError("\n".join([*lines, "To go ahead on purpose, add --replace. Or choose another --store."]))

    def _losses(self, condition: str, new: pd.DataFrame | None, decided: Collection[str]) -> Iterator[tuple[str, str]]:
        old = self.recordings[condition]
        new = old[:0] if new is None else new.set_index("recording_id")
        usable = old.index[old["status"] == "included"]
        gone = usable.difference(new.index[new["status"] == "included"], sort=False)
        if 2 * len(gone) > len(usable):
            yield (
                f"{len(gone):,} of its {count(len(usable), 'included recording')}: {some(gone)}",
                "Give the inputs, settings and condition that it was built with.",
            )
        elif len(groups := sorted(set(old.loc[gone, "subject_group"].dropna()) - set(old["subject_group"].drop(gone)))):
            yield f"Everyone in the groups {some(groups)}", "Give the inputs that it was built with."
        both = old.index.intersection(new.index)
        old, new = old.loc[both], new.loc[both]
        tables = "Give the table that has them with --participants, and any settings with --config."
        unlabelled = new["subject_group"].isna().groupby(old["subject_group"]).mean()
        if len(groups := unlabelled.index[unlabelled > 0.5]):
            yield f"The groups {some(groups)}", tables
        elif "in_reference" in new and new["in_reference"].all() and not old["in_reference"].all():
            joining = sorted(old.loc[~old["in_reference"], "subject_group"].fillna("no group").unique())
            yield (
                f"Its reference, which {some(joining)} would join",
                "Name the controls as cohort.reference_groups, and give those settings with --config.",
            )
        for column, name in (("age", "ages"), ("sex", "sexes")):
            known = old[column].notna()
            if 2 * (lost := (known & new[column].isna()).sum()) > known.sum():
                yield f"The {name} of {count(lost, 'recording')}", tables
        if new["site"].nunique() <= 1 < old["site"].nunique():
            yield f"The sites {some(old['site'].dropna().unique())}", tables
        if len(undecided := self.decided[condition].intersection(both).difference(list(decided))):
            yield (
                f"The reviewer's decisions on {some(undecided)}",
                "Add --use-marks, or name their table as quality.decisions in the settings.",
            )


@dataclass
class Run:
    """One build or score under way: it holds the store's lock, the workers and the progress display."""

    store: Path
    kind: OutputKind
    settings: Settings
    cache: Cache
    runner: Runner
    progress: BuildProgress
    earlier: EarlierStore

    def find(self, inputs: Sequence[Input], participants: Sequence[Input]) -> Inventory:
        """What the inputs hold."""
        with self.progress.showing("Reading the inputs"):
            return take_inventory(inputs, participants, self.settings)

    def build(self, inventory: Inventory, skip: Collection[str] = (), facts: Mapping[str, str] | None = None) -> None:
        """Measure the inventory, fit every stage and write the store. ``facts`` go into ``store_info``."""
        check_names(inventory, self.settings, skip)
        conditions = self.measure(inventory, skip)
        for gathered, _ in conditions:
            groups = gathered.settings.cohort.reference_groups
            gathered.inventory.notes += reference_notes(gathered.inventory.recordings, groups)
        self.complete(
            conditions,
            step=lambda stage, cohort, settings: stage.run(cohort, settings, self.runner),
            describe_reference=lambda writer, cohort: writer.add("reference_counts", reference_counts(cohort)),
            skip=skip,
            facts=facts,
        )

    def measure(self, inventory: Inventory, skip: Collection[str] = ()) -> list[tuple[Gathered, StageReport]]:
        """Everyone's values and how long they took, for each condition that has any. The default one comes first.

        It stops, before the work if it can, where much of the earlier store would be lost.
        """
        names = self.settings.cohort.condition, opposite(self.settings.cohort.condition)
        self._refuse_losses({name: own.recordings for name, own in zip(names, inventory.both(), strict=False)}, skip)
        everyone = together(inventory.both()).recordings
        activity = "Measuring" + (f" {spoken(self.settings.cohort.condition)}" if inventory.other else "")
        conditions = [self._gather(inventory, self.settings, everyone, activity)]
        first = conditions[0][0]
        if other := first.inventory.other:
            settings = self.settings.for_other_condition()
            activity = f"Measuring {spoken(settings.cohort.condition)}"
            conditions.append(self._gather(other, settings, everyone, activity, first.fingerprints))
        usable = [measured for measured in conditions if len(measured[0].cohort.included_rows())]
        if not usable:
            recordings = pd.concat([gathered.cohort.recordings for gathered, _ in conditions])
            reasons = [f"  {row.source}: {row.reason}" for row in recordings.drop_duplicates("reason").itertuples()]
            raise InputError("\n".join(["No recording can be used, so no store was written.", *reasons[:10]]))
        for gathered, _ in conditions:
            if not len((lost := gathered.cohort).included_rows()):
                without_condition(usable[0][0].inventory, lost.condition, lost.recordings, gathered is first)
        self._refuse_losses({own.cohort.condition: own.cohort.recordings for own, _ in usable}, skip)
        return usable

    def _refuse_losses(self, recordings: Mapping[str, pd.DataFrame], skip: Collection[str]) -> None:
        decided = {name: given_decisions(self.settings.quality, name) for name in recordings if "quality" not in skip}
        self.earlier.refuse_losses(recordings, decided)

    def complete(
        self,
        conditions: Sequence[tuple[Gathered, StageReport]],
        step: Step,
        describe_reference: Callable[[Writer, Cohort], None],
        skip: Collection[str] = (),
        facts: Mapping[str, str] | None = None,
        prepare: Callable[[Cohort, list[str]], Cohort] = lambda cohort, notes: cohort,
    ) -> None:
        """Take each condition's cohort through the stages and write the store.

        Quality control comes first in both, so that a recording that it leaves out gives the other condition nothing.
        ``prepare`` then has each cohort, with the notes on its inputs, before the later stages do.
        """

        def shown(stage: Stage, cohort: Cohort, settings: Settings) -> StageResult:
            which = f", {spoken(cohort.condition)}" if cohort.other else ""
            with self.progress.showing(stage.name.replace("_", " ").capitalize() + which):
                return step(stage, cohort, settings)

        def advance(cohorts: Sequence[Cohort], key: str, names: Sequence[str]) -> tuple[list[Cohort], str]:
            results = [
                run_stages(cohort, key, names, shown, gathered.settings, skip, self.cache)
                for cohort, (gathered, _) in zip(cohorts, conditions, strict=True)
            ]
            for own, (_, _, more) in zip(reports, results, strict=True):
                own.extend(more)
            return [cohort for cohort, _, _ in results], digest([key for _, key, _ in results])

        reports = [[measuring] if gathered.inventory.sources else [] for gathered, measuring in conditions]
        cohorts = [gathered.cohort for gathered, _ in conditions]
        if len(cohorts) > 1:
            cohorts = [replace(one, other=other) for one, other in zip(cohorts, reversed(cohorts), strict=True)]
        key = digest([gathered.key for gathered, _ in conditions])
        first, *later = STAGES
        cohorts, key = advance(cohorts, key, [first])
        pairs = pair_conditions(*cohorts) if len(cohorts) > 1 else [Paired(cohorts[0], [], pd.DataFrame())]
        whole = [
            prepare(as_harmonized(pair.cohort), own.inventory.notes)
            for pair, (own, _) in zip(pairs, conditions, strict=True)
        ]
        judged, withheld = zip(*map(withhold, whole), strict=True)
        cohorts, _ = advance(judged, key, later)
        self.runner.release()
        with self.progress.showing("Writing the store"), writing(self.store, self.kind, self.cache.scratch) as writer:
            for at in writer.each({cohort.condition: at for at, cohort in enumerate(cohorts)}):
                recorded = as_recorded(cohorts[at], pairs[at].cohort.recordings, whole[at].raw)
                self._write(writer, conditions[at][0], pairs[at]._replace(cohort=recorded), reports[at], skip, facts)
                writer.add("recording_notes", withheld[at])
                describe_reference(writer, cohorts[at])
        self.cache.prune()

    def _gather(
        self,
        inventory: Inventory,
        settings: Settings,
        everyone: pd.DataFrame,
        activity: str,
        counted: Mapping[str, IntArray] | None = None,
    ) -> tuple[Gathered, StageReport]:
        controls = tuple(control_labels(everyone))
        # Patients do not become the reference of a condition in which no control was recorded.
        if settings.cohort.reference_groups is None and controls and not control_labels(inventory.recordings):
            cohort = settings.cohort.model_copy(update={"reference_groups": controls})
            settings = settings.model_copy(update={"cohort": cohort})
        started = time.perf_counter()
        with self.progress.showing(activity):
            gathered = gather(inventory, settings, self.cache, self.runner, counted)
        reused = gathered.reused > 0 and not gathered.processed
        return gathered, StageReport("recordings", time.perf_counter() - started, reused=reused)

    def _write(
        self,
        writer: Writer,
        gathered: Gathered,
        paired: Paired,
        outcomes: Sequence[StageReport],
        skip: Collection[str],
        facts: Mapping[str, str] | None,
    ) -> None:
        inventory, cohort = gathered.inventory, paired.cohort
        writer.add_cohort(cohort)
        for name, rows in gathered.recording_rows():
            writer.add(name, rows)
        for name, variables in inventory.variables.items():
            writer.add(name, variables)
        writer.add("passed_over", pd.DataFrame(inventory.passed_over, columns=["source", "reason"]))
        writer.add_notes("inputs", inventory.notes)
        noted = {note for outcome in outcomes for note in outcome.notes}
        writer.add_notes("design", [note for note in design_notes(cohort.recordings) if note not in noted])
        given = {} if "quality" in skip else given_decisions(self.settings.quality, cohort.condition)
        marks = offer_marks(marks_path(self.store), cohort.condition, given, cohort.recordings["recording_id"])
        writer.add_notes("review", marks)
        writer.add_notes("conditions", paired.notes)
        writer.add("recording_notes", paired.recording_notes)
        for outcome in outcomes:
            writer.add_notes(outcome.stage, outcome.notes)
            for name, rows in outcome.tables.items():
                writer.add(name, rows)
        writer.add("build_stages", stage_rows(outcomes))
        about = {
            "simulated": str(inventory.simulated).lower(),
            "code_version": code_version(),
            "recordings_processed": str(gathered.processed),
            "recordings_reused": str(gathered.reused),
        }
        writer.add_info(gathered.settings, {**about, **(facts or {})})


@contextmanager
def start_run(
    store: Path,
    settings: Settings,
    jobs: int | None,
    scheduler: str | None,
    console: Console | None,
    kind: OutputKind = BUILT,
    replace: bool = False,
) -> Iterator[Run]:
    """Claim ``store`` for this ``kind``, and start the workers. With ``replace``, it may lose what it holds."""
    check_output(store, kind)
    progress = BuildProgress(console or Console(quiet=True))
    with claim(store) as cache, start_workers(jobs, scheduler) as workers, progress:
        earlier = EarlierStore(store) if replace else EarlierStore.read(store)
        yield Run(store, kind, settings, cache, Runner(workers, progress), progress, earlier)


def reference_counts(cohort: Cohort) -> pd.DataFrame:
    """The ``reference_counts`` table."""
    people = cohort.recordings.iloc[cohort.reference_rows()]
    decade = (people["age"] // 10 * 10).clip(upper=90)
    ages = decade.map(lambda start: "90+" if start == 90 else f"{start:.0f}-{start + 9:.0f}", na_action="ignore")
    levels = {"site": people["site"], "age": ages} | ({"label": "control"} if are_controls(people) else {})
    return pd.concat(
        people.assign(grouping=grouping, level=level)
        .groupby(["grouping", "level", "sex"], dropna=False)
        .size()
        .reset_index(name="n")
        for grouping, level in levels.items()
    )


def as_path(given: PathName, argument: str) -> Path:
    """A path, with ``~`` spelled out as a shell would."""
    if not isinstance(given, str | PathLike):
        raise InputError(f"{argument} must be a path, as text or a Path, but got {type(given).__name__}.")
    return Path(given).expanduser()


def as_text(given: str | None, argument: str, example: str) -> str:
    """A filter or a link; empty for None."""
    if not isinstance(given, str | None):
        raise InputError(f'{argument} must be text, such as "{example}", but got {type(given).__name__}.')
    return given or ""


def as_inputs(given: Given | None, argument: str) -> list[Path | pd.DataFrame]:
    """Each path or table."""
    if given is None:
        return []
    if isinstance(given, pd.Series) and pd.api.types.is_numeric_dtype(given):
        given = given.to_frame()
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | pd.DataFrame | Mapping)
    items: list[Any] = list(given) if several else [given]  # type: ignore[arg-type]
    for item in items:
        if not isinstance(item, str | PathLike | pd.DataFrame):
            raise InputError(
                f"{argument} takes a path, a pandas DataFrame or a list of them, but got {type(item).__name__}. "
                "Save a recording to a file, or put a table's columns in a DataFrame."
            )
    return [item if isinstance(item, pd.DataFrame) else as_path(item, argument) for item in items]


def as_names(given: str | Iterable[str] | None) -> list[str]:
    """Stage names, from ``"brain-age, attention"`` or a list."""
    texts = given if isinstance(given, Iterable) and not isinstance(given, str) else [given or ""]
    return [name.strip().replace("-", "_") for text in texts for name in str(text).split(",") if name.strip()]
