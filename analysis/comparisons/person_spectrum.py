"""One recording's spectrum: the band of reference people like them, and the spectral fit."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from analysis.comparisons.person import reference_people
from analysis.core.catalog import FIT_RANGE
from analysis.stats.mean_curves import on_shared_frequencies
from analysis.store.queries.spectra import channel_spectra
from analysis.store.reader import Store

FEWEST_PEERS = 5
_FEWEST_AT_SITE = 10
_FEWEST_BY_AGE, _MOST_PEERS = 25, 100
_FITTED = ("offset", "exponent", "knee_frequency")


def peers(recordings: pd.DataFrame, person: pd.Series) -> pd.DataFrame:
    """The reference people most like ``person``. Spectra are not harmonized, so they are of one site if it has ten."""
    others = reference_people(recordings[recordings["subject_id"] != person["subject_id"]])
    if len(local := others[others["site"] == person["site"]]) >= _FEWEST_AT_SITE:
        others = local
    gaps = (np.log1p(others["age"]) - np.log1p(person["age"])).abs().dropna()
    if len(gaps) < FEWEST_PEERS:
        return others.iloc[:: max(-(-len(others) // _MOST_PEERS), 1)]
    return others.loc[gaps.nsmallest(min(max(len(gaps) // 4, _FEWEST_BY_AGE), _MOST_PEERS)).index]


def prediction_band(spectra: pd.DataFrame) -> pd.DataFrame:
    """At each ``frequency`` (a column), the ``mean`` log power, and the 95% prediction interval ``low`` to ``high``."""
    spectra = on_shared_frequencies(spectra)
    spectra = spectra.loc[:, spectra.count() >= FEWEST_PEERS]
    n, mean = spectra.count().to_numpy(), spectra.mean().to_numpy()
    half = stdtrit(n - 1, 0.975) * spectra.std().to_numpy() * np.sqrt(1 + 1 / n)
    return pd.DataFrame({"frequency": spectra.columns, "mean": mean, "low": mean - half, "high": mean + half})


def fitted_spectrum(store: Store, recording_id: str, values: pd.DataFrame, channel: str | None) -> pd.DataFrame:
    """At each ``frequency``, the fit's ``aperiodic`` part and that ``with_peaks``, in the log10 power of `spectra`.

    ``values`` holds ``features`` with the recording's ``raw`` values. Without a ``channel``, curves are averaged.
    ``with_peaks`` is NaN in a store that lacks the single peaks, as the peak features are only their means.
    """
    rows = values[values["measure"].isin(_FITTED) & values["summary"].isna() & values["channel"].notna()]
    rows = rows if channel is None else rows[rows["channel"] == channel]
    terms = rows.pivot_table("raw", "channel", "measure").reindex(columns=_FITTED).dropna(subset=list(_FITTED[:2]))
    if terms.empty:
        return pd.DataFrame(columns=["frequency", "aperiodic", "with_peaks"])
    edges = rows.loc[rows["measure"] == "exponent", ["low_hz", "high_hz"]].dropna()
    low, high = edges.iloc[0] if len(edges) else FIT_RANGE
    frequency = np.linspace(low, high, 120)
    offset, exponent, knee = terms.to_numpy(float).T[:, :, None]
    aperiodic = offset - np.log10(np.nan_to_num(knee**exponent) + frequency**exponent)
    fits = store.table("spectral_fits", ["log_scale", "peaks"], recording_id=recording_id, channel=terms.index)
    # The fit is of scaled power: less its mean over channels and the default range.
    if len(absolute := channel_spectra(store, recording_id)):
        aperiodic += fits["log_scale"].iloc[0] if len(fits) else absolute.loc[:, slice(*FIT_RANGE)].to_numpy().mean()
    periodic = np.full_like(frequency, 0 if len(fits) else np.nan)
    for centre, height, width in (peak for own in fits["peaks"] for peak in np.reshape(own, (-1, 3))):
        periodic += height * np.exp(-2 * ((frequency - centre) / width) ** 2) / len(terms)
    mean = aperiodic.mean(axis=0)
    return pd.DataFrame({"frequency": frequency, "aperiodic": mean, "with_peaks": mean + periodic})
