"""The people under the filter: their predicted ages and their gaps."""

import pandas as pd

from analysis.core.visits import first_visits
from analysis.core.wording import count
from analysis.stages.brain_age import VALIDATION_CONTROLS
from dashboard.charts import brain_age as charts
from dashboard.charts.theme import site_names
from dashboard.page import Page
from dashboard.views.brain_age.scores import MEMBERS, MODELS, Scores
from dashboard.views.brain_age.sites import validations

_MOST_LEVELS = 30


def draw_people(page: Page, scores: Scores, people: pd.DataFrame) -> None:
    """``people`` are the recordings under the filter, with their rows of ``brain_age``."""
    page.heading("Predicted against true age", "filter")
    aged = people[people["age"].notna()]
    if aged.empty:
        page.text("No recording under the filter has both an age and a brain age.", "info")
    else:
        _draw_predictions(page, scores, aged)
    if len(people) > len(aged):
        _draw_without_age(page, people[people["age"].isna()])


def _draw_predictions(page: Page, scores: Scores, people: pd.DataFrame) -> None:
    if page.store.info.get("kind") == "scored":
        source = f"the reference's {people['model'].iloc[0]} model"
        if new := (~people["known_site"]).sum():
            source += f", which was not trained at the site of {new:,} of them"
        if calibrated := people["n_controls"].notna().sum():
            source += f", and is calibrated on that site's controls for {calibrated:,}"
    else:
        people, source = _chosen_predictions(page, scores, people)
    if people.empty:
        page.text("The sites under the filter could not be held out in this way: there are too few people.", "info")
        return
    figure = charts.predicted_against_true(people, page.site_colours, "Predicted age (years)")
    page.figure(figure, "predicted-age", opens="subject")
    error = (people["predicted"] - people["age"]).abs().mean()
    page.text(
        f"Mean absolute error {error:.1f} years over {count(len(people), 'recording')} under the filter, from "
        f"{source}. The figures at the top count each reference person once. On the dashed line the prediction is "
        "exact.",
        "caption",
        hint="Click a point to open that person.",
    )


def _chosen_predictions(page: Page, scores: Scores, people: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    left, right = page.columns(2)
    names = {name: label for name, label in (MODELS | MEMBERS).items() if not name.startswith("baseline_")}
    model = left.choose("model", "Model", names)
    held_out = validations(scores, model)
    validation = right.choose("held_out", "Held out", held_out) if len(held_out) > 1 else "kfold"
    key = {"model": model, "feature_set": scores.design["feature_set"], "validation": validation}
    if (model, validation) != ("default", "kfold"):
        predicted = page.store.table("predictions", ["recording_id", "predicted"], target="age", **key)
        people = people.drop(columns="predicted").merge(predicted, on="recording_id")
    source = f"models that had not seen the {'person' if validation == 'kfold' else 'site'}"
    return people, source + f", calibrated on {VALIDATION_CONTROLS} others there" * (validation == "site_calibrated")


def draw_gaps(page: Page, people: pd.DataFrame) -> None:
    """Before and after correction: by age, site and group. Everyone in ``people`` has an age."""
    page.heading("The brain age gap", "filter")
    page.text(
        "Any model predicts the young too old and the old too young, so the plain gap partly reflects age. The "
        "corrected gap compares a person with reference people of their own age. Above zero, the EEG looks older."
    )
    left, right = page.columns(2)
    for area, column, title in ((left, "gap", "Gap before"), (right, "corrected_gap", "Gap after")):
        figure = charts.gap_by_age(people, column, page.site_colours, f"{title} correction (years)")
        area.figure(figure, f"{column.replace('_', '-')}-by-age", opens="subject")
    outside = people["corrected_gap"].isna().sum()
    beyond = f" Recordings outside the model's ages have no corrected gap ({outside:,})." if outside else ""
    line = " The solid line is the mean at first visits." if figure.data[-1].mode == "lines" else ""
    page.text(f"The {people['model'].iloc[0]} model.{line}{beyond}", "caption")

    first = first_visits(people)
    groupings = {"site": site_names(first), "group": first["subject_group"].fillna("No group")}
    groupings = {name: levels for name, levels in groupings.items() if levels.nunique() > 1}
    for area, (name, levels) in zip(page.columns(len(groupings)) if groupings else (), groupings.items(), strict=True):
        largest = levels.isin(levels.value_counts().index[:_MOST_LEVELS])
        area.figure(charts.mean_gaps(first[largest], levels[largest]), f"gap-by-{name}")
        which = "" if largest.all() else f" The {_MOST_LEVELS} largest are shown."
        area.text(f"By {name}, with 95% intervals. Each person counts once, at their first visit.{which}", "caption")


def _draw_without_age(page: Page, people: pd.DataFrame, most: int = 500) -> None:
    headers = {"recording_id": "Recording", "predicted": "Brain age (years)", "low": "90% from", "high": "90% to"}
    rows = people.head(most).set_index("recording_id", drop=False)[list(headers)].rename(columns=headers).round(1)
    shown = f"{len(people):,}" if len(people) <= most else f"the first {most} of {len(people):,}"
    page.fold(f"Brain age of recordings without an age ({shown})").table(rows, "brain-age-without-age", opens="subject")
