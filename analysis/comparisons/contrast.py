"""What a comparison asks, and the contrasts that a cohort offers."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.core.design import FEWEST_COMPARED
from analysis.core.reference import control_labels
from analysis.core.visits import first_visits, natural_key
from analysis.selection.cohort_filter import COLUMNS, CohortFilter, part_title
from analysis.store.queries.variables import PREFIX

LEVEL = 0.05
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


class Grouping(NamedTuple):
    """A way to divide people."""

    key: str  # the part of the filter
    levels: dict[str, str]  # each value of that part, with its name; the obvious baseline is the last

    @property
    def title(self) -> str:
        return part_title(self.key)

    def among(self, everyone: CohortFilter, *levels: str) -> CohortFilter:
        """Those of ``everyone`` who are at one of ``levels``."""
        return replace(everyone, chosen={**everyone.chosen, self.key: levels})


def groupings(recordings: pd.DataFrame) -> dict[str, Grouping]:
    """Each way in which these people form two groups or more, the most obvious first. A number splits at its median."""
    people = first_visits(recordings)
    variables = [key for key in people if key.startswith(PREFIX)]
    numbers = [key for key in variables if people[key].dtype.kind == "f"]
    levels = {"group": _groups(people)}
    for key in (*(key for key in variables if key not in numbers), "sex", "site"):
        levels[key] = {name: _SEXES.get(name, name) if key == "sex" else name for name in _levels(people[key])[::-1]}
    levels |= {key: _halves(people[key].dropna(), part_title(key)) for key in numbers}
    return {key: Grouping(key, found) for key, found in levels.items() if len(found) > 1}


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


def _halves(values: pd.Series, name: str) -> dict[str, str]:
    """Ties stay together, on the side that leaves the halves most even."""
    steps, sizes = np.unique(values.to_numpy(float), return_counts=True)
    if len(steps) < 2:
        return {}
    smaller = np.minimum(below := sizes.cumsum()[:-1], len(values) - below)
    low, high = steps[smaller.argmax() :][:2].tolist()
    halves = {
        f"{high!r}..{steps[-1].item()!r}": f"{name} ≥ {high:.4g}",
        f"{steps[0].item()!r}..{low!r}": f"{name} ≤ {low:.4g}",
    }
    return halves if smaller.max() >= FEWEST_COMPARED else {}
