import os
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def own_main_module(monkeypatch):
    """Streamlit's AppTest leaves its script as ``__main__``, which a later test's spawned workers would run."""
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values."""
    folder = Path(os.environ.get("EEGCOHORT_SHARED", Path(__file__).parents[2] / "shared")).absolute()
    if not (folder / "data").is_dir():
        reason = f"no real data in {folder}; set EEGCOHORT_SHARED"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def built_once(tmp_path_factory):
    """``built_once(name, make)`` is the path of a store that ``make(path)`` writes once for all test processes."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent

    def built(name, make):
        path = folder / f"{name}.duckdb"
        with FileLock(folder / f"{name}.lock"):
            if not path.exists():
                make(path)
        return path

    return built


@pytest.fixture(scope="session")
def demo_store(built_once):
    """The path of the demo store. EEGCOHORT_DEMO_STORE names one that is already built."""
    if ready := os.environ.get("EEGCOHORT_DEMO_STORE"):
        return Path(ready)
    from eegcohort.simulate.demo import build_demo

    return built_once("demo", build_demo)


@pytest.fixture(scope="session")
def lifespan_store(built_once, shared):
    """The path of a store built from lifespan-networks with no settings."""
    from eegcohort.pipeline.build import build

    return built_once("lifespan", lambda path: build([shared / "data/lifespan-networks/features.csv"], path))


@pytest.fixture(scope="session")
def five_sites_store(built_once, shared):
    """The path of a store built from five-sites with no settings."""
    from eegcohort.pipeline.build import build

    return built_once("five-sites", lambda path: build([shared / "data/five-sites/features.csv"], path))


@pytest.fixture(scope="session")
def clinic_store(built_once, shared):
    """The path of a store built from clinic and its participants table, with no settings."""
    from eegcohort.pipeline.build import build

    folder = shared / "data/clinic"
    return built_once("clinic", lambda path: build([folder], path, participants=[folder / "participants.csv"]))
