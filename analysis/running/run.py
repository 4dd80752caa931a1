"""One build or score, from the claim on its store to the written file."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
from rich.console import Console

from analysis.core.cohort import Cohort, Inventory, StageResult
from analysis.core.conditions import opposite, spoken
from analysis.core.design import design_notes
from analysis.core.reference import are_controls, control_labels, on_reference
from analysis.core.stage import Stage
from analysis.errors import InputError
from analysis.inputs.inventory import Input, take_inventory
from analysis.inputs.two_conditions import together, without_condition
from analysis.running.cache import Cache, claim, digest
from analysis.running.earlier_store import EarlierStore
from analysis.running.gather import Gathered, gather
from analysis.running.pairs import Paired, pair_conditions
from analysis.running.parallel import Runner
from analysis.running.pipeline import StageReport, Step, check_names, run_stages, stage_rows
from analysis.running.progress import BuildProgress
from analysis.running.version import code_version
from analysis.running.workers import start_workers
from analysis.settings import Settings
from analysis.stages import STAGES
from analysis.stages.quality.decisions import given_decisions
from analysis.store.kinds import BUILT
from analysis.store.marks import marks_path, offer_marks
from analysis.store.outputs import OutputKind, check_output
from analysis.store.writer import Writer, writing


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
            gathered.inventory.notes += on_reference(gathered.inventory.recordings, groups)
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
        activity = "Measuring" + f" {spoken(self.settings.cohort.condition)}" * bool(inventory.other)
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
        cohorts = [prepare(pair.cohort, own.inventory.notes) for pair, (own, _) in zip(pairs, conditions, strict=True)]
        cohorts, _ = advance(cohorts, key, later)
        self.runner.release()
        with self.progress.showing("Writing the store"), writing(self.store, self.kind, self.cache.scratch) as writer:
            for at in writer.each({cohort.condition: at for at, cohort in enumerate(cohorts)}):
                self._write(writer, conditions[at][0], pairs[at]._replace(cohort=cohorts[at]), reports[at], skip, facts)
                describe_reference(writer, cohorts[at])
        self.cache.prune()

    def _gather(
        self,
        inventory: Inventory,
        settings: Settings,
        everyone: pd.DataFrame,
        activity: str,
        counted: Mapping[str, str] | None = None,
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
