import pytest

from eegcohort.cohort import StageResult
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.copies import export_anonymous
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.store.schema import TABLES
from eegcohort_dashboard.pages.attention import draw_person
from tests.attention_cohorts import fitted_cohort
from tests.cohorts import run_stages, store_of
from tests.pages import render

attention = STAGES["attention"]

VERDICTS = ["EEG adds to age, sex and site", *["EEG adds nothing clear to age, sex and site"] * 2]


@pytest.fixture(scope="module")
def fitted():
    return fitted_cohort()


@pytest.fixture(scope="module")
def store(fitted, tmp_path_factory):
    return store_of(tmp_path_factory.mktemp("attention") / "store.duckdb", *fitted)


def test_a_predicted_score_shows_every_figure(store):
    drawn = render(store, "attention")
    assert drawn.finding.startswith("EEG adds to age, sex and site in predicting accuracy: r = 0.")
    assert set(drawn.figures) == {
        *("predicted-score", "top-and-bottom-fifths", "attention-models", "selected-connections"),
        *("threshold-sweep", "retest", "score-profile", "added-by-eeg"),
    }
    assert drawn.figures["score-profile"].data[0].type == "scatterpolar"
    assert {name.rpartition(", ")[2] for name in drawn.tables["selected-features"]["Feature"][:2]} == {"F3–P4", "F4–P3"}
    assert drawn.tables["attention-scores"]["Verdict"].tolist() == VERDICTS
    assert "Optimistic: Elastic net, selected first" in drawn.figures["attention-models"].layout.yaxis.ticktext


@pytest.mark.parametrize("score", ["noise", "by_age"])
def test_the_opening_says_when_eeg_adds_nothing(store, score):
    drawn = render(store, "attention", score=score, width="frequency")
    assert drawn.finding.startswith("EEG adds nothing clear")
    assert "may be chance correlations" in drawn.text


def test_a_score_without_a_model_gives_its_reason(store):
    assert "known for 5 included people" in render(store, "attention", score="rare").finding


def test_the_points_follow_the_filter_and_the_finding_does_not(store):
    whole, half, nobody = (render(store, f"attention?{query}") for query in ("", "site=A", "age=1-2"))
    assert [len(trace.x) for trace in half.figures["predicted-score"].data] == [60]
    assert "predicted-score" not in nobody.figures
    assert whole.finding == half.finding == nobody.finding


def test_without_scores_the_page_says_how_to_add_them(fitted, tmp_path):
    _, results = run_stages(fitted[0], {"attention": attention}, Settings())
    drawn = render(store_of(tmp_path / "store.duckdb", fitted[0], results), "attention")
    assert 'under [attention], scores = ["accuracy"]' in drawn.text


def test_a_scored_store_shows_the_new_people_beside_the_references_figures(fitted, tmp_path):
    cohort, results, settings = fitted
    shared = {name: rows for name, rows in results["attention"].tables.items() if TABLES[name].reach == "norms"}
    applied = attention.apply(cohort, results["attention"].models, settings, Runner())
    result = StageResult(applied.tables | shared)
    drawn = render(store_of(tmp_path / "s.duckdb", cohort, {"attention": result}, settings, kind="scored"), "attention")
    assert "120 recordings, each predicted from EEG with age, sex and site, by the reference's model" in drawn.text
    assert "top-and-bottom-fifths" not in drawn.figures


def test_an_anonymous_copy_draws_the_same(store, tmp_path):
    export_anonymous(store, tmp_path / "copy.duckdb")
    assert render(tmp_path / "copy.duckdb", "attention").figures.keys() == render(store, "attention").figures.keys()


def test_a_persons_predictions_come_with_the_models_standing(store):
    rows = render(store, "subject", lambda page: draw_person(page, "p0003")).tables["subject-attention"]
    key = {"target": "accuracy", "model": "combined", "feature_set": "psi_centiles", "validation": "kfold"}
    held_out = store.table("predictions", recording_id="p0003", **key)["predicted"].item()
    assert rows["Predicted"][0] == pytest.approx(held_out, abs=0.01)
    assert rows["The model"].tolist() == VERDICTS
    rank = store.table("attention_ranks", recording_id="p0003", target="accuracy")["centile"].item()
    assert rows["Centile by EEG alone"][0] == round(rank)
