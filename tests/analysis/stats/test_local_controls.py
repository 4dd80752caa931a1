"""Calibration on a few local controls."""

import numpy as np
import pytest
from scipy import stats

from eegcohort.stats.validation import fit_controls


def test_z_is_that_of_a_t_test_of_one_case_against_the_others():
    z = np.random.default_rng(0).normal(1, 1.3, (10, 4))
    z[3, 1] = np.nan
    held_out = fit_controls(z)[1].z(z)
    for row in (0, 5):
        test = stats.ttest_ind(z[[row]], np.delete(z, row, axis=0), nan_policy="omit", alternative="less")
        np.testing.assert_allclose(stats.norm.cdf(held_out[row]), test.pvalue)


def test_five_percent_of_healthy_newcomers_lie_outside_with_ten_controls():
    z = np.random.default_rng(1).normal(1, 1.4, (11, 40_000))
    assert np.mean(np.abs(fit_controls(z[1:])[0].z(z[0])) > 1.96) == pytest.approx(0.05, abs=0.005)


def test_a_wild_control_moves_nobody_else():
    z = np.random.default_rng(2).normal(size=(12, 3))
    wild = np.vstack([z, [500, 500, 500]])
    np.testing.assert_allclose(fit_controls(wild)[0], fit_controls(z)[0])


def test_ties_and_too_few_values_give_no_z():
    z = np.column_stack([np.ones(10), [*range(4), *[np.nan] * 6], np.full(10, np.nan)])
    assert np.isnan(fit_controls(z)[0].z(np.zeros(3))).all()
