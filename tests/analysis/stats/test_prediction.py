import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from eegcohort.stats.validation import score_predictions

OBSERVED = np.random.default_rng(0).uniform(5, 80, 400)
PREDICTED = OBSERVED + np.random.default_rng(1).normal(0, 9, 400)


def test_metrics_match_scikit_learn():
    scores = score_predictions(OBSERVED, PREDICTED, seed=0).set_index("metric")["value"]
    assert scores.to_dict() == pytest.approx(
        {
            "mae": metrics.mean_absolute_error(OBSERVED, PREDICTED),
            "r2": metrics.r2_score(OBSERVED, PREDICTED),
            "rmse": metrics.root_mean_squared_error(OBSERVED, PREDICTED),
            "mape": 100 * metrics.mean_absolute_percentage_error(OBSERVED, PREDICTED),
            "r": stats.pearsonr(OBSERVED, PREDICTED).statistic,
            "mse": metrics.mean_squared_error(OBSERVED, PREDICTED),
        }
    )


def test_the_interval_of_mae_agrees_with_the_standard_error():
    mae = score_predictions(OBSERVED, PREDICTED, seed=0).set_index("metric").loc["mae"]
    assert mae["high"] - mae["low"] == pytest.approx(2 * 1.96 * stats.sem(np.abs(PREDICTED - OBSERVED)), rel=0.1)


def test_repeats_are_scored_apart_and_then_averaged():
    scores = score_predictions(OBSERVED, np.array([OBSERVED + 2, OBSERVED - 2]), seed=0).set_index("metric")
    assert scores.loc["mae"].tolist() == pytest.approx([2, 2, 2])


def test_undefined_metrics_are_left_out():
    scores = score_predictions(np.arange(10.0), np.full(10, 0.1), seed=0)
    assert set(scores["metric"]) == {"mae", "r2", "rmse", "mse"}
