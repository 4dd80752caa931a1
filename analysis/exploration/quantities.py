"""What can stand on an axis: a feature, an age, a group, or one of the lab's own variables."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from analysis.core.categories import levels_of
from analysis.core.lookup import looked_up
from analysis.selection.measured import read_measured
from analysis.stats.two_part import PRESENCE, SIZE, WHOLE, part_label, presence
from analysis.store.queries.variables import PREFIX, predicted_scores
from analysis.store.reader import Store

_SEXES = {"F": "Female", "M": "Male"}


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
    found += [Quantity("visit", "Visit", visits), Quantity("verdict", "Quality verdict", category("verdict", verdicts))]
    return {quantity.key: quantity for quantity in found if quantity.values.nunique() > 1}


def feature_quantity(store: Store, recordings: pd.DataFrame, feature: str, kind: str) -> Quantity | None:
    """A feature's raw, harmonized or z values; None where the store lacks them."""
    key = f"{kind}.{feature}"
    if (found := read_measured(store, key)) is None:
        return None
    values = _numbers(looked_up(recordings["recording_id"], found.values))
    if store.table("features", ["feature"], feature=feature, two_part=True).empty:
        return Quantity(feature, found.label, values, found.unit, key, {}, kind)
    measured = found if kind == "raw" else read_measured(store, f"raw.{feature}")
    assert measured
    raw = _numbers(looked_up(recordings["recording_id"], measured.values))
    # No fit changes whether there is a value, so that part is the same for every kind of value.
    present = pd.Series(presence(raw.to_numpy(), raw.to_numpy()), raw.index)
    other = Quantity(feature, part_label(found.label, PRESENCE), present, kind="raw", part=PRESENCE)
    return Quantity(
        feature, part_label(found.label, SIZE), values.mask(raw == 0), found.unit, key, {}, kind, SIZE, other
    )


def _numbers(values: pd.Series) -> pd.Series:
    values = values.astype(float)
    return values.where(np.isfinite(values))
