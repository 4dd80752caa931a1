import numpy as np
import pandas as pd
import pytest

from eegcohort.norms.queries import feature_changes
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.stats.validation import change_z, fit_drift, fit_steps, pair_weights
from tests.cohorts import make_cohort, run_stages, store_of
from tests.pages import render
from tests.topomaps import KINDS, Population, children, planted

SETTINGS = Settings(norms={"subsample_draws": 0})
BOTH = {name: STAGES[name] for name in ("norms", "stability")}


@pytest.fixture(scope="module")
def study():
    """300 children, of whom 200 return. At c0's second visit, theta power has risen at the front."""
    population = Population(np.random.default_rng(0), KINDS[13:17], 0)
    change = np.zeros((200, len(population.names)))
    change[0] = 4 * np.isin(population.names, [f"power_theta_{name}" for name in ("Fp1", "Fp2", "F3", "Fz")])
    cohort = children(population, 300, 200, change)
    return population, cohort, run_stages(cohort, BOTH, SETTINGS)[1]


def scored(cohort, results):
    for name, stage in BOTH.items():
        result = stage.apply(cohort, results[name].models, SETTINGS, Runner())
        cohort = cohort.after(name, result)
    return result


def test_new_children_who_keep_their_centile_have_not_changed():
    found = []
    for seed in range(5):  # the rate holds on average over references
        population = Population(np.random.default_rng(seed), KINDS[13:15], 0)
        results = run_stages(children(population, 200, 200), BOTH, SETTINGS)[1]
        found.append(scored(children(population, 400, 400), results).tables["visit_changes"])
    pairs = pd.concat(found)
    assert 0.03 <= (pairs["p"] < 0.05).mean() <= 0.08
    assert pairs["extreme"].sum() / pairs["judged"].sum() == pytest.approx(0.05, abs=0.015)


def test_a_planted_change_is_caught(study):
    population, _, results = study
    change = 3 * planted(population.rng, population.names, 100)
    pairs = scored(children(population, 100, 100, change, (7, 14)), results).tables["visit_changes"]
    assert (pairs["p"] < 0.05).mean() > 0.8


def test_the_sd_of_change_follows_each_features_reliability(study):
    population, _, results = study
    sd = results["stability"].tables["feature_change"]["sd"]
    assert sd.to_numpy() == pytest.approx(np.sqrt(2 * (1 - population.retest)), rel=0.25)


def test_the_pages_name_the_change_with_the_z_that_the_build_found(study, tmp_path):
    _, cohort, results = study
    with store_of(tmp_path / "s.duckdb", cohort, results) as store:
        stored = store.table("visit_changes", recording_id="p0300").iloc[0]
        assert (feature_changes(store, "c0").loc["p0300"].abs() > 1.96).sum() == stored["extreme"] >= 4
        drawn = render(store, "subject", subject="c0", feature="power_theta_Fp1")
        assert "more change than age and the interval predict in band power. Band power, theta rose" in drawn.text
        assert "beyond what age and the interval predict" in drawn.text
        assert "change-maps" in drawn.figures
        assert "theta rose" in render(store, "stability").tables["changed-visits"].loc["p0300", "Strongest change"]


def test_a_longer_interval_allows_more_change_only_where_people_drift():
    rng, people = np.random.default_rng(0), np.arange(300)
    years, noise = rng.uniform(0, 5, 300), rng.normal(size=(300, 50))
    assert fit_drift(noise * np.sqrt(1 + 0.8 * years)[:, None], years, people) == pytest.approx(0.8, rel=0.3)
    assert fit_drift(noise, years, people) == 0
    assert fit_drift(noise, np.full(300, np.nan), people) == 0


@pytest.mark.parametrize(("people", "visits"), [(6, 2), (6, 6)])
def test_a_few_peoples_own_changes_are_extreme_one_time_in_twenty(people, visits):
    steps = np.vstack(list(np.diff(np.random.default_rng(0).normal(size=(people, visits, 3000)), axis=1)))
    person = np.arange(people).repeat(visits - 1)
    weights = pair_weights(person)
    z = change_z(steps, fit_steps(steps, weights), person, weights)
    assert (np.abs(z) > 1.96).mean() == pytest.approx(0.05, abs=0.01)


def test_without_returning_controls_everyones_change_is_the_yardstick_and_it_says_so():
    population = Population(np.random.default_rng(0), KINDS[:1], 0)
    cohort = children(population, 60, 20, in_reference=np.r_[np.arange(60) >= 20, np.zeros(20, bool)])
    result = run_stages(cohort, BOTH, SETTINGS)[1]["stability"]
    assert any("learnt from people of every group" in note for note in result.notes)
    assert (result.tables["visit_changes"]["weight"] == 1).all()


def test_the_groups_rdif_is_that_of_peoples_means():
    means = np.array([10.0, 20, 30, 100])
    values = (means[:, None] + [-1, 1]).reshape(-1, 1)
    cohort = make_cohort(np.hstack([values, values - 25]), subject_id=list("aabbccdd"), session=list("12") * 4)
    rdif = STAGES["stability"].run(cohort, Settings(), Runner()).tables["feature_variation"]["group_rdif"]
    assert rdif.tolist() == pytest.approx([100 * (100 - 40) / 40, np.nan], nan_ok=True)


def test_practice_that_everyone_shares_is_no_change_at_any_interval(tmp_path):
    rng = np.random.default_rng(0)
    person, visit = np.divmod(np.arange(1200), 3)
    gap = rng.choice([0.1, 1, 3], (400, 3)) * [0, 1, 1]
    steps = 0.4 * np.sqrt(1 + gap[..., None]) * rng.normal(size=(400, 3, 20)) + np.array([0, 1, 0])[:, None]
    values = (rng.normal(size=(400, 1, 20)) + steps.cumsum(axis=1)).reshape(1200, 20)
    age = rng.uniform(20, 70, 400)[person] + gap.cumsum(axis=1).ravel()
    cohort = make_cohort(
        values, subject_id=person.astype(str), session=visit.astype(str), age=age, in_reference=person < 80
    )
    results = run_stages(cohort, BOTH, SETTINGS)[1]
    pairs = results["stability"].tables["visit_changes"].merge(cohort.recordings.assign(gap=gap.ravel()))
    for column in ("gap", "visit"):
        sums = pairs.groupby(column)[["extreme", "judged"]].sum()
        assert (sums["extreme"] / sums["judged"]).between(0.03, 0.08).all()
    others = pairs[~pairs["in_reference"]].set_index("recording_id")["extreme"]
    assert (
        scored(cohort, results)
        .tables["visit_changes"]
        .set_index("recording_id")["extreme"][others.index]
        .equals(others)
    )
    with store_of(tmp_path / "s.duckdb", cohort, results) as store:
        assert (feature_changes(store, "399").abs() > 1.96).sum(axis=1).tolist() == others[["p1198", "p1199"]].tolist()
