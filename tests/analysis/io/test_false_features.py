import numpy as np
import pandas as pd

from tests.tables import measured, people, take, values

RNG = np.random.default_rng(3)
ROWS = measured(people(40).sample(frac=1, random_state=0, ignore_index=True), *(f"m{n}x" for n in range(8)))
AGE, DAYS = ROWS["age"], RNG.integers(0, 900, 40)
ROWS["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D")
# Names that say nothing, so that only the values can tell.
FALSE = {
    "later": AGE + RNG.uniform(0, 2, 40),
    "months": (AGE * 12).round(),
    "logarithm": np.log(AGE),
    "standard": (AGE - 45) / 14,
    "coded": AGE.mask(ROWS.index == 7, -999),
    "cohort": (2021 - AGE).round(),
    "elapsed": DAYS,
    "own": ROWS["id"].str[1:].astype(int) + 500,
    "counter": np.arange(40) + 1,
    "ref": RNG.integers(10**6, 10**7, 40),
    "when": 20200100 + RNG.integers(1, 4, 40),
    "stamp": RNG.uniform(1.6e9, 1.7e9, 40),
}
TRUE = {
    "matures": 0.05 * AGE + RNG.normal(0, 0.2, 40),
    "spindles": RNG.integers(0, 400, 40),
    "power_O1": RNG.integers(10**4, 10**5, 40),
    "theta_Fz_age_corrected": RNG.normal(size=40),
}


def test_columns_that_repeat_age_id_or_date_are_no_features():
    by_name = {name: RNG.normal(size=40) for name in ("mrn", "birth_date_num", "AgeAtOnset")}
    inventory = take(ROWS.assign(**FALSE, **TRUE, **by_name))
    assert list(values(inventory))[8:] == list(TRUE)
    assert "later repeats the age" in "".join(inventory.notes)


def test_the_age_may_come_from_a_participants_table():
    inventory = take(ROWS.drop(columns="age").assign(years=AGE), participants=[ROWS[["id", "age"]]])
    assert "years" not in values(inventory)


def test_a_setting_overrules_name_and_values():
    table = ROWS.assign(ref=FALSE["ref"], rid=TRUE["matures"])
    assert list(values(take(table, settings='[columns]\nfeatures = ["REF", "rid"]')))[8:] == ["ref", "rid"]


def test_noise_is_never_taken_for_them_in_a_small_cohort():
    for count in (3, 6, 13):
        noise = pd.DataFrame(np.random.default_rng(count).normal(45, 14, (count, 1500))).add_prefix("m_")
        assert values(take(people(count).join(noise))).shape == (count, 1500)
