"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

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
InCondition = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The condition to use, eyes-closed or eyes-open. Default: the store's first."),
]
Serve = Annotated[bool, typer.Option(help="Open the dashboard when the store is ready.")]
Port = Annotated[
    int | None,
    typer.Option(min=1, max=65535, metavar="N", help="The dashboard's port. Default: the first free from 8501."),
]
