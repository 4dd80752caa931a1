"""Simulated people whose features are correlated over the scalp, for tests and benchmarks of verdicts and change."""

from itertools import combinations

import numpy as np

from eegcohort.core.catalog import CONNECTIVITY_BANDS, OSCILLATORY, POWER_BANDS, TEN_TWENTY, channel_table, feature_name
from tests.cohorts import make_cohort

KINDS = [*OSCILLATORY, *(("power", band) for band in POWER_BANDS)]
KINDS += [(measure, None) for measure in ("alpha_peak", "hfd", "lzc", "dfa")]
_PAIRS = np.array(list(combinations(range(len(TEN_TWENTY)), 2)))


def _distances():
    places = channel_table(TEN_TWENTY)[["x", "y"]].to_numpy()
    return np.linalg.norm(places[:, None] - places, axis=2)


class Population:
    """By default 1,596 features: 21 measures at 19 electrodes, and 171 connections in each of 7 bands.

    A measure's variance is 50 to 85% common to the head, partly with other measures. Of the rest, two thirds is smooth
    over the scalp, and a third is an electrode's own, with heavy tails. Values are skewed, and follow age.
    """

    def __init__(self, rng, kinds=KINDS, connection_bands=7):
        self.rng, self.kinds, self.bands = rng, kinds, list(CONNECTIVITY_BANDS)[:connection_bands]
        self.names = [feature_name(*kind, channel) for kind in kinds for channel in TEN_TWENTY]
        self.names += [
            feature_name("psi", band, TEN_TWENTY[a], TEN_TWENTY[b]) for band in self.bands for a, b in _PAIRS
        ]
        maps = len(kinds) + len(self.bands)
        loadings = np.hstack([rng.normal(size=(maps, 4)), 1.5 * np.eye(maps)])
        self._loadings = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
        self._common = rng.uniform(0.5, 0.85, (len(kinds), 1))
        self._smooth = np.linalg.cholesky(np.exp(-((_distances() / 0.8) ** 2)))
        sizes = [len(TEN_TWENTY)] * len(kinds) + [len(_PAIRS)] * len(self.bands)
        self._slope = rng.normal(0, 2, maps).repeat(sizes)
        self.retest = np.r_[rng.uniform(0.6, 0.9, len(kinds)), np.full(len(self.bands), 0.2)].repeat(sizes)

    def draw(self, people):
        """Each person's true z."""
        rng, single = self.rng, len(self.kinds)
        common = (rng.normal(size=(people, self._loadings.shape[1])) @ self._loadings.T)[:, :, None]
        smooth = rng.normal(size=(*common.shape[:2], len(TEN_TWENTY))) @ self._smooth.T
        own = rng.standard_t(6, smooth[:, :single].shape) / np.sqrt(1.5)
        local = np.sqrt(2 / 3) * smooth[:, :single] + np.sqrt(1 / 3) * own
        electrodes = np.sqrt(self._common) * common[:, :single] + np.sqrt(1 - self._common) * local
        ends = smooth[:, single:][:, :, _PAIRS].sum(axis=3)
        edges = 0.5 * common[:, single:] + 0.35 * ends + 0.67 * rng.normal(size=ends.shape)
        return np.hstack([electrodes.reshape(people, -1), edges.reshape(people, -1)])

    def values(self, z, ages):
        """What is measured of people with these z and ages."""
        return 0.1 * np.exp(0.25 * (z + np.log(ages / 20)[:, None] * self._slope))


def planted(rng, names, people):
    """For each person, +1 or -1 at three or four neighbouring electrodes of one measure, and 0 elsewhere."""
    place = {name: at for at, name in enumerate(names)}
    kinds = [name.removesuffix("Fp1") for name in names if name.endswith("_Fp1")]
    found, nearest = np.zeros((people, len(names))), _distances().argsort(axis=1)
    for row in found:
        kind, region = rng.choice(kinds), rng.choice(nearest)[: rng.integers(3, 5)]
        row[[place[kind + TEN_TWENTY[at]] for at in region]] = rng.choice([-1, 1])
    return found


def children(population, people, returning, change=0, ages=(6, 17), **columns):
    """Children, of whom the first ``returning`` come back in 0.5 to 3 years at their own centile, plus ``change``."""
    rng, retest = population.rng, population.retest
    person = np.r_[np.arange(people), np.arange(returning)]
    age = np.r_[rng.uniform(*ages, people - 2), ages][person]
    age[people:] += rng.uniform(0.5, 3, returning)
    z = np.sqrt(retest) * population.draw(people)[person] + np.sqrt(1 - retest) * population.draw(len(person))
    z[people:] += change
    ids = [f"c{number}" for number in person]
    visits = np.where(np.arange(len(person)) < people, "1", "2")
    return make_cohort(population.values(z, age), population.names, subject_id=ids, session=visits, age=age, **columns)
