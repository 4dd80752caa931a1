"""Small stores for testing pages, built from simulated feature tables as a user would build them."""

import shutil

import numpy as np
import pandas as pd

from eegcohort.pipeline.build import build
from eegcohort.settings.study import Settings
from eegcohort.store.connection import attach
from eegcohort.store.schema import TABLES

# A formula, HTML, Markdown, quotes and Plotly's placeholders. Were any of it obeyed, the page would gain an element.
HOSTILE = """=1+1 </script><u class="injected">x</u> **m** [l](#injected) 'q' :red[c] %{x} &amp;"""
FEATURES = [f"{measure}_{channel}" for measure in ("alpha_peak", "exponent") for channel in ("O1", "O2", "Fz")]
_QUICK = {
    "attention": {"scores": ["score"], "repeats": 1, "permutations": 19},
    "brain_age": {"folds": 2},
    "norms": {"folds": 2, "subsample_draws": 0},
}


def cohort_table(people=90, seed=0):
    """People at three sites, of whom ten have three visits. Patients' alpha peak at O1 is 2 Hz lower."""
    rng = np.random.default_rng(seed)
    person = np.concatenate([np.arange(people), np.arange(10), np.arange(10)])
    age = rng.uniform(8, 80, people).round(1)
    traits = rng.normal(0, 0.4, (people, len(FEATURES))) + np.log(age)[:, None] + np.arange(people)[:, None] % 3 / 2
    table = pd.DataFrame(6 + traits[person] + rng.normal(0, 0.1, (len(person), len(FEATURES))), columns=FEATURES)
    table["alpha_peak_O1"] -= 2 * (person % 7 == 0)
    return table.assign(
        participant_id=[f"p{number:03d}" for number in person],
        session=["1"] * people + ["2"] * 10 + ["3"] * 10,
        site=np.array(["North", "South", "West"])[person % 3],
        age=age[person],
        sex=np.array(["F", "M"])[person % 2],
        group=np.where(person % 7 == 0, "patient", "control"),
    )


def build_table(table, path, skip=(), **settings):
    """Build ``path`` from the table, with a score for each person and few repeats of everything."""
    people = table[["participant_id"]].drop_duplicates()
    people["score"] = np.random.default_rng(0).normal(size=len(people))
    features, participants = (path.with_name(f"{path.stem}-{name}.csv") for name in ("features", "participants"))
    table.to_csv(features, index=False)
    people.to_csv(participants, index=False)
    chosen = Settings.model_validate(_QUICK | settings)
    build([features], path, participants=[participants], settings=chosen, skip=skip, jobs=1)
    return path


def copy_with_hostile_text(source, path):
    """Copy a store, with `HOSTILE` before every ID, site, group, note, reason, feature label and the title."""
    texts = ("site", "subject_group", "note", "source", "reason")
    partial = shutil.copyfile(source, path.with_suffix(".partial"))
    with attach(partial, "READ_WRITE") as connection:
        tables = "SELECT table_oid FROM duckdb_tables()"
        columns = f"SELECT schema_name, table_name, column_name FROM duckdb_columns() WHERE table_oid IN ({tables})"
        for schema, table, column in connection.execute(columns).fetchall():
            is_id = column.startswith(("recording_id", "subject_id"))
            if is_id or (table in TABLES and column in texts) or (table, column) == ("features", "label"):
                connection.execute(f'UPDATE {schema}.{table} SET "{column}" = ? || "{column}"', [HOSTILE])
        [(stored,)] = connection.execute("SELECT value FROM store_info WHERE key = 'settings'").fetchall()
        named = {"title": HOSTILE, "views": [{"name": HOSTILE, "url": "overview"}]}
        settings = Settings.model_validate(Settings.model_validate_json(stored).model_dump() | named)
        connection.execute("UPDATE store_info SET value = ? WHERE key = 'settings'", [settings.model_dump_json()])
    partial.replace(path)
