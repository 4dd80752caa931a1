import mne
import pandas as pd
import pytest
from scipy.stats import spearmanr

from eegcohort.core.catalog import OSCILLATORY, TEN_TWENTY, feature_name
from eegcohort.pipeline.build import build
from eegcohort.pipeline.stages import STAGES
from eegcohort.store.queries import feature_values
from eegcohort.store.reader import Store
from tests.heads import quick_settings

pytestmark = pytest.mark.real_data


def built(path, source, participants):
    later = [stage for stage in STAGES if stage != "quality"]
    build([source], path, participants=[participants], settings=quick_settings(), skip=later, jobs=1)
    return Store(path)


def highest_alpha_bin(path):
    raw = mne.io.read_raw(path, verbose="error")
    data = raw.get_data(range(19))
    at_o1 = data[raw.ch_names.index("EEG O1")] - data.mean(axis=0)
    power, hertz = mne.time_frequency.psd_array_welch(at_o1, 500, 7, 13, n_fft=1280, verbose="error")
    return hertz[power.argmax()]


@pytest.fixture(scope="module")
def eegmat(shared, tmp_path_factory):
    folder = shared / "data/eegmat"
    return built(tmp_path_factory.mktemp("eegmat") / "s.duckdb", folder, folder / "subject-info.csv")


def test_raw_palosi_matches_the_authors_routine(eegmat, shared):
    theirs = pd.read_csv(shared / "reference/palosi.csv", index_col="participant_id")["palosi"]
    rows = eegmat.table("quality", step="raw", metric="palosi").merge(eegmat.table("recordings"))
    ours = rows.set_index("subject_id")["value"]
    assert len(ours) == 24
    assert ours[theirs.index].tolist() == pytest.approx(theirs.tolist(), abs=0.02)


def test_clean_real_recordings_stay_included_with_their_channels(eegmat):
    assert (eegmat.table("recordings")["status"] == "included").sum() >= 20
    assert eegmat.table("verdicts")["rbc"].mean() < 0.01


def test_eyes_closed_alpha_is_found_at_the_back_of_the_head(eegmat, shared):
    names = [feature_name(*key, channel) for key in (*OSCILLATORY, ("alpha_peak", None)) for channel in TEN_TWENTY]
    values = feature_values(eegmat, names).pivot(index="recording_id", columns="feature", values="raw")
    assert set(values) == set(names) and values.notna().mean(axis=None) > 0.99
    by_mne = [highest_alpha_bin(shared / f"data/eegmat/{name}.edf") for name in values.index]
    assert (values["alpha_peak_O1"] - by_mne).abs().median() < 0.39  # one bin
    assert (values["relative_power_alpha_O1"] > values["relative_power_alpha_F7"]).sum() >= 20


def test_childrens_aperiodic_exponent_falls_with_age(shared, tmp_path):
    folder = shared / "data/child-spectra"
    store = built(tmp_path / "s.duckdb", folder / "spectra.parquet", folder / "participants.csv")
    exponents = feature_values(store, [f"exponent_{channel}" for channel in TEN_TWENTY])
    people = store.table("recordings").join(exponents.groupby("recording_id")["raw"].mean(), on="recording_id")
    trend = spearmanr(people["age"], people["raw"], nan_policy="omit")
    assert people["raw"].notna().sum() == 111
    assert trend.statistic < 0 and trend.pvalue < 0.001
