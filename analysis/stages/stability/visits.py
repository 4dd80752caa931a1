"""Comparing each person's visits, for the reference and for new people alike."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.core.arrays import AnyArray, FloatArray, IntArray
from analysis.core.cohort import Cohort, StageResult
from analysis.core.design import on_visit_and_site
from analysis.errors import StageSkipped
from analysis.running.parallel import Runner
from analysis.settings import Settings
from analysis.stats.baseline import Variation, fit_variation, group_rdif, own_ranges, summarize
from analysis.stats.blocks import feature_blocks
from analysis.stats.groups import column_medians, ratio
from analysis.stats.icc import intraclass, on_normal_scale
from analysis.stats.ranks import kruskal_wallis
from analysis.stats.two_part import presence, sizes

SUPPLY = "Supply recordings of the same people with a session or date for each."
_DETECTABLE = 1.96 * np.sqrt(2)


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
    notes = [*on_visit_and_site(visits.repeats), *_on_duplicates(visits.again)]
    return StageResult(tables, notes=[*notes, *_on_features(tables["feature_variation"])])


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
        "rdif": column_medians(summary.rdif),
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


def _on_duplicates(again: pd.DataFrame) -> Iterator[str]:
    if len(again):
        yield (
            f"Recordings that repeat a person's visit ({len(again):,}, such as {', '.join(again['recording_id'][:3])}) "
            "are not averaged: the first included one stands for the visit. If they are separate visits, give each its "
            "own session."
        )


def _on_features(variation: pd.DataFrame) -> Iterator[str]:
    unjudged = variation.loc[variation["prior_sd"].isna(), "feature"]
    if len(unjudged):
        yield (
            f"Features with no repeat values, or whose values mostly repeat exactly ({len(unjudged):,}, such as "
            f"{unjudged.iloc[0]}), get no flags."
        )
