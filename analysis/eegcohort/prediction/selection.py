"""Stability selection by Spearman correlation, and the averaging of selected features that are highly correlated."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.stats import rankdata

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.core.compiled import compiled

RESAMPLES = 50
SWEEP_SDS = np.arange(-15, 16) / 10
_SHARE_OF_PEOPLE = 0.8
_MISSES_ALLOWED = 4  # a feature must pass in over 90% of the resamples
_LANES = 64  # subsets ranked side by side; a fixed number lets the compiler use whole vector registers
_FARTHEST_SDS = 5  # one outlier must not make an outlying prediction


class Ranked:
    """Features (people, features) without gaps, sorted once so that any subset of people is ranked in one pass."""

    def __init__(self, values: FloatArray) -> None:
        self.values = np.asfortranarray(values, dtype=float)
        order = np.argsort(self.values.T, axis=1)
        in_order = np.take_along_axis(self.values.T, order, axis=1)
        self._order = np.ascontiguousarray(order, dtype=np.uint32)
        self._ties_next = np.zeros(order.shape, dtype=bool)
        self._ties_next[:, :-1] = in_order[:, 1:] == in_order[:, :-1]
        self._has_ties = np.count_nonzero(self._ties_next, axis=1) > 0

    def spearman(self, score: FloatArray, subsets: IntArray) -> FloatArray:
        """Each feature's correlation with ``score`` in each of up to 64 ``subsets`` (subsets, people) of the rows.

        The result is (features, subsets), and 0 where either side is constant.
        """
        count, size = subsets.shape
        # Twice a centred rank is a whole number, and narrow integers keep both tables in the processor's cache.
        ranks = 2 * rankdata(score[subsets], axis=1) - (size + 1)
        length = np.linalg.norm(ranks, axis=1)
        member = np.zeros((len(score), _LANES), dtype=np.int8)
        unit = np.zeros(member.shape, dtype=np.int16 if size < 2**15 else np.int32)
        lanes = np.arange(count)[:, None]
        member[subsets, lanes], unit[subsets, lanes] = 1, ranks
        products = _rank_products(self._order, self._has_ties, self._ties_next, member, unit, size)[:, :count]
        return np.divide(products, np.where(length > 0, length, 1), dtype=np.float32)


class Strengths(NamedTuple):
    """Absolute correlations with the score, over resamples of the people."""

    absolute: FloatArray  # (features, resamples)
    mean: float
    sd: float

    def threshold(self, sds: float) -> float:
        """The absolute correlation that lies ``sds`` standard deviations above the mean."""
        return max(self.mean + sds * self.sd, 0)

    def selected(self, sds: float) -> BoolArray:
        """The features that pass the threshold in over 90% of the resamples."""
        return np.count_nonzero(self.absolute <= self.threshold(sds), axis=1) <= _MISSES_ALLOWED


def strengths(inputs: Ranked, score: FloatArray, rows: IntArray, rng: np.random.Generator) -> Strengths:
    """Correlations in 50 resamples, each 80% of ``rows`` without replacement. No other row's score is read."""
    subsets = rng.permuted(np.tile(rows, (RESAMPLES, 1)), axis=1)[:, : round(_SHARE_OF_PEOPLE * len(rows))]
    absolute = np.abs(inputs.spearman(score, subsets))
    return Strengths(absolute, float(absolute.mean()), float(absolute.std()))


def sweep(inputs: Ranked, score: FloatArray, rows: IntArray, rng: np.random.Generator, runs: int) -> pd.DataFrame:
    """Selection run ``runs`` times at each of 31 thresholds: ``sds``, ``threshold``, ``selected`` and ``npog``."""
    thresholds, chosen = [], []
    for _ in range(runs):
        found = strengths(inputs, score, rows, rng)
        thresholds.append([found.threshold(sds) for sds in SWEEP_SDS])
        deciding = np.partition(found.absolute, _MISSES_ALLOWED, axis=1)[:, _MISSES_ALLOWED]
        chosen.append(deciding > np.array(thresholds[-1])[:, None])
    by_threshold = np.stack(chosen, axis=1)
    return pd.DataFrame(
        {
            "sds": SWEEP_SDS,
            "threshold": np.mean(thresholds, axis=0),
            "selected": by_threshold.sum(axis=2).mean(axis=1),
            "npog": [npog(selections) for selections in by_threshold],
        }
    )


def npog(selections: BoolArray) -> float:
    """The normalized overlap of ``selections`` (runs, features), averaged over ordered pairs of runs.

    It is 0 for the overlap that chance gives and 1 for equal selections; NaN if they hold every feature or none.
    """
    chosen = selections.astype(np.float32)
    overlap = (chosen @ chosen.T).astype(float)
    sizes = overlap.diagonal()
    by_chance = np.outer(sizes, sizes) / chosen.shape[1]
    room = sizes[:, None] - by_chance
    pairs = (room > 0) & ~np.eye(len(chosen), dtype=bool)
    return float(np.mean((overlap - by_chance)[pairs] / room[pairs])) if pairs.any() else np.nan


@compiled(error_model="numpy")
def _rank_products(
    order: IntArray, has_ties: BoolArray, ties_next: BoolArray, member: IntArray, unit: IntArray, size: int
) -> FloatArray:
    """Walk up each feature's order, counting each subset's members passed: that count is the rank in the subset."""
    features, people = order.shape
    result = np.empty((features, _LANES), dtype=np.float32)
    rank, product = np.empty(_LANES, dtype=np.float32), np.empty(_LANES, dtype=np.float32)
    tied, tied_unit = np.zeros(_LANES, dtype=np.float32), np.zeros(_LANES, dtype=np.float32)
    squares = np.empty(_LANES)
    for feature in range(features):
        for lane in range(_LANES):
            rank[lane], product[lane], squares[lane] = -(size + 1) / 2, 0, float(size) ** 3 - size
        # Without ties, four people a step keep the running sums in registers.
        stepped = 0 if has_ties[feature] else people - people % 4
        for place in range(0, stepped, 4):
            a, b = order[feature, place], order[feature, place + 1]
            c, d = order[feature, place + 2], order[feature, place + 3]
            for lane in range(_LANES):
                first = rank[lane] + np.float32(member[a, lane])
                second = first + np.float32(member[b, lane])
                third = second + np.float32(member[c, lane])
                rank[lane] = fourth = third + np.float32(member[d, lane])
                product[lane] += (first * np.float32(unit[a, lane]) + second * np.float32(unit[b, lane])) + (
                    third * np.float32(unit[c, lane]) + fourth * np.float32(unit[d, lane])
                )
        in_tie = False
        for place in range(stepped, people):
            person = order[feature, place]
            if not (in_tie or ties_next[feature, place]):
                for lane in range(_LANES):
                    rank[lane] += np.float32(member[person, lane])
                    product[lane] += rank[lane] * np.float32(unit[person, lane])
                continue
            for lane in range(_LANES):
                tied[lane] += np.float32(member[person, lane])
                tied_unit[lane] += np.float32(unit[person, lane])
            in_tie = ties_next[feature, place]
            if not in_tie:
                for lane in range(_LANES):
                    product[lane] += (rank[lane] + (tied[lane] + 1) / 2) * tied_unit[lane]
                    squares[lane] -= np.float64(tied[lane]) ** 3 - tied[lane]
                    rank[lane] += tied[lane]
                    tied[lane], tied_unit[lane] = 0, 0
        for lane in range(_LANES):
            result[feature, lane] = product[lane] / np.sqrt(squares[lane] / 12) if squares[lane] > 0 else 0
    return result


@dataclass(frozen=True)
class FeatureClusters:
    """Turns some columns of a matrix into cluster averages of unit variance. Arrays have an entry a feature."""

    columns: IntArray  # in order of cluster
    cluster: IntArray
    mean: FloatArray
    sd: FloatArray
    share: FloatArray  # of a standardised feature in its cluster's average

    @classmethod
    def fit(cls, values: FloatArray, rows: IntArray, columns: IntArray, correlation: float) -> Self:
        """Join ``columns`` by average linkage among ``rows``, while their mean correlation is above ``correlation``."""
        chosen = values[:, columns][rows]
        mean, sd = chosen.mean(axis=0), chosen.std(axis=0)
        standard = (chosen - mean) / sd
        similar = standard.T @ standard / len(rows)
        labels = np.arange(len(columns))
        # A feature with no close neighbour can join no cluster, and most have none.
        close = np.flatnonzero(np.count_nonzero(similar > correlation, axis=0) > 1)
        share = np.ones(len(columns))
        if len(close) > 1:
            among = similar[np.ix_(close, close)]
            distances = np.maximum(1 - among[np.triu_indices(len(close), 1)], 0)
            joined = fcluster(linkage(distances, "average"), 1 - correlation, "distance")
            labels[close] = len(columns) + joined
            variance_of_sum = np.bincount(joined, (among * (joined[:, None] == joined)).sum(axis=1))
            share[close] = variance_of_sum[joined] ** -0.5
        order = np.argsort(labels, kind="stable")
        return cls(
            columns[order], np.unique(labels[order], return_inverse=True)[1], mean[order], sd[order], share[order]
        )

    def take(self, clusters: IntArray) -> Self:
        """Only ``clusters``, in their present order."""
        kept = np.isin(self.cluster, clusters)
        numbers = np.unique(self.cluster[kept], return_inverse=True)[1]
        return type(self)(self.columns[kept], numbers, self.mean[kept], self.sd[kept], self.share[kept])

    def average(self, values: FloatArray) -> FloatArray:
        """(rows, clusters) from ``values`` (rows, features). A missing value counts as the feature's mean."""
        standard = np.clip((values[:, self.columns] - self.mean) / self.sd, -_FARTHEST_SDS, _FARTHEST_SDS)
        standard[np.isnan(standard)] = 0
        starts = np.flatnonzero(np.diff(self.cluster, prepend=-1))
        return standard if len(starts) == len(self.cluster) else np.add.reduceat(standard * self.share, starts, axis=1)
