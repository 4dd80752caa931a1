"""Worker processes, on this machine or on a Dask cluster. Each call runs on one thread."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import closing, contextmanager
from numbers import Integral
from queue import LifoQueue
from typing import Any, Generic

from joblib import cpu_count
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, process_executor
from threadpoolctl import threadpool_limits

from eegcohort.core.errors import ClusterError, SettingsError
from eegcohort.core.runtime import ONE_THREAD, code_version
from eegcohort.parallel.runner import Item, Result, WorkerLost, Workers

_LEAK_BYTES = 2 * 10**9
_WORKER_WAIT_SECONDS = 3600  # a batch queue can take this long to start one
_ANSWER_SECONDS = 120  # a machine that is cut off closes no connection; it just falls silent
_CONNECT_SECONDS = 10
_WATCH_SECONDS = 1.0
_KEPT = "Finished recordings and stages are kept"

# A warning reaches the user even where no progress is shown, as in a script on a login node.
_log = logging.getLogger(__name__)


class LocalWorkers:
    """Processes on this machine, started as needed. Each is a pool of its own, so its death breaks no other."""

    def __init__(self, jobs: int) -> None:
        self._pools: list[ProcessPoolExecutor | None] = [None] * jobs
        self.add_speed = jobs > 1
        self._closed = False
        self._free: LifoQueue[int] = LifoQueue()
        for slot in range(jobs):
            self._free.put(slot)

    def slots(self) -> int:
        return len(self._pools)

    def call(self, function: Callable[[Item], Result], item: Item) -> Result:
        slot = self._free.get()
        try:
            if self._closed:
                raise WorkerLost
            return self._submit(slot, function, item).result()
        except BrokenProcessPool as error:
            self._pools[slot] = None
            raise WorkerLost from error
        finally:
            self._free.put(slot)

    def close(self) -> None:
        self._closed = True
        # Idle workers end by themselves: killed ones leave their libraries' locks for Python to warn about.
        busy = self._free.qsize() < len(self._pools)
        for pool in filter(None, self._pools):
            pool.shutdown(kill_workers=busy)

    def _submit(self, slot: int, function: Callable[[Item], Result], item: Item) -> Future[Result]:
        try:
            pool = self._pools[slot] = self._pools[slot] or ProcessPoolExecutor(
                1, initializer=_follow_parent, initargs=(os.getpid(),), env=ONE_THREAD
            )
            return pool.submit(function, item)
        except OSError as error:
            raise SettingsError(
                f"A worker process could not be started: {error.strerror or error}. Run the command again with "
                "fewer --jobs. Finished work is kept."
            ) from error


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the build, and end this worker if the build is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # loky replaces a worker that has grown by 300 MB, which imports alone can do; each new one would import again.
    process_executor._MAX_MEMORY_LEAK_SIZE = _LEAK_BYTES
    # On Windows a launcher stands between the two, and the parent's id never changes.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _processes(jobs: int | None) -> int:
    """None, 0 and, as in scikit-learn and MNE, -1 mean one a core."""
    if jobs is None:
        return cpu_count()
    if not isinstance(jobs, Integral) or jobs < -1:
        raise SettingsError(f"jobs = {jobs!r} cannot be used. Give a number of processes, or None for one a core.")
    return int(jobs) if jobs > 0 else cpu_count()


@contextmanager
def start_workers(jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    """A cluster's workers, or ``jobs`` local ones; by default one a core."""
    workers = ClusterWorkers(scheduler) if scheduler else LocalWorkers(_processes(jobs))
    # Sums that are split over threads round differently, so this process keeps to one thread too.
    with closing(workers), threadpool_limits(1):
        yield workers


class ClusterWorkers:
    """The workers of a running Dask scheduler. They need the same eegcohort, and the inputs at the same paths."""

    add_speed = True

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise SettingsError('--scheduler needs Dask. Run: pip install "eegcohort[cluster]"') from error
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise SettingsError(
                f"--scheduler {address}: no Dask scheduler answered. Check the address (tcp://host:8786) and that "
                "the scheduler is running."
            ) from error
        self._address = address
        self._threads = 0
        self._calls: set[Future[Any]] = set()
        self._closed = threading.Event()
        self._watcher = _in_background(self._watch)

    def slots(self) -> int:
        return max(1, self._threads)

    def call(self, function: Callable[[Item], Result], item: Item) -> Result:
        outcome = _in_background(lambda: self._run(_ClusterCall(function, item, code_version())))
        self._calls.add(outcome)
        either: list[Future[Any]] = [outcome, self._watcher]
        wait(either, return_when=FIRST_COMPLETED)
        self._calls.discard(outcome)
        if outcome.done():
            return outcome.result()
        raise self._watcher.exception() or WorkerLost

    def close(self) -> None:
        self._closed.set()
        # Closed while it tries to reconnect, Dask logs pages of traceback, which would bury the cause.
        dask_log = logging.getLogger("distributed.client")
        dask_log.addFilter(_has_no_traceback)
        try:
            wait([_in_background(self._client.close)], timeout=_CONNECT_SECONDS)
        finally:
            dask_log.removeFilter(_has_no_traceback)

    def _run(self, call: Callable[[], Result]) -> Result:
        from distributed import KilledWorker

        task = None
        try:
            task = self._client.submit(call, pure=False)
            return task.result()
        except KilledWorker as error:
            raise WorkerLost from error
        except Exception as error:
            raised_by_call = task is not None and task.status == "error"
            cut_off = isinstance(error, OSError | CancelledError) or self._client.status != "running"
            if cut_off and not raised_by_call:
                raise self._scheduler_lost() from error
            raise

    def _watch(self) -> None:
        """Count the workers until closed. Raises once the calls under way have no hope of an answer."""
        had_workers, waiting_since = False, None
        limit = f"{_WORKER_WAIT_SECONDS / 60:.0f} minutes"
        while not self._closed.is_set():
            try:
                self._threads = sum(_in_background(self._client.nthreads).result(_ANSWER_SECONDS).values())
            except Exception as error:  # Dask has many errors for a closed connection
                raise self._scheduler_lost() from error
            if self._threads:
                if waiting_since is not None:
                    _log.warning("A Dask worker has started, and the work goes on.")
                had_workers, waiting_since = True, None
            elif self._calls:
                cause = (
                    "All Dask workers have ended, as they do at a batch queue's time limit"
                    if had_workers
                    else "No Dask worker has started"
                )
                if waiting_since is None:
                    waiting_since = time.monotonic()
                    _log.warning(f"{cause}. Waiting up to {limit} for a queued one. Ctrl+C stops. {_KEPT}.")
                elif time.monotonic() - waiting_since > _WORKER_WAIT_SECONDS:
                    raise ClusterError(
                        f"--scheduler {self._address}: {cause}, and none came in {limit}. {_KEPT}: check the queue "
                        "and the workers' logs, start workers, and run the command again."
                    )
            self._closed.wait(_WATCH_SECONDS)

    def _scheduler_lost(self) -> ClusterError:
        return ClusterError(
            f"--scheduler {self._address}: the connection to the Dask scheduler was lost. {_KEPT}: start the "
            "scheduler again, or leave out --scheduler, and run the command again."
        )


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


def _in_background(work: Callable[[], Result]) -> Future[Result]:
    """Run ``work`` where it can be abandoned. Dask may block for good, and a pool's threads hold up the exit."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


class _ClusterCall(Generic[Result]):
    """One call, wrapped so that Dask does not look inside the item for tasks or keys."""

    def __init__(self, function: Callable[[Item], Result], item: Item, version: str) -> None:
        self.run = lambda: function(item)
        self.version = version

    def __call__(self) -> Result:
        if code_version() != self.version:
            raise SettingsError(
                "--scheduler: a worker has another version of eegcohort or of its libraries, so its numbers would "
                "differ. Install the same checkout and requirements.txt on every machine."
            )
        with threadpool_limits(1):
            return self.run()
