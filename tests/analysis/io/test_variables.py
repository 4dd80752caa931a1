import json

import numpy as np

from tests.tables import measured, people, take, variable

ROWS = people(12)
FEATURES = measured(ROWS[["id"]], "x")
KEPT = {
    "MMSE": [28, 30, 21, 25, 29, 27, 30, 18, 22, 26, 24, 30],
    "BDI": ["refused", 3, 12, 40, 7, 9, 22, 0, 5, 17, 31, 2],
    "hand": ["left", "right", "Right"] * 4,
    "APOE4": ["e4+", "e4-"] * 6,
    "birth_weight": np.linspace(4000, 2500, 12)[np.random.default_rng(0).permutation(12)],
}
LEFT_OUT = {
    "mrn": [4, 9] * 6,
    "Surname": ["Aa", "Bb"] * 6,
    "who": [f"Name {letter}" for letter in "abcdefghijkl"],
    "comments": ["slept badly", None] * 6,
    "seen": ["2021-03-04", "2021-03-05"] * 6,
    "ref": np.random.default_rng(0).integers(10**6, 10**7, 12),
    "doctor": ["Aa", "Bb"] * 6,
    "years": ROWS["age"] + 0.1,
}


def test_numbers_and_categories_are_kept_and_the_rest_stays_out_with_one_note():
    inventory = take(FEATURES, participants=[ROWS.assign(**KEPT, **LEFT_OUT)])
    kinds = inventory.variables["variables"].set_index("variable")["kind"]
    assert kinds.to_dict() == dict(zip(KEPT, ["number", "number", "category", "category", "number"], strict=True))
    assert variable(inventory, "MMSE") == KEPT["MMSE"]
    assert variable(inventory, "BDI") == KEPT["BDI"][1:]
    assert len(set(variable(inventory, "hand"))) == 2
    left_out, unread = inventory.notes
    assert all(f"{name} (" in left_out for name in LEFT_OUT)
    assert '"refused" in BDI' in unread


def test_a_feature_table_gives_its_categories_and_its_named_numbers():
    table = FEATURES.assign(hand=KEPT["hand"], MMSE=KEPT["MMSE"], doctor=LEFT_OUT["doctor"])
    inventory = take(table, settings='[columns]\nvariables = ["mmse", "doctor"]')
    assert list(inventory.table_features["feature"]) == ["x"]
    assert list(inventory.variables["variables"]["variable"]) == ["hand", "MMSE", "doctor"]


def test_bids_levels_make_numbers_categories(tmp_path):
    ROWS.assign(stage=[2, 1, 3] * 4, cap=[1, 2] * 6, dose=KEPT["MMSE"]).to_csv(
        tmp_path / "p.tsv", sep="\t", index=False
    )
    key = {
        "stage": {"Levels": {"1": "mild", "2": "moderate", "3": "grave"}},
        "cap": {"Levels": {"1": "wet", "2": "dry"}},
        "dose": {"Description": "Daily dose", "Units": "mg"},
    }
    (tmp_path / "p.json").write_text(json.dumps(key))
    inventory = take(FEATURES, participants=[tmp_path / "p.tsv"], settings='[harmonization]\ncovariates = ["cap"]')
    assert variable(inventory, "stage")[:3] == ["moderate", "mild", "grave"]
    assert variable(inventory, "cap")[:2] == ["wet", "dry"]
    assert inventory.variables["variables"].iloc[2].tolist() == ["dose", "number", "Daily dose", "mg"]
