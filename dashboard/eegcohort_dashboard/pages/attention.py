"""Attention: what EEG adds to age, sex and site in predicting a score."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from eegcohort.core.catalog import BANDS
from eegcohort.core.notes import count, format_p
from eegcohort.prediction.queries import leading_features
from eegcohort.stats.validation import fifths
from eegcohort.store.reader import Store
from eegcohort_dashboard.pages.attention_figures import (
    connections,
    fifths_boxes,
    model_ranking,
    part_lines,
    predicted_against_observed,
    profile,
    threshold_sweep,
)
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.widgets.people import blurred

__all__ = ["draw", "draw_person"]

MAIN_MODEL, COMBINED, BASELINE = "elastic_net", "combined", "baseline_demographics"
ALPHA = 0.05
_SOURCES = {"psi": "phase synchrony", "pli": "phase lag", "all": "all features"}
_COLUMNS = ["recording_id", "observed", "predicted"]
_FEWEST_FOR_R = 10
_MOST_ROWS = 500
_MODELS = {MAIN_MODEL: "Elastic net", "svr": "SVR", COMBINED: "Combined"}
_COUNTS = {str(count): str(count) for count in (10, 25, 50, 100)}
_WIDTHS = {"weight": "Weight", "frequency": "How often chosen"}


def draw(page: Page) -> None:
    if not page.require("attention"):
        return
    targets, modelled = page.store.table("attention_targets").set_index("target"), outcomes(page.store)
    (opening,) = page.columns(1)
    name = page.columns(2)[0].choose(
        "score", "Score", {name: score_label(name) for name in targets.index}, next(iter(modelled))
    )
    if name not in modelled:
        opening.finding(f"There is no model of {score_label(name)}. {targets.at[name, 'reason']}")
        draw_all_scores(page, modelled)
        return
    outcome = modelled[name]
    opening.finding(outcome.finding())
    page.metrics(outcome.headlines())
    left, right = page.columns([3, 2])
    draw_predictions(left, outcome)
    right.part(partial(draw_gain, outcome=outcome))
    page.tabs(
        PageTab("features", "What the model uses", partial(draw_selection, outcome=outcome), ("top", "width")),
        PageTab("models", "Models compared", partial(draw_models, outcome=outcome)),
        PageTab("scores", "All scores", partial(draw_all_scores, modelled=modelled)) if len(modelled) > 1 else None,
        PageTab("fifths", "Top and bottom scorers", partial(draw_extremes, outcome=outcome, modelled=modelled)),
        PageTab("retest", "Retest", partial(draw_retest, outcome=outcome)),
        PageTab("threshold", "Selection threshold", partial(draw_sweep, outcome=outcome)),
    )
    draw_method(page, outcome)


def score_label(name: str) -> str:
    """The user's name for a score, as words."""
    return " ".join("reaction time" if word == "rt" else word for word in name.split("_"))


def inputs_label(feature_set: str) -> str:
    """A feature set in words."""
    source, _, form = feature_set.rpartition("_")
    return f"{'centiles' if form == 'centiles' else 'plain values'} of {_SOURCES.get(source, source)}"


def two_places(value: float) -> str:
    """A correlation. Constant predictions have none."""
    return "undefined" if pd.isna(value) else f"{value:z.2f}".replace("-", "−")


@dataclass(frozen=True)
class ScoreResult:
    """One score's row of ``attention_targets``, with its ``model_scores`` and ``attention_comparisons``."""

    target: pd.Series
    scores: pd.DataFrame
    comparisons: pd.DataFrame

    @property
    def name(self) -> str:
        """The score's column in the participants table."""
        return self.target["target"]

    @property
    def label(self) -> str:
        """The score in words."""
        return score_label(self.name)

    @property
    def key(self) -> dict[str, str]:
        """What picks the main model's rows of ``predictions``."""
        return {"target": self.name, "model": MAIN_MODEL, "feature_set": self.target["feature_set"]}

    @property
    def best_model(self) -> str:
        """The combined model; in a store of format 1, which has none, the elastic net."""
        return COMBINED if pd.notna(self.target["added_r2"]) else MAIN_MODEL

    @property
    def known(self) -> str | None:
        """What the baseline knows of the people, such as "age and sex"."""
        if self.best_model != COMBINED:
            return "age, sex and site"
        return self.target["baseline"] if pd.notna(self.target["baseline"]) else None

    def metric(self, metric: str, model: str = MAIN_MODEL) -> pd.Series:
        """``value``, ``low`` and ``high`` of a model of the main inputs or of the baseline, on held-out people."""
        inputs = {} if model == BASELINE else {"feature_set": self.target["feature_set"]}
        rows = _where(self.scores, metric=metric, model=model, validation="kfold", **inputs)
        return rows.iloc[0] if len(rows) else pd.Series(np.nan, ["value", "low", "high"])

    @property
    def above_chance(self) -> bool:
        """Whether shuffled scores are seldom predicted as well, and held-out predictions gain from the EEG."""
        gains = self.best_model != COMBINED or self.target["added_r2"] > 0
        return bool(self.target["p"] <= ALPHA and gains and self.metric("r", self.best_model)["value"] > 0)

    @property
    def verdict(self) -> str:
        """The model's standing, in a few words."""
        if self.best_model == COMBINED and self.known:
            return f"EEG adds {'' if self.above_chance else 'nothing clear '}to {self.known}"
        return "Better than chance" if self.above_chance else "No better than chance"

    def finding(self) -> str:
        """The result in one sentence."""
        best, baseline = (two_places(self.metric("r", model)["value"]) for model in (self.best_model, BASELINE))
        p = format_p(self.target["p"])
        if self.best_model == COMBINED and self.known:
            return f"{self.verdict} in predicting {self.label}: r = {best} with EEG and {baseline} without."
        lead = f"EEG predicts {self.label} {self.verdict.lower()}: r = {best} ({p})"
        if self.known:
            return f"{lead}, against {baseline} from {self.known}. Rebuild the store to test what EEG adds to those."
        return f"{lead}. No age, sex or site tells these people apart, so none is allowed for."

    def headlines(self) -> dict[str, str]:
        """The numbers under the finding."""
        r, added = self.metric("r", self.best_model), self.target["added_r2"]
        gain = {"Variance that EEG adds": f"{added:+z.0%}".replace("-", "−")} if pd.notna(added) else {}
        return gain | {
            f"p, {self.target['permutations']:,.0f} shuffles": f"{self.target['p']:.2g}",
            "Held-out r": two_places(r["value"]),
            "95% interval": f"{two_places(r['low'])} to {two_places(r['high'])}",
            "People": f"{self.target['n_people']:,.0f}",
        }


def outcomes(store: Store) -> dict[str, ScoreResult]:
    """Each score that has a model, in the order of the settings."""
    targets = store.table("attention_targets", reason=None)
    scores, tests = store.table("model_scores", target=targets["target"]), store.table("attention_comparisons")
    return {
        row["target"]: ScoreResult(row, _where(scores, target=row["target"]), _where(tests, target=row["target"]))
        for _, row in targets.iterrows()
    }


def _where(rows: pd.DataFrame, **equals: str) -> pd.DataFrame:
    return rows[np.all([rows[column].to_numpy() == value for column, value in equals.items()], axis=0)]


def draw_predictions(page: Page, outcome: ScoreResult) -> None:
    """The held-out predictions; in a scored store, those of the new people."""
    page.heading("Predicted against observed", "filter")
    scored = page.store.info.get("kind") == "scored"
    key = outcome.key | {"model": outcome.best_model, "validation": "scored" if scored else "kfold"}
    predictions = page.store.table("predictions", _COLUMNS, **key)
    people = page.recordings.merge(predictions, on="recording_id")
    known = people.dropna(subset="observed")
    if known.empty:
        page.text("No recording under the filter has both a score and a prediction.", "info")
    else:
        figure = predicted_against_observed(known, page.site_colours, outcome.label)
        page.figure(figure, "predicted-score", opens="subject")
        source = "by the reference's model" if scored else "by a model that had not seen the person"
        if outcome.best_model == COMBINED and outcome.known:
            source = f"from EEG with {outcome.known}, {source}"
        enough = len(known) >= _FEWEST_FOR_R and known[["observed", "predicted"]].nunique().min() > 1
        r = f" Among them r = {two_places(known['observed'].corr(known['predicted']))}" if enough else ""
        if r:
            r += "." if scored else "; the r at the top is the mean over all repeats."
        page.text(
            f"{count(len(known), 'recording')}, each predicted {source}.{r} The dashed line is a perfect prediction.",
            "caption",
            hint="Click a point to open that person.",
        )
    if len(unknown := people[people["observed"].isna()]):
        headers = {"recording_id": "Recording", "predicted": "Predicted", "site_adjustment": "Site adjustment"}
        headers["centile"] = "Centile by EEG alone"
        ranks = page.store.table("attention_ranks", target=outcome.name).round()
        rows = (
            unknown.head(_MOST_ROWS).merge(ranks, how="left", on="recording_id").set_index("recording_id", drop=False)
        )
        rows = rows[list(headers)].rename(columns=headers).dropna(axis="columns", how="all")
        shown = f"{len(rows):,}" if len(rows) == len(unknown) else f"the first {len(rows)} of {len(unknown):,}"
        page.fold(f"Recordings without a score ({shown})").table(rows, "predicted-without-score", opens="subject")


def draw_extremes(page: Page, outcome: ScoreResult, modelled: Mapping[str, ScoreResult]) -> None:
    """What EEG alone predicts for the top and bottom scorers: of this score and, beside it, of the others."""
    left, *right = page.columns(min(len(modelled), 2))
    _draw_fifths(left, outcome)
    if right:
        _draw_profile(right[0], outcome, modelled)


def _draw_fifths(page: Page, outcome: ScoreResult) -> None:
    """The predictions of the top and bottom scorers, with their test."""
    page.heading("Top against bottom fifth", "reference")
    if groups := _fifths(page, outcome):
        groups = {name: blurred(own, "predicted", page.is_outside(own["recording_id"])) for name, own in groups.items()}
        figure = fifths_boxes(groups, outcome.label, outcome.target["mean"], outcome.target["sd"])
        page.figure(figure, "top-and-bottom-fifths", opens="subject")
    row = page.store.table("attention_extremes", target=outcome.name).iloc[0]
    test = f"Welch's t = {two_places(row['t'])}, {format_p(row['q'], 'q')} (a p corrected for false discoveries)"
    test = "they cannot be tested" if pd.isna(row["t"]) else test
    page.text(
        f"EEG alone predicts a mean {row['top']:.4g} for the {row['n_top']:,} highest scores and "
        f"{row['bottom']:.4g} for the {row['n_bottom']:,} lowest: {test}.",
        "caption",
    )


def _draw_profile(page: Page, outcome: ScoreResult, modelled: Mapping[str, ScoreResult]) -> None:
    """Every score's mean prediction for the top and bottom fifths of one."""
    page.heading("Profile over the scores", "reference")
    if not (groups := _fifths(page, outcome)):
        page.text("The profile needs the reference's people, and this store holds none of them.", "info")
        return
    means = {}
    for other in modelled.values():
        predicted = page.store.table("predictions", _COLUMNS, validation=["kfold", "scored"], **other.key)
        standard = (predicted.set_index("recording_id")["predicted"] - other.target["mean"]) / other.target["sd"]
        means[other.name] = {name: standard.reindex(each["recording_id"]).mean() for name, each in groups.items()}
    page.figure(profile(pd.DataFrame(means).T.rename(lambda name: modelled[name].label)), "score-profile")
    page.text(
        f"The mean predictions for the top and bottom fifths of {outcome.label}, in standard deviations (SDs) of each "
        "score from its mean. More is not always better: a reaction time is better when low.",
        "caption",
    )


def draw_retest(page: Page, outcome: ScoreResult) -> None:
    """How predictions from parts of one recording agree."""
    page.heading("Retest within a recording", "reference")
    row = page.store.table("attention_retest", target=outcome.name).iloc[0]
    if pd.notna(row["reason"]):
        page.text(row["reason"], "info")
        return
    parts = page.store.table("attention_parts", target=outcome.name)
    if len(parts := parts[~page.is_outside(parts["recording_id"])]):
        wide = parts.pivot(index="recording_id", columns="part", values="predicted")
        page.figure(part_lines(wide, outcome.label), "retest", opens="subject")
    seconds = page.store.settings.connectivity.part_seconds
    lines = " Each line is a person, from a sample that spans the range." if len(parts) else ""
    page.text(
        f"Intraclass correlation {two_places(row['icc'])} (95% interval {two_places(row['low'])} to "
        f"{two_places(row['high'])}) over five half-overlapping parts of {seconds:g} s in {row['n_people']:,.0f} "
        f"people, and {two_places(row['icc_apart'])} over the three parts that share no signal.{lines} A stable "
        "prediction can still be wrong.",
        "caption",
    )


def _fifths(page: Page, outcome: ScoreResult) -> dict[str, pd.DataFrame]:
    """The held-out predictions of each fifth; nothing in a scored store."""
    people = page.store.table("predictions", _COLUMNS, validation="kfold", **outcome.key)
    if people.empty:
        return {}
    top, bottom = fifths(people["observed"].to_numpy())
    return {"Bottom fifth": people[bottom], "Top fifth": people[top]}


def draw_person(page: Page, recording_id: str) -> None:
    """Each score's prediction for one recording, with how far the model can be trusted."""
    page.heading("Predicted scores")
    if not page.require("attention"):
        return
    modelled = outcomes(page.store)
    predictions = page.store.table(
        "predictions", recording_id=recording_id, validation=["kfold", "scored"], target=[*modelled]
    ).set_index(["target", "model", "feature_set"])
    ranks = page.store.table("attention_ranks", recording_id=recording_id).set_index("target")["centile"]
    rows = []
    for each in modelled.values():
        best, alone = ((each.name, model, each.target["feature_set"]) for model in (each.best_model, MAIN_MODEL))
        if best not in predictions.index and alone not in predictions.index:
            continue
        best = best if best in predictions.index else alone
        rows.append(
            {
                "Score": each.label,
                "Observed": predictions.at[best, "observed"],
                "Predicted": _rounded(predictions.at[best, "predicted"]),
                "Typical error": _rounded(each.metric("rmse", best[1])["value"], 2),
                "Cohort mean": _rounded(each.target["mean"]),
                "Centile by EEG alone": round(ranks.get(each.name, float("nan")), 0),
                "The model": each.verdict,
            }
        )
    if not rows:
        page.text("This recording was left out, or lacks too many of the models' inputs for a prediction.", "info")
        return
    page.table(pd.DataFrame(rows).dropna(axis="columns", how="all"), "subject-attention")
    if (page.everyone.loc[page.everyone["recording_id"] == recording_id, "site_adjustment"] == "unadjusted").any():
        page.text("This site is unadjusted, so the predictions include its offset.", "warning")
    page.text(
        "From models that had not seen this person. The typical error is the root mean square error among "
        "held-out people: about one prediction in three is off by more."
        + (
            " The centile ranks what EEG alone predicts among the reference people's predictions." if len(ranks) else ""
        ),
        "caption",
    )
    page.link("How well the scores are predicted", "attention")


def _rounded(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")


def draw_gain(page: Page, outcome: ScoreResult) -> None:
    """The r of the baseline, of EEG alone, and of both."""
    page.heading("With and without EEG", "reference")
    named = {BASELINE: ((outcome.known or "the mean").capitalize(), "baseline"), MAIN_MODEL: ("EEG alone", "model")}
    if outcome.best_model == COMBINED:
        named[COMBINED] = ("Both", "main")
    rows = [
        {"label": label, "kind": kind, **outcome.metric("r", model)[["value", "low", "high"]]}
        for model, (label, kind) in named.items()
    ]
    page.figure(model_ranking(pd.DataFrame(rows), row_height=70), "added-by-eeg")
    centiles = outcome.target["feature_set"].endswith("centiles")
    page.text(
        "Means over the repeats, with 95% intervals over people."
        + (
            " Centiles have age and sex taken out, so EEG alone can lose to those and still add to them."
            if centiles
            else ""
        ),
        "caption",
    )


def draw_models(page: Page, outcome: ScoreResult) -> None:
    """Each model's r, and whether the main inputs do better than the others."""
    page.heading("Models and inputs compared", "reference")
    if sentence := _centiles_against_plain(outcome.comparisons):
        page.text(sentence)
    rows = outcome.scores[outcome.scores["metric"] == "r"]
    optimistic = rows["validation"] == "published"
    main = (rows["model"] == outcome.best_model) & (rows["feature_set"] == outcome.target["feature_set"])
    kinds = np.select([optimistic, main, rows["model"] == BASELINE], ["optimistic", "main", "baseline"], "model")
    labels = [
        f"Optimistic: {_MODELS[row.model]}, selected first" if row.validation == "published" else _label(*row[1:3])
        for row in rows[["model", "feature_set", "validation"]].itertuples()
    ]
    page.figure(model_ranking(rows.assign(label=labels, kind=kinds)), "attention-models")
    page.text(
        "Means over the repeats, with 95% intervals over people. Combined is the baseline with an elastic net, and "
        "the dashed line is the baseline. SVR is support vector regression. An r under zero means nothing was learnt.",
        "caption",
    )
    if optimistic.any():
        page.text(
            "The optimistic rows follow the paper, which selects features and tunes on everyone before it holds anyone "
            "out. With many features, that gives a high r on pure noise too. Do not report them as accuracy.",
            "warning",
        )
    folded = page.fold("Tests between the models")
    folded.table(_test_rows(outcome.comparisons), "attention-comparisons")
    folded.text(
        "The first minus the second, within each test fold. The t-test allows for folds that share training people, "
        "and q is its p corrected for the false discovery rate over all scores.",
        "caption",
    )


def draw_all_scores(page: Page, modelled: Mapping[str, ScoreResult]) -> None:
    """A row for each score that has a model."""
    page.heading("All scores", "reference")
    rows = [
        {
            "Score": each.label,
            "r without EEG": round(each.metric("r", BASELINE)["value"], 2),
            "r of EEG alone": round(each.metric("r")["value"], 2),
            "r of both": round(each.metric("r", COMBINED)["value"], 2),
            "p": f"{each.target['p']:.2g}",
            "Verdict": each.verdict,
        }
        for each in modelled.values()
    ]
    page.table(pd.DataFrame(rows).dropna(axis="columns", how="all"), "attention-scores")
    shuffles = min(each.target["permutations"] for each in modelled.values())
    floor = f" With {shuffles:,.0f} shuffles, it cannot fall below {1 / (shuffles + 1):.2g}."
    page.text(
        f"Each p is from that score's own shuffles, and is not corrected for the number of scores.{floor}", "caption"
    )


def draw_method(page: Page, outcome: ScoreResult) -> None:
    """The method notes, folded away."""
    target = outcome.target
    test = "The permutation p says how often an elastic net does as well on scores shuffled within sites."
    if outcome.best_model == COMBINED:
        test = (
            "The combined model adds an elastic net of the baseline's residuals. The permutation p says how often "
            "selection and an elastic net do as well on the permuted residuals. EEG adds to age, sex and site when p "
            f"is at most {ALPHA} and the combined model's held-out error is below the baseline's."
        )
    page.method(
        "attention",
        f"The inputs are {target['n_features']:,.0f} {inputs_label(target['feature_set'])}, from one recording each of "
        f"{target['n_people']:,.0f} people. A feature is selected if its rank correlation with the score passes a "
        "threshold in over 90% of 50 resamples. Highly correlated features are averaged.",
        "The points shown are from the repeat whose r is nearest the mean. The baseline is a ridge regression on a "
        "curve of age, sex and site, on the same folds.",
        test,
    )


def _label(model: str, feature_set: str) -> str:
    return "Baseline: age, sex and site" if model == BASELINE else f"{_MODELS[model]}, {inputs_label(feature_set)}"


def _centiles_against_plain(tests: pd.DataFrame) -> str | None:
    rows = tests[(tests["kind"] == "form") & (tests["model"] == MAIN_MODEL) & (tests["metric"] == "r")]
    if rows.empty:
        return None
    difference, q = rows[["difference", "q"]].iloc[0]
    if pd.isna(q):
        return "Centiles and plain values give the same r in every fold."
    figures = f"within folds r differs by {two_places(difference)}, {format_p(q, 'q')}"
    if q >= ALPHA:
        return f"Neither centiles nor plain values predict clearly better ({figures})."
    if difference > 0:
        return f"Centiles predict better than plain values ({figures})."
    return f"Plain values predict better than centiles ({figures}). Unlike centiles, they still carry age and sex."


def _test_rows(tests: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "First": list(map(_label, tests["model"], tests["feature_set"])),
            "Second": list(map(_label, tests["model_b"], tests["feature_set_b"])),
            "Measure": tests["metric"].map({"r": "r", "mse": "Mean squared error"}),
            **{name.replace("diff", "Diff"): tests[name] for name in ("difference", "t", "p", "q")},
        }
    )


def draw_selection(page: Page, outcome: ScoreResult) -> None:
    """The features with the most weight: on the scalp where they are connections, and as a table."""
    page.heading("The features of the elastic net on EEG alone", "reference")
    if not outcome.above_chance:
        page.text(f"{outcome.verdict}, so these may be chance correlations.", "warning")
    left, right, _ = page.columns([2, 2, 3])
    rows = leading_features(page.store, outcome.name, int(left.choose("top", "Features shown", _COUNTS)))
    if rows.empty:
        page.text("No feature passed selection in any fold.", "info")
        return
    channels = page.store.table("channels")
    pairs = rows[rows["channel"].isin(channels["channel"]) & rows["channel_b"].isin(channels["channel"])]
    if len(pairs):
        _draw_network(page, pairs, channels, right.choose("width", "Line width", _WIDTHS), outcome.label)
    table = {
        "Feature": rows["label"],
        "Chosen (% of folds)": (100 * rows["frequency"]).round(),
        "Given weight (% of folds)": (100 * rows["used"]).round(),
        "Mean weight": rows["weight"].round(3),
        "Rank correlation": rows["r"].round(2),
    }
    listed = page.fold("The same as a table") if len(pairs) == len(rows) else page
    listed.table(pd.DataFrame(table), "selected-features")
    listed.text(
        "A weight of 0.1 raises the prediction by 0.1 standard deviations when the feature rises by one. "
        "Selection lets through about one feature in eight even from noise; the elastic net then decides on weights.",
        "caption",
    )


def draw_sweep(page: Page, outcome: ScoreResult) -> None:
    """Stability and size of the selection at each threshold."""
    page.heading("The selection threshold", "reference")
    sweep, setting = page.store.table("attention_sweep", target=outcome.name), page.store.settings.attention.threshold
    page.figure(threshold_sweep(sweep, None if setting == "npog" else setting), "threshold-sweep")
    used = "Each fold takes its most stable threshold" if setting == "npog" else "The dashed line is the threshold used"
    page.text(
        "Stability is the normalized overlap (nPOG) of 50 repeated selections on the same people: 0 by chance, 1 if "
        f"identical. It is high for noise too, so it says nothing about accuracy. {used}; on everyone that is an "
        f"absolute correlation of {outcome.target['threshold']:.2f}.",
        "caption",
    )


def _draw_network(page: Page, pairs: pd.DataFrame, channels: pd.DataFrame, width: str, score: str) -> None:
    pairs = pairs.sort_values("band", key=lambda bands: bands.map({band: at for at, band in enumerate(BANDS)}))
    sign = np.sign(pairs["weight"].where(pairs["weight"] != 0, pairs["r"]))
    edges = pairs.assign(
        panel=pairs["band"].astype("str").fillna("").str.replace("_", " ").str.capitalize(),
        weight=100 * sign * pairs["frequency"] if width == "frequency" else pairs["weight"],
    )
    page.figure(connections(edges, channels), "selected-connections")
    thicker = "was chosen in more folds" if width == "frequency" else "has more weight"
    page.text(f"Connections in the model of {score}, by band. A thicker line {thicker}.", "caption")
