"""What names, descriptions and event labels say of the eyes and the task, in several languages.

They are patterns for lower-case words with single spaces between.
"""

import re
import unicodedata
from functools import lru_cache

from eegcohort.core.conditions import CLOSED, OPEN

_STAY = r"(?:(?:were|are|is|kept|remain(?:ed)?|stay(?:ed)?|should|must|to|be|not|never) )*"
_WHOSE = r"(?:(?:your|their|the|his|her|both|of) )*"

# The eyes, and how the words for closed and for open begin.
_EYES = {
    "Czech": ("o[cč][ií]", "zav[rř]", "otev[rř]"),
    "Danish and Norwegian": ("ø[jy]ne(?:ne)?", "luk", "å[bp]"),
    "Dutch": ("ogen", "dicht|gesloten|sluit", "open|geopend"),
    "Finnish": ("silm[aä]t", "kiinni|sulje", "auki|avaa"),
    "French": ("yeux", "ferm", "ouv"),
    "German": ("augen", "geschlossen|schlie[sß]", "offen|(?:ge)?(?:ö|oe?)ffne"),
    "Italian": ("occhi", "chiu[sd]", "aper|apr[ai]"),
    "Polish": ("ocz[uy]", "zamk", "otw"),
    "Portuguese": ("olhos", "fech", "aber|abr[aei]"),
    "Russian": ("глаза?", "закр", "откр"),
    "Spanish": ("ojos|ocular", "cerr|cierr", "abiert|apert|abr[aei]"),
    "Swedish": ("ögon(?:en)?", "slut(?:n|er)|stäng", "öppn"),
    "Turkish": ("g[oö]z(?:ler\\w*)?", "kapa", "a[cç]"),
}
_BETWEEN = r" ?(?:(?:sie|die|der|de|des|les|los|gli|degli|os|dos|je|uw|vos|sus|nicht) )*"
_FIXED = {
    CLOSED: r"augen ?(?:nicht )?zu\b|augenschlu|[闭閉][眼目]|눈을? ?감",
    OPEN: r"augen ?(?:nicht )?auf|augen(?:ö|oe)ffn|[睁睜開开]眼|눈을? ?[뜨뜸뜬]",
}

EYE_PHRASES: dict[str, str] = {
    state: "|".join(
        rf"(?:{words[0]}){_BETWEEN}(?:{words[side]})|\b(?:{words[side]})\w*?{_BETWEEN}(?:{words[0]})\b"
        for words in _EYES.values()
    )
    + f"|{_FIXED[state]}"
    for side, state in ((1, CLOSED), (2, OPEN))
}

_PHRASES: dict[str, str] = {
    CLOSED: rf"eyes? ?{_STAY}(?:clos|shut)|(?:clos(?:e|ed|ing)|shut(?:ting)?) ?{_WHOSE}eye|eyes ?c\b"
    rf"|{EYE_PHRASES[CLOSED]}",
    OPEN: rf"eyes? ?{_STAY}open|open(?:ed|ing)? ?{_WHOSE}eye|eyes ?o\b"
    rf"|{EYE_PHRASES[OPEN]}",
}
_NOT = r"\b(?:not|never|\w+n t|dont|cannot|nicht|without|avoid(?:ed|ing)?|refrain(?:ed)? from)\b"
NOT = r"non|n[aã]o|pas|niet|nie|inte|ikke|не"

# What may stand between a negation and its phrase: "not to blink or close their eyes", but not "not move and close".
_NEGATES = re.compile(
    rf"(?:{_NOT} (?:(?:to|keep|keeping|have|let|allowed|permitted|supposed|ever|fully|(?:\w+ ){{1,3}}n?or) )*"
    rf"{_WHOSE}|\b(?:no|{NOT}) )$"
)
_BOTH = re.compile(
    r"\b(?:rest|rs)?(?:eceo|eoec)\b|(?:open|opened) ?(?:and |or |then )?clos|closed? ?(?:and |or |then )?open"
)
_FILLERS = re.compile(r"\b(?:comment|stimulus|event|rest|resting|state|eeg|data|start|begin|onset|block|\d+)\b")
_SHORT = {CLOSED: r"ec|closed?", OPEN: r"eo|open(?:ed)?"}
# What may follow a lone open or closed in a name, besides a number or a letter or two.
_AFTER_STATE = r"eye|rest|raw|eeg|epo|run|clean|pre|post|base|sub|ses|visit|part|block|and|then|clos|open|your|the"
_QUALIFIES = re.compile(
    r"(?i)(?<![a-z])(?<!eye.)(?<!eyes.)(?>opened|open|closed|close)"
    rf"[ _-]?(?=label|loop|(?!{_AFTER_STATE})[a-z]{{3,}}(?![a-z\d]))"
)
_REST = re.compile(
    r"\b(?:pre|post|eeg)?rest(?:ing|state|ingstate|eeg|e[co]|eyes\w*)?\b|\brs(?:eeg|e[co])?\b|\bruhe|\breposo\b"
)
_OTHER_TASK = re.compile(
    r"\b(?:task|odd ?ball|p 300|erp|mmn|n ?back|stroop|flanker|go ?no ?go|ssvep|assr|arithmetic|sleep(?! stage w)"
    r"|hyperventilation|hv|photic)\b"
)
END = r"ende|fin|fim|einde|koniec|конец|終了|结束"
START = r"beginn|anfang|d[eé]but|in[ií][cz]io|начало|開始|开始"
PROCEDURES = {
    "hyperventilation": r"\bh?[iy]per(?:[vw]ent[iy]l|pn[eé])|гипервентил|過呼吸|過換気|过度[换通]气",
    "photic": r"\b(?:ph|f)oto ?e?st[iy]mul|\b(?:(?:ph|f)oto|flash|ips|sli|ps) \d+ hz\b|фотостимул|光刺激",
}


def words(text: str) -> str:
    """Lower-case words and numbers with spaces between: "instructed_toOpenEyes2" is "instructed to open eyes 2"."""
    text = unicodedata.normalize("NFC", text)  # macOS keeps an accent apart from its letter
    return " ".join(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))).lower()


@lru_cache(maxsize=8192)
def described_states(text: str) -> frozenset[str]:
    """The states of the eyes that a sentence spells out. "Do not close your eyes" is eyes open."""
    found = set()
    for clause in map(words, re.split(r"[;!?]|[.,:]\s", text)):
        for state, phrase in _PHRASES.items():
            for match in re.finditer(phrase, clause):
                negated = re.search(_NOT, match[0]) or _NEGATES.search(
                    clause[max(0, match.start() - 80) : match.start()]
                )
                found.add(({CLOSED, OPEN} - {state}).pop() if negated else state)
    found = found or {state for state, phrase in _PHRASES.items() if re.search(phrase, words(text))}  # "Eyes: closed"
    return frozenset(_PHRASES if found and _BOTH.search(words(text)) else found)


@lru_cache(maxsize=8192)
def named_states(name: str) -> frozenset[str]:
    """The same for a file name or a label, which may also say just EC or open. EC01 at its start is an ID.

    Before another word, as in "open label" and "closed loop", open and closed say nothing of the eyes.
    """
    name = _QUALIFIES.sub("", name)
    spaced = re.sub(r"^e[co] \d\d+", "", words(name))
    if _BOTH.search(spaced):
        return frozenset(_PHRASES)
    short = {state for state, word in _SHORT.items() if re.search(rf"\b(?:rest|resting|rs)?(?:{word})\b", spaced)}
    return described_states(name) | short


def is_bare(name: str) -> bool:
    """Whether a name says open or closed, and nothing of the eyes."""
    spaced = words(name)
    return bool(re.search(r"\b(?:open(?:ed)?|closed?)\b(?! bci)", spaced)) and not re.search(r"eye|\be[co]\b", spaced)


def event_states(label: str) -> frozenset[str]:
    """The same for an event, where "mouth open" says nothing of the eyes."""
    bare = re.sub(r"^\s*e ([co])\s*$", r"e\1", _FILLERS.sub("", words(label))).split()  # E.C. and E/O
    return named_states(bare[0]) if len(bare) == 1 else described_states(label)


def is_rest(name: str) -> bool:
    """Whether a name says resting state."""
    return bool(_REST.search(words(name)))


def other_task(name: str) -> str | None:
    """The word by which a name says that something else than rest was recorded."""
    if is_rest(name):
        return None
    if match := _OTHER_TASK.search(text := words(name)):
        return {"hv": "hyperventilation"}.get(match[0], match[0])
    return next((task for task, pattern in PROCEDURES.items() if re.search(pattern, text)), None)


def is_negated(label: str) -> bool:
    """Whether a label says that something did not happen, as "no photic" and "HV not done" do."""
    return bool(re.search(rf"{_NOT}|\bno\b(?! \d)|\bomitted\b|\bskipped\b", words(label)))


def without_state(name: str) -> str:
    """The `words` of a name, less those for the state of the eyes: "pre_EC" and "Pre, eyes open" are both "pre"."""
    phrases, short = "|".join(_PHRASES.values()), "|".join(_SHORT.values())
    rest = re.sub(rf"(?:{phrases})\w*|\b(?:rest|resting|rs)?(?:{short})\b", "", words(name))
    return " ".join(rest.split()) if named_states(name) else words(name)
