from dataclasses import replace

import numpy as np
import pytest

from eegcohort.cohort import UnusedSpan
from eegcohort.features.recording import measure_recording
from tests.heads import Given, potentials, quick_settings, record, with_blinks


@pytest.fixture(scope="module")
def tables():
    """A 100 s file with eyes closed at 10-30 and 70-100 s, a blink at 20 s and a burst at 85 s."""
    signal = with_blinks(record(potentials(seconds=50)), [10.0])
    signal.data[8, 35 * 250 : 36 * 250] += 800 * np.sin(np.linspace(0, 10 * np.pi, 250))
    unused = (UnusedSpan(0, 10, "eyes open"), UnusedSpan(30, 70, "eyes open"))
    signal = replace(signal, stretches=((0, 5000), (5000, 12500)), onsets=(10.0, 70.0), unused=unused)
    return measure_recording(Given(signal), quick_settings()).tables


def test_the_timeline_tiles_the_file_and_puts_each_artifact_at_its_time(tables):
    row = tables["recording_timelines"].iloc[0]
    np.testing.assert_allclose([*row["starts"], 100], [0, *row["stops"]], atol=0.01)
    found = [row["reasons"][np.searchsorted(row["starts"], second) - 1] for second in (5, 15, 20, 50, 75, 85.5)]
    assert found == ["eyes open", "kept", "blink", "eyes open", "kept", "gross artifact"]
    assert row["peaks"].argmax() == 85 and not row["peaks"][30:70].any()


def test_the_time_kept_is_the_time_measured(tables):
    row = tables["recording_timelines"].iloc[0]
    kept = np.subtract(row["stops"], row["starts"])[np.array(row["reasons"]) == "kept"].sum()
    assert kept == pytest.approx(tables["quality"].query("metric == 'seconds'")["value"].item(), abs=0.05)


def test_traces_come_from_both_ends_and_from_the_artifacts(tables):
    rows = tables["recording_excerpts"]
    assert rows["reason"].tolist() == ["kept", "blink", "gross artifact", "kept"]
    assert rows["start"].tolist() == pytest.approx([10, 18, 83.5, 94], abs=1.5)
    largest = [np.abs(values).max() for values in rows["microvolts"]]
    assert largest[2] > 500 and max(largest[0], largest[3]) < 100
