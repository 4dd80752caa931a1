"""Cluster tests over channels, on smooth noise."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.error_rates.paired import FEW, GROUPS, PILOT, UNEVEN
from benchmarks.error_rates.studies import COLUMNS, Cell, draw_people
from eegcohort.comparison.design import design_groups
from eegcohort.core.arrays import FloatArray
from eegcohort.stats.comparison import change_regression, group_regression, paired_regression
from eegcohort.stats.multiplicity import ChannelSet, cluster_test, neighbours
from eegcohort.stats.regression import Regression

_PLACES = np.array([(x, y) for x in np.linspace(-0.7, 0.7, 4) for y in np.linspace(-0.7, 0.7, 4)])
_CHANNELS, _MAPS = len(_PLACES), 2
_SMOOTHING = np.exp(-np.sum((_PLACES[:, None] - _PLACES) ** 2, axis=2) / 0.3)
_SETS = [ChannelSet(at * _CHANNELS + np.arange(_CHANNELS), neighbours(_PLACES)) for at in range(_MAPS)]


def _noise(rng: np.random.Generator, people: int) -> FloatArray:
    """Unit variance, with neighbouring channels correlated by about 0.7."""
    smooth = rng.normal(size=(people, _MAPS, _CHANNELS)) @ (_SMOOTHING / np.linalg.norm(_SMOOTHING, axis=0))
    return smooth.reshape(people, -1)


def _groups(rng: np.random.Generator, cells: tuple[Cell, ...], kind: str, sd: float, effect: float = 0) -> Regression:
    design = design_groups(draw_people(rng, *cells), *GROUPS)
    people, patient = design.people, design.in_a[:, None]
    values = _noise(rng, len(people)) * np.where(patient, sd, 1)
    values += (people[["site"]] == "B").to_numpy() + 2 * np.log(people[["age"]].to_numpy() / 40)
    values[:, [0, 1, 4, 5]] += effect * patient
    match kind:
        case "skewed":
            values = np.exp(values)
        case "gaps":
            values[np.ix_(rng.random(len(people)) < 0.3, np.arange(0, values.shape[1], 3))] = np.nan
        case "zeros":
            values = np.maximum(values, 0)
        case "change":
            level = _noise(rng, len(people)) + patient
            return change_regression(level + values + 1, level, design.layout)
    return group_regression(values, design.layout)


def _pairs(rng: np.random.Generator, people: int) -> Regression:
    level, sd = _noise(rng, people), 3 ** rng.uniform(-1.5, 0.5, (people, 1))
    return paired_regression(np.exp(level + sd * _noise(rng, people)), np.exp(level + sd * _noise(rng, people)))


def _studies() -> Iterator[tuple[str, Callable[[np.random.Generator], Regression]]]:
    for name, cells, kind, sd in (
        ("8 against 80, with 3 times the SD", FEW, "normal", 3),
        ("8 against 80, half zeros", FEW, "zeros", 1),
        ("10 against 10, with gaps", PILOT, "gaps", 1),
        ("Uneven sites, older patients, skewed", UNEVEN, "skewed", 2),
        ("Change, uneven sites, older patients", UNEVEN, "change", 2),
    ):
        yield name, partial(_groups, cells=cells, kind=kind, sd=sd)
    yield "12 pairs, skewed", partial(_pairs, people=12)


def rates(draws: int = 600) -> pd.DataFrame:
    """How often any cluster of two topomaps has p < 0.05, on noise and with a planted patch."""

    def found(study: Callable[[np.random.Generator], Regression], seed: int, draws: int) -> float:
        rng = np.random.default_rng(seed)
        return float(np.mean([(cluster_test(study(rng), _SETS, draw)["p"] < 0.05).any() for draw in range(draws)]))

    rows = [
        (name, "any cluster", found(study, seed, draws), 0.02, 0.08) for seed, (name, study) in enumerate(_studies())
    ]
    planted = partial(_groups, cells=UNEVEN, kind="normal", sd=1, effect=1.5)
    rows.append(("1.5 SD at 4 of 32 channels, uneven sites", "any cluster", found(planted, 0, draws // 4 + 1), 0.8, 1))
    return pd.DataFrame(rows, columns=COLUMNS)
