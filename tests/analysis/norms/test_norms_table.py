"""Scoring against a table of norms."""

import numpy as np
import pandas as pd
import pytest

from eegcohort.core.errors import InputError
from eegcohort.norms.published import read_norms_table
from eegcohort.pipeline.score import score
from eegcohort.settings.inputs import TableSettings
from eegcohort.store.reader import Store
from tests.pages import render

NORMS = """feature,age,sex,mean,SD,L,M,S,source
exponent_O1,20,,1.0,0.2,,,,Simulated
exponent_O1,60,,2.0,0.4,,,,
ratio,20,F,,,-0.5,4,0.3,
ratio,60,F,,,-0.5,4,0.3,
ratio,20,M,,,0,2,0.5,
ratio,60,M,,,0,2,0.5,
absent,20,,0,1,,,,
absent,60,,0,1,,,,
"""


def test_z_follows_the_tables_formulas_by_age_and_sex(tmp_path):
    (norms := tmp_path / "norms.csv").write_text(NORMS)
    people = pd.DataFrame(
        {
            "participant_id": list("abcd"),
            "age": [40, 20, 60, 61],
            "sex": ["F", "M", None, "F"],
            "exponent_O1": [1.8, 0.6, 2.2, 1.3],
            "ratio": [9.1, 3.1, 3.2, 3.3],
            "extra": [0.1, 0.5, 0.2, 0.9],
        }
    )
    score(people, norms, tmp_path / "scored.duckdb", jobs=1)
    with Store(tmp_path / "scored.duckdb") as store:
        z = store.table("feature_values").pivot(index="recording_id", columns="feature", values="z")
        assert list(z) == ["exponent_O1", "ratio"]
        np.testing.assert_allclose(z["exponent_O1"], [1, -2, 0.5, np.nan])
        np.testing.assert_allclose(z["ratio"], [((9.1 / 4) ** -0.5 - 1) / -0.15, np.log(1.55) / 0.5, np.nan, np.nan])
        assert list(store.table("recording_notes", stage="norms")["recording_id"]) == ["c", "d"]
        assert "Scored against the norms of Simulated." in render(store, "overview").text
        assert "centile-fan" in render(store, "lifespan", feature="ratio").figures
        assert "Exponent" in render(store, "qeeg", subject="b").finding.title()

    norms.write_text(NORMS.replace("1.0,0.2", "1.4,0.2"))
    score(people, norms, tmp_path / "scored.duckdb", jobs=1)
    with Store(tmp_path / "scored.duckdb") as store:
        assert store.table("feature_values", recording_id="b", feature="exponent_O1")["z"][0] == pytest.approx(-4)
    with pytest.raises(InputError, match="none of the features"):
        score(people.drop(columns=["exponent_O1", "ratio"]), norms, tmp_path / "scored.duckdb", jobs=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("feature,age,mean\nx,20,1", "needs feature and age"),
        ("feature,age,mean,sd", "no rows"),
        ("feature,age,mean,sd\nx,20-29,1,1", "row 2.*a row at each end"),
        ("feature,age,mean,sd\nx,20,1,1\nx,30,1,0", "row 3: sd must be above 0"),
        ("feature,age,mean,sd\nx,20,1,1\nx,30,,1", "row 3: it needs mean and sd"),
        ("feature,age,mean,sd\nx,20,1,1\nx,20,2,1", "row 3: an earlier row"),
        ("feature,age,mean,sd\nx,20,1,1\n,30,2,1", "row 3: it names no feature"),
        ("feature,age,mean,sd\nx,240,1,1", "Give years"),
        ("feature,age,mean,sd\nx,20,1,1", "one age only"),
        ("feature,age,L,M,S\nx,20,1,-1,1", "M and S must be above 0"),
        ("feature,age,sex,mean,sd\nx,20,1,1,1", "Give F or M"),
        ("feature,age,condition,mean,sd\nx,20,asleep,1,1", "eyes-closed or eyes-open"),
        ("feature,age,mean,sd,L,M,S\nx,20,1,1,,,\nx,30,,,1,1,1", "Keep to one"),
    ],
)
def test_a_faulty_table_is_refused_with_its_row(tmp_path, text, message):
    (path := tmp_path / "norms.csv").write_text(text)
    with pytest.raises(InputError, match=f"norms.csv.*{message}"):
        read_norms_table(path, TableSettings())


def test_the_decimal_setting_settles_only_what_the_table_leaves_open(tmp_path):
    def means(cell, decimal):
        (tmp_path / "norms.csv").write_text(f"feature;age;mean;sd\nx;0;{cell};2\nx;90;{cell};2\n")
        [norms] = read_norms_table(tmp_path / "norms.csv", TableSettings(decimal=decimal)).values()
        return set(norms.curves[0].moments.centre.ravel())

    with pytest.raises(InputError, match=r"Set \[tables\] decimal"):
        means("1,500", None)
    assert means("1,500", ",") == means("1.500", ",") == means("1,5", ".") == {1.5}
