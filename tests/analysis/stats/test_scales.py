import numpy as np
from scipy import stats

from eegcohort.stats.scales import normal_scores, skew_kurtosis


def test_normal_scores_and_shape_match_scipy_with_ties_and_gaps():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((40, 6)) < 0.2, np.nan, rng.lognormal(size=(40, 6)).round(1))
    ranks = stats.rankdata(values, axis=0, nan_policy="omit")
    np.testing.assert_allclose(
        normal_scores(values), stats.norm.ppf((ranks - 3 / 8) / (np.isfinite(values).sum(axis=0) + 1 / 4)), atol=1e-12
    )
    theirs = [moment(values, nan_policy="omit") for moment in (stats.skew, stats.kurtosis)]
    np.testing.assert_allclose(skew_kurtosis(values - np.nanmean(values, axis=0)), theirs)
