"""The folder of BIDS derivatives: which of its files are ours, and the names that people and visits get there."""

import hashlib
import itertools
import json
import re
import tempfile
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from eegcohort.core.errors import SettingsError
from eegcohort.io.eeg.files import DERIVATIVES_LEDGER
from eegcohort.store.outputs import OutputKind, check_output, replacing, unwritable


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


class DerivativesFolder:
    """A folder with a ledger of all that was written there. A file that the ledger lacks is someone else's.

    The ledger only grows, and each file enters it before it takes its place, so a build that is killed loses nothing.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.kind = OutputKind("a file as eegcohort saved it", lambda file: _digest(file) in self._digests)
        self.labels: dict[str, dict[str, str]] = {}  # by kind of name, the label of each
        self.keys: dict[str, str] = {}  # by stem, the cache key of the recording that its files hold
        self._digests: set[str] = set()
        self._ledger = path / DERIVATIVES_LEDGER
        try:
            if self._ledger.is_file():
                for line in self._ledger.read_bytes().splitlines():
                    with suppress(ValueError, TypeError):  # a line that was cut short
                        self._take(**json.loads(line))
            elif path.exists() and (not path.is_dir() or any(not each.name.startswith(".") for each in path.iterdir())):
                raise SettingsError(
                    f"derivatives.folder: {path} holds something that eegcohort did not save there. Name a new or "
                    "empty folder, such as derivatives/eegcohort in a BIDS root."
                )
        except OSError as error:
            raise unwritable(path, error, self.kind) from error

    def label(self, kind: str, names: Iterable[str]) -> Mapping[str, str]:
        """Letters and digits for each name. No two of a ``kind`` share them, in any case, and they never change."""
        known = self.labels.get(kind, {})
        taken, new = {label.lower() for label in known.values()}, {}
        bare = {name: name.removeprefix(f"{kind}-") for name in names if name not in known}
        for name in sorted(bare, key=lambda name: (not (bare[name].isascii() and bare[name].isalnum()), name)):
            stem = re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", bare[name]))[:40] or "x"
            options = chain([stem], (f"{stem}x{number}" for number in itertools.count(2)))
            new[name] = next(option for option in options if option.lower() not in taken)
            taken.add(new[name].lower())
        if new:
            self._record(labels={kind: new})
        return self.labels.get(kind, {})

    def number(self, kind: str, name: str) -> int:
        """The rank of a name among those of its ``kind`` that the folder has met, from 1."""
        if name not in (known := self.labels.get(kind, {})):
            self._record(labels={kind: {name: str(len(known) + 1)}})
        return list(self.labels[kind]).index(name) + 1

    def foreign(self, files: Iterable[Path]) -> list[Path]:
        """Those of ``files`` that must not be replaced."""
        found = []
        for file in files:
            try:
                check_output(self.path / file, self.kind)
            except SettingsError:
                found.append(file)
        return found

    def save(self, inside: Path, write: Callable[[Path], None], keys: Mapping[str, str] | None = None) -> None:
        """Move all that ``write`` puts in an empty folder to ``inside`` this one, then note the ``keys``."""
        try:
            (self.path / inside).mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=self.path / inside) as scratch:
                write(Path(scratch))
                files = sorted(Path(scratch).iterdir())
                self._record(digests=[_digest(file) for file in files], keys=dict.fromkeys(keys or (), ""))
                for file in files:
                    with replacing(self.path / inside / file.name, self.kind) as partial:
                        partial.write_bytes(file.read_bytes())
        except OSError as error:
            raise unwritable(self.path / inside, error, self.kind) from error
        if keys:
            self._record(keys=keys)

    def _record(self, **facts: Any) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with self._ledger.open("a", encoding="utf-8") as ledger:
                ledger.write(f"\n{json.dumps(facts)}")
        except OSError as error:
            raise unwritable(self.path, error, self.kind) from error
        self._take(**facts)

    def _take(
        self,
        labels: Mapping[str, Mapping[str, str]] | None = None,
        digests: Iterable[str] = (),
        keys: Mapping[str, str] | None = None,
    ) -> None:
        for kind, given in dict(labels or {}).items():
            safe = {name: label for name, label in dict(given).items() if re.fullmatch(r"[A-Za-z0-9]+", label)}
            self.labels.setdefault(kind, {}).update(safe)
        self._digests.update(digests)
        self.keys.update(keys or {})
