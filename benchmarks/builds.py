"""Whole builds, by the command itself: the demo, and simulated feature tables of consortium size."""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil

from benchmarks import comparison, pages, visitors
from eegcohort.core.catalog import OSCILLATORY, THIRTY_TWO, feature_name
from eegcohort.store.reader import Store

_SITES = 16
_PSI_BANDS = ("delta", "theta", "alpha", "beta", "high_beta", "gamma1", "gamma2")


class Build(NamedTuple):
    """One measured run of the command."""

    seconds: float
    peak_gb: float  # the greatest sum of resident memory over the command and its workers
    stages: pd.Series


def write_cohort(path: Path, people: int, features: int) -> None:
    """A simulated table with age trends, site effects, shared factors, a score, and second visits for one in 20."""
    rng = np.random.default_rng(0)
    pairs = itertools.product(_PSI_BANDS, itertools.combinations(THIRTY_TWO, 2))
    names = [feature_name("psi", band, *pair) for band, pair in pairs]
    single = (*OSCILLATORY, *(("power", band) for band in ("theta", "alpha", "beta", "gamma")))
    names = [*names, *(feature_name(*measure, channel) for measure in single for channel in THIRTY_TWO)][:features]

    person = np.concatenate([np.arange(people), np.arange(people // 20)])
    site = rng.integers(_SITES, size=people)
    age = np.clip(rng.uniform(15, 60, _SITES)[site] * rng.lognormal(0, 0.5, people), 5, 89).round(2)
    factors = rng.standard_normal((people, 20))
    columns = {
        "participant_id": [f"p{number:05d}" for number in person],
        "session": np.where(np.arange(len(person)) < people, "1", "2"),
        "site": [f"Site {number + 1}" for number in site[person]],
        "age": age[person],
        "sex": rng.choice(["F", "M"], people)[person],
        "score": (factors[:, 0] + 2 * rng.standard_normal(people))[person],
    }
    for name in names:
        trend = rng.normal(0, 0.3) * np.log(age / 30) + rng.normal(0, 0.2) * np.log(age / 30) ** 2
        trait = trend + rng.normal(0, 0.3, _SITES)[site] + factors @ rng.normal(0, 0.15, 20)
        value = np.exp(0.4 * (trait[person] + 0.6 * rng.standard_normal(len(person))) - 1)
        columns[name] = value / (1 + value)
    pd.DataFrame(columns).to_parquet(path)


def eegcohort(*arguments: str | Path) -> list[str | Path]:
    """The command line that runs ``eegcohort`` on two workers."""
    return [Path(sys.executable).with_name("eegcohort"), *arguments, "--jobs", "2"]


def measure(store: Path, command: list[str | Path], environment: dict[str, str] | None = None) -> Build:
    """Run ``command`` with ``--store``, and print its stages' times and its memory."""
    command = [*command, "--store", store]
    started, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | (environment or {}))
    while process.poll() is None:
        try:
            peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children(recursive=True))))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.1)
    seconds = time.perf_counter() - started
    if process.returncode:
        raise RuntimeError(f"{command} ended with status {process.returncode}")
    with Store(store) as built:
        stages = built.table("build_stages", status="done").set_index("stage")["seconds"]
    print("  " + ", ".join(f"{stage} {taken:.1f} s" for stage, taken in stages.items()))
    print(
        f"  whole command {seconds:.1f} s, peak memory {peak / 1e9:.2f} GB, store {store.stat().st_size / 1e6:.0f} MB"
    )
    return Build(seconds, peak / 1e9, stages)


def build_table(folder: Path, people: int, features: int) -> tuple[Path, Build]:
    """Simulate a table and build a store from it."""
    print(f"{people:,} people × {features:,} features at {_SITES} sites", flush=True)
    table, store = folder / "features.parquet", folder / f"{people}.duckdb"
    write_cohort(table, people, features)
    (folder / "study.toml").write_text('[attention]\nscores = ["score"]\n')
    built = measure(store, eegcohort("build", table, "--config", folder / "study.toml"))
    table.unlink()
    shutil.rmtree(folder / f"{store.name}.cache")
    return store, built


def report_growth(what: str, small: Build, large: Build) -> None:
    """How much longer ten times the size takes."""
    growth, stages = large.seconds / small.seconds, (large.stages / small.stages).items()
    print(f"Ten times the {what}: {growth:.1f} times as long (limit 12: {'met' if growth <= 12 else 'MISSED'})")
    print("  " + ", ".join(f"{stage} {times:.1f}" for stage, times in stages), flush=True)


def main(folder: Path) -> None:
    print("The demo, with nothing compiled yet", flush=True)
    measure(folder / "demo.duckdb", eegcohort("demo", "--no-serve"), {"NUMBA_CACHE_DIR": str(folder / "numba")})

    wide, _ = build_table(folder, 20_000, 4000)
    pages.measure(wide)
    comparison.measure(wide)
    visitors.measure(wide)

    _, small = build_table(folder, 10_000, 1000)
    long, large = build_table(folder, 100_000, 1000)
    report_growth("people", small, large)
    print(
        f"Peak memory at 100,000 people: {large.peak_gb:.1f} GB (limit 8: {'met' if large.peak_gb <= 8 else 'MISSED'})"
    )
    pages.measure(long, median_limit=0.5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
