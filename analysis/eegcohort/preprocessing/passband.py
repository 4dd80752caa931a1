"""The frequencies that a recording really holds, from its raw spectrum. Many files are filtered without saying so.

Rhythms, lines and muscle only ever add power, so every estimate here rests on the spectrum's lower envelope.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from eegcohort.core.acquisition import below
from eegcohort.core.arrays import BoolArray, FloatArray
from eegcohort.preprocessing.filters import RawSpectrum, near_line_noise

_SURE_DB = -16.0  # further under its own trend than any EEG falls
_CORE = (3.0, 20.0)  # Hz that every amplifier passes
_GENTLEST = 30  # dB an octave


class Passband(NamedTuple):
    """The edges of the filters that the signal shows, and how far it has fallen near both ends."""

    low: float  # Hz, at half power; 0 without a high-pass
    high: float  # Hz, at half amplitude; infinite without a low-pass
    low_loss: float  # dB at 0.5-1 Hz
    high_loss: float  # dB at 38-44 Hz; NaN where the spectrum ends before


def measure_passband(spectrum: RawSpectrum) -> Passband:
    """The passband of the quieter channels, which muscle and the eyes reach least."""
    hertz = spectrum.frequencies[1:]
    level = 10 * np.log10(np.maximum(np.quantile(spectrum.usual[:, 1:], 0.3, axis=0), 1e-20))
    decades = 10 * np.log10(hertz)
    smooth = median_filter(level, 2 * round(1 / spectrum.step) + 1, mode="nearest")
    core = (hertz >= _CORE[0]) & (hertz <= _CORE[1])

    def excess(curve: FloatArray, core: BoolArray, least: float, most: float) -> FloatArray:
        trend = np.clip(_envelope_exponent(decades[core], smooth[core]), least, most) * decades
        return curve + trend - (smooth + trend)[core].min()

    # Each end is held against the least that the brain could give there, so that no EEG passes for a filter.
    slow = excess(level, core, 0.5, 1)
    held = (hertz >= 1.9 * spectrum.resolution) & (hertz <= _CORE[0] + 1)
    rising = np.maximum.accumulate(slow[held])
    low = float(np.interp(-3, rising, hertz[held])) if rising[0] < -3 else 0.0
    fast = excess(smooth, core & (hertz >= below(low)[1]), 1, 2)
    plain = (hertz >= 15) & ~near_line_noise(hertz, 1)
    return Passband(low, _low_pass(hertz[plain], fast[plain]), _loss(slow, hertz, 0.5, 1), _loss(fast, hertz, 38, 44))


def _low_pass(hertz: FloatArray, excess: FloatArray) -> float:
    """Where the tangent to a lasting fall comes back to half amplitude. The fall's start is lost among the rhythms."""
    if not (fallen := np.logical_and.accumulate(excess[::-1] < _SURE_DB)[::-1]).any():
        return np.inf
    # A notch's far flank, or the amplifier's noise, can halt the fall on one side of that point, so the steeper counts.
    at = int(fallen.argmax())
    before = np.flatnonzero(excess[:at] >= _SURE_DB + 6)[-1:]
    after = at + np.flatnonzero(excess[at:] <= _SURE_DB - 10)[:1]
    ends = [end for end in (*before, *after) if end != at]
    slope = max([_GENTLEST, *((excess[at] - excess[end]) / np.log2(hertz[end] / hertz[at]) for end in ends)])
    return float(hertz[at] * 2 ** ((excess[at] + 6) / slope))


def _envelope_exponent(decades: FloatArray, level: FloatArray) -> float:
    """The exponent of the power law that lies closest under a spectrum."""
    exponents = np.linspace(0, 3, 61)
    flattened = level + exponents[:, None] * decades
    return float(exponents[(np.average(flattened, 1, 10 ** (-decades / 10)) - flattened.min(axis=1)).argmin()])


def _loss(excess: FloatArray, hertz: FloatArray, low: float, high: float) -> float:
    return max(-float(np.median(excess[(hertz >= low) & (hertz <= high)])), 0) if hertz[-1] >= high else np.nan
