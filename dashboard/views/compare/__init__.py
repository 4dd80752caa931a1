"""Where groups, visits or conditions differ: spectra and topomaps first, then the detail."""

from functools import partial

from analysis.comparisons.groups import Comparison
from analysis.comparisons.sentences import clearest
from analysis.comparisons.topomaps import clusters_refusal
from analysis.core.wording import Caution
from analysis.errors import EegCohortError
from dashboard.page import Page, PageTab
from dashboard.views.compare import details, lead
from dashboard.views.compare.choices import Sides, choose_contrast
from dashboard.views.compare.feature import draw_feature
from dashboard.views.compare.results import clustered, compared

_TESTS = {"fdr": "By feature", "clusters": "By cluster"}


def draw(page: Page) -> None:
    [top] = page.columns(1)
    if page.everyone.empty:
        top.finding("This file holds no people to compare.")
        return
    controls = page.row()
    contrast, sides = choose_contrast(page, controls)
    try:
        result = compared(page, contrast)
    except EegCohortError as error:
        top.finding(str(error))
        return
    page.state("Contrast", result.direction())
    if page.scene.study.condition_shown:
        page.state("Condition", result.condition.capitalize())
    can_cluster = clusters_refusal(contrast, result.design, result.features) is None
    if can_cluster and controls.choose("test", "Test", _TESTS) == "clusters":
        result = clustered(page, result)
    top.part(f"opening {contrast.key}", partial(_draw_opening, result=result), ("test",))
    tested = bool(result.table["q"].notna().any())
    if tested:
        draw_lead = partial(lead.draw_lead, result=result, sides=sides)
        page.part(f"lead {contrast.key}", draw_lead, ("test",), ("maps", "region"))
    _draw_tabs(page, result, sides, tested)
    folded = page.fold("Method and notes")
    folded.text(result.method)
    for note in result.notes:
        if not isinstance(note, Caution):
            folded.text(note, "caption")


def _draw_opening(page: Page, result: Comparison) -> None:
    page.finding(" ".join(filter(None, [result.finding, clearest(result.described, result.contrast)])))
    for note in result.notes:
        if isinstance(note, Caution):
            page.text(note, "warning")


def _draw_tabs(page: Page, result: Comparison, sides: Sides, tested: bool) -> None:
    def tab(name: str, title: str, draw: details.Drawer, *keys: str) -> PageTab:
        return PageTab(name, title, lambda area: draw(area, result, sides), keys)

    connected = (result.described["connection"] & result.described["q"].notna()).any()
    with_norms = tested and details.has_norm_maps(page, result)
    page.tabs(
        tab("clusters", "Clusters", details.draw_clusters) if result.clusters is not None else None,
        tab("connections", "Connections", details.draw_connections, "network") if connected else None,
        tab("feature", "One feature", draw_feature, "feature", "values") if tested else None,
        tab("norms", "Beyond the norms", details.draw_beyond, "beyond") if with_norms else None,
        tab("table", "Every feature", details.draw_table, "measure"),
        tab("people", "Who is compared", details.draw_people),
    )
