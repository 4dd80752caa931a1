import numpy as np
import pytest
from scipy.signal import periodogram

from eegcohort.cohort import CleanSignal
from eegcohort.core.catalog import EPOCH_BANDS, TEN_TWENTY, THIRTY_TWO
from eegcohort.features.band_power import MERGED, RECORDED, RELIABLE, SPECTRUM, measure_epochs, split_half
from eegcohort.settings.study import Settings


def noise(sfreq=200, seconds=40, channels=TEN_TWENTY, spread=1.0, stretches=None, passband=(1, 60)):
    data = np.random.default_rng(0).standard_normal((len(channels), round(sfreq * seconds)))
    data *= np.exp(np.linspace(0, spread, len(channels)))[:, None]
    return CleanSignal(data, sfreq, channels, stretches or ((0, data.shape[1]),), passband)


@pytest.mark.parametrize("sfreq", [128, 199, 250])
def test_power_is_the_area_under_a_padded_tukey_periodogram(sfreq):
    clean = noise(sfreq)
    frequencies, density = periodogram(clean.data[:, sfreq : 2 * sfreq], sfreq, ("tukey", 0.5), nfft=64 * sfreq)
    inside = [(frequencies > low - 1e-6) & (frequencies < high + 1e-6) for low, high in EPOCH_BANDS.values()]
    expected = np.column_stack([np.trapezoid(density[:, band], frequencies[band]) for band in inside])
    powers = measure_epochs(clean, Settings()).arrays[RECORDED]
    assert (powers.shape, powers.dtype) == ((40, 19, 4), np.float32)
    np.testing.assert_allclose(powers[1], expected, rtol=2e-3)


def test_the_mean_spectrum_of_white_noise_is_its_variance_over_the_bandwidth():
    np.testing.assert_allclose(measure_epochs(noise(spread=0), Settings()).arrays[SPECTRUM], 1 / 100, rtol=0.15)


def test_a_larger_montage_gives_the_same_19_channels():
    clean = noise(channels=THIRTY_TWO[::-1])
    subset = CleanSignal(clean.data[::-1][:19], 200, TEN_TWENTY, clean.stretches, clean.passband)
    np.testing.assert_array_equal(*(measure_epochs(signal, Settings()).arrays[RECORDED] for signal in (clean, subset)))


def test_no_epoch_crosses_a_gap():
    clean = noise(stretches=((0, 3100), (3300, 8000)))
    clean.data[:, 3100:3300] = 1e6
    powers = measure_epochs(clean, Settings()).arrays[RECORDED]
    assert len(powers) == 15 + 23
    assert powers.max() < 100


def test_only_an_unreliable_recording_is_extended_by_merging():
    assert len(measure_epochs(noise(), Settings()).arrays[MERGED]) == 0
    arrays = measure_epochs(noise(spread=0.25), Settings()).arrays
    assert len(arrays[MERGED]) in (39, 78, 117, 156)
    assert (
        split_half(arrays[RECORDED]).min() < RELIABLE <= split_half(np.vstack([arrays[RECORDED], arrays[MERGED]])).min()
    )


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"seconds": 0.5}, "there are 0"), ({"passband": (1, 25)}, "1-25 Hz")],
)
def test_a_recording_without_a_phenotype_says_why(options, reason):
    result = measure_epochs(noise(**options), Settings())
    assert not result.arrays
    assert reason in result.notes[0]
