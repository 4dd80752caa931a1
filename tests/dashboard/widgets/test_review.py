import errno
import tempfile

import numpy as np
import pytest
from streamlit.testing.v1 import AppTest

from eegcohort.store.marks import Mark, marks_path, read_marks, save_mark
from eegcohort_dashboard.access import PRIVATE
from tests.cohorts import make_cohort, store_of


def controls(path):
    from eegcohort.store.reader import Store
    from eegcohort_dashboard.widgets.review import mark

    mark(Store(path), "p0000", ["p0000"])


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setenv(PRIVATE, "1")
    return store_of(tmp_path / "s.duckdb", make_cohort(np.zeros((1, 1)))).path


def new_tab(store):
    return AppTest.from_function(controls, args=[store], default_timeout=60).run()


def test_a_reviewer_is_told_of_the_mark_that_theirs_replaced(store):
    first, second = new_tab(store), new_tab(store)
    first.text_input[0].set_value("drowsy").run()
    second.text_input[0].set_value("awake").run()
    assert "drowsy" in second.warning[0].value
    assert first.run().text_input[0].value == "awake" and not first.warning


def test_in_a_read_only_folder_marks_outlast_a_reload_and_are_written_once_they_can_be(store, monkeypatch):
    def refuse(**_):
        raise OSError(errno.EROFS, "Read-only file system")

    with monkeypatch.context() as read_only:
        read_only.setattr(tempfile, "mkstemp", refuse)
        new_tab(store).text_input[0].set_value("drowsy").run()
        reloaded = new_tab(store)
    assert reloaded.text_input[0].value == "drowsy" and "until the server stops" in reloaded.warning[0].value
    assert not reloaded.run().warning
    assert read_marks(marks_path(store)) == {"p0000": Mark("", "drowsy")}


def test_the_public_neither_sees_nor_changes_the_file(store, monkeypatch):
    monkeypatch.setenv(PRIVATE, "0")
    save_mark(store, "p0000", Mark("exclude", "ours"), Mark())
    tab = new_tab(store)
    assert tab.text_input[0].value == ""
    tab.text_input[0].set_value("theirs").run()
    assert tab.text_input[0].value == "theirs" and "lost when it reloads" in tab.caption[0].value
    assert read_marks(marks_path(store)) == {"p0000": Mark("exclude", "ours")}
