import numpy as np
import pandas as pd
import pytest

from eegcohort.core.errors import InputError
from eegcohort.core.notes import as_note
from tests.tables import measured, people, take, values, variable

NAMES = [f"{band}_{channel}" for band in ("theta", "alpha") for channel in ("Fz", "Cz", "O1")]
WIDE = measured(people(12), *NAMES)
LONG = WIDE.melt(["id", "age", "sex"], var_name="name", value_name="power")
LONG[["band", "channel"]] = LONG.pop("name").str.split("_", expand=True)
REGIONS = {"Fz": "front", "Cz": "front", "O1": "back"}

LAYOUTS = {
    "plain": LONG,
    "channel first": LONG[["channel", "power", "id", "band", "sex", "age"]],
    "shuffled": LONG.sample(frac=1, random_state=0),
    "other names": LONG.rename(columns={"band": "Takt", "channel": "Ort", "power": "µV²"}),
    "site is the electrode": LONG.rename(columns={"channel": "site", "band": "wave"}),
    "frequency is the band": LONG.rename(columns={"band": "frequency"}),
    "one naming column": LONG.assign(feature=LONG["band"] + "_" + LONG["channel"]).drop(columns=["band", "channel"]),
    "names beside their parts": LONG.assign(feature=LONG["band"] + "_" + LONG["channel"]),
    "descriptions": LONG.assign(
        region=LONG["channel"].map(REGIONS), low=LONG["band"].map({"theta": 4, "alpha": 8}), unit="uV2", n=range(72)
    ),
    "an error beside the value": measured(LONG.rename(columns={"power": "value"}), "se"),
    "age and site on the first row only": LONG.assign(
        age=LONG["age"].mask(LONG["id"].duplicated()), site=np.where(LONG["id"].duplicated(), None, "A")
    ),
    "melted whole": WIDE.melt(["id", "sex"]),
    "a column a band": LONG.pivot(index=["id", "age", "sex", "channel"], columns="band", values="power").reset_index(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_long_table_reads_as_its_wide_twin(layout):
    inventory = take(LAYOUTS[layout])
    pd.testing.assert_frame_equal(values(inventory), WIDE.set_index("id")[NAMES], check_like=True, check_names=False)
    assert sorted(inventory.recordings["age"]) == sorted(WIDE["age"])
    assert set(inventory.table_features["channel"]) == {"Fz", "Cz", "O1"}


def test_one_person_gets_the_names_that_a_cohort_gets():
    assert list(values(take(LONG[LONG["id"] == "p003"]))) == NAMES


def test_numbered_components_name_features_and_whole_values_do_not():
    rows = people(12).merge(pd.DataFrame({"ic_id": [1, 2, 3]}), how="cross")
    rows["count"] = np.random.default_rng(0).integers(0, 4, len(rows))
    read = values(take(rows))
    assert list(read) == ["count_ic1", "count_ic2", "count_ic3"]
    assert read.to_numpy().ravel().tolist() == list(rows["count"])


def test_a_peak_a_band_is_no_spectrum():
    assert "frequency_alpha_O1" in values(take(measured(LONG, "frequency")))


def test_visits_conditions_and_scores_keep_their_meaning():
    visits = [LONG.assign(visit=visit, eyes=eyes, mmse=20 + visit) for visit in (1, 2) for eyes in ("EC", "EO")]
    inventory = take(pd.concat(visits, ignore_index=True))
    assert list(values(inventory)) == NAMES
    assert [own.recordings["status"].tolist() for own in inventory.both()] == [["included"] * 24] * 2
    assert set(variable(inventory, "mmse")) == {21, 22}


def test_a_total_is_left_out_and_a_misspelt_band_is_named():
    table = pd.concat([LONG, pd.DataFrame({"id": ["Total"], "power": [99.0]})], ignore_index=True)
    table.loc[0, "band"] = "theta."
    inventory = take(table)
    assert inventory.recordings["reason_kind"].dropna().tolist() == ["summary row"]
    assert '"theta." and "theta" are nearly the same' in "".join(inventory.notes)


def test_a_repeated_row_is_never_averaged():
    inventory = take(pd.concat([LONG, LONG[:1].assign(power=99.0)], ignore_index=True))
    assert values(inventory).iloc[0, 0] == WIDE["theta_Fz"][0]
    assert any(as_note(note).code == "repeated_rows" and "theta_Fz in row 73" in note for note in inventory.notes)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG.drop(columns="channel"), "48 of 72 rows repeat a feature"),
        (LONG.drop(columns=["band", "channel"]), "60 of its 72 rows would be dropped"),
        (measured(people(5).merge(pd.DataFrame({"epoch": range(4)}), how="cross"), "x"), "differ in epoch"),
        (measured(people(5).merge(pd.DataFrame({"phase": list("abc")}), how="cross"), "x", "y", "z"), "in phase"),
    ],
)
def test_dropping_most_rows_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        take(table)
