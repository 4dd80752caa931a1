import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from eegcohort.core.arrays import is_among, looked_up
from eegcohort.core.study_design import first_visits

NAMES = st.sampled_from(["a", "A", "é", "", "1", "01", "a b"])


@given(st.lists(NAMES | st.none()), st.dictionaries(NAMES, st.floats(-9, 9)))
def test_matching_agrees_with_pandas(names, numbers):
    names = pd.Series(names, range(5, 5 + len(names)), "str")
    numbers = pd.Series(list(numbers.values()), pd.Index(list(numbers), dtype="str"), float)
    assert is_among(names, numbers.index).tolist() == names.isin(numbers.index).tolist()
    pd.testing.assert_series_equal(looked_up(names, numbers), names.map(numbers).astype(float))


@given(st.lists(st.tuples(NAMES, st.integers(1, 3), st.sampled_from(["North", "South", None]))))
def test_first_visits_are_those_that_sorting_finds(rows):
    rows = pd.DataFrame(rows, columns=["subject_id", "visit", "site"]).astype({"subject_id": "str", "site": "str"})
    for apart in ([], ["site"]):
        expected = rows.sort_values("visit", kind="stable").drop_duplicates(["subject_id", *apart]).sort_index()
        assert first_visits(rows, *apart).index.tolist() == expected.index.tolist()
