"""A comparison over the head: which features form a topomap, their clusters, and who lies beyond the norms."""

import numpy as np
import pandas as pd

from analysis.comparisons.contrast import Contrast
from analysis.comparisons.reading import Design, between_sites, feature_regression
from analysis.core.catalog import measure_label
from analysis.errors import SettingsError
from analysis.stats.clusters import ChannelSet, cluster_test, neighbours
from analysis.stats.extremes import EXTREME_Z
from analysis.stats.groups import ratio
from analysis.stats.two_part import PRESENCE, SIZE, WHOLE, part_labels
from analysis.store.queries.data import value_matrices
from analysis.store.reader import Store

_FEWEST_CHANNELS = 2


def with_kinds(features: pd.DataFrame, channels: pd.DataFrame) -> pd.DataFrame:
    """Rows of `with_parts` with each one's ``kind``, which is its measure, band and part, and that kind's ``title``.

    ``mapped`` marks those that form a topomap, and ``connection`` those that join two channels.
    """
    measures, bands = features["measure"].astype("str").fillna(features["feature"]), features["band"].astype("str")
    kind = (measures + "_" + bands).fillna(measures)
    titles = [measure_label(*parts) for parts in zip(measures.tolist(), bands.tolist(), strict=True)]
    # A measure's sizes share a map, whether or not each of its channels has zeros.
    of_presence = features["part"] == PRESENCE
    sized = (features["part"] == SIZE).groupby(kind).transform("any")
    titles = part_labels(titles, np.select([of_presence, sized], [PRESENCE, SIZE], WHOLE))
    kind = kind.mask(of_presence, kind + f".{PRESENCE}")
    single, placed = features["channel_b"].isna(), channels.dropna(subset=["x", "y"])["channel"]
    mapped = single & features["channel"].isin(placed)
    mapped &= ~(mapped & pd.concat([kind, features["channel"]], axis=1).duplicated())
    mapped &= mapped.groupby(kind).transform("sum") >= _FEWEST_CHANNELS
    return features.assign(kind=kind, title=titles, mapped=mapped, connection=~single)


def clusters_refusal(contrast: Contrast, design: Design, features: pd.DataFrame) -> str | None:
    """Why there can be no cluster test. ``features`` are `with_kinds`."""
    if not features["mapped"].any():
        return "no measure has values at several channels with known positions"
    if design.confounded_with:
        return f"the design is confounded with {design.confounded_with[0]}"
    if between_sites(contrast, design):
        return "the groups are sites, whose people share the error of harmonization"
    return None


def channel_clusters(store: Store, contrast: Contrast, design: Design, features: pd.DataFrame) -> pd.DataFrame:
    """A row for each cluster, the clearest first: its ``title``, ``features``, ``channels``, ``mass`` and p values.

    ``of_presence`` marks a cluster of whether there is a value.
    ``p_map`` is corrected for the channels of one measure, and ``p`` for all measures too.
    """
    if reason := clusters_refusal(contrast, design, features):
        raise SettingsError(f"There can be no cluster test, as {reason}. Compare without clusters.")
    mapped = features[features["mapped"]].reset_index(drop=True)
    places = store.table("channels").set_index("channel").loc[mapped["channel"], ["x", "y"]].to_numpy(float)
    maps = [ChannelSet(rows, neighbours(places[rows])) for rows in mapped.groupby("kind").indices.values()]
    found = cluster_test(feature_regression(store, contrast, design, mapped), maps)
    found = found.iloc[np.argsort(-found["mass"].abs().to_numpy(), kind="stable")].reset_index(drop=True)
    members = {
        name: [mapped[column].iloc[rows].tolist() for rows in found["columns"]]
        for name, column in (("features", "feature"), ("channels", "channel"))
    }
    first = mapped.iloc[[rows[0] for rows in found["columns"]]].reset_index(drop=True)
    table = pd.DataFrame({"title": first["title"], **members}).join(found[["mass", "p_map", "p"]])
    return table.assign(of_presence=first["part"] == PRESENCE)


def shares_beyond(store: Store, recording_ids: list[str], features: list[str]) -> pd.DataFrame:
    """By feature, the share of these recordings ``above`` the 97.5th centile, and ``below`` the 2.5th."""
    z = value_matrices(store, recording_ids, features, ["z"])["z"]
    judged = (~np.isnan(z)).sum(axis=0)
    counts = {"above": (z > EXTREME_Z).sum(axis=0), "below": (z < -EXTREME_Z).sum(axis=0)}
    return pd.DataFrame({side: ratio(beyond, judged) for side, beyond in counts.items()}, features)
