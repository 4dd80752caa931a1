"""Brain age: predict age from the EEG, scored without leakage and beside the baselines that it must beat."""

from typing import Literal

from pydantic import Field

from analysis.core.section import Section
from analysis.core.stage import Stage
from analysis.core.table import BOOL, FEATURE, INT, REAL, RECORDING_ID, TEXT, Column, Table

MIN_PEOPLE = 20
MAX_SQUARE = 640
"""With more people than this, and more inputs too, principal components stand in for the inputs."""
MIN_CONTROLS = 10
"""A new site is calibrated on no fewer, whatever the settings: a 90% bound needs nine besides each control."""
VALIDATION_CONTROLS = 20


class BrainAgeSettings(Section):
    """How brain age is modelled and scored."""

    inputs: Literal["oscillatory", "channels", "all"] = "channels"
    """What the models get: the paper's 13 oscillatory features with their dependency coefficients; those and every
    other measure of one channel, such as band power and the alpha peak; or all features, connectivity too. A cohort
    without the 13 uses all of its features."""
    remove_site_terms: bool = True
    """Remove each site's gain and offset, learned inside the training folds. The error is reported both ways."""
    folds: int = Field(10, ge=2, le=20)
    """Cross-validation folds."""
    networks: int = Field(4, ge=3, le=20)
    """Networks in the default model's ensemble."""
    scale_maps: bool = True
    """Z-score each topomap before its dependency coefficients are found. With false, they depend on the features'
    units, as in the paper's code, and take longer."""
    lambda1: float = Field(2**-6, gt=0, lt=1)
    """The lasso penalty of the dependency coefficients, as a fraction of the one that makes them all zero."""
    lambda2: float = Field(0.1, ge=0, lt=1)
    """Their group penalty, likewise."""
    lambda_grid: bool = False
    """Choose both penalties from the paper's 10 × 10 grid inside each training fold. Several times slower."""


_SCORE = {
    "metric": Column(TEXT, "mae, r2, rmse, mape, r or mse."),
    "value": Column(REAL, "The metric's value."),
    "low": Column(REAL, "Lower end of its 95% interval."),
    "high": Column(REAL, "Upper end of its 95% interval."),
}

_SITE_SCORES = {
    "site": Column(TEXT, "The site."),
    "model": Column(TEXT, "default or baseline_median."),
    "n": Column(INT, "People."),
    "mae": Column(REAL, "Mean absolute error in years."),
    "bias": Column(REAL, "Mean of predicted minus true age."),
    "r": Column(REAL, "The correlation of predicted with true age; NULL for the baseline."),
}

_TABLES = (
    Table(
        "brain_age",
        "Each recording's brain age, from a model that has not seen the person.",
        "anonymous",
        recording_id=RECORDING_ID,
        model=Column(TEXT, "default, or exportable where a norms file was scored against."),
        predicted=Column(REAL, "Brain age in years."),
        low=Column(REAL, "Lower end of the 90% conformal interval for the true age."),
        high=Column(REAL, "Its upper end."),
        gap=Column(REAL, "Brain age minus true age."),
        corrected_gap=Column(
            REAL, "Brain age minus the mean brain age at that true age. NULL outside the fitted ages."
        ),
        gap_limit=Column(REAL, "90% of reference people of that age have a corrected gap within this, either way."),
        known_site=Column(BOOL, "Whether the model was trained at this site."),
        n_controls=Column(INT, "At a new site, the other people on whom it was calibrated. NULL where it was not."),
    ),
    Table(
        "brain_age_both",
        "Brain age from a visit's eyes-closed and eyes-open recordings together, with the person held out.",
        "anonymous",
        recording_id=Column(TEXT, "The eyes-closed recording."),
        predicted=Column(REAL, "Brain age in years."),
        low=Column(REAL, "Lower end of the 90% conformal interval for the true age."),
        high=Column(REAL, "Its upper end."),
        corrected_gap=Column(
            REAL, "Brain age minus the mean brain age at that true age. NULL outside the fitted ages."
        ),
        gap_limit=Column(REAL, "90% of reference people of that age have a corrected gap within this, either way."),
    ),
    Table(
        "brain_age_conditions",
        "The default model's k-fold scores from each condition and from both, in the people who have both.",
        "norms",
        conditions=Column(TEXT, "eyes-closed, eyes-open, both, or none for the baseline of the median age."),
        n=Column(INT, "Reference people."),
        folds=Column(INT, "Cross-validation folds."),
        **_SCORE,
    ),
    Table(
        "brain_age_design",
        "One row on how the brain age models were fitted and checked.",
        "norms",
        n_people=Column(INT, "Reference people, one recording each."),
        n_sites=Column(INT, "Sites large enough for terms of their own; 1 where sites are not told apart."),
        n_inputs=Column(INT, "Inputs of the default model."),
        feature_set=Column(TEXT, "Their name in model_scores."),
        folds=Column(INT, "Cross-validation folds."),
        site_terms_removed=Column(BOOL, "Whether site terms were removed from the inputs."),
        components=Column(INT, "Principal components that stand in for the inputs of a large cohort, else NULL."),
        sampled_people=Column(INT, "The sample on which a large cohort trains its network, SVR and forest, else NULL."),
        site_groups=Column(INT, "The groups in which many sites are held out, or NULL for one site at a time."),
    ),
    Table(
        "brain_age_coverage",
        "How often the 90% interval held the true age of held-out reference people.",
        "norms",
        model=Column(TEXT, "default or exportable."),
        validation=Column(TEXT, "kfold, site_calibrated, or site_out, whose intervals do not allow for a new site."),
        coverage=Column(REAL, "The share, 0-1."),
        half_width=Column(REAL, "The mean half-width in years."),
    ),
    Table(
        "brain_age_site_terms",
        "The default model's k-fold scores with and without site terms removed.",
        "norms",
        removed=Column(BOOL, "Whether they were removed."),
        **_SCORE,
    ),
    Table(
        "brain_age_sites",
        "Error at each site of five or more people, when the model was trained without that site.",
        "norms",
        **_SITE_SCORES,
    ),
    Table(
        "brain_age_calibrated_sites",
        f"The same when {VALIDATION_CONTROLS} other people of the site calibrate it. Baseline: their median age.",
        "norms",
        **_SITE_SCORES,
    ),
    Table(
        "brain_age_groups",
        "K-fold scores within age groups.",
        "norms",
        age_group=Column(TEXT, "The ages."),
        model=Column(TEXT, "default or network, trained on all ages; network_within or median_within, on the group."),
        n=Column(INT, "People."),
        **_SCORE,
    ),
    Table(
        "brain_age_blend",
        "The weight of each candidate in the default model, averaged over the folds.",
        "norms",
        member=Column(TEXT, "The candidate, as named in model_scores."),
        weight=Column(REAL, "0-1. What the weights leave of 1 goes to the mean age."),
    ),
    Table(
        "brain_age_relevance",
        "Layer-wise relevance of each input of the network, over held-out people.",
        "norms",
        input=Column(TEXT, "A feature, or a dependency coefficient as target ~ predictor."),
        family=Column(TEXT, "aperiodic, periodic, ratio, relative, odc, or other."),
        measure=Column(TEXT, "The measure in words; NULL for a dependency coefficient."),
        channel=Column(TEXT, "The channel, for a feature of one channel."),
        relevance=Column(REAL, "Mean absolute relevance, as a share of all inputs'."),
    ),
    Table(
        "age_correlations",
        "Pearson correlation of each raw feature with age, in the reference.",
        "norms",
        feature=FEATURE,
        r=Column(REAL, "Over all sites."),
        r_within_sites=Column(REAL, "After taking each site's mean from the feature and from age."),
    ),
    Table(
        "age_trajectories",
        "Centile curves of each measure's mean over the electrodes, in the reference, with any site terms removed.",
        "norms",
        measure=Column(TEXT, "The measure."),
        band=Column(TEXT, "Its band, if it has one."),
        label=Column(TEXT, "Both in words."),
        unit=Column(TEXT, "The unit of the value."),
        age=Column(REAL, "Years."),
        centile=Column(REAL, "2.5, 5, 25, 50, 75, 95 or 97.5."),
        value=Column(REAL, "The value at that centile and age."),
    ),
    Table(
        "dependency_matrix",
        "The reference's mean dependency coefficients (ODC).",
        "norms",
        target=Column(TEXT, "The oscillatory feature that is regressed, in words."),
        predictor=Column(TEXT, "The one that it is regressed on."),
        mean=Column(REAL, "The mean coefficient."),
        nonzero=Column(REAL, "The share of people in whom it is not zero."),
    ),
    Table(
        "dependency_penalties",
        "The optional search for the penalties of the dependency coefficients.",
        "norms",
        lambda1=Column(REAL, "The lasso penalty."),
        lambda2=Column(REAL, "The group penalty."),
        mae=Column(REAL, "Leave-one-out error of ridge regression on the whole reference, in years."),
        folds=Column(INT, "How many training folds chose this pair."),
    ),
)

STAGE = Stage(
    name="brain_age",
    position=40,
    follows=("quality",),
    reads=("harmonization",),
    tables=_TABLES,
    scoring="saved models",
)
