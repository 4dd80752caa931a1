import mne
import numpy as np
import pytest

from eegcohort.core.catalog import TEN_TWENTY, THIRTY_TWO, standard_directions
from eegcohort.preprocessing import reference as head
from eegcohort.preprocessing import reference as layouts
from eegcohort.preprocessing import reference as rest
from eegcohort.settings.analysis import CleaningSettings
from tests.heads import ELECTRODES, RADIUS, SIXTY, directions, forward, potentials, record


def correlations(first, second):
    return np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(first, second, strict=True)])


def rebuild(data, channels, good=None):
    good = np.ones(len(channels), bool) if good is None else good
    return rest.rest_operator(directions(channels), good, directions(TEN_TWENTY)) @ data[good]


def test_dipole_potentials_match_mne_for_the_same_shells():
    positions = np.random.default_rng(0).uniform(-0.45, 0.45, (30, 3))
    theirs = forward(SIXTY, positions, relative_radii=head.RADII, sigmas=head.CONDUCTIVITIES) * RADIUS**2
    ours = head.dipole_potentials(directions(SIXTY), positions)
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)


def test_rest_is_nearer_to_infinity_than_the_average_or_the_mastoids():
    truth = potentials(seconds=10)
    wanted = truth[[ELECTRODES.index(name) for name in TEN_TWENTY]]
    mastoids = record(truth).data

    def error(data):
        return np.linalg.norm(data - wanted) / np.linalg.norm(wanted)

    assert error(rebuild(mastoids, TEN_TWENTY)) < min(0.1, error(mastoids), error(mastoids - mastoids.mean(axis=0)))


def test_the_operator_ignores_the_recording_reference():
    truth = potentials(seconds=4)
    first, second = (rebuild(record(truth, SIXTY, reference).data, SIXTY) for reference in (["Cz"], ["M1"]))
    np.testing.assert_allclose(first, second, atol=1e-8)


@pytest.mark.real_data
def test_19_real_channels_are_rebuilt_from_the_other_45(shared):
    raw = mne.io.read_raw(shared / "data/formats/S001R02.edf", verbose="error")
    spelled = {name.lower(): name for name in standard_directions()}
    channels = [spelled[name.strip(".").lower()] for name in raw.ch_names]
    others = ~np.isin(channels, TEN_TWENTY)
    assert others.sum() == 45
    data = raw.get_data()
    assert np.median(correlations(rebuild(data, channels, others), rebuild(data, channels))) >= 0.95


def by_mne(data, channels):
    """MNE's REST, given this head's lead field."""
    info = mne.create_info(list(channels), 100, "eeg")
    places = dict(zip(channels, RADIUS * directions(channels), strict=True))
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(data.copy(), info).set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
        space = mne.setup_volume_source_space(pos={"rr": np.eye(3) / 30, "nn": np.eye(3)})
        model = mne.make_forward_solution(raw.info, None, space, mne.make_sphere_model((0, 0, 0), RADIUS), meg=False)
        model["sol"]["data"] = head.lead_field(directions(channels)).copy()
        return raw.set_eeg_reference("REST", forward=model).get_data()


@pytest.mark.parametrize(
    ("channels", "montage", "rest_from"),
    [(TEN_TWENTY, 19, "montage"), (THIRTY_TWO, 32, "montage"), (SIXTY, 32, "montage"), (SIXTY, 32, "all")],
)
def test_recorded_electrodes_get_mnes_rest(channels, montage, rest_from):
    signal = record(potentials(seconds=4), channels)
    data = signal.data + np.random.default_rng(0).normal(size=signal.data.shape)
    settings = CleaningSettings(montage=montage, rest_from=rest_from)
    projection = layouts.project(signal, np.ones(len(channels), bool), settings)
    basis = channels if rest_from == "all" else projection.channels
    theirs = by_mne(data[[channels.index(name) for name in basis]], basis)
    wanted = theirs[[basis.index(name) for name in projection.channels]]
    np.testing.assert_allclose(projection.operator @ data, wanted, atol=1e-6)


def test_beside_a_bad_electrode_the_differences_between_good_ones_stay_as_recorded():
    signal, good = record(potentials(seconds=4), THIRTY_TWO), np.arange(32) != 5
    projection = layouts.project(signal, good, CleaningSettings(montage=32))
    added = (projection.operator @ signal.data[good] - signal.data)[good]
    assert np.ptp(added, axis=0).max() < 1e-8
