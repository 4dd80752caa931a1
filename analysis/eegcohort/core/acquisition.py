"""The measures of how a recording was acquired, and which features a difference in each can reach."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegcohort.core.arrays import BoolArray, FloatArray
from eegcohort.core.catalog import Edges

ICA_BANDS = {"delta": (1.0, 4.0), "theta": (4.0, 8.0), "alpha": (8.0, 13.0), "fast": (13.0, 45.0)}
ONE_BATCH = "main"
# Filters that pass at least this are alike: they touch no band but the last one, which then has no value.
WIDE = (0.5, 45.0)
# The factors by which two high-pass edges, and two low-pass edges, differ where they are different filters.
UNLIKE = (1.8, 1.15)
MUSCLE_FROM_HZ = 13.0
STRONG_LINE_DB = 10.0
_ANCHORED = (4.0, 16.0)  # about what a band that follows the alpha peak spans


class Variable(NamedTuple):
    """A number of the ``acquisition`` table that can be plotted, filtered and adjusted by."""

    label: str
    unit: str | None
    meaning: str


VARIABLES = {
    "highpass_hz": Variable("High-pass edge", "Hz", "By the signal or the header, whichever is higher; 0 for none."),
    "lowpass_hz": Variable("Low-pass edge", "Hz", "By the signal, the header or the rate, whichever is lowest."),
    "highpass_loss_db": Variable("Loss at 0.5–1 Hz", "dB", "Under the spectrum's own trend, as from a gentle filter."),
    "lowpass_loss_db": Variable("Loss at 38–44 Hz", "dB", "Likewise."),
    "line_db": Variable("Interference", "dB", "The strongest steady line's height in the raw spectrum; 0 for none."),
    "line_left_db": Variable("Interference left", "dB", "The height of the highest such line after preprocessing."),
    "mains_db": Variable("Mains", "dB", "The height of line noise in the raw spectrum."),
    "muscle_db": Variable("Muscle", "dB", "Before ICA, power at 36-48 Hz at the rim over that near the vertex."),
    "gain_db": Variable("Overall level", "dB", "The median raw power at 3-20 Hz, against 1 µV²/Hz."),
    "step_microvolts": Variable("Amplitude step", "µV", "The smallest difference between two samples."),
    "sampling_rate": Variable("Sampling rate", "Hz", "As recorded."),
    "electrodes": Variable("Electrodes", None, "The scalp electrodes in the file."),
    "interpolated": Variable("Interpolated channels", None, "They have no features."),
    "components_removed": Variable("Components removed", None, "By ICA."),
    "variance_removed": Variable(
        "Variance removed", None, "The share of the measured time's variance that ICA removed."
    ),
    **{
        f"ica_{band}_db": Variable(f"Loss to ICA at {low:g}–{high:g} Hz", "dB", "The mean over channels.")
        for band, (low, high) in ICA_BANDS.items()
    },
    "seconds_used": Variable("Time measured", "s", "The clean signal behind the features."),
    "drowsiness_db": Variable("Drift to drowsiness", "dB", "Theta over alpha in its last third, against its first."),
}


class Reach(NamedTuple):
    """The features that something can change: by their frequencies, their family or their place."""

    bands: tuple[Edges, ...] = ()
    families: tuple[str, ...] = ()
    summaries: bool = False
    channels: tuple[str, ...] = ()
    everything: bool = False

    def among(self, features: pd.DataFrame) -> BoolArray:
        """Which rows of the ``features`` table it takes in."""
        low, high = frequencies_of(features)
        found = features["family"].isin(self.families) | (features["summary"].isin(["mean", "graph"]) & self.summaries)
        found |= features["channel"].isin(self.channels) | features["channel_b"].isin(self.channels) | self.everything
        return np.any([found.to_numpy(bool), *((low < top) & (high > bottom) for bottom, top in self.bands)], axis=0)


def frequencies_of(features: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
    """The lowest and the highest frequency behind each feature; NaN for a table's column."""
    low = np.fmin(features["low_hz"].to_numpy(float), features["divisor_low_hz"].to_numpy(float))
    high = np.fmax(features["high_hz"].to_numpy(float), features["divisor_high_hz"].to_numpy(float))
    anchored = (features["family"].isin(["custom band"]) & features["low_hz"].isna()).to_numpy(bool)
    return np.where(anchored, np.fmin(low, _ANCHORED[0]), low), np.where(anchored, np.fmax(high, _ANCHORED[1]), high)


def below(highpass: float) -> Edges:
    """The frequencies that a high-pass with this edge weakens."""
    return 0.0, 1.6 * highpass


def above(lowpass: float) -> Edges:
    """The frequencies that a low-pass with this edge weakens."""
    return 0.65 * lowpass, math.inf


def log_edges(highpass: pd.Series, lowpass: pd.Series) -> FloatArray:
    """(recordings, 2): the logarithms of both edges within `WIDE`, in steps of `UNLIKE`. Filters 1 apart differ."""
    edges = np.maximum(highpass.to_numpy(float), WIDE[0]), np.minimum(lowpass.to_numpy(float), WIDE[1])
    return np.log(np.column_stack(edges)) / np.log(UNLIKE)
