"""Lifespan's tabs: the scalp, other features and spectra by age, and how far the norms can be trusted."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from eegcohort.core.arrays import FloatArray
from eegcohort.core.catalog import OSCILLATORY, measure_label
from eegcohort.norms.queries import centile_curves, group_spectra
from eegcohort.stats.validation import NOMINAL, WORM_Z, tolerable_mace, worm_limit
from eegcohort.store.migrations import IN_SAMPLE
from eegcohort_dashboard.view.page import Page
from eegcohort_dashboard.view.theme import (
    ACCENT,
    MUTED,
    PALETTE,
    PAPER,
    Spec,
    axis_title,
    translucent,
    unchecked_figure,
)
from eegcohort_dashboard.widgets.curves import AGE_TITLE, band, small_fans, spectra_by_age
from eegcohort_dashboard.widgets.scalp import scalp_network, topomap_grid

_CENTILES = {5: "5th centile", 25: "25th centile", 50: "Median", 75: "75th centile", 95: "95th centile"}
_MOST_FANS, _MOST_EDGES = 15, 40
_LIFE_STAGES = (0, 2, 5, 10, 14, 19, 30, 46, 61)
_MOST_LISTED = 200
_BY_AGE = {"constant": "the same at every age", "linear": "straight in log age", "smooth": "a smooth curve in log age"}
_PARAMETERS = {"mu": "median", "sigma": "SD", "nu": "skew", "tau": "tail weight"}
_SEXES = (("F", "Female", PALETTE[7]), ("M", "Male", PALETTE[14]), (None, "Sex unknown", MUTED))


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
    title = axis_title(measure_label(feature["measure"], feature["band"]), feature["unit"])
    page.part(partial(_draw_scalp, title=title, alike=alike, sex=sex, age=age, ages=ages))


def _draw_scalp(page: Page, title: str, alike: pd.DataFrame, sex: str | None, age: float, ages: list[float]) -> None:
    medians, channels = _medians(page, alike.index.tolist(), sex, ages), page.store.table("channels")
    if alike["channel_b"].notna().any():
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
    curves = centile_curves(page.store, list(titles), sex, list(_CENTILES))
    page.figure(small_fans(curves, titles, log_age), "small-multiples")
    page.text("Each panel shows the median, the 25th to 75th and the 5th to 95th centiles.", "caption")


def draw_spectra(page: Page, sex: str | None) -> None:
    """Mean spectra by age group, of one ``sex`` or of everyone."""
    whose = {"F": ", in females", "M": ", in males", None: ""}[sex]
    page.heading(f"Spectrum by age group{whose}", "filter")
    aged = page.recordings[page.recordings["age"].notna()]
    aged = aged[aged["sex"] == sex] if sex else aged
    groups = _age_groups(aged["age"])
    spectra = group_spectra(page.store, aged["recording_id"].tolist(), groups.tolist()) if len(aged) else aged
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
    wide = centile_curves(page.store, features, sex, [50]).pivot(index="feature", columns="age", values="value")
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


def draw_calibration(page: Page, fit: pd.Series, fits: pd.DataFrame) -> None:
    """The chosen feature's calibration, then every feature's. ``fits`` has each ``label``."""
    page.heading("Calibration", "reference")
    if pd.isna(fit["reason"]):
        _draw_worm(page, fit)
    _draw_all_features(page, fits)


def _draw_worm(page: Page, fit: pd.Series) -> None:
    page.figure(worm_plot(np.ma.filled(fit["worm"], np.nan), fit["n_held_out"]), "worm-plot")
    observed, nominal = (_listed(shares) for shares in (fit["observed"], NOMINAL))
    page.text(
        f"A well-calibrated norm keeps mostly within the band. Of {fit['n_held_out']:,} people scored by fits that had "
        f"not seen them, the shares below five centiles are {observed}, against the expected {nominal}: a mean gap "
        f"of {100 * fit['mace']:.1f} points.",
        "caption",
    )
    if fit["mace"] > tolerable_mace(fit["n_held_out"]):
        page.text(
            "This feature's centiles are poorly calibrated. Its values may have many ties, or two peaks, "
            "which no smooth distribution follows.",
            "warning",
        )
    elif fit["recalibrated"]:
        page.text(
            "These values have a shape that the distribution lacks, such as two peaks or a flat top, so their "
            "centiles are recalibrated by the reference's own quantiles.",
            "info",
        )


def draw_sample_size(page: Page) -> None:
    """How many people the norms rest on at each age, and how fewer would have done."""
    counts, subsamples = page.store.table("norm_ages"), page.store.table("norm_subsamples")
    page.heading("How many people the norms rest on", "reference")
    total = counts["n"].sum()
    left, right = page.columns(2)
    left.figure(people_by_age(counts), "people-by-age")
    left.text(f"{total:,} people, each counted once. Curves are least certain where the bars are low.", "caption")
    if subsamples.empty:
        off = page.store.settings.norms.subsample_draws == 0
        why = "is switched off in the settings" if off else "needs at least 50 reference people"
        right.text(f"The comparison with norms from smaller samples {why}.", "info")
        return
    largest = subsamples[subsamples["n"] == subsamples["n"].max()]
    several_sizes = len(largest) < len(subsamples)
    if several_sizes:
        right.figure(subsample_gaps(subsamples), "subsample-agreement")
    right.text(
        f"Norms refitted on random subsamples, for {len(largest)} features. With {largest['n'].iloc[0]:,} people, "
        f"centiles differ by {largest['centile_gap'].median():.1f} points, and {largest['agreement'].median():.0%} of "
        "people keep their place: under the 5th centile, over the 95th, or between.",
        "caption" if several_sizes else "body",
    )


def _draw_all_features(page: Page, fits: pd.DataFrame) -> None:
    fitted, unfitted = fits[fits["reason"].isna()], fits[fits["reason"].notna()]
    poor = fitted["mace"] > tolerable_mace(fitted["n_held_out"].to_numpy(float))
    fold = page.fold(f"Calibration of all features ({poor.sum():,} of {len(fitted):,} poor)")
    worst = fitted.nlargest(_MOST_LISTED, "mace")
    cut = f" The {_MOST_LISTED} largest are listed." if len(worst) < len(fitted) else ""
    fold.text(
        "The gap is the mean absolute difference between the expected and the observed share of held-out people "
        f"at five centiles. It averages {100 * fitted['mace'].mean():.1f} points over the features.{cut}",
        "caption",
    )
    rows = {
        "Feature": worst["label"],
        "Gap (points)": (100 * worst["mace"]).round(1),
        "Held-out people": worst["n_held_out"],
        "Calibration": poor[worst.index].map({True: "Poor", False: "Acceptable"}),
    }
    fold.table(pd.DataFrame(rows), "calibration")
    if not unfitted.empty:
        reasons = pd.DataFrame({"Feature": unfitted["label"], "Why": unfitted["reason"]})
        page.fold(f"Features without a norm ({len(unfitted):,})").table(reasons, "features-without-a-norm")


def draw_method(page: Page, fit: pd.Series) -> None:
    """The chosen feature's model, and the method."""
    held_out = (
        "A reference person's own centile comes from a fit that left them out, so it can differ a little from their "
        "place on the curves."
    )
    page.method(
        "norms",
        _model(fit) if pd.isna(fit["reason"]) else "",
        "A generalized additive model for location, scale and shape (GAMLSS) is a distribution whose median, SD, skew "
        "and tail weight may follow age. It is fitted to one recording of each reference person, after harmonization "
        "where that ran. A centile is the fitted distribution function at a person's value. Smaller cohorts get "
        "simpler models, and no one outside the fitted ages gets a centile. The trend is a separate spline of the "
        "mean, with one variance for all ages.",
        "" if IN_SAMPLE in page.store.info else held_out,
        notes=False,
    )


def _listed(shares: np.ndarray) -> str:
    *others, last = (f"{100 * share:.0f}" for share in shares)
    return f"{', '.join(others)} and {last}%"


def _model(fit: pd.Series) -> str:
    """The chosen feature's model in words."""
    terms = "; ".join(f"the {name} is {_BY_AGE[fit[key]]}" for key, name in _PARAMETERS.items())
    if {fit[key] for key in _PARAMETERS} == {"constant"}:
        terms = f"it is {_BY_AGE['constant']}"
    ages = f"ages {fit['age_low']:g} to {fit['age_high']:g}" if pd.notna(fit["age_low"]) else "any age"
    sentences = [
        f"This feature's norm is a {fit['distribution']} distribution for {ages}, "
        f"{'with' if fit['sex_term'] else 'without'} a term for sex: {terms}.",
        (
            "It is fitted on an arcsinh scale, as the values are very skewed."
            if str(fit["working_scale"]) == "arcsinh"
            else ""
        ),
        (f"Exact zeros, {fit['zero_share']:.0%} of the values, are modelled apart." if fit["zero_share"] else ""),
        ("Its centiles are recalibrated by the reference's own quantiles." if fit["recalibrated"] else ""),
        (f"Outliers that do not shape it: {fit['far_values']}." if fit["far_values"] else ""),
        ("The fit did not come to rest, and the best one found is used." if not fit["converged"] else ""),
    ]
    return " ".join(filter(None, sentences))


def worm_plot(worm: FloatArray, n: int) -> go.Figure:
    """Held-out z against the standard normal, with the band that chance allows."""
    known = np.isfinite(worm)
    grid = np.linspace(WORM_Z[known].min(), WORM_Z[known].max(), 60)
    limit = worm_limit(grid, n)
    traces = [
        _named_band(grid, -limit, limit, MUTED, "95% band by chance"),
        _points(WORM_Z[known], worm[known], "Held-out people", "%{y:+.2f} at z = %{x}"),
    ]
    reach = 1.15 * max(np.abs(worm[known]).max(), limit.max())
    layout = {
        "xaxis": {"title": {"text": "Expected z"}},
        "yaxis": {"title": {"text": "Observed minus expected z"}, "range": [-reach, reach]},
        "legend": {"traceorder": "normal"},
        "height": 360,
    }
    return unchecked_figure(traces, layout)


def people_by_age(counts: pd.DataFrame) -> go.Figure:
    """Stacked bars from rows of ``norm_ages``."""
    traces = []
    for sex, name, colour in _SEXES:
        rows = counts[counts["sex"] == sex] if sex else counts[counts["sex"].isna()]
        if not rows.empty:
            ends = rows[["age_low", "age_high"]].to_numpy()
            bar = {
                "type": "bar",
                "x": ends.mean(axis=1),
                "y": rows["n"].to_numpy(),
                "width": np.ptp(ends, axis=1),
                "customdata": ends.tolist(),
                "name": name,
                "showlegend": True,
                "marker": {"color": colour, "line": {"color": PAPER, "width": 1}},
                "hovertemplate": "%{fullData.name}, %{customdata[0]} to %{customdata[1]} years: %{y}<extra></extra>",
            }
            traces.append(bar)
    layout = {"xaxis": {"title": {"text": AGE_TITLE}}, "yaxis": {"title": {"text": "Reference people"}}}
    return unchecked_figure(traces, layout | {"barmode": "stack", "legend": {"traceorder": "normal"}, "height": 340})


def subsample_gaps(subsamples: pd.DataFrame) -> go.Figure:
    """The centile gap against the subsample's size, from rows of ``norm_subsamples``."""
    gaps = subsamples.groupby("n")["centile_gap"].agg(["min", "median", "max"])
    sizes = gaps.index.to_numpy()
    traces = [
        _named_band(sizes, gaps["min"].to_numpy(), gaps["max"].to_numpy(), ACCENT, "Range over features"),
        _points(sizes, gaps["median"].to_numpy(), "Median feature", "%{y:.1f} centile points with %{x} people"),
    ]
    layout = {
        "xaxis": {"title": {"text": "People in the subsample"}, "type": "log", "tickvals": sizes, "tickformat": ",d"},
        "yaxis": {"title": {"text": "Gap to the whole reference\n(centile points)"}, "rangemode": "tozero"},
        "legend": {"traceorder": "normal"},
        "height": 340,
    }
    return unchecked_figure(traces, layout)


def _named_band(x: FloatArray, low: FloatArray, high: FloatArray, colour: str, name: str) -> Spec:
    return band(x, low, high, translucent(colour, 0.18)) | {"name": name, "showlegend": True}


def _points(x: FloatArray, y: FloatArray, name: str, template: str) -> Spec:
    style = {"mode": "lines+markers", "line": {"color": ACCENT, "width": 2}, "marker": {"size": 7}}
    return style | {"type": "scatter", "x": x, "y": y, "name": name, "hovertemplate": f"{template}<extra></extra>"}
