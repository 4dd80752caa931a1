"""The whole 20 × 5-fold analysis of one score at the paper's size, on pure noise."""

import time
from dataclasses import replace

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

from benchmarks.timing import report_time
from eegcohort.core.catalog import THIRTY_TWO
from eegcohort.features.connectivity import BAND_EDGES, pair_features
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from tests.cohorts import make_cohort

attention = STAGES["attention"]

PEOPLE = 189


def main() -> None:
    rng = np.random.default_rng(0)
    names = [name for band in BAND_EDGES for name in pair_features("psi", band, tuple(THIRTY_TWO))]
    z = rng.normal(size=(PEOPLE, len(names)))
    cohort = make_cohort(expit(z), names, {"score": rng.normal(size=PEOPLE)}, age=rng.uniform(18, 30, PEOPLE))
    options = {"scores": ["score"], "permutations": 19, "published": True}

    with threadpool_limits(1):
        start = time.process_time()
        result = attention.run(replace(cohort, z=z), Settings.model_validate({"attention": options}), Runner())
        seconds = time.process_time() - start
    what = f"{PEOPLE} people × {len(names):,} features on one core: both models, both forms and both protocols"
    report_time(what, seconds, limit=120)
    for row in result.tables["model_scores"].query("metric == 'r'").itertuples():
        print(f"  r on noise, {row.validation}, {row.model}, {row.feature_set}: {row.value:.2f}")


if __name__ == "__main__":
    main()
