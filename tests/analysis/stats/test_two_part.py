import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.contingency_tables import mcnemar

from eegcohort.stats.comparison import compare_shares


def between(present, in_a, covariates=None):
    covariates = np.ones((len(in_a), 1)) if covariates is None else covariates
    return compare_shares(1.0 * present, 1.0 * in_a, covariates, in_a.astype(int))


def test_equal_groups_get_the_n_minus_one_chi_square():
    in_a = np.arange(80) < 40
    present = np.r_[np.arange(40) < 12, np.arange(40) < 25]
    found = between(present[:, None], in_a).iloc[0]
    chi2 = stats.chi2_contingency([[12, 28], [25, 15]], correction=False).statistic
    assert found["p"] == pytest.approx(stats.chi2.sf(chi2 * 79 / 80, 1))
    assert (found["difference"], found["n_a"], found["n_b"]) == (pytest.approx(-13 / 40), 40, 40)


def test_pairs_get_mcnemars_test():
    change = np.r_[np.ones(14), -np.ones(5), np.zeros(21)]
    found = compare_shares(change[:, None], np.ones(40), np.zeros((40, 1)), np.zeros(40, int)).iloc[0]
    assert found["p"] == pytest.approx(mcnemar([[10, 14], [5, 11]], exact=False, correction=False).pvalue)


def test_groups_that_do_not_overlap_are_tested():
    in_a = np.arange(30) < 15
    found = between(in_a[:, None], in_a).iloc[0]
    assert found["p"] < 1e-6
    assert found["g"] > 2


@pytest.mark.parametrize(("n_a", "n_b"), [(8, 80), (16, 16), (100, 100)])
@pytest.mark.parametrize("share", [0.03, 0.2, 0.5])
def test_noise_is_found_at_most_at_the_stated_rate_where_site_goes_with_group(n_a, n_b, share):
    rng, in_a = np.random.default_rng(0), np.arange(n_a + n_b) < n_a
    site = np.where(in_a, np.arange(len(in_a)) % 4 == 0, np.arange(len(in_a)) % 4 > 0)
    present = rng.random((len(in_a), 4000)) < np.where(site, share, 1.6 * share)[:, None]
    p = between(present, in_a, np.eye(2)[site.astype(int)])["p"]
    print(f"{(p < 0.05).mean():.3f}")
    assert (p < 0.05).mean() < 0.06
    assert (p < 0.001).mean() < 0.002
