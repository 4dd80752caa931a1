"""Notes to the user, and the small pieces that their sentences are made of."""

import os
import re
import shlex
from collections.abc import Iterable
from typing import Literal, Self

Level = Literal["info", "warning"]


class Note(str):
    """What the user should know, as text that carries its kind and whom or what it concerns.

    A note of the level ``warning`` can change a conclusion. It is shown before the rest, and wherever its ``features``
    or ``people`` are. Plain text counts as a note of the level ``info`` without a code.
    """

    code: str
    level: Level
    features: tuple[str, ...]
    people: tuple[str, ...]  # subject IDs

    def __new__(
        cls, text: str, code: str = "", level: Level = "info", features: Iterable[str] = (), people: Iterable[str] = ()
    ) -> Self:
        note = super().__new__(cls, text)
        note.code, note.level = code, level
        note.features, note.people = (tuple(dict.fromkeys(map(str, names))) for names in (features, people))
        return note

    def after(self, words: str) -> "Note":
        """The same note, with ``words`` before its text."""
        return Note(f"{words} {self}", **vars(self))


def as_note(text: str) -> Note:
    """``text`` itself if it is a `Note`."""
    return text if isinstance(text, Note) else Note(text)


def warning(code: str, text: str, features: Iterable[str] = (), people: Iterable[str] = ()) -> Note:
    """A note that can change a conclusion."""
    return Note(text, code, "warning", features, people)


def is_warning(note: str) -> bool:
    """Whether ``note`` can change a conclusion."""
    return as_note(note).level == "warning"


def count(number: int, one: str, many: str | None = None) -> str:
    """A number with its noun: "1 person", "1,200 people"."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def some(names: Iterable[object], shown: int = 5) -> str:
    """The first few of ``names``, and how many more there are."""
    words = [str(name) for name in names]
    more = f" and {len(words) - shown:,} more" if len(words) > shown else ""
    return ", ".join(words[:shown]) + more


def listed(names: Iterable[str], joint: str = "and") -> str:
    """All of ``names`` in a sentence: "site, age and sex"."""
    words = list(names)
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def quoted(path: object) -> str:
    """A path as it is typed in a command."""
    return f'"{path}"' if os.name == "nt" else shlex.quote(str(path))


def without_paths(text: str) -> str:
    """``text`` with each absolute path cut down to its last part."""
    return re.sub(r"(?<![\w.)])(?:[A-Za-z]:)?(?:[\\/]+[^\\/\n'\"]+)+[\\/]+", "", text)


def format_p(p: float, name: str = "p", least: float = 0.001) -> str:
    """Such as "p = 0.031", or "p < 0.001" under ``least``; the value alone without a ``name``.

    Rounding never carries it across 5%.
    """
    if p < least:
        return f"{name} < {least:g}".strip()
    value = f"{min(p, 0.049) if p < 0.05 else p:.3f}" if p < 0.1 else f"{p:.2f}"
    return f"{name} = {value}" if name else value
