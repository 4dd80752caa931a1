import re

from tests.two_parts import PEAKS, build_peaks


def test_the_link_holds_the_pair_and_the_way_values_are_shown(visit, demo_store):
    tab = visit(demo_store, "harmonization?feature=psi_alpha_F3_P4")
    tab.choose("Values", "Raw values")
    again = visit(demo_store, tab.url)
    assert again.finding.startswith("Site effect in")
    assert again.parameters["values"] == ["plain"]
    assert again.figure("site-effect-network").is_visible()


def test_a_site_that_finds_fewer_peaks_is_said_to_differ_still(visit, built_once):
    tab = visit(built_once("peaks", build_peaks), f"harmonization?feature={PEAKS[0]}")
    assert re.search(r"0 differ in size, and [1-7] in whether there is a value", tab.finding)
    assert tab.figure("site-presence").locator("svg").count()
    assert "Presence, allowing for covariates" in tab.table("feature-site-tests").inner_text()
