import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from eegcohort_dashboard.view.scene import Memory, size_of


def test_it_drops_what_was_used_longest_ago_to_keep_within_its_bound():
    memory, computed = Memory(most_bytes=25_000), []

    def recall(key, size=1000):
        return memory.recall(key, lambda: computed.append(key) or np.zeros(size))

    for key in "abcadab":
        recall(key)
        assert memory.used_bytes <= 25_000
    assert "".join(computed) == "abcdb"
    assert len(recall("too large to keep", 10_000)) == 10_000
    assert memory.used_bytes >= 24_000


def test_visitors_who_ask_at_once_share_one_computation():
    memory, computed, everyone = Memory(), [], threading.Barrier(10)

    def ask(_):
        everyone.wait()
        return memory.recall("key", lambda: (time.sleep(0.05), computed.append(1), "answer")[-1])

    with ThreadPoolExecutor(10) as threads:
        assert set(threads.map(ask, range(10))) == {"answer"}
    assert computed == [1]


def test_an_error_is_not_kept():
    memory = Memory()
    with pytest.raises(ZeroDivisionError):
        memory.recall("key", lambda: 1 / 0)
    assert memory.recall("key", lambda: 2) == 2


def test_a_change_to_a_table_reaches_nobody_else():
    memory = Memory()
    first = memory.recall("key", lambda: pd.DataFrame({"a": [1.0, 2.0]}))
    first.loc[0, "a"], first["b"], first.index.name = 9, 0, "mine"
    pd.testing.assert_frame_equal(memory.recall("key", pd.DataFrame), pd.DataFrame({"a": [1.0, 2.0]}))


def test_sizes_are_near_what_python_allocates():
    tracemalloc.start()
    held = [({f"name {n}": f"label {n}" for n in range(20_000)}, "x" * 500_000), np.zeros(100_000)]
    allocated = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert allocated <= size_of(held) <= 1.5 * allocated
