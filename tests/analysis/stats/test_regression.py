import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from eegcohort.stats.regression import LinearModel, regress


@pytest.fixture
def study():
    rng = np.random.default_rng(0)
    group = (np.arange(50) < 12).astype(float)
    covariates = np.column_stack([np.eye(3)[rng.integers(3, size=50)], rng.normal(size=50) + group, np.ones(50)])
    values = rng.normal(size=(50, 4)) * (1 + 2 * group[:, None]) + covariates[:, [3]]
    values[::7, 1] = values[3, 2] = np.nan
    return values, group, covariates, group.astype(int)


def test_estimates_and_errors_match_statsmodels_with_gaps_and_a_redundant_column(study):
    values, group, covariates, _ = study
    ours = regress(*study)
    for at, column in enumerate(values.T):
        model = sm.OLS(column, np.column_stack([group, covariates[:, :-1]]), missing="drop")
        robust, plain = model.fit(cov_type="HC2"), model.fit()
        assert [ours.estimate[at], ours.error[at]] == pytest.approx([robust.params[0], robust.bse[0]], rel=1e-9)
        assert [ours.classical_error[at], ours.sd[at] ** 2] == pytest.approx([plain.bse[0], plain.scale], rel=1e-9)


def test_degrees_of_freedom_are_at_most_bell_and_mccaffreys_by_their_definition(study):
    _, group, covariates, strata = study
    design = np.column_stack([group, covariates])
    inverse = np.linalg.pinv(design)
    annihilator = np.eye(50) - design @ inverse
    roots = annihilator * inverse[0] / np.sqrt(np.diag(annihilator))
    eigenvalues = np.linalg.eigvalsh(roots.T @ roots)
    df = regress(np.random.default_rng(1).normal(size=(50, 200)), group, covariates, strata).df
    assert df.max() == pytest.approx(eigenvalues.sum() ** 2 / (eigenvalues**2).sum())


def test_without_covariates_it_is_welchs_test():
    rng = np.random.default_rng(2)
    a, b, group = rng.normal(0, 3, (10, 5)), rng.normal(0, 1, (10, 5)), np.repeat([1, 0], 10)
    ours, welch = (
        regress(np.vstack([a, b]), group * 1.0, np.ones((20, 1)), group),
        stats.ttest_ind(a, b, equal_var=False),
    )
    np.testing.assert_allclose([ours.estimate / ours.error, ours.df], [welch.statistic, welch.df])


def test_a_term_that_the_covariates_explain_has_no_estimate(study):
    values, group, covariates, strata = study
    assert np.isnan(regress(values, group, np.column_stack([covariates, 1 - group]), strata).estimate).all()


def test_a_column_of_large_numbers_drowns_no_other():
    rng = np.random.default_rng(0)
    design = np.column_stack(
        [np.ones(80), rng.normal(size=80), rng.normal(1.5e6, 1e5, 80), rng.integers(2005, 2025, 80)]
    )
    values = 2 * design[:, 1] + rng.normal(size=80)
    np.testing.assert_allclose(LinearModel(design).coefficients(values), sm.OLS(values, design).fit().params, rtol=1e-6)
