"""The parts of the Lifespan page that look beyond one feature: the scalp, its neighbours, and the spectrum."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from analysis.core.catalog import OSCILLATORY, measure_label
from analysis.store.queries import norms as queries
from dashboard.charts.lifespan import small_fans, spectra_by_age
from dashboard.charts.scalp import scalp_network, topomap_grid
from dashboard.charts.theme import axis_title
from dashboard.page import Page

_CENTILES = {5: "5th centile", 25: "25th centile", 50: "Median", 75: "75th centile", 95: "95th centile"}
_MOST_FANS, _MOST_EDGES = 15, 40
_LIFE_STAGES = (0, 2, 5, 10, 14, 19, 30, 46, 61)


def amount(value: float, iqr: float, unit: str | None) -> str:
    """``value`` with the decimals that show a fifth of ``iqr``, and its unit where that reads as one."""
    decimals = -math.floor(math.log10(iqr / 5)) if iqr > 0 else 3
    digits = f"{value:,.{max(decimals, 0)}f}" if -8 < decimals < 8 else f"{value:.3g}"
    return f"{digits} {unit}" if unit in ("Hz", "µV²") else digits


def draw_at_age(page: Page, feature: pd.Series, normed: pd.DataFrame, curves: pd.DataFrame, sex: str | None) -> None:
    """The centiles at a chosen age, and the feature's median over the scalp."""
    page.heading("At one age", "reference")
    low, high = curves["age"].min(), curves["age"].max()
    step = 1 if low >= 2 and high - low > 2 else 0.1
    low, high = (math.ceil(low), high) if step == 1 else (low, high)
    age = page.slider("at_age", "Age (years)", low, high, 25 if low < 20 and high > 30 else (low + high) // 2, step)
    values = {centile: np.interp(age, rows["age"], rows["value"]) for centile, rows in curves.groupby("centile")}
    iqr = values[75] - values[25]
    page.metrics({name: amount(values[centile], iqr, feature["unit"]) for centile, name in _CENTILES.items()})

    channels = page.store.table("channels")
    alike = normed[_same(normed, feature, "measure", "band") & normed["channel"].isin(channels["channel"])]
    paired = pd.notna(feature["channel_b"])
    alike = alike[alike["channel_b"].notna() == paired].drop_duplicates(["channel", "channel_b"]).set_index("feature")
    if pd.isna(feature["channel"]) or len(alike) < 2:
        return
    ages = sorted({age, *_well_covered(page, low, high)})
    # The channels of a measure share their maps.
    name = repr(("scalp", *feature[["measure", "band", "unit"]], paired, ages))
    page.part(name, lambda area: _draw_scalp(area, feature, alike, sex, age, ages), ("curve_sex", "at_age"))


def _draw_scalp(
    page: Page, feature: pd.Series, alike: pd.DataFrame, sex: str | None, age: float, ages: list[float]
) -> None:
    title = axis_title(measure_label(feature["measure"], feature["band"]), feature["unit"])
    medians, channels = _medians(page, alike.index.tolist(), sex, ages), page.store.table("channels")
    if pd.notna(feature["channel_b"]):
        _draw_networks(page, alike[["channel", "channel_b"]], medians, age, channels, title)
        return
    maps = medians.rename(index=alike["channel"], columns=lambda each: f"{each:g} years")
    page.figure(topomap_grid(maps, channels, title), "scalp-by-age")
    page.text(
        "The median at each channel, at the chosen age and among the youngest and oldest, on one scale.", "caption"
    )


def draw_small_fans(page: Page, feature: pd.Series, normed: pd.DataFrame, sex: str | None, log_age: bool) -> None:
    """The 13 oscillatory features at the feature's channel, or else the features nearest to it in the table."""
    here = normed[_same(normed, feature, "channel", "channel_b")]
    keys = zip(here["measure"], here["band"].fillna(""), strict=True)
    shown = here[np.array([(measure, band or None) in OSCILLATORY for measure, band in keys], dtype=bool)]
    place = "–".join(feature[["channel", "channel_b"]].dropna())
    if len(shown) <= len(OSCILLATORY) // 2:
        start = here["feature"].tolist().index(feature["feature"]) // _MOST_FANS * _MOST_FANS
        shown = here[start : start + _MOST_FANS]
    if len(shown) < 2:
        page.text("No other feature at this channel has a norm.", "info")
        return
    page.heading(f"Features at {place}" if place else "Neighbouring features", "reference")
    titles = {
        row.feature: axis_title(measure_label(row.measure, row.band) if place else row.label, row.unit)
        for row in shown.itertuples()
    }
    curves = queries.curves(page.store, list(titles), sex, list(_CENTILES))
    page.figure(small_fans(curves, titles, log_age), "small-multiples")
    page.text("Each panel shows the median, the 25th to 75th and the 5th to 95th centiles.", "caption")


def draw_spectra(page: Page, sex: str | None) -> None:
    """Mean spectra by age group, of one ``sex`` or of everyone."""
    whose = {"F": ", in females", "M": ", in males", None: ""}[sex]
    page.heading(f"Spectrum by age group{whose}", "filter")
    aged = page.recordings[page.recordings["age"].notna()]
    aged = aged[aged["sex"] == sex] if sex else aged
    groups = _age_groups(aged["age"])
    spectra = queries.group_spectra(page.store, aged["recording_id"].tolist(), groups.tolist()) if len(aged) else aged
    if spectra.empty:
        page.text("No recording under this filter has both an age and a spectrum.", "info")
        return
    counts, spans = spectra.groupby("age_group")["n"].max(), aged["age"].groupby(groups).agg(["min", "max"])
    names = {
        group: f"{'–'.join(dict.fromkeys(str(int(end)) for end in spans.loc[group]))} ({n:,})"
        for group, n in counts.items()
    }
    page.figure(spectra_by_age(spectra, names), "spectra-by-age")
    page.text("Averaged over channels, after dividing by each recording's overall power. Not harmonized.", "caption")


def _same(features: pd.DataFrame, feature: pd.Series, *columns: str) -> np.ndarray:
    same = [features[name].isna() if pd.isna(feature[name]) else features[name] == feature[name] for name in columns]
    return np.logical_and.reduce(same)


def _well_covered(page: Page, low: float, high: float) -> list[float]:
    """Ages near both ends of the reference. The very ends rest on a person or two."""
    bands = page.store.table("norm_ages").groupby(["age_low", "age_high"])["n"].sum().reset_index()
    upto = bands["n"].cumsum()
    shares = np.column_stack([upto - bands["n"], upto]).ravel() / upto.iloc[-1]
    ends = np.interp([0.03, 0.97], shares, bands[["age_low", "age_high"]].to_numpy().ravel())
    return np.clip(ends.round(int(high - low <= 2)), low, high).tolist()


def _medians(page: Page, features: list[str], sex: str | None, ages: Sequence[float]) -> pd.DataFrame:
    """A row for each feature and a column for each age; NaN outside a feature's age range."""
    wide = queries.curves(page.store, features, sex, [50]).pivot(index="feature", columns="age", values="value")
    grid, rows = wide.columns.to_numpy(), wide.to_numpy()
    values = [np.interp(ages, grid[np.isfinite(row)], row[np.isfinite(row)], np.nan, np.nan) for row in rows]
    return pd.DataFrame(values, index=wide.index, columns=ages)


def _draw_networks(
    page: Page, pairs: pd.DataFrame, medians: pd.DataFrame, age: float, channels: pd.DataFrame, title: str
) -> None:
    start = medians.columns[0] if age > medians.columns[0] else medians.columns[-1]
    young, old = sorted((start, age))
    panels = (
        (medians[age], f"Strongest pairs at {age:g} years", title, "network-at-age"),
        (medians[old] - medians[young], f"Change, {young:g} to {old:g} years", "Change", "network-change"),
    )
    for area, (weights, panel, unit, name) in zip(page.columns(2), panels, strict=True):
        largest = weights[weights.abs().nlargest(_MOST_EDGES).index]
        edges = pairs.join(largest.rename("weight"), how="inner").assign(panel=panel)
        signed = name == "network-change" or bool((largest < 0).any())
        area.figure(scalp_network(edges, channels, unit, signed), name)
    page.text(
        f"A network shows the {min(_MOST_EDGES, len(pairs))} of {len(pairs):,} pairs with the largest median, or the "
        "largest change in it. The changes are not tested, so some may be chance.",
        "caption",
    )


def _age_groups(age: pd.Series) -> np.ndarray:
    """Stages of life, or thirds of the people where they span under three stages."""
    stages = np.digitize(age, _LIFE_STAGES)
    if age.empty or len(np.unique(stages)) >= 3:
        return stages
    return np.digitize(age, np.floor(age.quantile([1 / 3, 2 / 3])) + 1)
