"""The covariates of an association as columns of a regression, and what they cannot be told from."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from analysis.comparisons.design import age_columns
from analysis.core.arrays import FloatArray, IntArray
from analysis.core.wording import Caution, count
from analysis.exploration.quantities import Quantity
from analysis.stats.correlation import centred_ranks
from analysis.stats.regression import free_share

USUAL = ("site", "age", "sex")
_LEAST_DF = 6
_INSEPARABLE = 1e-6
_PEOPLE_FOR_POWERS = (0, 30, 100)  # a number's polynomial gains a degree at each


@dataclass
class RegressedOut:
    """What is regressed out, for the people at ``index``."""

    index: pd.Index
    columns: FloatArray
    sites: IntArray
    names: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    confounded: bool = False


def adjust(index: pd.Index, covariates: Sequence[Quantity], terms: Sequence[tuple[str, pd.Series]]) -> RegressedOut:
    """Columns for the ``covariates`` that vary among the people at ``index``.

    People who lack a covariate are left out, but an unknown site or sex is a level of its own. ``terms`` are the named
    numbers whose association is sought: a covariate that determines one is not used, and marks it as confounded.
    """
    notes: list[str] = []
    usable = []
    for covariate in covariates:
        values, name = covariate.values.loc[index], _name(covariate)
        if covariate.key in ("site", "sex") or values.notna().all():
            usable.append(covariate)
        elif values.notna().mean() < 0.5:
            notes.append(Caution(f"Most of these people have no {name}, so it is not adjusted for."))
        else:
            notes.append(f"Left out for lack of {name}: {count(values.isna().sum(), 'person', 'people')}.")
            index = index[values.notna()]
            usable.append(covariate)
    found = RegressedOut(index, np.ones((len(index), 1)), np.zeros(len(index), dtype=int), notes=notes)
    ranked = [(label, centred_ranks(term.loc[index].to_numpy(float))) for label, term in terms]
    for covariate in sorted(usable, key=lambda covariate: covariate.key != "site"):
        if covariate.values.loc[index].nunique(dropna=False) > 1:
            _add(found, covariate, ranked)
    return found


def _add(found: RegressedOut, covariate: Quantity, terms: Sequence[tuple[str, FloatArray]]) -> None:
    values, name = covariate.values.loc[found.index], _name(covariate)
    codes = pd.factorize(values, sort=True, use_na_sentinel=False)[0] if covariate.levels else found.sites
    if covariate.levels:
        own = np.eye(codes.max() + 1)[codes]
    elif covariate.key == "age":
        own = age_columns(values.to_numpy(float), found.sites)
    else:
        degree = int(np.searchsorted(_PEOPLE_FOR_POWERS, len(values), side="right"))
        own = np.polynomial.legendre.legvander(2 * centred_ranks(values.to_numpy(float)), degree)
    columns = np.column_stack([found.columns, own])
    if len(columns) - np.linalg.matrix_rank(columns.T @ columns, hermitian=True) < _LEAST_DF:
        found.notes.append(Caution(f"There are too few people to adjust for {name}."))
        return
    varying = [(label, ranks) for label, ranks in terms if np.ptp(ranks) > 0]
    shares = free_share(np.array([ranks for _, ranks in varying]).T, columns) if varying else ()
    for (label, _), share in zip(varying, shares, strict=True):
        if share < _INSEPARABLE:
            found.confounded = True
            found.notes.append(
                Caution(f"{label} is confounded with {name}: the result includes its effect, and has no interval or p.")
            )
            return
    found.columns = columns
    found.names.append(name)
    if covariate.key == "site":
        found.sites = codes


def _name(covariate: Quantity) -> str:
    return covariate.key if covariate.key == covariate.label.lower() else covariate.label
