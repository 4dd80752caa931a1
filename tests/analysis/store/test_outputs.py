"""No command costs the user a file. These go through the commands' own entry points."""

import os
import shutil
import stat
import subprocess
import sys
from contextlib import contextmanager

import duckdb
import pytest

from eegcohort.core.errors import EegCohortError
from eegcohort.pipeline.build import build
from eegcohort.pipeline.copies import export_anonymous, export_norms
from eegcohort.pipeline.score import score
from eegcohort.store.exports import export_tables
from eegcohort.store.reader import Store
from eegcohort.store.writer import demo_is_ready
from eegcohort_dashboard.entry import write_report
from tests.studies import MODELS, feature_rows, info, settings_of, table, write

KINDS = ["built", "scored", "norms", "anonymous", "report"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs permission bits and links")


def write_output(kind, folder, path):
    features, store = folder / "features.csv", folder / "original.duckdb"
    if kind == "built":
        build([features], path, skip=(*MODELS, "norms", "harmonization"), jobs=1)
    elif kind == "scored":
        score([features], store, path, jobs=1)
    elif kind == "report":
        write_report(store, path, None, "overview")
    else:
        with Store(store) as source:
            {"norms": export_norms, "anonymous": export_anonymous}[kind](source, path)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """An output of each kind, and files that are the user's own."""
    folder = tmp_path_factory.mktemp("outputs")
    features = write(feature_rows(40, 2, sites=["north\uffff"]), folder / "features.csv")
    quick = settings_of("[norms]\nfolds = 2\nsubsample_draws = 0")
    build([features], folder / "original.duckdb", settings=quick, skip=MODELS, jobs=1)
    for kind in KINDS:
        write_output(kind, folder, folder / kind)
    with duckdb.connect(folder / "database") as connection:
        connection.execute("CREATE TABLE store_info AS SELECT 'Corner shop' AS name")
    (folder / "damaged").write_bytes((folder / "database").read_bytes()[:5000])
    (folder / "text").write_text("<!doctype html>\n<p>My thesis")
    return folder


@contextmanager
def notebook(path, statement):
    """Another program, which changes a database, holds it open, and is killed."""
    code = "import duckdb, sys; db = duckdb.connect(sys.argv[1]); db.execute(sys.argv[2]); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path, statement], **pipes) as process:
        assert process.stdout.readline()
        try:
            yield
        finally:
            process.kill()


@pytest.mark.parametrize("kind", KINDS)
def test_a_command_replaces_only_its_own_kind(folder, tmp_path, kind):
    for other in {*KINDS, "database", "damaged", "text"} - {kind}:
        path = shutil.copy(folder / other, tmp_path / f"{other}.duckdb")
        with pytest.raises(EegCohortError, match="another name"):
            write_output(kind, folder, path)
        assert path.read_bytes() == (folder / other).read_bytes()


def test_the_demo_replaces_no_scores_of_real_people_against_simulated_norms(folder, tmp_path):
    path = shutil.copy(folder / "scored", tmp_path / "x.duckdb")
    with duckdb.connect(path) as connection:
        connection.execute("UPDATE store_info SET value = 'true' WHERE key = 'simulated'")
    for own in (path, folder / "built"):
        with pytest.raises(EegCohortError, match="would replace"):
            demo_is_ready(own)


@pytest.mark.parametrize("held", ["database", "built"])
def test_a_file_that_another_program_holds_is_never_replaced(folder, tmp_path, held):
    path = shutil.copy(folder / held, tmp_path / "mine.duckdb")
    with notebook(path, "SELECT 1"):
        for kind in KINDS[:4]:
            with pytest.raises(EegCohortError, match="open in another program"):
                write_output(kind, folder, path)
    assert path.read_bytes() == (folder / held).read_bytes()


@posix
@pytest.mark.parametrize("kind", KINDS)
def test_a_rewritten_output_keeps_its_mode_and_its_link(folder, tmp_path, kind):
    target, link = shutil.copy(folder / kind, tmp_path / "target"), tmp_path / "link"
    target.chmod(0o600)
    link.symlink_to(target)
    before = target.stat().st_ino
    write_output(kind, folder, link)
    assert link.is_symlink()
    assert target.stat().st_ino != before
    assert stat.S_IMODE(target.stat().st_mode) == 0o600
    assert not [path for path in tmp_path.rglob("*") if path.stat().st_mode & 0o077]


@posix
def test_a_pipe_or_device_is_never_replaced(folder, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(EegCohortError, match="another name"):
        write_output("norms", folder, tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize("ending", ["", "; CHECKPOINT"])
def test_a_rebuild_is_readable_and_keeps_a_notebooks_changes_aside(folder, tmp_path, caplog, ending):
    path = shutil.copy(folder / "built", tmp_path / "x.duckdb")
    with notebook(path, f"CREATE TABLE mine AS SELECT 42{ending}"):
        pass
    assert (tmp_path / "x.duckdb.wal").exists() != bool(ending)
    write_output("built", folder, path)
    assert info(path)["build_id"] != info(folder / "built")["build_id"]
    assert "x.changed-1.duckdb" in caplog.text
    with duckdb.connect(tmp_path / "x.changed-1.duckdb") as connection:
        assert connection.sql("FROM mine").fetchall() == [(42,)]
    write_output("built", folder, path)
    assert len(list(tmp_path.glob("*.changed-*"))) == 1


@pytest.mark.parametrize("deleted", [False, True])
def test_the_log_of_an_earlier_file_does_not_spoil_a_build(folder, tmp_path, deleted):
    path = shutil.copy(folder / "database", tmp_path / "x.duckdb")
    with notebook(path, "CREATE TABLE mine AS SELECT 42"):
        pass
    log = (tmp_path / "x.duckdb.wal").read_bytes()
    path.unlink()
    if not deleted:
        shutil.copy(folder / "built", path)
        with pytest.raises(EegCohortError, match=r"x\.duckdb\.wal"):
            Store(path)
    write_output("built", folder, path)
    assert len(table(path, "recordings")) == 40
    assert (tmp_path / "x.changed-1.duckdb.wal").read_bytes() == log


def export(store, folder, format, layout="wide"):
    with Store(store) as source:
        export_tables(source, folder, format, layout)
    return {path.name for path in folder.iterdir()}


@pytest.mark.parametrize(("first", "second"), [("csv", "csv"), ("parquet", "xlsx"), ("xlsx", "parquet")])
def test_an_export_leaves_nothing_of_an_earlier_one(folder, tmp_path, first, second):
    export(folder / "original.duckdb", tmp_path / "used", first)
    (tmp_path / "used" / "plan.csv").write_text("mine")
    alone = export(folder / "anonymous", tmp_path / "fresh", second, "long")
    assert export(folder / "anonymous", tmp_path / "used", second, "long") == alone | {"plan.csv"}


@pytest.mark.parametrize(
    ("format", "name"), [("csv", "features.csv"), ("csv", "notes.csv"), ("xlsx", "eegcohort.xlsx")]
)
def test_an_export_keeps_the_users_file_of_a_tables_name(folder, tmp_path, format, name):
    export(folder / "anonymous", tmp_path, format)
    shutil.copy(folder / "features.csv", tmp_path / name)
    with pytest.raises(EegCohortError, match=f"already holds {name}"):
        export(folder / "anonymous", tmp_path, format)
    assert (tmp_path / name).read_bytes() == (folder / "features.csv").read_bytes()


def test_a_workbook_takes_characters_that_xml_forbids(folder, tmp_path):
    from openpyxl import load_workbook

    export(folder / "built", tmp_path, "xlsx")
    assert "north\ufffd" in list(load_workbook(tmp_path / "eegcohort.xlsx")["recordings"].values)[1]
