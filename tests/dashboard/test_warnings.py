import pickle

import numpy as np
import pandas as pd
import pytest

from eegcohort.core.notes import as_note, warning
from eegcohort.io.inventory import take_inventory
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.study import Settings
from eegcohort.store.queries import warnings_on
from eegcohort.store.unnamed import PartlyNamedStore
from tests.cohorts import make_cohort, run_stages, store_of
from tests.pages import render

ON_FEATURE = warning("other_units", "Its unit is in doubt.", features=["f1"])
ON_PERSON = warning("ids_alike", "p0003 may be someone else.", people=["p0003"])


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    rng = np.random.default_rng(0)
    cohort = make_cohort(rng.normal(size=(60, 3)), ["f0", "f1", "f2"], age=rng.uniform(20, 70, 60))
    results = run_stages(cohort, {"norms": STAGES["norms"]})[1]
    results["norms"].notes += [ON_FEATURE, ON_PERSON, "A plain note."]
    with store_of(tmp_path_factory.mktemp("warned") / "s.duckdb", cohort, results) as opened:
        yield opened


def test_a_warning_is_found_by_what_it_concerns(store):
    assert [note.code for note in warnings_on(store, ["f0", "f1"])] == ["other_units"]
    assert [note.code for note in warnings_on(store, people=["p0003"])] == ["ids_alike"]
    assert warnings_on(store, ["f0"], ["p0004"]) == warnings_on(store) == []


@pytest.mark.parametrize(("page", "key"), [("lifespan", "feature"), ("explore", "y")])
def test_it_reaches_a_page_that_shows_its_feature(store, page, key):
    assert ON_FEATURE in render(store, page, **{key: "f1"}).text
    assert ON_PERSON not in render(store, page, **{key: "f1"}).text


def test_it_reaches_the_page_of_its_person_alone(store):
    assert ON_PERSON in render(store, "subject", subject="p0003").text
    assert ON_PERSON not in render(store, "subject", subject="p0004").text


def test_a_report_on_others_does_not_know_whom_it_concerns(store):
    partly = PartlyNamedStore(store, ["p0004"])
    assert partly.table("note_people").empty
    partly.close()


def test_a_note_survives_the_way_to_another_process():
    assert vars(pickle.loads(pickle.dumps(ON_FEATURE))) == vars(ON_FEATURE)


def test_a_warning_names_people_as_the_store_spells_them():
    features = pd.DataFrame({"subject": ["PT-740", "PT-741", "PT-742"], "alpha_power_O1": [1.5, 2.5, 3.5]})
    people = pd.DataFrame({"subject": ["PT-740", "pt-741", "pt-741", "PT-742"], "score": [1, 2, 3, 4]})
    notes = map(as_note, take_inventory([features], [people], Settings()).notes)
    [note] = (note for note in notes if note.code == "contradicting_rows")
    assert note.people == ("PT-741",) and "pt-741" not in note
