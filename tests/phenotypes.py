"""Simulated epoch powers with planted phenotypes."""

import numpy as np

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.features.band_power import EPOCH_FREQUENCIES, MERGED, RECORDED, SPECTRUM
from tests.cohorts import make_cohort

# Factors on delta, theta, alpha and beta power.
KINDS = {"typical": (1, 1, 1, 1), "alpha": (1, 1, 8, 1), "slow": (4, 5, 1, 0.5), "gross": (200, 100, 1, 1)}
_MAP = np.outer(np.linspace(1, 3, 19), [8, 6, 15, 5])


def epoch_arrays(kind, rng, epochs=60):
    """Band power is close to a scaled chi-square, with more degrees of freedom in a wider band."""
    level = _MAP * KINDS[kind] * rng.lognormal(0, 0.1, 4) * rng.lognormal(0, 0.1, _MAP.shape)
    shape = np.array([2, 3, 4, 12])
    powers = (level * rng.gamma(shape, 1 / shape, (epochs, *level.shape))).astype(np.float32)
    spectrum = np.interp(EPOCH_FREQUENCIES, [2.75, 5.25, 10, 21.5], level.mean(axis=0) / [1.5, 3.5, 6, 17])
    return {RECORDED: powers, MERGED: powers[:0], SPECTRUM: spectrum}


def planted_cohort(kinds, seed=0, **columns):
    """A recording of each of ``kinds``; None gives one without epochs."""
    rng = np.random.default_rng(seed)
    arrays = {f"p{row:04d}": epoch_arrays(kind, rng) if kind else {} for row, kind in enumerate(kinds)}
    features = [f"exponent_{channel}" for channel in TEN_TWENTY]
    return make_cohort(rng.random((len(kinds), 19)), features, arrays=arrays, **columns)
