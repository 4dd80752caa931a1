import numpy as np
import pandas as pd
from scipy.stats import kruskal

from eegcohort.stats.anova import dunn, kruskal_wallis, sidak

GROUPS = np.repeat(np.arange(6), [12, 12, 7, 3, 9, 2])
TIED = (np.random.default_rng(0).normal(size=(len(GROUPS), 3)) + GROUPS[:, None]).round()


def test_kruskal_wallis_matches_scipy_with_ties_and_gaps():
    values = TIED.copy()
    values[::5, 1] = np.nan
    theirs = kruskal(*(values[group == GROUPS] for group in range(6)), nan_policy="omit")
    np.testing.assert_allclose(kruskal_wallis(values, GROUPS), [theirs.statistic, theirs.pvalue])


def test_dunn_matches_scikit_posthocs():
    from scikit_posthocs import posthoc_dunn

    theirs = posthoc_dunn(pd.DataFrame({"value": TIED[:, 0], "person": GROUPS}), "value", "person", p_adjust="sidak")
    np.testing.assert_allclose(sidak(dunn(TIED[:, 0], GROUPS)), theirs, rtol=1e-9)


def test_no_pair_differs_when_every_value_is_tied():
    np.testing.assert_allclose(sidak(dunn(np.ones(len(GROUPS)), GROUPS)), 1)
