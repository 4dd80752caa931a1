"""ICLabel's class probabilities, by mne-icalabel's network.

The library interpolates each component's topomap pixel by pixel, cuts out its windows one by one and loads the network
anew for each recording, which takes longer than the decomposition. So its three features are computed here.
"""

from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.signal import resample_poly
from scipy.special import xlogy

from analysis.core.arrays import FloatArray
from analysis.preprocessing.filters import SFREQ

_PIXELS = 32
_HEAD_RADIUS = 0.5
_SCALE = 0.99
_TOP_HZ = 100
_NOTCH_DEPTH = 5


def class_probabilities(
    patterns: FloatArray, sources: FloatArray, directions: FloatArray, sfreq: float = SFREQ
) -> FloatArray:
    """(components, 7): brain, muscle, eye, heart, line noise, channel noise and other.

    ``patterns`` is (channels, components). ``sources`` is (components, samples), in µV, and lasts over 5 s. ``sfreq``
    is at most 200 Hz.
    """
    images = _topomap_operator(np.asarray(directions, dtype=np.float64).tobytes()) @ patterns
    images = (images / np.abs(images).max(axis=0)).T.reshape(-1, 1, _PIXELS, _PIXELS)
    sources, rate = sources.astype(np.float32), round(sfreq)
    # The network averages over each topomap, its negative and their mirror images.
    features = {
        "topo": np.concatenate([images, -images, images[..., ::-1], -images[..., ::-1]]),
        "psds": np.tile(_spectra(sources, rate)[:, None, None], (4, 1, 1, 1)),
        "autocorr": np.tile(_autocorrelations(sources, rate)[:, None, None], (4, 1, 1, 1)),
    }
    return _network().run(None, {name: (_SCALE * values).astype(np.float32) for name, values in features.items()})[0]


def _windows(sources: FloatArray, size: int) -> FloatArray:
    """(components, windows, size), overlapping by half."""
    starts = np.ceil(np.arange(2 * (sources.shape[1] // size) - 1) * size / 2).astype(int)
    return sliding_window_view(sources, size, axis=1)[:, starts]


def _spectra(sources: FloatArray, rate: int) -> FloatArray:
    """The median power at 1 to 100 Hz on a log scale, with notches filled, as a share of its largest size.

    Above the Nyquist frequency the last bin is repeated.
    """
    taper = np.hamming(rate).astype(np.float32)
    amplitude = np.abs(fft.rfft(_windows(sources, rate) * taper)[..., 1:])
    ranked = np.sort(np.ascontiguousarray(amplitude.swapaxes(1, 2)))  # several times faster than np.median
    middle = ranked[..., [(ranked.shape[2] - 1) // 2, ranked.shape[2] // 2]].astype(np.float64)
    power = (middle**2).mean(axis=2) * 2 / (rate * taper @ taper)
    power[:, -1] /= 2  # the Nyquist frequency has no negative twin
    level = np.pad(20 * np.log10(power), [(0, 0), (0, _TOP_HZ - power.shape[1])], "edge")
    for line in (49, 59):
        sides = level[:, [line - 1, line + 1]]
        level[:, line] = np.where(sides.min(axis=1) - level[:, line] > _NOTCH_DEPTH, sides.mean(axis=1), level[:, line])
    return level / np.abs(level).max(axis=1, keepdims=True)


def _autocorrelations(sources: FloatArray, rate: int) -> FloatArray:
    """At lags of 0.01 to 1 s, from windows of 3 s."""
    size, lags = 3 * rate, np.arange(rate + 1)
    length = fft.next_fast_len(size + rate, real=True)
    power = (np.abs(fft.rfft(_windows(sources, size), length)) ** 2).mean(axis=1, dtype=np.float64)
    products = fft.irfft(power, length)[:, lags] / (size - lags)
    return resample_poly(products / products[:, :1], 100, rate, axis=1)[:, 1:]


@lru_cache(maxsize=16)
def _topomap_operator(directions: bytes) -> FloatArray:
    """(pixels, channels): EEGLAB's biharmonic spline, zero outside the head."""
    right, forward, up = np.frombuffer(directions).reshape(-1, 3).T
    radius = np.arccos(np.clip(up, -1, 1)) / np.pi
    radius *= _HEAD_RADIUS / np.clip(1.02 * radius.max(), _HEAD_RADIUS, 1)
    places = radius * np.exp(1j * np.arctan2(right, forward))
    axis = np.linspace(-_HEAD_RADIUS, _HEAD_RADIUS, _PIXELS)
    pixels = (axis[:, None] + 1j * axis).ravel()

    def green(points: Any) -> FloatArray:
        distance = np.abs(points[:, None] - places)
        return xlogy(distance**2, distance) - distance**2

    return green(pixels) @ np.linalg.pinv(green(places)) * (np.abs(pixels) <= _HEAD_RADIUS)[:, None]


@cache
def _network() -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # each worker has one core
    package = find_spec("mne_icalabel")  # importing it would load much of MNE in every worker
    if package is None or package.origin is None:
        raise ImportError("mne-icalabel is not installed")
    path = Path(package.origin).parent / "iclabel" / "network" / "assets" / "ICLabelNet.onnx"
    return onnxruntime.InferenceSession(str(path), options)
