"""Phenotypes: clusters of reference people with like band powers, and each recording's place among them."""

from pydantic import Field

from analysis.core.section import Section
from analysis.core.stage import Stage
from analysis.core.table import BOOL, INT, REAL, RECORDING_ID, TEXT, Column, Table


class PhenotypeSettings(Section):
    """How EEG phenotypes are found. Changing these reprocesses no recording."""

    merge_epochs: bool = True
    """Extend a recording whose split-half reliability is under 0.8 with epochs joined from its half-epochs."""
    min_kept: float = Field(0.5, ge=0.5, le=1)
    """The least share of a recording's epochs that the genetic search keeps. 1 keeps them all."""
    generations: int = Field(100, ge=1, le=10_000)
    """The search gives up after this many generations, and its best subset is used."""
    consistency_people: int = Field(30, ge=0)
    """The search is repeated for this many reference people, to check that it finds the same distributions."""
    clusters: int | None = Field(None, ge=1, le=15)
    """Cut each tree into this many branches. By default it is cut at the knee."""
    min_cluster_size: int = Field(5, ge=3)
    """A branch with fewer people is no cluster: it defines no norm, and nothing of it enters a norms file."""


_BASIS = Column(
    TEXT,
    "What people are compared on: all_bands (four a channel), theta_beta (at or near C3, Cz, C4), or adjusted (all "
    "bands, less the overall level, site and age).",
)
_CLUSTER = Column(INT, "The cluster, from 1 by falling size.")

_TABLES = (
    Table(
        "phenotypes",
        "Each recording's nearest cluster.",
        "anonymous",
        recording_id=RECORDING_ID,
        basis=_BASIS,
        cluster=Column(INT, "The cluster whose centre is nearest."),
        distance=Column(
            REAL,
            "The estimated Bhattacharyya distance to that cluster's farthest member. On the adjusted basis, the "
            "Mahalanobis distance from the reference's mean, as a root mean square.",
        ),
        within=Column(BOOL, "Whether the distance is under the cut, or on the adjusted basis within norm_limit."),
        branch=Column(INT, "The cluster that the tree puts it in; 0 for a branch too small; NULL if not in the tree."),
        leaf=Column(INT, "Its place along the dendrogram."),
        held_out_cluster=Column(INT, "Its nearest cluster when the tree is grown without it."),
        held_out_within=Column(BOOL, "Its verdict when the tree is grown without it."),
    ),
    Table(
        "phenotype_epochs",
        "How reliable each recording's epochs are, and which the genetic search keeps.",
        "anonymous",
        recording_id=RECORDING_ID,
        epochs=Column(INT, "Clean one-second epochs."),
        split_half=Column(REAL, "Pearson's r between odd and even epochs' maps, in the weakest band, before merging."),
        split_half_ranked=Column(REAL, "The same with Spearman's r."),
        test_retest=Column(REAL, "Pearson's r between the first and second half's maps, in the weakest band."),
        test_retest_ranked=Column(REAL, "The same with Spearman's r."),
        merged_epochs=Column(INT, "Epochs added by joining half-epochs."),
        merged_split_half=Column(REAL, "split_half with the added epochs, which reuse the same data."),
        kept_epochs=Column(INT, "Epochs that the search keeps, added ones included."),
        failing=Column(INT, "Distributions, of 76, that still fail the Anderson-Darling test; 0 if it converged."),
        repeat_p=Column(REAL, "The least Kolmogorov-Smirnov p between repeated searches; NULL if not repeated."),
        repeat_overlap=Column(REAL, "The mean share of kept epochs that two repeated searches have in common."),
    ),
    Table(
        "phenotype_transforms",
        "How Gaussian each transform makes the reference's power distributions, before the search.",
        "norms",
        transform=Column(TEXT, "none, inverse_root, root, log or box_cox."),
        gaussian=Column(REAL, "The mean share of a person's distributions that pass the Anderson-Darling test."),
    ),
    Table(
        "phenotype_fits",
        "Each tree's cut, and how well its clusters hold.",
        "norms",
        basis=_BASIS,
        n=Column(INT, "Reference people in the tree."),
        branches=Column(INT, "The place of the cut on the knee curve."),
        cut=Column(REAL, "The distance at which the tree is cut."),
        norm_limit=Column(REAL, "On the adjusted basis, the distance that 95% of held-out people are within."),
        silhouette=Column(REAL, "The mean silhouette of the clustered people; NULL for one cluster."),
        chance_silhouette=Column(REAL, "The best silhouette of 19 simulated single clouds of the same shape."),
        folds=Column(INT, "Cross-validation folds; n for leave-one-out."),
        specificity=Column(REAL, "The share of held-out reference people who are within the norm."),
        specificity_low=Column(REAL, "Lower end of its 95% interval."),
        specificity_high=Column(REAL, "Upper end of its 95% interval."),
        published_specificity=Column(REAL, "The same with the exact distance to the farthest member."),
        n_others=Column(INT, "Included people outside the reference groups."),
        sensitivity=Column(REAL, "The share of them who are outside the norm at their first visit."),
        sensitivity_low=Column(REAL, "Lower end of its 95% interval."),
        sensitivity_high=Column(REAL, "Upper end of its 95% interval."),
        sensitivity_at_95=Column(REAL, "The sensitivity of a cut with 95% specificity; NULL under 19 in the tree."),
        site_v=Column(REAL, "Cramér's V between branch and site; NULL for one site or one cluster."),
        site_p=Column(REAL, "The chi-square test's p."),
        age_eta2=Column(REAL, "The share of the variance in age that lies between branches."),
        age_p=Column(REAL, "The F test's p."),
    ),
    Table(
        "phenotype_knee",
        "The curve whose knee sets the cut.",
        "norms",
        basis=_BASIS,
        branches=Column(INT, "Branches, not counting a few far strays."),
        distance=Column(REAL, "The greatest distance inside any of them."),
    ),
    Table(
        "phenotype_tree",
        "The dendrogram: a row for each merge of two branches.",
        "anonymous",
        basis=_BASIS,
        height=Column(REAL, "The greatest distance between the two branches' people."),
        left_place=Column(REAL, "Where the left branch stands, on the scale of phenotypes.leaf."),
        left_height=Column(REAL, "Its own height; 0 for one person."),
        right_place=Column(REAL, "Where the right branch stands."),
        right_height=Column(REAL, "Its own height; 0 for one person."),
        cluster=Column(INT, "The cluster that holds both; 0 if none does."),
    ),
    Table(
        "phenotype_clusters",
        "The clusters.",
        "norms",
        basis=_BASIS,
        cluster=_CLUSTER,
        n=Column(INT, "Reference people in its branch."),
        description=Column(TEXT, "How it differs from the clustered reference as a whole."),
    ),
    Table(
        "phenotype_confusion",
        "Where the people of each cluster go when they are held out.",
        "norms",
        basis=_BASIS,
        cluster=_CLUSTER,
        held_out_cluster=Column(INT, "Their nearest cluster when held out; 0 if they fall outside the norm."),
        n=Column(INT, "People."),
    ),
    Table(
        "phenotype_spectra",
        "Each cluster's spectrum, averaged over channels.",
        "norms",
        basis=_BASIS,
        cluster=_CLUSTER,
        frequency=Column(REAL, "Hz."),
        power=Column(REAL, "The geometric mean over its people, in µV²/Hz."),
        spread=Column(REAL, "The geometric SD over its people: a factor."),
    ),
    Table(
        "phenotype_maps",
        "Each cluster's absolute band power at each channel.",
        "norms",
        basis=_BASIS,
        cluster=_CLUSTER,
        band=Column(TEXT, "delta (2-3.5 Hz), theta (3.5-7), alpha (7-13) or beta (13-30)."),
        channel=Column(TEXT, "The channel."),
        power=Column(REAL, "The geometric mean over its people and their kept epochs, in µV²."),
        decibels=Column(REAL, "Its ratio to that of the clustered reference as a whole, in dB."),
    ),
)

STAGE = Stage(name="phenotypes", position=70, follows=("quality",), tables=_TABLES, scoring="saved models")
