import numpy as np
import pytest

from eegcohort.stats.screening import code_limits, crosses_zero, has_two_parts, is_code

NOISE = np.random.default_rng(0).normal(size=(240, 20))


def codes(values):
    return is_code(values, code_limits(values))


@pytest.mark.parametrize(
    "values",
    [(NOISE / 10).round(2), (NOISE / 3).round(1), (1000 + 5 * NOISE).round(2), (1.5 + NOISE).round().clip(-1, 6)],
    ids=["asymmetry", "one decimal", "near 999", "rating from -1"],
)
def test_round_numbers_that_rounding_explains_are_values(values):
    assert np.isin(values, [0, -1, 999, 999.99]).any()
    assert not codes(values).any()


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (NOISE, 0),
        ((5 * NOISE).round(2), 0),
        (30 + 11 * NOISE, 99),
        (np.exp(6 + 2 * NOISE), 999),
        (np.exp(2.5 + NOISE / 3).round(), -1),
        ((3 + NOISE).round().clip(1, 5), -9),
        (np.exp(NOISE / 5) / 2, 9),
        (np.exp(4.3 + NOISE / 2.5).round(), 999),
        (((3 + NOISE).clip(0) ** 1.8).round(), -1),
        (((3 + NOISE).clip(0) ** 1.8).round(), 99),
        (NOISE.round(2), -9),
    ],
)
def test_a_code_that_the_other_values_rule_out_is_found(values, code):
    values = values.copy()
    values[:24] = code
    np.testing.assert_array_equal(codes(values), values == code)


def test_only_a_near_negative_value_beside_a_small_reference_shows_that_zero_is_no_bound():
    values = np.tile(np.exp(NOISE[:, :1] / 2), 4)
    values[-1] = [-0.1, np.nan, -50, 0.1]
    assert crosses_zero(values, np.arange(20)).tolist() == [True, False, False, False]
    assert not crosses_zero(values, np.arange(239)).any()


@pytest.mark.parametrize(
    ("values", "two_part"),
    [
        (np.where(NOISE[::-1] > 0, np.abs(NOISE), 0), True),
        (np.where(np.arange(240)[:, None] < 2, 0, (20 + 2 * NOISE).round() / 2), True),
        (np.random.default_rng(0).poisson(0.4, NOISE.shape).astype(float), False),
        (np.abs(NOISE).round(1), False),
        (1.0 * (NOISE > 1), False),
        (NOISE.round(1), False),
    ],
    ids=["half without a peak", "two without a peak frequency", "count", "rounded to zero", "yes or no", "signed"],
)
def test_zero_is_a_part_of_its_own_only_where_it_is_no_size(values, two_part):
    assert (values == 0).any(axis=0).all()
    assert (has_two_parts(values) == two_part).all()


def test_a_99_beside_a_101_is_a_value_and_999_is_still_a_code():
    values = np.array([9.0, 11, 19, 21, 29, 31, 99, 101, 999])[:, None]
    assert values[codes(values)].tolist() == [999]
