import numpy as np
import pandas as pd
import pytest

from eegcohort.stats.anova import intraclass, on_normal_scale


def visits(rng, people, sessions, features, session_sd=0.5):
    """Variances: 4 between people, session_sd² between sessions, 1 for error."""
    values = 2 * rng.normal(size=(people, 1, features)) + session_sd * rng.normal(size=(sessions, features))
    values += rng.normal(size=values.shape)
    return values.reshape(-1, features), *np.divmod(np.arange(people * sessions), sessions)


def test_icc_matches_pingouin():
    import pingouin

    values, people, sessions = visits(np.random.default_rng(0), 9, 12, 1)
    rows = pd.DataFrame({"value": values[:, 0], "person": people, "session": sessions})
    theirs = pingouin.intraclass_corr(rows, "person", "session", "value").set_index("Type")
    for form, ours in intraclass(values, people, sessions).items():
        assert ours["icc"][0] == pytest.approx(theirs.loc[form, "ICC"], abs=1e-10)
        # pingouin rounds its intervals to two places.
        np.testing.assert_allclose(ours.loc[0, ["low", "high"]], theirs.loc[form, "CI95"], atol=0.005)


def test_with_a_third_of_visits_missing_the_icc_is_recovered_and_its_interval_covers():
    rng = np.random.default_rng(1)
    values, people, sessions = visits(rng, 60, 5, 1000)
    values[rng.random(values.shape) < 1 / 3] = np.nan
    forms = intraclass(values, people, sessions)
    for form, truth in {"ICC(A,1)": 4 / 5.25, "ICC(C,1)": 4 / 5}.items():
        assert forms[form]["icc"].mean() == pytest.approx(truth, abs=0.01)
        assert 0.92 < ((forms[form]["low"] < truth) & (truth < forms[form]["high"])).mean() < 0.97


def test_noise_has_no_reliability():
    _, people, sessions = visits(rng := np.random.default_rng(2), 40, 3, 1)
    icc = intraclass(rng.normal(size=(120, 1000)), people, sessions)["ICC(A,1)"]
    assert abs(icc["icc"].mean()) < 0.01
    assert (icc["low"] > 0).mean() < 0.04


def test_a_gap_is_the_same_as_a_row_left_out_and_touches_no_other_feature():
    values, people, sessions = visits(np.random.default_rng(3), 10, 3, 2)
    whole = intraclass(values, people, sessions)["ICC(A,1)"]
    shorter = intraclass(values[4:], people[4:], sessions[4:])["ICC(A,1)"]
    values[:4, 0] = np.nan
    np.testing.assert_allclose(intraclass(values, people, sessions)["ICC(A,1)"], [shorter.loc[0], whole.loc[1]])


def test_exact_repeats_give_one_and_a_constant_or_empty_feature_gives_nothing():
    people, sessions = np.divmod(np.arange(15), 3)
    values = np.column_stack([people * 0.1, np.full(15, 0.1), np.full(15, np.nan)])
    icc = intraclass(values, people, sessions)["ICC(A,1)"]
    np.testing.assert_allclose(icc[["icc", "low", "high"]], [[1] * 3, [np.nan] * 3, [np.nan] * 3])


def test_two_rows_for_one_session_are_refused():
    with pytest.raises(ValueError, match="two rows"):
        intraclass(np.ones((3, 1)), ["a", "a", "b"], [1, 1, 2])


@pytest.mark.parametrize(
    ("measured", "scale"),
    [(lambda x: x + 20, "raw"), (lambda x: np.exp(x / 3), "log"), (lambda x: np.exp(x) - 1, "normal scores")],
)
def test_the_interval_covers_on_skewed_values_and_names_its_scale(measured, scale):
    values, people, sessions = visits(np.random.default_rng(4), 60, 3, 1000, session_sd=0)
    scaled, scales = on_normal_scale(measured(values), people, sessions)
    icc = intraclass(scaled, people, sessions)["ICC(A,1)"]
    assert (scales == scale).mean() > 0.9
    assert 0.92 < ((icc["low"] < 0.8) & (icc["high"] > 0.8)).mean() < 0.98


def test_noise_in_a_few_people_gives_nothing_below_minus_one():
    people, sessions = np.divmod(np.arange(8), 2)
    for table in intraclass(np.random.default_rng(5).normal(size=(8, 500)), people, sessions).values():
        assert table[["icc", "low", "high"]].dropna().min(axis=None) >= -1
        assert table["icc"].notna().all()
