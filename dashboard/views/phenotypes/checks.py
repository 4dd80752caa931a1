"""Whether the phenotypes can be trusted: what else they follow, their specificity, and the data beneath them."""

import pandas as pd

from analysis.core.visits import first_visits
from analysis.core.wording import count
from dashboard.charts import phenotypes as charts
from dashboard.page import Page
from dashboard.views.phenotypes.person import ADJUSTED

_TRANSFORMS = {"none": "None", "inverse_root": "1/√x", "root": "√x", "log": "log x", "box_cox": "Box-Cox"}
_RELIABILITIES = {
    "split_half": "Odd against even epochs, Pearson",
    "split_half_ranked": "Odd against even epochs, Spearman",
    "test_retest": "First against second half, Pearson",
    "test_retest_ranked": "First against second half, Spearman",
}
# Cohen's medium effect, and the level of the tests.
_MEDIUM_V, _LEVEL = 0.3, 0.05


def draw_site_and_age(page: Page, fit: pd.Series, people: pd.DataFrame) -> None:
    """Clusters against site and age."""
    page.heading("Clusters against site and age", "filter")
    if fit["basis"] != ADJUSTED and fit["site_v"] >= _MEDIUM_V and fit["site_p"] < _LEVEL:
        page.text(
            "The clusters go with site. Absolute power is not harmonized, so a cluster may partly be an amplifier.",
            "warning",
        )
    if people.empty:
        page.text("No recording under this filter has a phenotype.", "info")
        return
    left, right = page.columns(2)
    left.figure(charts.by_site(people), "clusters-by-site")
    if pd.isna(fit["site_v"]):
        left.text("With one site or one cluster in the reference, there is nothing to test.", "caption")
    else:
        left.text(
            f"In the whole reference, Cramér's V is {fit['site_v']:.2f} ({_p(fit['site_p'])}): 0 if all sites have the "
            "same mix of clusters, 1 if the site decides the cluster.",
            "caption",
        )
    if (aged := people.dropna(subset="age")).empty:
        right.text("No recording here has an age. Supply one in the participants table.", "info")
        return
    right.figure(charts.by_age(aged), "clusters-by-age")
    if pd.notna(fit["age_eta2"]):
        right.text(
            f"In the whole reference, the clusters account for {fit['age_eta2']:.0%} of the variance in age "
            f"({_p(fit['age_p'])}).",
            "caption",
        )


def draw_specificity(page: Page, fit: pd.Series, people: pd.DataFrame) -> None:
    """How held-out reference people are judged, and how many of each group fall outside."""
    left, right = page.columns(2)
    left.heading("Specificity", "reference")
    moves = page.store.table("phenotype_confusion", basis=fit["basis"])
    left.figure(charts.confusion(moves), "confusion")
    scheme = "one at a time" if fit["folds"] == fit["n"] else f"in {fit['folds']} folds"
    home = moves.loc[moves["cluster"] == moves["held_out_cluster"], "n"].sum() / moves["n"].sum()
    left.text(
        f"Held out {scheme}, {fit['specificity']:.1%} of {fit['n']:,} people are within the norm (95% interval "
        f"{fit['specificity_low']:.1%} to {fit['specificity_high']:.1%}; {fit['published_specificity']:.1%} by the "
        f"published rule). Of those in a cluster, {home:.0%} return to it.",
        "caption",
    )

    right.heading("Who falls outside", "filter")
    first = first_visits(people)
    outside = ~first["held_out_within"].astype("boolean").fillna(first["within"]).astype(bool)
    groups = outside.groupby([first["subject_group"].fillna("No group"), first["in_reference"]]).agg(["size", "sum"])
    rows = {
        "Group": groups.index.get_level_values(0),
        "In the reference": groups.index.get_level_values(1).map({True: "Yes", False: "No"}),
        "People": groups["size"].to_numpy(),
        "Outside": groups["sum"].to_numpy(),
        "Outside (%)": (100 * groups["sum"] / groups["size"]).round(1).to_numpy(),
    }
    if len(groups):
        right.table(pd.DataFrame(rows), "outside-by-group")
    if fit["n_others"]:
        sensitivity = (
            f"Over the whole fitted cohort, the norm flags {fit['sensitivity']:.0%} of the "
            f"{count(fit['n_others'], 'person', 'people')} from other groups: that is its sensitivity."
        )
    else:
        sensitivity = "Everyone is in the reference, so sensitivity is unknown: the norm may be too wide to flag much."
    right.text(f"Each person's first visit; reference people are held out. {sensitivity}", "caption")


def draw_preparation(page: Page) -> None:
    """Reliability, the transforms, and how the genetic search went."""
    left, right = page.columns(2)
    right.heading("Transforms", "reference")
    transforms = page.store.table("phenotype_transforms")
    passing = {"Transform": transforms["transform"].map(_TRANSFORMS), "Gaussian (%)": 100 * transforms["gaussian"]}
    right.table(pd.DataFrame(passing).round(1), "transforms")
    right.text("The share of a person's distributions that pass as Gaussian before the search.", "caption")

    epochs = page.store.table("phenotype_epochs")
    repeated = epochs.dropna(subset="repeat_p")
    epochs = epochs.merge(page.recordings[["recording_id"]])
    if len(epochs):
        left.heading("Reliability before merging", "filter")
        values = epochs[list(_RELIABILITIES)]
        rows = {
            "Agreement of topomaps": _RELIABILITIES.values(),
            "Median r": values.median(),
            "Least r": values.min(),
        }
        left.table(pd.DataFrame({name: list(column) for name, column in rows.items()}).round(2), "reliability")
        left.text("Each recording counts by its weakest band. A band with an even map has a low r.", "caption")
        page.text(_search_in_words(epochs))
    if len(repeated):
        page.text(
            f"The search was repeated for {count(len(repeated), 'person', 'people')}. For "
            f"{(repeated['repeat_p'] >= _LEVEL).sum()} of them, no distribution differs between runs "
            f"(Kolmogorov-Smirnov). Two runs share {repeated['repeat_overlap'].mean():.0%} of their epochs."
        )


def draw_method(page: Page) -> None:
    """The method in short, and the stage's notes."""
    fold = page.fold("Method")
    fold.text(
        "Each clean second gives absolute power in delta (2-3.5 Hz), theta (3.5-7), alpha (7-13) and beta (13-30) at "
        "each channel. These distributions are Box-Cox transformed, and a genetic search keeps the epochs on which "
        "all pass the Anderson-Darling test. Two people's distance is the root of their summed squared Bhattacharyya "
        "distances. One recording of each reference person enters a complete-linkage tree."
    )
    fold.text(
        "The adjusted comparison uses log power on the same epochs. It subtracts each recording's mean over bands and "
        "channels, then a ridge regression on site and a curve of age, which is fitted again without each held-out "
        "person. Its verdict does not use the tree: a recording is outside the norm if its Mahalanobis distance from "
        "the reference's mean is beyond that of 95% of held-out reference people. It is blind to a recording that is "
        "only very large or small."
    )
    fold.text(
        "A recording's phenotype is the cluster whose centre is nearest. In the other two comparisons, it is within "
        "the norm if its distance to that cluster's farthest member is under the cut. That distance is estimated from "
        "the centre, so that a norms file needs no person's data. The published rule measures it exactly."
    )
    for note in page.store.table("notes", stage="phenotypes")["note"]:
        fold.text(note, "info")


def _search_in_words(epochs: pd.DataFrame) -> str:
    merged = epochs[epochs["merged_epochs"] > 0]
    kept = epochs["kept_epochs"] / (epochs["epochs"] + epochs["merged_epochs"])
    text = (
        f"The search made all distributions Gaussian for {(epochs['failing'] == 0).sum():,} of "
        f"{count(len(epochs), 'recording')}, and kept a median {kept.median():.0%} of the epochs."
    )
    if merged.empty:
        return f"{text} No recording was extended by merging half-epochs."
    return (
        f"{text} Merging half-epochs extended {len(merged):,}, and took their median split-half r from "
        f"{merged['split_half'].median():.2f} to {merged['merged_split_half'].median():.2f} by reusing the same data."
    )


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"
