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
from eegcohort.core.notes import count, warning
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
from eegcohort.io.eeg.readers import NUMBERED, Context, FileFormat, given_labels, given_rate
from eegcohort.io.eeg.reference import electrodes_in, volts
from eegcohort.io.tables.cells import is_smooth
from eegcohort.settings.inputs import RecordingSettings

_TIME = re.compile(r"(?i)(?:time|timestamp|t)s?\b|time_|seconds?$")
_EVENTS = re.compile(r"(?i)marker|event|trig|stim|annotation|^labels?$|condition|eye.?(?:state|s$)|^state$|^elements$")
_CLOCK = re.compile(r"(?i)^(?:[-/.\d]{6,10}[ T])?(\d\d?):(\d\d?):(\d\d?)(?:[.,:](\d+))?(?:Z| ?[-+][\d:]+| ?[ap]m)?$")
_PERSON = re.compile(r"(?i)(?:sub|subj|subject|participant|patient|person|user)[ _]?(?:id)?|id")
_STATED_RATE = re.compile(
    r"(?i)(?:sampl(?:e|ing)[ _]?(?:rate|freq\w*)|\bsampling|\b(?:srate|sfreq|fs)|\btime(?=:\d+hz))"
    r"(?: *[(\[]hz[)\]])?[ \t:=,;]+(?:eeg_)?(\d+(?:\.\d+)?)(?![\d.]* *k)"
)
_USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 400, 500, 512, 1000, 1024, 2000, 2048])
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
    table = _table(path, layout, settings)
    for name in filter(_PERSON.fullmatch, table):
        if 1 < (people := table[name].nunique()) <= len(table) / _LEAST_ROWS:  # else it numbers the samples
            reason = f"Its column {name} names {people:,} people. Save each one's samples as a file of its own."
            raise RecordingError("several people", reason)
    scalp = named_as_scalp(list(table), settings)
    if len(scalp) < MIN_CHANNELS:  # placing them says what is missing
        scalp = [name for name in table if table[name].dtype.kind in "if"]
    # An app may log each event on a row of its own, between two samples.
    sampled = table[scalp].notna().any(axis=1)
    marks = table[[name for name in table if _EVENTS.search(name) or table[name][sampled].isna().all()]]
    is_event = ~sampled & marks.loc[:, marks[sampled].isna().mean() > 0.5].notna().any(axis=1)
    logged, table = marks[is_event].set_axis((~is_event).cumsum()[is_event]), table[~is_event]
    sfreq, context.events = _timing(table, layout, context, settings)
    context.events += [event for name in marks for event in _events(table[name], sfreq)]
    context.events += [
        Event(at / sfreq, 0.0, str(cell)) for name in marks for at, cell in logged[name].dropna().items()
    ]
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
    rate: float | None = None  # as the lines above the samples state it
    width: int | None = None  # of the widest row


def _table(path: Path, layout: TextLayout, settings: RecordingSettings) -> pd.DataFrame:
    """A row a sample, and a column a channel under a label of its own."""
    try:
        table = pd.read_csv(
            path, sep=layout.separator or r"\s+", decimal=layout.decimal, skiprows=layout.first_row, header=None,
            encoding=layout.encoding, encoding_errors="replace", compression="gzip" if layout.gzipped else None,
            names=range(layout.width) if layout.width else None,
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
    table.columns = given_labels([label_and_unit(cell)[0] for cell in header or ()], table.shape[1], settings)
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


def _timing(
    table: pd.DataFrame, layout: TextLayout, context: Context, settings: RecordingSettings
) -> tuple[float, list[Event]]:
    """The rate, by the header, the settings or the time stamps; and a boundary at each jump in those."""
    stated = layout.rate or settings.sampling_rate
    clocks = (_seconds(table[name], stated) for name in table)
    if (seconds := next((own for own in clocks if own is not None), None)) is None:
        return given_rate(stated, settings), []
    # A wireless headset stamps a packet of samples at once, so only the mean step tells the rate.
    jumps = np.abs(np.diff(seconds))
    gaps = jumps > max(_GAP_SECONDS, 1.5 * np.nanquantile(jumps, 0.999), 1.5 * np.median(jumps[jumps > 0]))
    steps = jumps[~gaps & np.isfinite(jumps)]
    packets = np.flatnonzero(steps > steps.mean() / 2)  # only whole ones count, or whole seconds give too high a rate
    rate = 1 / (steps[packets[0] + 1 : packets[-1] + 1] if len(packets) > 1 else steps).mean()
    # Where many packets were lost, the usual step over a few dozen samples is nearer the truth.
    stride = np.nanmedian(seconds[_STRIDE:] - seconds[:-_STRIDE]) / _STRIDE
    if stated is None:
        usual = _USUAL_RATES[np.abs(_USUAL_RATES / rate - 1).argmin()]
        stated = float(usual if abs(usual / rate - 1) < 0.012 else round(rate, 1))
        note = f"Its time stamps give {stated:g} Hz. recordings.sampling_rate can state the rate."
        context.notes.append(note if stated == usual else warning("rate_guessed", note))
    elif min(abs(rate / stated - 1), abs(stride * stated - 1)) > _RATE_TOLERANCE:
        source = "its header" if layout.rate else "recordings.sampling_rate"
        reason = f"Its time column gives {rate:.4g} Hz, and {source} says {stated:g}. Correct the one that is wrong."
        raise RecordingError("wrong sampling rate", reason)
    return stated, [Event((place + 1) / stated, 0.0, BOUNDARY) for place in np.flatnonzero(gaps)]


def _seconds(cells: pd.Series, sfreq: float | None) -> FloatArray | None:
    """A column of time stamps in seconds. None for any other, and for one whose unit nothing shows."""
    if cells.dtype.kind not in "if":
        if not _CLOCK.fullmatch(str(cells.iloc[0]).strip()):
            return None
        parts = cells.astype("str").str.strip().str.extract(_CLOCK)
        seconds = parts[[0, 1, 2]].astype(float) @ [3600, 60, 1] + ("0." + parts[3].fillna("0")).astype(float)
        # The time of day starts again at midnight, and on some clocks at one.
        seconds = np.unwrap(seconds.ffill().to_numpy(), period=12 * 3600)
        return seconds if np.ptp(seconds) > 0 else None
    times = cells.to_numpy(float)
    if not _TIME.match(str(cells.name)) or not (step := (times[-1] - times[0]) / (len(times) - 1)) > 0:
        return None
    if np.median(np.diff(times)) == 1 and times[0] < 1e9:  # it counts samples, or else ms at 1,000 Hz
        return times / sfreq if sfreq else None
    # It counts seconds, ms, µs or ns. The size of a Unix time shows which, or else the rate that it would give.
    scale = times[0] / 1.5e9 if 1e9 < times[0] < 3e18 and not sfreq else step * (sfreq or 500)
    return times / 1000.0 ** round(np.log10(scale) / 3)


FORMATS = (FileFormat("text", SUFFIXES, None, _open, claims=lambda path: bool(signal_layout(path)), is_generic=True),)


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
            numbered = first[-2:] == [str(len(first) - 2 - (not first[0]) + n) for n in range(2)]  # pandas' header
            first = _cells(lines[1], separator) if numbered and len(lines) > 1 else first
            labelled = standard_name(first[0]) is not None
            if not all(map(_NUMBER.fullmatch, first[labelled:-1])):
                return None
            return TextLayout(
                encoding, gzipped, separator, decimal, int(numbered), transposed=True, labelled_rows=labelled
            )
        rows = [_cells(line, separator) for line in lines]
    except csv.Error:
        return None
    if not (found := _samples_in(rows)):
        return None
    first_row, header, smooth = found
    rate = float(stated[1]) if (stated := _STATED_RATE.search("\n".join(lines[:first_row]))) else None
    width = max(len(header or ()), len(rows[first_row]))
    return TextLayout(encoding, gzipped, separator, decimal, first_row, header, smooth=smooth, rate=rate, width=width)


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
    # All the labels may stand in one cell, as in Emotiv's first line.
    listed = [re.findall(r"[^\s;|]+", re.split("[:=]", cell)[-1]) for row in rows[:first] for cell in row]
    listed = [row for row in listed if width - (not rows[first][-1]) <= len(row) <= width and _electrodes(row) > 1]
    headers = [row for row in (*rows[:first], *listed) if abs(len(row) - width) <= 1 and not _is_comment(row)]
    header = max(reversed(headers), key=lambda row: (_electrodes(row), _numbered(row)), default=None)
    if header is not None:
        units = [cell.strip("()[]") for cell in headers[-1]]
        if len(units) == len(header) and sum(bool(volts(unit)) for unit in units) >= MIN_CHANNELS:
            header = [f"{name} ({unit})" if volts(unit) else name for name, unit in zip(header, units, strict=True)]
        header = [""] * (width - len(header)) * bool(rows[first][-1]) + header  # R does not name its row numbers
    columns = list(zip(*(row for row in rows[first:] if len(row) == width), strict=True))
    if any(
        _OF_A_TABLE.search(name) and len(set(cells)) > 1 for name, cells in zip(header or (), columns, strict=False)
    ):
        return None
    if any(map(_names_people, columns)) or (header is None and not _are_samples(rows[first])):
        return None
    smooth = sum(map(_is_smooth, columns)) >= max(MIN_CHANNELS, min(width / 4, _numbered(header or []) or width))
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
    cells = [cell.replace(",", ".") for cell in row if cell and not _CLOCK.fullmatch(cell)]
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
    return sum(bool(NUMBERED.fullmatch(cell)) for cell in header)


def _is_smooth(cells: tuple[str, ...]) -> bool:
    values = np.array([float(cell.replace(",", ".")) for cell in cells if _NUMBER.fullmatch(cell)])
    return len(values) > len(cells) / 2 and is_smooth(values)
