"""Where ``open`` puts a store that nobody named."""

import hashlib
import os
import tempfile
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from analysis.errors import StoreError
from analysis.store.reader import Store

OPENED_FROM = "opened_from"  # in ``store_info``


def inputs_mark(inputs: Sequence[Path]) -> str:
    """Tells these inputs from others of the same names, without saying where they lie."""
    return hashlib.sha256(b"\0".join(sorted({os.fsencode(path.resolve()) for path in inputs}))).hexdigest()[:16]


def default_store(inputs: Sequence[Path]) -> tuple[Path, list[str]]:
    """A path named for the first input, and why it is not the usual one, if it is not.

    No file is ever chosen but a store that ``open`` made from the same inputs.
    """
    folder, reasons = Path(), []
    if not _is_writable(folder):
        folder = Path.home() / "eegcohort"
        reasons.append(f"The current folder cannot be written to, so the store goes into {folder}.")
    first = Path(os.path.abspath(inputs[0]))  # noqa: PTH100 (a link keeps its own name)
    name = (first.name if first.is_dir() else first.stem) or "study"
    usual, mark = folder / f"{name}.duckdb", inputs_mark(inputs)
    earlier = (path for path in sorted(folder.glob("*.duckdb")) if path.name.startswith(name))
    if own := next((path for path in earlier if opened_from(path) == mark), None):
        return own, reasons
    names = (folder / f"{name}-{number}.duckdb" if number > 1 else usual for number in count(1))
    free = next(path for path in names if not os.path.lexists(path))
    if free != usual:
        reasons.append(f"{usual} was not made by `open` from this input, so it is left as it is.")
    return free, reasons


def _is_writable(folder: Path) -> bool:
    try:
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def opened_from(path: Path) -> str | None:
    """The mark of the inputs from which ``open`` made this store, if it did."""
    try:
        with Store(path) as store:
            return store.info.get(OPENED_FROM)
    except StoreError:
        return None
