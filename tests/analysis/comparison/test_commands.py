import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from eegcohort.cli import commands
from tests.designs import AFFECTED, opened, people, shifted, visits

STATED = f'[[hypotheses]]\nfeature = "{AFFECTED[0]}"\ncontrast = {{ group = ["patient", "control"] }}\n'


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    rng = np.random.default_rng(0)
    rows = visits(rng, people(rng, control=20, patient=20), "pre", "post")
    with opened(
        folder := tmp_path_factory.mktemp("commands"), shifted(rows, 2 * (rows["group"] == "patient")), STATED
    ) as study:
        yield study, folder


@pytest.mark.parametrize(
    ("flags", "same"),
    [
        (
            ["model", "--formula", "group * visit", "--term", "group", "--at", "visit=post", "--scale", "log"],
            lambda study: study.model("group * visit", "group", at={"visit": "post"}, scale="log"),
        ),
        (["classify", "--a", "group=patient"], lambda study: study.classify("group=patient")),
        (["hypotheses"], lambda study: study.hypotheses()),
    ],
)
def test_a_command_writes_what_python_returns(study, tmp_path, flags, same):
    study, folder = study
    result = CliRunner().invoke(commands, [*flags, str(folder / "study.duckdb"), "--out", str(tmp_path / "out.csv")])
    assert result.exit_code == 0, result.output
    columns = ["low", "high", "p"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")[columns], same(study)[columns], rtol=1e-5)
