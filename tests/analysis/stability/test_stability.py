import numpy as np
import pandas as pd
import pingouin
import pytest

from eegcohort.cohort import StageSkipped
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.build import build
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.stats import blocks
from eegcohort.stats.anova import intraclass
from eegcohort.store.reader import Store
from tests.cohorts import make_cohort

stability = STAGES["stability"]


def study(counts, features=20):
    """Values and the columns that name each row's person and session."""
    rng = np.random.default_rng(0)
    people = np.repeat(np.arange(len(counts)), counts)
    values = 20 + 2 * rng.normal(size=(len(counts), features))[people] + rng.normal(size=(len(people), features))
    sessions = [f"ses-{visit + 1}" for count in counts for visit in range(count)]
    return values, pd.DataFrame({"subject_id": [f"s{person}" for person in people], "session": sessions})


def run(values, columns, **more):
    return stability.run(make_cohort(values, **columns, **more), Settings(), Runner())


@pytest.mark.real_data
def test_reliability_matches_the_reference_on_real_visits(shared, tmp_path):
    build([shared / "data/retest-spectra/band_power.csv"], tmp_path / "x.duckdb", jobs=1)
    with Store(tmp_path / "x.duckdb") as store:
        ours = store.table("reliability").set_index(["feature", "form"])
    theirs = pd.read_csv(shared / "reference/icc.csv", index_col=["feature", "form"])
    np.testing.assert_allclose(ours.loc[theirs.index, "raw_icc"], theirs["icc"], rtol=0, atol=1e-4)
    power = pd.read_csv(shared / "data/retest-spectra/band_power.csv")
    for feature, rows in ours.groupby("feature"):
        plain = intraclass(power[[feature]].to_numpy(), power["participant_id"], power["session"])
        logs = power.assign(value=np.log(power[feature]))
        logged = pingouin.intraclass_corr(logs, "participant_id", "session", "value").set_index("Type")
        for (_, form), row in rows.iterrows():
            np.testing.assert_allclose(plain[form].loc[0, theirs.columns], theirs.loc[(feature, form)], atol=1e-4)
            assert (row["scale"], row["icc"]) == ("log", pytest.approx(logged.loc[form, "ICC"]))
    assert set(zip(ours["n_subjects"], ours["n_sessions"], strict=True)) == {(60, 3)}


@pytest.mark.real_data
@pytest.mark.parametrize(("level", "slack"), [(0.95, 0.01), (0.99, 0.004)])
def test_real_peoples_band_power_is_flagged_at_about_the_nominal_rate(shared, level, slack):
    spectra = pd.read_parquet(shared / "data/retest-spectra/spectra.parquet")
    spectra["band"] = pd.cut(spectra["frequency"], [1, 4, 8, 13, 30, 45], right=False)
    power = spectra.groupby(["participant_id", "session", "band", "channel"])["power"].sum().unstack([2, 3])
    cohort = make_cohort(power, **power.index.to_frame().rename(columns={"participant_id": "subject_id"}))
    visits = stability.run(cohort, Settings(stability={"level": level}), Runner()).tables["repeat_visits"]
    assert visits["flagged"].sum() / power.size == pytest.approx(1 - level, abs=slack)


def test_a_changed_visit_has_the_most_flags_and_a_restless_person_varies_most():
    values, columns = study([8] * 10, features=100)
    values[7] += 4
    values[-8:] += 2 * np.random.default_rng(1).normal(size=(8, 100))
    tables = run(values, columns).tables
    assert tables["repeat_visits"]["flagged"].idxmax() == 7
    assert set(tables["person_variation"].set_index("subject_id")[["rdif", "relative_sd"]].idxmax()) == {"s9"}


def test_the_smallest_detectable_change_is_exceeded_by_one_stable_pair_in_twenty():
    values, columns = study([2] * 300)
    sdc = run(values, columns).tables["feature_variation"]["sdc"].to_numpy()
    assert (np.abs(values[::2] - values[1::2]) > sdc).mean() == pytest.approx(0.05, abs=0.01)


def test_a_duplicate_visit_is_reported_and_changes_nothing():
    values, columns = study([3] * 6)
    doubled = run(np.vstack([values, values[:1] + 50]), pd.concat([columns, columns[:1]]))
    pd.testing.assert_frame_equal(doubled.tables["reliability"], run(values, columns).tables["reliability"])
    assert any("p0018" in note and "not averaged" in note for note in doubled.notes)
    assert doubled.tables["repeat_visits"]["used"].tolist() == [True] * 18 + [False]
    assert doubled.tables["recording_notes"]["recording_id"].tolist() == ["p0018"]


def test_unequal_visits_use_everyone_and_say_so():
    result = run(*study([1, 2, 3, 4, 12]))
    assert set(result.tables["reliability"]["n_subjects"]) == {5}
    assert any("from 1 to 12 visits" in note for note in result.notes)


def test_a_retest_substudy_is_not_compared_with_the_whole_cohort():
    result = run(*study([4] * 5 + [1] * 50))
    assert set(result.tables["reliability"]["n_subjects"]) == {5}
    assert any("50 with one visit" in note for note in result.notes)


def test_a_missed_session_leaves_a_gap_and_does_not_shift_the_later_ones():
    values, columns = study([3] * 40)
    values[2::3] += 10
    kept = ~np.isin(np.arange(120), np.arange(1, 60, 3))
    forms = run(values[kept], columns[kept]).tables["reliability"].groupby("form")["icc"].mean()
    assert forms["ICC(C,1)"] == pytest.approx(0.8, abs=0.03)
    assert forms["ICC(A,1)"] < 0.2


def test_visits_with_only_dates_are_matched_by_rank():
    values, columns = study([3] * 6)
    dated = run(values, columns[["subject_id"]], date=pd.date_range("2020-01-01", periods=18))
    pd.testing.assert_frame_equal(dated.tables["reliability"], run(values, columns).tables["reliability"])


def test_an_excluded_recording_is_not_a_visit():
    values, columns = study([3] * 6)
    tables = run(values, columns, status=["excluded"] + ["included"] * 17).tables
    assert tables["person_variation"]["visits"].tolist() == [2, 3, 3, 3, 3, 3]


def test_one_person_gets_ranges_but_no_icc():
    result = run(*study([6]))
    assert result.tables["reliability"]["icc"].isna().all()
    assert set(result.tables["repeat_visits"]["judged"]) == {20}


def test_odd_features_and_blocks_change_no_other_result(monkeypatch):
    values, columns = study([2, 3, 4] * 4)
    whole = run(values, columns).tables
    monkeypatch.setattr(blocks, "_VALUES_PER_BLOCK", 5 * len(values))
    odd = run(np.column_stack([values, np.zeros(36), np.full(36, np.nan)]), columns)
    for name in ("person_variation", "repeat_visits"):
        pd.testing.assert_frame_equal(odd.tables[name], whole[name])
    pd.testing.assert_frame_equal(odd.tables["feature_variation"][:20], whole["feature_variation"])
    assert any("get no flags" in note for note in odd.notes)


@pytest.mark.parametrize(("counts", "reason"), [([1] * 5, "no repeat visits"), ([2, 2, 1], "too few")])
def test_without_enough_repeats_the_stage_says_what_to_supply(counts, reason):
    with pytest.raises(StageSkipped, match=f"{reason}.*Supply"):
        run(*study(counts))


def test_the_detectable_factor_suits_high_and_low_power_alike():
    values, columns = study([2] * 300)
    power = np.exp(values / 3)
    factor = run(power, columns).tables["feature_variation"]["sdc_factor"].to_numpy()
    exceeded = np.maximum(power[::2] / power[1::2], power[1::2] / power[::2]) > factor
    high = values[::2] + values[1::2] > 40
    assert [exceeded[high].mean(), exceeded[~high].mean()] == pytest.approx([0.05, 0.05], abs=0.01)


def test_a_new_person_with_two_visits_is_judged_by_the_reference_alone_as_in_a_batch():
    values, columns = study([3] * 40 + [2] * 30, features=200)
    values[121] += 6
    models = run(values[:120], columns[:120]).models

    def flagged(rows):
        result = stability.apply(make_cohort(values[rows], **columns[rows]), models, Settings(), Runner())
        return result.tables["repeat_visits"]["flagged"] / 200

    alone, batch = flagged(slice(120, 122)), flagged(slice(120, None))
    assert alone.tolist() == batch[:2].tolist()
    assert alone[1] > 0.9
    assert batch[2:].mean() == pytest.approx(0.05, abs=0.015)


def test_the_variation_of_one_or_two_people_is_not_saved():
    assert not run(*study([6, 6])).models
    values, columns = study([6] * 4)
    values[6:, 0] = np.nan
    (model,) = run(values, columns).models.values()
    assert np.isnan(model.arrays["within_sd"]).tolist() == [True] + [False] * 19
