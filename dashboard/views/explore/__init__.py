"""Anything against anything, and the cohort's EEG as spectra, topomaps and connections."""

from analysis.core.wording import listed
from analysis.store.queries.spectra import spectrum_kind
from dashboard.page import Page, PageTab
from dashboard.views.explore.maps import draw_connections, draw_topomaps, mapped_features, paired_features
from dashboard.views.explore.plot import draw_plot
from dashboard.views.explore.spectra import draw_spectra

_OF_MAPS = ("score", "by", "values", "adjust")


def draw(page: Page) -> None:
    if page.everyone.empty:
        text = "There are no people to explore here. Open the store that this file was made from, or score people."
        page.text(text, "info")
        return
    if page.recordings.empty:
        page.scene.waiting |= page.scene.link.parameters.keys()  # they apply again once the filter is wider
        return
    has = {
        "spectra": spectrum_kind(page.store) is not None,
        "topomaps": not page.scene.study.derive(mapped_features).empty,
        "connections": not page.scene.study.derive(paired_features).empty,
    }
    page.tabs(
        PageTab("plot", "Plot", draw_plot, ("x", "y", "colour", "split", "values", "adjust", "part", "subgroups")),
        PageTab("spectra", "Spectra", draw_spectra, ("colour", "split", "channels", "axis"))
        if has["spectra"]
        else None,
        PageTab("topomaps", "Topomaps", draw_topomaps, ("measure", *_OF_MAPS)) if has["topomaps"] else None,
        PageTab("connections", "Connections", draw_connections, ("metric", *_OF_MAPS)) if has["connections"] else None,
    )
    if lacking := [name for name, there in has.items() if not there]:
        columns = {"topomaps": "alpha_power_O1", "connections": "coherence_alpha_F3_P4"}
        like = listed([columns[name] for name in lacking if name in columns])
        remedy = "Build from recordings" + (f", or name a table’s columns like {like}" if like else " or spectra")
        page.text(f"This store has no {listed(lacking, 'or')}. {remedy}.", "caption")
