"""How two quantities go together, counting each person once."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from analysis.core.arrays import FloatArray
from analysis.core.design import FEWEST_COMPARED
from analysis.core.visits import first_visits
from analysis.core.wording import Caution, count, listed
from analysis.errors import SettingsError
from analysis.exploration.adjustment import USUAL, RegressedOut, adjust
from analysis.exploration.quantities import Quantity, feature_quantity, own_quantities
from analysis.selection.cohort_filter import parse_filter
from analysis.stats.comparison import Layout, compare_groups
from analysis.stats.correlation import FEWEST_CORRELATED, centred_ranks, partial_spearman
from analysis.stats.two_part import PRESENCE, WHOLE, compare_shares
from analysis.store.queries.cohort import recordings_with_verdicts
from analysis.store.queries.variables import PREFIX
from analysis.store.reader import Store

LEVEL = 0.05
_COLUMNS = ["statistic", "estimate", "low", "high", "p", "n", "scale", "part"]
_FITTED_TO = {"harmonized": ("site",), "z": USUAL}
_DRAWS = 9999
_SURE = 0.001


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
        What limits it. A `Caution` can change the conclusion.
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
    return [Caution(f"{name} come from a fit to {other.key}, so there is no interval or p. Test the raw values.")]


def p_in_words(p: float) -> str:
    """Such as "p = 0.03". Rounding never carries it across 5%."""
    shown = min(p, LEVEL - 0.001) if p < LEVEL else p
    return "p < 0.001" if p < 0.001 else f"p = {shown:.3f}" if p < 0.1 else f"p = {p:.2f}"


def amount_in_words(number: float, unit: str | None) -> str:
    """A number with its unit, unless that is no word to read out."""
    return " ".join(filter(None, [_signed(number, ".3g"), None if unit == "fraction" else unit]))


def adjusted_in_words(names: Sequence[str]) -> str:
    """The end of a sentence."""
    return f", adjusted for {listed(names)}" if names else ""


def _correlation(index: pd.Index, x: Quantity, y: Quantity, covariates: Sequence[Quantity]) -> Association:
    used = adjust(index, covariates, [(x.label, x.values), (y.label, y.values)])
    first, second = (quantity.values.loc[used.index].to_numpy(float) for quantity in (x, y))
    table = partial_spearman(second[:, None], first, used.columns).rename(columns={"rho": "estimate"})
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
    if row["p"] >= LEVEL and _bends(first, second, used.columns):
        verb = "follows a curve, with no overall rise or fall, along"
    figures = f"Spearman’s ρ = {_signed(row['estimate'], '.2f')}{_evidence(row, '.2f')}; {people}"
    finding = f"{y.label} {verb} {x.label}{adjusted_in_words(used.names)} ({figures})."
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
    table["p"] = _holm(table["p"])
    notes = list(dict.fromkeys([*cautions, *(note for _, used in pairs for note in used.notes)]))
    if table["estimate"].isna().all():
        return Association(f"{number.label} by {by.label}: too few people differ for a test.", notes=notes)
    at = table.assign(size=-table["estimate"].abs()).sort_values(["p", "size"]).index[0]
    row, names = table.loc[at], pairs[at][1].names
    amount = amount_in_words(row["estimate"], number.unit)
    # A variable's value, such as "yes", means little without its name.
    one, other = (f"{by.label} = " * by.key.startswith(PREFIX) + name for name in (others[at], base))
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


def _difference(
    index: pd.Index, by: Quantity, level: str, number: Quantity, covariates: Sequence[Quantity]
) -> tuple[dict[str, object], RegressedOut]:
    """One level minus the other that is at ``index``, by the test that compares groups."""
    is_level = by.values == level
    used = adjust(index, covariates, [(by.label, is_level.astype(float))])
    in_level = is_level.loc[used.index].to_numpy()
    if min(in_level.sum(), (~in_level).sum()) < FEWEST_COMPARED:
        return dict.fromkeys(["estimate", "low", "high", "p"], np.nan) | {"n": len(in_level), "scale": None}, used
    values = number.values.loc[used.index].to_numpy(float)[:, None]
    if number.part == PRESENCE:
        row = compare_shares(values, in_level.astype(float), used.columns, in_level.astype(int)).iloc[0]
    else:
        row = compare_groups(values, Layout(in_level, used.sites, used.columns)).iloc[0]
    evidence = {name: np.nan if used.confounded else row[name] for name in ("low", "high", "p")}
    return {"estimate": row["difference"], **evidence, "n": row["n_a"] + row["n_b"], "scale": row["scale"]}, used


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
        misfits = (np.concatenate([cells[None], drawn]) ** 2 / expected).sum(axis=(1, 2))
        p = np.mean(misfits >= misfits[0] * (1 - 1e-12))
    size = stats.contingency.association(cells)
    verb = "differs" if p < LEVEL else "does not clearly differ"
    finding = f"{y.label} {verb} by {x.label}, unadjusted (Cramér’s V = {size:.2f}, {p_in_words(p)}; {people})."
    return Association(
        finding, pd.DataFrame([["Cramér’s V", size, np.nan, np.nan, p, len(index), "counts", WHOLE]], columns=_COLUMNS)
    )


def _holm(p: pd.Series) -> pd.Series:
    ordered = p.dropna().sort_values()
    return (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1).reindex(p.index)


def _signed(number: float, form: str) -> str:
    return (f"{number:,.0f}" if abs(number) >= 1000 else f"{number:z{form}}").replace("-", "−")


def _evidence(row: pd.Series, form: str) -> str:
    if np.isnan(row["p"]):
        return ""
    return f", 95% CI {_signed(row['low'], form)} to {_signed(row['high'], form)}, {p_in_words(row['p'])}"
