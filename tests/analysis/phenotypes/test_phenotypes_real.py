import shutil

import mne
import numpy as np
import pytest

from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import export_norms
from eegcohort.pipeline.score import score
from eegcohort.pipeline.stages import STAGES
from eegcohort.store.reader import Store
from tests.heads import quick_settings

pytestmark = pytest.mark.real_data


@pytest.fixture(scope="module")
def eegmat(shared, tmp_path_factory):
    path = tmp_path_factory.mktemp("phenotypes") / "eegmat.duckdb"
    build([shared / "data/eegmat"], path, settings=quick_settings(), skip=set(STAGES) - {"phenotypes"}, jobs=1)
    with Store(path) as store:
        yield store


def test_real_recordings_are_reliable_and_can_be_made_gaussian(eegmat):
    epochs = eegmat.table("phenotype_epochs")
    assert len(epochs) == 24
    assert epochs["split_half"].min() > 0.8
    assert (epochs["failing"] == 0).mean() >= 63 / 84  # the paper's share
    ranking = eegmat.table("phenotype_transforms").sort_values("gaussian")["transform"].tolist()
    assert (ranking[0], *ranking[-2:]) == ("none", "log", "box_cox")  # as in the paper's table


def test_specificity_is_the_share_of_held_out_people_within_the_norm(eegmat):
    fits = eegmat.table("phenotype_fits").set_index("basis")
    within = eegmat.table("phenotypes").groupby("basis")["held_out_within"].mean()
    assert fits["specificity"].to_dict() == pytest.approx(within.to_dict())
    assert (fits["folds"] == 24).all()
    assert fits.loc["all_bands", "specificity"] > 0.75


def test_a_norms_file_repeats_a_verdict_and_puts_gross_slowing_outside(eegmat, shared, tmp_path):
    typical = eegmat.table("phenotypes", basis="all_bands").merge(eegmat.table("recordings")).nsmallest(1, "distance")
    source = shared / "data/eegmat" / typical["source"].item().split("/")[-1]
    (tmp_path / "new").mkdir()
    shutil.copy(source, tmp_path / "new/same.edf")
    raw = mne.io.read_raw_edf(source, preload=True, verbose="error")
    raw.apply_function(lambda x: x + 5 * mne.filter.filter_data(x, 500, 2, 6, verbose="error"), verbose="error")
    raw.save(tmp_path / "new/slowed_raw.fif", verbose="error")

    export_norms(eegmat, tmp_path / "norms.duckdb")
    score([tmp_path / "new"], tmp_path / "norms.duckdb", tmp_path / "scored.duckdb", jobs=1)
    with Store(tmp_path / "scored.duckdb") as scored:
        found = scored.table("phenotypes", basis="all_bands").sort_values("recording_id")
    assert found["within"].tolist() == [True, False]
    np.testing.assert_allclose(found["distance"].iloc[0], typical["distance"].item())
