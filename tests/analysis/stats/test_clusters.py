import mne
import numpy as np
import pytest
from scipy import stats
from scipy.sparse import coo_array
from scipy.spatial import Delaunay

from eegcohort.stats import multiplicity as clusters
from eegcohort.stats.multiplicity import ChannelSet, cluster_test, neighbours
from eegcohort.stats.regression import Regression, regress

PLACES = np.random.default_rng(0).uniform(-0.3, 0.3, (20, 2))
EDGES = neighbours(PLACES)
ONE_MAP = [ChannelSet(np.arange(20), EDGES)]
ADJACENCY = coo_array((np.ones(len(EDGES)), tuple(EDGES.T)), (20, 20))


def model(values, term, covariates):
    strata = term.astype(int) if not term.all() else np.zeros(len(term), int)
    return Regression(values, term * 1.0, covariates, strata, np.zeros(values.shape[1], bool))


def noise(people, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(people, 20)) + 0.4 * rng.normal(size=(people, 1))


def by_channels(found):
    return {tuple(row.columns): (row.mass, row.p) for row in found.itertuples()}


def of_mne(t, found, p, _):
    return {tuple(sorted(members)): (t[members].sum(), own) for (members,), own in zip(found, p, strict=True)}


def test_neighbours_are_those_of_mne_less_any_across_a_gap():
    theirs = mne.spatial_tris_adjacency(Delaunay(PLACES).simplices, verbose=False).toarray()
    assert EDGES.tolist() == np.argwhere(np.triu(theirs, 1)).tolist()
    assert neighbours(np.array([[-1, 0], [-0.6, 0], [0.6, 0], [1, 0]])).tolist() == [[0, 1], [2, 3]]
    assert neighbours(np.zeros((1, 2))).shape == (0, 2)


def test_a_paired_test_of_every_flip_gives_the_clusters_and_p_of_mne():
    values = noise(10) + 3 * PLACES[:, 0]
    ours = by_channels(cluster_test(model(values, np.ones(10), np.zeros((10, 1))), ONE_MAP))
    settings = {"threshold": stats.t.ppf(0.975, 9), "n_permutations": "all", "adjacency": ADJACENCY, "verbose": False}
    theirs = of_mne(*mne.stats.permutation_cluster_1samp_test(values, **settings))
    assert ours.keys() == theirs.keys()
    assert len(ours) > 1
    np.testing.assert_allclose([ours[key] for key in ours], [theirs[key] for key in ours], atol=1 / 511)


def test_two_groups_give_the_clusters_of_mne_and_about_its_p():
    in_a = np.arange(60) < 30
    values = noise(60) + 2.5 * PLACES[:, 0] * in_a[:, None]
    ours = by_channels(cluster_test(model(values, in_a, np.ones((60, 1))), ONE_MAP))
    # For two groups MNE keeps only each permutation's highest sum, so it is run once for each direction.
    settings = {"stat_fun": mne.stats.ttest_ind_no_p, "tail": 1, "adjacency": ADJACENCY, "verbose": False, "rng": 0}
    runs = [
        mne.stats.permutation_cluster_test([signed[in_a], signed[~in_a]], stats.t.ppf(0.975, 58), **settings)
        for signed in (values, -values)
    ]
    largest = np.maximum(runs[0][3], runs[1][3])
    theirs = {key: (mass, np.mean(largest >= mass)) for run in runs for key, (mass, _) in of_mne(*run).items()}
    assert ours.keys() == theirs.keys()
    assert len(ours) > 1
    for key, (mass, p) in theirs.items():
        assert abs(ours[key][0]) == pytest.approx(mass)
        assert ours[key][1] == pytest.approx(p, abs=3 * np.sqrt(2 * p * (1 - p) / 1024) + 0.002)


def test_each_flip_is_a_whole_refit_with_covariates_and_gaps():
    rng = np.random.default_rng(0)
    in_a, values = np.arange(30) < 8, noise(30)
    values[:4, 1] = np.nan
    given = model(values, in_a, np.column_stack([np.ones(30), rng.normal(size=(30, 3)) + in_a[:, None]]))
    signs = rng.choice([-1, 1], (5, 30)).astype(np.float32)
    ours = clusters._flipped_t(given, np.arange(2), signs)
    for column, rows in enumerate([slice(None), slice(4, None)]):
        covariates = given.covariates[rows]
        left = np.eye(len(covariates)) - covariates @ np.linalg.pinv(covariates)
        flipped = signs[:, rows] * (left @ values[rows, column]) / np.sqrt(np.diag(left))
        fit = regress(flipped.T, given.term[rows], covariates, given.strata[rows])
        np.testing.assert_allclose(ours[:, column], fit.estimate / fit.error, atol=1e-4)


def test_a_difference_that_a_covariate_explains_makes_no_cluster():
    in_a = np.arange(60) < 20
    age = np.random.default_rng(1).normal(size=(60, 1)) + 1.5 * in_a[:, None]
    values = noise(60) + age
    assert cluster_test(model(values, in_a, np.ones((60, 1))), ONE_MAP)["p"].min() < 0.01
    assert not (cluster_test(model(values, in_a, np.column_stack([np.ones(60), age])), ONE_MAP)["p"] < 0.05).any()


def test_p_is_corrected_for_every_map_and_an_empty_map_harms_nothing():
    values = np.hstack([noise(14) + 0.7, noise(14, 1), noise(14, 2), np.full((14, 20), np.nan)])
    maps = [ChannelSet(np.arange(20) + 20 * at, EDGES) for at in range(4)]
    given = model(values, np.ones(14), np.zeros((14, 1)))
    among, alone = cluster_test(given, maps).query("map == 0"), cluster_test(given, maps[:1])
    assert among["p_map"].tolist() == alone["p"].tolist()
    assert among["p"].min() > 1.5 * alone["p"].min()
