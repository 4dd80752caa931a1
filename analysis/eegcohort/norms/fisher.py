"""Penalised maximum likelihood for many features at once, on a P-spline basis in log age that they share.

The method is Fisher scoring, with Fellner-Schall smoothing.

Values are linked and standardised, so one set of priors and limits serves every feature. All four parameters move
in one step, which converges in far fewer passes over the people than fitting them in turn.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.norms.families import Family

_INTERVALS = 20
_AGE_CELLS = 64
_GESTATION = 0.75  # years

BENDS = 14
INTERCEPT, SEX, SLOPE, FIRST_BEND = range(4)
WIDTH = FIRST_BEND + BENDS
MU, SIGMA, NU, TAU = range(4)

_MAX_PASSES = 150
_SMOOTHING_PASSES = 25  # on values with two peaks, the smoothing and the curves can chase each other for ever
_LEAST_RATE = 1e-3
_STEP_TOLERANCE = 0.1  # the squared length of the next step, in standard errors
_DEGREES_TOLERANCE = 0.1
_SMOOTHING_LIMITS = (1e-3, 1e7)
USUAL_TAU = 13.0
_CACHED_VALUES = 16_000  # a pass makes dozens of temporaries; at this size they stay in the processor's cache
_NODES = np.linspace(-3.5, 3.5, 25)  # arcsinh of the pivots over which the information is integrated


class Term(NamedTuple):
    """What one parameter of the distribution depends on."""

    sex: bool = False
    slope: bool = False
    bends: int = 0

    @property
    def columns(self) -> list[int]:
        """Its columns of the basis."""
        return [INTERCEPT, *[SEX] * self.sex, *[SLOPE] * self.slope, *range(FIRST_BEND, FIRST_BEND + self.bends)]

    @property
    def by_age(self) -> str:
        """How it follows age, in a word."""
        return "smooth" if self.bends else "linear" if self.slope else "constant"


class Form(NamedTuple):
    """A model: the term of each parameter."""

    mu: Term = Term()
    sigma: Term = Term()
    nu: Term = Term()
    tau: Term = Term()


@dataclass(frozen=True)
class AgeBasis:
    """Cubic B-splines on equal steps of log age, turned so that their second-difference penalty is diagonal.

    The columns are an intercept, sex, a line, and ever faster bends. So every simpler model is a subset of columns.
    """

    low: float
    high: float

    def position(self, age: FloatArray) -> FloatArray:
        """Log age, from 0 at the youngest to 1 at the oldest. With infants, age counts from conception."""
        shift = _GESTATION if self.low < 1 else 0
        low, high = self.low + shift, self.high + shift
        return np.log(np.clip(age + shift, low, high) / low) / np.log(high / low)

    def design(self, age: FloatArray, sex: FloatArray) -> FloatArray:
        """(people, `WIDTH`). ``sex`` is -1 or 1, or 0 for the curve midway between the two."""
        position = self.position(age)
        return np.column_stack([np.ones(len(age)), sex, np.sqrt(3) * (2 * position - 1), _bends(position)])


@dataclass(frozen=True)
class Cells:
    """People grouped by sex and a narrow step of age. The fit works out the parameters once for each cell."""

    order: IntArray  # the people, cell by cell
    sizes: IntArray
    design: FloatArray  # (cells, WIDTH), at each cell's mean age

    @classmethod
    def of(cls, basis: AgeBasis, age: FloatArray, sex: FloatArray) -> "Cells":
        """Group people of known age."""
        key = 3 * np.floor(basis.position(age) * _AGE_CELLS) + sex
        _, first, cell, sizes = np.unique(key, return_index=True, return_inverse=True, return_counts=True)
        return cls(np.argsort(cell, kind="stable"), sizes, basis.design(np.bincount(cell, age) / sizes, sex[first]))

    def spread(self, by_cell: FloatArray) -> FloatArray:
        """From (features, cells) to (features, people in `order`). A single column is left to broadcast."""
        return by_cell if by_cell.shape[1] == 1 else np.repeat(by_cell, self.sizes, axis=1)

    def total(self, by_person: FloatArray) -> FloatArray:
        """Sums from (features, people in `order`) to (features, cells)."""
        return np.add.reduceat(by_person, np.cumsum(self.sizes) - self.sizes, axis=1)


def roughness() -> FloatArray:
    """The penalty on each column's squared coefficient, with 1 for the slowest bend."""
    eigenvalues = _penalty_modes()[0]
    return np.concatenate([np.zeros(FIRST_BEND), eigenvalues / eigenvalues[0]])


@cache
def _penalty_modes() -> tuple[FloatArray, FloatArray]:
    """The smoothest eigenvectors of the penalty after the two that it leaves free, scaled to a mean square of 1."""
    size = _INTERVALS + 3
    differences = np.diff(np.eye(size), 2, axis=0)
    eigenvalues, vectors = np.linalg.eigh(differences.T @ differences)
    kept = slice(2, 2 + BENDS)
    # An eigenvector's sign is the linear algebra library's choice, and saved coefficients must not depend on it.
    return eigenvalues[kept], vectors[:, kept] * np.sign(vectors[0, kept]) * np.sqrt(size)


def _bends(position: FloatArray) -> FloatArray:
    interval = np.minimum(position * _INTERVALS, _INTERVALS - 1).astype(int)
    t = (position * _INTERVALS - interval)[:, None]
    pieces = ((1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, -3 * t**3 + 3 * t**2 + 3 * t + 1, t**3)
    modes = _penalty_modes()[1]
    return np.sum([piece * modes[interval + offset] for offset, piece in enumerate(pieces)], axis=0) / 6


@dataclass
class Estimate:
    """The state of the fit, a row for each feature."""

    coefficients: FloatArray  # (features, 4, WIDTH), 0 in the columns that the form leaves out
    smoothing: FloatArray  # (features, 4)
    degrees: FloatArray  # (features, 4), effective degrees of freedom
    log_likelihood: FloatArray
    converged: BoolArray

    @classmethod
    def flat(cls, features: int) -> "Estimate":
        """The starting point: no effect of age or sex, no skew and moderate tails."""
        return cls(
            np.zeros((features, 4, WIDTH)),
            np.tile([10.0, 100.0, 200.0, 10.0], (features, 1)),
            np.zeros((features, 4)),
            np.full(features, -np.inf),
            np.zeros(features, dtype=bool),
        )

    @property
    def aic(self) -> FloatArray:
        """Akaike's information criterion."""
        return 2 * (self.degrees.sum(axis=1) - self.log_likelihood)

    def __getitem__(self, rows: IntArray) -> "Estimate":
        return Estimate(**{name: array[rows] for name, array in vars(self).items()})

    def __setitem__(self, rows: IntArray, other: "Estimate") -> None:
        for name, array in vars(self).items():
            array[rows] = getattr(other, name)


def parameters(predictors: list[FloatArray]) -> list[FloatArray]:
    """The location, sigma, nu and tau from their linear predictors. The limits keep degenerate data finite."""
    location, log_sigma, nu, tail = predictors
    tau = 1 + (USUAL_TAU - 1) * np.exp(np.clip(tail, -4, 5))
    return [location, np.exp(np.clip(log_sigma, -6, 4)), np.clip(nu, -4, 4), tau]


def maximise(
    family: Family, form: Form, cells: Cells, values: FloatArray, start: Estimate, aic_to_beat: FloatArray | None = None
) -> Estimate:
    """Fit ``form`` to each row of ``values``, (features, people), in which NaN is a missing value.

    A feature that is not on course to get under its ``aic_to_beat`` is given up early.
    """
    model = _Model(family, form, cells, values)
    search = _Search(model, start)
    active = np.arange(len(values))
    for done in range(_MAX_PASSES):
        search.tunes_smoothing = done < _SMOOTHING_PASSES
        search.advance(active)
        going = ~search.estimate.converged & (search.rate > _LEAST_RATE)
        if aic_to_beat is not None:
            going &= search.estimate.aic - 2 * search.promise < aic_to_beat
        active = active[going[active]]
        if not active.size:
            break
    return search.result()


class _Search:
    """Each feature's best coefficients so far and its next step. A step that does not pay is shortened and retried."""

    def __init__(self, model: "_Model", start: Estimate) -> None:
        count = len(start.smoothing)
        self.model = model
        self.estimate = replace(Estimate.flat(count), smoothing=start.smoothing.copy())
        self.best = start.coefficients[:, model.parameter, model.column]
        self.step, self.slope, self.precision = (np.zeros_like(self.best) for _ in range(3))
        self.rate, self.tunes_smoothing = np.ones(count), True
        self.promise = np.full(count, np.inf)  # twice the gain in log likelihood that the step predicts

    def advance(self, rows: IntArray) -> None:
        """One pass over the people for these features."""
        move = self.rate[rows, None] * self.step[rows]
        fitted = self.model.parameters(self.best[rows] + move)
        reached, scores = self.model.scores(rows, fitted)
        added_penalty = (self.precision[rows] * move * (self.best[rows] + move / 2)).sum(axis=1)
        better = reached - added_penalty >= self.estimate.log_likelihood[rows] - 1e-6
        self.rate[rows] = np.where(better, 1, 0.3 * self.rate[rows])
        if better.any():
            rows, move = rows[better], move[better]
            self.best[rows] += move
            self.estimate.log_likelihood[rows] = reached[better]
            self._plan(rows, move, [part[better] for part in fitted], scores[:, better])

    def result(self) -> Estimate:
        """The estimate. A converged feature's last step is too short to need checking, and is taken too."""
        last = self.step * self.estimate.converged[:, None]
        self.estimate.coefficients[:, self.model.parameter, self.model.column] = self.best + last
        return self.estimate

    def _plan(self, rows: IntArray, move: FloatArray, fitted: list[FloatArray], scores: FloatArray) -> None:
        """The next step and the next smoothing, after a ``move`` that paid."""
        model, estimate = self.model, self.estimate
        precision, slope = model.precision(estimate.smoothing[rows]), model.gradient(scores)
        curvature = model.information(rows, fitted, scores[TAU])
        np.einsum("fii->fi", curvature)[:] += precision
        covariance = np.linalg.inv(curvature)
        gradient = slope - precision * self.best[rows]
        step = _secant_step(covariance, gradient, move, self.slope[rows] - slope + precision * move)
        self.precision[rows], self.slope[rows], self.promise[rows] = precision, slope, (gradient * step).sum(axis=1)
        self.step[rows] = step = step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)

        freedom = 1 - precision * np.diagonal(covariance, axis1=1, axis2=2)
        degrees = freedom @ model.membership
        settled = np.abs(degrees - estimate.degrees[rows]).max(axis=1) < _DEGREES_TOLERANCE
        estimate.converged[rows] = settled & (self.promise[rows] < _STEP_TOLERANCE)
        estimate.degrees[rows] = degrees
        if self.tunes_smoothing:
            estimate.smoothing[rows] = model.smoothing(estimate.smoothing[rows], freedom, self.best[rows] + step)


def _secant_step(covariance: FloatArray, gradient: FloatArray, move: FloatArray, fall: FloatArray) -> FloatArray:
    """The scoring step with one BFGS correction, from the ``fall`` of the gradient over the last ``move``.

    Where the data do not follow the family, expected information misjudges the curvature: plain steps creep or swing.
    """
    bend = (move * fall).sum(axis=1, keepdims=True)
    weight = np.divide(1, bend, out=np.zeros_like(bend), where=bend > 1e-9)
    along = weight * (move * gradient).sum(axis=1, keepdims=True)
    step = (covariance @ (gradient - along * fall)[:, :, None])[:, :, 0]
    return step + move * (along - weight * (fall * step).sum(axis=1, keepdims=True))


class _Model:
    """A family, a form and the data. A feature's coefficients lie end to end, parameter after parameter."""

    def __init__(self, family: Family, form: Form, cells: Cells, values: FloatArray) -> None:
        self.family, self.cells = family, cells
        ordered = values[:, cells.order]
        self.present = ~np.isnan(ordered)
        self.values = np.where(self.present, ordered, 0)
        self.complete = np.asarray(self.present.all(axis=1))
        self.counts = cells.total(self.present.astype(float))

        self.designs = [cells.design[:, term.columns] for term in form]
        self.column = np.concatenate([term.columns for term in form])
        self.parameter = np.repeat(np.arange(4), [len(term.columns) for term in form])
        self.membership = np.eye(4)[self.parameter]
        ends = np.cumsum([0, *(len(term.columns) for term in form)])
        self.spans = [slice(ends[index], ends[index + 1]) for index in range(4)]
        self.products = {
            (a, b): (self.designs[a][:, :, None] * self.designs[b][:, None, :]).reshape(len(cells.sizes), -1)
            for a, b in combinations_with_replacement(range(4), 2)
        }

        # Weak priors on the unpenalised columns: a large cohort overrules them, and a small one stays sensible.
        level = np.array([10, 10, family.skew_prior, 1.5])[self.parameter]
        effect = np.array([5, 0.7, family.skew_prior / 2, 0.7])[self.parameter]
        self.ridge = np.where(self.column == INTERCEPT, level, effect) ** -2.0 * (self.column < FIRST_BEND)
        self.roughness = roughness()[self.column]

    def parameters(self, coefficients: FloatArray) -> list[FloatArray]:
        """Each parameter as (features, cells), or (features, 1) where it is constant."""
        parts = [coefficients[:, span] for span in self.spans]
        return parameters([b if b.shape[1] == 1 else b @ x.T for b, x in zip(parts, self.designs, strict=True)])

    def scores(self, rows: IntArray, fitted: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
        """The log likelihood, and its derivatives by each cell's linear predictors, (4, features, cells)."""
        totals = np.empty((5, len(rows), len(self.cells.sizes)))
        size = max(1, _CACHED_VALUES // self.values.shape[1])
        # A step that goes too far may overflow. Its likelihood is then no better, and the step is taken back.
        with np.errstate(all="ignore"):
            for first in range(0, len(rows), size):
                chunk = slice(first, first + size)
                location, *shape = (self.cells.spread(part[chunk]) for part in fitted)
                terms = self.family.value_scores(self.values[rows[chunk]] - location, *shape)
                present = None if self.complete[rows[chunk]].all() else self.present[rows[chunk]]
                for total, term in zip(totals, terms, strict=True):
                    total[chunk] = self.cells.total(term if present is None else np.where(present, term, 0))
            for total, term in zip(totals, self.family.shared_scores(*fitted[SIGMA:]), strict=True):
                total += self.counts[rows] * term
            totals[1 + TAU] *= fitted[TAU] - 1
            return np.where(np.isfinite(totals).all(axis=(0, 2)), totals[0].sum(axis=1), np.nan), totals[1:]

    def gradient(self, scores: FloatArray) -> FloatArray:
        """The derivative of the log likelihood by the coefficients."""
        return np.hstack([score @ design for score, design in zip(scores, self.designs, strict=True)])

    def information(self, rows: IntArray, fitted: list[FloatArray], tau_scores: FloatArray) -> FloatArray:
        """Fisher information, integrated once at a feature's typical shape and scaled to each cell's own."""
        counts = self.counts[rows]
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        sigma, tau = (np.exp((shares * np.log(fitted[index])).sum(axis=1, keepdims=True)) for index in (SIGMA, TAU))
        typical = self._unit_information(sigma, (shares * fitted[NU]).sum(axis=1, keepdims=True), tau)
        sd = fitted[SIGMA] / sigma
        scales = (1 / sd, 1, self.family.skew_unit(sd), _tail_sensitivity(fitted[TAU]) / _tail_sensitivity(tau))
        information = np.empty((len(rows), len(self.column), len(self.column)))
        for (a, b), product in self.products.items():
            weights = counts * (typical[:, a, b, None] * scales[a] * scales[b])
            if a == b == TAU:
                # Light-tailed data push tau without end. The curvature of its link then outweighs the information.
                weights += shares * np.abs(tau_scores.sum(axis=1, keepdims=True))
            block = (weights @ product).reshape(len(rows), self.designs[a].shape[1], self.designs[b].shape[1])
            information[:, self.spans[a], self.spans[b]] = block
            information[:, self.spans[b], self.spans[a]] = block.transpose(0, 2, 1)
        return information

    def precision(self, smoothing: FloatArray) -> FloatArray:
        """The diagonal of the penalty."""
        return self.ridge + smoothing[:, self.parameter] * self.roughness

    def smoothing(self, current: FloatArray, freedom: FloatArray, coefficients: FloatArray) -> FloatArray:
        """The Fellner-Schall update: the bends' degrees of freedom over their roughness.

        The smoothing of nu and tau stays fixed: the data say little about it, and AIC would not count its cost.
        """
        bends = (freedom * (self.roughness > 0)) @ self.membership
        rough = (self.roughness * coefficients**2) @ self.membership
        wanted = np.divide(bends, rough, out=current.copy(), where=(rough > 1e-30) & (np.arange(4) < NU))
        return np.clip(np.clip(wanted, current / 30, current * 30), *_SMOOTHING_LIMITS)

    def _unit_information(self, sigma: FloatArray, nu: FloatArray, tau: FloatArray) -> FloatArray:
        """The covariance of one value's scores, (features, 4, 4), by quadrature over its pivot."""
        pivot = np.sinh(_NODES)
        deviation = self.family.deviation(pivot, sigma, nu)
        reachable = np.isfinite(deviation)
        weights = reachable * np.cosh(_NODES) * (1 + pivot**2 / tau) ** (-(tau + 1) / 2)
        weights = (weights / weights.sum(axis=1, keepdims=True))[:, None, :]
        scores = np.stack(self.family.value_scores(np.where(reachable, deviation, 0), sigma, nu, tau)[1:], axis=1)
        scores[:, TAU] *= tau - 1
        scores -= (scores * weights).sum(axis=2, keepdims=True)
        return (scores * weights) @ scores.transpose(0, 2, 1)


def _tail_sensitivity(tau: FloatArray) -> FloatArray:
    """Close to proportional to the SD of the score of tau's predictor."""
    return (tau - 1) / (tau * (tau + 3))
