import shutil

import pandas as pd
import pytest

import eegcohort
from tests.manual import ROOT, blocks, commands, run

TUTORIAL = ROOT / "docs/tutorial.md"


@pytest.mark.real_data
def test_the_tutorial_leads_from_the_download_to_a_shared_view(shared, tmp_path, monkeypatch, capsys):
    """The shared set lacks the download's task files, so copies of rest stand in under their names."""
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(shared / "data/eegmat", tmp_path / "eegmat", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    for rest in sorted(folder.glob("*_1.edf")):
        shutil.copyfile(rest, folder / rest.name.replace("_1.", "_2."))
    [settings] = blocks(TUTORIAL, "toml")
    (tmp_path / "study.toml").write_text(settings, "utf-8")
    download, check, *others = commands(TUTORIAL)
    assert download.startswith("wget ")

    run([check], monkeypatch)
    printed = " ".join(capsys.readouterr().out.split())
    for quoted in ("Neither its name nor its events give the condition", "Group: unknown"):
        assert quoted in printed
        assert f"`{quoted}`" in TUTORIAL.read_text("utf-8")

    assert run(others, monkeypatch) == ["eegmat.duckdb"]
    with eegcohort.open_store("eegmat.duckdb") as study:
        recordings = study.recordings
    assert recordings["recording_id"].tolist() == [f"Subject{number:02d}_1" for number in range(24)]
    assert (recordings["status"] == "included").all()
    assert recordings["subject_group"].value_counts().to_dict() == {"1": 15, "0": 9}
    differences = pd.read_csv("differences.csv")
    assert len(differences) == pytest.approx(1700, abs=50)
    assert differences["q"].min() > 0.05
    named, anonymous = ((tmp_path / name).read_text("utf-8") for name in ("groups.html", "public.html"))
    assert all("false discovery rate" in report for report in (named, anonymous))
    assert "Subject00" in named
    assert "Subject00" not in anonymous
