import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegcohort.core.errors import EegCohortError, InputError
from eegcohort.io.inventory import take_inventory
from eegcohort.io.tables import files as tables
from eegcohort.io.tables import files as workbooks
from eegcohort.settings.file import parse_settings

CLEAN = """participant_id,site,sex,age,date,alpha_O1,power
007,Zürich,F,20.5,2024-01-31,1.25,1200.5
008,Zürich,M,31,2024-02-03,-0.5,980
010,Köln,,44,,,1.5e3
"""
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content, settings="", name="table.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return take_inventory([path], [], parse_settings(settings, "study.toml"))


def assert_is_the_clean_table(inventory):
    rows = inventory.recordings
    assert list(rows["subject_id"]) == ["007", "008", "010"]
    assert list(rows["site"]) == ["Zürich", "Zürich", "Köln"]
    assert list(rows["sex"].fillna("?")) == ["F", "M", "?"]
    assert list(rows["age"]) == [20.5, 31, 44]
    assert list(rows["date"].dt.strftime("%F").fillna("?")) == ["2024-01-31", "2024-02-03", "?"]
    np.testing.assert_array_equal(inventory.table_values, [[1.25, 1200.5], [-0.5, 980], [np.nan, 1500]])


def dated(first, second):
    return CLEAN.replace("2024-01-31", first).replace("2024-02-03", second)


SAVED = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "separator line": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1200,5", "1.200,5"),
    "quoted thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "title": "Study export\nSite,all,,,,,\n\n" + CLEAN,
    "no units": CLEAN.replace("\n007", "\n,,,-,,-,-\n007"),
    "empty rows": CLEAN.replace("\n008", "\n\n,,,,,,\n008") + "\n\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "capitals": CLEAN.replace("participant_id,site,sex,age,date", "Subject ID,CENTER,Gender,Age (years),Visit Date"),
    "label case": CLEAN.replace("008,Zürich", "008,ZÜRICH").replace(",F,", ",f,"),
    "padding": CLEAN.replace(",", " ,\u00a0 "),
    "words for nothing": CLEAN.replace("Köln,,44,,,", "Köln,n/a,44,NA,NaN,"),
    "sex words": CLEAN.replace(",F,", ",Female,").replace(",M,", ",male,"),
    "text formulas": CLEAN.replace("007", '"=""007"""'),
    "minus sign": CLEAN.replace("-0.5", "−0.5"),
    "unnamed id": CLEAN.replace("participant_id", ""),
    "r row names": CLEAN.replace("participant_id,", ""),
    "pandas index": "," + CLEAN.replace("\n0", "\n1,0"),
    "header twice": CLEAN.replace("\n010", "\n" + CLEAN.partition("\n")[0] + "\n010"),
    "day first": dated("31/01/2024", "03/02/2024"),
    "month first": dated("1/31/24 10:00", "2/3/24 09:30"),
    "dots": dated("31.01.2024", "3.2.2024"),
    "month names": dated("31-Jan-2024", '"February 3, 2024"'),
    "compact and timed": dated("20240131", "2024-02-03T13:47:52Z"),
    "day numbers": dated("45322", "45325"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, way):
    assert_is_the_clean_table(read(tmp_path, SAVED[way]))


def workbook(*sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{number}")
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


SHEET = [
    ["Export"],
    CLEAN.partition("\n")[0].split(","),
    ["007", "Zürich", "F", 20.5, datetime.datetime(2024, 1, 31), 1.25, 1200.5],
    ["008", "Zürich", "M", 31, datetime.datetime(2024, 2, 3, 9, 30), -0.5, 980],
    ["010", "Köln", None, 44, None, "#N/A", 1500],
]


def test_workbooks_and_parquet_read_as_the_csv_does(tmp_path):
    assert_is_the_clean_table(read(tmp_path, workbook([["Read me"]], SHEET), name="table.xlsx"))
    two = workbook([["id", "x"], ["a", 1]], SHEET)
    assert_is_the_clean_table(read(tmp_path, two, '[tables]\nsheet = "s1"', "table.xlsx"))
    assert "not s1" in read(tmp_path, two, name="table.xlsx").notes[0]
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"participant_id": str}, parse_dates=["date"])
    assert_is_the_clean_table(read(tmp_path, frame.set_index("participant_id").to_parquet(), name="table.parquet"))


def test_formulas_without_a_result_are_reported(tmp_path):
    inventory = read(tmp_path, workbook([["id", "x"], ["a", 1], ["b", "=B2*2"]]), name="table.xlsx")
    assert "formulas with no saved result" in inventory.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "table.csv is empty"),
        ("id,age,x\n", "no rows"),
        ("name,x\na,1\n", "no column of IDs"),
        ("id,note\na,fine\n", "no column of numbers"),
        ("id,x,x\na,1,2\n", '2 columns named "x"'),
        ("id,age,x\na,20,1\nb,twenty,2\n", 'row 3: age "twenty" is not a number'),
        ("id,age,x\na,999,1\n", "not between 0 and 125"),
        ("id,x\na,1\nb,2\nc,1..2\n", 'row 4: x "1..2" is not a number'),
        ("id,x\na,1\nb,2\nc,2,5\n", "row 4: it has 3 cells"),
        ('id,note,x\na,"open,1\nb,,2\nc,,3\n', "row 2: a quotation mark"),
        ("id;x\na;1,234\n", "decimal mark or a thousands"),
        ("id;x;y\na;1.234;0,5\n", "decimal mark or a thousands"),
        ("id,date,x\na,01/02/2024,1\n", "date_order"),
        ("id,date,x\na,2024-02-30,1\n", "not a day of the calendar"),
        (b"$FL2" + bytes(100), "as a file of SPSS"),
        (b"<stata_dta>" + bytes(100), "as a file of Stata"),
        (b"ARROW1" + bytes(100), "not a flat Feather table"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "Save it as xlsx"),
        (b"PK\x03\x04" + bytes(100), "damaged"),
        (b"PAR1" + bytes(100), "damaged"),
        (b"\x89PNG\r\n" + bytes(100), "not a text table"),
    ],
)
def test_a_table_that_cannot_be_read_says_where_and_why(tmp_path, content, message):
    with pytest.raises(InputError, match=r"table\.csv") as caught:
        read(tmp_path, content)
    assert message in str(caught.value)


def test_utf8_is_never_taken_for_a_code_page(tmp_path):
    inventory = read(tmp_path, "participant_id,group,age,x\np01,control,23.5,−1.5\np02,唬勃刊焊,41,2\n")
    assert (inventory.table_values[0, 0], inventory.recordings["subject_group"][1]) == (-1.5, "唬勃刊焊")


def test_settings_settle_what_a_file_leaves_open(tmp_path):
    content = "id;site;date;x\na;Москва;01/02/2024;1,234\n".encode("cp1251")
    inventory = read(tmp_path, content, '[tables]\nencoding = "cp1251"\ndecimal = ","\ndate_order = "month-first"')
    assert inventory.recordings.loc[0, ["site", "date"]].tolist() == ["Москва", pd.Timestamp("2024-01-02")]
    assert inventory.table_values[0, 0] == 1.234


@pytest.mark.parametrize(
    ("column", "cell", "years", "note"),
    [
        ("age", "20-25", 22.5, "midpoint"),
        ("age", "89+", 89, "lower end"),
        ("age", ">89", 89, "lower end"),
        ("age", "025Y", 25, ""),
        ("age", '"20,500"', 20.5, ""),
        ("age", "18 months", 1.5, ""),
        ("Age (months)", "30", 2.5, "converted to years"),
    ],
)
def test_ages_are_read_in_years(tmp_path, column, cell, years, note):
    inventory = read(tmp_path, f"id,{column},x\na,{cell},1\n")
    assert inventory.recordings["age"][0] == years
    assert note in "".join(inventory.notes)


@pytest.mark.parametrize("codes", ["12", "01", "HM"])
def test_sex_codes_are_never_guessed(tmp_path, codes):
    content = f"id,sex,x\na,{codes[0]},1\nb,{codes[1]},2\n"
    unmapped = read(tmp_path, content)
    assert unmapped.recordings["sex"].isna().all()
    assert "sex_codes" in unmapped.notes[0]
    mapped = read(tmp_path, content, f'[columns]\nsex_codes = {{ {codes[0]} = "M", {codes[1]} = "F" }}')
    assert list(mapped.recordings["sex"]) == ["M", "F"]


def test_infinite_values_and_cut_rows_are_reported(tmp_path):
    inventory = read(tmp_path, "id,x,y\na,-inf,1\nb,#DIV/0!,2\nc,3,4\nd,5")
    np.testing.assert_array_equal(inventory.table_values, [[np.nan, 1], [np.nan, 2], [3, 4], [5, np.nan]])
    assert "x in row 2, x in row 3" in "".join(inventory.notes)
    assert "absent at the end of 1 row, first in row 5" in "".join(inventory.notes)


@pytest.mark.parametrize(("limit", "value"), [("MAX_BYTES", 50), ("MAX_CELLS", 20), ("MAX_COLUMNS", 6)])
def test_a_table_past_a_limit_is_refused(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(tables, limit, value)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, CLEAN)


def test_a_workbook_that_expands_too_far_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_EXPANDED_BYTES", 10**6)
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2 * 10**6))
    with pytest.raises(InputError, match="expands to"):
        read(tmp_path, content.getvalue(), name="table.xlsx")


@given(
    values=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=6),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_numbers_that_pandas_writes_come_back_exactly(tmp_path_factory, values, dialect, encoding, line_end):
    frame = pd.DataFrame([(0.25, 0.5), *values], columns=["é", "y"]).rename_axis("id")
    text = frame.to_csv(sep=dialect[0], decimal=dialect[1], lineterminator=line_end)
    np.testing.assert_array_equal(read(tmp_path_factory.getbasetemp(), text.encode(encoding)).table_values, frame)


@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.sampled_from(list(',;\t\n\r"\0 -.e0é='))), max_size=6))
def test_a_mangled_table_is_read_or_refused_but_never_crashes(tmp_path_factory, edits):
    text = CLEAN
    for position, character in edits:
        text = text[:position] + character + text[position + 1 :]
    try:
        inventory = read(tmp_path_factory.getbasetemp(), text)
    except EegCohortError as error:
        assert "table.csv" in str(error)
    else:
        assert inventory.recordings["recording_id"].is_unique
        assert inventory.table_values.shape == (len(inventory.recordings), len(inventory.table_features))
