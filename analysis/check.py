"""``eegcohort check``: how the inputs are understood, from their names, headers and tables alone."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
from rich.console import Console

from analysis.core.cohort import Inventory
from analysis.core.conditions import spoken
from analysis.core.design import design_notes
from analysis.core.reference import describe_reference, on_reference
from analysis.core.visits import describe_order, number_visits
from analysis.core.wording import Caution, count, quoted, some
from analysis.errors import InputError
from analysis.inputs.headers import Previewed, header_notes, header_sections, read_headers
from analysis.running.arguments import Given, PathName, as_inputs, as_path
from analysis.running.finding import find_inputs
from analysis.running.pipeline import check_names
from analysis.running.starter_settings import STARTER, write_starter
from analysis.running.terminal import plain, print_note
from analysis.settings import Settings
from analysis.settings.file import SettingsLike, kept_to, load_settings
from analysis.settings.inputs import CohortSettings
from analysis.stages.quality.decisions import given_decisions
from analysis.store.marks import SUFFIX, marks_path, offer_marks
from analysis.store.outputs import check_output

_REASONS_SHOWN = 12  # of one kind


def check(
    inputs: Given,
    participants: Given = (),
    settings: SettingsLike = None,
    console: Console | None = None,
    store: PathName | None = None,
    condition: str | None = None,
    write_config: PathName | None = None,
    find_participants: bool = False,
) -> None:
    """Print how the inputs are understood and what will be left out, as ``eegcohort check`` does.

    Parameters
    ----------
    inputs, participants, settings, condition, find_participants
        As for `build`. No recording is processed.
    console : rich.console.Console, optional
        Where to print. By default, the standard output.
    store : path, optional
        The store beside which to seek review marks. By default they are sought in the current folder.
    write_config : path, optional
        A TOML file to write with what was understood, to edit and pass as ``settings``. One that was edited is never
        replaced.

    Raises
    ------
    EegCohortError
        For whatever would stop a build.

    Examples
    --------
    >>> eegcohort.check("features.csv")
    <BLANKLINE>
    Found
    ...
    120 of 120 recordings can be used.
    """
    settings = kept_to(load_settings(settings), condition)
    console = console or Console(highlight=False, force_jupyter=False)
    found, people = as_inputs(inputs, "inputs"), as_inputs(participants, "participants")
    if config := None if write_config is None else as_path(write_config, "write_config"):
        check_output(config, STARTER)
    found, people, inventory, _, advice = find_inputs(found, people, settings, console, find_participants)
    print_check(inventory, settings, console, as_path(store, "store") if store else None, advice)
    if config:
        write_starter(config, inventory, settings, [*advice, _build_command(found, people, config)])
        console.print(plain(f"Wrote {config}. Edit it, and pass it with --config."), soft_wrap=True)


def _build_command(inputs: Sequence[object], participants: Sequence[object], config: Path) -> str:
    def typed(given: object) -> str:
        return quoted(given) if isinstance(given, Path) else "TABLE"

    tables = (f"--participants {typed(table)}" for table in participants)
    return " ".join(["Build with: eegcohort open", *map(typed, inputs), *tables, "--config", quoted(config)])


def print_check(
    inventory: Inventory, settings: Settings, console: Console, store: Path | None, advice: Sequence[str]
) -> None:
    """Read the headers and print what a build will do. ``advice`` is on the tables that lie beside the inputs."""
    conditions = read_headers(inventory, settings)
    labels = [f" with {spoken(seen.condition)}" * (len(conditions) > 1) for seen in conditions]
    first = conditions[0].inventory

    _section(console, "Found", inventory.understood + _on_conditions(conditions))
    shown = []
    for seen, label in zip(conditions, labels, strict=True):
        for title, lines in _sections(seen, settings.cohort).items():
            if (title, lines) not in shown or title == "Time used":
                _section(console, title + label, lines)
            shown.append((title, lines))
    _section(console, "Passed over", _grouped(first.passed_over))
    for seen, label in zip(conditions, labels, strict=True):
        left_out = seen.inventory.recordings.dropna(subset="reason")
        for kind, total in left_out["reason_kind"].value_counts().items():
            reasons = _reasons(left_out[left_out["reason_kind"] == kind])
            _section(console, f"Will be left out{label}, {kind}: {total:,}", reasons, "bold yellow")
    previews = {name: preview for seen in conditions for name, preview in seen.previews.items()}
    notes = [*advice, *first.notes, *header_notes(previews)]
    _section(console, "Notes", sorted(notes, key=lambda note: not isinstance(note, Caution)))
    check_names(inventory, settings)
    verdicts = []
    for seen, label in zip(conditions, labels, strict=True):
        recordings, given = seen.inventory.recordings, given_decisions(settings.quality, seen.condition)
        for path in [marks_path(store)] if store else sorted(Path().glob(f"*{SUFFIX}")):
            marks = offer_marks(path, seen.condition, given, recordings["recording_id"])
            _section(console, f"Review marks{label}", marks, "bold yellow")
        if not (usable := recordings["reason"].isna().sum()):
            raise InputError("No recording can be used. The reasons are listed above.")
        verdicts.append(f"{usable:,} of {count(len(recordings), 'recording')}{label}")
    later = " A build also judges each signal, and may leave out more." if previews else ""
    verdict = plain(f"\n{', and '.join(verdicts)} can be used.", "bold")
    console.print(verdict + plain(later, "not bold"), soft_wrap=not console.is_terminal)


def _on_conditions(conditions: Sequence[Previewed]) -> list[str]:
    if len(conditions) < 2:
        return []
    first, second = (set(seen.inventory.recordings.query("reason.isna()")["subject_id"]) for seen in conditions)
    default, other = (seen.condition for seen in conditions)
    return [
        f"Both conditions: {spoken(default)} is the default, and {spoken(other)} is analysed apart from it. "
        f"People with both: {len(first & second):,} of {len(first | second):,}."
    ]


def _sections(seen: Previewed, chosen: CohortSettings) -> dict[str, list[str]]:
    usable = seen.inventory.recordings.query("reason.isna()").reset_index(drop=True)
    people = {"People who can be used": _people(usable), "Design": _design(usable, chosen)} if len(usable) else {}
    return people | header_sections(seen.previews)


def _section(console: Console, title: str, lines: Sequence[str], style: str = "bold") -> None:
    if lines:
        console.print(plain(f"\n{title}", style))
    for line in lines:
        print_note(console, line, indent=2, label="")


def _people(recordings: pd.DataFrame) -> list[str]:
    people, ages = recordings.drop_duplicates("subject_id"), recordings["age"]
    returning = (number_visits(recordings).groupby("subject_id")["visit"].max() > 1).sum()
    visits = f"{returning:,} with repeat visits" if returning else "no repeat visits"
    lines = [f"{count(len(people), 'person', 'people')} ({some(people['subject_id'], 4)}), {visits}"]
    if ages.isna().all():
        lines.append("Age: unknown, so no brain age and no norms by age. Name a table of ages with --participants.")
    else:
        unknown = f", unknown for {count(ages.isna().sum(), 'recording')}" if ages.isna().any() else ""
        lines.append(f"Age: {ages.min():.3g} to {ages.max():.3g} years{unknown}")
    for title, levels in (("Sex", people["sex"]), ("Site", people["site"]), ("Group", people["subject_group"])):
        sizes = [f"{level} ({size:,})" for level, size in Counter(levels.fillna("unknown")).most_common()]
        lines.append(f"{title}: {some(sizes, 20) if levels.notna().any() else 'unknown'}")
    return lines


def _design(recordings: pd.DataFrame, chosen: CohortSettings) -> list[str]:
    """What a build will assume, and what it will not be able to tell apart."""
    groups, order = chosen.reference_groups, chosen.visit_order
    notes = [*on_reference(recordings, groups), *design_notes(number_visits(recordings, order))]
    return [describe_reference(recordings, groups), *describe_order(recordings, order), *notes]


def _reasons(rows: pd.DataFrame) -> list[str]:
    """Why recordings of one kind are left out. A remedy that they share stands once."""
    causes, _, remedies = zip(*(reason.rpartition(". ") for reason in rows["reason"]), strict=True)
    shared = len(set(remedies)) == 1 and len(set(causes)) > 1 and all(causes)
    lines = _grouped(zip(rows["source"], [f"{cause}." for cause in causes] if shared else rows["reason"], strict=True))
    rest = len(lines) - _REASONS_SHOWN
    return lines[:_REASONS_SHOWN] + [f"and {rest:,} more such lines."] * (rest > 0) + [remedies[0]] * shared


def _grouped(reasons: Iterable[tuple[str, str]]) -> list[str]:
    """Each reason once, after those to whom it applies."""
    names = defaultdict(list)
    for name, reason in reasons:
        names[reason].append(name)
    return [f"{some(who)}: {reason}" for reason, who in names.items()]
