"""Calibrating a predicted age: its prediction interval, a gap that is free of age, and a new site's offset."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander

from eegcohort.brain_age.inputs import Scaling
from eegcohort.core.arrays import AnyArray, FloatArray
from eegcohort.stats.regression import LinearModel

COVERAGE = 0.9
_MOST_HELD = 0.975
_PEOPLE_FOR_A_CURVE = 100
_TURNING_AGE = 20.0
_SLOPE_SD = 0.3  # how far a site's rise of brain age with age is expected to differ from the reference's, as a share
_DEGREE = 2


class Calibration(NamedTuple):
    """Fitted on predictions that left each person out."""

    expected: FloatArray  # the mean prediction at an age, a polynomial in `age_scale`
    interval: FloatArray  # the half-width of the interval, by predicted age, as `_fit_bound` gives it
    usual_gap: FloatArray  # the bound on the corrected gap, by true age

    def half_width(self, predicted: FloatArray) -> FloatArray:
        """The true age lies this close to ``predicted`` for `COVERAGE` of people."""
        return _bound(self.interval, predicted)

    def corrected_gap(self, predicted: FloatArray, age: FloatArray) -> FloatArray:
        """How much older a person looks than reference people of their age do."""
        return predicted - polyval(age_scale(age), self.expected)

    def gap_limit(self, age: FloatArray) -> FloatArray:
        """`COVERAGE` of reference people of this age have a corrected gap no larger, either way."""
        return _bound(self.usual_gap, age)

    def around(self, predicted: FloatArray, age: FloatArray) -> FloatArray:
        """The rows `half_width`, `corrected_gap` and `gap_limit`."""
        return np.array([self.half_width(predicted), self.corrected_gap(predicted, age), self.gap_limit(age)])

    def at_site(self, age: FloatArray, predicted: FloatArray) -> "Calibration":
        """Fitted to a site's few controls. The shapes stay: the curve is moved and tilted, the bounds are scaled."""
        usual = polyval(age_scale(age), self.expected)
        rise, gap = usual - usual.mean(), predicted - usual
        precision = rise @ rise + gap.var() / _SLOPE_SD**2 or 1.0
        tilt = rise @ gap / precision
        expected = self.expected * (1 + tilt)
        expected[0] += gap.mean() - tilt * usual.mean()
        # Each control's residual as if they had been left out, as those who are scored are.
        kept = 1 - 1 / len(age)
        gap = (gap - gap.mean() - tilt * rise) / np.maximum(kept - rise**2 / precision, 0.1)
        ratios = np.abs([(predicted - age) / kept / self.half_width(predicted), gap / self.gap_limit(age)])
        interval, usual_gap = np.quantile(ratios, COVERAGE, axis=1, method="weibull")
        return Calibration(expected, self.interval * interval, self.usual_gap * usual_gap)

    def for_new_sites(self, age: FloatArray, predicted: FloatArray, sites: AnyArray) -> "Calibration":
        """The same curve, with the bounds that these predictions at held-out ``sites`` call for.

        A site's people share its offset, so it is the sites that count, each equally (Lee, Barber and Willett 2023).
        Under nine of them cannot vouch for `COVERAGE`, and the bounds then hold nearly all of their people.
        """
        _, site, people = np.unique(sites, return_inverse=True, return_counts=True)
        share = min(COVERAGE * (1 + 1 / len(people)), _MOST_HELD)

        def scaled(shape: FloatArray, level: FloatArray, size: FloatArray) -> FloatArray:
            ratios = np.abs(size) / _bound(shape, level)
            return shape * max(np.quantile(ratios, share, method="inverted_cdf", weights=1 / people[site]), 1)

        return self._replace(
            interval=scaled(self.interval, predicted, predicted - age),
            usual_gap=scaled(self.usual_gap, age, self.corrected_gap(predicted, age)),
        )


def fit_calibration(age: FloatArray, predicted: FloatArray) -> Calibration:
    """Any regression predicts the young too old and the old too young; the curve of prediction on age undoes that."""
    design = polyvander(age_scale(age), 3 if len(age) >= _PEOPLE_FOR_A_CURVE else 1)
    expected, gap = _fit_leaving_out(design, predicted)
    return Calibration(expected, _fit_bound(predicted, np.abs(predicted - age)), _fit_bound(age, np.abs(gap)))


def age_scale(age: FloatArray) -> FloatArray:
    """Stretches childhood, where the EEG changes fastest."""
    return np.log1p(age / _TURNING_AGE)


def _fit_bound(level: FloatArray, size: FloatArray) -> FloatArray:
    """A conformal bound on ``size`` that follows ``level``: the intercept, slope and floor of a line."""
    line, misses = _fit_leaving_out(polyvander(level, 1), size)
    shape = np.array([*line, size.mean() / 3 or 1.0])
    scores = np.sort(size / np.maximum(size - misses, shape[2]))
    return shape * (scores[min(math.ceil(COVERAGE * (len(size) + 1)), len(size)) - 1] or 1e-9)


def _fit_leaving_out(design: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Least squares coefficients, and each row's residual as if it had been left out, as a new person is."""
    model = LinearModel(design)
    return model.coefficients(values), model.residuals(values) / np.maximum(1 - model.leverage, 0.1)


def _bound(shape: FloatArray, level: FloatArray) -> FloatArray:
    return np.maximum(shape[0] + shape[1] * level, shape[2])


def fit_age_curves(z: FloatArray, age: FloatArray) -> FloatArray:
    """Each prepared input's mean by age, (coefficients, inputs)."""
    return LinearModel(polyvander(age_scale(age), _DEGREE)).coefficients(z)


class SiteCentring(NamedTuple):
    """Moves a site's inputs so that its controls have the means of reference people of their ages."""

    scaling: Scaling
    shift: FloatArray

    def apply(self, x: FloatArray) -> FloatArray:
        """The prepared inputs. Age plays no part."""
        return self.scaling.apply(x) + self.shift


def fit_centring(scaling: Scaling, curves: FloatArray | None, x: FloatArray, age: FloatArray) -> SiteCentring:
    """From the controls' inputs and ages. Without ``curves``, as in format 1, they get the whole reference's means."""
    scaling = scaling.around(x)
    usual = 0 if curves is None else polyvander(age_scale(age), _DEGREE).mean(axis=0) @ curves
    return SiteCentring(scaling, usual - scaling.apply(x).mean(axis=0))
