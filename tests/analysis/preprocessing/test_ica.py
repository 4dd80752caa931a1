import mne
import numpy as np
import pytest
from mne_icalabel.iclabel import iclabel_label_components
from picard import picard

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.io.recordings import find_recordings
from eegcohort.preprocessing import filters, ica
from eegcohort.preprocessing.ica import class_probabilities
from eegcohort.preprocessing.steps import clean
from eegcohort.settings.study import Settings
from tests.heads import activity, potentials, record, with_blinks

pytestmark = pytest.mark.filterwarnings("ignore")
PICARD = {"ortho": False, "extended": True, "tol": ica.TOLERANCE}


def mixture(seed, samples, heavy=4, flat=2):
    rng = np.random.default_rng(seed)
    sources = np.vstack([rng.laplace(size=(heavy, samples)) ** 3, rng.uniform(-9, 9, (flat, samples))])
    return rng.normal(size=(heavy + flat, heavy + flat)) @ sources


def as_raw(data, directions, sfreq):
    names = [str(i) for i in range(len(data))]
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(names, sfreq, "eeg"))
    places = dict(zip(names, 0.095 * directions, strict=True))
    return raw.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))


def by_the_libraries(data, directions, count, decim=None, sfreq=filters.SFREQ, classified=None):
    """Patterns, weights and class probabilities. ``classified`` is the same signal at another rate, and that rate."""
    with mne.use_log_level("error"):
        fit = mne.preprocessing.ICA(count, method="picard", fit_params=dict(PICARD), max_iter=200, random_state=0)
        fit.fit(as_raw(data, directions, sfreq), decim=decim)
        samples, rate = classified or (data, sfreq)
        classes = iclabel_label_components(as_raw(samples, directions, rate), fit, backend="onnx")
    return fit.get_components(), fit.unmixing_matrix_ @ fit.pca_components_[:count], classes


@pytest.mark.parametrize("steps", [1, 5, ica.MAX_STEPS])
@pytest.mark.parametrize(("seed", "samples", "flat"), [(0, 5000, 2), (1, 2048, 0), (2, 300, 3)])
def test_each_step_is_python_picards(monkeypatch, seed, samples, flat, steps):
    data = mixture(seed, samples, flat=flat)
    white = np.linalg.svd(data - data.mean(axis=1, keepdims=True), full_matrices=False)[2] * np.sqrt(samples)
    monkeypatch.setattr(ica, "MAX_STEPS", steps)
    theirs = picard(white, whiten=False, max_iter=steps, random_state=seed, **PICARD)[1]
    np.testing.assert_allclose(ica.unmix(white, seed), theirs, atol=1e-6)


def test_a_long_recording_is_decomposed_as_by_mne(monkeypatch):
    monkeypatch.setattr(ica, "_FIT_SAMPLES", 2000)
    data = np.random.default_rng(0).normal(size=(19, 6)) @ mixture(0, 5000) + 3
    theirs = by_the_libraries(data, record(potentials(seconds=2)).directions, 6, decim=3)
    for ours, expected in zip(ica.decompose(data, 6, 0), theirs, strict=False):
        np.testing.assert_allclose(ours, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("channels", "notches"),
    [(TEN_TWENTY, ()), ((*TEN_TWENTY[2:], "M1"), (50,)), (("F3", "F4", "Fz", "C3", "Cz", "P4", "Pz"), (50, 60))],
)
def test_probabilities_are_those_of_mne_icalabel(channels, notches):
    signal = with_blinks(record(potentials(seconds=12.7), channels, channels), [2, 5, 9])
    data, _ = filters.filter_stretches(signal.data, signal.sfreq, signal.stretches, filters.band_pass(1, 90, notches))
    patterns, weights, theirs = by_the_libraries(data, signal.directions, 5)
    np.testing.assert_allclose(class_probabilities(patterns, weights @ data, signal.directions), theirs, atol=1e-3)


@pytest.mark.real_data
@pytest.mark.parametrize("file", ["headset/gb02.edf", "formats/S001R02.edf"])
def test_real_recordings_lose_the_components_that_the_libraries_would_remove(shared, monkeypatch, file):
    calls, find, settings = (
        [],
        ica.artifact_components,
        Settings(cleaning={"ransac": False, "artifact_probability": 0.05}),
    )
    monkeypatch.setattr(
        "eegcohort.preprocessing.steps.artifact_components", lambda *given: calls.append(given) or find(*given)
    )
    signal = find_recordings(shared / "data" / file, settings).recordings[0].source.read(settings)
    removed = clean(signal, settings.cleaning, seed=0).components
    [(data, directions, probability, _, recorded)] = calls
    patterns, _, classes = by_the_libraries(data, directions, ica.component_count(data), classified=recorded)
    artifact = classes[:, 1:-1].sum(axis=1)
    assert recorded[1] == signal.sfreq < filters.SFREQ
    assert recorded[0].shape[1] / signal.sfreq == pytest.approx(data.shape[1] / filters.SFREQ, rel=0.005)
    assert recorded[0].std(axis=1) == pytest.approx(data.std(axis=1), rel=0.01)
    assert removed
    assert [c.probability for c in removed] == pytest.approx(artifact[artifact > probability], abs=1e-3)
    np.testing.assert_allclose([c.pattern for c in removed], patterns.T[artifact > probability], atol=1e-3)


@pytest.mark.parametrize("sfreq", [100, 125, 128, 160])
def test_under_200_hz_probabilities_are_those_of_mne_icalabel_on_the_recorded_samples(sfreq):
    rng, directions = np.random.default_rng(0), record(potentials(seconds=2)).directions
    data = rng.normal(size=(19, 6)) @ (mixture(0, 30 * sfreq) / 50 + activity(rng, 6, 30, sfreq, alpha=8))
    patterns, weights, theirs = by_the_libraries(data, directions, 6, sfreq=sfreq)
    np.testing.assert_allclose(class_probabilities(patterns, weights @ data, directions, sfreq), theirs, atol=1e-3)
