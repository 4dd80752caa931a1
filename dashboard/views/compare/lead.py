"""The main figures: the two spectra, and topomaps of effect size."""

import pandas as pd

from analysis.comparisons.contrast import LEVEL
from analysis.comparisons.groups import Comparison
from analysis.comparisons.pairs import side_names
from analysis.comparisons.reading import between_sites
from analysis.comparisons.spectra import compared_spectra
from analysis.core.wording import listed
from analysis.stats.mean_curves import without_notches
from analysis.stats.two_part import PRESENCE, WHOLE
from analysis.store.queries.spectra import SpectrumKind, spectrum_kind
from dashboard.charts.comparison import change_spectra, effect_limits, effect_title, largest_differences
from dashboard.charts.scalp import topomap_grid
from dashboard.charts.spectra import notch_note, spectra_by_group
from dashboard.page import Page
from dashboard.views.compare.choices import Sides

_MAPS, _CLEAREST, _HEIGHT = 6, 12, 410
_ON_PARTS = "Presence is whether a person has a value, such as a peak; size is among those who have."
_WIDEST_LINEAR_HZ = 30  # beyond it, a linear axis leaves theta and alpha no room


def draw_lead(page: Page, result: Comparison, sides: Sides) -> None:
    """Without channels, the clearest differences take the topomaps' place."""
    tested = result.described.dropna(subset="q")
    area = page
    if kind := spectrum_kind(page.store):
        left, area = page.columns([2, 3])
        _draw_spectra(left, result, sides, kind)
    if tested["mapped"].any():
        _draw_maps(area, result, sides, tested[tested["mapped"]], beside=bool(kind))
    else:
        draw_clearest(area, result, sides)


def draw_clearest(page: Page, result: Comparison, sides: Sides) -> None:
    """The features with the least q."""
    rows = result.table.dropna(subset="q").head(_CLEAREST)
    page.heading("The clearest differences", "filter")
    in_z = result.in_z and not (rows["part"] == PRESENCE).any()
    title = effect_title(sides.names, "z" if in_z else "Hedges’ g")
    page.figure(largest_differences(rows, title, in_z), "clearest-differences")
    page.text(f"Whiskers are the difference's 95% interval. Red and blue have q < {LEVEL}.", "caption")


def _draw_spectra(page: Page, result: Comparison, sides: Sides, kind: SpectrumKind) -> None:
    contrast, design, channels = result.contrast, result.design, page.scene.study.channels
    changes = contrast.within if contrast.b else None
    page.heading("Change in the spectrum" if changes else "Spectra", "filter")
    regions = {name: name.capitalize() for name in channels["region"].dropna().unique()} if kind == "absolute" else {}
    region = page.row().choose("region", "Channels", {"all": "All channels"} | regions) if len(regions) > 1 else "all"
    names = None if region == "all" else channels.loc[channels["region"] == region, "channel"].tolist()
    curves = page.scene.study.memory.recall(
        (contrast.key, "spectra", region), lambda: compared_spectra(page.store, contrast, design, names)
    )
    curves, notches = (curves, []) if changes else without_notches(curves)
    wide = bool(curves["frequency"].max() > _WIDEST_LINEAR_HZ)
    if curves.empty:
        page.text("Too few of these people have a spectrum here.", "info")
    elif changes:
        page.figure(change_spectra(curves, sides.legend, side_names(changes), wide, _HEIGHT), "compared-spectra")
    else:
        page.figure(spectra_by_group(curves, sides.legend, kind, wide, _HEIGHT), "compared-spectra")
    adjusted = f", adjusted for {listed(design.adjusted_for)}" if design.adjusted_for and contrast.b else ""
    unlike = " Unlike the features, spectra are not harmonized." if between_sites(contrast, design) else ""
    if not curves.empty:
        page.text(
            f"Geometric means with 95% intervals{adjusted}, at the frequencies that everyone has."
            f"{unlike}{notch_note(notches)}",
            "caption",
        )


def _draw_maps(page: Page, result: Comparison, sides: Sides, rows: pd.DataFrame, beside: bool) -> None:
    page.heading("Effect size over the head", "filter")
    clearest = list(rows["kind"].unique())
    kinds = result.features[result.features["kind"].isin(clearest)].drop_duplicates("kind").set_index("kind")
    sets = {"summary": _summary(kinds, clearest)}
    if len(kinds) > _MAPS:
        sets |= {
            name: list(own) for name, own in kinds.groupby(kinds["family"].fillna("other"), sort=False).groups.items()
        }
        sets["all"] = list(kinds.index)
    options = {name: name.capitalize() for name in sets} | {"summary": "Bands, and the clearest"}
    shown = sets[page.row().choose("maps", "Measures", options) if len(sets) > 1 else "summary"]
    rows = rows[rows["kind"].isin(shown)]
    passed = rows["q" if result.clusters is None else "cluster_p"] < LEVEL
    grid = rows.assign(passed=passed).pivot(index="channel", columns="kind", values=["g", "passed"])
    values, marked = (grid[name][shown].set_axis(kinds["title"][shown], axis="columns") for name in ("g", "passed"))
    per_row = _MAPS if not beside else 2 if len(shown) == 4 else 3 if len(shown) <= _MAPS else 4
    channels, limits = page.scene.study.channels, effect_limits(rows["g"])
    figure = topomap_grid(values, channels, "Hedges’ g", True, limits, per_row=per_row, marked=marked)
    if beside and len(shown) <= _MAPS:
        figure.layout.height = _HEIGHT
    page.figure(figure, "effect-topomaps")
    rule = f"q < {LEVEL}" if result.clusters is None else f"a corrected cluster p < {LEVEL}"
    dots = f"White dots mark {rule}." if passed.any() else f"No channel here has {rule}, so any pattern may be chance."
    parts = _ON_PARTS if (rows["part"] != WHOLE).any() else ""
    page.text(f"{colour_key(result, sides)} {dots} {parts}".strip(), "caption")


def colour_key(result: Comparison, sides: Sides) -> str:
    """What red and blue mean."""
    if result.contrast.within and result.contrast.b:
        return f"Red is more rise, or less fall, in {sides.names[0]}, and blue in {sides.names[1]}."
    return f"Red is higher in {sides.names[0]}, and blue in {sides.names[1]}."


def _summary(kinds: pd.DataFrame, clearest: list[str]) -> list[str]:
    """The classical bands, whatever they show, and then the clearest of the other measures."""
    powers = (list(kinds.index[kinds["measure"] == measure]) for measure in ("relative_power", "power"))
    bands = next(filter(None, powers), [])[: _MAPS - 2]
    return [*bands, *(kind for kind in clearest if kind not in bands)][:_MAPS]
