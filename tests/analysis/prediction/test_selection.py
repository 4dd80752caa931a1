import numpy as np
import pytest
from scipy import stats
from sklearn.cluster import AgglomerativeClustering
from sklearn.metrics import adjusted_rand_score

from eegcohort.prediction.selection import FeatureClusters, Ranked, Strengths, npog, strengths, sweep


@pytest.mark.parametrize("people", [30, 3000])
def test_spearman_in_each_subset_matches_scipy_with_ties(people):
    rng = np.random.default_rng(0)
    score = rng.normal(size=people).round(1)
    smooth = score[:, None] + rng.normal(size=(people, 3))
    values = np.hstack([smooth, smooth.round(), np.maximum(smooth, 0), np.ones((people, 1))])
    subsets = np.array([rng.permutation(people)[: people * 4 // 5] for _ in range(50)])
    expected = np.array([stats.spearmanr(values[rows, :-1], score[rows])[0][-1, :-1] for rows in subsets])
    found = Ranked(values).spearman(score, subsets)
    assert pytest.approx(expected, abs=1e-5) == found[:-1].T
    assert not found[-1].any()


def test_a_feature_must_pass_in_over_90_percent_of_resamples():
    passes = np.arange(50) < np.array([[45], [46]])
    assert Strengths(passes * 1.0, mean=0.5, sd=0.1).selected(0).tolist() == [False, True]


def test_npog_is_one_for_equal_selections_and_zero_by_chance():
    drawn = np.random.default_rng(0).random((30, 2000)) < 0.3
    assert npog(drawn) == pytest.approx(0, abs=0.005)
    assert npog(drawn[[0, 0]]) == pytest.approx(1)
    assert np.isnan(npog(np.ones((3, 9), bool)))
    # Lists of 4 and 2 among 10 features share 2, where chance gives 0.8.
    assert npog(np.arange(10) < np.array([[4], [2]])) == pytest.approx((1.2 / 3.2 + 1) / 2)


def test_the_sweep_selects_as_selection_does_and_ever_fewer():
    rng = np.random.default_rng(0)
    inputs, score, rows = Ranked(rng.normal(size=(80, 300))), rng.normal(size=80), np.arange(80)
    swept = sweep(inputs, score, rows, np.random.default_rng(1), runs=1)
    found = strengths(inputs, score, rows, np.random.default_rng(1))
    assert swept["sds"].tolist() == pytest.approx(np.linspace(-1.5, 1.5, 31))
    assert swept["selected"].tolist() == [found.selected(sds).sum() for sds in swept["sds"]]
    assert swept["selected"].is_monotonic_decreasing


def test_clusters_match_scikit_learn_and_are_standardised_averages():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 8))[:, rng.integers(8, size=40)] + rng.uniform(0.2, 0.8, 40) * rng.normal(
        size=(200, 40)
    )
    clusters = FeatureClusters.fit(values, np.arange(200), np.arange(40), 0.8)
    peer = AgglomerativeClustering(None, metric="correlation", linkage="average", distance_threshold=0.2).fit(values.T)
    assert 8 < peer.n_clusters_ < 40
    assert adjusted_rand_score(peer.labels_[clusters.columns], clusters.cluster) == 1
    last = clusters.columns[clusters.cluster == clusters.cluster[-1]]
    assert clusters.average(values)[:, -1] == pytest.approx(stats.zscore(stats.zscore(values[:, last]).mean(axis=1)))
