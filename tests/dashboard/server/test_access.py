import socket

import numpy as np
import pytest

from eegcohort.core.errors import SettingsError, StoreError
from eegcohort_dashboard import access
from eegcohort_dashboard.access import EMAILS, HOSTS, PASSWORD, decide_access, user_allowed
from eegcohort_dashboard.entry import serve
from tests.cohorts import make_cohort, store_of


@pytest.fixture(autouse=True)
def no_sign_in(monkeypatch):
    for name in (EMAILS, HOSTS, PASSWORD):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(access, "uses_streamlit_sign_in", lambda: False)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "lab.example.org"])
def test_other_machines_need_a_password_or_the_public_flag(host, monkeypatch):
    monkeypatch.setenv(PASSWORD, "")
    with pytest.raises(SettingsError, match=f"without sign-in.*{PASSWORD}.*--public"):
        decide_access(host, public=False)
    assert decide_access(host, public=True).password is None
    monkeypatch.setenv(PASSWORD, "secret")
    assert decide_access(host, public=False).password == "secret"


def test_streamlits_sign_in_needs_a_list_of_who_may_enter(monkeypatch):
    monkeypatch.setattr(access, "uses_streamlit_sign_in", lambda: True)
    with pytest.raises(SettingsError, match=EMAILS):
        decide_access("lab.example.org", public=False)
    monkeypatch.setenv(EMAILS, "Ada@example.org, @lab.example.org")
    assert decide_access("lab.example.org", public=False).answers_to("lab.example.org")
    verified = {"email_verified": True}
    assert user_allowed(verified | {"email": "ada@example.org"})
    assert user_allowed(verified | {"email": "bo@lab.example.org"})
    assert not user_allowed(verified | {"email": "bo@example.org"})
    assert not user_allowed(verified | {"email": "bo@otherlab.example.org"})
    assert not user_allowed({"email": "ada@example.org", "email_verified": False})
    assert not user_allowed({"email": "ada@example.org"})
    assert not user_allowed({})


def test_loopback_answers_only_to_its_own_and_listed_names(monkeypatch):
    assert decide_access("127.0.0.1", public=False).password is None
    monkeypatch.setenv(HOSTS, "eeg.example.org")
    with pytest.raises(SettingsError, match=f"{HOSTS} would show this store"):
        decide_access("127.0.0.1", public=False)
    local = decide_access("127.0.0.1", public=True)
    assert all(map(local.answers_to, ["localhost", "127.0.0.1", "::1", "EEG.example.org."]))
    assert not any(map(local.answers_to, ["other.example.org", "localhost.example.org"]))


def test_a_damaged_store_is_refused_before_serving(tmp_path):
    (tmp_path / "store.duckdb").write_text("not a store")
    with pytest.raises(StoreError, match="damaged"):
        serve(tmp_path / "store.duckdb", 0, "127.0.0.1", False, False)


def test_a_busy_port_is_named(tmp_path):
    store = store_of(tmp_path / "store.duckdb", make_cohort(np.ones((2, 1))))
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(SettingsError, match="already in use"):
        serve(store.path, taken.getsockname()[1], "127.0.0.1", False, False)


@pytest.mark.parametrize("base_path", ["https://eeg.example.org/eeg", "/eeg/../x", "/eeg?x=1", "my eeg"])
def test_a_base_path_that_is_no_plain_path_is_refused(base_path, tmp_path, monkeypatch):
    with pytest.raises(SettingsError, match=r"--base-path .* such as /eeg"):
        serve(tmp_path / "store.duckdb", 0, "127.0.0.1", False, False, base_path)
    monkeypatch.setenv("STREAMLIT_SERVER_BASE_URL_PATH", base_path)
    with pytest.raises(SettingsError, match="STREAMLIT_SERVER_BASE_URL_PATH"):
        serve(tmp_path / "store.duckdb", 0, "127.0.0.1", False, False)
