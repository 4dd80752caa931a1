import numpy as np
import pytest
from scipy.io import savemat

from eegcohort.features.recording import measure_recording
from eegcohort.io.inventory import take_inventory
from eegcohort.io.recordings import find_recordings
from eegcohort.pipeline.check import preview
from eegcohort.settings.study import Settings
from tests.eeg_files import read, refusal_of

LABELS = (
    *("Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"),
    *("F7", "F8", "T3", "T4", "T5", "T6", "Fz", "Cz", "Pz"),
)
FREQUENCIES = np.arange(1, 50) / 2.56


def matrices():
    """(channels, channels, frequencies), with a peak at 10 Hz at O1 and O2."""
    coefficients = np.random.default_rng(0).normal(size=(19, 24, 49, 2)) @ [1, 1j] / np.sqrt(FREQUENCIES)
    coefficients[8:10] *= 1 + 5 * np.exp(-((FREQUENCIES - 10) ** 2))
    return np.einsum("asf,bsf->abf", coefficients, coefficients.conj()) / 24


def multinational(path, **changes):
    fields = {"name": "Ada Lovelace", "CrossM": matrices(), "freqrange": FREQUENCIES, "age": 36.5, "sex": "F"}
    fields |= {"dnames": np.array(LABELS, dtype=object)[:, None], "pais": "Barbados"} | changes
    savemat(path, {"data_struct": {name: value for name, value in fields.items() if value is not None}})
    return path


@pytest.mark.parametrize("changes", [{}, {"age": "36.5", "dnames": np.array(LABELS), "sex": np.array(["F"], object)}])
def test_the_multinational_files_give_matrices_and_people_but_no_name(tmp_path, changes):
    path = multinational(tmp_path / "BB01.mat", **changes)
    found = find_recordings(tmp_path, Settings())
    assert (found.kind, found.recordings[0].facts) == ("cross-spectra", {"age": "36.5", "sex": "F", "site": "Barbados"})
    spectra = read(path)
    assert spectra.channels[12:16] == ("T7", "T8", "P7", "P8")
    np.testing.assert_array_equal(spectra.matrices[7], matrices()[:, :, 7])
    assert "Lovelace" not in repr([found, spectra.notes, preview(found.recordings[0].source, Settings())])


def test_the_cuban_files_give_the_condition_by_their_first_letter(tmp_path):
    for name in ("AXY01_cross.mat", "BXY01_cross.mat"):
        savemat(tmp_path / name, {"MCross": matrices(), "age": 8.25, "sex": "M"}, do_compression=True)
    savemat(tmp_path / "results.mat", {"x": 1})
    inventory = take_inventory([tmp_path], [], Settings())
    assert inventory.recordings[["subject_id", "age", "sex"]].to_numpy().tolist() == [["XY01", 8.25, "M"]]
    assert [file for file, _ in inventory.passed_over] == ["results.mat"]
    assert inventory.other.recordings["source"].tolist() == ["BXY01_cross.mat"]
    result = measure_recording(*inventory.sources.values(), Settings())
    assert result.features["alpha_peak_O1"] == pytest.approx(10, abs=0.3)
    assert "palosi" in result.tables["quality"].to_string()
    assert any("coherence" in name for name in result.features)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dnames": None}, "lacks dnames"),
        ({"CrossM": matrices()[:18, :18]}, "18 × 18 × 49"),
        ({"CrossM": matrices() * np.tri(19)[:, :, None]}, "Hermitian"),
        ({"freqrange": FREQUENCIES[::-1]}, "do not rise"),
    ],
)
def test_unusable_matrices_are_refused_with_the_cause(tmp_path, changes, words):
    assert words in refusal_of(read, multinational(tmp_path / "a.mat", **changes)).reason


def test_a_file_cut_short_costs_only_itself(tmp_path):
    whole = multinational(tmp_path / "a.mat").read_bytes()
    (tmp_path / "b.mat").write_bytes(whole[: len(whole) // 2])
    first, second = find_recordings(tmp_path, Settings()).recordings
    assert (first.refusal, second.refusal.kind) == (None, "damaged file")
