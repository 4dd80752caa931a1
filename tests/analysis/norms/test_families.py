from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from eegcohort.norms.families import BOX_COX_T, SINH_ARCSINH_T

SHAPES = [
    (BOX_COX_T, 2.0, 0.2, 0.0, 6.0),
    (BOX_COX_T, 2.0, 0.4, 1.5, 4.0),
    (BOX_COX_T, 0.3, 0.3, -0.8, 30.0),
    (SINH_ARCSINH_T, -1.0, 0.5, 0.0, 5.0),
    (SINH_ARCSINH_T, 1.0, 2.0, 0.7, 12.0),
    (SINH_ARCSINH_T, 0.0, 0.1, -1.2, 60.0),
]


def test_box_cox_t_matches_r():
    r = pd.read_csv(Path(__file__).with_name("bct_distribution.csv"))
    arguments = r[["y", "mu", "sigma", "nu", "tau"]].to_numpy().T
    assert (r["nu"] == 0).any()
    np.testing.assert_allclose(BOX_COX_T.log_density(*arguments), r["logpdf"], rtol=0, atol=1e-9)
    np.testing.assert_allclose(special.ndtr(BOX_COX_T.z(*arguments)), r["cdf"], rtol=0, atol=1e-9)


def test_sinh_arcsinh_without_skew_is_students_t():
    y = np.linspace(-9, 9, 19)
    np.testing.assert_allclose(SINH_ARCSINH_T.log_density(y, 1.0, 2.0, 0.0, 5.0), stats.t.logpdf(y, 5, 1, 2))


@pytest.mark.parametrize("shape", SHAPES)
def test_density_distribution_and_quantiles_agree(shape):
    family, *fitted = shape
    shares = np.array([0.001, 0.05, 0.5, 0.9, 0.99])
    values = family.quantile(shares, *fitted)
    np.testing.assert_allclose(family.z(values, *fitted), special.ndtri(shares), atol=1e-8)
    area, _ = integrate.quad(lambda y: np.exp(family.log_density(y, *fitted)), values[1], values[3])
    assert area == pytest.approx(0.85, abs=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_scores_are_the_derivatives_of_the_log_density(shape):
    family, mu, sigma, nu, tau = shape
    y = family.quantile(np.array([0.03, 0.4, 0.95]), mu, sigma, nu, tau)
    point = np.array([family.link(mu), np.log(sigma), nu, tau])

    def density(at):
        return family.log_density(y, family.unlink(at[0]), np.exp(at[1]), at[2], at[3])

    numeric = [(density(point + step) - density(point - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    own, shared = family.value_scores(family.link(y) - point[0], sigma, nu, tau), family.shared_scores(sigma, nu, tau)
    # The fit approximates the share that the Box-Cox t cuts off at zero.
    np.testing.assert_allclose([a + b for a, b in zip(own[1:], shared[1:], strict=True)], numeric, atol=2e-3)


def test_box_cox_t_is_continuous_where_nu_is_zero():
    y = np.array([0.2, 1.0, 7.0])
    at_zero = BOX_COX_T.z(y, 1.0, 0.5, 0.0, 8.0)
    np.testing.assert_allclose(at_zero, special.ndtri(stats.t.cdf(np.log(y) / 0.5, 8)))
    for nu in (-1e-12, 1e-12):
        np.testing.assert_allclose(BOX_COX_T.z(y, 1.0, 0.5, nu, 8.0), at_zero, atol=1e-9)
