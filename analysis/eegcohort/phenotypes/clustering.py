"""Complete-linkage clusters on Bhattacharyya distances, and a person's verdict by them or by Mahalanobis distance."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from sklearn.covariance import ledoit_wolf

from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray, from_arrays, to_arrays
from eegcohort.stats.validation import splits

_KNEE_RANGE = 15
_STRAY = 4  # distance grows with the square of a difference, so this is twice as far
_CLIFF = 3
_CLOUDS, _CLOUD_SIZE = 19, 150
_ONE_IN = 20  # healthy people is outside the norm


class Clusters(NamedTuple):
    """A cut tree. Clusters count from 1 by falling size; 0 labels the people of branches too small to count."""

    tree: FloatArray  # SciPy's linkage matrix
    curve: FloatArray  # the greatest distance inside any branch, for 1, 2, ... branches besides the strays
    branches: int  # the place on the curve, from 1
    cut: float
    labels: IntArray


def find_clusters(distances: FloatArray, smallest: int, branches: int | None = None) -> Clusters:
    """Cut the tree of a square matrix into ``branches``; by default at the knee of its curve.

    The cut moves up if no branch would have ``smallest`` people.
    """
    tree = linkage(squareform(distances, checks=False), "complete")
    curve = tree[::-1, 2][_stray_branches(tree, smallest) :][:_KNEE_RANGE]
    if branches is None:
        branches = _knee(curve, most=len(distances) // smallest)
    for count in range(min(branches, len(curve)), 0, -1):
        # Any height between two merges gives these clusters. The geometric middle leaves a margin on both sides.
        cut = float(max(np.sqrt(curve[count - 1] * curve[max(count - 2, 0)]), curve[count - 1]))
        labels = fcluster(tree, cut, "distance") - 1
        sizes = np.bincount(labels)
        if sizes.max() >= smallest:
            break
    numbers = np.argsort(np.argsort(-sizes, kind="stable")) + 1
    return Clusters(tree, curve, count, cut, np.where(sizes >= smallest, numbers, 0)[labels])


def _knee(curve: FloatArray, most: int) -> int:
    """Where the curve lies farthest under its chord, or the foot of a later cliff within ``most`` branches.

    The chord alone joins well-parted groups whenever two others lie much farther apart.
    """
    under_chord = np.argmax(np.linspace(curve[0], curve[-1], len(curve)) - curve)
    cliffs = np.flatnonzero(curve[:-1] > _CLIFF * curve[1:]) + 1
    return int(cliffs[cliffs < most].max(initial=under_chord)) + 1


def _stray_branches(tree: FloatArray, smallest: int) -> int:
    """How many of the last merges only attach a few far people. One gross artifact would otherwise be the knee."""
    sizes = np.r_[np.ones(len(tree) + 1), tree[:, 3]][tree[:, :2].astype(int)]
    heights = tree[:, 2]
    sizeable = heights[sizes.min(axis=1) >= smallest]
    body = sizeable[-1] if len(sizeable) else heights[np.argmax(tree[:, 3] > max(len(tree) / 2, smallest - 1))]
    return int((heights > _STRAY * body).sum())


def silhouette(distances: FloatArray, labels: IntArray) -> float:
    """Mean silhouette of the clustered people, on the root of the distance. NaN for a single cluster."""
    if labels.max() < 2:
        return np.nan
    from sklearn.metrics import silhouette_score

    members = np.flatnonzero(labels)
    roots = np.sqrt(distances[np.ix_(members, members)])
    np.fill_diagonal(roots, 0)
    return float(silhouette_score(roots, labels[members], metric="precomputed"))


class Gaussians(NamedTuple):
    """Both are (people, distributions)."""

    means: FloatArray
    variances: FloatArray

    def take(self, people: AnyArray | slice, distributions: slice = slice(None)) -> Self:
        """Some of the people and distributions."""
        return type(self)(self.means[people, distributions], self.variances[people, distributions])


def chance_silhouette(people: Gaussians, clusters: int, seed: int) -> float:
    """The best silhouette of 19 single clouds shaped like ``people``, each cut into as many clusters.

    A tree cuts even one cloud into clusters, and a long cloud's have a high silhouette. Chance beats this 1 in 20.
    """
    if clusters < 2:
        return np.nan
    rng = np.random.default_rng(seed)
    scores = []
    for _ in range(_CLOUDS):
        cloud = one_cloud(people, min(len(people.means), _CLOUD_SIZE), rng)
        distances = bhattacharyya(cloud, cloud)
        tree = linkage(squareform(distances, checks=False), "complete")
        scores.append(silhouette(distances, fcluster(tree, clusters, "maxclust")))
    return float(np.max(scores))


def bhattacharyya(first: Gaussians, second: Gaussians) -> FloatArray:
    """The root of the summed squared Bhattacharyya distances, (first's people, second's people)."""
    distances = np.empty((len(first.means), len(second.means)))
    log_variances = np.log(2 * second.variances) / 2
    for row, (means, variances) in enumerate(zip(*first, strict=True)):
        pooled = variances + second.variances
        variance_term = np.log(pooled) - log_variances - np.log(2 * variances) / 2
        each = (means - second.means) ** 2 / (4 * pooled) + variance_term / 2
        distances[row] = np.sqrt(np.einsum("ij,ij->i", each, each))
    return distances


def centres(people: Gaussians, labels: IntArray) -> Gaussians:
    """The average person of each label from 1: the mean of the means, and the geometric mean of the variances."""
    members = labels == np.arange(1, labels.max() + 1)[:, None]
    weights = members / members.sum(axis=1, keepdims=True)
    return Gaussians(weights @ people.means, np.exp(weights @ np.log(people.variances)))


def one_cloud(people: Gaussians, size: int, rng: np.random.Generator) -> Gaussians:
    """Simulated people who vary and covary as ``people`` do, but come from a single normal distribution."""
    values = np.hstack([people.means, np.log(people.variances)])
    middle = values.mean(axis=0)
    drawn = middle + rng.standard_normal((size, len(values))) @ (values - middle) / np.sqrt(len(values) - 1)
    means, log_variances = np.hsplit(drawn, 2)
    return Gaussians(means, np.exp(log_variances))


class Verdicts(NamedTuple):
    """For each person: the nearest cluster, a distance, and whether that is within the norm."""

    cluster: IntArray
    distance: FloatArray
    within: BoolArray


class Spread(NamedTuple):
    """A mean, and a covariance that is one of channels times one of bands.

    So few numbers can be learnt from twenty people. A full covariance of so few would also give away who they are.
    """

    centre: FloatArray  # (channels, bands)
    channels: FloatArray  # this and ``bands`` undo their covariance
    bands: FloatArray

    @classmethod
    def fit(cls, values: FloatArray) -> Self:
        """From (people, channels, bands)."""
        centre = values.mean(axis=0)
        bands = _whitening(values - centre)
        return cls(centre, _whitening(((values - centre) @ bands.T).swapaxes(1, 2)), bands)

    def distance(self, values: FloatArray) -> FloatArray:
        """Mahalanobis distance, as a root mean square: about 1 for a usual person."""
        return np.sqrt(np.square(self.channels @ (values - self.centre) @ self.bands.T).mean(axis=(1, 2)))


class SpreadNorm(NamedTuple):
    """A spread, and the distance beyond which a person is outside the norm."""

    spread: Spread
    limit: float

    def to_arrays(self) -> dict[str, AnyArray]:
        """Plain numbers."""
        return to_arrays(self.spread, "spread_") | {"limit": np.array(self.limit)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, AnyArray]) -> Self | None:
        """None where ``arrays`` hold no such norm."""
        if "limit" not in arrays:
            return None
        return cls(from_arrays(Spread, arrays, "spread_"), arrays["limit"].item())


class Phenotypes(NamedTuple):
    """Clusters as centres. Complete linkage measures to a cluster's farthest member, for whom a margin stands in.

    The root of the distance behaves as a length, so the farthest member lies about a fixed length beyond the centre.
    """

    means: FloatArray  # (clusters, distributions), as are the variances
    variances: FloatArray
    margins: FloatArray
    cut: float

    @classmethod
    def fit(cls, people: Gaussians, distances: FloatArray, clusters: Clusters) -> Self:
        """A cluster's margin is how far, on average, its members' farthest fellows lie beyond its centre."""
        middles = centres(people, clusters.labels)
        to_centres = bhattacharyya(middles, people)
        margins = []
        for label, to_centre in enumerate(to_centres, start=1):
            members = clusters.labels == label
            farthest = distances[members][:, members].max(axis=1)
            margins.append(np.mean(np.sqrt(farthest) - np.sqrt(to_centre[members])))
        return cls(*middles, np.array(margins), clusters.cut)

    def judge(self, people: Gaussians, norm: SpreadNorm | None = None) -> Verdicts:
        """Each person's verdict, by ``norm`` or else by the cut. It does not depend on who else is judged."""
        to_centres = bhattacharyya(Gaussians(self.means, self.variances), people)
        nearest = to_centres.argmin(axis=0)
        if norm:
            distance = norm.spread.distance(people.means.reshape(-1, *norm.spread.centre.shape))
            return Verdicts(nearest + 1, distance, distance <= norm.limit)
        distance = (np.sqrt(to_centres.min(axis=0)) + self.margins[nearest]) ** 2
        return Verdicts(nearest + 1, distance, distance < self.cut)


def cross_validate(
    people: Gaussians,
    distances: FloatArray,
    labels: IntArray,
    folds: IntArray,
    smallest: int,
    branches: int | None,
    readjust: Callable[[IntArray], Gaussians] | None = None,
) -> tuple[Verdicts, BoolArray]:
    """Judge each fold against the tree, knee and clusters of everyone else.

    A fold's cluster is named after the one of ``labels`` that most of its people come from. The second result is who
    is within the norm by the published rule, which measures to the farthest member itself. Where ``people`` were
    adjusted by a fit, ``readjust`` gives them all again from a fit on the training rows alone.
    """
    count = len(labels)
    verdicts = Verdicts(np.zeros(count, int), np.zeros(count), np.zeros(count, bool))
    published = np.zeros(count, bool)
    for train, test in splits(folds):
        if readjust:
            people = readjust(train)
            distances = bhattacharyya(people, people)
        among = distances[train][:, train]
        rest = find_clusters(among, smallest, branches)
        found = Phenotypes.fit(people.take(train), among, rest).judge(people.take(test))
        members = [train[rest.labels == label] for label in range(1, rest.labels.max() + 1)]
        origins = np.array([np.bincount(labels[rows], minlength=2)[1:].argmax() + 1 for rows in members])
        verdicts.cluster[test] = origins[found.cluster - 1]
        verdicts.distance[test], verdicts.within[test] = found.distance, found.within
        published[test] = np.min([distances[test][:, rows].max(axis=1) for rows in members], axis=0) < rest.cut
    return verdicts, published


def limit_of(held_out: FloatArray) -> float:
    """The distance that 5% of new reference people pass; under 19 people, the greatest.

    A new one passes the k-th farthest of n with a chance of k / (n + 1).
    """
    return float(np.sort(held_out)[-max((len(held_out) + 1) // _ONE_IN, 1)])


def within_the_others(held_out: FloatArray) -> BoolArray:
    """Whether each distance is within the limit that the others set."""
    return np.array([distance <= limit_of(np.delete(held_out, row)) for row, distance in enumerate(held_out)])


def _whitening(centred: FloatArray) -> FloatArray:
    """The inverse root of the shrunk covariance along the last axis."""
    covariance, _ = ledoit_wolf(centred.reshape(-1, centred.shape[-1]), assume_centered=True)
    variances, axes = np.linalg.eigh(covariance)
    return (axes / np.sqrt(np.maximum(variances, 1e-9))) @ axes.T
