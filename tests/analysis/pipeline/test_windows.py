"""Windows' rules for pipes and files, as its documentation gives them, imitated on any system."""

import os
import subprocess
import sys

import pytest

from eegcohort.core.errors import StoreError
from eegcohort.pipeline.build import build
from eegcohort.pipeline.stages import STAGES
from eegcohort.store.reader import Store
from tests.studies import feature_rows, info, write


@pytest.fixture
def rebuild(tmp_path):
    features = write(feature_rows(12, 2), tmp_path / "features.csv")

    def built():
        build(features, tmp_path / "store.duckdb", skip=STAGES, jobs=1)
        return tmp_path / "store.duckdb"

    return built


def test_a_name_outside_the_pipes_code_page_is_escaped(tmp_path):
    features = write(feature_rows(12, 2, sites=["Łukasz"]), tmp_path / "features.csv")
    command = [sys.executable, "-c", "import eegcohort.cli as c; c.main()", "check", features]
    ended = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert ended.returncode == 0, ended.stderr
    assert rb"\u0141ukasz" in ended.stdout


def test_an_output_is_made_in_no_folder_whose_files_windows_keeps_for_their_owner(rebuild, monkeypatch):
    modes, mkdir = [], os.mkdir

    def watched(path, mode=0o777):
        if ".partial-" in str(path):
            modes.append(mode)
        mkdir(path, mode)

    monkeypatch.setattr(os, "mkdir", watched)
    rebuild()
    assert modes
    assert all(mode != 0o700 and not mode & 0o077 for mode in modes)


def refuse_to_replace(monkeypatch, path, also_to_move_in=False):
    """An open file cannot be replaced, though it can be renamed."""
    rename = os.replace

    def move(source, target):
        if target == path and (path.exists() or (also_to_move_in and source.stem == "partial")):
            raise PermissionError(13, "Access is denied")
        rename(source, target)

    monkeypatch.setattr(os, "replace", move)
    monkeypatch.setattr(os, "rename", move)


def test_a_store_that_is_open_is_replaced(rebuild, monkeypatch):
    with Store(path := rebuild()) as shown:
        refuse_to_replace(monkeypatch, path)
        assert info(rebuild())["build_id"] != shown.info["build_id"]
        assert len(shown.table("recordings")) == 12
    assert not list(path.parent.rglob(".partial-*"))


def test_the_earlier_store_comes_back_if_the_new_one_cannot_move_in(rebuild, monkeypatch):
    earlier = (path := rebuild()).read_bytes()
    refuse_to_replace(monkeypatch, path, also_to_move_in=True)
    with pytest.raises(StoreError, match="cannot be written"):
        rebuild()
    assert path.read_bytes() == earlier
