import shutil

import duckdb
import pandas as pd
import pytest

from eegcohort.core.catalog import EDGE_COLUMNS, feature_table
from eegcohort.features.summaries import describe
from eegcohort.store.reader import Store
from eegcohort_dashboard.view.methods import methods


@pytest.mark.parametrize("name", ["store", "norms", "anonymous"])
def test_measured_features_get_the_edges_that_they_had(format_1, name):
    with Store(format_1 / f"{name}.duckdb") as store:
        found = store.table("features").dropna(subset="family").set_index("feature")[list(EDGE_COLUMNS)]
        today = feature_table(describe(found.index, store.settings)).set_index("feature")
        assert {"power", "psi", "exponent", "theta_beta_ratio"} <= set(today["measure"])
        pd.testing.assert_frame_equal(found, today.loc[found.index, found.columns])
        if name == "store":
            assert "alpha 8–12 Hz" in methods(store) and "alpha 7–13 Hz" in methods(store)


def test_values_that_came_from_a_table_get_none(format_1, tmp_path):
    path = shutil.copy(format_1 / "store.duckdb", tmp_path)
    with duckdb.connect(path) as connection:
        connection.execute("DELETE FROM mean_spectra")
    with Store(path) as store:
        assert store.table("features")["low_hz"].isna().all()
