"""A score's predictor on one training set: selecting and clustering features, then tuning the elastic net or an SVR.

The kernel weighs all its inputs alike, and most of what selection passes is chance. A few true inputs would drown among
them, so it gets only the strongest, and their number is tuned.

Nested validation takes thousands of short paths, so the elastic net's coordinate descent is written here. On problems
so small, scikit-learn spends most of its time around each step, even with its checks off (``benchmarks.rewrites``).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
import sklearn
from sklearn.svm import SVR

from eegcohort.core.arrays import AnyArray, FloatArray, IntArray, from_arrays
from eegcohort.core.compiled import compiled
from eegcohort.prediction.selection import FeatureClusters, Ranked, strengths, sweep
from eegcohort.stats.blocks import ROUNDING
from eegcohort.stats.validation import person_folds, splits

ELASTIC_NET, SVR_MODEL, COMBINED = "elastic_net", "svr", "combined"
FOLDS = 5
_RUNS_OF_A_FOLDS_SWEEP = 10
_MANY_PEOPLE = 250  # two thirds of so many are enough to tune on
_PRIOR_SD = 1.0  # of the slope, around 1
_COSTS = (0.1, 1.0, 10.0)
_GAMMAS = (0.05, 0.5)  # on the mean squared difference of the inputs, so they suit any number of them
_COUNTS = np.unique(np.geomspace(1, 4096, 25).round().astype(int))
MIXINGS = tuple(np.arange(10, 0, -1) / 10)
PENALTIES = np.geomspace(1, 0.001, 25)
_PATIENCE = 4  # steps without a gain, half a decade, after which a path is given up
_TOLERANCE, _MOST_SWEEPS = 1e-4, 1000


@dataclass(frozen=True)
class SelectionRules:
    """How features are selected and clustered."""

    threshold: float | Literal["npog"] = 0.0  # in SDs above the mean absolute correlation
    cluster_correlation: float = 0.8


@dataclass(frozen=True)
class Predictor:
    """A fitted elastic net or, with ``support``, a fitted SVR. It predicts in the score's units."""

    clusters: FeatureClusters
    weights: FloatArray  # of each cluster, or of each support vector
    intercept: float
    support: FloatArray | None = None
    gamma: float = 0.0

    def predict(self, values: FloatArray) -> FloatArray:
        """The score of each row of ``values``, whose columns are those of the training matrix."""
        x = self.clusters.average(values)
        return (x if self.support is None else kernel(x, self.support, self.gamma)) @ self.weights + self.intercept

    def feature_weights(self) -> FloatArray:
        """The elastic net's change in score for one SD of each of ``clusters.columns``."""
        return self.weights[self.clusters.cluster] * self.clusters.share

    def to_arrays(self) -> dict[str, AnyArray]:
        """Plain numbers. `from_arrays` gives a predictor whose input is ``clusters.columns`` alone, in that order."""
        own = {name: value for name, value in vars(self).items() if name != "clusters" and value is not None}
        return {name: np.asarray(value) for name, value in (vars(self.clusters) | own).items() if name != "columns"}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, AnyArray]) -> Self:
        """See `to_arrays`."""
        given = {**arrays, "columns": np.arange(len(arrays["mean"]))}
        clusters = from_arrays(FeatureClusters, given)
        return cls(clusters, given["weights"], float(given["intercept"]), given.get("support"), float(given["gamma"]))


@dataclass(frozen=True)
class Recipe:
    """What a set of people decides before the last fit: the features, and each model's tuned numbers."""

    clusters: FeatureClusters
    threshold: float  # as an absolute correlation
    tuned: dict[str, tuple[float, float]]
    stretches: dict[str, float]  # the factor on each model's departures from its mean prediction
    svr_inputs: int  # how many of the strongest clusters the SVR gets

    def fit(self, values: FloatArray, score: FloatArray, rows: IntArray) -> dict[str, Predictor]:
        """Each model, fitted on ``rows``."""
        x, centre, sd = self.clusters.average(values)[rows], score[rows].mean(), score[rows].std() or 1.0
        y = (score[rows] - centre) / sd

        def in_score_units(model: str, inputs: FloatArray, weights: FloatArray, intercept: float) -> tuple:
            mean, factor = inputs.mean(axis=0) @ weights, self.stretches.get(model)
            if factor is None:
                return sd * weights, centre + sd * intercept
            return sd * factor * weights, centre - sd * factor * mean

        net = Net(x, y).solve(*self.tuned[ELASTIC_NET])
        predictors = {ELASTIC_NET: Predictor(self.clusters, *in_score_units(ELASTIC_NET, x, *net))}
        if SVR_MODEL in self.tuned:
            (gamma, cost), kept = self.tuned[SVR_MODEL], strongest(x, y, self.svr_inputs)
            among = kernel(x[:, kept], x[:, kept], gamma)
            weights, intercept = in_score_units(SVR_MODEL, among, *solve_svr(among, y, cost))
            used = weights != 0
            predictors[SVR_MODEL] = Predictor(
                self.clusters.take(kept), weights[used], intercept, x[used][:, kept], gamma
            )
        return predictors


def learn(
    inputs: Ranked,
    score: FloatArray,
    rows: IntArray,
    rules: SelectionRules,
    rng: np.random.Generator,
    models: Sequence[str] = (ELASTIC_NET, SVR_MODEL),
    select_first: bool = False,
) -> Recipe:
    """Select, cluster, tune and calibrate among ``rows``. No other row's score is read.

    Tuning selects anew in each of its own folds. With ``select_first`` it keeps the features chosen on all ``rows``, as
    the paper does; chance correlations then look real to it, and it shrinks too little. As in the paper, the SVR then
    gets every cluster, and nothing is calibrated.
    """
    rules = settle_threshold(inputs, score, rows, rules, rng)
    clusters, threshold = _select(inputs, score, rows, rules, rng)
    inner = tuning_splits(inputs, score, rows, rules, rng, clusters if select_first else None)
    mixing, penalty, gain = tune_net(inner)
    tuned = {ELASTIC_NET: (mixing, penalty)}
    held_out, count = {ELASTIC_NET: held_out_net(inner, mixing, penalty)}, len(clusters.columns)
    if SVR_MODEL in models:
        count = count if select_first else tune_count(inner)
        gamma, cost, held_out[SVR_MODEL] = tune_svr([narrowed(split, count) for split in inner])
        tuned[SVR_MODEL] = gamma, cost
    observed = [split.held_y for split in inner]
    stretches = {} if select_first else {model: calibration_slope(each, observed) for model, each in held_out.items()}
    if not select_first and gain > 0:
        # Chance correlations fall with the root of the people, and so does the penalty that keeps them out.
        tuned[ELASTIC_NET] = mixing, penalty * np.sqrt(1 - 1 / len(inner))
    return Recipe(clusters, threshold, tuned, stretches, count)


def settle_threshold(
    inputs: Ranked, score: FloatArray, rows: IntArray, rules: SelectionRules, rng: np.random.Generator
) -> SelectionRules:
    """``rules`` with a number as the threshold: for "npog", the most stable one of a sweep among ``rows``."""
    if rules.threshold != "npog":
        return rules
    swept = sweep(inputs, score, rows, rng, _RUNS_OF_A_FOLDS_SWEEP).dropna()[::-1]  # a tie goes to fewer features
    return replace(rules, threshold=float(swept.loc[swept["npog"].idxmax(), "sds"]) if len(swept) else 0.0)


class Split(NamedTuple):
    """Inputs and standardised scores of training people, and of held-out people."""

    x: FloatArray
    y: FloatArray
    held_x: FloatArray
    held_y: FloatArray


def tuning_splits(
    inputs: Ranked,
    score: FloatArray,
    rows: IntArray,
    rules: SelectionRules,
    rng: np.random.Generator,
    fixed: FeatureClusters | None = None,
) -> list[Split]:
    """Five folds of ``rows``, or three of many. Each has its own training people's clusters, or the ``fixed`` ones."""
    y = (score - score[rows].mean()) / (score[rows].std() or 1.0)
    folds = person_folds(rows, FOLDS if len(rows) < _MANY_PEOPLE else 3, int(rng.integers(2**31)))
    result = []
    for train, held in splits(folds):
        x = (fixed or _select(inputs, score, rows[train], rules, rng)[0]).average(inputs.values)
        result.append(Split(x[rows[train]], y[rows[train]], x[rows[held]], y[rows[held]]))
    return result


def _select(
    inputs: Ranked, score: FloatArray, rows: IntArray, rules: SelectionRules, rng: np.random.Generator
) -> tuple[FeatureClusters, float]:
    found, sds = strengths(inputs, score, rows, rng), float(rules.threshold)
    columns = np.flatnonzero(found.selected(sds))
    return FeatureClusters.fit(inputs.values, rows, columns, rules.cluster_correlation), found.threshold(sds)


def calibration_slope(predicted: list[FloatArray], observed: list[FloatArray]) -> float:
    """The factor by which predictions should move from their mean, given those of each tuning fold's held-out people.

    It is the slope of observed on predicted within folds, drawn toward 1 as far as it is uncertain: a model that finds
    next to nothing has any slope by chance. It is never negative, which would turn noise into a finding.
    """
    guess, truth = (np.concatenate([fold - fold.mean() for fold in folds]) for folds in (predicted, observed))
    squares = guess @ guess
    if squares <= ROUNDING * (truth @ truth):
        return 1.0
    slope = guess @ truth / squares
    variance = np.mean((truth - slope * guess) ** 2) / squares
    return max(float(1 + (slope - 1) * _PRIOR_SD**2 / (_PRIOR_SD**2 + variance)), 0.0)


def strongest(x: FloatArray, y: FloatArray, count: int) -> IntArray:
    """The ``count`` columns of ``x`` that follow ``y`` most closely, in their own order. They have unit variance."""
    return np.sort(np.argsort(-np.abs((y - y.mean()) @ x), kind="stable")[:count])


def tune_count(splits: Sequence[Split]) -> int:
    """How many of the strongest inputs to keep: those whose weighted sum best follows held-out people's scores.

    A running sum tries every count at once, where the SVR itself would need a fit for each.
    """
    products, squares = np.zeros((2, len(_COUNTS)))
    for split in (split for split in splits if split.x.shape[1]):
        weights = (split.y - split.y.mean()) @ split.x
        order = np.argsort(-np.abs(weights), kind="stable")
        sums = np.cumsum(split.held_x[:, order] * weights[order], axis=1)[:, np.minimum(_COUNTS, len(order)) - 1]
        sums -= sums.mean(axis=0)
        products += split.held_y @ sums
        squares += (sums**2).sum(axis=0)
    return int(_COUNTS[np.argmax(products / np.sqrt(np.where(squares > 0, squares, 1)))])


def narrowed(split: Split, count: int) -> Split:
    """``split`` with the ``count`` strongest inputs of its training people."""
    kept = strongest(split.x, split.y, count)
    return split._replace(x=split.x[:, kept], held_x=split.held_x[:, kept])


def tune_svr(splits: Sequence[Split]) -> tuple[float, float, list[FloatArray]]:
    """The gamma and the cost with the least held-out error, and each split's held-out predictions with them."""
    distances = [[_mean_squares(x, split.x) for x in (split.x, split.held_x)] for split in splits]
    tried = []
    for gamma in _GAMMAS:
        kernels, before = [[np.exp(-gamma * squares) for squares in pair] for pair in distances], np.inf
        for cost in _COSTS:
            predicted = []
            for split, (among, to_held) in zip(splits, kernels, strict=True):
                weights, intercept = solve_svr(among, split.y, cost)
                predicted.append(to_held @ weights + intercept)
            error = sum(np.sum((each - split.held_y) ** 2) for each, split in zip(predicted, splits, strict=True))
            tried.append((error, (gamma, cost, predicted)))
            if error > before:  # it overfits already, and a higher cost takes longest
                break
            before = error
    return min(tried, key=lambda each: each[0])[1]


def solve_svr(among: FloatArray, y: FloatArray, cost: float) -> tuple[FloatArray, float]:
    """Each training person's weight, and the intercept, from the kernel ``among`` them."""
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        fitted = SVR(kernel="precomputed", C=cost, tol=0.01).fit(among, y)
    weights = np.zeros(len(y))
    weights[fitted.support_] = fitted.dual_coef_[0]
    return weights, float(fitted.intercept_[0])


def kernel(x: FloatArray, support: FloatArray, gamma: float) -> FloatArray:
    """(rows of ``x``, rows of ``support``)."""
    return np.exp(-gamma * _mean_squares(x, support))


def _mean_squares(x: FloatArray, support: FloatArray) -> FloatArray:
    squares = (x**2).sum(axis=1)[:, None] + (support**2).sum(axis=1) - 2 * x @ support.T
    return squares / max(x.shape[1], 1)


class Tuning(NamedTuple):
    """The best mixing and penalty, and the share of held-out squared error that they remove."""

    mixing: float
    penalty: float
    gain: float


class Net:
    """Minimises ``mean(error²) / 2 + penalty · (mixing · |w|₁ + (1 - mixing) · |w|² / 2)``, as scikit-learn does."""

    def __init__(self, x: FloatArray, y: FloatArray) -> None:
        self.x_mean, self.y_mean = x.mean(axis=0), float(y.mean())
        centred = x - self.x_mean
        self._gram = np.ascontiguousarray(centred.T @ centred / len(y))
        self._covariance = centred.T @ y / len(y)

    def path(self, mixing: float, penalties: FloatArray) -> Iterator[FloatArray]:
        """The weights at each of ``penalties``, which fall. Each step overwrites the one before."""
        weights, gradient = np.zeros(len(self._gram)), self._covariance.copy()
        for penalty in penalties:
            _descend(self._gram, gradient, weights, penalty * mixing, penalty * (1 - mixing))
            yield weights

    def solve(self, mixing: float, penalty: float) -> tuple[FloatArray, float]:
        """The weights and the intercept at one penalty."""
        *_, weights = self.path(mixing, np.append(PENALTIES[penalty < PENALTIES], penalty))
        return weights, self.y_mean - float(self.x_mean @ weights)


def tune_net(splits: Sequence[Split], mixings: Sequence[float] = MIXINGS) -> Tuning:
    """The grid's least held-out error. Where nothing beats the mean, it is the lasso at a penalty of 1: no weights."""
    nets = [Net(split.x, split.y) for split in splits]
    held = [(split.held_x - net.x_mean, split.held_y - net.y_mean) for split, net in zip(splits, nets, strict=True)]
    of_mean = sum(y @ y for _, y in held)
    best = Tuning(1.0, 1.0, 0.0)
    for mixing in mixings:
        least, idle = np.inf, 0
        for penalty, *weights in zip(PENALTIES, *(net.path(mixing, PENALTIES) for net in nets), strict=True):
            errors = [y - x @ fitted for (x, y), fitted in zip(held, weights, strict=True)]
            error = sum(each @ each for each in errors)
            if error < of_mean * (1 - best.gain):
                best = Tuning(float(mixing), float(penalty), float(1 - error / of_mean))
            least, idle = (error, 0) if error <= least else (least, idle + 1)
            if idle == _PATIENCE:
                break
    return best


def held_out_net(splits: Sequence[Split], mixing: float, penalty: float) -> list[FloatArray]:
    """Each split's predictions of its held-out people."""
    fits = (Net(split.x, split.y).solve(mixing, penalty) for split in splits)
    return [split.held_x @ weights + intercept for split, (weights, intercept) in zip(splits, fits, strict=True)]


@compiled(error_model="numpy")
def _descend(gram: FloatArray, gradient: FloatArray, weights: FloatArray, lasso: float, ridge: float) -> None:
    """Coordinate descent in place. ``gradient`` is each input's covariance with the residual."""
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for at in range(len(weights)):
            pull = gradient[at] + gram[at, at] * weights[at]
            weight = 0.0
            if abs(pull) > lasso:
                weight = (pull - np.sign(pull) * lasso) / (gram[at, at] + ridge)
            step = weight - weights[at]
            if step != 0:
                weights[at] = weight
                for other in range(len(weights)):
                    gradient[other] -= step * gram[at, other]
                largest = max(largest, abs(step))
        if largest < _TOLERANCE:
            return
