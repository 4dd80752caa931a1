import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from eegcohort.cohort import StageResult
from eegcohort.core.errors import SettingsError
from eegcohort.core.text import csv_bytes
from eegcohort.store import exports as formats
from eegcohort.store import exports as sheets
from eegcohort.store.exports import bundle, cohort_sheets, export_tables
from tests.cohorts import make_cohort, store_of

FEATURES = ["exponent_O1", "=SUM(A1)", "status", "empty"]
IDS = ["=1+1", "007", '<b>"q"</b>', "-2+3", "é,\nü", "#N/A"]
RAW = np.random.default_rng(0).normal(size=(6, 4))
RAW[2, 0] = RAW[:, 3] = np.nan


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    cohort = make_cohort(RAW, FEATURES, recording_id=IDS, subject_id=IDS, site="@home", date=pd.Timestamp("2020-03-04"))
    results = {"harmonization": StageResult(harmonized=RAW + 1, notes=["+note\x07"]), "norms": StageResult(z=RAW / 2)}
    return store_of(tmp_path_factory.mktemp("export") / "store.duckdb", cohort, results)


def read(folder, format, name):
    if format == "xlsx":
        return pd.read_excel(folder / "eegcohort.xlsx", name)
    return pd.read_csv(folder / f"{name}.csv") if format == "csv" else pd.read_parquet(folder / f"{name}.parquet")


@pytest.mark.parametrize("format", ["csv", "parquet", "xlsx"])
def test_both_layouts_hold_the_stored_values(store, tmp_path, format, monkeypatch):
    monkeypatch.setattr(sheets, "_BLOCK_CELLS", 16)
    export_tables(store, tmp_path / "wide", format, "wide")
    for value, expected in {"raw": RAW, "harmonized": RAW + 1, "z": RAW / 2}.items():
        np.testing.assert_allclose(read(tmp_path / "wide", format, f"values_{value}").iloc[:, -4:], expected)
    export_tables(store, tmp_path / "long", format, "long")
    long = read(tmp_path / "long", format, "feature_values")
    np.testing.assert_allclose(long["raw"], RAW[~np.isnan(RAW)])
    assert list(long) == ["recording_id", "feature", "raw", "harmonized", "centile", "z"]


def test_the_dictionary_explains_every_column(store, tmp_path):
    export_tables(store, tmp_path, "parquet", "wide")
    dictionary = read(tmp_path, "parquet", "dictionary")
    assert dictionary["meaning"].str.len().gt(0).all()
    names = {path.stem for path in tmp_path.iterdir()} - {"dictionary"}
    assert names >= {"recordings", "features", "notes", "build_stages", "values_centile"}
    for name in names:
        assert (
            list(read(tmp_path, "parquet", name)) == dictionary["column"][dictionary["table"] == name].dropna().tolist()
        )
    wide = read(tmp_path, "parquet", "values_raw")
    assert wide["recording_id"].tolist() == IDS
    assert list(wide)[-4:] == ["exponent_O1", "=SUM(A1)", "status_feature", "empty"]


def test_text_never_runs_as_a_formula(store, tmp_path):
    export_tables(store, tmp_path, "csv", "wide")
    for path in tmp_path.glob("*.csv"):
        texts = pd.read_csv(path, dtype=str, header=None).stack().dropna()
        assert pd.to_numeric(texts[texts.str.match(r"[=+\-@]")], errors="coerce").notna().all()
    export_tables(store, tmp_path, "xlsx", "wide")
    book = openpyxl.load_workbook(tmp_path / "eegcohort.xlsx")
    assert not {cell.data_type for page in book for row in page for cell in row} & {"f", "e"}
    assert [cell.value for cell in book["values_raw"]["A"]][1:] == IDS


def test_csv_defuses_text_and_leaves_numbers():
    rows = pd.DataFrame({"=a": ["=x", " @y", None, "ok"], "b": [-1.5, 2, 3, None]})
    assert csv_bytes(rows).decode("utf-8-sig").splitlines() == ["'=a,b", "'=x,-1.5", "' @y,2.0", ",3.0", "ok,"]


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_download_holds_only_the_chosen_rows_and_features(store, tmp_path, format):
    chosen = cohort_sheets(
        store, store.table("recordings").iloc[[4, 1]], store.table("features").iloc[[2, 0]], "wide", ["z"]
    )
    zipfile.ZipFile(io.BytesIO(bundle(chosen, format))).extractall(tmp_path)
    np.testing.assert_allclose(read(tmp_path, format, "values_z").iloc[:, -2:], RAW[np.ix_([4, 1], [2, 0])] / 2)
    assert len(read(tmp_path, format, "recordings")) == 2


def test_an_export_replaces_its_own_files_but_not_the_users(store, tmp_path):
    for _ in range(2):
        export_tables(store, tmp_path / "out", "csv", "long")
    (tmp_path / "features.csv").write_text("mine")
    with pytest.raises(SettingsError, match=r"already holds features\.csv"):
        export_tables(store, tmp_path, "csv", "long")
    assert (tmp_path / "features.csv").read_text() == "mine"
    with pytest.raises(SettingsError, match="cannot be written"):
        export_tables(store, tmp_path / "features.csv", "csv", "long")


def test_a_table_too_long_for_a_sheet_goes_on_in_the_next(store, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_EXCEL_ROWS", 6)
    for _ in range(2):  # the second must know the first for an export
        export_tables(store, tmp_path, "xlsx", "long")
    book = pd.read_excel(tmp_path / "eegcohort.xlsx", None)
    parts = [rows for name, rows in book.items() if name.startswith("feature_values")]
    assert list(map(len, parts)) == [6, 6, 5]
    np.testing.assert_allclose(pd.concat(parts)["raw"], RAW[~np.isnan(RAW)])
    assert '"feature_values (2)"' in book["dictionary"]["meaning"][0]
    assert "recordings (2)" not in book


@pytest.mark.parametrize("limit", ["_EXCEL_COLUMNS", "_EXCEL_LETTERS"])
def test_a_table_or_text_too_wide_for_excel_is_refused(store, tmp_path, monkeypatch, limit):
    monkeypatch.setattr(formats, limit, 10)
    with pytest.raises(SettingsError, match=r"Choose CSV.*Parquet"):
        export_tables(store, tmp_path, "xlsx", "wide")
    assert not list(tmp_path.iterdir())


def test_a_table_of_results_is_not_lost_for_one_column_of_lists(tmp_path):
    fits = pd.DataFrame({"feature": FEATURES, "n": 6})
    store = store_of(tmp_path / "s.duckdb", make_cohort(RAW, FEATURES), {"norms": StageResult({"norm_fits": fits})})
    export_tables(store, tmp_path, "xlsx", "wide")
    assert read(tmp_path, "xlsx", "norm_fits")["n"].tolist() == [6] * 4
