import numpy as np
import pytest
from pyprep.ransac import find_bad_by_ransac

from eegcohort.preprocessing import bad_channels as channels
from tests.heads import SIXTY, potentials, record


@pytest.mark.parametrize(("count", "samples"), [(60, 3000), (50, 3100)])
def test_correlations_and_bad_channels_are_pypreps(count, samples):
    signal = record(potentials(seconds=13), SIXTY, SIXTY)
    data, directions = signal.data[:count, :samples].copy(), signal.directions[:count]
    data[7] = data[7, ::-1]
    bad, theirs = find_bad_by_ransac(data[:, ::2], 100, np.arange(count), directions, [], random_state=3)
    np.testing.assert_allclose(channels.correlations(data[:, ::2], directions, 500, 3), theirs, atol=1e-4)
    assert 7 in bad and channels.unpredictable_channels(data, directions, 3) == bad
