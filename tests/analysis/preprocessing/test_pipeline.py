from dataclasses import replace

import mne
import numpy as np
import pytest
from pyprep import NoisyChannels

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import RecordingError
from eegcohort.preprocessing import bad_channels as channels
from eegcohort.preprocessing import filters
from eegcohort.preprocessing.filters import short_time_fourier
from eegcohort.preprocessing.steps import clean
from tests.heads import SIXTY, potentials, quick_settings, record, with_blinks


def cleaned(signal, **settings):
    return clean(signal, quick_settings(**settings).cleaning, seed=0)


def faults(signal, **settings):
    return {signal.channels[i]: fault for i, fault in cleaned(signal, **settings).faults.items()}


def clean_band(signal):
    data = signal.data - signal.data.mean(axis=0)
    return filters.filter_stretches(data, signal.sfreq, signal.stretches, filters.band_pass(1, 60))[0]


def spoiled():
    signal = record(channels=SIXTY)
    rng, row, time = np.random.default_rng(1), signal.channels.index, np.arange(signal.data.shape[1]) / signal.sfreq
    signal.data[row("F3")] = 7
    signal.data[row("P4"), 3000:] = np.nan
    signal.data[row("C3")] *= 12
    signal.data[row("T8")] += 15 * np.sin(2 * np.pi * np.outer(rng.uniform(62, 95, 30), time)).sum(axis=0) / 4
    signal.data[row("Oz")] += 200 * np.sin(2 * np.pi * 50 * time)
    signal.data[row("FC2")] = potentials(seed=9)[0]
    return signal


def test_each_planted_fault_is_named():
    signal = spoiled()
    signal.data[signal.channels.index("CP5")] *= 0.02
    assert faults(replace(signal, marked_bad=("AF3",))) == {
        "F3": "flat",
        "P4": "missing samples",
        "C3": "high amplitude",
        "T8": "high-frequency noise",
        "Oz": "line noise",
        "FC2": "unlike its neighbours",
        "CP5": "unlike its neighbours",
        "AF3": "marked bad",
    }


def test_bad_channels_are_those_that_pyprep_finds():
    signal = spoiled()
    raw = mne.io.RawArray(signal.data * 1e-6, mne.create_info(list(SIXTY), signal.sfreq, "eeg"), verbose="error")
    with mne.use_log_level("error"):
        peer = NoisyChannels(raw, ransac=False)
        peer.find_bad_by_deviation()
        peer.find_bad_by_hfnoise()
        peer.find_bad_by_correlation()
    assert set(faults(signal)) == set(peer.get_bads())


def test_swapped_electrodes_are_found_with_ransac_and_without():
    signal = record(potentials(seconds=25), SIXTY)
    rows = [SIXTY.index("F1"), SIXTY.index("P2")]
    signal.data[rows] = signal.data[rows[::-1]]
    assert channels.unpredictable_channels(clean_band(signal), signal.directions, 0) == rows
    assert faults(signal) == faults(signal, ransac=True) == dict.fromkeys(["F1", "P2"], "unlike its neighbours")


@pytest.mark.parametrize("reference", [("M1", "M2"), ("Cz",), TEN_TWENTY])
def test_large_alpha_and_blinks_make_no_channel_bad(reference):
    signal = record(potentials(microvolts=30, alpha=100), reference=reference)
    blinking = with_blinks(signal, np.arange(1, 60, 1.5), 300).data - signal.data
    blinking -= blinking[TEN_TWENTY.index("Cz")] * (reference == ("Cz",))
    assert faults(signal) == faults(replace(signal, data=signal.data + blinking)) == {}
    assert cleaned(signal).rejection.share == 0


@pytest.mark.parametrize("reference", [("M1", "M2"), ("FCz",), TEN_TWENTY])
def test_a_dead_channel_is_not_taken_for_the_reference(reference):
    signal = record(reference=reference)
    signal.data[TEN_TWENTY.index("P3")] = 0
    assert faults(signal) == {"P3": "flat"}


@pytest.mark.parametrize("mains", [50, 60])
def test_line_noise_is_detected_and_removed(mains):
    signal = record()
    hum = np.outer(np.linspace(2, 9, 19), np.sin(2 * np.pi * mains * np.arange(15000) / 250))
    result = cleaned(replace(signal, data=signal.data + hum))
    power = (np.abs(short_time_fourier(result.signal.data, 200, result.signal.stretches)) ** 2).mean(axis=(0, 1))
    assert result.line_frequencies == (mains,)
    assert power[mains] < 0.5 * power[mains - 4]
    assert cleaned(signal).line_frequencies == ()


@pytest.mark.parametrize("cutoff", [30, 40])
def test_a_lowpass_that_the_header_omits_narrows_the_passband(cutoff):
    signal = record()
    data = mne.filter.filter_data(signal.data, signal.sfreq, None, cutoff, verbose="error")
    result = cleaned(replace(signal, data=data))
    # MNE puts the half-amplitude point an eighth above the cutoff.
    assert result.filters.high == pytest.approx(1.125 * cutoff, abs=2)
    assert result.signal.passband == pytest.approx((1, 1.1 * result.filters.high), abs=0.5)
    assert "low-pass" in result.notes[-1]


def test_a_tall_peak_or_a_steep_spectrum_is_no_lowpass():
    signal = record()
    tone = np.outer(np.linspace(-40, 40, 19), np.sin(2 * np.pi * 22 * np.arange(15000) / 250))
    for data in (signal.data + tone, signal.data.cumsum(axis=1) / 10):
        assert cleaned(replace(signal, data=data)).signal.passband == (1, 60)


def test_flat_missing_and_huge_parts_are_dropped_and_never_joined():
    signal = record()
    signal.data[:, 2500:3000] = 3
    signal.data[4, 7500:7510] = np.nan
    signal.data[:6, 11000:11100] += 900 * np.hanning(100)
    result = cleaned(signal)
    assert not result.faults
    seconds = [(stop - start) / 200 for start, stop in result.signal.stretches]
    assert seconds == pytest.approx([10, 18, 13, 15], abs=1.2)
    assert max(np.abs(result.signal.data[:, start:stop]).max() for start, stop in result.signal.stretches) < 100


def test_without_ica_blinks_are_cut_out():
    result = cleaned(with_blinks(record(), [15, 40], 110))
    kept = np.concatenate([np.arange(*stretch) for stretch in result.signal.stretches]) / 200
    assert np.abs(kept[:, None] - [15, 40]).min() > 0.25
    assert result.rejection.share < 0.05


def test_ica_removes_blinks_and_leaves_the_rest():
    signal = record()
    truth = cleaned(signal).signal.data
    result = cleaned(with_blinks(signal, np.cumsum(np.random.default_rng(0).uniform(1.5, 4, 20))), ica=True)
    assert [component.label for component in result.components] == ["eye"]
    assert result.rejection.share == 0
    agreement = [np.corrcoef(a, b)[0, 1] for a, b in zip(truth, result.signal.data, strict=True)]
    assert min(agreement) > 0.7 and np.median(agreement) > 0.97


def test_ica_is_left_out_of_data_with_few_dimensions():
    signal = record()
    patterns = np.linalg.svd(signal.data, full_matrices=False)[0][:, :2]
    result = cleaned(replace(signal, data=patterns @ patterns.T @ signal.data), ica=True)
    assert result.after_ica is None
    assert "ICA was not run" in result.notes[-1]


@pytest.mark.parametrize(
    ("part", "value", "kind"),
    [(np.s_[:, 2000:], 0, "too short"), (np.s_[:], np.nan, "too few channels"), (np.s_[:8], 0, "too few channels")],
)
def test_what_cannot_be_cleaned_says_why(part, value, kind):
    signal = record()
    signal.data[part] = value
    with pytest.raises(RecordingError) as raised:
        cleaned(signal)
    assert raised.value.kind == kind


def test_the_timeline_tiles_the_recording_and_gives_each_reason():
    signal = with_blinks(record(), [20], 150)
    signal.data[:, 2500:3000] = 3
    signal.data[:, 7500:7750] += np.random.default_rng(0).normal(0, 600, (19, 250))
    signal.data[9, 11000:11025] += 250 * np.hanning(25)
    result = cleaned(signal)
    starts, stops, reasons = zip(*result.timeline, strict=True)
    assert (0, *stops) == (*starts, 60)
    found = [reasons[np.searchsorted(stops, second)] for second in (5, 11, 20, 30.5, 44.05)]
    assert found == ["kept", "flat or missing", "blink", "gross artifact", "high amplitude"]
    kept = [span.start for span in result.timeline if span.reason == "kept"]
    assert [result.recorded_seconds(start) for start, _ in result.signal.stretches] == pytest.approx(kept, abs=0.02)
