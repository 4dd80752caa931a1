"""Which channels are scalp EEG, their modern 10-05 names, and where each lies, on numbered caps and nets too."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import THIRTY_TWO, fit_sphere, standard_directions
from eegcohort.core.errors import RecordingError
from eegcohort.core.notes import count, some
from eegcohort.settings.inputs import RecordingSettings

if TYPE_CHECKING:
    from mne import Info

_LONGEST_LABEL = 80
_OLD_NAMES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}
_BOTH_NAMES = re.compile(  # as in T7/T3
    "|".join(rf"(?i:^{a} ?[-/\\|,(_= ] ?{b}\)?(?!\d))" for pair in _OLD_NAMES.items() for a, b in (pair, pair[::-1]))
)
_EARS = ("a1", "a2", "m1", "m2")
_COPY = re.compile(r"-\d$")  # MNE numbers the copies of a repeated label
_PREFIX = re.compile(r"(?:eeg|pol(?=[ _]))[ _:.-]*")
_DERIVATION = re.compile(r"([a-z0-9]+?)\.*(?: *[-–:/(_] *| +)(?:eeg ?)?([a-z0-9][a-z0-9+/ _-]*)\)?")
_REFERENCE = re.compile(
    r"ref(?:erence)?\d?|le|re|ar|av|avg|ave|average|car|cms|com|org|g2|gnd|aa|lm|rm|a12|ears?|eeg"
    r"|linked[ _]?(?:ears?|mastoids?)|[am][12](?:[+/_ ]?[am][12])?"
)
_BRACKETED = re.compile(r"(?<=-) *\(([am][12]\+[am][12])\)(?:/2)?$")
_LAPLACIAN = re.compile(r"lap\w*|csd|scd|sd|src|source|hjorth")
_OTHER_SIGNAL = re.compile(
    r"(?P<heart>ecg|ekg|pulse|pleth|^hr$)|(?P<eye>eog|^[hv]eo|^[lr]oc\b|^[is]o\d?$|^lo\d$|^pg[12]|eye)"
    r"|(?P<muscle>emg|chin)|(?P<status>status|trig|^sti\b|stim|marker|event|annotation|photic|^din?\d)"
    r"|(?P<auxiliary>^exg?\d|^aux|^dc ?\d|resp|gsr|^eda$|temp|^erg\d|spo2|sao2|^acc|gyro|^bip|^misc)"
)
_EGI_MONTAGES = {32: "GSN-HydroCel-32", 64: "GSN-HydroCel-65_1.0", 128: "GSN-HydroCel-129", 256: "GSN-HydroCel-257"}
_BIOSEMI_SIZES = (16, 32, 64, 128, 160, 256)
_BANK = 32
_SAME_PLACE_DEGREES = 10

# The conventional 10-10 equivalents of HydroCel sensors. The last sensor of each net is its reference, Cz.
_EGI_EQUIVALENTS = {
    32: "Fp1 1 Fp2 2 F3 3 F4 4 C3 5 C4 6 P3 7 P4 8 O1 9 O2 10 F7 11 F8 12 T7 13 T8 14 P7 15 P8 16 Fz 17 Pz 19 Oz 20",
    64: "Fp1 10 Fp2 5 F7 18 F3 12 Fz 6 F4 60 F8 58 T7 24 C3 20 C4 50 T8 52 P7 30 P3 28 Pz 34 P4 42 P8 44 O1 35 O2 39 "
    "AF3 11 AF4 2 FC5 14 FC1 7 FC2 54 FC6 57 CP5 26 CP1 21 CP2 41 CP6 46 PO3 33 PO4 38 Oz 37",
    128: "Fp1 22 Fp2 9 F7 33 F3 24 Fz 11 F4 124 F8 122 T7 45 C3 36 C4 104 T8 108 P7 58 P3 52 Pz 62 P4 92 P8 96 O1 70 "
    "O2 83 AF3 23 AF4 3 FC5 28 FC1 13 FC2 112 FC6 117 CP5 47 CP1 37 CP2 87 CP6 98 PO3 67 PO4 77 Oz 75",
    256: "Fp1 37 Fp2 18 F7 47 F3 36 Fz 21 F4 224 F8 2 T7 69 C3 59 C4 183 T8 202 P7 96 P3 87 Pz 101 P4 153 P8 170 "
    "O1 116 O2 150 AF3 34 AF4 12 FC5 49 FC1 24 FC2 207 FC6 213 CP5 76 CP1 79 CP2 143 CP6 172 PO3 109 PO4 140 Oz 126",
}

_EGI_LABEL = re.compile(r"e(\d{1,3})")
_BIOSEMI_LABEL = re.compile(r"(?:1-)?([a-h])(\d{1,2})")
_PLAIN_NUMBER = re.compile(r"(?:e|ch|chan|channel)?[ _#-]?(\d{1,3})")
_EGI_REFERENCE = ("vref", "vertex reference", "ref cz")
Key = TypeVar("Key")

MIN_CHANNELS, MAX_CHANNELS = 4, 1024
_FULL_CAP = 12
_LOWEST_DEGREES = 112  # from Cz. T7 lies at 99°; below this are the sensors of a net's face and neck.
_MIN_ANCHORS = 10
_MAX_MISFIT_DEGREES = 15
_UNPLACED = "no known name or position"
_TYPES = {"ecg": "heart channel", "eog": "eye channel", "emg": "muscle channel", "stim": "status channel"}


@dataclass(frozen=True)
class Naming:
    """What a set of labels means."""

    names: dict[str, str]  # label to 10-05 name
    electrodes: dict[str, int]  # label to its number on ``cap``
    cap: str | None
    set_aside: dict[str, str]  # label to why it is no scalp channel; a label in none of the three is unknown
    references: frozenset[str]  # those that the named labels state


def standard_name(label: str) -> str | None:
    """The 10-05 name of one label, such as T7 for "EEG T3-REF". None for ears, pairs of electrodes and the rest."""
    name, reference = _parse(label)
    return name if reference is None or _REFERENCE.fullmatch(reference) else None


def standard_names(labels: Sequence[str]) -> dict[str, str]:
    """The 10-05 name of each label that has one, numbered caps included. No two labels get one name."""
    return name_channels(labels).names


def derivation(label: str) -> tuple[str, str]:
    """What a label records and what against, in lower case: ("a2", "a1") for "EEG A2-A1". The second may be empty."""
    text = _BRACKETED.sub(r"\1", _BOTH_NAMES.sub(lambda both: both[0][:2], _COPY.sub("", _bare(label))))
    match = _DERIVATION.fullmatch(text)
    return (match[1], match[2].strip()) if match else (text, "")


def is_ear(label: str) -> bool:
    """Whether a label begins with an ear or a mastoid."""
    return re.split(r"[^a-z0-9]", _bare(label))[0] in _EARS


def counts_from_zero(labels: Sequence[str]) -> bool:
    """Whether the channels are only numbered, from 0."""
    return _numbered_from_zero(map(_bare, labels))


def name_channels(labels: Sequence[str], cap: str | None = None, from_zero: bool = False) -> Naming:
    """Understand the labels of one recording together. ``cap`` is the one that plain numbers refer to."""
    bare = {label: _bare(label) for label in labels}
    cap, stated = _choose_cap(list(bare.values()), cap)
    common = _common_electrode(labels)
    names: dict[str, str] = {}
    electrodes: dict[str, int] = {}
    set_aside: dict[str, str] = {}
    references: set[str] = set()
    for label, text in bare.items():
        name, reference = _parse(label)
        if cap and (number := electrode(text, cap, stated, from_zero)):
            if number in electrodes.values():
                set_aside[label] = "repeats an earlier channel"
                continue
            electrodes[label] = number
            name, reference = equivalents(cap).get(number), None
        elif name is None:
            if why := _why_not_scalp(text):
                set_aside[label] = why
        elif reference and _LAPLACIAN.fullmatch(reference):
            name, set_aside[label] = None, "Laplacian"
        elif reference and reference != common and not _REFERENCE.fullmatch(reference):
            if why := "bipolar" if reference in _spellings() else _why_not_scalp(reference):
                set_aside[label] = why
            name = None
        if name in names.values():
            set_aside[label] = "repeats an earlier channel"
            electrodes.pop(label, None)
        elif name:
            names[label] = name
            references |= {reference} if reference else set()
    return Naming(names, electrodes, cap if electrodes else None, set_aside, frozenset(references))


def _choose_cap(labels: list[str], stated: str | None) -> tuple[str | None, bool]:
    """The cap, and whether it is the stated one. That yields to a file of another site, with names or a larger cap."""
    shown = recognise(labels)
    if stated is None:
        return shown, False
    numbered = [label for label in labels if electrode(label, stated, plain_numbers=True)]
    fits_better = shown and sum(bool(electrode(label, shown)) for label in labels) > len(numbered)
    return (shown, False) if fits_better or set(numbered) <= {*_spellings(), *_EARS} else (stated, True)


def _common_electrode(labels: Sequence[str]) -> str | None:
    """The reference of a montage such as Fp1-Cz, Fp2-Cz, F7-Cz. In a bipolar one, few pairs share an electrode."""
    seconds = [reference for name, reference in map(_parse, labels) if name and reference]
    if not seconds:
        return None
    reference, times = Counter(seconds).most_common(1)[0]
    return reference if times >= max(4, 0.6 * len(seconds)) and not _why_not_scalp(reference) else None


def _why_not_scalp(text: str) -> str | None:
    if is_ear(text):
        return "ear or mastoid"
    match = _OTHER_SIGNAL.search(text)
    return f"{match.lastgroup} channel" if match else None


def _bare(label: str) -> str:
    text = label[: _LONGEST_LABEL + 1].strip(" \t\r\n\0\xa0'\"").lower().rstrip(". ")
    prefix = _PREFIX.match(text)
    return text[prefix.end() :] if prefix else text


@lru_cache(maxsize=65536)
def _parse(label: str) -> tuple[str | None, str | None]:
    """The 10-05 name with which a label begins, and what follows it."""
    if len(label) > _LONGEST_LABEL:
        return None, None
    electrode, reference = derivation(label)
    return _spellings().get(electrode), reference or None


@cache
def _spellings() -> dict[str, str]:
    return {name.lower(): name for name in standard_directions() if name.lower() not in _EARS} | _OLD_NAMES


def recognise(labels: Iterable[str]) -> str | None:
    """The cap that lower-case ``labels`` show. It takes most of a cap, since C3 and E1 mean other things too."""
    labels = list(labels)
    numbers = {n for label in labels if (n := _biosemi_number(label))}
    size = next((size for size in _BIOSEMI_SIZES if numbers and max(numbers) <= size), None)
    if size and len(numbers) >= 0.75 * size:
        return f"biosemi-{size}"
    numbers = {int(match[1]) for label in labels if (match := _EGI_LABEL.fullmatch(label))}
    size = next((size for size in _EGI_MONTAGES if numbers and max(numbers) <= size + 1), None)
    if size is None:
        return None
    most = len(numbers) >= 0.6 * size and max(numbers) >= 0.85 * size
    known = len(numbers & set(equivalents(f"egi-{size}")))
    only_equivalents = size > 32 and known >= max(12, 0.9 * len(numbers))
    return f"egi-{size}" if most or only_equivalents else None


def _numbered_from_zero(labels: Iterable[str]) -> bool:
    """Whether lower-case ``labels`` are plain numbers from 0, as MNE gives to channels that have none."""
    return {0, 1} <= {int(match[1]) for label in labels if (match := _PLAIN_NUMBER.fullmatch(label))}


def electrode(label: str, cap: str, plain_numbers: bool = False, from_zero: bool = False) -> int | None:
    """The electrode of ``cap``, from 1, that a lower-case label means. With ``plain_numbers``, "ch7" is the 7th."""
    maker, size = cap.split("-")
    last = int(size) + (maker == "egi")
    if maker == "egi" and label in _EGI_REFERENCE:
        return last
    number = _biosemi_number(label) if maker == "biosemi" else None
    if number is None and (plain_numbers or maker == "egi"):
        match = (_PLAIN_NUMBER if plain_numbers else _EGI_LABEL).fullmatch(label)
        number = int(match[1]) + from_zero if match else None
    return number if number and number <= last else None


@cache
def equivalents(cap: str) -> dict[int, str]:
    """The 10-05 name of each electrode that has one."""
    maker, size = cap.split("-")
    if maker == "egi":
        words = _EGI_EQUIVALENTS[int(size)].split()
        return dict(zip(map(int, words[1::2]), words[::2], strict=True)) | {int(size) + 1: "Cz"}
    if int(size) <= 64:
        return dict(enumerate(_montage(f"biosemi{size}"), 1))
    # The dense caps are laid out on the same sphere as the maker's 10-10 cap.
    named, points = _montage("biosemi64"), positions(cap)
    points = points / np.linalg.norm(points, axis=1, keepdims=True)
    found: dict[int, str] = {}
    for name in THIRTY_TWO:
        cosines = points @ named[name] / np.linalg.norm(named[name])
        if cosines.max() >= np.cos(np.radians(_SAME_PLACE_DEGREES)):
            found.setdefault(int(cosines.round(6).argmax()) + 1, name)
    return found


def positions(cap: str) -> FloatArray:
    """Where the electrodes lie in the maker's template, (electrodes, 3)."""
    maker, size = cap.split("-")
    return np.array(list(_montage(_EGI_MONTAGES[int(size)] if maker == "egi" else f"biosemi{size}").values()))


def title(cap: str) -> str:
    """The cap's name in a sentence."""
    maker, size = cap.split("-")
    return f"an EGI HydroCel net of {size}" if maker == "egi" else f"a BioSemi cap of {size}"


def _biosemi_number(label: str) -> int | None:
    match = _BIOSEMI_LABEL.fullmatch(label)
    return (ord(match[1]) - ord("a")) * _BANK + int(match[2]) if match and 1 <= int(match[2]) <= _BANK else None


@cache
def _montage(name: str) -> dict[str, FloatArray]:
    import mne

    return dict(mne.channels.make_standard_montage(name).get_positions()["ch_pos"])


@dataclass(frozen=True)
class Placement:
    """The scalp channels of a recording."""

    channels: dict[str, str]  # label to 10-05 name, or to itself where it has none
    directions: FloatArray  # (channels, 3)
    set_aside: dict[str, str]  # label to why
    notes: list[str]


def place(info: "Info", settings: RecordingSettings, unusable: Mapping[str, str] | None = None) -> Placement:
    """Place channels by name, by number on a cap, or by the file's positions; or raise `RecordingError`.

    ``unusable`` says why the reader cannot give a channel.
    """
    unusable = unusable or {}
    require_few_channels(len(info.ch_names))
    set_aside: dict[str, str] = {}
    labels: dict[str, str] = {}  # as renamed, to as in the file
    for label, kind in zip(info.ch_names, info.get_channel_types(), strict=True):
        renamed = settings.rename.get(label, label)
        if not renamed:
            set_aside[label] = "named in recordings.rename"
        elif kind != "eeg" and label not in settings.rename:
            set_aside[label] = _TYPES.get(kind, f"typed as {kind} in the file")
        elif labels.setdefault(renamed, label) != label:
            set_aside[label] = "repeats an earlier channel"
    naming = name_channels(list(labels), settings.cap, from_zero := counts_from_zero(info.ch_names))
    set_aside |= {labels[label]: why for label, why in naming.set_aside.items()}
    candidates = [label for label in labels if label not in naming.set_aside]
    locations = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    points = _head_points({label: locations[labels[label]] for label in candidates})
    if naming.cap and not settings.cap and points and not _aligned(points, _anchors(naming)):
        # Numbered like a known cap, but laid out otherwise.
        names = {label: name for label, name in naming.names.items() if label not in naming.electrodes}
        naming = replace(naming, names=names, electrodes={}, cap=None)
    directions, notes = _directions(naming, points)
    if naming.cap and from_zero:
        notes.append("The channels are numbered from 0, so channel 0 is the cap's first electrode.")

    for label in candidates:
        if why := unusable.get(labels[label]):
            set_aside[labels[label]] = why
            notes += [f"{labels[label]} was set aside, having {why}."] * (label in directions)
        elif label not in directions:
            set_aside[labels[label]] = _UNPLACED
        elif label not in naming.names and directions[label][2] < np.cos(np.radians(_LOWEST_DEGREES)):
            set_aside[labels[label]] = "on the face or neck"
    kept = [label for label in candidates if labels[label] not in set_aside]
    _require_placed(len(kept), set_aside)
    if unplaced := [label for label, why in set_aside.items() if why == _UNPLACED]:
        notes.append(f"Set aside, having {_UNPLACED}: {some(unplaced)}. recordings.rename can name them.")
    return Placement(
        channels={labels[label]: naming.names.get(label) or _own_name(label) for label in kept},
        directions=np.array([directions[label] for label in kept]),
        set_aside={label: set_aside[label] for label in info.ch_names if label in set_aside}
        | {label: why for label, why in unusable.items() if label not in info.ch_names},
        notes=notes,
    )


def named_as_scalp(labels: Sequence[str], settings: RecordingSettings) -> list[str]:
    """The labels that are scalp electrodes by their name or their number on a cap."""
    renamed = {label: settings.rename.get(label, label) for label in labels}
    naming = name_channels([name for name in renamed.values() if name], settings.cap, counts_from_zero(labels))
    return [label for label, name in renamed.items() if name in naming.names or name in naming.electrodes]


def require_few_channels(channels: int) -> None:
    """Refuse a file beyond the limit."""
    if channels > MAX_CHANNELS:
        raise RecordingError(
            "too many channels",
            f"The file has {channels:,} channels, and at most {MAX_CHANNELS:,} are read. Save its scalp EEG alone.",
        )


def _own_name(label: str) -> str:
    """C3 of a dense BioSemi cap is not the C3 of 10-20."""
    return f"cap {label}" if label in standard_directions() else label


def _head_points(points: dict[str, FloatArray]) -> dict[str, FloatArray]:
    """The file's positions, if they form a head: enough of them, distinct, and no flat layout made for plotting."""
    points = {label: point for label, point in points.items() if np.isfinite(point).all() and point.any()}
    cloud = np.array(list(points.values()))
    if len(points) < _MIN_ANCHORS or len(np.unique(cloud, axis=0)) < len(cloud):
        return {}
    extents = np.linalg.svd(cloud - cloud.mean(axis=0), compute_uv=False)
    return points if extents[2] > 0.15 * extents[0] else {}


def _anchors(naming: Naming) -> dict[str, FloatArray]:
    return {label: standard_directions()[name] for label, name in naming.names.items()}


def _directions(naming: Naming, points: dict[str, FloatArray]) -> tuple[dict[str, FloatArray], list[str]]:
    """A 10-05 label places its channel. The file's positions, or failing those the cap's, place the others."""
    named = _anchors(naming)
    notes = [f"The numbered channels were taken for {title(naming.cap)}."] if naming.cap else []
    if set(points) - set(named) and (placed := _aligned(points, named)):
        labelled = {label: direction for label, direction in named.items() if label not in naming.electrodes}
        return named | placed | labelled, [*notes, "Channels without a 10-05 label lie where the file puts them."]
    if naming.cap and set(naming.electrodes) - set(named):
        template = dict(enumerate(positions(naming.cap), 1))
        anchors = {number: standard_directions()[name] for number, name in equivalents(naming.cap).items()}
        fitted = _aligned(template, anchors) or {}
        named |= {label: fitted[number] for label, number in naming.electrodes.items() if number in fitted}
    return named, notes


def _aligned(points: dict[Key, FloatArray], anchors: dict[Key, FloatArray]) -> dict[Key, FloatArray] | None:
    """Points as directions on the standard head. None where they contradict the anchors."""
    cloud = np.array(list(points.values()))
    cloud = (cloud - cloud.mean(axis=0)) / np.abs(cloud - cloud.mean(axis=0)).max()
    known = np.array([key in anchors for key in points])
    if known.sum() >= _MIN_ANCHORS:
        # An affine map takes in the file's axes, origin, unit and head shape at once.
        design = np.column_stack([cloud, np.ones(len(cloud))])
        targets = np.array([anchors[key] for key in points if key in anchors])
        mapped = design @ np.linalg.lstsq(design[known], targets, rcond=None)[0]
    else:
        mapped = cloud - fit_sphere(cloud[cloud[:, 2] >= np.quantile(cloud[:, 2], 0.25)])[0]
    mapped /= np.linalg.norm(mapped, axis=1, keepdims=True)
    placed = dict(zip(points, mapped, strict=True))
    cosines = [placed[key] @ anchors[key] for key in points if key in anchors]
    fits = not cosines or np.median(cosines) >= np.cos(np.radians(_MAX_MISFIT_DEGREES))
    return placed if fits and np.isfinite(mapped).all() else None


def _require_placed(placed: int, set_aside: dict[str, str]) -> None:
    """Name the cause where most channels are lost to it. Whether the rest cover the head is judged later."""
    bipolar = [label for label, why in set_aside.items() if why == "bipolar"]
    unplaced = [label for label, why in set_aside.items() if why == _UNPLACED]
    if len(bipolar) > placed and placed < _FULL_CAP:
        raise RecordingError(
            "bipolar montage",
            f"The channels are differences between neighbours ({some(bipolar, 3)}), which cannot be re-referenced. "
            "Export the recording against one common reference.",
        )
    if len(laplacian := [label for label, why in set_aside.items() if why == "Laplacian"]) > placed:
        raise RecordingError(
            "Laplacian montage",
            f"The channels are a surface Laplacian ({some(laplacian, 3)}), which cannot be re-referenced. "
            "Export the recording against one common reference.",
        )
    # A headset's few electrodes may lie among many counters and sensors, but not among many numbered electrodes.
    numbered = [label for label in unplaced if re.fullmatch(r"(?i)(?:eeg|ch|chan|channel|[a-z])?[ _#-]*\d+", label)]
    if len(unplaced if placed < MIN_CHANNELS else numbered) > placed and placed < _FULL_CAP:
        raise RecordingError(
            "unplaceable channels",
            f"No 10-05 name or position is known for {count(len(unplaced), 'channel')} ({some(unplaced, 3)}). "
            "Name the cap in recordings.cap or the channels in recordings.rename (for text and arrays, in "
            "recordings.channels), or save the positions in the file.",
        )
    if not placed:
        raise RecordingError(
            "too few channels", f"None of the channels is scalp EEG ({some(set_aside)}). Supply an EEG recording."
        )
