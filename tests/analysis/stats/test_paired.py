import numpy as np
import pingouin
import pytest
from scipy import stats

from eegcohort.stats.comparison import TwoGroupDesign, compare_changes, compare_pairs


def two_groups(a, b):
    return TwoGroupDesign(np.arange(a + b) < a, np.zeros(a + b, int), np.ones((a + b, 1)))


def test_a_paired_comparison_is_scipys_t_test_on_those_who_have_both_values():
    rng = np.random.default_rng(0)
    second = rng.normal(size=(25, 3))
    first = second + rng.uniform(-1, 2, (25, 3))
    first[3, 1], second[7, 2] = np.nan, np.nan
    ours = compare_pairs(first, second)
    theirs = stats.ttest_rel(first, second, nan_policy="omit")
    np.testing.assert_allclose(ours["p"], theirs.pvalue)
    np.testing.assert_allclose(ours[["low", "high"]].T, theirs.confidence_interval())
    assert ours["n_a"].tolist() == [25, 24, 24]
    d_z = pingouin.compute_effsize(first[:, 0] - second[:, 0], 0)
    assert ours["g"][0] == pytest.approx(d_z * (1 - 3 / (4 * 24 - 1)))


def test_power_that_doubles_is_tested_as_a_ratio_and_given_in_its_own_unit():
    rng = np.random.default_rng(0)
    second = np.exp(rng.normal(2, 1, (20, 1)))
    first = 2 * second * np.exp(rng.normal(0, 0.2, (20, 1)))
    ours = compare_pairs(first, second).iloc[0]
    assert ours["scale"] == "log"
    assert ours["p"] == pytest.approx(stats.ttest_rel(np.log(first), np.log(second)).pvalue[0])
    assert ours["difference"] == pytest.approx(stats.gmean(first)[0] - stats.gmean(second)[0])


def test_one_failed_fit_neither_hides_a_change_nor_sets_its_size():
    rng = np.random.default_rng(0)
    second = rng.normal(size=(30, 200))
    first = second + rng.normal(1, 1, second.shape)
    first[0] = -1e9
    ours = compare_pairs(first, second)
    assert (ours["p"] < 0.05).mean() > 0.9
    assert ours["difference"].mean() == pytest.approx(1, abs=0.25)


def test_features_that_never_change_or_have_no_pairs_are_not_tested():
    values = np.random.default_rng(0).uniform(1, 2, (10, 3))
    other = np.column_stack([values[:, 0] * (1 + 1e-15), np.full(10, np.nan), values[:, 2] + 1])
    assert compare_pairs(values, other)["p"].isna().all()


def test_a_covariate_that_changes_too_explains_a_change_away():
    rng = np.random.default_rng(0)
    sleep, second = rng.normal(1, 1, (40, 1)), rng.normal(size=(40, 200))
    first = second + 2 * sleep + rng.normal(size=second.shape)
    assert (compare_pairs(first, second)["p"] < 0.05).all()
    assert 0.01 < (compare_pairs(first, second, sleep)["p"] < 0.05).mean() < 0.1


@pytest.mark.parametrize("measured", [np.asarray, np.exp])
def test_groups_that_start_apart_and_change_alike_do_not_differ_in_change(measured):
    rng, layout = np.random.default_rng(0), two_groups(12, 60)
    second = rng.normal(size=(72, 1000)) + layout.in_a[:, None]
    first = second + rng.normal(0.7, 0.3, second.shape)
    assert 0.03 < (compare_changes(measured(first), measured(second), layout)["p"] < 0.05).mean() < 0.07
    more = compare_changes(measured(first + 0.5 * layout.in_a[:, None]), measured(second), layout)
    assert ((more["p"] < 0.05) & (more["difference"] > 0)).mean() > 0.95
