import numpy as np
import pytest
from scipy.stats import t

from eegcohort.stability.own_range import fit_variation, own_ranges, summarize


def stable_people(counts, features=400, spread_of_sd=0.0, seed=0):
    rng = np.random.default_rng(seed)
    people = np.repeat(np.arange(len(counts)), counts)
    level, log_sd = rng.normal(size=(2, len(counts), features))
    noise = np.exp(spread_of_sd * log_sd)[people] * rng.normal(size=(len(people), features))
    return 3 * level[people] + noise, people


def flags(values, people, level=0.95):
    return own_ranges(values, people, fit_variation(values, people), level).flagged


@pytest.mark.parametrize("counts", [[12] * 9, [3] * 60, [2] * 40, [2, 3, 5, 9] * 8, [12]], ids=len)
@pytest.mark.parametrize("spread_of_sd", [0, 0.4])
@pytest.mark.parametrize("skewed", [False, True])
def test_stable_people_are_flagged_at_about_the_nominal_rate(counts, spread_of_sd, skewed):
    values, people = stable_people(counts, spread_of_sd=spread_of_sd)
    assert flags(np.exp(values / 3) if skewed else values, people).mean() == pytest.approx(0.05, abs=0.015)


def test_the_level_sets_the_rate():
    assert flags(*stable_people([6] * 30), level=0.99).mean() == pytest.approx(0.01, abs=0.003)


def test_a_planted_change_is_caught_although_it_lies_inside_the_cohorts_range():
    values, people = stable_people([12] * 9)
    values[11] += 4
    assert flags(values, people)[11].mean() > 0.92


def test_people_with_high_power_are_flagged_no_more_than_people_with_low():
    values, people = stable_people([2] * 60)
    flagged = flags(np.exp(values / 3), people)
    high = values.reshape(60, 2, -1).mean(axis=1)[people] > 0
    assert flagged[high].mean() == pytest.approx(flagged[~high].mean(), abs=0.01)


def test_a_lone_person_gets_the_textbook_prediction_interval():
    values, people = stable_people([8], features=1)
    values -= values.mean()
    ranges, others = own_ranges(values, people, fit_variation(values, people), 0.95), values[1:, 0]
    textbook = t.interval(0.95, 6, others.mean(), others.std(ddof=1) * np.sqrt(1 + 1 / 7))
    np.testing.assert_allclose([ranges.low[0, 0], ranges.high[0, 0]], textbook)


def test_a_feature_that_mostly_ties_is_not_judged():
    values, people = np.zeros((30, 1)), np.repeat(np.arange(10), 3)
    values[[0, 7]] = 1
    assert np.isnan(own_ranges(values, people, fit_variation(values, people), 0.95).low).all()


def test_rdif_is_the_largest_departure_and_is_withheld_near_zero():
    values = np.array([[8, 11, 11, -20, -20, -26, -1, 0.5, 0.6, 0.1, 0.2, 0.3, 5]]).T
    people = np.repeat(np.arange(5), [3, 3, 3, 3, 1])
    summary = summarize(values, people, fit_variation(values, people))
    np.testing.assert_allclose(summary.rdif[:, 0], [20, 400 / 22, np.nan, np.nan, np.nan])
    np.testing.assert_allclose([summary.mean[0, 0], summary.sd[0, 0]], [10, np.sqrt(3)])
