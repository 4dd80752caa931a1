"""Links, talks, downloads, reports and SQL."""

import zipfile

import pandas as pd
import pytest

from tests.stores import build_table, cohort_table

VIEWS = [{"name": "Everyone", "url": "overview"}, {"name": "Women", "url": "lifespan?sex=F&feature=exponent_O2"}]


@pytest.fixture(scope="module")
def store(built_once):
    return built_once(
        "sharing", lambda path: build_table(cohort_table(), path, ["brain_age", "attention"], views=VIEWS)
    )


def test_a_copied_link_restores_page_filter_feature_and_person(visit, store):
    tab = visit(store, "lifespan")
    tab.choose("Site", "South")
    tab.choose("Feature", "Aperiodic exponent, Fz")
    other = visit(store, tab.copy_link())
    assert "Aperiodic exponent, Fz" in other.finding
    assert "Site: South" in other.text
    other.assert_reads_as(tab)

    recording = tab.click_point("centile-fan", -1)
    assert tab.finding.startswith(recording.partition("_")[0])
    other.open(tab.copy_link()).assert_reads_as(tab)
    with tab.redraw():
        tab.page.go_back()
    assert "Aperiodic exponent, Fz" in tab.finding


def test_a_stale_link_says_which_parts_and_keeps_the_rest(visit, store):
    tab = visit(store, "lifespan?site=East&sex=F&feature=gone&build=0")
    said = tab.page.locator(".ec-link_warnings").inner_text()
    assert all(part in said for part in ("no site “East”", "no “gone”", "another build"))
    assert tab.headcount.startswith("55 of 110 recordings")


def test_a_talk_steps_through_the_named_views_without_controls(visit, store):
    tab = visit(store)
    size = "parseFloat(getComputedStyle(document.querySelector('.ec-finding')).fontSize)"
    usual = tab.page.evaluate(size)
    tab.go("Start the talk")
    with tab.redraw():
        tab.page.keyboard.press("ArrowRight")
    assert "Women (2 of 2)" in tab.text
    assert "Aperiodic exponent, O2" in tab.finding
    assert tab.page.evaluate(size) > usual
    assert not tab.page.locator("input:visible").count()
    fan = tab.figure("centile-fan").bounding_box()
    assert fan["y"] + fan["height"] <= tab.page.viewport_size["height"]
    with tab.redraw():
        tab.page.keyboard.press("Escape")
    assert tab.page.get_by_test_id("stSidebar").is_visible()


def test_the_download_holds_the_filtered_cohort(visit, store):
    tab = visit(store, "data?site=West&values=raw")
    with zipfile.ZipFile(tab.download("Download the tables")) as archive:
        assert "dictionary.csv" in archive.namelist()
        values = pd.read_csv(archive.open("values_raw.csv"))
    expected = cohort_table().query("site == 'West'")
    assert sorted(values["exponent_O1"]) == pytest.approx(sorted(expected["exponent_O1"]))


def test_the_sql_box_answers_and_refuses_to_write(visit, store):
    tab = visit(store, "data?task=sql")

    def run(sql):
        tab.page.get_by_role("textbox", name="Query").fill(sql)
        with tab.redraw():
            tab.page.get_by_role("button", name="Run", exact=True).click()

    run("DELETE FROM recordings")
    assert "exactly one SELECT" in tab.text
    run("SELECT count(*) AS n FROM recordings")
    assert tab.table("query").locator("td").inner_text() == "110"


def test_a_report_opens_from_disk_with_the_network_blocked_and_prints(visit, store):
    tab = visit(store, "overview?sex=F")
    requests = tab.open_report("The whole cohort")
    assert all(part in tab.page.locator("header").inner_text() for part in ("Sex: Female", "55 of 110 recordings"))
    assert "ComBat" in tab.page.locator("#methods").inner_text()
    tab.hover_point("centile-fan")
    assert "Centile" in tab.figure("centile-fan").locator(".hovertext").text_content()
    assert tab.page.pdf().startswith(b"%PDF")
    assert tab.page.locator(".ec-figure").count() == tab.page.locator(".ec-figure .js-plotly-plot").count()
    assert requests == []
