"""What the EEG adds to age, sex and site in predicting each score, and from which connections."""

from functools import partial

from dashboard.page import Page, PageTab
from dashboard.views.attention import features, models, people
from dashboard.views.attention.outcome import outcomes, score_label
from dashboard.views.attention.person import draw_person

__all__ = ["draw", "draw_person"]

_SCORE = ("score",)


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
        models.draw_all_scores(page, modelled)
        return
    outcome = modelled[name]
    opening.finding(outcome.finding())
    page.metrics(outcome.headlines())
    left, right = page.columns([3, 2])
    people.draw_predictions(left, outcome)
    right.part("gain", partial(models.draw_gain, outcome=outcome), _SCORE)
    page.tabs(
        PageTab(
            "features",
            "What the model uses",
            partial(features.draw_selection, outcome=outcome),
            ("top", "width"),
            _SCORE,
        ),
        PageTab("models", "Models compared", partial(models.draw_models, outcome=outcome), follows=_SCORE),
        PageTab("scores", "All scores", partial(models.draw_all_scores, modelled=modelled), follows=())
        if len(modelled) > 1
        else None,
        PageTab(
            "fifths", "Top and bottom scorers", lambda tab: people.draw_extremes(tab, outcome, modelled), follows=_SCORE
        ),
        PageTab("retest", "Retest", partial(people.draw_retest, outcome=outcome), follows=_SCORE),
        PageTab("threshold", "Selection threshold", partial(features.draw_sweep, outcome=outcome), follows=_SCORE),
    )
    models.draw_method(page, outcome)
