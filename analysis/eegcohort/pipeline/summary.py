"""The one screen that ends a build. It is read from the store, so it says what the dashboard will."""

import re
from collections import defaultdict
from collections.abc import Sequence

from rich.console import Console

from eegcohort.core.conditions import spoken
from eegcohort.core.notes import Note, count, is_warning, listed, some
from eegcohort.parallel.runner import plain, print_note, print_wrapped
from eegcohort.store.reader import Store

_WARNINGS_SHOWN = 5  # in a terminal; a pipe gets all
_KINDS_EXPLAINED = 2  # of the reasons to leave a recording out, in each condition


def print_summary(store: Store, console: Console, advice: Sequence[str] = ()) -> None:
    """What was included, then the warnings, then how many other notes there are. ``advice`` is not in the store."""
    conditions = list(store.by_condition().values())
    console.print()
    explained: set[str] = set()
    for own in conditions:
        _print_included(own, console, explained)
    _print_work(conditions, console)
    for note in (note for note in advice if not is_warning(note)):
        print_note(console, note)

    warnings = [*(note for note in advice if is_warning(note)), *_notes(conditions, warnings=True)]
    shown = warnings[:_WARNINGS_SHOWN] if console.is_terminal else warnings
    if warnings:
        console.print()
    for note in shown:
        print_note(console, Note(note, level="warning"))
    unseen = {"more warning": len(warnings) - len(shown), "other note": len(_notes(conditions, warnings=False))}
    rest = [count(number, what if warnings else "note") for what, number in unseen.items() if number]
    console.print()
    if rest:
        where = "the Overview page, or the store's table notes"
        print_wrapped(console, plain(f"{'' if warnings else 'No warnings. '}{listed(rest)}: see {where}."))


def _print_included(store: Store, console: Console, explained: set[str]) -> None:
    recordings = store.table("recordings")
    included = recordings[recordings["status"] == "included"]
    counts = [
        count(included["subject_id"].nunique(), "person", "people"),
        count(included["site"].nunique(), "site"),
        count(len(store.table("features", ["feature"])), "feature"),
    ]
    found = count(len(recordings), "simulated recording" if store.info["simulated"] == "true" else "recording")
    found += f" with {spoken(store.condition)}" if store.sibling is not None else ""
    print_wrapped(console, plain(f"Included {len(included):,} of {found}: {', '.join(counts)}.", "bold"))
    groups = included.drop_duplicates("subject_id")["subject_group"]
    if groups.notna().any():
        sizes = (f"{group} ({size:,})" for group, size in groups.fillna("no group").value_counts().sort_index().items())
        print_wrapped(console, plain(f"Groups: {some(sizes)}"), 2)
    excluded = recordings[recordings["status"] == "excluded"].fillna({"reason_kind": "other"})
    kinds = excluded["reason_kind"].value_counts()
    for kind, number in kinds.head(_KINDS_EXPLAINED).items():
        example = excluded[excluded["reason_kind"] == kind].iloc[0]
        why = "" if kind in explained else f" ({example['recording_id']}: {_first_sentence(example['reason'])})"
        print_wrapped(console, plain(f"Left out, {kind}: {number:,}", "yellow") + plain(why), 2)
        explained.add(kind)
    if rarer := [f"{kind}: {number:,}" for kind, number in kinds.iloc[_KINDS_EXPLAINED:].items()]:
        print_wrapped(console, plain(f"Left out, {'; '.join(rarer)}", "yellow"), 2)


def _print_work(conditions: Sequence[Store], console: Console) -> None:
    """What was passed over, what the cache spared, and which stages have results."""
    processed, reused = (
        sum(int(own.info[f"recordings_{how}"]) for own in conditions) for how in ("processed", "reused")
    )
    if reused:
        console.print(f"Processed {processed:,}; {reused:,} came from the cache.")
    if passed := len(conditions[0].table("passed_over")):
        print_wrapped(console, plain(f"Passed over {count(passed, 'file')}; `eegcohort check` lists them."))
    done, skipped = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for own in conditions:
        for row in own.table("build_stages").query("stage != 'recordings'").itertuples():
            done[row.stage.replace("_", " ")] += [own.condition] * (row.status == "done")
    for row in conditions[0].table("build_stages").itertuples():
        if row.status != "done" and not done[name := row.stage.replace("_", " ")]:
            skipped[_first_sentence(row.reason)].append(name)
    if ran := [name + _only(has, conditions, " ({} only)") for name, has in done.items() if has]:
        print_wrapped(console, plain(f"Ran {listed(ran)}."))
    for reason, names in skipped.items():
        print_wrapped(console, plain(f"Skipped {listed(names)}: {reason}.", "dim"))


def _notes(conditions: Sequence[Store], warnings: bool) -> list[str]:
    """Each once. One that holds for a single condition of two says which."""
    holds_for = defaultdict(list)
    for own in conditions:
        notes = own.table("notes")
        for note in notes.loc[notes["is_warning"].fillna(False).astype(bool) == warnings, "note"].unique():
            holds_for[note].append(own.condition)
    return [_only(has, conditions, "With {}: ") + note for note, has in holds_for.items()]


def _only(has: Sequence[str], conditions: Sequence[Store], pattern: str) -> str:
    return pattern.format(spoken(has[0])) if len(has) < len(conditions) else ""


def _first_sentence(text: str) -> str:
    return re.split(r"\.(?: |$)", text, maxsplit=1)[0]
