"""EEGLAB. MNE's reader stops at sound files, such as one with an event that has no time, or epochs without events."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from eegcohort.core.arrays import AnyArray
from eegcohort.core.notes import count
from eegcohort.io.channels import require_few_channels
from eegcohort.io.conditions import event_states
from eegcohort.io.eeg.events import Event
from eegcohort.io.eeg.readers import Context, FileFormat, beside, end_to_end, require_one_owner, require_whole
from eegcohort.io.paths import require_content
from eegcohort.settings.inputs import RecordingSettings

_FIELDS = ["EEG", "data", "nbchan", "pnts", "trials", "srate", "ref", "chanlocs", "event"]
_TYPES = {"eog": "eog", "ecg": "ecg", "ekg": "ecg", "emg": "emg", "stim": "stim", "misc": "misc"}


class _Samples(BaseRaw):
    """(channels, samples), which are read only when they are asked for."""

    def __init__(self, samples: AnyArray, info: mne.Info, path: Path) -> None:
        super().__init__(info, last_samps=[samples.shape[1] - 1], filenames=[path], raw_extras=[{"samples": samples}])

    def _read_segment_file(self, data: AnyArray, idx: Any, fi: int, start: int, stop: int, *_: object) -> None:
        data[:] = self._raw_extras[fi]["samples"][idx, start:stop]


def open_eeglab(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    """A data set, which is a MATLAB file under any suffix."""
    fields = _fields(path)
    shape = (int(fields["nbchan"]), int(fields["pnts"]), int(fields.get("trials", 1)))
    require_few_channels(shape[0])
    if isinstance(samples := fields["data"], str):
        data = _data_file(path, samples)
        require_one_owner(data, beside(path, ".fdt"))
        require_content(data, f"Its data file, {data.name},")
        require_whole(data.stat().st_size, 4 * int(np.prod(shape)), "Its .fdt data file")
        if data.suffix.lower() == ".dat":
            raise NotImplementedError("EEGLAB's old .dat data files are not read")
        samples = np.memmap(data, "<f4", "r", shape=shape, order="F")
    samples, sfreq = np.reshape(samples, (shape[0], -1, shape[2]), order="F"), float(fields["srate"])

    channels = (_records(fields.get("chanlocs")) + [{}] * shape[0])[: shape[0]]
    labels = [as_text(channel.get("labels")) or f"EEG {number:03}" for number, channel in enumerate(channels)]
    info = mne.create_info(labels, sfreq, [_TYPES.get(as_text(own.get("type")).lower(), "eeg") for own in channels])
    for channel, own in zip(info["chs"], channels, strict=True):
        channel["loc"][:3] = -as_number(own.get("Y")), as_number(own.get("X")), as_number(own.get("Z"))
    context.gains = dict.fromkeys(info.ch_names, 1e-6)
    context.references = dict.fromkeys(info.ch_names, as_text(fields.get("ref")))

    listed = [
        Event((as_number(own.get("latency")) - 1) / sfreq, max(0.0, as_number(own.get("duration"))) / sfreq, label)
        for own in _records(fields.get("event"))
        if (label := as_text(own.get("type")))
    ]
    context.events = events = [event for event in listed if np.isfinite(event.onset)]
    if untimed := [event for event in listed if not np.isfinite(event.onset)]:
        context.notes.append(f"Not used, having no time: {count(len(untimed), 'event')}.")
        if any(event_states(event.label) for event in untimed):
            context.unread_events = "an event that gives the state of the eyes has no latency. Give it one"
    if shape[2] == 1:
        return _Samples(samples[:, :, 0], info, path)
    within: list[list[str]] = [[] for _ in range(shape[2])]
    for event in events:
        within[int(np.clip(round(event.onset * sfreq) // shape[1], 0, shape[2] - 1))].append(event.label)
    return end_to_end(list(np.moveaxis(samples, 2, 0).astype(float)), [*map("/".join, within)], info, context)


def _fields(path: Path) -> dict[str, Any]:
    from pymatreader import read_mat

    content = read_mat(path, variable_names=_FIELDS)
    fields = content.get("EEG", content)
    if "data" not in (fields := fields.get("EEG", fields)):
        raise NotImplementedError("It holds no single EEGLAB data set; a STUDY or ALLEEG is not read")
    return dict(fields)


def _records(structs: object) -> list[dict[str, Any]]:
    """A MATLAB array of structs, which pymatreader gives as one struct of lists unless it has one element."""
    if not isinstance(structs, dict):
        return [own for own in structs if isinstance(own, dict)] if isinstance(structs, list) else []
    key = next((key for key in ("labels", "latency") if key in structs), None)
    if key is None or not (isinstance(structs[key], list) or np.size(structs[key]) > 1):
        return [structs]
    size = len(structs[key])
    columns = {name: cells for name, cells in structs.items() if isinstance(cells, list | np.ndarray)}
    return [{name: cells[at] for name, cells in columns.items() if len(cells) == size} for at in range(size)]


def as_text(value: object) -> str:
    """A MATLAB scalar, string or cell of one as text. Empty for anything else."""
    while isinstance(value, list | np.ndarray) and np.size(value) == 1:
        value = np.ravel(value).tolist()[0]
    if isinstance(value, int | float | np.number):
        return f"{value:.7g}" if np.isfinite(value) else ""
    value = value.decode("latin1") if isinstance(value, bytes) else value
    return value.strip() if isinstance(value, str) else ""


def as_number(value: object) -> float:
    """A MATLAB scalar as a number. NaN for anything else."""
    cells = np.ravel(value) if isinstance(value, int | float | np.number | np.ndarray) else np.empty(0)
    return float(cells[0]) if cells.size == 1 and cells.dtype.kind in "iuf" else np.nan


def _data_file(path: Path, name: str) -> Path:
    """The file that the header names; or, where they were renamed together, the one with the header's own name."""
    return path.parent / name if (path.parent / name).is_file() else beside(path, ".fdt")


def _companions(path: Path) -> list[Path]:
    """Opening the file to learn where its signals are is slow, and needed only beside .fdt files of other names."""
    if (own := beside(path, ".fdt")).exists() or not any(path.parent.glob("*.[fF][dD][tT]")):
        return [own]
    try:
        name = _fields(path)["data"]
    except Exception:  # reading it will say what is wrong
        return []
    return [_data_file(path, name)] if isinstance(name, str) else []


def _passed_over(stem: str, suffix: str, names: set[str]) -> str | None:
    if suffix == ".fdt" and f"{stem}.set" not in names:
        return "It has no .set header of the same name. Add that, or export the recording as EDF."
    return None


FORMATS = (
    FileFormat(
        "EEGLAB", (".set",), rb"MATLAB", open_eeglab, _companions, passes_over=_passed_over, library="pymatreader"
    ),
)
