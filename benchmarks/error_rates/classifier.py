"""The classifier on labels that mean nothing, on relatives, and where EEG only repeats age; and its intervals."""

import numpy as np
import pandas as pd

from benchmarks.error_rates.studies import COLUMNS
from eegcohort.stats.classification import BASELINE, COMBINED, EEG, Concordance, Fold, score_fold, shuffled_labels
from eegcohort.stats.validation import person_folds

PEOPLE, FEATURES, _SHUFFLES, _SIGNAL = 80, 40, 59, 10


def _study(rng: np.random.Generator, kind: str) -> tuple[dict[str, Concordance], np.ndarray]:
    families = np.arange(PEOPLE) // (2 if kind == "twins" else 1)
    labels = np.arange(PEOPLE) < 30
    values = rng.normal(size=(PEOPLE, FEATURES))[families] + 0.5 * rng.normal(size=(PEOPLE, FEATURES))
    age = rng.normal(size=(PEOPLE, 1)) + (kind == "age") * labels[:, None]
    values[:, :_SIGNAL] += age if kind == "age" else 0.6 * (kind == "effect") * labels[:, None]
    shuffles = shuffled_labels(labels, families, _SHUFFLES, rng)
    found = {name: Concordance(shuffles) for name in (EEG, BASELINE, COMBINED)}
    for repeat in range(2):
        folds = person_folds(families, 5, 0, repeat)
        for held_out in folds == np.arange(5)[:, None]:
            fold = Fold({EEG: values, BASELINE: age}, np.ones(FEATURES), shuffles, families, held_out)
            for name, scores in score_fold(fold).items():
                found[name].add(held_out, scores.shuffles)
    return found, families


def rates(draws: int = 200) -> pd.DataFrame:
    """With an effect, the truth is the mean AUC over the draws."""
    rows = []
    for kind, name in (("noise", "Noise"), ("twins", "Twins"), ("age", "EEG follows age"), ("effect", "A real effect")):
        rng = np.random.default_rng(0)
        studies = [_study(rng, kind) for _ in range(draws)]
        auc, p, low, high = np.array([(own[EEG].aucs[0], own[EEG].p, *own[EEG].interval()) for own, _ in studies]).T
        adds = np.mean([own[COMBINED].gain_over(own[BASELINE], families)[1] > 0 for own, families in studies])
        if null := kind in ("noise", "twins"):
            rows += [(name, "mean AUC", auc.mean(), 0.45, 0.55), (name, "p ≤ 0.05", np.mean(p <= 0.05), 0, 0.08)]
        truth = 0.5 if null else auc.mean()
        rows.append((name, "interval holds the AUC", np.mean((low <= truth) & (truth <= high)), 0.92, 1))
        rows.append((name, "EEG is said to add", adds, *((0, 1) if kind == "effect" else (0, 0.05))))
    return pd.DataFrame(rows, columns=COLUMNS)
