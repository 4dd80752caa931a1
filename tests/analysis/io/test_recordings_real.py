import json
import shutil

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import RecordingError
from eegcohort.core.study_design import number_visits
from eegcohort.features.recording import measure_recording
from eegcohort.io.channels import place, standard_name
from eegcohort.io.inventory import take_inventory, together
from eegcohort.io.recordings import find_recordings
from eegcohort.pipeline.check import preview
from eegcohort.settings.study import Settings
from tests.eeg_files import read, times, write_clock
from tests.heads import directions, quick_settings

pytestmark = pytest.mark.real_data

LEFT_OUT = {
    "biosemi_73ch": "too short",
    "chtypes_edf": "too short",
    "duplicate_channel_labels": "too short",
    "scan41_short": "unplaceable channels",
    "test": "too short",
    "test_egi": "too short",
    "test_epochs_onefile": "too short",
    "test_old_layout_latin1_software_filter": "too short",
    "test_raw_chanloc_fids": "too short",
    "test_raw_h5": "missing file",
}


def outcomes(folder, attempt):
    kinds = {}
    for found in find_recordings(folder, Settings()).recordings:
        try:
            attempt(found.source, quick_settings())
            kinds[found.name] = None
        except RecordingError as error:
            kinds[found.name] = error.kind
    return kinds


@pytest.mark.parametrize("attempt", [preview, measure_recording])
def test_each_sample_file_is_measured_or_refused_for_its_real_fault(shared, attempt):
    measured = dict.fromkeys(["S001R01", "S001R02", "biosemi_a1_a16", "eeglab_data", "rest_30ch"])
    assert outcomes(shared / "data/formats", attempt) == LEFT_OUT | measured


def test_the_positions_in_a_real_file_alone_find_its_channels_and_its_eye_electrodes(shared):
    info = mne.io.read_raw_eeglab(shared / "data/formats/eeglab_data.set", verbose="error").info
    labels = {f"Ch{number}": label for number, label in enumerate(info.ch_names)}
    mne.rename_channels(info, {label: number for number, label in labels.items()})
    placement = place(info, Settings().recordings)
    assert [labels[number] for number in placement.set_aside] == ["EOG1", "EOG2"]
    truth = directions(standard_name(labels[number]) for number in placement.channels)
    assert (placement.directions * truth).sum(axis=1).min() > np.cos(np.radians(7))


def with_signals(shared, tmp_path, name, settings):
    """The inventory of a set, once a simulated recording lies beside each of its sidecars."""
    root = shutil.copytree(shared / "data/bids-metadata" / name, tmp_path / name, copy_function=shutil.copyfile)
    for folder in [root, *root.rglob("*/")]:
        folder.chmod(0o755)
    for sidecar in root.rglob("*_eeg.json"):
        labels = pd.read_csv(str(sidecar).replace("eeg.json", "channels.tsv"), sep="\t")["name"]
        marked = sidecar.with_name(sidecar.name.replace("eeg.json", "events.tsv")).exists()
        seconds = int(json.loads(sidecar.read_text("utf-8"))["RecordingDuration"]) if marked else 6
        write_clock(sidecar.with_suffix(".edf"), seconds, labels)
    if name == "ds000221":
        for subject in ("sub-010001", "sub-010002"):
            write_clock(root / subject / "eeg" / f"{subject}_task-rest_eeg.edf", 6)
    return take_inventory([root], [], settings)


# For each person: age at the first visit, sex, visits, recordings.
PEOPLE = {
    "ds000221": {"sub-010001": (57.5, "F", 1, 1), "sub-010002": (67.5, "F", 1, 1)},
    "ds003478": {"sub-001": (19, "F", 2, 2), "sub-002": (18, "F", 2, 2)},
    "ds003775": {"sub-001": (29, "F", 1, 1), "sub-002": (29, "F", 2, 2)},
    "ds004148": {"sub-01": (19, "M", 3, 3), "sub-02": (19, "F", 3, 3)},
    "ds004504": {"sub-001": (57, "F", 1, 1), "sub-002": (78, "F", 1, 1)},
    "ds005385": {"sub-001": (60, "F", 2, 4), "sub-002": (67, "M", 1, 2)},
    "ds005505": {"sub-NDARAC904DMU": (11.3386, "F", 1, 1), "sub-NDARAG143ARJ": (7.6648, "M", 1, 1)},
}
LATER_AGES = {"ds003775": 30, "ds005385": 65}
# Read from the sets' events.tsv: the first and last mark of each block, or its cue and the next.
CLOSED = {
    "sub-001_task-Rest_run-01": [(107.99, 174.74), (186.67, 253.42), (347.30, 414.05)],
    "sub-001_task-Rest_run-02": [(16.20, 82.95), (273.21, 339.96)],
    "sub-002_task-Rest_run-01": [(1.12, 67.87), (257.23, 323.98), (415.31, 482.06)],
    "sub-002_task-Rest_run-02": [(130.32, 197.07), (208.90, 275.65)],
    "sub-NDARAC904DMU_task-RestingState": [(67.84 + 60 * block, 107.84 + 60 * block) for block in range(5)],
    "sub-NDARAG143ARJ_task-RestingState": [(100.95 + 60 * block, 140.95 + 60 * block) for block in range(5)],
}


@pytest.mark.parametrize("name", PEOPLE)
def test_each_openneuro_set_gives_its_ages_sexes_visits_and_eyes_closed_time(shared, tmp_path, name):
    settings = Settings(recordings={"settle_seconds": 0, "runs": "apart"})
    inventory = with_signals(shared, tmp_path, name, settings)
    rows = number_visits(inventory.recordings)
    people = rows.groupby("subject_id").agg({"age": "min", "sex": "first", "visit": "max", "source": "size"})
    assert {subject: tuple(row) for subject, *row in people.itertuples()} == PEOPLE[name]
    if name in LATER_AGES:
        assert rows.loc[rows["visit"] == 2, "age"].to_numpy() == pytest.approx(LATER_AGES[name], abs=0.01)
    for source in inventory.sources.values():
        signal, stem = source.read(settings), source.path.name.removesuffix("_eeg.edf")
        assert set(TEN_TWENTY) <= set(signal.channels)
        assert "open" not in stem.lower()
        expected = CLOSED[stem] if name in ("ds003478", "ds005505") else [(0, 6)]
        np.testing.assert_allclose(times(signal), expected, atol=0.6)  # a block runs one mark past its last


def only_signal(path, **recordings):
    return read(path, recordings={"settle_seconds": 0, **recordings})


@pytest.mark.parametrize(
    ("native", "export", "step"), [("MB0400FU.EEG", "MB0400FU.EDF", 0.1), ("test_CA_208.cnt", "test_CA_208.vhdr", 0.01)]
)
def test_a_vendors_file_gives_the_samples_of_its_export(shared, native, export, step):
    ours, theirs = (only_signal(shared / "data/vendor-formats" / name) for name in (native, export))
    assert ours.restored == ("CPz" if native.endswith(".cnt") else None)  # the export does not name its reference
    assert (ours.channels[: len(theirs.channels)], ours.sfreq) == (theirs.channels, theirs.sfreq)
    assert set(TEN_TWENTY) <= set(ours.channels)
    np.testing.assert_allclose(ours.data[: len(theirs.data)], theirs.data, atol=step, rtol=0)


@pytest.mark.parametrize("person", [2, 3])
def test_a_headsets_csv_gives_the_samples_of_its_edf(shared, person):
    signal = only_signal(shared / f"data/headset-csv/signal-{person}.csv.gz", sampling_rate=128)
    edf = edfio.read_edf(shared / f"data/headset/gb0{person}.edf")
    assert signal.channels == edf.labels
    for ours, theirs in zip(signal.data, edf.signals, strict=True):
        step = np.ptp(theirs.physical_range) / np.ptp(np.array(theirs.digital_range, float))
        np.testing.assert_allclose(ours[: len(theirs.data)], theirs.data, atol=step, rtol=0)


def test_a_pattern_gives_the_clinic_its_groups_without_a_table(shared):
    given = {"pattern": "{group}S{subject}{condition}", "codes": {"group": {"H": "Healthy", "MDD": "MDD"}}}
    inventory = take_inventory([shared / "data/clinic"], [], Settings(recordings=given))
    found = together(inventory.both()).recordings.set_index("subject_id")["subject_group"]
    listed = pd.read_csv(shared / "data/clinic/participants.csv", index_col=0)["group"]
    assert (found == "Healthy").to_dict() == (listed == "Healthy").to_dict()
