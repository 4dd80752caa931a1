"""Artifact components, found by extended infomax and classified by ICLabel."""

from dataclasses import dataclass

import numpy as np

from analysis.core.arrays import FloatArray
from analysis.preprocessing.filters import SFREQ
from analysis.preprocessing.iclabel import class_probabilities
from analysis.preprocessing.infomax import unmix

# ICLabel's classes, between its first (brain) and its last (other).
_ARTIFACTS = ("muscle", "eye", "heart", "line noise", "channel noise")
_MIN_COMPONENTS = 5
_MIN_SECONDS = 5
_MAX_COMPONENTS = 40
_SAMPLES_PER_WEIGHT = 20
_FIT_SAMPLES = 60_000
_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Component:
    """An artifact. Its part of average-referenced data is ``outer(pattern, weights @ data)``."""

    label: str
    probability: float
    pattern: FloatArray
    weights: FloatArray


def artifact_components(
    data: FloatArray,
    directions: FloatArray,
    probability: float,
    seed: int,
    recorded: tuple[FloatArray, float] | None = None,
) -> tuple[list[Component], int]:
    """The components that are artifacts with more than ``probability``, and how many were fitted.

    ``data`` is average-referenced, 1-100 Hz, in µV. None are fitted where it has too few dimensions or samples.
    ``recorded`` is the same signal at its own rate, and that rate, where it is under 200 Hz. ICLabel is given that,
    as ``data`` holds only noise of resampling above its Nyquist frequency.
    """
    count = component_count(data) if data.shape[1] > _MIN_SECONDS * SFREQ else 0
    if count < _MIN_COMPONENTS:
        return [], 0
    patterns, weights = decompose(data, count, seed)
    samples, sfreq = recorded or (data, SFREQ)
    artifact = class_probabilities(patterns, weights @ samples, directions, sfreq)[:, 1:-1]
    found = [
        Component(_ARTIFACTS[artifact[i].argmax()], float(artifact[i].sum()), patterns[:, i], weights[i])
        for i in np.flatnonzero(artifact.sum(axis=1) > probability)
    ]
    return found, count


def remove(data: FloatArray, components: list[Component]) -> FloatArray:
    """``data`` less the components. What the decomposition did not span stays in."""
    if not components:
        return data
    patterns, weights = np.array([c.pattern for c in components]), np.array([c.weights for c in components])
    return data - patterns.T @ (weights @ data)


def component_count(data: FloatArray) -> int:
    """As many components as the rank and the length of ``data`` allow, up to 40."""
    variances = np.linalg.eigvalsh(data @ data.T)
    rank = int((variances > _RANK_TOLERANCE * variances[-1]).sum())
    return min(rank, _MAX_COMPONENTS, int(np.sqrt(data.shape[1] / _SAMPLES_PER_WEIGHT)))


def decompose(data: FloatArray, count: int, seed: int) -> tuple[FloatArray, FloatArray]:
    """Patterns (channels, count) and weights (count, channels), in the order, signs and scale of MNE's ``ICA``.

    The scale counts, since ICLabel reads spectra in decibels.
    """
    fitted = data[:, :: -(-data.shape[1] // _FIT_SAMPLES)]
    mean = fitted.mean(axis=1, keepdims=True)
    centred = fitted - mean
    variances, axes = np.linalg.eigh(centred @ centred.T / (centred.shape[1] - 1))
    whitening = (axes[:, -count:] / np.sqrt(variances[-count:])).T[::-1]
    white = whitening @ centred
    signs = np.sign(np.take_along_axis(white, np.abs(white).argmax(axis=1, keepdims=True), axis=1))
    weights = fitted.std() * unmix(signs * white, seed) @ (signs * whitening)
    patterns, sources = np.linalg.pinv(weights), weights @ (data - mean)
    order = np.argsort(-(patterns**2).sum(axis=0) * np.einsum("ij,ij->i", sources, sources))
    return patterns[:, order], weights[order]
