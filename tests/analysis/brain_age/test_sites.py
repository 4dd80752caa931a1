from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from eegcohort.brain_age.training import validation_splits
from eegcohort.cohort import Fitted
from eegcohort.core.notes import as_note, is_warning
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES, sections
from eegcohort.settings.study import Settings
from tests.aging import aging_cohort

brain_age = STAGES["brain_age"]

SETTINGS = Settings(brain_age={"folds": 2, "networks": 3})
EVERYONE = aging_cohort(1200, 30, site_effect=0)
AGEING = np.polyfit(EVERYONE.recordings["age"], EVERYONE.raw, 1)[0]  # of each feature, in a year


def part(rows, years=0.0, **columns):
    recordings = EVERYONE.recordings.iloc[rows].reset_index(drop=True).assign(**columns)
    return replace(EVERYONE, recordings=recordings, raw=EVERYONE.raw[rows] + np.reshape(years, (-1, 1)) * AGEING)


def away(controls, others=0, years=20.0, first=200):
    """People at a site whose EEG looks ``years`` older."""
    rows = first + np.arange(controls + others)
    return part(rows, years, site="Away", in_reference=rows < first + controls)


@pytest.fixture(scope="module")
def models():
    return brain_age.run(part(np.arange(200)), SETTINGS, Runner()).models


def score(cohort, models):
    return brain_age.apply(cohort, models, SETTINGS, Runner())


def people(cohort, models):
    return score(cohort, models).tables["brain_age"].merge(cohort.recordings)


def as_format_1(models):
    kept = {k: v for k, v in models["inputs"].arrays.items() if not k.endswith(("age_curves", "home_sites"))}
    return models | {"inputs": Fitted(kept)}


@pytest.mark.parametrize("years", [20, -20, 400])
@pytest.mark.parametrize("format_1", [False, True])
def test_a_one_site_reference_calibrates_a_new_site_however_far_off(models, years, format_1):
    cohort = away(40, 300, years)
    cohort.recordings["site_adjustment"] = "unadjusted"
    found = people(cohort, as_format_1(models) if format_1 else models)
    assert not found["known_site"].any()
    assert set(found["n_controls"]) == {38, 40}
    assert found[["gap", "corrected_gap"]].mean().abs().max() < 3
    assert found["gap"].abs().mean() < 1.2 * people(part(np.arange(200, 540)), models)["gap"].abs().mean()


def test_calibration_keeps_what_sets_patients_apart(models):
    plain = people(away(40, 300), models)
    aged = people(away(40, 300, 20 + 15.0 * (np.arange(340) >= 40)), models)
    pd.testing.assert_frame_equal(aged[:40], plain[:40])
    assert 8 < (aged["corrected_gap"] - plain["corrected_gap"])[40:].mean() < 15


def test_with_nine_controls_a_site_is_neither_known_nor_calibrated(models):
    result = score(away(9, 100), models)
    found = result.tables["brain_age"]
    assert not found["known_site"].any()
    assert found["n_controls"].isna().all()
    assert found["corrected_gap"].mean() > 10
    assert any(as_note(note).code == "site_untrained" and "(Away)" in note for note in result.notes)


def test_the_reference_s_own_site_is_known_and_left_alone(models):
    for saved in (models, as_format_1(models)):
        found = people(part(np.arange(200, 240)), saved)
        assert found["known_site"].all()
        assert found["n_controls"].isna().all()


@pytest.mark.parametrize("controls", [12, 45])
@pytest.mark.parametrize("age", [79.0, np.nan])
def test_a_control_s_own_age_reaches_only_their_gap(models, controls, age):
    cohort = away(controls, 2)
    cohort.recordings.loc[controls, ["subject_id", "visit", "in_reference"]] = (
        cohort.recordings["subject_id"][0],
        2,
        True,
    )
    own = cohort.recordings["subject_id"] == cohort.recordings["subject_id"][0]
    changed = replace(cohort, recordings=cohort.recordings.assign(age=cohort.recordings["age"].mask(own, age)))
    before, after = (people(each, models)[["predicted", "low", "high"]] for each in (cohort, changed))
    assert before[own].equals(after[own])
    assert not before[~own].equals(after[~own])


def test_the_order_of_rows_changes_nothing(models):
    rows = np.arange(200, 245)
    forward, backward = (people(part(order, 20, site="Away"), models) for order in (rows, rows[::-1]))
    assert forward["predicted"].to_numpy() == pytest.approx(backward["predicted"][::-1].to_numpy())


@pytest.mark.parametrize("controls", [10, 25])
def test_intervals_and_gap_limits_hold_nine_in_ten_at_calibrated_sites(models, controls):
    found = pd.concat(people(away(controls, 70, first=first), models)[controls:] for first in range(200, 1100, 25))
    assert 0.86 <= found["age"].between(found["low"], found["high"]).mean() <= 0.95
    assert 0.86 <= (found["corrected_gap"].abs() <= found["gap_limit"]).mean() <= 0.95


def test_controls_of_one_age_lose_to_their_median_and_do_not_vouch_for_the_old(models):
    age = EVERYONE.recordings["age"][200:]
    rows = np.append(age.index[age.between(30, 32)], age.index[age > 70][:3])
    notes = score(part(rows, 20, site="Away", in_reference=age[rows].to_numpy() < 70), models).notes
    cautions = " ".join(note for note in notes if is_warning(note))
    assert "the guess wins" in cautions
    assert "may not hold: 3." in cautions


def test_validation_scores_everyone_once_by_twenty_other_controls_of_their_site():
    sites = np.repeat(["A", "B", "small"], [60, 25, 24])
    persons = np.array([f"p{row}" for row in [*range(50), *range(5), *range(55, 109)]])
    is_control = ~np.isin(np.arange(109), range(50, 60))
    splits = validation_splits(persons, sites, is_control, np.random.default_rng(0))
    assert sorted(np.concatenate([split.scored for split in splits])) == list(range(85))
    for controls, scored in splits:
        assert is_control[np.unique(controls)].sum() == 20
        assert len({*sites[controls], *sites[scored]}) == 1
        assert not set(persons[controls]) & set(persons[scored])


def test_a_small_site_beside_a_one_site_reference_is_not_known_in_a_build():
    cohort = part(np.arange(40), site=["Home"] * 30 + ["Clinic"] * 10, in_reference=np.arange(40) < 30)
    assert (
        list(brain_age.run(cohort, SETTINGS, Runner()).tables["brain_age"]["known_site"]) == [True] * 30 + [False] * 10
    )


@pytest.mark.parametrize(("group", "warned"), [(None, True), ("epilepsy", True), ("HC", False)])
def test_people_who_may_be_patients_never_calibrate_without_a_warning(models, group, warned):
    notes = score(part(np.arange(200, 212), 20, site="Away", subject_group=group), models).notes
    assert any(as_note(note).code == "unlabelled_controls" for note in notes) == warned


@pytest.mark.parametrize(("setting", "controls", "needed"), [(20, 19, 20), (5, 9, 10)])
def test_calibration_needs_the_settings_number_of_controls_and_at_least_ten(models, setting, controls, needed):
    settings = Settings(harmonization={"min_calibration_people": setting}).only(sections("brain_age"))
    few, enough = (brain_age.apply(away(n, 1), models, settings, Runner()) for n in (controls, needed))
    assert few.tables["brain_age"]["n_controls"].isna().all()
    assert f"with {needed} reference people" in few.notes[-1]
    assert enough.tables["brain_age"]["n_controls"].max() == needed
