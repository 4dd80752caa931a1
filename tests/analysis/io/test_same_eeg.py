"""The same EEG gives the same numbers, however it was saved."""

import numpy as np
import pandas as pd
import pytest

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.features.recording import measure_signal
from tests.eeg_files import SFREQ, read, write
from tests.heads import ELECTRODES, potentials, quick_settings

SUFFIXES = (".edf", ".bdf", ".vhdr", ".set", ".fif", ".fif.gz", ".cnt", ".xdf", ".cdt", ".csv")
REFERENCES = ("mastoids", "average", "an electrode", "an absent electrode")
OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}


def features(signal):
    return pd.Series(measure_signal(signal, quick_settings()).features).sort_index()


def saved(path, head, reference, rng):
    """In any order and spelling, beside a heart channel."""
    names, electrode = list(rng.permutation(TEN_TWENTY)), rng.choice(TEN_TWENTY)
    common = {"mastoids": ["M1", "M2"], "average": names}.get(reference, [electrode])
    form = rng.choice(["{}", "EEG {}"])
    if reference == "an absent electrode":
        names.remove(electrode)
        form = "{}-" + electrode
    data = head[[ELECTRODES.index(name) for name in names]] - head[[ELECTRODES.index(n) for n in common]].mean(axis=0)
    labels = [form.format(OLD_NAMES.get(name, name) if rng.random() < 0.5 else name) for name in names]
    return write(path, np.vstack([data, rng.normal(0, 300, data.shape[1])]), [*labels, "ECG"])


@pytest.mark.parametrize("seed", [0, 1])
def test_each_format_and_reference_gives_the_same_features(tmp_path, seed):
    rng, head = np.random.default_rng(seed), potentials(seed, seconds=40, sfreq=SFREQ, microvolts=20)
    expected = features(read(write(tmp_path / "plain.fif", head[: len(TEN_TWENTY)])))
    assert expected.notna().sum() > 1000
    for number, suffix in enumerate(SUFFIXES):
        reference = REFERENCES[(number + 2 * seed) % len(REFERENCES)]
        path = saved(tmp_path / f"{number}{suffix}", head, reference, rng)
        found = features(read(path, recordings={"sampling_rate": SFREQ}))
        assert list(found.index) == list(expected.index)
        # Formats round the samples, Neuroscan's to 0.1 µV, which can tip a count or a fitted peak.
        alike = np.isclose(found, expected, rtol=0.02, atol=0.002, equal_nan=True)
        assert alike.mean() > 0.99, (suffix, reference, list(found.index[~alike]))
        assert alike[found.index.str.contains("(?<!peak_)power")].all(), (suffix, reference)
