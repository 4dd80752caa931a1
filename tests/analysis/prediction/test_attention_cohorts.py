"""The attention stage in whole builds: the demo, and real cohorts."""

import numpy as np
import pytest

from eegcohort.core.catalog import feature_name
from eegcohort.pipeline.build import build
from eegcohort.settings.study import Settings
from eegcohort.simulate.truth import CONNECTIONS, SCORES
from eegcohort.store.reader import Store
from eegcohort_dashboard.pages.attention import BASELINE, COMBINED, outcomes
from tests.pages import render

QUICK = {"repeats": 2, "permutations": 19}
OTHER_STAGES = ["harmonization", "brain_age", "stability", "phenotypes"]


@pytest.mark.parametrize("planted", CONNECTIONS, ids=lambda each: f"{each.channel}-{each.channel_b}")
def test_each_connection_planted_in_the_demo_is_always_chosen_with_its_sign(demo_store, planted):
    pair = (planted.channel, planted.channel_b)
    names = [feature_name("psi", planted.band, *channels) for channels in (pair, pair[::-1])]
    with Store(demo_store) as store:
        (row,) = store.table("attention_selection", target=planted.score, feature=names).itertuples()
    assert row.frequency == row.used == 1
    assert row.weight * planted.sign > 0


@pytest.mark.parametrize("score", SCORES)
def test_the_demos_scores_are_predicted_above_the_baseline(demo_store, score):
    with Store(demo_store) as store:
        outcome = outcomes(store)[score]
    assert outcome.above_chance
    assert outcome.metric("r")["value"] > outcome.metric("r", BASELINE)["value"]
    assert outcome.metric("r", "svr")["value"] > outcome.metric("r", BASELINE)["value"]


@pytest.mark.parametrize("model", ["elastic_net", "svr", COMBINED])
def test_the_demos_predictions_are_calibrated(demo_store, model):
    with Store(demo_store) as store:
        rows = store.table("predictions", model=model, feature_set="psi_centiles", validation="kfold")
    slopes = [np.polyfit(own["predicted"], own["observed"], 1)[0] for _, own in rows.groupby("target")]
    assert len(slopes) == len(SCORES)
    assert 0.8 <= min(slopes) <= max(slopes) <= 1.25


@pytest.mark.real_data
def test_on_five_sites_spectral_features_add_nothing_clear_to_age_and_sex(shared, tmp_path):
    folder, path = shared / "data/five-sites", tmp_path / "store.duckdb"
    settings = Settings.model_validate({"attention": QUICK | {"scores": ["tmt_4", "cw_3"]}})
    build(
        [folder / "features.csv"],
        path,
        participants=[folder / "scores.tsv"],
        settings=settings,
        skip=OTHER_STAGES,
        jobs=1,
    )
    with Store(path) as store:
        assert store.table("attention_targets")["n_people"].tolist() == [110, 111]
        assert outcomes(store)["tmt_4"].metric("r", BASELINE)["low"] > 0  # trail making slows with age
        for score in settings.attention.scores:
            assert render(store, "attention", score=score).finding.startswith("EEG adds nothing clear")


@pytest.mark.real_data
def test_on_eegmat_arithmetic_is_modelled_from_measured_connectivity_beside_age_and_sex(shared, tmp_path):
    folder, path = shared / "data/eegmat", tmp_path / "store.duckdb"
    options = {"attention": QUICK | {"scores": ["Number of subtractions"]}, "cleaning": {"ica": False, "ransac": False}}
    settings = Settings.model_validate(options)
    build([folder], path, participants=[folder / "subject-info.csv"], settings=settings, skip=OTHER_STAGES, jobs=1)
    with Store(path) as store:
        assert store.table("attention_targets")["feature_set"].item().startswith("psi_")
        assert store.table("attention_targets")[["n_people", "baseline"]].to_numpy().tolist() == [[24, "age and sex"]]
        assert "to age and sex in predicting Number of subtractions" in render(store, "attention").finding
