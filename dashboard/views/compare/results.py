"""Comparisons that every visitor shares, so that a change of tab or feature tests nothing again."""

from analysis.comparisons.contrast import Contrast
from analysis.comparisons.groups import Comparison, run_contrast, with_clusters
from dashboard.page import Page


def compared(page: Page, contrast: Contrast) -> Comparison:
    """The contrast's result, which must not be changed."""
    return page.scene.study.memory.recall(contrast.key, lambda: run_contrast(page.store, page.everyone, contrast))


def clustered(page: Page, result: Comparison) -> Comparison:
    """The same with its clusters."""
    return page.scene.study.memory.recall((result.contrast.key, "clusters"), lambda: with_clusters(page.store, result))
