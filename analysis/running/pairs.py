"""What a visit's eyes-closed and eyes-open recordings give together: alpha reactivity, and a check of their labels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.core.arrays import FloatArray, IntArray
from analysis.core.catalog import MEASURES, Feature, describe_measured, feature_name, feature_table, kind_label
from analysis.core.cohort import Cohort
from analysis.core.conditions import CLOSED, REACTIVITY, swap_note
from analysis.core.montage import region
from analysis.inputs.eeg.conditions import without_state
from analysis.measures.reactivity import decibels, looks_swapped


class Paired(NamedTuple):
    """One condition's cohort, which can see the other's, and what is to be said of the pairs."""

    cohort: Cohort
    notes: list[str]
    recording_notes: pd.DataFrame


def pair_conditions(first: Cohort, second: Cohort) -> list[Paired]:
    """Both cohorts with ``condition_pair`` and ``looks_swapped``, and the eyes-closed one with alpha reactivity."""
    closed, opened = (first, second) if first.condition == CLOSED else (second, first)
    closed, opened = _numbered(closed, opened), _numbered(opened, closed)
    partners = replace(closed, other=opened).partner_rows()
    both = np.flatnonzero((partners >= 0) & (closed.recordings["status"] == "included"))
    rows = both, partners[both]

    change = {band: _change(closed, opened, rows, band) for band in ("alpha", "beta")}
    posterior = {band: _posterior(table, closed.features) for band, table in change.items()}
    swapped = looks_swapped(posterior["alpha"], posterior["beta"])
    judged, ratios = np.isfinite(posterior["alpha"]), 10 ** (-posterior["alpha"][swapped] / 10)
    people = closed.recordings["subject_id"].to_numpy()[both]
    notes: list[str] = [swap_note(people[swapped], swapped.sum() > judged.sum() / 2)] if swapped.any() else []
    if not len(both):
        notes.append(
            "No visit has an included recording of each condition, so there is no alpha reactivity. The two must agree "
            "in the person's ID, and in the visit's label or date."
        )

    flagged = []
    for cohort, own in zip((_with_reactivity(closed, both, change["alpha"]), opened), rows, strict=True):
        flags = pd.Series(swapped[judged], own[judged], dtype="boolean").reindex(cohort.recordings.index)
        remarks = {
            "recording_id": cohort.recordings["recording_id"].to_numpy()[own[swapped]],
            "stage": "conditions",
            "note": [
                f"Posterior alpha is {ratio:.1f} times as strong with eyes open as with eyes closed, so this visit's "
                "conditions look swapped."
                for ratio in ratios
            ],
        }
        cohort = replace(cohort, recordings=cohort.recordings.assign(looks_swapped=flags), other=None)
        flagged.append(Paired(cohort, notes, pd.DataFrame(remarks)))
    if first.condition != CLOSED:
        flagged.reverse()
    return [
        one._replace(cohort=replace(one.cohort, other=other.cohort))
        for one, other in zip(flagged, reversed(flagged), strict=True)
    ]


def _numbered(cohort: Cohort, other: Cohort) -> Cohort:
    """Number each person's pairs. Of several runs in a visit, blocks of one file pair first, then the rest in order."""
    ours, theirs = _visits(cohort, other), _visits(other, cohort)
    keys = ["subject_id", "label", "run"]
    pairs = ours.reset_index().merge(theirs, on=keys, suffixes=("", "_other"))
    pairs = pairs.assign(order=pairs["visit"] + pairs["visit_other"]).sort_values(["order", *keys])
    numbers = (pairs.groupby("subject_id").cumcount() + 1).set_axis(pairs["index"]).astype("Int64")
    return replace(cohort, recordings=cohort.recordings.assign(condition_pair=numbers))


def _visits(cohort: Cohort, other: Cohort) -> pd.DataFrame:
    rows = _measured(cohort)
    session = rows["session"].astype("str").map(without_state, na_action="ignore").astype("str")
    shared = rows["source"].isin(_measured(other)["source"])
    rows = rows.assign(label=session.fillna(rows["date"].dt.strftime("%Y-%m-%d")).fillna(""), apart=~shared)
    rows = rows.sort_values(["apart", "source", "recording_id"])
    return rows[["subject_id", "label", "visit"]].assign(run=rows.groupby(["subject_id", "label"]).cumcount())


def _measured(cohort: Cohort) -> pd.DataFrame:
    return cohort.recordings[~np.isnan(np.fmax.reduce(cohort.raw, axis=1))]


def _powers(cohort: Cohort, band: str) -> pd.DataFrame:
    """The rows of ``features`` that hold the band's power at a channel, or its mean over a region."""
    features = cohort.features
    # A table's column of this name has no unit where its values show it to be on another scale.
    is_power = (features["measure"] == "power") & (features["unit"] == MEASURES["power"].unit)
    return features[is_power & (features["band"] == band) & (features["summary"].fillna("mean") == "mean")]


def _change(closed: Cohort, opened: Cohort, rows: tuple[IntArray, IntArray], band: str) -> pd.DataFrame:
    """Closed over open in dB: a row a pair, and a column for each of the band's powers that both have."""
    shared = _powers(closed, band).reset_index().merge(_powers(opened, band).reset_index(), on="feature")
    powers = closed.raw[np.ix_(rows[0], shared["index_x"])], opened.raw[np.ix_(rows[1], shared["index_y"])]
    return pd.DataFrame(decibels(*powers), columns=shared["feature"])


def _posterior(change: pd.DataFrame, features: pd.DataFrame) -> FloatArray:
    """The mean over the occipital channels, or where a pair has none, over the parietal ones."""
    own = features[features["feature"].isin(change.columns) & features["summary"].isna()].dropna(subset="channel")
    lobes = own["channel"].map(region)
    occipital, parietal = (change[own.loc[lobes == lobe, "feature"]].mean(axis=1) for lobe in ("occipital", "parietal"))
    return occipital.fillna(parietal).to_numpy(float)


def _with_reactivity(cohort: Cohort, rows: IntArray, change: pd.DataFrame) -> Cohort:
    powers = _powers(cohort, "alpha")
    powers = powers[powers["feature"].isin(change.columns[change.notna().any()])]
    new = {row.feature: _as_reactivity(Feature(*row)) for row in powers.itertuples(index=False)}
    # A table may bring its own.
    new = {power: row for power, row in new.items() if not (cohort.features["feature"] == row.feature).any()}
    if not new:
        return cohort
    known = len(cohort.features)
    raw = np.full((len(cohort.raw), known + len(new)), np.nan, order="F")
    raw[:, :known], raw[rows, known:] = cohort.raw, change[list(new)].to_numpy()
    return replace(cohort, features=feature_table([*cohort.features.itertuples(index=False), *new.values()]), raw=raw)


def _as_reactivity(power: Feature) -> Feature:
    """The feature at the place, and with the edges, of an alpha power."""
    described = describe_measured(power.feature.replace(feature_name("power", "alpha"), REACTIVITY, 1))
    label = power.label.replace(kind_label(power), MEASURES[REACTIVITY].label, 1)
    own = {key: getattr(described, key) for key in ("feature", "measure", "band", "unit", "family", "lower", "upper")}
    own |= {key: getattr(described, key) for key in ("two_part", "low_code", "high_code", "zero_is_code")}
    return power._replace(**own, label=label)
