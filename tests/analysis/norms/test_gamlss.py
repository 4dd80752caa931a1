import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from eegcohort.core.arrays import from_arrays, to_arrays
from eegcohort.norms.families import BOX_COX_T, SINH_ARCSINH_T
from eegcohort.norms.gamlss import NormFit, Rules
from eegcohort.norms.model import Z_LIMIT, Norms, People
from eegcohort.stats.validation import NOMINAL, mean_centile_error


def draw_people(n, seed=0):
    """People aged 5 to 85, of whom the first two span that range, and the generator that drew them."""
    rng = np.random.default_rng(seed)
    return People(np.r_[5, 85, np.exp(rng.uniform(np.log(5), np.log(85), n - 2))], rng.choice([-1.0, 1.0], n)), rng


def bent_median(people):
    return (np.sin(2 * np.log(people.age)) + 0.2 * people.sex)[:, None]


@pytest.mark.parametrize("family", [BOX_COX_T, SINH_ARCSINH_T], ids=lambda family: family.name)
def test_planted_curves_are_recovered(family):
    people, rng = draw_people(2000)
    spread = 0.1 * np.log(people.age)[:, None]
    fit = NormFit(people, family.unlink(bent_median(people) + spread * rng.standard_t(8, (2000, 4))))
    truth = bent_median(people) + spread * stats.t.ppf(NOMINAL, 8)[:, None, None]
    found = family.link(fit.norms.quantiles(people, NOMINAL))
    assert fit.converged.all()
    assert set(fit.norms.family) == {family.name}
    assert (np.abs(found - truth) / (truth[3] - truth[1])).mean() < 0.06


def test_noise_gets_flat_curves_and_a_plain_model():
    people, rng = draw_people(800)
    fit = NormFit(people, rng.standard_normal((800, 60)))
    assert fit.norms.quantiles(people, np.array([0.5]))[0].std(axis=0).mean() < 0.07
    assert np.mean([choice.form.nu.slope or choice.form.tau.slope for choice in fit.choices]) < 0.15
    assert not fit.norms.is_recalibrated.any()


def test_skew_follows_age_where_it_truly_does():
    people, rng = draw_people(1500)
    values = np.sinh(np.arcsinh(rng.standard_normal((1500, 3))) + 0.6 * np.log(people.age / 20)[:, None])
    assert {choice.form.nu.by_age for choice in NormFit(people, values).choices} == {"smooth"}
    assert {choice.form.nu.by_age for choice in NormFit(people, values, Rules(smooth_shape=False)).choices} == {
        "constant"
    }


@pytest.mark.parametrize(
    ("n", "median", "spread", "most_outside"),
    [(20, "linear", "constant", 0.15), (80, "smooth", "linear", 0.125), (200, "smooth", "smooth", 0.115)],
)
def test_small_cohorts_get_simpler_models_that_hold_for_new_people(n, median, spread, most_outside):
    people, rng = draw_people(n + 300)
    values = np.exp(0.2 * np.log(people.age)[:, None] + 0.3 * rng.standard_normal((n + 300, 50)))
    fit = NormFit(people[:n], values[:n])
    assert {(choice.form.mu.by_age, choice.form.sigma.by_age) for choice in fit.choices} == {(median, spread)}
    assert 0.085 < np.mean(np.abs(fit.norms.z(people[n:], values[n:])) > 1.645) < most_outside


@pytest.mark.parametrize("factor", [1e-200, 1e-9, 1e12, 1e200])
def test_the_unit_does_not_matter(factor):
    people, rng = draw_people(300)
    values = np.column_stack([rng.lognormal(0, 0.4, 300), rng.standard_normal(300)])
    z = [NormFit(people, values * each).norms.z(people, values * each) for each in (1, factor)]
    np.testing.assert_allclose(*z, atol=1e-6)


def test_a_feature_gets_the_same_norm_alone_in_company_and_in_any_row_order():
    people, rng = draw_people(400)
    values = np.exp(bent_median(people) + 0.3 * rng.standard_normal((400, 5)))
    values[:100, 1] = np.nan
    order = rng.permutation(400)
    alone = NormFit(people[order], values[order, 1:2]).norms.z(people, values[:, 1:2])
    np.testing.assert_allclose(alone[:, 0], NormFit(people, values).norms.z(people, values)[:, 1], atol=1e-6)


@pytest.mark.parametrize("outlier", [1e30, -950, np.inf])
def test_outliers_are_extreme_and_spoil_no_one_else(outlier):
    people, rng = draw_people(400)
    clean = 10 + rng.standard_normal((400, 1))
    values = np.where(np.arange(400)[:, None] // 2 == 5, outlier, clean)
    z = NormFit(people, values).norms.z(people, values)[:, 0]
    assert np.abs(z[10:12]).min() > 5
    assert np.abs(z).max() <= Z_LIMIT
    assert np.median(np.abs(z - NormFit(people, clean).norms.z(people, clean)[:, 0])) < 0.1


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.standard_cauchy(n),
        lambda rng, n: rng.chisquare(1, n),
        lambda rng, n: -rng.lognormal(0, 1, n),
        lambda rng, n: rng.lognormal(0, 5, n),
        lambda rng, n: 1e6 + rng.normal(0, 0.01, n),
        lambda rng, n: rng.random(n),
        lambda rng, n: rng.beta(0.4, 0.4, n),
        lambda rng, n: rng.standard_normal(n) + 8 * (rng.random(n) < 0.4),
    ],
    ids=["cauchy", "chi-square", "negative", "wide", "offset", "flat", "u-shaped", "two peaks"],
)
def test_awkward_shapes_are_calibrated_on_new_people(draw):
    people, rng = draw_people(4000)
    values = np.column_stack([draw(rng, 4000) for _ in range(3)])
    norms = NormFit(people[:1000], values[:1000]).norms
    assert mean_centile_error(norms.z(people[1000:], values[1000:])).mean() < 0.02


def test_recalibrated_curves_centiles_and_density_agree():
    people, rng = draw_people(600)
    values = 10 + rng.standard_normal((600, 2)) + 8 * (rng.random((600, 2)) < 0.5)
    values[rng.random(600) < 0.03, 1] = 0
    norms, one, shares = NormFit(people, values).norms, people[[7] * 5], np.array([0.07, 0.2, 0.45, 0.8, 0.995])
    assert norms.is_recalibrated.all()
    assert norms.zero_share[1] > 0
    assert not NormFit(people, values, Rules(recalibrate=False)).norms.is_recalibrated.any()
    curve = norms.quantiles(one, shares)[:, 0]
    below = special.ndtr(norms.z(one, curve))
    np.testing.assert_allclose(below.T, [shares, shares], atol=1e-8)
    slope = (special.ndtr(norms.z(one, curve + 1e-6)) - below) / 1e-6
    np.testing.assert_allclose(np.exp(norms.log_density(one, curve)), slope, rtol=1e-3)


def test_a_refit_never_sees_the_people_left_out():
    people, rng = draw_people(600)
    values = rng.standard_normal((600, 1)) + 8 * (rng.random((600, 1)) < 0.5)
    kept = np.arange(600) < 400
    values[~kept] += 1
    fit = NormFit(people, values)
    assert fit.norms.is_recalibrated.all()
    assert fit.norms.z(people, values)[kept].mean() < -0.08
    assert abs(fit.refit(kept).z(people, values)[kept].mean()) < 0.03


def test_coarse_scales_and_functions_of_age_are_not_recalibrated():
    people, rng = draw_people(600)
    values = np.column_stack([rng.integers(1, 6, 600), np.log(people.age)])
    assert not NormFit(people, values).norms.is_recalibrated.any()


def test_zeros_share_one_centile_below_everyone_else():
    people, rng = draw_people(500)
    peak = rng.normal(10, 1, (500, 1))
    peak[100:200] = 0
    norms = NormFit(people, peak).norms
    centile = special.ndtr(norms.z(people, peak))[:, 0]
    np.testing.assert_allclose(centile[100:200], 0.1)
    assert np.delete(centile, np.s_[100:200]).min() >= 0.2
    low, middle = norms.quantiles(people, np.array([0.05, 0.6]))
    assert not low.any()
    assert middle.mean() == pytest.approx(10, abs=0.2)


def test_features_that_allow_no_norm_say_why():
    people, rng = draw_people(100)
    row, noise = np.arange(100), 5 + rng.standard_normal(100)
    cases = {
        "100% of the reference people have the same value": np.ones(100),
        "70% of the reference people have the same value": noise * (row >= 70),
        "Only 0 reference people": noise * np.nan,
        "Only 14 reference people": np.where(row < 14, noise, np.nan),
        "Only 12 reference values are not zero": np.where(row < 20, noise * (row >= 8), np.nan),
        "hardly vary": 1 + 1e-14 * noise,
    }
    values = np.column_stack([*cases.values(), noise])
    fit = NormFit(people, values)
    for words, choice in zip(cases, fit.choices, strict=False):
        assert words in choice.reason
    assert np.isfinite(fit.norms.z(people, values)).sum(axis=0).tolist() == [0] * 6 + [100]


@pytest.mark.parametrize(
    ("ages", "median"),
    [
        ([20.0], "constant"),
        ([0.0], "constant"),
        ([20.1, 20.2, 20.3], "constant"),
        ([22.5, 67.5], "linear"),
        ([22.5, 27.5, 32.5, 62.5, 67.5, 72.5], "smooth"),
        ([0, 0.1, 0.5, 1, 2, 4], "smooth"),
        ([*np.linspace(18, 25, 319), 80], "smooth"),
    ],
)
def test_narrow_binned_and_infant_ages(ages, median):
    people = People(np.resize(ages, 320), np.full(320, -1.0))
    noise = np.random.default_rng(0).standard_normal((320, 3))
    values = 2 * np.log1p(people.age)[:, None] + noise
    fit = NormFit(people, values)
    assert {choice.form.mu.by_age for choice in fit.choices} == {median}
    assert not fit.norms.has_sex_term.any()
    assert np.abs(fit.norms.z(people, values) - noise).mean() < 0.15


def test_no_centile_outside_the_ages_that_have_the_feature():
    people, rng = draw_people(300)
    values = rng.standard_normal((300, 2))
    values[people.age < 20, 1] = np.nan
    norms = from_arrays(Norms, to_arrays(NormFit(people, values).norms))
    z = norms.z(People(np.array([4.9, 10, 40, 85.1, np.nan]), np.zeros(5)), np.zeros((5, 2)))
    assert np.isfinite(z).T.tolist() == [[False, True, True, False, False], [False, False, True, False, False]]


@pytest.mark.real_data
@pytest.mark.parametrize("rules", [Rules(), Rules(smooth_shape=False, recalibrate=False)], ids=["default", "as in R"])
def test_held_out_fit_and_curves_match_r(shared, rules):
    table = pd.read_csv(shared / "data/lifespan-networks/features.csv")
    r_fits, r_curves = (pd.read_csv(shared / f"reference/gamlss_{name}.csv") for name in ("fits", "centiles"))
    people, values = People(table["age"].to_numpy(), np.zeros(len(table))), table[r_fits["feature"]].to_numpy()
    test = np.arange(len(table)) % 5 == 2
    norms = NormFit(people[~test], values[~test], rules).norms

    likelihood = norms.log_density(people[test], values[test]).mean()
    error = mean_centile_error(norms.z(people[test], values[test])).mean()
    ages = np.unique(r_curves["age"]).astype(float)
    theirs = r_curves.pivot(index=["centile", "age"], columns="feature", values="value")[r_fits["feature"]]
    ours = norms.quantiles(People(ages, 0 * ages), NOMINAL).reshape(theirs.shape)
    distance = np.mean(np.abs(ours - theirs.to_numpy()) / values.std(axis=0))
    print(f"log likelihood {likelihood:.4f}, MACE {error:.4f}, curves {distance:.3f} SD from R's")
    assert likelihood > r_fits["test_mean_loglik"].mean() - 0.005
    assert error <= 0.024
    assert distance < 0.05
