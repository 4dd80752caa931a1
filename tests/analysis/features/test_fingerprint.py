import numpy as np

from eegcohort.features.recording import signal_fingerprint
from tests.heads import potentials


def test_a_copy_that_is_rounded_reordered_and_padded_keeps_the_fingerprint():
    same = 0
    for seed in range(20):
        data = potentials(seed, seconds=30.4)[:19]
        copy = np.pad((data[::-1] + 100).round(1), ((0, 0), (0, 150)), mode="edge")
        same += signal_fingerprint(copy, 250) == signal_fingerprint(data, 250)
    assert same >= 19


def test_recordings_that_share_a_calibration_pulse_differ():
    pulse = np.tile(np.repeat([50.0, -50.0], 125), (19, 15))
    prints = {signal_fingerprint(np.hstack([pulse, potentials(seed, seconds=25)[:19]]), 250) for seed in range(10)}
    assert len(prints - {None}) == 10


def test_a_flat_signal_has_none():
    assert signal_fingerprint(np.zeros((19, 15000)), 250) is None
