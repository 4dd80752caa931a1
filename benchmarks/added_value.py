"""How often the permutation test says that EEG adds to age, sex and site, on simulated people where it adds nothing."""

import sys

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from eegcohort.prediction.predictor import SelectionRules
from eegcohort.prediction.validation import Problem, shuffled_gains
from eegcohort.stats.demographics import Demographics

# Each site's people, youngest and oldest age, and SD of the score.
DESIGNS = {
    "one site of 24": [(24, 20, 80, 1.0)],
    "sites of 70, 20 and 6": [(70, 6, 30, 0.5), (20, 25, 85, 1.5), (6, 60, 80, 3.0)],
}
FEATURES, SHUFFLES = 30, 19


def simulate(design: str, seed: int) -> tuple[Problem, pd.DataFrame]:
    """The score and every feature follow age, sex and site, in their mean and in their spread, but not each other."""
    rng = np.random.default_rng(seed)
    sizes, youngest, oldest, spread = map(np.array, zip(*DESIGNS[design], strict=True))
    site = np.repeat(np.arange(len(sizes)), sizes)
    age, female = rng.uniform(youngest[site], oldest[site]), rng.random(len(site)) < 0.7 - 0.2 * site
    trend = age / 15 + 4 * np.exp(-age / 8) + female + site
    spread = spread[site] * (0.5 + age / 60)
    values = trend[:, None] * rng.normal(size=FEATURES) + spread[:, None] * rng.normal(size=(len(site), FEATURES))
    people = pd.DataFrame({"age": age, "sex": np.where(female, "F", "M"), "site": site.astype(str)})
    return Problem(values, trend + spread * rng.normal(size=len(site)), SelectionRules(), seed), people


def p_value(problem: Problem, people: pd.DataFrame) -> float:
    gains = np.array(shuffled_gains(problem, Demographics(people), range(SHUFFLES + 1)))
    return float(np.mean(gains >= gains[0]))


def main(cohorts: int) -> None:
    for design in DESIGNS:
        with threadpool_limits(1):
            p = np.array([p_value(*simulate(design, seed)) for seed in range(cohorts)])
        print(f"{design}: p is at most 0.05 in {(p <= 0.05).sum()} of {cohorts} cohorts")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
