"""Sites, people and recording IDs across all inputs, also where files spell an ID differently, and rows with one ID."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from eegcohort.cohort import Source
from eegcohort.core.arrays import FloatArray, IntArray
from eegcohort.core.errors import InputError, RecordingError
from eegcohort.core.notes import count, some, warning
from eegcohort.io.tables.cells import alike_labels
from eegcohort.io.tables.columns import plain_name
from eegcohort.io.tables.files import Key, NamedFrame, is_table

UNKNOWN_SITE = "unknown site"
_VISIT = ["subject_id", "session", "date"]
_ROUNDING = 1.0  # years by which two ages of one visit may differ
_DRIFT = 2.0  # years by which the ages of two visits may disagree with their dates
_SLIPS = 0.1  # the share of people up to which contradictions between named visits are taken for typing slips
_PREFIXES = {"sub", "subj", "subject", "participant", "ses", "session", "visit"}
_FILE_ENDING = re.compile(r"(?i)\.(?:edf|bdf|vhdr|set|fif(?:\.gz)?|raw|mff|cnt|mat)$")


def input_names(inputs: Sequence[Path | NamedFrame]) -> list[str]:
    """The site that each input stands for."""
    names = iter(_path_names([path for path in inputs if isinstance(path, Path)]))
    return [next(names) if isinstance(given, Path) else given.name for given in inputs]


def _path_names(paths: Sequence[Path]) -> list[str]:
    """A table's or folder's name. Single recordings go by their folder's."""
    places = [path if path.is_dir() or is_table(path) else path.parent for path in map(Path.absolute, paths)]
    words = {place: [*place.resolve().parts[1:]] or ["site"] for place in places}
    for place, parts in words.items():
        parts[-1] = place.stem if is_table(place) else parts[-1]
    # The folder above tells two "features.csv" apart.
    for depth in range(1, max(map(len, words.values()), default=0) + 1):
        names = {place: parts[-min(depth, len(parts))] for place, parts in words.items()}
        if len(set(names.values())) == len(words):
            return [names[place] for place in places]
    numbered = {place: f"{parts[-1]} {number}" for number, (place, parts) in enumerate(words.items(), 1)}
    return [numbered[place] for place in places]


def own_input(table: Path, inputs: Sequence[Path | NamedFrame], names: Sequence[str]) -> str | None:
    """The one input that lies in a participants table's folder."""
    paths = [(path, name) for path, name in zip(inputs, names, strict=True) if isinstance(path, Path)]
    beside = {name for path, name in paths if table.parent in (path / "_").resolve().parents}
    return beside.pop() if len(beside) == 1 else None


def fill_sites(rows: pd.DataFrame, notes: list[str]) -> None:
    """An input that names no site, or only itself, is one. Where it names others, an empty cell is unknown."""
    names_sites = (rows["site"].fillna(rows["input"]) != rows["input"]).groupby(rows["input"]).transform("any")
    if (lacking := rows["site"].isna() & names_sites & rows["reason"].isna()).any():
        notes.append(
            warning(
                "site_unknown",
                f'No site is given for {some(rows.loc[lacking, "subject_id"])}. They count as "{UNKNOWN_SITE}".',
            )
        )
    given = rows["site"].dropna().unique()
    rows["site"] = rows["site"].fillna(rows["input"].mask(names_sites, UNKNOWN_SITE))
    rows["site_from_file"] = (rows["site"] == rows["input"]) & ~rows["site"].isin(given)


def duplicate_ids(rows: pd.DataFrame) -> list[str]:
    """One ID at two sites is two people, unless one input shows it at each site on a different visit."""
    real = rows[~rows["reason_kind"].isin(["summary row", "no values"])]
    stays = real.drop_duplicates(["subject_id", "site", "session", "date"])
    by_person = stays.groupby("subject_id")
    at_once = stays.duplicated(["subject_id", "session", "date"]).groupby(stays["subject_id"]).any()
    shared = (by_person["site"].nunique() > 1) & (at_once | (by_person["input"].nunique() > 1))
    return list(shared.index[shared])


def separate_namesakes(rows: pd.DataFrame, notes: list[str]) -> None:
    """Put the site before each ID that stands for several people."""
    if ids := duplicate_ids(rows):
        renamed = rows["subject_id"].isin(ids)
        for column in ("subject_id", "name"):
            rows.loc[renamed, column] = rows["site"] + "/" + rows[column]
        notes.append(
            f"Several sites use the same ID ({some(ids, 3)}). They count as different people, with the site before the "
            "ID. For one person seen at two sites, use one table with site and session columns."
        )


def report_similar_ids(rows: pd.DataFrame, notes: list[str]) -> None:
    """Labels, and IDs of one site, that differ only in spelling stay apart, which may be a slip."""
    for column, plural in (("site", "sites"), ("subject_group", "groups"), ("session", "visits")):
        if labels := alike_labels(rows.loc[rows["reason"].isna(), column].dropna()):
            notes.append(
                warning(
                    "labels_alike",
                    f"{some(labels)} differ only in punctuation, spacing, accents or character width, and count as "
                    f"different {plural}. Spell them alike where they are the same.",
                )
            )
    people = rows.loc[rows["reason"].isna(), ["site", "subject_id"]].drop_duplicates()
    alike = people[people.assign(key=people["subject_id"].map(id_key)).duplicated(["site", "key"], keep=False)]
    if len(alike):
        notes.append(
            warning(
                "ids_alike",
                f"Some IDs differ only in spelling, and count as different people: "
                f"{some(sorted(alike['subject_id'], key=id_key), 6)}. Spell them alike where they are one person's.",
                people=alike["subject_id"],
            )
        )


def recording_ids(rows: pd.DataFrame) -> pd.Series:
    """A file's name, else the person and the visit. A repeat is numbered."""
    visit = rows["session"].fillna(rows["date"].dt.strftime("%Y-%m-%d"))
    names = rows["name"].fillna(rows["subject_id"] + ("_" + visit).fillna(""))
    # Rows that will be used are named first, so that they keep the plain names.
    names = names.iloc[rows["reason"].notna().argsort(kind="stable")]
    taken, seen, ids = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        ids.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return pd.Series(ids, names.index, dtype="str").sort_index()


def advance_ages(rows: pd.DataFrame, attributes: pd.DataFrame, notes: list[str]) -> None:
    """Where a person has one age for all their visits, add the years since the visit of that age, or else the first."""

    def since(times: pd.Series) -> pd.Series:
        listed = times.where(rows["age_of_visit"]).groupby(rows["subject_id"]).transform("min")
        return times - listed.fillna(times.groupby(rows["subject_id"]).transform("min"))

    years = since(rows["date"]).dt.days / 365.25
    for column in attributes:
        if plain_name(column) == "recordingyear" and attributes[column].dtype.kind == "f":
            years = years.fillna(since(attributes[column]))
    if (other := rows["one_age"] & (years.abs() > 0)).any():
        rows.loc[other, "age"] = (rows["age"] + years).clip(lower=0)
        notes.append(
            "The participants table has one age a person, taken as that of the first visit unless it names another; "
            f"the time between visits gave the age of {count(other.sum(), 'other recording')}. "
            "cohort.advance_age = false keeps ages as they are listed."
        )


class Holds(StrEnum):
    """Which conditions a file or a table's row is listed in."""

    CHOSEN = auto()  # ``cohort.condition``
    OTHER = auto()
    BOTH = auto()
    PERHAPS_BOTH = auto()  # the chosen one, and the other if events mark it


@dataclass
class Part:
    """One input's recordings. All that goes by recording is in the order of ``rows``.

    ``rows`` has the columns of `people.TYPES`, then ``source``, and ``name`` where a file gives the recording one.
    """

    path: Path | NamedFrame
    understood: str
    rows: pd.DataFrame
    attributes: pd.DataFrame
    sources: dict[int, Source] = field(default_factory=dict)  # by position
    refusals: dict[int, RecordingError] = field(default_factory=dict)
    holds: dict[int, Holds] = field(default_factory=dict)  # by position; without an entry, the chosen condition
    features: pd.DataFrame | None = None
    values: FloatArray | None = None
    passed_over: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)  # every column name that was seen
    participants: list[Path] = field(default_factory=list)  # the tables that came with it
    ids_from_names: bool = False  # recordings.pattern can read its IDs otherwise
    key: Key = field(default_factory=dict)  # what a sidecar or the file itself says of its columns
    numbered: bool = False  # its IDs may be no more than the numbers of its rows
    varying: list[str] = field(default_factory=list)  # columns that may tell a visit's repeated rows apart


def refuse_other_sites(rows: pd.DataFrame, parts: Sequence[Part], owner: IntArray) -> None:
    """Tables of different features from the same sites describe the same people, so an ID must keep its site."""
    usable = rows["reason"].isna() & ~rows["site"].isin([UNKNOWN_SITE, *rows["input"].unique()])
    tabled = {
        number: set(part.features["feature"].str.casefold())
        for number, part in enumerate(parts)
        if part.features is not None
    }
    for one, other in combinations(tabled, 2):
        if len(tabled[one] & tabled[other]) > min(len(tabled[one]), len(tabled[other])) / 2:
            continue
        ours, theirs = (rows[usable & (owner == number)] for number in (one, other))
        if not set(ours["site"]) & set(theirs["site"]):
            continue
        # A table that has an ID at two sites numbers each site's people anew.
        if any(own.drop_duplicates([*_VISIT, "site"]).duplicated(_VISIT).any() for own in (ours, theirs)):
            continue
        pairs = ours.reset_index().merge(theirs.reset_index(), on=_VISIT)
        if len(pairs := pairs[pairs["site_x"] != pairs["site_y"]]):
            clash = _clash(rows, "site", *pairs.iloc[0][["index_x", "index_y"]])
            raise _refusal(clash, pairs["subject_id"].nunique(), parts[one].numbered or parts[other].numbered)


def settle_repeats(
    rows: pd.DataFrame,
    attributes: pd.DataFrame,
    values: FloatArray,
    parts: Sequence[Part],
    owner: IntArray,
    notes: list[str],
) -> None:
    """Keep the first feature row of each person and visit. A later one with only other features completes it."""
    has_values = ~np.isnan(np.fmax.reduce(values, axis=1))
    numbered = np.array([part.numbered for part in parts])[owner]
    tabled = rows["reason"].isna() & has_values
    named_visit = rows["session"].notna() | rows["date"].notna()
    _refuse_contradictions(rows, rows.assign(named_visit=named_visit, numbered=numbered)[tabled], notes)
    tabled = rows["reason"].isna() & has_values
    keys = rows.loc[tabled, _VISIT].assign(row=rows.index[tabled])
    first = keys.groupby(_VISIT, dropna=False)["row"].transform("first")
    dropped, lost = [], False
    for row, kept in first[first != first.index].items():
        where, kind = rows.at[kept, "source"], "duplicate"
        both = ~np.isnan(values[row] + values[kept])
        same = np.array_equal(values[row, both], values[kept, both])
        if same and (np.isnan(values[kept]) & ~np.isnan(values[row])).any():
            values[kept] = np.fmax(values[kept], values[row])
            for table, columns in ((rows, ["age", "sex", "subject_group"]), (attributes, attributes.columns)):
                for column in columns:
                    if pd.isna(table.at[kept, column]):
                        table.at[kept, column] = table.at[row, column]
            kind, reason = "joined to another row", f"Its features were added to those of the same visit in {where}."
        elif same:
            reason = f"It repeats {where}, which is counted. Delete one of them."
        else:
            lost = True
            reason = (
                f"It has other values for the same person and visit as {where}, which is used; nothing was averaged. "
                "Delete one, or tell them apart with a session column."
            )
        rows.loc[row, ["reason_kind", "reason"]] = [kind, reason]
        dropped += [row] * (kind == "duplicate")
    if dropped:
        _refuse_mostly_duplicates(rows, dropped, parts, owner, np.flatnonzero(tabled))
        who = some(rows.loc[dropped, "subject_id"].unique())
        note = f"Duplicate rows: a person and visit is repeated in {count(len(dropped), 'row')}, for {who}."
        notes.append(
            warning("repeated_rows", f"{note} The first is used. {_remedy(parts[owner[dropped[0]]])}") if lost else note
        )


def _refuse_contradictions(rows: pd.DataFrame, tabled: pd.DataFrame, notes: list[str]) -> None:
    """Stop, unless a few people's named visits in one table disagree: then only those people are left out."""
    tabled = tabled[tabled["subject_id"].duplicated(keep=False)]
    person, age = tabled["subject_id"], tabled["age"]
    visit = tabled.groupby(_VISIT, dropna=False).ngroup()
    birth = (tabled["date"] - pd.Timestamp("2000-01-01")).dt.days / 365.25 - age
    # One age for all of a person's visits is their age on entry, and contradicts no date.
    birth = birth.where(age.groupby(person).transform("nunique") > 1)
    tests = (
        ("sex", (tabled["sex"] == "F").astype(float).where(tabled["sex"].notna()), person, 0.0),
        ("age", age, visit, _ROUNDING),
        ("age", birth, person, _DRIFT),
    )
    clashes: dict[str, str] = {}
    for column, numbers, within, allowed in tests:
        grouped = numbers.groupby(within)
        apart = numbers[grouped.transform("max") - grouped.transform("min") > allowed].dropna()
        for _, own in apart.groupby(within, sort=False):
            clashes.setdefault(person[own.index[0]], _clash(rows, column, *sorted([own.idxmin(), own.idxmax()])))
    if not clashes:
        return
    theirs = tabled[person.isin(clashes)]
    joined = (theirs.groupby("subject_id")["input"].nunique() > 1).any() or not theirs["named_visit"].all()
    if joined or len(clashes) > _SLIPS * person.nunique():
        raise _refusal(next(iter(clashes.values())), len(clashes), theirs["numbered"].any())
    rows.loc[theirs.index, "reason_kind"] = "contradicting rows"
    rows.loc[theirs.index, "reason"] = theirs["subject_id"].map(clashes) + ". Correct the cell or the ID."
    notes.append(
        warning(
            "contradicting_rows",
            f"The rows of {some(clashes)} contradict each other in sex or age, and are left out.",
            people=clashes,
        )
    )


def _clash(rows: pd.DataFrame, column: str, one: int, other: int) -> str:
    def cell(row: int) -> str:
        value, date = rows.at[row, column], rows.at[row, "date"]
        shown = f"{value:g}" + ("" if pd.isna(date) else f" on {date:%Y-%m-%d}") if column == "age" else value
        return f"{shown} in {rows.at[row, 'file']}"

    return f'ID "{rows.at[one, "subject_id"]}" has the {column} {cell(one)}, but {cell(other)}'


def _refusal(clash: str, people: int, numbered: bool) -> InputError:
    remedy = (
        "The IDs come from an unnamed first column that only numbers the rows. Give each table a column of IDs."
        if numbered
        else "Correct the cells, or give different people different IDs. Separate visits need a session column."
    )
    return InputError(f"Rows with one ID contradict each other, for {count(people, 'ID')}: {clash}. {remedy}")


def _refuse_mostly_duplicates(
    rows: pd.DataFrame, dropped: list[int], parts: Sequence[Part], owner: IntArray, tabled: IntArray
) -> None:
    lost, had = (np.bincount(owner[positions], minlength=len(parts)) for positions in (dropped, tabled))
    for number in np.flatnonzero(lost > had / 2).tolist():
        if lost[number] >= 10 or lost.sum() > had.sum() / 2:
            row = next(row for row in dropped if owner[row] == number)
            raise InputError(
                f"{parts[number].path.name}: {lost[number]:,} of its {had[number]:,} rows would be dropped as "
                f"duplicates. {rows.at[row, 'file']}: {rows.at[row, 'reason'].rpartition('. ')[0]}. "
                + _remedy(parts[number])
            )


def _remedy(part: Part) -> str:
    differ = (
        f' The rows differ in {some(part.varying, 3)}; call a column that names features "measure".'
        if part.varying
        else ""
    )
    return (
        "Keep one row a visit, give different measures different names, or name the column that tells visits apart "
        f"with [columns] session.{differ}"
    )


def id_key(label: str) -> tuple[str, ...]:
    """What is left of an ID or a visit's label without case, punctuation, leading zeros and a prefix such as sub-."""
    text = unicodedata.normalize("NFKC", _FILE_ENDING.sub("", label)).casefold()
    runs = tuple(run.lstrip("0") or "0" for run in re.findall(r"\d+|[^\W\d_]+", text))
    return (runs[1:] if len(runs) > 1 and runs[0] in _PREFIXES else runs) or (label,)


def _by_key(labels: Iterable[str]) -> dict[tuple[str, ...], list[str]]:
    found = defaultdict(list)
    for label in dict.fromkeys(labels):
        found[id_key(label)].append(label)
    return found


def match_ids(ours: Iterable[str], theirs: Iterable[str]) -> dict[str, str]:
    """Each of our IDs that is one of theirs, as written or else in another spelling that only the two share.

    Where all of ours are a number after the same letters, as s01 is, and all of theirs are numbers, the numbers decide.
    """
    listed, own = _by_key(theirs), _by_key(ours)
    starts = {"".join(key[:-1]) for key in own}
    if len(starts) == 1 and min(starts).isalpha() and all(len(key) == 1 and key[0].isdigit() for key in listed):
        own = {key[-1:]: spellings for key, spellings in own.items()}
    matches = {}
    for key, spellings in own.items():
        others = listed.get(key, [])
        if len(spellings) == len(others) == 1:
            matches[spellings[0]] = others[0]
        else:
            matches |= {label: label for label in spellings if label in others}
    return matches
