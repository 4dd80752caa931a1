"""A design's values, read from the store a block of features at a time, and put to the test that suits the design."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from analysis.comparisons.contrast import Contrast
from analysis.comparisons.design import GroupDesign
from analysis.comparisons.pairs import PairedDesign, side_stores
from analysis.core.arrays import FloatArray
from analysis.stats.comparison import compare_groups, group_regression
from analysis.stats.paired import change_regression, compare_changes, compare_pairs, paired_regression
from analysis.stats.regression import Regression
from analysis.store.queries.data import Value, ValueReader, tile_blocks
from analysis.store.reader import Store

Design = GroupDesign | PairedDesign

_THREADS = min(os.cpu_count() or 1, 4)
# A block under way holds a dozen copies of its values, so all of a server's visitors share these places.
_under_way = threading.BoundedSemaphore(_THREADS)


def between_sites(contrast: Contrast, design: Design) -> bool:
    """Whether the groups are sites. The question is then what harmonization left."""
    return not contrast.within and isinstance(design, GroupDesign) and "site" in design.defined_by


def feature_tests(store: Store, contrast: Contrast, design: Design, features: list[str]) -> pd.DataFrame:
    """A row of `compare_groups` for each of ``features``. Several blocks are under way at once."""
    test = _block_test(store, contrast, design, features)

    def in_turn(block: slice) -> pd.DataFrame:
        with _under_way:
            return test(block)

    with ThreadPoolExecutor(_THREADS) as threads:
        return pd.concat(threads.map(in_turn, tile_blocks(len(design.people), len(features))), ignore_index=True)


def feature_regression(store: Store, contrast: Contrast, design: Design, features: list[str]) -> Regression:
    """The model behind `feature_tests`, for few enough features to hold at once."""
    if isinstance(design, GroupDesign) and not contrast.within:
        return group_regression(ValueReader(store, design.people["recording_id"], features).read("raw"), design.layout)
    first, second = _pair_reader(store, contrast, design, features)(slice(None))
    if isinstance(design, PairedDesign):
        return paired_regression(first, second, design.covariates)
    return change_regression(first, second, design.layout)


def _block_test(
    store: Store, contrast: Contrast, design: Design, features: list[str]
) -> Callable[[slice], pd.DataFrame]:
    if isinstance(design, PairedDesign):
        read_pair = _pair_reader(store, contrast, design, features)
        return lambda block: compare_pairs(*read_pair(block), design.covariates)
    layout, ids = design.layout, design.people["recording_id"]
    if contrast.within:
        read_pair = _pair_reader(store, contrast, design, features)
        return lambda block: compare_changes(*read_pair(block), layout)
    value: Value = "harmonized" if between_sites(contrast, design) else "raw"
    shared = _site_term_variance(store, design.people) if value == "harmonized" else 0
    size = store.table("reference_counts", grouping="site")["n"].sum() or np.inf
    everyone, has_z = ValueReader(store, ids, features), store.stage("norms").done
    sample = ValueReader(store, ids.iloc[layout.sample], features)
    return lambda block: compare_groups(
        everyone.read(value, block), layout, sample.read("z", block) if has_z else None, size, shared
    )


def _pair_reader(
    store: Store, contrast: Contrast, design: Design, features: list[str]
) -> Callable[[slice], tuple[FloatArray, FloatArray]]:
    """Raw values: each condition has harmonization and norms of its own, which would remove their difference."""
    assert contrast.within
    first, second = (
        ValueReader(side, design.people[column], features)
        for side, column in zip(side_stores(store, contrast.within), ("first_id", "second_id"), strict=True)
    )
    return lambda block: (first.read("raw", block), second.read("raw", block))


def _site_term_variance(store: Store, people: pd.DataFrame) -> float:
    """What the terms of the groups' sites add to the variance of their difference, over the residual variance."""
    adjusted = people[people["site_adjustment"].isin(["fitted", "calibrated"])]
    fitted = store.table("reference_counts", grouping="site").groupby("level")["n"].sum()
    own = store.table("recordings", ["site", "subject_id"], in_reference=True, status="included")
    sizes = fitted.combine_first(own.groupby("site")["subject_id"].nunique())
    sizes_of_groups = adjusted["in_a"].map(people["in_a"].value_counts())
    shares = ((2 * adjusted["in_a"] - 1) / sizes_of_groups).groupby(adjusted["site"]).sum()
    return float((shares**2 / sizes).sum())
