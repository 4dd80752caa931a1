"""A measure over the head, or between channels: its median in each group, or its correlation with a score."""

from typing import NamedTuple

import pandas as pd

from analysis.core.catalog import BANDS, measure_label
from analysis.core.wording import count, listed
from analysis.exploration.association import adjusted_in_words, amount_in_words
from analysis.exploration.maps import EVERYONE, measure_map
from analysis.exploration.quantities import Quantity
from analysis.stats.two_part import PRESENCE, SIZE, part_label
from dashboard.charts.connections import connection_matrix, strongest_connections
from dashboard.charts.scalp import colour_range, topomap_grid
from dashboard.charts.theme import axis_title
from dashboard.page import Page
from dashboard.scene import Study
from dashboard.views.explore import choices

_MOST_PANELS = 6
_MOST_BANDS_ACROSS = 8
_MOST_LINES = 30
_NARROWEST_SCALE = 0.5
_RHO = "Spearman’s ρ"


class _Mapped(NamedTuple):
    """What a tab draws: the rows of `measure_map`, and how to colour them."""

    rows: pd.DataFrame
    unit: str
    signed: bool
    score: Quantity | None
    caption: str
    heading: str = ""  # where a measure has two parts
    suffix: str = ""  # of the names of its figures and tables


def mapped_features(study: Study) -> pd.DataFrame:
    """The features at one electrode, of measures that have several."""
    features = study.features
    at_one = features[features["channel"].isin(study.channels["channel"]) & features["channel_b"].isna()]
    at_one = at_one.drop_duplicates(["measure", "band", "channel"])
    return at_one[at_one.duplicated(["measure", "band"], keep=False)]


def paired_features(study: Study) -> pd.DataFrame:
    """The features between two electrodes, of measures that have several."""
    features, placed = study.features, study.channels["channel"]
    pairs = features[features["channel"].isin(placed) & features["channel_b"].isin(placed)]
    return pairs[pairs.duplicated(["measure", "band"], keep=False)]


def draw_topomaps(page: Page) -> None:
    [top], row, features = page.columns(1), page.row(), mapped_features(page.scene.study)
    measures = {measure: measure_label(measure) for measure in features["measure"].unique()}
    measure = row.choose("measure", "Measure", measures, "relative_power")
    for mapped in _compute(top, row, page, features[features["measure"] == measure], measures[measure], "channel"):
        _draw_topomaps(page, mapped)


def _draw_topomaps(page: Page, mapped: _Mapped) -> None:
    if mapped.heading:
        page.heading(mapped.heading)
    rows = mapped.rows.assign(band=mapped.rows["band"].fillna(""))
    bands = sorted(rows["band"].unique(), key=lambda band: BANDS.index(band) if band in BANDS else len(BANDS))
    panels = pd.MultiIndex.from_product([rows["panel"].unique(), bands])
    grid = rows.set_index(["panel", "band", "channel"])
    values = grid["value"].unstack([0, 1]).reindex(columns=panels)
    people = rows.groupby("panel")["people"].first()
    titles = [
        "\n".join(filter(None, [band.replace("_", " ").capitalize(), _panel_title(panel, people[panel])]))
        for panel, band in panels
    ]
    own_scales = len(bands) > 1 and not mapped.signed
    ranges = {band: colour_range(own, False) for band, own in rows.dropna(subset="value").groupby("band")["value"]}
    common = _correlation_range(rows) if mapped.score else None
    figure = topomap_grid(
        values.set_axis(titles, axis="columns"),
        page.scene.study.channels,
        mapped.unit,
        mapped.signed,
        limits=[ranges.get(band, (0, 1)) for _, band in panels] if own_scales else common,
        per_row=min(len(bands), _MOST_BANDS_ACROSS) if len(bands) > 1 else _MOST_PANELS,
        marked=grid["marked"].unstack([0, 1]).reindex(columns=panels) if mapped.score else None,
        row_height=300,
    )
    page.figure(figure, f"topomaps{mapped.suffix}")
    scales = "Each band has a scale of its own, written under it. " * own_scales
    page.text(f"{scales}{mapped.caption}", "caption")
    _draw_values(page, mapped, "topomap-values")


def draw_connections(page: Page) -> None:
    [top], row, features = page.columns(1), page.row(), paired_features(page.scene.study)
    keys = features["measure"] + ("_" + features["band"]).fillna("")
    kinds = features.assign(key=keys).drop_duplicates("key")
    metrics = {kind.key: measure_label(kind.measure, kind.band) for kind in kinds.itertuples()}
    metric = row.choose("metric", "Measure", metrics, next((key for key in metrics if key.endswith("_alpha")), None))
    for mapped in _compute(top, row, page, features[keys == metric], metrics[metric], "connection"):
        _draw_connections(page, mapped)


def _draw_connections(page: Page, mapped: _Mapped) -> None:
    if mapped.heading:
        page.heading(mapped.heading)
    rows, channels = mapped.rows.assign(weight=mapped.rows["value"]), page.scene.study.channels
    signed = mapped.signed or bool((rows["weight"] < 0).any())
    limits = _correlation_range(rows) if mapped.score else colour_range(rows["weight"], signed)
    rows = rows.dropna(subset="weight")
    rows["panel"] = [_panel_title(*pair) for pair in zip(rows["panel"], rows["people"], strict=True)]
    panels = [(str(title), edges) for title, edges in rows.groupby("panel", sort=False)]
    areas = [area for _ in panels[::2] for area in page.columns(2)]
    for area, (title, edges) in zip(areas, panels, strict=False):
        if title:
            area.heading(title)
        area.figure(
            connection_matrix(edges, channels, mapped.unit, signed, limits), f"connection-matrix{mapped.suffix}"
        )
    if mapped.score:
        rows["weight"] = rows["weight"].where(rows["marked"])
    if rows["weight"].notna().any():
        network = strongest_connections(rows, channels, "", signed, _MOST_LINES)
        (areas[1] if len(panels) == 1 else page).figure(network, f"connection-network{mapped.suffix}")
        shown = f"A network shows up to {_MOST_LINES} of the strongest {'marked ' * bool(mapped.score)}connections."
    else:
        shown = "No connection is marked, so no network is drawn."
    page.text(f"{shown} {mapped.caption}", "caption")
    _draw_values(page, mapped, "connection-values")


def _compute(top: Page, row: Page, page: Page, features: pd.DataFrame, label: str, noun: str) -> list[_Mapped]:
    """Offer the remaining controls in ``row``, and state the finding in ``top``. Each part is drawn apart."""
    score = choices.choose_score(row)
    by = choices.choose_category(row, "by", "Split by", _MOST_PANELS, choices.NONE if score else "group")
    kind, covariates = choices.choose_values(row), choices.choose_covariates(row, shown=score is not None)
    rows, adjusted_for, notes = measure_map(page.store, page.recordings, features, kind, by, score, covariates)
    if rows.empty or rows["value"].isna().all():
        needs = f"{label} and {score.label}" if score else f"{kind} values of {label}"
        top.text(f"Too few of these people have {needs}. Choose another measure, or widen the filter.", "info")
        return []
    remarks = choices.draw_cautions(page, notes)
    unit = "z" if kind == "z" else next(iter(features["unit"].dropna()), None)
    tests, two_parts = rows["p"].count() if score else 0, (rows["part"] == PRESENCE).any()
    drawn, findings = [], []
    for of_presence, own in rows.groupby(rows["part"] == PRESENCE):
        if own["value"].isna().all():
            continue
        name = part_label(label, PRESENCE if of_presence else SIZE) if two_parts else label
        if score:
            findings.append(_on_correlations(own, name, score, noun, adjusted_in_words(adjusted_for)))
            caption = "Each person counts once, at their first recording."
            if tests:
                caption += (
                    f" White dots mark q < 0.05, by Benjamini and Hochberg over all {count(tests, 'test')} shown."
                )
            mapped = _Mapped(own, f"{_RHO} with {score.label}", True, score, f"{caption} {remarks}".strip())
        elif of_presence:
            findings.append(f"From {own['value'].min():.0%} to {own['value'].max():.0%} of people have a value.")
            caption = "Each value is the share of people whose first recording has one, such as a peak."
            mapped = _Mapped(own, "Share with a value", False, None, caption)
        else:
            findings.append(_on_medians(own, unit, kind == "z"))
            who = "the people who have one" if two_parts else "people"
            caption = f"Each value is the median over {who}, at their first recording."
            mapped = _Mapped(own, axis_title(name, unit), kind == "z", None, caption)
        if of_presence:
            mapped = mapped._replace(heading="Whether there is a value", suffix="-presence")
        elif two_parts:
            mapped = mapped._replace(heading="Its size, where there is a value")
        drawn.append(mapped)
    top.finding(" ".join(findings))
    return drawn


def _correlation_range(rows: pd.DataFrame) -> tuple[float, float]:
    """Never so narrow that chance correlations get the full colours."""
    extreme = max(float(rows["value"].abs().max()), _NARROWEST_SCALE)
    return -extreme, extreme


def _panel_title(panel: str, people: int) -> str:
    return "" if panel == EVERYONE else f"{panel} ({people:,})"


def _place(row: pd.Series) -> str:
    return row["label"] + ("" if row["panel"] == EVERYONE else f", in {row['panel']}")


def _on_medians(rows: pd.DataFrame, unit: str | None, in_z: bool) -> str:
    """Where each panel is highest, in alpha if that is among the bands; in z, where it is farthest from the norm."""
    rows = rows.dropna(subset="value").assign(size=rows["value"].abs() if in_z else rows["value"])
    top = rows.loc[rows["size"].idxmax()]
    band = "alpha" if (rows["band"] == "alpha").any() and not in_z else top["band"]
    rows = rows[rows["band"] == band] if isinstance(band, str) else rows[rows["band"].isna()]
    places = [
        f"at {'–'.join(best[['channel', 'channel_b']].dropna())}{f' in {panel}' * (panel != EVERYONE)} "
        f"({amount_in_words(best['value'], unit)})"
        for panel, best in rows.loc[rows.groupby("panel", sort=False)["size"].idxmax()].set_index("panel").iterrows()
    ]
    extreme = "farthest from the norm" if in_z else "highest"
    return f"The median of {measure_label(top['measure'], band)} is {extreme} {listed(places)}."


def _on_correlations(rows: pd.DataFrame, label: str, score: Quantity, noun: str, adjusted: str) -> str:
    marked, tests = rows[rows["marked"]], rows["p"].count()
    best = rows.loc[(marked if len(marked) else rows)["value"].abs().idxmax()]
    size = f"ρ = {best['value']:.2f}".replace("-", "−")
    strongest = f"The strongest is {_place(best)} ({size}; {count(best['n'], 'person', 'people')})."
    if not tests:
        return f"{label} against {score.label}{adjusted}, without a test. {strongest}"
    if marked.empty:
        return f"{label} correlates with {score.label} at no {noun} after correction{adjusted}. {strongest}"
    return f"{label} correlates with {score.label} in {len(marked):,} of {count(tests, 'test')}{adjusted}. {strongest}"


def _draw_values(page: Page, mapped: _Mapped, name: str) -> None:
    rows = mapped.rows.sort_values("p") if mapped.score else mapped.rows
    titles = {
        "label": "Feature",
        "panel": "Among",
        "value": _RHO if mapped.score else "Share" if mapped.suffix else "Median",
    }
    titles |= {"low": "95% CI from", "high": "to", "p": "p", "q": "q"} if mapped.score else {}
    table = rows[[*titles, "n"]].dropna(axis="columns", how="all").rename(columns=titles | {"n": "People"})
    page.fold("The values").table(table, name + mapped.suffix)
