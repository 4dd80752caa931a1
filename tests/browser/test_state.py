"""What is on the screen reaches the next view, the link, the report and the downloads."""

import shutil
from xml.etree import ElementTree

import pandas as pd
import pytest
from PIL import Image

from eegcohort.store.marks import marks_path, read_marks
from tests.stores import build_table, cohort_table
from tests.two_conditions import both_store


@pytest.fixture(scope="module")
def store(built_once):
    return built_once("state", lambda path: build_table(cohort_table(), path, ["brain_age", "attention"]))


def saved(tab, button):
    with tab.page.expect_download() as download:
        button.click()
    return download.value.suggested_filename, download.value.path()


def test_a_report_on_a_person_says_nothing_of_the_one_before(visit, demo_store):
    tab = visit(demo_store, "quality")
    with tab.redraw():
        tab.table("quality").locator("tbody tr").first.click()
    first = tab.parameters["recording"][0][:7]
    with tab.redraw():
        tab.page.get_by_role("link", name="This person's features").click()
    tab.choose("Person", "sim-100")
    assert first != "sim-100" and "recording" not in tab.parameters
    tab.open_report("This person")
    report = tab.page.locator("main").inner_html()
    assert "sim-100" in report and first not in report and "unnamed-" not in report


def test_the_eyes_switch_keeps_the_person_whom_nobody_chose(visit, built_once):
    tab = visit(both_store(built_once), "subject?site=North")
    person = tab.finding[:4]
    for condition in ("Eyes open", "Eyes closed"):
        tab.go(condition)
        assert tab.finding.startswith(person)
    tab.open("subject?subject=p050").go("Eyes open")
    assert tab.finding == "p050 has no recording with eyes open."


def test_a_click_on_a_person_keeps_the_feature(visit, store):
    tab = visit(store, "lifespan?feature=exponent_Fz")
    tab.click_point("centile-fan")
    assert "Aperiodic exponent, Fz" in tab.figure("subject-centiles").text_content()
    tab.open("explore?y=exponent_O2").click_point("explore-plot")
    assert "Aperiodic exponent, O2" in tab.figure("subject-centiles").text_content()


def test_a_recording_leads_back_to_the_tab_that_it_was_opened_from(visit, demo_store):
    tab = visit(demo_store, "quality?tab=outliers")
    tab.click_point("spectra-umap")
    for label in ("Spectra", "Next, worst first"):
        with tab.redraw():
            tab.page.get_by_test_id("stMain").get_by_role("link", name=label).click()
    assert tab.figure("recording-spectra").is_visible()
    with tab.redraw():
        tab.page.get_by_role("link", name="All recordings").click()
    assert tab.figure("spectra-umap").is_visible() and "does not apply" not in tab.text


def test_a_mark_says_in_which_condition_it_holds_and_is_offered_for_the_other(visit, demo_store, tmp_path):
    path = shutil.copy(demo_store, tmp_path / "demo.duckdb")
    tab = visit(path, "quality?condition=eyes-open")
    with tab.redraw():
        tab.table("quality").locator("tbody tr").first.click()
    tab.choose("Decision", "Exclude")
    assert "holds for eyes open only. With eyes closed, this visit follows the rules." in tab.text
    assert not read_marks(marks_path(path), "eyes-closed")
    with tab.redraw():
        tab.page.get_by_role("button", name="Decide the same for eyes closed").click()
    [(recording, mark)] = read_marks(marks_path(path), "eyes-closed").items()
    assert mark.decision == "exclude" and recording[:7] == tab.parameters["recording"][0][:7]


def test_the_choice_of_sex_reaches_the_spectra_by_age(visit, demo_store):
    tab = visit(demo_store, "lifespan?tab=spectra")
    tab.choose("Show", "Female")
    chosen = tab.figure("spectra-by-age").locator(".legend").text_content()
    assert chosen == tab.open("lifespan?tab=spectra&sex=F").figure("spectra-by-age").locator(".legend").text_content()


def test_a_query_stays_with_its_result_and_reaches_the_report(visit, store):
    tab, sql = visit(store, "data?task=sql"), "SELECT count(*) AS n FROM recordings"
    editor = tab.page.get_by_role("textbox", name="Query")

    def run():
        editor.fill(sql)
        with tab.redraw():
            tab.page.get_by_role("button", name="Run", exact=True).click()

    run()
    tab.choose("Task", "Export")
    tab.choose("Task", "SQL")
    assert editor.input_value() == sql and tab.table("query").locator("td").inner_text() == "110"
    tab.choose("Start from an example", "The largest site effects")
    assert "site_effects" in editor.input_value() and not tab.table("query").count()
    run()
    assert visit(store, tab.copy_link()).table("query").locator("td").inner_text() == "110"
    tab.open_report("This view")
    assert tab.table("query").locator("td").inner_text() == "110"


def test_a_query_reads_everyone_so_a_filtered_report_leaves_it_out(visit, store):
    tab = visit(store, "data?task=sql&site=North&sql=SELECT+age+FROM+recordings+WHERE+subject_id='p001'")
    assert tab.table("query").locator("td").count() == 3
    tab.open_report("This view")
    assert not tab.table("query").count() and "p001" not in tab.page.locator("main").inner_html()


def test_a_report_hides_the_legend_entries_that_were_hidden(visit, store):
    tab = visit(store, "lifespan")
    with tab.redraw():
        tab.figure("centile-fan").locator(".legend .traces", has_text="South").locator(".legendtoggle").click()
    assert tab.figure("centile-fan").locator(".scatterlayer .point").count() == 74
    tab.open_report("This view")
    assert tab.figure("centile-fan").locator(".scatterlayer .point").count() == 74


def test_downloads_name_the_contrast_the_condition_and_the_filter(visit, built_once):
    tab = visit(both_store(built_once), "compare?condition=eyes-open&site=North&tab=table")
    said = {"Contrast": "patient minus control", "Condition": "Eyes open", "Filter": "Site: North"}
    stem = "patient-minus-control_Eyes-open_Site-North"
    name, path = saved(tab, tab.table("group-comparison").get_by_role("button", name="Download CSV"))
    assert name == f"group-comparison_{stem}.csv"
    assert pd.read_csv(path)[list(said)].drop_duplicates().to_dict("records") == [said]

    figure = tab.figure("effect-topomaps")
    figure.hover()
    name, path = saved(tab, figure.locator("[data-title='Download as SVG']"))
    text = " ".join(ElementTree.parse(path).getroot().itertext())
    assert name == f"effect-topomaps_{stem}.svg" and all(value in text for value in said.values())
    name, path = saved(tab, figure.locator("[data-title='Download as PNG']"))
    assert name == f"effect-topomaps_{stem}.png" and Image.open(path).height > 3 * figure.bounding_box()["height"]

    tab.page.get_by_role("button", name="Report").click()
    assert saved(tab, tab.page.get_by_role("button", name="This view"))[0] == f"compare-report_{stem}.html"
    tab.open("data?condition=eyes-open&site=North&format=xlsx")
    name, path = saved(tab, tab.page.get_by_role("button", name="Download the tables"))
    about = pd.read_excel(path, "store_info", engine="openpyxl").set_index("key")["value"]
    assert name == "cohort_Eyes-open_Site-North.xlsx" and about["export_filter"] == "Site: North"
