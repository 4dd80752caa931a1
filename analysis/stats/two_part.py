"""Two-part (hurdle) analysis of a feature whose zero means "none": whether there is a value, and how large it is."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from analysis.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from analysis.stats.blocks import shared_gaps
from analysis.stats.groups import ratio
from analysis.stats.regression import solve

WHOLE, SIZE, PRESENCE = "whole", "size", "presence"
SHARE = "share"
"""The scale on which presence is tested: 1 for a value and 0 for none, whose mean is the share of people with one."""

_NOTHING = 1e-9


def sizes(values: FloatArray, raw: FloatArray, two_part: BoolArray) -> FloatArray:
    """``values`` of any kind, with NaN where the ``raw`` value of a two-part feature is zero."""
    return np.where(two_part & (raw == 0), np.nan, values) if two_part.any() else values


def presence(values: FloatArray, raw: FloatArray) -> FloatArray:
    """1 where there is a value, 0 where ``raw`` is zero, and NaN where ``values`` is missing."""
    return np.where(np.isnan(values), np.nan, raw != 0)


def with_parts(features: pd.DataFrame) -> pd.DataFrame:
    """A row of the ``features`` table for each ``part``: whole, or size and then presence. Labels name the part."""
    two_part = features["two_part"].fillna(False).to_numpy(bool)
    rows = features.assign(part=np.where(two_part, SIZE, WHOLE))
    if not two_part.any():
        return rows.reset_index(drop=True)
    rows = pd.concat([rows, features[two_part].assign(part=PRESENCE, unit=SHARE)], ignore_index=True)
    return rows.assign(label=part_labels(rows["label"], rows["part"]))


def part_label(label: str, part: str) -> str:
    """Such as "Theta peak (presence)"."""
    return label if part == WHOLE else f"{label} ({part})"


def part_labels(labels: pd.Series | list[str], parts: pd.Series | AnyArray) -> list[str]:
    """`part_label` of each."""
    return [part_label(*pair) for pair in zip(list(labels), list(parts), strict=True)]


def compare_shares(present: FloatArray, term: FloatArray, covariates: FloatArray, strata: IntArray) -> pd.DataFrame:
    """The score test of ``term`` in a linear probability model, for each column of 0s and 1s or of changes in them.

    The columns are those of `compare_groups`, with the ``difference`` as a share. The variance is that under the null
    hypothesis, the larger of the robust and the pooled one, so rare values and groups that do not overlap are tested
    soundly. For pairs without covariates it is McNemar's test. ``strata`` is 1 in group A, or 0 throughout for pairs.
    """
    estimate, error, sd = np.full((3, present.shape[1]), np.nan)
    known, members = ~np.isnan(present), strata == np.arange(strata.max() + 1)[:, None]
    for rows, features in shared_gaps(known):
        if (solution := solve(term[rows], covariates[rows], members[:, rows])) is None:
            continue
        values, weights, others = present[np.ix_(rows, features)], solution.weights, solution.basis[:, :-1]
        squares = (values - others @ (others.T @ values)) ** 2
        total = np.where(squares.sum(axis=0) > _NOTHING, squares.sum(axis=0), np.nan)
        free, df = np.maximum(1 - np.sum(others**2, axis=1), _NOTHING), len(values) - others.shape[1]
        estimate[features] = weights @ values
        error[features] = np.sqrt(np.maximum((weights**2 / free) @ squares, weights @ weights * total / df))
        # Groups that do not overlap leave no residual. They get the least that one exception could leave.
        left = np.maximum(total - estimate[features] ** 2 / (weights @ weights), 0.5)
        sd[features] = np.sqrt(left / max(df - 1, 1))
    n_a, n_b = (known[members[side]].sum(axis=0) for side in (-1, 0))
    margin, df_of_g = ndtri(0.975) * error, known.sum(axis=0) - len(members)
    return pd.DataFrame(
        {
            "difference": estimate,
            "low": estimate - margin,
            "high": estimate + margin,
            "p": 2 * ndtr(-np.abs(ratio(estimate, error))),
            "g": estimate / sd * (1 - 3 / (4 * df_of_g - 1)),
            "n_a": n_a,
            "n_b": n_b,
            "scale": SHARE,
            "in_z": False,
        }
    )
