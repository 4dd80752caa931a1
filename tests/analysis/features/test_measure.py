from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest

from eegcohort.cohort import CrossSpectra, Spectra
from eegcohort.core.catalog import MEASURES, OSCILLATORY, TEN_TWENTY, THIRTY_TWO, describe_measured, feature_name
from eegcohort.core.errors import RecordingError
from eegcohort.features.recording import measure_recording
from eegcohort.features.summaries import describe
from eegcohort.preprocessing.filters import FREQUENCIES, cross_spectra
from eegcohort.quality.verdicts import judge
from eegcohort.settings.study import Settings
from eegcohort.store.layout import conform
from tests.heads import FOUR, FOURTEEN, SIXTY, Given, potentials, quick_settings, record, with_blinks


def measure(recording, **cleaning):
    return measure_recording(Given(recording), quick_settings(**cleaning))


def metric(result, step, name):
    return result.tables["quality"].set_index(["step", "metric"])["value"][step, name]


def differences(first, second):
    """The median over channels of each measure's absolute difference; for powers and ratios, as a share."""
    a, b = pd.Series(first.features).align(pd.Series(second.features), join="inner")
    measures = a.index.map(lambda name: describe_measured(name).measure)
    shares = measures.str.contains("ratio|power$") & (measures != "peak_power")
    return ((a - b).abs() / a.where(shares, 1)).groupby(measures).median()


@pytest.fixture(scope="module")
def plain():
    return measure(record())


def test_a_clean_recording_gives_every_oscillatory_feature_and_rows_that_fit_the_store(plain):
    names = [feature_name(*key, channel) for key in OSCILLATORY for channel in TEN_TWENTY]
    assert np.isfinite([plain.features[name] for name in names]).all()
    assert plain.features["alpha_peak_O1"] == pytest.approx(10, abs=0.3)
    assert np.mean([plain.features[f"exponent_{channel}"] for channel in TEN_TWENTY]) == pytest.approx(1, abs=0.15)
    assert all(len(conform(name, rows)) == len(rows) > 0 for name, rows in plain.tables.items())


@pytest.mark.parametrize("reference", [("Cz",), ("M1",), TEN_TWENTY])
def test_the_reference_changes_no_feature(plain, reference):
    assert differences(plain, measure(record(reference=reference))).max() < 1e-3


@pytest.mark.parametrize("channels", [THIRTY_TWO, SIXTY])
def test_the_montage_changes_features_little(plain, channels):
    found = differences(plain, measure(record(channels=channels, reference=("FCz",))))
    assert found.pop("power") < 0.05
    assert found.max() < 0.02


def test_estimated_channels_are_recorded():
    signal = record()
    signal.data[TEN_TWENTY.index("C3")] = 0
    result = measure(signal, montage=32)
    row = result.tables["recording_channels"].iloc[0]
    estimated = {name for name, state in zip(row["channels"], row["states"], strict=True) if state == "estimated"}
    assert estimated == {"C3", *THIRTY_TWO[19:]}
    assert metric(result, "clean", "rbc") == pytest.approx(1 / 19)
    assert np.isfinite(result.features["exponent_PO3"])


def test_blinks_are_counted(plain):
    assert metric(plain, "clean", "blinks") == 0
    assert metric(measure(with_blinks(record(), np.arange(3, 60, 5))), "clean", "blinks") == 12


def test_a_recording_full_of_artifacts_is_still_measured():
    result = measure(with_blinks(record(), np.arange(1, 60, 2)))
    assert metric(result, "clean", "rejected") > 0.5
    assert metric(result, "clean", "artifacts_kept") == 1
    assert np.isfinite(result.features["exponent_O1"])
    assert any("with its artifacts in" in note for note in result.notes)


def test_two_second_epochs_give_nearly_the_same_spectra(plain):
    epoched = measure(replace(record(), stretches=tuple((at, at + 500) for at in range(0, 15000, 500))))
    assert differences(plain, epoched)["relative_power"] < 0.1
    assert metric(epoched, "clean", "seconds") == pytest.approx(60)


def test_a_band_beyond_the_passband_is_missing_with_a_reason():
    result = measure(replace(record(), passband=(3, 70)))
    assert np.isnan([result.features["delta_theta_ratio_Cz"], result.features["relative_power_alpha_Cz"]]).all()
    assert np.isfinite(result.features["theta_beta_ratio_Cz"])
    assert any("lacks delta" in note for note in result.notes)


def test_one_signal_on_every_channel_is_refused():
    with pytest.raises(RecordingError, match="same signal"):
        measure(replace(record(), data=np.tile(potentials()[0], (19, 1))))


def test_cross_spectra_give_what_their_signal_gives(plain):
    signal = record(reference=("Pz",))
    matrices = cross_spectra(signal.data, signal.sfreq, signal.stretches)
    result = measure(CrossSpectra(matrices[:, ::-1, ::-1], FREQUENCIES.round(2), TEN_TWENTY[::-1]))
    assert metric(result, "clean", "palosi") == pytest.approx(metric(plain, "raw", "palosi"))
    for name in ("exponent_Pz", "relative_power_alpha_O1", "alpha_peak_O2"):
        assert result.features[name] == pytest.approx(plain.features[name], rel=0.02)
    assert 0 < result.features["coherence_alpha_Fp1_O2"] < 1


def test_a_spectra_table_keeps_its_bins_and_names_a_channel_without_power():
    hertz = np.arange(2, 40.5, 0.5)
    power = np.tile(10 * hertz**-1.5, (19, 1))
    power[TEN_TWENTY.index("Cz")] = 0
    result = measure(Spectra(power, hertz, TEN_TWENTY, notes=("Read with care.",)))
    assert result.features["exponent_O1"] == pytest.approx(1.5)
    assert "exponent_Cz" not in result.features
    assert result.notes[0] == "Read with care." and any("missing at Cz" in note for note in result.notes)
    with pytest.raises(RecordingError, match="not logarithms"):
        measure(Spectra(-power, hertz, TEN_TWENTY))


def verdict(result):
    return judge(result.tables["quality"].assign(recording_id="a"), Settings().quality).iloc[0]


@pytest.mark.parametrize("microvolts", [150, 800])
def test_one_burst_condemns_nothing(plain, microvolts):
    signal = record()
    burst = mne.filter.filter_data(np.random.default_rng(0).normal(size=(19, 2500)), 250, 1, 20, verbose="error")
    signal.data[:, -250:] += microvolts * burst[:, :250] / burst.std()
    result = measure(signal)
    assert verdict(result)["verdict"] == "Good"
    assert result.features.keys() == plain.features.keys()
    assert differences(plain, result)["power"] < 0.02


def test_clipping_is_named_and_decides_the_verdict():
    signal = record()
    result = measure(replace(signal, data=np.clip(signal.data, -15, 15)))
    assert verdict(result)[["verdict", "worst"]].tolist() == ["Bad", "clipped"]
    assert "O1" in result.tables["preprocessing"]["clipped"][0]


def test_epochs_give_band_power_and_say_what_they_lack(plain):
    epoched = measure(replace(record(), stretches=tuple((at, at + 500) for at in range(0, 15000, 500))))
    assert differences(plain, epoched)["power"] < 0.05
    assert differences(plain, epoched)["hfd"] < 0.01
    assert epoched.tables["preprocessing"]["left_out"][0] == [MEASURES["lzc"].label, MEASURES["dfa"].label]


@pytest.mark.parametrize("channels", [FOUR, FOURTEEN, ("C3", "C4", "O1", "O2")])
def test_a_sparse_layout_is_measured_on_its_own_electrodes_under_any_reference(channels):
    result, other = (measure(record(channels=channels, reference=(name,))) for name in ("M1", "Fpz"))
    assert {row.channel for row in describe(result.features, Settings()) if not row.summary} == set(channels)
    assert result.tables["preprocessing"]["reference"][0] == "average"
    assert differences(result, other).max() < 1e-3
