import numpy as np
import pytest
from scipy import signal, special

from eegcohort.features.connectivity import BAND_EDGES, METRICS, analytic_bands, windowed

SFREQ, SECONDS = 250.0, 60
TIME = np.arange(int(SFREQ * SECONDS)) / SFREQ
MNE_NAMES = {"psi": "plv", "pli": "pli", "wpli": "wpli", "coherence": "coh"}


def measured(data, metric, band="alpha", seconds=SECONDS):
    bands = analytic_bands(data, SFREQ, [(0, data.shape[1])], {band: BAND_EDGES[band]})
    return windowed(METRICS[metric], bands[band], (0, data.shape[1] / SFREQ), seconds)


def narrow_band(low, high, seed=0):
    """Four channels of noise between two frequencies, which share a source at several lags and strengths."""
    rng = np.random.default_rng(seed)
    frequencies = np.fft.rfftfreq(len(TIME), 1 / SFREQ)
    own = rng.normal(size=(4, len(frequencies), 2)) @ [1, 1j] * ((frequencies > low) & (frequencies < high))
    return np.fft.irfft(own + np.array([0, 2j, 0.8 * np.exp(0.6j), -0.3j])[:, None] * own[0])


def direct(data, metric):
    analytic = signal.hilbert(data)
    a, b = (analytic[side] for side in np.triu_indices(len(data), 1))
    lag = np.angle(a) - np.angle(b)
    cross = (a * b.conj()).imag

    def one_way(x):
        return np.array([np.corrcoef(np.abs(row), np.abs(im / row))[0, 1] for row, im in zip(x, cross, strict=True)])

    return {
        "wpli": np.abs(cross.sum(axis=1)) / np.abs(cross).sum(axis=1),
        "aec": (one_way(a) + one_way(b)) / 2,
        "psi": np.abs(np.exp(1j * lag).mean(axis=1)),
        "pli": np.abs(np.sign(np.sin(lag)).mean(axis=1)),
        "coherence": np.abs((a * b.conj()).sum(axis=1)) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1),
        "correlation": np.corrcoef(data)[np.triu_indices(len(data), 1)],
    }[metric]


@pytest.mark.parametrize("band", BAND_EDGES)
@pytest.mark.parametrize("metric", METRICS)
def test_metrics_match_direct_formulas_at_the_full_rate(metric, band):
    low, high = BAND_EDGES[band]
    data = narrow_band(low + 0.5, high - 0.5)
    outside = 5 * np.abs(data).max() * np.sin(2 * np.pi * (high + 3) * TIME) * signal.windows.tukey(len(TIME), 0.05)
    # A mean of signs feels the decimation more than a mean of smooth values.
    assert measured(data + outside, metric, band) == pytest.approx(
        direct(data, metric), abs=0.03 if metric == "pli" else 0.015
    )


@pytest.mark.parametrize("metric", MNE_NAMES)
def test_formulas_equal_mne_connectivity_on_the_same_coefficients(metric):
    from mne_connectivity import spectral_connectivity_epochs

    epochs = narrow_band(8, 12).reshape(4, SECONDS, -1).transpose(1, 0, 2)
    theirs = spectral_connectivity_epochs(
        epochs, method=MNE_NAMES[metric], sfreq=SFREQ, mode="fourier", fmin=9.5, fmax=10.5, verbose="error"
    ).get_data("dense")[..., 0]
    tapered = (epochs - epochs.mean(axis=2, keepdims=True)) * np.hanning(epochs.shape[2])
    lower = np.tril_indices(4, -1)
    assert METRICS[metric](np.fft.rfft(tapered)[..., 10].T)[lower] == pytest.approx(theirs[lower], abs=1e-9)


@pytest.mark.parametrize("metric", MNE_NAMES)
def test_metrics_agree_with_mne_connectivity_where_wavelet_and_band_pass_the_same(metric):
    from mne_connectivity import spectral_connectivity_time

    data = narrow_band(9.5, 11)
    theirs = spectral_connectivity_time(
        data[None], [10.25], MNE_NAMES[metric], sfreq=SFREQ, mode="cwt_morlet", n_cycles=3, verbose="error"
    ).get_data("dense")[0, ..., 0]
    assert measured(data, metric) == pytest.approx(theirs.T[np.triu_indices(4, 1)], abs=0.02)


@pytest.mark.parametrize("jitter", [0.3, 0.8, 1.3])
def test_a_known_phase_coupling_is_recovered(jitter):
    drift = signal.sosfiltfilt(signal.butter(4, 1, fs=SFREQ, output="sos"), np.random.default_rng(1).normal(size=10**5))
    lag = 1 + jitter * (drift - drift.mean()) / drift.std()
    carrier = 2 * np.pi * 19 * np.arange(len(lag)) / SFREQ
    data = np.cos([carrier, carrier - lag])
    ahead = sum(np.diff(special.ndtr((np.array([0, np.pi]) + 2 * np.pi * turn - 1) / jitter))[0] for turn in (-1, 0, 1))
    assert measured(data, "psi", "beta", 400) == pytest.approx(np.exp(-(jitter**2) / 2), abs=0.02)
    assert measured(data, "pli", "beta", 400) == pytest.approx(2 * ahead - 1, abs=0.03)


def test_coupling_without_a_lag_has_no_phase_lag_index():
    data = narrow_band(8, 12)[0] * np.array([[1], [-3]])
    assert {metric: measured(data, metric)[0] for metric in METRICS} == pytest.approx(
        {"psi": 1, "pli": 0, "wpli": 0, "aec": 0, "coherence": 1, "correlation": -1}, abs=1e-3
    )


def test_windows_of_one_length_give_long_and_short_recordings_the_same_bias():
    noise = np.random.default_rng(0).normal(size=(24, int(120 * SFREQ)))
    short, long = measured(noise[:, :5000], "psi", seconds=20).mean(), measured(noise, "psi", seconds=20).mean()
    assert short == pytest.approx(long, rel=0.1)
    assert measured(noise, "psi", seconds=120).mean() < long / 2


def test_nothing_between_two_stretches_is_read():
    data = narrow_band(8, 12)
    spoiled = data.copy()
    spoiled[:, 5000:6000] = np.nan
    clean, gapped = (analytic_bands(x, SFREQ, [(0, 5000), (6000, 9000)], BAND_EDGES) for x in (data, spoiled))
    np.testing.assert_array_equal(clean["alpha"].analytic, gapped["alpha"].analytic)


def test_envelope_correlation_equals_mne_connectivity():
    from mne_connectivity import envelope_correlation

    analytic = signal.hilbert(narrow_band(8, 12))
    theirs = envelope_correlation(analytic[None], absolute=False, verbose="error").get_data("dense")[0, ..., 0]
    lower = np.tril_indices(4, -1)
    assert theirs[lower].max() > 0.3
    assert METRICS["aec"](analytic)[lower] == pytest.approx(theirs[lower], abs=1e-6)
