from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from eegcohort.brain_age import fitting
from eegcohort.brain_age.inputs import read_inputs
from eegcohort.brain_age.scoring import load_models
from eegcohort.cohort import StageSkipped
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.store.writer import model_rows, read_models
from tests.aging import aging_cohort, oscillatory_names
from tests.cohorts import store_of

brain_age = STAGES["brain_age"]

SETTINGS = Settings(brain_age={"folds": 2, "networks": 3})
EVERYONE = aging_cohort(450, oscillatory_names(), sites=3, site_effect=1.5)


def part(rows):
    return replace(EVERYONE, recordings=EVERYONE.recordings.iloc[rows].reset_index(drop=True), raw=EVERYONE.raw[rows])


REFERENCE, NEW = part(np.arange(150)), part(np.arange(150, 450))


@pytest.fixture(scope="module", params=["direct", "components"])
def stored(request, tmp_path_factory):
    """The models, after a trip through a store."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "components":
            patch.setattr(fitting, "MAX_SQUARE", 100)
            patch.setattr("eegcohort.brain_age.inputs.COMPONENTS", 40)
        result = brain_age.run(REFERENCE, SETTINGS, Runner())
    tables = {"fitted_models": model_rows({"brain_age": result.models})}
    with store_of(
        tmp_path_factory.mktemp("age") / "s.duckdb", REFERENCE, {"brain_age": result}, tables=tables
    ) as store:
        return read_models(store)["brain_age"]


def shareable(models):
    return {name: model for name, model in models.items() if not model.personal}


@pytest.fixture(params=["default", "exportable"])
def models(request, stored):
    return stored if request.param == "default" else shareable(stored)


def score(cohort, models):
    return brain_age.apply(cohort, models, SETTINGS, Runner())


def test_a_store_and_a_norms_file_both_give_new_people_a_brain_age(models):
    people, age = score(NEW, models).tables["brain_age"], NEW.recordings["age"]
    assert set(people["model"]) == {"default" if "default model" in models else "exportable"}
    assert (people["predicted"] - age).abs().mean() < 0.4 * (age - age.median()).abs().mean()
    assert 0.85 <= age.between(people["low"], people["high"]).mean() <= 0.95


def test_one_person_alone_gets_what_they_get_in_a_batch(models):
    batch, alone = (score(cohort, models).tables["brain_age"] for cohort in (NEW, part([157])))
    pd.testing.assert_frame_equal(alone, batch[7:8].reset_index(drop=True), rtol=1e-9)


def test_the_true_age_reaches_only_the_gap(models):
    ages = np.resize([np.nan, 120.0], 300)
    result = score(replace(NEW, recordings=NEW.recordings.assign(age=ages)), models)
    people, columns = result.tables["brain_age"], ["predicted", "low", "high"]
    assert people[columns].equals(score(NEW, models).tables["brain_age"][columns])
    assert people["corrected_gap"].isna().all()
    assert result.tables["recording_notes"]["note"].str.contains("outside the").sum() == 150


def test_a_new_site_without_controls_is_marked_and_gets_a_wider_interval(models):
    known = score(NEW, models)
    result = score(replace(NEW, recordings=NEW.recordings.assign(site="New", in_reference=False)), models)
    before, after = (each.tables["brain_age"] for each in (known, result))
    assert before["known_site"].all()
    assert not after["known_site"].any()
    assert (after["high"] - after["predicted"]).mean() > (before["high"] - before["predicted"]).mean()
    assert any("not trained at" in note for note in result.notes)


def test_input_that_lacks_the_features_is_skipped_with_the_reason(stored):
    with pytest.raises(StageSkipped, match="lacks at least 100% of the 234 features"):
        score(replace(NEW, raw=np.full_like(NEW.raw, np.nan)), stored)


def test_only_the_personal_model_holds_people_s_inputs(stored):
    intake, _, _ = load_models(stored)
    x = read_inputs(intake.layout, intake.projection, REFERENCE.raw, np.arange(150))
    z, _ = intake.preparation.apply(x, REFERENCE.recordings["site"].to_numpy(str))

    def holds_a_row(models):
        numbers = [a.ravel() for model in models.values() for a in model.arrays.values() if a.dtype.kind == "f"]
        return (np.isin(z.round(9), np.concatenate(numbers).round(9)).mean(axis=1) > 0.5).any()

    assert holds_a_row(stored)
    assert not holds_a_row(shareable(stored))
