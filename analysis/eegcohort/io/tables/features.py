"""Feature tables, with a row a recording, and spectra tables, with a row a channel, or a channel and frequency."""

import hashlib
import re
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from eegcohort.cohort import Spectra
from eegcohort.core.arrays import FloatArray
from eegcohort.core.errors import InputError, RecordingError
from eegcohort.core.notes import count, some
from eegcohort.core.text import names_identifier_or_date
from eegcohort.io.channels import standard_names
from eegcohort.io.tables.cells import NumberReader, is_smooth
from eegcohort.io.tables.columns import (
    SPECTRUM_NAMES,
    USUAL_NAMES,
    describe_columns,
    eeg_columns,
    is_bookkeeping,
    names_an_age,
    plain_name,
    usual_columns,
)
from eegcohort.io.tables.files import NamedFrame
from eegcohort.io.tables.identities import Part
from eegcohort.io.tables.long import (
    other_condition_rows,
    refuse_rows,
    samples_refusal,
    varying_columns,
    visit_numbers,
    widen,
)
from eegcohort.io.tables.people import Described, read_attributes, read_people, variable_names
from eegcohort.settings.study import Settings

NO_VALUES = RecordingError("no values", "Its row has no feature value. Fill it in or delete it.")
_ROLE_NAMES = {name for names in USUAL_NAMES.values() for name in names}
_FREQUENCY = re.compile(
    r"(?i)(?:x|f|freq(?:uency)?|hz|psd|pow(?:er)?)?[ _]?(\d+(?:[.,_]\d+)?)[ _]?(?:hz(?:[ _](?:psd|power))?)?"
)
_FEWEST_FREQUENCIES, _FEWEST_SAMPLES = 10, 100
_standard_names = cache(standard_names)
_MAX_GRID = 20_000_000  # channels × frequencies of one recording


def read_feature_table(path: Path | NamedFrame, described: Described, settings: Settings) -> Part:
    """The table's columns of EEG measures are features, and the others variables."""
    long_rows = len(described.table.cells)
    described = widen(described, settings)
    table = described.table
    people = read_people(described, settings)
    reserved, vouched = variable_names(settings), {name.casefold() for name in settings.columns.features}
    measured = set(described.measured or described.others)
    candidates = [
        column
        for column in described.others
        if column.casefold() in vouched
        or (column in measured and column.casefold() not in reserved and _may_be_feature(described, column))
    ]
    names, values = described.numbers.matrix(candidates)
    if not vouched and _are_samples(names, values, people, described.numbered):
        raise samples_refusal(table.name)
    of_eeg = set(eeg_columns(names))
    if not all(chosen := [name in of_eeg or name.casefold() in vouched for name in names]):
        names, values = list(compress(names, chosen)), np.asfortranarray(values[:, chosen])
    if not names:
        raise InputError(
            f"{table.name} has no column of numbers to use as a feature. If it describes people, give it with "
            "--participants, beside their recordings or features."
        )
    taken = set(names)
    others = [column for column in described.others if column not in taken]
    if left := [column for column in others if column.casefold() not in reserved]:
        table.notes.append(
            f"{table.name}: not features, being no EEG measures by name or kind: {some(left, 8)}. "
            "columns.features names any that is one."
        )
    features = describe_columns(names)
    _drop_false_bounds(features, values)

    refusals = refuse_rows(described, people, settings)
    for row in np.flatnonzero(np.isnan(values).all(axis=1)).tolist():
        refusals.setdefault(row, NO_VALUES)
    placed = features["channel"].notna().sum()
    shape = f"a feature table of {count(len(people), 'row')}"
    if described.measured:
        shape = f"a long table of {count(long_rows, 'row')}, for {count(len(people), 'recording')}"
    return Part(
        path,
        understood=f"{shape} and {count(len(names), 'feature')} "
        f"({placed:,} with a channel, {features['band'].notna().sum():,} with a band); {described.summary()}",
        rows=people.assign(source=[f"{table.name}, row {row}" for row in people.index]).reset_index(drop=True),
        attributes=read_attributes(described, others, settings).reset_index(drop=True),
        refusals=refusals,
        holds=other_condition_rows(described, people, settings),
        features=features,
        values=values,
        notes=table.notes,
        columns=[*described.columns, *(described.measured or ())],
        key=described.key,
        numbered=described.numbered,
        varying=[column for column in described.varying if len(names) < 3 or column not in taken],
    )


def _may_be_feature(described: Described, column: str) -> bool:
    is_about_the_row = is_bookkeeping(column) or plain_name(column) in _ROLE_NAMES or names_identifier_or_date(column)
    return not (is_about_the_row or names_an_age(column) or column in described.codes)


def _are_samples(names: list[str], values: FloatArray, people: pd.DataFrame, numbered: bool) -> bool:
    """Whether each value resembles the last: down the rows of one person, or along columns that are only numbered."""
    series = []
    if len(values) >= _FEWEST_SAMPLES * (1 if numbered else people["subject_id"].nunique()):
        series.append(values[:2000, :50])
    if len(names) >= _FEWEST_SAMPLES and len({re.sub(r"[\d.]+$", "", name) for name in names}) == 1:
        rows = values[:50]
        series += [rows.T] if (rows < 0).any() else []  # unlike a spectrum
    return any(np.mean([is_smooth(own) for own in block.T]) > 0.75 for block in series)


def _drop_false_bounds(features: pd.DataFrame, values: FloatArray) -> None:
    """A column named as one of our measures, but with values outside its bounds, is on another scale."""
    lowest, highest = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    outside = features.loc[(lowest < features["lower"]) | (highest > features["upper"]), "measure"]
    features.loc[features["measure"].isin(outside), ["lower", "upper", "unit"]] = [-np.inf, np.inf, None]


@dataclass(frozen=True)
class SpectraSource:
    """One recording's rows of a spectra table."""

    spectra: Spectra

    def content_key(self) -> str:
        parts = (self.spectra.power.tobytes(), self.spectra.frequencies.tobytes(), repr(self.spectra.channels).encode())
        return hashlib.sha256(b"\0".join(parts)).hexdigest()

    def read(self, settings: Settings) -> Spectra:
        return self.spectra


def spectrum_columns(described: Described) -> dict[str, str] | None:
    """The channel, frequency and power columns of a spectra table; None for any other table.

    One with a column a frequency has only the first.
    """
    found = usual_columns(SPECTRUM_NAMES, described.others)
    if "channel" in found and len(_frequency_columns(described)) >= _FEWEST_FREQUENCIES:
        return {"channel": found["channel"]}
    if len(found) < len(SPECTRUM_NAMES) or not described.holds_numbers(found["frequency"]):
        return None
    # With one row a channel, or a channel and band, the frequency and power are those of a peak.
    cells = described.table.cells
    keys = [found["channel"], *(column for column in described.others if plain_name(column) == "band")]
    rows = cells[keys].assign(_visit=visit_numbers(described))
    return found if rows.duplicated().mean() >= 0.25 else None


def _frequency_columns(described: Described) -> dict[str, float]:
    matches = filter(None, map(_FREQUENCY.fullmatch, described.others))
    return {match[0]: float(re.sub("[,_]", ".", match[1])) for match in matches}


def read_spectra_table(
    path: Path | NamedFrame, described: Described, columns: dict[str, str], settings: Settings
) -> Part:
    """A recording is the rows that agree in person, visit and site."""
    table = described.table
    wide = {} if "frequency" in columns else _frequency_columns(described)
    power = np.column_stack([described.numbers.required(column) for column in wide or [columns["power"]]])
    axis = list(wide.values()) if wide else described.numbers.required(columns["frequency"])[:, None]
    frequency = np.broadcast_to(axis, power.shape)
    if wide and np.mean(power < 0) > 0.25 and not any(re.search("(?i)hz|f|p", column) for column in wide):
        raise samples_refusal(table.name)
    channel_codes, labels = pd.factorize(table.text(columns["channel"]))
    if (lacking := np.flatnonzero((channel_codes < 0) | ~np.isfinite(frequency[:, 0]))).size:
        raise InputError(
            f"{table.name}, row {table.cells.index[lacking[0]]}: it has no channel or no frequency. "
            "Fill it in or delete the row."
        )
    number = visit_numbers(described)
    members = np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])

    heads = replace(table, cells=table.cells.iloc[[rows[0] for rows in members]])
    first = replace(described, table=heads, numbers=NumberReader(heads, settings.tables.decimal))
    people = read_people(first, settings)
    others = [column for column in described.others if column not in columns.values() and column not in wide]
    varying = varying_columns(table, others, number)
    others = [column for column in others if column not in varying]
    part = Part(
        path,
        understood=f"a spectra table of {count(len(people), 'recording')}, {_channels_in_words(tuple(labels))}, "
        f"{frequency.min():g}-{frequency.max():g} Hz; {described.summary()}",
        rows=people.assign(source=table.name).reset_index(drop=True),
        attributes=read_attributes(first, others, settings).reset_index(drop=True),
        refusals=refuse_rows(first, people, settings),
        holds=other_condition_rows(first, people, settings),
        notes=table.notes,
        columns=described.columns,
        key=described.key,
    )
    for position, rows in enumerate(members):
        try:
            codes = channel_codes[rows].repeat(power.shape[1])
            part.sources[position] = SpectraSource(_grid(labels, codes, frequency[rows].ravel(), power[rows].ravel()))
        except RecordingError as error:
            part.refusals.setdefault(position, error)
    return part


def _grid(labels: pd.Index, codes: np.ndarray, frequency: FloatArray, power: FloatArray) -> Spectra:
    present, row = np.unique(codes, return_inverse=True)
    frequencies, column = np.unique(frequency, return_inverse=True)
    if len(present) * len(frequencies) > min(_MAX_GRID, 4 * len(power)):
        raise RecordingError("unusable spectra", "Its channels have different frequencies. Use one set for them all.")
    grid = np.full((len(present), len(frequencies)), np.nan)
    grid[row, column] = power
    if not np.array_equal(grid[row, column], power, equal_nan=True):
        raise RecordingError(
            "duplicate rows",
            "It has several powers for one channel and frequency. Add a session column, or keep one spectrum.",
        )
    own = tuple(labels[present])
    names = _standard_names(own)
    return Spectra(grid, frequencies, tuple(names.get(label, label) for label in own))


def _channels_in_words(labels: tuple[str, ...]) -> str:
    names = _standard_names(labels)
    renamed = [f"{label} is {name}" for label, name in names.items() if label != name]
    return f"{count(len(labels), 'channel')} ({len(names)} with a 10-05 name{('; ' if renamed else '')}{some(renamed)})"
