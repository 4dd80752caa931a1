"""The script that Streamlit runs. `eegcohort serve` starts it; a hosting service can too, given EEGCOHORT_STORE."""

import os
import sys
from pathlib import Path

import streamlit as st

from eegcohort_dashboard.access import STORE
from eegcohort_dashboard.server.shell import admitted, run
from eegcohort_dashboard.view.markup import ASSETS

st.set_page_config(page_title="eegcohort", page_icon=ASSETS / "icon.svg", layout="wide", initial_sidebar_state=250)

if admitted():
    if store := os.environ.get(STORE) or next(iter(sys.argv[1:]), None):
        run(Path(store))
    else:
        st.info(f"No store is named. Run `eegcohort serve STORE`, or set `{STORE}` to the store's path.")
