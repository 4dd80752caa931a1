"""Whether the way in which people were recorded could make a finding: what is uneven, and which features it reaches."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from eegcohort.core.acquisition import ICA_BANDS, MUSCLE_FROM_HZ, ONE_BATCH, VARIABLES, Reach, above, below, log_edges
from eegcohort.core.arrays import BoolArray, FloatArray
from eegcohort.core.notes import listed, some, warning
from eegcohort.selection import is_acquisition
from eegcohort.stats.blocks import ratio
from eegcohort.stats.design import indicators
from eegcohort.stats.regression import LinearModel, regress
from eegcohort.stats.scales import normal_scores
from eegcohort.store.queries import EQUIPMENT, PREFIX

UNEVEN_P = 0.01
# A measure has error, so adjusting for it leaves some of its effect. That is small only while the groups overlap.
_LEAST_TOLERANCE = 0.5
_LEAST_INFORMATION = 3.0  # as from six people against six, for a batch, which is known without error
_IF_NO_EQUIPMENT = "if that is no equipment, set quality.batch_columns"
_ICA = "what ICA removed"
_FAST = ((MUSCLE_FROM_HZ, math.inf),)


class _Measure(NamedTuple):
    name: str
    column: str
    least: float  # a smaller difference is too little to matter, however sure it is
    reach: Reach = Reach()  # where it is empty, the recordings' own values give it
    floor: float = -math.inf  # values up to this are all alike


_MEASURES = (
    _Measure("high-pass filter", "highpass_loss_db", 1.5, Reach(((0, 3),))),
    _Measure("low-pass filter", "lowpass_loss_db", 3, Reach(((20, math.inf),))),
    _Measure("muscle", "muscle_db", 1, Reach(_FAST)),
    _Measure("amplitude steps", "step_microvolts", 1, Reach(_FAST), floor=2),
    _Measure("interference", "line_left_db", 1, floor=3),
    _Measure("interpolated channels", "interpolated", 0.3),
    *(_Measure(_ICA, f"ica_{band}_db", 0.5, Reach((edges,))) for band, edges in ICA_BANDS.items()),
    _Measure("length", "seconds_used", 20, Reach(families=("periodic",))),
    _Measure("drowsiness", "drowsiness_db", 1, Reach(((4, 13),))),
)


@dataclass(frozen=True)
class Confounder:
    """Something about the recordings that a test must allow for, in the features that it reaches."""

    name: str
    columns: FloatArray  # (people, terms)
    reach: Reach
    uneven: bool  # a batch is adjusted for even where it is not
    separable: bool
    detail: str  # its values on the two sides


class _Contrast:
    """The tested term beside what is adjusted for. Rows are people, or for pairs all firsts and then all seconds."""

    def __init__(self, term: FloatArray, covariates: FloatArray, paired: bool) -> None:
        self.term, self.covariates, self.paired = term, covariates, paired
        high = term > term.mean() if np.ptp(term) else np.ones(len(term), bool)
        self.sides = (np.r_[high, np.zeros_like(high)], np.r_[np.zeros_like(high), high]) if paired else (high, ~high)
        self._strata = high.astype(int) if len(np.unique(term)) == 2 else np.zeros(len(term), int)
        self.whole = self.information()

    def of_people(self, values: FloatArray) -> FloatArray:
        """A row a person, with a missing value counted as the usual one."""
        values = np.subtract(*np.split(values, 2)) if self.paired else values
        usual = 0 if self.paired or np.isnan(values).all() else np.nanmedian(values, axis=0)
        return np.where(np.isnan(values), usual, values).reshape(len(self.term), -1)

    def information(self, *columns: FloatArray) -> float:
        """The sum of squares of the term that the covariates and these ``columns`` leave."""
        return float(np.sum(LinearModel(np.column_stack([self.covariates, *columns])).residuals(self.term) ** 2))

    def difference(self, columns: FloatArray, *given: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each column's slope on the term, and its p."""
        design = np.column_stack([self.covariates, *given])
        fit = regress(columns, self.term, design, self._strata)
        p = 2 * stdtr(fit.df, -np.abs(ratio(fit.estimate, np.maximum(fit.error, fit.classical_error))))
        slopes = LinearModel(np.column_stack([design, self.term])).coefficients(columns)[-1]
        # Without any scatter there is no t, and any slope is sure.
        return slopes, np.where(np.isnan(p), np.abs(slopes) < 1e-6, p)


def is_about_acquisition(key: str, rows: pd.DataFrame) -> bool:
    """Whether a part of the filter names the site, a batch, the equipment or a measure of acquisition."""
    return key == "site" or is_acquisition(key) or key.replace(PREFIX, EQUIPMENT, 1) in rows.filter(like=EQUIPMENT)


def find_confounders(
    rows: pd.DataFrame, term: FloatArray, covariates: FloatArray, of_conditions: bool = False
) -> list[Confounder]:
    """What a test of ``term`` must allow for besides ``covariates``.

    Parameters
    ----------
    rows : DataFrame
        The people's rows of `acquisition_of`. For a test of change there are twice as many: each person's first
        recording, and then each one's second.
    term : array of shape (people,)
        1 and 0 for two groups; ranks over a range of about 2 for a number; all 1 for a paired test.
    covariates : array of shape (people, terms)
    of_conditions : bool
        Whether eyes closed and open are compared. Open eyes bring blinks, so ICA is meant to remove more there.

    Returns
    -------
    list of Confounder
        Every batch term, and each measure that is uneven at `UNEVEN_P` by enough to matter.
    """
    if rows.empty or (contrast := _Contrast(term, covariates, len(rows) > len(term))).whole < 1e-9:
        return []
    found = list(_batches(rows, contrast))
    given = [own.columns for own in found if own.separable]
    settled = {own.name for own in found if not own.separable} | ({_ICA} if of_conditions else set())
    for measure in _MEASURES:
        values = np.maximum(rows[measure.column].to_numpy(float), measure.floor)
        if measure.name in settled or np.isnan(values).all() or not (column := contrast.of_people(values)).any():
            continue
        scores = (
            normal_scores(np.vstack([column, -column]))[: len(column)] if contrast.paired else normal_scores(column)
        )
        slopes, p = contrast.difference(np.hstack([column, np.nan_to_num(scores)]), *given)
        if abs(slopes[0]) >= measure.least and p[1] < UNEVEN_P:
            tolerance = min(contrast.information(own, *given) for own in (column, scores)) / contrast.information(
                *given
            )
            reach = measure.reach if any(measure.reach) else _own_reach(measure.column, rows, values > measure.floor)
            detail = _medians(rows, measure.column, contrast)
            found.append(
                Confounder(measure.name, column / column.std(), reach, True, tolerance >= _LEAST_TOLERANCE, detail)
            )
    return found


def _batches(rows: pd.DataFrame, contrast: _Contrast) -> Iterator[Confounder]:
    edges = rows[["batch_highpass_hz", "batch_lowpass_hz"]]
    steps = pd.DataFrame(log_edges(*(edges[name] for name in edges)), rows.index)
    # A recording's filter is set beside the same person's other one, or else beside the usual one at its site.
    alike = np.tile(np.arange(len(contrast.term)), 2) if contrast.paired else rows["site"].fillna("").to_numpy()
    apart = steps - steps.groupby(alike).transform("quantile", 0.5, "lower")
    for end, name, column, span in (
        (0, "high-pass filter", "highpass_hz", below),
        (1, "low-pass filter", "lowpass_hz", above),
    ):
        if (differs := (apart[end].abs() >= 0.8).to_numpy()).any():
            among = edges.iloc[np.isin(alike, alike[differs]), end]
            levels = pd.Series("other", rows.index) if contrast.paired else rows["site"].fillna("") + rows["batch"]
            reach = Reach((span(among.min() if end else among.max()),))
            yield _batch(name, levels.where(differs), reach, _medians(rows, column, contrast), contrast)
    for name in (name for name in rows if name.startswith(EQUIPMENT)):
        if rows[name].nunique() > 1:
            levels = rows[name].fillna(rows[name].mode()[0])
            yield _batch(name.removeprefix(EQUIPMENT), levels, Reach(everything=True), _IF_NO_EQUIPMENT, contrast)
    # The features do not depend on the rate or the cap, but these may stand for another amplifier.
    setups = rows["batch"].str.replace(rf"^([\d.]+–\d+ Hz(, )?|{ONE_BATCH}$)", "", regex=True).fillna("")
    if (setups.groupby(alike).nunique() > 1).any():
        found = _batch("sampling rate or cap", setups, Reach(everything=True), some(setups.unique()), contrast)
        yield found if found.separable else Confounder(found.name, found.columns, Reach(), True, False, found.detail)


def _batch(name: str, levels: pd.Series, reach: Reach, detail: str, contrast: _Contrast) -> Confounder:
    columns = contrast.of_people(indicators(pd.factorize(levels, use_na_sentinel=False)[0]))
    left = contrast.information(columns)
    separable = left >= min(_LEAST_INFORMATION, _LEAST_TOLERANCE * contrast.whole)
    uneven = not separable or contrast.difference(columns)[1].min() * max(columns.shape[1] - 1, 1) < 5 * UNEVEN_P
    return Confounder(name, columns, reach, bool(uneven), bool(separable), detail)


def _own_reach(column: str, rows: pd.DataFrame, present: BoolArray) -> Reach:
    if column == "line_left_db":
        return Reach(tuple((hertz - 0.5, hertz + 0.5) for hertz in rows["line_left_hz"][present].dropna().unique()))
    shares = rows["interpolated_channels"].explode().value_counts() / len(rows)
    return Reach(summaries=True, channels=tuple(shares.index[shares > 0.25]))


def _medians(rows: pd.DataFrame, column: str, contrast: _Contrast) -> str:
    label, unit, _ = VARIABLES[column]
    typical = "mean" if column in ("interpolated", "line_left_db") else "median"
    first, second = (
        f"{rows[column][side].agg(typical):z.{0 if column == 'lowpass_hz' else 1}f}" for side in contrast.sides
    )
    words = f"{label[0].lower()}{label[1:]} {first} versus {second} {unit or ''}"
    return words.strip().replace(" -", " −")


def judged_tests(
    features: pd.DataFrame, confounders: Sequence[Confounder], test: Callable[..., pd.DataFrame]
) -> pd.DataFrame:
    """A row for each of ``features``, adjusted for the confounders that reach it, or without p where that cannot be.

    ``test(features, *columns)`` gives such rows for further covariates. ``p_unadjusted`` is its p without any, and
    ``confounded_by`` names the uneven confounders.
    """
    table = test(features)
    table = table.assign(p_unadjusted=table["p"], confounded_by=pd.Series(index=table.index, dtype="str"))
    for own, reaching in by_confounders(features, confounders):
        if all(each.separable for each in reaching):
            adjusted = test(own, *(each.columns for each in reaching))
            known = adjusted.index[adjusted["p"].notna()]
            table.loc[own.index, ["low", "high", "p"]] = np.nan
            table.loc[known, adjusted.columns] = adjusted.loc[known]
        else:
            table.loc[own.index, ["low", "high", "p"]] = np.nan
        table.loc[own.index, "confounded_by"] = (
            ", ".join(dict.fromkeys(each.name for each in reaching if each.uneven)) or None
        )
    return table


def by_confounders(
    features: pd.DataFrame, confounders: Sequence[Confounder]
) -> Iterator[tuple[pd.DataFrame, list[Confounder]]]:
    """The features that the same confounders reach, with those. Features that none reaches are left out."""
    if not confounders:
        return
    patterns, which = np.unique([own.reach.among(features) for own in confounders], axis=1, return_inverse=True)
    for at, pattern in enumerate(patterns.T):
        if pattern.any():
            yield (
                features[which.ravel() == at],
                [own for own, reaches in zip(confounders, pattern, strict=True) if reaches],
            )


def causes(confounders: Sequence[Confounder]) -> str:
    """Such as "their filters (low-pass edge 30 versus 45 Hz) and muscle"."""
    filters = [own.detail for own in confounders if own.name.endswith("filter")]
    others = dict.fromkeys(own.name for own in confounders if not own.name.endswith("filter"))
    return listed([*([f"their filters ({'; '.join(filters)})"] if filters else []), *others])


def confound_notes(confounders: Sequence[Confounder], sides: str) -> Iterator[str]:
    """What was done about each confounder. ``sides`` names the two in the order of their values."""
    for own in confounders:
        what = f"The recordings of {sides} differ in {own.name}" + (f" ({own.detail})" if own.detail else "")
        reach = reach_in_words(own.reach)
        if not own.uneven:
            yield f"The {own.name} varies among these recordings, so it is adjusted for in {reach}."
        elif own.separable:
            yield warning("acquisition_adjusted", f"{what}. That is adjusted for in {reach}.")
        elif reach:
            yield warning("acquisition_confounded", f"{what}, too much to adjust for. That sets aside {reach}.")
        else:
            text = f"{what}. Features do not depend on that, but check that one kind of amplifier recorded both."
            yield warning("acquisition_differs", text)


def reach_in_words(reach: Reach) -> str:
    """Such as "the features that reach above 24 Hz"."""
    if reach.everything:
        return "every feature"
    spans = [
        f"above {low:.2g}" if math.isinf(high) else f"below {high:.2g}" if low == 0 else f"into {low:.2g}–{high:.2g}"
        for low, high in sorted(reach.bands)
    ]
    parts = [f"the features that reach {some(dict.fromkeys(spans), 3)} Hz"] if spans else []
    parts += ["the peak features"] * bool(reach.families) + ["means over channels"] * reach.summaries
    return listed([*parts, *([f"the features at {some(reach.channels)}"] if reach.channels else [])])
