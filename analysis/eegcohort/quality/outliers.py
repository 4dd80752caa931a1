"""Spectral outliers: robust distances within age groups, on a UMAP (McInnes et al. 2018) of the log spectra.

umap-learn compiles its kernels in every process, which takes far longer than a cohort's embedding. This follows the
same steps in NumPy, moving all of an epoch's edges at once, and the tests compare it with umap-learn.
"""

from collections import Counter

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import chi2
from sklearn.covariance import MinCovDet
from sklearn.decomposition import PCA
from sklearn.neighbors import NearestNeighbors

from eegcohort.cohort import Cohort
from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.preprocessing.filters import FREQUENCIES, LOG_SPECTRA, SPECTRA_CHANNELS

LEAST_GROUP = 20
ALL_AGES = "All ages"
_COMPONENTS = 4  # five people for each in the smallest group
_AGE_GROUPS = {"Up to 18": 19, "19-45": 46, "46-60": 61, "Over 60": np.inf}  # each with the age that ends it
NEIGHBOURS = 15  # with the point itself
_A, _B = 1.5769, 0.8951  # the low-dimensional similarity 1 / (1 + a·d^2b) for a minimum distance of 0.1
_NEGATIVE_SAMPLES = 5


def spectral_outliers(cohort: Cohort, quantile: float, seed: int) -> tuple[pd.DataFrame, list[str]]:
    """The embedding, distance and flag of each recording that has spectra, indexed by recording, and notes."""
    people = cohort.recordings.assign(reference=cohort.recordings.index.isin(cohort.reference_rows()))
    names, points = _log_spectra(cohort)
    people = people.set_index("recording_id").loc[names]
    reference = people["reference"].to_numpy()
    # A person's repeat visits would form an island of their own, so one visit each shapes the map.
    order = people.sort_values(["reference", "visit"], ascending=[False, True], kind="stable")
    first = people.index.isin(order.drop_duplicates("subject_id").index)
    if reference.sum() >= LEAST_GROUP:
        points = _z_scores(points, first)
    if reference.sum() < LEAST_GROUP or points.shape[1] < 2:
        note = (
            f"No outliers were sought: that takes the spectra of {LEAST_GROUP} included reference people on shared "
            f"channels, and there are {reference.sum() if points.shape[1] else 0}."
        )
        return pd.DataFrame(columns=["umap_x", "umap_y", "age_group", "distance", "outlier"]), [note]

    embedding = np.empty((len(points), 2))
    embedding[first] = embed(points[first], seed)
    if not first.all():
        embedding[~first] = place(points[~first], points[first], embedding[first])
    groups = age_groups(people["age"].to_numpy(float), reference)
    distance = robust_distances(embedding, groups, reference, seed)
    # Where the map is curved, whole arms of it lie past the cut, so the spectra themselves must agree.
    scores = principal_scores(points, first, seed)
    apart = robust_distances(scores, groups, reference, seed) > distance_limit(quantile, scores.shape[1])
    columns = {"umap_x": embedding[:, 0], "umap_y": embedding[:, 1], "age_group": groups, "distance": distance}
    return pd.DataFrame(columns | {"outlier": apart & (distance > distance_limit(quantile, 2))}, people.index), []


def _log_spectra(cohort: Cohort) -> tuple[list[str], FloatArray]:
    """Log power at the channels that most recordings have, a row for each recording that has any of them."""
    spectra = {
        name: dict(zip(arrays[SPECTRA_CHANNELS].tolist(), arrays[LOG_SPECTRA].copy(), strict=True))
        for name, arrays in cohort.arrays.items()
        if LOG_SPECTRA in arrays
    }
    counts = Counter(channel for rows in spectra.values() for channel in rows)
    channels = [channel for channel, count in counts.items() if 2 * count >= len(spectra)]
    spectra = {name: rows for name, rows in spectra.items() if not rows.keys().isdisjoint(channels)}
    if not spectra:
        return [], np.empty((0, 0))
    absent = np.full(len(FREQUENCIES), np.nan, np.float32)
    points = [np.concatenate([rows.get(channel, absent) for channel in channels]) for rows in spectra.values()]
    return list(spectra), np.array(points)


def _z_scores(points: FloatArray, basis: BoolArray) -> FloatArray:
    """The columns that vary and that most ``basis`` rows have, standardised on those. A gap counts as average."""
    points = points[:, np.isfinite(points[basis]).mean(axis=0) >= 0.5]
    centre, sd = np.nanmean(points[basis], axis=0), np.nanstd(points[basis], axis=0)
    return np.nan_to_num((points - centre)[:, sd > 1e-6] / sd[sd > 1e-6])


def age_groups(ages: FloatArray, reference: BoolArray) -> AnyArray:
    """Each row's age group. Without an age, or in a group with too few ``reference`` rows, it is `ALL_AGES`."""
    groups = pd.Series(pd.cut(ages, [-np.inf, *_AGE_GROUPS.values()], right=False, labels=list(_AGE_GROUPS)))
    sizes = groups[reference].value_counts()
    return np.where(groups.isin(sizes.index[sizes >= LEAST_GROUP]), groups.astype(object), ALL_AGES)


def principal_scores(points: FloatArray, basis: BoolArray, seed: int) -> FloatArray:
    """Every row on the leading principal components of the ``basis`` rows, less any along which those hardly vary."""
    fitted = PCA(min(_COMPONENTS, points.shape[1]), random_state=seed).fit(points[basis])
    return fitted.transform(points)[:, fitted.explained_variance_ratio_ > 1e-6].astype(np.float64)


def robust_distances(points: FloatArray, groups: AnyArray, reference: BoolArray, seed: int) -> FloatArray:
    """Mahalanobis distance under the minimum covariance determinant of the ``reference`` rows of each row's group."""
    distances = np.empty(len(points))
    for group in np.unique(groups):
        members = groups == group
        fitted = MinCovDet(random_state=seed).fit(points[reference if group == ALL_AGES else reference & members])
        distances[members] = np.sqrt(fitted.mahalanobis(points[members]))
    return distances


def distance_limit(quantile: float, dimensions: int) -> float:
    """The distance within which that share of a normal cloud lies."""
    return float(np.sqrt(chi2.ppf(quantile, dimensions)))


def embed(points: FloatArray, seed: int) -> FloatArray:
    """Coordinates, (n, 2), for more than `NEIGHBOURS` points."""
    start = PCA(2, random_state=seed).fit_transform(points).astype(np.float64)
    start *= 10 / max(np.ptp(start), 1e-12)
    return _lay_out(fuzzy_graph(points), start, 500 if len(points) <= 10_000 else 200, np.random.default_rng(seed))


def place(new: FloatArray, points: FloatArray, embedding: FloatArray) -> FloatArray:
    """Coordinates for ``new`` points: the mean of their neighbours' among ``points``, weighted by membership."""
    distances, neighbours = _nearest(points, new)
    weights = _memberships(distances)
    return np.einsum("nk,nkd->nd", weights / weights.sum(axis=1, keepdims=True), embedding[neighbours])


def fuzzy_graph(points: FloatArray) -> sparse.coo_array:
    """The symmetric graph of how surely two points are neighbours."""
    distances, neighbours = _nearest(points, None)
    heads = np.repeat(np.arange(len(points)), neighbours.shape[1])
    directed = sparse.csr_array((_memberships(distances).ravel(), (heads, neighbours.ravel())), (len(points),) * 2)
    return (directed + directed.T - directed * directed.T).tocoo()


def _nearest(points: FloatArray, queries: FloatArray | None) -> tuple[FloatArray, IntArray]:
    return NearestNeighbors(n_neighbors=NEIGHBOURS - 1, algorithm="brute").fit(points).kneighbors(queries)


def _memberships(distances: FloatArray) -> FloatArray:
    """1 for the nearest neighbour, then decaying at the rate that makes each row sum to log2 of `NEIGHBOURS`."""
    beyond = (distances - distances[:, :1]).astype(np.float64)
    low = np.full((len(beyond), 1), 1e-3 * max(float(distances.mean()), 1e-12))
    high = low + 100 * beyond[:, -1:]
    for _ in range(30):
        scale = np.sqrt(low * high)
        wide = np.exp(-beyond / scale).sum(axis=1, keepdims=True) > np.log2(NEIGHBOURS)
        low, high = np.where(wide, low, scale), np.where(wide, scale, high)
    return np.exp(-beyond / high)


def _lay_out(graph: sparse.coo_array, start: FloatArray, epochs: int, rng: np.random.Generator) -> FloatArray:
    # As complex numbers, both coordinates move in one operation.
    at = start[:, 0] + 1j * start[:, 1]
    rates = graph.data / graph.data.max()
    for epoch in range(epochs):
        due = np.floor((epoch + 1) * rates) > np.floor(epoch * rates)
        heads, tails = graph.row[due], graph.col[due]
        offsets = at[heads] - at[tails]
        squared = np.maximum(offsets.real**2 + offsets.imag**2, 1e-12)
        power = _A * squared**_B
        # An edge moves both its ends, and the graph holds it in both directions, so each head takes a double pull.
        moves = 2 * np.clip((offsets * (-2 * _B * power / (squared * (1 + power)))).view(float), -4, 4)

        offsets = at[heads] - at[rng.integers(len(at), size=(_NEGATIVE_SAMPLES, len(heads)))]
        squared = offsets.real**2 + offsets.imag**2
        pushes = offsets * (2 * _B / ((0.001 + squared) * (1 + _A * squared**_B)))
        moves += np.clip(pushes.view(float), -4, 4).sum(axis=0)

        total = np.bincount(heads, moves[0::2], len(at)) + 1j * np.bincount(heads, moves[1::2], len(at))
        # Moves made at once overshoot where moves made in turn would not, hence half the usual rate.
        at += 0.5 * (1 - epoch / epochs) * total
    return np.column_stack([at.real, at.imag])
