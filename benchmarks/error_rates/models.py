"""Each kind of term in studies where it has no effect, with uneven groups, unequal variances, skew and dropout."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.error_rates.studies import COLUMNS, draw_people
from eegcohort.comparison.model_design import design_model
from eegcohort.core.arrays import FloatArray
from eegcohort.stats.model import ModelFit
from eegcohort.stats.multiplicity import by_family

FEATURES = 50
_STUDIES_A_DRAW = 10  # they share their people, and have values of their own


class Study(NamedTuple):
    """A design in which ``term`` has no effect, though the other terms have."""

    formula: str
    term: str
    sizes: tuple[int, ...]  # of the groups; the first varies most
    visits: int = 1
    skewed: bool = False
    dropout: float = 0  # the first group's share, by the last visit; a third of that in the others
    twins: bool = False


STUDIES = {
    "3 groups of 12, 25 and 50": Study("group + age + sex", "group", (12, 25, 50)),
    "The same, skewed": Study("group + age + sex", "group", (12, 25, 50), skewed=True),
    "5 groups of 8 to 30": Study("group + age", "group", (8, 10, 15, 20, 30)),
    "2 groups of twins": Study("group + age", "group", (24, 60), twins=True),
    "A slope, skewed": Study("group + dose + age", "dose", (20, 50), skewed=True),
    "Slopes by group": Study("group * dose + age", "group:dose", (20, 50)),
    "Group by sex, skewed": Study("group * sex + age", "group:sex", (30, 60), skewed=True),
    "3 visits of 30, dropout": Study("visit", "visit", (30,), 3, dropout=0.4),
    "Group, over 3 visits, skewed, dropout": Study("group * visit + age", "group", (25, 50), 3, True, 0.4),
    "Group by visit, dropout": Study("group * visit + age", "group:visit", (40, 60), 3, dropout=0.45),
    "The same, with skew": Study("group * visit + age", "group:visit", (40, 60), 3, True, 0.45),
    "The same, 12 against 24": Study("group * visit + age", "group:visit", (12, 24), 3, dropout=0.3),
    "3 groups by 4 visits, dropout": Study("group * visit", "group:visit", (25, 30, 40), 4, dropout=0.3),
    "Adjusted for baseline, dropout": Study("group * visit + baseline", "group", (30, 60), 3, dropout=0.4),
}


def simulated(rng: np.random.Generator, study: Study, features: int) -> tuple[pd.DataFrame, FloatArray]:
    """Recordings and their values. The first group's noise has twice the SD, and it drifts from visit to visit.

    Those who leave after a visit are those whose value there, with some noise, is highest. Each feature's values are
    dealt to a group's people in that order, so that this holds for all features at once.
    """
    people = draw_people(rng, *(("A", f"g{at}", size, 20, 70) for at, size in enumerate(study.sizes)))
    count, first = len(people), (people[["subject_group"]] == "g0").to_numpy()
    people = people.assign(in_reference=False, **{"var.dose": rng.exponential(size=count)})
    trait = rng.normal(size=(count, features))
    if study.twins:
        people["family_id"], trait = people.index // 2, trait[people.index // 2]
    noise = rng.normal(size=(study.visits, count, features)) * np.where(first, 1, 0.5)
    for visit in range(1, study.visits):
        noise[visit] += 0.6 * noise[visit - 1]
    values = (trait if study.visits > 1 or study.twins else 0) + noise
    seen = np.ones((study.visits, count), dtype=bool)
    for at, rows in enumerate(people.groupby("subject_group").indices.values()):
        staying = (1 - study.dropout / (3 if at else 1)) ** np.linspace(0, 1, study.visits)
        for visit in range(1, study.visits):
            here = rows[seen[visit - 1, rows]]
            pull = values[visit - 1, here] + rng.normal(0, 0.5, (len(here), features))
            stay = round(len(rows) * staying[visit])
            order = np.vstack([rng.permuted(part, axis=0) for part in np.split(pull.argsort(axis=0), [stay])])
            values[:, here], seen[visit:, rows[stay:]] = np.take_along_axis(values[:, here], order[None], axis=1), False
    values += np.log(people[["age"]].to_numpy() / 40) * ("age" in study.formula)
    if study.term != "visit":
        values += 0.4 * np.arange(study.visits)[:, None, None]
    if study.term != "group":
        values += 0.7 * first
    values = np.exp(0.6 * values) if study.skewed else 10 + values
    rows = pd.concat(
        [people.assign(visit=at + 1, session=f"v{at + 1}") for at in range(study.visits)], ignore_index=True
    )
    rows = rows[seen.ravel()].reset_index(drop=True)
    return rows.assign(recording_id=rows.index.astype(str)), values[seen]


def tested(rows: pd.DataFrame, values: FloatArray, study: Study) -> pd.DataFrame:
    """The term's test, as ``eegcohort model`` has it."""
    design = design_model(rows, study.formula, study.term)
    return ModelFit(values[design.recordings.index], design.model()).tests()[0]


def _rates(name: str, study: Study, seed: int, draws: int) -> Iterator[tuple[str, str, float, float, float]]:
    rng = np.random.default_rng(seed)
    tables = [tested(*simulated(rng, study, FEATURES * _STUDIES_A_DRAW), study) for _ in range(draws)]
    p = pd.concat(tables)["p"].to_numpy().reshape(-1, FEATURES)
    yield name, "p < 0.05", np.mean(p[~np.isnan(p)] < 0.05), 0.02, 0.07
    yield name, "any discovery", np.mean([(by_family(row, [""] * FEATURES) < 0.05).any() for row in p]), 0, 0.07


def rates(draws: int = 100) -> pd.DataFrame:
    """How often a feature has p < 0.05, and how often anything is found."""
    rows = [row for seed, (name, study) in enumerate(STUDIES.items()) for row in _rates(name, study, seed, draws)]
    return pd.DataFrame(rows, columns=COLUMNS)
