"""How well the EEG predicts age, beside the baselines that it must beat, and where the signal lies."""

from functools import partial

from dashboard.page import FILTER, Page, PageTab
from dashboard.views.brain_age import comparisons, explanation, method, people, sites, trajectories
from dashboard.views.brain_age.scores import Scores, finding, headlines, is_informative

_SHOWN = ["recording_id", "subject_id", "visit", "site", "age", "subject_group"]


def draw(page: Page) -> None:
    if not page.require("brain_age"):
        return
    scores, estimates = Scores(page.store), page.store.table("brain_age")
    # A norms file, which holds nobody, and a store scored against one rest on the exportable model.
    model = next(iter(estimates["model"]), "exportable")
    page.part("opening", partial(_draw_opening, scores=scores, model=model), follows=())
    shown = page.recordings[_SHOWN].merge(estimates, on="recording_id")
    if len(estimates):
        people.draw_people(page, scores, shown)
    aged, curves = shown[shown["age"].notna()], page.store.table("age_trajectories")
    correlations = partial(explanation.draw_correlations, several_sites=scores.design["n_sites"] > 1)
    dependencies = PageTab("dependencies", "Dependencies", explanation.draw_dependencies, follows=())
    both = page.store.table("brain_age_conditions")
    page.tabs(
        PageTab("gap", "Gap", partial(people.draw_gaps, people=aged), follows=(FILTER,)) if len(aged) else None,
        PageTab("models", "Models", partial(comparisons.draw_models, scores=scores), follows=()),
        PageTab("sites", "Sites", partial(sites.draw_sites, scores=scores), follows=()),
        PageTab("conditions", "Conditions", partial(comparisons.draw_conditions, rows=both), follows=())
        if len(both)
        else None,
        PageTab("subsets", "Features and ages", partial(comparisons.draw_subsets, scores=scores), follows=()),
        PageTab("trajectories", "Trajectories", partial(trajectories.draw, curves=curves), follows=())
        if len(curves)
        else None,
        PageTab("correlations", "Correlations", correlations, ("correlation",), follows=()),
        PageTab("relevance", "Relevance", explanation.draw_relevance, follows=()),
        dependencies if len(page.store.table("dependency_matrix")) else None,
    )
    method.draw_method(page, scores)


def _draw_opening(page: Page, scores: Scores, model: str) -> None:
    page.finding(finding(scores, model))
    page.metrics(headlines(page.store, scores, model))
    if not is_informative(scores, model):
        page.text(
            "The model finds little or no age in these features, so its predictions stay near the median age, and "
            "the gaps and the relevance below say little. More people, or a wider range of ages, may change that.",
            "warning",
        )
