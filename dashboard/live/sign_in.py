"""Streamlit's own sign-in, through an OpenID Connect provider. A password is checked earlier, by the server's gate."""

import os
from collections.abc import Mapping

import streamlit as st

from analysis.errors import SettingsError
from dashboard.live import watch
from dashboard.serving.access import EMAILS, PASSWORD, read_secrets, signed_in_lately, user_allowed
from dashboard.serving.gate import Gate


def admitted() -> bool:
    """Whether this viewer may see the store. If not, shows the way in."""
    try:
        secrets = read_secrets()
    except SettingsError:
        st.error("The server's `secrets.toml` cannot be read, so nobody is let in until it is corrected.")
        return False
    if os.environ.get(PASSWORD) and not Gate.locked:
        st.error(f"`{PASSWORD}` is set, but this server does not check it. Start it afresh with `eegcohort serve`.")
        return False
    if "auth" not in secrets:
        return True
    claims = st.user.to_dict()
    if not (claims.get("is_logged_in") and signed_in_lately(claims)):
        st.title("eegcohort")
        named = [name for name, own in secrets["auth"].items() if isinstance(own, Mapping) and "client_id" in own]
        if "client_id" in secrets["auth"] or not named:
            st.button("Sign in", on_click=st.login, type="primary")
        for name in named:
            st.button(f"Sign in with {name.capitalize()}", on_click=st.login, args=[name], type="primary")
        watch.remember_view()
        return False
    if not user_allowed(claims):
        st.warning(
            "Your account has no access. Your provider must report its address as verified, and whoever runs this "
            f"dashboard must list it in `{EMAILS}`."
        )
        st.button("Sign out", on_click=st.logout)
        return False
    return True
