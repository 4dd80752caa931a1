import json
import re

import mne_bids
import numpy as np
import pytest

from eegcohort.core.catalog import TEN_TWENTY, THIRTY_TWO, standard_directions
from eegcohort.core.errors import InputError
from eegcohort.io.recordings import find_recordings
from eegcohort.pipeline.check import preview
from eegcohort.settings.study import Settings
from tests.eeg_files import SFREQ, as_raw, noise, read, refusal_of, times, write, write_clock


def recording(root, task="rest", subject="01", **options):
    return write_clock(root / f"sub-{subject}/eeg/sub-{subject}_task-{task}_eeg.edf", 40, **options)


def tsv(path, *rows, encoding="utf-8"):
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows), encoding)


@pytest.mark.parametrize("form", ["EDF", "BrainVision", "EEGLAB"])
def test_a_set_that_mne_bids_wrote_reads_as_mne_bids_reads_it(tmp_path, form):
    raw = as_raw(labels=THIRTY_TWO, events=[(2, 22, "eyes closed"), (25, 5, "eyes open")]).set_meas_date(1.6e9)
    raw.set_channel_types({"AF3": "eog"}).info["bads"] = ["P3"]
    place = mne_bids.BIDSPath("01", "b", "rest", run="02", root=tmp_path, datatype="eeg")
    mne_bids.write_raw_bids(raw, place, format=form, allow_preload=True, verbose="error")
    theirs = mne_bids.read_raw_bids(place, verbose="error").pick("eeg")

    found = find_recordings(tmp_path, Settings())
    (file,) = found.recordings
    assert (found.kind, found.participants) == ("BIDS", [tmp_path / "participants.tsv"])
    assert (file.name, file.person, file.session) == ("sub-01_ses-b_task-rest_run-02", "sub-01", "b")
    assert file.facts["date"].startswith(f"{theirs.info['meas_date']:%Y-%m-%d}")
    signal = read(tmp_path)
    assert (list(signal.channels), list(signal.marked_bad)) == (theirs.ch_names, theirs.info["bads"])
    np.testing.assert_allclose(signal.data, theirs.get_data(units="uV")[:, 3 * SFREQ : 24 * SFREQ], atol=1e-9)


def test_other_tasks_conditions_and_derivatives_are_passed_over(tmp_path):
    for task in ("EyesClosed", "EyesOpen", "oddball", "rest_acq-EO"):
        recording(tmp_path, task)
    recording(tmp_path / "derivatives", "EyesClosed")
    found = find_recordings(tmp_path, Settings(cohort={"condition": "eyes-closed"}))
    assert [file.name for file in found.recordings] == ["sub-01_task-EyesClosed"]
    assert [reason[:22] for _, reason in found.passed_over] == [
        "The derivatives folder",
        "Its name says eyes ope",
        'Its task, "oddball", i',
        "Its name says eyes ope",
    ]
    chosen = find_recordings(
        tmp_path, Settings(cohort={"condition": "eyes-closed"}, recordings={"tasks": ["Oddball", "rest"]})
    )
    assert [file.name for file in chosen.recordings] == ["sub-01_task-oddball"]


def test_the_description_of_a_resting_task_gives_its_condition(tmp_path):
    recording(tmp_path)
    (tmp_path / "task-rest_eeg.json").write_text(json.dumps({"Instructions": "Keep your eyes open."}), "utf-8-sig")
    assert (
        "description of its task says eyes open"
        in find_recordings(tmp_path, Settings(cohort={"condition": "eyes-closed"})).passed_over[0][1]
    )


def test_events_json_gives_the_meaning_of_codes_and_the_table_corrects_the_file(tmp_path):
    path = recording(tmp_path, events=[(1, 0, "eyes closed")])
    levels = {"value": {"Levels": {"20": "Told to open the eyes", "30": "Told to close the eyes"}}}
    (tmp_path / "task-rest_events.json").write_text(json.dumps(levels))
    before = find_recordings(tmp_path, Settings()).recordings[0].source.content_key()
    tsv(path.with_name("sub-01_task-rest_events.tsv"), ("onset", "duration", "value"), ("9,5", "n/a", 30), (35, 0, 20))
    np.testing.assert_allclose(times(read(tmp_path)), [(10.5, 35)], atol=0.01)
    assert find_recordings(tmp_path, Settings()).recordings[0].source.content_key() != before


@pytest.mark.parametrize(
    ("column", "start", "stop"),
    [("Trial Type", "EC", "EO"), ("eye_state", "closed", "open"), ("stim_file", "close_eyes.wav", "open_eyes.wav")],
)
def test_any_column_of_the_events_can_give_the_state_of_the_eyes(tmp_path, column, start, stop):
    recording(tmp_path)
    tsv(tmp_path / "events.tsv", ("Onset", column), (4, start), (30, stop))
    np.testing.assert_allclose(times(read(tmp_path)), [(5, 30)], atol=0.01)


@pytest.mark.parametrize("content", ["", "onset\tduration\n", "onset\tduration\ttrial_type\nn/a\tn/a\tn/a\n"])
def test_an_events_table_without_events_is_no_fault(tmp_path, content):
    recording(tmp_path).with_name("sub-01_task-rest_events.tsv").write_text(content)
    assert read(tmp_path).data.shape == (19, 40 * SFREQ)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_nearest_channels_table_gives_types_bads_and_units(tmp_path, encoding):
    path = write(tmp_path / "sub-01/eeg/sub-01_task-rest_eeg.set", noise() / 1000)
    tsv(tmp_path / "channels.tsv", ("name", "type"), ("O1", "ECG"), ("O2", "EEG"))
    rows = [(name.upper(), "eeg", "mV", "BAD" if name == "Cz" else "good") for name in TEN_TWENTY[1:]]
    header = ("Name", "Type", "Units", "Status")
    tsv(path.with_name("sub-01_channels.tsv"), header, ("Fp1", "VEOG", "µV", "n/a"), *rows, encoding=encoding)
    signal = read(tmp_path)
    assert (signal.channels, signal.marked_bad) == (TEN_TWENTY[1:], ("Cz",))
    np.testing.assert_allclose(signal.data, noise()[1:], atol=1e-4)


def test_channels_tsv_names_channels_that_the_file_only_numbers(tmp_path):
    recording(tmp_path, labels=[str(number) for number in range(19)])
    tsv(tmp_path / "channels.tsv", ("name", "type"), *((name, "EEG") for name in TEN_TWENTY))
    assert read(tmp_path).channels == TEN_TWENTY
    recording(tmp_path, labels=["EEG O2", *map(str, range(18))])
    assert "has Fp1 where the file has EEG O2" in refusal_of(read, tmp_path).reason


@pytest.mark.parametrize(("system", "axes", "signs"), [("CapTrak", [0, 1, 2], 1), ("EEGLAB", [1, 0, 2], [1, -1, 1])])
def test_electrodes_tsv_places_channels_in_its_own_axes(tmp_path, system, axes, signs):
    labels = [f"Ch{number}" for number in range(32)]
    truth = np.array([standard_directions()[name] for name in THIRTY_TWO])
    folder = recording(tmp_path, labels=labels).parent
    rows = ((label, *point) for label, point in zip(labels, 90 * truth[:, axes] * signs, strict=True))
    tsv(folder / f"sub-01_space-{system}_electrodes.tsv", ("name", "x", "y", "z"), *rows)
    (folder / f"sub-01_space-{system}_coordsystem.json").write_text(json.dumps({"EEGCoordinateSystem": system}))
    np.testing.assert_allclose(read(tmp_path).directions, truth, atol=1e-6)


def test_a_bad_sidecar_costs_only_its_recording(tmp_path):
    tsv(recording(tmp_path).with_name("sub-01_task-rest_channels.tsv"), ("label", "type"), ("Fp1", "EEG"))
    tsv(recording(tmp_path, subject="02").parents[1] / "sub-02_scans.tsv", ("file", "acq_time"), ("x", "2020"))
    found = find_recordings(tmp_path, Settings())
    first, second = (file.source for file in found.recordings)
    assert "channels.tsv has no column name" in refusal_of(preview, first, Settings()).reason
    assert preview(second, Settings()).seconds == 40
    assert "sub-02_scans.tsv has no column filename" in found.notes[0]


def test_one_file_of_a_set_keeps_its_sidecars_and_two_sets_are_not_mixed(tmp_path):
    path = recording(tmp_path / "a")
    tsv(tmp_path / "a/participants.tsv", ("participant_id", "age"), ("sub-01", 30))
    assert find_recordings(path, Settings()).participants == [tmp_path / "a/participants.tsv"]
    recording(tmp_path / "b")
    with pytest.raises(InputError, match="2 BIDS data sets"):
        find_recordings(tmp_path, Settings())


@pytest.mark.parametrize("column", ["value", "phase"])
def test_another_column_can_say_that_a_row_is_an_end(tmp_path, column):
    recording(tmp_path)
    rows = [(4, "eyes_closed", "start"), (9, "cough", "start"), (11, "cough", "end"), (30, "eyes_closed", "End")]
    tsv(tmp_path / "events.tsv", ("onset", "trial_type", column), *rows)
    for recordings in ({}, {"start_events": ["eyes_closed"]}):
        np.testing.assert_allclose(times(read(tmp_path, recordings=recordings)), [(5, 30)], atol=0.01)


@pytest.mark.parametrize("cutoffs", [(4, 40), (40, 4)])
def test_the_cutoffs_of_the_scalp_channels_give_the_passband(tmp_path, cutoffs):
    recording(tmp_path, labels=[*TEN_TWENTY, "chin"])
    rows = [(name, "EEG", *cutoffs) for name in TEN_TWENTY]
    tsv(tmp_path / "channels.tsv", ("name", "type", "low_cutoff", "high_cutoff"), *rows, ("chin", "EMG", 10, 30))
    assert read(tmp_path).passband == (4, 40)


def test_filters_and_the_reference_are_inherited_from_eeg_json(tmp_path):
    path = recording(tmp_path)
    (tmp_path / "task-rest_eeg.json").write_text(json.dumps({"EEGReference": "FCz"}))
    path.with_suffix(".json").write_text(json.dumps({"SoftwareFilters": {"Highpass": {"cutoff (Hz)": 2, "order": 4}}}))
    signal = read(tmp_path)
    assert (signal.passband, signal.reference, signal.restored) == ((2, 64), ("FCz",), "FCz")


def test_an_event_without_an_onset_is_noted(tmp_path):
    recording(tmp_path, "restEC")
    tsv(tmp_path / "events.tsv", ("onset", "trial_type"), ("n/a", "eyes open"))
    assert read(tmp_path).notes == ("Not used, having no onset: 1 row of its events.tsv.",)


def test_the_unused_part_of_a_cap_is_dropped_and_a_failed_electrode_stays_bad(tmp_path):
    data = noise(32)
    data[19:] = 0
    write(tmp_path / "sub-01/eeg/sub-01_task-rest_eeg.edf", data, THIRTY_TWO)
    rows = [(name, "good" if name in TEN_TWENTY[1:] else "bad") for name in THIRTY_TWO]
    tsv(tmp_path / "channels.tsv", ("name", "status"), *rows)
    signal = read(tmp_path)
    assert (signal.channels, signal.marked_bad) == (TEN_TWENTY, ("Fp1",))


@pytest.mark.parametrize("depth", [300, 50_000])
@pytest.mark.parametrize("kind", ["eeg.json", "events.json"])
def test_a_sidecar_nested_beyond_reason_refuses_only_its_recording(tmp_path, depth, kind):
    recording(tmp_path).with_name(f"sub-01_task-rest_{kind}").write_text('{"TaskName":' * depth + "1" + "}" * depth)
    recording(tmp_path, subject="02")
    first, second = (file.source for file in find_recordings(tmp_path, Settings()).recordings)
    assert f"Its {kind} is not valid JSON: recursion limit" in refusal_of(first.read, Settings()).reason
    assert second.read(Settings()).channels == TEN_TWENTY


FILTERED = '"SoftwareFilters": {"Highpass": {"cutoff (Hz)": 4}}'


def test_filters_are_read_from_a_sidecar_in_a_code_page(tmp_path):
    recording(tmp_path).with_suffix(".json").write_bytes(f'{{"InstitutionName": "脳機能", {FILTERED}}}'.encode("cp932"))
    assert read(tmp_path).passband == (4, 64)


@pytest.mark.parametrize(
    "content",
    [
        "{" + FILTERED[:-3],
        '{"Instructions": "Say "go" and open your eyes"}',
        '{"Instructions": "eyes open",}',
        f'{{"TaskName": "rest"\n{FILTERED[:-1]},}},}}',
        f'{{"Path": "C:\\data", // by hand\n{FILTERED}, "Manufact',
    ],
)
def test_a_damaged_sidecar_refuses_the_recording_and_says_where(tmp_path, content):
    recording(tmp_path).with_suffix(".json").write_text(content)
    assert re.search(r"Its eeg.json is not valid JSON: .* at line \d+ column \d+", refusal_of(read, tmp_path).reason)


def test_a_sidecar_in_a_code_page_gives_the_condition(tmp_path):
    recording(tmp_path).with_suffix(".json").write_bytes('{"Instructions": "開眼"}'.encode("cp932"))
    assert not find_recordings(tmp_path, Settings(cohort={"both_conditions": False})).recordings
