"""Lines of interference at any frequency: telling them from rhythms, and taking them out.

A rhythm waxes and wanes, while a machine's line keeps its amplitude, or comes with harmonics or with sidebands about
the mains. Each line is removed as one spatial component of a narrow band, as in ZapLine (de Cheveigné 2020).
mne-denoise's ZapLine removes whatever is strongest at a frequency that it is given, and at 5 or 10 Hz that may be a
rhythm. Here a component is complex, as a line's phase can differ between channels, and must be steady to go.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import eigh
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import find_peaks

from eegcohort.cohort import Segment
from eegcohort.core.arrays import ComplexArray, FloatArray
from eegcohort.core.catalog import ALPHA_RANGE
from eegcohort.preprocessing.filters import RawSpectrum, near_line_noise, ramp

_SEARCHED = (0.9, 75.0)  # Hz
_LEAST_DB = 3.0
_MOST_CANDIDATES = 24
_MOST_COMPONENTS = 3
_BASEBAND_HZ = 8.0
_PAD_SECONDS = 2.0
_RIDGE = 0.002
_STEADY_SECONDS = 12.0
# Limits on the envelope's coefficient of variation. Noise has 0.52, and the steadiest alpha about 0.3.
_STEADY, _STEADY_ALONE, _STEADY_RELATIVE = 0.2, 0.12, 0.3
_CLEAR_DB, _IN_STEP = 5.0, 0.7  # for the height of a relative, and the correlation of the two envelopes
_HARMONICS = 7
_RHYTHMS = (3.5, 14.0)  # Hz
_TOLERANCE_HZ = 0.13  # for each multiple of a fundamental


class Line(NamedTuple):
    """A steady line in the raw spectrum."""

    hertz: float
    decibels: float  # over the spectrum beside it
    removed: bool


class _Candidate(NamedTuple):
    hertz: float
    decibels: float
    variation: float
    envelope: FloatArray


class _Transform:
    """The Fourier coefficients of each stretch, from which any narrow band is quick to take."""

    def __init__(self, data: FloatArray, sfreq: float, stretches: Sequence[Segment]) -> None:
        self.sfreq, self.stretches, self.lead = sfreq, stretches, round(_PAD_SECONDS * sfreq)
        self.lengths = [fft.next_fast_len(stop - start + 2 * self.lead, real=True) for start, stop in stretches]
        self.parts = []
        for (start, stop), size in zip(stretches, self.lengths, strict=True):
            part = (data[:, start:stop] - data[:, start:stop].mean(axis=1, keepdims=True)).astype(np.float32)
            part -= part.mean(axis=0)
            padded = np.pad(part, ((0, 0), (self.lead, size - self.lead - stop + start)), mode="reflect")
            self.parts.append(fft.rfft(padded)[:, : int((_SEARCHED[1] + _BASEBAND_HZ) * size / sfreq)].copy())

    def _bins(self, part: int, hertz: float, width: float) -> tuple[slice, FloatArray]:
        """The bins within ``width`` of a frequency, and their gain, which is 1 over the inner half."""
        step = self.sfreq / self.lengths[part]
        bins = slice(max(int((hertz - width) / step), 1), min(int((hertz + width) / step), self.parts[part].shape[1]))
        return bins, ramp(np.abs(step * np.arange(bins.start, bins.stop) - hertz), width, width / 2)

    def band(self, hertz: float, width: float, flanks: bool = False) -> ComplexArray:
        """The analytic signal of a band, or of its ``flanks``, at `_BASEBAND_HZ`, the stretches end to end."""
        pieces = []
        for part, ((start, stop), size) in enumerate(zip(self.stretches, self.lengths, strict=True)):
            bins, gain = self._bins(part, hertz, width)
            gain = 4 * gain * (1 - gain) if flanks else gain
            samples = round(size * _BASEBAND_HZ / self.sfreq)
            first, last = (round(at * samples / size) for at in (self.lead, self.lead + stop - start))
            pieces.append(fft.ifft(self.parts[part][:, bins] * gain, samples)[:, first:last] * samples / size)
        return np.concatenate(pieces, axis=1)

    def subtract(self, hertz: float, pattern: ComplexArray, weights: ComplexArray, data: FloatArray) -> None:
        """Take a component's band out of the coefficients, and out of ``data``."""
        for part, ((start, stop), size) in enumerate(zip(self.stretches, self.lengths, strict=True)):
            bins, gain = self._bins(part, hertz, 1.5)
            own = np.zeros(size, np.complex64)
            own[bins] = weights.conj() @ self.parts[part][:, bins] * gain
            self.parts[part][:, bins] -= np.outer(pattern, own[bins])
            course = 2 * fft.ifft(own)[self.lead : self.lead + stop - start]
            data[:, start:stop] -= np.column_stack([pattern.real, -pattern.imag]) @ [course.real, course.imag]


def remove_lines(
    data: FloatArray, sfreq: float, stretches: Sequence[Segment], spectrum: RawSpectrum, remove: bool = True
) -> tuple[FloatArray, list[Line]]:
    """``data`` without its lines of interference, and the lines that were found, the strongest first.

    ``data`` is (channels, samples) and finite, and ``spectrum`` is its own. The mains are left to the notch filter.
    A line in the alpha band stays unless a harmonic or a sideband gives it away. With nothing to remove, the result is
    ``data`` itself.
    """
    if not (peaks := _peaks(spectrum)):
        return data, []
    transform = _Transform(data, sfreq, stretches)
    envelopes = [_component(transform, hertz)[2] for hertz, _ in peaks]
    candidates = [_Candidate(*peak, _variation(own), own) for peak, own in zip(peaks, envelopes, strict=True)]
    certain = [line.hertz for line in candidates if _is_interference(line, candidates)]
    found = [line for line in candidates if line.hertz in certain or line.variation < _STEADY_ALONE]
    certain = certain if remove else []
    cleaned = data.copy() if certain else data
    for hertz in certain:
        for turn in range(_MOST_COMPONENTS):
            pattern, weights, envelope = _component(transform, hertz)
            if turn and _variation(envelope) > (_STEADY if _in(hertz, ALPHA_RANGE) else _STEADY_RELATIVE):
                break
            transform.subtract(hertz, pattern, weights, cleaned)
    return cleaned, [Line(line.hertz, line.decibels, line.hertz in certain) for line in found]


def prominence(spectrum: RawSpectrum) -> FloatArray:
    """At each frequency, the channels' mean power over that within 1 Hz to each side, in dB."""
    power = np.maximum(spectrum.power, 1e-20)
    return 10 * np.log10((power / median_filter(power, (1, 2 * round(1 / spectrum.step) + 1), mode="nearest")).mean(0))


def _peaks(spectrum: RawSpectrum) -> list[tuple[float, float]]:
    """The frequency and the height of each narrow peak, the highest first."""
    height, hertz = prominence(spectrum), spectrum.frequencies
    at = find_peaks(height, _LEAST_DB, distance=max(0.75 / spectrum.step, 1))[0]
    at = at[(hertz[at] >= _SEARCHED[0]) & (hertz[at] <= _SEARCHED[1]) & ~near_line_noise(hertz[at], 1.0)]
    at = at[np.argsort(-height[at])][:_MOST_CANDIDATES]
    return list(zip(hertz[at].tolist(), height[at].tolist(), strict=True))


def _component(transform: _Transform, hertz: float) -> tuple[ComplexArray, ComplexArray, FloatArray]:
    """The pattern and the weights of what stands out most at a frequency, and its envelope."""
    narrow, flanks = transform.band(hertz, 0.5), transform.band(hertz, 1.8, flanks=True)
    # A burst must not decide the component, so loud moments count as usual ones.
    level = uniform_filter1d(np.square(np.abs(flanks)).sum(axis=0), round(2 * _BASEBAND_HZ))
    trust = np.minimum(1, 2 * np.median(level) / np.maximum(level, 1e-30))

    def covariance(band: ComplexArray) -> ComplexArray:
        return ((band * trust) @ band.conj().T).astype(complex)

    around = covariance(flanks)
    around += (_RIDGE * np.trace(around).real / len(around) + 1e-20) * np.eye(len(around))
    weights = eigh(covariance(narrow), around)[1][:, -1]
    band = transform.band(hertz, 1.5)
    pattern = covariance(band) @ weights
    return pattern / (weights.conj() @ pattern), weights, np.abs(weights.conj() @ band)


def _variation(envelope: FloatArray) -> float:
    """The usual coefficient of variation of an envelope, in the parts in which it is strong."""
    parts = np.array_split(envelope, max(round(len(envelope) / (_STEADY_SECONDS * _BASEBAND_HZ)), 1))
    means, sds = np.array([(part.mean(), part.std()) for part in parts]).T
    strong = means >= np.quantile(means, 0.8) / 2
    return float(np.median(sds[strong] / np.maximum(means[strong], 1e-30)))


def _is_interference(line: _Candidate, candidates: Sequence[_Candidate]) -> bool:
    others = [other for other in candidates if other is not line]
    in_alpha = _in(line.hertz, ALPHA_RANGE)
    if line.variation < (_STEADY_ALONE if _in(line.hertz, _RHYTHMS) else _STEADY) and not in_alpha:
        return True
    if any(_swell_together(line, other) or _swell_together(other, line) for other in others):
        return True
    # A rhythm that is no sine has a second harmonic, as mu does.
    relatives = [other for other in others if _derives(other.hertz, line.hertz, 3)]
    if line.variation < _STEADY and any(other.variation < _STEADY_RELATIVE for other in relatives):
        return True
    sources = [other for other in others if other.variation < _STEADY and _derives(line.hertz, other.hertz, 2)]
    return bool(sources) and line.variation < (_STEADY if in_alpha else _STEADY_RELATIVE)


def _swell_together(line: _Candidate, other: _Candidate) -> bool:
    """Whether ``other`` is a clear relative of a line that comes and goes. In alpha, only a sideband counts."""
    least_harmonic = _HARMONICS + 1 if _in(line.hertz, ALPHA_RANGE) else 3
    if min(line.decibels, other.decibels) < _CLEAR_DB or not _derives(other.hertz, line.hertz, least_harmonic):
        return False
    return bool(np.corrcoef(line.envelope, other.envelope)[0, 1] > _IN_STEP)


def _derives(hertz: float, fundamental: float, least_harmonic: int) -> bool:
    """Whether a frequency is a harmonic of another, or its sideband about the mains, which drift by 0.5%."""
    orders = np.arange(1, _HARMONICS + 1)
    harmonic = np.abs(hertz - orders * fundamental) <= orders * _TOLERANCE_HZ
    from_mains = np.abs(hertz - np.array([[50], [60]]))
    sideband = np.abs(from_mains - orders[:3] * fundamental) <= orders[:3] * _TOLERANCE_HZ + 0.25
    return bool(harmonic[least_harmonic - 1 :].any() or sideband.any())


def _in(hertz: float, edges: tuple[float, float]) -> bool:
    return edges[0] <= hertz <= edges[1]
