"""``eegcohort check``: how the inputs are understood, from their names, headers and tables alone."""

import hashlib
import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from rich.console import Console

from eegcohort.cohort import Inventory, MarksEvents, Source
from eegcohort.core.conditions import spoken
from eegcohort.core.errors import InputError, RecordingError
from eegcohort.core.notes import as_note, count, is_warning, quoted, some
from eegcohort.core.study_design import (
    control_labels,
    describe_order,
    describe_reference,
    design_notes,
    natural_key,
    number_visits,
    reference_notes,
)
from eegcohort.io.eeg.bids import bids_modality
from eegcohort.io.eeg.events import EVENT_SETTINGS, TimeUsed, unused_seconds
from eegcohort.io.eeg.reference import RecordedReference
from eegcohort.io.eeg.signal import PooledRuns, Selection, SignalFile, select
from eegcohort.io.inventory import confirm, together, without_condition
from eegcohort.io.names import name_table, propose_pattern
from eegcohort.io.nearby import find_inputs
from eegcohort.io.paths import split_name
from eegcohort.io.tables.features import SpectraSource
from eegcohort.parallel.runner import plain, print_note
from eegcohort.pipeline.run import Given, PathName, as_inputs, as_path
from eegcohort.pipeline.stages import check_names
from eegcohort.quality.verdicts import given_decisions
from eegcohort.settings.file import SettingsLike, load_settings, restrict_condition
from eegcohort.settings.inputs import CohortSettings
from eegcohort.settings.study import Settings
from eegcohort.store.marks import SUFFIX, marks_path, offer_marks
from eegcohort.store.outputs import OutputKind, check_output, replacing

_REASONS_SHOWN = 12  # of one kind
_SEAL = "# `eegcohort check` replaces this file only while it is unedited ({}).\n"
_LAYOUTS_SHOWN = 6
_BASES = {"events": "marked by its events", "name": "by its name", "assumed": "assumed, as nothing gives the condition"}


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
    settings = restrict_condition(load_settings(settings), condition)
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
    labels = [(f" with {spoken(seen.condition)}" if len(conditions) > 1 else "") for seen in conditions]
    first = conditions[0].inventory

    _section(console, "Found", inventory.understood + _condition_notes(conditions))
    _section(console, "File names", _names(inventory, settings))
    _section(console, "Columns", _columns(column_table(inventory)))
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
    _section(console, "Notes", sorted(notes, key=lambda note: not is_warning(note)))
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


@dataclass(frozen=True)
class Preview:
    """How a recording will be read. Spectra have no time and no reference."""

    channels: dict[str, str]  # label to name
    set_aside: dict[str, str]  # label to why
    notes: list[str]
    seconds: float | None = None  # of the chosen condition
    time: TimeUsed | None = None
    reference: RecordedReference | None = None
    marks_other_condition: bool = False


class Previewed(NamedTuple):
    """One condition's inventory, with a reason for each recording that will fail, and how the rest are read."""

    condition: str
    inventory: Inventory
    previews: dict[str, Preview]


def file_table(conditions: Sequence[Previewed]) -> pd.DataFrame:
    """What `read_headers` understood, with a row for each recording and condition.

    Returns
    -------
    DataFrame
        The columns ``source, subject_id, subject_group, session, site, condition``; ``seconds`` to be used, and the
        ``basis`` of the condition (events, name or assumed); and the ``reason`` for which it will be left out.
    """
    tables = []
    for seen in conditions:
        rows, timed = seen.inventory.recordings, {name: own for name, own in seen.previews.items() if own.time}
        table = rows[["source", "subject_id", "subject_group", "session", "site"]].assign(
            condition=seen.condition,
            seconds=rows["recording_id"].map({name: own.seconds for name, own in timed.items()}),
            basis=rows["recording_id"].map({name: own.time.basis for name, own in timed.items() if own.time}),
            reason=rows["reason"],
        )
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def column_table(inventory: Inventory) -> pd.DataFrame:
    """Each ``column`` of the tables with its ``role``: age, group and the like, feature, variable, or not stored."""
    stored = inventory.variables.get("variables", pd.DataFrame({"variable": []}))["variable"]
    roles = dict.fromkeys(inventory.attributes.columns, "not stored") | dict.fromkeys(stored, "variable")
    for own in inventory.both():
        roles |= dict.fromkeys(() if own.table_features is None else own.table_features["feature"], "feature")
    roles |= {column: role for role, column in inventory.roles.items()}
    return pd.DataFrame(roles.items(), columns=["column", "role"])


def plain_files(inventory: Inventory) -> list[str]:
    """The paths of the recordings outside BIDS, for `propose_pattern` and `name_table`."""
    files = []
    for own in inventory.both():
        for name, path in zip(own.recordings["recording_id"], own.recordings["source"], strict=True):
            source = own.sources.get(name)
            runs = source.runs if isinstance(source, PooledRuns) else [source] if isinstance(source, SignalFile) else []
            files += ["/".join(run.path.parts[-1 - path.count("/") :]) for run in runs]
    return [file for file in dict.fromkeys(files) if not bids_modality(split_name(Path(file).name)[0])]


def _names(inventory: Inventory, settings: Settings) -> list[str]:
    """The pattern in force, or else a proposal, with what it yields."""
    files, given = plain_files(inventory), settings.recordings.pattern
    if not files or not (pattern := given or propose_pattern(files)):
        return []
    table = name_table(files, settings.recordings.model_copy(update={"pattern": pattern})).set_index("file")
    fitting = table.dropna(subset="subject")
    start = (
        f'recordings.pattern is "{pattern}".'
        if given
        else f'Proposed, and not in use: [recordings] pattern = "{pattern}"'
    )
    lines = [start, f"It fits {len(fitting):,} of {count(len(table), 'file')}, such as:"]
    for file, row in fitting.iloc[:: len(fitting) // 3 + 1].iterrows():
        lines.append(f"  {file}: {', '.join(f'{key} {cell}' for key, cell in row.dropna().items())}")
    levels = {key: sorted(cells.dropna().unique(), key=natural_key) for key, cells in fitting.items()}
    return lines + [f"{key} ({len(found):,}): {some(found, 8)}" for key, found in levels.items()]


def _columns(columns: pd.DataFrame) -> list[str]:
    sides = {"EEG features": ("feature", 8), "Variables": ("variable", 40), "Not stored": ("not stored", 40)}
    found = {title: (columns.loc[columns["role"] == role, "column"], most) for title, (role, most) in sides.items()}
    return [f"{title} ({len(names):,}): {some(names, most)}" for title, (names, most) in found.items() if len(names)]


def _condition_notes(conditions: Sequence[Previewed]) -> list[str]:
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
    notes = [*reference_notes(recordings, groups), *design_notes(number_visits(recordings, order))]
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


class _Line(NamedTuple):
    table: str  # empty for the top of the file
    key: str
    value: object
    comment: str = ""
    in_force: bool = False


def write_starter(path: Path, inventory: Inventory, settings: Settings, remarks: Sequence[str]) -> None:
    """Write the given settings and the columns that were found, with the likeliest other choices as comments."""
    lines = {(line.table, line.key): line for line in _understood(inventory, settings)}
    for line in _given(settings):
        known = lines.get((line.table, line.key), line)
        lines[line.table, line.key] = line._replace(comment=known.comment)
    head = [*inventory.understood, *remarks, "To use a commented setting, remove its # and edit it."]
    text = "".join(f"# {_printable(line)}\n" for line in head)
    for table in dict.fromkeys(["", *(line.table for line in lines.values())]):
        text += f"\n[{table}]\n" if table else "\n"
        for line in (line for line in lines.values() if line.table == table):
            comment = f"  # {_printable(line.comment)}" if line.comment else ""
            text += f"{'' if line.in_force else '# '}{line.key} = {_toml(line.value)}{comment}\n"
    with replacing(path, STARTER) as partial:
        partial.write_bytes(_sealed(f"{text}\n".encode(errors="replace")))


def _sealed(body: bytes) -> bytes:
    return body + _SEAL.format(hashlib.sha256(body).hexdigest()[:8]).encode()


def _is_unedited(path: Path) -> bool:
    with path.open("rb") as file:
        content = file.read(1 << 20)
    return content == _sealed(content[: -len(_sealed(b""))])


STARTER = OutputKind("a settings file as `check` left it", _is_unedited)


def _understood(inventory: Inventory, settings: Settings) -> Iterator[_Line]:
    recordings = together(inventory.both()).recordings
    yield _Line("", "title", "My study", "on pages and reports")
    for role, column in inventory.roles.items():
        yield _Line("columns", role, column, in_force=True)
    for role, field in (("age", "age"), ("sex", "sex"), ("group", "subject_group")):
        if role not in inventory.roles and recordings[field].isna().all():
            yield _Line("columns", role, "...", "none was found; name the column, if a table has one")
    if groups := sorted(recordings["subject_group"].dropna().unique()):
        controls = control_labels(recordings)
        assumed = "assumed, by the label" if controls else "assumed: everyone"
        yield _Line("cohort", "reference_groups", controls, f"{assumed}; the groups are {some(groups, 8)}")
    visits = number_visits(recordings, settings.cohort.visit_order).groupby("session")["visit"].mean()
    if 1 < len(visits) <= 12:
        yield _Line("cohort", "visit_order", list(visits.sort_values(kind="stable").index), "assumed, earliest first")
    yield _Line("cohort", "condition", settings.cohort.condition, "keeps the store to this one")
    if pattern := propose_pattern(plain_files(inventory)):
        yield _Line("recordings", "pattern", pattern, "proposed from the names of the files")
    if any(isinstance(source, MarksEvents) for own in inventory.both() for source in own.sources.values()):
        yield _Line("cleaning", "mains", settings.cleaning.mains, "line noise: found in each recording, or 50 or 60")
        yield _Line("cleaning", "ica", settings.cleaning.ica, "false for recordings that ICA has cleaned already")
    variables = inventory.variables.get("variables")
    if variables is not None and (scores := variables.loc[variables["kind"] == "number", "variable"].tolist()):
        yield _Line("attention", "scores", scores[:6], "to predict from the EEG")


def _given(settings: Settings) -> Iterator[_Line]:
    for name, value in settings.model_dump(exclude_unset=True, exclude_none=True).items():
        table, entries = (name, value) if isinstance(value, Mapping) else ("", {name: value})
        yield from (_Line(table, key, entry, in_force=True) for key, entry in entries.items())


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(str(key))} = {_toml(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, Sequence) and not isinstance(value, str):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def read_headers(inventory: Inventory, settings: Settings) -> list[Previewed]:
    """How the recordings of each condition will be read. As in a build, one of which none can be used is left out."""
    found = [_preview_all(inventory, settings)]
    if other := found[0].inventory.other:
        found.append(_preview_all(other, settings.for_other_condition()))
    usable = [seen for seen in found if seen.inventory.recordings["reason"].isna().any()]
    if len(usable) == 1 < len(found):
        lost = found[usable[0] is found[0]]
        without_condition(usable[0].inventory, lost.condition, lost.inventory.recordings, lost is found[0])
    return usable or [seen for seen in found if len(seen.inventory.recordings)]


def _preview_all(inventory: Inventory, settings: Settings) -> Previewed:
    recordings, previews, marking, failures = inventory.recordings.copy(), {}, set(), {}
    for row, name in recordings.loc[recordings["reason"].isna(), "recording_id"].items():
        source = inventory.sources.get(name)
        if source is None or isinstance(source, SpectraSource):
            continue
        try:
            previews[name] = preview(source, settings)
            marks = previews[name].marks_other_condition
        except RecordingError as error:
            recordings.loc[row, ["reason_kind", "reason"]] = [error.kind, error.reason]
            failures[name], marks = (
                error.kind,
                isinstance(source, MarksEvents) and source.marks_other_condition(settings),
            )
        marking |= {name} if marks else set()
    confirmed = confirm(replace(inventory, recordings=recordings), marking, failures)
    return Previewed(settings.cohort.condition, confirmed, previews)


def header_sections(previews: dict[str, Preview]) -> dict[str, list[str]]:
    """Lines to print, by title."""
    return {
        "Channels": _channels(previews),
        "Reference electrode": _each_file({name: _reference(seen) for name, seen in previews.items()}),
        "Time used": _each_file({name: _time(seen) for name, seen in previews.items()}),
        "Events that are not understood": _unknown_events(previews),
    }


def _unknown_events(previews: dict[str, Preview]) -> list[str]:
    files = Counter(label for seen in previews.values() if seen.time for label in seen.time.unknown)
    labels = [f'"{_printable(label)[:40]}" ({count(size, "file")})' for label, size in files.most_common()]
    return [some(labels, 30), f"They change nothing. If they should, {EVENT_SETTINGS}"] if labels else []


def header_notes(previews: dict[str, Preview]) -> list[str]:
    """Notes that differ only in their figures stand once, with the first one's."""
    alike = defaultdict(list)
    for name, seen in previews.items():
        for note in seen.notes:
            alike[re.sub(r"(?<![\w.])[\d.,]*\d", "", note)].append((name, note))
    return [
        as_note(group[0][1]).after(
            f"{group[0][0]}, and with other figures {some((name for name, _ in group[1:]), 3)}:"
            if len({note for _, note in group}) > 1
            else f"{some(name for name, _ in group)}:"
        )
        for group in alike.values()
    ]


def _each_file(lines: dict[str, str | None]) -> list[str]:
    """Each line once, after all the files to which it applies."""
    names = defaultdict(list)
    for name, line in lines.items():
        names[line].append(name)
    return [
        f"{f'All {len(lines):,} files' if len(who) == len(lines) > 3 else ', '.join(who)}: {line}"
        for line, who in names.items()
        if line
    ]


def _reference(seen: Preview) -> str | None:
    if seen.reference is None:
        return None
    stated = " and ".join(seen.reference.electrodes) or "not stated (recordings.reference can name it)"
    return f"{stated}, restored as a channel" if seen.reference.absent else stated


def _time(seen: Preview) -> str | None:
    if seen.time is None or seen.seconds is None:
        return None
    unused = unused_seconds(seen.time.unused)
    line = f"{seen.seconds:.0f} of {seen.seconds + sum(unused.values()):.0f} s, {_BASES[seen.time.basis]}"
    reasons = [f"{seconds:.0f} s {reason}" for reason, seconds in unused.items() if seconds >= 0.5]
    return f"{line}; not used: {', '.join(reasons)}" if reasons else line


def _channels(previews: dict[str, Preview]) -> list[str]:
    layouts = defaultdict(list)
    for name, seen in previews.items():
        layouts[_layout(seen)].append(name)
    lines = [f"{some(names, 2)}: {layout}" for layout, names in sorted(layouts.items(), key=lambda pair: -len(pair[1]))]
    rest = len(lines) - _LAYOUTS_SHOWN
    return lines[:_LAYOUTS_SHOWN] + [f"and {count(rest, 'rarer set')} of channels"] * (rest > 0)


def _layout(seen: Preview) -> str:
    words = count(len(seen.channels), "scalp channel")
    if renamed := [f"{label} to {standard}" for label, standard in seen.channels.items() if label != standard]:
        words += f", renaming {some(renamed, 3)}"
    if aside := [f"{label} ({why})" for label, why in seen.set_aside.items()]:
        words += f"; set aside: {some(aside, 8)}"
    return words


class _Header(NamedTuple):
    selection: Selection
    lengths: list[float]  # of its stretches, in seconds
    bad: list[str]
    notes: list[str]


def preview(source: Source, settings: Settings) -> Preview:
    """Read the header and the events, and raise `RecordingError` where they show that it will be left out."""
    from eegcohort.preprocessing.reference import require_channels

    if not isinstance(source, SignalFile | PooledRuns):
        spectra = source.read(settings)
        return Preview({name: name for name in spectra.channels}, {}, list(spectra.notes))

    def header(run: SignalFile) -> _Header:
        with run.opened(settings) as (raw, context):
            selection = select(raw, settings, context)
        lengths = [(stop - start) / raw.info["sfreq"] for start, stop in selection.time.stretches]
        return _Header(selection, lengths, raw.info["bads"], context.notes)

    pooled = source if isinstance(source, PooledRuns) else PooledRuns((source,))
    runs, notes = pooled.each(header, lambda run: run.selection.time.basis == "assumed")
    selection, _, bad, _ = max(runs.values(), key=lambda run: sum(run.lengths))
    lengths = [length for run in runs.values() for length in run.lengths]
    seconds = sum(length for length in lengths if length >= 1)
    if seconds < settings.cleaning.min_seconds:
        pieces = " in pieces under 1 s" if sum(lengths) >= settings.cleaning.min_seconds else ""
        raise RecordingError(
            "too short",
            f"It holds {sum(lengths):.1f} s of signal{pieces}, and {settings.cleaning.min_seconds:g} s are needed. "
            "Supply a longer one, or lower cleaning.min_seconds.",
        )
    placement = selection.placement
    good = [label not in bad for label in placement.channels]
    require_channels(good.count(True) + bool(selection.reference.absent), good.count(False))
    times = [run.selection.time for run in runs.values()]
    notes += [note for run in runs.values() for note in (*run.notes, *run.selection.notes)]
    notes += [note for time in times for note in time.notes if is_warning(note)]
    time = replace(
        selection.time,
        unused=tuple(span for time in times for span in time.unused),
        unknown=tuple({label: None for time in times for label in time.unknown}),
    )
    marks = pooled.marks_other_condition(settings) if len(pooled.runs) > 1 else selection.marks_other_condition
    used = (sum(lengths), time, selection.reference, marks)
    return Preview(placement.channels, placement.set_aside, list(dict.fromkeys(notes)), *used)
