import numpy as np
import pytest

from eegcohort.core.errors import SettingsError
from eegcohort.selection import Link, filter_options, parse_filter, read_filter
from eegcohort.store.queries import recordings_with_verdicts
from tests.cohorts import make_cohort, store_of


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    values = [[8, -1], [9, 0], [10, 1], [np.nan, 2]]
    cohort = make_cohort(values, ["alpha_peak_O1", "my.index"], subject_id=list("abcd"))
    return store_of(tmp_path_factory.mktemp("measured") / "store.duckdb", cohort)


@pytest.mark.parametrize(
    ("text", "kept", "words"),
    [
        ("raw.alpha_peak_O1=8.5..10", "bc", "Alpha peak frequency, O1 (Hz): 8.5 to 10"),
        ("raw.alpha_peak_O1=(unknown)", "d", "Alpha peak frequency, O1 (Hz): Unknown"),
        ("harmonized.my.index=-1..0", "ab", "my.index (harmonized): -1 to 0"),
    ],
)
def test_a_range_of_a_feature_keeps_whom_it_says_and_survives_a_link(store, text, kept, words):
    recordings = recordings_with_verdicts(store)
    options, chosen = filter_options(recordings), parse_filter(text, recordings, store)
    assert "".join(chosen.apply(recordings)["subject_id"]) == kept
    assert chosen.describe(options) == [words]
    link = Link.parse(Link().changed(**chosen.parameters()).to("data").href)
    assert read_filter(link, options, False, store=store) == (chosen, [])
    assert read_filter(Link().changed(**chosen.parameters("vs_")), options, False, "vs_", store) == (chosen, [])


@pytest.mark.parametrize(
    ("text", "message"),
    [("raw.x=1..2", "no raw values of a feature “x”"), ("z.my.index=1..", "no z values"), ("raw.my.index=a", "20..26")],
)
def test_a_range_that_does_not_apply_is_refused(store, text, message):
    with pytest.raises(SettingsError, match=message):
        parse_filter(text, recordings_with_verdicts(store), store)
