"""Formats that a library reads with little help: ANT Neuro, Curry, EGI, FIF, Neuroscan, Nihon Kohden and XDF."""

import re
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from eegcohort.core.errors import RecordingError
from eegcohort.io.channels import named_as_scalp, require_few_channels
from eegcohort.io.eeg.events import BOUNDARY, Event
from eegcohort.io.eeg.readers import Context, FileFormat, beside, first_bytes, joined_epochs, require_whole
from eegcohort.io.eeg.reference import volts
from eegcohort.io.paths import require_content
from eegcohort.settings.inputs import RecordingSettings

_LABELS = re.compile(rb"(?ms)(^LABELS\w* START_LIST[^\n]*\n)(.*?)(^LABELS\w* END_LIST)")
_COMPANIONS = {".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"), ".dat": (".dap", ".rs3", ".cef", ".ceo")}
_NOT_SIGNALS = re.compile(r"[-_](?:ave|cov|fwd|inv|ica|trans|eve|src|bem|sol|proj|annot|dig|fiducials)$")
_PROBE_SAMPLES = 4000
_HEADER, _ENTRY, _BAD_MARK = 900, 75, 14  # bytes: of the header, of a channel's entry, and into that
_SIGNATURE = rb"(?:EEG-\d{4}|QI-403A|DAE-2100)\w? +V\d\d\.\d\d"
_GAP_SECONDS = 0.25  # time stamps jitter by less
_RATE_TOLERANCE = 0.01

Stream = dict[str, Any]


def _open_ant(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    from antio import read_cnt
    from antio.parser import read_info

    with path.open("rb") as file:  # the library is written in C, and is not given a file that is cut short
        width = 8 if file.read(4) == b"RF64" else 4
        require_whole(path.stat().st_size, int.from_bytes(file.read(width), "little"))
    path = context.spelled({".cnt": path})
    raw = mne.io.read_raw_ant(path)
    context.references = dict(zip(raw.ch_names, read_info(read_cnt(path))[2], strict=True))
    return raw


def _open_curry(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    suffix, others = path.suffix.lower(), _curry_companions(path)
    header = others[1] if suffix == ".cdt" and others[1].exists() else others[0]
    require_content(header, f"Its {header.suffix} header")
    if suffix == ".dat":
        require_content(others[1], "Its .rs3 file of labels")
    files = {suffix: path, **dict(zip(_COMPANIONS[suffix], others, strict=True))}
    labels = others[1] if suffix == ".dat" else header
    # The library takes a label with a space for two, which shifts all after it.
    content = labels.read_bytes()
    joined = _LABELS.sub(lambda part: part[1] + re.sub(rb"(?<=\S) +(?=\S)", b"_", part[2]) + part[3], content)
    if joined != content:
        copy = context.temporary_folder() / "labels"
        copy.write_bytes(joined)
        files = {ending: copy if file == labels else file for ending, file in files.items()}
    read = mne.io.read_raw_curry(context.spelled(files))
    return joined_epochs(read, context) if isinstance(read, mne.BaseEpochs) else read


def _curry_companions(path: Path) -> list[Path]:
    return [beside(path, suffix) for suffix in _COMPANIONS[path.suffix.lower()]]


def _is_curry(path: Path) -> bool:
    return path.suffix.lower() == ".cdt" or beside(path, ".dap").exists()


def _open_egi(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    if path.is_file() and first_bytes(path)[3] % 2:
        raise NotImplementedError("EGI's segmented simple binary files are not read")
    return mne.io.read_raw_egi(path)


def _contents(path: Path) -> list[Path]:
    return sorted(file for file in path.iterdir() if file.suffix in (".bin", ".xml") and file.name[0] != ".")


def _open_fif(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    if path.suffix.lower() == ".gz":
        path = context.spelled({".gz": path})
    try:
        return mne.io.read_raw_fif(path)
    except ValueError as error:
        if "Split raw file" in str(error):
            reason = "It continues in another FIF file, which is missing. Put that in the recording's folder."
            raise RecordingError("missing file", reason) from FileNotFoundError()
    return joined_epochs(mne.read_epochs(path, proj=False), context)


def _fif_companions(path: Path) -> list[Path]:
    cut = path.name.lower().rindex(".fif")
    pattern = re.sub(r"_split\\-0*1", r"_split-\\d+", re.escape(path.name[:cut])) + r"(?:-\d+)?"
    others = (file for file in path.parent.glob(f"*{path.name[cut:]}") if file != path)
    return sorted(file for file in others if re.fullmatch(pattern + re.escape(path.name[cut:]), file.name))


def _fif_passed_over(stem: str, suffix: str, names: set[str]) -> str | None:
    if not suffix.startswith(".fif"):
        return None
    if _NOT_SIGNALS.search(stem):
        return "It is a FIF file of results, not of signals."
    numbered = re.fullmatch(r"(.+)-\d+", stem)
    if re.search(r"_split-0*(?:[2-9]|[1-9]\d)", stem) or (numbered and numbered[1] + suffix in names):
        return "It continues another FIF file, and is read with that."
    return None


def _open_neuroscan(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    """The header does not give the width of a sample. Read at the wrong one, the signal is rough."""
    with path.open("rb") as file:
        file.seek(886)
        require_whole(path.stat().st_size, int.from_bytes(file.read(4), "little", signed=True))
    readings, known = [], len(context.notes)
    for width in ("int16", "int32"):
        try:
            raw = mne.io.read_raw_cnt(path, data_format=width, recompute_n_samples=path.stat().st_size < 2e9)
            start = max(0, (raw.n_times - _PROBE_SAMPLES) // 2)
            probe = raw.get_data(start=start, stop=start + _PROBE_SAMPLES)
            probe = probe[np.ptp(probe, axis=1) > 0]
            readings.append((np.mean(np.diff(probe).std(axis=1) / probe.std(axis=1)), raw, context.notes[known:]))
        except (ValueError, RuntimeError, IndexError):
            pass
        del context.notes[known:]  # warnings at the wrong width say nothing of the file
    _, raw, notes = min(readings, key=lambda reading: reading[0])
    context.notes += notes
    # MNE also takes the fifth letter of a label for the mark that old headers have in its place.
    marks = np.fromfile(path, np.uint8, _ENTRY * len(raw.ch_names), offset=_HEADER)[_BAD_MARK::_ENTRY]
    raw.info["bads"] = [
        label
        for label, mark in zip(raw.ch_names, marks, strict=True)
        if mark or (len(label) < 5 and label in raw.info["bads"])
    ]
    for channel in raw.info["chs"]:
        channel["loc"][:3] = np.nan  # MNE makes them from the places of the traces on the screen
    return raw


def _open_nihon_kohden(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    labels, log = _nihon_kohden_companions(path)
    raw = mne.io.read_raw_nihon(context.spelled({path.suffix: path, ".21E": labels, ".LOG": log}))
    # MNE takes any label with a capital Z or X, such as CZ, for no EEG.
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    raw.set_channel_types({label: "eeg" for label, kind in kinds if kind != "stim" and not re.match(r"\$|DC", label)})
    if labels.is_file() and (stated := re.search(rb"(?m)^SystemReference=([ -~]*)", labels.read_bytes())):
        context.references = dict.fromkeys(raw.ch_names, stated[1].decode())
    return raw


def _nihon_kohden_companions(path: Path) -> list[Path]:
    return [beside(path, ".21E"), beside(path, ".LOG")]


def _is_nihon_kohden(path: Path) -> bool:
    """BrainVision's data files have the same suffix."""
    return bool(re.match(_SIGNATURE, first_bytes(path)))


def _open_xdf(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    from pyxdf import load_xdf

    streams, _ = load_xdf(path, jitter_break_threshold_seconds=_GAP_SECONDS, jitter_break_threshold_samples=2)
    streams = [stream for stream in streams if len(stream["time_stamps"])]
    eeg = _eeg_stream(streams, settings)
    require_few_channels(eeg["time_series"].shape[1])
    sfreq, measured = _rate(eeg), float(eeg["info"]["effective_srate"])
    if measured and abs(measured / sfreq - 1) > _RATE_TOLERANCE:
        context.notes.append(f"Its stream states {sfreq:g} Hz, but its time stamps give {measured:.1f}, which is used.")
        sfreq = measured
    labels = _labels(eeg, settings)
    kinds = ["stim" if re.fullmatch(r"(?i)trig(?:ger)?s?\d?|status", label) else "eeg" for label in labels]
    units = [
        [1.0 if kind == "stim" else volts(_xdf_text(channel, "unit")) or 1e-6]
        for kind, channel in zip(kinds, _channels(eeg), strict=True)
    ]
    raw = mne.io.RawArray(eeg["time_series"].T * np.array(units), mne.create_info(labels, sfreq, kinds))
    reference = _xdf_text(_child(_child(eeg["info"], "desc"), "reference"), "label")
    context.references = dict.fromkeys(raw.ch_names, reference)

    stamps = eeg["time_stamps"]
    context.events = [Event(first / sfreq, 0.0, BOUNDARY) for first, _ in eeg["info"]["segments"][1:]]
    for stream in streams:
        if not _rate(stream) and len(stream["time_series"][0]) <= 2:
            places = np.searchsorted(stamps, stream["time_stamps"] - 0.5 / sfreq)
            context.events += [
                Event(place / sfreq, 0.0, str(sample[0]))
                for place, sample in zip(places, stream["time_series"], strict=True)
            ]
    return raw


def _eeg_stream(streams: list[Stream], settings: RecordingSettings) -> Stream:
    regular = [stream for stream in streams if _rate(stream) and isinstance(stream["time_series"], np.ndarray)]
    typed = [stream for stream in regular if _xdf_text(stream["info"], "type").lower() in ("eeg", "exg")]
    named = [stream for stream in typed or regular if named_as_scalp(_labels(stream, settings), settings)]
    if len(found := named or typed) == 1:
        return found[0]
    if found:
        raise RecordingError(
            "several streams", f"It holds {len(found)} EEG streams. Save each person's in a file of its own."
        )
    raise RecordingError("too few channels", "None of its streams is EEG with samples. Supply an EEG recording.")


def _labels(stream: Stream, settings: RecordingSettings) -> list[str]:
    labels = [_xdf_text(channel, "label") or _xdf_text(channel, "name") for channel in _channels(stream)]
    if not any(labels) and len(settings.channels) == len(labels):
        labels = list(settings.channels)
    return [label or f"Ch{number}" for number, label in enumerate(labels, 1)]


def _channels(stream: Stream) -> list[Any]:
    described = _child(_child(stream["info"], "desc"), "channels").get("channel", [])
    number = stream["time_series"].shape[1]
    return described if len(described) == number else [{}] * number


def _rate(stream: Stream) -> float:
    return float(_xdf_text(stream["info"], "nominal_srate") or 0)


def _child(element: Any, name: str) -> Any:
    """pyxdf gives each XML element as a list, and an empty one as None."""
    return ((element or {}).get(name) or [None])[0] or {}


def _xdf_text(element: Any, name: str) -> str:
    return str(_child(element, name) or "").strip()


FORMATS = (
    FileFormat("ANT Neuro", (".cnt",), rb"RIFF|RF64", _open_ant, library="antio", extra="ant"),
    FileFormat(
        "Curry", (".cdt", ".dat"), None, _open_curry, _curry_companions, _is_curry, library="curryreader", extra="curry"
    ),
    FileFormat("EGI", (".raw",), rb"\0\0\0[\x02-\x07]", _open_egi),
    FileFormat("EGI MFF", (".mff",), None, _open_egi, _contents, library="mffpy", is_folder=True),
    FileFormat("FIF", (".fif",), rb"\0\0\0\x64", _open_fif, _fif_companions, passes_over=_fif_passed_over),
    FileFormat("compressed FIF", (".fif.gz",), rb"\x1f\x8b", _open_fif, _fif_companions, passes_over=_fif_passed_over),
    FileFormat("Neuroscan", (".cnt",), rb"Version", _open_neuroscan),
    FileFormat("Nihon Kohden", (".eeg",), _SIGNATURE, _open_nihon_kohden, _nihon_kohden_companions, _is_nihon_kohden),
    FileFormat("XDF", (".xdf",), rb"XDF:", _open_xdf, library="pyxdf"),
)
