"""Joining participants tables to the recordings."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from eegcohort.core.arrays import BoolArray
from eegcohort.core.errors import InputError
from eegcohort.core.notes import count, some, warning
from eegcohort.io.names import pattern_advice
from eegcohort.io.tables.cells import tidy_labels
from eegcohort.io.tables.files import Key, NamedFrame
from eegcohort.io.tables.identities import duplicate_ids, id_key, match_ids
from eegcohort.io.tables.people import FIELDS, open_described, read_attributes, read_people
from eegcohort.settings.study import Settings

_COVARIATES = ["session", "date", "site", "age", "sex", "subject_group"]
_ROLES = {field: role for role, field in FIELDS.items()}
_OTHER_AGE = 5  # years; a table may give the age on entry to the study


@dataclass
class Participants:
    """A participants table: ``people`` has the columns of `people.TYPES`, and ``attributes`` the others."""

    name: str
    understood: str
    people: pd.DataFrame
    attributes: pd.DataFrame
    notes: list[str]
    columns: list[str]
    scope: BoolArray  # the recordings that it may describe
    home: str | None  # the input whose person a row is, where several have the ID
    key: Key
    numbered: bool  # its IDs may be no more than the numbers of its rows
    session_codes: pd.Series | None  # where value labels name the sessions
    corrected: bool = False  # it came with an input, so the user's own tables may overrule it


def read_participants(path: Path | NamedFrame, settings: Settings, scope: BoolArray, home: str | None) -> Participants:
    """Read a table of covariates and scores."""
    described = open_described(path, settings)
    table = described.table
    people = read_people(described, settings)
    attributes = read_attributes(described, described.others, settings)
    if (nameless := people["subject_id"].isna()).any():
        table.notes.append(f"{table.name}: rows without an ID were not read: {some(people.index[nameless])}.")
    people, attributes = (rows[~nameless].reset_index(drop=True) for rows in (people, attributes))
    if (again := people.duplicated(["subject_id", "session", "date", "site"])).any():
        table.notes.append(f"{table.name} has duplicate rows for {some(people.loc[again, 'subject_id'].unique())}.")
    understood = (
        f"a participants table of {count(people['subject_id'].nunique(), 'person', 'people')}; {described.summary()}"
        + (f"; other columns: {some(described.others, 8)}" if described.others else "")
    )
    codes = described.codes.get(described.roles.get("session", ""))
    codes = None if codes is None else tidy_labels(codes[~nameless]).reset_index(drop=True)
    about = (table.notes, described.columns, scope, home, described.key, described.numbered, codes)
    return Participants(table.name, understood, people, attributes, *about)


def join_tables(rows: pd.DataFrame, attributes: pd.DataFrame, tables: Sequence[Participants]) -> pd.DataFrame:
    """Fill the gaps in ``rows`` from the tables, the first before the others. Returns the attributes with theirs.

    ``rows`` gains ``one_age`` where its age is a table's only one for the person, and ``age_of_visit`` where the table
    gives that age for this visit.
    """
    for table in tables:
        _adopt_session_codes(rows, table)
    # Sites come first, since they decide whether two recordings with one ID are one person's.
    for table in tables:
        if table.people["site"].notna().any():
            pairs = _pair(rows, table)
            claimed = pairs["row"].isin(pairs.loc[pairs["sure"], "row"])
            sites = pairs[pairs["sure"] | ~claimed].groupby("recording")["site_listed"]
            rows["site"] = rows["site"].fillna(sites.first()[sites.nunique() == 1])
    for table in tables:
        attributes = _join(rows, attributes, table)
    return attributes


def _adopt_session_codes(rows: pd.DataFrame, table: Participants) -> None:
    """A visit labelled "Baseline" and coded 1 is a recording's ses-1."""
    if table.session_codes is not None:
        ours = set(map(id_key, rows["session"].dropna()))
        by_code, by_label = (
            len(ours & set(map(id_key, cells.dropna()))) for cells in (table.session_codes, table.people["session"])
        )
        if by_code > by_label:
            table.people["session"] = table.session_codes


def _join(rows: pd.DataFrame, attributes: pd.DataFrame, table: Participants) -> pd.DataFrame:
    pairs = _pair(rows, table)
    _report_unmatched(rows[table.scope & rows["subject_id"].notna()], pairs, table)
    pairs = pairs[pairs["sure"]]
    people = _agreed(table.people[_COVARIATES], pairs, table).reindex(rows.index)
    # A row about another visit says nothing of this one's label or day.
    other_visit = pairs.loc[~pairs["same_visit"], "recording"]
    people.loc[other_visit, ["session", "date"]] = np.nan
    ages = table.people.groupby("subject_id")["age"].nunique()
    single = pairs.loc[table.people["subject_id"].map(ages).to_numpy()[pairs["row"]] == 1, "recording"]
    rows.loc[rows["age"].isna() & rows.index.isin(single), "one_age"] = True
    own = pairs["same_visit"] & table.people["age"].notna().to_numpy()[pairs["row"]]
    rows.loc[rows["age"].isna() & rows.index.isin(pairs.loc[own, "recording"]), "age_of_visit"] = True
    _refuse_other_people(rows, people, table)
    for column in _COVARIATES:
        rows[column] = _filled(rows, rows[column], people[column], table)
    theirs = _agreed(table.attributes, pairs, table).reindex(rows.index)
    shared = {
        column: _filled(rows, attributes[column], theirs[column], table) for column in theirs if column in attributes
    }
    return pd.concat([attributes.assign(**shared), theirs.drop(columns=list(shared))], axis=1)


def _refuse_other_people(rows: pd.DataFrame, listed: pd.DataFrame, table: Participants) -> None:
    """A few contradictions are slips. Many show that the table's IDs mean other people."""
    if table.corrected:
        return
    shared = set(rows["site"].dropna().str.casefold()) & set(listed["site"].dropna().astype("str").str.casefold())
    for column in ("sex", "age", "site"):
        both = rows.index[rows[column].notna() & listed[column].notna()]
        ours, theirs = rows.loc[both, column], listed.loc[both, column]
        if column == "age":
            differs = (ours - theirs).abs() >= (1 if table.numbered else _OTHER_AGE)
        else:
            ours, theirs = (cells.astype("str").str.casefold() for cells in (ours, theirs))
            # Two tables may call one site by two names.
            differs = (ours != theirs) & (column == "sex" or (ours.isin(shared) & theirs.isin(shared)))
        wrong = differs.groupby(rows.loc[both, "subject_id"]).all()
        if wrong.sum() >= (1 if table.numbered else max(3, 0.1 * len(wrong))):
            row = both[rows.loc[both, "subject_id"] == wrong.idxmax()][0]
            raise InputError(
                f"{table.name} contradicts the input or an earlier table on the {column} of {wrong.sum():,} of "
                f'{count(len(wrong), "person", "people")}: ID "{wrong.idxmax()}" has {listed.at[row, column]} in it, '
                f"and {rows.at[row, column]} there. Check that both use the same IDs, and not the numbers of their "
                "rows, or remove the wrong column."
            )


def _pair(rows: pd.DataFrame, table: Participants) -> pd.DataFrame:
    """Each recording with the rows of its ID, narrowed to those of its site and visit where the table has them.

    A pair is not ``sure`` where several people have the ID, and nothing says that the row is this one's. Its
    ``subject_id`` is spelled as in the table, and its ``person`` as in the input.
    """
    ours = rows[table.scope & rows["subject_id"].notna()]
    matches = pd.concat(
        [ids.map(match_ids(ids, table.people["subject_id"])) for _, ids in ours.groupby("input")["subject_id"]]
        or [ours["subject_id"]]
    )
    left = ours.assign(
        subject_id=matches.astype("str"), person=ours["subject_id"], site=ours["site"].fillna(ours["input"])
    )
    keys = ["subject_id", "site", "session", "date"]
    pairs = pd.merge(
        left[[*keys, "input", "person"]].dropna(subset="subject_id").reset_index(names="recording"),
        table.people[keys].reset_index(names="row"),
        on="subject_id",
        suffixes=("", "_listed"),
    ).assign(same_visit=True)
    for column in keys[1:]:
        mine, listed = (
            pairs[name].astype("str").map(lambda label: "-".join(id_key(label)), na_action="ignore")
            for name in (column, f"{column}_listed")
        )
        same = mine == listed
        fits = same.groupby(pairs["recording"]).transform("any").astype(bool)
        if column == "site":
            at_home = listed.isna() & (pairs["input"] == table.home)
            pairs["sure"] = same | at_home | ~pairs["subject_id"].isin(duplicate_ids(left))
        else:
            pairs["same_visit"] &= fits | mine.isna() | listed.isna()
        pairs = pairs[same | ~fits | listed.isna()]
    return pairs


def _agreed(columns: pd.DataFrame, pairs: pd.DataFrame, table: Participants) -> pd.DataFrame:
    """For each recording, the values on which its rows agree."""
    values = columns.iloc[pairs["row"]].set_axis(pairs["recording"])
    if values.index.is_unique or values.columns.empty:
        return values[~values.index.duplicated()]
    grouped = values.groupby(level=0)
    split = grouped.nunique() > 1
    if (disputed := split.drop(columns=["session", "date"], errors="ignore")).any(axis=None):
        # As the store spells them, since a report can withhold only the IDs that it knows.
        who = pairs.loc[pairs["recording"].isin(disputed.index[disputed.any(axis=1)]), "person"].unique()
        names = [_ROLES.get(column, column) for column in disputed.columns[disputed.any()]]
        table.notes.append(
            warning(
                "contradicting_rows",
                f"{table.name}: the rows of {some(who)} disagree on {some(names)}, which stays unknown for them. "
                "Keep one row a person, or tell the rows apart with a session column.",
                people=who,
            )
        )
    return grouped.first().mask(split)


def _filled(rows: pd.DataFrame, ours: pd.Series, theirs: pd.Series, table: Participants) -> pd.Series:
    if ours.isna().all():
        return theirs
    if ours.dtype != theirs.dtype and theirs.notna().any():
        ours, theirs = ours.astype("str"), theirs.astype("str")
    differs = ours.notna() & theirs.notna() & (ours != theirs)
    if ours.name in ("site", "subject_group") and differs.any():
        differs &= ours.str.casefold() != theirs.str.casefold()
    if ours.name == "age":
        differs &= ((ours - theirs).abs() >= 1) & ~rows["subject_id"].duplicated(keep=False)
    if differs.any() and ours.name != "session":
        note = (
            f"{table.name} gives another {_ROLES.get(str(ours.name), ours.name)} than an earlier table or the input "
            f"does for {some(rows.loc[differs, 'subject_id'].unique())}. The earlier value was kept."
        )
        table.notes.append(
            warning("tables_disagree", note, people=rows.loc[differs, "subject_id"])
            if ours.name in _COVARIATES and not table.corrected
            else note
        )
    return ours.where(ours.notna() | theirs.isna(), theirs)


def _report_unmatched(ours: pd.DataFrame, pairs: pd.DataFrame, table: Participants) -> None:
    listed = table.people["subject_id"].drop_duplicates()
    rowless = ours.loc[~ours.index.isin(pairs["recording"]), "subject_id"].unique()
    # A warning reaches reports on part of the cohort, so IDs that are not the store's stand only in a plain note.
    unused = warning(
        "table_unused",
        f"Rows of {table.name} are not used, as their IDs fit no one person. `eegcohort check` says why.",
    )
    files = list(ours.loc[ours["ids_from_names"], "file"])
    if pairs.empty:
        table.notes.append(unused)
        table.notes.append(
            f"{table.name} matches nobody: it has IDs such as {some(listed, 3)}, and the input has {some(rowless, 3)}. "
            "Spell them alike, or name the right column with [columns] participant."
            + (f" {pattern_advice(files)}" if files else "")
        )
        return
    if len(unsure := pairs.loc[~pairs["row"].isin(pairs.loc[pairs["sure"], "row"]), "subject_id"].unique()):
        table.notes.append(unused)
        table.notes.append(
            f"{table.name} does not say which site's person it means ({some(unsure, 3)}), so those rows were not used. "
            f"Give it a site column with the sites' names: {some(pairs['site'].unique())}."
        )
    elif len(others := pairs[~pairs["recording"].isin(pairs.loc[pairs["sure"], "recording"])]) and not table.home:
        rowless = [*rowless, *(others["site"] + "/" + others["subject_id"]).unique()]
    if len(rowless):
        table.notes.append(f"{table.name} has no row for {count(len(rowless), 'person', 'people')}: {some(rowless)}.")
    if len(absent := listed[~listed.isin(pairs["subject_id"])]):
        table.notes.append(
            f"{table.name} lists {count(len(absent), 'person', 'people')} without a recording: {some(absent)}."
        )
