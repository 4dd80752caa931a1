from eegcohort.pipeline.stages import STAGES
from tests.cohorts import run_stages, store_of
from tests.phenotypes import planted_cohort

phenotypes = STAGES["phenotypes"]


def test_the_basis_lives_in_the_link_and_a_point_opens_the_persons_phenotype(visit, tmp_path):
    cohort = planted_cohort(["typical", "alpha"] * 6)
    store_of(tmp_path / "store.duckdb", cohort, run_stages(cohort, {"phenotypes": phenotypes})[1]).close()
    tab = visit(tmp_path / "store.duckdb", "phenotypes")
    assert "12 reference people form 2 clusters" in tab.finding
    tab.open("phenotypes?tab=validation")
    assert "100% (6)" in tab.figure("confusion").text_content()
    tab.open("phenotypes")
    tab.choose("Compare people on", "Central theta/beta ratio")
    assert tab.parameters["basis"] == ["theta_beta"]
    assert tab.click_point("dendrogram") in cohort.arrays
    assert "All bands and channels" in tab.table("subject-phenotype").inner_text()
