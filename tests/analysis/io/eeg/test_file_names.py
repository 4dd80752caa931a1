import pytest

from eegcohort.io.eeg.files import identify


@pytest.mark.parametrize(
    ("file", "subject", "session"),
    [
        ("Subject00_1", "Subject00", None),
        ("S001R02", "S001", None),
        ("ctl_01_EC", "ctl_01", None),
        ("site1_003", "site1_003", None),
        ("site01_3", "site01_3", None),
        ("oslo_sub12_rest", "oslo_sub12", None),
        ("site_T01", "site_T01", None),
        ("EC01_eyes_closed", "EC01", None),
        ("H S12 EC", "H S12", None),
        ("007_visit2_rest_raw", "007", "visit2"),
        ("p07_ses-02_run-1", "p07", "02"),
        ("A12_t2", "A12", "t2"),
        ("A12_2021-03-04", "A12", "2021-03-04"),
        ("baseline/p07", "p07", "baseline"),
        ("p07/session 2/rest", "p07", "session 2"),
        ("eyes closed/p07/eeg", "p07", None),
        ("sub-03/eeg/block_17", "sub-03", None),
        ("2021/anna", "2021_anna", None),
        ("rest", "rest", None),
    ],
)
def test_a_name_gives_a_person_and_a_visit(file, subject, session):
    assert identify([file])[0] == [(subject, session)]


def test_one_id_in_two_folders_is_two_people_unless_the_folders_are_visits():
    identities, shared = identify(["oslo/001", "bergen/001", "pre/002", "post/002"])
    assert identities == [("oslo_001", None), ("bergen_001", None), ("002", "pre"), ("002", "post")]
    assert shared == ["001"]


def test_files_without_numbers_in_one_numbered_folder_are_different_people():
    assert len({who.person for who in identify(["site1/anna", "site1/bert"])[0]}) == 2
