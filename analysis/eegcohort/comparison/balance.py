"""How evenly the variables are spread over groups, sites or visits, and what in the acquisition threatens a study."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from eegcohort.comparison.design import Contrast, groupings
from eegcohort.comparison.pairs import design_contrast, shared_visits, side_names
from eegcohort.core.acquisition import STRONG_LINE_DB
from eegcohort.core.errors import SettingsError
from eegcohort.core.notes import count, listed
from eegcohort.core.study_design import first_visits
from eegcohort.quality.confounds import Confounder, causes
from eegcohort.selection import CohortFilter, part_title
from eegcohort.store.queries import acquisition_of
from eegcohort.store.reader import Store

_MOST_GROUPS = 5


def balance(people: pd.DataFrame, levels: pd.Series, keys: Sequence[str]) -> pd.DataFrame:
    """Each level's mean of a number, or its percentage in a category, the most uneven first.

    Parameters
    ----------
    people : DataFrame
        Recordings, with the columns ``keys``.
    levels : Series
        The level of each, such as its group.

    Returns
    -------
    DataFrame
        Indexed by the variable in words, with a column for each level, and ``smd``: the largest difference between two
        levels' means, in pooled SDs.
    """
    columns = {}
    for key in keys:
        if (values := people[key]).dtype.kind == "f":
            columns[part_title(key)] = values
        else:
            for level in values.dropna().unique():
                columns[f"{part_title(key)}: {level} (%)"] = (100.0 * (values == level)).where(values.notna())
    numbers = pd.DataFrame(columns, people.index, dtype=float)
    by_level = numbers.loc[:, numbers.nunique() > 1].groupby(levels, observed=True)
    means, weights = by_level.mean(), (by_level.count() - 1).clip(lower=0)
    pooled = np.sqrt((by_level.var() * weights).sum() / weights.sum())
    table = means.T.set_axis(list(map(str, means.index)), axis="columns")
    return table.assign(smd=(means.max() - means.min()) / pooled).sort_values("smd", ascending=False)


def threats(store: Store, recordings: pd.DataFrame) -> list[str]:
    """A sentence for each thing in the acquisition that bears on the groups or the visits, the gravest first."""
    included, found = recordings[recordings["status"] == "included"], []
    if (rows := acquisition_of(store, included["recording_id"])).empty:
        return []
    visits = [Contrast(CohortFilter(), None, (names[1], names[0])) for names in [shared_visits(included)] if names]
    for contrast in [*_against_controls(included), *visits]:
        sides = listed(side_names(contrast.within) if contrast.within else contrast.names)
        for separable, own in groupby(_uneven(store, included, contrast), lambda each: each.separable):
            outcome = "adjusts" if separable else "sets aside"
            text = f"The recordings of {sides} differ in {causes(list(own))}, so Compare {outcome} what that reaches."
            found.append((separable, text))
    return [text for _, text in sorted(found, key=lambda pair: pair[0])] + _interference(included, rows)


def uneven_between_groups(store: Store, recordings: pd.DataFrame) -> list[Confounder]:
    """What in the acquisition differs between the controls and any other group."""
    if acquisition_of(store, recordings["recording_id"]).empty:
        return []
    return [own for contrast in _against_controls(recordings) for own in _uneven(store, recordings, contrast)]


def _against_controls(recordings: pd.DataFrame) -> list[Contrast]:
    if not (way := groupings(recordings).get("group")):
        return []
    everyone, (*others, controls) = CohortFilter(), way.levels
    return [
        Contrast(way.among(everyone, name), way.among(everyone, controls), names=(name, controls))
        for name in others[:_MOST_GROUPS]
    ]


def _uneven(store: Store, recordings: pd.DataFrame, contrast: Contrast) -> list[Confounder]:
    """Those that cannot be separated come first. A contrast that cannot be made has none."""
    try:
        found = design_contrast(store, recordings, contrast).confounders
    except SettingsError:
        return []
    return sorted((own for own in found if own.uneven and any(own.reach)), key=lambda own: own.separable)


def _interference(recordings: pd.DataFrame, rows: pd.DataFrame) -> list[str]:
    strong = rows["line_db"] > STRONG_LINE_DB
    if not (kept := (rows["line_left_db"] > STRONG_LINE_DB).sum()) and strong.mean() < 0.1:
        return []
    low, high = (f"{hertz:.0f}" for hertz in rows["line_hz"][strong].quantile([0.2, 0.8], "nearest"))
    people = first_visits(recordings.assign(strong=strong)).groupby("subject_group")["strong"].agg(["sum", "size"])
    shares = [f"{some:,} of {size:,} in {group}" for group, (some, size) in people.sort_values("sum")[::-1].iterrows()]
    where = f" ({', '.join(shares[:4])})" if len(shares) > 1 else ""
    fate = f"is left in {kept:,} of them" if kept else "was removed"
    near = low if low == high else f"{low}–{high}"
    return [f"Interference near {near} Hz, in {count(strong.sum(), 'recording')}{where}, {fate}."]
