import numpy as np
import pandas as pd
import pytest

from eegcohort.pipeline.copies import export_anonymous, export_norms
from eegcohort.pipeline.score import score
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.store.reader import Store
from tests.aging import aging_cohort, write_aging_store
from tests.cohorts import make_cohort, run_stages, store_of
from tests.pages import render

brain_age = STAGES["brain_age"]


@pytest.fixture(scope="module")
def store(built_once):
    with Store(built_once("aging", write_aging_store)) as opened:
        yield opened


def error(store, model, validation="kfold"):
    return store.table("model_scores", model=model, validation=validation, metric="mae")["value"].item()


def points(figure):
    return {row[0]: y for trace in figure.data for row, y in zip(trace.customdata, trace.y, strict=True)}


def test_the_page_opens_with_the_margin_over_both_baselines_and_shows_every_part(store):
    drawn = render(store, "brain-age")
    own, median, site = (error(store, model) for model in ("default", "baseline_median", "baseline_site"))
    assert f"off by {own:.1f} years" in drawn.finding
    assert f"median age (error {median:.1f})" in drawn.finding
    assert f"site's median age (error {site:.1f})" in drawn.finding
    assert "not" not in drawn.finding
    assert drawn.metrics["Error at an unseen site"] == f"{error(store, 'default', 'site_out'):.1f} years"
    assert set(drawn.figures) >= {
        *("predicted-age", "gap-by-age", "corrected-gap-by-age", "gap-by-site", "gap-by-group", "model-errors"),
        *("unseen-site-errors", "error-by-site", "feature-set-errors", "age-correlation-maps"),
        *("age-correlation-regions", "relevance-by-group", "relevance-by-channel", "dependency-matrix"),
        *("calibrated-error-by-site", "age-trajectories", "aperiodic-by-age"),
    }
    assert set(drawn.tables) >= {"model-scores", "feature-set-scores", "age-group-errors", "brain-age-without-age"}
    assert not drawn.problems


def test_the_points_are_the_chosen_model_s_predictions_under_the_filter(store):
    drawn = render(store, "brain-age", model="svr", held_out="site_out", site="S1")
    people = store.table("recordings", site="S1", status="included")["recording_id"]
    stored = store.table("predictions", model="svr", validation="site_out", recording_id=people)
    assert points(drawn.figures["predicted-age"]) == pytest.approx(dict(stored[["recording_id", "predicted"]].values))


def test_calibrated_sites_stand_beside_their_baseline_with_the_r_within_sites(store):
    drawn = render(store, "brain-age", held_out="site_calibrated")
    own, baseline = (error(store, model, "site_calibrated") for model in ("default", "baseline_median"))
    r = store.table("model_scores", model="default", validation="site_calibrated", metric="r_within_sites")["value"]
    assert f"off by {own:.1f} years: it beats their median age (error {baseline:.1f})" in drawn.text
    assert f"r with age is {r.item():.2f}" in drawn.text
    assert drawn.metrics["Once calibrated"] == f"{own:.1f} years"
    stored = store.table("predictions", model="default", validation="site_calibrated").set_index("recording_id")
    shown = points(drawn.figures["predicted-age"])
    assert shown == pytest.approx(stored["predicted"][list(shown)].to_dict())


def test_the_page_says_where_the_baseline_wins_at_calibrated_sites(tmp_path):
    cohort = aging_cohort(60, 6, sites=2, signal=0, age=np.resize([20, 21, 20, 21, 20, 21, 20, 21, 60, 70], 60))
    results = run_stages(cohort, {"brain_age": brain_age}, Settings(brain_age={"folds": 2}))[1]
    drawn = render(store_of(tmp_path / "s.duckdb", cohort, results), "brain-age")
    assert "does not beat their median age" in drawn.text
    assert "The baseline wins at S0" in drawn.text
    assert "Once calibrated (baseline wins)" in drawn.metrics


def test_a_filter_of_one_person_or_of_nobody_leaves_the_reference_s_figures(store):
    assert list(points(render(store, "brain-age", group="patient").figures["predicted-age"])) == ["p0001"]
    empty = render(store, "brain-age", group="patient", site="S0")
    assert "predicted-age" not in empty.figures
    assert "model-errors" in empty.figures


def test_noise_at_one_site_is_called_no_better_than_the_baseline(tmp_path):
    cohort = aging_cohort(60, 6, signal=0)
    results = run_stages(cohort, {"brain_age": brain_age}, Settings(brain_age={"folds": 2}))[1]
    store = store_of(tmp_path / "s.duckdb", cohort, results)
    drawn = render(store, "brain-age")
    assert "does not" in drawn.finding
    assert "finds little or no age" in drawn.text
    assert "says little about them" in render(store, "subject", recording="p0000").text
    assert "site" not in drawn.finding
    assert "it takes a second site" in drawn.text
    assert "supply recordings or spectra" in drawn.text


def test_without_ages_the_page_says_what_to_supply(tmp_path):
    cohort = make_cohort(np.ones((3, 2)))
    store = store_of(tmp_path / "s.duckdb", cohort, run_stages(cohort, {"brain_age": brain_age})[1])
    assert "Supply ages" in render(store, "brain-age").text


def test_a_norms_file_and_people_scored_against_it_report_the_exportable_model(store, tmp_path):
    export_norms(store, tmp_path / "norms.duckdb")
    values = store.table("feature_values", recording_id="p0020").set_index("feature")["raw"]
    pd.DataFrame([{"participant_id": "new", "age": 30, "site": "Far", **values}]).to_csv(
        tmp_path / "a.csv", index=False
    )
    score([tmp_path / "a.csv"], tmp_path / "norms.duckdb", tmp_path / "scored.duckdb", jobs=1)

    norms, scored = (render(tmp_path / f"{name}.duckdb", "brain-age") for name in ("norms", "scored"))
    assert f"off by {error(store, 'exportable'):.1f} years" in norms.finding
    assert len(points(scored.figures["predicted-age"])) == 1
    assert "exportable model, which was not trained at the site" in scored.text
    person = render(tmp_path / "scored.duckdb", "subject", subject="new")
    assert "unadjusted" in person.finding
    assert "the gap includes the site's offset" in person.text
    assert not render(tmp_path / "norms.duckdb", "subject").figures


def test_an_anonymous_copy_keeps_the_finding_and_its_people_open(store, tmp_path):
    export_anonymous(store, tmp_path / "copy.duckdb")
    drawn = render(tmp_path / "copy.duckdb", "brain-age")
    assert drawn.finding == render(store, "brain-age").finding
    someone = next(iter(points(drawn.figures["predicted-age"])))
    assert "subject-brain-age" in render(tmp_path / "copy.duckdb", "subject", recording=someone).figures
