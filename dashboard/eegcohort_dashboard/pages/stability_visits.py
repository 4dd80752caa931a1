"""People's visits against their own ranges, for Stability and Subject."""

import textwrap
from typing import NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort.core.arrays import is_among
from eegcohort.core.notes import format_p
from eegcohort.stability.own_range import Variation, group_rdif, own_ranges, summarize, visit_values
from eegcohort.stats.anova import dunn, kruskal_wallis, sidak
from eegcohort.stats.scales import LOG, RAW, SCORES
from eegcohort_dashboard.view.page import Page
from eegcohort_dashboard.view.theme import (
    ACCENT,
    BAD,
    CONTRAST,
    INK,
    MUTED,
    WARN,
    Spec,
    axis_title,
    dots,
    rows_layout,
    translucent,
    unchecked_figure,
    upright,
)

_SCALES = {RAW: "", LOG: ", log scale", SCORES: ", on ranks"}
_MOST_PEOPLE = 60
_MOST_RANKED = 15
_MOST_LISTED = 500
_FAMILIES = {"band power": ("Band power", ACCENT), "nonlinear": ("Nonlinear", CONTRAST)}
_OTHER = ("Other measures", MUTED)
_P_LIMITS = (0.001, 0.01, 0.05)
_P_LEVELS = (*(f"p < {limit}" for limit in _P_LIMITS), "Only before correction", "No clear difference")
_MOST_NAMED = 30
FORMS = {"single": "ICC(A,1)", "mean": "ICC(A,k)"}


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
    figure = people_visits(visits, shown, people["mean"], title, judged.cohort["log_scale"])
    page.figure(figure, "people-visits", "subject")
    sample = (
        f" {len(shown)} of {len(people):,} people are drawn, evenly by their mean." if len(shown) < len(people) else ""
    )
    factor = (
        " People with higher values vary more, so judge a change by the factor." if judged.cohort["log_scale"] else ""
    )
    page.text(
        "The numbers above the chart do not follow the filter. rDif is the largest departure from a mean: of the "
        f"typical person's visits from theirs, or of people's means from the group's.{factor}{sample}",
        "caption",
        hint="Click a visit to open that person.",
    )
    _draw_people_table(page, people, judged.visits)
    if len(shown) > 1:
        _draw_pairs(page.fold("Can people be told apart?"), visits, shown.index)


class Judged(NamedTuple):
    """One feature's visits with their ranges, each person's summary by ID, and the feature's ``feature_variation``."""

    visits: pd.DataFrame
    people: pd.DataFrame
    cohort: pd.Series


def _headlines(page: Page, feature: pd.Series, judged: Judged) -> dict[str, str]:
    forms = page.store.table("reliability", feature=feature["feature"]).dropna(subset="icc").set_index("form")
    values = {}
    for name, form in (("ICC of one visit", FORMS["single"]), ("ICC of a person's mean", FORMS["mean"])):
        if form in forms.index:
            icc, low, high = forms.loc[form, ["icc", "low", "high"]].astype(float).clip(lower=-1)
            values[name + _SCALES[feature["scale"]]] = f"{icc:.2f}" + (
                f" ({low:.2f} to {high:.2f})" if pd.notna(low) else ""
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
        f"{format_p(p)}). Dunn's test with Šidák's correction separates {differ:,} of "
        f"{total:,} pairs."
        + (" With few visits each, a rank test can seldom separate one pair." if p < 0.05 and not differ else "")
    )
    page.figure(pair_matrix(pd.DataFrame(pairs, people, people), uncorrected), "people-pairs")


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
        left.figure(most_variable(ranked, column, titles[column], people[column].median()), "who-varies", "subject")
    visits = visits.assign(share=100 * visits["flagged"] / visits["judged"]).dropna(subset="share")
    visits = visits.nlargest(_MOST_RANKED, "share")
    chance = 100 * (1 - page.store.settings.stability.level)
    right.text(
        f"Visits with the most features outside the person's own range. Chance gives {chance:.3g}% on average, but "
        "features move together, so some stable visits have far more."
    )
    table = {
        "Person": visits["subject_id"],
        "Visit": visit_names(visits),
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


def judge_visits(page: Page, feature: str, subject_id: str | None = None) -> Judged | None:
    """The visits of one person or of everyone, worked out from the stored terms. None without repeat values."""
    visits = visit_values(page.store, feature, subject_id)
    visits = visits[visits.duplicated("subject_id", keep=False)].reset_index(drop=True)
    if visits.empty:
        return None
    terms = page.store.table("feature_variation", feature=feature)
    variation = Variation(*(terms[name].to_numpy() for name in Variation._fields))
    values, (people, names) = visits[["value"]].to_numpy(float), pd.factorize(visits["subject_id"])
    ranges = own_ranges(values, people, variation, page.store.settings.stability.level)
    summary = summarize(values, people, variation)
    return Judged(
        visits.assign(**{name: part[:, 0] for name, part in ranges._asdict().items()}),
        pd.DataFrame({name: part[:, 0] for name, part in summary._asdict().items()}, index=names),
        terms.iloc[0],
    )


def draw_visits(page: Page, subject_id: str, feature: pd.Series) -> None:
    """A person's timeline in their own range, and whether their latest change exceeds their normal variation."""
    if not page.require("stability"):
        return
    judged = judge_visits(page, feature["feature"], subject_id)
    if judged is None:
        page.text("This person has no two included visits with a value for this feature.", "info")
        return
    visits, level = judged.visits, page.store.settings.stability.level
    unadjusted = (visits["site_adjustment"] == "unadjusted").any()
    title = axis_title(feature["label"] + (", unadjusted" if unadjusted else ""), feature["unit"])
    unit = f" {feature['unit']}" if pd.notna(feature["unit"]) and feature["unit"] else ""
    page.text(_verdict(visits, level, unit))
    page.figure(timeline(visits, title, level), "visits", "subject")
    page.text(_summary(judged, unit) + _other_features(page, subject_id, visits.iloc[-1], level), "caption")


def _verdict(visits: pd.DataFrame, level: float, unit: str) -> str:
    last = visits.iloc[-1]
    if pd.isna(last["low"]):
        return (
            "These visits cannot be judged: there are too few to learn a range from, or values mostly repeat exactly."
        )
    side = "within" if not last["flagged"] else "above" if last["value"] > last["high"] else "below"
    verdict = (
        f"The change at the latest visit {'exceeds' if last['flagged'] else 'does not exceed'} this person's normal "
        f"variation: {last['value']:.3g} is {side} the {last['low']:.3g} to {last['high']:.3g}{unit} that their "
        f"earlier {'visit predicts' if len(visits) == 2 else 'visits predict'}."
    )
    earlier = visit_names(visits)[:-1][visits["flagged"][:-1]]
    if len(visits) > 2 and len(earlier):
        verdict += f" Earlier visits outside their range: {', '.join(earlier)}."
    return f"{verdict} By chance, {100 * (1 - level):.3g}% of a stable person's visits are outside."


def _summary(judged: Judged, unit: str) -> str:
    person = judged.people.iloc[0]
    departure = "" if pd.isna(person["rdif"]) else f", largest departure from the mean {person['rdif']:.0f}%"
    terms = judged.cohort
    change = f"a factor of {terms['sdc_factor']:.3g}" if terms["log_scale"] else f"{terms['sdc']:.3g}{unit}"
    return (
        "Each visit's range comes from the other visits, so an unusual visit widens every range but its own. "
        f"Their mean is {person['mean']:.3g}{unit}, SD {person['sd']:.3g}{departure}. In "
        f"{'the reference' if terms['from_reference'] else 'this cohort'}, the smallest detectable change between two "
        f"visits is {change}."
    )


def _other_features(page: Page, subject_id: str, last: pd.Series, level: float) -> str:
    rows = page.store.table("repeat_visits", subject_id=subject_id).set_index("recording_id")
    visit = rows.loc[last["recording_id"]]
    text = ""
    if visit["judged"] > 1:
        text += (
            f" At the latest visit, {visit['flagged']:,} of {visit['judged']:,} features are outside this person's "
            f"range; chance gives {(1 - level) * visit['judged']:,.1f} on average, and at times far more, as "
            "features move together."
        )
    if unused := (~rows["used"]).sum():
        text += f" Further recordings of the same visits ({unused}) are not shown or averaged."
    return text


def measure_ranking(measures: pd.DataFrame, title: str, threshold: float | None = None) -> go.Figure:
    """A dot at ``value`` with a line from ``low`` to ``high`` for each ``label``, from the top, coloured by family."""
    kinds = measures["family"].map(lambda family: _FAMILIES.get(family, _OTHER)[0])
    measures = measures.assign(row=np.arange(len(measures)))
    traces = []
    for name, colour in (*_FAMILIES.values(), _OTHER):
        rows = measures[kinds == name]
        if len(rows):
            trace = dots(rows, rows["row"], colour, "%{text}: %{x:.3~g}")
            traces.append(trace | {"name": name, "text": rows["label"].tolist()})
    labels = [
        textwrap.shorten(label, 40, placeholder="…") if " " in label else label[:40] for label in measures["label"]
    ]
    layout = rows_layout(labels, title, 22)
    layout["xaxis"]["rangemode"] = "tozero"
    layout["yaxis"]["showgrid"] = True
    layout["shapes"] = [] if threshold is None else [upright(threshold)]
    # Above the plot, the legend may be as wide as the figure, labels included.
    layout["legend"] = {"x": 1, "xanchor": "right", "y": 1.005, "yanchor": "bottom"}
    return unchecked_figure(traces, layout)


def people_visits(visits: pd.DataFrame, people: pd.DataFrame, means: pd.Series, title: str, skewed: bool) -> go.Figure:
    """The ``visits`` of each of ``people`` (``mean`` and ``sd``, by ID), beside the ``means`` of the whole group.

    A ``skewed`` feature that spans more than a factor of ten gets a log axis, with geometric means and SDs.
    """
    place = people.index.get_indexer(visits["subject_id"])
    order = visits.groupby("subject_id")["visit"]
    # Visits run from left to right within a person's place, so a drift shows.
    x = place + 0.55 * ((order.rank() - 0.5) / order.transform("size") - 0.5)
    group = len(people) + max(0.5, len(people) / 25)
    cloud = np.sort(means.to_numpy())[:: -(-len(means) // 300)]
    jitter = np.random.default_rng(0).uniform(-1, 1, len(cloud)) * max(0.25, len(people) / 80)
    least, most = visits["value"].min(), visits["value"].max()
    log = skewed and most > 10 * least > 0 and means.min() > 0
    centre, above = np.r_[people["mean"], means.mean()], np.r_[people["sd"], means.std()]
    below = above
    if log:  # where the mean less one SD can be negative
        own = np.log(visits["value"]).groupby(visits["subject_id"]).agg(["mean", "std"]).loc[people.index]
        logs = means.apply(np.log)
        centre, factor = np.exp(np.r_[own["mean"], logs.mean()]), np.exp(np.r_[own["std"], logs.std()])
        above, below = centre * (factor - 1), centre * (1 - 1 / factor)
    summary = {
        "x": [*range(len(people)), group],
        "y": centre,
        "error_y": {"array": above, "arrayminus": below, "color": INK, "thickness": 1.2, "width": 0},
        "marker": {
            "symbol": "line-ew",
            "size": 14 if len(people) <= _MOST_NAMED else 7,
            "line": {"color": INK, "width": 2},
        },
    }
    plain = {"type": "scatter", "mode": "markers", "hoverinfo": "skip"}
    traces = [
        plain | {"name": "A person's mean", "x": group + jitter, "y": cloud, "marker": {"color": WARN, "size": 6}},
        plain | summary | {"name": "Geometric mean and SD" if log else "Mean and SD"},
        *_visit_points(visits, x, size=7),
    ]
    named = list(people.index) if len(people) <= _MOST_NAMED else []
    axis = {"tickvals": [*range(len(named)), group], "ticktext": [*named, "Group"], "showgrid": False}
    y: Spec = {"title": {"text": title}}
    if log:
        ends = np.log10([least / 1.2, most * 1.2])
        ticks = np.outer(10 ** np.arange(np.floor(ends[0]), ends[1]), [1, 3]).ravel()
        y |= {"type": "log", "range": ends, "tickvals": ticks, "ticktext": [f"{tick:g}" for tick in ticks]}
    return go.Figure(traces, {"xaxis": axis | {"title": {"text": "People, by their mean"}}, "yaxis": y})


def pair_matrix(p: pd.DataFrame, uncorrected: np.ndarray) -> go.Figure:
    """The lower triangle of a square table of corrected p values, by level of significance."""
    level = np.searchsorted(_P_LIMITS, p.to_numpy(), side="right").astype(float) + (uncorrected >= _P_LIMITS[-1])
    level[np.triu_indices(len(p))] = np.nan
    colours = [
        *(translucent(ACCENT, alpha) for alpha in (1, 0.7, 0.42)),
        translucent(WARN, 0.35),
        translucent(MUTED, 0.18),
    ]
    scale = [[(at + side) / len(colours), colour] for at, colour in enumerate(colours) for side in (0, 1)]
    gap = 2 if len(p) <= _MOST_NAMED else 0
    cells = {"type": "heatmap", "z": level[1:, :-1], "x": p.columns[:-1], "y": p.index[1:], "xgap": gap, "ygap": gap}
    cells |= {"colorscale": scale, "zmin": -0.5, "zmax": len(colours) - 0.5, "customdata": p.to_numpy()[1:, :-1]}
    cells |= {"colorbar": {"tickvals": list(range(len(colours))), "ticktext": list(_P_LEVELS), "len": 0.5}}
    cells |= {"hovertemplate": "%{y} and %{x}: corrected p = %{customdata:.2~g}<extra></extra>", "hoverongaps": False}
    axis = {"type": "category", "showgrid": False, "showline": False}
    return go.Figure([cells], {"xaxis": axis, "yaxis": axis | {"autorange": "reversed"}})


def most_variable(people: pd.DataFrame, column: str, title: str, typical: float) -> go.Figure:
    """A bar of ``column`` for each of ``people``, from the top. A click opens their ``recording_id``."""
    bars = {"type": "bar", "orientation": "h", "x": people[column], "y": people["subject_id"]}
    bars |= {"customdata": people[["recording_id", "visits"]].to_numpy(object), "marker": {"color": ACCENT}}
    bars |= {"hovertemplate": "%{y}: %{x:.3~g} over %{customdata[1]} visits<extra></extra>"}
    label = {"text": "Median", "x": typical, "y": 1, "yref": "paper", "yanchor": "bottom", "showarrow": False}
    layout = {
        "xaxis": {"title": {"text": title}},
        "yaxis": {"type": "category", "autorange": "reversed"},
        "shapes": [upright(typical, INK)],
        "annotations": [label],
        "height": 120 + 24 * len(people),
    }
    return go.Figure([bars], layout)


def timeline(visits: pd.DataFrame, title: str, level: float) -> go.Figure:
    """One person's visits, each in the range (``low``, ``high``) that their other visits predict."""
    dated = visits["day"].notna().all() and visits["day"].is_unique
    x = visits["day" if dated else "visit"].to_numpy(float)
    axis: Spec = {"title": {"text": "Days since the first visit" if dated else "Visit"}, "showgrid": False}
    if not dated and len(visits) <= _MOST_NAMED:
        axis |= {"tickvals": x, "ticktext": visit_names(visits)}
    # Each visit's range reaches halfway to its neighbours.
    reach = np.median(np.diff(x)) / 2
    edges = np.repeat([x[0] - reach, *(x[1:] + x[:-1]) / 2, x[-1] + reach], 2)[1:-1]
    low, high, expected = (np.repeat(visits[part].to_numpy(), 2) for part in ("low", "high", "expected"))
    line = {"type": "scatter", "mode": "lines", "hoverinfo": "skip"}
    band = {"x": [*edges, *edges[::-1]], "y": [*low, *high[::-1]], "fill": "toself", "line": {"width": 0}}
    band |= {"fillcolor": translucent(ACCENT, 0.16), "name": f"Own {100 * level:g}% range"}
    centre = {
        "x": edges,
        "y": expected,
        "line": {"color": MUTED, "dash": "dot", "width": 1},
        "name": "Other visits' mean",
    }
    traces = [line | band, line | centre] if np.isfinite(low).all() else []
    traces.append(line | {"x": x, "y": visits["value"], "line": {"color": ACCENT, "width": 1.5}, "showlegend": False})
    traces += _visit_points(visits, pd.Series(x, visits.index), size=10)
    return go.Figure(traces, {"xaxis": axis, "yaxis": {"title": {"text": title}}, "height": 360})


def visit_names(visits: pd.DataFrame) -> pd.Series:
    """Each visit's label, or its number where it has none."""
    return visits["session"].astype("str").fillna("visit " + visits["visit"].astype("str"))


def _visit_points(visits: pd.DataFrame, x: pd.Series, size: int) -> list[Spec]:
    names = visit_names(visits) + np.where(visits["site_adjustment"] == "unadjusted", " (unadjusted)", "")
    details = np.column_stack([visits["recording_id"], visits["subject_id"], names]).astype(object)
    kinds = (
        ("Visit", ~visits["flagged"], {"color": ACCENT, "size": size, "opacity": 0.85}),
        ("Outside own range", visits["flagged"], {"color": BAD, "size": size + 2, "symbol": "diamond"}),
    )
    return [
        {"type": "scatter", "mode": "markers", "name": name, "marker": marker, "customdata": details[rows]}
        | {"x": x[rows], "y": visits.loc[rows, "value"]}
        | {"hovertemplate": "<b>%{customdata[1]}</b> · %{customdata[2]}<br>%{y:.4~g}<extra></extra>"}
        for name, rows, marker in kinds
        if rows.any()
    ]
