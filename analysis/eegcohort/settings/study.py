"""The settings of a study: typed, with every key optional."""

from collections.abc import Collection
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from eegcohort.core.catalog import LOBES
from eegcohort.core.conditions import opposite
from eegcohort.core.pages import PAGES
from eegcohort.settings.analysis import (
    AttentionSettings,
    BandSettings,
    BrainAgeSettings,
    CleaningSettings,
    ConnectivitySettings,
    DerivativeSettings,
    HarmonizationSettings,
    NormSettings,
    PhenotypeSettings,
    QualitySettings,
    SingleChannelSettings,
    SpectralSettings,
    StabilitySettings,
    SummarySettings,
)
from eegcohort.settings.inputs import CohortSettings, ColumnSettings, RecordingSettings, Section, TableSettings


class ViewSettings(Section):
    """A named view, listed in the dashboard's menu. A talk steps through the views in order."""

    name: str = Field(min_length=1, max_length=200)
    """The view's title in the menu and in a talk."""
    url: str
    """A link from "Copy link", or just its end, such as "lifespan?sex=F"."""

    @field_validator("url")
    @classmethod
    def _names_a_page(cls, url: str) -> str:
        if page_of(url) not in PAGES:
            raise ValueError(f"names no page. Paste a link from the dashboard, or start with one of {', '.join(PAGES)}")
        return url


class HypothesisSettings(Section):
    """An outcome that the study named beforehand. These are corrected among themselves, and shown first."""

    feature: str
    """The feature's name, such as "alpha_peak_O1"."""
    contrast: dict[str, tuple[str, str] | tuple[()]] = Field(min_length=1)
    """The first level less the second, as in { group = ["patient", "control"] }. A second name, such as visit, makes
    it a difference of differences. A number, with [], gives its slope."""
    direction: Literal["higher", "lower", "either"] = "either"
    """The expected sign. With one, the test is one-sided."""
    scale: Literal["raw", "log"] = "raw"
    """On "log", the effect and its bound are in dB. Otherwise they are in the feature's unit."""
    bound: float | None = Field(None, gt=0)
    """The smallest effect that would matter. With it, equivalence is tested too."""
    formula: str | None = None
    """The whole model. By default, the contrast's names in interaction, with age and sex where enough have them."""
    at: dict[str, str] = Field(default_factory=dict)
    """Levels at which the contrast is taken, such as { visit = "week8" }."""
    where: str = ""
    """Whom it is about, as a filter in a link. By default, everyone."""


class Settings(Section):
    """Keys at the top of the file, before any table."""

    title: str | None = None
    """The cohort's name on pages and reports."""
    seed: int = Field(0, ge=0, lt=2**31)
    """Seeds every random step."""
    columns: ColumnSettings = ColumnSettings()
    tables: TableSettings = TableSettings()
    cohort: CohortSettings = CohortSettings()
    recordings: RecordingSettings = RecordingSettings()
    cleaning: CleaningSettings = CleaningSettings()
    spectral: SpectralSettings = SpectralSettings()
    connectivity: ConnectivitySettings = ConnectivitySettings()
    single_channel: SingleChannelSettings = SingleChannelSettings()
    bands: BandSettings = BandSettings()
    summaries: SummarySettings = SummarySettings()
    derivatives: DerivativeSettings = DerivativeSettings()
    quality: QualitySettings = QualitySettings()
    harmonization: HarmonizationSettings = HarmonizationSettings()
    norms: NormSettings = NormSettings()
    brain_age: BrainAgeSettings = BrainAgeSettings()
    attention: AttentionSettings = AttentionSettings()
    stability: StabilitySettings = StabilitySettings()
    phenotypes: PhenotypeSettings = PhenotypeSettings()
    hypotheses: tuple[HypothesisSettings, ...] = ()
    views: tuple[ViewSettings, ...] = ()

    def for_other_condition(self) -> Self:
        """The settings under which the other condition is read and measured."""
        cohort = self.cohort.model_copy(update={"condition": opposite(self.cohort.condition)})
        return self.model_copy(update={"cohort": cohort, "recordings": self.recordings.swapped()})

    def only(self, keys: Collection[str]) -> Self:
        """A copy that lacks all other keys: a step that reads a setting outside its cache key fails at once."""
        copy = self.model_copy()
        for key in type(self).model_fields.keys() - set(keys):
            del copy.__dict__[key]
        return copy

    @model_validator(mode="after")
    def _names_stay_apart(self) -> Self:
        regions = {*LOBES, *self.summaries.regions}
        names = [f"{band}_{region}" for band in self.bands.fixed | self.bands.anchored for region in regions]
        if twice := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"two bands and regions join to the one name {min(twice)}. Rename one of them")
        return self


def page_of(url: str) -> str:
    """The page that a dashboard URL names, whatever server and folder come before it."""
    return urlsplit(url.strip()).path.rstrip("/").rpartition("/")[2] or "overview"
