import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import ElasticNet
from sklearn.svm import SVR

from benchmarks.added_value import DESIGNS, p_value, simulate
from eegcohort.core.arrays import to_arrays
from eegcohort.prediction.predictor import Net, Predictor, SelectionRules, learn
from eegcohort.prediction.selection import Ranked
from eegcohort.prediction.validation import Problem, balanced_folds, cross_validate, cross_validate_combined
from eegcohort.stats.demographics import BASELINE, Baseline, Demographics

MODELS = ("elastic_net", "svr")


def planted(people=80, features=60, effect=1.0, seed=0, rules=None):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(people, features))
    return Problem(
        values, 50 + effect * (values[:, 0] - values[:, 1]) + rng.normal(size=people), rules or SelectionRules(), 0
    )


@pytest.mark.parametrize(("mixing", "penalty"), [(1.0, 0.1), (0.5, 0.02), (0.1, 1.0), (0.1, 0.03)])
def test_the_elastic_net_matches_scikit_learn(mixing, penalty):
    problem = planted(features=120)
    peer = ElasticNet(alpha=penalty, l1_ratio=mixing, tol=1e-10, max_iter=10**5).fit(problem.values, problem.score)
    weights, intercept = Net(problem.values, problem.score).solve(mixing, penalty)
    assert weights == pytest.approx(peer.coef_, abs=3e-3)
    assert intercept == pytest.approx(peer.intercept_, abs=3e-3)


def test_saved_numbers_predict_as_the_fit_and_scikit_learn_do():
    problem, rows = planted(), np.arange(60)
    recipe = learn(Ranked(problem.values), problem.score, rows, SelectionRules(), np.random.default_rng(0))
    fitted = recipe.fit(problem.values, problem.score, rows)
    for predictor in fitted.values():
        loaded, columns = Predictor.from_arrays(predictor.to_arrays()), predictor.clusters.columns
        assert loaded.predict(problem.values[:, columns]) == pytest.approx(predictor.predict(problem.values))
    x, score, (gamma, cost) = fitted["svr"].clusters.average(problem.values), problem.score[rows], recipe.tuned["svr"]
    peer = SVR(C=cost * score.std(), epsilon=0.1 * score.std(), gamma=gamma / x.shape[1]).fit(x[rows], score)
    calibrated = score.mean() + recipe.stretches["svr"] * (peer.predict(x) - peer.predict(x[rows]).mean())
    assert fitted["svr"].predict(problem.values) == pytest.approx(calibrated, abs=0.05)


@pytest.mark.parametrize("model", MODELS)
def test_two_true_features_among_many_give_new_people_calibrated_predictions(model):
    observed, predicted, rows = [], [], np.arange(200)
    for seed in range(6):
        problem = planted(people=1200, features=400, effect=0.45, seed=seed)
        values, score = problem.values[rows], problem.score[rows]
        recipe = learn(Ranked(values), score, rows, SelectionRules(), np.random.default_rng(0), (model,))
        predicted.extend(recipe.fit(values, score, rows)[model].predict(problem.values[200:]))
        observed.extend(problem.score[200:])
    assert np.corrcoef(predicted, observed)[0, 1] > 0.4  # the two features themselves give 0.54
    assert 0.8 < np.polyfit(predicted, observed, 1)[0] < 1.25


def test_calibration_leaves_predictions_from_noise_near_the_mean_and_unrelated_to_the_score():
    r, spread = [], []
    for seed in range(12):
        problem = planted(people=100, effect=0, seed=seed)
        predicted = cross_validate(problem, balanced_folds(problem.score, 0, 0), 0, MODELS[:1]).predicted[MODELS[0]]
        r.append(np.corrcoef(predicted, problem.score)[0, 1])
        spread.append(predicted.std() / problem.score.std())
    assert abs(np.mean(r)) < 0.1
    assert np.mean(spread) < 0.3


@pytest.mark.parametrize("threshold", [0.0, "npog"])
def test_nothing_about_a_test_fold_reaches_its_model(threshold):
    problem = planted(rules=SelectionRules(threshold))
    folds = balanced_folds(problem.score, 0, 0)
    first, *others = np.flatnonzero(folds == 0)
    values = problem.values.copy()
    values[others] = 9 - values[others]
    changed = Problem(values, np.where(folds == 0, -problem.score, problem.score), problem.rules, 0)
    before, after = (cross_validate(each, folds, 0, MODELS).predicted for each in (problem, changed))
    for model in MODELS:
        assert after[model][first] == pytest.approx(before[model][first], abs=1e-6)
        assert np.corrcoef(before[model], problem.score)[0, 1] > 0.5


def test_folds_are_even_and_differ_between_repeats():
    score = np.random.default_rng(0).normal(size=103)
    first, second = (balanced_folds(score, 0, repeat) for repeat in (0, 1))
    assert set(np.bincount(first)) == {20, 21}
    assert np.ptp([score[first == fold].mean() for fold in range(5)]) < 0.25
    assert (first != second).mean() > 0.6


def test_nothing_about_a_test_fold_reaches_the_combined_model():
    problem, people = simulate("sites of 70, 20 and 6", 0)
    folds = balanced_folds(problem.score, 0, 0)
    changed = Problem(problem.values, np.where(folds == 0, -problem.score, problem.score), problem.rules, 0)
    before, after = (cross_validate_combined(each, Demographics(people), folds, 0) for each in (problem, changed))
    assert after.combined[folds == 0] == pytest.approx(before.combined[folds == 0])


@pytest.mark.parametrize("design", DESIGNS)
def test_features_that_only_follow_age_sex_and_site_seldom_add_to_them(design):
    p = np.array([p_value(*simulate(design, seed)) for seed in range(12)])
    assert (p <= 0.05).sum() <= 2  # of twelve true 5% tests, more are significant once in fifty
    assert p.mean() > 0.35


def test_a_feature_that_holds_the_rest_of_the_score_adds_to_them():
    problem, people = simulate("sites of 70, 20 and 6", 0)
    assert p_value(Problem(problem.values, problem.score + 2 * problem.values[:, 0], problem.rules, 0), people) == 0.05


def test_a_saved_baseline_predicts_as_the_fit_and_holds_no_rare_site_or_very_old_age():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.uniform(20, 97, 60), "sex": ["F", "M", None] * 20, "site": [*"AB" * 29, *"CC"]})
    people.loc[:5, "age"] = np.nan
    score = people["age"].fillna(0).to_numpy() + 9 * (people["site"] == "B").to_numpy() + rng.normal(size=60)
    expected, terms = Demographics(people).fit(score, np.arange(60))
    saved = Baseline.from_arrays(to_arrays(terms, BASELINE))
    assert saved.predict(people)[:58] == pytest.approx(expected[:58])
    assert "site C" not in saved.levels
    assert saved.ages.max() == pytest.approx(90)
    at_a, elsewhere, at_b = saved.predict(pd.DataFrame({"age": 50.0, "sex": "F", "site": ["A", "new", "B"]}))
    assert elsewhere == pytest.approx((at_a + at_b) / 2, abs=0.5)


def test_a_lone_older_person_gets_no_extrapolated_baseline():
    people = pd.DataFrame({"age": [*[17.0, 18, 19, 20] * 5, 60], "sex": "F", "site": "A"})
    expected, _ = Demographics(people).fit(10 * people["age"].to_numpy(), np.arange(20))
    assert expected[-1] == pytest.approx(200, abs=3)


def test_one_wild_value_does_not_make_a_wild_prediction():
    problem, rows = planted(), np.arange(80)
    recipe = learn(Ranked(problem.values), problem.score, rows, SelectionRules(), np.random.default_rng(0))
    net = recipe.fit(problem.values, problem.score, rows)["elastic_net"]
    assert 52 < net.predict(np.eye(1, 60) * 1e9)[0] < 57
