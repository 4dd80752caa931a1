import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegcohort.core.catalog import TEN_TWENTY, THIRTY_TWO, standard_directions
from eegcohort.io.channels import name_channels, standard_name, standard_names

EGI = [f"E{number}" for number in range(1, 129)]


def biosemi(size):
    return [f"{'ABCDEFGH'[number // 32]}{number % 32 + 1}" for number in range(size)]


@pytest.mark.parametrize(
    ("label", "name"),
    [
        *(
            (label, "Fp1")
            for label in ("EEG Fp1-REF", "Fp1-LE", "FP1", "fp1_ref", "EEG FP1-A1A2", "Fp1:M1", "Fp1 (A1)")
        ),
        *{"Fc5.": "FC5", "Cz..": "Cz", "T3": "T7", "EEG T6-Ref": "P8", "AFZ": "AFz", "fcc3H": "FCC3h"}.items(),
        *(
            (label, None)
            for label in ("ECG", "EEG A2-A1", "M1", "Fp1-F7", "Status", "O1_alpha", "01", "E22", "", "EEG")
        ),
    ],
)
def test_one_label_gets_its_modern_name(label, name):
    assert standard_name(label) == name


@given(
    st.sampled_from(THIRTY_TWO),
    st.sampled_from(["", "EEG ", "EEG_", "eeg-", " "]),
    st.sampled_from(["", ".", "..", "-REF", "-LE", " - Avg", "-A2", "_ref", "\0\0", "  "]),
    st.sampled_from([str.upper, str.lower, str.title, str]),
)
def test_no_decoration_changes_a_name(name, before, after, case):
    assert standard_name(case(before + name + after)) == name


LABELS = st.text(max_size=100) | st.text("EFCPTOAMfpz0123 .-_", max_size=8) | st.sampled_from([*THIRTY_TWO, "T3"])


@given(st.lists(LABELS, max_size=30), st.sampled_from([[], EGI, biosemi(128)]), st.sampled_from([None, "egi-64"]))
def test_any_labels_get_distinct_standard_names_or_none(labels, cap, stated):
    naming = name_channels(labels + cap, stated)
    assert len(set(naming.names.values())) == len(naming.names)
    assert set(naming.names.values()) <= set(standard_directions()) - {"T3", "T4", "T5", "T6", "A1", "A2"}
    assert not set(naming.names) & set(naming.set_aside)
    assert all(standard_name(name) == name for name in naming.names.values())


def test_a_shared_scalp_reference_is_not_a_bipolar_montage():
    others = [name for name in TEN_TWENTY if name != "Cz"]
    assert list(standard_names([f"{name}-Cz" for name in others]).values()) == others


def test_the_first_of_two_labels_for_one_place_is_kept():
    assert standard_names(["T3", "T7", "EEG F1-Ref-0", "EEG F1-Ref-1"]) == {"T3": "T7", "EEG F1-Ref-0": "F1"}


@pytest.mark.parametrize("labels", [EGI, EGI[:124], [label for label in EGI if label not in EGI[47:49]]])
def test_an_egi_net_is_known_by_most_of_its_sensors(labels):
    names = standard_names([*labels, "E129"])
    assert [names[label] for label in ("E22", "E11", "E36", "E62", "E83", "E129")] == [
        "Fp1",
        "Fz",
        "C3",
        "Pz",
        "O2",
        "Cz",
    ]
    assert set(TEN_TWENTY) <= set(names.values())


def test_a_few_numbered_electrodes_are_no_net():
    assert standard_names(EGI[:19]) == {}


def test_c3_of_a_dense_biosemi_cap_is_not_the_c3_of_ten_twenty():
    names = standard_names(biosemi(128))
    assert [names.get(label) for label in ("A1", "D19", "B22", "C21", "C3")] == ["Cz", "C3", "C4", "Fz", None]
    assert standard_names(biosemi(64))["B16"] == "Cz"


def test_a_stated_cap_leaves_other_sites_files_alone():
    assert name_channels([f"Ch{n}" for n in range(1, 65)], "biosemi-64").names["Ch48"] == "Cz"
    assert name_channels([*TEN_TWENTY, "A1", "A2"], "biosemi-128").names == {name: name for name in TEN_TWENTY}
    assert name_channels(biosemi(256), "egi-128").cap == "biosemi-256"
