"""The scores to predict, who is modelled for each, and from which features."""

import difflib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from eegcohort.cohort import Cohort, StageSkipped
from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.core.errors import SettingsError
from eegcohort.core.families import one_of_each_family
from eegcohort.core.notes import count, some, warning
from eegcohort.core.study_design import first_visits
from eegcohort.core.text import holds_identifiers_or_dates, name_words, names_identifier_or_date
from eegcohort.io.tables.columns import is_bookkeeping
from eegcohort.quality.confounds import causes, find_confounders
from eegcohort.settings.study import Settings
from eegcohort.stats.blocks import ROUNDING, feature_blocks
from eegcohort.stats.correlation import centred_ranks
from eegcohort.stats.design import age_columns, indicators

CENTILES, PLAIN = "centiles", "plain"
MOST_MISSING = 0.2  # of a feature's people, and of a person's features
_FEWEST_APART = 5  # people whose score is not the commonest one: one for each fold
_FEWEST_VALUES = 4  # with fewer, a column is more likely a code than a score
_CIRCUMSTANCES = {"age", "year", "month", "day", "hour", "visit", "session", "run", "site", "batch", "room", "order"}


class FeatureSet(NamedTuple):
    """Columns of the cohort, as centiles or as plain harmonized values."""

    source: str  # a connectivity metric, or "all"
    form: str
    columns: IntArray

    @property
    def name(self) -> str:
        """Its name in the store."""
        return f"{self.source}_{self.form}"

    def values(self, cohort: Cohort, rows: IntArray) -> FloatArray:
        """(rows, columns), NaN where there is no value."""
        chosen = _matrix(cohort, self.form)[np.ix_(rows, self.columns)]
        return centiles(chosen) if self.form == CENTILES else chosen

    def filled(self, cohort: Cohort, rows: IntArray) -> FloatArray:
        """The same with each feature's mean in its gaps."""
        values = self.values(cohort, rows)
        return np.where(np.isnan(values), np.nanmean(values, axis=0), values)


@dataclass(frozen=True)
class ScoreInputs:
    """One score's people, a recording each, and its inputs: the main set first, then those compared with it."""

    target: str
    rows: IntArray
    score: FloatArray
    sets: list[FeatureSet]
    n_scored: int
    notes: list[str]


def centiles(z: FloatArray) -> FloatArray:
    """From 0 to 100."""
    return 100 * ndtr(z)


def observed_scores(cohort: Cohort, target: str) -> FloatArray:
    """Each recording's score, NaN where there is none."""
    column = cohort.attributes.get(target, pd.Series(np.nan, cohort.recordings.index))
    score = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(score), score, np.nan)


def first_rows_by_id(cohort: Cohort, rows: IntArray) -> IntArray:
    """The earliest ``rows`` of one person a family, by ID, so that the order of the input does not matter."""
    people = first_visits(cohort.recordings.iloc[rows]).sort_values("subject_id")
    return people.index.to_numpy()[one_of_each_family(people)]


def design(cohort: Cohort, target: str, settings: Settings) -> ScoreInputs:
    """Choose people and inputs, or raise `StageSkipped` with the reason why this score can have no model."""
    options, score = settings.attention, observed_scores(cohort, target)
    if cohort.harmonized is not None and target in settings.harmonization.covariates:
        raise StageSkipped(
            "Harmonization protects it, which writes each person's score into their features. Remove it from "
            "[harmonization] covariates to predict it."
        )
    scored = np.intersect1d(cohort.included_rows(), np.flatnonzero(~np.isnan(score)))
    people = len(first_rows_by_id(cohort, scored))
    if people < options.min_people:
        raise StageSkipped(
            f"It is known for {count(people, 'included person', 'included people')}, and a model needs "
            f"{options.min_people}. Add more people's scores to the participants table."
        )
    confounded, notes = _confounded(cohort, first_rows_by_id(cohort, scored), target)
    sources = _sources(cohort.features[~confounded], target, settings)
    main, rows = _main_set(cohort, sources, scored, max(options.min_people, people / 2))
    n_scored = len(rows)
    inputs = "centiles" if main.form == CENTILES else "values"
    if n_scored < people:
        why = ", which need an age within the norms' range" if main.form == CENTILES else ""
        notes.append(
            f"{target}: {people - n_scored:,} of {people:,} scored people are left out for lack of {inputs}{why}."
        )
    if unused := len(sources[main.source]) - len(main.columns):
        notes.append(f"{target}: features that are constant, or lack {inputs} for many, are not used ({unused:,}).")
    if n_scored > options.max_people:
        rows = rows[np.sort(np.random.default_rng(settings.seed).choice(n_scored, options.max_people, replace=False))]
        notes.append(f"{target}: the model rests on a random {len(rows):,} of {n_scored:,} people (max_people).")
    if len(rows) - np.unique(score[rows], return_counts=True)[1].max() < _FEWEST_APART:
        raise StageSkipped(
            f"Fewer than {_FEWEST_APART} people differ from its commonest value. Choose one that varies."
        )

    sets = [main, main._replace(form=PLAIN)] if main.form == CENTILES else [main]
    for source, columns in sources.items():
        if main.source != "all" and source not in (main.source, "all"):
            other, complete = _usable(cohort, FeatureSet(source, main.form, columns), rows)
            if len(complete) >= (1 - MOST_MISSING) * len(rows):
                sets.append(other)
            else:
                notes.append(f"{target}: {source} is not compared, because too many of the same people lack it.")
    return ScoreInputs(target, rows, score[rows], sets, n_scored, notes)


def _confounded(cohort: Cohort, rows: IntArray, target: str) -> tuple[BoolArray, list[str]]:
    """The features through which the acquisition could pass for the score, beyond what site and age explain; a note."""
    people, found = cohort.recordings.iloc[rows], []
    if not cohort.acquisition.empty:
        sites, ages = pd.factorize(people["site"], use_na_sentinel=False)[0], people["age"].to_numpy(float)
        by_age = [age_columns(np.nan_to_num(ages, nan=np.nanmedian(ages)), sites)] if np.isfinite(ages).any() else []
        given = np.column_stack([indicators(sites), *by_age])
        term = 2 * centred_ranks(observed_scores(cohort, target)[rows])
        found = find_confounders(cohort.acquisition.iloc[rows].assign(site=people["site"]), term, given)
    found = [own for own in found if own.uneven and any(own.reach)]
    reached = np.any([np.zeros(len(cohort.features), bool), *(own.reach.among(cohort.features) for own in found)], 0)
    note = f"{target} goes with {causes(found)} in the recordings, so {reached.sum():,} features are not used."
    return reached, [warning("acquisition_confounded", note)] if found else []


def _sources(features: pd.DataFrame, target: str, settings: Settings) -> dict[str, IntArray]:
    """The columns of each connectivity metric in order of preference, then of all ``features``; or those chosen."""
    features = features[(features["feature"] != target) & features["summary"].isna()]
    if names := settings.attention.features:
        known = sorted({*features["family"].dropna(), *features["measure"].dropna()})
        if unknown := [name for name in names if name not in known]:
            raise StageSkipped(
                f"No usable feature is of {some(unknown)}. Choose attention.features from {some(known, 40)}."
            )
        return {
            "+".join(names): features.index[features["family"].isin(names) | features["measure"].isin(names)].to_numpy()
        }
    pairs = features[(features["family"] == "connectivity") & features["channel_b"].notna()]
    metrics = dict.fromkeys([*settings.connectivity.metrics, *pairs["measure"]])
    sources = {metric: pairs.index[pairs["measure"] == metric] for metric in metrics} | {"all": features.index}
    return {name: labels.to_numpy() for name, labels in sources.items() if len(labels)}


def _main_set(
    cohort: Cohort, sources: dict[str, IntArray], scored: IntArray, fewest: float
) -> tuple[FeatureSet, IntArray]:
    """The first set that at least ``fewest`` scored people have, and those people."""
    for source, columns in sources.items():
        for form in (PLAIN,) if cohort.z is None else (CENTILES, PLAIN):
            chosen, rows = _usable(cohort, FeatureSet(source, form, columns), scored)
            if len(rows := first_rows_by_id(cohort, rows)) >= fewest:
                return chosen, rows
    raise StageSkipped(
        f"Fewer than {np.ceil(fewest):,.0f} of the scored people share features that vary. Check that their IDs in the "
        "participants table match the recordings, and that they were measured alike."
    )


def _usable(cohort: Cohort, candidate: FeatureSet, rows: IntArray) -> tuple[FeatureSet, IntArray]:
    """The set without constant features or those that many lack, and the ``rows`` that have most of the rest."""
    matrix, columns = _matrix(cohort, candidate.form), candidate.columns
    present, varies = np.empty((len(rows), len(columns)), dtype=bool), np.empty(len(columns), dtype=bool)
    for block in feature_blocks(len(rows), len(columns)):
        values = matrix[np.ix_(rows, columns[block])]
        present[:, block] = ~np.isnan(values)
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        varies[block] = high - low > ROUNDING * np.abs(high)
    kept = varies & (present.sum(axis=0) >= (1 - MOST_MISSING) * present.any(axis=1).sum())
    enough = present[:, kept].sum(axis=1) >= max((1 - MOST_MISSING) * kept.sum(), 1)
    return candidate._replace(columns=columns[kept]), rows[enough]


def _matrix(cohort: Cohort, form: str) -> FloatArray:
    if form == PLAIN:
        return cohort.values
    if cohort.z is None:
        raise StageSkipped("Its models need centiles, and the norms stage gave none.")
    return cohort.z


def numeric_columns(attributes: pd.DataFrame) -> list[str]:
    """The columns of the participants tables that can be predicted."""
    return [str(name) for name in attributes.select_dtypes("number")]


def how_to_add_scores(cohort: Cohort, settings: Settings) -> str:
    """What to do for a first prediction. It names only columns that look like scores, and that enough people have."""
    included = cohort.attributes.iloc[cohort.included_rows()]
    people = cohort.recordings["subject_id"].iloc[cohort.included_rows()]
    likely = [
        name
        for name in numeric_columns(included)
        if _looks_like_a_score(name, included[name].dropna())
        and people[included[name].notna()].nunique() >= settings.attention.min_people
    ]
    setting = f'under [attention], scores = ["{likely[0] if likely else "accuracy"}"].'
    if likely:
        return f"No score to predict is named. For columns such as {some(likely)}, name them in the settings: {setting}"
    return (
        f"No score to predict is named. Put the scores of at least {settings.attention.min_people} people in numeric "
        f"columns of a table, pass it with --participants, and name them in the settings: {setting}"
    )


def _looks_like_a_score(name: str, cells: pd.Series) -> bool:
    if is_bookkeeping(name) or names_identifier_or_date(name) or _CIRCUMSTANCES & set(name_words(name)):
        return False
    counter = (cells % 1 == 0).all() and cells.is_unique and cells.max() - cells.min() == len(cells) - 1
    return cells.nunique() >= _FEWEST_VALUES and not (counter or holds_identifiers_or_dates(cells.to_numpy(float)))


def check_scores(attributes: pd.DataFrame, settings: Settings) -> None:
    """Refuse a named score that is no numeric column, before any recording is processed."""
    numeric = numeric_columns(attributes)
    for name in settings.attention.scores:
        if name in numeric:
            continue
        if name in attributes:
            cells = attributes[name].dropna()
            words = cells[pd.to_numeric(cells, errors="coerce").isna()]
            found = f'holds text, such as "{words.iloc[0]}"' if len(words) else "holds no numbers"
            raise SettingsError(
                f'[attention] scores: the column "{name}" {found}. Give numbers, and leave unknown cells empty.'
            )
        by_lower_case = {column.lower(): column for column in numeric}
        if close := difflib.get_close_matches(name.lower(), by_lower_case, n=1):
            remedy = f'Did you mean "{by_lower_case[close[0]]}"?'
        elif numeric:
            remedy = f"The numeric columns are: {some(numeric, 20)}."
        else:
            remedy = "Pass a table that holds it with --participants."
        raise SettingsError(f'[attention] scores: no participants table has a numeric column "{name}". {remedy}')
