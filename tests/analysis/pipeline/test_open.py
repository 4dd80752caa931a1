from pathlib import Path

import pytest

from eegcohort.io.inventory import take_inventory
from eegcohort.io.nearby import evident_table, nearby_tables
from eegcohort.pipeline.build import default_store
from eegcohort.settings.study import Settings
from eegcohort_dashboard import entry
from tests.studies import feature_rows, info, table, write, write_recordings

QUICK = ("--jobs", 1, "--skip", "harmonization,norms,brain_age")


@pytest.fixture
def served(monkeypatch):
    calls = []
    monkeypatch.setattr(entry, "serve", lambda store, port, *_, **__: calls.append((str(store), port)))
    return calls


def study(folder, seed=0):
    """A feature table, and a participants table beside it."""
    folder.mkdir(parents=True)
    rows = feature_rows(12, 2, seed=seed)
    write(rows[["participant_id"]].assign(cohort=["control", "patient"] * 6), folder / "participants.csv")
    return write(rows, folder / "features.csv")


def test_open_checks_builds_with_the_evident_table_and_serves(run, served, tmp_path):
    study(tmp_path / "lab")
    Path("study.toml").write_text('[columns]\ngroup = "cohort"\n')
    status, printed = run("open", "lab", "--config", "study.toml", "--port", 8600, *QUICK)
    assert (status, served) == (0, [("lab.duckdb", 8600)])
    check, _, summary = printed.partition("Included 12 of 12")
    assert "features.csv is the input" in check
    assert "Reference: control (6 people)" in check
    assert "participants.csv, beside the input, is used" in summary
    assert table("lab.duckdb", "recordings")["in_reference"].sum() == 6

    built = info("lab.duckdb")["build_id"]
    assert run("open", "lab.duckdb")[0] == 0
    assert (served[1], info("lab.duckdb")["build_id"]) == (("lab.duckdb", None), built)
    status, printed = run("open", "lab.duckdb", "--config", "study.toml")
    assert status == 2
    assert "is a store" in printed


def test_a_second_run_reuses_the_work_even_from_inside_the_folder(run, served, tmp_path, monkeypatch):
    monkeypatch.chdir(write_recordings(tmp_path / "eeg", [0]))
    Path("quick.toml").write_text("[cleaning]\nica = false\n")
    for _ in range(2):
        status, printed = run("open", ".", "--no-serve", "--config", "quick.toml", *QUICK)
    assert (status, served) == (0, [])
    assert "Processed 0; 1 came from the cache." in printed
    assert [path.name for path in Path().glob("*.duckdb")] == ["eeg.duckdb"]
    assert table("eeg.duckdb", "passed_over").empty


def test_another_study_of_the_same_name_gets_its_own_store(run, tmp_path):
    one, other = study(tmp_path / "a"), study(tmp_path / "b", seed=1)
    Path("features.duckdb").write_text("someone's own")
    assert "features.duckdb was not made by `open`" in run("open", one, "--no-serve", *QUICK)[1]
    assert Path("features.duckdb").read_text() == "someone's own"
    assert default_store([other])[0] == Path("features-3.duckdb")
    Path("features.duckdb").unlink()
    assert default_store([one]) == (Path("features-2.duckdb"), [])


def test_where_the_current_folder_cannot_be_written_the_store_goes_home(run, tmp_path, monkeypatch):
    def refuse(**_):  # permissions do not bind root, who may run the tests
        raise PermissionError

    monkeypatch.setattr("eegcohort.pipeline.build.tempfile.TemporaryFile", refuse)
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    status, printed = run("open", study(tmp_path / "lab"), "--no-serve", "--no-find-participants", *QUICK)
    assert status == 0
    assert "cannot be written to" in printed
    assert table(tmp_path / "home/eegcohort/features.duckdb", "variables").empty


def test_check_and_build_use_the_evident_table_or_point_it_out(run, tmp_path):
    study(tmp_path / "lab")
    advice = "Warning: participants.csv lies beside the input and is not used. It lists 12 of the 12 people."
    assert "participants.csv, beside the input, is used" in run("check", "lab/features.csv")[1]
    assert advice in run("check", "lab/features.csv", "--no-find-participants")[1]
    printed = run("build", "lab/features.csv", "--store", "x.duckdb", "--no-find-participants", *QUICK)[1]
    assert advice in printed.partition("Included")[2]
    assert table("x.duckdb", "variables").empty
    assert "lies beside" not in run("check", "lab/features.csv", "--participants", "lab/participants.csv")[1]


EVERYONE = "id,group\n" + "".join(f"p{number},a\n" for number in range(4))


@pytest.mark.parametrize(
    ("tables", "used", "pointed_out"),
    [
        ({"list.csv": EVERYONE}, "list.csv", []),
        (
            {"list.csv": EVERYONE, "scores.csv": "id,iq\np1,90\n", "shopping.csv": "a,b\n1,2\n"},
            "list.csv",
            ["scores.csv"],
        ),
        ({"list.csv": EVERYONE, "list-old.csv": EVERYONE}, None, ["list-old.csv", "list.csv"]),
        ({"list.csv": EVERYONE, "participants.tsv": "id\tage\np1\t30\n"}, None, ["list.csv"]),
        ({"participants.csv": "id,age\np1,30\n"}, None, ["participants.csv"]),
        ({"participants.csv": "id,age\nq9,30\n", "other.csv": "id,age\nq9,30\n"}, None, ["participants.csv"]),
        ({"participants.csv": "name,age\np1,30\n"}, None, ["participants.csv"]),
    ],
)
def test_only_one_evident_table_is_used(tmp_path, tables, used, pointed_out):
    for name, text in ({f"p{number}_rest.edf": "no header is read" for number in range(4)} | tables).items():
        (tmp_path / name).write_text(text)
    inventory = take_inventory([tmp_path], [], Settings())
    nearby = nearby_tables([tmp_path], inventory, Settings())
    evident = evident_table(nearby, inventory)
    assert (evident and evident.path.name) == used
    assert sorted(table.path.name for table in nearby if table is not evident) == pointed_out
