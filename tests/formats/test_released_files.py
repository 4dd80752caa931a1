"""Each release's files open, export and score as they did."""

import hashlib
import json
import shutil

import duckdb
import numpy as np
import pandas as pd
import pytest

from eegcohort.core.pages import PAGES
from eegcohort.pipeline.copies import export_anonymous, export_norms
from eegcohort.pipeline.score import score
from eegcohort.store.exports import export_tables
from eegcohort.store.reader import Store
from tests.pages import render

KEYS = {
    "feature_values": ["recording_id", "feature"],
    "predictions": ["target", "model", "feature_set", "validation", "recording_id"],
    "brain_age": ["recording_id"],
    "phenotypes": ["recording_id", "basis"],
}


@pytest.mark.parametrize("name", ["store", "norms", "anonymous"])
def test_every_page_opens(released, name):
    with Store(released / f"{name}.duckdb") as store:
        assert set(store.table("build_stages")["status"]) == {"done"}
        for page, about in PAGES.items():
            drawn = render(store, page)
            assert not drawn.problems, page
            assert drawn.finding or name == "norms", page
            assert drawn.figures or name == "norms" or not about.in_report, page


@pytest.mark.parametrize("name", ["store", "anonymous"])
def test_the_exported_rows_are_the_releases(released, tmp_path, name):
    with Store(released / f"{name}.duckdb") as store:
        for layout in ("wide", "long"):
            export_tables(store, tmp_path / name / layout, "csv", layout)
    expected = json.loads((released / "exports.json").read_text())
    files = [file for file in expected if file.startswith(name)]
    assert len(files) > 40
    for file in files:
        rows = pd.read_csv(tmp_path / file, dtype=str, keep_default_na=False)
        found = {column: hashlib.sha256("\n".join(rows[column]).encode()).hexdigest()[:12] for column in expected[file]}
        assert found == expected[file], file


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_the_norms_file_exports_the_stores_curves(released, tmp_path, layout):
    with Store(released / "norms.duckdb") as norms, Store(released / "store.duckdb") as store:
        export_tables(norms, tmp_path, "parquet", layout)
        curves = pd.read_parquet(tmp_path / "centile_curves.parquet")
        np.testing.assert_array_equal(curves["value"], store.table("centile_curves")["value"])


def assert_scored_as_by_the_release(scored, expected, tolerance, version):
    with Store(scored) as store:
        people = store.table("recordings").merge(store.table("brain_age"))
        calibrated = people.loc[people["n_controls"].notna(), "recording_id"]
        assert list(calibrated) == list(people.loc[people["site"] == "Site F", "recording_id"])
        for name, keys in KEYS.items():
            then = pd.read_csv(expected / f"{name}.csv").set_index(keys)
            then = then.select_dtypes(["number", "bool"])
            if name in ("brain_age", "predictions") and version == 1:  # it calibrated no site's brain age
                of_age = then.index.get_level_values("target") == "age" if "target" in keys else True
                then = then[~(then.index.isin(calibrated, level="recording_id") & of_age)]
            today = store.table(name).set_index(keys).reindex(then.index)
            for column in then:
                wanted, found = (rows[column].astype(float) for rows in (then, today))
                np.testing.assert_allclose(found, wanted, tolerance, tolerance, err_msg=f"{name}.{column}")
        assert store.table("feature_values")["z"].notna().mean() > 0.9


@pytest.mark.parametrize("reference", ["store", "norms"])
def test_a_table_of_new_people_gets_the_releases_scores(released, version, tmp_path, reference):
    score([released / "new.csv"], released / f"{reference}.duckdb", tmp_path / "new.duckdb", jobs=1)
    assert_scored_as_by_the_release(tmp_path / "new.duckdb", released / "scored" / f"new-{reference}", 1e-6, version)


def test_new_recordings_are_measured_and_scored_as_by_the_release(released, version, tmp_path):
    inputs, people = [released / "recordings"], [released / "people.csv"]
    score(inputs, released / "norms.duckdb", tmp_path / "new.duckdb", participants=people, jobs=1)
    # The spectral fit is iterative, and its last digits follow the processor.
    assert_scored_as_by_the_release(tmp_path / "new.duckdb", released / "scored" / "recordings-norms", 1e-3, version)
    if version > 1:
        return
    with Store(tmp_path / "new.duckdb") as new:
        assert not new.table("notes")["note"].str.contains("_mean|asymmetry").any()
    assert "sought by today's rules" in render(tmp_path / "new.duckdb", "overview").html.replace("&#x27;", "'")


def test_copies_made_today_of_a_format_1_store_work(format_1, tmp_path):
    with Store(format_1 / "store.duckdb") as store:
        export_norms(store, tmp_path / "norms.duckdb")
        export_anonymous(store, tmp_path / "anonymous.duckdb")
    with Store(tmp_path / "norms.duckdb") as norms:
        assert norms.measured_in_format == 1
    assert render(tmp_path / "anonymous.duckdb", "lifespan").figures
    score([format_1 / "new.csv"], tmp_path / "norms.duckdb", tmp_path / "new.duckdb", jobs=1)
    assert_scored_as_by_the_release(tmp_path / "new.duckdb", format_1 / "scored" / "new-norms", 1e-6, 1)


def test_a_format_1_column_of_record_numbers_is_private_though_it_holds_a_code(format_1, tmp_path):
    with duckdb.connect(path := shutil.copy(format_1 / "store.duckdb", tmp_path)) as old:
        old.execute(
            """
            INSERT INTO features (feature, measure, label) VALUES ('chart', 'chart', 'chart');
            INSERT INTO feature_keys SELECT max(feature_key) + 1, 'chart' FROM feature_keys;
            INSERT INTO value_tiles (recording_key, feature_key, raw)
            SELECT recording_key, feature_key, if(recording_key IN (5, 9), -999, 4821000 + 7 * recording_key)
            FROM recording_keys, feature_keys WHERE feature = 'chart'
            """
        )
    with Store(path) as store:
        export_anonymous(store, tmp_path / "anonymous.duckdb")
    with Store(tmp_path / "anonymous.duckdb") as copy:
        assert copy.table("feature_values", feature="chart").empty and len(copy.table("feature_values"))
