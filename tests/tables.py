"""Small simulated tables, and their inventories."""

import numpy as np
import pandas as pd

from eegcohort.io.inventory import take_inventory
from eegcohort.settings.file import parse_settings


def people(count=30, seed=0):
    rng = np.random.default_rng(seed)
    ids = [f"p{number:03}" for number in range(count)]
    return pd.DataFrame({"id": ids, "age": rng.uniform(20, 70, count).round(1), "sex": rng.choice(["F", "M"], count)})


def measured(rows, *names, seed=1):
    rng = np.random.default_rng(seed)
    return rows.assign(**{name: rng.lognormal(size=len(rows)) for name in names})


def take(*inputs, participants=(), settings=""):
    return take_inventory(inputs, participants, parse_settings(settings, "study.toml"))


def values(inventory):
    """A row a person and a column a feature."""
    ids, names = inventory.recordings["subject_id"], inventory.table_features["feature"]
    return pd.DataFrame(inventory.table_values, list(ids), list(names))


def variable(inventory, name):
    rows = inventory.variables["variable_values"].query("variable == @name")
    kind = inventory.variables["variables"].set_index("variable").at[name, "kind"]
    return list(rows[kind])
