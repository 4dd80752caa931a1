import numpy as np
import pandas as pd
import pytest

from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort_dashboard.pages.stability_visits import draw_visits, people_visits
from tests.cohorts import make_cohort, run_stages, store_of
from tests.pages import render

stability = STAGES["stability"]

FEATURES = ["power_alpha_P3", "power_alpha_O1", "hfd_P3", "hfd_O1", "signed", "flat"]


def visits_store(path, counts):
    """The last visit of s0 has changed."""
    rng = np.random.default_rng(0)
    people = np.repeat(np.arange(len(counts)), counts)
    values = (3 * rng.normal(size=(len(counts), 6)))[people] + rng.normal(size=(len(people), 6))
    values[counts[0] - 1] += 8
    values = values * [1, 1, 1, 1, 1, 0] + [20, 20, 200, 200, 0, 0]
    sessions = [f"ses-{visit + 1}" for count in counts for visit in range(count)]
    columns = {"subject_id": [f"s{person}" for person in people], "site": np.where(people == 1, "B", "A")}
    cohort = make_cohort(values, FEATURES, session=sessions, sex=np.where(people == 1, "F", "M"), **columns)
    return store_of(path / "x.duckdb", cohort, run_stages(cohort, {"stability": stability})[1])


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return visits_store(tmp_path_factory.mktemp("visits"), [12, 12, 8, 8, 3, 2, 1])


def timeline(store, person, feature="hfd_P3"):
    chosen = store.table("features", feature=feature).iloc[0]
    return render(store, "stability", draw=lambda page: draw_visits(page, person, chosen))


def test_the_page_opens_with_the_median_icc_and_draws_every_part(store):
    drawn = render(store, "stability")
    assert drawn.finding.startswith("In 7 people with repeat visits")
    assert f"a median of {store.table('reliability', form='ICC(A,1)')['icc'].median():.2f}" in drawn.finding
    assert {*drawn.figures} == {
        "icc-ranking",
        "rdif-ranking",
        "icc-maps",
        "people-visits",
        "people-pairs",
        "who-varies",
    }
    assert "for the nonlinear measures" in drawn.text
    assert drawn.tables["flagged-visits"].iloc[0, :2].tolist() == ["s0", "ses-12"]


def test_the_flags_worked_out_on_the_page_are_those_that_the_build_counted(store):
    tables = [render(store, "stability", feature=feature).tables["people-variation"] for feature in FEATURES]
    assert (
        sum(table["Visits outside own range"].sum() for table in tables)
        == store.table("repeat_visits")["flagged"].sum()
    )


def test_the_timeline_says_whether_a_change_exceeds_normal_variation(store):
    changed = timeline(store, "s0")
    assert "latest visit exceeds" in changed.text
    assert changed.figures["visits"].layout.xaxis.ticktext[-3:].tolist() == ["ses-10", "ses-11", "ses-12"]
    assert "does not exceed" in timeline(store, "s1").text
    assert "cannot be judged" in timeline(store, "s1", "flat").text
    assert "no two included visits" in timeline(store, "s6").text


def test_a_scored_person_with_two_visits_is_judged_against_the_reference(tmp_path):
    people = np.repeat(np.arange(20), 3)
    values = 200 + np.random.default_rng(0).normal(size=(60, 6)) + people[:, None]
    reference = make_cohort(values, FEATURES, subject_id=people.astype(str), session=list("123") * 20)
    fitted = stability.run(reference, Settings(), Runner())
    new = make_cohort([[200] * 6, [210] * 6], FEATURES, subject_id="new", session=["1", "2"])
    scored = stability.apply(new, fitted.models, Settings(), Runner())
    copied = {"reliability": fitted.tables["reliability"]}
    store = store_of(tmp_path / "x.duckdb", new, {"stability": scored}, tables=copied, kind="scored")
    assert render(store, "stability").finding.startswith("In the reference")
    assert "latest visit exceeds" in timeline(store, "new").text


def test_narrow_filters_get_what_they_can(store):
    alone = render(store, "stability", site="B", icc="mean")
    assert "people-visits" in alone.figures
    assert "people-pairs" not in alone.figures
    assert "Nobody in the filter" in render(store, "stability", site="B", sex="M").text


def test_a_change_of_device_between_visits_is_a_warning_under_the_finding(tmp_path):
    values = np.random.default_rng(0).normal(size=(20, 6))
    columns = {"subject_id": [f"s{row // 2}" for row in range(20)], "session": ["1", "2"] * 10}
    cohort = make_cohort(
        values, FEATURES, site=["Old", "New"] * 10, site_adjustment=[None, "unadjusted"] * 10, **columns
    )
    store = store_of(tmp_path / "x.duckdb", cohort, run_stages(cohort, {"stability": stability})[1])
    [warning] = store.table("notes", stage="stability", is_warning=True)["note"]
    assert "10 of 10 people with repeat visits (Old to New)" in warning
    drawn = render(store, "stability")
    assert drawn.text.count(warning) == 1
    assert f"{drawn.finding}\n{warning}" in drawn.text


def test_one_person_is_compared_with_themselves(tmp_path):
    drawn = render(visits_store(tmp_path, [5]), "stability")
    assert drawn.finding.startswith("Too few people")
    assert "people-visits" in drawn.figures


def test_no_repeat_visits_says_what_to_supply(tmp_path):
    assert "Supply recordings of the same people" in render(visits_store(tmp_path, [1] * 4), "stability").text


def test_a_log_axis_has_geometric_means_whose_whiskers_stay_above_zero():
    visits = pd.DataFrame({"subject_id": [*"aabb"], "visit": [1, 2, 1, 2], "value": [1.0, 4, 10, 1000]})
    visits = visits.assign(recording_id=[*"wxyz"], session=None, site_adjustment="none", flagged=False)
    people = visits.groupby("subject_id")["value"].agg(mean="mean", sd="std")
    summary = people_visits(visits, people, people["mean"], "Power", skewed=True).data[1]
    assert summary.y[:2] == pytest.approx([2, 100])
    assert (summary.y > summary.error_y.arrayminus).all()
