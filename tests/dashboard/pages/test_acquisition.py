import pytest

from tests.acquired import confounded
from tests.pages import render


@pytest.fixture(scope="module")
def path(built_once):
    return built_once("confounded", confounded)


def test_quality_leads_with_the_filters_and_draws_every_raw_spectrum(path):
    drawn = render(path, "quality")
    assert drawn.finding.startswith("The recordings of patient and control differ in their filters (high-pass edge 1.")
    assert next(iter(drawn.figures)) == "raw-spectra"
    assert sum(trace.name.startswith("r0") for trace in drawn.figures["raw-spectra"].data) == 24
    edge = drawn.tables["acquisition-balance"].set_index("Variable").loc["Low-pass edge (Hz)"]
    assert edge["patient"] == pytest.approx(30, rel=0.12)
    assert edge["control"] > 55


def test_compare_says_why_a_feature_has_no_test_and_shows_the_balance(path):
    drawn = render(path, "compare", feature="hfd_O1")
    assert "set aside" in drawn.finding
    assert "This feature is not tested, as the acquisition could explain a difference" in drawn.text
    assert {"Confounded by", "Unadjusted q"} < set(drawn.tables["group-comparison"])
    assert drawn.tables["variable-balance"]["Variable"].tolist() == ["score"]


def test_a_measure_of_acquisition_can_be_plotted_and_filtered(path):
    assert render(path, "explore", x="var.lowpass_hz", y="hfd_O1").finding.count("Low-pass edge") == 1
    assert render(path, "quality", **{"var.lowpass_hz": "..40"}).finding.startswith("12 of 12 recordings")
