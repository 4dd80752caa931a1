import pytest

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import InputError
from eegcohort.io.recordings import find_recordings
from eegcohort.pipeline.check import preview
from eegcohort.settings.study import Settings
from tests.eeg_files import folder_of, noise, read, refusal_of, write


def files(folder, **settings):
    return [found.file for found in find_recordings(folder, Settings(**settings)).recordings]


def previewed(path):
    return preview(find_recordings(path, Settings()).recordings[0].source, Settings())


def test_a_folder_gives_the_chosen_condition_and_lists_the_rest(tmp_path):
    used = ["EC/p3.edf", "p1_EC.edf", "p2.edf", "p10_rest.edf"]
    passed = ["Eyes Open/p3.edf", "all.zip", "p1_EO.edf", "p1_oddball.edf", "p4.eeg", "p5.trc"]
    folder_of(tmp_path, *used, *passed, "._p1.edf", "__MACOSX/p1.edf", "notes.docx")
    (tmp_path / "loop").symlink_to(tmp_path)
    assert files(tmp_path, cohort={"condition": "eyes-closed"}) == used
    assert [
        file for file, _ in find_recordings(tmp_path, Settings(cohort={"condition": "eyes-closed"})).passed_over
    ] == passed
    assert files(tmp_path, cohort={"condition": "eyes-open"}) == ["Eyes Open/p3.edf", "p1_EO.edf", *used[2:]]
    assert files(tmp_path / "Eyes Open", cohort={"condition": "eyes-closed"}) == []


def test_two_unlabelled_files_of_one_visit_draw_a_warning_and_the_setting_chooses(tmp_path):
    folder_of(tmp_path, "sub1_R01.edf", "sub1_R02.edf")
    assert "one person, visit and condition (sub1_R01, sub1_R02)" in find_recordings(tmp_path, Settings()).notes[0]
    assert files(tmp_path, recordings={"tasks": ["R02"]}) == ["sub1_R02.edf"]


def test_a_file_of_unknown_condition_is_used_whole_with_a_note(tmp_path):
    assert "counts as eyes closed" in read(write(tmp_path / "p1.edf")).notes[0]
    assert read(write(tmp_path / "p1_EC.edf")).notes == ()


def test_names_are_unique_within_an_input(tmp_path):
    found = find_recordings(folder_of(tmp_path, "a/p1.edf", "b/p1.edf", "b/p1.bdf", "b/p2.edf"), Settings())
    assert [file.name for file in found.recordings] == ["a_p1", "b/p1.bdf", "b/p1.edf", "p2"]


def test_a_file_of_no_known_kind_is_an_error_that_lists_the_kinds(tmp_path):
    with pytest.raises(InputError, match=r"notes\.docx.*\.edf"):
        find_recordings(folder_of(tmp_path, "notes.docx") / "notes.docx", Settings())


def test_a_preview_shows_channels_and_time(tmp_path):
    seen = previewed(
        write(tmp_path / "a.edf", labels=[*(f"EEG {n}-LE" for n in TEN_TWENTY), "EKG"], events=[(4, 0, "EC")])
    )
    assert (seen.channels["EEG Cz-LE"], seen.set_aside, seen.seconds) == ("Cz", {"EKG": "heart channel"}, 25)


def test_a_preview_foresees_what_cleaning_will_refuse(tmp_path):
    assert refusal_of(previewed, write(tmp_path / "a.edf", noise(seconds=8))).kind == "too short"
    assert refusal_of(previewed, write(tmp_path / "b.edf", labels=TEN_TWENTY[:3])).kind == "too few channels"


@pytest.mark.parametrize(
    ("used", "passed"),
    [
        (["HV01.edf", "HV_02.edf", "PD01.edf", "study2_HV03.edf"], []),
        (["HV/01.edf", "PD/01.edf"], []),
        (["P299.edf", "P300.edf"], []),
        (["p01_rest.edf"], ["p01_HV.edf", "p01_P300.edf"]),
    ],
)
def test_an_id_that_looks_like_a_task_is_told_from_the_task(tmp_path, used, passed):
    assert sorted(files(folder_of(tmp_path, *used, *passed))) == used
