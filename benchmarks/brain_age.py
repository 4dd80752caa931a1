"""Dependency coefficients beside scikit-learn's lasso, and the whole brain age stage on two workers."""

import time

import numpy as np
from scipy.stats import zscore
from sklearn.linear_model import Lasso

from benchmarks.timing import cpu_seconds, report_ratio, report_time
from eegcohort.brain_age.inputs import dependency_coefficients
from eegcohort.cohort import Cohort
from eegcohort.core.arrays import FloatArray
from eegcohort.parallel.runner import Runner
from eegcohort.parallel.workers import start_workers
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from tests.aging import aging_cohort, oscillatory_names

brain_age = STAGES["brain_age"]

PEOPLE, SITES, CHANNELS = 2000, 14, 18
_GROUPS = np.repeat(np.arange(4), [2, 3, 4, 4])
_PEER_PEOPLE = 20


def simulated_maps(people: int) -> FloatArray:
    """(people, 13, channels). Ratios and relative powers come from the same four bands, so they are as collinear as
    real ones, which is what makes the lasso slow."""
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(people, 9, 3)) @ rng.normal(size=(people, 3, CHANNELS))
    sources += 0.5 * rng.normal(size=sources.shape)
    power = np.exp(0.15 * sources[:, 5:])
    ratios = power[:, [1, 0, 0, 1]] / power[:, [3, 1, 2, 2]]
    return np.hstack([sources[:, :5], ratios, power / power.sum(axis=1, keepdims=True)])


def _one_lasso_at_a_time(maps: FloatArray, lambda1: float) -> None:
    for person in zscore(maps, axis=2):
        for target, y in enumerate(person):
            x = np.delete(person, target, axis=0).T
            alpha = lambda1 * np.abs(x.T @ y).max() / CHANNELS
            Lasso(alpha=alpha, fit_intercept=False, tol=1e-8, max_iter=100_000).fit(x, y)


def time_dependencies() -> None:
    maps, options = simulated_maps(PEOPLE), Settings().brain_age
    ours = cpu_seconds(lambda: dependency_coefficients(maps, _GROUPS, options.lambda1, options.lambda2), repeats=3)
    report_time(f"Dependency coefficients (ODC) of {PEOPLE:,} people", ours, limit=5)
    theirs = cpu_seconds(lambda: _one_lasso_at_a_time(maps[:_PEER_PEOPLE], options.lambda1), repeats=1)
    report_ratio("One person's", ours / PEOPLE, "scikit-learn's lasso, without groups", theirs / _PEER_PEOPLE)


def time_stage(cohort: Cohort) -> None:
    started = time.perf_counter()
    with start_workers(2, None) as workers:
        design = brain_age.run(cohort, Settings(), Runner(workers)).tables["brain_age_design"].iloc[0]
    what = f"The stage, {design['n_people']:,} people × {design['n_inputs']} inputs at {SITES} sites, two workers"
    report_time(what, time.perf_counter() - started, limit=300)


def main() -> None:
    time_dependencies()
    time_stage(aging_cohort(PEOPLE, oscillatory_names(), SITES))


if __name__ == "__main__":
    main()
