"""Compare, where the design itself could make a finding."""

import numpy as np
import pandas as pd
import pytest

from tests.designs import AFFECTED, FEATURES, found, opened, people, shifted, visits

GROUPS = "group=patient", "group=control"


def test_missing_ages_do_not_make_older_patients_differ(tmp_path):
    rng = np.random.default_rng(0)
    rows = people(rng, control=150, patient=150)
    rows["age"] += 20 * (rows["group"] == "patient")
    rows = shifted(rows, rows["age"] / 8, FEATURES).assign(age=rows["age"].mask(rows.index % 4 == 0))
    with opened(tmp_path, rows) as study:
        table = study.compare(*GROUPS)
    assert found(table) == []
    assert "People without age (75) are left out." in table.attrs["notes"]


def test_a_crossovers_period_is_adjusted_for(tmp_path):
    rng = np.random.default_rng(1)
    rows = visits(rng, people(rng, control=60), "drug", "placebo")
    drug = rows["session"] == "drug"
    later = drug == (rows.index % 60 >= 45)
    rows = shifted(shifted(rows, later, FEATURES), drug).assign(date=np.where(later, "2024-02-10", "2024-01-10"))
    with opened(tmp_path, rows) as study:
        table = study.compare(within=("drug", "placebo"))
    assert found(table) == AFFECTED
    assert table["difference"].head(4).mean() == pytest.approx(1, abs=0.15)


def test_twins_who_are_just_alike_tell_no_more_than_one_of_each(tmp_path):
    rng = np.random.default_rng(2)
    rows = people(rng, control=30, patient=30).drop(columns="age").assign(family_id=[f"f{at}" for at in range(60)])
    twins = (
        visits(rng, rows, "1", sd=1e-3).drop(columns="session").assign(participant_id=[f"t{at}" for at in range(60)])
    )
    tables = []
    for name, given in (("singles", rows), ("twins", pd.concat([rows, twins]))):
        (tmp_path / name).mkdir()
        with opened(tmp_path / name, given) as study:
            tables.append(study.compare(*GROUPS).set_index("feature").query("scale == 'raw'"))
    singles, both = tables[0].align(tables[1], "inner")
    assert len(singles) >= 8
    np.testing.assert_allclose(both[["low", "high"]], singles[["low", "high"]], atol=1e-3)
