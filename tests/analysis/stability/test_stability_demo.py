import pytest

from eegcohort.simulate import truth
from eegcohort.store.reader import Store
from eegcohort_dashboard.pages.stability_visits import draw_visits
from tests.pages import render


def test_the_demos_planted_change_is_caught_and_its_other_visits_are_flagged_at_about_the_nominal_rate(demo_store):
    (changed,) = truth.planted_recordings().query("changed").itertuples()
    with Store(demo_store) as store:
        visits = store.table("repeat_visits").set_index("recording_id")
        theta = store.table("features", feature="power_theta_Fz").iloc[0]
        drawn = render(store, "stability", draw=lambda page: draw_visits(page, changed.subject_id, theta))
    assert visits["subject_id"].nunique() == truth.FOLLOWED_PEOPLE
    stable = visits[visits["subject_id"] != changed.subject_id]
    assert stable["flagged"].sum() / stable["judged"].sum() == pytest.approx(0.05, abs=0.015)
    (outside,) = drawn.figures["visits"].select_traces({"name": "Outside own range"})
    assert changed.recording_id in [point[0] for point in outside.customdata]
