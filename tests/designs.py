"""Simulated studies of many designs, as feature tables and as stores."""

import numpy as np
import pandas as pd

import eegcohort
from tests.cohorts import STAGES
from tests.studies import settings_of

CHANNELS = ("F3", "F4", "C3", "C4", "O1", "O2")
FEATURES = [f"{measure}_{channel}" for measure in ("exponent", "offset") for channel in CHANNELS]
AFFECTED = FEATURES[:4]


def people(rng, **sizes):
    """A row a person of the named groups, with features of SD 1 that have nothing to do with them."""
    group = np.repeat(list(sizes), list(sizes.values()))
    rows = pd.DataFrame(rng.normal(10, 1, (len(group), len(FEATURES))), columns=FEATURES)
    ids = [f"p{number:03}" for number in rows.index]
    return rows.assign(participant_id=ids, group=group, age=rng.uniform(20, 70, len(group)).round(1))


def visits(rng, rows, *labels, sd=0.5):
    """``rows`` at each of the visits, with noise of their own."""
    rows = pd.concat([rows.assign(session=label) for label in labels], ignore_index=True)
    rows[FEATURES] += rng.normal(0, sd, (len(rows), len(FEATURES)))
    return rows


def shifted(rows, by, features=AFFECTED):
    """``rows`` with a number for each added to some features."""
    return rows.assign(**{name: rows[name] + np.asarray(by, dtype=float) for name in features})


def opened(folder, rows, settings="", stages=()):
    """The study of ``rows``, built with none but these stages."""
    rows.to_csv(folder / "features.csv", index=False)
    skip = [name for name in STAGES if name not in ("quality", *stages)]
    eegcohort.build(folder / "features.csv", folder / "study.duckdb", settings=settings_of(settings), skip=skip, jobs=1)
    return eegcohort.open_store(folder / "study.duckdb")


def found(table):
    """The features with q under 5%, in the order of `FEATURES`."""
    return [name for name in FEATURES if name in set(table.loc[table["q"] < 0.05, "feature"])]
