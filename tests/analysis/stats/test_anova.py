import numpy as np
import pytest
from scipy import stats

from eegcohort.stats import anova


@pytest.fixture
def study():
    rng = np.random.default_rng(0)
    groups = rng.integers(4, size=120)
    covariates = rng.normal(size=(120, 2)) + groups[:, None] / 2
    values = covariates @ rng.normal(size=(2, 3)) + rng.normal(size=(120, 3)) + groups[:, None] / 3
    values[::7, 1] = np.nan
    values[groups == 2, 2] = np.nan
    return values, groups, covariates


def test_one_way_matches_scipy(study):
    values, groups, _ = study
    ours = anova.one_way(values, groups)
    for index, feature in enumerate(values.T):
        seen = ~np.isnan(feature)
        theirs = stats.f_oneway(*(feature[seen & (groups == group)] for group in np.unique(groups[seen])))
        np.testing.assert_allclose([ours.f[index], ours.p[index]], [theirs.statistic, theirs.pvalue])


def test_adjusted_tests_match_statsmodels_and_scipy(study):
    from statsmodels.api import OLS, add_constant

    values, groups, covariates = study
    means, variances = anova.adjusted(values, groups, covariates)
    for index, feature in enumerate(values.T):
        seen = ~np.isnan(feature)
        members = groups[seen, None] == np.unique(groups[seen])
        without = OLS(feature[seen], add_constant(covariates[seen])).fit()
        full = OLS(feature[seen], np.hstack([members, covariates[seen]])).fit()
        theirs = [*full.compare_f_test(without)[:2], 1 - full.ssr / without.ssr]
        np.testing.assert_allclose(np.array(means)[:, index], theirs)
        assert variances.p[index] == pytest.approx(stats.levene(*(full.resid[rows] for rows in members.T)).pvalue)


def test_a_constant_an_empty_and_a_one_group_feature_get_no_test(study):
    values, groups, covariates = study
    odd = np.column_stack([np.full(120, 0.1), np.full(120, np.nan), np.where(groups == 0, values[:, 0], np.nan)])
    assert np.isnan([anova.one_way(odd, groups), *anova.adjusted(odd, groups, covariates)]).all()
