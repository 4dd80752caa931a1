import numpy as np
import pandas as pd
import pingouin
import pytest
from scipy import stats

from eegcohort.stats.comparison import TwoGroupDesign, compare_groups


def two_groups(a, b, sites=None):
    sites = np.zeros(a + b, dtype=int) if sites is None else sites
    return TwoGroupDesign(np.arange(a + b) < a, sites, np.eye(sites.max() + 1)[sites])


def test_normal_values_get_welchs_test_and_hedges_g():
    rng = np.random.default_rng(0)
    a, b = rng.normal(0.5, 2, (200, 6)), rng.normal(0, 1, (400, 6))
    result = compare_groups(np.vstack([a, b]), two_groups(200, 400))
    welch = stats.ttest_ind(a, b, equal_var=False)
    np.testing.assert_allclose(result["p"], welch.pvalue)
    np.testing.assert_allclose(result[["low", "high"]].T, welch.confidence_interval())
    assert result["g"][0] == pytest.approx(pingouin.compute_effsize(a[:, 0], b[:, 0], eftype="hedges"))


@pytest.mark.parametrize(
    "measured",
    [lambda z: z, np.exp, lambda z: np.exp(2.5 * z) - 1, lambda z: -np.exp(z), lambda z: z**3, lambda z: 1.0 * (z > 1)],
    ids=["normal", "log-normal", "very skewed", "skewed to the left", "heavy tails", "mostly zero"],
)
def test_noise_in_a_small_group_is_not_significant_too_often_even_far_in_the_tail(measured):
    p = compare_groups(measured(np.random.default_rng(1).normal(size=(112, 10_000))), two_groups(12, 100))["p"]
    assert (p < 0.05).mean() < 0.06
    assert (p < 0.001).mean() < 0.002


@pytest.mark.parametrize("effect", [1, 4])
@pytest.mark.parametrize("measured", [lambda z: 5 + 3 * z, lambda z: np.exp(0.8 * z)], ids=["normal", "log-normal"])
def test_a_planted_difference_comes_back_in_z_with_an_interval_that_covers_it(measured, effect):
    layout = two_groups(40, 60, np.arange(100) % 2)
    z = np.random.default_rng(2).normal(size=(100, 500)) + effect * layout.in_a[:, None]
    result = compare_groups(measured(z + layout.sites[:, None]), layout, z)
    assert result["difference"].mean() == pytest.approx(effect, rel=0.05)
    assert 0.92 < ((result["low"] < effect) & (effect < result["high"])).mean() < 0.98


def test_the_interval_counts_the_error_of_a_unit_from_a_small_reference():
    layout = two_groups(200, 30)
    values = np.random.default_rng(6).normal(size=(230, 1000)) + 2 * layout.in_a[:, None]
    result = compare_groups(values, layout, values / values[200:].std(axis=0, ddof=1), reference_size=30)
    assert 0.92 < ((result["low"] < 2) & (result["high"] > 2)).mean() < 0.98
    assert ((result["low"] > 0) == (result["p"] < 0.05)).all()


def test_a_unit_changes_only_the_size_of_the_difference():
    values, layout = np.random.default_rng(3).lognormal(sigma=0.5, size=(60, 50)), two_groups(20, 40)
    plain, small = compare_groups(values, layout), compare_groups(values * 1e-12, layout)
    np.testing.assert_allclose(small[["p", "difference"]] / [1, 1e-12], plain[["p", "difference"]], rtol=1e-6)


def test_a_site_of_zeros_counts_as_missing():
    layout = two_groups(30, 60, np.arange(90) % 3)
    gaps = np.random.default_rng(4).normal(10, 1, (90, 20))
    gaps[:9] = gaps[layout.sites == 2] = np.nan
    filled = np.where(layout.sites[:, None] == 2, 0, gaps)
    ours, theirs = compare_groups(filled, layout), compare_groups(gaps, layout)
    pd.testing.assert_frame_equal(ours, theirs)


def test_one_failed_fit_neither_hides_a_difference_nor_sets_its_size():
    layout = two_groups(40, 40)
    values = np.random.default_rng(5).normal(size=(80, 200)) + layout.in_a[:, None]
    values[-1] = 1e24
    result = compare_groups(values, layout)
    assert result["difference"].mean() == pytest.approx(1, abs=0.12)
    assert (result["p"] < 0.05).mean() > 0.9


def test_constant_and_nearly_empty_features_are_not_tested():
    a = [[0.1, 1, np.nan, 0, 1], [0.1, np.nan, np.nan, 0, 2], [0.1, np.nan, np.nan, 0, 4]]
    b = [[0.3, 2, 1, 0, 5], [0.3, 3, 2, 0, 7], [0.3, 5, 3, 0, 6]]
    result = compare_groups(np.array(a + b), two_groups(3, 3))
    assert result[["g", "p", "low"]].notna().any(axis=1).tolist() == [False] * 4 + [True]


def test_noise_shows_no_difference():
    rng = np.random.default_rng(1)
    values = np.vstack([rng.normal(size=(30, 3000)), rng.normal(size=(300, 3000))])
    p = compare_groups(values, two_groups(30, 300))["p"]
    assert (p < 0.05).mean() == pytest.approx(0.05, abs=0.012)
    assert not (stats.false_discovery_control(p) < 0.05).any()
