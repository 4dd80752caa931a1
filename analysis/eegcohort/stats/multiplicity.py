"""Many tests at once: the false discovery rate, cluster permutation (Maris and Oostenveld 2007), and extremes.

MNE's cluster test permutes labels, which is not valid with covariates or unequal variance, and takes no missing
values. This one flips the sign of each person's residuals from the model without the term (Winkler et al. 2014), and
refits the robust t.

Features are correlated, so extremes come in bunches and their count is far from binomial: most people have fewer than
the nominal share and some have many more. The reference's own counts are therefore the yardstick.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay
from scipy.special import stdtrit

from eegcohort.core.arrays import AnyArray, FloatArray, IntArray
from eegcohort.stats.blocks import group_by_missing_pattern, ratio, row_blocks
from eegcohort.stats.regression import Regression, Solution, regress, solve

PERMUTATIONS = 1024  # the observed signs are one of them
FORMING_P = 0.05
_FARTHEST_NEIGHBOUR = 0.9  # head radii; Cz to T7 is 1
_NEGLIGIBLE_SHARE = 1e-3

EXTREME_Z = 1.959964
"""Outside the 2.5th to 97.5th centile."""
NOMINAL_SHARE = 0.05
_TOO_RARE, _MOST_COMMON = 0.025, 0.08
_STEPS = 1000
_BLOCK_ROWS = 1000


def benjamini_hochberg(p: ArrayLike) -> FloatArray:
    """The q value of each p value, in the same shape. A NaN stays NaN and does not count as a test."""
    p = np.asarray(p, dtype=float)
    q = np.full(p.shape, np.nan)
    tested = ~np.isnan(p)
    if tested.any():
        q[tested] = scipy.stats.false_discovery_control(p[tested])
    return q


def by_family(p: ArrayLike, families: ArrayLike) -> FloatArray:
    """q values that give each family of tests an equal share of the error rate, however many tests it holds.

    This is the weighted procedure of Genovese, Roeder and Wasserman (2006). No q is below its p.
    """
    p = np.asarray(p, dtype=float)
    family = np.unique(np.asarray(families, dtype=str), return_inverse=True)[1]
    sizes = np.bincount(family, ~np.isnan(p))
    burden = sizes[family] * np.count_nonzero(sizes) / max(sizes.sum(), 1)
    return np.maximum(benjamini_hochberg(np.minimum(p * burden, 1)), p)


class ChannelSet(NamedTuple):
    """The features of one topomap."""

    columns: IntArray  # of the regression's values
    edges: IntArray  # (pairs, 2): neighbours, as places in ``columns``
    covariates: FloatArray | None = None  # (people, terms): what this map alone is adjusted for


def neighbours(places: FloatArray) -> IntArray:
    """The pairs of channels that a Delaunay triangulation joins, as in MNE, less those across a gap in the layout."""
    corners = Delaunay(places, qhull_options="QJ").simplices if len(places) > 3 else [range(len(places))]
    pairs = sorted({pair for triangle in corners for pair in combinations(sorted(triangle), 2)})
    edges = np.array(pairs, dtype=int).reshape(-1, 2)
    return edges[np.linalg.norm(places[edges[:, 0]] - places[edges[:, 1]], axis=1) <= _FARTHEST_NEIGHBOUR]


def cluster_test(model: Regression, maps: Sequence[ChannelSet], seed: int = 0) -> pd.DataFrame:
    """A row for each cluster: neighbouring channels of one of ``maps`` that pass `FORMING_P` with one sign.

    It has the number of its ``map``, its ``columns``, and its ``mass``, the sum of t. ``p_map`` is corrected for the
    channels of that map, and ``p`` for those of all maps.
    """
    signs = _signs(len(model.term), seed)
    largest, rows = np.zeros((len(maps), len(signs))), []
    for at, (columns, edges, further) in enumerate(maps):
        own = model if further is None else model._replace(covariates=np.column_stack([model.covariates, further]))
        fit = regress(own.values[:, columns], *own[1:4])
        error = np.where(own.tied[columns], np.maximum(fit.error, fit.classical_error), fit.error)
        thresholds = stdtrit(fit.df, 1 - FORMING_P / 2)
        labels, masses = _clusters(ratio(fit.estimate, error)[None], thresholds, edges)
        rows += [(at, columns[labels[0] == label], masses[label]) for label in np.flatnonzero(masses)]
        labels, masses = _clusters(_flipped_t(own, columns, signs), thresholds, edges)
        largest[at] = np.abs(masses)[labels].max(axis=1)
    found = pd.DataFrame(rows, columns=["map", "columns", "mass"]).astype({"map": int, "mass": float})
    reached = np.abs(found[["mass"]].to_numpy()) * (1 - 1e-5)  # the flips are in single precision
    nulls = {"p_map": largest[found["map"].to_numpy()], "p": largest.max(axis=0, initial=0)}
    return found.assign(
        **{name: (1 + (null >= reached).sum(axis=1)) / (1 + len(signs)) for name, null in nulls.items()}
    )


def _signs(people: int, seed: int) -> AnyArray:
    """(flips, people). For few people, every flip but the observed one; a flip and its mirror image count as one."""
    if people - 1 <= np.log2(PERMUTATIONS):
        flipped = (np.arange(1, 2 ** (people - 1))[:, None] >> np.arange(people)) & 1
    else:
        flipped = np.random.default_rng(seed).integers(2, size=(PERMUTATIONS - 1, people), dtype=np.int8)
    return (1 - 2 * flipped).astype(np.float32)


def _clusters(t: FloatArray, thresholds: FloatArray, edges: IntArray) -> tuple[IntArray, FloatArray]:
    """A label for each cell of ``t`` (flips, channels), and each label's mass, which is 0 under the threshold."""
    t = np.where(np.abs(t) > thresholds, t, 0)
    flips, joined = np.nonzero(t[:, edges[:, 0]] * t[:, edges[:, 1]] > 0)
    ends = flips * t.shape[1] + edges[joined].T
    labels = connected_components(coo_array((np.ones(len(flips)), tuple(ends)), (t.size, t.size)), directed=False)[1]
    return labels.reshape(t.shape), np.bincount(labels, t.ravel()).astype(float)


def _flipped_t(model: Regression, columns: IntArray, signs: AnyArray) -> FloatArray:
    t = np.full((len(signs), len(columns)), np.nan)
    values = model.values[:, columns]
    for rows, features in group_by_missing_pattern(~np.isnan(values)):
        members = model.strata[rows] == np.arange(model.strata.max() + 1)[:, None]
        if solution := solve(model.term[rows], model.covariates[rows], members):
            own = signs if rows.all() else signs[:, rows]
            t[:, features] = _refitted_t(values[:, features][rows], solution, own, model.tied[columns[features]])
    return t


def _refitted_t(values: FloatArray, solution: Solution, signs: AnyArray, tied: AnyArray) -> FloatArray:
    """The HC2 t of every flip. Its variance is a quadratic in the signs, so one product of matrices gives them all."""
    others, own = solution.basis[:, :-1], solution.basis[:, -1:]
    free = np.maximum(1 - np.sum(others**2, axis=1, keepdims=True), 1e-7)
    residuals = (values - others @ (others.T @ values)) / np.sqrt(free)
    residuals = ratio(residuals, np.linalg.norm(residuals, axis=0))
    shares = (own * solution.hc2_factor[:, None]) ** 2
    # Among thousands of people, refitting most covariates changes nothing, and would take most of the time.
    strengths, axes = np.linalg.eigh(others.T @ (shares * others))
    basis = np.column_stack([others @ axes[:, strengths > _NEGLIGIBLE_SHARE * shares.sum()], own])
    terms = residuals[:, :, None] * np.column_stack([basis, shares * basis])[:, None, :]
    sums = (signs @ terms.reshape(len(values), -1).astype(np.float32)).reshape(len(signs), values.shape[1], -1)
    fitted, weighted = np.split(sums, 2, axis=2)
    crossed = (basis.T @ (shares * basis)).astype(np.float32)
    refitted = (fitted.reshape(-1, len(crossed)) @ crossed).reshape(fitted.shape)
    variance = shares[:, 0] @ residuals**2 + np.einsum("fck,fck->fc", refitted - 2 * weighted, fitted)
    if tied.any():
        classical = (1 - np.sum(fitted**2, axis=2)) / (len(values) - basis.shape[1])
        variance = np.where(tied, np.maximum(variance, classical), variance)
    return fitted[:, :, -1] / np.sqrt(np.maximum(variance, 1e-12))


def count_extremes(z: FloatArray) -> pd.DataFrame:
    """For each row of ``z``: how many features are ``judged``, and how many of those are ``extreme``."""
    blocks = row_blocks(z, _BLOCK_ROWS)
    judged = np.concatenate([np.isfinite(block).sum(axis=1) for block in blocks])
    extreme = np.concatenate([(np.abs(block) > EXTREME_Z).sum(axis=1) for block in blocks])
    return pd.DataFrame({"judged": judged, "extreme": extreme})


def chance_table(counts: pd.DataFrame) -> pd.DataFrame:
    """On a fixed grid of ``share``: the fraction of these people with ``at_least`` that share of extreme features."""
    counts = counts[counts["judged"] > 0]
    steps = _step(counts["extreme"].to_numpy(), counts["judged"].to_numpy())
    at_least = np.bincount(steps, minlength=_STEPS + 1)[::-1].cumsum()[::-1] / max(len(counts), 1)
    return pd.DataFrame({"share": np.arange(_STEPS + 1) / _STEPS, "at_least": at_least})


def share_as_extreme(chance: pd.DataFrame, extreme: int, judged: int) -> float:
    """The fraction of the reference with at least as large a share of extreme features."""
    return float(chance["at_least"].iloc[_step(np.array([extreme]), np.array([judged]))[0]])


def usual_most(chance: pd.DataFrame, judged: int) -> int:
    """The count among ``judged`` features that about 95% of the reference do not exceed."""
    last_common = int((chance["at_least"] > 0.05).sum()) - 1
    most = min(-(-(last_common + 1) * judged // _STEPS) - 1, judged)
    if 0 < most < judged:
        # Counts of few features are coarse: one fewer may come far nearer to 5% of the people.
        beyond, at_least = (share_as_extreme(chance, count, judged) for count in (most + 1, most))
        return most - (0 < beyond < _TOO_RARE and at_least <= _MOST_COMMON)
    return most


def _step(extreme: IntArray, judged: IntArray) -> IntArray:
    return extreme * _STEPS // judged
