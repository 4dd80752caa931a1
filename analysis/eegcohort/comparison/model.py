"""Any design's model, put to every feature of a store: its test, pairwise contrasts and marginal means."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from eegcohort.comparison.association import feature_quantity
from eegcohort.comparison.design import LEVEL
from eegcohort.comparison.groups import tested_features
from eegcohort.comparison.model_design import FormulaDesign, design_model
from eegcohort.comparison.sentences import TWO_PART_METHOD, acquisition_clauses, acquisition_method, study_notes
from eegcohort.core.arrays import FloatArray
from eegcohort.core.errors import SettingsError, StoreError
from eegcohort.core.notes import count, is_warning, listed, some
from eegcohort.quality.confounds import judged_tests
from eegcohort.selection import CohortFilter, parse_filter
from eegcohort.stats.blocks import group_moments
from eegcohort.stats.comparison import PRESENCE, SHARE, compare_shares
from eegcohort.stats.curves import on_shared_frequencies
from eegcohort.stats.formula import parse_terms, written
from eegcohort.stats.model import ModelDesign, ModelFit, holm
from eegcohort.stats.multiplicity import by_family
from eegcohort.stats.scales import LOG, RAW, SCORES
from eegcohort.store.outputs import csv_kind
from eegcohort.store.queries import (
    PREFIX,
    PartReader,
    Value,
    acquisition_of,
    recordings_with_verdicts,
    spectra,
    tile_blocks,
    warnings_on,
)
from eegcohort.store.reader import Store

SCALES = {"auto": None, "raw": RAW, "log": LOG, "ranks": SCORES}
_TEST = ["statistic", "df", "df_error", "p", "q"]
_SIZES = [
    "estimate",
    "low",
    "high",
    "unit",
    *(name + end for name in ("db", "z", "g") for end in ("", "_low", "_high")),
]
_ABOUT = ["n", "scale", "family", "label", "part"]
_Work = Callable[[FormulaDesign, pd.DataFrame], list[pd.DataFrame]]
TABLE_FILE = csv_kind("a model's table", ["feature", "scale", "family", "label"])


@dataclass(frozen=True)
class Model:
    """The result of `fit_model`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row a feature, the clearest first, as `StudyStore.model` describes it.
    finding : str
        The result in a sentence.
    notes : list of str
        What limits it. A warning can change the conclusion, and comes first.
    method : str
        What was done, for a paper.
    design : FormulaDesign
        Who is in the model, and its terms.
    features : pandas.DataFrame
        The features that were tested, `with_parts` and `with_kinds`.
    scale : str
        One of `SCALES`.
    """

    table: pd.DataFrame
    finding: str
    notes: list[str]
    method: str
    design: FormulaDesign
    features: pd.DataFrame
    scale: str

    @property
    def cache_key(self) -> tuple[object, ...]:
        """What tells it from the other models of one store."""
        design, people = self.design, "\0".join(self.design.recordings["recording_id"])
        return design.formula, design.term, repr((design.at, design.only)), self.scale, len(self.features), hash(people)


def fit_model(
    store: Store,
    formula: str,
    term: str,
    where: str | CohortFilter = "",
    *,
    at: Mapping[str, str] | None = None,
    scale: str = "auto",
    features: Sequence[str] | None = None,
    only: Mapping[str, Sequence[str]] | None = None,
    complete: bool = False,
) -> Model:
    """Test one term of a linear or mixed model in every feature.

    Parameters
    ----------
    store : Store
        An open store.
    formula, term, where, at, scale
        As for `StudyStore.model`.
    features : sequence of str, optional
        The features to test and to correct over. All by default.
    only : mapping, optional
        Two levels for each of the term's categories, to test only the first less the second.
    complete : bool
        For a formula that nobody typed: add age and sex, and let each covariate bear on change.

    Returns
    -------
    Model

    Raises
    ------
    SettingsError
        If the formula cannot be read, a name does not apply to the store, or the people do not determine the term.
    StoreError
        If the store holds no people, or lacks a condition.
    """
    if scale not in SCALES:
        raise SettingsError(f"There is no scale {scale!r}. Choose from {', '.join(SCALES)}.")
    names = {name for own in parse_terms(formula) for name in own}
    sides = store.by_condition() if "condition" in names else {store.condition: store}
    recordings = pd.concat([_recordings(side, names, where) for side in sides.values()], ignore_index=True)
    recordings["condition"] = recordings["condition"].astype(pd.CategoricalDtype(list(sides)))
    design = design_model(recordings, formula, term, at, only, complete)
    ids = design.people.groupby("condition", observed=True)["recording_id"]
    design.judge_acquisition(pd.concat(acquisition_of(store.on(str(name)), own) for name, own in ids).sort_index())
    chosen = tested_features(store, list(sides.values()), features)
    table = _tested(store, design, chosen, SCALES[scale])[0]
    table = _ordered(table.assign(**_q_values(table)).sort_values(["q", "p"], kind="stable", ignore_index=True))
    if len(named := list(design.contrasts())) == 1:
        table.insert(1, "contrast", named[0])
    notes = [*design.notes, *_value_notes(store, table, design)]
    notes.sort(key=lambda note: not is_warning(note))
    return Model(table, _finding(table, design), notes, _method(design, scale, chosen), design, chosen, scale)


def model_table(store: Store, model: Model, table: str) -> pd.DataFrame:
    """The model's ``test``, ``contrasts`` or ``means``."""
    if table not in ("test", "contrasts", "means"):
        raise SettingsError(f"A model has no table {table!r}. Choose from test, contrasts, means.")
    return (
        model.table if table == "test" else (marginal_means if table == "means" else pairwise_contrasts)(store, model)
    )


def pairwise_contrasts(store: Store, model: Model, feature: str | None = None) -> pd.DataFrame:
    """A row for each feature, or one, and each ``contrast`` of two levels, or each difference of such differences.

    ``p_holm`` is corrected for the contrasts of one feature, and ``q`` for all the rows.
    """
    named = model.design.contrasts(every_pair=True)
    tables = _tested(store, model.design, _only(model, feature), SCALES[model.scale], every_pair=True)
    table = pd.concat([own.assign(contrast=name) for name, own in zip(named, tables, strict=True)]).sort_index(
        kind="stable"
    )
    table = table.assign(p_holm=holm(table["p"], table.index), **_q_values(table)).reset_index(drop=True)
    return _ordered(table, "contrast", "p_holm")


def marginal_means(store: Store, model: Model, feature: str | None = None) -> pd.DataFrame:
    """A row for each feature, or one, and each level of the term's categories: its ``mean``, ``low`` and ``high``.

    Ranks have no mean in the feature's unit, so a feature that was ranked is taken as measured or as its logarithm.
    """
    cells, scale = model.design.cells()[0], None if model.scale == "ranks" else SCALES[model.scale]

    def means(design: FormulaDesign, block: pd.DataFrame) -> list[pd.DataFrame]:
        numbers = replace(design.model(), may_rank=False)
        fit = ModelFit(model_values(store, design, block), numbers, RAW if _of_presence(block) else scale)
        # A mean stands in for p, to say where there is a result.
        return [own.assign(p=own["mean"]) for own in fit.means(design.cells()[1])]

    tables = _judged(store, model.design, _only(model, feature), means)
    table = pd.concat([own.assign(**cells.iloc[at]) for at, own in enumerate(tables)]).sort_index(kind="stable")
    return table[["feature", *cells, "mean", "low", "high", "unit", *_ABOUT[1:]]].reset_index(drop=True)


def model_spectra(store: Store, model: Model) -> pd.DataFrame:
    """Rows of `mean_curves` of log10 power: the marginal mean at each level of the term, as a ``group``.

    The other levels of an interaction are its ``panel``.
    """
    design, rows = model.design, model.design.recordings
    read = (
        spectra(store.on(str(name)), own).reindex(own).set_axis(own.index)
        for name, own in rows.groupby("condition")["recording_id"]
    )
    curves = on_shared_frequencies(pd.concat(read).astype(float).groupby(rows["row"]).mean())
    cells, points = design.cells()
    if curves.empty or cells.empty:
        return pd.DataFrame(columns=["group", "frequency", "mean", "low", "high", "n"])
    sizes = design.data.groupby(list(cells), observed=False).size()
    tables = ModelFit(curves.to_numpy(), design.model(), RAW).means(points)
    return pd.concat(
        own.assign(frequency=curves.columns, group=cell[0], panel=", ".join(cell[1:]), n=size)
        for own, cell, size in zip(tables, cells.to_numpy(), sizes, strict=True)
    ).dropna(subset="mean")


def model_values(store: Store, design: FormulaDesign, parts: pd.DataFrame, value: Value = "raw") -> FloatArray:
    """The values of ``parts`` for each row of the model, which is the mean of its runs."""
    rows = design.recordings
    values = np.empty((len(rows), len(parts)), order="F")
    for condition, at in rows.groupby("condition").indices.items():
        values[at] = PartReader(store.on(str(condition)), rows["recording_id"].iloc[at], parts).read(value)
    return values if rows["row"].is_unique else group_moments(values, rows["row"].to_numpy()).mean


def _recordings(store: Store, names: set[str], where: str | CohortFilter) -> pd.DataFrame:
    """Those that pass the filter, with a column for each feature that the formula names."""
    everyone = recordings_with_verdicts(store)
    if everyone.empty:
        raise StoreError(f"{store.path} holds no people to model. Use the store that it was made from.")
    for name in names & set(store.table("features", ["feature"])["feature"]):
        if PREFIX + name not in everyone and (found := feature_quantity(store, everyone, name, "raw")):
            everyone[PREFIX + name] = found.values
    chosen = parse_filter(where, everyone, store) if isinstance(where, str) else where
    return chosen.apply(everyone).assign(condition=store.condition)


def _only(model: Model, feature: str | None) -> pd.DataFrame:
    return model.features if feature is None else model.features[model.features["feature"] == feature]


def _of_presence(parts: pd.DataFrame) -> bool:
    return bool(parts["part"].iloc[0] == PRESENCE)


def _judged(store: Store, design: FormulaDesign, parts: pd.DataFrame, work: _Work) -> list[pd.DataFrame]:
    """The tables that ``work`` makes of each block, joined to ``parts``, with the acquisition allowed for."""
    done: dict[tuple[object, ...], list[pd.DataFrame]] = {}

    def table(at: int, some_parts: pd.DataFrame, *columns: FloatArray) -> pd.DataFrame:
        if (key := (some_parts.index[0], len(columns))) not in done:
            found, adjusted = [], design.including(*columns)
            for _, own in some_parts.groupby(some_parts["part"] == PRESENCE):
                for block in (own.iloc[span] for span in tile_blocks(len(design.recordings), len(own))):
                    found.append([each.set_axis(block.index) for each in work(adjusted, block)])
            done[key] = [pd.concat(blocks) for blocks in zip(*found, strict=True)]
        return done[key][at]

    table(0, parts)
    tables = []
    for at in range(len(done[parts.index[0], 0])):
        own = parts.join(judged_tests(parts, design.confounders, partial(table, at)))
        if design.confounded_with:
            own[["p", "p_unadjusted"]] = np.nan
        own.loc[own["p"].isna(), own.filter(regex="(^|_)(low|high)$").columns.difference(parts.columns)] = np.nan
        tables.append(own)
    return tables


def _tested(
    store: Store, design: FormulaDesign, parts: pd.DataFrame, scale: str | None, every_pair: bool = False
) -> list[pd.DataFrame]:
    """A table for the term, or for each of its pairwise contrasts."""
    # Each condition has norms of its own, so z is no unit for two.
    has_z = store.stage("norms").done and "condition" not in design.data
    size = store.table("reference_counts", grouping="site")["n"].sum() or np.inf

    def tests(design: FormulaDesign, block: pd.DataFrame) -> list[pd.DataFrame]:
        values, numbers = model_values(store, design, block), design.model()
        hypotheses = [row[None] for row in design.contrasts(every_pair).values()] if every_pair else None
        if _of_presence(block):
            return _presence_tests(values, numbers, hypotheses)
        z = model_values(store, design, block, "z")[numbers.sample] if has_z else None
        tables = ModelFit(values, numbers, scale).tests(hypotheses, z, size)
        return [own.assign(**own.filter(["z", "z_low", "z_high"]).where(own["in_z"], axis=0)) for own in tables]

    return _judged(store, design, parts, tests)


def _presence_tests(values: FloatArray, design: ModelDesign, hypotheses: list[FloatArray] | None) -> list[pd.DataFrame]:
    """One contrast between people gets the score test, as two groups do. All else is a linear probability model."""
    tables = [own.assign(scale=SHARE) for own in ModelFit(values, design, RAW).tests(hypotheses)]
    for table, rows in zip(tables, hypotheses or [design.term], strict=True):
        if len(rows) == 1 and design.repeats is None:
            term, others = design.columns @ np.linalg.pinv(rows)[:, 0], design.columns @ null_space(rows)
            score = compare_shares(values, term, others, design.strata, design.clusters)
            table[["estimate", "low", "high", "p", "g"]] = score[["difference", "low", "high", "p", "g"]]
            table["statistic"] = (2 * 1.959964 * score["difference"] / (score["high"] - score["low"])) ** 2
            table[["df_error", "g_low", "g_high"]] = np.inf, np.nan, np.nan
    return tables


def _q_values(table: pd.DataFrame) -> dict[str, FloatArray]:
    return {f"q{end}": by_family(table[f"p{end}"], table["family"].fillna("")) for end in ("", "_unadjusted")}


def _ordered(table: pd.DataFrame, *further: str) -> pd.DataFrame:
    sizes = [name for name in _SIZES if name in table] if "estimate" in table else []
    return table[
        ["feature", *further[:1], *_TEST[:4], *further[1:], "q", *sizes, *_ABOUT, "confounded_by", "q_unadjusted"]
    ]


def _finding(table: pd.DataFrame, design: FormulaDesign) -> str:
    term, people = written(design.term), count(design.people["subject_id"].nunique(), "person", "people")
    if design.confounded_with:
        return f"This design cannot tell {term} from {listed(design.confounded_with, 'or')}, so it is not tested."
    if not (tested := table.loc[table["q"].notna(), "feature"].nunique()):
        return f"No feature could be tested for {term}{acquisition_clauses(table, design.confounders)}."
    found = table.loc[table["q"] < LEVEL, "feature"].nunique()
    if len(design.term) > 1:
        claim = f"The effect of {design.term[-1]} depends on {listed(design.term[:-1])} in"
    else:
        levels = design.coding.levels.get(design.term[0])
        claim = f"{listed(levels[::-1])} differ in" if levels else f"There is a slope along {term} in"
    held = "".join(f"At {level}, " for level in (*design.only_visit, *design.at.values()))
    claim = held + claim[0].lower() + claim[1:] if held and claim.startswith("The") else held + claim
    rate = f"at a false discovery rate of {LEVEL:.0%}{acquisition_clauses(table, design.confounders)}"
    return f"{claim} {found:,} of {count(tested, 'feature')} ({people}), {rate}."


def _value_notes(store: Store, table: pd.DataFrame, design: FormulaDesign) -> Iterator[str]:
    if not design.confounded_with and len(
        untested := table.loc[table["p"].isna() & table["confounded_by"].isna(), "label"]
    ):
        yield f"Features that are constant, or have too few values on this scale, are not tested: {some(untested, 3)}."
    for note in warnings_on(store, table.loc[table["q"] < LEVEL, "feature"]):
        yield note.after("The build warns of some of the features that differ.")
    yield from study_notes(store)


def _method(design: FormulaDesign, scale: str, parts: pd.DataFrame) -> str:
    numbers = design.model()
    words = [f"Each feature's measured values were fitted with the terms {design.formula}."]
    if "age" in design.adjusted_for:
        words.append("Age entered as a natural spline of its logarithm.")
    if numbers.repeats:
        words.append(
            "This was a mixed model for repeated measures, fitted by REML to everyone with any value. Its covariance "
            f"was {numbers.repeats.layout()[2]}."
        )
    words += acquisition_method(design.confounders)
    if design.from_baseline:
        words.append("The baseline was adjusted for by giving all groups one mean at the first visit (cLDA).")
    if scale != "auto":
        words.append(f"The scale was fixed in advance ({SCALES[scale]}).")
    elif numbers.may_rank:
        words.append(
            "Features with skewed or heavy-tailed residuals were taken as logarithms, or else as normal scores of "
            "their ranks within sites."
        )
    else:
        words.append("Features were taken as logarithms where that was clearly likelier.")
    words.append(
        f"The term {written(design.term)} had a type III Wald test, with CR2 standard errors and small-sample degrees "
        "of freedom. The false discovery rate was controlled by the Benjamini–Hochberg procedure, weighted to give "
        "each family of measures an equal share."
    )
    return " ".join([*words, *([TWO_PART_METHOD] if (parts["part"] == PRESENCE).any() else [])])
