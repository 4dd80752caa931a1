import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, fisher_exact

from eegcohort.quality.exclusions import equal_rates_p, exclusion_rates


def recordings(excluded, **columns):
    defaults = {"subject_id": np.arange(len(excluded)), "visit": 1, "age": np.nan, "reason_kind": None}
    status = np.where(excluded, "excluded", "included")
    return pd.DataFrame(defaults | {"site": "A", "subject_group": None, "status": status} | columns)


@pytest.mark.parametrize(("people", "excluded"), [([10, 10], [4, 0]), ([200, 7], [9, 2]), ([30, 50], [3, 6])])
def test_two_levels_match_fishers_exact_test(people, excluded):
    people, excluded = np.array(people), np.array(excluded)
    exact = fisher_exact([excluded, people - excluded]).pvalue
    assert equal_rates_p(people, excluded) == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) / 1e4) + 1e-4)


def test_equal_risks_are_rarely_called_uneven_with_tiny_sites_and_repeat_visits():
    rng = np.random.default_rng(0)
    site = np.repeat(list("ABCDE"), [90, 30, 8, 3, 1])
    person = np.repeat(np.arange(len(site)), np.where(site == "C", 6, 1))
    alarms = 0
    for _ in range(200):
        own = {"site": site, "age": rng.uniform(5, 85, len(site)), "subject_group": rng.random(len(site)) < 0.15}
        rows = recordings(
            (rng.random(len(site)) < 0.15)[person], subject_id=person, **{key: own[key][person] for key in own}
        )
        alarms += any(rates.uneven for rates in exclusion_rates(rows))
    assert alarms <= binom.ppf(0.95, 200, 0.05)


def test_losing_the_children_is_found_and_named():
    ages = np.linspace(5, 84, 80)
    [rates] = exclusion_rates(recordings(ages < 15, age=ages))
    assert rates.counts["people"].tolist() == [20] * 4
    assert rates.uneven and "10 of 20 people aged under 25 (50%) are left out, against 0%" in rates.warning()


def test_a_duplicate_file_is_no_lost_person():
    site = np.repeat(["A", "B"], 20)
    [rates] = exclusion_rates(recordings(np.arange(40) < 15, site=site, reason_kind=["duplicate"] * 15 + [None] * 25))
    assert rates.counts["excluded"].sum() == 0 and rates.p == 1
