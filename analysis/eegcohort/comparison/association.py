"""How two quantities go together, adjusted for covariates and counting each person once; also at every channel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegcohort.cohort import levels_of
from eegcohort.core.acquisition import VARIABLES
from eegcohort.core.arrays import FloatArray, looked_up
from eegcohort.core.errors import SettingsError
from eegcohort.core.notes import as_note, count, format_p, listed, warning
from eegcohort.core.study_design import FEWEST_COMPARED, first_visits
from eegcohort.quality.confounds import (
    Confounder,
    confound_notes,
    find_confounders,
    is_about_acquisition,
    judged_tests,
)
from eegcohort.selection import is_acquisition, parse_filter, read_measured
from eegcohort.stats.blocks import median_of, ratio
from eegcohort.stats.comparison import (
    PRESENCE,
    SIZE,
    WHOLE,
    TwoGroupDesign,
    compare_groups,
    compare_shares,
    part_label,
    presence,
    with_parts,
)
from eegcohort.stats.correlation import FEWEST_CORRELATED, centred_ranks, partial_spearman
from eegcohort.stats.design import DesignMatrix, age_columns, indicators
from eegcohort.stats.model import holm
from eegcohort.stats.multiplicity import benjamini_hochberg
from eegcohort.store.queries import (
    PREFIX,
    PartReader,
    Value,
    acquisition_of,
    predicted_scores,
    recordings_with_verdicts,
)
from eegcohort.store.reader import Store

LEVEL = 0.05
_COLUMNS = ["statistic", "estimate", "low", "high", "p", "n", "scale", "part"]
USUAL = ("site", "age", "sex")
_FITTED_TO = {"harmonized": ("site",), "z": USUAL}
_DRAWS = 9999
_SURE = 0.001
_LEAST_DF = 6
_PEOPLE_FOR_POWERS = (0, 30, 100)  # a number's polynomial gains a degree at each
EVERYONE = "Everyone"
_SEXES = {"F": "Female", "M": "Male"}


@dataclass(frozen=True)
class Association:
    """The result of `associate`.

    Attributes
    ----------
    finding : str
        The result in a sentence.
    table : pandas.DataFrame
        The ``statistic``, its ``estimate``, its 95% interval ``low`` to ``high``, ``p``, and the ``n`` people behind
        it. A category has a row for each level against its first, and then ``p`` is Holm's. Empty if nothing is tested.
        ``scale`` is that of the test. ``part`` is "whole", unless 0 means that a feature has no value: its "size" and
        its "presence" then have rows of their own. For two such features, it names the part of ``y`` and then of ``x``.
    notes : list of str
        What limits it. A warning can change the conclusion.
    """

    finding: str
    table: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_COLUMNS))
    notes: list[str] = field(default_factory=list)


def associate(
    store: Store, x: str, y: str, where: str = "", values: str = "raw", covariates: Sequence[str] = USUAL
) -> Association:
    """`association` of quantities named as in a link, among the people who pass the filter ``where``."""
    everyone = recordings_with_verdicts(store)
    own = own_quantities(store, everyone)

    def named(key: str) -> Quantity:
        if (found := own.get(key) or feature_quantity(store, everyone, key, values)) is None:
            choices = ", ".join(["a feature", *list(own)[:20]])
            raise SettingsError(f"{store.path.name} has no {values} values of “{key}” that vary. Name {choices}.")
        return found

    keys = [covariates] if isinstance(covariates, str) else covariates
    adjusted = [part for key in keys if key in own or key not in USUAL for part in _as_covariates(named(key))]
    return association(parse_filter(where, everyone, store).apply(everyone), named(x), named(y), adjusted)


@dataclass(frozen=True, eq=False)
class Measured:
    """Some rows of ``features``, and the `acquisition_of` every recording."""

    features: pd.DataFrame
    acquisition: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Quantity:
    """A number or a category for each recording."""

    key: str  # its name in a link: a feature, age, sex, site, group, visit, verdict or var.NAME
    label: str
    values: pd.Series  # indexed as the recordings are: floats with NaN for none, or a pandas category
    unit: str | None = None
    filter_key: str | None = None  # the part of the cohort filter that limits it
    codes: Mapping[str, str] = field(default_factory=dict)  # the levels that a filter spells otherwise
    kind: str | None = None  # for a feature: raw, harmonized or z
    part: str = WHOLE  # of a two-part feature, the size: NaN where there is none
    presence: "Quantity | None" = None  # its other part: 1 for a value, and 0 for none
    measured: "Measured | None" = None  # for a feature

    @property
    def parts(self) -> "list[Quantity]":
        """Itself, and the presence of a two-part feature."""
        return [self, self.presence] if self.presence else [self]

    def as_drawn(self, part: str) -> "Quantity":
        """Itself, or the presence of a two-part feature as a category."""
        if part != PRESENCE or self.presence is None:
            return self
        names = self.presence.values.map({0: "No value", 1: "A value"})
        return replace(self.presence, values=names.astype(pd.CategoricalDtype(["No value", "A value"])))

    @property
    def levels(self) -> list[str]:
        """A category's values in order; none for a number."""
        return list(self.values.cat.categories) if isinstance(self.values.dtype, pd.CategoricalDtype) else []


def association(recordings: pd.DataFrame, x: Quantity, y: Quantity, covariates: Sequence[Quantity]) -> Association:
    """A correlation, differences or a cross table, on each person's first of ``recordings`` that has both."""
    if x.key == y.key:
        return Association(f"Both axes show {x.label}. Choose two different things to see how they go together.")
    if "visit" in (x.key, y.key):
        other = y if x.key == "visit" else x
        return Association(f"{other.label} by visit. Visits share their people, so no test of groups is made here.")
    found = [_of_parts(recordings, own_x, own_y, covariates) for own_y in y.parts for own_x in x.parts]
    notes = list(dict.fromkeys(note for result in found for note in result.notes))
    if len(found) == 1 or not (tables := [result.table for result in found if not result.table.empty]):
        tables = [found[0].table]
    return Association(" ".join(result.finding for result in found), pd.concat(tables, ignore_index=True), notes)


def _of_parts(recordings: pd.DataFrame, x: Quantity, y: Quantity, covariates: Sequence[Quantity]) -> Association:
    known = (x.values.notna() & y.values.notna()).loc[recordings.index]
    index = first_visits(recordings.loc[known, ["subject_id", "visit"]]).index
    covariates = [covariate for covariate in covariates if covariate.key not in (x.key, y.key)]
    if x.levels and y.levels:
        result = _cross_table(index, x, y)
    elif x.levels or y.levels:
        result = _differences(index, *((x, y) if x.levels else (y, x)), covariates)
    else:
        result = _correlation(index, x, y, covariates)
    if any(as_note(note).code == "acquisition_confounded" for note in result.notes):
        result = replace(result, finding=f"The acquisition could explain this, so it is not tested. {result.finding}")
    part = ", ".join(own.part for own in (y, x) if own.part != WHOLE) or WHOLE
    return replace(result, table=result.table.assign(part=part)[_COLUMNS])


def _as_covariates(quantity: Quantity) -> list[Quantity]:
    """A two-part feature is adjusted for by its presence, and by its size with one value for all who have none."""
    if quantity.presence is None:
        return [quantity]
    filled = quantity.values.mask(quantity.presence.values == 0, quantity.values.median())
    return [quantity.as_drawn(PRESENCE), replace(quantity, values=filled)]


def fitted_away(kind: str | None, other: Quantity) -> list[str]:
    """A caution if values of this ``kind`` were fitted to be free of ``other``, so that no test of it holds."""
    if other.key not in _FITTED_TO.get(kind or "", ()):
        return []
    name = "z values" if kind == "z" else "Harmonized values"
    return [
        warning(
            "circular_fit", f"{name} come from a fit to {other.key}, so there is no interval or p. Test the raw values."
        )
    ]


def amount_in_words(number: float, unit: str | None) -> str:
    """A number with its unit, unless that is no word to read out."""
    return " ".join(filter(None, [_signed(number, ".3g"), None if unit == "fraction" else unit]))


def adjusted_in_words(names: Sequence[str]) -> str:
    """The end of a sentence."""
    return f", adjusted for {listed(names)}" if names else ""


def _correlation(index: pd.Index, x: Quantity, y: Quantity, covariates: Sequence[Quantity]) -> Association:
    used = adjust(index, covariates, [(x.label, x.values), (y.label, y.values)])
    feature, other = (y, x) if y.measured else (x, y)
    _allow_for_acquisition(used, feature, other, 2 * centred_ranks(other.values.loc[used.index].to_numpy(float)))
    first, second = (quantity.values.loc[used.index].to_numpy(float) for quantity in (x, y))
    table = partial_spearman(second[:, None], first, used.matrix.columns).rename(columns={"rho": "estimate"})
    people = count(len(first), "person", "people")
    if np.isnan(table["estimate"].item()):
        why = f"{FEWEST_CORRELATED} are needed" if len(first) < FEWEST_CORRELATED else "too few of them differ"
        return Association(
            f"{y.label} cannot be correlated with {x.label}: both are known for {people}, and {why}.", notes=used.notes
        )
    cautions = fitted_away(y.kind, x) + fitted_away(x.kind, y)
    if cautions or used.confounded:
        table[["low", "high", "p"]] = np.nan
    row = table.iloc[0]
    direction = "rises with" if row["estimate"] > 0 else "falls with"
    verb = "against" if np.isnan(row["p"]) else direction if row["p"] < LEVEL else "does not clearly rise or fall with"
    if row["p"] >= LEVEL and _bends(first, second, used.matrix.columns):
        verb = "follows a curve, with no overall rise or fall, along"
    figures = f"Spearman’s ρ = {_signed(row['estimate'], '.2f')}{_evidence(row, '.2f')}; {people}"
    finding = f"{y.label} {verb} {x.label}{adjusted_in_words(used.matrix.names)} ({figures})."
    return Association(finding, table.assign(statistic="Spearman’s ρ", scale="ranks"), cautions + used.notes)


def _bends(x: FloatArray, y: FloatArray, covariates: FloatArray) -> bool:
    """Whether ``y`` is surely higher, or lower, in the middle of ``x`` than at both ends."""
    ranks = centred_ranks(x)
    return partial_spearman(y[:, None], np.abs(ranks), np.column_stack([covariates, ranks]))["p"].item() < _SURE


def _differences(index: pd.Index, by: Quantity, number: Quantity, covariates: Sequence[Quantity]) -> Association:
    levels = by.values.loc[index]
    sizes = levels.value_counts(sort=False)
    large = sizes.index[sizes >= FEWEST_COMPARED].tolist()
    if len(large) < 2:
        needed = f"a test needs two of its values with {FEWEST_COMPARED} people each"
        return Association(f"{number.label} by {by.label}, for {count(len(index), 'person', 'people')}: {needed}.")
    base, others = large[0], large[1:]
    pairs = [_difference(index[levels.isin([base, level])], by, level, number, covariates) for level in others]
    table = pd.DataFrame([row for row, _ in pairs]).assign(statistic=[f"{level} − {base}" for level in others])
    if cautions := fitted_away(number.kind, by):
        table[["low", "high", "p"]] = np.nan
    table["p"] = holm(table["p"])
    notes = list(dict.fromkeys([*cautions, *(note for _, used in pairs for note in used.notes)]))
    if table["estimate"].isna().all():
        return Association(f"{number.label} by {by.label}: too few people differ for a test.", notes=notes)
    at = table.assign(size=-table["estimate"].abs()).sort_values(["p", "size"]).index[0]
    row, names = table.loc[at], pairs[at][1].matrix.names
    amount = amount_in_words(row["estimate"], number.unit)
    # A variable's value, such as "yes", means little without its name.
    one, other = ((f"{by.label} = " if by.key.startswith(PREFIX) else "") + name for name in (others[at], base))
    figures = f"difference {amount}{_evidence(row, '.3g')}; {count(int(row['n']), 'person', 'people')}"
    if row["p"] < LEVEL:
        claim = f"is {'higher' if row['estimate'] > 0 else 'lower'} in {one} than in {other}"
    else:
        claim = (
            f"in {one} against {other}" if np.isnan(row["p"]) else f"does not clearly differ between {one} and {other}"
        )
    finding = f"{number.label} {claim}{adjusted_in_words(names)} ({figures})."
    if (tested := table["p"].count()) > 1:
        finding += f" This is the clearest of {tested} contrasts with {base}, and p is corrected for them."
    return Association(finding, table, notes)


@dataclass
class RegressedOut:
    """What is regressed out, for the people at ``index``."""

    index: pd.Index
    matrix: DesignMatrix
    notes: list[str] = field(default_factory=list)
    confounded: bool = False


def _difference(
    index: pd.Index, by: Quantity, level: str, number: Quantity, covariates: Sequence[Quantity]
) -> tuple[dict[str, object], RegressedOut]:
    """One level minus the other that is at ``index``, by the test that compares groups."""
    is_level = by.values == level
    used = adjust(index, covariates, [(by.label, is_level.astype(float))])
    in_level = is_level.loc[used.index].to_numpy()
    if min(in_level.sum(), (~in_level).sum()) < FEWEST_COMPARED:
        return dict.fromkeys(["estimate", "low", "high", "p"], np.nan) | {"n": len(in_level), "scale": None}, used
    _allow_for_acquisition(used, number, by, in_level.astype(float), f"{level} and the others")
    values = number.values.loc[used.index].to_numpy(float)[:, None]
    if number.part == PRESENCE:
        row = compare_shares(values, in_level.astype(float), used.matrix.columns, in_level.astype(int)).iloc[0]
    else:
        row = compare_groups(values, TwoGroupDesign(in_level, used.matrix.sites, used.matrix.columns)).iloc[0]
    evidence = {name: np.nan if used.confounded else row[name] for name in ("low", "high", "p")}
    return {"estimate": row["difference"], **evidence, "n": row["n_a"] + row["n_b"], "scale": row["scale"]}, used


def _confounders(used: RegressedOut, measured: Measured | None, other: Quantity, term: FloatArray) -> list[Confounder]:
    if measured is None or measured.acquisition.empty or is_about_acquisition(other.key, measured.acquisition):
        return []
    return find_confounders(measured.acquisition.loc[used.index], term, used.matrix.columns)


def _allow_for_acquisition(
    used: RegressedOut, feature: Quantity, other: Quantity, term: FloatArray, sides: str = ""
) -> None:
    """Adjust for what goes with ``other`` and reaches the feature, and ``other`` too if that is one."""
    found = [
        own
        for own in _confounders(used, feature.measured, other, term)
        if all(own.reach.among(each.measured.features).any() for each in (feature, other) if each.measured)
    ]
    used.notes += confound_notes(found, sides or f"people high and low in {other.label}")
    used.confounded |= not all(own.separable for own in found)
    for own in found if not used.confounded else ():
        used.confounded |= bool(used.matrix.add(own.name, own.columns, term).any())


def _cross_table(index: pd.Index, x: Quantity, y: Quantity) -> Association:
    from scipy import stats

    cells = pd.crosstab(*(quantity.values.loc[index].cat.codes.to_numpy() for quantity in (x, y))).to_numpy()
    people = count(len(index), "person", "people")
    if min(cells.shape) < 2:
        return Association(f"{y.label} by {x.label}, for {people}: a test needs two values of each.")
    expected = stats.contingency.expected_freq(cells)
    if cells.shape == (2, 2):
        p = stats.fisher_exact(cells).pvalue
    elif expected.min() >= 5:
        p = stats.chi2_contingency(cells).pvalue
    else:
        drawn = stats.random_table(cells.sum(axis=1), cells.sum(axis=0), seed=0).rvs(_DRAWS)
        link_warnings = (np.concatenate([cells[None], drawn]) ** 2 / expected).sum(axis=(1, 2))
        p = np.mean(link_warnings >= link_warnings[0] * (1 - 1e-12))
    size = stats.contingency.association(cells)
    verb = "differs" if p < LEVEL else "does not clearly differ"
    finding = f"{y.label} {verb} by {x.label}, unadjusted (Cramér’s V = {size:.2f}, {format_p(p)}; {people})."
    return Association(
        finding, pd.DataFrame([["Cramér’s V", size, np.nan, np.nan, p, len(index), "counts", WHOLE]], columns=_COLUMNS)
    )


def _signed(number: float, form: str) -> str:
    return (f"{number:,.0f}" if abs(number) >= 1000 else f"{number:z{form}}").replace("-", "−")


def _evidence(row: pd.Series, form: str) -> str:
    if np.isnan(row["p"]):
        return ""
    return f", 95% CI {_signed(row['low'], form)} to {_signed(row['high'], form)}, {format_p(row['p'])}"


def adjust(index: pd.Index, covariates: Sequence[Quantity], terms: Sequence[tuple[str, pd.Series]]) -> RegressedOut:
    """Columns for the ``covariates`` that vary among the people at ``index``.

    People who lack a covariate are left out, but an unknown site is a level of its own. ``terms`` are the named
    numbers whose association is sought: a covariate that determines one is not used, and marks it as confounded.
    """
    notes: list[str] = []
    usable = []
    for covariate in covariates:
        values, name = covariate.values.loc[index], _name(covariate)
        if covariate.key == "site" or values.notna().all():
            usable.append(covariate)
        elif values.notna().mean() < 0.5:
            notes.append(
                warning("covariate_unknown", f"Most of these people have no {name}, so it is not adjusted for.")
            )
        else:
            notes.append(f"Left out for lack of {name}: {count(values.isna().sum(), 'person', 'people')}.")
            index = index[values.notna()]
            usable.append(covariate)
    found = RegressedOut(index, DesignMatrix.intercept(len(index)), notes)
    ranked = [(label, centred_ranks(term.loc[index].to_numpy(float))) for label, term in terms]
    for covariate in sorted(usable, key=lambda covariate: covariate.key != "site"):
        if covariate.values.loc[index].nunique(dropna=False) > 1:
            _add(found, covariate, ranked)
    return found


def _add(found: RegressedOut, covariate: Quantity, terms: Sequence[tuple[str, FloatArray]]) -> None:
    values, name, matrix = covariate.values.loc[found.index], _name(covariate), found.matrix
    codes = pd.factorize(values, sort=True, use_na_sentinel=False)[0] if covariate.levels else matrix.sites
    if covariate.levels:
        own = indicators(codes)
    elif covariate.key == "age":
        own = age_columns(values.to_numpy(float), matrix.sites)
    else:
        degree = int(np.searchsorted(_PEOPLE_FOR_POWERS, len(values), side="right"))
        own = np.polynomial.legendre.legvander(2 * centred_ranks(values.to_numpy(float)), degree)
    if len(own) - matrix.model_with(own).rank < _LEAST_DF:
        found.notes.append(warning("too_few_to_adjust", f"There are too few people to adjust for {name}."))
        return
    varying = {label: ranks for label, ranks in terms if np.ptp(ranks) > 0}
    inseparable = matrix.add(name, own, np.reshape(list(varying.values()), (-1, len(own))).T)
    if inseparable.any():
        label, found.confounded = list(varying)[inseparable.argmax()], True
        found.notes.append(
            warning(
                "covariate_confounded",
                f"{label} is confounded with {name}: the result includes its effect, and has no interval or p.",
            )
        )
    elif covariate.key == "site":
        matrix.sites = codes


def _name(covariate: Quantity) -> str:
    return covariate.key if covariate.key == covariate.label.lower() else covariate.label


class MeasureMap(NamedTuple):
    """``rows`` repeats the features for each ``panel``, with its ``people``, and each one's ``value`` and ``n``.

    A two-part feature has a row for each ``part``; for presence, the share with a value stands for the median.
    Correlations add ``low``, ``high``, ``p``, ``q`` over all the rows, and ``marked`` where q is under 5%.
    """

    rows: pd.DataFrame
    adjusted_for: list[str]
    notes: list[str]


def measure_map(
    store: Store,
    recordings: pd.DataFrame,
    features: pd.DataFrame,
    kind: Value,
    by: Quantity | None = None,
    score: Quantity | None = None,
    covariates: Sequence[Quantity] = (),
) -> MeasureMap:
    """Medians of ``features``, or their partial correlations with ``score``, within each level of ``by``.

    A person counts once in a level, at their first recording there.
    """
    if score is not None:
        recordings = recordings[score.values.loc[recordings.index].notna()]
    levels = pd.Series(EVERYONE, recordings.index) if by is None else by.values.loc[recordings.index]
    panels = {str(name): first_visits(rows) for name, rows in recordings.groupby(levels, observed=True)}
    if not panels:
        return MeasureMap(pd.DataFrame(), [], [])
    ids = pd.concat([people["recording_id"] for people in panels.values()])
    features = with_parts(features)
    of_presence = (features["part"] == PRESENCE).to_numpy()
    values = np.empty((len(ids), len(features)))
    values[:, ~of_presence] = PartReader(store, ids, features[~of_presence]).read(kind)
    if of_presence.any():
        values[:, of_presence] = PartReader(store, ids, features[of_presence]).read("raw")
    values[np.isinf(values)] = np.nan
    cautions = [] if score is None else fitted_away(kind, score)
    measured = Measured(features, acquisition_of(store, recordings["recording_id"])) if score else None
    parts, names, notes = [], [], list(cautions)
    for panel, people in panels.items():
        if score is None:
            own = values[ids.index.get_indexer(people.index)]
            n = (~np.isnan(own)).sum(axis=0)
            typical = np.where(of_presence, ratio(np.nansum(own, axis=0), n), median_of(own))
            found = pd.DataFrame({"value": typical, "n": n})
        else:
            others = [covariate for covariate in covariates if covariate.key != score.key]
            used = adjust(people.index, others, [(score.label, score.values)])
            own = values[ids.index.get_indexer(used.index)]
            scores = score.values.loc[used.index].to_numpy(float)
            confounders = _confounders(used, measured, score, 2 * centred_ranks(scores))
            confounders = [each for each in confounders if each.reach.among(features).any()]
            found = judged_tests(features, confounders, partial(_correlations, own, scores, used.matrix.columns))
            used.notes += confound_notes(confounders, f"people high and low in {score.label}")
            if cautions or used.confounded:
                found[["low", "high", "p"]] = np.nan
            names += used.matrix.names
            notes += [as_note(note).after(f"{panel}:") if by else note for note in used.notes]
        parts.append(features.join(found).assign(panel=panel, people=found["n"].groupby(of_presence).transform("max")))
    rows = pd.concat(parts, ignore_index=True)
    if score is not None:
        rows["q"] = benjamini_hochberg(rows["p"])
        rows["marked"] = rows["q"] < LEVEL
    return MeasureMap(rows, list(dict.fromkeys(names)), notes)


def _correlations(
    values: FloatArray, scores: FloatArray, covariates: FloatArray, features: pd.DataFrame, *columns: FloatArray
) -> pd.DataFrame:
    """The index of ``features`` gives their places among the columns of ``values``."""
    found = partial_spearman(values[:, features.index], scores, np.column_stack([covariates, *columns]))
    return found.rename(columns={"rho": "value"}).set_axis(features.index)


def own_quantities(store: Store, recordings: pd.DataFrame) -> dict[str, Quantity]:
    """All but the features, by key, for `recordings_with_verdicts`. What is the same for everyone is left out."""

    def category(column: str, order: list[str] | None = None) -> pd.Series:
        return recordings[column].astype(pd.CategoricalDtype(order or levels_of(recordings, column)))

    found = [
        Quantity("group", "Group", category("subject_group"), filter_key="group"),
        Quantity("age", "Age", _numbers(recordings["age"]), "years", "age"),
        Quantity(
            "sex", "Sex", category("sex").cat.rename_categories(_SEXES), None, "sex", {v: k for k, v in _SEXES.items()}
        ),
        Quantity("site", "Site", category("site"), filter_key="site"),
    ]
    for name, kind, unit in store.table("variables", ["variable", "kind", "unit"]).itertuples(index=False):
        key = PREFIX + name
        values = _numbers(recordings[key]) if kind == "number" else recordings[key]
        found.append(Quantity(key, name, values, unit if isinstance(unit, str) else None, key))
    for name, scores in predicted_scores(store).items():
        if PREFIX + str(name) not in recordings:
            found.append(
                Quantity(PREFIX + str(name), str(name), _numbers(looked_up(recordings["recording_id"], scores)))
            )
    visits = recordings["visit"].astype("category").cat.rename_categories("Visit {}".format)
    verdicts = [verdict for verdict in ("Good", "OK", "Bad") if (recordings["verdict"] == verdict).any()]
    own = {quantity.key for quantity in found}
    acquired = [key for key in recordings if is_acquisition(key) and key not in own]
    found += [Quantity("visit", "Visit", visits), Quantity("verdict", "Quality verdict", category("verdict", verdicts))]
    for key in acquired:
        label, unit, _ = VARIABLES.get(key.removeprefix(PREFIX), ("Batch", None, ""))
        found.append(Quantity(key, label, recordings[key], unit, key))
    return {quantity.key: quantity for quantity in found if quantity.values.nunique() > 1}


def feature_quantity(store: Store, recordings: pd.DataFrame, feature: str, kind: str) -> Quantity | None:
    """A feature's raw, harmonized or z values; None where the store lacks them."""
    key = f"{kind}.{feature}"
    if (found := read_measured(store, key)) is None:
        return None
    values = _numbers(looked_up(recordings["recording_id"], found.values))
    about = Measured(store.table("features", feature=feature), acquisition_of(store, recordings["recording_id"]))
    if not about.features["two_part"].any():
        return Quantity(feature, found.label, values, found.unit, key, {}, kind, measured=about)
    measured = found if kind == "raw" else read_measured(store, f"raw.{feature}")
    assert measured
    raw = _numbers(looked_up(recordings["recording_id"], measured.values))
    # No fit changes whether there is a value, so that part is the same for every kind of value.
    present = pd.Series(presence(raw.to_numpy(), raw.to_numpy()), raw.index)
    other = Quantity(feature, part_label(found.label, PRESENCE), present, kind="raw", part=PRESENCE, measured=about)
    return Quantity(
        feature, part_label(found.label, SIZE), values.mask(raw == 0), found.unit, key, {}, kind, SIZE, other, about
    )


def _numbers(values: pd.Series) -> pd.Series:
    values = values.astype(float)
    return values.where(np.isfinite(values))
