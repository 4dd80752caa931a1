"""The features behind a score's model."""

import pandas as pd

from eegcohort.store.reader import Store


def leading_features(store: Store, target: str, most: int) -> pd.DataFrame:
    """Rows of ``attention_selection`` with the largest weights, each with its ``label``, band and channels."""
    return store.query(
        """
        SELECT feature, label, band, channel, channel_b, frequency, used, weight, r
        FROM attention_selection JOIN features USING (feature) WHERE target = ?
        ORDER BY abs(weight) DESC, frequency DESC, abs(r) DESC, feature LIMIT ?
        """,
        [target, most],
    )
