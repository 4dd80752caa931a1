"""How often the verdict by family fires in healthy newcomers, and how often it finds a planted regional deviation."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.error_rates.studies import COLUMNS
from eegcohort.cohort import Cohort, StageResult
from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.stats.scan import ALPHA
from tests.cohorts import make_cohort
from tests.topomaps import Population, planted

SETTINGS = Settings(norms={"subsample_draws": 0})
_NEW = 100


def rates(draws: int = 12) -> pd.DataFrame:
    """A draw is a reference and its newcomers. The targets for power hold from 40 controls."""
    designs: dict[str, tuple[Callable[[np.random.Generator], tuple[Cohort, Cohort]], int, float]] = {
        "300 controls": (partial(_simulated, 300), max(draws // 4, 1), 0.8),
        "50 controls": (partial(_simulated, 50), max(draws // 2, 1), 0.8),
        "20 controls": (partial(_simulated, 20), draws, 0),
        "10 controls without ages": (partial(_simulated, 10, aged=False), draws, 0),
    }
    if (power := real_power()) is not None:
        first = power.groupby(level=0).head(1)
        designs["Real band power, 40 controls"] = (partial(_real, first, 40), draws, 0.8)
        designs["Real band power, 15 controls"] = (partial(_real, first, 15), draws, 0)
    rows = []
    for name, (design, times, least) in designs.items():
        healthy, deviant = np.mean([_fired(*design(np.random.default_rng(seed))) for seed in range(times)], axis=0)
        rows += [(name, "healthy, called unusual", healthy, 0.03, 0.08), (name, "3 SD found", deviant, least, 1)]
    return pd.DataFrame(rows, columns=COLUMNS)


def real_power() -> pd.DataFrame | None:
    """Absolute and relative power of 60 people at three visits, or None, with a message, without the shared data."""
    path = Path(os.environ.get("EEGCOHORT_SHARED", "../shared")) / "data/retest-spectra/spectra.parquet"
    if not path.is_file():
        print(f"  Real band power is not run: there is no {path}. Set EEGCOHORT_SHARED.")
        return None
    spectra = pd.read_parquet(path, filters=[("channel", "in", TEN_TWENTY)])
    bands = ["delta", "theta", "alpha", "beta", "gamma"]
    spectra["band"] = pd.cut(spectra["frequency"], [1, 4, 8, 13, 30, 45], right=False, labels=bands)
    power = spectra.groupby(["participant_id", "session", "band", "channel"], observed=True)["power"].sum()
    relative = power / power.groupby(["participant_id", "session", "channel"], observed=True).transform("sum")
    table = pd.concat({"power": power.unstack([2, 3]), "relative_power": relative.unstack([2, 3])}, axis=1)
    return table.set_axis(["_".join(parts) for parts in table.columns], axis=1)


def scored(reference: Cohort, new: Cohort, *stages: str) -> StageResult:
    """What the last of ``stages`` finds in ``new``, by the models of ``reference``."""
    for name in stages:
        fitted = STAGES[name].run(reference, SETTINGS, Runner())
        result = STAGES[name].apply(new, fitted.models, SETTINGS, Runner())
        reference, new = reference.after(name, fitted), new.after(name, result)
    return result


def _simulated(controls: int, rng: np.random.Generator, aged: bool = True) -> tuple[Cohort, Cohort]:
    """The newcomers come twice: as they are, and with a deviation. Small references, drawn most, have 570 features."""
    population = Population(rng, connection_bands=7 if controls >= 50 else 1)
    ages = np.r_[20, 70, rng.uniform(20, 70, controls - 2), np.tile(rng.uniform(20, 70, _NEW), 2)]
    own, new = population.draw(controls), population.draw(_NEW)
    z = np.vstack([own, new, new + 3 * planted(rng, population.names, _NEW)])
    values = population.values(z, ages if aged else np.full(len(z), 40))
    ages = ages if aged else np.full(len(z), np.nan)
    parts = (slice(controls), slice(controls, None))
    reference, newcomers = (make_cohort(values[part], population.names, age=ages[part]) for part in parts)
    return reference, newcomers


def _real(power: pd.DataFrame, controls: int, rng: np.random.Generator) -> tuple[Cohort, Cohort]:
    values, names = rng.permutation(power.to_numpy()), power.columns.tolist()
    new = values[controls:]
    deviant = new * np.exp(3 * np.log(values).std(axis=0) * planted(rng, names, len(new)))
    return make_cohort(values[:controls], names), make_cohort(np.vstack([new, deviant]), names)


def _fired(reference: Cohort, new: Cohort) -> FloatArray:
    p = scored(reference, new, "norms").tables["deviations"].groupby("recording_id")["p"].min()
    return (p[new.recordings["recording_id"]].to_numpy() < ALPHA).reshape(2, -1).mean(axis=1)
