import numpy as np
import pytest

from eegcohort.comparison.groups import compare
from eegcohort.store.reader import Store
from tests.designs import AFFECTED, FEATURES, opened, people, shifted, visits
from tests.pages import render

STATED = f'[[hypotheses]]\nfeature = "{AFFECTED[0]}"\ncontrast = {{ group = ["FTD", "control"] }}\n'


def built(tmp_path_factory, rows, settings=""):
    opened(folder := tmp_path_factory.mktemp("model"), rows, settings).close()
    return Store(folder / "study.duckdb")


@pytest.fixture(scope="module")
def dementia(tmp_path_factory):
    rows = people(np.random.default_rng(0), control=30, AD=30, FTD=30)
    return built(tmp_path_factory, shifted(rows, 2 * (rows["group"] == "FTD")), STATED)


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    rng = np.random.default_rng(1)
    rows = visits(rng, people(rng, active=20, control=20), "baseline", "week4", "week8")
    return built(tmp_path_factory, shifted(rows, 2 * (rows["group"] == "active") * (rows["session"] == "week8")))


def test_hypotheses_come_first_and_three_groups_open_on_the_omnibus_test(dementia):
    drawn = render(dementia, "compare")
    assert drawn.finding == "1 of the study’s 1 hypothesis is supported."
    assert drawn.headings[0] == "Exploratory"
    assert "FTD, AD and control differ in 4 of 12 features (90 people)" in drawn.text
    assert "Formula: group + age." in drawn.text
    assert "model-topomaps" in drawn.figures
    contrasts = drawn.tables["model-contrasts"]
    assert contrasts.loc[contrasts["Holm’s p"] < 0.05, "Contrast"].tolist() == ["FTD − control", "FTD − AD"]


def test_a_link_to_two_groups_still_opens_on_them_with_their_classifier(dementia):
    drawn = render(dementia, "compare", a="FTD", b="control", tab="classifier")
    assert "differ between FTD (30 people) and control (30)" in drawn.text
    assert "EEG adds to age in telling FTD (30 people) from control (30)" in drawn.text
    assert drawn.tables["classifier-scores"].set_index("Model").at["EEG", "AUC"] > 0.95
    assert [trace.name for trace in drawn.figures["roc"].data][:2] == ["EEG on top of the rest", "EEG"]


def test_a_trial_opens_on_its_means_over_time_with_each_persons_line(trial):
    drawn = render(trial, "compare", feature=AFFECTED[0])
    assert drawn.finding.startswith(f"The effect of visit depends on group in 4 of {len(FEATURES)} features")
    lines, *_, control, active = drawn.figures["model-means"].data
    assert np.isnan(lines.y).sum() == 40
    assert np.diff(active.y - control.y) == pytest.approx([0, 2], abs=0.5)


@pytest.mark.parametrize(("at", "adjust", "found"), [("week4", (), 0), ("week8", ("baseline",), 4)])
def test_groups_can_be_compared_at_any_visit(trial, at, adjust, found):
    drawn = render(trial, "compare", at=at, adjust=adjust)
    assert drawn.finding.startswith(f"At {at}, active and control differ in {found} of")
    assert ("+ baseline" in drawn.text) == bool(adjust)


def test_a_large_cohorts_model_of_two_groups_finds_what_compare_does(demo_store):
    with Store(demo_store) as demo:
        drawn, table = render(demo, "compare", contrast="all"), compare(demo, "group=clinical").table
    assert f"differ in {table.loc[table['q'] < 0.05, 'feature'].nunique()} of" in drawn.finding
    assert "model-spectra" in drawn.figures


def test_the_classifier_is_a_tab_with_three_groups_and_with_visits(dementia, trial):
    assert (
        "telling FTD (30 people) from AD (30)"
        in render(dementia, "compare", tab="classifier", tell="FTD", **{"from": "AD"}).text
    )
    assert "Only one visit of each person is used: baseline." in render(trial, "compare", tab="classifier").text


@pytest.mark.parametrize("link", [{"at": "baseline"}, {"contrast": "groups"}])
def test_adjusting_for_the_first_visit_lapses_where_it_does_not_apply(trial, link):
    drawn = render(trial, "compare", adjust="baseline", **link)
    assert "differ" in drawn.finding
    assert not drawn.problems
