import os
import signal
import time

import pytest
from threadpoolctl import threadpool_info

from eegcohort.core.errors import SettingsError
from eegcohort.parallel.runner import Runner, WorkerLost
from eegcohort.parallel.workers import start_workers


@pytest.fixture(scope="module")
def runner():
    with start_workers(2, None) as workers:
        yield Runner(workers)


def square_but_die_on_three(number):
    if number == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.02 * (number % 3))
    return number**2


def blas_threads(_):
    import numpy  # noqa: F401

    return {pool["num_threads"] for pool in threadpool_info()}


def test_a_crash_costs_only_its_own_item(runner):
    results = runner.map(square_but_die_on_three, range(7), "squares", if_lost=-1)
    assert list(results) == [0, 1, 4, -1, 16, 25, 36]


def test_a_crash_without_a_stand_in_is_raised(runner):
    with pytest.raises(WorkerLost):
        list(runner.map(square_but_die_on_three, [2, 3], "squares"))


def test_items_are_drawn_only_as_workers_come_free(runner):
    drawn = []
    results = runner.map(abs, (drawn.append(number) or number for number in range(1000)), "numbers")
    assert next(results) == 0
    assert len(drawn) < 20


def test_workers_use_one_thread_each(runner):
    assert list(runner.map(blas_threads, range(2), "threads")) == [{1}, {1}]


def test_a_process_that_cannot_start_is_not_blamed_on_the_disk(monkeypatch):
    def refuse(*_, **__):
        raise OSError(24, "Too many open files")

    monkeypatch.setattr("eegcohort.parallel.workers.ProcessPoolExecutor", refuse)
    with pytest.raises(SettingsError, match=r"Too many open files.*fewer --jobs"), start_workers(2, None) as workers:
        list(Runner(workers).map(abs, [1, 2], "numbers"))


def test_a_malformed_scheduler_address_is_named():
    with pytest.raises(SettingsError, match="--scheduler nonsense://"), start_workers(None, "nonsense://"):
        pass
