from dataclasses import replace

import numpy as np
import pytest

from eegcohort.brain_age.fitting import compare_conditions
from eegcohort.brain_age.inputs import choose_layout
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from tests.cohorts import make_cohort, store_of
from tests.pages import render

brain_age = STAGES["brain_age"]

SETTINGS = Settings(brain_age={"folds": 3, "networks": 3})


def paired(people=150, signal=1.0, lacking=10):
    """Each condition sees age through noise of its own. Eyes open is in reverse order, and lacks the first people."""
    rng = np.random.default_rng(0)
    age, ids = rng.uniform(20, 80, people), np.array([f"p{row}" for row in range(people)])
    closed, opened = (
        signal * (age + rng.normal(0, 10, people))[:, None] + rng.normal(0, 3, (people, 6)) for _ in range(2)
    )
    rows = np.arange(lacking, people)[::-1]
    other = make_cohort(opened[rows], subject_id=ids[rows], age=age[rows], condition_pair=1)
    own = make_cohort(closed, subject_id=ids, age=age, condition_pair=1)
    return replace(own, other=replace(other, condition="eyes-open"))


def errors(tables, metric="mae"):
    return tables["brain_age_conditions"].query("metric == @metric").set_index("conditions")["value"]


def test_two_noisy_views_of_age_beat_either_alone_and_the_page_says_so(tmp_path):
    cohort = paired()
    result = brain_age.run(cohort, SETTINGS, Runner())
    found, people = errors(result.tables), result.tables["brain_age_both"].merge(cohort.recordings)
    assert found["both"] < 0.9 * found[["eyes-closed", "eyes-open"]].min() < 0.6 * found["none"]
    assert len(people) == 140
    assert (people["predicted"] - people["age"]).abs().mean() == pytest.approx(found["both"])
    drawn = render(store_of(tmp_path / "s.duckdb", cohort, {"brain_age": result}), "brain-age")
    assert f"140 reference people who have both conditions, brain age is off by {found['both']:.1f}" in drawn.text
    assert "condition-errors" in drawn.figures


def test_noise_in_both_conditions_predicts_nothing():
    assert errors(compare_conditions(paired(signal=0), SETTINGS, Runner()), "r2").max() <= 0.05


def test_alpha_reactivity_is_no_input_of_one_condition_s_model():
    cohort = make_cohort(np.ones((20, 2)), ["power_alpha_O1", "alpha_reactivity_O1"])
    assert list(choose_layout(cohort, np.arange(20), SETTINGS.brain_age).columns) == [0]


def test_too_few_pairs_give_no_table():
    assert compare_conditions(paired(40, lacking=21), SETTINGS, Runner()) == {}
