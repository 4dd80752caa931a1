"""Tables with several rows a visit: which rows belong together, and a long table as a wide one."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from eegcohort.core.arrays import FloatArray, IntArray
from eegcohort.core.conditions import opposite
from eegcohort.core.errors import InputError, RecordingError
from eegcohort.core.notes import count, some, warning
from eegcohort.core.text import names_identifier_or_date
from eegcohort.io.channels import standard_name
from eegcohort.io.conditions import named_states
from eegcohort.io.tables.cells import NumberReader, alike_labels, one_case, tidy_labels
from eegcohort.io.tables.columns import SPECTRUM_NAMES, assign_roles, is_band, is_bookkeeping, plain_name
from eegcohort.io.tables.files import SHEET, TableFile, check_size
from eegcohort.io.tables.identities import Holds
from eegcohort.io.tables.people import Described, variable_names
from eegcohort.settings.study import Settings

# What a naming column may hold, in the order of the parts of a feature's name.
_KINDS = {
    "measure": r"(measure|metric|feature|variable|parameter)(name|type)?",
    "other": r"$^",
    "band": r"(freq(uency)?)?band(name)?|rhythm",
    "region": r"roi|region|lobe|hemisphere|component|microstate|class|cluster|network",
    "channel": rf"({'|'.join(SPECTRUM_NAMES['channel'])}|sensor|lead)[12ab]?",
}
# These number repeats of one measurement: run 1 of one person has nothing to do with run 1 of another.
_REPEATS = re.compile(r"(run|epoch|trial|rep|repeat|repetition|replicate|recording)(id|no|nr|num|number|index|idx)?")
_VALUE = re.compile(r"(feature|measure|metric)?val(ues?)?|wert|valor|valeur")
_SAMPLE = re.compile(r"t|(time|sample)(s|ms|sec|stamp|point|index|num|number)?")
_MOST_TIMES = 50
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "median", "sd", "std", "min", "max"}
_CONDITION_COLUMNS = {"condition", "task", "eyes", "eyestate", "state", SHEET}


def widen(described: Described, settings: Settings) -> Described:
    """The table with a row a visit and a column a feature. One that is not long comes back as it is."""
    table = described.table
    described = _without_false_roles(described, settings)
    visit = visit_numbers(described, by_person=True)
    visits = int(visit.max()) + 1
    varying = varying_columns(table, described.others, visit) if visits <= 0.75 * len(visit) else []
    numeric = {column for column in varying if described.holds_numbers(column)}
    naming = _naming_columns(described, visit, varying, numeric)
    if not naming:
        return replace(described, varying=varying)
    reserved = variable_names(settings)
    candidates = [
        column
        for column in (varying or described.others)
        if column not in naming and column.casefold() not in reserved and _may_be_value(described, column)
    ]
    measured = (
        [column for column in candidates if _VALUE.fullmatch(plain_name(column))]
        or [column for column in candidates if visits == 1 or not _is_label(table, column, visit, numeric=True)]
        or candidates
    )
    kinds = {column: _kind(table, column) for column in naming}
    # Many columns of numbers beside "phase" or "time" are a wide table whose visits were not recognised.
    if not measured or (len(measured) > 1 and set(kinds.values()) == {"other"}):
        return replace(described, varying=varying)
    naming.sort(key=lambda column: (list(_KINDS).index(kinds[column]), described.others.index(column)))
    for column in naming:
        if _SAMPLE.fullmatch(plain_name(column)) and table.cells[column].nunique() > _MOST_TIMES:
            raise samples_refusal(table.name)
    label, labels = _feature_labels(described, naming)
    says_what = any(kinds[column] != "channel" and column not in numeric for column in naming)
    bare = len(measured) == 1 and (says_what or _VALUE.fullmatch(plain_name(measured[0])))
    unread = [column for column in varying if column not in (*naming, *measured)]
    measured, values = described.numbers.matrix(measured)
    check_size(table.name, visits, len(labels) * len(measured))
    if bare and "" in labels:
        label, labels, values = _without_unnamed(described, naming, label, labels, values)
    wide = _spread(table, visit, label, labels, values, unread)
    names = [label if bare else "_".join(filter(None, (column, label))) for column in measured for label in labels]

    kept = [column for column in table.cells if column not in (*naming, *measured, *unread)]
    if clashes := [name for name, times in Counter([*names, *kept]).items() if times > 1]:
        raise InputError(
            f'{table.name} is a long table, and two columns would be called "{clashes[0]}". Rename one of them.'
        )
    heads = table.cells[kept].groupby(visit).first()
    cells = pd.concat([heads, pd.DataFrame(wide, heads.index, names)], axis=1)
    first_rows = table.cells.index[np.unique(visit, return_index=True)[1]]
    widened = TableFile(table.name, cells.set_axis(first_rows), table.notes)
    if names:
        table.notes.append(
            f"{table.name} is a long table: its values are in {some(measured)}, and its features, such as {names[0]}, "
            f"are named by {some(naming)}."
            + (f" Not read: {some(unread)}." if unread else "")
            + "".join(
                f' If {column} tells visits apart, set [columns] session = "{column}".'
                for column in naming
                if kinds[column] == "other" and len(naming) == 1 and "session" not in described.roles
            )
        )
    # A table that was melted whole has the age among its features.
    age = None if "age" in described.roles else assign_roles(names, settings.columns).get("age")
    return replace(
        described,
        table=widened,
        roles=described.roles | ({"age": age} if age else {}),
        others=[*(column for column in described.others if column in kept), *(name for name in names if name != age)],
        numbers=NumberReader(widened, described.numbers.decimal_of_table),
        measured=names,
    )


def samples_refusal(table: str) -> InputError:
    """The error for a table that holds signals."""
    return InputError(
        f"{table} holds the samples of a signal, which are no features. Save each recording as a file of its own, with "
        "a column for each of four or more electrodes. If they are features, give the table a column of IDs and a row "
        "a visit, or list one under [columns] features."
    )


def _without_false_roles(described: Described, settings: Settings) -> Described:
    """In a long table, "site" may be the electrode's, and "wave" the band."""
    roles, others = dict(described.roles), list(described.others)
    for role, kind in (("site", "channel"), ("session", "band")):
        if role in roles and not getattr(settings.columns, role) and _kind(described.table, roles[role]) == kind:
            letters = {cell[0] for cell in described.table.text(roles[role]).dropna().unique()}
            if len(letters) > 1 and described.table.cells[roles["participant"]].duplicated().mean() >= 0.25:
                others.append(roles.pop(role))
    return replace(described, roles=roles, others=others)


def _kind(table: TableFile, column: str) -> str:
    """What a column names, by its cells or else by its own name."""
    cells = table.text(column).dropna().unique()[:500]
    for kind, is_one in (("band", is_band), ("channel", standard_name)):
        if sum(bool(is_one(cell)) for cell in cells) > 0.75 * len(cells):
            return kind
    return _named_kind(column)


def _named_kind(column: str) -> str:
    return next((kind for kind, names in _KINDS.items() if re.fullmatch(names, plain_name(column))), "other")


def _naming_columns(described: Described, visit: IntArray, varying: list[str], numeric: set[str]) -> list[str]:
    """The measure, band and channel, and whichever other columns it takes to tell a visit's rows apart."""
    table = described.table
    candidates = [
        column
        for column in varying
        if not (_REPEATS.fullmatch(name := plain_name(column)) or _VALUE.fullmatch(name) or is_bookkeeping(column))
        and (_named_kind(column) != "other" or _is_label(table, column, visit, column in numeric))
    ]
    # Text says more than a number does, and a channel more than its region.
    candidates.sort(key=lambda column: (column in numeric, -table.cells[column].nunique()))
    kinds = {column: _kind(table, column) for column in candidates}
    firsts = {kind: column for column, kind in reversed(kinds.items()) if kind in ("measure", "band", "channel")}
    naming, cell, visits = [], visit, visit.max() + 1
    for column in dict.fromkeys([*firsts.values(), *candidates]):
        finer = pd.factorize(cell * (len(cell) + 1) + pd.factorize(table.cells[column])[0] + 1)[0]
        if column in firsts.values() or finer.max() - cell.max() >= visits / 2:
            naming.append(column)
            cell = finer
    for column in described.others:
        if column not in varying and (kind := _named_kind(column)) in ("measure", "band", "channel"):
            constant = naming and table.cells[column].nunique() == 1 and not described.holds_numbers(column)
            one_a_visit = kind == "channel" and any(map(standard_name, table.text(column).dropna().unique()))
            naming += [column] if kind not in firsts and (constant or (one_a_visit and not varying)) else []
    return naming


def _is_label(table: TableFile, column: str, visit: IntArray, numeric: bool) -> bool:
    """Whether visits share the column's values. Numbers must also recur in one pattern, as measured ones do not."""
    codes, levels = pd.factorize(table.cells[column], use_na_sentinel=False)
    visits = visit.max() + 1
    if visits == 1:
        return not numeric or bool(table.text(column).dropna().str.fullmatch(r"\d+").all())
    times = pd.Series(visit).groupby([codes, visit]).size()
    visits_a_level = len(times) / len(levels)
    if not numeric:
        return bool(visits_a_level >= 1.5)
    steady = (times == times.groupby(level=0).transform("median")).mean() >= 0.8
    return bool(visits_a_level >= max(1.5, 0.6 * visits) and steady)


def _may_be_value(described: Described, column: str) -> bool:
    if is_bookkeeping(column) or names_identifier_or_date(column) or _REPEATS.fullmatch(plain_name(column)):
        return False
    if not described.holds_numbers(column):
        return False
    steps = np.diff(described.numbers.attempt(column)[0])
    return len(steps) < 20 or not (steps == 1).all()  # a count of the rows


def _feature_labels(described: Described, naming: list[str]) -> tuple[IntArray, list[str]]:
    """Each row's place among the labels, and the labels, such as theta_Fz or component3."""
    table = described.table
    combination = table.cells.groupby(naming, dropna=False, sort=False).ngroup().to_numpy()
    first = np.unique(combination, return_index=True)[1]
    parts: list[list[str]] = []
    for column in naming:
        cells = one_case(tidy_labels(table.text(column).iloc[first])).fillna("")
        if alike := alike_labels(cells):
            note = f"{table.name}: in {column}, {some(alike)} are nearly the same, and name different features."
            table.notes.append(warning("labels_alike", f"{note} Spell them alike where they are one."))
        noun = re.sub(r"(?i)(?<=\w)[\W_](id|no|nr|num|number|index|idx)$|(?<=[a-z])(?-i:I[dD])$", "", column)
        own = [f"{noun}{cell}" if re.fullmatch(r"[-+]?[\d.,]+", cell) else cell for cell in cells]
        # A column of whole names, such as theta_Fz, needs no band or channel after it.
        if not (parts and all(cell in name for cell, name in zip(own, parts[0], strict=True))) or len(own) == 1:
            parts.append(own)
    codes, labels = pd.factorize(np.array(["_".join(filter(None, words)) for words in zip(*parts, strict=True)]))
    return codes[combination], [str(label) for label in labels]


def _without_unnamed(
    described: Described, naming: list[str], label: IntArray, labels: list[str], values: FloatArray
) -> tuple[IntArray, list[str], FloatArray]:
    """A row that names no feature may hold a total or nothing, but no person's value."""
    table, blank = described.table, labels.index("")
    unnamed = label == blank
    for row, person in table.text(described.roles["participant"])[unnamed & ~np.isnan(values).all(axis=1)].items():
        if pd.notna(person) and not is_summary(person):
            raise InputError(f"{table.name}, row {row}: it has a value but no {some(naming)}. Fill it in or delete it.")
    return label - (label > blank), [name for name in labels if name], np.where(unnamed[:, None], np.nan, values)


def _spread(
    table: TableFile, visit: IntArray, label: IntArray, labels: list[str], values: FloatArray, unread: list[str]
) -> FloatArray:
    """(visits, value columns × labels). Of several rows for one visit and label, the first with a value counts."""
    filled = np.flatnonzero(~np.isnan(values).all(axis=1))
    again = pd.Series(visit[filled] * len(labels) + label[filled]).duplicated().to_numpy()
    used, repeats = filled[~again], filled[again]
    wide = np.full((visit.max() + 1, values.shape[1], len(labels)), np.nan)
    wide[visit[used], :, label[used]] = values[used]
    if len(repeats):
        found = (
            f"{table.name}: {len(repeats):,} of {count(len(filled), 'row')} repeat a feature of the same person and "
            f"visit, first {labels[label[repeats[0]]]} in row {table.cells.index[repeats[0]]}."
        )
        remedy = "Keep one value a visit, or name the column that tells the rows apart with [columns] session" + (
            f" (they differ in {some(unread, 3)})." if unread else "."
        )
        if len(repeats) > len(used):
            raise InputError(f"{found} {remedy}")
        same = np.array_equal(wide[visit[repeats], :, label[repeats]], values[repeats], equal_nan=True)
        note = f"{found} The first value is used; nothing was averaged. {remedy}"
        table.notes.append(note if same else warning("repeated_rows", note))
    return wide.reshape(len(wide), -1)


def is_summary(person: str) -> bool:
    """Whether an ID is a word such as Total or Mean."""
    return person.casefold().rstrip(":") in _SUMMARIES


def condition_column(described: Described) -> str | None:
    """The column that says whether the eyes were open or closed."""

    def states(column: str) -> set[frozenset[str]]:
        return set(map(named_states, described.table.text(column).dropna().unique())) - {frozenset()}

    for column in described.others:
        if plain_name(column) in _CONDITION_COLUMNS and states(column):
            return column
    session = described.roles.get("session")
    return session if session and len(states(session)) > 1 else None


def visit_numbers(described: Described, by_person: bool = False) -> IntArray:
    """A number from 0 for each person, visit, site and condition, in order of appearance.

    ``by_person`` also keeps apart rows of another age, sex or group, and lets a blank go with the rows above it.
    """
    cells, roles = described.table.cells, described.roles
    keys = [roles.get("participant"), roles.get("session"), condition_column(described)]
    number = cells.groupby([*dict.fromkeys(filter(None, keys))], dropna=False, sort=False).ngroup()
    for role in ("date", "site", *(("age", "sex", "group") if by_person else ())):
        if role in roles:
            codes = pd.Series(pd.factorize(cells[roles[role]])[0], cells.index)
            if by_person:
                codes = codes.where(codes >= 0).groupby(number).ffill().groupby(number).bfill().fillna(-1)
            number = codes.groupby([number, codes], sort=False).ngroup()
    return pd.factorize(number)[0]


def varying_columns(table: TableFile, columns: list[str], visit: IntArray) -> list[str]:
    """The columns that have several values within a visit, in a tenth of the visits or more."""

    def varies(column: str) -> bool:
        codes = pd.Series(pd.factorize(table.cells[column])[0])
        grouped = codes.where(codes >= 0).groupby(visit)
        return bool(np.mean(grouped.max() > grouped.min()) >= 0.1)

    return [column for column in columns if varies(column)]


def other_condition_rows(described: Described, people: pd.DataFrame, settings: Settings) -> dict[int, Holds]:
    """The positions in ``people`` of the rows of the other condition, where the store is to hold that too."""
    if not (settings.cohort.both_conditions and (column := condition_column(described))):
        return {}
    cells, other = described.table.text(column).loc[people.index].fillna(""), {opposite(settings.cohort.condition)}
    return {position: Holds.OTHER for position, cell in enumerate(cells) if named_states(cell) == other}


def refuse_rows(described: Described, people: pd.DataFrame, settings: Settings) -> dict[int, RecordingError]:
    """Why rows cannot be used, by their position in ``people``, which is indexed by row number."""
    refusals = {}
    if column := condition_column(described):
        wanted, both = settings.cohort.condition, settings.cohort.both_conditions
        why = f"and this store holds {wanted}. cohort.condition chooses which."
        why = "which is neither eyes closed nor eyes open. Correct it, if it is one of them." if both else why
        for position, cell in enumerate(described.table.text(column).loc[people.index].fillna("")):
            if (states := named_states(cell)) != {wanted} and not (both and len(states) == 1):
                refusals[position] = RecordingError("other condition", f'Its {column} is "{cell}", {why}')
    at_the_foot = True
    for position, person in reversed(list(enumerate(people["subject_id"]))):
        if pd.isna(person):
            refusals[position] = RecordingError("no ID", "Its row has no participant ID. Fill it in.")
        elif at_the_foot := at_the_foot and is_summary(person):
            refusals[position] = RecordingError("summary row", f'"{person}" is a summary, not a person. Delete it.')
    return refusals
