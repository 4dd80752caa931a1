import numpy as np
import pytest

from eegcohort.stats.multiplicity import benjamini_hochberg, by_family


def test_q_values_follow_the_step_up_rule_and_ignore_missing_tests():
    q = benjamini_hochberg([0.04, np.nan, 0.01, 0.03, 0.5])
    np.testing.assert_allclose(q, [0.04 * 4 / 3, np.nan, 0.04, 0.04 * 4 / 3, 0.5])


def test_no_tests_give_no_q_values():
    assert np.isnan(benjamini_hochberg([np.nan, np.nan])).all()
    assert benjamini_hochberg([]).shape == (0,)


def test_a_small_family_is_not_drowned_and_one_family_is_plain_benjamini_hochberg():
    p = np.r_[0.001, np.linspace(0.1, 1, 18), np.nan, np.linspace(0.01, 1, 1197)]
    assert benjamini_hochberg(p)[0] > 0.5
    assert by_family(p, ["power"] * 20 + ["connections"] * 1197)[0] == pytest.approx(0.001 * 19 * 2)
    np.testing.assert_allclose(by_family(p, [""] * len(p)), benjamini_hochberg(p))


def test_many_families_of_noise_give_a_discovery_one_time_in_twenty():
    families = np.repeat(np.arange(5), [1, 3, 19, 19, 200])
    draws = np.random.default_rng(0).random((1500, len(families)))
    assert np.mean([(by_family(p, families) < 0.05).any() for p in draws]) == pytest.approx(0.05, abs=0.015)
