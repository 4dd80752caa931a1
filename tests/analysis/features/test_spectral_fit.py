import numpy as np
import pytest
from specparam import SpectralModel

from eegcohort.features.spectral import band_features, fit_features, oscillatory
from eegcohort.features.spectral_fit import fit_spectra
from eegcohort.preprocessing.filters import FREQUENCIES
from eegcohort.settings.analysis import SpectralSettings

OPTIONS = (3, 0.2, (1, 8))


def bump(centre, height, sd):
    return height * np.exp(-0.5 * ((FREQUENCIES - centre) / sd) ** 2)


def noisy_spectra(count):
    """With the scatter of a one-minute recording."""
    rng = np.random.default_rng(0)
    low, high = [0.5, 8, 0, 0.6, 14, 0], [2, 12, 1.5, 1.5, 18, 0.5]
    exponent, alpha, height, sd, beta, second = rng.uniform(low, high, (count, 6)).T[..., None]
    shape = 1 - exponent * np.log10(FREQUENCIES) + bump(alpha, height, sd) + bump(beta, second, 1.2)
    return shape + np.log10(rng.gamma(24, 1 / 24, shape.shape))


def test_the_fit_matches_specparam():
    spectra = noisy_spectra(100)
    fit = fit_spectra(spectra, FREQUENCIES, *OPTIONS)
    peer = SpectralModel(max_n_peaks=3, min_peak_height=0.2, peak_width_limits=(1, 8), verbose=False)
    same = 0
    for row, offset, exponent, peaks in zip(spectra, *fit[:3], strict=True):
        peer.fit(FREQUENCIES, 10**row)
        theirs, ours = np.reshape(peer.get_params("periodic"), (-1, 3)), peaks[np.argsort(peaks[:, 0])]
        theirs, ours = (found[np.isfinite(found[:, 0])] for found in (theirs, ours))
        assert len(ours) == len(theirs)
        aperiodic = np.allclose([offset, exponent], peer.get_params("aperiodic"), atol=0.005)
        same += aperiodic and np.allclose(ours, theirs, atol=0.1)
    # Where peaks overlap, two optimisers can settle in different minima.
    assert same >= 95


def test_fooof_s_default_settings_match_specparam_s():
    spectra, channels = noisy_spectra(30), tuple(f"E{number}" for number in range(30))
    settings = SpectralSettings(max_peaks="all", min_peak_height=0, peak_width=(0.5, 12))
    ours = oscillatory(10**spectra, FREQUENCIES, channels, settings).features
    peer, same, most = SpectralModel(verbose=False), 0, 0
    for row, channel in zip(spectra, channels, strict=True):
        peer.fit(FREQUENCIES, 10**row)
        peaks = np.reshape(peer.get_params("periodic"), (-1, 3))
        found = [ours[f"{name}_{channel}"] for name in ("exponent", "peak_frequency", "peak_power")]
        same += np.allclose(found, [peer.get_params("aperiodic")[1], *peaks.mean(axis=0)[:2]], atol=0.03)
        most = max(most, len(peaks))
    assert most > 3
    assert same >= 27


def test_planted_parameters_are_recovered():
    spectrum = 1.5 - 1.2 * np.log10(FREQUENCIES) + bump(10.2, 0.9, 0.8) + bump(5, 1.0, 0.6)
    found = fit_features(fit_spectra(spectrum[None], FREQUENCIES, *OPTIONS), (7, 13))
    planted = {"offset": 1.5, "exponent": 1.2, "peak_frequency": 7.6, "peak_power": 0.95, "peak_bandwidth": 1.4}
    assert {name: value[0] for name, value in found.items()} == pytest.approx(planted | {"alpha_peak": 10.2}, abs=0.05)


def test_a_power_law_has_no_peak():
    found = fit_features(fit_spectra(-np.log10(FREQUENCIES)[None], FREQUENCIES, *OPTIONS), (7, 13))
    assert found["exponent"] == pytest.approx(1)
    assert np.isnan([found["peak_frequency"], found["peak_power"], found["alpha_peak"]]).all()


def test_a_spectrum_fits_alone_as_it_does_among_others():
    spectra = noisy_spectra(10)
    together, alone = fit_spectra(spectra, FREQUENCIES, *OPTIONS), fit_spectra(spectra[3:4], FREQUENCIES, *OPTIONS)
    np.testing.assert_allclose(together.peaks[3], alone.peaks[0], atol=1e-6)


def test_band_features_of_a_flat_spectrum_count_its_bins():
    values = band_features(np.ones((1, 47)), FREQUENCIES, FREQUENCIES)
    assert [values["relative_power", band][0] * 47 for band in ("delta", "theta", "alpha", "beta")] == pytest.approx(
        [8, 10, 10, 19]
    )
    assert values["theta_beta_ratio", None] == pytest.approx(10 / 19)


WIDE = np.arange(2, 40.5, 0.5)


def wide_spectra(count, knees):
    rng = np.random.default_rng(1)
    exponent, knee, alpha = rng.uniform([1.5, knees[0], 8], [2.5, knees[1], 12], (count, 3)).T[..., None]
    shape = 2 - np.log10(knee + WIDE**exponent) + 0.8 * np.exp(-0.5 * (WIDE - alpha) ** 2)
    return shape + rng.normal(0, 0.04, shape.shape)


@pytest.mark.parametrize("knee", [False, True])
def test_a_wide_fit_and_its_r_squared_match_specparam(knee):
    spectra = wide_spectra(30, (20, 200) if knee else (0, 0))
    fit = fit_spectra(spectra, WIDE, *OPTIONS, knee)
    mode = "knee" if knee else "fixed"
    peer = SpectralModel(
        aperiodic_mode=mode, max_n_peaks=3, min_peak_height=0.2, peak_width_limits=(1, 8), verbose=False
    )
    apart = 0
    for at, row in enumerate(spectra):
        peer.fit(WIDE, 10**row)
        ours = [fit.offset[at], *[fit.knee[at]] * knee, fit.exponent[at]]
        if not np.allclose(ours, peer.get_params("aperiodic"), rtol=0.01):
            # Where peaks overlap there are several minima, and ours must then be no worse.
            apart += 1
            assert fit.r_squared[at] >= peer.get_metrics("gof")
        assert fit.r_squared[at] == pytest.approx(peer.get_metrics("gof"), abs=1e-3)
        assert fit.mean_error[at] == pytest.approx(peer.get_metrics("error"), abs=1e-3)
    assert apart <= 1


def test_the_settings_give_a_planted_knee_and_a_channel_that_cannot_be_fitted_spoils_only_itself():
    power = np.tile(100 / (8**2 + WIDE**2), (2, 1))
    power[1, -1] = 0
    result = oscillatory(power, WIDE, ("O1", "O2"), SpectralSettings(fit_range=(2, 40), knee=True))
    assert [result.features["knee_frequency_O1"], result.features["exponent_O1"]] == pytest.approx([8, 2], rel=1e-3)
    fits = result.tables["spectral_fits"]
    assert result.features["offset_O1"] + fits["log_scale"][0] == pytest.approx(2, abs=1e-3)
    assert fits["poor"].tolist() == [False, True] and np.isnan(result.features["exponent_O2"])
    assert any("could not be fitted at O2" in note for note in result.notes)


def test_a_range_that_the_recording_lacks_gives_no_fit_but_the_other_features():
    result = oscillatory(1 / WIDE[None, :50], WIDE[:50], ("O1",), SpectralSettings(fit_range=(2, 40)))
    assert "exponent_O1" not in result.features and "theta_beta_ratio_O1" in result.features
    assert any("needs 2-40 Hz" in note for note in result.notes)


def test_a_poor_fit_is_flagged_and_kept():
    power = np.array([1 / FREQUENCIES, np.random.default_rng(0).gamma(24, size=47)])
    result = oscillatory(power, FREQUENCIES, ("O1", "T7"), SpectralSettings())
    assert result.tables["spectral_fits"]["poor"].tolist() == [False, True]
    assert np.isfinite(result.features["exponent_T7"])
    assert any("poor (R² under 0.8) at T7:" in note for note in result.notes)
