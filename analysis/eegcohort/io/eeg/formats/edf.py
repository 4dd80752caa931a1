"""EDF and BDF. MNE reads the samples; it does not tell each channel's rate, unit and filters, or the file's gaps."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw

from eegcohort.core.arrays import FloatArray
from eegcohort.core.errors import RecordingError
from eegcohort.core.notes import some
from eegcohort.io.channels import named_as_scalp, require_few_channels
from eegcohort.io.eeg.events import BOUNDARY, Event, annotated_events, trigger_events
from eegcohort.io.eeg.readers import (
    Context,
    FileFormat,
    Passband,
    decoded_events,
    narrowest,
    require_whole,
    stated_in_text,
)
from eegcohort.io.eeg.reference import volts
from eegcohort.settings.inputs import RecordingSettings

_BLOCK = 256  # bytes of header, for the file and for each channel
_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8)  # of the fields of `_Channel`
_WHOLE = 0.98  # recorders miscount their last record
_MNE_UNITS = {"\xb5V": 1e-6, "\x83\xcaV": 1e-6, "uV": 1e-6, "mV": 1e-3}  # it takes any other for volts


class _Channel(NamedTuple):
    label: str
    transducer: str
    unit: str
    physical_min: str
    physical_max: str
    digital_min: str
    digital_max: str
    filters: str
    samples: str  # in a record

    @property
    def holds_annotations(self) -> bool:
        return self.label in ("EDF Annotations", "BDF Annotations")

    @property
    def has_scale(self) -> bool:
        limits = np.array([float(text.replace(",", ".")) for text in self[3:7]])
        return bool(np.isfinite(limits).all() and limits[0] != limits[1] and limits[2] != limits[3])


@dataclass(frozen=True)
class _DataRecords:
    channels: list[_Channel]  # less the annotations
    promised: int  # -1 where the recorder never closed the file
    present: int
    seconds: float  # of one record
    starts: FloatArray | None  # of each record in seconds, where the file may have gaps


def _open(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    try:
        records, suffix = _read_header(path), path.suffix.lower()
    except ValueError:
        raise RecordingError("damaged file", "Its header is cut short or damaged. Copy or export it again.") from None
    if records.present < _WHOLE * records.promised:
        require_whole(records.present, records.promised)
    if records.present < records.promised:
        context.notes.append(f"The last {(records.promised - records.present) * records.seconds:g} s are missing.")
    read = partial(mne.io.read_raw_edf if suffix == ".edf" else mne.io.read_raw_bdf, path)
    known = len(context.notes)
    read = partial(read, encoding="latin1")  # a character a byte, until the events' encoding is known
    raw = read()
    events = annotated_events(raw.annotations)
    if records.starts is not None and len(records.starts):
        # Those of ``raw`` lack the events that fall after its joined length, which is all that it warns of.
        context.notes[known:] = [note for note in context.notes[known:] if "outside its signal" not in note]
        marks = mne.read_annotations(context.spelled({suffix: path}), encoding="latin1")
        events = _close_gaps(annotated_events(marks), records.starts, records.seconds)
    context.events = decoded_events(events, context, settings)

    channels = dict(zip(raw.ch_names, records.channels, strict=True))
    scalp = named_as_scalp(raw.ch_names, settings)
    usual = mode([volts(channels[label].unit) for label in scalp or channels])
    for label, channel in channels.items():
        if unit := volts(channel.unit) or (None if channel.unit else usual):
            context.gains[label] = unit / _MNE_UNITS.get(channel.unit, 1.0)
        context.passbands[label] = stated_in_text(channel.filters)
        if not channel.has_scale:
            context.unusable[label] = "no scale in the header"

    sizes = {label: int(channel.samples) for label, channel in channels.items()}
    if len(set(sizes.values())) < 2:
        return raw
    # MNE resamples all channels to the fastest one's rate, and warps time where it reads a part of the file.
    size = max(sizes[label] for label in scalp) if scalp else mode(sizes.values())
    triggers = [label for label, kind in zip(channels, raw.get_channel_types(), strict=True) if kind == "stim"]
    others = [label for label in sizes if sizes[label] != size and label not in (*scalp, *triggers)]
    context.unusable |= dict.fromkeys(others, "another sampling rate")
    if faster := [label for label in sizes if sizes[label] > size]:
        read = partial(read, exclude_after_unique=True)
        raw, context.all_labels = read(exclude=faster), list(channels)
        if apart := [label for label in faster if label in triggers]:
            context.events += trigger_events(read(include=apart))
    if slower := [label for label in scalp if sizes[label] < size]:
        raw.load_data()
        for label in slower:
            nyquist = Passband(high=sizes[label] / records.seconds / 2)
            context.passbands[label] = narrowest([context.passbands[label], nyquist])
        context.notes.append(f"Resampled to the other scalp channels' {raw.info['sfreq']:g} Hz: {some(slower)}.")
    return raw


def _read_header(path: Path) -> _DataRecords:
    """Raises ValueError where the header is damaged."""
    with path.open("rb") as file:
        head = file.read(_BLOCK).replace(b"\0", b" ")
        require_few_channels(number := int(head[252:256]))
        fields = [
            [file.read(width).split(b"\0")[0].strip().decode("latin-1") for _ in range(number)] for width in _WIDTHS
        ]
        channels = [_Channel(*entries) for entries in zip(*fields, strict=True)]
        sizes = [(3 if head[0] == 0xFF else 2) * int(channel.samples) for channel in channels]
        if sum(sizes) <= 0 or not (seconds := float(head[244:252])) > 0:
            raise ValueError("no samples")
        first = _BLOCK * (number + 1)
        present = (path.stat().st_size - first) // sum(sizes)
        starts = None
        clock = next((place for place, channel in enumerate(channels) if channel.holds_annotations), None)
        if head[195:197] == b"+D" and clock is not None:
            stamps = []
            for record in range(present):
                file.seek(first + record * sum(sizes) + sum(sizes[:clock]))
                stamps.append(float(re.split(rb"[\x14\x15]", file.read(32))[0]))
            starts = np.array(stamps) - (stamps[0] if stamps else 0)
    signals = [channel for channel in channels if not channel.holds_annotations]
    return _DataRecords(signals, int(head[236:244]), present, seconds, starts)


def _close_gaps(events: list[Event], starts: FloatArray, seconds: float) -> list[Event]:
    """Events by the clock to events by the samples, which MNE joins without the gaps; and a boundary at each gap."""

    def joined(time: float) -> float:
        record = max(int(np.searchsorted(starts, time, side="right")) - 1, 0)
        return record * seconds + min(time - starts[record], seconds)

    gaps = np.flatnonzero(np.diff(starts) > 1.001 * seconds) + 1
    moved = [
        Event(joined(onset), joined(onset + duration) - joined(onset), label) for onset, duration, label, _ in events
    ]
    return moved + [Event(record * seconds, 0.0, BOUNDARY) for record in gaps]


FORMATS = (FileFormat("EDF", (".edf",), rb"0[ \0]{7}", _open), FileFormat("BDF", (".bdf",), rb"\xffBIOSEMI", _open))
