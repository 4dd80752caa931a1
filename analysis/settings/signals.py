"""Settings for preprocessing and the oscillatory features."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from analysis.core.catalog import ALPHA_RANGE
from analysis.core.section import Section


class CleaningSettings(Section):
    """How each recording is preprocessed."""

    highpass: float = Field(1.0, ge=0.25, le=4)
    """The lower edge of the passband, in Hz."""
    lowpass: float = Field(60.0, ge=20, le=80)
    """The upper edge of the passband, in Hz."""
    mains: Literal["auto", 50, 60] = "auto"
    """The line noise to notch out, in Hz. With "auto", whichever of 50 and 60 Hz stands out in the recording."""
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
