"""Brain age: how well EEG tells age, and each person's gap."""

from functools import partial

import pandas as pd

from eegcohort.comparison.balance import uneven_between_groups
from eegcohort.core.notes import count
from eegcohort.core.study_design import first_visits
from eegcohort.quality.confounds import causes
from eegcohort.settings.analysis import VALIDATION_CONTROLS
from eegcohort_dashboard.pages.brain_age_figures import (
    MEMBERS,
    MODELS,
    Scores,
    accuracy_finding,
    gap_by_age,
    headlines,
    is_informative,
    mean_gaps,
    predicted_against_true,
)
from eegcohort_dashboard.pages.brain_age_models import (
    draw_conditions,
    draw_correlations,
    draw_dependencies,
    draw_models,
    draw_relevance,
    draw_sites,
    draw_subsets,
    draw_trajectories,
    validations,
)
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.theme import site_names

_SHOWN = ["recording_id", "subject_id", "visit", "site", "age", "subject_group"]
_MOST_LEVELS = 30


def draw(page: Page) -> None:
    if not page.require("brain_age"):
        return
    scores, estimates = Scores(page.store), page.store.table("brain_age")
    # A norms file, which holds nobody, and a store scored against one rest on the exportable model.
    model = next(iter(estimates["model"]), "exportable")
    page.part(partial(_draw_opening, scores=scores, model=model))
    shown = page.recordings[_SHOWN].merge(estimates, on="recording_id")
    if len(estimates):
        draw_people(page, scores, shown)
    aged, curves = shown[shown["age"].notna()], page.store.table("age_trajectories")
    correlations = partial(draw_correlations, several_sites=scores.design["n_sites"] > 1)
    dependencies = PageTab("dependencies", "Dependencies", draw_dependencies)
    both = page.store.table("brain_age_conditions")
    page.tabs(
        PageTab("gap", "Gap", partial(draw_gaps, people=aged)) if len(aged) else None,
        PageTab("models", "Models", partial(draw_models, scores=scores)),
        PageTab("sites", "Sites", partial(draw_sites, scores=scores)),
        PageTab("conditions", "Conditions", partial(draw_conditions, rows=both)) if len(both) else None,
        PageTab("subsets", "Features and ages", partial(draw_subsets, scores=scores)),
        PageTab("trajectories", "Trajectories", partial(draw_trajectories, curves=curves)) if len(curves) else None,
        PageTab("correlations", "Correlations", correlations, ("correlation",)),
        PageTab("relevance", "Relevance", draw_relevance),
        dependencies if len(page.store.table("dependency_matrix")) else None,
    )
    draw_method(page, scores)


def _draw_opening(page: Page, scores: Scores, model: str) -> None:
    page.finding(accuracy_finding(scores, model))
    page.metrics(headlines(page.store, scores, model))
    if not is_informative(scores, model):
        page.text(
            "The model finds little or no age in these features, so its predictions stay near the median age, and "
            "the gaps and the relevance below say little. More people, or a wider range of ages, may change that.",
            "warning",
        )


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
    figure = predicted_against_true(people, page.site_colours, "Predicted age (years)")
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
    return people, source + (
        f", calibrated on {VALIDATION_CONTROLS} others there" if validation == "site_calibrated" else ""
    )


def draw_gaps(page: Page, people: pd.DataFrame) -> None:
    """Before and after correction: by age, site and group. Everyone in ``people`` has an age."""
    page.heading("The brain age gap", "filter")
    page.text(
        "Any model predicts the young too old and the old too young, so the plain gap partly reflects age. The "
        "corrected gap compares a person with reference people of their own age. Above zero, the EEG looks older."
    )
    left, right = page.columns(2)
    for area, column, title in ((left, "gap", "Gap before"), (right, "corrected_gap", "Gap after")):
        figure = gap_by_age(people, column, page.site_colours, f"{title} correction (years)")
        area.figure(figure, f"{column.replace('_', '-')}-by-age", opens="subject")
    outside = people["corrected_gap"].isna().sum()
    beyond = f" Recordings outside the model's ages have no corrected gap ({outside:,})." if outside else ""
    line = " The solid line is the mean at first visits." if figure.data[-1].mode == "lines" else ""
    page.text(f"The {people['model'].iloc[0]} model.{line}{beyond}", "caption")

    first = first_visits(people)
    groupings = {"site": site_names(first), "group": first["subject_group"].fillna("No group")}
    groupings = {name: levels for name, levels in groupings.items() if levels.nunique() > 1}
    for area, (name, levels) in zip(page.columns(len(groupings)) if groupings else (), groupings.items(), strict=True):
        if name == "group" and (uneven := uneven_between_groups(page.store, page.recordings)):
            cause = f"The groups' recordings differ in {causes(uneven)}, which can pass for a difference in brain age"
            if not all(own.separable for own in uneven):
                area.text(f"{cause}, so their gaps are not compared.", "warning")
                continue
            area.text(f"{cause}.", "warning")
        largest = levels.isin(levels.value_counts().index[:_MOST_LEVELS])
        area.figure(mean_gaps(first[largest], levels[largest]), f"gap-by-{name}")
        which = "" if largest.all() else f" The {_MOST_LEVELS} largest are shown."
        area.text(f"By {name}, with 95% intervals. Each person counts once, at their first visit.{which}", "caption")


def _draw_without_age(page: Page, people: pd.DataFrame, most: int = 500) -> None:
    headers = {"recording_id": "Recording", "predicted": "Brain age (years)", "low": "90% from", "high": "90% to"}
    rows = people.head(most).set_index("recording_id", drop=False)[list(headers)].rename(columns=headers).round(1)
    shown = f"{len(people):,}" if len(people) <= most else f"the first {most} of {len(people):,}"
    page.fold(f"Brain age of recordings without an age ({shown})").table(rows, "brain-age-without-age", opens="subject")


def draw_method(page: Page, scores: Scores) -> None:
    """What a large cohort changes stays in sight; the rest folds away."""
    design, switches = scores.design, []
    if pd.notna(design["components"]):
        switches.append(
            f"{design['components']} principal components, computed without ages, stand in for the "
            f"{design['n_inputs']:,} inputs, and their relevance is spread back by their loadings"
        )
    if pd.notna(design["sampled_people"]):
        switches.append(
            f"the single network, support vector regression and the forest train on {design['sampled_people']:,} "
            "people of each fold"
        )
    if switches:
        page.text(f"To stay quick at this size, {'; '.join(switches)}.", "info")
    page.method(
        "brain_age",
        "The models are trained on one recording of each reference person. Every fold trains fresh models and keeps a "
        "person's visits together. People outside the reference are predicted by the same models. The NEOBA paper "
        "reports 2.95 years, but its public code keeps training one network from fold to fold, so that figure is not "
        "comparable.",
        "Inputs are raw features, since harmonized values and centiles are computed with the person's own age. "
        "Scaling, missing values and each site's gain and offset are learned on the training folds, and applied to "
        "held-out people without their age. Some site signal can survive, hence the baseline of the site's median age.",
        "The default model blends ridge regression, kernel ridge regression and an ensemble of networks. The blend, "
        "the age correction of the gap and the 90% conformal interval all come from predictions that left each "
        "training person out. The interval holds for people like the reference, on average over ages.",
        "A new site is calibrated on its own controls: its inputs are centred on those of reference people of the same "
        "ages, and an offset, the gap's correction and the bounds are fitted there. Nobody calibrates themselves.",
        "A model beats a baseline here when the whole 95% interval of its error lies below the baseline's error.",
        notes=False,
    )
