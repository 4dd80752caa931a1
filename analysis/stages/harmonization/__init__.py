"""Harmonization: removing site effects, and testing that they went."""

from typing import Literal, Self

from pydantic import Field, model_validator

from analysis.core.section import Section
from analysis.core.stage import Stage
from analysis.core.table import BOOL, FEATURE, INT, REAL, RECORDING_ID, TEXT, Column, Table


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


_STEP = Column(TEXT, "before or after harmonization.")
_TEST = {
    "f": Column(REAL, "The F statistic; NULL where the feature is constant or has values at one site only."),
    "p": Column(REAL, "Its p value."),
    "q": Column(REAL, "The Benjamini-Hochberg q value, over all features."),
}
_KIND = Column(TEXT, "one_way, or adjusted for age and the other protected covariates.")
_ETA2 = Column(REAL, "The share of variance due to site; if adjusted, of the variance that covariates leave.")
_BASIS = {
    "n": Column(INT, "People in the test. NULL before format 3."),
    "scale": Column(
        TEXT, "raw, log or normal scores (of ranks). NULL before format 3: harmonization's own, without outliers."
    ),
}

_TABLES = (
    Table(
        "site_effects",
        "Whether the sites' means differ, among the people in the fit. For a two-part feature, of those with a value.",
        "norms",
        feature=FEATURE,
        step=_STEP,
        test=_KIND,
        **_TEST,
        eta2=_ETA2,
        **_BASIS,
    ),
    Table(
        "site_presence",
        "Whether the sites differ in the share of people who have a value of a two-part feature.",
        "norms",
        feature=FEATURE,
        step=_STEP,
        test=_KIND,
        f=Column(REAL, "The F statistic; NULL where under five people have a value, or under five have none."),
        p=_TEST["p"],
        q=Column(REAL, "The Benjamini-Hochberg q value, over the two-part features."),
        eta2=_ETA2,
        n=Column(INT, "People in the test."),
        scale=Column(TEXT, "share: 1 for a value, and 0 for none."),
        n_present=Column(INT, "Those of them with a value."),
    ),
    Table(
        "site_variances",
        "Whether the sites' variances differ: the Brown-Forsythe test on covariate-adjusted values.",
        "norms",
        feature=FEATURE,
        step=_STEP,
        **_TEST,
        **_BASIS,
    ),
    Table(
        "site_classifiers",
        "How well the site can be told from covariate-adjusted values that the fit and the classifier had not seen.",
        "norms",
        classifier=Column(TEXT, "linear (sees shifted means) or forest (also sees variance and shape)."),
        step=_STEP,
        accuracy=Column(REAL, "Balanced accuracy: the mean over sites of the share recognised."),
        low=Column(REAL, "Lower end of its 95% interval."),
        high=Column(REAL, "Upper end of its 95% interval."),
        chance=Column(REAL, "One over the number of sites."),
        n_people=Column(INT, "People used."),
        n_features=Column(INT, "Features used."),
    ),
    Table(
        "site_confounding",
        "How far each protected covariate goes with site.",
        "norms",
        covariate=Column(TEXT, "The covariate."),
        explained=Column(REAL, "The share of its variance that lies between sites."),
        separable=Column(BOOL, "Whether it varies enough inside sites. If not, its effect is removed with theirs."),
    ),
    Table(
        "site_components",
        "The first two principal components of the standardised, covariate-adjusted features.",
        "anonymous",
        recording_id=RECORDING_ID,
        step=_STEP,
        pc1=Column(REAL, "The score on the first component."),
        pc2=Column(REAL, "The score on the second."),
    ),
    Table(
        "site_component_shares",
        "The share of variance in each of those components.",
        "anonymous",
        step=_STEP,
        pc1=Column(REAL, "The first component's share."),
        pc2=Column(REAL, "The second's."),
        n_features=Column(INT, "Features used."),
    ),
)

STAGE = Stage(
    name="harmonization",
    position=20,
    follows=("quality",),
    tables=_TABLES,
    scoring="saved models",
    check="fitting.check_covariates",
)
