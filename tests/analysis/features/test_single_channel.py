import numpy as np
import pytest
from pydantic import ValidationError
from scipy.signal import resample

from eegcohort.cohort import CleanSignal
from eegcohort.core.catalog import describe_measured
from eegcohort.features.single_channel import band_power_of_spectra, measure_single_channels
from eegcohort.settings.study import Settings

TONES = {"theta": (6.1, 4), "alpha": (10.3, 20), "beta": (21.7, 6), "gamma": (38.2, 2)}


def tones(sfreq=256, seconds=62, stretches=None, passband=(1, 60)):
    time = np.arange(round(sfreq * seconds)) / sfreq
    signal = sum(size * np.sin(2 * np.pi * hertz * time) for hertz, size in [*TONES.values(), (55, 5), (1.2, 5)])
    return CleanSignal(np.array([signal, 2 * signal]), sfreq, ("P3", "O1"), stretches or ((0, len(time)),), passband)


def settings(**options):
    return Settings(single_channel={"pmp_channels": (), **options})


@pytest.mark.parametrize("sfreq", [125, 200, 256, 500])
def test_band_power_is_half_the_squared_amplitude(sfreq):
    features = measure_single_channels(tones(sfreq), settings()).features
    for band, (_, size) in TONES.items():
        assert features[f"power_{band}_P3"] == pytest.approx(size**2 / 2, rel=0.01)
        assert features[f"power_{band}_O1"] == pytest.approx(2 * size**2, rel=0.01)


def test_measures_do_not_depend_on_the_sampling_rate():
    noise = np.random.default_rng(0).standard_normal((1, 21 * 128))
    signals = [
        CleanSignal(resample(noise, 21 * sfreq, axis=1), sfreq, ("P3",), ((0, 21 * sfreq),), (1, 60))
        for sfreq in (128, 1000)
    ]
    slow, fast = (measure_single_channels(signal, Settings()).features for signal in signals)
    assert slow == pytest.approx(fast, rel=0.03)
    assert {describe_measured(name).measure for name in slow} == {"power", "hfd", "lzc", "dfa", "pmp"}


def test_no_segment_crosses_a_gap():
    clean = tones(200, stretches=((0, 4000), (4000, 8000), (8000, 12096)))
    clean.data[:, :8000] *= 100
    assert measure_single_channels(clean, settings()).features["power_alpha_P3"] == pytest.approx(200, rel=0.01)


def test_the_median_ignores_one_bad_segment_and_later_ones_are_not_read():
    clean = tones(200, 130)
    clean.data[:, 2 * 4096 :] *= 100
    assert measure_single_channels(clean, settings(segments=3)).features["power_alpha_P3"] == pytest.approx(
        200, rel=0.01
    )


def test_too_few_segments_are_explained():
    result = measure_single_channels(tones(seconds=45), settings(min_segments=3))
    assert not result.features
    assert "there are 2 clean segments" in result.notes[0]


def test_a_band_beyond_the_passband_is_missing_with_a_note():
    result = measure_single_channels(tones(passband=(1, 45)), settings())
    assert "power_gamma_P3" not in result.features
    assert {"power_beta_P3", "hfd_P3"} <= set(result.features)
    assert "No gamma band power" in result.notes[0]
    assert "filtered alike" in result.notes[1]


def test_a_narrow_passband_gives_no_nonlinear_measures():
    result = measure_single_channels(tones(passband=(1, 20)), settings())
    assert {describe_measured(name).band for name in result.features} == {"theta", "alpha"}
    assert "No nonlinear measures" in result.notes[-1]


@pytest.mark.parametrize(("channels", "expected"), [("all", ["pmp_P3", "pmp_O1"]), (["O1", "Oz"], ["pmp_O1"])])
def test_settings_choose_the_matrix_profile_channels(channels, expected):
    result = measure_single_channels(tones(seconds=21), settings(pmp_channels=channels))
    assert [name for name in result.features if name.startswith("pmp")] == expected
    assert any("Oz" in note for note in result.notes) == ("Oz" in channels)


def test_a_flat_channel_is_named():
    clean = tones(seconds=21)
    clean.data[1] = 0
    result = measure_single_channels(clean, settings())
    assert np.isnan(result.features["hfd_O1"])
    assert all("missing at O1" in note for note in result.notes)
    assert len(result.notes) == 3


@pytest.mark.parametrize("options", [{"pmp_channels": ["P33"]}, {"segments": 2, "min_segments": 3}])
def test_impossible_settings_are_refused(options):
    with pytest.raises(ValidationError):
        settings(**options)


@pytest.mark.parametrize("step", [0.25, 0.39, 1])
def test_a_spectrum_gives_the_bands_that_it_covers(step):
    frequencies = np.arange(1, 40, step)
    result = band_power_of_spectra(np.full((1, len(frequencies)), 2.0), frequencies, ["Cz"])
    assert result.features == pytest.approx({"power_theta_Cz": 8, "power_alpha_Cz": 10, "power_beta_Cz": 34})
    assert "No gamma band power" in result.notes[0]
