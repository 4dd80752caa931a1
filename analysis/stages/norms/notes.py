"""What the user should know about the fits, and about people who could not be scored in the usual way."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from analysis.core.arrays import BoolArray, FloatArray
from analysis.core.cohort import Cohort
from analysis.core.wording import Caution, count
from analysis.models.gamlss.fitting import SMOOTH_MEDIAN_FROM, SMOOTH_SD_FROM
from analysis.models.gamlss.norms import Z_LIMIT, Norms, People
from analysis.stages.norms.blocks import LOST_ORDER
from analysis.stages.norms.sample_size import FEW_NEAR, NEAR
from analysis.stats.calibration import tolerable_mace

_POOR = "Centiles are poorly calibrated on held-out people"
_POOR_BY_CHANCE = 0.05  # the share of features above which it is a warning
_AGE_FREE = Caution(
    "The reference has no ages, so people are placed among it without an age term, and a deviation may be one of age. "
    "Add an age column to the reference's feature table or participants table."
)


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
    return [
        (Caution if text == _POOR and len(rows) > _POOR_BY_CHANCE * len(fits) else str)(
            f"{text}: {len(rows):,} of {len(fits):,} features, such as {rows['feature'].iloc[0]}."
        )
        for text, rows in cases.items()
        if len(rows)
    ]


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
