"""Score prediction, the ``attention`` stage: fitting and saving predictors, scoring with them, ranks and retest."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from eegcohort.cohort import Cohort, Fitted, Models, StageResult, StageSkipped
from eegcohort.core.arrays import AnyArray, FloatArray, IntArray, to_arrays
from eegcohort.core.notes import count
from eegcohort.features.connectivity import BAND_EDGES, CHANNELS_ARRAY, PARTS, PARTS_ARRAY, pair_features
from eegcohort.harmonization.site_terms import harmonize
from eegcohort.norms.checks import site_terms
from eegcohort.norms.covariates import covariate_shifts
from eegcohort.norms.scoring import z_scores
from eegcohort.parallel.runner import Runner
from eegcohort.prediction.inputs import (
    CENTILES,
    MOST_MISSING,
    FeatureSet,
    ScoreInputs,
    centiles,
    design,
    first_rows_by_id,
    how_to_add_scores,
    observed_scores,
)
from eegcohort.prediction.predictor import COMBINED, ELASTIC_NET, FOLDS, SVR_MODEL, Predictor, SelectionRules, learn
from eegcohort.prediction.selection import Ranked, sweep
from eegcohort.prediction.validation import Combined, Problem, Validation, fit_combined, permutation_p, validate
from eegcohort.settings.study import Settings
from eegcohort.stats.anova import intraclass
from eegcohort.stats.blocks import ROUNDING, row_blocks
from eegcohort.stats.demographics import BASELINE, Baseline, Demographics
from eegcohort.stats.multiplicity import benjamini_hochberg

_RUNS_OF_THE_SWEEP = 50
_BLOCK_ROWS = 2000
_FEWEST_PEOPLE = 10
_MOST_PEOPLE = 500  # enough for an interval of about ±0.04
_STEPS = np.linspace(-4, 4, 33)  # in SDs


def fit_attention(cohort: Cohort, settings: Settings, runner: Runner) -> StageResult:
    """Validate and fit each named score. One that allows no model gets a reason, and the others go on."""
    if not settings.attention.scores:
        raise StageSkipped(how_to_add_scores(cohort, settings))
    result, parts = StageResult(), defaultdict(list)
    for target in settings.attention.scores:
        try:
            one = _model_score(cohort, design(cohort, target, settings), settings, runner)
        except StageSkipped as skipped:
            reason = pd.DataFrame({"reason": [str(skipped)]})
            one = StageResult({"attention_targets": reason}, notes=[f"{target} has no model. {skipped}"])
        result.models |= one.models
        result.notes += one.notes
        for name, rows in one.tables.items():
            parts[name].append(rows.assign(target=target))
    if not result.models:
        raise StageSkipped(" ".join(result.notes))
    tables = result.tables = {name: pd.concat(rows, ignore_index=True) for name, rows in parts.items()}
    comparisons, extremes = tables["attention_comparisons"], tables["attention_extremes"]
    comparisons["q"] = comparisons.groupby(["kind", "model", "metric"])["p"].transform(benjamini_hochberg)
    extremes["q"] = benjamini_hochberg(extremes["p"])
    return with_predictions(result, tables["predictions"])


def _model_score(cohort: Cohort, chosen: ScoreInputs, settings: Settings, runner: Runner) -> StageResult:
    options, main, score = settings.attention, chosen.sets[0], chosen.score
    rules = SelectionRules(options.threshold, options.cluster_correlation)
    problem = Problem(main.filled(cohort, chosen.rows), score, rules, settings.seed)
    people = Demographics(cohort.recordings.iloc[chosen.rows])
    validation = validate(cohort, chosen, problem, people, settings, runner)

    inputs, everyone, rng = Ranked(problem.values), np.arange(len(score)), np.random.default_rng(settings.seed)
    recipe = learn(inputs, score, everyone, rules, rng)
    fitted = recipe.fit(inputs.values, score, everyone)
    nets = _nets(cohort, validation, fitted[ELASTIC_NET])
    combined = _combined(cohort, validation, fit_combined(problem, inputs, people, everyone, rng)[1])
    svr = Saved.of(cohort, chosen.target, SVR_MODEL, main, fitted[SVR_MODEL])
    selection = validation.selection_rows(len(main.columns)).assign(
        feature=cohort.features["feature"].to_numpy()[main.columns], r=inputs.spearman(score, everyone[None])[:, 0]
    )
    summary = {"feature_set": main.name, "n_scored": chosen.n_scored, "n_people": len(score)}
    summary |= {"mean": score.mean(), "sd": score.std(ddof=1), "n_features": len(main.columns)}
    summary |= {"repeats": len(validation.folds), "permutations": options.permutations, "threshold": recipe.threshold}
    summary["p"] = permutation_p(chosen, problem, people, options.permutations, runner)
    summary["added_r2"] = validation.added_r2()
    summary["baseline"] = " and ".join(people.varying).replace("age and sex and", "age, sex and") or None
    tables = {
        "attention_targets": pd.DataFrame([summary]),
        "predictions": pd.concat(list(_prediction_rows(cohort, validation, nets, combined, svr))),
        "model_scores": validation.score_rows(settings.seed),
        "attention_comparisons": validation.comparison_rows(),
        "attention_extremes": pd.DataFrame([validation.extremes_row()]),
        "attention_selection": selection[(selection["frequency"] > 0) | selection.index.isin(recipe.clusters.columns)],
        "attention_sweep": sweep(inputs, score, everyone, rng, _RUNS_OF_THE_SWEEP),
        **retest_tables(cohort, nets[FOLDS], settings),
    }
    notes = list(chosen.notes)
    if len(validation.folds) < options.repeats:
        notes.append(
            f"{chosen.target}: with so many people, cross-validation is repeated {len(validation.folds)} times."
        )
    return StageResult(tables, nets[FOLDS].save() | svr.save() | combined[FOLDS].save(), notes)


class CentileCurve(NamedTuple):
    """The ``centiles``, from 0 to 100, at rising ``values``."""

    values: FloatArray
    centiles: FloatArray

    @classmethod
    def fit(cls, values: FloatArray) -> Self:
        """The distribution of ``values``, smoothed with a Gaussian kernel in a way that keeps its variance."""
        mean, sd = values.mean(), values.std(ddof=1)
        width = len(values) ** -0.2
        centres = (values - mean) / sd * np.sqrt(1 - width**2)
        return cls(mean + sd * _STEPS, 100 * ndtr((_STEPS[:, None] - centres) / width).mean(axis=1))

    def at(self, values: FloatArray) -> FloatArray:
        """The centile of each of ``values``."""
        return np.interp(values, self.values, self.centiles)


@dataclass(frozen=True)
class Saved:
    """A predictor with the names of its score and of its inputs."""

    target: str
    model: str
    source: str
    form: str
    features: AnyArray
    predictor: Predictor
    baseline: Baseline | None = None  # of the combined model, whose predictor adds to it
    ranks: CentileCurve | None = None  # of the reference's predictions

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        target: str,
        model: str,
        inputs: FeatureSet,
        predictor: Predictor,
        baseline: Baseline | None = None,
    ) -> Self:
        """A ``predictor`` that was fitted on ``inputs``, cut down to the features that it selected."""
        names = cohort.features["feature"].to_numpy(str)[inputs.columns[predictor.clusters.columns]]
        return cls(
            target, model, inputs.source, inputs.form, names, Predictor.from_arrays(predictor.to_arrays()), baseline
        )

    @classmethod
    def load(cls, fitted: Fitted) -> Self:
        """The inverse of `save`."""
        arrays = fitted.arrays
        target, model, source, form = map(str, arrays["names"])
        predictor, ranks = Predictor.from_arrays(arrays), CentileCurve(*arrays["ranks"]) if "ranks" in arrays else None
        return cls(target, model, source, form, arrays["features"], predictor, Baseline.from_arrays(arrays), ranks)

    def save(self) -> Models:
        """Support vectors are people's rows, so the SVR may not leave the store."""
        names = np.array([self.target, self.model, self.source, self.form])
        arrays = self.predictor.to_arrays() | {"names": names, "features": self.features}
        if self.baseline:
            arrays |= to_arrays(self.baseline, BASELINE)
        if self.ranks:
            arrays["ranks"] = np.array(self.ranks)
        return {f"{self.target}, {self.model.replace('_', ' ')}": Fitted(arrays, personal=self.model == SVR_MODEL)}

    def predict(self, values: FloatArray) -> FloatArray:
        """From ``values`` (rows, features). NaN for a row that lacks over a fifth of the features or weight."""
        gaps = np.isnan(values)
        enough = gaps.sum(axis=1) <= MOST_MISSING * gaps.shape[1]
        if self.model != SVR_MODEL:
            weights = np.abs(self.predictor.feature_weights())
            enough &= gaps @ weights <= MOST_MISSING * weights.sum()
        return np.where(enough, self.predictor.predict(values), np.nan)

    def predict_recordings(self, cohort: Cohort, rows: IntArray) -> FloatArray:
        """The score of each of the cohort's ``rows``, or NaN."""
        inputs = FeatureSet(self.source, self.form, pd.Index(cohort.features["feature"]).get_indexer(self.features))
        blocks = row_blocks(rows, _BLOCK_ROWS)
        predicted = np.concatenate([self.predict(inputs.values(cohort, block)) for block in blocks])
        return predicted + self.baseline.predict(cohort.recordings.iloc[rows]) if self.baseline else predicted

    def centiles(self, predicted: FloatArray) -> FloatArray:
        """The rank of each prediction among the reference's; NaN for a model without ranks."""
        return self.ranks.at(predicted) if self.ranks else np.full(len(predicted), np.nan)

    def prediction_rows(self, cohort: Cohort, rows: IntArray) -> pd.DataFrame:
        """Rows of ``predictions``, with their ``centile``, for recordings whose person the model has not seen."""
        key = {"target": self.target, "model": self.model, "feature_set": f"{self.source}_{self.form}"}
        predicted = self.predict_recordings(cohort, rows)
        people = {
            "recording_id": cohort.recordings["recording_id"].to_numpy()[rows],
            "observed": observed_scores(cohort, self.target)[rows],
            "predicted": predicted,
            "centile": self.centiles(predicted),
        }
        return pd.DataFrame(key | {"validation": "scored"} | people)


def _nets(cohort: Cohort, validation: Validation, final: Predictor) -> list[Saved]:
    """The elastic net of each fold of the typical repeat, then the ``final`` one, each with its ranks."""
    chosen, fold_of = validation.design, validation.fold_of_recordings(cohort, validation.main)
    predictors = [*validation.nets[validation.typical_repeat(validation.main)], final]
    nets = [Saved.of(cohort, chosen.target, ELASTIC_NET, chosen.sets[0], each) for each in predictors]
    trained_on: list[IntArray] = [chosen.rows[fold_of[chosen.rows] != fold] for fold in range(len(nets))]
    return with_ranks(cohort, nets, trained_on, fold_of)


def _combined(cohort: Cohort, validation: Validation, final: Combined) -> list[Saved]:
    """The combined model of each fold of its typical repeat, then the ``final`` one."""
    chosen, models = validation.design, validation.combined[validation.typical_repeat(validation.with_baseline)]
    return [Saved.of(cohort, chosen.target, COMBINED, chosen.sets[0], net, base) for base, net in [*models, final]]


def _prediction_rows(
    cohort: Cohort, validation: Validation, nets: list[Saved], combined: list[Saved], svr: Saved
) -> Iterator[pd.DataFrame]:
    """Everyone's predictions. A fitted person's other visits take the model of the fold that held them out."""
    fitted, fold_of = validation.design.rows, validation.fold_of_recordings(cohort, validation.main)
    for key in validation.predicted:
        rows = validation.prediction_rows(cohort, key)
        if key == validation.main:
            rows["centile"] = np.choose(fold_of[fitted], [net.centiles(rows["predicted"].to_numpy()) for net in nets])
        yield rows
    rest = np.setdiff1d(cohort.included_rows(), fitted)
    yield svr.prediction_rows(cohort, rest[fold_of[rest] == FOLDS])
    for key, models in ((validation.main, nets), (validation.with_baseline, combined)):
        folds = validation.fold_of_recordings(cohort, key)[rest]
        for fold, saved in enumerate(models):
            yield saved.prediction_rows(cohort, rest[folds == fold])


def score_attention(cohort: Cohort, models: Models, settings: Settings, runner: Runner) -> StageResult:
    """Predict new people's scores with saved models."""
    rows = [Saved.load(fitted).prediction_rows(cohort, cohort.included_rows()) for fitted in models.values()]
    return with_predictions(StageResult(), pd.concat(rows, ignore_index=True))


def with_predictions(result: StageResult, rows: pd.DataFrame) -> StageResult:
    """``result`` with the ``predictions`` that exist, their ranks, and a note on each recording that has none."""
    lacking = rows[rows["predicted"].isna() & (rows["model"] == ELASTIC_NET)]
    targets = lacking.groupby("recording_id")["target"].agg(", ".join)
    notes = [f"No prediction of {names}: too many of the model's inputs are missing." for names in targets]
    tables = {
        "predictions": rows.dropna(subset="predicted").drop(columns="centile"),
        "attention_ranks": rows[["target", "recording_id", "centile"]].dropna(),
        "recording_notes": pd.DataFrame({"recording_id": targets.index, "stage": "attention", "note": notes}),
    }
    return replace(result, tables=result.tables | tables)


def retest_tables(cohort: Cohort, net: Saved, settings: Settings) -> dict[str, pd.DataFrame]:
    """``attention_parts`` and ``attention_retest`` of the final elastic net."""
    try:
        rows, predicted = _predict_parts(cohort, net, settings)
    except StageSkipped as skipped:
        return {"attention_retest": pd.DataFrame({"reason": [str(skipped)]})}
    person, part = np.divmod(np.arange(predicted.size), PARTS)
    values, apart = predicted.reshape(-1, 1), part % 2 == 0
    agreement = intraclass(values, person, part)["ICC(A,1)"][["icc", "low", "high"]]
    whole = net.prediction_rows(cohort, rows)
    summary = agreement.assign(
        n_people=len(rows),
        icc_apart=intraclass(values[apart], person[apart], part[apart])["ICC(A,1)"]["icc"],
        r_whole=pd.DataFrame(predicted).corrwith(whole["predicted"]).mean(),
    )
    parts = {"recording_id": whole["recording_id"].to_numpy()[person], "part": part + 1, "predicted": values[:, 0]}
    return {"attention_retest": summary, "attention_parts": pd.DataFrame(parts)}


def _predict_parts(cohort: Cohort, net: Saved, settings: Settings) -> tuple[IntArray, FloatArray]:
    """The recordings that have parts, and their predictions (recordings, parts)."""
    options = settings.connectivity
    if not cohort.arrays or net.source not in options.metrics[:1]:
        raise StageSkipped("A retest needs a model of connectivity that was measured from recordings.")
    if not net.predictor.weights.any():
        raise StageSkipped("The final model gives no feature a weight, so it predicts the same for everyone.")
    rows, raw = _read_parts(cohort, net, settings.seed)
    predicted: FloatArray = np.empty((0, PARTS))
    if len(rows):
        each, names = np.repeat(rows, PARTS), net.features.tolist()
        recordings, terms = cohort.recordings.iloc[each], cohort.models.get("harmonization", {})
        values = harmonize(terms, recordings, cohort.attributes.iloc[each], names, raw)
        if net.form == CENTILES:
            adjustment = None
            if fitted := site_terms(cohort):
                design = fitted.covariate_columns(recordings, cohort.attributes.iloc[each])
                positions = pd.Index(fitted.features).get_indexer(pd.Index(names))
                adjustment = fitted.adjustment(raw, fitted.site_numbers(recordings), design, positions)
            norms, attributes = cohort.models["norms"], cohort.attributes.iloc[each]
            values = covariate_shifts(norms, recordings, attributes, names).remove(values)
            values = centiles(z_scores(norms, recordings, names, values, raw, adjustment))
        predicted = net.predict(values).reshape(-1, PARTS)
    complete = ~np.isnan(predicted).any(axis=1)
    if complete.sum() < _FEWEST_PEOPLE:
        raise StageSkipped(
            f"Five half-overlapping parts of {options.part_seconds:g} s take {3 * options.part_seconds:g} s of clean "
            f"signal. That was found for {count(complete.sum(), 'person', 'people')}, and a retest needs "
            f"{_FEWEST_PEOPLE}. Lower [connectivity] part_seconds to test shorter parts."
        )
    return rows[complete], predicted[complete]


def _read_parts(cohort: Cohort, net: Saved, seed: int) -> tuple[IntArray, FloatArray]:
    """Some people's first recordings, and the raw values (recordings × parts, the model's features) of their parts."""
    found: dict[int, FloatArray] = {}
    people = np.random.default_rng(seed).permutation(first_rows_by_id(cohort, cohort.included_rows()))
    for row in people[: 4 * _MOST_PEOPLE]:
        arrays = cohort.arrays.get(cohort.recordings["recording_id"].iat[row], {})
        if PARTS_ARRAY in arrays:
            channels = tuple(arrays[CHANNELS_ARRAY].tolist())
            names = pd.Index([name for band in BAND_EDGES for name in pair_features(net.source, band, channels)])
            columns = names.get_indexer(net.features)
            found[row] = np.where(columns >= 0, arrays[PARTS_ARRAY][:, columns], np.nan)
        if len(found) == _MOST_PEOPLE:
            break
    rows = np.array(sorted(found), dtype=int)
    return rows, np.array([found[row] for row in rows], dtype=float).reshape(-1, len(net.features))


def with_ranks(cohort: Cohort, nets: list[Saved], trained_on: list[IntArray], unseen_by: IntArray) -> list[Saved]:
    """``nets`` with a centile curve each, but for those that predict the same for everyone.

    ``unseen_by`` gives each recording a net that did not see its person. Nets differ in how far they spread people, so
    each one's predictions are pooled in SDs of those that it gives its own training people, the rows ``trained_on``.
    """
    reference, scales, pooled = cohort.reference_rows(), {}, [np.empty(0)]
    for at, (net, rows) in enumerate(zip(nets, trained_on, strict=True)):
        own = net.predict_recordings(cohort, rows)
        own = own[~np.isnan(own)]
        if len(own) and np.ptp(own) > ROUNDING * np.abs(own).max():
            scales[at] = centre, sd = own.mean(), own.std()
            pooled.append((net.predict_recordings(cohort, reference[unseen_by[reference] == at]) - centre) / sd)
    standard = np.concatenate(pooled)
    standard = standard[~np.isnan(standard)]
    if len(standard) < _FEWEST_PEOPLE or not np.ptp(standard):
        return nets
    curve, ranked = CentileCurve.fit(standard), list(nets)
    for at, (centre, sd) in scales.items():
        ranked[at] = replace(nets[at], ranks=curve._replace(values=centre + sd * curve.values))
    return ranked
