"""The base of every table of settings, and those for reading tables and recordings."""

import codecs
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PositiveFloat, field_validator, model_validator

from eegcohort.core.conditions import CLOSED, Condition

Cap = Literal[
    "egi-32", "egi-64", "egi-128", "egi-256",
    "biosemi-16", "biosemi-32", "biosemi-64", "biosemi-128", "biosemi-160", "biosemi-256",
]  # fmt: skip
PATTERN_FIELD = re.compile(r"\{([A-Za-z]\w*)\}", re.ASCII)


def _known_encoding(encoding: str) -> str:
    try:
        codecs.decode(b"", encoding or "utf-8").encode()
    except (LookupError, ValueError, TypeError, AttributeError):
        raise ValueError('it is no text encoding. Give one such as "cp1250", "cp1251" or "gbk"') from None
    return encoding


Encoding = Annotated[str, AfterValidator(_known_encoding)]


class Section(BaseModel):
    """Frozen, and closed to unknown keys. The docstring under a field is its entry in the manual."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


class ColumnSettings(Section):
    """Which column of a table holds what, where the usual names do not say."""

    participant: str | None = None
    """The column of people's IDs."""
    session: str | None = None
    """The column of visit labels."""
    date: str | None = None
    """The column of visit dates."""
    age: str | None = None
    """The column of ages: in years, unless its name or its stated unit says months, weeks or days."""
    age_unit: Literal["years", "months", "weeks", "days"] | None = None
    """The unit of the ages in every table, whatever their columns are called."""
    sex: str | None = None
    """The column of sexes."""
    site: str | None = None
    """The column of sites."""
    group: str | None = None
    """The column of groups or diagnoses."""
    ignore: tuple[str, ...] = ()
    """Columns that are not read at all."""
    features: tuple[str, ...] = ()
    """Columns of a feature table that are features, although they are not named like EEG, or look like an age, an
    identifier or a date."""
    variables: tuple[str, ...] = ()
    """Columns that are the lab's own variables, such as a clinical score: never features, and stored even where they
    look like free text, an identifier or a date."""
    sex_codes: dict[str, Literal["F", "M"]] = {}
    """What the codes in the sex column mean, such as { 1 = "M", 2 = "F" }."""


class TableSettings(Section):
    """How tables are read, where a file leaves it open."""

    encoding: Encoding | None = None
    """The code page of text that is neither UTF-8 nor UTF-16, such as "cp1251". Default: cp1252, with a note."""
    missing_codes: tuple[float, ...] | None = None
    """The numbers that mean "not measured" in features and variables; [] for none. Default: found from the values."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Default: the one that the table's numbers show."""
    date_order: Literal["day-first", "month-first"] | None = None
    """How to read a date such as 01/02/2024. Default: as the column's other dates show."""
    sheet: str | None = None
    """The sheet to read in a workbook that has several. Default: the first that holds a table, and those with its
    columns. Their names are then the column "sheet"."""


class CohortSettings(Section):
    """Who and what belongs in the store."""

    condition: Condition = CLOSED
    """The condition of the default schema, and of recordings that give none. Naming it keeps the store to it."""
    both_conditions: bool = True
    """Measure the other condition too, into a schema of its name. Default: true, unless condition is named."""
    reference_groups: tuple[str, ...] | None = None
    """The groups that define normal; [] means everyone. Default: groups with an evident control label, such as
    control, HC or healthy, or else everyone."""
    visit_order: tuple[str, ...] = ()
    """Session labels in their order in time. Default: by date, then age, then usual labels such as pre and post."""
    advance_age: bool = True
    """Where a participants table gives one age a person, take it as the age at the visit that its row names, or else
    the first, and work out the ages at other dated visits."""

    @model_validator(mode="before")
    @classmethod
    def _named_condition_stands_alone(cls, given: object) -> object:
        return {"both_conditions": False} | given if isinstance(given, dict) and "condition" in given else given


class RecordingSettings(Section):
    """How recordings are read."""

    pattern: str | None = None
    """What the names of files outside BIDS mean, such as "{group}/{subject}_{session}_{condition}". Other fields are
    {run}, {site} and any variable; * is any text. Default: only usual words, such as EC, visit2 and run1, are read."""
    codes: dict[str, dict[str, str]] = {}
    """The label of each code in a field of the pattern, such as { group = { H = "healthy", MDD = "depression" } }."""
    runs: Literal["pooled", "apart"] = "pooled"
    """The runs of a visit are one recording, or each is a visit of its own, so that they can be compared."""
    cap: Cap | None = None
    """The cap or net of channels that are only numbered. Default: the one that labels such as E1 or A1 show."""
    rename: dict[str, str] = {}
    """10-05 names for labels that are not understood, such as { Ch1 = "Fp1" }. The name "" sets a channel aside."""
    reference: str | None = None
    """The reference electrode of files that state none, such as "FCz". It is restored where it has no channel.
    "A1 A2" also takes channels that are each against one ear, with no A1-A2 channel, as against linked ears."""
    sampling_rate: PositiveFloat | None = None
    """The samples a second, in Hz, of text files and arrays that state none."""
    channels: tuple[str, ...] = ()
    """The labels, in order, for text files and arrays that name no electrodes; "" is a column that is no EEG."""
    array: str | None = None
    """The variable that holds the samples, in MATLAB and NumPy files that have several such."""
    encoding: Encoding | None = None
    """The code page of events that are not in UTF-8, such as "cp1251". Default: the likeliest of a few."""
    scale: dict[str, PositiveFloat] = {}
    """Factors for the amplitudes of files, by pattern of file name, such as { "oslo_*" = 1e-6 } for µV read as V."""
    tasks: tuple[str, ...] = ()
    """BIDS tasks, or words in file names, that mean cohort.condition. No other file then counts as that. ["*"] is
    every file that is not named for the other condition."""
    start_events: tuple[str, ...] = ()
    """Events that begin cohort.condition. Default: those whose names say so, such as "eyes closed" or "EC"."""
    stop_events: tuple[str, ...] = ()
    """Events that end it. Default: those that name the other condition, or a break or task."""
    other_tasks: tuple[str, ...] = ()
    """As tasks, for the other condition: eyes open, by default."""
    other_start_events: tuple[str, ...] = ()
    """As start_events, for the other condition."""
    other_stop_events: tuple[str, ...] = ()
    """As stop_events, for the other condition."""
    settle_seconds: float = Field(1.0, ge=0, le=60)
    """The time left out after an event that begins the condition, while the eyes move."""

    def swapped(self) -> Self:
        """The settings with the two conditions' tasks and events in each other's place."""
        pairs = [(key, f"other_{key}") for key in ("tasks", "start_events", "stop_events")]
        return self.model_copy(
            update={one: getattr(self, other) for pair in pairs for one, other in (pair, pair[::-1])}
        )

    @field_validator("pattern")
    @classmethod
    def _has_a_subject(cls, pattern: str | None) -> str | None:
        if pattern is None:
            return None
        fields = PATTERN_FIELD.findall(pattern)
        if (
            "subject" not in fields
            or len(set(fields)) < len(fields)
            or re.search("[{}]", PATTERN_FIELD.sub("", pattern))
        ):
            raise ValueError('it needs {subject}, and each field once, as in "{group}/{subject}_{session}"')
        return pattern.replace("\\", "/")

    @model_validator(mode="after")
    def _codes_have_fields(self) -> Self:
        if strays := self.codes.keys() - set(PATTERN_FIELD.findall(self.pattern or "")):
            raise ValueError(f"codes are given for {min(strays)}, but the pattern has no {{{min(strays)}}}. Add it")
        return self

    @field_validator("start_events", "stop_events", "other_start_events", "other_stop_events", mode="before")
    @classmethod
    def _codes_as_text(cls, events: object) -> object:
        """A code may be written as a number."""
        if not isinstance(events, list | tuple):
            return events
        return tuple(str(event) if type(event) in (int, float) else event for event in events)
