"""What a table's columns hold, by their names: who a row is about, or a measure with its band and channels."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from eegcohort.core.catalog import BANDS, MEASURES, Feature, describe_measured, feature_name, feature_table
from eegcohort.core.text import name_words
from eegcohort.io.channels import standard_name, standard_names
from eegcohort.settings.inputs import ColumnSettings

# Each role's usual names, the surest first, as `plain_name` spells them.
USUAL_NAMES = {
    "participant": (
        *("participantid", "subjectid", "participant", "subject", "subjid", "subid", "subj", "sub", "patientid"),
        *("personid", "id", "pid", "patient", "person", "subjectcode", "participantcode"),
        *("srcsubjectid", "subjectkey"),
    ),
    "session": ("session", "sessionid", "ses", "visit", "visitid", "visitnumber", "timepoint", "wave"),
    "date": ("date", "visitdate", "sessiondate", "recordingdate", "eegdate", "scandate", "acqtime", "acqdate"),
    "age": (
        "age",
        "ageyears",
        "ageinyears",
        "ageyrs",
        "ageatvisit",
        "ageatscan",
        "agemonths",
        "ageinmonths",
        "interviewage",
    ),
    "sex": ("sex", "biologicalsex", "sexatbirth", "gender"),
    "site": ("site", "siteid", "sitename", "center", "centre", "centerid", "centreid", "batch"),
    "group": ("group", "subjectgroup", "diagnosis", "dx", "diagnosticgroup"),
}
SPECTRUM_NAMES = {
    "channel": ("channel", "channelname", "electrode", "chan", "ch"),
    "frequency": ("frequency", "freq", "frequencyhz", "freqhz", "hz"),
    "power": ("power", "psd", "pow", "powerdensity"),
}
_KNOWN = {name for names in (*USUAL_NAMES.values(), *SPECTRUM_NAMES.values()) for name in names}
_SEPARATOR = re.compile(r"[-_\s:/|()\[\],–]+|\.(?!\d)|(?<!\d)\.")
_BAND_SPELLINGS = {"δ": "delta", "θ": "theta", "α": "alpha", "β": "beta", "γ": "gamma", "highbeta": "high_beta"}
_BAND_SPELLINGS |= {band: band for band in BANDS}
_BAND_WORDS = ("hz", "band", "low", "high", "lower", "upper")
# Patterns for a whole word of a name, or for several with spaces between.
_OF_EEG = re.compile(
    r"\b(?:q?eeg|erp|pow(?:er)?|pw|psd|spectr\w+|i?coh(?:erence)?|[wd]*pl[iv]|psi|aec|pac|conn(?:ectivity)?|entropy|mse"
    r"|(?:samp|ap|perm) ?en|lzc?|hfd|dfa|hurst|higuchi|fractal|complexity|hjorth|mobility|exponent|offset|slope|knee"
    r"|a?periodic|fooof|peak|[ip]af|i?apf|tbr|dar|dtabr|faa|asym\w*|microstates?|ms ?[a-g]|gfp|gev|coverage|occurrence"
    r"|spindles?|amplitude|latency|[npm](?:[1-4]00|170|50)[ab]?|mmn|frontal|central|parietal|temporal|occipital"
    r"|posterior|anterior|efficiency|clustering|modularity|path ?length|small ?world\w*|freq(?:uency)?|\d* ?hz"
    r"|smr|w?smi|katz|kolmogorov|sef\d*|bsi|pci|fft|wavelet|rms|variance|kurt\w*|skew\w*|betweenness|centrality"
    r"|(?:ch|chan|channel|e) ?\d+ \w+|(?:dur(?:ation)?|occ|cov|contrib\w*|tp|trans\w*)(?: [a-g]{1,2})+|[a-g] duration"
    r"|\w*(?:delta|theta|alpha|beta|gamma)\w*|(?:sigma|mu)\d?)\b"
)
# These take back what a word such as alpha, frontal or latency suggests.
_OF_OTHER_DATA = re.compile(
    r"\b(?:(?<!z )scores?|battery|questionnaire|inventory|orientation|reaction|rt|grip|flow|seizures?|quality|volume"
    r"|thickness|blockers?|amyloid|a ?beta\d*|csf|serum|plasma|tnf\w*|ifn\w*|il ?\d\w*"
    r"|sleep (?:onset|latency|efficiency)|eeg (?:duration|length)|(?:line|mains|notch) freq\w*)\b"
)
_NEVER_EEG = re.compile(
    r"\b(?:(?:fs|[vpf]|nv)?iq|[sk]?mmse|moca|ados|adi|adas|cdr|npi|faq|ravlt|tmt|wais|wisc|wasi|bdi|bai|ham ?[da]|hdrs"
    r"|hrsd|madrs|phq|gad|stai|hads|gds|qids|dass|ymrs|panss|bprs|gaf|cgi|y ?bocs|pcl|updrs|ledd|hoehn|edss|nihss|gcs"
    r"|srs|scq|cbcl|vineland|conners|asrs|psqi|bmi|education|edu|handedness|apoe|diagnosis|dx)\d*\b"
    r"|^(?:labels?|class|target|outcome|status|weight|height|dose|fs|sfreq|srate|sampling (?:rate|freq\w*)|duration)$"
    r"|\b(?:n?epochs|segments|trials|samples|(?:epoch|segment|trial|channel) count|device|amplifier|cap|operator"
    r"|(?:bad|interpolated|rejected|removed|n|num|number) (?:of )?(?:epoch|chan\w*|comp\w*|ics?)"
    r"|(?:recording|data|file|disease|illness) (?:duration|length)|(?:group|class) (?:code|label))\b"
)
_AGE = re.compile(r"age(?:\d+|at\w+|in\w+|years|yrs|months|weeks|days|sq|squared)?|(?:brain|log)age|alter|edad|âge")
_OUR_PREFIXES = tuple(f"{measure}_" for measure in MEASURES)


def plain_name(column: str) -> str:
    """A column's name in lower case, without punctuation or a remark in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\S)\s*[(\[].*", "", unicodedata.normalize("NFKC", column))).casefold()


def is_usual(column: str) -> bool:
    """Whether the name is a usual one for any role."""
    return plain_name(column) in _KNOWN


def is_bookkeeping(column: str) -> bool:
    """Whether the name is that of a count of rows or runs."""
    return bool(re.fullmatch(r"index|idx|level0|no|nr|(row|run)(no|nr|num|number|index|names?)?", plain_name(column)))


def names_an_age(column: str) -> bool:
    """``age_at_eeg`` does. ``theta_Fz_age_corrected`` does not."""
    words = name_words(column)
    adjusted = any(word.startswith(("adj", "corr", "resid", "norm", "match")) for word in words)
    return any(map(_AGE.fullmatch, words)) and not (adjusted and len(words) > 2)


def eeg_columns(names: Sequence[str]) -> list[str]:
    """Those of a table's numeric columns that are features.

    Usual scales and counts of epochs never are. Where most of the rest are named like EEG, the others are not either.
    """
    known = {}
    for name, placed in zip(
        names, describe_columns(names)[["band", "channel", "family"]].notna().to_numpy(), strict=True
    ):
        text = " ".join(name_words(name))
        # A change in a score is called delta too.
        if not _NEVER_EEG.search(text) or (placed[0] and placed[1]):
            suggested = placed.any() or _OF_EEG.search(text) is not None
            known[name] = (placed[0] and placed[1]) or (suggested and not _OF_OTHER_DATA.search(text))
    mostly = 2 * sum(known.values()) > len(known)
    return [name for name, is_eeg in known.items() if is_eeg or not mostly]


def is_unnamed(column: str) -> bool:
    """Whether the file gave the column no name."""
    return re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", column) is not None


def find_column(wanted: str, columns: Sequence[str]) -> str | None:
    """The column that a setting names, in any letter case."""
    if wanted in columns:
        return wanted
    return next((column for column in columns if column.casefold() == wanted.strip().casefold()), None)


def one_spelling(columns: Sequence[str], known: dict[str, str]) -> list[str]:
    """Each name in the letter case of ``known``, which gains the new ones. Names that one table tells apart stay."""
    times = Counter(column.casefold() for column in columns)
    return [known.setdefault(name.casefold(), name) if times[name.casefold()] == 1 else name for name in columns]


def usual_columns(names: dict[str, tuple[str, ...]], columns: Sequence[str]) -> dict[str, str]:
    """The column for each role of ``names`` that has one."""
    by_name = {plain_name(column): column for column in reversed(columns)}
    found = {role: next((by_name[name] for name in usual if name in by_name), None) for role, usual in names.items()}
    return {role: column for role, column in found.items() if column}


def assign_roles(columns: Sequence[str], settings: ColumnSettings) -> dict[str, str]:
    """The column for each role: the one that the settings name, else the one with a usual name."""
    named = {
        role: column
        for role in USUAL_NAMES
        if (wanted := getattr(settings, role)) and (column := find_column(wanted, columns))
    }
    roles = usual_columns(USUAL_NAMES, [column for column in columns if column not in named.values()]) | named
    if "participant" not in roles and columns and is_unnamed(columns[0]):
        roles["participant"] = columns[0]
    return {role: roles[role] for role in USUAL_NAMES if role in roles}


def describe_columns(names: Sequence[str]) -> pd.DataFrame:
    """The ``features`` table of a feature table's columns, which keep their names."""
    words = {name: _words(name) for name in names}
    numbered = standard_names(sorted({word for each in words.values() for word in each if re.fullmatch(r"E\d+", word)}))
    features: dict[tuple[str | None, ...], Feature] = {}
    for name in names:
        feature = _describe(name, words[name], numbered)
        if feature[1:5] in features:  # a picker must be able to tell the two apart
            feature = Feature(name, name, None, None, None, None, name, None, -math.inf, math.inf)
        features[feature[1:5] if feature[1:5] not in features else (name,)] = feature
    return feature_table(features.values())


def is_band(label: str) -> bool:
    """Whether a label names one band, as "Alpha" and "theta (4-8 Hz)" do."""
    words = [word.lower() for word in _words(label) if word.isalpha() or word.lower() in _BAND_SPELLINGS]
    return sum(word in _BAND_SPELLINGS for word in words) == 1 and set(words) <= {*_BAND_SPELLINGS, *_BAND_WORDS}


def _words(name: str) -> list[str]:
    return [word for word in _SEPARATOR.split(re.sub(r"(?i)high[-_ ]beta", "highbeta", name)) if word]


def _describe(name: str, words: list[str], numbered: dict[str, str]) -> Feature:
    if name.startswith(_OUR_PREFIXES):
        ours = describe_measured(name)
        if name == feature_name(*ours[1:5]) and all(standard_name(part) == part for part in ours[3:5] if part):
            return ours
    # On its own, "f1" is more likely feature 1 than a channel.
    lone = len(words) == 1 and name.islower()
    channels = {} if lone else {word: found for word in words if (found := numbered.get(word) or standard_name(word))}
    bands = {word: _BAND_SPELLINGS[word.lower()] for word in words if word.lower() in _BAND_SPELLINGS}
    channels, bands = channels if len(channels) <= 2 else {}, bands if len(bands) == 1 else {}
    band = next(iter(bands.values()), None)
    channel, channel_b = [*channels.values(), None, None][:2]
    rest = "_".join(word for word in words if word not in channels and word not in bands)
    measure = (rest or band or "value") if channels or bands else name
    # Only our own spelling vouches for a measure's unit and bounds.
    known = MEASURES.get(measure.lower())
    measure, family = (measure.lower(), known.family) if known else (measure, None)
    return Feature(name, measure, band, channel, channel_b, None, name, family, -math.inf, math.inf)
