import numpy as np
import pytest

from eegcohort.stats.validation import WORM_Z, chance_mace, mean_centile_error, worm, worm_limit


def test_mace_counts_shares_and_leaves_out_missing_values():
    z = np.array([[-2, -1, 0.3, 1, np.nan], [np.nan] * 5]).T
    observed, nominal = np.array([0.25, 0.5, 0.5, 0.75, 1]), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    np.testing.assert_allclose(mean_centile_error(z), [np.abs(observed - nominal).mean(), np.nan])


def test_perfect_norms_have_the_chance_mace_and_keep_to_the_worms_band():
    z = np.random.default_rng(0).standard_normal((500, 1000))
    assert mean_centile_error(z).mean() == pytest.approx(chance_mace(500), rel=0.04)
    inside = np.abs([worm(column) for column in z.T]) < worm_limit(WORM_Z, 500)
    assert inside.mean() == pytest.approx(0.95, abs=0.01)


def test_the_worm_shows_a_shift_and_a_wrong_spread():
    z = np.random.default_rng(0).standard_normal(100_000)
    np.testing.assert_allclose(worm(0.3 + 1.2 * z), 0.3 + 0.2 * WORM_Z, atol=0.04)


def test_the_worm_stops_where_the_people_do():
    assert np.abs(WORM_Z[np.isfinite(worm(np.linspace(-2, 2, 20)))]).max() == 1.5
    assert np.isnan(worm(np.array([np.nan]))).all()
