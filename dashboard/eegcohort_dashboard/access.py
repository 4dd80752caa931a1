"""Who may see the dashboard, as the command line, the environment and Streamlit's secrets say."""

import ipaddress
import os
import socket
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import streamlit as st

from eegcohort.core.errors import SettingsError

STORE = "EEGCOHORT_STORE"
PASSWORD = "EEGCOHORT_PASSWORD"
HOSTS = "EEGCOHORT_ALLOWED_HOSTS"
EMAILS = "EEGCOHORT_ALLOWED_EMAILS"
PRIVATE = "EEGCOHORT_PRIVATE"  # 1 where only this machine, or someone with the password, gets in
SESSION_SECONDS = 12 * 3600


@dataclass(frozen=True)
class Access:
    """The names that the server answers to, and its password."""

    hosts: frozenset[str]
    any_address: bool  # whether a bare IP address will do as the Host
    password: str | None

    def answers_to(self, host: str) -> bool:
        """Whether a request's host is ours. A stranger's DNS name can be rebound to us; an address cannot."""
        host = host.lower().rstrip(".")
        return host in self.hosts or is_loopback(host) or (self.any_address and _address(host) is not None)


def decide_access(host: str, public: bool) -> Access:
    """Refuse to serve other machines without sign-in, unless the store is meant to be public."""
    given = os.environ.get(PASSWORD)  # reading the secrets writes them over the environment
    password = given or str(read_secrets().get(PASSWORD, "")) or None
    if uses_streamlit_sign_in() and not listed(EMAILS):
        raise SettingsError(
            f"Streamlit's sign-in is set up, but nobody is allowed in. Set {EMAILS} to addresses or domains, "
            "such as ada@example.org,@lab.example.org."
        )
    local = is_loopback(host)
    # A proxy brings other machines to loopback, under the names listed.
    proxied = not all(map(is_loopback, listed(HOSTS)))
    if (proxied or not local) and not (public or password or uses_streamlit_sign_in()):
        cause = HOSTS if local else f"--host {host}"
        raise SettingsError(
            f"{cause} would show this store to other machines without sign-in. Set a password in {PASSWORD}, "
            "set up Streamlit's sign-in under [auth] in .streamlit/secrets.toml, or pass --public if anyone may see it."
        )
    machine = socket.gethostname().lower()
    own = [] if local else [host.lower(), machine, f"{machine}.local"]
    return Access(frozenset([*own, *listed(HOSTS)]), not local, password)


def read_secrets() -> Mapping[str, Any]:
    """Streamlit's secrets. Streamlit takes a faulty file for an absent one, which would switch sign-in off."""
    if st.secrets.load_if_toml_exists():
        return st.secrets
    if files := [name for name in dict.fromkeys(st.get_option("secrets.files")) if Path(name).is_file()]:
        raise SettingsError(
            f"{' or '.join(files)} cannot be read as TOML, so it is not known who may sign in. Correct it, with each "
            "text in quotes."
        )
    return {}


def uses_streamlit_sign_in() -> bool:
    """Whether Streamlit's secrets name an OpenID Connect provider."""
    return "auth" in read_secrets()


def visitors_are_known() -> bool:
    """Whether every visitor sits at this machine or has signed in, and so may leave review marks on the server."""
    return os.environ.get(PRIVATE) == "1" or uses_streamlit_sign_in()


def signed_in_lately(claims: Mapping[str, Any]) -> bool:
    """Whether the provider issued the ID token in the last 12 hours. Streamlit's cookie lasts 30 days."""
    return time.time() - float(claims.get("iat", 0)) < SESSION_SECONDS


def user_allowed(claims: Mapping[str, Any]) -> bool:
    """Whether the user's address is verified, and it or its domain is listed."""
    email = str(claims.get("email", "")).lower()
    if claims.get("email_verified") not in (True, "true"):
        return False
    return "@" in email and bool({email, email[email.rindex("@") :]} & set(listed(EMAILS)))


def listed(variable: str) -> list[str]:
    """The comma-separated entries of an environment variable, in lower case."""
    return os.environ.get(variable, "").lower().replace(",", " ").split()


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach the host."""
    address = _address(host)
    return host.lower() == "localhost" if address is None else address.is_loopback


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return None
