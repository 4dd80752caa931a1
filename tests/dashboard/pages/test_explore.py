import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from eegcohort.comparison.association import associate
from eegcohort.comparison.groups import compare
from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import SettingsError
from eegcohort.features.spectral import measure_channel_spectra
from eegcohort.selection import Link
from eegcohort_dashboard.output.report import view_report
from eegcohort_dashboard.view.scene import Study
from tests.cohorts import make_cohort, store_of
from tests.pages import render

N = 80
RNG = np.random.default_rng(0)
GROUP = np.where(np.arange(N) % 4 == 0, "patient", "control")
AGE, SCORE = RNG.uniform(20, 70, N), RNG.normal(size=N)
PAIRS = [f"coherence_alpha_{pair}" for pair in ("F3_F4", "F3_O1", "F4_O1")]
VALUES = pd.DataFrame(RNG.normal(size=(N, 22)), columns=[f"power_alpha_{name}" for name in TEN_TWENTY] + PAIRS)
VALUES[["power_alpha_O1", "power_alpha_O2", PAIRS[1]]] += 2 * SCORE[:, None]
VALUES["power_alpha_Cz"] += 2 * (GROUP == "patient")
VALUES = VALUES.assign(one=AGE / 5 + RNG.normal(size=N), two=AGE / 5 + RNG.normal(size=N))
VALUES["hump"] = -np.abs(stats.rankdata(AGE) - N / 2) + RNG.normal(size=N)
HAND = np.array(["left", "right", "both"])[np.arange(N) % 3]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """The first person has five later visits, with wild values. Patients' alpha peaks at 8 Hz, and controls' at 10."""
    who = np.r_[np.arange(N), [0] * 5]
    ids, hertz = [f"r{row}" for row in range(N + 5)], np.arange(1, 40.5, 0.5)
    cohort = make_cohort(
        np.vstack([VALUES, np.full((5, VALUES.shape[1]), 50)]),
        list(VALUES),
        recording_id=ids,
        subject_id=[f"p{person}" for person in who],
        session=["1"] * N + list("23456"),
        age=AGE[who],
        subject_group=GROUP[who],
    )
    peaks = np.where(GROUP[who] == "patient", 8, 10)
    power = [(1 + 5 * np.exp(-((hertz - peak) ** 2)))[None] / hertz * [[1], [4]] for peak in peaks]
    spectra = [measure_channel_spectra(own, hertz, ["Fz", "O1"]).tables["channel_spectra"] for own in power]
    given = {"score": {"number": SCORE[who]}, "hand": {"category": HAND[who], "category_rank": who % 3 + 1}}
    given["ward"] = {"category": GROUP[who], "category_rank": 1 + (GROUP[who] == "patient")}
    tables = {
        "channel_spectra": pd.concat(spectra).assign(recording_id=ids),
        "variables": pd.DataFrame({"variable": list(given), "kind": ["number", "category", "category"]}),
        "variable_values": pd.concat(
            pd.DataFrame({"recording_id": ids, "variable": name, **columns}) for name, columns in given.items()
        ),
    }
    return store_of(tmp_path_factory.mktemp("explore") / "store.duckdb", cohort, tables=tables)


def test_a_person_counts_once_and_every_recording_is_drawn(store):
    drawn = render(store, "explore", x="var.score", y="power_alpha_O1", adjust="none")
    rows = drawn.tables["association"].set_index("Among")
    for among, who in [("Everyone shown", slice(None)), ("Group: patient", GROUP == "patient")]:
        expected = stats.spearmanr(SCORE[who], VALUES["power_alpha_O1"][who]).statistic
        assert rows.loc[among, "Estimate"] == pytest.approx(expected)
    assert drawn.finding.startswith("Band power, alpha, O1 rises with score (")
    assert drawn.finding.endswith("80 people).")
    points = [trace for trace in drawn.figures["explore-plot"].data if trace.mode == "markers"]
    assert {trace.name: len(trace.x) for trace in points} == {"control": 60, "patient": 25}


def test_adjusting_for_age_removes_what_age_alone_made(store):
    assert associate(store, "one", "two", covariates=()).table["estimate"].item() > 0.8
    assert "does not clearly rise or fall with one, adjusted for age" in associate(store, "one", "two").finding


def test_a_hump_is_named_though_it_has_no_correlation(store):
    assert associate(store, "age", "hump").finding.startswith("hump follows a curve")


def test_a_difference_of_groups_is_the_one_that_compare_gives(store):
    ours = associate(store, "group", "power_alpha_Cz").table.iloc[0]
    theirs = compare(store, "group=patient", "group=control", ["power_alpha_Cz"]).table.iloc[0]
    assert ours["statistic"] == "patient − control"
    assert ours[["estimate", "low", "p"]].tolist() == pytest.approx(theirs[["difference", "low", "p"]].tolist())


def test_each_level_is_set_against_the_first_with_holms_correction(store):
    table = associate(store, "power_alpha_Fz", "var.hand", covariates=()).table
    fit = smf.ols("y ~ C(hand, Treatment('left'))", pd.DataFrame({"y": VALUES["power_alpha_Fz"], "hand": HAND})).fit()
    assert table["statistic"].tolist() == ["right − left", "both − left"]
    assert table["estimate"].tolist() == pytest.approx(fit.params.iloc[[2, 1]].tolist(), abs=0.05)
    alone = [
        associate(store, "power_alpha_Fz", "var.hand", f"var.hand=left&var.hand={level}", covariates=())
        .table["p"]
        .item()
        for level in ("right", "both")
    ]
    assert table["p"].min() == pytest.approx(min(1, 2 * min(alone)))


def test_two_categories_get_a_cross_table(store):
    found = associate(store, "group", "var.hand").table.iloc[0]
    assert found["p"] == pytest.approx(stats.chi2_contingency(pd.crosstab(GROUP, HAND)).pvalue)
    bars = render(store, "explore", x="group", y="var.hand").figures["explore-plot"].data
    assert sum(np.array(bar.y) for bar in bars) == pytest.approx([1, 1])


def test_a_confounded_difference_gets_a_warning_and_no_p(store):
    drawn = render(store, "explore", x="group", y="power_alpha_Cz", adjust="var.ward")
    assert "Group is confounded with ward" in drawn.text
    assert "p" not in drawn.tables["association"]


def test_an_unknown_name_is_refused(store):
    with pytest.raises(SettingsError, match=r"“mmse”.*var\.score"):
        associate(store, "mmse", "age")


def test_the_topomap_marks_the_channels_that_follow_the_score(store):
    drawn = render(store, "explore", score="var.score")
    rows = drawn.tables["topomap-values"]
    assert set(rows.loc[rows["q"] < 0.05, "Feature"]) == {"Band power, alpha, O1", "Band power, alpha, O2"}
    np.testing.assert_allclose(rows["q"], stats.false_discovery_control(rows["p"]))
    [marks] = [trace for trace in drawn.figures["topomaps"].data if trace.name == "marked"]
    assert len(marks.y) == 2
    assert max(marks.y) < -0.8
    assert set(drawn.figures["connection-matrix"].data[1].x) == {"F3", "O1"}


def test_the_maps_show_each_groups_median(store):
    rows = render(store, "explore").tables["topomap-values"].set_index(["Feature", "Among"])["Median"]
    assert rows["Band power, alpha, Cz"].to_dict() == VALUES["power_alpha_Cz"].groupby(GROUP).median().to_dict()


def test_spectra_show_each_groups_peak_in_its_own_colour(store):
    drawn = render(store, "explore", channels="occipital")
    assert "over the occipital channels peaks at 10 Hz in control and at 8 Hz in patient (80 people)" in drawn.text
    lines = {trace.name: trace for trace in drawn.figures["spectra"].data if trace.name}
    assert lines["control (60)"].y[0] == pytest.approx(4, rel=0.01)
    points = {trace.name: trace.marker.color for trace in drawn.figures["explore-plot"].data if trace.name}
    assert lines["patient (20)"].line.color == points["patient"] != points["control"]


def test_a_filter_on_the_plotted_feature_is_a_warning(store):
    drawn = render(store, "explore?raw.one=..8", y="one")
    assert f"{(VALUES['one'] <= 8).sum()} of 85 recordings" in drawn.text
    assert "The filter picks people by one" in drawn.text


def test_z_values_get_no_test_against_what_they_were_fitted_to(demo_store):
    drawn = render(demo_store, "explore", x="age", values="z")
    assert "z values come from a fit to age" in drawn.text
    assert "p" not in drawn.tables["association"]


def test_a_table_of_unknown_features_gets_a_plot_and_one_line_on_the_rest(tmp_path):
    values = np.random.default_rng(0).normal(size=(5000, 2))
    drawn = render(store_of(tmp_path / "store.duckdb", make_cohort(values)), "explore")
    assert list(drawn.figures) == ["explore-plot"]
    assert drawn.finding.endswith("5,000 people).")
    assert "2,000 of 5,000 points are drawn" in drawn.text
    assert "This store has no spectra, topomaps or connections." in drawn.text


def test_many_subgroups_are_tested_when_asked_and_a_report_follows_the_link(tmp_path):
    cohort = make_cohort(VALUES[["one"]].to_numpy(), ["one"], age=AGE, site=[f"S{row % 8}" for row in range(N)])
    with store_of(tmp_path / "sites.duckdb", cohort) as sites:
        assert len(render(sites, "explore?adjust=none").tables["association"]) == 1
        assert len(render(sites, "explore?adjust=none&subgroups=each").tables["association"]) == 9
        for choice in ("none", "each"):
            report = view_report(Study(sites), Link.parse(f"explore?adjust=none&subgroups={choice}"), strict=True)
            assert ("Site: S7" in report) == (choice == "each")
