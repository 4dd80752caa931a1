from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from eegcohort.cohort import Fitted
from eegcohort.core.errors import StoreError
from eegcohort.store import migrations
from eegcohort.store.queries import ValueReader, feature_values, recording_values
from eegcohort.store.reader import Store
from eegcohort.store.writer import read_models, writing
from tests.cohorts import make_cohort, store_of

PUBLIC = {
    "recordings": "recording_id subject_id session site age sex subject_group source status reason",
    "features": "feature measure band channel channel_b unit",
    "feature_values": "recording_id feature raw harmonized centile z",
    "quality": "recording_id step metric value",
    "site_effects": "feature step test f p q eta2",
    "centile_curves": "feature sex age centile value",
    "predictions": "target model feature_set validation recording_id observed predicted",
    "model_scores": "target model feature_set validation metric value low high",
    "reliability": "feature form icc low high n_subjects n_sessions",
    "build_stages": "stage status reason seconds",
}


@pytest.fixture
def cohort():
    values = np.random.default_rng(0).normal(size=(9, 70))
    values[2, 40] = np.nan
    return replace(make_cohort(values), harmonized=values + 1, z=values / 2)


@pytest.fixture
def path(tmp_path, cohort):
    store_of(tmp_path / "it's a.duckdb", cohort).close()
    return tmp_path / "it's a.duckdb"


@pytest.mark.parametrize("table", PUBLIC)
def test_public_tables_are_readable_with_plain_duckdb(path, table):
    with duckdb.connect(path, read_only=True) as connection:
        assert set(PUBLIC[table].split()) <= set(connection.table(table).columns)


def test_values_come_back_by_feature_and_by_recording(path, cohort):
    with Store(path) as store:
        by_feature = feature_values(store, ["f65"])
        by_recording = recording_values(store, ["p0002"])
        assert len(store.table("feature_values")) == 9 * 70 - 1
        assert feature_values(store, ["absent"]).empty
    np.testing.assert_array_equal(by_feature["raw"], cohort.raw[:, 65])
    np.testing.assert_allclose(by_feature["centile"], 100 * norm.cdf(cohort.z[:, 65]))
    np.testing.assert_array_equal(by_recording["harmonized"], np.delete(cohort.harmonized[2], 40))


def test_filters_treat_text_as_text(path):
    with Store(path) as store:
        assert store.table("recordings", site="A' OR 1=1 --").empty
        assert store.table("recordings", recording_id=[]).empty
        assert len(store.table("recordings", ["age"], recording_id=["p0001", "p0003"], sex=None)) == 2


def test_fitted_arrays_keep_their_values_types_and_shapes(tmp_path, cohort):
    arrays = {
        "weights": np.array([[np.pi, np.nan], [-np.inf, 1e-300]]),
        "names": np.array(["é", "a'b"]),
        "kept": np.array([True, False]),
        "count": np.array(3),
        "none": np.empty((0, 4)),
        "no_names": np.array([], dtype=str),
    }
    with store_of(tmp_path / "x.duckdb", replace(cohort, models={"norms": {"m": Fitted(arrays, True)}})) as store:
        fitted = read_models(store)["norms"]["m"]
    assert fitted.personal
    for name, array in arrays.items():
        np.testing.assert_array_equal(fitted.arrays[name], array, strict=True)


def test_a_failed_write_leaves_the_old_store_and_no_litter(path):
    before = path.read_bytes()
    with pytest.raises(ZeroDivisionError), writing(path) as writer:
        writer.add("notes", pd.DataFrame({"stage": ["norms"], "note": ["half"]}))
        raise ZeroDivisionError
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_an_open_store_outlives_its_replacement(path):
    with Store(path) as old, store_of(path, make_cohort(np.ones((2, 1)))) as new:
        assert (len(old.table("feature_values")), len(new.table("feature_values"))) == (629, 2)
        assert old.info["build_id"] != new.info["build_id"]


def test_other_files_are_never_overwritten(tmp_path, cohort):
    (tmp_path / "features.csv").write_text("id,a\n1,2\n")
    with duckdb.connect(tmp_path / "lab.duckdb") as connection:
        connection.execute("CREATE TABLE precious AS SELECT 1")
    for name in ("features.csv", "lab.duckdb"):
        with pytest.raises(StoreError, match="not an eegcohort store"):
            store_of(tmp_path / name, cohort)


@pytest.mark.parametrize("keep", [0, 5, 5000, 20_000])
def test_a_truncated_store_gets_a_plain_message(path, keep):
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(StoreError, match=r"damaged.*rebuild"):
        Store(path)


def test_a_newer_format_asks_for_an_upgrade(path):
    with duckdb.connect(path) as connection:
        connection.execute("UPDATE store_info SET value = '999' WHERE key = 'format_version'")
    with pytest.raises(StoreError, match=r"format 999.*Upgrade"):
        Store(path)


def test_an_older_format_is_migrated_in_a_copy(path, monkeypatch):
    before, version = path.read_bytes(), migrations.FORMAT_VERSION
    for module in ("migrations", "reader"):
        monkeypatch.setattr(f"eegcohort.store.{module}.FORMAT_VERSION", version + 1)
    monkeypatch.setitem(migrations.MIGRATIONS, version, lambda db: db.execute("UPDATE recordings SET site = 'B'"))
    with Store(path) as store:
        assert set(store.table("recordings")["site"]) == {"B"}
        assert store.info["format_version"] == str(version + 1)
    assert path.read_bytes() == before


@pytest.mark.parametrize("step", [1, 2, 9])
def test_values_read_in_bulk_are_those_that_were_written(tmp_path, step):
    rng = np.random.default_rng(step)
    raw = np.where(rng.random((60, 100)) < 0.1, np.nan, rng.standard_normal((60, 100)))
    cohort, rows, columns = make_cohort(raw), rng.permutation(np.arange(3, 60, step)), np.arange(90, 0, -step)
    names = cohort.recordings["recording_id"].iloc[rows], cohort.features["feature"].iloc[columns]
    with store_of(tmp_path / "store.duckdb", cohort) as store:
        reader = ValueReader(store, *names)
        np.testing.assert_array_equal(reader.read("raw"), raw[np.ix_(rows, columns)])
        np.testing.assert_array_equal(reader.read("raw", slice(2, 7)), raw[np.ix_(rows, columns[2:7])])
        assert np.isnan(reader.read("z")).all()
        with pytest.raises(KeyError, match="nobody"):
            ValueReader(store, ["nobody"], names[1])
