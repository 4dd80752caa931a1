"""What the phenotypes stage found."""

import pandas as pd

from eegcohort.store.reader import Store


def top_merges(store: Store, basis: str, most: int) -> pd.DataFrame:
    """The highest rows of one ``phenotype_tree``."""
    return store.query("FROM phenotype_tree WHERE basis = ? ORDER BY height DESC LIMIT ?", [basis, most])


def phenotype_of(store: Store, recording_id: str) -> pd.DataFrame:
    """A recording's verdict on each basis, with the cut and its cluster's size and description."""
    return store.query(
        """
        SELECT phenotypes.*, coalesce(norm_limit, cut) AS cut, specificity, clusters.n, description
        FROM phenotypes
        JOIN phenotype_fits USING (basis)
        JOIN phenotype_clusters AS clusters USING (basis, cluster)
        WHERE recording_id = ?
        ORDER BY basis != 'all_bands', basis
        """,
        [recording_id],
    )
