"""Held-out checks: folds, the accuracy of predictions, and the calibration of z, on local controls and between visits.

A z allows for age, so only the reference's shared change is expected. Its variance is 2 (1 - r), with r the retest
correlation of z, and grows with the interval. Steps are (pairs of visits, features).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from scipy.special import ndtri, stdtr

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import ROUNDING, group_sums, median_of, ratio, robust_sd, without_outliers

METRICS = ("mae", "r2", "rmse", "mape", "r", "mse")
_BLOCK_VALUES = 1_000_000
NOMINAL = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
WORM_Z = np.linspace(-2.5, 2.5, 21)
FEWEST_VALUES = 5
_FAR = 5.0  # SDs from the controls' median
FEWEST_PAIRS = 5
SHIFTS = ("first_shift", "later_shift")
_LARGEST_SDS = 5
_MOST_Z = 7.0
_DRIFTS = np.geomspace(0.02, 50, 35)


def person_folds(people: ArrayLike, folds: int, seed: int, repeat: int = 0) -> IntArray:
    """The fold of each row, from 0. ``people`` names each row's person.

    Folds differ in size by at most one person, and do not depend on the order of the rows. Each ``repeat`` is another
    draw. With fewer people than ``folds``, each person is a fold.
    """
    names, person = np.unique(np.asarray(people), return_inverse=True)
    return (np.random.default_rng([seed, repeat]).permutation(len(names)) % folds)[person]


def splits(labels: ArrayLike) -> Iterator[tuple[IntArray, IntArray]]:
    """Training and test positions that hold out each distinct label in turn, be it a fold or a site."""
    values = np.asarray(labels)
    for label in np.unique(values):
        yield np.flatnonzero(values != label), np.flatnonzero(values == label)


def fold_scores(observed: FloatArray, predicted: FloatArray, folds: IntArray) -> dict[str, FloatArray]:
    """``r`` and ``mse`` within each test fold. ``predicted`` and ``folds`` are (repeats, people).

    Constant predictions tell nobody apart, and have an r of 0.
    """
    r, mse = [], []
    for guesses, labels in zip(predicted, folds, strict=True):
        for fold in np.unique(labels):
            truth, guess = observed[labels == fold], guesses[labels == fold]
            varies = min(np.ptp(truth), np.ptp(guess)) > ROUNDING * np.ptp(observed)
            r.append(np.corrcoef(truth, guess)[0, 1] if varies else 0.0)
            mse.append(np.mean((guess - truth) ** 2))
    return {"r": np.array(r), "mse": np.array(mse)}


def corrected_t_test(differences: FloatArray, folds: int) -> tuple[float, float]:
    """t and its two-sided p for two models' ``differences`` in each test fold of repeated ``folds``-fold validation.

    Folds share training people, so repeats cannot shrink the variance toward zero: Nadeau and Bengio's correction adds
    the ratio of test to training people to the usual 1 / n. Both are NaN where the models never differ.
    """
    variance = differences.var(ddof=1) * (1 / len(differences) + 1 / (folds - 1))
    if variance == 0:
        return np.nan, np.nan
    t = differences.mean() / np.sqrt(variance)
    return float(t), float(2 * stdtr(len(differences) - 1, -abs(t)))


def fifths(score: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Who is in the top fifth and who in the bottom fifth, ties included. Nobody is in both."""
    low, high = np.quantile(score, [0.2, 0.8])
    if low < high:
        return score >= high, score <= low
    top = score > high if (score > high).any() else score >= high
    return top, score < low if (score < low).any() else ~top


def prediction_metrics(observed: FloatArray, predicted: FloatArray) -> dict[str, FloatArray]:
    """Each of `METRICS` along the last axis. MAPE is in percent.

    A metric is NaN where it is undefined: MAPE with an observed zero, R² and r with constant observations, and r with
    constant predictions.
    """
    error = predicted - observed
    mse = np.mean(error**2, axis=-1)
    truth = observed - observed.mean(axis=-1, keepdims=True)
    guess = predicted - predicted.mean(axis=-1, keepdims=True)
    # Centring a constant leaves rounding noise, so its variance is not a safe test.
    truth_variance = np.where(np.ptp(observed, axis=-1) > 0, np.mean(truth**2, axis=-1), np.nan)
    guess_variance = np.where(np.ptp(predicted, axis=-1) > 0, np.mean(guess**2, axis=-1), np.nan)
    return {
        "mae": np.mean(np.abs(error), axis=-1),
        "r2": 1 - mse / truth_variance,
        "rmse": np.sqrt(mse),
        "mape": 100 * np.mean(np.abs(error / np.where(observed == 0, np.nan, observed)), axis=-1),
        "r": np.mean(truth * guess, axis=-1) / np.sqrt(truth_variance * guess_variance),
        "mse": mse,
    }


def score_predictions(observed: FloatArray, predicted: FloatArray, seed: int, resamples: int = 1000) -> pd.DataFrame:
    """Columns ``metric, value, low, high``: each defined metric with its 95% percentile interval over people.

    ``observed`` is (people,). ``predicted`` is (people,), or (repeats, people) from repeated cross-validation, whose
    metrics are averaged over the repeats. One seed draws the same people for every model, so intervals are comparable.
    """
    observed, predicted = np.asarray(observed, dtype=float), np.atleast_2d(np.asarray(predicted, dtype=float))
    rng = np.random.default_rng(seed)
    block = max(1, _BLOCK_VALUES // predicted.size)
    draws = []
    for start in range(0, resamples, block):
        people = rng.integers(len(observed), size=(min(block, resamples - start), len(observed)))
        draws.append(prediction_metrics(observed[people], predicted[:, people]))
    rows = []
    for metric, by_repeat in prediction_metrics(observed, predicted).items():
        if np.isfinite(value := by_repeat.mean()):
            drawn = np.concatenate([draw[metric].mean(axis=0) for draw in draws])
            drawn = drawn[np.isfinite(drawn)]
            rows.append((metric, value, *(np.quantile(drawn, [0.025, 0.975]) if len(drawn) else (np.nan, np.nan))))
    return pd.DataFrame(rows, columns=["metric", "value", "low", "high"])


def allow_for_training(scores: pd.DataFrame) -> pd.DataFrame:
    """`score_predictions` of cross-validation, with an interval of r that counts the models' own error.

    The bootstrap holds the predictions fixed. But each person also trains the others' models, which can double the
    variance of r. The interval is widened by that much, on Fisher's scale.
    """
    scores, of_r = scores.copy(), (scores["metric"] == "r").to_numpy()
    z = np.arctanh(scores.loc[of_r, ["value", "low", "high"]].to_numpy(float).clip(-1 + ROUNDING, 1 - ROUNDING))
    scores.loc[of_r, ["low", "high"]] = np.tanh(z[:, :1] + np.sqrt(2) * (z[:, 1:] - z[:, :1]))
    return scores


def shares_below(z: FloatArray) -> FloatArray:
    """The share of each column of ``z`` below each `NOMINAL` centile, (columns, 5). NaN is left out."""
    counts = (z[None] < special.ndtri(NOMINAL)[:, None, None]).sum(axis=1).T
    people = np.isfinite(z).sum(axis=0)[:, None]
    return np.divide(counts, people, out=np.full(counts.shape, np.nan), where=people > 0)


def mean_centile_error(z: FloatArray) -> FloatArray:
    """Mean absolute centile error of each column: the mean gap between the observed and the nominal shares."""
    return np.abs(shares_below(z) - NOMINAL).mean(axis=1)


def chance_mace(n: FloatArray) -> FloatArray:
    """The MACE that a perfect norm averages on ``n`` people."""
    return np.sqrt(2 / np.pi * NOMINAL * (1 - NOMINAL)).mean() / np.sqrt(np.maximum(n, 1))


def tolerable_mace(n: FloatArray) -> FloatArray:
    """The MACE past which a norm is called poor: 0.03, or twice `chance_mace`."""
    return np.maximum(0.03, 2 * chance_mace(n))


def worm(z: FloatArray) -> FloatArray:
    """The quantiles of one feature's z minus `WORM_Z`; NaN so far out that less than one person is expected."""
    ordered, shares = np.sort(z[np.isfinite(z)]), special.ndtr(WORM_Z)
    if not ordered.size:
        return np.full(len(WORM_Z), np.nan)
    quantiles = np.interp(shares * len(ordered) - 0.5, np.arange(len(ordered)), ordered)
    return np.where(np.minimum(shares, 1 - shares) * len(ordered) >= 1, quantiles - WORM_Z, np.nan)


def worm_limit(z: FloatArray, n: int) -> FloatArray:
    """Half the width of the pointwise 95% band around a worm of ``n`` people."""
    shares, density = special.ndtr(z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return 1.96 * np.sqrt(shares * (1 - shares) / n) / density


class ControlTerms(NamedTuple):
    """The controls' mean and SD of each feature, and their number. The SD is NaN where they are too few, or all tie."""

    mean: FloatArray
    sd: FloatArray
    n: FloatArray

    def standardize(self, z: FloatArray) -> FloatArray:
        """``z`` in the controls' SDs from their mean."""
        return (z - self.mean) / self.sd

    def z(self, z: FloatArray) -> FloatArray:
        """The z of someone who is not among the controls.

        Their mean and SD are both estimates, so the distance follows Student's t, as in a t test of one against many.
        """
        t = self.standardize(z) / np.sqrt(1 + 1 / self.n)
        return -np.sign(t) * ndtri(np.maximum(stdtr(self.n - 1, -np.abs(t)), np.finfo(float).tiny))


def fit_controls(z: FloatArray) -> tuple[ControlTerms, ControlTerms]:
    """From (controls, features): the terms of all controls, and a row of terms without each. Outliers are left out."""
    z = without_outliers(z, _FAR)
    known = np.isfinite(z)
    n = known.sum(axis=0)
    centre = np.nansum(z, axis=0) / np.maximum(n, 1)
    residuals = np.nan_to_num(z - centre)
    squares = np.square(residuals)
    whole = _terms(centre, n, np.zeros(len(n)), squares.sum(axis=0))
    return whole, _terms(centre, n - known, -residuals, squares.sum(axis=0) - squares)


def _terms(centre: FloatArray, n: FloatArray, total: FloatArray, squares: FloatArray) -> ControlTerms:
    n = np.where(n >= FEWEST_VALUES, n, np.nan)
    variance = (squares - total**2 / n) / (n - 1)
    return ControlTerms(centre + total / n, np.sqrt(np.where(variance > 1e-12, variance, np.nan)), n)


class StepTerms(NamedTuple):
    """How much each feature's z changes between two visits."""

    sd: FloatArray
    df: FloatArray
    cap: FloatArray  # a larger step counts as this large in ``sd``


def pair_weights(people: IntArray) -> FloatArray:
    """How many independent pairs each is worth. A person's successive steps share a visit, and correlate by -0.5."""
    pairs = np.bincount(people)[people]
    return 2 * pairs / (3 * pairs - 1)


def is_later(pairs: pd.DataFrame) -> BoolArray:
    """Which pairs of visits, as in ``visit_changes``, follow another pair of their person's."""
    return pairs["recording_id_before"].isin(pairs["recording_id"]).to_numpy()


def fit_shift(steps: FloatArray) -> FloatArray:
    """The change that these steps share, as from practice: their mean, with outliers drawn in. 0 for too few."""
    if len(steps) < FEWEST_PAIRS:
        return np.zeros(steps.shape[1])
    middle, known = median_of(steps), np.isfinite(steps).sum(axis=0)
    reach = _LARGEST_SDS * robust_sd(steps - middle)
    return np.where(
        known >= FEWEST_PAIRS, np.nansum(steps.clip(middle - reach, middle + reach), axis=0) / known.clip(1), 0
    )


def fit_drift(steps: FloatArray, years: FloatArray, people: IntArray) -> float:
    """The share by which the variance of a step grows each year; 0 unless the pairs show growth at the 5% level."""
    squares = ratio(steps**2, median_of(steps**2))
    capped = np.minimum(squares, (_LARGEST_SDS / ndtri(0.75)) ** 2)
    size = -np.log(ratio((capped > 0).sum(axis=1), np.nansum(capped, axis=1)))
    known = np.isfinite(size) & np.isfinite(years)
    if known.sum() < FEWEST_PAIRS:
        return 0.0
    # A pair's mean squared step is one observation, as its features move together.
    left = size[known] - np.log1p(np.r_[0, _DRIFTS][:, None] * years[known])
    variance = np.maximum(left.var(axis=1), ROUNDING)
    gain = pair_weights(people[known]).sum() * np.log(variance[0] / variance[1:])
    return float(_DRIFTS[gain.argmax()]) if gain.max() > 2.71 else 0.0


def fit_steps(steps: FloatArray, weights: FloatArray) -> StepTerms:
    """The root mean square step. A feature with too few pairs, or whose z mostly repeats exactly, gets NaN."""
    known = np.isfinite(steps)
    cap = _LARGEST_SDS * median_of(np.abs(steps)) / ndtri(0.75)
    cap[(known.sum(axis=0) < FEWEST_PAIRS) | ~(cap > ROUNDING)] = np.nan
    df = weights @ known
    return StepTerms(np.sqrt(ratio(_squares(steps, weights, cap).sum(axis=0), df * np.isfinite(cap))), df, cap)


def change_z(steps: FloatArray, terms: StepTerms, people: IntArray, weights: FloatArray) -> FloatArray:
    """Each step as a normal deviate, through Student's t.

    A person's own pairs, at their ``weights`` in the fit, are first taken out of ``terms``.
    """
    df = terms.df - group_sums(weights[:, None] * np.isfinite(steps), people)[people]
    squares = terms.df * terms.sd**2 - group_sums(_squares(steps, weights, terms.cap), people)[people]
    df = np.where(df > 1, df, np.nan)
    t = ratio(steps, np.sqrt(np.maximum(squares, 0) / df))
    return np.sign(t) * np.minimum(-ndtri(stdtr(df, -np.abs(t))), _MOST_Z)


def _squares(steps: FloatArray, weights: FloatArray, cap: FloatArray) -> FloatArray:
    return weights[:, None] * np.nan_to_num(np.minimum(np.abs(steps), cap)) ** 2
