"""Whether the people who were left out differ from the rest in age, site or group."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from eegcohort.core.arrays import IntArray
from eegcohort.core.notes import format_p
from eegcohort.core.study_design import first_visits

UNEVEN = "Exclusions are uneven"
_ALPHA = 0.05
_DRAWS = 9999
_AGE_BANDS, _LEAST_IN_BAND = 4, 10
_OLDEST_EDGE = 89
_NO_LOSS = ("duplicate", "joined to another row")  # their data is counted under another row


class ExclusionRates(NamedTuple):
    """How many were left out at each level of one factor."""

    factor: str  # age, site or group
    counts: pd.DataFrame  # ``people`` and ``excluded``, by level
    p: float  # corrected for the number of factors

    @property
    def uneven(self) -> bool:
        """Whether the rates differ. With equal risks, any factor is called uneven in at most 5% of cohorts."""
        return self.p <= _ALPHA

    def warning(self) -> str:
        """The level that stands out most, against the others."""
        people, excluded = self.counts["people"], self.counts["excluded"]
        total, lost = people.sum(), excluded.sum()
        level = ((excluded - people * lost / total) / np.sqrt(people * (total - people))).idxmax()
        where = {"age": f"aged {level}", "site": f"at {level}", "group": f"in the group {level}"}[self.factor]
        return (
            f"{UNEVEN} by {self.factor}: {excluded[level]:,} of {people[level]:,} people {where} "
            f"({excluded[level] / people[level]:.0%}) are left out, against "
            f"{(lost - excluded[level]) / (total - people[level]):.0%} of the others "
            f"({format_p(self.p)}). Those who remain may not be typical."
        )


def exclusion_rates(recordings: pd.DataFrame) -> list[ExclusionRates]:
    """The rates by each factor that has two levels or more.

    A person counts once, by their first visit, since one person's visits tend to fail together.
    """
    rows = recordings[~recordings["reason_kind"].isin(_NO_LOSS)]
    people = first_visits(rows)
    excluded = people["status"] == "excluded"
    factors = {"age": _age_bands(people["age"]), "site": people["site"], "group": people["subject_group"]}
    tables = {
        factor: excluded.groupby(levels, observed=True).agg(people="size", excluded="sum")
        for factor, levels in factors.items()
        if levels.nunique() > 1
    }
    return [
        ExclusionRates(factor, counts, min(1, len(tables) * equal_rates_p(*counts.to_numpy(int).T)))
        for factor, counts in tables.items()
    ]


def equal_rates_p(people: IntArray, excluded: IntArray) -> float:
    """Fisher's exact test for any number of levels, from seeded draws. It holds for levels of any size."""
    draws = np.random.default_rng(0).multivariate_hypergeometric(people, excluded.sum(), _DRAWS)
    log_factorial = gammaln(np.arange(people.max() + 1) + 1)
    tables = np.vstack([excluded, draws])
    rarity = (log_factorial[tables] + log_factorial[people - tables]).sum(axis=1)
    return float((rarity >= rarity[0] - 1e-7).mean())


def _age_bands(ages: pd.Series) -> pd.Series:
    """Up to four bands of about as many people each, with edges at whole years."""
    bands = min(_AGE_BANDS, ages.count() // _LEAST_IN_BAND)
    if bands < 2:
        return pd.Series(index=ages.index, dtype="str")
    edges = np.unique(np.ceil(ages.quantile(np.arange(1, bands) / bands)).clip(upper=_OLDEST_EDGE)).astype(int)
    inner = [f"{low}-{high - 1}" if high > low + 1 else str(low) for low, high in pairwise(edges)]
    return pd.cut(ages, [-np.inf, *edges, np.inf], right=False, labels=[f"under {edges[0]}", *inner, f"{edges[-1]}+"])
