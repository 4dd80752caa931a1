"""Who is related to whom. Relatives stay together, in standard errors and in folds."""

import pandas as pd

from eegcohort.core.arrays import AnyArray, BoolArray

FAMILY = "family_id"


def family_labels(recordings: pd.DataFrame) -> AnyArray:
    """A label for each recording that a person's others, and their relatives', share: the first of their IDs."""
    people = recordings["subject_id"].astype("str")
    if FAMILY not in recordings or recordings[FAMILY].isna().all():
        return people.to_numpy(str)
    family = recordings[FAMILY].groupby(people).transform("first")
    return people.groupby(family).transform("min").fillna(people).to_numpy(str)


def one_of_each_family(people: pd.DataFrame) -> BoolArray:
    """Which of ``people`` stand for their family, where a model tunes itself by leaving out one row at a time."""
    return people["subject_id"].to_numpy(str) == family_labels(people)
