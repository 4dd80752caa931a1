"""Fitting GAMLSS: each feature's family and form, refits without some people, and the distribution for a new person.

As in a prediction interval, each degree of freedom takes 1/n from the residuals' variance and adds 1/n to a new
value's, more so where few people are of that age; and an uncertain SD makes the tails heavier.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.norms.families import BOX_COX_T, FAMILIES, SINH_ARCSINH_T, Family
from eegcohort.norms.fisher import (
    BENDS,
    FIRST_BEND,
    INTERCEPT,
    MU,
    SEX,
    SIGMA,
    SLOPE,
    TAU,
    USUAL_TAU,
    AgeBasis,
    Cells,
    Estimate,
    Form,
    Term,
    maximise,
)
from eegcohort.norms.model import KNOTS, RECALIBRATED_FROM, Norms, People, fit_knots, is_misshapen
from eegcohort.stats.design import curve_end
from eegcohort.stats.scales import NEARLY_ZERO, choose_scale
from eegcohort.stats.screening import many_zeros

# The people that each step up in the model's freedom needs.
SMOOTH_MEDIAN_FROM, SMOOTH_SD_FROM, SMOOTH_SHAPE_FROM = 50, 150, 300
EACH_SEX_FROM = 5

_SHAPE_TERM = Term(slope=True, bends=3)
_AIC_MARGIN = 2  # models closer than this are as good as each other, and the simpler one stays
_MOSTLY = 0.5
_COARSE_FROM = 0.05  # of the values are equal
_SCREENED = 2000  # people suffice to see whether a feature needs recalibration
_FENCE = 15  # times the distance from the median to the 10th or 90th centile
_MOST_OUTLIERS = 0.05  # of the values
_OUTLIER_THRESHOLD = 8  # fitted SDs from the fitted median
# What a working scale must add to each person's log likelihood. The families have a skew of their own, and the
# Box-Cox t suits nearly any positive feature.
_LEAST_GAIN = (0.05, 0.25)
_MOST_ERROR = 0.6
_AGE_COLUMNS = 6  # the line and the slowest bends, which hold nearly all the leverage


@dataclass(frozen=True)
class Rules:
    """The choices that a user can make."""

    min_people: int = 15
    smooth_shape: bool = True
    recalibrate: bool = True


class Choice(NamedTuple):
    """What one feature's data allow."""

    n: int
    reason: str | None = None  # why it has no norm
    family: Family | None = None
    form: Form = Form()
    far_values: int = 0  # outliers, which the fit leaves out
    continuous: bool = False  # with values enough, and ties few enough, to be recalibrated


class NormFit:
    """Norms for ``values``, (people, features), in which NaN is a missing value. Everyone has an age, or nobody.

    ``raw`` holds the values before harmonization, where ties show. ``signed`` marks the features that can be
    negative even if none of these values is. ``spent`` is `SiteAllowance.spent`.
    """

    def __init__(
        self,
        people: People,
        values: FloatArray,
        rules: Rules = Rules(),
        raw: FloatArray | None = None,
        signed: BoolArray | None = None,
        spent: FloatArray | float = 0,
    ) -> None:
        count, self._ageless = values.shape[1], bool(np.isnan(people.age).all())
        people = People(np.ones(len(values)), people.sex) if self._ageless else people
        low, high = age_range(people.age)
        self._people, self._basis = people, AgeBasis(low, curve_end(high))
        raw = values if raw is None else np.where(np.isnan(values), np.nan, raw)
        design = self._basis.design(people.age, people.sex)[:, 1 : FIRST_BEND + 2 * (len(values) >= SMOOTH_MEDIAN_FROM)]
        apart = (raw == 0) & many_zeros((raw == 0).sum(axis=0), np.isfinite(values).sum(axis=0))
        signed, one_site = np.zeros(count, dtype=bool) if signed is None else signed, np.zeros(len(values), dtype=int)
        chosen = choose_scale(np.where(apart, np.nan, values), one_site, design, signed, _LEAST_GAIN)
        plain = chosen.logarithm | (chosen.scale.width == 0)
        self._positive = chosen.positive & plain
        self._standard = np.full((count, len(values)), np.nan)
        self._estimate = Estimate.flat(count)
        self._frame = Norms(
            family=np.full(count, "", dtype=f"U{max(map(len, FAMILIES))}"),
            coefficients=self._estimate.coefficients,
            centre=np.zeros(count),
            scale=np.ones(count),
            zero_share=np.zeros(count),
            knots=np.tile(KNOTS, (count, 1)),
            ages=np.full((count, 2), np.nan),
            basis_ages=np.tile([self._basis.low, self._basis.high], (count, 1)),
            origin=chosen.scale.origin * ~plain,
            width=chosen.scale.width * ~plain,
            fit_error=np.zeros(count),
        )
        rows, raw_rows = (np.ascontiguousarray(part.T) for part in (self._frame.scale_of_values.forward(values), raw))
        self.choices = [self._prepare(index, rows[index], raw_rows[index], rules) for index in range(count)]
        cells = Cells.of(self._basis, people.age, people.sex)
        for family, form, group in self._groups():
            self._estimate[group] = maximise(family, form, cells, self._standard[group], self._estimate[group])
        self._drop_outliers(cells)
        if rules.smooth_shape:
            self._try_smooth("nu", cells)
            self._try_smooth("tau", cells)
        unbent = self._as_norms(self._estimate, self._standard, people.age, spent)
        self._values = values
        self._misshapen = self._screen(unbent) if rules.recalibrate else np.empty(0, dtype=int)
        self.norms = self._recalibrated(unbent, np.arange(len(values)), values, spent)

    @property
    def degrees(self) -> FloatArray:
        """Each feature's effective degrees of freedom."""
        return self._estimate.degrees.sum(axis=1)

    @property
    def converged(self) -> BoolArray:
        """Whether each feature's fit came to rest."""
        return self._estimate.converged

    def refit(self, kept: BoolArray, values: FloatArray | None = None, spent: FloatArray | float = 0) -> Norms:
        """The same scales, families and forms, with every number estimated from the ``kept`` people alone.

        ``values`` replace everyone's, where harmonization was refitted too.
        """
        people, standard = self._people[kept], self._standard[:, kept]
        cells = Cells.of(self._basis, people.age, people.sex)
        estimate, frame = Estimate.flat(len(standard)), self._frame
        working = None if values is None else frame.scale_of_values.forward(values[kept]).T
        for family, form, group in self._groups():
            if working is not None:
                moved = (family.link(working[group]) - frame.centre[group, None]) / frame.scale[group, None]
                standard[group] = np.where(np.isfinite(standard[group] + moved), moved, np.nan)
            estimate[group] = maximise(family, form, cells, standard[group], self._estimate[group])
        values = self._values if values is None else values
        unbent = self._as_norms(estimate, standard, people.age, spent)
        return self._recalibrated(unbent, np.flatnonzero(kept), values, spent)

    def _prepare(self, index: int, values: FloatArray, raw: FloatArray, rules: Rules) -> Choice:
        """Choose a feature's family and form, and standardise its values."""
        used = np.isfinite(values)
        n = int(used.sum())
        if n < rules.min_people:
            return Choice(n, f"Only {n} reference people have a value, and a norm needs {rules.min_people}.")
        ordered = np.sort(raw[used])
        runs = np.diff(np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])))
        ties = int(runs.max())
        if ties > _MOSTLY * n:
            return Choice(n, f"{ties / n:.0%} of the reference people have the same value, so centiles mean little.")
        zeros = int((ordered == 0).sum()) if ordered[0] == 0 else 0
        if many_zeros(zeros, n):
            if n - zeros < rules.min_people:
                return Choice(
                    n, f"Only {n - zeros} reference values are not zero, and a norm needs {rules.min_people}."
                )
            used &= raw != 0
            self._frame.zero_share[index] = zeros / n
            ties = int(runs[1:].max())

        kept = values[used]
        low, median, high = np.sort(kept)[[len(kept) // 10, len(kept) // 2, -1 - len(kept) // 10]]
        if high - low <= 1e-12 * abs(median):
            self._frame.zero_share[index] = 0
            return Choice(n, "The reference values hardly vary.")
        family = BOX_COX_T if self._positive[index] and low > NEARLY_ZERO * median else SINH_ARCSINH_T
        linked = family.link(kept)
        low, median, high = family.link(np.array([low, median, high]))
        # Means of the middle values resist outliers as a median does, and are no one person's value.
        middle = np.clip(linked, low, high)
        centre = middle.mean()
        scale = 1.4 * np.abs(middle - centre).mean()
        reach = _FENCE * np.maximum([median - low, high - median], scale)
        inside = (linked >= low - reach[0]) & (linked <= high + reach[1])
        self._standard[index, used] = np.where(inside, (linked - centre) / scale, np.nan)
        frame, people = self._frame, self._people[used]
        frame.family[index], frame.centre[index], frame.scale[index] = family.name, centre, scale
        frame.ages[index] = np.nan if self._ageless else age_range(self._people.age[np.isfinite(values)])
        continuous = len(linked) >= RECALIBRATED_FROM and ties < _COARSE_FROM * len(linked)
        return Choice(n, None, family, _richest_form(people), int((~inside).sum()), continuous)

    def _groups(self) -> Iterator[tuple[Family, Form, IntArray]]:
        """The features that share a family and a form, which are fitted together."""
        groups = defaultdict(list)
        for index, choice in enumerate(self.choices):
            if choice.family:
                groups[choice.family, choice.form].append(index)
        return ((family, form, np.array(group)) for (family, form), group in groups.items())

    def _drop_outliers(self, cells: Cells) -> None:
        """Refit without the values that lie far from the curves: heavy tails for their sake would shrink every z."""
        design = self._basis.design(self._people.age, self._people.sex)
        for family, form, group in self._groups():
            location, log_sigma = (self._estimate.coefficients[group, part] @ design.T for part in (MU, SIGMA))
            # Where the curves are narrow, a second peak is no outlier.
            log_sigma = np.maximum(log_sigma, np.quantile(log_sigma, 0.75, axis=1, keepdims=True))
            far = np.abs(self._standard[group] - location) > _OUTLIER_THRESHOLD * np.exp(log_sigma.clip(-6, 4))
            # More than a few are a second peak or a long tail, and belong to the norm.
            few = far.sum(axis=1) <= np.maximum(_MOST_OUTLIERS * np.isfinite(self._standard[group]).sum(axis=1), 2)
            far, rows = far[few & far.any(axis=1)], group[few & far.any(axis=1)]
            if rows.size:
                self._standard[rows] = np.where(far, np.nan, self._standard[rows])
                self._estimate[rows] = maximise(family, form, cells, self._standard[rows], Estimate.flat(len(rows)))
            for index, more in zip(rows, far.sum(axis=1).tolist(), strict=True):
                self.choices[index] = self.choices[index]._replace(far_values=self.choices[index].far_values + more)

    def _try_smooth(self, parameter: str, cells: Cells) -> None:
        """Let nu or tau follow age, in the features where that lowers the AIC."""
        for family, form, group in self._groups():
            rows = group[np.isfinite(self._standard[group]).sum(axis=1) >= SMOOTH_SHAPE_FROM]
            if not form.sigma.bends or not rows.size:
                continue
            richer = form._replace(**{parameter: _SHAPE_TERM})
            to_beat = self._estimate.aic[rows] - _AIC_MARGIN
            trial = maximise(family, richer, cells, self._standard[rows], self._estimate[rows], to_beat)
            wins = np.flatnonzero(trial.converged & (trial.aic < to_beat))
            self._estimate[rows[wins]] = trial[wins]
            for index in rows[wins]:
                self.choices[index] = self.choices[index]._replace(form=richer)

    def _screen(self, plain: Norms) -> IntArray:
        """The features to recalibrate."""
        features = np.flatnonzero([choice.continuous for choice in self.choices])
        rows = np.argsort(self._people.age, kind="stable")[:: -(-len(self._values) // _SCREENED)]
        return features[is_misshapen(self._fitted_z(plain, rows, features, self._values))]

    def _recalibrated(self, plain: Norms, rows: IntArray, values: FloatArray, spent: FloatArray | float) -> Norms:
        """With the knots that these people give, widened as sigma is."""
        knots, wider = plain.knots.copy(), np.sqrt(widening(plain.fit_error, spent))
        for feature, z in zip(self._misshapen, self._fitted_z(plain, rows, self._misshapen, values).T, strict=True):
            knots[feature] = fit_knots(z, wider[feature])
        return replace(plain, knots=knots)

    def _fitted_z(self, plain: Norms, rows: IntArray, features: IntArray, values: FloatArray) -> FloatArray:
        """The z of the values that the fit saw, which leaves out outliers, and zeros that are modelled apart."""
        seen = np.isfinite(self._standard[np.ix_(features, rows)].T)
        without_zeros = replace(plain[features], zero_share=np.zeros(len(features)))
        return without_zeros.z(self._people[rows], np.where(seen, values[np.ix_(rows, features)], np.nan))

    def _as_norms(self, estimate: Estimate, standard: FloatArray, age: FloatArray, spent: FloatArray | float) -> Norms:
        """The norms that hold for new people."""
        n = np.isfinite(standard).sum(axis=1)
        coefficients = predictive(estimate, n, spent, self._basis, age)
        return replace(self._frame, coefficients=coefficients, fit_error=fit_error(estimate, n))


def age_range(age: FloatArray) -> tuple[float, float]:
    """The ages rounded outward to whole years, or to tenths in infancy, so that neither end is a person's age."""
    youngest, oldest = float(age.min()), float(age.max())
    below, above = (10 if end < 2 else 1 for end in (youngest, oldest))
    low, high = np.floor(youngest * below) / below, np.ceil(oldest * above) / above
    return float(low), float(high if high > low else low + 1 / above)


def _richest_form(people: People) -> Form:
    """The most that these people can support, with a constant shape."""
    n, (youngest, oldest) = len(people.age), (people.age.min(), people.age.max())
    sex = bool(min((people.sex < 0).sum(), (people.sex > 0).sum()) >= EACH_SEX_FROM)
    low, high = age_range(people.age)
    # A slope from ages that fill little of their rounded range would be carried far beyond them.
    slope = bool(oldest - youngest >= (high - low) / 2)
    bends = slope and len(np.unique(people.age)) > 3
    if n < SMOOTH_MEDIAN_FROM:
        return Form(Term(sex, slope))
    median = Term(sex, slope, BENDS * bends)
    if n < SMOOTH_SD_FROM:
        return Form(median, Term(slope=slope))
    return Form(median, Term(sex, slope, 10 * bends))


def fit_error(estimate: Estimate, n: FloatArray) -> FloatArray:
    """The share by which the error of a fit on ``n`` people raises a new value's variance."""
    return np.minimum(estimate.degrees.sum(axis=1) / np.maximum(n - 1, 1), _MOST_ERROR)


def widening(error: FloatArray, spent: FloatArray | float) -> FloatArray:
    """A new person's variance over the residuals'. ``spent`` is the share that site terms took from those."""
    return (1 + error) / (1 - error) / (1 - spent)


def predictive(
    estimate: Estimate, n: FloatArray, spent: FloatArray | float, basis: AgeBasis, age: FloatArray
) -> FloatArray:
    """The coefficients for new people, of a fit to people of this ``age``."""
    coefficients, error = estimate.coefficients.copy(), fit_error(estimate, n)
    tail = coefficients[:, TAU, INTERCEPT].clip(-4, 5)
    tau = 1 + (USUAL_TAU - 1) * np.exp(tail)
    heavier = 1 + 1 / (1 / (tau - 1) + estimate.degrees[:, SIGMA:].sum(axis=1) / np.maximum(n, 1))
    coefficients[:, TAU, INTERCEPT] = tail + np.log((heavier - 1) / (tau - 1))
    # The heavier tails take their part of the widening of the central 95%.
    by_tails = special.stdtrit(heavier, 0.975) / special.stdtrit(tau, 0.975)
    coefficients[:, SIGMA, INTERCEPT] += np.log(widening(error, spent)) / 2 - np.log(by_tails)
    if np.ptp(age) > 0:
        coefficients[:, SIGMA] += _by_age(estimate, n, error, basis, age)
    return coefficients


def _by_age(estimate: Estimate, n: FloatArray, error: FloatArray, basis: AgeBasis, age: FloatArray) -> FloatArray:
    """What log sigma gains where a person has more leverage than the average, as coefficients of the basis."""
    grid = np.geomspace(age.min() + 1, age.max() + 1, 40) - 1
    seen, wanted = (basis.design(ages, np.zeros(len(ages))) for ages in (age, grid))
    columns = slice(SLOPE, SLOPE + _AGE_COLUMNS)
    middle = seen[:, columns].mean(axis=0)
    # Made orthogonal in order of smoothness, each column carries one degree of freedom.
    root = np.linalg.cholesky(np.cov(seen[:, columns].T, bias=True) + 1e-3 * np.eye(_AGE_COLUMNS))
    excess = np.linalg.solve(root, (wanted[:, columns] - middle).T) ** 2 - 1
    parts = [MU, SIGMA]
    by_age = estimate.degrees[:, parts] - 1 - (estimate.coefficients[:, parts, SEX] != 0)
    used = np.clip(by_age[:, :, None] - np.arange(_AGE_COLUMNS), 0, 1).sum(axis=1)
    gain = np.log1p(np.clip(used @ excess / (np.maximum(n, 1) * (1 + error))[:, None], -0.3, 1)) / 2
    smooth = [INTERCEPT, *range(SLOPE, SLOPE + _AGE_COLUMNS)]
    fitted = np.zeros((len(gain), wanted.shape[1]))
    ridge = wanted[:, smooth].T @ wanted[:, smooth] + 0.1 * np.eye(len(smooth))
    fitted[:, smooth] = np.linalg.solve(ridge, wanted[:, smooth].T @ gain.T).T
    return fitted
