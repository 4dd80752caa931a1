from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from eegcohort.core.catalog import feature_table
from eegcohort.features.summaries import describe
from eegcohort.io.inventory import take_inventory
from eegcohort.pipeline import run
from eegcohort.pipeline.copies import export_norms
from eegcohort.pipeline.score import score
from eegcohort.prediction.inputs import design
from eegcohort.preprocessing.steps import clean
from eegcohort.quality.batches import find_batches
from eegcohort.quality.verdicts import judge
from eegcohort.settings.analysis import QualitySettings
from eegcohort.settings.study import Settings
from eegcohort.simulate.truth import BATCH_SITE, planted_recordings
from eegcohort.store.layout import conform
from eegcohort.store.reader import Store
from tests.acquired import build_study, confounded, inventory_of
from tests.cohorts import make_cohort


def batches(low, high, rate=256.0, electrodes=19.0):
    rows = pd.DataFrame({"highpass_hz": low, "lowpass_hz": high, "sampling_rate": rate, "electrodes": electrodes})
    return find_batches(rows)["batch"]


def z_of(path, feature):
    with Store(path) as store:
        return store.table("feature_values", feature=feature).set_index("recording_id").sort_index()


@pytest.mark.parametrize("people", [4, 20, 2000])
def test_the_scatter_of_one_filters_estimates_is_one_batch(people):
    rng = np.random.default_rng(0)
    for low, high in ((0.45, 50), (1.4, 37), (0.8, 43)):
        edges = low * rng.lognormal(0, 0.15, people), high * rng.lognormal(0, 0.04, people)
        assert set(batches(*edges, electrodes=rng.integers(16, 20, people))) == {"main"}


def test_batches_are_named_by_what_sets_them_apart():
    assert batches([0.5] * 4 + [1.5] * 4, [45] * 4 + [30] * 4).unique().tolist() == ["0.5–45 Hz", "1.5–30 Hz"]
    assert set(batches([0.5] * 6, 45, rate=[250] * 3 + [500] * 3)) == {"250 samples a second", "500 samples a second"}
    assert set(batches([0.5] * 6, 45, electrodes=[19] * 3 + [64] * 3)) == {"19 electrodes", "64 electrodes"}
    assert batches([0.5] * 30 + [1.6], 45).value_counts().tolist() == [30, 1]


def test_people_whose_filters_no_control_shares_get_no_z_where_those_reach(built_once):
    path = built_once("confounded", confounded)
    complexity, theta = z_of(path, "hfd_O1"), z_of(path, "power_theta_O1")
    assert complexity["z"].notna().tolist() == [True] * 12 + [False] * 12
    assert complexity["raw"].notna().all()
    assert theta["z"][12:].min() > 2
    with Store(path) as store:
        assert "batch_unadjusted" in set(store.table("notes")["code"])
        patients = store.table("deviations", recording_id=theta.index[12:].tolist())
        assert not patients["feature"].str.contains("hfd|lzc|beta|gamma|exponent").any()


@pytest.fixture(scope="module")
def shared_batch(tmp_path_factory):
    return build_study(tmp_path_factory.mktemp("batches") / "s.duckdb", [""] * 14 + ["narrow"] * 10, ["narrow"] * 6)


def test_a_batch_with_controls_is_harmonized_as_a_site(shared_batch):
    values = z_of(shared_batch, "hfd_whole_head_mean")
    assert values["raw"][14:].max() < values["raw"][:14].min()
    assert abs(values["z"][24:].mean()) < 1
    with Store(shared_batch) as store:
        recordings = store.table("recordings")
    assert set(recordings["site"]) == {"lab"}
    assert recordings["site_term"].nunique() == 2


@pytest.mark.parametrize("with_controls", [True, False])
def test_one_new_person_is_matched_with_the_norms_batch(shared_batch, built_once, tmp_path, monkeypatch, with_controls):
    with Store(shared_batch if with_controls else built_once("confounded", confounded)) as store:
        export_norms(store, tmp_path / "norms.duckdb")
    monkeypatch.setattr(run, "take_inventory", lambda *_: inventory_of(["narrow"], 100, subject_group="patient"))
    score([], tmp_path / "norms.duckdb", tmp_path / "new.duckdb", jobs=1)
    z = z_of(tmp_path / "new.duckdb", "hfd_whole_head_mean")["z"].item()
    assert abs(z) < 2.5 if with_controls else np.isnan(z)
    assert abs(z_of(tmp_path / "new.duckdb", "power_alpha_O1")["z"].item()) < 3


@pytest.mark.parametrize(
    ("metric", "value", "verdict"), [("removed", 0.96, "OK"), ("removed", 0.6, "Good"), ("line", 0.3, "OK")]
)
def test_losing_nearly_everything_to_ica_or_keeping_a_line_is_not_good(metric, value, verdict):
    rows = pd.DataFrame({"recording_id": "r", "step": "clean", "metric": ["rbc", metric], "value": [0, value]})
    assert judge(rows, QualitySettings())["verdict"].item() == verdict


def test_the_demos_hidden_batch_is_found_and_no_other(demo_store):
    with Store(demo_store) as store:
        rows = store.table("acquisition").merge(planted_recordings(), on="recording_id")
    assert rows.groupby("site")["batch"].nunique().loc[lambda counts: counts > 1].to_dict() == {BATCH_SITE: 2}
    here = rows[rows["site"] == BATCH_SITE]
    assert here.groupby("batch")["band_passed"].nunique().eq(1).all()


def test_a_score_that_goes_with_muscle_is_not_predicted_from_what_muscle_reaches():
    rng = np.random.default_rng(0)
    score, names = rng.normal(size=60), ["power_gamma_T7", "power_theta_T7", "power_alpha_T7"]
    cohort = make_cohort(rng.normal(size=(60, 3)), attributes=pd.DataFrame({"score": score}))
    rows = conform("acquisition", pd.DataFrame({"batch": ["main"] * 60, "muscle_db": 3 * score + rng.normal(size=60)}))
    cohort = replace(cohort, features=feature_table(describe(names, Settings())), acquisition=rows.to_pandas())
    chosen = design(cohort, "score", Settings())
    assert set(cohort.features["feature"][chosen.sets[0].columns]) == set(names[1:])
    assert "goes with muscle" in chosen.notes[0]


def test_a_new_person_with_much_muscle_gets_no_z_where_it_reaches(shared_batch, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "take_inventory", lambda *_: inventory_of(["muscle " * 12], 100, subject_group="patient"))
    score([], shared_batch, tmp_path / "new.duckdb", jobs=1)
    assert z_of(tmp_path / "new.duckdb", "power_gamma_Cz")["z"].isna().item()
    assert z_of(tmp_path / "new.duckdb", "power_theta_Cz")["z"].notna().item()


@pytest.mark.real_data
def test_one_model_of_headset_is_one_batch_with_eyes_closed_and_open(shared):
    settings = Settings(cleaning={"ica": False})
    inventory = take_inventory([shared / "data/headset"], [], settings)
    for own, chosen in zip(inventory.both(), (settings, settings.for_other_condition()), strict=True):
        found = [clean(source.read(chosen), chosen.cleaning, 0).filters for source in own.sources.values()]
        assert set(batches([each.low for each in found], [min(each.high, 64) for each in found])) == {"main"}
