import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from eegcohort.core.errors import InputError
from tests.tables import measured, people, take, values, variable

CODED = pd.DataFrame(
    {
        "id": [7.0, 8.0, 10.0, 11.0],
        "sex": [1, 2, 2, 1],
        "group": [0, 0, 1, 1],
        "site": [1, 2, 1, 2],
        "visit": [1, 1, 1, 1],
        "date": [datetime.date(2024, 1, day) for day in (1, 2, 3, 4)],
        "age": [20, 31.5, 999, 44],
        "drug": [2, 1, 2, 3],
        "alpha_O1": [1.5, 2.5, 3.5, 0.5],
        "pain": [1, 2, 3, 5],
    }
)
LABELS = {
    "sex": {1: "Male", 2: "Female"},
    "group": {0: "Control", 1: "Patient"},
    "site": {1: "Zürich", 2: "Köln"},
    "visit": {1: "Baseline", 2: "Week 6"},
    "age": {999: "missing"},
    "drug": {1: "none", 2: "low", 3: "high"},
    "pain": {1: "not at all", 5: "extremely"},
}


def write_labelled(path):
    if path.suffix == ".dta":  # pandas writes it, so the reader is checked against another program's file
        CODED.assign(date=pd.to_datetime(CODED["date"])).to_stata(
            path, write_index=False, value_labels=LABELS, convert_dates={"date": "td"}, version=118
        )
    else:
        pyreadstat.write_sav(CODED, path, variable_value_labels=LABELS, compress=path.suffix == ".zsav")
    return path


@pytest.mark.parametrize("suffix", [".sav", ".zsav", ".dta"])
def test_value_labels_name_the_codes(tmp_path, suffix):
    inventory = take(write_labelled(tmp_path / f"study{suffix}"))
    rows = inventory.recordings
    assert rows.loc[1, ["subject_id", "sex", "subject_group", "site", "session", "date"]].tolist() == [
        *("8", "F", "Control", "Köln", "Baseline", pd.Timestamp("2024-01-02"))
    ]
    np.testing.assert_array_equal(rows["age"], [20, 31.5, np.nan, 44])
    assert values(inventory).to_dict("list") == {"alpha_O1": [1.5, 2.5, 3.5, 0.5], "pain": [1, 2, 3, 5]}
    assert variable(inventory, "drug") == ["low", "none", "low", "high"]
    assert list(inventory.variables["variable_values"]["category_rank"]) == [2, 1, 2, 3]


def test_a_labelled_visit_matches_an_input_by_its_code(tmp_path):
    listed = pd.DataFrame({"id": ["a", "a"], "visit": [1, 2], "score": [5, 9]})
    pyreadstat.write_sav(listed, tmp_path / "p.sav", variable_value_labels={"visit": LABELS["visit"]})
    features = measured(pd.DataFrame({"id": ["a", "a"], "session": ["ses-2", "ses-1"]}), "x")
    assert variable(take(features, participants=[tmp_path / "p.sav"]), "score") == [9, 5]


def test_values_that_the_file_declares_missing_are_missing(tmp_path):
    table = pd.DataFrame({"id": list("abc"), "x": [1.5, -99, 950], "y": [1.0, 2, 3]})
    pyreadstat.write_sav(table, tmp_path / "t.sav", missing_ranges={"x": [-99, {"lo": 900, "hi": 999}]})
    pyreadstat.write_dta(table.assign(x=[1.5, "a", "b"]), tmp_path / "t.dta", missing_user_values={"x": ["a", "b"]})
    for name in ("t.sav", "t.dta"):
        np.testing.assert_array_equal(values(take(tmp_path / name))["x"], [1.5, np.nan, np.nan])


@pytest.mark.parametrize("index", [pd.Index(["a", "b", "c"], name="id"), pd.RangeIndex(1, 4, name="id")])
def test_a_data_frame_reads_as_its_parquet_and_feather_files_do(tmp_path, index):
    frame = measured(people(3).drop(columns="id"), "x").set_axis(index)
    frame = frame.assign(site=pd.Categorical(list("AAB")), y=pd.array([1, None, 3], "Int64"), ill=[True, False, True])
    before = frame.copy()
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_feather(tmp_path / "t.feather")
    for inventory in map(take, (frame, tmp_path / "t.parquet", str(tmp_path / "t.feather"))):
        np.testing.assert_array_equal(values(inventory).loc[list(map(str, index))], frame[["x", "y"]].astype(float))
        assert list(inventory.recordings["site"]) == list("AAB")
    pd.testing.assert_frame_equal(frame, before)


def test_data_frames_may_be_untidy_and_several():
    first = pd.DataFrame({"id": ["a", 2], 0: [1.5, "2.5"], "peaks": [[1], [2, 3]]}, index=[5, 3])
    second = pd.DataFrame({"id": ["c"], "0": [4.0]})
    inventory = take(first, second, participants=[pd.DataFrame({"id": [2, "c"], "age": [30, 40]})])
    assert values(inventory)["0"].to_dict() == {"a": 1.5, "2": 2.5, "c": 4}
    assert list(inventory.recordings["site"]) == ["DataFrame 1", "DataFrame 1", "DataFrame 2"]
    np.testing.assert_array_equal(inventory.recordings["age"], [np.nan, 30, 40])


def test_a_stray_byte_in_utf8_gets_a_note_or_a_refusal_that_names_the_setting(tmp_path):
    start, end = "id,site,x,note\na,Zürich,1,caf".encode(), b"\nb,Oslo,2,\n"
    (tmp_path / "t.csv").write_bytes(start + b"\xe9" + end)
    assert "is not UTF-8, and was read as Western European" in take(tmp_path / "t.csv").notes[0]
    (tmp_path / "t.csv").write_bytes(start + b"\x81" + end)
    with pytest.raises(InputError, match=r"not a text table in UTF-8 or cp1252.*encoding"):
        take(tmp_path / "t.csv")
