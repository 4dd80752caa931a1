"""Absolute band power: of whole segments, of one-second epochs for phenotypes, and its change when the eyes open."""

from collections.abc import Mapping
from functools import cache

import numpy as np
import scipy
from scipy import fft

from eegcohort.cohort import REST, CleanSignal, Measurement
from eegcohort.core.arrays import BoolArray, FloatArray
from eegcohort.core.catalog import EPOCH_BANDS, POWER_BANDS, TEN_TWENTY, Edges
from eegcohort.preprocessing.filters import segment_starts
from eegcohort.settings.study import Settings

EPOCH_FREQUENCIES = np.arange(2, 30.5, 0.5)
RELIABLE = 0.8
_MAX_MERGES = 4
_ALPHA_FACTOR = 2.0
_BEYOND_BETA = 1.5

# Keys of `Measurement.arrays`. Both are (epochs, channels, the four bands), in µV².
RECORDED, MERGED = "epoch_power", "merged_epoch_power"
SPECTRUM = "epoch_spectrum"  # µV²/Hz at `epoch_power.FREQUENCIES`
CHANNELS = "epoch_channels"  # the 19 of 10-20, or a sparse layout's own
MIN_EPOCHS = 20
MAX_EPOCHS = 300


def segment_powers(segments: FloatArray, sfreq: float) -> dict[str, FloatArray]:
    """Mean square in each band of (..., samples). A short taper keeps a strong band out of its neighbours."""
    samples = segments.shape[-1]
    taper = scipy.signal.windows.tukey(samples, 0.1).astype(segments.dtype)
    spectrum = fft.rfft((segments - segments.mean(axis=-1, keepdims=True)) * taper)
    density = (spectrum.real**2 + spectrum.imag**2) * (2 / (sfreq * (taper @ taper)))
    return band_powers(density, fft.rfftfreq(samples, 1 / sfreq))


def band_powers(
    density: FloatArray, frequencies: FloatArray, bands: Mapping[str, Edges] = POWER_BANDS
) -> dict[str, FloatArray]:
    """The area under each of (..., frequencies) in every band that the rising ``frequencies`` cover.

    A bin reaches halfway to its neighbours, and counts by the part of it that lies in the band.
    """
    if len(frequencies) < 2:
        return {}
    middles = (frequencies[:-1] + frequencies[1:]) / 2
    edges = np.r_[2 * frequencies[0] - middles[0], middles, 2 * frequencies[-1] - middles[-1]]
    powers = {}
    for band, (low, high) in bands.items():
        if edges[0] <= low and high <= edges[-1]:
            widths = np.diff(np.clip(edges, low, high))
            powers[band] = density[..., widths > 0] @ widths[widths > 0]
    return powers


def epoch_spectra(epochs: FloatArray, sfreq: float) -> FloatArray:
    """Tukey-windowed periodograms of (..., samples) in µV²/Hz, padded to twice the length."""
    samples = epochs.shape[-1]
    taper = scipy.signal.windows.tukey(samples, 0.5, sym=False).astype(epochs.dtype)
    taper *= np.sqrt(2 / (sfreq * (taper @ taper)))
    spectrum = fft.rfft((epochs - epochs.mean(axis=-1, keepdims=True)) * taper, 2 * samples)
    return spectrum.real**2 + spectrum.imag**2


def epoch_powers(spectra: FloatArray, sfreq: float) -> FloatArray:
    """The area under each of `epoch_spectra` in each band: (..., bins) to (..., bands)."""
    # Rounding can leave an empty band just under zero.
    return np.maximum(spectra @ _band_weights(spectra.shape[-1] - 1, sfreq), 1e-12)


def mean_spectrum(spectra: FloatArray, sfreq: float) -> FloatArray:
    """At `FREQUENCIES`, the mean of (epochs, channels, bins) over epochs and channels."""
    return np.interp(EPOCH_FREQUENCIES, np.linspace(0, sfreq / 2, spectra.shape[-1]), spectra.mean(axis=(0, 1)))


@cache
def _band_weights(samples: int, sfreq: float) -> FloatArray:
    """Padding to twice the length fixes the whole periodogram, so its exact area is a weighted sum of those bins."""
    lags = np.r_[0:samples, -samples:0][:, None] / sfreq
    low, high = np.array(list(EPOCH_BANDS.values())).T
    kernel = high * np.sinc(2 * high * lags) - low * np.sinc(2 * low * lags)
    weights = fft.rfft(kernel, axis=0).real / samples
    weights[[0, -1]] /= 2
    return weights.astype(np.float32)


def agreement(first: FloatArray, second: FloatArray, ranked: bool = False) -> FloatArray:
    """For each band, the correlation over channels between the mean log power of two sets of epochs.

    Both are (epochs, channels, bands). Pearson's, or Spearman's if ``ranked``; 0 where all channels are alike.
    """
    maps = np.array([np.log(powers).mean(axis=0, dtype=np.float64) for powers in (first, second)])
    if ranked:
        maps = scipy.stats.rankdata(maps, axis=1)
    maps = maps - maps.mean(axis=1, keepdims=True)
    norm = np.sqrt(np.square(maps).sum(axis=1).prod(axis=0))
    return maps.prod(axis=0).sum(axis=0) / np.maximum(norm, 1e-12)


def split_half(powers: FloatArray, ranked: bool = False) -> FloatArray:
    """`agreement` between odd and even epochs."""
    return agreement(powers[::2], powers[1::2], ranked)


def merged_powers(epochs: FloatArray, powers: FloatArray, sfreq: float, rng: np.random.Generator) -> FloatArray:
    """Powers of the epochs made by joining random half-epochs, n - 1 a round, until every band is reliable.

    There are none for a recording that is reliable as it is.
    """
    count, _, samples = epochs.shape
    extended = powers
    for _ in range(_MAX_MERGES):
        if split_half(extended).min() >= RELIABLE:
            break
        order = rng.permutation(count)
        joined = np.concatenate([epochs[order[:-1], :, samples // 2 :], epochs[order[1:], :, : samples // 2]], axis=-1)
        extended = np.concatenate([extended, epoch_powers(epoch_spectra(joined, sfreq), sfreq)])
    return extended[count:]


def decibels(closed: FloatArray, opened: FloatArray) -> FloatArray:
    """10 log10 of the power with eyes closed over that with eyes open. NaN unless both are positive."""
    usable = (closed > 0) & (opened > 0) & np.isfinite(closed + opened)
    return 10 * np.log10(np.divide(closed, opened, out=np.full(closed.shape, np.nan), where=usable))


def looks_swapped(alpha: FloatArray, beta: FloatArray) -> BoolArray:
    """Whether alpha is far stronger with eyes open, from the `decibels` of both bands. Beta may be unknown.

    Where there is little alpha its band holds noise, which muscle or another gain raises together with beta. So alpha
    must also have risen more than beta has. Theta is no such check, as it falls with alpha when the eyes open.
    """
    return (alpha <= -10 * np.log10(_ALPHA_FACTOR)) & (alpha - np.nan_to_num(beta) <= -10 * np.log10(_BEYOND_BETA))


def measure_epochs(clean: CleanSignal, settings: Settings) -> Measurement:
    """Band power of each clean second of the first five clean minutes, and of the epochs that merging adds."""
    low, high = EPOCH_BANDS["delta"][0], EPOCH_BANDS["beta"][1]
    if clean.passband[0] > low or clean.passband[1] < high:
        return _no_phenotype(
            f"it needs {low:g}-{high:g} Hz, and the recording holds {clean.passband[0]:g}-{clean.passband[1]:g} Hz"
        )
    channels = TEN_TWENTY if clean.reference == REST else clean.channels
    length = round(clean.sfreq)
    starts = segment_starts(clean.stretches, length)[:MAX_EPOCHS]
    rows = [clean.channels.index(channel) for channel in channels]
    epochs = np.array([clean.data[rows, start : start + length] for start in starts], np.float32)
    epochs = epochs.reshape(-1, len(rows), length)
    epochs = epochs[(np.ptp(epochs, axis=2) > 0).all(axis=1)]
    if len(epochs) < MIN_EPOCHS:
        return _no_phenotype(f"it needs {MIN_EPOCHS} clean one-second epochs, and there are {len(epochs)}")
    spectra = epoch_spectra(epochs, clean.sfreq)
    powers = epoch_powers(spectra, clean.sfreq)
    merged = merged_powers(epochs, powers, clean.sfreq, np.random.default_rng(settings.seed))
    spectrum = mean_spectrum(spectra, clean.sfreq)
    return Measurement(arrays={RECORDED: powers, MERGED: merged, SPECTRUM: spectrum, CHANNELS: np.array(channels)})


def _no_phenotype(reason: str) -> Measurement:
    return Measurement(notes=[f"No phenotype: {reason}."])
