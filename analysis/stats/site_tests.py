"""Analyses of variance by site before and after harmonization, on the values as stored and a scale that is named."""

import numpy as np
import pandas as pd

from analysis.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from analysis.stats import anova
from analysis.stats.fdr import benjamini_hochberg
from analysis.stats.icc import on_normal_scale
from analysis.stats.scales import LOG, RAW, SCORES, normal_scores
from analysis.stats.two_part import SHARE, presence, sizes

FEWEST_EACH_WAY = 5  # people with a value and without, under which the F test of presence rejects too often


def size_tests(
    raw: FloatArray, harmonized: FloatArray, two_part: BoolArray, sites: IntArray, design: FloatArray, rescale: bool
) -> pd.DataFrame:
    """A row for each ``column``, ``step`` and ``test``, without the zeros of two-part features.

    With ``rescale``, both steps are tested on the scale on which the harmonized values are near normal within sites.
    """
    before, after = (np.where(np.isinf(own), np.nan, sizes(own, raw, two_part)) for own in (raw, harmonized))
    scales = np.full(raw.shape[1], RAW, dtype=object)
    if rescale:
        scales[:] = on_normal_scale(after, np.arange(len(after)), sites)[1]
        scales[(scales == LOG) & (before <= 0).any(axis=0)] = SCORES
        for values in (before, after):
            values[:, scales == LOG] = np.log(values[:, scales == LOG])
            values[:, scales == SCORES] = normal_scores(values[:, scales == SCORES])
    return pd.concat([_tests(before, "before", scales, sites, design), _tests(after, "after", scales, sites, design)])


def presence_tests(raw: FloatArray, harmonized: FloatArray, sites: IntArray, design: FloatArray) -> pd.DataFrame:
    """Like `size_tests`, for the means of whether two-part features have a value, with the people ``n_present``."""
    parts = []
    for step, values in (("before", raw), ("after", harmonized)):
        present = presence(values, raw)
        rows = _tests(present, step, np.full(raw.shape[1], SHARE), sites, design).query("test != 'variance'")
        rows = rows.assign(n_present=(present == 1).sum(axis=0)[rows["column"]])
        rare = np.minimum(rows["n_present"], rows["n"] - rows["n_present"]) < FEWEST_EACH_WAY
        parts.append(rows.assign(f=rows["f"].mask(rare), p=rows["p"].mask(rare)))
    return pd.concat(parts)


def named(tests: pd.DataFrame, features: AnyArray) -> pd.DataFrame:
    """The rows of either, with the ``feature`` in place of its column."""
    return tests.assign(feature=features[tests["column"]]).drop(columns="column")


def with_q(tests: list[pd.DataFrame]) -> pd.DataFrame:
    """The `named` rows of all blocks of features, with the Benjamini-Hochberg ``q`` of each step and test."""
    groups = pd.concat(tests, ignore_index=True).groupby(["step", "test"], sort=False)
    return pd.concat([rows.assign(q=benjamini_hochberg(rows["p"])) for _, rows in groups], ignore_index=True)


def _tests(values: FloatArray, step: str, scales: AnyArray, sites: IntArray, design: FloatArray) -> pd.DataFrame:
    found = {"one_way": anova.one_way(values, sites)}
    found["adjusted"], found["variance"] = anova.adjusted(values, sites, design)
    about = {"column": np.arange(values.shape[1]), "step": step, "n": (~np.isnan(values)).sum(axis=0), "scale": scales}
    tables = [pd.DataFrame({**about, "test": test, **result._asdict()}) for test, result in found.items()]
    return pd.concat(tables, ignore_index=True)
