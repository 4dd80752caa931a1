from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from eegcohort.cohort import StageSkipped
from eegcohort.features.band_power import MERGED, RECORDED
from eegcohort.parallel.runner import Runner
from eegcohort.phenotypes import fitting
from eegcohort.phenotypes import fitting as trees
from eegcohort.pipeline.copies import export_norms
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.simulate.truth import planted_recordings
from eegcohort.store.reader import Store
from eegcohort.store.writer import read_models
from tests.cohorts import make_cohort, store_of
from tests.phenotypes import planted_cohort

phenotypes = STAGES["phenotypes"]

KINDS = np.repeat(["typical", "alpha", "slow", "gross", "gross", "typical"], [24, 12, 8, 1, 3, 1])
IN_REFERENCE = np.arange(len(KINDS)) < 45
GAINS = [("p0000", 1), ("p0001", 30), ("p0002", 1)]
VERDICT = ["recording_id", "basis", "cluster", "distance", "within"]


def run(cohort, **options):
    return phenotypes.run(cohort, Settings(phenotypes={"consistency_people": 3, **options}), Runner())


def rows(result, table, basis="all_bands"):
    return result.tables[table].query("basis == @basis", local_dict={"basis": basis})


@pytest.fixture(scope="module")
def cohort():
    sites, ages = np.where(KINDS == "alpha", "B", "A"), np.where(KINDS == "slow", 8, 40) + np.arange(len(KINDS)) % 5
    return planted_cohort(KINDS, in_reference=IN_REFERENCE, site=sites, age=ages)


@pytest.fixture(scope="module")
def result(cohort):
    return run(cohort)


def test_planted_phenotypes_are_recovered_and_described(result):
    found = rows(result, "phenotypes")[:44]
    for column in ("branch", "cluster", "held_out_cluster"):
        assert found[column].tolist() == np.repeat([1, 2, 3], [24, 12, 8]).tolist()
    words = rows(result, "phenotype_clusters")["description"].tolist()
    assert words[1].startswith("high alpha")
    assert words[2].startswith("high delta/theta")
    fit = rows(result, "phenotype_fits").iloc[0]
    assert fit["silhouette"] > fit["chance_silhouette"]
    maps = rows(result, "phenotype_maps").groupby(["band", "cluster"])["decibels"].mean()
    assert maps["alpha", 2] - maps["alpha", 1] == pytest.approx(10 * np.log10(8), abs=0.4)


def test_the_theta_beta_tree_parts_only_those_whose_ratio_differs(result):
    branches = rows(result, "phenotypes", "theta_beta")["branch"].to_numpy()
    assert not set(branches[:36]) & set(branches[36:44])
    assert set(branches[:24]) & set(branches[24:36])


def test_a_grossly_abnormal_recording_is_outside_even_from_within_the_reference(result):
    found = rows(result, "phenotypes")
    assert found["within"].tolist() == (KINDS != "gross").tolist()
    assert found["branch"][44] == 0
    fit = rows(result, "phenotype_fits").iloc[0]
    assert (fit["folds"], fit["n_others"]) == (45, 4)
    assert (fit["specificity"], fit["sensitivity"]) == pytest.approx((44 / 45, 3 / 4))


def test_clusters_that_follow_site_and_age_are_exposed(result):
    fit = rows(result, "phenotype_fits").iloc[0]
    assert fit["site_v"] == pytest.approx(1)
    assert fit["age_eta2"] > 0.95


@pytest.fixture(scope="module")
def confounded():
    """Gain differs by person, beta by site and theta by age. Under those lie two kinds, and ten patients."""
    rng = np.random.default_rng(0)
    kinds, site, age = ["typical", "typical", "alpha"] * 20 + ["slow"] * 10, np.arange(70) % 2, rng.uniform(6, 60, 70)
    cohort = planted_cohort(kinds, site=np.array(["A", "B"])[site], age=age, in_reference=np.arange(70) < 60)
    for row, arrays in enumerate(cohort.arrays.values()):
        arrays[RECORDED] *= rng.lognormal(0, 1.5) * np.array([1, 60 / age[row], 1, 1 + 5 * site[row]])
    return cohort, run(cohort, consistency_people=0)


def test_the_adjusted_basis_finds_the_kinds_and_patients_that_level_site_and_age_hide(confounded):
    result = confounded[1]
    assert rows(result, "phenotypes", "adjusted")["held_out_cluster"][:60].tolist() == [1, 1, 2] * 20
    assert rows(result, "phenotype_clusters", "adjusted")["description"].iloc[1].startswith("more alpha")
    adjusted, published = (rows(result, "phenotype_fits", basis).iloc[0] for basis in ("adjusted", "all_bands"))
    assert adjusted["specificity"] >= 0.95
    assert adjusted["sensitivity"] == adjusted["sensitivity_at_95"] == 1
    assert adjusted["sensitivity_low"] == pytest.approx(0.025 ** (1 / 10))
    assert published["sensitivity"] < 0.5


def test_a_persons_gain_leaves_their_adjusted_distance_and_an_unknown_site_or_age_is_named(confounded):
    cohort, result = confounded
    arrays = {
        name: cohort.arrays["p0000"] | {RECORDED: gain * cohort.arrays["p0000"][RECORDED]} for name, gain in GAINS
    }
    ages = [*[cohort.recordings["age"][0]] * 2, 85]
    new = make_cohort(np.zeros((3, 1)), arrays=arrays, site=["A", "A", "C"], age=ages)
    scored = phenotypes.apply(new, result.models, Settings(), Runner())
    same, larger, _ = rows(scored, "phenotypes", "adjusted")["distance"]
    assert same == pytest.approx(rows(result, "phenotypes", "adjusted")["distance"].iloc[0])
    assert larger == pytest.approx(same, rel=0.05)  # the search may keep other epochs
    assert "reference people from C" in scored.notes[-2]
    assert "for 1 recording" in scored.notes[-1]


def test_a_held_out_person_is_adjusted_by_a_fit_without_them():
    # Their site has a term of its own with them, and none without.
    cohort = planted_cohort(["typical"] * 20 + ["slow"] * 5, site=["A"] * 20 + ["B"] * 5)
    result = run(cohort, consistency_people=0)
    found, fit = (rows(result, table, "adjusted") for table in ("phenotypes", "phenotype_fits"))
    assert found["within"][20:].all()
    assert fit["published_specificity"].item() <= 20 / 25


def test_box_cox_beats_the_other_transforms_and_the_search_is_consistent(result):
    assert result.tables["phenotype_transforms"].set_index("transform")["gaussian"].idxmax() == "box_cox"
    epochs = result.tables["phenotype_epochs"]
    assert (epochs["failing"] == 0).all()
    assert (epochs["repeat_p"] > 0.05).sum() == epochs["repeat_p"].notna().sum() == 3


def test_noise_gives_no_distinct_clusters_and_no_link_to_site():
    fits = run(planted_cohort(["typical"] * 40, site=["A", "B"] * 20)).tables["phenotype_fits"]
    assert not (fits["silhouette"] > fits["chance_silhouette"]).any()
    assert not (fits["site_p"] < 0.05).any()


def test_a_norms_file_gives_each_verdict_again_alone_or_in_a_batch(cohort, result, tmp_path):
    with store_of(tmp_path / "store.duckdb", cohort, {"phenotypes": result}) as store:
        assert export_norms(store, tmp_path / "norms.duckdb") == []
    with Store(tmp_path / "norms.duckdb") as norms:
        models = read_models(norms)["phenotypes"]
    assert models["all_bands"].arrays["means"].shape == (3, 76)
    expected = result.tables["phenotypes"][VERDICT]
    batch = phenotypes.apply(cohort, models, Settings(), Runner())
    pd.testing.assert_frame_equal(batch.tables["phenotypes"], expected)
    alone = make_cohort([[0]], arrays={"new": cohort.arrays["p0030"]}, recording_id=["new"], site="Elsewhere")
    scored = phenotypes.apply(alone, models, Settings(), Runner())
    np.testing.assert_allclose(scored.tables["phenotypes"]["distance"][:2], expected["distance"][30:98:49])
    assert "Elsewhere" in scored.notes[0]


def test_the_order_of_recordings_does_not_matter(cohort, result):
    flipped = run(replace(cohort, recordings=cohort.recordings[::-1].reset_index(drop=True)))
    pd.testing.assert_frame_equal(flipped.tables["phenotype_fits"], result.tables["phenotype_fits"])


def test_a_person_enters_the_tree_once_by_their_first_usable_visit():
    people = ["a", "a", "a", "a", *"bcdefghijk"]
    status = ["included", "excluded", *["included"] * 12]
    cohort = planted_cohort([None, *["typical"] * 13], subject_id=people, session=list("12341111111111"), status=status)
    result = run(cohort)
    found = rows(result, "phenotypes").set_index("recording_id")["branch"]
    assert found[:3].notna().to_dict() == {"p0001": False, "p0002": True, "p0003": False}
    assert "no phenotype for 1 included recording" in result.notes[0]


def test_merged_epochs_are_used_on_request_and_failures_to_converge_are_recorded():
    cohort = planted_cohort(["typical"] * 10)
    cohort.arrays["p0000"][MERGED] = cohort.arrays["p0001"][RECORDED][:59] * 1000
    merged, plain = (run(cohort, merge_epochs=merge, min_kept=0.7, generations=30) for merge in (True, False))
    with_, without = (result.tables["phenotype_epochs"].iloc[0] for result in (merged, plain))
    assert (with_["merged_epochs"], without["merged_epochs"]) == (59, 0)
    assert with_["split_half"] == without["split_half"]
    assert with_["failing"] == 76
    assert "did not converge" in merged.notes[0]


def test_a_large_reference_is_sampled_and_folded_and_says_so(monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_IN_TREE", 24)
    monkeypatch.setattr(trees, "MOST_LEFT_OUT_SINGLY", 22)
    result = run(planted_cohort(["typical", "alpha"] * 15), clusters=2)
    assert rows(result, "phenotype_fits")[["n", "folds", "branches"]].to_numpy().tolist() == [[24, 20, 2]]
    assert rows(result, "phenotypes")["cluster"].value_counts().tolist() == [15, 15]
    assert "drawn at random" in result.notes[0]
    assert "20 folds" in result.notes[1]


@pytest.mark.parametrize(
    ("cohort", "reason"),
    [
        (make_cohort(np.ones((12, 1))), "feature tables lack"),
        (planted_cohort([None] * 12), "feature tables lack"),
        (planted_cohort(["typical"] * 9), "need 10 .* come from 9"),
        (planted_cohort(["typical"] * 12, status="excluded"), "come from 0"),
    ],
)
def test_the_stage_says_what_it_lacks(cohort, reason):
    with pytest.raises(StageSkipped, match=reason):
        run(cohort)


def test_people_without_signals_cannot_be_scored(result):
    with pytest.raises(StageSkipped, match="feature tables lack"):
        phenotypes.apply(make_cohort([[1]]), result.models, Settings(), Runner())


@pytest.mark.parametrize(
    ("phenotype", "power", "recall"), [("low voltage", "low power", 0.75), ("high voltage", "high power", 0.5)]
)
def test_clusters_of_its_power_hold_most_of_a_demo_phenotype_and_few_others(demo_store, phenotype, power, recall):
    with Store(demo_store) as store:
        found = store.table("phenotypes", basis="all_bands").dropna(subset="branch").merge(planted_recordings())
        found = found.merge(store.table("phenotype_clusters"))
    planted, described = found["phenotype"] == phenotype, found["description"].str.startswith(power)
    assert described[planted].mean() > recall
    # Voltage is a continuum, so where the tree draws a border, and how pure a cluster is, moves with small changes.
    assert described[~planted].mean() < described[planted].mean() / 3
