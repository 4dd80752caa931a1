import errno
import itertools
import logging
import pickle
import shutil
import sys
from datetime import UTC, datetime

import edfio
import mne
import numpy as np
import pytest
from eeglabio.raw import export_set
from mffpy import Writer
from mffpy.bin_writer import BinWriter
from scipy.io import loadmat, savemat

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import RecordingError
from eegcohort.io.eeg import signal as signals
from eegcohort.io.recordings import find_recordings
from eegcohort.settings.study import Settings
from tests.eeg_files import (
    SFREQ,
    as_raw,
    noise,
    read,
    refusal_of,
    times,
    write,
    write_clock,
    write_egi,
    write_neuroscan,
    write_xdf,
)

NAMES = ["a.edf", "A.EDF", "a.bdf", "a.vhdr", "a.set", "a.fif", "a.fif.gz"]


def key(path):
    (found,) = find_recordings(path, Settings()).recordings
    return pickle.loads(pickle.dumps(found.source)).content_key()


def with_fdt(path, name):
    """Move the signals of an EEGLAB file into a file of their own."""
    content = {field: value for field, value in loadmat(write(path)).items() if not field.startswith("__")}
    content["data"].T.astype("<f4").tofile(path.parent / name)
    savemat(path, content | {"data": name}, appendmat=False)
    return path


@pytest.mark.parametrize("name", [*NAMES, "a.xdf", "a.cdt"])
def test_each_format_gives_the_microvolts_and_events_that_were_written(tmp_path, name):
    signal = read(write(tmp_path / name, events=[(4, 0, "eyes closed"), (28, 0, "eyes open")]))
    assert (signal.channels, signal.sfreq) == (TEN_TWENTY, SFREQ)
    np.testing.assert_allclose(signal.data, noise()[:, 5 * SFREQ : 28 * SFREQ], atol=0.01)


@pytest.mark.parametrize("name", ["a.vhdr", "a.set", "b.set", "a.fif", "a.fif.gz", "a.cnt", "a.edf", "a.bdf", "a.cdt"])
def test_names_in_capitals_are_read(tmp_path, name):
    path = with_fdt(tmp_path / name, "b.fdt") if name == "b.set" else write(tmp_path / name)
    path.write_bytes(path.read_bytes().replace(b"DF+C", b"DF+D"))
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    np.testing.assert_allclose(read(tmp_path).data, noise(), atol=0.051)


def test_eeglab_in_matlab_7_3_and_with_a_data_file(tmp_path):
    export_set(str(tmp_path / "new.set"), noise() * 1e-6, SFREQ, list(TEN_TWENTY), fmt="v7.3")
    for path in (tmp_path / "new.set", with_fdt(tmp_path / "old.set", "old.fdt")):
        np.testing.assert_allclose(read(path).data, noise(), atol=1e-4)


@pytest.mark.parametrize("name", ["a.set", "a-epo.fif"])
def test_epochs_stay_apart_and_keep_their_condition(tmp_path, name):
    events = np.column_stack([np.arange(10) * 3 * SFREQ, np.zeros(10, int), [1, 1, 2, 1, 2, 2, 1, 1, 1, 2]])
    epochs = mne.Epochs(as_raw(), events, {"EC": 1, "EO": 2}, 0, 3 - 1 / SFREQ, None, preload=True, verbose="error")
    (epochs.export if name == "a.set" else epochs.save)(tmp_path / name, verbose="error")
    signal = read(tmp_path / name)
    assert [stop - start for start, stop in signal.stretches] == [3 * SFREQ] * 6
    np.testing.assert_allclose(signal.data, np.hstack(epochs["EC"].get_data()) * 1e6, atol=1e-4)


@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize("channels", [18, 19])
def test_neuroscan_is_read_at_its_own_sample_width(tmp_path, width, channels):
    path = write_neuroscan(tmp_path / "a.cnt", noise(channels), TEN_TWENTY[:channels], width)
    np.testing.assert_allclose(read(path).data, noise(channels), atol=0.051)


def test_egi_in_both_of_its_formats(tmp_path):
    data = noise(128, 6)
    simple = write_egi(tmp_path / "a.raw", data)
    signal = read(simple)
    np.testing.assert_allclose(signal.data[signal.channels.index("O1")], data[69], atol=1e-4)

    block = BinWriter(sampling_rate=SFREQ, data_type="EEG")
    block.add_block(np.vstack([data, 0 * data[:1]]).astype(np.float32))
    writer = Writer(str(tmp_path / "b.mff"))
    writer.addxml("fileInfo", recordTime=datetime(2020, 1, 1, 12, 0, 0, 1, UTC))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 128 1.0")
    writer.addbin(block)
    writer.write()
    signal = read(tmp_path / "b.mff")
    np.testing.assert_allclose(signal.data[signal.channels.index("O1")], data[69], atol=1e-4)
    assert "Cz" in signal.channels
    assert key(tmp_path / "b.mff") != key(simple)


def test_renamed_brainvision_files_still_belong_together(tmp_path):
    write(tmp_path / "old.vhdr", events=[(9, 0, "EC")])
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_stem("new"))
    assert read(tmp_path).data.shape == (19, 20 * SFREQ)


def test_a_fif_file_in_parts_is_one_recording(tmp_path):
    as_raw(noise(seconds=200)).save(tmp_path / "a_raw.fif", split_size="2MB", verbose="error")
    assert read(tmp_path).data.shape == (19, 200 * SFREQ)
    before = key(tmp_path)
    (tmp_path / "a_raw-1.fif").unlink()
    assert key(tmp_path) != before
    assert refusal_of(read, tmp_path).kind == "missing file"


def test_gaps_in_an_edf_file_divide_it_and_move_its_events(tmp_path):
    path = write_clock(tmp_path / "a.edf", 30, events=[(4, 0, "EC"), (25, 0, "EO")])
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in range(20, 30):  # a pause of 50 s
        content = content.replace(b"+%d\x14" % second, b"+%d\x14" % (second + 50))
    path.write_bytes(content.replace(b"+25\x15", b"+75\x15"))
    np.testing.assert_allclose(times(read(path)), [(5, 20), (20, 25)], atol=0.01)


def test_edf_annotations_may_be_in_a_code_page(tmp_path):
    path = write_clock(tmp_path / "a.edf", 30, events=[(4, 0, "Augen zu"), (25, 0, "Augen ge#ffnet")])
    path.write_bytes(path.read_bytes().replace(b"ge#ffnet", b"ge\xf6ffnet"))
    np.testing.assert_allclose(times(read(path)), [(5, 25)], atol=0.01)


def test_codes_on_a_trigger_channel_can_mark_the_condition(tmp_path):
    data = noise(20)
    data[0], data[19] = np.arange(30 * SFREQ) / SFREQ, 0
    data[19, 3 * SFREQ], data[19, 26 * SFREQ] = 11e6, 12e6
    raw = as_raw(data, [*TEN_TWENTY, "STI"]).set_channel_types({"STI": "stim"}, on_unit_change="ignore")
    raw.crop(1).save(tmp_path / "a_raw.fif", verbose="error")
    signal = read(tmp_path, recordings={"start_events": ["11"], "stop_events": ["12"]})
    np.testing.assert_allclose(times(signal), [(4, 26)], atol=0.01)


@pytest.mark.parametrize(("factor", "unit"), [(1, ""), (1, "V"), (1e-6, "uV")])
def test_amplitudes_off_by_a_million_are_corrected_and_noted(tmp_path, factor, unit):
    signal = read(write(tmp_path / ("a.edf" if factor == 1 else "a.set"), factor * noise(), unit=unit))
    np.testing.assert_allclose(signal.data, noise(), atol=0.01)
    assert any("recordings.scale" in note for note in signal.notes)


def test_amplitudes_off_by_a_thousand_wait_for_the_setting(tmp_path):
    path = write(tmp_path / "oslo_1.edf", unit="mV")
    error = refusal_of(read, path)
    assert (error.kind, "= 0.001" in error.reason) == ("implausible amplitude", True)
    signal = read(path, recordings={"scale": {"bergen*": 5, "oslo*": 0.001}})
    np.testing.assert_allclose(signal.data, noise(), atol=0.01)


def test_offsets_mains_and_dead_channels_are_no_unit_error(tmp_path):
    data = noise() + 2e4 + 3e3 * np.sin(2 * np.pi * 50 * np.arange(30 * SFREQ) / SFREQ)
    data[:4], data[4] = 0, np.nan
    np.testing.assert_allclose(read(write(tmp_path / "a.fif", data)).data, data, rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("share", [0, 0.002, 0.5])
def test_a_file_cut_short_is_refused(tmp_path, name, share):
    path = write(tmp_path / name)
    path.write_bytes(path.read_bytes()[: round(share * path.stat().st_size)])
    error = refusal_of(read, path)
    assert error.kind in ("empty file", "truncated", "damaged file", "mislabelled")
    assert "again" in error.reason
    assert str(tmp_path) not in error.reason


@pytest.mark.parametrize("name", ["a.edf", "a.vhdr", "a.cnt", "a.raw"])
def test_a_scrambled_header_gives_a_signal_or_a_reason(tmp_path, name):
    path = tmp_path / name
    if name == "a.cnt":
        write_neuroscan(path, noise(seconds=6), TEN_TWENTY, 2)
    elif name == "a.raw":
        write_egi(path, noise(32, 6))
    else:
        write(path, noise(seconds=6))
    whole, rng, outcomes = np.fromfile(path, np.uint8), np.random.default_rng(0), set()
    for _ in range(20):
        content = whole.copy()
        places = rng.integers(8, min(36 if name == "a.raw" else 2400, len(whole)), 2 if name == "a.raw" else 25)
        content[places] = rng.integers(0, 256, len(places))
        content.tofile(path)
        try:
            outcomes.add(type(read(path)).__name__)
        except RecordingError as error:
            assert str(tmp_path) not in error.reason
            outcomes.add(error.kind)
    assert outcomes - {"Signal"}


@pytest.mark.parametrize("name", ["a.eeg", "a.fdt"])
def test_a_data_file_that_is_cut_short_empty_or_missing_is_named(tmp_path, name):
    path = write(tmp_path / "a.vhdr") if name == "a.eeg" else with_fdt(tmp_path / "a.set", name)
    path.write_bytes(path.read_bytes().replace(b"NumberOfChannels", b"DataPoints=3840\nNumberOfChannels"))
    data, before = tmp_path / name, key(path)
    data.write_bytes(data.read_bytes()[:100_001])
    assert key(path) != before
    assert refusal_of(read, path).kind == "truncated"
    data.write_bytes(b"")
    assert refusal_of(read, path).kind == "empty file"
    data.unlink()
    assert name in refusal_of(read, path).reason


def test_a_brainvision_file_of_no_stated_length_that_ends_within_a_sample_is_noted(tmp_path):
    path, data = write(tmp_path / "a_EC.vhdr"), tmp_path / "a_EC.eeg"
    assert read(path).notes == ()
    data.write_bytes(data.read_bytes()[:200_000])
    assert "may be cut short" in read(path).notes[0]


def test_a_mislabelled_file_is_told_its_real_format(tmp_path):
    assert "Rename it to .bdf" in refusal_of(read, write(tmp_path / "a.bdf").rename(tmp_path / "a.edf")).reason


def test_content_that_was_never_fetched_is_told_from_damage(tmp_path):
    (tmp_path / "a.edf").symlink_to(tmp_path / "annex")
    (tmp_path / "b.set").write_text("version https://git-lfs.github.com/spec/v1\n")
    assert [found.refusal.kind for found in find_recordings(tmp_path, Settings()).recordings] == ["not downloaded"] * 2


@pytest.mark.parametrize("birth", ["02-MAY-1951", "1951-05-02", "02-MAI-1951"])
def test_a_name_and_birth_date_in_the_header_go_nowhere(tmp_path, birth, caplog, capfd, recwarn):
    path = write(tmp_path / "a.edf")
    content = bytearray(path.read_bytes())
    content[8:88] = f"MCH-0234567 F {birth} Ada_Lovelace".ljust(80).encode()
    path.write_bytes(content)
    with caplog.at_level(logging.DEBUG):
        shown = repr([find_recordings(path, Settings()), read(path).notes])
    shown += caplog.text + "".join(capfd.readouterr()) + repr([str(warning) for warning in recwarn])
    assert "Lovelace" not in shown
    assert birth not in shown


def test_the_key_follows_the_content_and_not_the_place(tmp_path):
    path = with_fdt(tmp_path / "one" / "a.set", "other.fdt")
    before = key(path)
    assert key(shutil.copytree(tmp_path / "one", tmp_path / "two") / "a.set") == before
    noise(seed=1).astype("<f4").tofile(tmp_path / "one" / "other.fdt")
    assert key(path) != before


def test_a_recording_beyond_the_limit_is_refused_before_it_is_loaded(tmp_path, monkeypatch):
    path = write(tmp_path / "a.vhdr")
    with (tmp_path / "a.eeg").open("r+b") as file:
        file.truncate(19 * 4 * SFREQ * 3600 * (signals.MAX_HOURS + 1))
    monkeypatch.setattr(mne.io.BaseRaw, "get_data", None)
    assert refusal_of(read, path).kind == "too long"


def edf_with(path, *others, filters="", units=("uV",), events=()):
    """The usual noise, and further signals."""
    rows = zip(noise(), TEN_TWENTY, itertools.cycle(units), strict=False)
    scalp = [edfio.EdfSignal(row, SFREQ, label=n, physical_dimension=u, prefiltering=filters) for row, n, u in rows]
    edfio.Edf([*others, *scalp], annotations=[edfio.EdfAnnotation(*event) for event in events]).write(path)
    return path


@pytest.mark.parametrize("rate", [1, 64, 200, 512])
def test_another_channel_changes_neither_the_samples_nor_the_filters(tmp_path, rate):
    chin = edfio.EdfSignal(np.random.default_rng(0).normal(size=30 * rate), rate, label="chin", prefiltering="HP:10Hz")
    events = [(3.5, 0, "EC"), (25.25, 0, "EO")]
    signal = read(edf_with(tmp_path / "a.edf", chin, filters="HP:0.3Hz LP:45Hz", events=events))
    assert (signal.sfreq, signal.passband, len(signal.notes)) == (SFREQ, (0.3, 45), 1)
    np.testing.assert_allclose(signal.data, noise()[:, 576:3232], atol=0.01)


@pytest.mark.parametrize("rate", [32, 512])
def test_a_trigger_channel_at_another_rate_keeps_its_times(tmp_path, rate):
    codes = np.zeros(30 * rate)
    codes[3 * rate], codes[26 * rate] = 11, 12
    status = edfio.EdfSignal(codes, rate, label="Status", physical_range=(-32768, 32767))
    signal = read(edf_with(tmp_path / "a.edf", status), recordings={"start_events": [11], "stop_events": [12]})
    np.testing.assert_allclose(signal.data, noise()[:, 4 * SFREQ : 26 * SFREQ], atol=0.01)


def test_a_slower_scalp_channel_is_resampled_in_step_and_limits_the_passband(tmp_path):
    slow = edfio.EdfSignal(20 * np.sin(np.arange(30 * 64) / 64 * 2 * np.pi), 64, label="Oz", physical_dimension="uV")
    signal = read(edf_with(tmp_path / "a.edf", slow, events=[(3.5, 0, "EC"), (25.25, 0, "EO")]))
    assert signal.passband == (0, 32)
    np.testing.assert_allclose(signal.data[0], 20 * np.sin(np.arange(576, 3232) / SFREQ * 2 * np.pi), atol=0.01)


def test_each_edf_channel_has_its_own_spelling_of_the_unit(tmp_path):
    signal = read(edf_with(tmp_path / "a_EC.edf", units=("uV", "uv", "UV", "microV", "")))
    np.testing.assert_allclose(signal.data, noise(), atol=0.01)
    assert signal.notes == ()


def rewritten(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")
    return path


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\u00b5V", "\u03bcV"),
        ("\u00b5V", "microvolt"),
        ("[Comment]", "[Coordinates]\n" + "".join(f"Ch{n}=0,0,0\n" for n in range(1, 20)) + "[Comment]"),
    ],
)
def test_brainvision_channels_are_eeg_whatever_their_unit_and_position_look_like(tmp_path, old, new):
    np.testing.assert_allclose(read(rewritten(write(tmp_path / "a.vhdr"), old, new)).data, noise(), atol=1e-4)


def test_brainvision_filters_are_those_of_the_scalp_channels_in_hardware_and_software(tmp_path):
    labels = [*TEN_TWENTY, "EMG 1"]
    tables = "#  Name  Phys. Chn.  Resolution / Unit  Low Cutoff [s]  High Cutoff [Hz]  Notch [Hz]\n"
    tables += "".join(f"{n}  {x}  {n}  0.1 µV  {0.01 if n == 20 else 10}  250  Off\n" for n, x in enumerate(labels, 1))
    tables += "\n#  Low Cutoff [s]  High Cutoff [Hz]  Notch [Hz]\n" + "".join(
        f"{n}  Off  40  50\n" for n in range(1, 21)
    )
    path = rewritten(write(tmp_path / "a.vhdr", labels=labels), "[Comment]", f"[Comment]\n{tables}")
    assert read(path).passband == pytest.approx((1 / (20 * np.pi), 40))


def test_a_renamed_brainvision_set_keeps_the_suffix_of_its_data(tmp_path):
    rewritten(write(tmp_path / "a.vhdr"), "a.eeg", "old.dat")
    (tmp_path / "a.eeg").rename(tmp_path / "a.dat")
    np.testing.assert_allclose(read(tmp_path).data, noise(), atol=1e-4)


@pytest.mark.parametrize(("header", "data"), [(".vhdr", ".eeg"), (".set", ".fdt")])
def test_sets_that_were_swapped_by_renaming_are_refused_with_both_names(tmp_path, header, data):
    for name in "ab":
        write(tmp_path / f"{name}.vhdr") if header == ".vhdr" else with_fdt(tmp_path / f"{name}.set", f"{name}.fdt")
    noise(seed=1).astype("<f4").tofile(tmp_path / f"b{data}")
    reason = refusal_of(read, (tmp_path / f"a{header}").replace(tmp_path / f"b{header}")).reason
    assert f"a{data}" in reason
    assert f"b{data}" in reason


@pytest.mark.parametrize("name", ["a.cnt", "a.cdt"])
def test_long_labels_with_spaces_stay_sound_channels_in_their_order(tmp_path, name):
    signal = read(write(tmp_path / name, labels=[f"EEG {label}" for label in TEN_TWENTY]))
    assert (signal.channels, signal.marked_bad) == (TEN_TWENTY, ())


def test_a_gap_in_an_xdf_stream_divides_it_and_moves_its_events(tmp_path):
    data, stamps = noise(), np.arange(30 * SFREQ) / SFREQ
    data[0] = stamps
    write_xdf(tmp_path / "a.xdf", data, TEN_TWENTY, [(4, 0, "EC"), (27, 0, "EO")], stamps + 2 * (stamps >= 20))
    np.testing.assert_allclose(times(read(tmp_path)), [(5, 20), (20, 25)], atol=0.01)


def test_a_warning_that_nothing_deals_with_becomes_a_note_without_names(tmp_path, monkeypatch):
    def warning(*arguments, read=mne.io.read_raw_fif):
        mne.utils.warn(f"Samples of Ada_Lovelace were skipped in {tmp_path}")
        return read(*arguments)

    monkeypatch.setattr(mne.io, "read_raw_fif", warning)
    (note,) = read(write(tmp_path / "a_EC.fif")).notes
    assert 'warned: "Samples of … were skipped in …"' in note


def test_a_library_that_will_not_load_is_a_passing_failure_that_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "curryreader", None)
    error = refusal_of(read, write(tmp_path / "a.cdt"))
    assert (error.kind, "eegcohort[curry]" in error.reason) == ("missing library", True)
    assert isinstance(error.__cause__, ImportError)


@pytest.mark.parametrize("cause", [ImportError("no DLL"), OSError(errno.EIO, "Input/output error")])
def test_a_passing_failure_that_a_library_wraps_is_not_called_damage(tmp_path, monkeypatch, cause):
    def failing(*arguments):
        raise RuntimeError("could not read") from cause

    monkeypatch.setattr(mne.io, "read_raw_fif", failing)
    error = refusal_of(read, write(tmp_path / "a.fif"))
    assert (error.__cause__, "damaged" in error.reason) == (cause, False)


def test_a_file_that_has_gone_since_it_was_found_is_a_passing_failure(tmp_path):
    (found,) = find_recordings(write(tmp_path / "a.edf"), Settings()).recordings
    (tmp_path / "a.edf").unlink()
    assert isinstance(refusal_of(found.source.read, Settings()).__cause__, OSError)
