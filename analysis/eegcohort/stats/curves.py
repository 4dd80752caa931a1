"""Mean curves with confidence bands: of spectra by group, and of a feature along age or any other number."""

from functools import lru_cache

import numpy as np
import pandas as pd
import scipy
from scipy.special import stdtrit

from eegcohort.core.arrays import FloatArray
from eegcohort.stats.comparison import TwoGroupDesign
from eegcohort.stats.design import natural_spline
from eegcohort.stats.regression import LinearModel

_LEAST_PROMINENCE = 0.02  # in log10 power: 5%
_NOTCH_HZ, _NOTCH_DEPTH = 1.5, 0.3
FEWEST_PEOPLE, FEWEST_AGES = 10, 5

_BINS = 100
_SMOOTHING = (0.3, 10, 1000)
_FEWEST = 8
_POINTS_FOR_KNOTS = (0, 0, 60, 150, 400, 1500)  # the spline gains a knot at each
_FAR = 4  # interquartile ranges beyond a quartile


def on_shared_frequencies(curves: pd.DataFrame) -> pd.DataFrame:
    """The columns that every curve has, so that one set of people is behind them all. An empty row has no say."""
    known = curves.notna()
    return curves.loc[:, known[known.any(axis=1)].all() & known.any()]


def mean_curves(curves: pd.DataFrame, groups: pd.Series, people: pd.Series | None = None) -> pd.DataFrame:
    """Each group's ``mean`` at each ``frequency``, its 95% t interval ``low`` to ``high``, and its ``n`` people.

    ``curves`` has a row a recording and a column a frequency; ``groups`` and ``people`` are indexed like it. A person's
    recordings in one group are averaged first. A group has no row at a frequency that any of its curves lacks, where
    its mean would jump with who is in it.
    """
    groups = groups.reindex(curves.index)
    people = None if people is None or not people.duplicated().any() else people.reindex(curves.index)
    parts = []
    for group, rows in curves.groupby(groups, observed=True):
        rows = on_shared_frequencies(rows)
        rows = rows if people is None else rows.groupby(people.loc[rows.index], observed=True).mean()
        n, mean = rows.count().to_numpy(), rows.mean().to_numpy()
        half = stdtrit(n - 1, 0.975) * rows.std().to_numpy() / np.sqrt(np.maximum(n, 1))
        columns = {"frequency": rows.columns, "mean": mean, "low": mean - half, "high": mean + half, "n": n}
        parts.append(pd.DataFrame({"group": group, **columns}))
    names = ["group", "frequency", "mean", "low", "high", "n"]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=names)


def without_notches(curves: pd.DataFrame) -> tuple[pd.DataFrame, list[int]]:
    """`mean_curves` of log10 power without the bins that a notch for line noise has emptied, and where those were."""
    found: list[int] = []
    for mains in (50, 60):
        away = (curves["frequency"] - mains).astype(float)
        notch, beside = away.abs() <= _NOTCH_HZ, away.between(-2 * _NOTCH_HZ, -_NOTCH_HZ, "left")
        if notch.any() and curves.loc[notch, "mean"].min() < curves.loc[beside, "mean"].min() - _NOTCH_DEPTH:
            curves, found = curves[~notch], [*found, mains]
    return curves, found


def spectral_peak(curve: pd.DataFrame, low: float = 4, high: float = 14) -> float | None:
    """The frequency of the most prominent peak from ``low`` to ``high`` Hz in one group's `mean_curves`, if any."""
    places, found = scipy.signal.find_peaks(curve["mean"].to_numpy(float), prominence=_LEAST_PROMINENCE)
    peaks = pd.Series(found["prominences"], curve["frequency"].to_numpy(float)[places]).loc[low:high]
    return float(peaks.idxmax()) if len(peaks) else None


def adjusted_curves(curves: pd.DataFrame, layout: TwoGroupDesign, names: tuple[str, str]) -> pd.DataFrame:
    """Like `mean_curves`, for a row of ``curves`` a person of ``layout``. Both groups get the smaller one's covariates.

    The smaller group's curve is thus its plain mean. Intervals use HC2 standard errors.
    """
    known, curves = curves.notna().any(axis=1).to_numpy(), on_shared_frequencies(curves)
    values, in_a, covariates = curves.to_numpy(float)[known], layout.in_a[known], layout.covariates[known]
    sizes = int(in_a.sum()), int((~in_a).sum())
    if min(sizes) < 2 or not values.size:
        return pd.DataFrame(columns=["group", "frequency", "mean", "low", "high", "n"])
    typical = covariates[in_a == (sizes[0] <= sizes[1])].mean(axis=0)
    model = LinearModel(np.column_stack([in_a, covariates]))
    means, errors = model.contrasts(values, np.array([np.append(side, typical) for side in (1, 0)]))
    parts = []
    for name, size, mean, error in zip(names, sizes, means, errors, strict=True):
        half = stdtrit(size - 1, 0.975) * error
        columns = {"frequency": curves.columns, "mean": mean, "low": mean - half, "high": mean + half, "n": size}
        parts.append(pd.DataFrame({"group": name, **columns}))
    return pd.concat(parts, ignore_index=True)


def age_trend(age: FloatArray, values: FloatArray) -> pd.DataFrame | None:
    """A pygam spline of log age: ``age``, ``mean``, and ``low`` and ``high`` of its 95% band.

    None when there are too few people or ages, or the values do not vary.
    """
    if len(age) < FEWEST_PEOPLE or len(np.unique(age)) < FEWEST_AGES or np.ptp(values) == 0:
        return None
    return _fitted(np.column_stack([age, values]).astype(float).tobytes()).copy()


@lru_cache(maxsize=16)
def _fitted(pairs: bytes) -> pd.DataFrame:
    """Kept by content, since a page asks for the whole reference's trend again under every filter."""
    from pygam import LinearGAM, s

    age, values = np.frombuffer(pairs).reshape(-1, 2).T
    centre, scale = values.mean(), values.std()
    x, y, weights = _pooled(np.log1p(age), (values - centre) / scale)
    splines = int(np.clip(len(np.unique(x)) // 3, 4, 12))
    fits = [LinearGAM(s(0, n_splines=splines, lam=lam), fit_intercept=False) for lam in _SMOOTHING]
    best = min((gam.fit(x, y, weights) for gam in fits), key=lambda gam: gam.statistics_["GCV"])
    grid = np.linspace(np.log1p(age.min()), np.log1p(age.max()), 50)
    low, high = (centre + scale * best.confidence_intervals(grid)).T
    return pd.DataFrame({"age": np.expm1(grid), "mean": (low + high) / 2, "low": low, "high": high})


def _pooled(x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Weighted means in narrow bins, which give the same fit in a time that does not grow with the group."""
    _, index, counts = np.unique(np.round(_BINS * (x - x.min()) / np.ptp(x)), return_inverse=True, return_counts=True)
    # The band's width comes from the scatter of the means, and a few of them would say too little about it.
    if len(x) <= 2 * _BINS or len(counts) < _BINS // 5:
        return x, y, np.ones(len(x))
    return np.bincount(index, x) / counts, np.bincount(index, y) / counts, counts.astype(float)


def trend_line(x: FloatArray, y: FloatArray) -> pd.DataFrame | None:
    """The least-squares ``mean`` of ``y`` along ``x``, and ``low`` and ``high`` of its 95% band (HC3).

    It is straight under 60 points and a natural spline above. Far outliers have no say. None if there is no line.
    """
    if len(x) < _FEWEST:
        return None
    near = _is_near(x) & _is_near(y)
    x, y = x[near], y[near]
    if len(x) < _FEWEST or np.ptp(x) == 0:
        return None
    places = np.linspace(0, 1, np.searchsorted(_POINTS_FOR_KNOTS, len(x), side="right"))
    knots = np.unique(np.quantile(x, places, method="nearest"))
    grid, model = np.linspace(x.min(), x.max(), 40), LinearModel(natural_spline(x, knots))
    if model.leverage.max() > 1 - 1e-9:
        return None
    mean, error = (part[:, 0] for part in model.contrasts(y[:, None], natural_spline(grid, knots), hc=3))
    margin = stdtrit(len(x) - len(knots), 0.975) * error
    return pd.DataFrame({"x": grid, "mean": mean, "low": mean - margin, "high": mean + margin})


def _is_near(values: FloatArray) -> np.ndarray:
    low, high = np.quantile(values, [0.25, 0.75])
    reach = _FAR * (high - low) if high > low else np.inf
    return (values >= low - reach) & (values <= high + reach)
