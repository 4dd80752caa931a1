"""The order of each person's visits."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from analysis.core.arrays import BoolArray
from analysis.core.wording import count, some
from analysis.errors import SettingsError

# The phases of a study, in order. Any other word, and a plain number, falls in the empty phase.
_PHASES = (
    r"screen(ing)?|scr?",
    r"base(line)?|bl|bsl|initial|intake|entry|admission",
    r"pre(test|op|operative|treat|treatment|tx|intervention|training|stim|stimulation|dose|drug|task|therapy)?|before",
    r"test|start",
    r"",
    r"mid|midpoint|during|interim",
    r"post\w*|after|retest|discharge",
    r"follow(up)?|fup?",
    r"end|endpoint|final|last|exit",
)
_START, _PLAIN, _FOLLOW_UP = 3, 4, 7
_DAYS = {
    r"mins?|minutes?": 1 / 1440,
    r"h|hrs?|hours?": 1 / 24,
    r"d|days?": 1,
    r"w|wks?|weeks?": 7,
    r"m|mos?|mths?|months?": 30.4375,
    r"y|yrs?|years?": 365.25,
}
_UNIT, _NUMBER = "|".join(_DAYS), r"\d+(?:\.\d+)?"
_PIECE = re.compile(rf"({_NUMBER})[ _-]?({_UNIT})(?![a-z])|({_UNIT})[ _-]?({_NUMBER})|(\d+|[^\W\d_]+)")
_NUMBER_WORDS = {
    word: str(number)
    for words in ("first second third fourth fifth sixth", "one two three four five six")
    for number, word in enumerate(words.split(), 1)
}
_FILLERS = ("ses", "session", "visit", "timepoint", "up")


def natural_key(label: str) -> str:
    """Text that sorts ``ses-2`` before ``ses-10``."""
    return re.sub(r"\d+", lambda number: number.group().zfill(20), label.casefold())


def visit_key(label: str) -> str:
    """Text that sorts visit labels as a study runs: baseline, pre, post, 6m, 1y, final, and otherwise naturally."""
    pieces = []
    for number, unit, unit_first, number_last, word in _PIECE.findall(label.casefold().removeprefix("ses-")):
        if not word:
            length = next(days for spellings, days in _DAYS.items() if re.fullmatch(spellings, unit or unit_first))
            days = length * float(number or number_last)
            pieces.append(f"{_FOLLOW_UP if days else _START}{days:020.4f}")
        elif word not in _FILLERS:
            phase = next((at for at, spellings in enumerate(_PHASES) if re.fullmatch(spellings, word)), _PLAIN)
            pieces.append(f"{phase}{natural_key(_NUMBER_WORDS.get(word, word)) if phase == _PLAIN else ''}")
    return " ".join(pieces) + "\t" + label


def first_visits(recordings: pd.DataFrame, *apart: str) -> pd.DataFrame:
    """One row a person, in the order given: their earliest, for each value of the columns ``apart``."""
    return recordings[is_first_visit(recordings, *apart)]


def is_first_visit(recordings: pd.DataFrame, *apart: str) -> BoolArray:
    """Which rows are `first_visits`."""
    order, first = np.argsort(recordings["visit"].to_numpy(float), kind="stable"), np.empty(len(recordings), dtype=bool)
    codes = {name: pd.factorize(recordings[name])[0][order] for name in ("subject_id", *apart)}
    first[order] = ~pd.DataFrame(codes).duplicated().to_numpy()
    return first


def number_visits(recordings: pd.DataFrame, order: Sequence[str] = ()) -> pd.DataFrame:
    """Add ``visit`` and ``day``.

    A visit is a session label, or a date where there is no label. A person's visits sort by ``order``, then date,
    then age, each where it covers all of them, and last by label.
    """
    person = recordings["subject_id"]
    date = pd.to_datetime(recordings["date"]).dt.normalize()
    keys = _sort_keys(recordings, order)
    rank = keys.groupby(list(keys.columns), dropna=False).ngroup()
    visit_date = date.groupby([person, keys["label"]]).transform("min")
    return recordings.assign(
        date=date,
        visit=rank.groupby(person).rank(method="dense").astype(int),
        day=(visit_date - date.groupby(person).transform("min")).dt.days.astype(float),
    )


def describe_order(recordings: pd.DataFrame, order: Sequence[str] = ()) -> list[str]:
    """The order of visits and what decided it, with a line for each of the commonest sequences."""
    visits = number_visits(recordings, order).join(_sort_keys(recordings, order).add_prefix("by "))
    visits = visits.drop_duplicates(["subject_id", "visit"]).sort_values("visit", kind="stable")
    visits = visits[visits.duplicated("subject_id", keep=False)]
    people = visits.assign(name=visits["session"].astype("str").fillna("a dated visit")).groupby("subject_id")
    deciding = people[["by cohort.visit_order", "by date", "by age", "by label"]].nunique() > 1
    sequences = Counter(zip(people["name"].agg(tuple), deciding.idxmax(axis=1), strict=True))
    lines = [
        f"Visit order, {basis}: {some(names, 12)} ({count(size, 'person', 'people')})"
        for (names, basis), size in sequences.most_common(4)
    ]
    if rest := len(sequences) - len(lines):
        lines.append(f"and {count(rest, 'rarer sequence')} of visits")
    if any(basis == "by label" for _, basis in sequences):
        lines.append("If that is not their order in time, list the labels in cohort.visit_order.")
    return lines


def check_visit_order(recordings: pd.DataFrame, order: Sequence[str]) -> None:
    """Refuse an order that names a visit that nobody has."""
    found = sorted(recordings["session"].dropna().unique(), key=visit_key)
    for label in order:
        if _bare(label) not in map(_bare, found):
            remedy = f"The visits are: {some(found, 20)}." if found else "No visit has a label: remove the setting."
            raise SettingsError(f'cohort.visit_order names "{label}", but nobody has that visit. {remedy}')


def _bare(label: str) -> str:
    return label.casefold().removeprefix("ses-")


def _sort_keys(recordings: pd.DataFrame, order: Sequence[str]) -> pd.DataFrame:
    """What each recording's visit sorts by, in turn. A key that any visit of a person lacks is empty for them all."""
    person, date = recordings["subject_id"], pd.to_datetime(recordings["date"]).dt.normalize()
    label = recordings["session"].astype("str").fillna(date.dt.strftime("%Y-%m-%d")).fillna("")
    places, labels = {_bare(name): at for at, name in enumerate(order)}, label.unique()
    keys = pd.DataFrame(
        {
            "cohort.visit_order": label.map({name: places.get(_bare(name)) for name in labels}).astype(float),
            "date": date,
            "age": recordings.get("age", float("nan")),
        }
    )
    keys = keys.groupby([person, label]).transform("min")
    keys = keys.where(keys.notna().groupby(person).transform("all"))
    return keys.assign(label=label.map({name: visit_key(name) for name in labels}))
