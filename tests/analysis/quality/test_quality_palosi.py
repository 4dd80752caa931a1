from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from eegcohort.cohort import CrossSpectra
from eegcohort.core.catalog import TEN_TWENTY
from eegcohort.features.recording import measure_recording
from eegcohort.parallel.runner import Runner
from eegcohort.pipeline.stages import STAGES
from eegcohort.preprocessing.filters import FREQUENCIES, cross_spectra
from eegcohort.settings.study import Settings
from tests.heads import ELECTRODES, Given, activity, directions, potentials, quick_settings, radial_patterns, record
from tests.judged import judged_cohort

FOUR, SIX = ("Fp1", "Fp2", "O1", "O2"), ("Fp1", "Fpz", "Fp2", "O1", "Oz", "O2")


def judged(cohort, **rules):
    result = STAGES["quality"].run(cohort, Settings(quality=rules), Runner())
    notes = result.tables["recording_notes"][["recording_id", "note"]]
    return result.recordings.merge(result.tables["verdicts"]).merge(notes, how="left").iloc[0]


def measured(recording):
    quality = measure_recording(Given(recording), quick_settings()).tables["quality"]
    return replace(judged_cohort({}), quality=quality.assign(recording_id="p0000"))


def as_cross_spectra(signal):
    return CrossSpectra(cross_spectra(signal.data, signal.sfreq, signal.stretches), FREQUENCIES, signal.channels)


def over_cleaned(signal):
    patterns, sizes, courses = np.linalg.svd(signal.data - signal.data.mean(axis=0), full_matrices=False)
    return replace(signal, data=patterns * (sizes * np.r_[1, [0.2] * (len(sizes) - 1)]) @ courses)


def with_rhythm(hertz):
    pattern = radial_patterns(ELECTRODES, directions(["POz"]))
    course = activity(np.random.default_rng(1), 1, 30, 250, alpha=1e4, centre=hertz)
    return record(potentials(seconds=30, microvolts=5) + 60 * pattern / np.abs(pattern).max() * course)


@pytest.mark.parametrize("form", [lambda signal: signal, as_cross_spectra], ids=["signal", "cross-spectra"])
def test_strong_alpha_is_flagged_as_such_and_over_cleaning_is_left_out(form):
    cohort = measured(form(with_rhythm(10)))
    alpha = judged(cohort)
    assert alpha["palosi"] > 0.7 and alpha["status"] == "included" and alpha["palosi_cause"] == "strong rhythm"
    assert abs(float(alpha["note"].split(" at ")[1].split()[0]) - 10) < 1
    strict = judged(cohort, max_palosi=0.7)
    assert strict["reason_kind"] == "high PaLOSi" and "strong rhythm" in strict["reason"]
    spoiled = judged(measured(form(over_cleaned(record(potentials(seconds=30))))))
    assert (spoiled["reason_kind"], spoiled["palosi_cause"]) == ("high PaLOSi", "one pattern")


def test_slow_waves_are_not_called_a_rhythm():
    row = judged(measured(as_cross_spectra(with_rhythm(1.5))))
    assert (row["status"], row["palosi_cause"]) == ("included", "slow activity")


@pytest.mark.parametrize("channels", [FOUR, SIX])
def test_a_sparse_layouts_own_palosi_excludes_nobody(channels):
    row = judged(measured(as_cross_spectra(record(potentials(seconds=30), channels))))
    assert row["palosi"] > 0.7 and (row["status"], row["palosi_cause"]) == ("included", "few electrodes")


def test_over_cleaning_still_shows_on_eight_electrodes():
    signal = over_cleaned(record(potentials(seconds=30), TEN_TWENTY[::2][:8]))
    assert judged(measured(as_cross_spectra(signal)))["status"] == "excluded"


@pytest.mark.parametrize(
    ("before", "nonrhythmic", "status"), [(0.45, 0.62, "excluded"), (0.72, 0.62, "included"), (0.45, 0.35, "included")]
)
def test_a_rise_through_ica_excludes_unless_it_only_bared_a_rhythm(before, nonrhythmic, status):
    cohort = judged_cohort({"palosi": 0.76, "palosi_nonrhythmic": nonrhythmic, "strongest_hz": 10})
    steps = pd.DataFrame({"recording_id": "p0000", "step": ["filtered", "ica"], "metric": "palosi"})
    row = judged(replace(cohort, quality=pd.concat([cohort.quality, steps.assign(value=[before, 0.76])])))
    assert row["status"] == status
    assert status == "included" or "raised it by 0.31" in row["reason"]


def test_exclusions_that_fall_on_one_group_are_a_caution():
    cohort = judged_cohort(*[{"oha": 0.5}] * 8, *[{}] * 32, subject_group=["patient"] * 20 + ["control"] * 20)
    [note] = STAGES["quality"].run(cohort, Settings(), Runner()).notes
    assert note.code == "uneven_exclusion" and "8 of 20 people in the group patient (40%)" in note
