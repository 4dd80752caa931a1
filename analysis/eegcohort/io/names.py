"""Whose each file is, by its name: as ``recordings.pattern`` says, or else by exact usual words.

In doubt, two files are two people, and a warning proposes the pattern that would join them.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import pandas as pd

from eegcohort.core.notes import count, some, warning
from eegcohort.io.conditions import described_states, other_task, without_state
from eegcohort.io.paths import split_name
from eegcohort.settings.inputs import PATTERN_FIELD, RecordingSettings

_START, _END = r"(?:(?<![^\W_])|(?<=\d))", r"(?![^\W_])"
_VISIT = (
    r"(?:session|sess|ses|visit|timepoint|wave|day|week|month)[ _-]?\d+|baseline|follow[ _-]?up\d*|retest|pre|post"
    r"|(?:19|20)\d\d-[01]\d-[0-3]\d"
)
_SESSION = re.compile(rf"(?i){_START}(?:ses-([^\W_]+)|({_VISIT})){_END}")
_RUN = re.compile(rf"(?i){_START}(?:run|part|block|segment)[ _-]?(\d+){_END}(?=[^/]*$)")
# "part" is also short for participant, unless an ID comes before it: in the name, or as a folder.
_HAS_ID = re.compile(r"(?i)\d[^/]*$|(?:^|/)(?:[a-z]{0,3}|subj\w*|patient)[ _-]?\d+/")
_STATE = (
    r"(?:task-)?(?:(?:rest(?:ing)?(?:[ _-]?state)?|rs)[ _-]?)?"
    r"(?:eyes?[ _-]?(?:closed?|open(?:ed)?|c|o)|(?:closed?|open)(?![ _-](?:label|loop))|ec|eo)"
)
_NOISE = re.compile(
    rf"(?i){_START}(?:{_STATE}|(?:task-)?rest(?:ing)?(?:[ _-]?state)?|rs|eeg|raw|epo|cross|clean(?:ed)?|preprocessed"
    rf"|recordings?|data){_END}"
)
_EXPLICIT = re.compile(r"(?i)(?<![^\W_])(?:sub-[^\W_]+|(?:sub|subj|subject|participant|patient)[ _-]?\d[^\W_]*)")
_TOKEN = re.compile(rf"(?i)(?P<state>{_START}{_STATE}{_END})|(?P<letters>[^\W\d_]+)|(?P<digits>\d+)|.")
_NUMBERED = {"run": r"r|run|part|block|segment|rec", "site": r"site|cent(?:er|re)|lab"}
# What one person's names may share: all up to the first number, a last word such as p01, or all but a last digit.
_SHARED = re.compile(r"^\D*\d+(?=.)(?!\d)|(?<=[ _-])[^\W\d_]+\d+$|^.+(?=[ _-]\d$)")
_MOST_VISITS = 6  # a start that more names share is the study's, unless there are as many such starts


class Name(NamedTuple):
    """What a path says."""

    fields: dict[str, str]  # subject, and whichever of session, run, condition, group and others it gives
    rest: str  # the path less what cannot speak of the condition
    series: str  # the path less its run, which the runs of one recording share


def is_visit(label: str) -> bool:
    """Whether a label is a usual name of a visit, such as "visit 2" or "post"."""
    return _SESSION.fullmatch(label) is not None


def read_names(files: Sequence[str], settings: RecordingSettings) -> tuple[dict[str, Name], list[str]]:
    """The name of each relative path that fits the pattern, or without one of each; and notes on what is in doubt."""
    if settings.pattern:
        return _by_pattern(files, settings)
    read = {file: _by_words(file, (*settings.tasks, *settings.other_tasks)) for file in files}
    homes = defaultdict(set)
    for name, folders in read.values():
        homes[name.fields["subject"]].add(folders)
    # The folders, or what stands beside a shared number, may tell people apart or the visits of one person.
    alike = defaultdict(set)
    for name, folders in read.values():
        person = name.fields["subject"]
        whole = name.fields["subject"] = "_".join([*folders, person]) if len(homes[person]) > 1 else person
        for part in () if other_task(person) else (person, *_SHARED.findall(person), *_SHARED.findall(whole)):
            alike[part].add(whole)
    shared = [sorted(people) for people in alike.values() if len(people) > 1]
    doubtful = [people for people in shared if len(people) <= max(_MOST_VISITS, len(shared))]
    notes: list[str] = []
    if doubtful:
        text = f"{some(doubtful[0], 4)} and names like them count as different people, but may be one person's visits."
        notes.append(warning("people_guessed", f"{text} {pattern_advice(files)}"))
    return {file: name for file, (name, _) in read.items()}, notes


def _by_words(file: str, tasks: Sequence[str]) -> tuple[Name, tuple[str, ...]]:
    """The name, and the folders that are neither the person nor the visit."""
    stem, fields, left = split_name(file)[0], {}, []
    series, run = file, _RUN.search(stem)  # not in a folder's name, where part2 may hold other people
    if run and (not run[0].lower().startswith("part") or _HAS_ID.search(stem[: run.start()])):
        fields["run"], series = run[1], file[: run.start()] + file[run.end() :]
    for part in series[: len(series) - len(file) + len(stem)].split("/"):
        if match := _SESSION.search(part):
            fields["session"], part = match[1] or match[2], _SESSION.sub("", part, count=1)
        for task in tasks:
            part = re.sub(rf"(?i){_START}{re.escape(task)}{_END}", "", part)
        part = re.sub(r"([ _.-])[ _.-]+", r"\1", _NOISE.sub("", part)).strip(" _-.")
        left.append(without_state(part) if described_states(part) else part)  # in another language, as "Augen zu"
    person, folders = left[-1], [folder for folder in left[:-1] if folder]
    folder = folders[-1] if folders else ""
    if match := _EXPLICIT.search(person):
        person = person[: match.end()]
    elif _EXPLICIT.fullmatch(folder) or (folder and not person):
        person = folders.pop()
    elif re.search(r"\d", folder) and not re.search(r"\d", person):  # either could be the person
        person = f"{folders.pop()}_{person}"
    name = Name({"subject": person or stem.rpartition("/")[2], **fields}, file, series)
    return name, tuple(folder for folder in folders if folder != person)


def _by_pattern(files: Sequence[str], settings: RecordingSettings) -> tuple[dict[str, Name], list[str]]:
    codes = tuple((key, tuple(table)) for key, table in settings.codes.items())
    labels = {(key, code.casefold()): label for key, table in settings.codes.items() for code, label in table.items()}
    expressions = [_compiled(settings.pattern, codes, strict) for strict in (True, False)]
    names, groups, in_full = {}, defaultdict(set), {}
    for file in files:
        tries = (usual.search(text) for usual in expressions for text in (split_name(file)[0], file))
        if match := next(filter(None, tries), None):
            fields = {key: labels.get((key, code.casefold()), code) for key, code in match.groupdict().items()}
            unspoken = [key for key in fields if key != "session"]
            names[file] = Name(fields, _without(file, match, unspoken), _without(file, match, {"run"} & set(fields)))
            if "group" in fields:
                groups[fields["subject"], fields.get("site")].add(fields["group"].casefold())
                between = file[match.end("group") : match.start("subject")]
                joint = between if between.isalpha() or match.end("group") == match.start("subject") else "_"
                in_full[file] = match["group"] + joint + match["subject"]
    notes: list[str] = []
    if any(len(found) > 1 for found in groups.values()):
        for file, name in names.items():
            name.fields["subject"] = in_full[file]
        notes.append(
            f"The groups use the same IDs, so each ID begins with its group: {some(dict.fromkeys(in_full.values()), 3)}"
            ". If those are one person's treatments, write {session} for {group} in recordings.pattern."
        )
    if unfit := [file for file in files if file not in names]:
        # A warning reaches reports, which can withhold only the names that the store knows.
        text = f"recordings.pattern does not fit {count(len(unfit), 'file')}; `eegcohort check` names them."
        notes.append(warning("pattern_unfit", text))
    return names, notes


def _without(file: str, match: re.Match[str], keys: Sequence[str] | set[str]) -> str:
    for start, stop in sorted(map(match.span, keys), reverse=True):
        file = f"{file[:start]}_{file[stop:]}"
    return file


@lru_cache(maxsize=8)
def _compiled(pattern: str, codes: tuple[tuple[str, tuple[str, ...]], ...], strict: bool) -> re.Pattern[str]:
    """A pattern matches the end of a path. Two fields that touch meet where letters meet digits, or at a code.

    The ``strict`` form is tried first. In it an ID ends in a digit, and any other field is a code or one word.
    """
    pieces, listed, expression = PATTERN_FIELD.split(pattern), dict(codes), r"(?:^|(?<=/))"
    for at, piece in enumerate(pieces):
        if at % 2 == 0:
            touching = not piece and 0 < at < len(pieces) - 1 and not listed.keys() & {pieces[at - 1], pieces[at + 1]}
            expression += r"(?:(?<=\d)(?=\D)|(?<=\D)(?=\d))" if touching else re.escape(piece).replace(r"\*", "[^/]*?")
            continue
        known = [*map(re.escape, sorted(listed.get(piece, ()), key=len, reverse=True))]
        usual = {"subject": r"[^/]*?\d(?!\d)", "condition": _STATE}.get(piece, r"[^\W_]+?")
        options = known if strict and known else [*known, usual if strict else "[^/]+?"]
        expression += f"(?P<{piece}>{'|'.join(options)})"
    return re.compile(expression + "$", re.IGNORECASE)


def name_table(files: Sequence[str], settings: RecordingSettings) -> pd.DataFrame:
    """What each of the relative paths ``files`` says under these settings. No file is opened.

    Returns
    -------
    DataFrame
        The columns ``file`` and ``subject``, and one for each other field. A file that does not fit has no subject.
    """
    names, _ = read_names(files, settings)
    rows = [{"file": file, **(names[file].fields if file in names else {"subject": None})} for file in files]
    return pd.DataFrame(rows, dtype="str")


def propose_pattern(files: Sequence[str]) -> str | None:
    """A pattern for the commonest shape of these relative paths, from what varies between them. It is a guess."""
    shapes = defaultdict(list)
    for file in files:
        tokens = list(_TOKEN.finditer(split_name(file)[0]))
        shapes[tuple(token.lastgroup or token[0] for token in tokens)].append([token[0] for token in tokens])
    shape, rows = max(shapes.items(), key=lambda pair: len(pair[1]), default=((), []))
    columns = list(zip(*rows, strict=True))
    pieces = [column[0] for column in columns]
    varying = [at for at, column in enumerate(columns) if len({cell.casefold() for cell in column}) > 1]
    # The letters before a number, as in run2 or p07.
    lead = {
        at: pieces[at - 1]
        for at in varying
        if shape[at - 1 : at + 1] == ("letters", "digits") and at - 1 not in varying
    }
    fields = {at: "condition" for at in varying if shape[at] == "state"}
    for key, usual in _NUMBERED.items():
        fields |= {at: key for at, letters in lead.items() if re.fullmatch(usual, letters.lower())}
    fields |= {at: "session" for at in varying if all(is_visit(lead.get(at, "") + cell) for cell in columns[at])}
    if not (free := [at for at in varying if at not in fields]):
        return None
    subject = max(free, key=lambda at: (shape[at] == "digits", len(set(columns[at]))))
    for at in free:
        before = "group" if shape[at] == "letters" or at not in lead else "session"
        fields[at] = "subject" if at == subject else "session" if at > subject else before
    fields |= {at: "*" for at in free if at != subject and columns[at] == columns[subject]}  # as in S01/S01R02
    taken = Counter[str]()
    for at, key in sorted(fields.items()):
        taken[key] += 1
        pieces[at] = key if key == "*" else f"{{{key}{taken[key] if taken[key] > 1 else ''}}}"
        if at in lead and key != "run" and shape[at - 2 : at - 1] != ("digits",):
            pieces[at - 1] = ""
    # A last field of several words, as in open_label beside placebo, gives the names several shapes.
    start = "".join(pieces[: subject + 2])
    if len(rows) < 0.8 * len(files) and subject + 2 < len(pieces) and "condition" not in fields.values():
        return start + ("*" if "{session}" in start else "{session}")
    return "".join(pieces)


def pattern_advice(files: Sequence[str]) -> str:
    """The sentence that names the setting, with a proposal."""
    return f'Say what the names mean, such as [recordings] pattern = "{propose_pattern(files) or "{subject}"}".'
