"""Harmonization: whether the site effect went."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort.core.catalog import measure_label
from eegcohort.core.notes import count
from eegcohort.core.study_design import first_visits
from eegcohort.harmonization.queries import (
    SIGNIFICANT,
    age_and_sex_effect,
    effect_sizes,
    feature_tests,
    mean_by_age,
    significant_counts,
    without_outliers,
)
from eegcohort.stats.comparison import PRESENCE, SIZE, WHOLE, part_label
from eegcohort.store.queries import feature_values
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.theme import (
    ACCENT,
    BAD,
    CONTRAST,
    INK,
    MUTED,
    Spec,
    axis_title,
    colours_of,
    site_names,
    translucent,
    unchecked_figure,
)
from eegcohort_dashboard.widgets.people import people_traces
from eegcohort_dashboard.widgets.scalp import scalp_network, topomap_grid

_TESTS = {
    "adjusted": "Means, allowing for covariates",
    "one_way": "Means, ignoring covariates",
    "variance": "Variances",
}
_METHODS = {
    "robust": "Robust ComBat removes each site's shift and scale from each feature, on a scale chosen from its values "
    "and with a variance that follows age. Outliers do not count.",
    "combat": "ComBat removes each site's shift and scale from each feature.",
}
_OF_PRESENCE = {
    "adjusted": "Presence, allowing for covariates",
    "one_way": "Presence, ignoring covariates",
}
_SHOWN = ["recording_id", "subject_id", "visit", "site", "site_adjustment", "age", "sex"]
_CONFOUNDED = 0.25
_FEWEST_FOR_TREND = 20
_MOST_PAIRS = 30
_MOST_LISTED = 50
STEPS = {"before": "Before", "after": "After"}
_CLASSIFIERS = {"linear": "Linear\n(means)", "forest": "Forest\n(also SD, shape)"}


def draw(page: Page) -> None:
    if not page.require("harmonization"):
        return
    counts, effects = significant_counts(page.store), effect_sizes(page.store)
    if counts.empty:
        page.finding("The reference has one site, so it has no site effect to test. Other sites are calibrated to it.")
        _draw_warnings(page)
        _draw_method(page)
        return
    scores = page.store.table("site_classifiers")
    scored = page.store.info.get("kind") == "scored"
    page.finding(_finding(counts.loc["adjusted"], scored) + _parts_note(page, effects) + _held_out(scores))
    _draw_warnings(page)
    largest = effects["feature"].iloc[effects["before"].fillna(0).argmax()]
    feature = page.pick_feature(page.scene.study.features, default=largest)
    values = feature_values(page.store, [feature["feature"]]).rename(columns={"raw": "before", "harmonized": "after"})
    people = _first_visits(_recordings(page)[_SHOWN].merge(values[["recording_id", *STEPS]], on="recording_id"))
    title = axis_title(feature["label"], feature["unit"])
    if feature["two_part"]:
        _draw_presence(page, people)
        page.heading("Its size, where there is a value")
        people = people[people["before"] != 0]
    _draw_distributions(page, people, title)
    page.tabs(
        PageTab("feature", "This feature", partial(_draw_this_feature, effects=effects, feature=feature)),
        PageTab("age", "Age trend", partial(_draw_trend, people=people, title=title)),
        PageTab("all", "All features", partial(_draw_all_features, effects=effects, scores=scores, feature=feature)),
        PageTab("components", "Principal components", _draw_components),
    )
    _draw_method(page)


def _recordings(page: Page) -> pd.DataFrame:
    """The filter's recordings, with each batch that has terms of its own as a site."""
    return page.recordings.assign(site=page.recordings["site_term"])


def _colours(page: Page) -> dict[str, str]:
    return colours_of(dict.fromkeys([*page.site_colours, *sorted(page.everyone["site_term"].dropna().unique())]))


def _first_visits(recordings: pd.DataFrame) -> pd.DataFrame:
    """One recording a person at each site, so that a dozen visits of one do not shape its distribution."""
    return first_visits(recordings, "site")


def _finding(counts: pd.Series, scored: bool) -> str:
    start = "In the reference, site" if scored else "Site"
    return (
        f"{start} effect in {counts['before']:,} of {counts['tested']:,} feature{'' if counts['tested'] == 1 else 's'} "
        f"before harmonization, {counts['after']:,} after."
    )


def _parts_note(page: Page, effects: pd.DataFrame) -> str:
    """What is left of each part, where zero means that there is no value."""
    if not (two_part := (effects["part"] == PRESENCE).sum()):
        return ""
    of_size, of_presence = (significant_counts(page.store, part) for part in (SIZE, PRESENCE))
    if of_presence.empty:
        return f" That is in size alone: this file has no test of whether {count(two_part, 'feature')} have a value."
    sizes, shares = of_size.loc["adjusted"], of_presence.loc["adjusted"]
    if not shares["tested"]:
        return ""
    return (
        f" Of those left, {sizes['after']:,} differ in size, and {shares['after']:,} in whether there is a value at "
        "all, which harmonization does not change."
    )


def _draw_presence(page: Page, people: pd.DataFrame) -> None:
    if people.empty:
        return
    page.heading("Whether there is a value")
    page.figure(site_shares(people, _colours(page)), "site-presence")
    page.text("In this feature 0 means that there is none, as for no peak. The bars follow the filter.", "caption")


def _held_out(scores: pd.DataFrame) -> str:
    """A fit nearly always passes the tests of means on its own people, so the finding adds the harder test."""
    if scores.empty:
        return " That is on the fit's own people: the sites are too small for a held-out test."
    before, after = _best(scores, "before"), _best(scores, "after")
    shares = (
        f"{after['accuracy']:.0%} of held-out people ({before['accuracy']:.0%} before; chance is {after['chance']:.0%})"
    )
    if after["low"] > after["chance"]:
        return f" A classifier still names the site of {shares}."
    return f" A classifier does no better than chance: it names the site of {shares}."


def _best(scores: pd.DataFrame, step: str) -> pd.Series:
    return scores[scores["step"] == step].sort_values("accuracy").iloc[-1]


def _draw_warnings(page: Page) -> None:
    for row in page.store.table("site_confounding").itertuples():
        if not row.separable:
            page.text(
                f"Site and {row.covariate} cannot be told apart, as {row.covariate} hardly varies inside a site. Its "
                "effect was removed with the site effect.",
                "warning",
            )
        elif row.explained >= _CONFOUNDED:
            page.text(
                f"Site and {row.covariate} are confounded: {row.explained:.0%} of the variance in {row.covariate} lies "
                f"between sites. Harmonization keeps the differences that {row.covariate} explains, but where sites "
                "overlap little, it cannot be sure which those are.",
                "warning",
            )
    for adjustment, sentence in (("calibrated", "Calibrated on their own people"), ("unadjusted", "Not harmonized")):
        if sites := sorted(site_names(_recordings(page))[_recordings(page)["site_adjustment"] == adjustment].unique()):
            page.text(f"{sentence}: {', '.join(sites)}. The notes at the foot of the page say why.", "info")


def _draw_distributions(page: Page, people: pd.DataFrame, title: str) -> None:
    if people.empty:
        page.text("No recording in the filter has a value for this feature.", "info")
        return
    ways = {"adjusted": "Allowing for age and sex", "plain": "Raw values"}
    adjusted = _has_trend(people) and page.choose("values", "Values", ways) == "adjusted"
    shown = _without_age_and_sex(people) if adjusted else people
    page.figure(site_distributions(shown, _colours(page), title), "site-distributions")
    page.text(
        "Boxes hold the middle half of each site's people, and whiskers the middle 90%"
        f"{(', with age and sex allowed for' if adjusted else '')}. The dotted line is everyone's median after "
        "harmonization. The boxes follow the filter, with each person's first visit.",
        "caption",
    )


def _draw_trend(page: Page, people: pd.DataFrame, title: str) -> None:
    page.heading("Age trend of this feature", "filter")
    if _has_trend(people):
        shown = people.assign(**{step: without_outliers(people[step]) for step in STEPS})
        trends, hidden = (
            mean_by_age(people["age"], people[list(STEPS)]),
            people["before"].count() - shown["before"].count(),
        )
        page.figure(age_trends(shown, trends, _colours(page), title), "age-trend", "subject")
        page.text(
            "The line is the mean by age. Before harmonization it also bends with who was recorded where."
            + (f" Far outliers not shown: {hidden:,}." if hidden else ""),
            "caption",
            hint="Click a point to open that person.",
        )
    else:
        page.text(f"A trend needs {_FEWEST_FOR_TREND} people of differing ages in the filter.", "info")


def _has_trend(people: pd.DataFrame) -> bool:
    return bool(people["age"].count() >= _FEWEST_FOR_TREND and people["age"].nunique() > 2)


def _without_age_and_sex(people: pd.DataFrame) -> pd.DataFrame:
    """Both steps less the same curve, that of the harmonized values, so that what differs between them is site."""
    effect = age_and_sex_effect(people, people["after"])
    return people.assign(before=people["before"] - effect, after=people["after"] - effect)


def _draw_this_feature(page: Page, effects: pd.DataFrame, feature: pd.Series) -> None:
    _draw_feature_tests(page, feature)
    _draw_scalp(page, effects, feature)


def _draw_feature_tests(page: Page, feature: pd.Series) -> None:
    page.heading("Tests of this feature", "reference")
    tests = feature_tests(page.store, feature["feature"]).set_index(["step", "part", "test"])
    if tests["p"].isna().all():
        page.text("This feature cannot be tested: it is constant, or has values at one site only.", "info")
        return
    names = _test_names(bool(feature["two_part"]))
    table = names[names.index.isin(tests.index.droplevel("step"))].to_frame()
    for step in STEPS:
        rows = tests.xs(step)
        table[f"F {step}"], table[f"q {step}"] = rows["f"].round(2), rows["q"]
        table[f"η² {step} (%)"] = (100 * rows["eta2"]).round(2)
    table["People"], table["Tested as"] = rows["n"], rows["scale"]
    page.table(table.dropna(axis="columns", how="all").reset_index(drop=True), "feature-site-tests")
    page.text(
        "q is the p value corrected for testing every feature; η² is the share of variance due to site. Sites that "
        "differ in age can still differ in their plain means after a correct harmonization.",
        "caption",
    )


def _test_names(two_parts: bool) -> pd.Series:
    """By part and test."""
    names = {(SIZE, test): f"Size: {name.lower()}" if two_parts else name for test, name in _TESTS.items()}
    names |= {(PRESENCE, test): name for test, name in _OF_PRESENCE.items() if two_parts}
    return pd.Series(names, name="Do the sites differ in").rename_axis(["part", "test"])


def _draw_scalp(page: Page, effects: pd.DataFrame, feature: pd.Series) -> None:
    for of_presence, own in effects.groupby(effects["part"] == PRESENCE):
        _draw_scalp_of_part(page, own, feature, PRESENCE if of_presence else SIZE if feature["two_part"] else WHOLE)


def _draw_scalp_of_part(page: Page, effects: pd.DataFrame, feature: pd.Series, part: str) -> None:
    channels, is_pair = page.store.table("channels"), pd.notna(feature["channel_b"])
    same_band = effects["band"] == feature["band"] if pd.notna(feature["band"]) else effects["band"].isna()
    kin = effects[(effects["measure"] == feature["measure"]) & same_band & (effects["channel_b"].notna() == is_pair)]
    kin = kin[kin["channel"].isin(channels["channel"]) & kin["before"].notna()]
    if len(kin) < 2:
        return
    label, suffix = measure_label(feature["measure"], feature["band"]), "-presence" if part == PRESENCE else ""
    page.heading(f"Site effect over the scalp: {part_label(label, part)}", "reference")
    unit = "Variance due to site (%)"
    if is_pair:
        pairs = kin[kin["feature"].isin([feature["feature"], *kin.nlargest(_MOST_PAIRS, "before")["feature"]])]
        edges = pd.concat(pairs.assign(panel=name, weight=100 * pairs[step]) for step, name in STEPS.items())
        page.figure(scalp_network(edges, channels, unit), f"site-effect-network{suffix}")
        page.text(
            f"The chosen pair and those with the largest site effect before: {len(pairs)} of {len(kin)}.", "caption"
        )
    else:
        shares = 100 * kin.groupby("channel")[list(STEPS)].mean().rename(columns=STEPS)
        page.figure(topomap_grid(shares, channels, unit), f"site-effect-maps{suffix}")


def _draw_all_features(page: Page, effects: pd.DataFrame, scores: pd.DataFrame, feature: pd.Series) -> None:
    page.heading("All features", "reference")
    left, right = page.columns(2)
    tested = effects[effects["before"].notna()]
    remains = tested["q_after"] < SIGNIFICANT
    left.figure(effect_before_after(tested, remains, feature["feature"]), "site-effects")
    left.text("Each point is a feature, or one of its two parts. Covariates, such as age, are allowed for.", "caption")
    if scores.empty:
        right.text("The sites are too small to test a classifier on held-out people.", "info")
    else:
        right.figure(classifier_accuracy(scores), "site-classifiers")
        right.text(_classifier_verdict(scores), "caption")
    names = {"tested": "Features tested", "before": "Differ before", "after": "Differ after"}
    counts = pd.concat({part: significant_counts(page.store, part) for part in (SIZE, PRESENCE)}, names=["part"])
    table = _test_names(PRESENCE in counts.index).to_frame().join(counts, how="inner").rename(columns=names)
    table = table.reset_index(drop=True)
    page.table(table, "site-tests")
    page.text(
        f"Counts are at q < {SIGNIFICANT}. The test that ignores covariates also counts what is due to the "
        "sites' ages, which harmonization is meant to keep.",
        "caption",
    )
    largest = effects.nlargest(_MOST_LISTED, "after").dropna(subset="after")
    rows = {"Feature": largest["label"], **{f"η² {step} (%)": (100 * largest[step]).round(2) for step in STEPS}}
    rows |= {"q after": largest["q_after"], "People": largest["n"], "Tested as": largest["scale"]}
    page.fold("Features with the most site effect left").table(
        pd.DataFrame(rows).dropna(axis="columns", how="all"), "site-effects-left"
    )


def _classifier_verdict(scores: pd.DataFrame) -> str:
    before, after = _best(scores, "before"), _best(scores, "after")
    verdict = (
        "Some site signal remains" if after["low"] > after["chance"] else "What is left is within the reach of chance"
    )
    return (
        f"At best, a classifier names the site of {before['accuracy']:.0%} of held-out people before and "
        f"{after['accuracy']:.0%} after, averaged over sites; chance is {after['chance']:.0%}. {verdict}. "
        f"This test uses {after['n_features']:,} features of {after['n_people']:,} people. Bars carry 95% intervals."
    )


def _draw_components(page: Page) -> None:
    shares = page.store.table("site_component_shares").set_index("step")
    scores = page.store.table("site_components").merge(_first_visits(_recordings(page))[["recording_id", "site"]])
    if scores.empty:
        page.text("Principal components need two features, and people of the reference in the filter.", "info")
        return
    page.heading("Principal components by site", "filter")
    page.figure(components(scores, shares, _colours(page)), "site-components", "subject")
    page.text(
        f"The axes come from the whole reference, on {shares['n_features'].max():,} standardized features with the "
        "protected covariates taken out. Large markers are the sites' means, which should meet after harmonization.",
        "caption",
    )


def _draw_method(page: Page) -> None:
    page.method(
        "harmonization",
        f"{_METHODS[page.store.settings.harmonization.method]} Empirical Bayes shrinks the terms across features. It "
        "is fitted on one recording for each reference person and applied to all.",
        "A fit nearly always passes the tests of means on its own data. The test of variances (Brown-Forsythe) is "
        "harder, and the classifiers are the hardest: in each of five folds, harmonization and the classifier are "
        "fitted without the people whose site is then guessed.",
    )


def site_distributions(people: pd.DataFrame, site_colours: Mapping[str, str], title: str) -> go.Figure:
    """A box for each site in ``people``, from its ``before`` and ``after`` values."""
    codes, found = pd.factorize(site_names(people))
    members = {site: np.flatnonzero(codes == code) for code, site in enumerate(found)}
    sites = [site for site in site_colours if site in members]
    unadjusted = set(site_names(people[people["site_adjustment"] == "unadjusted"]))
    sizes = {site: len(rows) for site, rows in members.items()}
    names = [f"{site} ({sizes[site]:,}{', unadjusted' if site in unadjusted else ''})" for site in sites]
    panels = []
    for step in STEPS:
        quantiles = [_quantiles(people[step].to_numpy(float)[members[site]]) for site in sites]
        panels.append([_box(names[at], quantiles[at], site_colours[site]) for at, site in enumerate(sites)])
    x = {"title": {"text": title}}
    y = {"autorange": "reversed", "type": "category"}
    middle = people["after"].median()
    line = {"type": "line", "x0": middle, "x1": middle, "y0": 0, "y1": 1, "yref": "paper", "layer": "below"}
    shapes = [line | {"xref": axis, "line": {"dash": "dot", "width": 1, "color": MUTED}} for axis in ("x", "x2")]
    return _side_by_side(panels, (x, x), (y, y), height=max(290, 110 + 26 * len(sites)), shapes=shapes)


def site_shares(people: pd.DataFrame, site_colours: Mapping[str, str]) -> go.Figure:
    """A bar for each site in ``people``: the share whose ``before`` is not zero."""
    counts = (people["before"] != 0).groupby(site_names(people)).agg(["sum", "size"])
    counts = counts.loc[[site for site in site_colours if site in counts.index]]
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": (counts["sum"] / counts["size"]).to_numpy(),
        "y": [f"{site} ({size:,})" for site, size in counts["size"].items()],
        "text": [f"{present:,}" for present in counts["sum"]],
        "textangle": 0,
        "marker": {"color": [site_colours[site] for site in counts.index]},
        "hovertemplate": "%{y}: %{x:.0%}<extra></extra>",
    }
    layout = {
        "xaxis": {"range": [0, 1], "tickformat": ".0%", "title": {"text": "People with a value"}},
        "yaxis": {"autorange": "reversed", "type": "category"},
        "showlegend": False,
        "height": 90 + 26 * len(counts),
    }
    return unchecked_figure([bars], layout)


def age_trends(people: pd.DataFrame, trends: pd.DataFrame, site_colours: Mapping[str, str], title: str) -> go.Figure:
    """``before`` and ``after`` against age. ``trends`` has a curve for each, indexed by age."""
    panels, ages = [], trends.index.to_numpy()
    for step in STEPS:
        points = people_traces(people, "age", step, site_colours, "Age (years)", title, legend=step == "before")
        curve = {"type": "scatter", "mode": "lines", "x": ages, "y": trends[step].to_numpy(), "hoverinfo": "skip"}
        panels.append([*points, curve | {"line": {"color": INK, "width": 2.5}, "showlegend": False}])
    x = {"title": {"text": "Age (years)"}}
    return _side_by_side(panels, (x, x), ({"title": {"text": title}}, {}))


def components(scores: pd.DataFrame, shares: pd.DataFrame, site_colours: Mapping[str, str]) -> go.Figure:
    """People on the first two principal components. ``shares`` is indexed by step."""
    panels = []
    for step in STEPS:
        rows = scores[scores["step"] == step]
        points = people_traces(rows, "pc1", "pc2", site_colours, "First", "Second", legend=step == "before")
        means = rows.groupby(site_names(rows))[["pc1", "pc2"]].mean()
        panels.append([*points, *(_site_mean(trace, *means.loc[trace.name]) for trace in points)])
    x, y = (
        [{"title": {"text": f"{name} component ({shares.loc[step, column]:.0%} of variance)"}} for step in STEPS]
        for name, column in (("First", "pc1"), ("Second", "pc2"))
    )
    return _side_by_side(panels, x, y, shared=False)


def effect_before_after(effects: pd.DataFrame, remains: pd.Series, chosen: str) -> go.Figure:
    """Each feature's share of variance due to site. ``remains`` marks those still significant."""
    effects = effects.assign(before=100 * effects["before"], after=100 * effects["after"])
    top = 1.05 * max(effects[["before", "after"]].max().max(), 1)
    size = 9 if len(effects) < 100 else 5
    groups = (
        ("No site effect left", ~remains, {"color": translucent(ACCENT, 0.6), "size": size}),
        ("Site effect left", remains, {"color": BAD, "size": size, "symbol": "diamond"}),
        ("Chosen", effects["feature"] == chosen, {"color": INK, "size": 15, "symbol": "circle-open"}),
    )
    traces = [
        {"type": "scatter", "mode": "markers", "name": name, "marker": marker, "cliponaxis": False}
        | {"x": effects.loc[rows, "before"], "y": effects.loc[rows, "after"], "text": effects.loc[rows, "label"]}
        | {"hovertemplate": "%{text}<br>%{x:.1f}% before, %{y:.2f}% after<extra></extra>"}
        for name, rows, marker in groups
        if rows.any()
    ]
    axis = {"range": [0, top], "ticksuffix": "%"}
    layout = {
        "xaxis": axis | {"title": {"text": "Variance due to site, before"}},
        "yaxis": axis | {"title": {"text": "Variance due to site, after"}},
        "shapes": [{"type": "line", "x0": 0, "y0": 0, "x1": top, "y1": top, "line": {"color": MUTED, "dash": "dot"}}],
        "annotations": [_note("No change", 0.85 * top, 0.85 * top, xanchor="right", yanchor="bottom")],
        "height": 380,
    }
    return go.Figure(traces, layout)


def classifier_accuracy(scores: pd.DataFrame) -> go.Figure:
    """The ``site_classifiers`` table, against chance."""
    traces = []
    for (step, name), colour in zip(STEPS.items(), (CONTRAST, ACCENT), strict=True):
        rows = scores[scores["step"] == step]
        errors = {"array": rows["high"] - rows["accuracy"], "arrayminus": rows["accuracy"] - rows["low"], "color": INK}
        traces.append(
            {"type": "bar", "name": name, "x": rows["classifier"].map(_CLASSIFIERS), "y": rows["accuracy"]}
            | {"marker": {"color": colour}, "error_y": errors, "hovertemplate": "%{y:.0%}<extra></extra>"}
        )
    chance = scores["chance"].iloc[0]
    line = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": chance, "y1": chance}
    layout = {
        "yaxis": {"range": [0, 1.02], "tickformat": ".0%", "title": {"text": "Held-out people whose site is named"}},
        "shapes": [line | {"line": {"color": INK, "dash": "dot", "width": 1.5}}],
        "annotations": [_note("Chance", 0.5, chance, xref="paper", yanchor="bottom")],
        "bargap": 0.35,
        "height": 380,
    }
    return go.Figure(traces, layout)


def _note(text: str, x: float, y: float, **placing: str) -> Spec:
    return {"text": text, "x": x, "y": y, "showarrow": False, **placing}


def _site_mean(points: go.Scatter, x: float, y: float) -> Spec:
    marker = {"color": points.marker.color, "symbol": points.marker.symbol, "size": 15}
    trace = {"type": "scatter", "mode": "markers", "x": [x], "y": [y], "hoverinfo": "skip", "showlegend": False}
    return trace | {"legendgroup": points.legendgroup, "marker": marker | {"line": {"color": INK, "width": 2}}}


def _quantiles(values: np.ndarray) -> np.ndarray:
    known = values[~np.isnan(values)]
    return np.quantile(known if len(known) else [np.nan], [0.05, 0.25, 0.5, 0.75, 0.95])


def _box(name: str, quantiles: np.ndarray, colour: str) -> Spec:
    parts = {
        part: [value] for part, value in zip(("lowerfence", "q1", "median", "q3", "upperfence"), quantiles, strict=True)
    }
    style = {"line": {"color": colour, "width": 1.5}, "fillcolor": translucent(colour, 0.35), "width": 0.65}
    return {"type": "box", "orientation": "h", "y": [name], "showlegend": False, "hoverinfo": "x", **parts, **style}


def _side_by_side(
    panels: Sequence[Sequence[Any]], x: Sequence[Spec], y: Sequence[Spec], shared: bool = True, **layout: Any
) -> go.Figure:
    """A before and an after panel, on the same scales if ``shared``."""
    gap = 0.015 if shared else 0.05
    domains = ([0, 0.5 - gap], [0.5 + gap, 1])
    for trace in panels[1]:
        trace["xaxis"], trace["yaxis"] = "x2", "y2"
    layout |= {
        "xaxis": x[0] | {"domain": domains[0]},
        "yaxis": y[0],
        "xaxis2": x[1] | {"domain": domains[1], "anchor": "y2"} | ({"matches": "x"} if shared else {}),
        "yaxis2": y[1] | {"anchor": "x2"} | ({"matches": "y", "showticklabels": False} if shared else {}),
        "annotations": [
            _note(name, sum(domain) / 2, 1, xref="paper", yref="paper", xanchor="center", yanchor="bottom")
            | {"font": {"weight": 600}}
            for name, domain in zip(STEPS.values(), domains, strict=True)
        ],
    }
    return unchecked_figure([*panels[0], *panels[1]], layout)
