"""Signals as CSV or other text: whether a file holds any, how it is laid out, and its samples."""

import csv
import gzip
import re
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw

from eegcohort.core.arrays import FloatArray
from eegcohort.core.errors import RecordingError
from eegcohort.core.notes import count
from eegcohort.core.text import separator_of, text_encoding
from eegcohort.io.channels import (
    MAX_CHANNELS,
    MIN_CHANNELS,
    is_ear,
    name_channels,
    named_as_scalp,
    require_few_channels,
    standard_name,
)
from eegcohort.io.eeg.events import BAD, BOUNDARY, Event, as_code
from eegcohort.io.eeg.readers import Context, FileFormat
from eegcohort.io.eeg.reference import electrodes_in, volts
from eegcohort.settings.inputs import RecordingSettings

_TIME = re.compile(r"(?i)(?:time|timestamp|t)s?\b|time_|seconds?$")
_EVENTS = re.compile(r"(?i)marker|event|trig|stim|annotation|^labels?$|condition|eye.?(?:state|s$)|^state$")
_RATE_TOLERANCE = 0.03
_GAP_SECONDS = 0.25  # time stamps jitter by less
_STRIDE = 64  # samples; a wireless headset stamps a packet of them at once
SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".csv.gz", ".tsv.gz", ".txt.gz")
MINUS = "[\u2010-\u2015\u2212\ufe63\uff0d\x96]"  # the last is the en dash of Windows, read as Latin-1

_SAMPLE_BYTES = 1 << 20
_SAMPLE_ROWS, _LEAST_ROWS, _PREAMBLE_ROWS = 400, 100, 40
_MOST_MARKERS = 12  # different ones, in the rows that are sampled
_SIDECAR = re.compile(r"(?i)(?:^|_)(?:events|channels|electrodes|physio|stim|motion|scans|sessions|participants)\.")
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")
_OF_A_TABLE = re.compile(
    r"(?i)(?:^|[\W_])(?:sub|subj|subject|participant|patient|person|age|sex|gender|group|site|freq|frequency|hz|band)"
    r"(?:id)?(?:$|[\W_])|^id$"
)
_DECORATED = re.compile(r"(?is)(?:raw[ _.])?(.*?)(?: *[(\[]([^()\[\]]*)[)\]]|[ _]([uµμmn]v))?")


def _open(path: Path, context: Context, settings: RecordingSettings) -> BaseRaw:
    if (layout := signal_layout(path)) is None:
        path.open("rb").close()
        raise ValueError("it has changed")
    if settings.sampling_rate is None:
        raise RecordingError(
            "no sampling rate",
            "It holds signals as text, which do not state their rate. Give it in Hz in the settings file, "
            "such as [recordings] sampling_rate = 256.",
        )
    sfreq = settings.sampling_rate
    table = _table(path, layout, settings)
    context.events = [event for name in table if _EVENTS.search(name) for event in _events(table[name], sfreq)]
    if time := next((name for name in table if _TIME.match(name) and table[name].dtype.kind in "if"), None):
        context.events += _gaps(table[time].to_numpy(float), sfreq)

    scalp = named_as_scalp(list(table), settings)
    if len(scalp) < MIN_CHANNELS:  # placing them says what is missing
        scalp = [name for name in table if table[name].dtype.kind in "if"]
    # An ear's channel can hold the difference between two references.
    ears = [name for name in table if name not in scalp and is_ear(name)]
    data = np.zeros((table.shape[1], len(table)))
    rows = [table.columns.get_loc(name) for name in scalp]
    data[rows] = [_numbers(table[name], layout) for name in scalp]
    for name in ears:
        data[table.columns.get_loc(name)] = _parsed(table[name], layout)
    units = dict(map(label_and_unit, layout.header or ()))
    context.gains = {name: units.get(name) or 1e-6 for name in (*scalp, *ears)}
    context.events += _empty_rows(data[rows], sfreq, context)
    kinds = ["eeg" if name in scalp else "misc" for name in table]
    return mne.io.RawArray(data, mne.create_info(list(table), sfreq, kinds))


@dataclass(frozen=True)
class TextLayout:
    """How to parse a text file of signals."""

    encoding: str
    gzipped: bool
    separator: str | None  # None for any white space
    decimal: str
    first_row: int = 0  # of samples
    header: tuple[str, ...] | None = None
    transposed: bool = False  # a row a channel
    labelled_rows: bool = False
    smooth: bool = True  # each row resembles the one before, as people in a table do not


def _table(path: Path, layout: TextLayout, settings: RecordingSettings) -> pd.DataFrame:
    """A row a sample, and a column a channel under a label of its own."""
    try:
        table = pd.read_csv(
            path, sep=layout.separator or r"\s+", decimal=layout.decimal, skiprows=layout.first_row, header=None,
            encoding=layout.encoding, encoding_errors="replace", compression="gzip" if layout.gzipped else None,
            skipinitialspace=True, low_memory=False, index_col=0 if layout.labelled_rows else False,
        )  # fmt: skip
    except pd.errors.ParserError as error:
        where = re.search(r"(?:line|row) (\d+)", str(error))
        cause = f"Line {where[1]}" if where else "A line"
        raise RecordingError(
            "damaged file", f"{cause} has too many cells, or an open quotation mark. Correct it."
        ) from None
    header = layout.header
    if layout.transposed:
        header = tuple(map(str, table.index)) if layout.labelled_rows else None
        table = table.T.reset_index(drop=True)
    if table.iloc[:, -1].isna().all() and len(header or settings.channels) < table.shape[1]:  # lines end in a separator
        table = table.iloc[:, :-1]
    require_few_channels(table.shape[1])
    if header is None and (settings.channels or not settings.cap) and len(settings.channels) != table.shape[1]:
        given = f", and recordings.channels names {len(settings.channels)}" if settings.channels else ""
        raise RecordingError(
            "unplaceable channels",
            f"It has {count(table.shape[1], 'channel')} without a header{given}. "
            'List them all in order in recordings.channels, with "" for one that is no EEG.',
        )
    labels = [label_and_unit(cell)[0] for cell in header or settings.channels]
    labels = labels or [f"Ch{number + 1}" for number in range(table.shape[1])]
    labels = [*labels, *[""] * table.shape[1]][: table.shape[1]]
    table.columns = [
        label if label and label not in labels[:place] else f"column {place + 1}" for place, label in enumerate(labels)
    ]
    cut_short = table.iloc[-1].isna().sum() > table.iloc[:-1].isna().sum(axis=1).max()
    return table.iloc[:-1] if cut_short else table


def _numbers(cells: pd.Series, layout: TextLayout) -> FloatArray:
    numbers = _parsed(cells, layout)
    if (wrong := np.isnan(numbers) & cells.notna().to_numpy()).any():
        raise RecordingError(
            "damaged file",
            f"Sample {wrong.argmax() + 1:,} of {cells.name} is no number. Correct it, or leave the cell empty.",
        )
    return numbers


def _parsed(cells: pd.Series, layout: TextLayout) -> FloatArray:
    if cells.dtype.kind not in "if":
        text = cells.astype("str").str.replace(layout.decimal, ".").str.replace(MINUS, "-", regex=True)
        cells = pd.to_numeric(text, errors="coerce")
    return cells.to_numpy(float)


def _empty_rows(data: FloatArray, sfreq: float, context: Context) -> list[Event]:
    """Samples that a channel lacks are bad time, unless it lacks so many that the channel is what failed."""
    missing = ~np.isfinite(data)
    usual = missing.mean(axis=1) <= np.median(missing.mean(axis=1)) + 0.1
    edges = np.flatnonzero(np.diff(missing[usual].any(axis=0), prepend=False, append=False)).reshape(-1, 2)
    if len(edges):
        context.notes.append(f"Left out for empty cells: {count(int(np.diff(edges).sum()), 'sample')}.")
    return [Event(start / sfreq, (stop - start) / sfreq, BAD) for start, stop in edges]


def _events(cells: pd.Series, sfreq: float) -> list[Event]:
    """An event for each run of one label or code."""
    labels = cells.astype("str").fillna("").to_numpy()
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    prefix = "eyes " if "eye" in str(cells.name).lower() and cells.dtype.kind not in "if" else ""
    return [
        Event(start / sfreq, (stop - start) / sfreq, prefix + labels[start])
        for start, stop in zip(starts, [*starts[1:], len(labels)], strict=True)
        if as_code(labels[start]) not in ("", "0")
    ]


def _gaps(times: FloatArray, sfreq: float) -> list[Event]:
    """A boundary at each jump of a time column, which must bear out the stated rate."""
    steps = (times[_STRIDE:] - times[:-_STRIDE]) / _STRIDE
    step = float(np.median(steps[np.isfinite(steps)])) if np.isfinite(steps).any() else 0.0
    if step <= 0:
        return []
    per_second = 1000.0 ** round(np.log10(step * sfreq) / 3)  # it counts seconds, ms, µs or ns
    if step == 1:  # or samples
        per_second = sfreq
    # Rounded stamps give the rate better over the whole file, and stamps with gaps over a short stride.
    rates = per_second / np.array([step, (np.nanmax(times) - np.nanmin(times)) / (len(times) - 1)])
    if np.abs(rates / sfreq - 1).min() > _RATE_TOLERANCE:
        raise RecordingError(
            "wrong sampling rate",
            f"Its time column gives {rates[0]:.4g} Hz, and recordings.sampling_rate is {sfreq:g}. Correct the setting.",
        )
    jumps = np.abs(np.diff(times)) / per_second
    usual = np.nanquantile(jumps, 0.999)
    return [
        Event((place + 1) / sfreq, 0.0, BOUNDARY) for place in np.flatnonzero(jumps > max(_GAP_SECONDS, 1.5 * usual))
    ]


def _claims(path: Path) -> bool:
    return signal_layout(path) is not None


FORMATS = (FileFormat("text", SUFFIXES, None, _open, claims=_claims, needs_rate=True),)


def signal_layout(path: Path) -> TextLayout | None:
    """None where the file holds no signals, or is out of reach."""
    if _SIDECAR.search(path.name) or not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            gzipped = file.read(2) == b"\x1f\x8b"
        with gzip.open(path) if gzipped else path.open("rb") as file:
            content = file.read(_SAMPLE_BYTES)
    except (OSError, EOFError, zlib.error):
        return None
    encoding = text_encoding(content) or "utf_8"
    lines = re.split(r"\r\n|\r|\n", content.decode(encoding, "replace").lstrip("\ufeff"), maxsplit=_SAMPLE_ROWS)[
        :_SAMPLE_ROWS
    ]
    lines = [re.sub(rf"{MINUS}(?=[\d.,])", "-", line) for line in lines[:-1] or lines]  # the last may be cut
    probe = next((line for line in reversed(lines) if line.strip()), "")
    separator: str | None = separator_of([probe])
    if separator == " " or (separator == "," and re.search(r"\d +[-\d]+,\d+ +[-\d]", probe)):  # decimal commas
        separator = None
    decimal = "," if separator != "," and re.search(r"\d,\d", probe) else "."
    try:
        first = _cells(lines[0], separator)
        if len(first) > MAX_CHANNELS:
            labelled = standard_name(first[0]) is not None
            if not all(map(_NUMBER.fullmatch, first[labelled:-1])):
                return None
            return TextLayout(encoding, gzipped, separator, decimal, transposed=True, labelled_rows=labelled)
        rows = [_cells(line, separator) for line in lines]
    except csv.Error:
        return None
    if not (found := _samples_in(rows)):
        return None
    return TextLayout(encoding, gzipped, separator, decimal, found[0], found[1], smooth=found[2])


def label_and_unit(cell: str) -> tuple[str, float | None]:
    """A heading such as "Fp1 (µV)" or "RAW_TP9" as a label, and its unit in volts."""
    match = _DECORATED.fullmatch(cell := cell.strip(" #%"))
    assert match is not None
    unit = volts(match[2] or match[3] or "")
    label = match[1] if unit or not match[2] else cell
    return (label if unit or standard_name(label) else cell), unit


def _cells(line: str, separator: str | None) -> list[str]:
    cells = next(
        csv.reader(
            [line if separator else line.replace("\t", " ").strip()], delimiter=separator or " ", skipinitialspace=True
        ),
        [],
    )
    return [cell.strip() for cell in cells]


def _samples_in(rows: list[list[str]]) -> tuple[int, tuple[str, ...] | None, bool] | None:
    """The first row of samples, the header, and whether the rows are smooth."""
    if len(rows) < _LEAST_ROWS:
        return None
    width = Counter(map(len, rows)).most_common(1)[0][0]
    numeric = [sum(map(bool, map(_NUMBER.fullmatch, row))) for row in rows[:_PREAMBLE_ROWS]]
    least = max(MIN_CHANNELS, np.median(numeric[-10:]) / 2)
    first = next((n for n, row in enumerate(rows[:_PREAMBLE_ROWS]) if numeric[n] >= least and len(row) >= width), None)
    if first is None:
        return None
    if [cell for cell in rows[first] if cell] == [str(n) for n in range(numeric[first])]:  # as pandas numbers columns
        first += 1
    headers = [row for row in rows[:first] if abs(len(row) - width) <= 1 and not _is_comment(row)]
    header = max(reversed(headers), key=_electrodes, default=None)
    if header is not None:
        header = [""] * (width - len(header)) * bool(rows[first][-1]) + header  # R does not name its row numbers
    columns = list(zip(*(row for row in rows[first:] if len(row) == width), strict=True))
    if any(
        _OF_A_TABLE.search(name) and len(set(cells)) > 1 for name, cells in zip(header or (), columns, strict=False)
    ):
        return None
    if any(map(_names_people, columns)) or (header is None and not _are_samples(rows[first])):
        return None
    smooth = sum(map(_is_smooth, columns)) >= max(MIN_CHANNELS, width / 4)
    if header is None or _electrodes(header) >= MIN_CHANNELS or (smooth and _numbered(header) >= MIN_CHANNELS):
        return first, tuple(header) if header and not all(map(str.isdigit, filter(None, header))) else None, smooth
    return None


def _names_people(cells: tuple[str, ...]) -> bool:
    """Beside samples, text is a time stamp or one of a few markers."""
    return (
        len({cell for cell in cells if not _NUMBER.fullmatch(cell) and not re.search(r"\d:\d", cell)}) > _MOST_MARKERS
    )


def _are_samples(row: list[str]) -> bool:
    """Unlike the header of a spectra table, with its words and its rising frequencies."""
    cells = [cell.replace(",", ".") for cell in row if cell]
    if not all(map(_NUMBER.fullmatch, cells)):
        return False
    return len(cells) < 12 or not (np.diff([float(cell) for cell in cells]) > 0).all()


def _is_comment(row: list[str]) -> bool:
    return not row or (row[0].startswith(("#", "%")) and _electrodes(row) < MIN_CHANNELS)


def _electrodes(header: list[str]) -> int:
    """How many headings are electrodes. Fp1-Cz is one, and Fp1-alpha is a feature."""
    labels = [label_and_unit(cell)[0] for cell in header]
    naming = name_channels(labels)
    if any(map(electrodes_in, naming.references)) or naming.cap:
        return len({*naming.names, *naming.electrodes})
    return sum(standard_name(label) is not None for label in labels)


def _numbered(header: list[str]) -> int:
    return sum(bool(re.fullmatch(r"(?i)(?:(?:e[ex]g|ch|chan|channel|e|v|x)[ _.#-]*){0,2}\d+", cell)) for cell in header)


def _is_smooth(cells: tuple[str, ...]) -> bool:
    """Independent values differ from their neighbours by twice their variance."""
    values = np.array([float(cell.replace(",", ".")) for cell in cells if _NUMBER.fullmatch(cell)])
    values = values[np.abs(values) < 1e100]
    return len(values) > len(cells) / 2 and bool(np.mean(np.diff(values) ** 2) < 1.2 * values.var())
