import numpy as np
import pytest

from eegcohort.stats.curves import age_trend


@pytest.mark.parametrize("n", [80, 3000])
def test_the_band_covers_a_planted_trend(n):
    rng, covered, widths = np.random.default_rng(0), [], []
    for _ in range(12):
        age = rng.uniform(5, 85, n)
        trend = age_trend(age, np.sin(1.5 * np.log(age)) + rng.normal(0, 0.5, n))
        covered.append(np.sin(1.5 * np.log(trend["age"])).between(trend["low"], trend["high"]).mean())
        widths.append((trend["high"] - trend["low"]).median())
    assert np.mean(covered) > 0.85
    assert np.mean(widths) < 4 * (2 * 1.96 * 0.5 / np.sqrt(n))


def test_the_unit_does_not_matter_and_age_may_be_zero():
    age, values = np.arange(40.0), np.random.default_rng(0).standard_normal(40)
    np.testing.assert_allclose(age_trend(age, 1e-12 * values)["mean"], 1e-12 * age_trend(age, values)["mean"])


def test_too_little_data_gives_no_trend():
    assert age_trend(np.arange(9.0), np.arange(9.0)) is None
    assert age_trend(np.resize([20.0, 30, 40, 50], 60), np.arange(60.0)) is None
    assert age_trend(np.arange(60.0), np.ones(60)) is None
