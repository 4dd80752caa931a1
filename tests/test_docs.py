import re
import shlex

import pytest
from typer.main import get_command

from docs.reference import current_pages
from eegcohort import cli
from eegcohort.core.pages import PAGES as DASHBOARD_PAGES
from eegcohort.io.inventory import take_inventory
from eegcohort.pipeline.stages import STAGES
from eegcohort.settings.file import every_setting, parse_settings
from eegcohort.settings.study import Settings
from eegcohort.store.schema import TABLES
from tests.manual import PAGES, README, ROOT, anchors, blocks, commands, links, prose, run
from tests.studies import feature_rows, write

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def test_the_reference_pages_are_current():
    for page, content in current_pages().items():
        assert page.read_text("utf-8") == content, "run: python -m docs.reference"


def test_every_command_and_flag_has_help_and_is_in_the_manual():
    manual, known = (ROOT / "docs/commands.md").read_text("utf-8"), get_command(cli.app).commands
    assert {"open", "build", "export"} <= known.keys()
    for name, command in known.items():
        section = manual.partition(f"## `eegcohort {name}`")[2].partition("\n## ")[0]
        assert command.help, name
        for parameter in command.params:
            assert (parameter.help or "").endswith("."), (name, parameter.name)
            assert parameter.help in section, (name, parameter.name)
    [skip] = [parameter.help for parameter in known["build"].params if parameter.name == "skip"]
    assert [stage for stage in STAGES if stage not in skip] == []


def test_every_setting_is_documented_and_used():
    manual = (ROOT / "docs/settings.md").read_text("utf-8")
    sources = [path for package in ("analysis", "dashboard") for path in (ROOT / package).rglob("*.py")]
    code = "".join(path.read_text("utf-8") for path in sources if path.parent.name != "settings")
    for name, section in every_setting():
        key = name.rpartition(".")[2]
        assert section.model_fields[key].description, name
        assert f"| `{key}` |" in manual, name
        if name.startswith("recordings.other_"):  # it is read in its twin's place
            swapped, key = section.model_validate({key: ["given"]}).swapped(), key.removeprefix("other_")
            assert getattr(swapped, key) == ("given",), name
        assert re.search(rf'\.{key}\b|"{key}"', code), name


def test_every_page_of_the_dashboard_is_described():
    manual = (ROOT / "docs/pages.md").read_text("utf-8")
    assert [info.title for info in DASHBOARD_PAGES.values() if not re.search(rf"\| \*\*\[?{info.title}", manual)] == []


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    broken = [
        (path, anchor) for path, anchor in links(page) if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_every_page_and_picture_is_within_two_links_of_the_readme():
    first = {README.resolve(), *(path for path, _ in links(README))}
    reached = first | {path for page in first if page.suffix == ".md" for path, _ in links(page)}
    assert {path.resolve() for path in (*PAGES, *(ROOT / "docs").rglob("*.png"))} - reached == set()


@pytest.mark.parametrize("folder", ["methods", "validation"])
def test_an_index_lists_its_folder(folder):
    index = (ROOT / "docs" / folder / "README.md").resolve()
    assert set(index.parent.glob("*.md")) - {path for path, _ in links(index)} == {index}


def test_methods_follow_one_template():
    for page in set((ROOT / "docs/methods").glob("*.md")) - {ROOT / "docs/methods/README.md"}:
        parts = re.findall(r"(?m)^## (.+)", prose(page))
        assert parts == ["What is done", "Settings", "Departures from the paper", "Limits"], page.name


@each_page
def test_named_settings_and_columns_exist(page):
    known = {name for name, _ in every_setting()}
    known |= {f"{table.name}.{column}" for table in TABLES.values() for column in table.columns}
    owners = "|".join({name.partition(".")[0] for name in known if "." in name})
    named = re.findall(rf"`((?:{owners})\.(?!(?:py|csv|tsv|md|toml|duckdb)\b)\w+)", prose(page))
    assert set(named) - known == set()
    for block in blocks(page, "toml"):
        parse_settings(block, page.name)


@each_page
def test_named_commands_and_flags_exist(page):
    flags = {
        name: {
            "--help",
            *(flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)),
        }
        for name, command in get_command(cli.app).commands.items()
    }
    spans = re.findall(r"`([^`\n]+)`", prose(page))
    for line in (*commands(page), *spans):
        if call := re.search(r"(?:^|[ /])eegcohort ([a-z].*)", line):
            name, *words = shlex.split(call[1])
            assert {word for word in words if word.startswith("--")} <= flags[name], line
        elif line.startswith("make "):
            assert f"\n{line.split()[1]}:" in (ROOT / "Makefile").read_text(), line
        elif module := re.match(r"python -m ([\w.]+)", line):
            path = ROOT / module[1].removesuffix(".NAME").replace(".", "/")
            assert path.is_dir() or path.with_suffix(".py").exists(), line
    alone = {span.split()[0] for span in spans if re.match("--[a-z]", span)}
    assert alone - {"--version"} <= set().union(*flags.values())


def test_the_example_settings_are_valid_with_every_line_in_use():
    text = re.sub(r"(?m)^# (\w+ = )", r"\1", (ROOT / "data/study.toml").read_text("utf-8"))
    assert parse_settings(text, "study.toml").attention.scores == ("reaction_time",)


@pytest.mark.parametrize("name", ["features.csv", "spectra.csv"])
def test_the_templates_are_read_whole(name):
    folder = ROOT / "data/templates"
    recordings = take_inventory([folder / name], [folder / "participants.csv"], Settings()).recordings
    assert (recordings["status"] == "included").all()
    assert recordings["age"].notna().all()


def test_the_commands_of_the_readme_and_of_scoring_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my-study").mkdir()
    write(feature_rows(40, 3), "my-study/features.csv")
    write(feature_rows(3, 3, seed=1), "new.csv")
    lines = [line for page in (README, ROOT / "docs/scoring.md") for line in commands(page)]
    served = run([line for line in lines if line.startswith("eegcohort ")], monkeypatch)
    assert served == ["my-study.duckdb", "new.duckdb"]
