"""The Stability page's tabs on the reliability of measures."""

import pandas as pd

from analysis.core.catalog import measure_label
from analysis.store.queries.stability import feature_reliability
from dashboard.charts import stability as charts
from dashboard.charts.scalp import topomap_grid
from dashboard.page import Page
from dashboard.scene import Study

FORMS = {"single": "ICC(A,1)", "mean": "ICC(A,k)"}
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
    left.figure(charts.measure_ranking(_ranked(by_icc, False), f"Reliability, {form}", EXCELLENT), "icc-ranking")
    left.text(
        "The ICC for absolute agreement and its 95% interval, each the median over channels. Excellent means that the "
        f"whole interval is above {EXCELLENT}, the dashed line.",
        "caption",
    )
    if by_rdif["value"].notna().any():
        right.figure(charts.measure_ranking(_ranked(by_rdif, True), "Largest departure (%)"), "rdif-ranking")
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
