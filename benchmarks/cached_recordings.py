"""Builds from recordings: a rebuild after one review decision, Dask workers, and 10,000 recordings from the cache.

All are simulated as the demo's are. The large cohorts are simulated as they are read, and have the demo's settings.
"""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import pages
from benchmarks.builds import Build, eegcohort, measure, report_growth
from benchmarks.timing import report_ratio
from eegcohort.core.runtime import ONE_THREAD
from eegcohort.pipeline.run import start_run
from eegcohort.pipeline.stages import STAGES
from eegcohort.simulate.demo import demo_inventory, demo_settings, simulate
from eegcohort.simulate.truth import planted_recordings
from eegcohort.store.marks import Mark, save_mark
from eegcohort.store.reader import Store

_REVIEWED = 100


def planted(recordings: int) -> pd.DataFrame:
    """So many recordings, from one cohort like the demo's after another."""
    parts: list[pd.DataFrame] = []
    for seed in count():
        rows = planted_recordings(seed)
        parts.append(rows.assign(**{name: f"c{seed}-" + rows[name] for name in ("recording_id", "subject_id")}))
        if sum(map(len, parts)) >= recordings:
            break
    return pd.concat(parts, ignore_index=True).head(recordings)


@contextmanager
def dask_workers() -> Iterator[str]:
    """The address of a scheduler with two worker processes, on loopback."""
    import dask
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "env": ONE_THREAD | {"MNE_USE_NUMBA": "false"}}
    freed = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
    with (
        dask.config.set({f"distributed.nanny.pre-spawn-environ.{name}": size for name, size in freed.items()}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
    ):
        yield cluster.scheduler_address


def _processed(store: Path) -> int:
    with Store(store) as built:
        return int(built.info["recordings_processed"])


def _raw_values(store: Path) -> np.ndarray:
    with Store(store) as built:
        return built.table("feature_values").sort_values(["recording_id", "feature"])["raw"].to_numpy()


def review(folder: Path) -> None:
    """Files at the default settings: on local workers, on Dask's, and again after one decision."""
    (files := folder / "files").mkdir()
    rows = planted_recordings().drop_duplicates("subject_id").query("fault == ''").head(_REVIEWED)
    for row in rows.to_dict("records"):
        simulate(row).save(files / f"{row['subject_id']}_raw.fif", verbose="error")
    people = rows[["subject_id", "site", "age", "sex"]].rename(columns={"subject_id": "participant_id"})
    people.to_csv(folder / "people.csv", index=False)
    command = eegcohort("build", files, "--participants", folder / "people.csv")
    local, spread = folder / "local.duckdb", folder / "dask.duckdb"

    print(f"{_REVIEWED} files on two local workers", flush=True)
    first = measure(local, command)
    print("The same on two Dask workers", flush=True)
    with dask_workers() as address:
        on_dask = measure(spread, [*command, "--scheduler", address])
    report_ratio("Recordings on local workers", first.stages["recordings"], "on Dask", on_dask.stages["recordings"])
    print(f"Their values are equal: {np.array_equal(_raw_values(local), _raw_values(spread))}")

    print("The same after one review decision", flush=True)
    with Store(local) as built:
        save_mark(local, built.table("recordings", status="included")["recording_id"].iloc[0], Mark("exclude"), Mark())
    again = measure(local, [*command, "--use-marks"])
    report_ratio("The rebuild", again.seconds, "the first build", first.seconds)
    print(f"Recordings processed again: {_processed(local)} (limit 0)", flush=True)


def from_cache(store: Path, recordings: int) -> Build:
    """Measure what the store's cache lacks on Dask workers, and then time a whole build on local ones."""
    command: list[str | Path] = [sys.executable, "-m", __spec__.name, str(recordings)]
    print(f"Filling the cache of {recordings:,} recordings on two Dask workers", flush=True)
    with dask_workers() as address:
        measure(store, [*command, address])
    print(f"{recordings:,} cached recordings", flush=True)
    built = measure(store, [*command, ""])
    print(f"  recordings processed again: {_processed(store)}", flush=True)
    return built


def _build(recordings: int, scheduler: str, store: Path) -> None:
    """On a ``scheduler``, only measure the recordings."""
    settings = demo_settings()
    one_score = settings.attention.model_copy(update={"scores": settings.attention.scores[:1]})
    with start_run(store, settings.model_copy(update={"attention": one_score}), 2, scheduler or None, None) as run:
        run.build(demo_inventory(planted(recordings)), skip=list(STAGES) if scheduler else ())


def main(folder: Path) -> None:
    review(folder)
    store = folder / "recordings.duckdb"
    small, large = from_cache(store, 1000), from_cache(store, 10_000)
    report_growth("recordings", small, large)
    pages.measure(store)


if __name__ == "__main__":
    if sys.argv[1:]:
        _build(int(sys.argv[1]), sys.argv[2], Path(sys.argv[-1]))
    else:
        with tempfile.TemporaryDirectory() as name:
            main(Path(name))
