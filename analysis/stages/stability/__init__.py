"""Stability: how well each feature repeats over visits, and whether a person has changed."""

from pydantic import Field

from analysis.core.deviations import DEVIATION_COLUMNS
from analysis.core.section import Section
from analysis.core.stage import Stage
from analysis.core.table import BOOL, FEATURE, INT, REAL, RECORDING_ID, SUBJECT_ID, TEXT, Column, Table


class StabilitySettings(Section):
    """How repeat visits are compared."""

    level: float = Field(0.95, ge=0.5, lt=1)
    """The share of a stable person's visits that their own range holds. A visit outside it is flagged."""


_TABLES = (
    Table(
        "reliability",
        "How well each feature repeats over visits. For a two-part feature, its size at the visits with a value.",
        "norms",
        feature=FEATURE,
        form=Column(TEXT, "ICC(A,1), ICC(A,k), ICC(C,1) or ICC(C,k): agreement or consistency, of one visit or k."),
        icc=Column(REAL, "The intraclass correlation; NULL if constant or under three people have repeats."),
        low=Column(REAL, "Lower end of its 95% interval."),
        high=Column(REAL, "Upper end of its 95% interval."),
        n_subjects=Column(INT, "People with a value."),
        n_sessions=Column(INT, "Sessions with a value."),
        k=Column(REAL, "Visits a person: the effective number where they are unequal."),
        scale=Column(TEXT, "The scale of icc and its interval: raw, log, or normal scores (of ranks). NULL means raw."),
        raw_icc=Column(REAL, "The ICC of the untransformed values, as most papers give it."),
    ),
    Table(
        "presence_reliability",
        "How well it repeats over visits whether a person has a value of a two-part feature.",
        "norms",
        feature=FEATURE,
        icc=Column(REAL, "ICC(A,1) of 1 for a value and 0 for none: Cohen's kappa, for two visits of many people."),
        n_subjects=Column(INT, "People."),
        share=Column(REAL, "The share of their visits with a value."),
    ),
    Table(
        "feature_variation",
        "How much each feature varies within people who have repeat visits.",
        "anonymous",
        feature=FEATURE,
        within_sd=Column(REAL, "The pooled within-person SD: the standard error of measurement."),
        sdc=Column(REAL, "The smallest detectable change between two visits, 1.96 √2 within_sd."),
        within_log_sd=Column(REAL, "The same SD of the natural logarithm; NULL unless log_scale."),
        sdc_factor=Column(REAL, "The smallest detectable change as a factor, which suits a log_scale feature better."),
        rdif=Column(REAL, "The median over people of the largest departure from their own mean, in percent."),
        group_rdif=Column(REAL, "The largest departure of a person's mean from the mean of all of them, in percent."),
        near_zero=Column(REAL, "A person's rDif is withheld where their mean is this close to zero."),
        log_scale=Column(BOOL, "Whether a person's own range is worked out on the logarithm."),
        prior_sd=Column(
            REAL, "The typical person's SD on that scale; NULL where visits mostly tie and are not judged."
        ),
        prior_df=Column(REAL, "How many of a person's own visits that SD is worth."),
        from_reference=Column(BOOL, "Whether these SDs, and the ICCs, are those of the reference scored against."),
        kruskal_h=Column(REAL, "The Kruskal-Wallis statistic across people."),
        kruskal_p=Column(REAL, "Its p value."),
    ),
    Table(
        "person_variation",
        "How much each person with repeat visits varies, over all features.",
        "anonymous",
        subject_id=SUBJECT_ID,
        visits=Column(INT, "Visits used."),
        rdif=Column(REAL, "The mean over features of the largest departure from their own mean, in percent."),
        relative_sd=Column(REAL, "The root mean square over features of their SD over the pooled within-person SD."),
    ),
    Table(
        "repeat_visits",
        "The included recordings of people with repeat visits.",
        "anonymous",
        recording_id=RECORDING_ID,
        subject_id=SUBJECT_ID,
        used=Column(BOOL, "False for a further recording of a visit that already has one."),
        judged=Column(INT, "Features with a range from the person's other visits."),
        flagged=Column(INT, "Features outside that range."),
    ),
    Table(
        "feature_change",
        "How much each feature's z changes between two visits of a reference person.",
        "norms",
        feature=FEATURE,
        sd=Column(REAL, "The root mean square change at the median interval: √(2 (1 − r)), for a retest r of z."),
        df=Column(REAL, "The independent pairs of visits that it rests on."),
        cap=Column(REAL, "A larger change counts as this large in sd."),
    ),
    Table(
        "visit_changes",
        "Each visit against the person's visit before, by their z in the norms.",
        "anonymous",
        recording_id=RECORDING_ID,
        recording_id_before=Column(TEXT, "The recording of the visit before."),
        widening=Column(REAL, "The SD of change at this interval, over that in feature_change."),
        weight=Column(REAL, "This pair's weight in feature_change; 0 if it is not part of it."),
        judged=Column(INT, "Features with a z of change."),
        extreme=Column(INT, "Those of them beyond ±1.96."),
        p=Column(REAL, "The least p in changes. Under 0.05, the person has changed."),
    ),
    Table(
        "changes",
        "Each visit's strongest change since the visit before, in each family of measures. Its z is that of change.",
        "anonymous",
        **DEVIATION_COLUMNS,
    ),
)

STAGE = Stage(name="stability", position=60, follows=("norms",), tables=_TABLES, scoring="saved models, else own data")
