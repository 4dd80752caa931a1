"""Published norms as curves by age: reading a table of them, everyone's z, and calibration on local controls."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from eegcohort.cohort import Cohort, StageResult, StageSkipped
from eegcohort.core.arrays import BoolArray, FloatArray
from eegcohort.core.conditions import Condition, read_condition
from eegcohort.core.errors import InputError
from eegcohort.core.notes import count, listed, some, warning
from eegcohort.core.study_design import first_visits
from eegcohort.io.tables.cells import NumberReader, read_sexes
from eegcohort.io.tables.columns import usual_columns
from eegcohort.io.tables.files import TableFile, open_table
from eegcohort.norms.fitting import CENTILES
from eegcohort.settings.inputs import TableSettings
from eegcohort.stats.multiplicity import EXTREME_Z, count_extremes
from eegcohort.stats.validation import FEWEST_VALUES, ControlTerms, fit_controls

_MOST_REASONS = 3
_IMPLAUSIBLE_Z = 5
MEAN_SD, LMS = "mean and SD", "LMS"

_NAMES = {
    "feature": ("feature",),
    "age": ("age", "ageyears"),
    "sex": ("sex", "gender"),
    "condition": ("condition",),
    "source": ("source",),
    "mean": ("mean",),
    "sd": ("sd", "std", "standarddeviation"),
    "L": ("l",),
    "M": ("m",),
    "S": ("s",),
}
_FORMS: tuple[tuple[str, ...], ...] = (("mean", "sd"), ("M", "S", "L"))
_ANYONE = ("all", "any", "both")
_OLDEST = 120


class NormAtAges(NamedTuple):
    """A norm at some ages. Without ``power`` it is a mean and an SD; with it, Cole's M, S and L."""

    centre: FloatArray
    spread: FloatArray
    power: FloatArray | None = None

    def z(self, values: FloatArray) -> FloatArray:
        """NaN for a value of zero or less under LMS."""
        if self.power is None:
            return (values - self.centre) / self.spread
        from scipy.special import boxcox

        return boxcox(np.where(values > 0, values, np.nan) / self.centre, self.power) / self.spread

    def value(self, z: FloatArray) -> FloatArray:
        """The inverse of `z`; NaN for a z that no value has."""
        if self.power is None:
            return self.centre + self.spread * z
        from scipy.special import inv_boxcox

        values = self.centre * inv_boxcox(self.spread * z, self.power)
        return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True)
class AgeCurves:
    """The norms of some features on one grid of ages, for one sex or, with None, for anyone."""

    features: tuple[str, ...]
    ages: FloatArray
    moments: NormAtAges  # (ages, features)
    sex: str | None = None

    def at(self, ages: FloatArray) -> NormAtAges:
        """The norms on straight lines between the grid's ages, and level beyond its ends."""
        place = np.interp(ages, self.ages, np.arange(len(self.ages)))
        below = np.minimum(np.nan_to_num(place).astype(int), len(self.ages) - 2)
        share = (place - below)[:, None]
        return NormAtAges(
            *((1 - share) * rows[below] + share * rows[below + 1] for rows in self.moments if rows is not None)
        )

    def covers(self, ages: FloatArray) -> BoolArray:
        """Whether each age lies within the grid."""
        return (ages >= self.ages[0]) & (ages <= self.ages[-1])


@dataclass(frozen=True)
class PublishedNorms:
    """One condition's norms."""

    name: str  # to follow "scored against"
    description: str  # where they come from and how people were measured for them, for a methods paragraph
    curves: tuple[AgeCurves, ...]

    @property
    def features(self) -> list[str]:
        """Those that have a norm."""
        return list(dict.fromkeys(name for curves in self.curves for name in curves.features))

    @property
    def age_range(self) -> tuple[float, float]:
        """The youngest and oldest age of any norm."""
        return min(curves.ages[0] for curves in self.curves), max(curves.ages[-1] for curves in self.curves)

    def z(self, recordings: pd.DataFrame, features: pd.Index, values: FloatArray) -> FloatArray:
        """The z of ``values``, (recordings, features); NaN where no norm holds."""
        return self._through("z", recordings, features, values)

    def values(self, recordings: pd.DataFrame, features: pd.Index, z: FloatArray) -> FloatArray:
        """The inverse of `z`."""
        return self._through("value", recordings, features, z)

    def _through(self, way: str, recordings: pd.DataFrame, features: pd.Index, given: FloatArray) -> FloatArray:
        result, ages = np.full(given.shape, np.nan), ages_of(recordings)
        # A norm for the person's own sex comes last, and so takes the place of one for anyone.
        for curves in sorted(self.curves, key=lambda curves: curves.sex is not None):
            columns = features.get_indexer(curves.features)
            if (columns < 0).any():
                continue
            rows = curves.covers(ages) & (recordings["sex"].isin([curves.sex]).to_numpy() if curves.sex else True)
            cells = np.ix_(rows, columns)
            result[cells] = getattr(curves.at(ages[rows]), way)(given[cells])
        return result


def apply_published(
    cohort: Cohort, norms: PublishedNorms, shift: FloatArray | None, reasons: Mapping[str, str], fewest: int
) -> StageResult:
    """Score the cohort, and calibrate each site with ``fewest`` controls. ``reasons`` say why values are missing."""
    recordings, names = cohort.recordings, pd.Index(cohort.features["feature"])
    values = cohort.raw if shift is None else cohort.raw + shift
    published = norms.z(recordings, names, values)
    said = pd.DataFrame([*reasons.items(), *_without_norm(cohort, norms, published)], columns=["recording_id", "note"])
    if np.isnan(published).all():
        why = " ".join(_commonest(said)).removeprefix("No z: ") or "no recording has a value of their features."
        raise StageSkipped(f"Nobody can be scored against {norms.name}: {why}")
    sites = calibrate(cohort, published, fewest)
    harmonized = np.where(sites.rows[:, None], norms.values(recordings, names, sites.standardized), values)
    return StageResult(
        tables={
            "published_fit": sites.fit,
            "centile_curves": _curve_rows(norms, names),
            "norm_fits": _fit_rows(norms, names),
            "extreme_counts": count_extremes(sites.z).assign(recording_id=recordings["recording_id"].to_numpy()),
            "recording_notes": said.assign(stage="norms"),
        },
        notes=[*_value_notes(names, published, sites), *_site_notes(recordings, sites, fewest), *_commonest(said)],
        recordings=recordings.assign(site_adjustment=np.where(sites.rows, "calibrated", "unadjusted")),
        harmonized=harmonized,
        z=sites.z,
    )


def _without_norm(cohort: Cohort, norms: PublishedNorms, z: FloatArray) -> Iterator[tuple[str, str]]:
    """Why values that were measured have no z."""
    recordings, (low, high) = cohort.recordings, norms.age_range
    ages, measured = ages_of(recordings), np.isfinite(cohort.raw)
    for row in np.flatnonzero((measured & np.isnan(z)).any(axis=1)):
        if np.isnan(ages[row]):
            reason = "No z: the age is unknown. Supply it in a participants table."
        elif not low <= ages[row] <= high:
            reason = f"No z: the age is outside the norms' {low:g} to {high:g} years."
        else:
            lost = cohort.features["feature"][measured[row] & np.isnan(z[row])]
            reason = f"No z for {some(lost, 3)}: the norms have none for this age and sex, or for a value of 0 or less."
        yield recordings["recording_id"].iloc[row], reason


def _commonest(said: pd.DataFrame) -> Iterator[str]:
    reasons = Counter(said["note"]).most_common()
    for reason, times in reasons[:_MOST_REASONS]:
        note = f"{reason.removesuffix('.')} ({count(times, 'recording')})."
        yield warning("no_z", note) if reason.startswith("No z:") else note
    if rest := sum(times for _, times in reasons[_MOST_REASONS:]):
        yield f"For {count(rest, 'more recording')}, the Subject page says why a z is missing."


class Calibrated(NamedTuple):
    """Everyone's z after calibration. Those at other sites keep theirs."""

    z: FloatArray
    standardized: FloatArray  # by all of the site's controls, with no allowance for their error
    rows: BoolArray  # the recordings at calibrated sites
    fit: pd.DataFrame  # the ``published_fit`` table


def _value_notes(names: pd.Index, published: FloatArray, sites: Calibrated) -> Iterator[str]:
    known = np.isfinite(published).sum(axis=0)
    far = (np.abs(published) > _IMPLAUSIBLE_Z).sum(axis=0) > np.maximum(known / 2, 2)
    if far.any():
        yield warning(
            "implausible_z",
            f"Most people lie over {_IMPLAUSIBLE_Z} SD from the norm in {count(far.sum(), 'feature')} "
            f"({some(names[far], 3)}). Check that the unit, the reference and the way of measuring are the norms'.",
            features=names[far],
        )
    if (lost := (np.isfinite(published) & np.isnan(sites.z)).any(axis=0)).any():
        yield (
            f"At a calibrated site, a feature gets no z where under {FEWEST_VALUES} controls have a value, or all have "
            f"the same: {some(names[lost], 3)}."
        )


def _site_notes(recordings: pd.DataFrame, sites: Calibrated, fewest: int) -> Iterator[str]:
    for fit in sites.fit.query("family.isna() and step == 'before'").itertuples() if len(sites.fit) else ():
        if fit.n >= fewest:
            yield (
                f"{fit.site} is calibrated on its {fit.n} controls. Against the norms as published, {fit.outside:.0%} "
                "of their z lie beyond ±1.96."
            )
    if not sites.rows.all():
        yield (
            f"The site is not adjusted ({some(recordings.loc[~sites.rows, 'site'].unique())}): that takes {fewest} "
            'local controls with a z. Label them "control" in a group column, or name their groups in '
            "cohort.reference_groups; [] means that everyone is one."
        )


def _curve_rows(norms: PublishedNorms, names: pd.Index) -> pd.DataFrame:
    parts = []
    for curves in norms.curves:
        if curves.features[0] in names:
            values = np.stack([curves.moments.value(z) for z in ndtri(CENTILES / 100)], axis=2).swapaxes(0, 1)
            keys = pd.MultiIndex.from_product(
                [curves.features, curves.ages, CENTILES], names=["feature", "age", "centile"]
            )
            parts.append(keys.to_frame(index=False).assign(sex=curves.sex, value=values.ravel()))
    return pd.concat(parts, ignore_index=True).dropna(subset="value")


def _fit_rows(norms: PublishedNorms, names: pd.Index) -> pd.DataFrame:
    rows = pd.DataFrame(
        [
            (name, MEAN_SD if curves.moments.power is None else LMS, bool(curves.sex), *curves.ages[[0, -1]])
            for curves in norms.curves
            for name in curves.features
        ],
        columns=["feature", "distribution", "sex_term", "age_low", "age_high"],
    )
    ways = {"distribution": "first", "sex_term": "any", "age_low": "min", "age_high": "max"}
    return rows.groupby("feature").agg(ways).loc[names].rename_axis("feature").reset_index().assign(age_free=False)


def ages_of(recordings: pd.DataFrame) -> FloatArray:
    """Years, NaN where unknown."""
    return recordings["age"].to_numpy(dtype=float, na_value=np.nan)


def read_norms_table(path: Path, settings: TableSettings) -> dict[Condition | None, PublishedNorms]:
    """The norms of each condition that the table names; under None if it names none."""
    table = open_table(path, settings.model_copy(update={"sheet": None, "decimal": None}))
    columns = usual_columns(_NAMES, list(table.cells))
    forms = [form for form in _FORMS if set(form) <= columns.keys()]
    if not forms or not {"feature", "age"} <= columns.keys():
        raise InputError(
            f"{table.name} is not a table of norms: its columns are {some(table.cells, 8)}. It needs feature and age, "
            "and then mean and sd, or L, M and S."
        )
    if table.cells.empty:
        raise InputError(f"{table.name} has no rows. Give a row for each feature and age.")
    rows = _read_rows(table, columns, forms, settings.decimal)
    sources = table.text(columns["source"]).dropna().unique() if "source" in columns else ()
    name = f"the norms of {some(sources, 3)}" if len(sources) else f"the norms in {table.name}"
    description = "These were given as a table by age, and interpolated on straight lines between its ages."
    return {
        condition or None: PublishedNorms(
            name,
            description,
            tuple(_curves(table.name, each) for _, each in own.groupby(["feature", "sex"], sort=False)),
        )
        for condition, own in rows.groupby("condition")
    }


def _read_numbers(table: TableFile, column: str, decimal: str | None) -> tuple[FloatArray, pd.Series]:
    """The settings' decimal mark is that of the inputs, so it decides only what this table leaves open."""
    try:
        return NumberReader(table, None).attempt(column)
    except InputError:
        return NumberReader(table, decimal).attempt(column)


def _read_rows(
    table: TableFile, columns: dict[str, str], forms: list[tuple[str, ...]], decimal: str | None
) -> pd.DataFrame:
    def refuse(wrong: pd.Series, fault: str) -> None:
        if wrong.any():
            raise InputError(f"{table.name}, row {wrong.idxmax()}: {fault}")

    rows = pd.DataFrame({"feature": table.text(columns["feature"]), "sex": "", "condition": ""})
    refuse(rows["feature"].isna(), "it names no feature. Fill it in, or delete the row.")
    for role in ("age", *(role for form in _FORMS for role in form)):
        rows[role] = np.nan
        if role == "age" or any(role in form for form in forms):
            rows[role], unread = _read_numbers(table, columns[role], decimal)
            if len(unread):
                remedy = "For a band of ages, give a row at each end." if role == "age" else "Give a number."
                raise InputError(
                    f'{table.name}, row {unread.index[0]}: {role} "{unread.iloc[0]}" is not a number. {remedy}'
                )
    refuse(~rows["age"].between(0, _OLDEST), f"its age is missing, or not from 0 to {_OLDEST}. Give years.")
    plain, skewed = (np.isfinite(rows[list(form)]).all(axis=1) for form in _FORMS)
    refuse(~plain & ~skewed, f"it needs {', or '.join(listed(sorted(form)) for form in forms)}. Fill them in.")
    refuse(plain & skewed, "it has both mean and sd, and L, M and S. Keep one set.")
    refuse(plain & (rows["sd"] <= 0), "sd must be above 0. Correct it, or delete the row.")
    refuse(skewed & (rows[["M", "S"]] <= 0).any(axis=1), "M and S must be above 0. Correct them, or delete the row.")
    if "sex" in columns:
        given = table.text(columns["sex"])
        given = given.mask(given.str.casefold().isin(_ANYONE))
        sexes = read_sexes(given, table.name, {}, [])
        refuse(given.notna() & sexes.isna(), "its sex is not understood. Give F or M, or leave it empty for anyone.")
        rows["sex"] = sexes.fillna("")
    if "condition" in columns:
        rows["condition"] = table.text(columns["condition"]).fillna("").map(read_condition)
        refuse(rows["condition"].isna(), "its condition is not understood. Give eyes-closed or eyes-open.")
    refuse(
        rows.duplicated(["condition", "feature", "sex", "age"]),
        "an earlier row has the same feature, age and sex. Keep one, or tell them apart by sex or condition. "
        "Where two bands of ages meet, end the first just short, as at 29.99.",
    )
    return rows.assign(skewed=skewed)


def _curves(table: str, rows: pd.DataFrame) -> AgeCurves:
    rows, first = rows.sort_values("age"), rows.iloc[0]
    place = f"{table}, row {rows.index.min()}: {first['feature']}"
    if len(rows) < 2:
        raise InputError(f"{place} has one age only. Give a row for the youngest and the oldest age that it holds for.")
    if rows["skewed"].nunique() > 1:
        raise InputError(f"{place} has mean and sd at some ages, and L, M and S at others. Keep to one.")
    moments = NormAtAges(*(rows[[role]].to_numpy(float) for role in _FORMS[int(first["skewed"])]))
    return AgeCurves((first["feature"],), rows["age"].to_numpy(float), moments, first["sex"] or None)


def calibrate(cohort: Cohort, published: FloatArray, fewest: int) -> Calibrated:
    """Calibrate each site that has ``fewest`` controls with a z. A control is held out at all their visits."""
    recordings, z, standardized = cohort.recordings, published.copy(), published.copy()
    sites, people = pd.factorize(recordings["site"], use_na_sentinel=False), recordings["subject_id"].to_numpy()
    usable = recordings["in_reference"] & (recordings["status"] == "included") & np.isfinite(published).any(axis=1)
    firsts = first_visits(recordings[usable], "site").index
    done, fit = np.zeros(len(recordings), bool), []
    for code, site in enumerate(sites[1]):
        here = sites[0] == code
        controls = firsts[here[firsts]].to_numpy()
        steps = {"before": published[controls]}
        if len(controls) >= fewest:
            whole, without = fit_controls(published[controls])
            z[here], standardized[here] = whole.z(published[here]), whole.standardize(published[here])
            own = pd.Index(people[controls]).get_indexer(people)
            visits = here & (own >= 0)
            z[visits] = ControlTerms(*(part[own[visits]] for part in without)).z(published[visits])
            steps["after"] = z[controls]
            done |= here
        for step, values in steps.items():
            fit += [{"site": site, "step": step, **row} for row in _describe(values, cohort.features["family"])]
    return Calibrated(z, standardized, done, pd.DataFrame(fit))


def _describe(z: FloatArray, families: pd.Series) -> Iterator[dict[str, object]]:
    """The controls' z over all features, and over each family where there are several."""
    named = families.astype("str").fillna("other")
    for family in [None, *(named.unique() if named.nunique() > 1 else ())]:
        own = z if family is None else z[:, (named == family).to_numpy()]
        known = np.isfinite(own)
        if known.sum() > 1:
            values, means = own[known], np.nanmean(own[:, known.any(axis=0)], axis=0)
            yield {
                "family": family,
                "n": known.any(axis=1).sum(),
                "mean_z": values.mean(),
                "sd_z": values.std(ddof=1),
                "offset_rms": np.sqrt(np.mean(means**2)),
                "outside": np.mean(np.abs(values) > EXTREME_Z),
            }
