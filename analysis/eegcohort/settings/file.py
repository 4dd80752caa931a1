"""Settings from a TOML file, and as a store keeps them."""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from eegcohort.core.conditions import CONDITIONS, read_condition, spoken
from eegcohort.core.errors import SettingsError
from eegcohort.core.text import decode_text
from eegcohort.settings.study import Settings

_DEEPEST = 32  # no setting lies deeper than a few levels
# tomllib needs memory by the square of a dotted key's parts, so such a key is refused before it is parsed.
_LONG_KEY = re.compile(rf"""(?m)^[ \t\[]*(?:(?:[\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*\.[ \t]*){{{_DEEPEST}}}""")

SettingsLike = str | os.PathLike[str] | Mapping[str, Any] | Settings | None


def load_settings(path: SettingsLike = None) -> Settings:
    """Read and check settings.

    Parameters
    ----------
    path : str, Path, dict, Settings or None
        A TOML file, whose paths are relative to it; or a dict laid out like that file, whose paths are relative to
        the working directory. A `Settings` is returned as it is, and None gives the defaults.

    Returns
    -------
    Settings
        Every setting, with defaults for those not given.

    Raises
    ------
    SettingsError
        If the file cannot be read, or a key or a value cannot be used.

    Examples
    --------
    >>> load_settings({"seed": 3, "harmonization": {"age": "linear"}}).harmonization.age
    'linear'
    """
    if path is None:
        return Settings()
    if isinstance(path, Settings):
        return path
    if isinstance(path, Mapping):
        return _anchored(_validated(_nested(path), "settings"), Path.cwd())
    if not isinstance(path, str | os.PathLike):
        raise SettingsError(
            f"settings of type {type(path).__name__} cannot be used. Give a TOML file's path, a dict or a Settings."
        )
    file = _with_home(Path(path))
    return _anchored(parse_settings(_read(file), file.name), file.absolute().parent)


def restrict_condition(settings: Settings, condition: str | None) -> Settings:
    """The settings for ``condition`` alone, as ``--condition`` asks; unchanged for None."""
    if condition is None:
        return settings
    if (wanted := read_condition(condition)) is None:
        raise SettingsError(f'There is no condition "{condition}". Choose {" or ".join(CONDITIONS)}.')
    if wanted != settings.cohort.condition:
        own = settings.recordings
        is_clear = "condition" in settings.cohort.model_fields_set or own.other_tasks or own.other_start_events
        if (own.tasks or own.start_events) and not is_clear:
            raise SettingsError(
                f"recordings.tasks and start_events mean {spoken(settings.cohort.condition)}, and {spoken(wanted)} is "
                "asked for. Name the condition that they mean in cohort.condition, or add other_tasks or "
                "other_start_events."
            )
        settings = settings.for_other_condition()
    cohort = settings.cohort.model_copy(update={"condition": wanted, "both_conditions": False})
    return settings.model_copy(update={"cohort": cohort})


def parse_settings(text: str, name: str) -> Settings:
    """The settings in TOML ``text``. Errors call it ``name``."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Text from a web page has no-break spaces, which no editor shows.
    text = re.sub(r"(?m)^[\w. \t\xa0]*=[ \xa0]*", lambda key: key[0].replace("\xa0", " "), text)
    if _LONG_KEY.search(text):
        raise _too_deep(name)
    try:
        given = tomllib.loads(text)
    except RecursionError:
        raise _too_deep(name) from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(
            f'{name} is not valid TOML: {error}. Write each setting as key = value, with text in "straight quotes".'
        ) from error
    except ValueError as error:  # Python's limit on the digits of an integer
        raise SettingsError(f"{name} holds a number with thousands of digits. Shorten it.") from error
    return _validated(given, name)


def stored_form(settings: Settings) -> str:
    """JSON in which a path is only its file's name."""
    return json.dumps(settings.model_dump(), default=lambda value: getattr(value, "name", str(value)))


def every_setting(section: type[BaseModel] = Settings, prefix: str = "") -> Iterator[tuple[str, type[BaseModel]]]:
    """Each setting's dotted key, with the section that declares it."""
    for key, field in section.model_fields.items():
        candidates = (field.annotation, *get_args(field.annotation))
        inner = next((kind for kind in candidates if isinstance(kind, type) and issubclass(kind, BaseModel)), None)
        if inner:
            yield from every_setting(inner, f"{prefix}{key}.")
        else:
            yield prefix + key, section


def _read(path: Path) -> str:
    try:
        return decode_text(path.read_bytes(), "ascii")  # a wrong code page would silently misspell a group
    except UnicodeError as error:
        raise SettingsError(f"{path} is not UTF-8 text. Save it again with the encoding UTF-8.") from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise SettingsError(f"{path} cannot be read: {cause}. Check the path of the settings file.") from error


def _nested(given: Mapping[str, Any]) -> dict[str, Any]:
    """``{"norms.folds": 3}`` as ``{"norms": {"folds": 3}}``, as TOML reads a dotted key."""
    known = {name for name, _ in every_setting() if "." in name}
    nested = {key: value for key, value in given.items() if key not in known}
    for key in (key for key in given if key in known):
        table, _, name = key.partition(".")
        if not isinstance(others := nested.get(table, {}), Mapping) or name in others:
            raise SettingsError(f"settings: {key} is given beside {table}. Give it in one of them.")
        nested[table] = {**others, name: given[key]}
    return nested


def _validated(given: dict[str, Any], name: str) -> Settings:
    level: list[Any] = [given]
    for _ in range(_DEEPEST):
        inner = (item for outer in level for item in (outer.values() if isinstance(outer, Mapping) else outer))
        level = list({id(item): item for item in inner if isinstance(item, Mapping | list | tuple)}.values())
    if level:
        raise _too_deep(name)
    try:
        return Settings.model_validate(given)
    except ValidationError as error:
        raise SettingsError("\n".join(f"{name}: {_explain(problem)}" for problem in error.errors())) from error


def _too_deep(name: str) -> SettingsError:
    return SettingsError(
        f"{name} is nested more than {_DEEPEST} levels deep, as no setting is. Check that it is the right one, and "
        "write each setting as key = value under its [table]."
    )


def _explain(problem: Mapping[str, Any]) -> str:
    key = ".".join(part for part in problem["loc"] if isinstance(part, str))
    if problem["type"] == "extra_forbidden":
        return f"there is no setting {key}. {_suggestion(key)}"
    if problem["type"] == "missing":
        return f"{key} is missing. Add it."
    wanted = {
        "tuple_type": 'it should be a list in square brackets, such as ["a", "b"]',
        "model_type": f"it should be a table, which starts with the line [{key}]",
    }.get(problem["type"], problem["msg"].removeprefix("Value error, ").replace("Input should", "it should"))
    if isinstance(problem["input"], dict):
        return f"{key}: {wanted.rstrip('.')}."
    value = json.dumps(problem["input"], default=str, ensure_ascii=False, skipkeys=True)
    return f"{key or 'a key'} = {value} cannot be used: {wanted.rstrip('.')}."


def _suggestion(key: str) -> str:
    known = [name for name, _ in every_setting()]
    table, _, leaf = key.rpartition(".")
    prefix = f"{table}." if table else ""
    siblings = sorted({name.removeprefix(prefix).split(".")[0] for name in known if name.startswith(prefix)})
    elsewhere = [name for name in known if name.endswith(f".{leaf}")]
    close = elsewhere or [prefix + name for name in difflib.get_close_matches(leaf.lower(), siblings, n=1)]
    return f"Did you mean {' or '.join(close)}?" if close else f"Known here: {', '.join(siblings)}."


def _with_home(path: Path) -> Path:
    try:
        return path.expanduser()
    except RuntimeError:  # no user has that name, so the tilde is part of a file's
        return path


def _anchored(section: Any, folder: Path) -> Any:
    if isinstance(section, Path):
        return folder / _with_home(section)
    if isinstance(section, BaseModel):
        return section.model_copy(
            update={key: _anchored(getattr(section, key), folder) for key in section.model_fields_set}
        )
    return section
