"""Stability: how well measures repeat over visits, and who changed against the norms."""

from functools import partial

import pandas as pd

from eegcohort.core.catalog import measure_label
from eegcohort.core.notes import count
from eegcohort.core.study_design import visit_site_notes
from eegcohort.stability.own_range import feature_reliability
from eegcohort.stats.scales import LOG, SCORES
from eegcohort.stats.scan import ALPHA
from eegcohort_dashboard.pages.stability_visits import (
    FORMS,
    draw_feature,
    draw_who_varies,
    measure_ranking,
    visit_names,
)
from eegcohort_dashboard.pages.subject_person import described, p_cell
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.scene import Study
from eegcohort_dashboard.view.theme import category_names
from eegcohort_dashboard.widgets.scalp import topomap_grid

_MEANINGS = {"single": "One visit", "mean": "Mean of visits"}
_THEMES = {
    **dict.fromkeys(["band power", "nonlinear"], "Band power and complexity"),
    **dict.fromkeys(["aperiodic", "periodic", "alpha peak"], "Aperiodic part and peaks"),
    **dict.fromkeys(["ratio", "relative"], "Ratios and relative power"),
    "other": "Other measures",
}
EXCELLENT = 0.9
_MOST_MEASURES = 32
_MOST_TOPOMAPS = 10
_MOST_LISTED = 200


def draw(page: Page) -> None:
    if not page.require("stability"):
        return
    features = feature_reliability(page.store, FORMS["single"])
    measured = features.dropna(subset="icc")
    page.finding(_finding(measured))
    cautions = page.scene.study.derive(_cautions)
    for caution in cautions:
        page.text(caution, "warning")
    page.text(
        " ".join(filter(None, [_connection_note(measured), _scale_note(measured), _presence_note(page)])), "caption"
    )
    measures = PageTab("measures", "Measures", partial(draw_measures, features=features), ("icc",))
    topomaps = PageTab("topomaps", "Topomaps", partial(draw_topomaps, features=features), ("icc", "maps"))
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
    moves = visit_site_notes(study.recordings[study.recordings["status"] == "included"])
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


def _connection_note(features: pd.DataFrame) -> str:
    """Connections are so many that they set the median, though they take few rows of the ranking."""
    paired = features["channel_b"].notna()
    if not paired.any() or paired.all():
        return ""
    return (
        f"Connections between channels are {paired.sum():,} of these features, with a median ICC of "
        f"{features.loc[paired, 'icc'].median():.2f}; the rest have {features.loc[~paired, 'icc'].median():.2f}."
    )


def _scale_note(features: pd.DataFrame) -> str:
    sizes, names = features["scale"].value_counts(), {LOG: "the log scale", SCORES: "normal scores of ranks"}
    parts = [f"on {name} for {count(sizes[scale], 'feature')}" for scale, name in names.items() if scale in sizes]
    return f"Where values are skewed or heavy-tailed, the ICC is {', and '.join(parts)}." if parts else ""


def _presence_note(page: Page) -> str:
    """The other part of the features in which 0 means that there is no value."""
    if (rows := page.store.table("presence_reliability").dropna(subset="icc")).empty:
        return ""
    return (
        f"In {count(len(rows), 'feature')}, 0 means that there is no value, and the ICC is of the size where there is "
        f"one. Whether there is one has a median ICC of {rows['icc'].median():.2f}, in "
        f"{count(rows['n_subjects'].max(), 'person', 'people')}."
    )


def _draw_method(page: Page, said: list[str]) -> None:
    page.method(
        "stability",
        "The ICC is the share of variance that lies between people. ICC(A,1) is the reliability of one visit, which is "
        "what a person is judged on; ICC(A,k), that of the mean of k visits, is higher. Both rise with how much people "
        "differ, so a wide age range flatters them.",
        "In a person's range, their variance is shrunk toward the cohort's. The smallest detectable change is 1.96 √2 "
        "times the pooled within-person SD. Where the spread grows with a person's level, ranges are worked out on the "
        "logarithm, and the change is better read as a factor. Values are harmonized where that stage ran.",
        said=said,
    )


def draw_measures(page: Page, features: pd.DataFrame) -> None:
    """Measures ranked by their ICC and by their departures. ``features`` holds the ICC of one visit."""
    page.heading("Which measures repeat", "reference")
    _draw_rankings(page, *_by_measure(page, features))


def draw_topomaps(page: Page, features: pd.DataFrame) -> None:
    """The ICC of each channel, for a set of measures."""
    page.heading("Reliability over the scalp", "reference")
    _draw_maps(page, *_by_measure(page, features))


def has_topomaps(study: Study) -> bool:
    """Whether any measure has an ICC at several known channels."""
    return not _mappable(feature_reliability(study.store, FORMS["single"]), study.channels).empty


def _by_measure(page: Page, features: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The features with the chosen form of ICC, labelled by measure and band, and that form."""
    unit = page.choose("icc", "Reliability of", _MEANINGS)
    features = features if unit == "single" else feature_reliability(page.store, FORMS[unit])
    features = features[features["summary"] != "mean"]  # a mean repeats better than the channels that are ranked
    kinds = list(zip(features["measure"], features["band"].fillna(""), strict=True))
    labels = {(measure, band): measure_label(measure, band or None) for measure, band in set(kinds)}
    labelled = features.assign(label=[labels[kind] for kind in kinds], family=features["family"].fillna("other"))
    return labelled, FORMS[unit]


def _mappable(features: pd.DataFrame, channels: pd.DataFrame) -> pd.DataFrame:
    mapped = features[features["channel"].isin(channels["channel"]) & features["channel_b"].isna()].dropna(subset="icc")
    return mapped[mapped.groupby(["measure", "band"], dropna=False)["channel"].transform("nunique") > 1]


def _draw_rankings(page: Page, features: pd.DataFrame, form: str) -> None:
    measures = features.groupby(["label", "family"])
    by_icc = measures[["icc", "low", "high"]].median().rename(columns={"icc": "value"})
    by_rdif = pd.DataFrame(
        {"value": measures["rdif"].median(), "low": measures["rdif"].min(), "high": measures["rdif"].max()}
    )
    left, right = page.columns(2)
    left.figure(measure_ranking(_ranked(by_icc, False), f"Reliability, {form}", EXCELLENT), "icc-ranking")
    left.text(
        "The ICC for absolute agreement and its 95% interval, each the median over channels. Excellent means that the "
        f"whole interval is above {EXCELLENT}, the dashed line.",
        "caption",
    )
    if by_rdif["value"].notna().any():
        right.figure(measure_ranking(_ranked(by_rdif, True), "Largest departure (%)"), "rdif-ranking")
        right.text(
            "The typical person's largest departure from their own mean (rDif): median and range over channels.",
            "caption",
        )
    else:
        right.text("No percentage departure is shown, as people's means are too near zero to divide by.", "info")
    if len(by_icc) > _MOST_MEASURES:
        page.text(f"Of {len(by_icc):,} measures, the {_MOST_MEASURES // 2} at each end are drawn.", "caption")
    _draw_families(page, features)


def _ranked(measures: pd.DataFrame, ascending: bool) -> pd.DataFrame:
    ranked = measures.dropna(subset="value").sort_values("value", ascending=ascending).reset_index()
    return ranked.drop(ranked.index[_MOST_MEASURES // 2 : -_MOST_MEASURES // 2])


def _draw_families(page: Page, features: pd.DataFrame) -> None:
    medians = features.groupby("family")[["icc", "rdif"]].median().reindex(["band power", "nonlinear"])
    if medians.notna().all(axis=None):
        power, nonlinear = medians.itertuples()
        page.text(
            f"Band power has a median ICC of {power.icc:.2f}, and a person's farthest visit is typically "
            f"{power.rdif:.0f}% from their mean; for the nonlinear measures, {nonlinear.icc:.2f} and "
            f"{nonlinear.rdif:.0f}%."
        )


def _draw_maps(page: Page, features: pd.DataFrame, form: str) -> None:
    channels = page.store.table("channels")
    mapped = _mappable(features, channels)
    themes, sets = mapped["family"].map(_THEMES).fillna(_THEMES["other"]), {}
    for theme in dict.fromkeys(_THEMES.values()):
        labels = mapped.loc[themes == theme, "label"].unique().tolist()
        for at in range(0, len(labels), _MOST_TOPOMAPS):
            part = labels[at : at + _MOST_TOPOMAPS]
            sets[theme if len(labels) <= _MOST_TOPOMAPS else f"{theme}, {at + 1} to {at + len(part)}"] = part
    names = {str(number): name for number, name in enumerate(sets, 1)}
    chosen = sets[names[page.choose("maps", "Measures", names) if len(sets) > 1 else "1"]]
    values = mapped[mapped["label"].isin(chosen)].pivot_table("icc", "channel", "label")[chosen]
    page.figure(topomap_grid(values, channels, f"Reliability, {form}"), "icc-maps")


def draw_change(page: Page, features: pd.DataFrame) -> None:
    """How many visits changed since the one before, by group, and which."""
    page.heading("Change against the norms", "filter")
    visits = page.recordings.merge(page.store.table("visit_changes").dropna(subset="p"), on="recording_id")
    if visits.empty:
        page.text("Nobody in the filter has centiles at two visits.", "info")
        return
    changed = visits["p"] < ALPHA
    page.text(
        f"{changed.sum():,} of {count(len(visits), 'visit')} ({changed.mean():.0%}) changed more since the visit "
        f"before than age and the interval predict. Among people who keep their centile, {ALPHA:.0%} do."
    )
    if len(groups := changed.groupby(category_names(visits))) > 1:
        page.metrics({f"Changed, {name}": f"{rows.sum():,} of {len(rows):,}" for name, rows in groups})
    listed = visits[changed].nsmallest(_MOST_LISTED, "p")
    if listed.empty:
        return
    found = described(page.store.table("changes", recording_id=listed["recording_id"]), features, change=True)
    first = found.drop_duplicates("recording_id").set_index("recording_id").loc[listed["recording_id"]]
    listed = listed.set_index("recording_id")
    columns = {
        "Person": listed["subject_id"],
        "Visit": visit_names(listed),
        "Group": listed["subject_group"],
        "Corrected p": listed["p"].map(p_cell),
        "Strongest change": first["words"],
        "z of change": first["z"].round(1),
    }
    page.table(pd.DataFrame(columns).dropna(axis="columns", how="all"), "changed-visits", "subject")
    page.text(
        "The z of change is the change in a feature's z, over its SD among reference people at such an interval. A "
        "feature that repeats poorly must therefore move further."
        + (f" The {len(listed)} strongest are listed." if len(listed) < changed.sum() else ""),
        "caption",
        hint="Click a row to open that person.",
    )
