import gzip

import numpy as np
import pandas as pd
import pytest

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.io.eeg.formats.text import signal_layout
from eegcohort.io.inventory import take_inventory
from eegcohort.settings.study import Settings
from tests.eeg_files import SFREQ, noise, read, refusal_of, write

RATE = {"sampling_rate": SFREQ}
DATA = noise(seconds=10)


def table(**others):
    return pd.DataFrame(DATA.T, columns=TEN_TWENTY).assign(**others)


SPELLINGS = {
    "plain": lambda: table().to_csv(index=False),
    "row numbers and counters": lambda: table(COUNTER=1, CQ_F7=4, subject="p1", note="x y").to_csv(),
    "decimal commas": lambda: table().to_csv(sep=";", decimal=",", index=False),
    "minus signs": lambda: table().to_csv(index=False).replace("-", "\u2212"),
    "dashes": lambda: table().to_csv(sep=" ", decimal=",", index=False).replace("-", "\u2013"),
    "spaces": lambda: table().to_csv(sep=" ", index=False).replace(" ", "   "),
    "as R writes it": lambda: table().to_csv(sep="\t", index_label=False),
    "preamble": lambda: "% A headset\n% 19 channels\n\n" + table().add_prefix("EEG.").to_csv(index=False),
    "units": lambda: (table() / 1000).add_suffix(" (mV)").to_csv(index=False),
    "time": lambda: table(time=np.arange(10 * SFREQ) * 1000 / SFREQ).add_prefix("RAW_").to_csv(index=False),
    "closing separator": lambda: table().to_csv(index=False, lineterminator=",\r\n"),
    "a row a channel": lambda: table().T.to_csv(header=False),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_samples(tmp_path, spelling):
    (tmp_path / "p1_EC.csv.gz").write_bytes(gzip.compress(SPELLINGS[spelling]().encode(), 1))
    signal = read(tmp_path, recordings=RATE)
    assert (signal.channels, signal.sfreq, signal.notes) == (TEN_TWENTY, SFREQ, ())
    np.testing.assert_allclose(signal.data, DATA, atol=1e-9)


@pytest.mark.parametrize("data", [DATA, DATA.T])
def test_without_a_header_the_settings_name_the_channels(tmp_path, data):
    np.savetxt(tmp_path / "p1.txt", data)
    assert "recordings.channels" in refusal_of(read, tmp_path, recordings=RATE).reason
    signal = read(tmp_path, recordings=RATE | {"channels": ["", *TEN_TWENTY[1:]]})
    assert signal.channels == TEN_TWENTY[1:]
    np.testing.assert_allclose(signal.data, DATA[1:])


def test_a_missing_or_contradicted_rate_is_refused(tmp_path):
    table().to_csv(tmp_path / "p1.csv")
    assert "sampling_rate = " in refusal_of(read, tmp_path).reason
    table(Time=np.arange(10 * SFREQ) / SFREQ).to_csv(tmp_path / "p1.csv")
    assert "gives 128 Hz" in refusal_of(read, tmp_path, recordings={"sampling_rate": 250}).reason


def test_markers_gaps_and_empty_rows_give_the_time_used(tmp_path):
    seconds = np.arange(10 * SFREQ) / SFREQ
    rows = table(timestamps=seconds + 3 * (seconds >= 4), Marker=7 * (seconds == 1) + 8 * (seconds == 9))
    rows.loc[6 * SFREQ : 7 * SFREQ - 1, list(TEN_TWENTY)] = np.nan
    rows.to_csv(tmp_path / "p1.csv", index=False)
    signal = read(tmp_path, recordings=RATE | {"start_events": [7], "stop_events": [8]})
    assert (signal.onsets, signal.data.shape[1]) == ((2, 4, 7), 6 * SFREQ)


def test_a_cell_that_is_no_number_is_named(tmp_path):
    table(O1=[*DATA[0, :-2], "lost", 1]).to_csv(tmp_path / "p1.csv")
    assert "Sample 1,279 of O1" in refusal_of(read, tmp_path, recordings=RATE).reason


def test_signals_and_feature_tables_are_told_apart(tmp_path):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.normal(size=(300, 19)), columns=TEN_TWENTY)
    people.to_csv(tmp_path / "unnamed.csv")
    people.cumsum().assign(subject=range(300)).to_csv(tmp_path / "named.csv", index=False)
    table().to_csv(tmp_path / "signal.csv")
    found = {path.stem: len(take_inventory([path], [], Settings()).sources) for path in tmp_path.iterdir()}
    assert found == {"unnamed": 0, "named": 0, "signal": 1}


def test_smooth_tables_of_spectra_or_of_named_rows_are_no_signals(tmp_path):
    smooth = table()[:300] ** 2
    smooth.set_axis(np.arange(1, 20), axis=1).assign(id=7, channel="O1").to_csv(tmp_path / "a.csv", index=False)
    smooth.set_axis(np.arange(1, 20), axis=1).to_csv(tmp_path / "b.csv")
    smooth.assign(record=[f"r{n // 5}" for n in range(300)]).to_csv(tmp_path / "c.csv", index=False)
    assert [signal_layout(path) for path in tmp_path.iterdir()] == [None] * 3


def test_a_file_without_signals_among_those_with_them_is_listed(tmp_path):
    write(tmp_path / "p1.csv")
    write(tmp_path / "p2.csv", noise(seconds=0.1))
    assert [file for file, _ in take_inventory([tmp_path], [], Settings(recordings=RATE)).passed_over] == ["p2.csv"]


def test_text_beside_other_recordings_waits_for_its_rate(tmp_path):
    write(tmp_path / "p1.edf")
    write(tmp_path / "p2.csv")
    assert "recordings.sampling_rate" in take_inventory([tmp_path], [], Settings()).passed_over[0][1]
    assert len(take_inventory([tmp_path], [], Settings(recordings=RATE)).sources) == 2
