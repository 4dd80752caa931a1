"""Where the age signal lies, summed up for the page."""

import pandas as pd

from eegcohort.store.reader import Store


def channel_correlations(store: Store) -> pd.DataFrame:
    """Correlations with age of the features of one placed channel, with their measure, band, family and region."""
    return store.query(
        """
        SELECT feature, measure, band, family, channel, region, r, r_within_sites
        FROM age_correlations JOIN features USING (feature) JOIN channels USING (channel)
        WHERE channel_b IS NULL AND r IS NOT NULL ORDER BY features.rowid
        """
    )


def strongest_correlations(store: Store, most: int) -> pd.DataFrame:
    """The ``label`` and both correlations of the features that follow age most closely within sites."""
    return store.query(
        """
        SELECT label, r, r_within_sites FROM age_correlations JOIN features USING (feature)
        WHERE r_within_sites IS NOT NULL ORDER BY abs(r_within_sites) DESC, feature LIMIT ?
        """,
        [most],
    )


def relevance(store: Store) -> pd.DataFrame:
    """Rows of ``brain_age_relevance``, each with a ``label`` in words."""
    return store.query(
        """
        SELECT coalesce(label, input) AS label, r.family, r.measure, r.channel, relevance
        FROM brain_age_relevance AS r LEFT JOIN features ON input = feature ORDER BY r.rowid
        """
    )
