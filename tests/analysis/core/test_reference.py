import pandas as pd
import pytest

from eegcohort.core.errors import SettingsError
from eegcohort.core.notes import is_warning
from eegcohort.core.study_design import calibration_groups, check_reference_groups, mark_reference, reference_notes


def people(*groups):
    return pd.DataFrame({"subject_group": pd.Series(groups, dtype="str"), "subject_id": range(len(groups))})


def test_reference_groups_match_in_any_case_and_a_misspelt_one_is_refused():
    recordings = people("Control", "AD", None)
    assert mark_reference(recordings, ("control",))["in_reference"].tolist() == [True, False, False]
    assert mark_reference(recordings, ())["in_reference"].all()
    with pytest.raises(SettingsError, match=r'"controls".*AD, Control'):
        check_reference_groups(recordings, ("controls",))


def test_evident_controls_are_the_reference_and_lookalikes_are_not():
    evident = "control, Controls, HC, HCs, H.C., CTR, ctrl, CTL, CN, Healthy Group, healthy_control, HealthyControls"
    evident += ", age-matched controls, Cognitively normal, typically developing, Contrôle, Kontrolle, ＨＣ, control 2"
    others = "patient, C, non-healthy, unhealthy, disease control, poor control, uncontrolled, HCM, HC+, group 1, young"
    marked = mark_reference(people(*evident.split(", "), *others.split(", ")), None)
    assert marked.loc[marked["in_reference"], "subject_group"].tolist() == evident.split(", ")


@pytest.mark.parametrize(
    ("groups", "reference"),
    [("TD PIGD", "TD PIGD"), ("HC TD PIGD", "HC"), ("NC converters", "NC converters"), ("CON AD", "CON")],
)
def test_a_label_with_two_meanings_is_a_warning_that_names_the_setting(groups, reference):
    recordings = people(*groups.split())
    assert mark_reference(recordings, None).query("in_reference")["subject_group"].tolist() == reference.split()
    assert any(is_warning(note) and "reference_groups" in note for note in reference_notes(recordings, None))


@pytest.mark.parametrize(
    ("groups", "setting", "serious"),
    [
        (("HC", "PD"), None, [False]),
        (("HC", "PD", None), None, [False, True]),
        (("A", "B"), None, [True]),
        (("A", "B"), (), []),
        (("PD", "PD"), None, []),
        ((None, None), None, []),
    ],
)
def test_what_is_assumed_is_said_and_an_unclear_case_is_a_caution(groups, setting, serious):
    assert [is_warning(note) for note in reference_notes(people(*groups), setting)] == serious


@pytest.mark.parametrize(
    ("groups", "inherited", "calibrating"),
    [
        (("HC", "PD"), ("control",), [True, False]),
        (("HC", "PD"), (), [True, False]),
        (("a", "B"), ("A",), [True, False]),
        (("Patient", "Patient"), None, [False, False]),
        ((None, None), ("control",), [False, False]),
        ((None, None), None, [True, True]),
    ],
)
def test_who_calibrates_a_new_site(groups, inherited, calibrating):
    new = people(*groups)
    assert mark_reference(new, calibration_groups(new, inherited))["in_reference"].tolist() == calibrating
