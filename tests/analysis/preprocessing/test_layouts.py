from dataclasses import replace

import numpy as np
import pytest

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import RecordingError
from eegcohort.preprocessing.reference import project
from tests.heads import FOUR, FOURTEEN, SIXTY, quick_settings, record


def projected(signal, bad=(), **settings):
    good = ~np.isin(signal.channels, bad)
    projection = project(signal, good, quick_settings(**settings).cleaning)
    return dict(zip(projection.channels, projection.operator @ signal.data[good], strict=True))


def test_a_dense_cap_gives_what_its_19_channels_give():
    dense, subset = projected(record(channels=SIXTY, reference=("FCz",))), projected(record())
    np.testing.assert_allclose(list(dense.values()), list(subset.values()), atol=1e-8)
    assert not np.allclose(projected(record(channels=SIXTY), rest_from="all")["O1"], subset["O1"], atol=0.1)


def test_a_dense_cap_interpolates_a_bad_channel_better_than_its_19_channels():
    dense, subset = (projected(record(channels=names), ["P3"])["P3"] for names in (SIXTY, TEN_TWENTY))
    truth = projected(record())["P3"]
    assert np.std(dense - truth) < min(np.std(subset - truth), 0.2 * truth.std())


@pytest.mark.parametrize("channels", [FOUR, FOURTEEN])
def test_a_sparse_layout_is_its_own_electrodes_against_their_average(channels):
    signal = record(channels=channels)
    found = projected(signal)
    assert set(found) == set(channels)
    assert list(found) == list(projected(record(channels=channels[::-1])))
    np.testing.assert_allclose([found[name] for name in channels], signal.data - signal.data.mean(axis=0), atol=1e-8)


def test_numbered_electrodes_take_the_name_of_their_place():
    assert set(projected(replace(record(channels=FOUR), channels=("E1", "E2", "E3", "E4")))) == set(FOUR)


def test_a_bad_electrode_of_a_sparse_layout_is_interpolated_only_near_good_ones():
    assert "F3" in projected(record(channels=FOURTEEN), ["F3"])
    assert "Cz" not in projected(record(channels=(*FOUR, "Cz")), ["Cz"])


@pytest.mark.parametrize(
    ("channels", "bad", "message"),
    [
        (FOUR, FOUR[:2], "Only 2 scalp channels"),
        (FOURTEEN, FOURTEEN[3:], "Only 3 scalp channels"),
        (TEN_TWENTY, TEN_TWENTY[1::2], "Only 10 scalp channels"),
        (SIXTY, [name for name in SIXTY if name[0] not in "FA"], "No working electrode.*O1"),
    ],
)
def test_a_recording_that_has_lost_too_many_channels_is_refused(channels, bad, message):
    with pytest.raises(RecordingError, match=message):
        projected(record(channels=channels), bad)
