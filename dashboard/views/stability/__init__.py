"""How well measures repeat over visits, and who varies most."""

from functools import partial

import pandas as pd

from analysis.core.design import on_visit_and_site
from analysis.core.wording import count
from analysis.stats.scales import LOG, SCORES
from analysis.store.queries.stability import feature_reliability
from dashboard.page import Page, PageTab
from dashboard.scene import Study
from dashboard.views.stability.change import draw_change
from dashboard.views.stability.people import draw_feature, draw_who_varies
from dashboard.views.stability.reliability import EXCELLENT, FORMS, draw_measures, draw_topomaps, has_topomaps


def draw(page: Page) -> None:
    if not page.require("stability"):
        return
    features = feature_reliability(page.store, FORMS["single"])
    measured = features.dropna(subset="icc")
    page.finding(_finding(measured))
    cautions = page.scene.study.derive(_cautions)
    for caution in cautions:
        page.text(caution, "warning")
    page.text(" ".join(filter(None, [_on_connections(measured), _on_scales(measured), _on_presence(page)])), "caption")
    measures = PageTab("measures", "Measures", partial(draw_measures, features=features), ("icc",), follows=())
    topomaps = PageTab("topomaps", "Topomaps", partial(draw_topomaps, features=features), ("icc", "maps"), follows=())
    change = PageTab("change", "Change", partial(draw_change, features=features))
    page.tabs(
        measures if len(measured) else None,
        topomaps if page.scene.study.derive(has_topomaps) else None,
        PageTab("visits", "People's visits", partial(draw_feature, features=features), ("feature",)),
        change if len(page.store.table("visit_changes", ["p"])) else None,
        PageTab("people", "Who varies most", draw_who_varies, ("varies",)),
    )
    _draw_method(page, cautions)


def _cautions(study: Study) -> list[str]:
    moves = on_visit_and_site(study.recordings[study.recordings["status"] == "included"])
    return list(dict.fromkeys([*moves, *study.store.table("notes", stage="stability", is_warning=True)["note"]]))


def _finding(features: pd.DataFrame) -> str:
    if features.empty:
        return "Too few people have repeat visits to measure reliability; each is compared with their own visits."
    start = "In the reference's" if features["from_reference"].any() else "In"
    excellent = (features["low"] > EXCELLENT).sum()
    share = f"{excellent:,}" if excellent else "none"
    return (
        f"{start} {features['n_subjects'].max():,.0f} people with repeat visits, the reliability of one visit "
        f"(intraclass correlation, ICC) has a median of {features['icc'].median():.2f}, and is excellent for {share} "
        f"of {count(len(features), 'feature')}."
    )


def _on_connections(features: pd.DataFrame) -> str:
    """Connections are so many that they set the median, though they take few rows of the ranking."""
    paired = features["channel_b"].notna()
    if not paired.any() or paired.all():
        return ""
    return (
        f"Connections between channels are {paired.sum():,} of these features, with a median ICC of "
        f"{features.loc[paired, 'icc'].median():.2f}; the rest have {features.loc[~paired, 'icc'].median():.2f}."
    )


def _on_scales(features: pd.DataFrame) -> str:
    sizes, names = features["scale"].value_counts(), {LOG: "the log scale", SCORES: "normal scores of ranks"}
    parts = [f"on {name} for {count(sizes[scale], 'feature')}" for scale, name in names.items() if scale in sizes]
    return f"Where values are skewed or heavy-tailed, the ICC is {', and '.join(parts)}." if parts else ""


def _on_presence(page: Page) -> str:
    """The other part of the features in which 0 means that there is no value."""
    if (rows := page.store.table("presence_reliability").dropna(subset="icc")).empty:
        return ""
    return (
        f"In {count(len(rows), 'feature')}, 0 means that there is no value, and the ICC is of the size where there is "
        f"one. Whether there is one has a median ICC of {rows['icc'].median():.2f}, in "
        f"{count(rows['n_subjects'].max(), 'person', 'people')}."
    )


def _draw_method(page: Page, shown: list[str]) -> None:
    method, level = page.fold("Method and notes"), page.store.settings.stability.level
    method.text(
        "The ICC is the share of variance that lies between people, for absolute agreement over visits. ICC(A,1) is "
        "the reliability of one visit, which is what a person is judged on; ICC(A,k), that of the mean of k visits, "
        "is higher. Both rise with how much people differ, so a wide age range flatters them."
    )
    method.text(
        f"A visit is outside a person's range when it misses the {100 * level:g}% prediction interval of their other "
        "visits, with their variance shrunk toward the cohort's. The smallest detectable change is 1.96 √2 times the "
        "pooled within-person SD. Where the spread grows with a person's level, ranges are worked out on the "
        "logarithm, and the change is better read as a factor. Values are harmonized where that stage ran."
    )
    for note in page.store.table("notes", stage="stability")["note"]:
        if note not in shown:
            method.text(note)
