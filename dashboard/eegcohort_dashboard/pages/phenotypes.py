"""Phenotypes: which kinds of EEG the reference holds, how well they hold, and who fits none of them."""

from functools import partial

import numpy as np
import pandas as pd

from eegcohort.core.notes import count, format_p
from eegcohort.core.study_design import first_visits
from eegcohort.phenotypes.queries import phenotype_of, top_merges
from eegcohort_dashboard.pages.phenotypes_figures import (
    DISTANCE,
    by_age,
    by_site,
    confusion,
    dendrogram,
    distances,
    knee,
    spectra,
)
from eegcohort_dashboard.view.page import Page, PageTab
from eegcohort_dashboard.view.theme import site_names
from eegcohort_dashboard.widgets.scalp import topomap_grid

_MOST_MERGES = 400
_MOST_MAPPED = 4
_LISTED = 10
_BANDS = ("delta", "theta", "alpha", "beta")
_MAPS = {"decibels": "Difference from the reference", "power": "Absolute power"}
_TRANSFORMS = {"none": "None", "inverse_root": "1/√x", "root": "√x", "log": "log x", "box_cox": "Box-Cox"}
_RELIABILITIES = {
    "split_half": "Odd against even epochs, Pearson",
    "split_half_ranked": "Odd against even epochs, Spearman",
    "test_retest": "First against second half, Pearson",
    "test_retest_ranked": "First against second half, Spearman",
}
# Cohen's medium effect, and the level of the tests.
_MEDIUM_V, _LEVEL = 0.3, 0.05
ADJUSTED = "adjusted"
BASES = {
    ADJUSTED: "Bands less level, site and age",
    "all_bands": "All bands and channels",
    "theta_beta": "Central theta/beta ratio",
}


def draw(page: Page) -> None:
    if not page.require("phenotypes"):
        return
    (opening,) = page.columns(1)
    fits = page.store.table("phenotype_fits").set_index("basis", drop=False)
    offered = {name: label for name, label in BASES.items() if name in fits.index}
    basis = page.columns(2)[0].choose("basis", "Compare people on", offered)
    fit = fits.loc[basis]
    clusters = page.store.table("phenotype_clusters", basis=basis)
    columns = ["recording_id", "cluster", "distance", "within", "leaf", "held_out_within"]
    verdicts = page.store.table("phenotypes", columns, basis=basis).astype({"leaf": float})
    people = page.recordings.merge(verdicts, on="recording_id")
    scored = page.store.info["kind"] == "scored"

    finding = _scored_finding(people, clusters) if scored else _finding(fit, clusters)
    opening.finding(f"With {taken_out(page)} taken out, {finding}" if basis == ADJUSTED else finding)
    page.metrics(_headlines(fit))
    if scored:
        _draw_distances(page, fit, people)
    else:
        page.part(partial(_draw_clusters, basis=basis, clusters=clusters))
    page.tabs(
        PageTab("clusters", "Clusters", partial(_draw_clusters, basis=basis, clusters=clusters)) if scored else None,
        PageTab("tree", "Tree", partial(_draw_tree, fit=fit, clusters=clusters, verdicts=verdicts)),
        PageTab("maps", "Topomaps", partial(_draw_maps, basis=basis, clusters=clusters), ("maps", "cluster")),
        None if scored else PageTab("distances", "Distances", partial(_draw_distances, fit=fit, people=people)),
        PageTab("validation", "Who falls outside", partial(draw_specificity, fit=fit, people=people)),
        PageTab("sites", "Site and age", partial(draw_site_and_age, fit=fit, people=people)),
        PageTab("epochs", "Epochs", draw_preparation),
    )
    draw_method(page)


def _finding(fit: pd.Series, clusters: pd.DataFrame) -> str:
    found = f"{fit['n']:,} reference people form {count(len(clusters), 'cluster')}"
    if len(clusters) > 1:
        distinct = fit["silhouette"] > fit["chance_silhouette"]
        found += ", more distinct than chance" if distinct else ", with no clear gaps between them"
    found += f"; held out, {round(fit['specificity'] * fit['n']):,} of them are within the norm"
    if fit["n_others"]:
        outside = round(fit["sensitivity"] * fit["n_others"])
        found += f", and it flags {outside:,} of {count(fit['n_others'], 'person', 'people')} from other groups"
    return f"{found}."


def _scored_finding(people: pd.DataFrame, clusters: pd.DataFrame) -> str:
    return (
        f"{people['within'].sum():,} of {count(len(people), 'recording')} "
        f"{'is' if people['within'].sum() == 1 else 'are'} within the norm of the reference's "
        f"{count(len(clusters), 'cluster')}."
    )


def _headlines(fit: pd.Series) -> dict[str, str]:
    """Specificity beside sensitivity, since a wide norm has the first at no cost."""
    figures = {}
    for name in ("specificity", "sensitivity"):
        value, low, high = fit[[name, f"{name}_low", f"{name}_high"]]
        interval = f" (95% interval {low:.0%} to {high:.0%})" if pd.notna(low) else ""
        figures[name.capitalize() + interval] = f"{value:.1%}" if pd.notna(value) else "Unknown"
    if pd.notna(fit["sensitivity_at_95"]) and pd.isna(fit["norm_limit"]):
        figures["Sensitivity at 95% specificity"] = f"{fit['sensitivity_at_95']:.1%}"
    return figures


def _draw_tree(page: Page, fit: pd.Series, clusters: pd.DataFrame, verdicts: pd.DataFrame) -> None:
    members = page.everyone.merge(verdicts.dropna(subset="leaf"), on="recording_id")
    members = members[~page.is_outside(members["recording_id"])]
    page.heading("The tree and its cut", "reference")
    left, right = page.columns([2, 1])
    merges = top_merges(page.store, fit["basis"], _MOST_MERGES)
    if merges.empty:
        left.text("The tree holds the reference's people, so it is only in the reference's own store.", "info")
    else:
        left.figure(dendrogram(merges, members, fit["cut"], page.site_colours), "dendrogram", opens="subject")
    curve = page.store.table("phenotype_knee", basis=fit["basis"])
    right.figure(knee(curve, fit["branches"], fit["cut"]), "knee")

    options, strays = page.store.settings.phenotypes, fit["n"] - clusters["n"].sum()
    sentences = [f"The tree is cut {'as the settings ask' if options.clusters else 'at the knee of the curve'}."]
    if strays:
        sentences.append(
            f"A branch of under {options.min_cluster_size} people is no cluster, which leaves out "
            f"{count(strays, 'person', 'people')}."
        )
    if len(clusters) > 1:
        sentences.append(
            f"The silhouette, which is 1 for clusters far apart, is {fit['silhouette']:.2f}; simulated people with no "
            f"clusters reach {fit['chance_silhouette']:.2f} by chance."
        )
    if len(merges) == _MOST_MERGES:
        sentences.append(f"The highest {_MOST_MERGES} merges are drawn.")
    page.text(" ".join(sentences), "caption")


def _draw_clusters(page: Page, basis: str, clusters: pd.DataFrame) -> None:
    page.heading("What each cluster looks like", "reference")
    left, right = page.columns(2)
    left.figure(spectra(page.store.table("phenotype_spectra", basis=basis)), "cluster-spectra")
    left.text("Geometric mean over people, for all channels together. Shading is one standard deviation.", "caption")
    headers = {"cluster": "Cluster", "n": "People", "description": "Against the whole reference"}
    right.table(clusters[list(headers)].rename(columns=headers), "clusters")
    if basis == ADJUSTED:
        right.text(f"The spectra have {taken_out(page)} taken out.", "caption")


def _draw_maps(page: Page, basis: str, clusters: pd.DataFrame) -> None:
    page.heading("Each cluster's band power over the scalp", "reference")
    value_area, cluster_area = page.columns(2)
    value = value_area.choose("maps", "Maps show", _MAPS)
    shown = clusters["cluster"].tolist()
    if len(shown) > _MOST_MAPPED:
        shown = [int(cluster_area.choose("cluster", "Cluster", {str(each): str(each) for each in shown}))]
    maps = page.store.table("phenotype_maps", basis=basis, cluster=shown)
    by_channel = maps.pivot(index="channel", columns=["cluster", "band"], values=value)
    by_channel = by_channel[[(cluster, band) for cluster in shown for band in _BANDS]]
    by_channel.columns = [f"Cluster {cluster}, {band}" for cluster, band in by_channel.columns]
    relative = value == "decibels"
    unit = "Against the reference (dB)" if relative else "Power (µV²)"
    figure = topomap_grid(
        by_channel, page.store.table("channels"), unit, relative, shared=relative, per_row=len(_BANDS)
    )
    page.figure(figure, "cluster-maps")


def _draw_distances(page: Page, fit: pd.Series, people: pd.DataFrame) -> None:
    by_spread = pd.notna(fit["norm_limit"])
    page.heading("Distance from the reference's mean" if by_spread else "Distance to the nearest cluster", "filter")
    if people.empty:
        page.text("No recording under this filter has a phenotype.", "info")
        return
    cut, name = (fit["norm_limit"], "Mahalanobis distance") if by_spread else (fit["cut"], DISTANCE)
    page.figure(distances(people, cut, name, page.site_colours), "distances", opens="subject")
    page.text(
        f"Above the cut, so outside the norm: {(~people['within']).sum():,} of {count(len(people), 'recording')}. "
        "Every visit is a point, and reference people are not held out here.",
        "caption",
        hint="Click a point to open that person.",
    )
    far = people.nlargest(_LISTED, "distance").set_index("recording_id", drop=False)
    rows = {
        "Recording": far["recording_id"],
        "Site": site_names(far),
        "Age": far["age"],
        "Group": far["subject_group"],
        "Nearest cluster": far["cluster"],
        "Distance": far["distance"],
        "Verdict": np.where(far["within"], "Within the norm", "Outside"),
    }
    page.fold("The farthest recordings").table(
        pd.DataFrame(rows).dropna(axis=1, how="all"), "farthest", opens="subject"
    )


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
    left.figure(by_site(people), "clusters-by-site")
    if pd.isna(fit["site_v"]):
        left.text("With one site or one cluster in the reference, there is nothing to test.", "caption")
    else:
        left.text(
            f"In the whole reference, Cramér's V is {fit['site_v']:.2f} ({format_p(fit['site_p'])}): 0 if all sites "
            "have the same mix of clusters, 1 if the site decides the cluster.",
            "caption",
        )
    if (aged := people.dropna(subset="age")).empty:
        right.text("No recording here has an age. Supply one in the participants table.", "info")
        return
    right.figure(by_age(aged), "clusters-by-age")
    if pd.notna(fit["age_eta2"]):
        right.text(
            f"In the whole reference, the clusters account for {fit['age_eta2']:.0%} of the variance in age "
            f"({format_p(fit['age_p'])}).",
            "caption",
        )


def draw_specificity(page: Page, fit: pd.Series, people: pd.DataFrame) -> None:
    """How held-out reference people are judged, and how many of each group fall outside."""
    left, right = page.columns(2)
    left.heading("Specificity", "reference")
    moves = page.store.table("phenotype_confusion", basis=fit["basis"])
    left.figure(confusion(moves), "confusion")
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
    page.method(
        "phenotypes",
        "Each channel's distributions of absolute power are Box-Cox transformed, and a genetic search keeps the epochs "
        "on which all pass the Anderson-Darling test. Two people's distance is the root of their summed squared "
        "Bhattacharyya distances. One recording of each reference person enters the tree.",
        "The adjusted comparison uses log power on the same epochs. It subtracts each recording's mean over bands and "
        "channels, then a ridge regression on site and a curve of age, which is fitted again without each held-out "
        "person. Its verdict does not use the tree: a recording is outside the norm if its Mahalanobis distance from "
        "the reference's mean is beyond that of 95% of held-out reference people. It is blind to a recording that is "
        "only very large or small.",
        "A recording's phenotype is the cluster whose centre is nearest. In the other two comparisons, it is within "
        "the norm if its distance to that cluster's farthest member is under the cut. That distance is estimated from "
        "the centre, so that a norms file needs no person's data. The published rule measures it exactly.",
    )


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


def draw_phenotype(page: Page, recording_id: str) -> None:
    """The nearest cluster and the verdict on each basis, with what limits them."""
    page.heading("Phenotype")
    if not page.require("phenotypes"):
        return
    found = phenotype_of(page.store, recording_id)
    if found.empty:
        page.text("This recording has no phenotype: that needs enough clean seconds of signal at 2-30 Hz.", "info")
        return
    main = found.iloc[0]
    cluster = f"cluster {main['cluster']}: {main['description']}"
    sentence = (
        f"Their band powers are within the norm of {cluster}."
        if main["within"]
        else f"Their band powers are outside every cluster. The nearest is {cluster}."
    )
    for within in found.loc[found["basis"] == ADJUSTED, "within"]:
        sentence += f" With {taken_out(page)} taken out, they are {'within' if within else 'outside'} the norm."
    page.text(sentence)
    rows = {
        "Compared on": found["basis"].map(BASES),
        "Nearest cluster": found["cluster"].astype(str) + ": " + found["description"],
        "People in it": found["n"],
        "Distance": found["distance"],
        "Cut": found["cut"],
        "Verdict": found["within"].map({True: "Within the norm", False: "Outside"}),
    }
    page.table(pd.DataFrame(rows), "subject-phenotype")
    page.text(_limits(page, recording_id, found), "caption")
    page.link("See the clusters", "phenotypes")


def taken_out(page: Page) -> str:
    """What the adjusted basis removes, of what this cohort has."""
    others = ["site"] * (page.everyone["site"].nunique() > 1) + ["age"] * page.scene.study.has_ages
    return f"{', '.join(['level', *others[:-1]])} and {others[-1]}" if others else "the overall level"


def _limits(page: Page, recording_id: str, found: pd.DataFrame) -> str:
    main = found.iloc[0]
    sentences = [
        "A distance above the cut is outside the norm.",
        f"On all bands, that happens to {1 - main['specificity']:.1%} of held-out reference people.",
        "That comparison is of absolute power, which is not adjusted for site or age.",
    ]
    for specificity in found.loc[found["basis"] == ADJUSTED, "specificity"]:
        sentences.append(
            f"With {taken_out(page)} taken out, the distance is from the reference's mean, and {1 - specificity:.1%} "
            "are above the cut."
        )
    if pd.notna(main["branch"]):
        verdict = "within the norm" if main["held_out_within"] else "outside"
        sentences.append(f"This recording is part of the reference; held out, it is {verdict} on all bands.")
    if failing := page.store.table("phenotype_epochs", ["failing"], recording_id=recording_id)["failing"].iloc[0]:
        sentences.append(f"The distance is rough, since {failing} of its distributions could not be made Gaussian.")
    return " ".join(sentences)
