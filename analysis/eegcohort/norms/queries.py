"""Stored norms: centile curves, and one person's values, deviations and spectrum against the reference."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from eegcohort.core.catalog import FIT_RANGE
from eegcohort.core.study_design import first_visits
from eegcohort.stats.curves import mean_curves, on_shared_frequencies
from eegcohort.stats.scan import ALPHA
from eegcohort.stats.validation import SHIFTS, StepTerms, change_z, is_later
from eegcohort.store.queries import channel_spectra, recording_values, scaled_spectra
from eegcohort.store.reader import Store

RELIABLE_ICC = 0.5
FEWEST_PEERS = 5
_FEWEST_AT_SITE = 10
_FEWEST_BY_AGE, _MOST_PEERS = 25, 100
_FITTED = ("offset", "exponent", "knee_frequency")


def centile_curves(
    store: Store, features: Sequence[str], sex: str | None, centiles: Sequence[float] = ()
) -> pd.DataFrame:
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
    return centile_curves(store, [feature], sex)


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


def published_name(store: Store) -> str | None:
    """Whose norms this condition's z are by, to follow "scored against"; None unless they are published ones."""
    if store.info.get("kind") != "scored":
        return None
    return next(iter(store.table("published_norms", ["name"])["name"]), None)


def mean_z(store: Store, recording_ids: Sequence[str]) -> pd.DataFrame:
    """The ``features`` that have a z in any of the recordings, with its mean, ``z``, and how many have one, ``n``."""
    return store.query(
        """
        SELECT features.*, z, n FROM features JOIN (
            SELECT feature, avg(z) AS z, count(z) AS n FROM feature_values
            WHERE recording_id IN (SELECT unnest(string_split(?, chr(0)))) GROUP BY feature HAVING n > 0
        ) USING (feature) ORDER BY features.rowid
        """,
        ["\0".join(recording_ids)],
    )


def described_values(store: Store, recording_id: str) -> pd.DataFrame:
    """Every feature with this recording's value, centile and z, and its ``icc`` for one visit; NaN where unknown."""
    values = recording_values(store, [recording_id])[["feature", "raw", "harmonized", "centile", "z"]]
    features = store.query(
        """
        SELECT features.*, icc FROM features
        LEFT JOIN (SELECT feature, icc FROM reliability WHERE form = 'ICC(A,1)') USING (feature)
        ORDER BY features.rowid
        """
    )
    return features.merge(values, on="feature", how="left")


def unusualness(store: Store) -> pd.DataFrame:
    """Each recording's least ``p``, its unusual ``families``, and the ``share`` of extreme features in percent."""
    return store.query(
        """
        SELECT recording_id, p, families, 100 * extreme / nullif(judged, 0) AS share
        FROM extreme_counts LEFT JOIN (
            SELECT recording_id, min(p) AS p, string_agg(family, ', ' ORDER BY p, family) FILTER (p < ?) AS families
            FROM deviations GROUP BY 1
        ) USING (recording_id)
        """,
        [ALPHA],
    )


def reference_people(recordings: pd.DataFrame) -> pd.DataFrame:
    """The earliest included recording of each reference person."""
    rows = recordings[recordings["in_reference"].fillna(False).to_numpy(bool) & (recordings["status"] == "included")]
    return first_visits(rows)


def is_reliable(features: pd.DataFrame) -> pd.Series:
    """Whether each feature repeats from visit to visit, by its ``icc``. Without one, a connection is taken not to."""
    return (features["icc"] >= RELIABLE_ICC).where(features["icc"].notna(), features["channel_b"].isna()).astype(bool)


def feature_changes(store: Store, subject_id: str) -> pd.DataFrame:
    """The z of change of every feature (a column) at each of a person's visits that follows another (a row)."""
    theirs = store.table("recordings", ["recording_id"], subject_id=subject_id)["recording_id"]
    pairs, terms = store.table("visit_changes", recording_id=theirs), store.table("feature_change")
    if pairs.empty:
        return pd.DataFrame()
    z = _z(store, theirs.tolist(), terms["feature"].tolist())
    steps = z.reindex(pairs["recording_id"]).to_numpy() - z.reindex(pairs["recording_id_before"]).to_numpy()
    steps -= np.nan_to_num(terms[list(SHIFTS)].to_numpy(float)).T[is_later(pairs).astype(int)]
    found = change_z(
        steps / pairs[["widening"]].to_numpy(float),
        StepTerms(*(terms[name].to_numpy(float) for name in StepTerms._fields)),
        np.zeros(len(pairs), dtype=int),
        pairs["weight"].to_numpy(float),
    )
    return pd.DataFrame(found, pairs["recording_id"], terms["feature"])


def _z(store: Store, recording_ids: list[str], features: list[str]) -> pd.DataFrame:
    z = recording_values(store, recording_ids).pivot(index="recording_id", columns="feature", values="z")
    return z.reindex(index=recording_ids, columns=features).astype(float)


def peers(recordings: pd.DataFrame, person: pd.Series) -> pd.DataFrame:
    """The reference people most like ``person``. Spectra are not harmonized, so they are of one site if it has ten."""
    others = reference_people(recordings[recordings["subject_id"] != person["subject_id"]])
    if len(local := others[others["site"] == person["site"]]) >= _FEWEST_AT_SITE:
        others = local
    gaps = (np.log1p(others["age"]) - np.log1p(person["age"])).abs().dropna()
    if len(gaps) < FEWEST_PEERS:
        return others.iloc[:: max(-(-len(others) // _MOST_PEERS), 1)]
    return others.loc[gaps.nsmallest(min(max(len(gaps) // 4, _FEWEST_BY_AGE), _MOST_PEERS)).index]


def prediction_band(spectra: pd.DataFrame) -> pd.DataFrame:
    """At each ``frequency`` (a column), the ``mean`` log power, and the 95% prediction interval ``low`` to ``high``."""
    spectra = on_shared_frequencies(spectra)
    spectra = spectra.loc[:, spectra.count() >= FEWEST_PEERS]
    n, mean = spectra.count().to_numpy(), spectra.mean().to_numpy()
    half = stdtrit(n - 1, 0.975) * spectra.std().to_numpy() * np.sqrt(1 + 1 / n)
    return pd.DataFrame({"frequency": spectra.columns, "mean": mean, "low": mean - half, "high": mean + half})


def fitted_spectrum(store: Store, recording_id: str, values: pd.DataFrame, channel: str | None) -> pd.DataFrame:
    """At each ``frequency``, the fit's ``aperiodic`` part and that ``with_peaks``, in the log10 power of `spectra`.

    ``values`` holds ``features`` with the recording's ``raw`` values. Without a ``channel``, curves are averaged.
    ``with_peaks`` is NaN in a store that lacks the single peaks, as the peak features are only their means.
    """
    rows = values[values["measure"].isin(_FITTED) & values["summary"].isna() & values["channel"].notna()]
    rows = rows if channel is None else rows[rows["channel"] == channel]
    terms = rows.pivot_table("raw", "channel", "measure").reindex(columns=_FITTED).dropna(subset=list(_FITTED[:2]))
    if terms.empty:
        return pd.DataFrame(columns=["frequency", "aperiodic", "with_peaks"])
    edges = rows.loc[rows["measure"] == "exponent", ["low_hz", "high_hz"]].dropna()
    low, high = edges.iloc[0] if len(edges) else FIT_RANGE
    frequency = np.linspace(low, high, 120)
    offset, exponent, knee = terms.to_numpy(float).T[:, :, None]
    aperiodic = offset - np.log10(np.nan_to_num(knee**exponent) + frequency**exponent)
    fits = store.table("spectral_fits", ["log_scale", "peaks"], recording_id=recording_id, channel=terms.index)
    # The fit is of scaled power: less its mean over channels and the default range.
    if len(absolute := channel_spectra(store, recording_id)):
        aperiodic += fits["log_scale"].iloc[0] if len(fits) else absolute.loc[:, slice(*FIT_RANGE)].to_numpy().mean()
    periodic = np.full_like(frequency, 0 if len(fits) else np.nan)
    for centre, height, width in (peak for own in fits["peaks"] for peak in np.reshape(own, (-1, 3))):
        periodic += height * np.exp(-2 * ((frequency - centre) / width) ** 2) / len(terms)
    mean = aperiodic.mean(axis=0)
    return pd.DataFrame({"frequency": frequency, "aperiodic": mean, "with_peaks": mean + periodic})
