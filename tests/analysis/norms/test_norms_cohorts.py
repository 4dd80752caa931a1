"""Norms through the whole build: on real cohorts, and on the demo, whose truth is known."""

import numpy as np
import pandas as pd
import pytest

from eegcohort.norms.queries import curves_for
from eegcohort.pipeline.build import build
from eegcohort.pipeline.score import score
from eegcohort.pipeline.stages import STAGES
from eegcohort.simulate import truth
from eegcohort.stats.validation import mean_centile_error
from eegcohort.store.queries import feature_values
from eegcohort.store.reader import Store

OTHER_STAGES = [stage for stage in STAGES if stage not in ("harmonization", "norms")]


@pytest.mark.real_data
def test_every_feature_of_lifespan_networks_gets_a_calibrated_norm(lifespan_store):
    with Store(lifespan_store) as store:
        fits, values = store.table("norm_fits"), store.table("feature_values")
    assert values.loc[values["raw"] == 0, "feature"].nunique() == 3
    assert values["z"].count() == 28 * 1945
    assert fits["converged"].all()
    assert fits["mace"].max() < 0.03


@pytest.mark.real_data
def test_a_fifth_of_lifespan_networks_is_calibrated_against_the_rest(shared, tmp_path):
    table = pd.read_csv(shared / "data/lifespan-networks/features.csv")
    fifth = np.random.default_rng(0).permutation(len(table)) % 5 == 0
    table[~fifth].to_csv(tmp_path / "reference.csv", index=False)
    table[fifth].to_csv(tmp_path / "new.csv", index=False)
    build([tmp_path / "reference.csv"], tmp_path / "reference.duckdb", skip=OTHER_STAGES, jobs=1)
    score([tmp_path / "new.csv"], tmp_path / "reference.duckdb", tmp_path / "new.duckdb", jobs=1)
    with Store(tmp_path / "new.duckdb") as store:
        z = store.table("feature_values").pivot(index="recording_id", columns="feature", values="z").to_numpy()
    print(f"mean MACE {mean_centile_error(z).mean():.4f}")
    assert z.shape == (389, 28)
    assert np.isfinite(z).mean() > 0.99
    assert mean_centile_error(z).mean() <= 0.03


@pytest.fixture(scope="module")
def demo(demo_store):
    with Store(demo_store) as store:
        yield store


def first_visits(store, values):
    """``values`` of each included person's first visit, with their group."""
    people = store.table("recordings", ["recording_id", "subject_group"], status="included", visit=1)
    return values.merge(people)


def median_by_age(store, feature):
    curves = curves_for(store, feature, None)
    return curves[(curves["centile"] == 50) & curves["age"].between(7, 75)].set_index("age")["value"]


def test_the_demo_recovers_the_planted_alpha_frequency(demo):
    median = median_by_age(demo, "alpha_peak_O1")
    gap = median - truth.alpha_frequency(median.index.to_numpy())
    print(f"alpha peak: {gap.abs().mean():.2f} Hz from the planted curve, highest at {median.idxmax():g}")
    assert gap.abs().mean() < 0.25
    assert 16 <= median.idxmax() <= 45


def test_the_demo_recovers_the_planted_fall_of_the_exponent(demo):
    median = median_by_age(demo, "exponent_Cz")
    planted = truth.exponent(median.index.to_numpy())
    print(f"exponent: r {np.corrcoef(median, planted)[0, 1]:.3f}, slope {np.polyfit(planted, median, 1)[0]:.2f}")
    assert np.corrcoef(median, planted)[0, 1] > 0.95
    assert np.polyfit(planted, median, 1)[0] == pytest.approx(1, abs=0.5)


def test_the_demos_clinical_group_has_slower_alpha_and_more_relative_theta_but_usual_fast_bands(demo):
    unplanted = ["psi_gamma1_Fp1_C4", "psi_beta_F3_P4", "power_gamma_Cz"]
    values = first_visits(demo, feature_values(demo, ["alpha_peak_O1", "relative_power_theta_O1", *unplanted]))
    z = values[values["subject_group"] == "clinical"].groupby("feature")["z"].mean()
    chance = 3 / np.sqrt(truth.CLINICAL_PEOPLE)
    assert z["alpha_peak_O1"] < -chance
    # Absolute theta power varies mostly with the planted differences in overall amplitude.
    assert z["relative_power_theta_O1"] > chance
    assert z[unplanted].abs().max() < chance


def test_the_demos_controls_are_extreme_at_the_nominal_rate(demo):
    values = first_visits(demo, demo.table("feature_values", ["recording_id", "z"])).dropna()
    z = values.loc[values["subject_group"] == "control", "z"]
    held_out = np.stack(demo.table("norm_fits", ["observed"], reason=None)["observed"]).mean(axis=0)
    print(f"beyond ±1.96: {(z.abs() > 1.96).mean():.4f}; held out, under each centile: {held_out.round(4)}")
    assert [(z < -1.96).mean(), (z > 1.96).mean()] == pytest.approx([0.025, 0.025], abs=0.006)
    assert held_out == pytest.approx([0.05, 0.25, 0.5, 0.75, 0.95], abs=0.01)
