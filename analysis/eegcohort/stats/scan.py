"""Whether a row of z scores holds anything unusual, with one error rate over every measure and place.

Each family has an equal share of the error rate, however many features it holds. A family's score is the largest
-log p of its contrasts, after Bonferroni's correction. Its p is the chance that a healthy person has as large a score
in any family, which allows for correlations and for tails that the contrasts' own p miss.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax, stdtr

from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.core.catalog import channel_table
from eegcohort.stats.blocks import group_by_missing_pattern, group_moments, group_sums, ratio

ALPHA = 0.05
"""A corrected p below this is unusual."""

Scan = Mapping[str, AnyArray]
"""A fitted search, as plain arrays."""

_FOLDS = 10
_MOST_PEOPLE = 2000
_FEWEST_ROWS = 4
_FEWEST_FOR_MANY = 5
# A z has an SD near 1 already. How well electrodes predict each other is less certain.
_SCALE_SD, _FOCAL_SCALE_SD = 0.15, 0.4
FEATURE, WHOLE, REGION, FOCAL, MANY = "one feature", "whole head", "region", "focal", "many features"
OTHER = "other"
_FEWEST_ELECTRODES = 3
_MOST_Z = 3.5  # in a covariance, so that one failed fit does not set it
_RIDGE = 0.03

# A tail curve holds -log P(|t| > step) at each of these.
STEPS = np.r_[0, 0.25 * 1.15 ** np.arange(39)]
# A chance curve holds the score that chance exceeds with each of these probabilities.
CHANCES = np.r_[np.arange(20, 1, -1) / 20, np.arange(9, 0, -1) / 100, 5e-3, 2e-3, 1e-3, 1e-6]

_LOG_SCALES = np.linspace(-1.2, 1.2, 33)
# Degrees of freedom, with their log priors. Unless it takes plain evidence to make a tail heavy, no deviation is
# surprising beside a small reference.
_DEGREES = {12: 0, 5: -8, 3: -12}
_WORTH = 6  # a person's contrasts are correlated, and count as this many independent ones at most


class _Healthy(NamedTuple):
    """The rows that a search learns from."""

    rows: IntArray
    people: IntArray  # of every row, numbered from 0; -1 for those who have none among ``rows``


@dataclass(frozen=True)
class Topomap:
    """One measure and band. For connections, an electrode's value is the mean of those that end there."""

    family: str
    columns: IntArray
    electrodes: AnyArray  # none, where it holds the features of a family that have no place
    ends: BoolArray  # (columns, electrodes)
    positions: FloatArray

    @cached_property
    def regions(self) -> BoolArray:
        """(regions, electrodes): each electrode with its nearest, in threes, fours and fifths of the cap."""
        size = len(self.electrodes)
        distances = np.linalg.norm(self.positions[:, None] - self.positions, axis=2)
        ranks = distances.argsort(axis=1, kind="stable").argsort(axis=1)
        found = [ranks < k for k in {3, 4, max(size // 5, 3)} if 2 * k <= size]
        return np.unique(np.vstack(found), axis=0) if found else np.empty((0, size), dtype=bool)

    @property
    def extents(self) -> tuple[str, ...]:
        """The kinds of deviation that are sought in it."""
        if not len(self.electrodes):
            return (FEATURE,)
        return (FEATURE, WHOLE, REGION, FOCAL) if len(self.regions) else (FEATURE, WHOLE)

    def at_electrodes(self, z: FloatArray) -> FloatArray:
        """From (rows, columns) to (rows, electrodes)."""
        return ratio(np.nan_to_num(z) @ self.ends, np.isfinite(z) @ self.ends.astype(float))

    def covariance(self, values: FloatArray) -> FloatArray:
        """Of electrodes' ``values`` about 0. The fewer the rows, the more it is shrunk toward equal correlations."""
        (rows, size), known = values.shape, np.isfinite(values).astype(float)
        clipped = np.clip(np.nan_to_num(values), -_MOST_Z, _MOST_Z)
        products = clipped.T @ clipped
        sd = np.sqrt(np.diag(products))
        correlation = np.nan_to_num(ratio(products, np.outer(sd, sd)))
        np.fill_diagonal(correlation, 1)
        common = max((correlation.sum() - size) / (size * (size - 1)), 0)
        share = size / (size + rows)
        shrunk = (1 - share) * correlation + share * (common + (1 - common) * np.eye(size)) + _RIDGE * np.eye(size)
        paired = len(self.columns) != self.ends.sum()
        return shrunk * (max(np.trace(products) / max(known.sum(), 1), _RIDGE) if paired else 1)

    def contrasts(self, values: FloatArray, covariance: FloatArray) -> FloatArray:
        """Standardised contrasts of electrodes' ``values``: the whole head, each region, and each region's focal one.

        A focal contrast is the region's departure from what the other electrodes predict of it, by generalised least
        squares. Electrodes rise and fall together, so it shows a local deviation far better than the region's mean.
        """
        weights = np.vstack([np.ones(len(self.electrodes)), self.regions])
        found = np.full((len(values), 2 * len(weights) - 1), np.nan)
        for known, rows in group_by_missing_pattern(np.isfinite(values).T):
            if known.any():
                part, own = covariance[np.ix_(known, known)], weights[:, known]
                own = np.vstack([own, np.linalg.solve(part, own[1:].T).T])
                found[rows] = ratio(values[np.ix_(rows, known)] @ own.T, np.sqrt(((own @ part) * own).sum(axis=1)))
        return found

    def by_extent(self, z: FloatArray, contrasts: FloatArray) -> list[FloatArray]:
        """The statistics of each of `extents`."""
        return [z, *np.split(contrasts, [1, 1 + len(self.regions)], axis=1)][: len(self.extents)]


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
    """Learn how unusual healthy people's z get by chance, and judge every row by that.

    The rows of a person who is among the healthy are judged as a newcomer's would be.

    Parameters
    ----------
    z : array of shape (recordings, features)
    features : DataFrame
        Rows of the table ``features``, one for each column of ``z``.
    people : array of shape (recordings,)
        Each row's person.
    healthy : array of int
        The rows to learn from.

    Returns
    -------
    tuple or None
        The saved search, and what `apply_scan` gives. None with too few healthy rows.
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
    p = empirical_p(found["score"].to_numpy(), scan["chance"])
    for person, at in found.groupby(numbers[found["row"]]).indices.items():
        if person != -1 and len(others := scores[numbers[known.rows] != person]) > 1:
            p[at] = empirical_p(found["score"].to_numpy()[at], chance_curve(others))
    return scan, found.assign(p=p).drop(columns="score")


def apply_scan(scan: Scan, z: FloatArray, features: Sequence[str]) -> pd.DataFrame:
    """For each ``row`` of ``z`` and each ``family``, its strongest deviation and the corrected ``p``.

    That has an ``extent``, the ``channels`` of a region, whether it is ``above`` the norm, its most deviant
    ``feature``, and the mean ``z`` of its features (for many features, their root mean square).
    """
    z = _aligned(z, features, scan)
    found = _strongest(_search(z, dict(scan), None), z, scan)
    return found.assign(p=empirical_p(found["score"].to_numpy(), scan["chance"])).drop(columns="score")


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
        peaks.append(_Peak(topomap, extent, neg_log_p(size, tails, which) - np.log(tests), place, peak))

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


def layout_of(features: pd.DataFrame) -> dict[str, AnyArray]:
    """As plain arrays, what `topomaps` needs of a ``features`` table. Summaries of other features are left out."""
    features = features[features["summary"].isna()]
    ends = features[["channel", "channel_b"]].astype("str")
    places = channel_table(ends.stack().dropna())
    first, second = (pd.Index(places["channel"]).get_indexer(ends[side]) for side in ends)
    placed = (first >= 0) & ((second >= 0) | ends["channel_b"].isna().to_numpy())
    family = features["family"].astype("str").fillna(OTHER)
    kinds = features.assign(paired=second >= 0).groupby(["measure", "band", "paired"], dropna=False, sort=False)
    kind = pd.Series(np.where(placed, kinds.ngroup(), -1))
    return {
        "feature": features["feature"].to_numpy(dtype=str),
        "family": family.to_numpy(dtype=str),
        "topomap": kind.where(kind.map(kind.value_counts()) >= _FEWEST_ELECTRODES, -1).to_numpy(),
        "ends": np.column_stack([first, second]),
        "electrode": places["channel"].to_numpy(dtype=str),
        "position": places[["x", "y"]].to_numpy(float),
    }


def topomaps(layout: Mapping[str, AnyArray]) -> Iterator[Topomap]:
    """Every feature of the layout, in one topomap."""
    groups = pd.DataFrame({key: layout[key] for key in ("family", "topomap")}).groupby(["family", "topomap"])
    for columns in (rows.index.to_numpy() for _, rows in groups):
        ends = layout["ends"][columns]
        used = np.unique(ends[(ends >= 0) & (layout["topomap"][columns[0]] >= 0)])
        touches = (ends[:, :, None] == used).any(axis=1)
        family = str(layout["family"][columns[0]])
        yield Topomap(family, columns, layout["electrode"][used], touches, layout["position"][used])


@cache
def _candidates() -> tuple[FloatArray, FloatArray]:
    """For Student's t of each scale and weight of tail: the tail at each step, and the log share up to the next."""
    tails = np.vstack([2 * stdtr(degrees, -STEPS / np.exp(_LOG_SCALES[:, None])) for degrees in _DEGREES])
    return tails, np.log(-np.diff(tails, append=0))


def tail_curves(t: FloatArray, people: IntArray, scale_sd: float) -> FloatArray:
    """Predictive tail curves of the statistics ``t`` (rows, contrasts): for each person, and last for a newcomer.

    They are Student's t, averaged over its degrees of freedom and scale, whose log has a prior SD of ``scale_sd``.
    A person is left out of the degrees of freedom, but not of the scale. The others' statistics were standardised by a
    spread that holds this person, so a large value of theirs has shrunk the others' already. A scale from those alone
    would count it twice, and set the bar for newcomers too high.
    """
    tails, log_shares = _candidates()
    rows, columns = np.nonzero(np.isfinite(t))
    steps = np.searchsorted(STEPS, np.abs(t[rows, columns]), side="right") - 1
    counts = np.bincount(rows * len(STEPS) + steps, minlength=len(t) * len(STEPS)).reshape(len(t), -1)
    evidence = group_sums(counts * min(_WORTH / t.shape[1], 1.0), people) @ log_shares.T
    prior = np.concatenate([weight - (_LOG_SCALES / scale_sd) ** 2 / 2 for weight in _DEGREES.values()])
    posterior = (prior + evidence.sum(axis=0)).reshape(len(_DEGREES), -1)
    own = np.vstack([evidence, np.zeros(len(tails))]).reshape(-1, *posterior.shape)
    degrees = softmax(posterior - own, axis=(1, 2)).sum(axis=2)
    by_degrees = np.einsum("ds,dsk->dk", softmax(posterior, axis=1), tails.reshape(*posterior.shape, -1))
    return -np.log(degrees @ by_degrees)


def neg_log_p(size: FloatArray, curves: FloatArray, which: IntArray) -> FloatArray:
    """Minus the log of the two-sided p of each t of this ``size``, interpolated in the row ``which`` of ``curves``."""
    place = np.interp(np.nan_to_num(size), STEPS, np.arange(len(STEPS)))
    below = np.minimum(place.astype(int), len(STEPS) - 2)
    low, high = curves[which, below], curves[which, below + 1]
    return np.where(np.isnan(size), np.nan, low + (place - below) * (high - low))


def chance_curve(scores: FloatArray) -> FloatArray:
    """The score that a new person exceeds with each of `CHANCES`, from those of held-out people.

    They exceed the k-th largest of n with probability k / (n + 1). Beyond the largest, the tail is exponential, as
    that of a -log p is.
    """
    ordered = np.sort(scores)[::-1]
    top = max(len(ordered) // 10, min(len(ordered) // 2, 8))
    # A -log p has a scale of 1, which counts as two more people.
    scale = ((ordered[:top] - ordered[top]).sum() + 2) / (top + 2)
    ranks = CHANCES * (len(ordered) + 1)
    within = np.interp(np.log(ranks), np.log(np.arange(1, len(ordered) + 1)), ordered)
    return within - scale * np.minimum(np.log(ranks), 0)


def empirical_p(scores: FloatArray, curve: FloatArray) -> FloatArray:
    """The share of healthy people whose score is at least as large, interpolated in their `chance_curve`."""
    return np.exp(np.interp(scores, curve, np.log(CHANCES)))
