"""Scoring against norms in the layout of the Cuban files."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from eegcohort.core.errors import InputError, SettingsError
from eegcohort.norms.cuban import cuban_norms, read_folder
from eegcohort.pipeline.score import score
from eegcohort.store.reader import Store
from tests import eeg_files
from tests.published import AGES, CHANNELS, HZ, SD, band_values, clinic, mean_spectrum, spectra_rows, write_norms

VALUES = "FROM feature_values JOIN features USING (feature) JOIN recordings USING (recording_id)"
SPECTRUM = "Scaled spectrum"


@pytest.fixture(scope="module")
def norms(tmp_path_factory):
    return write_norms(tmp_path_factory.mktemp("norms"), tilt=0.8)


def scored(inputs, norms, folder, condition=None, **options):
    score(inputs, norms, folder / "scored.duckdb", jobs=1, replace=True, **options)
    with Store(folder / "scored.duckdb", condition) as store:
        notes = store.query("SELECT subject_id, note FROM recording_notes JOIN recordings USING (recording_id)")
        return store.query(VALUES), notes.groupby("subject_id")["note"].agg(" ".join)


@pytest.fixture(scope="module")
def typical(norms, tmp_path_factory):
    """People who have exactly the mean spectrum of their age, each in another form."""

    def person(name, age=30, hz=HZ, gain=0.0):
        return spectra_rows(name, age, mean_spectrum(np.nan_to_num(age, nan=33), hz) + gain, hz)

    def without(rows, *channels):
        return rows[~rows["channel"].isin(channels)]

    against_cz = person("against-cz", 44)
    people = [
        person("child", 7),
        person("loud", 60, gain=9.0),
        person("coarse", 31, np.arange(2, 40, 0.5)),
        person("fine", 32, np.arange(1, 25, 0.05)),
        without(person("lacks-one", 34), "O1"),
        without(person("lacks-three", 35), "O1", "O2", "Pz"),
        person("too-coarse", 36, np.arange(1, 30, 2.0)),
        person("infant", 3),
        person("oldest", 92),
        person("ageless", np.nan),
        against_cz.assign(power=against_cz["power"].mask(against_cz["channel"] == "Cz", 0)),
    ]
    return scored(pd.concat(people), norms, tmp_path_factory.mktemp("typical"))


@pytest.mark.parametrize("name", ["child", "loud", "coarse", "fine", "lacks-one"])
def test_the_mean_spectrum_has_a_z_of_zero_whatever_its_gain_bins_and_range(typical, name):
    own = typical[0].query("subject_id == @name")
    assert own["measure"].nunique() >= 3
    assert own["z"].abs().max(skipna=False) < 0.06


def test_a_band_that_lacks_a_bin_has_no_z(typical):
    values, notes = typical
    own = values.query("subject_id == 'coarse' and measure != @SPECTRUM")
    assert set(own["band"]) == {"theta", "alpha", "beta"}
    assert "Logit relative power" not in set(own["measure"])
    assert "(delta, total)" in notes["coarse"]


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("lacks-three", "16 of the norms' 19 electrodes"),
        ("too-coarse", "steps of at most 1 Hz"),
        ("infant", "outside the norms' 5 to 87 years"),
        ("oldest", "outside the norms' 5 to 87 years"),
        ("ageless", "age is unknown"),
        ("against-cz", "Cz has no power"),
    ],
)
def test_what_is_not_comparable_gets_a_reason_and_no_z(typical, name, reason):
    values, notes = typical
    assert values.query("subject_id == @name")["z"].isna().all()
    assert reason in notes[name]


def test_where_nobody_is_comparable_the_stage_says_why(norms, tmp_path):
    scored(spectra_rows("infant", 2, mean_spectrum(2)), norms, tmp_path)
    with Store(tmp_path / "scored.duckdb") as store:
        assert "Cuban qEEG norms: the age is outside" in store.stage("norms").reason


def test_a_recording_is_measured_against_the_average_in_untapered_windows(norms, tmp_path):
    data = eeg_files.noise(seconds=100)
    data = 0.3 * data + 0.4 * np.roll(data, 1, axis=0) + eeg_files.noise(1, 100, seed=1)
    path = tmp_path / "sub-1_eeg.fif"
    mne.io.RawArray(data * 1e-6, mne.create_info(CHANNELS, 200, "eeg"), verbose="error").save(path, verbose="error")
    people = pd.DataFrame({"participant_id": ["sub-1"], "age": [AGES[20]]})
    values, _ = scored(path, norms, tmp_path, participants=people, settings={"cleaning": {"ica": False}})
    logs = np.log(signal.welch(data - data.mean(axis=0), 200, "boxcar", 512, 0)[1][:, 1:50].T)
    mean = mean_spectrum(AGES[20])
    mean -= mean.mean()
    logs += mean[3:].mean() - logs[3:].mean()
    found = values.query("measure == @SPECTRUM").pivot(index="low_hz", columns="channel", values="z")["F3"]
    assert np.abs(found - (logs - mean)[3:, 2] / SD).mean() < 0.05
    for measure, own, usual in zip(
        ["Scaled band power", "Logit relative power", "Mean frequency"],
        band_values(logs),
        band_values(mean),
        strict=True,
    ):
        [z] = values[values["measure"] == measure].query("band == 'alpha' and channel == 'F3'")["z"]
        assert z == pytest.approx((own - usual)[2, 2] / (SD / 2), abs=0.1)


def test_each_condition_has_its_own_norms(norms, tmp_path):
    rows = [
        spectra_rows("one", 30, mean_spectrum(30, state=state), condition=condition)
        for state, condition in (("A", "eyes-closed"), ("B", "eyes-open"))
    ]
    values, _ = scored(pd.concat(rows), norms, tmp_path, "eyes-open")
    assert values["z"].abs().max(skipna=False) < 0.06
    values, _ = scored(pd.concat(rows), write_norms(tmp_path / "closed", "A"), tmp_path, "eyes-open")
    assert len(values) and values["z"].isna().all()


def test_ten_controls_remove_the_site_and_keep_the_patients_deviation(norms, tmp_path):
    values = scored(clinic(), norms, tmp_path)[0].query("measure == @SPECTRUM")
    patients = values.query("subject_group == 'patient'")
    assert abs(patients.query("low_hz > 13")["z"].mean()) < 0.15
    assert patients.query("channel == 'F3' and 4 < low_hz < 7")["z"].mean() > 2.4
    assert (patients.query("channel != 'F3'")["z"].abs() > 1.96).mean() == pytest.approx(0.05, abs=0.015)
    with Store(tmp_path / "scored.duckdb") as store:
        fit = store.table("published_fit", family="narrow band").set_index("step")
    assert fit.loc["before", "outside"] > 0.3
    assert fit.loc["after", "outside"] == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("group", [None, "ADHD"])
def test_people_who_are_not_called_controls_never_calibrate(norms, tmp_path, group):
    people = clinic(0, 10).drop(columns="group")
    values, _ = scored(people.assign(group=group) if group else people, norms, tmp_path)
    assert set(values["site_adjustment"]) == {"unadjusted"}
    assert not values["in_reference"].any()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:5000], "cut short"),
        (lambda data: data + b"\0", "longer than"),
        (lambda data: b"version https", "not a file of qEEGt norms"),
        (lambda data: data[:100] + b"\2" + data[101:], "another state"),
        (lambda data: data[:102] + b"\0" + data[103:], "not scale-corrected"),
    ],
)
@pytest.mark.parametrize("model", ["NB", "BB"])
def test_a_damaged_file_is_named(tmp_path, damage, message, model):
    path = write_norms(tmp_path, "A") / f"A_AVR_PG_{model}_.NRM"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=f"{path.name}.*{message}.*QEEGT-Toolbox"):
        read_folder(tmp_path)


def test_what_cannot_be_scored_is_refused(norms, tmp_path):
    features = pd.DataFrame({"participant_id": ["a", "b"], "age": [20, 30], "exponent_O1": [1.0, 1.2]})
    with pytest.raises(InputError, match="without the Cuban norms"):
        score(features, tmp_path, tmp_path / "out.duckdb")
    with pytest.raises(InputError, match="is a feature table"):
        score(features, norms, tmp_path / "out.duckdb", jobs=1)
    with pytest.raises(SettingsError, match="average of 19"):
        score(features, norms, tmp_path / "out.duckdb", settings={"cleaning": {"montage": 32}})


@pytest.mark.real_data
@pytest.mark.parametrize("condition", ["eyes-closed", "eyes-open"])
def test_the_real_norms_of_bands_agree_with_their_own_bins(shared, condition):
    [curves] = cuban_norms(read_folder(shared / "data/cuban-norms")[condition]).curves
    mean, sd, _ = curves.moments
    for age in range(0, len(mean), 6):
        bins = np.vstack([np.zeros((3, 19)), mean[age, : 46 * 19].reshape(46, 19)])
        z = (np.concatenate(band_values(bins)).ravel() - mean[age, 46 * 19 :]) / sd[age, 46 * 19 :]
        assert np.sqrt(np.mean(z**2)) < 0.5


@pytest.mark.real_data
def test_the_real_norms_take_most_of_the_age_trend_from_childrens_theta(shared, tmp_path):
    folder = shared / "data/child-spectra"
    values, _ = scored(
        folder / "spectra.parquet", shared / "data/cuban-norms", tmp_path, participants=folder / "participants.csv"
    )
    theta = values.query("measure == 'Scaled band power' and band == 'theta'").groupby("subject_id")[
        ["age", "raw", "z"]
    ]
    by_age = theta.mean().corr("spearman")["age"]
    assert by_age["raw"] < -0.55
    assert abs(by_age["z"]) < 0.35
