"""The age regressions: the default blend of ridge, kernel ridge and networks, and those that the paper compares."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular
from scipy.optimize import nnls

from eegcohort.brain_age.calibration import Calibration, fit_calibration
from eegcohort.brain_age.network import best_epoch, network_output, train_network
from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.stats.blocks import row_blocks
from eegcohort.stats.regression import LinearModel
from eegcohort.stats.validation import splits

MEMBERS = ("ridge_age", "ridge_log_age", "network_ensemble", "kernel_age", "kernel_log_age")
WITHOUT_KERNEL = 3
"""So many of the first `MEMBERS` can be stored without people's rows."""

MAX_LANDMARKS = 500
MAX_PEOPLE_PER_NETWORK = 500
_MIN_SLOPE = 0.25
_REWEIGHTINGS = 20
_PEOPLE_FOR_BENDS = 150

PENALTIES = np.logspace(-2, 5, 15)
"""In units of a row's mean squared length."""
_BLOCK_ROWS = 2000
_STOPPING_SHARE = 0.15


class Ensemble(NamedTuple):
    """Networks, one a row, and the mean and SD of the age that they were trained on."""

    weights: FloatArray
    age_scale: FloatArray

    def predict(self, z: FloatArray) -> FloatArray:
        """The networks' mean prediction, in years."""
        return self.age_scale[0] + self.age_scale[1] * np.mean([network_output(net, z) for net in self.weights], axis=0)


def fit_ensemble(z: FloatArray, age: FloatArray, size: int, rng: np.random.Generator) -> tuple[Ensemble, FloatArray]:
    """The ensemble, and each row's prediction by the one network that did not train on it."""
    scale = np.array([age.mean(), age.std() or 1.0])
    target = (age - scale[0]) / scale[1]
    networks, left_out = [], np.empty(len(z))
    for train, check in splits(rng.permutation(len(z)) % size):
        train, stop = (rng.permutation(rows)[:MAX_PEOPLE_PER_NETWORK] for rows in (train, check))
        epochs = train_network(z[train], target[train], z[stop], target[stop], rng)
        networks.append(best_epoch(epochs, z[stop], target[stop]))
        # An epoch looks too good on the rows that chose it, so each half chooses for the other.
        halves = check[::2], check[1::2]
        for choosing, predicted in (halves, halves[::-1]):
            left_out[predicted] = network_output(best_epoch(epochs, z[choosing], target[choosing]), z[predicted])
    return Ensemble(np.array(networks), scale), scale[0] + scale[1] * left_out


class Ridge(NamedTuple):
    """A column of weights and an intercept for each target."""

    weights: FloatArray
    intercept: FloatArray

    def predict(self, x: FloatArray) -> FloatArray:
        """(rows, targets)."""
        return x @ self.weights + self.intercept


class KernelRidge(NamedTuple):
    """Ridge regression on ``exp(-distance / width)`` to each landmark. Landmarks are people's rows."""

    landmarks: FloatArray
    width: FloatArray
    weights: FloatArray
    intercept: FloatArray

    def predict(self, x: FloatArray) -> FloatArray:
        """(rows, targets)."""
        return _kernel(x, self.landmarks, self.width) @ self.weights + self.intercept


class Members(NamedTuple):
    """The fitted candidates."""

    ridge: Ridge
    ensemble: Ensemble
    kernel: KernelRidge | None
    age_range: FloatArray  # of the training people, rounded outward

    def predict(self, z: FloatArray) -> FloatArray:
        """A column of ages for each of `MEMBERS`, or for those that need no kernel."""
        kernel = None if self.kernel is None else self.kernel.predict(z)
        return _in_years(self.ridge.predict(z), self.ensemble.predict(z), kernel, self.age_range)


def fit_members(
    z: FloatArray, age: FloatArray, groups: IntArray, networks: int, rng: np.random.Generator
) -> tuple[Members, FloatArray]:
    """The candidates, and their predictions for each training row with that row left out."""
    targets = np.column_stack([age, np.log1p(age)])
    age_range = np.array([np.floor(age.min()), np.ceil(age.max())])
    ridge, by_ridge = fit_ridge(z, targets, groups)
    kernel, by_kernel = fit_kernel_ridge(z, targets, groups, rng.permutation(len(z))[:MAX_LANDMARKS])
    ensemble, by_ensemble = fit_ensemble(z, age, networks, rng)
    return Members(ridge, ensemble, kernel, age_range), _in_years(by_ridge, by_ensemble, by_kernel, age_range)


def _in_years(ridge: FloatArray, ensemble: FloatArray, kernel: FloatArray | None, age_range: FloatArray) -> FloatArray:
    def both(pair: FloatArray) -> list[FloatArray]:
        return [pair[:, 0], np.expm1(np.minimum(pair[:, 1], np.log1p(age_range[1])))]

    return np.clip(np.column_stack([*both(ridge), ensemble, *([] if kernel is None else both(kernel))]), *age_range)


class Blend(NamedTuple):
    """A weighted mean of the members, then a rising broken line from that mean to the median age at it."""

    weights: FloatArray
    intercept: FloatArray
    knots: FloatArray
    line: FloatArray  # the intercept, then the slope of each piece

    def mean(self, members: FloatArray) -> FloatArray:
        """The weighted mean, of as many members as there are weights."""
        return members[:, : len(self.weights)] @ self.weights + self.intercept

    def predict(self, members: FloatArray, known_site: BoolArray, age_range: FloatArray) -> FloatArray:
        """The line sharpens a prediction. It is not used at an unknown site, whose offset it would sharpen too."""
        mean = self.mean(members)
        return np.clip(np.where(known_site, _pieces(mean, self.knots) @ self.line[1:] + self.line[0], mean), *age_range)


def fit_blend(left_out: FloatArray, age: FloatArray) -> Blend:
    """Both steps minimise the absolute error. Weights are not negative; what they leave of one goes to the mean age."""
    weights = _convex_weights(np.column_stack([left_out, np.full(len(age), age.mean())]), age)
    intercept = np.array(weights[-1] * age.mean())
    mean = left_out @ weights[:-1] + intercept
    knots = mean.mean() + mean.std() * np.array([-1.0, 0.0, 1.0] if len(age) >= _PEOPLE_FOR_BENDS else [])
    return Blend(weights[:-1], intercept, knots, _median_line(_pieces(mean, knots), age))


def _convex_weights(candidates: FloatArray, age: FloatArray) -> FloatArray:
    errors = candidates - age[:, None]
    emphasis: FloatArray = np.ones(len(age))
    for _ in range(_REWEIGHTINGS):
        # Asking the weights to sum to one in one more equation gives the constrained solution, up to its scale.
        equations = np.vstack([errors * np.sqrt(emphasis / emphasis.sum())[:, None], np.ones(errors.shape[1])])
        weights = nnls(equations, np.append(np.zeros(len(age)), 1))[0]
        weights /= weights.sum()
        emphasis = _emphasis(errors @ weights, age)
    return weights


def _emphasis(errors: FloatArray, age: FloatArray) -> FloatArray:
    """Row weights under which least squares moves toward least absolute error."""
    return 1 / np.maximum(np.abs(errors), 0.05 * age.std() or 1.0)


def _pieces(values: FloatArray, knots: FloatArray) -> FloatArray:
    """Columns that each rise with ``values`` between two neighbouring knots, and are flat elsewhere."""
    return np.clip(values[:, None], np.append(-np.inf, knots), np.append(knots, np.inf))


def _median_line(pieces: FloatArray, age: FloatArray) -> FloatArray:
    """Least absolute error by reweighting. No slope is under `_MIN_SLOPE`, so that people keep their order."""
    rest = age - _MIN_SLOPE * pieces.sum(axis=1)
    weight: FloatArray = np.ones(len(age))
    for _ in range(_REWEIGHTINGS):
        centre, level = np.average(pieces, axis=0, weights=weight), np.average(rest, weights=weight)
        root = np.sqrt(weight)
        slopes = nnls((pieces - centre) * root[:, None], (rest - level) * root)[0] * (np.ptp(pieces, axis=0) > 1e-9)
        intercept = level - centre @ slopes
        weight = _emphasis(rest - intercept - pieces @ slopes, age)
    return np.append(intercept, slopes + _MIN_SLOPE)


class AgeEstimate(NamedTuple):
    """Brain age and what goes with it, in years. Only the last two depend on the true age."""

    predicted: FloatArray
    low: FloatArray
    high: FloatArray
    corrected_gap: FloatArray
    gap_limit: FloatArray

    @classmethod
    def of(cls, predicted: FloatArray, half_width: FloatArray, gap: FloatArray, limit: FloatArray) -> "AgeEstimate":
        """From what `Calibration.around` gives."""
        return cls(predicted, np.maximum(predicted - half_width, 0), predicted + half_width, gap, limit)


class Stack(NamedTuple):
    """A whole age model on prepared inputs."""

    members: Members
    blend: Blend
    at_known_site: Calibration
    at_new_site: Calibration

    def estimate(self, z: FloatArray, known_site: BoolArray, age: FloatArray) -> AgeEstimate:
        """``age`` may be NaN. It reaches only the gap."""
        predicted = self.blend.predict(self.members.predict(z), known_site, self.members.age_range)
        known, new = (site.around(predicted, age) for site in (self.at_known_site, self.at_new_site))
        return AgeEstimate.of(predicted, *np.where(known_site, known, new))


def fit_stack(members: Members, left_out: FloatArray, age: FloatArray, with_kernel: bool) -> Stack:
    """Blend and calibrate ``members`` on their left-out predictions."""
    if not with_kernel:
        members, left_out = members._replace(kernel=None), left_out[:, :WITHOUT_KERNEL]
    blend = fit_blend(left_out, age)
    known, new = (blend.predict(left_out, np.full(len(age), flag), members.age_range) for flag in (True, False))
    return Stack(members, blend, fit_calibration(age, known), fit_calibration(age, new))


def fit_ridge(
    x: FloatArray, targets: FloatArray, groups: IntArray, penalties: FloatArray = PENALTIES
) -> tuple[Ridge, FloatArray]:
    """The model, and each row's prediction as if it had been left out. ``targets`` is (rows, targets).

    Weights are learned from differences within ``groups``, the sites, and predictions do not use the group. Site terms
    make a site's rows sum to a known value, so a plain leave-one-out would read each row off the others. Only the
    intercept keeps the row, since a mean that leaves it out runs against it.
    """
    member = np.equal.outer(groups, np.unique(groups)).astype(float)
    averaging = (member / member.sum(axis=0)).T
    size = (member @ member.sum(axis=0))[:, None]
    site_x = averaging @ x
    y = targets - member @ (averaging @ targets)
    centred = member @ site_x
    variances, axes, scores = _principal_components(np.subtract(x, centred, out=centred))
    unit = variances.sum() / len(x) or 1.0
    gains = 1 / (variances[:, None] + unit * penalties)
    freedom = 1 - 1 / size - np.vstack([block**2 @ gains for block in row_blocks(scores, _BLOCK_ROWS)])
    weights, errors = [], []
    for target in y.T:
        coefficients = (scores.T @ target)[:, None] * gains
        left_out = (target[:, None] - scores @ coefficients) / freedom
        best = np.argmin((left_out**2).sum(axis=0))
        weights.append(axes @ coefficients[:, best])
        errors.append(left_out[:, best])
    slopes = np.column_stack(weights)
    model = Ridge(slopes, targets.mean(axis=0) - x.mean(axis=0) @ slopes)
    return model, member @ model.predict(site_x) + y * size / (size - 1) - np.column_stack(errors)


def _principal_components(x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The non-zero eigenvalues of ``xᵀx``, their axes and the rows' scores, from the smaller Gram matrix.

    The scores may overwrite ``x``.
    """
    tall = len(x) > x.shape[1]
    values, vectors = eigh(x.T @ x if tall else x @ x.T, driver="evd", check_finite=False)
    kept = values > max(1e-10 * values[-1], 1e-20)
    values, vectors = values[kept], vectors[:, kept]
    if tall:
        for block in row_blocks(x, _BLOCK_ROWS):
            block[:, : len(values)] = block @ vectors
        return values, vectors, x[:, : len(values)]
    return values, x.T @ (vectors / np.sqrt(values)), vectors * np.sqrt(values)


def fit_kernel_ridge(
    x: FloatArray, targets: FloatArray, groups: IntArray, landmarks: IntArray
) -> tuple[KernelRidge, FloatArray]:
    """Like `fit_ridge`. Exact where ``landmarks`` lists every row, else the Nyström approximation on those listed."""
    width = np.array(np.sqrt(2 * x.var(axis=0).sum()) or 1.0)
    similarity = _kernel(x, x[landmarks], width)
    root = cholesky(similarity[landmarks] + 1e-6 * np.eye(len(landmarks)), lower=True, check_finite=False)
    embedded = solve_triangular(root, similarity.T, lower=True, overwrite_b=True, check_finite=False).T
    ridge, left_out = fit_ridge(embedded, targets, groups)
    weights = solve_triangular(root, ridge.weights, lower=True, trans="T")
    return KernelRidge(x[landmarks], width, weights, ridge.intercept), left_out


def squared_distances(a: FloatArray, b: FloatArray) -> FloatArray:
    """Between each row of ``a`` and each row of ``b``."""
    squared = a @ (-2 * b.T)
    squared += np.einsum("ij,ij->i", a, a)[:, None]
    squared += np.einsum("ij,ij->i", b, b)
    return np.maximum(squared, 0, out=squared)


def _kernel(x: FloatArray, landmarks: FloatArray, width: FloatArray) -> FloatArray:
    values = squared_distances(x, landmarks)
    np.sqrt(values, out=values)
    values /= -width
    return np.exp(values, out=values)


def fit_network(z: FloatArray, age: FloatArray, rng: np.random.Generator) -> Ensemble:
    """One network, with a share of the rows set aside to stop its training."""
    scale = np.array([age.mean(), age.std() or 1.0])
    target = (age - scale[0]) / scale[1]
    stop, train = np.split(rng.permutation(len(z)), [max(2, round(_STOPPING_SHARE * len(z)))])
    epochs = train_network(z[train], target[train], z[stop], target[stop], rng)
    return Ensemble(best_epoch(epochs, z[stop], target[stop])[None], scale)


def linear(z: FloatArray, age: FloatArray, z_test: FloatArray) -> FloatArray:
    """Least squares; the shortest solution where there are more inputs than people."""
    centre = z.mean(axis=0)
    x, y = z - centre, age - age.mean()
    # With more inputs than people, the model of the transposed inputs is the smaller problem.
    slopes = LinearModel(x).coefficients(y) if len(x) > x.shape[1] else x.T @ (LinearModel(x.T).inverse_gram @ y)
    return (z_test - centre) @ slopes + age.mean()


def ridge(z: FloatArray, age: FloatArray, z_test: FloatArray) -> FloatArray:
    """Ridge regression on all sites pooled, its penalty chosen by leave-one-out error."""
    return fit_ridge(z, age[:, None], np.zeros(len(z), int))[0].predict(z_test)[:, 0]


def svr(z: FloatArray, age: FloatArray, z_test: FloatArray) -> FloatArray:
    """Support vector regression with scikit-learn's default Gaussian kernel, on standardised age."""
    from sklearn.svm import SVR

    width, sd = z.shape[1] * z.var() or 1.0, age.std() or 1.0
    model = SVR(kernel="precomputed").fit(np.exp(squared_distances(z, z) / -width), (age - age.mean()) / sd)
    return age.mean() + sd * model.predict(np.exp(squared_distances(z_test, z) / -width))


def forest(z: FloatArray, age: FloatArray, z_test: FloatArray, rng: np.random.Generator) -> FloatArray:
    """A random forest."""
    from sklearn.ensemble import RandomForestRegressor

    model = RandomForestRegressor(50, max_features="sqrt", min_samples_leaf=5, random_state=rng.integers(2**31))
    return model.fit(z, age).predict(z_test)


class SiteModel(NamedTuple):
    """A stack with one site's offset in years, and that site's own interval and correction of the gap."""

    stack: Stack
    offset: float
    calibration: Calibration

    def estimate(self, z: FloatArray, age: FloatArray) -> AgeEstimate:
        """``z`` is centred. ``age`` may be NaN, and reaches only the gap."""
        predicted = np.clip(_predict(self.stack, z) + self.offset, *self.stack.members.age_range)
        return AgeEstimate.of(predicted, *self.calibration.around(predicted, age))


def fit_site_model(stack: Stack, z: FloatArray, age: FloatArray) -> SiteModel:
    """From the controls' centred inputs and ages."""
    predicted, ages = _predict(stack, z), stack.members.age_range
    offset = float(np.mean(age - predicted))
    return SiteModel(
        stack, offset, stack.at_known_site.at_site(np.clip(age, *ages), np.clip(predicted + offset, *ages))
    )


def _predict(stack: Stack, z: FloatArray) -> FloatArray:
    return stack.blend.predict(stack.members.predict(z), np.ones(len(z), bool), stack.members.age_range)
