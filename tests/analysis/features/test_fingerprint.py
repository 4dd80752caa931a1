from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample_poly

from eegcohort.features.fingerprints import find_copies, signal_fingerprint
from eegcohort.features.recording import measure_signal
from tests.heads import potentials, quick_settings, record


def fingerprint(signal, data=None, sfreq=250.0):
    data = signal.data if data is None else data
    signal = replace(signal, data=data, sfreq=sfreq, stretches=((0, data.shape[1]),), passband=(0, sfreq / 2))
    return np.array(measure_signal(signal, quick_settings()).fingerprint, np.int64)


COPIES = {
    "rounded, offset and padded": lambda data: (np.pad((data + 100).round(1), ((0, 0), (0, 150)), mode="edge"), 250.0),
    "cropped": lambda data: (data[:, 2777:-1300], 250.0),
    "re-referenced": lambda data: (data - data[3], 250.0),
    "resampled": lambda data: (resample_poly(data, 64, 125, axis=1), 128.0),
    "all of these": lambda data: (resample_poly((data - data.mean(axis=0))[:, 1111:], 2, 1, axis=1).round(1), 500.0),
}


@pytest.mark.parametrize("seed", range(3))
def test_copies_are_traced_to_the_first_recording_and_nobody_else_is(seed):
    signal = record(potentials(seed, seconds=45))
    others = {f"other {number}": fingerprint(record(potentials(10 + number, seconds=45))) for number in range(3)}
    copies = {name: fingerprint(signal, *change(signal.data)) for name, change in COPIES.items()}
    assert find_copies({"first": fingerprint(signal), **others, **copies}) == dict.fromkeys(COPIES, "first")


def test_a_copy_with_its_channels_in_another_order_is_found():
    signal = record()
    turned = replace(signal, data=signal.data[::-1], channels=signal.channels[::-1], directions=signal.directions[::-1])
    assert find_copies({"a": fingerprint(signal), "b": fingerprint(turned)}) == {"b": "a"}


def test_two_halves_of_a_recording_are_no_copies():
    signal = record(potentials(seconds=80))
    assert not find_copies(
        dict(zip("ab", (fingerprint(signal, half) for half in np.split(signal.data, 2, 1)), strict=True))
    )


def test_recordings_that_share_a_calibration_pulse_differ():
    pulse = np.outer(np.linspace(0.5, 1.5, 19), np.tile(np.repeat([50.0, -50.0], 125), 15))
    signals = [record(potentials(seed, seconds=25)) for seed in range(6)]
    prints = {
        str(at): fingerprint(own, np.hstack([pulse + own.data[:, :3750] / 50, own.data]))
        for at, own in enumerate(signals)
    }
    assert all(map(len, prints.values()))
    assert not find_copies(prints)


def test_one_copy_is_found_among_ten_thousand():
    rng = np.random.default_rng(0)
    prints = {str(number): np.unique(rng.integers(2**40, size=200)) for number in range(10_000)}
    assert find_copies(prints | {"copy": prints["77"][::4]}) == {"copy": "77"}


def test_a_flat_signal_has_none():
    assert signal_fingerprint(np.zeros((19, 15000)), [(0, 15000)]) == ()
