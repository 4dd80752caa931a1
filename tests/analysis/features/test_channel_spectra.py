import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from eegcohort.cohort import CleanSignal
from eegcohort.features import spectral as channel_spectra
from eegcohort.pipeline.copies import export_anonymous
from eegcohort.stats.curves import mean_curves
from eegcohort.store import queries
from eegcohort.store.reader import Store
from tests.cohorts import make_cohort, store_of

NAMES = ("Fz", "Cz", "O1")
DATA = np.random.default_rng(0).normal(0, [[5], [10], [20]], (3, 6000))


def row_of(recording_id, result):
    return result.tables["channel_spectra"].assign(recording_id=recording_id)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    cohort = make_cohort(np.ones((3, 1)), recording_id=["signal", "coarse", "fine"])
    coarse, fine = np.arange(2.0, 21, 2), np.arange(0, 30.01, 0.1)
    rows = [
        row_of(
            "signal",
            channel_spectra.measure_channel_spectra(
                *channel_spectra.passband_spectra(CleanSignal(DATA, 200, NAMES, ((0, 6000),), (1, 45))), NAMES
            ),
        ),
        row_of("coarse", channel_spectra.measure_channel_spectra(10 ** (-coarse[None] / 10), coarse, ["O1"])),
        row_of("fine", channel_spectra.measure_channel_spectra(1 + 50.0 * np.isclose(fine, 10.1)[None], fine, ["Cz"])),
    ]
    path = tmp_path_factory.mktemp("spectra") / "store.duckdb"
    return store_of(path, cohort, tables={"channel_spectra": pd.concat(rows)})


def test_the_stored_spectrum_is_welchs_over_the_passband(store):
    frequencies, power = signal.welch(DATA - DATA.mean(axis=0), 200, nperseg=400)
    expected = np.log10(power[:, (frequencies >= 1) & (frequencies <= 45)])
    own = queries.channel_spectra(store, "signal")
    assert (list(own.index), own.columns[0], own.columns[-1]) == (list(NAMES), 1, 45)
    np.testing.assert_allclose(own, expected, atol=6e-4)
    np.testing.assert_allclose(queries.spectra(store, ["signal"]).iloc[0], expected.mean(axis=0), atol=6e-4)
    some = queries.spectra(store, ["signal", "fine"], ["O1", "Fz", "T7"])
    np.testing.assert_allclose(some, [expected[[0, 2]].mean(axis=0)], atol=6e-4)


def test_spectra_in_other_bins_share_the_steps_and_keep_their_power(store):
    table = queries.spectra(store, ["signal", "coarse", "fine"])
    coarse = table.loc["coarse"].dropna()
    assert (coarse.index[0], coarse.index[-1]) == (2, 20)
    np.testing.assert_allclose(coarse, -coarse.index / 10, atol=6e-4)
    assert 10 ** table.loc["fine", 10.0] == pytest.approx(11, rel=2e-3)


def test_spectra_reach_an_anonymous_copy(store, tmp_path):
    export_anonymous(store, tmp_path / "copy.duckdb")
    with Store(tmp_path / "copy.duckdb") as copy:
        assert len(queries.spectra(copy, copy.table("recordings")["recording_id"])) == 3


def test_a_store_without_them_gives_its_scaled_means(tmp_path):
    means = pd.DataFrame(
        {"recording_id": [*"aaabbbcc"], "frequency": [1, 2, 3, 1, 2, 3, 1.5, 3], "log_power": range(8)}
    )
    cohort = make_cohort(np.ones((3, 1)), recording_id=[*"abc"])
    store = store_of(tmp_path / "store.duckdb", cohort, tables={"mean_spectra": means})
    assert queries.spectrum_kind(store) == "scaled"
    np.testing.assert_allclose(queries.spectra(store, "abc"), [[0, 1, 2], [3, 4, 5], [np.nan, 6 + 1 / 3, 7]])


def test_a_groups_interval_counts_each_person_once():
    curves = pd.DataFrame(np.random.default_rng(1).normal(size=(8, 2)), columns=[1.0, 2.0])
    curves.loc[3:, 2.0] = np.nan
    found = mean_curves(curves, pd.Series(["a"] * 8), pd.Series([0, 0, 0, 1, 2, 3, 4, 5]))
    people = [curves[1.0][:3].mean(), *curves[1.0][3:]]
    assert found[["frequency", "n"]].to_numpy().tolist() == [[1, 6]]
    np.testing.assert_allclose(
        found.loc[0, ["low", "high"]].tolist(), stats.ttest_1samp(people, 0).confidence_interval()
    )
