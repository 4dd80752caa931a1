"""What a comparison asks, who is compared with whom, what is adjusted for, and what cannot be told apart."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from eegcohort.core.arrays import BoolArray, FloatArray
from eegcohort.core.errors import SettingsError
from eegcohort.core.families import family_codes, relatives_notes
from eegcohort.core.notes import Note, count, some, warning
from eegcohort.core.study_design import FEWEST_COMPARED, control_labels, first_visits, is_first_visit, natural_key
from eegcohort.quality.confounds import Confounder
from eegcohort.selection import COLUMNS, CohortFilter, is_acquisition, part_title, read_range
from eegcohort.stats.comparison import TwoGroupDesign
from eegcohort.stats.design import PEOPLE_FOR_AGE_TERMS, DesignMatrix, age_columns, variable_columns
from eegcohort.store.queries import PREFIX

_FEWEST_FOR_SEX = 8
LEVEL = 0.05
ONE_VISIT = "one_visit"  # the code of the note that names the visit used
_HIGH, _LOW = "high", "low"
_SEXES = {"F": "Female", "M": "Male"}


@dataclass
class GroupDesign:
    """Two groups of different people, and the regression that compares them."""

    people: pd.DataFrame  # one recording of each person, with ``in_a``
    defined_by: Collection[str]  # which of site, age and sex the groups are meant to differ in
    matrix: DesignMatrix
    confounded_with: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    confounders: list[Confounder] = field(default_factory=list)

    @property
    def in_a(self) -> BoolArray:
        return self.people["in_a"].to_numpy(bool)

    @property
    def adjusted_for(self) -> list[str]:
        return self.matrix.names

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of people in each group."""
        return int(self.in_a.sum()), int((~self.in_a).sum())

    @property
    def layout(self) -> TwoGroupDesign:
        """The design as numbers."""
        return TwoGroupDesign(self.in_a, self.matrix.sites, self.matrix.columns, family_codes(self.people))

    def including(self, *columns: FloatArray) -> "GroupDesign":
        """The design with further covariates."""
        return replace(self, matrix=replace(self.matrix, columns=np.column_stack([self.matrix.columns, *columns])))

    def adjust(self, name: str, columns: FloatArray) -> bool:
        """Add a covariate's columns, unless the groups cannot be told from them."""
        return not self.matrix.add(name, columns, self.in_a.astype(float)).any()


def design_groups(
    recordings: pd.DataFrame, a: CohortFilter, b: CohortFilter, adjust: Sequence[str] = ()
) -> GroupDesign:
    """The design that compares the people of filter ``a`` with those of ``b``. An empty filter is everyone else.

    ``adjust`` names the ``var.`` columns to adjust for, besides site, age and sex.
    """
    people, notes = separate_groups(recordings, a, b)
    for column in adjust:
        people, notes = people_with(people, column), [*notes, *missing_covariate_notes(people, column)]
    differing = differing_keys(a, b)
    # Patients of one sex against controls of the other are not a comparison of the sexes, but a confounded one.
    defined_by = differing if differing <= {"age", "sex"} or differing == {"site"} else set()
    for name in ("age", "sex"):
        if name not in defined_by and enough_have(people, name, [people["in_a"]]):
            people, notes = people.dropna(subset=name), [*notes, *missing_covariate_notes(people, name)]
    design = _within_sites(people, defined_by)
    design.notes[:0] = [*notes, *relatives_notes(design.people)]
    _adjust_for_age(design)
    _adjust_for_sex(design)
    for column in adjust:
        _adjust_for_variable(design, column, differing)
    for name in sorted(defined_by):
        design.notes.append(f"The groups are defined by {name}, so {name} is not adjusted for.")
    return design


def differing_keys(a: CohortFilter, b: CohortFilter) -> set[str]:
    """The parts in which two filters differ."""
    ours, theirs = ({key: set(values) for key, values in chosen.parameters().items()} for chosen in (a, b))
    return {key for key in ours | theirs if ours.get(key) != theirs.get(key)}


def enough_have(rows: pd.DataFrame, name: str, groups: Sequence[pd.Series], fewest: int = FEWEST_COMPARED) -> bool:
    """Whether the people with an age, or a sex, are enough to adjust for it, with ``fewest`` in each group."""
    known, least = rows[name].notna(), PEOPLE_FOR_AGE_TERMS[0] if name == "age" else _FEWEST_FOR_SEX
    return rows.loc[known, "subject_id"].nunique() >= least and keeps_groups(rows, known, groups, fewest)


def keeps_groups(rows: pd.DataFrame, kept: pd.Series, groups: Sequence[pd.Series], fewest: int) -> bool:
    """Whether each level of ``groups`` that has ``fewest`` people still does among the ``kept`` rows."""
    person = rows["subject_id"]
    return not any(
        (person.groupby(own).nunique().ge(fewest) & person.where(kept).groupby(own).nunique().lt(fewest)).any()
        for own in groups
    )


def unadjusted_note(name: str) -> str:
    """For an age or a sex that some have, but not `enough_have`."""
    return warning("covariate_unknown", f"Too few people have a known {name} to allow for it. It may explain a result.")


def people_with(people: pd.DataFrame, column: str) -> pd.DataFrame:
    """Those who have a value of a variable that is to be adjusted for. Raises if a group is left too small."""
    known = people[column].notna()
    if (fewest := known.groupby(people["in_a"]).sum().min()) < FEWEST_COMPARED:
        raise SettingsError(
            f"{column.removeprefix(PREFIX)} cannot be adjusted for: one side of the comparison has it for "
            f"{count(fewest, 'person', 'people')}, and each needs {FEWEST_COMPARED}. Leave it out."
        )
    return people[known]


def missing_covariate_notes(people: pd.DataFrame, column: str) -> list[str]:
    """Who `people_with` leaves out."""
    lacking = people[column].isna().sum()
    return [f"People without {column.removeprefix(PREFIX)} ({lacking:,}) are left out."] if lacking else []


def separate_groups(
    recordings: pd.DataFrame, first: CohortFilter, second: CohortFilter
) -> tuple[pd.DataFrame, list[str]]:
    """Each person's first recording in their group, less `later_visits` unless a group needs those."""
    everyone, notes = _separate(recordings, first, second)
    if not (later := later_visits(recordings)).any():
        return everyone, notes
    people = everyone
    with suppress(SettingsError):
        people, notes = _separate(recordings[~later], first, second)
    return people, [*notes, visit_note(people, later, len(everyone) - len(people))]


def later_visits(recordings: pd.DataFrame) -> pd.Series:
    """Which recordings bear the label of a follow-up, if most people of some group have one."""
    later = pd.Series(False, recordings.index)
    if recordings["subject_id"].is_unique:
        return later
    visits = recordings.drop_duplicates(["subject_id", "visit"])
    visits = visits[visits.duplicated("subject_id", keep=False)]
    labels = visits.assign(first=is_first_visit(visits)).groupby("session")["first"].agg(["size", "mean"])
    later = recordings["session"].isin(labels.index[(labels["size"] >= FEWEST_COMPARED) & (labels["mean"] < 0.5)])
    followed = later.groupby([recordings["subject_group"], recordings["subject_id"]], dropna=False).any()
    return later & (followed.groupby(level=0, dropna=False).mean() > 0.5).any()


def visit_note(used: pd.DataFrame, later: pd.Series, lost: int) -> str:
    """Which visit the ``used`` recordings are of, and how many people are ``lost`` for lack of it."""
    labels = sorted(used["session"].dropna().unique(), key=natural_key)
    if later[used.index].any() and len(labels) > 1:
        text = f"Too few people share a visit, so unlike ones are compared ({some(labels)}). Time may explain a result."
        return warning("unlike_visits", text)
    lacking = f" People without it ({lost:,}) are left out." if lost > 0 else ""
    return Note(f"Only one visit of each person is used: {some(labels) or 'the first'}.{lacking}", ONE_VISIT)


def _separate(recordings: pd.DataFrame, first: CohortFilter, second: CohortFilter) -> tuple[pd.DataFrame, list[str]]:
    """People who are in both groups leave the larger."""
    a, b = (first_visits(side.apply(recordings)) for side in (first, second))
    in_both = pd.concat([a["subject_id"], b["subject_id"]]).duplicated(keep=False).to_numpy()
    kept_in = "B" if len(a) > len(b) else "A"
    a, b = (a[~in_both[: len(a)]], b) if kept_in == "B" else (a, b[~in_both[len(a) :]])
    notes = []
    if in_both.any() and CohortFilter() not in (first, second):
        notes.append(f"People who pass both filters ({in_both.sum() // 2:,}) count only in group {kept_in}.")
    if min(len(a), len(b)) < FEWEST_COMPARED:
        sizes = f"So far group A has {len(a):,}, and group B has {len(b):,}."
        wanted = f"Choose two groups of at least {FEWEST_COMPARED} people each to compare them."
        raise SettingsError(" ".join([wanted, sizes, *notes]))
    return pd.concat([a.assign(in_a=True), b.assign(in_a=False)]).sort_index(), notes


def _within_sites(people: pd.DataFrame, defined_by: Collection[str]) -> GroupDesign:
    """Only a site that has both groups says anything about their difference."""
    pooled = GroupDesign(people, defined_by, DesignMatrix.intercept(len(people)))
    sites = people["site"].fillna("no site")
    if sites.nunique() == 1 or "site" in defined_by:
        return pooled
    shared = people["in_a"].groupby(sites).transform("nunique") == 2
    sizes = [(shared & (people["in_a"] == side)).sum() for side in (True, False)]
    if min(sizes) < FEWEST_COMPARED:
        where = [some(sites[people["in_a"] == side].value_counts().index, 3) for side in (True, False)]
        pooled.confounded_with.append("site")
        pooled.notes.append(
            warning(
                "site_confounded",
                f"Group is confounded with site: group A is at {where[0]} and group B at {where[1]}, with fewer than "
                f"{FEWEST_COMPARED} of each at sites that have both. The differences include those between the sites, "
                "and get no interval, p or q. Record both groups at one site.",
            )
        )
        return pooled
    design = GroupDesign(people[shared], defined_by, DesignMatrix.by_site(pd.factorize(sites[shared], sort=True)[0]))
    if not shared.all():
        design.notes.append(lone_sites_note(sites[~shared], (~shared).sum()))
    return design


def lone_sites_note(sites: pd.Series, people: int) -> str:
    """Who is left out at ``sites``, which have one group each."""
    return (
        f"Groups are compared within sites, which leaves out {count(people, 'person', 'people')} at sites that have "
        f"only one of them: {some(sorted(sites.unique()))}."
    )


def _adjust_for_age(design: GroupDesign) -> None:
    if "age" in design.defined_by:
        return
    ages, in_a = design.people["age"].to_numpy(float), design.in_a
    known = ~np.isnan(ages)
    a, b = ages[known & in_a], ages[known & ~in_a]
    if not (len(a) and len(b)):
        who = "These people have" if not known.any() else f"Group {'B' if len(a) else 'A'} has"
        design.notes.append(
            warning("ages_unknown", f"{who} no ages, so any difference in age between the groups is not allowed for.")
        )
    elif np.ptp(ages[known]) == 0:
        return
    elif known.sum() < PEOPLE_FOR_AGE_TERMS[0]:
        design.notes.append(
            warning(
                "too_few_to_adjust", f"With fewer than {PEOPLE_FOR_AGE_TERMS[0]} known ages, age is not adjusted for."
            )
        )
    elif not known.all():
        design.notes.append(warning("ages_unknown", "Too many people have no age for age to be adjusted for."))
    elif not design.adjust("age", age_columns(ages, design.matrix.sites)):
        _confound(design, "age")
    elif a.min() > b.max() or b.min() > a.max():
        design.notes.append(
            warning(
                "ages_apart",
                f"The groups' ages do not overlap ({a.min():.3g} to {a.max():.3g}, and {b.min():.3g} to {b.max():.3g} "
                "years), so group is told from age only by carrying the age curve across the gap.",
            )
        )


def _adjust_for_sex(design: GroupDesign) -> None:
    sexes = design.people["sex"].fillna("unknown")
    if "sex" in design.defined_by or sexes.nunique() < 2:
        return
    if len(sexes) < _FEWEST_FOR_SEX:
        design.notes.append(f"With fewer than {_FEWEST_FOR_SEX} people, sex is not adjusted for.")
    elif (sexes == "unknown").any():
        design.notes.append(warning("covariate_unknown", "The sex of too many people is unknown to adjust for it."))
    elif not design.adjust("sex", pd.get_dummies(sexes).to_numpy(float)):
        _confound(design, "sex")


def _adjust_for_variable(design: GroupDesign, column: str, differing: Collection[str]) -> None:
    name, values = column.removeprefix(PREFIX), design.people[column]
    if column in differing:
        raise SettingsError(f"The groups are defined by {name}, so it cannot be adjusted for. Leave it out.")
    if values.nunique() < 2:
        design.notes.append(f"These people do not differ in {name}, so it needs no adjusting for.")
    elif not design.adjust(name, variable_columns(values)):
        _confound(design, name)


def _confound(design: GroupDesign, name: str) -> None:
    design.confounded_with.append(name)
    design.notes.append(
        warning(
            "covariate_confounded",
            f"Group is confounded with {name}: the groups have no {name} in common. The differences include the "
            f"effect of {name}, and get no interval, p or q.",
        )
    )


@dataclass(frozen=True)
class Contrast:
    """Group ``a`` against ``b``; or ``within`` the people of ``a``; or, with all three, the two groups' change."""

    a: CohortFilter
    b: CohortFilter | None
    within: tuple[str, str] | None = None  # two visits or two conditions: the first minus the second
    adjust: tuple[str, ...] = ()  # ``var.`` columns
    names: tuple[str, str] = ("group A", "group B")

    @property
    def key(self) -> str:
        """Equal for contrasts that give the same result."""
        return repr((self.a.key, self.b and self.b.key, self.within, self.adjust, self.names))


@dataclass(frozen=True)
class Grouping:
    """A way to divide people."""

    key: str  # the part of the filter
    levels: dict[str, str]  # each level, with its name; the obvious baseline is the last
    ranges: dict[str, str] = field(default_factory=dict)  # of a number's halves, whose keys outlast a change of median

    @property
    def title(self) -> str:
        return part_title(self.key)

    def among(self, everyone: CohortFilter, *levels: str) -> CohortFilter:
        """Those of ``everyone`` who are at one of ``levels``."""
        return replace(
            everyone, chosen={**everyone.chosen, self.key: tuple(self.ranges.get(level, level) for level in levels)}
        )

    def half_of(self, text: str, values: pd.Series) -> str | None:
        """The half that a link means by a range: the lower if it lies nearer the low end of everyone's ``values``."""
        if not self.ranges or (span := read_range(text)) is None:
            return None
        for half, own in self.ranges.items():
            if read_range(own) == span:
                return half
        return _LOW if (values < span[0]).sum() < (values > span[1]).sum() else _HIGH


def groupings(recordings: pd.DataFrame, everyone: pd.DataFrame | None = None) -> dict[str, Grouping]:
    """Each way in which these people form two groups or more, the most obvious first. A number splits at its median.

    Groups keep the order that they have among ``everyone``, so that no filter turns a comparison around.
    """
    people = first_visits(recordings)
    variables = [key for key in people if key.startswith(PREFIX)]
    numbers = [key for key in variables if people[key].dtype.kind == "f"]
    present = _levels(people[COLUMNS["group"]])
    order = _groups(people if everyone is None else first_visits(everyone))
    levels = {"group": {name: name for name in (*order, *present) if name in present}}
    for key in (*(key for key in variables if key not in numbers), "sex", "site"):
        levels[key] = {name: _SEXES.get(name, name) if key == "sex" else name for name in _levels(people[key])[::-1]}
    ways = [*(Grouping(*way) for way in levels.items()), *(_halves(key, people[key].dropna()) for key in numbers)]
    return {way.key: way for way in sorted(ways, key=lambda way: is_acquisition(way.key)) if len(way.levels) > 1}


def _levels(values: pd.Series) -> list[str]:
    sizes = values.value_counts(sort=False)
    names = [str(name) for name in sizes.index[sizes >= FEWEST_COMPARED]]
    return names if isinstance(values.dtype, pd.CategoricalDtype) else sorted(names, key=natural_key)


def _groups(people: pd.DataFrame) -> dict[str, str]:
    """The largest group of patients comes first, and the largest group of controls last."""
    groups = people[COLUMNS["group"]]
    names, sizes = _levels(groups)[::-1], groups.value_counts()
    reference = set(groups[people["in_reference"].fillna(False).to_numpy(bool)])
    controls = set(control_labels(people)) if reference >= set(names) else reference
    if controls & set(names):
        names.sort(key=lambda name: sizes[name] if name in controls else -sizes[name])
    return {name: name for name in names}


def _halves(key: str, values: pd.Series) -> Grouping:
    """Ties stay together, on the side that leaves the halves most even."""
    steps, sizes = np.unique(values.to_numpy(float), return_counts=True)
    smaller = np.minimum(below := sizes.cumsum()[:-1], len(values) - below)
    if smaller.max(initial=0) < FEWEST_COMPARED:
        return Grouping(key, {})
    low, high = steps[smaller.argmax() :][:2].tolist()
    return Grouping(
        key,
        {_HIGH: f"{part_title(key)} ≥ {high:.4g}", _LOW: f"{part_title(key)} ≤ {low:.4g}"},
        {_HIGH: f"{high!r}..{steps[-1].item()!r}", _LOW: f"{steps[0].item()!r}..{low!r}"},
    )
