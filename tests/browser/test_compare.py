import re

from tests.two_parts import PEAKS, build_peaks


def test_a_comparison_is_chosen_shared_presented_and_reported(visit, demo_store):
    tab = visit(demo_store, "compare?tab=feature")
    assert "between clinical" in tab.finding
    tab.choose("Group A", "control")
    finding = tab.finding
    assert "control shows higher" in finding
    tab.open(tab.copy_link() + "&present=1")
    assert tab.finding == finding
    assert not tab.page.get_by_role("combobox").count()
    tab.open(tab.url.replace("&present=1", ""))
    assert not tab.open_report("This view")
    assert tab.finding == finding
    for name in ("compared-spectra", "effect-topomaps", "connection-matrix", "compared-feature", "beyond-norms"):
        assert tab.figure(name).locator("svg").count()


def test_a_link_compares_two_filters_and_a_point_opens_its_person(visit, demo_store):
    tab = visit(demo_store, "compare?by=filters&group=clinical&vs_group=control&tab=feature")
    assert "between group A" in tab.finding
    assert tab.page.title().startswith("Compare")
    assert "/compare?" in tab.copy_link()
    recording = tab.click_point("compared-feature")
    assert "/subject?" in tab.url
    assert recording.partition("_")[0] in tab.text


def test_the_halves_of_a_median_split_keep_their_sides_when_the_filter_changes(visit, built_once):
    tab = visit(built_once("peaks", build_peaks), "compare?by=var.memory")
    tab.choose("Group A", re.search(r"memory ≤ [\d.]+", tab.finding)[0])
    before = re.search(r"between memory ≤ ([\d.]+)", tab.finding)[1]
    tab.choose("Site", "North")
    assert re.search(r"between memory (.) ([\d.]+)", tab.finding).groups() != ("≤", before)
    assert "between memory ≤" in tab.finding
    assert "has no effect" not in tab.text
    assert "there is no “" not in tab.text


def test_a_filter_on_the_feature_tested_gets_a_caution(visit, built_once):
    tab = visit(built_once("peaks", build_peaks), "compare?raw.noise=0..")
    assert "The filter picks people by noise" in tab.text


def test_a_peak_is_compared_in_whether_it_is_there_and_in_its_size(visit, built_once):
    tab = visit(built_once("peaks", build_peaks), f"compare?tab=feature&feature={PEAKS[0]}")
    assert re.search(r"Whether there is a value.* is −\d.* percentage points .*120 and 120 people", tab.text)
    assert re.search(r"Its size, where there is one.* is \d", tab.text)
    assert "With a value" in tab.table("compared-presence").inner_text()
