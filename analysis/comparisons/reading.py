"""A design's values, read from the store a block of features at a time, and put to the test that suits the design."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from analysis.comparisons.contrast import Contrast
from analysis.comparisons.design import GroupDesign
from analysis.comparisons.pairs import PairedDesign, side_stores
from analysis.core.arrays import FloatArray
from analysis.stats.comparison import compare_groups, group_regression
from analysis.stats.paired import change_regression, compare_changes, compare_pairs, paired_regression
from analysis.stats.regression import Regression
from analysis.stats.two_part import PRESENCE, compare_shares
from analysis.store.queries.data import PartReader, Value, tile_blocks
from analysis.store.reader import Store

Design = GroupDesign | PairedDesign

_THREADS = min(os.cpu_count() or 1, 4)
# A block under way holds a dozen copies of its values, so all of a server's visitors share these places.
_under_way = threading.BoundedSemaphore(_THREADS)


def between_sites(contrast: Contrast, design: Design) -> bool:
    """Whether the groups are sites. The question is then what harmonization left."""
    return not contrast.within and isinstance(design, GroupDesign) and "site" in design.defined_by


def feature_tests(store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame) -> pd.DataFrame:
    """A row of `compare_groups` for each of ``parts``, indexed as they are. Several blocks are under way at once."""

    def in_turn(test: Callable[[slice], pd.DataFrame], block: slice) -> pd.DataFrame:
        with _under_way:
            return test(block)

    tables = []
    with ThreadPoolExecutor(_THREADS) as threads:
        for of_presence, own in parts.groupby(parts["part"] == PRESENCE):
            test = (_presence_test if of_presence else _size_test)(store, contrast, design, own)
            blocks = tile_blocks(len(design.people), len(own))
            tables.append(pd.concat(threads.map(partial(in_turn, test), blocks)).set_axis(own.index))
    return pd.concat(tables).loc[parts.index]


def feature_regression(store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame) -> Regression:
    """The model behind `feature_tests`, for few enough ``parts`` to hold at once."""
    models, order = [], []
    for of_presence, at in parts.groupby(parts["part"] == PRESENCE).indices.items():
        own = parts.iloc[at]
        order.append(at)
        if of_presence:
            models.append(_presence_model(store, contrast, design, own)(slice(None)))
        elif isinstance(design, PairedDesign):
            models.append(
                paired_regression(*_pair_reader(store, contrast, design, own)(slice(None)), design.covariates)
            )
        elif contrast.within:
            models.append(change_regression(*_pair_reader(store, contrast, design, own)(slice(None)), design.layout))
        else:
            raw = PartReader(store, design.people["recording_id"], own).read("raw")
            models.append(group_regression(raw, design.layout))
    if len(models) == 1:
        return models[0]
    back = np.argsort(np.concatenate(order))
    values, tied = np.hstack([model.values for model in models]), np.concatenate([model.tied for model in models])
    return models[0]._replace(values=values[:, back], tied=tied[back])


def _size_test(
    store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame
) -> Callable[[slice], pd.DataFrame]:
    if isinstance(design, PairedDesign):
        read_pair = _pair_reader(store, contrast, design, parts)
        return lambda block: compare_pairs(*read_pair(block), design.covariates)
    layout, ids = design.layout, design.people["recording_id"]
    if contrast.within:
        read_pair = _pair_reader(store, contrast, design, parts)
        return lambda block: compare_changes(*read_pair(block), layout)
    value: Value = "harmonized" if between_sites(contrast, design) else "raw"
    shared = _site_term_variance(store, design.people) if value == "harmonized" else 0
    size = store.table("reference_counts", grouping="site")["n"].sum() or np.inf
    everyone, has_z = PartReader(store, ids, parts), store.stage("norms").done
    sample = PartReader(store, ids.iloc[layout.sample], parts)
    return lambda block: compare_groups(
        everyone.read(value, block), layout, sample.read("z", block) if has_z else None, size, shared
    )


def _presence_test(
    store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame
) -> Callable[[slice], pd.DataFrame]:
    model = _presence_model(store, contrast, design, parts)
    return lambda block: compare_shares(*model(block)[:4])


def _presence_model(
    store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame
) -> Callable[[slice], Regression]:
    """Whether each person has a value, or the change in that, against the terms that sizes are tested on."""
    people = len(design.people)
    if isinstance(design, PairedDesign):
        term, strata = np.ones(people), np.zeros(people, int)
        covariates = np.zeros((people, 1)) if design.covariates is None else design.covariates
    else:
        term, strata, covariates = design.in_a.astype(float), design.in_a.astype(int), design.layout.covariates
    read_pair = _pair_reader(store, contrast, design, parts) if contrast.within else None
    everyone = PartReader(store, design.people["recording_id"], parts)

    def model(block: slice) -> Regression:
        values = np.subtract(*read_pair(block)) if read_pair else everyone.read("raw", block)
        return Regression(values, term, covariates, strata, np.ones(values.shape[1], bool))

    return model


def _pair_reader(
    store: Store, contrast: Contrast, design: Design, parts: pd.DataFrame
) -> Callable[[slice], tuple[FloatArray, FloatArray]]:
    """Raw values: each condition has harmonization and norms of its own, which would remove their difference."""
    assert contrast.within
    first, second = (
        PartReader(side, design.people[column], parts)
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
