import numpy as np
import pytest

from eegcohort.cohort import CleanSignal
from eegcohort.core.catalog import THIRTY_TWO
from eegcohort.features.connectivity import PARTS_ARRAY, measure_connectivity
from eegcohort.settings.study import Settings

SFREQ = 200


def noise(seconds, channels=("F3", "F4", "P3"), passband=(1.0, 60.0)):
    data = np.random.default_rng(0).normal(size=(len(channels), seconds * SFREQ))
    return CleanSignal(data, SFREQ, tuple(channels), ((0, seconds * SFREQ),), passband)


def with_options(**options):
    return Settings.model_validate({"connectivity": options})


def test_32_channels_give_3472_features_a_metric():
    assert len(measure_connectivity(noise(20, THIRTY_TWO), Settings()).features) == 3472
    assert len(measure_connectivity(noise(20, THIRTY_TWO), with_options(metrics=["psi", "pli"])).features) == 2 * 3472
    assert not measure_connectivity(noise(20), with_options(metrics=[])).features


def test_a_feature_is_named_for_its_pair_and_band():
    clean = noise(40)
    clean.data[[0, 2]] += np.sin(2 * np.pi * 6 * np.arange(40 * SFREQ) / SFREQ)
    features = measure_connectivity(clean, Settings()).features
    assert [name for name, value in features.items() if value > 0.5] == ["psi_theta_F3_P3"]


def test_a_short_recording_gets_a_reason():
    result = measure_connectivity(noise(19), Settings())
    assert not result.features
    assert "19 s of clean signal" in result.notes[0]


def test_a_band_beyond_the_passband_gets_a_reason():
    result = measure_connectivity(noise(20, passband=(1.0, 45.0)), Settings())
    assert len(result.features) == 3 * 6
    assert result.notes == ["No gamma2 connectivity: it needs 40-60 Hz, and the recording holds only 1-45 Hz."]


def test_a_flat_channel_loses_its_own_pairs_only():
    clean = noise(20)
    clean.data[1] = 0
    result = measure_connectivity(clean, Settings())
    assert all(np.isnan(value) == ("F4" in name) for name, value in result.features.items())
    assert "14 connectivity values are missing" in result.notes[0]


def test_the_length_is_recorded():
    (row,) = measure_connectivity(noise(150), Settings()).tables["connectivity_lengths"].to_dict("records")
    assert row == {"window_seconds": 20, "windows": 6, "seconds": 120, "clean_seconds": 150}


def test_parts_overlap_by_half_and_need_three_times_their_length():
    clean, settings = noise(60), with_options(part_seconds=20)
    clean.data[1, 40 * SFREQ :] = clean.data[0, 40 * SFREQ :]
    parts = measure_connectivity(clean, settings).arrays[PARTS_ARRAY]
    assert parts.shape == (5, 21)
    assert parts[:, 18] == pytest.approx([0, 0, 0, 0.5, 1], abs=0.1)  # gamma2, F3-F4
    assert not measure_connectivity(noise(59), settings).arrays
