"""The z of any recording under fitted norms, whether the recording is unusual, and what limits both."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort, Fitted, Models, StageResult
from eegcohort.core.arrays import BoolArray, FloatArray, from_arrays
from eegcohort.core.catalog import FITTED_FAMILIES
from eegcohort.core.notes import count, warning
from eegcohort.harmonization.site_terms import Adjustment
from eegcohort.norms.checks import FEW_NEAR, LOST_ORDER, NEAR, recalibrations, site_terms
from eegcohort.norms.covariates import covariate_shifts
from eegcohort.norms.gamlss import SMOOTH_MEDIAN_FROM, SMOOTH_SD_FROM
from eegcohort.norms.model import Z_LIMIT, Norms, People
from eegcohort.parallel.runner import Runner
from eegcohort.settings.study import Settings
from eegcohort.stats.multiplicity import count_extremes
from eegcohort.stats.scan import apply_scan, fit_scan
from eegcohort.stats.validation import tolerable_mace

NORMS_MODEL = "centile curves"
# Features are fitted together in blocks: enough of them to share the interpreter's overhead, in a few megabytes.
_BLOCK_FEATURES, _BLOCK_VALUES = 256, 1_000_000
SEARCH_MODEL = "search for deviations"
_POOR = "Centiles are poorly calibrated on held-out people"
_POOR_BY_CHANCE = 0.05  # the share of features above which it is a warning
_AGE_FREE = warning(
    "no_ages",
    "The reference has no ages, so people are placed among it without an age term, and a deviation may be one of age. "
    "Add an age column to the reference's feature table or participants table.",
)


def score_norms(cohort: Cohort, models: Models, settings: Settings, runner: Runner) -> StageResult:
    """Score new people with saved norms. Those who calibrated their site are held out of its terms."""
    recordings, names, terms = cohort.recordings, cohort.features["feature"].tolist(), site_terms(cohort)
    shifts = covariate_shifts(models, recordings, cohort.attributes, names)
    values = shifts.remove(cohort.values)
    if terms is None:
        return scored(cohort, models, z_scores(models, recordings, names, values, cohort.raw))
    design = terms.covariate_columns(recordings, cohort.attributes)
    adjustment = terms.adjustment(cohort.raw, terms.site_numbers(recordings), design)
    z = z_scores(models, recordings, names, values, cohort.raw, adjustment)
    for rows, refitted in recalibrations(cohort, terms, settings.norms.folds, settings.seed):
        raw = cohort.raw[rows]
        values = shifts.take(rows).remove(refitted.harmonize(raw))
        z[rows] = z_scores(models, recordings.iloc[rows], names, values, raw, refitted)
    return scored(cohort, models, z)


def z_scores(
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
    seen, thin = (models[NORMS_MODEL].arrays[name] for name in ("sexes", "thin_years"))
    rows, summary = about_people(cohort, people_of(cohort.recordings), norms, seen.astype(bool), thin, z)
    counts = count_extremes(z).assign(recording_id=cohort.recordings["recording_id"].to_numpy())
    result = StageResult(tables={"recording_notes": rows, "extreme_counts": counts}, notes=summary, z=z)
    return give_verdicts(cohort, result, models.get(SEARCH_MODEL))


def _saved(models: Models, features: Sequence[str]) -> Norms:
    arrays = models[NORMS_MODEL].arrays
    position = {name: index for index, name in enumerate(arrays["feature"])}
    return from_arrays(Norms, arrays)[np.array([position[name] for name in features], dtype=int)]


def people_of(recordings: pd.DataFrame) -> People:
    sex = recordings["sex"].isin(["M"]).to_numpy(dtype=float) - recordings["sex"].isin(["F"]).to_numpy(dtype=float)
    return People(recordings["age"].to_numpy(dtype=float, na_value=np.nan), sex)


def feature_spans(rows: int, features: int) -> Iterator[slice]:
    size = int(np.clip(_BLOCK_VALUES // max(rows, 1), 16, _BLOCK_FEATURES))
    return (slice(start, start + size) for start in range(0, features, size))


def learn_verdicts(cohort: Cohort, result: StageResult) -> StageResult:
    """``result`` with ``deviations``, and the search that its reference people's held-out z calibrate."""
    assert result.z is not None
    people = cohort.recordings["subject_id"].to_numpy()
    if fitted := fit_scan(_searched(cohort, result.z), cohort.features, people, cohort.reference_rows()):
        result.models[SEARCH_MODEL] = Fitted(dict(fitted[0]))
        result.tables["deviations"] = named_rows(fitted[1], cohort.recordings["recording_id"])
    return result


def give_verdicts(cohort: Cohort, result: StageResult, search: Fitted | None) -> StageResult:
    """``result`` with ``deviations`` by a saved search. Format 1 has none."""
    if search and result.z is not None:
        found = apply_scan(search.arrays, _searched(cohort, result.z), cohort.features["feature"].tolist())
        result.tables["deviations"] = named_rows(found, cohort.recordings["recording_id"])
    return result


def _searched(cohort: Cohort, z: FloatArray) -> FloatArray:
    """``z`` without the values of poor spectral fits, which must not decide a verdict."""
    poor = cohort.acquisition.reindex(columns=["poor_fits"])["poor_fits"].explode().dropna()
    fitted = cohort.features["channel"][cohort.features["family"].isin(FITTED_FAMILIES)]
    cells = pd.merge(*(own.astype("str").rename("channel").reset_index() for own in (poor, fitted)), on="channel")
    if len(cells):
        z = z.copy()
        z[cells["index_x"], cells["index_y"]] = np.nan
    return z


def named_rows(found: pd.DataFrame, recording_ids: pd.Series) -> pd.DataFrame:
    """What a search found, by recording instead of by row."""
    return found.assign(recording_id=recording_ids.to_numpy()[found["row"]]).drop(columns="row")


def about_fits(fits: pd.DataFrame) -> list[str]:
    """A sentence for each way in which some features' norms fall short of the full model."""
    fitted, lost = fits[fits["reason"].isna()], fits["reason"] == LOST_ORDER
    cases = {
        "No norm, for too few values or mostly equal ones": fits[fits["reason"].notna() & ~lost],
        "No norm, as the z would not follow the measured value": fits[lost],
        f"A straight median and a constant SD, as there are under {SMOOTH_MEDIAN_FROM} people": fitted[
            (fitted["mu"] == "linear") & (fitted["sigma"] == "constant")
        ],
        f"An SD that is straight in log age, as there are under {SMOOTH_SD_FROM} people or few ages": fitted[
            fitted["sigma"] == "linear"
        ],
        "No age term, as the reference people are all of about one age": fitted[
            (fitted["mu"] == "constant") & fitted["age_low"].notna()
        ],
        "Exact zeros are modelled apart and share one centile": fitted[fitted["zero_share"] > 0],
        "Centiles are recalibrated, as the values' shape fits no distribution": fitted[
            fitted["recalibrated"].astype(bool)
        ],
        "Outliers are left out of the fit, and keep their own centiles": fitted[fitted["far_values"] > 0],
        "The fit did not come to rest, and the best one found is used": fitted[~fitted["converged"].astype(bool)],
        _POOR: fitted[fitted["mace"] > tolerable_mace(fitted["n_held_out"].to_numpy())],
    }
    notes = []
    for text, rows in cases.items():
        if len(rows):
            note = f"{text}: {len(rows):,} of {len(fits):,} features, such as {rows['feature'].iloc[0]}."
            is_poor = text == _POOR and len(rows) > _POOR_BY_CHANCE * len(fits)
            notes.append(warning("poor_fit", note, rows["feature"]) if is_poor else note)
    return notes


def about_people(
    cohort: Cohort, people: People, norms: Norms, sexes_seen: BoolArray, thin_years: FloatArray, z: FloatArray
) -> tuple[pd.DataFrame, list[str]]:
    """Rows of ``recording_notes``, and a sentence for each kind. ``sexes_seen`` is for female, unknown and male."""
    ids = cohort.recordings["recording_id"].to_numpy()
    fitted = norms.family != ""
    low, high = norms.ages[fitted, 0].min(), norms.ages[fitted, 1].max()
    sex_term = bool(norms.has_sex_term.any())
    rows, counts = [], dict[str, int]()
    measured = (fitted & ~np.isnan(cohort.values)).sum(axis=1)
    unscored = measured - np.isfinite(z).sum(axis=1)
    extreme = (z == Z_LIMIT).sum(axis=1) + (z == -Z_LIMIT).sum(axis=1)
    thin = np.isin(np.floor(people.age), thin_years)
    for row in np.flatnonzero(measured):
        found = [] if np.isnan(low) else list(_about_age(people.age[row], low, high, unscored[row]))
        if unscored[row] < measured[row]:
            found += _about_sex(people.sex[row], sex_term, sexes_seen)
            if thin[row]:
                kind = f"Centiles are uncertain, as under {FEW_NEAR} reference people are within {NEAR:.0%} of the age"
                found.append((kind, f"{kind}."))
        if extreme[row]:
            kind = f"Some values lie beyond all that the norms allow, so their z is held at ±{Z_LIMIT:g}"
            found.append((kind, f"{kind} ({extreme[row]:,} of {measured[row]:,})."))
        for kind, note in found:
            rows.append((ids[row], "norms", note))
            counts[kind] = counts.get(kind, 0) + 1
    summary = [f"{kind}: {count(number, 'recording')}." for kind, number in counts.items()]
    first: list[str] = [_AGE_FREE] if np.isnan(low) else []
    return pd.DataFrame(rows, columns=["recording_id", "stage", "note"]), first + summary


def _about_age(age: float, low: float, high: float, unscored: int) -> Iterator[tuple[str, str]]:
    """Each finding's kind, by which they are counted, and its note."""
    if np.isnan(age):
        yield (
            "No centiles, as the age is missing",
            "No centiles, as the age is missing. Add it to a participants table.",
        )
    elif not low <= age <= high:
        outside = f"outside the age range of the norms, {low:g} to {high:g} years"
        yield f"No centiles, as the age is {outside}", f"No centiles, as age {age:g} is {outside}."
    elif unscored:
        cause = "is outside the age range of the reference people who have them"
        note = f"No centile for {unscored:,} of the features, as age {age:g} {cause}."
        yield f"No centile for some features, as the age {cause}", note


def _about_sex(sex: float, sex_term: bool, seen: BoolArray) -> Iterator[tuple[str, str]]:
    if sex == 0 and sex_term:
        kind = "Sex is unknown, so centiles come from curves midway between the female and the male ones"
    elif sex == 0 and (seen[0] or seen[2]):
        kind = "Sex is unknown, which leaves centiles as they are, since these norms have no sex term"
    elif sex != 0 and not seen[int(sex) + 1]:
        kind = (
            f"The reference has no one known to be {'male' if sex > 0 else 'female'}, so centiles do not allow for sex"
        )
    else:
        return
    yield kind, f"{kind}."
