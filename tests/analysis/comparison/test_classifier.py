import numpy as np
import pytest
from scipy.special import ndtr
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

import eegcohort
from eegcohort.core.errors import SettingsError
from eegcohort.stats import classification
from eegcohort.stats.classification import Concordance, shuffled_labels, tuned_ridge
from tests.designs import AFFECTED, FEATURES, opened, people, shifted

GROUPS = "group=patient", "group=control"


def test_the_ridge_and_its_left_out_families_are_scikit_learns(monkeypatch):
    monkeypatch.setattr(classification, "PENALTIES", np.array([0.5]))
    rng, train = np.random.default_rng(0), np.arange(40) < 30
    x, y, families = rng.normal(size=(40, 50)), rng.normal(size=30), rng.integers(15, size=30)
    scores, left_out = tuned_ridge(x, train, y[:, None], families)
    ridge = Ridge(0.5 * x[train].var(axis=0).sum())
    np.testing.assert_allclose(scores[:, 0] + y.mean(), ridge.fit(x[train], y).predict(x))
    theirs = cross_val_predict(ridge, x[train], y, groups=families, cv=LeaveOneGroupOut())
    np.testing.assert_allclose(left_out[:, 0] + [y[families != own].mean() for own in families], theirs)


def test_the_auc_of_one_fold_is_scikit_learns_with_ties():
    rng = np.random.default_rng(1)
    labels, scores = rng.random((50, 3)) < 0.3, rng.integers(6, size=(50, 3)).astype(float)
    pairs = Concordance(labels)
    pairs.add(np.ones(50, dtype=bool), scores)
    np.testing.assert_allclose(pairs.aucs, roc_auc_score(labels, scores, average=None))


def test_a_shuffle_keeps_families_alike():
    families = np.arange(20) // 2
    shuffles = shuffled_labels(families < 4, families, 30, np.random.default_rng(0))
    assert (shuffles[::2] == shuffles[1::2]).all()
    assert (shuffles.sum(axis=0) == 8).all()
    assert len(np.unique(shuffles, axis=1).T) > 20


def test_a_real_effect_adds_to_demographics_at_unseen_sites_too(tmp_path):
    rows = people(np.random.default_rng(2), control=60, patient=60).assign(site=["A", "B", "C"] * 40)
    with opened(tmp_path, shifted(rows, rows["group"] == "patient")) as study:
        table, features = (study.classify(*GROUPS, table=name) for name in ("models", "features"))
    assert table.attrs["finding"].startswith(
        "EEG adds to age and acquisition in telling patient (60 people) from control (60)"
    )
    models, best = table.set_index("model"), ndtr(np.sqrt(len(AFFECTED) / 2))
    for name in ("eeg", "combined", "eeg, at unseen sites"):
        assert 0.75 < models.at[name, "low"] < best < models.at[name, "high"]
    assert models.at["eeg", "p"] == 1 / 200
    assert models.loc["eeg", ["sensitivity", "specificity"]].between(0.75, 0.92).all()
    assert models.at["demographics", "low"] < 0.5 < models.at["demographics", "high"]
    assert set(features["feature"][:4]) == set(AFFECTED)


def test_eeg_that_only_shows_the_device_adds_nothing(tmp_path):
    rows = people(np.random.default_rng(3), control=50, patient=50)
    rows["device"] = np.where((rows["group"] == "patient") == (rows.index % 10 > 0), "new", "old")
    with (
        opened(tmp_path, shifted(rows, 1.5 * (rows["device"] == "new"), FEATURES)) as study,
        pytest.warns(UserWarning, match="How the recordings were made alone can tell the groups apart"),
    ):
        table = study.classify(*GROUPS)
    assert table.set_index("model").loc[["eeg", "acquisition"], "auc"].min() > 0.8
    assert table.attrs["finding"].startswith("EEG does not clearly add")


def test_a_small_group_is_refused(tmp_path):
    with (
        opened(tmp_path, people(np.random.default_rng(4), control=30, patient=9)) as study,
        pytest.raises(SettingsError, match="needs 10"),
    ):
        study.classify(*GROUPS)


@pytest.mark.real_data
def test_the_clinics_groups_are_told_apart_by_their_acquisition_alone(clinic_store):
    with eegcohort.open_store(clinic_store) as study, pytest.warns(UserWarning, match="How the recordings were made"):
        table = study.classify("group=Healthy")
    assert table.set_index("model").at["acquisition", "auc"] > 0.85


def test_eeg_gets_no_credit_for_the_ages_that_are_missing(tmp_path):
    rows = people(np.random.default_rng(5), control=100, patient=100)
    rows["age"] += 25 * (rows["group"] == "patient")
    rows = shifted(rows, rows["age"] / 8, FEATURES).assign(age=rows["age"].mask(rows.index % 5 < 2))
    with opened(tmp_path, rows) as study, pytest.warns(UserWarning, match="Age and sex alone"):
        table = study.classify(*GROUPS)
    assert table.attrs["finding"].startswith("EEG does not clearly add")
    assert "People without age (80) are left out." in table.attrs["notes"]
