"""The controls that pick one of thousands of features."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from streamlit.delta_generator import DeltaGenerator

from analysis.core.arrays import AnyArray
from analysis.core.catalog import BANDS, measure_label
from dashboard.live.controls import bound, distinct, fitting_width, rewrite_link, select
from dashboard.live.search import options_json, search_list
from dashboard.scene import Study

_FEW_FEATURES = 30
_SHORT_OPTION = 7  # letters; a region or a pair of electrodes has more
_PARTS = {"measure": "Measure", "band": "Band", "channel": "Channel", "channel_b": "Second channel"}


class _Offer(NamedTuple):
    """Some features, as every run needs them."""

    labels: dict[str, str]
    searched: str
    names: AnyArray
    parts: AnyArray  # (features, parts); empty where a feature lacks one
    is_plain: bool  # one list serves better than one for each part


def pick_feature(
    area: DeltaGenerator, study: Study, key: str, label: str, features: pd.DataFrame, chosen: pd.Series
) -> None:
    """A list for each part of a feature's name that offers a choice, and a search over all features.

    Under another key than ``feature`` it is one of several on the page, so it is narrow and carries its ``label``.
    """
    narrow, listed = key != "feature", "\0".join(features["feature"].to_numpy(object))
    offer = study.memory.recall(("features", listed), lambda: _offer(features))
    if offer.is_plain:
        select(area, key, label, offer.labels, chosen["feature"], clearable=False)
        return
    row = area.container(horizontal=True, gap="xsmall" if narrow else "small", key=f"narrow-{key}" if narrow else None)
    names, parts = offer.names, offer.parts
    current = parts[names == chosen["feature"]][0]
    for at, (part, title) in enumerate(_PARTS.items()):
        options = _part_labels(part, pd.unique(parts[:, at]).tolist())
        if len(options) > 1:
            link = bound(key, current[at], _nearest(names, parts, current, at), widget=f"{key}-{part}")
            width = (260, 150)[narrow] if part == "measure" else (130, 92)[narrow]
            if len(options[current[at]]) > _SHORT_OPTION:
                width = max(width, fitting_width(options, current[at]))
            title = {"measure": label, "channel_b": "With"}.get(part, title) if narrow else title
            row.selectbox(title, list(options), format_func=options.__getitem__, width=width, **link)
        alike = parts[:, at] == current[at]
        names, parts = names[alike], parts[alike]
    title, hint = ("Search", "All") if narrow else ("Search all features", "Type a name")
    search_list(row, f"{key}-search", title, offer.searched, partial(rewrite_link, key), placeholder=hint)


def _offer(features: pd.DataFrame) -> _Offer:
    names = features["feature"].to_numpy(object)
    labels = dict(zip(names, features["label"].tolist(), strict=True))
    parts = features[list(_PARTS)].astype("str").fillna("").to_numpy(object)
    is_plain = len(features) <= _FEW_FEATURES or not features["measure"].duplicated().any()
    return _Offer(labels, options_json(distinct(labels)), names, parts, is_plain)


def _part_labels(part: str, values: list[str]) -> dict[str, str]:
    if part == "measure":
        return distinct({value: measure_label(value) for value in values})
    if part == "band":
        values = sorted(values, key=lambda band: BANDS.index(band) if band in BANDS else len(BANDS))
    return distinct({value: value.replace("_", " ") or "None" for value in values})


def _nearest(names: AnyArray, parts: AnyArray, current: AnyArray, at: int) -> Callable[[str], str]:
    """Finds the feature that has a new value for one part and is otherwise most like the current one."""
    return lambda value: names[np.where(parts[:, at] == value, (parts == current).sum(axis=1), -1).argmax()]
