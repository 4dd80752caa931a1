"""Two groups on every feature of a store, beside statsmodels: python -m benchmarks.comparison STORE."""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

from benchmarks.timing import duration, report_ratio, report_time
from eegcohort.comparison.design import GroupDesign
from eegcohort.comparison.groups import compare
from eegcohort.store.queries import Value, ValueReader, tile_blocks
from eegcohort.store.reader import Store

_PEER_FEATURES = 10


def _seconds(work: Callable[[], object]) -> tuple[float, float]:
    """Wall and CPU time."""
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - cpu


def measure(path: Path) -> None:
    """Print the time of women against men once the file has been read, and how much of it is reading."""
    with Store(path) as store, threadpool_limits(1):
        result = compare(store, "sex=F", "sex=M")
        assert isinstance(result.design, GroupDesign)
        ids, features, layout = result.people["recording_id"], result.features["feature"], result.design.layout
        wall, cpu = _seconds(lambda: compare(store, "sex=F", "sex=M"))
        report_time(
            f"  Comparing {len(ids):,} people on {len(features):,} features ({duration(cpu)} of CPU)", wall, 1.5
        )

        def read(reader: ValueReader, value: Value) -> None:
            for block in tile_blocks(len(ids), len(features)):
                reader.read(value, block)

        everyone, sample = ValueReader(store, ids, features), ValueReader(store, ids.iloc[layout.sample], features)
        _, reading = _seconds(lambda: (read(everyone, "raw"), read(sample, "z")))
        report_time("  CPU time of reading their values, and a sample's z", reading)

        design, values = np.column_stack([layout.in_a, layout.covariates]), everyone.read("raw", slice(_PEER_FEATURES))
        with warnings.catch_warnings(action="ignore"):  # of the design's redundant columns
            _, theirs = _seconds(lambda: [sm.OLS(y, design, missing="drop").fit(cov_type="HC2") for y in values.T])
        report_ratio(
            "  CPU time for a feature", cpu / len(features), "statsmodels, on one scale", theirs / values.shape[1]
        )


if __name__ == "__main__":
    measure(Path(sys.argv[1]))
