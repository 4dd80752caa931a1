"""The ``eegcohort`` command. Each subcommand imports what it needs when it runs, so that the rest start at once."""

import io
import os
import sys
from typing import Annotated

import typer
from rich.console import Console

from analysis.cli import building, stores
from analysis.cli.output import console
from analysis.errors import EegCohortError
from analysis.running.terminal import plain
from analysis.running.threads import ONE_THREAD

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.add_typer(building.commands)
app.add_typer(stores.commands)


def _print_version(asked: bool) -> None:
    if asked:
        from analysis.running.version import release

        console.print(f"eegcohort {release()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Resting-state EEG of a cohort, from recordings to a browser dashboard. For research, not diagnosis.

    Start with `eegcohort open FOLDER`, or with `eegcohort demo`.
    """


def main() -> None:
    """Run the command. A problem that the user can mend ends it with a message and status 2."""
    os.environ.update(ONE_THREAD)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a pipe's code page may lack a letter of someone's name
    try:
        app(prog_name="eegcohort")
    except EegCohortError as error:
        Console(stderr=True).print(plain("Error: ", "red") + plain(error), soft_wrap=True)
        sys.exit(2)
