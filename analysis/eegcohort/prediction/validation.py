"""Cross-validation of a score's models beside age, sex and site, and the permutation test of what EEG adds."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import ttest_ind_from_stats

from eegcohort.cohort import Cohort
from eegcohort.core.arrays import FloatArray, IntArray
from eegcohort.core.families import family_labels
from eegcohort.parallel.runner import Runner
from eegcohort.prediction.inputs import ScoreInputs
from eegcohort.prediction.predictor import (
    COMBINED,
    ELASTIC_NET,
    FOLDS,
    SVR_MODEL,
    Predictor,
    Recipe,
    SelectionRules,
    learn,
    settle_threshold,
    tune_net,
    tuning_splits,
)
from eegcohort.prediction.selection import Ranked
from eegcohort.settings.study import Settings
from eegcohort.stats.demographics import Baseline, Demographics
from eegcohort.stats.validation import (
    allow_for_training,
    corrected_t_test,
    fifths,
    fold_scores,
    prediction_metrics,
    score_predictions,
    splits,
)

_FULL_REPEATS_UP_TO = 500  # people; the luck of the folds matters less with more
_SHUFFLES_A_TASK = 10
_FOLD_DRAWS, _FOLD_FITS, _SHUFFLES, _SHUFFLE_FITS, _COMBINED_FITS = range(5)  # separate random streams
_SHUFFLE_MIXINGS = (0.5,)


class Key(NamedTuple):
    """What tells one score's rows apart in ``predictions`` and ``model_scores``."""

    model: str
    feature_set: str
    validation: str = "kfold"


BASELINE = Key("baseline_demographics", "age_sex_site")


class Combined(NamedTuple):
    """A baseline, and an elastic net of what it leaves of the score. Their sum is the prediction."""

    baseline: Baseline
    net: Predictor


@dataclass(frozen=True)
class Validation:
    """Held-out predictions (repeats, people) of every model. The first is the main one."""

    design: ScoreInputs
    folds: IntArray  # (repeats, people)
    predicted: dict[Key, FloatArray]
    nets: list[list[Predictor]]  # the main model of each repeat and fold
    combined: list[list[Combined]]

    @property
    def main(self) -> Key:
        """The elastic net on the main inputs."""
        return next(iter(self.predicted))

    @property
    def with_baseline(self) -> Key:
        """The combined model."""
        return Key(COMBINED, self.main.feature_set)

    def added_r2(self) -> float:
        """The share of the score's variance that the combined model explains beyond the baseline."""
        both, alone = (
            prediction_metrics(self.design.score, self.predicted[key])["r2"] for key in (self.with_baseline, BASELINE)
        )
        return float(np.mean(both - alone))

    def typical_repeat(self, key: Key) -> int:
        """The repeat whose r is nearest the mean. An average of the repeats would be another, better model."""
        one_fold = np.zeros_like(self.folds)
        r = fold_scores(self.design.score, self.predicted[key], one_fold)["r"]
        return int(np.abs(r - r.mean()).argmin())

    def prediction_rows(self, cohort: Cohort, key: Key) -> pd.DataFrame:
        """A model's rows of ``predictions``, from its typical repeat."""
        ids = cohort.recordings["recording_id"].to_numpy()[self.design.rows]
        people = {"recording_id": ids, "observed": self.design.score}
        return pd.DataFrame(key._asdict() | people | {"predicted": self.predicted[key][self.typical_repeat(key)]})

    def fold_of_recordings(self, cohort: Cohort, key: Key) -> IntArray:
        """The fold that held each recording's family out in a model's typical repeat; `FOLDS` for those in none."""
        people = family_labels(cohort.recordings)
        fold_of = pd.Series(self.folds[self.typical_repeat(key)], people[self.design.rows])
        return fold_of.reindex(people, fill_value=FOLDS).to_numpy()

    def score_rows(self, seed: int) -> pd.DataFrame:
        """Rows of ``model_scores``, averaged over the repeats."""
        rows = pd.concat(
            score_predictions(self.design.score, predicted, seed).assign(**key._asdict())
            for key, predicted in self.predicted.items()
        )
        return allow_for_training(rows[rows["metric"] != "mape"])  # a score's zero is arbitrary

    def comparison_rows(self) -> pd.DataFrame:
        """Rows of ``attention_comparisons``, without q."""
        main, *others = self.design.sets
        pairs = [("baseline", Key(model, main.name), BASELINE) for model in (ELASTIC_NET, SVR_MODEL, COMBINED)]
        for other in others:
            kind = "form" if other.source == main.source else "connectivity"
            pairs += [(kind, Key(model, main.name), Key(model, other.name)) for model in (ELASTIC_NET, SVR_MODEL)]
        by_fold = {key: fold_scores(self.design.score, each, self.folds) for key, each in self.predicted.items()}
        rows = []
        for kind, first, second in pairs:
            for metric, scores in by_fold.get(second, {}).items():
                differences = by_fold[first][metric] - scores
                names = (kind, *first[:2], *second[:2], metric)
                rows.append((*names, differences.mean(), *corrected_t_test(differences, FOLDS)))
        columns = ["kind", "model", "feature_set", "model_b", "feature_set_b", "metric", "difference", "t", "p"]
        return pd.DataFrame(rows, columns=columns)

    def extremes_row(self) -> dict[str, Any]:
        """The row of ``attention_extremes``, without q."""
        predicted = self.predicted[self.main][self.typical_repeat(self.main)]
        top, bottom = (predicted[members] for members in fifths(self.design.score))
        row = {"n_top": len(top), "n_bottom": len(bottom), "top": top.mean(), "bottom": bottom.mean()}
        if min(len(top), len(bottom)) < 2 or np.ptp(top) + np.ptp(bottom) == 0:
            return row | {"t": np.nan, "p": np.nan}
        moments = [figure for group in (top, bottom) for figure in (group.mean(), group.std(ddof=1), len(group))]
        t, p = ttest_ind_from_stats(*moments, equal_var=False)
        return row | {"t": t, "p": p}

    def selection_rows(self, features: int) -> pd.DataFrame:
        """``frequency``, ``used`` and ``weight`` of each of the main set's ``features`` over all training folds."""
        nets = [net for repeat in self.nets for net in repeat]
        selected, weights = np.zeros((2, len(nets), features))
        for fold, net in enumerate(nets):
            selected[fold, net.clusters.columns] = 1
            weights[fold, net.clusters.columns] = net.feature_weights() / self.design.score.std()
        shares = {"frequency": selected, "used": weights != 0, "weight": weights}
        return pd.DataFrame({name: by_fold.mean(axis=0) for name, by_fold in shares.items()})


@dataclass(frozen=True)
class Problem:
    """Features (people, features) without gaps, the score, and how to fit."""

    values: FloatArray
    score: FloatArray
    rules: SelectionRules
    seed: int


def validate(
    cohort: Cohort,
    design: ScoreInputs,
    problem: Problem,
    demographics: Demographics,
    settings: Settings,
    runner: Runner,
) -> Validation:
    """Cross-validate each of the design's feature sets. ``problem`` holds the main one."""
    options, main, people = settings.attention, design.sets[0], len(design.rows)
    repeats = min(options.repeats, max(round(options.repeats * (_FULL_REPEATS_UP_TO / people) ** 2), 2))
    folds = np.array([balanced_folds(design.score, settings.seed, repeat) for repeat in range(repeats)])
    predicted: dict[Key, FloatArray] = {}

    def add(name: str, given: Problem, models: tuple[str, ...], recipe: Recipe | None = None) -> list[Repeat]:
        tasks = [(given, labels, repeat, models, recipe) for repeat, labels in enumerate(folds)]
        results = list(runner.map(_cross_validate, tasks, f"Predicting {design.target}"))
        for model in models:
            key = Key(model, name, "published" if recipe else "kfold")
            predicted[key] = np.array([result.predicted[model] for result in results])
        return results

    nets = [result.nets for result in add(main.name, problem, (ELASTIC_NET, SVR_MODEL))]
    for other in design.sets[1:]:
        given = Problem(other.filled(cohort, design.rows), problem.score, problem.rules, problem.seed)
        add(other.name, given, (ELASTIC_NET, SVR_MODEL) if other.source == main.source else (ELASTIC_NET,))
    if options.published:
        rng, everyone = np.random.default_rng(settings.seed), np.arange(people)
        recipe = learn(Ranked(problem.values), problem.score, everyone, problem.rules, rng, select_first=True)
        add(main.name, problem, (ELASTIC_NET, SVR_MODEL), recipe)
    tasks = [(problem, demographics, labels, repeat) for repeat, labels in enumerate(folds)]
    both = list(runner.map(_cross_validate_combined, tasks, f"Adding age, sex and site to {design.target}"))
    predicted[Key(COMBINED, main.name)] = np.array([result.combined for result in both])
    predicted[BASELINE] = np.array([result.baseline for result in both])
    return Validation(design, folds, predicted, nets, [result.models for result in both])


def permutation_p(design: ScoreInputs, problem: Problem, people: Demographics, shuffles: int, runner: Runner) -> float:
    """How often EEG adds as much to age, sex and site when the rest of the score is shuffled."""
    numbers = range(shuffles + 1)
    tasks = [(problem, people, numbers[start : start + _SHUFFLES_A_TASK]) for start in numbers[::_SHUFFLES_A_TASK]]
    gains = np.concatenate(list(runner.map(_shuffled_gains, tasks, f"Shuffling {design.target}")))
    return float(np.mean(gains >= gains[0]))


class Repeat(NamedTuple):
    """One round of cross-validation."""

    predicted: dict[str, FloatArray]  # by model
    nets: list[Predictor]  # each fold's elastic net


def _cross_validate(task: tuple[Problem, IntArray, int, tuple[str, ...], Recipe | None]) -> Repeat:
    return cross_validate(*task)


class CombinedRepeat(NamedTuple):
    """One round of cross-validation of the baseline alone, and with EEG."""

    baseline: FloatArray
    combined: FloatArray
    models: list[Combined]  # of each fold


def _cross_validate_combined(task: tuple[Problem, Demographics, IntArray, int]) -> CombinedRepeat:
    return cross_validate_combined(*task)


def _shuffled_gains(task: tuple[Problem, Demographics, range]) -> list[float]:
    return shuffled_gains(*task)


def balanced_folds(score: FloatArray, seed: int, repeat: int) -> IntArray:
    """Each person's fold, drawn so that every five neighbours in score go to five different folds.

    With plain random folds a high test mean implies a low training mean, and a model that finds nothing gets a
    clearly negative r.
    """
    rng = np.random.default_rng([seed, _FOLD_DRAWS, repeat])
    by_score = np.lexsort((rng.random(len(score)), score))
    dealt = rng.permuted(np.tile(np.arange(FOLDS), (-(-len(score) // FOLDS), 1)), axis=1).ravel()
    folds = np.empty(len(score), dtype=int)
    folds[by_score] = dealt[: len(score)]
    return folds


def cross_validate(
    problem: Problem, folds: IntArray, repeat: int, models: tuple[str, ...], recipe: Recipe | None = None
) -> Repeat:
    """Predict each fold from the others. Given a ``recipe`` from everyone, this is the paper's optimistic protocol."""
    inputs = Ranked(problem.values)
    result = Repeat({model: np.empty(len(folds)) for model in models}, [])
    for fold, (train, test) in enumerate(splits(folds)):
        rng = np.random.default_rng([problem.seed, _FOLD_FITS, repeat, fold])
        learnt = recipe or learn(inputs, problem.score, train, problem.rules, rng, models)
        fitted = learnt.fit(inputs.values, problem.score, train)
        for model in models:
            result.predicted[model][test] = fitted[model].predict(inputs.values[test])
        result.nets.append(fitted[ELASTIC_NET])
    return result


def fit_combined(
    problem: Problem, inputs: Ranked, people: Demographics, rows: IntArray, rng: np.random.Generator
) -> tuple[FloatArray, Combined]:
    """Both parts fitted on ``rows``, after the baseline's prediction for everyone."""
    expected, baseline = people.fit(problem.score, rows)
    left = problem.score - expected
    recipe = learn(inputs, left, rows, problem.rules, rng, (ELASTIC_NET,))
    return expected, Combined(baseline, recipe.fit(inputs.values, left, rows)[ELASTIC_NET])


def cross_validate_combined(problem: Problem, people: Demographics, folds: IntArray, repeat: int) -> CombinedRepeat:
    """Predict each fold from the others, by age, sex and site, and then with EEG added."""
    inputs, result = Ranked(problem.values), CombinedRepeat(np.empty(len(folds)), np.empty(len(folds)), [])
    for fold, (train, test) in enumerate(splits(folds)):
        rng = np.random.default_rng([problem.seed, _COMBINED_FITS, repeat, fold])
        expected, model = fit_combined(problem, inputs, people, train, rng)
        result.baseline[test] = expected[test]
        result.combined[test] = expected[test] + model.net.predict(inputs.values[test])
        result.models.append(model)
    return result


def shuffled_gains(problem: Problem, people: Demographics, shuffles: range) -> list[float]:
    """The permutation test's statistic for each numbered shuffle; number 0 is no shuffle.

    It is the share of squared error that selection, clustering and an elastic net remove in held-out folds, at the
    best penalty, from what age, sex and site leave of the score. Picking the best flatters the true score and the
    shuffled ones alike. As in Freedman and Lane's test, residuals are shuffled and then regressed again. They move only
    among people alike in site, sex and age, so a variance or trend that the regression misses is in every shuffle too.
    """
    inputs, rows, alike = Ranked(problem.values), np.arange(len(problem.score)), people.alike()
    residual, gains = people.residual(problem.score), []
    for shuffle in shuffles:
        score = residual.copy()
        if shuffle:
            draw = np.random.default_rng([problem.seed, _SHUFFLES, shuffle]).random(len(rows))
            score[np.lexsort((rows, alike))] = residual[np.lexsort((draw, alike))]
        score = people.residual(score)
        rng = np.random.default_rng([problem.seed, _SHUFFLE_FITS])
        rules = settle_threshold(inputs, score, rows, problem.rules, rng)
        gains.append(tune_net(tuning_splits(inputs, score, rows, rules, rng), _SHUFFLE_MIXINGS).gain)
    return gains
