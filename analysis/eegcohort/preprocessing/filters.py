"""Filters and spectra of signals that come in segments. No window crosses from one segment to the next.

MNE's three steps take several times as long, and its 3.3 s kernel is longer than many epochs.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft

from eegcohort.cohort import Segment
from eegcohort.core.arrays import AnyArray, BoolArray, ComplexArray, FloatArray
from eegcohort.core.catalog import STEP_HZ
from eegcohort.stats.blocks import median_of

SFREQ = 200.0
"""Every recording is preprocessed at this rate, at which 2.56 s is 512 samples."""

Response = Callable[[FloatArray], FloatArray]
"""A zero-phase filter's gain at given frequencies."""

_PAD_SECONDS = 3.0
_LINE_PROMINENCE = 2.0
WINDOW_SECONDS = 2.56
_BINS = slice(3, 50)
FREQUENCIES = np.arange(_BINS.start, _BINS.stop) / WINDOW_SECONDS
"""The 47 bins from 1.17 to 19.14 Hz of the multinational cross-spectra."""

LOG_SPECTRA, SPECTRA_CHANNELS = "log_spectra", "log_spectra_channels"
"""Keys of a recording's arrays: (channels, 47) scaled log power, NaN beyond its own bins, and those channels."""
_LEAST_COVER = 2 / 3
_RAW_STEP_HZ, _RAW_SECONDS = 0.125, 600
_LOUD = 4  # times the usual power


def band_pass(low: float, high: float, notches: Sequence[float] = ()) -> Response:
    """Gain 1 from ``low`` to ``high`` Hz with raised-cosine flanks outside them, and 0 within 0.5 Hz of a notch."""

    def response(frequencies: FloatArray) -> FloatArray:
        gain = ramp(frequencies, 0.2 * low, low) * ramp(frequencies, high + 10, high)
        for notch in notches:
            gain *= ramp(np.abs(frequencies - notch), 0.5, 1.5)
        return gain

    return response


def band_stop(low: float, high: float) -> Response:
    """Gain 0 from ``low`` to ``high`` Hz, with flanks 1 Hz wide."""
    return lambda frequencies: ramp(frequencies, low, low - 1) + ramp(frequencies, high, high + 1)


def filter_stretches(
    data: FloatArray, sfreq: float, stretches: Sequence[Segment], response: Response, rate: float = SFREQ
) -> tuple[FloatArray, tuple[Segment, ...]]:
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


def near_line_noise(hertz: AnyArray, within: float = 2) -> BoolArray:
    """Which frequencies line noise or a notch may reach."""
    return np.minimum(np.abs(hertz - 50), np.abs(hertz - 60)) <= within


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


def ramp(values: FloatArray, zero: float, one: float) -> FloatArray:
    """A raised cosine that is 0 at and beyond ``zero``, and 1 at and beyond ``one``."""
    return np.sin(np.pi / 2 * np.clip((values - zero) / (one - zero), 0, 1)) ** 2


def cross_spectra(data: FloatArray, sfreq: float, stretches: Sequence[tuple[int, int]]) -> ComplexArray:
    """Mean of untapered cross-periodograms at `FREQUENCIES`: (47, channels, channels), in µV²/Hz.

    Where most stretches are shorter than the window, as in epoched data, shorter windows are padded with zeros.
    SciPy's ``csd`` gives the same for one stretch, at many times the cost: it keeps every bin of every window and pair.
    """
    full = round(WINDOW_SECONDS * sfreq)
    size = _window_size(stretches, full)
    cut = _windows(data, stretches, size)
    coefficients = fft.rfft(cut, full)[..., _BINS].transpose(2, 0, 1).astype(np.complex128, order="C")
    return coefficients @ coefficients.conj().transpose(0, 2, 1) * (2 / (sfreq * size * cut.shape[1]))


def short_time_fourier(data: FloatArray, sfreq: float, stretches: Sequence[tuple[int, int]]) -> ComplexArray:
    """Short-time Fourier transform in Hann-tapered 1 s windows, (channels, windows, 0, 1, 2... Hz), in µV/√Hz."""
    taper = np.hanning(round(sfreq) + 1)[:-1]
    taper *= np.sqrt(2 / (sfreq * (taper**2).sum()))
    cut = _windows(data, stretches, len(taper))
    cut *= taper.astype(np.float32)
    return fft.rfft(cut)


def welch(data: FloatArray, sfreq: float, stretches: Sequence[tuple[int, int]]) -> FloatArray:
    """Mean power of half-overlapping Hann windows of 2 s, (channels, 0, 0.5, 1... Hz), in µV²/Hz.

    Shorter windows are padded as in `cross_spectra`. SciPy's ``welch`` gives the same for one stretch.
    """
    return periodograms(data, sfreq, stretches, STEP_HZ).mean(axis=1, dtype=float)


def periodograms(data: FloatArray, sfreq: float, stretches: Sequence[tuple[int, int]], step: float) -> FloatArray:
    """The power of each half-overlapping Hann window, (channels, windows, frequencies ``step`` Hz apart)."""
    full = round(sfreq / step)
    size = _window_size(stretches, full)
    taper = np.hanning(size + 1)[:-1]
    shifted = [(start + size // 2, stop) for start, stop in stretches if stop - start >= size]
    cut = _windows(data, [*stretches, *shifted], size)
    cut *= (taper * np.sqrt(2 / (sfreq * (taper**2).sum()))).astype(np.float32)
    return np.square(np.abs(fft.rfft(cut, full)))


class RawSpectrum(NamedTuple):
    """A recording's power before any preprocessing, against the average, from 0 Hz up."""

    power: FloatArray  # (channels, frequencies), µV²/Hz
    usual: FloatArray  # the same from the median window, which no click or burst moves
    step: float  # Hz
    resolution: float  # Hz: coarser than the step where the segments are short

    @property
    def frequencies(self) -> FloatArray:
        return self.step * np.arange(self.power.shape[1])


def raw_spectrum(data: FloatArray, sfreq: float, stretches: Sequence[Segment]) -> RawSpectrum:
    """Welch's spectrum up to 100 Hz in windows of 8 s, from the first ten minutes, without the loudest windows."""
    stretches = list(earliest(stretches, round(_RAW_SECONDS * sfreq)))
    data = data[:, : stretches[-1][1]]
    full = round(sfreq / _RAW_STEP_HZ)
    power = periodograms(data - data.mean(axis=0), sfreq, stretches, _RAW_STEP_HZ)[..., : int(100 * full / sfreq)]
    level = power[..., round(2 / _RAW_STEP_HZ) :].sum(axis=(0, 2))
    quiet = level <= _LOUD * np.median(level)
    mean, usual = power[:, quiet].mean(axis=1, dtype=float), median_of(power, 1) / np.log(2)
    return RawSpectrum(mean, usual, sfreq / full, sfreq / _window_size(stretches, full))


def average_reference(matrices: ComplexArray) -> ComplexArray:
    """Cross-spectra against the average of their channels."""
    matrices = matrices - matrices.mean(axis=1, keepdims=True)
    return matrices - matrices.mean(axis=2, keepdims=True)


def auto_spectra(matrices: ComplexArray) -> FloatArray:
    """The power of each channel, (channels, frequencies)."""
    return np.einsum("fii->if", matrices).real


def scaled_log_power(power: FloatArray) -> FloatArray:
    """log10 power after division by the global scale factor, the geometric mean over channels and bins."""
    logs = np.log10(power)
    return logs - logs.mean()


def in_range(frequencies: FloatArray) -> BoolArray:
    """The bins from 1.17 to 19.14 Hz, allowing for frequencies that were rounded when saved."""
    return (frequencies >= FREQUENCIES[0] - 0.02) & (frequencies <= FREQUENCIES[-1] + 0.02)


def band_bins(frequencies: FloatArray, low: float, high: float) -> BoolArray | None:
    """The bins from ``low`` up to but not including ``high`` Hz; None where they span under two thirds of the band."""
    inside = (frequencies >= low) & (frequencies < high)
    cover = min(high, frequencies[-1]) - max(low, frequencies[0])
    return inside if inside.any() and cover >= _LEAST_COVER * (high - low) - 1e-9 else None


def _window_size(stretches: Sequence[tuple[int, int]], full: int) -> int:
    lengths = np.array([stop - start for start, stop in stretches])
    return full if lengths[lengths >= full].sum() >= lengths.sum() / 2 else int(np.median(lengths[lengths < full]))


def _windows(data: FloatArray, stretches: Sequence[tuple[int, int]], size: int) -> FloatArray:
    """Every whole non-overlapping window, (channels, windows, size), in single precision.

    Each loses its mean first, so that an amplifier's offset does not use up the precision.
    """
    counts = [(stop - start) // size for start, stop in stretches]
    cut = np.empty((len(data), sum(counts), size), np.float32)
    for (start, _), count, end in zip(stretches, counts, np.cumsum(counts), strict=True):
        part = data[:, start : start + count * size].reshape(len(data), count, size)
        np.subtract(part, part.mean(axis=2, keepdims=True), out=cut[:, end - count : end])
    return cut


def earliest(stretches: Iterable[Segment], samples: int) -> Iterator[Segment]:
    """The stretches, cut short after ``samples`` in all."""
    for start, stop in stretches:
        if samples > 0:
            yield start, min(stop, start + samples)
        samples -= stop - start


def segment_starts(stretches: Iterable[tuple[int, int]], length: int) -> list[int]:
    """First samples of the non-overlapping pieces that fit inside the stretches, in order of time."""
    return [first for start, stop in stretches for first in range(start, stop - length + 1, length)]


def pooled_segments(stretches: Iterable[tuple[int, int]], length: int, shortest: int) -> list[list[tuple[int, int]]]:
    """Segments of about ``length`` samples, each made up of pieces of at least ``shortest``, in order of time."""
    segments: list[list[tuple[int, int]]] = [[]]
    wanted = length
    for start, stop in stretches:
        while stop - start >= shortest:
            end = start + max(wanted, shortest)
            end = end if stop - end >= shortest else stop
            segments[-1].append((start, end))
            start, wanted = end, wanted - (end - start)
            if wanted <= 0:
                segments.append([])
                wanted += length
    return segments[:-1]


def band_limited(segments: FloatArray, sfreq: float, band: tuple[float, float], samples: int) -> FloatArray:
    """Each of (..., samples) after an ideal band-pass, at ``samples`` even steps over the same time.

    A cosine series mirrors a segment at its ends where a Fourier series wraps it round, so it meets no step there.
    """
    low, high = (int(np.ceil(2 * segments.shape[-1] * edge / sfreq)) for edge in band)
    amplitudes = fft.dct(segments, norm="forward")[..., :high]
    amplitudes[..., :low] = 0
    return fft.idct(amplitudes, n=samples, norm="forward")
