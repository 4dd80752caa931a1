"""IDs that are not of independent people: relatives, visits that were given IDs of their own, and copied rows."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from eegcohort.cohort import Inventory
from eegcohort.core.arrays import FloatArray, IntArray
from eegcohort.core.notes import count, some, warning
from eegcohort.stats.blocks import row_blocks
from eegcohort.stats.scales import normal_scores

_FAMILY_COLUMN = re.compile(r"(?i)(family|fam)[ _.-]?id")
_VISIT_SUFFIX = re.compile(
    r"(?i)(?<=\d)[ _.-]?"
    r"((v|t|tp|visit|ses|session|wave|run|fu)[ _-]?\d{1,2}|pre|post|bl|baseline|fu|follow-?up|retest)$"
)
_ANY_SUFFIX = re.compile(r"(?i)[ _.-][a-z]{0,7}\d{1,2}$|(?<=\d)[a-f]$")
_NO_FAMILY = r"(?i)0(\.0)?|-[\d.]*|none|no|unknown|single(ton)?|\?"
_FEWEST_DISTINCT = 8  # values in a row, for its repeat to be no chance
_FEWEST_FEATURES, _MOST_FEATURES, _FEWEST_ROWS, _BLOCK_ROWS = 15, 64, 10, 1000
_NEAR = 0.25  # of the distance to a third neighbour


class SamePeople(NamedTuple):
    """The result of `find_same_people`."""

    families: pd.Series  # for each recording, a label that it shares with others of its family; else missing
    copies: dict[str, list[str]]  # the kind of fault and the reason, by the ID of a recording to leave out
    notes: list[str]


def find_same_people(inventory: Inventory) -> SamePeople:
    """Families, by a ``family_id`` column and by IDs that may be one person's; and table rows that repeat another."""
    recordings, values = inventory.recordings, inventory.table_values
    ids, notes = recordings["subject_id"].astype("str"), list[str]()
    person, names = pd.factorize(ids, use_na_sentinel=False)
    keys = [
        cells.mask(cells.astype("str").str.fullmatch(_NO_FAMILY, na=False))
        for name, cells in inventory.attributes.items()
        if _FAMILY_COLUMN.fullmatch(str(name))
    ]
    stems = _stems(ids, recordings)
    if len(suffixed := ids[ids.groupby(stems).transform("nunique") > 1].unique()):
        keys.append(stems)
        text = (
            f"{len(suffixed):,} IDs differ from another only by what looks like a visit ({some(sorted(suffixed), 4)}). "
            "They are kept together in errors and folds. To compare visits, give each person one ID and a session."
        )
        notes.append(warning("visits_in_ids", text, people=suffixed))
    links = [
        np.array([own.index, own.groupby(key).transform("first")])
        for key in keys
        if len(own := pd.Series(key.index)[key.notna()])
    ]
    copies = {}
    if values is not None and values.size:
        rows = np.flatnonzero((recordings["status"] == "included") & ~np.isnan(np.fmax.reduce(values, axis=1)))
        sample = values[:, :: -(-values.shape[1] // _MOST_FEATURES)][rows]
        for row, kept in rows[_alike_rows(sample)].T:
            if person[row] != person[kept] and np.array_equal(values[row], values[kept], equal_nan=True):
                reason = f"Its values are those of {ids[kept]}, which is counted. Delete one of them."
                copies[recordings.at[row, "recording_id"]] = ["duplicate", reason]
        if copies:
            text = f"{count(len(copies), 'row')} with the very values of another ID's are left out: {some(copies, 3)}."
            notes.append(warning("repeated_rows", text))
        kept = ~recordings["recording_id"].iloc[rows].isin(copies).to_numpy()
        near = rows[kept][_near_copies(sample[kept], person[rows[kept]], recordings["age"].to_numpy(float)[rows[kept]])]
        if near.size:
            links.append(near)
            pairs = dict.fromkeys(" and ".join(sorted(pair)) for pair in ids.to_numpy()[near.T])
            text = f"These IDs have nearly the same values, and may be one person: {some(pairs, 3)}."
            notes.append(
                warning("near_copies", f"{text} They are kept together in errors and folds.", people=ids[near.ravel()])
            )
    ends = person[np.hstack([np.zeros((2, 0), dtype=int), *links])]
    family = connected_components(coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(names),) * 2), directed=False)[
        1
    ]
    related = np.bincount(family)[family[person]] > 1
    return SamePeople(ids[related].groupby(family[person][related]).transform("min").reindex(ids.index), copies, notes)


def _stems(ids: pd.Series, recordings: pd.DataFrame) -> pd.Series:
    """The IDs without an ending that stands for a visit, where those that then agree could be one person's.

    Any short ending counts as a usual name of a visit does, where age and sex bear that out.
    """
    for suffix, needs_proof in ((_VISIT_SUFFIX, False), (_ANY_SUFFIX, True)):
        stems = ids.str.replace(suffix, "", regex=True)
        alike = recordings.assign(name=ids).groupby(stems)
        found = alike.agg(
            names=("name", "nunique"), sexes=("sex", "nunique"), youngest=("age", "min"), oldest=("age", "max")
        )
        shared = found[found["names"] > 1]
        years = (shared["oldest"] - shared["youngest"]).astype(float)
        proven = len(shared) >= 5 and ((shared["sexes"] <= 1) & (years <= 2)).mean() >= 0.9
        # With more endings than people, it is the ending that numbers the people.
        if (proven or not needs_proof) and shared["names"].max() <= max(len(found), 4):
            return stems.where(stems.isin(shared.index), ids)
    return ids


def _alike_rows(values: FloatArray) -> IntArray:
    """(2, pairs): each row that repeats an earlier one and has many distinct values, and that earlier one."""
    digests = pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()
    _, first, which = np.unique(digests, return_index=True, return_inverse=True)
    varied = (np.diff(np.sort(values, axis=1), axis=1) > 0).sum(axis=1) + 1 >= _FEWEST_DISTINCT
    again = np.flatnonzero((first[which] != np.arange(len(values))) & varied)
    return np.array([again, first[which[again]]])


def _near_copies(values: FloatArray, person: IntArray, age: FloatArray) -> IntArray:
    """(2, pairs): rows that are far nearer to another person's than rows are to their neighbours of like age."""
    found = [np.zeros((2, 0), dtype=int)]
    for rows in row_blocks(np.argsort(age, kind="stable"), _BLOCK_ROWS):
        if values.shape[1] < _FEWEST_FEATURES or len(set(person[rows])) < _FEWEST_ROWS:
            continue
        scores = np.nan_to_num(normal_scores(values[rows]))
        sizes = np.vecdot(scores, scores)
        squares = np.where(person[rows, None] == person[rows], np.inf, sizes[:, None] + sizes - 2 * scores @ scores.T)
        third = np.partition(squares, 2, axis=1)[:, 2]
        near = squares.min(axis=1) < _NEAR**2 * np.minimum(third, np.median(third))
        near &= np.count_nonzero(scores, axis=1) >= _FEWEST_FEATURES
        found.append(rows[np.array([np.flatnonzero(near), squares.argmin(axis=1)[near]])])
    return np.hstack(found)
