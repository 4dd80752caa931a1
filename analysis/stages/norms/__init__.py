"""The normative model: centile curves for every feature, and a z for every value."""

from pydantic import Field

from analysis.core.deviations import DEVIATION_COLUMNS
from analysis.core.section import Section
from analysis.core.stage import Stage
from analysis.core.table import BOOL, FEATURE, INT, REAL, REALS, RECORDING_ID, TEXT, Column, Table


class NormSettings(Section):
    """How centile curves are fitted and checked."""

    min_people: int = Field(15, ge=10, le=100_000)
    """A feature gets a norm when at least this many reference people have a value and an age.

    Norms without an age term, for a cohort without ages, need two thirds as many.
    """
    smooth_shape: bool = True
    """Let skew and tail weight change with age where AIC favours it. If false they are constant."""
    recalibrate: bool = True
    """Correct centiles by the reference's own quantiles where a feature's shape fits no family, as with two peaks."""
    folds: int = Field(5, ge=2, le=20)
    """Folds for the held-out z of reference people, and so for calibration. Under 100 people, 10 at least."""
    subsample_draws: int = Field(3, ge=0, le=100)
    """Draws of each smaller sample whose centiles are compared with the whole reference's; 0 leaves the check out."""


_TABLES = (
    Table(
        "centile_curves",
        "The value at each centile, on a grid of ages within the range of the feature's norm.",
        "norms",
        feature=FEATURE,
        sex=Column(TEXT, "F or M where the norm has a sex term. NULL for unknown sex, or for everyone without one."),
        age=Column(REAL, "Age in years; NULL for a norm that ignores age."),
        centile=Column(REAL, "2.5, 5, 25, 50, 75, 95 or 97.5."),
        value=Column(REAL, "The harmonized value at that centile."),
    ),
    Table(
        "norm_fits",
        "Each feature's model and its calibration on held-out people, or why it has none.",
        "norms",
        feature=FEATURE,
        n=Column(INT, "Reference people with a value and an age."),
        reason=Column(TEXT, "Why the feature has no norm; NULL where it has one."),
        distribution=Column(TEXT, "Box-Cox t, or sinh-arcsinh t where values can be zero or negative."),
        mu=Column(TEXT, "How the median follows log age: constant, linear or smooth."),
        sigma=Column(TEXT, "Likewise the SD."),
        nu=Column(TEXT, "Likewise the skew."),
        tau=Column(TEXT, "Likewise the weight of the tails."),
        sex_term=Column(BOOL, "Whether the curves differ by sex."),
        age_free=Column(BOOL, "Whether the reference has no ages, so that the norm ignores age and holds for anyone."),
        working_scale=Column(TEXT, "plain, or arcsinh where the values are too skewed for the distribution alone."),
        age_low=Column(REAL, "The youngest age that gets a centile."),
        age_high=Column(REAL, "The oldest age that gets a centile."),
        zero_share=Column(REAL, "The share of exact zeros, where they are modelled apart from the rest; else 0."),
        recalibrated=Column(BOOL, "Whether centiles are corrected for a shape that the distribution lacks."),
        far_values=Column(INT, "Outliers among the reference values, which the fit leaves out."),
        degrees=Column(REAL, "Effective degrees of freedom."),
        converged=Column(BOOL, "Whether the fit came to rest. If not, it is the best one found."),
        n_held_out=Column(INT, "People scored by a fit that had not seen them."),
        mace=Column(REAL, "Mean absolute gap between the nominal shares and those observed."),
        observed=Column(REALS, "Shares of held-out people below the 5th, 25th, 50th, 75th and 95th centiles."),
        worm=Column(REALS, "Quantiles of their z minus the normal ones, at z = -2.5, -2.25, ... 2.5."),
    ),
    Table(
        "deviations",
        "Each recording's strongest deviation from the norms in each family of measures.",
        "anonymous",
        **DEVIATION_COLUMNS,
    ),
    Table(
        "extreme_counts",
        "How many of each recording's features lie outside the 2.5th to 97.5th centile.",
        "anonymous",
        recording_id=RECORDING_ID,
        judged=Column(INT, "Features with a centile."),
        extreme=Column(INT, "Those of them that lie outside."),
    ),
    Table(
        "norm_extremes",
        "How many extreme features chance gives, from reference people scored by fits that had not seen them.",
        "norms",
        share=Column(REAL, "A share of a person's features, from 0 to 1."),
        at_least=Column(REAL, "The fraction of those people with at least this share outside the 2.5th to 97.5th."),
    ),
    Table(
        "norm_ages",
        "How many people the norms rest on at each age.",
        "norms",
        age_low=Column(REAL, "The start of the age band, in years."),
        age_high=Column(REAL, "Its end, which belongs to the next band."),
        sex=Column(TEXT, "F, M or NULL."),
        n=Column(INT, "Reference people."),
    ),
    Table(
        "norm_subsamples",
        "How centiles from random subsamples agree with those from the whole reference, for a sample of features.",
        "norms",
        feature=FEATURE,
        n=Column(INT, "People in the subsample."),
        centile_gap=Column(REAL, "Mean absolute difference in centile points, for people outside the subsample."),
        agreement=Column(REAL, "The share of them placed alike: under the 5th centile, over the 95th, or between."),
    ),
)

STAGE = Stage(name="norms", position=30, follows=("harmonization",), tables=_TABLES, scoring="saved models")
