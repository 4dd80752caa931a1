"""The gate before Streamlit, so that no page, socket or download is served to a wrong host or before sign-in."""

import asyncio
import hashlib
import hmac
import json
import secrets
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from itsdangerous import BadSignature, TimestampSigner
from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection, Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from eegcohort_dashboard.access import (
    HOSTS,
    SESSION_SECONDS,
    Access,
    signed_in_lately,
    user_allowed,
    uses_streamlit_sign_in,
)
from eegcohort_dashboard.view.markup import Html, document, paragraph, tag

_WRONG_PASSWORD_PAUSE = 1.0
_LONGEST_FORM = 4096
_HEADERS = {"X-Content-Type-Options": "nosniff", "X-Frame-Options": "SAMEORIGIN", "Referrer-Policy": "same-origin"}
ROUTE = "_eegcohort/stamp"


class Gate:
    """ASGI middleware that checks the Host header and, where there is a password, the session's cookie.

    It answers for the store's stamp itself. ``base`` is the dashboard's path, such as ``/`` or ``/eeg/``.
    """

    # Whether this process has a gate, and whether that asks for a password.
    standing = locked = False

    def __init__(self, app: ASGIApp, access: Access, port: int, base: str, store: Path) -> None:
        self._app = app
        self._access = access
        self._base = base
        self._store = store
        # Browsers share cookies between ports, and send those of the paths above too.
        self._cookie = f"eegcohort-{port}{base.rstrip('/').replace('/', '-')}"
        self._signer = TimestampSigner(secrets.token_bytes(32), digest_method=hashlib.sha256)
        self._guessing = asyncio.Lock()
        Gate.standing, Gate.locked = True, access.password is not None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if scope["type"] == "websocket":
            connection = HTTPConnection(scope)
            admitted = self._host_is_ours(connection) and _same_origin(connection) and self._signed_in(connection)
            answer = self._app if admitted else WebSocketClose(1008)
        else:
            answer = await self._answer(Request(scope, receive))
        # Compressing Plotly's 5 MB anew for each visitor takes longer than sending it.
        scope["headers"] = [header for header in scope["headers"] if header[0] != b"accept-encoding"]
        await answer(scope, receive, send_with_headers)

    async def _answer(self, request: Request) -> ASGIApp:
        if not self._host_is_ours(request):
            return PlainTextResponse(f"This server does not answer to that name. Add it to {HOSTS}.", 400)
        path = request.scope["path"]
        if not path.startswith(self._base):
            if path in ("/", self._base.rstrip("/")):
                return RedirectResponse(f"{self._base}?{request.url.query}".removesuffix("?"), 302)
            return PlainTextResponse(f"The dashboard is under {self._base}. A proxy must pass that path on.", 404)
        route = path.removeprefix(self._base)
        if route == "_stcore/health":
            return self._app
        if not self._signed_in(request):
            return await self._sign_in(request) if request.method == "POST" else _form()
        if request.method == "POST" and self._access.password and "_stcore/" not in route:
            return _back(request)  # a sign-in form, in a browser that another tab has signed in since
        guarded = route == ROUTE or "/media/" in f"/{route}"
        if guarded and uses_streamlit_sign_in() and not _known_to_streamlit(request):
            return PlainTextResponse("Sign in first.", 401)
        if route == ROUTE:
            current = await asyncio.to_thread(stamp, self._store)
            return JSONResponse({"stamp": current}, headers={"Cache-Control": "no-store"})
        return self._app

    def _host_is_ours(self, connection: HTTPConnection) -> bool:
        try:
            host = urlsplit(f"//{connection.headers.get('host', '')}").hostname
        except ValueError:
            return False
        return host is not None and self._access.answers_to(host)

    def _signed_in(self, connection: HTTPConnection) -> bool:
        if self._access.password is None:
            return True
        try:
            self._signer.unsign(connection.cookies.get(self._cookie, ""), max_age=SESSION_SECONDS)
        except BadSignature:
            return False
        return True

    async def _sign_in(self, request: Request) -> Response:
        body = b""
        async for chunk in request.stream():
            body += chunk
            if len(body) > _LONGEST_FORM:
                return PlainTextResponse("The request is too large.", 413)
        given = parse_qs(body.decode(errors="replace")).get("password", [""])[0]
        # One guess at a time, so the pause slows a guesser however many connections they open.
        async with self._guessing:
            if not hmac.compare_digest(given.encode(), (self._access.password or "").encode()):
                await asyncio.sleep(_WRONG_PASSWORD_PAUSE)
                return _form("That password is not right.")
        response = _back(request)
        secure = "https" in (request.url.scheme, request.headers.get("x-forwarded-proto"))
        token = self._signer.sign(secrets.token_hex(8)).decode()
        response.set_cookie(
            self._cookie, token, SESSION_SECONDS, path=self._base, secure=secure, httponly=True, samesite="lax"
        )
        return response


def _back(request: Request) -> Response:
    """A bare query leads back to the page that was asked for, and cannot lead to another site."""
    return RedirectResponse(f"?{request.url.query}", 303)


def _same_origin(connection: HTTPConnection) -> bool:
    """Whether a socket is opened by our own page. Any site may try to open one, with the visitor's cookies."""
    origin = connection.headers.get("origin")
    return origin is None or origin.partition("://")[2].lower() == connection.headers["host"].lower()


def _known_to_streamlit(request: Request) -> bool:
    """Whether Streamlit's own sign-in has admitted this browser. Streamlit itself serves downloads to anyone."""
    # These are private to Streamlit. Should they move, such downloads are refused and all else still works.
    from streamlit.web.server.starlette.starlette_server_config import USER_COOKIE_NAME
    from streamlit.web.server.starlette.starlette_websocket import _get_signed_cookie_with_chunks

    claims = json.loads(_get_signed_cookie_with_chunks(request.cookies, USER_COOKIE_NAME) or "{}")
    return signed_in_lately(claims) and user_allowed(claims)


def _form(complaint: str = "") -> HTMLResponse:
    field = Html('<input id="password" name="password" type="password" autocomplete="current-password" autofocus>')
    form = tag(
        "form",
        tag("h1", "eegcohort"),
        tag("label", "Password", for_="password"),
        field,
        paragraph(complaint, "warning") if complaint else "",
        tag("button", "Sign in"),
        method="post",
        class_="ec-sign-in",
    )
    return HTMLResponse(document("Sign in", form), 401, {"Cache-Control": "no-store"})


def stamp(store: Path) -> str:
    """Changes when the file does."""
    try:
        status = store.stat()
    except OSError:
        return "absent"
    return hashlib.sha256(repr((status.st_ino, status.st_mtime_ns, status.st_size)).encode()).hexdigest()[:16]
