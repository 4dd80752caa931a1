import numpy as np
import pandas as pd
import pingouin
import pytest
import statsmodels.api as sm
from scipy import stats

from eegcohort.stats.correlation import partial_spearman
from eegcohort.stats.curves import trend_line

RNG = np.random.default_rng(0)
C = RNG.normal(size=60)
X = np.exp(C + RNG.normal(size=60))
Y = C + 0.3 * np.log(X) + RNG.normal(size=60)
ONES = np.ones((60, 1))


def test_rho_matches_pingouin_and_its_error_statsmodels():
    covariates = sm.add_constant(stats.rankdata(C))
    found = partial_spearman(Y[:, None], X, covariates).iloc[0]
    peer = pingouin.partial_corr(pd.DataFrame({"x": X, "y": Y, "c": C}), "x", "y", "c", method="spearman")
    assert found["rho"] == pytest.approx(peer["r"].item())
    model = sm.OLS(stats.rankdata(Y), np.column_stack([stats.rankdata(X), covariates]))
    t = min(abs(model.fit(cov_type=errors).tvalues[0]) for errors in ("HC2", "nonrobust"))
    # Bell and McCaffrey's degrees of freedom are fewer than the residuals', but here more than a quarter of them.
    assert 2 * stats.t.sf(abs(t), 57) < found["p"] < 2 * stats.t.sf(abs(t), 15)


def test_each_feature_is_ranked_among_its_own_rows():
    values = np.column_stack([Y, np.where(C > 0, Y, np.nan), np.where(C > 1.9, Y, np.nan), np.ones(60), -np.log(X)])
    found = partial_spearman(values, X, ONES)
    expected = [stats.spearmanr(X, Y).statistic, stats.spearmanr(X[C > 0], Y[C > 0]).statistic, np.nan, np.nan, -1]
    np.testing.assert_allclose(found["rho"], expected)
    assert found["n"].tolist() == [60, (C > 0).sum(), (C > 1.9).sum(), 60, 60]


def test_the_interval_leaves_out_zero_just_when_p_is_under_5_percent():
    found = partial_spearman(0.25 * C[:, None] + np.random.default_rng(1).normal(size=(60, 500)), C, ONES)
    assert ((found["low"] * found["high"] > 0) == (found["p"] < 0.05)).all()


def test_noise_holds_5_percent_where_a_small_group_varies_more_in_both():
    rng, sd = np.random.default_rng(2), np.where(np.arange(60) < 12, 5.0, 1.0)
    p = [
        partial_spearman(sd[:, None] * rng.normal(size=(60, 100)), sd * rng.normal(size=60), ONES)["p"]
        for _ in range(40)
    ]
    assert 0.03 < (np.array(p) < 0.05).mean() < 0.065


def test_a_straight_trend_is_statsmodels_and_ignores_a_wild_value():
    line = trend_line(np.append(C[:40], 0), np.append(Y[:40], 9999))
    fit = sm.OLS(Y[:40], sm.add_constant(C[:40])).fit(cov_type="HC3", use_t=True)
    peer = fit.get_prediction(sm.add_constant(line["x"].to_numpy())).summary_frame()
    np.testing.assert_allclose(line[["mean", "low", "high"]], peer[["mean", "mean_ci_lower", "mean_ci_upper"]])
