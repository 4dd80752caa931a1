import os
import shutil
import threading
import time

import pytest

from eegcohort.core.errors import InputError, StoreError
from eegcohort.norms import fitting as norms
from eegcohort.pipeline.build import build
from eegcohort.pipeline.cache import claim
from tests.studies import (
    MODELS,
    QUICK,
    assert_same_numbers,
    feature_rows,
    info,
    settings_of,
    table,
    write,
    write_recordings,
)


def counts(store):
    return int(info(store)["recordings_processed"]), int(info(store)["recordings_reused"])


def reused(store):
    return set(table(store, "build_stages", reused=True)["stage"])


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A folder of eight recordings, and the store of a local build."""
    folder = tmp_path_factory.mktemp("built")
    recordings = write_recordings(folder / "lab", range(8))
    build([recordings], folder / "local.duckdb", settings=settings_of(QUICK), jobs=1)
    return recordings, folder / "local.duckdb"


def test_only_new_or_changed_recordings_are_processed(built, tmp_path):
    # The copies lie elsewhere, and the cache still knows them.
    recordings = shutil.copytree(built[0], tmp_path / "lab")
    shutil.copytree(f"{built[1]}.cache", tmp_path / "x.duckdb.cache")
    store = tmp_path / "x.duckdb"

    def rebuild(settings=""):
        build([recordings], store, settings=settings_of(QUICK + settings), jobs=1)
        return counts(store)

    assert counts(built[1]) == (8, 0)
    assert rebuild() == (0, 8)
    assert_same_numbers(built[1], store)
    assert rebuild("[quality]\nmax_palosi = 0.9") == (0, 8)
    write_recordings(recordings, [8])
    shutil.copy(recordings / "sub-01_raw.fif", recordings / "sub-99_raw.fif")
    assert rebuild() == (1, 8)
    assert table(store, "recordings", status="excluded")[["subject_id", "reason_kind"]].to_numpy().tolist() == [
        ["sub-99", "duplicate"]
    ]
    assert str(tmp_path).encode() not in store.read_bytes()


def test_a_cluster_gives_the_local_store_though_a_worker_is_killed(built, tmp_path):
    from distributed import LocalCluster

    store = tmp_path / "cluster.duckdb"
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        victim, killed_after = cluster.workers[0].pid, []

        def kill_midway():
            deadline = time.monotonic() + 300
            while not (done := list(tmp_path.glob("*.cache/recordings/*.zip"))) and time.monotonic() < deadline:
                time.sleep(0.01)
            os.kill(victim, 9)
            killed_after.append(len(done))

        threading.Thread(target=kill_midway, daemon=True).start()
        build([built[0]], store, settings=settings_of(QUICK), scheduler=cluster.scheduler_address)
    assert 0 < killed_after[0] < 8
    assert_same_numbers(built[1], store)


def test_the_numbers_do_not_depend_on_the_number_of_jobs(tmp_path):
    rows = feature_rows(people=60, features=150)
    features = write(rows.assign(score=rows["x0"] + rows["x1"]), tmp_path / "f.csv")
    settings = settings_of('[attention]\nscores = ["score"]\nrepeats = 1\npermutations = 19')
    for jobs in (1, 2):
        build([features], tmp_path / f"{jobs}.duckdb", settings=settings, jobs=jobs)
    done = set(table(tmp_path / "1.duckdb", "build_stages", status="done")["stage"])
    assert done == {"harmonization", "norms", *MODELS}
    assert_same_numbers(tmp_path / "1.duckdb", tmp_path / "2.duckdb")


def test_a_changed_setting_redoes_only_the_stages_that_depend_on_it(tmp_path):
    features, store = write(feature_rows(), tmp_path / "f.csv"), tmp_path / "x.duckdb"
    for settings, kept in (
        ("", set()),
        ("", {"harmonization", "norms"}),
        ("[norms]\nfolds = 3", {"harmonization"}),
        ('[harmonization]\nage = "linear"', set()),
    ):
        build([features], store, settings=settings_of(settings), skip=MODELS, jobs=1)
        assert reused(store) & {"harmonization", "norms"} == kept


def test_an_interrupted_build_resumes_after_its_last_stage(tmp_path, monkeypatch):
    features, store = write(feature_rows(), tmp_path / "f.csv"), tmp_path / "x.duckdb"

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(norms, "fit_norms", interrupt)
        build([features], store, skip=MODELS, jobs=1)
    assert not store.exists()
    build([features], store, skip=MODELS, jobs=1)
    assert reused(store) & {"harmonization", "norms"} == {"harmonization"}


def test_a_fault_in_one_stage_costs_only_that_stage_and_is_tried_again(tmp_path, monkeypatch):
    features, store = write(feature_rows(), tmp_path / "f.csv"), tmp_path / "x.duckdb"
    with monkeypatch.context() as patch:
        patch.setattr(norms, "fit_norms", lambda *_: 1 / 0)
        build([features], store, skip=MODELS, jobs=1)
    assert "ZeroDivisionError" in table(store, "build_stages", stage="norms")["reason"][0]
    assert table(store, "feature_values")["harmonized"].notna().all()
    build([features], store, skip=MODELS, jobs=1)
    assert table(store, "feature_values")["z"].notna().all()


def test_a_second_build_of_one_store_is_refused(tmp_path):
    features, store = write(feature_rows(), tmp_path / "f.csv"), tmp_path / "x.duckdb"
    with claim(store), pytest.raises(StoreError, match="being built by another process"):
        build([features], store)


def test_an_input_of_only_bad_files_writes_no_store(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "a.edf").write_bytes(b"")
    with pytest.raises(InputError, match=r"(?s)No recording can be used.*a\.edf"):
        build([tmp_path / "lab"], tmp_path / "x.duckdb", jobs=1)
    assert not (tmp_path / "x.duckdb").exists()
