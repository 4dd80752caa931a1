import pandas as pd
import pytest

from eegcohort.core.errors import SettingsError
from eegcohort.core.study_design import check_visit_order, describe_order, number_visits


def visits(sessions, dates=None, ages=float("nan"), order=()):
    rows = pd.DataFrame({"subject_id": "a", "session": sessions, "date": pd.to_datetime(dates), "age": ages})
    return number_visits(rows, order)


def test_undated_visits_sort_naturally():
    assert visits(["ses-10", "ses-2", "ses-1"], [None] * 3)["visit"].tolist() == [3, 2, 1]


def test_dates_outrank_labels():
    numbered = visits(["post", "pre"], ["2024-03-01", "2024-02-01"])
    assert numbered["visit"].tolist() == [2, 1]
    assert numbered["day"].tolist() == [29, 0]


def test_labels_decide_when_a_date_is_missing():
    assert visits(["2", "1", "3"], ["2024-01-01", "2024-02-01", None])["visit"].tolist() == [2, 1, 3]


def test_runs_of_one_session_share_a_visit_and_dates_stand_in_for_labels():
    assert visits(["1", "1", "2"], [None] * 3)["visit"].tolist() == [1, 1, 2]
    assert visits([None] * 3, ["2024-05-01", "2024-01-01", "2024-05-01"])["visit"].tolist() == [2, 1, 2]


@pytest.mark.parametrize(
    "labels",
    [
        "pre, post",
        "ses-PRE, ses-Mid, ses-POST, ses-followup",
        "Pre-treatment, Post-treatment, Follow-up 1, Follow-up 2",
        "preOp, postOp",
        "before, during, after",
        "test, retest, retest2",
        "screening, baseline, 2w, 6m, 12m, 1.5y, 24 months, final",
        "BL, m06, m12, y2",
        "day0, day 3, week1, month1",
        "baseline, 2, 10",
        "day1_pre, day1_post, day2_pre",
        "t0, t1, t10",
        "one, two, three, four",
    ],
)
def test_the_usual_labels_sort_as_a_study_runs(labels):
    backwards = labels.split(", ")[::-1]
    assert visits(backwards)["visit"].tolist() == list(range(len(backwards), 0, -1))


def test_ages_outrank_labels_where_all_are_known_and_differ():
    assert visits(["drug", "placebo"], ages=[31, 30])["visit"].tolist() == [2, 1]
    assert visits(["post", "pre"], ages=[30, 30])["visit"].tolist() == [2, 1]
    assert visits(["post", "pre"], ages=[30, None])["visit"].tolist() == [2, 1]
    assert visits(["post", "pre"], ["2024-01-01"] * 2)["visit"].tolist() == [2, 1]


def test_the_setting_outranks_all_and_a_misspelt_label_is_refused():
    numbered = visits(["drug", "placebo"], ["2024-01-01", "2024-02-01"], order=["Placebo", "drug"])
    assert numbered["visit"].tolist() == [2, 1]
    assert describe_order(numbered, ["Placebo", "drug"]) == [
        "Visit order, by cohort.visit_order: placebo, drug (1 person)"
    ]
    with pytest.raises(SettingsError, match=r'"plasebo".*drug, placebo'):
        check_visit_order(numbered, ["plasebo"])
