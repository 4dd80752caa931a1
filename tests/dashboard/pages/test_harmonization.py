import numpy as np
import pytest

from eegcohort.pipeline.stages import STAGES
from tests.cohorts import make_cohort, run_stages, store_of
from tests.pages import render

harmonization = STAGES["harmonization"]

FEATURES = ["exponent_O1", "exponent_O2", "exponent_Cz", "correlation_alpha_O1_O2", "correlation_alpha_Cz_O2", "flat"]


def sites_store(path, site, **columns):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(len(site), 6)) + 2 * (site == "B")[:, None]) / 10
    values[:, -1] = 1
    cohort = make_cohort(values, FEATURES, site=site, **columns)
    return store_of(path / "x.duckdb", cohort, run_stages(cohort, {"harmonization": harmonization})[1])


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    site = np.repeat(["A", "B", "<b>tiny"], [50, 50, 1])
    age = np.random.default_rng(1).uniform(20, 50, 101) + 15 * (site == "B")
    return sites_store(tmp_path_factory.mktemp("sites"), site, age=age, sex=np.resize(["F", "M"], 101))


def test_the_page_opens_with_the_count_and_warns_of_confounding_and_unadjusted_sites(store):
    drawn = render(store, "harmonization")
    assert drawn.finding.startswith(
        "Site effect in 5 of 5 features before harmonization, 0 after. A classifier does no"
    )
    assert "held-out people" in drawn.finding
    assert "Site and age are confounded" in drawn.text
    assert "Not harmonized: <b>tiny" in drawn.text
    assert {"site-distributions", "age-trend", "site-effects", "site-classifiers", "site-components"} < {*drawn.figures}


def test_the_finding_owns_up_to_a_site_effect_that_only_the_classifier_sees(tmp_path):
    site, rng = np.repeat(["A", "B"], 100), np.random.default_rng(0)
    shared = rng.normal(size=200)
    values = np.column_stack([shared, np.where(site == "A", shared, -shared)]) + rng.normal(0, 0.1, (200, 2))
    cohort = make_cohort(values, FEATURES[:2], site=site)
    store = store_of(tmp_path / "x.duckdb", cohort, run_stages(cohort, {"harmonization": harmonization})[1])
    assert "0 after. A classifier still names the site of" in render(store, "harmonization").finding


def test_the_boxes_show_the_stored_values(store):
    boxes = render(store, "harmonization", feature="exponent_O1", values="plain", site="B").figures[
        "site-distributions"
    ]
    values = store.table("feature_values", feature="exponent_O1").merge(store.table("recordings", site="B"))
    assert [box.median[0] for box in boxes.data] == pytest.approx(values[["raw", "harmonized"]].median().tolist())


def test_a_channel_gets_topomaps_and_a_pair_a_network(store):
    assert "site-effect-maps" in render(store, "harmonization", feature="exponent_O1").figures
    assert "site-effect-network" in render(store, "harmonization", feature="correlation_alpha_O1_O2").figures


def test_a_constant_feature_and_narrow_filters_get_a_sentence(store):
    assert "cannot be tested" in render(store, "harmonization", feature="flat").text
    assert "A trend needs" in render(store, "harmonization", site="<b>tiny").text
    assert "No recording in the filter" in render(store, "harmonization", site="<b>tiny", sex="M").text


def test_without_ages_there_are_boxes_but_no_trend(tmp_path):
    drawn = render(sites_store(tmp_path, np.repeat(["A", "B"], 10)), "harmonization")
    assert "site-distributions" in drawn.figures
    assert "age-trend" not in drawn.figures


def test_a_person_with_many_visits_counts_once_in_the_boxes(tmp_path):
    visits = {"subject_id": [f"s{max(row, 9)}" for row in range(30)], "session": [*"0123456789", *"0" * 20]}
    drawn = render(sites_store(tmp_path, np.repeat(["A", "B"], [20, 10]), **visits), "harmonization")
    assert [box.y[0] for box in drawn.figures["site-distributions"].data[:2]] == ["A (11)", "B (10)"]


def test_one_site_says_what_to_supply(tmp_path):
    assert "add a site column" in render(sites_store(tmp_path, np.repeat("A", 10)), "harmonization").text
