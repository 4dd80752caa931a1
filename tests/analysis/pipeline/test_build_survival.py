"""Builds that are killed or run out of disk. Each runs in a process forked from one that has done the imports."""

import multiprocessing
import os
import time

import numpy as np
import pytest

from eegcohort.core.errors import StoreError
from eegcohort.pipeline.build import build
from eegcohort.pipeline.stages import STAGES
from tests.studies import MODELS, feature_rows, table, write

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and resource limits")

PEOPLE = 150


def start_build(features, store):
    context = multiprocessing.get_context("forkserver")
    stages = [f"eegcohort.{stage.fit.rpartition('.')[0]}" for stage in STAGES.values()]
    context.set_forkserver_preload(["eegcohort.pipeline.build", *stages, "neuroHarmonize", "sklearn.ensemble"])
    process = context.Process(target=build, args=([features], store), kwargs={"skip": MODELS, "jobs": 1})
    process.start()
    return process


def assert_whole(store, rows):
    values = table(store, "feature_values", feature="x0").sort_values("recording_id")
    np.testing.assert_allclose(values["raw"], rows["x0"], rtol=1e-12)
    assert values["z"].notna().all()


def test_a_build_killed_at_any_moment_leaves_a_whole_store_and_the_next_completes(tmp_path):
    features, store = write(feature_rows(PEOPLE, 2), tmp_path / "f.csv"), tmp_path / "x.duckdb"
    process, started = start_build(features, store), time.perf_counter()
    process.join()
    duration, cut_short = time.perf_counter() - started, 0
    assert process.exitcode == 0

    for seed, share in enumerate(np.random.default_rng(0).random(20), 1):
        before = store.read_bytes()
        write(rows := feature_rows(PEOPLE, 2, seed=seed), features)
        process = start_build(features, store)
        process.join(share * duration)
        process.kill()
        process.join()
        if store.read_bytes() == before:
            cut_short += 1
        else:
            assert_whole(store, rows)
        build([features], store, skip=MODELS, jobs=1)
        assert_whole(store, rows)
    assert cut_short
    assert {path.name for path in tmp_path.iterdir()} == {"f.csv", "x.duckdb", "x.duckdb.cache"}


@pytest.mark.parametrize("room", [2_000, 300_000])  # bytes a file: the cache fails first, or the store does
def test_a_full_disk_leaves_the_store_whole_and_the_next_build_completes(tmp_path, room):
    import resource

    features, store = write(feature_rows(PEOPLE, 2), tmp_path / "f.csv"), tmp_path / "x.duckdb"
    build([features], store, skip=MODELS, jobs=1)
    before = store.read_bytes()
    write(rows := feature_rows(PEOPLE, 2, seed=1), features)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(StoreError, match="Free some disk space"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            build([features], store, skip=MODELS, jobs=1)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert store.read_bytes() == before
    build([features], store, skip=MODELS, jobs=1)
    assert_whole(store, rows)
