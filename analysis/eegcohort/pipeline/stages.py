"""The cohort stages: what each follows and reads, and running them in order through the cache."""

import time
import traceback
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Literal

import pandas as pd
import pyarrow as pa

from eegcohort.cohort import Cohort, Fitted, Inventory, Models, StageResult, StageSkipped
from eegcohort.core.errors import EegCohortError, SettingsError
from eegcohort.core.notes import Note, as_note, warning, without_paths
from eegcohort.core.study_design import check_reference_groups, check_visit_order
from eegcohort.io.inventory import together
from eegcohort.parallel.runner import Runner, WorkerLost
from eegcohort.pipeline.cache import Cache, Entry, digest
from eegcohort.settings.study import Settings
from eegcohort.store.layout import conform

Scoring = Literal["saved models", "own data", "saved models, else own data", "nothing"]
"""What new people are judged by in ``eegcohort score``. Only a stage that says "own data" is ever fitted on them."""


@dataclass(frozen=True, kw_only=True)
class Stage:
    """All that a build needs to know of a stage. It is shown only the results and the settings that it declares.

    Its functions are named within the package, and load on first use.
    """

    name: str  # also that of its own table of settings
    fit: str  # takes (cohort, settings, runner), and gives a `StageResult` or raises `StageSkipped`
    score: str = ""  # takes (cohort, models, settings, runner), for new people
    check: str = ""  # takes (attributes, settings), and refuses a setting before any work
    follows: tuple[str, ...] = ()
    reads: tuple[str, ...] = ()  # tables of settings, besides its own and those of the stages that it follows
    scoring: Scoring = "saved models"

    def run(self, cohort: Cohort, settings: Settings, runner: Runner) -> StageResult:
        """Fit the stage, or raise `StageSkipped` with what to supply."""
        return _function(self.fit)(cohort, settings, runner)

    def apply(self, cohort: Cohort, models: Models, settings: Settings, runner: Runner) -> StageResult:
        """Score new people with the models that `run` gave."""
        return _function(self.score)(cohort, models, settings, runner)


_IN_ORDER_OF_WORK = (
    Stage(name="quality", fit="quality.verdicts.fit_quality", check="quality.verdicts.check", scoring="own data"),
    Stage(
        name="harmonization",
        fit="harmonization.fitting.fit_harmonization",
        score="harmonization.fitting.score_harmonization",
        check="harmonization.fitting.check_covariates",
        follows=("quality",),
    ),
    Stage(name="norms", fit="norms.fitting.fit_norms", score="norms.scoring.score_norms", follows=("harmonization",)),
    Stage(
        name="brain_age",
        fit="brain_age.fitting.fit_brain_age",
        score="brain_age.scoring.score_brain_age",
        follows=("quality",),
        reads=("harmonization",),
    ),
    Stage(
        name="attention",
        fit="prediction.fitting.fit_attention",
        score="prediction.fitting.score_attention",
        check="prediction.inputs.check_scores",
        follows=("norms",),
        reads=("connectivity",),
    ),
    Stage(
        name="stability",
        fit="stability.fitting.fit_stability",
        score="stability.fitting.score_stability",
        follows=("norms",),
        scoring="saved models, else own data",
    ),
    Stage(
        name="phenotypes",
        fit="phenotypes.fitting.fit_phenotypes",
        score="phenotypes.fitting.score_phenotypes",
        follows=("quality",),
    ),
)
STAGES = {stage.name: stage for stage in _IN_ORDER_OF_WORK}


def _function(name: str) -> Callable[..., Any]:
    return resolve_name(f"eegcohort.{name}")


def ancestors(name: str) -> list[str]:
    """The stages that ``name`` follows, directly or not, in the order of work."""
    found = {other for parent in STAGES[name].follows for other in (parent, *ancestors(parent))}
    return [other for other in STAGES if other in found]


def sections(name: str) -> set[str]:
    """The settings that a stage may read, and so those in its cache key."""
    return {"seed"} | {section for other in (*ancestors(name), name) for section in (other, *STAGES[other].reads)}


Step = Callable[[Stage, Cohort, Settings], StageResult]
"""Runs a stage on the cohort: fitting for a build, applying for a score."""


@dataclass
class StageReport:
    """How one stage went, with its rows for the store."""

    stage: str
    seconds: float
    reason: str | None = None  # why it was skipped
    reused: bool = False
    notes: list[str] = field(default_factory=list)
    tables: dict[str, pa.Table] = field(default_factory=dict)


def check_skip(skip: Iterable[str]) -> None:
    """Refuse a name that is no stage."""
    for name in skip:
        if name not in STAGES:
            raise SettingsError(f'--skip: there is no stage "{name}". The stages are: {", ".join(STAGES)}.')


def check_names(inventory: Inventory, settings: Settings, skip: Collection[str] = ()) -> None:
    """Refuse, before any recording is processed, a group, visit, covariate or score that is named and absent."""
    inventory = together(inventory.both())
    check_reference_groups(inventory.recordings, settings.cohort.reference_groups)
    check_visit_order(inventory.recordings, settings.cohort.visit_order)
    for stage in STAGES.values():
        if stage.check and stage.name not in skip:
            _function(stage.check)(inventory.attributes, settings)


def run_stages(
    cohort: Cohort, key: str, names: Iterable[str], step: Step, settings: Settings, skip: Collection[str], cache: Cache
) -> tuple[Cohort, str, list[StageReport]]:
    """Run the stages ``names``, or take their results from the cache. ``cohort`` is as all earlier stages left it.

    Returns the cohort after them, its key, and how each went.
    """
    outcomes = []
    keys: dict[str, str] = {}
    results: dict[str, StageResult] = {}
    for name in names:
        stage, shelf, started = STAGES[name], f"{name}-{cohort.condition}", time.perf_counter()
        chosen = settings.model_dump(include=sections(name))
        keys[name] = digest(key, name, name in skip, _with_contents(chosen), [*map(keys.get, stage.follows)])
        entry = Entry({"skipped": "It was left out with --skip."}) if name in skip else cache.load(shelf, keys[name])
        reused = entry is not None and name not in skip
        if entry is None:
            entry = _attempt(
                stage, step, _after(cohort, results, ancestors(name)), settings.only(sections(name)), cache
            )
            if entry.facts.get("failed"):
                keys[name] = digest(keys[name], "failed")
            else:
                cache.save(shelf, keys[name], entry, alone=True)
        outcome = StageReport(name, 0, entry.facts.get("skipped"), reused)
        if outcome.reason is None or entry.facts.get("models"):
            results[name] = _unpack(entry)
            outcome.notes = [Note(**note) for note in entry.facts["notes"]]
            outcome.tables = {table: rows for table, rows in entry.tables.items() if table != "recordings"}
        elif entry.facts.get("failed"):
            outcome.notes = [warning("stage_failed", f"The stage {name} has no results. {outcome.reason}")]
        outcome.seconds = time.perf_counter() - started
        outcomes.append(outcome)
    return _after(cohort, results, STAGES), digest(keys), outcomes


def stage_rows(outcomes: Iterable[StageReport]) -> pd.DataFrame:
    """The ``build_stages`` table."""
    rows = [(o.stage, "skipped" if o.reason else "done", o.reason, o.seconds, o.reused) for o in outcomes]
    return pd.DataFrame(rows, columns=["stage", "status", "reason", "seconds", "reused"])


def _after(cohort: Cohort, results: dict[str, StageResult], names: Iterable[str]) -> Cohort:
    for name in names:
        if name in results:
            cohort = cohort.after(name, results[name])
    return cohort


def _attempt(stage: Stage, step: Step, cohort: Cohort, settings: Settings, cache: Cache) -> Entry:
    try:
        return _pack(step(stage, cohort, settings))
    except StageSkipped as skipped:
        entry = _pack(StageResult(models=skipped.models))
        entry.facts["skipped"] = str(skipped)
        return entry
    except (EegCohortError, OSError):
        raise
    except (WorkerLost, MemoryError):
        reason = "A process crashed or ran out of memory. Build again with fewer --jobs."
    except Exception as error:  # hours of other work are not lost to one stage's fault
        log = cache.folder / f"{stage.name}-error.log"
        log.write_text(without_paths(traceback.format_exc()), encoding="utf-8")
        reason = f"It failed with {type(error).__name__}. Please report this, with {log.name} from the cache folder."
    return Entry({"skipped": reason, "failed": True})


def _with_contents(chosen: object) -> object:
    """Settings in which each path stands for its file's bytes."""
    if isinstance(chosen, dict):
        return {key: _with_contents(value) for key, value in chosen.items()}
    return chosen.read_bytes() if isinstance(chosen, Path) and chosen.is_file() else chosen


def _pack(result: StageResult) -> Entry:
    entry = Entry({"notes": [{"text": note, **vars(as_note(note))} for note in result.notes], "models": {}})
    entry.tables = {name: conform(name, rows) for name, rows in result.tables.items()}
    if result.recordings is not None:
        entry.tables["recordings"] = pa.Table.from_pandas(result.recordings)
    entry.arrays = {name: matrix for name in ("harmonized", "z") if (matrix := getattr(result, name)) is not None}
    for model, fitted in result.models.items():
        entry.facts["models"][model] = {"personal": bool(fitted.personal), "arrays": list(fitted.arrays)}
        entry.arrays |= {repr((model, name)): array for name, array in fitted.arrays.items()}
    return entry


def _unpack(entry: Entry) -> StageResult:
    return StageResult(
        models={
            model: Fitted({name: entry.arrays[repr((model, name))] for name in facts["arrays"]}, facts["personal"])
            for model, facts in entry.facts["models"].items()
        },
        recordings=entry.tables["recordings"].to_pandas() if "recordings" in entry.tables else None,
        harmonized=entry.arrays.get("harmonized"),
        z=entry.arrays.get("z"),
    )
