"""The channels on which a recording is measured: the target montage, or a sparse layout's own electrodes."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from analysis.core.arrays import BoolArray, FloatArray
from analysis.core.montage import MONTAGES, THIRTY_TWO, degrees_between, standard_directions
from analysis.core.recording import AVERAGE, REST, Signal
from analysis.errors import RecordingError
from analysis.preprocessing import rest
from analysis.settings.signals import CleaningSettings

_LEAST_CHANNELS = 4
_LEAST_FOR_MONTAGE = 12
_MAX_GAP_DEGREES = 50  # neighbours of the 10-20 system lie 35-45° apart
_MAX_SPARSE_GAP_DEGREES = 40


@dataclass(frozen=True)
class Projection:
    """The way from a recording's good channels to those that are measured."""

    channels: tuple[str, ...]
    operator: FloatArray  # (channels, good channels), from any reference
    reference: str
    layout: tuple[str, ...] = ()  # a sparse layout's electrodes, bad ones too; empty for the target montage


def _covers(directions: FloatArray, targets: tuple[str, ...]) -> bool:
    """Whether electrodes are enough, and lie all over the head, so that the target montage can be interpolated."""
    return len(directions) >= _LEAST_FOR_MONTAGE and not _far(directions, targets, _MAX_GAP_DEGREES)


def require_channels(good: int, bad: int) -> None:
    """Refuse a recording with too few good channels for any layout."""
    if good < _LEAST_CHANNELS:
        raise RecordingError(
            "too few channels",
            f"Only {good} scalp channels are left{_after(bad)}, and {_LEAST_CHANNELS} are needed. Supply a recording "
            "with more working electrodes.",
        )


def project(signal: Signal, good: BoolArray, settings: CleaningSettings) -> Projection:
    """The target montage against infinity for a cap, and its own electrodes against their average for a sparse layout.

    The electrodes that were put on decide which it is, so a cap that has lost too many is refused.
    """
    targets = MONTAGES[settings.montage]
    require_channels(good.sum(), (~good).sum())
    if not _covers(signal.directions, targets):
        return _own_electrodes(signal, good)
    _require_coverage(signal.directions[good], targets, (~good).sum())
    places = rest.target_directions(targets)
    picks, directions = _pick(signal, good, targets)
    sources = rest.recorded_at(signal.channels, signal.directions, targets)
    from_all = settings.rest_from == "all" or np.isin(np.flatnonzero(good), sources).all()
    basis, to_basis = (signal.directions[good], np.eye(good.sum())) if from_all else (directions, picks)
    if settings.rest_method == "smoothed":
        return Projection(targets, rest.rest_operator(basis, np.ones(len(basis), bool), places) @ to_basis, REST)
    return Projection(targets, picks + rest.common_signal(basis) @ to_basis, REST)


def _own_electrodes(signal: Signal, good: BoolArray) -> Projection:
    """A bad electrode is interpolated for the average, which would shift without it, but measured only near others."""
    known = list(standard_directions())
    nearest = degrees_between(signal.directions, rest.target_directions(tuple(known))).argmin(axis=1)
    names = {name if name in known else known[i] for name, i in zip(signal.channels, nearest, strict=True)}
    layout = tuple(name for name in dict.fromkeys([*THIRTY_TWO, *known]) if name in names)
    picks, _ = _pick(signal, good, layout)
    far = _far(signal.directions[good], layout, _MAX_SPARSE_GAP_DEGREES)
    measured = ~np.isin(layout, far)
    return Projection(tuple(compress(layout, measured)), (picks - picks.mean(axis=0))[measured], AVERAGE, layout)


def _pick(signal: Signal, good: BoolArray, targets: tuple[str, ...]) -> tuple[FloatArray, FloatArray]:
    """The matrix that takes each target's good electrode, or else interpolates it; and where its rows lie."""
    directions, places = signal.directions[good], rest.target_directions(targets)
    sources = rest.recorded_at(tuple(compress(signal.channels, good)), directions, targets)
    found = sources >= 0
    picks = np.eye(len(directions))[sources]
    places[found] = directions[sources[found]]
    if not found.all():
        picks[~found] = rest.interpolation_operator(directions, places[~found])
    return picks, places


def _require_coverage(directions: FloatArray, targets: tuple[str, ...], bad: int) -> None:
    if len(directions) < _LEAST_FOR_MONTAGE:
        raise RecordingError(
            "too few channels",
            f"Only {len(directions)} scalp channels are left{_after(bad)}; the {len(targets)}-channel montage is "
            f"interpolated from no fewer than {_LEAST_FOR_MONTAGE}. Supply a recording with more working electrodes.",
        )
    if far := _far(directions, targets, _MAX_GAP_DEGREES):
        raise RecordingError(
            "too few channels",
            f"No working electrode lies near {', '.join(far)}{_after(bad)}, so that part of the scalp cannot be "
            "interpolated. Supply a recording with more working electrodes, or check the electrode positions.",
        )


def _far(directions: FloatArray, targets: tuple[str, ...], degrees: float) -> list[str]:
    return list(compress(targets, degrees_between(rest.target_directions(targets), directions).min(axis=1) > degrees))


def _after(bad: int) -> str:
    return f" after {bad} bad ones are set aside" if bad else ""
