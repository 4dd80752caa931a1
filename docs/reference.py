"""The manual's reference pages, from the code. ``python -m docs.reference`` writes them."""

import inspect
import json
import re
from enum import Enum
from itertools import groupby
from pathlib import Path

from typer.main import get_command

import eegcohort
from eegcohort.cli import app
from eegcohort.settings.file import every_setting
from eegcohort.store.schema import TABLES

MARK = "<!-- Everything below is written by `python -m docs.reference`. -->"
_REACH = {"norms": "norms files and anonymous copies", "anonymous": "anonymous copies"}


def settings_reference() -> str:
    """A section for each table of the settings file."""
    lines = []
    for table, group in groupby(every_setting(), key=lambda setting: setting[0].rpartition(".")[0]):
        keys, sections = zip(*group, strict=True)
        title = "Top level" if not table else f"`[[{table}]]`" if table in ("views", "hypotheses") else f"`[{table}]`"
        lines += [f"## {title}", "", _cell(sections[0].__doc__), "", "| Key | Default | Meaning |", "|---|---|---|"]
        for key in (key.rpartition(".")[2] for key in keys):
            field = sections[0].model_fields[key]
            default = "required" if field.is_required() else _toml(field.get_default(call_default_factory=True))
            lines.append(f"| `{key}` | {default} | {_cell(field.description)} |")
        lines.append("")
    return "\n".join(lines)


def store_reference() -> str:
    """A section for each table of the store."""
    lines = []
    for table in TABLES.values():
        travels = f" It goes into {_REACH[table.reach]}." if table.reach in _REACH else ""
        lines += [f"## `{table.name}`", "", table.meaning + travels, "", "| Column | Type | Meaning |", "|---|---|---|"]
        lines += [f"| `{name}` | {column.type} | {_cell(column.meaning)} |" for name, column in table.columns.items()]
        lines.append("")
    return "\n".join(lines)


def command_reference() -> str:
    """A section for each command, with its arguments and flags."""
    lines = []
    for name, command in get_command(app).commands.items():
        lines += [f"## `eegcohort {name}`", "", inspect.cleandoc(command.help), ""]
        lines += ["| Argument or flag | Meaning |", "|---|---|", *map(_parameter_row, command.params), ""]
    return "\n".join(lines)


def _parameter_row(parameter) -> str:
    if parameter.param_type_name == "argument":
        return f"| `{parameter.metavar}` | {_cell(parameter.help)} |"
    value = parameter.metavar or ("|".join(type(parameter.default)) if isinstance(parameter.default, Enum) else "")
    names = ", ".join(f"`{f'{flag} {value}'.strip()}`" for flag in (*parameter.opts, *parameter.secondary_opts))
    default = parameter.opts[0] if parameter.default is True else parameter.default
    rest = "Required." if parameter.required else f"Default: `{default}`." if default else ""
    return f"| {_cell(names)} | {_cell(f'{parameter.help} {rest}')} |"


def python_reference() -> str:
    """A section for each public function, and for each part of an open store."""
    members = {name: getattr(eegcohort, name) for name in eegcohort.__all__}
    members |= {f"study.{name}": part for name, part in vars(eegcohort.StudyStore).items() if name[0] != "_"}
    lines = []
    for name, member in members.items():
        if isinstance(member, property):
            lines += [f"## `{name}`", "", _cell(member.__doc__), ""]
        elif inspect.isfunction(member):
            bare = [one.replace(annotation=one.empty) for one in inspect.signature(member).parameters.values()]
            signature = inspect.Signature([one for one in bare if one.name != "self"])
            summary, *parts = re.split(r"(?m)^(\w+)\n-+\n", inspect.getdoc(member))
            lines += [f"## `{name}`", "", f"`{name}{signature}`", "", _cell(summary), ""]
            for title, text in zip(parts[::2], parts[1::2], strict=True):
                lines += [*_docstring_part(title, text.strip()), ""]
    return "\n".join(lines)


def _docstring_part(title: str, text: str) -> list[str]:
    if title == "Examples":
        return ["```pycon", text.replace("<BLANKLINE>", ""), "```"]
    entries = [entry.partition("\n")[::2] for entry in re.split(r"\n(?=\S)", text)]
    if title != "Parameters":
        return [f"{title} `{head}`. {_cell(body)}".strip() for head, body in entries]
    rows = [(*head.partition(" : ")[::2], body) for head, body in entries]
    return ["| Parameter | Type | Meaning |", "|---|---|---|", *(f"| `{a}` | {b} | {_cell(c)} |" for a, b, c in rows)]


def current_pages() -> dict[Path, str]:
    """Each page as it should read."""
    folder = Path(__file__).parent
    parts = {folder / "settings.md": settings_reference(), folder / "tables.md": store_reference()}
    parts[folder / "python.md"] = python_reference()
    parts[folder / "commands.md"] = command_reference()
    return {path: f"{path.read_text('utf-8').partition(MARK)[0]}{MARK}\n\n{part}" for path, part in parts.items()}


def _toml(value: object) -> str:
    return "not set" if value is None else f"`{json.dumps(value, ensure_ascii=False)}`"


def _cell(text: str | None) -> str:
    return " ".join((text or "").replace("``", "`").replace("|", "\\|").split())


if __name__ == "__main__":
    for page, content in current_pages().items():
        page.write_text(content, "utf-8")
