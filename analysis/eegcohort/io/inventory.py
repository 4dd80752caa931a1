"""From the user's inputs and participants tables to one list of recordings for each condition.

Names and tables do so at once. A file whose name gives no condition is listed in both, until it has been opened for the
first: only then do its events show whether it holds the second.
"""

import difflib
import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from eegcohort.cohort import Inventory, MarksEvents
from eegcohort.core.arrays import FloatArray
from eegcohort.core.conditions import opposite, spoken
from eegcohort.core.errors import InputError, SettingsError
from eegcohort.core.notes import count, some, warning
from eegcohort.io.eeg.events import OTHER_CONDITION
from eegcohort.io.paths import require_fetched
from eegcohort.io.recordings import holds_signals, read_recording_files
from eegcohort.io.tables.cells import one_case
from eegcohort.io.tables.columns import USUAL_NAMES, assign_roles, find_column, is_unnamed, one_spelling
from eegcohort.io.tables.features import NO_VALUES, read_feature_table, read_spectra_table, spectrum_columns
from eegcohort.io.tables.files import NamedFrame, is_table
from eegcohort.io.tables.identities import (
    Holds,
    Part,
    advance_ages,
    fill_sites,
    input_names,
    own_input,
    recording_ids,
    refuse_other_sites,
    report_similar_ids,
    separate_namesakes,
    settle_repeats,
)
from eegcohort.io.tables.participants import Participants, join_tables, read_participants
from eegcohort.io.tables.people import TYPES, open_described
from eegcohort.io.variables import drop_false_features, lab_variables, without_codes
from eegcohort.settings.study import Settings

Input: TypeAlias = str | os.PathLike[str] | pd.DataFrame
"""The path of recordings or of a table, or a table itself."""

_COLUMNS = ["recording_id", *TYPES, "source", "status", "reason", "reason_kind", "site_from_file"]


def take_inventory(
    inputs: Sequence[Input], participants: Sequence[Input], settings: Settings, more_tables: bool = False
) -> Inventory:
    """What the inputs hold, and what the tables say of each recording. No signal is read.

    People, sites, ages and variables are settled for both conditions at once, so that they agree. While
    ``more_tables`` may yet be found, the settings may name a column that none of these has.
    """
    if not inputs:
        raise InputError("No input was given. Name a folder of recordings, a spectra table or a feature table.")
    given = _named(inputs, "DataFrame")
    parts = [_read_input(path, settings) for path in given]
    pa.default_memory_pool().release_unused()  # a large table's text
    names = input_names(given)
    rows = pd.concat([_rows(part, name, len(set(names)) > 1) for part, name in zip(parts, names, strict=True)])
    owner = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
    rows = rows.reset_index(drop=True)
    listed = _named(participants, "participants DataFrame")
    tables = _read_tables(listed, parts, names, owner, settings)
    everything: list[Part | Participants] = [*parts, *tables]
    if not more_tables:
        _check_named_columns(settings, [column for read in everything for column in read.columns])
    spellings = {name.casefold(): name for name in (*settings.harmonization.covariates, *settings.attention.scores)}
    for read in everything:
        read.attributes.columns = one_spelling(list(read.attributes.columns), spellings)
    attributes = _one_type(pd.concat([part.attributes for part in parts], ignore_index=True)).reindex(rows.index)
    attributes = join_tables(rows, attributes, tables)

    rows["subject_id"] = rows["subject_id"].fillna(rows["source"])
    for number, part in enumerate(parts):
        empty = rows.index.isin(drop_false_features(part, rows[owner == number], settings)) & rows["reason"].isna()
        rows.loc[empty, ["reason_kind", "reason"]] = [NO_VALUES.kind, NO_VALUES.reason]
    notes = [note for read in everything for note in read.notes]
    for column in ("site", "subject_group", "session"):
        rows[column] = one_case(rows[column])
    fill_sites(rows, notes)
    refuse_other_sites(rows, parts, owner)
    separate_namesakes(rows, notes)
    report_similar_ids(rows, notes)
    if settings.cohort.advance_age:
        advance_ages(rows, attributes, notes)
    features, values = _stack_values(parts, owner)
    if values is not None:
        # A visit's row of the other condition is no repeat, so each condition is settled with the other set aside.
        for _, own in rows.groupby(rows["holds"] == Holds.OTHER):
            aside = rows["reason"].isna() & ~rows.index.isin(own.index)
            rows.loc[aside, "reason"] = ""
            settle_repeats(rows, attributes, values, parts, owner, notes)
            rows.loc[aside, "reason"] = None
    rows["recording_id"] = rows.index  # until each condition names its own
    rows["status"] = np.where(rows["reason"].isna(), "included", "excluded")
    if values is not None:
        values[rows["reason"].notna().to_numpy()] = np.nan
    key = {name.casefold(): entry for read in reversed(everything) for name, entry in read.key.items()}
    variables = lab_variables(rows, attributes, key, settings, notes)
    attributes = without_codes(attributes, rows, variables)
    starts = np.searchsorted(owner, range(len(parts)))
    whole = Inventory(
        recordings=rows[_COLUMNS].astype(TYPES),
        attributes=attributes,
        variables=variables,
        sources={
            rows.at[start + position, "recording_id"]: source
            for part, start in zip(parts, starts, strict=True)
            for position, source in part.sources.items()
        },
        table_features=features,
        table_values=values,
        passed_over=[passed for part in parts for passed in part.passed_over],
        notes=list(dict.fromkeys(notes)),
        understood=[f"{part.path.name}: {part.understood}" for part in parts]
        + [f"{table.name}: {table.understood}" for table in tables],
        participants=[
            path for path in (*listed, *(own for part in parts for own in part.participants)) if isinstance(path, Path)
        ],
        roles=_agreed_roles([*(part for part in parts if "name" not in part.rows), *tables], settings),
    )
    return _by_condition(whole, rows)


def _by_condition(whole: Inventory, rows: pd.DataFrame) -> Inventory:
    """The chosen condition's inventory, with the other's. In ``whole``, a recording's ID is its row."""
    is_signal = rows.index.isin([row for row, source in whole.sources.items() if isinstance(source, MarksEvents)])
    perhaps = (rows["holds"] == Holds.PERHAPS_BOTH) & is_signal
    chosen, other = rows["holds"] != Holds.OTHER, rows["holds"].isin([Holds.OTHER, Holds.BOTH]) | perhaps
    ids = recording_ids(rows[chosen])
    first = _named_by(whole, ids)
    if other.any():
        # A file of both conditions has one name in both.
        theirs = rows.assign(name=ids.reindex(rows.index).fillna(rows["name"]))
        ids = recording_ids(pd.concat([theirs[other & chosen], theirs[other & ~chosen]]))
        first.other = replace(_named_by(whole, ids), unconfirmed=frozenset(ids[perhaps[other]]))
    return first


def _named_by(whole: Inventory, ids: pd.Series) -> Inventory:
    """The rows that ``ids`` names, under those names, with the tables' features that they have."""
    part = whole.only(whole.recordings.index.isin(ids.index))
    features, values = part.table_features, part.table_values
    if part is not whole and features is not None and values is not None:
        had = ~np.isnan(values).all(axis=0)
        features, values = features[had].reset_index(drop=True), np.asfortranarray(values[:, had])

    def renamed(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(recording_id=table["recording_id"].map(ids)) if "recording_id" in table else table

    return replace(
        part,
        recordings=renamed(part.recordings),
        sources={ids[row]: source for row, source in part.sources.items()},
        table_features=features,
        table_values=values,
        variables={name: renamed(table) for name, table in part.variables.items()},
        passed_over=list(part.passed_over),
        notes=list(part.notes),
    )


def _named(inputs: Sequence[Input], noun: str) -> list[Path | NamedFrame]:
    """Each input once. DataFrames are called by ``noun``, and numbered where there are several."""
    distinct = {id(given) if isinstance(given, pd.DataFrame) else Path(given).resolve(): given for given in inputs}
    frames = [key for key in distinct if isinstance(key, int)]
    names = {key: f"{noun} {number}" if len(frames) > 1 else noun for number, key in enumerate(frames, 1)}
    return [NamedFrame(names[key], given) if isinstance(key, int) else Path(given) for key, given in distinct.items()]


def _read_input(path: Path | NamedFrame, settings: Settings) -> Part:
    if isinstance(path, Path) and not path.exists():
        require_fetched(path)
        raise InputError(f"{path} does not exist. Check the path, and put it in quotation marks if it has spaces.")
    if isinstance(path, Path) and (not is_table(path) or holds_signals(path, settings)):
        return read_recording_files(path, settings)
    described = open_described(path, settings, needs_ids=False)
    if columns := spectrum_columns(described):
        return read_spectra_table(path, described, columns, settings)
    return read_feature_table(path, described, settings)


def _read_tables(
    given: Sequence[Path | NamedFrame], parts: list[Part], names: list[str], owner: np.ndarray, settings: Settings
) -> list[Participants]:
    """The user's own tables come first, so that they can correct those that came with the data."""
    paths = {
        path.resolve() if isinstance(path, Path) else path: path.absolute() if isinstance(path, Path) else path
        for path in (*given, *(own for part in parts for own in part.participants))
    }
    times = Counter(path.name for path in paths.values())
    tables, phenotypes = [], []
    for real, path in paths.items():
        if isinstance(path, NamedFrame):
            tables.append(read_participants(path, settings, np.ones(len(owner), dtype=bool), None))
            continue
        # A table that came with an input describes that input alone.
        own = [number for number, part in enumerate(parts) if real in [*map(Path.resolve, part.participants)]]
        scope = np.isin(owner, own) if own else np.ones(len(owner), dtype=bool)
        home = own_input(path.parent.resolve() / path.name, [part.path for part in parts], names)
        is_phenotype = bool(own) and path.parent.name == "phenotype"
        try:
            tables.append(read_participants(path, settings, scope, home if len(set(names)) > 1 else None))
        except InputError as error:
            if not is_phenotype:
                raise
            parts[own[0]].notes.append(warning("table_unused", f"phenotype/{path.name} is not used. {error}"))
            continue
        tables[-1].corrected = bool(own)
        if is_phenotype:
            tables[-1].people["date"] = pd.NaT  # a questionnaire's day is not the recording's
            phenotypes.append((own[0], path.stem, tables[-1]))
        if times[path.name] > 1:
            tables[-1].name = f"{path.parent.name}/{path.name}"
    # Two questionnaires may each have a "total".
    uses = Counter((number, column.casefold()) for number, _, table in phenotypes for column in table.attributes)
    for number, stem, table in phenotypes:
        longer = {column: f"{stem}_{column}" for column in table.attributes if uses[number, column.casefold()] > 1}
        table.attributes, table.columns = table.attributes.rename(columns=longer), [*table.columns, *longer.values()]
        table.key = {longer.get(column, column): entry for column, entry in table.key.items()}
    return tables


def _rows(part: Part, name: str, several: bool) -> pd.DataFrame:
    refusals = [part.refusals.get(position) for position in range(len(part.rows))]
    rows = part.rows.assign(
        input=name,
        name=part.rows.get("name"),
        file=part.rows["source"],
        source=f"{name}/" + part.rows["source"] if several else part.rows["source"],
        reason=[error and error.reason for error in refusals],
        reason_kind=[error and error.kind for error in refusals],
        holds=[part.holds.get(position, Holds.CHOSEN) for position in range(len(part.rows))],
        ids_from_names=part.ids_from_names,
        one_age=False,
        age_of_visit=False,
    )
    return rows.astype(dict.fromkeys(["name", "reason", "reason_kind"], "str"))


def _one_type(attributes: pd.DataFrame) -> pd.DataFrame:
    """A column that is numbers in one input and text in another is text."""
    return attributes.astype({column: "str" for column in attributes if attributes[column].dtype == object})


def _check_named_columns(settings: Settings, seen: list[str]) -> None:
    named = [(role, getattr(settings.columns, role)) for role in USUAL_NAMES]
    named += [(key, name) for key in ("ignore", "features", "variables") for name in getattr(settings.columns, key)]
    for key, name in named:
        if name and not find_column(name, seen):
            close = difflib.get_close_matches(name, seen, n=1)
            remedy = f'Did you mean "{close[0]}"?' if close else f"The columns are: {some(dict.fromkeys(seen), 12)}."
            raise SettingsError(f'columns.{key} names "{name}", but no table has that column. {remedy}')


def _agreed_roles(tables: Sequence[Part | Participants], settings: Settings) -> dict[str, str]:
    ignored = {name.casefold() for name in settings.columns.ignore}
    each = [
        assign_roles([column for column in table.columns if column.casefold() not in ignored], settings.columns)
        for table in tables
    ]
    found = {role: {roles[role] for roles in each if role in roles} for role in USUAL_NAMES}
    return {role: min(names) for role, names in found.items() if len(names) == 1 and not is_unnamed(min(names))}


def _stack_values(parts: list[Part], owner: np.ndarray) -> tuple[pd.DataFrame | None, FloatArray | None]:
    """The features of all feature tables, matched by name, and everyone's values."""
    given = [(number, part.features, part.values) for number, part in enumerate(parts) if part.features is not None]
    if len(parts) == 1 or not given:
        return parts[0].features, parts[0].values
    spellings: dict[str, str] = {}
    for _, own, _ in given:
        own["feature"] = one_spelling(list(own["feature"]), spellings)
    every = pd.concat([features for _, features, _ in given])
    # A feature keeps its bounds only where every table's values respect them.
    widest = every.groupby("feature").agg({"lower": "min", "upper": "max"})
    features = every.drop_duplicates("feature", ignore_index=True)
    features[["lower", "upper"]] = widest.loc[features["feature"]].to_numpy()
    values = np.full((len(owner), len(features)), np.nan, order="F")
    for number, own, own_values in given:
        values[np.ix_(owner == number, pd.Index(features["feature"]).get_indexer(own["feature"]))] = own_values
    return features, values


def confirm(inventory: Inventory, marking: Collection[str], failures: Mapping[str, str]) -> Inventory:
    """The inventory once its files' events are known.

    ``marking`` are the recordings whose events mark the other condition, and ``failures`` gives the kind of each
    failure. A file that holds only the other condition moves there.
    """
    if inventory.other is None:
        return inventory
    other, ids = inventory.other, inventory.recordings["recording_id"]
    other = other.only(~other.recordings["recording_id"].isin(other.unconfirmed - set(marking)).to_numpy())
    moved = (ids.map(failures) == OTHER_CONDITION) & ids.isin(other.recordings["recording_id"])
    return replace(inventory.only(~moved.to_numpy()), other=other if len(other.recordings) else None)


def without_condition(kept: Inventory, condition: str, lost: pd.DataFrame, is_default: bool) -> None:
    """Tell in ``kept`` that no recording of ``condition`` can be used. ``lost`` has their rows, with the reasons.

    Where that condition ``is_default``, the other takes its place.
    """
    name, used = spoken(condition), set(kept.recordings["source"])
    kept.passed_over += [(row.source, row.reason) for row in lost.itertuples() if row.source not in used]
    instead = f", so the store holds {spoken(opposite(condition))} alone"
    if lost.empty:
        kept.notes.append(f"No recording is of {name}{instead}.")
        return
    kinds = some(f"{kind}: {total:,}" for kind, total in lost["reason_kind"].value_counts().items())
    note = (
        f"Of {count(len(lost), 'recording')} with {name}, none can be used ({kinds}){instead}. "
        f"{lost['recording_id'].iloc[0]}: {lost['reason'].iloc[0]}"
    )
    kept.notes.append(warning("condition_unusable", note) if is_default else note)


def together(inventories: Sequence[Inventory]) -> Inventory:
    """The rows and attributes of all, to check what the settings name."""
    if len(inventories) == 1:
        return inventories[0]
    return Inventory(
        pd.concat([inventory.recordings for inventory in inventories], ignore_index=True),
        pd.concat([inventory.attributes for inventory in inventories], ignore_index=True),
    )
