"""Groups of a store's people, their visits or their conditions, compared on every feature."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from analysis.comparisons import sentences
from analysis.comparisons.contrast import Contrast
from analysis.comparisons.design import design_groups
from analysis.comparisons.pairs import across_conditions, design_pairs, on_swapped, side_names, side_stores
from analysis.comparisons.reading import Design, feature_tests
from analysis.comparisons.topomaps import channel_clusters, with_kinds
from analysis.core.conditions import spoken
from analysis.core.wording import Caution, some
from analysis.errors import SettingsError, StoreError
from analysis.exports.spreadsheet import csv_bytes
from analysis.selection.cohort_filter import CohortFilter, parse_filter
from analysis.stats.fdr import by_family
from analysis.stats.two_part import PRESENCE, SHARE, with_parts
from analysis.store.outputs import csv_kind, replacing
from analysis.store.queries.cohort import recordings_with_verdicts
from analysis.store.queries.variables import PREFIX
from analysis.store.reader import Store

_COLUMNS = ["feature", "difference", "low", "high", "p", "q", "unit", "g", "n_a", "n_b", "scale", "family", "label"]
TABLE_FILE = csv_kind("a comparison", _COLUMNS)
_ROW = ["feature", "part"]


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each feature, the clearest first: ``feature``; ``difference``, A minus B, with its 95% interval
        ``low`` to ``high``; ``p``; ``q``; the difference's ``unit``; Hedges' ``g``; the people with a value, ``n_a``
        and ``n_b``; the ``scale`` of the test; and the feature's ``family`` and ``label``. Its ``part`` is "whole",
        unless 0 means that there is no value, as for "no peak". Such a feature has two rows: "size", among the people
        who have a value, and "presence", the difference in the share who have one.
    finding : str
        The result in a sentence.
    notes : list of str
        What limits it. A `Caution` can change the conclusion, and comes first.
    method : str
        What was done, for a paper.
    in_z : bool
        Whether differences are in z.
    contrast, design
        What was asked, and who was compared.
    features : pandas.DataFrame
        The features that were tested, `with_parts` and `with_kinds`.
    condition : str
        The condition of the recordings, in words.
    clusters : pandas.DataFrame or None
        The `channel_clusters`, if asked for. The table then has each feature's ``cluster`` and ``cluster_p``.
    """

    table: pd.DataFrame
    finding: str
    notes: list[str]
    method: str
    in_z: bool
    contrast: Contrast
    design: Design
    features: pd.DataFrame
    condition: str
    clusters: pd.DataFrame | None = None

    @property
    def people(self) -> pd.DataFrame:
        """The recording of each person compared, with ``in_a``."""
        return self.design.people

    @cached_property
    def described(self) -> pd.DataFrame:
        """``table``, with the other columns of ``features``."""
        others = self.features.set_index(_ROW).drop(columns=self.table.columns, errors="ignore")
        return self.table.join(others, on=_ROW)

    def direction(self, with_filters: bool = False) -> str:
        """What is subtracted from what. A group that has no name of its own is given by its filter."""
        contrast = self.contrast
        a, b = (side.written if side else "" for side in (contrast.a, contrast.b))
        groups = f"({a or 'everyone else'}) minus ({b or 'everyone else'})"
        groups = groups if with_filters or contrast.names == Contrast.names else "{} minus {}".format(*contrast.names)
        if contrast.within is None:
            return groups
        change = "{} minus {}".format(*side_names(contrast.within))
        return f"{change}, in {groups}" if contrast.b else f"{change}, in ({a})" if a and with_filters else change

    def to_csv(self, path: str | Path) -> None:
        """Write the table with its ``contrast`` and ``condition``, safe to open in a spreadsheet.

        Only an earlier comparison is ever replaced.
        """
        rows = self.table.assign(contrast=self.direction(with_filters=True), condition=self.condition)
        with replacing(Path(path), TABLE_FILE) as partial:
            partial.write_bytes(csv_bytes(rows))


def compare(
    store: Store,
    a: str | CohortFilter = "",
    b: str | CohortFilter = "",
    features: Sequence[str] | None = None,
    *,
    within: Sequence[str | int] | None = None,
    adjust: str | Sequence[str] = (),
    clusters: bool = False,
) -> Comparison:
    """Compare two groups on every feature, by regression on group, site, age and sex; or people with themselves.

    Parameters
    ----------
    store : Store
        An open store.
    a, b : str or CohortFilter
        Filters written as in links, such as ``"group=patient&age=20-60"``. An empty one means everyone else.
    features : sequence of str, optional
        The features to test and to correct over. All by default.
    within : pair of str, optional
        Two visits, by label or number, or two conditions. The first minus the second is tested in the people of
        ``a``, or in everyone. With ``b`` too, that change is compared between the groups.
    adjust : sequence of str
        The lab's own variables to adjust for.
    clusters : bool
        Add a cluster permutation test over channels.

    Returns
    -------
    Comparison

    Raises
    ------
    SettingsError
        If a filter, visit, variable or feature does not apply to the store, or a group has fewer than three people.
    StoreError
        If the store holds no people, or lacks a condition.
    """
    recordings = recordings_with_verdicts(store)
    if recordings.empty:
        raise StoreError(f"{store.path} holds no people to compare. Use the store that it was made from.")
    first, second = (parse_filter(side, recordings, store) if isinstance(side, str) else side for side in (a, b))
    if first == second == CohortFilter() and within is None:
        raise SettingsError(
            'Say what to compare: a group, as in --a "group=patient", or --within two visits or conditions.'
        )
    if within is not None and (isinstance(within, str) or len(within) != 2):
        raise SettingsError(f'within needs two visits or two conditions, such as ("post", "pre"), not {within!r}.')
    sides = None if within is None else (str(within[0]), str(within[1]))
    paired = sides is not None and second == CohortFilter()
    contrast = Contrast(first, None if paired else second, sides, _variables(recordings, adjust))
    result = run_contrast(store, recordings, contrast, features)
    return with_clusters(store, result) if clusters else result


def run_contrast(
    store: Store, recordings: pd.DataFrame, contrast: Contrast, features: Sequence[str] | None = None
) -> Comparison:
    """`compare`, for the store's `recordings_with_verdicts`."""
    design: Design
    if contrast.within:
        design = design_pairs(store, recordings, contrast)
    else:
        design = design_groups(recordings, contrast.a, contrast.b or CohortFilter(), contrast.adjust)
        design.notes += on_swapped(design.people, contrast)
    chosen = _features(store, contrast, features)
    table = chosen.join(feature_tests(store, contrast, design, chosen))
    in_z = store.stage("norms").done and not contrast.within
    if in_z:
        table["unit"] = np.select([table["in_z"], table["part"] == PRESENCE], ["z", SHARE], "SD")
    if design.confounded_with:
        table[["low", "high", "p"]] = np.nan
    table["q"] = by_family(table["p"], table["family"].fillna(""))
    table = table.sort_values(["q", "p"], kind="stable", ignore_index=True)
    notes = [*design.notes, *sentences.on_values(store, table, contrast, design)]
    notes.sort(key=lambda note: not isinstance(note, Caution))
    finding, method = sentences.finding(table, contrast, design), sentences.method(contrast, design, in_z)
    if (table["part"] == PRESENCE).any():
        method += f" {sentences.TWO_PART_METHOD}"
    condition = "eyes closed and eyes open" if across_conditions(contrast.within) else spoken(store.condition)
    return Comparison(table[[*_COLUMNS, "part"]], finding, notes, method, in_z, contrast, design, chosen, condition)


def with_clusters(store: Store, result: Comparison) -> Comparison:
    """``result`` with a cluster permutation test over the channels of each measure."""
    found = channel_clusters(store, result.contrast, result.design, result.features)
    members = found.assign(cluster=found.index + 1).explode("features").set_index(["features", "of_presence"])
    rows = pd.MultiIndex.from_arrays([result.table["feature"], result.table["part"] == PRESENCE])
    columns = {"cluster": members["cluster"].astype("Int64"), "cluster_p": members["p"]}
    return replace(
        result,
        table=result.table.assign(**{name: values.reindex(rows).array for name, values in columns.items()}),
        finding=f"{result.finding} {sentences.on_clusters(found)}",
        method=f"{result.method} {sentences.cluster_method(result.design)}",
        clusters=found,
    )


def _features(store: Store, contrast: Contrast, names: Sequence[str] | None) -> pd.DataFrame:
    chosen = store.table("features")
    for side in side_stores(store, contrast.within) if contrast.within else ():
        theirs = side.table("features", ["feature", "two_part"])
        chosen = chosen[chosen["feature"].isin(theirs["feature"])]
        chosen = chosen.assign(
            two_part=chosen["two_part"] | chosen["feature"].isin(theirs.query("two_part")["feature"])
        )
    if names is not None:
        if unknown := sorted(set(names) - set(chosen["feature"].tolist())):
            raise SettingsError(f"{store.path.name} has no feature {some(unknown)}. It has {some(chosen['feature'])}.")
        chosen = chosen[chosen["feature"].astype(object).isin(names)]
    if chosen.empty:
        raise SettingsError("There is no feature to compare. Name at least one.")
    return with_kinds(with_parts(chosen), store.table("channels"))


def _variables(recordings: pd.DataFrame, adjust: str | Sequence[str]) -> tuple[str, ...]:
    """The columns of the variables named. Site, age and sex are adjusted for without being asked."""
    known = [column.removeprefix(PREFIX) for column in recordings if column.startswith(PREFIX)]
    names = [
        name if name in known else name.removeprefix(PREFIX)
        for name in ([adjust] if isinstance(adjust, str) else adjust)
    ]
    if unknown := [name for name in names if name not in (*known, "site", "age", "sex")]:
        remedy = f"The store's variables are: {some(known, 20)}." if known else "The store holds no variables."
        raise SettingsError(f"There is no variable {some(unknown)} to adjust for. {remedy}")
    return tuple(PREFIX + name for name in dict.fromkeys(names) if name in known)
