"""Small pieces of messages."""

import os
import re
import shlex
from collections.abc import Iterable


class Caution(str):
    """A note that can change a conclusion. It goes wherever a note does, and is shown as a warning, before the rest."""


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
