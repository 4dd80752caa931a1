import numpy as np
import pandas as pd
import pytest

from eegcohort.harmonization import fitting as evidence
from eegcohort.harmonization.queries import significant_counts
from eegcohort.harmonization.site_terms import Terms
from eegcohort.norms.scoring import z_scores
from eegcohort.pipeline.build import build
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.store.reader import Store
from tests.cohorts import make_cohort, run_stages

harmonization = STAGES["harmonization"]
norms = STAGES["norms"]

pytestmark = pytest.mark.real_data


def test_the_site_effect_of_lifespan_networks_goes(lifespan_store):
    with Store(lifespan_store) as store:
        adjusted = significant_counts(store).loc["adjusted"]
    assert (adjusted["tested"], adjusted["before"]) == (28, 28)
    assert adjusted["after"] <= 1


def test_five_sites_matches_its_authors_combat(shared, tmp_path):
    path, settings = tmp_path / "x.duckdb", Settings(harmonization={"age": "linear", "method": "combat"})
    skip = ["norms", "brain_age", "attention"]
    build([shared / "data/five-sites/features.csv"], path, settings=settings, skip=skip, jobs=1)
    with Store(path) as store:
        values = store.table("feature_values").merge(store.table("recordings", ["recording_id", "subject_id"]))
    theirs = pd.read_csv(shared / "reference/five_sites_combat.csv", index_col=0).iloc[:, 3:]
    ours = values.pivot(index="subject_id", columns="feature", values="harmonized").loc[theirs.index, theirs.columns]
    assert ((ours - theirs).abs() / theirs.std()).to_numpy().max() < 1e-4


def cohort_of(rows, **more):
    sex = rows["sex"].where(rows["sex"] != "U")
    return make_cohort(rows.iloc[:, 4:], site=rows["site"], age=rows["age"], sex=sex, **more)


@pytest.mark.parametrize("site", ["NewYork", "Russia", "Chongqing", "Switzerland", "Germany", "Cuba90", "CHBMP"])
def test_calibrating_a_held_out_site_on_30_people_halves_its_offset(shared, site, monkeypatch):
    monkeypatch.setattr(evidence, "classifiers", lambda *_: pd.DataFrame())
    table = pd.read_csv(shared / "data/lifespan-networks/features.csv")
    stages, settings = {"harmonization": harmonization, "norms": norms}, Settings(norms={"folds": 2})
    models = run_stages(cohort_of(table[table["site"] != site]), stages, settings)[0].models
    new = cohort_of(table[table["site"] == site])
    names, rng = list(new.features["feature"]), np.random.default_rng(0)
    unadjusted, offsets = z_scores(models["norms"], new.recordings, names, new.raw), []
    terms = Terms.load(models["harmonization"])
    design, last = (
        terms.covariate_columns(new.recordings, new.attributes),
        np.full(len(new.raw), len(terms.combat.sites)),
    )
    # Chongqing's offset is only twice the error of a mean of 30 people, so it takes many draws to tell.
    for _ in range(300 if site == "Chongqing" else 10):
        chosen = rng.permutation(len(new.raw)) < 30
        values = terms.combat.with_site(site, new.raw[chosen], design[chosen]).transform(new.raw, last, design)
        z = np.array([unadjusted, z_scores(models["norms"], new.recordings, names, values)])
        offsets.append(np.abs(np.nanmean(z[:, ~chosen], axis=1)).mean(axis=1))
    before, after = np.mean(offsets, axis=0)
    print(f"{site}: offset in z {before:.2f} unadjusted, {after:.2f} calibrated ({after / before:.1%})")
    assert after <= before / 2


def test_aligning_covariances_hides_the_site_from_a_forest(shared):
    cohort = cohort_of(pd.read_csv(shared / "data/lifespan-networks/features.csv"))
    results = run_stages(cohort, {"harmonization": harmonization}, Settings(harmonization={"covariance": True}))[1]
    accuracy = results["harmonization"].tables["site_classifiers"].set_index(["classifier", "step"])["accuracy"]
    print(accuracy.round(3).to_dict())
    assert accuracy["forest", "after"] <= 0.13
