import numpy as np
import pytest

from eegcohort.store.reader import Store
from tests.pages import render
from tests.stores import build_table, cohort_table


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "store.duckdb"
    return Store(
        build_table(cohort_table(), path, ["brain_age", "attention"], cohort={"reference_groups": ["control"]})
    )


def test_the_preview_holds_the_filtered_values(store):
    preview = render(store, "data?site=West&values=raw").tables["export-preview"]
    expected = cohort_table().query("site == 'West'").sort_values(["participant_id", "session"])
    preview = preview.merge(expected, left_on=["subject_id", "session"], right_on=["participant_id", "session"])
    assert len(preview) == 8
    np.testing.assert_allclose(preview["alpha_peak_O1_x"], preview["alpha_peak_O1_y"])
