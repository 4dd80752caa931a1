"""The channels that are measured, and the operators that lead there: interpolation, and REST in a spherical head."""

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import compress

import numpy as np

from eegcohort.cohort import AVERAGE, REST, Signal
from eegcohort.core.arrays import BoolArray, FloatArray, IntArray
from eegcohort.core.catalog import MONTAGES, THIRTY_TWO, degrees_between, standard_directions
from eegcohort.core.errors import RecordingError
from eegcohort.settings.analysis import CleaningSettings

_LEAST_CHANNELS = 4
_LEAST_FOR_MONTAGE = 12
_MAX_GAP_DEGREES = 50  # neighbours of the 10-20 system lie 35-45° apart
_MAX_SPARSE_GAP_DEGREES = 40
_TRUNCATION = 0.03
_RANK = 1e-6
_SAME_PLACE_DEGREES = 7

# Brain, skull and scalp, as in the reference electrode standardization technique (Yao 2001).
RADII = (0.87, 0.92, 1.0)
CONDUCTIVITIES = (1.0, 0.0125, 1.0)

_TERMS = 60
_SOURCE_SPACING = 0.14
_SOURCE_RADIUS = 0.82
_SOURCE_FLOOR = -0.35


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
    """Refuse a recording with too few good channels for any layout. The smallest may have lost one."""
    if good < _LEAST_CHANNELS and (good, bad) != (_LEAST_CHANNELS - 1, 1):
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
    places = target_directions(targets)
    picks, directions = _pick(signal, good, targets)
    sources = recorded_at(signal.channels, signal.directions, targets)
    from_all = settings.rest_from == "all" or np.isin(np.flatnonzero(good), sources).all()
    basis, to_basis = (signal.directions[good], np.eye(good.sum())) if from_all else (directions, picks)
    if settings.rest_method == "smoothed":
        return Projection(targets, rest_operator(basis, np.ones(len(basis), bool), places) @ to_basis, REST)
    return Projection(targets, picks + common_signal(basis) @ to_basis, REST)


def _own_electrodes(signal: Signal, good: BoolArray) -> Projection:
    """A bad electrode is interpolated for the average, which would shift without it, but measured only near others."""
    known = list(standard_directions())
    nearest = degrees_between(signal.directions, target_directions(tuple(known))).argmin(axis=1)
    names = {name if name in known else known[i] for name, i in zip(signal.channels, nearest, strict=True)}
    layout = tuple(name for name in dict.fromkeys([*THIRTY_TWO, *known]) if name in names)
    picks, _ = _pick(signal, good, layout)
    far = _far(signal.directions[good], layout, _MAX_SPARSE_GAP_DEGREES)
    measured = ~np.isin(layout, far)
    return Projection(tuple(compress(layout, measured)), (picks - picks.mean(axis=0))[measured], AVERAGE, layout)


def _pick(signal: Signal, good: BoolArray, targets: tuple[str, ...]) -> tuple[FloatArray, FloatArray]:
    """The matrix that takes each target's good electrode, or else interpolates it; and where its rows lie."""
    directions, places = signal.directions[good], target_directions(targets)
    sources = recorded_at(tuple(compress(signal.channels, good)), directions, targets)
    found = sources >= 0
    picks = np.eye(len(directions))[sources]
    places[found] = directions[sources[found]]
    if not found.all():
        picks[~found] = interpolation_operator(directions, places[~found])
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
    return list(compress(targets, degrees_between(target_directions(targets), directions).min(axis=1) > degrees))


def _after(bad: int) -> str:
    return f" after {bad} bad ones are set aside" if bad else ""


def target_directions(targets: tuple[str, ...]) -> FloatArray:
    """Unit vectors of standard channels, (targets, 3)."""
    return np.array([standard_directions()[name] for name in targets]).reshape(-1, 3)


def rest_operator(directions: FloatArray, good: BoolArray, targets: FloatArray) -> FloatArray:
    """The matrix, (targets, good channels), from good channels in any reference to ``targets`` against infinity.

    It estimates the sources by a truncated pseudo-inverse, so it smooths: use `common_signal` for recorded electrodes.
    """
    field = lead_field(directions)[good]
    field = field - field.mean(axis=0)
    # The pseudo-inverse through the small Gram matrix, whose eigenvalues are the squared singular values.
    values, vectors = np.linalg.eigh(field @ field.T)
    kept = values > _TRUNCATION**2 * values[-1]
    return lead_field(targets) @ field.T @ (vectors[:, kept] / values[kept]) @ vectors[:, kept].T


def common_signal(directions: FloatArray) -> FloatArray:
    """The weights of the one signal that REST (Yao 2001) adds to every electrode, in any reference, as MNE's does."""
    field = lead_field(directions)
    return field.mean(axis=0) @ np.linalg.pinv(field - field.mean(axis=0), rcond=_RANK) - 1 / len(directions)


def interpolation_operator(directions: FloatArray, places: FloatArray) -> FloatArray:
    """The matrix, (places, channels), that gives the signal at ``places`` in the channels' own reference."""
    count = len(directions)
    both = rest_operator(directions, np.ones(count, bool), np.vstack([directions, places]))
    return both[count:] - both[:count].mean(axis=0) + 1 / count


def recorded_at(channels: tuple[str, ...], directions: FloatArray, targets: tuple[str, ...]) -> IntArray:
    """For each target, the channel that has its name or else lies at its place; -1 where there is none."""
    gaps = degrees_between(target_directions(targets), directions)
    nearest = np.where(gaps.min(axis=1) <= _SAME_PLACE_DEGREES, gaps.argmin(axis=1), -1)
    return np.array([channels.index(n) if n in channels else i for n, i in zip(targets, nearest, strict=True)])


def lead_field(directions: FloatArray) -> FloatArray:
    """Potentials against infinity at electrodes given as unit vectors: (electrodes, 3 × sources), read-only.

    The sources fill the brain on a regular grid, with three orientations each.
    """
    return _lead_field(np.asarray(directions, dtype=np.float64).tobytes())


@lru_cache(maxsize=16)
def _lead_field(directions: bytes) -> FloatArray:
    electrodes = np.frombuffer(directions).reshape(-1, 3)
    field = dipole_potentials(electrodes, _source_grid()).reshape(len(electrodes), -1)
    field.flags.writeable = False
    return field


def dipole_potentials(directions: FloatArray, positions: FloatArray) -> FloatArray:
    """Potentials of unit dipoles along x, y and z: (electrodes, dipoles, 3), for a head of radius and conductivity 1.

    The Legendre series takes milliseconds, where MNE's sphere model takes seconds to set up in every worker.
    """
    eccentricity = np.linalg.norm(positions, axis=1)
    outward = positions / np.maximum(eccentricity, 1e-12)[:, None]
    cosine = directions @ outward.T
    previous, legendre, slope = np.ones_like(cosine), cosine, np.ones_like(cosine)
    radial, tangential = np.zeros_like(cosine), np.zeros_like(cosine)
    for n, gain in enumerate(_shell_gains(), start=1):
        weight = gain * eccentricity ** (n - 1)
        radial += weight * n * legendre
        tangential += weight * slope
        slope = (n + 1) * legendre + cosine * slope
        previous, legendre = legendre, ((2 * n + 1) * cosine * legendre - n * previous) / (n + 1)
    along = (radial - cosine * tangential)[..., None] * outward
    return (along + tangential[..., None] * directions[:, None]) / (4 * np.pi)


@cache
def _shell_gains() -> FloatArray:
    """For each degree n, the scalp potential that a source term r^-(n+1) in the brain gives."""
    n = np.arange(1.0, _TERMS + 1)
    # In each shell the potential is a·r^n + b·r^-(n+1). No current leaves the scalp; work inward from there.
    a, b = (n + 1) / (2 * n + 1), n / (2 * n + 1)
    for shell in (1, 0):
        r = RADII[shell]
        potential = a * r**n + b * r ** -(n + 1)
        flux = (n * a * r**n - (n + 1) * b * r ** -(n + 1)) * CONDUCTIVITIES[shell + 1] / CONDUCTIVITIES[shell]
        a = ((n + 1) * potential + flux) / (2 * n + 1) * r**-n
        b = (n * potential - flux) / (2 * n + 1) * r ** (n + 1)
    return 1 / b


@cache
def _source_grid() -> FloatArray:
    axis = (np.arange(-6, 6) + 0.5) * _SOURCE_SPACING
    points = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    return points[(np.linalg.norm(points, axis=1) <= _SOURCE_RADIUS) & (points[:, 2] >= _SOURCE_FLOOR)]
