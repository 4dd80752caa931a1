import hashlib
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from eegcohort.store import sandbox
from eegcohort.store.queries import EXAMPLES
from eegcohort.store.sandbox import MOST_ROWS, QueryError, run_query
from tests.cohorts import make_cohort, store_of


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("sandbox") / "store.duckdb"
    store_of(path, make_cohort(np.ones((5, 2)), site=list("AAABB"), age=[10, 20, 30, 40, 50])).close()
    return path


def reply(store, sql):
    """The worker's reply, without the cost of starting a process."""
    return json.loads(sandbox._reply(str(store), sql, 10))


def test_a_select_is_answered(store):
    answer = run_query(store, EXAMPLES["People and ages by site"] + "; -- done")
    assert answer == (["site", "people", "median_age"], [["A", 3, 20], ["B", 2, 45]], False)


@pytest.mark.parametrize("sql", [*EXAMPLES.values(), "SHOW TABLES", "DESCRIBE recordings", "SUMMARIZE recordings"])
def test_examples_run(store, sql):
    assert reply(store, sql)["columns"]


def test_every_type_arrives(store):
    sql = "SELECT 1.5 AS a, 2 AS a, [1, 2], {'x': 1}, DATE '2020-01-02', now() IS NULL, now(), 'x'::BLOB, NULL, [1.5]"
    [row] = reply(store, sql)["rows"]
    assert row[:6] == [1.5, 2, "[1, 2]", "{'x': 1}", "2020-01-02", False]


@pytest.mark.parametrize(
    "sql",
    [
        "DELETE FROM recordings",
        "CREATE TABLE memory.copy AS FROM recordings",
        "WITH gone AS (DELETE FROM recordings RETURNING *) FROM gone",
        "SELECT 1; DROP TABLE recordings",
        "COPY recordings TO '{folder}/out.csv'",
        "ATTACH '{folder}/other.duckdb'",
        "EXPLAIN ANALYZE COPY recordings TO '{folder}/out.csv'",
        "FROM '{folder}/private.csv'",
        "SELECT * FROM read_text('{folder}/private.csv')",
        "SELECT (SELECT count(*) FROM GLOB('{folder}/*'))",
        "FROM query('FROM ''{folder}/private.csv''')",
        "SET enable_external_access = true",
        "PRAGMA threads = 8",
        "FROM enable_logging(storage = 'file', storage_path = '{folder}/log')",
        "DESCRIBE FROM enable_profiling()",
        "LOAD parquet",
        "SELEKT 1",
        "",
    ],
)
def test_nothing_is_written_read_elsewhere_or_set(store, tmp_path, sql):
    (tmp_path / "private.csv").write_text("word\nconfidential\n")
    before = hashlib.sha256(store.read_bytes()).digest()
    answer = reply(store, sql.format(folder=tmp_path))
    assert list(answer) == ["error"]
    assert "confidential" not in answer["error"]
    assert [path.name for path in tmp_path.iterdir()] == ["private.csv"]
    assert hashlib.sha256(store.read_bytes()).digest() == before


def test_the_configuration_is_locked(store):
    sql = "SELECT current_setting('lock_configuration'), current_setting('enable_external_access')"
    assert reply(store, sql)["rows"] == [[True, False]]


def test_a_long_result_is_cut_and_says_so(store):
    answer = reply(store, "FROM range(1000000000000)")
    assert (len(answer["rows"]), answer["cut_short"]) == (MOST_ROWS, True)


def test_a_huge_result_is_refused(store):
    assert "over 20 MB" in reply(store, "SELECT repeat('x', 3000) FROM range(9000)")["error"]


def test_a_runaway_query_ends_while_another_is_answered(store):
    with ThreadPoolExecutor() as pool:
        runaway = pool.submit(run_query, store, "SELECT sum(hash(range)) FROM range(1000000000000)", 1.5)
        assert run_query(store, "SELECT count(*) FROM recordings").rows == [[5]]
        with pytest.raises(QueryError, match=r"stopped after 1\.5 seconds"):
            runaway.result()


def test_the_worker_starts_beside_a_folder_named_as_the_package(store, tmp_path, monkeypatch):
    (tmp_path / "eegcohort").mkdir()
    (tmp_path / "eegcohort/__init__.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    assert run_query(store, "SELECT 1").rows == [[1]]


def test_a_query_nested_hundreds_deep_is_not_blamed_on_memory(store):
    assert "nested too deeply" in reply(store, "SELECT 1" + " + 1" * 900)["error"]
