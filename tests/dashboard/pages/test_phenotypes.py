import numpy as np
import pytest

from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.copies import export_anonymous
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort_dashboard.pages.phenotypes import draw_phenotype
from tests.cohorts import run_stages, store_of
from tests.pages import render
from tests.phenotypes import planted_cohort

phenotypes = STAGES["phenotypes"]

KINDS = [*["typical"] * 14, *["alpha"] * 8, *["slow"] * 6, "gross", None]
FIGURES = {"knee", "cluster-spectra", "cluster-maps", "confusion"}


def built(path, cohort, **options):
    settings = Settings(phenotypes={"consistency_people": 2, **options})
    return store_of(path, cohort, run_stages(cohort, {"phenotypes": phenotypes}, settings)[1], settings)


@pytest.fixture(scope="module")
def cohort():
    return planted_cohort(
        KINDS,
        site=["<b>B</b>" if kind == "alpha" else "A" for kind in KINDS],
        age=np.arange(20, 50),
        subject_group=["patient" if kind == "gross" else "control" for kind in KINDS],
        in_reference=[kind != "gross" for kind in KINDS],
    )


@pytest.fixture(scope="module")
def store(cohort, tmp_path_factory):
    return built(tmp_path_factory.mktemp("phenotypes") / "store.duckdb", cohort)


def person(store, recording_id):
    return render(store, "subject", draw=lambda page: draw_phenotype(page, recording_id))


def test_the_page_gives_the_clusters_their_checks_and_who_is_outside(store):
    drawn = render(store, "phenotypes", basis="all_bands")
    assert drawn.finding.endswith("and it flags 1 of 1 person from other groups.")
    assert drawn.metrics["Specificity (95% interval 88% to 100%)"] == "100.0%"
    assert "Sensitivity (95% interval 3% to 100%)" in drawn.metrics
    assert drawn.finding.startswith("28 reference people form 3 clusters, more distinct than chance; held out, 28 ")
    assert set(drawn.figures) == FIGURES | {"dendrogram", "clusters-by-site", "clusters-by-age", "distances"}
    np.testing.assert_array_equal(drawn.figures["confusion"].data[0].z, np.eye(3, 4))
    assert drawn.tables["outside-by-group"]["Outside"].tolist() == [0, 1]
    assert drawn.tables["farthest"].index[0] == "p0028"
    assert "may partly be an amplifier" in drawn.text
    assert "<b>B</b>" not in drawn.html


def test_each_leaf_hangs_under_its_own_cluster(store):
    traces = render(store, "phenotypes", basis="all_bands").figures["dendrogram"].data
    spans = {trace.name: (np.nanmin(trace.x), np.nanmax(trace.x)) for trace in traces}
    assert spans["<b>B</b>"] == spans["Cluster 2"]
    assert np.ptp(spans["Cluster 2"]) == 7


@pytest.mark.parametrize(("age", "shown"), [("20-20", 1), ("49-49", 0)])
def test_a_filter_moves_the_people_and_not_the_tree(store, age, shown):
    drawn = render(store, "phenotypes", age=age, basis="theta_beta", maps="power")
    assert not drawn.problems
    assert drawn.finding.startswith("28 reference people")
    assert len(drawn.tables.get("farthest", ())) == shown


def test_one_cluster_at_one_site_without_ages_is_drawn(tmp_path):
    drawn = render(built(tmp_path / "store.duckdb", planted_cohort(["typical"] * 10), clusters=1), "phenotypes")
    assert drawn.finding.startswith("With the overall level taken out, 10 reference people form 1 cluster;")
    assert drawn.metrics["Sensitivity"] == "Unknown"
    assert "sensitivity is unknown" in drawn.text
    assert "nan" not in drawn.text.split()


def test_many_clusters_are_mapped_one_at_a_time(cohort, tmp_path):
    drawn = render(
        built(tmp_path / "store.duckdb", cohort, clusters=7, min_cluster_size=3), "phenotypes?basis=all_bands&cluster=5"
    )
    titles = [note.text for note in drawn.figures["cluster-maps"].layout.annotations]
    assert titles == [f"Cluster 5, {band}" for band in ("delta", "theta", "alpha", "beta")]


def test_a_skipped_stage_says_what_to_supply(tmp_path):
    store = built(tmp_path / "store.duckdb", planted_cohort([None] * 3))
    assert "Supply EEG recordings" in render(store, "phenotypes").text
    assert "Supply EEG recordings" in person(store, "p0000").text


def test_a_scored_store_leads_with_the_new_people(cohort, store, tmp_path):
    new = planted_cohort(["alpha", "gross"], seed=1)
    scored = phenotypes.apply(new, phenotypes.run(cohort, store.settings, Runner()).models, store.settings, Runner())
    names = ("fits", "knee", "clusters", "confusion", "spectra", "maps", "transforms")
    tables = {f"phenotype_{name}": store.table(f"phenotype_{name}") for name in names}
    store = store_of(tmp_path / "scored.duckdb", new, {"phenotypes": scored}, tables=tables, kind="scored")
    drawn = render(store, "phenotypes", basis="all_bands")
    assert drawn.finding == "1 of 2 recordings is within the norm of the reference's 3 clusters."
    assert set(drawn.figures) == FIGURES | {"distances", "clusters-by-site"}
    assert "within the norm of cluster 2" in person(store, "p0000").text


def test_an_anonymous_copy_shows_the_same_finding(store, tmp_path):
    export_anonymous(store, tmp_path / "copy.duckdb")
    drawn = render(tmp_path / "copy.duckdb", "phenotypes")
    assert drawn.finding == render(store, "phenotypes").finding
    assert "p0028" not in drawn.html


@pytest.mark.parametrize(
    ("recording_id", "words"),
    [("p0015", "within the norm of cluster 2: high alpha"), ("p0028", "outside every"), ("p0029", "has no phenotype")],
)
def test_a_person_gets_their_verdict(store, recording_id, words):
    assert words in person(store, recording_id).text
