import numpy as np
import pandas as pd
import pingouin
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from benchmarks.error_rates.models import Study, simulated
from eegcohort.comparison.model_design import design_model
from eegcohort.core.errors import SettingsError
from eegcohort.stats.formula import parse_terms, with_margins
from eegcohort.stats.model import ModelFit
from tests.designs import AFFECTED, FEATURES, found, opened, people, shifted, visits


@pytest.fixture(scope="module")
def three_groups(tmp_path_factory):
    rng = np.random.default_rng(0)
    rows = people(rng, control=40, AD=30, FTD=24).assign(sex=lambda rows: rng.choice(["F", "M"], len(rows)))
    rows = rows.assign(site=rng.choice(["A", "B"], len(rows)), dose=rng.uniform(0, 10, len(rows)).round(1))
    rows = shifted(shifted(rows, 2 * (rows["group"] == "FTD")), rows["site"] == "B", FEATURES)
    rows = shifted(rows, 0.5 * rows["dose"] * (rows["group"] == "AD"), FEATURES[-1:])
    rows[FEATURES[4]] = np.where(rng.random(len(rows)) < 0.4, 0, rows[FEATURES[4]])
    with opened(tmp_path_factory.mktemp("groups"), rows, '[columns]\nvariables = ["dose"]') as study:
        yield study


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    rng = np.random.default_rng(1)
    rows = visits(rng, people(rng, active=40, placebo=40), "baseline", "week4", "week8")
    active, last = rows["group"] == "active", rows["session"] == "week8"
    rows = shifted(rows, active * rows["session"].map({"baseline": 0, "week4": 0.5, "week8": 1.5}))
    rows = rows[~(active & last & (rows.index % 2 == 0))]
    with opened(tmp_path_factory.mktemp("trial"), rows) as study:
        yield study


def test_a_formula_is_expanded_and_completed():
    assert parse_terms("a * `b c` + var.d") == [("a",), ("b c",), ("var.d",), ("a", "b c")]
    assert with_margins(parse_terms("(a + b):c")) == [("a",), ("c",), ("b",), ("a", "c"), ("b", "c")]


@pytest.mark.parametrize("text", ["open(x)", "{a}", "y ~ a", "a ** 9", "a +", "", "a b", "(a", "a:b:c:d:e", "a - 1"])
def test_a_formula_with_anything_but_names_is_refused(text):
    with pytest.raises(SettingsError, match="The formula"):
        parse_terms(text)


def test_two_groups_are_the_models_simplest_case(three_groups):
    ours = three_groups.model("group + age + sex", "group", "group=FTD&group=control").set_index(["feature", "part"])
    theirs = three_groups.compare("group=FTD", "group=control").set_index(["feature", "part"]).loc[ours.index]
    assert (ours.index.get_level_values("part") == "presence").any()
    assert set(ours["contrast"]) == {"FTD − control"}
    np.testing.assert_allclose(ours[["estimate", "low", "p", "q"]], theirs[["difference", "low", "p", "q"]], rtol=1e-6)


def test_an_omnibus_test_finds_the_group_that_differs_and_its_contrasts_name_it(three_groups):
    table = three_groups.model("group + age", "group")
    assert found(table) == [*AFFECTED, FEATURES[-1]]
    assert set(table["df"]) == {2}
    assert "estimate" not in table
    assert table.attrs["formula"] == "group + age + site"
    pairs = three_groups.model("group + age", "group", table="contrasts").query("feature == @AFFECTED[0]")
    assert pairs.loc[pairs["p_holm"] < 0.05, "contrast"].tolist() == ["FTD − control", "FTD − AD"]
    np.testing.assert_allclose(pairs["p_holm"], multipletests(pairs["p"], method="holm")[1])


def test_a_slope_in_one_group_is_an_interaction(three_groups):
    assert found(three_groups.model("group * dose", "var.dose:group")) == FEATURES[-1:]
    slope = three_groups.model("group * dose", "dose", at={"group": "AD"}).iloc[0]
    assert slope["feature"] == FEATURES[-1]
    assert slope["low"] < 0.5 < slope["high"]


@pytest.mark.parametrize(
    ("formula", "term", "options", "words"),
    [
        ("group + mood", "group", {}, "no “mood”"),
        ("group + age", "sex", {}, "not a term of the formula"),
        ("group * visit", "group", {}, "needs 3 people who have two"),
        ("group + baseline", "group", {}, "interaction with visit"),
        ("group", "group", {"where": "group=AD"}, "do not differ in group"),
        ("group * sex", "group", {"at": {"sex": "X"}}, "no level “X”"),
        ("group", "group", {"scale": "cubic"}, "no scale"),
    ],
)
def test_a_model_that_does_not_apply_says_why(three_groups, formula, term, options, words):
    with pytest.raises(SettingsError, match=words):
        three_groups.model(formula, term, **options)


def test_a_trial_uses_everyone_and_warns_of_uneven_dropout(trial):
    with pytest.warns(UserWarning, match="Dropout is uneven: 50% of active and 0% of placebo"):
        table = trial.model("group * visit + age", "group:visit")
    assert found(table) == AFFECTED
    assert set(table["n"]) == {80}


@pytest.mark.filterwarnings("ignore:Dropout")
def test_groups_can_be_compared_at_any_visit_and_adjusting_for_baseline_narrows_that(trial):
    def at(visit, formula="group * visit"):
        return trial.model(formula, "group", at={"visit": visit}, scale="raw").set_index("feature").loc[AFFECTED]

    plain, adjusted = at("week8"), at("week8", "group * visit + baseline")
    assert (at("baseline")["q"] > 0.05).all()
    assert adjusted["estimate"].mean() == pytest.approx(-1.5, abs=0.2)
    assert (adjusted["high"] - adjusted["low"] < 0.8 * (plain["high"] - plain["low"])).all()


def test_dropout_that_follows_earlier_values_biases_plain_means_and_not_the_model():
    study = Study("group * visit", "group:visit", (60, 60), 3, dropout=0.45)
    rows, values = simulated(np.random.default_rng(0), study, 300)
    design = design_model(rows, study.formula, study.term)
    [table] = ModelFit(values, design.model(), "raw").tests([design.model().term[-1:]])
    means = pd.DataFrame(values).groupby([rows["subject_group"], rows["visit"]]).mean().mean(axis=1)
    assert means["g1", 3] - means["g1", 1] - means["g0", 3] + means["g0", 1] > 0.5
    assert abs(table["estimate"].mean()) < 0.06
    assert 0.02 < (table["p"] < 0.05).mean() < 0.08


def test_two_visits_give_the_paired_t_test_and_three_give_hotellings(tmp_path):
    rng = np.random.default_rng(2)
    rows = visits(rng, people(rng, control=15), "1", "2", "3")
    values = rows[FEATURES[0]].to_numpy().reshape(3, -1)
    with opened(tmp_path, rows) as study:
        pair = study.model("visit", "visit", scale="raw", table="contrasts").iloc[0]
        test = study.model("visit", "visit", scale="raw").set_index("feature").loc[FEATURES[0]]
    assert pair["p"] == pytest.approx(stats.ttest_rel(values[1], values[0]).pvalue, rel=1e-4)
    assert test["p"] == pytest.approx(pingouin.multivariate_ttest(np.diff(values, axis=0).T)["pval"].item(), rel=1e-4)


@pytest.mark.parametrize("column", ["session", "group"])
def test_a_crossovers_period_is_not_taken_for_the_drug(tmp_path, column):
    rng = np.random.default_rng(3)
    rows = visits(rng, people(rng, control=60), "1", "2")
    later = rows["session"] == "2"
    drug = later == (rows.index % 60 >= 45)
    rows = shifted(shifted(rows, later, FEATURES), drug).assign(date=np.where(later, "2024-02-10", "2024-01-10"))
    term = "visit" if column == "session" else "group"
    with opened(tmp_path, rows.assign(**{column: np.where(drug, "drug", "placebo")})) as study:
        table = study.model(term, term)
    assert found(table) == AFFECTED
    assert table.attrs["formula"] == f"{term} + period"
    assert ("group changes between the visits of 60 people" in " ".join(table.attrs["notes"])) == (column == "group")


def test_sites_that_change_differently_are_not_taken_for_groups_that_do(tmp_path):
    rng = np.random.default_rng(4)
    rows = people(rng, control=40, patient=40).assign(site=np.repeat(["A", "B", "A", "B"], [32, 8, 8, 32]))
    rows = visits(rng, rows, "pre", "post")
    with opened(tmp_path, shifted(rows, 2 * (rows["site"] == "B") * (rows["session"] == "post"), FEATURES)) as study:
        assert found(study.model("group * visit", "group:visit")) == []


def test_groups_at_sites_of_their_own_are_not_tested(tmp_path):
    rows = people(np.random.default_rng(5), control=20, AD=20, FTD=20)
    rows["site"] = np.where(rows["group"] == "FTD", "B", "A")
    with opened(tmp_path, rows) as study, pytest.warns(UserWarning, match="group is confounded with site"):
        assert study.model("group", "group")["p"].isna().all()


def test_a_feature_with_gaps_or_without_change_spoils_no_other():
    study = Study("group * visit", "group:visit", (20, 20), 3)
    rows, values = simulated(np.random.default_rng(6), study, 5)
    design = design_model(rows, study.formula, study.term).model()
    [clean] = ModelFit(values, design).tests()
    values[:, 1], values[:, 2], values[::3, 3], values[40:, 4] = 7, np.tile(values[:40, 2], 3), np.nan, np.nan
    [table] = ModelFit(values, design).tests()
    assert table["p"][0] == pytest.approx(clean["p"][0])
    assert table["p"].notna().tolist() == [True, False, False, True, False]


def test_a_device_that_follows_one_of_three_groups_is_adjusted_for(tmp_path):
    rows = people(np.random.default_rng(7), control=40, AD=40, FTD=40)
    rows["device"] = np.where((rows["group"] == "FTD") == (rows.index % 5 > 0), "new", "old")
    rows = shifted(shifted(rows, 2 * (rows["device"] == "new"), FEATURES), 1.5 * (rows["group"] == "AD"))
    with opened(tmp_path, rows) as study, pytest.warns(UserWarning, match="differ in device"):
        table, means = (study.model("group", "group", table=name) for name in ("test", "means"))
    assert found(table) == AFFECTED
    assert (table["q_unadjusted"] < 0.05).all()
    assert set(table["confounded_by"]) == {"device"}
    assert np.ptp(means[~means["feature"].isin(AFFECTED)].groupby("group")["mean"].mean()) < 0.3


def test_more_visits_than_returning_people_are_not_tested():
    study = Study("visit", "visit", (200,), 12)
    rows, values = simulated(np.random.default_rng(8), study, 300)
    kept = (rows["visit"] == 1) | (rows.index % 200 < 9)
    design = design_model(rows[kept].reset_index(drop=True), study.formula, study.term)
    assert ModelFit(values[kept], design.model(), "raw").tests()[0]["p"].isna().all()


def test_five_people_in_the_other_order_tell_the_period_from_the_drug(tmp_path):
    rng = np.random.default_rng(9)
    rows = visits(rng, people(rng, control=60), "drug", "placebo")
    later = (rows["session"] == "drug") == (rows.index % 60 < 5)
    rows = shifted(rows, later, FEATURES).assign(date=np.where(later, "2024-02-10", "2024-01-10"))
    with opened(tmp_path, rows) as study, pytest.warns(UserWarning, match="rests on the 5"):
        assert found(study.model("visit", "visit")) == found(study.compare(within=("drug", "placebo"))) == []


def test_a_covariate_that_is_crossed_with_visit_keeps_its_effect_at_the_baseline(tmp_path):
    rng = np.random.default_rng(10)
    rows = visits(rng, people(rng, active=40, placebo=40), "pre", "post")
    with opened(tmp_path, shifted(rows, rows["age"] / 10, FEATURES)) as study:
        table = study.model("group * visit + age * visit + baseline", "group:visit", scale="raw", table="means")
    assert (table["high"] - table["low"]).mean() < 0.65
