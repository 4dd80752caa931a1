"""How often people who keep their centile are said to have changed, and how often a planted change is found."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.error_rates.studies import COLUMNS
from benchmarks.error_rates.verdicts import real_power, scored
from eegcohort.cohort import Cohort
from eegcohort.stats.scan import ALPHA
from tests.cohorts import make_cohort
from tests.topomaps import Population, children, planted

_NEW = 100
_SIZES = (0, 2, 3)


def rates(draws: int = 6) -> pd.DataFrame:
    """A draw is a reference and its newcomers. A change is in one region of one measure, in between-person SDs."""
    designs: dict[str, tuple[Callable[[np.random.Generator], tuple[Cohort, Cohort]], int, float]] = {
        "150 children, 60 seen twice": (partial(_children, 150, 60), draws, 0.8),
        "60 children, 15 seen twice": (partial(_children, 60, 15), 2 * draws, 0),
    }
    if (power := real_power()) is not None:
        designs["Real band power, 40 adults seen three times"] = (partial(_real, power), draws, 0)
    rows = []
    for name, (design, times, least) in designs.items():
        found = [_judged(*design(np.random.default_rng(seed))) for seed in range(times)]
        pairs = pd.concat(found)
        stable, changed = pairs[pairs["size"] == 0], (pairs["p"] < ALPHA).groupby(pairs["size"]).mean()
        rows += [
            (name, "stable, called changed", changed[0], 0.03, 0.08),
            (name, "their features beyond 1.96", stable["extreme"].sum() / stable["judged"].sum(), 0.03, 0.08),
            (name, "2 SD found", changed[2], 0, 1),
            (name, "3 SD found", changed[3], least, 1),
        ]
    return pd.DataFrame(rows, columns=COLUMNS)


def _judged(reference: Cohort, new: Cohort) -> pd.DataFrame:
    """``visit_changes`` with each pair's ``size``: the newcomers run through the sizes in equal parts."""
    person, names = pd.factorize(new.recordings["subject_id"])
    sizes = new.recordings[["recording_id"]].assign(size=np.repeat(_SIZES, len(names) // len(_SIZES))[person])
    return scored(reference, new, "norms", "stability").tables["visit_changes"].merge(sizes)


def _children(controls: int, returning: int, rng: np.random.Generator) -> tuple[Cohort, Cohort]:
    population = Population(rng, connection_bands=1)
    change = np.vstack([size * planted(rng, population.names, _NEW) for size in _SIZES])
    return children(population, controls, returning), children(population, len(change), len(change), change)


def _real(power: pd.DataFrame, rng: np.random.Generator) -> tuple[Cohort, Cohort]:
    names, visits = power.columns.tolist(), rng.permutation(power.to_numpy().reshape(-1, 3, power.shape[1]))
    new, sd = np.vstack([visits[40:]] * len(_SIZES)), np.log(power.to_numpy()).std(axis=0)
    new[:, 1] *= np.exp(sd * np.vstack([size * planted(rng, names, len(visits) - 40) for size in _SIZES]))

    def cohort(values: np.ndarray) -> Cohort:
        person, visit = np.divmod(np.arange(values.shape[0] * values.shape[1]), values.shape[1])
        return make_cohort(np.vstack(list(values)), names, subject_id=person.astype(str), session=visit.astype(str))

    return cohort(visits[:40]), cohort(new)
