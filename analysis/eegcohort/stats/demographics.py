"""What age, sex and site say of a score, or of several side by side, and the residuals of the score."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import SplineTransformer

from eegcohort.core.arrays import AnyArray, FloatArray, IntArray, from_arrays
from eegcohort.stats.regression import LinearModel

_OLDEST = 90  # the curve is flat from here, so that a saved one gives away no age over 89
_AGE_STEPS = 41
_PENALTIES = np.geomspace(0.01, 10_000, 13)
FEWEST_SHARING = 5  # the effect of a level with fewer people tells of their own scores
BASELINE = "baseline_"  # before the names of its arrays, in a saved model
_ALIKE = 8  # people among whom a shuffle stays


@dataclass(frozen=True)
class Baseline:
    """A fitted curve of age, plus an effect for each level, such as "site A". An unknown level has none."""

    ages: FloatArray
    curve: FloatArray
    without_age: FloatArray  # stands in for the curve
    levels: AnyArray
    effects: FloatArray

    def predict(self, people: pd.DataFrame) -> FloatArray:
        """The score of each row, from its ``age``, ``sex`` and ``site``."""
        age = people["age"].to_numpy(float, na_value=np.nan)
        by_age = _along(np.nan_to_num(age), self.ages) @ self.curve
        by_age[np.isnan(age)] = self.without_age
        return by_age + _memberships(people, self.levels) @ self.effects

    def knows(self, column: str, level: str) -> bool:
        """Whether a ``level`` of sex or site has an effect of its own."""
        return f"{column} {level}" in self.levels

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, AnyArray]) -> Self | None:
        """None where ``arrays`` hold no baseline."""
        return from_arrays(cls, arrays, BASELINE) if f"{BASELINE}curve" in arrays else None


class Demographics:
    """The ``age``, ``sex`` and ``site`` of some people, as the columns of a regression."""

    def __init__(self, people: pd.DataFrame) -> None:
        self._age = age = people["age"].to_numpy(float, na_value=np.nan)
        known = np.minimum(age[~np.isnan(age)], _OLDEST)
        self._ages, self._basis = np.zeros(1), np.zeros((1, 1))
        if len(np.unique(known)) > 1:
            youngest, oldest = np.floor(known.min()), np.ceil(known.max())
            self._ages = np.geomspace(youngest + 1, oldest + 1, _AGE_STEPS) - 1
            spline = SplineTransformer(n_knots=4, degree=2).fit_transform(np.log1p(self._ages)[:, None])
            self._basis = np.column_stack([(self._ages - known.mean()) / known.std(), spline])
        self._usual_age = float(np.median(known)) if len(known) else 0.0
        self._along = _along(np.where(np.isnan(age), self._usual_age, age), self._ages)
        labels = _labels(people)
        self._levels, self._counts = np.unique(labels, return_counts=True)
        self._strata = pd.MultiIndex.from_arrays(list(labels)).factorize()[0]
        members = _memberships(people, self._levels)
        self._design = np.column_stack([self._along @ self._basis, np.isnan(age), members])
        self._model = LinearModel(self._design)
        self.varying = [column for column in ("age", "sex", "site") if people[column].nunique() > 1]

    def fit(self, score: FloatArray, rows: IntArray) -> tuple[FloatArray, Baseline]:
        """A ridge regression on ``rows``: its prediction for everyone, and its terms, less those of rare levels."""
        ridge = RidgeCV(_PENALTIES).fit(self._design[rows], score[rows])
        by_age, (ageless,), effects = np.split(ridge.coef_.T, [self._basis.shape[1], self._basis.shape[1] + 1])
        curve, effects = self._basis @ by_age + ridge.intercept_, effects.copy()
        expected, known = self._design @ ridge.coef_.T + ridge.intercept_, self._age[rows][~np.isnan(self._age[rows])]
        if len(known):  # beyond the training ages the curve is flat, for held-out people as for new ones
            flat = _along(np.clip(self._ages, np.floor(known.min()), np.ceil(known.max())), self._ages) @ curve
            expected, curve = expected + self._along @ (flat - curve), flat
        shared = self._counts >= FEWEST_SHARING
        for column in ("sex", "site"):
            # Measured from the usual person, an effect of zero suits a level that the model does not know.
            own = np.char.startswith(self._levels, column)
            usual = np.average(effects[own], axis=0, weights=self._counts[own])
            effects[own] -= usual
            curve += usual
        without_age = (_along(np.array([self._usual_age]), self._ages) @ curve)[0]
        if np.isnan(self._age).sum() >= FEWEST_SHARING:
            without_age += ageless
        terms = Baseline(self._ages, curve, np.asarray(without_age), self._levels[shared], effects[shared])
        return expected, terms

    def residual(self, score: FloatArray) -> FloatArray:
        """Residuals of the ``score`` by least squares, which unlike the ridge leave no trace of age, sex or site."""
        left = self._model.residuals(score)
        return left if np.ptp(left) > 1e-9 * np.ptp(score) else np.zeros(len(score))

    def alike(self) -> IntArray:
        """A label for each person, shared by eight to fifteen of one site and sex who are next in age."""
        labels = np.empty(len(self._age), dtype=int)
        for stratum in np.unique(self._strata):
            members = np.flatnonzero(self._strata == stratum)
            by_age = members[np.argsort(self._age[members], kind="stable")]
            for block in np.array_split(by_age, max(len(members) // _ALIKE, 1)):
                labels[block] = block[0]
        return labels


def _along(age: FloatArray, steps: FloatArray) -> FloatArray:
    """Weights (people, steps) that interpolate a curve at each ``age``. Beyond its ends it is flat."""
    return np.column_stack([np.interp(age, steps, unit) for unit in np.eye(len(steps))])


def _labels(people: pd.DataFrame) -> AnyArray:
    return np.array([[f"{column} {level}" for level in people[column].fillna("")] for column in ("sex", "site")], str)


def _memberships(people: pd.DataFrame, levels: AnyArray) -> FloatArray:
    return (_labels(people)[:, :, None] == levels).any(axis=0).astype(float)
