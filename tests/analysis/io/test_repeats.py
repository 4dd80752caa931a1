import pandas as pd
import pytest

from eegcohort.core.errors import InputError
from tests.tables import measured, people, take, values

ROWS = people(20).assign(site=["A", "B"] * 10)


def changed(rows, row, **cells):
    rows = rows.copy()
    rows.loc[row, list(cells)] = list(cells.values())
    return rows


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"sex": {"F": "M", "M": "F"}[ROWS["sex"][2]]}, 'ID "p002" has the sex [FM] in DataFrame 1, row 3, but'),
        ({"age": 90}, "but 90 in DataFrame 2, row 3"),
        ({"site": "B"}, "has the site A in DataFrame 1, row 3, but B"),
    ],
)
def test_tables_that_contradict_each_other_are_not_joined(cells, message):
    with pytest.raises(InputError, match=message):
        take(measured(ROWS, "x"), measured(changed(ROWS, 2, **cells), "y"))


def test_a_rounded_age_is_the_same_visit():
    inventory = take(measured(ROWS, "x"), measured(ROWS.assign(age=ROWS["age"] // 1), "y"))
    assert values(inventory).dropna().shape == (20, 2)


def test_row_numbers_that_mean_other_people_are_refused(tmp_path):
    rows = ROWS[["age"]].assign(site="A")
    measured(rows, "x").to_csv(tmp_path / "f.csv")
    measured(rows.drop(5).reset_index(drop=True), "x", seed=2).to_csv(tmp_path / "g.csv")
    with pytest.raises(InputError, match="only numbers the rows"):
        take(tmp_path / "f.csv", tmp_path / "g.csv")
    with pytest.raises(InputError, match=r"g\.csv contradicts the input"):
        take(tmp_path / "f.csv", participants=[tmp_path / "g.csv"])


def test_the_same_features_at_a_later_age_are_a_visit_only_where_the_settings_say_so():
    tables = measured(ROWS, "x"), measured(ROWS.assign(age=ROWS["age"] + 3), "x", seed=2)
    with pytest.raises(InputError, match="session column"):
        take(*tables)
    inventory = take(*tables, settings='[columns]\nsession = "age"\nage = "age"')
    assert list(inventory.recordings.groupby("subject_id")["session"].nunique()) == [2] * 20


def test_one_slip_between_named_visits_costs_one_person():
    later = changed(ROWS.assign(date="2022-01-01", age=ROWS["age"] + 2), 4, age=99)
    rows = take(measured(pd.concat([ROWS.assign(date="2020-01-01"), later]), "x")).recordings
    assert list(rows.loc[rows["reason_kind"] == "contradicting rows", "subject_id"]) == ["p004", "p004"]
    assert (rows["status"] == "included").sum() == 38


def test_a_participants_table_of_other_people_is_refused():
    with pytest.raises(InputError, match="contradicts the input or an earlier table on the sex"):
        take(measured(ROWS, "x"), participants=[people(20, seed=5)])
