"""The ``eegcohort`` command. Each subcommand imports what it needs when it runs, so that the rest start at once."""

import io
import os
import sys
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console

from eegcohort.core.errors import EegCohortError, SettingsError
from eegcohort.core.notes import quoted
from eegcohort.core.runtime import ONE_THREAD
from eegcohort.parallel.runner import plain

if TYPE_CHECKING:
    from eegcohort.settings.study import Settings

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
INPUT_KINDS = "A BIDS root, a folder of recordings, one recording, cross-spectra, a spectra table or a feature table"

Inputs = Annotated[list[Path], typer.Argument(metavar="INPUT...", help=f"{INPUT_KINDS}.")]
StoreIn = Annotated[
    Path, typer.Argument(metavar="STORE", help="A store made by open, build, score or export --anonymous.")
]
StoreOut = Annotated[
    Path,
    typer.Option(metavar="FILE", help="The store to write: one DuckDB file. Its cache, FILE.cache, lies beside it."),
]
Participants = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="TABLE", help="A table of people's IDs with age, sex, group, site or scores. Repeat for more."
    ),
]
FindParticipants = Annotated[
    bool, typer.Option(help="Without --participants, use the one evident participants table beside the input.")
]
Replace = Annotated[
    bool,
    typer.Option(
        "--replace", help="Replace the store though it loses its groups, ages, decisions or most of its recordings."
    ),
]
Config = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A TOML file of settings, such as check --write-config writes.")
]
Skip = Annotated[
    list[str] | None,
    typer.Option(
        metavar="STAGE,...",
        help="Stages to leave out: quality, harmonization, norms, brain_age, attention, stability or phenotypes.",
    ),
]
Jobs = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="How many processes to run on this machine. Default: one a core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on, in place of this machine's cores.")
]
UseMarks = Annotated[
    bool,
    typer.Option("--use-marks", help="Include and exclude recordings as they were marked on the store's Quality page."),
]
OnlyCondition = Annotated[
    str | None, typer.Option(metavar="NAME", help="Keep to eyes-closed or eyes-open. Default: each that there is.")
]
TableOut = Annotated[Path, typer.Option(metavar="FILE.csv", help="The table to write, with a row for each test.")]
InCondition = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The condition to use, eyes-closed or eyes-open. Default: the store's first."),
]
Serve = Annotated[bool, typer.Option(help="Open the dashboard when the store is ready.")]
Port = Annotated[
    int | None,
    typer.Option(min=1, max=65535, metavar="N", help="The dashboard's port. Default: the first free from 8501."),
]
commands = typer.Typer()
console = Console(highlight=False)

app.add_typer(commands)
app.add_typer(commands)


def _print_version(asked: bool) -> None:
    if asked:
        from eegcohort.core.runtime import release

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
        from eegcohort.pipeline.build import check_and_build, default_store
        from eegcohort.pipeline.run import as_names
        from eegcohort.settings.file import restrict_condition

        store, reasons = (store.expanduser(), []) if store else default_store(inputs)
        for reason in reasons:
            say(reason)
        settings = restrict_condition(_settings(config, store if use_marks else None), condition)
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
    from eegcohort.store.writer import demo_is_ready

    if not demo_is_ready(store):
        from eegcohort.simulate.demo import build_demo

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
    from eegcohort.pipeline.check import check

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
    from eegcohort.pipeline.build import run_build
    from eegcohort.pipeline.run import as_inputs, as_names
    from eegcohort.settings.file import restrict_condition

    store = store.expanduser()
    settings = restrict_condition(_settings(config, store if use_marks else None), condition)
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
    from eegcohort.pipeline.score import score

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
    from eegcohort.store.connection import is_duckdb

    try:
        return path.suffix == ".duckdb" or is_duckdb(path)
    except OSError:
        return False


def _settings(config: Path | None, marked_store: Path | None) -> "Settings":
    from eegcohort.settings.file import load_settings
    from eegcohort.store.marks import marks_path

    settings = load_settings(config)
    if marked_store is None:
        return settings
    quality = settings.quality.model_copy(update={"marks": marks_path(marked_store)})
    return settings.model_copy(update={"quality": quality})


class Format(StrEnum):
    csv = "csv"
    parquet = "parquet"
    xlsx = "xlsx"


class ExportLayout(StrEnum):
    wide = "wide"
    long = "long"


@commands.command()
def serve(
    store: StoreIn,
    port: Port = None,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The address to listen on. Any but loopback needs sign-in.")
    ] = "127.0.0.1",
    public: Annotated[bool, typer.Option("--public", help="Serve beyond this machine without sign-in.")] = False,
    base_path: Annotated[
        str | None, typer.Option(metavar="PATH", help="Serve under a path, such as /eeg, behind a reverse proxy.")
    ] = None,
) -> None:
    """Serve a store in the dashboard, to this machine or to others."""
    start_dashboard(store, port, host, public, base_path)


@commands.command()
def report(
    store: StoreIn,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The report to write.")],
    subject: Annotated[str | None, typer.Option(metavar="ID", help="Report on one person.")] = None,
    view: Annotated[
        str | None, typer.Option(metavar="URL", help="Report on a link copied from a page, or on a named view.")
    ] = None,
    condition: InCondition = None,
) -> None:
    """Write one HTML file that opens offline: the cohort, a view or a person."""
    dashboard().write_report(store, out, subject, view, condition)
    say(f"Wrote {out}.")


@commands.command()
def compare(
    store: StoreIn,
    out: TableOut,
    a: Annotated[str, typer.Option(metavar="FILTER", help='Group A, as in a link: "group=patient&age=20-60".')] = "",
    b: Annotated[str, typer.Option(metavar="FILTER", help="Group B. Default: everyone else.")] = "",
    within: Annotated[
        tuple[str, str] | None,
        typer.Option(
            metavar="FIRST SECOND",
            help="Two visits or conditions, compared within people: post pre. With --b, the groups' changes.",
        ),
    ] = None,
    adjust: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A variable to adjust for. Repeat for more.")
    ] = None,
    clusters: Annotated[bool, typer.Option("--clusters", help="Add a cluster permutation test over channels.")] = False,
    condition: InCondition = None,
) -> None:
    """Compare two groups on every feature, adjusted for site, age and sex; or two visits or conditions."""
    from eegcohort.comparison.groups import TABLE_FILE, compare
    from eegcohort.store.outputs import check_output
    from eegcohort.store.reader import Store

    check_output(out, TABLE_FILE)
    with Store(store, condition) as source:
        result = compare(source, a, b, within=within, adjust=adjust or (), clusters=clusters)
    result.to_csv(out)
    _report(result.finding, result.notes, result.method, out)


@commands.command()
def model(
    store: StoreIn,
    formula: Annotated[str, typer.Option(metavar="TEXT", help='The terms, such as "group * visit + age".')],
    term: Annotated[str, typer.Option(metavar="TEXT", help='The one to test, such as "group:visit".')],
    out: TableOut,
    where: Annotated[str, typer.Option(metavar="FILTER", help="Whom to model, as in a link. Default: everyone.")] = "",
    at: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LEVEL", help="A level to test the term at: visit=week8.")
    ] = None,
    scale: Annotated[str, typer.Option(metavar="NAME", help="auto, or for all features raw, log or ranks.")] = "auto",
    table: Annotated[str, typer.Option(metavar="NAME", help="What to write: test, contrasts or means.")] = "test",
    condition: InCondition = None,
) -> None:
    """Test one term of a linear or mixed model in every feature: any groups, visits, slopes and interactions."""
    from eegcohort.comparison.model import TABLE_FILE, fit_model, model_table
    from eegcohort.store.outputs import check_output, write_table
    from eegcohort.store.reader import Store

    check_output(out, TABLE_FILE)
    with Store(store, condition) as source:
        result = fit_model(
            source, formula, term, where, at=dict(own.partition("=")[::2] for own in at or ()), scale=scale
        )
        about = {"formula": result.design.formula, "term": term, "eye_state": source.condition}
        write_table(model_table(source, result, table).assign(**about), out, TABLE_FILE)
    _report(result.finding, result.notes, result.method, out)


@commands.command()
def classify(
    store: StoreIn,
    a: Annotated[str, typer.Option(metavar="FILTER", help='Group A, as in a link: "group=patient".')],
    out: TableOut,
    b: Annotated[str, typer.Option(metavar="FILTER", help="Group B. Default: everyone else.")] = "",
    condition: InCondition = None,
) -> None:
    """Tell two groups apart in held-out people, and say what EEG adds to age, sex and acquisition."""
    from eegcohort.comparison.classifier import TABLE_FILE, classify
    from eegcohort.store.outputs import check_output, write_table
    from eegcohort.store.reader import Store

    check_output(out, TABLE_FILE)
    with Store(store, condition) as source:
        result = classify(source, a, b, show_progress=True)
    write_table(result.table, out, TABLE_FILE)
    _report(result.finding, result.notes, result.method, out)


@commands.command()
def hypotheses(store: StoreIn, out: TableOut) -> None:
    """Test the outcomes that the settings name beforehand, corrected among themselves."""
    from eegcohort.comparison.hypotheses import TABLE_FILE, stated_hypotheses
    from eegcohort.store.outputs import check_output, write_table
    from eegcohort.store.reader import Store

    check_output(out, TABLE_FILE)
    with Store(store) as source:
        if not source.settings.hypotheses:
            raise SettingsError(f"{store} names no hypotheses. Add [[hypotheses]] to the settings, and build again.")
        table = stated_hypotheses(source)
    write_table(table, out, TABLE_FILE)
    for row in table.fillna({"caution": ""}).itertuples():
        say(f"{row.feature}, {row.contrast}: {row.result} {row.caution}".strip())
    say(f"Wrote {out}.")


def _report(finding: str, notes: list[str], method: str, out: Path) -> None:
    from eegcohort.core.notes import is_warning

    say(finding)
    for note in notes:
        say(f"{'Warning' if is_warning(note) else 'Note'}: {note}")
    say(f"Method: {method}")
    say(f"Wrote {out}.")


@commands.command()
def export(
    store: StoreIn,
    tables: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write features, centiles and results, with a data dictionary.")
    ] = None,
    norms: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the normative and other models, without people, for score."),
    ] = None,
    anonymous: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a copy of the store without identifiers.")
    ] = None,
    format: Annotated[Format, typer.Option(help="For --tables: the file format.")] = Format.csv,
    layout: Annotated[
        ExportLayout, typer.Option(help="For --tables: a column for each feature, or a row.")
    ] = ExportLayout.wide,
    keep_variable: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="For --anonymous: a variable to keep. Repeat for more.")
    ] = None,
    condition: OnlyCondition = None,
    jobs: Jobs = None,
) -> None:
    """Export tables, a norms file or an anonymous copy.

    Where anyone is over 89, the last two fit the stages afresh, which takes as long as they took in the build.
    """
    from eegcohort.store.reader import Store

    if [tables, norms, anonymous].count(None) != 2:
        raise SettingsError("export needs exactly one of --tables DIR, --norms FILE and --anonymous FILE.")
    if keep_variable and not anonymous:
        raise SettingsError("--keep-variable is for --anonymous. Tables hold every variable, and norms hold none.")
    with Store(store, condition) as opened:
        source = opened.alone() if condition else opened
        if tables:
            from eegcohort.store.exports import export_tables

            export_tables(source, tables, format.value, layout.value)
            say("Note: Arrays stay in the store: spectra by channel, traces, preprocessing details and models.")
        elif norms:
            from eegcohort.pipeline.copies import export_norms

            for note in export_norms(source, norms, jobs):
                say(f"Note: {note}")
        elif anonymous:
            from eegcohort.pipeline.copies import export_anonymous

            for note in export_anonymous(source, anonymous, keep_variable or (), jobs):
                say(f"Note: {note}")
    say(f"Wrote {tables or norms or anonymous}.")


def say(text: str) -> None:
    """Print a line as it is."""
    console.print(plain(text), soft_wrap=True)


def say_next(store: Path) -> None:
    """Print the command that opens the store."""
    say(f"The store is ready. Open it with: eegcohort serve {quoted(store)}")


def summarize(path: Path, advice: Sequence[str] = ()) -> None:
    """Print the screen that ends a build."""
    from eegcohort.pipeline.summary import print_summary
    from eegcohort.store.reader import Store

    with Store(path) as store:
        print_summary(store, console, advice)


def dashboard() -> ModuleType:
    """The one way from here to the dashboard."""
    from eegcohort_dashboard import entry

    return entry


def start_dashboard(
    store: Path, port: int | None, host: str = "127.0.0.1", public: bool = False, base_path: str | None = None
) -> None:
    """Serve until interrupted. The browser opens only for someone at a terminal."""
    dashboard().serve(store, port, host, public, open_browser=sys.stdout.isatty(), base_path=base_path)
