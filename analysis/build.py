"""Building a store."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
from rich.console import Console

from analysis.running.arguments import Given, PathName, as_inputs, as_names, as_path
from analysis.running.default_store import OPENED_FROM, inputs_mark, opened_from
from analysis.running.finding import find_inputs
from analysis.running.pipeline import check_skip
from analysis.running.run import start_run
from analysis.running.terminal import print_note
from analysis.settings import Settings
from analysis.settings.file import SettingsLike, kept_to, load_settings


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
    chosen = kept_to(load_settings(settings), condition)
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
