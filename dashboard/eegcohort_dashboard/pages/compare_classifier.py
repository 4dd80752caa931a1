"""Compare's Classifier tab: how well two groups can be told apart, and by what."""

import pandas as pd
import plotly.graph_objects as go

from eegcohort.comparison.classifier import classify
from eegcohort.comparison.design import ONE_VISIT, Contrast, Grouping
from eegcohort.core.errors import EegCohortError
from eegcohort.core.notes import as_note, is_warning
from eegcohort_dashboard.view.page import Page
from eegcohort_dashboard.view.theme import DASHED, Spec, colours_of, unchecked_figure

_FEATURES = 12
_MODELS = {
    "combined": "EEG on top of the rest",
    "eeg": "EEG",
    "demographics": "Age and sex",
    "acquisition": "Acquisition",
    "demographics + acquisition": "Age, sex and acquisition",
    "eeg, at unseen sites": "EEG, at unseen sites",
}
_HEADERS = {"model": "Model", "auc": "AUC", "low": "95% low", "high": "95% high", "p": "p"}
_HEADERS |= {"sensitivity": "Sensitivity", "specificity": "Specificity", "brier": "Brier score"}


def is_wanted(page: Page) -> bool:
    """A report draws every tab, and this one takes a while, so it is there only if its link names it."""
    return page.navigable or page.scene.link.get("tab") == "classifier"


def draw_chosen_classifier(page: Page, way: Grouping) -> None:
    """For two of any number of groups."""
    controls, everyone = page.row(), page.scene.filter
    a = controls.choose("tell", "Tell", way.levels)
    if page.scene.link.get("from") == a:
        page.scene.link = page.scene.link.changed(**{"from": None})
    others = {level: name for level, name in way.levels.items() if level != a}
    b = controls.choose("from", "From", others, list(others)[-1])
    draw_classifier(page, Contrast(way.among(everyone, a), way.among(everyone, b), names=(way.levels[a], others[b])))


def draw_classifier(page: Page, contrast: Contrast) -> None:
    """For two groups of different people."""
    try:
        result = page.scene.study.memory.recall(
            (contrast.key, "classifier"),
            lambda: classify(page.store, contrast.a, contrast.b or "", names=contrast.names),
        )
    except EegCohortError as error:
        page.text(str(error), "info")
        return
    page.text(" ".join([result.finding, *(note for note in result.notes if as_note(note).code == ONE_VISIT)]))
    for note in filter(is_warning, result.notes):
        page.text(note, "warning")
    left, right = page.columns(2)
    left.heading("ROC curves of held-out people", "filter")
    left.figure(_curves(result.roc, "1 − specificity", f"Sensitivity for {contrast.names[0]}", "lines"), "roc")
    right.heading("Calibration", "filter")
    titles = f"Predicted chance of {contrast.names[0]}", "Observed share"
    right.figure(_curves(result.calibration, *titles, "lines+markers"), "classifier-calibration")
    page.table(result.table[list(_HEADERS)].replace({"model": _MODELS}).rename(columns=_HEADERS), "classifier-scores")
    folded = page.fold("The features that carry it, and the method")
    features = result.features.head(_FEATURES)[["label", "r"]]
    folded.table(features.set_axis(["Feature", "r with the EEG score"], axis="columns"), "classifier-features")
    folded.text(" ".join([result.method, *(note for note in result.notes if not is_warning(note))]), "caption")


def _curves(rows: pd.DataFrame, x_title: str, y_title: str, mode: str) -> go.Figure:
    """A line for each of the first four models through the last two columns, over the diagonal."""
    traces: list[Spec] = []
    for name, colour in colours_of(list(_MODELS)[:4]).items():
        x, y = rows[rows["model"] == name].iloc[:, -2:].to_numpy(float).T
        traces.append(
            {"type": "scatter", "mode": mode, "x": x, "y": y, "name": _MODELS[name], "line": {"color": colour}}
        )
    layout: Spec = {
        f"{axis}axis": {"title": {"text": text}, "range": [-0.02, 1.02]}
        for axis, text in zip("xy", (x_title, y_title), strict=True)
    }
    diagonal = {"type": "line", "x0": 0, "x1": 1, "y0": 0, "y1": 1, "line": DASHED}
    return unchecked_figure(traces, layout | {"shapes": [diagonal], "showlegend": True})
