"""Numbers, ages, sexes, dates and labels as people write them. Each reader takes a column of text, by row number."""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dateutil import parser

from eegcohort.core.arrays import FloatArray
from eegcohort.core.errors import InputError
from eegcohort.core.notes import count, some, warning
from eegcohort.core.text import name_words
from eegcohort.io.tables.columns import plain_name
from eegcohort.io.tables.files import TableFile

NO_VALUE = frozenset({"-", "--", "–", "—", ".", "?", "none", "missing", "unknown", "nd", "n.d."})
_FAILED = frozenset({"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"})  # a spreadsheet's own infinities
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?|nan)", re.ASCII)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_SAMPLE_CELLS = 20_000
MAX_AGE = 125
_PER_YEAR = {"y": 1.0, "m": 12.0, "w": 365.25 / 7, "d": 365.25}
_AMOUNT = r"(\d+(?:[.,]\d+)?)"
_AGE_UNIT = re.compile(r"(?<=[\d+])\s*(y(?:ears?|rs?|o|\.o\.)?|m(?:onths?|os?)?|w(?:eeks?|ks?)?|d(?:ays?)?)\.?$")
_TIME_WORD = r"y(?:ea)?rs?|months?|mos?|w(?:ee)?ks?|days?"
_UNIT_NAMES = {"y": "years", "m": "months", "w": "weeks", "d": "days"}
# A unit follows "age" or "in", or ends the name. One beside a number, as in "12 month follow-up", is an occasion.
_COLUMN_UNIT = re.compile(
    rf"(?:^|age ?(?:in)? ?|\bin )({_TIME_WORD})\b(?! \d| follow| visit)|(?<!\d) "
    r"(years|months|weeks|days|yrs?|mos?|wks?)$"
)
_AGE_RANGE = re.compile(rf"[\[(]?{_AMOUNT}\s*(?:-|–|—|to)\s*{_AMOUNT}[\])]?")
_AGE_BOUND = re.compile(rf"{_AMOUNT}\s*\+|(?:>=?|≥)\s*{_AMOUNT}")
_SEXES = dict.fromkeys(("f", "w", "female", "woman", "women", "girl", "weiblich", "femme", "mujer", "femenino"), "F")
_SEXES |= dict.fromkeys(("m", "male", "man", "men", "boy", "männlich", "homme", "hombre", "masculino"), "M")
_NEITHER = NO_VALUE | {"u", "unk", "o", "other", "x", "d", "diverse", "non-binary", "nonbinary", "prefer not to say"}
_NUMBER_WORDS = {"zero": "0", "one": "1", "two": "2"}
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(?:[t ].*)?|(\d{4})(\d\d)(\d\d)(?:t.*)?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})[-/.] ?(\d{4}|\d\d)(?:,? .*)?")

_NO_ANSWER = re.compile(
    r"(?:user |system )?missing(?: \w+)?|unknown|refused|no (?:answer|data|response)|do(?:n.?t| not) know|n/?a|"
    r"not (?:applicable|available|assessed|answered|recorded|measured|done|known)|fehlend|keine angabe"
)


def read_number(text: str, decimal: str) -> float | None:
    """The number that ``text`` spells with this decimal mark, NaN for a word for "no value", else None."""
    text = _bare(text)
    if text in NO_VALUE or text in _FAILED:
        return np.nan if text in NO_VALUE else np.inf
    whole, mark, fraction = text.partition(decimal)
    if _GROUPED[_OTHER[decimal]].fullmatch(whole):
        text = whole.replace(_OTHER[decimal], "") + mark + fraction
    text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def _bare(text: str) -> str:
    """``text`` without a percent sign, or the spaces and apostrophes that group digits."""
    text = text.lower().replace("−", "-").removesuffix("%").strip()
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", text)


def _shown_mark(cells: list[str]) -> str | None:
    """The decimal mark of most cells that can be read only one way."""
    votes = dict.fromkeys(".,", 0)
    for text in map(_bare, cells):
        if match := re.fullmatch(r"[-+]?(?:\d+[.,])*\d*([.,])\d+(e[-+]?\d+)?", text):
            mark = match.group(1)
            if not _GROUPED[mark].fullmatch(text):
                votes[mark] += text.count(mark) == 1
            elif text.count(mark) > 1:
                votes[_OTHER[mark]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


@dataclass
class NumberReader:
    """Reads a table's columns as numbers. ``decimal`` is the mark that the settings give, if any."""

    table: TableFile
    decimal: str | None

    def column(self, name: str) -> FloatArray | None:
        """The column's values, or None where it is mostly text. Text among numbers is an error."""
        values, unread = self.attempt(name)
        if len(unread) >= max(1, int(np.count_nonzero(~np.isnan(values)))):
            return None
        return self.required(name) if len(unread) else values

    def required(self, name: str) -> FloatArray:
        """The values of a column that must hold numbers."""
        values, unread = self.attempt(name)
        if len(unread):
            raise InputError(
                f'{self.table.name}, row {unread.index[0]}: {name} "{unread.iloc[0]}" is not a number. '
                "Give a number or leave the cell empty, or list the column under [columns] ignore."
            )
        return values

    def matrix(self, columns: list[str]) -> tuple[list[str], FloatArray]:
        """Those of the columns that hold numbers, and their values, in which an infinity is missing."""
        matrix = np.empty((len(self.table.cells), len(columns)), order="F")
        names: list[str] = []
        infinite = []
        for column in columns:
            values = self.column(column)
            if values is None or np.isnan(values).all():
                continue
            infinite += [f"{column} in row {row}" for row in self.table.cells.index[np.isinf(values)]]
            matrix[:, len(names)] = np.where(np.isinf(values), np.nan, values)
            names.append(column)
        if infinite:
            note = f"{self.table.name}: infinite values and spreadsheet errors count as missing: {some(infinite)}."
            self.table.notes.append(note)
        return names, matrix[:, : len(names)]

    def attempt(self, name: str) -> tuple[FloatArray, pd.Series]:
        """The column's values, and the cells that are not numbers."""
        cells = self.table.cells[name]
        if cells.dtype.kind == "f":
            return cells.to_numpy(), cells[:0]
        try:
            if self.decimal_of_table != ",":
                return _cast(cells), cells[:0]
            if not cells.str.contains(".", regex=False).any():
                return _cast(cells.str.replace(",", ".")), cells[:0]
        except pa.ArrowInvalid:
            pass
        decimal = self.mark(name)
        read = {text: read_number(text, decimal) for text in cells.dropna().unique()}
        unread = cells[cells.isin([text for text, number in read.items() if number is None])]
        return cells.map(read).to_numpy(float), unread

    def mark(self, name: str) -> str:
        """The column's decimal mark. It is an error where a value depends on it, and nothing shows it."""
        cells = self.table.text(name).dropna().drop_duplicates()
        if shown := self.decimal or _shown_mark(cells.head(_SAMPLE_CELLS).tolist()):
            return shown
        for row, text in cells.items():
            for mark in ",.":
                # A point is a decimal point unless the table says otherwise; a comma needs the table's word.
                if _GROUPED[mark].fullmatch(_bare(text)) and self.decimal_of_table == (None if mark == "," else ","):
                    raise InputError(
                        f'{self.table.name}, row {row}: {name} "{text}" may hold a decimal mark or a thousands '
                        'separator. Set [tables] decimal = "," or ".".'
                    )
        return self.decimal_of_table or "."

    @cached_property
    def decimal_of_table(self) -> str | None:
        """The mark that the settings give, or that the table's numbers show."""
        cells = self.table.cells
        columns = [name for name in cells.columns[:: max(1, cells.shape[1] // 200)] if cells[name].dtype.kind != "f"]
        rows = _SAMPLE_CELLS // max(1, len(columns))
        return self.decimal or _shown_mark([text for name in columns for text in cells[name].head(rows).dropna()])


def _cast(cells: pd.Series) -> FloatArray:
    return np.asarray(pa.array(cells).cast(pa.float64()), dtype=float)


def age_unit(column: str, entry: Mapping[str, Any], place: str, notes: list[str]) -> str:
    """The unit of a column of ages: by its key's Units, else by its name, else by its key's description."""
    entry = {key.capitalize(): text for key, text in entry.items()}
    if plain_name(column) == "interviewage":  # the NIMH Data Archive's
        entry.setdefault("Units", "months")
    texts = (str(entry.get("Units", "")), column, str(entry.get("Description", "")))
    for text in (" ".join(re.findall(r"[^\W\d_]+|\d+", " ".join(name_words(text)))) for text in texts):
        units = {_UNIT_NAMES[(found[1] or found[2])[0]] for found in _COLUMN_UNIT.finditer(text)}
        if len(units) == 1:
            return units.pop()
    stated = texts[:2] if re.search(r"(?i)year|\by\b", f"{texts[0]} {texts[2]}") else texts
    if re.search(
        r"(?i)month|week|(?<!birth)days?\b(?! of)|(?<![a-z])(?:[mwd]|mths?|monate?|mois|meses|wochen|tage)\b",
        " ".join(stated),
    ):
        text = f'{place}: the ages in "{column}" are taken as years. If they are not, set columns.age_unit.'
        notes.append(warning("unit_guessed", text))
    return "years"


def read_ages(cells: pd.Series, place: str, decimal: str, unit: str, notes: list[str]) -> pd.Series:
    """Years. ``unit`` is that of the cells that name none."""
    if unit != "years":
        notes.append(f"{place}: ages are in {unit}, and were converted to years.")
    years: dict[str, float] = {}
    ranges: list[str] = []
    bounds: list[str] = []
    for row, cell in cells.dropna().drop_duplicates().items():
        text, per_year = cell.lower(), _PER_YEAR[unit[0]]
        if own_unit := _AGE_UNIT.search(text):
            text, per_year = text[: own_unit.start()], _PER_YEAR[own_unit.group(1)[0]]
        if match := _AGE_RANGE.fullmatch(text) or _AGE_BOUND.fullmatch(text):
            ends = [float(end.replace(",", ".")) for end in match.groups() if end]
            (ranges if len(ends) == 2 else bounds).append(cell)
            number = sum(ends) / len(ends) if ends == sorted(ends) else None
        else:
            number = read_number(text, decimal)
        if number is None or number < 0 or number / per_year > MAX_AGE:
            problem = "is not a number" if number is None else f"is not between 0 and {MAX_AGE} years"
            raise InputError(
                f'{place}, row {row}: age "{cell}" {problem}. Give years, such as 20 or 20.5, or leave the cell empty.'
            )
        years[cell] = number / per_year
    if ranges:
        notes.append(f'{place}: an age range such as "{ranges[0]}" counts as its midpoint.')
    if bounds:
        notes.append(f'{place}: an open age such as "{bounds[0]}" counts as its lower end.')
    return cells.map(years).astype(float)


def is_smooth(values: FloatArray) -> bool:
    """Whether each value resembles the last. Independent ones differ from their neighbours by twice their variance."""
    values = values[np.abs(values) < 1e100]
    return len(values) > 1 and bool(np.mean(np.diff(values) ** 2) < 1.2 * values.var())


def code_of(text: str) -> str:
    """One spelling for a category's code: ``1``, ``1.0`` and ``one`` are the same."""
    text = re.sub(r"^(\d+)[.,]0+$", r"\1", unicodedata.normalize("NFKC", text).strip().casefold())
    return _NUMBER_WORDS.get(text, text)


def read_sexes(cells: pd.Series, place: str, key: Mapping[str, str], notes: list[str]) -> pd.Series:
    """F, M or NaN. ``key`` says what codes mean; a code without one is never guessed."""
    codes = cells.map(code_of, na_action="ignore")
    found = set(codes.dropna())
    known = dict(_SEXES)
    # Beside H or V, an M may stand for mujer.
    if found & {"h", "v"} and "f" not in found:
        del known["m"]
    known |= {code_of(code): _SEXES[word] for code, meaning in key.items() if (word := code_of(meaning)) in _SEXES}
    if unknown := sorted(found - set(known) - _NEITHER - {code_of(code) for code in key}):
        example = ", ".join(f'"{code}" = "…"' for code in unknown[:2])
        notes.append(
            warning(
                "sex_coded",
                f"{place}: sex is coded as {some(unknown)} in {count(codes.isin(unknown).sum(), 'row')}, with no key, "
                f"so it stays unknown there. To map it, set [columns] sex_codes = {{ {example} }} with F or M for each "
                "code.",
            )
        )
    if neither := sorted(found - set(known) - set(unknown)):
        rows = count(codes.isin(neither).sum(), "row")
        notes.append(f"{place}: sex is {some(neither)} in {rows}, and counts as unknown.")
    return codes.map(known).astype("str")


def read_dates(cells: pd.Series, place: str, order: str | None) -> pd.Series:
    """Days, without their times. ``order`` is the setting for dates that end in the year."""
    distinct = cells.dropna().drop_duplicates()
    day_first = (order or _shown_order(distinct, place)) == "day-first"
    days = {}
    for row, cell in distinct.items():
        try:
            days[cell] = np.datetime64("NaT") if cell.lower() in NO_VALUE else np.datetime64(_day(cell, day_first))
        except (ValueError, OverflowError):
            raise InputError(
                f'{place}, row {row}: date "{cell}" is not a day of the calendar. Write it as 2024-01-31, leave the '
                "cell empty, or list the column under [columns] ignore."
            ) from None
    return pd.Series([days.get(cell) for cell in cells], cells.index, dtype="datetime64[s]")


def _shown_order(distinct: pd.Series, place: str) -> str:
    parts = {row: match for row, cell in distinct.items() if (match := _YEAR_LAST.fullmatch(cell))}
    if any(int(match[1]) > 12 for match in parts.values()):
        return "day-first"
    if any(int(match[3]) > 12 for match in parts.values()):
        return "month-first"
    for row, match in parts.items():
        if match[2] != "." and int(match[1]) != int(match[3]):
            raise InputError(
                f'{place}, row {row}: date "{match[0]}" may start with the day or the month. '
                'Set [tables] date_order = "day-first" or "month-first".'
            )
    return "day-first"


def _day(cell: str, day_first: bool) -> datetime.date:
    text = cell.lower()
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in match.groups() if part)
        return datetime.date(year, month, day)
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])  # type: ignore[assignment]
        return datetime.datetime.strptime(f"{day} {month} {match[4]}", f"%d %m %{'yY'[len(match[4]) == 4]}").date()
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):  # a spreadsheet's day number
        return datetime.date(1899, 12, 30) + datetime.timedelta(int(text[:5]))
    # Two different defaults show whether the text names all of day, month and year.
    first, second = (
        parser.parse(text, default=datetime.datetime(year, number, number), dayfirst=True, ignoretz=True).date()
        for year, number in ((2000, 1), (2004, 3))
    )
    if first != second or not re.search("[a-z]{3}", text):
        raise ValueError(text)
    return first


def levels_of(entry: Mapping[str, Any]) -> dict[str, str]:
    """The meaning of each code, from a column's entry in a key."""
    levels = entry.get("Levels")
    if not isinstance(levels, dict):
        return {}
    meanings = {code: level.get("Description") if isinstance(level, dict) else level for code, level in levels.items()}
    return {code: meaning.strip() for code, meaning in meanings.items() if isinstance(meaning, str) and meaning.strip()}


def means_no_answer(meaning: str) -> bool:
    """Whether a code's label says that there is no value, as in 999 = "missing"."""
    return _NO_ANSWER.fullmatch(meaning.casefold()) is not None


def is_coded(cells: pd.Series, levels: Mapping[str, str]) -> bool:
    """Whether the cells are codes of categories. A scale with labels at its ends only is a number."""
    found = set(map(code_of, cells.dropna().unique()))
    return len(levels) > 1 and len(found & set(map(code_of, levels))) > 2 / 3 * len(found)


def decoded(cells: pd.Series, levels: Mapping[str, str]) -> pd.Series:
    """Each code's meaning, or the code itself where it has none."""
    meanings = {code_of(code): meaning for code, meaning in levels.items()}
    return cells.map({cell: meanings.get(code_of(cell), cell) for cell in cells.dropna().unique()}).astype("str")


def tidy_labels(cells: pd.Series) -> pd.Series:
    """Labels without what spreadsheets add: ``="007"`` is 007, and 7.0 is 7. An accent is one character."""
    bare = {
        text: " ".join(re.sub(r'^="(.*)"$|^(\d+)[.,]0$', r"\1\2", unicodedata.normalize("NFC", text)).split())
        for text in cells.dropna().unique()
    }
    return cells.map(bare).astype("str")


def one_case(cells: pd.Series) -> pd.Series:
    """Labels that differ only in letter case, in their most frequent spelling."""
    spellings = cells.value_counts().index
    usual = {text.casefold(): text for text in spellings[::-1]}
    return cells.map({text: usual[text.casefold()] for text in spellings}).astype("str")


def alike_labels(labels: Iterable[str]) -> list[str]:
    """Each set of labels that differ only in punctuation, spaces, accents or character width, in words."""
    spellings = defaultdict(list)
    for label in dict.fromkeys(labels):
        text = unicodedata.normalize("NFKD", label).casefold()
        # A sign, as in APOE4+ and <65, and a break between numbers, as in 1.5, carry meaning.
        spellings["".join(re.findall(r"[^\W_]|[+<>≤≥]|^-(?=\d)|(?<=\d)[\W_](?=\d)", text)) or label].append(label)
    return [" and ".join(f'"{label}"' for label in alike) for alike in spellings.values() if len(alike) > 1]
