"""A reviewer's marks. Each goes at once into the file beside the store; the store itself is never written."""

import threading
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import streamlit as st

from eegcohort.core.conditions import spoken
from eegcohort.core.errors import EegCohortError
from eegcohort.core.notes import count
from eegcohort.core.text import csv_bytes
from eegcohort.store.marks import Mark, as_decisions, as_marks, marks_path, read_marks, save_mark, unapplied
from eegcohort.store.reader import Store
from eegcohort_dashboard.access import visitors_are_known
from eegcohort_dashboard.widgets.controls import plain

_BY_RULES = "rules"
_CHOICES = {_BY_RULES: "Follow the rules", "include": "Include", "exclude": "Exclude"}
_OWN_DESK, _OVERRULED = "review-desk", "review-overruled"
_USE_DOWNLOAD = 'save the download beside your settings, set `decisions = "decisions.csv"` under `[quality]`'


class ReviewDesk:
    """A condition's marks on a store, or with None in one tab. What cannot be written waits, and is tried again."""

    def __init__(self, store: Path | None, condition: str, is_alone: bool) -> None:
        self.store = store
        self._condition = condition
        self._saved_as = "" if is_alone else condition
        self.trouble: str | None = None  # why the file cannot be read or written
        self._waiting: dict[str, tuple[Mark, Mark]] = {}  # each mark, and the one that it is to replace
        self._lock = threading.Lock()

    def put(self, recording_id: str, mark: Mark, seen: Mark) -> Mark | None:
        """Keep a mark. Returns someone else's that it replaces, if the reviewer had not ``seen`` that one."""
        with self._lock:
            found, in_file = self._waiting.get(recording_id, (seen, seen))
            self._waiting[recording_id] = (mark, in_file)
            return self._save().get(recording_id) or (None if found in (seen, mark) else found)

    def marks(self) -> dict[str, Mark]:
        """Every mark, written or not."""
        with self._lock:
            self._save()
            try:
                written = read_marks(marks_path(self.store), self._condition) if self.store else {}
            except EegCohortError as error:
                written, self.trouble = {}, str(error)
            return written | {name: mark for name, (mark, _) in self._waiting.items()}

    def _save(self) -> dict[str, Mark | None]:
        overruled: dict[str, Mark | None] = {}
        self.trouble = None
        if self.store:
            try:
                for name, (mark, seen) in list(self._waiting.items()):
                    overruled[name] = save_mark(self.store, name, mark, seen, self._saved_as)
                    del self._waiting[name]
            except EegCohortError as error:
                self.trouble = str(error)
        return overruled


_shared_desk = st.cache_resource(show_spinner=False)(ReviewDesk)


def mark(store: Store, recording_id: str, recordings: Iterable[str], pair: str | None = None) -> None:
    """Controls for one recording's decision and note, and the state of the review.

    ``pair`` is the same visit's recording in the other condition.
    """
    desk, seen = _desk(store), _current(store, recording_id)
    keys = [f"review-{part}-{store.condition}-{recording_id}" for part in ("decision", "note")]
    for key, value in zip(keys, (seen.decision or _BY_RULES, seen.note), strict=True):
        if st.session_state.get(key) != value:  # to set it regardless would wipe a note that is being typed
            st.session_state[key] = value

    def save() -> None:
        decision, note = (st.session_state[key] for key in keys)
        _put(desk, recording_id, Mark("" if decision == _BY_RULES else decision, note), seen)

    row = st.container(horizontal=True, vertical_alignment="bottom")
    row.segmented_control(
        "Decision", list(_CHOICES), format_func=_CHOICES.__getitem__, required=True, key=keys[0], on_change=save
    )
    row.text_input("Note", max_chars=500, placeholder="Why, for the record", key=keys[1], on_change=save)
    if store.sibling:
        _draw_other_condition(store, store.sibling, seen, pair)
    show_progress(store, recordings)


def _draw_other_condition(store: Store, other: Store, own: Mark, pair: str | None) -> None:
    """Say that a mark holds in one condition, and offer it for the other."""
    row, there = st.container(horizontal=True, vertical_alignment="center"), spoken(other.condition)
    text = f"A decision here holds for {spoken(store.condition)} only."
    if pair is None:
        row.caption(text)
        return
    theirs = _current(other, pair)
    if theirs.decision != own.decision:
        row.button(f"Decide the same for {there}", on_click=_put, args=(_desk(other), pair, own, theirs))
    fate = f"is marked to {theirs.decision}" if theirs.decision else "follows the rules"
    row.caption(f"{text} With {there}, this visit {fate}.")


def _put(desk: ReviewDesk, recording_id: str, mark: Mark, seen: Mark) -> None:
    if overruled := desk.put(recording_id, mark, seen):
        st.session_state[_OVERRULED] = f"Someone else had just marked {recording_id}: {overruled}."


def _current(store: Store, recording_id: str) -> Mark:
    return (_applied(store) | _desk(store).marks()).get(recording_id, Mark())


def show_progress(store: Store, recordings: Iterable[str]) -> None:
    """Where the marks are kept, how to apply them, and a download of them with the decisions that the build had."""
    desk, applied = _desk(store), _applied(store)
    marks = desk.marks()
    if overruled := st.session_state.pop(_OVERRULED, None):
        st.warning(f"{plain(overruled)} Yours has taken its place.")
    if desk.trouble:
        st.warning(f"{plain(desk.trouble)} New marks last only until the server stops, so download them.")
    if not marks and not applied:
        return

    desks = {condition: (_applied(own), _desk(own)) for condition, own in store.by_condition().items()}

    def table() -> pd.DataFrame:
        rows = pd.concat(
            as_decisions(dict(sorted((given | own.marks()).items()))).assign(condition=condition)
            for condition, (given, own) in desks.items()
        )
        return rows if store.sibling else rows.drop(columns="condition")

    row = st.container(horizontal=True, vertical_alignment="center")
    label = f"Download decisions ({len(table())})"
    # Read at the click, so that a note typed just before it is in the file.
    row.download_button(label, lambda: csv_bytes(table()), "decisions.csv", "text/csv", on_click="ignore")
    if desk.store is None:
        row.caption(
            "This dashboard is open to anyone, so marks stay in this tab and are lost when it reloads. "
            f"To apply them, {_USE_DOWNLOAD}, and build again."
        )
    elif desk.trouble:
        row.caption(f"To apply the marks, {_USE_DOWNLOAD}, and build again.")
    elif marks:
        waiting = len(unapplied(marks, applied, recordings))
        todo = f"To apply {count(waiting, 'new decision')}, build again with `--use-marks`."
        name = plain(marks_path(desk.store).name)
        row.caption(f"Marks are saved beside the store, in {name}. {todo if waiting else 'This build applies them.'}")


def _desk(store: Store) -> ReviewDesk:
    if visitors_are_known():
        return _shared_desk(store.path.absolute(), store.condition, store.sibling is None)
    return st.session_state.setdefault(f"{_OWN_DESK}-{store.condition}", ReviewDesk(None, store.condition, True))


def _applied(store: Store) -> dict[str, Mark]:
    return as_marks(store.table("review_decisions"))
