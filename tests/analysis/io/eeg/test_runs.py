import numpy as np
import pytest

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.io.inventory import take_inventory
from eegcohort.io.recordings import find_recordings
from eegcohort.pipeline.check import preview
from eegcohort.settings.study import Settings
from tests.eeg_files import SFREQ, noise, read, write

FIRST, SECOND = noise(seconds=12, seed=1), noise(seconds=15, seed=2)


@pytest.mark.parametrize(
    ("form", "pattern"),
    [
        ("sub-01/eeg/sub-01_task-restEC_run-{}_eeg.edf", None),
        ("p1_EC_part{}.edf", None),
        ("p1/EC/run{}.edf", None),
        ("p1-{}-EC.edf", "{subject}-{run}-{condition}"),
    ],
)
def test_runs_that_are_each_too_short_are_one_recording(tmp_path, form, pattern):
    for run, data in ((2, FIRST), (10, SECOND)):
        write(tmp_path / form.format(run), data)
    signal = read(tmp_path, recordings={"pattern": pattern})
    np.testing.assert_allclose(signal.data, np.hstack([FIRST, SECOND]), atol=0.01)
    assert (signal.stretches, signal.onsets) == (((0, 12 * SFREQ), (12 * SFREQ, 27 * SFREQ)), (0, 12))
    settings = Settings(recordings={"pattern": pattern})
    assert preview(find_recordings(tmp_path, settings).recordings[0].source, settings).seconds == 27


def test_runs_apart_are_visits(tmp_path):
    for run in (1, 2):
        write(tmp_path / f"p1_pre_EC_run{run}.edf")
    rows = take_inventory([tmp_path], [], Settings(recordings={"runs": "apart"})).recordings
    assert (list(rows["subject_id"]), list(rows["session"])) == (["p1", "p1"], ["pre run-1", "pre run-2"])


def test_only_runs_of_one_condition_and_one_montage_are_pooled(tmp_path):
    write(tmp_path / "p1_run1.edf", FIRST, events=[(0, 0, "eyes open")])
    write(tmp_path / "p1_run2.edf", SECOND, events=[(0, 0, "eyes closed")])
    write(tmp_path / "p1_run3.edf", FIRST)
    write(tmp_path / "p1_run4.edf", FIRST[:8], TEN_TWENTY[:8], [(0, 0, "eyes closed")])
    write(tmp_path / "p1_run5.edf", SECOND, events=[(0, 0, "eyes closed")])
    signal = read(tmp_path)
    np.testing.assert_allclose(signal.data, SECOND[:, SFREQ:], atol=0.01)
    assert signal.marks_other_condition
    assert sorted(note[:5] for note in signal.notes if "is not used" in note) == ["Run 3", "Run 4"]
