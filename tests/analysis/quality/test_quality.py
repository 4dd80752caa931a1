from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from eegcohort.cohort import StageSkipped
from eegcohort.core.errors import InputError
from eegcohort.core.text import csv_bytes
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from tests.cohorts import make_cohort
from tests.judged import judged_cohort, spectra_cohort

quality = STAGES["quality"]


def run(cohort, **rules):
    result = quality.run(cohort, Settings(quality=rules), Runner())
    rows = result.recordings.merge(result.tables["verdicts"], on="recording_id", how="left")
    return rows.set_index("recording_id"), result


def decided(tmp_path, text):
    (tmp_path / "decisions.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return tmp_path / "decisions.csv"


@pytest.mark.parametrize(
    ("ratio", "ok", "bad"), [("oha", 0.1, 0.2), ("thv", 0.1, 0.2), ("chv", 0.15, 0.3), ("rbc", 0.15, 0.3)]
)
def test_each_ratio_turns_the_verdict_just_past_its_limits(ratio, ok, bad):
    rows, _ = run(judged_cohort(*({ratio: value} for value in (ok, ok + 0.001, bad, bad + 0.01))))
    assert rows["verdict"].tolist() == ["Good", "OK", "OK", "Bad"]
    assert rows["status"].tolist() == ["included"] * 3 + ["excluded"]
    assert f"over the limit of {bad:.0%}" in rows["reason"].iloc[3]


def test_a_high_palosi_excludes_a_good_recording_and_a_low_one_is_only_noted():
    rows, result = run(judged_cohort({"palosi": 0.71}, {"palosi": 0.7}, {"palosi": 0.15}))
    assert set(rows["verdict"]) == {"Good"}
    assert rows["reason_kind"].fillna("").tolist() == ["high PaLOSi", "", ""]
    assert result.tables["recording_notes"]["recording_id"].tolist() == ["p0002"]


def test_a_recording_measured_with_its_artifacts_is_bad_for_that_reason():
    rows, _ = run(judged_cohort({"rejected": 0.12, "artifacts_kept": 1}, {"rejected": 0.12}))
    assert rows["verdict"].tolist() == ["Bad", "Good"]
    assert "12% of its time" in rows["reason"].iloc[0] and "min_seconds" in rows["reason"].iloc[0]


@pytest.mark.parametrize(
    ("rules", "excluded"),
    [
        ({}, [1, 2]),
        ({"exclude_verdicts": ["OK", "Bad"]}, [0, 1, 2]),
        ({"exclude_verdicts": [], "max_palosi": 1}, []),
        ({"ratios": "broadband"}, [1, 2, 3]),
    ],
)
def test_the_rules_are_settings(rules, excluded):
    strong_alpha = {"oha": 0.3, "oha_nonrhythmic": 0.01}
    rows, _ = run(judged_cohort({"rbc": 0.2}, {"rbc": 0.4}, {"palosi": 0.9}, strong_alpha), **rules)
    assert np.flatnonzero(rows["status"] == "excluded").tolist() == excluded


def test_cross_spectra_have_no_verdict_but_their_palosi_counts():
    cohort = judged_cohort({"palosi": 0.8}, {})
    rows, _ = run(replace(cohort, quality=cohort.quality[cohort.quality["metric"] == "palosi"]))
    assert rows["verdict"].isna().all()
    assert rows["status"].tolist() == ["excluded", "included"]


def test_excluding_everyone_says_what_to_do():
    assert "exclude every recording" in run(judged_cohort({"chv": 1}))[1].notes[-1]


def test_a_feature_table_is_skipped_unless_there_are_decisions(tmp_path):
    cohort = make_cohort(np.zeros((2, 1)))
    with pytest.raises(StageSkipped, match="Supply recordings"):
        run(cohort)
    rows, _ = run(cohort, decisions=decided(tmp_path, "recording_id,decision\np0001,exclude\n"))
    assert rows["status"].tolist() == ["included", "excluded"]


def test_decisions_override_the_rules_both_ways(tmp_path):
    text = "Recording ID;Decision;Note\np0000;Include;\np0001;EXCLUDE;fell asleep\np0002;;undecided\n"
    rows, result = run(judged_cohort({"palosi": 0.9}, {}, {"oha": 0.5}), decisions=decided(tmp_path, text))
    assert rows["reason_kind"].fillna("").tolist() == ["", "reviewer's decision", "Bad verdict"]
    assert rows.loc["p0001", "reason"].endswith("fell asleep")
    assert result.notes == []


def test_a_downloaded_table_reads_back_as_it_was_marked(tmp_path):
    marks = pd.DataFrame({"recording_id": ["-7", "007"], "decision": "exclude", "note": ["=1+1", 'é, "so"\nno']})
    cohort = judged_cohort({}, {}, recording_id=["-7", "007"])
    rows, result = run(cohort, decisions=decided(tmp_path, csv_bytes(marks)))
    pd.testing.assert_frame_equal(result.tables["review_decisions"], marks)
    assert set(rows["status"]) == {"excluded"}
    assert set(run(cohort, decisions=decided(tmp_path, csv_bytes(marks[:0])))[0]["status"]) == {"included"}


def test_decisions_that_cannot_apply_are_reported(tmp_path):
    cohort = judged_cohort({}, {}, status=["included", "excluded"], reason_kind=[None, "too short"])
    rows, result = run(cohort, decisions=decided(tmp_path, "recording_id,decision\np0001,include\nnobody,exclude\n"))
    assert rows.loc["p0001", "reason_kind"] == "too short"
    assert "not in this cohort: nobody" in result.notes[0] and "stay left out: p0001" in result.notes[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("recording_id,verdict\np0000,Bad\n", "no column decision"),
        ("recording_id,decision\np0000,include\np0001,maybe\n", 'row 3: the decision on p0001 is "maybe"'),
        ("recording_id,decision\n,include\n", "row 2: the decision has no recording_id"),
        ("recording_id,decision\np0000,include\np0000,exclude\n", "both includes and excludes p0000"),
    ],
)
def test_a_bad_table_of_decisions_names_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        run(judged_cohort({}, {}), decisions=decided(tmp_path, text))


def test_a_missing_table_of_decisions_names_the_setting(tmp_path):
    with pytest.raises(InputError, match=r"quality\.decisions"):
        run(judged_cohort({}), decisions=tmp_path / "gone.csv")


def test_spectra_unlike_their_age_are_flagged_and_excluded_only_on_request():
    ages = np.repeat([10.0, 70.0], 60)
    exponents = np.where(ages < 18, 1.6, 0.8)
    exponents[[0, -1]] = 0.8, 1.6
    cohort = spectra_cohort(exponents, age=ages)
    rows, _ = run(cohort)
    assert rows["outlier"].iloc[[0, -1]].all() and rows["outlier"].sum() <= 8
    assert set(rows["status"]) == {"included"} and set(rows["age_group"]) == {"Up to 18", "Over 60"}
    strict, _ = run(cohort, exclude_outliers=True)
    assert (strict["reason_kind"] == "spectral outlier").tolist() == rows["outlier"].tolist()


@pytest.mark.parametrize("spread", [0, 0.3])
def test_one_population_is_flagged_at_the_nominal_rate_even_where_its_map_is_a_curve(spread):
    exponents = np.random.default_rng(0).normal(1, spread, 300)
    assert run(spectra_cohort(exponents))[0]["outlier"].sum() <= binom.ppf(0.95, 300, 0.025)


def test_repeat_visits_do_not_move_the_map():
    exponents = np.linspace(1, 2, 40)
    alone, _ = run(spectra_cohort(exponents))
    people = [f"p{row:04d}" for row in range(40)] + ["p0000"] * 20
    sessions = ["1"] * 40 + [str(visit) for visit in range(2, 22)]
    followed, _ = run(spectra_cohort(np.r_[exponents, np.ones(20)], subject_id=people, session=sessions))
    np.testing.assert_allclose(followed["distance"].iloc[:40], alone["distance"])
    assert followed["distance"].notna().all()


def test_a_small_cohort_gets_no_outliers_and_is_told_why():
    rows, result = run(spectra_cohort(np.ones(19)), exclude_outliers=True)
    assert rows["outlier"].isna().all() and set(rows["status"]) == {"included"}
    assert "there are 19" in result.notes[0]
