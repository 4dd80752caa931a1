"""A simulated trial's mixed model on every feature, beside a loop over statsmodels' MixedLM."""

import warnings

import numpy as np
import statsmodels.formula.api as smf

from benchmarks.error_rates.models import Study, simulated, tested
from benchmarks.timing import cpu_seconds, report_ratio, report_time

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


if __name__ == "__main__":
    measure()
