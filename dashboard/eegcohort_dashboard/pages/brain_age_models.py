"""Brain age's tabs on the models: their scores, unseen sites, what they rely on, and trajectories."""

import numpy as np
import pandas as pd

from eegcohort.brain_age.queries import channel_correlations, relevance, strongest_correlations
from eegcohort.core.catalog import OSCILLATORY, measure_label
from eegcohort.core.notes import some
from eegcohort.norms.queries import has_spectra
from eegcohort.settings.analysis import MIN_SITE_PEOPLE, VALIDATION_CONTROLS
from eegcohort_dashboard.pages.brain_age_figures import (
    MEMBERS,
    MODELS,
    Scores,
    aperiodic_curves,
    error_ranking,
    held_out_site_finding,
    matrix,
    ranked_bars,
    region_bars,
    score_table,
    site_errors,
)
from eegcohort_dashboard.view.page import Page
from eegcohort_dashboard.view.theme import site_names
from eegcohort_dashboard.widgets.curves import small_fans
from eegcohort_dashboard.widgets.scalp import topomap_grid

_FEATURE_SETS = {
    "ratio": "Power ratios",
    "relative": "Relative power",
    "periodic": "Periodic",
    "aperiodic": "Aperiodic",
    "oscillatory": "All 13 oscillatory features",
    "odc": "Dependency coefficients",
    "oscillatory+odc": "Oscillatory and dependencies",
    "all": "All inputs",
    "site": MODELS["baseline_site"],
    "none": MODELS["baseline_median"],
}
_CONDITIONS = {
    "both": "Both conditions",
    "eyes-closed": "Eyes closed",
    "eyes-open": "Eyes open",
    "none": MODELS["baseline_median"],
}
_GROUP_MODELS = {
    "default": "Default model, trained on all ages",
    "network": "Network, trained on all ages",
    "network_within": "Network, trained on the group",
    "median_within": "Baseline: the group's median age",
}
_INTERVALS = "Lines and brackets are 95% bootstrap intervals; the dashed line is the best baseline."
_MOST_SITES = 30
_VALIDATIONS = {"kfold": "People", "site_out": "Whole sites", "site_calibrated": "Whole sites, then calibrated"}
_OSCILLATORY = [measure_label(*key) for key in OSCILLATORY]
_FAMILIES = {
    "aperiodic": "Aperiodic",
    "periodic": "Periodic",
    "ratio": "Power ratios",
    "relative": "Relative power",
    "odc": "Dependency coefficients",
    "other": "Other features",
}
_MOST = 13
_MOST_GRID_ROWS = 30
_CURVES = 6


def draw_models(page: Page, scores: Scores) -> None:
    """Every model under k-fold validation."""
    page.heading("Models against their baselines", "reference")
    draw_ranking(page, scores.of_models("kfold"), "model", MODELS, "model-errors")
    page.text(
        f"{scores.design['folds']}-fold cross-validation in {scores.design['n_people']:,} people. NEOBA is the "
        "published neural network on oscillatory features. The exportable model is the default one without its kernel "
        f"regression; a norms file carries it. {_INTERVALS}{_better_than_default(scores)}",
        "caption",
    )
    draw_table(page, scores.of_models("kfold"), "model", MODELS, "Model", "model-scores")
    weights = page.store.table("brain_age_blend").set_index("member")["weight"]
    rows = scores.of_models("kfold")
    rows = rows[rows["model"].isin(MEMBERS)]
    labels = pd.DataFrame({"Candidate": rows["model"].map(MEMBERS), "Weight": rows["model"].map(weights).round(2)})
    fold = page.fold("What the default model is made of")
    fold.table(score_table(rows, labels), "default-model-members")
    fold.text(
        "Weights are chosen inside each training fold, never from these scores, and averaged here. The blend is then "
        "rescaled to the median age at each of its values, so it can beat every candidate.",
        "caption",
    )


def _better_than_default(scores: Scores) -> str:
    errors = scores.metric("mae")["value"].round(1)
    errors = errors[errors.index.isin(["default", "network", "linear", "ridge", "svr", "forest"])]
    if errors.min() >= errors["default"]:
        return ""
    return (
        f" {MODELS[str(errors.idxmin())]} has a lower error than the default model here. The default stays, since a "
        "winner picked from these scores would look better than it is."
    )


def draw_conditions(page: Page, rows: pd.DataFrame) -> None:
    """``rows`` is the ``brain_age_conditions`` table."""
    page.heading("Eyes closed and eyes open", "reference")
    errors = rows[rows["metric"] == "mae"].set_index("conditions")["value"]
    page.text(
        f"In the {rows['n'].iloc[0]:,} reference people who have both conditions, brain age is off by "
        f"{errors['both']:.1f} years from the two together, {errors['eyes-closed']:.1f} from eyes closed and "
        f"{errors['eyes-open']:.1f} from eyes open. A guess of the median age is off by {errors['none']:.1f}."
    )
    rows = rows.assign(model=rows["conditions"].replace({"none": "baseline_median", "both": "default"}))
    draw_ranking(page, rows, "conditions", _CONDITIONS, "condition-errors")
    page.text(
        f"The default model, trained on these people alone, in {rows['folds'].iloc[0]} folds. {_INTERVALS}", "caption"
    )
    draw_table(page, rows, "conditions", _CONDITIONS, "Inputs", "condition-scores")


def draw_subsets(page: Page, scores: Scores) -> None:
    """The error on some of the features, and among some of the ages."""
    _draw_feature_sets(page, scores)
    _draw_age_groups(page)


def _draw_feature_sets(page: Page, scores: Scores) -> None:
    """The paper's network on each set of its features."""
    rows = scores.rows[scores.rows["model"].isin(["network", "baseline_median", "baseline_site"])]
    rows = rows[rows["validation"] == "kfold"]
    page.heading("Sets of features", "reference")
    if "odc" not in set(rows["feature_set"]):
        page.text(
            f"The models use {scores.design['n_inputs']:,} of this cohort's own features. NEOBA's sets of features "
            "need its 13 oscillatory features on eight or more channels: supply recordings or spectra.",
            "info",
        )
        return
    draw_ranking(page, rows, "feature_set", _FEATURE_SETS, "feature-set-errors")
    page.text(f"The NEOBA network, trained afresh on each set. {_INTERVALS}", "caption")
    fold = page.fold("All scores by set of features")
    draw_table(fold, rows, "feature_set", _FEATURE_SETS, "Features", "feature-set-scores")


def _draw_age_groups(page: Page) -> None:
    """Errors within age ranges."""
    rows = page.store.table("brain_age_groups")
    if rows.empty:
        return
    page.heading("Age groups", "reference")
    errors = rows[rows["metric"] == "mae"].set_index(["age_group", "n", "model"])["value"].unstack(sort=False)
    table = errors.round(1).rename(columns=_GROUP_MODELS).rename_axis(["Ages", "People"]).reset_index()
    page.table(table, "age-group-errors")
    page.text(
        "Mean absolute error in years, for groups of 20 or more. A network trained on one group is told the person's "
        "age range, so its rival is that group's median, not the models of all ages.",
        "caption",
    )
    labels = pd.DataFrame({"Ages": rows["age_group"], "Model": rows["model"].map(_GROUP_MODELS)})
    page.fold("All scores by age group").table(score_table(rows, labels), "age-group-scores")


def _in_order(rows: pd.DataFrame, column: str, labels: dict[str, str]) -> pd.DataFrame:
    order = rows[column].map({name: rank for rank, name in enumerate(labels)}).dropna().sort_values(kind="stable")
    return rows.loc[order.index].assign(label=rows[column].map(labels))


def draw_ranking(page: Page, rows: pd.DataFrame, column: str, labels: dict[str, str], name: str) -> None:
    """The mean absolute error of each of ``labels``, which are values of ``column``."""
    errors = _in_order(rows[rows["metric"] == "mae"], column, labels)
    kinds = [
        "baseline" if model.startswith("baseline_") else model if model == "default" else "model"
        for model in errors["model"]
    ]
    page.figure(error_ranking(errors.assign(kind=kinds)), name)


def draw_table(page: Page, rows: pd.DataFrame, column: str, labels: dict[str, str], header: str, name: str) -> None:
    """Every score of each of ``labels``, which are values of ``column``."""
    rows = _in_order(rows, column, labels)
    page.table(score_table(rows, rows["label"].to_frame(header)), name)


def draw_sites(page: Page, scores: Scores) -> None:
    """Both ways side by side, each against its baseline."""
    page.heading("Sites", "reference")
    if scores.metric("mae", "site_out").empty:
        page.text("The error at an unseen site is unknown: it takes a second site of five or more people.", "info")
        return
    left, right = page.columns(2)
    left.text(held_out_site_finding(scores, "site_out"))
    if scores.metric("mae", "site_calibrated").empty:
        right.text(f"No site is large enough to calibrate on {VALIDATION_CONTROLS} people and score the rest.", "info")
    else:
        right.text(held_out_site_finding(scores, "site_calibrated"))
    left, right = page.columns(2)
    _by_site(left, page.store.table("brain_age_sites"), "Other sites' median age", "error-by-site")
    calibrated = page.store.table("brain_age_calibrated_sites")
    _by_site(right, calibrated, f"Median age of the {VALIDATION_CONTROLS}", "calibrated-error-by-site")
    groups = scores.design["site_groups"]
    page.text(
        f"Each {'site' if pd.isna(groups) else f'of {groups} groups of sites'} is held out in turn. "
        f"Only sites of {VALIDATION_CONTROLS + MIN_SITE_PEOPLE} or more people are calibrated. "
        f"{_site_term_note(page, scores)}",
        "caption",
    )
    fold = page.fold("All scores at unseen sites")
    draw_ranking(fold, scores.of_models("site_out"), "model", MODELS, "unseen-site-errors")
    draw_table(fold, scores.of_models("site_out"), "model", MODELS | MEMBERS, "Model", "unseen-site-scores")
    if len(rows := scores.of_models("site_calibrated")):
        fold = page.fold("All scores at calibrated sites")
        draw_table(fold, rows, "model", MODELS, "Model", "calibrated-site-scores")


def validations(scores: Scores, model: str) -> dict[str, str]:
    """The ways in which ``model`` was held out, with their labels."""
    return {name: label for name, label in _VALIDATIONS.items() if model in scores.metric("mae", name).index}


def _by_site(page: Page, sites: pd.DataFrame, baseline: str, name: str) -> None:
    if sites.empty:
        return
    sites = sites.assign(site=site_names(sites))
    errors = sites.pivot(index="site", columns="model", values="mae")
    own = sites[sites["model"] == "default"].set_index("site").nlargest(_MOST_SITES, "n").sort_index()
    labels = [f" (r {r:z.2f})".replace("-", "−") if pd.notna(r) else "" for r in own["r"]]
    page.figure(site_errors(errors.loc[own.index], labels, baseline), name)
    lost = errors.index[errors["default"] >= errors["baseline_median"]]
    page.text(
        (f"The baseline wins at {some(lost, 14)}." if len(lost) else "The model wins at every site.")
        + (f" The {_MOST_SITES} largest sites are shown." if len(own) < len(errors) else ""),
        "caption",
    )


def _site_term_note(page: Page, scores: Scores) -> str:
    terms = page.store.table("brain_age_site_terms", metric="mae").set_index("removed")["value"]
    text = f"A known site's gain and offset {'are' if scores.design['site_terms_removed'] else 'are not'} removed."
    if terms.isna().any():  # an anonymous copy may withhold them
        return text
    return (
        f"{text} At known sites the default model is off by {terms[True]:.1f} years with them removed and "
        f"{terms[False]:.1f} with them left in."
    )


def draw_correlations(page: Page, several_sites: bool) -> None:
    """Topomaps and bars by region, or the strongest features where channels have no known place."""
    page.heading("Correlation with age", "reference")
    options = {"within": "Within sites", "overall": "Sites pooled"}
    pooled = several_sites and page.choose("correlation", "Correlation", options) == "overall"
    column = "r" if pooled else "r_within_sites"
    caution = " Pooled, a site's offset can pass for an effect of age." if pooled else ""
    rows = channel_correlations(page.store).dropna(subset=column)
    if rows.empty:
        strongest = strongest_correlations(page.store, 15).set_index("label")[column]
        page.figure(ranked_bars(strongest, "Pearson correlation with age"), "age-correlations")
        page.text(f"The strongest features. Topomaps need channels with 10-05 names.{caution}", "caption")
        return
    rows["label"] = [measure_label(*key) for key in zip(rows["measure"].tolist(), rows["band"].tolist(), strict=True)]
    maps = rows.groupby(["channel", "label"])[column].mean().unstack()
    complete = set(_OSCILLATORY) <= set(maps.columns)
    shown = _OSCILLATORY if complete else maps.abs().mean().nlargest(_MOST).index.tolist()
    channels = page.store.table("channels")
    figure = topomap_grid(maps[shown], channels, "Correlation", diverging=True)
    page.figure(figure, "age-correlation-maps")
    by_region = maps[shown].groupby(channels.set_index("channel")["region"]).mean().T
    by_region = by_region.loc[by_region.abs().mean(axis=1).sort_values(ascending=False).index]
    page.text(f"Raw features.{caution}", "caption")
    page.fold("Mean correlation in each region").figure(region_bars(by_region), "age-correlation-regions")


def draw_relevance(page: Page) -> None:
    """The network's relevance by group, by feature and by channel."""
    page.heading("What the network relies on", "reference")
    rows = relevance(page.store)
    # On this scale a large group does not win by its size alone.
    rows["relevance"] *= len(rows)
    title = "Relevance (1 = average)"
    grouped = rows["family"].nunique() > 1
    groups = rows["family"].map(_FAMILIES) if grouped else rows["measure"]
    pooled = groups.duplicated().any()  # if not, the groups would repeat the single inputs
    left, right = page.columns(2) if pooled else (page, page)
    right.figure(ranked_bars(rows.set_index("label")["relevance"].nlargest(10), title), "relevance-by-input")
    notation = " “A ~ B” is the coefficient of B in the regression of A." if grouped else ""
    right.text(f"The most relevant single inputs.{notation}", "caption")
    if pooled:
        means = rows["relevance"].groupby(groups).mean().nlargest(10)
        left.figure(ranked_bars(means, title), "relevance-by-group")
        left.text(f"The mean over the inputs of each {'group' if grouped else 'measure'}.", "caption")
    grid = rows.groupby(["measure", "channel"], sort=False)["relevance"].mean().unstack(sort=False)
    if grid.shape[1] > 1:
        grid = grid.loc[grid.index.isin(grid.mean(axis=1).nlargest(_MOST_GRID_ROWS).index)]
        fold = page.fold("Relevance by measure and channel")
        fold.figure(matrix(grid, "Relevance", "Channel", ""), "relevance-by-channel")
        fold.text(("A blank cell is not an input." if grid.isna().any(axis=None) else ""), "caption")
    page.text(
        "Layer-wise relevance in the NEOBA network, over held-out people. Correlated inputs share it, and it means "
        "little where the network does not beat the baselines.",
        "caption",
    )


def draw_dependencies(page: Page) -> None:
    """The mean matrix of dependency coefficients, and the search for their penalties where it ran."""
    rows = page.store.table("dependency_matrix")
    page.heading("Dependencies between features", "reference")
    means = rows.pivot(index="target", columns="predictor", values="mean").loc[_OSCILLATORY, _OSCILLATORY]
    page.figure(matrix(means, "Mean coefficient", "Predictor", "Target", diverging=True), "dependency-matrix")
    page.text(
        "Within each person, a feature's topomap is regressed on the other twelve by sparse group lasso. These are "
        "the dependency coefficients (ODC), averaged over people. On average, "
        f"{rows['nonzero'].mean():.0%} of a person's coefficients are not zero.",
        "caption",
    )
    grid = page.store.table("dependency_penalties")
    if len(grid):
        _draw_penalties(page.fold("The search for the lasso's penalties"), grid)


def _draw_penalties(page: Page, grid: pd.DataFrame) -> None:
    errors = grid.pivot(index="lambda1", columns="lambda2", values="mae")
    errors = errors.rename(index=lambda value: f"1/{1 / value:.0f}", columns="{:g}".format)
    page.figure(matrix(errors, "Error (years)", "Group penalty λ2", "Lasso penalty λ1"), "dependency-penalties")
    best = grid.loc[grid["mae"].idxmin()]
    page.text(
        f"Ridge regression's leave-one-out error on the whole reference is least at λ1 = 1/{1 / best['lambda1']:.0f}, "
        f"λ2 = {best['lambda2']:g}. Each training fold made its own choice; {best['folds']:.0f} made this one.",
        "caption",
    )


def draw_trajectories(page: Page, curves: pd.DataFrame) -> None:
    """``curves`` is the ``age_trajectories`` table."""
    page.heading("Means over the electrodes, by age", "reference")
    titles = {
        label: f"{label} ({unit})" if unit == "Hz" else label
        for label, unit in curves.drop_duplicates("label")[["label", "unit"]].fillna("").to_numpy()
    }
    page.figure(small_fans(curves.assign(feature=curves["label"]), titles, log_age=True), "age-trajectories")
    removed = ", with site terms removed" if page.store.table("brain_age_design")["site_terms_removed"].iloc[0] else ""
    page.text(f"The median, and bands that hold 50%, 90% and 95% of people{removed}. Age is on a log scale.", "caption")

    medians = curves[(curves["centile"] == 50) & curves["band"].isna()]
    fits = (
        medians.pivot(index="age", columns="measure", values="value").reindex(columns=["offset", "exponent"]).dropna()
    )
    if len(fits) > 1:
        ages = fits.iloc[np.unique(np.linspace(0, len(fits) - 1, _CURVES).round().astype(int))]
        page.figure(aperiodic_curves(ages), "aperiodic-by-age")
        page.text("The aperiodic component, from the median offset and exponent at each age.", "caption")
    if has_spectra(page.store):
        page.link("Whole spectra by age group", "lifespan")
