"""A measure at every channel or pair: each group's median, or its correlation with a score."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.core.visits import first_visits
from analysis.exploration.adjustment import adjust
from analysis.exploration.association import LEVEL, fitted_away
from analysis.exploration.quantities import Quantity
from analysis.stats.correlation import partial_spearman
from analysis.stats.fdr import benjamini_hochberg
from analysis.stats.groups import column_medians, ratio
from analysis.stats.two_part import PRESENCE, with_parts
from analysis.store.queries.data import PartReader, Value
from analysis.store.reader import Store

EVERYONE = "Everyone"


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
    parts, names, notes = [], [], list(cautions)
    for panel, people in panels.items():
        if score is None:
            own = values[ids.index.get_indexer(people.index)]
            n = (~np.isnan(own)).sum(axis=0)
            typical = np.where(of_presence, ratio(np.nansum(own, axis=0), n), column_medians(own))
            found = pd.DataFrame({"value": typical, "n": n})
        else:
            others = [covariate for covariate in covariates if covariate.key != score.key]
            used = adjust(people.index, others, [(score.label, score.values)])
            own = values[ids.index.get_indexer(used.index)]
            found = partial_spearman(own, score.values.loc[used.index].to_numpy(float), used.columns)
            found = found.rename(columns={"rho": "value"})
            if cautions or used.confounded:
                found[["low", "high", "p"]] = np.nan
            names += used.names
            notes += [type(note)(f"{panel}: {note}") if by else note for note in used.notes]
        parts.append(features.join(found).assign(panel=panel, people=found["n"].groupby(of_presence).transform("max")))
    rows = pd.concat(parts, ignore_index=True)
    if score is not None:
        rows["q"] = benjamini_hochberg(rows["p"])
        rows["marked"] = rows["q"] < LEVEL
    return MeasureMap(rows, list(dict.fromkeys(names)), notes)
