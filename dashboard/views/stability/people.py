"""The Stability page's tabs on people: their visits on one feature, and who varies most."""

import numpy as np
import pandas as pd

from analysis.core.lookup import is_among
from analysis.stats.baseline import group_rdif
from analysis.stats.ranks import dunn, kruskal_wallis, sidak
from analysis.stats.scales import LOG, RAW, SCORES
from dashboard.charts import stability as charts
from dashboard.charts.theme import axis_title
from dashboard.page import Page
from dashboard.views.stability.reliability import FORMS
from dashboard.views.stability.visits import Judged, judge_visits

_SCALES = {RAW: "", LOG: ", log scale", SCORES: ", on ranks"}
_MOST_PEOPLE = 60
_MOST_RANKED = 15
_MOST_LISTED = 500


def draw_feature(page: Page, features: pd.DataFrame) -> None:
    """Each person's visits on one feature."""
    page.heading("Each person's visits", "filter")
    feature = page.pick_feature(features, default=_default_feature(features))
    judged = judge_visits(page, feature["feature"])
    # A person is shown whole if any visit passes the filter, as their mean and range rest on every visit.
    if judged is None or (people := judged.people[is_among(judged.people.index, page.recordings["subject_id"])]).empty:
        page.text("Nobody in the filter has repeat visits with a value for this feature.", "info")
        return
    page.metrics(_headlines(page, feature, judged))
    people = people.sort_values("mean")
    shown = people.iloc[np.linspace(0, len(people) - 1, min(len(people), _MOST_PEOPLE)).round().astype(int)]
    visits = judged.visits[judged.visits["subject_id"].isin(shown.index)]
    title = axis_title(feature["label"], feature["unit"])
    figure = charts.people_visits(visits, shown, people["mean"], title, judged.cohort["log_scale"])
    page.figure(figure, "people-visits", "subject")
    sample = f" {len(shown)} of {len(people):,} people are drawn, evenly by their mean." * (len(shown) < len(people))
    factor = " People with higher values vary more, so judge a change by the factor." * bool(judged.cohort["log_scale"])
    page.text(
        "The numbers above the chart do not follow the filter. rDif is the largest departure from a mean: of the "
        f"typical person's visits from theirs, or of people's means from the group's.{factor}{sample}",
        "caption",
        hint="Click a visit to open that person.",
    )
    _draw_people_table(page, people, judged.visits)
    if len(shown) > 1:
        _draw_pairs(page.fold("Can people be told apart?"), visits, shown.index)


def _headlines(page: Page, feature: pd.Series, judged: Judged) -> dict[str, str]:
    forms = page.store.table("reliability", feature=feature["feature"]).dropna(subset="icc").set_index("form")
    values = {}
    for name, form in (("ICC of one visit", FORMS["single"]), ("ICC of a person's mean", FORMS["mean"])):
        if form in forms.index:
            icc, low, high = forms.loc[form, ["icc", "low", "high"]].astype(float).clip(lower=-1)
            values[name + _SCALES[feature["scale"]]] = f"{icc:.2f}" + f" ({low:.2f} to {high:.2f})" * bool(
                pd.notna(low)
            )
    for icc in page.store.table("presence_reliability", feature=feature["feature"])["icc"].dropna():
        values["ICC of having a value"] = f"{icc:.2f}"
    values[axis_title("Smallest detectable change", feature["unit"])] = f"{judged.cohort['sdc']:.3g}"
    if judged.cohort["log_scale"]:
        values["The same, as a factor"] = f"× or ÷ {judged.cohort['sdc_factor']:.3g}"
    (between,) = group_rdif(judged.people[["mean"]].to_numpy(float))
    if np.isfinite([between, feature["rdif"]]).all():
        values["rDif, a person / the group"] = f"{feature['rdif']:.0f}% / {between:.0f}%"
    return values


def _draw_people_table(page: Page, people: pd.DataFrame, visits: pd.DataFrame) -> None:
    listed = people.sort_values(["rdif", "sd"], ascending=False).head(_MOST_LISTED)
    theirs = visits[is_among(visits["subject_id"], listed.index)].groupby("subject_id")
    table = pd.DataFrame(
        {
            "Person": listed.index,
            "Visits": theirs.size()[listed.index],
            "Mean": listed["mean"],
            "SD": listed["sd"],
            "Largest departure (%)": listed["rdif"].round(1),
            "Visits outside own range": theirs["flagged"].sum()[listed.index],
        },
        index=listed.index,
    ).set_index(theirs["recording_id"].last()[listed.index])
    fold = page.fold("Each person's mean, SD and largest departure")
    fold.table(table, "people-variation", "subject")
    if len(listed) < len(people):
        fold.text(f"The {len(listed)} of {len(people):,} people who vary most.", "caption")
    if listed["rdif"].isna().any():
        fold.text("A departure in percent is withheld where a person's mean is near zero.", "caption")


def _draw_pairs(page: Page, visits: pd.DataFrame, people: pd.Index) -> None:
    values, groups = visits["value"].to_numpy(float), people.get_indexer(visits["subject_id"])
    (h,), (p,) = kruskal_wallis(values[:, None], groups)
    if np.isnan(h):
        page.text("Every visit has the same value.", "info")
        return
    uncorrected = dunn(values, groups)
    pairs = sidak(uncorrected)
    differ, total = (np.tril(pairs < 0.05, -1)).sum(), len(people) * (len(people) - 1) // 2
    page.text(
        f"These {len(people)} people {'differ' if p < 0.05 else 'do not differ clearly'} (Kruskal-Wallis H = {h:.1f}, "
        f"p {'< 0.001' if p < 0.001 else f'= {p:.3f}'}). Dunn's test with Šidák's correction separates {differ:,} of "
        f"{total:,} pairs."
        + " With few visits each, a rank test can seldom separate one pair."
        * bool(p < 0.05 and not differ)
    )
    page.figure(charts.pair_matrix(pd.DataFrame(pairs, people, people), uncorrected), "people-pairs")


def draw_who_varies(page: Page) -> None:
    """The people and the visits that vary most."""
    visits = page.store.table("repeat_visits", used=True)
    visits = visits.merge(page.recordings[["recording_id", "session", "visit"]], on="recording_id")
    if visits.empty:
        page.text("Nobody in the filter has repeat visits.", "info")
        return
    latest = visits.sort_values("visit").drop_duplicates("subject_id", keep="last")[["subject_id", "recording_id"]]
    people = page.store.table("person_variation").merge(latest, on="subject_id")
    page.heading("Who varies most, over all features", "filter")
    left, right = page.columns(2)
    titles = {"rdif": "Largest departure, mean of features (%)", "relative_sd": "SD over visits (1 = the cohort's)"}
    if titles := {column: title for column, title in titles.items() if people[column].notna().any()}:
        column = left.choose("varies", "Ranked by", titles)
        ranked = people.dropna(subset=column).nlargest(_MOST_RANKED, column)
        left.figure(
            charts.most_variable(ranked, column, titles[column], people[column].median()), "who-varies", "subject"
        )
    visits = visits.assign(share=100 * visits["flagged"] / visits["judged"]).dropna(subset="share")
    visits = visits.nlargest(_MOST_RANKED, "share")
    chance = 100 * (1 - page.store.settings.stability.level)
    right.text(
        f"Visits with the most features outside the person's own range. Chance gives {chance:.3g}% on average, but "
        "features move together, so some stable visits have far more."
    )
    table = {
        "Person": visits["subject_id"],
        "Visit": charts.visit_names(visits),
        "Features outside (%)": visits["share"].round(1),
    }
    right.table(pd.DataFrame(table).set_index(visits["recording_id"]), "flagged-visits", "subject")


def _default_feature(features: pd.DataFrame) -> str:
    """The paper's example where the cohort has it, else the most reliable."""
    example = "power_alpha_P3"
    return (
        example
        if example in set(features["feature"])
        else features["feature"].iloc[features["icc"].fillna(-1).argmax()]
    )
