"""How often the interval of ICC(A,1) holds the ICC of the scale that it names."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.error_rates.studies import COLUMNS, lifespan_networks
from eegcohort.core.arrays import FloatArray
from eegcohort.stats.anova import intraclass, on_normal_scale

_TRUTH = 0.8
_MEASURED: dict[str, Callable[[FloatArray], FloatArray]] = {
    "normal": lambda values: 10 + values,
    "log-normal": lambda values: np.exp(0.8 * values),
    "skewed, with negative values": lambda values: np.exp(1.5 * values) - 1,
}


def coverage(values: FloatArray, visits: int, truth: float) -> float:
    """The share of features whose interval holds ``truth``. The rows run through each person's visits."""
    people, sessions = np.divmod(np.arange(len(values)), visits)
    table = intraclass(on_normal_scale(values, people, sessions)[0], people, sessions)["ICC(A,1)"].dropna()
    return float(((table["low"] <= truth) & (truth <= table["high"])).mean())


def rates(draws: int = 2000) -> pd.DataFrame:
    """Each draw is a feature of its own."""
    rng, rows = np.random.default_rng(0), []
    for people, visits in ((20, 2), (60, 3), (300, 2)):
        own = np.sqrt(_TRUTH) * rng.normal(size=(people, draws)).repeat(visits, axis=0)
        values = own + np.sqrt(1 - _TRUTH) * rng.normal(size=own.shape)
        for name, measured in _MEASURED.items():
            rows.append((f"{people} × {visits} visits, {name}", coverage(measured(values), visits, _TRUTH)))
    if real := lifespan_networks():
        shuffled = np.hstack([rng.permutation(real[1])[:120] for _ in range(-(-draws // real[1].shape[1]))])
        rows.append(("Real rows, paired at random", coverage(shuffled, 2, 0)))
    return pd.DataFrame([(name, "interval holds the ICC", rate, 0.92, 0.98) for name, rate in rows], columns=COLUMNS)
