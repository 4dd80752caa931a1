"""A study in which 0 means "no peak"."""

import numpy as np
import pandas as pd

from eegcohort.pipeline.build import build

CHANNELS = ("F3", "F4", "C3", "C4", "Cz", "O1", "O2")
PEAKS = [f"theta_pw-{channel}" for channel in CHANNELS]


def peak_table(people=240, seed=0):
    """Patients have a peak less often, and a higher one. South finds fewer peaks, and the second visit more.

    A peak's height repeats from visit to visit, while whether it is found does not.
    """
    rng = np.random.default_rng(seed)
    person, later = np.tile(np.arange(people), 2), np.repeat([False, True], people)
    patient, south = person % 2 == 0, person % 4 < 2
    heights = rng.normal(0, 0.2, (people, len(PEAKS)))[person] + rng.normal(0, 0.04, (2 * people, len(PEAKS)))
    chance = 0.8 - 0.35 * patient - 0.2 * south + 0.18 * later
    found = rng.random(heights.shape) < chance[:, None]
    return pd.DataFrame(np.exp(heights + 0.25 * patient[:, None]) * found, columns=PEAKS).assign(
        noise=rng.normal(size=2 * people),
        participant_id=[f"p{number:03}" for number in person],
        session=np.where(later, "post", "pre"),
        group=np.where(patient, "patient", "control"),
        site=np.where(south, "South", "North"),
        age=rng.uniform(20, 70, people).round(1)[person],
    )


def build_peaks(path):
    """The table's store, with a ``memory`` score that is higher in the old."""
    table = peak_table()
    scores = table.drop_duplicates("participant_id")[["participant_id", "age"]]
    scores = scores.assign(memory=scores.pop("age") + np.random.default_rng(1).normal(0, 9, len(scores)))
    settings = {"norms": {"folds": 2, "subsample_draws": 0}, "columns": {"features": ["noise"]}}
    build(table, path, participants=scores, settings=settings, skip=["brain_age", "attention"], jobs=1)
