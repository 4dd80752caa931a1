import shutil

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from eegcohort.cohort import StageResult
from eegcohort.pipeline.stages import STAGES
from eegcohort.store.reader import Store
from tests.aging import write_aging_store
from tests.cohorts import make_cohort, run_stages, store_of
from tests.pages import render

norms_stage = STAGES["norms"]


@pytest.fixture(scope="module")
def store(built_once):
    with Store(built_once("aging", write_aging_store)) as opened:
        yield opened


def trace(figure, name):
    return next(each for each in figure.data if each.name == name)


def test_without_a_choice_it_opens_on_the_most_unusual_person_in_the_filter(store):
    drawn = render(store, "subject")
    assert len(drawn.controls["subject"]) == 150
    assert drawn.finding.startswith("p1: unusual in")
    assert "the most unusual of" in drawn.text
    assert "the most unusual of" not in render(store, "subject", subject="p21").text
    assert drawn.tables["people"].index[0] == "p0001"
    assert not render(store, "subject", site="S0").finding.startswith("p1:")
    assert len(render(store, "subject", group="patient").tables["people"]) == 1


def test_a_deviant_person_is_told_from_a_usual_one(store):
    z = store.table("feature_values", recording_id="p0001").set_index("feature")["z"]
    drawn = render(store, "subject", recording="p0001")
    assert "is high" in drawn.finding
    assert drawn.metrics["Extreme features"] == f"{(z.abs() > 1.96).sum()} of 119"
    assert len(drawn.tables["family-deviations"]) == store.table("features")["family"].nunique()
    assert "no family of measures departs" in render(store, "subject", subject="p21").finding
    assert "subject-connections" in render(store, "subject", subject="p1", maps="psi").figures
    assert "did not run" not in drawn.text


def test_reliable_features_come_first_among_the_extreme_ones(tmp_path):
    cohort = make_cohort(np.ones((1, 4)))
    norms = StageResult({"extreme_counts": pd.DataFrame({"recording_id": ["p0000"]})}, z=np.array([[5, 2.5, -3, 1]]))
    icc = pd.DataFrame({"feature": ["f0", "f1", "f2", "f3"], "form": "ICC(A,1)", "icc": [0.1, 0.9, 0.8, 0.95]})
    store = store_of(tmp_path / "s.duckdb", cohort, {"norms": norms}, tables={"reliability": icc})
    rows = render(store, "subject").tables["largest-deviations"]
    assert rows[["Feature", "Reliability (ICC)"]].to_numpy().tolist() == [
        ["f2", 0.8],
        ["f1", 0.9],
        ["f0", 0.1],
        ["f3", 0.95],
    ]
    assert rows["z"].tolist() == pytest.approx([-3, 2.5, 5, 1], abs=0.005)


def test_a_format_1_store_gets_its_verdicts_from_its_z(store, tmp_path):
    with duckdb.connect(shutil.copyfile(store.path, tmp_path / "old.duckdb")) as old:
        old.execute("DROP TABLE deviations; UPDATE store_info SET value = '1' WHERE key = 'format_version'")
    with Store(tmp_path / "old.duckdb") as opened:
        for person in ("p1", "p21"):
            assert render(opened, "subject", subject=person).finding == render(store, "subject", subject=person).finding


def test_a_lab_without_ages_sees_the_spectrum_on_its_controls_band_and_a_verdict(tmp_path):
    rng, hertz = np.random.default_rng(0), np.arange(1, 40.5, 0.5)
    exponent, level = rng.normal(1.2, 0.1, 13), rng.normal(1, 0.2, 13)
    exponent[12] = 2.5
    logs = level[:, None] - exponent[:, None] * np.log10(hertz)
    offset = level - logs[:, (hertz > 1.17) & (hertz < 19.14)].mean(axis=1)
    cohort = make_cohort(np.column_stack([offset, exponent]), ["offset_Cz", "exponent_Cz"], in_reference=exponent < 2)
    millibels = list(np.round(1000 * logs).astype(int))
    spectra = cohort.recordings[["recording_id"]].assign(low_hz=1.0, millibels=millibels, mean_millibels=millibels)
    tables = {"channel_spectra": spectra.assign(channels=[["Cz"]] * 13)}
    store = store_of(tmp_path / "s.duckdb", cohort, run_stages(cohort, {"norms": norms_stage})[1], tables=tables)
    drawn = render(store, "subject", subject="p0012", channel="Cz")
    assert drawn.finding.startswith("p0012: unusual in aperiodic part")
    assert "without an age term" in drawn.text
    figure = drawn.figures["subject-spectrum"]
    fit = trace(figure, "Aperiodic fit")
    assert np.log10(fit.y) == pytest.approx(level[12] - 2.5 * np.log10(fit.x), abs=0.002)
    half = stats.t.ppf(0.975, 11) * logs[:12, 0].std(ddof=1) * np.sqrt(13 / 12)
    assert np.log10(figure.data[0].y[0]) == pytest.approx(logs[:12, 0].mean() - half, abs=0.002)


def test_the_place_on_the_chart_and_the_brain_age_are_the_stored_ones(store):
    drawn = render(store, "subject", subject="p21", feature="offset_F3")
    value = store.table("feature_values", recording_id="p0021", feature="offset_F3").iloc[0]
    age = store.table("brain_age", recording_id="p0021").iloc[0]
    assert trace(drawn.figures["subject-centiles"], "This recording").y[0] == pytest.approx(value["harmonized"])
    assert f"centile {value['centile']:.1f}" in drawn.text
    assert f"{age['predicted']:.1f} years (90% interval {age['low']:.1f} to {age['high']:.1f})" in drawn.text
    usual = age["predicted"] - age["corrected_gap"]
    assert f"people of this age a brain age of {usual:.1f} on average" in drawn.text
    assert trace(drawn.figures["subject-brain-age"], "Usual brain age at that age").x[0] == pytest.approx(usual)
    assert "&lt;b&gt;control" in drawn.html
    assert "helped to fit the norms" in drawn.text
    assert "Over visits" not in drawn.headings


def test_visits_are_in_order_and_the_changed_one_is_flagged_on_the_path(store):
    drawn = render(store, "subject", subject="p0")
    assert list(drawn.controls["recording"].values()) == ["ses-1", "ses-2", "ses-3", "ses-10"]
    path = drawn.figures["centile-path"]
    assert trace(path, "This recording").customdata[0][0] == "p0162"
    assert "p0162" in [row[0] for row in trace(path, "Outside their own range").customdata]
    assert "visits" in drawn.figures
    earlier = render(store, "subject", recording="p0150").figures["centile-path"]
    assert trace(earlier, "This recording").customdata[0][0] == "p0150"


@pytest.mark.parametrize(
    ("link", "sentence"),
    [
        ("subject=p2", "Without a true age there is no gap."),
        ("subject=p3", "excluded from every fit, so read it with care. It is too noisy."),
        ("subject=p3", "p3 (excluded): "),
        ("subject=p4", "p4 has no features here."),
        ("subject=p21&group=patient", "The cohort filter leaves this recording out."),
    ],
)
def test_unusual_recordings_are_explained(store, link, sentence):
    drawn = render(store, f"subject?{link}")
    assert sentence in drawn.text
    assert not drawn.problems


@pytest.mark.parametrize("link", ["recording=gone", "subject=gone", "subject=p21&recording=gone"])
def test_a_link_to_nobody_says_so(store, link):
    (problem,) = render(store, f"subject?{link}").problems
    assert "“gone”" in problem


def test_a_search_wins_over_the_recording_left_in_the_link(store):
    drawn = render(store, "subject", subject="p6", recording="p0162")
    assert drawn.finding.startswith("p6")
    assert not drawn.problems


def test_with_every_stage_skipped_the_person_still_has_a_page(tmp_path):
    store = store_of(tmp_path / "s.duckdb", make_cohort(np.full((2, 2), 1.5), subject_id="a", session=["1", "2"]))
    drawn = render(store, "subject", subject="a")
    assert "no centiles" in drawn.finding
    assert "f0: 1.5." in drawn.text
    assert "There are no norms to place this person in. It was left out" in drawn.text
    assert "did not run" not in drawn.text
