"""Deciding, once for every stage and page, which numbers are missing-value codes and which zeros are no size."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.core.arrays import FloatArray
from analysis.core.wording import count, some
from analysis.models.screening import CODE_COLUMNS, is_code, screen_features
from analysis.stats.blocks import feature_blocks


class Screened(NamedTuple):
    """The ``features`` table with its decisions, the values without their codes, and the ``coded_values`` table."""

    features: pd.DataFrame
    raw: FloatArray
    coded: pd.DataFrame


def screen_values(
    recordings: pd.DataFrame, features: pd.DataFrame, raw: FloatArray, reference: pd.DataFrame | None = None
) -> Screened:
    """Take the codes out of ``raw``. When scoring, what the ``reference``'s features table has decided holds."""
    known = pd.DataFrame(index=features["feature"], columns=[*CODE_COLUMNS, "two_part"], dtype=float)
    if reference is not None:
        known = reference.set_index("feature")[known.columns].astype(float).reindex(known.index)
    decided = screen_features(raw, pd.factorize(recordings["site"])[0], known)
    limits = decided[CODE_COLUMNS].to_numpy(float).T
    blocks = feature_blocks(*raw.shape)
    cells = [np.argwhere(is_code(raw[:, at], limits[:, at])) + np.array([0, at.start]) for at in blocks]
    rows, columns = np.concatenate([np.empty((0, 2), int), *cells]).T
    coded = {
        "recording_id": recordings["recording_id"].to_numpy()[rows],
        "feature": features["feature"].to_numpy()[columns],
        "code": raw[rows, columns] + 0.0,
    }
    if len(rows):
        raw = raw.copy(order="F")
        raw[rows, columns] = np.nan
    return Screened(features.assign(**{name: decided[name].to_numpy() for name in decided}), raw, pd.DataFrame(coded))


def code_notes(coded: pd.DataFrame, column: str = "feature") -> list[str]:
    """A note on these rows of ``coded_values``, if there are any."""
    if coded.empty:
        return []
    return [
        f"Missing-value codes ({_codes(coded)}) in {count(len(coded), 'cell')} are taken as missing: "
        f"{some(coded[column].unique())}, of {some(coded['recording_id'].unique())}. The table coded_values lists them."
    ]


def recording_code_notes(coded: pd.DataFrame) -> pd.DataFrame:
    """Rows of ``recording_notes`` that name the features in which each recording had a code."""
    notes = [
        (name, "inputs", f"{_codes(own)} is taken as missing in {some(own['feature'], 20)}.")
        for name, own in coded.groupby("recording_id", sort=False)
    ]
    return pd.DataFrame(notes, columns=["recording_id", "stage", "note"])


def _codes(coded: pd.DataFrame) -> str:
    return some(f"{code:.10g}" for code in np.unique(coded["code"]))
