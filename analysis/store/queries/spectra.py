"""Each recording's spectrum."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from analysis.measures.spectra import STEP_HZ
from analysis.store.reader import Store

SpectrumKind = Literal["absolute", "scaled"]

# One joined string binds many times faster than a list of thousands.
_WANTED = "recording_id IN (SELECT unnest(string_split($ids, chr(0))))"


def spectrum_kind(store: Store) -> SpectrumKind | None:
    """What `spectra` gives. A format 1 store has only the scaled mean over channels; feature tables give none."""
    if not store.query("SELECT 1 FROM channel_spectra LIMIT 1").empty:
        return "absolute"
    return None if store.query("SELECT 1 FROM mean_spectra LIMIT 1").empty else "scaled"


def spectrum_channels(store: Store) -> list[str]:
    """The channels at which any recording has a spectrum of its own."""
    lists = store.query("SELECT channels FROM channel_spectra GROUP BY 1 ORDER BY count(*) DESC, 1")["channels"]
    return list(dict.fromkeys(name for names in lists for name in names))


def spectra(store: Store, recording_ids: Iterable[str], channels: Sequence[str] | None = None) -> pd.DataFrame:
    """log10 power, with a row for each recording that has a spectrum and a column a frequency; NaN beyond its own.

    It is the mean over all of a recording's channels, or over those of ``channels`` that it has.
    """
    recording_ids = list(recording_ids)
    ids = {"ids": "\0".join(recording_ids)}
    if channels is not None:
        rows = store.query(
            f"""
            SELECT recording_id, low_hz, millibels[(place - 1) * steps + 1 : place * steps] AS millibels
            FROM (
                SELECT *, len(mean_millibels) AS steps,
                    unnest([list_position(channels, name) FOR name IN $channels::VARCHAR[]]) AS place
                FROM channel_spectra WHERE {_WANTED}
            ) WHERE place IS NOT NULL
            """,
            ids | {"channels": list(channels)},
        )
        return _aligned(rows).groupby(level=0).mean()
    if spectrum_kind(store) == "absolute":
        columns = "recording_id, low_hz, mean_millibels AS millibels"
        return _aligned(store.query(f"SELECT {columns} FROM channel_spectra WHERE {_WANTED}", ids))
    return scaled_spectra(store, recording_ids)


def channel_spectra(store: Store, recording_id: str) -> pd.DataFrame:
    """One recording's log10 power, with a row a channel and a column a frequency. Empty on a format 1 store."""
    rows = store.table("channel_spectra", recording_id=recording_id)
    if rows.empty:
        return pd.DataFrame()
    row = rows.iloc[0]
    values = np.reshape(row["millibels"], (len(row["channels"]), -1)) / 1000
    return pd.DataFrame(values, list(row["channels"]), row["low_hz"] + STEP_HZ * np.arange(values.shape[1]))


def _aligned(rows: pd.DataFrame) -> pd.DataFrame:
    if rows.empty:
        return pd.DataFrame(index=pd.Index([], dtype="str", name="recording_id"))
    lowest = rows["low_hz"].min()
    starts = np.round((rows["low_hz"].to_numpy() - lowest) / STEP_HZ)
    stops = starts + rows["millibels"].map(len).to_numpy()
    steps = np.arange(stops.max())
    values = np.full((len(rows), len(steps)), np.nan)
    values[(steps >= starts[:, None]) & (steps < stops[:, None])] = np.concatenate(rows["millibels"].tolist()) / 1000
    return pd.DataFrame(values, pd.Index(rows["recording_id"]), lowest + STEP_HZ * steps)


def scaled_spectra(store: Store, recording_ids: Iterable[str]) -> pd.DataFrame:
    """Like `spectra`, from ``mean_spectra``, interpolated to the commonest frequency bins."""
    rows = store.query(
        f"""
        SELECT recording_id, list(frequency ORDER BY frequency) AS bins, list(log_power ORDER BY frequency) AS logs
        FROM mean_spectra WHERE {_WANTED} GROUP BY 1 ORDER BY 1
        """,
        {"ids": "\0".join(recording_ids)},
    )
    if rows.empty:
        return _aligned(rows)
    common = np.frombuffer(rows["bins"].map(np.ndarray.tobytes).mode().iloc[0])
    values = [np.interp(common, *own, np.nan, np.nan) for own in zip(rows["bins"], rows["logs"], strict=True)]
    return pd.DataFrame(np.array(values), pd.Index(rows["recording_id"]), common)
