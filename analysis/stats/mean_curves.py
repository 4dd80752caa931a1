"""The mean of a curve, such as a spectrum, in each group."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

_LEAST_PROMINENCE = 0.02  # in log10 power: 5%
_NOTCH_HZ, _NOTCH_DEPTH = 1.5, 0.3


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
    from scipy.signal import find_peaks

    places, found = find_peaks(curve["mean"].to_numpy(float), prominence=_LEAST_PROMINENCE)
    peaks = pd.Series(found["prominences"], curve["frequency"].to_numpy(float)[places]).loc[low:high]
    return float(peaks.idxmax()) if len(peaks) else None
