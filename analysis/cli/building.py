"""The commands that read inputs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from analysis.cli.options import (
    INPUT_KINDS,
    Config,
    FindParticipants,
    Inputs,
    Jobs,
    OnlyCondition,
    Participants,
    Port,
    Replace,
    Scheduler,
    Serve,
    Skip,
    StoreOut,
    UseMarks,
)
from analysis.cli.output import console, say, say_next, start_dashboard, summarize
from analysis.errors import SettingsError

if TYPE_CHECKING:
    from analysis.settings import Settings

commands = typer.Typer()


@commands.command("open")
def open_(
    inputs: Annotated[list[Path], typer.Argument(metavar="INPUT...", help=f"{INPUT_KINDS}; or one store.")],
    store: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The store to write. Default: the input's name, in the current folder."),
    ] = None,
    participants: Participants = None,
    find_participants: FindParticipants = True,
    config: Config = None,
    skip: Skip = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    use_marks: UseMarks = False,
    condition: OnlyCondition = None,
    replace: Replace = False,
    serve: Serve = True,
    port: Port = None,
) -> None:
    """Check the input, build its store and open the dashboard.

    Given a store, it only opens it. A second run takes from the cache whatever has not changed. A folder without
    recordings stands for the one table in it that is named like features.csv or spectra.csv.

    The default store never replaces a file that open did not make from the same input: it takes a number, as in
    study-2.duckdb. If the current folder cannot be written to, it goes into the folder eegcohort in your home folder.

    A table beside the input is evident if it lists half of the people or more, and is named like participants.csv or,
    beside recordings, has an age, sex, group or site. Of several such tables none is used, and each is pointed out.
    """
    inputs = [path.expanduser() for path in inputs]
    if given := next(filter(_is_store, inputs), None):
        if len(inputs) > 1 or any((store, participants, config, skip, jobs, scheduler, use_marks, condition, replace)):
            raise SettingsError(
                f"{given} is a store, which is opened as it is: give it alone, with --port if you like. "
                "To build again, name the recordings or the table that it was built from."
            )
        store = given
        if not serve:
            summarize(store)
    else:
        from analysis.opening import check_and_build
        from analysis.running.arguments import as_names
        from analysis.running.default_store import default_store
        from analysis.settings.file import kept_to

        store, reasons = (store.expanduser(), []) if store else default_store(inputs)
        for reason in reasons:
            say(reason)
        settings = kept_to(_settings(config, store if use_marks else None), condition)
        tables, left_out = [path.expanduser() for path in participants or ()], as_names(skip)
        notes = check_and_build(
            inputs, store, tables, settings, left_out, jobs, scheduler, console, find_participants, replace
        )
        summarize(store, notes)
        if serve:
            say(f"The store is {store}.")
    if serve:
        start_dashboard(store, port)
    else:
        say_next(store)


@commands.command()
def demo(
    store: StoreOut = Path("eegcohort-demo.duckdb"),
    serve: Serve = True,
    port: Port = None,
    jobs: Jobs = None,
) -> None:
    """Build a simulated cohort, once, and open the dashboard on it."""
    from analysis.simulate.ready import demo_is_ready

    if not demo_is_ready(store):
        from analysis.simulate.demo import build_demo

        console.print("Building the simulated cohort. This takes a few minutes, and only the first time.")
        build_demo(store, jobs, console)
        summarize(store)
    if serve:
        start_dashboard(store, port)
    else:
        say_next(store)


@commands.command()
def check(
    inputs: Inputs,
    participants: Participants = None,
    find_participants: FindParticipants = True,
    config: Config = None,
    store: Annotated[Path | None, typer.Option(metavar="FILE", help="The store whose review marks to report.")] = None,
    condition: OnlyCondition = None,
    write_config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write what was understood as settings to edit. An edited file is kept."),
    ] = None,
) -> None:
    """Show how the inputs are understood, without processing them.

    It gives the people, the reference group, the order of visits, the channels, the time used and what will be left
    out, from names, headers and tables alone.
    """
    from analysis.check import check

    check(inputs, participants or (), config, console, store, condition, write_config, find_participants)


@commands.command()
def build(
    inputs: Inputs,
    store: StoreOut,
    participants: Participants = None,
    find_participants: FindParticipants = True,
    config: Config = None,
    skip: Skip = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    use_marks: UseMarks = False,
    condition: OnlyCondition = None,
    replace: Replace = False,
) -> None:
    """Build a store from recordings, spectra or feature tables.

    Recordings are preprocessed and measured. Then come quality control, ComBat harmonization, normative models and
    each other stage that the data allows. An earlier store is replaced once the new one is whole. Inputs and a
    participants table are found as by open.
    """
    from analysis.build import run_build
    from analysis.running.arguments import as_inputs, as_names
    from analysis.settings.file import kept_to

    store = store.expanduser()
    settings = kept_to(_settings(config, store if use_marks else None), condition)
    found, people = as_inputs(inputs, "inputs"), as_inputs(participants, "participants")
    notes = run_build(
        found, store, people, settings, as_names(skip), jobs, scheduler, console, find_participants, replace
    )
    summarize(store, notes)
    say_next(store)


@commands.command()
def score(
    inputs: Inputs,
    norms: Annotated[
        Path,
        typer.Option(
            metavar="PATH", help="A norms file or the reference's store; the Cuban norms' folder; or a table of norms."
        ),
    ],
    store: StoreOut,
    participants: Participants = None,
    config: Config = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    use_marks: UseMarks = False,
    condition: OnlyCondition = None,
    replace: Replace = False,
) -> None:
    """Score new people against a saved normative model, or published norms."""
    from analysis.score import score

    score(
        inputs,
        norms,
        store,
        participants=participants or (),
        settings=_settings(config, store if use_marks else None),
        jobs=jobs,
        scheduler=scheduler,
        console=console,
        condition=condition,
        replace=replace,
    )
    summarize(store)
    say_next(store)


def _is_store(path: Path) -> bool:
    from analysis.store.connection import is_duckdb

    try:
        return path.suffix == ".duckdb" or is_duckdb(path)
    except OSError:
        return False


def _settings(config: Path | None, marked_store: Path | None) -> "Settings":
    from analysis.settings.file import load_settings
    from analysis.store.marks import marks_path

    settings = load_settings(config)
    if marked_store is None:
        return settings
    quality = settings.quality.model_copy(update={"marks": marks_path(marked_store)})
    return settings.model_copy(update={"quality": quality})
