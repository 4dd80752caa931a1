import io

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

from eegcohort.core.notes import is_warning
from eegcohort.core.study_design import group_site_notes, mark_own_sites
from eegcohort.pipeline.build import build
from eegcohort.pipeline.check import check
from eegcohort.settings.study import Settings
from tests.studies import MODELS, feature_rows, table, write


def people(**sizes):
    """Keywords such as ``A_control=5``."""
    rows = pd.DataFrame(
        [key.split("_") for key, n in sizes.items() for _ in range(n)], columns=["site", "subject_group"]
    )
    return rows.assign(
        subject_id=rows.index, visit=1, status="included", in_reference=rows["subject_group"] == "control"
    )


@pytest.mark.parametrize(
    ("sizes", "serious"),
    [
        ({"A_control": 50, "B_patient": 50}, [True]),
        ({"A_control": 50, "B_control": 1, "B_patient": 50}, [True]),
        ({"A_control": 50, "A_patient": 10, "B_control": 10, "B_patient": 50}, [False]),
        ({"A_control": 30, "A_patient": 28, "B_control": 31, "B_patient": 30, "B_other": 1}, []),
        ({"A_control": 50, "A_patient": 5}, []),
    ],
)
def test_group_is_tested_against_site(sizes, serious):
    assert [is_warning(note) for note in group_site_notes(people(**sizes))] == serious


@pytest.mark.parametrize(
    ("sizes", "unadjusted"),
    [
        ({"A_control": 3, "A_patient": 9}, set()),
        ({"A_control": 50, "B_control": 2, "C_patient": 50}, {"B", "C"}),
        ({"A_control": 50, "B_control": 50}, {"A", "B"}),
    ],
)
def test_before_harmonization_all_but_the_references_only_site_are_unadjusted(sizes, unadjusted):
    marked = mark_own_sites(people(**sizes), fewest=5)
    assert set(marked.loc[marked["site_adjustment"] == "unadjusted", "site"]) == unadjusted


def test_check_and_the_build_say_what_they_assume_and_cannot_tell_apart(tmp_path):
    rows = feature_rows(80, 2)
    rows["group"] = np.where(rows["site"] == "north", "HC", "PD")
    later = rows[rows["site"] == "north"][:10].assign(site="west", session="post")
    path = write(pd.concat([later, rows.assign(session="pre")]), tmp_path / "f.csv")
    console = Console(file=io.StringIO())
    check([path], [], Settings(), console)
    build([path], tmp_path / "x.duckdb", skip=MODELS, jobs=1)

    printed, noted = console.file.getvalue(), " ".join(table(tmp_path / "x.duckdb", "notes")["note"])
    assert "Reference: HC" in printed
    assert "Visit order, by label: pre, post (10 people)" in printed
    for words in ("The controls (HC", "cannot tell group from site", "(north to west)"):
        assert printed.count(words) == noted.count(words) == 1
    recordings = table(tmp_path / "x.duckdb", "recordings")
    assert (recordings["in_reference"] == (recordings["subject_group"] == "HC")).all()
    assert ((recordings["site_adjustment"] == "unadjusted") == (recordings["site"] != "north")).all()
