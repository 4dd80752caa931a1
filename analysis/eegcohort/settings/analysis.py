"""Settings for preprocessing, the features and each stage."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from eegcohort.core.catalog import (
    ALPHA_RANGE,
    GRAPHS,
    MEASURES,
    POWER_BANDS,
    THIRTY_TWO,
    of_family,
    standard_directions,
)
from eegcohort.settings.inputs import Section

_NOT_AVERAGED = ("asymmetry", "graph", "reactivity")  # reactivity has the means that band power has
_OLD_NAMES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}
_NARROWEST = 1.0  # Hz: two steps of the spectrum
MIN_PEOPLE = 20
MAX_SQUARE = 640
"""With more people than this, and more inputs too, principal components stand in for the inputs."""
MIN_CONTROLS = 10
"""A new site is calibrated on no fewer, whatever the settings: a 90% bound needs nine besides each control."""
VALIDATION_CONTROLS = 20
MIN_SITE_PEOPLE = 5


class CleaningSettings(Section):
    """How each recording is preprocessed."""

    highpass: float = Field(1.0, ge=0.25, le=4)
    """The lower edge of the passband, in Hz."""
    lowpass: float = Field(60.0, ge=20, le=80)
    """The upper edge of the passband, in Hz."""
    mains: Literal["auto", 50, 60] = "auto"
    """The line noise to notch out, in Hz. With "auto", whichever of 50 and 60 Hz stands out in the recording."""
    remove_interference: bool = True
    """Remove steady lines at other frequencies than the mains, with their harmonics and sidebands."""
    ransac: bool = True
    """Also look for bad channels by pyprep's RANSAC, in recordings with at least 48 good channels."""
    ica: bool = True
    """Remove artifact components by ICA and ICLabel."""
    artifact_probability: float = Field(0.7, gt=0, lt=1)
    """Remove a component when ICLabel's five artifact classes together are more probable than this."""
    iclabel_rate: Literal["recorded", "resampled"] = "recorded"
    """Under 200 Hz, ICLabel sees a recording at its own rate; or at 200 Hz, as for norms before format 3."""
    reject_microvolts: float = Field(100.0, ge=20)
    """Drop the time around a sample that is beyond this and beyond 6 robust SDs of its channel."""
    min_seconds: float = Field(20.0, ge=5)
    """The least signal from which a recording is measured."""
    max_seconds: Annotated[float, Field(ge=20)] | Literal["all"] = 240.0
    """Features come from the first so many seconds of clean signal, before people grow drowsy; or from "all"."""
    montage: Literal[19, 32] = 19
    """The target montage: the 19 channels of 10-20, or 32 channels."""
    rest_from: Literal["montage", "all"] = "montage"
    """The electrodes behind REST: the target montage's, so that every cap gives the same values, or all good ones."""
    rest_method: Literal["reference", "smoothed"] = "reference"
    """REST adds one signal to every electrode; or smooths them through the head model, as norms before format 3 did."""


class SpectralSettings(Section):
    """The oscillatory features."""

    max_peaks: Annotated[int, Field(ge=1, le=8)] | Literal["all"] = 3
    """The most peaks fitted to one channel's spectrum, from 1 to 8, or "all" for no limit."""
    min_peak_height: float = Field(0.2, ge=0)
    """The least height of a peak above the aperiodic fit, in log10 power."""
    peak_width: tuple[float, float] = (1.0, 8.0)
    """The least and the greatest bandwidth of a peak, in Hz."""
    alpha_range: tuple[float, float] = ALPHA_RANGE
    """The alpha peak is the highest fitted peak between these frequencies, in Hz."""
    fit_range: tuple[float, float] | None = None
    """The frequencies of the spectral fit, in Hz, such as [2, 40]. Default: the paper's 1.17 to 19.14."""
    trim_to_passband: bool = False
    """Leave the bins beyond a recording's passband out of its ratios and its fit, as norms before format 3 need."""
    knee: bool = False
    """Let the aperiodic part bend at a knee, as a wide range often needs."""
    min_r_squared: float = Field(0.8, ge=0, le=1)
    """A channel's spectral fit is flagged as poor where its R² is below this. Its values are kept."""
    source_palosi: bool = False
    """Also compute PaLOSi at the sources, by sLORETA. The Quality page shows it; it excludes no recording."""

    @model_validator(mode="after")
    def _ranges_rise(self) -> Self:
        for name in ("peak_width", "alpha_range"):
            low, high = getattr(self, name)
            if not 0 < low < high:
                raise ValueError(f"{name} must be two positive numbers, the smaller first")
        if self.fit_range and not (0.5 <= self.fit_range[0] <= self.fit_range[1] - 4 and self.fit_range[1] <= 48):
            raise ValueError("fit_range must span 4 Hz or more, from 0.5 Hz up and below line noise, to 48 Hz at most")
        return self


if TYPE_CHECKING:
    MetricName = str
    GraphName = str
else:
    MetricName = Literal[of_family("connectivity")]
    GraphName = Literal[tuple(GRAPHS)]


class ConnectivitySettings(Section):
    """Which connectivity features are measured, and on how much signal."""

    metrics: tuple[MetricName, ...] = ("psi",)
    """The metrics, each for every pair of channels in seven bands. The first predicts scores; the others are compared
    with it. An empty list measures none."""
    graph: tuple[GraphName, ...] = ()
    """Graph measures of each metric's weighted network, in each band."""
    seconds: float = Field(20.0, ge=5, le=3600)
    """The length of clean signal behind each estimate, the same for everyone. A shorter recording gets none."""
    windows: int = Field(6, ge=1, le=100)
    """A feature is the mean of at most this many such estimates, from the start of the clean signal."""
    part_seconds: float = Field(120.0, ge=5, le=3600)
    """The length of each of the retest's five half-overlapping parts. It takes three times as much clean signal."""

    @model_validator(mode="after")
    def _parts_hold_a_window(self) -> Self:
        if self.part_seconds < self.seconds:
            raise ValueError(f"part_seconds must be at least seconds. Set part_seconds = {self.seconds:g} or more")
        return self


class SingleChannelSettings(Section):
    """Band power and the nonlinear measures."""

    segments: int = Field(12, ge=1, le=200)
    """Each measure is the median over at most this many clean 20.48 s segments, the earliest first."""
    min_segments: int = Field(1, ge=1, le=200)
    """A recording with fewer clean segments gets no single-channel measures."""
    unbroken_share: float = Field(0.5, ge=0, le=1)
    """Where unbroken segments are too few, or hold less than this share of the clean signal that is wanted, band power
    and the Higuchi dimension come from segments made up of shorter stretches."""
    pmp_channels: tuple[str, ...] | Literal["all"] = ("P3",)
    """Where to compute the in-phase matrix profile, by far the costliest measure: a list of channels, or "all"."""

    @field_validator("pmp_channels")
    @classmethod
    def _in_a_montage(cls, channels: tuple[str, ...] | str) -> tuple[str, ...] | str:
        if channels != "all" and (unknown := [channel for channel in channels if channel not in THIRTY_TWO]):
            raise ValueError(f"no target montage has {', '.join(unknown)}. Choose from {', '.join(THIRTY_TWO)}")
        return channels

    @model_validator(mode="after")
    def _enough_segments(self) -> Self:
        if self.min_segments > self.segments:
            raise ValueError(f"min_segments ({self.min_segments}) is above segments ({self.segments}). Lower it")
        return self


if TYPE_CHECKING:
    Averaged = str
    PowerBand = str
else:
    Averaged = Literal[tuple(key for key, measure in MEASURES.items() if measure.family not in _NOT_AVERAGED)]
    PowerBand = Literal[tuple(POWER_BANDS)]


def _check_names(names: dict, what: str) -> None:
    for name in names:
        if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name):
            raise ValueError(f'"{name}" cannot name a {what}. Use lower-case letters, digits and single underscores')


class BandSettings(Section):
    """The lab's own bands. Each gives absolute and relative power at every channel, beside the papers' bands."""

    fixed: dict[str, tuple[float, float]] = Field(default_factory=dict)
    """Edges in Hz, by name, such as { low_alpha = [8, 10], high_alpha = [10, 13] }."""
    anchored: dict[str, tuple[float, float]] = Field(default_factory=dict)
    """Edges in Hz from each recording's alpha peak, by name, such as { upper_alpha = [0, 2], theta = [-6, -4] }."""
    total: tuple[float, float] = (1.0, 30.0)
    """Relative power is a share of the power between these frequencies, in Hz. A band beyond them has none."""

    @model_validator(mode="after")
    def _usable_bands(self) -> Self:
        _check_names(self.fixed | self.anchored, "band")
        if both := self.fixed.keys() & self.anchored.keys():
            raise ValueError(f"{', '.join(sorted(both))} is both fixed and anchored. Give each band its own name")
        for name, (low, high) in [*self.fixed.items(), *self.anchored.items(), ("total", self.total)]:
            if high - low < _NARROWEST or (low <= 0 and name not in self.anchored):
                raise ValueError(f"{name} must be 1 Hz wide or more, the lower edge first, and lie above 0 Hz")
        return self


class SummarySettings(Section):
    """Features that sum up channels: whole-head and regional means, and left-right asymmetry."""

    means: tuple[Averaged, ...] = (
        *("exponent", "theta_beta_ratio", "relative_power", "alpha_peak", "power"),
        *("custom_power", "custom_relative_power", "hfd", "lzc", "dfa"),
        *of_family("connectivity"),
    )
    """The measures that get a mean over the whole head and in each region. Connectivity gets the first only."""
    regions: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """The lab's own regions, such as { midline = ["Fz", "Cz", "Pz"] }. They join frontal, central, temporal,
    parietal and occipital, or replace the one of their name."""
    asymmetry: tuple[PowerBand, ...] = ("theta", "alpha", "beta")
    """The bands in which each left-right pair of electrodes gets ln(right power) - ln(left power)."""

    @field_validator("regions")
    @classmethod
    def _of_electrodes(cls, regions: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
        if not regions:
            return regions
        _check_names(regions, "region")
        known = {name.lower(): name for name in standard_directions()} | _OLD_NAMES
        for name, channels in regions.items():
            if name == "whole_head":
                raise ValueError("whole_head is the mean of all channels. Choose another name")
            if unknown := [channel for channel in channels if channel.lower() not in known]:
                raise ValueError(f'{name} lists {", ".join(unknown)}. Give 10-05 names, such as "Fz"')
            if not channels:
                raise ValueError(f"{name} lists no electrode")
        return {name: tuple(dict.fromkeys(known[each.lower()] for each in given)) for name, given in regions.items()}


class DerivativeSettings(Section):
    """The preprocessed EEG, for use in other programs."""

    folder: Path | None = None
    """Save each preprocessed recording here, as BIDS derivatives. It must be new, empty, or written by this setting."""


class QualitySettings(Section):
    """Which recordings are kept out of the fits. Changing these reprocesses no recording."""

    exclude_verdicts: tuple[Literal["OK", "Bad"], ...] = ("Bad",)
    """The verdicts that exclude a recording. An empty list excludes none by verdict."""
    ratios: Literal["nonrhythmic", "broadband"] = "nonrhythmic"
    """The signal whose amplitude ratios give the verdict: that outside the 4-13 Hz rhythms, or all, as published."""
    max_palosi: float | None = Field(None, gt=0, le=1)
    """A final PaLOSi above this excludes a recording; 1 excludes none. Unset, a PaLOSi over 0.7 excludes only
    where neither a strong rhythm nor a sparse layout explains it."""
    exclude_outliers: bool = False
    """Exclude the cohort's spectral outliers. By default they are only flagged."""
    outlier_quantile: float = Field(0.975, ge=0.5, lt=1)
    """The chi-square quantile of robust distance beyond which a spectrum is an outlier."""
    batch_columns: tuple[str, ...] | None = None
    """Columns that name the equipment, and count as batches; [] for none. Default: device, amplifier, cap, operator,
    batch and their like."""
    decisions: Path | None = None
    """A reviewer's table of recording_id, decision (include or exclude), note and condition. It overrides the rules."""
    marks: Path | None = None
    """The Quality page's file of marks, STORE.review.csv; --use-marks sets it. They override the decisions."""


class HarmonizationSettings(Section):
    """How site effects are removed."""

    method: Literal["robust", "combat"] = "robust"
    """robust: on each feature's own scale, with a variance that follows age. combat: the published method."""
    covariance: bool = False
    """Also align the correlations between features. A harmonized value then depends on the person's other features."""
    age: Literal["spline", "linear"] = "spline"
    """How age is protected: as a natural spline of log age, or as the paper's straight line."""
    covariates: tuple[str, ...] = ("sex",)
    """What else is protected: sex, group, or columns of a participants table. Never list a score to be predicted."""
    keep_in_bounds: bool = True
    """Keep harmonized values within the bounds of their measure. With combat, this uses a log or logit scale."""
    min_site_people: int = Field(5, ge=3)
    """A site with fewer reference people is left out of the fit, and its values are marked as unadjusted."""
    min_calibration_people: int = Field(10, ge=3)
    """When scoring, a new site with fewer reference people is not calibrated, and is marked as unadjusted."""

    @model_validator(mode="after")
    def _calibration_is_no_laxer(self) -> Self:
        if self.min_calibration_people < self.min_site_people:
            raise ValueError("min_calibration_people must be at least min_site_people; raise it to match")
        return self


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


class AttentionSettings(Section):
    """How scores are predicted."""

    scores: tuple[str, ...] = ()
    """The numeric columns of a participants table to predict."""
    features: tuple[str, ...] = ()
    """The families or measures to predict from, such as "aperiodic" or "relative_power". By default, connectivity, or
    every feature where there is none."""
    min_people: int = Field(20, ge=15)
    """A score that fewer people have gets a reason in place of a model."""
    max_people: int = Field(2000, ge=100, le=10_000)
    """Models are fitted and validated on a random sample of at most this many people, then applied to the rest."""
    repeats: int = Field(20, ge=1, le=100)
    """Repeats of five-fold cross-validation. Over 500 people, fewer are needed and fewer are run."""
    permutations: int = Field(199, ge=19, le=100_000)
    """Shuffles of the score behind the permutation p, which is at least 1 / (permutations + 1)."""
    threshold: Annotated[float, Field(ge=-1.5, le=1.5)] | Literal["npog"] = 0.0
    """The selection threshold, in SDs above the mean absolute correlation. With "npog", each training fold takes the
    most stable threshold of its own sweep."""
    cluster_correlation: float = Field(0.8, gt=0, le=1)
    """Selected features whose mean correlation is above this are averaged."""
    published: bool = False
    """Also run the paper's protocol, which selects and tunes on everyone first. Its figures are optimistic."""

    @field_validator("scores")
    @classmethod
    def _each_once_and_not_age(cls, scores: tuple[str, ...]) -> tuple[str, ...]:
        if "age" in scores:
            raise ValueError("age is predicted by the brain age stage. Remove it from the list")
        return tuple(dict.fromkeys(scores))


class StabilitySettings(Section):
    """How repeat visits are compared."""

    level: float = Field(0.95, ge=0.5, lt=1)
    """The share of a stable person's visits that their own range holds. A visit outside it is flagged."""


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
