"""The z of any recording under fitted centile curves."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from analysis.core.arrays import FloatArray
from analysis.core.cohort import Cohort, Models, StageResult
from analysis.models.gamlss.norms import Norms, People
from analysis.running.parallel import Runner
from analysis.settings import Settings
from analysis.stages.harmonization.terms import Adjustment
from analysis.stages.norms import notes, verdicts
from analysis.stages.norms.folds import recalibrations, site_terms
from analysis.stats.extremes import count_extremes

MODEL = "centile curves"
# Features are fitted together in blocks: enough of them to share the interpreter's overhead, in a few megabytes.
_BLOCK_FEATURES, _BLOCK_VALUES = 256, 1_000_000


def apply(cohort: Cohort, models: Models, settings: Settings, runner: Runner) -> StageResult:
    """Score new people with saved norms. Those who calibrated their site are held out of its terms."""
    recordings, names, terms = cohort.recordings, cohort.features["feature"].tolist(), site_terms(cohort)
    if terms is None:
        return scored(cohort, models, transform(models, recordings, names, cohort.values, cohort.raw))
    design = terms.covariate_columns(recordings, cohort.attributes)
    adjustment = terms.adjustment(cohort.raw, terms.site_numbers(recordings), design)
    z = transform(models, recordings, names, cohort.values, cohort.raw, adjustment)
    for rows, refitted in recalibrations(cohort, terms, settings.norms.folds, settings.seed):
        raw = cohort.raw[rows]
        z[rows] = transform(models, recordings.iloc[rows], names, refitted.harmonize(raw), raw, refitted)
    return scored(cohort, models, z)


def transform(
    models: Models,
    recordings: pd.DataFrame,
    features: Sequence[str],
    values: FloatArray,
    raw: FloatArray | None = None,
    adjustment: Adjustment | None = None,
) -> FloatArray:
    """The z of harmonized ``values``, (recordings, features), for any of the features that the stage saw.

    ``raw`` holds the same values before harmonization, where zeros show. With the ``adjustment`` that
    harmonized them, the z allows for its error.
    """
    norms, people = _saved(models, features), people_of(recordings)
    z = np.empty(values.shape)
    for span in feature_spans(*values.shape):
        sites = adjustment.select(span).allowance() if adjustment else None
        z[:, span] = norms[span].z(people, values[:, span], None if raw is None else raw[:, span], sites)
    return z


def scored(cohort: Cohort, models: Models, z: FloatArray) -> StageResult:
    """The z, with a note on every recording that could not be scored in the usual way."""
    norms = _saved(models, cohort.features["feature"].tolist())
    seen, thin = (models[MODEL].arrays[name] for name in ("sexes", "thin_years"))
    rows, summary = notes.about_people(cohort, people_of(cohort.recordings), norms, seen.astype(bool), thin, z)
    counts = count_extremes(z).assign(recording_id=cohort.recordings["recording_id"].to_numpy())
    result = StageResult(tables={"recording_notes": rows, "extreme_counts": counts}, notes=summary, z=z)
    return verdicts.give_verdicts(cohort, result, models.get(verdicts.MODEL))


def _saved(models: Models, features: Sequence[str]) -> Norms:
    arrays = models[MODEL].arrays
    position = {name: index for index, name in enumerate(arrays["feature"])}
    return Norms.from_arrays(arrays)[np.array([position[name] for name in features], dtype=int)]


def people_of(recordings: pd.DataFrame) -> People:
    sex = recordings["sex"].isin(["M"]).to_numpy(dtype=float) - recordings["sex"].isin(["F"]).to_numpy(dtype=float)
    return People(recordings["age"].to_numpy(dtype=float, na_value=np.nan), sex)


def feature_spans(rows: int, features: int) -> Iterator[slice]:
    size = int(np.clip(_BLOCK_VALUES // max(rows, 1), 16, _BLOCK_FEATURES))
    return (slice(start, start + size) for start in range(0, features, size))
