"""The search of every topomap, its correction over families of measures, and its calibration on healthy people.

Each family has an equal share of the error rate, however many features it holds. A family's score is the largest
-log p of its contrasts, after Bonferroni's correction. Its p is the chance that a healthy person has as large a score
in any family, which allows for correlations and for tails that the contrasts' own p miss.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.core.arrays import AnyArray, FloatArray, IntArray
from analysis.stats.groups import group_moments, ratio
from analysis.stats.scan import ALPHA
from analysis.stats.scan.maps import FEATURE, FOCAL, MANY, REGION, Topomap, layout_of, topomaps
from analysis.stats.scan.tails import chance_curve, chance_of, surprise, tail_curves

Scan = Mapping[str, AnyArray]
"""A fitted search, as plain arrays."""

_FOLDS = 10
_MOST_PEOPLE = 2000
_FEWEST_ROWS = 4
_FEWEST_FOR_MANY = 5
# A z has an SD near 1 already. How well electrodes predict each other is less certain.
_SCALE_SD, _FOCAL_SCALE_SD = 0.15, 0.4


class _Healthy(NamedTuple):
    """The rows that a search learns from."""

    rows: IntArray
    people: IntArray  # of every row, numbered from 0; -1 for those who have none among ``rows``


class _Peak(NamedTuple):
    """Each row's largest contrast of one kind."""

    topomap: Topomap
    extent: str
    score: FloatArray
    place: IntArray
    t: FloatArray


def fit_scan(
    z: FloatArray, features: pd.DataFrame, people: AnyArray, healthy: IntArray
) -> tuple[Scan, pd.DataFrame] | None:
    """Learn from the rows ``healthy`` of ``z``, and judge every row as `apply_scan` does; None with too few of them.

    The rows of a person who is among the healthy are judged as a newcomer's would be.
    """
    layout = layout_of(features[np.isfinite(z)[healthy].sum(axis=0) >= _FEWEST_ROWS])
    z = _aligned(z, features["feature"].tolist(), layout)
    healthy = healthy[np.isfinite(z)[healthy].any(axis=1)]
    names = pd.unique(people[healthy])
    if len(healthy) < _FEWEST_ROWS or len(names) < 2:
        return None
    numbers = pd.Index(names[:: -(-len(names) // _MOST_PEOPLE)]).get_indexer(pd.Index(people))
    known = _Healthy(healthy[numbers[healthy] >= 0], numbers)
    scan = dict(layout)
    found = _strongest(_search(z, scan, known), z, scan)
    scores = found.groupby("row")["score"].max()[known.rows].to_numpy()
    scan["chance"] = chance_curve(scores)
    p = chance_of(found["score"].to_numpy(), scan["chance"])
    for person, at in found.groupby(numbers[found["row"]]).indices.items():
        if person != -1 and len(others := scores[numbers[known.rows] != person]) > 1:
            p[at] = chance_of(found["score"].to_numpy()[at], chance_curve(others))
    return scan, found.assign(p=p).drop(columns="score")


def apply_scan(scan: Scan, z: FloatArray, features: Sequence[str]) -> pd.DataFrame:
    """For each ``row`` of ``z`` and each ``family``, its strongest deviation and the corrected ``p``.

    That has an ``extent``, the ``channels`` of a region, whether it is ``above`` the norm, its most deviant
    ``feature``, and the mean ``z`` of its features (for many features, their root mean square).
    """
    z = _aligned(z, features, scan)
    found = _strongest(_search(z, dict(scan), None), z, scan)
    return found.assign(p=chance_of(found["score"].to_numpy(), scan["chance"])).drop(columns="score")


def _aligned(z: FloatArray, features: Sequence[str], layout: Scan) -> FloatArray:
    columns = pd.Index(features).get_indexer(pd.Index(layout["feature"]))
    if np.array_equal(columns, np.arange(z.shape[1])):
        return z
    aligned = z[:, columns]
    aligned[:, columns < 0] = np.nan
    return aligned


def _search(z: FloatArray, scan: dict[str, AnyArray], healthy: _Healthy | None) -> list[_Peak]:
    """With ``healthy`` rows, what is learnt from them is added to ``scan``. Without, it is taken from there."""
    maps, peaks = list(topomaps(scan)), list[_Peak]()
    curves: list[FloatArray] = []
    covariances: list[FloatArray] = [np.empty(0)]
    everyone = np.arange(len(z))

    def add(topomap: Topomap, extent: str, t: FloatArray, tests: int) -> None:
        if healthy:
            sd = _FOCAL_SCALE_SD if extent == FOCAL else _SCALE_SD
            tails, which = tail_curves(t[healthy.rows], healthy.people[healthy.rows], sd), healthy.people
            curves.append(tails[-1].copy())
        else:
            tails, which = scan["tails"], np.full(len(z), len(peaks))
        place = np.nan_to_num(np.abs(t), nan=-1).argmax(axis=1)
        peak = t[everyone, place]
        size = np.maximum(peak, 0) if extent == MANY else np.abs(peak)
        peaks.append(_Peak(topomap, extent, surprise(size, tails, which) - np.log(tests), place, peak))

    # In a family, every kind of contrast of every topomap has an equal share. A feature without a place has its own.
    shares: Counter[str] = Counter()
    for topomap in maps:
        shares[topomap.family] += len(topomap.extents) if len(topomap.electrodes) else len(topomap.columns)
    start = 0
    for topomap in maps:
        own, size = z[:, topomap.columns], len(topomap.electrodes)
        contrasts: FloatArray = np.empty((len(z), 0))
        if size and healthy:
            covariance, contrasts = _held_out(topomap, topomap.at_electrodes(own), healthy)
            covariances.append(covariance.ravel())
        elif size:
            covariance = scan["covariances"][start : start + size**2].reshape(size, size)
            contrasts, start = topomap.contrasts(topomap.at_electrodes(own), covariance), start + size**2
        for extent, t in zip(topomap.extents, topomap.by_extent(own, contrasts), strict=True):
            add(topomap, extent, t, shares[topomap.family] * (t.shape[1] if size else 1))
    # Features without a place have no whole head, so their mean square shows a deviation that many of them share.
    if unplaced := [each for each in maps if not len(each.electrodes) and len(each.columns) >= _FEWEST_FOR_MANY]:
        # The cube root of a mean square is near normal (Wilson and Hilferty).
        sizes = np.cbrt(np.column_stack([_mean_square(z[:, each.columns]) for each in unplaced]))
        if healthy:
            mean, sd = _moments_without(sizes[healthy.rows], healthy.people[healthy.rows])
            scan["many"], mean, sd = np.array([mean[-1], sd[-1]]), mean[healthy.people], sd[healthy.people]
        else:
            mean, sd = scan["many"]
        for topomap, t in zip(unplaced, ratio(sizes - mean, sd).T, strict=True):
            add(topomap, MANY, t[:, None], 4)
    if healthy:
        scan |= {"tails": np.array(curves), "covariances": np.concatenate(covariances)}
    return peaks


def _held_out(topomap: Topomap, values: FloatArray, healthy: _Healthy) -> tuple[FloatArray, FloatArray]:
    """The healthy people's covariance, and everyone's contrasts by one that leaves out their own fold."""
    folds = np.where(healthy.people < 0, -1, healthy.people % _FOLDS)
    contrasts = np.empty((len(values), 1 + 2 * len(topomap.regions)))
    for fold in np.unique(folds):
        covariance = topomap.covariance(values[healthy.rows[folds[healthy.rows] != fold]])
        contrasts[folds == fold] = topomap.contrasts(values[folds == fold], covariance)
    return topomap.covariance(values[healthy.rows]), contrasts


def _mean_square(z: FloatArray) -> FloatArray:
    return ratio(np.nansum(z**2, axis=1), np.isfinite(z).sum(axis=1))


def _moments_without(values: FloatArray, people: IntArray) -> tuple[FloatArray, FloatArray]:
    """The mean and SD without each person, and last with all."""
    own = group_moments(values, people)
    sums = np.nan_to_num([own.n, own.n * own.mean, own.squares + own.n * own.mean**2])
    n, total, squares = sums.sum(axis=1, keepdims=True) - np.pad(sums, ((0, 0), (0, 1), (0, 0)))
    mean = ratio(total, n)
    return mean, np.sqrt(np.maximum(ratio(squares - total * mean, n - 1), 0))


def _strongest(peaks: list[_Peak], z: FloatArray, scan: Scan) -> pd.DataFrame:
    """The largest score of each row and family, with its peak described."""
    parts, families = [], dict.fromkeys(peak.topomap.family for peak in peaks)
    for family in families:
        own = [peak for peak in peaks if peak.topomap.family == family]
        scores = np.nan_to_num([peak.score for peak in own], nan=-np.inf)
        largest = scores.max(axis=0)
        if own[-1].extent == MANY:
            # A place tells more than "many features", wherever it would be unusual by itself.
            scores[-1, (scores[:-1].max(axis=0) > np.log(len(families) / ALPHA)) | ~(own[-1].t > 0)] = -np.inf
        best = scores.argmax(axis=0)
        for number, peak in enumerate(own):
            rows = np.flatnonzero((best == number) & np.isfinite(peak.score))
            parts.append({"row": rows, "score": largest[rows], **_describe(peak, rows, z, scan)})
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame(columns).sort_values("row", kind="stable", ignore_index=True)


def _describe(peak: _Peak, rows: IntArray, z: FloatArray, scan: Scan) -> dict[str, AnyArray]:
    topomap, place, channels = peak.topomap, peak.place[rows], np.full(len(rows), None)
    columns = topomap.columns
    values = z[np.ix_(rows, columns)]
    if peak.extent == FEATURE:
        values = np.where(place[:, None] == np.arange(len(columns)), values, np.nan)
    elif peak.extent in (REGION, FOCAL):
        values = np.where((topomap.regions @ topomap.ends.T)[place], values, np.nan)
        channels = np.array([", ".join(topomap.electrodes[region]) for region in topomap.regions], object)[place]
    mean = ratio(np.nansum(values, axis=1), np.isfinite(values).sum(axis=1))
    return {
        "family": np.full(len(rows), topomap.family, object),
        "extent": np.full(len(rows), peak.extent, object),
        "channels": channels,
        "above": peak.t[rows] > 0,
        "feature": scan["feature"][columns[np.nan_to_num(np.abs(values), nan=-1).argmax(axis=1)]].astype(object),
        "z": np.sqrt(_mean_square(values)) if peak.extent == MANY else mean,
    }
