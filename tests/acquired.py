"""Simulated studies in which some people were recorded differently."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from eegcohort.cohort import Inventory
from eegcohort.io.variables import lab_variables
from eegcohort.pipeline.run import start_run
from eegcohort.settings.study import Settings
from tests.faults import filtered, muscle, rhythm
from tests.heads import potentials, record

CHANGES = {
    "narrow": filtered(4, (1.5, 30), "band"),
    "theta": rhythm(6, 1.6, 2),
    "muscle": muscle,
    "": lambda signal, rng: signal,
}
SETTINGS = {"cleaning": {"ica": False}, "connectivity": {"metrics": []}, "single_channel": {"pmp_channels": []}}
SKIP = ("brain_age", "attention", "stability", "phenotypes")


@dataclass(frozen=True)
class Person:
    seed: int
    changes: str

    def content_key(self):
        return repr(self)

    def read(self, settings):
        rng = np.random.default_rng(self.seed)
        gain = 2 if "loud" in self.changes else 1
        signal = record(potentials(self.seed, seconds=30, microvolts=gain * 8 * rng.lognormal(0, 0.1)))
        for name in self.changes.replace("loud", "").split():
            signal = CHANGES[name](signal, rng)
        return signal


def inventory_of(changes, first_seed=0, attributes=None, **columns):
    ids = [f"r{first_seed + number:03d}" for number in range(len(changes))]
    blank = {"session": None, "date": pd.NaT, "age": np.nan, "sex": None, "subject_group": None, "site": "lab"}
    rows = pd.DataFrame({"recording_id": ids, "subject_id": ids} | blank | columns)
    rows = rows.astype(dict.fromkeys(["session", "sex", "subject_group"], "str"))
    attributes = pd.DataFrame(attributes or {}, rows.index)
    return Inventory(
        rows.assign(source="simulated", status="included", reason=None, reason_kind=None, site_from_file=False),
        attributes,
        {name: Person(first_seed + at, own) for at, (name, own) in enumerate(zip(ids, changes, strict=True))},
        variables=lab_variables(rows, attributes, {}, Settings(), []),
    )


def build_study(path: Path, controls, patients=(), **columns):
    """Each person is given by the names of their `CHANGES`."""
    groups = ["control"] * len(controls) + ["patient"] * len(patients)
    with start_run(path, Settings(**SETTINGS), 1, None, None) as run:
        run.build(inventory_of([*controls, *patients], **{"subject_group": groups} | columns), SKIP)
    return path


def confounded(path):
    """Twelve controls, and twelve patients with more theta who were all recorded through a narrow band-pass."""
    score = np.random.default_rng(0).normal(np.repeat([10, 30], 12), 3)
    return build_study(path, [""] * 12, ["theta narrow"] * 12, attributes={"score": score})
