import time
from types import SimpleNamespace

import pytest
from streamlit.runtime.media_file_manager import MediaFileManager
from streamlit.runtime.memory_media_file_storage import MemoryMediaFileStorage

from eegcohort_dashboard.widgets import controls as download


@pytest.fixture
def files(monkeypatch):
    manager = MediaFileManager(MemoryMediaFileStorage("/media"))
    monkeypatch.setattr("streamlit.runtime.exists", lambda: True)
    monkeypatch.setattr("streamlit.runtime.get_instance", lambda: SimpleNamespace(media_file_mgr=manager))
    return manager


def click(files, content):
    download.keep_until_fetched()
    url = files.execute_deferred(files.add_deferred(lambda: content, "text/html", "button", "report.html"))
    return url.rpartition("/")[2]


def test_a_download_outlasts_any_number_of_runs_and_is_dropped_in_time(files, monkeypatch):
    monkeypatch.setattr(download, "_KEEP_SECONDS", 2)
    name, deadline = click(files, b"report"), time.monotonic() + 60
    for _ in range(100):
        files.remove_orphaned_files()
    assert files.read_file(name).content == b"report"
    while files.read_file(name) and time.monotonic() < deadline:
        files.remove_orphaned_files()
        time.sleep(0.1)
    assert files.read_file(name) is None


def test_large_downloads_that_differ_in_one_place_are_told_apart_though_private_names_move(files, monkeypatch):
    monkeypatch.delattr(MediaFileManager, "_get_inactive_file_ids")
    reports = [b" " * 500_000 + person + b" " * 2_000_000 for person in (b"sub-01", b"sub-02")]
    names = [click(files, report) for report in reports]
    assert [files.read_file(name).content[500_000:500_006] for name in names] == [b"sub-01", b"sub-02"]
