"""Sound files that are easily misread. All signals are simulated."""

import json

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import InputError
from eegcohort.core.notes import is_warning
from eegcohort.features.recording import measure_signal
from eegcohort.io.channels import standard_name
from eegcohort.io.eeg.events import trigger_events
from eegcohort.io.inventory import take_inventory
from eegcohort.preprocessing.segments import screen
from eegcohort.settings.study import Settings
from tests.eeg_files import SFREQ, as_raw, noise, read, refusal_of, write
from tests.heads import potentials, quick_settings, record

MUSE = ("TP9", "AF7", "AF8", "TP10")
DATA = noise(8, 30)
TIMES = 1.7e9 + np.arange(DATA.shape[1]) // 12 * 12 / SFREQ  # stamped a packet at a time


def clock(form):
    return pd.to_datetime(TIMES, unit="s").strftime(form)


def test_openbci_states_its_rate_and_the_settings_name_its_numbered_channels(tmp_path):
    rows = pd.DataFrame(DATA.T).add_prefix(" EXG Channel ")
    rows.insert(0, "Sample Index", np.arange(len(rows)) % 256)
    rows = rows.assign(**{f" Accel Channel {n}": 0.0 for n in range(12)}, Timestamp=TIMES, Formatted=clock("%F %T.%f"))
    head = f"%OpenBCI Raw EXG Data\n%Number of channels = 8\n%Sample Rate = {SFREQ} Hz\n%Board = Cyton\n"
    (tmp_path / "p1_EC.txt").write_text(head + rows.to_csv(index=False))
    assert "recordings.channels" in refusal_of(read, tmp_path).reason
    signal = read(tmp_path, recordings={"channels": TEN_TWENTY[:8]})
    assert (signal.channels, signal.sfreq, len(signal.stretches)) == (TEN_TWENTY[:8], SFREQ, 1)
    np.testing.assert_allclose(signal.data, DATA)


@pytest.mark.parametrize("stamps", [TIMES, TIMES * 1000, TIMES - TIMES[0], clock("%F %T.%f"), clock("%T.%f")])
def test_time_stamps_give_the_rate_and_rows_of_events_are_no_gaps(tmp_path, stamps):
    rows = pd.DataFrame(DATA[:4].T, columns=MUSE).add_prefix("RAW_").assign(TimeStamp=stamps)
    head, *lines = rows.to_csv(index=False).splitlines()
    for at, label in ((10 * SFREQ, "eyes closed"), (500, "/muse/elements/blink"), (0, "/muse/event/connected")):
        lines.insert(at, f",,,,{stamps[at]},{label}")
    (tmp_path / "p1.csv").write_text("\n".join([f"{head},Elements", *lines]))
    signal = read(tmp_path)
    assert (signal.channels, signal.sfreq, signal.onsets) == (MUSE, SFREQ, (11,))
    np.testing.assert_allclose(signal.data, DATA[:4, 11 * SFREQ :])


def test_emotivs_first_line_gives_the_labels_and_the_rate(tmp_path):
    head = f"title:x, recorded:01.02.19 10.11.12, sampling:{SFREQ}, labels:{' '.join(TEN_TWENTY[:8])}, samples:99\n"
    (tmp_path / "p1_EC.csv").write_text(head + pd.DataFrame(DATA.T).to_csv(index=False, header=False))
    signal = read(tmp_path)
    assert (signal.channels, signal.sfreq) == (TEN_TWENTY[:8], SFREQ)


@pytest.mark.parametrize("label", ["T7/T3", "T3/T7", "EEG T7 (T3)", "T3-T7", "T3\\T7", "T7|T3", "EEG T7/T3-REF"])
def test_a_label_may_give_both_names_of_an_electrode(label):
    assert (standard_name(label), standard_name("T7/T5")) == ("T7", None)


@pytest.mark.parametrize(("idle", "held"), [(0x1CFF00, False), (0xFF00, True), (0x80, False), (0, True)])
def test_trigger_lines_that_stay_high_are_no_part_of_a_code(idle, held):
    codes = np.repeat([21, 23], 500) * (held or np.arange(1000) % 500 < 5)
    raw = mne.io.RawArray([codes + idle], mne.create_info(["Status"], SFREQ, "stim"), verbose="error")
    assert [event.label for event in trigger_events(raw)] == ["21", "23"]


@pytest.mark.parametrize("name", ["p1_EC-epo.fif", "p1_EC.set"])
def test_samples_that_epochs_share_count_once(tmp_path, name):
    raw = as_raw(noise(seconds=12))
    epochs = mne.make_fixed_length_epochs(raw, 4, overlap=3, preload=True, verbose="error")
    epochs.apply_baseline((None, None), verbose="error")
    (epochs.save if name.endswith(".fif") else epochs.export)(tmp_path / name, verbose="error")
    signal = read(tmp_path)
    assert len(signal.stretches) == 1
    np.testing.assert_allclose(np.diff(signal.data), np.diff(raw.get_data()) * 1e6, atol=1e-3)


def eeglab(path, data, **more):
    labels = np.array([(name,) for name in TEN_TWENTY], [("labels", "O")])
    sizes = dict(zip(("nbchan", "pnts", "trials"), (*data.shape, 1), strict=False))
    scipy.io.savemat(path, {"EEG": {"data": data, "srate": SFREQ, "chanlocs": labels, "event": [], **sizes, **more}})
    return path


def test_eeglab_epochs_need_no_events_and_an_event_needs_no_time(tmp_path):
    data = noise(seconds=10)
    signal = read(eeglab(tmp_path / "a.set", np.stack(np.split(data, 5, axis=1), axis=2)))
    assert len(signal.stretches) == 5
    np.testing.assert_allclose(signal.data, data)
    events = np.array([("eyes closed", 1 + 2 * SFREQ), ("note", np.empty((0, 0)))], [("type", "O"), ("latency", "O")])
    signal = read(eeglab(tmp_path / "b.set", data, event=events))
    assert signal.onsets == (3,) and "having no time: 1 event" in signal.notes[0]


def test_a_layout_that_is_not_read_is_named_and_not_called_damaged(tmp_path):
    path = write(tmp_path / "p1.vhdr")
    text = path.read_text("utf-8").replace("=BINARY", "=ASCII").replace("=MULTIPLEXED", "=VECTORIZED")
    path.write_text(text, "utf-8")
    error = refusal_of(read, path)
    assert error.kind == "not supported" and "vectorized" in error.reason and "damaged" not in error.reason


def test_events_that_cannot_be_read_never_leave_the_whole_file_to_one_condition(tmp_path):
    label = "oči zavřené".encode("cp1250")
    path = write(tmp_path / "p1.edf", events=[(10, 0, "#" * len(label))])
    path.write_bytes(path.read_bytes().replace(b"#" * len(label), label))
    assert "recordings.encoding" in refusal_of(read, path).reason
    assert read(path, recordings={"encoding": "cp1250"}).onsets == (11,)
    write(tmp_path / "p2.vhdr").with_suffix(".vmrk").unlink()
    assert ".vmrk" in refusal_of(read, tmp_path / "p2.vhdr").reason


def test_an_assumed_condition_is_a_warning_with_the_codes_and_the_settings(tmp_path):
    path = write(tmp_path / "p1.edf", events=[(5, 0, "S 21"), (9, 0, "Anna coughs")])
    [note] = read(path).notes
    assert is_warning(note) and "S 21" in note and "start_events" in note and "Anna" not in note
    assert not read(path, recordings={"tasks": ["*"]}).notes


def test_coarse_steps_are_no_clipping_and_clipping_still_is(tmp_path):
    data = record(potentials(0, 60, SFREQ), sfreq=SFREQ).data
    step = data.std() / 1.5
    signals = [
        edfio.EdfSignal(row, SFREQ, label=name, physical_dimension="uV", physical_range=(-32768 * step, 32767 * step))
        for name, row in zip(TEN_TWENTY, data, strict=True)
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    found = screen(read(tmp_path / "a.edf"), Settings().cleaning)
    assert not found.clipped and any("steps of" in note for note in found.notes)
    clipped = np.clip(np.round(3 * data / step), -6, 6) * step
    assert screen(read(write(tmp_path / "b.edf", clipped)), Settings().cleaning).clipped


@pytest.mark.parametrize("marked", [False, True])
def test_a_headset_of_four_with_one_dead_channel_is_measured_on_three(tmp_path, marked):
    raw = as_raw(noise(4, 60) * [[1], [1], [1], [0]], MUSE)
    raw.info["bads"] = ["TP10"] * marked
    raw.save(tmp_path / "p1_EC_raw.fif", verbose="error")
    features = measure_signal(read(tmp_path), quick_settings()).features
    assert [f"power_alpha_{name}" in features for name in MUSE] == [True, True, True, False]


def bids(root, labels=TEN_TWENTY, **files):
    write(root / "sub-01/ses-1/eeg/sub-01_ses-1_task-restEC_eeg.edf", labels=labels)
    for name, content in files.items():
        path = root / name.replace("__", "/").replace("_tsv", ".tsv").replace("_json", ".json")
        path.parent.mkdir(exist_ok=True)
        path.write_text(content.replace(",", "\t").replace("|", "\n") if "tsv" in name else json.dumps(content))
    return root


@pytest.mark.parametrize("others", [["Status"], ["EXG1", "EXG2", "Status"]])
def test_channels_tsv_may_omit_what_is_no_eeg(tmp_path, others):
    labels = [*(f"A{n}" for n in range(1, 17)), *others]
    assert read(bids(tmp_path, labels, channels_tsv="|".join(["name", *TEN_TWENTY[:16]]))).channels == TEN_TWENTY[:16]
    assert (
        refusal_of(read, bids(tmp_path, labels, channels_tsv="|".join(["name", *TEN_TWENTY[:9]]))).kind == "bad sidecar"
    )


def test_channels_tsv_may_spell_a_name_otherwise(tmp_path):
    labels = [f"EEG {name}-REF".replace("T7", "T3") for name in TEN_TWENTY]
    assert read(bids(tmp_path, labels, channels_tsv="name,status|T7,bad|Cz,good")).marked_bad == ("T7",)


def test_a_sidecar_divides_a_file_into_epochs(tmp_path):
    assert len(read(bids(tmp_path, eeg_json={"RecordingType": "epoched", "EpochLength": 2})).stretches) == 15
    assert "EpochLength" in refusal_of(read, bids(tmp_path, eeg_json={"RecordingType": "epoched"})).reason


def test_sessions_json_and_phenotype_describe_the_people(tmp_path):
    files = {
        "sub-01__sub-01_sessions_tsv": "session_id,age|ses-1,30",
        "sessions_json": {"age": {"Units": "months"}},
        "phenotype__bdi_tsv": "participant_id,total,date|sub-01,12,2001-01-01",
        "phenotype__stai_tsv": "participant_id,total,trait|sub-01,40,3",
        "phenotype__broken_tsv": "item,text|1,a",
    }
    inventory = take_inventory([bids(tmp_path, **files)], [], Settings())
    assert (inventory.recordings["age"][0], inventory.recordings["date"].isna().all()) == (2.5, True)
    assert inventory.attributes.iloc[0].to_dict() == {"bdi_total": 12, "stai_total": 40, "trait": 3}
    assert [note.code for note in inventory.notes if is_warning(note)] == ["table_unused"]


@pytest.mark.parametrize("name", ["participants.tsv", "participants.json", "sessions.json"])
def test_a_table_or_key_that_was_never_fetched_is_not_passed_over(tmp_path, name):
    bids(tmp_path, participants_tsv="participant_id,age|sub-01,30", sessions_tsv="session_id,x|ses-1,1")
    (tmp_path / name).unlink(missing_ok=True)
    (tmp_path / name).symlink_to(".git/annex/objects/none")
    with pytest.raises(InputError, match="datalad get"):
        take_inventory([tmp_path], [], Settings())


@pytest.mark.parametrize("form", ["%T", "%d/%m/%Y %T.%f", "%Y/%m/%d %T.%f", "%T:%f", "%I:%M:%S.%f %p"])
@pytest.mark.parametrize("start", ["12:59:50", "23:59:50"])
def test_any_clock_gives_the_rate_and_no_gap_where_it_starts_again(tmp_path, form, start):
    stamps = pd.Timestamp(f"2024-01-31 {start}") + pd.to_timedelta(np.arange(DATA.shape[1]) / SFREQ, "s")
    pd.DataFrame(DATA.T).assign(at=stamps.strftime(form)).to_csv(tmp_path / "p1_EC.txt", index=False, header=False)
    signal = read(tmp_path, recordings={"channels": [*TEN_TWENTY[:8], ""]})
    assert (signal.sfreq, len(signal.stretches)) == (SFREQ, 1)


def test_the_samples_of_several_people_are_not_one_recording(tmp_path):
    rows = pd.DataFrame(DATA.T, columns=TEN_TWENTY[:8])
    rows.assign(ID=np.repeat(["a", "b"], len(rows) / 2)).to_csv(tmp_path / "all_EC.csv", index=False)
    assert "ID names 2 people" in refusal_of(read, tmp_path, recordings={"sampling_rate": SFREQ}).reason


@pytest.mark.parametrize("labelled", [True, False])
def test_the_numbers_that_pandas_writes_above_a_row_a_channel_are_no_channel(tmp_path, labelled):
    pd.DataFrame(DATA, TEN_TWENTY[:8]).to_csv(tmp_path / "p1_EC.csv", index=labelled)
    signal = read(tmp_path, recordings={"sampling_rate": SFREQ, "channels": () if labelled else TEN_TWENTY[:8]})
    np.testing.assert_allclose(signal.data, DATA)


def test_an_eeglab_data_set_saved_as_mat_keeps_its_events(tmp_path):
    events = np.array([("eyes closed", 1), ("eyes open", 1 + 6 * SFREQ)], [("type", "O"), ("latency", "O")])
    signal = read(eeglab(tmp_path / "p1.mat", noise(seconds=10), event=events).parent)
    assert (signal.onsets, signal.data.shape[1]) == ((1,), 5 * SFREQ)


def test_a_channels_table_may_omit_only_some_channels_that_are_no_eeg(tmp_path):
    path = tmp_path / "sub-01/eeg/sub-01_task-restEC_eeg.edf"
    path.parent.mkdir(parents=True)
    labels = [*(f"A{n}" for n in range(1, 17)), "EXG1", "EXG2", "EXG3"]
    signals = [
        edfio.EdfSignal(row, SFREQ, label=a, physical_dimension="uV") for a, row in zip(labels, noise(), strict=True)
    ]
    edfio.Edf(signals).write(path)
    rows = ["name\ttype", *(f"{name}\tEEG" for name in TEN_TWENTY[:16]), "HEOG\tEOG"]
    path.with_name("sub-01_task-restEC_channels.tsv").write_text("\n".join(rows))
    assert read(tmp_path).channels == TEN_TWENTY[:16]


def test_some_upper_trigger_lines_may_stay_high_under_long_codes():
    raw = mne.io.RawArray(
        [np.repeat([0, 21, 23], 500) + 0x3E00], mne.create_info(["Status"], SFREQ, "stim"), verbose="error"
    )
    assert [event.label for event in trigger_events(raw)] == ["21", "23"]


def test_an_event_that_may_be_misread_beside_one_that_is_read_is_a_warning(tmp_path):
    signals = [
        edfio.EdfSignal(row, SFREQ, label=a, physical_dimension="uV")
        for a, row in zip(TEN_TWENTY, noise(), strict=True)
    ]
    marks = [edfio.EdfAnnotation(0, None, "Augen geschlossen"), edfio.EdfAnnotation(3, None, "Augen ge#ffnet")]
    content = edfio.Edf(signals, annotations=marks).to_bytes()
    (tmp_path / "p1.edf").write_bytes(content.replace(b"ge#ffnet", "geöffnet".encode("cp850")))
    assert any(is_warning(note) and "recordings.encoding" in note for note in read(tmp_path).notes)
    assert read(tmp_path, recordings={"encoding": "cp850"}).data.shape[1] == 2 * SFREQ


def test_runs_are_pooled_whatever_the_order_of_their_channels(tmp_path):
    for run, (data, order) in enumerate(zip(np.split(DATA, 2, axis=1), (1, -1), strict=True)):
        rows = pd.DataFrame(data.T, columns=TEN_TWENTY[:8]).iloc[:, ::order]
        rows.to_csv(tmp_path / f"p1_EC_run{run}.csv", index=False)
    np.testing.assert_allclose(read(tmp_path, recordings={"sampling_rate": SFREQ}).data, DATA)


def test_a_row_of_an_event_is_no_gap_whatever_its_column_is_called(tmp_path):
    lines = pd.DataFrame(DATA[:4].T, columns=MUSE).assign(Note="").to_csv(index=False).splitlines()
    lines.insert(700, ",,,,blink")
    (tmp_path / "p1_EC.csv").write_text("\n".join(lines))
    assert len(read(tmp_path, recordings={"sampling_rate": SFREQ}).stretches) == 1


def test_one_cell_gives_the_labels_under_any_key_but_only_if_it_has_them_all(tmp_path):
    head, rows = f"fs={SFREQ},Channels={';'.join(TEN_TWENTY[:8])}\n", pd.DataFrame(DATA.T)
    (tmp_path / "p1_EC.csv").write_text(head + rows.to_csv(index=False, header=False))
    assert read(tmp_path).channels == TEN_TWENTY[:8]
    (tmp_path / "p1_EC.csv").write_text(head + rows.assign(more=DATA[0]).to_csv(index=False, header=False))
    assert "recordings.channels" in refusal_of(read, tmp_path).reason


@pytest.mark.parametrize(
    ("entry", "named"),
    [
        ("UseBigEndianOrder=YES", "big-endian"),
        ("DataType=FREQUENCYDOMAIN", "spectra"),
        ("SkipColumns=1", "column of text"),
    ],
)
def test_a_brainvision_layout_that_mne_would_misread_is_named(tmp_path, entry, named):
    path = write(tmp_path / "p1.vhdr")
    path.write_text(path.read_text("utf-8").replace("[Binary Infos]", f"[Binary Infos]\n{entry}"), "utf-8")
    assert named in refusal_of(read, path).reason
