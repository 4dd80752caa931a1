"""Finding ages over 89, which can single a person out, so that no copy for outsiders depends on one."""

import pandas as pd

from analysis.store.reader import Store

OLDEST, POOLED_AGE = 89, 90
OLD_REFERENCE = "old_reference"  # in ``store_info``: whether the norms of a scored store or norms file rest on one


def old_recordings(recordings: pd.DataFrame) -> pd.Series:
    """The IDs of those made over 89: by their own age, or by that at an earlier visit and the days between."""
    years = recordings["day"].astype(float) / 365.25
    ages = recordings["age"].clip(upper=OLDEST)
    at_first_visit = (ages - years).groupby(recordings["subject_id"]).transform("max")
    by_days = (at_first_visit + years).round(6) > OLDEST
    return recordings.loc[(recordings["age"] > OLDEST) | by_days, "recording_id"]


def rests_on_old_ages(store: Store) -> bool:
    """Whether anyone in the file, or in the reference that it describes, is over 89.

    A stage can read the other condition, so that one counts even where ``store`` leaves it out.
    """
    with Store(store.current_path) as whole:
        return any(
            len(old_recordings(own.table("recordings"))) or _has_old_reference(own)
            for own in whole.by_condition().values()
        )


def _has_old_reference(store: Store) -> bool:
    if store.info["kind"] == "built" or len(store.table("published_norms")):
        return False
    if OLD_REFERENCE in store.info:
        return store.info[OLD_REFERENCE] == "true"
    # Files of formats 1 and 2 do not say, but their curves show how far the ages go.
    ends = store.query("SELECT age_high AS age FROM norm_fits UNION SELECT age FROM age_trajectories")["age"]
    return bool((ends > OLDEST).any()) or not store.table("reference_counts", grouping="age", level="90+").empty
