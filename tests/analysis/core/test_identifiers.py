from eegcohort.core.text import names_identifier_or_date

IDENTIFYING = (
    "mrn, MRN#, birth_date_num, DOB, PatientID, Original_ID, id2, subject_no, Hospital Number, NHS number, record_id, "
    "EEGDate, visitdate, date_t1, DateOfBirth, Geburtsdatum, Recording year, year_of_birth, acq_time, timestamp, zip, "
    "postcode, phone, e-mail, Last name, surname, Case #, ＭＲＮ, USUBJID"
)
MEASURED = (
    "birth_weight, caudate, methylphenidate, lipid, valid, ID_O1, id_alpha, Number of subtractions, education_years, "
    "reaction_time, drug_name, phase_lag_index, theta_Fz, MMSE, serial_sevens, mid_frontal, sample_entropy, mobility"
)


def test_identifiers_and_dates_are_known_in_many_spellings():
    assert [name for name in IDENTIFYING.split(", ") if not names_identifier_or_date(name)] == []


def test_measures_with_like_names_are_not_taken_for_them():
    assert [name for name in MEASURED.split(", ") if names_identifier_or_date(name)] == []
