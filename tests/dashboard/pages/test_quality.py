from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import export_anonymous
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.store.reader import Store
from tests.cohorts import make_cohort, run_stages, store_of
from tests.heads import quick_settings
from tests.judged import judged_cohort, spectra_cohort, write_recordings
from tests.pages import render

quality = STAGES["quality"]


def judged_store(path, cohort, settings=None):
    results = run_stages(cohort, {"quality": quality}, settings)[1]
    return store_of(path / "s.duckdb", cohort, results, settings, tables={"quality": cohort.quality})


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("measured")
    build([write_recordings(folder / "lab")], folder / "s.duckdb", settings=quick_settings(), jobs=1)
    return folder / "s.duckdb"


@pytest.fixture(scope="module")
def judged(tmp_path_factory):
    metrics = [{}, {"palosi": 0.9}, {"palosi": 0.8, "chv": 0.9}, {"rbc": 0.2}, {"palosi": 0.75, "rbc": 0.2}]
    return judged_store(tmp_path_factory.mktemp("judged"), judged_cohort(*metrics, site=list("AABBB")))


def test_the_finding_counts_exclusions_and_what_only_looks_good(judged):
    drawn = render(judged, "quality")
    assert drawn.finding == (
        "2 of 5 recordings are included; left out: high PaLOSi (2), Bad verdict (1). "
        "PaLOSi is over 0.7 in 2 that look good by amplitude."
    )
    assert sorted(drawn.figures["palosi-by-verdict"].data[0].y) == [0.75, 0.9]
    assert drawn.tables["quality"]["Recording"].tolist() == ["p0002", "p0004", "p0001", "p0003", "p0000"]
    assert {bar.name: list(bar.text) for bar in drawn.figures["verdicts-by-site"].data} == {
        "Good": ["2", ""],
        "OK": ["", "2"],
        "Bad": ["", "1"],
    }


def test_the_page_follows_the_filter_down_to_nobody(judged):
    assert render(judged, "quality", site="A").finding.startswith("1 of 2 recordings")
    assert not render(judged, "quality", site="A", quality="bad").figures


def test_a_recording_leads_on_to_the_next_worst(judged):
    drawn = render(judged, "quality", recording="p0002")
    assert drawn.finding == "Recording p0002 is left out: Bad verdict."
    assert "90% of its channels" in drawn.text
    assert drawn.links[-1].endswith("recording=p0004")


def test_an_unknown_recording_is_reported_and_the_cohort_shown(judged):
    drawn = render(judged, "quality", recording="nobody")
    assert "nobody" in drawn.problems[0] and "palosi-by-verdict" in drawn.figures


def test_a_recording_shows_its_bad_channel_in_every_view(measured):
    drawn = render(measured, "quality", recording="flat")
    views = ("timeline", "traces", "excerpts", "spectra", "palosi", "channels")
    assert set(drawn.figures) == {f"recording-{name}" for name in views}
    marked = {trace.name: list(trace.text) for trace in drawn.figures["recording-channels"].data if trace.name}
    assert marked["Bad (1)"] == marked["Interpolated (1)"] == ["C3"]
    before, after = (np.ptp(drawn.figures["recording-traces"].data[row].y) for row in (8, 19 + 8))
    assert before == 0 < after
    assert "flat: C3" in drawn.text and "ICA was not run" in drawn.text
    assert drawn.finding.endswith("24 s of the 24 s selected are clean.") and "against infinity (REST)" in drawn.text
    faults = render(measured, "quality").tables["electrode-faults"]
    assert ["C3", "flat", 1, "flat"] in faults.to_numpy().tolist()


def test_strong_alpha_is_kept_and_the_page_says_why(tmp_path):
    alpha = {"palosi": 0.8, "palosi_nonrhythmic": 0.35, "strongest_hz": 10.2, "palosi_source": 0.6}
    store = judged_store(tmp_path, judged_cohort(alpha, {}))
    drawn = render(store, "quality")
    assert drawn.finding.endswith("Kept despite a high PaLOSi: strong rhythm (1).")
    assert list(drawn.figures["palosi-by-source"].data[0].x) == [0.6]
    assert "a strong rhythm at 10.2 Hz" in render(store, "quality", recording="p0000").text


def test_uneven_exclusions_are_drawn_and_warned_of_once_and_follow_the_filter(tmp_path):
    cohort = judged_cohort(*[{"oha": 0.5}] * 8, *[{}] * 32, site=["A"] * 20 + ["B"] * 20)
    store = judged_store(tmp_path, cohort)
    drawn = render(store, "quality")
    assert drawn.text.count("Exclusions are uneven by site") == 1
    assert list(drawn.figures["exclusions"].data[0].x) == [40, 0]
    assert "uneven" not in render(store, "quality", site="B").text


def test_a_recording_measured_with_its_artifacts_is_not_called_clean(tmp_path):
    cohort = judged_cohort({"rejected": 0.9, "artifacts_kept": 1})
    spans = {"starts": [0, 2], "stops": [2, 3], "reasons": ["kept", "blink"], "selected": [True, True]}
    row = spans | {"recording_id": "p0000", "peak_seconds": 1, "peaks": [20, 20, 150], "file_reference": []}
    tables = {"quality": cohort.quality, "recording_timelines": pd.DataFrame([row])}
    store = store_of(tmp_path / "s.duckdb", cohort, run_stages(cohort, {"quality": quality})[1], tables=tables)
    assert render(store, "quality", recording="p0000").finding.endswith("its artifacts were kept in.")


def test_a_recording_that_was_never_measured_shows_its_reason(measured):
    drawn = render(measured, "quality", recording="short")
    assert not drawn.figures and "cleaning.min_seconds" in drawn.text
    assert "Not measured" in [bar.name for bar in render(measured, "quality").figures["verdicts-by-site"].data]


def test_an_anonymous_copy_shows_metrics_but_no_signal(measured, tmp_path):
    with Store(measured) as store:
        export_anonymous(store, tmp_path / "copy.duckdb")
    table = render(tmp_path / "copy.duckdb", "quality").tables["quality"]
    drawn = render(tmp_path / "copy.duckdb", "quality", recording=table["PaLOSi"].idxmax())
    assert list(drawn.figures) == ["recording-palosi"] and "anonymous copy holds no" in drawn.text


def test_spectra_get_the_map_and_no_verdict(tmp_path):
    cohort = spectra_cohort(np.ones(30))
    drawn = render(judged_store(tmp_path, replace(cohort, quality=judged_cohort({}).quality[:0])), "quality")
    assert list(drawn.figures) == ["spectra-umap"] and "No recording here has a verdict" in drawn.text


def test_a_decision_that_matches_nobody_is_shown(tmp_path):
    (tmp_path / "d.csv").write_text("recording_id,decision,note\np0000,include,<b>fine</b>\nnobody,exclude,\n")
    store = judged_store(tmp_path, judged_cohort({"palosi": 0.9}), Settings(quality={"decisions": tmp_path / "d.csv"}))
    assert "not in this cohort: nobody" in render(store, "quality").text
    assert "include: &lt;b&gt;fine" in render(store, "quality", recording="p0000").html


def test_a_feature_table_says_what_to_supply(tmp_path):
    cohort = make_cohort(np.zeros((3, 1)))
    store = store_of(tmp_path / "s.duckdb", cohort, run_stages(cohort, {"quality": quality})[1])
    assert "Supply recordings" in render(store, "quality").text
