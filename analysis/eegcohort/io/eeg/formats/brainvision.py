"""BrainVision. MNE reads the samples and markers, from a header that is reduced to what they need.

Given the whole header, it takes a channel without a position or with an unusual spelling of its unit for no EEG, and
keeps one filter for all channels.
"""

import re
from pathlib import Path

import mne
import numpy as np
from mne.io import BaseRaw

from eegcohort.core.text import decode_text
from eegcohort.io.eeg.events import annotated_events
from eegcohort.io.eeg.readers import (
    Context,
    FileFormat,
    Passband,
    beside,
    between,
    cutoff,
    decoded_events,
    narrowest,
    require_one_owner,
    require_whole,
)
from eegcohort.io.eeg.reference import volts
from eegcohort.io.paths import require_content
from eegcohort.settings.inputs import RecordingSettings

_DATA, _MARKERS = (".eeg", ".dat", ".seg"), (".vmrk",)
_UNITS = {1.0: "V", 1e-3: "mV", 1e-6: "µV", 1e-9: "nV"}
# MNE stops at these without saying why, or reads them as if they were the usual layout.
_UNREAD = {
    "UseBigEndianOrder *= *YES": "big-endian samples",
    "DataType *= *(?:TIME)?FREQUENCY": "spectra in place of samples",
    r"DataOrientation *= *MULTI.*^SkipColumns *= *[1-9]": "a column of text before the samples",
}


def _open(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    header = _text(path)
    for entry, layout in _UNREAD.items():
        if re.search(f"(?ims)^{entry}", header):
            raise NotImplementedError(f"BrainVision files with {layout} are not read")
    data, own_data = _linked(path, _entry(header, "DataFile"), _DATA)
    markers, own_markers = _linked(path, _entry(header, "MarkerFile"), _MARKERS)
    require_one_owner(data, own_data)
    require_one_owner(markers, own_markers)
    require_content(data, f"Its data file, {data.name},")
    if not own_data.is_file():
        context.notes.append(f"Its signals are those of {data.name}, which its header names.")

    channels = {number: [*fields, "", "", ""][:4] for number, fields in _by_channel(header, "Channel Infos").items()}
    if len(channels) < int(_entry(header, "NumberOfChannels") or 1):
        raise EOFError("the header lists only some of its channels")
    lines = [
        f"Ch{number}={label},,{resolution},{_UNITS.get(volts(unit or 'µV') or 0, unit)}"
        for number, (label, _, resolution, unit) in channels.items()
    ]
    kept = "".join(f"[{name}]\n{_section(header, name)}\n" for name in ("Common Infos", "Binary Infos", "ASCII Infos"))
    reduced = context.temporary_folder() / "recording.vhdr"
    reduced.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n"
        + re.sub(r"(?im)^Codepage=.*\n", "", kept)
        + "\n".join(["[Channel Infos]", *lines, ""]),
        encoding="utf-8",
    )
    raw = mne.io.read_raw_brainvision(reduced, overrides={"data_fname": data.absolute(), "marker_fname": False})
    require_whole(raw.n_times, int(_entry(header, "DataPoints") or 0), "Its data file")
    if _entry(header, "DataFormat") == "BINARY" and data.stat().st_size % (2 * len(raw.ch_names)):
        context.notes.append("Its data file ends within a sample, so it may be cut short.")

    points, passbands = _by_channel(header, "Coordinates"), _passbands(header)
    for number, channel in enumerate(raw.info["chs"], 1):
        context.references[channel["ch_name"]] = channels[number][1]
        context.passbands[channel["ch_name"]] = passbands.get(number, Passband())
        if number in points and (radius := float(points[number][0])):
            theta, phi = np.radians([float(angle) for angle in points[number][1:]])
            direction = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
            channel["loc"][:3] = direction * (0.095 if radius == 1 else radius / 1000)

    if markers.is_file():
        text = re.sub(r"(?im)^Codepage=.*", "", markers.read_text("latin1"))
        reduced.with_suffix(".vmrk").write_text(text, "utf-8")
        marks = mne.read_annotations(reduced.with_suffix(".vmrk"), raw.info["sfreq"])
        # A marker of one sample is a moment.
        marks.duration[marks.duration * raw.info["sfreq"] < 1.5] = 0
        context.events = decoded_events(annotated_events(marks), context, settings)
        if (marks.onset > raw.n_times / raw.info["sfreq"] + 1).any():
            context.notes.append("Some of its events lie outside its signal, which may be cut short.")
    elif markers.is_symlink():
        require_content(markers, "Its .vmrk file")
    elif _entry(header, "MarkerFile"):
        context.unread_events = "its .vmrk file of events is missing. Put that in its folder"
    return raw


def _text(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(1 << 22).replace(b"\0", b"")
    return re.sub(r"\r\n?", "\n", decode_text(content, "cp1252", "latin_1"))


def _entry(header: str, key: str) -> str | None:
    match = re.search(rf"(?im)^{key} *= *(.*?) *$", header)
    return match[1] if match else None


def _section(header: str, name: str) -> str:
    match = re.search(rf"(?ims)^\[{name}\] *\n(.*?)(?=^\[|\Z)", header)
    return match[1] if match else ""


def _by_channel(header: str, section: str) -> dict[int, list[str]]:
    entries = re.findall(r"(?im)^Ch(\d+) *= *(.*?) *$", _section(header, section))
    return {int(number): fields.split(",") for number, fields in entries}


def _passbands(header: str) -> dict[int, Passband]:
    """By channel number, from the Recorder's tables of hardware and software filters."""
    bands: dict[int, Passband] = {}
    for titles, rows in re.findall(r"(?m)^(#.*Low Cutoff.*)\n((?:\d.*\n?)+)", header):
        units = re.findall(r"(?:Low|High) Cutoff \[(\w+)\]", titles)
        for row in rows.splitlines():
            # The cutoffs follow the resolution and its unit, or in the table of software filters the number.
            before = r"(?:\S+ +)+?\d+ +[\d.]+(?: *\S*V)? +" if "Resolution" in titles else ""
            if (match := re.match(rf"(\d+) +{before}(\S+) +(\S+)", row.replace("\t", " "))) and len(units) == 2:
                band = between(cutoff(match[2], units[0] == "s"), cutoff(match[3], units[1] == "s"))
                bands[int(match[1])] = narrowest([band, bands.get(int(match[1]), Passband())])
    return bands


def _linked(header: Path, name: str | None, suffixes: tuple[str, ...]) -> tuple[Path, Path]:
    """The file to read, and the one with the header's own name. That is read where they were renamed together."""
    named = header.parent / (re.split(r"[\\/]", name or "")[-1] or header.with_suffix(suffixes[0]).name)
    candidates = [beside(header, suffix) for suffix in (named.suffix, *suffixes) if suffix]
    own = next((file for file in candidates if file.is_file() or file.is_symlink()), candidates[0])
    return named if named.is_file() else own, own


def _companions(path: Path) -> list[Path]:
    header = _text(path)
    return [
        _linked(path, _entry(header, key), ends)[0] for key, ends in (("DataFile", _DATA), ("MarkerFile", _MARKERS))
    ]


def _passes_over(stem: str, suffix: str, names: set[str]) -> str | None:
    if suffix == ".eeg" and f"{stem}.vhdr" not in names:
        return "It has no .vhdr header of the same name. Add that, or export the recording as EDF."
    return None


FORMATS = (
    FileFormat("BrainVision", (".vhdr",), rb"(?s).{0,4}Brain ?Vision", _open, _companions, passes_over=_passes_over),
)
