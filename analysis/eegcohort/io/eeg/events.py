"""What each event means, and the segments of a recording that hold the chosen condition."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import pairwise
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from eegcohort.cohort import Segment, UnusedSpan
from eegcohort.core.conditions import CLOSED, OPEN, opposite, spoken
from eegcohort.core.errors import RecordingError
from eegcohort.core.notes import count, some, warning
from eegcohort.io.conditions import END, START, event_states, is_negated, other_task, words
from eegcohort.settings.study import Settings

if TYPE_CHECKING:
    from mne import Annotations
    from mne.io import BaseRaw

BOUNDARY, OTHER_CONDITION = "boundary", "other condition"
EVENT_SETTINGS = "name those that mark rest in recordings.start_events, stop_events and other_start_events."
BAD, REST, BREAK = "bad", "rest", "break"

_MARKER_TYPE = re.compile(r"(?i)^(?:comment|stimulus|marker|annotation|event|note|response)/")
_END = rf"ends?|ended|stop|stopped|finish|finished|offset|off|done|{END}"
_START = rf"starts?|started|begins?|beginning|onset|on|{START}"
_JOINED = re.compile(rf"(\b(?:e[co]|hv|rest|(?:eyes?)?(?:closed?|open))|[\u3040-\u9fff])({_END}|{_START})\b")
_ENDS, _STARTS = re.compile(rf"\b(?:{_END})\b"), re.compile(rf"\b(?:{_START})\b")
_EDGE_CELL = re.compile(rf"(?i)[ /_:-]+(?:{_END})$|^(?:{_END})[ /_:-]+")
_REST = r"rest|resting|restingstate|rs|baseline|ruhe"
# The end of one of these ends a block. That of anything else, such as a movement, does not.
_WHOLE = re.compile(
    rf"\b(?:{_REST}|state|block|run|trial|period|phase|condition|session|experiment|exp|paradigm|protocol|test|rec"
    r"|recording|measurement|acquisition|eeg|data|status|marker|trigger|comment|event|of|the|and|\d+)\b"
)
# "Eyes closed, lights off" and "close your eyes until the end" start the condition.
_ASIDE = re.compile(r"\b(?:until|till|to the end|stop \w+ing|(?!clos|open|shut|eye|e[co]\b)[a-z]+ off)\b")
_BREAKS = re.compile(r"\b(?:break|pause)\b")
_SPLITS = re.compile(
    r"\bboundary\b|\bnew segment\b|\bbreak cnt\b|\bdc correction\b|\bdiscontinuity\b|^edge\b|^impedance$"
    r"|\bamplifier (?:dis|re)connected\b"
)
_EEGLAB_BOUNDARY = "-99"  # where its event types are numbers
_BAD = re.compile(r"^bad(?!ge)|^reject|(?<!\bno )\bart[ei]fa[ckt]t[eio]?s?\b(?! free)|\bартефакт")
_NUMBER = re.compile(r"s?(-?)0*(\d+)(?:\.0*)?")
_BLOCK_SECONDS = 5.0  # an event this long is the block itself; a shorter one is the cue for it
_TICK_GAP_SECONDS = 4.5
_MIN_TICKS = 5
_CODE = re.compile(r"(?:\w+/)?([A-Za-z]{0,3} *\d{1,5})(?:\.0)?")
_MARKED_BAD, _SETTLING = "marked bad", "settling"
_SPOKEN = {BREAK: "a break", "task": "a task", "p 300": "P300", "photic": "photic stimulation"}

Span = tuple[float, float]


class Event(NamedTuple):
    """Something marked in a recording, in seconds from its first sample."""

    onset: float
    duration: float
    label: str
    epoch: bool = False  # the label holds for exactly this time


class Meaning(NamedTuple):
    """What starts or ends at an event."""

    topic: str  # a condition, a task's word, or one of BAD, REST and BREAK
    ends: bool = False


def meaning(label: str, settings: Settings) -> Meaning | None:
    """What a label marks. None where it has no bearing on the time to use."""
    starts, stops = settings.recordings.start_events, settings.recordings.stop_events
    others = settings.recordings.other_start_events
    by_name = _is_among(label, (*stops, *others), wildcards=False) and not _is_among(label, starts, wildcards=False)
    if _is_among(label, starts) and not by_name:
        return Meaning(settings.cohort.condition)
    if _is_among(label, others) and (_is_among(label, others, wildcards=False) or not _is_among(label, stops)):
        return Meaning(opposite(settings.cohort.condition))
    if _is_among(label, stops) or _is_among(_EDGE_CELL.sub("", label), (*starts, *stops)):
        return Meaning(REST, ends=True)
    text = _JOINED.sub(r"\1 \2", words(_MARKER_TYPE.sub("", label)))
    text = re.sub(r"\b(?:hvt|hpn)\b", "hv", text)  # in a file's name these could be IDs
    ends = bool(_ENDS.search(text))
    bare = " ".join(_STARTS.sub("", _ENDS.sub("", text)).split())
    if _BAD.search(bare):
        return None if is_boundary(label) else Meaning(BAD, ends)
    if len(states := event_states(bare) or event_states(label)) == 1:
        return Meaning(min(states), ends and not _ASIDE.search(text))
    if task := other_task(bare):
        return None if is_negated(bare) else Meaning(task, ends)
    if _BREAKS.search(bare):
        return Meaning(BREAK, ends)
    if ends and text != "off" and (states or not _WHOLE.sub("", bare).strip()):
        return Meaning(REST, ends=True)
    return Meaning(REST) if re.search(rf"\b(?:{_REST})\b", bare) and _opens_rest(text, bare) else None


def marks_other_condition(events: Sequence[Event], settings: Settings) -> bool:
    """Whether an event starts a block of the condition that is not the chosen one."""
    theirs = settings.for_other_condition()
    return any(
        meaning(label, theirs) == Meaning(theirs.cohort.condition) for label in {event.label for event in events}
    )


def _opens_rest(text: str, bare: str) -> bool:
    """A lone "baseline" is as often a mark within a trial, so it takes a word for the start."""
    return not _WHOLE.sub("", bare).strip() and ("baseline" not in bare or says_start(text))


def says_start(label: str) -> bool:
    """Whether a label says that something starts."""
    return bool(_STARTS.search(words(label)))


def is_end_word(cell: str) -> bool:
    """Whether a cell says no more than that something ends."""
    return bool(_ENDS.fullmatch(words(cell)))


def is_boundary(label: str) -> bool:
    """Whether the samples before and after an event do not follow each other in time."""
    return bool(_SPLITS.search(words(_MARKER_TYPE.sub("", label)))) or _EEGLAB_BOUNDARY in _forms(label)


def as_code(label: str) -> str:
    """A label without case or spaces. "21", "21.0", "021" and BrainVision's "S 21" are one code."""
    plain = "".join(label.casefold().split())
    match = _NUMBER.fullmatch(plain)
    return match[1] + match[2] if match else plain


def _forms(label: str) -> set[str]:
    """A label with and without its type, such as BrainVision's "Stimulus/"."""
    plain = "".join(label.casefold().split())
    return {form for text in (plain, plain.partition("/")[2]) if text for form in (text, as_code(text))}


def _is_among(label: str, patterns: Sequence[str], wildcards: bool = True) -> bool:
    codes = [as_code(pattern) for pattern in patterns]
    return any(form == code or (wildcards and fnmatchcase(form, code)) for code in codes for form in _forms(label))


def annotated_events(marks: "Annotations", first_time: float = 0.0) -> list[Event]:
    """MNE's annotations as events."""
    return [
        Event(float(onset) - first_time, float(duration), str(label))
        for onset, duration, label in zip(marks.onset, np.nan_to_num(marks.duration), marks.description, strict=True)
    ]


def trigger_events(raw: "BaseRaw") -> list[Event]:
    """The codes on trigger channels. Above 16 bits, BioSemi's holds the amplifier's state."""
    events = []
    for pick in np.flatnonzero(np.array(raw.get_channel_types()) == "stim"):
        codes = np.nan_to_num(raw.get_data([pick])[0]).astype(np.int64) & 0xFFFF
        # Lines that nothing drives stay high: all eight of the upper port, or those at which the channel rests.
        idle = np.bitwise_and.reduce(codes)
        rests = np.mean(codes == idle) > (0.9 if idle & 0xFF else 0)
        codes &= ~(idle if rests else 0xFF00 if idle >= 0xFF00 else 0)
        onsets = np.flatnonzero((np.diff(codes, prepend=0) != 0) & (codes != 0))
        events += [Event(onset / raw.info["sfreq"], 0.0, str(codes[onset])) for onset in onsets]
    return events


class Cue(NamedTuple):
    """An event with its meaning."""

    event: Event
    topic: str
    ends: bool


@dataclass(frozen=True)
class TimeUsed:
    """The samples of a file to load, and the rest."""

    stretches: tuple[Segment, ...]
    unused: tuple[UnusedSpan, ...]
    basis: Literal["events", "name", "assumed"]  # what gives the condition
    notes: list[str]
    unknown: tuple[str, ...]  # the labels that mean nothing to us; they may name the person, so they are never stored


def choose_stretches(
    events: Sequence[Event], samples: int, sfreq: float, condition: frozenset[str], settings: Settings
) -> TimeUsed:
    """``condition`` holds the states of the eyes that the file's name or sidecar gives."""
    wanted, end, settle = settings.cohort.condition, samples / sfreq, settings.recordings.settle_seconds
    events = sorted(event for event in events if np.isfinite(event.onset))
    meanings = {label: meaning(label, settings) for label in {event.label for event in events}}
    cues = [Cue(event, *meant) for event in events if (meant := meanings[event.label])]
    bad = _bad_spans([cue for cue in cues if cue.topic == BAD])
    marked = {cue.topic for cue in cues if not cue.ends} & {CLOSED, OPEN}
    basis: Literal["events", "name", "assumed"] = "events" if wanted in marked else "name" if condition else "assumed"
    if basis != "events" and condition != {wanted}:
        _require_one_condition(marked, condition, list(meanings), settings)
    # Where no event gives the state of the eyes, rest is the file's condition.
    cues = [
        cue._replace(topic=wanted) if cue[1:] == (REST, False) else cue
        for cue in cues
        if cue.topic != BAD and not (marked and cue[1:] == (REST, False))
    ]
    if any(cue[1:] == (wanted, False) for cue in cues):
        blocks = _cued_blocks(cues, wanted, end)
    else:
        blocks = [_uncued_block(cues, wanted, end)]
    settling = [(start, min(start + settle, stop)) for start, stop, cued in blocks if cued]
    spans = [(start, stop) for start, stop, _ in blocks]
    boundaries = {label for label in meanings if is_boundary(label)}
    cuts = [event.onset for event in events if event.label in boundaries]
    stretches, unused = _divide(spans, settling, bad, cuts, cues, wanted, samples, sfreq)
    if not stretches:
        raise RecordingError(
            "too short",
            f"Its events leave no time that is {spoken(wanted)} and not marked bad. Check the events and their onsets.",
        )
    seconds = sum(stop - start for start, stop in stretches) / sfreq
    unknown = tuple(sorted(label for label, meant in meanings.items() if not meant and label not in boundaries))
    notes = _notes(basis, wanted, len(blocks), seconds, end, unused)
    if basis == "assumed":
        notes.insert(0, _assumption(wanted, unknown))
    return TimeUsed(stretches, unused, basis, notes, unknown)


def _assumption(wanted: str, unknown: Sequence[str]) -> str:
    text = f"Neither its name nor its events give the condition, so it counts as {spoken(wanted)}."
    text += ' If that is right, set recordings.tasks = ["*"]; recordings.pattern can read it from the names.'
    if unknown:
        text += f" Its events are not understood: {EVENT_SETTINGS}{_codes(unknown)}"
    return warning("condition_assumed", text)


def _codes(labels: Sequence[str]) -> str:
    """Free text can name the person, so only codes are shown."""
    codes = sorted({match[1] for label in labels if (match := _CODE.fullmatch(label))})
    return f" Its event codes are {some(codes, 8)}." if codes else ""


def unused_seconds(unused: Sequence[UnusedSpan]) -> dict[str, float]:
    """The time that is not used, by reason, the longest first."""
    totals: dict[str, float] = {}
    for start, stop, reason in unused:
        totals[reason] = totals.get(reason, 0.0) + stop - start
    return dict(sorted(totals.items(), key=lambda pair: -pair[1]))


def _notes(basis: str, wanted: str, blocks: int, seconds: float, end: float, unused: Sequence[UnusedSpan]) -> list[str]:
    totals, notes = unused_seconds(unused), []
    lost = totals.pop(_MARKED_BAD, 0.0)
    totals.pop(_SETTLING, None)
    if basis == "events":
        notes.append(
            f"Events mark {seconds + lost:.0f} of {end:.0f} s as {spoken(wanted)}, in {count(blocks, 'block')}."
        )
    if basis != "events" and sum(totals.values()) >= 1:
        notes.append(f"Its events leave {seconds + lost:.0f} of {end:.0f} s. The rest is: {some(totals)}.")
    if lost >= 1:
        notes.append(f"{lost:.0f} s that the file marks as bad were left out.")
    return notes


def _require_one_condition(marked: set[str], condition: frozenset[str], labels: list[str], settings: Settings) -> None:
    wanted = settings.cohort.condition
    if other := marked or (condition if wanted not in condition else None):
        raise RecordingError(
            OTHER_CONDITION,
            f"It is marked as {spoken(min(other))} only, and the store holds {spoken(wanted)}. "
            "To use it, build a store with cohort.both_conditions = true.",
        )
    held = _codes(labels)
    if len(condition) > 1:
        raise RecordingError(
            "condition unclear",
            f"It holds both eyes open and eyes closed, and no event says which is when: {EVENT_SETTINGS}{held}",
        )
    if settings.recordings.start_events and not condition:
        raise RecordingError(
            "condition unclear",
            f"It has none of recordings.start_events. Add its events there, or put the condition in its name.{held}",
        )


def _bad_spans(cues: list[Cue]) -> list[Span]:
    """Bad time lasts for its duration, or from an event that starts it to one that ends it."""
    spans, opened = [], None
    for event, _, ends in cues:
        spans.append((event.onset, event.onset + event.duration))
        if ends and opened is not None:
            spans.append((opened, event.onset))
            opened = None
        elif opened is None and says_start(event.label):
            opened = event.onset
    return spans


def _cued_blocks(cues: list[Cue], wanted: str, end: float) -> list[tuple[float, float, bool]]:
    """Start, stop, and whether the eyes need time to settle.

    A block lasts to the next other cue; or for its own duration; or, cued again and again, while that goes on.
    """
    runs: list[list[Event]] = []
    limits: list[float] = []
    under_way: set[str] = set()
    for event, topic, ends in sorted(cues, key=lambda cue: (cue.event.onset, cue[1:] == (wanted, False))):
        running = len(runs) > len(limits)
        if ends and topic in under_way:  # the late end of what came before the block
            under_way.remove(topic)
        elif ends or topic != wanted:
            limits += [event.onset] * (len(runs) - len(limits))
            under_way |= set() if ends else {topic}
        elif running and event.onset - runs[-1][-1].onset <= _TICK_GAP_SECONDS:
            runs[-1].append(event)
        else:
            runs.append([event])
    limits += [end] * (len(runs) - len(limits))

    blocks: list[tuple[float, float, bool]] = []
    for run, limit in zip(runs, limits, strict=True):
        if run[0].epoch or max(event.duration for event in run) >= _BLOCK_SECONDS:
            limit = min(limit, max(event.onset + event.duration for event in run))
        elif len(ticks := np.unique([round(event.onset, 1) for event in run])) >= _MIN_TICKS:
            limit = min(limit, run[-1].onset + float(np.median(np.diff(ticks))))
        if blocks and run[0].onset <= blocks[-1][1]:
            blocks[-1] = (blocks[-1][0], max(limit, blocks[-1][1]), blocks[-1][2])
        else:
            blocks.append((run[0].onset, limit, not run[0].epoch))
    return [block for block in blocks if min(block[1], end) > max(block[0], 0)]


def _uncued_block(cues: list[Cue], wanted: str, end: float) -> tuple[float, float, bool]:
    """The file's own condition lasts to the first cue. What is under way as the file begins is waited out."""
    start = 0.0
    for event, topic, ends in cues:
        if start and event.onset <= start:
            continue
        early = event.onset < _BLOCK_SECONDS
        if not start and topic not in (wanted, REST) and (early or ends):
            finishes = (cue.event.onset for cue in cues if cue[1:] == (topic, True) and cue.event >= event)
            lasts = event.onset + event.duration if event.duration >= _BLOCK_SECONDS else None
            # In a resting file, the "task" that ends is the rest itself.
            if topic != "task" and (finish := lasts or next(finishes, None)):
                start = finish
                continue
        if not (early and (ends or topic in (BREAK, "task"))):
            return start, event.onset, start > 0
    return start, end, start > 0


def _divide(
    spans: list[Span],
    settling: list[Span],
    bad: list[Span],
    cuts: list[float],
    cues: list[Cue],
    wanted: str,
    samples: int,
    sfreq: float,
) -> tuple[tuple[Segment, ...], tuple[UnusedSpan, ...]]:
    """Spans in samples, less the settling and the bad time and divided at the cuts; and all other time."""

    def in_samples(times: Sequence[float] | Sequence[Span]) -> np.ndarray:
        # EEGLAB and MNE put a boundary half a sample before the first one after it.
        return np.clip(np.floor(np.array(times, dtype=float) * sfreq + 0.51), 0, samples).astype(int)

    def covered(pieces: list[Span]) -> np.ndarray:
        starts, stops = np.sort(in_samples(pieces).reshape(-1, 2), axis=0).T
        return np.searchsorted(starts, edges, "right") > np.searchsorted(stops, edges, "right")

    dividing = {0, samples, *in_samples(cuts).tolist(), *in_samples([*spans, *settling, *bad]).ravel().tolist()}
    onsets = in_samples([cue.event.onset for cue in cues]).tolist()
    edges = sorted({*dividing, *onsets})
    stretches: list[Segment] = []
    unused: list[UnusedSpan] = []
    kinds = zip(pairwise(edges), covered(spans), covered(settling), covered(bad), strict=False)
    for (start, stop), in_block, is_settling, is_bad in kinds:
        if in_block and not (is_settling or is_bad):
            stretches.append((start if start in dividing else stretches.pop()[0], stop))
            continue
        if in_block:
            reason = _SETTLING if is_settling else _MARKED_BAD
        else:
            last = bisect_right(onsets, start)
            reason = _outside(cues[last - 1] if last else None, wanted, bool(stretches))
        joins = unused and unused[-1][1:] == (start / sfreq, reason)
        unused.append(UnusedSpan(unused.pop().start if joins else start / sfreq, stop / sfreq, reason))
    return tuple(stretches), tuple(unused)


def _outside(cue: Cue | None, wanted: str, after: bool) -> str:
    """What the time after a cue holds, where it is in no block."""
    if cue is None or cue.ends or cue.topic == wanted:
        return "after a block's end" if after else "before the first block"
    return _SPOKEN.get(cue.topic, spoken(cue.topic))
