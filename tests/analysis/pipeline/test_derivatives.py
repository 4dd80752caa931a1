import json
from pathlib import Path

import mne_bids
import numpy as np
import pandas as pd
import pytest

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import SettingsError
from eegcohort.io.inventory import take_inventory
from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import impersonal
from eegcohort.pipeline.derivatives_folder import DerivativesFolder
from eegcohort.pipeline.stages import STAGES
from eegcohort.preprocessing.steps import clean
from eegcohort.settings.file import load_settings, stored_form
from tests.eeg_files import SFREQ, write
from tests.heads import potentials, record
from tests.studies import info, table

QUICK = {"cleaning": {"ica": False}, "single_channel": {"pmp_channels": []}, "connectivity": {"metrics": []}}


def run(folder, into=None, **more):
    settings = QUICK | more | ({"derivatives": {"folder": folder / into}} if into else {})
    build(folder / "raw", folder / "study.duckdb", settings=settings, skip=list(STAGES), jobs=1)
    return table(folder / "study.duckdb", "notes")["note"].tolist()


def read_back(root, subject, task="eyesclosed"):
    [path] = mne_bids.find_matching_paths(root, subjects=subject, tasks=task, extensions=".vhdr")
    return mne_bids.read_raw_bids(path, verbose="error")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Built once without the setting, so that every recording is in the cache."""
    folder = tmp_path_factory.mktemp("study")
    for seed, name in enumerate(["sub-01_task-eyesclosed", "sub-02_task-eyesclosed", "sub-01_task-eyesopen"]):
        data = record(potentials(seed, 40, SFREQ), sfreq=SFREQ).data
        if not seed:
            data[TEN_TWENTY.index("C3")] = 0
            data[:, 10 * SFREQ : 11 * SFREQ] *= 40
        write(folder / "raw" / f"{name}_eeg.edf", data, events=[(25, 3, "BAD_talking")])
    run(folder)
    return folder


def test_mne_bids_reads_back_what_was_measured_with_its_marks(study):
    run(study, "saved")
    assert info(study / "study.duckdb")["recordings_processed"] == "0"
    raw, settings = read_back(study / "saved", "01"), load_settings(QUICK)
    source = next(iter(take_inventory([study / "raw"], [], settings).sources.values()))
    measured = clean(source.read(settings), settings.cleaning, 0).signal
    assert (raw.ch_names, raw.info["bads"], raw.info["sfreq"]) == (list(TEN_TWENTY), ["C3"], measured.sfreq)
    kept = np.hstack([measured.data[:, start:stop] for start, stop in measured.stretches])
    assert kept.shape[1] < raw.n_times
    np.testing.assert_allclose(raw.get_data(units="uV", reject_by_annotation="omit"), kept, atol=1e-3)
    marks = pd.DataFrame(raw.annotations).set_index("description")
    assert 9 < marks.loc["BAD_gross_artifact", "onset"] < 10.1
    assert marks.loc["EDGE boundary", "onset"] == pytest.approx(25, abs=0.1)
    assert json.loads((study / "saved/dataset_description.json").read_text())["DatasetType"] == "derivative"


def test_each_condition_is_a_task(study):
    run(study, "saved")
    assert [read_back(study / "saved", "01", task).info["bads"] for task in ("eyesclosed", "eyesopen")] == [["C3"], []]


def test_a_rebuild_renews_only_what_is_its_own_and_outdated(study):
    run(study, "raw/saved")
    first, second = sorted((study / "raw/saved").rglob("*eyesclosed*.eeg"))
    written = first.stat().st_mtime_ns
    run(study, "raw/saved")
    assert first.stat().st_mtime_ns == written and len(table(study / "study.duckdb", "recordings")) == 2
    [edited] = second.parent.glob("*channels.tsv")
    edited.write_text("my own marks")
    before = first.read_bytes(), second.read_bytes()
    notes = run(study, "raw/saved", cleaning={"ica": False, "lowpass": 40})
    assert first.read_bytes() != before[0] and second.read_bytes() == before[1]
    assert edited.read_text() == "my own marks"
    assert any("changed by another program" in note for note in notes)


def test_a_folder_with_other_files_is_refused_untouched(study):
    before = sorted((study / "raw").iterdir())
    with pytest.raises(SettingsError, match="new or empty folder"):
        run(study, "raw")
    assert sorted((study / "raw").iterdir()) == before


def test_labels_are_safe_distinct_and_lasting(tmp_path):
    names = ["a_1", "A-1", "a1", "sub-a1", "../ü", "患者", "患", "a1x2"]
    labels = dict(DerivativesFolder(tmp_path).label("sub", names))
    assert len({label.lower() for label in labels.values()}) == len(names)
    assert all(label.isascii() and label.isalnum() for label in labels.values())
    assert labels["a1"] == "a1"
    later = DerivativesFolder(tmp_path).label("sub", ["A1", "a_1"])
    assert later["a_1"] == labels["a_1"] and later["A1"].lower() not in {label.lower() for label in labels.values()}


def test_the_folder_stays_out_of_copies_and_is_each_scoring_s_own():
    from eegcohort.pipeline.score import _merge

    theirs = impersonal(load_settings({"derivatives": {"folder": "secret"}}))
    assert "secret" not in stored_form(theirs)
    assert _merge(theirs, load_settings(), "norms").derivatives.folder is None
    ours = load_settings({"derivatives": {"folder": "new"}})
    assert _merge(theirs, ours, "norms").derivatives.folder == Path("new").absolute()


def test_each_of_several_runs_has_its_number_and_a_new_pattern_measures_nothing_again(tmp_path):
    for seed in (1, 2):
        write(tmp_path / f"raw/p1_run{seed}.edf", record(potentials(seed, 25, SFREQ), sfreq=SFREQ).data)
    notes = run(tmp_path, "saved", recordings={"runs": "apart"})
    assert sorted(path.name for path in (tmp_path / "saved/sub-p1/eeg").glob("*.vhdr")) == [
        f"sub-p1_task-eyesclosed_run-{number}_desc-preproc_eeg.vhdr" for number in (1, 2)
    ]
    assert sum(note.startswith("For 2 recordings") and "recordings.tasks" in note for note in notes) == 1
    run(tmp_path, recordings={"pattern": "{subject}_{session}"})
    assert info(tmp_path / "study.duckdb")["recordings_processed"] == "0"
    (tmp_path / "study.duckdb").unlink()
    run(tmp_path)
    assert table(tmp_path / "study.duckdb", "recordings")["status"].tolist() == ["included"]
