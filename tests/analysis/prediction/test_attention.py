from dataclasses import replace

import numpy as np
import pandas as pd
import pingouin
import pytest
from scipy import stats

from eegcohort.cohort import StageSkipped
from eegcohort.core.errors import SettingsError
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.copies import export_norms
from eegcohort.prediction.inputs import check_scores
from eegcohort.settings.study import Settings
from eegcohort.store.reader import Store
from eegcohort.store.writer import read_models
from tests.attention_cohorts import LOWERS, RAISES, STAGES, connected_cohort, fitted_cohort, settings_for
from tests.cohorts import make_cohort, run_stages, store_of

attention = STAGES["attention"]

MAIN = "model == 'elastic_net' and feature_set == 'psi_centiles' and validation == 'kfold'"


@pytest.fixture(scope="module")
def fitted():
    return fitted_cohort()


@pytest.fixture(scope="module")
def tables(fitted):
    return fitted[1]["attention"].tables


def quick(cohort, score="accuracy", **options):
    return attention.run(cohort, settings_for(score, **{"repeats": 1, "permutations": 19} | options), Runner())


def test_planted_connections_lead_with_their_signs(tables):
    chosen = tables["attention_selection"].query("target == 'accuracy'").set_index("feature")
    assert (chosen["weight"].idxmax(), chosen["weight"].idxmin()) == (RAISES, LOWERS)
    assert (chosen.loc[[RAISES, LOWERS], ["frequency", "used"]] == 1).all(axis=None)


def test_only_the_planted_score_beats_the_baseline_and_chance(tables):
    tests = tables["attention_comparisons"].query("kind == 'baseline' and model == 'elastic_net' and metric == 'r'")
    assert tests.query("difference > 0 and q < 0.05")["target"].tolist() == ["accuracy"]
    p = tables["attention_targets"].set_index("target")["p"]
    assert p["accuracy"] == 1 / 40
    assert p[["by_age", "noise"]].min() > 0.05
    assert tables["attention_targets"].set_index("target").loc[["by_age", "noise"], "added_r2"].max() < 0.01


def test_eeg_that_loses_to_age_still_adds_to_it():
    rng = np.random.default_rng(0)
    age, trait = rng.uniform(20, 80, 200), rng.normal(size=200)
    score = 0.7 * stats.zscore(age) + 0.45 * trait + 0.5 * rng.normal(size=200)
    values = rng.normal(size=(200, 20)) + np.outer(trait, np.arange(20) < 8)
    tables = quick(make_cohort(values, None, {"accuracy": score}, age=age)).tables
    r = tables["model_scores"].query("metric == 'r'").set_index("model")["value"]
    truth = np.corrcoef(score, 0.7 * stats.zscore(age) + 0.4 * values[:, :8].mean(axis=1))[0, 1]
    assert r["elastic_net"] < r["baseline_demographics"] < r["combined"] == pytest.approx(truth, abs=0.04)
    assert tables["attention_targets"].loc[0, ["p", "baseline"]].tolist() == [0.05, "age"]


def test_the_references_ranks_are_those_of_its_held_out_predictions(tables):
    people = tables["predictions"].query(f"target == 'accuracy' and {MAIN}").merge(tables["attention_ranks"])
    assert len(people) == 120
    assert np.abs(people["centile"] - 100 * people["predicted"].rank(pct=True)).mean() < 4


def test_age_predicts_through_plain_values_and_the_baseline_but_not_through_centiles(tables):
    r = tables["model_scores"].query(
        "target == 'by_age' and metric == 'r' and validation == 'kfold' and model not in ('svr', 'combined')"
    )
    r = r.set_index("feature_set")["value"]
    assert r["age_sex_site"] > 0.9 > r["psi_plain"] > 0.4
    assert r["psi_centiles"] < 0.2


def test_the_metric_that_holds_the_signal_wins_with_each_measures_fdr_over_the_scores(tables):
    tests = tables["attention_comparisons"].query("kind == 'connectivity'").dropna(subset="p")
    assert (
        tests.query("q < 0.05")[["target", "feature_set_b"]].to_numpy().tolist() == [["accuracy", "pli_centiles"]] * 2
    )
    for _, family in tests.groupby("metric"):
        assert family["q"].to_numpy() == pytest.approx(stats.false_discovery_control(family["p"]))


def test_fifths_and_retest_match_scipy_and_pingouin(tables):
    people = tables["predictions"].query(f"target == 'accuracy' and {MAIN}").sort_values("observed")["predicted"]
    welch = stats.ttest_ind(people[-24:], people[:24], equal_var=False)
    assert tables["attention_extremes"].loc[0, ["t", "p"]].tolist() == pytest.approx([welch.statistic, welch.pvalue])
    peer = pingouin.intraclass_corr(
        tables["attention_parts"].query("target == 'accuracy'"), "recording_id", "part", "predicted"
    )
    assert tables["attention_retest"].loc[0, "icc"] == pytest.approx(peer["ICC"][1])


def test_parts_equal_to_the_recording_are_harmonized_and_normed_as_it_is():
    # Reference people's own z is held out, so only others have parts here. One site is small, and so less certain.
    in_reference = (np.arange(120) < 12) | ((np.arange(120) < 80) & (np.arange(120) % 2 == 0))
    cohort = connected_cohort(part_noise=0, in_reference=in_reference)
    cohort = replace(cohort, arrays={name: cohort.arrays[name] for name in list(cohort.arrays)[80:]})
    tables = run_stages(cohort, STAGES, settings_for("accuracy", repeats=1))[1]["attention"].tables
    assert tables["attention_retest"].loc[0, ["icc", "icc_apart", "r_whole"]].tolist() == pytest.approx([1, 1, 1])


def test_short_recordings_get_a_reason_in_place_of_a_retest():
    cohort = connected_cohort(60)
    result = quick(replace(cohort, arrays={name: {} for name in cohort.arrays}))
    assert "take 360 s of clean signal" in result.tables["attention_retest"].loc[0, "reason"]


def test_noise_of_the_papers_size_fools_its_protocol_but_not_ours():
    rng = np.random.default_rng(0)
    cohort = make_cohort(rng.normal(size=(189, 3472)), attributes={"score": rng.normal(size=189)})
    tables = quick(cohort, "score", published=True).tables
    r = tables["model_scores"].query("metric == 'r' and feature_set == 'all_plain'").groupby("validation")["value"]
    assert r.max()["kfold"] < 0.2
    assert r.min()["published"] > 0.57  # what the paper reports for its real score
    assert tables["attention_targets"].loc[0, "p"] > 0.05


@pytest.mark.parametrize("model", ["elastic_net", "combined"])
def test_repeat_visits_count_once_and_are_predicted_without_that_person(model):
    rng = np.random.default_rng(0)
    values, person = rng.normal(size=(40, 30)), np.repeat(np.arange(40), 2)
    scores = {"accuracy": (values[:, 0] + rng.normal(size=40))[person]}
    cohort = make_cohort(values[person], None, scores, subject_id=person.astype(str), session=["1", "2"] * 40)
    rows = quick(cohort).tables["predictions"].query(f"model == '{model}'").sort_values("recording_id")
    assert rows["validation"].tolist() == ["kfold", "scored"] * 40
    assert rows["predicted"].to_numpy()[1::2] == pytest.approx(rows["predicted"].to_numpy()[::2])


def test_the_order_of_the_rows_does_not_matter():
    cohort = connected_cohort(40)
    recordings, attributes = (rows[::-1].reset_index(drop=True) for rows in (cohort.recordings, cohort.attributes))
    turned = replace(cohort, recordings=recordings, attributes=attributes, raw=cohort.raw[::-1])
    pd.testing.assert_frame_equal(quick(cohort).tables["model_scores"], quick(turned).tables["model_scores"])


def test_a_large_cohort_is_sampled_and_the_rest_are_scored():
    result = quick(connected_cohort(160), max_people=100)
    rows = result.tables["predictions"].query("model == 'elastic_net'")
    assert rows["validation"].value_counts().to_dict() == {"kfold": 100, "scored": 60}
    assert "a random 100 of 160 people" in result.notes[0]


def test_gaps_constants_and_excluded_people_are_handled_aloud():
    cohort = connected_cohort(60, status=["excluded"] + ["included"] * 59)
    cohort.raw[1], cohort.raw[2, 3], cohort.raw[:, 0], cohort.raw[20:, 1] = np.nan, np.nan, 0.5, np.nan
    result = quick(cohort)
    assert result.tables["attention_targets"].loc[0, ["n_people", "n_features"]].tolist() == [58, 40]
    assert "1 of 59 scored people are left out" in result.notes[0]
    assert result.tables["recording_notes"]["recording_id"].tolist() == ["p0001"]
    assert not result.tables["predictions"]["recording_id"].isin(["p0000", "p0001"]).any()


@pytest.mark.parametrize("features", [1, 3])
def test_a_two_valued_score_and_very_few_features_still_give_a_result(features):
    values = np.random.default_rng(0).normal(size=(20, features))
    rows = quick(make_cohort(values, None, {"accuracy": np.arange(20) % 4 // 3 * 1.0})).tables["predictions"]
    assert rows.groupby("model")["predicted"].count().tolist() == [20] * 4


def test_too_few_scored_people_give_a_reason_not_a_model(fitted, tables):
    assert "known for 5 included people" in tables["attention_targets"].set_index("target").loc["rare", "reason"]
    assert "rare" not in set(tables["model_scores"]["target"])
    with pytest.raises(StageSkipped, match="a model needs 20"):
        quick(fitted[0], "rare")


def test_a_constant_or_protected_score_gives_a_reason(fitted):
    cohort, _, settings = fitted
    with pytest.raises(StageSkipped, match="differ from its commonest value"):
        quick(replace(cohort, attributes=cohort.attributes.assign(accuracy=1.0)))
    protecting = settings.harmonization.model_copy(update={"covariates": ("noise",)})
    with pytest.raises(StageSkipped, match="Harmonization protects it"):
        attention.run(cohort, settings_for("noise").model_copy(update={"harmonization": protecting}), Runner())


def test_without_scores_the_reason_says_how_to_add_them(fitted):
    with pytest.raises(StageSkipped, match=r'scores = \["accuracy"\]'):
        attention.run(fitted[0], Settings(), Runner())


def test_the_hint_suggests_no_year_counter_code_or_column_that_few_have():
    rng = np.random.default_rng(0)
    silly = {"Recording year": rng.integers(2008, 2013, 30), "Jahr": rng.integers(2008, 2013, 30), "nr": np.arange(30)}
    silly |= {"quality": np.arange(30) % 2, "few": np.where(np.arange(30) < 9, rng.random(30), np.nan)}
    with pytest.raises(StageSkipped, match="Put the scores of at least 20 people"):
        attention.run(make_cohort(np.ones((30, 1)), None, silly), Settings(), Runner())
    with pytest.raises(StageSkipped, match=r'such as moca, .* scores = \["moca"\]'):
        attention.run(
            make_cohort(np.ones((30, 1)), None, silly | {"moca": rng.integers(15, 31, 30)}), Settings(), Runner()
        )


@pytest.mark.parametrize(
    ("name", "message"),
    [("TMT4", 'Did you mean "tmt_4"'), ("hand", 'holds text, such as "left"'), ("iq", "numeric columns are: tmt_4")],
)
def test_a_score_that_is_no_numeric_column_is_refused(name, message):
    attributes = pd.DataFrame({"tmt_4": [1.0, 2.0], "hand": ["1", "left"]})
    check_scores(attributes, settings_for("tmt_4"))
    with pytest.raises(SettingsError, match=message):
        check_scores(attributes, settings_for(name))


def test_a_norms_file_scores_new_people_and_ranks_them_without_the_svr(fitted, tmp_path):
    with store_of(tmp_path / "store.duckdb", *fitted) as store:
        export_norms(store, tmp_path / "norms.duckdb")
        assert "accuracy, svr" in read_models(store)["attention"]
    with Store(tmp_path / "norms.duckdb") as norms:
        models = read_models(norms)
    new = connected_cohort(seed=1, metrics=("psi", "pli"))
    for name, stage in STAGES.items():
        result = stage.apply(new, models[name], fitted[2], Runner())
        new = new.after(name, result)
    rows = result.tables["predictions"].query("target == 'accuracy'")
    assert set(rows["model"]) == {"elastic_net", "combined"}
    by_age = result.tables["predictions"].query("target == 'by_age' and model == 'combined'")
    assert by_age["observed"].corr(by_age["predicted"]) > 0.9
    rows = rows.query("model == 'elastic_net'").merge(result.tables["attention_ranks"])
    reference = fitted[1]["attention"].tables["predictions"].query(f"target == 'accuracy' and {MAIN}")["predicted"]
    assert np.abs(rows["centile"] - stats.percentileofscore(reference, rows["predicted"])).mean() < 4
    assert rows["centile"].corr(rows["predicted"], method="spearman") == pytest.approx(1)
    without_centiles = new.recordings.loc[np.isnan(new.z).all(axis=1), "recording_id"].tolist()
    assert result.tables["recording_notes"]["recording_id"].tolist() == without_centiles
    assert len(rows) == 120 - len(without_centiles)
    assert rows["observed"].corr(rows["predicted"]) > 0.7
