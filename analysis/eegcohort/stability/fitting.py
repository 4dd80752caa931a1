"""Stability: each feature's reliability over repeat visits, each person's own range, and their change in the norms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort, Fitted, Models, StageResult, StageSkipped
from eegcohort.core.arrays import AnyArray, BoolArray, FloatArray, IntArray
from eegcohort.core.notes import count, warning
from eegcohort.core.study_design import visit_site_notes
from eegcohort.norms.scoring import named_rows
from eegcohort.parallel.runner import Runner
from eegcohort.settings.study import Settings
from eegcohort.stability.own_range import Variation, fit_variation, group_rdif, own_ranges, summarize
from eegcohort.stats.anova import FEWEST_PEOPLE, intraclass, kruskal_wallis, on_normal_scale
from eegcohort.stats.blocks import feature_blocks, median_of, ratio
from eegcohort.stats.comparison import presence, sizes
from eegcohort.stats.multiplicity import count_extremes
from eegcohort.stats.scan import apply_scan, fit_scan
from eegcohort.stats.validation import (
    FEWEST_PAIRS,
    SHIFTS,
    StepTerms,
    change_z,
    fit_drift,
    fit_shift,
    fit_steps,
    is_later,
    pair_weights,
)

VARIATION_MODEL = "within-person variation"
SUPPLY = "Supply recordings of the same people with a session or date for each."
_DETECTABLE = 1.96 * np.sqrt(2)
CHANGE_MODEL = "change in z"
_FEWEST_PEOPLE = 5
_YEAR = 365.25


def fit_stability(cohort: Cohort, settings: Settings, runner: Runner) -> StageResult:
    """Compare the visits of every included person, whatever their group."""
    visits = sort_visits(cohort)
    counts = visits.repeats["subject_id"].value_counts()
    if len(counts) < FEWEST_PEOPLE and counts.max() < 3:
        raise StageSkipped(
            f"There are too few repeat visits: it takes {FEWEST_PEOPLE} people with two, or one with three. {SUPPLY}"
        )
    # A few who did not return are part of the study. Many are another population, whose variance would inflate the ICC.
    with_singles = 0 < len(visits.singles) <= len(counts)
    rows = pd.concat([visits.repeats, visits.singles]) if with_singles else visits.repeats
    result = compare_visits(cohort, visits, rows, None, settings, runner)
    result.notes[:0] = _visit_notes(visits.repeats, len(visits.singles), with_singles)
    if len(counts) >= FEWEST_PEOPLE:
        result.models = {VARIATION_MODEL: _shareable(result.tables["feature_variation"])}
    return add_change(result, cohort, visits.repeats)


def _shareable(table: pd.DataFrame) -> Fitted:
    """The variation of each feature, blank where it rests on one or two people."""
    arrays = {name: table[name].to_numpy() for name in Variation._fields}
    for name in ("within_sd", "within_log_sd", "near_zero", "prior_sd"):
        arrays[name] = np.where(table["prior_df"] == 0, np.nan, arrays[name])
    return Fitted(arrays)


def _visit_notes(repeats: pd.DataFrame, singles: int, singles_used: bool) -> Iterator[str]:
    counts = repeats["subject_id"].value_counts()
    if len(counts) < FEWEST_PEOPLE:
        yield (
            f"An ICC needs {FEWEST_PEOPLE} people with repeat visits, and there are fewer. Ranges rest on each "
            "person's own visits alone."
        )
        return
    fewest = 1 if singles_used else counts.min()
    if fewest < counts.max():
        yield f"People have from {fewest} to {counts.max()} visits. The ICC uses them all, by variance components."
    if singles and not singles_used:
        yield (
            f"The ICC rests on the {len(counts):,} people with repeat visits. The {singles:,} with one visit outnumber "
            "them and are left out, as their variance need not be that of the people who returned."
        )


def score_stability(cohort: Cohort, models: Models, settings: Settings, runner: Runner) -> StageResult:
    """Judge new people's visits by the reference's variation, so that no verdict depends on who else is scored."""
    visits = sort_visits(cohort)
    result = compare_visits(
        cohort, visits, visits.repeats, Variation(**models[VARIATION_MODEL].arrays), settings, runner
    )
    result.notes.insert(
        0,
        "The ICCs and the typical variation between visits are the reference's. They hold for these people if their "
        "visits are about as far apart.",
    )
    return add_change(result, cohort, visits.repeats, models.get(CHANGE_MODEL))


class _Visits(NamedTuple):
    """The included recordings, by their part in the comparison."""

    repeats: pd.DataFrame  # one for each visit of a person who returned
    singles: pd.DataFrame  # one for each other person
    again: pd.DataFrame  # further recordings of those visits


class _Block(NamedTuple):
    """Some features of the visits in the ICC. Those of people with repeats come first."""

    features: AnyArray
    values: FloatArray
    people: IntArray
    sessions: IntArray
    repeats: int
    level: float
    reference: Variation | None  # when given, it is not learnt from these people


class _Found(NamedTuple):
    """One block's rows, and its part of the totals over features."""

    reliability: list[pd.DataFrame]
    variation: pd.DataFrame
    person_totals: pd.DataFrame
    visit_totals: pd.DataFrame


def sort_visits(cohort: Cohort) -> _Visits:
    included = cohort.recordings.iloc[cohort.included_rows()]
    again = included.duplicated(["subject_id", "visit"])
    returned = included["subject_id"].map(included.loc[~again, "subject_id"].value_counts()) > 1
    if not returned.any():
        same = f" Further recordings of one visit ({again.sum()}) do not count." if again.any() else ""
        raise StageSkipped(f"There are no repeat visits.{same} {SUPPLY}")
    return _Visits(included[returned & ~again], included[~returned & ~again], included[again])


def compare_visits(
    cohort: Cohort, visits: _Visits, rows: pd.DataFrame, reference: Variation | None, settings: Settings, runner: Runner
) -> StageResult:
    """The stage's tables from ``rows``, which start with ``visits.repeats``."""
    people, names = pd.factorize(rows["subject_id"])
    sessions, features, repeats = _sessions(rows), cohort.features["feature"].to_numpy(), len(visits.repeats)
    blocks, two_part = feature_blocks(len(rows), len(features)), cohort.two_part

    def block(at: slice) -> _Block:
        known = None if reference is None else Variation._make(part[at] for part in reference)
        values = sizes(cohort.values[rows.index, at], cohort.raw[rows.index, at], two_part[at])
        return _Block(features[at], values, people, sessions, repeats, settings.stability.level, known)

    reliability, variation, by_person, by_visit = [], [], 0, 0
    for found in runner.map(_compare_block, map(block, blocks), "Comparing visits", len(blocks)):
        reliability += found.reliability
        variation.append(found.variation)
        by_person, by_visit = found.person_totals + by_person, found.visit_totals + by_visit
    tables = {
        "feature_variation": pd.concat(variation, ignore_index=True),
        "person_variation": _person_table(by_person, names, people[:repeats]),
        "repeat_visits": _visit_table(by_visit, visits),
        "recording_notes": visits.again[["recording_id"]].assign(
            stage="stability", note="This visit already has a recording, which stands for it when visits are compared."
        ),
    }
    if reliability:
        tables["reliability"] = pd.concat(reliability, ignore_index=True)
        if two_part.any():
            cells = np.ix_(rows.index, two_part)
            present = presence(cohort.values[cells], cohort.raw[cells])
            agreement = intraclass(present, people, sessions)["ICC(A,1)"][["icc", "n_subjects"]]
            shares = ratio(np.nansum(present, axis=0), np.isfinite(present).sum(axis=0))
            tables["presence_reliability"] = agreement.assign(feature=features[two_part], share=shares)
    notes = [*visit_site_notes(visits.repeats), *_duplicate_notes(visits.again)]
    return StageResult(tables, notes=[*notes, *_feature_notes(tables["feature_variation"])])


def _sessions(visits: pd.DataFrame) -> IntArray:
    """Session labels where people share them, so that a missed visit leaves a gap; else each visit's rank."""
    labels = visits["session"]
    shared = labels.notna().all() and labels.nunique() <= 2 * visits["visit"].max()
    shared = shared and 2 * labels.nunique() <= len(visits) and not visits.duplicated(["subject_id", "session"]).any()
    return pd.factorize(labels if shared else visits["visit"])[0]


def _reliability(block: _Block) -> list[pd.DataFrame]:
    scaled, scales = on_normal_scale(block.values, block.people, block.sessions)
    forms, plain = (intraclass(values, block.people, block.sessions) for values in (scaled, block.values))
    return [
        table.assign(feature=block.features, form=form, scale=scales, raw_icc=plain[form]["icc"])
        for form, table in forms.items()
    ]


def _compare_block(block: _Block) -> _Found:
    values, people = block.values[: block.repeats], block.people[: block.repeats]
    variation = block.reference or fit_variation(values, people)
    summary, ranges = summarize(values, people, variation), own_ranges(values, people, variation, block.level)
    h, p = kruskal_wallis(values, people)
    relative = ratio(summary.sd, variation.within_sd) ** 2
    spread = {
        "sdc": _DETECTABLE * variation.within_sd,
        "sdc_factor": np.exp(_DETECTABLE * variation.within_log_sd),
        "rdif": median_of(summary.rdif),
        "group_rdif": group_rdif(summary.mean),
        "from_reference": block.reference is not None,
    }
    return _Found(
        _reliability(block) if block.reference is None else [],
        pd.DataFrame({"feature": block.features, **variation._asdict(), **spread, "kruskal_h": h, "kruskal_p": p}),
        pd.DataFrame(
            {
                "rdif": np.nansum(summary.rdif, axis=1),
                "with_rdif": np.isfinite(summary.rdif).sum(axis=1),
                "variance": np.nansum(relative, axis=1),
                "with_variance": np.isfinite(relative).sum(axis=1),
            }
        ),
        pd.DataFrame({"judged": np.isfinite(ranges.low).sum(axis=1), "flagged": ranges.flagged.sum(axis=1)}),
    )


def _person_table(totals: pd.DataFrame, names: pd.Index, people: IntArray) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "subject_id": names[: len(totals)],
            "visits": np.bincount(people),
            "rdif": totals["rdif"] / totals["with_rdif"],
            "relative_sd": np.sqrt(totals["variance"] / totals["with_variance"]),
        }
    )


def _visit_table(totals: pd.DataFrame, visits: _Visits) -> pd.DataFrame:
    ids, used = ["recording_id", "subject_id"], visits.repeats
    unused = visits.again[visits.again["subject_id"].isin(used["subject_id"])]
    judged = used[ids].join(totals.set_axis(used.index)).assign(used=True)
    return pd.concat([judged, unused[ids].assign(used=False, judged=0, flagged=0)]).sort_index()


def _duplicate_notes(again: pd.DataFrame) -> Iterator[str]:
    if len(again):
        yield (
            f"Recordings that repeat a person's visit ({len(again):,}, such as {', '.join(again['recording_id'][:3])}) "
            "are not averaged: the first included one stands for the visit. If they are separate visits, give each its "
            "own session."
        )


def _feature_notes(variation: pd.DataFrame) -> Iterator[str]:
    unjudged = variation.loc[variation["prior_sd"].isna(), "feature"]
    if len(unjudged):
        yield (
            f"Features with no repeat values, or whose values mostly repeat exactly ({len(unjudged):,}, such as "
            f"{unjudged.iloc[0]}), get no flags."
        )


def add_change(result: StageResult, cohort: Cohort, repeats: pd.DataFrame, saved: Fitted | None = None) -> StageResult:
    """``result`` with the tables on change, by the ``saved`` model or else by one fitted here. It needs norms."""
    if cohort.z is None:
        return result
    pairs, steps = _pairs(cohort.z, repeats)
    if pairs.empty:
        return result
    if saved:
        _apply(result, cohort, pairs, steps, saved)
    elif pairs["subject_id"].nunique() >= _FEWEST_PEOPLE:
        _learn(result, cohort, pairs, steps)
    else:
        result.notes.append(f"Change against the norms needs {_FEWEST_PEOPLE} people with centiles at two visits.")
    return result


def _pairs(z: FloatArray, repeats: pd.DataFrame) -> tuple[pd.DataFrame, FloatArray]:
    """Each visit that has a z in common with the person's visit before, and the steps between them."""
    visits = repeats[np.isfinite(z[repeats.index]).any(axis=1)].sort_values(["subject_id", "visit"]).reset_index()
    before = visits.groupby("subject_id")[["index", "recording_id", "day", "age"]].shift().dropna(subset="index")
    pairs = visits.loc[before.index]
    days, ages = (pairs[name].astype(float) - before[name].astype(float) for name in ("day", "age"))
    pairs = pairs.assign(recording_id_before=before["recording_id"], years=(days / _YEAR).fillna(ages).abs())
    steps = z[pairs["index"].to_numpy(int)] - z[before["index"].to_numpy(int)]
    known = np.isfinite(steps).any(axis=1)
    return pairs[known].reset_index(drop=True), steps[known]


def _learn(result: StageResult, cohort: Cohort, pairs: pd.DataFrame, steps: FloatArray) -> None:
    people, years = pd.factorize(pairs["subject_id"])[0], pairs["years"].to_numpy(float)
    usual = pairs["in_reference"].to_numpy(bool)
    if borrowed := pairs.loc[usual, "subject_id"].nunique() < _FEWEST_PEOPLE:
        usual = np.ones(len(pairs), dtype=bool)
    weights = np.where(usual, pair_weights(people), 0)
    timed = years[usual & np.isfinite(years)]
    # Of the intervals, the model keeps the median and the 95th centile.
    intervals = np.quantile(timed, [0.5, 0.95]) if len(timed) >= FEWEST_PAIRS else np.zeros(2)
    # Practice shows mostly at the second visit, so later steps have a shift of their own.
    later = is_later(pairs).astype(int)
    shifts, counts = (
        np.array([fit_shift(steps[usual & (later == kind)]) for kind in (0, 1)]),
        np.bincount(later[usual], minlength=2),
    )
    steps = steps - shifts[later]
    drift = fit_drift(steps[usual], years[usual], people[usual])
    widening = _widening(years, drift, intervals) * _shift_error(counts[later], usual)
    steps = steps / widening[:, None]
    terms = fit_steps(steps[usual], weights[usual])
    z = change_z(steps, terms, people, weights)
    if not (fitted := fit_scan(z, cohort.features, people, np.flatnonzero(usual))):
        return
    arrays = {**terms._asdict(), "drift": np.array([drift]), "intervals": intervals.round(2)}
    arrays |= {"features": cohort.features["feature"].to_numpy(dtype=str), "borrowed": np.array([borrowed])}
    arrays |= dict(zip(SHIFTS, shifts, strict=True)) | {"shift_pairs": counts}
    result.models[CHANGE_MODEL] = Fitted(arrays | {f"scan.{name}": array for name, array in fitted[0].items()})
    _add_tables(result, cohort, pairs.assign(widening=widening, weight=weights), terms, shifts, z, fitted[1])
    result.notes += _borrowing_notes(borrowed)


def _apply(result: StageResult, cohort: Cohort, pairs: pd.DataFrame, steps: FloatArray, saved: Fitted) -> None:
    arrays, names, years = saved.arrays, cohort.features["feature"].tolist(), pairs["years"].to_numpy(float)
    terms = StepTerms(*(pd.Series(arrays[name], arrays["features"])[names].to_numpy() for name in StepTerms._fields))
    # A model from before format 3 has no shifts.
    shifts = np.array([pd.Series(arrays.get(name, 0.0), arrays["features"])[names] for name in SHIFTS])
    later = is_later(pairs).astype(int)
    widening = _widening(years, arrays["drift"][0], arrays["intervals"])
    widening *= _shift_error(arrays.get("shift_pairs", np.zeros(2))[later], False)
    z = change_z((steps - shifts[later]) / widening[:, None], terms, np.arange(len(pairs)), np.zeros(len(pairs)))
    scan = {name.removeprefix("scan."): array for name, array in arrays.items() if name.startswith("scan.")}
    _add_tables(
        result, cohort, pairs.assign(widening=widening, weight=0.0), terms, shifts, z, apply_scan(scan, z, names)
    )
    result.notes += _borrowing_notes(arrays["borrowed"][0])
    longest = arrays["intervals"][1]
    if longer := int((years > max(2 * longest, longest + 0.5)).sum()):
        result.notes.append(
            warning(
                "long_interval",
                f"The interval of {count(longer, 'pair')} of visits is far longer than the reference's known ones. "
                "People drift more in a longer time, so their change may be overstated.",
            )
        )


def _widening(years: FloatArray, drift: float, intervals: FloatArray) -> FloatArray:
    """A step's SD over that at the reference's median interval, which also stands for an unknown one."""
    median = round(float(intervals[0]), 2)
    return np.sqrt((1 + drift * np.nan_to_num(years, nan=median)) / (1 + drift * median))


def _shift_error(pairs: IntArray, among: BoolArray | bool) -> FloatArray:
    """A step's SD about the mean of so many ``pairs`` over its own: less for one ``among`` them, more for others."""
    return np.sqrt(1 + np.where(among, -1, 1) / np.where(pairs >= FEWEST_PAIRS, pairs, np.inf))


def _add_tables(
    result: StageResult,
    cohort: Cohort,
    pairs: pd.DataFrame,
    terms: StepTerms,
    shifts: FloatArray,
    z: FloatArray,
    found: pd.DataFrame,
) -> None:
    visits = pairs[["recording_id", "recording_id_before", "widening", "weight"]].join(count_extremes(z))
    result.tables |= {
        "feature_change": pd.DataFrame(
            {"feature": cohort.features["feature"], **terms._asdict(), **dict(zip(SHIFTS, shifts, strict=True))}
        ),
        "visit_changes": visits.assign(p=found.groupby("row")["p"].min()),
        "changes": named_rows(found, pairs["recording_id"]),
    }


def _borrowing_notes(borrowed: bool) -> list[str]:
    note = (
        f"Under {_FEWEST_PEOPLE} reference people have centiles at two visits, so usual change is learnt from people "
        "of every group. A change that most of them share, as after a treatment, counts as usual."
    )
    return [warning("change_from_everyone", note)] * bool(borrowed)
