"""Which kinds of EEG the reference holds, how well they hold, and who fits none of them."""

from functools import partial

import numpy as np
import pandas as pd

from analysis.core.wording import count
from analysis.store.queries.phenotypes import top_merges
from dashboard.charts import phenotypes as charts
from dashboard.charts.scalp import topomap_grid
from dashboard.charts.theme import site_names
from dashboard.page import Page, PageTab
from dashboard.views.phenotypes import checks
from dashboard.views.phenotypes.person import ADJUSTED, BASES, taken_out

_MOST_MERGES = 400
_MOST_MAPPED = 4
_LISTED = 10
_BASIS = ("basis",)
_BANDS = ("delta", "theta", "alpha", "beta")
_MAPS = {"decibels": "Difference from the reference", "power": "Absolute power"}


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
        page.part("clusters", partial(_draw_clusters, basis=basis, clusters=clusters), _BASIS)
    page.tabs(
        PageTab("clusters", "Clusters", partial(_draw_clusters, basis=basis, clusters=clusters)) if scored else None,
        PageTab("tree", "Tree", partial(_draw_tree, fit=fit, clusters=clusters, verdicts=verdicts), follows=_BASIS),
        PageTab("maps", "Topomaps", partial(_draw_maps, basis=basis, clusters=clusters), ("maps", "cluster"), _BASIS),
        None if scored else PageTab("distances", "Distances", partial(_draw_distances, fit=fit, people=people)),
        PageTab("validation", "Who falls outside", partial(checks.draw_specificity, fit=fit, people=people)),
        PageTab("sites", "Site and age", partial(checks.draw_site_and_age, fit=fit, people=people)),
        PageTab("epochs", "Epochs", checks.draw_preparation),
    )
    checks.draw_method(page)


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
        left.figure(charts.dendrogram(merges, members, fit["cut"], page.site_colours), "dendrogram", opens="subject")
    curve = page.store.table("phenotype_knee", basis=fit["basis"])
    right.figure(charts.knee(curve, fit["branches"], fit["cut"]), "knee")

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
    left.figure(charts.spectra(page.store.table("phenotype_spectra", basis=basis)), "cluster-spectra")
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
    cut, name = (fit["norm_limit"], "Mahalanobis distance") if by_spread else (fit["cut"], charts.DISTANCE)
    page.figure(charts.distances(people, cut, name, page.site_colours), "distances", opens="subject")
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
