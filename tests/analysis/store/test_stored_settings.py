import numpy as np
import pytest

from eegcohort.core.errors import StoreError
from eegcohort.store.connection import attach
from eegcohort.store.reader import Store
from tests.cohorts import make_cohort, store_of


@pytest.mark.parametrize("format_version", ["1", None])
def test_a_store_whose_settings_are_nested_thousands_deep_or_cut_short_is_called_damaged(tmp_path, format_version):
    path = tmp_path / "store.duckdb"
    store_of(path, make_cohort(np.ones((2, 1)))).close()
    for settings in ('{"title": ' + "[" * 5000 + "]" * 5000 + "}", '{"title": ', "[]"):
        with attach(path, "READ_WRITE") as connection:
            for key, value in (("settings", settings), ("format_version", format_version)):
                connection.execute("UPDATE store_info SET value = coalesce(?, value) WHERE key = ?", [value, key])
        with pytest.raises(StoreError, match="is damaged: its settings cannot be read"):
            Store(path)
