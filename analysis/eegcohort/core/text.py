"""Text in files: its encoding and separator, cells that would run as formulas, and columns that identify someone."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import BANDS

_ANY_MESS = 100.0  # a table of numbers does not look like prose
_WIDE = ("utf_16", "utf_32", "utf_16_le", "utf_16_be")
_FORMULA = r"^(?:\s*[=+\-@]|[\t\r])"

_OWNER = (
    r"(?:patient(?:en)?|pat|pt|subject|subj|usubj|sub|participant|person(?:al)?|proband|client|case|fall|record(?:ing)?|"
    r"rec|study|hospital|clinic|chart|medical ?record|nhs|insurance|account|passport|national|family|twin|sample|file|"
    r"scan|exam|eeg|admission|encounter|registration|randomi[sz]ation|screening|enroll?ment|serial|original|id)"
)
_EVENT = (
    r"(?:birth|death|visit|scan|eeg|exam|test(?:ing)?|session|record(?:ing)?|rec|acq(?:uisition)?|study|assessment|"
    r"interview|admission|discharge|enroll?ment|consent|diagnosis|onset|surgery|start|end|meas|calendar)"
)
_IDENTIFIER = (
    r"mrn|ssn|nhs|bsn|cpr|[ug]?uid|[perfi]id|ptid|identifier|identification|accession|barcode|pseudonym|"
    rf"{_OWNER} ?(?:ids?|no|nr|num|number|nummer|code|key)\d*|social security|medical record|^serial$|"
    r"(?:tele)?phone(?! use| time| hours)|^mobile$|fax|e ?mail|address|street|initials|"
    r"zip ?(?:code)?|post(?:al)? ?code|plz|"
    r"(?:sur|fore|first|last|full|given|family|middle|nick|user|file|patient|subject|vor|nach)name|nombre$|apellidos?|"
    r"(?<!drug )(?<!medication )(?<!device )(?<!site )(?<!group )(?<!diagnosis )(?<!treatment )names?|^(?:pre)?nom$"
)
_DATE = (
    rf"dates?\d*|date(?:time|num|of\w+)|{_EVENT}(?:date|dt)\w*|{_EVENT} dt|\w*datum|fecha|dob|yob|dod|birthday|born$|"
    rf"nacimiento|naissance|geburts(?:tag|jahr)|time ?stamp|(?:unix|posix) ?(?:time)?|(?:acq|acquisition) ?time|"
    rf"{_EVENT} ?(?:year|yr)|birth ?(?:month|day)|(?:year|month|day) ?(?:of)? ?{_EVENT}|^(?:year|birth)$|"
    r"(?:created|updated|recorded|modified) (?:at|on)|yyyymmdd"
)
_EITHER = re.compile(rf"(?<!\S)(?:{_IDENTIFIER}|{_DATE})(?!\S)")
_CHANNEL = re.compile(r"(?:fp|af|f|fc|ft|c|cp|tp|p|po|o)(?:z|\d\d?)|t[3-9]")
# The years 2000 to 2040 as a spreadsheet's and MATLAB's day numbers, and as Unix time in seconds and milliseconds.
_MOMENTS = ((36_526, 51_136), (730_486, 745_096), (9.46e8, 2.21e9), (9.46e11, 2.21e12))


def text_encoding(content: bytes, *code_pages: str) -> str | None:
    """The form of Unicode that ``content`` is in, or else the likeliest of ``code_pages``, by default cp1252.

    Returns None where it is text in none of them. Short tables are too easily mistaken to try more code pages.
    """
    # Nearly any bytes are valid UTF-16, but real text in it has zeros, as in each digit and line end.
    tried = [*(_WIDE if b"\0" in content[:1000] else ()), "utf_8", *(code_pages or ["cp1252"])]
    matches = from_bytes(content, cp_isolation=tried, threshold=_ANY_MESS, preemptive_behaviour=False)
    # They come best first, but by looks: a minus sign in UTF-8 looks better as three letters of cp1252.
    found = min(matches, key=lambda match: not match.encoding.startswith("utf"), default=None)
    return found.encoding if found is not None else None


def decode_text(content: bytes, *code_pages: str) -> str:
    """``content`` in its `text_encoding`, less any byte-order mark. Raises `UnicodeError` where it has none."""
    if (encoding := text_encoding(content, *code_pages)) is None:
        raise UnicodeError("it is not text")
    return content.decode(encoding).removeprefix("\ufeff")


def separator_of(lines: Sequence[str]) -> str:
    """The separator that splits most ``lines`` into the same number of cells.

    The standard library's `csv.Sniffer` gives up on a title above the header, and on rows that end early.
    """

    def agreement(separator: str) -> int:
        try:
            widths = Counter(len(cells) for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max("\t;|,", key=agreement)
    return " " if not agreement(best) and agreement(" ") > 0.9 * len(lines) else best


def escape_formulas(rows: pd.DataFrame) -> pd.DataFrame:
    """The table with an apostrophe before each header or text that a spreadsheet would run. Numbers are untouched."""
    safe = rows.set_axis(_defused(pd.Series(rows.columns, dtype="str")), axis="columns")
    for at, dtype in enumerate(rows.dtypes):
        if dtype.kind == "O":
            safe.isetitem(at, _defused(rows.iloc[:, at].astype("str")))
    return safe


def undefused(rows: pd.DataFrame) -> pd.DataFrame:
    """A table of text that was read back from such a file, without those apostrophes."""
    return rows.replace(f"^'(?={_FORMULA[1:]})", "", regex=True)


def csv_bytes(rows: pd.DataFrame) -> bytes:
    """A escape_formulas CSV file, with the byte-order mark from which Excel tells UTF-8."""
    return escape_formulas(rows).to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig")


def _defused(texts: pd.Series) -> pd.Series:
    return texts.mask(texts.str.contains(_FORMULA, na=False), "'" + texts)


def name_words(name: str) -> list[str]:
    """The words of a column's name in lower case: ``birthDate_num`` has birth, date and num."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.replace("#", " number ").casefold())


def names_identifier_or_date(name: str) -> bool:
    """Whether a column's name is that of an identifier, a person's name or address, or a date.

    ``mrn``, ``PatientID``, ``birth_date_num`` and ``Recording year`` are; ``birth_weight`` and ``caudate`` are not.
    """
    words = name_words(name)
    if any(word in BANDS or _CHANNEL.fullmatch(word) for word in words):  # as in ID_O1, an intrinsic dimension
        return False
    return any(re.fullmatch(r"ids?\d*", word) for word in words) or _EITHER.search(" ".join(words)) is not None


def holds_identifiers_or_dates(values: FloatArray, fewest: int = 10) -> bool:
    """Whether a column's numbers, one a person, are record numbers, years or dates. Under ``fewest`` show nothing."""
    values = values[np.isfinite(values)]
    if len(values) < max(1, fewest):
        return False
    low, high = values.min(), values.max()
    if any(first <= low and high <= last for first, last in _MOMENTS):
        return True
    if (values != np.round(values)).any():
        return False
    if (low >= 1900 and high <= 2100) or (low >= 19_000_101 and high <= 21_001_231):
        return True
    return bool(low >= 1000 and np.median(values) >= 10_000 and len(np.unique(values)) >= len(values) / 2)
