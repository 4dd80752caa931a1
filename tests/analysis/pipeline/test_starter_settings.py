import re
from pathlib import Path

import pytest

from eegcohort.settings.file import load_settings, parse_settings
from tests.studies import assert_same_numbers, feature_rows, write

INPUT = ("f.csv", "--participants", "p.csv")


@pytest.fixture(autouse=True)
def _tables(run):
    rows = feature_rows(40, 2).rename(columns={"participant_id": "Subject", "sex": "Gender"})
    write(rows, "f.csv")
    write(rows[["Subject"]].assign(Diagnosis=["HC", 'a "mild"\ncase'] * 20, iq=rows["x0"] * 30), "p.csv")


def test_building_with_the_written_settings_gives_the_same_store(run):
    assert run("check", *INPUT, "--write-config", "study.toml")[0] == 0
    text = Path("study.toml").read_text("utf-8")
    assert len(text.splitlines()) < 30
    uncommented = parse_settings(re.sub(r"(?m)^# (\w+ = )", r"\1", text), "study.toml")
    assert (uncommented.cohort.reference_groups, uncommented.attention.scores) == (("HC",), ("iq",))
    assert load_settings("study.toml").columns.sex == "Gender"
    for name, config in (("without", ()), ("with", ("--config", "study.toml"))):
        assert run("build", *INPUT, "--store", f"{name}.duckdb", "--jobs", 1, "--skip", "brain_age", *config)[0] == 0
    assert_same_numbers("with.duckdb", "without.duckdb")


def test_given_settings_are_carried_over():
    from eegcohort import check

    given = {
        "seed": 3,
        "columns": {"sex_codes": {"1": "M"}},
        "cleaning": {"ica": False},
        "recordings": {"scale": {"a b*": 1e-6}},
        "quality": {"decisions": "decisions.csv"},
        "views": [{"name": "Old", "url": "data?age=60-80"}],
    }
    Path("decisions.csv").write_text("recording_id,decision\n")
    check("f.csv", settings=given, write_config="study.toml")
    written, wanted = (load_settings(one).model_dump() for one in ("study.toml", given))
    assert written.pop("columns")["sex_codes"] == wanted.pop("columns")["sex_codes"]
    assert written == wanted


def test_an_edited_file_is_never_replaced(run):
    assert [run("check", *INPUT, "--write-config", "study.toml")[0] for _ in range(2)] == [0, 0]
    edited = Path("study.toml").read_text("utf-8").replace("# title", "title")
    Path("study.toml").write_text(edited, "utf-8")
    for name in ("study.toml", "p.csv"):
        before = Path(name).read_bytes()
        status, printed = run("check", *INPUT, "--write-config", name)
        assert (status, Path(name).read_bytes()) == (2, before)
        assert "Choose another name" in printed
