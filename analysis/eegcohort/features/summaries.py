"""Features of other features: means, asymmetry and graph measures (Rubinov and Sporns 2010); and all features' rows.

``weights`` is symmetric, from 0 to 1, with zeros on its diagonal. A connection's length is the inverse of its weight,
and a missing weight makes every measure that it enters NaN. networkx gives the same, but walks the edges in Python.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy.spatial.distance import squareform

from eegcohort.cohort import Measurement
from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import (
    FIT_RANGE,
    MEASURES,
    Feature,
    Measure,
    feature_name,
    measure_label,
    region,
    split_measure,
    standard_directions,
    with_edges,
)
from eegcohort.features.connectivity import pair_features
from eegcohort.settings.study import Settings

_FEWEST_NODES = 4
_SURROGATES = 50

# What stands for the channel of a summary: ``occipital_mean``, ``F4_vs_F3``.
WHOLE_HEAD, MEAN, VERSUS = "whole_head", "_mean", "_vs_"


def measure_summaries(
    features: Mapping[str, float], channels: tuple[str, ...], settings: Settings, interpolated: Collection[str] = ()
) -> Measurement:
    """The summaries that the settings ask for, from the electrodes that this recording has.

    ``interpolated`` channels keep a mean on the same places for everyone, but may make up no more than a quarter of it.
    """
    chosen, measures, result = settings.summaries, as_set(settings), Measurement()
    regions = {WHOLE_HEAD: channels, **lobes(channels)} if chosen.means else {}
    for name, listed in chosen.regions.items() if chosen.means else ():
        regions[name] = tuple(channel for channel in listed if channel in channels)
        if absent := [channel for channel in listed if channel not in channels]:
            outcome = "its means rest on the others" if regions[name] else "it has no means"
            result.notes.append(f"The region {name} lacks {', '.join(absent)}, so {outcome}.")
    for key in chosen.means:
        for band in measures[key].bands or (None,):
            if band and measures[key].family == "connectivity":
                groups = {WHOLE_HEAD: pair_features(key, band, channels)}
            else:
                groups = {name: tuple(feature_name(key, band, c) for c in own) for name, own in regions.items()}
            for name, members in groups.items():
                if members and all(member in features for member in members):
                    measured = 4 * sum(channel in interpolated for channel in regions[name]) <= len(regions[name])
                    mean = _mean([features[member] for member in members]) if measured else np.nan
                    result.features[feature_name(key, band, name + MEAN)] = mean
    result.features.update(_asymmetries(features, channels, chosen.asymmetry))
    if settings.connectivity.graph and len(channels) < _FEWEST_NODES:
        result.notes.append(f"No graph measures: they need {_FEWEST_NODES} channels.")
    elif settings.connectivity.graph:
        result.features.update(_graphs(features, channels, settings.connectivity.graph))
    return result


def lobes(channels: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """The channels with a 10-05 name over each lobe that has any."""
    found = {channel: region(channel) for channel in channels if channel in standard_directions()}
    return {lobe: tuple(c for c in found if found[c] == lobe) for lobe in dict.fromkeys(found.values()) if lobe}


def _mean(values: Sequence[float]) -> float:
    """A few channels do not stand for a region, so it takes values at half of them."""
    present = [value for value in values if not np.isnan(value)]
    return float(np.mean(present)) if 2 * len(present) >= len(values) else np.nan


def _asymmetries(
    features: Mapping[str, float], channels: Sequence[str], bands: Sequence[str]
) -> Iterator[tuple[str, float]]:
    for left in channels if bands else ():
        # On the left, numbers are odd, and the next one is the mirror image.
        if left not in standard_directions() or not (parts := re.fullmatch(r"(\D+)(\d*[13579])(h?)", left)):
            continue
        right = f"{parts[1]}{int(parts[2]) + 1}{parts[3]}"
        for band in bands:
            above, below = (features.get(feature_name("power", band, side)) for side in (right, left))
            if above is not None and below is not None:
                value = float(np.log(above / below)) if above > 0 and below > 0 else np.nan
                yield feature_name("power_asymmetry", band, right + VERSUS + left), value


def _graphs(
    features: Mapping[str, float], channels: tuple[str, ...], wanted: Sequence[str]
) -> Iterator[tuple[str, float]]:
    for metric, about in MEASURES.items():
        for band in about.bands if about.family == "connectivity" else ():
            pairs = pair_features(metric, band, channels)
            if pairs[0] not in features:
                continue
            weights = squareform(np.abs([features[pair] for pair in pairs]))
            for name in wanted:
                value = np.asarray(GRAPH_MEASURES[name](weights))
                places = channels if value.ndim else (None,)
                for place, each in zip(places, np.atleast_1d(value).tolist(), strict=True):
                    yield feature_name(f"{metric}_{name}", band, place), each


def strength(weights: FloatArray) -> FloatArray:
    """Each node's mean weight to the others."""
    return weights.sum(axis=1) / (len(weights) - 1)


def clustering(weights: FloatArray) -> float:
    """Onnela's clustering coefficient, the geometric mean weight of a node's triangles, averaged over nodes."""
    roots, degree = np.cbrt(weights), (weights != 0).sum(axis=1)
    return float(np.mean(np.diag(roots @ roots @ roots) / np.maximum(degree * (degree - 1), 1)))


def path_length(weights: FloatArray) -> float:
    """The mean shortest path between two nodes; NaN where the graph falls apart."""
    mean = float(_distances(weights).mean())
    return mean if np.isfinite(mean) else np.nan


def efficiency(weights: FloatArray) -> float:
    """Global efficiency: the mean inverse of the shortest paths."""
    return float((1 / _distances(weights)).mean())


def small_world(weights: FloatArray) -> float:
    """Clustering over path length, each as a multiple of its mean in graphs with the weights shuffled."""
    rng, ordered = np.random.default_rng(0), np.sort(squareform(weights, checks=False))
    shuffled = [squareform(rng.permutation(ordered)) for _ in range(_SURROGATES)]
    chance = np.mean([clustering(each) for each in shuffled]) / np.mean([path_length(each) for each in shuffled])
    return float(clustering(weights) / path_length(weights) / chance) if chance > 0 else np.nan


GRAPH_MEASURES: dict[str, Callable[[FloatArray], FloatArray | float]] = {
    "strength": strength,
    "clustering": clustering,
    "path_length": path_length,
    "efficiency": efficiency,
    "small_world": small_world,
}


def _distances(weights: FloatArray) -> FloatArray:
    """The shortest path of each pair, by Floyd and Warshall. Unlike SciPy's, it lets a missing weight show."""
    with np.errstate(divide="ignore"):
        lengths = 1 / weights
    for node in range(len(weights)):
        lengths = np.minimum(lengths, lengths[:, node, None] + lengths[node])
    return lengths[np.triu_indices(len(weights), 1)]


def describe(names: Iterable[str], settings: Settings) -> list[Feature]:
    """The features in the catalog's order of measures and bands, with the summaries after all others."""
    measures = as_set(settings)
    kinds = ((key, band) for key, measure in measures.items() for band in (None, *measure.bands))
    order = {kind: position for position, kind in enumerate(kinds)}
    rows = [_describe(name, measures, settings) for name in names]
    return sorted(rows, key=lambda row: (row.summary is not None, order[row.measure, row.band]))


def as_set(settings: Settings) -> dict[str, Measure]:
    """The catalog's measures, with the frequencies that are settings."""
    fit_range, bands = settings.spectral.fit_range or FIT_RANGE, settings.bands
    own = bands.fixed | dict.fromkeys(bands.anchored, (math.nan, math.nan))
    return (
        MEASURES
        | {key: measure._replace(span=fit_range) for key, measure in MEASURES.items() if measure.span == FIT_RANGE}
        | {
            "alpha_peak": MEASURES["alpha_peak"]._replace(span=settings.spectral.alpha_range),
            "custom_power": MEASURES["custom_power"]._replace(bands=own),
            "custom_relative_power": MEASURES["custom_relative_power"]._replace(bands=own, divisor=bands.total),
        }
    )


def _describe(name: str, measures: dict[str, Measure], settings: Settings) -> Feature:
    key, rest = split_measure(name)
    measure = measures[key]
    # Of the bands alpha and alpha_low, "alpha_low_front_mean" has the one that leaves a region's name.
    fitting = sorted((band for band in measure.bands if f"{rest}_".startswith(f"{band}_")), key=len, reverse=True)
    owned = (band for band in fitting if rest[len(band) + 1 :].removesuffix(MEAN) in settings.summaries.regions)
    band = next(owned, fitting[0] if fitting else None)
    place = rest.removeprefix(band or "").removeprefix("_")
    summary = "mean" if place.endswith(MEAN) else measure.family if measure.family in ("asymmetry", "graph") else None
    channels = place.split("_", 1) if measure.family == "connectivity" and not summary else [place]
    kind = measure_label(key, band)
    if key.startswith("custom_") and band in settings.bands.anchored:
        kind += " (alpha peak {:+g} to {:+g} Hz)".format(*settings.bands.anchored[band])
    label = ", ".join(filter(None, [kind, place.replace("_", " ") if summary else "–".join(channels)]))
    channel, channel_b = channels[0] or None, channels[1] if len(channels) > 1 else None
    unit, bounds = measure.unit or None, (measure.lower, measure.upper)
    row = Feature(name, key, band, channel, channel_b, unit, label, measure.family, *bounds, summary=summary)
    return with_edges(row, measure)
