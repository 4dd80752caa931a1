import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.weightstats import ttost_ind

from tests.designs import AFFECTED, FEATURES, found, opened, people, shifted, visits

STATED = """
[[hypotheses]]
feature = "{0}"
contrast = {{ group = ["patient", "control"] }}
direction = "higher"
formula = "group"

[[hypotheses]]
feature = "{0}"
contrast = {{ group = ["control", "patient"] }}
direction = "higher"

[[hypotheses]]
feature = "{1}"
contrast = {{ group = ["patient", "control"] }}
formula = "group"
bound = 1.2

[[hypotheses]]
feature = "{2}"
contrast = {{ group = ["patient", "control"], visit = ["post", "pre"] }}
scale = "log"

[[hypotheses]]
feature = "alpha_peak_O1"
contrast = {{ age = [] }}
""".format(FEATURES[0], *FEATURES[-2:])


def test_hypotheses_are_tested_as_stated_and_corrected_among_themselves(tmp_path):
    rng = np.random.default_rng(0)
    rows = visits(rng, people(rng, control=50, patient=50), "pre", "post")
    patient, first = rows["group"] == "patient", rows["session"] == "pre"
    rows = shifted(rows, 1.5 * patient)
    rows[FEATURES[-1]] *= np.where(patient & ~first, 2, 1)
    with opened(tmp_path, rows, STATED) as study:
        table = study.hypotheses()
        assert any("exploratory" in note for note in study.compare("group=patient").attrs["notes"])
    differing, alike = ([rows.loc[first & side, name] for side in (patient, ~patient)] for name in FEATURES[::10])
    assert table.at[0, "p"] == pytest.approx(
        stats.ttest_ind(*differing, equal_var=False, alternative="greater")[1], rel=1e-3
    )
    assert table.at[2, "p_equivalent"] == pytest.approx(ttost_ind(*alike, -1.2, 1.2, "unequal")[0], rel=1e-3)
    assert table.at[3, "low"] < 10 * np.log10(2) < table.at[3, "high"]
    np.testing.assert_allclose(table["p_holm"][:4], multipletests(table["p"].fillna(1), method="holm")[1][:4])
    assert table["result"].str.partition(".")[0].tolist() == [
        "Supported",
        "Not supported",
        "Not supported",
        "Supported",
        "Not tested",
    ]
    assert "Equivalent within ±1.2 log₁₀ scaled power. It excludes effects under" in table.at[2, "result"]
    assert "has no feature alpha_peak_O1" in table.at[4, "caution"]


def stated(contrast='group = ["patient", "control"]'):
    return f'[[hypotheses]]\nfeature = "{FEATURES[0]}"\ncontrast = {{ {contrast} }}\n'


def older_patients(rng):
    rows = people(rng, control=100, patient=100)
    return rows.assign(age=rows["age"] + 20 * (rows["group"] == "patient"))


def test_change_that_follows_age_is_not_taken_for_the_groups(tmp_path):
    rng = np.random.default_rng(1)
    rows = visits(rng, older_patients(rng), "pre", "post")
    rows = shifted(rows, (rows["session"] == "post") * rows["age"] / 25)
    with opened(tmp_path, rows, stated('group = ["patient", "control"], visit = ["post", "pre"]')) as study:
        row = study.hypotheses().iloc[0]
        with pytest.warns(UserWarning, match="age differs with group.* Add age:visit"):
            assert found(study.model("group * visit + age", "group:visit"))
    assert row["result"].startswith("Not supported")
    assert "age:visit" in row["formula"]


@pytest.mark.parametrize("known", [90, 6])
def test_age_is_adjusted_for_in_those_who_have_it_unless_they_are_few(tmp_path, known):
    rng = np.random.default_rng(2)
    rows = older_patients(rng)
    rows = shifted(rows, rows["age"] / 15).assign(age=rows["age"].where(rng.permutation(200) < known))
    with opened(tmp_path, rows, stated()) as study:
        row = study.hypotheses().iloc[0]
        if known == 90:
            assert row["result"].startswith("Not supported")
            assert not set(AFFECTED) & set(found(study.compare("group=patient")))
        else:
            assert "Too few people have a known age" in row["caution"]


def test_three_groups_have_no_slope_and_a_category_may_be_called_number(tmp_path):
    rows = people(np.random.default_rng(3), control=10, AD=10, FTD=10).assign(number=["u", "v"] * 15)
    settings = '[columns]\nvariables = ["number"]\n' + stated("group = []") + stated('"var.number" = ["u", "v"]')
    with opened(tmp_path, rows, settings) as study:
        table = study.hypotheses()
    assert "Name two of its levels" in table.at[0, "caution"]
    assert table.at[1, "contrast"] == "u − v"


def test_the_visit_is_named_and_a_follow_up_does_not_stand_in_for_a_baseline(tmp_path):
    rng = np.random.default_rng(4)
    rows = visits(rng, people(rng, control=40, patient=40), "baseline", "week8")
    rows = shifted(rows, 3 * (rows["session"] == "week8")).drop(index=range(40, 60))
    with opened(tmp_path, rows, stated()) as study:
        row, model, compared = study.hypotheses().iloc[0], study.model("group", "group"), study.compare("group=patient")
    note = "Only one visit of each person is used: baseline. People without it (20) are left out."
    assert (row["contrast"], row["caution"]) == ("patient − control, at baseline", note)
    assert found(model) == found(compared) == []
    assert model.attrs["finding"].startswith("At baseline, ")
    assert note in compared.attrs["notes"]
