"""Choosing people: the cohort filter, and the links that it is written in.

A link's page and parameters are a public contract, since people save links.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self
from urllib.parse import parse_qs, unquote_plus, urlencode, urlsplit

import pandas as pd

from eegcohort.core.acquisition import VARIABLES
from eegcohort.core.arrays import looked_up
from eegcohort.core.errors import SettingsError
from eegcohort.core.notes import some
from eegcohort.core.study_design import natural_key
from eegcohort.settings.study import page_of
from eegcohort.store.queries import PREFIX, feature_values
from eegcohort.store.reader import Store

ONLY = "only"  # the part of the filter that lists recordings by ID
FILTER_KEYS = ("site", "age", "sex", "group", "quality", ONLY)
RESERVED_KEYS = (*FILTER_KEYS, "present", "step", "build", "condition", "hide")
VALUE_KINDS = ("raw", "harmonized", "z")
UNKNOWN = "(unknown)"
COLUMNS = {"site": "site", "sex": "sex", "group": "subject_group"}
_SEXES = {"F": "Female", "M": "Male"}
_STATUSES = {"included": "Included", "all": "Included and excluded", "excluded": "Excluded"}
_AGES = re.compile(r"(\d+(?:\.\d+)?)-(\d+(?:\.\d+)?)")

Options = Mapping[str, Mapping[str, str]]
"""For site, sex, group, quality, ``only`` and each ``var.NAME``: each value that the store has, with its label. A
variable that is a number has none."""


def is_filter_key(key: str) -> bool:
    """Whether a parameter is the cohort filter's. All that start with ``var.``, or limit a feature, are."""
    return key in FILTER_KEYS or key.startswith(PREFIX) or limits_feature(key)


def limits_feature(key: str) -> bool:
    """Whether a parameter is a range of a feature's values, such as ``z.alpha_peak_O1``."""
    kind, dot, _ = key.partition(".")
    return bool(dot) and kind in VALUE_KINDS


@dataclass(frozen=True)
class Link:
    """A page and its parameters. A parameter may be given several times."""

    page: str = "overview"
    parameters: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def parse(cls, url: str) -> Self:
        """Read a whole URL, or just its end, such as ``lifespan?sex=F``."""
        query = parse_qs(urlsplit(url.strip()).query)
        return cls(page_of(url), {key: tuple(values) for key, values in query.items()})

    @property
    def href(self) -> str:
        """The URL relative to any page, which holds behind a proxy's path prefix too."""
        query = urlencode(self.parameters, doseq=True)
        return f"{self.page}?{query}" if query else self.page

    def get(self, key: str) -> str | None:
        """The parameter's last value."""
        return values[-1] if (values := self.parameters.get(key)) else None

    def changed(self, /, **changes: str | Iterable[str] | None) -> "Link":
        """The same page with parameters set, or removed by None or by empty text."""
        new = {
            key: (value,) if value and isinstance(value, str) else tuple(value or ()) for key, value in changes.items()
        }
        return Link(self.page, {key: values for key, values in {**self.parameters, **new}.items() if values})

    def to(self, page: str, /, **parameters: str) -> "Link":
        """Another page under the same filter and condition. A page may be named as its module is."""
        held = ("present", "step", "condition")
        kept = {key: values for key, values in self.parameters.items() if is_filter_key(key) or key in held}
        return Link(page.replace("_", "-"), kept).changed(**parameters)


def filter_options(recordings: pd.DataFrame) -> Options:
    """What can be chosen among these recordings."""
    options = {}
    for key, column in COLUMNS.items():
        values = sorted(recordings[column].dropna().unique(), key=natural_key)
        options[key] = {value: _SEXES.get(value, value) if key == "sex" else value for value in values}
        if recordings[column].isna().any():
            options[key][UNKNOWN] = "Unknown"
    for key in recordings.columns[recordings.columns.str.startswith(PREFIX)]:
        options[key] = {}
        if isinstance(kind := recordings[key].dtype, pd.CategoricalDtype):
            options[key] = {value: value for value in kind.categories}
            options[key] |= {UNKNOWN: "Unknown"} if recordings[key].isna().any() else {}
    given = set(recordings["verdict"].dropna())
    labels = {verdict.lower(): f"Verdict: {verdict}" for verdict in ("Good", "OK", "Bad") if verdict in given}
    return options | {"quality": _STATUSES | labels, ONLY: dict.fromkeys([*recordings["recording_id"], UNKNOWN], "")}


class MeasuredValues(NamedTuple):
    """One kind of value of one feature."""

    label: str
    unit: str | None
    values: pd.Series  # by ``recording_id``


@dataclass(frozen=True)
class CohortFilter:
    """Whom to show. With nothing chosen it keeps every included recording."""

    chosen: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by site, sex, group, only, var.NAME, z.NAME
    ages: tuple[float, float] | None = None  # both ends count
    quality: str | None = None
    measured: Mapping[str, MeasuredValues] = field(default_factory=dict, compare=False)  # the features in ``chosen``

    @property
    def key(self) -> str:
        """Equal for filters that are written alike."""
        return repr((dict(self.chosen), self.ages, self.quality))

    def apply(self, recordings: pd.DataFrame, with_excluded: bool = False) -> pd.DataFrame:
        """The rows that pass. ``with_excluded`` lets excluded recordings in, unless a quality was chosen."""
        keep = pd.Series(True, index=recordings.index)
        for key, values in self.chosen.items():
            if key in self.measured:
                column = looked_up(recordings["recording_id"], self.measured[key].values)
            else:
                column = recordings["recording_id" if key == ONLY else COLUMNS.get(key, key)]
            if key not in COLUMNS and column.dtype.kind == "f":
                spans = filter(None, map(read_range, values))
                passes = pd.concat([keep & False, *(column.between(*span) for span in spans)], axis=1).any(axis=1)
            else:
                passes = column.isin(values)
            keep &= passes | (column.isna() & (UNKNOWN in values))
        if self.ages:
            keep &= recordings["age"].between(*self.ages)
        quality = self.quality or ("all" if with_excluded else "included")
        if quality in ("included", "excluded"):
            keep &= recordings["status"] == quality
        elif quality != "all":
            keep &= recordings["verdict"].str.lower() == quality
        return recordings[keep]

    def parameters(self, prefix: str = "") -> dict[str, tuple[str, ...]]:
        """The filter as a link holds it. A part that is not set is empty."""
        parts = {key: self.chosen.get(key, ()) for key in (*COLUMNS, *self.chosen)}
        parts["age"] = ("{:.12g}-{:.12g}".format(*self.ages),) if self.ages else ()
        parts["quality"] = (self.quality,) if self.quality else ()
        return {prefix + key: values for key, values in parts.items()}

    @property
    def written(self) -> str:
        """The filter as it is typed, such as ``group=patient&age=20-40``."""
        return "&".join(f"{key}={value}" for key, values in self.parameters().items() for value in values)

    def describe(self, options: Options) -> list[str]:
        """A few words for each part that is set."""
        parts = [self.describe_part(key, options) for key in self.chosen]
        if self.ages:
            parts.append("Age: {:g}–{:g} years".format(*self.ages))
        return [*parts, options["quality"][self.quality]] if self.quality else parts

    def describe_part(self, key: str, options: Options) -> str:
        """A few words for one key of ``chosen``."""
        if key == ONLY:
            return "Selected points"
        values = ", ".join(_label(value, options.get(key, {})) for value in self.chosen[key])
        if key not in self.measured:
            return f"{part_title(key)}: {values}"
        label, unit, _ = self.measured[key]
        scale = ", ".join(filter(None, [unit, ("harmonized" if key.startswith("harmonized.") else "")]))
        return f"{label} ({scale}): {values}" if scale else f"{label}: {values}"


def part_title(key: str) -> str:
    """What a part of the filter is called on a page."""
    if not key.startswith(PREFIX) or key == f"{PREFIX}batch":
        return key.removeprefix(PREFIX).capitalize()
    label, unit, _ = VARIABLES.get(name := key.removeprefix(PREFIX), (name, None, ""))
    return f"{label} ({unit})" if unit else label


def _label(value: str, labels: Mapping[str, str]) -> str:
    span = None if labels else read_range(value)
    return range_in_words(*span) if span else labels.get(value, "Unknown")


def read_filter(
    link: Link, options: Options, has_ages: bool, prefix: str = "", store: Store | None = None
) -> tuple[CohortFilter, list[str]]:
    """The filter that a link asks for, and a sentence for each part of it that does not fit the store."""
    found, link_warnings = _read(link, options, has_ages, prefix, store)
    return found, [f"{misfit} That part of the filter is off." for misfit in link_warnings]


def parse_filter(text: str, recordings: pd.DataFrame, store: Store | None = None) -> CohortFilter:
    """A filter written as in a link, such as ``group=patient&age=20-40``. Raises if any part does not apply.

    A part that limits a feature, such as ``z.alpha_peak_O1=..-2``, needs the ``store``.
    """
    options = filter_options(recordings)
    start, _, query = text.strip().partition("?")
    parameters: dict[str, tuple[str, ...]] = {}
    for part in filter(None, (text.strip() if "=" in start or not query else query).split("&")):
        key, _, value = (piece.strip() for piece in part.partition("="))
        key = key if key in options else unquote_plus(key)
        if not is_filter_key(key) or not value:
            raise SettingsError(
                f"The filter “{text}” cannot be read at “{part}”. Write parts such as group=patient or age=20-40, "
                f"joined by &. A part is one of {', '.join(FILTER_KEYS)}, {PREFIX}NAME for a variable, "
                "or raw.NAME, harmonized.NAME or z.NAME for a feature."
            )
        if key in parameters and key in ("age", "quality"):
            raise SettingsError(f"The filter “{text}” gives {key} twice. Give it once.")
        # A label such as APOE4+ may be typed as it is, though a link would escape it.
        parameters[key] = (*parameters.get(key, ()), value if value in options.get(key, ()) else unquote_plus(value))
    found, link_warnings = _read(Link(parameters=parameters), options, bool(recordings["age"].notna().any()), "", store)
    if link_warnings:
        wrong = [key for key in options if options[key] and not set(parameters.get(key, ())) <= set(options[key])]
        choices = [f"For {key}, choose from: {some(options[key], 20)}." for key in wrong]
        if any(key.startswith(PREFIX) and key not in options for key in parameters):
            variables = [key for key in options if key.startswith(PREFIX)]
            choices.append(f"Its variables are: {some(variables, 20)}." if variables else "It holds no variables.")
        raise SettingsError(" ".join([f"The filter “{text}” does not apply.", *link_warnings, *choices]))
    return found


def _read(
    link: Link, options: Options, has_ages: bool, prefix: str, store: Store | None
) -> tuple[CohortFilter, list[str]]:
    chosen, measured, link_warnings = {}, {}, []
    given = [key.removeprefix(prefix) for key in link.parameters if key.startswith(prefix)]
    own = [key for key in given if key.startswith(PREFIX) or limits_feature(key) or (key == ONLY and not prefix)]
    for key in (*COLUMNS, *own):
        name = "recording" if key == ONLY else key.removeprefix(PREFIX)
        asked = dict.fromkeys(link.parameters.get(prefix + key, ()))
        if limits_feature(key):
            kind, _, name = key.partition(".")
            if store is None or (found := read_measured(store, key)) is None:
                link_warnings.append(f"This store has no {kind} values of a feature “{name}”.")
                continue
            measured[key] = found
        elif key not in options:
            link_warnings.append(f"There is no variable “{name}” in this store.")
            continue
        if key in COLUMNS or options.get(key):
            known = tuple(value for value in asked if value in options[key])
            link_warnings += [
                f"There is no {name} “{value}” in this store." for value in asked if value not in options[key]
            ]
        else:
            known = tuple(value for value in asked if value == UNKNOWN or read_range(value))
            wrong = [value for value in asked if value not in known]
            link_warnings += [f"For {name}, “{value}” is not a number or a range, such as 20..26." for value in wrong]
        if known:
            chosen[key] = known
    ages = None
    if (text := link.get(prefix + "age")) is not None:
        match = _AGES.fullmatch(text)
        if not match or float(match[1]) > float(match[2]):
            link_warnings.append(f"The age “{text}” is not a range of years, such as 20-40.")
        elif not has_ages:
            link_warnings.append(f"This store has no ages to limit to {text}.")
        else:
            ages = (float(match[1]), float(match[2]))
    quality = link.get(prefix + "quality")
    if quality is not None and quality not in options["quality"]:
        link_warnings.append(f"There is no quality “{quality}” in this store.")
        quality = None
    return CohortFilter(chosen, ages, quality, {key: measured[key] for key in measured if key in chosen}), link_warnings


def read_range(text: str) -> tuple[float, float] | None:
    """Both ends, which count. An open end is infinite. None where the text is no range."""
    start, dots, end = text.partition("..")
    try:
        ends = [float(part) for part in (start, end) if part]
    except ValueError:
        return None
    if not ends or not all(map(math.isfinite, ends)) or "..." in text:
        return None
    low, high = ends[0] if start else -math.inf, ends[-1] if end or not dots else math.inf
    return (low, high) if low <= high else None


def write_range(low: float, high: float) -> str:
    """The inverse of `read_range`."""
    return "..".join(f"{end:.12g}" if math.isfinite(end) else "" for end in dict.fromkeys((low, high)))


def range_in_words(low: float, high: float) -> str:
    """Such as "20 to 26" or "at most 23"."""
    if math.isinf(low) or math.isinf(high):
        return f"at most {high:.12g}" if math.isinf(low) else f"at least {low:.12g}"
    return write_range(low, high).replace("..", " to ")


def value_kinds(store: Store) -> list[str]:
    """The kinds of value that the store has, and that differ from the raw ones."""
    made_by = {"harmonized": "harmonization", "z": "norms"}
    return [kind for kind in VALUE_KINDS if kind not in made_by or store.stage(made_by[kind]).done]


def read_measured(store: Store, key: str) -> MeasuredValues | None:
    """None where the store lacks the feature, or has no z at all."""
    kind, _, feature = key.partition(".")
    described = store.table("features", ["label", "unit"], feature=feature)
    if described.empty or kind not in VALUE_KINDS or (kind == "z" and not store.stage("norms").done):
        return None
    label, unit = described.iloc[0]
    unit = "z" if kind == "z" else unit if isinstance(unit, str) and unit else None
    return MeasuredValues(label, unit, feature_values(store, [feature]).set_index("recording_id")[kind].astype(float))


def is_acquisition(key: str) -> bool:
    """Whether a part of the filter is a batch or a measure of acquisition."""
    return key.startswith(PREFIX) and key.removeprefix(PREFIX) in ("batch", *VARIABLES)
