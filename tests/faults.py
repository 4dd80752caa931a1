"""Simulated faults of acquisition, each a function of a `Signal` and a random generator."""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.signal import butter, sosfilt, sosfiltfilt


def filtered(order, edges, kind, zero_phase=True, stated=None):
    def change(signal, rng=None):
        data = (sosfiltfilt if zero_phase else sosfilt)(
            butter(order, edges, kind, fs=signal.sfreq, output="sos"), signal.data
        )
        return replace(signal, data=data, passband=(stated or signal.passband[0], signal.passband[1]))

    return change


def rhythm(centre, width, factor):
    """Amplitudes around a frequency grow by ``factor``, as a real change in the brain would have them."""

    def change(signal, rng=None):
        hertz = fft.rfftfreq(signal.data.shape[1], 1 / signal.sfreq)
        gain = 1 + (factor - 1) * np.exp(-np.square((hertz - centre) / width))
        return replace(signal, data=fft.irfft(fft.rfft(signal.data) * gain, signal.data.shape[1]))

    return change


def line(low, high, relatives=True, microvolts=8):
    """A line whose frequency drifts and whose phase differs between channels; with a harmonic and a sideband."""

    def change(signal, rng):
        seconds = np.arange(signal.data.shape[1]) / signal.sfreq
        turns = rng.uniform(low, high) * seconds + 0.2 * np.sin(seconds / 9)
        parts = [(turns, 1), (3 * turns, 0.2), (50 * seconds - turns, 0.4)][: 3 if relatives else 1]
        added = sum(
            size
            * rng.normal(0, microvolts, (len(signal.data), 1))
            * np.sin(2 * np.pi * (own + rng.random((len(signal.data), 1)) / 4))
            for own, size in parts
        )
        return replace(signal, data=signal.data + added)

    return change


def dead(*channels):
    return lambda signal, rng=None: replace(signal, data=signal.data * ~np.isin(signal.channels, channels)[:, None])


def muscle(signal, rng):
    """Up to 5 µV of noise above 20 Hz, which grows toward the rim of the cap."""
    noise = sosfilt(butter(2, 20, "high", fs=signal.sfreq, output="sos"), rng.normal(size=signal.data.shape))
    height = signal.directions[:, 2:]
    sizes = 5 * np.sqrt(signal.sfreq / 250) * (1 - (height - height.min()) / np.ptp(height)) ** 3
    return replace(signal, data=signal.data + sizes * rng.uniform(0.6, 1.4, sizes.shape) * noise)


def coarse(signal, rng=None):
    return replace(signal, data=8 * np.round(signal.data / 8))


def drowsy_tail(signal, rng=None):
    """The signal three times over, forward and back, and then twice more with less alpha and more theta."""
    drowsy = rhythm(5, 2, 1.6)(rhythm(10, 2, 0.4)(signal)).data
    data = np.hstack([signal.data, signal.data[:, ::-1], signal.data, drowsy[:, ::-1], drowsy])
    return replace(signal, data=data, stretches=((0, data.shape[1]),))


FAULTS = {
    "a silent band-pass": filtered(4, (1.5, 30), "band"),
    "a silent gentle high-pass": filtered(1, 1.6, "high", zero_phase=False),
    "a stated gentle high-pass": filtered(1, 1.6, "high", zero_phase=False, stated=1.6),
    "a silent gentle low-pass": filtered(2, 30, "low", zero_phase=False),
    "interference in theta": line(4.5, 6.5),
    "interference in alpha": line(9, 11),
    "two dead electrodes": dead("T7", "T8"),
    "muscle": muscle,
    "coarse amplitude steps": coarse,
    "a drowsy tail": drowsy_tail,
}
