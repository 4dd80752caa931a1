"""Runs the dashboard in this process, behind its gate."""

import errno
import os
import re
import signal
import socket
import threading
import webbrowser
from contextlib import suppress
from pathlib import Path

import streamlit as st
import uvicorn
from streamlit.config import set_option
from streamlit.web.bootstrap import load_config_options

from eegcohort.core.errors import SettingsError
from eegcohort.store.reader import Store
from eegcohort_dashboard.access import PRIVATE, STORE, decide_access
from eegcohort_dashboard.server.gate import Gate
from eegcohort_dashboard.server.shell import start

_APP = Path(__file__).resolve().with_name("app.py")
_PORTS = range(8501, 8551)
_IDLE_SECONDS = 5  # by then a first visitor has their page, or there is none
_BASE_VARIABLE = "STREAMLIT_SERVER_BASE_URL_PATH"  # Streamlit reads it only in its own command
_OPTIONS = {"browser.gatherUsageStats": False, "server.headless": True, "server.enableAgentApi": False}


def serve(
    store: Path, port: int | None, host: str, public: bool, open_browser: bool, base_path: str | None = None
) -> None:
    """Serve until interrupted. Without ``port``, the first free one from 8501 is taken.

    Without ``base_path``, Streamlit's own setting holds.
    """
    app = st.App(_APP)  # first, since this tells Streamlit where its configuration lies
    # These outrank the user's own Streamlit configuration.
    load_config_options(_OPTIONS)
    base = _base(base_path)
    set_option("server.baseUrlPath", base.strip("/"))
    access = decide_access(host, public)
    Store(store).close()
    with _listen(host, port) as listener, suppress(KeyboardInterrupt):
        # asyncio leaves this off for a socket that it is handed, and a page's last message then waits 40 ms for an ACK.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port = listener.getsockname()[1]
        os.environ[STORE] = str(store.absolute())
        url = _url(host, port) + (base if base != "/" else "")
        os.environ[PRIVATE] = "0" if public and not access.password else "1"
        print(
            f"The dashboard is at {url}{(' and asks for the password' if access.password else '')}. Ctrl+C stops it.",
            flush=True,
        )
        if open_browser:
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
        start(after_seconds=_IDLE_SECONDS)
        # Uvicorn shuts down on a signal and then raises it again; this makes SIGTERM end as quietly as Ctrl+C.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        # OpenID tokens travel in cookies, which can outgrow the 8 kB that a WebSocket's header may have by default.
        os.environ.setdefault("WEBSOCKETS_MAX_LINE_LENGTH", "32768")
        config = uvicorn.Config(
            Gate(app, access, port, base, store.absolute()),
            log_level="error",
            server_header=False,
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=3,
        )
        uvicorn.Server(config).run([listener])


def _base(flag: str | None) -> str:
    """The path that the dashboard lies under, with a slash at each end."""
    sources = {
        "--base-path": flag,
        _BASE_VARIABLE: os.environ.get(_BASE_VARIABLE),
        "Streamlit's server.baseUrlPath": st.get_option("server.baseUrlPath") or "",
    }
    source, given = next((source, str(given)) for source, given in sources.items() if given is not None)
    parts = [part for part in given.split("/") if part]
    if not all(re.fullmatch(r"[\w~-][\w.~-]*", part, re.ASCII) for part in parts):
        raise SettingsError(
            f'{source} "{given}" cannot be used. Give only the path of the URL, in letters, digits, - and _, '
            "such as /eeg or /lab/study-2."
        )
    return "/".join(["", *parts, ""])


def _listen(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for candidate in _PORTS if port is None else [port]:
        try:
            return socket.create_server((host.strip("[]"), candidate), family=family)
        except (OSError, OverflowError) as error:
            if getattr(error, "errno", None) != errno.EADDRINUSE:
                raise SettingsError(
                    f"Cannot listen on {host}, port {candidate}: {error}. Check --host and --port."
                ) from error
    busy = f"Ports {_PORTS[0]} to {_PORTS[-1]} are" if port is None else f"Port {port} is"
    raise SettingsError(f"{busy} already in use. Choose another with --port, or stop the program that uses it.")


def _url(host: str, port: int) -> str:
    name = socket.gethostname() if host in ("0.0.0.0", "::") else host
    return f"http://[{name.strip('[]')}]:{port}" if ":" in name else f"http://{name}:{port}"
