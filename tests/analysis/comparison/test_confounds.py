import numpy as np
import pandas as pd
import pytest

from eegcohort.comparison.association import associate, measure_map, own_quantities
from eegcohort.comparison.balance import balance
from eegcohort.comparison.groups import compare
from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import export_anonymous, export_norms
from eegcohort.quality.confounds import find_confounders
from eegcohort.store.layout import conform
from eegcohort.store.queries import recordings_with_verdicts
from eegcohort.store.reader import Store
from eegcohort.store.schema import TABLES
from tests.acquired import build_study, confounded

GROUPS = ("group=patient", "group=control")


@pytest.fixture(scope="module")
def store(built_once):
    with Store(built_once("confounded", confounded)) as opened:
        yield opened


def compared(path, *sides, **options):
    with Store(path) as opened:
        result = compare(opened, *(sides or GROUPS), **options)
    return result, result.table.set_index("feature")


def test_a_filter_that_follows_the_group_sets_aside_what_it_reaches_and_no_more(store):
    result, table = compared(store.path)
    assert table.loc["power_beta_O1", "confounded_by"] == "low-pass filter"
    assert table.loc["delta_alpha_ratio_O1", "confounded_by"] == "high-pass filter"
    assert table.loc["hfd_O1", "q_unadjusted"] < 0.001
    assert table.loc[table["confounded_by"].notna(), ["low", "high", "p", "q"]].isna().all(axis=None)
    assert (table.filter(regex="^power_theta_[A-Z]", axis=0)["q"] < 0.05).all()
    assert table.filter(regex="^power_alpha_[A-Z]", axis=0)["q"].notna().all()
    assert "set aside, as the recordings differ in their filters (high-pass edge 1." in result.finding
    assert "gain" not in result.finding


def test_no_cluster_is_sought_in_what_is_set_aside(store):
    _, table = compared(store.path, clusters=True)
    assert table.loc[table["confounded_by"].notna(), "cluster"].isna().all()
    assert table.loc["power_theta_O1", "cluster_p"] < 0.05


def test_a_comparison_of_the_batches_themselves_shows_what_the_filter_does(store):
    names = store.table("acquisition")["batch"].unique()
    _, table = compared(store.path, *(f"var.batch={name}" for name in names))
    assert table["confounded_by"].isna().all()
    assert table.loc["hfd_O1", "q"] < 0.001


def test_an_anonymous_copy_gives_the_same_judgement(store, tmp_path):
    export_anonymous(store, tmp_path / "copy.duckdb")
    ours, theirs = (
        compared(path)[1][["q", "confounded_by"]].sort_index() for path in (store.path, tmp_path / "copy.duckdb")
    )
    pd.testing.assert_frame_equal(ours, theirs)


def test_explore_makes_no_test_that_compare_sets_aside(store):
    for x in ("group", "var.score"):
        assert associate(store, x, "hfd_O1").table["p"].isna().all()
        assert associate(store, x, "power_theta_O1").table["p"].item() < 0.05
    assert associate(store, "var.lowpass_hz", "hfd_O1").table["p"].item() < 0.05
    recordings = recordings_with_verdicts(store)
    score = own_quantities(store, recordings)["var.score"]
    features = store.table("features", feature=["hfd_O1", "power_theta_O1"])
    rows = measure_map(store, recordings, features, "raw", score=score).rows.set_index("feature")
    assert rows["marked"].to_dict() == {"hfd_O1": False, "power_theta_O1": True}


def test_a_batch_that_is_uneven_but_shared_is_adjusted_for(tmp_path):
    path = build_study(tmp_path / "s.duckdb", [""] * 16 + ["narrow"] * 4, [""] * 4 + ["narrow"] * 16)
    result, table = compared(path)
    beta = table.filter(regex="^(hfd|lzc)_", axis=0)
    assert (beta["q_unadjusted"] < 0.05).mean() > 0.9
    assert beta["q"].notna().all()
    assert not (table["q"] < 0.05).any()
    assert "would differ without adjusting for their filters" in result.finding


def test_muscle_in_one_group_is_no_finding(tmp_path):
    _, table = compared(build_study(tmp_path / "s.duckdb", [""] * 10, ["muscle muscle"] * 10))
    assert table.loc["power_gamma_T7", "q_unadjusted"] < 0.01
    assert table.loc["power_gamma_T7", "confounded_by"] == "muscle"
    assert not (table["q"] < 0.05).any()


def test_one_factor_everywhere_is_called_a_possible_gain(tmp_path):
    result, table = compared(build_study(tmp_path / "s.duckdb", [""] * 8, ["loud"] * 8))
    assert table.loc["power_alpha_O1", "q"] < 0.05
    assert float(result.finding.split("gain of ")[1].split()[0]) == pytest.approx(2, abs=0.25)


def test_a_filter_that_changes_between_visits_is_no_change(tmp_path):
    people = {"subject_id": [f"p{n}" for n in range(8)] * 2, "session": ["pre"] * 8 + ["post"] * 8}
    path = build_study(tmp_path / "s.duckdb", [""] * 8 + ["theta narrow"] * 8, **people)
    _, table = compared(path, "", "", within=("post", "pre"))
    assert np.isnan(table.loc["hfd_O1", "q"])
    assert table.loc["hfd_O1", "q_unadjusted"] < 0.001
    assert table.loc["power_theta_O1", "q"] < 0.01


@pytest.mark.parametrize("column", ["device", "EEG technician"])
def test_a_column_that_names_the_equipment_is_a_batch_and_medication_is_not(tmp_path, column):
    rng, patient = np.random.default_rng(0), np.arange(120) >= 60
    new = patient ^ (np.arange(120) % 10 == 0)
    rows = pd.DataFrame(rng.normal(size=(120, 12)) + 1.5 * new[:, None]).add_prefix("x")
    rows["x0"] += 2 * patient
    rows = rows.assign(participant_id=[f"p{n}" for n in range(120)], group=np.where(patient, "patient", "control"))
    rows = rows.assign(**{column: np.where(new, "Zedekiah", "Kimberly")}, medication=np.where(patient, "yes", "no"))
    build([rows], tmp_path / "s.duckdb", skip="brain_age")
    _, table = compared(tmp_path / "s.duckdb")
    assert list(table.index[table["q"] < 0.05]) == ["x0"]
    assert (table["q_unadjusted"] < 0.05).all()
    assert set(table["confounded_by"]) == {column}
    with Store(tmp_path / "s.duckdb") as opened:
        export_anonymous(opened, tmp_path / "copy.duckdb")
        export_norms(opened, tmp_path / "norms.duckdb")
        z = opened.table("feature_values", feature="x5").sort_values("recording_id")
        in_new = z["recording_id"].str[1:].astype(int).map(dict(enumerate(new)))
        assert abs(z["z"][in_new].mean() - z["z"][~in_new].mean()) < 0.75
    for name in ("copy", "norms"):
        with Store(tmp_path / f"{name}.duckdb") as copy:
            texts = " ".join(copy.table(table).to_csv() for table in TABLES if table != "feature_values").casefold()
        assert "zedekiah" not in texts
        assert "kimberly" not in texts
    build([rows], tmp_path / "s.duckdb", skip="brain_age", settings={"quality": {"batch_columns": []}})
    assert (compared(tmp_path / "s.duckdb")[1]["q"] < 0.05).all()


@pytest.mark.parametrize(
    "cells", [[f"SN{n}" for n in range(40)], ["Mitsar"] * 20 + [None] * 20, ["Mitsar-202"] * 20 + ["mitsar 202"] * 20]
)
def test_serial_numbers_blanks_and_spellings_make_no_batch(tmp_path, cells):
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 4)) + np.repeat([0, 2], 20)[:, None]).add_prefix("x")
    rows = rows.assign(participant_id=[f"p{n}" for n in range(40)], group=np.repeat(["control", "patient"], 20))
    build([rows.assign(device=cells)], tmp_path / "s.duckdb", skip="brain_age")
    assert (compared(tmp_path / "s.duckdb")[1]["q"] < 0.05).all()


def test_balance_gives_means_shares_and_standardized_differences():
    people = pd.DataFrame({"var.dose": [1.0, 2, 3, 4, 5, 6], "var.drug": ["a", "a", "b", "b", "b", "b"]})
    table = balance(people, pd.Series(list("xxxyyy")), list(people))
    assert table.loc["dose"].tolist() == [2, 5, 3]
    assert table.loc["drug: b (%)", ["x", "y"]].tolist() == pytest.approx([100 / 3, 100])


@pytest.mark.real_data
def test_the_clinics_filters_and_interference_are_not_reported_as_depression(clinic_store):
    result, table = compared(clinic_store, "group=MDD", "group=Healthy")
    found = table.index[table["q"] < 0.05]
    assert found.str.startswith("power_theta").sum() <= 2
    assert found.str.contains("gamma").sum() <= 2
    assert "filters" in result.finding
    with Store(clinic_store) as opened:
        rows = opened.table("acquisition").set_index("recording_id")
        theta = opened.table("feature_values", feature="power_theta_whole_head_mean").set_index("recording_id")["raw"]
    # By their spectra, these three were saved with the other group's filters.
    narrow = rows.index.str.startswith("MDD") ^ rows.index.isin(["HS25EC", "HS27EC", "MDDS5EC"])
    assert sorted(pd.crosstab(rows["batch"], narrow).to_numpy().ravel()) == [0, 0, 13, 18]
    controls = rows[rows.index.str.startswith("HS")]
    decibels = (10 * np.log10(theta[controls.index])).groupby(controls["line_db"] > 10).mean()
    assert decibels[True] - decibels[False] < 3


@pytest.mark.real_data
def test_the_blinks_of_open_eyes_do_not_set_aside_the_fall_in_alpha(clinic_store):
    _, table = compared(clinic_store, "", "", within=("eyes-closed", "eyes-open"))
    assert table.loc["relative_power_alpha_O1", "q"] < 0.001


def test_an_odd_filter_in_one_condition_is_no_change_of_rate_or_cap():
    names, lows = ["0.5–45 Hz"] * 9 + ["1.5–45 Hz"] + ["main"] * 10, [0.5] * 9 + [1.5] + [0.5] * 10
    rows = pd.DataFrame({"batch": names, "highpass_hz": lows, "batch_highpass_hz": lows, "batch_lowpass_hz": 45})
    found = find_confounders(conform("acquisition", rows).to_pandas(), np.ones(10), np.zeros((10, 1)))
    assert [(own.name, own.separable) for own in found] == [("high-pass filter", True)]
