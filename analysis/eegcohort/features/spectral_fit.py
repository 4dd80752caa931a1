"""The FOOOF algorithm (Donoghue et al. 2020), with or without a knee, for all of a recording's spectra at once.

specparam fits one spectrum at a time, which costs more than the rest of a recording's work together. The steps and
constants here are the algorithm's own, and the tests compare the results with specparam's.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import leastsq

from eegcohort.core.arrays import BoolArray, FloatArray

_PEAK_SDS = 2.0
_OVERLAP = 0.75
_CENTRE_FREEDOM = 3.0
_MAX_STEPS = 50
_TOLERANCE = 1e-5
_MOST_EVALUATIONS = 5000


class SpectralFit(NamedTuple):
    """Spectra as a power law and Gaussian peaks."""

    offset: FloatArray  # (spectra,)
    exponent: FloatArray
    peaks: FloatArray  # (spectra, peaks, 3): frequency, log10 power above the power law, bandwidth; NaN for none
    knee: FloatArray  # 0 for a plain power law
    r_squared: FloatArray  # between the spectrum and the model
    mean_error: FloatArray  # absolute, in log10 power


def fit_spectra(
    log_power: FloatArray,
    frequencies: FloatArray,
    max_peaks: int,
    min_height: float,
    width: tuple[float, float],
    knee: bool = False,
) -> SpectralFit:
    """Fit each row of ``log_power``. ``width`` bounds a peak's bandwidth, which is twice its SD.

    A row that is not finite, or to which no curve with a knee can be fitted, gives NaN.
    """
    aperiodic = fit_knees if knee else _power_laws
    everywhere = np.ones(log_power.shape, dtype=bool)
    # Peaks pull a first curve upward, so it is fitted again to the points beneath it.
    first = aperiodic(log_power, frequencies, everywhere)
    beneath = log_power - knee_curves(first, frequencies) <= 1e-12
    second = aperiodic(log_power, frequencies, beneath | (beneath.sum(axis=1, keepdims=True) < 2 + knee), first)
    failed = np.isnan(second).any(axis=1, keepdims=True)
    flat = np.where(failed, 0, log_power - knee_curves(second, frequencies))

    sds = (width[0] / 2, width[1] / 2)
    guesses, found = _guess_peaks(flat, frequencies, max_peaks, min_height, sds)
    peaks = _refine_peaks(flat, frequencies, guesses, found, sds)
    periodic = _gaussians(frequencies, peaks)[0]
    final = aperiodic(log_power - periodic, frequencies, everywhere)
    final = np.where(failed, np.nan, final)
    found &= np.isfinite(final[:, :1])

    nearest = np.abs(peaks[..., :1] - frequencies).argmin(axis=2)
    described = np.stack([peaks[..., 0], np.take_along_axis(periodic, nearest, axis=1), 2 * peaks[..., 2]], axis=2)
    model = knee_curves(final, frequencies) + periodic
    return SpectralFit(
        offset=final[:, 0],
        exponent=final[:, 2],
        peaks=np.where(found[..., None], described, np.nan),
        knee=final[:, 1],
        r_squared=_squared_correlation(log_power, model),
        mean_error=np.abs(log_power - model).mean(axis=1),
    )


def _power_laws(
    log_power: FloatArray, frequencies: FloatArray, used: BoolArray, starts: FloatArray | None = None
) -> FloatArray:
    """As `fit_knees` with the knee held at 0, which makes it a straight line that needs no ``starts``."""
    x, weights = -np.log10(frequencies), used / used.sum(axis=1, keepdims=True)
    centred = x - (weights @ x)[:, None]
    slope = (weights * centred * log_power).sum(axis=1) / (weights * centred**2).sum(axis=1)
    return np.column_stack([(weights * log_power).sum(axis=1) - slope * (weights @ x), np.zeros(len(slope)), slope])


def _squared_correlation(first: FloatArray, second: FloatArray) -> FloatArray:
    first, second = (each - each.mean(axis=1, keepdims=True) for each in (first, second))
    with np.errstate(invalid="ignore", divide="ignore"):  # a level spectrum has none
        return np.minimum((first * second).sum(axis=1) ** 2 / (first**2).sum(axis=1) / (second**2).sum(axis=1), 1)


def _guess_peaks(
    flat: FloatArray, frequencies: FloatArray, max_peaks: int, min_height: float, sds: tuple[float, float]
) -> tuple[FloatArray, BoolArray]:
    """Centre, height and SD of the highest remaining peak, again and again, and which of those guesses stand."""
    bins = np.arange(len(frequencies))
    step = np.median(np.diff(frequencies))
    left = flat.copy()
    guesses = np.empty((len(flat), max_peaks, 3))
    found = np.empty((len(flat), max_peaks), dtype=bool)
    for peak in range(max_peaks):
        top, height = left.argmax(axis=1), left.max(axis=1)
        found[:, peak] = height > np.maximum(_PEAK_SDS * left.std(axis=1), max(min_height, 1e-9))
        if peak and not found[:, peak].any():
            guesses, found = guesses[:, :peak], found[:, :peak]
            break
        # The nearer side gives the width, as the other may run into a neighbour.
        half = np.where((left <= height[:, None] / 2) & (bins > 0), np.abs(bins - top[:, None]), np.inf).min(axis=1)
        sd = half * step / np.sqrt(2 * np.log(2))
        sd = np.where((sd < sds[0]) | (sd > sds[1]), sds[0], sd)
        guesses[:, peak] = np.column_stack([frequencies[top], height * found[:, peak], sd])
        left -= _gaussians(frequencies, guesses[:, peak, None])[0]
    centres, widths = guesses[..., 0], guesses[..., 2]
    found &= (centres - frequencies[0] > widths) & (frequencies[-1] - centres > widths)

    order = np.where(found, centres, np.inf).argsort(axis=1, kind="stable")
    guesses, found = np.take_along_axis(guesses, order[..., None], 1), np.take_along_axis(found, order, 1)
    centres, heights, widths = guesses.transpose(2, 0, 1)
    overlap = found[:, 1:] & (np.diff(centres) < _OVERLAP * (widths[:, 1:] + widths[:, :-1]))
    rising = np.diff(heights) >= 0
    found[:, :-1] &= ~(overlap & rising)
    found[:, 1:] &= ~(overlap & ~rising)
    heights *= found
    return guesses, found


def _refine_peaks(
    flat: FloatArray, frequencies: FloatArray, guesses: FloatArray, found: BoolArray, sds: tuple[float, float]
) -> FloatArray:
    """Least squares within bounds by Levenberg-Marquardt. Each spectrum stops on its own, whatever the others do."""
    lower, upper = np.zeros_like(guesses), np.full_like(guesses, np.inf)
    lower[..., 0] = np.maximum(guesses[..., 0] - _CENTRE_FREEDOM * guesses[..., 2], frequencies[0])
    upper[..., 0] = np.minimum(guesses[..., 0] + _CENTRE_FREEDOM * guesses[..., 2], frequencies[-1])
    lower[..., 2], upper[..., 2] = sds
    lower, upper = (np.where(found[..., None], bound, guesses) for bound in (lower, upper))

    peaks, running, damping = guesses.copy(), found.any(axis=1), np.full(len(flat), 0.1)
    model, jacobian = _gaussians(frequencies, peaks)
    residual = flat - model
    identity = np.eye(jacobian.shape[1])
    for _ in range(_MAX_STEPS):
        if not running.any():
            break
        descent = (jacobian @ residual[..., None]).reshape(peaks.shape)
        free = np.where(descent > 0, peaks < upper, peaks > lower).reshape(len(flat), -1, 1)
        moving = jacobian * free
        curvature = moving @ moving.transpose(0, 2, 1)
        curvature += identity * (damping[:, None, None] * curvature + 1e-9)
        step = np.linalg.solve(curvature, descent.reshape(free.shape) * free).reshape(peaks.shape)
        trial = np.clip(peaks + step, lower, upper)
        model, slopes = _gaussians(frequencies, trial)
        cost = (residual**2).sum(axis=1)
        gain = cost - ((flat - model) ** 2).sum(axis=1)
        better = running & (gain > 0)
        peaks[better], jacobian[better], residual[better] = trial[better], slopes[better], (flat - model)[better]
        damping *= np.where(better, 0.3, 4.0) ** running
        running &= np.abs(gain) > _TOLERANCE * cost
    return peaks


def _gaussians(frequencies: FloatArray, peaks: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The sum of each spectrum's peaks, and its derivatives, (spectra, 3 × peaks, frequencies)."""
    centre, height, sd = peaks[..., 0:1], peaks[..., 1:2], peaks[..., 2:3]
    z = (frequencies - centre) / sd
    shape = np.exp(np.maximum(-0.5 * z * z, -50))
    bump = height * shape
    shift = bump * z / sd
    return bump.sum(axis=1), np.concatenate([shift, shape, shift * z], axis=2).reshape(len(peaks), -1, z.shape[2])


def knee_curves(parameters: FloatArray, frequencies: FloatArray) -> FloatArray:
    """log10 power for (..., 3) offsets, knees and exponents."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):  # a trial step may leave the curve's domain
        return parameters[..., 0:1] - np.log10(parameters[..., 1:2] + frequencies ** parameters[..., 2:3])


def fit_knees(
    log_power: FloatArray, frequencies: FloatArray, used: BoolArray, starts: FloatArray | None = None
) -> FloatArray:
    """Each row's offset, knee and exponent, by least squares over its ``used`` points; NaN where there are none."""
    if starts is None:
        slopes = (log_power[:, -1] - log_power[:, 0]) / np.log10(frequencies[-1] / frequencies[0])
        starts = np.column_stack([log_power[:, 0], np.zeros(len(log_power)), np.abs(slopes)])
    fitted = np.full_like(starts, np.nan)
    for row, (values, inside, start) in enumerate(zip(log_power, used, starts, strict=True)):
        if inside.sum() >= len(start) and np.isfinite([*start, *values]).all():
            points = (frequencies[inside], values[inside])
            found, *_, status = leastsq(_misfit, start, points, full_output=True, maxfev=_MOST_EVALUATIONS)
            if status <= 4 and np.isfinite(knee_curves(found, frequencies)).all():
                fitted[row] = found
    return fitted


def _misfit(parameters: FloatArray, frequencies: FloatArray, values: FloatArray) -> FloatArray:
    return knee_curves(parameters, frequencies) - values
