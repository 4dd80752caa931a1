"""How often the interval of a score's cross-validated r holds that of its models in new people, or its own mean."""

import numpy as np
import pandas as pd

from benchmarks.error_rates.studies import COLUMNS
from eegcohort.prediction.predictor import ELASTIC_NET, SelectionRules
from eegcohort.prediction.validation import Problem, balanced_folds, cross_validate
from eegcohort.stats.validation import allow_for_training, prediction_metrics, score_predictions

PEOPLE, FEATURES, _SIGNAL, _REPEATS, _NEW = 40, 30, 8, 4, 2000


def _scores(seed: int, loading: float) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    score, values = rng.normal(size=PEOPLE + _NEW), rng.normal(size=(PEOPLE + _NEW, FEATURES))
    values[:, :_SIGNAL] += loading * score[:, None]
    (score, new_score), (values, new_values) = np.split(score, [PEOPLE]), np.split(values, [PEOPLE])
    problem = Problem(values, score, SelectionRules(), seed)
    repeats = [cross_validate(problem, balanced_folds(score, seed, at), at, (ELASTIC_NET,)) for at in range(_REPEATS)]
    in_new = prediction_metrics(new_score, np.array([net.predict(new_values) for own in repeats for net in own.nets]))
    scores = score_predictions(score, np.array([own.predicted[ELASTIC_NET] for own in repeats]), seed)
    return scores.assign(truth=np.nan_to_num(in_new["r"]).mean())


def rates(draws: int = 100) -> pd.DataFrame:
    """The interval is for the first of these. The other two rows stand beside it, with no target."""
    rows = []
    for name, loading in (("40 people, noise", 0), ("A weak signal", 0.25), ("A strong signal", 0.6)):
        plain = pd.concat(_scores(seed, loading) for seed in range(draws)).query("metric == 'r'").reset_index()
        wider = allow_for_training(plain)
        for measure, table, truth, least in (
            ("holds r in new people", wider, plain["truth"], 0.9),
            ("holds the mean r of cohorts", wider, plain["value"].mean(), 0),
            ("plain bootstrap, new people", plain, plain["truth"], 0),
        ):
            rows.append((name, measure, ((table["low"] <= truth) & (truth <= table["high"])).mean(), least, 1))
    return pd.DataFrame(rows, columns=COLUMNS)
