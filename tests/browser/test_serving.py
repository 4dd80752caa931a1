"""Sign-in, the Host check, and a store that changes under an open dashboard. Every server is on loopback."""

import http.client
import json
import time
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from eegcohort.store.connection import attach
from eegcohort.store.writer import Writer
from tests.browser.driver import PATIENCE_MS, Tab, serving
from tests.stores import build_table, cohort_table

PASSWORD = "correct hörse & battery"
SKIP = ["harmonization", "norms", "brain_age", "attention", "stability"]
SOCKET = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
SOCKET |= {"Sec-WebSocket-Key": "c2l4dGVlbiBieXRlcy4uLg==", "Sec-WebSocket-Protocol": "streamlit"}


@pytest.fixture(scope="module")
def guarded(server, small_store):
    return server(small_store, EEGCOHORT_PASSWORD=PASSWORD)


def status(base, path, **headers):
    connection = http.client.HTTPConnection(urlsplit(base).netloc, timeout=PATIENCE_MS / 1000)
    try:
        connection.request("GET", path, headers=headers)
        return connection.getresponse().status
    finally:
        connection.close()


def test_a_deep_link_and_its_download_wait_for_the_right_password(browser, guarded):
    tab = Tab(browser, guarded)
    tab.page.goto(f"{guarded}/data?sex=F")

    tab.sign_in("wrong")
    tab.page.get_by_text("That password is not right.").wait_for()
    assert not tab.context.cookies()
    tab.sign_in(PASSWORD)
    tab.settle()
    assert tab.finding.startswith("The export holds 3 recordings")

    with tab.page.expect_download() as download:
        tab.page.get_by_role("button", name="Download the tables").click()
    path = urlsplit(download.value.url).path
    cookie = "; ".join(f"{each['name']}={each['value']}" for each in tab.context.cookies())
    assert status(guarded, path) == 401
    assert status(guarded, "/_stcore/stream", Cookie=cookie, Origin=guarded, **SOCKET) == 101
    assert status(guarded, "/_stcore/stream", Cookie=cookie, Origin="http://other.example.org", **SOCKET) == 403
    tab.context.close()


def test_an_expired_sign_in_leads_to_the_form_and_back_to_the_same_view(browser, guarded):
    tab = Tab(browser, guarded)
    tab.page.goto(f"{guarded}/overview")
    tab.sign_in(PASSWORD)
    tab.settle()
    tab.choose("Sex", "Female")
    view, headcount = tab.url, tab.headcount

    tab.context.clear_cookies()  # as a browser does when their time is up
    tab.page.get_by_label("Password").wait_for()
    other = tab.context.new_page()
    other.goto(f"{guarded}/data")
    tab.sign_in(PASSWORD)
    tab.settle()
    assert (tab.url, tab.headcount) == (view, headcount)

    # A second tab still shows the form, though the browser is signed in by now.
    other.get_by_label("Password").fill(PASSWORD)
    with other.expect_response(lambda response: response.request.method == "POST") as answer:
        other.get_by_role("button", name="Sign in").click()
    assert answer.value.status == 303
    tab.context.close()


def test_streamlits_own_sign_in_comes_back_to_the_same_view(browser, small_store, tmp_path):
    """No provider takes part: the test leaves the cookie that its answer would, and lands where Streamlit does."""
    from streamlit.web.server.starlette.starlette_app_utils import create_signed_value
    from streamlit.web.server.starlette.starlette_server_config import USER_COOKIE_NAME

    (tmp_path / ".streamlit").mkdir()
    (tmp_path / ".streamlit/secrets.toml").write_text('[auth]\ncookie_secret = "secret"')
    (tmp_path / ".streamlit/config.toml").write_text('[server]\nbaseUrlPath = "lab/eeg"')
    home = {"HOME": str(tmp_path), "USERPROFILE": str(tmp_path)}
    with serving(small_store, EEGCOHORT_ALLOWED_EMAILS="@example.org", **home) as url:
        assert urlsplit(url).path == "/lab/eeg"
        assert status(url, "/lab/eeg/_stcore/health") == 200
        assert status(url, "/lab/eeg/_eegcohort/stamp") == 401
        tab = Tab(browser, url)
        tab.page.goto(f"{url}/data?sex=F")
        tab.page.wait_for_function("sessionStorage.getItem('eegcohort-return')")

        origin = url.removesuffix("/lab/eeg")
        claims = {"email": "user@example.org", "email_verified": True, "iat": time.time()}
        user = json.dumps({"origin": origin, "is_logged_in": True, **claims})
        cookie = create_signed_value("secret", USER_COOKIE_NAME, user).decode()
        tab.context.add_cookies([{"name": USER_COOKIE_NAME, "value": cookie, "url": origin}])
        tab.page.goto(f"{url}/")
        tab.page.get_by_text("The export holds 3 recordings").wait_for()
        assert tab.url == f"{url}/data?sex=F"

        tab.context.clear_cookies()
        tab.page.get_by_role("button", name="Sign in").wait_for()
        assert tab.url == f"{url}/data?sex=F"
        tab.context.close()


def test_nothing_is_served_before_sign_in_or_under_another_name(guarded):
    for path in ("/", "/subject?subject=p0001", "/_stcore/host-config", "/media/report.html", "/_eegcohort/stamp"):
        assert status(guarded, path) == 401
    assert status(guarded, "/", Cookie=f"eegcohort-{urlsplit(guarded).port}=made.up.value") == 401
    assert status(guarded, "/_stcore/stream", **SOCKET) == 403
    assert status(guarded, "/_stcore/health") == 200
    assert status(guarded, "/_stcore/health", Host="other.example.org") == 400


def test_an_open_dashboard_follows_its_store_through_a_rebuild_and_damage(visit, tmp_path, monkeypatch):
    store = build_table(cohort_table(30), tmp_path / "store.duckdb", SKIP)
    tab = visit(store)

    def shows(text):
        expect(tab.page.get_by_test_id("stMain")).to_contain_text(text, timeout=PATIENCE_MS)

    def midway(writer, *arguments):
        tab.choose("Sex", "Female")
        assert tab.finding.startswith("15 people")
        add_info(writer, *arguments)

    add_info = Writer.add_info
    with monkeypatch.context() as patched:
        patched.setattr(Writer, "add_info", midway)
        build_table(cohort_table(40), store, SKIP)
    shows("20 people (17 control, 3 patient) aged")
    whole = store.read_bytes()

    def replace(content, statement=None):
        (tmp_path / "next").write_bytes(content)
        if statement:
            with attach(tmp_path / "next", "READ_WRITE") as connection:
                connection.execute(statement)
        (tmp_path / "next").replace(store)

    replace(whole[:20_000])
    shows("is damaged or incomplete")
    replace(whole, "UPDATE store_info SET value = '999' WHERE key = 'format_version'")
    shows("from a newer eegcohort")
    assert not tab.errors
    replace(whole)
    shows("20 people (17 control, 3 patient) aged")
