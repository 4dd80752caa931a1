from dataclasses import replace

import numpy as np
import pytest

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.io.recordings import find_recordings
from eegcohort.preprocessing.segments import screen
from eegcohort.settings.study import Settings
from tests.heads import SIXTY, activity, record


def screened(signal):
    return screen(signal, Settings().cleaning)


def faults(signal):
    return {signal.channels[i]: fault for i, fault in screened(signal).faults.items()}


def noise(signal, microvolts, seed):
    return microvolts * activity(np.random.default_rng(seed), 1, signal.data.shape[1] / signal.sfreq, signal.sfreq)[0]


def failed(signal, channel, loose=False):
    data = signal.data.copy()
    data[signal.channels.index(channel)] = noise(signal, 25, 1) if loose else 0
    return replace(signal, data=data)


def against(signal, reference):
    common = {
        "Cz": signal.data[signal.channels.index("Cz")],
        "average": signal.data.mean(axis=0),
        "none": noise(signal, 15, 2),
    }
    return replace(signal, data=signal.data - common[reference])


@pytest.mark.parametrize("reference", ["Cz", "average", "none"])
@pytest.mark.parametrize(("channel", "loose"), [("O1", False), ("F4", False), ("T8", True)])
def test_a_failed_electrode_is_found_under_any_reference(reference, channel, loose):
    assert list(faults(against(failed(record(), channel, loose), reference))) == [channel]


@pytest.mark.parametrize("reference", ["Cz", "average"])
@pytest.mark.parametrize("channel", ["O1", "C4"])
def test_an_electrode_that_comes_off_late_is_found_under_any_reference(reference, channel):
    signal = record()
    signal.data[signal.channels.index(channel), -5000:] = 0
    assert list(faults(against(signal, reference))) == [channel]


@pytest.mark.real_data
def test_failed_electrodes_are_found_in_real_people_and_sound_ones_are_not(shared):
    missed, accused = {"Cz": 0, "average": 0, "none": 0}, 0
    for found in find_recordings(shared / "data/eegmat", Settings()).recordings:
        whole = found.source.read(Settings())
        signal = replace(whole, data=whole.data[:, :60_000:2], sfreq=250.0, stretches=((0, 30_000),))
        accused += bool(faults(against(signal, "Cz")))
        for reference in missed:
            missed[reference] += list(faults(against(failed(signal, "O1", reference == "none"), reference))) != ["O1"]
    assert accused <= 1
    assert max(missed.values()) <= 1


def test_a_constant_channel_that_the_file_calls_the_reference_is_good():
    signal = record(channels=TEN_TWENTY[7:14], reference=("T7",))
    assert faults(signal) == {"T7": "flat"}
    assert faults(replace(signal, reference=("T7",))) == {}


def test_most_of_a_cap_being_flat_costs_the_rest_no_time():
    signal = record(channels=SIXTY)
    signal.data[19:] = 0
    assert list(faults(signal)) == list(SIXTY[19:])


def test_shuffled_names_are_pointed_out():
    signal = record()
    result = screened(replace(signal, data=np.random.default_rng(0).permutation(signal.data)))
    assert not result.faults
    assert "names and positions" in result.notes[0]


def test_bridged_electrodes_are_named():
    signal = record()
    rows = [TEN_TWENTY.index(name) for name in ("F3", "C3", "Cz")]
    signal.data[rows] = signal.data[rows].mean(axis=0) + np.random.default_rng(0).normal(0, 0.3, (3, 15000))
    assert faults(signal) == dict.fromkeys(["F3", "C3", "Cz"], "bridged")
    assert screened(signal).bridged == (("F3", "C3", "Cz"),)


def test_one_clipped_channel_is_bad_and_costs_no_time():
    signal = record()
    signal.data[4] = np.minimum(signal.data[4], signal.data[4].std())
    assert faults(signal) == {"Fz": "clipped"}
    assert not screened(signal).clipping.any()


def test_coarse_steps_and_padding_are_no_clipping():
    data = record().data.round()
    data[:, -500:] = 200
    assert screened(replace(record(), data=data)).clipped == {}
