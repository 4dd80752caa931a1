"""Quality metrics: the parallel log spectra index, the coherence network, and time-domain ratios."""

from typing import NamedTuple

import numpy as np

from eegcohort.core.arrays import ComplexArray, FloatArray
from eegcohort.preprocessing.filters import auto_spectra

HIGH_MICROVOLTS = 30.0
LOW_PALOSI, HIGH_PALOSI = 0.3, 0.7  # the range of the paper's healthy recordings
NETWORK_BANDS = {"delta": (1.0, 4.0), "theta": (4.0, 8.0), "alpha": (8.0, 13.0), "beta": (13.0, 20.0)}

VERDICTS = ("Good", "OK", "Bad")


class Ratio(NamedTuple):
    """A ratio that enters the verdict. It is OK above ``ok`` and Bad above ``bad``; the worst ratio decides."""

    label: str
    counts: str  # what follows its percentage in a sentence
    ok: float
    bad: float

    def severity(self, values: FloatArray) -> FloatArray:
        """0.5 at the first limit, and 1 at the second."""
        return 0.5 * np.where(values > self.ok, 1 + (values - self.ok) / (self.bad - self.ok), values / self.ok)


RATIOS = {
    "oha": Ratio("High samples (OHA)", "of its samples are over 30 µV", 0.1, 0.2),
    "thv": Ratio("High time points (THV)", "of its time points have an SD across channels over 30 µV", 0.1, 0.2),
    "chv": Ratio("High channels (CHV)", "of its channels have an SD over 30 µV", 0.15, 0.3),
    "rbc": Ratio("Bad channels (RBC)", "of its channels are bad", 0.15, 0.3),
    "clipped": Ratio("Time clipped", "of its time is clipped", 0.1, 0.2),
    "rejected": Ratio("Time rejected", "of its time is lost to artifacts and blinks", 0.25, 0.5),
    # Neither is ever Bad: blinks can be most of a sound recording's variance, and a line spoils only its own band.
    "removed": Ratio("Variance removed by ICA", "of its variance is removed by ICA", 0.85, 1.0),
    "line": Ratio("Power in a steady line", "of its clean power lies in a steady line", 0.1, 1.0),
}


def palosi(matrices: ComplexArray) -> float:
    """The share of power in the first stepwise common principal component of (frequencies, channels, channels).

    It is 1 when one scalp pattern explains every frequency, so that the channels' log spectra run parallel.
    """
    total = np.einsum("fii->", matrices).real
    component = np.linalg.eigh(matrices.sum(axis=0))[1][:, -1]
    share = 0.0
    for _ in range(200):
        mapped = matrices @ component
        powers = np.maximum((mapped @ component.conj()).real, 1e-15 * total)
        previous, share = share, float(powers.sum() / total)
        if abs(share - previous) < 1e-7:
            break
        component = (1 / powers) @ mapped
        component /= np.linalg.norm(component)
    return min(share, 1.0)


def pair_coherence(matrices: ComplexArray) -> FloatArray:
    """Magnitude-squared coherence, (frequencies, pairs), with pairs in the order of `numpy.triu_indices`."""
    first, second = np.triu_indices(matrices.shape[1], 1)
    power = auto_spectra(matrices).T
    products = np.maximum(power[:, first] * power[:, second], np.finfo(float).tiny)
    return np.minimum(np.abs(matrices[:, first, second]) ** 2 / products, 1)


def skewness(weights: FloatArray) -> float:
    """The third standardised moment; NaN where all weights are equal."""
    centred = weights - weights.mean()
    sd = centred.std()
    return float((centred**3).mean() / sd**3) if sd > 1e-9 else np.nan


def network_similarity(first: FloatArray, second: FloatArray) -> float:
    """SimiNet for two networks on the same nodes: 1 when their weights are equal."""
    return float(1 / (1 + np.abs(first - second).mean()))


def amplitude_ratios(data: FloatArray) -> dict[str, float]:
    """Shares over 30 µV in centred, average-referenced data.

    OHA counts samples, THV time points by their SD across channels, and CHV channels by their SD across time.
    """
    limit = HIGH_MICROVOLTS
    return {
        "oha": (np.count_nonzero(data > limit) + np.count_nonzero(data < -limit)) / data.size,
        "thv": float((np.einsum("ct,ct->t", data, data) / (len(data) - 1) > limit**2).mean()),
        "chv": float((np.einsum("ct,ct->c", data, data) / data.shape[1] > limit**2).mean()),
    }
