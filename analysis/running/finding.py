"""What ``open``, ``check`` and ``build`` find for themselves, so that they understand one folder alike."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rich.console import Console

from analysis.core.cohort import Inventory
from analysis.inputs.inventory import Input, take_inventory
from analysis.inputs.nearby import evident_table, nearby_tables, table_for_folder
from analysis.running.terminal import plain, print_wrapped
from analysis.settings import Settings


class Found(NamedTuple):
    """The inputs and participants tables in use, and what they hold."""

    inputs: list[Input]
    participants: list[Input]
    inventory: Inventory
    taken: list[str]  # a note on the table that was found
    advice: list[str]  # notes on those that lie beside the inputs unused


def find_inputs(
    given: Sequence[Input], participants: Sequence[Input], settings: Settings, console: Console, find_participants: bool
) -> Found:
    """Take the inventory. Where no table is named and ``find_participants`` is set, an evident one is used."""
    inputs, tables, taken = [_meant(each, console) for each in given], list(participants), []
    seeking = find_participants and not tables
    unsettled = seeking and bool(settings.columns.model_fields_set)  # they may name a column of the table to be found
    inventory = take_inventory(inputs, tables, settings, more_tables=unsettled)
    nearby = [] if tables or (console.quiet and not seeking) else nearby_tables(inputs, inventory, settings)
    if evident := evident_table(nearby, inventory) if seeking else None:
        taken = [f"{evident.path.name}, beside the input, is used as the participants table: it {evident.finding}."]
        print_wrapped(console, plain(f"{taken[0]} To go without it, add --no-find-participants.", "bold"))
        tables = [evident.path]
    if evident or unsettled:
        del inventory  # a large table's values need not be held twice
        inventory = take_inventory(inputs, tables, settings)
    return Found(inputs, tables, inventory, taken, [table.advice() for table in nearby if table is not evident])


def _meant(given: Input, console: Console) -> Input:
    if isinstance(given, Path) and (table := table_for_folder(given)):
        print_wrapped(console, plain(f"{given} holds no recordings, so {table.name} is the input.", "bold"))
        return table
    return given
