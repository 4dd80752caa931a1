"""What the steps hand each other: one recording on its way to numbers, the whole cohort, and a stage's result."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from eegcohort.core.arrays import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray
from eegcohort.core.conditions import CLOSED, Condition
from eegcohort.core.errors import EegCohortError
from eegcohort.core.families import one_of_each_family
from eegcohort.core.study_design import first_visits, natural_key, stray_ages
from eegcohort.settings.study import Settings

Segment = tuple[int, int]
"""Samples ``start`` to ``stop`` (exclusive) that follow each other in time. No measure reads across two."""

AVERAGE, REST = "average", "REST"


class UnusedSpan(NamedTuple):
    """Time of a file that was not loaded, in seconds from its first sample."""

    start: float
    stop: float
    reason: str  # a few fixed words, such as "eyes open" or "marked bad"; never the file's own text


@dataclass(frozen=True)
class Signal:
    """Scalp EEG of the chosen condition, as recorded."""

    data: FloatArray  # (channels, samples), µV
    sfreq: float
    channels: tuple[str, ...]  # the 10-05 name where there is one, else the file's own
    directions: FloatArray  # (channels, 3) unit vectors, on the axes of `montage.standard_directions`
    stretches: tuple[Segment, ...]
    passband: tuple[float, float]  # Hz, from the header; (0, Nyquist) where it says nothing
    marked_bad: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    reference: tuple[str, ...] = ()  # as the file states it: electrodes, or (AVERAGE,); empty where unknown
    restored: str | None = None  # the reference electrode, where the file lacks it and it was added as zeros
    onsets: tuple[float, ...] = ()  # of each stretch, in seconds of the file; empty where they lie end to end from 0
    unused: tuple[UnusedSpan, ...] = ()  # the rest of the file, in order
    condition_assumed: bool = False  # no name, sidecar, event or setting gives the condition
    marks_other_condition: bool = False  # the file's events mark blocks of the other condition too


@dataclass(frozen=True)
class CleanSignal:
    """Preprocessed EEG: the target montage against infinity (REST), or a sparse layout against its average."""

    data: FloatArray  # (channels, samples), µV
    sfreq: float
    channels: tuple[str, ...]
    stretches: tuple[Segment, ...]
    passband: tuple[float, float]  # Hz that hold signal; a band beyond it is not measured
    reference: str = REST


@dataclass(frozen=True)
class Spectra:
    """Power spectra in their own reference and bins."""

    power: FloatArray  # (channels, frequencies), linear
    frequencies: FloatArray
    channels: tuple[str, ...]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class CrossSpectra:
    """Cross-spectral matrices in their own reference."""

    matrices: ComplexArray  # (frequencies, channels, channels)
    frequencies: FloatArray
    channels: tuple[str, ...]
    notes: tuple[str, ...] = ()


class Source(Protocol):
    """A picklable handle on one recording, which any worker can read."""

    def content_key(self) -> str:
        """A digest of all that `read` depends on but the settings: bytes and sidecars, not the file's place."""

    def read(self, settings: Settings) -> Signal | Spectra | CrossSpectra:
        """Load the recording, or raise `RecordingError`."""


@runtime_checkable
class MarksEvents(Protocol):
    """A source whose events can divide it between the conditions."""

    def marks_other_condition(self, settings: Settings) -> bool:
        """Whether they mark blocks of the condition that is not the chosen one."""


@dataclass
class Measurement:
    """What one recording yields. It knows nothing of who was recorded, so it can be cached by content."""

    features: dict[str, float] = field(default_factory=dict)  # keyed by `catalog.feature_name`
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # rows for the store, less ``recording_id``
    arrays: dict[str, AnyArray] = field(default_factory=dict)  # for cohort stages; not stored
    notes: list[str] = field(default_factory=list)  # such as why a value is missing
    fingerprint: tuple[int, ...] = ()  # hashes, many of which two files of the same signal share
    marks_other_condition: bool = False  # as for `Signal`

    def add(self, other: "Measurement") -> None:
        """Take in another part of the same recording's results."""
        self.features |= other.features
        self.arrays |= other.arrays
        self.notes += other.notes
        for name, rows in other.tables.items():
            self.tables[name] = pd.concat([self.tables[name], rows], ignore_index=True) if name in self.tables else rows


@dataclass
class Inventory:
    """What the inputs hold, before any processing.

    ``recordings`` has a range index and the columns ``recording_id, subject_id, session, date, site, age, sex,
    subject_group, source, status, reason, reason_kind``. Each included row has a source or a row of
    ``table_values``.
    """

    recordings: pd.DataFrame
    attributes: pd.DataFrame  # the participants tables' other columns, row for row with ``recordings``
    sources: dict[str, Source] = field(default_factory=dict)  # by recording_id
    table_features: pd.DataFrame | None = None  # `catalog.feature_table` of the feature tables' columns
    table_values: FloatArray | None = None  # (recordings, table_features), NaN where there is no value
    passed_over: list[tuple[str, str]] = field(default_factory=list)  # (source, reason): not a recording to use
    notes: list[str] = field(default_factory=list)
    understood: list[str] = field(default_factory=list)  # how each input and table was read, in a line
    participants: list[Path] = field(default_factory=list)  # the tables that were named, or came with an input
    roles: dict[str, str] = field(default_factory=dict)  # the column for each role, where the tables agree on it
    simulated: bool = False
    reference_layouts: pd.DataFrame | None = None  # when scoring, the ``layouts`` table of the norms
    reference_features: pd.DataFrame | None = None  # and their ``features`` table
    reference_batches: pd.DataFrame | None = None  # and their ``batches`` table
    variables: dict[str, pd.DataFrame] = field(default_factory=dict)  # the store's tables of the lab's own variables
    other: "Inventory | None" = None  # what the inputs hold of the condition that is not ``cohort.condition``
    unconfirmed: frozenset[str] = frozenset()  # recordings that hold this condition only if their events mark it

    def both(self) -> list["Inventory"]:
        """This inventory, and the other condition's where there is one."""
        return [self, self.other] if self.other else [self]

    def only(self, kept: BoolArray) -> "Inventory":
        """The inventory of some of the rows."""
        if kept.all():
            return self
        ids = set(self.recordings.loc[kept, "recording_id"])
        values = None if self.table_values is None else np.asfortranarray(self.table_values[kept])
        return replace(
            self,
            recordings=self.recordings[kept].reset_index(drop=True),
            attributes=self.attributes[kept].reset_index(drop=True),
            sources={name: source for name, source in self.sources.items() if name in ids},
            table_values=values,
            variables={
                name: rows[rows["recording_id"].isin(ids)] if "recording_id" in rows else rows
                for name, rows in self.variables.items()
            },
        )


@dataclass(frozen=True)
class Fitted:
    """A fitted model as plain arrays of numbers or text."""

    arrays: dict[str, AnyArray]
    personal: bool = False  # holds people's rows (support vectors, say), so a norms file leaves it out


Models = dict[str, Fitted]
"""One stage's fitted models, by a name that a user can read."""


@dataclass
class StageResult:
    """Rows for the store, fitted models, and what the stage changes for later ones."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    models: Models = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    recordings: pd.DataFrame | None = None
    harmonized: FloatArray | None = None
    z: FloatArray | None = None


@dataclass(frozen=True)
class Cohort:
    """Every recording found, excluded ones too. Matrices are (recordings, features), NaN where there is no value.

    ``recordings`` has a range index and the columns of the store's table.
    """

    recordings: pd.DataFrame
    features: pd.DataFrame
    raw: FloatArray
    attributes: pd.DataFrame = field(default_factory=pd.DataFrame)  # scores and covariates, row for row
    harmonized: FloatArray | None = None
    z: FloatArray | None = None  # the normal quantile of each centile
    quality: pd.DataFrame = field(default_factory=pd.DataFrame)  # the ``quality`` table
    acquisition: pd.DataFrame = field(default_factory=pd.DataFrame)  # the ``acquisition`` table, row for row
    arrays: Mapping[str, Mapping[str, AnyArray]] = field(default_factory=dict)  # by recording_id, read on demand
    models: Mapping[str, Models] = field(default_factory=dict)  # of earlier stages, by stage
    condition: Condition = CLOSED
    other: "Cohort | None" = None  # the other condition as quality control left it, with raw values only

    @property
    def values(self) -> FloatArray:
        """Harmonized values, or raw ones where harmonization did not run."""
        return self.raw if self.harmonized is None else self.harmonized

    @property
    def two_part(self) -> BoolArray:
        """The features in which a raw zero means that there is none, as of a peak that was not found."""
        return self.features["two_part"].fillna(False).to_numpy(bool)

    def included_rows(self) -> IntArray:
        """Positions of the recordings that were not left out."""
        return np.flatnonzero(self.recordings["status"] == "included")

    def reference_rows(self, needs_age: bool = False) -> IntArray:
        """Positions of one recording for each reference person: their earliest included visit.

        One person stands for each family, as the fits count their rows as independent. Those of `stray_age_rows` are
        left out, as one mistyped age would bend every curve.
        """
        return np.setdiff1d(self._reference(needs_age), self.stray_age_rows())

    def stray_age_rows(self) -> IntArray:
        """Positions of the reference people whose age lies far from all the others'."""
        rows = self._reference(needs_age=True)
        return rows[stray_ages(self.recordings["age"].to_numpy(float)[rows])]

    def _reference(self, needs_age: bool) -> IntArray:
        rows = self.recordings[self.recordings["in_reference"] & (self.recordings["status"] == "included")]
        if needs_age:
            rows = rows[rows["age"].notna()]
        people = first_visits(rows)
        return people.index.to_numpy()[one_of_each_family(people)]

    def partner_rows(self) -> IntArray:
        """For each recording, the row in ``other`` of its visit's other condition; -1 unless that one is included."""
        if self.other is None:
            return np.full(len(self.recordings), -1)
        keys, theirs = ["subject_id", "condition_pair"], self.other.recordings.iloc[self.other.included_rows()]
        partners = self.recordings[keys].merge(theirs[keys].dropna().reset_index(names="row"), "left", keys)
        return partners["row"].fillna(-1).to_numpy(int)

    def after(self, stage: str, result: StageResult) -> "Cohort":
        """The cohort as the next stage sees it."""
        return replace(
            self,
            recordings=self.recordings if result.recordings is None else result.recordings,
            harmonized=self.harmonized if result.harmonized is None else result.harmonized,
            z=self.z if result.z is None else result.z,
            models={**self.models, stage: result.models},
        )


def levels_of(recordings: pd.DataFrame, column: str) -> list[str]:
    """The known values of a column: in a variable's own order, else by name. The reference's groups come first."""
    values = recordings[column]
    if isinstance(values.dtype, pd.CategoricalDtype):
        return [str(name) for name in values.cat.categories]
    names = sorted(map(str, values.dropna().unique()), key=natural_key)
    if column == "subject_group":
        reference = set(values[recordings["in_reference"].fillna(False).to_numpy(bool)])
        names.sort(key=lambda name: name not in reference)
    return names


class StageSkipped(EegCohortError):
    """The data does not allow a stage. The message says why and what to supply; the build goes on.

    ``models`` are kept all the same, for a stage that has nothing to do in this cohort but can serve new people.
    """

    def __init__(self, reason: str, models: "Models | None" = None) -> None:
        super().__init__(reason)
        self.models = models or {}
