"""Sign-in as secrets.toml sets it up. The OpenID provider is a mock on loopback."""

import json
import os
import secrets
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from urllib.parse import parse_qsl, urlencode, urlsplit

import pytest

from tests.browser.driver import Tab, serving
from tests.browser.test_proxy import free_port, needs_nginx, nginx  # noqa: F401
from tests.browser.test_serving import status

ADA = {"email": "ada@example.org", "email_verified": True}


def home_with(folder, text):
    """The environment of a user whose secrets.toml holds ``text``."""
    (folder / ".streamlit").mkdir(exist_ok=True)
    (folder / ".streamlit/secrets.toml").write_text(text)
    return {"HOME": str(folder), "USERPROFILE": str(folder)}


@contextmanager
def provider(claims, token_bytes=100):
    """The TOML keys of a provider that signs everyone in at once, with ``claims`` as they then stand."""
    if not find_spec("authlib"):
        reason = "this test needs streamlit[auth]"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    from joserfc import jwk, jwt

    key = jwk.RSAKey.generate_key(auto_kid=True)

    class Handler(BaseHTTPRequestHandler):
        def answer(self, body, code=200, **headers):
            self.send_response(code)
            for name, value in {"Content-Type": "application/json", **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def do_GET(self):
            url = urlsplit(self.path)
            if url.path == "/authorize":
                asked = dict(parse_qsl(url.query))
                back = urlencode({"code": asked["nonce"], "state": asked["state"]})
                self.answer({}, 302, Location=f"{asked['redirect_uri']}?{back}")
            elif url.path == "/keys":
                self.answer({"keys": [key.as_dict(private=False)]})
            else:
                paths = {"authorization_endpoint": "authorize", "token_endpoint": "token", "jwks_uri": "keys"}
                self.answer({"issuer": issuer} | {name: f"{issuer}/{path}" for name, path in paths.items()})

        def do_POST(self):
            nonce = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))["code"]
            now, filler = int(time.time()), secrets.token_urlsafe(token_bytes // 2)
            usual = {"iss": issuer, "sub": "1", "aud": "lab", "nonce": nonce, "iat": now, "exp": now + 600, "x": filler}
            token = jwt.encode({"alg": "RS256", "kid": key.kid}, usual | claims, key)
            access = secrets.token_urlsafe(token_bytes * 3 // 4)
            self.answer({"token_type": "Bearer", "access_token": access, "id_token": token})

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        issuer = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f'client_id = "lab"\nclient_secret = "s"\nserver_metadata_url = "{issuer}/metadata"'
        finally:
            server.shutdown()


def auth(base, rest):
    return (
        f'EEGCOHORT_ALLOWED_EMAILS = "@example.org"\n[auth]\nredirect_uri = "{base}/oauth2callback"\n'
        f'cookie_secret = "{secrets.token_hex()}"\n{rest}'
    )


def sign_in(tab, label="Sign in"):
    """What the page says after a round through the provider."""
    tab.page.goto(f"{tab.base}/data?sex=F")
    tab.page.wait_for_function("sessionStorage.getItem('eegcohort-return')")
    with tab.page.expect_response(lambda response: "oauth2callback?" in response.url, timeout=30_000) as callback:
        tab.page.get_by_role("button", name=label).click(timeout=30_000)
    assert callback.value.status == 302
    outcomes = [tab.page.get_by_text(text) for text in ("The export holds 3 recordings", "has no access")]
    return outcomes[0].or_(outcomes[1]).or_(tab.page.get_by_role("button", name=label)).inner_text()


def test_a_password_in_the_secrets_is_asked_for(browser, small_store, tmp_path):
    with serving(small_store, **home_with(tmp_path, 'EEGCOHORT_PASSWORD = "from the file"')) as url:
        assert status(url, "/") == 401
        tab = Tab(browser, url)
        tab.page.goto(f"{url}/data?sex=F")
        tab.sign_in("from the file")
        tab.page.get_by_text("The export holds 3 recordings").wait_for()
        tab.context.close()


def test_secrets_that_cannot_be_read_stop_the_server(small_store, tmp_path, capsys):
    home = home_with(tmp_path, "EEGCOHORT_PASSWORD = no quotes")
    with pytest.raises(AssertionError, match="did not start"), serving(small_store, "--port", str(free_port()), **home):
        pass
    assert "secrets.toml cannot be read" in capsys.readouterr().err


def test_a_named_provider_signs_in(browser, small_store, tmp_path):
    base = f"http://127.0.0.1:{(port := free_port())}"
    with (
        provider(ADA) as keys,
        serving(small_store, "--port", str(port), **home_with(tmp_path, auth(base, f"[auth.google]\n{keys}"))),
    ):
        tab = Tab(browser, base)
        assert sign_in(tab, "Sign in with Google").startswith("The export holds")
        tab.context.close()


@pytest.mark.parametrize("fault", ["unverified", "13 hours old"])
def test_only_a_verified_address_that_signed_in_lately_is_let_in(browser, small_store, tmp_path, fault):
    base, now = f"http://127.0.0.1:{(port := free_port())}", int(time.time())
    claims = {"email": ADA["email"]} if fault == "unverified" else ADA | {"iat": now - 13 * 3600}
    with provider(claims) as keys, serving(small_store, "--port", str(port), **home_with(tmp_path, auth(base, keys))):
        tab = Tab(browser, base)
        assert sign_in(tab).startswith("Your account has no access" if fault == "unverified" else "Sign in")
        assert tab.context.request.get(f"{base}/_eegcohort/stamp").status == 401
        if fault == "unverified":
            tab.context.clear_cookies()
        claims |= ADA | {"iat": now - 11 * 3600}
        assert sign_in(tab).startswith("The export holds")
        assert tab.context.request.get(f"{base}/_eegcohort/stamp").status == 200
        tab.context.close()


@pytest.mark.parametrize("token_bytes", [1500, 4000])
def test_large_tokens_pass_the_manuals_proxy(browser, small_store, tmp_path, token_bytes):
    upstream = free_port()
    with nginx(tmp_path, upstream) as port, provider(ADA, token_bytes) as keys:
        base = f"https://127.0.0.1:{port}/eeg"
        with serving(
            small_store, "--port", str(upstream), "--base-path", "/eeg", **home_with(tmp_path, auth(base, keys))
        ):
            tab = Tab(browser, base)
            assert sign_in(tab).startswith("The export holds")
            tab.context.close()
