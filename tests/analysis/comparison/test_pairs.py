import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eegcohort
from eegcohort import cli
from eegcohort.comparison.groups import compare
from eegcohort.comparison.pairs import shared_visits
from eegcohort.core.errors import EegCohortError, SettingsError
from eegcohort.store.reader import Store
from tests.stores import build_table
from tests.two_conditions import both_store, both_table

CHANNELS = ("O1", "O2", "P3", "Pz", "P4", "F3", "F4")
BACK = [f"exponent_{channel}" for channel in CHANNELS[:5]]
SKIPPED = ["harmonization", "norms", "brain_age", "attention", "stability", "phenotypes"]


def trial():
    """Everyone's ``practice`` rises, and the back of the head changes in the treated. Caffeine moves ``arousal``."""
    rng, people = np.random.default_rng(0), 40
    person, post = np.tile(np.arange(people), 2), np.repeat([0, 1], people)
    treated = person < 15
    names = [*(f"exponent_{channel}" for channel in CHANNELS), "practice", "arousal", "dosed"]
    values = pd.DataFrame(3 * rng.normal(size=(people, 10))[person] + rng.uniform(-1, 1, (80, 10)), columns=names)
    caffeine, dose = (rng.normal(size=80) + post).round(2), (rng.normal(size=people)[person] + 2 * treated).round(2)
    values[BACK] += 2 * (treated * post)[:, None]
    values["practice"] += post
    values["arousal"] += 2 * caffeine
    values["dosed"] += 8 * dose
    about = {"participant_id": [f"p{at}" for at in person], "session": np.where(post, "post", "pre"), "site": "A"}
    about |= {"group": np.where(treated, "treated", "control"), "caffeine": caffeine, "dose": dose}
    return values.assign(**about).drop(index=79)


def built(table, folder):
    columns = {"variables": ["caffeine", "dose"], "features": ["practice", "arousal", "dosed"]}
    return Store(build_table(table, folder / "trial.duckdb", SKIPPED, columns=columns))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return built(trial(), tmp_path_factory.mktemp("trial"))


def found(result):
    return set(result.table.query("q < 0.05")["feature"])


@pytest.mark.parametrize("within", [("post", "pre"), (2, 1), ("ses-POST", "visit 1")])
def test_two_visits_are_scipys_paired_test(store, within):
    result = compare(store, "group=control", within=within)
    wide = trial().query("group == 'control'").pivot(index="participant_id", columns="session", values="practice")
    ours = result.table.set_index("feature").loc["practice"]
    assert ours["p"] == pytest.approx(stats.ttest_rel(wide["post"], wide["pre"], nan_policy="omit").pvalue)
    assert ours["difference"] == pytest.approx((wide["post"] - wide["pre"]).mean())
    assert found(result) == {"practice", "arousal"}
    assert "(24 people)" in result.finding
    assert "(1) are left out" in result.notes[0]


def test_only_a_change_that_differs_between_groups_is_found_and_it_forms_a_cluster(store):
    result = compare(store, "group=treated", "group=control", within=("post", "pre"), clusters=True)
    assert found(result) == set(BACK)
    assert set(result.table.query("cluster_p < 0.05")["feature"]) >= set(BACK)
    assert result.table["difference"].head(5).mean() == pytest.approx(2, abs=0.3)
    assert "sign flips" in result.method


def test_adjusting_for_a_variable_removes_what_it_explains(store):
    groups, visits = ("group=treated", "group=control"), {"within": ("post", "pre")}
    assert found(compare(store, *groups, ["dosed"])) == {"dosed"}
    assert not found(compare(store, *groups, ["dosed"], adjust="dose"))
    paired = compare(store, "group=control", **visits, adjust=["var.caffeine", "dose"])
    visit = trial().query("group == 'control'").set_index(["session", "participant_id"])[["arousal", "caffeine"]]
    change = (visit.loc["post"] - visit.loc["pre"]).dropna()
    ours = paired.table.set_index("feature").loc["arousal"]
    assert ours["difference"] == pytest.approx(stats.linregress(change["caffeine"], change["arousal"]).intercept)
    assert ours["low"] < 0 < ours["high"]
    assert "A person's dose is the same in both, so it cancels out." in paired.notes


def test_a_change_of_site_is_not_taken_for_a_change_in_people(tmp_path):
    table = trial()
    table.loc[(table["session"] == "post") & (table["group"] == "treated"), "site"] = "B"
    moved = built(table, tmp_path)
    assert "changes between the two (15) are left out" in " ".join(compare(moved, within=("post", "pre")).notes)
    result = compare(moved, "group=treated", within=("post", "pre"))
    assert "cannot tell visit from site" in result.finding
    assert result.table["p"].isna().all()
    with pytest.raises(SettingsError, match="no cluster test"):
        compare(moved, "group=treated", within=("post", "pre"), clusters=True)


@pytest.mark.parametrize("opened", ["eyes-closed", "eyes-open"])
def test_conditions_are_compared_on_raw_values_whichever_is_open(built_once, opened):
    with Store(both_store(built_once), opened) as both:
        result = compare(both, within=("eyes-closed", "eyes-open"))
    wide = both_table().pivot(index="participant_id", columns="condition", values="power_theta_O1").dropna()
    theta = result.table.set_index("feature").loc["power_theta_O1"]
    assert (theta["n_a"], theta["unit"]) == (len(wide), "µV²")
    assert theta["low"] < (wide["eyes closed"] - wide["EO"]).mean() < theta["high"]
    assert found(result) == {f"power_alpha_{channel}" for channel in ("O1", "O2", "Fz")}
    assert result.table["difference"].head(3).between(22, 38).all()


def test_visits_are_named_by_number_where_each_person_has_labels_of_their_own(store):
    recordings = store.table("recordings")
    assert shared_visits(recordings) == ["pre", "post"]
    assert shared_visits(recordings.assign(session=recordings["recording_id"])) == ["visit 1", "visit 2"]


@pytest.mark.parametrize(
    ("asked", "named"),
    [
        ({}, "Say what to compare"),
        ({"within": ("post", "later")}, "no visit “later”.*pre, post"),
        ({"within": ("pre", "1")}, "Both sides"),
        ({"within": "post"}, "two visits or two conditions"),
        ({"within": ("eyes-closed", "eyes-open")}, "holds eyes closed only"),
        ({"a": "var.dose=90..", "within": ("post", "pre")}, "needs 3 people who have both"),
        ({"a": "group=treated", "adjust": ["dosage"]}, "no variable dosage.*caffeine, dose"),
    ],
)
def test_what_does_not_apply_is_refused(store, asked, named):
    with pytest.raises(EegCohortError, match=named):
        compare(store, **asked)


def test_the_command_and_python_give_one_table(store, tmp_path, monkeypatch):
    flags = ["--within", "post", "pre", "--adjust", "caffeine", "--clusters", "--out", str(tmp_path / "out.csv")]
    monkeypatch.setattr(sys, "argv", ["eegcohort", "compare", str(store.path), *flags])
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    with eegcohort.open_store(store.path) as study:
        table = study.compare(within=("post", "pre"), adjust=["caffeine"], clusters=True)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")[["q", "cluster_p"]], table[["q", "cluster_p"]])
