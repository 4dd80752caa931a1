import csv
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest
from typer.testing import CliRunner

from eegcohort.cli import app
from eegcohort.core.errors import InputError, StoreError
from eegcohort.pipeline.stages import STAGES
from eegcohort.store.marks import Mark, marks_path, read_marks, save_mark
from eegcohort.store.reader import Store
from tests.judged import write_recordings


@pytest.fixture
def store(tmp_path):
    (tmp_path / "s.duckdb").write_bytes(b"")
    return tmp_path / "s.duckdb"


def test_marks_read_back_as_typed_and_no_spreadsheet_runs_them(store):
    marks = {"-7": Mark("exclude", "=1+1"), "007": Mark("include", 'é; "so",\nno'), "NA": Mark("", "n/a")}
    for name, mark in marks.items():
        save_mark(store, name, mark, Mark())
    assert read_marks(marks_path(store)) == marks
    with marks_path(store).open(encoding="utf-8-sig", newline="") as file:
        assert not [cell for row in csv.reader(file) for cell in row if cell.startswith(tuple("=+-@"))]


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_the_file_lies_beside_the_store_itself_and_is_no_more_open(store, tmp_path, mode):
    store.chmod(mode)
    (link := tmp_path / "link.duckdb").symlink_to(store)
    save_mark(link, "a", Mark("exclude"), Mark())
    assert stat.S_IMODE((tmp_path / "s.duckdb.review.csv").stat().st_mode) == mode


def test_reviewers_at_work_together_lose_no_mark(store):
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda at: save_mark(store, f"p{at}", Mark("exclude"), Mark()), range(16)))
    assert len(read_marks(marks_path(store))) == 16


def test_the_later_mark_on_one_recording_stands_and_the_unseen_one_is_kept(store):
    first, second = Mark("exclude", "drowsy"), Mark("include")
    assert save_mark(store, "a", first, Mark()) is None
    assert save_mark(store, "a", second, seen=Mark()) == first
    assert save_mark(store, "a", Mark("include", "fine"), seen=second) is None
    assert read_marks(marks_path(store)) == {"a": Mark("include", "fine")}
    assert "exclude (drowsy)" in marks_path(store).read_text()


def test_a_spreadsheets_separator_and_columns_survive(store):
    marks_path(store).write_text("recording_id;decision;note;who\na;Exclude;x, y;AB\n")
    save_mark(store, "b", Mark("include"), Mark())
    assert read_marks(marks_path(store)) == {"a": Mark("exclude", "x, y"), "b": Mark("include")}
    assert ",AB" in marks_path(store).read_text()


@pytest.mark.parametrize("content", [b"\xff\xfe", b"a,b\n1,2\n", b"recording_id,decision\na,maybe\n", b""])
def test_a_file_that_is_not_understood_is_never_replaced(store, content):
    marks_path(store).write_bytes(content)
    with pytest.raises(InputError, match=r"s\.duckdb\.review\.csv"):
        save_mark(store, "a", Mark("exclude"), Mark())
    assert marks_path(store).read_bytes() == content


def test_a_failed_write_leaves_the_earlier_marks_whole(store, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    save_mark(store, "a", Mark("exclude"), Mark())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StoreError, match="No space"):
        save_mark(store, "b", Mark("exclude"), Mark())
    assert list(read_marks(marks_path(store))) == ["a"] and not list(store.parent.glob(".partial*"))


def test_marks_are_offered_until_applied_and_then_no_recording_is_processed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_recordings(tmp_path / "lab")
    (tmp_path / "d.csv").write_text("recording_id,decision\nflat,exclude\nparallel,include\n")
    (tmp_path / "c.toml").write_text(
        'cleaning.ica = false\nsingle_channel.pmp_channels = []\nquality.decisions = "d.csv"'
    )
    later = ",".join(stage for stage in STAGES if stage != "quality")

    def command(*words):
        result = CliRunner().invoke(app, [*words, "lab", "--config", "c.toml"], catch_exceptions=False)
        return " ".join(result.output.split())

    def build(*flags):
        said = command("build", "--store", "s.duckdb", "--jobs", "1", "--skip", later, *flags)
        with Store("s.duckdb") as built:
            included = set(built.table("recordings", status="included")["recording_id"])
            return "--use-marks" in said, included, int(built.info["recordings_processed"])

    with pytest.raises(InputError, match="Mark a recording"):
        build("--use-marks")
    assert build()[:2] == (False, {"sound", "parallel"})
    save_mark(tmp_path / "s.duckdb", "sound", Mark("exclude", "drowsy"), Mark())
    save_mark(tmp_path / "s.duckdb", "flat", Mark(), Mark("exclude"))
    saved = marks_path(tmp_path / "s.duckdb").read_bytes()
    assert "for 2 recordings: flat, sound" in command("check")
    assert build() == (True, {"sound", "parallel"}, 0)
    assert build("--use-marks") == (False, {"flat", "parallel"}, 0)
    assert marks_path(tmp_path / "s.duckdb").read_bytes() == saved
