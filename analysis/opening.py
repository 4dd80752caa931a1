"""``eegcohort open``: from inputs to a store, with nothing else to name."""

from collections.abc import Sequence
from pathlib import Path

from rich.console import Console

from analysis.check import print_check
from analysis.running.default_store import OPENED_FROM, inputs_mark
from analysis.running.finding import find_inputs
from analysis.running.pipeline import check_skip
from analysis.running.run import start_run
from analysis.running.terminal import plain
from analysis.settings import Settings
from analysis.store.kinds import BUILT
from analysis.store.outputs import check_output


def check_and_build(
    given: Sequence[Path],
    store: Path,
    participants: Sequence[Path],
    settings: Settings,
    skip: Sequence[str],
    jobs: int | None,
    scheduler: str | None,
    console: Console,
    find_participants: bool,
    replace: bool,
) -> list[str]:
    """Print the check and build the store. Returns what the summary has to add on the tables beside the inputs."""
    check_skip(skip)
    check_output(store, BUILT)
    inputs, tables, inventory, taken, advice = find_inputs(given, participants, settings, console, find_participants)
    print_check(inventory, settings, console, store, advice)
    del inventory  # the check has added to its notes, and a large table's values need not be held twice
    console.print(plain(f"\nBuilding {store}", "bold"), soft_wrap=True)
    with start_run(store, settings, jobs, scheduler, console, replace=replace) as run:
        run.build(run.find(inputs, tables), skip, {OPENED_FROM: inputs_mark(given)})
    return [*taken, *advice]
