"""Simulated connectivity with a score that two connections drive."""

from functools import cache

import numpy as np
from scipy.special import expit

from eegcohort.features.connectivity import BAND_EDGES, CHANNELS_ARRAY, PARTS_ARRAY, pair_features
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from tests.cohorts import make_cohort, run_stages

attention = STAGES["attention"]
harmonization = STAGES["harmonization"]
norms = STAGES["norms"]

CHANNELS = ("F3", "F4", "P3", "P4")
RAISES, LOWERS = "psi_beta_F3_P4", "psi_theta_F4_P3"
STAGES = {"harmonization": harmonization, "norms": norms, "attention": attention}


def settings_for(*scores, metrics=("psi",), **options):
    quick = {"scores": scores, "repeats": 2, "permutations": 39} | options
    return Settings.model_validate({"attention": quick, "connectivity": {"metrics": metrics}})


def connected_cohort(people=120, seed=0, metrics=("psi",), part_noise=0.5, **columns):
    """``accuracy`` follows two PSI connections, ``by_age`` only age, ``noise`` nothing; ``rare`` is known for five."""
    rng = np.random.default_rng(seed)
    names = [name for metric in metrics for band in BAND_EDGES for name in pair_features(metric, band, CHANNELS)]
    traits, age, site = rng.normal(size=(people, len(names))), rng.uniform(20, 70, people), np.arange(people) % 2
    signal = traits[:, names.index(RAISES)] - traits[:, names.index(LOWERS)]
    scores = {
        "accuracy": 80 + 4 * signal + 3 * rng.normal(size=people),
        "by_age": age + 5 * rng.normal(size=people),
        "noise": rng.normal(size=people),
        "rare": np.where(np.arange(people) < 5, age, np.nan),
    }
    latent = traits + (site + age / 50)[:, None]
    parts = expit((latent[:, None, :42] + part_noise * rng.normal(size=(people, 5, 42))) / 3)
    arrays = {f"p{row:04d}": {PARTS_ARRAY: parts[row], CHANNELS_ARRAY: np.array(CHANNELS)} for row in range(people)}
    described = {"age": age, "site": np.array(["A", "B"])[site], "sex": rng.choice(["F", "M"], people)}
    return make_cohort(expit(latent / 3), names, scores, arrays, **(described | columns))


@cache
def fitted_cohort():
    """The cohort, its stages' results and their settings, with every kind of score and comparison."""
    metrics = ("psi", "pli")
    settings = settings_for("accuracy", "by_age", "noise", "rare", metrics=metrics, published=True)
    return *run_stages(connected_cohort(metrics=metrics), STAGES, settings), settings
