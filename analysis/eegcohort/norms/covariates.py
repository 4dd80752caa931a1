"""Protected covariates in the norms: a person is compared with people who are like them in these too."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort, Fitted, Models
from eegcohort.core.arrays import FloatArray, IntArray, from_arrays, to_arrays
from eegcohort.core.notes import listed
from eegcohort.harmonization.site_terms import covariate_table, signed_features
from eegcohort.stats.blocks import feature_blocks
from eegcohort.stats.design import Design
from eegcohort.stats.regression import SiteRows
from eegcohort.stats.scales import WorkingScale, choose_scale
from eegcohort.stats.screening import usual_range

COVARIATES_MODEL = "covariates"
# The curves have terms for the first two. A group's difference is what a z is meant to show.
_NO_TERMS = ("age", "sex", "group")


class CovariateShifts(NamedTuple):
    """What some recordings' covariates add to some features, each on a scale of its own."""

    columns: FloatArray  # (recordings, terms), 0 for the reference's average
    slopes: FloatArray  # (terms, features)
    scale: WorkingScale

    def take(self, rows: IntArray | slice = slice(None), features: IntArray | slice = slice(None)) -> "CovariateShifts":
        """Those of some recordings and features."""
        return CovariateShifts(
            self.columns[rows], self.slopes[:, features], WorkingScale._make(own[features] for own in self.scale)
        )

    def remove(self, values: FloatArray) -> FloatArray:
        """``values`` as they would be with the reference's average covariates."""
        return (
            self.scale.inverse(self.scale.forward(values) - self.columns @ self.slopes) if len(self.slopes) else values
        )


def fit_covariates(cohort: Cohort, reference: IntArray, names: Sequence[str]) -> Models:
    """The slopes of the covariates ``names`` in the ``reference`` rows, beside age and sex. No model if none varies."""
    people, attributes = cohort.recordings.iloc[reference], cohort.attributes.reindex(reference)
    own = covariate_table(people, attributes, [name for name in names if name not in _NO_TERMS])
    if own.columns.empty or not len((design := Design.fit(own)).kind):
        return {}
    usual = covariate_table(people, attributes, _NO_TERMS[:2])
    columns, one_site = np.hstack([design.matrix(own), Design.fit(usual).matrix(usual)]), np.zeros(len(people), int)
    rows, signed, parts = SiteRows(one_site, columns, 1), signed_features(cohort.features), []
    for block in feature_blocks(columns.size, len(cohort.features)):
        values = np.where(
            cohort.two_part[block] & (cohort.raw[reference, block] == 0), np.nan, cohort.values[reference, block]
        )
        scale, (low, high) = choose_scale(values, one_site, columns, signed[block]).scale, usual_range(values)
        used = (values >= low) & (values <= high)
        sums = rows.sums(np.where(used, scale.forward(values), 0), used.astype(float))
        parts.append(
            np.vstack([*scale, sums.slopes(sums.covariance(0.01 * np.eye(columns.shape[1])))[: len(design.kind)]])
        )
    origin, width, *slopes = np.hstack(parts)
    arrays = {"origin": origin, "width": width, "slopes": np.array(slopes)}
    return {
        COVARIATES_MODEL: Fitted(to_arrays(design) | arrays | {"feature": cohort.features["feature"].to_numpy(str)})
    }


def covariate_shifts(
    models: Models, recordings: pd.DataFrame, attributes: pd.DataFrame, features: Sequence[str]
) -> CovariateShifts:
    """By the norms' saved ``models``. An unknown covariate counts as the reference's average."""
    if COVARIATES_MODEL not in models:
        return CovariateShifts(
            np.empty((len(recordings), 0)), np.empty((0, len(features))), WorkingScale(*np.zeros((2, len(features))))
        )
    arrays = models[COVARIATES_MODEL].arrays
    design = from_arrays(Design, arrays)
    columns = design.matrix(covariate_table(recordings, attributes, design.covariate))
    shifts = CovariateShifts(columns, arrays["slopes"], from_arrays(WorkingScale, arrays))
    return shifts.take(features=pd.Index(arrays["feature"]).get_indexer(pd.Index(features)))


def covariate_notes(models: Models) -> list[str]:
    """What the norms allow for beyond age and sex."""
    if COVARIATES_MODEL not in models:
        return []
    names = listed(dict.fromkeys(models[COVARIATES_MODEL].arrays["covariate"]))
    return [f"Centiles and z allow for {names}. The curves are drawn at the reference's average of that."]
