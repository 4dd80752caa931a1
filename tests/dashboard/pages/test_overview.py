import numpy as np
import pandas as pd
import pytest

from eegcohort.selection import Link
from eegcohort_dashboard.server.shell import menu_of_pages
from eegcohort_dashboard.view.scene import Study, ViewState
from tests.cohorts import make_cohort, store_of
from tests.pages import render


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    cohort = make_cohort(
        np.ones((5, 1)),
        subject_id=["a", "a", "b", "c", "d"],
        session=["1", "2", "1", "1", "1"],
        site=["X", "X", "X", "Y", "Y"],
        age=[10, 11, 20, 60, 70],
        sex=["F", "F", "M", "F", "M"],
        status=["included"] * 4 + ["excluded"],
        reason_kind=[None] * 4 + ["too short"],
    )
    passed_over = pd.DataFrame({"source": ["task.edf"], "reason": ["It is not at rest."]})
    return store_of(tmp_path_factory.mktemp("overview") / "store.duckdb", cohort, tables={"passed_over": passed_over})


def test_each_person_counts_once(store):
    drawn = render(store, "overview")
    assert drawn.finding == "3 people aged 10 to 60 from 2 sites; 4 of 5 recordings are included."
    assert drawn.metrics["People with repeat visits"] == "1"
    table = drawn.tables["demographics"].set_index("Site")
    assert table.loc["X", ["People", "Recordings", "Mean age", "Female"]].tolist() == [2, 3, 15, 1]
    assert table.loc["All sites", ["People", "Mean age"]].tolist() == [3, 30]


def test_the_flow_accounts_for_every_file(store):
    flow = render(store, "overview").figures["inclusion-flow"]
    assert dict(zip(flow.layout.yaxis.ticktext, flow.data[0].x, strict=True)) == {
        "Found": 6,
        "Files passed over": 1,
        "Recordings": 5,
        "Excluded: too short": 1,
        "Included": 4,
        "In the reference, one per person": 3,
    }


def test_the_page_follows_the_filter(store):
    assert (
        render(store, "overview", sex="F").finding == "2 people aged 10 to 60 from 2 sites; no recording is excluded."
    )


def test_a_skipped_stage_says_why(store):
    stages = render(store, "overview").tables["stages"].set_index("Stage")
    assert stages.loc["Brain age", "Why not, and what to supply"] == "It was left out with --skip."


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    cohort = make_cohort(np.ones((5, 1)), subject_group=["AD"] * 2 + ["healthy"] * 3, in_reference=np.arange(5) > 1)
    notes = pd.DataFrame({"stage": "inputs", "note": ["A detail.", "Beware."], "is_warning": [False, True]})
    return store_of(tmp_path_factory.mktemp("clinic") / "store.duckdb", cohort, tables={"notes": notes})


def test_warnings_come_first_and_other_notes_fold_away(clinic):
    drawn = render(clinic, "overview")
    places = [drawn.text.index(text) for text in ("Beware.", "From found to included", "Notes from the build (1)")]
    assert places == sorted(places)
    assert drawn.tables["build-notes"]["Note"].tolist() == ["A detail."]


def test_one_site_is_described_by_group_with_the_reference_first(clinic):
    drawn = render(clinic, "overview")
    assert drawn.finding == "5 people (3 healthy, 2 AD) from 1 site; no recording is excluded."
    table = drawn.tables["demographics"]
    assert dict(zip(table["Group"], table["People"], strict=True)) == {"healthy": 3, "AD": 2, "All groups": 5}


def test_the_sidebar_gives_one_line_to_the_stages_that_did_not_run(clinic, store):
    menu = menu_of_pages(ViewState(Study(clinic), Link()))
    assert ">Overview<" in menu
    assert ">Brain age<" not in menu
    assert "Add recordings, a second site, ages, scores or repeat visits for up to 7 more pages" in menu
    assert "Add recordings or scores for up to 3 more pages" in menu_of_pages(ViewState(Study(store), Link()))
