"""Simulated recordings, written in each format by other software than that which reads them."""

import struct

import edfio
import mne
import numpy as np
from scipy.signal import lfilter

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import RecordingError
from eegcohort.io.recordings import find_recordings
from eegcohort.settings.study import Settings

SFREQ = 128


def noise(channels=19, seconds=30, seed=0):
    """Red noise in µV, of about 11 µV SD."""
    return lfilter([5], [1, -0.9], np.random.default_rng(seed).normal(size=(channels, round(seconds * SFREQ))))


def as_raw(data=None, labels=TEN_TWENTY, events=()):
    """``events`` are (onset, duration, label)."""
    data = noise(len(labels)) if data is None else data
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(list(labels), SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(*zip(*events, strict=True))) if events else raw


def write(path, data=None, labels=TEN_TWENTY, events=(), unit="uV"):
    """Write a recording in the format of its suffix."""
    path.parent.mkdir(parents=True, exist_ok=True)
    data = noise(len(labels)) if data is None else data
    suffix = path.suffix.lower()
    if suffix in (".edf", ".bdf"):
        file, signal = (edfio.Edf, edfio.EdfSignal) if suffix == ".edf" else (edfio.Bdf, edfio.BdfSignal)
        rows = zip(data, labels, strict=True)
        signals = [signal(row, SFREQ, label=label, physical_dimension=unit) for row, label in rows]
        file(signals, annotations=[edfio.EdfAnnotation(*event) for event in events]).write(path)
    elif suffix == ".cnt":
        write_neuroscan(path, data, labels, 4)
    elif suffix == ".xdf":
        write_xdf(path, data, labels, events)
    elif suffix == ".cdt":
        write_curry(path, data, labels, events)
    elif suffix == ".csv":
        np.savetxt(path, data.T, "%.4f", ",", header=",".join(labels), comments="")
    elif suffix in (".fif", ".gz"):
        as_raw(data, labels, events).save(path, verbose="error")
    else:
        as_raw(data, labels, events).export(path, verbose="error")
    return path


def write_neuroscan(path, data, labels, width):
    """A CNT file of 0.1 µV steps whose header, like many, gives no number of samples."""
    header = bytearray(900)
    header[:11] = b"Version 3.0"
    electrodes = b""
    for number, label in enumerate(labels):
        entry = bytearray(75)
        entry[: len(label)] = label.encode()
        struct.pack_into("<ff", entry, 19, number % 5, number // 5)
        struct.pack_into("<f", entry, 59, 20.48)
        struct.pack_into("<f", entry, 71, 1)
        electrodes += entry
    samples = np.round(10 * data.T).astype(f"<i{width}").tobytes()
    struct.pack_into("<H", header, 370, len(labels))
    struct.pack_into("<H", header, 376, SFREQ)
    struct.pack_into("<i", header, 886, 900 + len(electrodes) + len(samples))
    path.write_bytes(header + electrodes + samples + struct.pack("<Bii", 2, 0, 0))
    return path


def write_egi(path, data):
    """EGI's simple binary format, in single precision."""
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 9, 0, 0, 0, SFREQ, len(data), 1, 0, 0, data.shape[1], 0)
    path.write_bytes(header + data.T.astype(">f4").tobytes())
    return path


def write_xdf(path, data, labels, events=(), stamps=None):
    """An EEG stream, and one of markers. ``stamps`` are the samples' times."""

    def chunk(tag, stream, content):
        return struct.pack("<BIHI", 4, len(content) + 6, tag, stream) + content

    def stream(number, kind, form, rate, names, samples):
        channels = "".join(f"<channel><label>{name}</label><unit>microvolts</unit></channel>" for name in names)
        header = (
            f"<info><name>{kind}</name><type>{kind}</type><channel_count>{len(names)}</channel_count>"
            f"<nominal_srate>{rate}</nominal_srate><channel_format>{form}</channel_format>"
            f"<desc><channels>{channels}</channels></desc></info>"
        )
        stamped = b"".join(struct.pack("<Bd", 8, 500 + time) + values for time, values in samples)
        offsets = b"".join(chunk(4, number, struct.pack("<dd", time, 0)) for time in (500, 505, 510))
        return (
            chunk(2, number, header.encode())
            + chunk(3, number, struct.pack("<BI", 4, len(samples)) + stamped)
            + offsets
        )

    stamps = np.arange(data.shape[1]) / SFREQ if stamps is None else stamps
    samples = [(time, row.astype("<f4").tobytes()) for time, row in zip(stamps, data.T, strict=True)]
    markers = [(onset, struct.pack("<BB", 1, len(label)) + label.encode()) for onset, _, label in events]
    eeg = stream(1, "EEG", "float32", SFREQ, labels, samples)
    path.write_bytes(b"XDF:" + stream(2, "Markers", "string", 0, ["marker"], markers) + eeg)
    return path


def write_curry(path, data, labels, events=()):
    """Curry 8's floats, header and events."""

    def listed(name, rows):
        return (
            f"\n{name} START\n{name} END\n\n{name} START_LIST\n"
            + "".join(f"{row}\n" for row in rows)
            + f"{name} END_LIST\n"
        )

    data.T.astype("<f4").tofile(path)
    entries = {
        "FileVersion": 804, "NumSamples": data.shape[1], "NumChannels": len(data), "NumTrials": 1,
        "SampleFreqHz": SFREQ, "SampleTimeUsec": 1e6 / SFREQ, "DataByteOrder": "INTEL", "AmplifierInfo": "none",
        **{f"Start{part}": 1 for part in ("Month", "Day", "Hour", "Min", "Sec", "Millisec")}, "StartYear": 2020,
    }  # fmt: skip
    header = "".join(f"{key} = {value}\n" for key, value in entries.items())
    header += f"DEVICE_PARAMETERS START\nDataUnit = uV\nNumChanThisGroup = {len(data)}\nDEVICE_PARAMETERS END\n"
    path.with_suffix(".cdt.dpa").write_text(
        header + listed("LABELS", labels) + listed("SENSORS", ["0 0 0"] * len(data))
    )
    if events:
        starts = [round(onset * SFREQ) for onset, _, _ in events]
        rows = [f"{start} 0 {code} -1 {start} {start} 0 0 0 0 0" for code, start in enumerate(starts, 1)]
        remarks = listed("REMARK_LIST", [label for _, _, label in events])
        path.with_suffix(".cdt.ceo").write_text(listed("NUMBER_LIST", rows) + remarks)
    return path


def read(path, **settings):
    """The one recording at ``path``."""
    chosen = Settings(**settings)
    (found,) = find_recordings(path, chosen).recordings
    if found.refusal:
        raise found.refusal
    return found.source.read(chosen)


def refusal_of(attempt, *arguments, **settings):
    """The `RecordingError` that ``attempt`` raises."""
    try:
        attempt(*arguments, **settings)
    except RecordingError as error:
        return error
    raise AssertionError("it was not refused")


def write_clock(path, seconds, labels=TEN_TWENTY, events=()):
    """A recording whose first channel holds its own time, in µV for seconds."""
    data = noise(len(labels), seconds)
    data[0] = np.arange(data.shape[1]) / SFREQ
    return write(path, data, labels, events)


def times(signal):
    """Where each stretch of a `write_clock` recording lay, (stretches, 2), in seconds."""
    return np.array([(signal.data[0, start], signal.data[0, stop - 1] + 1 / SFREQ) for start, stop in signal.stretches])


def folder_of(folder, *names):
    """The folder, with one short recording under each of the names."""
    content = write(folder / ".template.edf", noise(seconds=2)).read_bytes()
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder
