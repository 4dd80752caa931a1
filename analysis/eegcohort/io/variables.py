"""What a table's numbers are: features, the lab's own variables, repeats of an age or an ID, or missing-value codes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eegcohort.core.arrays import BoolArray, FloatArray
from eegcohort.core.notes import count, some, warning
from eegcohort.core.study_design import natural_key
from eegcohort.core.text import holds_identifiers_or_dates, name_words, names_identifier_or_date
from eegcohort.io.tables.cells import alike_labels, decoded, is_coded, levels_of, one_case, read_number, tidy_labels
from eegcohort.io.tables.columns import USUAL_NAMES, is_bookkeeping, plain_name
from eegcohort.io.tables.identities import Part
from eegcohort.io.tables.people import variable_names
from eegcohort.settings.study import Settings
from eegcohort.stats.blocks import feature_blocks
from eegcohort.stats.screening import CODE_COLUMNS, NO_CODES, is_code, is_coded_score, screen_features

_MOST_LEVELS = 50
_LATERALITY = re.compile(r"(?i)handed|laterality|edinburgh|(?<![a-z])ehi(?![a-z])")
_LONGEST_LEVEL = 60  # characters
_PROSE = {"note", "notes", "comment", "comments", "remark", "remarks", "description", "freetext", "memo", "bemerkung"}
_PEOPLE = {"doctor", "physician", "clinician", "neurologist", "technician", "examiner", "experimenter", "operator"}
_PEOPLE |= {"rater", "interviewer", "guardian", "caregiver", "contact"}
_BATCHES = {"device", "amplifier", "amp", "cap", "net", "headset", "operator", "technician", "experimenter", "examiner"}
_QUANTITIES = {"vol", "volume", "icv", "tiv", "etiv", "income", "salary", "cost", "steps", "count", "ms", "duration"}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_IDENTIFYING = re.compile(
    rf"(?i)\d{{1,4}}[-/.]\d\d?[-/.]\d{{2,4}}|\b(?:19|20)\d\d[-/]\d\d\b|\b\d\d?/(?:19|20)\d\d\b|\b{_MONTH}\W+\d\d|"
    r"\d{5}|\S@\S|^(?:[a-z]:|~)?[/\\]\w|\w\.(?:edf|bdf|set|vhdr|fif|mat|csv|xlsx|pdf)\b|^(?:dr|prof|mrs?)\b\.? \w"
)
_FEWEST = 12  # distinct values; chance puts so many in one order once in 240 million times
_UNITS_A_YEAR = np.array([1, 12, 365.25 / 7, 365.25])
_SCREENED_ROWS = 1000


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
                if not (batch := _BATCHES.intersection(name_words(name))) or cells.nunique() > people / 2:
                    left_out.append(f"{name} ({why})")
                    continue
                # Who or what recorded is a batch to adjust for, so it stays, without the names or serial numbers.
                numbered = {cell: f"{min(batch)} {n}" for n, cell in enumerate(cells.dropna().unique(), 1)}
                cells, numbers, levels = cells.map(numbered).astype("str"), None, {}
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
            if (coded := _coded_scores(name, finite.to_numpy(float), settings.tables.missing_codes)).any():
                missing.append(own.assign(code=numbers)[coded])
            values.append(own.assign(number=numbers)[finite.notna() & ~coded])
        about = [text if isinstance(text := entry.get(field), str) else None for field in ("Description", "Units")]
        described.append((name, "category" if numbers is None else "number", *about))
    if left_out:
        notes.append(f"Not stored as variables: {some(left_out, 8)}. To keep one, list it under [columns] variables.")
    if unread:
        notes.append(f"Text among a variable's numbers counts as missing: {some(unread)}.")
    if alike:
        notes.append(
            warning(
                "labels_alike", f"These labels are nearly the same, and count as different categories: {some(alike)}."
            )
        )
    if not described:
        return {}
    tables = {
        "variables": pd.DataFrame(described, columns=["variable", "kind", "description", "unit"]),
        "variable_values": pd.concat(values, ignore_index=True),
    }
    if missing:
        tables["coded_values"] = pd.concat(missing, ignore_index=True)
        people = tables["coded_values"]["recording_id"].map(rows.set_index("recording_id")["subject_id"])
        notes += code_notes(
            tables["coded_values"].assign(recording_id=people), settings.tables.missing_codes, "variable"
        )
    return tables


def _coded_scores(name: str, values: FloatArray, given: Sequence[float] | None) -> BoolArray:
    """Which of a variable's values are missing-value codes: those ``given`` in the settings, or else those found."""
    if given is not None:
        return np.isin(values, given)
    coded = is_coded_score(values)
    # A laterality quotient runs from -1 or -100, and most samples have few people on its negative side.
    return coded & (np.abs(values) > np.fmax.reduce(values[~coded], initial=0)) if _LATERALITY.search(name) else coded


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


def drop_false_features(part: Part, rows: pd.DataFrame, settings: Settings) -> list[int]:
    """Take such columns out of a feature table, whose ``rows`` are complete. Returns the rows left with no value."""
    if part.features is None or part.values is None:
        return []
    names, values = part.features["feature"], part.values
    reasons = repeated_columns(values, rows)
    placed = (part.features["channel"].notna() | part.features["band"].notna()).to_numpy()
    first = np.flatnonzero(~rows["subject_id"].duplicated())
    sample = values[first[:50]]
    large = np.flatnonzero(~placed & ~(np.abs(sample) < 1000).any(axis=0))
    coded = [int(column) for column in large if holds_identifiers_or_dates(values[first, column])]
    # Where most columns are large whole numbers, that is the table's unit.
    if len(coded) <= max(3, len(names) / 2):
        reasons = dict.fromkeys(coded, "looks like an ID or a date") | reasons
    vouched = {name.casefold() for name in settings.columns.features}
    reasons = {column: reason for column, reason in reasons.items() if names[column].casefold() not in vouched}
    if not reasons:
        return []
    listed = some((f"{names[column]} {reason}" for column, reason in sorted(reasons.items())), 6)
    if len(reasons) == len(names):
        part.notes.append(
            warning("no_measurement", f"{part.path.name}: no column may be a measurement: {listed}. Check the table.")
        )
        return []
    part.notes.append(f"{part.path.name}: not features, by their values: {listed}. columns.features overrules this.")
    kept = [column for column in range(len(names)) if column not in reasons]
    part.features, part.values = part.features.iloc[kept].reset_index(drop=True), np.asfortranarray(values[:, kept])
    return list(rows.index[np.isnan(part.values).all(axis=1)])


def repeated_columns(values: FloatArray, rows: pd.DataFrame) -> dict[int, str]:
    """What each column of ``values`` repeats, if it is the age, the ID, the date or the row's number."""
    ids = [digits[-1][-15:] if (digits := re.findall(r"[0-9]+", text)) else np.nan for text in rows["subject_id"]]
    known = {
        "numbers the rows": np.arange(len(rows), dtype=float),
        "repeats the ID": np.array(ids, dtype=float),
        "repeats the date": (rows["date"] - pd.Timestamp("2000-01-01")).dt.days.to_numpy(float) / 365.25,
        "repeats the age": rows["age"].to_numpy(float),
    }
    return {
        int(column): reason
        for reason, original in known.items()
        for column in np.flatnonzero(_moves_with(values, original))
        if _repeats(values[:, column], original, is_time=reason.endswith(("age", "date")))
    }


def _moves_with(values: FloatArray, original: FloatArray) -> BoolArray:
    """A quick screen: columns that nearly always rise, or fall, from the lower half of ``original`` to the upper."""
    order = np.argsort(original)[: np.count_nonzero(~np.isnan(original))]
    order = order[:: len(order) // _SCREENED_ROWS + 1]
    half = len(order) // 2
    lower, upper = values[order[:half]], values[order[half : 2 * half]]
    rises, falls = (upper > lower).sum(axis=0), (upper < lower).sum(axis=0)
    compared = (~np.isnan(upper + lower)).sum(axis=0)
    # A column that only one half has, as in a table of several sites, is looked at whole.
    return (np.abs(rises - falls) >= 0.7 * (rises + falls)) & ((rises + falls > 0) | (compared == 0)) & (half > 1)


def _repeats(column: FloatArray, original: FloatArray, is_time: bool) -> bool:
    both = np.isfinite(column + original)
    column, original = column[both], original[both]
    distinct = min(len(np.unique(column)), len(np.unique(original)))
    if distinct < 5:
        return False
    if is_time and np.ptp(original) >= 4:
        # In years, months, weeks or days, rounded or at another moment, or counted back as a year of birth is.
        for years in (sign * column / unit for sign in (1, -1) for unit in _UNITS_A_YEAR):
            off = years - original
            mismatch = np.quantile(np.abs(off - np.median(off)), 0.9)
            copied = abs(np.median(off)) <= 1 and mismatch <= 0.5
            if copied or (distinct >= _FEWEST and mismatch <= 0.25 * original.std()):
                return True
    if distinct < _FEWEST:
        return False
    if not is_time:
        return bool((column == np.round(column)).all() and _rank_correlation(column, original) > 0.9999)
    return abs(_rank_correlation(column, original)) >= 0.998


def _rank_correlation(one: FloatArray, other: FloatArray) -> float:
    return float(np.corrcoef(pd.Series(one).rank(), pd.Series(other).rank())[0, 1])


class Screened(NamedTuple):
    """The ``features`` table with its decisions, the values without their codes, and the ``coded_values`` table."""

    features: pd.DataFrame
    raw: FloatArray
    coded: pd.DataFrame


def screen_values(
    recordings: pd.DataFrame,
    features: pd.DataFrame,
    raw: FloatArray,
    reference: pd.DataFrame | None = None,
    given: Sequence[float] | None = None,
) -> Screened:
    """Take the codes out of ``raw``: those ``given`` in the settings, or else those that `code_limits` finds.

    When scoring, what the ``reference``'s features table has decided holds.
    """
    known = pd.DataFrame(index=features["feature"], columns=[*CODE_COLUMNS, "two_part"], dtype=float)
    if reference is not None:
        known = reference.set_index("feature")[known.columns].astype(float).reindex(known.index)
    if given is not None:
        known[CODE_COLUMNS] = NO_CODES
    listed = np.isin(raw, given) if given else None
    sites = pd.factorize(recordings["site"])[0]
    decided = screen_features(raw if listed is None else np.where(listed, np.nan, raw), sites, known)
    limits = decided[CODE_COLUMNS].to_numpy(float).T
    blocks = feature_blocks(*raw.shape)
    cells = [np.argwhere(is_code(raw[:, at], limits[:, at])) + np.array([0, at.start]) for at in blocks]
    rows, columns = np.concatenate([np.empty((0, 2), int), *cells] if listed is None else [np.argwhere(listed)]).T
    coded = {
        "recording_id": recordings["recording_id"].to_numpy()[rows],
        "feature": features["feature"].to_numpy()[columns],
        "code": raw[rows, columns] + 0.0,
    }
    if len(rows):
        raw = raw.copy(order="F")
        raw[rows, columns] = np.nan
    return Screened(features.assign(**{name: decided[name].to_numpy() for name in decided}), raw, pd.DataFrame(coded))


def code_notes(coded: pd.DataFrame, given: Sequence[float] | None, column: str = "feature") -> list[str]:
    """A note on these rows of ``coded_values``. It warns of small codes that were not ``given``."""
    if coded.empty:
        return []
    text = (
        f"Missing-value codes ({_codes(coded)}) in {count(len(coded), 'cell')} are taken as missing: "
        f"{some(coded[column].unique())}, of {some(coded['recording_id'].unique())}. The table coded_values lists them."
    )
    if given is None and (coded["code"].abs() < 100).any():
        return [
            warning(
                "missing_codes",
                f"{text} If any is a real value, list the true codes as tables.missing_codes.",
                features=coded[column] if column == "feature" else (),
            )
        ]
    return [text]


def recording_code_notes(coded: pd.DataFrame) -> pd.DataFrame:
    """Rows of ``recording_notes`` that name the features in which each recording had a code."""
    notes = [
        (name, "inputs", f"{_codes(own)} is taken as missing in {some(own['feature'], 20)}.")
        for name, own in coded.groupby("recording_id", sort=False)
    ]
    return pd.DataFrame(notes, columns=["recording_id", "stage", "note"])


def _codes(coded: pd.DataFrame) -> str:
    return some(f"{code:.10g}" for code in np.unique(coded["code"]))
