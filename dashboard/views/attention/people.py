"""People's predictions: against their scores, between top and bottom scorers, and within one recording."""

from collections.abc import Mapping

import pandas as pd

from analysis.core.wording import count
from analysis.stats.held_out import fifths
from dashboard.charts import attention as charts
from dashboard.charts.people import blurred
from dashboard.page import Page
from dashboard.views.attention.outcome import COMBINED, ScoreResult, chance, two_places

_COLUMNS = ["recording_id", "observed", "predicted"]
_FEWEST_FOR_R = 10
_MOST_ROWS = 500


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
        figure = charts.predicted_against_observed(known, page.site_colours, outcome.label)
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
        figure = charts.fifths_boxes(groups, outcome.label, outcome.target["mean"], outcome.target["sd"])
        page.figure(figure, "top-and-bottom-fifths", opens="subject")
    row = page.store.table("attention_extremes", target=outcome.name).iloc[0]
    test = f"Welch's t = {two_places(row['t'])}, {chance('q', row['q'])} (a p corrected for false discoveries)"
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
    page.figure(charts.profile(pd.DataFrame(means).T.rename(lambda name: modelled[name].label)), "score-profile")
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
        page.figure(charts.part_lines(wide, outcome.label), "retest", opens="subject")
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
