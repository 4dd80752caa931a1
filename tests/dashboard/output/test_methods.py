from eegcohort.settings.study import Settings
from eegcohort.store.reader import Store
from eegcohort_dashboard.view.methods import methods
from tests.stores import build_table, cohort_table


def test_the_paragraph_gives_the_settings_used_and_only_the_stages_that_ran(tmp_path):
    chosen = {"seed": 7, "harmonization": {"age": "linear"}, "norms": {"folds": 3}, "stability": {"level": 0.9}}
    path = build_table(cohort_table().drop(columns="sex"), tmp_path / "a.duckdb", ["brain_age", "attention"], **chosen)
    text = methods(Store(path))
    for stated in (
        "random seed 7",
        "110 of 110 recordings, from 90 people at 3 sites",
        "6 ready-made features",
        "robust ComBat, protecting age (as a straight line).",
        "Centiles by age came",
        "90% prediction interval",
        "Not run: quality, brain age, attention and phenotypes.",
    ):
        assert stated in text
    for unused in ("band-passed", "sex", "Brain age", "elastic net", "Simulated"):
        assert unused not in text


def test_the_demo_is_called_simulated_and_its_signals_are_described(demo_store):
    store = Store(demo_store)
    text = methods(store)
    assert text.startswith("Simulated data")
    assert "band-passed from 1 to 60 Hz" in text
    assert "No independent components were removed" in text
    assert f"{store.settings.brain_age.folds}-fold cross-validation and by holding out sites" in text
    assert "Not run" not in text
    store.settings = Settings.model_validate({"cleaning": {"lowpass": 45, "mains": 60}})
    assert "from 1 to 45 Hz and notched at 60 Hz" in methods(store)
