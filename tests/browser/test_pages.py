"""A walk through every page, and users' text on each."""

import csv

import pytest

from eegcohort.core.pages import PAGES
from tests.stores import HOSTILE, copy_with_hostile_text

INJECTED = ".injected, a[href$='#injected'], strong:text-is('m')"


@pytest.mark.parametrize("store", ["demo_store", pytest.param("lifespan_store", marks=pytest.mark.real_data)])
def test_a_filter_holds_on_every_page_and_in_a_new_browser(visit, request, store):
    store = request.getfixturevalue(store)
    tab = visit(store)
    everyone = tab.headcount
    tab.choose("Sex", "Female")
    women = tab.headcount
    assert women != everyone
    for title in [*tab.page.locator("a.ec-page").all_inner_texts(), "Lifespan"][1:]:
        tab.go(title)
        assert tab.page.locator(".ec-header h1").inner_text() == title
        assert tab.page.locator(".ec-finding, .ec-info").count()
        assert "Sex: Female" in tab.text
        assert not tab.errors
    other = visit(store, tab.url)
    assert other.headcount == women
    other.assert_reads_as(tab)


def test_hostile_text_is_plain_in_pages_hover_labels_and_downloads(visit, built_once, demo_store):
    tab = visit(built_once("hostile-demo", lambda path: copy_with_hostile_text(demo_store, path)))
    assert tab.page.locator(".ec-brand").inner_text() == HOSTILE
    assert tab.table("demographics").locator("td").first.inner_text() == f"{HOSTILE}Site A"
    with tab.download(tab.table("demographics").get_by_text("Download CSV")).open(encoding="utf-8-sig") as file:
        assert list(csv.reader(file))[1][0] == f"'{HOSTILE}Site A"
    tab.choose("Site", f"{HOSTILE}Site B")
    assert tab.parameters["site"] == [f"{HOSTILE}Site B"]
    for title in [*(page.title for page in PAGES.values() if not page.published), "Lifespan"][1:]:
        tab.go(title)
        assert not tab.page.locator(INJECTED).count()
        assert "&lt;" not in tab.text
        assert not tab.errors
    tab.hover_point("centile-fan")
    assert f"{HOSTILE}Site B" in tab.figure("centile-fan").locator(".hovertext").text_content()
    assert tab.click_point("centile-fan").startswith(HOSTILE)
    assert HOSTILE in tab.finding
    assert not tab.page.locator(INJECTED).count()

    tab.go("Overview")
    tab.open_report("This view")
    assert tab.page.locator(".ec-title").inner_text() == HOSTILE
    assert tab.table("demographics").locator("td").first.inner_text() == f"{HOSTILE}Site B"
    assert not tab.page.locator(INJECTED).count()
