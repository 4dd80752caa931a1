import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from eegcohort.stats.comparison import TwoGroupDesign
from eegcohort.stats.curves import adjusted_curves, mean_curves

IN_A = np.arange(50) < 12
RNG = np.random.default_rng(0)


def test_without_covariates_the_curves_are_the_plain_means():
    curves = pd.DataFrame(RNG.normal(size=(50, 4)))
    ours = adjusted_curves(curves, TwoGroupDesign(IN_A, np.zeros(50, int), np.ones((50, 1))), ("a", "b"))
    pd.testing.assert_frame_equal(ours, mean_curves(curves, pd.Series(np.where(IN_A, "a", "b"))))


def test_the_larger_group_is_drawn_at_the_age_of_the_smaller():
    age = RNG.normal(size=50) + 2 * IN_A
    curves = pd.DataFrame(RNG.normal(size=(50, 2)) + 3 * age[:, None])
    curves.loc[:5, 1] = np.nan
    covariates = np.column_stack([np.ones(50), age])
    ours = adjusted_curves(curves, TwoGroupDesign(IN_A, np.zeros(50, int), covariates), ("a", "b")).set_index("group")
    fit = sm.OLS(curves[0], np.column_stack([IN_A, covariates])).fit()
    assert ours["frequency"].tolist() == [0, 0]
    assert ours["mean"].tolist() == pytest.approx([curves[0][IN_A].mean(), fit.predict([0, 1, age[IN_A].mean()])[0]])
