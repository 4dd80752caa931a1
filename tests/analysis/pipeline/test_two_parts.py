"""Where 0 means "no peak", every statistic takes apart whether there is a value and how large it is."""

import numpy as np
import pandas as pd
import pingouin
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.contingency_tables import mcnemar

from eegcohort.comparison.association import associate
from eegcohort.comparison.groups import compare
from eegcohort.harmonization.site_terms import Terms
from eegcohort.pipeline.build import build
from eegcohort.pipeline.stages import STAGES
from eegcohort.store.reader import Store
from eegcohort.store.writer import read_models
from tests.cohorts import make_cohort, run_stages
from tests.pages import render
from tests.two_parts import PEAKS, build_peaks, peak_table

harmonization = STAGES["harmonization"]

TABLE, PEAK = peak_table(), PEAKS[0]
PRE, POST = (TABLE[TABLE["session"] == visit].set_index("participant_id") for visit in ("pre", "post"))


@pytest.fixture(scope="module")
def store(built_once):
    with Store(built_once("peaks", build_peaks)) as opened:
        yield opened


def test_fewer_and_higher_peaks_are_both_found_each_with_its_n(store):
    result = compare(store, "group=patient", "group=control", clusters=True)
    size, presence = (result.table.query("part == @part").set_index("feature") for part in ("size", "presence"))
    assert (size["g"] > 0.5).all()
    assert (presence["g"] < -0.4).all()
    assert (pd.concat([size, presence])[["q", "cluster_p"]] < 0.05).all(axis=None)
    found = (PRE[PEAKS] > 0).groupby(PRE["group"]).sum()
    assert (
        size.loc[PEAKS, ["n_a", "n_b"]].T.to_numpy().tolist() == found.loc[["patient", "control"]].to_numpy().tolist()
    )
    assert (presence[["n_a", "n_b"]] == 120).all(axis=None)
    np.testing.assert_allclose(presence.loc[PEAKS, "difference"], found.diff().iloc[1] / 120, atol=0.03)
    assert result.table.query("feature == 'noise'")["part"].tolist() == ["whole"]
    assert "7 in size, and 7 in whether there is a value" in result.finding


def test_within_people_more_peaks_are_not_higher_peaks(store):
    table = compare(store, within=("post", "pre")).table.set_index(["part", "feature"])
    assert not (table.loc["size", "q"] < 0.05).any()
    assert table.loc[("size", PEAK), "n_a"] == ((PRE[PEAK] > 0) & (POST[PEAK] > 0)).sum()
    theirs = mcnemar(pd.crosstab(PRE[PEAK] > 0, POST[PEAK] > 0), exact=False, correction=False)
    assert table.loc[("presence", PEAK), "p"] == pytest.approx(theirs.pvalue)
    assert (table.loc["presence", "difference"] > 0).all()


def test_groups_that_change_alike_differ_in_neither_part(store):
    table = compare(store, "group=patient", "group=control", within=("post", "pre"), clusters=True).table
    assert table["q"].count() == 2 * len(PEAKS) + 1
    assert not (table["q"] < 0.05).any()


def test_an_association_has_both_parts(store):
    table = associate(store, "age", PEAK, covariates=()).table.set_index("part")
    first = TABLE[TABLE[PEAK] > 0].drop_duplicates("participant_id")
    assert table.loc["size", "estimate"] == pytest.approx(stats.spearmanr(first["age"], first[PEAK]).statistic)
    assert table.loc["presence", "estimate"] == pytest.approx(stats.spearmanr(PRE["age"], PRE[PEAK] > 0).statistic)
    assert table["n"].to_dict() == {"size": len(first), "presence": 240}


def test_topomaps_give_the_median_size_and_the_share(store):
    drawn = render(store, "explore", tab="topomaps", values="raw", by="none")
    sizes, shares = drawn.tables["topomap-values"], drawn.tables["topomap-values-presence"]
    np.testing.assert_allclose(sizes["Median"], PRE[PEAKS].replace(0, np.nan).median())
    np.testing.assert_allclose(shares["Share"], (PRE[PEAKS] > 0).mean())
    assert sizes["People"].tolist() == (PRE[PEAKS] > 0).sum().tolist()


def test_a_height_that_repeats_is_reliable_though_the_peak_comes_and_goes(store):
    assert (store.table("reliability", form="ICC(A,1)", feature=PEAKS)["icc"] > 0.9).all()
    rows = TABLE.assign(found=1.0 * (TABLE[PEAK] > 0))
    theirs = pingouin.intraclass_corr(rows, "participant_id", "session", "found")["ICC"].iloc[1]
    assert store.table("presence_reliability", feature=PEAK)["icc"].item() == pytest.approx(theirs)


def on_scale(values, scale):
    if scale == "normal scores":
        return stats.norm.ppf((stats.rankdata(values) - 0.375) / (len(values) + 0.25))
    return np.log(values) if scale == "log" else values


@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SingularMatrixWarning")
def test_the_site_anova_of_five_sites_is_statsmodels_on_the_stored_values_part_by_part(shared, tmp_path):
    build(shared / "data/five-sites/features.csv", tmp_path / "x.duckdb", skip=["norms", "brain_age"], jobs=1)
    with Store(tmp_path / "x.duckdb") as store:
        people = store.table("recordings").set_index("recording_id")
        covariates = Terms.load(read_models(store)["harmonization"]).design.matrix(people)
        values = store.table("feature_values").pivot(index="recording_id", columns="feature").loc[people.index]
        tests = {"size": store.table("site_effects"), "presence": store.table("site_presence")}
        finding = render(store, "harmonization").finding
    assert {part: rows["feature"].nunique() for part, rows in tests.items()} == {"size": 232, "presence": 174}
    sites, left = pd.get_dummies(people["site"], drop_first=True).to_numpy(float), set()
    for part, rows in tests.items():
        theirs = []
        for row in rows.itertuples():
            stored = values["raw" if row.step == "before" else "harmonized"][row.feature].to_numpy()
            used = np.isfinite(stored) & ((stored != 0) | (part == "presence"))
            y = 1.0 * (stored[used] != 0) if part == "presence" else on_scale(stored[used], row.scale)
            null = np.column_stack([np.ones(len(people)), covariates * (row.test == "adjusted")])[used]
            without, full = (sm.OLS(y, terms).fit() for terms in (null, np.column_stack([null, sites[used]])))
            theirs.append((*full.compare_f_test(without)[:2], 1 - full.ssr / without.ssr, used.sum()))
        np.testing.assert_allclose(rows[["f", "p", "eta2", "n"]].astype(float), theirs, rtol=1e-5, atol=1e-9)
        after = rows.assign(p=np.array(theirs)[:, 1]).query("step == 'after' and test == 'adjusted'")
        left |= set(after.loc[stats.false_discovery_control(after["p"]) < 0.05, "feature"])
    assert len(left) > 100
    assert f"{len(left)} after" in finding


def test_explore_draws_either_part_and_states_both(store):
    sizes, shares = (render(store, "explore", x="age", y=PEAK, part=part) for part in ("size", "presence"))
    assert sizes.finding == shares.finding
    assert sizes.tables["association"].query("Among == 'Everyone shown'")["Part"].tolist() == ["size", "presence"]
    assert "No value" in shares.figures["explore-plot"].to_json()
    assert not sizes.problems + shares.problems


def test_stability_gives_the_reliability_of_both_parts(store):
    drawn = render(store, "stability", tab="visits", feature=PEAK)
    icc = store.table("presence_reliability", feature=PEAK)["icc"].item()
    assert drawn.metrics["ICC of having a value"] == f"{icc:.2f}"


@pytest.mark.parametrize("site_effect", [0, 0.25])
def test_peaks_name_a_site_only_beyond_what_its_ages_explain(site_effect):
    rng, site = np.random.default_rng(0), np.arange(400) % 2
    age = rng.uniform(20, 60, 400) + 20 * site
    found = rng.random((400, 60)) < (1 - age / 120 - site_effect * site)[:, None]
    cohort = make_cohort(rng.lognormal(size=found.shape) * found, site=np.array(["A", "B"])[site], age=age)
    tables = run_stages(cohort, {"harmonization": harmonization})[1]["harmonization"].tables
    named = tables["site_classifiers"].query("step == 'after'")["low"].max() > 0.5
    differ = (tables["site_presence"].query("step == 'after' and test == 'adjusted'")["q"] < 0.05).mean()
    assert named == bool(site_effect)
    assert differ > 0.8 if site_effect else differ == 0
