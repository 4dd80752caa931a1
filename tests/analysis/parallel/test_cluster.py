"""A cluster that fails in the middle of a build. Its scheduler and workers are threads here, on loopback."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from distributed import LocalCluster

from eegcohort.core.errors import ClusterError
from eegcohort.features import recording as measure
from eegcohort.parallel import workers as cluster_module
from eegcohort.parallel.runner import Runner
from eegcohort.parallel.workers import start_workers
from eegcohort.pipeline.build import build
from eegcohort.pipeline.stages import STAGES
from tests.studies import QUICK, info, settings_of, write_recordings

PATIENCE = 120


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(cluster_module, "_WATCH_SECONDS", 0.05)
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    started = LocalCluster(n_workers=0, threads_per_worker=2, processes=False, **options)
    yield started
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):  # closing calls on a scheduler that is gone
        started.close()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def lose_scheduler(cluster):
    cluster.sync(cluster.scheduler.close)


def end_workers(cluster):
    for worker in list(cluster.workers.values()):
        cluster.sync(worker.close, executor_wait=False)


@pytest.mark.parametrize(
    ("fail", "message"),
    [(lose_scheduler, "connection to the Dask scheduler was lost"), (end_workers, "All Dask workers have ended")],
)
def test_a_failed_cluster_is_named_and_finished_recordings_are_kept(cluster, fail, message, tmp_path, monkeypatch):
    recordings, store = write_recordings(tmp_path / "lab", range(3)), tmp_path / "x.duckdb"
    options = {"settings": settings_of(QUICK), "skip": list(STAGES)}
    measure_recording, over = measure.measure_recording, threading.Event()

    def first_never_ends(source, settings):
        if "sub-00" in repr(source):
            over.wait(PATIENCE)
            raise MemoryError
        return measure_recording(source, settings)

    cluster.scale(1)
    cluster.wait_for_workers(1)
    with monkeypatch.context() as patched, ThreadPoolExecutor(1) as thread:
        patched.setattr(measure, "measure_recording", first_never_ends)
        if fail is end_workers:
            patched.setattr(cluster_module, "_WORKER_WAIT_SECONDS", 0.2)
        building = thread.submit(build, [recordings], store, scheduler=cluster.scheduler_address, **options)
        try:
            wait_until(lambda: len(list(tmp_path.glob("*.cache/recordings/*.zip"))) == 2)
            fail(cluster)
            with pytest.raises(ClusterError, match=f"{message}.*are kept"):
                building.result(PATIENCE)
        finally:
            over.set()
    build([recordings], store, jobs=1, **options)
    assert (info(store)["recordings_processed"], info(store)["recordings_reused"]) == ("1", "2")


def test_queued_workers_are_waited_for_with_a_word(cluster, caplog):
    with ThreadPoolExecutor(1) as thread, start_workers(None, cluster.scheduler_address) as workers:
        for word in ("No Dask worker has started. Waiting", "All Dask workers have ended"):
            results = thread.submit(list, Runner(workers).map(abs, [-1, -2, -3], "numbers"))
            wait_until(lambda word=word: word in caplog.text)
            cluster.scale(1)
            assert results.result(PATIENCE) == [1, 2, 3]
            wait_until(lambda: "A Dask worker has started" in caplog.text)
            cluster.scale(0)
            wait_until(lambda: not cluster.scheduler.workers)


def test_a_scheduler_that_falls_silent_is_given_up(cluster, monkeypatch):
    monkeypatch.setattr(cluster_module, "_ANSWER_SECONDS", 0.2)
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 60)
    thawed = threading.Event()
    with start_workers(None, cluster.scheduler_address) as workers:
        cluster.loop.add_callback(thawed.wait, PATIENCE)
        try:
            with pytest.raises(ClusterError, match="scheduler was lost"):
                workers.call(abs, -1)
        finally:
            thawed.set()


def test_an_error_of_the_work_itself_is_not_blamed_on_the_scheduler(cluster, tmp_path):
    cluster.scale(1)
    with start_workers(None, cluster.scheduler_address) as workers, pytest.raises(FileNotFoundError):
        workers.call(open, tmp_path / "absent")
