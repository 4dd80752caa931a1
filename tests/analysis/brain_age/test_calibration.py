import numpy as np
import pytest

from eegcohort.brain_age.calibration import fit_calibration
from eegcohort.brain_age.regressions import fit_blend


def predictions(people, seed):
    """Pulled toward the middle, and less exact in the old."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(5, 85, people)
    return age, 15 + 0.6 * age + rng.normal(0, 2 + age / 10)


@pytest.mark.parametrize("people", [60, 1000])
def test_the_interval_and_the_gap_limit_hold_nine_in_ten_new_people(people):
    age, predicted = predictions(3000, 0)
    fits = [fit_calibration(*predictions(people, seed)) for seed in range(1, 31)]
    inside = [np.abs(predicted - age) <= fit.half_width(predicted) for fit in fits]
    usual = [np.abs(fit.corrected_gap(predicted, age)) <= fit.gap_limit(age) for fit in fits]
    assert [np.mean(inside), np.mean(usual)] == pytest.approx([0.9, 0.9], abs=0.02)


def test_the_corrected_gap_does_not_follow_age_and_keeps_a_true_shift():
    fit, (age, predicted) = fit_calibration(*predictions(2000, 1)), predictions(3000, 0)
    assert np.corrcoef(predicted - age, age)[0, 1] < -0.7
    assert abs(np.corrcoef(fit.corrected_gap(predicted, age), age)[0, 1]) < 0.06
    assert fit.corrected_gap(predicted + 5, age).mean() == pytest.approx(5, abs=0.5)


def test_the_blend_favours_the_better_candidate_and_ignores_noise():
    rng = np.random.default_rng(0)
    age = rng.uniform(5, 85, 1000)
    candidates = np.column_stack([age + rng.normal(0, 3, 1000), age + rng.normal(0, 6, 1000), rng.permutation(age)])
    assert fit_blend(candidates, age).weights == pytest.approx([0.8, 0.2, 0], abs=0.06)


def test_the_interval_for_a_new_site_holds_nine_in_ten_though_a_large_site_had_no_offset():
    fit, sites, held = fit_calibration(*predictions(1000, 0)), np.repeat(np.arange(12), [600] + [30] * 11), []
    for seed in range(200):
        age, predicted = predictions(len(sites), seed)
        offsets = np.random.default_rng([seed, 1]).normal(0, 15, 13)
        wider = fit.for_new_sites(age, predicted + (offsets[sites] * (sites > 0)), sites)
        new = predicted + offsets[-1]
        held.append([np.mean(np.abs(new - age) <= own.half_width(new)) for own in (fit, wider)])
    plain, widened = np.mean(held, axis=0)
    assert plain < 0.8
    assert 0.9 <= widened < 0.98
