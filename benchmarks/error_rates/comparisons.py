"""Comparisons of groups that do not differ, and of groups that differ by 1 SD."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.error_rates.studies import COLUMNS, Cell, as_recordings, draw_people, fitted_z, lifespan_networks
from eegcohort.comparison.design import design_groups
from eegcohort.core.arrays import FloatArray
from eegcohort.selection import CohortFilter
from eegcohort.stats.comparison import compare_groups
from eegcohort.stats.multiplicity import by_family
from eegcohort.stats.screening import code_limits, is_code

FEATURES = 100
_PATIENTS, _CONTROLS = (CohortFilter({"group": (name,)}) for name in ("patient", "control"))
_FEW_LOCAL = (("A", "control", 100, 20, 70), ("C", "control", 15, 20, 70), ("C", "patient", 60, 20, 70))
_OLDER = (("A", "control", 60, 20, 80), ("A", "patient", 60, 62, 75))
_UNEVEN = tuple(
    (site, group, n, 20, 70)
    for site, group, n in zip("AABB", ["control", "patient"] * 2, (50, 10, 10, 50), strict=True)
)
_SMALL_SITES = tuple((site, group, n, 20, 70) for site in "ABCDEFGH" for group, n in (("control", 6), ("patient", 12)))
_CHILDREN = (
    ("A", "control", 60, 5, 15),
    ("A", "patient", 20, 9, 15),
    ("B", "control", 60, 5, 70),
    ("B", "patient", 30, 30, 70),
)
_FEW = (("A", "control", 80, 20, 70), ("A", "patient", 8, 20, 70))
_PILOT = (("A", "control", 10, 20, 70), ("A", "patient", 10, 20, 70))

Study = Callable[[np.random.Generator], tuple[pd.DataFrame, FloatArray]]


def simulated(
    rng: np.random.Generator, cells: tuple[Cell, ...], kind: str = "normal", patients_sd: float = 1
) -> tuple[pd.DataFrame, FloatArray]:
    """People whose values follow site, sex and a curve of age, with an SD of 1, and are then measured as ``kind``."""
    people = draw_people(rng, *cells)
    site, age = pd.factorize(people["site"])[0], np.log(people[["age"]].to_numpy() / 30)
    noise = rng.standard_t(3, (len(people), FEATURES)) if kind == "t" else rng.normal(size=(len(people), FEATURES))
    values = noise * np.where(people[["subject_group"]] == "patient", patients_sd, 1)
    terms = np.column_stack([np.eye(site.max() + 1)[site], people["sex"] == "M", 2 * age, age**2])
    values += terms @ rng.normal(0, 0.5, (terms.shape[1], FEATURES))
    rare = rng.random(values.shape)
    match kind:
        case "failed fits":
            values = np.where(rare < 0.01, 10 ** (8 + 1600 * np.minimum(rare, 0.01)), np.exp(2.5 * values) - 1)
        case "gains":
            values = np.exp(0.6 * values) * 1000.0 ** -site[:, None]
        case "codes and gaps":
            values = np.select([rare < 0.02, rare > 0.9], [-999, np.nan], values)[:, :25]
            values = np.where(is_code(values, code_limits(values)), np.nan, values)  # as a build does
        case "zeros":
            values = np.maximum(values, 0)
        case "no ages":
            people["age"] = np.nan
    return people, values


def relabelled(
    rng: np.random.Generator, real: tuple[pd.DataFrame, FloatArray], size: int, share: float, by_age: bool = False
) -> tuple[pd.DataFrame, FloatArray]:
    """Some real people, of whom a share that varies by site are called patients; ``by_age`` favours the older."""
    rows = rng.permutation(len(real[0]))[:size]
    people = as_recordings(real[0].iloc[rows])
    site = pd.factorize(people["site"])[0]
    chance = share * rng.uniform(0.3, 1.7, site.max() + 1)[site]
    if by_age:
        chance *= 2 * people.groupby("site")["age"].rank(pct=True).to_numpy()
    people["subject_group"] = np.where(rng.random(len(people)) < chance, "patient", "control")
    return people, real[1][rows]


def compared(people: pd.DataFrame, values: FloatArray, z: FloatArray | None = None) -> pd.DataFrame:
    """Patients against controls, as ``eegcohort compare`` has them."""
    design = design_groups(people, _PATIENTS, _CONTROLS)
    layout, rows = design.layout, design.people.index.to_numpy()
    units = None if z is None else z[rows[layout.sample]]
    table = compare_groups(values[rows], layout, units, (people["subject_group"] == "control").sum())
    return table.assign(q=by_family(table["p"], [""] * len(table)))


def null_studies() -> Iterator[tuple[str, Study]]:
    for name, cells, kind, sd in (
        ("60 patients, 15 local controls", _FEW_LOCAL, "normal", 1),
        ("The same, skewed, with failed fits", _FEW_LOCAL, "failed fits", 1),
        ("The same, with -999 and gaps", _FEW_LOCAL, "codes and gaps", 1),
        ("The same, half zeros", _FEW_LOCAL, "zeros", 1),
        ("The same, no ages", _FEW_LOCAL, "no ages", 1),
        ("Patients at the edge of the ages", _OLDER, "normal", 1),
        ("Uneven sites, t with 3 df", _UNEVEN, "t", 1),
        ("Eight small sites", _SMALL_SITES, "normal", 1),
        ("Older patients, sites in other units", _CHILDREN, "gains", 1),
        ("The same, skewed, with failed fits", _CHILDREN, "failed fits", 1),
        ("8 against 80, with 3 times the SD", _FEW, "normal", 3),
        ("10 against 10, with 3 times the SD", _PILOT, "normal", 3),
    ):
        yield name, partial(simulated, cells=cells, kind=kind, patients_sd=sd)
    if real := lifespan_networks():
        yield "Real rows: 150, a fifth patients", partial(relabelled, real=real, size=150, share=0.2)
        yield "Real rows: all, 3% patients", partial(relabelled, real=real, size=len(real[0]), share=0.03)
        yield "Real rows: 600, older patients", partial(relabelled, real=real, size=600, share=0.25, by_age=True)


def rates(draws: int = 300) -> pd.DataFrame:
    """How often a null comparison finds anything, how often its intervals hold zero, and the power at 1 SD."""
    rows = []
    for seed, (name, study) in enumerate(null_studies()):
        rng = np.random.default_rng(seed)
        tables = [compared(*study(rng)).dropna(subset="p") for _ in range(draws)]
        every = pd.concat(tables)
        rows.append((name, "any discovery", np.mean([(table["q"] < 0.05).any() for table in tables]), 0, 0.08))
        rows.append((name, "interval holds 0", (every["low"] * every["high"] <= 0).mean(), 0.92, 0.98))
    return pd.DataFrame([*rows, *_planted(max(draws // 40, 2))], columns=COLUMNS)


def _planted(draws: int) -> Iterator[tuple[str, str, float, float, float]]:
    """Here the size matters, so z comes from harmonization and norms, fitted on the controls."""
    rng, tables = np.random.default_rng(0), []
    for _ in range(draws):
        people, values = simulated(rng, _UNEVEN)
        values = values[:, :40] + (people[["subject_group"]] == "patient").to_numpy()
        tables.append(compared(people, values, fitted_z(people, values)))
    every, name = pd.concat(tables), "1 SD planted, uneven sites"
    yield name, "found", (every["q"] < 0.05).mean(), 0.8, 1
    yield name, "mean difference over truth", every["difference"].mean(), 0.8, 1.2
    yield name, "interval holds 1", ((every["low"] <= 1) & (every["high"] >= 1)).mean(), 0.92, 0.98
