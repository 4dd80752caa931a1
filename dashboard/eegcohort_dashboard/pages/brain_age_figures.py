"""Brain age's scores, in words and as figures."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.colors import sample_colorscale

from eegcohort.core.study_design import first_visits
from eegcohort.settings.analysis import VALIDATION_CONTROLS
from eegcohort.stats.curves import mean_curves
from eegcohort.store.reader import Store
from eegcohort_dashboard.view.theme import (
    ACCENT,
    CONTRAST,
    DIVERGING,
    INK,
    MUTED,
    PALETTE,
    SEQUENTIAL,
    Spec,
    dots,
    equality_layout,
    rows_layout,
    unchecked_figure,
    upright,
)
from eegcohort_dashboard.widgets.people import people_traces

_AGE, _MAE = "Age (years)", "Mean absolute error (years)"
_YEARS = "%{x:.2f} years"
_KINDS = {"default": CONTRAST, "model": ACCENT, "baseline": MUTED}
_REGIONS = ("frontal", "central", "temporal", "parietal", "occipital")
_PEOPLE_PER_TREND_POINT, _TREND_POINTS = 15, 10

MODELS = {
    "default": "Default model",
    "exportable": "Exportable model",
    "network": "Network (NEOBA)",
    "linear": "Linear regression",
    "ridge": "Ridge regression",
    "svr": "Support vector regression",
    "forest": "Random forest",
    "baseline_site": "Baseline: site's median age",
    "baseline_median": "Baseline: median age",
}
MEMBERS = {
    "ridge_age": "Ridge within sites",
    "ridge_log_age": "Ridge within sites, log age",
    "kernel_age": "Kernel ridge",
    "kernel_log_age": "Kernel ridge, log age",
    "network_ensemble": "Ensemble of networks",
}
_BASELINES = {"baseline_median": "the median age", "baseline_site": "the site's median age"}
_HELD_OUT_SITES = {
    "site_out": ("At a site left out of training", "the median age of the other sites"),
    "site_calibrated": (f"Calibrated on {VALIDATION_CONTROLS} of that site's people", "their median age"),
}
_METRICS = {
    "mae": "Mean absolute error (years)",
    "r2": "R²",
    "rmse": "Root mean square error (years)",
    "mape": "Mean error (% of age)",
    "r_within_sites": "r within sites",
}


def predicted_against_true(people: pd.DataFrame, site_colours: Mapping[str, str], y_title: str) -> go.Figure:
    """``predicted`` against ``age``, with the line on which they are equal."""
    layout = equality_layout(people[["age", "predicted"]], _AGE, y_title)
    return unchecked_figure(people_traces(people, "age", "predicted", site_colours, _AGE, y_title), layout)


def gap_by_age(people: pd.DataFrame, column: str, site_colours: Mapping[str, str], title: str) -> go.Figure:
    """One of ``gap`` and ``corrected_gap`` with its mean by age, on an axis that fits both."""
    traces: list[Any] = people_traces(people, "age", column, site_colours, _AGE, title, legend=False)
    known = first_visits(people[["subject_id", "visit", "age", column]].dropna())
    points = min(len(known) // _PEOPLE_PER_TREND_POINT, _TREND_POINTS)
    if points > 1:
        means = known.groupby(known["age"].rank(pct=True).mul(points).apply(np.ceil))[["age", column]].mean()
        line = {"color": INK, "width": 2.5}
        traces.append({"type": "scatter", "mode": "lines", "x": means["age"], "y": means[column], "line": line})
        traces[-1] |= {"showlegend": False, "hoverinfo": "skip"}
    reach = 1.06 * np.nanmax(np.abs(people[["gap", "corrected_gap"]])) or 1
    y_axis = {"title": {"text": title}, "range": [-reach, reach], "zerolinecolor": MUTED}
    return unchecked_figure(
        traces, {"xaxis": {"title": {"text": _AGE}, "zeroline": False}, "yaxis": y_axis, "height": 360}
    )


def mean_gaps(people: pd.DataFrame, by: pd.Series) -> go.Figure:
    """The mean gap of each level of ``by`` with its 95% interval, before and after correction."""
    counts = by.value_counts().sort_index()
    traces = []
    for column, name, colour, shift in (("gap", "Before", MUTED, -0.15), ("corrected_gap", "After", ACCENT, 0.15)):
        means = mean_curves(people[[column]].dropna(), by).set_index("group")
        rows = means[["mean", "low", "high"]].reindex(counts.index).astype(float).rename(columns={"mean": "value"})
        traces.append(dots(rows, np.arange(len(rows)) + shift, colour, _YEARS) | {"name": f"{name} correction"})
    layout = rows_layout([f"{_short(level)} ({n:,})" for level, n in counts.items()], "Mean gap (years)", 34)
    layout["xaxis"] |= {"zeroline": True, "zerolinecolor": MUTED, "rangemode": "tozero"}
    return unchecked_figure(traces, layout)


def error_ranking(errors: pd.DataFrame) -> go.Figure:
    """``value`` between ``low`` and ``high`` for each ``label``, coloured by ``kind``; the best baseline is a line."""
    trace = dots(errors, np.arange(len(errors)), errors["kind"].map(_KINDS).tolist(), _YEARS) | {"showlegend": False}
    layout = rows_layout(errors["label"].tolist(), _MAE, 25)
    baselines = errors.loc[errors["kind"] == "baseline", "value"]
    layout["shapes"] = [upright(baselines.min())] if len(baselines) else []
    return unchecked_figure([trace], layout)


def site_errors(errors: pd.DataFrame, suffixes: Sequence[str], baseline: str) -> go.Figure:
    """Bars of the columns ``default`` and ``baseline_median``, a pair for each site of the index."""
    traces = [
        _bars(errors[column], colour) | {"name": name}
        for column, name, colour in (("default", "Default model", CONTRAST), ("baseline_median", baseline, MUTED))
    ]
    labels = [_short(site) + suffix for site, suffix in zip(errors.index, suffixes, strict=True)]
    return unchecked_figure(traces, rows_layout(labels, _MAE, 34))


def aperiodic_curves(fits: pd.DataFrame) -> go.Figure:
    """The power law of the ``offset`` and ``exponent`` at each age of the index, from dark to light."""
    frequencies = np.geomspace(1.17, 19.14, 40)
    colours = sample_colorscale(SEQUENTIAL, np.linspace(0.22, 0.9, len(fits)).tolist())
    traces = [
        {"type": "scatter", "mode": "lines", "x": frequencies, "y": offset - exponent * np.log10(frequencies)}
        | {"name": f"{age:.3g}", "line": {"color": colour, "width": 2.4}}
        | {"hovertemplate": "Age %{fullData.name}<br>%{y:.2f} at %{x:.1f} Hz<extra></extra>"}
        for (age, offset, exponent), colour in zip(fits[["offset", "exponent"]].itertuples(), colours, strict=True)
    ]
    layout = {
        "xaxis": {"title": {"text": "Frequency (Hz)"}},
        "yaxis": {"title": {"text": "Aperiodic power (log₁₀)"}, "zeroline": False},
        "legend": {"orientation": "v", "title": {"text": _AGE}},
        "height": 300,
    }
    return unchecked_figure(traces, layout)


def ranked_bars(values: pd.Series, title: str) -> go.Figure:
    """A bar for each label of the index, from the top."""
    layout = rows_layout([_short(label, 60) for label in values.index], title, 25)
    return unchecked_figure([_bars(values, ACCENT) | {"showlegend": False}], layout)


def region_bars(correlations: pd.DataFrame) -> go.Figure:
    """For each measure of the index, a bar for each region of the columns."""
    labels = [textwrap.fill(label, 11, break_long_words=False) for label in correlations.index]
    traces = [
        {"type": "bar", "x": np.arange(len(labels)), "y": correlations[region], "name": region.capitalize()}
        | {"marker": {"color": colour}, "hovertemplate": "%{fullData.name}: %{y:.2f}<extra></extra>"}
        for region, colour in zip(_REGIONS, PALETTE[4:], strict=False)
        if region in correlations
    ]
    x_axis = {"tickvals": np.arange(len(labels)), "ticktext": labels, "tickangle": 0, "tickfont": {"size": 11}}
    y_axis = {"title": {"text": "Mean correlation with age"}, "zerolinecolor": MUTED}
    return unchecked_figure(traces, {"xaxis": x_axis | {"zeroline": False}, "yaxis": y_axis, "height": 360})


def matrix(values: pd.DataFrame, unit: str, x_title: str, y_title: str, diverging: bool = False) -> go.Figure:
    """A heat map of a labelled table, its first row on top."""
    trace: Spec = {"type": "heatmap", "z": values.to_numpy(float), "x": list(values.columns), "y": list(values.index)}
    trace |= {"colorscale": DIVERGING, "zmid": 0} if diverging else {"colorscale": SEQUENTIAL}
    trace |= {"colorbar": {"title": {"text": unit, "side": "right"}}, "hoverongaps": False}
    trace["hovertemplate"] = "%{y}<br>%{x}<br>%{z:.3~g}<extra></extra>"
    plain = {"type": "category", "showgrid": False}
    longest = max(len(str(name)) for name in values.columns)
    layout = {
        "xaxis": plain | {"title": {"text": x_title}, "tickangle": -40 if longest > 8 else None},
        "yaxis": plain | {"title": {"text": y_title}, "autorange": "reversed", "dtick": 1},
        "height": 130 + 26 * len(values) + 4 * longest,
    }
    return unchecked_figure([trace], layout)


def _bars(values: pd.Series, colour: str) -> Spec:
    bars = {"type": "bar", "orientation": "h", "x": values.to_numpy(float), "y": np.arange(len(values))}
    return bars | {"marker": {"color": colour}, "hovertemplate": "%{x:.3~g}<extra></extra>"}


def _short(label: object, width: int = 28) -> str:
    text = str(label)
    return text if len(text) <= width else f"{text[: width - 1]}…"


class Scores:
    """``model_scores`` for age, and the one row of ``brain_age_design``."""

    def __init__(self, store: Store) -> None:
        self.design = store.table("brain_age_design").iloc[0]
        rows = store.table("model_scores", target="age")
        # At one site, the site's median is the median.
        self.rows = rows if self.design["n_sites"] > 1 else rows[rows["model"] != "baseline_site"]

    def of_models(self, validation: str) -> pd.DataFrame:
        """The rows of each model on all the inputs, and of the baselines."""
        whole = (self.rows["feature_set"] == self.design["feature_set"]) | self.rows["model"].isin(_BASELINES)
        return self.rows[whole & (self.rows["validation"] == validation)]

    def metric(self, metric: str, validation: str = "kfold") -> pd.DataFrame:
        """``value``, ``low`` and ``high`` by model; empty where that validation did not run."""
        rows = self.of_models(validation)
        return rows[rows["metric"] == metric].set_index("model")


def accuracy_finding(scores: Scores, model: str) -> str:
    """How far the model beats its baselines, or that it does not."""
    errors = scores.metric("mae")
    own = errors.loc[model]
    verdicts = [
        _against(own, errors.loc[name, "value"], _BASELINES[name]) for name in _BASELINES if name in errors.index
    ]
    link = ", and " if len({verdict.startswith("beats") for verdict in verdicts}) == 1 else ", but "
    return f"Brain age is off by {own['value']:.1f} years on average in held-out people: it {link.join(verdicts)}."


def is_informative(scores: Scores, model: str) -> bool:
    """Whether the model clearly beats a guess of the median age. If not, its gaps mean nothing."""
    errors = scores.metric("mae")
    return bool(errors.loc[model, "high"] < errors.loc["baseline_median", "value"])


def _against(own: pd.Series, baseline: float, name: str) -> str:
    if own["value"] >= baseline:
        return f"does not beat {name} (error {baseline:.1f})"
    if own["high"] >= baseline:
        return f"does not clearly beat {name} (error {baseline:.1f})"
    margin = round(float(baseline), 1) - round(float(own["value"]), 1)  # so that the sentence adds up
    return f"beats {name} (error {baseline:.1f}) by {margin:.1f} years"


def held_out_site_finding(scores: Scores, validation: str) -> str:
    """The same for sites that the model has not seen: ``site_out`` or ``site_calibrated``."""
    start, baseline = _HELD_OUT_SITES[validation]
    errors, within = scores.metric("mae", validation), scores.metric("r_within_sites", validation)
    own = errors.loc["default"]
    verdict = _against(own, errors.loc["baseline_median", "value"], baseline)
    text = f"{start}, the default model is off by {own['value']:.1f} years: it {verdict}."
    if "default" not in within.index:
        return text
    r = "{value:z.2f} ({low:z.2f} to {high:z.2f})".format_map(within.loc["default"]).replace("-", "−")
    return f"{text} Within sites, r with age is {r}."


def headlines(store: Store, scores: Scores, model: str) -> dict[str, str]:
    """The figures to quote."""
    error, unseen = scores.metric("mae").loc[model], scores.metric("mae", "site_out")
    coverage = store.table("brain_age_coverage", model=model, validation="kfold").iloc[0]
    values = {
        f"Error, {scores.design['folds']}-fold": f"{error['value']:.1f} years",
        "Variance explained, R²": f"{scores.metric('r2').loc[model, 'value']:z.2f}".replace("-", "−"),
    }
    if len(unseen):
        values["Error at an unseen site"] = f"{unseen.loc[model, 'value']:.1f} years"
    if len(calibrated := scores.metric("mae", "site_calibrated")):
        lost = calibrated.loc[model, "value"] >= calibrated.loc["baseline_median", "value"]
        values[f"Once calibrated{(' (baseline wins)' if lost else '')}"] = f"{calibrated.loc[model, 'value']:.1f} years"
    return values | {
        "Mean 90% interval": f"±{coverage['half_width']:.1f} years",
        "True ages inside it": f"{coverage['coverage']:.0%}",
    }


def score_table(rows: pd.DataFrame, labels: pd.DataFrame) -> pd.DataFrame:
    """A row for each distinct row of ``labels``, and a column for each of the paper's metrics with its interval."""
    table: dict[tuple[str, ...], dict[str, str]] = {}
    for label, row in zip(labels.itertuples(index=False), rows.itertuples(), strict=True):
        form = ".1f" if row.metric == "mape" else "z.2f"
        cells = table.setdefault(tuple(label), dict(zip(labels.columns, label, strict=True)))
        if row.metric in _METRICS:
            cells[_METRICS[row.metric]] = f"{row.value:{form}} ({row.low:{form}} to {row.high:{form}})".replace(
                "-", "−"
            )
    return pd.DataFrame(list(table.values())).fillna("")
