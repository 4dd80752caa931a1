"""A rebuild finds what ``open`` found, and loses nothing of its store unasked."""

from pathlib import Path

import pandas as pd
import pytest

from eegcohort.store.marks import Mark, save_mark
from tests.studies import QUICK, feature_rows, info, table, write, write_recordings

FLAGS = ("--jobs", 1, "--skip", "harmonization,norms,brain_age,phenotypes")
BUILD = ("build", "lab", "--store", "lab.duckdb", *FLAGS)


@pytest.fixture
def opened(run):
    """The build id of a store that ``open`` made from a folder with a participants table."""
    Path("lab").mkdir()
    rows = feature_rows(12, 2)
    write(rows[["participant_id", "age"]].assign(group=["control", "patient"] * 6), Path("lab/participants.csv"))
    write(rows.drop(columns="age"), Path("lab/features.csv"))
    assert run("open", "lab", "--no-serve", *FLAGS)[0] == 0
    save_mark(Path("lab.duckdb"), "person-0003", Mark("exclude"), Mark())
    return info("lab.duckdb")["build_id"]


@pytest.mark.parametrize("given", ["lab", "lab/features.csv"])
def test_the_advised_command_applies_the_marks_and_keeps_the_groups(run, opened, given):
    assert run("build", given, *BUILD[2:], "--use-marks")[0] == 0
    people = table("lab.duckdb", "recordings").set_index("recording_id")
    assert people.index[people["status"] == "excluded"].tolist() == ["person-0003"]
    assert people["in_reference"].tolist() == [True, False] * 6
    assert people["age"].notna().all()


def test_open_goes_on_using_the_store_and_does_not_drop_its_decisions(run, opened):
    run(*BUILD, "--use-marks")
    status, printed = run("open", "lab", "--no-serve", *FLAGS)
    assert status == 2
    assert "decisions on person-0003. Add --use-marks" in printed
    assert run("open", "lab", "--no-serve", "--use-marks", *FLAGS)[0] == 0
    assert [path.name for path in Path().glob("*.duckdb")] == ["lab.duckdb"]


@pytest.mark.parametrize(
    ("name", "change", "loss"),
    [
        ("participants", lambda rows: rows[::2], "The groups patient."),
        ("participants", lambda rows: rows.drop(columns="age"), "The ages of 12 recordings."),
        ("features", lambda rows: rows[:5], "7 of its 12 included recordings: person-0005"),
        ("features", lambda rows: rows[::2], "Everyone in the groups patient."),
        ("features", lambda rows: rows.drop(columns="sex"), "The sexes of 12 recordings."),
        ("features", lambda rows: rows.drop(columns="site"), "The sites "),
        ("participants", lambda rows: rows.replace("control", "A"), "Its reference, which patient would join."),
    ],
)
def test_a_rebuild_that_would_lose_much_stops_until_told_to_go_on(run, opened, name, change, loss):
    path = Path(f"lab/{name}.csv")
    write(change(pd.read_csv(path)), path)
    command = ("build", "lab/features.csv", *BUILD[2:], "--participants", "lab/participants.csv")
    status, printed = run(*command)
    assert (status, info("lab.duckdb")["build_id"]) == (2, opened)
    assert loss in printed
    assert "add --replace" in printed
    assert run(*command, "--replace")[0] == 0
    assert info("lab.duckdb")["build_id"] != opened


def test_a_few_recordings_may_go_and_groups_may_be_renamed(run, opened):
    write(pd.read_csv("lab/features.csv")[:9], Path("lab/features.csv"))
    write(pd.read_csv("lab/participants.csv").replace("patient", "epilepsy"), Path("lab/participants.csv"))
    assert run(*BUILD)[0] == 0


def test_a_loss_is_found_before_measuring_or_else_before_writing(run, tmp_path, monkeypatch):
    write_recordings(tmp_path / "lab", [0])
    Path("quick.toml").write_text(QUICK)
    Path("people.csv").write_text("participant_id,group\nsub-00,control\n")
    command = (*BUILD, "--config", "quick.toml")
    assert run(*command, "--participants", "people.csv")[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr("eegcohort.pipeline.run.gather", lambda *_: pytest.fail("it began to measure"))
        assert "The groups control" in run(*command)[1]
    write_recordings(tmp_path / "lab", [1])
    Path("lab/sub-00_raw.fif").write_text("damaged")
    assert "1 of its 1 included recording" in run(*command, "--participants", "people.csv")[1]
