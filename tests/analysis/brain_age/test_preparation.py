import numpy as np
import pytest

from eegcohort.brain_age.inputs import fit_scaling, fit_site_terms


def test_scaling_logs_skewed_inputs_limits_outliers_and_fills_gaps():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.lognormal(0, 1, 300), rng.normal(5, 2, 300), np.full(300, 0.1), np.full(300, np.nan)])
    scaling, logs = fit_scaling(x), np.log(x[:, 0])
    assert scaling.apply(x)[:, 0] == pytest.approx((logs - logs.mean()) / logs.std())
    assert scaling.apply(np.array([[0, 1e9, 7, 7], [np.nan] * 4])).tolist() == [[-4, 4, 0, 0], [0, 0, 0, 0]]


def confounded(slope):
    rng = np.random.default_rng(0)
    site = np.arange(600) % 3
    age = rng.uniform(10, 40, 600) + 20 * site
    truth = slope * np.log1p(age)[:, None] + rng.normal(size=(600, 50))
    z = truth * np.array([0.7, 1, 1.4])[site, None] + rng.normal(0, 2, (3, 50))[site]
    return z, age, site.astype(str)


def test_site_terms_remove_gain_and_offset_and_keep_the_ages_of_the_sites_apart():
    z, age, site = confounded(2.0)
    residual = fit_site_terms(z, age, site).remove(z, site) - 2.0 * np.log1p(age)[:, None]
    residual -= residual.mean(axis=0)
    spreads = [residual[site == name].std() for name in "012"]
    assert max(spreads) / min(spreads) < 1.05
    # Centring each site would be off by 1.0 at the youngest.
    assert [residual[site == name].mean() for name in "012"] == pytest.approx([0, 0, 0], abs=0.15)


def test_site_terms_write_no_age_into_noise():
    z, age, site = confounded(0.0)
    adjusted = fit_site_terms(z, age, site).remove(z, site)
    assert np.std([adjusted[site == name].mean(axis=0) for name in "012"], axis=0).max() < 1e-9


def test_rows_of_an_unknown_site_stay_as_they_are():
    z, age, site = confounded(1.0)
    assert np.array_equal(fit_site_terms(z, age, site).remove(z[:2], np.array(["new", "new"])), z[:2])
