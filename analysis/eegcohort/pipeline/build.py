"""Building a store: ``eegcohort build``, and ``eegcohort open``, which also names the store."""

import hashlib
import os
import tempfile
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path

import pandas as pd
from rich.console import Console

from eegcohort.core.errors import StoreError
from eegcohort.io.nearby import find_inputs
from eegcohort.parallel.runner import plain, print_note
from eegcohort.pipeline.check import print_check
from eegcohort.pipeline.run import Given, PathName, as_inputs, as_names, as_path, start_run
from eegcohort.pipeline.stages import check_skip
from eegcohort.settings.file import SettingsLike, load_settings, restrict_condition
from eegcohort.settings.study import Settings
from eegcohort.store.outputs import check_output
from eegcohort.store.reader import Store
from eegcohort.store.writer import BUILT

OPENED_FROM = "opened_from"  # in ``store_info``


def build(
    inputs: Given,
    store: PathName,
    *,
    participants: Given = (),
    settings: SettingsLike = None,
    skip: str | Iterable[str] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    console: Console | None = None,
    condition: str | None = None,
    find_participants: bool = False,
    replace: bool = False,
) -> None:
    """Build a store from recordings, spectra or feature tables, as ``eegcohort build`` does.

    Parameters
    ----------
    inputs : path, DataFrame, or a list of them
        A BIDS root, a folder of recordings, one recording, cross-spectra, a spectra table or a feature table.
    store : path
        The DuckDB file to write. An earlier store there is replaced once the new one is whole.
    participants : path, DataFrame, or a list of them
        Tables of ages, groups, scores and other variables.
    settings : path, dict or Settings, optional
        A TOML file, or the same keys as nested dicts.
    skip : str or list of str
        Stages to leave out, such as ``"brain_age"``.
    jobs : int, optional
        Local processes. By default, one a core.
    scheduler : str, optional
        The address of a Dask scheduler to run on.
    console : rich.console.Console, optional
        Where to show progress. By default nothing is printed.
    condition : {"eyes-closed", "eyes-open"}, optional
        Keep to this condition. By default the store holds each that the inputs have.
    find_participants : bool
        Without ``participants``, use the one evident participants table beside the input, as the command does.
    replace : bool
        Replace an earlier store though the new one loses its groups, ages, review decisions or most of its recordings.

    Raises
    ------
    EegCohortError
        For input or settings that cannot be used. Any earlier store is left untouched.

    Examples
    --------
    >>> eegcohort.build("features.csv", "quick.duckdb", settings={"norms": {"folds": 3}}, skip="brain_age")
    """
    chosen = restrict_condition(load_settings(settings), condition)
    found, people = as_inputs(inputs, "inputs"), as_inputs(participants, "participants")
    path, left_out = as_path(store, "store"), as_names(skip)
    run_build(found, path, people, chosen, left_out, jobs, scheduler, console, find_participants, replace)


def run_build(
    inputs: Sequence[Path | pd.DataFrame],
    store: Path,
    participants: Sequence[Path | pd.DataFrame],
    settings: Settings,
    skip: Sequence[str],
    jobs: int | None,
    scheduler: str | None,
    console: Console | None,
    find_participants: bool,
    replace: bool,
) -> list[str]:
    """Build the store. Returns what the summary has to add on the tables beside the inputs."""
    check_skip(skip)
    console = console or Console(quiet=True)
    with start_run(store, settings, jobs, scheduler, console, replace=replace) as run:
        with run.progress.showing("Reading the inputs"):
            found = find_inputs(inputs, participants, settings, console, find_participants)
        for note in found.advice:
            print_note(console, note)
        # ``open`` goes on using a store that it made from these inputs, and with it the marks beside it.
        mark = inputs_mark([path for path in inputs if isinstance(path, Path)])
        run.build(found.inventory, skip, {OPENED_FROM: mark} if opened_from(store) == mark else None)
    return [*found.taken, *found.advice]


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


def inputs_mark(inputs: Sequence[Path]) -> str:
    """Tells these inputs from others of the same names, without saying where they lie."""
    return hashlib.sha256(b"\0".join(sorted({os.fsencode(path.resolve()) for path in inputs}))).hexdigest()[:16]


def default_store(inputs: Sequence[Path]) -> tuple[Path, list[str]]:
    """A path named for the first input, and why it is not the usual one, if it is not.

    No file is ever chosen but a store that ``open`` made from the same inputs.
    """
    folder, reasons = Path(), []
    if not _is_writable(folder):
        folder = Path.home() / "eegcohort"
        reasons.append(f"The current folder cannot be written to, so the store goes into {folder}.")
    first = Path(os.path.abspath(inputs[0]))  # noqa: PTH100 (a link keeps its own name)
    name = (first.name if first.is_dir() else first.stem) or "study"
    usual, mark = folder / f"{name}.duckdb", inputs_mark(inputs)
    earlier = (path for path in sorted(folder.glob("*.duckdb")) if path.name.startswith(name))
    if own := next((path for path in earlier if opened_from(path) == mark), None):
        return own, reasons
    names = (folder / f"{name}-{number}.duckdb" if number > 1 else usual for number in count(1))
    free = next(path for path in names if not os.path.lexists(path))
    if free != usual:
        reasons.append(f"{usual} was not made by `open` from this input, so it is left as it is.")
    return free, reasons


def _is_writable(folder: Path) -> bool:
    try:
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def opened_from(path: Path) -> str | None:
    """The mark of the inputs from which ``open`` made this store, if it did."""
    try:
        with Store(path) as store:
            return store.info.get(OPENED_FROM)
    except StoreError:
        return None
