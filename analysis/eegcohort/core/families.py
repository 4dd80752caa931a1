"""Who is related to whom. Relatives stay together, in standard errors and in folds."""

import pandas as pd

from eegcohort.core.arrays import AnyArray, BoolArray, IntArray

FAMILY = "family_id"


def family_labels(recordings: pd.DataFrame) -> AnyArray:
    """A label for each recording that a person's others, and their relatives', share: the first of their IDs."""
    people = recordings["subject_id"].astype("str")
    if FAMILY not in recordings or recordings[FAMILY].isna().all():
        return people.to_numpy(str)
    family = recordings[FAMILY].groupby(people).transform("first")
    return people.groupby(family).transform("min").fillna(people).to_numpy(str)


def one_of_each_family(people: pd.DataFrame) -> BoolArray:
    """Which of ``people`` stand for their family, in a fit that takes its rows to be independent."""
    return people["subject_id"].to_numpy(str) == family_labels(people)


def family_codes(people: pd.DataFrame) -> IntArray | None:
    """`family_labels` as numbers; None if no two rows share one."""
    codes, labels = pd.factorize(family_labels(people))
    return codes if len(labels) < len(codes) else None


def relatives_notes(people: pd.DataFrame) -> list[str]:
    """A note if any of these people are related."""
    size, families = people["subject_id"].nunique(), len(set(family_labels(people)))
    return [f"Relatives are kept together: {size:,} people are in {families:,} families."] if families < size else []
