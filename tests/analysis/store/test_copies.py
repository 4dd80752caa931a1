"""What a norms file and an anonymous copy must not hold."""

import duckdb
import numpy as np
import pandas as pd
import pytest

from eegcohort.core.errors import StoreError
from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import export_anonymous, export_norms
from eegcohort.store.reader import Store
from eegcohort.store.schema import TABLES
from tests.studies import feature_rows, settings_of, table, write


def exported(export, store, path):
    with Store(store) as source:
        export(source, path)
    return path


def contents(path):
    """Every text and number in the file, by table and column, read without our own reader."""
    texts, numbers = set(), {}
    with duckdb.connect(str(path), read_only=True) as connection:
        for name, column, kind in connection.sql(
            "SELECT table_name, column_name, data_type FROM duckdb_columns() WHERE NOT internal"
        ).fetchall():
            cells = f'unnest("{column}")' if kind.endswith("]") else f'"{column}"'
            values = connection.sql(f"SELECT DISTINCT v FROM (SELECT {cells} AS v FROM {name}) WHERE v NOT NULL").df()[
                "v"
            ]
            if kind.startswith(("DOUBLE", "FLOAT")):
                numbers[name, column] = values.to_numpy(float)
            elif kind.startswith(("VARCHAR", "DATE")):
                texts |= set(values.astype(str))
    return "\n".join(texts), numbers


def test_a_norms_file_holds_no_id_and_of_peoples_values_only_rare_single_precision_matches(demo_store, tmp_path):
    norms = exported(export_norms, demo_store, tmp_path / "norms.duckdb")
    text, numbers = contents(norms)
    assert "sim-" not in text
    assert b"sim-" not in norms.read_bytes()
    assert {name for (name, _), held in numbers.items() if len(held)} <= {
        *(name for name, declared in TABLES.items() if declared.reach == "norms"),
        *("fitted_models", "build_stages"),
    }
    values = table(demo_store, "feature_values").melt("recording_id", ["raw", "harmonized", "z"])
    predicted = table(demo_store, "predictions").melt("recording_id", ["predicted"])
    # A value that several people share, such as a limit of the peak search, points at nobody.
    personal = pd.concat([values, predicted]).dropna().drop_duplicates("value", keep=False)
    personal = personal[personal["value"] != personal["value"].round(4)]
    found = personal[personal["value"].isin(np.concatenate(list(numbers.values())))]
    # Among a million single-precision numbers a few coincide, but never several of one person's.
    # Single precision has few enough numbers for some to meet by chance. Double precision has not.
    assert (found["value"] == found["value"].astype(np.float32)).all()
    assert (found["recording_id"].value_counts() < 3).all()
    assert not table(norms, "fitted_models")["personal"].any()
    assert table(norms, "reference_counts", grouping="site")["n"].sum() > 300


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secretfolder")
    first = feature_rows(80, 3, prefix="secretperson").assign(date="2021-03-04", session="secretvisit")
    first.loc[:2, "age"] = [93.125, 97.375, 101.625]
    later = first[:20].assign(date="2021-04-03", session="secretreturn", x0=lambda rows: rows["x0"] * 1.1)
    features = write(pd.concat([first, later, later[:1]]), folder / "secretfile.csv")
    settings = '[[views]]\nname = "One"\nurl = "subject?subject=secretperson-0001"\n[recordings.scale]\n"secret*" = 2'
    build([features], folder / "store.duckdb", settings=settings_of(settings), jobs=1)
    return folder / "store.duckdb"


def test_nothing_removed_is_in_an_anonymous_copy(original, tmp_path):
    copy = exported(export_anonymous, original, tmp_path / "anonymous.duckdb")
    assert "secret" in contents(original)[0]
    text, numbers = contents(copy)
    assert "secret" not in text
    assert "2021-0" not in text
    assert b"secret" not in copy.read_bytes()
    for age in (93.125, 97.375, 101.625):
        assert np.float64(age).tobytes() not in copy.read_bytes()
        assert [place for place, held in numbers.items() if np.isclose(held, age, rtol=0, atol=1e-6).any()] == []
    recordings = table(copy, "recordings")
    assert recordings["age"].max() == 90
    assert set(recordings["day"].dropna()) == {0, 30}


def test_an_anonymous_copy_keeps_each_persons_values_under_a_new_id(original, tmp_path):
    def by_value(store):
        rows = table(store, "feature_values", feature="x0").merge(table(store, "recordings"))
        return rows.sort_values("raw", ignore_index=True)

    before = by_value(original)
    one, other = (by_value(exported(export_anonymous, original, tmp_path / f"{name}.duckdb")) for name in "ab")
    pd.testing.assert_frame_equal(one[["raw", "site", "sex", "visit"]], before[["raw", "site", "sex", "visit"]])
    pd.testing.assert_series_equal(one["z"], other["z"])
    assert (pd.factorize(one["subject_id"])[0] == pd.factorize(before["subject_id"])[0]).all()
    assert (one["subject_id"] != other["subject_id"]).all()


def test_the_demos_anonymous_copy_has_no_id_or_trace(demo_store, tmp_path):
    copy = exported(export_anonymous, demo_store, tmp_path / "anonymous.duckdb")
    assert "sim-" not in contents(copy)[0]
    assert table(copy, "recording_traces").empty


@pytest.mark.parametrize("export", [export_norms, export_anonymous])
def test_a_copy_never_replaces_its_original(original, export):
    with pytest.raises(StoreError, match="would replace"):
        exported(export, original, original)
