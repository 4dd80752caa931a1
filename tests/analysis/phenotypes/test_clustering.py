import numpy as np
import pytest
from scipy import stats

from eegcohort.phenotypes.clustering import (
    Gaussians,
    Phenotypes,
    bhattacharyya,
    chance_silhouette,
    cross_validate,
    find_clusters,
    silhouette,
)


def people(levels, seed=0, stretch=0.0):
    """Each has 20 distributions about their level. ``stretch`` draws the cloud out along one line."""
    rng = np.random.default_rng(seed)
    levels = np.asarray(levels, float) + stretch * rng.standard_normal(len(levels))
    return Gaussians(levels[:, None] + rng.normal(0, 0.4, (len(levels), 20)), rng.lognormal(0, 0.2, (len(levels), 20)))


def clustered(group, smallest=5, branches=None):
    distances = bhattacharyya(group, group)
    return distances, find_clusters(distances, smallest, branches)


def test_distance_matches_the_integral_that_defines_it():
    pair, x = people([0, 1]), np.linspace(-15, 15, 3001)[:, None, None]
    overlap = np.trapezoid(np.sqrt(stats.norm.pdf(x, pair.means, pair.variances**0.5).prod(axis=1)), dx=0.01, axis=0)
    expected = np.linalg.norm(np.log(overlap))
    np.testing.assert_allclose(bhattacharyya(pair, pair), [[0, expected], [expected, 0]], atol=1e-9)


def test_the_knee_finds_planted_groups_and_numbers_them_by_size():
    _, clusters = clustered(people(np.repeat([0, 3, 6, 9], [10, 30, 20, 6])))
    assert clusters.labels.tolist() == np.repeat([3, 1, 2, 4], [10, 30, 20, 6]).tolist()


@pytest.mark.parametrize("levels", [np.repeat([0, 3, 6], 15), np.zeros(9)])
def test_gross_outliers_move_neither_the_clusters_nor_the_cut(levels):
    group = people([*levels, 80, 200])
    _, plain = clustered(group.take(slice(-2)))
    _, spoiled = clustered(group)
    assert spoiled.labels.tolist() == [*plain.labels, 0, 0]
    assert spoiled.cut == pytest.approx(plain.cut)


def test_the_cut_rises_until_a_branch_is_large_enough():
    _, clusters = clustered(people(np.zeros(12)), smallest=6, branches=10)
    assert clusters.branches < 10
    assert (clusters.labels == 1).sum() >= 6


def is_distinct(group):
    distances, clusters = clustered(group)
    chance = chance_silhouette(group.take(clusters.labels > 0), clusters.labels.max(), 0)
    return silhouette(distances, clusters.labels) > chance


def test_real_gaps_beat_chance():
    assert is_distinct(people(np.repeat([0, 3, 6], 15)))


@pytest.mark.parametrize("stretch", [0, 2])
def test_slices_of_one_cloud_seldom_beat_chance(stretch):
    assert sum(is_distinct(people(np.zeros(40), seed, stretch)) for seed in range(15)) <= 2


def test_centres_give_the_verdicts_of_the_farthest_member():
    group, new = people(np.zeros(80), stretch=1), people(np.linspace(-6, 6, 200), seed=1)
    distances, clusters = clustered(group)
    to_members = bhattacharyya(new, group)
    exact = np.min(
        [to_members[:, clusters.labels == label].max(axis=1) for label in set(clusters.labels) - {0}], axis=0
    )
    assert 0.2 < (exact < clusters.cut).mean() < 0.8
    assert (Phenotypes.fit(group, distances, clusters).judge(new).within == (exact < clusters.cut)).mean() > 0.95


def test_a_held_out_person_is_judged_as_a_stranger_would_be():
    group = people(np.zeros(25), stretch=1)
    distances, clusters = clustered(group)
    held_out, _ = cross_validate(group, distances, clusters.labels, np.arange(25), 5, None)
    for row in range(25):
        rest = group.take(np.arange(25) != row)
        stranger = Phenotypes.fit(rest, *clustered(rest)).judge(group.take([row]))
        assert held_out.distance[row] == pytest.approx(stranger.distance[0])
        assert held_out.within[row] == stranger.within[0]
