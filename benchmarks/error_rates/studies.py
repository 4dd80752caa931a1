"""People for the simulations: drawn to a design, or real ones."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort
from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import Feature, feature_table
from eegcohort.core.study_design import mark_reference
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings

Cell = tuple[str, str, int, float, float]
"""A site, a group, a number of people, and their youngest and oldest age."""
COLUMNS = ["design", "measure", "rate", "low", "high"]


def draw_people(rng: np.random.Generator, *cells: Cell) -> pd.DataFrame:
    """Rows of ``recordings``, one a person. Ages are even on the log scale."""
    sites, groups, sizes, youngest, oldest = zip(*cells, strict=True)
    share = rng.random(sum(sizes))
    ages = np.repeat(youngest, sizes) ** (1 - share) * np.repeat(oldest, sizes) ** share
    columns = {"site": np.repeat(sites, sizes), "subject_group": np.repeat(groups, sizes), "age": ages}
    return as_recordings(pd.DataFrame(columns).assign(sex=rng.choice(["F", "M"], len(ages))))


def as_recordings(people: pd.DataFrame) -> pd.DataFrame:
    """``people`` with what else a comparison looks at."""
    ids = [f"p{row}" for row in range(len(people))]
    return people.reset_index(drop=True).assign(recording_id=ids, subject_id=ids, visit=1, status="included")


def lifespan_networks() -> tuple[pd.DataFrame, FloatArray] | None:
    """The real people and their 28 features, or None, with a message, where the shared data is absent."""
    path = Path(os.environ.get("EEGCOHORT_SHARED", "../shared")) / "data/lifespan-networks/features.csv"
    if not path.is_file():
        print(f"  Real rows are not run: there is no {path}. Set EEGCOHORT_SHARED.")
        return None
    table = pd.read_csv(path).drop(columns="participant_id")
    people = ["site", "age", "sex"]
    return table[people], table.drop(columns=people).to_numpy(float)


def fitted_z(people: pd.DataFrame, values: FloatArray) -> FloatArray | None:
    """Everyone's z, from the harmonization and norms of a build with the default settings."""
    features = feature_table(
        Feature(f"f{at}", f"f{at}", None, None, None, None, f"f{at}", None, -np.inf, np.inf)
        for at in range(values.shape[1])
    )
    recordings = mark_reference(people, None).assign(site_adjustment=pd.Series(dtype="str"))
    cohort = Cohort(recordings, features, values, attributes=pd.DataFrame(index=people.index))
    for name in ("harmonization", "norms"):
        cohort = cohort.after(name, STAGES[name].run(cohort, Settings(), Runner()))
    return cohort.z
