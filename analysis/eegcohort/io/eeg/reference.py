"""What a recording's samples are measured against: the reference that it was saved with, and its unit."""

import re
from collections.abc import Mapping, Sequence
from statistics import mode
from typing import NamedTuple

import numpy as np
import scipy

from eegcohort.cohort import AVERAGE
from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import standard_directions
from eegcohort.core.errors import RecordingError
from eegcohort.core.notes import some, warning
from eegcohort.io.channels import Placement, derivation, standard_name
from eegcohort.settings.inputs import RecordingSettings

Electrodes = tuple[str, ...]

_SAME_PLACE_DEGREES = 4
_UNNAMED = "the amplifier's reference"
_EARS, _MASTOIDS = ("A1", "A2"), ("M1", "M2")
_ABBREVIATIONS = {
    "le": _EARS, "aa": _EARS, "a12": _EARS, "lm": _MASTOIDS[:1], "rm": _MASTOIDS[1:],
    "ar": (AVERAGE,), "av": (AVERAGE,),
}  # fmt: skip
_WORDS = {"vertex": "Cz", "vref": "Cz", "e129": "Cz", "e257": "Cz", "nose": "nose"}
_REREFERENCED = re.compile(r".*(?:\bre-?ref\w*|\boff-?line\b)(?=.*[a-z]{2})", re.DOTALL)
_GROUND = re.compile(r"\w+ (?:as|was|is) (?:the )?(?:ground|gnd)|\w+ ?\((?:ground|gnd)\)|\b(?:ground|gnd)\w*[^,;.)]*")
_POSSIBLE = (0.2, 1000.0)  # µV: from an amplifier's own noise to the worst of recordings
_TYPICAL = (1.0, 200.0)
_BAND = (2, 20)  # Hz: above drift and below line noise
_LEAST_SECONDS = 5
_SAMPLED_SECONDS = 24
_UNITS = {
    1.0: r"", 1e-3: r"m|milli", 1e-9: r"n|nano",
    1e-6: r"[uµμ]|mu|mc|micro|mikro|\xe2\xb5|\xee\xbc|\x83\xea",  # the last three: UTF-8 and Shift JIS read as Latin-1
}  # fmt: skip


class RecordedReference(NamedTuple):
    """What the scalp channels are measured against."""

    electrodes: tuple[str, ...]  # or (AVERAGE,); empty where unknown
    absent: str | None  # the one scalp electrode that it is, where the file has no channel for it
    notes: list[str]
    # For each label that was saved against another reference: the channels to add to it, with their weights.
    corrections: Mapping[str, Mapping[str, float]] = {}


def recorded_reference(
    placement: Placement, stated: Mapping[str, str], usable: Sequence[str], settings: RecordingSettings
) -> RecordedReference:
    """From labels such as Fp1-Cz; else from what the header or a sidecar says of each channel; else from the settings.

    Channels with different references are brought to the commonest through the ``usable`` ones, or `RecordingError`.
    """
    labelled = {label: derivation(settings.rename.get(label) or label) for label in {*placement.channels, *usable}}
    given = electrodes_in(settings.reference or "")
    against = {label: electrodes_in(reference) for label, (_, reference) in labelled.items()}
    if not any(against[label] for label in placement.channels):
        against = {label: named or electrodes_in(stated.get(label, "")) for label, named in against.items()}
    scalp = {label: tuple(sorted(against[label])) for label in placement.channels if against[label]}
    electrodes = mode(scalp.values()) if scalp else given
    notes, corrections = [], {}
    if others := {label: reference for label, reference in scalp.items() if reference != electrodes}:
        names = tuple(sorted({name for reference in scalp.values() for name in reference}))
        links = {
            label: (recorded, against[label] or (_UNNAMED,))
            for label in usable
            if (recorded := electrodes_in(labelled[label][0])) and set(recorded) <= set(names)
        }
        weights = {reference: _difference(reference, electrodes, links) for reference in set(others.values())}
        if not all(weights.values()):
            return _taken_as_linked(names, given)
        corrections = {label: weights[reference] for label, reference in others.items()}
        through = some(sorted({link for found in weights.values() for link in found}))
        notes.append(f"The channels have different references ({some(names)}), and were brought to one by {through}.")
    name = standard_name(electrodes[0]) if len(electrodes) == 1 else None
    if name is None or name in (*placement.channels.values(), *map(standard_name, placement.set_aside)):
        return RecordedReference(electrodes, None, notes, corrections)
    taken = (placement.directions @ standard_directions()[name]).max() > np.cos(np.radians(_SAME_PLACE_DEGREES))
    return RecordedReference(electrodes, None if taken else name, notes, corrections)


def _difference(first: Electrodes, second: Electrodes, links: Mapping[str, tuple[Electrodes, ...]]) -> dict[str, float]:
    """The weights by which channels sum to one reference less another; empty where none do.

    ``links`` gives what each channel records and what against. Several electrodes stand for their mean.
    """
    pairs = [(first, second), *links.values()]
    nodes = sorted({name for pair in pairs for side in pair for name in side})
    wanted, *rows = (np.isin(nodes, plus) / len(plus) - np.isin(nodes, minus) / len(minus) for plus, minus in pairs)
    known = np.reshape(rows, (-1, len(nodes))).T
    weights = np.linalg.lstsq(known, wanted, rcond=None)[0]
    if not np.allclose(known @ weights, wanted):
        return {}
    return {label: float(weight) for label, weight in zip(links, weights, strict=True) if abs(weight) > 1e-9}


def _taken_as_linked(names: Electrodes, given: Electrodes) -> RecordedReference:
    """No change of reference removes what lies between two references, and a head model estimates it poorly."""
    if set(given) != set(names):
        raise RecordingError(
            "mixed references",
            f"The channels have different references ({some(names)}), and no channel holds the difference between "
            "them, which would distort every measure. Export it against one reference, or with a channel such as "
            f'A1-A2. If all recordings are so, and meet no others, set recordings.reference = "{" ".join(names)}".',
        )
    note = f"Its references ({some(names)}) count as linked, as recordings.reference says. Their difference stays in."
    return RecordedReference(names, None, [note])


def electrodes_in(text: str) -> tuple[str, ...]:
    """The electrodes in a statement such as "FCz", "linked mastoids" or "Cz, re-referenced to the average"."""
    text = text[:300].strip().lower()
    if text in _ABBREVIATIONS:
        return _ABBREVIATIONS[text]
    if (later := _REREFERENCED.match(text)) and (electrodes := electrodes_in(text[later.end() :])):
        return electrodes
    text = _GROUND.sub("", text)
    tokens = re.findall(r"[a-z]+(?:\d+h?)?", text)
    if "cms" in tokens:  # a site that is named with it is only where it lies
        return ("CMS",)
    names = [t.upper() if t.upper() in (*_EARS, *_MASTOIDS) else _WORDS.get(t) or standard_name(t) for t in tokens]
    if any(names):
        # An electrode "near Cz" is not Cz.
        vague = re.search(r"\b(?:near|close|next|anterior|posterior|front|behind|cm|between)\b", text)
        return () if vague else tuple(dict.fromkeys(filter(None, names)))
    if re.search(r"mastoid|\bear|linked_?ear", text):
        pair, left, right = _MASTOIDS if "mastoid" in text else _EARS, "left" in tokens, "right" in tokens
        return pair if left == right else pair[:1] if left else pair[1:]
    return (AVERAGE,) if {"average", "averaged", "avg", "ave", "averef", "car"} & set(tokens) else ()


def sums_to_zero(data: FloatArray) -> bool:
    """Whether the channels are against their own average, whatever the file states."""
    sample = data[:, :: max(1, data.shape[1] // 2000)]
    sample = sample[:, np.isfinite(sample).all(axis=0)]
    return sample.shape[1] > 1 and bool(sample.mean(axis=0).std() < 0.01 * np.median(sample.std(axis=1)))


def volts(unit: str) -> float | None:
    """A unit of voltage in volts, however it is spelled. None for any other."""
    text = unit.strip().lower()
    return next((size for size, prefix in _UNITS.items() if re.fullmatch(rf"(?:{prefix})[ -]?v(?:olts?)?", text)), None)


def unit_factor(data: FloatArray, sfreq: float, declared: float | None) -> tuple[float, list[str]]:
    """The factor that makes ``data`` µV, and a note on it. ``declared`` is a sidecar's unit, in volts.

    A million is corrected, since nothing else explains it. A thousand could be a fault, so it takes a sidecar's word.
    """
    size = _amplitude(data, sfreq)
    if size is None or _POSSIBLE[0] <= size <= _POSSIBLE[1]:
        return 1.0, []
    found = f"As the file is labelled, its typical amplitude is {size:.2g} µV, which EEG cannot have."
    fitting = next((f for f in (1e-6, 1e6, 1e-3, 1e3, 1e-9, 1e9) if _TYPICAL[0] <= size * f <= _TYPICAL[1]), None)
    if fitting in (1e-6, 1e6) or (fitting and declared in (1e-3, 1e-9)):
        note = f"{found} It was multiplied by {fitting:g}; recordings.scale overrides that."
        return fitting, [warning("unit_guessed", note)]
    factor = f"{fitting:g}" if fitting else "the factor"
    raise RecordingError(
        "implausible amplitude",
        f'{found} If only the unit is wrong, set [recordings] scale = {{ "pattern of its name" = {factor} }}.',
    )


def _amplitude(data: FloatArray, sfreq: float) -> float | None:
    """The median RMS in `_BAND` of single seconds of single channels. Flat and missing ones do not count."""
    if data.shape[1] < _LEAST_SECONDS * sfreq:
        return None
    size = round(sfreq)
    starts = np.linspace(0, data.shape[1] - size, _SAMPLED_SECONDS).astype(int)
    seconds = np.concatenate([data[:, start : start + size] for start in starts])
    seconds = seconds[np.isfinite(seconds).all(axis=1)]
    seconds = seconds[np.ptp(seconds, axis=1) > 0]
    if not len(seconds):
        return None
    power = scipy.signal.periodogram(seconds, size, "hann")[1]
    return float(np.median(np.sqrt(power[:, _BAND[0] : _BAND[1] + 1].sum(axis=1))))
