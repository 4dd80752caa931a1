"""The Data page's download button, and the keeping of every download until its browser has fetched it."""

import secrets
import threading
from collections.abc import Sequence
from functools import partial

import streamlit as st
from streamlit.runtime.media_file_storage import MediaFileKind
from streamlit.runtime.memory_media_file_storage import MemoryMediaFileStorage

from analysis.exports.formats import check_fits_excel
from analysis.exports.sheets import Sheet
from analysis.exports.tables import bundle
from dashboard import markup

# A download is made in the server's memory while its viewer waits.
_MOST_CELLS = {"csv": 30_000_000, "parquet": 30_000_000, "xlsx": 3_000_000}
_KEEP_SECONDS = 60
_store, _delete = MemoryMediaFileStorage.load_and_get_id, MemoryMediaFileStorage.delete_file


def offer_tables(sheets: Sequence[Sheet], format: str, stem: str) -> None:
    """A button that writes the tables when it is clicked."""
    cells = sum(sheet.most_rows * len(sheet.columns) for sheet in sheets)
    if cells > _MOST_CELLS[format]:
        text = (
            f"That is {cells:,} cells, and a download in this format holds up to {_MOST_CELLS[format]:,}. Narrow the "
            "filter, choose one measure, or use the command below."
        )
        st.html(markup.paragraph(text, "info"))
        return
    if format == "xlsx":
        check_fits_excel(sheets)
    name = f"{stem}.xlsx" if format == "xlsx" else f"{stem}_{format}.zip"
    st.download_button("Download the tables", partial(bundle, sheets, format), name, on_click="ignore", type="primary")


def keep_until_fetched() -> None:
    """Keep each download apart from all others, and give its browser a minute to fetch it.

    This wraps two methods of Streamlit's storage interface. Were either gone, this module would not load.
    """
    MemoryMediaFileStorage.load_and_get_id = _store_apart  # type: ignore[method-assign]
    MemoryMediaFileStorage.delete_file = _delete_later  # type: ignore[method-assign]


def _store_apart(
    self: MemoryMediaFileStorage,
    path_or_data: str | bytes,
    mimetype: str,
    kind: MediaFileKind,
    filename: str | None = None,
) -> str:
    """Streamlit knows a large file by its type, name, length and three samples, which two people's reports share."""
    if kind is MediaFileKind.DOWNLOADABLE:
        mimetype = f"{mimetype}; download={secrets.token_hex(16)}"
    return _store(self, path_or_data, mimetype, kind, filename)


def _delete_later(self: MemoryMediaFileStorage, file_id: str) -> None:
    """Streamlit drops a download as soon as two more runs have ended, whoever's they are."""
    if self.get_file(file_id).kind is MediaFileKind.DOWNLOADABLE:
        timer = threading.Timer(_KEEP_SECONDS, _delete, [self, file_id])
        timer.daemon = True
        timer.start()
    else:
        _delete(self, file_id)
