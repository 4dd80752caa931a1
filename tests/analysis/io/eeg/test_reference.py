import numpy as np
import pandas as pd
import pytest

from eegcohort.cohort import AVERAGE
from eegcohort.core.catalog import TEN_TWENTY, standard_directions
from eegcohort.io.eeg.reference import electrodes_in
from tests.eeg_files import SFREQ, noise, read, refusal_of, write


@pytest.mark.parametrize(
    ("text", "electrodes"),
    [
        ("placed on FCZ; ground at AFz", ("FCz",)),
        ("vertex", ("Cz",)),
        ("A1 A2", ("A1", "A2")),
        ("average of both mastoids", ("M1", "M2")),
        ("left earlobe", ("A1",)),
        ("Cz, re-referenced offline to the common average", (AVERAGE,)),
        ("CMS at P3", ("CMS",)),
        ("Between Cz & CPz", ()),
        ("common", ()),
    ],
)
def test_a_statement_gives_its_electrodes(text, electrodes):
    assert electrodes_in(text) == electrodes


@pytest.mark.parametrize("where", ["labels", "header", "setting"])
def test_an_absent_reference_is_restored_at_its_place(tmp_path, where):
    others = TEN_TWENTY[:-1]
    labels = [f"{name}-O2" for name in others] if where == "labels" else others
    path = write(tmp_path / "a.vhdr", (noise() - noise()[-1])[:-1], labels)
    if where == "header":
        path.write_bytes(path.read_bytes().replace(b",,", b",O2,"))
    signal = read(path, recordings={"reference": "O2" if where == "setting" else "FCz"})
    assert (signal.channels, signal.reference, signal.restored) == (TEN_TWENTY, ("O2",), "O2")
    np.testing.assert_allclose(signal.data, noise() - noise()[-1], atol=1e-4)
    np.testing.assert_array_equal(signal.directions[-1], standard_directions()["O2"])


def test_the_samples_overrule_a_stale_statement(tmp_path):
    signal = read(write(tmp_path / "a.edf", noise() - noise().mean(axis=0)), recordings={"reference": "FCz"})
    assert (signal.channels, signal.reference, signal.restored) == (TEN_TWENTY, (AVERAGE,), None)
    assert read(write(tmp_path / "b.edf"), recordings={"reference": "Cz"}).reference == ()


def against_each_ear(links):
    """Labels and data of a clinic's montage, with the midline against both ears; and the truth against A1."""
    scalp, (left, right, amplifier) = noise(), noise(3, seed=1)
    potential = {"A1": left, "A2": right, "A12": (left + right) / 2, "Ref": amplifier}
    potential |= dict(zip(TEN_TWENTY, scalp, strict=True))
    ears = ["A12" if name[-1] == "z" else "A1" if int(name[-1]) % 2 else "A2" for name in TEN_TWENTY]
    pairs = [*zip(TEN_TWENTY, ears, strict=True), *links]
    return np.array([potential[a] - potential[b] for a, b in pairs]), [f"{a}-{b}" for a, b in pairs], scalp - left


@pytest.mark.parametrize("links", [[("A2", "A1")], [("A1", "A2")], [("A1", "Ref"), ("A2", "Ref")]])
@pytest.mark.parametrize("suffix", ["vhdr", "csv"])
def test_channels_against_different_ears_are_brought_to_one_reference(tmp_path, links, suffix):
    data, labels, truth = against_each_ear(links)
    if suffix == "csv":
        pd.DataFrame(data.T, columns=labels).to_csv(tmp_path / "a.csv", index=False)
    else:
        write(tmp_path / "a.vhdr", data, labels)
    signal = read(tmp_path, recordings={"sampling_rate": SFREQ})
    assert (signal.channels, signal.reference) == (TEN_TWENTY, ("A1",))
    np.testing.assert_allclose(signal.data, truth, atol=1e-3)


@pytest.mark.parametrize("links", [[], [("A1", "Ref")]])
def test_without_their_difference_they_are_refused_unless_the_settings_link_them(tmp_path, links):
    data, labels, _ = against_each_ear(links)
    path = write(tmp_path / "a.vhdr", data, labels)
    assert 'recordings.reference = "A1 A2"' in refusal_of(read, path, recordings={"reference": "Cz"}).reason
    np.testing.assert_allclose(read(path, recordings={"reference": "A1 A2"}).data, data[:19], atol=1e-3)


def test_linked_ears_in_brackets_are_a_reference_and_a_laplacian_is_none(tmp_path):
    linked = write(tmp_path / "a.edf", labels=[f"{name}-(A1+A2)/2" for name in TEN_TWENTY])
    assert read(linked).reference == ("A1", "A2")
    laplacian = write(tmp_path / "b.edf", labels=[f"{name}-CSD" for name in TEN_TWENTY])
    assert refusal_of(read, laplacian).kind == "Laplacian montage"
