"""The commands that read a store."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from analysis.cli.options import InCondition, Jobs, OnlyCondition, Port, StoreIn
from analysis.cli.output import dashboard, say, start_dashboard
from analysis.errors import SettingsError

commands = typer.Typer()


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
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The table to write, with a row for each test.")],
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
    from analysis.comparisons.groups import TABLE_FILE, compare
    from analysis.core.wording import Caution
    from analysis.store.outputs import check_output
    from analysis.store.reader import Store

    check_output(out, TABLE_FILE)
    with Store(store, condition) as source:
        result = compare(source, a, b, within=within, adjust=adjust or (), clusters=clusters)
    result.to_csv(out)
    say(result.finding)
    for note in result.notes:
        say(f"{'Warning' if isinstance(note, Caution) else 'Note'}: {note}")
    say(f"Method: {result.method}")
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
    from analysis.store.reader import Store

    if [tables, norms, anonymous].count(None) != 2:
        raise SettingsError("export needs exactly one of --tables DIR, --norms FILE and --anonymous FILE.")
    if keep_variable and not anonymous:
        raise SettingsError("--keep-variable is for --anonymous. Tables hold every variable, and norms hold none.")
    with Store(store, condition) as opened:
        source = opened.alone() if condition else opened
        if tables:
            from analysis.exports.tables import export_tables

            export_tables(source, tables, format.value, layout.value)
            say("Note: Arrays stay in the store: spectra by channel, traces, preprocessing details and models.")
        elif norms:
            from analysis.store.norms_file import export_norms

            for note in export_norms(source, norms, jobs):
                say(f"Note: {note}")
        elif anonymous:
            from analysis.store.anonymous import export_anonymous

            for note in export_anonymous(source, anonymous, keep_variable or (), jobs):
                say(f"Note: {note}")
    say(f"Wrote {tables or norms or anonymous}.")
