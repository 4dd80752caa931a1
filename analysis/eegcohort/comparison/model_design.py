"""From a formula to a design: which recordings a model uses, what it adjusts for unasked, and what it cannot test."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import null_space, orth
from scipy.special import chdtrc

from eegcohort.cohort import levels_of
from eegcohort.comparison.design import (
    LEVEL,
    ONE_VISIT,
    enough_have,
    keeps_groups,
    later_visits,
    lone_sites_note,
    unadjusted_note,
    visit_note,
)
from eegcohort.comparison.pairs import crossover, shared_visits
from eegcohort.core.arrays import FloatArray, IntArray
from eegcohort.core.errors import SettingsError
from eegcohort.core.families import family_codes, relatives_notes
from eegcohort.core.notes import as_note, count, format_p, listed, some, warning
from eegcohort.core.study_design import FEWEST_COMPARED, first_visits
from eegcohort.quality.confounds import Confounder, confound_notes, find_confounders, is_about_acquisition
from eegcohort.selection import COLUMNS
from eegcohort.stats.design import age_columns, indicators, variable_columns
from eegcohort.stats.formula import Coding, Term, crossed, parse_terms, with_margins, written
from eegcohort.stats.mixed import Repeats
from eegcohort.stats.model import ModelDesign
from eegcohort.stats.regression import LinearModel
from eegcohort.store.queries import PREFIX

BASELINE = "baseline"
WITHIN = ("visit", "condition", "run")
_MANY_PEOPLE = 300


@dataclass
class FormulaDesign:
    """The recordings that a formula is fitted to.

    Attributes
    ----------
    recordings : DataFrame
        Those used, with the ``row`` of the model that each belongs to. Runs that share a row are averaged.
    data : DataFrame
        A row of the model each, with a column for each name of the formula.
    term : tuple of str
        The names in the tested term.
    at : mapping
        The level at which each of some other names is held.
    only : mapping
        Two levels for some of the term's categories, if only their difference is tested.
    covariates : array of shape (rows, columns)
        All that is only adjusted for. Marginal means are at its average.
    """

    recordings: pd.DataFrame
    data: pd.DataFrame
    terms: list[Term]
    term: Term
    at: Mapping[str, str]
    only: Mapping[str, Sequence[str]]
    from_baseline: bool
    coding: Coding
    covariates: FloatArray
    sites: IntArray
    adjusted_for: list[str] = field(default_factory=list)
    confounded_with: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    confounders: list[Confounder] = field(default_factory=list)

    @property
    def people(self) -> pd.DataFrame:
        """The first recording of each row."""
        return self.recordings.drop_duplicates("row").set_index("row").sort_index()

    @property
    def formula(self) -> str:
        """Every term that is fitted, those added unasked too."""
        terms = [*map(written, self.terms), *(written((name,)) for name in self.adjusted_for)]
        return " + ".join(dict.fromkeys([*terms, *([BASELINE] if self.from_baseline else [])]))

    @property
    def only_visit(self) -> list[str]:
        """The label of the one visit that is used, where people have several."""
        labels = self.recordings["session"].dropna().unique().tolist()
        return labels if len(labels) == 1 and any(as_note(note).code == ONE_VISIT for note in self.notes) else []

    @property
    def between(self) -> list[str]:
        """The categories that divide people, among those that are tested or cross a tested name."""
        related = {name for term in self.terms if set(term) & set(self.term) for name in term}
        person = self.people["subject_id"]
        return [name for name in self.coding.levels if name in related and not _changing(self.data[name], person)]

    def contrasts(self, every_pair: bool = False) -> dict[str, FloatArray]:
        """The contrasts that the term stands for, or all pairwise ones, by name."""
        found = self.coding.contrasts(self.term, self._point({}), every_pair, self.only)
        return {name: self._on_columns(row, 0) for name, row in found}

    def cells(self) -> tuple[pd.DataFrame, FloatArray]:
        """Each combination of the levels of the categories in the term, and the sum that is its marginal mean."""
        names = [name for name in self.term if name in self.coding.levels]
        cells = [dict(zip(names, own, strict=True)) for own in product(*map(self.coding.levels.__getitem__, names))]
        # Someone who is alone at a site, say, has no residual to tell their error by.
        typical = self.covariates[LinearModel(self.covariates).leverage < 1 - 1e-7].mean(axis=0)
        rows = [self._on_columns(self.coding.row(self._point(cell)), typical) for cell in cells]
        return pd.DataFrame(cells), np.array(rows)

    def model(self) -> ModelDesign:
        """The design as numbers."""
        people = self.people
        person, clusters = pd.factorize(people["subject_id"])[0], family_codes(people)
        strata = self.data.groupby(self.between).ngroup().to_numpy() if self.between else 0 * person
        repeats = None
        if person.max() + 1 < len(person):
            when = self.data.filter(WITHIN).assign(visit=self.data.get("visit", people["visit"]))
            when["again"] = when.groupby([person, *when.columns]).cumcount()
            occasions = when.groupby(list(when.columns)).ngroup().to_numpy()
            repeats = Repeats(person, occasions, strata)
        term = np.array(list(self.contrasts().values()))
        return ModelDesign(self._columns(), term, self.sites, strata, clusters, repeats, len(self.term) == 1)

    def adjust(self, name: str, columns: FloatArray, over_time: bool = False) -> bool:
        """Add a covariate's columns, unless the term cannot be told from them.

        With ``over_time``, it may also bear on change, where the term compares the change of different people.
        """
        person, before = self.people["subject_id"], self.covariates
        changing = [own for own in self.coding.names if _changing(self.data[own], person)]
        if over_time and not set(self.term) <= set(changing):
            times = [term for term in self.coding.terms if set(term) <= set(changing)]
            columns = crossed(columns - columns.mean(axis=0), Coding(self.data[changing], times).columns)
        self.covariates = np.column_stack([before, columns])
        if estimable := self.is_estimable():
            self.adjusted_for.append(name)
        else:
            self.covariates = before
        return estimable

    def including(self, *columns: FloatArray) -> "FormulaDesign":
        """The design with further covariates."""
        return replace(self, covariates=np.column_stack([self.covariates, *columns]))

    def judge_acquisition(self, rows: pd.DataFrame) -> None:
        """Find the ``confounders`` of any of the term's contrasts, from `acquisition_of` the ``people``."""
        keys = [name if name == "site" else PREFIX + name for name in self.term]
        if rows.empty or self.confounded_with or any(is_about_acquisition(key, rows) for key in keys):
            return
        person, columns = pd.factorize(self.people["subject_id"])[0], self._columns()
        found: dict[str, tuple[tuple[bool, bool], Confounder, str]] = {}
        # People's own levels would hide a change in acquisition, unless there are very many.
        within = person.max() < _MANY_PEOPLE and any(
            _changing(self.data[name], pd.Series(person)) for name in self.term
        )
        for name, row in self.contrasts(every_pair=True).items():
            term, others = columns @ row / (row @ row), columns @ null_space(row[None])
            if not set(self.term) <= set(self.coding.levels):
                term /= np.sqrt(3) * term.std()  # as ranks over a range of 2
            for own in find_confounders(
                rows, term, np.column_stack([others, *([indicators(person)] if within else [])])
            ):
                # An omnibus test is as confounded as its worst contrast.
                rank = (not own.separable, own.uneven)
                if own.name not in found or rank > found[own.name][0]:
                    found[own.name] = rank, own, name
        for _, own, name in found.values():
            self.confounders.append(own)
            self.notes += confound_notes([own], f"the two sides of {name}")

    def confound(self, name: str) -> None:
        """Withhold the test."""
        self.confounded_with.append(name)
        self.notes.append(
            warning(
                "site_confounded" if name == "site" else "covariate_confounded",
                f"{written(self.term)} is confounded with {name}. The estimates include the effect of {name}, and get "
                "no interval, p or q.",
            )
        )

    def is_estimable(self) -> bool:
        """Whether the columns so far determine the term."""
        term = np.array(list(self.contrasts().values()))
        independent = np.linalg.matrix_rank(term, 1e-9) == len(term)
        return bool(independent) and LinearModel(self._columns()).on_basis(term) is not None

    def _point(self, levels: Mapping[str, str]) -> dict[str, FloatArray]:
        point = {name: self.coding.code(name, [level]) for name, level in {**self.at, **levels}.items()}
        if self.from_baseline and "visit" not in point:
            point["visit"] = self.coding.code("visit", self.coding.levels["visit"][1:]).mean(axis=0, keepdims=True)
        return point

    def _free(self) -> FloatArray:
        """The coefficients that remain if people share their mean at the first visit (Liang and Zeger 2000)."""
        if not self.from_baseline:
            return np.eye(self.coding.columns.shape[1])
        first = {"visit": self.coding.code("visit", self.coding.levels["visit"][:1])}
        others = [tuple(name for name in term if name != "visit") for term in self.coding.terms if "visit" in term]
        others = [term for term in others if set(term) - set(WITHIN)]
        # Randomised groups start alike, and people of different ages do not.
        others = [term for term in others if set(term) & {"group", *self.term} - set(WITHIN)] or others
        return null_space([row for term in others for _, row in self.coding.contrasts(term, first)])

    def _columns(self) -> FloatArray:
        return np.column_stack([self.coding.columns @ self._free(), self.covariates])

    def _on_columns(self, row: FloatArray, covariates: FloatArray | float) -> FloatArray:
        return np.concatenate([row @ self._free(), np.broadcast_to(covariates, self.covariates.shape[1])])


def design_model(
    recordings: pd.DataFrame,
    formula: str,
    term: str,
    at: Mapping[str, str] | None = None,
    only: Mapping[str, Sequence[str]] | None = None,
    complete: bool = False,
) -> FormulaDesign:
    """The design that tests ``term`` of ``formula`` among ``recordings``, as from `recordings_with_verdicts`.

    A formula with ``condition`` needs the recordings of both, and a column of that name. With ``complete``, age
    and sex are added where enough people have them, and covariates may bear on change.
    """
    terms, tested, from_baseline = _read(recordings, formula, term)
    notes = list[str]()
    if complete:
        terms += [(name,) for name in known_covariates(recordings, tested, notes) if (name,) not in terms]
    names = list(dict.fromkeys(name for own in terms for name in own))
    data = pd.DataFrame({name: _values(recordings, name) for name in names})
    shaping = [own for own in terms if len(own) > 1 or own == tested or own[0] in (*WITHIN, *(at or ()))]
    shaping = with_margins(shaping)
    shaped = [own[0] for own in shaping if len(own) == 1]
    rows = _choose_rows(recordings, data, tested, notes)
    data = data.loc[rows.index]
    if "age" in data and "visit" in data:
        # People age between visits, and that is part of the visits' effect.
        data["age"] = data["age"].groupby(rows["subject_id"]).transform("min")
    data = _complete_cases(data, rows["subject_id"], shaped, notes)
    data, apart = _within_sites(data, rows.loc[data.index], tested, notes)
    rows = rows.loc[data.index]
    cell = [*(own for _, own in data.select_dtypes("category").items()), rows["subject_id"], rows["visit"]]
    rows = rows.assign(row=rows.groupby(cell, sort=False).ngroup())
    if again := int(rows["row"].duplicated().sum()):
        notes.append(f"Further runs of a visit ({again:,}) are averaged with the first.")
    data = data[~rows["row"].duplicated()].reset_index(drop=True)
    data = data.apply(lambda own: own.cat.remove_unused_categories() if own.dtype == "category" else own)
    if constant := [name for name in shaped if data[name].nunique() < 2]:
        raise SettingsError(
            f"These people do not differ in {constant[0]}, or fewer than {FEWEST_COMPARED} do. Leave it out of the "
            "formula, or widen the filter."
        )
    coding, none = Coding(data[shaped], shaping), np.zeros(len(data), dtype=int)
    if set(at or ()) & set(tested):
        raise SettingsError(f"{written(tested)} is tested, so no part of it can be held at one level.")
    held = {name: _level(coding, name, level) for name, level in (at or {}).items()}
    only = {name if name in data else name.removeprefix(PREFIX): levels for name, levels in (only or {}).items()}
    pairs = {name: [_level(coding, name, level) for level in levels] for name, levels in only.items()}
    if vague := [name for name, levels in pairs.items() if not levels and len(coding.levels.get(name, ())) > 2]:
        raise SettingsError(f"{vague[0]} has no slope. Name two of its levels: {some(coding.levels[vague[0]], 20)}.")
    design = FormulaDesign(rows, data, terms, tested, held, pairs, from_baseline, coding, none[:, None] + 1.0, none)
    design.notes += notes
    if not design.is_estimable():
        raise SettingsError(
            f"These people do not determine {written(tested)}: a combination of levels has nobody, or another term "
            "says the same. Simplify the formula, or widen the filter."
        )
    _adjust(design, [name for name in names if name not in shaped], apart, complete)
    design.notes += _repeat_notes(design)
    return design


def known_covariates(recordings: pd.DataFrame, term: Term, notes: list[str]) -> Iterator[str]:
    """Which of age and sex vary, and are known for enough people at each level of the ``term``."""
    groups = _categories(recordings, term)
    for name in ("age", "sex"):
        if recordings[name].nunique() < 2:
            continue
        if recordings[name].notna().all() or enough_have(recordings, name, groups):
            recordings = recordings.dropna(subset=name)
            yield name
        else:
            notes.append(unadjusted_note(name))


def _categories(recordings: pd.DataFrame, term: Term) -> list[pd.Series]:
    return [own for name in term if (own := _values(recordings, name)).dtype == "category"]


def _read(recordings: pd.DataFrame, formula: str, term: str) -> tuple[list[Term], Term, bool]:
    """The terms and the tested one, with each variable's name bare, and whether the baseline is adjusted for."""
    own = ["group", "age", "sex", "site", "verdict", *WITHIN]

    def bare(names: Term) -> Term:
        for name in names:
            if name not in own and PREFIX + name.removeprefix(PREFIX) not in recordings:
                known = [*own, *(key.removeprefix(PREFIX) for key in recordings if key.startswith(PREFIX))]
                raise SettingsError(f"There is no “{name}” to put in a model. Name a feature, or {some(known, 30)}.")
        return tuple(
            dict.fromkeys(name if name.removeprefix(PREFIX) in own else name.removeprefix(PREFIX) for name in names)
        )

    given = parse_terms(formula)
    from_baseline = (BASELINE,) in given and PREFIX + BASELINE not in recordings
    terms = with_margins([bare(names) for names in given if not (from_baseline and names == (BASELINE,))])
    asked = [bare(names) for names in parse_terms(term)]
    if len(asked) > 1 or set(asked[0]) not in map(set, terms):
        raise SettingsError(f"“{term}” is not a term of the formula. Test one of: {some(map(written, terms), 20)}.")
    if from_baseline and not any("visit" in names and set(names) - set(WITHIN) for names in terms):
        raise SettingsError('Adjusting for the baseline needs an interaction with visit: "group * visit + baseline".')
    return terms, next(names for names in terms if set(names) == set(asked[0])), from_baseline


def _values(recordings: pd.DataFrame, name: str) -> pd.Series:
    """A name's value in each recording: floats, or a category whose first level is the one compared against."""
    if name == "visit":
        if not (visits := shared_visits(recordings)):
            raise SettingsError(f"A model with visit needs {FEWEST_COMPARED} people who have two, and these do not.")
        labelled = recordings["session"].isin(visits).any()
        labels = recordings["session"] if labelled else "visit " + recordings["visit"].astype("str")
        return labels.where(labels.isin(visits)).astype(pd.CategoricalDtype(visits))
    if name == "run":
        same = recordings.sort_values("recording_id").groupby(
            list(recordings.filter(["subject_id", "visit", "condition"]))
        )
        return (same.cumcount() + 1).astype("category").cat.rename_categories("run {}".format)
    column = COLUMNS.get(name, name if name in ("age", "verdict", "condition") else PREFIX + name.removeprefix(PREFIX))
    if column not in recordings or recordings[column].isna().all():
        raise SettingsError(f"None of these people has a value of {name}. Leave it out of the formula.")
    values = recordings[column]
    return values if values.dtype.kind == "f" else values.astype(pd.CategoricalDtype(levels_of(recordings, column)))


def _changing(values: pd.Series, person: pd.Series) -> int:
    """The people in whom ``values`` differ between recordings."""
    pairs = pd.DataFrame({"person": person.to_numpy(), "value": values.to_numpy()}).dropna().drop_duplicates()
    return int(pairs.loc[pairs["person"].duplicated(), "person"].nunique())


def _choose_rows(recordings: pd.DataFrame, data: pd.DataFrame, term: Term, notes: list[str]) -> pd.DataFrame:
    """Every visit if the formula has visits or the term changes with them; else each person's first."""
    person = recordings["subject_id"]
    moved = {name: _changing(data[name], person) for name in dict.fromkeys([*term, *data.filter(["group"])])}
    moved = {name: people for name, people in moved.items() if people and name not in ("age", *WITHIN)}
    every = "visit" in data or any(moved.get(name, 0) >= FEWEST_COMPARED for name in term)
    for name, people in moved.items():
        used = "Each visit counts with its own value" if every else "Each person's first visit is used"
        notes.append(f"{name} changes between the visits of {count(people, 'person', 'people')}. {used}.")
    if every:
        return recordings
    rows, later = recordings, later_visits(recordings)
    if later.any() and keeps_groups(rows, ~later, _categories(rows, term), FEWEST_COMPARED):
        rows = rows[~later]
    if data.filter(WITHIN).columns.any():
        rows = rows[rows["visit"] == rows.groupby("subject_id")["visit"].transform("min")]
    else:
        rows = first_visits(rows)
    if later.any():
        notes.append(visit_note(rows, later, person.nunique() - rows["subject_id"].nunique()))
    return rows


def _complete_cases(data: pd.DataFrame, person: pd.Series, shaped: list[str], notes: list[str]) -> pd.DataFrame:
    for name in data:
        lacking = data[name].isna()
        if lacking.any():
            what = "a visit that few people have" if name == "visit" else f"no {name}"
            notes.append(f"Recordings with {what} ({lacking.sum():,}) are left out.")
        if name in shaped and data[name].dtype == "category":
            sizes = person.groupby(data[name], observed=True).nunique()
            if len(rare := sizes.index[sizes < FEWEST_COMPARED]):
                notes.append(f"Levels of {name} with under {FEWEST_COMPARED} people are left out: {some(rare)}.")
                lacking |= data[name].isin(rare)
        data = data[~lacking]
    return data


def _within_sites(data: pd.DataFrame, rows: pd.DataFrame, term: Term, notes: list[str]) -> tuple[pd.DataFrame, bool]:
    """Without the sites that have only one of the groups; and whether that would leave too few, so that all stay."""
    sites, person = rows["site"].fillna("no site"), rows["subject_id"]
    groups = [name for name in term if data[name].dtype == "category" and name not in WITHIN]
    if "site" in term or sites.nunique() < 2 or not groups:
        return data, False
    shared = data[groups[0]].groupby(sites).transform("nunique") > 1
    if person.where(shared).groupby(data[groups[0]], observed=True).nunique().min() < FEWEST_COMPARED:
        return data, True
    if not shared.all():
        notes.append(lone_sites_note(sites[~shared], person[~shared].nunique()))
    return data[shared], False


def _level(coding: Coding, name: str, level: str) -> str:
    """A level as the design spells it. A visit may go by its number alone."""
    if name not in coding.levels:
        raise SettingsError(f"{name} is not a category of the formula, so it has no level “{level}”.")
    if not (found := [own for own in coding.levels[name] if own in (str(level), f"{name} {level}")]):
        raise SettingsError(f"{name} has no level “{level}”. It has {some(coding.levels[name], 20)}.")
    return found[0]


def _adjust(design: FormulaDesign, names: list[str], apart: bool, complete: bool) -> None:
    """For site, for the order of visits, and for ``names``, which are in no interaction."""
    people, data = design.people, design.data
    sites = pd.factorize(people["site"].fillna("no site"), sort=True)[0]
    if sites.any() and "site" not in design.coding.names:
        if apart or not design.adjust("site", indicators(sites), over_time=True):
            design.confound("site")
        else:
            design.sites = sites
    if _needs_period(design) and not design.adjust("period", indicators(pd.factorize(people["visit"])[0])):
        design.confound("period")
    person = people["subject_id"]
    times = [name for name in (*design.term, *design.at) if _changing(data[name], person)]
    groups = [name for name in design.term if name not in times]
    for name in names:
        if name != "site" and data[name].nunique() > 1:
            own = (
                age_columns(data[name].to_numpy(float), design.sites) if name == "age" else variable_columns(data[name])
            )
            changes = [(name, time) for time in times if groups and not _changing(data[name], person)]
            if not design.adjust(name, own, over_time=complete and bool(changes)):
                design.confound(name)
            elif complete:
                design.terms += changes
            elif changes and (uneven := _uneven(data[~person.duplicated()], name, groups)):
                added = " + ".join(map(written, changes))
                text = f"{name} differs with {listed(uneven)}, and may explain a difference in change. Add {added}."
                design.notes.append(warning("covariate_uneven", text))


def _uneven(people: pd.DataFrame, name: str, others: list[str]) -> list[str]:
    """Those of ``others`` that go with ``name``, by Pillai's trace, which for two categories is Pearson's χ²."""
    columns = [variable_columns(people[own]) for own in (name, *others)]
    ours, *theirs = (orth(own - own.mean(axis=0), 1e-9) for own in columns)
    shared = {other: ours.T @ own for other, own in zip(others, theirs, strict=True)}
    return [other for other, r in shared.items() if chdtrc(r.size, len(people) * np.sum(r**2)) < LEVEL]


def _needs_period(design: FormulaDesign) -> bool:
    """Whether the place of a visit in time is not yet in the model, as in a crossover."""
    people = design.people
    if "visit" not in design.data:
        return _changing(people["visit"], people["subject_id"]) > 0
    order = design.data["visit"].cat.codes.loc[people.sort_values("visit", kind="stable").index]
    steps = order.groupby(people["subject_id"]).diff().dropna()
    turned = (steps < 0).groupby(people["subject_id"]).any()[people.loc[steps.index, "subject_id"].unique()]
    needed, notes = crossover(int(turned.sum()), len(turned))
    design.notes += notes
    return needed


def _repeat_notes(design: FormulaDesign) -> Iterator[str]:
    from scipy.stats import chi2_contingency

    person = design.people["subject_id"]
    yield from relatives_notes(design.people)
    if "visit" not in design.data:
        return
    missed = design.data["visit"].groupby(person).nunique() < len(design.coding.levels["visit"])
    if missed.any():
        yield f"People who missed a visit ({missed.sum():,}) count with the visits that they have."
    for name in design.data.select_dtypes("category").filter(["group", *design.between]).columns.unique():
        counts = pd.crosstab(design.data[name].groupby(person).first(), missed)
        if min(counts.shape) > 1 and (p := chi2_contingency(counts).pvalue) < LEVEL:
            shares = [f"{share:.0%} of {level}" for level, share in (counts[True] / counts.sum(axis=1)).items()]
            yield warning(
                "uneven_dropout",
                f"Dropout is uneven: {listed(shares)} missed a visit ({format_p(p)}). The model holds if leaving "
                "depends on what was measured before, and not if it depends on the value that was missed.",
            )
