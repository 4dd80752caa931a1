import pytest

from eegcohort.simulate.truth import FAULTS, planted_recordings
from eegcohort.store.reader import Store


@pytest.fixture(scope="module")
def found(demo_store):
    """What the build made of each recording, beside what was planted in it."""
    with Store(demo_store) as store:
        electrodes = store.table("recording_channels").explode(["channels", "states"])
        bad = electrodes[~electrodes["states"].isin(["good", "estimated"])].groupby("recording_id")["channels"]
        blinks = store.table("quality", step="filtered", metric="blinks").set_index("recording_id")["value"]
        rows = planted_recordings()[["recording_id", "fault", "bad_channel"]].merge(store.table("recordings"))
        rows = rows.merge(store.table("verdicts"), how="left").set_index("recording_id")
    return rows.assign(bad=bad.agg(" ".join), blinks=blinks).fillna({"bad": ""})


def test_planted_bad_channels_are_named_and_their_recordings_kept(found):
    planted = found[found["bad_channel"] != ""]
    assert len(planted) == FAULTS["flat channel"] + FAULTS["noisy channel"]
    assert planted["bad"].tolist() == planted["bad_channel"].tolist()
    assert set(planted["status"]) == {"included"}


def test_planted_blinks_are_counted(found):
    assert found.loc[found["fault"] == "blinks", "blinks"].between(18, 30).all()  # one every 2.5 s is planted
    assert found.loc[found["fault"] == "", "blinks"].max() < 3


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        ("over-cleaned", "high PaLOSi"),
        ("movement", "Bad verdict"),
        ("blinks", "Bad verdict"),
        ("too short", "too short"),
    ],
)
def test_a_spoiled_recording_is_left_out_for_its_fault(found, fault, kind):
    assert found.loc[found["fault"] == fault, "reason_kind"].tolist() == [kind] * FAULTS[fault]


def test_over_cleaning_looks_good_by_amplitude(found):
    assert set(found.loc[found["fault"] == "over-cleaned", "verdict"]) == {"Good"}


def test_sound_recordings_are_left_alone(found):
    sound = found[found["fault"] == ""]
    assert (sound["status"] == "included").mean() > 0.99
    assert (sound["bad"] == "").mean() > 0.99
