import numpy as np
import pytest
from picard import picard
from scipy import signal, stats

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.features import quality_metrics as quality
from eegcohort.preprocessing.filters import FREQUENCIES, auto_spectra, average_reference, cross_spectra
from tests.heads import activity, directions, radial_patterns, record


def palosi_of(data, sfreq=100):
    return quality.palosi(average_reference(cross_spectra(data, sfreq, [(0, data.shape[1])])))


def sources(count):
    return activity(np.random.default_rng(0), count, 120, 100, alpha=5)


def rings():
    """A dipole under Oz, and three rings of six around it."""
    centre = directions(["Oz"])[0]
    across = np.cross(centre, [0, 0, 1])
    plane = np.array([across, np.cross(centre, across)]) / np.linalg.norm(across)
    turns = np.arange(6) * np.pi / 3
    around = np.column_stack([np.cos(turns), np.sin(turns)]) @ plane
    outward = np.vstack([centre, *(np.cos(angle) * centre + np.sin(angle) * around for angle in (0.1, 0.3, 0.5))])
    return radial_patterns(TEN_TWENTY, outward)


def test_one_dipole_gives_a_palosi_of_1():
    assert palosi_of(radial_patterns(TEN_TWENTY, directions(["P3"])) @ sources(1)) == pytest.approx(1)


def test_three_dispersed_dipoles_give_clearly_less():
    assert palosi_of(radial_patterns(TEN_TWENTY, directions(["Fz", "P7", "C4"])) @ sources(3)) < 0.7


def test_coherent_sources_give_over_0_9():
    courses = sources(20)
    assert palosi_of(rings() @ (0.92**0.5 * courses[0] + 0.08**0.5 * courses[1:])) > 0.9


def test_locally_dominant_sources_give_over_0_9():
    assert palosi_of(rings() * np.repeat([1, 0.98, 0.05, 0.01], [1, 6, 6, 6]) @ sources(19)) > 0.9


def test_removing_ever_more_components_raises_palosi():
    data = record().data[:, ::2]
    data = data - data.mean(axis=0)
    whitening, unmixing, courses = picard(data, n_components=18, tol=1e-2, random_state=0)
    patterns = np.linalg.pinv(unmixing @ whitening)
    orders = [np.random.default_rng(seed).permutation(18) for seed in range(6)]
    values = [
        np.mean([palosi_of(patterns[:, order[:kept]] @ courses[order[:kept]], 125) for order in orders])
        for kept in (18, 12, 8, 4, 2, 1)
    ]
    assert (np.diff(values) > 0).all()
    assert values[0] < 0.5 and values[-1] == pytest.approx(1)


def test_power_and_coherence_match_scipy():
    data = record(sfreq=200.0).data
    matrices = cross_spectra(data, 200, [(0, data.shape[1])])
    options = {"fs": 200, "window": "boxcar", "nperseg": 512, "noverlap": 0}
    hertz, power = signal.welch(data, **options)
    np.testing.assert_allclose(hertz[3:50], FREQUENCIES)
    np.testing.assert_allclose(auto_spectra(matrices), power[:, 3:50], rtol=1e-4)
    weights = quality.pair_coherence(matrices)
    np.testing.assert_allclose(weights[:, 1], signal.coherence(data[0], data[2], **options)[1][3:50], atol=1e-5)
    assert quality.skewness(weights[0]) == pytest.approx(stats.skew(weights[0]))


def test_amplitude_ratios_count_samples_time_points_and_channels():
    data = np.zeros((10, 100))
    data[0], data[1] = 40, -40
    data[2:, :5] = np.array([50, -50] * 4)[:, None]
    assert quality.amplitude_ratios(data) == pytest.approx({"oha": 0.24, "thv": 0.05, "chv": 0.2})
