"""The base of every table of settings, and those for reading tables and recordings."""

import codecs
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, field_validator, model_validator

from eegcohort.core.conditions import CLOSED, Condition

Cap = Literal[
    "egi-32", "egi-64", "egi-128", "egi-256",
    "biosemi-16", "biosemi-32", "biosemi-64", "biosemi-128", "biosemi-160", "biosemi-256",
]  # fmt: skip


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
    """The column of ages: in years, unless its name says months, weeks or days."""
    sex: str | None = None
    """The column of sexes."""
    site: str | None = None
    """The column of sites."""
    group: str | None = None
    """The column of groups or diagnoses."""
    ignore: tuple[str, ...] = ()
    """Columns that are not read at all."""
    features: tuple[str, ...] = ()
    """Columns of a feature table that are features, although they look like an age, an identifier or a date."""
    variables: tuple[str, ...] = ()
    """Columns that are the lab's own variables, such as a clinical score: never features, and stored even where they
    look like free text, an identifier or a date."""
    sex_codes: dict[str, Literal["F", "M"]] = {}
    """What the codes in the sex column mean, such as { 1 = "M", 2 = "F" }."""


class TableSettings(Section):
    """How tables are read, where a file leaves it open."""

    encoding: str | None = None
    """The code page of text that is neither UTF-8 nor UTF-16, such as "cp1251". Default: cp1252, with a note."""
    missing_codes: tuple[float, ...] | None = None
    """The numbers that mean "not measured" in features and variables; [] for none. Default: found from the values."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Default: the one that the table's numbers show."""
    date_order: Literal["day-first", "month-first"] | None = None
    """How to read a date such as 01/02/2024. Default: as the column's other dates show."""
    sheet: str | None = None
    """The sheet to read in a workbook that has several. Default: the first that holds a table."""

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, encoding: str | None) -> str | None:
        try:
            codecs.decode(b"", encoding or "utf-8").encode()
        except (LookupError, ValueError, TypeError, AttributeError):
            raise ValueError('it is no text encoding. Give one such as "cp1250", "cp1251" or "gbk"') from None
        return encoding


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

    cap: Cap | None = None
    """The cap or net of channels that are only numbered. Default: the one that labels such as E1 or A1 show."""
    rename: dict[str, str] = {}
    """10-05 names for labels that are not understood, such as { Ch1 = "Fp1" }. The name "" sets a channel aside."""
    reference: str | None = None
    """The reference electrode of files that state none, such as "FCz". It is restored where it has no channel.
    "A1 A2" also takes channels that are each against one ear, with no A1-A2 channel, as against linked ears."""
    sampling_rate: PositiveFloat | None = None
    """The samples a second, in Hz, of signals saved as CSV or text."""
    channels: tuple[str, ...] = ()
    """The labels, in order, of text files without a header. The label "" is a column that is no EEG."""
    scale: dict[str, PositiveFloat] = {}
    """Factors for the amplitudes of files, by pattern of file name, such as { "oslo_*" = 1e-6 } for µV read as V."""
    tasks: tuple[str, ...] = ()
    """BIDS tasks, or words in file names, that mean cohort.condition. No other file then counts as that."""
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

    @field_validator("start_events", "stop_events", "other_start_events", "other_stop_events", mode="before")
    @classmethod
    def _codes_as_text(cls, events: object) -> object:
        """A code may be written as a number."""
        if not isinstance(events, list | tuple):
            return events
        return tuple(str(event) if type(event) in (int, float) else event for event in events)
