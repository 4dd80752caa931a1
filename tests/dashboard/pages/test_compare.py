import re

import numpy as np
import pandas as pd
import pytest

from eegcohort.comparison.design import Contrast, groupings
from eegcohort.comparison.groups import compare, run_contrast, with_clusters
from eegcohort.selection import CohortFilter, Link
from eegcohort.store.queries import recordings_with_verdicts
from eegcohort.store.reader import Store
from eegcohort_dashboard.output.report import view_report
from eegcohort_dashboard.pages import compare as results
from eegcohort_dashboard.view.scene import Study
from tests.cohorts import make_cohort
from tests.pages import render
from tests.stores import build_table, cohort_table
from tests.two_conditions import both_store
from tests.two_parts import build_peaks


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path, table = tmp_path_factory.mktemp("compare") / "store.duckdb", cohort_table()
    table["sleep"] = table["participant_id"].factorize()[0] % 17 + 0.5
    settings = {"cohort": {"reference_groups": ["control"]}, "columns": {"variables": ["sleep"]}}
    return Store(build_table(table, path, ["brain_age", "attention"], **settings))


@pytest.fixture(scope="module")
def demo(demo_store):
    return Store(demo_store)


def topomaps(figure):
    """Each map's values by channel, and how many of its channels are marked."""
    titles, maps, marks = (" ".join(note.text.split()) for note in figure.layout.annotations), {}, {}
    for trace in figure.data:
        if trace.type == "scatter" and trace.customdata is not None:
            maps[title := next(titles)] = pd.Series(trace.customdata, trace.text)
        elif trace.name == "marked":
            marks[title] = len(trace.x)
    return maps, marks


def test_the_page_opens_on_patients_against_controls_with_the_numbers_of_the_command(store):
    drawn = render(store, "compare")
    assert drawn.finding.startswith("1 of 6 features differs between patient (13 people) and control (77)")
    assert "patient shows lower alpha peak frequency" in drawn.finding
    expected = compare(store, "group=patient", "group=control")
    table = drawn.tables["group-comparison"]
    np.testing.assert_allclose(table[["Difference", "q"]], expected.table[["difference", "q"]])
    assert expected.method in drawn.text
    assert not drawn.problems


@pytest.mark.parametrize("link", ["compare?vs_group=patient", "compare?by=filters&group=control"])
def test_a_link_compares_the_filter_with_the_second_one(store, link):
    drawn = render(store, f"{link}&measure=alpha_peak")
    assert drawn.finding.startswith("1 of 6 features differs between group A (77 people) and group B (13)")
    assert drawn.tables["group-comparison"]["Feature"].str.startswith("Alpha peak").all()
    assert not drawn.problems
    assert "<h1>Compare</h1>" in view_report(Study(store), Link.parse(link), strict=True)


def test_a_confounded_comparison_says_so_and_draws_no_result(store):
    drawn = render(store, "compare?group=patient&site=North&vs_group=control&vs_site=South")
    assert "cannot tell group from site" in drawn.finding
    assert not drawn.figures
    assert "q" not in drawn.tables["group-comparison"]


def test_a_variable_defines_groups_or_is_adjusted_for(store):
    assert re.match(
        r"0 of 6 .* sleep ≥ 8.5 \(45 people\) and sleep ≤ 7.5 \(45\)", render(store, "compare?by=var.sleep").finding
    )
    assert "sex and sleep" in render(store, "compare?adjust=sleep").text
    assert "cannot be adjusted for" in render(store, "compare?by=var.sleep&adjust=sleep").finding
    assert "no “slept”" in render(store, "compare?adjust=slept").problems[0]


def test_a_contrast_that_the_store_lacks_is_reported(store):
    assert "no “conditions”" in render(store, "compare?contrast=conditions").problems[0]


def test_with_one_group_left_the_page_compares_conditions_on_raw_values(built_once):
    drawn = render(both_store(built_once), "compare?group=control")
    assert "eyes closed shows higher alpha band power" in drawn.finding
    maps, marks = topomaps(drawn.figures["effect-topomaps"])
    assert marks == {"Band power, alpha": 3}
    assert (maps["Band power, alpha"] > 1).all()
    assert "beyond-norms" not in drawn.figures
    assert "look swapped" in drawn.text


def test_tabs_and_features_share_one_computation(store, monkeypatch):
    runs = []
    monkeypatch.setattr(results, "run_contrast", lambda *given: runs.append(1) or run_contrast(*given))
    study = Study(store)
    for link in ("by=sex", "by=sex&tab=table", "by=sex&feature=exponent_Fz"):
        render(study, f"compare?age=0-99&{link}")
    assert len(runs) == 1
    for link in ("by=site", "by=group", "by=sex"):
        render(study, f"compare?age=0-99&{link}")
    assert len(runs) == 3


@pytest.mark.parametrize("test", ["fdr", "clusters"])
def test_the_demos_planted_theta_and_alpha_are_on_the_topomaps(demo, test):
    drawn = render(demo, "compare", test=test, maps="all")
    maps, marks = topomaps(drawn.figures["effect-topomaps"])
    assert (maps["Relative power, theta"] > 0).all()
    assert (maps["Alpha peak frequency"] < 0).all()
    assert min(marks["Relative power, theta"], marks["Alpha peak frequency"]) >= 10
    control, clinical = (trace for trace in drawn.figures["compared-spectra"].data if trace.name)
    theta = (clinical.x > 5) & (clinical.x < 8)
    assert (clinical.y[theta] > control.y[theta]).all()


def test_shares_beyond_the_norms_are_those_of_the_stored_z(demo):
    maps, _ = topomaps(render(demo, "compare?beyond=alpha_peak").figures["beyond-norms"])
    z = demo.query(
        "SELECT z FROM feature_values JOIN recordings USING (recording_id) "
        "WHERE feature = 'alpha_peak_O1' AND subject_group = 'clinical' AND status = 'included'"
    )["z"].dropna()
    assert maps["clinical: below"]["O1"] == pytest.approx(100 * (z < -1.959964).mean())
    assert maps["clinical: below"].mean() > 3 * maps["control: below"].mean()


def test_the_demo_with_shuffled_labels_shows_nothing(demo):
    people = recordings_with_verdicts(demo).query("visit == 1")
    way, rng, found = groupings(people)["group"], np.random.default_rng(0), []
    contrast = Contrast(*(way.among(CohortFilter(), level) for level in way.levels))
    for _ in range(3):
        result = run_contrast(demo, people.assign(subject_group=rng.permutation(people["subject_group"])), contrast)
        found.append((result.table["q"] < 0.05).sum())
    assert found == [0, 0, 0]
    assert not (with_clusters(demo, result).clusters["p"] < 0.05).any()


def test_the_sexes_are_drawn_in_values_that_keep_their_difference(store):
    drawn = render(store, "compare", by="sex")
    assert "(z)" not in drawn.figures["compared-feature"].layout.yaxis.title.text
    assert "(z)" in render(store, "compare").figures["compared-feature"].layout.yaxis.title.text
    assert "A z allows for sex" in render(store, "compare", by="sex", values="z").text


def test_an_older_link_that_names_a_half_by_its_range_keeps_its_side(built_once):
    path = built_once("peaks", build_peaks)
    with Store(path) as store:
        memory = store.table("variable_values", variable="memory")["number"]
    drawn = render(path, "compare", by="var.memory", a=f"{memory.min()}..{memory.median()}", site="North")
    assert "between memory ≤" in drawn.finding
    assert not drawn.problems


def test_no_filter_changes_the_order_of_the_groups():
    groups = ["HC"] * 9 + ["control"] * 7
    everyone = make_cohort(np.ones((16, 1)), subject_group=groups).recordings
    assert list(groupings(everyone[5:], everyone)["group"].levels) == list(groupings(everyone)["group"].levels)
