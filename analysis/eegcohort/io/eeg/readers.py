"""What all formats share: how one is declared and opened, stated filters, and a reader's errors in plain words.

A library's own message can quote a header's name or birth date.
"""

import errno
import filecmp
import gzip
import importlib
import logging
import math
import pkgutil
import re
import shutil
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw

from eegcohort.core.arrays import FloatArray
from eegcohort.core.errors import RecordingError
from eegcohort.core.notes import count
from eegcohort.core.text import text_encoding
from eegcohort.io.channels import MIN_CHANNELS, standard_names
from eegcohort.io.conditions import words
from eegcohort.io.eeg.events import BOUNDARY, Event
from eegcohort.io.paths import absence, split_name
from eegcohort.settings.inputs import RecordingSettings

_LOGGERS = ("mne", "pyxdf.pyxdf", None)  # curryreader logs to the root
_OF_THE_LIBRARY = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning, ResourceWarning)

# Warnings that need no note, by what deals with them.
_HANDLED = {
    "filters are read channel by channel": r"different (high|low)pass filters|Highpass cutoff frequency",
    "the EDF reader checks these itself": r"Number of records from the header|Scaling factor|Physical range is not",
    "dates, people and devices in a header are not used": (
        r"measurement date|meas_date|patient information|No PNT file|Event log version|subject_info|HPI"
        r"|Could not parse meas date|Could not define the number of bytes"
    ),
    "labels, types and positions are judged in placing the channels": (
        r"Channel names are not unique|Unknown types found|The unit for channel|coordinates\.xml|[Ff]iducial|nasion"
        r"|head radius|DigMontage|Not setting position|not referenced to the same electrode|digitization points"
    ),
    "boundaries divide the signal, and blocks end with the file": (
        r"expanding outside the|no event (information|annotations)|Segments and clock-segments|Calculated effective"
    ),
    "the name of a file and its header's version change no sample": (
        r"does not conform to MNE naming|only supports \w+ versions|Missing header in"
        r"|No info on DataPoints|Data will be preloaded|Complex objects .like classes. are not supported"
    ),
}
_NOTES = {
    r"Omitted \d+ annotation": "Some of its events lie outside its signal, which may be cut short.",
    r"No LOG file": "It has no .LOG file beside it, so it has no events.",
    r"Could not decode log": "Some events in its .LOG file are not in UTF-8, and were not used.",
    r"Default channel names": "It has no readable .21E file beside it, so its channels have the maker's usual names.",
    r"samples set to zero": "Some of its samples were lost in recording, and are zero.",
    r"XDF file corruption|zero-length chunk|reading chunk": "A damaged part of the file was skipped.",
}
_NUMBER = r"(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?"
_HIGH_PASS = r"high[ _-]?pass|hpf?|lff|low(?:er)?[ _-]?(?:cut(?:[ _-]?off)?|freq\w*|edge)|l freq|tc|time constant"
_LOW_PASS = (
    r"low[ _-]?pass|lpf?|hff|(?:high(?:er)?|upper)[ _-]?(?:cut(?:[ _-]?off)?|freq\w*|edge)|h freq|anti ?alias\w*"
)
_SIDE = rf"(?<![a-z])(?:(?P<low>{_HIGH_PASS})|(?P<high>{_LOW_PASS}))(?![a-z])"
_LINK = r"(?:[ :=]|filter(?:ed)?|cut-?off|at|of)*"
_AFTER = re.compile(rf"{_SIDE}{_LINK}(?P<value>{_NUMBER})(?![\d.]*(?:th|nd|rd|st| ?db)) *(?P<unit>khz|hz|s(?:ec)?\b)?")
_BEFORE = re.compile(rf"(?P<value>{_NUMBER}) *(?P<unit>khz|hz) +{_SIDE}(?! *[:=]| *\d)")
_RANGE = re.compile(rf"({_NUMBER}) *(?:hz)? *(?:-|–|to) *({_NUMBER}) *(?:hz|$)")
_NOTCH = re.compile(r"notch|band ?stop|stop ?band|band ?reject|\bline\b|mains")
_NO_CUTOFF = re.compile(r"order|roll|slope|transition|width|length|sampl|ripple|attenuation|octave|version|date")
_GZIP = rb"\x1f\x8b"
NUMBERED = re.compile(r"(?i)(?:(?:e[ex]g|ch|chan|channel|e|v|x)[ _.#-]*){0,2}\d+")
_LEAST_OVERLAP = 8  # samples
CODE_PAGES = ("cp1252", "cp1251", "cp932", "gbk", "big5")  # in which events and instructions can speak of the eyes


class Passband(NamedTuple):
    """The cutoffs in Hz of the high-pass and the low-pass filter."""

    low: float = 0.0
    high: float = math.inf


@dataclass
class Context:
    """Filled while a recording is opened. What goes by channel is keyed by its label; only scalp channels count."""

    condition: frozenset[str] | None = None  # in its name or sidecar: empty where none is, None for the chosen one
    scale: float | None = None  # the user's factor
    events: list[Event] | None = None  # in place of its annotations
    gains: dict[str, float] = field(default_factory=dict)  # for units that MNE misreads
    units: dict[str, float] = field(default_factory=dict)  # a sidecar's, in volts
    passbands: dict[str, Passband] = field(default_factory=dict)  # in place of MNE's one for all channels
    references: dict[str, str] = field(default_factory=dict)  # as the file words them
    unusable: dict[str, str] = field(default_factory=dict)  # why a channel cannot be read
    all_labels: list[str] | None = None  # in the file's order, where some channels were not opened
    unread_events: str | None = None  # why some of its events could not be read, and the remedy, as a clause
    notes: list[str] = field(default_factory=list)
    cleanup: ExitStack = field(default_factory=ExitStack)  # closed once the recording is read

    def temporary_folder(self) -> Path:
        """A private folder that lasts until the recording is read."""
        return Path(self.cleanup.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)))

    def spelled(self, files: Mapping[str, Path]) -> Path:
        """The first of ``files``, with each under the suffix that is its key: MNE knows one spelling of a suffix."""
        present = {suffix: file for suffix, file in files.items() if file.is_file()}
        if all(file.name.endswith(suffix) for suffix, file in present.items()):
            return next(iter(files.values()))
        folder = self.temporary_folder()
        for suffix, file in present.items():
            try:
                (folder / f"recording{suffix}").symlink_to(file.absolute())
            except OSError:  # Windows allows links to few users
                shutil.copyfile(file, folder / f"recording{suffix}")
        return folder / f"recording{next(iter(files))}"


@dataclass(frozen=True)
class FileFormat:
    """One format. A module of ``formats`` that lists it in ``FORMATS`` is all that it takes to read it."""

    title: str
    suffixes: tuple[str, ...]  # in lower case
    signature: bytes | None  # a pattern for its first 64 bytes
    reader: Callable[[Path, Context, RecordingSettings], BaseRaw] | None  # None for cross-spectra
    companions: Callable[[Path], list[Path]] = lambda path: []  # its other files, which need not exist
    claims: Callable[[Path], bool] = lambda path: True  # where other kinds of file have its suffix too
    passes_over: Callable[[str, str, set[str]], str | None] = lambda stem, suffix, beside: None  # why, by name alone
    library: str | None = None  # a module that its reader needs, besides MNE
    extra: str | None = None  # the optional extra that installs it
    is_folder: bool = False
    is_generic: bool = False  # such files hold results as often as signals


def first_bytes(path: Path) -> bytes:
    """What a signature is matched against; nothing where the file is out of reach."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(64)
    except OSError:
        return b""


def beside(path: Path, suffix: str) -> Path:
    """The file of the same stem with another suffix, in small letters or capitals. It need not exist."""
    spellings = [path.with_suffix(spelling) for spelling in (suffix, suffix.lower(), suffix.upper())]
    return next((file for file in spellings if file.is_file() or file.is_symlink()), spellings[0])


def require_whole(present: float, promised: float, what: str = "The file") -> None:
    """Refuse a file that is cut short."""
    if present < promised:
        raise RecordingError(
            "truncated",
            f"{what} holds {max(present, 0) / promised:.0%} of the signal that its header promises. "
            "Copy or export it again.",
        )


def require_one_owner(named: Path, own: Path) -> None:
    """Refuse a header that names one file while another has its own name: either could be another person's."""
    if named.is_file() and own.is_file() and not filecmp.cmp(named, own, shallow=False):
        # The folder causes this and not the recording's bytes, so it is a transient failure.
        raise RecordingError(
            "ambiguous files",
            f"Its header names {named.name}, but {own.name} lies beside it too, as after renaming. "
            "Restore the names, or save it again under the right one.",
        ) from FileExistsError(own.name)


def given_rate(stated: float | None, settings: RecordingSettings) -> float:
    """The rate that a file of text or arrays states, or else the settings."""
    if rate := stated or settings.sampling_rate:
        return rate
    raise RecordingError(
        "no sampling rate",
        "It does not state its rate. Give it in Hz in the settings file, such as [recordings] sampling_rate = 256.",
    )


def given_labels(own: Sequence[str], size: int, settings: RecordingSettings) -> list[str]:
    """A distinct label for each column: the file's ``own``, or the settings' where it names no electrodes."""
    labels, numbered = [*own, *[""] * size][:size], [at for at, label in enumerate(own) if NUMBERED.fullmatch(label)]
    places = range(size) if len(settings.channels) == size else numbered
    if len(places) == len(settings.channels) and len(standard_names(own)) < MIN_CHANNELS:
        for at, label in zip(places, settings.channels, strict=True):
            labels[at] = label
    if not any(labels):
        if settings.channels or not settings.cap:
            given = f", and recordings.channels names {len(settings.channels)}" if settings.channels else ""
            raise RecordingError(
                "unplaceable channels",
                f"It has {count(size, 'channel')} without labels{given}. "
                'List them all in order in recordings.channels, with "" for one that is no EEG.',
            )
        labels = [f"Ch{at + 1}" for at in range(size)]
    return [label if label and label not in labels[:at] else f"column {at + 1}" for at, label in enumerate(labels)]


def decoded_events(events: list[Event], context: Context, settings: RecordingSettings) -> list[Event]:
    """Events that were read a character a byte, in their own encoding."""
    labels = {event.label: event.label.encode("latin1") for event in events}
    encoding = text_encoding(b"\n".join(labels.values()), *([settings.encoding] if settings.encoding else CODE_PAGES))
    if encoding is None or not (settings.encoding or encoding in ("ascii", "utf_8")):
        context.unread_events = 'its events are not in UTF-8. Set recordings.encoding, such as "cp1251" or "cp1250"'
    return [event._replace(label=labels[event.label].decode(encoding or "latin1")) for event in events]


def joined_epochs(epochs: mne.BaseEpochs, context: Context) -> BaseRaw:
    """`end_to_end` for MNE's epochs."""
    labels = {code: label for label, code in epochs.event_id.items()}
    return end_to_end(epochs.get_data(), [labels[code] for code in epochs.events[:, 2]], epochs.info, context)


def end_to_end(epochs: Sequence[FloatArray], labels: Sequence[str], info: mne.Info, context: Context) -> BaseRaw:
    """Epochs, each (channels, samples), with a boundary between each two. Samples that two share count once."""
    pieces: list[FloatArray] = []
    context.events, start = [], 0.0
    eeg = mne.pick_types(info, eeg=True, exclude=())
    for number, (epoch, label) in enumerate(zip(epochs, labels, strict=True)):
        if shared := number and _overlap(epochs[number - 1][eeg], epoch[eeg]):
            # Each epoch may have had its own baseline taken off.
            epoch = epoch[:, shared:] + (pieces[-1][:, -1:] - epoch[:, shared - 1 : shared])
        else:
            context.events.append(Event(start, 0, BOUNDARY))
        if epoch.size:
            context.events += [Event(start, epoch.shape[1] / info["sfreq"], label, epoch=True)] if label else []
            pieces.append(epoch)
            start += epoch.shape[1] / info["sfreq"]
    seconds = epochs[0].shape[1] / info["sfreq"]
    repeats = sum(piece.size for piece in pieces) < sum(epoch.size for epoch in epochs)
    joins = "they overlap, and each sample counts once" if repeats else "no measure reads across two"
    context.notes.append(f"The file holds {len(epochs):,} epochs of {seconds:g} s; {joins}.")
    return mne.io.RawArray(np.concatenate(pieces, axis=1), info)


def _overlap(first: FloatArray, second: FloatArray) -> int:
    """How many samples end one epoch and begin the next. Few formats keep where epochs were cut, so the slopes tell."""
    ours, theirs = np.diff(first), np.diff(second)
    if min(ours.shape[1], theirs.shape[1]) < _LEAST_OVERLAP or not len(ours):
        return 0
    windows = np.lib.stride_tricks.sliding_window_view(ours, _LEAST_OVERLAP, axis=1)
    misfit = ((windows - theirs[:, None, :_LEAST_OVERLAP]) ** 2).sum(axis=(0, 2))
    tail = ours[:, misfit.argmin() :]
    head = theirs[:, : tail.shape[1]]
    return tail.shape[1] + 1 if tail.shape == head.shape and np.sum((tail - head) ** 2) < 1e-3 * np.sum(head**2) else 0


@cache
def all_formats() -> tuple[FileFormat, ...]:
    """Every declared format."""
    home = importlib.import_module("eegcohort.io.eeg.formats")
    modules = (importlib.import_module(f"{home.__name__}.{own.name}") for own in pkgutil.iter_modules(home.__path__))
    return tuple(declared for module in modules for declared in module.FORMATS)


@contextmanager
def reading(path: Path, declared: FileFormat) -> Iterator[list[str]]:
    """Read a file inside this. The list gains a note for each warning that is not dealt with.

    A failure that the file's bytes do not explain has an `ImportError`, `OSError` or `MemoryError` as its cause.
    """
    if trouble := refusal(path, declared):
        raise trouble
    notes: list[str] = []

    def heard(message: str) -> None:
        if message.startswith("Invalid tag with only"):  # MNE reads a FIF file on, past its end
            raise EOFError
        if (note := _note(message, declared.title)) and note not in notes:
            notes.append(note)

    try:
        if declared.library:
            importlib.import_module(declared.library)
    except (ImportError, OSError, RuntimeError) as error:
        raise _no_library(declared, str(declared.library)) from ImportError(error)
    try:
        with _listening(heard):
            yield notes
    except RecordingError:
        raise
    except Exception as error:
        cause = _passing_cause(error)
        raise _explained(cause or error, declared, transient=cause is not None) from cause


@contextmanager
def _listening(heard: Callable[[str], None]) -> Iterator[None]:
    def from_log(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            heard(record.getMessage())
        return False

    placeholder = logging.NullHandler()  # with it, no library can configure the root logger
    with warnings.catch_warnings(), mne.use_log_level("warning"):
        warnings.simplefilter("always")
        for category in _OF_THE_LIBRARY:
            warnings.simplefilter("ignore", category)
        warnings.showwarning = lambda message, *_, **__: heard(str(message))
        logging.root.addHandler(placeholder)
        for name in _LOGGERS:
            logging.getLogger(name).addFilter(from_log)
        try:
            yield
        finally:
            logging.root.removeHandler(placeholder)
            for name in _LOGGERS:
                logging.getLogger(name).removeFilter(from_log)


def _note(message: str, title: str) -> str | None:
    if any(re.search(pattern, message) for pattern in _HANDLED.values()):
        return None
    if known := next((note for pattern, note in _NOTES.items() if re.search(pattern, message)), None):
        return known
    # Only the plain words of its first clause are kept: names, paths and dates are none.
    first, *others = re.split(r"[:'\"(\n]|\.\s", message)[0].split()[:25] or [""]
    kept = [first if first.isalpha() else "…"]
    kept += [word if re.fullmatch(r"[a-z=]+[,.]?|[A-Z]{3}", word) else "…" for word in others]
    return f'The {title} reader warned: "{" ".join(kept).rstrip(".")}". Look at this recording\'s traces.'


def _passing_cause(error: BaseException | None) -> BaseException | None:
    """Libraries wrap what stopped them in errors of their own."""
    while error is not None:
        out_of_reach = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
        if out_of_reach or isinstance(error, ImportError | MemoryError | FileNotFoundError | PermissionError):
            return error
        error = error.__cause__ or error.__context__
    return None


def _explained(error: BaseException, declared: FileFormat, transient: bool) -> RecordingError:
    if isinstance(error, ImportError):
        return _no_library(declared, error.name or "a library")
    if isinstance(error, MemoryError):
        reason = "Reading it ran out of memory. Try fewer --jobs; if its header is damaged, export it again."
        return RecordingError("unreadable", reason)
    if transient:
        why = getattr(error, "strerror", None) or "one of its files is out of reach"
        return RecordingError("unreadable", f"It could not be read: {why}. Check its files and their permissions.")
    export = "Export it again, as continuous EDF or binary BrainVision."
    if isinstance(error, NotImplementedError) and str(error):  # such a message names a layout, and never a person
        return RecordingError("not supported", f"{str(error).rstrip('.')}. {export}")
    if isinstance(error, EOFError | zlib.error | gzip.BadGzipFile) or "could not read bytes" in str(error):
        return RecordingError("damaged file", "It is cut short or damaged. Copy or export it again.")
    # Nothing shows whether the file or the library is at fault.
    return RecordingError(
        "not supported",
        f"The {declared.title} reader stopped at it ({type(error).__name__}). It may be a variant of the format that "
        f"is not supported, or an incomplete copy. {export}",
    )


def _no_library(declared: FileFormat, library: str) -> RecordingError:
    remedy = f'Run: pip install "eegcohort[{declared.extra}]"' if declared.extra else "Install it again with pip."
    return RecordingError(
        "missing library",
        f"Reading {declared.title} files needs {library}, which could not be loaded. {remedy}",
    )


def narrowest(bands: Iterable[Passband]) -> Passband:
    """What passes all of the filters."""
    lows, highs = zip(Passband(), *bands, strict=True)
    return Passband(max(lows), min(highs))


def cutoff(text: str, seconds: bool = False) -> float | None:
    """A cutoff in Hz, or from a time constant. None for "DC", "Off", 0 and the like."""
    match = re.fullmatch(rf"({_NUMBER}) *(khz|hz|s|sec)?", text.strip().lower())
    if not match or not 0 < (value := float(match[1].replace(",", "."))) < math.inf:
        return None
    if match[2] in ("s", "sec") or (seconds and not match[2]):
        return 1 / (2 * math.pi * value)
    return value * 1000 if match[2] == "khz" else value


def between(low: float | None, high: float | None) -> Passband:
    """The band between two cutoffs, either of which may be absent."""
    return Passband(low or 0.0, high or math.inf)


def stated_in_text(text: str) -> Passband:
    """The band of a text such as "HP:0.1Hz LP:75Hz N:50Hz", "1 Hz high-pass" or "0.5-70 Hz"."""
    text = text[:500].lower()
    bands = []
    for match in (*_AFTER.finditer(text), *_BEFORE.finditer(text)):
        value = cutoff(match["value"] + (match["unit"] or ""), seconds=match["low"] in ("tc", "time constant"))
        bands.append(between(value, None) if match["low"] else between(None, value))
    for clause in re.split(r";|, ", text):
        if (found := _RANGE.search(clause)) and not _NOTCH.search(clause[: found.end() + 8]):
            bands.append(between(cutoff(found[1]), cutoff(found[2])))
    return narrowest(bands)


def stated_in_json(filters: object) -> Passband:
    """The band of BIDS's SoftwareFilters or HardwareFilters, whose keys are free."""
    return narrowest(_bands(filters, ""))


def _bands(entry: object, above: str, key: str = "") -> Iterator[Passband]:
    """``key`` is the entry's own name, and ``above`` holds the names of those around it."""
    if _NOTCH.search(key) or _NO_CUTOFF.search(key):
        return
    if isinstance(entry, dict):
        kind = " ".join(words(str(entry[name])) for name in entry if words(name).endswith(("type", "name")))
        for name, value in () if _NOTCH.search(kind) else entry.items():
            yield from _bands(value, f"{above} {key} {kind}", words(name))
    elif isinstance(entry, list) and len(entry) == 2 and all(isinstance(value, int | float) for value in entry):
        yield between(*(cutoff(str(value)) for value in sorted(entry)))
    elif isinstance(entry, list):
        for value in entry:
            yield from _bands(value, above, key)
    elif value := cutoff(str(entry), seconds=bool(re.search(r"\b(?:s|sec|seconds|tc|time constant)\b", key))):
        side = re.search(_SIDE, key) or (re.search(r"cut|freq|hz|value", key) and re.search(_SIDE, above))
        if side:
            yield between(value, None) if side["low"] else between(None, value)
    elif isinstance(entry, str):
        yield stated_in_text(entry)


def refusal(path: Path, declared: FileFormat) -> RecordingError | None:
    """What the first bytes of a file show to be wrong with it."""
    if declared.is_folder and path.is_dir():
        return None
    if trouble := absence(path, "The file"):
        return trouble
    start, suffix = first_bytes(path), split_name(path.name)[1]
    if not declared.is_folder and re.match(declared.signature or b"", start):
        return None
    real = [found for found in all_formats() if found.signature and re.match(found.signature, start)]
    if real and not re.match(_GZIP + b"|PK", start):
        remedy = f"Rename it to {' or '.join(dict.fromkeys(found.suffixes[0] for found in real))}."
        return RecordingError("mislabelled", f"It is named {suffix} but holds {real[-1].title} data. {remedy}")
    titles = " or ".join(found.title for found in all_formats() if suffix in found.suffixes)
    return RecordingError(
        "mislabelled", f"It is named {suffix} but does not begin as {titles} files do. Export or download it again."
    )
