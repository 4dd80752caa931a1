import mne
import numpy as np
import pytest

from eegcohort.cohort import CrossSpectra
from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.features.quality_metrics import palosi
from eegcohort.features.recording import measure_recording
from eegcohort.features.review import REGIONS, cortex
from eegcohort.preprocessing.filters import FREQUENCIES, cross_spectra
from eegcohort.preprocessing.reference import CONDUCTIVITIES, RADII
from eegcohort.settings.study import Settings
from tests.heads import RADIUS, Given, directions, potentials, record


def final_metrics(data, channels=TEN_TWENTY, on=True):
    given = CrossSpectra(cross_spectra(data, 250, [(0, data.shape[1])]), FREQUENCIES, channels)
    result = measure_recording(Given(given), Settings(spectral={"source_palosi": on}))
    return result.tables["quality"].query("step == 'clean'").set_index("metric")["value"], result.notes


def by_mne(data):
    """MNE's head model and sLORETA, then each region's first principal component, in the time domain."""
    positions, regions = cortex()
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(list(TEN_TWENTY), 250, "eeg"))
    places = dict(zip(TEN_TWENTY, RADIUS * directions(TEN_TWENTY), strict=True))
    raw.set_montage(mne.channels.make_dig_montage(places, coord_frame="head")).set_eeg_reference(projection=True)
    sphere = mne.make_sphere_model((0, 0, 0), RADIUS, relative_radii=RADII, sigmas=CONDUCTIVITIES)
    space = mne.setup_volume_source_space(pos={"rr": RADIUS * positions, "nn": np.tile([0, 0, 1.0], (800, 1))})
    forward = mne.make_forward_solution(raw.info, None, space, sphere, meg=False)
    inverse = mne.minimum_norm.make_inverse_operator(raw.info, forward, mne.make_ad_hoc_cov(raw.info), depth=None)
    sources = mne.minimum_norm.apply_inverse_raw(raw, inverse, 1 / 9, "sLORETA", pick_ori="vector").data
    courses = []
    for region in range(REGIONS):
        rows = sources[regions == region].reshape(-1, data.shape[1])
        covariance = cross_spectra(rows, 250, [(0, data.shape[1])]).sum(axis=0).real
        courses.append(np.linalg.eigh(covariance)[1][:, -1] @ rows / np.sqrt(len(rows)))
    return palosi(cross_spectra(np.array(courses), 250, [(0, data.shape[1])]))


def test_source_palosi_matches_mnes_sloreta():
    data = record(potentials(seconds=16)).data
    with mne.use_log_level("error"):
        expected = by_mne(data)
    assert final_metrics(data)[0]["palosi_source"] == pytest.approx(expected, abs=0.005)


def test_source_palosi_rises_as_components_are_lost():
    data = record(potentials(seconds=30)).data
    patterns, sizes, courses = np.linalg.svd(data - data.mean(axis=0), full_matrices=False)
    found = [final_metrics(patterns[:, :kept] * sizes[:kept] @ courses[:kept])[0] for kept in (18, 8, 4, 2, 1)]
    values = [metrics["palosi_source"] for metrics in found]
    assert values == sorted(values) and values[-1] == pytest.approx(1) and values[0] < found[0]["palosi"]


def test_it_is_off_by_default_and_needs_a_cap():
    data = record(potentials(seconds=16)).data
    assert "palosi_source" not in final_metrics(data, on=False)[0]
    metrics, notes = final_metrics(data[:6], TEN_TWENTY[:6])
    assert "palosi_source" not in metrics and any("No source PaLOSi" in note for note in notes)
