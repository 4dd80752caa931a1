import mne
import numpy as np
import pytest

from eegcohort.preprocessing import filters


@pytest.mark.parametrize("sfreq", [128, 200, 256, 500, 512.03, 2048])
def test_the_passband_keeps_its_amplitude_and_phase_at_any_rate(sfreq):
    def waves(hertz, rate, samples):
        return np.sin(2 * np.pi * np.outer(hertz, np.arange(samples) / rate) + 1).sum(axis=0)

    samples = round(20.3 * sfreq)
    recorded = waves([1.2, 10, 44], sfreq, samples) + 10 * waves([0.05, 50], sfreq, samples) + 30_000
    data, stretches = filters.filter_stretches(recorded[None], sfreq, [(0, samples)], filters.band_pass(1, 60, [50]))
    assert stretches == ((0, data.shape[1]),)
    assert data.shape[1] == pytest.approx(20.3 * filters.SFREQ, abs=1)
    np.testing.assert_allclose(data[0, 800:-800], waves([1.2, 10, 44], 200, data.shape[1])[800:-800], atol=0.03)


def test_nothing_leaks_from_one_stretch_into_the_next():
    data = np.zeros((1, 2000))
    data[0, :1000] = np.random.default_rng(0).normal(500, 100, 1000)
    filtered, stretches = filters.filter_stretches(data, 250, [(0, 1000), (1000, 2000)], filters.band_pass(1, 60))
    assert stretches == ((0, 800), (800, 1600))
    assert not filtered[0, 800:].any()


def test_the_result_is_mnes_away_from_the_flanks():
    data = np.random.default_rng(0).normal(size=(2, 30_000))
    ours, _ = filters.filter_stretches(data, 500, [(0, 30_000)], filters.band_pass(1, 60, [50]))
    with mne.use_log_level("error"):
        theirs = mne.filter.notch_filter(mne.filter.filter_data(data, 500, 1, 60), 500, 50)
        theirs = mne.filter.resample(theirs, 200, 500, npad=1000)
        ours, theirs = (
            mne.filter.filter_data(each.astype(float), 200, 3, 44, h_trans_bandwidth=3)[:, 1000:-1000]
            for each in (ours, theirs)
        )
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)
