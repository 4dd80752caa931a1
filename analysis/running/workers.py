"""Local worker processes, and the choice between them and a cluster. Each call runs on one thread."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager
from numbers import Integral
from queue import LifoQueue

from joblib import cpu_count
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, process_executor
from threadpoolctl import threadpool_limits

from analysis.errors import SettingsError
from analysis.running.allocator import keep_freed_memory
from analysis.running.cluster import ClusterWorkers
from analysis.running.parallel import Item, Result, WorkerLost, Workers
from analysis.running.threads import ONE_THREAD

_LEAK_BYTES = 2 * 10**9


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
                1, initializer=_start, initargs=(os.getpid(),), env=ONE_THREAD
            )
            return pool.submit(function, item)
        except OSError as error:
            raise SettingsError(
                f"A worker process could not be started: {error.strerror or error}. Run the command again with "
                "fewer --jobs. Finished work is kept."
            ) from error


def _start(parent: int) -> None:
    keep_freed_memory()
    _follow_parent(parent)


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
