"""What a comparison asks, and the contrasts that a cohort offers."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from analysis.core.design import FEWEST_COMPARED
from analysis.core.reference import control_labels
from analysis.core.visits import first_visits, natural_key
from analysis.selection.cohort_filter import COLUMNS, CohortFilter, part_title
from analysis.selection.ranges import read_range
from analysis.store.queries.variables import PREFIX

LEVEL = 0.05
_HIGH, _LOW = "high", "low"
_SEXES = {"F": "Female", "M": "Male"}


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
    return {way.key: way for way in ways if len(way.levels) > 1}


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
