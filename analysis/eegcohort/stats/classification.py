"""Telling two groups apart in people who were in no fit, and how sure the area under the ROC curve (AUC) is.

The classifier is ridge regression on the label, which is a shrunken linear discriminant, with Platt's calibration. It
is linear in the labels, so every shuffle of them is fitted at once. scikit-learn's RidgeCV does the same for unrelated
people, but cannot leave out whole families.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression, Ridge

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import group_sums, median_of, ratio, robust_sd
from eegcohort.stats.sandwich import rows_by_size

EEG, BASELINE, COMBINED = "eeg", "demographics + acquisition", "combined"
PENALTIES = np.geomspace(0.03, 300, 9)  # times a person's mean summed square
_MOST_COMPONENTS, _MOST_SDS = 300, 4
_Z = 1.959964


class Fold(NamedTuple):
    """All that is needed to train on some people and score the others."""

    inputs: Mapping[str, FloatArray]  # by model, (people, columns); with `EEG` and `BASELINE`, `COMBINED` is fitted too
    weights: FloatArray  # of the columns of `EEG`
    labels: BoolArray  # (people, shuffles); the first column is the truth
    families: IntArray
    held_out: BoolArray


class Scores(NamedTuple):
    """One model's scores of a fold's held-out people."""

    shuffles: FloatArray  # (people, shuffles)
    log_odds: FloatArray  # for the true labels, were the groups of one size


def shuffled_labels(labels: BoolArray, families: IntArray, count: int, rng: np.random.Generator) -> BoolArray:
    """``labels``, and ``count`` shuffles in which families of one size swap theirs: (people, 1 + count)."""
    shuffles = np.repeat(labels[:, None], 1 + count, axis=1)
    for rows in rows_by_size(families):
        for column in range(1, 1 + count):
            shuffles[rows, column] = rng.permuted(rng.permutation(labels[rows]), axis=1)
    return shuffles


def score_fold(fold: Fold) -> dict[str, Scores]:
    """Scale, tune, fit and calibrate each model on the people who are not held out."""
    train, labels = ~fold.held_out, fold.labels[~fold.held_out]
    inputs = {name: _standardized(values, train) for name, values in fold.inputs.items()}
    inputs[EEG] = inputs[EEG] * fold.weights
    target, families = labels - labels.mean(axis=0), fold.families[train]
    fits = {name: tuned_ridge(values, train, target, families) for name, values in inputs.items()}
    if BASELINE in inputs:
        # What EEG adds is what is left of it, fitted to what is left of the label.
        known, (scores, left_out) = inputs[BASELINE], fits[BASELINE]
        rest = inputs[EEG] - Ridge().fit(known[train], inputs[EEG][train]).predict(known).reshape(len(known), -1)
        added = tuned_ridge(rest, train, target - scores[train], families)
        fits[COMBINED] = scores + added[0], left_out + added[1]
    return {
        name: Scores(scores[fold.held_out], _log_odds(left_out[:, 0], labels[:, 0], scores[fold.held_out, 0]))
        for name, (scores, left_out) in fits.items()
    }


def tuned_ridge(
    x: FloatArray, train: BoolArray, target: FloatArray, families: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Everyone's score for each column of ``target``, and that of the ``train`` rows with their family left out.

    Each column gets the one of `PENALTIES` under which the latter are best. Scores hold no intercept.
    """
    if not np.ptp(x[train], axis=0).any():
        return np.zeros((len(x), target.shape[1])), np.zeros(target.shape)
    size = min(*x[train].shape, _MOST_COMPONENTS)
    components = PCA(size, random_state=0).fit(x[train]).transform(x)
    own, blocks = components[train], rows_by_size(families)
    squares, along = np.sum(own**2, axis=0), own.T @ target

    def left_out_errors(gains: FloatArray) -> FloatArray:
        errors = target - target.mean(axis=0) - own @ (gains[:, None] * along)
        for rows in blocks:
            hat = (own[rows] * gains) @ own[rows].mT + 1 / len(own)
            errors[rows] = np.linalg.solve(np.eye(rows.shape[1]) - hat, errors[rows])
        return errors

    gains = 1 / (squares + PENALTIES[:, None] * squares.sum() / len(own))
    errors = np.array([left_out_errors(row) for row in gains])
    best = np.sum(errors**2, axis=1).argmin(axis=0)
    chosen = np.take_along_axis(errors, best[None, None], axis=0)[0]
    return components @ (gains[best].T * along), left_out_errors(0 * squares) - chosen


def _standardized(values: FloatArray, train: BoolArray) -> FloatArray:
    """Robust z by the training rows, limited so that no one value decides. A missing value is the usual one."""
    deviations = values - median_of(values[train])
    sd, plain = robust_sd(deviations[train]), np.sqrt(np.mean(np.nan_to_num(deviations[train]) ** 2, axis=0))
    return np.nan_to_num(ratio(deviations, np.where(sd > 0, sd, plain))).clip(-_MOST_SDS, _MOST_SDS)


def _log_odds(left_out: FloatArray, labels: BoolArray, scores: FloatArray) -> FloatArray:
    if not left_out.std() or labels.min() == labels.max():
        return np.zeros(len(scores))
    platt = LogisticRegression(class_weight="balanced").fit(left_out[:, None] / left_out.std(), labels)
    # A score that runs the wrong way among the training people says nothing, and is not turned around.
    return platt.decision_function(scores[:, None] / left_out.std()) if platt.coef_.item() > 0 else 1e-6 * scores


class Concordance:
    """The AUC over the pairs of people who were held out together, as scores of different fits need not be alike."""

    def __init__(self, labels: BoolArray) -> None:
        self._labels = labels
        self._won, self._pairs = np.zeros((2, *labels.shape))

    def add(self, held_out: BoolArray, scores: FloatArray) -> None:
        """Count one fold's ``scores``, (people, shuffles)."""
        labels, ranks = self._labels[held_out], rankdata(scores, axis=0)
        own = np.where(labels, *(rankdata(np.where(side, scores, np.inf), axis=0) for side in (labels, ~labels)))
        others = np.where(labels, (~labels).sum(axis=0), labels.sum(axis=0))
        self._won[held_out] += np.where(labels, ranks - own, others - (ranks - own))
        self._pairs[held_out] += others

    @property
    def aucs(self) -> FloatArray:
        """That of the true labels, and then of each shuffle."""
        return ratio(self._won.sum(axis=0), self._pairs.sum(axis=0))

    @property
    def p(self) -> float:
        """The share of the labellings, the true one included, that do as well as the true one."""
        return float(np.mean(~(self.aucs < self.aucs[0] - 1e-12)))

    def interval(self) -> tuple[float, float]:
        """Newcombe's 95% score interval, widened by as much as training adds to the AUC's variance in the shuffles."""
        truth, counted = np.linspace(0, 1, 2001), self._labels[self._pairs[:, 0] > 0, 0]
        shape = (len(counted) / 2 - 1) * ((1 - truth) / (2 - truth) + truth / (1 + truth))
        variance = truth * (1 - truth) * (1 + shape) / (counted.sum() * (~counted).sum())
        if not (chance := np.nanvar(self.aucs[1:])):
            return self.aucs[0], self.aucs[0]
        held = truth[(truth - self.aucs[0]) ** 2 <= _Z**2 * variance * max(chance / variance[len(truth) // 2], 1)]
        return float(held.min()), float(held.max())

    def gain_over(self, other: "Concordance", families: IntArray) -> tuple[float, float, float]:
        """The difference of two AUCs of the same folds, with its 95% interval.

        The variance is DeLong's, over families, and doubled: each pair of people counts once in training as well.
        """
        gain, pairs = self.aucs[0] - other.aucs[0], self._pairs[:, :1]
        influence = 2 * (self._won[:, :1] - other._won[:, :1] - gain * pairs) / pairs.sum()
        margin = _Z * np.sqrt(2 * np.sum(group_sums(influence, families) ** 2))
        return float(gain), float(gain - margin), float(gain + margin)
