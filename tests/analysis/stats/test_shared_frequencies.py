"""A mean spectrum loses frequencies, never people."""

import numpy as np
import pandas as pd
import pytest

from eegcohort.norms.queries import group_spectra, prediction_band
from eegcohort.stats.comparison import TwoGroupDesign
from eegcohort.stats.curves import adjusted_curves, mean_curves
from tests.cohorts import make_cohort, store_of

IN_A = np.arange(53) < 25


@pytest.fixture
def curves():
    """Seven of 53 people, who have more power, end at 30 Hz."""
    values = np.random.default_rng(0).normal(size=(53, 40))
    early = [0, 1, 2, 3, 50, 51, 52]
    values[early] += 3
    values[early, 30:] = np.nan
    return pd.DataFrame(values, columns=np.arange(1.0, 41))


def assert_of_everyone(found, people):
    assert found["frequency"].tolist() == list(range(1, 31))
    np.testing.assert_allclose(found["mean"], people.loc[:, :30].mean())


def test_compared_spectra_keep_people_whose_passband_ends_early(curves):
    found = adjusted_curves(curves, TwoGroupDesign(IN_A, np.zeros(53, int), np.ones((53, 1))), ("a", "b"))
    assert found.groupby("group")["n"].unique().map(list).to_dict() == {"a": [25], "b": [28]}
    assert_of_everyone(found[found["group"] == "a"], curves[IN_A])


def test_a_mean_spectrum_has_the_same_people_at_every_frequency(curves):
    assert_of_everyone(mean_curves(curves, pd.Series(IN_A)).query("group"), curves[IN_A])


def test_the_reference_band_has_the_same_people_at_every_frequency(curves):
    assert_of_everyone(prediction_band(curves), curves)


def test_an_age_groups_spectrum_has_the_same_people_at_every_frequency(curves, tmp_path):
    cohort = make_cohort(np.ones((53, 1)))
    ids = cohort.recordings["recording_id"]
    rows = curves.set_axis(ids).rename_axis(columns="frequency").stack().dropna().reset_index(name="log_power")
    with store_of(tmp_path / "x.duckdb", cohort, tables={"mean_spectra": rows}) as store:
        found = group_spectra(store, ids.tolist(), IN_A.astype(int).tolist())
    assert_of_everyone(found.query("age_group == 1").rename(columns={"log_power": "mean"}), curves[IN_A])
