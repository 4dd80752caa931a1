"""Paired comparisons of people who do not change, and comparisons of groups that change alike."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.error_rates.studies import COLUMNS, Cell, draw_people
from eegcohort.comparison.design import design_groups
from eegcohort.core.arrays import FloatArray
from eegcohort.selection import CohortFilter
from eegcohort.stats.comparison import compare_changes, compare_pairs
from eegcohort.stats.multiplicity import by_family

FEATURES = 50
GROUPS = CohortFilter({"group": ("patient",)}), CohortFilter({"group": ("control",)})
FEW = (("A", "control", 80, 20, 70), ("A", "patient", 8, 20, 70))
PILOT = (("A", "control", 10, 20, 70), ("A", "patient", 10, 20, 70))
UNEVEN = (
    ("A", "control", 50, 20, 70),
    ("A", "patient", 10, 50, 70),
    ("B", "control", 10, 20, 70),
    ("B", "patient", 30, 50, 70),
)


def unchanged(rng: np.random.Generator, people: int, kind: str = "normal") -> pd.DataFrame:
    """Two measurements of people whose own noise differs ninefold."""
    shape = (2, people, FEATURES)
    noise = rng.standard_t(2, shape) if kind == "t" else rng.normal(size=shape)
    values = rng.normal(size=shape[1:]) + noise * 3 ** rng.uniform(-1.5, 0.5, (people, 1))
    match kind:
        case "skewed":
            values = np.where(rng.random(shape) < 0.1, np.nan, np.exp(values))
        case "zeros":
            values = np.maximum(values, 0)
        case "wider":
            values[0] += 2 * rng.normal(size=shape[1:])
        case "covariate":
            slept = rng.normal(0.7, 1, (people, 1))
            return compare_pairs(values[0] + slept, values[1], slept)
    return compare_pairs(*values)


def changing_alike(rng: np.random.Generator, cells: tuple[Cell, ...], kind: str = "normal") -> pd.DataFrame:
    """Patients start 1 SD higher and vary twice as much. Everyone changes, by site and age and not by group."""
    design = design_groups(draw_people(rng, *cells), *GROUPS)
    people, patient = design.people, design.in_a[:, None]
    shape = (2, len(people), FEATURES)
    noise = rng.standard_t(3, shape) if kind == "t" else rng.normal(size=shape)
    values: FloatArray = rng.normal(size=shape[1:]) + patient + 0.3 * noise * (1 + patient)
    values[0] += 0.5 + 0.5 * (people[["site"]] == "B").to_numpy() + np.log(people[["age"]].to_numpy() / 40)
    first, second = np.exp(values) if kind == "skewed" else values
    return compare_changes(first, second, design.layout)


def _studies() -> Iterator[tuple[str, Callable[[np.random.Generator], pd.DataFrame]]]:
    for name, people, kind in (
        ("8 pairs", 8, "normal"),
        ("20 pairs, t with 2 df", 20, "t"),
        ("20 pairs, skewed, with gaps", 20, "skewed"),
        ("30 pairs, half zeros", 30, "zeros"),
        ("15 pairs, one visit far noisier", 15, "wider"),
        ("25 pairs, with a covariate that changes", 25, "covariate"),
    ):
        yield name, partial(unchanged, people=people, kind=kind)
    for name, cells, kind in (
        ("Change, 8 against 80", FEW, "normal"),
        ("Change, 10 against 10, t with 3 df", PILOT, "t"),
        ("Change, uneven sites, older patients", UNEVEN, "normal"),
        ("The same, by a common factor", UNEVEN, "skewed"),
    ):
        yield name, partial(changing_alike, cells=cells, kind=kind)


def rates(draws: int = 300) -> pd.DataFrame:
    """How often a feature has p < 0.05, and how often anything is found."""
    rows = []
    for seed, (name, study) in enumerate(_studies()):
        rng = np.random.default_rng(seed)
        p = np.array([study(rng)["p"] for _ in range(draws)])
        rows.append((name, "p < 0.05", np.mean(p[~np.isnan(p)] < 0.05), 0.02, 0.07))
        rows.append(
            (name, "any discovery", np.mean([(by_family(row, [""] * FEATURES) < 0.05).any() for row in p]), 0, 0.08)
        )
    return pd.DataFrame(rows, columns=COLUMNS)
