"""Band-pass, notch and resampling, in one pass through the frequency domain.

MNE's three steps take several times as long, and its 3.3 s kernel is longer than many epochs.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import accumulate, pairwise

import numpy as np
from scipy import fft

from analysis.core.arrays import BoolArray, FloatArray, IntArray
from analysis.core.recording import Stretch

SFREQ = 200.0
"""Every recording is preprocessed at this rate, at which 2.56 s is 512 samples."""

Response = Callable[[FloatArray], FloatArray]
"""A zero-phase filter's gain at given frequencies."""

_PAD_SECONDS = 3.0
_LINE_PROMINENCE = 2.0
_CLIFF_DROP, _CLIFF_HZ = 100, 6  # far steeper than any power law of EEG


def band_pass(low: float, high: float, notches: Sequence[float] = ()) -> Response:
    """Gain 1 from ``low`` to ``high`` Hz with raised-cosine flanks outside them, and 0 within 0.5 Hz of a notch."""

    def response(frequencies: FloatArray) -> FloatArray:
        gain = _ramp(frequencies, 0.2 * low, low) * _ramp(frequencies, high + 10, high)
        for notch in notches:
            gain *= _ramp(np.abs(frequencies - notch), 0.5, 1.5)
        return gain

    return response


def band_stop(low: float, high: float) -> Response:
    """Gain 0 from ``low`` to ``high`` Hz, with flanks 1 Hz wide."""
    return lambda frequencies: _ramp(frequencies, low, low - 1) + _ramp(frequencies, high, high + 1)


def filter_stretches(
    data: FloatArray, sfreq: float, stretches: Sequence[Stretch], response: Response, rate: float = SFREQ
) -> tuple[FloatArray, tuple[Stretch, ...]]:
    """Each stretch filtered on its own and resampled to ``rate``, end to end, and where each now lies."""
    parts = [_filter(data[:, start:stop], sfreq, response, rate) for start, stop in stretches]
    edges = accumulate((part.shape[1] for part in parts), initial=0)
    return np.concatenate(parts, axis=1, dtype=np.result_type(data, np.float32)), tuple(pairwise(edges))


def line_frequencies(power: FloatArray) -> tuple[float, ...]:
    """Those of 50 and 60 Hz that stand out from both sides, given (channels, 0, 1, 2... Hz) power."""
    spectrum = np.median(power, axis=0)
    return tuple(
        float(hz)
        for hz in (50, 60)
        if hz + 3 < len(spectrum) and spectrum[hz] > _LINE_PROMINENCE * max(spectrum[hz - 3], spectrum[hz + 3])
    )


def earlier_lowpass(power: FloatArray) -> float:
    """The half-amplitude point of a steep low-pass that the signal has been through; infinite where there is none.

    ``power`` is (channels, 0, 1, 2... Hz). Many files are filtered without their header saying so.
    """
    spectrum = np.median(power, axis=0)[: int(SFREQ / 2)]
    hertz = np.arange(len(spectrum))
    plain = ~near_line_noise(hertz)
    for start in range(15, len(spectrum) - 2 * _CLIFF_HZ):
        # The lowest level so far, since the fall after a tall peak is no filter's.
        level = spectrum[plain & (hertz >= 10) & (hertz <= start)].min()
        if _CLIFF_DROP * spectrum[plain & (hertz >= start + _CLIFF_HZ)].max() < level:
            return float(hertz[(hertz > start) & (spectrum < level / 4)][0])
    return np.inf


def near_line_noise(hertz: IntArray) -> BoolArray:
    """Which frequencies line noise or a notch may reach."""
    return np.minimum(np.abs(hertz - 50), np.abs(hertz - 60)) <= 2


def _filter(data: FloatArray, sfreq: float, response: Response, rate: float) -> FloatArray:
    # Lengths are whole multiples of the ratio's terms, so that both rates share one frequency grid.
    up, down = Fraction(rate / sfreq).limit_denominator(1024).as_integer_ratio()
    samples = data.shape[1]
    lead = int(np.ceil(_PAD_SECONDS * sfreq / down))
    blocks = fft.next_fast_len(-(-samples // down) + 2 * lead, real=True)
    centred = np.subtract(data, data.mean(axis=1, keepdims=True), out=np.empty(data.shape, np.float32))
    padded = np.pad(centred, ((0, 0), (lead * down, (blocks - lead) * down - samples)), mode="reflect")
    spectrum = fft.rfft(padded)[:, : blocks * up // 2 + 1]
    spectrum *= (response(np.arange(spectrum.shape[1]) * sfreq / (blocks * down)) * up / down).astype(np.float32)
    return fft.irfft(spectrum, blocks * up)[:, lead * up : lead * up + samples * up // down]


def _ramp(values: FloatArray, zero: float, one: float) -> FloatArray:
    return np.sin(np.pi / 2 * np.clip((values - zero) / (one - zero), 0, 1)) ** 2
