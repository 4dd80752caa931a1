"""Batches of recordings that were acquired alike, their terms, and the values that have no like to be judged by.

A batch with enough reference people is harmonized as a site is. Another shares the terms of its site's nearest batch,
and the features that the difference reaches are withheld from every fit and every z.
"""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegcohort.cohort import Cohort
from eegcohort.core.acquisition import (
    MUSCLE_FROM_HZ,
    ONE_BATCH,
    STRONG_LINE_DB,
    above,
    below,
    frequencies_of,
    log_edges,
)
from eegcohort.core.arrays import FloatArray, IntArray
from eegcohort.core.errors import SettingsError
from eegcohort.core.notes import count, some, warning
from eegcohort.core.study_design import FEWEST_COMPARED, first_visits, is_first_visit
from eegcohort.stats.blocks import robust_sd

_THINGS = r"(eeg)?(device|amplifier|amp|cap|net|system|headset|equipment|hardware|batch)(type|model|name|id|number|no)?"
_STAFF = r"(eeg)?(operator|technician|technologist|experimenter)(name|id)?"
_SEPARATION = 4.5  # in SDs within the two parts. One normal cloud gives 2.7, and an even spread 3.5
_LEAST_SD = 0.25  # the error of an edge, which those that are held at `WIDE` do not show
_GROSS = 1.6  # in steps of `UNLIKE`: one or two recordings that far off are a batch too
_MUCH_MUSCLE_DB = 6.0
_EDGES = ["batch_highpass_hz", "batch_lowpass_hz"]


class Batches(NamedTuple):
    """What is known of how a cohort was acquired."""

    site_terms: pd.Series  # for each recording, the name under which it is harmonized
    acquisition: pd.DataFrame  # row for row with the recordings
    tables: dict[str, pd.DataFrame]
    notes: list[str]


def equipment_of(attributes: pd.DataFrame, named: Sequence[str] | None) -> pd.DataFrame:
    """The columns that name equipment or staff, as text in one spelling. A digest stands for a person's name."""
    plain = {name: re.sub(r"[\W_]", "", str(name).casefold()) for name in attributes}
    if named is None:
        named = [name for name in attributes if re.fullmatch(f"{_THINGS}|{_STAFF}", plain[name])]
    found = {}
    for name in (name for name in named if name in attributes):
        cells = attributes[name].map(
            lambda cell: f"{cell:.15g}" if isinstance(cell, float) else cell, na_action="ignore"
        )
        cells = cells.astype("str").str.casefold().str.replace(r"[\s_-]", "", regex=True)
        found[name] = cells if re.fullmatch(_THINGS, plain[name]) else _digests(cells)
    return pd.DataFrame(found, attributes.index)


def _digests(cells: pd.Series) -> pd.Series:
    return cells.map(lambda cell: hashlib.sha256(cell.encode()).hexdigest()[:4], na_action="ignore").astype("str")


def check_batch_columns(attributes: pd.DataFrame, named: Sequence[str] | None) -> None:
    """Refuse a column that no table gives."""
    if unknown := [name for name in named or () if name not in attributes]:
        known = f"They are: {some(attributes.columns, 20)}." if len(attributes.columns) else "There are none."
        raise SettingsError(f"quality.batch_columns: {some(unknown)} is no further column of a table. {known}")


def find_batches(acquisition: pd.DataFrame) -> pd.DataFrame:
    """For one site's recordings: each one's ``batch``, named by what sets it apart, and that batch's median edges."""
    known = acquisition.dropna(subset="highpass_hz")
    # Caps count as alike within a factor of 1.5, since a file may lack its bad electrodes.
    sizes = np.log(known["electrodes"].fillna(1).to_numpy(float)) / np.log(1.5)
    traits = np.column_stack([log_edges(known["highpass_hz"], known["lowpass_hz"]), sizes])
    rates = known["sampling_rate"].fillna(0).round()
    parts = [part for rows in rates.groupby(rates).indices.values() for part in _split(traits, rows)]
    typical = pd.DataFrame([known.iloc[part].median(numeric_only=True) for part in parts])
    found = pd.DataFrame({"batch": ONE_BATCH, **dict.fromkeys(_EDGES, np.nan)}, acquisition.index)
    for part, name, (_, own) in zip(parts, _names(typical), typical.iterrows(), strict=False):
        found.loc[known.index[part]] = [name, own["highpass_hz"], own["lowpass_hz"]]
    return found


def _split(traits: FloatArray, rows: IntArray) -> Iterator[IntArray]:
    """The rows in clusters, by the best cut in one trait, again and again, while its two sides lie well apart."""
    best, parts = _SEPARATION, None
    for values in traits[rows].T if len(rows) > 1 else ():
        order = np.argsort(values, kind="stable")
        ordered, sizes = values[order] - values.mean(), np.arange(1, len(rows))
        between = np.cumsum(ordered)[:-1] ** 2 * len(rows) / (sizes * sizes[::-1])
        cut = int(between.argmax()) + 1
        gap = np.median(ordered[cut:]) - np.median(ordered[:cut])
        separation = gap / np.sqrt(max((ordered @ ordered - between.max()) / len(rows), _LEAST_SD**2))
        if gap >= (1 if min(cut, len(rows) - cut) >= FEWEST_COMPARED else _GROSS) and separation > best:
            best, parts = separation, (rows[order[:cut]], rows[order[cut:]])
    if parts is None:
        yield rows
    for part in parts or ():
        yield from _split(traits, part)


def _names(typical: pd.DataFrame) -> list[str]:
    if len(typical) < 2:
        return [ONE_BATCH]
    words = []
    if np.ptp(log_edges(typical["highpass_hz"], typical["lowpass_hz"]), axis=0).max() >= 1:
        words.append([f"{low:.1f}–{high:.0f} Hz" for low, high in typical[["highpass_hz", "lowpass_hz"]].to_numpy()])
    for column, form in (("sampling_rate", "{:.0f} samples a second"), ("electrodes", "{:.0f} electrodes")):
        if typical[column].round().nunique(dropna=False) > 1:
            words.append([form.format(value) if value > 0 else "spectra" for value in typical[column]])
    names = pd.Series([", ".join(dict.fromkeys(own)) for own in zip(*words, strict=True)] or ["batch"] * len(typical))
    return names.mask(names.duplicated(keep=False), names + " " + (names.index + 1).astype(str)).tolist()


def assign_batches(
    recordings: pd.DataFrame,
    acquisition: pd.DataFrame,
    equipment: pd.DataFrame,
    fewest: int,
    reference: pd.DataFrame | None = None,
) -> Batches:
    """Find each site's batches, and what each recording is judged against.

    ``acquisition`` and ``equipment`` go row for row with ``recordings``. A term takes ``fewest`` reference people. When
    scoring, ``reference`` is the ``batches`` table of the norms.
    """
    rows = recordings[recordings["status"] == "included"]
    rows = rows.assign(site=rows["site"].fillna(""), people=rows["in_reference"] & is_first_visit(rows))
    if reference is None:
        # A column in which most people have a value of their own, such as a serial number, makes no batches.
        people = equipment.loc[first_visits(rows).index]
        equipment = equipment.loc[:, people.nunique() <= np.maximum(people.count() / FEWEST_COMPARED, 2)]
    parts = [
        own.join(find_batches(acquisition.loc[own.index])).join(
            _equipment_terms(own, equipment.loc[own.index], fewest, reference)
        )
        for _, own in rows.groupby("site")
    ]
    if not parts:
        return Batches(recordings["site"], acquisition, {}, [])
    rows = pd.concat(parts).sort_index()
    keys = ["site", "equipment", "batch"]
    own = rows.groupby(keys, as_index=False).agg(
        **{name: (name, "first") for name in ("words", *_EDGES)}, people=("people", "sum"), size=("people", "size")
    )
    own = own.sort_values(["people", "size"], ascending=False, kind="stable", ignore_index=True).drop(columns="size")
    own = _with_terms(own, fewest, reference)
    judged = rows[keys].merge(own, "left", keys).set_axis(rows.index)
    table = acquisition.assign(**judged[["batch", *_EDGES, "unlike_below_hz", "unlike_above_hz"]])
    controls = rows.index[rows["people"] & (reference is None)]
    limit = _muscle_limit(table["muscle_db"][controls]) if reference is None else reference["muscle_limit_db"].max()
    table = _with_outliers(table, limit, controls)
    long = equipment.loc[rows.index].rank(method="dense").assign(recording_id=rows["recording_id"])
    tables = {"equipment": long.melt("recording_id", var_name="variable", value_name="value_rank").dropna()}
    if reference is None:
        tables["batches"] = own.loc[own["anchor"], [*keys, "site_term", *_EDGES, "people"]].assign(
            muscle_limit_db=limit
        )
    terms = judged["site_term"].where(judged["site_term"] != "").reindex(recordings.index).fillna(recordings["site"])
    return Batches(terms, table, tables, list(_notes(judged, rows["subject_id"], fewest)))


def _equipment_terms(
    rows: pd.DataFrame, equipment: pd.DataFrame, fewest: int, reference: pd.DataFrame | None
) -> pd.DataFrame:
    """One site's equipment in ``words``, and as digests. A column counts if it leaves most reference people company."""
    found = pd.DataFrame({"words": "", "equipment": ""}, rows.index, dtype="str")
    known = [] if reference is None else reference.loc[reference["site"] == rows["site"].iloc[0], "equipment"].tolist()
    for name, cells in equipment.items():
        parts = {"words": cells, "equipment": _digests(cells)}
        finer = pd.DataFrame(
            {key: (found[key] + f", {name} " + own).str.removeprefix(", ") for key, own in parts.items()}
        )
        finer = finer.fillna(found)
        together = rows["people"].groupby(finer["words"]).transform("sum")[rows["people"]] >= fewest
        if any(f"{name} " in own for own in known) if known else cells.nunique() > 1 and together.mean() >= 0.8:
            found = finer
    return found


def _with_terms(own: pd.DataFrame, fewest: int, reference: pd.DataFrame | None) -> pd.DataFrame:
    """Batches, the largest first, with the ``site_term`` of each and where it is unlike that term."""
    saved = own[:0].assign(site_term="") if reference is None else reference.sort_values("people", ascending=False)
    new = ~own.set_index(["site", "equipment"]).index.isin(saved.set_index(["site", "equipment"]).index)
    # A recording whose equipment is not given counts as its site's usual one.
    new &= (own["equipment"] != "") | ~own["site"].isin(
        pd.concat([saved["site"], own.query("equipment != ''")["site"]])
    )
    own = own.assign(anchor=new & ((own["people"] >= fewest) | ~own.duplicated(["site", "equipment"])))
    suffix = (own["words"] + ", " + own["batch"].where(own.duplicated(["site", "equipment"]), "")).str.strip(", ")
    first = ~own["site"].where(own["anchor"]).duplicated() & ~own["site"].isin(saved["site"])
    named = own.assign(site_term=own["site"].where(first, (own["site"] + " (" + suffix + ")").str.strip()))
    anchors = pd.concat([saved.assign(people=np.inf), named[own["anchor"]]], ignore_index=True)
    edges = log_edges(*(anchors[name] for name in _EDGES))
    found = []
    for row, ours in zip(own.itertuples(), log_edges(*(own[name] for name in _EDGES)), strict=True):
        here = (anchors["site"] == row.site) & ((anchors["equipment"] == row.equipment) | (row.equipment == ""))
        apart = np.nan_to_num(np.abs(edges - ours))
        nearest = int(np.where(here, apart.sum(axis=1) - 1e-6 * (anchors["batch"] == row.batch), np.inf).argmin())
        # A term that cannot be fitted leaves its people to the norms as they are.
        like = nearest if anchors["people"][nearest] >= fewest else 0
        low = max(row.batch_highpass_hz, anchors[_EDGES[0]][like]) if apart[like, 0] >= 1 else np.nan
        high = min(row.batch_lowpass_hz, anchors[_EDGES[1]][like]) if apart[like, 1] >= 1 else np.nan
        found.append((anchors["site_term"][nearest], below(low)[1], above(high)[0]))
    return own.join(pd.DataFrame(found, columns=["site_term", "unlike_below_hz", "unlike_above_hz"]))


def _muscle_limit(muscle: pd.Series) -> float:
    """What lies far beyond the reference's ``muscle``."""
    if len(muscle := muscle.dropna()) < 10:
        return np.nan
    return round(muscle.median() + max(_MUCH_MUSCLE_DB, 4 * float(robust_sd((muscle - muscle.median()).to_numpy()))), 1)


def _with_outliers(table: pd.DataFrame, muscle_limit: float, reference: pd.Index) -> pd.DataFrame:
    """Much muscle, and a line that few of the ``reference`` keep, make a recording unlike them too."""
    kept = table["line_left_db"] > STRONG_LINE_DB
    return table.assign(
        unlike_above_hz=table["unlike_above_hz"].mask(table["muscle_db"] > muscle_limit, MUSCLE_FROM_HZ),
        unlike_at_hz=table["line_left_hz"].where(kept & ~(kept[reference].mean() > 0.5)),
    )


def _notes(judged: pd.DataFrame, people: pd.Series, fewest: int) -> Iterator[str]:
    for site, own in judged.groupby("site"):
        if len(sizes := own["batch"].value_counts()) > 1:
            found = some(f"{name} ({count(size, 'recording')})" for name, size in sizes.items())
            where = f" at {site}" if judged["site"].nunique() > 1 else ""
            yield f"The recordings{where} fall into {len(sizes)} batches: {found}."
    if (unlike := judged[["unlike_below_hz", "unlike_above_hz"]].notna().any(axis=1)).any():
        yield warning(
            "batch_unadjusted",
            f"The filters of {count(unlike.sum(), 'recording')} are unlike the reference's, and fewer than {fewest} "
            "reference people share them. The features that the filters reach get no z there, and enter no model. "
            "Record controls with the same settings, or export everyone alike.",
            people=people[unlike],
        )


def withhold(cohort: Cohort) -> tuple[Cohort, pd.DataFrame]:
    """The cohort without the values that have no like among the reference, and the ``recording_notes`` that say so."""
    unlike = cohort.acquisition.reindex(columns=["unlike_below_hz", "unlike_above_hz", "unlike_at_hz"]).dropna(
        how="all"
    )
    low, high = frequencies_of(cohort.features)
    raw, notes = cohort.raw.copy(order="F") if len(unlike) else cohort.raw, []
    for row, under, over, line in unlike.itertuples():
        reached = ((low < under) | (high > over) | ((low < line + 0.5) & (high > line - 0.5))) & ~np.isnan(raw[row])
        raw[row, reached] = np.nan
        places = {"below": under, "above": over, "at": line}
        where = " and ".join(f"{side} {hertz:.2g} Hz" for side, hertz in places.items() if hertz > 0)
        lost = count(reached.sum(), "feature gets", "features get")
        note = f"Its filters, muscle or interference are unlike the reference's {where}, so {lost} no z."
        notes += [(cohort.recordings["recording_id"][row], "acquisition", note)] * bool(reached.any())
    other = cohort.other and withhold(cohort.other)[0]
    return replace(cohort, raw=raw, other=other), pd.DataFrame(notes, columns=["recording_id", "stage", "note"])


def as_harmonized(cohort: Cohort) -> Cohort:
    """The cohort as the stages after quality control see it, with each batch that has terms as a site."""
    recordings = cohort.recordings.assign(site=cohort.recordings["site_term"])
    return replace(cohort, recordings=recordings, other=cohort.other and as_harmonized(cohort.other))


def as_recorded(fitted: Cohort, recordings: pd.DataFrame, raw: FloatArray) -> Cohort:
    """Undo `as_harmonized` and `withhold`, given the ``recordings`` and the ``raw`` values from before them."""
    return replace(fitted, recordings=fitted.recordings.assign(site=recordings["site"]), raw=raw)
