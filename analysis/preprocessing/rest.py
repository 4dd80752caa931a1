"""REST, interpolation and the change of montage, as linear operators."""

import numpy as np

from analysis.core.arrays import BoolArray, FloatArray, IntArray
from analysis.core.montage import degrees_between, standard_directions
from analysis.preprocessing.head import lead_field

_TRUNCATION = 0.03
_RANK = 1e-6
_SAME_PLACE_DEGREES = 7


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
