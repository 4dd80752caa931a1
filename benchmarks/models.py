"""A simulated trial's mixed model on every feature, beside a loop over statsmodels' MixedLM; and a classifier."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import statsmodels.formula.api as smf

from benchmarks.error_rates.models import Study, simulated, tested
from benchmarks.timing import cpu_seconds, report_ratio, report_time
from eegcohort.comparison.classifier import classify
from tests.cohorts import make_cohort, store_of

FEATURES, _PEER_FEATURES = 1700, 10
TRIAL = Study("group * visit + age", "group:visit", (50, 50), 3, dropout=0.3)


def measure() -> None:
    """Print the CPU time from the formula to the table of tests."""
    rows, values = simulated(np.random.default_rng(0), TRIAL, FEATURES)
    ours = cpu_seconds(lambda: tested(rows, values, TRIAL), 3)
    report_time(f"  {FEATURES:,} features, 100 people, 3 visits", ours, 2)

    def peer() -> None:
        for y in values.T[:_PEER_FEATURES]:
            smf.mixedlm("y ~ subject_group * session + age", rows.assign(y=y), groups="subject_id").fit()

    with warnings.catch_warnings(action="ignore"):  # of convergence
        theirs = cpu_seconds(peer, 1) * FEATURES / _PEER_FEATURES
    report_ratio("  The same", ours, "statsmodels, with a random intercept", theirs, 50)

    first = rows["visit"] == 1
    people = rows[first]
    cohort = make_cohort(values[first], age=people["age"], sex=people["sex"], subject_group=people["subject_group"])
    with TemporaryDirectory() as folder, store_of(Path(folder) / "study.duckdb", cohort) as store:
        report_time("  A classifier of their first visits", cpu_seconds(lambda: classify(store, "group=g0"), 1), 15)


if __name__ == "__main__":
    measure()
