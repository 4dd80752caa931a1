"""Tables that are easily misread. All values are simulated."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.core.errors import InputError
from eegcohort.core.notes import is_warning
from eegcohort.io.tables.cells import age_unit
from eegcohort.pipeline.check import column_table
from eegcohort.settings.study import Settings
from tests.eeg_files import noise
from tests.tables import measured, people, take, values, variable

EEG = ["alpha_O1", "exponent-Cz", "AB.A.delta.a.FP1", "SampEn", "iaf", "frontal asymmetry", "Microstate A duration"]
SCALES = ["FSIQ", "MMSE_T3", "ADOS total", "delta_MMSE", "class", "n_epochs", "badChannels"]


def warnings(inventory):
    return [note.code for note in inventory.notes if is_warning(note)]


def test_beside_eeg_all_else_is_a_variable():
    table = measured(people(), *EEG, *SCALES, "grip", "rt")
    roles = column_table(take(table)).groupby("role")["column"].agg(list)
    assert (roles["feature"], roles["variable"]) == (EEG, [*SCALES, "grip", "rt"])
    assert list(values(take(table, settings='[columns]\nfeatures = ["rt"]'))) == [*EEG, "rt"]


def test_scales_are_variables_beside_features_of_any_name():
    assert list(values(take(measured(people(), "m1x", "m2x", *SCALES)))) == ["m1x", "m2x"]


def test_who_or_what_recorded_stays_a_variable_without_names():
    batches = {"operator": ["Dr. Aa", "Dr. Bb"] * 15, "device_id": [123456, 234567] * 15, "cap": ["wet", "dry"] * 15}
    inventory = take(measured(people().assign(**batches), "x"))
    assert [variable(inventory, name)[:2] for name in batches] == [
        ["operator 1", "operator 2"], ["device 1", "device 2"], ["wet", "dry"]
    ]  # fmt: skip


SIGNALS = pd.DataFrame(noise(3, 4).T, columns=TEN_TWENTY[:3])


@pytest.mark.parametrize(
    "table",
    [
        SIGNALS,
        SIGNALS.assign(id=np.repeat(["a", "b"], 256)),
        SIGNALS.assign(id="a", time=np.arange(512)).melt(["id", "time"], var_name="channel"),
        people(20).join(pd.DataFrame(noise(20, 2)).add_prefix("X")),
    ],
)
def test_samples_of_a_signal_are_never_features(table):
    with pytest.raises(InputError, match="samples of a signal"):
        take(table)


@pytest.mark.parametrize("form", ["{:g}", "{:g} Hz", "f_{:g}", "X{:g}"])
def test_spectra_may_have_a_column_a_frequency(form):
    frequencies, power = np.arange(1, 20, 0.5), np.random.default_rng(0).lognormal(size=(4, 38))
    table = pd.DataFrame(power, columns=map(form.format, frequencies)).assign(id=list("aabb"), channel=["O1", "T3"] * 2)
    spectra = take(table).sources["b"].read(Settings())
    assert (spectra.channels, list(spectra.frequencies)) == (("O1", "T7"), list(frequencies))
    np.testing.assert_array_equal(spectra.power, power[2:])


def test_without_ids_each_row_is_a_person_unless_rows_may_repeat_people():
    table = measured(people().drop(columns="id"), "x")
    inventory = take(table)
    assert (inventory.recordings["subject_id"].nunique(), warnings(inventory)) == (30, ["ids_guessed"])
    for column in ({"visit": [1, 2] * 15}, {"Proband": people()["id"]}):
        with pytest.raises(InputError, match="no column of IDs"):
            take(table.assign(**column))


def test_a_row_of_units_is_no_person(tmp_path):
    (tmp_path / "f.csv").write_text("id,age,alpha_O1,x\n,months,µV²,\na,24,1,2\nb,36,2,3\n", "utf-8")
    assert take(tmp_path / "f.csv").recordings.set_index("subject_id")["age"].to_dict() == {"a": 2, "b": 3}


@pytest.mark.parametrize(
    ("name", "years", "warned"),
    [
        ("Age at the 12 month follow-up, in years", 24, False),
        ("Age at the 2 year visit (months)", 2, False),
        ("interview_age", 2, False),
        ("age_6_months", 24, True),
        ("age_month12", 24, True),
    ],
)
def test_an_occasion_in_the_name_of_an_age_is_no_unit(name, years, warned):
    table, settings = pd.DataFrame({"id": ["a"], name: 24, "x": 1}), f'[columns]\nage = "{name}"\n'
    inventory = take(table, settings=settings)
    assert (inventory.recordings["age"][0], bool(warnings(inventory))) == (years, warned)
    settled = take(table, settings=settings + 'age_unit = "months"')
    assert (settled.recordings["age"][0], warnings(settled)) == (2, [])


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for title, rows in sheets.items():
            rows.to_excel(book, sheet_name=title, index=False)
    return path


ONE, OTHER = measured(people(4), "x"), measured(people(4), "x", seed=2)


def test_sheets_with_the_same_columns_are_groups_and_their_ids_their_own(tmp_path):
    path = workbook(tmp_path / "f.xlsx", controls=ONE, patients=OTHER.assign(MMSE=20))
    inventory = take(path)
    assert inventory.recordings.groupby("subject_group")["subject_id"].nunique().to_dict() == {
        "controls": 4,
        "patients": 4,
    }
    assert (len(values(inventory).index.unique()), warnings(inventory)) == (8, ["sheets_guessed"])
    settled = take(path, settings='[columns]\nsession = "sheet"')
    assert (settled.recordings["subject_id"].nunique(), warnings(settled)) == (4, [])
    with pytest.raises(InputError, match='row 2 of "b": age "old"'):
        take(workbook(path, a=ONE, b=OTHER.assign(age="old")))


def test_sheets_may_be_visits_conditions_or_bands(tmp_path):
    path = tmp_path / "f.xlsx"
    assert list(take(workbook(path, pre=ONE, post=OTHER)).recordings["session"].unique()) == ["pre", "post"]
    assert [len(own.recordings) for own in take(workbook(path, EC=ONE, EO=OTHER)).both()] == [4, 4]
    assert list(values(take(workbook(path, theta=ONE, alpha=OTHER)))) == ["theta", "alpha"]


def test_an_opendocument_sheet_is_read(tmp_path):
    def row(kind, *cells):
        cell = '<table:table-cell office:value-type="{0}" {2}><text:p>{1}</text:p></table:table-cell>'
        own = (cell.format(kind, text, f'office:value="{text}"' * (kind == "float")) for text in cells)
        return f"<table:table-row>{''.join(own)}</table:table-row>"

    sheet = f'<table:table table:name="a">{row("string", "id", "x")}{row("float", 7, 1.5)}</table:table>'
    with zipfile.ZipFile(tmp_path / "f.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:document-content>{sheet}</office:document-content>")
    assert values(take(tmp_path / "f.ods")).to_dict() == {"x": {"7": 1.5}}


def test_a_word_of_eeg_in_a_clinical_name_makes_no_feature():
    clinical = ["TNF_alpha", "amyloid_beta", "sleep_efficiency", "frontal_assessment_battery", "EEG_length", "score_T3"]
    ours = [*EEG, "absdelta", "O1alpha", "Duration_A", "transition_AB", "ch1_mean", "SEF95", "alpha_z_score"]
    assert list(values(take(measured(people(), *ours, *clinical)))) == ours


def test_a_sheet_that_explains_the_columns_is_not_the_table(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "f.xlsx") as book:
        pd.DataFrame({"Column": ["ID", "age"], "Meaning": ["who", "years"]}).to_excel(
            book, sheet_name="Key", index=False
        )
        measured(people(), "alpha_O1").to_excel(book, sheet_name="Data", index=False)
    assert list(values(take(path))) == ["alpha_O1"]


def test_an_age_whose_unit_is_a_letter_draws_a_warning():
    assert warnings(take(measured(people().rename(columns={"age": "Age (m)"}), "alpha_O1"))) == ["unit_guessed"]


@pytest.mark.parametrize(
    ("entry", "unit", "warns"),
    [
        ({"units": "months"}, "months", False),
        ({"Description": "How many months old the child is"}, "years", True),
        ({"Description": "Age on the day of the recording"}, "years", False),
        ({"Description": "Age at the last birthday"}, "years", False),
    ],
)
def test_a_key_gives_the_unit_of_ages_or_else_its_doubt_is_said(entry, unit, warns):
    notes = []
    assert (age_unit("age", entry, "sessions.tsv", notes), bool(notes)) == (unit, warns)


def test_a_recording_of_three_electrodes_is_told_what_it_lacks():
    with pytest.raises(InputError, match="four or more electrodes"):
        take(SIGNALS.assign(at=[f"12:00:{n / 250:06.3f}" for n in range(len(SIGNALS))]))
