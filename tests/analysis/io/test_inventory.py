import json

import numpy as np
import pandas as pd
import pytest

from eegcohort.core.errors import InputError, SettingsError
from eegcohort.io.inventory import take_inventory
from eegcohort.io.tables.columns import describe_columns
from eegcohort.io.tables.identities import match_ids
from eegcohort.settings.file import parse_settings
from eegcohort.settings.study import Settings


@pytest.fixture
def take(tmp_path):
    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text.replace("|", "\n"))
        return [tmp_path / name for name in files if not name.endswith(".json")]

    def take(inputs, participants=None, settings=""):
        inputs = {"f.csv": inputs} if isinstance(inputs, str) else inputs
        participants = {"p.csv": participants} if isinstance(participants, str) else participants or {}
        return take_inventory(write(inputs), write(participants), parse_settings(settings, "study.toml"))

    return take


def column(inventory, name):
    return inventory.recordings[name].astype(object).fillna("?").tolist()


def test_tables_join_by_person_in_any_spelling_and_report_the_rest(take):
    tables = {"p.csv": "ID,Age|1,20|SUB_002,30|9,40", "q.tsv": "subject\tsex\tscore|sub-1\tF\t5|sub-3\tM\t6"}
    inventory = take("participant_id,x|sub-01,1|sub-02,2|sub-03,3", tables)
    assert column(inventory, "subject_id") == ["sub-01", "sub-02", "sub-03"]
    assert column(inventory, "age") == [20, 30, "?"]
    assert column(inventory, "sex") == ["F", "?", "M"]
    np.testing.assert_array_equal(inventory.attributes["score"], [5, np.nan, 6])
    assert list(inventory.table_features["feature"]) == ["x"]
    assert "p.csv has no row for 1 person: sub-03." in inventory.notes
    assert "p.csv lists 1 person without a recording: 9." in inventory.notes


def test_spellings_that_could_be_two_people_do_not_match():
    assert match_ids(["01", "1", "1-1"], ["1", "11"]) == {"1": "1"}


def test_a_bare_number_matches_only_ids_that_differ_in_nothing_else():
    assert match_ids(["S040", "S002"], ["1", "2"]) == {"S002": "2"}
    assert match_ids(["ctl01", "pat01"], ["1"]) == match_ids(["S1_1", "S1_2"], ["1", "2"]) == {}


def test_a_table_by_visit_gives_each_visit_its_own_row(take):
    inventory = take("id,session,x|a,ses-1,1|a,ses-2,2|a,ses-3,3", "id,visit,age,sex|a,2,21,F|a,1,20,F")
    assert column(inventory, "age") == [20, 21, "?"]
    assert column(inventory, "sex") == ["F"] * 3
    assert column(inventory, "recording_id") == ["a_ses-1", "a_ses-2", "a_ses-3"]


def test_rows_that_disagree_give_no_value_and_a_note(take):
    inventory = take("id,x|a,1|b,2", "id,age,sex|a,20,F|a,50,F|b,30,M|b,30,M")
    assert column(inventory, "age") == ["?", 30]
    assert column(inventory, "sex") == ["F", "M"]
    assert "p.csv has duplicate rows for a, b." in inventory.notes
    assert any("rows of a disagree on age" in note for note in inventory.notes)


def test_the_input_outranks_a_table_that_contradicts_it(take):
    inventory = take("id,age,x|a,20,1|b,,2", "id,age|a,60|b,30")
    assert column(inventory, "age") == [20, 30]
    assert any("gives another age" in note for note in inventory.notes)


def test_one_listed_age_advances_with_the_dates(take):
    visits = "id,date,x|a,2020-01-01,1|a,2024-01-01,2"
    assert column(take(visits, "id,age|a,20"), "age") == [20, 24]
    assert column(take(visits, "id,age|a,20", "[cohort]\nadvance_age = false"), "age") == [20, 20]


def test_a_sidecar_explains_codes(take):
    key = {"sex": {"Levels": {"one": "female", "2": "male"}}, "group": {"Levels": {"C": "Healthy", "A": "Ill"}}}
    tables = {"p.tsv": "id\tsex\tgroup|a\t1\tC|b\t2\tA", "p.json": json.dumps(key)}
    inventory = take("id,x|a,1|b,2", tables)
    assert column(inventory, "sex") == ["F", "M"]
    assert column(inventory, "subject_group") == ["Healthy", "Ill"]
    assert column(take("id,x|a,1|b,2", tables, '[cohort]\nreference_groups = ["C"]'), "subject_group") == ["C", "A"]


def test_each_input_is_a_site_and_its_people_are_its_own(take):
    inventory = take(
        {"oslo/f.csv": "id,x,y|a,1,2|b,3,4", "lima/f.csv": "id,y,z|a,5,6"}, "id,site,age|a,lima,9|a,oslo,70"
    )
    assert column(inventory, "site") == ["oslo", "oslo", "lima"]
    assert column(inventory, "subject_id") == ["oslo/a", "b", "lima/a"]
    assert column(inventory, "age") == [70, "?", 9]
    np.testing.assert_array_equal(inventory.table_values, [[1, 2, np.nan], [3, 4, np.nan], [np.nan, 5, 6]])


def test_a_person_can_travel_between_sites(take):
    assert column(take("id,session,site,x|a,1,A,1|a,2,B,2"), "subject_id") == ["a", "a"]


def test_repeated_rows_are_reported_and_never_averaged(take):
    inventory = take("id,session,x|a,1,1|a,1,1|b,1,2|b,1,4|,1,5|c,1,|Mean,,3")
    assert column(inventory, "reason_kind") == ["?", "duplicate", "?", "duplicate", "no ID", "no values", "summary row"]
    assert "f.csv, row 4" in inventory.recordings["reason"][3]
    assert inventory.table_values[2, 0] == 2
    assert inventory.recordings["recording_id"].is_unique


def test_two_tables_of_one_visit_complete_each_other(take):
    inventory = take({"f.csv": "id,site,x|a,A,1", "g.csv": "id,site,y|a,A,2"})
    assert column(inventory, "status") == ["included", "excluded"]
    assert inventory.table_values[0].tolist() == [1, 2]


def test_eyes_open_rows_are_never_pooled_with_eyes_closed(take):
    table = "id,condition,x|a,EO,1|a,eyes closed,2"
    assert [own.table_values.tolist() for own in take(table).both()] == [[[2]], [[1]]]
    assert column(take(table, settings='[cohort]\ncondition = "eyes-closed"'), "status") == ["excluded", "included"]
    assert column(take(table), "recording_id") == ["a"]
    assert column(take(table, settings='[cohort]\ncondition = "eyes-open"'), "status") == ["included", "excluded"]


def test_settings_name_columns_and_keep_scores_out_of_the_features(take):
    settings = '[columns]\nparticipant = "code"\nsite = "lab"\nignore = ["mmse"]\n[attention]\nscores = ["rt"]'
    inventory = take("code,lab,MMSE,rt,x|a,3,28,400,1", settings=settings)
    assert (column(inventory, "subject_id"), column(inventory, "site")) == (["a"], ["3"])
    assert list(inventory.table_features["feature"]) == ["x"]
    assert inventory.attributes.to_dict("list") == {"rt": [400]}
    with pytest.raises(SettingsError, match='Did you mean "place"'):
        take("id,place,x|a,A,1", settings='[columns]\nsite = "plac"')


def test_a_missing_input_and_a_folder_of_tables_say_what_to_give(take, tmp_path):
    take("id,x|a,1")
    with pytest.raises(InputError, match="does not exist"):
        take_inventory([tmp_path / "nothing"], [], Settings())
    with pytest.raises(InputError, match="name the file itself"):
        take_inventory([tmp_path], [], Settings())


def test_a_spectra_table_becomes_one_grid_a_recording(take):
    rows = "a,T3,2,20|a,O1,1,1|a,T3,1,10|a,O1,2,2|b,O1,1,1|b,O1,1,7"
    inventory = take("subject,Channel,Frequency (Hz),Power|" + rows)
    spectra = inventory.sources["a"].read(Settings())
    assert spectra.channels == ("T7", "O1")
    assert spectra.power.tolist() == [[10, 20], [1, 2]]
    assert column(inventory, "reason_kind") == ["?", "duplicate rows"]


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("exponent-O1", ("exponent", None, "O1", None)),
        ("theta_P3", ("theta", "theta", "P3", None)),
        ("Alpha power (T5)", ("power", "alpha", "P7", None)),
        ("coh.high_beta.FP1.Fz", ("coh", "high_beta", "Fp1", "Fz")),
        ("theta_beta_ratio_Cz", ("theta_beta_ratio", None, "Cz", None)),
        ("alpha_peak_O1", ("alpha_peak", None, "O1", None)),
        ("power_total", ("power_total", None, None, None)),
        ("f3", ("f3", None, None, None)),
        ("global efficiency", ("global efficiency", None, None, None)),
    ],
)
def test_a_feature_name_gives_its_measure_band_and_channels(name, parts):
    row = describe_columns([name]).iloc[0]
    assert tuple(None if pd.isna(part) else part for part in row[["measure", "band", "channel", "channel_b"]]) == parts
    assert row["feature"] == name


def test_bounds_are_kept_only_where_the_values_respect_them(take):
    features = take("id,relative_power_alpha_O1,psi_alpha_O1_O2|a,45,0.5").table_features
    assert list(features["upper"]) == [np.inf, 1]


@pytest.mark.real_data
def test_every_person_of_a_real_table_is_kept(shared):
    path = shared / "data/lifespan-networks/features.csv"
    inventory, expected = take_inventory([path], [], Settings()), pd.read_csv(path)
    assert (inventory.recordings["status"] == "included").sum() == 1945
    assert inventory.recordings["sex"].isna().sum() == 136
    np.testing.assert_array_equal(inventory.table_values, expected.iloc[:, 4:])


TWO_SITES = {"oslo/f.csv": "id,x|1,1|2,2", "lima/f.csv": "id,x|1,3|2,4"}


@pytest.mark.parametrize(
    ("tables", "ages", "note"),
    [
        ({"p.csv": "id,site,age|1,oslo,20|2,oslo,30|2,lima,60"}, [20, 30, "?", 60], "no row for 1 person: lima/1"),
        ({"oslo/p.csv": "id,age|1,20|2,30", "lima/p.csv": "id,age|1,70|2,80"}, [20, 30, 70, 80], ""),
        ({"people_Lima.csv": "id,age|1,70|2,80"}, ["?"] * 4, "Give it a site column"),
        ({"p.csv": "id,age|1,20|2,30"}, ["?"] * 4, "does not say which site's person"),
    ],
)
def test_a_row_never_describes_a_namesake_at_another_site(take, tables, ages, note):
    inventory = take(TWO_SITES, tables)
    assert column(inventory, "subject_id") == ["oslo/1", "oslo/2", "lima/1", "lima/2"]
    assert column(inventory, "age") == ages
    assert note in "".join(inventory.notes)


def test_a_later_table_of_sites_can_make_two_inputs_one_person(take):
    inputs = {"f.csv": "id,session,x|a,1,1", "g.csv": "id,session,x|a,2,2"}
    inventory = take(inputs, {"p.csv": "id,age|a,20", "q.csv": "id,site|a,Oslo"})
    assert (column(inventory, "subject_id"), column(inventory, "age")) == (["a", "a"], [20, 20])


@pytest.fixture
def take_files(tmp_path):
    """The inventory of folders of empty recordings, which have names all the same."""

    def take(files, tables, inputs=("in",), pattern=None):
        for name, text in {**dict.fromkeys(files, ""), **tables}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text.replace("|", "\n"))
        return take_inventory(
            [tmp_path / name for name in inputs],
            [tmp_path / name for name in tables],
            Settings(recordings={"pattern": pattern}),
        )

    return take


@pytest.mark.parametrize(
    ("files", "pattern", "tables", "ages"),
    [
        (["x_AB12_2", "x_CD13_1"], "x_{subject}_*", ["id,age|AB12,20", "id,age|CD13,30"], [20, 30]),
        (["site1_001", "site1_002"], "site1_{subject}", ["id,age|1,20|2,30"], [20, 30]),
        (["x1_001", "x1_002"], None, ["id,age|1,20|2,30"], ["?", "?"]),
        (["a1", "a2"], None, ["id,age|a1.edf,20|a2.edf,30"], [20, 30]),
        (["lima/001", "oslo/001"], "{site}/{subject}", ["id,site,age|001,Oslo,20|001,Lima,30"], [30, 20]),
        (["lima/s1", "oslo/s1"], None, ["id,age|s1,20"], ["?", "?"]),
    ],
)
def test_files_matched_by_path_stay_different_people(take_files, files, pattern, tables, ages):
    tables = {f"p{n}.csv": text for n, text in enumerate(tables)}
    inventory = take_files([f"in/{file}.edf" for file in files], tables, pattern=pattern)
    assert column(inventory, "age") == ages
    assert inventory.recordings["subject_id"].is_unique


def test_a_bids_table_describes_only_its_own_set_even_when_named(take_files):
    files = ["A/sub-01/eeg/sub-01_task-rest_eeg.edf", "B/sub-02/eeg/sub-02_task-rest_eeg.edf"]
    tables = {
        "A/participants.tsv": "participant_id\tage|sub-01\t20|sub-02\t30",
        "B/participants.tsv": "participant_id\tage|sub-02\t80",
    }
    inventory = take_files(files, tables, ("A", "B"))
    assert column(inventory, "age") == [20, 80]
    assert "A/participants.tsv lists 1 person without a recording: sub-02." in inventory.notes


def test_letter_case_splits_no_score_feature_site_or_group(take):
    inputs = {"f.csv": "id,site,group,Alpha_O1|a,Oslo,Control,1", "g.csv": "id,site,group,alpha_o1|b,OSLO,control,2"}
    inventory = take(inputs, {"p.csv": "id,TMT|a,3", "q.csv": "id,Tmt|b,4"}, '[attention]\nscores = ["tmt"]')
    assert inventory.attributes.to_dict("list") == {"tmt": [3, 4]}
    assert inventory.table_values.tolist() == [[1], [2]]
    assert inventory.recordings[["site", "subject_group"]].nunique().tolist() == [1, 1]


def test_an_age_listed_for_a_later_visit_counts_back(take):
    inventory = take("id,session,date,x|a,1,2020-01-01,1|a,2,2024-01-01,2", "id,session,age|a,2,24")
    assert column(inventory, "age") == [20, 24]


@pytest.mark.parametrize(
    ("name", "years"), [("age (mo)", 2), ("AgeInMonths", 2), ("age_at_test_day", 24), ("age_day", 24 / 365.25)]
)
def test_only_a_unit_in_the_name_converts_an_age(take, name, years):
    assert column(take(f"id,{name},x|a,24,1", settings=f'[columns]\nage = "{name}"'), "age") == [years]


@pytest.mark.parametrize("table", ["id,task,x|a,rest_EO,1|a,rest_EC,2", "id,session,x|a,EO1,1|a,EC1,2"])
def test_a_table_names_the_condition_as_a_file_does(take, table):
    assert [own.table_values.tolist() for own in take(table).both()] == [[[2]], [[1]]]


def test_a_joined_row_brings_its_covariates(take):
    inventory = take({"f.csv": "id,site,x|a,A,1", "g.csv": "id,site,age,hand,y|a,A,20,left,2"})
    assert (column(inventory, "age")[0], inventory.attributes["hand"][0]) == (20, "left")


def test_a_summary_row_lies_at_the_foot(take):
    assert column(take("id,x|Max,1|Bo,2|Mean,3|SD,4"), "reason_kind") == ["?", "?", "summary row", "summary row"]


@pytest.mark.parametrize(
    ("table", "note"),
    [
        (",code,x|1,S2,1|2,S1,2", "may only number the rows"),
        ("id,Age_EEG,x|a,20,1", 'set [columns] age = "Age_EEG"'),
        ("id,site,x|a,St. Olav,1|b,St Olav,2", '"St. Olav" and "St Olav" differ only in punctuation'),
        ("id,group,x|a,HC,1|b,ＨＣ,2", "count as different groups"),
        ("id,x|S1,1|s01,2", "differ only in spelling"),
        ("id,school,x|a,12,1|b,>16,2|c,13,3", "counts as a category"),
    ],
)
def test_a_doubtful_reading_gets_a_note(take, table, note):
    assert note in "".join(take(table, settings='[harmonization]\ncovariates = ["school"]').notes)


def test_parquet_integers_and_categories_read_as_their_values(tmp_path):
    columns = {"id": [1, 2], "age": pd.array([20, None], "Int64"), "sex": pd.Categorical(["F", "M"])}
    pd.DataFrame(columns | {"x": [3, 4], "y": pd.Categorical([1.5, 2.5])}).to_parquet(tmp_path / "f.parquet")
    inventory = take_inventory([tmp_path / "f.parquet"], [], Settings())
    assert [column(inventory, name) for name in ("subject_id", "age", "sex")] == [["1", "2"], [20, "?"], ["F", "M"]]
    assert inventory.table_values.tolist() == [[3, 1.5], [4, 2.5]]


def test_a_key_to_the_codes_may_be_in_a_windows_code_page(take, tmp_path):
    (tmp_path / "p.json").write_bytes('{"sex": {"Levels": {"1": "männlich"}}}'.encode("cp1252"))
    assert column(take("id,x|a,1", "id,sex|a,1"), "sex") == ["M"]
