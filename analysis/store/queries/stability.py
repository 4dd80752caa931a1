"""What the stability stage found."""

import pandas as pd

from analysis.store.reader import Store


def feature_reliability(store: Store, form: str) -> pd.DataFrame:
    """The ``features`` table, with one form of ICC and the typical person's rDif. No ICC is below -1."""
    return store.query(
        """
        SELECT features.*, n_subjects, k, rdif, from_reference, coalesce(scale, 'raw') AS scale,
               CASE WHEN icc < -1 THEN -1 ELSE icc END AS icc,
               CASE WHEN low < -1 THEN -1 ELSE low END AS low,
               CASE WHEN high < -1 THEN -1 ELSE high END AS high
        FROM features
        LEFT JOIN (FROM reliability WHERE form = ?) USING (feature)
        LEFT JOIN feature_variation USING (feature)
        ORDER BY features.rowid
        """,
        [form],
    )


def visit_values(store: Store, feature: str, subject_id: str | None = None) -> pd.DataFrame:
    """One feature's harmonized ``value`` at each compared visit, in order: of one person, or of all with repeats.

    A visit at which a two-part feature has no value is left out.
    """
    return store.query(
        """
        SELECT recording_id, visits.subject_id, session, visit, day, site_adjustment, harmonized AS value
        FROM repeat_visits AS visits
        JOIN recordings USING (recording_id)
        JOIN (FROM feature_values WHERE feature = $feature) USING (recording_id)
        JOIN features USING (feature)
        WHERE used AND NOT (two_part AND raw = 0) AND ($person IS NULL OR visits.subject_id = $person)
        ORDER BY visits.subject_id, visit
        """,
        {"feature": feature, "person": subject_id},
    )
