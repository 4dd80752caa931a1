"""Centile curves, and spectra by age group."""

from collections.abc import Sequence

import pandas as pd

from analysis.stats.mean_curves import mean_curves
from analysis.store.queries.spectra import scaled_spectra
from analysis.store.reader import Store


def curves(store: Store, features: Sequence[str], sex: str | None, centiles: Sequence[float] = ()) -> pd.DataFrame:
    """Rows of ``centile_curves`` that apply to a person of ``sex`` (F, M or unknown); all centiles by default."""
    # A plain IN list lets DuckDB skip the row groups of other features.
    names = ", ".join("?" * len(features)) or "NULL"
    return store.query(
        f"""
        SELECT feature, age, centile, value FROM centile_curves
        WHERE feature IN ({names}) AND (sex IS NULL OR sex = ?)
            AND {f"centile IN ({', '.join('?' * len(centiles))})" if centiles else "true"}
        QUALIFY sex IS NOT NULL OR count(sex) OVER (PARTITION BY feature) = 0
        ORDER BY feature, centile, age
        """,
        [*features, sex if isinstance(sex, str) else None, *centiles],
    )


def curves_for(store: Store, feature: str, sex: str | None) -> pd.DataFrame:
    """The `curves` of one feature; empty if it has no norm."""
    return curves(store, [feature], sex)


def has_spectra(store: Store) -> bool:
    """Whether any recording has a spectrum. A store built from feature tables has none."""
    return not store.query("SELECT 1 FROM mean_spectra LIMIT 1").empty


def group_spectra(store: Store, recording_ids: Sequence[str], groups: Sequence[int]) -> pd.DataFrame:
    """Mean log power by ``age_group``, at each ``frequency`` that all of its ``n`` recordings have."""
    curves = scaled_spectra(store, recording_ids)
    found = mean_curves(curves, pd.Series(groups, pd.Index(recording_ids)))
    return found.rename(columns={"group": "age_group", "mean": "log_power"})[
        ["age_group", "frequency", "log_power", "n"]
    ]
