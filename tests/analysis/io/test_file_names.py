import pytest

from eegcohort.core.errors import SettingsError
from eegcohort.core.notes import as_note
from eegcohort.io.conditions import named_states
from eegcohort.io.inventory import take_inventory
from eegcohort.io.names import name_table, propose_pattern, read_names
from eegcohort.settings.file import load_settings
from eegcohort.settings.inputs import RecordingSettings
from tests.eeg_files import folder_of


def identify(*stems, **settings):
    names, notes = read_names([f"{stem}.edf" for stem in stems], RecordingSettings(**settings))
    return [(name.fields["subject"], name.fields.get("session")) for name in names.values()], notes


def codes(notes):
    return [note.code for note in map(as_note, notes) if note.level == "warning"]


@pytest.mark.parametrize(
    ("file", "subject", "session"),
    [
        ("Subject00_1", "Subject00", None),
        ("S001R02", "S001R02", None),
        ("ctl_01_EC", "ctl_01", None),
        ("site1_003", "site1_003", None),
        ("site01_3", "site01_3", None),
        ("oslo_sub12_rest", "oslo_sub12", None),
        ("site1_T01", "site1_T01", None),
        ("EC01_eyes_closed", "EC01", None),
        ("H S12 EC", "H S12", None),
        ("007_visit2_rest_raw", "007", "visit2"),
        ("p07_ses-02_run-1", "p07", "02"),
        ("A12_t2", "A12_t2", None),
        ("A12_post", "A12", "post"),
        ("A12_2021-03-04", "A12", "2021-03-04"),
        ("baseline/p07", "p07", "baseline"),
        ("p07/session 2/rest", "p07", "session 2"),
        ("eyes closed/p07/eeg", "p07", None),
        ("sub-03/eeg/block_17", "sub-03", None),
        ("2021/anna", "2021_anna", None),
        ("rest", "rest", None),
    ],
)
def test_only_usual_words_give_a_visit(file, subject, session):
    assert identify(file) == ([(subject, session)], [])


def test_one_id_in_two_folders_is_two_people_unless_the_folders_are_visits():
    people, notes = identify("oslo/001", "bergen/001", "pre/002", "post/002")
    assert people == [("oslo_001", None), ("bergen_001", None), ("002", "pre"), ("002", "post")]
    assert codes(notes) == ["people_guessed"]


def test_files_without_numbers_in_one_numbered_folder_are_different_people():
    assert len(set(identify("site1/anna", "site1/bert")[0])) == 2


def test_the_words_of_the_tasks_are_no_part_of_an_id():
    assert identify("S001R01", "S001R02", tasks=["R02"], other_tasks=["R01"]) == ([("S001", None)] * 2, [])


@pytest.mark.parametrize(
    ("form", "others", "pattern"),
    [
        ("s{}_s{}", "1234", "{subject}_{session}"),
        ("p{}_{}", ["drug", "placebo"], "{subject}_{session}"),
        ("p{}{}", "ab", "{subject}{session}"),
        ("t{1}/p{0}", "12", "{session}/{subject}"),
        ("S{}R0{}", "12", "{subject}R{run}"),
    ],
)
def test_names_that_may_be_visits_draw_a_warning_whose_pattern_settles_it(form, others, pattern):
    stems = [form.format(person, other) for person in range(1, 16) for other in others]
    people, [note] = identify(*stems)
    assert len(set(people)) == len(stems) and codes([note]) and f'pattern = "{pattern}"' in note
    people, notes = identify(*stems, pattern=pattern)
    assert (len({person for person, _ in people}), notes) == (15, [])


def test_a_start_that_all_names_share_draws_no_warning():
    assert not identify(*(f"study2_{group}{n:02}" for n in range(9) for group in "CP"))[1]


@pytest.mark.parametrize(
    ("pattern", "file", "fields"),
    [
        ("{subject}_{condition}", "a/s01_eyes_closed.edf", ["s01", "eyes_closed"]),
        ("{subject}{condition}", "HS11EC.edf", ["HS11", "EC"]),
        ("{subject}_{session}", "lab_1_pre.fif.gz", ["lab_1", "pre"]),
        ("{group}\\{subject}_*.EDF", "x/ill/anna_b_2.edf", ["ill", "anna"]),
        ("({subject})+{device}", "(7)+new.set", ["7", "new"]),
    ],
)
def test_a_pattern_divides_a_name(pattern, file, fields):
    assert name_table([file], RecordingSettings(pattern=pattern)).iloc[0].tolist() == [file, *fields]


def test_a_pattern_with_codes_gives_groups_conditions_and_variables(tmp_path):
    names = [
        f"{cap}/{group}S{n}_{state}.edf" for cap, n in (("wet", 1), ("dry", 2)) for group in "HD" for state in "123"
    ]
    given = {"group": {"H": "healthy", "D": "ill"}, "condition": {"1": "eyes closed", "2": "open"}}
    settings = load_settings({"recordings": {"pattern": "{cap}/{group}S{subject}_{condition}", "codes": given}})
    inventory = take_inventory([folder_of(tmp_path, *names, "stray.edf")], [], settings)
    for own, state in zip(inventory.both(), "12", strict=True):
        rows = own.recordings.set_index("subject_id")
        assert rows["subject_group"].to_dict() == {"HS1": "healthy", "HS2": "healthy", "DS1": "ill", "DS2": "ill"}
        assert rows["source"].str.endswith(f"_{state}.edf").all()
    assert list(inventory.variables["variables"]["variable"]) == ["cap"]
    assert sum("recordings.codes" in reason for _, reason in inventory.passed_over) == 4
    assert codes(inventory.notes) == ["pattern_unfit"] and "stray" not in "".join(inventory.notes)


@pytest.mark.parametrize(
    "given",
    [{"pattern": "{group}"}, {"pattern": "{subject}{subject}"}, {"pattern": "{subject}_{a"}, {"codes": {"group": {}}}],
)
def test_a_pattern_that_cannot_work_is_refused(given):
    with pytest.raises(SettingsError, match="pattern"):
        load_settings({"recordings": given})


def test_the_proposal_finds_groups_sites_and_conditions():
    files = [
        f"site{s}/{g}_{n:02}_{c}.edf" for s in "12" for g in ("ctl", "pat") for n in range(5) for c in ("EC", "EO")
    ]
    assert propose_pattern([*files, "odd.edf"]) == "{site}/{group}_{subject}_{condition}"
    assert propose_pattern(["one.edf"]) is propose_pattern([]) is None


@pytest.mark.parametrize("name", ["s01_open_label", "OpenLabel_01", "closed-loop_3", "OpenBCI-RAW", "p1_open_field"])
def test_open_or_closed_before_another_word_is_not_of_the_eyes(name):
    assert not named_states(name)


def test_a_lone_open_is_a_warning_unless_closed_stands_beside_it(tmp_path):
    assert codes(take_inventory([folder_of(tmp_path, "p1_open.edf")], [], load_settings()).notes) == [
        "condition_guessed"
    ]
    inventory = take_inventory([folder_of(tmp_path, "closed_p1.edf")], [], load_settings())
    assert [list(own.recordings["subject_id"]) for own in inventory.both()] == [["p1"], ["p1"]]
    assert not inventory.notes


@pytest.mark.parametrize("form", ["part{:02}_EC.edf", "controls/Part_{}.edf", "study2/EC_part{}.edf"])
def test_part_without_an_id_before_it_is_a_participant(tmp_path, form):
    folder = folder_of(tmp_path, *map(form.format, range(1, 4)))
    assert take_inventory([folder], [], load_settings()).recordings["subject_id"].nunique() == 3


@pytest.mark.parametrize("stem", ["p07_part2", "p07/part2"])
def test_part_after_an_id_is_a_run(stem):
    assert name_table([f"{stem}.edf"], RecordingSettings()).iloc[0].tolist()[1:] == ["p07", "2"]


def test_many_visits_of_many_people_draw_the_warning_too():
    assert codes(identify(*(f"s{a}_s{b}" for a in range(15) for b in range(10)))[1]) == ["people_guessed"]


def test_an_id_that_a_path_gives_twice_is_proposed_once():
    assert propose_pattern([f"S{n}/S{n}R{run}.edf" for n in range(5) for run in (1, 2)]) == "{subject}/*R{run}"


def test_openbcis_own_names_draw_no_warning_on_the_eyes(tmp_path):
    assert not take_inventory([folder_of(tmp_path, "OpenBCI-RAW-1.edf")], [], load_settings()).notes


def test_numbered_folders_within_each_persons_draw_the_warning():
    assert codes(identify(*(f"p{a}/t{b}/EC" for a in range(20) for b in (1, 2)))[1]) == ["people_guessed"]
