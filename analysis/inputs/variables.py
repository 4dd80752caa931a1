"""The lab's own variables: the tables' other columns, as numbers or categories for the store."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from analysis.core.identifiers import holds_identifiers_or_dates, name_words, names_identifier_or_date
from analysis.core.visits import natural_key
from analysis.core.wording import Caution, some
from analysis.inputs.false_features import repeated_columns
from analysis.inputs.missing_codes import code_notes
from analysis.inputs.tables.columns import USUAL_NAMES, is_bookkeeping, plain_name
from analysis.inputs.tables.labels import alike_labels, decoded, is_coded, levels_of, one_case, tidy_labels
from analysis.inputs.tables.numbers import read_number
from analysis.inputs.tables.people import variable_names
from analysis.models.screening import is_coded_score
from analysis.settings import Settings

_MOST_LEVELS = 50
_LONGEST_LEVEL = 60  # characters
_PROSE = {"note", "notes", "comment", "comments", "remark", "remarks", "description", "freetext", "memo", "bemerkung"}
_PEOPLE = {"doctor", "physician", "clinician", "neurologist", "technician", "examiner", "experimenter", "operator"}
_PEOPLE |= {"rater", "interviewer", "guardian", "caregiver", "contact"}
_QUANTITIES = {"vol", "volume", "icv", "tiv", "etiv", "income", "salary", "cost", "steps", "count", "ms", "duration"}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_IDENTIFYING = re.compile(
    rf"(?i)\d{{1,4}}[-/.]\d\d?[-/.]\d{{2,4}}|\b(?:19|20)\d\d[-/]\d\d\b|\b\d\d?/(?:19|20)\d\d\b|\b{_MONTH}\W+\d\d|"
    r"\d{5}|\S@\S|^(?:[a-z]:|~)?[/\\]\w|\w\.(?:edf|bdf|set|vhdr|fif|mat|csv|xlsx|pdf)\b|^(?:dr|prof|mrs?)\b\.? \w"
)


def lab_variables(
    rows: pd.DataFrame,
    attributes: pd.DataFrame,
    key: Mapping[str, Mapping[str, Any]],
    settings: Settings,
    notes: list[str],
) -> dict[str, pd.DataFrame]:
    """The tables ``variables``, ``variable_values`` and ``coded_values``.

    ``key`` has the columns' entries, by name in lower case.
    """
    vouched, scores = variable_names(settings), {name.casefold() for name in settings.attention.scores}
    numeric = attributes.select_dtypes("number")
    repeats = repeated_columns(numeric.to_numpy(float), rows)
    repeating = {numeric.columns[column]: reason for column, reason in repeats.items()}
    first = ~rows["subject_id"].duplicated()
    described, values, left_out, unread, alike = [], [], [], [], []
    missing = []
    for name, cells in attributes.loc[:, attributes.notna().any()].items():
        entry = key.get(name.casefold(), {})
        levels = {} if name.casefold() in scores else levels_of(entry)
        if cells.dtype.kind != "f":
            cells = one_case(tidy_labels(cells))
        if levels and is_coded(codes := _as_text(cells), levels) and not cells.isin(levels.values()).any():
            cells = decoded(codes, levels) if max(map(len, levels.values())) <= _LONGEST_LEVEL else codes
        numbers = cells if cells.dtype.kind == "f" else None if levels else _mostly_numbers(cells)
        if name.casefold() not in vouched:
            people = rows.loc[cells.notna(), "subject_id"].nunique()
            if why := (
                _why_not_by_name(name, cells)
                or repeating.get(name)
                or (_why_no_category(name, cells, people, levels) if numbers is None else None)
                or (_why_no_number(name, numbers[first], entry) if numbers is not None else None)
            ):
                left_out.append(f"{name} ({why})")
                continue
        own = pd.DataFrame({"recording_id": rows["recording_id"], "variable": name})
        if numbers is None:
            order = _in_order(cells, levels)
            alike += alike_labels(order)
            own = own.assign(category=cells, category_rank=cells.map({level: n for n, level in enumerate(order, 1)}))
            values.append(own[cells.notna()])
        else:
            if cells.dtype.kind != "f" and len(text := cells[numbers.isna()].dropna()):
                unread.append(f'"{text.iloc[0]}" in {name}')
            finite = numbers.where(np.isfinite(numbers))
            if (coded := is_coded_score(finite.to_numpy(float))).any():
                missing.append(own.assign(code=numbers)[coded])
            values.append(own.assign(number=numbers)[finite.notna() & ~coded])
        about = [text if isinstance(text := entry.get(field), str) else None for field in ("Description", "Units")]
        described.append((name, "category" if numbers is None else "number", *about))
    if left_out:
        notes.append(f"Not stored as variables: {some(left_out, 8)}. To keep one, list it under [columns] variables.")
    if unread:
        notes.append(f"Text among a variable's numbers counts as missing: {some(unread)}.")
    if alike:
        notes.append(Caution(f"These labels are nearly the same, and count as different categories: {some(alike)}."))
    if not described:
        return {}
    tables = {
        "variables": pd.DataFrame(described, columns=["variable", "kind", "description", "unit"]),
        "variable_values": pd.concat(values, ignore_index=True),
    }
    if missing:
        tables["coded_values"] = pd.concat(missing, ignore_index=True)
        notes += code_notes(tables["coded_values"], "variable")
    return tables


def without_codes(attributes: pd.DataFrame, rows: pd.DataFrame, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """``attributes`` without the cells that `lab_variables` found to be codes, so that stages see what pages do."""
    if "coded_values" not in tables:
        return attributes
    attributes = attributes.copy()
    for name, coded in tables["coded_values"].groupby("variable"):
        attributes[name] = attributes[name].mask(rows["recording_id"].isin(coded["recording_id"]).to_numpy())
    return attributes


def _as_text(cells: pd.Series) -> pd.Series:
    return cells.map("{:.15g}".format, na_action="ignore").astype("str") if cells.dtype.kind == "f" else cells


def _mostly_numbers(cells: pd.Series) -> pd.Series | None:
    """A score with the odd remark in it, such as "refused", is a number. A few grades such as 1, 2, 3a are not."""
    distinct = cells.dropna().unique()
    decimal = "." if any(re.search(r"\d\.\d", text) for text in distinct) else ","
    numbers = cells.map({text: read_number(text, decimal) for text in distinct}).astype(float)
    return numbers if numbers.nunique() > 5 and numbers.count() >= 0.75 * cells.count() else None


def _why_not_by_name(name: str, cells: pd.Series) -> str | None:
    if names_identifier_or_date(name) or (plain_name(name) in USUAL_NAMES["participant"] and cells.nunique() > 2):
        return "an identifier, name or date"
    return "bookkeeping" if is_bookkeeping(name) else None


def _why_no_category(name: str, cells: pd.Series, people: int, levels: Mapping[str, str]) -> str | None:
    words, found = set(name_words(name)), cells.dropna().unique()
    if words & _PEOPLE and not set(map(str.casefold, found)) <= {"yes", "no", "y", "n", "true", "false"}:
        return "names"
    if any(map(_IDENTIFYING.search, found)):
        return "dates or identifiers"
    # People share a category. Values that are each someone's own are names, codes or remarks.
    shared = len(found) <= min(_MOST_LEVELS, max(2, people / 2, 3 * (len(found) < people)))
    if levels and len(found) <= _MOST_LEVELS and (shared or len(found) <= 10):
        return None
    return None if shared and not words & _PROSE and max(map(len, found)) <= _LONGEST_LEVEL else "free text"


def _why_no_number(name: str, numbers: pd.Series, entry: Mapping[str, Any]) -> str | None:
    is_quantity = "Units" in entry or _QUANTITIES.intersection(name_words(name))
    return "dates or identifiers" if not is_quantity and holds_identifiers_or_dates(numbers.to_numpy(), 1) else None


def _in_order(cells: pd.Series, levels: Mapping[str, str]) -> list[str]:
    """Categories in the order of their key, then by name."""
    listed = {text.casefold(): place for place, pair in enumerate(levels.items()) for text in pair}
    return sorted(
        cells.dropna().unique(), key=lambda text: (listed.get(text.casefold(), len(levels)), natural_key(text))
    )
