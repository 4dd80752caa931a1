import mne
import numpy as np
import pytest

from eegcohort.core.catalog import TEN_TWENTY, standard_directions
from eegcohort.io.channels import MAX_CHANNELS, place
from eegcohort.settings.inputs import RecordingSettings
from tests.eeg_files import refusal_of


def placed(labels, points=None, **settings):
    info = mne.create_info(list(labels), 100, "eeg")
    for channel, point in zip(info["chs"], () if points is None else points, strict=False):
        channel["loc"][:3] = point
    return place(info, RecordingSettings(**settings))


def degrees(directions, names):
    cosines = (directions * [standard_directions()[name] for name in names]).sum(axis=1)
    return np.degrees(np.arccos(np.clip(cosines, -1, 1)))


def template():
    """Another maker's 10-10 positions, in MNE's head frame."""
    montage = mne.channels.transform_to_head(mne.channels.make_standard_montage("biosemi64"))
    points = montage.get_positions()["ch_pos"]
    return list(points), np.array(list(points.values()))


def test_other_signals_are_set_aside_with_their_reasons():
    others = {"ECG": "heart", "VEOG": "eye", "EEG A2-A1": "ear", "Status": "status", "EXG5": "aux", "Foo": "no known"}
    placement = placed([*others, *TEN_TWENTY])
    assert tuple(placement.channels) == TEN_TWENTY
    assert all(placement.set_aside[label].startswith(why) for label, why in others.items())


def test_a_bipolar_montage_is_refused():
    chains = ("Fp1 F7 T3 T5 O1", "Fp2 F8 T4 T6 O2", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fz Cz Pz")
    labels = [f"EEG {a}-{b}" for chain in chains for a, b in zip(chain.split(), chain.split()[1:], strict=False)]
    assert refusal_of(placed, labels).kind == "bipolar montage"


def test_unknown_labels_are_refused_until_the_settings_name_them():
    labels = [f"Ch{number}" for number in range(19)]
    error = refusal_of(placed, labels)
    assert (error.kind, "recordings.rename" in error.reason) == ("unplaceable channels", True)
    rename = dict(zip(labels, TEN_TWENTY, strict=True)) | {"Ch0": ""}
    assert tuple(placed(labels, rename=rename).channels.values()) == TEN_TWENTY[1:]


@pytest.mark.parametrize("prefix", ["Ch", "E"])
def test_positions_in_the_file_place_numbered_channels_whatever_cap_the_numbers_suggest(prefix):
    names, points = template()
    placement = placed([f"{prefix}{number + 1}" for number in range(64)], points)
    truth = [names[int(label.removeprefix(prefix)) - 1] for label in placement.channels]
    assert set(TEN_TWENTY) <= set(truth)
    assert np.median(degrees(placement.directions, truth)) < 10  # neighbours of 10-10 lie about 20° apart


def test_named_channels_tell_the_axes_and_unit_of_the_positions():
    names, points = template()
    labels = [name if name in TEN_TWENTY else f"Ch{number}" for number, name in enumerate(names)]
    placement = placed(labels, 1000 * points[:, [2, 0, 1]] + 50)
    truth = [names[labels.index(label)] for label in placement.channels]
    assert len(truth) >= 60
    assert degrees(placement.directions, truth).max() < 12


def test_a_flat_layout_places_nothing():
    _, points = template()
    assert refusal_of(placed, [f"Ch{n}" for n in range(64)], points * [1, 1, 0]).kind == "unplaceable channels"


@pytest.mark.parametrize("size", [32, 64, 128, 256])
def test_the_conventional_names_of_a_net_lie_near_their_places_in_its_template(size):
    placement = placed([f"E{number + 1}" for number in range(size)])
    named = [name in standard_directions() for name in placement.channels.values()]
    assert degrees(placement.directions[named], np.array(list(placement.channels.values()))[named]).max() < 17
    assert "on the face or neck" in placement.set_aside.values()


def test_too_many_channels_are_refused():
    assert refusal_of(placed, [f"Ch{n}" for n in range(MAX_CHANNELS + 1)]).kind == "too many channels"


@pytest.mark.parametrize(("form", "first"), [("EEG {:03}", 0), ("{}", 0), ("Ch{}", 1)])
def test_plain_numbers_count_from_zero_or_one(form, first):
    names = mne.channels.make_standard_montage("biosemi32").ch_names
    labels = [form.format(number + first) for number in range(32)]
    assert list(placed(labels, cap="biosemi-32").channels.values()) == names
    assert list(placed(labels, cap="biosemi-32", rename={labels[0]: ""}).channels.values()) == names[1:]


def test_a_headset_of_four_electrodes_is_placed_among_its_other_sensors():
    muse = ["TP9", "AF7", "AF8", "TP10"]
    assert list(placed([*muse, "Battery", "HSI left", "HSI right", "PPG red", "PPG infrared"]).channels) == muse
    assert refusal_of(placed, [*muse, *(f"Ch{n}" for n in range(20))]).kind == "unplaceable channels"
