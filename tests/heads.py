"""A simulated head for tests. Its forward model is MNE's four-shell sphere, not the one that cleaning inverts."""

from dataclasses import dataclass, replace
from functools import cache

import mne
import numpy as np
from scipy import fft

from eegcohort.cohort import Signal
from eegcohort.core.catalog import TEN_TWENTY, THIRTY_TWO, standard_directions
from eegcohort.settings.study import Settings

SIXTY = (
    *THIRTY_TWO,
    *("Fpz", "AF7", "AF8", "F5", "F1", "F2", "F6", "FT7", "FC3", "FCz", "FC4", "FT8", "C5", "C1"),
    *("C2", "C6", "TP7", "CP3", "CPz", "CP4", "TP8", "P5", "P1", "P2", "P6", "PO7", "POz", "PO8"),
)
FOURTEEN = ("AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4")
FOUR = ("TP7", "AF7", "AF8", "TP8")
ELECTRODES = (*SIXTY, "M1", "M2")
RADIUS = 0.09


def quick_settings(**cleaning):
    """No ICA, RANSAC or matrix profile, unless asked for."""
    return Settings(cleaning={"ica": False, "ransac": False} | cleaning, single_channel={"pmp_channels": []})


def directions(names):
    return np.array([standard_directions()[name] for name in names])


@cache
def _sphere(**shells):
    return mne.make_sphere_model((0, 0, 0), RADIUS, verbose="error", **shells)


def forward(names, positions, **shells):
    """MNE's potentials, (electrodes, dipoles, 3), for dipoles at ``positions`` in a head of radius 1."""
    info = mne.create_info(list(names), 100, "eeg")
    places = dict(zip(names, RADIUS * directions(names), strict=True))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"), verbose="error")
    dipoles = {"rr": RADIUS * positions, "nn": np.tile([0, 0, 1.0], (len(positions), 1))}
    space = mne.setup_volume_source_space(pos=dipoles, verbose="error")
    solution = mne.make_forward_solution(info, None, space, _sphere(**shells), meg=False, verbose="error")
    return solution["sol"]["data"].reshape(len(names), -1, 3)


def radial_patterns(names, outward, depth=0.7):
    """Scalp patterns, (electrodes, dipoles), of radial dipoles under the unit vectors ``outward``."""
    return np.einsum("edk,dk->ed", forward(names, depth * outward), outward)


def activity(rng, count, seconds, sfreq, exponent=1.0, alpha=0.0, centre=10.0):
    """Independent sources of SD 1 with a power law and a peak ``alpha`` times as high."""
    hertz = fft.rfftfreq(round(seconds * sfreq), 1 / sfreq)
    power = np.maximum(hertz, 0.7) ** -exponent * (1 + alpha * np.exp(-0.5 * ((hertz - centre) / 0.8) ** 2))
    phasors = rng.normal(size=(count, len(hertz), 2)) @ [1, 1j]
    courses = fft.irfft(phasors * np.sqrt(power) * (hertz > 0) * (hertz < 70), round(seconds * sfreq))
    return courses / courses.std(axis=1, keepdims=True)


@cache
def _cortex():
    rng = np.random.default_rng(0)
    outward = rng.normal(size=(400, 3))
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    outward = outward[outward[:, 2] > -0.1][:80]
    orientations = outward + 0.6 * rng.normal(size=outward.shape)
    field = forward(ELECTRODES, outward * rng.uniform(0.55, 0.78, (len(outward), 1)))
    return np.einsum("edk,dk->ed", field, orientations), outward[:, 1] < -0.3


def potentials(seed=0, seconds=60, sfreq=250.0, microvolts=10.0, alpha=25.0):
    """Resting EEG against infinity at `ELECTRODES`, with an alpha rhythm at 10 Hz that is strongest at the back."""
    rng = np.random.default_rng(seed)
    patterns, back = _cortex()
    courses = activity(rng, len(back), seconds, sfreq, alpha=alpha / 5)
    courses[back] = 1.3 * activity(rng, back.sum(), seconds, sfreq, alpha=alpha)
    data = patterns @ courses
    return microvolts * data / np.median(data.std(axis=1)) + rng.normal(0, 0.4, data.shape)


def record(data=None, channels=TEN_TWENTY, reference=("M1", "M2"), sfreq=250.0):
    """`potentials` as an amplifier with these channels and this reference has them."""
    data = potentials(sfreq=sfreq) if data is None else data
    rows, common = ([ELECTRODES.index(name) for name in names] for names in (channels, reference))
    recorded = data[rows] - (data[common].mean(axis=0) if common else 0)
    return Signal(recorded, sfreq, tuple(channels), directions(channels), ((0, data.shape[1]),), (0, sfreq / 2))


def with_blinks(signal, onsets, microvolts=150):
    """The signal with a blink at each of ``onsets``, in seconds."""
    lag = np.arange(signal.data.shape[1]) / signal.sfreq - np.asarray(onsets)[:, None]
    pattern = np.exp(4 * (signal.directions @ [0, 0.96, -0.28] - 1))
    course = np.exp(-np.minimum(lag**2 / 0.012, 50)).sum(axis=0)
    return replace(signal, data=signal.data + np.outer(microvolts * pattern / pattern.max(), course))


@dataclass(frozen=True)
class Given:
    """A source that holds its recording."""

    recording: object

    def read(self, settings):
        return self.recording
