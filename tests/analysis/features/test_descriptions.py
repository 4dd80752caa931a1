import numpy as np
import pytest

from eegcohort.core.catalog import EDGE_COLUMNS, of_family
from eegcohort.features.connectivity import METRICS
from eegcohort.features.summaries import describe
from eegcohort.io.tables.columns import describe_columns
from eegcohort.settings.study import Settings


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("relative_power_alpha_O1", "Relative power, alpha (8–12 Hz), O1"),
        ("psi_alpha_F3_P4", "Phase synchronization index, alpha (8–12.5 Hz), F3–P4"),
        ("power_alpha_O1", "Band power, alpha (8–13 Hz), O1"),
        ("alpha_peak_O1", "Alpha peak frequency (7–13 Hz), O1"),
        ("theta_alpha_ratio_Cz", "Theta/alpha ratio (4–8 / 8–12 Hz), Cz"),
        ("exponent_Cz", "Aperiodic exponent, Cz"),
    ],
)
def test_a_label_says_which_alpha_is_meant(name, label):
    assert describe([name], Settings())[0].label == label


def test_edges_follow_the_settings():
    [row] = describe(["alpha_peak_O1"], Settings(spectral={"alpha_range": (6, 12)}))
    assert (row.low_hz, row.high_hz) == (6, 12)


def test_a_users_column_claims_no_edges_even_under_our_name():
    rows = describe_columns(["power_alpha_O1", "alpha O2"])
    assert np.isnan(rows[list(EDGE_COLUMNS)]).all(axis=None)
    assert "Hz" not in rows["label"][0]


def test_every_declared_metric_has_a_function():
    assert set(METRICS) == set(of_family("connectivity"))
