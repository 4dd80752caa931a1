"""Who is related to whom. Relatives stay together, in standard errors and in folds."""

import pandas as pd

from eegcohort.core.arrays import AnyArray

FAMILY = "family_id"


def family_labels(recordings: pd.DataFrame) -> AnyArray:
    """A label for each recording that a person's others, and their relatives', share: the first of their IDs."""
    people = recordings["subject_id"].astype("str")
    if FAMILY not in recordings or recordings[FAMILY].isna().all():
        return people.to_numpy(str)
    family = recordings[FAMILY].groupby(people).transform("first")
    return people.groupby(family).transform("min").fillna(people).to_numpy(str)
