import numpy as np
import pandas as pd
import pytest

from eegcohort.core.notes import as_note
from eegcohort.pipeline.same_people import find_same_people
from tests.designs import FEATURES, opened, people
from tests.studies import write
from tests.tables import take

MORE = [f"{name.replace('exponent', 'alpha_peak').replace('offset', 'higuchi')}" for name in FEATURES]


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    return people(rng, control=60).join(pd.DataFrame(rng.normal(10, 1, (60, len(MORE))), columns=MORE))


def same_people(rows, tmp_path):
    write(rows, tmp_path / "features.csv")
    inventory = take(tmp_path / "features.csv")
    found = find_same_people(inventory)
    families = found.families.set_axis(inventory.recordings["subject_id"]).dropna()
    return families.to_dict(), found.copies, [as_note(note).code for note in found.notes]


def test_unrelated_people_are_left_alone(rows, tmp_path):
    assert same_people(rows, tmp_path) == ({}, {}, [])


def test_a_row_under_a_second_id_is_left_out(rows, tmp_path):
    with opened(tmp_path, pd.concat([rows, rows[:5].assign(participant_id=list("vwxyz"))])) as study:
        left_out = study.recordings.query("status == 'excluded'")
    assert left_out["subject_id"].tolist() == list("vwxyz")
    assert "those of p000" in left_out["reason"].iloc[0]


def test_a_rounded_copy_joins_its_original(rows, tmp_path):
    copy = rows[:1].round(1).assign(participant_id="x")
    assert same_people(pd.concat([rows, copy]), tmp_path) == ({"p000": "p000", "x": "p000"}, {}, ["near_copies"])


def test_ids_that_end_in_visits_and_relatives_form_families(rows, tmp_path):
    rows.loc[:3, "participant_id"] = ["a1_V1", "a1_V2", "a2pre", "a2post"]
    rows["Family ID"] = ["f1", *[None] * 8, "f1", "f2", *[None] * 49]
    families, _, codes = same_people(rows, tmp_path)
    assert families == {"a1_V1": "a1_V1", "a1_V2": "a1_V1", "p009": "a1_V1", "a2pre": "a2post", "a2post": "a2post"}
    assert codes == ["visits_in_ids"]


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["five-sites", "lifespan-networks"])
def test_real_cohorts_lose_only_the_rows_that_pandas_calls_duplicates(shared, name):
    table = pd.read_csv(path := shared / f"data/{name}/features.csv", index_col=0)
    found = find_same_people(take(path))
    assert (found.families.count(), list(found.copies)) == (0, table.index[table.duplicated()].tolist())


def test_an_ending_that_numbers_the_people_makes_no_family(rows, tmp_path):
    ids = [f"G{number % 2}_V{number // 2:02d}" for number in range(len(rows))]
    assert same_people(rows.assign(participant_id=ids, sex="F", age=30), tmp_path) == ({}, {}, [])


@pytest.mark.parametrize("endings", [("_1", "_2"), ("_week0", "_week8"), ("a", "b")])
def test_any_ending_is_a_visit_where_age_and_sex_bear_it_out(rows, tmp_path, endings):
    rows = rows.assign(participant_id=[f"p{number // 2}{endings[number % 2]}" for number in range(len(rows))])
    assert same_people(rows, tmp_path) == ({}, {}, [])
    twice = rows.assign(age=rows["age"][::2].repeat(2).to_numpy())
    families, _, codes = same_people(twice, tmp_path)
    assert (len(set(families.values())), codes) == (30, ["visits_in_ids"])


@pytest.mark.parametrize("code", [0, -999, "none", "unknown"])
def test_a_code_for_no_family_is_no_family(rows, tmp_path, code):
    families, *_ = same_people(rows.assign(family_id=[7, 7] + [code] * 58), tmp_path)
    assert len(families) == 2
