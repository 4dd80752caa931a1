import numpy as np
import pytest
import scipy.io

from eegcohort.core.catalog import TEN_TWENTY
from tests.eeg_files import SFREQ, noise, read, refusal_of

DATA, LABELS = noise(seconds=10), np.array(TEN_TWENTY, object)
GIVEN = {"sampling_rate": SFREQ, "channels": TEN_TWENTY}
TRIALS = np.empty(2, object)
TRIALS[:] = np.split(DATA, [500], axis=1)


@pytest.mark.parametrize(
    "variables",
    [
        {"sig": DATA, "chan_names": np.array(TEN_TWENTY), "Fs": SFREQ, "t": np.arange(DATA.shape[1])},
        {"rec": {"data": DATA.T, "weights": DATA * 2, "labels": LABELS, "srate": float(SFREQ)}},
        {"ft": {"trial": TRIALS, "label": LABELS, "fsample": SFREQ}},
        {"x": np.stack(np.split(DATA, 5, axis=1), axis=2), "channels": LABELS, "sampling_rate": SFREQ},
    ],
)
def test_a_matlab_file_gives_its_samples_labels_and_rate(tmp_path, variables):
    scipy.io.savemat(tmp_path / "p1_EC.mat", variables)
    signal = read(tmp_path, recordings={"sampling_rate": 500})
    assert (signal.channels, signal.sfreq) == (TEN_TWENTY, SFREQ)
    np.testing.assert_allclose(signal.data, DATA)


def test_the_settings_give_what_a_bare_array_lacks(tmp_path):
    np.save(tmp_path / "p1_EC.npy", DATA.T)
    assert "recordings.channels" in refusal_of(read, tmp_path, recordings={"sampling_rate": SFREQ}).reason
    assert "sampling_rate" in refusal_of(read, tmp_path, recordings={"channels": TEN_TWENTY}).reason
    np.testing.assert_allclose(read(tmp_path, recordings=GIVEN).data, DATA)


def test_one_of_several_arrays_must_be_named(tmp_path):
    np.savez(tmp_path / "p1_EC.npz", before=DATA * 2, after=DATA, ch_names=TEN_TWENTY, sfreq=SFREQ)
    assert "recordings.array" in refusal_of(read, tmp_path).reason
    np.testing.assert_allclose(read(tmp_path, recordings={"array": "after"}).data, DATA)


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "p1_EC.npy", {"data": DATA})
    assert "pickled" in refusal_of(read, tmp_path, recordings=GIVEN).reason


@pytest.mark.parametrize(
    "variables",
    [
        {"ft": {"hdr": {"Fs": 1000, "label": LABELS[::-1]}, "trial": DATA, "label": LABELS, "fsample": SFREQ}},
        {"data": DATA, "labels": np.arange(len(DATA)) % 2, "ch_names": LABELS, "sampFreq": SFREQ},
    ],
)
def test_the_labels_and_rate_are_those_of_the_samples(tmp_path, variables):
    scipy.io.savemat(tmp_path / "p1_EC.mat", variables)
    signal = read(tmp_path)
    assert (signal.channels, signal.sfreq) == (TEN_TWENTY, SFREQ)


def test_an_array_with_events_is_not_assumed_to_be_one_condition(tmp_path):
    given = {"data": DATA, "ch_names": np.array(TEN_TWENTY, "S"), "fs": SFREQ}
    np.savez(tmp_path / "p1.npz", **given, marker=np.zeros(DATA.shape[1]))
    assert read(tmp_path).channels == TEN_TWENTY
    np.savez(tmp_path / "p1.npz", **given, marker=np.arange(DATA.shape[1]) // 1000)
    assert "events of an array are not read" in refusal_of(read, tmp_path).reason
