import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegcohort.selection import Link
from eegcohort_dashboard.view.scene import Study, ViewState
from tests.cohorts import make_cohort, store_of


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    cohort = make_cohort(
        np.ones((5, 1)),
        site=["A", "A", "B, & C", "B, & C", "A"],
        age=[10, 20, 30, np.nan, 25],
        sex=["F", "M", "F", None, "F"],
        status=["included"] * 4 + ["excluded"],
    )
    return Study(store_of(tmp_path_factory.mktemp("links") / "store.duckdb", cohort))


@given(st.dictionaries(st.text(min_size=1), st.lists(st.text(min_size=1), min_size=1).map(tuple)))
def test_any_text_survives_a_link(parameters):
    link = Link("lifespan", parameters)
    assert Link.parse(f"https://lab.example.org/eeg/{link.href}") == link


def test_another_page_keeps_the_filter_and_drops_the_rest():
    assert Link.parse("lifespan?sex=F&feature=x&build=1").to("brain_age").href == "brain-age?sex=F"


@pytest.mark.parametrize(
    ("link", "rows"),
    [
        ("overview", [0, 1, 2, 3]),
        ("quality", [0, 1, 2, 3, 4]),
        ("overview?quality=excluded", [4]),
        ("overview?site=B%2C+%26+C", [2, 3]),
        ("overview?age=20-30", [1, 2]),
        ("overview?sex=M&sex=(unknown)", [1, 3]),
        ("overview?site=A&sex=F&quality=all", [0, 4]),
    ],
)
def test_the_filter_keeps_whom_it_names(study, link, rows):
    scene = ViewState(study, Link.parse(link))
    assert scene.recordings.index.tolist() == rows
    assert not scene.problems()


@pytest.mark.parametrize(
    ("query", "named"),
    [
        ("site=Gone", "no site “Gone”"),
        ("age=old", "“old” is not a range"),
        ("age=30-20", "“30-20” is not a range"),
        ("quality=good", "no quality “good”"),
        ("build=0", "another build"),
        ("colour=red", "“colour=red” has no effect"),
    ],
)
def test_a_stale_part_is_named_and_the_rest_holds(study, query, named):
    scene = ViewState(study, Link.parse(f"overview?sex=F&{query}"))
    [problem] = scene.problems()
    assert named in problem
    assert scene.recordings.index.tolist() == [0, 2]


def test_a_copied_link_spells_out_defaults_and_corrections(study):
    scene = ViewState(study, Link.parse("lifespan?sex=F&at_age=500"))
    scene.option("axis", "Axis", {"log": "Log"}, "log")
    assert scene.number("at_age", "Age", 5, 80, 25) == 25
    assert "“500” is not between 5 and 80" in scene.problems()[0]
    assert scene.exact_link().href == f"lifespan?sex=F&axis=log&at_age=25&build={study.build}"
