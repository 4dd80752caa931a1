"""Who is in the reference, the order of visits, and whether site can be told from group and visit."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from eegcohort.core.arrays import BoolArray, FloatArray
from eegcohort.core.errors import SettingsError
from eegcohort.core.notes import count, format_p, some, warning

_CONTROL = re.compile(
    r"(healthy|normal|health)?(controls?|ctrls?)(group)?|ctrs?|ctls?|cntrl|cnt|cont?|[yoe]?hcs?|hv|healthy|normals?|nc|"
    r"cn|cu|td|tdc|nt|typical|typically|neurotypicals?|unimpaired|reference|"
    r"controles?|controll[io]|kontroll?(e|en|gruppe|a)?|gesunde?|sains?|san[oi]s?|temoins?|контроль|(健康|正常)?对照组?"
)
# Words that leave a control a control. Any other, as in "non-healthy" or "disease control", makes a label unclear.
_NEUTRAL = re.compile(
    r"\d+|(group|grupo|groupe|subject|participant|volunteer|adult|sample|cohort|comparison)s?|child|children|"
    r"young(er)?|old(er)?|elderly|aged?|sex|matched|cognitively|cognition|developing|developed|development"
)
# These also name patients: tremor-dominant, non-converters, not treated, cannabis users, a typical form of a disease.
_TWO_MEANINGS = re.compile(r"td|nc|nt|cu|typical")
# These are controls far more often than not, but also concussion, continuous treatment and high vigilance.
_UNSURE = re.compile(r"cont?|cnt|hv|reference|unimpaired")
_PATIENT = re.compile(r"patients?|pat|pts?|cases?|clinical")

Groups = tuple[str, ...] | None
"""The groups that define normal. Empty means everyone, and None the evident controls, or else everyone."""

# The phases of a study, in order. Any other word, and a plain number, falls in the empty phase.
_PHASES = (
    r"screen(ing)?|scr?",
    r"base(line)?|bl|bsl|initial|intake|entry|admission",
    r"pre(test|op|operative|treat|treatment|tx|intervention|training|stim|stimulation|dose|drug|task|therapy)?|before",
    r"test|start",
    r"",
    r"mid|midpoint|during|interim",
    r"post\w*|after|retest|discharge",
    r"follow(up)?|fup?",
    r"end|endpoint|final|last|exit",
)
_START, _PLAIN, _FOLLOW_UP = 3, 4, 7
_DAYS = {
    r"mins?|minutes?": 1 / 1440,
    r"h|hrs?|hours?": 1 / 24,
    r"d|days?": 1,
    r"w|wks?|weeks?": 7,
    r"m|mos?|mths?|months?": 30.4375,
    r"y|yrs?|years?": 365.25,
}
_UNIT, _NUMBER = "|".join(_DAYS), r"\d+(?:\.\d+)?"
_PIECE = re.compile(rf"({_NUMBER})[ _-]?({_UNIT})(?![a-z])|({_UNIT})[ _-]?({_NUMBER})|(\d+|[^\W\d_]+)")
_NUMBER_WORDS = {
    word: str(number)
    for words in ("first second third fourth fifth sixth", "one two three four five six")
    for number, word in enumerate(words.split(), 1)
}
_FILLERS = ("ses", "session", "visit", "timepoint", "up")
FEWEST_COMPARED = 3
_FEWEST_AGES = 25
_UNEVEN_P = 0.01


def control_labels(recordings: pd.DataFrame) -> list[str]:
    """The group labels that evidently mean healthy controls. One with two meanings, such as TD, never does."""
    return [
        label for label in _labels(recordings) if _says_only(label, _CONTROL) and not _says_only(label, _TWO_MEANINGS)
    ]


def chosen_groups(recordings: pd.DataFrame, groups: Groups) -> Sequence[str]:
    """The reference groups among these recordings. Empty means everyone."""
    return control_labels(recordings) if groups is None else groups


def mark_reference(recordings: pd.DataFrame, groups: Groups) -> pd.DataFrame:
    """Add ``in_reference``. Groups match in any letter case."""
    chosen = [group.casefold() for group in chosen_groups(recordings, groups)]
    found = recordings["subject_group"].astype("str").str.casefold()
    return recordings.assign(in_reference=found.isin(chosen) if chosen else True)


def calibration_groups(recordings: pd.DataFrame, inherited: Groups, of_controls: bool = False) -> Groups:
    """The reference groups of new people whose own settings name none.

    ``inherited`` are those that the norms named, and ``of_controls`` says that their people had a control label.
    """
    labels = _labels(recordings)
    if {label.casefold() for label in labels} & {group.casefold() for group in inherited or ()}:
        return inherited
    if control_labels(recordings):
        return None
    # Patients who calibrated their own site would lose what sets them apart.
    patients = labels and (of_controls or all(any(map(_PATIENT.fullmatch, _words(label))) for label in labels))
    return inherited or (("control",) if patients else None)


def are_controls(recordings: pd.DataFrame) -> bool:
    """Whether all have a label that evidently means healthy controls."""
    return bool(recordings["subject_group"].isin(control_labels(recordings)).all())


def may_be_patients(recordings: pd.DataFrame, calibrating: pd.DataFrame) -> bool:
    """Whether neither a label nor a choice among the ``recordings``' groups vouches for those ``calibrating``."""
    return bool(recordings["in_reference"].all()) and not are_controls(calibrating)


def describe_reference(recordings: pd.DataFrame, groups: Groups) -> str:
    """Who among these recordings is the reference, in a line."""
    people = mark_reference(recordings, groups).query("in_reference")
    size = count(people["subject_id"].nunique(), "person", "people")
    who = some(_labels(people), 10) if chosen_groups(recordings, groups) else "everyone"
    return f"Reference: {who or 'nobody'} ({size})"


def reference_notes(recordings: pd.DataFrame, groups: Groups, role: str = "are the reference") -> Iterator[str]:
    """What was assumed where the settings name no reference groups. ``role`` says what the reference is for."""
    if groups is not None:
        return
    controls, labels = control_labels(recordings), _labels(recordings)
    chosen = recordings["subject_group"].isin(controls)
    if controls and not chosen.all():
        size = count(recordings.loc[chosen, "subject_id"].nunique(), "person", "people")
        text = (
            f"The controls ({some(controls)}: {size}) {role}, going by their label. To choose others, set "
            "cohort.reference_groups; [] means everyone."
        )
        yield warning("doubtful_controls", text) if any(_says_only(label, _UNSURE) for label in controls) else text
        if without := recordings.loc[recordings["subject_group"].isna(), "subject_id"].nunique():
            yield warning(
                "group_unknown", f"People without a group ({without:,}) do not count as controls. Label those who are."
            )
    elif not controls and len(labels) > 1:
        yield warning(
            "no_controls",
            f"None of the groups ({some(labels)}) is evidently a control group, so all of them {role}, which shrinks "
            "what sets any one apart. Name the controls in cohort.reference_groups, or set it to [] for everyone.",
        )
    if len(labels) > 1 and (doubtful := [label for label in labels if _says_only(label, _TWO_MEANINGS)]):
        yield warning(
            "doubtful_controls",
            f"{some(doubtful)} may name controls or patients, so it does not count as a control label. If they are "
            "controls, list all such groups in cohort.reference_groups.",
        )


def check_reference_groups(recordings: pd.DataFrame, groups: Groups) -> None:
    """Refuse a reference group that nobody is in."""
    found = _labels(recordings)
    for group in groups or ():
        if group.casefold() not in {name.casefold() for name in found}:
            remedy = (
                f"The groups are: {', '.join(found)}."
                if found
                else 'No table gives a group: name its column with [columns] group = "...".'
            )
            raise SettingsError(f'cohort.reference_groups names "{group}", but nobody is in that group. {remedy}')


def _says_only(label: str, usual: re.Pattern[str]) -> bool:
    words = [word for word in _words(label) if not _NEUTRAL.fullmatch(word)]
    return bool(words) and all(map(usual.fullmatch, words))


def _labels(recordings: pd.DataFrame) -> list[str]:
    return sorted(recordings["subject_group"].dropna().unique())


def _words(label: str) -> list[str]:
    """The words of a label in plain lower case. A sign, as in "HC+", counts as a word."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", label) if not unicodedata.combining(char))
    plain = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", plain).replace(".", "")
    return re.findall(r"\d+|[^\W\d_]+|\+", plain.casefold())


def natural_key(label: str) -> str:
    """Text that sorts ``ses-2`` before ``ses-10``."""
    return re.sub(r"\d+", lambda number: number.group().zfill(20), label.casefold())


def visit_key(label: str) -> str:
    """Text that sorts visit labels as a study runs: baseline, pre, post, 6m, 1y, final, and otherwise naturally."""
    pieces = []
    for number, unit, unit_first, number_last, word in _PIECE.findall(label.casefold().removeprefix("ses-")):
        if not word:
            length = next(days for spellings, days in _DAYS.items() if re.fullmatch(spellings, unit or unit_first))
            days = length * float(number or number_last)
            pieces.append(f"{_FOLLOW_UP if days else _START}{days:020.4f}")
        elif word not in _FILLERS:
            phase = next((at for at, spellings in enumerate(_PHASES) if re.fullmatch(spellings, word)), _PLAIN)
            pieces.append(f"{phase}{natural_key(_NUMBER_WORDS.get(word, word)) if phase == _PLAIN else ''}")
    return " ".join(pieces) + "\t" + label


def first_visits(recordings: pd.DataFrame, *apart: str) -> pd.DataFrame:
    """One row a person, in the order given: their earliest, for each value of the columns ``apart``."""
    return recordings[is_first_visit(recordings, *apart)]


def is_first_visit(recordings: pd.DataFrame, *apart: str) -> BoolArray:
    """Which rows are `first_visits`."""
    order, first = np.argsort(recordings["visit"].to_numpy(float), kind="stable"), np.empty(len(recordings), dtype=bool)
    codes = {name: pd.factorize(recordings[name])[0][order] for name in ("subject_id", *apart)}
    first[order] = ~pd.DataFrame(codes).duplicated().to_numpy()
    return first


def stray_ages(ages: FloatArray) -> BoolArray:
    """The one in a hundred, or the one, at either end who lie beyond a gap of a third of the others' range of log age.

    The gap must also dwarf those next to it, as a thin tail of real ages is no slip.
    """
    logs, stray = np.log1p(ages), np.zeros(len(ages), dtype=bool)
    most = max(len(ages) // 100, 1)
    for signed in (logs, -logs) if len(ages) >= _FEWEST_AGES else ():
        ordered = np.sort(signed)
        for inner in range(1, most + 1):
            gap, rest = ordered[inner] - ordered[inner - 1], ordered[inner:]
            # Among people of one age, a few years are no slip either.
            if gap > max((ordered[-1 - most] - rest[0]) / 3, rest[8] - rest[0], 0.2):
                stray |= signed < rest[0]
    return stray


def number_visits(recordings: pd.DataFrame, order: Sequence[str] = ()) -> pd.DataFrame:
    """Add ``visit`` and ``day``.

    A visit is a session label, or a date where there is no label. A person's visits sort by ``order``, then date,
    then age, each where it covers all of them, and last by label.
    """
    person = recordings["subject_id"]
    date = pd.to_datetime(recordings["date"]).dt.normalize()
    keys = _sort_keys(recordings, order)
    rank = keys.groupby(list(keys.columns), dropna=False).ngroup()
    visit_date = date.groupby([person, keys["label"]]).transform("min")
    return recordings.assign(
        date=date,
        visit=rank.groupby(person).rank(method="dense").astype(int),
        day=(visit_date - date.groupby(person).transform("min")).dt.days.astype(float),
    )


def describe_order(recordings: pd.DataFrame, order: Sequence[str] = ()) -> list[str]:
    """The order of visits and what decided it, with a line for each of the commonest sequences."""
    visits = number_visits(recordings, order).join(_sort_keys(recordings, order).add_prefix("by "))
    visits = visits.drop_duplicates(["subject_id", "visit"]).sort_values("visit", kind="stable")
    visits = visits[visits.duplicated("subject_id", keep=False)]
    people = visits.assign(name=visits["session"].astype("str").fillna("a dated visit")).groupby("subject_id")
    deciding = people[["by cohort.visit_order", "by date", "by age", "by label"]].nunique() > 1
    sequences = Counter(zip(people["name"].agg(tuple), deciding.idxmax(axis=1), strict=True))
    lines = [
        f"Visit order, {basis}: {some(names, 12)} ({count(size, 'person', 'people')})"
        for (names, basis), size in sequences.most_common(4)
    ]
    if rest := len(sequences) - len(lines):
        lines.append(f"and {count(rest, 'rarer sequence')} of visits")
    if any(basis == "by label" for _, basis in sequences):
        lines.append("If that is not their order in time, list the labels in cohort.visit_order.")
    return lines


def check_visit_order(recordings: pd.DataFrame, order: Sequence[str]) -> None:
    """Refuse an order that names a visit that nobody has."""
    found = sorted(recordings["session"].dropna().unique(), key=visit_key)
    for label in order:
        if _bare(label) not in map(_bare, found):
            remedy = f"The visits are: {some(found, 20)}." if found else "No visit has a label: remove the setting."
            raise SettingsError(f'cohort.visit_order names "{label}", but nobody has that visit. {remedy}')


def _bare(label: str) -> str:
    return label.casefold().removeprefix("ses-")


def _sort_keys(recordings: pd.DataFrame, order: Sequence[str]) -> pd.DataFrame:
    """What each recording's visit sorts by, in turn. A key that any visit of a person lacks is empty for them all."""
    person, date = recordings["subject_id"], pd.to_datetime(recordings["date"]).dt.normalize()
    label = recordings["session"].astype("str").fillna(date.dt.strftime("%Y-%m-%d")).fillna("")
    places, labels = {_bare(name): at for at, name in enumerate(order)}, label.unique()
    keys = pd.DataFrame(
        {
            "cohort.visit_order": label.map({name: places.get(_bare(name)) for name in labels}).astype(float),
            "date": date,
            "age": recordings.get("age", float("nan")),
        }
    )
    keys = keys.groupby([person, label]).transform("min")
    keys = keys.where(keys.notna().groupby(person).transform("all"))
    return keys.assign(label=label.map({name: visit_key(name) for name in labels}))


def home_site(reference_sizes: pd.Series, fewest: int) -> str | None:
    """The one site that the reference rests on, if there is one. It needs no terms, as the norms are its own."""
    large = reference_sizes[reference_sizes >= fewest]
    sites = reference_sizes.index if large.empty else large.index
    return str(sites[0]) if len(sites) == 1 else None


def mark_unadjusted(recordings: pd.DataFrame, home: str | None) -> pd.DataFrame:
    """Add ``site_adjustment`` as it stands before harmonization, which gives terms to the sites that it can."""
    adjustment = pd.Series("unadjusted", recordings.index, dtype="str")
    return recordings.assign(site_adjustment=adjustment.where(recordings["site"] != home))


def mark_own_sites(recordings: pd.DataFrame, fewest: int) -> pd.DataFrame:
    """`mark_unadjusted` for a cohort that holds its own reference."""
    included = recordings[recordings["status"] == "included"]
    reference = included[included["in_reference"]]
    people = first_visits(included if reference.empty else reference)
    return mark_unadjusted(recordings, home_site(people["site"].value_counts(), fewest))


def group_site_notes(recordings: pd.DataFrame) -> Iterator[str]:
    """Groups that share no site with another, or that are spread unevenly over the sites."""
    people = first_visits(recordings)
    sizes = pd.crosstab(people["subject_group"], people["site"])
    if min(sizes.shape) < 2:
        return
    shared = sizes.where(sizes < sizes.sum(), 0).sum(axis=1)
    others = ((sizes > 0) * (sizes.sum() - sizes)).sum(axis=1)
    least = sizes.sum(axis=1).clip(upper=FEWEST_COMPARED)
    apart = sizes[(shared < least) | (others < (sizes.sum().sum() - sizes.sum(axis=1)).clip(upper=FEWEST_COMPARED))]
    if len(apart):
        where = [f"{group} (at {some(row.index[row > 0], 3)})" for group, row in apart.iterrows()]
        yield warning(
            "site_confounded",
            f"Group is confounded with site: {some(where)} hardly {'shares' if len(where) == 1 else 'share'} a site "
            "with another group, so the design cannot tell group from site. Record both groups at one site.",
        )
        return
    from scipy.stats.contingency import association, chi2_contingency

    if (p := chi2_contingency(sizes).pvalue) < _UNEVEN_P:
        yield (
            f"The groups are spread unevenly over the sites (Cramér's V = {association(sizes):.2f}, "
            f"{format_p(p)}). Comparisons of groups are made within sites."
        )


def visit_site_notes(recordings: pd.DataFrame) -> Iterator[str]:
    """People whose site, or device, changes between visits."""
    visits = first_visits(recordings, "visit").sort_values("visit", kind="stable")
    visits = visits[visits.duplicated("subject_id", keep=False)]
    before = visits.groupby("subject_id")["site"].shift()
    moves = visits.assign(before=before)[before.notna() & (before != visits["site"])]
    if moves.empty:
        return
    routes = [f"{start} to {end}" for start, end in moves[["before", "site"]].value_counts().index]
    movers, returning = moves["subject_id"].nunique(), visits["subject_id"].nunique()
    start = (
        f"The site changes between visits for {movers:,} of {count(returning, 'person', 'people')} with repeat visits "
        f"({some(routes, 3)})"
    )
    adjustments = visits.loc[visits["subject_id"].isin(moves["subject_id"])].get("site_adjustment")
    if adjustments is None or adjustments.isin(["fitted", "calibrated"]).all():
        yield warning(
            "site_moves", f"{start}. Any site or device effect that is not removed will look like change in them."
        )
    else:
        yield warning(
            "site_moves",
            f"{start}, and is unadjusted. The design cannot tell visit from site or device: their changes, flags and "
            "ICCs of agreement include the difference between the sites.",
        )


def design_notes(recordings: pd.DataFrame) -> list[str]:
    """What the design of the included recordings cannot tell apart."""
    included = recordings[recordings["status"] == "included"]
    return [*group_site_notes(included), *visit_site_notes(included)]
